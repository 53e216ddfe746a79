"""Writing and reading of results as a CF NetCDF file."""

import os
import shutil
import tempfile
from collections.abc import Callable, Hashable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from habitats.errors import InputError
from habitats.grid import Grid
from habitats.io.netcdf import open_dataset
from maps.cell_grid import TILE_SIZE, iterate_dense_tiles, read_results_grid
from maps.variables import RESULTS_FORMAT, Variable

# CF requires string coordinates to be label variables, named differently from their dimension.
_LABELLED_DIMENSIONS = ("area", "tac_group", "cull_programme", "reef_status", "region", "zone")
_TIME_ATTRIBUTES = {
    "standard_name": "time",
    "units": "days since 1970-01-01",
    "calendar": "proleptic_gregorian",
    "axis": "T",
}


_REPLICATE_TILE_SIZE = 32
# For each map: its variable, and a function from a year to values with shape (replicate, cell).
ReplicateMaps = Mapping[str, tuple[Variable, Callable[[int], np.ndarray]]]


class _DeferredWriter(list[tuple[np.ndarray, Any]]):
    """An xarray array writer that defers writes until every variable is defined.

    The NetCDF library reprocesses all definitions each time that a write follows one.
    """

    def add(self, values: np.ndarray, netcdf_variable: Any) -> None:
        self.append((values, netcdf_variable))


def write_netcdf(path: Path, results: xr.Dataset, replicate_maps: ReplicateMaps | None = None) -> None:
    """Write `results` and any per-replicate maps to `path`.

    The NetCDF library fails on non-ASCII paths on Windows, so such a file is written to a temporary
    directory with an ASCII path and then copied.
    """
    candidate_directories = tempfile.gettempdir(), os.environ.get("PUBLIC"), os.environ.get("PROGRAMDATA")
    ascii_directories = [
        directory
        for directory in candidate_directories
        if directory and directory.isascii() and os.access(directory, os.W_OK)
    ]
    if str(path.absolute()).isascii() or not ascii_directories:
        return _write_dataset(path, results, replicate_maps or {})
    with tempfile.TemporaryDirectory(dir=ascii_directories[0]) as temporary_directory:
        temporary_path = Path(temporary_directory, "results.nc")
        _write_dataset(temporary_path, results, replicate_maps or {})
        shutil.copyfile(temporary_path, path)


def _write_dataset(path: Path, results: xr.Dataset, replicate_maps: ReplicateMaps) -> None:
    series = results.drop_dims("cell").reset_coords("crs")
    for axis in set(_LABELLED_DIMENSIONS) & set(series.dims):
        names = (axis, series[axis].values, series[axis].attrs)
        series = series.drop_vars(axis).assign_coords({f"{axis}_name": names})
    # A GIS steps through maps only along a true time axis. Each is the end of its year.
    days = [(date(year, 12, 31) - date(1970, 1, 1)).days for year in series["map_year"].values]
    time = ("map_year", np.array(days, np.int32), _TIME_ATTRIBUTES)
    series = series.assign_coords(time=time).swap_dims(map_year="time")
    series = series[sorted(map(str, series.variables))]
    series.attrs = results.attrs | {"Conventions": "CF-1.8", "history": results.attrs["source"]}
    encoding: dict[Hashable, dict[str, Any]] = {name: {"_FillValue": None} for name in series.coords}
    # Zone variables are left uncompressed: they can be large, and compress poorly.
    compressed_names = [name for name, array in series.items() if array.ndim and "zone" not in array.dims]
    encoding |= {name: {"zlib": True, "complevel": 1} for name in compressed_names}
    deferred_writer = _DeferredWriter()
    try:
        with netCDF4.Dataset(path, "w") as file:
            # `to_netcdf` would first import Dask's scheduler, where that is installed.
            store = xr.backends.NetCDF4DataStore(file)
            series.dump_to_store(store, encoding=encoding, writer=deferred_writer)
            grid, cells = read_results_grid(results), results["cell"].values
            maps = [
                (array.values, _create_map_variable(file, str(name), array, grid))
                for name, array in results.data_vars.variables.items()
                if "cell" in array.dims
            ]
            for values, netcdf_variable in deferred_writer:
                netcdf_variable[...] = values
            # Only tiles that hold reef are written; the rest take no space and read as missing.
            for values, netcdf_variable in maps:
                for rows, cols, dense in iterate_dense_tiles(values, cells, grid):
                    netcdf_variable[..., rows, cols] = dense
            for name, (variable, load_year) in replicate_maps.items():
                _write_replicate_maps(file, name, variable, load_year, results)
    except RuntimeError as error:  # how the NetCDF library reports a full disk
        raise OSError(f"could not write {path.name} ({error})") from error


def _create_map_variable(file: netCDF4.Dataset, name: str, variable: xr.Variable[Any, Any], grid: Grid) -> Any:
    chunks = [1] * (variable.ndim - 1) + [min(TILE_SIZE, grid.rows), min(TILE_SIZE, grid.cols)]
    dims = (*("time" if name == "map_year" else str(name) for name in variable.dims[:-1]), "y", "x")
    netcdf_variable = file.createVariable(
        name, "f4", dims, "zlib", complevel=1, shuffle=False, chunksizes=chunks, fill_value=np.nan
    )
    netcdf_variable.set_var_chunk_cache(size=TILE_SIZE * TILE_SIZE * 4)
    netcdf_variable.setncatts(variable.attrs | {"grid_mapping": "crs"})
    return netcdf_variable


def _write_replicate_maps(
    file: netCDF4.Dataset, name: str, variable: Variable, load_year: Callable[[int], np.ndarray], results: xr.Dataset
) -> None:
    grid, tile_size = read_results_grid(results), _REPLICATE_TILE_SIZE
    chunks = min(results.sizes["replicate"], 100), 1, min(tile_size, grid.rows), min(tile_size, grid.cols)
    dims = "replicate", "time", "y", "x"
    netcdf_variable = file.createVariable(
        name, "f4", dims, "zlib", complevel=1, shuffle=False, chunksizes=chunks, fill_value=np.nan
    )
    netcdf_variable.setncatts({"long_name": variable.title, "units": variable.units, "grid_mapping": "crs"})
    for year_index, year in enumerate(results["map_year"].values.tolist()):
        for rows, cols, dense in iterate_dense_tiles(load_year(year), results["cell"].values, grid, tile_size):
            netcdf_variable[:, year_index, rows, cols] = dense


def open_netcdf(path: Path) -> xr.Dataset:
    """Open saved results in the form that `to_gridded_dataset` returns. Maps are loaded lazily."""
    try:
        results = open_dataset(path, decode_times=False, cache=False)
    except OSError, ValueError:
        raise InputError(f"{path} is not a kelpcast result. Give the directory a run wrote.") from None
    format_version = results.attrs.get("kelpcast_format")
    if format_version != RESULTS_FORMAT:
        results.close()
        raise InputError(
            f"{path} has results format {format_version}; this version reads {RESULTS_FORMAT}. Upgrade kelpcast."
        )
    dataset = results.set_coords("crs").swap_dims(time="map_year").drop_vars("time")
    for axis in set(_LABELLED_DIMENSIONS) & set(results.dims):
        names = results[f"{axis}_name"]
        dataset = dataset.drop_vars(f"{axis}_name").assign_coords(
            {axis: (axis, names.values.astype(object), names.attrs)}
        )
    dataset.attrs = {key: value for key, value in results.attrs.items() if key not in ("Conventions", "history")}
    dataset.set_close(results.close)
    return dataset
