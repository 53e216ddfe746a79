"""Tests on third-party data files, which are skipped if the files are unavailable."""

import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import toy
import xarray as xr

import kelpcast
from habitats.crs import LON_LAT, parse_crs
from habitats.errors import ValidationMessages
from habitats.io.raster import open_raster
from habitats.io.vector import MapFile, read_features, reproject
from kelpcast.io.tables import TableFile
from kelpcast.scenario import schema
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import inspect_scenario, prepare_scenario
from kelpcast.scenario.readers.surveys import read_transects
from kelpcast.scenario.readers.temperatures import read_temperatures
from management_areas.rule_types import Reserve

EAST_COAST = {
    "time": {"start": 2025, "end": 2026},
    "habitat": {"reef": str(BUNDLED_SCENARIO_PATH.with_name("reef.gpkg"))},
}


def test_invalid_polygons_give_repaired_reef_area():
    path = toy.get_shared_data_path("california_hard_substrate_invalid.zip")
    results = kelpcast.run({"time": EAST_COAST["time"], "habitat": {"reef": path}}, replicates=2)
    reef = gpd.read_file(path).to_crs(results["crs"].attrs["crs_wkt"]).make_valid().union_all()
    assert float(results["reef_ha"][0]) == pytest.approx(reef.area / 1e4, rel=1e-3)
    assert np.isfinite(results["catch_t"]).all()


def test_reserve_areas_match_direct_intersection():
    reserves = toy.get_shared_data_path("east_tas_no_take_reserves.geojson")
    habitat = EAST_COAST["habitat"] | {"land": toy.get_shared_data_path("tas_land_abs2021.gpkg")}
    zones = [{"file": reserves}, {"file": toy.get_shared_data_path("TAS_MPA_2018_shapefile.zip")}]
    model = prepare_scenario(EAST_COAST | {"habitat": habitat, "reserves": zones}).model
    reef = gpd.read_file(habitat["reef"]).union_all()
    for zone, reserve in zip(zones, model.rules.select_by_type(Reserve), strict=True):
        reserve_reef = gpd.read_file(zone["file"]).to_crs(toy.CRS).make_valid().union_all().intersection(reef)
        assert model.reef_m2[reserve.zone].sum() == pytest.approx(reserve_reef.area, rel=1e-3)


def test_inspect_reports_errors_from_all_files():
    habitat = EAST_COAST["habitat"] | {"depth": toy.get_shared_data_path("TasmaniaEtopo1_no_crs.tif")}
    distant_culling = [{"file": toy.get_shared_data_path("google_mymaps_polygon_z.kml"), "rate": 1, "areas": ["9"]}]
    errors = "\n".join(inspect_scenario(EAST_COAST | {"habitat": habitat, "culling": distant_culling}).messages.errors)
    assert "TasmaniaEtopo1_no_crs.tif does not say what CRS" in errors and "no area '9'" in errors


def test_station_samples_give_expected_winter_mean():
    path = toy.get_shared_data_path("maria_island_station_1944_2008.csv")
    winters = read_temperatures(TableFile(Path(path)))
    recent = [celsius for year, celsius in winters.items() if 1970 <= year <= 2007]
    assert np.mean(recent) == pytest.approx(12.04, abs=0.02)


def test_habitat_map_run_uses_only_reef_class():
    scenario = {
        "time": EAST_COAST["time"],
        "habitat": {"reef": toy.get_shared_data_path("gisborne_te_tapuwae_habitats.gpkg")},
    }
    with pytest.warns(UserWarning, match="Only 'reef' in 'SUBSTRATE'"):
        results = kelpcast.run(scenario, replicates=2)
    assert float(results["reef_ha"][0]) == pytest.approx(4049, abs=1)
    assert any("'sand' 1,71" in line for line in inspect_scenario(scenario).messages.read_log)


def test_reef_in_land_cell_of_sst_grid_uses_nearest_sea_cell():
    path = toy.get_shared_data_path("oisst_monthly_1982_2016_se_australia.nc")
    habitat = EAST_COAST["habitat"] | {"cell_size_m": 4000}
    model = prepare_scenario(
        {"time": {"start": 1990, "end": 2010}, "habitat": habitat, "temperature": {"file": path}}
    ).model
    temperature, bicheno_index = (
        model.temperature,
        np.argmin(np.hypot(model.longitude - 148.3, model.latitude + 41.88)),
    )
    with xr.open_dataset(path) as grid:
        winter = grid["sst"].sel(time=slice("2001-08", "2001-09")).mean("time")
        assert np.isnan(winter.sel(lon=148.125, lat=-41.875))
        expected_c = float(winter.sel(lon=148.375, lat=-41.875))
    assert temperature.measured_c[2001] + temperature.local_c[2001][temperature.cell[bicheno_index]] == pytest.approx(
        expected_c, abs=1e-4
    )
    assert np.isfinite(list(temperature.local_c.values())).all() and len(temperature.measured_c) == 35


def test_curvilinear_grid_is_sampled_at_cell_centres():
    path = toy.get_shared_data_path("setas_botz.nc")
    with xr.open_dataset(path) as grid:
        lon, lat, depth = (grid[name].values.ravel() for name in ("x_centre", "y_centre", "botz"))
    sea_indices = np.flatnonzero((depth < 0) & np.isfinite(lon))[::97]
    with open_raster(MapFile(Path(path))) as raster:
        np.testing.assert_array_equal(raster.sample(lon[sea_indices], lat[sea_indices], LON_LAT), depth[sea_indices])


def test_compound_crs_is_reprojected():
    path = toy.get_shared_data_path("MPA_CA_Existing_160301_compound_crs.zip")
    member = next(name for name in zipfile.ZipFile(path).namelist() if name.endswith(".shp") and "MACOSX" not in name)
    expected = gpd.read_file(f"zip://{path}!{member}")
    actual = reproject(read_features(MapFile(Path(path))), parse_crs("EPSG:3310"))
    assert actual.area.sum() == pytest.approx(expected.to_crs(3310).area.sum(), rel=1e-4)


def test_nrmn_export_gives_one_row_per_transect():
    path = toy.get_shared_data_path("nrmn_m2_inverts_sample.csv")
    export = pd.read_csv(path)
    species = export["species_name"].mode()[0]
    section = schema.SurveyFile.model_validate({"file": path, "species": species}, context={"directory": Path()})
    rows = read_transects(section)
    assert len(rows) == len(export.groupby(["survey_id", "block"]))
    assert rows["count"].sum() == export["total"][export["species_name"] == species].sum()


@pytest.mark.parametrize("name", ["urchin_transects_1992_2011.csv", "urchin_transects_1992_2017.csv"])
def test_transect_densities_are_read_without_warnings(name):
    section = schema.SurveyFile.model_validate(toy.get_shared_data_path(name), context={"directory": Path()})
    with (messages := ValidationMessages()).capture_messages():
        rows = read_transects(section)
    assert messages.warnings == []
    np.testing.assert_allclose(rows["count"] / 50, pd.read_csv(section.file)["centrostephanus_per_m2"])
