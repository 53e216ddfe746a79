"""Annual lobster movement between parcels.

Displacement is Gaussian, and a lobster whose displacement would end off the reef or cross land does not move. Two
parcels then exchange lobsters as if they exchanged equal areas of reef, which conserves biomass whatever their sizes
and preserves a uniform density.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.spatial import KDTree
from scipy.special import ndtr

from habitats.grid import check_link_count
from habitats.land_mask import Land
from habitats.parcels import Parcels
from local_dynamics.jit import compile_inline
from local_dynamics.kernel import allocate_aligned_zeros
from local_dynamics.simd import LANE_COUNT, SimdVector, load, store, transpose, zeros

_TRUNCATION_SDS = 3.5  # excludes under 0.1% of movements
_PAIR_BATCH_SIZE = 250_000
_ADJACENCY_TOLERANCE_M = 0.01
_MAX_CACHED_GROUPINGS = 16


def _compute_sd_m(mean_distance_m: float) -> float:
    """Return the per-axis SD of a bivariate normal displacement with this mean length (a Rayleigh distribution)."""
    return mean_distance_m / np.sqrt(np.pi / 2)


def compute_max_distance_m(mean_distance_m: float) -> float:
    """Return the distance at which the movement kernel is truncated."""
    return _TRUNCATION_SDS * _compute_sd_m(mean_distance_m)


class Origins(NamedTuple):
    """For each piece, the index and the bounding box of the parcel that late zones cut it from."""

    parcel: np.ndarray
    bounds_m: np.ndarray


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Pairs of parcels that a lobster can pass between, and each parcel's bounding box."""

    pairs: np.ndarray
    bounds_m: np.ndarray
    reef_m2: np.ndarray
    origins: Origins | None = None
    _matrix_cache: dict[float, csr_array] = field(default_factory=dict, repr=False)
    _joined_cache: dict[bytes, Neighbours] = field(default_factory=dict, repr=False)

    def merge_subparcel_links(self, group: np.ndarray) -> Neighbours:
        """Return the links under which each `group` of a parcel's pieces moves lobsters as one parcel."""
        assert self.origins is not None
        if (joined := self._joined_cache.get(key := group.tobytes())) is None:
            low_m, high_m = np.full((len(group), 2), np.inf), np.full((len(group), 2), -np.inf)
            np.minimum.at(low_m, group, self.bounds_m[:, :2])
            np.maximum.at(high_m, group, self.bounds_m[:, 2:])
            is_whole = np.bincount(group)[group] == np.bincount(self.origins.parcel)[self.origins.parcel]
            bounds_m = np.where(is_whole[:, None], self.origins.bounds_m, np.hstack([low_m, high_m])[group])
            pairs = self.pairs[group[self.pairs[:, 0]] != group[self.pairs[:, 1]]]
            if len(self._joined_cache) >= _MAX_CACHED_GROUPINGS:
                self._joined_cache.clear()
            joined = self._joined_cache[key] = Neighbours(pairs, bounds_m, self.reef_m2)
        return joined

    def tile(self, batch_size: int) -> Neighbours:
        """Return the links of `batch_size` unconnected copies of the model, concatenated."""
        offsets, repeats = len(self.reef_m2) * np.arange(batch_size), (batch_size, 1)
        pairs = (self.pairs + offsets[:, None, None]).reshape(-1, 2)
        origins = self.origins and Origins(
            (self.origins.parcel + offsets[:, None]).ravel(), np.tile(self.origins.bounds_m, repeats)
        )
        return Neighbours(pairs, np.tile(self.bounds_m, repeats), np.tile(self.reef_m2, batch_size), origins)

    def get_movement_matrix(self, mean_distance_m: float) -> csr_array:
        """Return the matrix that maps parcel densities to those after one year of movement."""
        matrix = self._matrix_cache.get(mean_distance_m)
        if matrix is None:
            matrix = self._build_matrix(_compute_sd_m(mean_distance_m))
            self._matrix_cache.clear()
            self._matrix_cache[mean_distance_m] = matrix
        return matrix

    def _build_matrix(self, sd_m: float) -> csr_array:
        parcel_count, (first, second) = len(self.reef_m2), self.pairs.T
        exchanged_m2 = np.zeros(len(first), np.float32)
        for batch in _split_batches(len(first) if sd_m > 0 else 0):
            first_bounds_m, second_bounds_m = self.bounds_m[first[batch]], self.bounds_m[second[batch]]
            kernel_per_m = [
                _compute_mean_kernel_density(first_bounds_m[:, axis::2], second_bounds_m[:, axis::2], sd_m)
                for axis in (0, 1)
            ]
            area_product_m4 = self.reef_m2[first[batch]] * self.reef_m2[second[batch]]
            exchanged_m2[batch] = area_product_m4 * kernel_per_m[0] * kernel_per_m[1]
        # Bounding boxes can overlap where parcels do not, so limit each parcel's outflow to its whole stock.
        outflow_fraction = sum(np.bincount(side, exchanged_m2, parcel_count) for side in (first, second)) / self.reef_m2
        excess = np.maximum(outflow_fraction, 1).astype(np.float32)
        exchanged_m2 /= np.maximum(excess[first], excess[second])
        one_way = coo_array((exchanged_m2, (first, second)), (parcel_count, parcel_count)).tocsr()
        transfer = diags_array((1 / self.reef_m2).astype(np.float32)) @ (one_way + one_way.T)
        return csr_array(transfer + diags_array(np.maximum(1 - transfer.sum(axis=1), 0)))


