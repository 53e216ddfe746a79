"""Hypotheses (operating models) in scenarios, forecasts, plans and fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import toy

import kelpcast
from kelpcast.calibration.posterior_predictive import update_hypothesis_weights
from kelpcast.observations.predation_trials import PredationTrial
from local_dynamics.parameters import get_point_estimates
from local_dynamics.species import TASMANIA
from spatial.model import assign_hypothesis_index

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
LOW_SUPPLY = {"name": "few", "description": "Few larvae come.", "parameters": {"mainland_supply": 0}}
HIGH_SUPPLY = {"name": "many", "description": "Many larvae come.", "parameters": {"mainland_supply": 2}}


def build_scenario(*hypotheses, **changes):
    defaults = {"initial": {"urchins_per_m2": 0.4}, "ensemble": {"replicates": 12}}
    return toy.build_scenario(hypotheses=list(hypotheses or (LOW_SUPPLY, HIGH_SUPPLY)), **defaults | changes)


def build_fished_scenario(**planning):
    scenario = build_scenario(planning={"from": 2027} | planning)
    return scenario | {"fishery": {"conditioning": [{"catch_tonnes": 6, "fishing_mortality": 1.3}]}}


def test_every_prefix_of_replicates_is_allocated_by_weight():
    rng = np.random.default_rng(0)
    for _ in range(20):
        weights = rng.dirichlet(np.full(rng.integers(2, 6), 2.0))
        hypothesis_indices = [assign_hypothesis_index(replicate, tuple(weights)) for replicate in range(600)]
        for count in 3, 20, 100, 600:
            counts = np.bincount(hypothesis_indices[:count], minlength=len(weights))
            np.testing.assert_allclose(counts, count * weights, atol=1.5)


def test_low_weight_hypotheses_receive_their_combined_allocation():
    hypothesis_indices = np.array([assign_hypothesis_index(replicate, (0.8, *[0.004] * 50)) for replicate in range(20)])
    assert (hypothesis_indices == 0).sum() in (16, 17)


def test_mixture_replicates_equal_single_hypothesis_runs():
    mixed = kelpcast.run(build_scenario(LOW_SUPPLY | {"weight": 1}, HIGH_SUPPLY | {"weight": 3}), out="mixed")
    table = pd.read_csv("mixed/hypotheses.csv").set_index("hypothesis")
    assert table[["weight", "replicates"]].to_numpy().tolist() == [[0.25, 3], [0.75, 9]]
    for index, hypothesis in enumerate((LOW_SUPPLY, HIGH_SUPPLY)):
        expected = kelpcast.run(build_scenario(parameters=hypothesis["parameters"]) | {"hypotheses": []})
        single_hypothesis = kelpcast.run(build_scenario(), hypothesis=hypothesis["name"])
        assert single_hypothesis["barrens_cover_pct"].equals(expected["barrens_cover_pct"])
        is_allocated = mixed["hypothesis_number"].values == index
        assert mixed["barrens_cover_pct"][is_allocated].equals(expected["barrens_cover_pct"][is_allocated])
        final_cover_pct = float(expected["barrens_cover_pct"][is_allocated, -1, -1].mean())
        assert table["barrens_cover_pct"][hypothesis["name"]] == pytest.approx(final_cover_pct, rel=1e-5)
    assert table["direction"].tolist() == ["fall", "rise"]
    page = Path("mixed/report.html").read_text("utf-8")
    assert "do not agree on the direction" in page and "if “Many larvae come”" in page
    with kelpcast.open_results("mixed") as saved:
        assert saved["hypothesis_number"].equals(mixed["hypothesis_number"])


def test_spread_map_shows_hypothesis_differences_and_not_process_error():
    supply = np.zeros((120, 6))
    supply[:60] = 12_000  # the northern half
    north = {"urchin_recruitment": toy.write_raster("north.tif", supply + 3000)}
    same = {"urchin_recruitment": 3000}
    scenario = build_scenario(LOW_SUPPLY | {"parameters": same}, HIGH_SUPPLY | {"parameters": north})
    kelpcast.run(scenario, replicates=30, out="both")
    with rasterio.open("both/maps/hypothesis_spread_2044.tif") as raster:
        by_row = raster.read(1, masked=True).mean(axis=1).compressed()
    assert by_row[:10].min() > 20 and by_row[-10:].mean() < by_row[:10].mean() / 4


def test_plan_reports_regret_by_option_and_hypothesis():
    plan = kelpcast.plan(build_fished_scenario(abalone_aud_per_ha=1e5), tac=[0, 3, 5], out="plan")
    table = pd.read_csv("plan/hypotheses.csv")
    assert set(plan.table) < set(table) and len(table) == 6
    means = table.groupby("option", sort=False)["barrens_cover_pct"].mean()
    np.testing.assert_allclose(means, plan.table["barrens_cover_pct"], rtol=1e-5)
    for _, rows in table.groupby("hypothesis"):
        expected_regret = rows["npv_million_aud"].max() - rows["npv_million_aud"]
        np.testing.assert_allclose(rows["regret_million_aud"], expected_regret, atol=1e-3)
    is_robust = table.groupby("option", sort=False)["barrens_risk"].max() <= 0.2
    expected_text = f"under each of the 2 hypotheses, “{is_robust[is_robust].index[-1]}” gives most catch"
    assert not is_robust.all() and expected_text in " ".join(plan.findings)


@pytest.mark.usefixtures("skip_rendering")
def test_regret_error_is_t_interval_of_paired_replicates():
    """Two replicates' values can be recovered from their 5th and 95th percentiles."""
    kelpcast.plan(build_fished_scenario(), tac=[0, 3], replicates=4, out="plan")
    for _, rows in pd.read_csv("plan/hypotheses.csv").groupby("hypothesis"):
        high, low = (rows[f"npv_million_aud_p{percentile}"].to_numpy() for percentile in ("95", "05"))
        first_range, second_range = (high - low) / 0.9
        # Student's t for one degree of freedom, and either way that the replicates may pair up.
        expected_errors = [
            pytest.approx(12.706 * abs(difference) / 2, rel=0.01)
            for difference in (first_range - second_range, first_range + second_range)
        ]
        errors = rows.sort_values("regret_million_aud")["regret_error_million_aud"].tolist()
        assert errors[0] == 0 and errors[1] > 0 and errors[1] in expected_errors


