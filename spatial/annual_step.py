"""The compiled annual step of one replicate, including urchin crowding and incipient barrens.

A whole year is one compiled call, which releases the GIL so that replicates run in parallel threads.
`reference_step` implements the same year in plain NumPy, and is easier to read first.
"""

from typing import NamedTuple

import numpy as np

from local_dynamics import kernel
from local_dynamics.jit import compile_cached, compile_inline
from local_dynamics.kernel import Batch
from local_dynamics.parameters import PLOT_M2
from local_dynamics.reef_batch import flush_block_totals
from local_dynamics.simd import SimdVector, flatten_view, is_any_greater, lane_maximum, lane_minimum, load, store
from local_dynamics.species import Urchin
from spatial import culling, fleet, movement, state_rows
from spatial.culling import CullingEffort
from spatial.dispersal import LarvalDispersal, disperse_larvae
from spatial.fleet import Fleet
from spatial.movement import MovementOperator
from spatial.random_streams import ParameterValues
from spatial.recruitment import AnnualSupply

_NO_LIMIT = 1e30


class UrchinCrowding(NamedTuple):
    """The constants for summing urchins over size classes and applying their density limit."""

    class_weights: np.ndarray  # size-class weights that give the rows from `ALL_PER_M2` on
    is_limited: bool  # whether a density limit applies
    density_row: int  # the state row of the density that the limit applies to
    recruit_g_per_unit_density: float  # grams per plot of recruits at a density of 1 per m²

    @classmethod
    def from_parameters(cls, urchin: Urchin, values: ParameterValues, crowds_on_emergent: bool) -> UrchinCrowding:
        per_m2_per_g = 1 / urchin.weight_g / PLOT_M2
        class_weights = [per_m2_per_g, urchin.emergent_per_m2, np.ones(urchin.classes), urchin.is_emergent]
        return cls(
            np.array(class_weights, np.float32),
            bool(np.any(values["crowding_per_m2"])),
            state_rows.EMERGENT_PER_M2 if crowds_on_emergent else state_rows.ALL_PER_M2,
            float(urchin.weight_g[0] * PLOT_M2),
        )


def compute_crowding_and_patch_rows(values: ParameterValues) -> dict[int, np.ndarray]:
    """Return the values of the state rows that hold the crowding and patch parameters, by row index."""
    return {
        state_rows.MAX_PER_M2: values["crowding_per_m2"],
        state_rows.PATCH_M2: values["patch_m2_per_urchin"],
        state_rows.MAINTAINED_PATCH_M2: values["patch_m2_per_urchin"] * values["patch_holding_factor"],
        state_rows.PATCH_OPENING_FRACTION: -np.expm1(-1 / values["patch_opening_years"]),
        state_rows.PATCH_CLOSING_FRACTION: -np.expm1(-1 / values["patch_closing_years"]),
    }


@compile_inline()
def _approximate_saturation(x: SimdVector) -> SimdVector:
    """Approximate 1 - exp(-x) by scaling and squaring: the series for exp(x / 32) - 1, squared five times."""
    scaled = lane_minimum(x, 20) / 32
    expm1 = scaled * (1 + scaled / 2 * (1 + scaled / 3 * (1 + scaled / 4)))
    for _ in range(5):
        expm1 = expm1 * (expm1 + 2)
    return expm1 / (expm1 + 1)


@compile_inline()
def apply_crowding_limit(
    recruits_g: SimdVector, rows: np.ndarray, block_index: int, crowding: UrchinCrowding
) -> SimdVector:
    """Return the grams of recruits that settle: dN = (1 - N / N_max) dR, integrated over the year's supply R."""
    if not crowding.is_limited:
        return recruits_g
    max_per_m2 = lane_maximum(load(rows[state_rows.MAX_PER_M2], block_index), 1e-9)
    spare_per_m2 = lane_maximum(max_per_m2 - load(rows[crowding.density_row], block_index), 0)
    filled_fraction = _approximate_saturation(recruits_g / (max_per_m2 * crowding.recruit_g_per_unit_density))
    return spare_per_m2 * crowding.recruit_g_per_unit_density * filled_fraction


