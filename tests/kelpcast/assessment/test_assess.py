"""Tests of `kelpcast.assess` and of imported lobster inputs, on the toy coast."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.assessment.size_composition import compute_deviance_residuals
from local_dynamics import equilibrium
from local_dynamics.species import LOBSTER

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
SMALL_FIT = {"assessment": {"draws": 10, "most_runs": 8000}, "time": {"start": 2025, "end": 2032}}
DRAW_COUNT = 640
NO_URCHINS = {"initial": {"urchins_per_m2": 0}, "parameters": {"urchin_recruitment": 0}}


def assess_series(text, **overrides):
    Path("series.csv").write_text(text)
    return kelpcast.assess(toy.build_scenario(fishery=None, **SMALL_FIT | overrides), observations="series.csv")


def test_deviance_residuals_are_unbiased_for_low_counts():
    observed = np.random.default_rng(0).poisson(0.4, 5000)
    candidate_means = np.linspace(0.2, 0.6, 81)
    squares = (compute_deviance_residuals(candidate_means[:, None], observed) ** 2).sum(axis=1)
    assert candidate_means[squares.argmin()] == pytest.approx(observed.mean(), abs=0.005)


@pytest.mark.system
def test_assess_recovers_three_simulated_areas_and_forecast_reproduces_fit(
    toy_coast, monkeypatch, reduced_sampler_budget
):
    fits, original_assess = [], kelpcast.assess
    monkeypatch.setattr(
        kelpcast, "assess", lambda *args, **kwargs: fits.append(original_assess(*args, **kwargs)) or fits[0]
    )
    recovery = runpy.run_path(str(toy.ROOT / "benchmarks" / "lobster_recovery.py"))
    # With fewer draws, Monte Carlo error dominates the median depletion.
    recovery_table = recovery["run_trial"](0, toy_coast, draws=DRAW_COUNT, most_runs=200_000)
    # The fit is more accurate than the legal biomass estimates in its input.
    assert recovery_table["error"].median() < recovery["CV"]["legal_t"]
    # Of 20 independent 90% intervals, under 14 hold the truth once in 400 trials.
    assert recovery_table["covered"].mean() >= 0.7
    # The model is correct here. A degree of freedom for each empty size class would give p = 1.
    assert 0.01 < fits[0].summary["misfit_p"] < 0.99
    Path("areas.gpkg").unlink()
    scenario = recovery["write_coast"](toy_coast) | {"lobsters": {"fitted": "fit/fitted_lobsters.csv"}}
    run = kelpcast.run(scenario, replicates=DRAW_COUNT).sel(year=2017).drop_sel(area="all")
    fitted = pd.read_csv("fit/lobster_stock.csv").query("year == 2017")
    np.testing.assert_allclose(run["legal_lobster_t"].median("replicate"), fitted["legal_t"], rtol=0.04)
    np.testing.assert_allclose(run["legal_lobster_t"].quantile(0.95, "replicate"), fitted["legal_t_p95"], rtol=0.06)
    observed = pd.read_csv("series.csv").query("year == 2017")["catch_rate"]
    assert np.nanmax(abs(np.log(run["catch_rate"].median("replicate").values / observed))) < 0.35


def test_catch_only_fit_reports_stock_as_non_identifiable():
    fit = assess_series("year,catch_t\n" + "".join(f"{year},5\n" for year in range(2025, 2031)))
    unidentified = set(fit.table["quantity"][~fit.table["pinned_down"]])
    assert {"lobster_mortality", "male_growth", "legal_t in 2030, area 1"} <= unidentified
    assert "are not findings" in " ".join(fit.findings) and fit.shown["median"].isna()[:3].all()


def test_assess_flags_inconsistent_series(reduced_sampler_budget):
    rows = "".join(f"{2025 + index},5,{(3, 30)[index % 2]},0.02\n" for index in range(6))
    fit = assess_series("year,catch_t,legal_t,legal_cv\n" + rows, assessment={"draws": 10, "most_runs": 100_000})
    assert "No values fit" in fit.findings[0]


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("year,area,catch_t\n2025,1,2\n2026,7,2\n", "row 3: there is no area '7'"),
        ("year,catch_t\n2025,5000\n2026,5200\n", "row(s) 2, 3: catch_t is more than any stock"),
        ("year,legal_t\n2025,9\n2026,8\n2027,9000\n", "row(s) 4: legal_t are over 50 times off"),
        ("year,catch_t,unfished_share\n2025,5,15\n", "row 2: unfished_share = '15' is outside"),
        ("year,catch_t,legal_t\n2025,5,0.01\n", "row(s) 2: catch_t, legal_t contradict"),
        ("year,catch_rate\n2025,1\n2026,2\n", "nothing gives the stock's size"),
        ("year,catch_t\n1990,5\n", "row 2: 1990 is outside the run"),
    ],
)
def test_invalid_series_error_names_file_and_rows(text, expected_message):
    with pytest.raises(kelpcast.InputError) as raised:
        assess_series(text)
    assert expected_message in str(raised.value) and "series.csv" in str(raised.value)


def run_with_imported_recruits(**settings):
    rows = [
        (year, area, count)
        for year, count in zip(range(2025, 2029), (9000, 9000, 3000, 3000), strict=True)
        for area in (1, 2)
    ]
    pd.DataFrame(rows, columns=["year", "area", "recruits"]).to_csv("recruits.csv", index=False)
    lobsters = {"recruitment": "recruits.csv", "future_variation": False, "recent_years": 2} | settings
    fixed_parameters = NO_URCHINS["parameters"] | {"lobster_mortality": 0.2, "lobster_movement_m": 0}
    overrides = {"time": {"end": 2140}, "fishery": {"fishing_mortality": 0}, "parameters": fixed_parameters}
    return toy.run_scenario(lobsters=lobsters, ensemble={"replicates": 1}, **NO_URCHINS | overrides)


@pytest.mark.parametrize(
    ("future", "recruit_count", "expected_message"), [("long-term", 6000, "long-term mean"), ("recent", 3000, "50% of")]
)
def test_imported_recruits_and_future_recruitment_determine_equilibrium_stock(future, recruit_count, expected_message):
    results = run_with_imported_recruits(future_recruitment=future)
    per_recruit = equilibrium.compute_unfished_per_recruit(LOBSTER.growth_matrix, 0.2)[:, 0]
    recruits_t = recruit_count * LOBSTER.weight_g[0] / 1e6
    assert toy.compute_series_mean(results, "large_lobster_t", area="1") == pytest.approx(
        recruits_t * per_recruit @ LOBSTER.is_large, rel=2e-3
    )
    for name in "eggs_pct_of_unfished", "legal_pct_of_unfished":
        assert toy.compute_series_mean(results, name) == pytest.approx(100 * recruit_count / 6000, rel=2e-3)
    assert expected_message in results.attrs["assumptions"]


def test_starting_sizes_initialise_stock_and_are_reported_by_size():
    Path("sizes.csv").write_text("area,size_mm,number\n1,212,1000\n2,212,3000\n")
    parameters = {
        "urchin_recruitment": 0,
        "lobster_mortality": 0.1,
        "lobster_movement_m": 0,
        "lobster_recruitment": 350,
    }
    results = toy.run_scenario(
        lobsters={"starting_sizes": "sizes.csv"},
        parameters=parameters,
        fishery={"fishing_mortality": 1, "displace_effort": False},
        reserves=[{"file": "zone.geojson"}],
        time={"end": 2025},
    )
    by_size = (
        results["lobsters_per_ha_by_size"]
        .mean("replicate")
        .sel(size_mm=slice(200, None))
        .sum("size_mm", skipna=False)[0]
    )
    expected = [
        [1000 / 93 * np.exp(-1.1), 1000 / 93 * np.exp(-0.1)],
        [3000 / 87 * np.exp(-1.1), 0],  # area 2 has no reserve
    ]
    np.testing.assert_allclose(by_size[:2], expected, rtol=0.01)


STEADY_STATE_CSV = "year,catch_t,legal_t\n" + "".join(f"{year},5,12.5\n" for year in range(2025, 2031))


@pytest.mark.system
def test_effort_until_fits_earlier_catches_and_imposes_later_catches():
    """At a steady state, fishing mortality is the catch over the stock, however it was set."""
    fit = assess_series(STEADY_STATE_CSV, assessment={"draws": 64, "effort_until": 2027}, **NO_URCHINS)
    stock = fit.tables["lobster_stock"].set_index("year")
    # Six estimates with a cv of 0.2 leave an SE of 8%.
    np.testing.assert_allclose(-np.log1p(-stock["exploitation"]), 5 / 12.5, rtol=0.16)
    catches = fit.tables["lobster_fit"].query("measure == 'catch_t'").set_index("year")
    np.testing.assert_allclose(catches["fitted"], 5, rtol=0.05)  # the catch's own cv
    np.testing.assert_allclose(catches["on_grid"], 5, rtol=0.05)
    is_exact = catches["p95"] / catches["p05"] < 1.02  # a fitted catch's interval spans 15%
    assert list(catches.index[is_exact]) == [2028, 2029, 2030]
    assert "catch followed effort up to 2027" in fit.findings[-1]


@pytest.mark.parametrize(
    ("text", "year", "fishery", "expected_message"),
    [
        (STEADY_STATE_CSV, 2020, None, "before every catch"),
        (STEADY_STATE_CSV, 2027, {"tac": [{"tonnes": 5}]}, r"fishery.tac\[1\] sets the fishing in 2025"),
        ("year,catch_t\n2025,5\n2026,5\n", 2026, None, "needs size samples or an estimate"),
    ],
)
def test_effort_until_is_rejected_when_inapplicable(text, year, fishery, expected_message):
    Path("series.csv").write_text(text)
    scenario = toy.build_scenario(fishery=fishery, **SMALL_FIT | {"assessment": {"effort_until": year}})
    with pytest.raises(kelpcast.InputError, match=expected_message):
        kelpcast.assess(scenario, observations="series.csv")
