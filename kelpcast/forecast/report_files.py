"""The human-readable outputs of a full-fidelity forecast: the workbook, the figure and the HTML report."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from kelpcast.execution.executors import Executor
from kelpcast.execution.output_directory import warn_on_plot_failure
from kelpcast.forecast import report as forecast_report
from kelpcast.forecast.multi_fidelity import estimate_variants
from kelpcast.reporting.forecast_page import Report, write_report
from kelpcast.reporting.tables import write_tables
from kelpcast.scenario.preparation import PreparedScenario
from maps import figures
from maps.figures import draw_forecast


def write_report_files(
    directory: Path,
    results: xr.Dataset,
    tables: dict[str, pd.DataFrame],
    study: PreparedScenario,
    executor: Executor,
    amend_report: Callable[[Report], Report],
) -> list[str]:
    """Write the workbook, figure and report to `directory`, and return the report's findings."""
    reruns = estimate_variants(study, results, executor)
    if reruns.futures is not None:
        tables = tables | {"futures": reruns.futures}
    write_tables(directory, "forecast.xlsx", tables)
    with warn_on_plot_failure("forecast.png", study.messages.warnings):
        figures.save_png(draw_forecast(results, study.basemap), directory / "forecast.png")
    report = forecast_report.build_forecast_report(study, results, reruns.trade_off, reruns.findings, tables)
    report = amend_report(report)
    with warn_on_plot_failure(forecast_report.REPORT_FILE, study.messages.warnings):
        write_report(directory / forecast_report.REPORT_FILE, report)
    return report.findings
