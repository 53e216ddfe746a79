"""Decision tables: each option's catch, risk and regret, by area and by hypothesis."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from habitats.errors import format_item_list
from kelpcast.comparison.estimates import compare_paired, compute_regret, estimate_risk
from kelpcast.planning import limits as planning_limits
from kelpcast.planning import valuation
from kelpcast.planning.options import Plan
from kelpcast.planning.selection import select_max_catch, select_minimum
from kelpcast.planning.sweep import Evaluation, aggregate_planned_areas, build_plan_table
from kelpcast.scenario.rules import Option
from management_areas.areas import WHOLE_MAP
from maps import hypothesis_split
from maps.variables import format_area_title, format_as_condition, format_number

CLOSURE = "a closure"
_MEASURES = "catch_t", "recreational_catch_t", "legal_pct_of_unfished", "barrens_cover_pct"
_MAX_NAMED_OPTIONS = 6
# In percentage points of barrens cover.
_MIN_LOSS_POINTS = 0.5
_COVER_TOLERANCE_POINTS = 0.05


def _get_group_name(plan: Plan) -> str:
    """Return the name of the planned areas as a group."""
    rules = plan.study.model.rules
    is_whole_map = len(plan.areas) == len(rules.area_names) > 1
    return WHOLE_MAP if is_whole_map else rules.format_group_name(plan.areas)


def _iterate_area_tables(results: xr.Dataset, plan: Plan) -> Iterator[pd.DataFrame]:
    planned = results.sel(year=slice(plan.first_year, None))
    series_by_area = {name: planned.sel(area=name) for name in plan.area_names}
    series_by_area[_get_group_name(plan)] = xr.Dataset(
        {name: aggregate_planned_areas(planned, name, plan) for name in _MEASURES}
    )
    for area, series in series_by_area.items():
        catch_t, recreational_t, stock, cover = (series[name].values for name in _MEASURES)
        columns = {"area": area, "year": planned["year"].values}
        columns["commercial_t"] = np.maximum(catch_t - recreational_t, 0).mean(0, dtype=float)
        columns["recreational_t"] = recreational_t.mean(axis=0, dtype=float)
        failures = {"floor": stock < plan.floor_pct, "barrens": cover >= plan.settings.barrens_limit_pct}
        for limit, is_failure in failures.items():
            columns |= estimate_risk(is_failure).to_columns(f"{limit}_risk")
        yield pd.DataFrame(columns)


def build_decision_table(results: Mapping[str, xr.Dataset], plan: Plan) -> pd.DataFrame:
    """Build decision.csv: each option's catch by sector and its risks, by area and year."""
    tables = {name: pd.concat(_iterate_area_tables(option_results, plan)) for name, option_results in results.items()}
    return pd.concat(tables, names=["option"]).reset_index(0).reset_index(drop=True)


def _get_horizon_years(plan: Plan) -> list[int]:
    return sorted({plan.first_year, min(plan.first_year + 4, plan.year), plan.year})


