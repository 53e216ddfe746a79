import errno
import json
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.calibration import scoring
from kelpcast.calibration.problem import CalibrationProblem
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.surveys import Surveys, read_surveys
from kelpcast.observations.transects import UNIT_CATCHABILITY, SiteModel, simulate_counts_per_m2
from kelpcast.scenario.preparation import prepare_scenario
from spatial.random_streams import RandomStreams

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
TRUTH = {"mainland_supply": 0.3, "mainland_decay": 1.5}
TEXT = """
[time]
start = 1990
end = 2012
[habitat]
reef = "long.gpkg"
land = "shore.gpkg"
cell_size_m = 2000
[initial]
urchins_per_m2 = 0
[ensemble]
replicates = 20
[calibration]
draws = 100
most_runs = 20000
[calibration.fit]
mainland_supply = [0.03, 3]
mainland_decay = [0, 3]
lobster_area_correlation = [0, 1]
"""
HOT_SPOT_M = 105_000


def build_survey_table(north_m, years, per_m2=0.0):
    rows = pd.MultiIndex.from_product([north_m, years], names=["north_m", "year"]).to_frame(index=False)
    points = gpd.GeoSeries.from_xy(np.full(len(rows), toy.X0 + 50), toy.Y0 + rows["north_m"], crs=toy.CRS).to_crs(4326)
    return rows.assign(longitude=points.x, latitude=points.y, urchins_per_m2=per_m2, transect_m2=400)


@pytest.fixture
def surveys():
    """Counts from a 200 km coast with known parameters, and one site ten times as crowded."""
    toy.write_vector("long.gpkg", toy.build_box(0, 0, 100, 200_000))
    toy.write_vector("shore.gpkg", toy.build_box(-9000, -9000, 0, 209_000))
    table = build_survey_table(np.arange(5000, 200_000, 10_000), [1997, 2001, 2005, 2009])
    table.to_csv("surveys.csv", index=False)
    study = prepare_scenario(toy.write_scenario(text=TEXT), {"calibration.surveys.file": "surveys.csv"})
    visits = read_surveys(study.scenario.calibration.surveys, study, study.messages)
    model = replace(study.model, settings={**study.model.settings, **TRUTH})
    true_per_m2 = ObservationOperator(model, [visits]).simulate_predictions(RandomStreams(7, 0))[0]
    counted = simulate_counts_per_m2(visits, true_per_m2, {"visit_sd": 0.2}, np.random.default_rng(0))
    north_m = (visits.xy_m[visits.visits["site"], 1] - toy.Y0).round()
    by_visit = pd.Series(counted * np.where(north_m == HOT_SPOT_M, 10, 1), [north_m, visits.visits["year"]])
    table["urchins_per_m2"] = by_visit[pd.MultiIndex.from_frame(table[["north_m", "year"]])].to_numpy()
    table.to_csv("surveys.csv", index=False)
    return table


@pytest.mark.system
def test_calibrate_recovers_true_parameters_for_run_and_score(cli, surveys):
    # At one scale, as a field the length of the coast is confounded with the decay.
    toy.write_scenario("urchin_patchiness = [0, 2.5]\n", TEXT)
    result = cli("calibrate", "scenario.toml", "--surveys", "surveys.csv", "--until", 2005, "--out", "fit")
    fitted = pd.read_csv("fit/fitted_parameters.csv").set_index("parameter")
    for name, truth in TRUTH.items():
        assert fitted.loc[name, "p05"] < truth < fitted.loc[name, "p95"] and fitted.loc[name, "spread_left"] < 0.6
    assert "cannot pin down: lobster_area_correlation" in result.out

    toy.write_scenario(result.out[result.out.index("[fitted]") :], TEXT.replace("= 2000", "= 250"))
    density = kelpcast.run("scenario.toml", out="run")["urchin_density"].sel(map_year=2010).isel(x=0)
    hot, between_sites, next_site = (
        float(density.sel(y=toy.Y0 + HOT_SPOT_M + 125 + np.array([-m, m])).mean()) for m in (0, 4000, 10_000)
    )
    # Known limitation: the target is twice its neighbours on the map. One outlying site among twenty is
    # mostly attributed to its site effect, as docs/calibration.md says. Seeds give 1.6 to 2.0.
    assert hot / max(next_site, between_sites) == pytest.approx(1.8, abs=0.3)
    assert "fitted" in set(pd.read_csv("run/parameters.csv")["source"])

    scores = [
        json.loads(cli("score", run, "--surveys", "surveys.csv", "--json").out) for run in ("scenario.toml", "run")
    ]
    skill = pd.DataFrame(scores[0]["skill"]).query("visits == 'all visits'").set_index("forecast")
    assert scores[0] == scores[1] and (skill["count"] == 20).all()
    assert any("beats 'coastwide mean'" in finding for finding in scores[0]["findings"])
    logs = np.log(surveys.pivot(index="north_m", columns="year", values="urchins_per_m2") + 0.01)
    assert skill.loc["no change", "log_rmse"] == pytest.approx(np.sqrt(((logs[2009] - logs[2005]) ** 2).mean()))
    assert "no test of skill" in cli("score", "run", "--surveys", "surveys.csv", "--from", 2001).out


