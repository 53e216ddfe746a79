"""The plug-in in real QGIS, installed from its zip into a new profile."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import geopandas as gpd
import manual
import pandas as pd
import pytest
import toy

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
QGIS_PYTHON = "/usr/bin/python3"


def run_in_qgis(*command):
    environment = {
        "QT_QPA_PLATFORM": "offscreen",
        "QGIS_CUSTOM_CONFIG_PATH": str(Path("profile").absolute()),
        # This tree is compiled already, and an installed copy is not.
        "KELPCAST_COMMAND": f'env "PYTHONPATH={toy.ROOT}" "{sys.executable}" -m kelpcast',
        "PATH": os.defpath,  # or QGIS takes the virtual environment for its own Python
    }
    completed = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert completed.returncode == 0, completed.stdout + completed.stderr
    return completed.stdout


@pytest.fixture
def qgis_process():
    # Debian's wrapper passes a flag that its own program rejects.
    program = shutil.which("qgis_process.bin") or shutil.which("qgis_process")
    if not program:
        assert not os.environ.get("CI"), "CI must have QGIS"
        pytest.skip("QGIS is not installed")
    return program


@pytest.mark.system
def test_installed_plugin_runs_algorithms_and_loads_results(qgis_process, cli):
    plugins = Path("profile/profiles/default/python/plugins").absolute()
    assert cli("qgis", "--out", "plugin.zip").code == 0
    with ZipFile("plugin.zip") as archive:
        archive.extractall(plugins)
    # A Qt 6 build of QGIS 3 refuses a plug-in without this line.
    assert "supportsQt6=True" in (plugins / "kelpcast_qgis/metadata.txt").read_text().split()
    toy.write_scenario(toy.TWO_HYPOTHESES)
    assert_tables_match_api(qgis_process)
    toy.write_vector(
        "classes.gpkg", toy.build_box(0, 0, 300, 6000), toy.build_box(300, 0, 500, 6000), kind=["reef", "sand"]
    )
    areas = [*gpd.read_file("areas.gpkg").geometry, toy.build_box(0, 0, 900, 6000)]
    toy.write_vector("quotas.gpkg", *areas, area=["1", "2", "unwanted"], tac=[1, 2, 9], catch=[9, 9, 9])
    zones = toy.build_box(-50, 1100, 900, 2100), toy.build_box(-50, 4000, 900, 6000)
    toy.write_vector("zones.gpkg", *zones, name=["chosen", "other"])
    run_in_qgis(QGIS_PYTHON, Path(__file__).with_name("in_qgis.py"), plugins)
    observed = json.loads(Path("observed.json").read_text())
    assert observed["algorithms"] == ["check", "compare", "cull", "monitor", "plan", "run", "scenario", "zone"]
    assert "Survey sites" in observed["survey_layers"] and "chosen" in Path("survey/designs.csv").read_text()
    assert_filters_and_selections_applied(observed["scenario"])
    assert_run_resumes_and_loads_maps(observed)
    assert_reserve_difference_is_mapped(observed)
    assert observed["kinds"] == ["reef_area"]  # the copy of an input is not a result
    assert "Give “Diver hours”" in observed["no_budget"]
    assert "is for kelpcast 0.0.1" in observed["other_version"] and "ZIP" in observed["other_version"]
    assert "not found at no-such-program" in observed["not_found"] and not Path("never").exists()


def assert_tables_match_api(qgis_process):
    output_directory = Path("résultats d'été").absolute()
    run_in_qgis(qgis_process, "plugins", "enable", "kelpcast_qgis")
    documented_command = re.search(r"`qgis_process (run .*) OUTPUT=\w+`", manual.get_page_text("qgis.md"))[1]
    run_in_qgis(qgis_process, *documented_command.split(), f"OUTPUT={output_directory}")
    kelpcast.run("scenario.toml", out="direct")
    for table in "areas.csv", "hypotheses.csv":
        assert (output_directory / table).read_text() == (Path("direct") / table).read_text()


def assert_filters_and_selections_applied(scenario):
    checked = kelpcast.check(scenario)
    assert sum(checked.reserves_ha) == pytest.approx(30)
    results = kelpcast.open_results("cut off")
    assert results["reef_ha"].values == pytest.approx([93, 87, toy.REEF_HA])
    cover = results["zone_barrens_cover_pct"].sel(year=2025, zone=["chosen", "other"]).mean("replicate")
    assert cover[0] > 99 and cover[1] < 50
    assert results["tac_t"].mean(["replicate", "year"]).values == pytest.approx([1, 2, 3])


def assert_run_resumes_and_loads_maps(observed):
    assert "“Resume”" in observed["cancelled"] and not observed["finished_when_cancelled"]
    assert Path(observed["resumed"]["REPORT"]).exists() and observed["progress"] == 100
    kelpcast.run(observed["scenario"], replicates=40, out="unbroken")
    assert Path("cut off/areas.csv").read_text() == Path("unbroken/areas.csv").read_text()
    layers = pd.DataFrame(observed["layers"])
    rasters = layers[layers["file"].str.endswith(".tif")]
    assert set(rasters["file"]) == {path.name for path in Path("cut off/maps").glob("*.tif")}
    assert set(rasters["renderer"]) == {"singlebandpseudocolor"}
    assert rasters.loc[rasters["file"].str.contains("_20"), "is_temporal"].all()
    assert all(links[0].endswith("report.html") for links in rasters["links"])
    assert {"Reserves", "Zones", "Land", "2034, from afar"} <= set(layers["name"])


def assert_reserve_difference_is_mapped(observed):
    assert len(pd.read_csv(observed["zone"]["TABLE"])) >= 2
    assert set(pd.read_csv("zone/zones.csv")["zone"]) == {"chosen", "other", "New reserve"}
    files = [layer["file"] for layer in observed["zone_layers"]]
    assert any("difference" in name for name in files), files
