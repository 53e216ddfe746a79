"""The result of an analysis, as sentences, tables and a figure, and its output files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from habitats.errors import ValidationMessages
from kelpcast.execution.output_directory import Destination, open_output, to_json_value, warn_on_plot_failure
from kelpcast.reporting.charts import Panel, draw_panels
from kelpcast.reporting.html import Chapter, render_notebook_html, write_analysis_page
from kelpcast.reporting.tables import write_csv
from kelpcast.version import __version__
from maps import figures


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of an analysis.

    Attributes:
        findings: The conclusions, as sentences.
        summary: The values that go into the JSON output.
        shown: The table that is printed.
        method: A description that accompanies every form of output.
        caption: Text that accompanies only the figure.
    """

    title: str
    findings: list[str]
    summary: dict[str, Any] = field(default_factory=dict)
    shown: pd.DataFrame | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    panels: Sequence[Panel] = ()
    method: str = ""
    caption: str = ""
    maps: xr.Dataset | None = None
    chapters: Sequence[Chapter] = ()  # of any report.html, which ends with `cautions`
    cautions: Sequence[str] = ()

    def __repr__(self) -> str:
        return "\n".join([self.title, *self.findings, self.method])

    def _repr_html_(self) -> str:
        return render_notebook_html(self.title, self.findings, self.shown, [self.method, *self.cautions])

    @property
    def table(self) -> pd.DataFrame | None:
        """The main table, which is the first of `tables`."""
        return next(iter(self.tables.values()), self.shown)

    @cached_property
    def figure(self) -> Figure | None:
        """The figure of `panels`, or None if there are none."""
        footnote = f"{self.method} {self.caption}".strip()
        return draw_panels(self.title, self.panels, footnote) if self.panels else None


def build_json_summary(analysis: Analysis) -> dict[str, Any]:
    """Return the summary, findings and method as JSON-serialisable values."""
    return to_json_value(analysis.summary | {"findings": analysis.findings, "method": analysis.method})


def write_analysis(analysis: Analysis, output_directory: Path, name: str) -> None:
    """Write each table as CSV, any figure as `name`.png, and any chapters as report.html."""
    for title, table in analysis.tables.items():
        write_csv(output_directory / f"{title}.csv", table)
    with warn_on_plot_failure(f"{name}.png", analysis.findings):
        if analysis.figure:
            figures.save_png(analysis.figure, output_directory / f"{name}.png")
    if analysis.chapters:
        with warn_on_plot_failure("report.html", analysis.findings):
            write_analysis_page(
                output_directory / "report.html",
                analysis.chapters,
                source=f"kelpcast {__version__}",
                title=analysis.title,
                findings=analysis.findings,
                method=analysis.method,
                cautions=analysis.cautions,
            )


def run_and_publish(
    name: str, analyse: Callable[[], Analysis], out: str | PathLike[str] | None, overwrite: bool
) -> Analysis:
    """Run `analyse`, append its warnings to the findings, and write the result to `out` if that is set.

    The output directory is reserved first, so that a conflict is reported before any computation.
    """
    with open_output(Destination(out, False, overwrite), None) as output:
        messages = ValidationMessages()
        with messages.capture_messages():
            analysis = analyse()
        analysis.findings.extend(messages.warnings)
        if out is not None:
            write_analysis(analysis, output.staging_directory, name)
            output.publish({"analysis": name, "summary": build_json_summary(analysis)})
    return analysis
