"""Early-warning test for a tipping point in a monitoring series (Plaganyi et al. 2014)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import kendalltau
from statsmodels.nonparametric.smoothers_lowess import lowess

MIN_ANNUAL_CHANGES = 14
SIGNIFICANCE_LEVEL = 0.05
_LOESS_SPAN = 0.75


@dataclass(frozen=True)
class ResidualTest:
    """The annual rates of change, their loess fit against depletion, and Kendall's tau with its p-value."""

    depletion: np.ndarray
    rate: np.ndarray
    smoothed_rate: np.ndarray
    tau: float
    p_value: float

    @property
    def is_significant(self) -> bool:
        return self.p_value < SIGNIFICANCE_LEVEL


def run_residual_test(years: np.ndarray, abundance: np.ndarray) -> ResidualTest:
    """Test whether the absolute loess residuals of the annual rate of change increase with depletion.

    The test is a one-sided Kendall rank correlation. Depletion is 1 - abundance / max(abundance).

    Raises:
        ValueError: If the series is too short, or varies too little, for the test.
    """
    is_usable = (np.diff(years) == 1) & (abundance[:-1] > 0)
    if is_usable.sum() < MIN_ANNUAL_CHANGES:
        raise ValueError(
            f"has {is_usable.sum()} changes between consecutive years, and the test needs "
            f"{MIN_ANNUAL_CHANGES}. It is too short to judge"
        )
    previous, current = abundance[:-1][is_usable], abundance[1:][is_usable]
    depletion, rate = 1 - previous / abundance.max(), current / previous - 1
    if len(np.unique(depletion)) < MIN_ANNUAL_CHANGES / 2:
        raise ValueError("hardly varies, so there is no depletion to judge")
    smoothed_rate = lowess(rate, depletion, _LOESS_SPAN, it=0, return_sorted=False)
    absolute_residuals = abs(rate - smoothed_rate).round(12)
    if np.ptp(absolute_residuals) == 0:
        raise ValueError("changes at one steady rate, so there is no scatter to judge")
    tau, p_value = kendalltau(depletion, absolute_residuals, alternative="greater")
    return ResidualTest(depletion, rate, smoothed_rate, float(tau), float(p_value))


@dataclass(frozen=True)
class PredatorSteadyState:
    """The steady state of a predator that depends on one prey species, with the paper's values as defaults."""

    adult_survival: float = 0.89
    juvenile_survival: float = 0.94
    steepness: float = 0.26
    young_per_female: float = 0.91
    maturity_years: float = 3
    female_share: float = 0.5

    def _compute_terms(self) -> tuple[float, float]:
        """Compute alpha = 4h / (5h - 1), and the ratio of adult deaths to recruits at low density and full prey."""
        survival_to_maturity = self.juvenile_survival * self.adult_survival ** (self.maturity_years - 1)
        recruits = self.female_share * self.young_per_female * survival_to_maturity
        return 4 * self.steepness / (5 * self.steepness - 1), (1 - self.adult_survival) / recruits

    def compute_relative_abundance(self, prey_level: ArrayLike) -> np.ndarray:
        """Compute N / K = max(0, 1 - (1 - S)(alpha - 1 + x) / (q P Sj S^(T-1) alpha x)) at prey level x."""
        (alpha, death_ratio), x = self._compute_terms(), np.asarray(prey_level)
        return np.maximum(1 - death_ratio * (alpha - 1 + x) / (alpha * x), 0)

    @property
    def collapse_level(self) -> float:
        """The prey level, as a fraction of unexploited, at which the predator's steady state reaches zero."""
        alpha, death_ratio = self._compute_terms()
        return death_ratio * (alpha - 1) / (alpha - death_ratio)
