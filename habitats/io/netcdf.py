"""NetCDF grids, read on their own coordinates and CF time axes."""

import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import cftime
import netCDF4
import numpy as np
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError
from scipy.spatial import KDTree
lazy from scipy.interpolate import RegularGridInterpolator

from habitats import crs as habitats_crs
from habitats.errors import InputError, emit_warning, find_name, format_item_list, log_read_detail
from habitats.io import text as io_text
from habitats.io.file_access import list_datasets
from habitats.io.text import normalise_header
from habitats.io.vector import MapFile

_SECONDS_PER_DAY = 86_400
_SECONDS_BY_UNIT_PATTERN = {
    "ns|nanosec(ond)?s?": 1e-9,
    "us|microsec(ond)?s?": 1e-6,
    "ms|msecs?|millisec(ond)?s?": 1e-3,
    "s|sec(ond)?s?": 1,
    "min(ute)?s?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": _SECONDS_PER_DAY,
    "weeks?": 7 * _SECONDS_PER_DAY,
}
# Months and years have a fixed length only in these calendars.
_CALENDAR_SPECIFIC_UNITS = {
    "360_day": {"months?": 30 * _SECONDS_PER_DAY, "years?": 360 * _SECONDS_PER_DAY},
    "noleap": {"(common_)?years?": 365 * _SECONDS_PER_DAY},
}
_CALENDAR_PATTERNS = {
    "standard": "standard|gregorian|",
    "proleptic_gregorian": "prolepticgregorian",
    "julian": "julian",
    "noleap": "noleap|365(days?)?",
    "all_leap": "allleap|366(days?)?",
    "360_day": "360(days?)?|thirtydaymonths",
}
_MAX_MONTH_DAYS = 32


class TimeEncoding(NamedTuple):
    """The unit, origin and calendar of a CF time coordinate.

    Attributes:
        step_days: Length of one time unit, in days.
        origin: Reference date, or "" for elapsed times with an arbitrary start.
    """

    step_days: float
    origin: str = ""
    calendar: str = "standard"

    @classmethod
    def from_attributes(cls, attributes: Mapping[Any, Any], file_name: str) -> TimeEncoding:
        """Parse the `units` and `calendar` attributes of a time variable."""
        normalised_attributes = {normalise_header(name): str(value).strip() for name, value in attributes.items()}
        calendar_name = normalised_attributes.get("calendar") or normalised_attributes.get("calendartype", "")
        calendar = next(
            (
                name
                for name, pattern in _CALENDAR_PATTERNS.items()
                if re.fullmatch(pattern, normalise_header(calendar_name))
            ),
            None,
        )
        if calendar is None:
            raise InputError(f"{file_name}: calendar {calendar_name!r} is not a CF calendar. Convert its times.")
        unit, origin = [
            *re.split(r"(?i)\s+since\s+", normalised_attributes.get("units") or normalised_attributes["unit"]),
            "",
        ][:2]
        seconds_by_pattern = _SECONDS_BY_UNIT_PATTERN | _CALENDAR_SPECIFIC_UNITS.get(calendar, {})
        step_s = next(
            (seconds for pattern, seconds in seconds_by_pattern.items() if re.fullmatch(pattern, unit.lower())), None
        )
        if step_s is None:
            raise InputError(
                f"{file_name}: {unit!r} is no fixed span of time in the {calendar} calendar. Give its "
                "times in seconds, hours or days."
            )
        if origin and calendar not in ("standard", "proleptic_gregorian"):
            log_read_detail(f"{file_name}: its dates are of the {calendar} calendar.")
        return cls(step_s / _SECONDS_PER_DAY, origin, calendar)

    def decode_years_and_months(self, days: np.ndarray, file_name: str) -> np.ndarray:
        """Convert `days` since the origin to calendar years and months, with shape (2, time_count)."""
        unique_days, inverse = np.unique(days, return_inverse=True)
        try:
            dates = cftime.num2date(unique_days, f"days since {self.origin}", self.calendar)
            return np.array([(day.year, day.month) for day in dates])[inverse].T
        except (ValueError, OverflowError, AttributeError) as error:
            raise InputError(
                f"{file_name}: its times since {self.origin!r} cannot be read ({error}). Count them "
                "from a date such as 1970-01-01, and fill any gaps."
            ) from None


