"""The compiled TRITON time step and its array layouts. `reference_kernel` is the same step in NumPy.

Compiled SIMD implementation of the TRITON time step (Marzloff et al. 2013). `reference` is the NumPy version.

For seaweed S, urchin classes U with emergent biomass E, lobster classes L, and loss(x) = 1 - exp(-x dt):

    S'       = max(0, S + dt (seaweed_supply + seaweed_growth S (1 - S/K) - grazing E))
    eaten[s] = dt f(E) (U[s] / E) sum(L[k] for each class k large enough to eat class s)
    U'       = GU U - loss(urchin_mortality) U - eaten - culled
    L'       = GL L - loss(lobster_mortality) L - harvest legal L
    U'[0]   += dt urchin_recruits
    L'[0]   += dt lobster_recruits (1 - (1 - barrens_recruitment)(1 - cover))

K is the seaweed capacity, cover is min(S/K, 1), f is the Holling functional response, and GU and GL are the growth
matrices. Every term reads the state at the start of the step, and removals are capped at the available biomass.

Reefs are stored in blocks of `LANE_COUNT`. A block is a float32 array with one row per quantity and one column per
reef, small enough to stay in the L1 cache. Each `load` returns a whole row, so every statement operates on all the
reefs of a block. Class counts and growth bandwidths are run-time data, so one compilation serves every species.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from local_dynamics import simd
from local_dynamics.jit import compile_cached, compile_inline
from local_dynamics.parameters import STEP_YEARS
from local_dynamics.simd import LANE_COUNT, SimdVector, lane_maximum, lane_minimum, load, store, zeros

# Row indices of `Batch.losses`. Size classes with the same loss fraction use the same row.
NATURAL_LOSS_ROW, FULLY_LEGAL_LOSS_ROW, FIRST_CLASS_LOSS_ROW = range(3)


class BandedGrowth(NamedTuple):
    """The matrix G - I in banded storage, for the growth matrix G.

    `coefficients[k, d]` holds the contributions of class k - d to class k and to class k - 1. The identity is
    subtracted because single precision would otherwise round away much of a step's change.
    """

    coefficients: np.ndarray
    bandwidths: np.ndarray  # for each class k, one past the last offset d with a nonzero coefficient


class Legality(NamedTuple):
    """The lobster classes grouped by legal status over all reefs.

    Most classes are legal on every reef or on none, so the kernel computes a legal fraction only for the others.
    """

    fully_legal_start: int
    fully_legal_stop: int
    partly_legal_classes: np.ndarray
    loss_row: np.ndarray


class CullTable(NamedTuple):
    """Culling effort in compressed sparse row layout.

    A row holds one dive team's culling in one block. Entries index the rows in block order.
    """

    first_entry: np.ndarray  # by block, plus a final end offset
    row: np.ndarray  # by entry
    team: np.ndarray  # by entry
    first_class: int  # the smallest size class that any team culls
    selectivity: np.ndarray  # by team: the selected fraction of each size class
    biomass_weights: np.ndarray  # by team: the weight of each size class in `accessible_stock`
    cull_fraction: np.ndarray  # by row: the fraction of selected urchins culled per step
    accessible_stock: np.ndarray  # by row: the weighted sum of urchin biomass, updated by each step
    cumulative_demand: np.ndarray  # by row: the cumulative cull before it is capped at the available biomass


class Batch(NamedTuple):
    """All data that a step reads and writes. The first axis of the first three arrays is the block."""

    blocks: np.ndarray
    harvest: np.ndarray  # the fraction of legal lobster biomass caught per step
    legal_biomass: np.ndarray  # updated by each step
    previous_block: np.ndarray  # scratch copy of a block at the start of the step
    losses: np.ndarray  # scratch rows of loss fractions
    culls: CullTable
    legality: Legality
    steps_per_year: int
    step_years: float
    holling: int
    lobster_row: int  # the block row of the first lobster class, which follows the urchin rows
    first_emergent_class: int
    min_predator_class: np.ndarray
    urchin_loss_row: np.ndarray  # for each class, its row of `losses`
    natural_loss_rows: np.ndarray  # the same, with natural mortality only
    urchin_bands: BandedGrowth
    lobster_bands: BandedGrowth


def build_banded_growth(growth: np.ndarray, fortnights_per_step: float = 1) -> BandedGrowth:
    """Convert a fortnightly growth matrix to banded storage, scaled to the step length."""
    return _build_banded_growth_cached(np.asarray(growth, float).tobytes(), len(growth), fortnights_per_step)


@lru_cache(16)
def _build_banded_growth_cached(matrix_bytes: bytes, class_count: int, fortnights_per_step: float) -> BandedGrowth:
    growth = np.frombuffer(matrix_bytes).reshape(class_count, class_count)
    coefficients = np.zeros((class_count, class_count, 2), np.float32)
    target, source = np.tril_indices(class_count)
    coefficients[target, target - source, 0] = fortnights_per_step * (growth - np.eye(class_count))[target, source]
    coefficients[1:, 1:, 1] = coefficients[:-1, :-1, 0]
    return BandedGrowth(coefficients, (coefficients.any(axis=2) * np.arange(1, class_count + 1)).max(axis=1))


def build_legality(is_legal_anywhere: np.ndarray, is_legal_everywhere: np.ndarray) -> Legality:
    """Group the classes, given masks of those partly legal on any reef and those fully legal on every reef."""
    first_legal, partly_legal = (
        int(np.argmax(is_legal_everywhere)),
        np.flatnonzero(is_legal_anywhere & ~is_legal_everywhere),
    )
    loss_row = np.where(is_legal_everywhere, FULLY_LEGAL_LOSS_ROW, NATURAL_LOSS_ROW)
    loss_row[partly_legal] = FIRST_CLASS_LOSS_ROW + partly_legal
    return Legality(first_legal, first_legal + int(is_legal_everywhere.sum()), partly_legal, loss_row)


def build_cull_table(
    block_count: int, blocks_by_team: list[np.ndarray], selectivity: np.ndarray, biomass_weights: np.ndarray
) -> CullTable:
    """Build a table with a row for each team and each of its blocks, in that order. Cull fractions start at zero."""
    block_by_row = np.concatenate([np.empty(0, np.int64), *blocks_by_team])
    team_by_row = np.repeat(np.arange(len(blocks_by_team)), [len(team_blocks) for team_blocks in blocks_by_team])
    row_by_entry = np.argsort(block_by_row, kind="stable")
    return CullTable(
        np.searchsorted(block_by_row[row_by_entry], np.arange(block_count + 1)).astype(np.uint64),
        row_by_entry,
        team_by_row[row_by_entry].astype(np.uint64),
        int(np.atleast_2d(selectivity).any(axis=0).argmax()),
        *(np.array(weights, np.float32, ndmin=2) for weights in (selectivity, biomass_weights)),
        *(allocate_aligned_zeros(len(block_by_row)) for _ in range(3)),
    )


def allocate_aligned_zeros(*shape: int) -> np.ndarray:
    """Allocate float32 zeros of shape (*shape, LANE_COUNT), aligned so that no load crosses a cache line."""
    size = math.prod(shape) * LANE_COUNT
    buffer = np.zeros(size + 16, np.float32)
    offset = -buffer.ctypes.data % 64 // 4
    return buffer[offset : offset + size].reshape(*shape, LANE_COUNT)


# Row indices within a block.
(
    # Parameters. A loss is the fraction removed per step. Legal sizes are in units of class width.
    SEAWEED_GROWTH,
    SEAWEED_CAPACITY,
    SEAWEED_SUPPLY,
    GRAZING,
    ATTACK,
    SATURATION,
    URCHIN_LOSS,
    LOBSTER_LOSS,
    BARRENS_RECRUITMENT,
    LEGAL_FROM,
    LEGAL_TO,
    # Forcing, in grams per 200 m² a year.
    URCHIN_RECRUITS,
    LOBSTER_RECRUITS,
    # Accumulators. The last two track the change in biomass: see `Reefs._exclude_from_production`.
    CATCH,
    LEGAL_EXPOSED,
    EATEN,
    CULLED,
    URCHIN_CHANGE,
    LOBSTER_CHANGE,
    # State, in grams per 200 m².
    SEAWEED,
    URCHINS,
) = range(21)
# Urchin classes start at row URCHINS. Lobster classes run from `Batch.lobster_row` to the end.

# Subtracted from every class at the end of each year, so that a decaying class reaches exactly zero.
NEGLIGIBLE_BIOMASS_G = 1e-12
_BLOCKS_PER_CHUNK = 32


@compile_inline()
def add_to_row(block: np.ndarray, row: int, amount: SimdVector) -> None:
    """Add `amount` to one row of `block`, in place."""
    store(block, row, load(block, row) + amount)


@compile_inline()
def sum_rows(block: np.ndarray, first_row: int, end_row: int) -> SimdVector:
    """Sum the rows from `first_row` up to, but excluding, `end_row`."""
    biomass = zeros()
    for row in range(first_row, end_row):
        biomass += load(block, row)
    return biomass


@compile_inline()
def _compute_legal_fraction(block: np.ndarray, size_class: int) -> SimdVector:
    return lane_maximum(
        lane_minimum(load(block, LEGAL_TO), size_class + 1) - lane_maximum(load(block, LEGAL_FROM), size_class), 0
    )


@compile_inline()
def _apply_growth(
    block: np.ndarray, first_row: int, bands: BandedGrowth, losses: np.ndarray, loss_row: np.ndarray
) -> None:
    """Compute x = G x - loss x in place, where the loss of class k is row `loss_row[k]` of `losses`.

    Classes are updated in descending order, so that growth reads values from the start of the step, and in pairs,
    so that each loaded row is used twice.
    """
    coefficients, class_count = bands.coefficients, len(loss_row)
    for upper_class in range(class_count - 1, 0, -2):
        k, k_lower = (
            np.uint64(upper_class),
            np.uint64(upper_class - 1),
        )  # unsigned, to avoid numba's negative-index check
        row = first_row + upper_class
        simd.prefetch(block, len(block) + row)
        simd.prefetch(block, len(block) + row - 1)
        upper_gain, lower_gain = simd.multiply_band_pair(block, row, coefficients[k], bands.bandwidths[k])
        for d in range(simd.MAX_UNROLLED_BANDWIDTH, bands.bandwidths[k]):
            upper_gain += coefficients[k, d, 0] * load(block, row - d)
            lower_gain += coefficients[k, d, 1] * load(block, row - d)
        lower_biomass = load(block, row - 1)
        lower_gain += (coefficients[k, 1, 1] - load(losses, loss_row[k_lower])) * lower_biomass
        store(block, row - 1, lower_biomass + lower_gain)
        upper_gain += coefficients[k, 1, 0] * lower_biomass
        upper_biomass = load(block, row)
        upper_gain += (coefficients[k, 0, 0] - load(losses, loss_row[k])) * upper_biomass
        store(block, row, upper_biomass + upper_gain)
    if class_count % 2:
        first_biomass = load(block, first_row)
        store(block, first_row, first_biomass + (coefficients[0, 0, 0] - load(losses, loss_row[0])) * first_biomass)


@compile_inline()
def _copy_rows(block: np.ndarray, destination: np.ndarray, first_row: int, end_row: int) -> None:
    for row in range(first_row, end_row):
        store(destination, row, load(block, row))


@compile_inline()
def _remove_biomass(block: np.ndarray, row: int, demand: SimdVector) -> SimdVector:
    """Remove up to `demand` from a row, and return the biomass removed."""
    removed = lane_minimum(load(block, row), demand)
    store(block, row, load(block, row) - removed)
    return removed


@compile_inline()
def _grow_and_remove(
    block: np.ndarray,
    first_row: int,
    bands: BandedGrowth,
    batch: Batch,
    loss_row: np.ndarray,
    max_loss: SimdVector,
    demand: SimdVector,
) -> SimdVector:
    """Apply growth and all losses, and return the biomass removed in addition to natural mortality.

    That is normally `demand`. If `max_loss` could make a class negative, the removals are instead applied after
    growth and capped at the remaining biomass.
    """
    # Growth moves at most a fraction dt out of a class per step, so a loss below this limit cannot make it negative.
    losses, is_capped = batch.losses, simd.is_any_greater(max_loss, 1 - 2 * batch.step_years)
    if is_capped:
        _copy_rows(block, batch.previous_block, first_row, first_row + len(loss_row))
    growth_loss_row = batch.natural_loss_rows[: len(loss_row)] if is_capped else loss_row
    _apply_growth(block, first_row, bands, losses, growth_loss_row)
    if not is_capped:
        return demand
    removed = zeros()
    for size_class in range(len(loss_row)):
        removal_fraction = load(losses, loss_row[size_class]) - load(losses, NATURAL_LOSS_ROW)
        removed += _remove_biomass(
            block, first_row + size_class, removal_fraction * load(batch.previous_block, first_row + size_class)
        )
    return removed


@compile_inline()
def _compute_predation_coefficient(block: np.ndarray, emergent: SimdVector, holling: int, dt: float) -> SimdVector:
    """Compute dt f(E) / E: the fraction of an urchin class that one gram of capable lobster eats per step."""
    attack, saturation = load(block, ATTACK), load(block, SATURATION)
    if holling == 1:
        return dt * lane_minimum(attack, saturation / lane_maximum(emergent, NEGLIGIBLE_BIOMASS_G))
    if holling == 2:
        return dt * attack / (1 + saturation * emergent)
    return dt * attack * emergent / (1 + saturation * emergent * emergent)


@compile_inline()
def _step_seaweed(block: np.ndarray, emergent: SimdVector, dt: float) -> SimdVector:
    """Advance the seaweed, and return 1 - cover at the start of the step."""
    seaweed = load(block, SEAWEED)
    unused_capacity = 1 - seaweed / load(block, SEAWEED_CAPACITY)
    growth = load(block, SEAWEED_SUPPLY) + load(block, SEAWEED_GROWTH) * seaweed * unused_capacity
    store(block, SEAWEED, lane_maximum(seaweed + dt * (growth - load(block, GRAZING) * emergent), 0))
    return lane_maximum(unused_capacity, 0)


@compile_inline()
def _step_urchins(block: np.ndarray, batch: Batch, emergent: SimdVector) -> None:
    """Apply growth, natural mortality and predation to the urchins."""
    losses, predation_coefficient = (
        batch.losses,
        _compute_predation_coefficient(block, emergent, batch.holling, batch.step_years),
    )
    eaten, predator_biomass, predator_class = zeros(), zeros(), len(block) - batch.lobster_row
    for urchin_class in range(batch.lobster_row - URCHINS - 1, batch.first_emergent_class - 1, -1):
        while predator_class > batch.min_predator_class[np.uint64(urchin_class)]:
            predator_class -= 1
            predator_biomass += load(block, batch.lobster_row + predator_class)
        predation_loss = predation_coefficient * predator_biomass
        eaten += predation_loss * load(block, URCHINS + urchin_class)
        store(losses, FIRST_CLASS_LOSS_ROW + urchin_class, load(block, URCHIN_LOSS) + predation_loss)
    store(losses, NATURAL_LOSS_ROW, load(block, URCHIN_LOSS))
    bands, max_loss = batch.urchin_bands, load(losses, FIRST_CLASS_LOSS_ROW + batch.first_emergent_class)
    eaten = _grow_and_remove(block, URCHINS, bands, batch, batch.urchin_loss_row, max_loss, eaten)
    add_to_row(block, EATEN, eaten)


@compile_inline()
def _apply_culls(block: np.ndarray, previous_block: np.ndarray, culls: CullTable, block_index: int) -> None:
    """Remove each team's cull, as a fraction of the start-of-step biomass in `previous_block`."""
    for entry in range(culls.first_entry[block_index], culls.first_entry[block_index + 1]):
        row, team = culls.row[entry], culls.team[entry]
        cull_fraction, total_demand, culled = load(culls.cull_fraction, row), zeros(), zeros()
        for urchin_class in range(culls.first_class, culls.selectivity.shape[1]):
            selectivity = culls.selectivity[team, np.uint64(urchin_class)]
            if selectivity != 0:
                demand = selectivity * cull_fraction * load(previous_block, URCHINS + urchin_class)
                total_demand += demand
                culled += _remove_biomass(block, URCHINS + urchin_class, demand)
        add_to_row(culls.cumulative_demand, row, total_demand)
        add_to_row(block, CULLED, culled)