TOTAL = '[[calibration.totals]]\nyear = 2005\nmeasure = "urchins_per_m2"\nvalue = 0.1\nsd = 0.01\n'
ONE_REEF = TEXT.replace("long.gpkg", "reef.gpkg").replace("shore", "land").replace("= 2000\n", "= 6000\n")


def test_resumed_fit_is_identical_and_forecast_matches_observation(cli, monkeypatch, skip_rendering):
    arguments = ("calibrate", toy.write_scenario(TOTAL, ONE_REEF.replace("20000", "8000")), "--workers", 1, "--out")
    calls, original_predict = [], CalibrationProblem.predict_observations
    monkeypatch.setattr("kelpcast.calibration.workflow._HINDCAST_COUNT", 10)

    def fail_on_hundredth_call(*args):
        calls.append(None)
        if len(calls) == 100:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original_predict(*args)

    monkeypatch.setattr(CalibrationProblem, "predict_observations", fail_on_hundredth_call)
    counts = []
    for code, extra_args in (1, ["cut"]), (0, ["cut", "--resume"]), (0, ["whole"]):
        assert cli(*arguments, *extra_args).code == code
        counts.append(len(calls) - sum(counts))
    assert counts[1] < counts[2]
    assert Path("cut/fitted_draws.csv").read_bytes() == Path("whole/fitted_draws.csv").read_bytes()

    toy.write_scenario('[fitted]\ndraws = "whole/fitted_draws.csv"', ONE_REEF)
    density = kelpcast.run("scenario.toml", seed=5)["urchins_per_m2"].isel(area=0)
    assert float(density.sel(year=2005).mean()) == pytest.approx(0.1, rel=0.15)
    assert density.sel(year=2005).std() < 0.03 < 2 * density.sel(year=2012).std()


def test_excluded_and_invalid_survey_rows_are_reported(cli, surveys):
    surveys.loc[3, "longitude"] += 1
    surveys.loc[5:6, "longitude"] -= 0.007
    surveys.loc[9, "year"] = 1950
    surveys.to_csv("surveys.csv", index=False)
    output = cli(
        "score", "scenario.toml", "--surveys", "surveys.csv", "--from", 2009, "--replicates", 2, "--out", "out"
    ).out
    assert "from reef: rows 5." in output and "from the shore: rows 7-8." in output and "2012: rows 11." in output
    assert list(pd.read_csv("out/surveys_left_out.csv")["row"]) == [5, 7, 8, 11]
    surveys.loc[20, "urchins_per_m2"] = 4000
    surveys.loc[30, "latitude"] = 148
    surveys.to_csv("surveys.csv", index=False)
    result = cli("calibrate", "scenario.toml", "--surveys", "surveys.csv")
    assert result.code == 2 and "row 22: urchins_per_m2 = '4000'" in result.err and "row 32: latitude" in result.err


@pytest.mark.parametrize(
    ("most_runs", "extra_args", "message"), [(600, [], "did not converge"), (20_000, ["--quick"], "is a draft")]
)
def test_unconverged_or_quick_fit_warns_in_calibrate_and_run(cli, skip_rendering, most_runs, extra_args, message):
    text = ONE_REEF.replace("= 20000", f"= {most_runs}")
    result = cli("calibrate", toy.write_scenario(TOTAL, text), "--out", "fit", *extra_args)
    assert message in result.out and message in Path("fit/report.html").read_text("utf-8")
    assert "No values fit" not in result.out
    toy.write_scenario('[fitted]\ndraws = "fit/fitted_draws.csv"', text)
    with pytest.warns(UserWarning, match=message):
        kelpcast.run("scenario.toml", replicates=1)


