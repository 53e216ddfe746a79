"""Calibration to spatial observations, on a synthetic coast whose bays differ widely in larval supply."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.calibration.cross_validation import CrossValidation, assign_blocks
from kelpcast.calibration.problem import build_problems
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.loader import read_observations
from kelpcast.scenario.preparation import prepare_scenario
from spatial.random_streams import RandomStreams

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
SUPPLY = np.array([0.1, 2.5, 0.3, 4, 0.05, 0.6])  # by bay, from the south
BAY_M = 8000
NAMES = list("ABCDEF")


def build_long_coast(**changes):
    """Return a scenario with six bays, and a distant northern reef that is never surveyed."""
    reef = toy.build_frame(toy.build_box(0, 0, 200, 6 * BAY_M), toy.build_box(0, 200_000, 200, 204_000))
    bays = [toy.build_box(-9, n * BAY_M, 900, (n + 1) * BAY_M) for n in range(6)]
    return {
        "time": {"start": 2000, "end": 2030, "map_years": [2020, 2030]},
        "habitat": {"reef": reef, "cell_size_m": 1000},
        "zones": {"file": toy.build_frame(*bays, toy.build_box(-9, 200_000, 900, 204_000), name=[*NAMES, "Far"])},
        "initial": {"urchins_per_m2": 0.02},
        "fishery": {"fishing_mortality": 1.3},
        "parameters": {"correlation_length_m": 4000},
        "ensemble": {"replicates": 60},
    } | changes


def simulate_truth():
    recruits = np.full((210, 1), 4100, np.float32)
    recruits[-48:, 0] *= SUPPLY[::-1].repeat(8)
    layer = toy.write_raster("recruits.tif", recruits, 1000, north=210_000)
    scenario = build_long_coast(parameters={"urchin_recruitment": layer})
    return kelpcast.run(scenario, replicates=1, seed=5).isel(replicate=0)


def fit_and_forecast(calibration, **options):
    scenario = build_long_coast(calibration=calibration | {"draws": 60, "most_runs": 30_000})
    analysis = kelpcast.calibrate(scenario, out="fit", **options)
    return analysis, kelpcast.run(scenario, fitted="fit")


@pytest.mark.system
def test_fit_to_barrens_map_recovers_and_forecasts_spatial_pattern():
    true_results = simulate_truth()
    observed = true_results["barrens_cover"].sel(map_year=2020).where(true_results["y"] < toy.Y0 + 100_000)
    _, results = fit_and_forecast({"barrens": [{"file": observed, "year": 2020}]})
    expected = true_results["zone_barrens_cover_pct"].sel(zone=NAMES)
    cover = results["zone_barrens_cover_pct"].sel(zone=NAMES).mean("replicate")
    assert np.ptp(expected.sel(year=2020).values) > 80
    assert abs(cover - expected).sel(year=2020).mean() < 8
    assert abs(cover - expected).sel(year=2030).mean() < 0.5 * expected.sel(year=2030).std()
    far = results["zone_barrens_cover_pct"].sel(zone="Far", year=2030)
    assert far.quantile(0.05) < 10 and far.quantile(0.95) > 70
    evidence = results["local_evidence"]
    assert evidence.where(observed.notnull()).mean() > 0.6 and evidence[:4].max() < 0.05


def build_regional_table(true_results):
    density = true_results["zone_urchins_per_m2"].sel(zone=NAMES, year=[2010, 2020])
    return density.to_series().rename("urchins_per_m2").reset_index().assign(cv=0.2)


@pytest.mark.system
def test_fit_to_regional_table_recovers_and_forecasts_spatial_pattern():
    true_results = simulate_truth()
    analysis, results = fit_and_forecast({"totals": [{"file": build_regional_table(true_results)}]})
    logs = np.log(results["zone_urchins_per_m2"].sel(zone=NAMES, year=2030))
    expected = np.log(true_results["zone_urchins_per_m2"].sel(zone=NAMES, year=2030))
    assert np.corrcoef(logs.mean("replicate"), expected)[0, 1] > 0.95
    assert ((logs.quantile(0.02, "replicate") < expected) & (expected < logs.quantile(0.98, "replicate"))).sum() >= 5
    assert len(analysis.tables["totals"]) == 12


def test_cross_validation_baselines_match_analytic_errors():
    table = pd.DataFrame({"zone": NAMES, "year": 2005, "urchins_per_m2": [1, 2, 4, 8, 5, 3], "sd": 1})
    table[["urchins_per_m2", "sd"]] /= 50
    scenario = build_long_coast(calibration={"totals": [{"file": table}], "draws": 20, "most_runs": 8000})
    analysis = kelpcast.calibrate(scenario, folds=2, quick=True, out="fit")
    scores = pd.read_csv("fit/cross_validation.csv").set_index("forecast")
    values = table["urchins_per_m2"].to_numpy()
    flat, nearest = np.repeat([16 / 3, 7 / 3], 3) / 50, np.repeat([8, 4], 3) / 50
    for name, forecast in ("flat", flat), ("nearest", nearest):
        assert scores["error"][name] == pytest.approx(np.sqrt(np.mean((forecast - values) ** 2)))
    assert scores["coverage_90"].between(0, 1).all() and scores["error"]["kelpcast"] > 0.02
    plan = kelpcast.plan(scenario, fitted="fit", tac=[0], replicates=2)
    assert plan.tables["plan_by_year"]["year"].min() == 2006  # the plan starts after the fitted years
    assert "a flat map" in analysis.findings[1] and "the nearest observation" in analysis.findings[1]
    with pytest.raises(kelpcast.InputError, match=r"folds=7: .* which is 6"):
        kelpcast.calibrate(scenario, folds=7)


def test_training_problems_use_the_full_problems_coarse_grid():
    entries = [
        {"file": toy.build_frame(toy.build_box(-9, south_m, 900, south_m + 1700)), "year": 2002}
        | {"measure": "urchins_per_m2", "value": 0.05, "sd": 0.02}
        for south_m in (1300, 20_100)
    ]
    scenario = build_long_coast(calibration={"totals": entries, "fit": {"mainland_supply": [0.1, 3]}})
    scenario["habitat"]["cell_size_m"] = 200
    (full_problem,) = build_problems(prepare_scenario(scenario, calibrating=True), is_quick=True)
    point, folds = np.zeros((1, full_problem.parameter_count)), CrossValidation([full_problem], 2)
    fold_predictions = [
        problem.predict_observations(point)
        for fold in (0, 1)
        for problem, _ in folds.iter_training_problems(fold, Path())
    ]
    assert full_problem.coarse_cell_index is not None
    np.testing.assert_allclose(
        np.sort(np.ravel(fold_predictions)), np.sort(full_problem.predict_observations(point)[0]), 1e-5
    )


def test_assign_blocks_returns_equal_contiguous_blocks():
    north_m = np.random.default_rng(1).uniform(0, 1e5, 50)
    block = assign_blocks(np.column_stack([north_m / 10, north_m]), 5)
    assert block[np.argsort(north_m)].tolist() == np.arange(5).repeat(10).tolist()


def read_totals_table(text, **keys):
    Path("totals.csv").write_text(text, "utf-8")
    zones = {"file": toy.build_frame(toy.build_box(-9, 0, 900, 1130), name=["South"])}
    study = prepare_scenario(toy.build_scenario(zones=zones, calibration={"totals": [{"file": "totals.csv"} | keys]}))
    return study, read_observations(study)[0].fitted


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("region,season,urchin_kg_per_m2,se\nSouth,2030/31,0.2,0.05\n2,2030/31,0.1,0.05\n", {}),
        (
            "zone,year,measure,value,sd,unit\nsouth,2030,urchin_kg_per_m2,200,50,g/m2\n2,2030,urchin_kg_per_m2,1,0.5,t/ha\n",
            {},
        ),
        ("year,South,Area 2\n2030,0.2,0.1\n", {"measure": "urchin_kg_per_m2", "sd": 0.05}),
        ("bay,2030\nSouth,0.2\n2,0.1\n", {"measure": "urchin_kg_per_m2", "sd": 0.05}),
    ],
)
def test_biomass_table_in_any_layout_predicts_the_runs_output(text, keys):
    study, (observed,) = read_totals_table(text, **keys)
    np.testing.assert_allclose(observed.rows[["value", "sd"]], [[0.2, 0.05], [0.1, 0.05]])
    assert observed.rows["place"].tolist() == ["South", "2"]
    run = toy.run_scenario(zones={"file": toy.build_frame(toy.build_box(-9, 0, 900, 1130))}).sel(year=2030)
    tonnes = [run["urchin_t"].values[:, 1].mean(), run["zone_urchin_t_mean"].item()]
    predictions = np.vstack(
        [ObservationOperator(study.model, [observed]).simulate_predictions(RandomStreams(1, n)) for n in range(4)]
    ).mean(axis=0)
    np.testing.assert_allclose(predictions[::-1], np.divide(tonnes, [0.3 * 2900, 0.3 * 1130]), rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("zone,year,urchins_per_m2\nSuoth,2030,1\n", "row 2: there is no zone 'Suoth'"),
        ("zone,year,urchins_per_m2\nSouth,1990,1\n", "1990, outside the run"),
        ("zone,year,barrens_cover_pct\nSouth,2030,0.4\n", "percentage or a fraction"),
        ("zone,year,value\nSouth,2030,4\n", "Set measure"),
        ("zone,year,measure,value\nSouth,2030,eggs,4\n", "'eggs' is not a measure"),
        ("zone,year,urchin_t\nSouth,2030,4\nSouth,2030,5\n", "repeats an earlier row"),
    ],
)
def test_invalid_totals_table_raises_input_error(text, message):
    with pytest.raises(kelpcast.InputError, match=message):
        read_totals_table(text)


def test_score_uses_previous_map_as_nearest_baseline():
    maps = [
        {"file": toy.build_frame(toy.build_box(0, 0, 300, 6000), cover_pct=[pct]), "year": year}
        for year, pct in ((2025, 10), (2026, 30))
    ]
    scenario = toy.build_scenario(initial={"urchins_per_m2": 1e-4}, calibration={"barrens": maps})
    errors = kelpcast.score(scenario, from_=2026).table.set_index("forecast")["error"]
    assert errors["nearest"] == pytest.approx(20) and errors["kelpcast"] == pytest.approx(28, abs=2)


def test_covariate_effect_matches_equivalent_recruitment_raster():
    layer = toy.write_raster("canopy.tif", np.float32([[7]] * 12 + [[3]] * 12).repeat(2, 1), 250)
    factor = np.exp(np.float32([[1]] * 12 + [[-1]] * 12).repeat(2, 1) * 0.5 - 0.125)
    by_map = toy.run_scenario(parameters={"urchin_recruitment": toy.write_raster("r.tif", 3000 * factor, 250)})
    parameters = {"urchin_recruitment": 3000, "covariate_effect": 0.5}
    results = toy.run_scenario(habitat={"covariate": layer}, parameters=parameters)
    np.testing.assert_allclose(results["urchins_per_m2"], by_map["urchins_per_m2"], rtol=1e-3)
