"""Simulation of a plan's options with common random numbers, and their performance measures."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.comparison.estimates import compute_prediction_interval, estimate_risk
from kelpcast.execution.executors import Executor
from kelpcast.execution.history_store import History
from kelpcast.execution.replicates import DiskReplicateStore, run_missing_replicates
from kelpcast.forecast.dataset import summarise_replicates
from kelpcast.planning import valuation
from kelpcast.planning.options import STATUS_QUO, Plan
from kelpcast.scenario.rules import Option
from local_dynamics.alternative_models import projection_matrix
from local_dynamics.monte_carlo import create_process_rng
from management_areas.schedule import Rules
from maps.variables import BREAK_EVEN_BINDS, STOCK_IF_TAC_CAUGHT, STOCK_LIMIT_PCT
from spatial.checkpoint import Branches

_PROJECTIONS_PER_REPLICATE = 50


class Evaluation(NamedTuple):
    """Results by option name, and the status quo's results on the same replicates."""

    results: dict[str, xr.Dataset]
    baseline: xr.Dataset


def run_rule_sets(
    plan: Plan,
    rule_sets: list[Rules],
    directory: Path,
    executor: Executor,
    is_validation: bool = False,
    label: str = "Replicates",
    history: History | None = None,
) -> list[xr.Dataset]:
    """Simulate each of `rule_sets` from the plan's first year, and return their results in order.

    If `is_validation`, the replicates follow the default ones and are independent of them.
    """
    study, ensemble = plan.study, plan.study.scenario.ensemble
    stores = [DiskReplicateStore(directory / str(index), ensemble.replicates) for index in range(len(rule_sets))]
    branches = Branches.from_options(study.model, plan.first_year, rule_sets)
    run_missing_replicates(
        stores, branches, study.build_random_streams(is_validation), executor, label, history, directory.parent
    )
    return [summarise_replicates(study, store, rules) for rules, store in zip(rule_sets, stores, strict=True)]


def find_status_quo(options: list[Option], plan: Plan) -> Option | None:
    """Return the first option that has exactly the scenario's rules, whatever its name."""
    baseline_rules = set(plan.study.model.rules.all_rules)
    return next((option for option in options if set(option.rules.all_rules) == baseline_rules), None)


def evaluate_options(
    plan: Plan,
    options: list[Option],
    directory: Path,
    executor: Executor,
    is_validation: bool = False,
    label: str = "Replicates",
    history: History | None = None,
) -> Evaluation:
    """Run `options` with `run_rule_sets`, and the status quo too unless it is one of them."""
    status_quo, rule_sets = find_status_quo(options, plan), [option.rules for option in options]
    if status_quo is None:
        rule_sets.append(plan.study.model.rules)
    datasets = run_rule_sets(plan, rule_sets, directory, executor, is_validation, label, history)
    results = {option.name: dataset for option, dataset in zip(options, datasets, strict=False)}
    return Evaluation(results, results[status_quo.name] if status_quo else datasets[-1])


def aggregate_planned_areas(results: xr.Dataset, name: str, plan: Plan) -> xr.DataArray:
    """Aggregate the series `name` over the planned areas.

    Tonnes are summed, the stock is a ratio of sums, and other measures are averaged by reef area.
    """
    if len(plan.areas) == len(plan.study.model.rules.area_names):
        return results[name].isel(area=-1, drop=True)
    by_area = results[[name, "reef_ha", "legal_lobster_t"]].isel(area=list(plan.areas))
    if name.endswith("_t"):
        return by_area[name].sum("area")
    if name == "legal_pct_of_unfished":
        return by_area["legal_lobster_t"].sum("area") / (by_area["legal_lobster_t"] / by_area[name]).sum("area")
    return by_area[name].weighted(by_area["reef_ha"]).mean("area")


def _is_under_barrens_limit(results: xr.Dataset, plan: Plan) -> np.ndarray:
    cover = aggregate_planned_areas(results, "barrens_cover_pct", plan).sel(year=plan.year)
    return (cover < plan.settings.barrens_limit_pct).values


