"""Export of open layers, with their filters and selections, to files that another process can read."""

from __future__ import annotations

import hashlib
import shutil
import tempfile
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsVectorFileWriter,
    QgsWkbTypes,
)


def iterate_features(source: QgsProcessingFeatureSource) -> Any:
    """Iterate without validity checks, which would abort or drop polygons that kelpcast can repair."""
    skip_validity_checks = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    return source.getFeatures(QgsFeatureRequest(), skip_validity_checks)


def write_features(source: QgsProcessingFeatureSource, path: Path, context: Any, has_fields: bool = True) -> None:
    """Write the features of `source` to `path` as linear multi-geometries."""
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = QgsVectorFileWriter.driverForExtension(path.suffix)
    options.fileEncoding = "UTF-8"
    if path.suffix == ".gpkg":
        options.layerOptions = ["FID=kelpcast_row"]  # the user's own fid may repeat
    fields = source.fields() if has_fields else QgsFields()
    geometry_type = QgsWkbTypes.multiType(QgsWkbTypes.linearType(source.wkbType()))
    writer = QgsVectorFileWriter.create(
        str(path), fields, geometry_type, source.sourceCrs(), context.transformContext(), options
    )
    feature_count = 0
    for feature_count, feature in enumerate(iterate_features(source), 1):  # noqa: B007
        output_feature, geometry = QgsFeature(fields), feature.geometry()
        geometry.convertToStraightSegment()
        geometry.convertToMultiType()
        output_feature.setGeometry(geometry)
        output_feature.setAttributes(feature.attributes() if has_fields else [])
        if writer.hasError() or not writer.addFeature(output_feature):
            raise QgsProcessingException(f"{source.sourceName()} could not be saved as {path}: {writer.errorMessage()}")
    del writer  # closes the file
    if not feature_count:
        raise QgsProcessingException(f"{source.sourceName()} has no features. Check its filter and its selection.")


def write_zone(source: QgsProcessingFeatureSource, output_directory: Path, context: Any, has_fields: bool) -> Path:
    """Write `source` to a content-addressed file, so that a run can resume only with the same polygons."""
    with tempfile.TemporaryDirectory() as temporary_directory:
        staging_path = Path(temporary_directory, "zone.fgb")
        write_features(source, staging_path, context, has_fields)
        path = output_directory / f"zone_{hashlib.sha256(staging_path.read_bytes()).hexdigest()[:8]}.fgb"
        if not path.exists():
            output_directory.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(staging_path, path)
    return path


def build_raster_settings(layer: Any) -> dict[str, Any]:
    """Return the scenario keys of a raster, which is not copied: its path, and any CRS or nodata set in QGIS."""
    provider, path = layer.dataProvider(), Path(layer.source())
    if not path.exists():
        raise QgsProcessingException(
            f"{layer.name()} is not a plain file. Right-click it, choose Export > Save As, save it "
            "as a GeoTIFF, and use that."
        )
    settings: dict[str, Any] = {"file": path.absolute().as_posix()}
    if layer.crs().isValid() and layer.crs() != provider.crs():
        code = layer.crs().authid()
        settings["crs"] = code if code.startswith("EPSG") else layer.crs().toWkt()
    nodata_values = {
        bound for nodata_range in provider.userNoDataValues(1) for bound in (nodata_range.min(), nodata_range.max())
    }
    if len(nodata_values) > 1:
        raise QgsProcessingException(
            f"{layer.name()} has a range of added no-data values. Export it as a GeoTIFF first."
        )
    return {**settings, "nodata": nodata_values.pop()} if nodata_values else settings
