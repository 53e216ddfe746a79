"""Checksummed files of intermediate results, from which long commands resume.

Each file is written atomically and ends with a SHA-256 checksum. A repeated command reuses the intact files and
computes the rest. `open_output` has already checked that the inputs are unchanged.
"""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

CHECKSUM_BYTES = hashlib.sha256().digest_size


@contextmanager
def open_atomically(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file for writing, and rename it to `path` once it is complete."""
    partial_path = path.with_name(path.name + ".part")
    with partial_path.open("wb") as stream:
        yield stream
        stream.flush()
        os.fsync(stream.fileno())
    partial_path.replace(path)


def write_with_checksum(path: Path, content: bytes) -> None:
    """Write `content` atomically, followed by its SHA-256 digest."""
    with open_atomically(path) as stream:
        stream.writelines([content, hashlib.sha256(content).digest()])


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write `arrays` as an npz archive with a checksum."""
    archive = BytesIO()
    np.savez(archive, allow_pickle=False, **arrays)
    write_with_checksum(path, archive.getvalue())


def is_intact(path: Path) -> bool:
    """Return whether `path` exists and its checksum matches its content."""
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content[:-CHECKSUM_BYTES]).digest() == content[-CHECKSUM_BYTES:]


def read_arrays(source: Path | bytes) -> dict[str, np.ndarray]:
    """Read a file that `is_intact` has accepted, or its content."""
    content = source.read_bytes() if isinstance(source, Path) else source
    with np.load(BytesIO(content[:-CHECKSUM_BYTES])) as saved:
        return dict(saved)


def load_or_compute_array(path: Path, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Return the array stored at `path`, first computing and storing it if the file is missing or corrupt."""
    if not is_intact(path):
        write_arrays(path, {"values": compute()})
    return read_arrays(path)["values"]
