"""Particle ensembles simulated through the new years, and the hypothesis weights that they imply."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri, softmax

from kelpcast.calibration import posterior_predictive
from kelpcast.calibration.parameters import is_log_uniform
from kelpcast.execution.executors import Executor
from kelpcast.inference import discriminant_analysis
from kelpcast.inference.particle_filter import Particles, assimilate_observations, compute_predictive_p_value
from kelpcast.io.array_store import load_or_compute_array
from kelpcast.observations.base import Observable, ObservationModel, ObservationOperator
from local_dynamics.parameters import Range
from spatial.model import Hypothesis, SpatialModel
from spatial.random_fields import GeocentricPoints
from spatial.random_streams import RandomStreams

RunArrays = dict[str, np.ndarray]  # the first axis of each array is the run
_MAX_RUNS, _PARCEL_RUN_BUDGET = 600, 150_000  # only small models have more than one run per draw
_MIN_EFFECTIVE_FRACTION, _MIN_EFFECTIVE_DRAWS = 1 / 4, 12
_RUNS_PER_CHECKPOINT = 50


def choose_run_count(draw_count: int, model: SpatialModel) -> int:
    """Return a multiple of `draw_count`. The runs of one draw differ in the process error of the new years."""
    affordable_runs = _PARCEL_RUN_BUDGET / len(model.reef_m2) / max(len(model.hypotheses), 1)
    return draw_count * max(int(min(affordable_runs, _MAX_RUNS) / draw_count), 1)


class ParameterTransform(NamedTuple):
    """The transform of an array to the unconstrained space in which particles are moved.

    Attributes:
        limits: Bounds of a probit transform, or None if the array is unbounded.
        is_log: Whether the logarithm is taken first.
        points_m: For a spatial field, the position of each column.
        length_m: For a spatial field, the localisation length scale.
    """

    limits: Range | None = None
    is_log: bool = False
    points_m: np.ndarray | None = None
    length_m: float = 0

    @classmethod
    def from_draws(cls, values: np.ndarray, limits: Range, prior: Range | None = None) -> ParameterTransform:
        """Return a parameter's transform. With no `prior`, its bounds pad the range of `values` by a quarter."""
        low, high = prior or (values.min() - np.ptp(values) / 4, values.max() + np.ptp(values) / 4)
        bounds = min(max(low, limits[0]), values.min()), max(min(high, limits[1]), values.max())
        return cls(bounds if bounds[0] < bounds[1] else None, is_log_uniform(bounds))

    def _apply_log(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, 1e-12)) if self.is_log else values

    def to_unconstrained(self, values: np.ndarray) -> np.ndarray:
        if self.limits is None:
            return self._apply_log(values)
        low, high = self._apply_log(np.array(self.limits))
        return ndtri(np.clip((self._apply_log(values) - low) / (high - low), 1e-4, 1 - 1e-4))

    def from_unconstrained(self, states: np.ndarray) -> np.ndarray:
        if self.limits is not None:
            low, high = self._apply_log(np.array(self.limits))
            states = low + (high - low) * ndtr(states)
        return np.exp(states) if self.is_log else states


