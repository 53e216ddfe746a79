"""Smoke tests of benchmarks/ and scripts/, whose full runs are too slow for CI or need third-party data."""

import annotationlib
import ast
import inspect
import io
import json
import pkgutil
import resource  # noqa: F401 (defines the class of os.wait4's result, for find_unknown_attributes)
import runpy
import shutil
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pandas as pd
import pytest
import rasterio
import toy
import xarray as xr
from golden.cases import SHORT_FIT

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::UserWarning")]

SCRIPT_DIRECTORIES = [toy.ROOT / "benchmarks", toy.ROOT / "scripts"]
SCRIPTS = sorted(path for directory in SCRIPT_DIRECTORIES for path in directory.glob("*.py"))
SCRIPT_MODULES = {path.stem for path in SCRIPTS}
PROJECT_MODULES = {path.parent.name for path in toy.ROOT.glob("*/__init__.py")} | SCRIPT_MODULES | {"kelpcast_qgis"}
# These read their arguments on import, so the tests that run them below are their import tests.
UNGUARDED_SCRIPTS = {"make_canopy_persistence", "make_channel_islands"}
QGIS_MODULES = ["osgeo", "qgis", "qgis.core", "qgis.utils", "qgis.PyQt"]
QGIS_MODULES += [f"qgis.PyQt.Qt{name}" for name in ("Core", "Gui", "Widgets")]
# The scripts that tabulate these results read columns as attributes of rows.
RESULT_COLUMNS = {name for path in toy.ROOT.glob("docs/results/**/*.csv") for name in pd.read_csv(path, nrows=0)}


@pytest.fixture(autouse=True)
def script_environment(monkeypatch, tmp_path):
    """Scripts import their siblings as top-level modules."""
    for directory in SCRIPT_DIRECTORIES:
        monkeypatch.syspath_prepend(directory)
    monkeypatch.chdir(tmp_path)
    yield
    for name in [name for name in sys.modules if name.split(".")[0] in SCRIPT_MODULES | {"kelpcast_qgis"}]:
        del sys.modules[name]