def _compute_tac_group_mean_t(results: xr.Dataset, name: str, option: Option, plan: Plan) -> np.ndarray:
    """Return the planned areas' TAC or shortfall, averaged over the plan's years, with shape (replicate,)."""
    planned_areas, counted_groups = set(plan.areas), set()
    for year in range(plan.first_year, plan.year + 1):
        tacs = [tac for tac in option.rules.get_tacs(year) if set(tac.areas) & planned_areas]
        outer = [tac for tac in tacs if not tac.nested]
        # A plan for a region inside a wider TAC reports the region's nested cap.
        inner = [tac for tac in tacs if set(tac.areas) <= planned_areas]
        is_regional = {area for tac in inner for area in tac.areas} == planned_areas and not set(outer) <= set(inner)
        counted_groups |= {tac.areas for tac in (inner if is_regional else outer)}
    group_indices = [index for index, group in enumerate(option.rules.tac_groups) if group in counted_groups]
    if not group_indices:
        return np.full(results.sizes["replicate"], np.nan)
    by_group = results[name].isel(tac_group=group_indices).sel(year=slice(plan.first_year, plan.year))
    return by_group.sum("tac_group", min_count=1).mean("year").values


def _project_barrens_pct(results: xr.Dataset, plan: Plan) -> np.ndarray:
    """Return the projection matrix's barrens in the evaluation year, by replicate.

    The model is nonlinear, so each area is projected under its own lobsters before averaging by reef.
    """
    lobsters = results["large_lobsters_per_ha"].sel(year=slice(plan.first_year, None)).values
    start = results["urchins_per_m2"].sel(year=max(plan.first_year - 1, plan.study.model.years[0])).values
    replicate_count, year_count, _ = lobsters.shape
    rng = create_process_rng(plan.study.scenario.ensemble.seed, "projection matrix")
    recruits = projection_matrix.draw_recruits_per_m2(rng, year_count, replicate_count * _PROJECTIONS_PER_REPLICATE)
    recruits = recruits.reshape(year_count, -1, replicate_count)
    barrens_pct = []
    for area in plan.areas:
        density = projection_matrix.project_density(start[:, area], recruits, lobsters[..., area].T[:, None], "kelp")
        barrens_pct.append(projection_matrix.compute_barrens_pct(density[plan.year - plan.first_year]).mean(axis=0))
    return np.average(barrens_pct, axis=0, weights=results["reef_ha"].values[list(plan.areas)])


def _average_over_open_reef(by_area: xr.DataArray, rules: Rules, year: int, plan: Plan) -> np.ndarray:
    """Average a (replicate, area) density over the planned areas' reef that is open in `year`."""
    open_m2 = np.bincount(rules.area, plan.study.model.reef_m2 * rules.is_open(year))[list(plan.areas)]
    return by_area.values[:, list(plan.areas)] @ open_m2 / (open_m2.sum() or 1)


def _compute_relative_catch_rate(results: xr.Dataset, rules: Rules, plan: Plan) -> np.ndarray:
    density = _average_over_open_reef(results["fishable_kg_per_ha"].sel(year=plan.year), rules, plan.year, plan)
    baseline_rules = plan.study.model.rules
    reference = _average_over_open_reef(results["usual_fishable_kg_per_ha"], baseline_rules, plan.first_year, plan)
    return density / (reference.mean() or np.nan)


def _compute_cull_shortfall_t(results: xr.Dataset, rules: Rules, plan: Plan) -> np.ndarray:
    if not rules.cull_names:
        return np.zeros(results.sizes["replicate"])
    shortfall_t = results["programme_shortfall_t"].sel(year=slice(plan.first_year, plan.year))
    return valuation.split_harvest_by_area(shortfall_t, rules, plan).sum(axis=1).mean(axis=1)


def _compute_kelp_cost(results: xr.Dataset, baseline: xr.Dataset, rules: Rules, plan: Plan) -> dict[str, float]:
    """Return the kelp saved by the evaluation year, and its cost up to that year whatever `horizon_years` is."""
    years = range(plan.first_year, plan.year + 1)
    baseline_aud = valuation.compute_npv_aud(baseline, plan.study.model.rules, plan, years)
    cost_aud = float((baseline_aud - valuation.compute_npv_aud(results, rules, plan, years)).mean())
    saved_pct = aggregate_planned_areas(baseline, "barrens_cover_pct", plan) - aggregate_planned_areas(
        results, "barrens_cover_pct", plan
    )
    saved_ha = float(saved_pct.sel(year=plan.year).values.mean(dtype=float)) / 100 * plan.reef_ha
    return {"kelp_saved_ha": saved_ha, "aud_per_ha_saved": cost_aud / saved_ha if saved_ha > 0 else np.nan}


