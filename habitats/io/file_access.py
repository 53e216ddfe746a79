"""Access to input files, including archives, and the record of which files were read.

Tracking and caching of the files that the current command reads.

Tracking stops outputs from overwriting inputs. Caching lets a file that is requested repeatedly be read once.
"""

import gzip
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

from habitats.errors import InputError

MAX_UNPACKED_GB = 20
FIXED_TIMESTAMP = datetime(2000, 1, 1, tzinfo=UTC)  # in place of the time of writing, so that files are reproducible
_RESERVED_CHARACTERS = re.compile(r"[!;?#{}]")
_ZIPPED_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".ods"}
# Suffixes of sidecar files and documentation.
_NON_DATA_SUFFIX = re.compile(
    r"\.(shx|dbf|prj|cpg|sb[nx]|qix|qpj|qm[dl]|lyrx?|sld|xml|aux|ovr|msk|tfw|hdr|stx|dat|id|map|ind"
    r"|mid|xsd|gfs|pdf|html?|docx?|md|rtf|png|jpe?g)"
)


def list_datasets(path: Path) -> list[Path]:
    """Return the paths to open for `path`: the file itself, a staged copy, or each dataset extracted from it."""
    stat = path.stat()
    can_open_directly = not _is_archive(path) and not _RESERVED_CHARACTERS.search(str(path))
    return [path] if can_open_directly else _stage_datasets(path.resolve(), stat.st_mtime_ns, stat.st_size)[1]


def _is_archive(path: Path) -> bool:
    is_zip = zipfile.is_zipfile(path) and path.suffix.lower() not in _ZIPPED_WORKBOOK_SUFFIXES
    return is_zip or path.suffix.lower() in (".gz", ".tgz", ".tar")


@lru_cache(maxsize=8)
def _stage_datasets(path: Path, *_cache_key: int) -> tuple[tempfile.TemporaryDirectory[str], list[Path]]:
    """Copy or extract `path` to a temporary directory, and return the directory and the datasets in it.

    The directory is deleted when its cache entry is evicted. `_cache_key` is the file's modification time and size.
    """
    staging_directory = tempfile.TemporaryDirectory(prefix="kelpcast-", ignore_cleanup_errors=True)
    root = Path(staging_directory.name)
    if not _is_archive(path):
        for sibling in path.parent.iterdir():
            if sibling.name.startswith(path.stem):
                copy = shutil.copytree if sibling.is_dir() else shutil.copyfile
                copy(sibling, root / _sanitise_name(sibling.name))
        return staging_directory, [root / _sanitise_name(path.name)]
    try:
        _extract_archive(path, root)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError) as error:
        raise InputError(f"{path.name} cannot be read ({error}). Unpack it, and name the file.") from None
    dataset_paths: set[Path] = set()
    for member in root.rglob("*"):
        if member.parent.suffix.lower() == ".gdb" or member.suffix.lower() == ".adf":
            dataset_paths.add(member.parent)
        elif member.is_file() and _is_data_file(member):
            dataset_paths.add(member)
    return staging_directory, sorted(dataset_paths)


def _is_data_file(member: Path) -> bool:
    is_documentation = re.match(r"\.|read.?me|licen[cs]e|metadata", member.name.lower())
    return not is_documentation and not _NON_DATA_SUFFIX.fullmatch(member.suffix.lower())


def _sanitise_name(name: str) -> str:
    return _RESERVED_CHARACTERS.sub("_", name).replace(":", "_").replace("\\", "_")


def _extract_archive(path: Path, root: Path) -> None:
    extracted_bytes = 0

    def check_size_limit(size_bytes: float) -> None:
        if size_bytes > MAX_UNPACKED_GB * 1e9:
            raise InputError(
                f"{path.name} unpacks to {size_bytes / 1e9:.0f} GB or more; the limit is "
                f"{MAX_UNPACKED_GB} GB. Export only the layer and region you need."
            )

    def extract_member(name: str, stream: IO[bytes] | gzip.GzipFile | None) -> None:
        nonlocal extracted_bytes
        parts = [_sanitise_name(part) for part in PurePosixPath(name).parts if part not in ("..", "/")]
        if stream and parts and "__MACOSX" not in parts:
            target = root.joinpath(*parts)
            target.parent.mkdir(parents=True, exist_ok=True)
            with stream, target.open("wb") as output:
                while block := stream.read(1 << 22):
                    extracted_bytes += output.write(block)
                    check_size_limit(extracted_bytes)

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size_limit(sum(item.file_size for item in archive.infolist()))
            for item in (item for item in archive.infolist() if not item.is_dir()):
                extract_member(item.filename, archive.open(item))
    elif tarfile.is_tarfile(path):
        with tarfile.open(path) as tar_archive:
            for entry in (entry for entry in tar_archive if entry.isfile()):
                extract_member(entry.name, tar_archive.extractfile(entry))
    else:
        extract_member(path.stem, gzip.open(path))  # noqa: SIM115  # `extract_member` closes it


_READ_CACHE: ContextVar[dict[Hashable, Any] | None] = ContextVar("read_cache", default=None)
_INPUT_PATHS: ContextVar[frozenset[Path]] = ContextVar("input_paths", default=frozenset())


def record_input_paths(*paths: Path) -> None:
    """Record `paths` as inputs. A directory includes everything under it."""
    _INPUT_PATHS.set(_INPUT_PATHS.get() | {path.resolve() for path in paths})


def is_input_path(path: Path) -> bool:
    """Return whether `path`, or a directory that contains it, has been recorded as an input."""
    resolved = path.resolve()
    return not _INPUT_PATHS.get().isdisjoint([resolved, *resolved.parents])


def clear_input_paths() -> None:
    """Clear the record of input paths."""
    _INPUT_PATHS.set(frozenset())


@contextmanager
def enable_read_cache() -> Iterator[None]:
    """Enable the cache of `get_or_create_cached` in this context. On exit, close each value that has `close`."""
    cache: dict[Hashable, Any] = {}
    token = _READ_CACHE.set(cache)
    try:
        yield
    finally:
        _READ_CACHE.reset(token)
        for value in cache.values():
            if hasattr(value, "close"):
                value.close()


def get_or_create_cached[T](key: Hashable, factory: Callable[[], T]) -> T:
    """Return the value cached under `key`, calling `factory` on a miss or if the cache is disabled."""
    cache = _READ_CACHE.get()
    if cache is None:
        return factory()
    return cache[key] if key in cache else cache.setdefault(key, factory())


def is_read_cache_enabled() -> bool:
    """Return whether an `enable_read_cache` context is active."""
    return _READ_CACHE.get() is not None
