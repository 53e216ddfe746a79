"""The scenario keys that the bundled hypotheses and harvest use, each checked against a manual calculation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.calibration.problem import build_problems
from kelpcast.observations.landings import Landings
from kelpcast.scenario.preparation import prepare_scenario
from local_dynamics.species import TASMANIA
from spatial import recruitment

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
HARVEST = {"name": "Harvest", "file": "harvest.csv"}
CROWDED = {"initial": {"urchins_per_m2": 0.6}}


@pytest.fixture(autouse=True)
def harvest(toy_coast):
    Path("harvest.csv").write_text("year,zone,tonnes\n2025,1,9\n2026,1,1\n2027,1,3\n2027,2,2\n")


@pytest.mark.parametrize(
    ("fading_years", "surge", "expected_decades"),
    [
        (0, None, [-1, 0, 2, 5]),
        (0.01, None, [-1, 0, 0, 0]),
        (25, None, [-1, 0, 2.5 * (1 - np.exp(-20 / 25)), 2.5 * (1 - np.exp(-2))]),
        (0.01, (2020, 0.4), [-1, 0, 0, 3 * 0.4 / 0.8]),
    ],
)
def test_mainland_supply_follows_rise_fading_and_surge(fading_years, surge, expected_decades):
    values = {"mainland_supply": 2, "mainland_rise": 0.8, "mainland_fading_years": fading_years}
    years = recruitment.compute_urchin_supply(
        range(1993, 2054),  # spawned three years before
        TASMANIA.urchin,
        recruitment.ExternalSupply(-41, 2000, 4000, surge=surge),
        None,
        lambda name: np.array([[values.get(name, 1.0)]]),
        lambda _, years_requested: np.zeros((1, len(years_requested))),
    )
    supply = np.ravel([years[index].mainland for index in (0, 10, 30, 60)])
    np.testing.assert_allclose(supply, 2 * np.exp(0.8 * np.array(expected_decades)), rtol=2e-3)


def test_harvest_continues_at_recent_mean_until_rescaled_or_stopped():
    overrides = [{"name": "Harvest", "from": year, "tonnes": tonnes} for year, tonnes in ((2030, 1.5), (2033, 0))]
    results = toy.run_scenario(**CROWDED, culling=[HARVEST | {"held_years": 2}, *overrides])
    harvest_t = results["cull_t"].sel(year=[2029, 2031, 2033], area=["1", "2"]).mean("replicate")
    np.testing.assert_allclose(harvest_t, [[2, 1], [1, 0.5], [0, 0]], rtol=0.01)
    assert "no earlier entry named 'Harvest' takes any" in toy.capture_input_error(culling=overrides)
    assert "to say where" in toy.capture_input_error(culling=[HARVEST, overrides[0] | {"min_size_mm": 90}])


def test_landings_penalise_only_runs_with_insufficient_stock():
    calibration = {"fit": {"mainland_supply": [0.1, 5]}}
    calibration["totals"] = [{"year": 2026, "measure": "urchins_per_m2", "value": 0.3, "sd": 9}]
    sum_of_squares = {}
    for initial_density in 0.005, 0.6:
        changes = {"initial": {"urchins_per_m2": initial_density}, "calibration": calibration}
        scenario = toy.build_scenario(**changes, culling=[HARVEST], planning={"from": 2030})
        problem = build_problems(prepare_scenario(scenario, calibrating=True))[0]
        landings, predictions = problem.split_by_source(
            problem.predict_observations(np.zeros((1, problem.parameter_count)))
        )[-1]
        assert isinstance(landings, Landings) and sorted(landings.years) == [2025, 2026, 2027, 2027]
        sum_of_squares[initial_density] = (landings.compute_residuals(predictions) ** 2).sum()
    assert sum_of_squares[0.6] < 0.01 and sum_of_squares[0.005] > 25


def test_lobster_density_applies_size_dependent_detection():
    changes = {"parameters": {"lobster_seen_mm": 100, "lobster_seen_width_mm": 20}}
    results = toy.run_scenario(**changes).isel(map_year=-1, size_year=-1)
    by_size = results["lobsters_per_ha_by_size"].sel(area="all", reef_status="open")
    detected_density = by_size.mean("replicate") / (1 + 19 ** ((100 - by_size["size_mm"]) / 20))
    mapped_density = results["lobster_density"].weighted(results["reef_area"].fillna(0)).mean()
    assert float(mapped_density) == pytest.approx(float(detected_density.sum()), rel=1e-3)
    assert "lobster_density" not in toy.run_scenario()


def test_questions_table_averages_replicates_by_answer():
    hypotheses = [
        {"name": f"{supply} {predation_fraction}", "description": "So."}
        | {"answers": {"larvae": f"x{supply}", "predation": f"x{predation_fraction}"}}
        | {"parameters": {"mainland_supply": supply, "predation_share": predation_fraction}}
        for supply in (0, 2)
        for predation_fraction in (0.1, 1)
    ]
    scenario = toy.build_scenario(hypotheses=hypotheses, ensemble={"replicates": 8})
    results = kelpcast.run(scenario, out="out")
    cover, hypothesis_indices = (results["barrens_cover_pct"].values[:, -1, -1], results["hypothesis_number"].values)
    table = pd.read_csv("out/questions.csv", index_col="answer")["barrens_cover_pct"]
    expected = [cover[hypothesis_indices > 1].mean(), cover[hypothesis_indices % 2 == 0].mean()]
    np.testing.assert_allclose(table[["x2", "x0.1"]], expected, rtol=1e-4)
    hypotheses[1]["answers"] = {"larvae": "x0"}
    assert "predation" in toy.capture_input_error(hypotheses=hypotheses)


def test_unconverged_fits_give_one_warning_with_worst_diagnostics():
    diagnostics = {"a": (1.2, 30), "b": (1.4, 50), "c": (1.1, 20), "d": (1.01, 300)}
    rows = [[name, 1.0, *values] for name, values in diagnostics.items()]
    columns = ["hypothesis", "mainland_supply", "r_hat", "effective_draws"]
    pd.DataFrame(rows, columns=columns).to_csv("draws.csv", index=False)
    hypotheses = [{"name": name, "description": name} for name in diagnostics]
    study = prepare_scenario(toy.build_scenario(hypotheses=hypotheses, fitted={"draws": "draws.csv"}))
    [message] = [warning for warning in study.messages.warnings if "converge" in warning]
    assert "(a, b, c), at worst" in message and "R-hat 1.40, 20 effective" in message
