"""Larval dispersal between coarse nodes of reef, by a Gaussian kernel or a connectivity matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from habitats import land_mask
from habitats.grid import bin_points
from habitats.land_mask import Land
from habitats.parcels import Parcels
from local_dynamics.jit import compile_inline
from local_dynamics.parameters import G_PER_T

KM_PER_DEGREE = 111.2
_MIN_NODE_SIZE_M = 4000.0
_MAX_NODES = 1000


@dataclass(frozen=True, eq=False)
class DispersalNodes:
    """Nodes for kernel dispersal. `node` is each parcel's node index, and matrices are indexed [to, from]."""

    node: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    water_km: np.ndarray

    def compute_arrival_per_km2(self, spread_km: float, drift_km: float, bearing_deg: float) -> np.ndarray:
        """Evaluate the advected Gaussian kernel exp(-(d² - 2 x.v + v²) / 2s²) / (2 pi s²) between all nodes.

        Here x is the displacement, d the distance over water, v the drift and s the spread. In open water d = |x|
        and the kernel integrates to one. Larvae that arrive where there is no reef, which are most of them, are
        lost.
        """
        east_km = KM_PER_DEGREE * np.cos(np.radians(self.latitude.mean())) * self.longitude
        bearing = np.radians(bearing_deg)
        along_km = np.sin(bearing) * east_km + np.cos(bearing) * KM_PER_DEGREE * self.latitude
        downstream_km = np.minimum(np.subtract.outer(along_km, along_km), self.water_km)
        squared_km2 = self.water_km**2 - 2 * drift_km * downstream_km + drift_km**2
        return np.exp(-squared_km2 / (2 * spread_km**2)) / (2 * np.pi * spread_km**2)

    def compute_normalised_arrival(self, kernel: tuple[float, ...], reef_km2: np.ndarray) -> np.ndarray:
        """Return the kernel, scaled so that a spread much narrower than a node cannot create larvae."""
        # Not a field, as those go into the checksums of saved histories.
        if (cached := vars(self).get("_latest")) is None or cached[0] != kernel:
            cached = vars(self)["_latest"] = kernel, self.compute_arrival_per_km2(*kernel)
        arrival = cached[1]
        return arrival / np.maximum(np.einsum("t,tf->f", reef_km2, arrival), 1)


@dataclass(frozen=True, eq=False)
class ZoneConnectivity:
    """The fraction of each zone's larvae that settles on each zone's reef, from a table or particle tracks."""

    node: np.ndarray
    settlement_fraction: np.ndarray


@dataclass(frozen=True, eq=False)
class AnnualZoneConnectivity(ZoneConnectivity):
    """Connectivity by spawning year. `settlement_fraction` applies in years that are absent from `by_year`."""

    by_year: Mapping[int, np.ndarray]


class LarvalDispersal(NamedTuple):
    """Larval supply, as the tonnes of spawners whose larvae reach one km² of each node's reef.

    The arrays are empty if there is no local dispersal. Each copy of a batched model has separate nodes, and all
    copies share `matrix`.
    """

    node: np.ndarray
    matrix: np.ndarray  # [to, from]
    per_km2: np.ndarray  # by node: the factor that converts the matrix product to a density
    initial_supply: np.ndarray  # supply from the initial stock, which represents the years before the run
    in_transit: np.ndarray  # ring buffer with a row for each year between spawning and recruitment
    arriving: np.ndarray
    spawner_biomass: np.ndarray  # scratch

    @classmethod
    def from_routes(
        cls,
        routes: DispersalNodes | ZoneConnectivity | None,
        reef_m2: np.ndarray,
        kernel: tuple[float, ...],
        spawners_t: np.ndarray,
        lag_years: int,
        batch_size: int = 1,
    ) -> LarvalDispersal:
        """Initialise dispersal from `spawners_t` per parcel. `kernel` is (spread_km, drift_km, bearing_deg)."""
        node, matrix, per_km2 = np.empty(0, int), np.empty((0, 0)), np.empty(0)
        if routes is not None:
            node, reef_km2 = (routes.node, np.bincount(routes.node, reef_m2[: len(routes.node)]) / 1e6)
            if isinstance(routes, ZoneConnectivity):
                matrix, per_km2 = routes.settlement_fraction, 1 / reef_km2
            else:
                matrix, per_km2 = routes.compute_normalised_arrival(kernel, reef_km2), np.ones(len(reef_km2))
        node = np.concatenate([node + copy_index * len(matrix) for copy_index in range(batch_size)])
        node_spawners_t = np.bincount(node, spawners_t[: len(node)]).reshape(batch_size, len(matrix))
        # einsum avoids BLAS, whose threads would compete with the replicates' threads.
        initial_supply = (np.einsum("tf,cf->ct", matrix, node_spawners_t) * per_km2).ravel()
        matrix, in_transit = (np.ascontiguousarray(matrix, np.float32), np.tile(initial_supply, (lag_years, 1)))
        scratch = initial_supply.copy(), initial_supply.astype(np.float32)
        return cls(node.astype(np.uint32), matrix, per_km2, initial_supply, in_transit, *scratch)

    def copy(self) -> LarvalDispersal:
        """Copy the arrays that `disperse_larvae` mutates, and share the rest."""
        return self._replace(
            in_transit=self.in_transit.copy(),
            arriving=self.arriving.copy(),
            spawner_biomass=self.spawner_biomass.copy(),
        )


