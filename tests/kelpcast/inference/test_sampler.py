"""Tests of the sampler against posteriors that are known analytically or by quadrature."""

import numpy as np
import pytest
from scipy.stats import norm

from kelpcast.execution.executors import Executor
from kelpcast.inference.mcmc import Target
from kelpcast.inference.sampler import Sampler, SamplerBudget, compute_convergence_diagnostics
from kelpcast.inference.surrogate import Surrogate


class FunctionTarget(Target):
    parameter_count = 0

    def __init__(self, compute_residuals, count, quadratic_indices=()):
        self.compute_residuals, self.parameter_count, self.quadratic_indices = (
            compute_residuals,
            count,
            quadratic_indices,
        )

    @property
    def is_quadratic(self):
        return np.isin(range(self.parameter_count), self.quadratic_indices)

    def evaluate_points(self, points):
        return self.compute_residuals(points), points[:, :3]


def build_sampler(target, draw_count=2000, max_evaluations=400_000):
    return Sampler(target, SamplerBudget.from_settings(draw_count, max_evaluations), 0, Executor(1))


def test_sampler_matches_linear_gaussian_posterior_before_and_after_target_change():
    rng = np.random.default_rng(0)
    jacobian, observed = 3 * rng.standard_normal((6, 3)), 9 * rng.standard_normal(6)
    sampler = build_sampler(FunctionTarget(lambda points: points @ jacobian.T - observed, 3))
    posterior = sampler.sample_posterior()
    assert posterior.diagnostics.has_converged
    reduced_target = FunctionTarget(lambda points: (points @ jacobian.T - observed) * (np.arange(6) < 4), 3)
    for row_count, draws in (6, posterior.points), (4, sampler.sample_perturbed_target(reduced_target, 500)):
        covariance = np.linalg.inv(jacobian[:row_count].T @ jacobian[:row_count] + np.eye(3))
        deviations = draws - covariance @ jacobian[:row_count].T @ observed[:row_count]
        normals = np.linalg.solve(np.linalg.cholesky(covariance), deviations.T)
        np.testing.assert_allclose(normals.mean(axis=1), 0, atol=0.2)
        np.testing.assert_allclose(np.cov(normals), np.eye(3), atol=0.2)


def test_sampler_finds_typical_set_of_hierarchical_posterior_far_from_mode():
    """Each observation is a random effect with SD 2 exp(0.3 a), plus noise with SD 1."""
    observed = np.sqrt(5) * np.random.default_rng(0).standard_normal(60)
    grid = np.linspace(-3, 3, 601)
    variance = 1 + 4 * np.exp(0.6 * grid)
    cdf = np.cumsum(np.exp(-(grid**2 + 60 * np.log(variance) + observed @ observed / variance) / 2))
    exact = np.interp([0.05, 0.5, 0.95], cdf / cdf[-1], grid)
    target = FunctionTarget(lambda points: 2 * np.exp(0.3 * points[:, :1]) * points[:, 1:] - observed, 61)
    draws = build_sampler(target, 1000).sample_posterior().points
    np.testing.assert_allclose(np.percentile(draws[:, 0], [5, 50, 95]), exact, atol=0.15)


def test_sampler_weights_two_modes_correctly_without_gradient():
    """The sum of 200 parameters determines the mode, and the rarer mode's likelihood is e² times higher."""
    target = FunctionTarget(lambda points: 2.0 * (points.sum(axis=1, keepdims=True) < 200**0.5), 200)
    is_rare = build_sampler(target).sample_posterior().points.sum(axis=1) > 200**0.5
    exact = norm.sf(1) / (norm.sf(1) + norm.cdf(1) * np.exp(-2))
    assert is_rare.mean() == pytest.approx(exact, abs=0.045)  # 3 SEs of 1,000 draws


def test_sampler_matches_quadrature_on_narrow_curved_ridge():
    target = FunctionTarget(lambda points: 50 * (points[:, 1:] - points[:, :1] ** 2), 2, quadratic_indices=[0])
    grid = np.linspace(-4, 4, 801)
    weights = np.exp(-(grid**2 + grid**4) / 2)
    posterior = build_sampler(target).sample_posterior()
    assert posterior.diagnostics.has_converged
    assert posterior.points[:, 0].var() == pytest.approx(np.average(grid**2, weights=weights), rel=0.1)


def test_sampler_follows_high_dimensional_ridge_far_from_prior_mean():
    """The sum of 40 parameters is constrained to a parabola in the first, which is observed near -2."""

    def compute_residuals(points):
        first, total = points[:, 0], points[:, 1:].sum(axis=1) / 40**0.5
        return np.column_stack([2 * (first + 2), 30 * (total - (first + 2) ** 2)])

    grid = np.linspace(-5, 2, 1401)
    weights = np.exp(-(grid**2 + 4 * (grid + 2) ** 2 + (grid + 2) ** 4 / (1 + 30**-2)) / 2)
    mean = np.average(grid, weights=weights)
    posterior = build_sampler(FunctionTarget(compute_residuals, 41, quadratic_indices=[0]), 1000).sample_posterior()
    assert posterior.diagnostics.has_converged
    assert posterior.points[:, 0].mean() == pytest.approx(mean, abs=0.05)
    assert posterior.points[:, 0].var() == pytest.approx(np.average((grid - mean) ** 2, weights=weights), rel=0.15)


def test_surrogate_predictions_are_invariant_to_expansion_point():
    rng, is_quadratic = np.random.default_rng(0), np.arange(5) < 3
    coefficients = rng.standard_normal((4, 5)), rng.standard_normal((4, 6)), np.zeros(3)
    surrogate, points = Surrogate(*coefficients, np.zeros(5, bool), is_quadratic, 1), rng.normal(2, 1, (9, 5))
    before, after = (
        np.diff(
            points @ expansion.jacobian.T
            + expansion.compute_quadratic_features(points) @ expansion.quadratic_coefficients.T,
            axis=0,
        )
        for expansion in (surrogate, surrogate.recentre_expansion(points))
    )
    np.testing.assert_allclose(after, before)


def test_r_hat_detects_island_disagreement_and_common_drift():
    draws = np.random.default_rng(0).standard_normal((16, 250, 1))
    assert compute_convergence_diagnostics(draws) == pytest.approx((1, 4000), rel=0.15)
    assert compute_convergence_diagnostics(draws + 2 * (np.arange(16) < 4)[:, None, None])[0] > 1.2
    assert compute_convergence_diagnostics(draws + np.linspace(0, 3, 250)[:, None])[0] > 1.1
