"""Conversion of a polygon or raster habitat map to parcels with exact reef area."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from habitats import crs as habitats_crs
from habitats.errors import InputError, ValidationMessages, emit_warning, format_item_list, log_read_detail
from habitats.grid import MAX_CELL_LINKS, Grid, check_grid_size, check_link_count, extract_polygonal_parts
from habitats.io import vector
from habitats.io.raster import Raster, is_raster, open_raster
from habitats.io.vector import MapFile
from habitats.parcels import SLIVER_AREA_M2, Parcels, build_parcels

_REEF_PATTERN = re.compile(r"reef|rock|hard|boulder|bommie|kelp|barren|(?<!un)consolidated|macroalga|ledge")
_NON_REEF_PATTERN = re.compile(
    r"\b(sands?|sandy|mud|muddy|silt|silty|clay|seagrass|sea grass|eelgrass|soft|sediments?|gravel|"
    r"cobbles?|pebbles?|shells?|land|unconsolidated|unvegetated|no data|unmapped|unknown|"
    r"(non?|not) ?(reef|rock\w*))\b"
)
_TOPONYM_PATTERN = re.compile(r"\b(bay|point|pt|beach|island|isle|cove|cape|head|creek|river|spit|harbour)\b")
_CLASS_FIELD_PATTERN = re.compile(r"hab|substr|class|^type$|bottom|seabed|seafloor|litho|reef(type)?$|biota")
_NAME_FIELD_PATTERN = re.compile(r"name|site|locat|place|region|source|note|comment|remark|descr|method|stand_in")
_FRACTION_FIELD_PATTERN = re.compile(
    r"(reef|rock|hard).*(pct|perc|frac|prop|cover|share)|(pct|perc|frac|prop).*(reef|rock|hard)"
)
_SEAMAP_CLASS_FIELD = "sm_hab_cls"


def _is_reef_class(class_name: str) -> bool | None:
    """Return whether `class_name` denotes reef, or None if it matches both or neither of the patterns."""
    text = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", class_name).lower()
    if re.search(r"\b(non?|not) ?(reef|rock)", text):
        return False
    matches_reef = bool(_REEF_PATTERN.search(text))
    matches_non_reef = bool(_NON_REEF_PATTERN.search(text) and not _TOPONYM_PATTERN.search(text))
    return matches_reef if matches_reef != matches_non_reef else None


def select_reef_features(frame: gpd.GeoDataFrame, source: MapFile) -> gpd.GeoDataFrame:
    """Return the reef features of `frame`, inferring the reef classes if `source.classes` is not set.

    Raises:
        InputError: A class field is ambiguous, so the scenario must set `class_field` and `classes`.
    """
    file_name = source.path.name
    class_field = source.class_field and vector.get_field_values(frame, source.class_field, source).name
    fields = [field for field in frame.columns if field != frame.geometry.name]
    for field in (field for field in fields if _FRACTION_FIELD_PATTERN.search(field.lower())):
        emit_warning(
            f"{file_name}: {field!r} is not read, so each polygon counts as all reef. A raster can give fractions."
        )
    if source.classes is not None:
        excluded_reef_ha = {
            name: area_ha for name, area_ha in frame.attrs.get("left_out_ha", {}).items() if _is_reef_class(name)
        }
        if excluded_reef_ha:
            emit_warning(
                f"{file_name}: classes leaves out {sum(excluded_reef_ha.values()):,.1f} ha of "
                f"{format_item_list(excluded_reef_ha)}. Add any that are reef."
            )
        return frame
    classifications = {
        field: {name: _is_reef_class(name) for name in sorted(set(vector.normalise_labels(frame[field])))}
        for field in ([class_field] if class_field else fields)
        if class_field or _CLASS_FIELD_PATTERN.search(field.lower()) or _is_candidate_class_field(frame[field])
    }
    fields_with_non_reef = {
        field: is_reef_by_class
        for field, is_reef_by_class in classifications.items()
        if False in is_reef_by_class.values()
    }
    for field, is_reef_by_class in sorted(
        fields_with_non_reef.items(), key=lambda pair: (None in pair[1].values(), len(pair[1]))
    ):
        reef_classes = [name for name, is_reef in is_reef_by_class.items() if is_reef]
        if None in is_reef_by_class.values() or not reef_classes:
            raise _build_ambiguous_classes_error(file_name, field, is_reef_by_class)
        emit_warning(
            f"{file_name} holds several habitats. Only {format_item_list(reef_classes)} in {field!r} count as "
            f"reef, and not {format_item_list(name for name in is_reef_by_class if name not in reef_classes)}. "
            "To choose, set class_field and classes."
        )
        return vector.filter_by_class(frame, field, reef_classes, file_name)
    if any(all(is_reef_by_class.values()) for is_reef_by_class in classifications.values()):
        return frame
    for field, is_reef_by_class in classifications.items():
        if len(is_reef_by_class) > 1 and (class_field or field.lower() == _SEAMAP_CLASS_FIELD):
            raise _build_ambiguous_classes_error(file_name, field, is_reef_by_class)
        if len(is_reef_by_class) > 1 and _CLASS_FIELD_PATTERN.search(field.lower()):
            emit_warning(
                f"{file_name}: every {field!r} counts as reef: {format_item_list(is_reef_by_class)}. "
                "If some are not, set class_field and classes."
            )
    return frame


def _is_candidate_class_field(cells: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(cells) and not _NAME_FIELD_PATTERN.search(str(cells.name).lower())


def _build_ambiguous_classes_error(file_name: str, field: str, is_reef_by_class: dict[str, bool | None]) -> InputError:
    candidate_classes = [name for name, is_reef in is_reef_by_class.items() if name and is_reef is not False]
    example = json.dumps(candidate_classes, ensure_ascii=False) if 0 < len(candidate_classes) <= 12 else "[...]"
    return InputError(
        f"{file_name} holds these habitats: {format_item_list(is_reef_by_class, 20)}. Say which are reef, as with "
        f'class_field = "{field}" and classes = {example}.'
    )


ReefCoverUnits = Literal["fraction", "percent"]
Pixels = tuple[np.ndarray, np.ndarray, np.ndarray]  # column, row and reef fraction

_POINTS_PER_CELL_SIDE = 16
_POINT_BATCH_SIZE = 2_000_000
_MAX_REPORTED_CLASSES = 30
_KEY_OFFSET = 2**30  # makes cell coordinates non-negative, so that a row and a column pack into one integer


def build_parcels_from_raster(
    raster: Raster,
    units: ReefCoverUnits | None,
    cell_size_m: float,
    crs_setting: str | None,
    boundary: gpd.GeoDataFrame | None,
) -> Parcels | None:
    """Aggregate a raster's reef cover to grid cells inside `boundary`. Return None if it has no reef pixels."""
    clip_region = None
    if boundary is not None:
        corners = np.array(raster.pixel_to_native(np.array([0, 1]), np.array([0, 1])))
        outline = vector.reproject(boundary, raster.crs).union_all()
        clip_region = vector.replicate_across_antimeridian(outline.buffer(abs(np.diff(corners)).max()), raster.crs)
    column_counts, row_counts = (np.zeros(count) for count in raster.shape[::-1])
    first_pixel, excluded_counts = None, pd.Series(dtype=float)
    for (col, row, _), tile_excluded_counts in _iter_reef_pixels(raster, units, clip_region):
        column_counts = column_counts + np.bincount(col, minlength=len(column_counts))
        row_counts = row_counts + np.bincount(row, minlength=len(row_counts))
        if first_pixel is None and len(col):
            first_pixel = col[:1], row[:1]
        excluded_counts = excluded_counts.add(tile_excluded_counts, fill_value=0)
    if first_pixel is None:
        return None
    median_pixel = [np.searchsorted(counts.cumsum(), [counts.sum() / 2]) for counts in (column_counts, row_counts)]
    x, y = raster.transform_pixels(median_pixel[0], median_pixel[1], raster.crs)
    crs = habitats_crs.choose_grid_crs(crs_setting, raster.crs, float(x[0]), float(y[0]))
    corner, column_step, row_step = _compute_pixel_geometry(raster, *first_pixel, crs)
    sides_m = tuple(float(np.hypot(*edge[:, 0])) for edge in (column_step, row_step))
    pixel_m2 = _compute_pixel_area_m2(column_step, row_step)[0]
    _report_excluded_classes(raster, excluded_counts * pixel_m2 / 1e4)
    # A raster already on a grid of this size keeps its alignment, which avoids resampling.
    is_aligned = crs == raster.crs and np.allclose(sides_m, cell_size_m, rtol=1e-5)
    origin_m = np.round(corner[:, 0], 1) if is_aligned else np.zeros(2)
    check_grid_size(Grid(crs, 0, 0, cell_size_m, 1, 1), column_counts.sum() * pixel_m2 / cell_size_m**2)
    points_per_side = 1 if is_aligned else int(np.ceil(_POINTS_PER_CELL_SIDE * max(sides_m) / cell_size_m - 1e-3))
    partial_sums = [
        _sum_reef_by_cell(raster, pixels, crs, points_per_side, is_aligned, origin_m, cell_size_m)
        for pixels, _ in _iter_reef_pixels(raster, units, clip_region)
        if len(pixels[0])
    ]
    reef_m2 = pd.concat(partial_sums).groupby(level=0).sum()
    north, east = (
        offset_indices - _KEY_OFFSET for offset_indices in np.divmod(reef_m2.index.to_numpy(), 2 * _KEY_OFFSET)
    )
    x, y = (np.array([east, north]) + 0.5) * cell_size_m + origin_m[:, None]
    bounds = np.array([x.min(), y.min(), x.max(), y.max()])
    grid = Grid.from_bounds(bounds, crs, cell_size_m, (float(origin_m[0]), float(origin_m[1])))
    check_grid_size(grid, len(reef_m2))
    cell = grid.locate_cells(x, y)
    order = np.argsort(cell)
    parcels = Parcels(grid, cell[order], grid.build_cell_polygons(cell[order]), reef_m2.to_numpy()[order])
    if boundary is not None:
        outline = vector.reproject(boundary, crs).union_all()
        parcels = parcels.split_by(outline)
        parcels = parcels.take(parcels.is_inside(outline))
    return parcels.take(parcels.reef_m2 > SLIVER_AREA_M2)


