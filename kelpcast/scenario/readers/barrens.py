"""Reader of observed barrens cover by parcel, from polygons, a raster or points."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from habitats import crs
from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail, suggest_choice
from habitats.grid import bin_points
from habitats.io import text as io_text
from habitats.io import vector
from habitats.io.raster import is_raster, open_raster
from habitats.io.text import normalise_header, normalise_label
from habitats.parcels import Parcels
from habitats.zonal_statistics import compute_overlap_fractions, sample_reef_points
from kelpcast.io import value_parsers
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import DATE_HEADERS, POSITION_HEADERS, REQUIRED_POSITION_COLUMNS, YEAR_HEADERS
from kelpcast.scenario import schema
from management_areas.areas import dissolve_features

COVER_HEADERS = (
    *("cover pct", "barrens cover pct", "barrens pct", "barren pct", "barrens cover", "cover"),
    *("percent cover", "cover percent", "barrens percent", "percent barrens", "pct cover"),
    *("barrens fraction", "cover fraction", "barrens", "barren", "presence", "present"),
)
_PRESENT_LABELS, _ABSENT_LABELS = {"yes", "y", "true", "present"}, {"no", "n", "false", "absent"}
_UNSURVEYED_PATTERN = re.compile(r"unknown|unsurveyed|not(surveyed|mapped|seen)|unmapped|nodata|unclassified")
_MAX_SCORE, _ROUNDING_TOLERANCE = 10, 1e-4


def _has_classes(section: schema.Barrens) -> bool:
    return bool(section.classes or section.cover_pct_by_class)


def _convert_classes_to_cover(names: Iterable[object], section: schema.Barrens) -> np.ndarray:
    """Convert class names to cover fractions, with NaN for a blank or unsurveyed class."""
    file_name = section.file.name
    labels, label_indices = np.unique([normalise_label(name) for name in names], return_inverse=True)
    file_classes = [text for text in labels.tolist() if text]
    folded_classes = {text.casefold() for text in file_classes}
    cover_pct_by_class = dict.fromkeys(section.classes or (), 100.0) | (section.cover_pct_by_class or {})
    cover_pct_by_class |= dict.fromkeys(section.unsurveyed_classes or (), np.nan)
    cover_pct_by_class = {name.casefold(): pct for name, pct in cover_pct_by_class.items()}
    for name in section.classes or ():
        if name.casefold() not in folded_classes:
            raise InputError(f"{file_name} has no class {name!r}. {suggest_choice(name, file_classes)}")
    unlisted_classes = [text for text in file_classes if text.casefold() not in cover_pct_by_class]
    if section.cover_pct_by_class:
        ambiguous_classes, hint = unlisted_classes, "cover_pct_by_class or unsurveyed_classes"
    else:
        ambiguous_classes = [
            text
            for text in unlisted_classes
            if _UNSURVEYED_PATTERN.fullmatch(normalise_header(text)) or "barren" in normalise_header(text)
        ]
        hint = "classes or unsurveyed_classes, or give every class in cover_pct_by_class"
    if ambiguous_classes:
        raise InputError(f"{file_name} has the unknown class {format_item_list(ambiguous_classes)}. Put it in {hint}.")
    if unlisted_classes:
        log_read_detail(f"{file_name}: {format_item_list(unlisted_classes, 20)} are read as having no barrens.")
    return (
        np.array([cover_pct_by_class.get(label.casefold(), 0) if label else np.nan for label in labels])[label_indices]
        / 100
    )


def _convert_presence_to_cover(texts: Iterable[str]) -> np.ndarray | None:
    """Convert labels such as yes and no to 1 and 0, or return None if any text is not such a label."""
    labels = [text.casefold() for text in texts]
    if not set(labels) <= _PRESENT_LABELS | _ABSENT_LABELS | {""}:
        return None
    return np.array([label in _PRESENT_LABELS if label else np.nan for label in labels], float)


def _convert_numbers_to_cover(values: np.ndarray, header: str, section: schema.Barrens) -> np.ndarray:
    """Convert percentages or fractions to cover fractions. `header` is the field name or the file's unit."""
    file_name, distinct_values = section.file.name, np.unique(values[np.isfinite(values)])
    if not len(distinct_values):
        return values
    declared_unit = section.units or next(
        iter(re.findall("percent|pct|fraction|proportion", io_text.normalise_unit(header))), ""
    )
    factor = io_text.FRACTION.get_factor(declared_unit) if declared_unit else 0.01
    if factor is None:
        raise InputError(f'units = {declared_unit!r} is no unit of cover. Give "percent" or "fraction".')
    is_integral, message_prefix = (
        (distinct_values == distinct_values.round()).all(),
        f"{file_name} has values from {distinct_values[0]:g} to ",
    )
    if not section.units and factor != 1 and 0 < distinct_values[-1] <= 1 + _ROUNDING_TOLERANCE:
        if declared_unit or not is_integral:
            raise InputError(
                f"{message_prefix}{distinct_values[-1]:g}, which may be percentages or fractions. "
                'Set units = "percent" or "fraction".'
            )
        factor = 1
    elif not declared_unit and is_integral and 1 < distinct_values[-1] <= _MAX_SCORE:
        raise InputError(
            f"{message_prefix}{distinct_values[-1]:g}, which look like classes or scores. Give each one's cover, as in "
            'cover_pct_by_class = { 0 = 0, 1 = 20 }, or set units = "percent".'
        )
    if distinct_values[0] < 0 or distinct_values[-1] * factor > 1 + _ROUNDING_TOLERANCE:
        raise InputError(
            f"{message_prefix}{distinct_values[-1]:g}, outside 0 to {1 / factor:g}. Correct units, or set nodata."
        )
    log_read_detail(
        f"{file_name}: barrens cover of {distinct_values[0] * factor:.0%} to {distinct_values[-1] * factor:.0%}."
    )
    return np.minimum(values * factor, 1)