def read_years_and_months(dataset: xr.Dataset, time: xr.Variable[Any, Any], file_name: str) -> np.ndarray:
    """Return the year and month of each time step, with shape (2, time_count).

    A time-averaged value is dated at the midpoint of its bounds, whatever its timestamp.
    """
    if "climatology" in time.attrs:
        raise InputError(f"{file_name} is a climatology, and has no years. Give a series of months.")
    encoding = TimeEncoding.from_attributes(
        {"calendar_type": dataset.attrs.get("calendar", ""), **time.attrs}, file_name
    )
    days = time.values.astype(float) * encoding.step_days
    bounds_names = time.attrs.get("bounds"), f"{time.dims[0]}_bnds", f"{time.dims[0]}_bounds"
    if name := next((name for name in bounds_names if name in dataset.variables), None):
        bounds_days = np.sort(dataset[name].transpose(time.dims[0], ...).values * encoding.step_days)
        if ((bounds_days[:, 0] - 1 <= days) & (days <= bounds_days[:, -1] + 1)).all():
            days = bounds_days.mean(axis=1)
            if (max_span_days := np.ptp(bounds_days, axis=1).max()) > _MAX_MONTH_DAYS:
                emit_warning(f"{file_name} has means over {max_span_days:.0f} days, each taken for its middle month.")
        else:
            emit_warning(f"{file_name}: {name!r} does not hold its times, and is not read.")
    elif bounds_names[0]:
        emit_warning(
            f"{file_name} lacks its {bounds_names[0]!r}, so each time is assumed to lie in the month it represents."
        )
    return encoding.decode_years_and_months(days, file_name)


_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# Patterns for the (x, y) coordinates' unit, standard name or variable name: geographic first, then projected.
_AXIS_PATTERNS = (
    (
        r"degrees?_?e(ast)?|longitude|(nav_)?lon(gitude)?(_\w+)?",
        r"degrees?_?n(orth)?|latitude|(nav_)?lat(itude)?(_\w+)?",
    ),
    (r"projection_x_coordinate|x|eastings?", r"projection_y_coordinate|y|northings?"),
)
_DEPTH_AXIS_PATTERN = r"depth.*|z(lev)?|lev(el)?|altitude|st_ocean"
_SEARCH_RADIUS_KM = 350


def is_netcdf(path: Path) -> bool:
    """Return whether `path` is, or contains only, a file with a NetCDF or HDF5 signature."""
    dataset_paths = list_datasets(path)
    if len(dataset_paths) != 1 or not dataset_paths[0].is_file():
        return False
    with dataset_paths[0].open("rb") as stream:
        return stream.read(4) in _NETCDF_SIGNATURES


def open_dataset(path: Path, **options: Any) -> xr.Dataset:
    """Open a NetCDF file with xarray, passing `options` to `xarray.open_dataset`.

    A non-ASCII path is read into memory first, because the netCDF library cannot open one on Windows.
    """
    if str(path.absolute()).isascii():
        return xr.open_dataset(path, engine="netcdf4", **options)
    in_memory = netCDF4.Dataset("in memory", memory=path.read_bytes())
    return xr.open_dataset(xr.backends.NetCDF4DataStore(in_memory), **options)


