"""Parsing, validation and selection of coordinate reference systems (CRS), and transformations between them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from pyproj import CRS, Proj, Transformer
from pyproj.exceptions import CRSError, ProjError

from habitats.errors import InputError, emit_warning, log_read_detail

LON_LAT = CRS.from_epsg(4326)
_PIVOT_EPSG_CODES = (4283, 4326, 4269, 4258, 4167)  # GDA94, WGS 84, NAD83, ETRS89 and NZGD2000
_WGS84_SEMI_MAJOR_AXIS_M = 6_378_137
_MAX_AREA_DISTORTION = 0.01
_MAX_LENGTH_DISTORTION = 0.05


def parse_crs(text: Any) -> CRS:
    """Parse any CRS definition that pyproj accepts into a 2-D CRS, or raise InputError."""
    try:
        return CRS.from_user_input(text).to_2d()
    except CRSError:
        raise InputError(f'crs = {text!r} is not a known CRS. Write it as "EPSG:7855".') from None


def find_horizontal_crs(name: str) -> str | None:
    """Return a CRS definition for `name`, an EPSG code or datum name from a table, or None if it is neither."""
    for candidate in name, name.replace(" ", ""), f"EPSG:{name}":
        with suppress(CRSError):
            crs = CRS.from_user_input(candidate)
            # PROJ's search by name also returns approximate matches.
            is_exact_match = re.sub(r"\W", "", crs.name).lower() == re.sub(r"\W", "", name).lower()
            if (is_exact_match or re.search(r"\d{4}", candidate)) and (crs.is_geographic or crs.is_projected):
                return candidate
    return None


def resolve_file_crs(file_name: str, declared_crs: Any, crs_setting: str | None) -> CRS:
    """Return a file's CRS: the scenario's `crs_setting` if there is one, otherwise the file's `declared_crs`."""
    crs = parse_crs(crs_setting or declared_crs) if crs_setting or declared_crs else None
    if crs is None or crs.is_engineering or crs.name.lower().startswith("undefined"):
        raise InputError(
            f"{file_name} does not say what CRS it is in. Set crs beside the file, as in "
            f'{{ file = "{file_name}", crs = "EPSG:4326" }} for longitude and latitude.'
        )
    return crs


@lru_cache(maxsize=64)
def get_transformer(source: CRS, target: CRS) -> Transformer:
    """Return a cached (x, y) transformer. Building one takes about 40 ms, far longer than applying it."""
    return Transformer.from_crs(source, target, always_xy=True)


def _estimate_route_error_m(route: Sequence[CRS], x: float, y: float) -> float:
    """Sum the accuracies of the steps of `route` at (x, y). Return infinity if PROJ would omit a datum shift."""
    error_m = 0.0
    for source, target in pairwise(route):
        step = get_transformer(source, target)
        x, y = step.transform(x, y)
        with suppress(ProjError):  # raised where there was only one operation to choose from
            step = step.get_last_used_operation()
        if "ballpark" in step.description.lower():
            return np.inf
        error_m += max(step.accuracy, 0)
    return error_m


@lru_cache(maxsize=256)
def _find_datum_route(source: CRS, target: CRS, x: float, y: float) -> tuple[CRS, ...] | None:
    """Return the direct route, else the most accurate route through a pivot datum at (x, y), else None."""
    if np.isfinite(_estimate_route_error_m((source, target), x, y)):
        return source, target
    routes = [
        (source, pivot, target) for pivot in map(CRS.from_epsg, _PIVOT_EPSG_CODES) if pivot not in (source, target)
    ]
    best_route = min(routes, key=lambda route: _estimate_route_error_m(route, x, y))
    return best_route if np.isfinite(_estimate_route_error_m(best_route, x, y)) else None


@lru_cache(maxsize=64)
def _has_different_datum(source: CRS, target: CRS) -> bool:
    """Compare datums. The result is cached because PROJ queries its database on every comparison."""
    return bool(source.datum != target.datum)


