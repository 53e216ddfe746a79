"""Forecast verification: each new observation is compared with its 90% prediction interval."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from scipy.stats import binom

from kelpcast.assessment.removals import TAC_CV
from kelpcast.assimilation.new_observations import ClassifiedObservations
from kelpcast.assimilation.scenario_changes import get_recorded_catches
from kelpcast.comparison.estimates import compute_prediction_interval
from kelpcast.execution.executors import Executor
from kelpcast.io.array_store import load_or_compute_array
from kelpcast.observations.base import ObservationModel, ObservationOperator
from kelpcast.reporting.charts import Line, Panel
from kelpcast.scenario.preparation import PreparedScenario
from management_areas.rule_types import Tac
from maps.variables import SERIES

COLUMNS = ["source", "measure", "place", "year", "observed", "forecast", "forecast_p05"]
COLUMNS += ["forecast_p95", "inside_band", "no_change", "error", "no_change_error"]
CATCHES_SOURCE, _HARVESTS_SOURCE = "catches", "urchin harvests"
_MIN_SIMULATED_OBSERVATIONS, _INTERVAL_COVERAGE, _SIGNIFICANCE_LEVEL = 1000, 0.9, 0.05


def _stack_rows(rows: Iterable[np.ndarray]) -> np.ndarray:
    return np.vstack([*rows])


def _score_observations(
    source: str, observations: pd.DataFrame, simulated: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """Return rows of verification.csv. `simulated` has shape (sample_count, observation_count)."""
    median, (low, high) = np.median(simulated, axis=0), compute_prediction_interval(simulated)
    observed, persistence = observations["value"].to_numpy(float), observations["no_change"].to_numpy(float)
    tolerance = 1e-6 * abs(observed)
    return observations.assign(
        source=source,
        observed=observed,
        forecast=median,
        forecast_p05=low,
        forecast_p95=high,
        inside_band=(low <= observed + tolerance) & (observed - tolerance <= high),
        error=transform(median) - transform(observed),
        no_change_error=transform(persistence) - transform(observed),
    )[COLUMNS]


def _add_persistence_forecast(
    observation_model: ObservationModel, used_models: Sequence[ObservationModel], max_distance_m: float
) -> pd.DataFrame:
    """Return the observations with `no_change`, the latest earlier value of the same measure and location."""
    observations = observation_model.observed_table.reset_index(drop=True)
    if "no_change" in observations:
        return observations
    observations = observations.assign(no_change=np.nan)
    yearly_tables = (rows for other in used_models for _, rows in other.observed_table.groupby("year"))
    for rows in sorted(yearly_tables, key=lambda rows: rows["year"].iloc[0]):
        if rows["measure"].iloc[0] != observations["measure"][0]:
            continue
        if "x_m" in rows and "x_m" in observations:
            tree = KDTree(rows[["x_m", "y_m"]])
            nearest_indices = tree.query(observations[["x_m", "y_m"]], distance_upper_bound=max_distance_m)[1]
            values = pd.Series(np.append(rows["value"], np.nan)[nearest_indices])
        else:
            values = observations["place"].map(rows.groupby("place")["value"].last())
        observations["no_change"] = values.fillna(observations["no_change"])
    return observations


def verify_new_observations(
    study: PreparedScenario,
    observations_by_hypothesis: list[ClassifiedObservations],
    extra_sources: Mapping[str, Sequence[ObservationModel]],
    executor: Executor,
    checkpoint_directory: Path,
) -> Iterator[pd.DataFrame]:
    """Score the new observations and `extra_sources` against the previous `study`, with observation error."""
    checkpoint_directory.mkdir(parents=True, exist_ok=True)
    rng, replicate_streams = np.random.default_rng(study.scenario.ensemble.seed), study.build_random_streams()
    simulated: dict[tuple[Any, ...], list[np.ndarray]] = {}
    models_by_key: dict[tuple[Any, ...], tuple[ObservationModel, ClassifiedObservations]] = {}
    for hypothesis_index, (alternative, observations) in enumerate(
        zip(study.hypothesis_studies, observations_by_hypothesis, strict=True)
    ):
        assigned_streams = [
            streams
            for streams in replicate_streams
            if study.model.get_hypothesis_index(streams.replicate) == hypothesis_index
        ]
        labelled_models = [
            (source, observation_model)
            for source, source_models in {**extra_sources, **observations.new}.items()
            for observation_model in source_models
        ]
        if not (assigned_streams and labelled_models):
            continue
        observation_operator = ObservationOperator(
            alternative.model, [observation_model for _, observation_model in labelled_models]
        )
        runs = executor.map(
            ObservationOperator.simulate_predictions, observation_operator, assigned_streams, "Last year's forecast"
        )
        predictions = load_or_compute_array(
            checkpoint_directory / f"{hypothesis_index}.npz", partial(_stack_rows, runs)
        )
        for (source, observation_model), true_values in zip(
            labelled_models, observation_operator.split_predictions(predictions), strict=True
        ):
            true_values = np.tile(true_values, (-(-_MIN_SIMULATED_OBSERVATIONS // len(replicate_streams)), 1))
            key = (
                source,
                observation_model.title,
                *observation_model.observed_table["year"],
                *observation_model.observed_table["place"],
                *observation_model.observed_table["value"],
            )
            simulated.setdefault(key, []).append(observation_model.sample_observed_values(true_values, rng))
            models_by_key.setdefault(key, (observation_model, observations))
    max_distance_m = study.geography.parcels.grid.cell_size_m
    for key, (observation_model, observations) in models_by_key.items():
        yield _score_observations(
            key[0],
            _add_persistence_forecast(observation_model, observations.used, max_distance_m),
            np.vstack(simulated[key]),
            observation_model.transform_values,
        )


def _is_imposed(catch: Tac, limits: list[Tac], catch_t: np.ndarray) -> bool:
    """Whether fixed TACs among `limits` set the forecast `catch_t`, of shape (replicate_count,), for these areas."""
    limits = [tac for tac in limits if set(tac.areas) <= set(catch.areas) and not tac.harvest_rule]
    limits = [tac for tac in limits if not any(set(tac.areas) < set(other.areas) for other in limits)]
    if {area for tac in limits for area in tac.areas} != set(catch.areas):
        return False
    return bool(compute_prediction_interval(catch_t).low >= (1 - TAC_CV) * sum(tac.total_t for tac in limits))


def verify_catches(study: PreparedScenario, results: xr.Dataset, catches: list[Tac]) -> Iterator[pd.DataFrame]:
    """Score the `catches` that `results` predict. A TAC that `study` takes in full is no prediction."""
    rules, rng = study.model.rules, np.random.default_rng(study.scenario.ensemble.seed)
    for tac in (catch for catch in catches if catch.first_year in results["year"]):
        caught_t = results["catch_t"].sel(year=tac.first_year).values[:, list(tac.areas)].sum(axis=1)
        if _is_imposed(tac, rules.get_tacs(tac.first_year), caught_t):
            continue
        true_t = np.resize(caught_t, -(-_MIN_SIMULATED_OBSERVATIONS // len(caught_t)) * len(caught_t))
        catch_history = sorted(
            (year, catch.total_t) for (areas, year), catch in get_recorded_catches(study).items() if areas == tac.areas
        )
        earlier_tonnes = [tonnes for year, tonnes in catch_history if year < tac.first_year] or [np.nan]
        labels = {"measure": "catch_t", "place": rules.format_group_name(tac.areas), "year": tac.first_year}
        table = pd.DataFrame([labels | {"value": tac.total_t, "no_change": earlier_tonnes[-1]}])
        yield _score_observations(
            CATCHES_SOURCE, table, (true_t * rng.lognormal(0, TAC_CV, len(true_t)))[:, None], np.log1p
        )


def verify_harvests(
    study: PreparedScenario, seasons: Sequence[ObservationModel], executor: Executor, checkpoint_directory: Path
) -> Iterator[pd.DataFrame]:
    """Score the tonnes that last year's fit lands, in a `study` that imposes the new `seasons`."""
    observations = [ClassifiedObservations({_HARVESTS_SOURCE: list(seasons)}, [], {})] * len(study.hypothesis_studies)
    return verify_new_observations(study, observations, {}, executor, checkpoint_directory)


