"""Global sensitivity analysis of the single-reef model and the spatial model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from habitats.errors import InputError
from kelpcast.execution.executors import Executor
from kelpcast.reef_analysis.sensitivity_indices import (
    DUMMY_FACTOR,
    SensitivityMethod,
    build_ranking_panel,
    compute_min_efast_samples,
    compute_sensitivity_indices,
)
from kelpcast.reef_analysis.thresholds import FULL_FISHING_RANGE
from kelpcast.reporting.analysis import Analysis
from kelpcast.scenario.loader import ScenarioSource
from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics.monte_carlo import FINAL_PERIOD_YEARS, Experiment, simulate
from spatial.model import SpatialModel
from spatial.parameters import ASSUMED_PARAMETERS
from spatial.random_streams import RandomStreams
from spatial.recorders import run_replicate

PUBLISHED_TOP_FACTORS = ("fishing_mortality", "urchin_recruitment", "initial_urchins", "seaweed_growth")
COMPONENT = "first_component"
_REPLICATE_COUNT = 8
_SPATIAL_OUTPUTS = ("barrens_cover_pct", "urchins_per_m2", "legal_pct_of_unfished")

# Ranges for the assumed parameters, as multiples of the scenario's value. The ranges are also assumptions.
_ASSUMED_RANGE_MULTIPLIERS = {
    "reef_area_scale": (0.7, 2.0),
    "larval_spread_km": (0.5, 2.0),
    "larval_drift_km": (0.0, 2.0),
    "lobster_movement_m": (0.3, 3.0),
    "male_growth": (0.75, 1.25),
    "female_growth": (0.75, 1.25),
}


def add_principal_component(outputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the non-constant `outputs` and the first principal component of their standardised values."""
    varying = {name: values for name, values in outputs.items() if np.ptp(values) > 0}
    if not varying:
        raise InputError("No output varies over these ranges. Widen them.")
    standardised = np.column_stack([(values - values.mean()) / values.std() for values in varying.values()])
    return varying | {COMPONENT: standardised @ np.linalg.svd(standardised, full_matrices=False)[2][0]}


