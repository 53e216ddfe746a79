"""Input paths as results store them, and finding those inputs again.

A stored path never holds a directory name from outside the project, which is the working directory. It is
relative to the result directory if that reveals none, and otherwise `external/DIGEST/NAME`.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from glob import escape
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from kelpcast.io import cache

FILE_CHECKSUMS = "file_sha256"  # the manifest's key for the checksums of the result's own files
BUNDLED_DIRECTORY = Path(__file__).parents[1] / "east_coast"
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_DIGEST_LENGTH = 16
_EXTERNAL = re.compile(rf"external/([0-9a-f]{{{_DIGEST_LENGTH}}})/[^/]+")
_SEARCH_PATTERNS = "", "../", "../*/", "../*/*/", "../../", "../../*/", "../../*/*/"  # from the result directory


def compute_file_checksum(path: Path) -> str:
    """Return the SHA-256 of the file at `path`, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def list_dataset_files(path: Path) -> Iterator[Path]:
    """Yield the file and its sidecar files, or all files of a dataset that is a directory."""
    yield from sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    if path.suffix.lower() in (".shp", ".asc"):
        yield from sorted(file for file in path.parent.iterdir() if _is_sidecar(file, path))


def _is_sidecar(candidate: Path, path: Path) -> bool:
    has_sidecars = path.suffix.lower() in (".shp", ".asc")
    has_same_stem = (candidate.parent, candidate.stem) == (path.parent, path.stem)
    return has_sidecars and has_same_stem and candidate.suffix.lower() in _SHAPEFILE_PARTS


def _combine_checksums(checksums: Iterable[str]) -> str:
    return hashlib.sha256("".join(sorted(checksums)).encode()).hexdigest()[:_DIGEST_LENGTH]


def _compute_digest(path: Path) -> str:
    return _combine_checksums(map(compute_file_checksum, list_dataset_files(path)))


def _get_location_directory(digest: str) -> Path:
    """Return the user's private record of where inputs with `digest` have been read, one file for each path."""
    return cache.get_input_directory() / "locations" / digest


def get_relative_path(path: Path, result_directory: Path) -> str | None:
    """Return `path` relative to `result_directory`, or None if that would name a directory outside the project."""
    path, result_directory, project = path.parent.resolve() / path.name, result_directory.resolve(), Path.cwd()
    is_project = project != project.parent and project not in Path.home().parents
    is_in_project = is_project and path.is_relative_to(project) and result_directory.is_relative_to(project)
    if is_in_project or result_directory.is_relative_to(path.parent) or path.is_relative_to(result_directory):
        return path.relative_to(result_directory, walk_up=True).as_posix()
    return None


@dataclass(frozen=True)
class PathEncoder:
    """A converter of absolute input paths to their stored form.

    Attributes:
        result_directory: The directory that stored paths are relative to, or None for a download.
        staging_directory: A directory whose files are about to move to `result_directory`.
    """

    result_directory: Path | None = None
    staging_directory: Path | None = None

    def encode(self, value: Any) -> Any:
        """Return a scenario or a manifest with the stored form of each absolute input path in its keys and values."""
        paths = {text for key, text in _iterate_strings(value) if _is_input_path(key, text)}
        stored_paths: dict[str, str] = {}
        for text in sorted(paths, key=lambda text: (text.lower().endswith(_SHAPEFILE_PARTS), len(text))):
            path = Path(text)
            if dataset := next((parent for parent in path.parents if str(parent) in stored_paths), None):
                stored_paths[text] = f"{stored_paths[str(dataset)]}/{path.relative_to(dataset).as_posix()}"
            elif main_file := next((name for name in stored_paths if _is_sidecar(path, Path(name))), None):
                stored_paths[text] = PurePosixPath(stored_paths[main_file]).with_name(path.name).as_posix()
            else:
                stored_paths[text] = self._encode_path(path)
        return replace_strings(value, stored_paths)

    def _encode_path(self, path: Path) -> str:
        if self.staging_directory and path.is_relative_to(self.staging_directory.absolute()):
            return path.relative_to(self.staging_directory.absolute()).as_posix()
        digest, location = _compute_digest(path), os.fsencode(path)
        with suppress(OSError):  # like the rest of the cache, the record is optional
            directory = _get_location_directory(digest)
            directory.mkdir(parents=True, exist_ok=True)
            (directory / hashlib.sha256(location).hexdigest()[:_DIGEST_LENGTH]).write_bytes(location)
        relative_path = self.result_directory and get_relative_path(path, self.result_directory)
        return relative_path or f"external/{digest}/{path.name}"


