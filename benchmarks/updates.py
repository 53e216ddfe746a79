"""Compare three annual updates with one full refit, on synthetic coasts drawn from the prior.

    python benchmarks/updates.py [TRIALS [FIRST_SEED]]

Each coast is that of recovery.py, fitted up to 2012. Each later year adds a visit to every reef and a barrens
survey.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from recovery import LAST_OBSERVED_YEAR, simulate_observations, write_coast

import kelpcast
from kelpcast.calibration.problem import build_problems
from kelpcast.execution.executors import count_available_cores
from kelpcast.scenario.preparation import prepare_scenario

NEW_YEARS, REPLICATES = range(LAST_OBSERVED_YEAR + 1, LAST_OBSERVED_YEAR + 4), 200


def simulate_scenario(directory: Path, seed: int) -> tuple[dict[str, Any], pd.DataFrame, float]:
    """Return a scenario with simulated totals, the transects of all years, and the true final barrens."""
    scenario = write_coast(directory, seed)
    scenario["ensemble"]["replicates"] = REPLICATES
    section, table = scenario["calibration"], pd.read_csv(directory / "surveys.csv")
    last_visits = table[table["year"] == LAST_OBSERVED_YEAR]
    table = pd.concat([table, *(last_visits.assign(year=year) for year in NEW_YEARS)])
    table.to_csv(directory / "surveys.csv", index=False)
    section["totals"] += [section["totals"][0] | {"year": year} for year in NEW_YEARS]
    problem = build_problems(prepare_scenario(scenario, calibrating=True))[0]
    truth, (*totals, transects) = simulate_observations(problem, np.random.default_rng(seed))
    for entry, observation in zip(section["totals"], totals, strict=True):
        entry["value"] = max(float(observation.value), 0)
    surveys = transects.surveys
    table = pd.DataFrame(surveys.lon_lat[surveys.sites], columns=["lon", "lat"])
    per_m2 = np.minimum(surveys.per_m2, surveys.counted.max_per_m2)  # the reader rejects higher densities
    return scenario, table.assign(year=surveys.years, density=per_m2), truth["final barrens"]


def run_trial(seed: int) -> dict[str, Any]:
    """Summarise the forecast of final barrens before the updates, after them, and after a refit."""
    warnings.simplefilter("ignore", UserWarning)
    # The figures are unused, so rendering is disabled.
    with tempfile.TemporaryDirectory() as name, patch("maps.figures._render_figure"):
        directory = Path(name)
        full_scenario, table, truth = simulate_scenario(directory, seed)

        def truncate_scenario(year: int) -> dict[str, Any]:
            table[table["year"] <= year].to_csv(directory / "surveys.csv", index=False)
            scenario = deepcopy(full_scenario)
            totals = scenario["calibration"]["totals"]
            totals[:] = [total for total in totals if total["year"] <= year]
            return scenario

        def refit_and_run(year: int) -> Path:
            fit_directory = directory / f"fit_{year}"
            kelpcast.calibrate(truncate_scenario(year), out=fit_directory, workers=1)
            kelpcast.run(truncate_scenario(year), fitted=fit_directory, out=directory / f"run_{year}", workers=1)
            return directory / f"run_{year}"

        previous_directory = refit_and_run(LAST_OBSERVED_YEAR)
        results, rejection_count = {"before": previous_directory}, 0
        for year in NEW_YEARS:
            update = kelpcast.update(previous_directory, truncate_scenario(year), out=directory / str(year), workers=1)
            previous_directory, rejection_count = (
                directory / str(year),
                rejection_count + ("too surprising" in update.findings[0]),
            )
        results |= {"updated": previous_directory, "refitted": refit_and_run(NEW_YEARS[-1])}
        row = {"seed": seed, "truth": truth, "refused": rejection_count}
        for method, path in results.items():
            with kelpcast.open_results(path) as dataset:
                cover = dataset["barrens_cover_pct"].values[:, -1, -1].astype(float)
            low, high = np.percentile(cover, [5, 95])
            row |= {method: cover.mean(), f"{method} SD": cover.std(), f"{method} holds": low <= truth <= high}
    print(pd.DataFrame([row]).round(1).to_string(header=False), file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    arguments = [int(text) for text in sys.argv[1:]]
    trial_count, first_seed = *arguments, *(30, 2000)[len(arguments) :]
    with ProcessPoolExecutor(count_available_cores()) as pool:
        trials = pd.DataFrame(pool.map(run_trial, range(first_seed, first_seed + trial_count)))
    print(f"{(trials['refused'] > 0).sum()} of {trial_count} coasts were told to refit")
    for method in "before", "updated", "refitted":
        gap_in_sds = (trials[method] - trials["refitted"]) / trials["refitted SD"]
        error = (trials[method] - trials["truth"]).abs().mean()
        print(
            f"{method}: {trials[f'{method} holds'].mean():.0%} of 90% bands hold the truth; mean SD "
            f"{trials[f'{method} SD'].mean():.1f} points; error {error:.1f}; gap from the refit, in "
            f"its SDs, {gap_in_sds.mean():+.2f} on average and {gap_in_sds.abs().median():.2f} typically"
        )
