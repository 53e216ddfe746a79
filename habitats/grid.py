"""The regular square grid, and the clipping of polygons to its cells."""

from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from habitats.errors import InputError

MAX_REEF_CELLS = 5_000_000
MAX_GRID_SIDE = 50_000
MAX_CELL_LINKS = 60_000_000
CLIPPING_THREAD_COUNT = ContextVar("threads that cut polygons", default=1)


@dataclass(frozen=True)
class Grid:
    """A north-up grid of square cells in a projected CRS.

    Rows run from north to south. A cell's flat index is `row * cols + col`.
    """

    crs: CRS
    west_m: float
    north_m: float
    cell_size_m: float
    rows: int
    cols: int

    @classmethod
    def from_bounds(
        cls, bounds: np.ndarray, crs: CRS, cell_size_m: float, origin_m: tuple[float, float] = (0, 0)
    ) -> Grid:
        """Build the smallest grid that covers `bounds` (west, south, east, north) and has a vertex at `origin_m`.

        The lattice is aligned with `origin_m`, which need not lie within `bounds`.
        """
        bounds_in_cells = (np.reshape(bounds, (2, 2)) - origin_m) / cell_size_m
        # The tolerance stops rounding error in a file's coordinates from adding a row or column.
        low, high = np.floor(bounds_in_cells[0] + 1e-6), np.ceil(bounds_in_cells[1] - 1e-6)
        cols, rows = np.maximum(high - low, 1).astype(int).tolist()
        west_m, north_m = (np.array([low[0], high[1]]) * cell_size_m + origin_m).tolist()
        return cls(crs, west_m, north_m, cell_size_m, rows, cols)

    @property
    def x_m(self) -> np.ndarray:
        """Eastings of the cell centres, with shape (cols,)."""
        return self.west_m + self.cell_size_m * (np.arange(self.cols) + 0.5)

    @property
    def y_m(self) -> np.ndarray:
        """Northings of the cell centres, with shape (rows,)."""
        return self.north_m - self.cell_size_m * (np.arange(self.rows) + 0.5)

    def get_bounds(self, margin_m: float = 0) -> tuple[float, float, float, float]:
        """Return (west, south, east, north) in metres, expanded by `margin_m` on every side."""
        east_m = self.west_m + self.cols * self.cell_size_m
        south_m = self.north_m - self.rows * self.cell_size_m
        return (self.west_m - margin_m, south_m - margin_m, east_m + margin_m, self.north_m + margin_m)

    def locate_cells(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell that contains each point (in metres), clamped to the grid."""
        row = np.clip((self.north_m - y) // self.cell_size_m, 0, self.rows - 1)
        col = np.clip((x - self.west_m) // self.cell_size_m, 0, self.cols - 1)
        return row.astype(np.int64) * self.cols + col.astype(np.int64)

    def build_cell_polygons(self, cells: np.ndarray) -> np.ndarray:
        """Return the square polygon of each flat cell index in `cells`."""
        row, col = np.divmod(cells, self.cols)
        return self._build_span_polygons(np.column_stack([row, col, row + 1, col + 1]))

    def label_patches(self, cells: np.ndarray) -> np.ndarray:
        """Return a connected-component label for each flat index in `cells`, using 8-connectivity."""
        tree = KDTree(np.column_stack(np.divmod(cells, self.cols)))
        first, second = tree.query_pairs(1.5, output_type="ndarray").T
        adjacency = coo_array((np.ones(len(first)), (first, second)), (len(cells), len(cells)))
        return connected_components(adjacency, directed=False)[1]

    def clip_polygons(self, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Clip `polygons` to the grid's cells.

        Recursive bisection keeps each intersection cheap, however many vertices a polygon has.

        Returns:
            The flat cell index and the geometry of each piece, both with shape (piece_count,).
        """
        west, south, east, north = shapely.bounds(polygons).T
        first_cell = np.divmod(self.locate_cells(west, north), self.cols)
        last_cell = np.divmod(self.locate_cells(east, south), self.cols)
        spans = np.column_stack([*first_cell, last_cell[0] + 1, last_cell[1] + 1])
        fills_span = np.zeros(len(polygons), bool)
        cells, pieces = [], []
        while True:
            is_single_cell = (spans[:, 2:] - spans[:, :2] == 1).all(axis=1)
            cells.append(spans[is_single_cell, 0] * self.cols + spans[is_single_cell, 1])
            pieces.append(polygons[is_single_cell])
            if is_single_cell.all():
                return np.concatenate(cells), np.concatenate(pieces)
            spans, parents, needs_clipping = (
                _bisect_spans(spans[~is_single_cell]),
                polygons[~is_single_cell],
                ~fills_span[~is_single_cell],
            )
            halves = self._build_span_polygons(spans).reshape(2, -1)
            box_m2 = shapely.area(halves).ravel()
            halves[:, needs_clipping] = _intersect_in_threads(parents[needs_clipping], halves[:, needs_clipping])
            polygons = extract_polygonal_parts(halves.ravel())
            area_m2 = shapely.area(polygons)
            has_area = area_m2 > 0
            spans, polygons = spans[has_area], polygons[has_area]
            fills_span = (area_m2 >= box_m2 * (1 - 1e-12))[has_area]

    def _build_span_polygons(self, spans: np.ndarray) -> np.ndarray:
        top, left, bottom, right = spans.T * self.cell_size_m
        return shapely.box(self.west_m + left, self.north_m - bottom, self.west_m + right, self.north_m - top)


def _intersect_in_threads(shapes: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Intersect `shapes` (n,) with each row of `boxes` (2, n). No two threads share a geometry."""
    chunks = np.array_split(np.arange(len(shapes)), CLIPPING_THREAD_COUNT.get())
    with ThreadPoolExecutor(len(chunks)) as pool:
        intersections = pool.map(lambda indices: shapely.intersection(shapes[indices], boxes[:, indices]), chunks)
        return np.hstack(list(intersections))


def _bisect_spans(spans: np.ndarray) -> np.ndarray:
    """Bisect each span (first row, first column, end row, end column) across its longer side."""
    index = np.arange(len(spans))
    axis = np.argmax(spans[:, 2:] - spans[:, :2], axis=1)
    first, second = spans.copy(), spans.copy()
    first[index, axis + 2] = second[index, axis] = (spans[index, axis] + spans[index, axis + 2]) // 2
    return np.concatenate([first, second])


def extract_polygonal_parts(shapes: np.ndarray) -> np.ndarray:
    """Drop, in place, the lines and points that an overlay produces where edges touch, and return `shapes`."""
    for index in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), (3, 6))):
        parts = shapely.get_parts(shapely.get_parts(shapes[index]))
        shapes[index] = shapely.MultiPolygon(list(parts[shapely.get_dimensions(parts) == 2]))
    return shapes


def bin_points(points: np.ndarray, bin_size: float) -> tuple[np.ndarray, np.ndarray]:
    """Group `points`, with shape (point_count, 2), into square bins of side `bin_size`.

    Returns:
        The integer coordinates of the occupied bins, with shape (bin_count, 2), and each point's bin index.
    """
    bin_coordinates = (points // bin_size).astype(np.int64)
    # A packed integer key sorts many times faster than coordinate pairs.
    _, first_indices, bin_indices = np.unique(bin_coordinates @ [2**32, 1], return_index=True, return_inverse=True)
    return bin_coordinates[first_indices], bin_indices


def dissolve_by_key(keys: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted unique `keys` and the union of each key's `shapes`, so that overlaps count once."""
    order = np.argsort(keys, kind="stable")
    unique_keys, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    shapes = shapes[order]
    unions = shapes[starts]
    for index in np.flatnonzero(counts > 1):
        unions[index] = shapely.union_all(shapes[starts[index] : starts[index] + counts[index]])
    return unique_keys, unions


def check_grid_size(grid: Grid, reef_cell_count: float) -> None:
    """Raise InputError if the grid would exceed the size limits. Call this before allocating its cells."""
    setting = f"cell_size_m = {grid.cell_size_m:g}"
    if reef_cell_count > MAX_REEF_CELLS:
        raise InputError(
            f"{setting} gives about {reef_cell_count:,.0f} reef cells; the limit is {MAX_REEF_CELLS:,}. "
            "The size is in metres: raise it, or set habitat.boundary."
        )
    if max(grid.rows, grid.cols) > MAX_GRID_SIDE:
        raise InputError(
            f"{setting} gives a grid of {grid.rows:,} by {grid.cols:,} cells; the limit is "
            f"{MAX_GRID_SIDE:,} a side. The size is in metres: raise it, or set habitat.boundary."
        )


def check_link_count(link_count: float) -> None:
    """Raise InputError if `link_count` exceeds the limit on pairs of cells linked by lobster movement."""
    if link_count > MAX_CELL_LINKS:
        raise InputError(
            f"lobster_movement_m links about {link_count:,.0f} pairs of cells; the limit is "
            f"{MAX_CELL_LINKS:,}. Lower it or raise cell_size_m."
        )