def test_recommended_option_satisfies_stock_floor():
    low_floor_plan = kelpcast.plan(
        build_fished_scenario(barrens_limit_pct=100, stock_floor_pct=2), tac=[2, 6], hypothesis="few"
    )
    assert "“6 t” gives most catch" in " ".join(low_floor_plan.findings)
    default_floor_plan = kelpcast.plan(build_fished_scenario(barrens_limit_pct=100), tac=[2, 6], hypothesis="few")
    assert default_floor_plan.table["floor_risk"].tolist() == default_floor_plan.table["stock_risk"].tolist()
    assert "“2 t” gives most catch" in " ".join(default_floor_plan.findings)
    infeasible_text = " ".join(
        kelpcast.plan(build_fished_scenario(barrens_limit_pct=100), tac=[2, 6], stock_floor=99).findings
    )
    assert "Every option fails the stock floor. The nearest is “2 t”" in infeasible_text


def test_find_respects_stock_floor_when_barrens_limit_is_infeasible():
    scenario = build_fished_scenario(stock_floor_pct=30, barrens_limit_pct=100)
    plan = kelpcast.plan(scenario, find=True, hypothesis="few")
    assert "each area's lobsters over 30% of unfished" in plan.findings[0]
    assert 0 < plan.table.query("floor_risk <= 0.2")["tac_t"].max() < 6
    findings_text = " ".join(kelpcast.plan(scenario, find=True, barrens_limit=0.001).findings)
    assert "not even zero" in findings_text and "meet the stock floor alone" in findings_text


