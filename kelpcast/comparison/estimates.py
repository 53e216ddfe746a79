"""Monte Carlo estimates with 95% confidence intervals, the 90% prediction interval, and regret.

Samples have the replicate on axis 0. Each statistic has the shape of the remaining axes, so it is a scalar for
samples of shape (replicate_count,).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit  # scipy.stats is slow to load

from maps.variables import PERCENTILES, format_with_interval

type Statistic = Any  # a NumPy scalar or array, depending on the dimensions of the samples

_UPPER_QUANTILE = 0.975  # of a two-sided 95% confidence interval
_BOOTSTRAP_SAMPLE_COUNT = 2000


@dataclass(frozen=True)
class Estimate:
    """A mean or a probability, with its 95% confidence interval and Monte Carlo standard error (NaN if unknown)."""

    mean: Statistic
    low: Statistic
    high: Statistic
    standard_error: Statistic = np.nan

    @property
    def margin(self) -> Statistic:
        """The larger of the distances from `mean` to `low` and to `high`."""
        return np.maximum(self.mean - self.low, self.high - self.mean)

    def to_columns(self, name: str) -> dict[str, Statistic]:
        """Return the table columns `name`, `name`_low and `name`_high."""
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}

    def format_interval(self, digits: int) -> str:
        """Format a scalar estimate as "mean (low to high)"."""
        return format_with_interval(self.mean, self.low, self.high, digits)


class PairedDifference(Estimate):
    """An estimate of alternative minus baseline. It is significant if its confidence interval excludes zero."""

    @property
    def is_increase(self) -> Statistic:
        return self.low > 0

    @property
    def is_decrease(self) -> Statistic:
        return self.high < 0

    @property
    def is_significant(self) -> Statistic:
        return self.is_increase | self.is_decrease


def estimate_mean(samples: ArrayLike) -> Estimate:
    """Estimate the mean with Student's t interval, which is NaN for one replicate."""
    values = np.asarray(samples)
    replicate_count, mean = len(values), values.mean(axis=0, dtype=float)
    sd = values.std(axis=0, ddof=1) if replicate_count > 1 else np.nan
    margin = stdtrit(replicate_count - 1, _UPPER_QUANTILE) * sd / np.sqrt(replicate_count)
    return Estimate(mean, mean - margin, mean + margin, sd / np.sqrt(replicate_count))


def estimate_risk(outcomes: ArrayLike) -> Estimate:
    """Estimate the probability that a boolean outcome is true, with Wilson's score interval."""
    values = np.asarray(outcomes)
    probability, z_squared_over_n = values.mean(axis=0), ndtri(_UPPER_QUANTILE) ** 2 / len(values)
    centre = probability + z_squared_over_n / 2
    margin = np.sqrt(z_squared_over_n * probability * (1 - probability) + z_squared_over_n**2 / 4)
    low, high = np.clip(np.array([centre - margin, centre + margin]) / (1 + z_squared_over_n), 0, 1)
    standard_error = np.sqrt(probability * (1 - probability) / len(values))
    return Estimate(probability, np.minimum(low, probability), np.maximum(high, probability), standard_error)


def compare_estimates(baseline: Estimate, alternative: Estimate, correlation: Statistic = 0) -> PairedDifference:
    """Subtract two estimates by the method of variance estimates recovery (MOVER).

    `correlation` is that of their sampling errors, which is 0 for independent samples.
    """

    def combine_errors(first: Statistic, second: Statistic) -> Statistic:
        return np.sqrt(first**2 + second**2 - 2 * correlation * first * second)

    mean = alternative.mean - baseline.mean
    return PairedDifference(
        mean,
        mean - combine_errors(alternative.mean - alternative.low, baseline.high - baseline.mean),
        mean + combine_errors(alternative.high - alternative.mean, baseline.mean - baseline.low),
        combine_errors(alternative.standard_error, baseline.standard_error),
    )


def compare_paired(baseline: ArrayLike, alternative: ArrayLike) -> PairedDifference:
    """Estimate the mean of `alternative` minus `baseline`, which share their replicates.

    Numeric samples get the paired t interval. Boolean samples give a difference in probability. Its interval combines
    the Wilson intervals of the discordant pairs in each direction, because a t interval is too narrow if they are few.
    Its worst-case false-positive rate is near 5% from 20 replicates, but 9% with 8 and 16% with 4.

    Raises:
        ValueError: If the shapes differ.
    """
    before, after = np.asarray(baseline), np.asarray(alternative)
    if before.shape != after.shape:
        raise ValueError(f"baseline has shape {before.shape}, but alternative has shape {after.shape}.")
    if not before.dtype == after.dtype == bool:
        return PairedDifference(**vars(estimate_mean(after - before)))
    decrease, increase = estimate_risk(before > after), estimate_risk(after > before)
    # The two counts are multinomial. Their correlation tends to -1 as the probability of a concordant pair tends to 0.
    with np.errstate(invalid="ignore"):
        odds_product = increase.mean * decrease.mean / ((1 - increase.mean) * (1 - decrease.mean))
    return compare_estimates(decrease, increase, -np.sqrt(np.nan_to_num(odds_product, nan=1)))


def compare_rmse(cluster_sums: np.ndarray, rng: np.random.Generator) -> PairedDifference:
    """Estimate the alternative's root mean square error minus the baseline's, by a percentile cluster bootstrap.

    Args:
        cluster_sums: Shape (cluster_count, 3). The columns are the baseline's sum of squared errors, the
            alternative's sum of squared errors, and the observation count.
        rng: The source of the bootstrap samples.
    """

    def compute_difference(sums: np.ndarray) -> Statistic:
        return np.sqrt(sums[..., 1] / sums[..., 2]) - np.sqrt(sums[..., 0] / sums[..., 2])

    indices = rng.integers(len(cluster_sums), size=(_BOOTSTRAP_SAMPLE_COUNT, len(cluster_sums)))
    differences = compute_difference(cluster_sums[indices].sum(axis=1))
    low, high = np.quantile(differences, [1 - _UPPER_QUANTILE, _UPPER_QUANTILE])
    return PairedDifference(compute_difference(cluster_sums.sum(axis=0)), low, high, differences.std(ddof=1))


class PredictionInterval(NamedTuple):
    """The 5th and 95th percentiles of a sample."""

    low: Statistic
    high: Statistic

    def to_columns(self, name: str) -> dict[str, Statistic]:
        """Return the table columns `name`_p05 and `name`_p95."""
        return {f"{name}_{suffix}": bound for suffix, bound in zip(PERCENTILES, self, strict=True)}


def compute_prediction_interval(samples: ArrayLike) -> PredictionInterval:
    """Return the equal-tailed 90% interval of `samples`, by linear interpolation between order statistics."""
    return PredictionInterval(*(np.percentile(np.asarray(samples), rank, axis=0) for rank in PERCENTILES.values()))


def tabulate_draws(draws: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the median and the 90% interval of each column of `draws`, ignoring NaN."""
    quantiles = {"median": 0.5} | {suffix: percentile / 100 for suffix, percentile in PERCENTILES.items()}
    return draws.quantile([*quantiles.values()]).T.set_axis([*quantiles], axis=1)


def compute_regret(utility: pd.Series) -> pd.Series:
    """Return each option's loss of `utility` relative to the best option in the same state of nature."""
    return utility.max() - utility