def concatenate_scores(*tables: pd.DataFrame) -> pd.DataFrame:
    """Return the contents of verification.csv."""
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _is_calibrated(rows: pd.DataFrame) -> bool:
    """Return whether the intervals cover at least half of `rows`, and pass a one-sided binomial test."""
    inside_count = rows["inside_band"].sum()
    return bool(
        2 * inside_count >= len(rows) and binom.cdf(inside_count, len(rows), _INTERVAL_COVERAGE) >= _SIGNIFICANCE_LEVEL
    )


def _classify_forecast(rows: pd.DataFrame) -> str:
    if _is_calibrated(rows):
        return "held"
    overestimated_fraction = (rows["error"][~rows["inside_band"]] > 0).mean()
    return "too high" if overestimated_fraction > 0.75 else "too low" if overestimated_fraction < 0.25 else "too sure"


def _compute_relative_error(rows: pd.DataFrame) -> float:
    """Return the forecast's mean absolute error over that of persistence, where there is an earlier observation."""
    error_sums = rows[["error", "no_change_error"]].dropna().abs().sum()
    return error_sums.iloc[0] / error_sums.iloc[1] if error_sums.iloc[1] else np.nan


def summarise_by_source(table: pd.DataFrame) -> pd.DataFrame:
    """Return the coverage, relative error and assessment of the forecast for each source."""
    return pd.DataFrame(
        {
            "Source": source,
            "Observations": len(rows),
            "Inside the 90% band": int(rows["inside_band"].sum()),
            "Error over that of no change": _compute_relative_error(rows),
            "The forecast": _classify_forecast(rows),
        }
        for source, rows in table.groupby("source", sort=False)
    )


