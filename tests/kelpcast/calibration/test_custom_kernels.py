"""The custom MCMC kernels for long coasts, checked against importance sampling from the prior."""

from dataclasses import replace

import numpy as np
import pytest
import toy
from scipy.special import softmax

from kelpcast.calibration.block_update import _ResidualApproximation
from kelpcast.calibration.problem import build_problems
from kelpcast.execution.executors import Executor
from kelpcast.inference.mcmc import Chains
from kelpcast.inference.sampler import Sampler, SamplerBudget
from kelpcast.observations.landings import Landings
from kelpcast.scenario.preparation import prepare_scenario
from spatial.random_streams import format_field_name

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
REEFS = 8


@pytest.fixture
def scenario(monkeypatch):
    """Reefs 7 km apart that share larvae and a harvest, so that the block approximation is inexact."""
    monkeypatch.setattr("kelpcast.calibration.problem._MAX_SURROGATE_KNOTS", 0)
    monkeypatch.setattr("kelpcast.calibration.interweaving._MIN_KNOTS", 0)
    boxes = [toy.build_box(0, 7000 * n, 500, 7000 * n + 500) for n in range(REEFS)]
    reefs = toy.build_frame(*boxes, area=[str(n) for n in range(REEFS)])
    barrens_total = {"measure": "barrens_cover_pct", "year": 2012}
    totals = [barrens_total | {"areas": ["2"], "value": 95, "sd": 10}, barrens_total | {"value": 25, "sd": 6}]
    totals += [
        {"areas": [str(n)], "year": 2012, "measure": "urchins_per_m2", "value": per_m2, "sd": 1e6}
        for n, per_m2 in enumerate([1] * REEFS)
    ]
    totals[-1] |= {"value": 0.1, "sd": 0.1}
    priors = {"mainland_supply": [0.3, 6], "local_supply": [0.05, 2], "urchin_patchiness": [0.3, 2]}
    return {
        "time": {"start": 2000, "end": 2012},
        "habitat": {"reef": reefs, "cell_size_m": 1000},
        "areas": {"file": reefs, "name_field": "area"},
        "parameters": {
            "local_half_saturation": 0.005,
            "regional_patchiness": 0,
            "patch_m2_per_urchin": 0,
            "crowding_per_m2": 0,
        },
        "culling": [{"areas": ["all"], "tonnes": 15, "from": 2008}],
        "calibration": {"fit": priors | {"bay_patchiness": [0.1, 1.5]}, "totals": totals},
    }


@pytest.fixture
def problem(scenario):
    return build_problems(prepare_scenario(scenario, calibrating=True))[0]


def test_landings_approximation_accounts_for_displaced_harvest(scenario):
    scenario["culling"][0] |= {"to": 2012}
    problem = build_problems(prepare_scenario(scenario, calibrating=True))[0]
    before = np.random.default_rng(0).standard_normal((16, problem.parameter_count))
    before[:, :3], field = 0.5, problem.parameter_space.slices[format_field_name("urchin_patchiness")]
    after, mixed = before.copy(), before.copy()
    after[:, field] = np.random.default_rng(1).standard_normal((16, REEFS))
    mixed[:, field][:, :4] = after[:, field][:, :4]
    current, proposed, exact = map(problem.run_with_terms, (before, after, mixed))
    is_changed = problem.parameter_space.get_field_basis("urchin_patchiness").argmax(axis=0) < 4
    [index] = [
        n for n, source_terms in enumerate(problem.terms) if isinstance(source_terms.observation_model, Landings)
    ]
    terms = problem.terms[index]

    def compute_error_t(evidence):
        approximation = _ResidualApproximation(
            replace(terms, observation_model=evidence), index, current, proposed, is_changed
        )
        approximation.propose_block(True)
        return abs(approximation._candidate[2] - exact.predictions[index]).mean()

    class UncoupledLandings(Landings):
        def approximate_predictions(self, predictions, sums, before):
            return sums.numerator

    landings = terms.observation_model
    assert compute_error_t(landings) < 0.5 * compute_error_t(
        UncoupledLandings(landings.rows, landings.accessible_m2, landings.sizes_mm)
    )


def test_centred_sweep_preserves_prior_and_recruitment(problem):
    rng, kernel = np.random.default_rng(0), problem.custom_kernels[1]
    before = rng.standard_normal((3000, problem.parameter_count))
    after = before
    for _ in range(3):
        after = kernel._run_centred_sweep(after, rng)
    assert np.abs(after.mean(axis=0)).max() < 0.08 and np.abs(after.std(axis=0) - 1).max() < 0.06
    for index in range(len(problem.priors)):
        assert np.corrcoef(before[:, index], after[:, index])[0, 1] < 0.9
    np.testing.assert_allclose(
        problem.predict_observations(after[:16]), problem.predict_observations(before[:16]), rtol=0.02, atol=0.01
    )


