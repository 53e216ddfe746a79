"""AIC selection among threshold models of a predator's response to prey depletion (Plaganyi et al. 2014).

    N[y+1] = N S + N[y-T+1] q f(x[y-T+1]) P Sj (1 - N/K) S^(T-1)

N is predator abundance, K its capacity, S and Sj adult and juvenile survival, T the age at maturity, q the female
fraction, and P the young per female. While the relative prey level x is below a critical level, either breeding
success f or adult survival is multiplied by a factor, `cut`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from scipy.optimize import leastsq
from scipy.stats import chi2

from local_dynamics.jit import compile_cached

ThresholdForm = Literal["none", "breeding", "survival"]
FIXED_CUTS: dict[ThresholdForm, float] = {"breeding": 0.1, "survival": 0.5}

# An estimated change point raises the likelihood as much as three regular parameters do (Ninomiya 2015).
# Counting it as one parameter in the AIC would detect thresholds in pure noise.
_CHANGE_POINT_PARAMETER_COUNT = 3
_MIN_YEARS_EACH_SIDE = 2
_MAX_CANDIDATE_LEVELS = 60
_MIN_SD = 1e-3  # without this floor, fits to a noise-free series would be ranked by rounding error
_EPSILON = 1e-9
_INITIAL_BOUNDS, _SURVIVAL_BOUNDS, _CUT_BOUNDS = (1e-3, 1.0), (0.05, 0.99), (0.0, 1.0)


@dataclass(frozen=True)
class LifeHistory:
    """Predator life history, defaulting to the paper's penguins. `adult_survival` is estimated if it is None."""

    maturity_years: int = 4
    female_share: float = 0.5
    young_per_female: float = 1.8
    juvenile_survival: float = 0.98
    steepness: float = 0.26
    adult_survival: float | None = None

    def compute_young_per_adult(self, prey_level: np.ndarray) -> np.ndarray:
        """Compute q P Sj f(x), where f(x) = alpha x / (alpha - 1 + x) and alpha = 4h / (5h - 1) for steepness h."""
        alpha = 4 * self.steepness / (5 * self.steepness - 1)
        breeding_success = alpha * prey_level / np.maximum(alpha - 1 + prey_level, _EPSILON)
        return self.female_share * self.young_per_female * self.juvenile_survival * breeding_success


@dataclass(frozen=True)
class ThresholdFit:
    """The maximum-likelihood fit of one model. `level_interval` is the critical level's 95% profile interval."""

    form: ThresholdForm
    cut_is_estimated: bool
    critical_level: float
    cut: float
    adult_survival: float
    fitted_index: np.ndarray  # in the units of the observed index
    log_likelihood: float
    parameter_count: int
    converged: bool
    level_interval: tuple[float, float] = (np.nan, np.nan)

    @property
    def aic(self) -> float:
        return 2 * self.parameter_count - 2 * self.log_likelihood


@compile_cached()
def _iterate_predators(
    initial_abundance: float, survival: float, young: np.ndarray, survival_factors: np.ndarray, lag: int
) -> np.ndarray:
    abundance = np.full(len(young), initial_abundance)
    for year in range(len(young) - 1):
        birth_year = max(year - lag + 1, 0)  # years before the series are assumed to equal its first year
        density_dependence = max(1 - abundance[year], 0.0)
        recruits = abundance[birth_year] * young[birth_year] * density_dependence * survival ** (lag - 1)
        abundance[year + 1] = max(abundance[year] * survival * survival_factors[year] + recruits, _EPSILON)
    return abundance


def simulate_predators(
    life_history: LifeHistory,
    prey_level: np.ndarray,
    initial_abundance: float,
    survival: float,
    form: ThresholdForm = "none",
    critical_level: float = 0.0,
    cut: float = 1.0,
) -> np.ndarray:
    """Simulate predator abundance as a fraction of capacity, for each year of `prey_level`."""
    return _build_predator_simulator(life_history, prey_level, form, critical_level)(initial_abundance, survival, cut)


def _build_predator_simulator(
    life_history: LifeHistory, prey_level: np.ndarray, form: ThresholdForm, critical_level: float
) -> Callable[[float, float, float], np.ndarray]:
    young, is_scarce = life_history.compute_young_per_adult(prey_level), prey_level < critical_level
    unit_factors, lag = np.ones(len(young)), life_history.maturity_years

    def simulate(initial_abundance: float, survival: float, cut: float) -> np.ndarray:
        cut_factors = np.where(is_scarce, cut, 1.0)
        if form == "breeding":
            return _iterate_predators(initial_abundance, survival, young * cut_factors, unit_factors, lag)
        return _iterate_predators(
            initial_abundance, survival, young, cut_factors if form == "survival" else unit_factors, lag
        )

    return simulate


def simulate_prey(initial_level: float, growth: float, harvest: np.ndarray) -> np.ndarray:
    """Simulate the Schaefer model B[y+1] = B + r B (1 - B/K) - F B, as a fraction of K."""
    level = np.full(len(harvest), initial_level)
    for year, harvest_rate in enumerate(harvest[:-1]):
        level[year + 1] = max(level[year] * (1 + growth * (1 - level[year]) - harvest_rate), _EPSILON)
    return level


@dataclass(frozen=True)
class _IndexFit:
    values: np.ndarray
    fitted_index: np.ndarray
    log_likelihood: float
    converged: bool


