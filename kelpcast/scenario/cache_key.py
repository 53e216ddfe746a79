"""The cache key of a prepared scenario, which covers every input that its preparation depends on."""

import glob
from pathlib import Path
from typing import Any

from habitats.errors import FORMAT_OPTIONS_AS_FLAGS
from kelpcast.io import cache
from kelpcast.scenario import loader, schema
from kelpcast.scenario.digest import digest_content
from kelpcast.scenario.geography import iterate_zone_entries

# Formats that reference no file outside their directory. A VRT, for example, may reference any path.
_SELF_CONTAINED_SUFFIXES = {
    *(".asc", ".csv", ".fgb", ".geojson", ".gpkg", ".kml", ".kmz", ".nc", ".ods", ".parquet"),
    *(".shp", ".shx", ".dbf", ".prj", ".cpg", ".tif", ".tiff", ".toml", ".txt", ".xls", ".xlsx"),
}
_MAX_INPUT_BYTES = 200e6  # above this total, computing the checksums costs more than the cache saves
_MAX_NEIGHBOUR_BYTES = 1e6
_IGNORED_SUFFIXES = ".toml", ".png", ".html", ".py", ".ipynb", ".log"  # unless the scenario names them


def _digest_neighbour(path: Path) -> object:
    """Digest a file that the scenario does not name: by content if small, otherwise by size and timestamps."""
    status = path.stat()
    if status.st_size <= _MAX_NEIGHBOUR_BYTES:
        return digest_content(path)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def digest_input_files(scenario: schema.Scenario) -> str:
    """Digest each file that the scenario names, with its sidecar files, such as a world file."""
    files = set(loader.iterate_input_files(scenario))
    sidecars = {
        other
        for path in files
        for other in path.parent.glob(f"{glob.escape(path.stem)}.*")
        if other.is_file() and other.suffix not in _IGNORED_SUFFIXES
    }
    return digest_content({str(path): path for path in files | sidecars})


def compute_scenario_cache_key(scenario: schema.Scenario, raw_config: dict[str, Any], calibrating: bool) -> str | None:
    """Return the cache key of the scenario's preparation, or None if it cannot safely be cached.

    Planning options contribute only their zones to the key.
    """
    try:
        files = set(loader.iterate_input_files(scenario))
        is_self_contained = all(path.suffix.lower() in _SELF_CONTAINED_SUFFIXES for path in files)
        if not is_self_contained or sum(path.stat().st_size for path in files) > _MAX_INPUT_BYTES:
            return None
        # A reader may also use other files in an input's directory, such as a table of events.
        neighbour_digests = [
            (str(path), _digest_neighbour(path))
            for directory in sorted({path.parent for path in files})
            for path in sorted(directory.iterdir())
            if path.is_file() and path.suffix not in _IGNORED_SUFFIXES and path not in files
        ]
        checksums = digest_input_files(scenario)
    except OSError:
        return None
    resolved = loader.dump_resolved_scenario(scenario)
    shapes = [(key, zone.model_dump()) for key, zone in iterate_zone_entries(scenario) if zone.file or zone.boundary]
    configs = [config | {"planning": config.get("planning", {}) | {"options": []}} for config in (raw_config, resolved)]
    return cache.compute_key(configs, shapes, checksums, neighbour_digests, calibrating, FORMAT_OPTIONS_AS_FLAGS.get())
