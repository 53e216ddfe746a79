"""Timing and source-tree utilities shared by the benchmarks. They require Linux."""

import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

ROOT, REFERENCE = Path(__file__).parents[1].resolve(), "cb42236"
BUNDLED = "kelpcast/east_coast/scenario.toml"


def describe_machine() -> str:
    """Return the CPU model, core count and Python version."""
    cpu_info = Path("/proc/cpuinfo").read_text()
    name = re.search(r"model name\s*: (.*)", cpu_info)
    simd_text = ", AVX-512" if "avx512f" in cpu_info else ""
    cpu_model = name[1] if name else platform.machine()
    return f"{cpu_model}{simd_text}, {os.cpu_count()} cores, Python {platform.python_version()}"


def measure_best_s(function: Callable[[], object], repeat_count: int) -> float:
    """Return the minimum duration of `function` in seconds, since other load on the machine only adds to it."""
    durations_s = []
    for _ in range(repeat_count):
        start_s = perf_counter()
        function()
        durations_s.append(perf_counter() - start_s)
    return min(durations_s)


@contextmanager
def extract_commit(commit: str = REFERENCE) -> Iterator[Path]:
    """Extract `commit` into a temporary directory, and yield that directory."""
    with tempfile.TemporaryDirectory() as directory:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=directory, check=True)
        yield Path(directory)


def build_comparison_cases(reference_root: Path) -> dict[str, tuple[Path, Path]]:
    """Return the source tree and scenario of each case, by name."""
    return {
        REFERENCE: (reference_root, reference_root / BUNDLED),
        "now, on its coast": (ROOT, reference_root / BUNDLED),
        "now, on today's coast": (ROOT, ROOT / BUNDLED),
    }


def build_tree_environment(tree: Path) -> dict[str, str]:
    """Return an environment that imports from `tree` and caches bytecode, as an installation does."""
    return os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}


def run_process(*arguments: object, tree: Path = ROOT, code: str = "") -> tuple[float, float]:
    """Run a kelpcast command or Python `code` in an empty directory, and return its seconds and peak GB."""
    command = [sys.executable, *(("-c", code) if code else ("-m", "kelpcast")), *map(str, arguments)]
    with tempfile.TemporaryDirectory() as directory, tempfile.TemporaryFile("w+") as output:
        start_s = perf_counter()
        process = subprocess.Popen(
            command, cwd=directory, env=build_tree_environment(tree), stdout=output, stderr=output
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = status, perf_counter() - start_s
        if status:
            output.seek(0)
            sys.exit(output.read())
    return seconds, usage.ru_maxrss * 1024 / 1e9
