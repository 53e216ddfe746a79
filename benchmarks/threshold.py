"""Measure how often `opinion threshold` selects the true form, and the duration of a fit.

python benchmarks/threshold.py [TRIALS]
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd

from local_dynamics.alternative_models.threshold_response import (
    FIXED_CUTS,
    LifeHistory,
    ThresholdForm,
    fit_threshold_models,
    simulate_predators,
)

CRITICAL_LEVEL, SURVIVAL, ERROR = 0.3, 0.88, 0.15
FORMS: tuple[ThresholdForm, ...] = ("none", "breeding", "survival")


def run_trial(case: tuple[int, ThresholdForm, int]) -> dict[str, object]:
    """Fit one simulated series. Log prey is AR(1), and below the critical level in about a quarter of the years."""
    year_count, form, seed = case
    rng, life_history = np.random.default_rng([year_count, FORMS.index(form), seed]), LifeHistory()
    while True:
        log_prey = np.zeros(year_count)
        for year in range(1, year_count):
            log_prey[year] = 0.7 * log_prey[year - 1] + rng.normal(0, 0.4)
        prey = np.exp(log_prey - log_prey.max())
        if 0.15 < (prey[:-1] < CRITICAL_LEVEL).mean() < 0.4:
            break
    true_predators = simulate_predators(
        life_history, prey, 0.5, SURVIVAL, form, CRITICAL_LEVEL, FIXED_CUTS.get(form, 1)
    )
    start_s = time.perf_counter()
    best = fit_threshold_models(prey, true_predators * rng.lognormal(0, ERROR, year_count), life_history, None)[0]
    low, high = best.level_interval
    return {
        "years": year_count,
        "truth": form,
        **{f"picks_{candidate_form}": best.form == candidate_form for candidate_form in FORMS},
        "interval_holds": float(low <= CRITICAL_LEVEL <= high) if best.form == form != "none" else np.nan,
        "converged": best.converged,
        "seconds": time.perf_counter() - start_s,
    }


if __name__ == "__main__":
    cases = product((15, 25, 40), FORMS, range(int(sys.argv[1]) if sys.argv[1:] else 50))
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame(pool.map(run_trial, cases, chunksize=5))
    print(results.groupby(["years", "truth"], sort=False).mean().round(2).to_string())
