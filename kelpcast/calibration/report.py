"""The report of a calibration, for one hypothesis or several."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from habitats import crs as habitats_crs
from kelpcast.calibration.local_field import build_field_map, merge_hypothesis_maps
from kelpcast.calibration.problem import DEFAULT_PATCHINESS_PRIORS, CalibrationProblem
from kelpcast.comparison.estimates import compute_prediction_interval, tabulate_draws
from kelpcast.inference.surrogate import detect_boundary_pileup
from kelpcast.observations.base import ObservationModel
from kelpcast.observations.ledger import build_ledger
from kelpcast.observations.predation_trials import PredationTrial
from kelpcast.observations.totals import SpatialTotals
from kelpcast.observations.transects import Transects
from kelpcast.reporting.analysis import Analysis
from kelpcast.reporting.charts import Line, Panel
from kelpcast.reporting.html import Chapter
from kelpcast.scenario.fit_inputs import digest_urchin_inputs
from kelpcast.scenario.hypotheses import EQUAL_WEIGHT_SOURCE, SCENARIO_WEIGHT_SOURCE, SINGLE_WEIGHT_SOURCE
from kelpcast.scenario.parameters import get_explicit_parameters
from kelpcast.scenario.posterior_file import (
    HYPOTHESIS_COLUMN,
    FitDiagnostics,
    build_draws_table,
    concatenate_hypothesis_tables,
)
from kelpcast.scenario.preparation import PreparedScenario
from maps.figures import FOREGROUND_COLOUR, LINE_COLOURS
from spatial.model import SpatialModel

_NEAR_BOUND = 0.1  # in prior quantiles
_COUNT_FACTOR = "lobster_count_factor"  # of the first survey of lobsters, for their map
_MAX_IDENTIFIABLE_SD_RATIO = 0.75  # posterior SD over prior SD


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """One hypothesis's fit. `model` has `points` as its draws, and `expected` has the first few draws' predictions."""

    problem: CalibrationProblem
    model: SpatialModel
    points: np.ndarray
    diagnostics: FitDiagnostics
    run_count: int
    expected: np.ndarray
    hindcast: pd.DataFrame = field(default_factory=pd.DataFrame)
    spatial_totals: Sequence[tuple[SpatialTotals, np.ndarray]] = ()  # fitted or not, each with its predictions
    local_evidence: np.ndarray = field(default_factory=lambda: np.zeros(0))


def _describe_spatial_totals(
    fit: CalibrationResult,
) -> tuple[list[pd.DataFrame], list[pd.DataFrame], list[Panel], list[str]]:
    """Return the tables of zone totals, the tables of map blocks, and a panel and a sentence for each source."""
    tables: tuple[list[pd.DataFrame], list[pd.DataFrame]] = [], []
    panels, lines, crs = [], [], fit.problem.study.geography.parcels.grid.crs
    for source, expected in fit.spatial_totals:
        is_fitted = source not in fit.problem.observations.unfitted
        rows = source.tabulate_fit(expected).assign(fitted=is_fitted)
        lon, lat = habitats_crs.transform(source.rows["x_m"], source.rows["y_m"], crs, habitats_crs.LON_LAT)
        tables[source.is_map].append(rows.assign(longitude=lon, latitude=lat) if source.is_map else rows)
        years = " to ".join(dict.fromkeys(map(str, (source.years.min(), source.years.max()))))
        title, error = (f"{source.name}, {years}{'' if is_fitted else ', not fitted'}", rows["mean"] - source.values)
        lines.append(
            f"{title}: {(abs(error) <= 2 * rows['sd']).sum()} of {len(rows)} figures for "
            f"{source.measure} are within two SDs of the hindcast, whose error is "
            f"{(error**2).mean() ** 0.5:.3g}."
        )
        limits, band = [0, source.values.max()], (rows["p05"], rows["p95"])
        chart_lines = [Line("Hindcast", source.values, rows["mean"], band, "|"), Line("Exact", limits, limits)]
        panels.append(Panel(title, "Observed", source.measure, chart_lines))
    return *tables, panels, lines


def _build_hindcast_panels(problem: CalibrationProblem, hindcast: pd.DataFrame) -> list[Panel]:
    panels, totals = [], problem.observations.totals
    for series_key in hindcast.columns.unique(0):
        series_totals, values = [total for total in totals if total.series_key == series_key], hindcast[series_key]
        if isinstance(series_totals[0], PredationTrial):
            continue
        observed = [total.year for total in series_totals], [total.value for total in series_totals]
        line = Line(
            "Hindcast", values.columns, values.mean(), compute_prediction_interval(values), observations=observed
        )
        location, _, measure = series_key.rpartition(": ")
        panels.append(Panel(location.rpartition(" (")[0], y_label=measure, lines=[line]))
    return panels


def tabulate_fitted_surveys(
    study: PreparedScenario, surveys: Iterable[tuple[ObservationModel, np.ndarray]]
) -> tuple[dict[str, pd.DataFrame], dict[str, float]]:
    """Return the site tables and draw columns that a fit stores, from (source, predictions) pairs."""
    extra_tables, columns, tables = [], dict[str, float](), {}
    for source, expected in surveys:
        if isinstance(source, Transects) and source.is_main:
            tables["fitted_sites"] = source.tabulate_sites(expected)
            columns |= source.site_model.error_parameters
        elif isinstance(source, Transects):
            extra_tables.append(source.tabulate_sites(expected).assign(**source.site_model.error_parameters))
            extra_tables[-1].insert(0, "survey", source.surveys.name)
            is_explicit = _COUNT_FACTOR in get_explicit_parameters(study.scenario)
            if source.surveys.counted.group == "lobsters" and not is_explicit:
                columns.setdefault(_COUNT_FACTOR, source.site_model.error_parameters["survey_share"])
    if extra_tables:
        tables["fitted_more_sites"] = pd.concat(extra_tables, ignore_index=True)
    return tables, columns


def _build_fitted_tables(fit: CalibrationResult) -> dict[str, pd.DataFrame]:
    """Return the tables that a scenario names under [fitted]."""
    study, observations, last_year = fit.problem.study, fit.problem.observations, fit.problem.parameter_space.last_year
    tables, survey_columns = tabulate_fitted_surveys(study, fit.problem.split_by_source(fit.expected))
    columns = fit.diagnostics.columns | digest_urchin_inputs(study.scenario, study.model, last_year).to_columns()
    ledger = build_ledger(observations.fitted, study.geography.parcels)
    return {"fitted_draws": build_draws_table(fit.model, columns | ledger | survey_columns)} | tables


def _describe_method(fit: CalibrationResult) -> str:
    problem, surveys = fit.problem, fit.problem.observations.main_survey
    method = f"{len(fit.points)} draws of {fit.points.shape[1]:,} unknowns, from {fit.run_count:,} runs"
    if problem.coarse_cell_index is not None:
        method += f" of the coast merged into {len(problem.parameter_space.model.reef_m2):,} parcels"
    if surveys:
        site_count = surveys.visits["site"].nunique()
        method += f". Fitted to {len(surveys.visits):,} visits to {site_count:,} sites"
    return f"{method}. Intervals hold 90%."


def _build_chapters(tables: dict[str, pd.DataFrame], panels: list[Panel]) -> list[Chapter]:
    is_parameter = [panel.x_label == "Value" for panel in panels]
    return [
        Chapter(
            "The evidence",
            "Lines are the fit's mean, bands hold 90%, and rings are observed. Only a figure that "
            "was not fitted is a test of the model.",
            [panel for panel, is_parameter_panel in zip(panels, is_parameter, strict=True) if not is_parameter_panel],
            tables["totals"],
        ),
        Chapter(
            "The parameters",
            "spread_left is the SD of the draws over the prior's. The priors are assumed.",
            [panel for panel, is_parameter_panel in zip(panels, is_parameter, strict=True) if is_parameter_panel],
            tables["fitted_parameters"],
        ),
    ]


def describe_fit(fit: CalibrationResult, lists_totals: bool = True) -> Analysis:
    """Build the report of one hypothesis's fit. Its `maps` are indexed by reef cell."""
    problem, hindcast, quantiles = fit.problem, fit.hindcast, fit.problem.parameter_space.to_prior_quantiles(fit.points)
    draws = problem.tabulate_parameters(quantiles)
    parameters = tabulate_draws(draws)
    parameters[["prior_low", "prior_high"]] = list(problem.priors.values())
    parameters["spread_left"] = quantiles.std(axis=0) * np.sqrt(12)
    parameters = parameters.rename_axis("parameter").reset_index()
    unidentified = parameters["parameter"][parameters["spread_left"] > _MAX_IDENTIFIABLE_SD_RATIO]
    bound_sides = detect_boundary_pileup(quantiles, _NEAR_BOUND)
    # A patchiness SD with its default prior is expected near its lower bound if the data do not need it.
    has_default_prior = np.array([DEFAULT_PATCHINESS_PRIORS.get(name) == span for name, span in problem.priors.items()])
    bound_sides = np.where(has_default_prior & (bound_sides < 0), 0, bound_sides)
    parameters["at_bound"] = bound_sides != 0
    at_bound = [
        f"{name} ({'upper' if side > 0 else 'lower'})"
        for name, side in zip(problem.priors, bound_sides, strict=True)
        if side
    ]
    findings = [
        fit.diagnostics.description,
        f"The data cannot pin down: {', '.join(unidentified)}."
        if len(unidentified)
        else "The data narrow every parameter.",
    ]
    findings += filter(None, [problem.barrens_defaults.describe()])
    if len(at_bound):
        findings.append(f"These press on the edge of their range, which then decides them: {', '.join(at_bound)}.")
        hypothesis_suffix = f" under {name}" if (name := problem.study.scenario.hypothesis) else ""
        problem.study.messages.warnings.append(
            f"The draws{hypothesis_suffix} pile against a bound: {', '.join(at_bound)}. Widen the range, "
            "unless it is measured or is what the hypothesis means."
        )
    rows, (zone_tables, map_tables, scatters, spatial_findings) = [], _describe_spatial_totals(fit)
    findings += spatial_findings
    findings += [
        line
        for source, predictions in problem.split_by_source(fit.expected)
        for line in source.describe_predictions(predictions)
    ]
    for total in problem.observations.totals:
        values = hindcast[total.series_key, total.year]
        low, high = compute_prediction_interval(values)
        is_fitted = total not in problem.observations.unfitted
        rows.append([total.name, total.measure, total.value, total.sd, values.mean(), low, high, is_fitted])
        if lists_totals:
            findings.append(
                f"{total.name}, {total.measure}: {values.mean():.3g} ({low:.3g} to {high:.3g}) against "
                f"{total.value:g} observed{'' if is_fitted else ' and not fitted'}."
            )
    tables = {"fitted_parameters": parameters}
    tables["totals"] = pd.DataFrame(
        rows, columns=["total", "measure", "observed", "sd", "mean", "p05", "p95", "fitted"]
    )
    if zone_tables:
        tables["totals"] = pd.concat([tables["totals"], *zone_tables] if rows else zone_tables, ignore_index=True)
    if map_tables:
        tables["barrens_fit"] = pd.concat(map_tables, ignore_index=True).rename(columns={"total": "block"})
    tables |= _build_fitted_tables(fit) | {"fitted_verdict": pd.DataFrame([fit.diagnostics.summary])}
    if "fitted_more_sites" in tables:
        factors = tables["fitted_more_sites"].groupby("survey", sort=False)["survey_share"].first()
        factor_text = "; ".join(f"{name} {factor:.2g}" for name, factor in factors.items())
        findings.insert(1, f"Each further survey's fitted factor is: {factor_text}.")
    if surveys := problem.observations.main_survey:
        tables["surveys_left_out"] = surveys.excluded_rows
    grid, panels = np.linspace(0, 1, 50), _build_hindcast_panels(problem, hindcast) + scatters
    grid_values = problem.tabulate_parameters(np.tile(grid, (len(problem.priors), 1)).T)
    for name, parameter_quantiles in zip(problem.priors, quantiles.T, strict=True):
        empirical_cdf = (parameter_quantiles <= grid[:, None]).mean(axis=1)
        lines = [
            Line("Fitted", grid_values[name], empirical_cdf),
            Line("Before the data", grid_values[name], grid, style="--"),
        ]
        panels.append(Panel(name, "Value", "Share of draws below", lines))
    title = f"Calibration of {problem.study.scenario.name}"
    return Analysis(
        title,
        findings,
        fit.diagnostics.summary,
        parameters.round(3),
        tables,
        panels,
        _describe_method(fit),
        "Rings are observed totals.",
        build_field_map(problem.study, fit.model, fit.local_evidence),
        _build_chapters(tables, panels),
    )


