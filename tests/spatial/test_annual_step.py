"""The compiled annual step against the NumPy reference, and batched runs against separate runs."""

from dataclasses import replace

import numpy as np
import pytest
import toy

from habitats.suitability import compute_suitability
from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics import recruitment
from local_dynamics.reference_kernel import State
from spatial import recruitment as spatial_recruitment
from spatial import reference_step, state_rows
from spatial.batching import BATCH_INVARIANT_PARAMETERS, tile_model
from spatial.random_streams import RandomStreams, sample_parameter_values
from spatial.simulation import Simulation

pytestmark = pytest.mark.usefixtures("toy_coast")
NORTH = {"areas": ["2"]}
COMPLEX_SCENARIO = {
    "time": {"start": 2025, "end": 2032},
    "habitat": {"depth": "depth.tif"},
    "initial": {"urchins_per_m2": 0.7},
    "temperature": {"mean_c": 12.2, "sd_c": 0.4},
    "fishery": {"tac": [{"areas": ["1"], "tonnes": 1.5, "from": 2027}]},
    "reserves": [{"file": "zone.geojson", "from": 2026}],
    "culling": [
        {"name": "harvest", "areas": ["1"], "tonnes": 20, "min_size_mm": 85},
        {"name": "divers", **NORTH, "diver_hours": 100, "from": 2028},
        {"name": "rate", **NORTH, "rate": 0.05},
    ],
    "parameters": {
        **{"mainland_decay": 5, "mainland_rise": 0.5, "local_supply": 0.7, "effort_lean": 1.5},
        **{"crowding_per_m2": 3, "patch_m2_per_urchin": 0.6, "patch_holding_factor": 1.2},
        **{"crowding_counts": "all", "refuge_factor": 2, "local_half_saturation": 0.005},
    },
}


def test_compiled_annual_step_matches_reference_step():
    model, streams = prepare_scenario(toy.build_scenario(**COMPLEX_SCENARIO)).model, RandomStreams(2, 0)
    simulation, urchin = Simulation(model, streams), model.species.urchin
    reefs, values, years = simulation.reefs, simulation.values, model.years
    state, patches = State(reefs.seaweed, reefs.urchins, reefs.lobsters), simulation.get_row(state_rows.PATCHES)
    patches, node = patches.copy(), model.urchin_routes.node
    arrival = model.urchin_routes.compute_arrival_per_km2(100, 50, 180)

    def compute_spawner_density(state):
        tonnes = urchin.is_emergent @ state.urchins * model.reef_m2 / 200 / 1e6
        return (arrival @ np.bincount(node, tonnes))[node]

    in_transit = [compute_spawner_density(state)] * 3
    noise = recruitment.compute_recruitment_multiplier(urchin, streams.draw_annual_normals("urchin years", years))
    is_warm = 12.2 + 0.4 * streams.draw_annual_normals("warm years", years) > 12
    year_class_strengths = spatial_recruitment.draw_lobster_multipliers(
        years, ("1", "2"), np.full((1, 1), 0.6), streams.draw_annual_normals
    )
    south_km = spatial_recruitment.compute_distance_along_bearing_km(model.mainland, model.longitude, model.latitude)
    habitat_recruitment = values["urchin_recruitment"] * compute_suitability(model.depth_fit, model.exposure, 1, 1)
    for year_index, year in enumerate(years):
        in_transit.append(compute_spawner_density(state))
        mainland = np.exp(0.5 * (year_index - 3) / 10 - 5 * south_km / 100)
        supply = is_warm[year_index], noise[year_index], mainland, in_transit[year_index]
        potential_recruits = reference_step.compute_urchin_recruits(
            habitat_recruitment, reference_step.Larvae(*supply), values
        )
        urchins_per_m2 = 1 / urchin.weight_g / 200 @ state.urchins
        recruits = reference_step.apply_crowding_limit(potential_recruits, urchins_per_m2, 3, urchin)
        lobsters = values["lobster_recruitment"] * year_class_strengths[year_index][model.rules.area]
        state = reference_step.run_year(model, values, year, state, (recruits, lobsters))
        patches = reference_step.advance_patches(patches, urchin.emergent_per_m2 @ state.urchins, values)
        simulation.run_year()
    assert 0 < is_warm.sum() < len(years) and simulation.totals.culled.any()
    for actual, expected in zip((reefs.seaweed, reefs.urchins, reefs.lobsters), state, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(simulation.get_row(state_rows.PATCHES), patches, rtol=1e-3)


def test_batched_copies_with_different_parameters_match_separate_runs():
    rules = {
        "conditioning": [{"catch_tonnes": 4, "fishing_mortality": 1}],
        "tac": [{"tonnes": 3, "from": 2027}, {**NORTH, "tonnes": 1, "from": 2028}],
    }
    overrides = {
        "fishery": rules,
        "translocation": [{"file": "zone.geojson", "number": 500, "size_mm": 160, "year": 2026}],
        "predators": [{"name": "wrasse", "per_m2": 0.001, "eats_per_year": 20}],
    }
    model, rng = prepare_scenario(toy.build_scenario(**COMPLEX_SCENARIO | overrides)).model, np.random.default_rng(0)
    separate_runs, parameter_sets = [], []
    for replicate in range(3):
        values = sample_parameter_values(model, RandomStreams(1, replicate)) | {"conditioning_1": np.array(1.0)}
        for name in values.keys() - BATCH_INVARIANT_PARAMETERS:
            values[name] = values[name] * rng.uniform(0.8, 1)
        parameter_sets.append(values)
        separate_runs.append(Simulation(model, RandomStreams(1, replicate), values))
    parcel_count = len(model.reef_m2)
    batch_values = parameter_sets[0] | {
        name: np.concatenate([np.broadcast_to(member[name], parcel_count) for member in parameter_sets])
        for name in parameter_sets[0].keys() - BATCH_INVARIANT_PARAMETERS
    }
    processes = (
        "urchin years",
        "warm years",
        "lobster years",
        *(f"lobster years in {area_name}" for area_name in "12"),
    )
    innovations = {
        name: (
            np.array(model.years),
            np.array([RandomStreams(1, replicate).draw_annual_normals(name, model.years) for replicate in range(3)]),
        )
        for name in processes
    }
    batched_run = Simulation(
        tile_model(model, 3), replace(RandomStreams(9, 9), fitted_innovations=innovations), batch_values
    )
    for _ in model.years:
        for simulation in *separate_runs, batched_run:
            simulation.run_year()
    for name in "seaweed", "urchins", "lobsters":
        expected = np.hstack([getattr(member.reefs, name) for member in separate_runs])
        np.testing.assert_allclose(getattr(batched_run.reefs, name), expected, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(batched_run.barrens, np.hstack([member.barrens for member in separate_runs]), atol=1e-4)