@pytest.fixture
def qgis_plugin(cli, monkeypatch, tmp_path):
    """Make the packaged plug-in importable, with mocks of QGIS's own modules."""
    assert cli("qgis").code == 0
    shutil.unpack_archive("kelpcast_qgis.zip", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name in QGIS_MODULES:
        monkeypatch.setitem(sys.modules, name, MagicMock())


def run_script(path, *arguments):
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(sys, "argv", [str(path), *arguments])
        runpy.run_path(str(toy.ROOT / path), run_name="__main__")


def is_project_name(dotted_name):
    return dotted_name.split(".")[0] in PROJECT_MODULES


def find_imports(tree):
    """Map each name that an import binds, at any depth, to the dotted name of its target."""
    imports = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imports |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    return imports


def get_dotted_name(node, imports):
    """Return the dotted name of an imported name or of a chain of attributes on one, or None."""
    if isinstance(node, ast.Name):
        return imports.get(node.id)
    if isinstance(node, ast.Attribute) and (parent := get_dotted_name(node.value, imports)):
        return f"{parent}.{node.attr}"
    return None


def check_call_signature(function, call):
    """Raise TypeError unless `function` accepts the keywords and the positional argument count of `call`."""
    if not (inspect.isfunction(function) or inspect.ismethod(function) or inspect.isclass(function)):
        return
    positional = [None for argument in call.args if not isinstance(argument, ast.Starred)]
    keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
    has_unpacking = len(positional) + len(keywords) < len(call.args) + len(call.keywords)
    signature = inspect.signature(function, annotation_format=annotationlib.Format.STRING)
    (signature.bind_partial if has_unpacking else signature.bind)(*positional, **keywords)


def find_broken_references(source):
    """Describe each import, attribute, call or patch target in `source` that does not resolve in the project."""
    tree = ast.parse(source)
    imports = find_imports(tree)
    references = [(name, None) for name in imports.values()]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            references.append((get_dotted_name(node, imports), None))
        elif isinstance(node, ast.Call):
            references.append((function_name := get_dotted_name(node.func, imports), node))
            if function_name == "unittest.mock.patch" and isinstance(node.args[0], ast.Constant):
                references.append((node.args[0].value, None))
    errors = set()
    for name, call in references:
        if name and is_project_name(name):
            try:
                target = pkgutil.resolve_name(name)
                if call:
                    check_call_signature(target, call)
            except (ImportError, AttributeError, TypeError) as error:
                errors.add(f"{name}: {error}")
    return sorted(errors)


def find_unknown_attributes(source):
    """List the attributes that `source` reads on local values and that no loaded class or module defines.

    The types of local values are unknown, so a name that any other class defines is accepted.
    """
    tree = ast.parse(source)
    imports = find_imports(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            exec(ast.unparse(node), {})
    names = {
        node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and not get_dotted_name(node, imports)
    }
    names -= RESULT_COLUMNS
    classes, visited = [object], set()
    while classes and names:
        if id(class_ := classes.pop()) not in visited:
            visited.add(id(class_))
            classes += type.__subclasses__(class_)
            members = vars(class_)
            names.difference_update(members)
            for key in "__static_attributes__", "__dataclass_fields__", "__pydantic_fields__":
                if isinstance(members.get(key), tuple | dict):
                    names.difference_update(members[key])
    return sorted(names)


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_script_imports_and_uses_only_existing_names(path, capsys, request):
    source = path.read_text("utf-8")
    packages = {name.split(".")[0] for name in find_imports(ast.parse(source)).values()}
    if "qgis" in packages:
        request.getfixturevalue("qgis_plugin")
    if path.stem not in UNGUARDED_SCRIPTS:
        import_module(path.stem)
    assert find_broken_references(source) == []
    if "qgis" not in packages:  # its classes are mocks here
        assert find_unknown_attributes(source) == []
    if "argparse" in packages:
        with pytest.raises(SystemExit) as exit_info:
            run_script(path, "--help")
        assert exit_info.value.code == 0 and "usage:" in capsys.readouterr().out


@pytest.mark.parametrize(
    "statement",
    [
        "import kelpcast.removed",
        "from kelpcast import removed",
        "kelpcast.removed()",
        "kelpcast.Workbench.removed",
        "kelpcast.run(removed=1)",
        "patch('kelpcast.removed')",
    ],
)
def test_find_broken_references_reports_a_removed_name(statement):
    source = f"import kelpcast\nfrom unittest.mock import patch\ndef main():\n    kelpcast.run(seed=1)\n    {statement}"
    (error,) = find_broken_references(source)
    assert "removed" in error


def test_find_unknown_attributes_reports_a_removed_method():
    source = "from kelpcast import Workbench\nWorkbench().what_if({}).removed_method()"
    assert find_unknown_attributes(source) == ["removed_method"]


def test_threshold_benchmark_fits_one_series():
    row = import_module("threshold").run_trial((15, "breeding", 0))
    assert row["picks_none"] + row["picks_breeding"] + row["picks_survival"] == 1


def test_scaling_benchmark_times_a_small_coast():
    assert import_module("scaling").measure_replicate_s(16) > 0


def test_timing_tree_benchmark_reports_one_round(toy_coast, monkeypatch, capsys):
    scenario = toy.write_scenario(text=toy.SCENARIO_TEXT.replace("end = 2034", "end = 2050"))
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n"))
    run_script("benchmarks/timing_tree.py", scenario)
    assert min(json.loads(capsys.readouterr().out).values()) > 0


@pytest.fixture
def short_fit(monkeypatch, skip_rendering):
    for dotted_name, value in SHORT_FIT.items():
        monkeypatch.setattr(dotted_name, value)


@pytest.mark.usefixtures("short_fit")
def test_recovery_benchmark_completes_a_short_trial(monkeypatch):
    recovery = import_module("recovery")
    write_coast = recovery.write_coast

    def write_coast_with_few_draws(directory, seed):
        scenario = write_coast(directory, seed)
        scenario["calibration"]["draws"] = 10
        return scenario

    monkeypatch.setattr(recovery, "write_coast", write_coast_with_few_draws)
    table = recovery.run_trial(0, most_runs=100)
    assert set(table.index) >= {*recovery.PRIORS, "final barrens"} and (table["p05"] <= table["p95"]).all()


@pytest.mark.usefixtures("short_fit")
def test_lobster_recovery_benchmark_completes_a_short_trial(tmp_path):
    table = import_module("lobster_recovery").run_trial(0, tmp_path, "short-index", draws=10, most_runs=100)
    assert (table["truth"] > 0).all() and (table["p05"] <= table["p95"]).all()


def test_updates_benchmark_simulates_transects_for_each_new_year(tmp_path):
    updates = import_module("updates")
    _, transects, final_barrens_pct = updates.simulate_scenario(tmp_path, 0)
    assert set(updates.NEW_YEARS) <= set(transects["year"]) and 0 <= final_barrens_pct <= 100


def test_make_channel_islands_averages_the_long_term_sites():
    species = ["purple sea urchin", "red sea urchin", "sunflower star", "California spiny lobster"]
    species += ["California sheephead, female"]
    visits = [("A", 1986, 1), ("B", 1986, 3), ("A", 1990, 2), ("B", 1990, 4), ("late", 1990, 100)]
    table = pd.DataFrame(visits, columns=["SiteCode", "SurveyYear", "Mean_Density"])
    table.merge(pd.DataFrame({"CommonName": species}), how="cross").to_csv("densities.csv")
    run_script("scripts/make_channel_islands.py", "densities.csv", "out.csv")
    assert pd.read_csv("out.csv", index_col="year")["lobster"].to_dict() == {1986: 2, 1990: 3}


def test_make_canopy_persistence_maps_the_mean_as_a_percentage_of_the_maximum():
    pd.DataFrame({"longitude": -119.8, "latitude": 34.0, "canopy_area_m2": [20, 100]}).to_csv("canopy.csv")
    run_script("scripts/make_canopy_persistence.py", "canopy.csv", "out.tif")
    with rasterio.open("out.tif") as raster:
        assert set(raster.read(masked=True).compressed()) == {60}


def test_make_winters_removes_the_satellite_offset(monkeypatch, tmp_path):
    monkeypatch.setattr("kelpcast.scenario.loader.BUNDLED_SCENARIO_PATH", tmp_path / "scenario.toml")
    Path("station.csv").write_text("year,temperature_c\n2000,12\n2001,13\n")
    coordinates = {"time": pd.to_datetime(["2000-08-15", "2001-08-15", "2002-08-15"]), "lat": [-42.6], "lon": [148.2]}
    xr.DataArray(np.reshape([12.5, 13.5, 11.5], (3, 1, 1)), coordinates, name="sst").to_netcdf("sst.nc")
    run_script("scripts/make_winters.py", "station.csv", "sst.nc")
    assert pd.read_csv("winters.csv")["temperature_c"].tolist() == [12, 13, 11]
