"""Shared pytest options and fixtures."""

import gc
import os
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

# Before NumPy loads: tests run in parallel, so extra BLAS threads would only busy-wait.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import toy

from kelpcast.cli import main

CHROMIUM_FLAGS = ("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic")


def pytest_addoption(parser):
    parser.addoption("--full-size", action="store_true", help="run the manual's commands without shrinking them")


def pytest_collection_finish():
    # The libraries are loaded by now, so exclude their objects from garbage collection.
    gc.freeze()
    gc.set_threshold(50_000)  # the same threshold as the CLI


@pytest.fixture(scope="session", autouse=True)
def isolated_cache(tmp_path_factory):
    os.environ["KELPCAST_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def disable_fsync():
    """Skip fsync, which takes a tenth of some tests' time. No test simulates a power failure."""
    with patch("os.fsync", lambda _: None):
        yield


@pytest.fixture
def toy_coast(tmp_path, monkeypatch):
    """Change to a temporary directory that holds the toy coast's files."""
    toy.write_coast(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def skip_rendering(monkeypatch):
    """Build figures but skip rendering, which is slow, for tests that do not inspect them."""

    def write_empty_file(figure, target, *_, **__):
        if isinstance(target, Path):
            target.touch()

    monkeypatch.setattr("maps.figures._render_figure", write_empty_file)


@pytest.fixture
def reduced_sampler_budget(monkeypatch):
    """Make a fit give up on more draws, or on a stalled search, after a fifth of the default runs."""
    monkeypatch.setattr("kelpcast.inference.sampler._CHEAP_EVALUATION_COUNT", 20_000)


@pytest.fixture
def cli(capsys):
    """Return a function that runs the CLI in this process and returns its exit code, stdout and stderr."""

    def run_cli(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=exit_info.value.code, out=out, err=err)

    return run_cli


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        assert not os.environ.get("CI"), "CI must have Chromium"
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=CHROMIUM_FLAGS)
