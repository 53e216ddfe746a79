"""Spatial aggregation of a model, as used by the multi-fidelity estimator."""

import numpy as np
import pytest
import toy

from habitats.grid import bin_points
from kelpcast.scenario.preparation import prepare_scenario
from management_areas.rule_types import Culling, Reserve, Translocation
from spatial.aggregation import aggregate_model
from spatial.random_streams import RandomStreams
from spatial.recorders import run_replicate

pytestmark = pytest.mark.usefixtures("toy_coast")
COMPLEX_SCENARIO = {
    "habitat": {"cell_size_m": 100, "depth": {"file": "depth.tif", "positive": "down"}},
    "initial": {"urchins_per_m2": 0.9},
    "fishery": {"tac": [{"tonnes": 3}]},
    "reserves": [{"file": "zone.geojson"}],
    "culling": [{"areas": ["2"], "tonnes": 20}],
    "translocation": [{"file": "zone.geojson", "number": 500, "size_mm": 145, "from": 2025}],
    "parameters": {"local_supply": 1},
}


def build_fine_and_coarse_models(side_m):
    study = prepare_scenario(toy.build_scenario(**COMPLEX_SCENARIO))
    return study.model, aggregate_model(study.model, bin_points(study.geography.parcels.xy_m, side_m)[1])


def test_aggregation_conserves_reef_by_area_zone_and_node():
    fine, coarse = build_fine_and_coarse_models(800)
    assert len(coarse.reef_m2) < len(fine.reef_m2) / 4

    def compute_invariants(model):
        rules, reef_m2 = model.rules, model.reef_m2
        zones = [
            rule.zone
            for rule in (
                *rules.select_by_type(Reserve),
                *rules.select_by_type(Culling),
                *rules.select_by_type(Translocation),
            )
        ]
        return [
            *(reef_m2[start:end].sum() for start, end in rules.spans),
            *(reef_m2[zone].sum() for zone in zones),
            *np.bincount(model.urchin_routes.node, reef_m2),
            reef_m2 @ model.depth_fit,
        ]

    np.testing.assert_allclose(compute_invariants(coarse), compute_invariants(fine))


def test_aggregated_model_is_more_accurate_than_regridded_model():
    coarse_scenario = COMPLEX_SCENARIO | {"habitat": COMPLEX_SCENARIO["habitat"] | {"cell_size_m": 800}}
    models = (
        *build_fine_and_coarse_models(100),
        build_fine_and_coarse_models(800)[1],
        prepare_scenario(toy.build_scenario(**coarse_scenario)).model,
    )
    fine, identity, coarse, regridded = (run_replicate(model, RandomStreams(1, 0)) for model in models)
    for name in "lobster_t", "urchin_t":
        np.testing.assert_allclose(identity[name], fine[name], 1e-4)
        errors = [abs(approximation[name] / fine[name] - 1).max() for approximation in (coarse, regridded)]
        assert errors[0] < errors[1], name
