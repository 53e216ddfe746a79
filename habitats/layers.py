"""Sampling of rasters, polygon attributes, contour lines and points to give a value for each parcel."""

import re
from functools import cached_property
from typing import Literal

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS
from scipy.spatial import KDTree, QhullError
from scipy.spatial.distance import cdist
lazy from scipy.interpolate import LinearNDInterpolator

from habitats.errors import InputError, ValidationMessages, emit_warning, log_read_detail
from habitats.io import text, vector
from habitats.io.raster import is_raster, open_raster
from habitats.io.vector import MapFile
from habitats.parcels import Parcels

_DEFAULT_POINTS_PER_SIDE = 5
_MAX_POINTS_PER_SIDE = 40
_MAX_POINT_COUNT = 4_000_000
_CONTOUR_SPACING_M = 25.0
_CONTOUR_SEARCH_RADIUS_M = 2000.0
_MAX_MISSING_FRACTION = 0.5
_MAX_MISSING_DEPTH_FRACTION = 0.99  # soundings seldom cover shallow water
_MIN_SIGN_AGREEMENT = 0.9  # fraction of values that must have one sign for the sign convention to be inferred
_MAX_KELP_DEPTH_M = 60.0
_MAX_REEF_DEPTH_M = 90.0
_MAX_OCEAN_DEPTH_M = 11_000.0
_MAX_ZERO_DEPTH_FRACTION = 0.05
_ZERO_GAP_M = 2.0  # a depth of 0 is nodata if no other depth is this close to it
_MAX_TYPICAL_MAGNITUDE = 1000
_POSSIBLY_FEET = "?"
_SMOOTHING_DISTANCE_M = 500.0  # the distance over which a site is representative of the reef


