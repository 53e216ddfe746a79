"""The Python interface to the compiled kernel, which advances a batch of reefs together."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from local_dynamics import kernel
from local_dynamics.jit import compile_cached, compile_inline
from local_dynamics.kernel import (
    FIRST_CLASS_LOSS_ROW,
    NATURAL_LOSS_ROW,
    Batch,
    CullTable,
    add_to_row,
    allocate_aligned_zeros,
    build_banded_growth,
    build_cull_table,
    build_legality,
    sum_rows,
)
from local_dynamics.parameters import HOLLING_TYPES, STEP_YEARS, STEPS_PER_YEAR, HollingType
from local_dynamics.simd import LANE_COUNT, load, store, zeros
from local_dynamics.species import TASMANIA, Species

_PARAMETER_ROWS = {
    "seaweed_growth": kernel.SEAWEED_GROWTH,
    "seaweed_capacity": kernel.SEAWEED_CAPACITY,
    "seaweed_supply": kernel.SEAWEED_SUPPLY,
    "grazing": kernel.GRAZING,
    "attack": kernel.ATTACK,
    "saturation": kernel.SATURATION,
    "barrens_recruitment": kernel.BARRENS_RECRUITMENT,
}


class Totals(NamedTuple):
    """Cumulative fluxes in g per 200 m², by reef. Production is recruitment plus growth minus natural mortality."""

    catch: np.ndarray
    legal_exposed: np.ndarray  # the sum over fortnights of legal biomass at the start of each
    eaten: np.ndarray
    culled: np.ndarray
    urchin_production: np.ndarray
    lobster_production: np.ndarray


def _copy_aligned(array: np.ndarray) -> np.ndarray:
    duplicate = allocate_aligned_zeros(*array.shape[:-1])
    duplicate[:] = array
    return duplicate


class Reefs:
    """A batch of reefs, with zero biomass until their state is set. Biomass is in g per 200 m².

    Each of `values` is a scalar or has one element per reef, except `handling_offset_mm`, which must be a scalar.

    If `steps_per_year` is below TRITON's 26, each step scales a fortnight's change linearly. Steady states and
    tipping points are unchanged, and only the transients are less accurate.
    """

    def __init__(
        self,
        reef_count: int,
        values: Mapping[str, ArrayLike],
        holling: HollingType = "III",
        species: Species = TASMANIA,
        steps_per_year: int = STEPS_PER_YEAR,
    ) -> None:
        self.reef_count, self.species = reef_count, species
        urchin, lobster, block_count = species.urchin, species.lobster, -(-reef_count // LANE_COUNT)
        lobster_row = kernel.URCHINS + urchin.classes
        row_count, max_class_count = lobster_row + lobster.classes, max(urchin.classes, lobster.classes)
        self._urchin_rows, self._lobster_rows = slice(kernel.URCHINS, lobster_row), slice(lobster_row, row_count)
        no_teams = np.zeros((0, urchin.classes))
        self.batch = Batch(
            blocks=allocate_aligned_zeros(block_count, row_count),
            harvest=allocate_aligned_zeros(block_count),
            legal_biomass=allocate_aligned_zeros(block_count),
            previous_block=allocate_aligned_zeros(row_count),
            losses=allocate_aligned_zeros(FIRST_CLASS_LOSS_ROW + max_class_count),
            culls=build_cull_table(block_count, [], no_teams, no_teams),
            legality=build_legality(*np.zeros((2, lobster.classes), bool)),
            steps_per_year=steps_per_year,
            step_years=1 / steps_per_year,
            holling=HOLLING_TYPES.index(holling) + 1,
            lobster_row=lobster_row,
            first_emergent_class=int(urchin.is_emergent.argmax()),
            min_predator_class=species.find_min_predator_class(np.asarray(values["handling_offset_mm"]).item()),
            urchin_loss_row=(FIRST_CLASS_LOSS_ROW + np.arange(urchin.classes)) * urchin.is_emergent,
            natural_loss_rows=np.full(max_class_count, NATURAL_LOSS_ROW),
            urchin_bands=build_banded_growth(urchin.growth_matrix, STEPS_PER_YEAR / steps_per_year),
            lobster_bands=build_banded_growth(lobster.growth_matrix, STEPS_PER_YEAR / steps_per_year),
        )
        for name, row in _PARAMETER_ROWS.items():
            self._set_row(row, values[name])
        self._set_row(kernel.URCHIN_LOSS, self._compute_step_loss(values["urchin_mortality"]))
        self._set_row(kernel.LOBSTER_LOSS, self._compute_step_loss(values["lobster_mortality"]))
        self.set_size_limits(values["min_size_mm"], values["max_size_mm"])
        self.set_fishing_mortality(values["fishing_mortality"])
        self.set_cull_rate(values["cull_rate"])

    def copy(self) -> Reefs:
        """Return a copy that can be advanced independently."""
        duplicate = copy(self)
        duplicate.batch = self.batch._replace(
            blocks=_copy_aligned(self.batch.blocks),
            harvest=_copy_aligned(self.batch.harvest),
            legal_biomass=_copy_aligned(self.batch.legal_biomass),
            previous_block=_copy_aligned(self.batch.previous_block),
            losses=_copy_aligned(self.batch.losses),
        )
        duplicate.set_culls(self.batch.culls)
        return duplicate

    def advance(self, step_count: int) -> None:
        """Advance every reef in place by `step_count` steps."""
        kernel.advance(self.batch, step_count, step_count >= self.batch.steps_per_year, False)

    def _compute_step_loss(self, per_year: ArrayLike) -> np.ndarray:
        losses = np.full(self.reef_count, per_year, float)
        _convert_rates_to_losses(losses, STEPS_PER_YEAR / self.batch.steps_per_year)
        return losses

    def set_recruits(self, urchins_g_per_year: ArrayLike, lobsters_g_per_year: ArrayLike) -> None:
        """Set the recruitment rates, in g per 200 m² per year."""
        self._set_row(kernel.URCHIN_RECRUITS, urchins_g_per_year)
        self._set_row(kernel.LOBSTER_RECRUITS, lobsters_g_per_year)

    def set_fishing_mortality(self, per_year: ArrayLike) -> None:
        """Set the instantaneous fishing mortality of legal lobsters."""
        self.harvest[:] = self._compute_step_loss(per_year)

    def freeze_lobsters(self) -> None:
        """Disable lobster growth, natural mortality and fishing for all later steps."""
        self.batch = self.batch._replace(lobster_bands=build_banded_growth(np.eye(self.species.lobster.classes)))
        self._set_row(kernel.LOBSTER_LOSS, 0)
        self.set_fishing_mortality(0)

    def set_size_limits(self, min_size_mm: ArrayLike, max_size_mm: ArrayLike) -> None:
        """Set the legal size range, and recompute the legal biomass."""
        lobster = self.species.lobster
        for row, size_mm in (kernel.LEGAL_FROM, min_size_mm), (kernel.LEGAL_TO, max_size_mm):
            self._set_row(row, (np.asarray(size_mm) - lobster.smallest_mm) / lobster.width_mm)
        low_mm, high_mm = np.asarray(min_size_mm), np.asarray(max_size_mm)
        is_legal_anywhere = lobster.compute_fraction_between(low_mm.min(), high_mm.max()) > 0
        is_legal_everywhere = lobster.compute_fraction_between(low_mm.max(), high_mm.min()) == 1
        self.batch = self.batch._replace(legality=build_legality(is_legal_anywhere, is_legal_everywhere))
        _update_biomass_accounts(self.batch, 0)

    def set_cull_rate(self, per_year: ArrayLike) -> None:
        """Apply one instantaneous cull rate to all emergent classes, replacing any other culling."""
        step_loss = self.pack_values(self._compute_step_loss(per_year))
        culled_blocks = np.flatnonzero(step_loss.any(axis=1))
        is_emergent = self.species.urchin.is_emergent
        culls = build_cull_table(len(step_loss), [culled_blocks], is_emergent, 0 * is_emergent)
        self.set_culls(culls._replace(cull_fraction=step_loss[culled_blocks]))

    def set_culls(self, culls: CullTable) -> None:
        """Replace all culling. The mutable arrays are copied, so stepping does not modify `culls`."""
        culls = culls._replace(
            cull_fraction=_copy_aligned(culls.cull_fraction),
            accessible_stock=_copy_aligned(culls.accessible_stock),
            cumulative_demand=_copy_aligned(culls.cumulative_demand),
        )
        self.batch = self.batch._replace(culls=culls)

    def add_lobsters(self, reef_indices: np.ndarray, size_class: int, biomass: ArrayLike) -> None:
        """Add `biomass` to one size class of the reefs at `reef_indices`."""
        block, lane = np.divmod(reef_indices, LANE_COUNT)
        with self._exclude_from_production():
            self.batch.blocks[block, self._lobster_rows.start + size_class, lane] += biomass

    def flush_totals(self) -> Totals:
        """Return the totals accumulated since the previous call, and reset them."""
        totals = allocate_aligned_zeros(len(Totals._fields), len(self.batch.blocks))
        _flush_totals(self.batch.blocks, self.batch.lobster_row, totals)
        return Totals(*totals.reshape(len(totals), -1)[:, : self.reef_count])

    @property
    def harvest(self) -> np.ndarray:
        """The fraction of each reef's legal biomass caught per step, as a view that may be written between steps."""
        return self.batch.harvest.reshape(-1)[: self.reef_count]

    @property
    def legal_biomass(self) -> np.ndarray:
        return self.batch.legal_biomass.reshape(-1)[: self.reef_count]

    @property
    def seaweed(self) -> np.ndarray:
        return self._get_rows(kernel.SEAWEED)

    @seaweed.setter
    def seaweed(self, biomass: ArrayLike) -> None:
        self._set_row(kernel.SEAWEED, biomass)

    @property
    def cover(self) -> np.ndarray:
        return np.minimum(self.seaweed / self._get_rows(kernel.SEAWEED_CAPACITY), 1)

    @property
    def urchins(self) -> np.ndarray:
        """A copy of the urchin biomass, with shape (size_class, reef)."""
        return self._get_rows(self._urchin_rows)

    @urchins.setter
    def urchins(self, biomass: np.ndarray) -> None:
        with self._exclude_from_production():
            self.batch.blocks[:, self._urchin_rows] = self.pack_classes(biomass)

    @property
    def lobsters(self) -> np.ndarray:
        """A copy of the lobster biomass, with shape (size_class, reef)."""
        return self._get_rows(self._lobster_rows)

    @lobsters.setter
    def lobsters(self, biomass: np.ndarray) -> None:
        with self._exclude_from_production():
            self.batch.blocks[:, self._lobster_rows] = self.pack_classes(biomass)

    def sum_urchins(self, weights: np.ndarray) -> np.ndarray:
        """Multiply `weights`, with shape (output, size_class), by urchin biomass to give shape (output, reef)."""
        return self._sum_classes(weights, self._urchin_rows)

    def sum_lobsters(self, weights: np.ndarray) -> np.ndarray:
        """Multiply `weights`, with shape (output, size_class), by lobster biomass to give shape (output, reef)."""
        return self._sum_classes(weights, self._lobster_rows)

    def sum_lobsters_with_reef_weights(self, weights: np.ndarray) -> np.ndarray:
        """Sum lobster biomass over classes with reef-specific `weights`, in the layout of `pack_classes`."""
        sums = allocate_aligned_zeros(len(self.batch.blocks))
        _compute_reef_weighted_sums(self.batch.blocks, self._lobster_rows.start, weights, sums)
        return sums.reshape(-1)[: self.reef_count]

    @contextmanager
    def _exclude_from_production(self) -> Iterator[None]:
        """Exclude biomass added or removed within this context from the production totals.

        Between steps, each change row holds the cumulative change minus the current biomass, so that the steps do not
        need to accumulate it.
        """
        _update_biomass_accounts(self.batch, 1)
        yield
        _update_biomass_accounts(self.batch, -1)

    def _sum_classes(self, weights: np.ndarray, rows: slice) -> np.ndarray:
        sums = allocate_aligned_zeros(len(weights), len(self.batch.blocks))
        _compute_weighted_sums(self.batch.blocks, rows.start, np.array(weights, np.float32), sums)
        return sums.reshape(len(weights), -1)[:, : self.reef_count]

    def pack_values(self, values: ArrayLike) -> np.ndarray:
        """Pack one value per reef into shape (block, lane), padded with zeros."""
        padded = np.zeros(self.batch.harvest.size, np.float32)
        padded[: self.reef_count] = values
        return padded.reshape(-1, LANE_COUNT)

    def _set_row(self, row: int, values: ArrayLike) -> None:
        padded = self.pack_values(values)
        if row == kernel.SEAWEED_CAPACITY:
            padded.reshape(-1)[self.reef_count :] = 1  # keeps the unused lanes finite
        self.batch.blocks[:, row] = padded

    def pack_classes(self, by_class: np.ndarray) -> np.ndarray:
        """Pack an array of shape (size_class, reef) into shape (block, size_class, lane), padded with zeros."""
        padded = np.zeros((len(by_class), self.batch.harvest.size), np.float32)
        padded[:, : self.reef_count] = np.reshape(by_class, (len(by_class), -1))
        return padded.reshape(len(by_class), -1, LANE_COUNT).swapaxes(0, 1)

    def _get_rows(self, rows: int | slice) -> np.ndarray:
        by_row = self.batch.blocks[:, rows].swapaxes(0, -2).copy()
        return by_row.reshape(*by_row.shape[:-2], -1)[..., : self.reef_count]


