"""The calibration problem: the posterior over whitened parameters that the sampler targets."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
import pandas as pd

from habitats.errors import InputError, format_option
from habitats.grid import bin_points
from kelpcast.calibration.barrens_model import (
    NO_BARRENS_DEFAULTS,
    BarrensDefaults,
    get_barrens_defaults,
    has_barrens_evidence,
)
from kelpcast.calibration.block_update import BlockUpdate, EvaluatedChains, PredictionTerms
from kelpcast.calibration.interweaving import InterweavingKernel
from kelpcast.calibration.parameters import ParameterSpace, SupplyReparameterisation, compute_prior_values
from kelpcast.execution.executors import Executor
from kelpcast.inference.mcmc import Chains, Target
from kelpcast.inference.sampler import ISLAND_COUNT
from kelpcast.observations.base import Observable, ObservationModel, ObservationOperator
from kelpcast.observations.loader import Observations, read_observations
from kelpcast.observations.totals import SpatialTotals
from kelpcast.observations.transects import Transects
from kelpcast.scenario.migrations import FORMAT_1_FIT_UNTIL
from kelpcast.scenario.parameters import get_explicit_parameters, get_species_parameters
from kelpcast.scenario.preparation import PreparedScenario
from local_dynamics.monte_carlo import create_process_rng
from local_dynamics.parameters import STEPS_PER_YEAR, Range
from spatial.aggregation import find_aggregation_groups
from spatial.batching import BATCH_INVARIANT_PARAMETERS, flatten_batch_values, tile_model
from spatial.model import LOBSTER_DRAW, SpatialModel
from spatial.random_fields import PATCHINESS_LENGTH_FACTORS
from spatial.random_streams import (
    FIELD_REPLICATE_KEY,
    HINDCAST_STREAM_KEY,
    HISTORY_SEED,
    HISTORY_UNTIL_KEY,
    RandomStreams,
)
from spatial.recruitment import TEMPERATURE_STREAM

# Assumed default priors. Those of the coarser scales are log-uniform, so they stay small unless the
# observations require otherwise.
DEFAULT_PATCHINESS_PRIORS = {"urchin_patchiness": (0.0, 2.5), "bay_patchiness": (0.05, 2.0)}
DEFAULT_PATCHINESS_PRIORS["regional_patchiness"] = DEFAULT_PATCHINESS_PRIORS["bay_patchiness"]
_DEFAULT_SUPPLY_PRIOR = {"mainland_supply": (0.05, 20.0)}
_MAX_UNMERGED_PARCELS, _MAX_PARCELS, _MAX_QUICK_PARCELS = 256, 800, 200
_PARCELS_PER_TASK = 8000  # summed over its chains, enough to fill the kernel's SIMD vectors
_BIAS_CORRECTION_RUNS = 16
_MAX_SURROGATE_KNOTS = 200  # with more, the block update replaces the surrogate-based proposals for the fields
_MIN_STEPS_PER_YEAR, _MAX_GROWTH_PER_STEP = 5, 1.5  # discrete logistic growth oscillates from 2


@dataclass(frozen=True, eq=False)
class CalibrationProblem(Target):
    """The posterior of one hypothesis: log p(x) = -(|x|² + |residuals(x)|²) / 2 + constant.

    The chains run `parameter_space.model`, which has any fitted lobsters at their median, and may have a coarser
    grid (`coarse_cell_index`) and longer time steps. `bias_correction` adds the mean difference between the full
    model's residuals and that model's (the approximation error approach; Kaipio and Somersalo 2007).
    """

    study: PreparedScenario
    observations: Observations
    parameter_space: ParameterSpace
    coarse_cell_index: np.ndarray | None
    is_quick: bool
    bias_correction: np.ndarray | float = 0
    barrens_defaults: BarrensDefaults = NO_BARRENS_DEFAULTS

    @property
    def priors(self) -> dict[str, Range]:
        return self.parameter_space.priors

    def tabulate_parameters(self, quantiles: np.ndarray) -> pd.DataFrame:
        """Return the parameter values at prior `quantiles`, with shape (draw, prior)."""
        return pd.DataFrame(compute_prior_values(self.priors, quantiles.T))

    @property
    def is_approximate(self) -> bool:
        """Whether the chains' model omits anything that a forecast's replicates have."""
        return self.coarse_cell_index is not None or bool(self.study.scenario.lobsters.fitted)

    @property
    def chains_per_task(self) -> int:
        batch_size = 0 if self.requires_unbatched_runs else _PARCELS_PER_TASK / len(self.parameter_space.model.reef_m2)
        return 2 ** int(np.log2(np.clip(batch_size, 4, 128)))

    @property
    def max_chains_per_island(self) -> int:
        """The limit on chains. Block updates mix between each reef's two states, so few long chains are better."""
        if not self.custom_kernels:
            return super().max_chains_per_island
        return int(np.clip(self.chains_per_task // ISLAND_COUNT, 4, 8))

    @property
    def hyperparameter_update_count(self) -> int:
        return (
            3 if self.is_approximate or not all(source.has_stated_errors for source in self.observations.fitted) else 0
        )

    @property
    def parameter_count(self) -> int:
        return self.parameter_space.parameter_count

    @cached_property
    def custom_kernels(self) -> list[BlockUpdate | InterweavingKernel]:
        """The custom kernels: none if the default proposals suffice, or the coast is too short for distant blocks."""
        has_many_knots = sum(map(len, self.parameter_space.knots.values())) > _MAX_SURROGATE_KNOTS
        block_updates = BlockUpdate.build_kernels(self) if has_many_knots else []
        return (
            [*block_updates, *InterweavingKernel.build_kernels(self, self.parameter_space, self.terms)]
            if block_updates
            else []
        )

    @cached_property
    def surrogate_indices(self) -> np.ndarray:
        return np.setdiff1d(
            range(self.parameter_count), [index for kernel in self.custom_kernels for index in kernel.updated_indices]
        )

    def _is_in_parameters(self, names: Collection[str]) -> np.ndarray:
        parts = (part for name, part in self.parameter_space.slices.items() if name in names)
        return np.isin(self.surrogate_indices, np.r_[:0, *parts])

    @cached_property
    def is_switch(self) -> np.ndarray:
        return self._is_in_parameters([TEMPERATURE_STREAM])

    @cached_property
    def is_quadratic(self) -> np.ndarray:
        return self._is_in_parameters(self.priors if self.custom_kernels else ())

    @cached_property
    def _supply_reparameterisation(self) -> SupplyReparameterisation | None:
        return SupplyReparameterisation.from_priors(self.priors) if self.custom_kernels else None

    @cached_property
    def has_flat_prior(self) -> np.ndarray:
        return np.isin(
            self.surrogate_indices, self._supply_reparameterisation.columns if self._supply_reparameterisation else []
        )

    def to_proposal_space(self, points: np.ndarray) -> np.ndarray:
        if reparameterisation := self._supply_reparameterisation:
            points = points.copy()
            points[:, reparameterisation.columns] = reparameterisation.to_sum_and_ratio(
                points[:, reparameterisation.columns]
            )
        return super().to_proposal_space(points)

    def from_proposal_space(self, charted: np.ndarray, points: np.ndarray) -> np.ndarray:
        points = super().from_proposal_space(charted, points)
        if reparameterisation := self._supply_reparameterisation:
            points[:, reparameterisation.columns] = reparameterisation.to_normals(points[:, reparameterisation.columns])
        return points

    def compute_switch_activations(self, points: np.ndarray) -> np.ndarray:
        return self.parameter_space.compute_warm_fractions(points[:, self.is_switch])

    @property
    def requires_unbatched_runs(self) -> bool:
        """Whether a fitted parameter must be constant within a batch, so that each point needs a separate run."""
        return bool(BATCH_INVARIANT_PARAMETERS & {*self.priors, *self.parameter_space.ranges})

    @cached_property
    def _operator(self) -> ObservationOperator:
        operator = ObservationOperator(self.study.model, self.observations.fitted)
        operator = operator if self.coarse_cell_index is None else operator.coarsen_grid(self.coarse_cell_index)
        return ObservationOperator(self.parameter_space.model, operator.observables)

    @cached_property
    def _batched_models(self) -> dict[int, SpatialModel]:
        return {}

    def _simulate_points(self, points: np.ndarray, observables: Sequence[Observable]) -> np.ndarray:
        if self.requires_unbatched_runs and len(points) > 1:
            return np.vstack([self._simulate_points(point[None], observables) for point in points])
        if len(points) not in self._batched_models:
            self._batched_models[len(points)] = tile_model(self.parameter_space.model, len(points))
        model, (values, annual_innovations) = (
            self._batched_models[len(points)],
            self.parameter_space.compute_model_inputs(points),
        )
        streams = RandomStreams(HISTORY_SEED, 0, fitted_innovations=annual_innovations)
        return ObservationOperator(model, observables).simulate_predictions(
            streams, flatten_batch_values(values, model)
        )

    def predict_observations(self, points: np.ndarray) -> np.ndarray:
        """Return all predictions of the chains' model, with shape (point, value)."""
        return self._simulate_points(points, self._operator.observables)

    @cached_property
    def terms(self) -> list[PredictionTerms]:
        merged = cast(Sequence[ObservationModel], self._operator.observables)
        return [
            PredictionTerms(source, source.build_parcel_weights(self.parameter_space.model.reef_m2))
            for source in merged
        ]

    @property
    def lon_lat(self) -> tuple[np.ndarray, np.ndarray]:
        return self.parameter_space.model.longitude, self.parameter_space.model.latitude

    def run_with_terms(self, points: np.ndarray) -> EvaluatedChains:
        """Evaluate `points`, recording the per-parcel terms that the block update needs."""
        operator = ObservationOperator(self._operator.model, [*self._operator.observables, *self.terms])
        with np.errstate(all="ignore"):
            return self.build_evaluated_chains(
                points, operator.split_predictions(self._simulate_points(points, operator.observables))
            )

    def build_evaluated_chains(self, points: np.ndarray, outputs: list[np.ndarray]) -> EvaluatedChains:
        """Build chain states from `outputs`: each observation model's predictions, then each one's terms."""
        predictions, terms = outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]
        return EvaluatedChains(
            Chains.from_evaluations(points, *self._evaluate_predictions(points, np.hstack(predictions))),
            predictions,
            terms,
        )

    def split_by_source(self, expected: np.ndarray) -> list[tuple[ObservationModel, np.ndarray]]:
        """Pair each fitted observation model with its columns of `expected`."""
        return list(zip(self.observations.fitted, self._operator.split_predictions(expected), strict=True))

    def compute_residuals_by_source(self, expected: np.ndarray) -> list[np.ndarray]:
        return [source.compute_residuals(predictions) for source, predictions in self.split_by_source(expected)]

    def evaluate_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluate_predictions(points, self.predict_observations(points))

    def _evaluate_predictions(self, points: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals, and the monitored quantities: fitted parameters and residuals with stated errors."""
        residuals = self.compute_residuals_by_source(expected)
        monitored = np.hstack([points[:, : len(self.priors)], self.select_stated_residuals(residuals)])
        return np.hstack(residuals) + self.bias_correction, monitored

    def select_stated_residuals(self, residuals_by_source: list[np.ndarray]) -> np.ndarray:
        """Concatenate the residuals of the sources that have stated errors."""
        pairs = zip(residuals_by_source, self.observations.fitted, strict=True)
        return np.hstack([residuals if source.has_stated_errors else residuals[:, :0] for residuals, source in pairs])

    def update_hyperparameters(self, points: np.ndarray, to_come: int | None, workers: Executor) -> Self:
        """Refit the error models about `points`, and the bias correction too unless the update count is None."""
        if not self.hyperparameter_update_count:
            return self
        points = points[:: max(len(points) // (_BIAS_CORRECTION_RUNS if self.is_approximate else 64), 1)]
        predictions = coarse_predictions = np.vstack(
            [*workers.map(CalibrationProblem.predict_observations, self, np.array_split(points, 4))]
        )
        updates_correction = self.is_approximate and to_come is not None
        if updates_correction:
            predictions = self.predict_with_full_model(points, workers)
        sources = [
            source.fit_error_model(source_predictions)
            for source, source_predictions in self.split_by_source(predictions)
        ]
        problem = replace(self, observations=self.observations._replace(fitted=sources))
        if not updates_correction:
            return problem
        residuals = [
            np.hstack(problem.compute_residuals_by_source(run_predictions))
            for run_predictions in (predictions, coarse_predictions)
        ]
        return replace(problem, bias_correction=(residuals[0] - residuals[1]).mean(axis=0))

    def build_fitted_model(self, points: np.ndarray, first_draw: int = 0) -> SpatialModel:
        """Return the study's spatial model with one posterior draw for each point."""
        # History indices start at 10**6 or more, beyond any forecast's replicate index.
        scenario = self.study.scenario
        rng = create_process_rng(scenario.ensemble.seed, f"histories{scenario.hypothesis or ''}")
        first_history = int(rng.integers(10**6, 10**12)) + first_draw
        stream_indices, parameter_space = first_history + np.arange(len(points)), self.parameter_space
        columns = {
            HINDCAST_STREAM_KEY: stream_indices,
            HISTORY_UNTIL_KEY: 0 * stream_indices + parameter_space.last_year,
            FIELD_REPLICATE_KEY: stream_indices,
        }
        columns[FORMAT_1_FIT_UNTIL] = 0 * stream_indices
        columns |= {name: np.full(len(points), value) for name, value in self.barrens_defaults.constants.items()}
        if scenario.lobsters.fitted and self.study.model.stock_indices is None:
            columns[LOBSTER_DRAW] = stream_indices
        return replace(
            self.study.model, draws=parameter_space.to_draws(points) | columns, anchors=parameter_space.knots
        )

    def predict_with_full_model(self, points: np.ndarray, executor: Executor, label: str = "") -> np.ndarray:
        """Return the predictions of the first replicates of a forecast that has `points` as its draws."""
        operator = ObservationOperator(self.build_fitted_model(points), self.observations.fitted)
        replicate_streams = [
            RandomStreams(self.study.scenario.ensemble.seed, replicate) for replicate in range(len(points))
        ]
        return np.vstack([*executor.map(ObservationOperator.simulate_predictions, operator, replicate_streams, label)])


def build_problems(study: PreparedScenario, is_quick: bool = False) -> list[CalibrationProblem]:
    """Build one problem for each hypothesis. `study` must have been prepared for calibration."""
    observations = read_observations(study)
    # Barrens cover must mean the same under every hypothesis, even one that does not trust its surveys.
    fits_barrens = any(map(has_barrens_evidence, observations))
    problems = [
        _build_problem(
            alternative,
            hypothesis_observations,
            is_quick,
            get_barrens_defaults(alternative) if fits_barrens else NO_BARRENS_DEFAULTS,
        )
        for alternative, hypothesis_observations in zip(study.hypothesis_studies, observations, strict=True)
    ]
    if len({problem.study.model.has_patches for problem in problems}) > 1:
        raise InputError("hypotheses: patch_m2_per_urchin is 0 in only some. Set it to 0 in all of them, or in none.")
    return problems


def _has_transects(observations: Observations) -> bool:
    return any(isinstance(source, Transects) for source in observations.fitted)


def _select_patchiness_priors(study: PreparedScenario) -> dict[str, Range]:
    """Return the default priors, without fields as long as the coast, which are confounded with its mean."""
    shortest_m = float(np.min(study.model.settings["correlation_length_m"]))
    coast_m = float(np.linalg.norm(np.ptp(study.geography.parcels.xy_m, axis=0)))
    return {
        name: prior
        for name, prior in DEFAULT_PATCHINESS_PRIORS.items()
        if (PATCHINESS_LENGTH_FACTORS[name] - 1) * shortest_m <= coast_m
    }


def _build_problem(
    study: PreparedScenario, observations: Observations, is_quick: bool, defaults: BarrensDefaults
) -> CalibrationProblem:
    scenario, priors = study.scenario, study.scenario.calibration.priors
    explicit_names = {*priors, *get_explicit_parameters(scenario), *get_species_parameters(scenario)}
    has_spatial_totals = any(
        isinstance(source, SpatialTotals) and len(source.years) > 1 for source in observations.fitted
    )
    if has_spatial_totals and not priors:
        priors = {name: span for name, span in _DEFAULT_SUPPLY_PRIOR.items() if name not in explicit_names}
    if has_spatial_totals or (
        priors and _has_transects(observations) and not explicit_names & DEFAULT_PATCHINESS_PRIORS.keys()
    ):
        priors |= {name: span for name, span in _select_patchiness_priors(study).items() if name not in explicit_names}
    if not priors or not observations.fitted:
        raise InputError(
            "Nothing to calibrate. Give ranges under [calibration.fit], and "
            f"{format_option('surveys')}, [[calibration.totals]] or [[calibration.barrens]]."
        )
    if description := defaults.describe():
        priors |= defaults.priors
        settings = {**study.model.settings, **defaults.priors, **defaults.constants}
        study = replace(study, model=replace(study.model, settings=settings))
        if description not in study.messages.notes:
            study.messages.notes.append(description)
    operator = ObservationOperator(study.model.reduce_to_median(), observations.fitted)
    coarse_cell_index = choose_coarse_cells(study, is_quick)
    if coarse_cell_index is not None:
        # Split the cells by zone once, so that a fit to a subset of the observations has the same parcels.
        coarse_cell_index = operator.split_cells_by_zone(coarse_cell_index)
        operator = operator.coarsen_grid(coarse_cell_index)
        operator = ObservationOperator(
            replace(operator.model, steps_per_year=_choose_steps_per_year(operator.model, priors)), operator.observables
        )
    residual_variance_fraction = (
        1e-3 if coarse_cell_index is None and len(operator.model.reef_m2) <= _MAX_UNMERGED_PARCELS else 0.02
    )
    parameter_space = ParameterSpace(operator.model, priors, operator.last_year, residual_variance_fraction)
    return CalibrationProblem(
        study, observations, parameter_space, coarse_cell_index, is_quick, barrens_defaults=defaults
    )


def _choose_steps_per_year(model: SpatialModel, priors: dict[str, Range]) -> int:
    """Return the smallest number of steps per year that keeps seaweed growth stable."""
    max_growth_rate = np.max({**model.settings, **priors}["seaweed_growth"])
    return int(np.clip(np.ceil(max_growth_rate / _MAX_GROWTH_PER_STEP), _MIN_STEPS_PER_YEAR, STEPS_PER_YEAR))


def choose_coarse_cells(study: PreparedScenario, is_quick: bool) -> np.ndarray | None:
    """Return each parcel's coarse cell index, or None if merging would save little.

    The cell size is `calibration.search_cell_m`, or else the smallest that meets the limit on parcels.
    """
    model, xy_m = study.model, study.geography.parcels.xy_m
    max_parcels = _MAX_QUICK_PARCELS if is_quick else _MAX_PARCELS
    if len(xy_m) <= min(_MAX_UNMERGED_PARCELS, max_parcels):
        return None
    requested_m = None if is_quick else study.scenario.calibration.search_cell_m
    side_m = requested_m or float(np.min(model.settings["correlation_length_m"])) / 4
    side_m = min(side_m, float(np.ptp(xy_m, axis=0).max()) / 4)
    for _ in range(12):
        coarse_cell_index = bin_points(xy_m, side_m)[1]
        if (merged_count := find_aggregation_groups(model, coarse_cell_index).max() + 1) <= max_parcels or requested_m:
            break
        side_m *= 2**0.5
    return coarse_cell_index if merged_count < 0.7 * len(xy_m) else None
