"""Tests that a workbench's results match those of `run` for the same scenario."""

import threading

import numpy as np
import pytest
import toy
import xarray as xr

import kelpcast
from spatial.simulation import Simulation

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
START, FIRST_PLAN_YEAR, END = 2005, 2026, 2034
BAY = {"file": "zone.geojson", "from": FIRST_PLAN_YEAR}  # its edge runs through cells


def build_history_scenario(**overrides):
    rules = {
        "conditioning": [{"catch_tonnes": 6, "fishing_mortality": 1}],
        "tac": [{"commercial_tonnes": 4, "recreational_tonnes": 1, "from": 2015}],
    }
    defaults = {
        "time": {"start": START, "end": END, "map_years": [2020, END]},
        "habitat": {"fixed_until": FIRST_PLAN_YEAR - 1},
        "planning": {"from": FIRST_PLAN_YEAR},
        "zones": {"file": "areas.gpkg", "name_field": "area"},
        "fishery": rules,
        "culling": [{"name": "Harvest", "areas": ["1"], "tonnes": 2, "from": 2018}],
        "parameters": {"local_supply": 0.5, "patch_m2_per_urchin": 0.6},
        "futures": [{"name": "ends", "culling_ends": 2022}],
        "hypotheses": [
            {"name": "usual", "description": "As published."},
            {"name": "weak", "description": "Seldom.", "parameters": {"predation_share": 0.1}},
        ],
        "ensemble": {"replicates": 10},
    }
    return toy.build_scenario(**defaults | overrides)


@pytest.fixture
def simulated_years(monkeypatch):
    years, run_year = [], Simulation.run_year
    monkeypatch.setattr(
        Simulation, "run_year", lambda simulation: years.append(simulation.year) or run_year(simulation)
    )
    return years


def assert_matches_run(actual, raw_scenario, replicates, tolerance=1e-4):
    expected = kelpcast.run(raw_scenario, replicates=replicates)
    assert set(actual.variables) == set(expected.variables)
    assert actual.attrs["replicates"] == replicates
    relative_errors = {
        name: float(abs(actual[name] - values).max() / (abs(values).max() + 1e-9))
        for name, values in expected.data_vars.items()
        if "immigration" not in name and "spread" not in name  # small differences of large numbers
    }
    assert not {name: error for name, error in relative_errors.items() if error > tolerance}


def merge_changes(raw_scenario, changes):
    lists = {key: [*raw_scenario.get(key, []), *entries] for key, entries in changes.items() if key != "fishery"}
    fishery = {
        key: [*raw_scenario["fishery"].get(key, []), *entries] for key, entries in changes.get("fishery", {}).items()
    }
    return raw_scenario | lists | {"fishery": raw_scenario["fishery"] | fishery}


def test_what_if_matches_run_for_every_rule_type_without_rerunning_history(simulated_years):
    raw_scenario = build_history_scenario()
    workbench = kelpcast.Workbench(raw_scenario)
    changes = {
        "reserves": [BAY],
        "culling": [BAY | {"name": "New", "diver_hours": 50}],
        "restoration": [{"file": "zone.geojson", "cover": 0.9, "year": FIRST_PLAN_YEAR + 2}],
        "fishery": {
            "tac": [{"tonnes_by_area": [2, 1], "from": FIRST_PLAN_YEAR + 1}],
            "size_limits": [{"min_size_mm": 120, "from": FIRST_PLAN_YEAR}],
        },
    }
    simulated_years.clear()
    actual = workbench.what_if(changes, replicates=6)
    assert sorted(set(simulated_years)) == list(range(FIRST_PLAN_YEAR, END + 1)) and len(simulated_years) == 6 * 9
    assert_matches_run(actual, merge_changes(raw_scenario, changes), 6)
    assert_matches_run(workbench.what_if({}), raw_scenario, 10, 0)