_MISS_SD = 2


def _tabulate_evidence(totals: pd.DataFrame) -> pd.DataFrame:
    """Return a text table with a row for each observed total and a column for each hypothesis."""

    def format_cell(row: pd.Series) -> str:
        is_miss = abs(row["mean"] - row.observed) > _MISS_SD * row.sd
        marks = ([] if row.fitted else ["not fitted"]) + (["miss"] if is_miss else [])
        return ", ".join([_format_value(row["mean"]), *marks])

    cells = totals.assign(
        words=totals.apply(format_cell, axis=1),
        seen=[
            f"{_format_value(value)} ± {_format_value(sd)}"
            for value, sd in zip(totals.observed, totals.sd, strict=True)
        ],
    )
    cells = cells.rename(columns={"total": "evidence", "observed": "value", "seen": "observed"})
    keys = ["evidence", "measure", "observed"]
    table = cells.pivot_table("words", keys, HYPOTHESIS_COLUMN, "first", sort=False)
    return table.rename_axis(columns=None).reset_index()


def _format_value(value: float) -> str:
    return f"{float(f'{value:.3g}' if value >= 0.1 else f'{value:.3f}'):,g}"


def _overlay_panels(analyses: dict[str, Analysis]) -> list[Panel]:
    """Return one panel for each total and parameter, with a line for each hypothesis."""
    panels: dict[tuple[str, str], Panel] = {}
    for index, (name, analysis) in enumerate(analyses.items()):
        colour = LINE_COLOURS[index % len(LINE_COLOURS)]
        for panel in analysis.panels:
            line = replace(panel.lines[0], label=name, colour=colour, observations=None)
            observed_line = replace(
                line,
                label="",
                x=[],
                y=[],
                band=None,
                colour=FOREGROUND_COLOUR,
                observations=panel.lines[0].observations,
            )
            key = panel.title, panel.y_label
            combined = panels.get(key, replace(panel, lines=[observed_line]))
            panels[key] = replace(combined, lines=[*combined.lines, line])
    return list(panels.values())


