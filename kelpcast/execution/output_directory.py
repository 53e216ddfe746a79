"""The output directory: atomic publication, and safe replacement of earlier results."""

import hashlib
import json
import shutil
import tempfile
import tomllib
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count, product
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomlkit

from habitats.errors import InputError, format_item_list, format_option
from habitats.io.file_access import clear_input_paths, is_input_path
from kelpcast.execution.directory_lock import LOCK_FILE, WORK_DIRECTORY_NAME, lock_output_directory
from kelpcast.io.array_store import is_intact, open_atomically, write_with_checksum
from kelpcast.messages import LISTENER
from kelpcast.scenario.stored_paths import FILE_CHECKSUMS, PathEncoder, compute_file_checksum
from kelpcast.version import __version__
from maps.glyphs import report_missing_glyphs
from maps.variables import RESULTS_FORMAT

_BACKUP_DIRECTORY_NAME = "kept"
_MANIFEST_CHECKSUM_KEY = "manifest_sha256"


def list_files(directory: Path, names: Iterable[str]) -> dict[str, Any]:
    """Return the manifest entries that list the files `names` and their checksums."""
    checksums = {name: compute_file_checksum(directory / name) for name in sorted(names)}
    return {"files": list(checksums), FILE_CHECKSUMS: checksums}


def serialize_manifest(manifest: dict[str, Any]) -> bytes:
    """Return JSON that ends with a checksum of its other entries, so that an edit to it can be detected."""
    entries = {key: value for key, value in manifest.items() if key != _MANIFEST_CHECKSUM_KEY}
    entries[_MANIFEST_CHECKSUM_KEY] = hashlib.sha256(json.dumps(entries).encode()).hexdigest()
    return (json.dumps(entries, indent=2, ensure_ascii=False) + "\n").encode()


def is_manifest_unmodified(manifest_path: Path) -> bool:
    """Return whether the manifest matches its own checksum and formatting."""
    return manifest_path.read_bytes() == serialize_manifest(_read_manifest(manifest_path))


def _read_manifest(manifest_path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(manifest_path.read_text("utf-8")))
    except OSError, ValueError, TypeError:
        return {}


def read_listed_files(manifest_path: Path) -> list[str]:
    """Return the file names that a manifest lists, except any that lie outside its directory."""
    try:
        names = _read_manifest(manifest_path)["files"]
        return [name for name in names if not Path(name).anchor and ".." not in Path(name).parts]
    except KeyError, TypeError:
        return []


def find_unmodified_files(manifest_path: Path, directory: Path) -> set[str]:
    """Return the listed files in `directory` that match their checksums. One with none counts as modified."""
    manifest = _read_manifest(manifest_path)

    def is_unmodified(name: str) -> bool:
        path = directory / name
        if not path.is_file() or is_input_path(path):
            return False
        if (journal := directory / f"{name}-wal").is_file() and journal.stat().st_size:
            return False  # SQLite holds edits to a GeoPackage here until it is closed
        if name in manifest.get("crc32", ()):  # earlier releases have this for CSV files only
            return zlib.crc32(path.read_bytes()) == manifest["crc32"][name]
        return compute_file_checksum(path) == manifest.get(FILE_CHECKSUMS, {}).get(name)

    return set(filter(is_unmodified, read_listed_files(manifest_path)))


def replace_file(path: Path, content: bytes) -> None:
    """Write a file that has no manifest, in a format that allows a trailing checksum.

    An existing file that does not match its own checksum is moved to a new `kept` directory first.
    """
    if path.is_file() and not is_intact(path):
        directory = _choose_backup_directory(path.parent)
        directory.mkdir()
        path.replace(directory / path.name)
        LISTENER.get().warn(f"{path.name} is not as kelpcast wrote it, so is moved to {directory}.")
    write_with_checksum(path, content)


def _choose_backup_directory(parent: Path) -> Path:
    """Return an unused directory path, for files that the next result would overwrite."""
    names = (_BACKUP_DIRECTORY_NAME if suffix == 1 else f"{_BACKUP_DIRECTORY_NAME}-{suffix}" for suffix in count(1))
    return next(parent / name for name in names if not (parent / name).exists())


MANIFEST_FILE = "manifest.json"
_INPUTS_FILE = "inputs.json"
_PRESERVED_REASON = "were read by this command, or are not as kelpcast wrote them"
# A GIS leaves these beside a file, and would apply them to the next file of that name.
_SIDECAR_SUFFIXES = ".aux.xml", "-wal", "-shm"
_format_resume_option, _format_overwrite_option = (
    partial(format_option, "resume", True),
    partial(format_option, "overwrite", True),
)


class FileConflictError(InputError):
    """The user's files have the names of a finished result's files. The run can be resumed."""


class Destination(NamedTuple):
    """The caller's output options. No files are written if `directory` is None."""

    directory: str | PathLike[str] | None = None
    resume: bool | None = False
    overwrite: bool = False