@compile_inline()
def update_accessible_stock(block: np.ndarray, culls: CullTable, block_index: int) -> None:
    """Recompute `culls.accessible_stock` for one block."""
    for entry in range(culls.first_entry[block_index], culls.first_entry[block_index + 1]):
        accessible_stock = sum_weighted_rows(block, URCHINS, culls.biomass_weights[culls.team[entry]])
        store(culls.accessible_stock, culls.row[entry], accessible_stock)


@compile_inline()
def compute_legal_biomass(block: np.ndarray, batch: Batch) -> SimdVector:
    """Sum the lobster biomass within the legal size limits."""
    first_row, legality = batch.lobster_row, batch.legality
    legal = sum_rows(block, first_row + legality.fully_legal_start, first_row + legality.fully_legal_stop)
    for size_class in legality.partly_legal_classes:
        legal += _compute_legal_fraction(block, size_class) * load(block, first_row + size_class)
    return legal


@compile_inline()
def _step_lobsters(block: np.ndarray, batch: Batch, block_index: int, barrens_fraction: SimdVector) -> None:
    """Apply growth, natural mortality, fishing and recruitment to the lobsters."""
    losses, legality, harvest = batch.losses, batch.legality, load(batch.harvest, block_index)
    add_to_row(block, LEGAL_EXPOSED, batch.step_years / STEP_YEARS * load(batch.legal_biomass, block_index))
    natural_loss = load(block, LOBSTER_LOSS)
    store(losses, NATURAL_LOSS_ROW, natural_loss)
    store(losses, FULLY_LEGAL_LOSS_ROW, natural_loss + harvest)
    for size_class in legality.partly_legal_classes:
        store(
            losses,
            FIRST_CLASS_LOSS_ROW + size_class,
            natural_loss + harvest * _compute_legal_fraction(block, size_class),
        )
    bands, catch = batch.lobster_bands, harvest * load(batch.legal_biomass, block_index)
    catch = _grow_and_remove(block, batch.lobster_row, bands, batch, legality.loss_row, natural_loss + harvest, catch)
    add_to_row(block, CATCH, catch)
    habitat_factor = 1 - (1 - load(block, BARRENS_RECRUITMENT)) * barrens_fraction
    add_to_row(block, batch.lobster_row, batch.step_years * load(block, LOBSTER_RECRUITS) * habitat_factor)
    store(batch.legal_biomass, block_index, compute_legal_biomass(block, batch))


