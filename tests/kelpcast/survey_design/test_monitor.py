"""Tests of survey design, on a 6 km coast whose hypotheses differ in only one 1 km stretch."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import toy

import kelpcast
from kelpcast.observations.surveys import SITE_RADIUS_M

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
STRETCH = toy.build_box(0, 3500, 300, 4500)


def build_two_hypothesis_scenario(stretch_g=2100, background_g=1500.0, **overrides):
    recruits = np.full((120, 6), float(background_g))
    uniform_path = toy.write_raster("plain.tif", recruits)
    recruits[30:50] = stretch_g
    maps = {"plain": uniform_path, "hot": toy.write_raster("hot.tif", recruits)}
    hypotheses = [
        {"name": name, "description": f"The stretch is {name}.", "parameters": {"urchin_recruitment": path}}
        for name, path in maps.items()
    ]
    defaults = {"time": {"end": 2040}, "ensemble": {"replicates": 60}}
    defaults |= {"temperature": {"mean_c": 15, "sd_c": 0.1}}
    return toy.build_scenario(hypotheses=hypotheses, **defaults | overrides)


def get_accuracy_by_design(result):
    return result.table.set_index("design")["chance_right"]


def test_monitor_selects_sites_where_hypotheses_differ_and_beats_even_design():
    analysis = kelpcast.monitor(build_two_hypothesis_scenario(), transects=6, per_site=2, year=2035, out="design")
    sites = gpd.read_file("design/survey_sites.gpkg")
    # A site outside the stretch is a control, which separates the year effect from the site effect.
    assert len(sites) == 3 and sites.within(STRETCH.buffer(SITE_RADIUS_M)).sum() >= 2
    assert sites.within(STRETCH)[0] and sites["transects"].sum() == 6
    assert get_accuracy_by_design(analysis)["chosen"] > get_accuracy_by_design(analysis)[
        "even"
    ] + 0.1 and "existing" not in get_accuracy_by_design(analysis)
    with rasterio.open("design/maps/survey_value.tif") as raster:
        by_row = raster.read(1, masked=True).mean(axis=1).compressed()
    assert by_row[6:10].min() > 0.5 and by_row[-12:].max() < 0.1
    assert Path("design/report.html").exists()


def test_identical_hypotheses_give_prior_accuracy_and_zero_information_value():
    fishery = {"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 1.3}]}
    analysis = kelpcast.monitor(
        build_two_hypothesis_scenario(1500) | {"fishery": fishery}, transects=16, year=2030, tac=[2, 5]
    )
    np.testing.assert_allclose(analysis.tables["designs_by_budget_and_year"]["chance_right"], 0.5)
    assert "No survey of this size would tell" in analysis.findings[1]
    assert not analysis.tables["value_of_information"].filter(like="gain").to_numpy().any()
    assert "would not change it" in analysis.findings[-1]


def test_evpi_equals_expected_catch_forgone_by_precautionary_tac():
    """Fishing is safe only under the "plain" hypothesis, so perfect information adds the TAC with probability 0.5."""
    fishery = {"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 1.3}]}
    scenario = build_two_hypothesis_scenario(
        30_000, background_g=300, planning={"barrens_limit_pct": 10, "stock_floor_pct": 1}
    )
    scenario |= {"fishery": fishery}
    plan = kelpcast.plan(scenario, tac=[0, 5], from_=2031, replicates=24)
    assert plan.tables["hypotheses"]["meets_limits"].tolist() == [True, True, False, False]
    information_value = kelpcast.monitor(scenario, transects=16, year=2030, tac=[0, 5]).tables["value_of_information"]
    perfect, survey = information_value[information_value["aim"].str.contains("catch")].itertuples()
    assert perfect.option_now == "0 t" and perfect.gain_catch_t == pytest.approx(2.5, rel=0.05)
    assert survey.gain_catch_t > 0


@pytest.mark.system
def test_completed_field_sheet_raises_true_weight_at_predicted_rate():
    """The counts come from ordinary runs with other seeds, independently of the survey design code."""
    scenario = build_two_hypothesis_scenario(time={"end": 2035, "map_years": [2035]}, ensemble={"replicates": 30})
    analysis = kelpcast.monitor(scenario, transects=6, per_site=2, year=2035, out="design")
    sheet, rng = pd.read_csv("design/survey_sites.csv"), np.random.default_rng(0)
    positions = gpd.GeoSeries.from_xy(sheet["longitude"], sheet["latitude"], crs=4326).to_crs(toy.CRS)
    gains = []
    for seed in range(16):
        truth = ("plain", "hot")[seed % 2]
        cells = kelpcast.run(scenario, hypothesis=truth, replicates=1, seed=100 + seed)["urchin_density"]
        per_m2 = [float(cells[0].sel(x=point.x, y=point.y, method="nearest")) for point in positions]
        sheet.assign(count=rng.poisson(per_m2 * sheet["transect_m2"])).to_csv("filled.csv", index=False)
        weights = kelpcast.score(scenario, surveys="filled.csv", from_=2035).tables["fitted_weights"]
        gains.append(weights.set_index("hypothesis")["weight"][truth] > 0.5)
    predicted_rate = analysis.table["chance_truth_gains_weight"][0]
    assert predicted_rate > 0.7
    assert abs(np.mean(gains) - predicted_rate) < 2.5 * np.sqrt(predicted_rate * (1 - predicted_rate) / len(gains))

    calibration = {"most_runs": 100, "draws": 10, "fit": {"urchin_mortality": [0.1, 0.15]}}
    Path("draws.csv").write_text("hypothesis,urchin_mortality\nplain,0.12\nhot,0.12\n")
    refit = kelpcast.calibrate(
        scenario | {"calibration": calibration, "fitted": {"draws": "draws.csv"}}, surveys="filled.csv"
    )
    assert (refit.tables["fitted_weights"]["weight"][1] > 0.5) == gains[-1]


def test_monitor_respects_zone_required_sites_depth_limit_and_experiment():
    south = gpd.GeoSeries([toy.build_box(0, 100, 100, 200).centroid], crs=toy.CRS).to_crs(4326)
    pd.DataFrame({"longitude": south.x, "latitude": south.y}).to_csv("must.csv", index=False)
    scenario = build_two_hypothesis_scenario(habitat={"depth": "depth.tif"}, ensemble={"replicates": 20})
    options = {"zone": "zone.geojson", "sites": "must.csv", "reserve": "zone.geojson", "from_": 2028}
    analysis = kelpcast.monitor(scenario, transects=16, year=2035, out="design", **options)
    sites = gpd.read_file("design/survey_sites.gpkg", layer="survey_sites")
    assert sites["required"].tolist() == [True, False, False, False]
    assert sites[1:].within(toy.build_box(-50, 1100, 900, 2100)).all() and sites["depth_m"].max() <= 25
    assert "experiment" in get_accuracy_by_design(analysis)
    experiment_sites = gpd.read_file("design/survey_sites.gpkg", layer="experiment_sites")
    assert (
        experiment_sites.within(toy.build_box(-50, 1100, 900, 2100)).tolist()
        == (experiment_sites["kind"] == "reserve").tolist()
    )


def test_monitor_rejects_too_few_hypotheses_and_year_outside_run(cli):
    result = cli("monitor", toy.write_scenario(), "--transects", 8, "--year", 2030)
    assert result.code == 2 and "two or more under [[hypotheses]]" in result.err
    with pytest.raises(kelpcast.InputError, match=r"2041.*2025 to 2040"):
        kelpcast.monitor(build_two_hypothesis_scenario(), transects=8, year=2041)
