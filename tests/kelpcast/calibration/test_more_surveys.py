"""Lobster and kelp surveys, initial states from surveys, and reserve effects."""

import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
EXAMPLE = toy.ROOT / "examples" / "channel_islands"
RESERVE = {"reserves": [{"file": "zone.geojson", "from": 2031}]}


def build_visits(north_m, years, **columns):
    north_m, year = (grid.ravel() for grid in np.meshgrid(north_m, years))
    points = gpd.GeoSeries.from_xy(np.full(len(year), toy.X0 + 100), toy.Y0 + north_m, crs=toy.CRS)
    points = points.to_crs(4326)
    table = pd.DataFrame({"year": year, "longitude": points.x, "latitude": points.y})
    return table.assign(**{name: rule(north_m, year) for name, rule in columns.items()})


def test_baci_effect_and_site_mean_error_match_analytic_values():
    """Inside falls to a quarter and outside to a half, so the effect is a half."""

    def compute_density(north_m, year):
        return np.where(year < 2031, 2.0, np.where(north_m < 2000, 0.5, 1.0)) * (1 + (north_m > 4000))

    build_visits([1600, 3500, 5000], [2026, 2029, 2040, 2044], density=compute_density).to_csv("s.csv", index=False)
    analysis = kelpcast.score(toy.build_scenario(**RESERVE), surveys="s.csv", from_=2031)
    effect = analysis.tables["reserve_effects"].set_index("area").loc["all"]
    assert (effect["sites_inside"], effect["sites_outside"]) == (1, 2)
    assert effect["observed"] == pytest.approx(0.5, rel=0.01) and effect["predicted"] < 1
    error = analysis.table.set_index(["visits", "forecast"])["log_rmse"]["all visits", "site mean"]
    assert error == pytest.approx(np.sqrt(np.mean(np.log([4, 2, 2]) ** 2)), rel=0.02)


def test_calibrate_estimates_catchability_per_programme():
    overrides = {"fishery": {"fishing_mortality": 0}, "time": {"end": 2032}}
    overrides["parameters"] = {"urchin_recruitment": 0, "lobster_recruitment": 350, "lobster_mortality": 0.23}
    per_m2 = float(toy.run_scenario(**overrides)["lobsters_per_ha_by_size"][:, -1, -1, 0].sum("size_mm").mean()) / 1e4
    table = build_visits(np.arange(300, 6000, 600), range(2026, 2033), density=lambda n, y: 0.02 + 0 * n)
    counts = {"file": "s.csv", "counts": "lobsters", "transect_m2": 2000}
    table.drop(columns="density").assign(lobsters=round(0.5 * per_m2 * 2000)).to_csv("a.csv", index=False)
    table.drop(columns="density").assign(lobsters=round(2 * per_m2 * 2000)).to_csv("b.csv", index=False)
    table.to_csv("s.csv", index=False)
    extra_surveys = [counts | {"file": f"{name}.csv", "programme": name} for name in "ab"]
    fit = {"most_runs": 2000, "draws": 10, "fit": {"urchin_mortality": [0.1, 0.15]}}
    scenario = toy.build_scenario(calibration=fit | {"surveys": "s.csv", "more_surveys": extra_surveys}, **overrides)
    analysis = kelpcast.calibrate(scenario, until=2030, out="fit")
    factors = analysis.tables["fitted_more_sites"].groupby("survey")["survey_share"].first()
    np.testing.assert_allclose(factors, [0.5, 2], rtol=0.25)
    skill = kelpcast.score(scenario, fitted="fit", replicates=10).table
    model_skill = skill.query("forecast == 'kelpcast' and visits == 'all visits'").set_index("survey")
    assert model_skill["log_bias"][["lobsters (a)", "lobsters (b)"]].abs().max() < 0.2


def test_lobster_survey_rejects_table_with_only_urchin_column():
    build_visits([1600], [2026], urchins_per_m2=lambda n, y: 1.0).to_csv("s.csv", index=False)
    extra_surveys = [{"file": "s.csv", "counts": "lobsters"}]
    fit = {"fit": {"grazing": [4, 8]}, "more_surveys": extra_surveys}
    with pytest.raises(kelpcast.InputError, match="which column holds the lobsters"):
        kelpcast.calibrate(toy.build_scenario(calibration=fit))


def test_initial_state_follows_surveys_and_lobster_gradient():
    build_visits([125, 5875], [2025], density=lambda n, y: np.where(n < 3000, 0.2, 2.0)).to_csv("s.csv", index=False)
    static_parameters = {"urchin_recruitment": 0, "urchin_mortality": 0.001, "attack": 0, "barrens_recruitment": 1}
    static_parameters |= {"lobster_recruitment": 350, "lobster_movement_m": 0}

    def run_scenario(**overrides):
        scenario = toy.build_scenario(time={"end": 2025}, parameters=static_parameters | overrides, areas=None)
        return kelpcast.run(scenario | {"initial": {"surveys": "s.csv"}}, replicates=1)

    level, sloping = run_scenario(), run_scenario(lobster_gradient=20)
    north_to_south = level["urchin_density"][0].mean("x").dropna("y")
    np.testing.assert_allclose(north_to_south[[0, -1]], [2, 0.2], rtol=0.05)
    large = sloping["large_lobster_density"][0].mean("x").dropna("y")
    assert float(np.log(large[0] / large[-1])) == pytest.approx(20 * 5.75 / 100, rel=0.02)
    assert toy.compute_series_mean(sloping, "lobster_t") == pytest.approx(
        toy.compute_series_mean(level, "lobster_t"), rel=1e-3
    )


def test_tac_share_scales_catch_table():
    Path("catch.csv").write_text("year,tonnes\n2025,4\n")
    results = toy.run_scenario(fishery={"tac": [{"file": "catch.csv", "share": 0.25}]}, time={"end": 2025})
    assert toy.compute_series_mean(results, "catch_t") == pytest.approx(1, rel=1e-3)


def test_example_without_data_names_missing_file(cli):
    shutil.copytree(EXAMPLE, "example", ignore=shutil.ignore_patterns("data"))
    result = cli("run", "example/scenario.toml")
    assert result.code == 2 and "kelp_habitat_landsat_30m.tif" in result.err and "README.md" in result.err


@pytest.mark.system
def test_example_runs_from_raw_data_and_its_species_file_is_reusable():
    shutil.copytree(toy.get_shared_data_path("channel_islands"), "example/data")
    shutil.copytree(EXAMPLE, "example", ignore=shutil.ignore_patterns("data"), dirs_exist_ok=True)
    results = kelpcast.run("example/scenario.toml", replicates=4)
    assert float(results["reef_ha"][-1]) == pytest.approx(7200, rel=0.01)
    observed = pd.read_csv("example/data/kfm_site_years.csv").query("2015 <= year <= 2019")
    assert 0.5 < toy.compute_series_mean(results, "urchins_per_m2", 2017) / observed["purple_urchin_m2"].mean() < 2
    elsewhere = toy.run_scenario(species="example/species.toml", initial={"urchins_per_m2": 20})
    assert "purpuratus" in elsewhere.attrs["species"] and toy.compute_series_mean(elsewhere, "urchins_per_m2") > 1