@dataclass(eq=False)
class ParticleEnsemble:
    """Weighted runs of the model, in which run n starts as a copy of draw n modulo `draw_count`.

    Attributes:
        arrays: The inputs of each run. Only those that have `transforms` can be moved.
        ancestor_indices: A label that runs with identical parameters share, with shape (run_count,).
        build_model: Returns the model whose replicate n is run n.
        observables: What each run predicts. Methods take observation models keyed by their index in this list.
        checkpoint_directory: Where finished batches of runs are stored.
        label: The label of the progress bar.
        min_effective_draws: The smallest effective sample size after any assimilation.
        was_moved: Whether any assimilation moved the particles as well as reweighting them.
    """

    arrays: RunArrays
    transforms: Mapping[str, ParameterTransform]
    ancestor_indices: np.ndarray
    draw_count: int
    build_model: Callable[[RunArrays], SpatialModel]
    observables: Sequence[Observable]
    seed: int
    executor: Executor
    checkpoint_directory: Path
    label: str
    min_effective_draws: float = field(init=False, default=np.inf)
    was_moved: bool = field(init=False, default=False)
    _batch_count: int = field(init=False, default=0)

    @cached_property
    def particles(self) -> Particles:
        """The particles, which are simulated with equal weights on first access."""
        run_count = len(self.ancestor_indices)
        states = [
            transform.to_unconstrained(self.arrays[name]).reshape(run_count, -1)
            for name, transform in self.transforms.items()
        ]
        state_matrix = np.nan_to_num(np.hstack([np.empty((run_count, 0)), *states]))
        return Particles(
            self.ancestor_indices, np.full(run_count, 1 / run_count), state_matrix, self._simulate_runs(self.arrays)
        )

    def _simulate_runs(self, arrays: RunArrays) -> np.ndarray:
        observation_operator, batches, run_count = (
            ObservationOperator(self.build_model(arrays), self.observables),
            [],
            len(self.ancestor_indices),
        )
        self.checkpoint_directory.mkdir(parents=True, exist_ok=True)
        with self.executor.open_progress_bar(self.label, run_count) as advance:
            for first_run in range(0, run_count, _RUNS_PER_CHECKPOINT):
                run_streams = [
                    RandomStreams(self.seed, run_index)
                    for run_index in range(run_count)[first_run:][:_RUNS_PER_CHECKPOINT]
                ]
                runs = self.executor.map(ObservationOperator.simulate_predictions, observation_operator, run_streams)
                self._batch_count += 1
                path = self.checkpoint_directory / f"{self._batch_count}.npz"
                batches.append(load_or_compute_array(path, lambda runs=runs: np.vstack([*runs])))  # type: ignore[misc]
                for _ in run_streams:
                    advance()
        return np.vstack(batches)

    def _convert_states(self, run_indices: np.ndarray, states: np.ndarray) -> RunArrays:
        """Return the arrays of `run_indices` at unconstrained `states`. Constant and NaN entries are not moved."""
        arrays, start = {name: values[run_indices] for name, values in self.arrays.items()}, 0
        for name, transform in self.transforms.items():
            end = start + arrays[name][0].size
            array_states = states[:, start:end]
            start = end
            is_fixed = np.ptp(self.arrays[name], axis=0) == 0
            moved_values = transform.from_unconstrained(array_states).reshape(arrays[name].shape)
            arrays[name] = np.where(is_fixed | np.isnan(arrays[name]), arrays[name], moved_values)
        return arrays

    def _get_column_indices(self, observable_indices: Sequence[int]) -> list[np.ndarray]:
        all_columns = np.arange(self.particles.predictions.shape[1])
        column_groups = np.split(
            all_columns, np.cumsum([len(observable.years) for observable in self.observables])[:-1]
        )
        return [column_groups[index] for index in observable_indices]

    def sample_predictions(self, observable_index: int) -> np.ndarray:
        """Return one observable's predictions in runs resampled by weight, with shape (run_count, row_count)."""
        run_indices = self.particles.resample_indices(len(self.ancestor_indices), np.random.default_rng(self.seed))
        return self.particles.predictions[np.ix_(run_indices, self._get_column_indices([observable_index])[0])]

    def _build_residual_function(
        self, observation_models: Mapping[int, ObservationModel]
    ) -> Callable[[np.ndarray], np.ndarray]:
        pairs = list(zip(observation_models.values(), self._get_column_indices([*observation_models]), strict=True))
        return lambda predictions: np.hstack(
            [source.compute_residuals(predictions[:, columns]) for source, columns in pairs]
        )

    def compute_predictive_p_value(self, observation_models: Mapping[int, ObservationModel]) -> float:
        """Return the predictive p-value of the observations, which is small if they conflict with the ensemble."""
        return compute_predictive_p_value(
            self._build_residual_function(observation_models)(self.particles.predictions), self.particles
        )

    def compute_log_likelihoods(self, observation_models: Mapping[int, ObservationModel]) -> np.ndarray:
        """Return each run's Gaussian log-likelihood up to a constant, with shape (run_count,)."""
        return -(self._build_residual_function(observation_models)(self.particles.predictions) ** 2).sum(axis=1) / 2

    def _compute_localisation(self, observation_models: Mapping[int, ObservationModel]) -> np.ndarray:
        """Return the Gaussian covariance localisation taper, with shape (state_count, observation_count)."""
        model = self.build_model(self.arrays)
        points_m = GeocentricPoints.from_lon_lat(model.longitude, model.latitude).offset_m.astype(float)
        origin_m, source_footprints = GeocentricPoints.from_lon_lat(model.longitude, model.latitude).centroid_m, []
        for source in observation_models.values():
            weights = source.build_parcel_weights(model.reef_m2)[: len(source.observed_table)]
            weight_sums = weights.sum(axis=1)[:, None]
            centroid_m = weights @ points_m / np.maximum(weight_sums, 1e-300)
            variance_m2 = (weights @ points_m**2 / np.maximum(weight_sums, 1e-300) - centroid_m**2).sum(axis=1)
            radius_m = np.where(weight_sums[:, 0], 2 * np.sqrt(np.maximum(variance_m2, 0)), -np.inf)
            source_footprints.append(np.column_stack([origin_m + centroid_m, radius_m]))
        footprints, taper_rows = np.vstack(source_footprints), [np.empty((0, sum(map(len, source_footprints))))]
        for name, transform in self.transforms.items():
            if transform.points_m is None:
                taper_rows.append(np.ones((self.arrays[name][0].size, len(footprints))))
            else:
                distance_m = np.maximum(cdist(transform.points_m, footprints[:, :3]) - footprints[:, 3], 0)
                taper_rows.append(np.exp(-((distance_m / transform.length_m) ** 2) / 2).round(2))
        return np.vstack(taper_rows)

    def assimilate(self, observation_models: Mapping[int, ObservationModel], rng: np.random.Generator) -> None:
        """Reweight the particles by the observations, and move them if too few effective draws would remain."""

        def simulate_states(run_indices: np.ndarray, states: np.ndarray) -> np.ndarray:
            latest_arrays[:] = [self._convert_states(run_indices, states)]
            return self._simulate_runs(latest_arrays[0])

        latest_arrays, min_effective_draws = (
            [self.arrays],
            max(_MIN_EFFECTIVE_FRACTION * self.draw_count, _MIN_EFFECTIVE_DRAWS),
        )
        compute_residuals = self._build_residual_function(observation_models)
        taper = self._compute_localisation(observation_models)
        self.particles = assimilate_observations(
            self.particles, compute_residuals, simulate_states, taper, min_effective_draws, rng
        )[0]
        self.min_effective_draws = min(self.min_effective_draws, self.particles.effective_sample_size)
        if latest_arrays[0] is not self.arrays:  # after a move, no two runs share parameters
            self.arrays, self.ancestor_indices, self.was_moved = (
                latest_arrays[0],
                np.arange(len(self.ancestor_indices)),
                True,
            )
            self.particles = self.particles._replace(ancestor_index=self.ancestor_indices)

    def resample_draws(self) -> RunArrays:
        """Return `draw_count` draws, resampled by weight."""
        run_indices = self.particles.resample_indices(self.draw_count, np.random.default_rng(self.seed))
        return {name: values[run_indices] for name, values in self.arrays.items()}