def compute_reef_indices(
    experiment: Experiment, method: SensitivityMethod, samples: int, executor: Executor
) -> pd.DataFrame:
    """Compute the sensitivity indices of the single-reef model's final state, averaged over replicates."""
    ranges = experiment.ranges
    urchin_multipliers, lobster_multipliers = replace(experiment, runs=_REPLICATE_COUNT).draw_recruitment_multipliers()

    def simulate_replicate(values: dict[str, np.ndarray], replicate: int) -> list[np.ndarray]:
        shape = experiment.years, len(values["grazing"])
        multipliers = (
            np.broadcast_to(annual_multipliers[:, [replicate]], shape)
            for annual_multipliers in (urchin_multipliers, lobster_multipliers)
        )
        runs = simulate(values, next(multipliers), next(multipliers), experiment.holling)
        return [runs.compute_final_mean(name) for name in ("seaweed", "urchins", "lobsters")]

    def evaluate_model(factors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        # Common random numbers: otherwise recruitment noise would be attributed to interactions.
        point_count = len(next(iter(factors.values())))
        values = {name: np.full(point_count, bounds[0]) for name, bounds in ranges.items()} | factors
        means = np.mean(list(executor.map(simulate_replicate, values, range(_REPLICATE_COUNT))), axis=0)
        return add_principal_component(dict(zip(("seaweed", "urchins", "lobsters"), means, strict=True)))

    factors = {name: bounds for name, bounds in ranges.items() if bounds[0] < bounds[1]}
    return compute_sensitivity_indices(evaluate_model, factors, method, samples, experiment.seed)


def _build_sampling_warnings(table: pd.DataFrame) -> list[str]:
    """Warn if the first-order indices sum to well over 1, which can only be sampling error."""
    max_sum = table.groupby([name for name in ("shift", "output") if name in table])["first_order"].sum().max()
    if max_sum < 1.15:
        return []
    return [
        f"First-order indices add up to {max_sum:.2f}, which is too much. Trust only the leaders, or raise --samples."
    ]


def analyse_reef_sensitivity(
    experiment: Experiment, method: SensitivityMethod, samples: int | None, executor: Executor
) -> Analysis:
    """Rank the single-reef parameters for the forward (from kelp) and backward (from barrens) shifts."""
    experiment = replace(experiment, settings=FULL_FISHING_RANGE | dict(experiment.settings))
    if samples is None:
        factor_count = sum(low < high for low, high in experiment.ranges.values())
        samples = max(compute_min_efast_samples(factor_count), 500) if method == "efast" else 500
    shifts = {
        "forward": compute_reef_indices(replace(experiment, start="kelp"), method, samples, executor),
        "backward": compute_reef_indices(replace(experiment, start="barrens"), method, samples, executor),
    }
    table = pd.concat(shifts, names=["shift"]).reset_index(0).reset_index(drop=True)
    groups = table.groupby(["shift", "output"], sort=False)
    top_factors = groups["factor"].agg(lambda names: ", ".join(names[:4])).rename("leaders").reset_index()
    ranked = list(shifts["forward"].query("output == @COMPONENT")["factor"])
    ranks = ", ".join(f"{name} {ranked.index(name) + 1}" for name in PUBLISHED_TOP_FACTORS if name in ranked)
    return Analysis(
        f"Sensitivity of one reef ({method})",
        [
            f"The published leaders rank, on the forward shift's first component: {ranks}.",
            *_build_sampling_warnings(table),
        ],
        {"indices": table.to_dict("records")},
        top_factors,
        {"sensitivity": table},
        [build_ranking_panel(f"{shift.capitalize()} shift: {output}", rows) for (shift, output), rows in groups],
        f"{method}, {samples} samples per factor, each the mean of the same {_REPLICATE_COUNT} "
        "recruitment histories. Indices no larger than the dummy's are noise.",
    )


def _simulate_spatial_outputs(shared: tuple[SpatialModel, int], values: dict[str, float]) -> list[float]:
    model, seed = shared
    record = run_replicate(replace(model, settings={**model.settings, **values}), RandomStreams(seed, 0))
    return [record[name][-FINAL_PERIOD_YEARS:, -1].mean() for name in _SPATIAL_OUTPUTS]


def _get_factor_source(name: str) -> str:
    if name in ASSUMED_PARAMETERS:
        return "assumed"
    return "" if name == DUMMY_FACTOR else "published"


def analyse_spatial_sensitivity(
    source: ScenarioSource,
    cell_size_m: float | None,
    method: SensitivityMethod,
    samples: int | None,
    seed: int,
    executor: Executor,
) -> Analysis:
    """Rank the spatial model's factors: the scenario's ranges, each constant in space, and the assumed parameters."""
    changes: dict[str, object] = {"habitat.cell_size_m": cell_size_m}
    study = prepare_scenario(source, changes)
    for name, (low, high) in _ASSUMED_RANGE_MULTIPLIERS.items():
        value = study.model.settings[name]
        if not isinstance(value, tuple) and value > 0:
            bounds = np.clip([value * low, value * high], *ASSUMED_PARAMETERS[name].limits)
            changes[f"parameters.{name}"] = bounds.tolist()
    study = prepare_scenario(source, changes, verify_fits=False)  # varying the inputs is the analysis
    model = study.model.reduce_to_median()
    ranges = {name: bounds for name, bounds in model.settings.items() if isinstance(bounds, tuple)}
    if "initial_urchins_per_m2" in model.settings:
        ranges.pop("initial_urchins", None)
    if study.scenario.lobsters.fitted:  # the fit overrides these, so their indices would be zero
        ranges = {name: ranges[name] for name in ranges if name not in ("lobster_recruitment", "fishing_mortality")}
    notes = ["Fitted values stay at their medians, and are not ranked."] if study.model.draws else []
    if len(study.model.hypotheses) > 1:
        top_hypothesis = max(study.model.hypotheses, key=lambda hypothesis: hypothesis.weight).name
        notes.append(f"This is under {top_hypothesis!r} alone. For another, set hypothesis in the scenario.")

    def evaluate_model(factors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        points = pd.DataFrame(factors).to_dict("records")
        outputs = np.array(list(executor.map(_simulate_spatial_outputs, (model, seed), points, "Coast runs")))
        return add_principal_component(dict(zip(_SPATIAL_OUTPUTS, outputs.T, strict=True)))

    if samples is None:
        samples = compute_min_efast_samples(len(ranges)) if method == "efast" else 128
    table = compute_sensitivity_indices(evaluate_model, ranges, method, samples, seed)
    table.insert(2, "source", [_get_factor_source(name) for name in table["factor"]])
    table["rank"] = table.groupby("output").cumcount() + 1
    first_output_rows = table[table["output"] == table["output"].iloc[0]]
    labelled_table = table.assign(
        factor=table["factor"].where(table["source"] != "assumed", table["factor"] + " (assumed)")
    )
    return Analysis(
        f"Sensitivity of {study.scenario.name} ({method})",
        [
            f"Ranked by effect on {first_output_rows['output'].iloc[0]} over the last {FINAL_PERIOD_YEARS} years.",
            *_build_sampling_warnings(table),
            *notes,
            *study.messages.warnings,
        ],
        {"ranges": ranges, "indices": table.to_dict("records")},
        first_output_rows[["factor", "source", "rank", "first_order", "total"]].round(3),
        {"sensitivity": table},
        [build_ranking_panel(str(output), rows) for output, rows in labelled_table.groupby("output", sort=False)],
        f"{method}, {samples} samples per factor, {study.geography.parcels.grid.cell_size_m:g} m "
        "cells, one recruitment history. Indices no larger than the dummy's are noise.",
    )
