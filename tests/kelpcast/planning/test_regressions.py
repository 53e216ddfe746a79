"""Regression tests for plans, comparisons and survey designs that gave plausible but incorrect values."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import toy

import kelpcast
from kelpcast.planning.options import prepare_plan
from kelpcast.planning.pareto import search
from kelpcast.planning.pareto.decision_space import DecisionSpace, DecisionVariables
from kelpcast.scenario.preparation import prepare_scenario

CASES = Path(__file__).parents[1] / "cases"
pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
CONDITIONING = {"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 0.5}]}


def build_fished_scenario(**fishery):
    return toy.build_scenario(planning={"from": 2027}) | {"fishery": CONDITIONING | fishery}


@pytest.mark.parametrize("first_year", [2025, 2027])
def test_compare_gives_the_same_stock_if_tac_caught_as_separate_runs(first_year):
    base, reduced = (
        build_fished_scenario(tac=tacs, break_even={"kg_per_ha": 40, "from": first_year})
        for tacs in ([{"tonnes": 12}], [{"tonnes": 12}, {"tonnes": 9, "from": 2040}])
    )
    comparison = kelpcast.compare(base, reduced)
    for scenario, actual in zip((base, reduced), list(comparison.maps.values())[:2], strict=True):
        expected = kelpcast.run(scenario)["legal_pct_if_tac_caught"]
        np.testing.assert_allclose(actual["legal_pct_if_tac_caught"], expected, rtol=1e-5)
        assert expected.mean() < actual["legal_pct_of_unfished"].mean()


def test_break_even_reports_binding_frequency_and_masked_risk():
    without_break_even = build_fished_scenario(tac=[{"tonnes": 12}])
    with_break_even = build_fished_scenario(tac=[{"tonnes": 12}], break_even={"kg_per_ha": 40, "from": 2027})
    stopped, caught = kelpcast.run(with_break_even), kelpcast.run(without_break_even)
    np.testing.assert_array_equal(stopped["legal_pct_if_tac_caught"], caught["legal_pct_of_unfished"])
    assert toy.compute_series_mean(stopped, "legal_pct_of_unfished") > 2 * toy.compute_series_mean(
        caught, "legal_pct_of_unfished"
    )
    assert stopped["break_even_binds"].sel(year=[2025, 2044]).mean("area").values.tolist() == [[0, 1]] * 4
    plan_arguments = {"tac": [0, 12], "stock_floor": 8}
    plan, reference_plan = (
        kelpcast.plan(with_break_even, **plan_arguments),
        kelpcast.plan(without_break_even, **plan_arguments),
    )
    assert plan.table["floor_risk_if_tac_caught"].tolist() == reference_plan.table["floor_risk"].tolist()
    assert plan.table["floor_risk"][1] < plan.table["floor_risk_if_tac_caught"][1]
    assert sum("stops the boats short" in line for line in plan.findings) == 1


def test_equal_tac_matches_status_quo_and_npv_follows_sector_catch():
    scenario = build_fished_scenario(tac=[{"commercial_tonnes": 3, "recreational_tonnes": 1}])
    options = [
        {"name": "status quo"},
        {"name": "same", "tac": [{"tonnes": 4}]},
        {"name": "by area", "tac": [{"tonnes_by_area": [2.1, 1.9]}]},
        {"name": "less", "tac": [{"tonnes": 0.5}]},
        {"name": "closed to them", "tac": [{"commercial_tonnes": 3, "recreational_tonnes": 0}]},
    ]
    scenario["planning"] |= {"recreational_aud_per_kg": 35, "options": options, "discount_rate": 0.05}
    plan = kelpcast.plan(scenario)
    table = plan.table.set_index("option")
    assert table.loc["same"].equals(table.loc["status quo"])
    by_year = plan.tables["plan_by_year"].query("area == 'all' and year == 2030")
    np.testing.assert_allclose(by_year["recreational_catch_t"], [1, 1, 1, 0.5, 0], rtol=1e-3)
    # With TACs by area, one replicate's stock later collapses, and its value must fall too.
    whole_map_rows = plan.tables["plan_by_year"].query("area == 'all'")
    discounted_t = whole_map_rows["recreational_catch_t"] / 1.05 ** (whole_map_rows["year"] - 2027)
    present_t = discounted_t.groupby(whole_map_rows["option"], sort=False).sum()
    expected = 35_000 * (present_t - present_t.iloc[0]) / 1e6
    np.testing.assert_allclose(table["npv_recreational_million_aud"], expected, atol=1e-5)
    np.testing.assert_allclose((present_t / present_t.iloc[0]).iloc[[1, 3, 4]], [1, 0.5, 0], rtol=1e-3)


@pytest.mark.parametrize("replicates", [4, 20])
def test_low_weight_hypotheses_have_negligible_effect_on_plan(replicates):
    actual, expected = (
        kelpcast.plan(CASES / "light-hypotheses" / name, tac=[7], replicates=replicates).table
        for name in ("scenario.toml", "clean.toml")
    )
    # The extra hypotheses have 0.5% of the weight.
    assert actual["barrens_cover_pct"][0] == pytest.approx(expected["barrens_cover_pct"][0], abs=0.5)


def test_compare_difference_is_proportional_to_weight_change():
    def build_weighted_scenario(low):
        hypotheses = {"low": (low, 0.05), "high": (1 - low, 5)}
        return toy.build_scenario(
            hypotheses=[
                {"name": label, "description": label, "weight": weight, "parameters": {"mainland_supply": supply}}
                for label, (weight, supply) in hypotheses.items()
            ]
        )

    table = kelpcast.compare(build_weighted_scenario(0.9), build_weighted_scenario(0.88)).table
    table = table.query("year == 2044 and area == 'all' and measure == 'barrens_cover_pct'")
    low, high = (
        toy.compute_series_mean(kelpcast.run(build_weighted_scenario(0.9), hypothesis=name), "barrens_cover_pct")
        for name in ("low", "high")
    )
    assert high - low > 50 and table["difference"].item() == pytest.approx(0.02 * (high - low), rel=1e-3)


def test_costs_and_hectares_use_scaled_reef_area():
    scaled, mapped = (
        kelpcast.plan(CASES / "area-scale-costs" / name).table for name in ("scenario.toml", "clean.toml")
    )
    assert scaled["npv_works_million_aud"][1] == pytest.approx(mapped["npv_works_million_aud"][1])
    reef_ha = scaled["kelp_saved_ha"][1] / -scaled["barrens_cover_pct"].diff()[1] * 100
    assert reef_ha == pytest.approx(mapped["kelp_saved_ha"][1] / -mapped["barrens_cover_pct"].diff()[1] * 100)


def test_plan_rejects_entry_that_ends_before_first_year():
    with pytest.raises(kelpcast.InputError, match=r"options\[2\].culling\[1\] ends in 2024"):
        kelpcast.plan(CASES / "option-before-plan" / "scenario.toml")


def test_search_reserves_only_open_fished_reef():
    study = prepare_scenario(CASES / "search-idle-reserves" / "scenario.toml")
    space, is_open = (
        DecisionSpace(prepare_plan(study), DecisionVariables(reserve_share=0.3)),
        study.model.rules.is_open(2030),
    )
    candidates = [space.decode_point(point) for point in np.random.default_rng(0).random((50, space.dimension_count))]
    closed = [segment.find_parcels(study.geography) for candidate in candidates for segment in candidate.reserves]
    assert len(closed) > 25 and all(is_open[parcels].any() for parcels in closed)
    assert not space.decode_point(np.array([0, 1, 0.5])).reserves


def test_nsga2_finds_constrained_zdt1_front():
    """ZDT1 (Zitzler et al. 2000) has the front 1 - √x. Here x is constrained to 0.3 or more."""

    def evaluate_zdt1(points):
        x, g = points[:, 0], 1 + 9 * points[:, 1:].mean(axis=1)
        return np.column_stack([x, g - np.sqrt(x * g), 0.3 - x])

    x, second_objective, _ = evaluate_zdt1(search.run_nsga2(evaluate_zdt1, 3, 60, 0)).T
    np.testing.assert_allclose(second_objective, 1 - np.sqrt(x), atol=0.03)
    assert 0.3 <= x.min() < 0.33 and x.max() > 0.97 and np.diff(np.sort(x)).max() < 0.1


@pytest.mark.system
def test_monitor_is_no_worse_with_more_transects_and_standard_error_covers_seeds():
    path = CASES / "monitor-more-is-worse" / "scenario.toml"
    many, few = (
        np.array(
            [
                kelpcast.monitor(path, year=2030, transects=count, seed=seed).table.iloc[0][
                    ["chance_right", "chance_right_se"]
                ]
                for seed in range(4)
            ],
            float,
        )
        for count in (240, 16)
    )
    assert many[:, 0].mean() >= few[:, 0].mean() and many[:, 0].std(ddof=1) < 2 * many[:, 1].mean()


def test_monitor_respects_transect_budget_and_rejects_inputs_beyond_limits():
    directory = CASES / "experiment-over-budget"
    arguments = {"year": 2030, "reserve": directory / "zone.geojson", "from_": 2025}
    design = kelpcast.monitor(directory / "scenario.toml", transects=4, **arguments)
    assert 2 * design.tables["experiment_sites"]["transects"].sum() == 4
    with pytest.raises(kelpcast.InputError, match="takes 4 transects or more"):
        kelpcast.monitor(directory / "scenario.toml", transects=3, **arguments)
    with pytest.raises(kelpcast.InputError, match="limit is 4,000"):
        kelpcast.monitor(directory / "scenario.toml", transects=16, year=2030, replicates=100_000)
    excess_hypotheses = [{"name": f"h{index}", "description": "d"} for index in range(5000)]
    assert "there are 5,000, and the limit is 200" in toy.capture_input_error(hypotheses=excess_hypotheses)


def test_draft_plan_reports_sampling_error():
    scenario = tomllib.loads(toy.SCENARIO_TEXT) | {"ensemble": {"replicates": 40}, "fishery": CONDITIONING}
    assert "likely error is up to" in " ".join(kelpcast.plan(scenario, tac=[3], quick=True).findings)
