"""The Pareto search, the components of net present value, and stock risk."""

import itertools
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.planning.options import prepare_plan
from kelpcast.planning.pareto import search as pareto_search
from kelpcast.scenario import loader
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
FISHERY = {"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 1.3}], "tac": [{"tonnes": 5}]}


def build_scenario(**changes):
    """Build a scenario in which urchins settle mostly in area 2."""
    toy.write_vector("supply.gpkg", toy.build_box(0, 0, 300, 3100), toy.build_box(0, 3100, 300, 6000), g=[300, 5000])
    defaults = {
        "parameters": {"urchin_recruitment": {"file": "supply.gpkg", "field": "g"}},
        "initial": {"urchins_per_m2": 0.4},
        "fishery": FISHERY,
        "planning": {"from": 2027},
        "ensemble": {"replicates": 3},
        "time": {"end": 2038},
    }
    return toy.build_scenario(**defaults | changes)


@pytest.mark.system
def test_search_front_is_near_grid_front_and_outperforms_shared_tac():
    # The grid ignores the stock floor, so the search must too.
    front = kelpcast.plan(build_scenario(), search=True, replicates=16, stock_floor=1e-6).table
    assert len(front) >= 5 and front["catch_t"].is_monotonic_increasing
    levels = np.linspace(0, 4.5, 5).round(2)
    parsed_names = front["option"].str.extract(r"(.+) t \((.+)\)").values
    splits = [
        float(total) if parts == "shared" else list(map(float, parts.split("/"))) for total, parts in parsed_names
    ]
    grid = [list(pair) for pair in itertools.product(levels, levels) if list(pair) not in splits]

    def compare_with_front(other_tacs, **ensemble):
        """Return the scaled excess barrens of `other_tacs` over the front, and the front's relative maximum catch."""
        table = kelpcast.plan(build_scenario(), tac=[*splits, *other_tacs], **ensemble).table
        catch_t, cover = table["catch_t"].values, table["barrens_cover_pct"].values
        front_rows = slice(len(splits))
        gaps = (cover - np.interp(catch_t, catch_t[front_rows], cover[front_rows])) / np.ptp(cover)
        return gaps[front_rows.stop :], catch_t[front_rows].max() / catch_t.max()

    gaps, relative_max_catch = compare_with_front(grid, seed=1, replicates=16)
    assert gaps.min() > -0.05 and relative_max_catch > 0.95
    # A split has no advantage with almost no fishing, or with both areas depleted.
    gaps = compare_with_front([1, 3, 4, 5, 8], seed=9, replicates=12)[0]
    assert gaps[1:-1].mean() > 0.1 and gaps.min() > -0.05


@pytest.mark.system
def test_search_resumes_and_exported_scenario_reproduces_option(monkeypatch):
    futures = [{"name": "more", "mainland_rises_until": 2026}]
    scenario = build_scenario(futures=futures, time={"end": 2034}, ensemble={"replicates": 3})
    scenario["parameters"]["mainland_rise"] = 0.5
    variables = {"reserve_share": 0.2, "diver_hours": 40, "max_size": [140, None], "raise_in": 2030}
    options = {"search": True, "least_share": 0.25, "out": "out", **variables}
    monkeypatch.setattr(pareto_search, "MAX_VALIDATED_OPTIONS", 3)
    monkeypatch.setattr("kelpcast.planning.pareto.search.MAX_VALIDATED_OPTIONS", 3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(pareto_search.ParetoSearch, "_prepare_validation_plan", lambda *_: 1 / 0)
        kelpcast.plan(scenario, **options)
    monkeypatch.setattr("kelpcast.planning.pareto.search._simulate_outcomes", None)
    outcome = kelpcast.plan(scenario, resume=True, **options)
    row = pd.read_csv("out/plan.csv").iloc[-1]
    shutil.move("out", "moved")
    scenario_path = Path("moved", row["scenario"])
    validation_results = kelpcast.run(scenario_path, replicates=6).isel(replicate=slice(3, None))
    assert toy.compute_series_mean(validation_results, "barrens_cover_pct") == pytest.approx(
        row["barrens_cover_pct"], rel=0.03
    )
    catch_t = validation_results["catch_t"].sel(area="all", year=slice(2027, None)).mean()
    assert float(catch_t) == pytest.approx(row["catch_t"], rel=0.01)
    assert toy.compute_series_mean(validation_results, "tac_t", 2026) == 5
    rules = tomllib.loads(scenario_path.read_text("utf-8"))
    for label, is_set in {
        "max 140 mm": rules["fishery"]["size_limits"][-1]["max_size_mm"] == 140,
        "reserves": bool(rules.get("reserves")),
        "culling": bool(rules.get("culling")),
    }.items():
        assert (label in row["option"]) == is_set
    assert min(
        toy.compute_series_mean(validation_results, "tac_t", area=area) for area in "12"
    ) >= 0.25 * toy.compute_series_mean(validation_results, "tac_t")
    assert sum(kelpcast.check(scenario_path).reserves_ha) <= 0.2 * toy.REEF_HA * 1.1
    for layer in gpd.list_layers(zones := scenario_path.with_suffix(".gpkg"))["name"]:
        assert len(gpd.read_file(zones, layer=layer).explode()) == 1
    regret = outcome.tables["futures"].groupby("future")["regret_million_aud"]
    assert regret.min().tolist() == [0, 0] and "regrets least" in outcome.findings[-1]


def test_search_returns_least_infeasible_option_when_none_is_feasible():
    scenario = build_scenario(initial={"urchins_per_m2": 2}, time={"end": 2031}, ensemble={"replicates": 2})
    outcome = kelpcast.plan(scenario, search=True, barrens_limit=0.01, stock_floor=20)
    assert outcome.table["meets_limits"].tolist() == [False] and "The nearest is" in outcome.findings[0]


@pytest.mark.parametrize(
    "options",
    [
        "--search --least-share 0.6",
        "--search --min-size 150 --max-size 140",
        "--search --raise-in 2099",
        "--search --stock-floor 120",
        "--search --tac 5",
        "--tac 5 --reserve-share 0.1",
    ],
)
def test_search_exits_2_on_conflicting_arguments_before_simulating(options, cli):
    done = cli("plan", toy.write_scenario(), *options.split(), "--out", "out")
    assert done.code == 2 and "--" in done.err and not Path("out").exists()


def test_break_even_stops_only_commercial_fishing():
    tac = [{"commercial_tonnes": 30, "recreational_tonnes": 1}]
    stopped = toy.run_scenario(fishery=FISHERY | {"tac": tac, "break_even": {"kg_per_ha": 60, "from": 2030}})
    assert toy.compute_series_mean(stopped, "fishable_kg_per_ha", 2029) < 30
    assert toy.compute_series_mean(stopped, "fishable_kg_per_ha") == pytest.approx(60, rel=0.06)
    assert toy.compute_series_mean(stopped, "catch_t", 2030) < 1.6
    assert toy.compute_series_mean(stopped, "recreational_catch_t") == pytest.approx(1, rel=1e-3)


def test_npv_components_match_annuities_and_stock_risk_is_replicate_fraction():
    prices = {"recreational_aud_per_kg": 10, "abalone_aud_per_ha": 1000, "urchin_aud_per_kg": 2}
    option = {"name": "cut", "tac": [{"commercial_tonnes": 1.5, "recreational_tonnes": 0.5}]}
    option["culling"] = [{"areas": ["all"], "tonnes": 0.1}]
    prices |= {"urchin_subsidy_aud_per_kg": 0.5, "from": 2025, "options": [{"name": "status quo"}, option]}
    scenario = build_scenario(
        planning=prices,
        initial={"urchins_per_m2": 1},
        time={"end": 2044},
        fishery=FISHERY | {"tac": [{"commercial_tonnes": 3, "recreational_tonnes": 1}]},
    )
    outcome = kelpcast.plan(scenario)
    status_quo, cut = (row for _, row in outcome.table.iterrows())
    discount = 1.065 ** -np.arange(20)
    for component, aud in ("recreational", -5000), ("urchin_harvest", 200), ("urchin_subsidy", -50):
        assert 1e6 * cut[f"npv_{component}_million_aud"] == pytest.approx(aud * discount.sum(), 0.01)
    assert not status_quo.filter(like="npv_").any()
    years, cut_years = (
        rows for _, rows in outcome.tables["plan_by_year"].query("area == 'all'").groupby("option", sort=False)
    )
    saved_pct = years["barrens_cover_pct"].to_numpy() - cut_years["barrens_cover_pct"].to_numpy()
    assert 1e6 * cut["npv_abalone_million_aud"] == pytest.approx(10 * toy.REEF_HA * saved_pct @ discount, 1e-3)
    saved_ha = (status_quo["barrens_cover_pct"] - cut["barrens_cover_pct"]) / 100 * toy.REEF_HA
    cost_aud = 1e6 * (status_quo["npv_million_aud"] - cut["npv_million_aud"])
    assert cut["aud_per_ha_saved"] == pytest.approx(cost_aud / saved_ha, 1e-3)
    stock = outcome.maps["status quo"]["legal_pct_of_unfished"].sel(area="all")
    np.testing.assert_allclose(years["stock_risk"], (stock < 20).mean("replicate"))
    assert years["stock_risk"].nunique() > 1


def test_minimax_regret_recommends_only_options_that_meet_stock_floor():
    regrets = {"high": [3, 0], "middle": [0, 7], "none": [9, 20]}
    rows = [(future, name, by_future[future], 5) for name, by_future in regrets.items() for future in (0, 1)]
    table = pd.DataFrame(rows, columns=["future", "option", "regret_million_aud", "barrens_cover_pct"])
    plan = prepare_plan(prepare_scenario(loader.read_raw_scenario(build_scenario())))

    def describe_regret(floor_risks):
        columns = {"option": list(regrets), "floor_risk": floor_risks, "riskiest_area": "1"}
        validated = pd.DataFrame(columns).assign(catch_t=1, barrens_cover_pct=5, npv_million_aud=0)
        return pareto_search.describe_minimax_regret(table, validated, plan)

    assert "“high” regrets least: at worst it gives up about 3.0" in describe_regret([0, 0, 0])
    assert "“middle” regrets least of the undominated options that best keep the stock floor" in describe_regret(
        [0.5, 0.2, 0]
    )
    assert "“none”" in (finding := describe_regret([0.9, 0.5, 0.3])) and finding.endswith("of unfished is 30%.")


def test_search_reduces_tac_of_candidate_that_narrowly_fails_floor(monkeypatch):
    options = {"stock_floor": 20, "replicates": 10}
    levels = np.round(1.8 * 1.05 ** np.arange(20), 2)
    results_by_level = kelpcast.plan(
        build_scenario(), tac=[[level_t, 0.3] for level_t in levels], replicates=20
    ).maps.values()
    validation_stocks = [values["legal_pct_of_unfished"].sel(year=2038, area="1")[10:] for values in results_by_level]
    failing_tac_t = levels[[bool((values < 20).mean() > 0.2) for values in validation_stocks]].min()

    def find_stub_front(search):
        candidate = search.space.decode_point(np.zeros(search.space.dimension_count))
        tac_t = np.array([failing_tac_t, 0.3])
        return [replace(candidate, tac_t=tac_t, initial_tac_t=tac_t)]

    monkeypatch.setattr(pareto_search.SurrogateOptimiser, "find_front", find_stub_front)
    (row,) = kelpcast.plan(build_scenario(), search=True, **options).table.itertuples()
    assert row.floor_risk <= 0.2 and row.option.endswith("/0.3)")
    assert 0.8 * failing_tac_t < row.tac_t - 0.3 < failing_tac_t
