"""Scenarios with other species, other predators and other reef orientations."""

import tomllib
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
import toy

from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics.growth import VonBertalanffy
from local_dynamics.parameters import get_point_estimates
from local_dynamics.species import URCHIN

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
TASMANIA_SPECIES_PATH = BUNDLED_SCENARIO_PATH.with_name("triton_species.toml")
FIXED_PARAMETERS = {
    name: value for name, value in get_point_estimates().items() if "initial" not in name and "fishing" not in name
}
SMALL_SPECIES = {
    "urchin": {"name": "Purple", "classes": 14, "smallest_mm": 10, "largest_mm": 80}
    | {"emergent_mm": 20, "growth": {"max_mm": 62, "rate": 0.3}, "weight_a": 5.9e-4, "weight_b": 2.87},
    "lobster": {"name": "Tails", "measure": "tail width", "smallest_mm": 30, "largest_mm": 92}
    | {"weight_a": 4.16e-3, "weight_b": 2.9354, "large_mm": 70, "maturity_mm": 45}
    | {"growth": {"max_mm": 85, "rate": 0.12}, "handling_slope_mm": 20, "handling_offset_mm": 20},
}


def test_explicit_tasmanian_species_match_defaults():
    explicit_species = tomllib.loads(TASMANIA_SPECIES_PATH.read_text())["species"]
    assert set(explicit_species["urchin"]) == set(vars(URCHIN)) & set(type(URCHIN).__dataclass_fields__)
    expected = toy.run_scenario()
    for species in str(TASMANIA_SPECIES_PATH), explicit_species:
        results = toy.run_scenario(species=species)
        for name in "barrens_cover_pct", "catch_t", "urchin_t", "eggs_pct_of_unfished":
            np.testing.assert_allclose(results[name], expected[name], rtol=1e-4)


def test_scenario_keys_override_species_file():
    Path("species.toml").write_text(
        "[urchin]\nweight_a = 0.004\nclasses = 30\n[parameters]\ngrazing = 2\nurchin_mortality = 0.3\n"
    )
    species = {"file": "species.toml", "urchin": {"classes": 40}}
    model = prepare_scenario(toy.build_scenario(species=species, parameters={"grazing": 3})).model
    assert (model.species.urchin.weight_a, model.species.urchin.classes) == (0.004, 40)
    assert (model.settings["grazing"], model.settings["urchin_mortality"]) == (3, 0.3)


def test_culled_count_is_inversely_proportional_to_urchin_weight():
    def compute_removed_millions(weight_a):
        changes = {"species": {"urchin": {"weight_a": weight_a}}, "time": {"end": 2025}}
        changes["parameters"] = {"attack": 0}
        runs = toy.run_scenario(**changes), toy.run_scenario(**changes, culling=[{"areas": ["all"], "tonnes": 10}])
        return toy.compute_series_mean(runs[0], "urchins_millions") - toy.compute_series_mean(
            runs[1], "urchins_millions"
        )

    assert compute_removed_millions(0.00267) / compute_removed_millions(1.3 * 0.00267) == pytest.approx(1.3, rel=0.01)


@pytest.mark.parametrize("width_mm", [1, 5, 12])
def test_growth_transitions_preserve_mean_increment_at_any_class_width(width_mm):
    mid_mm = np.arange(20, 140, width_mm) + width_mm / 2
    transitions = VonBertalanffy(max_mm=90, rate=0.1, cv=0.2).compute_transitions(mid_mm)
    expected_mm = np.maximum(90 - mid_mm, 0) * (1 - np.exp(-0.1))
    np.testing.assert_allclose(mid_mm @ transitions - mid_mm, expected_mm, atol=width_mm / 8)


