"""The expected value of perfect information (EVPI) and of sample information (EVSI) for a choice among TACs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from kelpcast.comparison.estimates import estimate_risk
from kelpcast.execution.executors import Executor
from kelpcast.planning import limits
from kelpcast.planning.options import Plan
from kelpcast.planning.selection import argmax_catch, argmax_lexicographic
from kelpcast.planning.sweep import build_plan_table, evaluate_options

NPV_OBJECTIVE, CATCH_OBJECTIVE = "greatest net present value", "most catch within the limits"
_AREA_FLOOR_RISK = "floor_risk_in_area_{}"
_GAIN_MEASURES = ["catch_t", "npv_million_aud"]


def evaluate_tac_options(plan: Plan, checkpoint_directory: Path, executor: Executor) -> list[pd.DataFrame]:
    """Build the plan.csv table under each hypothesis, on common replicates, with each planned area's floor risk."""
    options, tables = plan.build_configured_options(), []
    for hypothesis_index, study in enumerate(plan.study.hypothesis_studies):
        hypothesis_plan = replace(plan, study=study)
        evaluation = evaluate_options(
            hypothesis_plan, options, checkpoint_directory / str(hypothesis_index), executor, label="TAC options"
        )
        stock_pct = [run["legal_pct_of_unfished"].sel(year=plan.year) for run in evaluation.results.values()]
        risks = estimate_risk(np.stack(stock_pct, axis=1) < plan.floor_pct).mean
        by_area = {_AREA_FLOOR_RISK.format(area): risks[:, area] for area in plan.areas}
        tables.append(build_plan_table(evaluation, options, hypothesis_plan).assign(**by_area))
    return tables


def _compute_risk_excess(beliefs: np.ndarray, tables: list[pd.DataFrame], plan: Plan) -> np.ndarray:
    """Sum each option's risks in excess of the limits, for each weight vector in `beliefs` (..., hypothesis)."""
    max_risk = 1 - plan.settings.probability + 1e-9
    names = [limits.BARRENS_RISK, *map(_AREA_FLOOR_RISK.format, plan.areas)]
    barrens_risk, *floor_risks = (beliefs @ np.array([table[name] for table in tables]) for name in names)
    # The riskiest area can differ between hypotheses, so the maximum follows the weighted mean.
    return np.maximum(np.array([barrens_risk, np.max(floor_risks, axis=0)]) - max_risk, 0).sum(axis=0)


def _select_options(beliefs: np.ndarray, tables: list[pd.DataFrame], plan: Plan, objective: str) -> np.ndarray:
    """Select the best option for each weight vector in `beliefs`.

    Under the catch objective, if no option meets the limits, one with the least excess risk is selected.
    """

    def compute_expectation(name: str) -> np.ndarray:
        return beliefs @ np.array([table[name] for table in tables])

    catch_t, barrens_pct, npv = map(compute_expectation, ("catch_t", "barrens_cover_pct", "npv_million_aud"))
    if objective == NPV_OBJECTIVE:
        return argmax_lexicographic(np.ones(npv.shape, bool), npv, -barrens_pct, catch_t)
    risk_excess = _compute_risk_excess(beliefs, tables, plan)
    is_nearest = risk_excess <= np.min(risk_excess, axis=-1, keepdims=True) + 1e-9
    return np.where(
        (risk_excess == 0).any(axis=-1),
        argmax_catch(is_nearest, catch_t, barrens_pct, npv),
        argmax_lexicographic(is_nearest, -barrens_pct, catch_t, npv),
    )


def compute_value_of_information(
    tables: list[pd.DataFrame], plan: Plan, weights: np.ndarray, posterior_weights: np.ndarray
) -> pd.DataFrame:
    """Tabulate the EVPI and the EVSI under each objective.

    Args:
        tables: From `evaluate_tac_options`.
        plan: The TAC options and risk limits.
        weights: The prior weights, with shape (hypothesis,).
        posterior_weights: Shape (true hypothesis, simulated survey, hypothesis).
    """
    rows, truth = [], np.arange(len(weights))[:, None]
    for objective in NPV_OBJECTIVE, CATCH_OBJECTIVE:
        prior_choice = int(_select_options(weights, tables, plan, objective))
        for name, beliefs in ("perfect", np.eye(len(weights))[:, None]), ("this survey", posterior_weights):
            choice = _select_options(beliefs, tables, plan, objective)
            row = {"aim": objective, "information": name, "option_now": tables[0]["option"][prior_choice]}
            row["meets_limits_now"] = not _compute_risk_excess(weights, tables, plan)[prior_choice]
            row["chance_choice_changes"] = weights @ (choice != prior_choice).mean(axis=1)
            for measure in _GAIN_MEASURES:
                values = np.array([table[measure] for table in tables])
                gain = (values[truth, choice] - values[:, [prior_choice]]).mean(axis=1)
                row[f"gain_{measure}"] = weights @ gain
            rows.append(row)
    return pd.DataFrame(rows)


def describe_value_of_information(table: pd.DataFrame, currency: str) -> list[str]:
    """Describe the table from `compute_value_of_information`, with one entry per objective."""
    lines = []
    for objective, rows in table.groupby("aim", sort=False):
        perfect, survey = (row for _, row in rows.iterrows())
        opening = f"For the {objective}, the choice now is “{perfect.option_now}”"
        opening += "." if perfect.meets_limits_now else ", though it fails a limit."
        if not perfect.chance_choice_changes:
            lines.append(f"{opening} Knowing the true hypothesis would not change it.")
            continue
        gains = [
            f"{row.gain_catch_t:+z.1f} t a year and {row.gain_npv_million_aud:+z.2f} million {currency}"
            for row in (perfect, survey)
        ]
        lines.append(
            f"{opening} Perfect information would bring {gains[0]}. This survey "
            + (
                f"would bring {gains[1]}, with a {survey.chance_choice_changes:.0%} chance of changing the choice."
                if survey.chance_choice_changes
                else "would not change the choice."
            )
        )
    return lines
