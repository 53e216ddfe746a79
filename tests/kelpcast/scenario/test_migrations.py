import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import toy

from kelpcast.scenario import loader, migrations, schema
from kelpcast.scenario.migrations import FORMAT_1_FIT_UNTIL, migrate_resolved_scenario, migrate_scenario
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SAVED_DIRECTORY = toy.ROOT / "tests" / "kelpcast" / "saved"


def build_switches(value):
    harvest = {"tonnes": 1, "areas": ["1"], "landed": value}
    surveys = {"file": "sites.csv", "heed_reserves": value}
    return {
        "lobsters": {"matched": value},
        "initial": {"surveys": dict(surveys)},
        "calibration": {"surveys": dict(surveys), "more_surveys": [dict(surveys)]},
        "culling": [dict(harvest)],
        "planning": {"options": [{"name": "a", "culling": [dict(harvest)]}]},
    }


MIGRATED_SWITCHES = {
    "format": 2,
    "lobsters": {},
    "initial": {"surveys": {"file": "sites.csv"}},
    "calibration": {"surveys": {"file": "sites.csv"}, "more_surveys": [{"file": "sites.csv"}]},
    "culling": [{"tonnes": 1, "areas": ["1"]}],
    "planning": {"options": [{"name": "a", "culling": [{"tonnes": 1, "areas": ["1"]}]}]},
}


@pytest.mark.parametrize("version", [{}, {"format": 1}])
def test_migrate_scenario_drops_correct_switches_silently_without_mutating_input(version):
    raw = build_switches(True) | version
    assert migrate_scenario(raw) == MIGRATED_SWITCHES
    assert raw == build_switches(True) | version


def test_migrate_scenario_warns_of_each_switch_set_to_the_wrong_value():
    with pytest.warns(UserWarning, match="= false is ignored") as caught:
        assert migrate_scenario(build_switches(False)) == MIGRATED_SWITCHES
    assert len(caught) == 6


def test_migrate_resolved_scenario_drops_old_defaults_silently():
    assert migrate_resolved_scenario(build_switches(False)) == MIGRATED_SWITCHES
    defaults = {
        "fishery": {"displace_effort": False},
        "parameters": {"crowding_counts": "all"},
        "planning": {"horizon_years": 20},
    }
    assert migrate_resolved_scenario(defaults) == {"format": 2, "fishery": {}, "parameters": {}, "planning": {}}
    assert migrate_scenario(defaults) == defaults | {"format": 2}
    assert migrate_resolved_scenario(defaults | {"format": 2}) == defaults | {"format": 2}


@pytest.mark.parametrize(
    ("calibration", "expected_draws"),
    [({"method": "likelihood"}, 100), ({"method": "likelihood", "draws": 30}, 30), ({"waves": 2}, 400)],
)
def test_migrate_scenario_keeps_the_draw_count_of_each_method(calibration, expected_draws):
    assert schema.Calibration(**migrate_scenario({"calibration": calibration})["calibration"]).draws == expected_draws


def test_migrate_scenario_moves_duplicate_keys_with_their_values():
    raw = {
        "parameters": {"fishing_mortality": 0.5, "grazing": 5},
        "planning": {"price_per_kg": 90, "options": [{"restoration": [{"cost_per_ha": 7}]}]},
    }
    assert migrate_scenario(raw) == {
        "format": 2,
        "parameters": {"grazing": 5},
        "fishery": {"fishing_mortality": 0.5},
        "planning": {"price_aud_per_kg": 90, "options": [{"restoration": [{"cost_aud_per_ha": 7}]}]},
    }


@pytest.mark.usefixtures("toy_coast")
def test_more_observations_are_appended_to_observations():
    for name in "a.csv", "b.csv":
        Path(name).touch()
    assessment = {"observations": "a.csv", "more_observations": [{"file": "b.csv", "decimal": ","}]}
    scenario = loader.validate_raw_scenario(loader.read_raw_scenario(toy.build_scenario(assessment=assessment)))
    resolved = loader.dump_resolved_scenario(scenario)
    assert [Path(table["file"]).name for table in resolved["assessment"]["observations"]] == ["a.csv", "b.csv"]
    assert loader.validate_raw_scenario(loader.read_raw_scenario(resolved)).assessment == scenario.assessment
    assert "assessment.more_observations" in toy.capture_input_error(format=2, assessment=assessment)