def describe_verification(table: pd.DataFrame) -> str:
    """Return a sentence that summarises the verification `table`."""
    if table.empty:
        return "There is no new observation to test last year's forecast on."
    rows_by_source = dict(iter(table.groupby("source", sort=False)))
    failures = [
        f"{_classify_forecast(rows)} for {name}" for name, rows in rows_by_source.items() if not _is_calibrated(rows)
    ]
    ratios = {name: _compute_relative_error(rows) for name, rows in rows_by_source.items()}
    skill_clauses = [f"{ratio:.2g} for {name}" for name, ratio in ratios.items() if not np.isnan(ratio)]
    skill_text = f", and its error over that of “no change” is {', '.join(skill_clauses)}" if skill_clauses else ""
    return (
        f"Last year's forecast {'was ' + ' and '.join(failures) if failures else 'held'}: "
        f"{table['inside_band'].sum():,} of {len(table):,} new observations lie in its 90% bands{skill_text}."
    )


def build_verification_panels(table: pd.DataFrame) -> list[Panel]:
    """Return a chart of forecast against observed values for each source and measure."""
    chart_panels = []
    for (source, measure), rows in table.groupby(["source", "measure"], sort=False):
        diagonal, interval = [0, rows["observed"].max()], (rows["forecast_p05"], rows["forecast_p95"])
        lines = [Line("Forecast", rows["observed"], rows["forecast"], interval, "|"), Line("Exact", diagonal, diagonal)]
        y_label = SERIES[measure].title if measure in SERIES else str(measure).replace("_", " ")
        chart_panels.append(Panel(str(source).capitalize(), "Observed", y_label, lines))
    return chart_panels
