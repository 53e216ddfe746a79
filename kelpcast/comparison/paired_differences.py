"""Tables and maps of the paired differences between results that share their replicates."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from habitats import crs
from kelpcast.comparison.estimates import compare_paired, compute_prediction_interval
from maps.cell_grid import compute_cell_centres_m, read_results_grid
from maps.variables import COMPARED_SERIES, DIFFERENCES, MAPS

_NO_CHANGE_POINTS = 0.05  # percentage points of barrens cover


def build_paired_table(base: xr.Dataset, other: xr.Dataset, axis: str = "area") -> pd.DataFrame:
    """Tabulate `other` minus `base`, paired by replicate, for each year and area or zone that both have."""
    tables, prefix = [], "zone_" if axis == "zone" else ""
    for name in COMPARED_SERIES:
        base_values, other_values = xr.align(
            *(results[prefix + name].reset_coords(drop=True) for results in (base, other))
        )
        columns = {"base": base_values.mean("replicate").values, "value": other_values.mean("replicate").values}
        columns |= compare_paired(base_values, other_values).to_columns("difference")
        columns |= compute_prediction_interval(other_values - base_values).to_columns("difference")
        keys = [base_values["year"].values, base_values[axis].values, [name]]
        index = pd.MultiIndex.from_product(keys, names=["year", axis, "measure"])
        tables.append(pd.DataFrame({title: values.astype(float).ravel() for title, values in columns.items()}, index))
    return pd.concat(tables).reset_index()


def resample_to_base_cells(base: xr.Dataset, other: xr.Dataset, values: np.ndarray) -> np.ndarray:
    """Resample `values`, shape (row, cell of `other`), to the cells of `base`.

    Cells no larger than those of `base` are averaged by reef area, and larger ones are sampled at
    the centres of its cells. The result is NaN where `other` has no reef.
    """

    def find_cell_indices(points: xr.Dataset, target_results: xr.Dataset) -> np.ndarray:
        grid, cells = read_results_grid(target_results), target_results["cell"].values
        x, y = crs.transform(*compute_cell_centres_m(points), read_results_grid(points).crs, grid.crs)
        west, south, east, north = grid.get_bounds()
        indices = pd.Index(cells).get_indexer(grid.locate_cells(x, y))
        return np.where((west < x) & (x < east) & (south < y) & (y < north), indices, -1)

    if read_results_grid(other).cell_size_m > read_results_grid(base).cell_size_m:
        source_index = find_cell_indices(base, other)
        return np.where(source_index >= 0, values[:, source_index], np.nan)
    target_index = find_cell_indices(other, base)
    is_inside, cell_count = target_index >= 0, base.sizes["cell"]
    weight = other["reef_area"].values[is_inside].astype(float)
    total_weight = np.bincount(target_index[is_inside], weight, cell_count)
    sums = np.array([np.bincount(target_index[is_inside], weight * row[is_inside], cell_count) for row in values])
    return sums / np.where(total_weight > 0, total_weight, np.nan)


def compute_sign_agreement(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return, by cell, the fraction of replicates whose change has the sign of the mean change.

    Both arguments are barrens cover (%), with shape (replicate, cell).
    """
    change = after - before
    agreement = (change * np.sign(change.mean(axis=0)) > _NO_CHANGE_POINTS).mean(axis=0)
    return np.where(np.isnan(change[0]), np.nan, agreement)


def compute_difference_maps(base: xr.Dataset, other: xr.Dataset, names: Collection[str] = MAPS) -> xr.Dataset:
    """Return maps of `other` minus `base` on the cells of `base`, for each of `names` that both have."""
    maps = base[["reef_area"]].assign_coords(x=base["x"], y=base["y"], map_year=base["map_year"])
    for layer, variable in DIFFERENCES.items():
        name = layer.removesuffix("_difference")
        if name not in names or name not in base or name not in other:
            continue
        change = (resample_to_base_cells(base, other, other[name].values) - base[name].values).astype(np.float32)
        maps[layer] = ("map_year", "cell"), change, {"long_name": variable.title, "units": variable.units}
    return maps
