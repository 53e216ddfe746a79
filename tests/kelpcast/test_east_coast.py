"""Tests of the bundled scenario, with few replicates."""

import re
import tomllib
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import toy

import kelpcast
from habitats.crs import LON_LAT, transform
from kelpcast.assessment.problem_builder import build_assessment_problem
from kelpcast.assessment.stock import prepare_stock
from kelpcast.execution.executors import Executor
from kelpcast.forecast.summary import build_hypothesis_table
from kelpcast.forecast.workflow import run_forecast
from kelpcast.scenario import loader
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import prepare_scenario
from maps.cell_grid import compute_cell_centres_m, read_results_grid

# The error of each observation, as the scenario and lobster_evidence.csv state it.
PROJECTION_CV, MARIA_ISLAND_SD, SURVEY_CV = 0.3, 24, 0.3
# From north to south (Cresswell et al. 2025), and an assumed 45 km² outside them.
REGIONS_KM2 = [19.24, 9.42, 8.05, 27.29, 9.85, 4.13, 9.03, 8.56, 6.42]
REEF_M2 = 1e6 * (sum(REGIONS_KM2) + 45)


@pytest.mark.system
def test_cell_size_preserves_reef_area_and_changes_barrens_by_under_three_points():
    polygons_ha = gpd.read_file(BUNDLED_SCENARIO_PATH.with_name("reef.gpkg")).area.sum() / 1e4
    assert polygons_ha == pytest.approx(REEF_M2 / 1e4, rel=1e-3)
    curves = []
    for size_m in 500, 250, 125:
        study = prepare_scenario(None, {"ensemble.replicates": 4, "habitat.cell_size_m": size_m})
        results = run_forecast(study, Executor.create_local())
        assert float(results["reef_area"].sum()) == pytest.approx(polygons_ha, rel=1e-5)
        assert results.attrs["stand_in"] == "modelled reef extent"
        curves.append(results["barrens_cover_pct"].sel(area="all").mean("replicate"))
    assert np.ptp(curves, axis=0).max() < 3


@pytest.mark.system
def test_readme_and_manual_values_match_run():
    results = kelpcast.run()
    cover = results["barrens_cover_pct"].sel(area="all", year=2050)
    legal_t = results["legal_lobster_t"].sel(area="all", year=2026)
    legal_t_by_hypothesis = legal_t.groupby(results["hypothesis_number"]).mean()
    assert legal_t_by_hypothesis.max() < 1.05 * legal_t_by_hypothesis.min()  # every hypothesis has the same lobsters
    table = build_hypothesis_table(results, 2027)
    means = table["barrens_cover_pct"]
    actual = [cover.mean(), *np.percentile(cover, [5, 95]), means.min(), means.max()]
    readme = " ".join((toy.ROOT / "README.md").read_text("utf-8").split())
    readme_match = re.search(r"(\d+)% barrens in 2050 \((\d+) to (\d+)\).*?from (\d+) to (\d+)%", readme)
    # Half a point is rounding. Processors differ in the last digit, which tipping reefs magnify.
    np.testing.assert_allclose(np.array(readme_match.groups(), float), actual, atol=0.6)
    documented = pd.read_csv(toy.ROOT / "docs" / "results" / "hypotheses.csv").filter(like="barrens_")
    np.testing.assert_allclose(table[documented.columns], documented, atol=0.1)


@pytest.fixture(scope="module")
def bundled_results():
    changes = {"time.map_years": [2001, 2008, 2016, 2050], "habitat.cell_size_m": 500, "ensemble.replicates": 40}
    return run_forecast(prepare_scenario(None, changes), Executor.create_local())


