"""Tests of the single-reef and alternative-model commands, through the CLI."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
from SALib.test_functions import Ishigami
from scipy.special import expit, logit

from kelpcast import validation
from kelpcast.reef_analysis import sensitivity
from kelpcast.reef_analysis.thresholds import fit_threshold
from local_dynamics.bifurcation import DeterministicTriton, build_point_estimates
from local_dynamics.monte_carlo import Experiment
from local_dynamics.species import URCHIN

pytestmark = pytest.mark.usefixtures("toy_coast")


@pytest.fixture
def run_json(cli):
    def run_command(*arguments):
        result = cli(*arguments, "--json")
        assert result.code == 0, result.err
        return json.loads(result.out)

    return run_command


def test_validate_passes_published_results_except_known_misses(run_json):
    rows = pd.DataFrame(run_json("validate", "--fast")["rows"])
    assert rows["verdict"].value_counts().to_dict() == {"pass": 18, "known miss": 2}


def test_validate_fails_when_the_model_is_wrong(cli, monkeypatch):
    monkeypatch.setattr("local_dynamics.monte_carlo.URCHIN", replace(URCHIN, recruiting_chance=0.2))
    monkeypatch.setattr(validation, "YIELD_FISHING_MORTALITIES", np.array([0.5, 1, 1.5]))
    result = cli("validate", "--fast", "--json")
    assert result.code == 1 and json.loads(result.out)["rows"][0]["verdict"] == "FAIL"


def test_reef_reproduces_three_published_risks(run_json):
    assert 0.45 <= run_json("reef")["probability_barrens"] <= 0.57
    assert 0.67 <= run_json("reef", "--set", "urchin_recruitment=2500:10000")["probability_barrens"] <= 0.85
    assert 0.50 <= run_json("reef", "--set", "fishing_mortality=2:2.5")["probability_barrens"] <= 0.62
    assert not list(Path().glob("kelpcast-*"))


def test_reef_catch_equals_equilibrium_catch_without_grazing(run_json):
    settings = ("fishing_mortality=1.3", "lobster_recruitment=350", "lobster_mortality=0.23", "grazing=0")
    summary = run_json("reef", "--runs", 3000, *(argument for text in settings for argument in ("--set", text)))
    assert summary["mean_catch"] == pytest.approx(946.3, rel=0.015)
    assert (summary["probability_recovered"], summary["mean_years_to_shift"]) == (1, None)


def test_reef_writes_figure_and_run_table(cli):
    assert "Extensive barrens" in cli("reef", "--start", "barrens", "--runs", 50, "--years", 5).out
    assert Path("kelpcast-reef/reef.png").exists() and len(pd.read_csv("kelpcast-reef/runs.csv")) == 50


def test_handling_offset_range_is_sampled_per_run():
    mixed = Experiment({"handling_offset_mm": (48.91, 71.01)}, runs=40, years=20)
    final = mixed.run().urchins[-1]
    for run, offset_mm in list(enumerate(mixed.draw_parameters()["handling_offset_mm"]))[::13]:
        assert Experiment({"handling_offset_mm": offset_mm}, runs=40, years=20).run().urchins[-1, run] == final[run]


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("reef --set grazng=5", "Did you mean 'grazing'"),
        ("reef --set grazing=7:4", "reversed"),
        ("reef --set grazing=-1", "from 0"),
        ("reef --set grazing=nan", "from 0"),
        ("reef --set grazing", "grazing=VALUE"),
        ("reef --set barrens_recruitment=2", "from 0 to 1"),
        ("reef --set max_size_mm=100", "min_size_mm"),
        ("reef --runs 0", "--runs 0"),
        ("reef --runs 99999999", "the limit is"),
        ("analyse sensitivity --samples 30", "--samples 30"),
        ("analyse yield --set fishing_mortality=1", "sweeps it"),
        ("analyse hysteresis --ramp cull_rate=1", "range"),
        ("targets", "either"),
        ("targets --urchins-per-m2 -1", "-1"),
        ("opinion feedback A>A,A>B", "stable"),
        ("opinion feedback A>B>C", "not a link"),
        ("opinion warning --column kelp", "Give the file"),
    ],
)
def test_invalid_arguments_exit_2_without_output(cli, arguments, expected_message):
    result = cli(*arguments.split())
    assert (result.code, result.out) == (2, "") and expected_message in result.err
    assert not list(Path().glob("kelpcast-*"))


def test_threshold_intervals_cover_a_known_point():
    rng, truth, covered = np.random.default_rng(0), (logit(0.05) + 6) / 0.01, []
    for _ in range(200):
        x = rng.uniform(0, 1000, 400)
        fit = fit_threshold(x, rng.random(400) < expit(0.01 * x - 6), 0.05)
        covered.append(fit.low < truth < fit.high)
    assert 0.91 < np.mean(covered) < 0.99


def test_fit_threshold_flags_unreliable_fits():
    rng, x = np.random.default_rng(0), np.linspace(0, 100, 2000)
    assert "separates" in fit_threshold(x, x > 40, 0.5).caution
    assert "outside" in fit_threshold(x, rng.random(2000) < expit(0.02 * x - 1), 0.05).caution
    assert "fewer than" in fit_threshold(x, x < 0, 0.5).caution
    assert "does not clearly" in fit_threshold(x, np.arange(2000) % 2, 0.5).caution


def test_thresholds_command_reports_estimates_above_lower_bounds(run_json):
    summary = pd.DataFrame(run_json("analyse", "thresholds", "--runs", 2000, "--out", "out")["thresholds"])
    usable = summary[summary["caution"] == ""]
    assert len(summary) == 6 and (usable["low_g"] < usable["biomass_g"]).all() and len(usable) >= 3


def test_each_intervention_changes_risk_in_expected_direction(run_json):
    curves = pd.DataFrame(run_json("analyse", "risk", "--runs", 128, "--out", "out")["curves"])
    risk = curves.groupby("levers")["chance"].mean()
    assert len(risk) == 32 and risk["low lobster recruitment"] > risk["none"]
    assert risk[["culling", "maximum size", "translocation", "low urchin recruitment"]].max() < risk["none"]
    assert risk["culling + translocation"] < risk[["culling", "translocation"]].min()


def test_ecologically_sustainable_yield_is_below_the_maximum(run_json):
    summary = run_json("analyse", "yield", "--runs", 500)
    sustainable, maximum = summary["ecologically_sustainable_yield"], summary["maximum_sustainable_yield"]
    assert sustainable["fishing_mortality"] < maximum["fishing_mortality"]
    assert sustainable["catch_g"] < maximum["catch_g"] < summary["single_species_maximum"]["catch_g"]


def test_hysteresis_spans_the_known_urchin_biomasses(run_json):
    """With no lobsters, emergent biomass is 46.2 g per gram of mean recruits."""
    summary = run_json(
        "analyse", "hysteresis", "--ramp", "urchin_recruitment=0:4000", "--set", "attack=0", "--out", "out"
    )
    emergent = np.array([summary["two_states_from"], summary["two_states_to"]]) * 0.39 * 46.2
    np.testing.assert_allclose(emergent, [840, 64_200], atol=40 * 0.39 * 46.2)


def test_stochastic_recruitment_shifts_deterministically_stable_reefs():
    """The hysteresis ramps carry a caution about this."""
    for start, cull_rate in ("kelp", 0.05), ("barrens", 2):
        settings = build_point_estimates(1, {"cull_rate": cull_rate}, "III", start)
        steady_cover = DeterministicTriton(settings, "fishing_mortality").equilibrate(1.3)[0]
        assert (steady_cover > 0.5) == (start == "kelp")
        runs = Experiment({name: values[0] for name, values in settings.items()}, start=start, runs=500).run()
        assert (runs.is_barrens if start == "kelp" else runs.is_recovered).mean() > 0.1


@pytest.mark.parametrize("method", ["efast", "sobol"])
def test_total_indices_match_ishigami_function(method):
    def evaluate_model(factors):
        return {"y": Ishigami.evaluate(np.column_stack(list(factors.values())))}

    table = sensitivity.compute_sensitivity_indices(
        evaluate_model, dict.fromkeys("abc", (-np.pi, np.pi)), method, 4096, 1
    ).set_index("factor")
    np.testing.assert_allclose(table.loc[[*"abc", "(dummy)"], "total"], [0.558, 0.442, 0.244, 0], atol=0.04)


@pytest.mark.parametrize("method", ["efast", "sobol"])
def test_indices_are_reproducible_with_seed_zero(method):
    def evaluate_model(factors):
        return {"y": factors["a"] * factors["b"]}

    first, repeated, other = (
        sensitivity.compute_sensitivity_indices(evaluate_model, dict.fromkeys("ab", (0, 1)), method, 200, seed)
        for seed in (0, 0, 1)
    )
    assert first.equals(repeated) and not first.equals(other)


def test_efast_is_accurate_for_15_factors_and_warns_below_min_samples():
    """In a weighted sum, each factor's first-order index is its squared weight over the sum of squares."""
    weights = dict(zip("abcdefghijklmno", 0.85 ** np.arange(15), strict=True))
    exact = np.square([*weights.values(), 0]) / np.square([*weights.values()]).sum()

    def compute_max_error(samples):
        table = sensitivity.compute_sensitivity_indices(
            lambda factors: {"y": sum(weights[name] * factors[name] for name in weights)},
            dict.fromkeys(weights, (0, 1)),
            "efast",
            samples,
            1,
        ).set_index("factor")
        return abs(table.loc[[*weights, "(dummy)"], "first_order"] - exact).max()

    assert sensitivity.compute_min_efast_samples(len(weights)) == 961
    with pytest.warns(UserWarning, match="16 factors eFAST needs 961"):
        assert compute_max_error(961) < 0.025 and compute_max_error(500) > 0.05


