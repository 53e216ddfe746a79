"""The land mask that blocks lobsters and larvae, and over-water distances around it."""

from dataclasses import replace

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from habitats.grid import Grid, dissolve_by_key, extract_polygonal_parts
from habitats.parcels import SLIVER_AREA_M2, Parcels

_TILE_SIZE_M = 2000.0


class Land:
    """Land stored as small indexed tiles, so that each spatial predicate visits few vertices."""

    def __init__(self, tiles: np.ndarray) -> None:
        self.tiles = tiles[shapely.area(tiles) > 0]
        shapely.prepare(self.tiles)
        self._tree = shapely.STRtree(self.tiles)

    @classmethod
    def from_polygons(cls, polygons: np.ndarray, grid: Grid) -> Land:
        """Dissolve and tile `polygons`, which are in the CRS of `grid`."""
        if len(polygons) == 0:
            return cls(polygons)
        tiling = Grid.from_bounds(shapely.total_bounds(polygons), grid.crs, _TILE_SIZE_M)
        return cls(dissolve_by_key(*tiling.clip_polygons(polygons))[1])

    def subtract_reef(self, reef: np.ndarray) -> Land:
        """Return the land minus the `reef` polygons: the reef map takes precedence where the two overlap."""
        return Land(_subtract_geometries(self.tiles, reef, shapely.STRtree(reef)))

    def clip_to_water(self, shapes: np.ndarray) -> np.ndarray:
        """Return each of `shapes` minus the land."""
        return _subtract_geometries(shapes, self.tiles, self._tree)

    def contains_points(self, xy_m: np.ndarray) -> np.ndarray:
        """Return whether each point of `xy_m`, with shape (point_count, 2), is on land."""
        return self._intersects(shapely.points(xy_m))

    def is_near(self, xy_m: np.ndarray, distance_m: float) -> np.ndarray:
        """Test conservatively whether each point of `xy_m` (point_count, 2) is within `distance_m` of land.

        The test is fast, and has false positives but no false negatives.
        """
        if len(self.tiles) == 0:
            return np.zeros(len(xy_m), bool)
        centres_m = shapely.bounds(self.tiles).reshape(-1, 2, 2).mean(axis=1)
        search_radius_m = distance_m + _TILE_SIZE_M
        return np.isfinite(KDTree(centres_m).query(xy_m, distance_upper_bound=search_radius_m)[0])

    def intersects_segments(self, from_xy_m: np.ndarray, to_xy_m: np.ndarray) -> np.ndarray:
        """Return whether each straight segment intersects land. Both arrays have shape (segment_count, 2)."""
        if len(self.tiles) == 0:
            return np.zeros(len(from_xy_m), bool)
        return self._intersects(shapely.linestrings(np.stack([from_xy_m, to_xy_m], axis=1)))

    def split_parcels(self, parcels: Parcels) -> Parcels:
        """Split each parcel whose parts lie in water bodies that land disconnects within the cell."""
        candidates = np.flatnonzero(shapely.get_num_geometries(parcels.shape) > 1)
        cell_waters = self.clip_to_water(parcels.grid.build_cell_polygons(parcels.cell[candidates]))
        parents, pieces = [], []
        for index, water in zip(candidates, cell_waters, strict=True):
            water_bodies = shapely.get_parts(water)
            if len(water_bodies) > 1:
                parts = shapely.get_parts(parcels.shape[index])
                points = shapely.point_on_surface(parts)
                body_indices = shapely.distance(points[:, None], water_bodies).argmin(axis=1)
                for group in dissolve_by_key(body_indices, parts)[1]:
                    parents.append(index)
                    pieces.append(group)
        return parcels.subdivide(np.array(parents, int), np.array(pieces, object))

    def clip_parcels_to_water(self, parcels: Parcels) -> Parcels:
        """Clip raster-derived parcels to the water in their cells. A parcel with no water is unchanged."""
        water = self.clip_to_water(parcels.shape)
        return replace(parcels, shape=np.where(shapely.area(water) > SLIVER_AREA_M2, water, parcels.shape))

    def _intersects(self, shapes: np.ndarray) -> np.ndarray:
        shape_indices, tile_indices = self._tree.query(shapes)
        hit_indices = shape_indices[shapely.intersects(self.tiles[tile_indices], shapes[shape_indices])]
        return np.bincount(hit_indices, minlength=len(shapes)) > 0


def _subtract_geometries(shapes: np.ndarray, subtrahends: np.ndarray, tree: shapely.STRtree) -> np.ndarray:
    shape_indices, subtrahend_indices = tree.query(shapes, predicate="intersects")
    hit_indices, unions = dissolve_by_key(shape_indices, subtrahends[subtrahend_indices])
    differences = shapes.copy()
    differences[hit_indices] = extract_polygonal_parts(shapely.difference(shapes[hit_indices], unions))
    return differences


ROUTE_MARGIN_M = 20_000.0  # how far beyond the reef a route may extend
_MIN_SPACING_M = 2000.0
_MAX_LATTICE_POINTS = 20_000
_NEIGHBOUR_RADIUS = 2.3  # in lattice spacings: gives 16 directions, so a route is under 3% too long
_SOURCE_BATCH_SIZE = 256


def compute_water_distances_m(points_m: np.ndarray, reef_xy_m: np.ndarray, land: Land) -> np.ndarray:
    """Compute pairwise shortest distances that avoid land, by Dijkstra's algorithm on a lattice graph.

    Args:
        points_m: End points, with shape (point_count, 2).
        reef_xy_m: Reef positions, with shape (parcel_count, 2). Those near land become extra graph nodes.

    Returns:
        Distances in metres, with shape (point_count, point_count), and infinite where no route exists.
    """
    straight_m = cdist(points_m, points_m)
    if len(land.tiles) == 0:
        return straight_m
    low, high = points_m.min(axis=0) - ROUTE_MARGIN_M, points_m.max(axis=0) + ROUTE_MARGIN_M
    spacing_m = max(_MIN_SPACING_M, np.sqrt(np.prod(high - low) / _MAX_LATTICE_POINTS))
    lattice = np.mgrid[low[0] : high[0] : spacing_m, low[1] : high[1] : spacing_m].reshape(2, -1).T
    # Reef follows the shore, so reef points add nodes in channels that the lattice would miss.
    thinned_indices = np.unique(reef_xy_m // (spacing_m / 2), axis=0, return_index=True)[1]
    inshore_m = reef_xy_m[thinned_indices][land.is_near(reef_xy_m[thinned_indices], spacing_m)]
    nodes_m = np.vstack([points_m, inshore_m, lattice[~land.contains_points(lattice)]])
    start, end = KDTree(nodes_m).query_pairs(_NEIGHBOUR_RADIUS * spacing_m, output_type="ndarray").T
    is_over_water = ~land.intersects_segments(nodes_m[start], nodes_m[end])
    start, end = start[is_over_water], end[is_over_water]
    length_m = np.maximum(np.hypot(*(nodes_m[start] - nodes_m[end]).T), 1e-6)  # a zero weight would mean no edge
    graph = coo_array((length_m, (start, end)), (len(nodes_m), len(nodes_m))).tocsr()
    point_count = len(points_m)
    batches = np.array_split(np.arange(point_count), 1 + point_count // _SOURCE_BATCH_SIZE)
    routes_m = np.vstack([dijkstra(graph, False, batch)[:, :point_count].copy() for batch in batches])
    return np.maximum(routes_m, straight_m)