@pytest.mark.system
def test_site_forecast_is_conditioned_on_site_counts(surveys):
    text = TEXT.replace("= 20000", "= 6000").replace("draws = 100", "draws = 20")
    kelpcast.calibrate(toy.write_scenario(text=text), surveys="surveys.csv", until=2005, out="fit")
    scored = kelpcast.score("scenario.toml", surveys="surveys.csv", fitted="fit")
    visits = scored.tables["visits"].merge(surveys, on="year", suffixes=("", "_given"))
    visits = visits[np.isclose(visits["latitude"], visits["latitude_given"], rtol=0, atol=1e-9)]
    assert len(visits) == 20 and np.allclose(np.exp(visits["observed"]) - 0.01, visits["urchins_per_m2"])
    hot = visits.set_index("north_m")["kelpcast"]
    assert hot[HOT_SPOT_M] > hot[HOT_SPOT_M + 10_000] + 1
    logs = np.log(surveys.pivot(index="north_m", columns="year", values="urchins_per_m2") + 0.01)
    error = logs[2009] - logs[[1997, 2001, 2005]].mean(axis=1)
    skill = scored.table.query("visits == 'all visits'").set_index("forecast")
    assert skill.loc["last three visits", "log_rmse"] == pytest.approx(np.sqrt((error**2).mean()))
    assert skill.loc["kelpcast", "crps"] < skill.loc["last three visits", "crps"]


def test_calibrate_reports_conflicting_totals(reduced_sampler_budget):
    text = ONE_REEF.replace("= 20000", "= 100000") + TOTAL + TOTAL.replace("0.1\n", "0.3\n")
    fit = kelpcast.calibrate(toy.write_scenario(text=text.replace("2005", "1999")))
    assert "No values fit" in fit.findings[0]


def test_site_model_discounts_outlier_but_fits_persistent_effect():
    rng, years = np.random.default_rng(0), np.arange(2000, 2012)
    counts = rng.poisson(5, (12, len(years))).astype(float)
    counts[0, -1], counts[1] = 80, 16 * counts[1]
    site, year = np.indices(counts.shape).reshape(2, -1)
    visits = pd.DataFrame({"site": site, "year": years[year], "area_m2": 100.0, "count": counts.ravel()})
    positions = np.column_stack([np.zeros(12), 1e4 * np.arange(12)])
    model = SiteModel.from_surveys(Surveys(visits, positions, None, None, positions), UNIT_CATCHABILITY, 2000)
    table = model.fit_site_effects(np.full((1, len(visits)), np.log(0.05))).tabulate_sites(
        np.full((1, 12), np.log(0.05))
    )
    final_per_m2 = np.exp(table["lasting"] + table["recent"])
    assert final_per_m2[0] < 0.09 and final_per_m2[1] == pytest.approx(0.8, rel=0.25)


def test_crps_coverage_and_interval_match_analytic_values():
    rng = np.random.default_rng(0)
    at_the_mean = (np.sqrt(2) - 1) / np.sqrt(np.pi)
    assert scoring.compute_crps(rng.standard_normal((100_000, 1)), np.zeros(1)) == pytest.approx(at_the_mean, rel=0.02)
    counts, observed = rng.poisson(0.3, (1000, 4000)).astype(float), rng.poisson(0.3, 4000)
    for level in 0.5, 0.9:
        assert scoring.compute_pit_coverage(counts, observed, level).mean() == pytest.approx(level, abs=0.02)
    sparse = np.maximum(rng.standard_normal((100_000, 1)), 0)
    assert (sparse <= scoring.compute_discrete_interval(sparse, 0.9)[1]).mean() == pytest.approx(0.9, abs=0.001)


def test_simulated_counts_at_new_site_have_student_t_tails():
    sites = np.arange(40_000)
    visits = pd.DataFrame({"site": sites, "year": 2030, "area_m2": 1e7})
    new_surveys = Surveys(visits, np.zeros((len(sites), 2)), None, None)
    errors = {"site_sd": 0, "drift_sd": 0, "visit_sd": 0.3, "survey_share": 1}
    logs = np.log(simulate_counts_per_m2(new_surveys, np.full(len(sites), 0.1), errors, np.random.default_rng(0)))
    low, high = np.quantile(logs, [0.025, 0.975])
    assert (high - low) / 2 == pytest.approx(0.3 * 2.776, rel=0.03)  # t with 4 degrees of freedom
