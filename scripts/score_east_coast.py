"""Compare the bundled coast with its observations, for the manual's tables and its figure of the regions.

    python scripts/score_east_coast.py DATA fitted    # after fit_east_coast.py
    python scripts/score_east_coast.py DATA 2011      # quick fits to 2011, scored on the later years
    python scripts/score_east_coast.py DATA folds     # block cross-validation of one hypothesis
    python scripts/score_east_coast.py DATA reserve   # the causes of Maria Island's reserve effect

The files go in docs/results and docs/figures. Then run update_docs.py.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from fit_east_coast import build_unfitted_scenario, run_stage
from result_tables import RESULTS

import kelpcast
from kelpcast.calibration.posterior_predictive import simulate_true_values
from kelpcast.execution.executors import Executor
from kelpcast.observations.base import ObservationOperator
from kelpcast.observations.loader import read_spatial_totals
from kelpcast.observations.surveys import NEVER_CLOSED_YEAR, Surveys, read_surveys
from kelpcast.observations.totals import SpatialTotals
from kelpcast.reporting.charts import Line, Panel, draw_panels
from kelpcast.scenario import loader
from kelpcast.scenario.loader import BUNDLED_SCENARIO_PATH
from kelpcast.scenario.preparation import prepare_scenario
from management_areas.rule_types import Effort
from maps import figures
from spatial.model import SpatialModel

RUNS_TO_2011, RUNS_PER_FOLD, FOLDS, RESERVE_FROM = 15_000, 10_000, 4, 2005
YEARS = range(1990, 2051)
SURVEYS = pd.read_csv(BUNDLED_SCENARIO_PATH.with_name("regional_surveys.csv"))


def write_result(table: pd.DataFrame, name: str) -> None:
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g", lineterminator="\n")


def copy_result(directory: Path, name: str, suffix: str = "") -> None:
    write_result(pd.read_csv(directory / f"{name}.csv"), name + suffix)


def label_regions(scored: kelpcast.Analysis) -> pd.DataFrame:
    """Add zone names to the scored log values. The rows have positions and no names, so they are matched by rank."""
    rows = scored.tables["places"].drop(columns=["x_m", "y_m", "evidence"])
    observed = SURVEYS[SURVEYS["year"].isin(rows["year"])].sort_values(["year", "urchin_kg_per_m2"])
    return rows.sort_values(["year", "observed"]).assign(zone=observed["zone"].to_numpy())


def repeat_for_all_years(regions: SpatialTotals) -> SpatialTotals:
    """Return the same zones in each of YEARS, with NaN values."""
    first = np.tile(np.flatnonzero(regions.years == regions.years[0]), len(YEARS))
    years = np.repeat(YEARS, len(first) // len(YEARS))
    rows = regions.rows.iloc[first].assign(year=years, value=np.nan).reset_index(drop=True)
    return replace(regions, rows=rows, counted_m2=regions.counted_m2[first])


def compute_reserve_ratio(counts: Surveys, true_per_m2: np.ndarray) -> np.ndarray:
    """Return the mean density inside over outside the reserve: first as observed, then for each replicate."""
    inside, per_m2 = counts.closure_year[counts.sites] != NEVER_CLOSED_YEAR, np.vstack([counts.per_m2, true_per_m2])
    return per_m2[:, inside].mean(axis=1) / per_m2[:, ~inside].mean(axis=1)


def tabulate_against_observed(rows: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        [[name, values[0], *np.percentile(values[1:], [50, 5, 95])] for name, values in rows.items()],
        columns=["check", "observed", "median", "p05", "p95"],
    )


def tabulate_checks(results: xr.Dataset, regions: SpatialTotals, counts: Surveys, predictions: list) -> pd.DataFrame:
    """Tabulate the acceptance checks that no command reports.

    `predictions` has each replicate's regional totals and lobster densities, without fitted site effects.
    """
    # The first row of each is what was observed.
    kg = np.vstack([regions.values, predictions[0]]) * regions.counted_m2.sum(axis=1)
    growth = kg[:, regions.years == 2016].sum(axis=1) / kg[:, regions.years == 2001].sum(axis=1)
    landed = results["programme_cull_t"].sum("cull_programme").sel(year=slice(2008, 2022))
    target = landed + results["programme_shortfall_t"].sum("cull_programme")
    legal_t = results["legal_lobster_t"].sel(area="all", year=2026)
    hypothesis_mean_t = legal_t.groupby(results["hypothesis_number"]).mean()
    rows = {
        "growth in biomass": growth,
        "least share of a harvest landed": [1, (landed / target).median("replicate").min()],
        "lobsters inside over outside": compute_reserve_ratio(counts, predictions[1]),
        "most over least legal biomass": [1, hypothesis_mean_t.max() / hypothesis_mean_t.min()],
    }
    return tabulate_against_observed(rows)


def draw_regions(zones: SpatialTotals, kg_per_m2: np.ndarray) -> None:
    harvest_t, panels = pd.read_csv(BUNDLED_SCENARIO_PATH.with_name("harvest.csv"), index_col="season"), []
    seasons = harvest_t.index.str[:4].astype(int)
    for name in harvest_t:
        is_region, observed = (zones.rows["place"] == name).to_numpy(), SURVEYS[SURVEYS["zone"] == name]
        g_per_m2, reef_m2 = 1000 * kg_per_m2[:, is_region], zones.counted_m2.sum(axis=1)[is_region][0]
        band = tuple(np.percentile(g_per_m2, [5, 95], axis=0))
        surveyed = observed["year"], 1000 * observed["urchin_kg_per_m2"]
        lines = [Line("", YEARS, g_per_m2.mean(axis=0), band, observations=surveyed)]
        lines.append(Line("", seasons, 1e6 * harvest_t[name] / reef_m2))
        panels.append(Panel(name, y_label="Urchins (g per m²)", lines=lines, from_zero=True))
    note = "Bands hold nine replicates in ten. Rings are the surveys, and orange is the harvest."
    figure = draw_panels("Urchin biomass in the nine regions, from north to south", panels, note)
    figure.set_size_inches(11, 8.5)
    figures.save_png(figure, RESULTS.parent / "figures" / "regions.png")


def score_bundled_fit(data: Path) -> None:
    scenario = build_unfitted_scenario(data) | {"fitted": loader.read_raw_scenario(None).config["fitted"]}
    write_result(label_regions(kelpcast.score(scenario, from_=1992)), "regions")
    study = prepare_scenario(scenario)
    ((regions, _),) = read_spatial_totals(study, [])
    counts = read_surveys(study.scenario.calibration.more_surveys[0], study, study.messages)
    observables = regions, counts.select_period(RESERVE_FROM, 9999), repeat_for_all_years(regions)
    predictions = simulate_true_values(
        ObservationOperator(study.model, observables), study.build_random_streams(), Executor.create_local()
    )
    draw_regions(observables[2], predictions[2])
    write_result(tabulate_checks(kelpcast.run(), regions, observables[1], predictions), "checks")


def attribute_reserve_effect(data: Path) -> None:
    """Tabulate the reserve ratio and its rise since closure, in which site effects cancel, for several models.

    The period ends before the TAC, while fishing mortality can still be set for part of the reef.
    """
    fitted = {"fitted": loader.read_raw_scenario(None).config["fitted"], "hypothesis": "level-weak"}
    study = prepare_scenario(build_unfitted_scenario(data) | fitted, {"ensemble.replicates": 20})
    counts = read_surveys(study.scenario.calibration.more_surveys[0], study, study.messages)
    periods = counts.select_period(1992, 1993), counts.select_period(RESERVE_FROM, 2012)
    model = study.model.select_replicate(0)
    fully_detected = replace(model, draws=model.draws | {"lobster_seen_mm": 0 * model.draws["lobster_seen_mm"]})
    shallow = np.union1d(np.flatnonzero(study.geography.depth_m < 15), counts.weights.indices)

    def set_shallow_effort(base_model: SpatialModel, per_year: float) -> SpatialModel:
        effort = Effort(zone=shallow, fishing_mortality=per_year)
        return replace(base_model, rules=base_model.rules.replace_type(Effort, [effort]))

    variants = {
        "Every lobster is counted": fully_detected,
        "And none moves": replace(fully_detected, settings=fully_detected.settings | {"lobster_movement_m": 0.0}),
        "Or shallow reef has TRITON's fishing mortality, of 1.3": set_shallow_effort(fully_detected, 1.3),
        "Or it has one of 5": set_shallow_effort(fully_detected, 5),
        "Divers miss small lobsters, as fitted": model,
        "And shallow reef has a fishing mortality of 1.3": set_shallow_effort(model, 1.3),
    }
    ratios, rises = {}, {}
    for name, variant in variants.items():
        predictions = simulate_true_values(
            ObservationOperator(variant, periods), study.build_random_streams(), Executor.create_local()
        )
        before, after = map(compute_reserve_ratio, periods, predictions, strict=False)
        ratios[name], rises[name] = after, after / before
    table = tabulate_against_observed(ratios).merge(
        tabulate_against_observed(rises), on="check", suffixes=("", "_rise")
    )
    write_result(table, "reserve_causes")


def build_quick_scenario(data: Path, runs: int) -> dict[str, Any]:
    scenario = build_unfitted_scenario(data)
    scenario["calibration"]["most_runs"] = 10 * runs
    return scenario


def score_fit_to_2011(data: Path) -> None:
    fit = run_stage(kelpcast.calibrate, build_quick_scenario(data, RUNS_TO_2011), "to_2011", until=2011, quick=True)
    scored = kelpcast.score(build_unfitted_scenario(data), fitted=fit, from_=2012, to=2017)
    copy_result(fit, "totals", "_2011")
    write_result(scored.tables["skill"], "skill_2011")
    write_result(label_regions(scored), "regions_2011")


def run_cross_validation(data: Path) -> None:
    options = {"folds": FOLDS, "quick": True, "hypothesis": "lobsters-control"}
    copy_result(
        run_stage(kelpcast.calibrate, build_quick_scenario(data, RUNS_PER_FOLD), "folds", **options), "cross_validation"
    )


if __name__ == "__main__":
    data = Path(sys.argv[1]).absolute()
    os.chdir(BUNDLED_SCENARIO_PATH.parent)  # where the scenario's paths start
    parts = {
        "fitted": score_bundled_fit,
        "2011": score_fit_to_2011,
        "folds": run_cross_validation,
        "reserve": attribute_reserve_effect,
    }
    parts[sys.argv[2]](data)