_POINT_BIN_SIZE_M = 50.0  # towed video frames within one bin are a single observation
_MAX_OVERLAP_FRACTION, _MAX_CLASSES = 0.02, 256
_TABLE_KEYS = "sheet", "decimal", "day_first", "columns", "where"


class BarrensObservations(NamedTuple):
    """Barrens cover on surveyed pieces of reef. Each array has shape (piece_count,).

    Attributes:
        parcel: Index of the parcel that contains the piece.
        parcel_fraction: The fraction of that parcel's reef in the piece.
        cover: Barrens cover, as a fraction.
        estimate_index: Pieces with the same index, unless it is -1, share one estimate of cover.
        sample_points: For point data, the parcel and cover of each point. `estimate_index` then indexes these
            points, and a piece is the reef nearest to its point.
    """

    parcel: np.ndarray
    parcel_fraction: np.ndarray
    cover: np.ndarray
    estimate_index: np.ndarray
    sample_points: pd.DataFrame | None = None


def read_barrens(section: schema.Barrens, parcels: Parcels) -> dict[int | None, BarrensObservations]:
    """Read barrens cover by year. The year is None if neither the file nor the scenario gives one."""
    file_name, source = section.file.name, section.map
    is_table = schema.is_table_file(section.file)
    for name in () if is_table else _TABLE_KEYS:
        if getattr(section, name) is not None:
            raise InputError(f"{name} has no effect on {file_name}, which is no table. Remove it.")
    if not is_table and is_raster(source):
        observations_by_year = {section.year: _read_raster_cover(section, parcels)}
    else:
        frame = _read_table_cover(section) if is_table else _read_vector_cover(section)
        frame = vector.reproject(frame, parcels.grid.crs, parcels.grid.get_bounds(section.reach_m))
        if section.year is not None and "year" in frame and len(frame):
            if section.year not in (years := set(frame["year"].tolist())):
                raise InputError(f"{file_name} has only {format_item_list(sorted(years))}. Correct year.")
            frame = frame[frame["year"] == section.year]
        by_year = frame.groupby("year") if "year" in frame else [(section.year, frame)]
        observations_by_year = {
            year: _overlay_on_parcels(features, section, parcels) for year, features in by_year if len(features)
        }
    if not any(len(observations.parcel) for observations in observations_by_year.values()):
        raise InputError(
            f"{file_name} has no overlap with the reef. Check its position, crs and swap_axes against "
            "the preview from `kelpcast check`."
        )
    observations_by_year = {
        year: _apply_survey_extent(observations, section, parcels)
        for year, observations in observations_by_year.items()
        if len(observations.parcel)
    }
    for year, observations in observations_by_year.items():
        surveyed_m2 = observations.parcel_fraction * parcels.reef_m2[observations.parcel]
        label = f"{file_name}, {year}" if year else file_name
        log_read_detail(
            f"{label}: {surveyed_m2.sum() / parcels.reef_m2.sum():.0%} of the "
            f"reef was surveyed, and {np.average(observations.cover, weights=surveyed_m2):.1%} of that is "
            "barrens."
        )
    return observations_by_year


