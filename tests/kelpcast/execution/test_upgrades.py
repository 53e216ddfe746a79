"""Compiled code and saved histories from an earlier version never affect results."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import toy

from spatial.simulation import Simulation

OLD_HISTORY_DIRECTORY = Path(__file__).parents[1] / "saved" / "history_ab8910f"
PACKAGES = "kelpcast", "local_dynamics", "habitats", "management_areas", "spatial", "maps"


@pytest.fixture
def simulated_years(tmp_path, monkeypatch, skip_rendering):
    shutil.copytree(OLD_HISTORY_DIRECTORY, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    years, run_year = [], Simulation.run_year
    monkeypatch.setattr(Simulation, "run_year", lambda self: years.append(self.year) or run_year(self))
    return years


def test_history_from_other_version_is_rerun(cli, simulated_years):
    result = cli("run", "scenario.toml", "--start-from", "past", "--out", "out")
    assert result.code == 0 and "The years to 2030 are run again" in result.err
    assert simulated_years.count(2025) >= 3
    assert cli("run", "scenario.toml", "--out", "unbroken").code == 0
    assert Path("out/areas.csv").read_bytes() == Path("unbroken/areas.csv").read_bytes()


def test_numba_cache_is_enabled_in_one_module_only():
    caching_files = [
        path.name
        for package in PACKAGES
        for path in (toy.ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.keyword) and ast.unparse(node) == "cache=True"
    ]
    assert caching_files == ["jit.py"]


@pytest.mark.system
def test_pip_upgrade_invalidates_compiled_code(tmp_path):
    """The second release changes one constant, in a file that holds no compiled function."""

    def run_python(*command, **extra_environment):
        environment = {
            name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "PYTHONPATH")
        }
        result = subprocess.run(
            [python, *map(str, command)],
            cwd=tmp_path,
            env=environment | extra_environment,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    source, python = tmp_path / "source", sys.executable
    for name in PACKAGES:
        shutil.copytree(toy.ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(toy.ROOT / name, source)
    run_python("-m", "venv", "--without-pip", "home")
    python = tmp_path / "home" / "bin" / "python"
    (site,) = tmp_path.glob("home/lib/*/site-packages")
    (site / "libraries.pth").write_text(str(Path(np.__file__).parents[1]))
    install_arguments = "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", source
    risk_script = "import kelpcast as k; print(k.__file__, k.reef(runs=200).summary['probability_barrens'])"

    run_python(*install_arguments)
    module_path, original_risk = run_python("-c", risk_script).split()
    assert Path(module_path).is_relative_to(site) and list(site.rglob("kernel.advance*.nbi"))
    (source / "kelpcast/version.py").write_text('__version__ = "99.0"\n')
    constants = source / "local_dynamics/parameters.py"
    constants.write_text(constants.read_text().replace("PER_YEAR = 26", "PER_YEAR = 52"))
    run_python(*install_arguments, "--upgrade")
    assert run_python("-c", risk_script) == run_python("-c", risk_script, NUMBA_CACHE_DIR=str(tmp_path / "clean"))
    assert float(run_python("-c", risk_script).split()[1]) == pytest.approx(float(original_risk), abs=0.1)
