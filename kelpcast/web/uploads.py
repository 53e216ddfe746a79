"""Reading of a zone's outline from an uploaded file.

GDAL detects a format from its content, and some formats refer to other files or URLs. Uploads are
therefore limited to an allowlist of formats, and the content must match the file's suffix.
"""

import json
import zlib
from io import BytesIO
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

import shapely

from habitats.errors import InputError, ValidationMessages
from habitats.grid import Grid
from habitats.io import vector
from management_areas.areas import dissolve_features

MAX_UPLOAD_BYTES, _MAX_UNPACKED_BYTES, _MAX_VERTICES = 20_000_000, 100_000_000, 5000
_FORMATS = "GeoJSON, GeoPackage, KML, KMZ or a zipped shapefile"
_SHAPEFILE_SUFFIXES = ".shp", ".shx", ".dbf", ".prj", ".cpg"
_MAGIC_BYTES = {".gpkg": b"SQLite format 3\0", ".shp": (9994).to_bytes(4, "big")}


def _extract_members(content: bytes, suffixes: tuple[str, ...]) -> dict[str, bytes]:
    """Return the members with `suffixes`, by suffix. Member names are never used as paths."""
    with ZipFile(BytesIO(content)) as archive:
        members = [
            (PurePosixPath(member.filename).suffix.lower(), member)
            for member in archive.infolist()
            if not member.filename.startswith("__MACOSX")
        ]
        matches = [(suffix, member) for suffix, member in members if suffix in suffixes]
        if len(dict(matches)) < len(matches):
            raise InputError("It holds more than one map. Give the zone a file of its own.")
        if sum(member.file_size for _, member in matches) > _MAX_UNPACKED_BYTES:
            raise InputError("It is too large once unpacked. Export only the zone.")
        return {suffix: archive.read(member) for suffix, member in matches}


def _sanitise_geojson(content: bytes) -> bytes:
    """Rebuild the GeoJSON with only its geometries and any CRS name."""
    document = json.loads(content)
    features = document["features"] if document["type"] == "FeatureCollection" else [document]
    shapes = (feature["geometry"] if feature["type"] == "Feature" else feature for feature in features)
    sanitised: dict[str, Any] = {"type": "FeatureCollection"}
    if crs := document.get("crs"):
        code = str(crs["properties"]["name"]).rpartition(":")[2]
        sanitised["crs"] = {"type": "name", "properties": {"name": "EPSG:4326"}}
        if code != "CRS84":
            sanitised["crs"]["properties"]["name"] = f"EPSG:{int(code)}"
    sanitised["features"] = [
        {"type": "Feature", "properties": {}, "geometry": shapely.geometry.shape(geometry).__geo_interface__}
        for geometry in shapes
        if geometry
    ]
    return json.dumps(sanitised).encode()


def _sanitise_kml(content: bytes) -> bytes:
    """Rebuild the KML with only its polygons."""
    root = ElementTree.Element("kml")
    document = ElementTree.SubElement(root, "Document")
    if b"<!DOCTYPE" in content:
        raise ValueError
    for polygon in ElementTree.fromstring(content).iterfind(".//{*}Polygon"):
        for element in polygon.iter():
            element.tag = element.tag.rpartition("}")[2]
        ElementTree.SubElement(document, "Placemark").append(polygon)
    root.set("xmlns", "http://www.opengis.net/kml/2.2")
    return ElementTree.tostring(root, xml_declaration=True, encoding="utf-8")


def _sanitise_upload(content: bytes, suffix: str) -> dict[str, bytes]:
    """Return the files to read, by suffix. The first is the one to open."""
    if suffix in (".geojson", ".json"):
        return {".geojson": _sanitise_geojson(content)}
    if suffix in (".kml", ".kmz"):
        text = content if suffix == ".kml" else _extract_members(content, (".kml",))[".kml"]
        return {".kml": _sanitise_kml(text)}
    files = _extract_members(content, _SHAPEFILE_SUFFIXES) if suffix == ".zip" else {suffix: content}
    main_suffix = ".shp" if suffix == ".zip" else ".gpkg"
    if not files[main_suffix].startswith(_MAGIC_BYTES[main_suffix]):
        raise ValueError
    return {main_suffix: files[main_suffix]} | files


def read_outline(content: bytes, name: str, grid: Grid) -> shapely.Geometry:
    """Return the union of the file's polygons near `grid`. `name` only determines the format."""
    try:
        files = _sanitise_upload(content, PurePosixPath(name).suffix.lower())
    except InputError:
        raise
    except (
        *(ValueError, LookupError, TypeError, AttributeError, RuntimeError, EOFError),
        *(BadZipFile, zlib.error, ElementTree.ParseError, shapely.errors.ShapelyError),
    ):
        raise InputError(f"It cannot be read. Give {_FORMATS}.") from None
    with TemporaryDirectory(prefix="kelpcast-") as directory, ValidationMessages().capture_messages():
        for suffix, file_content in files.items():
            Path(directory, f"zone{suffix}").write_bytes(file_content)
        main_path = Path(directory, f"zone{next(iter(files))}")
        try:
            shape = dissolve_features(vector.read_features(vector.MapFile(main_path)), grid)
        except InputError as error:
            raise InputError(str(error).replace(directory, "").replace(main_path.name, "It")) from None
    if shape.is_empty:
        raise InputError("It has no polygon near this coast. Check its position.")
    return shape


def to_polygon_rings(shape: shapely.Geometry) -> list[list[list[tuple[float, ...]]]]:
    """Return each polygon's rings, rounded to the metre and simplified to an editable number of vertices."""
    tolerance_m = 1.0
    while shapely.get_num_coordinates(simplified := shape.simplify(tolerance_m)) > _MAX_VERTICES:
        if (tolerance_m := 2 * tolerance_m) > 32:
            raise InputError("Its outline has too many corners. Simplify it, or export a part.")
    parts = shapely.get_parts(shapely.set_precision(simplified, 1))
    return [
        [list(ring.coords)[:-1] for ring in (polygon.exterior, *polygon.interiors)]
        for polygon in parts
        if polygon.geom_type == "Polygon" and not polygon.is_empty
    ]