@compile_cached(_nrt=False)
def advance(batch: Batch, step_count: int, ends_year: bool, is_backward: bool) -> None:
    """Advance every reef in place by `step_count` steps.

    Args:
        batch: The state and parameters.
        step_count: The number of steps.
        ends_year: Whether to subtract `NEGLIGIBLE_BIOMASS_G` from every class afterwards.
        is_backward: Whether to visit the chunks of blocks in reverse order. Alternating the direction starts each
            sweep on blocks that are still cached. Order within a chunk is always forward, to match the prefetching.
    """
    culls, previous_block, lobster_row = batch.culls, batch.previous_block, batch.lobster_row
    float_mode = simd.enable_flush_to_zero()
    last_chunk = (len(batch.blocks) - 1) // _BLOCKS_PER_CHUNK
    for iteration in range((last_chunk + 1) * _BLOCKS_PER_CHUNK):
        block_index = (
            (last_chunk - iteration // _BLOCKS_PER_CHUNK) * _BLOCKS_PER_CHUNK + iteration % _BLOCKS_PER_CHUNK
            if is_backward
            else iteration
        )
        if block_index >= len(batch.blocks):
            continue
        block, is_culled = (
            batch.blocks[block_index],
            culls.first_entry[block_index] < culls.first_entry[block_index + 1],
        )
        for _ in range(step_count):
            emergent = sum_rows(block, URCHINS + batch.first_emergent_class, lobster_row)
            barrens_fraction = _step_seaweed(block, emergent, batch.step_years)
            if is_culled:
                _copy_rows(block, previous_block, URCHINS + culls.first_class, lobster_row)
            _step_urchins(block, batch, emergent)
            if is_culled:
                _apply_culls(block, previous_block, culls, block_index)
            add_to_row(block, URCHINS, batch.step_years * load(block, URCHIN_RECRUITS))
            if is_culled:
                update_accessible_stock(block, culls, block_index)
            _step_lobsters(block, batch, block_index, barrens_fraction)
        if ends_year:
            for row in range(URCHINS, len(block)):
                store(block, row, load(block, row) - lane_minimum(load(block, row), NEGLIGIBLE_BIOMASS_G))
    simd.restore_float_mode(float_mode)


@compile_inline()
def sum_weighted_rows(block: np.ndarray, first_row: int, weights: np.ndarray) -> SimdVector:
    """Compute sum(weights[k] * block[first_row + k]), skipping zero weights."""
    weighted_total = zeros()
    for k in range(len(weights)):
        if weights[k] != 0:
            weighted_total += weights[k] * load(block, first_row + k)
    return weighted_total