def _read_raster_cover(section: schema.Barrens, parcels: Parcels) -> BarrensObservations:
    parcel, xy_m = sample_reef_points(parcels)
    codes = *(section.classes or ()), *(section.cover_pct_by_class or ())
    with open_raster(replace(section.map, classes=codes or None)) as raster:
        values = raster.sample(xy_m[:, 0], xy_m[:, 1], parcels.grid.crs)
        header = " ".join([raster.unit or "", *filter(None, raster.band_names[:1])])
    fraction_per_sample, is_valid = 1 / np.bincount(parcel), np.isfinite(values)
    levels, level_indices = np.unique(values[is_valid], return_inverse=True)
    if not codes:
        covers = _convert_numbers_to_cover(levels, header, section)
    elif len(levels) > _MAX_CLASSES:
        raise InputError(f"{section.file.name} holds cover, and not classes. Remove the classes.")
    else:
        covers = _convert_classes_to_cover(levels.tolist(), section) if len(levels) else levels
    pixels = pd.Series(covers[level_indices]).groupby(parcel[is_valid]).agg(["count", "mean"]).dropna()
    parcel_indices = pixels.index.to_numpy(int)
    return BarrensObservations(
        parcel_indices,
        pixels["count"].to_numpy() * fraction_per_sample[parcel_indices],
        pixels["mean"].to_numpy(),
        0 * parcel_indices - 1,
    )


def _read_table_cover(section: schema.Barrens) -> gpd.GeoDataFrame:
    source, cover_column = section.source, section.field or section.class_field
    source = replace(source, columns={**source.columns, **({"cover": cover_column} if cover_column else {})})
    class_headers = ("class", "habitat", "score", "category") if _has_classes(section) else ()
    headers = {**DATE_HEADERS, **POSITION_HEADERS, "cover": (*class_headers, *COVER_HEADERS)}
    ignored_pattern = "site.*|transect.*|tow.*|frame.*|point.*|depth.*"
    table = read_table(replace(source, units=None), headers, [["cover"], *REQUIRED_POSITION_COLUMNS], ignored_pattern)
    table, header = table.drop_unlocated_rows(), table.header[table.columns["cover"]]
    cover: np.ndarray | None
    if _has_classes(section):
        cover = _convert_classes_to_cover(table.read_texts("cover"), section)
    elif (cover := _convert_presence_to_cover(table.read_texts("cover"))) is None:
        has_percent_signs = any(text.endswith("%") for text in table.read_texts("cover"))
        values = table.read_numbers("cover", -1e6, 1e6, np.nan, io_text.PERCENT if has_percent_signs else None)
        if has_percent_signs:
            header += "%"
        cover = _convert_numbers_to_cover(np.where(values == section.nodata, np.nan, values), header, section)
    points = shapely.points(*table.read_lon_lat())
    frame = gpd.GeoDataFrame({"cover": cover}, geometry=points, crs=crs.LON_LAT)
    return frame.assign(year=table.read_row_years()) if "year" in table or "date" in table else frame