@compile_inline(forceinline=False, fastmath={"contract", "reassoc"})
def disperse_larvae(dispersal: LarvalDispersal, spawners_g: np.ndarray, plots: np.ndarray, year: int) -> None:
    """Disperse the larvae spawned in `year`, and set `arriving` to those that recruit in `year`."""
    spawner_biomass, buffer_row = dispersal.spawner_biomass, dispersal.in_transit[year % len(dispersal.in_transit)]
    for node in range(len(spawner_biomass)):
        spawner_biomass[node] = 0
    for parcel in range(len(dispersal.node)):
        spawner_biomass[dispersal.node[parcel]] += spawners_g[parcel] * plots[parcel]
    matrix, last_row = dispersal.matrix, len(dispersal.matrix) - 1
    for first_row in range(0, len(matrix), 4):  # four rows share each load of the spawner biomass
        row_a, row_b = matrix[first_row], matrix[min(first_row + 1, last_row)]
        row_c, row_d = matrix[min(first_row + 2, last_row)], matrix[min(first_row + 3, last_row)]
        for offset in range(0, len(spawner_biomass), len(matrix)):  # each copy, while the rows are in the cache
            sum_a = sum_b = sum_c = sum_d = np.float32(0)
            copy_spawners = spawner_biomass[offset:]
            for source in range(len(row_a)):
                sum_a += row_a[source] * copy_spawners[source]
                sum_b += row_b[source] * copy_spawners[source]
                sum_c += row_c[source] * copy_spawners[source]
                sum_d += row_d[source] * copy_spawners[source]
            for row in range(first_row, min(first_row + 4, len(matrix))):
                total, destination = (sum_a, sum_b, sum_c, sum_d)[row - first_row], offset + row
                dispersal.arriving[destination], buffer_row[destination] = (
                    buffer_row[destination],
                    total * dispersal.per_km2[row] / G_PER_T,
                )


def assign_node_indices(parcels: Parcels) -> np.ndarray:
    """Return each parcel's node index on a square grid, coarsened until it has at most `_MAX_NODES` nodes."""
    size_m = _MIN_NODE_SIZE_M
    while (node := bin_points(parcels.xy_m, size_m)[1]).max() >= _MAX_NODES:
        size_m *= 1.25
    return node


def build_dispersal_nodes(parcels: Parcels, land: Land) -> DispersalNodes:
    """Build the dispersal nodes, each located at the parcel nearest its reef's centroid."""
    xy_m, node = parcels.xy_m, assign_node_indices(parcels)
    weight = parcels.reef_m2 / np.bincount(node, parcels.reef_m2)[node]
    centre_m = np.column_stack([np.bincount(node, weight * axis) for axis in xy_m.T])
    order = np.lexsort([np.hypot(*(xy_m - centre_m[node]).T), node])
    nearest = order[np.unique(node[order], return_index=True)[1]]
    longitude, latitude = (degrees[nearest] for degrees in parcels.lon_lat)
    water_km = land_mask.compute_water_distances_m(xy_m[nearest], xy_m, land) / 1000
    return DispersalNodes(node, np.unwrap(longitude, period=360), latitude, water_km)
