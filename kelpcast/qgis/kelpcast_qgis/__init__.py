"""The QGIS plug-in. It runs in QGIS's own Python, 3.8 or later, and imports nothing of kelpcast."""

from typing import Any


def classFactory(iface: Any) -> Any:
    """Create the plug-in. QGIS calls this entry point by name."""
    from .plugin import Plugin

    return Plugin(iface)
