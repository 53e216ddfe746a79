"""The findings, tables and option descriptions of a plan's report."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.comparison.estimates import compare_paired
from kelpcast.comparison.paired_differences import compute_difference_maps
from kelpcast.forecast import report as forecast_report
from kelpcast.forecast.shortfalls import format_tonnes, is_reportable
from kelpcast.forecast.summary import UNFITTED_NOTICE, describe_draft_error
from kelpcast.planning import cull_priority, decision_table, limits, valuation
from kelpcast.planning.allocations import Allocation
from kelpcast.planning.cull_priority import EXISTING_HARVEST
from kelpcast.planning.options import STATUS_QUO, Plan
from kelpcast.planning.outcome import Outcome
from kelpcast.planning.selection import (
    WHOLE_TONNES_ABOVE_T,
    is_dominated,
    is_tied_for_max_catch,
    select_max_catch,
    select_minimum,
)
from kelpcast.planning.sweep import Evaluation, aggregate_planned_areas, build_status_quo_table
from kelpcast.reporting.forecast_page import OptionCard, Report
from kelpcast.reporting.tables import build_area_table, build_option_zone_tables
from kelpcast.scenario.rules import Option
from management_areas.rule_types import ZonedRule
from maps.basemap import Basemap
from maps.variables import format_area_title, format_number, format_with_interval

Results = dict[str, xr.Dataset]
_MAX_CHOICES = 16
_MAX_NAMED_SHORTFALLS = 6


def build_outcome(
    plan: Plan, evaluation: Evaluation, options: list[Option], table: pd.DataFrame, findings: list[str]
) -> Outcome:
    """Assemble the tables and report of evaluated `options`. `table` is plan.csv."""
    results, status_quo = evaluation.results, build_status_quo_table(evaluation.baseline, plan)
    by_year = pd.concat(
        {name: build_area_table(option_results) for name, option_results in results.items()}, names=["option"]
    ).reset_index(0)
    by_year = by_year[by_year["year"] >= plan.first_year].reset_index(drop=True)
    risks = decision_table.build_decision_table(results, plan)
    tables, hypothesis_summary = (
        {"plan": table, "decision": risks, "plan_by_year": by_year, "status_quo": status_quo},
        None,
    )
    first_results = next(iter(results.values()))
    cover = _compute_cover_pct(first_results, plan)
    findings = [
        *findings,
        *_describe_shortfalls(table, plan),
        *describe_draft_error(cover, first_results),
        *limits.describe_masked_risks(table, plan),
    ]
    if plan.study.model.hypotheses:
        tables["hypotheses"] = hypothesis_table = decision_table.evaluate_by_hypothesis(evaluation, options, plan)
        findings = [*findings, *decision_table.describe_robustness(hypothesis_table, table, results, plan)]
        hypothesis_summary = decision_table.summarise_hypotheses(hypothesis_table, plan)
    for title, zones in build_option_zone_tables(results).items():
        tables[title] = zones[zones["year"] >= plan.first_year].reset_index(drop=True)
    if not first_results.attrs["is_fitted"]:
        findings = [f"{findings[0]} {UNFITTED_NOTICE}", *findings[1:]]
    report = replace(
        _build_report(plan, results, table, findings),
        choices=_build_choices(plan, evaluation, options, table, status_quo.iloc[0]),
        basemap_by_view={option.name: _build_option_basemap(option, plan) for option in options},
        by_hypothesis=hypothesis_summary,
        decision=decision_table.summarise_decision_table(risks, plan),
        limit_pct=plan.settings.barrens_limit_pct,
        allowed_pct=plan.max_risk_pct,
        aim=limits.describe_limits(plan),
    )
    return Outcome(tables, report)


def get_baseline_name(evaluation: Evaluation) -> str:
    """Return the name of the option that is the status quo, if one is listed."""
    matching_names = (name for name, results in evaluation.results.items() if results is evaluation.baseline)
    return next(matching_names, "the scenario's own rules" if STATUS_QUO in evaluation.results else STATUS_QUO)


def _describe_shortfalls(table: pd.DataFrame, plan: Plan) -> list[str]:
    findings = []
    for subject, landed_column, shortfall_column in (
        ("lobster TAC", "catch_t", "shortfall_t"),
        ("requested urchin harvest", "cull_t", "cull_shortfall_t"),
    ):
        amounts = [
            f"{format_tonnes(row[landed_column])} with “{row.option}” ({format_tonnes(row[shortfall_column])} short)"
            for _, row in table.iterrows()
            if is_reportable(row[shortfall_column], row[landed_column])
        ]
        if omitted_count := len(amounts[_MAX_NAMED_SHORTFALLS:]):
            amounts[_MAX_NAMED_SHORTFALLS:] = [
                f"and short with {omitted_count} more (see {shortfall_column} in plan.csv)"
            ]
        if amounts:
            findings.append(
                f"The {subject} is not all taken. Mean yearly landings to {plan.year} are {', '.join(amounts)}."
            )
    return findings


def _compute_cover_pct(results: xr.Dataset, plan: Plan) -> np.ndarray:
    return aggregate_planned_areas(results, "barrens_cover_pct", plan).sel(year=plan.year).values


def describe_sweep(table: pd.DataFrame, status_quo: pd.DataFrame, results: Results, plan: Plan) -> list[str]:
    """Describe the range of barrens cover, and recommend an option.

    `table` is plan.csv, and `status_quo` is status_quo.csv.
    """
    cover, aim = table["barrens_cover_pct"], limits.describe_limits(plan)
    best, worst = select_minimum(table, cover), table.loc[cover.idxmax()]
    range_sentence = f"Barrens cover in {plan.year} is {best.barrens_cover_pct:.1f}% with “{best.option}”"
    cover_range = compare_paired(*(_compute_cover_pct(results[row.option], plan) for row in (best, worst)))
    if cover_range.is_increase:
        range_sentence += f" and {worst.barrens_cover_pct:.1f}% with “{worst.option}”"
    elif len(table) > 1:
        range_sentence += ", and no option differs from that by more than the sampling error"
    feasible = table[limits.is_within_limits(table, plan)]
    if feasible.empty:
        lines = [f"None of these options keeps {aim}.", *limits.describe_infeasibility(table, plan)]
        return [f"{range_sentence}.", *lines, *limits.describe_borderline_options(table, plan)]
    max_catch_row = select_max_catch(feasible)
    tie_break = ""
    if is_tied_for_max_catch(feasible["catch_t"].to_numpy()).sum() > 1:
        tie_break = " Others catch the same within rounding, so barrens and then value decide."
    recommendation = (
        f"Of the options that keep {aim}, “{max_catch_row.option}” gives most catch: "
        f"{max_catch_row.catch_t:,.1f} t a year.{tie_break}"
    )
    if (
        limits.is_within_limits(status_quo, plan).all()
        and is_dominated(pd.concat([table.loc[[max_catch_row.name]], status_quo]))[0]
    ):
        recommendation = (
            f"The status quo keeps {aim}, and gives {status_quo['catch_t'].item():,.1f} t a year. It is no worse in "
            f"catch, barrens or value than “{max_catch_row.option}”, the best of the options that do."
        )
    return [
        f"{range_sentence}.",
        recommendation,
        *limits.describe_borderline_options(table[table["catch_t"] >= max_catch_row.catch_t], plan),
    ]


def describe_cull(
    results: Results, plan: Plan, amount: float, unit: str, allocations: list[Allocation], best: Allocation
) -> list[str]:
    """Describe `best`, the recommended one of `allocations`. The first of `results` has none of them."""
    barrens_ha = {
        name: _compute_cover_pct(option_results, plan) * plan.reef_ha / 100 for name, option_results in results.items()
    }
    gains = {name: compare_paired(barrens_ha[best.option.name], ha) for name, ha in barrens_ha.items()}
    descriptions = {
        cull_priority.PRIORITY: "the priority zones",
        cull_priority.EVEN: f"spreading the {'harvest' if unit == 't' else 'hours'} evenly",
        cull_priority.DENSEST: "going to the densest urchins",
        cull_priority.CURRENT_PATTERN: "today's pattern scaled to the budget",
        EXISTING_HARVEST: "the standing harvest",
    }

    def describe_gain(name: str) -> str:
        gain = gains[name]
        outcome = "beats" if gain.is_increase else "loses to" if gain.is_decrease else "does not clearly beat"
        return f"{outcome} {descriptions[name]}, by {gain.format_interval(1)} ha"

    control, requested = next(iter(results)), best.zones["tonnes"].sum() if unit == "t" else amount
    against_control = "" if control == cull_priority.NO_EXTRA_CULLING else f", against {control}"
    alternatives = [name for name in results if name not in (control, best.option.name, EXISTING_HARVEST)]
    lines = [
        f"The best allocation tried is {descriptions[best.option.name]}: {float(f'{requested:.6g}'):,g} {unit} a year "
        f"{'requested ' if unit == 't' else ''}on {best.zones['reef_ha'].sum():,.0f} ha of reef save "
        f"{gains[control].format_interval(1)} ha of kelp by {plan.year}{against_control}.",
        f"On fresh replicates that {'; '.join(map(describe_gain, alternatives))}. Brackets are 95% intervals.",
    ]
    if not best.teams:
        lines.append("Keep the scenario's harvest as it is.")
    elif EXISTING_HARVEST in results:
        reason = " and which lands more than this budget" if gains[EXISTING_HARVEST].mean < 0 else ""
        lines.append(f"It {describe_gain(EXISTING_HARVEST)}. That is the harvest which it replaces{reason}.")
    if unit == "t" and best.teams:
        landed_t = results[best.option.name]["programme_cull_t"].sel(
            year=slice(plan.first_year, plan.year), cull_programme=[team.name for team in best.teams.values()]
        )
        by_year = landed_t.sum("cull_programme")
        lines.append(
            f"Divers land {float(by_year.mean()):,.1f} t a year of it on average, and "
            f"{float(by_year[:, -1].mean()):,.1f} t in {plan.year}."
        )
    allocated = sum(team.amount for team in (best.teams or allocations[-1].teams).values())
    if allocated < 0.999 * amount:
        lines.insert(
            0, f"Only {allocated:,.1f} of the {amount:,g} t a year can be placed on reef that stays worth diving."
        )
    return lines


def is_closure(option: Option, plan: Plan) -> bool:
    """Return whether `option` stops all catch in the planned areas and adds no zoned rule."""
    for year in range(plan.first_year, plan.study.model.years[-1] + 1):
        closed_areas = {area for tac in option.rules.get_tacs(year) if tac.total_t == 0 for area in tac.areas}
        if not closed_areas >= set(plan.areas):
            return False
    return not _list_new_rules(option, plan)


def _build_report(plan: Plan, results: Results, table: pd.DataFrame, findings: list[str]) -> Report:
    settings = plan.settings
    column_formats = {
        "barrens_cover_pct": ("Barrens %", 1),
        "catch_t": ("Catch t", 0 if table["catch_t"].max() > WHOLE_TONNES_ABOVE_T else 1),
        "large_lobsters_per_ha": ("Large lobsters per ha", 0),
        "legal_pct_of_unfished": ("Stock, % of unfished", 0),
        "relative_catch_rate": ("Catch rate", 1),
        "npv_million_aud": (
            f"NPV change, million {settings.currency}",
            0 if table["npv_million_aud"].abs().max() > 20 else 1,
        ),
    }
    summary = pd.DataFrame({"Option": table["option"]})
    for name, (title, digits) in column_formats.items():
        columns = table[[name, f"{name}_p05", f"{name}_p95"]].itertuples(index=False)
        summary[title] = [format_with_interval(mean, low, high, digits) for mean, low, high in columns]
    summary.insert(2, f"Risk of over {settings.barrens_limit_pct:g}%", table["barrens_risk"].map("{:.0%}".format))
    summary.insert(4, "Shortfall t", [format_number(tonnes, 1) for tonnes in table["shortfall_t"]])
    if table["cull_shortfall_t"].any():
        summary["Urchins landed t"] = [format_number(tonnes, 1) for tonnes in table["cull_t"]]
        summary["Urchin shortfall t"] = [format_number(tonnes, 1) for tonnes in table["cull_shortfall_t"]]
    risk = table[limits.FLOOR_RISK].map("{:.0%}".format)
    area_suffix = " (area " + table["riskiest_area"] + ")" if len(plan.areas) > 1 else ""
    summary[f"Risk of a stock under {plan.floor_pct:g}%"] = risk + area_suffix
    if (risk_if_caught := limits.get_risk_if_tac_caught(table)) is not None:
        summary["Risk of that if the TAC is caught"] = risk_if_caught.map("{:.0%}".format)
    summary["Meets the limits"] = limits.is_within_limits(table, plan).map({True: "yes", False: "no"})
    summary["Second model, barrens %"] = table["projection_barrens_pct"].map("{:.0f}".format)
    for name in table.columns[table.columns.str.match("ours_|published_")]:
        summary[name.replace("_pct", " %").replace("_", " ").capitalize()] = [
            format_number(value) for value in table[name]
        ]
    assumptions = [
        valuation.describe_prices(plan),
        "Catch rate is relative to that under the scenario's own rules in the plan's first year.",
        "The second model is the published urchin projection matrix, fed each option's large "
        "lobsters. It takes every reef to get the published recruitment and no culling, so compare "
        "the order of options with it and not the level.",
    ]
    points = {
        name: (
            aggregate_planned_areas(option_results, "catch_t", plan)
            .sel(year=slice(plan.first_year, plan.year))
            .mean("year"),
            aggregate_planned_areas(option_results, "barrens_cover_pct", plan).sel(year=plan.year),
        )
        for name, option_results in results.items()
    }
    area_clause = "" if plan.area_names == ["all"] else f", areas {', '.join(plan.area_names)}"
    report = forecast_report.build_views_report(
        [plan.study],
        f"{plan.study.scenario.name}: options from {plan.first_year}",
        findings,
        results,
        f"In {plan.year}{area_clause}; catch and shortfall are yearly means from {plan.first_year}",
        summary,
        forecast_report.build_trade_off_panel(points, plan.first_year, plan.year, settings.barrens_limit_pct),
        first_year=plan.first_year - 10,
        year=plan.year,
    )
    return replace(report, assumptions=[*report.assumptions, *assumptions])


def _list_new_rules(option: Option, plan: Plan) -> list[ZonedRule]:
    added_rules = (
        rule for rule in option.rules.select_by_type(ZonedRule) if rule not in plan.study.model.rules.all_rules
    )
    return [rule for rule in added_rules if rule.last_year >= plan.first_year]


def _describe_rules(option: Option, plan: Plan) -> list[str]:
    rules, lines = option.rules, []

    def describe_zone(zone: np.ndarray) -> str:
        areas = rules.format_group_name(np.unique(rules.area[zone]))
        return f"{plan.compute_reef_ha(zone):,.0f} ha of reef in {format_area_title(areas).lower()}"

    previous_text = ""
    for year in range(plan.first_year, plan.year + 1):
        tac_clauses = [
            f"{tac.total_t:g} t in {rules.format_group_name(tac.areas)}"
            + (", following the index" if tac.harvest_rule else "")
            for tac in rules.get_tacs(year)
        ]
        tac_text = "; ".join(tac_clauses) or "none"
        if tac_text != previous_text:
            lines.append(f"TAC by area from {year}: {tac_text}.")
        previous_text = tac_text
    return lines + [
        rule.describe_rule(describe_zone(rule.zone)).replace(" AUD per", f" {plan.settings.currency} per")
        for rule in _list_new_rules(option, plan)
    ]


def _build_option_basemap(option: Option, plan: Plan) -> Basemap:
    shapes, basemap = plan.study.geography.zone_shapes, plan.study.basemap
    outlined_rules = [rule for rule in _list_new_rules(option, plan) if rule.map_label and rule.key in shapes]
    for zone_number, rule in enumerate((rule for rule in outlined_rules if getattr(rule, "amount", 1)), 1):
        name = f"New {rule.map_label.lower()} {zone_number}"
        basemap = basemap.with_zone(rule.get_list_name(), name, shapes[rule.key])
    return basemap


def _build_choices(
    plan: Plan, evaluation: Evaluation, options: list[Option], table: pd.DataFrame, status_quo_row: pd.Series
) -> list[OptionCard]:
    """Return the report's selectable options, or none if there is only one or there are too many."""
    if not 1 < len(options) <= _MAX_CHOICES:
        return []
    results, baseline = evaluation
    baseline_name, choices = get_baseline_name(evaluation), []
    currency = plan.settings.currency
    verdicts, passes = limits.describe_failed_limits(table, plan), limits.is_within_limits(table, plan).tolist()
    for index, (option, (_, row)) in enumerate(zip(options, table.iterrows(), strict=True)):
        comparison, maps = "The others are set against this option.", None
        if results[option.name] is not baseline:
            change = compare_paired(_compute_cover_pct(baseline, plan), _compute_cover_pct(results[option.name], plan))
            comparison = (
                f"Against “{baseline_name}”: {row.catch_t - status_quo_row.catch_t:+z,.1f} t a year, "
                f"{change.format_interval(1)} points of barrens (95% interval), and "
                f"{row.npv_million_aud:+z,.1f} million {currency}."
            )
            if row.aud_per_ha_saved > 0 and change.is_decrease:
                comparison += f" A hectare of kelp saved costs {row.aud_per_ha_saved:,.0f} {currency}."
            maps = compute_difference_maps(baseline, results[option.name], ["barrens_cover"])
        choices.append(
            OptionCard(
                name=option.name,
                catch_t=float(row.catch_t),
                barrens_pct=tuple(row[f"barrens_cover_pct{suffix}"] for suffix in ("", "_p05", "_p95")),
                passes=passes[index],
                verdict=verdicts[index],
                rules=[*_describe_rules(option, plan), *_describe_shortfalls(table.iloc[[index]], plan)],
                difference=f"It has {limits.describe_risks(row, plan)}. {comparison}",
                reference_name=baseline_name,
                maps=maps,
            )
        )
    return choices