def test_interrupted_run_resumes_with_same_hypothesis_allocation(monkeypatch):
    expected = kelpcast.run(build_scenario())
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):

        def raise_interrupt(*_):
            raise KeyboardInterrupt

        patched.setattr("kelpcast.forecast.workflow.summarise_replicates", raise_interrupt)
        kelpcast.run(build_scenario(), out="cut")
    next(Path("cut").glob(".unfinished/replicates/*3.npz")).unlink()
    assert kelpcast.run(build_scenario(), out="cut", resume=True).equals(expected)


@pytest.mark.parametrize(
    ("hypotheses", "expected_fragment"),
    [
        ([LOW_SUPPLY | {"weight": -1}, HIGH_SUPPLY | {"weight": 1}], "hypotheses[1].weight"),
        ([LOW_SUPPLY | {"weight": 2}, HIGH_SUPPLY], "hypotheses[2].weight is missing"),
        ([LOW_SUPPLY, LOW_SUPPLY], "another is named 'few'"),
        ([LOW_SUPPLY, HIGH_SUPPLY | {"fit": {"grazing": [4, 8]}}], "(many): it has no fit"),
        ([LOW_SUPPLY, HIGH_SUPPLY | {"trust": {"Nowhere": 0}}], "trust names 'Nowhere'"),
    ],
)
def test_invalid_hypothesis_raises_error_naming_it(hypotheses, expected_fragment):
    assert expected_fragment in toy.capture_input_error(hypotheses=hypotheses)


def test_calibrate_applies_likelihood_weights_of_each_hypothesis(skip_rendering):
    total = {"year": 2040, "measure": "urchins_per_m2", "sd": 0.02}
    totals = [total | {"name": "A", "value": 0.3}, total | {"name": "B", "value": 0.9}]
    hypotheses = [
        {"name": name, "description": name, "trust": {other: 0}} for name, other in (("low", "B"), ("high", "A"))
    ]
    narrow_prior = {"name": "cramped", "description": "c", "fit": {"mainland_supply": [0.001, 0.002]}}
    calibration = {"most_runs": 5000, "draws": 12, "totals": totals}
    calibration["fit"] = {"mainland_supply": [0.02, 10]}
    scenario = build_scenario(*hypotheses, narrow_prior, calibration=calibration, time={"end": 2040})
    with pytest.warns(UserWarning, match="under cramped pile against a bound"):
        fit = kelpcast.calibrate(scenario, out="fit")
    assert fit.table["at_bound"].tolist() == [False, False, True]
    assert fit.tables["evidence"]["low"].str.contains("not fitted, miss").tolist() == [False, True]
    for name, expected in ("low", 0.3), ("high", 0.9):
        results = kelpcast.run(scenario | {"fitted": {"draws": "fit/fitted_draws.csv"}}, hypothesis=name)
        assert toy.compute_series_mean(results, "urchins_per_m2", 2040) == pytest.approx(expected, rel=0.1)


def test_weight_update_never_eliminates_hypothesis():
    weights = np.array([0.5, 0.3, 0.2])
    np.testing.assert_allclose(update_hypothesis_weights(weights, np.zeros(3)), weights)
    np.testing.assert_allclose(update_hypothesis_weights(weights, np.array([-1e3, -1e3, 0])), [0.1, 0.06, 0.84])


@pytest.mark.parametrize(
    ("days", "lobsters_per_ha", "start_per_m2", "expected_per_m2"),
    [(840, 37.66, 0.12, 0.031), (955, 18.55, 2.31, 1.98)],
)
def test_predation_trial_density_matches_independent_calculation(days, lobsters_per_ha, start_per_m2, expected_per_m2):
    """North Bay and Elephant Rock's barrens, under TRITON's published estimates."""
    trial = PredationTrial(
        "", np.empty(0), 0, "", 0, 1, days=days, large_lobsters_per_ha=lobsters_per_ha, start_per_m2=start_per_m2
    )
    values = {
        name: np.array(value)
        for name, value in (get_point_estimates() | {"refuge_factor": 1, "predation_share": 1}).items()
    }
    assert trial.simulate_final_density(values, "III", TASMANIA) == pytest.approx(expected_per_m2, rel=0.02)