@compile_inline()
def advance_patches(rows: np.ndarray, block_index: int) -> SimdVector:
    """Return next year's bare-patch fraction.

    Patches expand toward the area that the urchins can clear, and contract only to the area that they can keep bare.
    """
    patches, per_m2 = load(rows[state_rows.PATCHES], block_index), load(rows[state_rows.EMERGENT_PER_M2], block_index)
    to_open = lane_maximum(lane_minimum(load(rows[state_rows.PATCH_M2], block_index) * per_m2, 1) - patches, 0)
    to_close = lane_maximum(patches - load(rows[state_rows.MAINTAINED_PATCH_M2], block_index) * per_m2, 0)
    return (
        patches
        + load(rows[state_rows.PATCH_OPENING_FRACTION], block_index) * to_open
        - load(rows[state_rows.PATCH_CLOSING_FRACTION], block_index) * to_close
    )


@compile_inline()
def _finish_year(block: np.ndarray, rows: np.ndarray, block_index: int, crowding: UrchinCrowding) -> None:
    """Apply any survey correction and density limit, then update the urchin totals and the bare patches."""
    factor = load(rows[state_rows.URCHIN_FACTOR], block_index)
    max_per_m2 = load(rows[state_rows.MAX_PER_M2], block_index) + (0 if crowding.is_limited else _NO_LIMIT)
    density_per_m2 = kernel.sum_weighted_rows(
        block, kernel.URCHINS, crowding.class_weights[crowding.density_row - state_rows.ALL_PER_M2]
    )
    limit_ratio = max_per_m2 / lane_maximum(density_per_m2, 1e-6)
    # Cryptic urchins that settled below the density limit can exceed it when they emerge.
    factor = lane_minimum(
        factor, limit_ratio if crowding.density_row == state_rows.EMERGENT_PER_M2 else lane_maximum(limit_ratio, 1)
    )
    if is_any_greater((factor - 1) * (factor - 1), 0):
        for row in range(kernel.URCHINS, kernel.URCHINS + crowding.class_weights.shape[1]):
            store(block, row, factor * load(block, row))
    for i in range(len(crowding.class_weights)):
        weighted_sum = kernel.sum_weighted_rows(block, kernel.URCHINS, crowding.class_weights[i])
        store(rows[state_rows.ALL_PER_M2 + i], block_index, weighted_sum)
    store(rows[state_rows.PATCHES], block_index, advance_patches(rows, block_index))


_MAX_RECRUITS_G = 1e12  # only prevents overflow under an extreme rise in supply


class Connectivity(NamedTuple):
    """The exchanges between parcels: larval dispersal of both species, and lobster movement."""

    urchin_larvae: LarvalDispersal
    lobster_larvae: LarvalDispersal
    movement_operator: MovementOperator


@compile_inline(forceinline=False)
def _set_urchin_larvae(rows: np.ndarray, dispersal: LarvalDispersal, supply: AnnualSupply) -> None:
    """Set each parcel's larval supply to is_warm x noise x (mainland + local), in every copy of the model."""
    larvae, urchin_supply = flatten_view(rows[state_rows.URCHIN_LARVAE]), supply.urchins
    mainland_factor, warmth_c = (
        flatten_view(rows[state_rows.MAINLAND_FACTOR]),
        flatten_view(rows[state_rows.THERMAL_OFFSET_C]),
    )
    parcel_count = supply.spans[-1, 1] // len(urchin_supply.noise)
    for copy_index in range(len(urchin_supply.noise)):
        noise, mainland, station_c = (
            urchin_supply.noise[copy_index],
            urchin_supply.mainland[copy_index],
            urchin_supply.thermal_margin_c[copy_index],
        )
        max_local_supply, half_saturation = urchin_supply.local[copy_index], urchin_supply.half_saturation[copy_index]
        for parcel in range(np.uint64(copy_index * parcel_count), np.uint64((copy_index + 1) * parcel_count)):
            spawners = dispersal.arriving[dispersal.node[parcel]] if len(dispersal.node) else 0.0
            total_supply = mainland * mainland_factor[parcel] + max_local_supply * spawners / (
                spawners + half_saturation
            )
            larvae[parcel] = (station_c + warmth_c[parcel] > 0) * noise * total_supply


