"""The reference implementation of one year in plain NumPy, against which `annual_step` is tested.

It omits nested TAC caps and the break-even rule, which have separate tests. Biomass is in grams per 200 m², with
size class as the first axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from local_dynamics import reference_kernel
from local_dynamics.equilibrium import compute_step_loss
from local_dynamics.parameters import G_PER_T, PLOT_M2, STEP_YEARS, STEPS_PER_YEAR
from local_dynamics.reference_kernel import State
from local_dynamics.species import Urchin
from management_areas.rule_types import Culling
from spatial.model import SpatialModel
from spatial.random_streams import ParameterValues
from spatial.simulation import adjust_predation_parameters


class Larvae(NamedTuple):
    """The terms of one year's urchin larval supply to each parcel."""

    is_warm: np.ndarray
    noise: float
    mainland: np.ndarray
    spawners_t_per_km2: np.ndarray  # of the urchins whose larvae recruit now


def compute_urchin_recruits(recruitment: np.ndarray, larvae: Larvae, values: ParameterValues) -> np.ndarray:
    """Return recruitment x is_warm x noise x (mainland + local), where local supply has Beverton-Holt form."""
    spawners = larvae.spawners_t_per_km2
    local = values["local_supply"] * spawners / (spawners + values["local_half_saturation"])
    return recruitment * larvae.is_warm * larvae.noise * (larvae.mainland + local)


def apply_crowding_limit(
    recruits_g: np.ndarray, present_per_m2: np.ndarray, max_per_m2: np.ndarray, urchin: Urchin
) -> np.ndarray:
    """Return the grams of recruits that settle: dN = (1 - N / N_max) dR, integrated over the year's supply R."""
    recruit_g_per_unit_density = urchin.weight_g[0] * PLOT_M2
    spare_per_m2 = np.maximum(max_per_m2 - present_per_m2, 0)
    return recruit_g_per_unit_density * spare_per_m2 * -np.expm1(-recruits_g / recruit_g_per_unit_density / max_per_m2)


def solve_removal_fraction(
    density: np.ndarray, plots: np.ndarray, target_g: float, effort_exponent: float, max_fraction: float
) -> np.ndarray:
    """Return min(effort x density^effort_exponent, max_fraction), at the effort that removes `target_g` if any can."""

    def compute_fraction(log_effort: float) -> np.ndarray:
        return np.minimum(np.exp(log_effort) * density**effort_exponent, max_fraction) * (plots > 0)

    def compute_excess_g(log_effort: float) -> float:
        return compute_fraction(log_effort) @ (density * plots) - target_g

    return compute_fraction(brentq(compute_excess_g, -200, 200) if compute_excess_g(200) > 0 else 200)


def compute_cull_fraction(
    cull: Culling,
    cullable_biomass: np.ndarray,
    plots: np.ndarray,
    target_g: float,
    values: ParameterValues,
    urchin: Urchin,
) -> np.ndarray:
    """Return the fraction of `cullable_biomass` removed in one step. `plots` is zero outside the cull's zone."""
    if cull.measure == "rate":
        return compute_step_loss(cull.amount) * (plots > 0)
    if cull.measure == "tonnes":
        max_fraction = float(compute_step_loss(values["max_cull_rate"]))
        return solve_removal_fraction(cullable_biomass.sum(axis=0), plots, target_g, 1, max_fraction)
    urchins_per_plot = (cullable_biomass / urchin.weight_g[:, None]).sum(axis=0)
    effort_weight = (np.ones(len(urchins_per_plot)) if cull.is_effort_uniform else urchins_per_plot) * (plots > 0)
    max_removal_per_plot = (
        cull.amount * 60 * urchin.culled_per_minute * STEP_YEARS * effort_weight / (effort_weight @ plots)
    )
    return -np.expm1(-max_removal_per_plot / (urchins_per_plot + values["diver_half_density"] * PLOT_M2))


def advance_patches(patches: np.ndarray, emergent_per_m2: np.ndarray, values: ParameterValues) -> np.ndarray:
    """Expand bare patches toward the area that urchins can clear, and contract them to the area kept bare."""
    cleared = values["patch_m2_per_urchin"] * emergent_per_m2
    to_open = np.maximum(np.minimum(cleared, 1) - patches, 0)
    to_close = np.maximum(patches - values["patch_holding_factor"] * cleared, 0)
    opening, closing = (-np.expm1(-1 / values[f"patch_{process}_years"]) for process in ("opening", "closing"))
    return patches + opening * to_open - closing * to_close


def _mask_to_zone(plots: np.ndarray, parcels: Sequence[int] | np.ndarray) -> np.ndarray:
    return plots * np.isin(np.arange(len(plots)), parcels)


def run_year(
    model: SpatialModel, values: ParameterValues, year: int, state: State, recruits_g: tuple[np.ndarray, np.ndarray]
) -> State:
    """Advance `state` by one year's steps, each taking an equal part of every remaining quota, then move lobsters."""
    rules, urchin, lobster = model.rules, model.species.urchin, model.species.lobster
    plots, is_open = model.reef_m2 * values["reef_area_scale"] / PLOT_M2, rules.is_open(year)
    low_mm, high_mm = rules.compute_legal_sizes_mm(year, values["min_size_mm"], values["max_size_mm"])
    annual_values = adjust_predation_parameters(values, model.holling) | {"min_size_mm": low_mm, "max_size_mm": high_mm}
    tacs_g = {tac: tac.total_t * G_PER_T for tac in rules.get_tacs(year)}
    culls_g = {cull: cull.amount * G_PER_T for cull in rules.get_culls(year)}
    for steps_left in range(STEPS_PER_YEAR, 0, -1):
        legal_biomass = (lobster.compute_fraction_between(low_mm, high_mm) * state.lobsters).sum(axis=0)
        fishing = rules.compute_fishing_mortality(
            year, values["fishing_mortality"], plots, float(values["max_fishing_mortality"])
        )
        for tac, remaining_g in tacs_g.items():
            fished_plots = plots * is_open * np.isin(rules.area, tac.areas)
            max_fraction = float(compute_step_loss(values["max_fishing_mortality"]))
            harvest_fraction = solve_removal_fraction(
                legal_biomass, fished_plots, remaining_g / steps_left, float(values["effort_lean"]), max_fraction
            )
            fishing = np.where(fished_plots > 0, -np.log1p(-harvest_fraction) / STEP_YEARS, fishing)
            tacs_g[tac] -= harvest_fraction @ (legal_biomass * fished_plots)
        culled = np.zeros(state.urchins.shape)
        for cull, remaining_g in culls_g.items():
            window = urchin.compute_cullable_fraction(cull.min_size_mm, cull.max_size_mm)[:, None]
            cullable_biomass, culled_plots = window * state.urchins, _mask_to_zone(plots, cull.zone)
            removed = cullable_biomass * compute_cull_fraction(
                cull, cullable_biomass, culled_plots, remaining_g / steps_left, values, urchin
            )
            culls_g[cull] -= removed.sum(axis=0) @ plots
            culled += removed
        step_values = annual_values | {"fishing_mortality": fishing}
        state = reference_kernel.advance_step(state, step_values, *recruits_g, model.holling, model.species)[0]
        state = state._replace(urchins=np.maximum(state.urchins - culled, 0))
    movement_matrix = model.get_neighbours(year).get_movement_matrix(float(values["lobster_movement_m"]))
    return state._replace(lobsters=(movement_matrix @ state.lobsters.T).T)