def _read_vector_cover(section: schema.Barrens) -> gpd.GeoDataFrame:
    source, file_name = replace(section.map, nodata=None), section.file.name
    frame = vector.read_features(source, (vector.POLYGONS, vector.POINTS, vector.LINES))
    fields = {normalise_header(name): name for name in frame.columns.drop(frame.geometry.name)}
    default_fields = (
        fields[normalise_header(header)] for header in COVER_HEADERS if normalise_header(header) in fields
    )
    field = section.field or section.class_field
    cover: np.ndarray | None
    if _has_classes(section):
        if field is None:
            raise InputError(f"{file_name}: set class_field to one of {format_item_list(fields.values())}.")
        cover = _convert_classes_to_cover(
            vector.normalise_labels(vector.get_field_values(frame, field, source)), section
        )
    elif field := field or next(default_fields, None):
        cover = _convert_presence_to_cover(vector.normalise_labels(vector.get_field_values(frame, field, source)))
        if cover is None:
            values = vector.read_numeric_field(frame, replace(section.map, field=field))
            cover = _convert_numbers_to_cover(values, field, section)
    else:
        cover = _get_outline_cover(frame, list(fields.values()), section)
    cover_frame = gpd.GeoDataFrame({"cover": cover}, geometry=frame.geometry.values)
    for header in (
        fields[normalise_header(year_header)]
        for year_header in ("year", *YEAR_HEADERS)
        if normalise_header(year_header) in fields
    ):
        try:
            return cover_frame.assign(
                year=[value_parsers.parse_year(text) for text in vector.normalise_labels(frame[header])]
            )
        except ValueError as error:
            raise InputError(f"{file_name}: a value of {header!r} {error}.") from None
    return cover_frame


def _get_outline_cover(frame: gpd.GeoDataFrame, fields: list[str], section: schema.Barrens) -> np.ndarray:
    """Return a cover of 1 for each shape, unless a field suggests that the shapes are not all barrens."""
    file_name = section.file.name
    for field in fields:
        texts = set(vector.normalise_labels(frame[field]))
        is_cover = any(keyword in normalise_header(field) for keyword in ("cover", "pct", "percent", "score"))
        if is_cover or any("kelp" in normalise_header(text) for text in texts):
            raise InputError(
                f"{file_name} has the field {field!r}, so its shapes may not all be barrens. Set field "
                "if it is their cover, or class_field and classes if it is their class."
            )
    if not (section.surveyed or section.all_surveyed):
        emit_warning(
            f"{file_name} has no cover, so each shape is read as wholly barrens, and the reef outside "
            "as unknown. If that was seen to be kelp, set all_surveyed = true, or give the "
            "survey's outline in surveyed."
        )
    return np.ones(len(frame))


def _overlay_on_parcels(frame: gpd.GeoDataFrame, section: schema.Barrens, parcels: Parcels) -> BarrensObservations:
    shapes, cover = np.asarray(frame.geometry.values), frame["cover"].to_numpy(float)
    if (is_polygon := shapely.area(shapes) > 0).all():
        return _overlay_polygons(shapes, cover, section, parcels)
    if is_polygon.any():
        raise InputError(f"{section.file.name} mixes polygons with other shapes. Give one kind.")
    is_valid = np.isfinite(cover)
    return _overlay_points(shapes[is_valid], cover[is_valid], section, parcels)


def _overlay_polygons(
    shapes: np.ndarray, cover: np.ndarray, section: schema.Barrens, parcels: Parcels
) -> BarrensObservations:
    """Intersect polygons with parcels. A cover of NaN marks a piece as unsurveyed."""
    is_binary = np.isin(cover, (0, 1))
    dissolved = [shapely.get_parts(shapely.union_all(shapes[cover == binary_cover])) for binary_cover in (0, 1)]
    shapes = np.concatenate([shapes[~is_binary], *dissolved])
    cover = np.r_[cover[~is_binary], np.repeat([0, 1], [len(parts) for parts in dissolved])]
    overlaps = compute_overlap_fractions(parcels, shapes).tocoo()
    covered_fraction = np.bincount(overlaps.col, overlaps.data, len(parcels))
    overlap_fraction = (
        np.maximum(covered_fraction - 1, 0)
        @ parcels.reef_m2
        / max(np.minimum(covered_fraction, 1) @ parcels.reef_m2, 1e-9)
    )
    if overlap_fraction > _MAX_OVERLAP_FRACTION:
        raise InputError(
            f"{section.file.name}: polygons of different cover overlap on {overlap_fraction:.0%} of the "
            "mapped reef. Remove the overlaps, or tell years apart in a field 'year'."
        )
    estimate_index = np.where(overlaps.row < (~is_binary).sum(), overlaps.row, -1)
    parcel_fraction = overlaps.data / np.maximum(covered_fraction, 1)[overlaps.col]
    return BarrensObservations(overlaps.col, parcel_fraction, cover[overlaps.row], estimate_index)


