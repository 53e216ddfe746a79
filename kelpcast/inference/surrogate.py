"""Local approximations of a model's residuals, in whitened parameters and standardised residuals.

`Surrogate` preconditions the MCMC proposals. A Jacobian at a single point is uninformative on a reef
that has tipped, and expensive for thousands of parameters. The surrogate's is instead regressed on the
chains' past proposals, so it is an average over the posterior and needs no extra evaluations. A poor
surrogate reduces efficiency but not accuracy, since the Metropolis-Hastings test uses the full model.

`LaplaceApproximation` linearises the model about posterior draws, to attribute information to observations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve
from scipy.stats import binom, chi2

_MIN_INFORMED_EIGENVALUE = 0.02  # relative to the prior precision; less informed directions are ignored
_HUBER_THRESHOLD = 2.0  # times the median relative error, beyond which a proposal is downweighted
_MAX_GRADIENT_RATIO = 2.0  # times the gradient norm at a typical posterior draw


class TrainingData(NamedTuple):
    """Regression data for the surrogate, with one row per proposal.

    Attributes:
        feature_changes: The change in each parameter, followed by that in each quadratic feature.
        prediction_errors: The change in each residual, minus the surrogate's prediction of it.
        mean_residuals: The mean of the residuals at the current and proposed points.
    """

    feature_changes: np.ndarray
    prediction_errors: np.ndarray
    mean_residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A regression model of the residuals, linear in all parameters and quadratic in a few.

    Its Jacobian J gives the Gauss-Newton posterior covariance C = (I + beta J^T J)^-1, which is
    applied in the likelihood-informed subspace (Cui, Martin, Marzouk, Solonen and Spantini 2014).

    Attributes:
        jacobian: Shape (residual + 1, parameter), at `expansion_point`. The last row is the part of
            the gradient of |r|^2 / 2 that the other rows omit. A switch's column is the effect of
            activating it.
        quadratic_coefficients: The same rows, with a column for each product of two quadratic
            parameters, measured from `expansion_point`.
        expansion_point: The origin of the quadratic parameters.
        is_switch: A mask of the parameters that act through a threshold.
        is_quadratic: A mask of the parameters with second-order terms.
        inverse_temperature: The exponent beta on the likelihood.
    """

    jacobian: np.ndarray
    quadratic_coefficients: np.ndarray
    expansion_point: np.ndarray
    is_switch: np.ndarray
    is_quadratic: np.ndarray
    inverse_temperature: float

    @cached_property
    def _informed_subspace(self) -> tuple[np.ndarray, np.ndarray]:
        """The subspace's orthonormal basis (direction, parameter), and the posterior SD along each direction."""
        smooth_jacobian = (self.jacobian[:-1] * ~self.is_switch).astype(float)
        if len(smooth_jacobian) > smooth_jacobian.shape[1]:
            smooth_jacobian = np.linalg.qr(smooth_jacobian, mode="r")
        eigenvalues, eigenvectors = np.linalg.eigh(smooth_jacobian @ smooth_jacobian.T)
        is_informed = self.inverse_temperature * eigenvalues > _MIN_INFORMED_EIGENVALUE
        basis = (eigenvectors[:, is_informed] / np.sqrt(eigenvalues[is_informed])).T @ smooth_jacobian
        return basis, (1 + self.inverse_temperature * eigenvalues[is_informed]) ** -0.5

    def apply_preconditioner(self, vectors: np.ndarray, exponent: int = 1) -> np.ndarray:
        """Multiply `vectors` by C^(exponent / 2). C is the identity outside the likelihood-informed subspace.

        Args:
            vectors: Shape (chain, parameter).
            exponent: 1 applies the symmetric square root of C, 2 applies C, and -1 undoes 1.
        """
        basis, posterior_sd = self._informed_subspace
        return vectors + (vectors @ basis.T * (posterior_sd**exponent - 1)) @ basis

    def compute_preconditioned_gradient(self, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Compute C^(1/2) times the gradient of the negative log posterior in the non-switch parameters.

        Its norm in the informed subspace is capped, as in truncated MALA (Roberts and Tweedie 1996).

        Args:
            points: Proposal-space coordinates, with shape (chain, parameter).
            residuals: The model's residuals at `points`, with shape (chain, residual).
        """
        residuals = residuals.astype(np.float32)
        likelihood_gradient = residuals @ self.jacobian[:-1] + self.jacobian[-1]
        gradient = (points + self.inverse_temperature * likelihood_gradient) * ~self.is_switch
        if self.is_quadratic.any():
            feature_gradient = self.inverse_temperature * (
                residuals @ self.quadratic_coefficients[:-1] + self.quadratic_coefficients[-1]
            )
            feature_gradient = feature_gradient + gradient @ self.ridge_shear.T
            offsets = points[:, self.is_quadratic] - self.expansion_point
            hessians = np.tensordot(feature_gradient, self._feature_hessians, 1)
            gradient[:, self.is_quadratic] += np.einsum("cuv,cv->cu", hessians, offsets)
        basis, posterior_sd = self._informed_subspace
        coefficients = gradient @ basis.T
        gradient_norm = np.linalg.norm(coefficients * posterior_sd, axis=1, keepdims=True) + 1e-9
        truncation = np.minimum(_MAX_GRADIENT_RATIO * np.sqrt(len(posterior_sd) + 2) / gradient_norm, 1)
        return gradient + (coefficients * (posterior_sd * truncation - 1)) @ basis

    def compute_compensating_shift(self, residual_changes: np.ndarray) -> np.ndarray:
        """Compute the Gauss-Newton shift -beta C J^T dr that best offsets each row dr of `residual_changes`.

        Only the non-switch parameters are shifted.
        """
        gradient = residual_changes.astype(np.float32) @ self.jacobian[:-1] * ~self.is_switch
        return -self.inverse_temperature * self.apply_preconditioner(gradient, 2)

    @cached_property
    def _feature_hessians(self) -> np.ndarray:
        """The Hessian of each quadratic feature, with shape (feature, parameter, parameter)."""
        first, second = np.eye(len(self.expansion_point))[self._feature_index_pairs]
        outer_products = first[:, :, None] * second[:, None]
        return outer_products + outer_products.swapaxes(1, 2)

    @cached_property
    def _feature_index_pairs(self) -> np.ndarray:
        return np.array(np.triu_indices(len(self.expansion_point)))

    def compute_quadratic_features(self, points: np.ndarray) -> np.ndarray:
        """Compute the pairwise products of the quadratic parameters' offsets, with shape (chain, feature)."""
        offsets, pairs = points[:, self.is_quadratic] - self.expansion_point, self._feature_index_pairs
        return offsets[:, pairs[0]] * offsets[:, pairs[1]]

    def recentre_expansion(self, points: np.ndarray) -> Surrogate:
        """Return the same polynomial, expanded about the mean of `points`."""
        expansion_point, jacobian = points[:, self.is_quadratic].mean(axis=0), self.jacobian.copy()
        jacobian[:, self.is_quadratic] += self.quadratic_coefficients @ (
            self._feature_hessians @ (expansion_point - self.expansion_point)
        )
        return replace(self, jacobian=jacobian, expansion_point=expansion_point)

    @cached_property
    def _ridge_basis(self) -> np.ndarray:
        return np.linalg.qr(self.apply_preconditioner(np.eye(len(self.is_quadratic))[self.is_quadratic]).T)[0]

    def project_onto_ridge(self, vectors: np.ndarray) -> np.ndarray:
        """Project preconditioned steps (chain, parameter) onto the span of the quadratic parameters.

        The other parameters move only by their conditional mean given the quadratic parameters.
        """
        return vectors @ self._ridge_basis @ self._ridge_basis.T

    @cached_property
    def ridge_shear(self) -> np.ndarray:
        """The shift per quadratic feature that keeps a chain on a curved ridge, with shape (feature, parameter).

        It shifts only the non-quadratic parameters. Such a shear preserves volume, so the
        Metropolis-Hastings ratio needs no Jacobian term.
        """
        if not self.is_quadratic.any():
            return np.zeros((0, len(self.is_quadratic)))
        return replace(self, is_switch=self.is_switch | self.is_quadratic).compute_compensating_shift(
            self.quadratic_coefficients[:-1].T
        )

    def update_coefficients(self, training_data: TrainingData, learning_rate: float) -> Surrogate:
        """Return the surrogate corrected by a ridge regression of its prediction errors, with Huber weights.

        The correction is scaled by `learning_rate`.
        """
        is_unpreconditioned = np.r_[self.is_switch, np.ones(self.quadratic_coefficients.shape[1], bool)]
        coefficients = np.hstack([self.jacobian, self.quadratic_coefficients])
        augmented = replace(self, jacobian=coefficients, is_switch=is_unpreconditioned)
        steps = augmented.apply_preconditioner(training_data.feature_changes, -1).astype(np.float32)
        step_norms = np.linalg.norm(steps, axis=1, keepdims=True) + 1e-9

        def regress_errors(errors: np.ndarray) -> np.ndarray:
            relative_errors = np.linalg.norm(errors, axis=1, keepdims=True) / step_norms + 1e-12
            huber_weights = np.minimum(_HUBER_THRESHOLD * np.median(relative_errors) / relative_errors, 1)
            weighted_steps = steps * huber_weights / step_norms**2
            gram_matrix = weighted_steps.T @ steps + np.eye(steps.shape[1])
            return learning_rate * augmented.apply_preconditioner(solve(gram_matrix, weighted_steps.T @ errors).T, -1)

        correction = regress_errors(training_data.prediction_errors)
        unexplained_change = (
            (training_data.prediction_errors - training_data.feature_changes @ correction.T)
            * training_data.mean_residuals
        ).sum(axis=1)
        gradient_correction = regress_errors(
            (unexplained_change - training_data.feature_changes @ augmented.jacobian[-1])[:, None]
        )
        coefficients += np.vstack([correction, gradient_correction]).astype(np.float32)
        jacobian, quadratic_coefficients = np.hsplit(coefficients, [len(self.is_switch)])
        return replace(self, jacobian=jacobian, quadratic_coefficients=quadratic_coefficients)


# Maps points (point, parameter) to standardised residuals (point, residual).
ResidualFunction = Callable[[np.ndarray], np.ndarray]

_FINITE_DIFFERENCE_STEP = 0.003  # in prior SDs; large, because the simulator is single precision


@dataclass(frozen=True, eq=False)
class LaplaceApproximation:
    """A Gaussian approximation of the posterior, with Gauss-Newton covariance (I + J^T J)^-1.

    Attributes:
        point: The mode, with shape (parameter,).
        residuals: The standardised residuals at the mode, with shape (residual,).
        jacobian: J, with shape (residual, parameter).
    """

    point: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        identity = np.eye(len(self.point))
        return cho_solve(cho_factor(self.jacobian.T @ self.jacobian + identity), identity)

    @cached_property
    def covariance_cholesky(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    def compute_sd_ratios(self, directions: np.ndarray) -> np.ndarray:
        """Compute posterior SD / prior SD for each linear combination in `directions` (combination, parameter)."""
        posterior_variance = (directions @ self.covariance * directions).sum(axis=1)
        return np.sqrt(posterior_variance / (directions**2).sum(axis=1))

    def compute_fit_p_value(self, degrees_of_freedom: float) -> float:
        """Compute the chi-squared goodness-of-fit p-value, given that the model, priors and errors are correct."""
        chi_squared = self.residuals @ self.residuals + self.point @ self.point
        return float(chi2.sf(chi_squared, degrees_of_freedom))


def estimate_jacobian(
    compute_residuals: ResidualFunction, point: np.ndarray, steps: np.ndarray | None = None
) -> np.ndarray:
    """Estimate the Jacobian (residual, parameter) at `point` by central differences.

    The differences are along the columns of `steps`, or by default along the coordinate axes.
    """
    steps = _FINITE_DIFFERENCE_STEP * np.eye(len(point)) if steps is None else steps
    forward, backward = compute_residuals(point + steps.T), compute_residuals(point - steps.T)
    return np.linalg.solve(steps.T, (forward - backward) / 2).T


def fit_laplace_approximation(compute_residuals: ResidualFunction, points: np.ndarray) -> LaplaceApproximation:
    """Linearise the model at the mean of `points` (draw, parameter), and take one Gauss-Newton step to the mode.

    Differences along the coordinate axes cross a narrow ridge and mask the gradient along it. They
    serve only to estimate the posterior covariance, along whose Cholesky factor they are repeated.
    """
    mean_point, mean_residuals = points.mean(axis=0), compute_residuals(points).mean(axis=0)
    initial = LaplaceApproximation(mean_point, mean_residuals, estimate_jacobian(compute_residuals, mean_point))
    refined = LaplaceApproximation(
        mean_point, mean_residuals, estimate_jacobian(compute_residuals, mean_point, initial.covariance_cholesky)
    )
    gauss_newton_step = -refined.covariance @ (refined.jacobian.T @ mean_residuals + mean_point)
    return LaplaceApproximation(
        mean_point + gauss_newton_step, mean_residuals + refined.jacobian @ gauss_newton_step, refined.jacobian
    )


def detect_boundary_pileup(prior_quantiles: np.ndarray, margin: float) -> np.ndarray:
    """Detect the parameters whose draws concentrate at a bound of the prior.

    Args:
        prior_quantiles: The prior CDF at each draw, with shape (draw, parameter).
        margin: The distance from 0 or 1 within which a quantile is at the bound.

    Returns:
        Per parameter, -1 (lower bound) or 1 (upper bound) if at least a quarter of the draws are at
        that bound and a binomial test is significant at 1%, and otherwise 0.
    """
    counts = np.array([(prior_quantiles < margin).sum(axis=0), (prior_quantiles > 1 - margin).sum(axis=0)])
    is_concentrated = (counts >= len(prior_quantiles) / 4) & (binom.sf(counts - 1, len(prior_quantiles), margin) < 0.01)
    return np.where(is_concentrated.any(axis=0), np.sign(counts[1] - counts[0] + 0.5), 0).astype(int)
