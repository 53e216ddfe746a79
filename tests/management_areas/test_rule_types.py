"""Every rule type is supported by each feature that is driven by its declaration."""

import tomllib
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import tomlkit
import toy

import kelpcast
from kelpcast.scenario.loader import read_raw_scenario
from kelpcast.scenario.preparation import prepare_scenario
from kelpcast.scenario.variants import prepare_draft
from management_areas.rule_types import RULE_TYPES, ZonedRule
from spatial.aggregation import aggregate_model

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
ZONE = {"file": "zone.geojson", "from": 2027}
# A new rule type fails every test here until it has an example.
EXAMPLES = {
    "fishery.tac": {"tonnes": 1, "from": 2027},
    "fishery.effort": ZONE | {"fishing_mortality": 0.2},
    "fishery.size_limits": ZONE | {"min_size_mm": 140},
    "fishery.conditioning": {"catch_tonnes": 3, "fishing_mortality": 1},
    "fishery.break_even": {"kg_per_ha": 500, "from": 2027},
    "reserves": ZONE,
    "culling": ZONE | {"rate": 1},
    "translocation": ZONE | {"number": 500, "size_mm": 160},
    "restoration": ZONE | {"cover": 1, "cost_aud_per_ha": 1000},
    "kelp_loss": ZONE | {"share": 0.5},
    "predators": ZONE | {"name": "wrasse", "per_m2": 0.01, "eats_per_year": 20},
}
BASE = tomllib.loads(toy.SCENARIO_TEXT) | {
    "ensemble": {"replicates": 1},
    "fishery": {"tac": [{"tonnes": 5}], "productivity": "triton"},
}
ZONED_TYPES = [rule_type for rule_type in RULE_TYPES if issubclass(rule_type, ZonedRule)]
ZONE_HA = 30


def build_scenario_with_rule(rule_type):
    entry = EXAMPLES[rule_type.section]
    base = (
        read_raw_scenario(BASE).remove_keys("fishery.tac")
        if rule_type.get_list_name() == "effort"
        else read_raw_scenario(BASE)
    )
    return base.override_keys({rule_type.section: entry if rule_type.get_list_name() == "break_even" else [entry]})


def summarise_results(results):
    return [toy.compute_series_mean(results, name) for name in ("barrens_cover_pct", "lobster_t", "urchin_t")]


@pytest.mark.parametrize("rule_type", RULE_TYPES)
def test_each_rule_type_is_parsed_changes_results_and_invalidates_saved_history(rule_type):
    scenario = build_scenario_with_rule(rule_type)
    assert prepare_scenario(scenario).model.rules.select_by_type(rule_type)
    baseline_scenario = scenario.remove_keys(rule_type.section)
    baseline = kelpcast.run(baseline_scenario, out="past", save_history=2030, quick=True)
    assert summarise_results(kelpcast.run(scenario, quick=True)) != summarise_results(baseline)
    with pytest.raises(kelpcast.InputError, match=f"{rule_type.section} differs"):
        kelpcast.run(scenario, start_from="past", quick=True)


@pytest.mark.parametrize("rule_type", ZONED_TYPES)
def test_zone_reef_area_is_conserved_at_any_resolution_and_in_check(rule_type):
    scenario = build_scenario_with_rule(rule_type)
    fine = prepare_scenario(scenario).model
    for model in fine, prepare_draft(scenario).model, aggregate_model(fine, 0 * fine.cell):
        (rule,) = model.rules.select_by_type(rule_type)
        assert model.reef_m2[rule.zone].sum() == pytest.approx(1e4 * ZONE_HA)
    check = kelpcast.check(scenario, preview="read.gpkg")
    assert check.table["reef_ha"].iloc[-1] == pytest.approx(ZONE_HA)
    assert (rule_type.get_list_name() in pyogrio.list_layers("read.gpkg")) == bool(rule_type.map_label)
    with pytest.raises(kelpcast.InputError, match="there is no area '9'"):
        prepare_scenario(scenario.override_keys({rule_type.section: [{"areas": ["9"], "from": "soon"}]}))


@pytest.mark.parametrize("rule_type", [rule_type for rule_type in RULE_TYPES if rule_type.is_planning_option])
def test_rule_as_planning_option_matches_rule_in_scenario(rule_type):
    scenario = build_scenario_with_rule(rule_type)
    options = [{"name": "as now"}, {"name": "new", rule_type.get_list_name(): [EXAMPLES[rule_type.section]]}]
    changes = {"planning": {"from": 2027, "options": options}}
    plan = kelpcast.plan(scenario.remove_keys(rule_type.section).override_keys(changes))
    np.testing.assert_allclose(summarise_results(plan.maps["new"]), summarise_results(kelpcast.run(scenario)), 1e-4)
    assert len(plan._report.choices[1].rules) == 1 + (rule_type in ZONED_TYPES)
    outline_titles = [zones.title for zones, _ in plan._report.basemap_by_view["new"].outline_layers]
    assert outline_titles == ([rule_type.map_label] if rule_type.map_label else [])


def run_restoration(**changes):
    barrens = {"initial": {"urchins_per_m2": 2, "kelp_cover_pct": 0}, "time": {"end": 2030}}
    planting = [{"areas": ["1"], "year": 2027, "cover": 0.8}]
    return toy.run_scenario(**barrens | {"restoration": planting} | changes)


@pytest.mark.parametrize("patch_m2", [0, 0.6])
def test_restoration_on_barrens_fails_without_culling(patch_m2):
    settings = {"parameters": {"patch_m2_per_urchin": patch_m2}}
    divers = {"culling": [{"areas": ["1"], "rate": 1, "from": 2025}]}
    restored_only, restored_and_culled = run_restoration(**settings), run_restoration(**settings | divers)
    culled_only = run_restoration(**settings | divers | {"restoration": []})
    assert toy.compute_series_mean(restored_only, "barrens_cover_pct", 2030, "1") > 95
    assert toy.compute_series_mean(restored_and_culled, "barrens_cover_pct", 2028, "1") < 25
    assert toy.compute_series_mean(culled_only, "barrens_cover_pct", 2028, "1") > 95


def test_restoration_never_reduces_kelp_and_is_costed_per_hectare():
    entry = {"file": "zone.geojson", "from": 2026, "to": 2027, "cover": 0.1, "cost_aud_per_ha": 2e4}
    no_planting = entry | {"cover": 0, "cost_aud_per_ha": 0}  # so that both options divide the reef alike
    options = [{"name": "as now", "restoration": [no_planting]}, {"name": "plant", "restoration": [entry]}]
    Path("plan.toml").write_text(tomlkit.dumps(toy.build_scenario(planning={"options": options})))
    table = kelpcast.plan("plan.toml").table
    assert table["barrens_cover_pct"][0] == table["barrens_cover_pct"][1]
    cost_million = ZONE_HA * 2e4 * (1 / 1.065 + 1 / 1.065**2) / 1e6
    assert -table["npv_million_aud"].diff()[1] == pytest.approx(cost_million, rel=1e-4)
