"""Measure how often a calibration's 90% intervals cover the true values behind its simulated observations.

    python benchmarks/recovery.py [TRIALS [FIRST_SEED [MAX_RUNS]]]

Each truth is an ordinary replicate, with its parameters drawn from the prior.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from kelpcast.calibration.problem import CalibrationProblem, build_problems
from kelpcast.calibration.workflow import fit_problem
from kelpcast.execution.executors import Executor, count_available_cores
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.totals import Total
from kelpcast.scenario.preparation import prepare_scenario
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams

REEF_COUNT, REEF_SPACING_M, LAST_OBSERVED_YEAR, END_YEAR = 12, 10_000, 2012, 2035
PRIORS = {
    "mainland_supply": [0.2, 3],
    "mainland_decay": [0, 2],
    "mainland_rise": [0, 0.5],
    "urchin_patchiness": [0.2, 1.2],
}


def write_coast(directory: Path, seed: int) -> dict[str, Any]:
    """Write a line of small reefs, and return a scenario with placeholders for four visits to each and two totals."""
    north_m = 53e5 + REEF_SPACING_M * np.arange(REEF_COUNT)
    reefs = gpd.GeoSeries(shapely.box(6e5, north_m, 6e5 + 500, north_m + 500), crs=7855)
    reefs.to_file(directory / "reef.gpkg")
    sites = reefs.centroid.to_crs(4326)
    table = pd.DataFrame({"lon": sites.x, "lat": sites.y, "density": 0.0})
    table = table.merge(pd.DataFrame({"year": range(2000, LAST_OBSERVED_YEAR + 1, 4)}), how="cross")
    table.to_csv(directory / "surveys.csv", index=False)
    totals = [
        {"year": LAST_OBSERVED_YEAR, "measure": "barrens_cover_pct", "value": 1, "sd": 3},
        {"year": 2004, "measure": "urchins_per_m2", "value": 1, "sd": 0.05},
    ]
    surveys = {"file": str(directory / "surveys.csv"), "transect_m2": 200}
    return {
        "time": {"start": 1990, "end": END_YEAR},
        "habitat": {"reef": str(directory / "reef.gpkg"), "cell_size_m": 1000},
        "initial": {"urchins_per_m2": 0},
        "calibration": {"surveys": surveys, "totals": totals, "fit": PRIORS, "draws": 200},
        "ensemble": {"seed": seed},
    }


def simulate_observations(problem: CalibrationProblem, rng: np.random.Generator) -> tuple[dict[str, float], list[Any]]:
    """Draw a truth from the prior. Return its parameters and final barrens, and observations simulated from it."""
    truth = problem.tabulate_parameters(rng.random((1, len(problem.priors)))).iloc[0].to_dict()
    model = replace(problem.study.model, settings={**problem.study.model.settings, **truth})
    streams, recorder = (
        RandomStreams(int(rng.integers(10**9)), 0),
        ObservationOperator(model, problem.observations.fitted),
    )
    pairs = zip(
        recorder.observables, recorder.split_predictions(recorder.simulate_predictions(streams)[0]), strict=True
    )
    observations = [term.simulate_observations(true_values, rng) for term, true_values in pairs]
    return truth | {"final barrens": simulate_final_barrens_pct(model, [streams])[0]}, observations


def simulate_final_barrens_pct(model: SpatialModel, replicate_streams: list[RandomStreams]) -> np.ndarray:
    coastwide_total = Total("", np.arange(len(model.reef_m2)), model.years[-1], "barrens_cover_pct", 0, 1)
    return np.array(
        [
            ObservationOperator(model, [coastwide_total]).simulate_predictions(streams)[0, 0]
            for streams in replicate_streams
        ]
    )


def fit_posterior_draws(problem: CalibrationProblem, observations: list[Any]) -> tuple[pd.DataFrame, bool]:
    """Return posterior draws of the parameters and final barrens, and whether the fit converged."""
    with tempfile.TemporaryDirectory() as directory:
        problem = replace(problem, observations=problem.observations._replace(fitted=observations))
        result = fit_problem(problem, Path(directory), Executor(1))
    draws = problem.tabulate_parameters(problem.parameter_space.to_prior_quantiles(result.points))
    replicate_streams = [RandomStreams(problem.study.scenario.ensemble.seed, index) for index in range(len(draws))]
    draws["final barrens"] = simulate_final_barrens_pct(result.model, replicate_streams)
    return draws, result.diagnostics.has_converged


def run_trial(seed: int, most_runs: int | None = None) -> pd.DataFrame:
    """Return each quantity's 90% interval and true value for one simulated data set."""
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as directory:
        scenario = write_coast(Path(directory), seed)
        scenario["calibration"] |= {"most_runs": most_runs} if most_runs else {}
        problem = build_problems(prepare_scenario(scenario, calibrating=True))[0]
    truth, observations = simulate_observations(problem, np.random.default_rng(seed))
    draws, has_converged = fit_posterior_draws(problem, observations)
    intervals = draws.quantile([0.05, 0.95]).T.set_axis(["p05", "p95"], axis=1)
    intervals["truth"] = pd.Series(truth)
    covered = intervals["truth"].between(intervals["p05"], intervals["p95"])
    return intervals.assign(covered=covered, converged=has_converged, seed=seed)


if __name__ == "__main__":
    arguments = [int(text) for text in sys.argv[1:]]
    trial_count, first_seed, most_runs = *arguments, *(60, 1000, 0)[len(arguments) :]
    with ProcessPoolExecutor(count_available_cores()) as pool:
        results = pd.concat(
            pool.map(partial(run_trial, most_runs=most_runs), range(first_seed, first_seed + trial_count))
        )
    print(results.groupby(level=0, sort=False)["covered"].mean().round(2).to_string())
    print(f"{results['covered'].mean():.0%} of {len(results)} intervals hold the truth")
    print(f"{results['converged'].mean():.0%} of {trial_count} fits converged")
    percentiles_pct = results.loc[["final barrens"], "truth"].quantile([0.1, 0.5, 0.9]).round().tolist()
    print(f"True final barrens at the 10th, 50th and 90th percentiles, in %: {percentiles_pct}")
