"""Search for the highest TAC, and its split between areas, that keeps barrens under a limit.

Areas are nearly independent, so one sweep of TAC levels gives each area's response in each
replicate, and any split can be evaluated as a sum of those responses. The best split is then
simulated on independent validation replicates, with lower TACs as fallbacks.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import make_interp_spline

from kelpcast.execution.executors import Executor
from kelpcast.execution.history_store import History
from kelpcast.planning import limits
from kelpcast.planning.options import Plan
from kelpcast.planning.selection import is_dominated
from kelpcast.planning.sweep import run_rule_sets
from kelpcast.scenario.rules import Option
from management_areas.rule_types import Tac
from spatial.initial_state import StockEquilibrium
from spatial.random_streams import compute_central_values

# Fractions of each area's maximum sustainable catch.
TAC_LEVELS = np.array([0, 0.3, 0.5, 0.65, 0.8, 0.92, 1.05, 1.4])
FALLBACK_FRACTIONS = (1, 0.9, 0.75, 0.5, 0)
_MAX_SHORTFALL_FRACTION = 0.05  # a TAC with a larger shortfall in the median replicate is infeasible
_STEP_COUNT = 140


@dataclass(frozen=True)
class TacSplit:
    """The TAC of each planned area (t), and the constraints that stopped the search."""

    tonnes: np.ndarray
    binding_constraints: str


def _create_area_option(plan: Plan, tonnes: np.ndarray, name: str = "") -> Option:
    split_label = "/".join(f"{area_t:g}" for area_t in tonnes)
    name = name or f"{tonnes.sum():.6g} t" + (f" ({split_label})" if len(tonnes) > 1 and tonnes.any() else "")
    pairs = zip(plan.areas, tonnes, strict=True)
    return plan.create_option_with_rules(
        name, *(Tac(key=name, areas=(area,), total_t=area_t) for area, area_t in pairs)
    )


def find_best_split(
    level_tacs_t: np.ndarray,
    cover: np.ndarray,
    shortfall_t: np.ndarray,
    limit_pct: float,
    probability: float,
    floor_margin_pct: np.ndarray,
) -> TacSplit:
    """Allocate TAC greedily, raising at each step the area that adds least barrens cover per tonne.

    Args:
        level_tacs_t: The simulated TACs, with shape (level, area).
        cover: Each area's contribution to the planned areas' barrens cover (%), shape (level, area, replicate).
        shortfall_t: The uncaught TAC, with shape (level, area).
        limit_pct: The limit on total barrens cover.
        probability: The fraction of replicates that must meet each limit.
        floor_margin_pct: Each area's stock minus the floor (% of unfished), with the shape of `cover`.
    """
    fine_levels = np.linspace(0, TAC_LEVELS[-1], _STEP_COUNT + 1)
    tonnes, cover, shortfall_t = (
        make_interp_spline(TAC_LEVELS, values, k=1)(fine_levels) for values in (level_tacs_t, cover, shortfall_t)
    )
    is_above_floor = make_interp_spline(TAC_LEVELS, floor_margin_pct, k=1)(fine_levels) >= 0
    meets_floor = is_above_floor.mean(axis=-1) >= probability - 1e-9
    is_catchable = shortfall_t <= _MAX_SHORTFALL_FRACTION * tonnes + 1e-9
    areas, steps = np.arange(tonnes.shape[1]), np.zeros(tonnes.shape[1], int)
    while True:
        total_cover, marginal_costs, reasons = cover[steps, areas].sum(axis=0), {}, set()
        for area in areas[tonnes[-1] > 0]:
            next_step = steps[area] + 1
            if next_step > _STEP_COUNT:
                reasons.add("the highest TAC tried")
                continue
            cover_increase = cover[next_step, area] - cover[steps[area], area]
            if (total_cover + cover_increase < limit_pct).mean() < probability:
                reasons.add("the barrens limit")
            elif not meets_floor[next_step, area]:
                reasons.add("the stock floor")
            elif not is_catchable[next_step, area]:
                reasons.add("what the stock can supply")
            else:
                marginal_costs[area] = cover_increase.mean() / tonnes[1, area]
        if not marginal_costs:
            return TacSplit(tonnes[steps, areas], " and ".join(sorted(reasons)) or "the lack of open reef")
        steps[min(marginal_costs, key=marginal_costs.__getitem__)] += 1


def _round_down_tonnes(tonnes: np.ndarray) -> np.ndarray:
    """Round each TAC down at the third significant digit of the total."""
    digits = 2 - int(np.floor(np.log10(tonnes.sum()))) if tonnes.any() else 0
    return np.round(np.floor(tonnes * 10.0**digits + 1e-9) / 10.0**digits, digits)


def find_tac_options(
    plan: Plan, directory: Path, executor: Executor, history: History | None = None
) -> tuple[list[Option], str]:
    """Return the options to validate, in descending order of TAC, and the constraints that bound the first."""
    model, settings = plan.study.model, plan.settings
    stock = StockEquilibrium(model, compute_central_values(model))
    level_tacs_t = np.outer(TAC_LEVELS, [stock.compute_max_catch_t(plan.first_year, area) for area in plan.areas])
    options = [_create_area_option(plan, tonnes, f"search level {level}") for level, tonnes in enumerate(level_tacs_t)]
    rule_sets = [option.rules for option in options]
    results = run_rule_sets(plan, rule_sets, directory, executor, label="Searching", history=history)
    variable_names = ["barrens_cover_pct", "shortfall_t", "reef_ha", "legal_pct_of_unfished"]
    levels = xr.concat(
        [level_results[variable_names].isel(area=list(plan.areas)) for level_results in results], "level"
    )
    reef_fraction = levels["reef_ha"] / levels["reef_ha"].sum("area")
    cover = (levels["barrens_cover_pct"].sel(year=plan.year) * reef_fraction).transpose("level", "area", ...)
    uncaught_t = levels["shortfall_t"].sel(year=slice(plan.first_year, plan.year))
    # Use the median: in a few replicates the fleet stops at any TAC, and the stock floor covers those.
    shortfall_t = uncaught_t.mean("year").median("replicate")
    stocks = levels["legal_pct_of_unfished"].sel(year=plan.year).transpose("level", "area", ...)
    limit_pct, probability, floor_margin_pct = (
        settings.barrens_limit_pct,
        settings.probability,
        stocks.values - plan.floor_pct,
    )
    if (cover.values[0].sum(axis=0) < limit_pct).mean() < probability:
        limit_pct = np.inf  # the limit is infeasible, but a TAC must still be set
    split = find_best_split(level_tacs_t, cover.values, shortfall_t.values, limit_pct, probability, floor_margin_pct)
    candidate_tacs = dict.fromkeys(
        tuple(_round_down_tonnes(fraction * split.tonnes)) for fraction in FALLBACK_FRACTIONS
    )
    return [_create_area_option(plan, np.array(tonnes)) for tonnes in candidate_tacs], split.binding_constraints


def describe_validation(table: pd.DataFrame, plan: Plan, stopped_by: str) -> list[str]:
    """Describe how the searched options performed on the validation replicates."""
    aim, feasible = limits.describe_limits(plan), table[limits.is_within_limits(table, plan)]
    row = feasible[~is_dominated(feasible)].iloc[0] if len(feasible) else table.iloc[-1]
    pass_rate = (
        f"{1 - row.barrens_risk:.0%} of {plan.study.scenario.ensemble.replicates} fresh replicates "
        f"stay under the barrens limit (95% interval {1 - row.barrens_risk_high:.0%} to "
        f"{1 - row.barrens_risk_low:.0%})"
    )
    if feasible.empty:
        return [
            f"No TAC keeps {aim}, not even zero.",
            f"With no fishing from {plan.first_year}, {pass_rate}.",
            *limits.describe_infeasibility(table, plan),
            f"That search was stopped by {stopped_by}.",
        ]
    area_clause = f" for areas {'/'.join(plan.area_names)}" if len(plan.areas) > 1 else ""
    is_first_answer_dominated = row.name != table.index[0] and table.index[0] in feasible.index
    subject = "highest undominated TAC" if is_first_answer_dominated else "highest TAC"
    lines = [f"The {subject} found that keeps {aim} is {row.option}{area_clause}, from {plan.first_year}."]
    if row.name == table.index[0]:
        return [*lines, f"At that TAC, {pass_rate}. The search was stopped by {stopped_by}."]
    reason = "is dominated" if is_first_answer_dominated else "did not hold"
    return [
        *lines,
        f"At that TAC, {pass_rate}. The search's first answer, {table['option'].iloc[0]}, {reason} on them.",
    ]