def test_hindcast_matches_surveys_weighted_by_each_hypothesis(bundled_results):
    """The values come from an ordinary run, independently of the calibration code."""
    by_area = bundled_results["barrens_cover_pct"].mean("replicate").drop_sel(area="all")
    assert by_area.sel(year=1975).max() < 0.1
    assert (by_area.sel(area="1", year=[2000, 2016, 2050]).diff("year") > 0).all()
    regions = gpd.read_file(BUNDLED_SCENARIO_PATH.with_name("regions.geojson")).to_crs(LON_LAT)
    lon, lat = transform(*compute_cell_centres_m(bundled_results), read_results_grid(bundled_results).crs, LON_LAT)
    surveyed = bundled_results.isel(cell=shapely.contains_xy(regions.union_all(), lon, lat))
    cover = surveyed["barrens_cover"].weighted(surveyed["reef_area"]).mean("cell")
    millions = (surveyed["urchin_density"] * surveyed["reef_area"]).sum("cell") / 100
    curves = bundled_results["region_barrens_cover_pct"].isel(region=0)
    np.testing.assert_allclose(curves.sel(year=2016).mean(), cover.sel(map_year=2016), rtol=0.02)
    hypotheses = tomllib.loads(BUNDLED_SCENARIO_PATH.read_text("utf-8"))["hypotheses"]
    survey_years = np.array([int(hypothesis["answers"]["barrens survey"]) for hypothesis in hypotheses])
    for year, (low, high) in {2001: (2, 6), 2016: (12, 18)}.items():
        assert low < curves.sel(year=year)[survey_years[bundled_results["hypothesis_number"]] == year].mean() < high
    assert bundled_results["urchin_density"].max() < 4

    zones = bundled_results.sel(zone=list(regions["region"]))
    np.testing.assert_allclose(zones["zone_reef_ha"] / 100, REGIONS_KM2, rtol=0.01)
    observed = pd.read_csv(BUNDLED_SCENARIO_PATH.with_name("regional_surveys.csv"))
    predicted = (zones["zone_urchin_t_mean"] / zones["zone_reef_ha"] / 10).to_series()
    log_ratios = np.log(
        predicted[list(zip(observed["year"], observed["zone"], strict=True))] / observed["urchin_kg_per_m2"].values
    )
    assert abs(log_ratios).max() < 2 * SURVEY_CV
    assert toy.compute_series_mean(bundled_results, "cull_t", 2018) == pytest.approx(560, rel=0.05)

    assert 5 < toy.compute_series_mean(bundled_results, "legal_pct_of_unfished", 2012) < 12
    assert 10 < toy.compute_series_mean(bundled_results, "legal_pct_of_unfished", 2022) < 20
    assert toy.compute_series_mean(bundled_results, "catch_t", 2012) > 240
    maria = bundled_results.isel(cell=shapely.contains_xy(shapely.box(148.02, -42.625, 148.068, -42.565), lon, lat))
    per_ha = maria["large_lobster_density"].sel(map_year=2008).weighted(maria["reef_area"]).mean()
    assert abs(per_ha - 120) < 2 * MARIA_ISLAND_SD  # held out of the fit
    assert abs(millions.sel(map_year=2016) - 18) < 2 * 3.6  # also held out


@pytest.mark.system
def test_plan_matches_assessment_projections_within_error():
    large_t = {
        0: (114, 528, 1774),
        150: (114, 236, 791),
        175: (109, 178, 617),
        200: (105, 127, 452),
        225: (101, 84, 302),
    }
    rates = [(2.2, 3.9, 5.1), (1.2, 2.0, 2.5), (1.1, 1.7, 2.1), (0.9, 1.4, 1.7), (0.7, 1.1, 1.4)]
    path = BUNDLED_SCENARIO_PATH.with_name("assessment_2011.toml")
    plan = kelpcast.plan(path, tac=[cap + 72 for cap in large_t], replicates=12)
    for results, expected_t, expected_rates in zip(plan.maps.values(), large_t.values(), rates, strict=True):
        actual_t = [toy.compute_series_mean(results, "large_lobster_t", year) for year in (2010, 2015, 2020)]
        actual_rates = np.array([toy.compute_series_mean(results, "catch_rate", year) for year in (2015, 2018, 2020)])
        np.testing.assert_allclose(actual_t, expected_t, rtol=PROJECTION_CV)
        np.testing.assert_allclose(
            actual_rates / actual_rates[0], np.divide(expected_rates, expected_rates[0]), rtol=PROJECTION_CV
        )
    # Matching is off, because the two scenarios would assign stock draws to replicates in different orders.
    changes = {"ensemble.replicates": 2, "habitat.cell_size_m": 500}
    changes["fishery.size_limits"] = []  # the 2023 limit splits cells in only one of the scenarios
    assessment_results, default_results = (
        run_forecast(replace(study, model=replace(study.model, stock_indices=None)), Executor.create_local())
        for study in (prepare_scenario(source, changes) for source in (path, None))
    )
    for name in "large_lobster_t", "barrens_cover_pct":
        np.testing.assert_allclose(
            *(dataset[name].sel(year=slice(None, 2010)) for dataset in (assessment_results, default_results)),
            rtol=0.01,
            atol=0.01,
        )


def test_stock_assessment_can_be_prepared_with_fitted_hypotheses():
    stock = prepare_stock(loader.read_raw_scenario(None).apply_arguments(cell_size_m=4000))
    assert len(stock.model.hypotheses) == 8 and len(build_assessment_problem(stock).series) > 40


def test_init_creates_valid_copy_and_does_not_overwrite(cli, tmp_path):
    assert cli("init", tmp_path / "mine").code == 0
    assert prepare_scenario(tmp_path / "mine").model.reef_m2.sum() == pytest.approx(REEF_M2, rel=1e-3)
    assert "already holds" in cli("init", tmp_path / "mine").err
