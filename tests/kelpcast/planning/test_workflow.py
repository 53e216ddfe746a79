"""The `plan`, `cull` and `compare` commands, end to end on the toy coast."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import toy

import kelpcast
from kelpcast.planning import tac_search
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from management_areas.economics import compute_present_value, compute_profit_aud
from spatial.simulation import Simulation

pytestmark = pytest.mark.usefixtures("toy_coast", "skip_rendering")
SCENARIO_TEXT = (
    toy.SCENARIO_TEXT.replace("2034", "2050").replace("0.8", "0.1").replace("replicates = 6", "replicates = 12")
)
SCENARIO_TEXT += "[[fishery.conditioning]]\ncatch_tonnes = 6\nfishing_mortality = 1.3\n"
RISK_COLUMNS = ["barrens_risk", "floor_risk"]
ANNUITY_FACTOR = (1 - 1.065**-20) / (1 - 1 / 1.065)


@pytest.fixture
def run_plan(cli):
    def run_command(*arguments, command="plan", extra=""):
        result = cli(command, toy.write_scenario(extra, SCENARIO_TEXT), *arguments, "--out", "out", "--overwrite")
        assert result.code == 0, result.err
        return pd.read_csv("out/plan.csv").set_index("option"), result.out

    return run_command


def test_plan_options_match_separate_runs_and_share_one_history(run_plan, monkeypatch):
    years, run_year = [], Simulation.run_year
    monkeypatch.setattr(Simulation, "run_year", lambda self: years.append(self.year) or run_year(self))
    table, _ = run_plan("--tac", "0,3,50,status-quo", "--from", 2030)
    assert (years.count(2029), years.count(2040)) == (12, 4 * 12)
    assert list(table.columns[:3]) == ["tac_t", "barrens_cover_pct", "catch_t"]
    assert table["barrens_cover_pct"].iloc[:3].is_monotonic_increasing
    np.testing.assert_allclose((table["catch_t"] + table["shortfall_t"]).iloc[:3], [0, 3, 50], rtol=1e-5)
    for option, extra in ("3 t", "[[fishery.tac]]\ntonnes = 3\nfrom = 2030"), ("status quo", ""):
        separate_run = kelpcast.run(toy.write_scenario(extra, SCENARIO_TEXT))
        for name in "barrens_cover_pct", "large_lobsters_per_ha", "legal_pct_of_unfished":
            assert table.loc[option, name] == pytest.approx(toy.compute_series_mean(separate_run, name), rel=1e-5)
    assert table.loc["0 t", "projection_barrens_pct"] < table.loc["50 t", "projection_barrens_pct"]
    assert len(pd.read_excel("out/plan.xlsx")) == 4


def test_plan_crosses_area_tacs_with_size_limits_and_diver_hours(run_plan):
    table, _ = run_plan(
        "--tac",
        "1/2",
        "--max-size",
        "140,none",
        "--diver-hours",
        "0,300",
        "--cull-zone",
        "zone.geojson",
        "--replicates",
        3,
    )
    assert list(table["cull_t"] > 0) == [False, True, False, True]
    assert table["relative_catch_rate"].iloc[0] < table["relative_catch_rate"].iloc[2]
    by_year = pd.read_csv("out/plan_by_year.csv").query("year == 2025 and area != 'all'")
    np.testing.assert_allclose(by_year["catch_t"], [1, 2] * 4, rtol=1e-4)


def test_plan_for_one_area_leaves_other_area_unchanged(run_plan):
    table, _ = run_plan("--tac", "1", "--areas", "2", "--replicates", 3)
    assert (table["catch_t"] + table["shortfall_t"]).iloc[0] == pytest.approx(1, rel=1e-4)
    unplanned = pd.read_csv("out/plan_by_year.csv").query("area == '1'")["fishing_mortality"]
    assert 1 < unplanned.iloc[0] < 1.8 and np.ptp(unplanned) < 1e-4


def test_plan_evaluates_options_from_scenario(run_plan):
    options_toml = """
