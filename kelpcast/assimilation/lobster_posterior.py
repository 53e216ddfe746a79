"""Assimilation of new assessment observations into the lobster posterior."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from habitats.errors import ValidationMessages
from kelpcast.assessment.observations import RELATIVE_MEASURES, AssessmentScope
from kelpcast.assessment.problem import PROCESS_SD_GRID, ErrorModel
from kelpcast.assessment.problem_builder import read_all_series
from kelpcast.assessment.revisions import digest_assessment
from kelpcast.assimilation.particles import (
    ParameterTransform,
    ParticleEnsemble,
    RunArrays,
    choose_run_count,
    find_ancestor_indices,
)
from kelpcast.execution.executors import Executor
from kelpcast.observations.base import ObservationModel
from kelpcast.observations.ledger import Status
from kelpcast.observations.totals import compute_measure_terms
from kelpcast.scenario import schema
from kelpcast.scenario.fit_changes import get_fitted_lobsters
from kelpcast.scenario.lobsters import build_lobster_draws_table, read_lobster_fit
from kelpcast.scenario.posterior_file import FitDiagnostics
from kelpcast.scenario.preparation import PreparedScenario
from local_dynamics.parameters import G_PER_T, STEPS_PER_YEAR
from local_dynamics.recruitment import MEAN_LOBSTER_MULTIPLIER
from management_areas.schedule import Rules
from spatial import recruitment, state_rows
from spatial.lobster_history import DRAW_ARRAY_FIELDS, LobsterHistory
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams, compute_central_values
from spatial.simulation import Simulation

SERIES_KEY_COLUMNS = ["measure", "series", "areas", "year"]
_ASSIMILATED_MEASURES = *RELATIVE_MEASURES, "legal_t", "large_t", "unfished_share"
_MAX_CONDITIONING_YEARS = 20  # earlier rows of an index, which determine its catchability


def read_historical_series(
    section: schema.Assessment, study: PreparedScenario, messages: ValidationMessages
) -> pd.DataFrame:
    """Return the observed rows of the assessment's series, sorted by year. Projection cases are omitted."""
    model = study.model
    if not section.observations:
        return pd.DataFrame(columns=[*SERIES_KEY_COLUMNS, "source", "case", "value", "cv"])
    cases = ["", *(projection.name for projection in section.projections if projection)]
    with messages.capture_messages():
        series = read_all_series(section, AssessmentScope(model.years, model.rules.area_names, cases), messages)
    return series[series["case"] == 0].sort_values("year", kind="stable", ignore_index=True)


def _match_renamed_series(current: pd.DataFrame, previous: pd.DataFrame) -> pd.DataFrame:
    """Return `previous` with the labels that its series have in `current`.

    A label may be a file's name. A series whose label is gone is matched to the newly labelled one of the same
    measure and areas that shares the most values with it.
    """
    previous = previous.copy()
    old_keys, new_keys = (
        {*table[SERIES_KEY_COLUMNS[:3]].itertuples(index=False, name=None)} for table in (previous, current)
    )
    pairs = previous.merge(current, on=["measure", "areas", "year"], suffixes=("_old", "_new"))
    pairs["is_equal"] = np.isclose(pairs["value_old"].to_numpy(float), pairs["value_new"].to_numpy(float))
    scores = pairs.groupby(["measure", "areas", "series_old", "series_new"])["is_equal"].sum()
    removed, added = old_keys - new_keys, new_keys - old_keys
    for measure, areas, old_label, new_label in scores[scores > 0].sort_values(ascending=False, kind="stable").index:
        old_key, new_key = (measure, old_label, areas), (measure, new_label, areas)
        if old_key in removed and new_key in added:
            is_renamed = [key == old_key for key in previous[SERIES_KEY_COLUMNS[:3]].itertuples(index=False, name=None)]
            previous.loc[is_renamed, "series"] = new_label
            removed.remove(old_key)
            added.remove(new_key)
    return previous


