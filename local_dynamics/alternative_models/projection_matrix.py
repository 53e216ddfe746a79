"""The urchin projection matrix of Johnson et al. (2013), for one hectare and ages 7 to 51+.

Survival is independent of age and the last class is a plus group, so the matrix reduces exactly to the scalar
recurrence N' = survival x (N + recruits), which this module implements.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from local_dynamics import recruitment
from local_dynamics.species import URCHIN

Habitat = Literal["kelp", "barrens"]

NATURAL_MORTALITY = 0.1103
RECRUITS_PER_HA = (2500.0, 10_000.0)
MORTALITY_PER_LOBSTER: dict[Habitat, float] = {"kelp": 0.4919 / 37.66, "barrens": 0.0394 / 18.55}
BARRENS_FACTORS = {"mean": 20.68, "upper_75": 49.84, "upper_95": 92.85}
_YEAR_COUNT, _AVERAGING_YEARS, _RUN_COUNT = 100, 70, 4000
_M2_PER_HA = 1e4


def compute_barrens_pct(urchins_per_m2: ArrayLike, bound: str = "mean") -> np.ndarray:
    """Compute barrens cover in percent, min(c x^1.31, 100), for density x and c = `BARRENS_FACTORS[bound]`."""
    return np.minimum(BARRENS_FACTORS[bound] * np.asarray(urchins_per_m2) ** 1.31, 100)


def draw_recruits_per_m2(rng: np.random.Generator, year_count: int, run_count: int) -> np.ndarray:
    """Draw recruits with shape (year, run). The recruitment scale is constant within each run."""
    is_warm_year = rng.random((year_count, run_count)) < URCHIN.recruiting_chance
    recruitment_scale = rng.uniform(*RECRUITS_PER_HA, run_count) / _M2_PER_HA
    return (
        is_warm_year
        * recruitment_scale
        * recruitment.compute_recruitment_multiplier(URCHIN, rng.standard_normal((year_count, run_count)))
    )


def project_density(
    start_per_m2: ArrayLike, recruits_per_m2: np.ndarray, large_lobsters_per_ha: ArrayLike, habitat: Habitat
) -> np.ndarray:
    """Project the urchins per m² in each year, with the same shape as `recruits_per_m2`."""
    predation_mortality = MORTALITY_PER_LOBSTER[habitat] * np.asarray(large_lobsters_per_ha)
    survival = np.broadcast_to(np.maximum(1 - NATURAL_MORTALITY - predation_mortality, 0), recruits_per_m2.shape)
    density, current_density = np.empty(recruits_per_m2.shape), np.asarray(start_per_m2)
    for year, recruits in enumerate(recruits_per_m2):
        density[year] = current_density = survival[year] * (current_density + recruits)
    return density


def compute_long_run_urchins_per_m2(
    large_lobsters_per_ha: float, habitat: Habitat, use_upper_percentile: bool = False
) -> float:
    """Compute the mean density over the last 70 of 100 years: its expectation, or its 95th percentile over runs."""
    if use_upper_percentile:
        recruits = draw_recruits_per_m2(np.random.default_rng(0), _YEAR_COUNT, _RUN_COUNT)
    else:  # the model is linear, so mean recruits give the mean exactly
        mean_recruits = np.mean(RECRUITS_PER_HA) / _M2_PER_HA * recruitment.MEAN_URCHIN_MULTIPLIER
        recruits = np.full((_YEAR_COUNT, 1), mean_recruits)
    mean_by_run = project_density(0, recruits, large_lobsters_per_ha, habitat)[-_AVERAGING_YEARS:].mean(axis=0)
    return float(np.percentile(mean_by_run, 95))


def solve_required_lobsters_per_ha(
    urchins_per_m2: float, habitat: Habitat, use_upper_percentile: bool = False
) -> float:
    """Solve by Brent's method for the large-lobster density that limits urchins to `urchins_per_m2`.

    The result is zero if urchins stay below that density without lobsters.
    """

    def compute_excess_density(large_lobsters_per_ha: float) -> float:
        return compute_long_run_urchins_per_m2(large_lobsters_per_ha, habitat, use_upper_percentile) - urchins_per_m2

    extinction_lobsters_per_ha = (1 - NATURAL_MORTALITY) / MORTALITY_PER_LOBSTER[habitat]
    if urchins_per_m2 == 0:
        return extinction_lobsters_per_ha
    return (
        0.0
        if compute_excess_density(0) <= 0
        else float(brentq(compute_excess_density, 0, 1.001 * extinction_lobsters_per_ha, xtol=1e-4))
    )
