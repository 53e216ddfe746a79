"""The summary text and charts of an assessment's report."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from kelpcast.assessment import tables
from kelpcast.assessment.diagnostics import format_index_name
from kelpcast.assessment.observations import MEASURES, RELATIVE_MEASURES
from kelpcast.assessment.parameters import transform_to_lognormal
from kelpcast.assessment.revisions import digest_assessment
from kelpcast.assessment.size_composition import compute_selectivity
from kelpcast.assessment.tables import EXPLOITATION, AssessmentFit
from kelpcast.assessment.tag_growth import compute_increment_mm
from kelpcast.comparison.estimates import compute_prediction_interval
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.reporting.html import Chapter
from kelpcast.scenario.lobsters import build_lobster_draws_table
from maps.variables import format_area_title
from spatial.lobster_history import LobsterHistory

_MAX_PLOTTED_SERIES = 6
_STOCK_PANEL_TITLES = {
    "legal_t": "Legal biomass (t)",
    "unfished_share": "Legal biomass over unfished",
    EXPLOITATION: "Exploitation: share of the legal stock caught a year",
    "recruitment_share": "Recruitment over its mean",
    "legal_over_msy": "Legal biomass over that at MSY",
    "fishing_over_msy": "Fishing mortality over that at MSY",
}


def build_stock_charts(stock_table: pd.DataFrame) -> list[Panel]:
    """Build a time-series panel for each stock status indicator, with a line per area."""
    return [
        Panel(
            title,
            lines=[
                Line(format_area_title(area), group["year"], group[name], (group[f"{name}_p05"], group[f"{name}_p95"]))
                for area, group in stock_table.groupby("area", sort=False)
            ],
            from_zero=True,
        )
        for name, title in _STOCK_PANEL_TITLES.items()
    ]


def build_fit_charts(observations: pd.DataFrame) -> list[Panel]:
    """Build a panel for each measure and for each index source, which has a separate unit, and one of residuals."""
    observations, panels = observations.query("source == 'table'"), []
    sources = observations["series"].str.partition(", ")[0].where(observations["measure"].isin(RELATIVE_MEASURES), "")
    for (measure, source), group in observations.groupby(["measure", sources], sort=False):
        lines = [
            Line(
                ", ".join(filter(None, [projection or format_area_title(area), series if series != source else ""])),
                rows["year"],
                rows["fitted"],
                (rows["p05"], rows["p95"]),
                "-" if len(rows) > 1 else "|",
                observations=(rows["year"], rows["observed"]),
            )
            for (projection, area, series), rows in group.groupby(["projection", "area", "series"], sort=False)
        ]
        title = MEASURES[measure].title + (f": {source}" if source else "")
        panels.append(Panel(title, lines=lines, from_zero=True))
    non_catches = observations[observations["measure"] != "catch_t"]
    by_name = non_catches.groupby(sources[non_catches.index].where(sources != "", non_catches["measure"]))
    residual_points = [Line(name, group["year"], group["residual"], style=".") for name, group in by_name]
    if residual_points:
        panels.append(Panel("Residuals", y_label="Observed less fitted, in SDs", lines=residual_points))
    return panels


def build_size_charts(fit: AssessmentFit, by_size: pd.DataFrame) -> list[Panel]:
    """Build panels of size frequencies, mean size, selectivity and size residuals."""
    sizes, label = (fit.problem.sizes, f"{fit.problem.stock.fishery.lobster.measure.capitalize()} (mm)")
    latest_samples = list(by_size.groupby(["year", "area", "sex"]))[-4:]
    frequency_lines = [
        Line(
            f"{format_area_title(area)}, {year}, {sex}",
            group["size_mm"],
            group["fitted"],
            observations=(group["size_mm"], group["observed"]),
        )
        for (year, area, sex), group in latest_samples
    ]
    weighted = by_size[["observed", "fitted"]].mul(by_size["size_mm"], axis=0)
    means = weighted.groupby([by_size[name] for name in ("area", "sex", "year")]).sum().reset_index()
    by_year = [
        Line(
            f"{format_area_title(area)}, {sex}",
            group["year"],
            group["fitted"],
            observations=(group["year"], group["observed"]),
        )
        for (area, sex), group in means.groupby(["area", "sex"])
    ]
    curves = compute_selectivity(sizes.mid_mm / sizes.legal_mm, fit.run.trials.scalars)
    names = ["Male", "Female"] if curves.shape[1] > 1 else [""]
    by_sex = [
        Line(name, sizes.mid_mm, np.median(draws, axis=0), compute_prediction_interval(draws))
        for name, draws in zip(names, curves.swapaxes(0, 1), strict=True)
    ]
    residual_points = Line("", by_size["size_mm"], by_size["residual"], style=".")
    return [
        Panel("Latest size frequencies", label, "Share", frequency_lines),
        Panel("Mean size", y_label=label, lines=by_year[:_MAX_PLOTTED_SERIES]),
        Panel("Selectivity of the samples", label, lines=by_sex),
        Panel("Residuals of sizes", label, "SDs", [residual_points]),
    ]


def build_tag_charts(fit: AssessmentFit) -> list[Panel]:
    """Build a panel of tag returns and the fitted growth curve for each sex."""
    tags, lobster, panels = fit.problem.parameter_space.tags, fit.problem.stock.fishery.lobster, []
    if not tags:
        return []
    for sex, group in tags.returns.groupby("sex"):
        log_parameters = tags.log_parameters.reshape(2, 2)[max(sex, 0)]
        sizes_mm = np.linspace(group["release_mm"].min(), group["release_mm"].max())
        yearly_mm = compute_increment_mm(log_parameters, group["release_mm"], np.ones(1))
        # Plot each return as its annualised residual plus the expected one-year increment.
        residual_mm = group["recapture_mm"] - group["release_mm"] - group["expected_mm"]
        lines = [
            Line(
                "Tag returns", group["release_mm"], yearly_mm + residual_mm / np.maximum(group["years"], 1), style="."
            ),
            Line("Fitted", sizes_mm, compute_increment_mm(log_parameters, sizes_mm, np.ones(1))),
        ]
        title = f"Growth of {('males', 'females', 'lobsters of unknown sex')[sex]}"
        panels.append(Panel(title, f"{lobster.measure.capitalize()} at release (mm)", "mm a year", lines))
    return panels


def build_retrospective_charts(fit: AssessmentFit) -> list[Panel]:
    """Build the retrospective panel, and a hindcast panel for each index."""
    legal_t, hindcast = fit.retrospective.legal_t.tail(20), fit.retrospective.hindcast
    if legal_t.shape[1] < 2:
        return []
    lines = [Line(f"To {terminal_year}", legal_t.index, legal_t[terminal_year]) for terminal_year in legal_t]
    panels = [Panel("Retrospective: legal biomass (t)", lines=lines, from_zero=True)]
    for name, group in list(hindcast.groupby("index"))[:_MAX_PLOTTED_SERIES]:
        means = group.groupby("year")[["observed", "predicted", "no_change"]].mean()
        lines = [
            Line(
                "Predicted a year ahead", means.index, means["predicted"], observations=(means.index, means["observed"])
            ),
            Line("No change", means.index, means["no_change"], style="--"),
        ]
        panels.append(Panel(f"Hindcast: {name}", lines=lines, from_zero=True))
    return panels


def build_prior_charts(fit: AssessmentFit) -> list[Panel]:
    """Build a panel of the prior and posterior CDFs of each parameter that has a stated prior."""
    panels, normals = [], np.linspace(-2.6, 2.6, 60)
    for name, (interval, draws, _) in fit.priors.items():
        values = transform_to_lognormal(interval, normals)
        if name == EXPLOITATION:
            values = -np.expm1(-transform_to_lognormal((-np.log1p(-np.array(interval))).tolist(), normals))
        lines = [
            Line("Posterior", np.sort(draws), np.linspace(0, 1, len(draws))),
            Line("Prior", values, ndtr(normals), style="--"),
        ]
        panels.append(Panel(name, "Value", "Chance of being lower", lines))
    return panels


_MAX_GRID_DISCREPANCY = 0.1
_ACCEPTABLE_RHO_RANGE = -0.15, 0.2  # for a long-lived stock (Hurtado-Ferro et al. 2015)
_MAX_PROCESS_SD_RATIO = 4  # relative to an index's stated SD


def _format_interval(row: pd.Series, name: str, format_spec: str) -> str:
    median, low, high = (float(f"{row[name + suffix]:.3g}") for suffix in ("", "_p05", "_p95"))
    return f"{median:{format_spec}} ({low:{format_spec}} to {high:{format_spec}})"


def _describe_reference_points(fit: AssessmentFit, row: pd.Series) -> str:
    b40_text = f"A steady {_format_interval(row, 'yield_t_at_40pct', ',g')} t would leave 40%."
    msy_text = f"{b40_text} MSY is {_format_interval(row, 'msy_t', ',g')} t"
    if -np.expm1(-row["fishing_at_msy_p95"]) > 0.99 * fit.problem.stock.section.most_exploitation:
        return f"{msy_text}, but is no guide: it may take all the fishing that the ceiling allows."
    return (
        f"{msy_text}. The stock is {_format_interval(row, 'legal_over_msy', '.2g')} times that at MSY, and "
        f"fishing {_format_interval(row, 'fishing_over_msy', '.2g')} times."
    )


def _describe_stock_status(fit: AssessmentFit, result_tables: dict[str, pd.DataFrame]) -> list[str]:
    year, parameters = fit.problem.years[-1], result_tables["lobster_parameters"].set_index("quantity")
    final_status = result_tables["lobster_stock"].query("year == @year").merge(result_tables["lobster_msy"])
    unidentified_areas = [
        area for area in final_status["area"] if not parameters["pinned_down"][f"legal_t in {year}, area {area}"]
    ]
    lines = [
        f"{format_area_title(row.area).replace('Whole map', 'The stock')} in {year}: legal biomass "
        f"{_format_interval(row, 'legal_t', ',g')} t, which is {_format_interval(row, 'unfished_share', '.0%')} of "
        f"unfished. {_describe_reference_points(fit, row)}"
        for _, row in final_status.iterrows()
        if row.area not in unidentified_areas
    ]
    if not unidentified_areas:
        return lines
    problem, measures = fit.problem, set(fit.problem.series["measure"])
    suggested_data = {
        "a survey of biomass or a tagging estimate of it (legal_t)": "legal_t" not in measures,
        "a catch rate over years in which the catch changed greatly": True,
        "size samples": not problem.sizes.samples,
        "tag returns, to fix growth": not problem.parameter_space.tags,
    }
    area_clause = f" in area {', '.join(unidentified_areas)}" if lines else ""
    return [
        *lines,
        f"These data cannot give the size of the stock{area_clause}, so set no TAC from it. What is "
        "shown rests on assessment.exploitation as much as on them, and a stock that is fished "
        "harder than that allows will be below its interval. It would take "
        f"{'; or '.join(name for name, is_missing in suggested_data.items() if is_missing)}.",
    ]


def _describe_identifiability(fit: AssessmentFit, parameters: pd.DataFrame) -> list[str]:
    unidentified = parameters["quantity"][~parameters["pinned_down"]]
    lines = [
        f"The data do not pin down: {'; '.join(unidentified)}. These are mostly the priors, and are not findings."
        if len(unidentified)
        else "The data narrow every quantity shown."
    ]
    at_bound = parameters["quantity"][parameters["at_bound"]]
    if len(at_bound):
        cap_clause = " (or most_exploitation is)" if EXPLOITATION in set(at_bound) else ""
        lines.append(
            f"Draws pile against an end of the prior for {'; '.join(at_bound)}, so that prior is "
            f"doing the fitting{cap_clause}. "
            "Widen it, or justify it."
        )
    return lines


def _describe_fit(fit: AssessmentFit, observations: pd.DataFrame) -> list[str]:
    problem, worst = fit.problem, observations.loc[observations["residual"].abs().idxmax()]
    lines = [
        f"The worst of {len(observations)} figures is {worst.measure} in {worst.year}, area {worst.area}"
        f"{f' under {worst.projection}' if worst.projection else ''}: {worst.fitted:.3g} against "
        f"{worst.observed:.3g}, {abs(worst.residual):.1f} SDs off."
    ]
    process_sds = {format_index_name(problem, *key): sd for key, sd in problem.error_model.process_sds.items() if sd}
    if process_sds:
        summary = "; ".join(f"{name} {sd:.0%}" for name, sd in process_sds.items())
        lines.append(f"These indices scatter more than their errors allow, so are given more: {summary}.")
    if problem.sizes.weight < 1:
        lines.append(f"Size samples scatter as if {problem.sizes.weight:.0%} as large, and count so.")
    if fit.grid_predictions is not None:
        discrepancy = float((observations["on_grid"] / observations["fitted"] - 1).abs().max())
        caveat = (
            ". That is a poor match: forecasts will not keep to the fit" if discrepancy > _MAX_GRID_DISCREPANCY else ""
        )
        lines.append(f"On the grid, with urchins, every figure is within {discrepancy:.0%} of the fit{caveat}.")
    return lines


def _describe_catch_assumption(effort_until: int | None) -> str:
    if effort_until is not None:
        return f"Assumed: catch followed effort up to {effort_until}, and any quota after that."
    return (
        "Assumed: every catch was set by quota. If catch followed the stock instead, fit with "
        "assessment.effort_until too, and act on the more careful result."
    )


def _describe_retrospective(fit: AssessmentFit) -> list[str]:
    rho, skill, lines = fit.retrospective.mohns_rho, fit.retrospective.hindcast_skill, []
    if np.isfinite(rho):
        is_acceptable = _ACCEPTABLE_RHO_RANGE[0] <= rho <= _ACCEPTABLE_RHO_RANGE[1]
        lines.append(
            f"Mohn's rho for legal biomass is {rho:+.2f} over {fit.retrospective.legal_t.shape[1] - 1} "
            "peels" + ("." if is_acceptable else ": each new year moves the estimate the same way, so doubt the last.")
        )
    if len(skill):
        summary = "; ".join(f"{row['index']} {row.mase:.2f}" for _, row in skill.iterrows())
        lines.append(f"A year ahead, each index's error over that of “no change” is: {summary}.")
    return lines


def _compute_fit_p_value(fit: AssessmentFit) -> float:
    """Compute the goodness-of-fit p-value, which is 0 if an index needs several times its stated error to fit."""
    error_model = fit.problem.error_model
    for source, sd in error_model.process_sds.items():
        if sd > _MAX_PROCESS_SD_RATIO * max(np.median(error_model.stated_sd[error_model.source_rows[source]]), 0.1):
            return 0.0
    residuals = fit.laplace.residuals[: len(fit.laplace.residuals) - len(fit.problem.catch_groups)]
    return replace(fit.laplace, residuals=residuals).compute_fit_p_value(
        fit.problem.compute_expected_chi_squared(fit.run)
    )


def build_assessment_analysis(fit: AssessmentFit, forecast_history: LobsterHistory) -> Analysis:
    """Build the assessment's tables, summary and charts. `forecast_history` holds the draws that forecasts will use."""
    problem, parameters, observations = (
        fit.problem,
        tables.build_parameter_table(fit),
        tables.build_observation_table(fit),
    )
    diagnostics = replace(fit.diagnostics, misfit_p=_compute_fit_p_value(fit))
    stock, draws = problem.stock, build_lobster_draws_table(forecast_history, problem.stock.area_names)
    rules = stock.model.rules if stock.model else stock.fishery.rules
    digest = digest_assessment(stock.scenario, rules, problem.years[-1])
    result_tables = {
        "lobster_parameters": parameters,
        "lobster_stock": tables.build_stock_table(fit),
        "lobster_fit": observations,
        "fitted_lobsters": pd.concat(
            [draws, pd.DataFrame(diagnostics.columns | digest.to_columns(), draws.index)], axis=1
        ),
        "lobster_msy": tables.build_msy_table(fit),
        "lobster_retrospective": fit.retrospective.legal_t.add_prefix("legal_t to ").reset_index(),
        "lobster_hindcast": fit.retrospective.hindcast,
        "fitted_verdict": pd.DataFrame([diagnostics.summary]),
    }
    size_charts = []
    if problem.sizes.samples:
        result_tables["lobster_size_fit"] = tables.build_size_table(fit)
        size_charts = build_size_charts(fit, result_tables["lobster_size_fit"])
    findings = [diagnostics.description, *_describe_stock_status(fit, result_tables)]
    findings += (
        _describe_identifiability(fit, parameters) + _describe_fit(fit, observations) + _describe_retrospective(fit)
    )
    findings.append(_describe_catch_assumption(problem.stock.section.effort_until))
    display_table = parameters[["quantity", "median", "p05", "p95", "spread_left", "at_bound"]].round(3)
    display_table["median"] = display_table["median"].where(parameters["pinned_down"])
    stock_charts, fit_charts = build_stock_charts(result_tables["lobster_stock"]), build_fit_charts(observations)
    chapters = [
        Chapter(
            "The stock",
            "Lines are medians, and bands hold 90%. Recruits are taken to come from outside, so "
            "the maximum sustainable yield (MSY) is the greatest yield per recruit at mean "
            "recruitment. It does not guard egg production.",
            stock_charts,
            result_tables["lobster_msy"].filter(regex=r"(?<!_p\d\d)$"),
        ),
        Chapter("Fits and residuals", "Rings are the observations, all of which were fitted.", fit_charts),
        Chapter("Sizes and growth", "Rings and dots are observed.", size_charts + build_tag_charts(fit)),
        Chapter(
            "Retrospective and hindcast",
            "The fit is repeated without its last years of data. Mohn's rho is the mean relative "
            "change in its last estimate. A mean absolute scaled error (MASE) under 1 beats “no "
            "change”.",
            build_retrospective_charts(fit),
            fit.retrospective.hindcast_skill,
        ),
        Chapter(
            "Priors beside posteriors",
            "spread_left is a quantity's SD over what the catches and priors alone leave. at_bound "
            "marks draws that pile against an end of the prior.",
            build_prior_charts(fit),
            parameters.drop(columns="triton"),
        ),
    ]
    summary = {"parameters": parameters.to_dict("records")} | diagnostics.summary
    summary |= {
        "mohns_rho": fit.retrospective.mohns_rho,
        "hindcast": fit.retrospective.hindcast_skill.to_dict("records"),
    }
    growth_note = "Growth is fitted to tags." if problem.parameter_space.tags else "So is the form of growth."
    return Analysis(
        f"Lobster assessment of {problem.stock.scenario.name}",
        findings,
        summary | {"msy": result_tables["lobster_msy"].to_dict("records")},
        display_table,
        result_tables,
        [*fit_charts[-5:], *stock_charts[:3], *size_charts[:1]],
        f"{problem.parameter_space.parameter_count} unknowns, given the catches, with {len(fit.points)} draws from "
        f"{fit.evaluation_count:,} runs. "
        f"Intervals hold 90%. The priors are assumed. {growth_note}",
        "Rings are the observations, all of which were fitted.",
        chapters=chapters,
        cautions=[
            *problem.stock.messages.warnings,
            *(f"Assumed: {assumption}" for assumption in problem.stock.scenario.assumptions),
        ],
    )