@contextmanager
def open_netcdf(source: MapFile) -> Iterator[xr.Dataset]:
    """Open `source` as a NetCDF dataset with undecoded times, or raise InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # xarray warns about fill-value attributes that it handles correctly
            dataset = open_dataset(list_datasets(source.path)[0], decode_times=False, cache=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{source.path.name} cannot be read as NetCDF ({error}).") from None
    with dataset:
        yield dataset


@dataclass(frozen=True, eq=False)
class GridCoordinates:
    """The cell centres of a rectilinear or curvilinear grid.

    Attributes:
        dims: Names of the row and column dimensions.
        x: Centre coordinates in `crs`, with shape (column_count,), or (row_count, column_count) if curvilinear.
        y: Centre coordinates in `crs`, with shape (row_count,), or (row_count, column_count) if curvilinear.
    """

    dims: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    crs: CRS

    @cached_property
    def centres(self) -> list[np.ndarray]:
        """The x and y of every cell centre, each with shape (row_count, column_count)."""
        return [self.x, self.y] if self.x.ndim == 2 else list(np.meshgrid(self.x, self.y))

    def interpolate_position(self, col: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert fractional column and row indices to (x, y) in `crs`. Cell centres are at half-integers."""
        if self.x.ndim == 1:
            x = np.interp(col, np.arange(len(self.x) + 1), _compute_cell_edges(self.x))
            y = np.interp(row, np.arange(len(self.y) + 1), _compute_cell_edges(self.y))
            return x, y
        centre_indices = [np.arange(count) + 0.5 for count in self.x.shape]
        interpolator = RegularGridInterpolator(
            centre_indices, np.stack(self.centres, -1), bounds_error=False, fill_value=None
        )
        xy = interpolator((row, col))
        return xy[..., 0], xy[..., 1]

    def locate_cells(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the column and row of the cell that contains each point, or -1 outside the grid."""
        if self.crs.is_geographic:
            x = habitats_crs.wrap_longitude(x, (np.nanmin(self.x) + np.nanmax(self.x)) / 2)
        if self.x.ndim == 1:
            return _find_interval_indices(_compute_cell_edges(self.x), x), _find_interval_indices(
                _compute_cell_edges(self.y), y
            )
        points = self._to_cartesian(*self.centres)
        valid_indices = np.flatnonzero(np.isfinite(points).all(axis=-1))
        distance, nearest = KDTree(points.reshape(-1, points.shape[-1])[valid_indices]).query(self._to_cartesian(x, y))
        diagonal = np.hypot(*(np.linalg.norm(np.gradient(points, axis=axis), axis=-1) for axis in (0, 1)))
        row, col = np.divmod(valid_indices[nearest], self.x.shape[1])
        is_outside = distance > 0.6 * np.nan_to_num(diagonal[row, col], nan=np.nanmedian(diagonal))
        return np.where(is_outside, -1, col), np.where(is_outside, -1, row)

    def _to_cartesian(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return habitats_crs.to_geocentric_km(x, y) if self.crs.is_geographic else np.stack([x, y], -1)


def _compute_cell_edges(centres: np.ndarray) -> np.ndarray:
    midpoints = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - midpoints[0]], midpoints, [2 * centres[-1] - midpoints[-1]]])


def _find_interval_indices(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    index = np.digitize(values, edges) - 1
    return np.where(index < len(edges) - 1, index, -1)


def _find_coordinate(dataset: xr.Dataset, dims: set[Hashable], pattern: str) -> xr.Variable[Any, Any] | None:
    for name, variable in dataset.variables.items():
        identifiers = variable.attrs.get("units", ""), variable.attrs.get("standard_name", ""), name
        if (
            variable.ndim < 3
            and set(variable.dims) <= dims
            and any(re.fullmatch(pattern, str(text).lower()) for text in identifiers)
        ):
            return variable
    return None


def _regularise_axis(stored: np.ndarray) -> np.ndarray:
    """Convert to float64, replacing a regular float32 axis by its linear fit to remove about 1 m of rounding error."""
    values = stored.astype(float)
    if stored.dtype == np.float32 and stored.ndim == 1 and len(values) > 2:
        indices = np.arange(len(values))
        linear_fit = np.polyval(np.polyfit(indices, values, 1), indices)
        if abs(linear_fit - values).max() <= np.spacing(abs(stored).max()):
            return linear_fit
    return values


def _read_declared_crs(dataset: xr.Dataset, variable: xr.DataArray) -> CRS | None:
    mapping = variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping")
    for name in (name for name in (mapping, "crs", "spatial_ref") if name in dataset.variables):
        try:
            return CRS.from_cf(dataset[name].attrs)
        except CRSError, KeyError:
            continue
    return None


def read_grid_coordinates(dataset: xr.Dataset, variable: xr.DataArray, source: MapFile) -> GridCoordinates | None:
    """Return the grid coordinates of `variable`, or None if it has none.

    Projected coordinates take precedence over longitude and latitude if a projected CRS is declared or set.
    """
    declared_crs = _read_declared_crs(dataset, variable)
    dims = set(variable.dims)
    preferred_crs = habitats_crs.parse_crs(source.crs) if source.crs else declared_crs
    pattern_pairs = _AXIS_PATTERNS[::-1] if preferred_crs and not preferred_crs.is_geographic else _AXIS_PATTERNS
    for patterns in pattern_pairs:
        x, y = (_find_coordinate(dataset, dims, pattern) for pattern in patterns)
        if x is None or y is None or x.ndim != y.ndim or len({*x.dims, *y.dims}) != 2:
            continue
        if source.swap_axes:
            x, y = y, x
        if patterns is _AXIS_PATTERNS[0]:
            crs = preferred_crs if preferred_crs and preferred_crs.is_geographic else habitats_crs.LON_LAT
        else:
            crs = habitats_crs.resolve_file_crs(source.path.name, declared_crs, source.crs)
        is_kilometres = io_text.normalise_unit(str(x.attrs.get("units", ""))).startswith(("km", "kilomet"))
        unit_factor = 1000 if is_kilometres else 1
        x_centres = _regularise_axis(x.values) * unit_factor
        y_centres = _regularise_axis((y.transpose(*x.dims) if x.ndim == 2 else y).values) * unit_factor
        if crs.is_geographic:
            _require_degrees(y_centres, source)
            x_centres = (
                np.unwrap(x_centres, period=360)
                if x_centres.ndim == 1
                else habitats_crs.wrap_longitude(x_centres, x_centres[np.isfinite(x_centres)][0])
            )
        if x_centres.ndim == 1 and not (_is_strictly_monotonic(x_centres) and _is_strictly_monotonic(y_centres)):
            raise InputError(f"{source.path.name} needs two or more rows and columns, in order. Export a larger part.")
        row_dim, col_dim = x.dims if x.ndim == 2 else (*y.dims, *x.dims)
        return GridCoordinates((str(row_dim), str(col_dim)), x_centres, y_centres, crs.to_2d())
    return None


def _is_strictly_monotonic(axis: np.ndarray) -> bool:
    return bool(len(axis) > 1 and abs(np.sign(np.diff(axis)).sum()) == len(axis) - 1)


def _require_degrees(latitude: np.ndarray, source: MapFile) -> None:
    if np.nanmax(abs(latitude)) > 91:
        raise InputError(
            f"{source.path.name} has latitudes beyond 90. Set swap_axes = true if they are its "
            "longitudes, or crs if they are not degrees."
        )


def select_variable(dataset: xr.Dataset, source: MapFile, preferred_names: Sequence[str] = ()) -> xr.DataArray:
    """Select the variable named by `source.layer`, else the one in `preferred_names`, else the only one.

    If there is only one variable, a numeric `source.layer` is a step index and not a name.
    """
    file_name = source.path.name
    axis_pattern = "|".join((*_AXIS_PATTERNS[0], *_AXIS_PATTERNS[1]))
    bounds_names = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    names = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if variable.ndim >= 2
        and variable.dtype.kind in "fiub"
        and name not in bounds_names
        and not str(name).endswith(("_bnds", "_bounds"))
        and not any(re.fullmatch(axis_pattern, str(text).lower()) for text in (name, variable.attrs.get("units", "")))
    ]
    if source.layer is not None and not (source.layer.isdecimal() and len(names) == 1):
        return dataset[find_name(source.layer, names, f"{file_name} has no variable")]
    preferred_keys = [io_text.normalise_unit(name) for name in preferred_names]
    names = [name for name in names if io_text.normalise_unit(name) in preferred_keys] or names
    if len(names) != 1:
        raise InputError(f'{file_name} has several variables: {format_item_list(names)}. Set layer = "...".')
    return dataset[names[0]]


def select_2d_slice(variable: xr.DataArray, coordinates: GridCoordinates, source: MapFile) -> xr.DataArray:
    """Return one (row, column) slice of a variable that may also have time or depth dimensions.

    A numeric `source.layer` is the one-based index of the slice, and is required if there are several.
    """
    extra_sizes = {str(dim): size for dim, size in variable.sizes.items() if dim not in coordinates.dims}
    step_count = int(np.prod(list(extra_sizes.values())))
    file_name = source.path.name
    step = int(source.layer) if source.layer and source.layer.isdecimal() else None
    if (step_count > 1 and step is None) or not 1 <= (step or 1) <= step_count:
        raise InputError(
            f"{file_name}: {variable.name!r} has {step_count} steps along {format_item_list(extra_sizes)}. "
            "Export one, or "
            'their mean; or if it is the only variable, set layer = "1" for the first.'
        )
    if step_count > 1:
        emit_warning(f"{file_name}: only step {step} of {step_count} along {format_item_list(extra_sizes)} is read.")
    indices = np.unravel_index((step or 1) - 1, list(extra_sizes.values())) if extra_sizes else ()
    return variable.isel(dict(zip(extra_sizes, indices, strict=True))).transpose(*coordinates.dims)


class GriddedTimeSeries(NamedTuple):
    """Time series from the grid cells nearest to a set of points.

    Attributes:
        years: Calendar year of each time step, with shape (time_count,).
        months: Month, from 1 to 12, of each time step.
        values: Values in `unit`, with shape (time_count, used_cell_count).
        cell_index: The column of `values` for each point, with shape (point_count,).
        distance_km: Distance from each point to its cell's centre.
    """

    name: str
    unit: str
    years: np.ndarray
    months: np.ndarray
    values: np.ndarray
    cell_index: np.ndarray
    distance_km: np.ndarray


def read_nearest_series(
    source: MapFile,
    preferred_names: Sequence[str],
    lon: np.ndarray,
    lat: np.ndarray,
    months: Sequence[int],
    surface_depth_m: float,
) -> GriddedTimeSeries:
    """Read the time series of the ocean cell nearest to each point.

    Args:
        preferred_names: Variable names to select if the file has several and `source.layer` is not set.
        lon: Longitudes in degrees, with shape (point_count,).
        lat: Latitudes in degrees, with shape (point_count,).
        months: Calendar months to read, from 1 to 12.
        surface_depth_m: Depth levels down to this depth are averaged.
    """
    file_name = source.path.name
    with open_netcdf(source) as dataset:
        variable = select_variable(dataset, source, preferred_names)
        coordinates = read_grid_coordinates(dataset, variable, source)
        time = _find_coordinate(dataset, set(variable.dims), r"\w+\s+since\s.*")
        if coordinates is None or time is None or not time.dims:
            raise InputError(f"{file_name}: {variable.name!r} needs longitude, latitude and time. Add them.")
        years, step_months = read_years_and_months(dataset, time, file_name)
        is_selected = np.isin(step_months, months)
        if not is_selected.any():
            raise InputError(f"{file_name} has none of the months {list(months)}. Export them.")
        points_km = habitats_crs.to_geocentric_km(lon, lat)
        centres_km = habitats_crs.to_geocentric_km(
            *habitats_crs.transform(
                coordinates.centres[0], coordinates.centres[1], coordinates.crs, habitats_crs.LON_LAT
            )
        )
        centroid_distance_km = np.linalg.norm(centres_km - points_km.mean(axis=0), axis=-1)
        rows, cols = np.nonzero(
            centroid_distance_km
            <= np.nanmin(centroid_distance_km) + np.ptp(points_km, axis=0).max() + _SEARCH_RADIUS_KM
        )
        window = slice(rows.min(), rows.max() + 1), slice(cols.min(), cols.max() + 1)
        subset = variable.isel(
            dict(zip(coordinates.dims, window, strict=True)) | {str(time.dims[0]): np.flatnonzero(is_selected)}
        )
        values = _average_surface_levels(
            subset, [str(time.dims[0]), *coordinates.dims], surface_depth_m, file_name
        ).reshape(is_selected.sum(), -1)
    values = io_text.mask_nodata(values, file_name)
    centres_km = centres_km[window].reshape(-1, 3)
    is_valid = np.isfinite(values)
    # Some grids store land as 0, and some lack values for a coastal cell at most time steps.
    is_sea = is_valid.mean(axis=0) >= 0.5 * is_valid.mean(axis=0).max()
    is_sea &= np.nan_to_num(values).any(axis=0) & np.isfinite(centres_km).all(axis=1)
    sea_indices = np.flatnonzero(is_sea)
    if not sea_indices.size:
        raise InputError(f"{file_name} has no sea near the reef. Check its extent.")
    distance_km, nearest = KDTree(centres_km[sea_indices]).query(points_km)
    used_cells, cell_index = np.unique(sea_indices[nearest], return_inverse=True)
    unit = str(variable.attrs.get("units", ""))
    return GriddedTimeSeries(
        str(variable.name),
        unit,
        years[is_selected],
        step_months[is_selected],
        values[:, used_cells],
        cell_index,
        distance_km,
    )


def _average_surface_levels(
    variable: xr.DataArray, output_dims: list[str], surface_depth_m: float, file_name: str
) -> np.ndarray:
    for dim in (dim for dim in variable.dims if dim not in output_dims):
        is_depth = re.fullmatch(_DEPTH_AXIS_PATTERN, str(dim).lower()) and dim in variable.coords
        if is_depth and (surface_levels := np.flatnonzero(abs(variable[dim].values) <= surface_depth_m)).size:
            log_read_detail(
                f"{file_name}: {len(surface_levels)} level(s) of {dim!r} are in the top {surface_depth_m:g} m."
            )
            variable = variable.isel({dim: surface_levels})
        elif is_depth or variable.sizes[dim] > 1:
            raise InputError(
                f"{file_name}: {dim!r} has no depth within {surface_depth_m:g} m. Export the surface alone."
            )
        variable = variable.mean([dim])
    return variable.transpose(*output_dims).values.astype(float)
