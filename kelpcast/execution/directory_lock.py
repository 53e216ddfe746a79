"""Exclusive use of an output directory by one command."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from habitats.errors import InputError, format_option

WORK_DIRECTORY_NAME = ".unfinished"
LOCK_FILE = "lock"


@contextmanager
def lock_output_directory(output_directory: Path) -> Iterator[None]:
    """Exclude other processes and threads. The operating system releases the lock of a killed process.

    Directories that are created for the lock are removed on exit if they are empty.
    """
    lock_path = output_directory / WORK_DIRECTORY_NAME / LOCK_FILE
    lock = FileLock(lock_path, blocking=False)
    temporary_directories = [lock_path.parent]
    try:
        temporary_directories += [path for path in lock_path.parents[1:] if not path.exists()]
        lock_path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another command is using {output_directory}. Wait for it to finish, or choose another "
            f"{format_option('out')}."
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write to {output_directory}: {error.strerror}. Choose another {format_option('out')}."
        ) from None
    try:
        yield
    finally:
        # Unlinking before the release cannot remove a successor's lock. On Windows the release unlinks it.
        with suppress(OSError):
            lock_path.unlink()
        lock.release()
        for directory in temporary_directories:
            _remove_if_empty(directory)


@contextmanager
def reserve_default_directory(stem: str, resume: bool, overwrite: bool) -> Iterator[Path]:
    """Yield the first unused of `stem`, `stem-2` and so on, or with `resume` the last unfinished one.

    Creating the directory reserves it atomically. It is removed on exit if it is still empty.
    """
    unfinished_directory = None
    for suffix in count(1):
        directory = Path(stem if suffix == 1 else f"{stem}-{suffix}")
        if overwrite or (resume and unfinished_directory and not directory.exists()):
            yield unfinished_directory or directory
            return
        try:
            directory.mkdir()
            break
        except FileExistsError:
            if (directory / WORK_DIRECTORY_NAME).exists():
                unfinished_directory = directory
        except OSError as error:
            raise InputError(
                f"cannot write to {directory}: {error.strerror}. Choose another {format_option('out')}."
            ) from None
    try:
        yield directory
    finally:
        _remove_if_empty(directory)


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
