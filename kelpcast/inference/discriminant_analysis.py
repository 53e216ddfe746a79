"""Regularised linear discriminant analysis (LDA), to classify counts by the simulator that generated them.

The log counts of each simulator are modelled as multivariate normal, with a mean per simulator and
a pooled covariance. That holds only approximately, so the scores are calibrated by temperature
scaling: they are multiplied by the factor that minimises the cross-validated log loss.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

FOLD_COUNT = 5
_SHRINKAGE_GRID = 0, 0.5, 4, 32
_MIN_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Discriminant:
    """Linear discriminant functions, one per simulator.

    Attributes:
        coefficients: Shape (visit, simulator).
        intercepts: Shape (simulator,).
        shrinkage: The multiple of each visit's variance that was added to the covariance's diagonal.
    """

    coefficients: np.ndarray  # (visit, simulator)
    intercepts: np.ndarray
    shrinkage: float = 0

    def compute_log_likelihoods(self, log_counts: np.ndarray) -> np.ndarray:
        """Compute log likelihoods up to a constant, mapping shape (..., visit) to (..., simulator)."""
        return log_counts @ self.coefficients + self.intercepts


def estimate_covariance_factors(log_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimate the class means and a pooled covariance `factors.T @ factors + diag(noise_variance)`.

    The low-rank term comes from each replicate's parameters and environmental deviations. They
    affect many visits together, so additional visits cannot average them out.

    Args:
        log_counts: Shape (simulator, replicate, repeat, visit).

    Returns:
        The means (simulator, visit), the factors (simulator * replicate, visit) and the noise
        variance (visit,).
    """
    means, replicate_means = log_counts.mean(axis=(1, 2)), log_counts.mean(axis=2)
    replicate_deviations = (replicate_means - means[:, None]).reshape(-1, log_counts.shape[-1])
    noise_variance = ((log_counts - replicate_means[:, :, None]) ** 2).mean(axis=(0, 1, 2))
    return means, replicate_deviations / np.sqrt(len(replicate_deviations)), noise_variance + _MIN_VARIANCE


def _fit_uncalibrated(log_counts: np.ndarray, shrinkage: float) -> Discriminant:
    """Fit LDA with `shrinkage` times each visit's variance added to the covariance's diagonal.

    With few replicates the sample covariance is rank deficient, and would otherwise treat the
    unsampled directions as having almost no variance.
    """
    means, factors, noise_variance = estimate_covariance_factors(log_counts)
    noise_variance = noise_variance + shrinkage * (noise_variance + (factors**2).sum(axis=0))
    grand_mean = means.mean(axis=0)
    centred_means = (means - grand_mean).T
    # The Woodbury identity inverts the covariance, because there may be far more visits than replicates.
    capacitance = np.eye(len(factors)) + (factors / noise_variance) @ factors.T
    low_rank_correction = factors.T @ np.linalg.solve(capacitance, (factors / noise_variance) @ centred_means)
    coefficients = (centred_means - low_rank_correction) / noise_variance[:, None]
    return Discriminant(coefficients, -grand_mean @ coefficients - (centred_means * coefficients).sum(axis=0) / 2)


def fit_discriminant(log_counts: np.ndarray) -> Discriminant:
    """Fit LDA, selecting the shrinkage and the calibration scale by k-fold cross-validation over replicates.

    Args:
        log_counts: Shape (simulator, replicate, repeat, visit), with at least two replicates.
    """
    simulator_count, replicate_count = log_counts.shape[:2]
    fold_index = np.arange(replicate_count) % FOLD_COUNT

    def cross_validate(shrinkage: float) -> tuple[float, float, float]:
        fold_scores = (
            _fit_uncalibrated(log_counts[:, fold_index != k], shrinkage).compute_log_likelihoods(
                log_counts[:, fold_index == k]
            )
            for k in set(fold_index)
        )
        held_out_scores = np.concatenate([*fold_scores], 1)

        def compute_log_loss(scale: float) -> float:
            log_probabilities = log_softmax(scale * held_out_scores, axis=-1)
            return float(-log_probabilities[np.arange(simulator_count), :, :, np.arange(simulator_count)].mean())

        optimum = minimize_scalar(compute_log_loss, bounds=(0, 1 + shrinkage))
        return optimum.fun, optimum.x, shrinkage

    _, scale, shrinkage = min(map(cross_validate, _SHRINKAGE_GRID))
    uncalibrated = _fit_uncalibrated(log_counts, shrinkage)
    return Discriminant(scale * uncalibrated.coefficients, scale * uncalibrated.intercepts, shrinkage)


def fit_jackknife_discriminants(log_counts: np.ndarray, discriminant: Discriminant) -> list[Discriminant]:
    """Refit `discriminant` with each fold left out, at its shrinkage and scale, for a jackknife variance."""
    fold_index, uncalibrated = (
        np.arange(log_counts.shape[1]) % FOLD_COUNT,
        _fit_uncalibrated(log_counts, discriminant.shrinkage),
    )
    scale = np.linalg.norm(discriminant.coefficients) / (np.linalg.norm(uncalibrated.coefficients) + 1e-300)
    refits = (_fit_uncalibrated(log_counts[:, fold_index != k], discriminant.shrinkage) for k in set(fold_index))
    return [Discriminant(scale * refit.coefficients, scale * refit.intercepts) for refit in refits]
