import warnings

import numpy as np
import pytest
import toy

import kelpcast
from local_dynamics import equilibrium
from local_dynamics.species import URCHIN

pytestmark = pytest.mark.usefixtures("toy_coast", "skip_rendering")
DENSE_URCHINS = {"initial": {"urchins_per_m2": 0.7}}


def run_with_culls(*entries, **changes):
    return toy.run_scenario(culling=[{"areas": ["1"]} | entry for entry in entries], **DENSE_URCHINS | changes)


@pytest.mark.parametrize("amount", [{"rate": 1.0}, {"tonnes": 60}, {"diver_hours": 500}])
def test_culling_lowers_barrens_in_its_zone_only(amount):
    with_cull, baseline = run_with_culls(amount), run_with_culls()
    for area, max_ratio in ("1", 0.5), ("2", 1.02):
        ratio = toy.compute_series_mean(with_cull, "barrens_cover_pct", area=area) / toy.compute_series_mean(
            baseline, "barrens_cover_pct", area=area
        )
        assert ratio < max_ratio
    assert toy.compute_series_mean(with_cull, "cull_t", area="2") == 0
    np.testing.assert_allclose(with_cull["programme_cull_t"][..., 0], with_cull["cull_t"].sel(area="all"), rtol=1e-5)


def test_whole_map_cull_rate_matches_cull_rate_parameter():
    by_zone = run_with_culls({"areas": ["all"], "rate": 0.5})
    np.testing.assert_allclose(
        by_zone["urchin_t"], run_with_culls(parameters={"cull_rate": 0.5})["urchin_t"], rtol=1e-5
    )
    both = run_with_culls({"tonnes": 1}, parameters={"cull_rate": 0.5})
    np.testing.assert_allclose(both["programme_cull_t"][:, :3], 1, rtol=1e-4)
    assert toy.compute_series_mean(both, "cull_t", 2025, "2") == pytest.approx(
        toy.compute_series_mean(by_zone, "cull_t", 2025, "2"), rel=1e-3
    )


def test_tonnes_are_met_replaced_by_name_and_added_across_names():
    results = run_with_culls({"tonnes": 5}, {"tonnes": 2, "from": 2030}, {"tonnes": 1, "name": "extra", "from": 2035})
    assert [toy.compute_series_mean(results, "cull_t", year) for year in (2029, 2030, 2035)] == pytest.approx(
        [5, 2, 3], rel=1e-4
    )
    assert "different names" in toy.capture_input_error(culling=[{"areas": ["1"], "rate": 1}] * 2)


def test_diver_rate_saturates_at_published_value_and_falls_with_density():
    def compute_urchins_per_minute(per_m2):
        one_class = {"diver_hours": 0.01, "min_size_mm": 92.7, "max_size_mm": 96.82}
        results = run_with_culls(
            one_class,
            initial={"urchins_per_m2": per_m2},
            parameters={"diver_half_density": 1e-3, "urchin_mortality": 0.125, "attack": 0},
        )
        return toy.compute_series_mean(results, "cull_t", 2025) * 1e6 / URCHIN.weight_g[13] / 0.6

    assert compute_urchins_per_minute(50) == pytest.approx(10.7, rel=1e-3)
    numbers = equilibrium.compute_urchins_per_recruit(0.125) * URCHIN.is_emergent / URCHIN.weight_g
    at_half_density = 1e-3 * numbers.sum() / numbers[13]
    assert compute_urchins_per_minute(at_half_density) == pytest.approx(10.7 / 2, rel=0.02)


def test_culling_is_limited_to_max_depth():
    def compute_deep_urchin_density(**limit):
        results = run_with_culls({"rate": 2} | limit, habitat={"depth": "depth.tif"}, initial={"urchins_per_m2": 1.5})
        return float(results["urchin_density"].sel(map_year=2030, x=toy.X0 + 375, y=toy.Y0 + 1125))

    assert compute_deep_urchin_density() > 10 * compute_deep_urchin_density(max_depth_m=35)
    assert "deeper than" in toy.capture_input_error(
        habitat={"depth": "depth.tif"}, culling=[{"areas": [1], "rate": 1, "max_depth_m": 2}]
    )


