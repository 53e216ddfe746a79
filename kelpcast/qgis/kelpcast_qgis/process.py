"""Discovery of the kelpcast program, and its execution as a subprocess."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import signal
import subprocess
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, Queue
from threading import Thread
from typing import Any

from qgis.core import QgsProcessingException, QgsSettings

from .declarations import DECLARATIONS

COMMAND_SETTING = "KELPCAST_COMMAND"
_CONFIGURATION_HINT = (
    "Give the full path of the kelpcast program under Settings > Options > Processing > Providers "
    f"> kelpcast. The variable {COMMAND_SETTING}, if it is set, overrides that."
)
# QGIS points these at its own Python and libraries, which kelpcast must not load.
_QGIS_VARIABLE_PREFIXES = ("PYTHON", "PROJ_", "GDAL_", "OGR_", "QT_", "MPLBACKEND")
_PROGRESS = re.compile(r"progress: (.+) (\d+)/(\d+)")
_verified_programs: set[tuple[str, ...]] = set()


class CancelledError(Exception):
    """The user cancelled the algorithm."""


def _locate_program() -> list[str]:
    configured_command = os.environ.get(COMMAND_SETTING) or QgsSettings().value(
        f"Processing/Configuration/{COMMAND_SETTING}"
    )
    for candidate in [str(configured_command)] if configured_command else [DECLARATIONS["program"], "kelpcast"]:
        arguments = [candidate]
        if not Path(candidate).is_file():  # it may be a command, such as python -m kelpcast
            with suppress(ValueError):
                arguments = [argument.strip('"') for argument in shlex.split(candidate, posix=os.name != "nt")]
        if arguments and (executable := shutil.which(arguments[0])):
            return [executable, *arguments[1:]]
    raise QgsProcessingException(
        f"kelpcast was not found{f' at {configured_command}' if configured_command else ''}. Install it as its README "
        "says, outside QGIS. The program is then bin/kelpcast, or on Windows "
        f"Scripts\\kelpcast.exe, in its virtual environment. {_CONFIGURATION_HINT}"
    )


def _start_process(command: list[str]) -> subprocess.Popen[str]:
    environment = {
        name: value for name, value in os.environ.items() if not name.upper().startswith(_QGIS_VARIABLE_PREFIXES)
    }
    environment.update(PYTHONIOENCODING="utf-8", PYTHONUNBUFFERED="1", KELPCAST_PROGRESS="lines")
    try:
        return subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            start_new_session=os.name != "nt",
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise QgsProcessingException(f"{command[0]} did not start: {error}. {_CONFIGURATION_HINT}") from None


def _kill_process(process: subprocess.Popen[str]) -> None:
    """Kill the process group. Replicates are saved atomically, so only those in progress are lost."""
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)  # the command may be a wrapper script
        else:
            process.kill()
    process.wait()


def _stream_output(command: list[str], feedback: Any, handle_line: Callable[[str], None]) -> int:
    """Run `command`, pass each output line to `handle_line` as it arrives, and return the exit code."""
    process = _start_process(command)
    lines: Queue[str | None] = Queue()

    def read_lines() -> None:
        with process.stdout as stream:  # type: ignore[union-attr]
            for line in stream:
                lines.put(line.rstrip())
        lines.put(None)

    Thread(target=read_lines, daemon=True).start()
    try:
        while not feedback.isCanceled():
            with suppress(Empty):
                if (line := lines.get(timeout=0.1)) is None:
                    return process.wait()
                handle_line(line)
        raise CancelledError
    finally:
        if process.poll() is None:
            _kill_process(process)


def _get_verified_program(feedback: Any) -> list[str]:
    """Locate kelpcast, and verify once that its version equals the plug-in's."""
    program, expected_version = _locate_program(), DECLARATIONS["version"]
    if tuple(program) not in _verified_programs:
        output_lines: list[str] = []
        _stream_output([*program, "--version"], feedback, output_lines.append)
        version_match = re.search(r"^kelpcast (\d\S*)$", "\n".join(output_lines), re.MULTILINE)
        if not version_match:
            raise QgsProcessingException(
                f"{program[0]} did not answer as kelpcast does. It said: {' '.join(output_lines[-3:])} "
                + _CONFIGURATION_HINT
            )
        if version_match[1] != expected_version:
            raise QgsProcessingException(
                f"This plug-in is for kelpcast {expected_version}, but {program[0]} is {version_match[1]}. In a "
                "terminal, run kelpcast qgis --out kelpcast_qgis.zip with the newer of the two. "
                f"Install that file with Plugins > Manage and Install Plugins > Install from ZIP. "
                + _CONFIGURATION_HINT
            )
        _verified_programs.add(tuple(program))
    return program


def run_kelpcast(arguments: list[str], feedback: Any, format_message: Callable[[str], str]) -> None:
    """Run one command, and show its progress, warnings and errors in the dialog."""
    errors: list[str] = []
    output_lines: list[str] = []

    def handle_line(line: str) -> None:
        if progress := _PROGRESS.fullmatch(line):
            if progress[2] == "0":
                feedback.setProgressText(progress[1])
            feedback.setProgress(100 * int(progress[2]) / int(progress[3]))
        elif line.startswith(("error: ", "Error: ")):
            errors.append(format_message(line.partition(": ")[2]))
        elif line.startswith("warning: "):
            feedback.pushWarning(format_message(line.partition(": ")[2]))
        elif line:
            output_lines.append(line)
            feedback.pushConsoleInfo(format_message(line))

    command = [*_get_verified_program(feedback), *arguments]
    feedback.pushCommandInfo(shlex.join(command))
    if exit_code := _stream_output(command, feedback, handle_line):
        fallback_message = f"kelpcast stopped with code {exit_code}. {output_lines[-1] if output_lines else ''}"
        raise QgsProcessingException("\n".join(errors) or fallback_message)
