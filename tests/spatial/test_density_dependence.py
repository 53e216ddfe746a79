"""Urchin crowding, incipient barrens patches and the predation refuge."""

from functools import partial
from unittest.mock import patch

import numba
import numpy as np
import pytest
import toy

from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics import kernel, reference_kernel
from local_dynamics.simd import LANE_COUNT, load, store
from local_dynamics.species import URCHIN
from spatial import annual_step, state_rows
from spatial.annual_step import UrchinCrowding
from spatial.parameters import ASSUMED_PARAMETERS
from spatial.random_streams import RandomStreams
from spatial.simulation import Simulation

pytestmark = pytest.mark.usefixtures("toy_coast")
GRAZER_PARAMETERS = {"crowding_per_m2": 3.2, "patch_m2_per_urchin": 0.6, "refuge_factor": 3}


@numba.njit
def _apply_crowding_limit(rows, inputs, crowding):
    store(inputs, 0, annual_step.apply_crowding_limit(load(inputs, 0), rows, 0, crowding))


@numba.njit
def _advance_patches(rows, inputs, crowding):
    store(inputs, 0, annual_step.advance_patches(rows, 0))


def evaluate_by_lane(function, inputs, per_m2, **values):
    values = {name: np.array(parameter.estimate) for name, parameter in ASSUMED_PARAMETERS.items()} | values
    rows, outputs = (
        np.zeros((state_rows.ROW_COUNT, 1, LANE_COUNT), np.float32),
        np.resize(np.float32(inputs), LANE_COUNT),
    )
    initial_rows = {state_rows.PATCHES: inputs, state_rows.ALL_PER_M2: per_m2, state_rows.EMERGENT_PER_M2: per_m2}
    for row, value in (initial_rows | annual_step.compute_crowding_and_patch_rows(values)).items():
        rows[row] = np.resize(value, LANE_COUNT)
    function(rows, outputs, UrchinCrowding.from_parameters(URCHIN, values, False))
    return outputs[: len(inputs)]


def test_crowding_limit_matches_analytic_solution():
    one_per_m2_g = URCHIN.weight_g[0] * 200
    supply_g = np.array([1e-3, 3, 1e6, 5]) * one_per_m2_g
    recruits_g = evaluate_by_lane(_apply_crowding_limit, supply_g, [0, 1, 1, 4], crowding_per_m2=3)
    np.testing.assert_allclose(
        recruits_g / one_per_m2_g, [3 * -np.expm1(-1e-3 / 3), 2 * (1 - np.exp(-1)), 2, 0], rtol=1e-5
    )


def test_crowding_on_emergent_urchins_lets_emergent_density_reach_limit():
    def compute_max_density(counts):
        settings = GRAZER_PARAMETERS | {"urchin_recruitment": 3e4, "crowding_counts": counts}
        return float(toy.run_scenario(parameters=settings)["urchins_per_m2"].max())

    assert compute_max_density("all") < 3 < compute_max_density("emergent") <= 3.2 * (1 + 1e-6)


def test_extreme_supply_does_not_exceed_crowding_limit():
    extreme_supply = {"urchin_recruitment": 1e6}
    assert float(toy.run_scenario(parameters=extreme_supply | GRAZER_PARAMETERS)["urchins_per_m2"].max()) <= np.float32(
        3.2
    )
    assert toy.compute_series_mean(toy.run_scenario(parameters=extreme_supply), "urchins_per_m2") > 30


def test_patches_open_slowly_and_close_within_eighteen_months():
    patch_fraction, step_patches = (np.zeros(1), partial(evaluate_by_lane, _advance_patches, patch_m2_per_urchin=0.6))
    for _ in range(8):
        patch_fraction = step_patches(patch_fraction, [0.5])
    assert patch_fraction[0] == pytest.approx(0.3 * (1 - np.exp(-1)), rel=1e-5)
    assert step_patches(patch_fraction, [0]) < np.exp(-1.9) * patch_fraction


def test_holding_factor_maintains_patch_until_urchins_are_removed():
    parameters = {"patch_m2_per_urchin": 0.6, "patch_holding_factor": 3}
    patch_fraction = evaluate_by_lane(_advance_patches, [0.54, 0.54], [0.3, 0], **parameters)
    np.testing.assert_allclose(patch_fraction, [0.54, 0.54 * np.exp(-2)], rtol=1e-5)


def test_patches_count_as_barrens_without_changing_seaweed():
    baseline, patchy = toy.run_scenario(), toy.run_scenario(parameters={"patch_m2_per_urchin": 0.6})
    np.testing.assert_array_equal(patchy["seaweed_lost_pct"], baseline["barrens_cover_pct"])
    np.testing.assert_array_equal(patchy["seaweed_lost"], baseline["barrens_cover"])
    assert toy.compute_series_mean(patchy, "barrens_cover_pct", 2025) == pytest.approx(6, rel=0.2)
    assert "bare rock" in patchy.attrs["barrens_measure"] and "seaweed_lost" not in baseline


def test_reduced_fishing_does_not_restore_extensive_barrens():
    barrens = {"urchins_per_m2": 2, "kelp_cover_pct": 0}
    reduced_fishing = {
        "effort": [{"fishing_mortality": 0.65}],
        "conditioning": [{"catch_tonnes": 4, "fishing_mortality": 1.3}],
    }
    results = toy.run_scenario(
        parameters=GRAZER_PARAMETERS, initial=barrens, fishery=reduced_fishing, time={"end": 2074}
    )
    assert toy.compute_series_mean(results, "barrens_cover_pct") > 95


def test_refuge_and_predation_factors_match_reference_kernel():
    scenario = toy.build_scenario(
        parameters=GRAZER_PARAMETERS | {"mainland_supply": 3}, initial={"urchins_per_m2": 0.5}
    )
    scenario["parameters"] |= {"lobster_movement_m": 0, "predation_share": 0.5}
    compiled = Simulation(prepare_scenario(scenario).model, RandomStreams(1, 0))
    reefs, published = compiled.reefs, reference_kernel.compute_predation_rate
    state = reference_kernel.State(reefs.seaweed, reefs.urchins, reefs.lobsters)
    with patch.object(
        reference_kernel, "compute_predation_rate", lambda emergent, *args: 0.5 * published(emergent / 3, *args)
    ):
        for _ in range(6):
            compiled.run_year()
            recruits = reefs._get_rows(kernel.URCHIN_RECRUITS), reefs._get_rows(kernel.LOBSTER_RECRUITS)
            for _ in range(26):
                state, _ = reference_kernel.advance_step(state, compiled.values, *recruits)
    per_m2 = URCHIN.emergent_per_m2 @ state.urchins
    np.testing.assert_allclose(compiled.urchins_per_m2, per_m2, rtol=1e-3)
    np.testing.assert_allclose(reefs.seaweed, state.seaweed, atol=2e-3 * 3e5)


def test_unattainable_harvest_is_reported_as_shortfall():
    results = toy.run_scenario(culling=[{"areas": ["all"], "tonnes": 500}])
    np.testing.assert_allclose(results["programme_shortfall_t"] + results["programme_cull_t"], 500, rtol=1e-5)
    np.testing.assert_allclose(
        results["urchins_millions"].sel(area="all"), 1.8 * results["urchins_per_m2"].sel(area="all"), rtol=1e-5
    )
