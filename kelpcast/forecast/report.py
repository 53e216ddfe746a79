"""Assembly of a report's findings, tables and charts from results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.comparison.estimates import compute_prediction_interval, estimate_risk
from kelpcast.forecast import dataset
from kelpcast.forecast.summary import describe_forecast, describe_hypotheses, format_hypothesis_table, summarise_areas
from kelpcast.reporting.charts import Line, Panel
from kelpcast.reporting.forecast_page import Report
from kelpcast.scenario.preparation import PreparedScenario
from maps import hypothesis_split
from maps.figures import FOREGROUND_COLOUR, LINE_COLOURS
from maps.variables import REGION_MEASURES, SERIES, format_area_title, get_observed_series

REPORT_FILE = "report.html"
_CURVE_MEASURES = ("barrens_cover_pct", "legal_pct_of_unfished", "catch_t", "large_lobsters_per_ha")
_MAX_REGIONS = 3
_MAX_LINES = len(LINE_COLOURS)
STANDARD_ASSUMPTIONS = [
    "Every map here is modelled, not surveyed.",
    "The amount of reef matters: the same catch from more reef leaves fewer large lobsters on "
    "each hectare, and so more barrens.",
]


def _build_interval_line(label: str, series: xr.DataArray) -> Line:
    """Return the mean of a (replicate, year) series with its 90% prediction interval."""
    style = "-" if series.sizes["year"] > 1 else "o"
    return Line(
        label, series["year"].values, series.mean("replicate").values, compute_prediction_interval(series), style
    )


def _build_floor_risk_line(label: str, results: xr.Dataset, floor_pct: float) -> Line:
    is_below_floor = results["legal_pct_of_unfished"].values < floor_pct
    return Line(label, results["year"].values, estimate_risk(is_below_floor).mean)


def _keep_first_interval(panel: Panel) -> Panel:
    """Remove the intervals of all lines but the first, because they would overlap."""
    return replace(panel, lines=[*panel.lines[:1], *(replace(line, band=None) for line in panel.lines[1:])])


def _subsample_names(names: Sequence[str]) -> list[str]:
    """Select up to `_MAX_LINES` evenly spaced names, including the first and last."""
    indices = np.linspace(0, len(names) - 1, min(len(names), _MAX_LINES)).round().astype(int)
    return [names[index] for index in indices]


def _assign_colours(panel: Panel, names: Sequence[str]) -> Panel:
    """Give each of `names` the same colour in every panel. Other lines take the default, `INK`."""
    colours = dict(zip(names, LINE_COLOURS, strict=False))
    return replace(
        panel, lines=[replace(line, colour=colours.get(line.label, FOREGROUND_COLOUR)) for line in panel.lines]
    )


def _build_survey_panels(results: xr.Dataset) -> list[Panel]:
    """Return a panel for each surveyed region and measure, with the forecast and the observed totals."""
    return [
        Panel(
            f"{region}: {SERIES[name].title.lower()}",
            lines=[
                replace(
                    _build_interval_line("Forecast; rings are surveys", results[f"region_{name}"].sel(region=region)),
                    observations=observations,
                )
            ],
        )
        for region in (results["region"].values[:_MAX_REGIONS] if "region" in results.dims else ())
        for name in REGION_MEASURES
        if (observations := get_observed_series(results.attrs, region, name))[0]
    ]


def build_trade_off_panel(
    points: Mapping[str, tuple[xr.DataArray, xr.DataArray]], first_year: int, year: int, limit_pct: float | None = None
) -> Panel:
    """Build the chart of mean catch against barrens cover, with 90% prediction intervals of the cover.

    Args:
        points: By label, the yearly catch (t) and the barrens cover (%), each with shape (replicate,).
    """
    lines = []
    for name, (catch, cover) in points.items():
        low, high = compute_prediction_interval(cover)
        lines.append(Line(name, [float(catch.mean())], [float(cover.mean())], ([low], [high]), "|"))
    x_label = f"Mean catch, {first_year} to {year} (t a year)"
    levels = {} if limit_pct is None else {f"Limit of {limit_pct:g}%": limit_pct}
    y_label = f"Barrens cover in {year} (%)"
    return Panel("Catch against barrens", x_label, y_label, lines, horizontal_lines=levels)


def build_views_report(
    studies: Sequence[PreparedScenario],
    title: str,
    findings: list[str],
    results: dict[str, xr.Dataset],
    table_title: str,
    table: pd.DataFrame,
    trade_off: Panel,
    extra_maps: dict[str, xr.Dataset] | None = None,
    first_year: int | None = None,
    year: int | None = None,
) -> Report:
    """Build a report on one or more named results, each of which is a selectable map view.

    Args:
        extra_maps: Views that have maps but no curves, such as differences.
        first_year: The first year plotted when there are several results.
        year: The year reported on. The default is the last year that all results share.
    """
    first_results = next(iter(results.values()))
    *areas, whole_map = first_results["area"].values
    floor_pct = studies[0].scenario.planning.stock_floor_pct
    risk_title = f"Chance of lobsters under {floor_pct:g}% of unfished"
    if len(results) == 1:
        plotted_areas = [whole_map, *areas[:_MAX_LINES]] if len(areas) > 1 else [whole_map]
        by_area = {
            SERIES[name].title: [
                _build_interval_line(format_area_title(area), first_results[name].sel(area=area))
                for area in plotted_areas
            ]
            for name in _CURVE_MEASURES
        }
        by_area[risk_title] = [
            _build_floor_risk_line(format_area_title(area), first_results.sel(area=area), floor_pct)
            for area in plotted_areas
        ]
        curves = [
            Panel(title, lines=[replace(lines[0], colour=FOREGROUND_COLOUR), *lines[1:]])
            for title, lines in by_area.items()
        ] + _build_survey_panels(first_results)
    else:
        plotted_results = {
            label: results[label].sel(year=slice(first_year, None)) for label in _subsample_names(list(results))
        }
        measure_areas = [(_CURVE_MEASURES[0], area) for area in [whole_map, *(areas[:12] if len(areas) > 1 else [])]]
        curves = [
            Panel(
                f"{format_area_title(area)}: {SERIES[name].title[0].lower()}{SERIES[name].title[1:]}",
                lines=[
                    _build_interval_line(label, view[name].sel(area=area))
                    for label, view in plotted_results.items()
                    if area in view["area"]
                ],
            )
            for name, area in measure_areas + [(name, whole_map) for name in _CURVE_MEASURES[1:3]]
        ]
        curves += [
            Panel(
                f"{format_area_title(area)}: {risk_title[0].lower()}{risk_title[1:]}",
                lines=[
                    _build_floor_risk_line(label, view.sel(area=area), floor_pct)
                    for label, view in plotted_results.items()
                    if area in view["area"]
                ],
            )
            for area in (areas[:_MAX_REGIONS] or [whole_map])
        ]
        trade_off, *curves = (_assign_colours(panel, list(plotted_results)) for panel in (trade_off, *curves))
    curves = [_keep_first_interval(panel) for panel in curves]
    if (hindcast_end := first_results.attrs["hindcast_until"]) > (first_year or first_results["year"].values[0]):
        curves = [replace(panel, vertical_lines={"Hindcast ends": hindcast_end}) for panel in curves]
    year = year or min(int(view["year"][-1]) for view in results.values())
    return Report(
        title=title,
        findings=findings,
        views=results | (extra_maps or {}),
        basemap=studies[0].basemap,
        table_title=table_title,
        table=table,
        curves=curves,
        trade_off=trade_off,
        assumptions=[*dict.fromkeys(line for study in studies for line in study.assumptions), *STANDARD_ASSUMPTIONS],
        warnings=list(dict.fromkeys(line for study in studies for line in study.messages.warnings)),
        parameters=pd.DataFrame(studies[0].parameter_rows),
        year=year,
        by_zone=dataset.summarise_zones(results, year),
    )


def _build_hypothesis_panels(results: xr.Dataset) -> list[Panel]:
    """Return panels of the whole map's pooled interval, with the mean under each hypothesis or answer."""
    hypothesis_results = {part.name: part.results for part in hypothesis_split.split_competing_hypotheses(results)}
    groupings = hypothesis_split.split_by_answer(results) or (
        {"hypothesis": hypothesis_results} if hypothesis_results else {}
    )
    measure_groupings = [("barrens_cover_pct", grouping) for grouping in groupings]
    hindcast_end = results.attrs["hindcast_until"]
    return [
        Panel(
            f"{SERIES[name].title}, by {grouping}",
            lines=[
                replace(_build_interval_line("All together", results[name].isel(area=-1)), colour=FOREGROUND_COLOUR),
                *(
                    replace(_build_interval_line(label, subset[name].isel(area=-1)), band=None)
                    for label, subset in [*groupings[grouping].items()][:_MAX_LINES]
                ),
            ],
            vertical_lines={"Hindcast ends": hindcast_end} if hindcast_end else {},
        )
        for name, grouping in measure_groupings + [("urchins_millions", grouping) for grouping in [*groupings][:1]]
    ]


def build_forecast_report(
    study: PreparedScenario,
    results: xr.Dataset,
    trade_off_panel: Panel,
    future_findings: list[str],
    tables: Mapping[str, pd.DataFrame],
) -> Report:
    """Build the report of a single forecast."""
    hypotheses, questions = tables.get("hypotheses"), tables.get("questions", pd.DataFrame())
    hypothesis_lines = [] if hypotheses is None else describe_hypotheses(hypotheses, questions)
    name = study.scenario.name
    report = build_views_report(
        [study],
        f"{name}: forecast of urchin barrens",
        describe_forecast(results, [*hypothesis_lines, *future_findings]),
        {name: results},
        *summarise_areas(results),
        trade_off_panel,
    )
    return replace(
        report,
        curves=[*_build_hypothesis_panels(results), *report.curves],
        by_hypothesis=None if hypotheses is None else format_hypothesis_table(hypotheses),
    )
