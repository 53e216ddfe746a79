"""Jinja rendering of self-contained HTML pages and notebook output."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
lazy import jinja2

from kelpcast.reporting import charts
from kelpcast.reporting.charts import Panel
from maps import figures

_MAX_NOTEBOOK_ROWS = 60


@dataclass(frozen=True, eq=False)
class Chapter:
    """One section of a report. It is omitted if it has no panels, picture or table rows."""

    title: str
    text: str
    panels: Sequence[Panel] = ()
    table: pd.DataFrame | None = None
    picture: Figure | None = None


@cache
def _get_jinja_environment() -> Any:
    environment = jinja2.Environment(loader=jinja2.FunctionLoader(read_template_file), autoescape=True)
    environment.globals["page_file"] = read_template_file
    return environment


def read_template_file(name: str) -> str:
    """Return the text of the packaged template or asset `name`."""
    return (files("kelpcast.reporting") / "templates" / name).read_text("utf-8")


def render_template(template: str, **context: Any) -> str:
    """Render `template` with the variables in `context`."""
    return _get_jinja_environment().get_template(template).render(**context)


def write_template(path: Path, template: str, **context: Any) -> None:
    """Render `template` to the file `path`."""
    path.write_text(render_template(template, **context), "utf-8")


def _format_table(table: pd.DataFrame) -> pd.DataFrame:
    def format_cell(cell: object) -> str:
        if isinstance(cell, bool):
            return "yes" if cell else "no"
        if isinstance(cell, float):
            return "" if cell != cell else f"{float(f'{cell:.3g}'):,g}"
        return str(cell)

    return table.astype(object).map(format_cell)


def render_notebook_html(title: str, findings: Sequence[str], table: pd.DataFrame | None, notes: Sequence[str]) -> str:
    """Render the HTML that a notebook displays for a result."""
    display_table = None if table is None or table.empty else _format_table(table.head(_MAX_NOTEBOOK_ROWS))

    return render_template(
        "notebook.html", title=title, display_table=display_table, findings=findings, notes=list(filter(None, notes))
    )


def build_chapter_contexts(chapters: Sequence[Chapter]) -> list[dict[str, Any]]:
    """Build the template context of each non-empty chapter, with its figures as data URIs."""
    return [
        {
            "title": chapter.title,
            "text": chapter.text,
            "charts": [(panel.title, figures.to_data_uri(charts.draw_single_panel(panel))) for panel in chapter.panels],
            "picture": chapter.picture and figures.to_data_uri(chapter.picture, "png"),
            "table": None if chapter.table is None or chapter.table.empty else _format_table(chapter.table),
        }
        for chapter in chapters
        if chapter.panels or chapter.picture or (chapter.table is not None and len(chapter.table))
    ]


def write_analysis_page(path: Path, chapters: Sequence[Chapter], **context: Any) -> None:
    """Write an analysis as one offline HTML page."""
    write_template(path, "analysis.html", chapters=build_chapter_contexts(chapters), **context)
