"""Sector accounting, and the composition of TACs in scenarios, plans and what-if queries."""

from pathlib import Path

import numpy as np
import pytest
import toy

import kelpcast
from kelpcast.execution.executors import Executor
from kelpcast.scenario.loader import read_raw_scenario
from kelpcast.web.options import Option
from kelpcast.web.session import Session

pytestmark = [
    pytest.mark.usefixtures("three_areas", "skip_rendering"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
SHARED_TAC = {"commercial_tonnes": 2, "recreational_tonnes": 1}
HARVEST_TABLE = {"name": "Harvest", "file": "harvest.csv", "held_years": 2}
SERIES = ["catch_t", "recreational_catch_t", "cull_t", "barrens_cover_pct", "legal_lobster_t"]


@pytest.fixture
def three_areas(toy_coast):
    boxes = (toy.build_box(-50, south, 900, north) for south, north in ((-50, 2000), (2000, 4000), (4000, 6050)))
    toy.write_vector("three.geojson", *boxes, area=["1", "2", "3"])
    Path("harvest.csv").write_text("year,zone,tonnes\n2025,1,1\n2025,2,0.5\n2026,1,1\n2026,2,0.5\n")


def build_scenario(tac, culling=(), options=(), **fishery):
    conditioning = [{"catch_tonnes": 6, "fishing_mortality": 0.6}]
    return toy.build_scenario(
        time={"end": 2032},
        habitat={"cell_size_m": 1000},
        areas={"file": "three.geojson"},
        initial={"urchins_per_m2": 0.3},
        fishery={"conditioning": conditioning, "tac": list(tac)} | fishery,
        culling=list(culling),
        planning={"from": 2027, "options": list(options)},
        ensemble={"replicates": 3},
    )


def get_sector_catches(results):
    """Return commercial and recreational tonnes, each with shape (replicate, year, area)."""
    recreational_t = results["recreational_catch_t"]
    return results["catch_t"] - recreational_t, recreational_t


def assert_same_series(actual, expected):
    for name in SERIES:
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-5, atol=1e-6, err_msg=name)


def test_commercial_cap_inside_shared_tac_leaves_only_the_recreational_catch():
    plan = kelpcast.plan(build_scenario([SHARED_TAC]), commercial=[0, "status-quo"], areas=["1"])
    (commercial_t, recreational_t), (_, baseline_t) = map(get_sector_catches, plan.maps.values())
    np.testing.assert_allclose(commercial_t.sel(area="1", year=slice(2027, None)), 0, atol=1e-5)
    np.testing.assert_allclose(recreational_t.sel(area="1", year=2027), baseline_t.sel(area="1", year=2027), rtol=1e-4)
    np.testing.assert_allclose(recreational_t.sel(area="all"), 1, rtol=1e-4)


def test_commercial_caps_by_area_keep_the_recreational_catch_and_equal_the_plan():
    caps = [
        {"areas": [area], "commercial_tonnes": tonnes, "from": 2027}
        for area, tonnes in zip("123", (0.7, 0, 0.4), strict=True)
    ]
    adopted = kelpcast.run(build_scenario([SHARED_TAC, *caps]))
    commercial_t, recreational_t = get_sector_catches(adopted.sel(year=2030))
    np.testing.assert_allclose(commercial_t, [[0.7, 0, 0.4, 1.1]] * 3, atol=1e-4)
    np.testing.assert_allclose(recreational_t.sel(area="all"), 1, rtol=1e-4)
    (planned,) = kelpcast.plan(build_scenario([SHARED_TAC]), commercial=[[0.7, 0, 0.4]]).maps.values()
    assert_same_series(planned, adopted)


def test_recreational_catch_persists_after_its_entry_ends():
    Path("commercial.csv").write_text("year,commercial_tonnes\n2027,1.5\n")
    results = kelpcast.run(build_scenario([SHARED_TAC | {"to": 2026}, {"file": "commercial.csv"}]))
    commercial_t, recreational_t = get_sector_catches(results.sel(year=2027, area="all"))
    np.testing.assert_allclose([commercial_t, recreational_t], [[1.5] * 3, [1] * 3], rtol=1e-4)


def test_commercial_option_follows_the_later_recreational_catch():
    scenario = build_scenario([SHARED_TAC, SHARED_TAC | {"recreational_tonnes": 0.2, "from": 2030}])
    assert_same_series(*kelpcast.plan(scenario, commercial=[2, "status-quo"]).maps.values())


@pytest.mark.parametrize("seed", range(12))
def test_sectors_and_areas_add_up_and_respect_every_cap(seed):
    rng = np.random.default_rng(seed)
    caps = []
    for area in rng.permutation(list("123"))[: rng.integers(1, 4)]:
        commercial_t = {"commercial_tonnes": float(rng.choice([0, 0.3, 0.9]))}
        amounts = [commercial_t, commercial_t | {"recreational_tonnes": 0.1}, {"tonnes": 0.6}]
        caps.append({"areas": [str(area)], "from": int(rng.integers(2026, 2030))} | amounts[rng.integers(3)])
    results = kelpcast.run(build_scenario([SHARED_TAC, *caps]))
    commercial_t, recreational_t = get_sector_catches(results)
    for sector_t in commercial_t, recreational_t:
        assert sector_t.min() > -1e-5
        np.testing.assert_allclose(sector_t.sel(area=list("123")).sum("area"), sector_t.sel(area="all"), atol=1e-5)
    assert recreational_t.max() < 1 + 1e-4
    for cap in caps:
        selection = {"area": cap["areas"][0], "year": slice(cap["from"], None)}
        assert commercial_t.sel(selection).max() < cap.get("commercial_tonnes", np.inf) + 1e-4
        assert recreational_t.sel(selection).max() < cap.get("recreational_tonnes", np.inf) + 1e-4
        assert results["catch_t"].sel(selection).max() < cap.get("tonnes", np.inf) + 1e-4


ADDED_ENTRIES = [
    ("tac", {"tonnes": 1.5}),
    ("tac", {"commercial_tonnes": 0.2, "areas": ["2"]}),
    ("tac", {"tonnes_by_area": [1, 0, 0.5], "sector": "commercial"}),
    ("tac", {"tonnes": 1, "replaces": True}),
    ("effort", {"fishing_mortality": 0.2}),
    ("size_limits", {"max_size_mm": 140}),
    ("culling", {"name": "Harvest", "tonnes": 0}),
    ("culling", {"name": "Harvest", "tonnes": 0.5, "to": 2029}),
    ("culling", {"name": "Harvest", "tonnes": 0, "areas": ["all"]}),
    ("culling", {"name": "More", "diver_hours": 50, "areas": ["3"]}),
]


def test_entry_gives_same_results_in_scenario_plan_and_what_if():
    tacs = [SHARED_TAC, {"commercial_tonnes": 1.8, "from": 2031}]
    entries = [(section, entry | {"from": 2028}) for section, entry in ADDED_ENTRIES]
    options = [{"name": str(index), section: [entry]} for index, (section, entry) in enumerate(entries)]
    planned = kelpcast.plan(build_scenario(tacs, [HARVEST_TABLE], options)).maps
    workbench = kelpcast.Workbench(build_scenario(tacs, [HARVEST_TABLE]))
    baseline = workbench.what_if({})
    for index, (section, entry) in enumerate(entries):
        scenario = build_scenario(tacs, [HARVEST_TABLE])
        (scenario if section == "culling" else scenario["fishery"]).setdefault(section, []).append(entry)
        expected = kelpcast.run(scenario)
        assert not expected[SERIES].equals(baseline[SERIES]), entry
        assert_same_series(planned[str(index)], expected)
        assert_same_series(
            workbench.what_if({section if section == "culling" else f"fishery.{section}": [entry]}), expected
        )


def test_what_if_may_restate_an_entry_of_the_scenario():
    workbench = kelpcast.Workbench(build_scenario([SHARED_TAC, {"tonnes": 2, "from": 2027}]))
    assert_same_series(workbench.what_if({"fishery.tac": [{"tonnes": 2, "from": 2027}]}), workbench.what_if({}))
    restated = workbench.what_if({"fishery.tac": [{"tonnes": 1.2, "from": 2027}]})
    assert_same_series(restated, kelpcast.run(build_scenario([SHARED_TAC, {"tonnes": 1.2, "from": 2027}])))


def test_undated_option_holds_to_the_end_of_the_run():
    scenario = build_scenario(
        [SHARED_TAC, {"tonnes": 2, "from": 2030}], size_limits=[{"min_size_mm": 130, "from": 2030}]
    )
    (planned,) = kelpcast.plan(scenario, tac=[1.2], min_size=[110]).maps.values()
    assert_same_series(planned, kelpcast.run(build_scenario([SHARED_TAC, {"tonnes": 1.2, "from": 2027}])))


@pytest.mark.parametrize("location", [{}, {"areas": ["all"]}])
@pytest.mark.parametrize("first_year", [2026, 2027, 2029])
def test_entry_of_the_same_name_stops_a_table_of_harvests(location, first_year):
    stop = {"name": "Harvest", "tonnes": 0, "from": first_year} | location
    cull_t = kelpcast.run(build_scenario([SHARED_TAC], [HARVEST_TABLE, stop]))["cull_t"].sel(area="all")
    np.testing.assert_allclose(cull_t, np.tile(1.5 * (cull_t["year"] < first_year), (3, 1)), atol=1e-4)


def test_stopped_harvest_restarts_with_its_earlier_zones():
    changes = [{"name": "Harvest", "tonnes": 0, "from": 2027}, {"name": "Harvest", "tonnes": 0.3, "from": 2030}]
    cull_t = kelpcast.run(build_scenario([SHARED_TAC], [HARVEST_TABLE, *changes]))["cull_t"]
    np.testing.assert_allclose(cull_t.sel(year=2031), [[0.2, 0.1, 0, 0.3]] * 3, atol=1e-4)


def test_baseline_values_change_nothing_in_a_plan():
    options = [
        {"name": "status quo"},
        {"name": "total", "tac": [{"tonnes": 3}]},
        {"name": "commercial", "tac": [{"commercial_tonnes": 2}]},
        {"name": "both", "tac": [SHARED_TAC]},
        {"name": "slack cap", "tac": [{"commercial_tonnes": 2, "areas": ["1"]}]},
        {"name": "size", "size_limits": [{"min_size_mm": 110}]},
        {"name": "harvest", "culling": [{"name": "Harvest", "tonnes": 1.5}]},
    ]
    baseline, *alternatives = kelpcast.plan(build_scenario([SHARED_TAC], [HARVEST_TABLE], options)).maps.values()
    for alternative in alternatives:
        assert_same_series(alternative, baseline)


@pytest.mark.parametrize("is_shared", [False, True])
def test_web_session_preserves_baseline_values_and_other_areas(is_shared, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    by_area = [{"areas": [area], "commercial_tonnes": 0.7, "recreational_tonnes": 0.3} for area in "123"]
    tacs = [SHARED_TAC] if is_shared else [*by_area, {"areas": ["2"], "commercial_tonnes": 0.1, "from": 2029}]
    session = Session(read_raw_scenario(build_scenario(tacs, [HARVEST_TABLE])), "toy", Executor(1))
    session.warm_up()
    baseline = session.run_to_completion(Option()).results
    unchanged = Option(commercial_t=session.baseline_catches.commercial_t, min_size_mm={"1": 110}, harvest_t=1.5)
    assert_same_series(session.run_to_completion(unchanged).results, baseline)
    (planned,) = kelpcast.plan(build_scenario(tacs, [HARVEST_TABLE]), commercial=[0.2], areas=["1"]).maps.values()
    assert_same_series(session.run_to_completion(Option(commercial_t={"1": 0.2})).results, planned)
    if not is_shared:
        np.testing.assert_allclose(planned["catch_t"].sel(year=2030), [[0.5, 0.4, 1, 1.9]] * 3, rtol=1e-4)


def test_effort_on_part_of_a_tac_is_rejected():
    with pytest.raises(kelpcast.InputError, match=r"fishery\.effort\[1\] replaces it on only part"):
        kelpcast.run(build_scenario([SHARED_TAC], effort=[{"fishing_mortality": 0.2, "areas": ["1"], "from": 2028}]))