def test_migrate_changes_handles_dotted_keys_and_entries():
    changes = {"habitat.fixed_until": 2026, "parameters.min_size_mm": 120, "culling": [{"tonnes": 1, "landed": True}]}
    assert migrations.migrate_changes(changes) == {"fishery.min_size_mm": 120, "culling": [{"tonnes": 1}]}


@pytest.mark.usefixtures("toy_coast")
@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"format": 2, "habitat": {"fixed_until": 2026}}, "habitat.fixed_until"),
        ({"format": 2, "planning": {"price_per_kg": 9}}, "planning.price_per_kg"),
        ({"parameters": {"fishing_mortality": 0.5}}, "parameters.fishing_mortality"),  # beside fishery's
    ],
)
def test_validation_error_suggests_removing_unmigrated_key(changes, key):
    message = toy.capture_input_error(**changes)
    assert key in message and "Remove it" in message


@pytest.mark.usefixtures("toy_coast")
def test_hypothesis_overrides_fishery_fishing_mortality():
    hypotheses = [
        {"name": "light", "description": "Light.", "parameters": {"fishing_mortality": 0.2}},
        {"name": "baseline", "description": "Baseline."},
    ]
    model = prepare_scenario(toy.build_scenario(hypotheses=hypotheses)).model
    assert [hypothesis.settings["fishing_mortality"] for hypothesis in model.hypotheses] == [0.2, 1.3]


@pytest.mark.parametrize("name", ["format_1", "format_1_east_coast", "history_ab8910f"])
def test_saved_scenarios_validate_as_format_2(name):
    assert loader.validate_raw_scenario(loader.read_raw_scenario(SAVED_DIRECTORY / name / "scenario.toml")).format == 2


def test_saved_manifest_migrates_to_its_source_scenario():
    directory = SAVED_DIRECTORY / "format_1"
    resolved = json.loads((directory / "result" / "manifest.json").read_text("utf-8"))["scenario"]
    migrated = loader.validate_raw_scenario(
        loader.RawScenario(migrate_resolved_scenario(resolved), directory, "manifest")
    )
    assert loader.dump_resolved_scenario(migrated) == loader.dump_resolved_scenario(
        loader.validate_raw_scenario(loader.read_raw_scenario(directory))
    )


def test_shipped_scenarios_have_no_format_1_key():
    paths = [*loader.BUNDLED_SCENARIO_PATH.parent.glob("*.toml"), *Path(toy.ROOT, "examples").glob("*/*.toml")]
    scenarios = [raw for path in paths if "time" in (raw := tomllib.loads(path.read_text("utf-8")))]
    assert len(scenarios) >= 7
    for raw in scenarios:
        assert migrate_scenario(raw | {"format": 1}) == raw | {"format": 2}
        assert raw.get("format", 2) == 2


def test_migrate_draws_records_the_last_year_of_a_format_1_fit_once():
    migrated = migrations.migrate_draws({"history_until": np.array([2017.0, 2017.0])})
    updated = migrations.migrate_draws(migrated | {"history_until": np.array([2020.0, 2020.0])})
    assert updated[FORMAT_1_FIT_UNTIL].tolist() == [2017, 2017]


@pytest.mark.usefixtures("toy_coast")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_format_1_fit_keeps_parcel_layout_and_crowding_default():
    Path("old.csv").write_text("mainland_supply,history,history_until\n1,1,2030\n2,2,2030\n")
    Path("new.csv").write_text(f"mainland_supply,history,history_until,{FORMAT_1_FIT_UNTIL}\n1,1,2030,0\n2,2,2030,0\n")
    reserves = [{"file": "zone.geojson", "from": 2028}]
    old, new = (
        prepare_scenario(toy.build_scenario(reserves=reserves, fitted={"draws": name}))
        for name in ("old.csv", "new.csv")
    )
    assert old.geography.base_indices is None and not old.model.crowds_on_emergent
    assert new.geography.base_indices is not None and new.model.crowds_on_emergent
