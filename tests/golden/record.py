"""Record the outputs of every command on small seeded scenarios, for compare.py.

    python tests/golden/record.py OUTPUT_DIRECTORY [CASE...]
    python tests/golden/record.py --update-expected [OUTPUT_DIRECTORY [CASE...]]

The second form also rewrites those cases in expected.tsv, which test_regression.py reads.
"""

import argparse
import gc
import os
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import cache
from io import StringIO
from pathlib import Path

if __name__ == "__main__":
    # As under pytest: import this checkout and its test helpers, and set BLAS threads before NumPy loads.
    sys.path[:1] = map(str, Path(__file__).resolve().parents[1:3])
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from golden.cases import CASES
from golden.inputs import write_inputs
from golden.summaries import update_expected

from kelpcast.cli import main as run_cli

SERIAL_COMMANDS = ("run", "plan", "cull", "compare", "monitor", "update", "score", "calibrate", "assess")


def write_blank_figure(figure, target, **options):
    if isinstance(target, Path):
        target.touch()


def run_command(command, output_directory):
    """Run one command line, and save its standard output and standard error beside `output_directory`."""
    arguments = command.split()
    is_json = "--json" in arguments
    if not is_json:
        arguments += ["--out", str(output_directory)]
    if command.startswith((*SERIAL_COMMANDS, "analyse sensitivity")):
        arguments += ["--workers", "1"]
    stdout, stderr = StringIO(), StringIO()
    with redirect_stdout(stdout), redirect_stderr(stderr), pytest.raises(SystemExit) as exit_info:
        run_cli(arguments)
    if exit_code := exit_info.value.code:
        raise RuntimeError(f"`kelpcast {command}` exited with {exit_code}:\n{stdout.getvalue()}{stderr.getvalue()}")
    for suffix, stream in {".stdout.json" if is_json else ".stdout.txt": stdout, ".stderr.txt": stderr}.items():
        output_directory.with_suffix(suffix).write_text(stream.getvalue().replace(str(Path.cwd()), "."), "utf-8")


@cache
def get_input_files():
    """Return the content of each input file, by name."""
    with tempfile.TemporaryDirectory() as directory, chdir(directory):
        write_inputs()
        return {path.name: path.read_bytes() for path in Path().iterdir()}


def record_case(name, case_directory):
    """Run the case in a temporary directory, and move its outputs to `case_directory`, which must not exist."""
    case = CASES[name]
    with (
        tempfile.TemporaryDirectory(prefix="golden-") as working_directory,
        pytest.MonkeyPatch.context() as monkeypatch,
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        monkeypatch.setenv("KELPCAST_CACHE", "off")
        monkeypatch.setenv("OGR_CURRENT_DATE", "2025-01-01T00:00:00.000Z")  # GeoPackages store their creation time
        monkeypatch.setenv("COLUMNS", "120")
        monkeypatch.setattr("os.fsync", lambda descriptor: None)
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", write_blank_figure)
        monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda engine, figure: None)
        for dotted_name, value in case.patches.items():
            monkeypatch.setattr(dotted_name, value)
        with chdir(working_directory):
            for file_name, content in get_input_files().items():
                Path(file_name).write_bytes(content)
            Path("out").mkdir()
            for step_name, step in case.steps.items():
                if isinstance(step, str):
                    run_command(step, Path("out", step_name))
                else:
                    step(Path("out", step_name))
        shutil.copytree(Path(working_directory, "out"), case_directory)


def record_cases(names, output_directory):
    """Record each case and print its CPU time. Return the names of the cases that raised an exception."""
    failed_names = []
    for name in names:
        start_s = time.process_time()
        try:
            record_case(name, output_directory / name)
        except Exception:
            traceback.print_exc()
            failed_names.append(name)
        print(f"{name:22}{time.process_time() - start_s:6.1f} s of CPU", flush=True)
    return failed_names


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output_directory", nargs="?", type=Path, metavar="OUTPUT_DIRECTORY")
    parser.add_argument("cases", nargs="*", choices=CASES, metavar="CASE", help="default: all of %(choices)s")
    parser.add_argument("--update-expected", action="store_true", help="rewrite expected.tsv from this recording")
    arguments = parser.parse_intermixed_args()
    if not (arguments.output_directory or arguments.update_expected):
        parser.error("OUTPUT_DIRECTORY is required without --update-expected")
    names = arguments.cases or list(CASES)
    gc.set_threshold(50_000)  # the command line's own setting
    with tempfile.TemporaryDirectory() as temporary_directory:
        output_directory = arguments.output_directory or Path(temporary_directory)
        if existing_names := [name for name in names if (output_directory / name).exists()]:
            parser.error(f"{output_directory} already contains {', '.join(existing_names)}; use a new directory")
        if failed_names := record_cases(names, output_directory):
            sys.exit(f"Failed cases: {', '.join(failed_names)}")
        if arguments.update_expected:
            update_expected({name: output_directory / name for name in names})


if __name__ == "__main__":
    main()
