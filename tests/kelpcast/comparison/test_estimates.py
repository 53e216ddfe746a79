"""The shared statistics, against SciPy and brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kelpcast.comparison.estimates import (
    compare_estimates,
    compare_paired,
    compare_rmse,
    compute_prediction_interval,
    compute_regret,
    estimate_mean,
    estimate_risk,
    tabulate_draws,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("replicate_count", [2, 5, 40])
def test_compare_paired_matches_paired_t_test(rng, replicate_count):
    baseline = rng.normal(20, 10, (replicate_count, 200))
    alternative = baseline + rng.normal(np.linspace(-3, 3, 200), 1, baseline.shape)
    actual, expected = compare_paired(baseline, alternative), stats.ttest_rel(alternative, baseline)
    np.testing.assert_allclose((actual.low, actual.high), expected.confidence_interval())
    np.testing.assert_allclose(actual.mean / actual.standard_error, expected.statistic)
    np.testing.assert_array_equal(actual.is_significant, expected.pvalue < 0.05)
    np.testing.assert_array_equal(actual.is_increase, (expected.pvalue < 0.05) & (expected.statistic > 0))


@pytest.mark.parametrize("replicate_count", [3, 12, 100])
def test_numeric_false_positive_rate_is_five_percent(rng, replicate_count):
    baseline, alternative = rng.normal(size=(2, replicate_count, 20_000))
    assert compare_paired(baseline, alternative).is_significant.mean() == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize(
    "replicate_count, max_rate", [(2, 0), (4, 0.16), (8, 0.09), (12, 0.06), (30, 0.06), (100, 0.06)]
)
def test_boolean_false_positive_rate_is_bounded_at_any_discordance(replicate_count, max_rate):
    """The rate is exact, by enumeration. With few replicates, discreteness can put it well above 5%."""
    increases, decreases = np.array(
        [(i, j) for i in range(replicate_count + 1) for j in range(replicate_count + 1 - i)]
    ).T
    index = np.arange(replicate_count)[:, None]
    is_significant = compare_paired(index >= replicate_count - decreases, index < increases).is_significant
    counts = np.column_stack([increases, decreases, replicate_count - increases - decreases])
    rates = [
        stats.multinomial.pmf(counts, replicate_count, [probability, probability, 1 - 2 * probability]) @ is_significant
        for probability in np.linspace(0.01, 0.499, 25)
    ]
    assert max(rates) <= max_rate


def test_boolean_difference_has_standard_error_of_paired_differences(rng):
    baseline, alternative = rng.random((2, 200)) < [[0.3], [0.6]]
    actual, differences = compare_paired(baseline, alternative), 1.0 * alternative - baseline
    assert (actual.mean, actual.standard_error) == pytest.approx((differences.mean(), stats.sem(differences, ddof=0)))
    assert actual.is_increase


@pytest.mark.parametrize("baseline, alternative", [([1.0], [9.0]), ([False], [True]), ([1.0, 2.0], [1.0, 2.0])])
def test_single_replicate_or_identical_samples_are_not_significant(baseline, alternative):
    assert not compare_paired(baseline, alternative).is_significant


def test_compare_paired_rejects_unequal_shapes():
    with pytest.raises(ValueError, match=r"baseline has shape \(1,\)"):
        compare_paired(np.zeros(1), np.zeros(4))


def test_independent_false_positive_rate_is_near_five_percent(rng):
    baseline, alternative = rng.normal(0, 3, (12, 20_000)), rng.normal(0, 1, (30, 20_000))
    actual = compare_estimates(estimate_mean(baseline), estimate_mean(alternative))
    expected = stats.ttest_ind(alternative, baseline, equal_var=False)
    np.testing.assert_allclose(actual.mean / actual.standard_error, expected.statistic)
    assert actual.is_significant.mean() == pytest.approx(0.05, abs=0.007)


@pytest.mark.parametrize("event_count", [0, 1, 7, 12])
def test_estimate_risk_matches_wilson_interval(event_count):
    actual, expected = estimate_risk(np.arange(12) < event_count), stats.binomtest(event_count, 12)
    assert (actual.mean, actual.low, actual.high) == pytest.approx(
        (expected.statistic, *expected.proportion_ci(method="wilson"))
    )


def test_compare_rmse_matches_scipy_bootstrap(rng):
    def compute_difference(baseline, alternative, axis=-1):
        return np.sqrt(alternative.mean(axis) / 3) - np.sqrt(baseline.mean(axis) / 3)

    sums = rng.chisquare(3, (2, 60)) * [[1], [4]]
    actual = compare_rmse(np.column_stack([*sums, np.full(60, 3)]), rng)
    expected = stats.bootstrap(tuple(sums), compute_difference, paired=True, method="percentile", rng=rng)
    assert actual.mean == pytest.approx(compute_difference(*sums))
    assert (actual.low, actual.high) == pytest.approx(tuple(expected.confidence_interval), abs=0.02)


def test_prediction_interval_excludes_five_percent_in_each_tail(rng):
    samples = rng.lognormal(size=(1000, 3))
    low, high = compute_prediction_interval(samples)
    assert (samples < low).sum(axis=0).tolist() == (samples > high).sum(axis=0).tolist() == [50] * 3


def test_tabulate_draws_ignores_nan():
    table = tabulate_draws(pd.DataFrame({"rate": [*range(101), np.nan]}))
    assert table.loc["rate"].to_dict() == pytest.approx({"median": 50, "p05": 5, "p95": 95})


def test_regret_is_largest_gain_from_switching_option(rng):
    utility = pd.Series(rng.normal(size=6))
    assert compute_regret(utility).tolist() == [max(other - value for other in utility) for value in utility]
