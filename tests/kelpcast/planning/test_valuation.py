"""Net present value: additivity over areas, the status quo as the reference, and matching years."""

import numpy as np
import pytest
import toy

import kelpcast

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
PRICES = {"recreational_aud_per_kg": 20, "abalone_aud_per_ha": 900, "diver_aud_per_hour": 100}
PRICES |= {"urchin_aud_per_kg": 2, "urchin_subsidy_aud_per_kg": 0.5}


def build_scenario(options, **planning):
    tacs = [{"areas": [area], "commercial_tonnes": 2, "recreational_tonnes": 0.3} for area in "12"]
    return toy.build_scenario(
        habitat={"cell_size_m": 1000},
        time={"end": 2050},
        initial={"urchins_per_m2": 1},
        fishery={"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 0.6}], "tac": tacs},
        planning={"from": 2026, "options": options} | planning,
        ensemble={"replicates": 3},
    )


@pytest.mark.parametrize("seed", range(2))
def test_plan_values_and_projections_add_up_over_areas(seed):
    rng = np.random.default_rng(seed)
    option = {
        "name": "mix",
        "tac": [{"areas": [area], "tonnes": rng.uniform(0.5, 5)} for area in "12"],
        "culling": [
            {"name": "divers", "areas": ["all"], "diver_hours": rng.uniform(10, 99)},
            {"name": "harvest", "areas": ["all"], "tonnes": rng.uniform(50, 500)},
        ],
        "restoration": [{"areas": ["all"], "year": 2030, "cover": 0.5, "cost_aud_per_ha": rng.uniform(1, 999)}],
        "reserves": [{"file": "zone.geojson"}],
    }
    scenario = build_scenario([option], year=2036, **PRICES)
    whole_map, south, north = (kelpcast.plan(scenario, areas=areas).table.iloc[0] for areas in (None, ["1"], ["2"]))
    components = list(whole_map.filter(regex="^npv_.+_million_aud$").index)
    assert len(components) == 7 and whole_map[components].all()
    assert whole_map[components].sum() == pytest.approx(whole_map["npv_million_aud"])
    for column in *components, "npv_million_aud", "kelp_saved_ha", "cull_shortfall_t":
        assert whole_map[column] == pytest.approx(south[column] + north[column], rel=1e-4, abs=1e-6), column
    projected_pct = [row["projection_barrens_pct"] for row in (south, north)]
    assert whole_map["projection_barrens_pct"] == pytest.approx(np.average(projected_pct, weights=[31, 29]), rel=1e-4)


def test_plan_value_is_the_paired_change_from_an_unlisted_status_quo():
    cut = {"name": "cut", "tac": [{"tonnes_by_area": [1, 3]}]}
    without_status_quo = kelpcast.plan(build_scenario([cut], abalone_aud_per_ha=900))
    with_status_quo = kelpcast.plan(build_scenario([{"name": "as now"}, cut], abalone_aud_per_ha=900))
    assert without_status_quo.table.iloc[0].equals(with_status_quo.table.iloc[1])
    assert not with_status_quo.table.filter(like="npv_").iloc[0].any()
    assert without_status_quo.tables["status_quo"]["catch_t"].item() == with_status_quo.table["catch_t"][0]

    def compute_value(results):
        series = results.sel(year=slice(2026, None), area=["1", "2"])
        catch_rate = series["fishable_kg_per_ha"] / series["usual_fishable_kg_per_ha"].mean("replicate")
        profit = 1000 * series["catch_t"] * (65 - 30 / catch_rate.clip(0.05))
        abalone = 9 * series["barrens_cover_pct"] * series["reef_ha"]
        return ((profit - abalone) / 1.065 ** (series["year"] - 2026)).sum(["year", "area"]) / 1e6

    change = compute_value(with_status_quo.maps["cut"]) - compute_value(with_status_quo.maps["as now"])
    actual = without_status_quo.table[["npv_million_aud", "npv_million_aud_p05"]].iloc[0]
    np.testing.assert_allclose(actual, [change.mean(), np.percentile(change, 5)], rtol=1e-4)


@pytest.mark.parametrize(("planning", "is_in_npv"), [({}, True), ({"horizon_years": 5}, False)])
def test_kelp_cost_includes_costs_up_to_evaluation_year(planning, is_in_npv):
    entry = {"file": "zone.geojson", "cover": 0.9, "cost_aud_per_ha": 1e4}
    options = [{"name": str(year), "restoration": [entry | {"year": year}]} for year in (2048, 2050)]
    prices = {"price_aud_per_kg": 0, "cost_aud_per_kg": 0}
    table = kelpcast.plan(build_scenario(options, year=2048, **prices, **planning)).table
    cost_aud = 30 * 1e4 / 1.065**22
    assert table["aud_per_ha_saved"][0] * table["kelp_saved_ha"][0] == pytest.approx(cost_aud, rel=1e-4)
    assert table["npv_million_aud"].tolist() == pytest.approx([-cost_aud / 1e6 if is_in_npv else 0, 0], rel=1e-4)


def test_plan_value_is_finite_where_an_area_is_wholly_closed():
    scenario = build_scenario([{"name": "cut", "tac": [{"areas": ["2"], "tonnes": 1}]}], year=2030)
    table = kelpcast.plan(scenario | {"reserves": [{"areas": ["1"], "from": 2025}]}).table
    assert table["npv_million_aud"].item() < 0 and np.isfinite(table["relative_catch_rate"].item())