NO_DESTINATION = Destination()


@dataclass(frozen=True)
class OutputDirectory:
    """An open output directory.

    `work_directory` holds what a resumed run needs. Files are written to `staging_directory`, and `publish` moves
    them to `directory`.
    """

    directory: Path | None
    work_directory: Path
    overwrite: bool = False

    @property
    def staging_directory(self) -> Path:
        return self.work_directory / "draft"

    def require_space(self, needed_bytes: float) -> None:
        """Raise InputError if the disk lacks `needed_bytes`, counting existing work files as free."""
        reusable_bytes = sum(path.stat().st_size for path in self.work_directory.rglob("*") if path.is_file())
        free_bytes = shutil.disk_usage(self.work_directory).free + reusable_bytes
        if needed_bytes > free_bytes:
            raise InputError(
                f"The run needs about {needed_bytes / 1e9:,.2f} GB of disk and {free_bytes / 1e9:,.2f} "
                "GB is free. Use fewer replicates or map years, or another disk with "
                f"{format_option('out')}."
            )

    def publish(self, manifest: dict[str, Any]) -> None:
        """Move the staged files into place. The manifest moves last, so a directory that has one is complete."""
        assert self.directory is not None
        encoder = PathEncoder(self.directory, self.staging_directory)
        for path in self.staging_directory.glob("*.toml"):
            raw_scenario = tomllib.loads(path.read_text("utf-8"))
            if (encoded := encoder.encode(raw_scenario)) != raw_scenario:
                path.write_text(tomlkit.dumps(encoded), "utf-8")
        names = sorted(
            path.relative_to(self.staging_directory).as_posix()
            for path in self.staging_directory.rglob("*")
            if path.is_file()
        )
        header = {"format": RESULTS_FORMAT, "kelpcast_version": __version__}
        listing = list_files(self.staging_directory, names)
        content = serialize_manifest(header | encoder.encode(to_json_value(manifest)) | listing)
        (self.staging_directory / MANIFEST_FILE).write_bytes(content)
        old_manifest = self.directory / MANIFEST_FILE
        previous_names = set(read_listed_files(old_manifest))
        owned_names = find_unmodified_files(self.work_directory / MANIFEST_FILE, self.directory)
        owned_names |= find_unmodified_files(old_manifest, self.directory)
        conflicting_names = [name for name in names if (self.directory / name).exists() and name not in owned_names]
        if (foreign_names := [name for name in conflicting_names if name not in previous_names]) and not self.overwrite:
            raise FileConflictError(
                f"{self.directory} already holds {format_item_list(foreign_names)}. Move them and add "
                f"{_format_resume_option()}, or "
                f"add {_format_resume_option()} {_format_overwrite_option()} to replace them."
            )
        if old_manifest.exists() and not is_manifest_unmodified(old_manifest):
            conflicting_names.append(MANIFEST_FILE)
        replaced_names = sorted({*owned_names, *names})
        self._record_owned_files(list_files(self.directory, owned_names))
        self._move_old_files([MANIFEST_FILE, *replaced_names], conflicting_names)
        self._record_owned_files(listing)
        if preserved_names := sorted(
            name for name in previous_names - {*replaced_names} if (self.directory / name).exists()
        ):
            LISTENER.get().warn(
                f"{format_item_list(preserved_names, len(preserved_names))} in {self.directory} {_PRESERVED_REASON}, "
                "so are left there."
            )
        for name in [*names, MANIFEST_FILE]:
            (self.directory / name).parent.mkdir(parents=True, exist_ok=True)
            (self.staging_directory / name).replace(self.directory / name)
        _clear_work_directory(self.work_directory)

    def _record_owned_files(self, listing: dict[str, Any]) -> None:
        """Record which files kelpcast wrote, so that a run interrupted here can replace them when it resumes."""
        with open_atomically(self.work_directory / MANIFEST_FILE) as stream:
            stream.write(json.dumps(listing).encode())

    def _move_old_files(self, names: list[str], preserved_names: list[str]) -> None:
        """Move all of the old result's files away, or none of them if another program has locked one."""
        assert self.directory is not None
        discard_directory, backup_directory = self.work_directory / "replaced", _choose_backup_directory(self.directory)
        moved: dict[Path, Path] = {}
        for name, suffix in product(names, ("", *_SIDECAR_SUFFIXES)):
            path, target = (
                self.directory / (name + suffix),
                (backup_directory if name in preserved_names else discard_directory) / (name + suffix),
            )
            try:
                if path.is_file():
                    target.parent.mkdir(parents=True, exist_ok=True)
                    moved[path] = path.replace(target)
            except OSError as error:
                for original_path, moved_path in moved.items():
                    moved_path.replace(original_path)
                raise OSError(
                    f"{path} cannot be replaced ({error.strerror}), so the old result is kept. "
                    "Close any program that has it open."
                ) from None
        if preserved_names:
            LISTENER.get().warn(
                f"{format_item_list(preserved_names, len(preserved_names))} {_PRESERVED_REASON}, "
                f"so are moved to {backup_directory}."
            )


