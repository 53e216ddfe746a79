"""The ensemble Kalman particle filter (Frei and Künsch 2013), to update posterior draws with new observations.

Importance weighting is exact, even at a tipping point, but informative observations make the weights
degenerate. The likelihood is therefore factorised as L^gamma L^(1 - gamma). Importance weights
assimilate L^gamma, with gamma as large as a minimum effective sample size allows. An ensemble smoother
with multiple data assimilation (ES-MDA; Emerick and Reynolds 2013) assimilates the remainder.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import chi2

CONFLICT_P_VALUE = 0.001
_SMOOTHER_ITERATIONS = 3
_MIN_LOCALISATION_WEIGHT = 0.02  # an observation with a smaller localisation weight is ignored


class Particles(NamedTuple):
    """A weighted ensemble of model runs.

    Attributes:
        ancestor_index: The posterior draw that each particle descends from, with shape (particle,).
        weights: Normalised importance weights, with shape (particle,).
        states: Approximately normal state variables, with shape (particle, state).
        predictions: Predictions of all the new observations, with shape (particle, prediction).
    """

    ancestor_index: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    predictions: np.ndarray

    @property
    def effective_sample_size(self) -> float:
        """Kish's effective sample size, 1 / sum(w^2), with the weights summed by ancestor."""
        return float(1 / (np.bincount(self.ancestor_index, self.weights) ** 2).sum())

    def reweight_particles(self, log_likelihoods: np.ndarray) -> Particles:
        """Multiply the weights by the likelihoods, and normalise them."""
        return self._replace(weights=softmax(np.log(self.weights + 1e-300) + log_likelihoods))

    def resample_indices(self, sample_count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `sample_count` particle indices by systematic resampling.

        A selected particle i is assigned to position i % `sample_count` where that is free, so that a
        forecast's replicate changes only if its draw must.
        """
        particle_indices = np.arange(len(self.weights))
        order = np.lexsort([particle_indices, particle_indices % sample_count])
        uniforms = (rng.uniform(0.001, 0.999) + np.arange(sample_count)) / sample_count
        selected = order[np.searchsorted(np.cumsum(self.weights[order]), uniforms).clip(max=len(particle_indices) - 1)]
        assigned, is_first = np.full(sample_count, -1), np.zeros(sample_count, bool)
        is_first[np.unique(selected % sample_count, return_index=True)[1]] = True
        assigned[selected[is_first] % sample_count] = selected[is_first]
        assigned[assigned < 0] = rng.permutation(selected[~is_first])
        return assigned


def _compute_unresolved_fraction(residual_count: Any, effective_size: float) -> Any:
    """Estimate the fraction of the residuals' variance that an ensemble of this size cannot resolve."""
    return residual_count / (residual_count + effective_size)


def compute_predictive_p_value(residuals: np.ndarray, particles: Particles) -> float:
    """Compute the predictive p-value of new observations, as a test of prior-data conflict.

    It is the larger of two chi-squared tail probabilities: that of the Mahalanobis distance under a
    Gaussian fit to the ensemble, and the weighted mean over individual particles. The Gaussian alone
    would make the rarer mode of a bimodal forecast appear impossible.

    Args:
        residuals: Standardised residuals, with shape (particle, observation).
        particles: The forecast ensemble.
    """
    weights, residual_count = particles.weights, residuals.shape[1]
    mean = weights @ residuals
    covariance = (residuals - mean).T * weights @ (residuals - mean)
    covariance += np.diag(
        1 + _compute_unresolved_fraction(residual_count, particles.effective_sample_size) * covariance.diagonal()
    )
    gaussian_p_value = chi2.sf(mean @ np.linalg.solve(covariance, mean), residual_count)
    return float(max(gaussian_p_value, weights @ chi2.sf((residuals**2).sum(axis=1), residual_count)))


def assimilate_observations(
    prior: Particles,
    compute_residuals: Callable[[np.ndarray], np.ndarray],
    rerun_model: Callable[[np.ndarray, np.ndarray], np.ndarray],
    localisation: np.ndarray,
    min_effective_size: float,
    rng: np.random.Generator,
) -> tuple[Particles, np.ndarray]:
    """Update `prior` with one step of the ensemble Kalman particle filter.

    Args:
        prior: The ensemble before the update.
        compute_residuals: Maps predictions to standardised residuals (particle, observation).
        rerun_model: Maps indices into `prior`, and new states for them, to predictions.
        localisation: Weights from 0 to 1, with shape (state, observation).
        min_effective_size: The effective sample size that importance weighting must preserve.
        rng: The generator for resampling and for perturbing the observations.

    Returns:
        The updated ensemble, and the index in `prior` of each particle's parent.
    """
    log_likelihoods, parent_indices = (
        -(compute_residuals(prior.predictions) ** 2).sum(axis=1) / 2,
        np.arange(len(prior.weights)),
    )

    def compute_excess_effective_size(exponent: float) -> float:
        return prior.reweight_particles(exponent * log_likelihoods).effective_sample_size - min_effective_size

    if compute_excess_effective_size(1) >= 0:
        return prior.reweight_particles(log_likelihoods), parent_indices
    exponent = brentq(compute_excess_effective_size, 0, 1) if compute_excess_effective_size(0) > 0 else 0
    tempered = prior.reweight_particles(exponent * log_likelihoods)
    parent_indices = tempered.resample_indices(len(parent_indices), rng)
    states, predictions = prior.states[parent_indices], prior.predictions[parent_indices]
    # One smoother iteration suffices if the weights have assimilated most of the likelihood.
    iteration_count = (
        1 if compute_excess_effective_size((1 + exponent) / 2) > -min_effective_size / 3 else _SMOOTHER_ITERATIONS
    )
    for _ in range(iteration_count):
        residuals = compute_residuals(predictions) * np.sqrt((1 - exponent) / iteration_count)
        states = states + _compute_kalman_increments(
            states, residuals, localisation, tempered.effective_sample_size, rng
        )
        predictions = rerun_model(parent_indices, states)
    return Particles(
        prior.ancestor_index[parent_indices], np.full(len(parent_indices), 1 / len(parent_indices)), states, predictions
    ), parent_indices


def _compute_kalman_increments(
    states: np.ndarray, residuals: np.ndarray, localisation: np.ndarray, effective_size: float, rng: np.random.Generator
) -> np.ndarray:
    """Compute the state increments of a stochastic (perturbed-observation) ensemble Kalman update.

    The gain is K = C_xr (C_rr + R)^-1. Observation-error localisation divides R by `localisation`,
    which discounts distant observations. A sampling-error correction shrinks each entry of K whose
    correlation could arise by chance in an ensemble of `effective_size`.
    """
    state_anomalies, residual_anomalies = (
        (array - array.mean(axis=0)) / np.sqrt(len(array) - 1) for array in (states, residuals)
    )
    cross_covariance, residual_covariance = (
        state_anomalies.T @ residual_anomalies,
        residual_anomalies.T @ residual_anomalies,
    )
    squared_correlation = np.minimum(
        cross_covariance**2 / (np.outer((state_anomalies**2).sum(axis=0), residual_covariance.diagonal()) + 1e-30), 1
    )
    shrinkage = squared_correlation / (squared_correlation + (1 - squared_correlation) ** 2 / effective_size)
    kalman_gain = np.zeros(cross_covariance.shape)
    # States with identical localisation weights share one linear solve.
    patterns, pattern_of_state = np.unique(localisation, axis=0, return_inverse=True)
    for pattern_index, pattern in enumerate(patterns):
        local_observations, state_indices = (
            np.flatnonzero(pattern > _MIN_LOCALISATION_WEIGHT),
            np.flatnonzero(pattern_of_state == pattern_index),
        )
        error_variance = (
            1
            + _compute_unresolved_fraction(pattern.sum(), effective_size)
            * residual_covariance.diagonal()[local_observations]
        ) / pattern[local_observations]
        innovation_covariance = residual_covariance[np.ix_(local_observations, local_observations)] + np.diag(
            error_variance
        )
        kalman_gain[np.ix_(state_indices, local_observations)] = np.linalg.solve(
            innovation_covariance, cross_covariance[np.ix_(state_indices, local_observations)].T
        ).T
    perturbations = rng.standard_normal(residuals.shape)
    return (perturbations - perturbations.mean(axis=0) - residuals) @ (kalman_gain * shrinkage).T
