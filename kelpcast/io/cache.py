"""Disk cache of results that are reused between commands, in the user's cache directory.

The cache must never change a result or stop a run, so any error is treated as a miss.
"""

import atexit
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import platformdirs

_ROOT = Path(__file__).parents[2]
_PROJECT_PACKAGES = "kelpcast", "habitats", "local_dynamics", "management_areas", "maps", "spatial"
_LIBRARIES = (
    *("geopandas", "netCDF4", "numba", "numpy", "pandas", "pyarrow", "pydantic"),
    *("pyogrio", "pyproj", "python-calamine", "rasterio", "scipy", "shapely", "xarray"),
)
_ENVIRONMENT_PREFIXES = "GDAL_", "OGR_", "PROJ_", "NUMBA_CPU_", "SHAPE_"
_DEFAULT_LIMIT_GB, _SUFFIX, _DIGEST_BYTES = 2.0, ".kept", 32


def _get_cache_directory() -> Path | None:
    location = os.environ.get("KELPCAST_CACHE") or platformdirs.user_cache_dir("kelpcast", False)
    return None if location.lower() == "off" else Path(location)


@cache
def _get_temporary_directory() -> Path:
    directory = tempfile.mkdtemp(prefix="kelpcast-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return Path(directory)


def get_input_directory() -> Path:
    """Return the directory for layers passed from Python. It is never evicted, as saved results refer to it."""
    with suppress(OSError):
        if directory := _get_cache_directory():
            directory.mkdir(0o700, parents=True, exist_ok=True)
            (directory / "inputs").mkdir(exist_ok=True)
            if os.access(directory / "inputs", os.W_OK):
                return directory / "inputs"
    return _get_temporary_directory()


@cache
def _hash_code_version() -> str:
    digest = hashlib.sha256(repr([sys.version, *map(version, _LIBRARIES)]).encode())
    for path in sorted(path for name in _PROJECT_PACKAGES for path in (_ROOT / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def compute_key(*parts: object) -> str | None:
    """Hash `parts` with the source code, library versions and environment. Return None if the cache is off."""
    with suppress(Exception):
        settings = sorted(pair for pair in os.environ.items() if pair[0].startswith(_ENVIRONMENT_PREFIXES))
        if _get_cache_directory():
            return hashlib.sha256(repr([_hash_code_version(), settings, *parts]).encode()).hexdigest()[:40]
    return None


def read_entry(name: str | None) -> Any:
    """Return the entry stored under `name`, or None if it is missing or corrupt."""
    with suppress(Exception):
        if name and (directory := _get_cache_directory()):
            path = directory / (name + _SUFFIX)
            content = memoryview(path.read_bytes())
            if content[:_DIGEST_BYTES] == _compute_checksum(name, content[_DIGEST_BYTES:]):
                with suppress(OSError):
                    path.touch()  # mark the entry as recently used
                return pickle.loads(content[_DIGEST_BYTES:])
    return None


def write_entry(name: str | None, value: Any) -> None:
    """Store `value` atomically under `name`, and evict entries if the cache exceeds its size limit."""
    with suppress(Exception):
        if name and (directory := _get_cache_directory()):
            content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
            directory.mkdir(0o700, parents=True, exist_ok=True)
            descriptor, temporary_path = tempfile.mkstemp(_SUFFIX, "unfinished-", directory)
            try:
                with os.fdopen(descriptor, "wb") as stream:
                    stream.writelines([_compute_checksum(name, content), content])
                Path(temporary_path).replace(directory / (name + _SUFFIX))
            finally:
                Path(temporary_path).unlink(missing_ok=True)
            _evict_entries(directory)


def _compute_checksum(name: str, content: bytes | memoryview) -> bytes:
    digest = hashlib.sha256(name.encode())
    digest.update(content)
    return digest.digest()


def _evict_entries(directory: Path) -> None:
    """Delete the least recently used entries until the rest are within the size limit."""
    remaining_bytes = 1e9 * _DEFAULT_LIMIT_GB
    with suppress(KeyError, ValueError):
        remaining_bytes = 1e9 * float(os.environ["KELPCAST_CACHE_GB"])
    entries = [(path.stat(), path) for path in directory.glob("*" + _SUFFIX)]
    for file_status, path in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
        remaining_bytes -= file_status.st_size
        if remaining_bytes < 0:
            path.unlink(missing_ok=True)