@compile_cached(_nrt=False)
def _convert_rates_to_losses(rates: np.ndarray, fortnights_per_step: float) -> None:
    """Apply `equilibrium.compute_step_loss` in place, evaluating it once for each run of equal rates."""
    rate = step_loss = 0.0
    for i in range(len(rates)):
        if rates[i] != rate:
            rate, step_loss = rates[i], min(fortnights_per_step * -np.expm1(-rates[i] * STEP_YEARS), 1.0)
        rates[i] = step_loss


@compile_cached(_nrt=False)
def _update_biomass_accounts(batch: Batch, sign: int) -> None:
    """Add `sign` times the biomass to the change rows, and recompute the legal biomass."""
    for block_index in range(len(batch.blocks)):
        block, lobster_row = batch.blocks[block_index], batch.lobster_row
        add_to_row(block, kernel.URCHIN_CHANGE, sign * sum_rows(block, kernel.URCHINS, lobster_row))
        add_to_row(block, kernel.LOBSTER_CHANGE, sign * sum_rows(block, lobster_row, len(block)))
        store(batch.legal_biomass, block_index, kernel.compute_legal_biomass(block, batch))


@compile_cached(_nrt=False)
def _compute_weighted_sums(blocks: np.ndarray, first_row: int, weights: np.ndarray, sums: np.ndarray) -> None:
    for block_index in range(len(blocks)):
        for i in range(len(weights)):
            store(sums[i], block_index, kernel.sum_weighted_rows(blocks[block_index], first_row, weights[i]))


