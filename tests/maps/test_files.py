"""Tests that read the output files of one run with third-party tools."""

import json
import os
import shutil
import subprocess

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import toy
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from rio_cogeo.cogeo import cog_validate

import kelpcast

NAMES = ["=1+1", "<b>Baie é</b> $5 $"]


@pytest.fixture(scope="module")
def run_output(tmp_path_factory):
    directory = tmp_path_factory.mktemp("run")
    # One cell wide and 150 km long: the shape that overviews erase.
    reef = toy.write_vector(
        directory / "reef.gpkg", toy.build_box(0, 0, 100, 150_000), stand_in=["modelled reef extent"]
    )
    halves = toy.build_box(-9, -9, 900, 70_100), toy.build_box(-9, 70_100, 900, 160_000)
    scenario = toy.build_scenario(
        name="</script>Toy",
        time={"map_years": [2030, 2044]},
        areas={"file": toy.write_vector(directory / "areas.gpkg", *halves, area=NAMES)},
        initial={"urchins_per_m2": 0.9},
        fishery={"tac": [{"tonnes": 90}]},
        culling=[{"areas": NAMES[:1], "rate": 0.1}],
        ensemble={"replicates": 7},
    ) | {"habitat": {"reef": reef}}
    return directory / "out", kelpcast.run(scenario, out=directory / "out")


def run_gdal(*command):
    if not shutil.which(command[0]):
        assert not os.environ.get("CI"), "CI must have GDAL's tools"
        pytest.skip("GDAL's command-line tools are not installed")
    completed = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    assert not completed.stderr
    return completed.stdout


def test_every_map_is_a_valid_cog_with_a_style(run_output):
    paths = sorted((run_output[0] / "maps").glob("*.tif"))
    assert len(paths) == 13
    for path in paths:
        assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
        assert "singlebandpseudocolor" in path.with_suffix(".qml").read_text()


def test_gdal_reads_georeferencing_and_values(run_output):
    output_directory, results = run_output
    path = output_directory / "maps" / "barrens_cover_2044.tif"
    info = json.loads(run_gdal("gdalinfo", "-json", path))
    assert info["stac"]["proj:epsg"] == 7855
    assert info["geoTransform"] == [toy.X0, 250, 0, toy.Y0 + 150_000, 0, -250]
    assert "modelled reef extent" in info["metadata"][""]["TIFFTAG_IMAGEDESCRIPTION"]
    assert [band["description"].split(", ")[1] for band in info["bands"]] == [
        "mean",
        "5th percentile",
        "95th percentile",
    ]
    assert {(band["unit"], band["noDataValue"]) for band in info["bands"]} == {("percent", "NaN")}
    point = toy.build_frame(toy.build_box(124, 20_124, 126, 20_126).centroid)
    lon_lat = point.to_crs(4326).get_coordinates().iloc[0]
    expected = results["barrens_cover"].sel(map_year=2044, x=toy.X0 + 125, y=toy.Y0 + 20_125)
    for source, band in (path, 1), (f"NETCDF:{output_directory / 'forecast.nc'}:barrens_cover", 2):
        actual = run_gdal("gdallocationinfo", "-valonly", "-b", band, "-wgs84", source, *lon_lat)
        assert float(actual) == pytest.approx(float(expected))


def test_overviews_preserve_one_cell_wide_reef(run_output):
    with rasterio.open(run_output[0] / "maps" / "reef_area.tif", overview_level=1) as coarse:
        np.testing.assert_allclose(coarse.read(1), 2.5)


def test_map_totals_match_area_table(run_output):
    output_directory, _ = run_output
    total_row = pd.read_csv(output_directory / "areas.csv").query("year == 2044 and area == 'all'").iloc[0]

    def read_band(name):
        with rasterio.open(output_directory / "maps" / f"{name}.tif") as raster:
            return raster.read(1)[:, 0].astype(float)

    reef_ha = read_band("reef_area")
    assert reef_ha.sum() == pytest.approx(total_row["reef_ha"]) == pytest.approx(1500)
    assert (read_band("catch_2044") * reef_ha).sum() / 1000 == pytest.approx(total_row["catch_t"], rel=1e-5)
    for name, column, factor in (
        ("barrens_cover", "barrens_cover_pct", 1),
        ("urchin_density", "urchins_per_m2", 1),
        ("large_lobster_density", "large_lobsters_per_ha", 1),
        ("barrens_probability", "extensive_barrens_pct", 100),
    ):
        assert factor * np.average(read_band(f"{name}_2044"), weights=reef_ha) == pytest.approx(
            total_row[column], rel=2e-3
        )


def test_netcdf_is_cf_compliant_and_round_trips(run_output, tmp_path):
    output_directory, results = run_output
    CheckSuite.load_all_available_checkers()
    report = tmp_path / "cf.txt"
    passed, crashed = ComplianceChecker.run_checker(
        str(output_directory / "forecast.nc"), ["cf:1.8"], 0, "normal", output_filename=str(report)
    )
    assert passed and not crashed, report.read_text()
    with kelpcast.open_results(output_directory) as saved:
        xr.testing.assert_equal(saved, results)
        assert saved.attrs == results.attrs


def test_geopackage_has_areas_and_barrens_patches(run_output):
    output_directory, results = run_output
    assert "Feature Count: 4" in run_gdal("ogrinfo", "-so", output_directory / "forecast.gpkg", "areas")
    patches = gpd.read_file(output_directory / "forecast.gpkg", layer="barrens_patches").query("year == 2044")
    is_likely = results["barrens_probability"].sel(map_year=2044) >= 0.5
    assert 0 < patches["reef_ha"].sum() == pytest.approx(float(results["reef_area"].where(is_likely).sum()))
    assert (results["year_barrens_form"].where(is_likely, 2044) <= 2044).all()


def test_area_names_are_not_spreadsheet_formulas(run_output):
    output_directory, _ = run_output
    table = pd.read_csv(output_directory / "areas.csv")
    assert list(table.columns[:5]) == ["year", "area", "reef_ha", "barrens_cover_pct", "catch_t"]
    assert set(table["area"]) == {"'=1+1", NAMES[1], "all"}
    cells = openpyxl.load_workbook(output_directory / "forecast.xlsx")["areas"]["B"][1:4]
    assert {(cell.value, cell.data_type) for cell in cells} == {(name, "s") for name in (*NAMES, "all")}


def test_manifest_reproduces_run(run_output):
    output_directory, results = run_output
    manifest = json.loads((output_directory / "manifest.json").read_text("utf-8"))
    assert manifest["kelpcast_version"] == kelpcast.__version__ and len(manifest["sha256"]) == 2
    actual = {path.relative_to(output_directory).as_posix() for path in output_directory.rglob("*") if path.is_file()}
    assert actual == {*manifest["files"], "manifest.json"}
    xr.testing.assert_equal(kelpcast.run(output_directory), results)
    sources = {row["name"]: row["source"] for row in manifest["parameters"]}
    assert (sources["grazing"], sources["lobster_movement_m"]) == ("published", "assumed")


def test_overview_bins_conserve_reef_area_and_mean_cover(run_output):
    bins = gpd.read_file(run_output[0] / "maps/overview.gpkg", layer="squares")
    assert bins["reef_ha"].sum() == pytest.approx(1500)
    cover = np.average(bins["barrens_cover_2044"], weights=bins["reef_ha"])
    assert cover == pytest.approx(toy.compute_series_mean(run_output[1], "barrens_cover_pct"), rel=1e-3)
