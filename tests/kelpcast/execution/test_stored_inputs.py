"""The inputs that a result stores, and reopening a result after it has moved."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
import xarray as xr

import kelpcast
from kelpcast.scenario import loader
from kelpcast.scenario.stored_paths import PathEncoder

pytestmark = [pytest.mark.usefixtures("skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
SECRET = "SECRETMARKER"
SMALL_SECTIONS = {"time": {"end": 2027}, "habitat": {"cell_size_m": 1000}, "ensemble": {"replicates": 2}}


def find_text(directory, text):
    """Return the files under `directory` that contain `text`, including inside workbooks."""
    contents = {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}
    for path in [path for path in contents if path.suffix == ".xlsx"]:
        with zipfile.ZipFile(path) as archive:
            contents[path] = b"".join(map(archive.read, archive.namelist()))
    return [path for path, content in contents.items() if text.encode() in content]


def write_catch_workbook(years):
    rows = [(year, tonnes, fleet, SECRET) for year in years for tonnes, fleet in ((2, "pots"), (9, SECRET))]
    with pd.ExcelWriter("catch.xlsx") as writer:
        totals = pd.DataFrame(rows, columns=["year", "tonnes", "fleet", "skipper"])
        totals.to_excel(writer, sheet_name="totals", index=False)
        pd.DataFrame({"vessel": [SECRET]}).to_excel(writer, sheet_name="logbook")


def test_results_hold_no_unread_data_or_absolute_path_and_open_after_a_move(tmp_path, monkeypatch):
    project_directory, private_directory = tmp_path / "project", tmp_path / SECRET
    project_directory.mkdir()
    private_directory.mkdir()
    toy.write_coast(project_directory)
    toy.write_vector(private_directory / "land.shp", toy.build_box(-5000, -5000, 0, 11_000))
    monkeypatch.chdir(project_directory)
    write_catch_workbook(range(2025, 2028))
    point = toy.build_frame(toy.build_box(0, 0, 300, 300)).centroid.to_crs(4326)[0]
    Path("divers.csv").write_text(f"site,year,longitude,latitude,urchins\n{SECRET},2025,{point.x},{point.y},9\n")
    Path("tags.csv").write_text(f"tag\n{SECRET}\n")
    Path("series.csv").write_text(f"year,catch_rate,skipper\n2025,1,{SECRET}\n")
    fishery = {"tac": [{"file": "catch.xlsx", "sheet": "totals", "where": {"fleet": "pots"}}]}
    scenario = toy.build_scenario(
        **SMALL_SECTIONS | {"habitat": {"cell_size_m": 1000, "land": str(private_directory / "land.shp")}},
        fishery=fishery | {"conditioning": [{"catch_tonnes": 2, "fishing_mortality": 0.6}]},
        initial={"surveys": "divers.csv"},
        assessment={"tags": "tags.csv", "observations": "series.csv"},
    )
    del scenario["initial"]["urchins_per_m2"]
    expected = kelpcast.run(scenario, out="results/first", workers=1)

    monkeypatch.chdir(project_directory.rename(tmp_path / "moved"))
    monkeypatch.setenv("KELPCAST_CACHE", str(tmp_path / "empty cache"))
    shutil.move(private_directory, "coastline")
    Path("tags.csv").unlink()
    write_catch_workbook(range(2025, 2026))
    first_directory = Path("results/first").absolute()
    xr.testing.assert_equal(kelpcast.run(first_directory, workers=1), expected)
    kelpcast.plan(first_directory, tac=[1], from_=2027, out="results/plan", workers=1)
    kelpcast.update(
        first_directory,
        loader.read_raw_scenario(first_directory).remove_keys("assessment").config,
        out="results/next",
        workers=1,
    )
    assert json.loads(Path("results/next/manifest.json").read_text())["updated_from"] == "../first"
    assert find_text("results", SECRET) == find_text("results", tmp_path.name) == []
    assert sorted(path.name for path in Path("results/first/inputs").iterdir()) == ["catch.xlsx", "series.csv"]


def test_a_saved_scenario_finds_an_input_outside_the_project(toy_coast, tmp_path_factory):
    reef = toy.write_vector(tmp_path_factory.mktemp(SECRET) / "reef.gpkg", toy.build_box(0, 0, 300, 900))
    stored = PathEncoder().encode({"reef": reef})["reef"]
    Path("option.toml").write_text(f'[habitat]\nreef = "{stored}"\n')
    assert SECRET not in stored and loader.read_raw_scenario("option.toml").config["habitat"]["reef"] == reef


def test_a_result_with_absolute_paths_still_opens(toy_coast):
    scenario = loader.validate_raw_scenario(loader.read_raw_scenario(toy.build_scenario()))
    manifest = {"scenario": loader.dump_resolved_scenario(scenario), "sha256": loader.compute_input_checksums(scenario)}
    Path("old").mkdir()
    Path("old/manifest.json").write_text(json.dumps(manifest))
    assert (
        loader.compute_input_checksums(loader.validate_raw_scenario(loader.read_raw_scenario("old")))
        == manifest["sha256"]
    )
    toy.write_vector("reef.gpkg", toy.build_box(0, 0, 200, 6000))
    with pytest.raises(kelpcast.InputError, match=r"reef\.gpkg has changed"):
        loader.read_raw_scenario("old")


@pytest.mark.parametrize("scale", [2, [0.5, 3]])
def test_replicate_maps_weighted_by_reef_area_give_each_total(toy_coast, scale):
    scenario = toy.build_scenario(**SMALL_SECTIONS, parameters={"reef_area_scale": scale})
    results = kelpcast.run(scenario, out="out", keep_replicates=True, workers=1)
    with xr.open_dataset("out/replicates.nc") as replicates:
        expected_ha = float(replicates["reef_area"].sum(("y", "x")).mean())
        total_kg = (replicates["catch"].isel(time=-1) * replicates["reef_area"]).sum(("y", "x"))
    np.testing.assert_allclose(total_kg / 1000, results["catch_t"].sel(area="all", year=2027), rtol=1e-5)
    reef_ha = results["reef_area"].sum(), results["reef_ha"].sel(area="all")
    np.testing.assert_allclose(reef_ha, expected_ha, rtol=1e-5)
