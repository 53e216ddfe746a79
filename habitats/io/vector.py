"""Vector files and typed boundaries, read as valid geometries."""

import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from habitats import crs as habitats_crs
from habitats.errors import InputError, emit_warning, find_name, format_item_list, log_read_detail, suggest_choice
from habitats.io import text as io_text
from habitats.io.file_access import list_datasets
from habitats.io.text import normalise_label

_PARQUET_SUFFIXES = (".parquet", ".geoparquet", ".gpq")
_TEXT_SUFFIXES = (".csv", ".tsv")
_CSV_COORDINATE_OPTIONS = {
    "X_POSSIBLE_NAMES": "lon,long,lng,longitude,x,easting",
    "Y_POSSIBLE_NAMES": "lat,latitude,y,northing",
}
_LANGUAGE_DRIVER_OFFSET = 29  # of the language driver ID in a .dbf header
_CP1252_DRIVER_IDS = (0, 0x03, 0x57, 0x58, 0x59)


def list_layer_names(dataset: Path) -> list[str]:
    """Return the names of the layers that have geometry. A raster or unreadable file has none."""
    if dataset.suffix.lower() in _PARQUET_SUFFIXES + _TEXT_SUFFIXES:
        return [dataset.stem]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [name for name, geometry_type in pyogrio.list_layers(dataset) if geometry_type is not None]
    except DataSourceError, DataLayerError, UnicodeDecodeError:
        return []


def read_layers(path: Path, requested_layer: str | None, crs: str | None) -> list[tuple[str, gpd.GeoDataFrame]]:
    """Return (name, features) for `requested_layer`, or for every layer if that is None.

    Args:
        crs: The scenario's CRS setting. Without it, a text table with a latitude column is read as WGS 84.
    """
    file_name, dataset_paths = path.name, list_datasets(path)
    # Text tables that accompany a map in an archive are treated as documentation.
    map_paths = [dataset for dataset in dataset_paths if dataset.suffix.lower() not in _TEXT_SUFFIXES] or dataset_paths
    layers = [(dataset, layer) for dataset in map_paths for layer in list_layer_names(dataset)]
    if not layers:
        raise InputError(f"{file_name} cannot be read as a vector map. Export it again as a GeoPackage.")
    if requested_layer is not None:
        requested_layer = find_name(requested_layer, [layer for _, layer in layers], f"{file_name} has no layer")
    try:
        with warnings.catch_warnings():
            # GDAL warns about Z and M values, ring order and dates, none of which matter here.
            warnings.simplefilter("ignore")
            return [
                (layer, _read_layer(dataset, layer, file_name, crs))
                for dataset, layer in layers
                if requested_layer in (None, layer)
            ]
    except UnicodeDecodeError:
        raise InputError(f"{file_name} has text in an unknown encoding. Save it as UTF-8.") from None
    except InputError:
        raise
    except (DataSourceError, DataLayerError, OSError, ValueError, json.JSONDecodeError) as error:
        raise InputError(
            f"{file_name} cannot be read as a vector map ({error}). Export it again as a GeoPackage."
        ) from None


def _read_layer(dataset: Path, layer: str, file_name: str, crs: str | None) -> gpd.GeoDataFrame:
    suffix = dataset.suffix.lower()
    if suffix in _PARQUET_SUFFIXES:
        return gpd.read_parquet(dataset).reset_index(drop=True)
    if suffix in _TEXT_SUFFIXES:
        frame = gpd.read_file(dataset, on_invalid="fix", **_CSV_COORDINATE_OPTIONS)
        if not isinstance(frame, gpd.GeoDataFrame):
            raise InputError(f"{file_name} has no columns longitude and latitude, or WKT. Rename them.")
        has_latitude = any(str(header).lower().startswith("lat") for header in frame.columns)
        return frame.set_crs(4326) if has_latitude and not (crs or frame.crs) else frame
    encoding = _detect_shapefile_encoding(dataset, file_name) if suffix == ".shp" else None
    return gpd.read_file(dataset, layer=layer, on_invalid="fix", encoding=encoding)