def find_ancestor_indices(arrays: Sequence[np.ndarray], draw_count: int, run_count: int) -> np.ndarray:
    """Return a label for each run, which it shares with the runs whose draws are equal in `arrays`."""
    if not arrays:
        return np.arange(run_count) % draw_count
    draw_rows = np.hstack([np.nan_to_num(values).reshape(draw_count, -1) for values in arrays])
    return np.unique(draw_rows, axis=0, return_inverse=True)[1].ravel()[np.arange(run_count) % draw_count]


EnsembleObservations = Sequence[tuple[ParticleEnsemble, Mapping[int, ObservationModel]]]  # one pair per hypothesis
_MAX_REWEIGHTING_RUNS, _SURVEYS_PER_RUN = 100, 8  # runs per hypothesis; simulated surveys per run


def _estimate_marginal_likelihoods(ensemble_observations: EnsembleObservations) -> np.ndarray:
    """Return each hypothesis's log marginal likelihood, by importance sampling over its runs.

    The likelihood is tempered until the effective sample size is sufficient. Otherwise Monte Carlo error in the run
    nearest to the observations would decide the result.
    """
    pairs = [
        (np.log(ensemble.particles.weights + 1e-300), ensemble.compute_log_likelihoods(sources))
        for ensemble, sources in ensemble_observations
    ]
    for inverse_temperature in 0.7 ** np.arange(60):
        log_weights = [log_prior + inverse_temperature * log_likelihood for log_prior, log_likelihood in pairs]
        if 1 / (softmax(np.hstack(log_weights)) ** 2).sum() >= _MIN_EFFECTIVE_DRAWS:
            break
    return np.array([logsumexp(values) for values in log_weights])