def summarise_decision_table(table: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Format decision.csv for the top of the report, with two levels of column headers."""
    by_year = table.set_index(["year", "option", "area"])
    first_year_rows = by_year.loc[plan.first_year]
    options, areas = (first_year_rows.index.get_level_values(level) for level in (0, 1))
    columns = {("", "Option"): list(options), ("", "Area"): [*map(format_area_title, areas)]}
    for sector in "commercial", "recreational":
        title = f"Catch in {plan.first_year} (t)", sector.capitalize()
        columns[title] = [format_number(tonnes, 1) for tonnes in first_year_rows[f"{sector}_t"]]
    headings = {
        "floor_risk": f"Chance of lobsters under {plan.floor_pct:g}% of unfished",
        "barrens_risk": f"Chance of over {plan.settings.barrens_limit_pct:g}% barrens",
    }
    for risk, heading in headings.items():
        for year in _get_horizon_years(plan):
            rows = by_year.loc[year][[risk, f"{risk}_low", f"{risk}_high"]].to_numpy()
            columns[heading, str(year)] = [
                f"{probability:.0%} ({100 * low:.0f} to {100 * high:.0f})" for probability, low, high in rows
            ]
    return pd.DataFrame(columns)


def _quote_option(name: str) -> str:
    return name if name == CLOSURE else f"“{name}”"


def describe_infeasible_limits(table: pd.DataFrame, plan: Plan) -> list[str]:
    """Describe each limit that no option meets in a horizon year. `table` is decision.csv with a closure added."""
    settings, lines = plan.settings, []
    aims = {("barrens_risk", _get_group_name(plan)): f"barrens under {settings.barrens_limit_pct:g}%"}
    for area in plan.area_names:
        subject = "lobsters" if area == WHOLE_MAP else f"the lobsters of {format_area_title(area).lower()}"
        aims["floor_risk", area] = f"{subject} over {plan.floor_pct:g}% of unfished"
    for (risk, area), aim in aims.items():
        risks = table[table["area"] == area].pivot_table(risk, "year", "option", sort=False)
        is_met = risks <= 1 - settings.probability + 1e-9
        failed_years = [year for year in _get_horizon_years(plan) if not is_met.loc[year].any()]
        if not failed_years:
            continue
        stays_met = is_met[::-1].cummin()[::-1].loc[failed_years[-1] :]  # met in every year to the end of the run
        recovery_years = stays_met.idxmax()[stays_met.any()].sort_values(kind="stable")
        recovery_clauses = [
            f"{_quote_option(str(name))} by {year}" for name, year in recovery_years.head(_MAX_NAMED_OPTIONS).items()
        ]
        last_year, has_unmet_options = is_met.index[-1], len(recovery_clauses) == len(recovery_years) < is_met.shape[1]
        recovery_sentence = f" None would by {last_year}." if failed_years[-1] < last_year else ""
        if recovery_clauses:
            recovery_sentence = f" It would be met with {', '.join(recovery_clauses)}"
            recovery_sentence += f", and with no other by {last_year}." if has_unmet_options else "."
        year_list = " or ".join(", ".join(map(str, failed_years)).rsplit(", ", 1))
        lines.append(
            f"No option, not even a closure, keeps {aim} in {year_list} "
            f"with probability {settings.probability:.0%}.{recovery_sentence}"
        )
    return lines


def describe_unavoidable_loss(evaluation: Evaluation, closure: xr.Dataset, baseline_name: str, plan: Plan) -> list[str]:
    """Describe the kelp loss that a closure cannot prevent, and the fraction of baseline loss each option avoids."""
    results, baseline = evaluation

    def compute_cover_pct(option_results: xr.Dataset, year: int = plan.year) -> np.ndarray:
        return aggregate_planned_areas(option_results, "barrens_cover_pct", plan).sel(year=year).values

    initial_year = max(plan.first_year - 1, plan.study.model.years[0])
    initial_pct, baseline_pct, closure_pct = (
        compute_cover_pct(closure, initial_year),
        compute_cover_pct(baseline),
        compute_cover_pct(closure),
    )
    loss, unavoidable_loss = compare_paired(initial_pct, baseline_pct), compare_paired(initial_pct, closure_pct)
    if not loss.low > _MIN_LOSS_POINTS:
        return []
    clauses = []
    for name in [name for name in results if results[name] is not baseline][:_MAX_NAMED_OPTIONS]:
        change = compare_paired(baseline_pct, compute_cover_pct(results[name]))
        effect = f"{'adds' if change.is_increase else 'avoids'} {abs(change.mean) / loss.mean:.0%}"
        clauses.append(f"“{name}” {effect if change.is_significant else 'makes no clear difference'}")
    return [
        f"Barrens cover {initial_pct.mean():.1f}% in {initial_year}, and would cover {closure_pct.mean():.1f}% in "
        f"{plan.year} with a closure"
        + (f", so {unavoidable_loss.mean:.1f} points of loss are locked in." if unavoidable_loss.is_increase else ".")
        + (f" Of the {loss.mean:.1f} points lost with “{baseline_name}”, {', '.join(clauses)}." if clauses else "")
    ]


def evaluate_by_hypothesis(evaluation: Evaluation, options: list[Option], plan: Plan) -> pd.DataFrame:
    """Build hypotheses.csv. Regret is an option's loss relative to the best option under the same hypothesis."""
    parts_by_option = {
        name: hypothesis_split.split_by_hypothesis(results) for name, results in evaluation.results.items()
    }
    tables = []
    for hypothesis_index, part in enumerate(hypothesis_split.split_by_hypothesis(evaluation.baseline)):
        if part.replicate_count:
            model = plan.study.model
            hypothesis_study = replace(plan.study, model=model.apply_hypothesis(model.hypotheses[hypothesis_index]))
            results = {name: parts[hypothesis_index].results for name, parts in parts_by_option.items()}
            hypothesis_plan = replace(plan, study=hypothesis_study)
            table = build_plan_table(Evaluation(results, part.results), options, hypothesis_plan)
            table.insert(0, "hypothesis", part.name)
            tables.append(
                table.assign(
                    meets_limits=planning_limits.is_within_limits(table, plan),
                    regret_million_aud=compute_regret(table["npv_million_aud"]),
                    regret_error_million_aud=_compute_regret_errors(results, options, hypothesis_plan),
                    regret_barrens_pct=compute_regret(-table["barrens_cover_pct"]),
                    weight=part.weight,
                    replicates=part.replicate_count,
                )
            )
    return pd.concat(tables, ignore_index=True)


def _compute_regret_errors(results: dict[str, xr.Dataset], options: list[Option], plan: Plan) -> list[float]:
    """Return the half-width of each option's 95% confidence interval of regret, in million AUD.

    A hypothesis has few replicates, so one collapsed stock can dominate its mean.
    """
    million_aud = (
        np.array([valuation.compute_npv_aud(results[option.name], option.rules, plan) for option in options]) / 1e6
    )
    best = million_aud[million_aud.mean(axis=1).argmax()]
    return [compare_paired(values, best).margin for values in million_aud]


def describe_robustness(
    table: pd.DataFrame, overall: pd.DataFrame, results: dict[str, xr.Dataset], plan: Plan
) -> list[str]:
    """Describe the options' robustness, if several hypotheses were run.

    `table` is hypotheses.csv, and `overall` is plan.csv.
    """
    if table["hypothesis"].nunique() < 2:
        return []
    lines = [_describe_limits(table, overall, plan)]
    if table["option"].nunique() > 1:
        lines += [_describe_barrens(table, overall, results, plan), _describe_regret(table, overall, plan)]
    return lines


def _pivot_by_option(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Pivot `column` to a row for each option and a column for each hypothesis."""
    wide = table.pivot(index="option", columns="hypothesis", values=column)
    return wide.loc[table["option"].unique(), table["hypothesis"].unique()]


def _format_condition(name: str, plan: Plan) -> str:
    return format_as_condition(
        next(hypothesis.description for hypothesis in plan.study.model.hypotheses if hypothesis.name == name)
    )


def _describe_limits(table: pd.DataFrame, overall: pd.DataFrame, plan: Plan) -> str:
    is_met = _pivot_by_option(table, "meets_limits")
    hypothesis_count = is_met.shape[1]
    is_always_met = is_met.all(axis=1)
    if is_always_met.any():
        best = select_max_catch(overall[overall["option"].map(is_always_met)]).option
        return (
            f"Of the options that meet both limits under each of the {hypothesis_count} hypotheses, "
            f"“{best}” gives most catch."
        )
    infeasible_hypotheses = is_met.columns[~is_met.any()]
    if len(infeasible_hypotheses) == hypothesis_count:
        return f"No option meets both limits under any of the {hypothesis_count} hypotheses."
    conditions = " or ".join(_format_condition(name, plan) for name in infeasible_hypotheses)
    return f"No option meets both limits under all {hypothesis_count} hypotheses." + (
        f" None does {conditions}." if conditions else ""
    )


def _test_barrens_differences(baseline: xr.Dataset, alternative: xr.Dataset, plan: Plan) -> pd.Series:
    """Return, by hypothesis, whether barrens cover differs significantly and by more than the tolerance."""
    is_significant = {}
    for pair in zip(*map(hypothesis_split.split_by_hypothesis, (baseline, alternative)), strict=True):
        if pair[0].replicate_count:
            change = compare_paired(
                *(aggregate_planned_areas(part.results, "barrens_cover_pct", plan).sel(year=plan.year) for part in pair)
            )
            is_significant[pair[0].name] = change.is_significant and abs(change.mean) > _COVER_TOLERANCE_POINTS
    return pd.Series(is_significant)


def _describe_barrens(table: pd.DataFrame, overall: pd.DataFrame, results: dict[str, xr.Dataset], plan: Plan) -> str:
    cover = _pivot_by_option(table, "barrens_cover_pct")
    best = select_minimum(overall, overall["barrens_cover_pct"]).option
    worst = overall["option"][overall["barrens_cover_pct"].idxmax()]
    gain = cover.loc[worst] - cover.loc[best]
    is_significant = _test_barrens_differences(results[worst], results[best], plan)[gain.index]
    if not is_significant.any():
        return "Under no hypothesis do the options differ in barrens by more than the sampling error."
    if (gain > _COVER_TOLERANCE_POINTS).all() and not is_significant.all():
        return (
            f"“{best}” leaves up to {gain.max():.1f} points less barrens than “{worst}”. The gain "
            f"is within the sampling error under {format_item_list(gain.index[~is_significant])}."
        )
    if gain.min() < _COVER_TOLERANCE_POINTS:
        return (
            f"Whether “{best}” leaves less barrens than “{worst}” depends on the hypothesis. The "
            f"gain runs from {gain.min():z.1f} points, {_format_condition(gain.idxmin(), plan)}, to "
            f"{gain.max():.1f}."
        )
    return (
        f"Under every hypothesis “{best}” leaves less barrens than “{worst}”, by {gain.min():.1f} "
        f"to {gain.max():.1f} points."
    )


def _describe_regret(table: pd.DataFrame, overall: pd.DataFrame, plan: Plan) -> str:
    minimax = planning_limits.select_minimax_regret(table, overall, plan)
    best = minimax.row.option
    rows = table[table["option"] == best]
    caution = planning_limits.describe_stock_risk(rows.loc[rows[planning_limits.FLOOR_RISK].idxmax()], plan)
    caution = caution.replace("But its risk", "But under one hypothesis its risk")
    if minimax.regret_million_aud == 0:
        return f"At the assumed prices, “{best}” is worth most under every hypothesis.{caution}"
    error = rows["regret_error_million_aud"][rows["regret_million_aud"].idxmax()]
    error_clause = f", give or take {error:,.1f} for sampling error" if np.isfinite(error) else ""
    scope = " of the undominated options that best keep the stock floor" if minimax.is_restricted else ""
    return (
        f"At the assumed prices, “{best}” has the least regret{scope}: under its worst hypothesis it "
        f"gives up {minimax.regret_million_aud:,.1f} million {plan.settings.currency}{error_clause}.{caution}"
    )


def summarise_hypotheses(table: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Format each option's barrens cover under each hypothesis, and its maximum regret, for the report."""
    cover, is_met = _pivot_by_option(table, "barrens_cover_pct"), _pivot_by_option(table, "meets_limits")
    cells = cover.map("{:.1f}%".format) + is_met.map(lambda passes: " (passes)" if passes else " (fails)")
    titles = {
        hypothesis.name: f"{hypothesis.description} Weight {hypothesis.weight:.2f}: {hypothesis.weight_source}."
        for hypothesis in plan.study.model.hypotheses
    }
    regret = _pivot_by_option(table, "regret_million_aud").max(axis=1).map("{:,.1f}".format)
    summary = cells.rename(columns=titles).assign(**{f"Worst regret, million {plan.settings.currency}": regret})
    return summary.rename_axis(index="Option", columns=None).reset_index()