@pytest.mark.parametrize(("timing", "years"), [({"year": 2030}, 1), ({"from": 2030, "to": 2032}, 3)])
def test_translocation_adds_specified_biomass(timing, years):
    results = toy.run_scenario(translocation=[{"file": "zone.geojson", "number": 933, "size_mm": 162} | timing])
    released_t = float(results["translocated_t"].sel(area="all", replicate=0).sum())
    assert released_t == pytest.approx(years * 933 * 0.000271 * 162.5**3.135 / 1e6, rel=1e-5)
    assert (
        toy.compute_series_mean(results, "large_lobsters_per_ha", 2030)
        > toy.compute_series_mean(toy.run_scenario(), "large_lobsters_per_ha", 2030) + 1
    )


@pytest.mark.parametrize("seed", range(6))
def test_biomass_balances_in_every_area_and_year_under_random_rules(seed):
    rng = np.random.default_rng(seed)
    results = toy.run_scenario(
        time={"end": 2034},
        initial={"urchins_per_m2": rng.choice([0, 0.5, 30])},
        fishery={"tac": [{"areas": ["1"], "tonnes": rng.choice([0.0, 3, 1e6]), "from": 2027}]},
        reserves=[{"file": "zone.geojson", "from": int(rng.integers(2020, 2030))}],
        culling=[{"areas": ["all"], "rate": rng.choice([0.0, 1, 50])}, {"file": "zone.geojson", "tonnes": 1e4}],
        translocation=[{"areas": ["2"], "number": 500, "size_mm": 150, "from": 2028}],
        parameters={"holling": str(rng.choice(["I", "II", "III"])), "lobster_movement_m": rng.uniform(0, 900)},
        ensemble={"seed": seed},
    )
    gains = {
        "lobster_t": results["lobster_production_t"]
        + results["lobster_immigration_t"]
        + results["translocated_t"]
        - results["catch_t"],
        "urchin_t": results["urchin_production_t"] - results["urchins_eaten_t"] - results["cull_t"],
    }
    for name, gain in gains.items():
        np.testing.assert_allclose(results[name].diff("year"), gain[:, 1:], atol=1e-4 * float(results[name].max()))
    assert abs(results["lobster_immigration_t"].sel(area="all")).max() < 1e-4


@pytest.mark.parametrize(
    "changes",
    [
        {"parameters": {"urchin_recruitment": 0, "lobster_recruitment": 0, "initial_lobsters": 0}, "initial": None},
        {"parameters": {"seaweed_growth": 0, "seaweed_supply": 0, "lobster_mortality": 50, "urchin_mortality": 50}},
        {"parameters": {"urchin_recruitment": 1e8, "mainland_supply": 100, "local_supply": 100, "mainland_rise": 3}},
        {"parameters": {"lobster_recruitment": 1e8, "attack": 1, "saturation": 0, "effort_lean": 3}},
        {"parameters": {"mainland_rise": 3}, "time": {"end": 2400, "map_years": 2400}},
        {"reserves": [{"areas": ["all"]}], "time": {"end": 2025}, "ensemble": {"replicates": 1}},
    ],
)
def test_outputs_stay_finite_under_extreme_parameters_on_single_cell_reef(changes, toy_coast):
    toy.write_vector("reef.gpkg", toy.build_box(10, 10, 12, 12))
    scenario = toy.build_scenario(
        fishery={"tac": [{"tonnes": 1}]}, culling=[{"areas": ["1"], "diver_hours": 9}], **changes
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = kelpcast.run(scenario, out="out")
    for name, values in results.drop_vars("year_barrens_form").isel(x=0, y=0).items():
        assert np.isfinite(values).all(), name
        assert "production" in name or "immigration" in name or (values >= 0).all(), name