def _measure_option(results: xr.Dataset, baseline: xr.Dataset, option: Option, plan: Plan) -> dict[str, object]:
    """Return a row of plan.csv. States are in the evaluation year, and flows are yearly means up to it.

    Monetary values are changes from `baseline`, the status quo, paired by replicate.
    """
    planned = results.sel(year=slice(plan.first_year, None))

    def aggregate_series(name: str) -> xr.DataArray:
        return aggregate_planned_areas(planned, name, plan)

    def compute_final(name: str) -> np.ndarray:
        return aggregate_series(name).sel(year=plan.year).values

    def compute_yearly_mean(name: str) -> np.ndarray:
        return aggregate_series(name).sel(year=slice(None, plan.year)).mean("year").values

    baseline_aud = valuation.compute_present_values(baseline, plan.study.model.rules, plan)
    option_aud = valuation.compute_present_values(results, option.rules, plan)
    components_aud = {name: aud - baseline_aud[name] for name, aud in option_aud.items()}
    by_replicate = {
        "barrens_cover_pct": compute_final("barrens_cover_pct"),
        "catch_t": compute_yearly_mean("catch_t"),
        "shortfall_t": _compute_tac_group_mean_t(results, "group_shortfall_t", option, plan),
        "large_lobsters_per_ha": compute_final("large_lobsters_per_ha"),
        "legal_pct_of_unfished": compute_final("legal_pct_of_unfished"),
        "relative_catch_rate": _compute_relative_catch_rate(results, option.rules, plan),
        "npv_million_aud": np.sum([*components_aud.values()], axis=0) / 1e6,
        "cull_t": compute_yearly_mean("cull_t"),
        "projection_barrens_pct": _project_barrens_pct(results, plan),
        "cull_shortfall_t": _compute_cull_shortfall_t(results, option.rules, plan),
    }
    row: dict[str, object] = {"tac_t": float(_compute_tac_group_mean_t(results, "group_tac_t", option, plan).mean())}
    row |= {name: float(values.mean(dtype=float)) for name, values in by_replicate.items()}
    row |= estimate_risk(~_is_under_barrens_limit(results, plan)).to_columns("barrens_risk")
    for name, values in by_replicate.items():
        row |= {column: float(bound) for column, bound in compute_prediction_interval(values).to_columns(name).items()}
    for year, published in option.published_barrens_pct.items():
        modelled_pct = aggregate_planned_areas(results, "barrens_cover_pct", plan).mean("replicate").to_series()
        row |= {f"ours_{year}_pct": modelled_pct.get(int(year), np.nan), f"published_{year}_pct": published}
    for name, suffix in ("legal_pct_of_unfished", ""), (STOCK_IF_TAC_CAUGHT, "_if_tac_caught"):
        if name not in results:
            continue
        stocks = results[name].sel(year=plan.year).isel(area=list(plan.areas)).values
        for column, threshold_pct in ("stock_risk", STOCK_LIMIT_PCT), ("floor_risk", plan.floor_pct):
            risk = estimate_risk(stocks < threshold_pct)
            riskiest_index = np.lexsort([stocks.mean(axis=0), -risk.mean])[0]
            row[f"{column}{suffix}"] = float(risk.mean[riskiest_index])
            if not suffix:
                row |= {f"{column}_low": risk.low[riskiest_index], f"{column}_high": risk.high[riskiest_index]}
        if not suffix:
            row["riskiest_area"] = plan.area_names[riskiest_index]
    if BREAK_EVEN_BINDS in results:
        stopped = planned[BREAK_EVEN_BINDS].sel(year=slice(None, plan.year)).isel(area=list(plan.areas))
        row[BREAK_EVEN_BINDS] = float(stopped.any("area").mean())
    row |= {f"npv_{name}_million_aud": float(aud.mean()) / 1e6 for name, aud in components_aud.items()}
    return {"option": option.name} | row | _compute_kelp_cost(results, baseline, option.rules, plan)


def build_plan_table(evaluation: Evaluation, options: list[Option], plan: Plan) -> pd.DataFrame:
    """Build plan.csv, which has a row for each of `options`."""
    results, baseline = evaluation
    return pd.DataFrame(_measure_option(results[option.name], baseline, option, plan) for option in options)


def build_status_quo_table(baseline: xr.Dataset, plan: Plan) -> pd.DataFrame:
    """Return status_quo.csv, which has plan.csv's columns for the scenario's own rules."""
    return pd.DataFrame([_measure_option(baseline, baseline, Option(STATUS_QUO, plan.study.model.rules), plan)])