@compile_cached(_nrt=False)
def _compute_reef_weighted_sums(blocks: np.ndarray, first_row: int, weights: np.ndarray, sums: np.ndarray) -> None:
    for block_index in range(len(blocks)):
        weighted_total = zeros()
        for size_class in range(weights.shape[1]):
            weighted_total += load(weights[block_index], size_class) * load(blocks[block_index], first_row + size_class)
        store(sums, block_index, weighted_total)


@compile_inline()
def flush_block_totals(block: np.ndarray, lobster_row: int, totals: np.ndarray, block_index: int) -> None:
    """Write a block's `Totals` to the first rows of `totals`, and reset its accumulators."""
    urchins = sum_rows(block, kernel.URCHINS, lobster_row)
    lobsters = sum_rows(block, lobster_row, len(block))
    add_to_row(block, kernel.URCHIN_CHANGE, urchins)
    add_to_row(block, kernel.URCHIN_CHANGE, load(block, kernel.EATEN) + load(block, kernel.CULLED))
    add_to_row(block, kernel.LOBSTER_CHANGE, lobsters)
    add_to_row(block, kernel.LOBSTER_CHANGE, load(block, kernel.CATCH))
    for row in range(kernel.CATCH, kernel.SEAWEED):
        store(totals[row - kernel.CATCH], block_index, load(block, row))
        store(block, row, zeros())
    store(block, kernel.URCHIN_CHANGE, 0 - urchins)
    store(block, kernel.LOBSTER_CHANGE, 0 - lobsters)


@compile_cached(_nrt=False)
def _flush_totals(blocks: np.ndarray, lobster_row: int, totals: np.ndarray) -> None:
    for block_index in range(len(blocks)):
        flush_block_totals(blocks[block_index], lobster_row, totals, block_index)
