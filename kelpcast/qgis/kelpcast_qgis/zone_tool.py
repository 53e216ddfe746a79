"""The toolbar tool for drawing a zone on the map."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsFeature, QgsGeometry, QgsProject, QgsVectorLayer, QgsWkbTypes
from qgis.gui import QgsMapTool, QgsRubberBand
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QColor
from qgis.PyQt.QtWidgets import QAction

from . import result_layers
from .result_layers import load_coast

_COAST_GROUP_NAME = "Eastern Tasmania (modelled reef, approximate boundaries)"
_MENU = "&kelpcast"


class ZoneDrawingTool(QgsMapTool):
    """A map tool that captures a polygon and opens the zone algorithm's dialog with it."""

    def __init__(self, iface: Any) -> None:
        super().__init__(iface.mapCanvas())
        self.iface, self.dialog = iface, None
        self.vertices: list[Any] = []
        self.rubber_band = QgsRubberBand(self.canvas(), QgsWkbTypes.GeometryType.PolygonGeometry)
        self.rubber_band.setColor(QColor(0, 51, 204, 90))
        icon = QgsApplication.getThemeIcon("/mActionCapturePolygon.svg")
        self.button = QAction(icon, "Draw a reserve or a culling zone", iface.mainWindow())
        self.button.triggered.connect(self.start_drawing)
        iface.addToolBarIcon(self.button)
        iface.addPluginToMenu(_MENU, self.button)

    def remove(self) -> None:
        self.canvas().unsetMapTool(self)
        self.iface.removeToolBarIcon(self.button)
        self.iface.removePluginMenu(_MENU, self.button)

    def start_drawing(self) -> None:
        project = QgsProject.instance()
        if not any(layer.name() == "Land" for layer in project.mapLayers().values()):
            load_coast(Path(__file__).with_name("east_coast.gpkg"), _COAST_GROUP_NAME, project)
        self.canvas().setMapTool(self)
        self.iface.messageBar().pushInfo("kelpcast", "Click each corner, then right-click to finish. Esc starts again.")

    def _draw_polygon(self, vertices: list[Any]) -> None:
        self.rubber_band.setToGeometry(QgsGeometry.fromPolygonXY([vertices]), None)

    def _clear_polygon(self) -> None:
        self.vertices = []
        self.rubber_band.reset(QgsWkbTypes.GeometryType.PolygonGeometry)

    def deactivate(self) -> None:
        self._clear_polygon()
        super().deactivate()

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self._clear_polygon()

    def canvasMoveEvent(self, event: Any) -> None:
        if self.vertices:
            self._draw_polygon([*self.vertices, event.mapPoint()])

    def canvasReleaseEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            self.vertices.append(event.mapPoint())
            self._draw_polygon(self.vertices)
        elif len(self.vertices) >= 3:
            self._finish_polygon()

    def _finish_polygon(self) -> None:
        from processing import createAlgorithmDialog

        layer, feature = QgsVectorLayer("Polygon", "Drawn zone", "memory"), QgsFeature()
        layer.setCrs(self.canvas().mapSettings().destinationCrs())
        # Densifying keeps the edges in place when the polygon is reprojected.
        feature.setGeometry(QgsGeometry.fromPolygonXY([self.vertices]).densifyByCount(20))
        layer.dataProvider().addFeatures([feature])
        result_layers.apply_outline_style(layer, "reserves")
        project = QgsProject.instance()
        project.layerTreeRoot().insertLayer(0, project.addMapLayer(layer, False))
        self.iface.actionPan().trigger()
        self.dialog = dialog = createAlgorithmDialog("kelpcast:zone", {"ZONE": layer})
        dialog.show()