def test_fishing_and_urchin_recruitment_lead_the_forward_shift(run_json):
    summary = run_json("analyse", "sensitivity", "--samples", 200)
    table = pd.DataFrame(summary["indices"])
    assert "eFAST needs 961 samples" in summary["findings"][-1]
    ranked_factors = table.query("shift == 'forward' and output == 'first_component'")["factor"]
    assert list(ranked_factors[:2]) == ["fishing_mortality", "urchin_recruitment"]
    assert table.groupby(["shift", "output"]).ngroups == 8


@pytest.mark.system
def test_spatial_sensitivity_ranks_assumed_and_published_parameters(run_json):
    extra = "[parameters]\nseaweed_capacity = 3.4e5\nseaweed_supply = 5000\nattack = 2e-7\n"
    scenario = toy.write_scenario(extra, toy.SCENARIO_TEXT.replace("2034", "2030"))
    table = pd.DataFrame(
        run_json("analyse", "sensitivity", scenario, "--samples", 65, "--method", "efast", "--workers", 1)["indices"]
    )
    stock = table.query("output == 'legal_pct_of_unfished'").set_index("factor")
    assert stock.loc[["male_growth", "reef_area_scale", "larval_spread_km"], "source"].eq("assumed").all()
    assert (
        stock.loc["fishing_mortality", "rank"] == 1
        and stock.loc["male_growth", "total"] > stock.loc["(dummy)", "total"]
    )