def _detect_shapefile_encoding(shapefile: Path, file_name: str) -> str | None:
    """Return the encoding of the .dbf file, or None if the declared encoding is consistent with its bytes.

    Text in another encoding is rarely valid UTF-8, so text that decodes is treated as UTF-8.
    """
    sidecars = {path.suffix.lower(): path for path in shapefile.parent.iterdir() if path.stem == shapefile.stem}
    dbf_bytes = sidecars[".dbf"].read_bytes() if ".dbf" in sidecars else b""
    header_length = int.from_bytes(dbf_bytes[8:10], "little")
    records = dbf_bytes[header_length:]
    if dbf_bytes[32:].isascii() or records.isascii():
        return None
    declared_encoding = sidecars[".cpg"].read_text("latin-1").strip().lower() if ".cpg" in sidecars else ""
    declares_utf8 = declared_encoding.replace("-", "") in ("utf8", "65001")
    decoded = records.decode(errors="replace")
    if decoded.count("\ufffd") < 0.1 * sum(not character.isascii() for character in decoded):
        encoding = None if declares_utf8 else "UTF-8"
    elif declares_utf8 or (not declared_encoding and dbf_bytes[_LANGUAGE_DRIVER_OFFSET] in _CP1252_DRIVER_IDS):
        encoding = "CP1252"
    else:
        encoding = None
    if encoding:
        log_read_detail(f"{file_name}: its text is read as {encoding}, which its .cpg does not say. Check the names.")
    return encoding


POLYGONS, LINES, POINTS = 2, 1, 0
_GEOMETRY_NAMES = ("point", "line", "polygon")
_EQUAL_AREA_CRS = CRS.from_epsg(6933)
_MAX_SEGMENT_LENGTH_M = 1000.0
_METRES_PER_DEGREE = 111_000.0


@dataclass(frozen=True)
class MapFile:
    """A vector or raster file's path, and the scenario settings that resolve ambiguities in it.

    Attributes:
        layer: The layer, band or variable to read.
        crs: A CRS that overrides the file's.
        class_field: The attribute that holds each feature's class.
        classes: The classes, or raster codes, to retain.
        field: The attribute that holds each feature's value.
        nodata: A value to treat as missing.
    """

    path: Path
    layer: str | None = None
    crs: str | None = None
    swap_axes: bool = False
    class_field: str | None = None
    classes: tuple[str, ...] | None = None
    field: str | None = None
    nodata: float | None = None


def read_features(source: MapFile, dimensions: tuple[int, ...] = (POLYGONS,)) -> gpd.GeoDataFrame:
    """Read the selected features as valid, 2-D, single-part geometries in the file's CRS.

    Args:
        dimensions: The geometry types to accept (POLYGONS, LINES or POINTS), in order of preference.

    Returns:
        The features. `attrs["height_unit"]` is the CRS's vertical unit, and `attrs["left_out_ha"]` is the area of each
            excluded class, if there are any.
    """
    file_name = source.path.name
    if source.nodata is not None and source.field is None:
        raise InputError(f"nodata has no effect on the shapes of {file_name}. Remove it.")
    frame = _read_layer_vectors(source, dimensions)
    height_unit = habitats_crs.get_height_unit(frame.crs)
    crs = habitats_crs.resolve_file_crs(file_name, frame.crs, source.crs)
    frame = frame.set_crs(crs, allow_override=True)
    if source.swap_axes:
        frame.geometry = frame.geometry.transform(lambda xy: xy[:, ::-1])
    if crs.is_geographic:
        frame.geometry = _unwrap_longitudes(np.asarray(frame.geometry.values))
    frame = _extract_valid_parts(frame, dimensions)
    if frame.empty:
        raise InputError(f"{file_name} holds no {_describe_dimensions(dimensions)}. Give a file or layer that does.")
    _check_coordinates(frame, file_name)
    swap_clause = ", with its axes swapped" if source.swap_axes else ""
    log_read_detail(f"{file_name}: read in {crs.name}{swap_clause}.")
    if source.classes is not None:
        frame = _select_requested_classes(frame, source)
    frame.attrs["height_unit"] = height_unit
    return frame


def build_boundary(corners: list[list[float]], crs: str | None = None, swap_axes: bool = False) -> gpd.GeoDataFrame:
    """Build a polygon from `corners`, which are [longitude, latitude] unless `crs` is set. Two define a box."""
    boundary_crs = habitats_crs.parse_crs(crs) if crs else habitats_crs.LON_LAT
    x, y = np.transpose(corners)[:: -1 if swap_axes else 1].astype(float)
    if not boundary_crs.is_geographic and abs(x).max() <= 360 and abs(y).max() <= 90:
        raise InputError(f"boundary = {corners} is in degrees, and crs = {crs!r} is not. Remove crs.")
    if not all(habitats_crs.is_plausible_position(*corner, boundary_crs) for corner in zip(x, y, strict=True)):
        hint = "Write [longitude, latitude]"
        if abs(x).max() > 360:
            hint = 'For [easting, northing] in a zone, set crs beside it, such as "EPSG:7855"'
        raise InputError(f"boundary = {corners} is off the globe. {hint}.")
    if boundary_crs.is_geographic and np.ptp(x) < 359:
        x = habitats_crs.wrap_longitude(x, x[0])
    points = np.column_stack([x, y])
    shape = shapely.MultiPoint(points).envelope if len(points) == 2 else shapely.Polygon(points)
    if not shape.is_valid or shape.area == 0:
        raise InputError(f"boundary = {corners} crosses itself or encloses nothing. List the corners in order.")
    return gpd.GeoDataFrame(geometry=[shape], crs=boundary_crs)


