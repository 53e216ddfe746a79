"""Fitted forecasts of tipping reefs, checked against prior replicates weighted by likelihood (importance sampling)."""

import numpy as np
import pytest
import toy
import xarray as xr

import kelpcast
from kelpcast.scenario.preparation import prepare_scenario
from spatial.random_streams import RandomStreams
from spatial.simulation import Simulation

pytestmark = [pytest.mark.usefixtures("skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
SUPPLY, SURVEY_YEAR, END = {"mainland_supply": [0.3, 2.7]}, 2015, 2040
DRAWS, ROUNDING = 400, 1e-4


def build_scenario(directory, names, **parameters):
    """Return a scenario of reefs 30 km apart, each of which is an area."""
    reefs = [toy.build_box(0, 30_000 * n, 500, 30_000 * n + 500) for n in range(len(names))]
    path = toy.write_vector(directory / "reefs.gpkg", *reefs, area=list(names))
    scenario = {
        "time": {"start": 1990, "end": END, "map_years": [END]},
        "habitat": {"reef": path, "cell_size_m": 1000},
        "areas": {"file": path, "name_field": "area"},
        "parameters": {"patch_m2_per_urchin": 0, "crowding_per_m2": 0} | parameters,
    }
    return scenario


def simulate_prior_cover(scenario, replicates, has_significant_weight=lambda cover_pct: True):
    """Simulate barrens cover under the prior. A replicate continues past the survey only if
    `has_significant_weight`.
    """
    model = prepare_scenario(scenario | {"parameters": scenario["parameters"] | SUPPLY}).model
    cover_pct = np.zeros((replicates, len(model.years), len(model.reef_m2)))
    for replicate, by_year in enumerate(cover_pct):
        simulation = Simulation(model, RandomStreams(9, replicate))
        for year, year_cover_pct in zip(model.years, by_year, strict=True):
            simulation.run_year()
            if year in (SURVEY_YEAR, 2025, END):
                year_cover_pct[:] = 100 * simulation.barrens
            if year == SURVEY_YEAR and not has_significant_weight(year_cover_pct):
                break
    areas = np.array(model.rules.area_names)[model.rules.area]
    return xr.DataArray(cover_pct, {"year": model.years, "area": areas}, ["replicate", "year", "area"])


def assert_matches_importance_sampling(scenario, cover, observed, directory):
    """Fit to `observed`, which maps each area to its barrens cover and SD in %, and compare the forecasts."""
    totals = [
        {"areas": [area], "year": SURVEY_YEAR, "measure": "barrens_cover_pct", "value": pct, "sd": sd}
        for area, (pct, sd) in observed.items()
    ]
    scenario = scenario | {"calibration": {"fit": SUPPLY, "totals": totals, "draws": DRAWS}}
    fit = kelpcast.calibrate(scenario, out=directory / "fit", workers=1, overwrite=True)
    diagnostics, reported = fit.summary, fit.tables["totals"]
    assert (abs(reported["mean"] - reported["observed"]) < 3 * reported["sd"]).all()
    assert diagnostics["converged"] and "agrees" in diagnostics["verdict"]
    scenario["fitted"] = {"draws": str(directory / "fit" / "fitted_draws.csv")}
    fitted = kelpcast.run(scenario, replicates=DRAWS, workers=1)["barrens_cover_pct"]

    residuals = [(cover.sel(year=SURVEY_YEAR, area=area) - pct) / sd for area, (pct, sd) in observed.items()]
    weights = np.exp(-sum(residual.values**2 for residual in residuals) / 2)
    weights /= weights.sum()
    relative_error = np.sqrt(weights @ weights + 1 / min(DRAWS, diagnostics["effective_draws"]))
    for area in observed:
        for year, measure in (SURVEY_YEAR, np.asarray), (2025, np.asarray), (END, lambda pct: pct > 50):
            exact, sampled = (measure(array.sel(year=year, area=area).values) for array in (cover, fitted))
            mean = weights @ exact
            sd = np.sqrt(max(weights @ (exact - mean) ** 2, sampled.var()))
            assert abs(sampled.mean() - mean) <= 3 * relative_error * sd + ROUNDING, (area, year)


@pytest.mark.system
def test_single_reef_posterior_is_exact_for_kelp_barrens_and_partial_cover(tmp_path):
    unfitted = simulate_prior_cover(scenario := build_scenario(tmp_path, "a"), 2000)
    for observed in (4, 2), (90, 5), (45, 10):
        assert_matches_importance_sampling(scenario, unfitted, {"a": observed}, tmp_path)


@pytest.mark.system
def test_posterior_is_exact_for_two_reefs_in_opposite_states(tmp_path):
    scenario = build_scenario(tmp_path, "ab", urchin_patchiness=1.2)
    unfitted = simulate_prior_cover(scenario, 3000, lambda pct: pct[0] < 4 + 7 * 3 and pct[1] > 92 - 7 * 8)
    assert_matches_importance_sampling(scenario, unfitted, {"a": (4, 3), "b": (92, 8)}, tmp_path)