def _overlay_points(
    shapes: np.ndarray, cover: np.ndarray, section: schema.Barrens, parcels: Parcels
) -> BarrensObservations:
    if section.surveyed or section.all_surveyed:
        raise InputError("surveyed and all_surveyed have no effect on points. Remove them.")
    xy_m, shape_indices = shapely.get_coordinates(shapely.segmentize(shapes, _POINT_BIN_SIZE_M), return_index=True)
    vertices = pd.DataFrame({"x": xy_m[:, 0], "y": xy_m[:, 1], "cover": cover[shape_indices]})
    points = vertices.groupby(bin_points(xy_m, _POINT_BIN_SIZE_M)[1] if len(xy_m) else shape_indices).mean()
    near_reef_indices, parcel = shapely.STRtree(parcels.shape).query_nearest(
        shapely.points(points[["x", "y"]].to_numpy()), section.reach_m, all_matches=False
    )
    if 0 < len(near_reef_indices) < len(points):
        emit_warning(
            f"{section.file.name}: {1 - len(near_reef_indices) / len(points):.0%} of the points are over "
            f"reach_m = {section.reach_m:g} from any reef, and are left out."
        )
    points = points.iloc[near_reef_indices].assign(parcel=parcel).reset_index(drop=True)
    sample_parcel, sample_xy_m = sample_reef_points(parcels)
    nearest_point = KDTree(points[["x", "y"]].to_numpy()).query(sample_xy_m, distance_upper_bound=section.reach_m)[1]
    sample_fractions = pd.Series(1 / np.bincount(sample_parcel)[sample_parcel])[nearest_point < len(points)]
    fractions = sample_fractions.groupby(
        [sample_parcel[sample_fractions.index], nearest_point[sample_fractions.index]]
    ).sum()
    parcel_indices, estimate_index = (fractions.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    return BarrensObservations(
        parcel_indices, fractions.to_numpy(), points["cover"].to_numpy()[estimate_index], estimate_index, points
    )


def _apply_survey_extent(
    observations: BarrensObservations, section: schema.Barrens, parcels: Parcels
) -> BarrensObservations:
    """Add surveyed but unmarked reef with a cover of 0, and drop the pieces marked as unsurveyed."""
    pieces = [observations[:4]]
    if section.surveyed or section.all_surveyed:
        surveyed = np.ones(len(parcels))
        if section.surveyed:
            vector.require_classes(section.surveyed.source)
            shape = dissolve_features(vector.read_features(section.surveyed.source), parcels.grid)
            surveyed = compute_overlap_fractions(parcels, np.array([shape])).toarray()[0]
            if not surveyed.any():
                raise InputError(f"{section.surveyed.file.name} has no overlap with the reef.")
        unmarked_fraction = surveyed - np.bincount(observations.parcel, observations.parcel_fraction, len(parcels))
        unmarked_parcels = np.flatnonzero(unmarked_fraction > 1e-6)
        pieces.append(
            (unmarked_parcels, unmarked_fraction[unmarked_parcels], 0.0 * unmarked_parcels, 0 * unmarked_parcels - 1)
        )
    parcel, parcel_fraction, cover, estimate_index = map(np.concatenate, zip(*pieces, strict=True))
    is_surveyed = np.isfinite(cover)
    if not is_surveyed.any():
        raise InputError(f"{section.file.name} gives no cover on the reef. Check its values.")
    return BarrensObservations(
        parcel[is_surveyed],
        parcel_fraction[is_surveyed],
        cover[is_surveyed],
        estimate_index[is_surveyed],
        observations.sample_points,
    )
