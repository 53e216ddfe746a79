import numpy as np
import pytest
from scipy.optimize import brentq

from kelpcast.reef_analysis.bistability import trace_trophic_loop
from kelpcast.reef_analysis.qualitative_model import build_response_table
from local_dynamics.alternative_models import projection_matrix
from local_dynamics.alternative_models.early_warning import PredatorSteadyState, run_residual_test
from local_dynamics.alternative_models.qualitative_model import PUBLISHED_GRAPHS, SignedDigraph


@pytest.mark.parametrize(("per_m2", "habitat", "published"), [(0.2, "kelp", 34.0), (0.25, "barrens", 183.1)])
def test_projection_targets_and_their_inverse_are_within_3_percent_of_published(per_m2, habitat, published):
    required_per_ha = projection_matrix.solve_required_lobsters_per_ha(per_m2, habitat)
    assert required_per_ha == pytest.approx(published, rel=0.03)
    assert projection_matrix.compute_long_run_urchins_per_m2(published, habitat) == pytest.approx(per_m2, rel=0.03)
    assert (
        projection_matrix.solve_required_lobsters_per_ha(per_m2, habitat, use_upper_percentile=True) > required_per_ha
    )


def test_projection_without_lobsters_matches_geometric_sum():
    """1.96, which is 3.2% above the published 1.9."""
    survival, recruits = 1 - 0.1103, 0.4 * 0.625 * np.exp(-0.15 + 0.125)
    expected = recruits * survival / 0.1103 * np.mean(1 - survival ** np.arange(31, 101))
    assert projection_matrix.compute_long_run_urchins_per_m2(0, "kelp") == pytest.approx(expected)
    assert projection_matrix.solve_required_lobsters_per_ha(2.5, "kelp") == 0


def test_projection_matches_full_age_matrix():
    recruits = projection_matrix.draw_recruits_per_m2(np.random.default_rng(0), 100, 1)
    ageing = np.eye(45, k=-1)
    ageing[-1, -1] = 1
    by_age, expected = np.zeros(45), []
    for (arriving,) in recruits:
        by_age = (ageing @ by_age + arriving * np.eye(45)[0]) * (1 - 0.1103 - 0.4919 * 3 / 37.66)
        expected.append(by_age.sum())
    np.testing.assert_allclose(projection_matrix.project_density(0, recruits, 3, "kelp")[:, 0], expected)


def solve_bistable_range(urchin_harvest):
    """Solve the equilibrium equations for the lobster invasion threshold on barrens, and the fold bifurcation."""

    def compute_stages(kelp, lobsters):
        medium = 0.15 / (0.2 + 0.15 * lobsters)
        proportions = np.array([1, medium, 0.1 * medium / (0.1 + urchin_harvest + 0.05 * lobsters)])
        return proportions / proportions.sum() * 50 * (1 - kelp / 3000)

    def compute_small_growth_rate(kelp, lobsters):
        small, medium, large = compute_stages(kelp, lobsters)
        return 0.02 * kelp * (medium + large) * (0.5 + large / 80) / small - 0.25 - 0.2 * lobsters

    def compute_harvest_rate(kelp, lobsters):
        return 0.1 * compute_stages(kelp, lobsters) @ [0.2, 0.15, 0.05] - 0.175

    barrens_kelp = brentq(compute_small_growth_rate, 0, 500, (0,))
    branch = [
        compute_harvest_rate(
            kelp, brentq(lambda lobsters, kelp=kelp: compute_small_growth_rate(kelp, lobsters), 0, 500)
        )
        for kelp in np.linspace(barrens_kelp + 1, 2000, 400)
    ]
    return compute_harvest_rate(barrens_kelp, 0), max(branch)


def test_trophic_ramp_matches_analytic_bistable_range_which_shrinks_with_harvest():
    harvests = np.array([0, 0.1, 0.4])
    actual = np.transpose(trace_trophic_loop(harvests).find_bistable_range())
    np.testing.assert_allclose(actual, [solve_bistable_range(rate) for rate in harvests], atol=0.011)
    assert (np.diff(np.ptp(actual, axis=1)) < 0).all()


def test_food_chain_adjoint_matches_textbook_values():
    chain = SignedDigraph.parse("plant>grazer, grazer-oplant, grazer>hunter, hunter -o grazer")
    assert chain.compute_adjoint().tolist() == [[2, -1, 1], [1, 1, -1], [1, 1, 2]]


@pytest.mark.parametrize("model", "ABCD")
def test_response_table_matches_published_feedback_signs(model):
    table = build_response_table(model, 1).query("push != 'AB'").set_index("response")
    certain = table.query("holds == 1")
    assert ((certain["adjoint"] > 0) == (certain["sign"] == "+")).all()
    assert (table.loc["RL", "moves_with_first_if_reinforcing"] == 1).all()
    assert (table.loc["CR", "moves_with_first_if_reinforcing"] == 0).all()
    assert (table.loc["AB", "moves_with_first"] == 1).all() == (model == "A")


@pytest.mark.parametrize("model", PUBLISHED_GRAPHS)
def test_perturbation_has_no_effect_on_unreachable_nodes(model):
    table = build_response_table(model, 1)
    assert (table.query("sign == '0'")[["holds", "adjoint"]] == [1, 0]).all(axis=None)


def test_predator_collapses_at_published_prey_levels():
    assert PredatorSteadyState().collapse_level == pytest.approx(0.25, abs=0.01)
    assert PredatorSteadyState(young_per_female=1.82).collapse_level == pytest.approx(0.13, abs=0.01)
    assert PredatorSteadyState().compute_relative_abundance([0.25, 0.26]).astype(bool).tolist() == [False, True]


def test_residual_test_gives_false_positives_under_poisson_noise():
    """The command states this caveat beside any warning."""
    years = np.arange(40)
    counts = np.random.default_rng(0).poisson(2000 * 0.9**years, (100, 40))
    assert np.mean([run_residual_test(years, time_series).is_significant for time_series in counts]) > 0.5


def test_residual_test_detects_rising_variance_with_few_false_positives():
    rng, years = np.random.default_rng(0), np.arange(40)

    def compute_detection_rate(noise_sd):
        series = np.cumprod(0.95 + noise_sd * rng.standard_normal((200, 40)), axis=1)
        return np.mean([run_residual_test(years, time_series).is_significant for time_series in series])

    assert compute_detection_rate(np.linspace(0.002, 0.08, 40)) > 0.85 and compute_detection_rate(0.03) < 0.1