def _is_input_path(key: str, text: str) -> bool:
    return os.path.isabs(text) and (os.path.isfile(text) or (key == "file" and os.path.isdir(text)))  # noqa: PTH112, PTH113, PTH117  # text may be too long for a path


def _iterate_strings(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield each string among the keys and values, with the key that holds it."""
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, list):
        for item in value:
            yield from _iterate_strings(item, key)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield key, name
            yield from _iterate_strings(item, name)


def replace_strings(value: Any, replacements: Mapping[str, Any]) -> Any:
    """Return a copy of nested dictionaries and lists, with `replacements` applied to each key and string value."""
    if isinstance(value, dict):
        return {replacements.get(key, key): replace_strings(item, replacements) for key, item in value.items()}
    if isinstance(value, list):
        return [replace_strings(item, replacements) for item in value]
    return replacements.get(value, value) if isinstance(value, str) else value


def _find_by_digest(stored_path: str, digest: str, directory: Path) -> Path | None:
    """Look at the stored path, then at recorded locations, then for the same name near `directory`."""

    def iterate_candidates() -> Iterator[Path]:
        yield directory / stored_path
        for record in sorted(_get_location_directory(digest).glob("*")):
            yield Path(os.fsdecode(record.read_bytes()))
        name = PureWindowsPath(stored_path).name  # which splits at either separator
        yield from (BUNDLED_DIRECTORY / name, Path.cwd() / name)
        for pattern in _SEARCH_PATTERNS:
            yield from sorted(directory.glob(pattern + escape(name)))

    for candidate in iterate_candidates():
        with suppress(OSError, ValueError):
            if candidate.name and _compute_digest(candidate) == digest:
                return candidate.parent.resolve() / candidate.name
    return None


def find_external_inputs(raw_scenario: dict[str, Any], directory: Path) -> dict[str, Path | None]:
    """Return the location of each `external/DIGEST/NAME` in a scenario stored in `directory`, or None if not found."""
    matches = filter(None, (_EXTERNAL.fullmatch(text) for _, text in _iterate_strings(raw_scenario)))
    return {match[0]: _find_by_digest(match[0], match[1], directory) for match in matches}


def find_result_inputs(manifest: dict[str, Any], result_directory: Path) -> dict[str, Path | None]:
    """Return the location of each input of a result, by stored path: the unchanged original, or else its copy."""
    checksums, directory = manifest["sha256"], result_directory.resolve()
    locations: dict[str, Path | None] = {}
    for key, text in set(_iterate_strings(manifest["scenario"])):
        if text in checksums or key == "file":
            parts = [
                value
                for name, value in checksums.items()
                if Path(name).is_relative_to(text) or _is_sidecar(Path(name), Path(text))
            ]
            locations[text] = _find_by_digest(text, _combine_checksums(parts), directory)
    for name, copy_name in manifest.get("kept_inputs", {}).items():
        expected = manifest.get(FILE_CHECKSUMS, {}).get(copy_name, checksums.get(name))
        if (
            not locations.get(name)
            and (copy := directory / copy_name).is_file()
            and compute_file_checksum(copy) == expected
        ):
            locations[name] = copy
    return locations
