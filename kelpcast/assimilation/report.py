"""An update's report and files, with the bridging analysis from last year's forecast."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from habitats.errors import ValidationMessages
from kelpcast.assimilation import verification
from kelpcast.assimilation.previous_run import PreviousRun
from kelpcast.comparison.estimates import (
    PairedDifference,
    compare_estimates,
    compare_paired,
    estimate_mean,
    estimate_risk,
)
from kelpcast.comparison.paired_differences import compute_difference_maps
from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import OutputDirectory, warn_on_plot_failure
from kelpcast.forecast import report as forecast_report
from kelpcast.forecast.workflow import ExtraOutputs, build_forecast_manifest, collect_run_inputs, write_results
from kelpcast.planning.outcome import Outcome
from kelpcast.reporting.charts import Panel, WaterfallStep, draw_panels
from kelpcast.reporting.forecast_page import Report
from kelpcast.reporting.html import Chapter
from kelpcast.reporting.tables import write_tables
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.stored_paths import get_relative_path
from maps import figures
from maps.variables import COMPARED_SERIES, DIFFERENCES, format_area_title

_HEADLINE_MEASURE, NO_CHANGE_CAUSE = "barrens_cover_pct", "nothing new"
_NEGLIGIBLE_CHANGE_PCT, _MAX_LISTED_CAUSES = 0.05, 5


class BridgingStage(NamedTuple):
    """One step of the bridging analysis.

    Attributes:
        cause: What changed since the preceding stage.
        final_values: Each measure for the whole map in the last year, with shape (replicate_count,).
    """

    cause: str
    final_values: dict[str, np.ndarray]

    @classmethod
    def from_series(cls, cause: str, series: Mapping[str, np.ndarray] | xr.Dataset) -> BridgingStage:
        return cls(cause, {name: np.asarray(series[name], float)[:, -1, -1] for name in COMPARED_SERIES})


def _compare_samples(before: np.ndarray, after: np.ndarray) -> PairedDifference:
    """Compare by replicate, or as independent samples if the replicate count has changed."""
    if len(before) == len(after):
        return compare_paired(before, after)
    estimate = estimate_risk if before.dtype == bool else estimate_mean
    return compare_estimates(estimate(before), estimate(after))


def _compare_stages(stages: Sequence[BridgingStage], measure: str = _HEADLINE_MEASURE) -> list[PairedDifference]:
    """Return the change in `measure` at each stage after the first."""
    return [_compare_samples(*pair) for pair in pairwise(stage.final_values[measure] for stage in stages)]


def build_changes_table(stages: Sequence[BridgingStage]) -> pd.DataFrame:
    """Return the contents of changes.csv, whose rows sum to the total change."""
    changes = {name: _compare_stages(stages, name) for name in COMPARED_SERIES}
    return pd.DataFrame(
        {"cause": [stage.cause for stage in stages[1:]]}
        | {name: [change.mean for change in changes[name]] for name in changes}
        | {f"{name}_se": [change.standard_error for change in changes[name]] for name in changes}
    )


def build_waterfall_chart(stages: Sequence[BridgingStage], year: int) -> Panel:
    """Return the chart of the change in barrens cover in `year`, by cause."""
    levels = [float(stage.final_values[_HEADLINE_MEASURE].mean()) for stage in stages]
    steps = [
        WaterfallStep(stage.cause, start, end, change.margin)
        for stage, (start, end), change in zip(stages[1:], pairwise(levels), _compare_stages(stages), strict=True)
    ]
    steps = [WaterfallStep("Last year", None, levels[0]), *steps, WaterfallStep("This year", None, levels[-1])]
    return Panel("From last year's headline to this year's", f"Barrens cover in {year} (%)", steps=steps)


def describe_changes(stages: Sequence[BridgingStage], year: int, has_rejected_data: bool) -> str:
    """Return a sentence on the change in barrens cover in `year` and its largest causes."""
    before, after = (stages[index].final_values[_HEADLINE_MEASURE].mean() for index in (0, -1))
    causes = [stage.cause for stage in stages[1:]]
    if causes == [NO_CHANGE_CAUSE]:
        reason = "Nothing was taken in" if has_rejected_data else "Nothing is new"
        return f"{reason}, so barrens in {year} stay at {after:.1f}%."
    changes = sorted(zip(causes, _compare_stages(stages), strict=True), key=lambda pair: -abs(pair[1].mean))
    clauses = [
        f"{change.mean:+z.1f} from {cause}"
        + ("" if change.is_significant or abs(change.mean) <= _NEGLIGIBLE_CHANGE_PCT else " (within sampling error)")
        for cause, change in changes[:_MAX_LISTED_CAUSES]
    ]
    summary = f"The forecast of barrens in {year} goes from {before:.1f}% to {after:.1f}%"
    return f"{summary}: {'; '.join(clauses)}."


def _iter_limit_violations(results: xr.Dataset, study: PreparedScenario, year: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each limit's description, and whether each replicate violates it in `year`."""
    settings, year_results = study.scenario.planning, results.sel(year=year)
    limit_pct, floor_pct = settings.barrens_limit_pct, settings.stock_floor_pct
    yield f"over {limit_pct:g}% barrens", year_results[_HEADLINE_MEASURE].values[:, -1] >= limit_pct
    area_names = study.model.rules.area_names
    for area_index, area in enumerate(area_names):
        stock_label = f"the lobsters of {format_area_title(area).lower()}" if len(area_names) > 1 else "lobsters"
        is_below_floor = year_results["legal_pct_of_unfished"].values[:, area_index] < floor_pct
        yield f"{stock_label} under {floor_pct:g}% of unfished", is_below_floor