@contextmanager
def warn_on_plot_failure(name: str, warnings: list[str]) -> Iterator[None]:
    """Turn a failure to draw the figure `name` into a warning, so that the numerical results are still written."""
    try:
        yield
    except OSError:
        raise  # an I/O error, after which the run can be resumed
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        warnings.append(f"{name} could not be drawn ({reason}). The other files are whole.")


def to_json_value(value: Any) -> Any:
    """Convert `value` to built-in types, with None for non-finite numbers, which JSON cannot represent."""
    if isinstance(value, dict):
        return {str(key): to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_json_value(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


@contextmanager
def open_output(destination: Destination, inputs: dict[str, Any] | None) -> Iterator[OutputDirectory]:
    """Lock and yield the output directory. If `destination` has none, the work directory is temporary.

    `inputs` is what a resumed run must match, or None for a short command that cannot be resumed.
    """
    try:
        with report_missing_glyphs(LISTENER.get().warn):
            if destination.directory is not None:
                directory = Path(destination.directory)
                output = OutputDirectory(directory, directory / WORK_DIRECTORY_NAME, destination.overwrite)
                with lock_output_directory(directory), _open_work_directory(output, bool(destination.resume), inputs):
                    yield output
            elif destination.resume:
                raise InputError("resume needs the directory of the unfinished run. Give out.")
            else:
                with tempfile.TemporaryDirectory(prefix="kelpcast-") as temporary:
                    output = OutputDirectory(None, Path(temporary))
                    output.staging_directory.mkdir()
                    yield output
    finally:
        if destination.directory is not None:
            clear_input_paths()


@contextmanager
def _open_work_directory(output: OutputDirectory, resume: bool, inputs: dict[str, Any] | None) -> Iterator[None]:
    """After a failure, checkpoints remain only if the same command can resume from them."""
    assert output.directory is not None
    inputs_path, is_resumable = output.work_directory / _INPUTS_FILE, inputs is not None
    inputs = to_json_value((inputs or {}) | {"version": __version__})
    if is_resumed := resume and inputs_path.exists():
        _require_same_inputs(inputs_path, inputs, output.directory)
    elif not output.overwrite and inputs_path.exists():
        raise InputError(
            f"{output.directory} holds an unfinished run. Add {_format_resume_option()} to finish it, "
            f"or {_format_overwrite_option()} to start again."
        )
    elif not output.overwrite and (output.directory / MANIFEST_FILE).exists():
        raise InputError(
            f"{output.directory} already holds a result. Choose another {format_option('out')}, "
            f"or add {_format_overwrite_option()}."
        )
    else:
        _clear_work_directory(output.work_directory)
    try:
        shutil.rmtree(output.staging_directory, ignore_errors=True)
        output.staging_directory.mkdir()
        with open_atomically(inputs_path) as stream:
            stream.write(json.dumps(inputs).encode())
        yield
    except BaseException as error:
        shutil.rmtree(output.staging_directory, ignore_errors=True)
        has_checkpoints = any(
            path.is_file() and path.name not in (_INPUTS_FILE, LOCK_FILE) for path in output.work_directory.rglob("*")
        )
        is_bad_input = isinstance(error, InputError) and not isinstance(error, FileConflictError)
        if not (is_resumable and has_checkpoints) or (is_bad_input and not is_resumed):
            _clear_work_directory(output.work_directory)
        raise


def _clear_work_directory(work_directory: Path) -> None:
    """Remove everything but the lock."""
    for path in work_directory.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != LOCK_FILE:
            path.unlink()


def _require_same_inputs(inputs_path: Path, inputs: dict[str, Any], output_directory: Path) -> None:
    restart_hint = f"start again with {_format_overwrite_option()} and without {_format_resume_option()}"
    try:
        recorded_inputs = dict(json.loads(inputs_path.read_text("utf-8")))
    except ValueError, TypeError:
        raise InputError(f"{inputs_path} is damaged, so the run cannot be resumed: {restart_hint}.") from None
    if changed := list(_iter_changed_keys(recorded_inputs, inputs)):
        raise InputError(
            f"{output_directory} cannot be resumed, because {format_item_list(changed, 4)} changed since it began, "
            f"as recorded in {inputs_path}. Restore that, or {restart_hint}."
        )


def _iter_changed_keys(recorded: Any, current: Any, key: str = "") -> Iterator[str]:
    if isinstance(recorded, dict) and isinstance(current, dict):
        for name in recorded | current:
            yield from _iter_changed_keys(recorded.get(name), current.get(name), f"{key}.{name}".lstrip("."))
    elif recorded != current:
        yield key
