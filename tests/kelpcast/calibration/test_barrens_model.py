import numpy as np
import pytest
import toy

import kelpcast
from kelpcast.calibration.problem import build_problems
from kelpcast.observations.landings import Landings
from kelpcast.scenario.posterior_file import build_draws_table
from kelpcast.scenario.preparation import prepare_scenario

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
PATCH_NAMES = {"patch_m2_per_urchin", "patch_opening_years", "patch_holding_factor"}


def build_scenario(measure="barrens_cover_pct", **changes):
    total = {"year": 2030, "measure": measure, "value": 8, "sd": 2}
    calibration = {"fit": {"mainland_supply": [0.1, 5]}, "totals": [total]}
    return toy.build_scenario(time={"end": 2034}, habitat={"cell_size_m": 1000}, calibration=calibration, **changes)


def build_problem(scenario):
    return build_problems(prepare_scenario(scenario, calibrating=True))[0]


def test_run_inherits_barrens_defaults_from_fitted_draws():
    problem = build_problem(scenario := build_scenario())
    assert problem.priors.keys() == {"mainland_supply", *PATCH_NAMES}
    points = np.random.default_rng(0).normal(size=(4, problem.parameter_count))
    build_draws_table(problem.build_fitted_model(points), {}).to_csv("draws.csv", index=False)
    fitted_scenario = scenario | {"fitted": {"draws": "draws.csv"}}
    cover_pct = kelpcast.run(fitted_scenario, workers=1)["barrens_cover_pct"].sel(area="all", year=2030)
    np.testing.assert_allclose(cover_pct, problem.predict_observations(points)[:, 0], rtol=0.03)
    study = prepare_scenario(fitted_scenario)
    crowding = next(row for row in study.parameter_rows if row["name"] == "crowding_per_m2")
    assert study.model.has_patches and (crowding["value"], crowding["source"]) == ("3.2", "assumed")


def test_barrens_defaults_are_not_applied_without_barrens_observations():
    for model in (
        prepare_scenario(build_scenario()).model,
        build_problem(build_scenario("urchins_per_m2")).parameter_space.model,
    ):
        assert not model.has_patches and model.settings["crowding_per_m2"] == 0


def test_explicit_settings_replace_the_barrens_defaults():
    problem = build_problem(build_scenario(parameters={"patch_m2_per_urchin": 0, "crowding_per_m2": 0}))
    assert list(problem.priors) == ["mainland_supply"] and not problem.barrens_defaults.constants
    problem = build_problem(build_scenario(parameters={"patch_m2_per_urchin": 0.5}))
    assert problem.priors.keys() & PATCH_NAMES == {"patch_opening_years", "patch_holding_factor"}


def test_other_species_requires_explicit_patch_area_and_crowding():
    with pytest.raises(kelpcast.InputError, match="needs patch_m2_per_urchin and crowding_per_m2"):
        build_problem(build_scenario(species={"urchin": {"name": "Evechinus chloroticus"}}))


def test_landings_are_the_positive_tonnes_of_the_fitted_years():
    culling = [
        {"name": "open-ended", "areas": ["1"], "tonnes": 2, "from": 2029},
        {"name": "nothing", "areas": ["2"], "tonnes": 0, "to": 2026},
        {"name": "planned", "areas": ["2"], "tonnes": 5, "from": 2032},
        {"name": "by rate", "areas": ["2"], "rate": 0.1},
    ]
    problem = build_problem(build_scenario(culling=culling))
    [landings] = [evidence for evidence in problem.observations.fitted if isinstance(evidence, Landings)]
    assert landings.rows[["year", "tonnes"]].to_numpy().tolist() == [[2029, 2], [2030, 2]]
    assert problem.parameter_space.last_year == 2030