def describe_advice(previous_results: xr.Dataset, results: xr.Dataset, study: PreparedScenario) -> str:
    """Describe whether the rules of `study` meet the same [planning] limits in both sets of results.

    `previous_results` are those of the previous model under the same rules, so that only new data can overturn the
    advice.
    """
    settings, last_years = (
        study.scenario.planning,
        (int(dataset["year"][-1]) for dataset in (previous_results, results)),
    )
    year, max_risk = min(settings.year or 9999, *last_years), 1 - settings.probability + 1e-9
    crossings, violated_limits = [], []
    pairs = zip(
        _iter_limit_violations(previous_results, study, year), _iter_limit_violations(results, study, year), strict=True
    )
    for (limit, before), (_, after) in pairs:
        previous_risk, risk = estimate_risk(before).mean, estimate_risk(after).mean
        if risk > max_risk:
            violated_limits.append(f"{limit} ({risk:.0%})")
        if (previous_risk > max_risk) != (risk > max_risk):
            is_significant = _compare_samples(before, after).is_significant
            description = f"the chance of {limit} goes from {previous_risk:.0%} to {risk:.0%}"
            crossings.append(
                (is_significant, description if is_significant else f"{description}, within sampling error")
            )
    if crossings:
        status = "no longer stands" if any(is_significant for is_significant, _ in crossings) else "is in doubt"
        return (
            f"Last year's advice {status}. In {year}, where {max_risk:.0%} is allowed, "
            f"{'; '.join(description for _, description in crossings)}. Weigh the options again with `kelpcast plan`."
        )
    if violated_limits:
        return (
            f"Last year's advice stands: in {year} the scenario's rules still run more than the "
            f"{max_risk:.0%} chance allowed of {', and of '.join(violated_limits)}."
        )
    return f"Last year's advice stands: the scenario's rules still meet every limit in {year}."


def compute_change_maps(previous_results: xr.Dataset, results: xr.Dataset) -> xr.Dataset | None:
    """Return maps of the change in barrens cover in the years that both runs mapped, or None if there are none.

    `previous_results` is gridded, whereas `results` is indexed by cell.
    """
    years = np.intersect1d(previous_results["map_year"], results["map_year"])
    if not len(years):
        return None
    current, cover = results.sel(map_year=years), previous_results["barrens_cover"].sel(map_year=years).values
    cover_by_cell = cover.reshape(len(years), -1)[:, results["cell"].values]
    previous = current.assign(barrens_cover=current["barrens_cover"].copy(data=cover_by_cell))
    return compute_difference_maps(previous, current, ["barrens_cover"])


_CHANGE_VIEW_TITLE, _CHANGE_LAYER = "Change since last year", "barrens_cover_difference"
_SAMPLING_ERROR_NOTE = (
    "New data change which draw each replicate takes, so cells also change by chance, and most "
    "where their bands are wide. Read the map by stretches of coast."
)


