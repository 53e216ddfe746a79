"""Tests of the features that agency data need: several indices, tags, two sexes and no reef map."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.assessment.pooled_model import SERIES_NAMES
from kelpcast.assessment.problem import run_on_grid
from kelpcast.assessment.problem_builder import build_assessment_problem
from kelpcast.assessment.stock import prepare_stock
from kelpcast.assessment.tag_growth import fit_growth, read_tags
from kelpcast.execution.executors import Executor
from kelpcast.scenario import loader
from local_dynamics.species import GROWTH_PARAMETERS, LOBSTER

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
NEW_ZEALAND = toy.ROOT / "examples" / "new_zealand"
YEARS = range(2025, 2037)
ZONE = {"file": "zone.geojson", "from": 2028}


def build_problem(scenario):
    return build_assessment_problem(prepare_stock(loader.read_raw_scenario(scenario)))


def build_nonspatial_scenario(**assessment):
    time = {"start": YEARS[0], "end": YEARS[-1]}
    return {"time": time, "assessment": {"observations": "series.csv", "draws": 64} | assessment}


def write_catches(**columns):
    table = pd.DataFrame({"year": YEARS, "catch_t": np.linspace(6.4, 4.7, len(YEARS))} | columns)
    table.to_csv("series.csv", index=False)


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"reserves": [ZONE]},
        {"fishery": {"size_limits": [ZONE | {"min_size_mm": 125}]}},
        {"translocation": [{"file": "zone.geojson", "number": 3000, "size_mm": 160, "year": 2028}]},
    ],
)
def test_pooled_model_matches_spatial_model(rules):
    write_catches(catch_t=2.0)
    scenario = toy.build_scenario(**build_nonspatial_scenario() | {"fishery": None} | rules)
    scenario.get("fishery", {}).pop("fishing_mortality", None)
    uniform_parameters = {"urchin_recruitment": 0, "lobster_recruitment": 350}
    scenario |= {"initial": {"urchins_per_m2": 0}, "parameters": uniform_parameters}
    problem = build_problem(scenario)
    point = np.zeros((1, problem.parameter_space.parameter_count))
    point[0, 0] = 1
    run = problem.run_model(point)
    grid = run_on_grid(problem, run.trials.history, 4, Executor(1)).mean(axis=0)
    for name in "catch_t", "legal_lobster_t", "large_lobster_t", "fishable_kg_per_ha":
        row = SERIES_NAMES.index(name)
        np.testing.assert_allclose(run.series[0, row], grid[row], rtol=0.015, err_msg=name)


def test_invulnerable_females_remain_at_unfished_abundance():
    write_catches()
    problem = build_problem(build_nonspatial_scenario(male={}, female={}, starts_unfished=True))
    trials = problem.parameter_space.transform_points(np.zeros((2, problem.parameter_space.parameter_count)))
    steady_t = np.broadcast_to(trials.history.mean_recruits_t[:, None], (2, len(YEARS), 1))
    history, vulnerability = replace(trials.history, recruits_t=steady_t), np.array([[1, 0], [1, 1]])
    numbers = problem.pooled_model.simulate_trials(history, trials.catch_factors, vulnerability).numbers[..., -16:]
    change = numbers[:, -1, 0].sum(axis=-1) / numbers[:, 0, 0].sum(axis=-1)
    assert change[0, 1] == pytest.approx(1, abs=1e-3) and change[0, 0] < change[1, 0] < 0.9


@pytest.mark.system
def test_nonspatial_fit_to_declining_catches_retains_exploitation_prior():
    write_catches()
    fit = kelpcast.assess(build_nonspatial_scenario(), out="fit")
    final_status = fit.tables["lobster_stock"].iloc[-1]
    assert "cannot give the size of the stock" in fit.findings[1] and "legal_t" in fit.findings[1]
    # With nothing else to go on, exploitation keeps to its prior of 0.05 to 0.8.
    assert 0.1 < final_status["exploitation"] < 0.5 and final_status["legal_t_p95"] > 5 * final_status["legal_t_p05"]
    quantiles = fit.table.set_index("quantity").loc["exploitation", ["p05", "median", "p95"]]
    rates = np.log(-np.log1p(-quantiles.to_numpy(float)))
    np.testing.assert_allclose(rates, np.log(0.287) + 0.879 * np.array([-1.645, 0, 1.645]), atol=0.45)
    assert "Priors beside posteriors" in Path("fit/report.html").read_text("utf-8")


def test_residuals_are_invariant_to_scale_of_each_index():
    def compute_residuals(factor):
        rate = np.linspace(2, 1, len(YEARS)) * np.where(np.array(YEARS) > 2030, factor, 1)
        write_catches(catch_rate=rate, series=["logbook" if year > 2030 else "returns" for year in YEARS])
        problem = build_problem(build_nonspatial_scenario())
        return problem.compute_residuals(problem.run_model(np.zeros((1, problem.parameter_space.parameter_count))))

    np.testing.assert_allclose(compute_residuals(1), compute_residuals(12), atol=1e-4)


def test_fit_growth_recovers_parameters_from_simulated_tags():
    rng, truth = np.random.default_rng(0), np.array([[190, 0.2], [150, 0.12]])
    sex, years = rng.integers(2, size=1500), rng.integers(1, 4, 1500)
    size_mm = release_mm = rng.uniform(80, 140, 1500)
    for step in range(3 * 26):  # a year's increment is spread over its fortnights
        yearly_mm = (truth[sex, 0] - size_mm) * -np.expm1(-truth[sex, 1])
        size_mm = size_mm + yearly_mm / 26 * (step < 26 * years)
    returns = {"release_mm": release_mm, "recapture_mm": size_mm + rng.normal(0, 2, 1500)}
    returns["recapture_mm"][0] += 90  # misread
    table = pd.DataFrame(returns | {"years": years, "sex": np.array(["M", "F"])[sex]})
    table.to_csv("tags.csv", index=False)
    write_catches()
    section = prepare_stock(loader.read_raw_scenario(build_nonspatial_scenario(tags="tags.csv"))).section.tags
    default_parameters = dict(zip(GROWTH_PARAMETERS, [210, 0.16, 150, 0.15], strict=True))
    np.testing.assert_allclose(
        np.exp(fit_growth(read_tags(section, LOBSTER), default_parameters).log_parameters), truth.ravel(), rtol=0.04
    )
    table.assign(sex=sex + 1).to_csv("tags.csv", index=False)
    with pytest.raises(kelpcast.InputError, match=r"tags\.csv gives sex as .*male = "):
        read_tags(section, LOBSTER)


@pytest.mark.skipif(not (NEW_ZEALAND / "data").is_dir(), reason="needs the New Zealand files")
@pytest.mark.parametrize(("name", "indices", "samples"), [("cra2", 8, 0), ("cra3", 9, 116)])
def test_new_zealand_files_are_read_unmodified(name, indices, samples):
    """Size samples are added up by year, region and sex."""
    problem = build_problem(NEW_ZEALAND / f"{name}.toml")
    assert (len(problem.errors.scaled), len(problem.sizes.samples)) == (indices, samples)
    reported_t = pd.read_csv(NEW_ZEALAND / "data" / f"{name}_catch.csv").filter(regex="_t$").sum().sum()
    assert problem.series.query("is_taken")["value"].sum() == pytest.approx(reported_t)


@pytest.mark.parametrize("starts_unfished", [True, False])
def test_fishing_elasticity_approximates_numerical_derivative(starts_unfished):
    pd.DataFrame({"year": range(1997, 2037), "catch_t": 5.0}).to_csv("series.csv", index=False)
    time = {"time": {"start": 1997, "end": 2036}}
    problem = build_problem(build_nonspatial_scenario(starts_unfished=starts_unfished) | time)
    points = np.zeros((400, problem.parameter_space.parameter_count))
    points[:, 0] = np.linspace(-0.5, 1.5, 400)
    run = problem.run_model(points)
    log_fishing = problem.compute_mean_log_fishing(run)
    slope = -np.gradient(log_fishing, np.log(run.trials.history.mean_recruits_t[:, 0]))
    is_moderate = (np.log(0.05) < log_fishing) & (log_fishing < np.log(0.3))
    assert slope[is_moderate].max() > 2 * slope[is_moderate].min()
    np.testing.assert_allclose(problem.compute_fishing_elasticity(run)[is_moderate, 0], slope[is_moderate], rtol=0.3)


def test_areas_with_shared_catch_form_one_catch_group():
    Path("series.csv").write_text("year,area,catch_t\n2025,1+2,5\n2025,3,2\n2026,1+2,5\n2026,3,2\n")
    groups = build_problem(build_nonspatial_scenario(areas=["1", "2", "3"])).catch_groups
    assert groups.any(axis=1).tolist() == [[True, True, False], [False, False, True]]


@pytest.mark.system
def test_short_index_does_not_exclude_high_exploitation():
    write_catches(catch_rate=[np.nan] * 8 + [1.0, 1.1, 0.9, 1.0])
    fit = kelpcast.assess(build_nonspatial_scenario())
    assert "cannot give the size of the stock" in fit.findings[1]
    # The prior's 95th percentile is 0.70.
    assert fit.table.set_index("quantity").loc["exploitation", "p95"] > 0.55
