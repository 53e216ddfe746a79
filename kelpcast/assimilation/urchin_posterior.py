"""Assimilation of new observations into the urchin posterior of one hypothesis."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.assimilation.new_observations import ClassifiedObservations
from kelpcast.assimilation.particles import (
    ParameterTransform,
    ParticleEnsemble,
    RunArrays,
    choose_run_count,
    find_ancestor_indices,
)
from kelpcast.calibration.local_field import (
    ParcelState,
    build_field_map,
    compute_max_variance_reduction,
    compute_variance_reduction,
)
from kelpcast.calibration.parameters import ParameterSpace
from kelpcast.calibration.problem import choose_coarse_cells
from kelpcast.calibration.report import tabulate_fitted_surveys
from kelpcast.execution.executors import Executor
from kelpcast.observations.base import ObservationModel
from kelpcast.observations.ledger import FULL_FIT_YEAR, count_entries, get_full_fit_year
from kelpcast.scenario import posterior_file
from kelpcast.scenario.digest import is_digest_column
from kelpcast.scenario.fit_inputs import digest_urchin_inputs
from kelpcast.scenario.migrations import FORMAT_1_FIT_UNTIL
from kelpcast.scenario.preparation import PreparedScenario
from spatial import random_streams
from spatial.aggregation import aggregate_model
from spatial.model import LOBSTER_DRAW, SpatialModel
from spatial.random_fields import FieldKnots, sample_gaussian_field
from spatial.random_streams import (
    FIELD_REPLICATE_KEY,
    HINDCAST_STREAM_KEY,
    HISTORY_UNTIL_KEY,
    LAST_SURVEY_YEAR_KEY,
    RECENT_YEAR_KEY,
    RandomStreams,
)

_INTEGER_COLUMNS = (
    HINDCAST_STREAM_KEY,
    FIELD_REPLICATE_KEY,
    LOBSTER_DRAW,
)  # identifiers, stored exactly
_NEW_REPLICATE_OFFSET, _MIN_DRAWS, _RESIDUAL_FIELD_VARIANCE = 10**6, 100, 0.02


class UrchinPosterior:
    """One hypothesis's posterior draws, extended to the last year of the new observations.

    `study` is `parent_study` under that hypothesis, and `replicates` are the forecast replicates assigned to it. If
    the model has no fit, its replicates serve as draws.
    """

    def __init__(
        self,
        study: PreparedScenario,
        observations: ClassifiedObservations,
        replicates: list[int],
        parent_study: PreparedScenario,
        executor: Executor,
        checkpoint_directory: Path,
    ) -> None:
        self.study, self._replicates, self._observations = study, replicates, observations
        self._parent_study, self._executor, self._checkpoint_directory = parent_study, executor, checkpoint_directory
        self.sources = observations.new.keys()
        self._new_models = [
            observation_model for source_models in observations.new.values() for observation_model in source_models
        ]
        self.assimilated_sources: list[str] = []
        self.is_outdated = False
        section, hypothesis, self._site_tables = study.scenario.fitted, study.scenario.hypothesis, {}
        if section and section.sites:
            self._site_tables["fitted_sites"] = posterior_file.read_sites(section.sites.source, hypothesis)
        if section and section.more_sites:
            self._site_tables["fitted_more_sites"] = posterior_file.read_more_sites(
                section.more_sites.source, hypothesis
            )

    @cached_property
    def last_observed_year(self) -> int:
        return max(
            [
                self.study.hindcast_until or 0,
                *(int(observation_model.years.max()) for observation_model in self._new_models),
            ]
        )

    @cached_property
    def _parameter_space(self) -> ParameterSpace:
        model = self.study.model.reduce_to_median()
        coarse_cell_index = choose_coarse_cells(self.study, False) if self._needs_knots else None
        return ParameterSpace(
            model if coarse_cell_index is None else aggregate_model(model, coarse_cell_index),
            {},
            self.last_observed_year,
            _RESIDUAL_FIELD_VARIANCE,
        )

    @property
    def has_per_draw_fields(self) -> bool:
        """Whether each draw has its own spatial fields. Early releases stored one map, which cannot be updated."""
        return "survey_shift" not in self.study.model.settings

    @property
    def _needs_knots(self) -> bool:
        return self.has_per_draw_fields and not self.study.model.anchors

    @cached_property
    def _knots(self) -> dict[str, FieldKnots]:
        return self._parameter_space.knots if self._needs_knots else dict(self.study.model.anchors)

    def _build_model(self, arrays: RunArrays) -> SpatialModel:
        return replace(self.study.model, draws=arrays, anchors=self._knots)

    def _build_streams(self, draw_count: int, run_count: int) -> list[RandomStreams]:
        """Return the random streams of each run.

        A draw's first runs reuse the streams of the replicates that used it (common random numbers), so those
        replicates change only if the observations are against them.
        """
        replicate_ids, copy_counts, model = (
            _NEW_REPLICATE_OFFSET + np.arange(run_count),
            Counter[int](),
            self.study.model,
        )
        for replicate in self._replicates:
            draw_index = model.get_draw_index(replicate) if model.draws else replicate
            run_index = draw_index + draw_count * copy_counts[draw_index]
            if run_index < run_count:
                replicate_ids[run_index] = replicate
            copy_counts[draw_index] += 1
        return [RandomStreams(self.study.scenario.ensemble.seed, int(replicate_id)) for replicate_id in replicate_ids]

    def _draw_latent_variables(self, streams: RandomStreams, draw: dict[str, Any]) -> dict[str, Any]:
        """Return the random variables of a replicate, up to the last observed year, that its draw must now store."""
        parameter_space = self._parameter_space
        variables: dict[str, Any] = {}
        last_stored_year = draw.get(HISTORY_UNTIL_KEY, 0) if HINDCAST_STREAM_KEY in draw else 0
        for process, years in parameter_space.innovation_years.items():
            normals = streams.draw_annual_normals(process, range(self.last_observed_year + 1))
            variables |= {
                random_streams.format_innovation_name(process, year): normals[year]
                for year in years
                if year > last_stored_year
            }
        for name in () if HINDCAST_STREAM_KEY in draw else parameter_space.ranges:
            variables[random_streams.format_quantile_name(name)] = streams.create_rng(name).random()
        for name, knots in self._knots.items() if self._needs_knots else ():
            length_m = random_streams.get_correlation_length_m(
                name, random_streams.draw_scalar_values(self.study.model, streams)[0]
            )
            variables[random_streams.format_field_name(name)] = sample_gaussian_field(
                streams.create_rng(name), length_m, knots.points
            )[0]
        return variables | {FIELD_REPLICATE_KEY: _NEW_REPLICATE_OFFSET + streams.replicate}

    def _choose_transform(self, name: str, values: np.ndarray) -> ParameterTransform | None:
        """Return the transform of the array `name`, or None if it must not be moved."""
        scenario = self.study.scenario
        for field_name, knots in self._knots.items():
            if name == random_streams.format_field_name(field_name):
                localisation_m = 1.5 * self._parameter_space.get_min_length_m(field_name)
                return ParameterTransform(points_m=knots.points.points_m, length_m=localisation_m)
        if not np.ptp(values):
            return None
        if name in scenario.fittable_limits:
            return ParameterTransform.from_draws(
                values, scenario.fittable_limits[name], scenario.calibration.priors.get(name)
            )
        if name.startswith(random_streams.format_quantile_name("")):
            return ParameterTransform((0, 1))
        return ParameterTransform() if random_streams.parse_innovation_name(name) else None

    @cached_property
    def ensemble(self) -> ParticleEnsemble:
        """The particle ensemble. Its observables are the new observations, followed by the final state."""
        model, settings = self.study.model, self.study.scenario.ensemble
        draw_count = max(map(len, model.draws.values()), default=0)
        run_count = choose_run_count(draw_count or max(settings.replicates, _MIN_DRAWS), self._parent_study.model)
        draw_count, draw = draw_count or run_count, model.get_draw(0)
        latent_rows = [
            self._draw_latent_variables(streams, draw) for streams in self._build_streams(draw_count, run_count)
        ]
        arrays = {name: values[np.arange(run_count) % draw_count] for name, values in model.draws.items()}
        arrays |= {name: np.array([row[name] for row in latent_rows]) for name in latent_rows[0] if name not in arrays}
        arrays.setdefault(FORMAT_1_FIT_UNTIL, np.zeros(run_count))
        transforms = {
            name: transform for name, values in arrays.items() if (transform := self._choose_transform(name, values))
        }
        static_arrays = [
            values
            for name, values in model.draws.items()
            if name in transforms and not random_streams.parse_innovation_name(name)
        ]
        hypothesis = self.study.scenario.hypothesis
        label_suffix = f" under {hypothesis}" if hypothesis else ""
        return ParticleEnsemble(
            arrays,
            transforms,
            find_ancestor_indices(static_arrays, draw_count, run_count),
            draw_count,
            self._build_model,
            [*self._new_models, ParcelState(self.last_observed_year, len(model.reef_m2))],
            settings.seed,
            self._executor,
            self._checkpoint_directory,
            f"Updating{label_suffix}",
        )

    def tune_observation_models(self, source: str) -> dict[int, ObservationModel]:
        """Return the observation models of `source` by observable index, with errors fitted to the current draws."""
        source_models = self._observations.new.get(source, [])
        indices = (
            index for index, observation_model in enumerate(self._new_models) if observation_model in source_models
        )
        return {
            index: self._new_models[index].fit_error_model(self.ensemble.sample_predictions(index)) for index in indices
        }

    def assimilate(self, source: str, rng: np.random.Generator) -> None:
        """Assimilate the new observations of `source`, if this hypothesis has any."""
        if observation_models := self.tune_observation_models(source):
            if not self.assimilated_sources:
                self._prior_state = self.ensemble.sample_predictions(len(self._new_models))
            self.ensemble.assimilate(observation_models, rng)
            self.assimilated_sources.append(source)

    def build_tables(self) -> dict[str, pd.DataFrame]:
        """Return the fitted tables. The draws hold the digest of this year's inputs."""
        model, tables, columns = self.study.model, dict(self._site_tables), dict[str, float]()
        if (
            last_year := self.last_observed_year
            if self.assimilated_sources
            else int(model.get_draw(0).get(HISTORY_UNTIL_KEY, 0))
        ):
            columns |= digest_urchin_inputs(self.study.scenario, model, last_year).to_columns()
        if self.assimilated_sources:
            draw = model.get_draw(0)
            observation_models = {
                index: observation_model
                for source in self.assimilated_sources
                for index, observation_model in self.tune_observation_models(source).items()
            }
            predictions = [
                (observation_model, self.ensemble.sample_predictions(index))
                for index, observation_model in observation_models.items()
            ]
            site_tables, error_parameters = tabulate_fitted_surveys(self.study, predictions)
            table_name = "fitted_more_sites"
            old_sites = tables.get(table_name)
            if old_sites is not None and table_name in site_tables:
                old_sites = old_sites[~old_sites["survey"].isin(site_tables[table_name]["survey"])]
                site_tables[table_name] = pd.concat([old_sites, site_tables[table_name]], ignore_index=True)
            columns |= error_parameters | {
                HISTORY_UNTIL_KEY: self.last_observed_year,
                FULL_FIT_YEAR: get_full_fit_year(draw),
            }
            entries = count_entries(
                entry for source in self.assimilated_sources for entry in self._observations.observations[source]
            )
            columns |= {header: count + draw.get(header, 0) for header, count in entries.items()}
            if "survey_recent" in model.settings:
                columns[RECENT_YEAR_KEY] = draw.get(RECENT_YEAR_KEY, draw.get(LAST_SURVEY_YEAR_KEY, 1))
            tables, model = tables | site_tables, self._build_model(self.ensemble.resample_draws())
        draws = {
            name: values.astype(np.int64)
            if name in _INTEGER_COLUMNS
            else values.round(3)
            if values.ndim > 1
            else values
            for name, values in model.draws.items()
            if not is_digest_column(name)
        }
        columns |= {"is_outdated": 1} if self.is_outdated else {}
        return tables | {"fitted_draws": posterior_file.build_draws_table(replace(model, draws=draws), columns)}

    def build_field_map(self) -> xr.Dataset:
        """Return the field map, with the new observations' variance reduction added to its local evidence layer."""
        local_evidence = self.study.model.settings.get(posterior_file.LOCAL_EVIDENCE, 0) + 0 * self.study.model.reef_m2
        if not self.assimilated_sources:
            return build_field_map(self.study, self.study.model, local_evidence)
        model = self._build_model(self.ensemble.resample_draws())
        max_reduction = compute_max_variance_reduction(
            [part for source in self.assimilated_sources for part in self._observations.new[source]], self.study, model
        )
        variance_reduction = compute_variance_reduction(
            self._prior_state, self.ensemble.sample_predictions(len(self._new_models)), max_reduction
        )
        return build_field_map(self.study, model, local_evidence + (1 - local_evidence) * variance_reduction)