class UpdateResult(NamedTuple):
    """The results of an update, before they are written."""

    previous_run: PreviousRun
    results: xr.Dataset
    stages: list[BridgingStage]
    verification: pd.DataFrame
    conflict_messages: list[str]
    method_notes: list[str]
    adopted: xr.Dataset | None = None  # last year's model under the rules now adopted, if those differ


def publish_update(
    update: UpdateResult,
    study: PreparedScenario,
    messages: ValidationMessages,
    executor: Executor,
    output: OutputDirectory,
) -> Outcome:
    """Build the update's report and tables, and write them with the forecast if `output` has a directory."""
    results, year = update.results, study.model.years[-1]
    tables = {"changes": build_changes_table(update.stages), "verification": update.verification}
    change_maps = compute_change_maps(update.previous_run.results, results)
    waterfall = build_waterfall_chart(update.stages, year)
    summary_lines = [
        *update.conflict_messages,
        verification.describe_verification(update.verification),
        describe_changes(update.stages, year, bool(update.conflict_messages)),
        describe_advice(update.adopted or update.previous_run.results, results, study),
    ]
    messages.warnings += [line for line in study.messages.warnings if line not in messages.warnings]
    messages.notes += [line for line in study.messages.notes if line not in messages.notes]
    messages.table_regions += study.messages.table_regions
    previous_directory = update.previous_run.directory
    if previous_directory.is_absolute():
        for texts in messages.warnings, messages.notes:
            texts[:] = [text.replace(str(previous_directory), previous_directory.name) for text in texts]
    study = replace(study, messages=messages)

    def draw_waterfall() -> Figure:
        note = "Every step is run on the same replicates. Whiskers are the 95% interval of a step."
        return draw_panels(f"{study.scenario.name}: what changed, and why", [waterfall], note)

    def amend_report(report: Report) -> Report:
        verification_chapter = Chapter(
            "Was last year right?",
            "Each bar holds 90% of what last year's forecast expected to be observed, survey error "
            "included. It had seen none of these. verification.csv has every one.",
            verification.build_verification_panels(update.verification),
            verification.summarise_by_source(update.verification),
        )
        bridging_chapter = Chapter(
            "What changed, and why",
            " ".join(
                [
                    "The map can show where.",
                    *update.method_notes,
                    *([_SAMPLING_ERROR_NOTE] if update.method_notes else []),
                ]
            ),
            picture=draw_waterfall(),
        )
        return replace(
            report,
            findings=[*summary_lines, *report.findings],
            opening_chapters=[verification_chapter, bridging_chapter],
            views=report.views | ({} if change_maps is None else {_CHANGE_VIEW_TITLE: change_maps}),
        )

    if not output.directory:
        return Outcome(
            tables,
            amend_report(forecast_report.build_forecast_report(study, results, Panel(""), [], {})),
            _draw=draw_waterfall,
        )
    amended_reports: list[Report] = []
    maps = {
        f"{_CHANGE_LAYER}_{map_year}.tif": (
            [change_maps[_CHANGE_LAYER].sel(map_year=map_year)],
            DIFFERENCES[_CHANGE_LAYER],
        )
        for map_year in (() if change_maps is None else change_maps["map_year"].values)
        if change_maps is not None
    }

    def amend_and_record(report: Report) -> Report:
        amended_reports.append(amend_report(report))
        return amended_reports[0]

    additions = ExtraOutputs(maps, amend_and_record)
    report_findings = write_results(output.staging_directory, results, study, executor, additions)
    write_tables(output.staging_directory, None, tables)
    with warn_on_plot_failure("changes.png", messages.warnings):
        figures.save_png(draw_waterfall(), output.staging_directory / "changes.png")
    manifest = build_forecast_manifest(
        study, collect_run_inputs(study), results, report_findings, output.staging_directory.absolute()
    )
    updated_from = (
        get_relative_path(previous_directory.resolve(), output.directory) or previous_directory.resolve().name
    )
    output.publish(manifest | {"updated_from": updated_from})
    return Outcome(tables, amended_reports[0], _draw=draw_waterfall)