def _estimate_synthetic_likelihoods(
    ensemble_observations: EnsembleObservations, rng: np.random.Generator
) -> np.ndarray:
    """Return each hypothesis's log-likelihood, by linear discriminant analysis of simulated surveys."""
    run_count, simulated = (
        min(_MAX_REWEIGHTING_RUNS, *(len(ensemble.ancestor_indices) for ensemble, _ in ensemble_observations)),
        [],
    )
    for ensemble, observation_models in ensemble_observations:
        true_values = {
            index: ensemble.sample_predictions(index)[:run_count].repeat(_SURVEYS_PER_RUN, axis=0)
            for index in observation_models
        }
        source_values = [
            source.transform_values(source.sample_observed_values(true_values[index], rng))
            for index, source in observation_models.items()
        ]
        simulated.append(np.hstack(source_values).reshape(run_count, _SURVEYS_PER_RUN, -1))
    observed = [
        source.transform_values(source.observed_table["value"].to_numpy(float))
        for source in ensemble_observations[0][1].values()
    ]
    return discriminant_analysis.fit_discriminant(np.array(simulated)).compute_log_likelihoods(np.hstack(observed))


def tabulate_hypothesis_weights(
    hypotheses: Sequence[Hypothesis],
    ensemble_observations: EnsembleObservations,
    source_label: str,
    rng: np.random.Generator,
) -> pd.DataFrame | None:
    """Return the table of posterior hypothesis weights.

    Return None if the hypotheses differ in their observations or likelihood weights, because their likelihoods are
    then not comparable.
    """
    if (
        len(
            {
                tuple((len(source.observed_table), source.likelihood_weight) for source in sources.values())
                for _, sources in ensemble_observations
            }
        )
        > 1
    ):
        return None
    has_stated_errors = all(source.has_stated_errors for source in ensemble_observations[0][1].values())
    log_likelihoods = (
        _estimate_marginal_likelihoods(ensemble_observations)
        if has_stated_errors
        else _estimate_synthetic_likelihoods(ensemble_observations, rng)
    )
    return pd.DataFrame(
        {
            "hypothesis": [hypothesis.name for hypothesis in hypotheses],
            "weight": posterior_predictive.update_hypothesis_weights(
                np.array([hypothesis.weight for hypothesis in hypotheses]), log_likelihoods
            ),
            "weight_source": [f"{hypothesis.weight:.2f}, updated by {source_label}" for hypothesis in hypotheses],
        }
    )
