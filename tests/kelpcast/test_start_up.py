import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import toy

import kelpcast

PACKAGES = "kelpcast", "local_dynamics", "habitats", "management_areas", "spatial", "maps"


def run_python(*arguments, site=toy.ROOT, **environment):
    base_environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    options = {"env": base_environment | {"PYTHONPATH": str(site)} | environment, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *arguments], **options)


def test_help_does_not_import_heavy_libraries(toy_coast):
    result = run_python("-X", "importtime", "-m", "kelpcast", "--help")
    imported_modules = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert (
        "plan" in result.stdout
        and "typer" in imported_modules
        and not imported_modules & {"numpy", "pandas", "pydantic"}
    )


def test_thread_switch_interval_is_at_least_windows_timer_resolution(toy_coast):
    report = "import atexit, sys; atexit.register(lambda: print(sys.getswitchinterval()))"
    result = run_python("-c", f"{report}; from kelpcast.cli import main; main()", "--version")
    assert 0.001 <= float(result.stdout.split()[-1]) < 0.005  # Python's default is 5 ms


def install_from_git(directory):
    def run_command(*command, cwd=directory):
        subprocess.run(list(map(str, command)), check=True, capture_output=True, cwd=cwd)

    source, site = directory / "source", directory / "site"
    for package in PACKAGES:
        shutil.copytree(toy.ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(toy.ROOT / name, source)
    run_command("git", "init", cwd=source)
    run_command("git", "add", ".", cwd=source)
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    run_command("git", *author, "commit", "-m", "test", cwd=source)
    pip, offline_flags = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index")
    run_command(*pip, "wheel", *offline_flags, "--no-build-isolation", f"git+{source.as_uri()}")
    run_command(*pip, "install", *offline_flags, "--no-compile", "--target", site, *directory.glob("*.whl"))
    return site


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
@pytest.mark.system
def test_read_only_install_ignores_user_directories_and_compiles_once(toy_coast, tmp_path_factory):
    site = install_from_git(tmp_path_factory.mktemp("install"))
    for package in PACKAGES:
        (site / package / "__pycache__").touch()  # a file, so that not even root can cache there
    for directory in "maps", "habitats":
        Path(directory).mkdir()
        Path(directory, "mine.csv").write_text("a,b\n")
    module_path = run_python("-c", "import maps; print(maps.__file__)", site=site).stdout
    assert Path(module_path.strip()).is_relative_to(site)

    environment = {"XDG_CACHE_HOME": str(toy_coast / "cache"), "HOME": str(toy_coast), "NUMBA_DEBUG_CACHE": "1"}
    command = "-m", "kelpcast", "run", "--replicates", "2", "--map-years", "2050"
    first = run_python(*command, site=site, **environment)
    assert first.returncode == 0, first.stderr
    assert "modelled reef extent" in first.stdout and str(toy_coast / "forecast") in first.stdout
    with kelpcast.open_results("forecast") as results:
        assert toy.compute_series_mean(results, "barrens_cover_pct") > 0

    scenario = toy.write_scenario("[[fishery.tac]]\ntonnes = 12")
    second = run_python("-c", f"import kelpcast; kelpcast.run({scenario!r})", site=site, **environment).stdout
    assert "data saved" in first.stdout and "data loaded" in second and "data saved" not in second


def test_user_script_that_shadows_package_is_reported(toy_coast):
    Path("maps.py").write_text("import kelpcast\n")
    assert "maps.py hides kelpcast's own maps package" in run_python("maps.py").stderr