def test_compensated_step_preserves_prior_and_observed_densities(problem):
    rng, kernel = np.random.default_rng(0), problem.custom_kernels[1]
    before = rng.standard_normal((4000, problem.parameter_count))
    after, sd_indices = before, np.concatenate(kernel._compensated_groups)
    for _ in range(12):
        proposed, log_ratio = kernel._propose_compensated_step(after, sd_indices, rng)
        after = np.where(np.log(rng.random((len(after), 1))) < log_ratio[:, None], proposed, after)
    assert np.abs(after.mean(axis=0)).max() < 0.06 and np.abs(after.std(axis=0) - 1).max() < 0.04
    assert (after[:, sd_indices] - before[:, sd_indices]).std(axis=0).min() > 0.5

    def compute_log_change(points):
        predictions = (problem.predict_observations(values[:64])[:, 2:] for values in (points, before))
        return abs(np.subtract(*(np.log(values + 0.01) for values in predictions))).mean()

    shifted, uncompensated = kernel._propose_compensated_step(before, sd_indices, rng)[0], before.copy()
    uncompensated[:, : len(problem.priors)] = shifted[:, : len(problem.priors)]
    assert compute_log_change(shifted) < 0.4 * compute_log_change(uncompensated)


def test_block_update_changes_most_field_normals_and_no_other_parameter(problem):
    rng, kernel = np.random.default_rng(0), problem.custom_kernels[0]
    before = Chains.from_points(problem, rng.standard_normal((16, problem.parameter_count)))
    after = kernel(before, 1, rng)
    is_changed = after.points != before.points
    assert is_changed[:, kernel.updated_indices].mean() > 0.5 and not is_changed[:, problem.surrogate_indices].any()
    np.testing.assert_allclose(after.residuals, Chains.from_points(problem, after.points).residuals, atol=1e-4)


def test_supply_reparameterisation_is_invertible_and_preserves_prior(problem):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((50, problem.parameter_count))
    transformed = problem.to_proposal_space(points)
    np.testing.assert_allclose(problem.from_proposal_space(transformed, points), points, atol=1e-7)
    # Uniform points in the proposal space are draws from the prior, where they are inside its support.
    transformed = np.zeros((40_000, len(problem.surrogate_indices)))
    transformed[:, problem.has_flat_prior] = rng.uniform(-5, 5, (len(transformed), 2))
    supplies = problem.from_proposal_space(transformed, np.zeros((len(transformed), problem.parameter_count)))[:, :2]
    supplies = supplies[~np.isnan(supplies).any(axis=1)]
    assert 2000 < len(supplies) < len(transformed) / 2
    np.testing.assert_allclose(supplies.mean(axis=0), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(supplies.T), np.eye(2), atol=0.08)


def test_time_step_error_is_small_and_first_order(problem):
    def predict_densities(steps_a_year):
        model = replace(problem.parameter_space.model, steps_per_year=steps_a_year)
        variant = replace(problem, parameter_space=replace(problem.parameter_space, model=model))
        points = np.random.default_rng(0).standard_normal((64, problem.parameter_count))
        return variant.predict_observations(points)[:, 2:]

    long, short = (np.median(abs(predict_densities(steps) / predict_densities(26) - 1)) for steps in (5, 13))
    assert long < 0.03
    assert short / long == pytest.approx((1 / 13 - 1 / 26) / (1 / 5 - 1 / 26), rel=0.15)


@pytest.mark.system
def test_posterior_matches_importance_sampling(problem):
    def compute_statistics(points):
        parts = np.split(points, len(points) // 100)
        predictions = np.vstack([problem.predict_observations(part) for part in parts])
        fitted = points[:, : len(problem.priors)]
        statistics = np.hstack([fitted, fitted**2, predictions[:, :2], predictions[:, 2:] ** 0.25])
        return statistics, np.hstack(problem.compute_residuals_by_source(predictions))

    exact, residuals = compute_statistics(np.random.default_rng(1).standard_normal((20_000, problem.parameter_count)))
    weights = softmax(-(residuals**2).sum(axis=1) / 2)
    posterior = Sampler(problem, SamplerBudget(500, 60_000, 250), 0, Executor(1)).sample_posterior()
    assert posterior.diagnostics.has_converged
    sampled, mean = compute_statistics(posterior.points)[0], weights @ exact
    sd = np.sqrt(weights @ (exact - mean) ** 2)
    error = sd * np.sqrt(weights @ weights + 1 / min(posterior.diagnostics.effective_draws, 500))
    assert (abs(mean - exact.mean(axis=0)) > 6 * error).sum() >= 3  # the posterior differs from the prior
    np.testing.assert_array_less(abs(sampled.mean(axis=0) - mean), 3.3 * error)