def _unwrap_longitudes(shapes: np.ndarray) -> np.ndarray:
    """Make longitudes continuous, in place, in small geometries that cross the antimeridian."""
    west, _, east, _ = shapely.bounds(shapes).T
    for index in np.flatnonzero(east - west > 300):
        lon = shapely.get_coordinates(shapes[index])[:, 0]
        if np.ptp(habitats_crs.wrap_longitude(lon, lon[0])) < 60 and not np.isin(abs(lon), (0, 180, 360)).all():
            shapes[index] = shapely.transform(
                shapes[index],
                lambda xy, reference=lon[0]: np.column_stack(
                    [habitats_crs.wrap_longitude(xy[:, 0], reference), xy[:, 1]]
                ),
            )
    return shapes


def require_classes(source: MapFile) -> None:
    """Raise InputError if `source` sets `class_field` without `classes`."""
    if source.class_field is not None and source.classes is None:
        raise InputError("class_field has no effect without classes. Add those, or remove it.")


def get_field_values(frame: gpd.GeoDataFrame, field: str, source: MapFile) -> pd.Series:
    """Return the attribute column named `field`, ignoring case, or raise InputError."""
    fields = frame.columns.drop(frame.geometry.name)
    return frame[find_name(field, fields, f"{source.path.name} has no field")]


def read_numeric_field(frame: gpd.GeoDataFrame, source: MapFile) -> np.ndarray:
    """Return the values of `source.field` as floats, with NaN for blank cells and nodata."""
    if source.field is None:
        fields = format_item_list(frame.columns.drop(frame.geometry.name))
        raise InputError(f"{source.path.name}: set field to the one with the values: {fields}.")
    cells = get_field_values(frame, source.field, source)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    is_invalid = np.isnan(values) & (normalise_labels(cells) != "")
    if is_invalid.any():
        raise InputError(
            f"{source.path.name}: field {source.field!r} holds {format_item_list(cells[is_invalid].unique(), 3)}. "
            "Choose a field of numbers."
        )
    return np.where(np.isin(values, io_text.NODATA_VALUES) | (values == source.nodata), np.nan, values)


def normalise_labels(cells: pd.Series) -> np.ndarray:
    """Convert `cells` to an object array of normalised labels, with "" for missing values."""
    return np.array(["" if pd.isna(cell) else normalise_label(cell) for cell in cells], object)


