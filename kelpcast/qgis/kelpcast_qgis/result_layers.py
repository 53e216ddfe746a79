"""Loading of an output directory as a group of styled layers."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from osgeo import gdal
from qgis import utils
from qgis.core import (
    QgsAbstractMetadataBase,
    QgsCoordinateTransform,
    QgsDateTimeRange,
    QgsFillSymbol,
    QgsGraduatedSymbolRenderer,
    QgsInterval,
    QgsProcessingContext,
    QgsProcessingLayerPostProcessorInterface,
    QgsProject,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsRendererRange,
    QgsSingleSymbolRenderer,
    QgsUnitTypes,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QDate, QDateTime, Qt, QTime, QUrl
from qgis.PyQt.QtWidgets import QDockWidget

from .declarations import DECLARATIONS

# Title, fill, line colour, line style and line width in mm. The reef's outline keeps it visible at any scale.
ZONE_STYLES = {name: (title, None, colour, "solid", 0.5) for name, title, colour in DECLARATIONS["zones"]}
OUTLINE_STYLES = {
    **ZONE_STYLES,
    "areas": ("Areas", None, "#666666", "dot", 0.25),
    "reef": ("Reef", "#2a8c82", "#2a8c82", "solid", 0.7),
    "land": ("Land", "#e4e1da", "#b5b0a5", "solid", 0.15),
}


def _create_fill_symbol(fill: str | None, line_colour: str, line_style: str, width_mm: float) -> QgsFillSymbol:
    fill_properties = {"color": fill} if fill else {"style": "no"}
    outline_properties = {"outline_color": line_colour, "outline_style": line_style, "outline_width": str(width_mm)}
    return QgsFillSymbol.createSimple({**fill_properties, **outline_properties, "joinstyle": "miter"})


def apply_outline_style(layer: Any, name: str) -> None:
    """Style `layer` with the entry `name` of `OUTLINE_STYLES`."""
    layer.setRenderer(QgsSingleSymbolRenderer(_create_fill_symbol(*OUTLINE_STYLES[name][1:])))


def copy_raster_style(layer: Any, field: str, raster: Any) -> None:
    """Style the vector `layer` by `field`, with the classes and colours of `raster`."""
    ranges, low = [], -1e30
    for item in raster.renderer().shader().rasterShaderFunction().colorRampItemList():
        high, colour = item.value if math.isfinite(item.value) else 1e30, item.color.name()
        ranges.append(QgsRendererRange(low, high, _create_fill_symbol(colour, colour, "solid", 0.2), item.label))
        low = high
    layer.setRenderer(QgsGraduatedSymbolRenderer(field, ranges))


_MAP_NAME = re.compile(r"(.+?)(?:_(\d+))?(?:_((?:option|scenario)_\d+))?")
_MIN_CELL_SCREEN_SIZE_M = 0.0008  # on screen. Smaller cells are replaced by the overview's bins.
_post_processors: list[_LoadPostProcessor] = []  # QGIS does not keep the Python object alive


class _MapFile(NamedTuple):
    path: Path
    kind: str
    year: int | None
    view: str | None


class _LoadPostProcessor(QgsProcessingLayerPostProcessorInterface):
    """A post-processor that QGIS calls in the main thread when it loads results, so never in qgis_process."""

    def __init__(self, load: Callable[[QgsProject], Any]) -> None:
        super().__init__()
        self.load = load

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        self.load(context.project())


@contextmanager
def _disable_wal_journal() -> Iterator[None]:
    """Stop QGIS 3.22 switching a GeoPackage to write-ahead logging, which breaks its other open layers."""
    previous_mode = gdal.GetConfigOption("OGR_SQLITE_JOURNAL")
    gdal.SetConfigOption("OGR_SQLITE_JOURNAL", previous_mode or "DELETE")
    try:
        yield
    finally:
        gdal.SetConfigOption("OGR_SQLITE_JOURNAL", previous_mode)


def _schedule_load(source: str, name: str, context: Any, load: Callable[[QgsProject], Any]) -> None:
    if context.project():
        details = QgsProcessingContext.LayerDetails(name, context.project(), "OUTPUT")
        details.forceName = True
        _post_processors.append(_LoadPostProcessor(load))
        details.setPostProcessor(_post_processors[-1])
        context.addLayerToLoadOnCompletion(source, details)


def schedule_result_load(table: Path, context: Any) -> None:
    """Load `table` and the maps in its directory when the algorithm completes."""
    name = f"{table.parent.name}: {table.stem}"
    _schedule_load(str(table), name, context, partial(load_result, table.parent))


def schedule_coast_load(path: Path, context: Any) -> None:
    """Load the scenario preview at `path`, if it exists, when the algorithm completes."""
    if path.exists():
        load = partial(load_coast, path, "The scenario as it was read")
        _schedule_load(f"{path}|layername=zones", "Reef in each zone", context, load)


def _add_layer(project: QgsProject, group: Any, layer: Any, is_expanded: bool = False) -> None:
    if layer.isValid():
        project.addMapLayer(layer, False)
        group.addLayer(layer).setExpanded(is_expanded)


def _open_vector_layer(path: Path, name: str, title: str) -> QgsVectorLayer:
    return QgsVectorLayer(f"{path}|layername={name}", title, "ogr")


def _add_outlines(project: QgsProject, group: Any, path: Path, *names: str, view: str = "") -> None:
    layer_names = {layer.name() for layer in QgsProviderRegistry.instance().querySublayers(str(path))}
    for name in (name for name in names if name in layer_names):
        layer = _open_vector_layer(path, name, OUTLINE_STYLES[name][0])
        if "view" in layer.fields().names():
            layer.setSubsetString(f"view = '{view}'")
        apply_outline_style(layer, name)
        if layer.featureCount():
            _add_layer(project, group, layer)


def _zoom_to_layer(project: QgsProject, layer: QgsVectorLayer) -> None:
    """Zoom to `layer`, unless part of it is already in view."""
    if not project.crs().isValid():
        project.setCrs(layer.crs())
    if utils.iface:
        canvas = utils.iface.mapCanvas()
        transform = QgsCoordinateTransform(layer.crs(), project.crs(), project)
        extent = transform.transformBoundingBox(layer.extent())
        if not canvas.extent().intersects(extent):
            canvas.setExtent(extent.scaled(1.08))
        canvas.refresh()


@_disable_wal_journal()
def load_coast(path: Path, name: str, project: QgsProject) -> Any:
    """Load the outlines in the GeoPackage `path` into a new layer group, and return the group."""
    group = project.layerTreeRoot().insertGroup(0, name)
    _add_outlines(project, group, path, *ZONE_STYLES, "areas", "reef", "land")
    _zoom_to_layer(project, _open_vector_layer(path, "reef", ""))
    return group


def _get_year_start(year: int) -> QDateTime:
    return QDateTime(QDate(year, 1, 1), QTime(0, 0), Qt.TimeSpec.UTC)


def _get_map_period(year: int, years: list[int]) -> QgsDateTimeRange:
    """Return the period until the next map, less a day at each end to keep it out of adjacent frames."""
    next_year = min([later for later in years if later > year], default=year + 1)
    return QgsDateTimeRange(_get_year_start(year).addDays(1), _get_year_start(next_year).addDays(-1))


def _create_map_layers(map_file: _MapFile, overview: Path, years: list[int]) -> list[Any]:
    """Create the raster layer, and the binned layer that replaces it when its cells are too small to see."""
    raster = QgsRasterLayer(str(map_file.path), str(map_file.year or "Cells"))  # with the style beside it
    layers = [raster]
    bins = _open_vector_layer(overview, "squares", f"{map_file.year or 'Squares'}, from afar")
    if bins.isValid() and map_file.path.stem in bins.fields().names():
        copy_raster_style(bins, map_file.path.stem, raster)
        scale = raster.rasterUnitsPerPixelX() / _MIN_CELL_SCREEN_SIZE_M
        raster.setMinimumScale(scale)
        bins.setMaximumScale(scale)
        layers.append(bins)
        for layer in layers:
            layer.setScaleBasedVisibility(True)
    for temporal_properties in (layer.temporalProperties() for layer in layers if map_file.year and len(years) > 1):
        temporal_properties.setMode(type(temporal_properties).ModeFixedTemporalRange)
        temporal_properties.setFixedTemporalRange(_get_map_period(map_file.year or 0, years))
        temporal_properties.setIsActive(True)
    return layers


def _configure_temporal_controller(project: QgsProject, years: list[int]) -> None:
    step_years = reduce(math.gcd, (year - years[0] for year in years))
    span = QgsDateTimeRange(_get_year_start(years[0]), _get_year_start(years[-1] + step_years))
    project.timeSettings().setTemporalRange(span)
    if utils.iface:
        controller = utils.iface.mapCanvas().temporalController()
        controller.setTemporalExtents(span)
        controller.setFrameDuration(QgsInterval(step_years, QgsUnitTypes.TemporalUnit.TemporalYears))
        # The temporal controller now selects the map, so it must be visible and set to the last map year.
        controller.setNavigationMode(type(controller).NavigationMode.Animated)
        controller.setCurrentFrameNumber((years[-1] - years[0]) // step_years)
        for dock in utils.iface.mainWindow().findChildren(QDockWidget, "Temporal Controller"):
            dock.show()


def _set_layer_metadata(layer: Any, manifest: dict[str, Any], report_path: Path) -> None:
    metadata = layer.metadata()
    assumptions = [f"Assumed: {line}" for line in manifest.get("assumptions", [])]
    metadata.setAbstract("\n".join([*manifest["findings"], *manifest["warnings"], *assumptions]))
    if report_path.exists():
        metadata.addLink(QgsAbstractMetadataBase.Link("Report", "WWW:LINK", report_path.as_uri()))
    layer.setMetadata(metadata)


def _group_map_files(output_directory: Path, manifest: dict[str, Any]) -> dict[tuple[str, str | None], list[_MapFile]]:
    """Group the map files by (kind, view), with culling priority and barrens cover first, and latest year first."""
    maps, inputs = [], manifest.get("kept_inputs", {}).values()
    names = [name for name in manifest["files"] if name.endswith(".tif") and name not in inputs]
    for path in (output_directory / name for name in names):
        kind, year, view = _MAP_NAME.fullmatch(path.stem).groups()  # type: ignore[union-attr]
        maps.append(_MapFile(path, kind, int(year) if year else None, view))
    leading_kinds = "cull_priority", "barrens_cover"
    maps.sort(
        key=lambda map_file: (
            not map_file.kind.startswith(leading_kinds[0]),
            not map_file.kind.startswith(leading_kinds),
            map_file.kind,
            -(map_file.year or 0),
        )
    )
    grouped: dict[tuple[str, str | None], list[_MapFile]] = {}
    for map_file in maps:
        grouped.setdefault((map_file.kind, map_file.view), []).append(map_file)
    return grouped


@_disable_wal_journal()
def load_result(output_directory: Path, project: QgsProject) -> Any:
    """Load the results in `output_directory` into a new layer group. Return it, or None if there are no maps."""
    manifest = json.loads((output_directory / "manifest.json").read_text("utf-8"))
    report_path, overview = output_directory / "report.html", output_directory / "maps" / "overview.gpkg"
    if utils.iface:
        link = QUrl.fromLocalFile(str(report_path if report_path.exists() else output_directory)).toString()
        text = "Open the report" if report_path.exists() else "This is a draft. Open its folder"
        message = f'<a href="{escape(link)}">{text}</a>. {escape(manifest["findings"][0])}'
        utils.iface.messageBar().pushMessage("kelpcast", message, duration=0)
    if not (grouped := _group_map_files(output_directory, manifest)):
        return None
    group = project.layerTreeRoot().insertGroup(0, manifest["name"])
    if not manifest.get("views"):
        _add_outlines(project, group, overview, *ZONE_STYLES)
    if (sites := output_directory / "survey_sites.gpkg").exists():
        _add_layer(project, group, _open_vector_layer(sites, "survey_sites", "Survey sites"))
    maps = group.addGroup("Maps")
    years = sorted({map_file.year for map_files in grouped.values() for map_file in map_files if map_file.year})
    for group_index, ((_, view), map_files) in enumerate(grouped.items()):
        layers = [layer for map_file in map_files for layer in _create_map_layers(map_file, overview, years)]
        title = layers[0].bandName(1).partition(": ")[2]
        subgroup = maps.addGroup(f"{title}: {manifest['views'][view]}" if view else title)
        subgroup.setExpanded(group_index == 0)
        if manifest.get("views"):
            _add_outlines(project, subgroup, overview, *ZONE_STYLES, view=view or "")
        for layer_index, layer in enumerate(layers):
            _set_layer_metadata(layer, manifest, report_path)
            _add_layer(project, subgroup, layer, is_expanded=layer_index == 0)
    maps.setIsMutuallyExclusive(True, 0)
    _add_outlines(project, group, overview, "areas", "land")
    if len(years) > 1:
        _configure_temporal_controller(project, years)
    _zoom_to_layer(project, _open_vector_layer(overview, "squares", ""))
    group.setExpanded(False)  # the layer tree updates only on a change
    group.setExpanded(True)
    return group
