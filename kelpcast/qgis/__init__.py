"""The QGIS plug-in and its packaging."""
