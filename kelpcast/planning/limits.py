"""Risk limits on barrens cover and on each area's lobster stock, and their descriptions."""

from typing import NamedTuple

import pandas as pd

from kelpcast.planning.options import Plan
from kelpcast.planning.selection import is_dominated, select_max_catch, select_minimum
from maps.variables import BREAK_EVEN_BINDS

BARRENS_RISK, FLOOR_RISK = "barrens_risk", "floor_risk"
_LIMIT_TITLES = {BARRENS_RISK: "the barrens limit", FLOOR_RISK: "the stock floor"}


def _compute_excess_risks(table: pd.DataFrame, plan: Plan, include_barrens: bool = True) -> pd.DataFrame:
    """Return the amount by which each row of plan.csv exceeds each allowed risk, or 0 where it does not."""
    risks = [BARRENS_RISK, FLOOR_RISK] if include_barrens else [FLOOR_RISK]
    return (table[risks] - (1 - plan.settings.probability) - 1e-9).clip(lower=0)


def is_within_limits(table: pd.DataFrame, plan: Plan, include_barrens: bool = True) -> pd.Series:
    """Mark the rows of plan.csv that meet the stock floor and, if `include_barrens`, the barrens limit."""
    return _compute_excess_risks(table, plan, include_barrens).sum(axis=1) == 0


def describe_limits(plan: Plan) -> str:
    """Describe both limits and their required probability, as the object of "keeps"."""
    settings = plan.settings
    return (
        f"barrens under {settings.barrens_limit_pct:g}%, and each area's lobsters over {plan.floor_pct:g}% of "
        f"unfished, in {plan.year} with probability {settings.probability:.0%}"
    )


def _describe_riskiest_stock(row: pd.Series, plan: Plan) -> str:
    is_named = len(plan.areas) > 1 and row[FLOOR_RISK] > 0
    return f"the lobsters of area {row.riskiest_area}" if is_named else "an area's lobsters"


def describe_borderline_options(table: pd.DataFrame, plan: Plan) -> list[str]:
    """Name the options for which the confidence intervals of the risks allow both a pass and a failure."""
    max_risk, risk_columns = 1 - plan.settings.probability, [BARRENS_RISK, FLOOR_RISK]
    could_pass = (table[[f"{name}_low" for name in risk_columns]] <= max_risk).all(axis=1)
    could_fail = (table[[f"{name}_high" for name in risk_columns]] > max_risk).any(axis=1)
    names = table["option"][could_pass & could_fail]
    if names.empty:
        return []
    return [
        f"Whether {' or '.join(f'“{name}”' for name in names[:4])} meets the limits is within the "
        "sampling error. Run more replicates before choosing on that."
    ]


def describe_risks(row: pd.Series, plan: Plan) -> str:
    """Describe the barrens risk and the stock risk of a row of plan.csv."""
    return (
        f"a risk of {row[BARRENS_RISK]:.0%} that barrens pass {plan.settings.barrens_limit_pct:g}%, and of "
        f"{row[FLOOR_RISK]:.0%} that {_describe_riskiest_stock(row, plan)} are under {plan.floor_pct:g}% of unfished"
    )


def describe_failed_limits(table: pd.DataFrame, plan: Plan) -> list[str]:
    """Describe which limits each row of plan.csv fails."""
    failed_limits = [
        [_LIMIT_TITLES[str(name)] for name, excess in row.items() if excess]
        for _, row in _compute_excess_risks(table, plan).iterrows()
    ]
    return [f"Fails {' and '.join(titles)}" if titles else "Meets both limits" for titles in failed_limits]


def select_least_infeasible(table: pd.DataFrame, plan: Plan, include_barrens: bool = True) -> pd.Series:
    """Return the row of plan.csv with the smallest total excess risk."""
    return select_minimum(table, _compute_excess_risks(table, plan, include_barrens).sum(axis=1))


def filter_recommendable(table: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Return the undominated rows among those that meet the stock floor or, if none does, miss it by least."""
    excess = _compute_excess_risks(table, plan, include_barrens=False)[FLOOR_RISK]
    candidates = table[excess <= excess.min() + 1e-9]
    return candidates[~is_dominated(candidates)]


class MinimaxRegret(NamedTuple):
    """The recommendable option whose maximum regret is least.

    Attributes:
        row: Its row of plan.csv.
        regret_million_aud: Its maximum regret over the hypotheses or futures.
        is_restricted: Whether an option that is not recommendable has a smaller maximum regret.
    """

    row: pd.Series
    regret_million_aud: float
    is_restricted: bool


def select_minimax_regret(regrets: pd.DataFrame, table: pd.DataFrame, plan: Plan) -> MinimaxRegret:
    """Select from `table`, which is plan.csv. `regrets` has a row for each option under each hypothesis or future."""
    max_regret = regrets.groupby("option")["regret_million_aud"].max()
    candidates = filter_recommendable(table, plan)
    row = select_minimum(candidates, candidates["option"].map(max_regret))
    return MinimaxRegret(row, max_regret[row.option], max_regret[row.option] > max_regret.min())


def describe_infeasibility(table: pd.DataFrame, plan: Plan, include_barrens: bool = True) -> list[str]:
    """Describe the limits that no option meets, the nearest option, and the best under the other limit."""
    excess = _compute_excess_risks(table, plan, include_barrens)
    infeasible_limits = [_LIMIT_TITLES[name] for name in excess if excess[name].all()]
    row = select_least_infeasible(table, plan, include_barrens)
    reason = (
        f"Every option fails {' and '.join(infeasible_limits)}." if infeasible_limits else "None meets both at once."
    )
    lines = [f"{reason} The nearest is “{row.option}”, with {describe_risks(row, plan)}."]
    for name in excess.columns[~excess.all()] if infeasible_limits else ():
        max_catch_row = select_max_catch(table[excess[name] == 0])
        lines.append(
            f"Of those that meet {_LIMIT_TITLES[name]} alone, “{max_catch_row.option}” gives most catch: "
            f"{max_catch_row.catch_t:,.1f} t a year."
        )
    return lines


def get_risk_if_tac_caught(table: pd.DataFrame) -> pd.Series | None:
    """Return the stock floor risk if the whole TAC is caught, or None without `fishery.break_even`."""
    return table.get(f"{FLOOR_RISK}_if_tac_caught")


def describe_masked_risks(table: pd.DataFrame, plan: Plan) -> list[str]:
    """Describe the stock risk that `fishery.break_even` masks, for each option in which it stops fishing."""
    if (risks := get_risk_if_tac_caught(table)) is None:
        return []
    floor_pct = plan.floor_pct
    return [
        f"With “{row.option}”, fishery.break_even stops the boats short of the TAC in "
        f"{row[BREAK_EVEN_BINDS]:.0%} of years. If the TAC is caught, the risk of an area's lobsters under "
        f"{floor_pct:g}% of unfished is {risk:.0%}, and not {row[FLOOR_RISK]:.0%}."
        for (_, row), risk in zip(table.iterrows(), risks, strict=True)
        if row[BREAK_EVEN_BINDS]
    ]


def describe_stock_risk(row: pd.Series, plan: Plan) -> str:
    """Return a sentence on the row's risk to the stock if it fails the floor, or else an empty string."""
    risk, floor_pct = row[FLOOR_RISK], plan.floor_pct
    if not risk > 1 - plan.settings.probability + 1e-9:
        return ""
    stock = _describe_riskiest_stock(row, plan)
    return f" But its risk of leaving {stock} under {floor_pct:g}% of unfished is {risk:.0%}."
