"""Packaging of the QGIS plug-in as a zip archive, with this version's command declarations and bundled coast."""

import json
import shutil
import sysconfig
import tempfile
from io import BytesIO
from itertools import cycle
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from habitats.errors import InputError, format_option
from kelpcast.execution.output_directory import replace_file
from kelpcast.forecast.input_check import build_check
from kelpcast.io.array_store import CHECKSUM_BYTES
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import inspect_scenario
from kelpcast.version import __version__
from management_areas.rule_types import RULE_TYPES
from maps.basemap import REPORTED_ZONES_KEY, ZONE_COLOURS

PLUGIN_DIRECTORY = Path(__file__).with_name("kelpcast_qgis")
# QGIS 4.2 replaced the dialog that the plug-in opens, and it has not been tried there.
_METADATA = f"""\
[general]
name=kelpcast
version={__version__}
qgisMinimumVersion=3.22
qgisMaximumVersion=4.0
supportsQt6=True
description=Forecast urchin barrens under lobster fishing, reserves and culling
about=Runs kelpcast {__version__}, which is installed apart from QGIS, and loads its maps.
author=The kelpcast developers
category=Analysis
hasProcessingProvider=yes
"""


def write_plugin(path: Path, commands: dict[str, Any], overwrite: bool) -> None:
    """Write the installable plug-in archive to `path`. `commands` declares the CLI commands that it wraps."""
    if path.suffix.lower() != ".zip" or path.is_dir():
        raise InputError(f"{format_option('out', path)}: QGIS installs a file whose name ends in .zip.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add {format_option('overwrite', True)}.")
    program = shutil.which("kelpcast", path=sysconfig.get_path("scripts")) or "kelpcast"
    outlined_types = zip((rule_type for rule_type in RULE_TYPES if rule_type.map_label), cycle(ZONE_COLOURS))
    zones = [(rule_type.get_list_name(), f"{rule_type.map_label}s", colour) for rule_type, colour in outlined_types]
    zones.append((REPORTED_ZONES_KEY, "Zones", ZONE_COLOURS[-1]))
    declarations = {"version": __version__, "program": program, "commands": commands, "zones": zones}
    licences = [BUNDLED_SCENARIO_PATH.with_name(name) for name in ("README.md", "COPYING", "COPYING.LESSER")]
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary_directory:
        coast_path, stream = Path(temporary_directory, "east_coast.gpkg"), BytesIO()
        build_check(inspect_scenario(None))._write_map(coast_path)
        with ZipFile(stream, "w", ZIP_DEFLATED, strict_timestamps=False) as archive:
            for source in (*sorted(PLUGIN_DIRECTORY.glob("*.py")), coast_path):
                archive.write(source, f"{PLUGIN_DIRECTORY.name}/{source.name}")
            for source in licences:
                archive.write(source, f"{PLUGIN_DIRECTORY.name}/east_coast/{source.name}")
            archive.writestr(f"{PLUGIN_DIRECTORY.name}/metadata.txt", _METADATA)
            archive.writestr(f"{PLUGIN_DIRECTORY.name}/declared.json", json.dumps(declarations, indent=1))
            archive.comment = bytes(CHECKSUM_BYTES)  # reserves the end of the archive for the checksum
    replace_file(path, stream.getvalue()[:-CHECKSUM_BYTES])
