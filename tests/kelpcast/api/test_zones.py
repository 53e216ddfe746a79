"""Reporting zones, per-replicate maps, and in-memory inputs and results."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import toy
import xarray as xr

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
PATCHY_SECTIONS = {"parameters": {"urchin_patchiness": 1.0}, "ensemble": {"replicates": 20}}


def build_bays():
    shapes = toy.build_box(-50, 0, 900, 1000), toy.build_box(-50, 500, 900, 5000), toy.build_box(5000, 0, 6000, 900)
    return toy.build_frame(*shapes, bay=["South", "<b>Long</b>", "Out at sea"])


def test_zones_equal_to_areas_reproduce_area_series():
    scenario = toy.build_scenario(fishery={"tac": [{"tonnes": 3}]})
    results_without_zones = kelpcast.run(scenario)
    results = kelpcast.run(scenario, zones="areas.gpkg", zone_field="area", out="out")
    xr.testing.assert_equal(results[list(results_without_zones)], results_without_zones)
    zones, areas = pd.read_csv("out/zones.csv"), pd.read_csv("out/areas.csv").query("area != 'all'")
    shared_columns = zones.columns.intersection(areas.columns)
    assert {"reef_ha", "catch_t", "barrens_cover_pct_p95", "legal_pct_of_unfished"} < set(shared_columns)
    np.testing.assert_allclose(zones[shared_columns], areas[shared_columns], rtol=2e-5, atol=1e-6)


def test_zone_interval_risk_and_limit_year_match_replicate_maps():
    scenario = toy.build_scenario(**PATCHY_SECTIONS, time={"map_years": list(range(2025, 2045))})
    with pytest.warns(UserWarning, match="'Out at sea' holds no reef"):
        results = kelpcast.run(scenario, zones=build_bays(), keep_replicates=True, out="out")
    replicates = xr.load_dataset("out/replicates.nc")
    south = replicates.sel(y=slice(toy.Y0 + 1000, toy.Y0))
    cover = south["barrens_cover"].weighted(south["reef_area"].fillna(0)).mean(["x", "y"]).values
    np.testing.assert_allclose(replicates["barrens_cover"].mean("replicate"), results["barrens_cover"], atol=1e-3)
    rows = pd.read_csv("out/zones.csv").query("zone == 'South'")
    assert rows["reef_ha"].iloc[0] == pytest.approx(30) and np.ptp(cover[:, -1]) > 50
    for name, expected in {
        "barrens_cover_pct": cover.mean(axis=0),
        "barrens_cover_pct_p05": np.percentile(cover, 5, axis=0),
        "barrens_cover_pct_p95": np.percentile(cover, 95, axis=0),
        "barrens_risk": (cover >= 15).mean(axis=0),
    }.items():
        np.testing.assert_allclose(rows[name], expected, atol=1e-3)
    first_exceedance_years = sorted(2025 + (series >= 15).argmax() for series in cover if series.max() >= 15)
    np.testing.assert_equal(rows["barrens_limit_year"].iloc[0], (first_exceedance_years + [np.nan] * 20)[9])
    layer = gpd.read_file("out/forecast.gpkg", layer="zones")
    assert set(layer["zone"]) == {"South", "<b>Long</b>"} and len(layer) == 40
    page = Path("out/report.html").read_text("utf-8")
    assert page.count('<svg class="curve"') == 2 and "<b>Long" not in page


def test_plan_reports_zones_per_option_and_reopens():
    scenario = toy.build_scenario(
        planning={"from": 2027, "currency": "NZD", "price_aud_per_kg": 90, "cost_aud_per_kg": 30}
    )
    plan = kelpcast.plan(scenario, tac=[0, 3], zones=build_bays(), out="out")
    zones = plan.tables["zones"].query("year == 2044 and zone == 'South'")
    assert zones["catch_t"].iloc[0] == 0 < zones["catch_t"].iloc[1]
    page = Path("out/report.html").read_text("utf-8")
    assert "npv_million_nzd" in plan.table and "90 NZD per kg" in page and " AUD" not in page
    reopened = kelpcast.open_results("out")
    assert isinstance(reopened, kelpcast.Outcome) and reopened.findings == plan.findings
    assert reopened._repr_html_() == plan._repr_html_() and "<table>" in plan._repr_html_()
    assert reopened.tables.keys() == plan.tables.keys()
    pd.testing.assert_frame_equal(reopened.table, plan.table, check_dtype=False, rtol=1e-6)
    for name, option_maps in plan.maps.items():
        np.testing.assert_array_equal(reopened.maps[name]["barrens_cover"], option_maps["barrens_cover"])
    manifest = json.loads(Path("out/manifest.json").read_text("utf-8"))
    del manifest["outcome"]  # as earlier releases saved it
    Path("out/manifest.json").write_text(json.dumps(manifest), "utf-8")
    assert kelpcast.open_results("out").findings == plan.findings


def test_compare_reports_reserve_change_and_sign_agreement():
    scenario, reserve = toy.build_scenario(**PATCHY_SECTIONS), toy.build_frame(toy.build_box(-50, 1000, 900, 3000))
    outcome = kelpcast.compare(scenario, reserve=reserve, from_=2025, out="out")
    covers = []
    for name, overrides in ("a", {}), ("b", {"reserves": [{"file": reserve, "from": 2025}]}):
        kelpcast.run(scenario | overrides, keep_replicates=True, out=name)
        covers.append(xr.load_dataset(f"{name}/replicates.nc").isel(time=-1))
    change = covers[1]["barrens_cover"] - covers[0]["barrens_cover"]
    reserve_change = change.sel(y=slice(toy.Y0 + 3000, toy.Y0 + 1000))
    expected = float(reserve_change.weighted(covers[0]["reef_area"].fillna(0)).mean())
    row = outcome.tables["compare_zones"].query("year == 2044 and measure == 'barrens_cover_pct'")
    assert expected < -2 and row["difference"].item() == pytest.approx(expected, abs=0.01)
    assert f"{expected:+.1f} points" in next(line for line in outcome.findings if "Inside “New res" in line)
    with rasterio.open("out/maps/barrens_cover_sureness_2044_scenario_2.tif") as raster:
        sign_agreement = (change * np.sign(change.mean("replicate")) > 0.05).mean("replicate")
        np.testing.assert_allclose(raster.read(1, masked=True).filled(0), sign_agreement, atol=1e-6)
    assert list(kelpcast.open_results("out").maps) == list(outcome.maps)


def test_in_memory_inputs_equal_file_inputs():
    catches = pd.DataFrame({"year": [2025, 2026], "tonnes": [2, 3]})
    catches.to_csv("catches.csv", index=False)
    with rasterio.open("depth.tif") as raster:
        rows, columns = (np.arange(size) + 0.5 for size in raster.shape)
        axes = {"y": toy.Y0 + 6000 - 50 * rows, "x": toy.X0 + 50 * columns}
        depth = xr.DataArray(raster.read(1) + 10, axes, attrs={"crs": toy.CRS})
        toy.write_raster("deeper.tif", depth.values)
    file_results = toy.run_scenario(habitat={"depth": "deeper.tif"}, fishery={"tac": [{"file": "catches.csv"}]})
    in_memory_results = toy.run_scenario(
        habitat={"reef": gpd.read_file("reef.gpkg"), "depth": depth},
        areas={"file": gpd.read_file("areas.gpkg").set_index("area")},
        fishery={"tac": [{"file": catches.set_index("year")}]},
    )
    xr.testing.assert_equal(in_memory_results, file_results)
    assert not in_memory_results["urchins_per_m2"].equals(toy.run_scenario()["urchins_per_m2"])
    no_crs = gpd.GeoDataFrame(geometry=[toy.build_box(0, 0, 9, 9)])
    assert "zones: the GeoDataFrame has no crs" in toy.capture_input_error(zones={"file": no_crs})


def test_headline_states_initial_cover_and_missing_fit():
    results = kelpcast.run(toy.build_scenario(time={"start": 2001, "end": 2010}), out="out")
    headline = json.loads(Path("out/manifest.json").read_text("utf-8"))["findings"][0]
    assert f"In 2001 they cover {toy.compute_series_mean(results, 'barrens_cover_pct', 2001):.0f}%" in headline
    assert "not fitted" in headline and results["local_evidence"].max() == 0


def test_culling_table_equals_entries_regardless_of_reporting_zones():
    build_bays().iloc[:1].to_file("south.gpkg")
    build_bays().to_file("bays.gpkg")
    rows = "season,region,catch_kg,dive_hours\n2026/27,South,2000,9\n2028/29,South,500,4\n2028/29,2,700,5\n"
    Path("culls.csv").write_text(rows)
    entries = [
        {"file": "south.gpkg", "from": 2026, "to": 2026, "tonnes": 2},
        {"file": "south.gpkg", "from": 2028, "to": 2028, "tonnes": 0.5},
        {"areas": ["2"], "from": 2028, "to": 2028, "tonnes": 0.7},
    ]
    initial_section = {"initial": {"urchins_per_m2": 0.5}}
    scenario = toy.build_scenario(**initial_section, culling=[{"file": "culls.csv"}], zones={"file": "bays.gpkg"})
    with pytest.warns(UserWarning, match=r"culling\[1\] ends in 2028"):
        results = kelpcast.run(scenario, zones="zone.geojson")
    xr.testing.assert_allclose(results["cull_t"], toy.run_scenario(**initial_section, culling=entries)["cull_t"])
    assert toy.compute_series_mean(results, "cull_t", 2028) == pytest.approx(1.2, rel=0.01)
    Path("culls.csv").write_text(rows.replace("27,South", "27,Suoth"))
    assert "culls.csv, row 2: there is no zone 'Suoth'. Did you mean 'South'?" in toy.capture_input_error(
        culling=[{"file": "culls.csv"}], zones={"file": "bays.gpkg"}
    )


def test_zones_without_reef_or_name_field_are_rejected():
    assert "overlap with the reef" in toy.capture_input_error(zones={"file": build_bays().iloc[2:]})
    assert "name_field" in toy.capture_input_error(
        zones={"file": build_bays().rename(columns={"bay": "a"}).assign(b=1)}
    )
