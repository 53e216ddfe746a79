"""Commercial caps, the decision table, and allocation of a harvest in tonnes."""

import itertools
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
from scipy.stats import binomtest

import kelpcast
from kelpcast.planning.cull_priority import allocate_harvest

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
CONDITIONING = [{"catch_tonnes": 6, "fishing_mortality": 1.3}]


def build_fished_scenario(tac, **planning):
    return toy.build_scenario(
        fishery={"conditioning": CONDITIONING, "tac": tac},
        planning={"from": 2027} | planning,
        ensemble={"replicates": 12},
        time={"end": 2038},
    )


def test_commercial_caps_leave_recreational_catch_unchanged():
    area_tacs = [
        {"areas": [area], "commercial_tonnes": 1, "recreational_tonnes": tonnes}
        for area, tonnes in (("1", 0.5), ("2", 0.1))
    ]
    plan = kelpcast.plan(build_fished_scenario(area_tacs), commercial=[[0, 0.8], [1.2, 0.3], 1])
    rows = plan.tables["decision"].query("year == 2027")
    np.testing.assert_allclose(rows["commercial_t"][:6], [0, 0.8, 0.8, 1.2, 0.3, 1.5], atol=1e-4)
    np.testing.assert_allclose(rows["recreational_t"][:6], [0.5, 0.1, 0.6] * 2, atol=1e-4)
    assert rows.iloc[-1][["commercial_t", "recreational_t"]].tolist() == pytest.approx([1, 0.6], 1e-4)
    shared = build_fished_scenario([{"commercial_tonnes": 2, "recreational_tonnes": 0.6}])
    with pytest.warns(UserWarning, match="assumed to be split"):
        rows = kelpcast.plan(shared, commercial=[[0, 1], "status-quo"]).tables["decision"]
    capped_t, status_quo_t = rows.query("year == 2027")["recreational_t"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(capped_t, status_quo_t, rtol=1e-4)
    with pytest.raises(kelpcast.InputError, match="Keep one"):
        kelpcast.plan(shared, tac=1, commercial=1)


def test_decision_table_reports_area_risks_at_requested_floor():
    plan = kelpcast.plan(build_fished_scenario([{"tonnes": 5}]), tac=[1, 3], stock_floor=45, out="out")
    table = pd.read_csv("out/decision.csv", dtype={"area": str})
    run = kelpcast.run(build_fished_scenario([{"tonnes": 5}, {"tonnes": 3, "from": 2027}]))
    for row in table.query("option == '3 t'").itertuples():
        results = run.sel(year=row.year, area=row.area)
        below_floor_count = int((results["legal_pct_of_unfished"] < 45).sum())
        assert row.floor_risk == pytest.approx(below_floor_count / 12, abs=1e-6)
        assert row.barrens_risk == pytest.approx(float((results["barrens_cover_pct"] >= 15).mean()), abs=1e-6)
        wilson = binomtest(below_floor_count, 12).proportion_ci(method="wilson")
        assert (row.floor_risk_low, row.floor_risk_high) == pytest.approx(wilson, abs=1e-6)
    assert table["floor_risk"].between(0.1, 0.9).any()
    last = table.query("option == '3 t' and year == 2038 and area != 'all'").set_index("area")
    assert last["floor_risk"][plan.table["riskiest_area"][1]] == last["floor_risk"].max()
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("Decision table") < page.index("<h2>Map") and "under 20%" not in page


def test_plan_reports_infeasible_floor_first_with_recovery_year():
    scenario = build_fished_scenario([{"tonnes": 5}], stock_floor_pct=45, barrens_limit_pct=99)
    plan = kelpcast.plan(scenario, tac=[6])
    closed = kelpcast.run(build_fished_scenario([{"tonnes": 5}, {"tonnes": 0, "from": 2027}]))
    risk = (closed["legal_pct_of_unfished"].sel(area="1") < 45).mean("replicate").to_series()
    year = risk[risk > 0.2].index.max() + 1
    assert list(plan.table["option"]) == ["6 t"] and 2027 < year <= 2038
    assert plan.findings[0].startswith("No option, not even a closure, keeps the lobsters of area 1")
    assert f"with a closure by {year}, and with no other by 2038" in plan.findings[0]


def test_unavoidable_loss_and_avoided_fraction_match_separate_runs():
    overrides = {"parameters": {"predation_share": 0.2}}

    def simulate_cover_pct(tonnes, year=2038):
        tacs = [{"tonnes": 5}, {"tonnes": tonnes, "from": 2027}]
        return toy.compute_series_mean(kelpcast.run(build_fished_scenario(tacs) | overrides), "barrens_cover_pct", year)

    findings = " ".join(
        kelpcast.plan(build_fished_scenario([{"tonnes": 5}]) | overrides, tac=["status-quo", 2]).findings
    )
    initial_pct, status_quo_pct = simulate_cover_pct(5, 2026), simulate_cover_pct(5)
    assert f"so {simulate_cover_pct(0) - initial_pct:.1f} points of loss are locked in" in findings
    assert f"“2 t” avoids {(status_quo_pct - simulate_cover_pct(2)) / (status_quo_pct - initial_pct):.0%}" in findings


def test_plan_flags_differences_within_sampling_error():
    scenario = build_fished_scenario([{"tonnes": 5}], barrens_limit_pct=99)
    findings = " ".join(kelpcast.plan(scenario, tac=[3, [1.55, 1.45]], replicates=3).findings)
    assert "no option differs from that by more than the sampling error" in findings
    assert "meets the limits is within the sampling error" in findings


def test_allocate_harvest_is_no_worse_than_exhaustive_search():
    rng = np.random.default_rng(3)
    landed_t = rng.uniform(1, 3, (3, 4)).cumsum(axis=0)
    saved_m2, landed_t[2, 0] = rng.uniform(0, 9, (3, 4)).cumsum(axis=0), np.nan
    tonnes, saved = (np.vstack([np.zeros(4), values]) for values in (landed_t, saved_m2))
    for total_t in np.linspace(2, 18, 9):
        split = allocate_harvest(landed_t, saved_m2, total_t)
        assert split.tonnes.sum() == pytest.approx(total_t) and split.team[0] < 3
        greedy_m2, greedy_t = (values[split.team, range(4)].sum() for values in (saved, tonnes))
        for rates in itertools.product(range(4), repeat=4):
            if tonnes[rates, range(4)].sum() <= greedy_t:
                assert saved[rates, range(4)].sum() <= greedy_m2 + 1e-9
    assert allocate_harvest(landed_t, saved_m2, 99).tonnes == pytest.approx(np.nanmax(landed_t, axis=0))


def build_harvested_scenario():
    """Build a scenario: irrecoverable barrens in the south, a middle near the threshold, no urchins in the north."""
    thirds = [toy.build_box(0, south, 300, south + 2000) for south in (0, 2000, 4000)]
    toy.write_vector("thirds.gpkg", *thirds, name=["S", "M", "N"], per_m2=[4, 0.7, 0.01], g=[9e3, 5e3, 10])
    return toy.build_scenario(
        initial={"urchins_per_m2": {"file": "thirds.gpkg", "field": "per_m2"}},
        parameters={"urchin_recruitment": {"file": "thirds.gpkg", "field": "g"}},
        culling=[{"boundary": [[148, -42], [149, -41.889]], "tonnes": 10, "min_size_mm": 80}],
        planning={"from": 2026},
        time={"end": 2036},
    )


def test_harvest_targets_recoverable_reef_and_entries_reproduce_result():
    scenario = build_harvested_scenario()
    outcome = kelpcast.cull(scenario, tonnes=10, by_zone=True, zones="thirds.gpkg", out="out")
    assert outcome.tables["harvest"].set_index("zone")["tonnes"].to_dict() == pytest.approx({"M": 10})
    table = outcome.table.set_index("option")
    np.testing.assert_allclose(table["cull_t"], [0, 10, 10, 10, 10], rtol=0.01)
    assert table["barrens_cover_pct"].idxmin() == "priority zones"
    assert any(line.startswith("It beats the standing harvest") for line in outcome.findings)
    text = Path("out/harvest.toml").read_text("utf-8")
    assert "Also end culling[1] with to = 2025" in text
    entries = tomllib.loads(text.replace('"cull_zones', '"out/cull_zones'))["culling"]
    rerun = kelpcast.run(scenario | {"culling": [scenario["culling"][0] | {"to": 2025}, *entries]}, replicates=8)
    validation_cover = rerun["barrens_cover_pct"].sel(area="all", year=2036)[4:].mean()
    assert float(validation_cover) == pytest.approx(table["barrens_cover_pct"]["priority zones"], abs=0.01)


def test_harvest_adds_to_existing_harvest_and_reports_infeasible_tonnes():
    added = kelpcast.cull(build_harvested_scenario(), tonnes=5, add=True).table
    np.testing.assert_allclose(added["cull_t"], [10, 15, 15, 15, 15], rtol=0.01)
    outcome = kelpcast.cull(build_harvested_scenario(), tonnes=5000)
    assert outcome.findings[0].startswith("Only ") and outcome.zones["tonnes"].sum() < 500
    assert outcome.zones.total_bounds[3] <= toy.Y0 + 4000
