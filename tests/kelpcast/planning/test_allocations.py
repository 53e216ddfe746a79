"""The allocation that `cull` recommends, and the entries that adopt it."""

import tomllib
from dataclasses import replace
from pathlib import Path

import pytest
import toy

import kelpcast
from kelpcast.planning import cull_priority

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(autouse=True)
def inverted_ranking(monkeypatch):
    """Make the screening favour the worst reef, so that the priority zones lose."""
    screen = cull_priority.screen_patches

    def screen_inverted(*arguments):
        ranking = screen(*arguments)
        return replace(ranking, saved_m2=-ranking.saved_m2)

    monkeypatch.setattr(cull_priority, "screen_patches", screen_inverted)


def build_scenario(culling):
    """Build a scenario with irrecoverable barrens in the south, and kelp near the threshold in the north."""
    halves = toy.build_box(0, 0, 300, 3000), toy.build_box(0, 3000, 300, 6000)
    toy.write_vector("halves.gpkg", *halves, name=["S", "N"], per_m2=[4, 0.7], g=[9e3, 5e3])
    toy.write_vector("north.gpkg", halves[1])
    return toy.build_scenario(
        habitat={"cell_size_m": 1000},
        initial={"urchins_per_m2": {"file": "halves.gpkg", "field": "per_m2"}},
        parameters={"urchin_recruitment": {"file": "halves.gpkg", "field": "g"}},
        culling=culling,
        planning={"from": 2026},
        time={"end": 2036},
        ensemble={"replicates": 2},
    )


def assert_adoption_matches_recommendation(outcome, scenario, retained, expected_name):
    (row,) = outcome.table.query("recommended").itertuples()
    assert row.option == expected_name
    entries = [entry | {"file": f"out/{entry['file']}"} for entry in outcome.culling_entries]
    adopted = kelpcast.run(scenario | {"culling": [*retained, *entries]}, replicates=4).isel(replicate=slice(2, None))
    assert toy.compute_series_mean(adopted, "barrens_cover_pct") == pytest.approx(row.barrens_cover_pct, abs=0.01)


def test_cull_keeps_existing_harvest_that_no_allocation_outperforms():
    outcome = kelpcast.cull(build_scenario([{"file": "north.gpkg", "tonnes": 10}]), tonnes=10, out="out")
    assert outcome.table.query("recommended")["option"].item() == "standing harvest"
    assert tomllib.loads(Path("out/harvest.toml").read_text("utf-8")) == {}
    assert outcome.tables["harvest"]["tonnes"].tolist() == [10]


def test_cull_scales_current_pattern_to_smaller_harvest():
    Path("harvest.csv").write_text("zone,year,tonnes\nN,2025,18\nS,2025,2\n")
    table = {"name": "Harvest", "file": "harvest.csv", "zones": {"file": "halves.gpkg", "name_field": "name"}}
    scenario = build_scenario([table | {"held_years": 1, "min_size_mm": 80}])
    outcome = kelpcast.cull(scenario, tonnes=10, out="out")
    assert outcome.tables["harvest"].set_index("zone")["tonnes"].to_dict() == pytest.approx({"N": 9, "S": 1})
    retained = [scenario["culling"][0] | {"to": 2025}]
    assert_adoption_matches_recommendation(outcome, scenario, retained, "today's pattern")


@pytest.mark.parametrize(
    ("culling", "expected_name"),
    [([], "spread evenly"), ([{"file": "north.gpkg", "diver_hours": 5}], "today's pattern")],
)
def test_cull_recommends_the_best_use_of_diver_hours(culling, expected_name):
    scenario = build_scenario(culling)
    outcome = kelpcast.cull(scenario, diver_hours=100, out="out")
    assert_adoption_matches_recommendation(outcome, scenario, culling, expected_name)