class Sampler:
    """Samples map layers on a lattice of points over each parcel's reef, and averages the samples by parcel."""

    def __init__(
        self, parcels: Parcels, messages: ValidationMessages, points_per_side: int = _DEFAULT_POINTS_PER_SIDE
    ) -> None:
        self._parcels, self._messages, self._points_per_side = parcels, messages, points_per_side

    def refine_spacing(self, spacing_m: float) -> Sampler:
        """Return a sampler whose points are about `spacing_m` apart, or `self` if it is already that fine."""
        points_per_side = min(int(np.ceil(self._parcels.grid.cell_size_m / spacing_m)), _MAX_POINTS_PER_SIDE)
        return (
            Sampler(self._parcels, self._messages, points_per_side) if points_per_side > self._points_per_side else self
        )

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample point's parcel index and position. Computed lazily, as many scenarios sample no layer."""
        parcels = self._parcels
        points_per_side = int(np.clip(np.sqrt(_MAX_POINT_COUNT / len(parcels)), 1, self._points_per_side))
        u, v = ((np.indices((points_per_side, points_per_side)) + 0.5) / points_per_side).reshape(2, 1, -1)
        west, south, east, north = shapely.bounds(parcels.shape).T[:, :, None]
        x, y = west + u * (east - west), south + v * (north - south)
        on_reef = shapely.intersects_xy(parcels.shape[:, None], x, y)
        unsampled = np.flatnonzero(~on_reef.any(axis=1))
        xy_m = np.vstack([np.column_stack([x[on_reef], y[on_reef]]), parcels.xy_m[unsampled]])
        return np.concatenate([np.nonzero(on_reef)[0], unsampled]), xy_m

    @property
    def _xy_m(self) -> np.ndarray:
        return self._points[1]

    def sample_values(self, source: MapFile, low: float, high: float, fill_value: float = np.nan) -> np.ndarray:
        """Return the layer's value at each sample point, validated to lie in [`low`, `high`].

        Missing values take `fill_value` or, if that is NaN, the nearest valid value.
        """
        values, _ = self._sample_layer(source)
        if np.isnan(fill_value):
            # Values such as 99 are valid in many layers, so only large or out-of-range ones may be nodata.
            is_suspect = (abs(values) > _MAX_TYPICAL_MAGNITUDE) | (values < low) | (values > high)
            values = text.mask_nodata(values, source.path.name, candidate_mask=is_suspect)
        values = self._fill_missing(np.nan_to_num(values, nan=fill_value), source)
        if values.min() < low or values.max() > high:
            raise InputError(
                f"{source.path.name} has values from {values.min():g} to {values.max():g} on the "
                f"reef, outside {low:g} to {high:g}. Correct its unit, or set nodata."
            )
        log_read_detail(f"{source.path.name}: {values.min():.4g} to {values.max():.4g} on the reef.")
        return values

    def sample_depths_m(
        self, source: MapFile, positive: Literal["down", "up"] | None, unit: str | None = None
    ) -> np.ndarray:
        """Return the depth below the surface at each sample point, in metres.

        Args:
            source: A layer of depths or elevations.
            positive: "down" for depths, "up" for elevations, or None to infer it from the values' signs.
            unit: A length unit that overrides the one declared in the file.
        """
        file_name = source.path.name
        values, declared_unit = self._sample_layer(source)
        values = text.mask_nodata(values, file_name, (0,), _ZERO_GAP_M)
        values = self._convert_to_metres(values, unit or declared_unit, file_name)
        values[abs(values) > _MAX_OCEAN_DEPTH_M] = np.nan
        signs = np.sign(values[np.isfinite(values) & (values != 0)])
        positive_fraction = float((signs > 0).mean()) if len(signs) else 1.0
        if positive is None and 1 - _MIN_SIGN_AGREEMENT < positive_fraction < _MIN_SIGN_AGREEMENT:
            raise InputError(
                f"{file_name} is positive on {positive_fraction:.0%} of the reef and negative on the rest. "
                'Set positive = "up" if it is elevation or "down" if it is depth.'
            )
        if positive == "up" or (positive is None and positive_fraction < 0.5):
            values = -values
            self._messages.notes.append(f"{file_name} is read as elevation, negative under water.")
        if (values < 0).mean() > _MAX_MISSING_FRACTION:
            raise InputError(f"{file_name} puts most of the reef above the water. Check positive.")
        depths_m = self._fill_missing(np.where(values < 0, np.nan, values), source, _MAX_MISSING_DEPTH_FRACTION)
        if np.median(depths_m) > _MAX_KELP_DEPTH_M:
            self._messages.warnings.append(
                f"{file_name} puts half the reef below {np.median(depths_m):.0f} m, deeper than kelp "
                "grows. Check that it is in metres and fine enough for reef."
            )
        elif (deep_fraction := (depths_m > _MAX_REEF_DEPTH_M).mean()) > 0.005:
            self._messages.warnings.append(
                f"{file_name} puts {deep_fraction:.0%} of the reef below {_MAX_REEF_DEPTH_M:g} m, down to "
                f"{depths_m.max():,.0f} m. If that marks missing data, set nodata."
            )
        if (zero_fraction := (depths_m == 0).mean()) > _MAX_ZERO_DEPTH_FRACTION:
            self._messages.warnings.append(
                f"{file_name} is exactly 0 on {zero_fraction:.0%} of the reef. If that means no data, set nodata = 0."
            )
        log_read_detail(f"{file_name}: depths of {depths_m.min():.1f} to {depths_m.max():.1f} m on the reef.")
        return depths_m

    def _convert_to_metres(self, values: np.ndarray, unit: str, file_name: str) -> np.ndarray:
        # Files write "m below chart datum", and "1" or "unknown" for no unit at all.
        tokens = re.split(r"[\s(]", unit.strip())
        unit = tokens[0] if text.LENGTH.get_factor(unit) is None and text.LENGTH.get_factor(tokens[0]) else unit
        if unit == _POSSIBLY_FEET:
            emit_warning(f'{file_name} is mapped in feet, and its depths are taken as metres. Set units = "m" or "ft".')
        if text.normalise_unit(unit) in ("", "1", "unknown", "none", "unspecified"):
            return values
        if text.LENGTH.get_factor(unit) != 1:
            log_read_detail(f"{file_name} is converted from {unit}.")
        return text.LENGTH.convert(values, unit, file_name)

    def average_by_parcel(self, point_values: np.ndarray) -> np.ndarray:
        """Average `point_values`, with shape (point_count,), within each parcel."""
        return np.bincount(self._points[0], point_values) / np.bincount(self._points[0])

    def _sample_layer(self, source: MapFile) -> tuple[np.ndarray, str]:
        """Return the layer's value at each sample point (NaN if missing) and its declared unit ("" if none)."""
        grid, file_name = self._parcels.grid, source.path.name
        if is_raster(source):
            if source.classes is not None:
                raise InputError(f"classes has no effect on the values of {file_name}. Remove it.")
            with open_raster(source) as raster:
                values = raster.sample(self._xy_m[:, 0], self._xy_m[:, 1], grid.crs)
                return values, raster.unit or _infer_vertical_unit(raster.crs)
        vector.require_classes(source)
        frame = vector.read_features(source, (vector.POLYGONS, vector.LINES, vector.POINTS))
        field_name_units = [
            unit for _, unit in text.split_header_unit(source.field or "") if text.LENGTH.get_factor(unit)
        ]
        unit = next(iter(field_name_units), "") or frame.attrs["height_unit"] or _infer_vertical_unit(frame.crs)
        values = vector.read_numeric_field(frame, source)
        is_polygon = shapely.area(frame.geometry.values) > 0
        # Mask nodata before interpolating. A contour or sounding of 0 is the shoreline, and is valid.
        values[~is_polygon] = text.mask_nodata(values[~is_polygon], file_name)
        frame = gpd.GeoDataFrame({"value": values}, geometry=frame.geometry.values).dropna()
        frame = vector.reproject(frame, grid.crs, grid.get_bounds(_CONTOUR_SEARCH_RADIUS_M))
        shapes, levels = np.asarray(frame.geometry.values), frame["value"].to_numpy()
        is_polygon = shapely.area(shapes) > 0
        values = self._sample_polygons(shapes[is_polygon], levels[is_polygon], source)
        if not is_polygon.all():
            interpolated = self._interpolate_contours(shapes[~is_polygon], levels[~is_polygon])
            values = np.where(np.isnan(values), interpolated, values)
        return values, unit

    def _sample_polygons(self, polygons: np.ndarray, values: np.ndarray, source: MapFile) -> np.ndarray:
        tree = shapely.STRtree(shapely.points(self._xy_m))
        polygon_indices, point_indices = tree.query(polygons, predicate="intersects")
        polygon_counts = np.bincount(point_indices, minlength=len(self._xy_m))
        if (polygon_counts > 1).mean() > 0.01:
            self._messages.warnings.append(
                f"{source.path.name}: polygons overlap on {(polygon_counts > 1).mean():.0%} of the reef, "
                "where their mean value is used. Remove the overlaps."
            )
        return np.bincount(point_indices, values[polygon_indices], len(polygon_counts)) / np.where(
            polygon_counts, polygon_counts, np.nan
        )

    def _interpolate_contours(self, lines: np.ndarray, levels: np.ndarray) -> np.ndarray:
        densified = shapely.segmentize(lines, _CONTOUR_SPACING_M)
        xy_m, line_indices = shapely.get_coordinates(densified, return_index=True)
        reef_tree = KDTree(self._parcels.xy_m)
        is_near_reef = np.isfinite(reef_tree.query(xy_m, distance_upper_bound=_CONTOUR_SEARCH_RADIUS_M)[0])
        origin_m = self._xy_m.mean(axis=0)  # triangulation loses precision far from zero
        try:
            interpolator = LinearNDInterpolator(xy_m[is_near_reef] - origin_m, levels[line_indices[is_near_reef]])
        except QhullError, ValueError:
            return np.full(len(self._xy_m), np.nan)
        return interpolator(self._xy_m - origin_m)

    def _fill_missing(
        self, values: np.ndarray, source: MapFile, max_missing_fraction: float = _MAX_MISSING_FRACTION
    ) -> np.ndarray:
        """Fill NaNs in place by nearest neighbour, and report the fraction of the reef area affected."""
        is_missing = np.isnan(values)
        missing_fraction = np.average(self.average_by_parcel(is_missing), weights=self._parcels.reef_m2)
        message = f"{source.path.name} has no usable value on {missing_fraction:.0%} of the reef"
        if missing_fraction > max_missing_fraction:
            raise InputError(f"{message}. Check its extent, crs and sign, or set habitat.boundary.")
        if is_missing.any():
            distance_m, nearest = KDTree(self._xy_m[~is_missing]).query(self._xy_m[is_missing])
            values[is_missing] = values[~is_missing][nearest]
            if missing_fraction >= 0.005:
                self._messages.warnings.append(
                    f"{message}; the nearest value is used there, up to {distance_m.max():,.0f} m away."
                )
        return values


def interpolate_inverse_distance(sites_m: np.ndarray, values: np.ndarray, xy_m: np.ndarray) -> np.ndarray:
    """Interpolate site values by inverse distance weighting, with weights (d^2 + (500 m)^2)^-1.5.

    Args:
        sites_m: Site positions, with shape (site_count, 2).
        values: Values with shape (row_count, site_count). NaN marks a missing value.
        xy_m: Target positions, with shape (point_count, 2).

    Returns:
        Values with shape (row_count, point_count). A row with no observations is NaN.
    """
    is_observed, batches = np.isfinite(values), []
    for batch_xy_m in np.array_split(xy_m, 1 + len(xy_m) * len(sites_m) // _MAX_POINT_COUNT):
        weights = (cdist(sites_m, batch_xy_m, "sqeuclidean") + _SMOOTHING_DISTANCE_M**2) ** -1.5
        weight_sums = is_observed @ weights
        batches.append(np.nan_to_num(values) @ weights / np.where(weight_sums > 0, weight_sums, np.nan))
    return np.hstack(batches)


def _infer_vertical_unit(crs: CRS) -> str:
    return _POSSIBLY_FEET if "foot" in crs.axis_info[0].unit_name else ""