def test_output_labels_and_size_classes_follow_species():
    results = toy.run_scenario(
        species=SMALL_SPECIES,
        fishery={"min_size_mm": 54},
        translocation=[{"areas": ["1"], "number": 9, "size_mm": 50, "year": 2026}],
    )
    assert results["large_lobster_t"].attrs["long_name"] == "Lobsters over 70 mm (t)"
    assert results["size_mm"].values[[0, -1]].tolist() == [31, 91] and toy.compute_series_mean(results, "catch_t") > 0
    assert "The animals are Purple and Tails" in results.attrs["assumptions"]


@pytest.mark.parametrize(
    ("changes", "expected_fragment"),
    [
        ({"species": SMALL_SPECIES}, "min_size_mm = 110: must be from 30 to 92, as the classes of Tails"),
        (
            {"species": {"lobster": {"smallest_mm": 120, "growth": {"max_mm": 210, "rate": 0.1}}}},
            "must be from 120 to 220",
        ),
        ({"species": {"urchin": {"weight_a": 2.67e-6}}}, "multiply weight_a by 1000"),
        ({"species": {"urchin": {"weight_a": 0.91}}}, "if it takes centimetres"),
        ({"species": {"urchin": {"classes": 200}}}, "less than or equal to 128"),
        ({"species": {"urchin": {"smallest_mm": 10, "largest_mm": 60}}}, "emergent_mm = 70 is above every class"),
        ({"species": {"lobster": {"smallest_mm": 30, "largest_mm": 92}}}, "does not suit classes of 30 to 92"),
        ({"species": {"lobster": {"growth": {"max_mm": 200}}}}, "needs max_mm and rate"),
        ({"translocation": [{"areas": ["1"], "number": 1, "size_mm": 16, "year": 2026}]}, "from 65 to 220"),
    ],
)
def test_invalid_species_raises_descriptive_error(changes, expected_fragment):
    assert expected_fragment in toy.capture_input_error(**changes)


def test_recruitment_uses_species_cold_threshold_and_lag():
    urchin = {"larvae_need": "colder", "larval_threshold_c": 15, "years_to_recruit": 1}
    rows = "".join(f"{year},{14.9 if year == 2027 else 15.1}\n" for year in range(2024, 2045))
    Path("sst.csv").write_text("year,temperature\n" + rows)
    results = toy.run_scenario(
        species={"urchin": urchin}, temperature={"file": "sst.csv"}, initial={"urchins_per_m2": 0}
    )
    assert toy.compute_series_mean(results, "urchin_t", 2027) == 0 < toy.compute_series_mean(results, "urchin_t", 2028)


def run_with_predator(**entry):
    static_parameters = FIXED_PARAMETERS | {"attack": 0, "urchin_recruitment": 0, "urchin_mortality": 0.001}
    wrasse = {"name": "wrasse", "eats_per_year": 5, "half_saturation_per_m2": 1e-4} | entry
    changes = {"initial": {"urchins_per_m2": 0.5}, "time": {"end": 2027}, "parameters": static_parameters}
    return toy.run_scenario(**changes, predators=[wrasse], reserves=[{"areas": ["2"], "from": 2027}])


def compute_density_losses(results):
    """Return the urchins per m² lost in 2026 and 2027, with shape (year, area)."""
    return -results["urchins_per_m2"].mean("replicate").diff("year").values[:, :2]


def test_other_predators_consume_ration_and_conserve_biomass():
    results = run_with_predator(per_m2=0.01, min_size_mm=68, reserve_factor=2)
    np.testing.assert_allclose(compute_density_losses(results), [[0.05, 0.05], [0.05, 0.1]], rtol=0.03)
    flows = results["urchin_production_t"] - results["urchins_eaten_t"] - results["cull_t"]
    np.testing.assert_allclose(results["urchin_t"].diff("year"), flows[:, 1:], rtol=1e-4)
    np.testing.assert_allclose(results["urchins_eaten_by_others_t"], results["urchins_eaten_t"])
    assert not results["cull_t"].any()
    assert compute_density_losses(run_with_predator(per_m2=0.01, max_size_mm=60)).max() < 0.002


