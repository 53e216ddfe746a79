"""Measure the coverage of 90% prediction intervals for held-out blocks, on synthetic patchy coasts.

    python benchmarks/left_out.py [TRIALS [FIRST_SEED]]

Each coast is observed once, as a barrens map or a regional table, with the errors that the fit assumes.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from recovery import simulate_observations

from kelpcast.calibration import skill
from kelpcast.calibration.cross_validation import CrossValidation
from kelpcast.calibration.problem import build_problems
from kelpcast.calibration.workflow import fit_problem
from kelpcast.execution.executors import Executor, count_available_cores
from kelpcast.reporting.analysis import Analysis
from kelpcast.scenario.preparation import prepare_scenario

REGION_COUNT, REGION_M, FOLD_COUNT = 16, 6000, 4
PRIORS = {"mainland_supply": [0.4, 2], "urchin_patchiness": [0.2, 0.8]}
PRIORS |= {"bay_patchiness": [0.5, 1.5], "regional_patchiness": [0.5, 1.5]}


def build_scenario(kind: str, seed: int) -> dict[str, Any]:
    """Build a scenario with placeholder observations of `kind`, which is "barrens" or "totals"."""
    south_m = 53e5 + REGION_M * np.arange(REGION_COUNT)
    shapes = shapely.box(6e5, south_m, 6e5 + 200, south_m + REGION_M)
    regions = gpd.GeoDataFrame({"name": range(REGION_COUNT)}, geometry=shapes, crs=7855)
    table = pd.DataFrame({"zone": range(REGION_COUNT), "year": 2015, "urchin_kg_per_m2": 0.05})
    observations_by_kind = {
        "barrens": [{"file": regions.assign(cover_pct=50), "year": 2015}],
        "totals": [{"file": table, "cv": 0.3}],
    }
    return {
        "time": {"start": 2000, "end": 2025},
        "habitat": {"reef": regions, "cell_size_m": 2000},
        "zones": {"file": regions},
        "initial": {"urchins_per_m2": 0.02},
        "parameters": {"correlation_length_m": 3000},
        "calibration": {kind: observations_by_kind[kind], "fit": PRIORS, "draws": 100, "most_runs": 20_000},
        "ensemble": {"seed": seed},
    }


def run_trial(case: tuple[int, str]) -> pd.DataFrame:
    """Cross-validate a fit to simulated observations for `case`, which is (seed, kind)."""
    warnings.simplefilter("ignore", UserWarning)
    (seed, kind), executor = case, Executor(1)
    problem = build_problems(prepare_scenario(build_scenario(kind, seed), calibrating=True))[0]
    observations = simulate_observations(problem, np.random.default_rng(seed))[1]
    folds = CrossValidation(
        [replace(problem, observations=problem.observations._replace(fitted=observations))], FOLD_COUNT
    )
    with tempfile.TemporaryDirectory() as directory:
        for fold in range(FOLD_COUNT):
            fits = [
                fit_problem(*fit_arguments, executor)
                for fit_arguments in folds.iter_training_problems(fold, Path(directory))
            ]
            folds.score_fold(fold, fits, [1], executor)
    rows = folds.add_to_analysis(Analysis("", [""])).tables["left_out"]
    return rows.rename(columns={"longitude": "x_m", "latitude": "y_m"}).assign(seed=seed)


if __name__ == "__main__":
    arguments = [int(text) for text in sys.argv[1:]]
    trial_count, first_seed = *arguments, *(20, 100)[len(arguments) :]
    with ProcessPoolExecutor(count_available_cores()) as pool:
        cases = product(range(first_seed, first_seed + trial_count), ("barrens", "totals"))
        results = pd.concat(pool.map(run_trial, cases), ignore_index=True)
    print(skill.tabulate_skill(results).drop(columns="rank_correlation").round(2).to_string(index=False))
    coverage_by_seed = results.groupby(["evidence", "seed"])["inside_kelpcast"].mean()
    print("SE of kelpcast's coverage:", coverage_by_seed.groupby("evidence").sem().round(3).to_dict())
