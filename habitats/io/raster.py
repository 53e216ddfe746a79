"""Raster input, read one tile at a time so that memory use is independent of file size."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.transform import Affine
from rasterio.windows import Window

from habitats import crs as habitats_crs
from habitats.errors import InputError, find_name, format_item_list, log_read_detail
from habitats.io import netcdf
from habitats.io import text as io_text
from habitats.io.file_access import get_or_create_cached, is_read_cache_enabled, list_datasets
from habitats.io.vector import MapFile, list_layer_names

_RASTER_SUFFIXES = {".tif", ".tiff", ".asc", ".txt", ".nc", ".nc4", ".grd", ".img", ".xyz"}
_VECTOR_SUFFIXES = {".shp", ".geojson", ".json", ".kml", ".fgb", ".parquet", ".csv"}
_TILE_SIZE = 1024
_UINT8_NODATA = 255

CoordinateArrays = tuple[np.ndarray, np.ndarray]


def is_raster(source: MapFile) -> bool:
    """Return whether `source` is a raster, from its suffix or, if that is ambiguous, by probing it with GDAL."""
    dataset_paths = list_datasets(source.path)
    suffixes = {dataset.suffix.lower() for dataset in dataset_paths}
    if len(dataset_paths) == 1 and suffixes <= _RASTER_SUFFIXES | _VECTOR_SUFFIXES:
        return suffixes <= _RASTER_SUFFIXES
    layers = [
        layer.casefold() for path in dataset_paths if path.suffix.lower() != ".csv" for layer in list_layer_names(path)
    ]
    if layers and (source.layer is None or source.layer.casefold() in layers):
        return False
    return any(map(_can_open, dataset_paths))


def _open_with_gdal(dataset_path: Path | str) -> rasterio.DatasetReader:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(dataset_path)


def _can_open(dataset: Path) -> bool:
    try:
        _open_with_gdal(dataset).close()
    except RasterioIOError:
        return False
    return True


@dataclass(frozen=True)
class Raster:
    """One band of an open raster, read through either GDAL or xarray.

    Attributes:
        shape: Height and width in pixels.
        unit: The declared unit of the values, or "".
        read_raw: Reads a window of unscaled values, with NaN where the file declares nodata.
        pixel_to_native: Converts fractional columns and rows to (x, y) in `crs`.
        native_to_pixel: Converts (x, y) in `crs` to the column and row of the containing pixel.
        nodata_values: Values treated as nodata even if the file does not declare them.
        is_regular: Whether pixels are related to `crs` by an affine transform.
    """

    source: MapFile
    shape: tuple[int, int]
    crs: CRS
    unit: str
    read_raw: Callable[[Window], np.ndarray]
    pixel_to_native: Callable[[np.ndarray, np.ndarray], CoordinateArrays]
    native_to_pixel: Callable[[np.ndarray, np.ndarray], CoordinateArrays]
    nodata_values: tuple[float, ...] = io_text.NODATA_VALUES
    scale: float = 1
    offset: float = 0
    band_names: tuple[str | None, ...] = ()
    is_regular: bool = True

    def read(self, window: Window) -> np.ndarray:
        """Read `window`, applying scale and offset, with NaN for declared and undeclared nodata values."""
        values = self.read_raw(window)
        classes = self.source.classes or ()
        nodata_values = [value for value in self.nodata_values if f"{value:g}" not in classes]
        is_missing = np.isin(values, nodata_values) | (abs(values) > io_text.MAX_VALID_MAGNITUDE)
        if self.source.nodata is not None:
            is_missing |= np.isclose(values, self.source.nodata, rtol=1e-7, atol=0)
        values[is_missing] = np.nan
        return values * self.scale + self.offset

    def iter_tiles(self) -> Iterator[Window]:
        """Yield windows that tile the raster, in row-major order."""
        height, width = self.shape
        for row in range(0, height, _TILE_SIZE):
            for col in range(0, width, _TILE_SIZE):
                yield Window(col, row, min(_TILE_SIZE, width - col), min(_TILE_SIZE, height - row))

    def transform_pixels(self, col: np.ndarray, row: np.ndarray, crs: CRS) -> CoordinateArrays:
        """Transform fractional pixel coordinates to (x, y) in `crs`."""
        return habitats_crs.transform(*self.pixel_to_native(col, row), self.crs, crs)

    def sample(self, x: np.ndarray, y: np.ndarray, crs: CRS) -> np.ndarray:
        """Return the value of the pixel that contains each point (x, y) of `crs`, or NaN outside the raster."""
        col, row = self.native_to_pixel(*habitats_crs.transform(x, y, crs, self.crs))
        height, width = self.shape
        values = np.full(len(x), np.nan)
        point_indices = np.flatnonzero((col >= 0) & (col < width) & (row >= 0) & (row < height))
        tile_keys = row[point_indices] // _TILE_SIZE * width + col[point_indices] // _TILE_SIZE
        order = np.argsort(tile_keys, kind="stable")
        for group in np.split(point_indices[order], np.flatnonzero(np.diff(tile_keys[order])) + 1):
            if len(group):
                rows, cols = row[group].astype(int), col[group].astype(int)
                window = Window(cols.min(), rows.min(), np.ptp(cols) + 1, np.ptp(rows) + 1)
                values[group] = self.read(window)[rows - rows.min(), cols - cols.min()]
        return values


@contextmanager
def open_raster(source: MapFile) -> Iterator[Raster]:
    """Open the band that `source` selects: with xarray for NetCDF with coordinates, otherwise with GDAL."""
    file_name = source.path.name
    for setting in "field", "class_field":
        if getattr(source, setting) is not None:
            raise InputError(f"{setting} has no effect, as {file_name} is a raster. Remove it, or use layer.")
    if netcdf.is_netcdf(source.path):
        with netcdf.open_netcdf(source) as dataset:
            if raster := _from_netcdf(dataset, source):
                yield raster
                return
    try:
        dataset_path, layer = _resolve_dataset(source)
        # While the dataset stays open, blocks decompressed for one band are reused for the next.
        gdal_dataset = get_or_create_cached(("raster", dataset_path), lambda: _open_with_gdal(dataset_path))
        with nullcontext() if is_read_cache_enabled() else gdal_dataset:
            yield _from_gdal(gdal_dataset, layer, source)
    except RasterioIOError as error:
        raise InputError(f"{file_name} cannot be read as a raster ({error}). Export it again as a GeoTIFF.") from None


def _from_netcdf(dataset: xr.Dataset, source: MapFile) -> Raster | None:
    """Return None for a grid without coordinate variables, which GDAL may still be able to georeference."""
    if all(variable.ndim < 2 for variable in dataset.data_vars.values()):
        return None
    variable = netcdf.select_variable(dataset, source)
    if not (coordinates := netcdf.read_grid_coordinates(dataset, variable, source)):
        return None
    band = netcdf.select_2d_slice(variable, coordinates, source)
    grid_type = "curvilinear grid" if coordinates.x.ndim == 2 else "grid"
    log_read_detail(
        f"{source.path.name}: {band.name!r}, on a {grid_type} of {band.shape[0]:,} by {band.shape[1]:,} "
        f"in {coordinates.crs.name}."
    )
    return Raster(
        source,
        (band.shape[0], band.shape[1]),
        coordinates.crs,
        str(band.attrs.get("units", "")),
        lambda window: band[window.toslices()].values.astype(float),
        coordinates.interpolate_position,
        coordinates.locate_cells,
        _get_nodata_values(band.dtype, source, False),
        is_regular=False,
    )


def _get_nodata_values(dtype: np.dtype | str, source: MapFile, has_declared_nodata: bool) -> tuple[float, ...]:
    is_uint8_without_nodata = np.dtype(dtype) == np.uint8 and not has_declared_nodata and source.nodata is None
    return (*io_text.NODATA_VALUES, _UINT8_NODATA) if is_uint8_without_nodata else io_text.NODATA_VALUES


def _from_gdal(dataset: rasterio.DatasetReader, layer: str | None, source: MapFile) -> Raster:
    file_name, geotransform = source.path.name, dataset.transform
    if geotransform.is_identity:
        raise InputError(f"{file_name} does not say where it lies. Export it as a GeoTIFF.")
    if source.swap_axes:
        geotransform = Affine(*geotransform[3:6], *geotransform[:3])
    alpha_bands = [
        index
        for index, interpretation in zip(dataset.indexes, dataset.colorinterp, strict=True)
        if interpretation == ColorInterp.alpha
    ]
    band = _select_band(dataset, file_name, layer, alpha_bands)
    declared_crs = dataset.crs.to_wkt() if dataset.crs else None
    crs = habitats_crs.resolve_file_crs(file_name, declared_crs, source.crs)
    if source.classes and dataset.nodata is not None and f"{dataset.nodata:g}" in source.classes:
        raise InputError(
            f"{file_name} declares {dataset.nodata:g} as no data. Remove that from the file, or from classes."
        )

    def read_raw(window: Window) -> np.ndarray:
        values = dataset.read(band, window=window, masked=True).astype(float).filled(np.nan)
        for alpha in alpha_bands:  # GDAL's own mask honours only integer alpha bands
            values[dataset.read(alpha, window=window) == 0] = np.nan
        return values

    def pixel_to_native(col: np.ndarray, row: np.ndarray) -> CoordinateArrays:
        a, b, c, d, e, f = geotransform[:6]
        return a * col + b * row + c, d * col + e * row + f

    corner_x, corner_y = pixel_to_native(np.array([0, dataset.width]), np.array([0, dataset.height]))
    if crs.is_geographic and abs(corner_y).max() > 91:
        hint = (
            "Set swap_axes = true"
            if abs(corner_x).max() <= 91 and abs(corner_y).max() <= 361
            else "Set crs beside the file to the true one"
        )
        raise InputError(
            f"{file_name} spans ({corner_x.min():g}, {corner_y.min():g}) to "
            f"({corner_x.max():g}, {corner_y.max():g}), which is not longitude and latitude. {hint}."
        )

    def native_to_pixel(x: np.ndarray, y: np.ndarray) -> CoordinateArrays:
        x = habitats_crs.wrap_longitude(x, corner_x.mean()) if crs.is_geographic else x
        a, b, c, d, e, f = (~geotransform)[:6]
        return np.floor(a * x + b * y + c), np.floor(d * x + e * y + f)

    alpha_clause = ", less its transparent part" if alpha_bands else ""
    log_read_detail(
        f"{file_name}: band {band}{alpha_clause}, of {dataset.height:,} by {dataset.width:,} pixels in {crs.name}."
    )
    tags = {key.lower(): text for key, text in (dataset.tags() | dataset.tags(band)).items()}
    unit = dataset.units[band - 1] or tags.get("units") or habitats_crs.get_height_unit(declared_crs)
    nodata_values = _get_nodata_values(dataset.dtypes[band - 1], source, dataset.nodata is not None)
    scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
    return Raster(
        source,
        dataset.shape,
        crs,
        unit,
        read_raw,
        pixel_to_native,
        native_to_pixel,
        nodata_values,
        scale,
        offset,
        dataset.descriptions,
    )


def _resolve_dataset(source: MapFile) -> tuple[Path | str, str | None]:
    """Return the dataset path to open, and `source.layer` if it remains to be matched to a band."""
    file_name, dataset_paths = source.path.name, list_datasets(source.path)
    candidates: dict[str, Path | str] = {
        path.stem: path for path in dataset_paths if len(dataset_paths) == 1 or _can_open(path)
    }
    if len(candidates) == 1:
        sole_candidate = next(iter(candidates.values()))
        with _open_with_gdal(sole_candidate) as dataset:
            if dataset.count or not dataset.subdatasets:
                return sole_candidate, source.layer
            candidates = {dataset_path.rsplit(":", 1)[-1]: dataset_path for dataset_path in dataset.subdatasets}
    if source.layer is None:
        raise InputError(f'{file_name} has several rasters: {format_item_list(candidates)}. Set layer = "...".')
    return candidates[find_name(source.layer, candidates, f"{file_name} has no raster")], None


def _select_band(dataset: rasterio.DatasetReader, file_name: str, layer: str | None, alpha_bands: list[int]) -> int:
    bands = {str(band): band for band in dataset.indexes if band not in alpha_bands}
    band_count = len(bands)
    bands |= {description: band for band, description in enumerate(dataset.descriptions, 1) if description}
    dataset_names = dataset.tags().get("IDENTIFIER", ""), Path(dataset.name).stem
    if layer is not None and not (band_count == 1 and layer in dataset_names):
        return bands[find_name(layer, bands, f"{file_name} has no band")]
    if band_count > 1:
        raise InputError(f'{file_name} has {band_count} bands. Set layer = "1" or a band name.')
    return next(iter(bands.values()))
