"""Reading of management areas and zones, and the assignment of parcels to them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from habitats.errors import InputError, ValidationMessages, format_item_list, format_option, log_read_detail
from habitats.grid import Grid
from habitats.io import vector
from habitats.io.vector import MapFile
from habitats.parcels import Parcels

WHOLE_MAP = "all"
# A gap or an overlap between areas is attributed to digitising error if it is below this fraction of the reef.
_DIGITISING_TOLERANCE = 1e-3
_MARGIN_M = 20_000.0
_ZONE_FIELDS = "zone", "region", "bay", "block", "reserve", "site"


@dataclass(frozen=True)
class Areas:
    """Parcels sorted by management area. `area` holds each parcel's index in `names`."""

    parcels: Parcels
    names: tuple[str, ...]
    area: np.ndarray
    shapes: tuple[shapely.Geometry, ...]
    names_without_reef: tuple[str, ...] = ()


def dissolve_features(frame: gpd.GeoDataFrame, grid: Grid) -> shapely.Geometry:
    """Return the union of the features near `grid`, in the grid's CRS."""
    nearby_features = vector.reproject(frame, grid.crs, grid.get_bounds(_MARGIN_M))
    return nearby_features.union_all() if len(nearby_features) else shapely.Polygon()


def read_areas(
    source: MapFile, name_field: str | None, grid: Grid, are_zones: bool = False
) -> dict[str, shapely.Geometry]:
    """Return the shape of each area or zone by name, in natural order. Polygons that share a name are merged."""
    vector.require_classes(source)
    frame, file_name = vector.read_features(source), source.path.name
    fields = frame.columns.drop(frame.geometry.name)
    if name_field is None and are_zones and fields.empty:
        name_field = "name"
        frame[name_field] = source.path.stem
    if name_field is None:
        default_fields = ("area", "name", *(_ZONE_FIELDS if are_zones else ()))
        candidate_fields = [
            field for field in fields if field.lower() in default_fields or (are_zones and len(fields) == 1)
        ]
        candidate_fields = [field for field in candidate_fields if not _is_polygon_size_field(frame[field])]
        if len(candidate_fields) != 1:
            setting = f"{format_option('zone_field')} or name_field" if are_zones else "name_field"
            raise InputError(
                f"{file_name}: set {setting} to the field that names {'zones' if are_zones else 'areas'}: "
                f"{format_item_list(fields)}."
            )
        name_field = candidate_fields[0]
    names = vector.normalise_labels(vector.get_field_values(frame, name_field, source))
    if "" in names or WHOLE_MAP in names:
        raise InputError(
            f"{file_name}: every polygon needs a name in {name_field!r}, and {WHOLE_MAP!r} is kept for "
            "the whole map. Fill in or rename them."
        )
    sorted_names = sort_naturally(set(names))
    log_read_detail(f"{file_name}: named by {name_field!r}: {format_item_list(sorted_names)}.")
    named_features = gpd.GeoDataFrame({"name": names}, geometry=frame.geometry.values)
    nearby_features = vector.reproject(named_features, grid.crs, grid.get_bounds(_MARGIN_M))
    shapes = np.asarray(nearby_features.geometry.values)
    shapes_by_name = {
        name: shapely.union_all(shapes[indices]) for name, indices in nearby_features.groupby("name").indices.items()
    }
    return {name: shapes_by_name.get(name, shapely.Polygon()) for name in sorted_names}


def _is_polygon_size_field(cells: pd.Series) -> bool:
    """Detect the AREA field that a GIS adds automatically, which holds square metres or hectares."""
    numbers = pd.to_numeric(cells, errors="coerce")
    return bool(numbers.notna().all() and (numbers.max() > 1e4 or (numbers.round(1) != numbers).any()))


def sort_naturally(names: Iterable[str]) -> list[str]:
    """Sort `names` with runs of digits compared as integers, so that "2" precedes "10"."""
    return sorted(names, key=_get_natural_sort_key)


def _get_natural_sort_key(name: str) -> list[tuple[int, str]]:
    parts = re.findall(r"\d+|\D+", name)
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in parts]


def build_whole_map_area(parcels: Parcels) -> Areas:
    """Return a single management area that contains every parcel."""
    box = shapely.box(*parcels.grid.get_bounds())
    return Areas(parcels, (WHOLE_MAP,), np.zeros(len(parcels), int), (box,))


def assign_areas(
    parcels: Parcels, shapes: dict[str, shapely.Geometry], drop_outside: bool, messages: ValidationMessages
) -> Areas:
    """Sort `parcels`, which must already be split along `shapes`, into their management areas."""
    names, area_index = find_area_membership(parcels, shapes, drop_outside, messages)
    retained_indices = np.flatnonzero(area_index >= 0)
    order = retained_indices[np.argsort(area_index[retained_indices], kind="stable")]
    return Areas(
        parcels.take(order),
        names,
        area_index[order],
        tuple(shapes[name] for name in names),
        tuple(name for name in shapes if name not in names),
    )


def find_area_membership(
    parcels: Parcels, shapes: dict[str, shapely.Geometry], drop_outside: bool | None, messages: ValidationMessages
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the names of the shapes that contain reef, and each parcel's index in them (-1 if it is dropped).

    `drop_outside` is None if the caller has no option to drop the reef outside every shape.
    """
    names, total_m2 = list(shapes), parcels.reef_m2.sum()
    is_inside = np.array([parcels.is_inside(shape) for shape in shapes.values()])
    containing_count, area_index = is_inside.sum(axis=0), is_inside.argmax(axis=0)
    if not containing_count.any():
        raise InputError("no area touches the reef. Check the file's crs, or set swap_axes = true.")
    overlap_m2, outside_m2 = parcels.reef_m2[containing_count > 1].sum(), parcels.reef_m2[containing_count == 0].sum()
    if overlap_m2 > _DIGITISING_TOLERANCE * total_m2:
        overlapping_names = [names[index] for index in np.flatnonzero(is_inside[:, containing_count > 1].any(axis=1))]
        raise InputError(
            f"areas {format_item_list(overlapping_names)} overlap on {overlap_m2 / 1e4:,.1f} ha of reef. "
            "Redraw them, or keep those that do not overlap with class_field and classes."
        )
    outside_indices = np.flatnonzero(containing_count == 0)
    if len(outside_indices):
        lon, lat = (degrees[outside_indices[0]] for degrees in parcels.lon_lat)
        description = f"{outside_m2 / 1e4:,.2f} ha of reef, as at {lon:.3f}, {lat:.3f}, is in no area"
        if drop_outside:
            messages.notes.append(f"{description} and is left out.")
            area_index[outside_indices] = -1
        elif outside_m2 > _DIGITISING_TOLERANCE * total_m2:
            drop_hint = "" if drop_outside is None else ', or set outside = "drop" to leave it out'
            raise InputError(f"{description}. Extend the areas{drop_hint}.")
        else:
            messages.notes.append(f"{description} and joins the nearest.")
            candidates = [shape if not shape.is_empty else None for shape in shapes.values()]
            points = shapely.points(parcels.xy_m[outside_indices])
            area_index[outside_indices] = np.nanargmin(shapely.distance(points[:, None], candidates), axis=1)
    used_indices, area_index[area_index >= 0] = np.unique(area_index[area_index >= 0], return_inverse=True)
    names_with_reef = tuple(names[index] for index in used_indices)
    if len(used_indices) < len(names):
        empty_names = format_item_list(name for name in names if name not in names_with_reef)
        messages.notes.append(f"These areas hold no reef and are left out: {empty_names}.")
    return names_with_reef, area_index