def describe_hypothesis_fits(
    study: PreparedScenario, fitted: list[CalibrationResult], weights: pd.DataFrame
) -> Analysis:
    """Build the combined report of the fits of all hypotheses."""
    fits = {hypothesis.name: fit for hypothesis, fit in zip(study.model.hypotheses, fitted, strict=True)}
    analyses = {name: describe_fit(result, lists_totals=False) for name, result in fits.items()}
    first = next(iter(analyses.values()))
    tables = {
        title: concatenate_hypothesis_tables({name: analysis.tables[title] for name, analysis in analyses.items()})
        if title != "surveys_left_out"
        else table
        for title, table in first.tables.items()
    }
    worst_first = sorted(fits, key=lambda name: fits[name].diagnostics.is_good)
    findings = [f"{name}: {fits[name].diagnostics.description}" for name in worst_first]
    findings += [f"{name}: {line}" for name, analysis in analyses.items() for line in analysis.findings[1:]]
    findings += [
        f"{row.hypothesis} has a weight of {row.weight:.2f}: {row.weight_source}." for row in weights.itertuples()
    ]
    main_table = tables["fitted_parameters"].round(3)
    if len(tables["totals"]):
        tables["evidence"] = main_table = _tabulate_evidence(tables["totals"])
        findings.append(f"A miss is over {_MISS_SD} SD from what was observed.")
    if not weights["weight_source"].isin([EQUAL_WEIGHT_SOURCE, SCENARIO_WEIGHT_SOURCE, SINGLE_WEIGHT_SOURCE]).all():
        tables["fitted_weights"] = weights
    panels = _overlay_panels(analyses)
    return Analysis(
        first.title,
        findings,
        {name: analysis.summary for name, analysis in analyses.items()},
        main_table,
        tables,
        panels,
        " ".join(f"{name}: {analysis.method}" for name, analysis in analyses.items()),
        first.caption,
        merge_hypothesis_maps(
            {name: analysis.maps for name, analysis in analyses.items() if analysis.maps is not None}
        ),
        _build_chapters(tables, panels),
    )