[[planning.options]]
name = "as now"
[[planning.options]]
name = "reserve"
reserves = [{ file = "zone.geojson" }]
"""
    table, _ = run_plan("--replicates", 3, extra=options_toml)
    assert table.loc["reserve", "large_lobsters_per_ha"] > 3 * table.loc["as now", "large_lobsters_per_ha"]


def test_two_stage_tac_changes_in_specified_year(run_plan):
    run_plan("--tac", "1:4@2035", "--replicates", 2)
    tac_t = pd.read_csv("out/plan_by_year.csv").query("area == 'all'").set_index("year")["tac_t"]
    assert (tac_t[2034], tac_t[2035]) == (1, 4)


def test_harvest_rule_tracks_stock_within_max_change():
    def run_harvest_rule(**rule):
        return toy.run_scenario(fishery={"tac": [{"tonnes": 5, "follow_index": rule}]}).sel(area="all")

    exact = run_harvest_rule(index_cv=0, max_change=0.99, harvest_share=0.3)
    np.testing.assert_allclose(exact["tac_t"][:, 1:], 0.3 * exact["legal_lobster_t"][:, :-1], rtol=1e-4)
    tac_t = run_harvest_rule(index_cv=0.5, max_change=0.1)["tac_t"].values
    assert (tac_t[:, 0] == 5).all() and abs(tac_t[:, 1:] / tac_t[:, :-1] - 1).max() == pytest.approx(0.1, rel=1e-4)


def test_present_value_matches_annuity_formula():
    actual = compute_present_value(compute_profit_aud(np.full(20, 2.0), np.full(20, 0.75), 65, 30))
    assert actual == pytest.approx(2000 * (65 - 40) * ANNUITY_FACTOR)


def test_plan_charges_only_diving_in_planned_areas(run_plan):
    option = "[planning]\ndiver_aud_per_hour = 100\nhorizon_years = 20\n[[planning.options]]\nname = 'divers'\n"
    option += 'culling = [{ areas = ["1"], diver_hours = 500 }, { areas = ["all"], diver_hours = 60 }]\n'
    table, _ = run_plan("--areas", 2, "--replicates", 1, extra=option)
    hours = 60 * 2900 / 6000  # area 2 has that fraction of the shore
    assert 1e6 * table["npv_diving_million_aud"].iloc[0] == pytest.approx(-100 * hours * ANNUITY_FACTOR, rel=1e-3)


def test_plan_rejects_planning_key_that_is_not_a_table(cli):
    result = cli("plan", toy.write_scenario(text="planning = 3\n" + SCENARIO_TEXT), "--tac", 1)
    assert result.code == 2 and "headed [planning]" in result.err


def test_tac_split_favours_area_with_lowest_marginal_barrens():
    level_tacs_t = np.outer(tac_search.TAC_LEVELS, [100, 100])
    cover = (level_tacs_t * [0.01, 0.2])[..., None] * np.ones(5)
    split = tac_search.find_best_split(
        level_tacs_t, cover, np.maximum(level_tacs_t - 92, 0), 5, 0.8, np.ones(cover.shape)
    )
    assert split.tonnes == pytest.approx([96, 20])
    assert "limit" in split.binding_constraints and "stock" in split.binding_constraints


def test_tac_search_result_meets_limits_and_higher_tac_fails(run_plan):
    limit_arguments = "--barrens-limit", 10, "--probability", 0.75
    table, stdout = run_plan("--find", *limit_arguments)
    selected = table[table[RISK_COLUMNS].max(axis=1) <= 0.25].iloc[0]
    assert selected["tac_t"] > 0 and f"is {selected.name} for areas 1/2" in stdout
    higher, _ = run_plan("--tac", 1.5 * selected["tac_t"], *limit_arguments)
    assert higher[RISK_COLUMNS].iloc[0].max() > 0.25


def test_tac_search_reports_infeasible_barrens_limit(run_plan):
    assert "not even zero" in run_plan("--find", "--barrens-limit", 0.001, "--year", 2030, "--replicates", 4)[1]


def test_cull_prioritises_reef_near_threshold_and_entries_reproduce_result(cli):
    # Barrens in the south hold most urchins, the middle is near the threshold, and the north is stable kelp.
    strips = toy.build_box(0, 0, 300, 2000), toy.build_box(0, 2000, 300, 3000), toy.build_box(0, 3000, 300, 6000)
    toy.write_vector("start.gpkg", *strips, start=[6, 0.5, 0], recruits=[12_000, 9000, 200])
    text = SCENARIO_TEXT.replace("urchins_per_m2 = 0.1", 'urchins_per_m2 = { file = "start.gpkg", field = "start" }')
    text += '[parameters]\nurchin_recruitment = { file = "start.gpkg", field = "recruits" }\n'
    result = cli("cull", toy.write_scenario("", text), "--diver-hours", 250, "--out", "out")
    assert "beats spreading the hours evenly" in result.out and "beats going to the densest" in result.out
    with rasterio.open("out/maps/cull_priority.tif") as raster:
        north_m = raster.xy(*np.unravel_index(np.nanargmax(raster.read(1)), raster.shape))[1] - toy.Y0
    assert 2000 < north_m < 3000
    entries_toml = result.out[result.out.index("[[culling]]") :]
    validation_results = kelpcast.run(toy.write_scenario(entries_toml, text), replicates=24).isel(
        replicate=slice(12, None)
    )
    priority = pd.read_csv("out/plan.csv").set_index("option").loc["priority zones", "barrens_cover_pct"]
    assert toy.compute_series_mean(validation_results, "barrens_cover_pct") == pytest.approx(priority, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("--tac 0,-5", "-5"),
        ("--tac nan", "nan"),
        ("--tac lots", "cannot be read"),
        ("--tac 1,1", "own name"),
        ("--tac 1/2/3", "each of areas"),
        ("--tac 1 --from 2090", "2090"),
        ("--tac 1 --year 2000", "2000"),
        ("--tac 1:2@2090", "2090"),
        ("--tac 1 --areas 7", "'7'"),
        ("--tac 1 --max-size 100", "not below"),
        ("--diver-hours -4", "-4"),
        ("--find --probability 80", "80"),
        ("", "nothing to plan"),
    ],
)
def test_plan_exits_2_on_invalid_arguments_before_simulating(cli, arguments, expected_message):
    result = cli("plan", toy.write_scenario("[[fishery.tac]]\ntonnes = 4", SCENARIO_TEXT), *arguments.split())
    assert result.code == 2 and expected_message in result.err and not Path("plan").exists()


def test_compare_uses_common_random_numbers(cli):
    Path("same.toml").write_text(
        SCENARIO_TEXT.replace("replicates = 12", "replicates = 3\nseed = 9").replace("start = 2025", "start = 2025.0")
    )
    Path("closed.toml").write_text(SCENARIO_TEXT.replace('"Toy"', '"Closed"') + "[[fishery.tac]]\ntonnes = 0")
    Path("fine.toml").write_text(SCENARIO_TEXT.replace("[habitat]", "[habitat]\ncell_size_m = 125"))
    assert (
        cli(
            "compare", toy.write_scenario("", SCENARIO_TEXT), "same.toml", "closed.toml", "fine.toml", "--out", "out"
        ).code
        == 0
    )
    table = pd.read_csv("out/compare.csv")
    assert (table.query("scenario == '2: Toy'").filter(like="difference") == 0).all(axis=None)
    closed = (
        table.query("scenario == '3: Closed' and year == 2050 and area == 'all'")
        .set_index("measure")
        .loc["barrens_cover_pct"]
    )
    assert closed["difference_low"] < closed["difference"] < closed["difference_high"] < 0

    def read_mean_difference(scenario_number):
        with rasterio.open(f"out/maps/barrens_cover_difference_2050_scenario_{scenario_number}.tif") as raster:
            return np.average(raster.read(1).mean(axis=0), weights=[250, 50])

    assert read_mean_difference(3) == pytest.approx(closed["difference"], rel=1e-4)
    assert read_mean_difference(2) == 0 and abs(read_mean_difference(4)) < 2
    assert "Closed changes barrens" in " ".join(json.loads(Path("out/manifest.json").read_text())["findings"])


@pytest.mark.system
def test_plan_ranks_2013_options_in_published_order(cli):
    assert (
        cli("plan", BUNDLED_SCENARIO_PATH.with_name("decision_2013.toml"), "--replicates", 4, "--out", "out").code == 0
    )
    table = pd.read_csv("out/plan.csv")
    assert list(table["published_2032_pct"]) == [5, 15, 17, 20, 24, 27, 49]
    assert table["ours_2032_pct"].is_monotonic_increasing and table["projection_barrens_pct"].is_monotonic_increasing
    assert Path("out/report.html").stat().st_size < 15e6


def test_compare_reserve_argument_matches_second_scenario(toy_coast):
    base = toy.build_scenario(time={"end": 2032})
    closed = base | {"name": "closed", "reserves": [{"file": "zone.geojson", "from": 2027}]}
    actual = kelpcast.compare(base, reserve="zone.geojson", from_=2027).table.select_dtypes("number")
    assert actual["difference"].abs().max() > 0
    pd.testing.assert_frame_equal(actual, kelpcast.compare(base, closed).table[actual.columns])
