"""A zone never changes the years before it begins, nor any option that lacks it."""

from pathlib import Path

import numpy as np
import pytest
import toy

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
MEASURES = "barrens_cover_pct", "legal_lobster_t", "large_lobsters_per_ha", "urchins_per_m2"
BASELINE = {
    "time": {"end": 2034},
    "habitat": {"cell_size_m": 1000, "depth": "depth.tif"},
    "initial": {"urchins_per_m2": 0.6},
    "parameters": {"urchin_patchiness": 1, "correlation_length_m": 500},
    "ensemble": {"replicates": 2},
}


def run_scenario(**changes):
    return kelpcast.run(toy.build_scenario(**BASELINE, **changes), workers=1)


def assert_equal_until(actual, expected, last_year):
    for name in MEASURES:
        values = (results[name].sel(year=slice(None, last_year)) for results in (actual, expected))
        np.testing.assert_allclose(*values, rtol=2e-5, err_msg=name)


def write_random_zone(path, rng):
    east_m, south_m = rng.uniform(80, 400), rng.uniform(1100, 1500)
    return toy.write_vector(path, toy.build_box(-50, south_m, east_m, south_m + rng.uniform(200, 1200)))


@pytest.mark.parametrize(
    ("section", "settings"),
    [
        ("reserves", {}),
        ("culling", {"rate": 1}),
        ("kelp_loss", {"share": 0.5}),
        ("predators", {"name": "fish", "per_m2": 0.01, "eats_per_year": 50}),
    ],
)
def test_zone_overlapping_reserve_does_not_change_earlier_years(section, settings):
    rng = np.random.default_rng(len(section))
    reserves = [{"file": write_random_zone("first.geojson", rng), "from": 2027}]
    entry = settings | {"file": write_random_zone("second.geojson", rng), "from": 2031}
    expected = run_scenario(reserves=reserves)
    actual = run_scenario(**{"reserves": reserves} | {section: [*(reserves if section == "reserves" else []), entry]})
    assert_equal_until(actual, expected, 2030)
    assert not np.allclose(actual["barrens_cover_pct"], expected["barrens_cover_pct"], rtol=1e-4)


def test_later_harvest_table_does_not_change_earlier_years():
    toy.write_vector("blocks.geojson", toy.build_box(-50, 1200, 170, 1900), name=["north"])
    Path("harvest.csv").write_text("year,zone,tonnes\n2031,north,2\n")
    culling = [{"file": "harvest.csv", "zones": {"file": "blocks.geojson", "name_field": "name"}, "to": 2031}]
    assert_equal_until(run_scenario(culling=culling), run_scenario(), 2030)


def test_zero_tonne_cull_zone_does_not_change_results():
    assert_equal_until(
        run_scenario(culling=[{"file": "zone.geojson", "tonnes": 0, "from": 2027}]), run_scenario(), 2034
    )


@pytest.mark.parametrize("first_year", [2025, 2028])
def test_plan_option_equals_run_of_equivalent_scenario(first_year):
    rng = np.random.default_rng(first_year)
    paths = {name: write_random_zone(f"{name}.geojson", rng) for name in ("a", "b")}
    options = [{"name": name, "reserves": [{"file": path}]} for name, path in paths.items()]
    scenario = toy.build_scenario(**BASELINE, planning={"from": first_year, "year": 2034, "options": options})
    table = kelpcast.plan(scenario, workers=1).table.set_index("option")
    for name, path in paths.items():
        expected = run_scenario(reserves=[{"file": path, "from": first_year}])
        for measure in "barrens_cover_pct", "large_lobsters_per_ha":
            assert table.loc[name, measure] == pytest.approx(toy.compute_series_mean(expected, measure), rel=1e-4)