def _split_batches(count: int) -> list[slice]:
    return [slice(first, first + _PAIR_BATCH_SIZE) for first in range(0, count, _PAIR_BATCH_SIZE)]


def _compute_mean_kernel_density(
    first_interval_m: np.ndarray, second_interval_m: np.ndarray, sd_m: float
) -> np.ndarray:
    """Return the normal density of the distance between points of two intervals, averaged over both intervals."""

    def integrate_twice(distance_m: np.ndarray) -> np.ndarray:
        z = distance_m / sd_m
        return sd_m * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    (first_low, first_high), (second_low, second_high) = first_interval_m.T, second_interval_m.T
    cross_terms = integrate_twice(first_high - second_low) + integrate_twice(first_low - second_high)
    total = cross_terms - integrate_twice(first_low - second_low) - integrate_twice(first_high - second_high)
    return np.maximum(total, 0) / ((first_high - first_low) * (second_high - second_low))


def compute_bounds_m(shapes: np.ndarray) -> np.ndarray:
    """Return the bounding boxes of `shapes`, with shape (count, 4), extended to at least 1 m on each side."""
    bounds_m = shapely.bounds(shapes)
    bounds_m[:, 2:] = np.maximum(bounds_m[:, 2:], bounds_m[:, :2] + 1)  # keeps averages well-posed
    return bounds_m