def _transform_geometries(shapes: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    def transform_coordinates(xy: np.ndarray) -> np.ndarray:
        return np.column_stack(habitats_crs.transform(xy[:, 0], xy[:, 1], source, target))

    shapes = shapely.transform(np.asarray(shapes), transform_coordinates)
    return _unwrap_longitudes(shapes) if target.is_geographic else shapes


def replicate_across_antimeridian(shape: shapely.Geometry, crs: CRS) -> shapely.Geometry:
    """Return the union of `shape` and its copies at ±360 degrees, to match any longitude convention.

    No copies are added in a projected CRS.
    """
    offsets = (-360, 0, 360) if crs.is_geographic else (0,)
    return shapely.union_all([shapely.affinity.translate(shape, offset) for offset in offsets])


def reproject(frame: gpd.GeoDataFrame, crs: CRS, clip_bounds: tuple[float, ...] | None = None) -> gpd.GeoDataFrame:
    """Reproject `frame` to `crs`.

    Args:
        clip_bounds: (west, south, east, north) in `crs`. Features are first clipped to about this extent, so that
            distant ones cannot fold over it in the projection.
    """
    dimensions = tuple(np.unique(shapely.get_dimensions(frame.geometry.values)))
    if clip_bounds is not None:
        window = np.array([shapely.box(*clip_bounds).segmentize(10 * _MAX_SEGMENT_LENGTH_M)])
        clip_region = replicate_across_antimeridian(
            _transform_geometries(window, crs, frame.crs)[0].envelope, frame.crs
        )
        frame = _extract_valid_parts(frame.set_geometry(frame.intersection(clip_region)), dimensions)
    if frame.crs == crs or frame.empty:
        return frame.set_crs(crs, allow_override=True)
    # A long straight edge in one CRS, such as a parallel of latitude, is a curve in another.
    max_segment_length = _MAX_SEGMENT_LENGTH_M / (_METRES_PER_DEGREE if frame.crs.is_geographic else 1)
    shapes = _transform_geometries(frame.segmentize(max_segment_length).values, frame.crs, crs)
    return _extract_valid_parts(frame.set_geometry(gpd.GeoSeries(shapes, frame.index, crs)), dimensions)


def _extract_valid_parts(frame: gpd.GeoDataFrame, dimensions: tuple[int, ...]) -> gpd.GeoDataFrame:
    """Return the valid, 2-D, single-part geometries of `frame` that have one of `dimensions`."""
    shapes = shapely.force_2d(np.asarray(frame.geometry.values))
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    rows = np.arange(len(frame))
    # Also split before repairing, so that overlapping parts of one feature are retained and do not cancel.
    for should_repair in (False, True, False):
        if should_repair:
            is_invalid = ~shapely.is_valid(shapes)
            shapes[is_invalid] = shapely.make_valid(shapes[is_invalid], method="structure")
        shapes, index = shapely.get_parts(shapes, return_index=True)
        rows = rows[index]
    is_retained = np.isin(shapely.get_dimensions(shapes), dimensions) & ~shapely.is_empty(shapes)
    return frame.iloc[rows[is_retained]].reset_index(drop=True).set_geometry(shapes[is_retained], crs=frame.crs)


def _describe_dimensions(dimensions: tuple[int, ...]) -> str:
    return " or ".join(f"{_GEOMETRY_NAMES[dimension]}s" for dimension in dimensions)


def _read_layer_vectors(source: MapFile, dimensions: tuple[int, ...]) -> gpd.GeoDataFrame:
    """Read the one layer that has geometries of `dimensions`. If only polygons are accepted, closed lines count too."""
    file_name = source.path.name
    layers = read_layers(source.path, source.layer, source.crs)
    layers = [(layer, _explode_multiparts(frame)) for layer, frame in layers]
    layer_dimensions = [shapely.get_dimensions(frame.geometry.values) for _, frame in layers]
    closed_masks = [
        (geometry_dimensions == LINES)
        & _is_closed_line(np.asarray(frame.geometry.values))
        & (dimensions == (POLYGONS,))
        for geometry_dimensions, (_, frame) in zip(layer_dimensions, layers, strict=True)
    ]
    # Prefer layers with the first two of `dimensions` (rank 2) to those with only other usable geometry (rank 1).
    ranks = [
        2
        if np.isin(geometry_dimensions, dimensions[:2]).any()
        else int((np.isin(geometry_dimensions, dimensions) | is_closed).any())
        for geometry_dimensions, is_closed in zip(layer_dimensions, closed_masks, strict=True)
    ]
    best_indices = [index for index, rank in enumerate(ranks) if rank and rank == max(ranks)]
    if len(best_indices) > 1:
        candidate_names = format_item_list(layers[index][0] for index in best_indices)
        raise InputError(f'{file_name} has several layers: {candidate_names}. Set layer = "..." to choose one.')
    if not best_indices:
        raise InputError(f"{file_name} holds no {_describe_dimensions(dimensions)}. Give a file or layer that does.")
    layer, frame = layers[best_indices[0]]
    feature_dimensions, is_closed = layer_dimensions[best_indices[0]], closed_masks[best_indices[0]]
    if unread_layers := [
        other for index, (other, features) in enumerate(layers) if index != best_indices[0] and len(features)
    ]:
        emit_warning(f"{file_name}: only layer {layer!r} is read, and not {format_item_list(unread_layers)}.")
    if is_closed.any():
        rings = [shapely.get_coordinates(line) for line in frame.geometry.values[is_closed]]
        frame.loc[is_closed, frame.geometry.name] = [shapely.Polygon(ring) for ring in rings]
        emit_warning(f"{file_name}: {is_closed.sum():,} closed line(s) are read as polygons.")
    feature_dimensions = np.where(is_closed, POLYGONS, feature_dimensions)
    for dimension, count in zip(*np.unique(feature_dimensions, return_counts=True), strict=True):
        if dimension in dimensions:
            log_read_detail(f"{file_name}: {count:,} {_GEOMETRY_NAMES[dimension]}(s) in layer {layer!r}.")
        else:
            emit_warning(
                f"{file_name}: {count:,} {_GEOMETRY_NAMES[dimension]}(s) are left out. "
                f"Only {_describe_dimensions(dimensions)} count."
            )
    return frame[np.isin(feature_dimensions, dimensions)]


def _explode_multiparts(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    shapes, rows = np.asarray(frame.geometry.values), np.arange(len(frame))
    for _ in range(2):  # a collection may hold multi-parts
        shapes, index = shapely.get_parts(shapes, return_index=True)
        rows = rows[index]
    is_retained = ~shapely.is_empty(shapes)
    return frame.iloc[rows[is_retained]].reset_index(drop=True).set_geometry(shapes[is_retained], crs=frame.crs)


def _is_closed_line(shapes: np.ndarray) -> np.ndarray:
    """Return whether each line's ends are within 1% of its length, which tolerates a path digitised by hand."""
    gap = shapely.distance(shapely.get_point(shapes, 0), shapely.get_point(shapes, -1))
    return (shapely.get_num_points(shapes) > 3) & (gap <= 0.01 * shapely.length(shapes))


def find_central_point(frame: gpd.GeoDataFrame) -> tuple[float, float]:
    """Return the bounding-box centre of the feature nearest the median position, which is robust to outliers."""
    centres = frame.bounds.to_numpy().reshape(-1, 2, 2).mean(axis=1)
    x, y = centres[np.argmin(abs(centres - np.median(centres, axis=0)).sum(axis=1))]
    return x, y


def _check_coordinates(frame: gpd.GeoDataFrame, file_name: str) -> None:
    x, y = find_central_point(frame)
    has_degree_range = not frame.crs.is_geographic and abs(frame.total_bounds).max() <= 360
    if habitats_crs.is_plausible_position(x, y, frame.crs) and not has_degree_range:
        return
    if habitats_crs.is_plausible_position(y, x, frame.crs) and not has_degree_range:
        hint = "Its axes look swapped: set swap_axes = true."
    else:
        hint = 'Set crs beside the file to the true one, such as "EPSG:7855".'
    raise InputError(f"{file_name}: the point ({x:.6g}, {y:.6g}) is not in {frame.crs.name}. {hint}")


def _select_requested_classes(frame: gpd.GeoDataFrame, source: MapFile) -> gpd.GeoDataFrame:
    file_name = source.path.name
    if source.class_field is None:
        fields = format_item_list(frame.columns.drop(frame.geometry.name))
        raise InputError(f"{file_name}: classes needs class_field. Set it to one of {fields}.")
    feature_classes = normalise_labels(get_field_values(frame, source.class_field, source))
    casefolded_classes = np.array([text.casefold() for text in feature_classes], object)
    missing_classes = [
        requested for requested in source.classes or () if requested.casefold() not in casefolded_classes
    ]
    if missing_classes:
        raise InputError(
            *(
                f"{file_name} has no polygon with {source.class_field} = {requested!r}. "
                + suggest_choice(requested, sorted(set(feature_classes)))
                for requested in missing_classes
            )
        )
    return filter_by_class(frame, source.class_field, source.classes or (), file_name)


def filter_by_class(frame: gpd.GeoDataFrame, field: str, classes: Iterable[str], file_name: str) -> gpd.GeoDataFrame:
    """Return the features whose `field` is in `classes`, ignoring case, and report each excluded class's area."""
    feature_classes = normalise_labels(frame[find_name(field, frame.columns, f"{file_name} has no field")])
    is_selected = np.isin([text.casefold() for text in feature_classes], [name.casefold() for name in classes])
    selected, excluded = frame[is_selected], frame[~is_selected]
    if len(excluded):
        lon_lat = habitats_crs.transform(*find_central_point(frame), frame.crs, habitats_crs.LON_LAT)
        is_true_to_scale = habitats_crs.is_true_to_scale(frame.crs, *lon_lat)
        shapes = _transform_geometries(
            excluded.geometry.values, frame.crs, frame.crs if is_true_to_scale else _EQUAL_AREA_CRS
        )
        area_ha = pd.Series(shapely.area(shapes) / 1e4).groupby(feature_classes[~is_selected]).sum()
        descriptions = [f"{name!r} {class_ha:,.1f} ha" for name, class_ha in area_ha.sort_values()[::-1].items()]
        overflow_clause = f", and {len(descriptions) - 30} more" if len(descriptions) > 30 else ""
        log_read_detail(f"{file_name}: left out by {field}: {', '.join(descriptions[:30])}{overflow_clause}.")
        selected.attrs["left_out_ha"] = area_ha.to_dict()
    return selected
