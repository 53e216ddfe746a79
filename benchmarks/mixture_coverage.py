"""Measure the coverage of the 90% prediction interval for final barrens, with each hypothesis as the truth in turn.

    python benchmarks/mixture_coverage.py [TRIALS [FIRST_SEED [OUT.csv]]]

The hypotheses are the bundled scenario's. The synthetic coast of recovery.py is surveyed while large lobsters
are scarce, and forecast as they rebuild. The observations include no field experiment.
"""

import sys
import tempfile
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from recovery import fit_posterior_draws, simulate_observations, write_coast

from kelpcast.calibration.problem import build_problems
from kelpcast.execution.executors import count_available_cores
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import prepare_scenario


def run_trial(seed: int) -> dict[str, object]:
    """Return whether the interval of each hypothesis, and of their mixture, covers one simulated truth."""
    warnings.simplefilter("ignore", UserWarning)
    bundled = tomllib.loads(BUNDLED_SCENARIO_PATH.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as directory:
        scenario = write_coast(Path(directory), seed) | {
            "fishery": {"fishing_mortality": 1.5, "effort": [{"fishing_mortality": 0.3, "from": 2015}]},
            "parameters": bundled["parameters"] | {"patch_m2_per_urchin": 0.6},
            "hypotheses": [hypothesis | {"trust": {}} for hypothesis in bundled["hypotheses"]],
        }
        problems = build_problems(prepare_scenario(scenario, calibrating=True))
    names = [str(problem.study.scenario.hypothesis) for problem in problems]
    truth, observations = simulate_observations(problems[seed % len(names)], np.random.default_rng(seed))
    covers = [fit_posterior_draws(problem, observations)[0]["final barrens"] for problem in problems]
    row: dict[str, object] = {"truth": names[seed % len(names)]}
    for name, cover in zip(["mixture", *names], [pd.concat(covers), *covers], strict=True):
        row[name] = bool(cover.quantile(0.05) <= truth["final barrens"] <= cover.quantile(0.95))
    return row


if __name__ == "__main__":
    trial_count, first_seed = (int(text) for text in [*sys.argv[1:3], *("40", "0")[len(sys.argv) - 1 :]])
    with ProcessPoolExecutor(count_available_cores()) as pool:
        results = pd.DataFrame(pool.map(run_trial, range(first_seed, first_seed + trial_count)))
    by_truth = pd.concat([results, results.assign(truth="any")]).groupby("truth", sort=False)
    coverage = by_truth.mean().round(2).assign(trials=by_truth.size())
    print(coverage.to_string())
    for path in sys.argv[3:]:
        coverage.to_csv(path)