def transform(x: Any, y: Any, source: CRS, target: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Transform coordinates from `source` to `target`, through a pivot datum if no direct datum shift exists."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    if source == target or not np.isfinite(x + y).any():
        return x, y
    route: tuple[CRS, ...] | None = source, target
    if _has_different_datum(source, target):
        finite_indices = np.flatnonzero(np.isfinite(x + y))
        sample_indices = finite_indices[:: 1 + len(finite_indices) // 100]
        median_index = sample_indices[np.argsort(x.flat[sample_indices])[len(sample_indices) // 2]]
        digits = 1 if source.is_geographic else -4  # about 10 km, so that nearby calls share a cache entry
        route = _find_datum_route(
            source, target, round(x.flat[median_index], digits), round(y.flat[median_index], digits)
        )
    if route is None:
        is_modern = all(
            abs(getattr(crs.ellipsoid, "semi_major_metre", 0) - _WGS84_SEMI_MAJOR_AXIS_M) < 1
            for crs in (source, target)
        )
        datum_names = " and ".join(sorted(getattr(crs.datum, "name", crs.name) for crs in (source, target)))
        report = log_read_detail if is_modern else emit_warning
        report(
            f"No shift is known here between the datums {datum_names}, so positions may be "
            f"{'a few' if is_modern else 'hundreds of'} metres off. Set crs to one with an EPSG "
            f"code for this region, or reproject the file."
        )
    for step in pairwise(route or (source, target)):
        x, y = get_transformer(*step).transform(x, y)
    return np.asarray(x, float), np.asarray(y, float)


def wrap_longitude(longitude: Any, central_longitude: float) -> np.ndarray:
    """Shift `longitude` by multiples of 360 degrees to within 180 degrees of `central_longitude`."""
    return longitude - 360 * np.round((np.asarray(longitude) - central_longitude) / 360)


def to_geocentric_km(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Convert degrees to 3-D Cartesian points on a sphere, with shape (..., 3), in kilometres.

    Distances between these points are valid across the antimeridian.
    """
    lon, lat = np.radians(longitude), np.radians(latitude)
    return 6371 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def get_height_unit(declared_crs: Any) -> str:
    """Return the unit of a compound CRS's vertical axis, or "" if it has none."""
    axes = CRS.from_user_input(declared_crs).axis_info if declared_crs else []
    return axes[2].unit_name if len(axes) > 2 else ""


def is_plausible_position(x: float, y: float, crs: CRS) -> bool:
    """Return whether (x, y) lies in or near the area of use of `crs`."""
    if crs.is_geographic:
        return -180 <= x <= 360 and abs(y) <= 90
    lon, lat = transform(x, y, crs, LON_LAT)
    area_of_use = crs.area_of_use
    if not np.isfinite(lon + lat):
        return False
    if area_of_use is None:
        return True
    margin_deg = 8  # a zone is often used beyond its area of use
    span_deg = (area_of_use.east - area_of_use.west) % 360 or 360
    is_longitude_valid = (lon - area_of_use.west + margin_deg) % 360 <= span_deg + 2 * margin_deg
    # A northern UTM zone serves the south too, with negative northings.
    is_latitude_valid = crs.utm_zone or area_of_use.south - margin_deg <= lat <= area_of_use.north + margin_deg
    return bool(is_longitude_valid and is_latitude_valid)


def is_true_to_scale(crs: CRS, lon: Any, lat: Any) -> np.ndarray:
    """Return whether `crs` is in metres, with under 1% area and 5% length distortion, at each point."""
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        return np.zeros(np.shape(lon), bool)
    scale = Proj(crs).get_factors(lon, lat)
    return (abs(np.asarray(scale.areal_scale) - 1) < _MAX_AREA_DISTORTION) & (
        abs(np.asarray(scale.tissot_semimajor) - 1) < _MAX_LENGTH_DISTORTION
    )


def choose_grid_crs(crs_setting: str | None, reef_crs: CRS, x: float, y: float) -> CRS:
    """Choose the grid's CRS for reef near (x, y): `crs_setting`, else `reef_crs` if true to scale, else UTM."""
    lon, lat = transform(x, y, reef_crs, LON_LAT)
    utm = CRS.from_epsg((32600 if lat >= 0 else 32700) + int((lon + 180) % 360 // 6) + 1)
    crs = parse_crs(crs_setting) if crs_setting else reef_crs
    if is_true_to_scale(crs, lon, lat):
        return crs
    if crs_setting:
        raise InputError(
            f"habitat.crs = {crs_setting!r} does not measure true metres at this reef. It is the CRS "
            f'of the grid, not of your files: remove it or use "{utm.to_string()}".'
        )
    return utm