def _compute_pixel_geometry(raster: Raster, col: np.ndarray, row: np.ndarray, crs: CRS) -> list[np.ndarray]:
    """Return each pixel's corner and its two edge vectors in `crs`, each with shape (2, pixel_count)."""
    corner = np.stack(raster.transform_pixels(col, row, crs))
    ends = (np.stack(raster.transform_pixels(col + right, row + 1 - right, crs)) for right in (1, 0))
    return [corner, *(end - corner for end in ends)]


def _compute_pixel_area_m2(column_step: np.ndarray, row_step: np.ndarray) -> np.ndarray:
    return abs(column_step[0] * row_step[1] - column_step[1] * row_step[0])


def _sum_reef_by_cell(
    raster: Raster,
    pixels: Pixels,
    crs: CRS,
    points_per_side: int,
    is_aligned: bool,
    origin_m: np.ndarray,
    cell_size_m: float,
) -> pd.Series:
    """Sum reef area (m2) by packed cell key, supersampling each pixel on a square lattice of points."""
    col, row, fraction = pixels
    if points_per_side == 1 and not is_aligned and raster.is_regular:  # pixels this small are congruent within a tile
        middle = slice(len(col) // 2, len(col) // 2 + 1)
        edges = _compute_pixel_geometry(raster, col[middle], row[middle], crs)[1:]
        corner, column_step, row_step = np.broadcast_arrays(np.stack(raster.transform_pixels(col, row, crs)), *edges)
    else:
        corner, column_step, row_step = _compute_pixel_geometry(raster, col, row, crs)
    point_m2 = fraction * _compute_pixel_area_m2(column_step, row_step) / points_per_side**2
    u, v = ((np.indices((points_per_side, points_per_side)) + 0.5) / points_per_side).reshape(2, 1, -1)
    partial_sums = []
    for batch in np.array_split(
        np.arange(len(col)), min(1 + len(col) * points_per_side**2 // _POINT_BATCH_SIZE, len(col))
    ):
        points = corner[:, batch, None] + u * column_step[:, batch, None] + v * row_step[:, batch, None]
        east, north = (points - origin_m[:, None, None]) / cell_size_m
        keys = (
            (np.ceil(north).astype(np.int64) - 1 + _KEY_OFFSET) * 2 * _KEY_OFFSET
            + np.floor(east).astype(np.int64)
            + _KEY_OFFSET
        )
        partial_sums.append(pd.Series(np.repeat(point_m2[batch], points_per_side**2)).groupby(keys.ravel()).sum())
    return pd.concat(partial_sums)


def _iter_reef_pixels(
    raster: Raster, units: ReefCoverUnits | None, clip_region: shapely.Geometry | None
) -> Iterator[tuple[Pixels, pd.Series]]:
    """Yield, for each tile, its reef pixels and the pixel count of each excluded class."""
    source, file_name = raster.source, raster.source.path.name
    try:
        classes = None if source.classes is None else [float(code) for code in source.classes]
    except ValueError:
        raise InputError(f"{file_name} is a raster: give classes as its numeric codes.") from None
    if classes is not None and units is not None:
        raise InputError("units has no effect with classes. Remove one.")
    is_percent = units == "percent" or (units is None and raster.unit.lower() in ("%", "percent"))
    full_cover = 100 if is_percent else 1
    present_codes: set[float] = set()
    max_value = 0.0
    for window in raster.iter_tiles():
        tile = raster.read(window)
        is_reef = np.isfinite(tile) & (tile != 0) if classes is None else np.isin(tile, classes)
        rows, cols = np.nonzero(is_reef)
        values = tile[is_reef]
        tile_excluded_counts = pd.Series(dtype=float)
        if classes is not None:
            present_codes |= set(pd.unique(values))
            tile_excluded_counts, values = pd.Series(tile[~is_reef]).value_counts(), np.ones(len(values))
        elif len(values) and (values.min() < 0 or values.max() > full_cover * (1 + 1e-4)):
            raise InputError(
                f"{file_name} has values from {values.min():g} to {values.max():g}, outside 0 to {full_cover}. "
                'Set units = "percent" for percentages, classes = [...] for habitat codes, or '
                "nodata for a marker of missing values."
            )
        cols, rows = cols + window.col_off, rows + window.row_off
        is_in_region = np.ones(len(values), bool)
        if clip_region is not None:
            is_in_region = shapely.intersects_xy(clip_region, *raster.pixel_to_native(cols + 0.5, rows + 0.5))
        max_value = max(max_value, values.max(initial=0))
        yield (
            (cols[is_in_region], rows[is_in_region], np.minimum(values[is_in_region] / full_cover, 1)),
            tile_excluded_counts,
        )
    if absent_codes := [code for code in classes or () if code not in present_codes]:
        raise InputError(f"{file_name} has no pixel of class {absent_codes[0]:g}. Correct classes.")
    if not max_value and 255 in raster.nodata_values:
        raise InputError(f"{file_name} has no reef. If 255 marks it, and not missing data, set classes = [255].")
    if is_percent and max_value <= 1:
        emit_warning(f"{file_name} is read as percentages, and none is over 1. If they are fractions, remove units.")


def _report_excluded_classes(raster: Raster, excluded_ha: pd.Series) -> None:
    if len(excluded_ha):
        parts = [f"{code:g} {area_ha:,.1f} ha" for code, area_ha in excluded_ha.nlargest(_MAX_REPORTED_CLASSES).items()]
        log_read_detail(f"{raster.source.path.name}: left out by classes: {', '.join(parts)}.")


# A reef file that is a proxy for a survey describes itself in this field. Every output map shows the description.
PROXY_FIELD = "stand_in"
_MAX_CLUSTER_GAP_M = 500_000.0
_LINK_SAMPLE_COUNT = 60


@dataclass(frozen=True)
class ReefMap:
    """The parcels read from a reef map, and their provenance.

    Attributes:
        is_from_raster: Whether the source was a raster, so that parcel shapes are cells and not reef outlines.
        proxy_description: The file's description of itself if it is a proxy for a survey, otherwise "".
    """

    parcels: Parcels
    is_from_raster: bool
    proxy_description: str = ""


def read_reef(
    source: MapFile,
    units: ReefCoverUnits | None,
    cell_size_m: float,
    crs_setting: str | None,
    boundary: gpd.GeoDataFrame | None,
    messages: ValidationMessages,
    link_distance_m: float = 0,
) -> ReefMap:
    """Read the reef inside `boundary` onto a grid fitted to its extent.

    Args:
        units: The unit of a raster's reef cover. It must be None for a vector file.
        crs_setting: The scenario's grid CRS, or None to choose one.
        link_distance_m: Cells within this distance will be linked. It is used only to reject oversized grids.
    """
    if is_raster(source):
        with open_raster(source) as raster:
            parcels = build_parcels_from_raster(raster, units, cell_size_m, crs_setting, boundary)
        _require_reef(len(parcels or ()), source, boundary)
        assert parcels is not None
        reef = ReefMap(parcels, True)
        _check_estimated_links(parcels.shape, link_distance_m, cell_size_m)
    elif units is not None or source.field is not None:
        raise InputError(
            f"units and field are for a raster. Each polygon of {source.path.name} counts as all "
            "reef: remove them, or give a raster of fractions."
        )
    else:
        reef = _read_vector_reef(source, cell_size_m, crs_setting, boundary, messages, link_distance_m)
    _require_reef(len(reef.parcels), source, boundary)
    return reef


def _require_reef(feature_count: int, source: MapFile, boundary: gpd.GeoDataFrame | None) -> None:
    if feature_count == 0:
        qualifier = "" if boundary is None else " inside the boundary"
        raise InputError(f"{source.path.name} has no reef{qualifier}. Check its values and position.")


def _read_vector_reef(
    source: MapFile,
    cell_size_m: float,
    crs_setting: str | None,
    boundary: gpd.GeoDataFrame | None,
    messages: ValidationMessages,
    link_distance_m: float = 0,
) -> ReefMap:
    frame = select_reef_features(vector.read_features(source), source)
    if boundary is not None:
        outline = vector.replicate_across_antimeridian(vector.reproject(boundary, frame.crs).union_all(), frame.crs)
        shapely.prepare(outline)
        frame = frame[shapely.intersects(outline, frame.geometry.values)]
        _require_reef(len(frame), source, boundary)
    crs = habitats_crs.choose_grid_crs(crs_setting, frame.crs, *vector.find_central_point(frame))
    _reject_outlying_features(frame, crs, source)
    polygons = np.asarray(vector.reproject(frame, crs).geometry.values)
    if boundary is not None:
        polygons = _clip_to_outline(polygons, vector.reproject(boundary, crs).union_all())
        _require_reef(len(polygons), source, boundary)
    grid = Grid.from_bounds(shapely.total_bounds(polygons), crs, cell_size_m)
    mapped_m2, perimeter_m = shapely.area(polygons).sum(), shapely.length(polygons).sum()
    check_grid_size(grid, min(mapped_m2 / cell_size_m**2 + perimeter_m / cell_size_m / 2, grid.rows * grid.cols))
    _check_estimated_links(polygons, link_distance_m, cell_size_m)
    parcels = build_parcels(grid, polygons)
    overlap_m2 = mapped_m2 - parcels.reef_m2.sum()
    if overlap_m2 > 1e-4 * mapped_m2:
        messages.notes.append(f"{source.path.name}: {overlap_m2 / 1e4:,.1f} ha of overlapping reef is counted once.")
    proxy_labels = vector.normalise_labels(frame[PROXY_FIELD]) if PROXY_FIELD in frame else np.array([""])
    return ReefMap(parcels, False, "; ".join(sorted(set(proxy_labels) - {""})))


def _check_estimated_links(shapes: np.ndarray, link_distance_m: float, cell_size_m: float) -> None:
    """Reject a grid with too many links before it is clipped, using a low Monte Carlo estimate of their count."""
    area_m2, radius_m = shapely.area(shapes), link_distance_m + cell_size_m / 2
    cell_count = area_m2.sum() / cell_size_m**2
    if not link_distance_m or cell_count * (2 * radius_m / cell_size_m) ** 2 / 2 < MAX_CELL_LINKS:
        return
    rng, tree, neighbourhood_areas_m2 = np.random.default_rng(0), shapely.STRtree(shapes), []
    counts = rng.multinomial(_LINK_SAMPLE_COUNT, area_m2 / area_m2.sum())
    points = gpd.GeoSeries(shapes[counts > 0]).sample_points(counts[counts > 0], rng=rng)
    for x, y in shapely.get_coordinates(points.values):
        window = shapely.box(x - radius_m, y - radius_m, x + radius_m, y + radius_m)
        window_reef_m2 = shapely.area(shapely.intersection(shapes[tree.query(window)], window)).sum()
        neighbourhood_areas_m2.append(min(window_reef_m2, window.area))
    check_link_count(0.8 * cell_count * np.mean(neighbourhood_areas_m2) / cell_size_m**2 / 2)


def _clip_to_outline(polygons: np.ndarray, outline: shapely.Geometry) -> np.ndarray:
    shapely.prepare(outline)
    polygons = polygons.copy()
    is_crossing = ~shapely.contains(outline, polygons)
    polygons[is_crossing] = extract_polygonal_parts(shapely.intersection(polygons[is_crossing], outline))
    return polygons[shapely.area(polygons) > 0]


def _reject_outlying_features(frame: gpd.GeoDataFrame, crs: CRS, source: MapFile) -> None:
    """Raise InputError for features outside the main cluster, or where `crs` is not true to scale."""
    west, south, east, north = frame.bounds.to_numpy().T
    x, y = (west + east) / 2, (south + north) / 2
    lon, lat = habitats_crs.transform(x, y, frame.crs, habitats_crs.LON_LAT)
    is_outlier = ~habitats_crs.is_true_to_scale(crs, lon, lat)
    for coordinate_m in habitats_crs.transform(x[~is_outlier], y[~is_outlier], frame.crs, crs):
        order = np.argsort(coordinate_m)
        cluster_labels = np.empty(len(order), int)
        cluster_labels[order] = np.cumsum(np.diff(coordinate_m[order], prepend=-np.inf) > _MAX_CLUSTER_GAP_M)
        is_outside_main_cluster = cluster_labels != np.bincount(cluster_labels, minlength=1).argmax()
        if is_outside_main_cluster.any():
            is_outlier[np.flatnonzero(~is_outlier)[is_outside_main_cluster]] = True
            break
    if is_outlier.any():
        raise InputError(
            f"{source.path.name} has {is_outlier.sum()} polygon(s) far from the rest, such as the one at "
            f"longitude {lon[is_outlier][0]:.2f}, latitude {lat[is_outlier][0]:.2f}. Set habitat.boundary around "
            "the coast you mean, or for a very long coast set habitat.crs to an equal-area CRS."
        )