def test_targets_converts_between_urchin_and_lobster_densities(run_json):
    assert run_json("targets", "--urchins-per-m2", 0.2)["large_lobsters_per_ha"] == pytest.approx(34.0, rel=0.03)
    inverse = run_json("targets", "--large-lobsters-per-ha", 183.1, "--habitat", "barrens")
    assert inverse["urchins_per_m2"] == pytest.approx(0.25, rel=0.03)


def test_trophic_models_are_bistable_and_lobster_harvest_ranks_first(run_json):
    summary = run_json("opinion", "trophic", "--samples", 65, "--out", "out")
    unculled = pd.DataFrame(summary["two_states"]).query("urchin_harvest == 0")
    assert len(unculled.dropna()) == 2 and summary["ranking"][0]["factor"] == "lobster_harvest"


def test_feedback_reads_interaction_network_from_file(run_json):
    Path("web.txt").write_text("# my reef\nkelp > snail\nsnail -o kelp\n", "utf-16")
    signs = {
        (row["push"], row["response"]): row["sign"] for row in run_json("opinion", "feedback", "web.txt")["responses"]
    }
    assert (signs["kelp", "snail"], signs["snail", "kelp"]) == ("+", "−")


def test_early_warning_detects_trend_and_rejects_short_series(cli, run_json):
    values = np.cumprod(0.95 + np.linspace(0, 0.1, 30) * (-1) ** np.arange(30))
    series = pd.DataFrame({"Year": range(1990, 2020), "Kelp": values})[::-1]
    series.to_csv("kelp.csv", index=False)
    assert run_json("opinion", "warning", "kelp.csv", "--out", "out")["warning"] is True
    series[:8].to_csv("kelp.csv", index=False)
    result = cli("opinion", "warning", "kelp.csv")
    assert (result.code, result.out) == (2, "") and "too short" in result.err


def test_early_warning_does_not_outperform_urchin_monitoring(run_json):
    """This is why a forecast has no early-warning map."""
    summary = run_json("opinion", "warning", "--runs", 150, "--out", "out")
    test, density_monitoring = summary["methods"]
    assert not summary["test_beats_watching"] and test["false_alarms"] == pytest.approx(
        density_monitoring["false_alarms"], abs=0.01
    )