def classify_series_rows(current: pd.DataFrame, previous: pd.DataFrame, fitted_until: int) -> pd.DataFrame:
    """Return `current` with the columns `standing`, which holds a Status value, and `is_new`.

    The fit used the table `previous` up to the year `fitted_until`. A row is late if it precedes the last used row of
    its series or, in a series with none, the last used year of any series.
    """
    previous = _match_renamed_series(current, previous[previous["year"] <= fitted_until])
    fitted_values = (
        current[SERIES_KEY_COLUMNS]
        .merge(previous[[*SERIES_KEY_COLUMNS, "value", "cv"]], "left", SERIES_KEY_COLUMNS)[["value", "cv"]]
        .to_numpy(float)
    )
    last_used_years = current[SERIES_KEY_COLUMNS[:3]].merge(
        previous.groupby(SERIES_KEY_COLUMNS[:3], as_index=False)["year"].max(), "left"
    )["year"]
    is_new = (
        current["year"] > last_used_years.fillna(previous["year"].max() - 1 if len(previous) else fitted_until)
    ).to_numpy(bool)
    # Without last year's table, the fit is assumed to have used every row of its years.
    is_used = np.isclose(current[["value", "cv"]].to_numpy(float), fitted_values).all(axis=1) | previous.empty
    conditions = [is_new, is_used, np.isnan(fitted_values[:, 0])]
    statuses = np.select(conditions, [Status.NEW.value, Status.USED.value, Status.LATE.value], Status.REVISED.value)
    return current.assign(standing=statuses, is_new=is_new)