def find_neighbours(parcels: Parcels, land: Land, mean_distance_m: float) -> Neighbours:
    """Find the pairs of parcels within movement range that are adjacent or have a line of sight over water."""
    bounds_m = compute_bounds_m(parcels.shape)
    centre_m, half_size_m = ((bounds_m[:, 2:] + bounds_m[:, :2]) / 2, (bounds_m[:, 2:] - bounds_m[:, :2]) / 2)
    max_distance_m = compute_max_distance_m(mean_distance_m)
    linked_pairs = [np.empty((0, 2), np.int32)]
    if max_distance_m > 0:
        tree, radius_m = KDTree(centre_m), max_distance_m + parcels.grid.cell_size_m
        sample = centre_m[:: 1 + len(centre_m) // 1000]
        links_per_parcel = tree.query_ball_point(sample, radius_m, np.inf, return_length=True).mean() / 2
        check_link_count(links_per_parcel * len(parcels))
        pairs = tree.query_pairs(radius_m, np.inf, output_type="ndarray").astype(np.int32)
        is_inshore = land.is_near(parcels.xy_m, np.sqrt(2) * (radius_m + parcels.grid.cell_size_m))
        for batch in _split_batches(len(pairs)):
            first, second = pairs[batch].T
            gap_m = np.maximum(abs(centre_m[first] - centre_m[second]) - half_size_m[first] - half_size_m[second], 0)
            is_linked = np.hypot(*gap_m.T) < max_distance_m
            obstructed_indices = np.flatnonzero(is_linked & is_inshore[first] & is_inshore[second])
            obstructed_indices = obstructed_indices[
                land.intersects_segments(
                    parcels.xy_m[first[obstructed_indices]], parcels.xy_m[second[obstructed_indices]]
                )
            ]
            shapes = parcels.shape[first[obstructed_indices]], parcels.shape[second[obstructed_indices]]
            is_linked[obstructed_indices] = shapely.dwithin(*shapes, _ADJACENCY_TOLERANCE_M)
            linked_pairs.append(pairs[batch][is_linked])
    return Neighbours(np.concatenate(linked_pairs), bounds_m, parcels.reef_m2)


class MovementOperator(NamedTuple):
    """The movement matrix in CSR form, with buffers for the lobster biomass before movement."""

    row_starts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    source_biomass: np.ndarray
    scratch: np.ndarray

    @classmethod
    def from_matrix(cls, matrix: csr_array, class_count: int) -> MovementOperator:
        block_count = -(-matrix.shape[0] // LANE_COUNT)
        starts, sources = (
            indices.astype(np.int32, copy=False).view(np.uint32) for indices in (matrix.indptr, matrix.indices)
        )
        weights = matrix.data.astype(np.float32, copy=False)
        source_biomass = allocate_aligned_zeros(-(-class_count // LANE_COUNT), block_count, LANE_COUNT)
        return cls(starts, sources, weights, source_biomass, allocate_aligned_zeros(2, LANE_COUNT))


# Biomass is transposed to one row per parcel, so that `LANE_COUNT` classes move in one vector operation.
# Rows that only pad the last tile are not written back.


@compile_inline()
def store_source_biomass(block: np.ndarray, block_index: int, lobster_row: int, operator: MovementOperator) -> None:
    """Copy a block's lobster biomass to `operator`. Call this for every block before any `apply_movement`."""
    for tile in range(len(operator.source_biomass)):
        first_row = min(lobster_row + tile * LANE_COUNT, len(block) - LANE_COUNT)
        transpose(block[first_row:], operator.source_biomass[tile, block_index])


@compile_inline()
def apply_movement(block: np.ndarray, block_index: int, lobster_row: int, operator: MovementOperator) -> SimdVector:
    """Apply movement to one block in place, and return each parcel's net immigration in grams per plot."""
    by_parcel, by_class, net_immigration = operator.scratch[0], operator.scratch[1], zeros()
    for tile in range(len(operator.source_biomass)):
        source_biomass, first_new_row = operator.source_biomass[tile], lobster_row + tile * LANE_COUNT
        for lane in range(LANE_COUNT):
            parcel, total = np.uint64(block_index * LANE_COUNT + lane), zeros()
            if parcel < len(operator.row_starts) - 1:
                for link in range(operator.row_starts[parcel], operator.row_starts[parcel + np.uint64(1)]):
                    link_index = np.uint64(link)
                    total += operator.weights[link_index] * load(source_biomass, operator.sources[link_index])
            store(by_parcel, lane, total)
        transpose(by_parcel, by_class)
        first_row = min(first_new_row, len(block) - LANE_COUNT)
        for row in range(first_new_row, first_row + LANE_COUNT):
            net_immigration += load(by_class, row - first_row) - load(block, row)
            store(block, row, load(by_class, row - first_row))
    return net_immigration