def test_predator_density_is_read_from_table_or_raster():
    Path("by_area.csv").write_text("year,area,wrasse (per ha)\n2025,1,100\n2025,2,0\n2027,1,300\n2027,2,0\n")
    np.testing.assert_allclose(
        compute_density_losses(run_with_predator(table="by_area.csv", min_size_mm=68)),
        [[0.1, 0], [0.15, 0]],
        atol=0.004,
    )
    north = toy.write_raster("north.tif", np.repeat([0.02, 0.0], [58 * 6, 62 * 6]).reshape(120, 6))
    np.testing.assert_allclose(
        compute_density_losses(run_with_predator(per_m2=north, min_size_mm=68))[0], [0, 0.1], atol=0.004
    )
    Path("sites.csv").write_text("lon,lat,density\n148.328,-41.895,0.02\n148.328,-41.86,0\n")
    south, north = compute_density_losses(run_with_predator(table="sites.csv", min_size_mm=68))[0]
    assert south > 0.08 and north < 0.02


def test_kelp_loss_removes_fraction_in_its_zone_and_year():
    static_parameters = {"seaweed_growth": 0, "seaweed_supply": 0, "grazing": 0}
    storm = [{"areas": ["1"], "year": 2030, "share": 0.4}, {"year": 2032, "share": 0.5}]
    results = toy.run_scenario(parameters=static_parameters, initial={"kelp_cover_pct": 100}, kelp_loss=storm)
    barrens_pct = results["barrens_cover_pct"].mean("replicate").sel(year=[2029, 2030, 2032])
    np.testing.assert_allclose(barrens_pct[:, :2], [[0, 0], [40, 0], [70, 50]], atol=1e-3)


def run_rotated_reef(crs, centre_m, downstream_deg):
    """Run a 60 km strip of reef, in three areas, that lies along the bearing `downstream_deg`."""
    boxes = [shapely.box(-500, north, 500, north + 20_000) for north in (-30_000, -10_000, 10_000)]
    shapes = gpd.GeoSeries(boxes, crs=crs).rotate(-downstream_deg, (0, 0)).translate(*centre_m)
    gpd.GeoDataFrame({"area": ["1", "2", "3"]}, geometry=shapes).to_file("strip.gpkg")
    lon, lat = shapes.centroid.to_crs(4326)[1].coords[0]
    temperature = {"mean_c": 12, "sd_c": 0.3, "latitude": lat, "longitude": lon}
    temperature |= {"northward_c_per_100km": 1, "bearing_deg": (downstream_deg + 180) % 360}
    larvae = {"mainland_decay": 3, "local_supply": 0.3, "larval_spread_km": 10}
    larvae |= {"larval_drift_km": 15, "larval_drift_bearing_deg": downstream_deg}
    return toy.run_scenario(
        habitat={"reef": "strip.gpkg", "land": None, "cell_size_m": 500},
        areas={"file": "strip.gpkg"},
        temperature=temperature,
        larvae={"mainland_bearing_deg": downstream_deg},
        parameters=FIXED_PARAMETERS | larvae,
    )


def test_results_are_invariant_to_reflection_and_rotation():
    south = run_rotated_reef(32755, (500_000, 5_360_000), 180)
    mirrored, eastward = (
        run_rotated_reef(32655, (500_000, 4_640_000), 0),
        run_rotated_reef(32755, (500_000, 5_360_000), 90),
    )
    by_area = [results["urchin_t"].mean("replicate")[-1].values[:3] for results in (south, mirrored, eastward)]
    assert by_area[0][0] > 1.5 * by_area[0][2]
    # The larval nodes are squares of the map's own grid, so they do not mirror exactly.
    np.testing.assert_allclose(by_area[1:], [by_area[0]] * 2, rtol=0.01)
    assert "band_longitude" in eastward.dims and "band_longitude" not in south.dims
    assert ["Tasmania's species" in results.attrs["assumptions"] for results in (south, mirrored)] == [False, True]