def test_what_if_matches_run_for_changes_that_need_new_history():
    raw_scenario = build_history_scenario(habitat={})
    workbench = kelpcast.Workbench(raw_scenario, replicates=4)
    for changes in {"future": "ends"}, {"hypothesis": "weak"}, {"ensemble": {"seed": 7}}:
        assert_matches_run(workbench.what_if(changes, 4), raw_scenario | changes, 4, 0)
    # A zone of the initial layout is set up afresh. A later one branches, which rounds differently.
    for first_year, tolerance in (START - 1, 0), (2010, 1e-4), (FIRST_PLAN_YEAR, 1e-4):
        changes = {"reserves": [BAY | {"from": first_year}]}
        assert_matches_run(workbench.what_if(changes, 6), merge_changes(raw_scenario, changes), 6, tolerance)
    dotted = workbench.what_if({"parameters.grazing": 5, "fishery.tac": {"tonnes": 1, "from": 2020}})
    raw_scenario = merge_changes(raw_scenario, {"fishery": {"tac": [{"tonnes": 1, "from": 2020}]}})
    assert_matches_run(dotted, raw_scenario | {"parameters": raw_scenario["parameters"] | {"grazing": 5}}, 4, 0)


def test_answers_converge_to_compare_and_can_be_cancelled(simulated_years):
    raw_scenario = build_history_scenario()
    workbench = kelpcast.Workbench(raw_scenario, replicates=24, workers=1)
    changes = {"fishery": {"tac": [{"tonnes": 1, "from": FIRST_PLAN_YEAR}]}}
    answers = list(workbench.ask(changes))
    assert [(answer.replicates, answer.is_final) for answer in answers] == [(8, 0), (20, 0), (24, 1)]
    assert set(answers[0].results["hypothesis_number"].values) == {0, 1}
    simulated_years.clear()
    expected = kelpcast.compare(raw_scenario, merge_changes(raw_scenario, changes), replicates=24).table
    assert simulated_years.count(FIRST_PLAN_YEAR - 1) == 24 and simulated_years.count(FIRST_PLAN_YEAR) == 48
    actual = answers[-1].differences
    np.testing.assert_allclose(actual.iloc[:, 3:], expected[actual.columns[3:]], atol=1e-4)
    widths = [
        (final_row.difference_high - final_row.difference_low).item()
        for answer in (answers[0], answers[-1])
        for final_row in [answer.differences.query(f"year == {END} and area == 'all'").iloc[[2]]]
    ]
    assert widths[0] > widths[1] > 0 and len(answers[0].zone_differences)

    question = workbench.ask(changes)
    simulated_years.clear()
    for _ in question:
        thread = threading.Thread(target=question.cancel)
        thread.start()
        thread.join()
    assert len(simulated_years) == 8 * 9 and question.result() is None


def test_invalid_change_raises_and_leaves_workbench_usable():
    workbench = kelpcast.Workbench(build_history_scenario(), replicates=2)
    before = workbench.what_if({"reserves": [BAY]})
    for changes, expected_message in [
        ({"fishery": {"tac": [{"tonnes": -1}]}}, r"fishery\.tac\[2\]\.tonnes"),
        ({"reserves": [{"boundary": [[10, 10], [11, 11]], "from": FIRST_PLAN_YEAR}]}, "touches no reef"),
        ({"reserves": [{"file": "nowhere.gpkg"}]}, "nowhere.gpkg"),
        ({"reserve": [BAY]}, "Did you mean 'reserves'"),
        ({"future": "rosy"}, "rosy"),
        ({"fishery.size_limits": {"max_size_mm": 100, "from": FIRST_PLAN_YEAR}}, "not below max_size_mm"),
        ("tac=5", "dictionary"),
    ]:
        with pytest.raises(kelpcast.InputError, match=expected_message):
            workbench.what_if(changes)
    with pytest.raises(kelpcast.InputError, match="replicates"):
        workbench.what_if({}, replicates=0)
    xr.testing.assert_identical(workbench.what_if({"reserves": [BAY]}), before)


def test_memory_limit_warns_and_preserves_results_across_worker_counts():
    unlimited = kelpcast.Workbench(build_history_scenario(), workers=1)
    memory_gb = unlimited._scenario_cache.main.size_bytes / 1.5e9
    with pytest.warns(UserWarning, match=r"keeps the past of [1-8] of its 10 replicates"):
        limited = kelpcast.Workbench(build_history_scenario(), workers=3, memory_gb=memory_gb)
    assert limited._scenario_cache.main.size_bytes <= 1e9 * memory_gb
    xr.testing.assert_equal(*(workbench.what_if({"reserves": [BAY]}) for workbench in (unlimited, limited)))
