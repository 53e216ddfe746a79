"""Exact steady states of one reef. Size class is the first axis of each result unless stated otherwise.

"Per recruit" means per gram of recruitment per year.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from local_dynamics.jit import compile_cached
from local_dynamics.parameters import STEP_YEARS, STEPS_PER_YEAR
from local_dynamics.species import URCHIN, Urchin


def compute_step_loss(rate_per_year: ArrayLike, steps_per_year: int = STEPS_PER_YEAR) -> np.ndarray:
    """Convert an instantaneous annual rate to the fraction removed in one step.

    The fraction is 1 - exp(-rate dt) for a fortnight. A longer step scales it linearly, up to 1.
    """
    fortnightly_loss = -np.expm1(-np.asarray(rate_per_year, float) * STEP_YEARS)
    return np.minimum(STEPS_PER_YEAR / steps_per_year * fortnightly_loss, 1)


@compile_cached(error_model="numpy")
def _solve_by_forward_substitution(growth: np.ndarray, matrix_indices: np.ndarray, step_loss: np.ndarray) -> np.ndarray:
    """Solve x = G x - loss x + dt e0 for each case, where the growth matrix G is lower triangular."""
    biomass = np.empty_like(step_loss)
    for case in range(len(step_loss)):
        matrix = growth[matrix_indices[case]]
        for i in range(len(matrix)):
            inflow = 0.0 if i else STEP_YEARS
            for j in range(i):
                inflow += matrix[i, j] * biomass[case, j]
            biomass[case, i] = inflow / (1 - matrix[i, i] + step_loss[case, i])
    return biomass


def solve_steady_biomass(growth: np.ndarray, step_loss: np.ndarray) -> np.ndarray:
    """Solve for the steady-state biomass per recruit, with size class as the last axis.

    Args:
        growth: Growth matrices with shape (..., class, class), whose leading axes broadcast to those of `step_loss`.
        step_loss: The fraction removed per step, with shape (..., class).
    """
    *leading_shape, _, class_count = growth.shape
    matrix_indices = np.zeros(step_loss.shape[:-1], int) + np.arange(math.prod(leading_shape)).reshape(leading_shape)
    matrices, loss_by_case = growth.reshape(-1, class_count, class_count), step_loss.reshape(-1, class_count)
    biomass = _solve_by_forward_substitution(
        np.ascontiguousarray(matrices), np.ravel(matrix_indices), np.ascontiguousarray(loss_by_case)
    )
    return biomass.reshape(step_loss.shape)


def _solve_per_recruit(growth: np.ndarray, step_loss: np.ndarray) -> np.ndarray:
    return solve_steady_biomass(growth, step_loss.T).T


def compute_urchins_per_recruit(mortality: ArrayLike, urchin: Urchin = URCHIN) -> np.ndarray:
    """Compute the steady-state urchin biomass per recruit, without predation."""
    step_loss = np.multiply.outer(np.ones(urchin.classes), compute_step_loss(mortality))
    return _solve_per_recruit(urchin.growth_matrix, step_loss)


def compute_lobsters_per_recruit(
    growth: np.ndarray, mortality: ArrayLike, fishing_mortality: ArrayLike, legal_fraction: np.ndarray
) -> np.ndarray:
    """Compute the steady-state lobster biomass per recruit. Fishing acts on `legal_fraction` of each class."""
    return _solve_per_recruit(
        growth, compute_step_loss(mortality) + compute_step_loss(fishing_mortality) * legal_fraction
    )


def compute_unfished_per_recruit(growth: np.ndarray, mortality: np.ndarray) -> np.ndarray:
    """Compute the unfished lobster biomass per recruit, with one column for each element of `mortality`."""
    return compute_lobsters_per_recruit(growth, mortality, 0, np.zeros((len(growth), 1)))


def compute_yield_per_recruit(
    growth: np.ndarray, mortality: ArrayLike, fishing_mortality: ArrayLike, legal_fraction: np.ndarray
) -> np.ndarray:
    """Compute the steady-state annual lobster catch per recruit."""
    biomass = compute_lobsters_per_recruit(growth, mortality, fishing_mortality, legal_fraction)
    return (biomass * legal_fraction).sum(axis=0) * compute_step_loss(fishing_mortality) / STEP_YEARS


def distribute_biomass(total: ArrayLike, profile: np.ndarray) -> np.ndarray:
    """Distribute the biomass `total` among size classes in proportion to `profile`."""
    return np.asarray(total) * profile / profile.sum(axis=0)


def compute_equilibrium_seaweed(
    seaweed: ArrayLike, grazed_per_year: np.ndarray, growth: ArrayLike, capacity: ArrayLike, supply: ArrayLike
) -> np.ndarray:
    """Compute the equilibrium that `seaweed` converges to under constant grazing.

    This is the upper root of supply + growth S (1 - S / capacity) - grazed_per_year = 0. It is zero if there is no
    real root, or if `seaweed` is below the lower, unstable root.
    """
    half_capacity = np.asarray(capacity) / 2
    discriminant = half_capacity**2 + 2 * half_capacity * (supply - grazed_per_year) / np.maximum(growth, 1e-9)
    root_offset = np.sqrt(np.maximum(discriminant, 0))
    return np.where(
        (discriminant >= 0) & (np.asarray(seaweed) >= half_capacity - root_offset), half_capacity + root_offset, 0
    )