@compile_inline(forceinline=False)
def _set_lobster_larvae(rows: np.ndarray, dispersal: LarvalDispersal, supply: AnnualSupply) -> None:
    """Set each area's year-class strength. The local fraction follows the spawning stock, and at most doubles."""
    larvae = flatten_view(rows[state_rows.LOBSTER_LARVAE])
    for area in range(len(supply.lobsters)):
        for parcel in range(supply.spans[area, 0], supply.spans[area, 1]):
            larvae[np.uint64(parcel)] = supply.lobsters[area]
    for parcel in range(len(dispersal.node)):
        current_supply, initial_supply = (
            dispersal.arriving[dispersal.node[parcel]],
            dispersal.initial_supply[dispersal.node[parcel]],
        )
        if current_supply + initial_supply > 0:
            larvae[parcel] *= 1 + supply.lobster_local_fraction * (current_supply - initial_supply) / (
                current_supply + initial_supply
            )


@compile_inline()
def _set_recruits(block: np.ndarray, rows: np.ndarray, block_index: int, crowding: UrchinCrowding) -> None:
    urchins = load(rows[state_rows.URCHIN_RECRUITMENT], block_index) * load(rows[state_rows.URCHIN_LARVAE], block_index)
    urchins = apply_crowding_limit(lane_minimum(urchins, _MAX_RECRUITS_G), rows, block_index, crowding)
    store(block, kernel.URCHIN_RECRUITS, urchins)
    lobsters = load(rows[state_rows.LOBSTER_RECRUITMENT], block_index) * load(
        rows[state_rows.LOBSTER_LARVAE], block_index
    )
    store(block, kernel.LOBSTER_RECRUITS, lobsters)


@compile_cached(_nrt=False, error_model="numpy")
def run_year(
    batch: Batch,
    rows: np.ndarray,
    connectivity: Connectivity,
    supply: AnnualSupply,
    crowding: UrchinCrowding,
    fleet_state: Fleet,
    cull_state: CullingEffort,
) -> None:
    """Advance one year in place: dispersal and recruitment, the sub-annual steps, then totals and movement."""
    blocks, plots = batch.blocks, flatten_view(rows[state_rows.PLOTS])
    disperse_larvae(connectivity.urchin_larvae, flatten_view(rows[state_rows.EMERGENT_BIOMASS]), plots, supply.year)
    disperse_larvae(connectivity.lobster_larvae, flatten_view(rows[state_rows.LOBSTER_BIOMASS]), plots, supply.year)
    _set_urchin_larvae(rows, connectivity.urchin_larvae, supply)
    _set_lobster_larvae(rows, connectivity.lobster_larvae, supply)
    for block_index in range(len(blocks)):
        _set_recruits(blocks[block_index], rows, block_index, crowding)
        kernel.update_accessible_stock(blocks[block_index], batch.culls, block_index)

    # With no quota or cull to allocate, each block runs its whole year while it is in the CPU cache.
    steps = 1 if fleet_state.standalone_count or len(cull_state.method) else batch.steps_per_year
    for steps_left in range(batch.steps_per_year, 0, -steps):
        fleet.set_harvest_fractions(
            fleet_state, steps_left, flatten_view(batch.legal_biomass), flatten_view(batch.harvest)
        )
        culling.set_cull_fractions(cull_state, steps_left, batch.culls)
        kernel.advance(batch, steps, steps_left == steps, steps_left % 2 == 0)

    for block_index in range(len(blocks)):
        _finish_year(blocks[block_index], rows, block_index, crowding)
        flush_block_totals(blocks[block_index], batch.lobster_row, rows, block_index)
        culling.attribute_removals(cull_state, batch.culls, rows, block_index)
        movement.store_source_biomass(
            blocks[block_index], block_index, batch.lobster_row, connectivity.movement_operator
        )
    for block_index in range(len(blocks)):
        block, lobsters = blocks[block_index], batch.lobster_row
        store(
            rows[state_rows.IMMIGRATED],
            block_index,
            movement.apply_movement(block, block_index, lobsters, connectivity.movement_operator),
        )
        store(rows[state_rows.LOBSTER_BIOMASS], block_index, kernel.sum_rows(block, lobsters, len(block)))
        store(block, kernel.LOBSTER_CHANGE, 0 - load(rows[state_rows.LOBSTER_BIOMASS], block_index))  # no production
        store(batch.legal_biomass, block_index, kernel.compute_legal_biomass(block, batch))