@dataclass(frozen=True, eq=False)
class LobsterSeries(ObservationModel):
    """Observation model of the last `new_row_count` rows, conditional on the preceding, already fitted rows.

    The preceding rows are needed because an index has an unknown catchability and autocorrelated errors.
    """

    errors: ErrorModel
    new_row_count: int
    rules: Rules

    @classmethod
    def from_series(cls, series: pd.DataFrame, rules: Rules) -> list[Self]:
        """Return a list of one observation model, or an empty list if no row of `series` is new.

        The first year of a relative index is uninformative about the stock, so it does not count as new.
        """
        series = series[series["measure"].isin(_ASSIMILATED_MEASURES)]
        is_first = (series.groupby(SERIES_KEY_COLUMNS[:3]).cumcount() == 0) & series["measure"].isin(RELATIVE_MEASURES)
        new_rows = series[series["is_new"] & ~is_first]
        if new_rows.empty:
            return []
        conditioning_rows = series.drop(new_rows.index).merge(new_rows[SERIES_KEY_COLUMNS[:3]].drop_duplicates())
        conditioning_rows = conditioning_rows.groupby(SERIES_KEY_COLUMNS[:3]).tail(_MAX_CONDITIONING_YEARS)
        rows = pd.concat([conditioning_rows, new_rows], ignore_index=True).assign(is_taken=False, is_imposed=False)
        return [cls(ErrorModel(rows, 0), len(new_rows), rules)]

    @property
    def title(self) -> str:
        return "catch rates" if {*self.rows["measure"]} == {"catch_rate"} else "lobster series"

    @property
    def rows(self) -> pd.DataFrame:
        return self.errors.series

    @cached_property
    def years(self) -> np.ndarray:
        return self.rows["year"].to_numpy(int)

    @cached_property
    def _log_values(self) -> np.ndarray:
        return np.log(self.rows["value"].to_numpy(float))

    @cached_property
    def _measures_and_areas(self) -> list[tuple[str, list[int]]]:
        return list(zip(self.rows["measure"], map(list, self.rows["areas"]), strict=True))

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        """Return the predicted value of each row of `year`, with shape (1, row_count)."""
        reefs, plots, predictions = simulation.reefs, simulation.stock.plots, []
        for measure, areas in (self._measures_and_areas[row] for row in np.flatnonzero(self.years == year)):
            area_plots = plots * np.isin(simulation.rules.area, areas)
            if measure == "catch_rate":
                fished_plots = area_plots * simulation.is_open
                exposed_g = simulation.get_row(state_rows.LEGAL_EXPOSED) @ fished_plots / STEPS_PER_YEAR
                predictions.append(exposed_g / max(fished_plots.sum(), 1e-9))
            elif measure == "large_t":
                large_g = reefs.sum_lobsters(simulation.model.species.lobster.is_large[None])[0]
                predictions.append(large_g @ area_plots / G_PER_T)
            elif measure == "unfished_share":
                legal, unfished = compute_measure_terms("legal_pct_of_unfished", 0, simulation, year)
                reef_m2 = simulation.model.reef_m2 * (area_plots > 0)
                predictions.append(legal @ reef_m2 / (100 * (unfished @ reef_m2)))
            else:
                predictions.append(reefs.legal_biomass @ area_plots / G_PER_T)
        return np.maximum([predictions], 1e-9)

    def compute_residuals(self, expected: np.ndarray) -> np.ndarray:
        """Return the standardised residuals of the new rows, conditional on the preceding rows."""
        return (np.log(expected) - self._log_values) @ self.errors.whitening_matrix[-self.new_row_count :].T

    def fit_error_model(self, expected: np.ndarray) -> Self:
        """Return a copy in which each index has the maximum-likelihood additional error of its earlier years."""
        log_residuals, added_sds = np.log(expected).mean(axis=0) - self._log_values, {}
        for source, row_indices in self.errors.source_rows.items():
            fitted_indices = row_indices[row_indices < len(log_residuals) - self.new_row_count]
            if len(fitted_indices) > 2:
                fitted_rows = self.rows.iloc[fitted_indices].reset_index(drop=True)
                whitening_matrices = [
                    ErrorModel(fitted_rows, 0, {source: sd}).whitening_matrix for sd in PROCESS_SD_GRID
                ]
                negative_log_likelihoods = [
                    (whitening @ log_residuals[fitted_indices]) @ (whitening @ log_residuals[fitted_indices]) / 2
                    - np.log(whitening.diagonal()).sum()
                    for whitening in whitening_matrices
                ]
                added_sds[source] = float(PROCESS_SD_GRID[np.argmin(negative_log_likelihoods)])
        return replace(self, errors=replace(self.errors, process_sds=added_sds))

    def sample_observed_values(self, true_values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return simulated observations of the new rows, given `true_values` of shape (run_count, row_count)."""
        whitening, new_count = self.errors.whitening_matrix, self.new_row_count
        conditioning_term = (np.log(true_values) - self._log_values)[:, :-new_count] @ whitening[
            -new_count:, :-new_count
        ].T
        normals = rng.standard_normal(conditioning_term.shape)
        log_residuals = np.linalg.solve(whitening[-new_count:, -new_count:], (normals - conditioning_term).T).T
        return true_values[:, -new_count:] * np.exp(-log_residuals)

    def simulate_observations(self, true_values: np.ndarray, rng: np.random.Generator) -> Self:
        """Return a copy whose new rows are simulated from `true_values`, of shape (row_count,)."""
        values = np.r_[
            self.rows["value"][: -self.new_row_count], self.sample_observed_values(true_values[None], rng)[0]
        ]
        return replace(self, errors=replace(self.errors, series=self.rows.assign(value=values)))

    def transform_values(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)

    @property
    def observed_table(self) -> pd.DataFrame:
        """The new rows, with the last earlier value of each series as the persistence forecast `no_change`."""
        last_values = self.rows[: -self.new_row_count].groupby(SERIES_KEY_COLUMNS[:3], as_index=False)["value"].last()
        new_rows = self.rows[-self.new_row_count :].merge(last_values.rename(columns={"value": "no_change"}), "left")
        return new_rows.assign(place=new_rows["areas"].map(self.rules.format_group_name))


def get_last_lobster_fit_year(study: PreparedScenario) -> int:
    """Return the last year of the lobster fit, or 0 if there is no fit."""
    history = study.model.lobsters
    if not history or history.fishing_mortality is None:
        return 0
    return history.first_year + history.fishing_mortality.shape[1] - 1


class LobsterPosterior:
    """The posterior draws of a lobster fit. The first axis of each of `arrays` is the draw."""

    def __init__(self, study: PreparedScenario) -> None:
        section = study.scenario.lobsters
        assert section.fitted
        self._study = study
        self._history, self.diagnostics = read_lobster_fit(
            section.fitted.source, study.model.rules.area_names, study.scenario.fittable_limits
        )
        self.arrays = {
            name: values for name in DRAW_ARRAY_FIELDS if (values := getattr(self._history, name)) is not None
        }
        self.arrays |= self._history.biology

    def _replace_arrays(self, history: LobsterHistory, arrays: RunArrays) -> LobsterHistory:
        history_arrays = {name: arrays[name] for name in DRAW_ARRAY_FIELDS if name in arrays}
        return replace(history, **history_arrays, biology={name: arrays[name] for name in history.biology})  # type: ignore[arg-type]

    def _build_model(self, arrays: RunArrays) -> SpatialModel:
        model, recruitment_until = self._study.model, self._study.scenario.lobsters.recruitment_until
        assert model.lobsters
        lobsters = self._replace_arrays(model.lobsters, arrays).truncate_recruitment(
            recruitment_until or model.years[-1]
        )
        return replace(model.unpair_lobster_draws(), lobsters=lobsters)

    def _extend_draws(self, run_count: int, last_year: int) -> RunArrays:
        """Extend the draws to `last_year`. Run n has the recruitment of stock n in the previous forecast."""
        model, history = self._study.model, self._study.model.lobsters
        assert history and history.mean_recruits_t is not None
        arrays = {name: values[np.arange(run_count) % len(values)] for name, values in self.arrays.items()}
        years = range(history.first_year, max(last_year, get_last_lobster_fit_year(self._study)) + 1)
        added_year_count = len(years) - arrays["fishing_mortality"].shape[1]
        arrays["fishing_mortality"] = np.pad(
            arrays["fishing_mortality"], [(0, 0), (0, added_year_count), (0, 0)], "edge"
        )
        correlation = compute_central_values(model)["lobster_area_correlation"].reshape(1, 1)
        year_class_strengths = []
        for run_index in range(run_count):
            draw_yearly = RandomStreams(self._study.scenario.ensemble.seed, run_index).draw_annual_normals
            deviations = recruitment.draw_lobster_multipliers(
                years, model.rules.area_names, correlation, draw_yearly, model.species.lobster
            )
            year_class_strengths.append(
                history.select_replicate(run_index).compute_year_class_strengths(
                    deviations / MEAN_LOBSTER_MULTIPLIER, years
                )
            )
        return arrays | {"recruits_t": np.array(year_class_strengths) * arrays["mean_recruits_t"][:, None]}

    def build_ensemble(self, series: LobsterSeries, executor: Executor, checkpoint_directory: Path) -> ParticleEnsemble:
        """Return the particle ensemble that predicts `series`."""
        draw_count, study = len(self.arrays["mean_recruits_t"]), self._study
        run_count = choose_run_count(draw_count, replace(study.model, hypotheses=()))
        transforms = {name: ParameterTransform(is_log=True) for name in self.arrays}
        transforms |= {
            name: ParameterTransform.from_draws(values, study.scenario.fittable_limits[name])
            for name, values in self._history.biology.items()
        }
        return ParticleEnsemble(
            self._extend_draws(run_count, int(series.years.max())),
            transforms,
            find_ancestor_indices([self.arrays["mean_recruits_t"]], draw_count, run_count),
            draw_count,
            self._build_model,
            [series],
            study.scenario.ensemble.seed,
            executor,
            checkpoint_directory,
            "Updating the lobsters",
        )

    def mark_outdated(self) -> None:
        """Record in the diagnostics that the fit conflicts with newer observations."""
        self.diagnostics = replace(self.diagnostics or FitDiagnostics(0, 0), is_outdated=True)

    @property
    def table(self) -> pd.DataFrame:
        """The contents of the fit file, with its diagnostics and the digest of the current inputs."""
        table = build_lobster_draws_table(
            self._replace_arrays(self._history, self.arrays), self._study.model.rules.area_names
        )
        columns = self.diagnostics.columns if self.diagnostics else {}
        if get_fitted_lobsters(self._study.model):
            last_year = self._history.first_year + self.arrays["fishing_mortality"].shape[1] - 1
            columns = columns | digest_assessment(self._study.scenario, self._study.model.rules, last_year).to_columns()
        return pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)