def _fit_index(
    model: Callable[..., np.ndarray], bounds: list[tuple[float, float]], observed_index: np.ndarray
) -> _IndexFit:
    """Fit `model` by maximum likelihood to an index that is lognormal about a multiple of it.

    Catchability and variance are profiled out, and a sin² transform enforces `bounds`. Levenberg-Marquardt runs from
    the two best points of a coarse grid.
    """
    observed_years = np.flatnonzero(np.isfinite(observed_index))
    log_index, (low, high) = np.log(observed_index[observed_years]), np.transpose(bounds)

    def to_parameters(angles: np.ndarray) -> np.ndarray:
        return low + (high - low) * np.sin(angles) ** 2

    def compute_residuals(angles: np.ndarray) -> np.ndarray:
        log_ratios = log_index - np.log(model(*to_parameters(angles))[observed_years])
        return log_ratios - log_ratios.sum() / len(log_ratios)

    grid = np.array(list(product(*[(0.3, 0.8, 1.25)] * len(bounds))))
    starts = grid[np.argsort([(compute_residuals(point) ** 2).sum() for point in grid])[:2]]
    solutions = [leastsq(compute_residuals, start, full_output=True, ftol=1e-5) for start in starts]
    angles, _, diagnostics, _, status = min(solutions, key=lambda solution: (solution[2]["fvec"] ** 2).sum())
    trajectory, variance = model(*to_parameters(angles)), max(np.mean(diagnostics["fvec"] ** 2), _MIN_SD**2)
    return _IndexFit(
        to_parameters(angles),
        trajectory * np.exp(np.mean(log_index - np.log(trajectory[observed_years]))),
        -len(observed_years) / 2 * (np.log(2 * np.pi * variance) + 1) - log_index.sum(),
        status in (1, 2, 3, 4),
    )


def fit_prey_model(observed_index: np.ndarray, harvest: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Fit the prey model, and return its relative level by year, its growth rate, and whether it converged."""
    index_fit = _fit_index(
        lambda initial_level, rate: simulate_prey(initial_level, rate, harvest),
        [_INITIAL_BOUNDS, (0.01, 2.0)],
        observed_index,
    )
    initial_level, growth = index_fit.values
    return simulate_prey(initial_level, growth, harvest), float(growth), index_fit.converged


def _find_candidate_intervals(prey_level: np.ndarray) -> np.ndarray:
    """Find rows of (low, high) within which every critical level partitions the years identically."""
    sorted_levels = np.sort(prey_level[:-1])  # the last year's prey affects no observation
    edges = np.unique(sorted_levels[_MIN_YEARS_EACH_SIDE - 1 : len(sorted_levels) - _MIN_YEARS_EACH_SIDE + 1])
    edges = edges[np.unique(np.linspace(0, len(edges) - 1, _MAX_CANDIDATE_LEVELS + 1).round().astype(int))]
    return np.column_stack([edges[:-1], edges[1:]])


def fit_threshold_models(
    prey_level: np.ndarray, observed_index: np.ndarray, life_history: LifeHistory, critical_level: float | None
) -> list[ThresholdFit]:
    """Fit five models, and sort them by increasing AIC.

    They are no threshold, and a breeding or survival threshold with a fixed or estimated cut.

    Args:
        prey_level: Relative prey abundance, with shape (year,).
        observed_index: The predator's abundance index, with shape (year,) and NaN for missing years.
        life_history: The predator's life history.
        critical_level: The threshold prey level, or None to estimate it by profile likelihood.
    """
    intervals = _find_candidate_intervals(prey_level) if critical_level is None else np.full((1, 2), critical_level)
    if not len(intervals):
        raise ValueError("has prey that hardly varies, so no critical level can be placed")

    def fit_model(form: ThresholdForm, cut: float | None, intervals: np.ndarray) -> ThresholdFit:
        fixed_values = [None, life_history.adult_survival, cut]
        free_indices = [index for index, value in enumerate(fixed_values) if value is None]

        def merge_values(values: np.ndarray | tuple[float, ...]) -> list[float]:
            free_values = iter(values)
            return [float(next(free_values) if value is None else value) for value in fixed_values]

        def fit_at_level(level: float) -> _IndexFit:
            simulate = _build_predator_simulator(life_history, prey_level, form, level)
            bounds = [(_INITIAL_BOUNDS, _SURVIVAL_BOUNDS, _CUT_BOUNDS)[index] for index in free_indices]
            return _fit_index(lambda *values: simulate(*merge_values(values)), bounds, observed_index)

        profile = [fit_at_level(level) for level in intervals.mean(axis=1)]
        log_likelihoods = np.array([index_fit.log_likelihood for index_fit in profile])
        best, is_level_estimated = profile[log_likelihoods.argmax()], form != "none" and critical_level is None
        plausible_intervals = intervals[
            log_likelihoods > log_likelihoods.max() - chi2.ppf(0.95, _CHANGE_POINT_PARAMETER_COUNT) / 2
        ]
        _, survival, fitted_cut = merge_values(best.values)
        return ThresholdFit(
            form,
            cut is None,
            float(intervals[log_likelihoods.argmax()].mean()) if form != "none" else np.nan,
            fitted_cut,
            survival,
            best.fitted_index,
            float(best.log_likelihood),
            len(free_indices)
            + 2
            + (_CHANGE_POINT_PARAMETER_COUNT if is_level_estimated else 0),  # catchability and SD add 2
            best.converged,
            (float(plausible_intervals.min()), float(plausible_intervals.max()))
            if is_level_estimated
            else (np.nan, np.nan),
        )

    fits = [fit_model("none", 1.0, np.zeros((1, 2)))]
    fits += [fit_model(form, cut, intervals) for form, fixed_cut in FIXED_CUTS.items() for cut in (fixed_cut, None)]
    return sorted(fits, key=lambda fit: fit.aic)
