"""Conversion of results from sparse storage by reef cell to the dense grid, most of which has no reef."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS
from xarray.core import indexing

from habitats.grid import Grid

TILE_SIZE = 256


def build_grid_coordinates(grid: Grid, cells: np.ndarray) -> dict[str, Any]:
    """Build the CF coordinates of a results dataset. `cells` holds the flat grid index of each reef cell."""

    def build_axis(name: str, values_m: np.ndarray) -> tuple[str, np.ndarray, dict[str, str]]:
        standard_name = f"projection_{name}_coordinate"
        return name, values_m, {"standard_name": standard_name, "units": "m", "axis": name.upper()}

    size_m = grid.cell_size_m
    transform = " ".join(map(repr, [grid.west_m, size_m, 0.0, grid.north_m, 0.0, -size_m]))
    grid_mapping = grid.crs.to_cf() | {"GeoTransform": transform}
    return {
        "x": build_axis("x", grid.x_m),
        "y": build_axis("y", grid.y_m),
        "cell": cells,
        "crs": ((), np.int32(0), grid_mapping),
    }


@lru_cache(maxsize=8)
def _parse_crs(wkt: str) -> CRS:
    """Parse `wkt`. The result is cached because parsing is slow and every map file needs it."""
    return CRS.from_wkt(wkt)


def read_results_grid(results: xr.Dataset) -> Grid:
    """Reconstruct the grid from the CF grid mapping of `results`."""
    grid_mapping = results["crs"].attrs
    west_m, size_m, _, north_m, _, _ = map(float, grid_mapping["GeoTransform"].split())
    crs = _parse_crs(grid_mapping["crs_wkt"])
    return Grid(crs, west_m, north_m, size_m, results.sizes["y"], results.sizes["x"])


def compute_cell_centres_m(results: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y coordinates of the reef cell centres, each with shape (cell_count,)."""
    row, col = np.divmod(results["cell"].values, results.sizes["x"])
    return results["x"].values[col], results["y"].values[row]


def iterate_dense_tiles(
    values: np.ndarray, cells: np.ndarray, grid: Grid, tile_size: int = TILE_SIZE
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Yield (row slice, column slice, dense values) for each tile that contains reef.

    Args:
        values: Values by reef cell, with shape (..., cell_count).
        cells: Flat grid indices, with shape (cell_count,).
        tile_size: The side of a tile, in cells.
    """
    row, col = np.divmod(cells, grid.cols)
    tile_index = row // tile_size * grid.cols + col // tile_size
    order = np.argsort(tile_index, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(tile_index[order])) + 1):
        top, left = row[group[0]] // tile_size * tile_size, col[group[0]] // tile_size * tile_size
        height, width = min(tile_size, grid.rows - top), min(tile_size, grid.cols - left)
        dense = np.full((*values.shape[:-1], height, width), np.nan, np.float32)
        dense[..., row[group] - top, col[group] - left] = values[..., group]
        yield slice(top, top + height), slice(left, left + width), dense


class _LazyGridArray(xr.backends.BackendArray):
    """An xarray backend array that expands values by reef cell to the dense grid on access."""

    def __init__(self, values: np.ndarray, cells: np.ndarray, grid_shape: tuple[int, int]) -> None:
        self._values, self._cells = values, cells
        self.shape, self.dtype = (*values.shape[:-1], *grid_shape), values.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        values = self._values[key[:-2]]
        dense = np.full((*values.shape[:-1], *self.shape[-2:]), np.nan, self.dtype)
        dense.reshape(*values.shape[:-1], -1)[..., self._cells] = values
        return np.asarray(dense[(..., *key[-2:])])


def to_gridded_dataset(results: xr.Dataset) -> xr.Dataset:
    """Return `results` in its public form, with the cell dimension lazily expanded to (y, x)."""
    maps, shape = {}, (results.sizes["y"], results.sizes["x"])
    for name, variable in results.data_vars.items():
        if "cell" in variable.dims:
            lazy_array = indexing.LazilyIndexedArray(_LazyGridArray(variable.values, results["cell"].values, shape))
            attributes = variable.attrs | {"grid_mapping": "crs"}
            maps[name] = xr.Variable((*variable.dims[:-1], "y", "x"), lazy_array, attributes)
    return results.drop_dims("cell").assign(maps)
