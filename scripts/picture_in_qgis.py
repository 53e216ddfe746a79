"""Load a result with the plug-in, and save a picture of QGIS's window for the manual.

    kelpcast run --out forecast && kelpcast qgis
    xvfb-run -s "-screen 0 1400x950x24" qgis --noversioncheck --code scripts/picture_in_qgis.py

QGIS runs this in its own Python, from the project's root directory.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from qgis.core import QgsProject
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtWidgets import QDockWidget
from qgis.utils import iface

STEP_MS = 6000  # for the window to settle, and the maps to be drawn


def load_forecast() -> None:
    shutil.unpack_archive("kelpcast_qgis.zip", plugins := tempfile.mkdtemp())
    sys.path.insert(0, plugins)
    from kelpcast_qgis.result_layers import load_result

    iface.newProject()
    iface.messageBar().clearWidgets()
    window.setGeometry(0, 0, 1400, 950)
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() == "Layers")
    load_result(Path("forecast").absolute(), QgsProject.instance())
    window.resizeDocks([window.findChild(QDockWidget, "Layers")], [370], Qt.Horizontal)
    window.resizeDocks([window.findChild(QDockWidget, "Temporal Controller")], [110], Qt.Vertical)


def zoom_to_areas() -> None:
    (areas,) = QgsProject.instance().mapLayersByName("Areas")
    canvas = iface.mapCanvas()
    canvas.setExtent(canvas.mapSettings().layerExtentToOutputExtent(areas, areas.extent()))
    canvas.zoomByFactor(1.2)  # the message bar hides the top of the map


def save_screenshot() -> None:
    window.grab().save("docs/figures/qgis.png")
    os._exit(0)  # or QGIS asks whether to save the project


window = iface.mainWindow()
for step_count, step in enumerate((load_forecast, zoom_to_areas, save_screenshot), 1):
    QTimer.singleShot(step_count * STEP_MS, step)
