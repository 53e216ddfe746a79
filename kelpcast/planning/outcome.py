"""The result of a plan, cull ranking or comparison, and its storage."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread

from habitats.errors import InputError
from kelpcast.execution.output_directory import MANIFEST_FILE
from kelpcast.reporting.charts import draw_panels
from kelpcast.reporting.forecast_page import Report
from kelpcast.reporting.html import render_notebook_html
from maps import figures
from maps.cell_grid import to_gridded_dataset
from maps.netcdf import open_netcdf, write_netcdf
from maps.variables import describe_prediction_interval


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The result of a plan, cull ranking or comparison.

    `tables` holds each CSV of the command by its name. `cull` alone sets `zones`, and
    `culling_entries`: the [[culling]] entries that adopt them.
    """

    tables: dict[str, pd.DataFrame]
    _report: Report
    zones: gpd.GeoDataFrame | None = None
    _draw: Callable[[], Figure] | None = field(default=None)
    culling_entries: list[dict[str, Any]] = field(default_factory=list)

    def __repr__(self) -> str:
        return "\n".join([self.title, *self.findings])

    def _repr_html_(self) -> str:
        return render_notebook_html(self.title, self.findings, self.shown, self.assumptions)

    @property
    def title(self) -> str:
        return self._report.title

    @property
    def table(self) -> pd.DataFrame:
        """The main table: plan.csv or compare.csv."""
        return next(iter(self.tables.values()))

    @property
    def findings(self) -> list[str]:
        return self._report.findings

    @property
    def is_draft(self) -> bool:
        return bool(next(iter(self._report.views.values())).attrs["draft"])

    @property
    def assumptions(self) -> list[str]:
        return self._report.assumptions

    @property
    def shown(self) -> pd.DataFrame:
        """The report's short table, as text. Its title is in `attrs`."""
        table = self._report.table.copy()
        table.attrs["title"] = self._report.table_title
        return table

    @cached_property
    def maps(self) -> dict[str, xr.Dataset]:
        """By option or scenario, its results as `run` gives them; then any difference maps."""
        return {name: to_gridded_dataset(view) for name, view in self._report.views.items()}

    @cached_property
    def figure(self) -> Figure:
        return self._draw() if self._draw else draw_trade_off(self._report)


def draw_trade_off(report: Report) -> Figure:
    """Draw the report's chart of catch against barrens beside its first time series."""
    interval_label = describe_prediction_interval(next(iter(report.views.values())).sizes["replicate"])
    legend = f"Points and lines are means; bars and bands hold {interval_label}."
    footnote = " ".join([*report.findings, legend, *report.assumptions[:1]])
    return draw_panels(report.title, [report.trade_off, report.curves[0]], footnote)


ZONE_FILE, HARVEST_FILE, _RESULTS_DIRECTORY = "cull_zones.gpkg", "harvest.toml", "results"
_MAIN_TABLES, _IMAGE_FILES = ("plan", "compare"), ("cull_priority.png", "plan.png", "compare.png")
_TEXT_COLUMNS = "option", "scenario", "area", "riskiest_area", "zone", "hypothesis", "future"
_DPI = 150


def save_outcome(directory: Path, report: Report) -> dict[str, Any]:
    """Write each view's series and maps, and return the manifest entries that `load_outcome` needs."""
    (directory / _RESULTS_DIRECTORY).mkdir(exist_ok=True)
    files = {name: f"{_RESULTS_DIRECTORY}/{view_number}.nc" for view_number, name in enumerate(report.views, 1)}
    for name, file in files.items():
        write_netcdf(directory / file, report.views[name])
    summary_table = {"title": report.table_title, "rows": report.table.to_dict("records")}
    return {"title": report.title, "shown": summary_table, "results": files, "assumptions": report.assumptions}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _SavedOutcome(Outcome):
    """An outcome loaded from an output directory. One from an earlier release has GeoTIFFs but no `maps`."""

    _directory: Path
    _manifest: dict[str, Any] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return self._manifest.get("title", self._manifest.get("name", ""))

    @property
    def findings(self) -> list[str]:
        return self._manifest.get("findings", [])

    @property
    def is_draft(self) -> bool:
        return bool(self._manifest.get("draft"))

    @property
    def assumptions(self) -> list[str]:
        return self._manifest.get("assumptions", [])

    @property
    def shown(self) -> pd.DataFrame:
        saved = self._manifest.get("shown")
        table = pd.DataFrame(saved["rows"]) if saved else self.table.copy()
        table.attrs["title"] = saved["title"] if saved else self.title
        return table

    @cached_property
    def maps(self) -> dict[str, xr.Dataset]:
        files = self._manifest.get("results", {})
        return {name: open_netcdf(self._directory / file) for name, file in files.items()}

    @cached_property
    def figure(self) -> Figure:
        for path in (self._directory / name for name in _IMAGE_FILES):
            if path.exists():
                pixels = imread(path)
                figure = figures.create_figure(pixels.shape[1] / _DPI, pixels.shape[0] / _DPI)
                figure.set_layout_engine(None)
                figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]).imshow(pixels)
                return figure
        raise InputError(f"{self._directory} has no picture. Run the command again to draw one.")


def has_saved_outcome(directory: Path) -> bool:
    """Return whether `directory` holds the output of a plan or comparison."""
    return (directory / MANIFEST_FILE).exists() and any((directory / f"{name}.csv").exists() for name in _MAIN_TABLES)


def _read_table(path: Path) -> pd.DataFrame:
    def unescape_formula(text: str) -> str:
        return re.sub(r"^'(?='*[=+\-@])", "", text)

    # Only an empty cell is missing: "None" and "NA" are valid names.
    converters = dict.fromkeys(_TEXT_COLUMNS, unescape_formula)
    return pd.read_csv(path, encoding="utf-8-sig", converters=converters, keep_default_na=False, na_values=[""])


def load_outcome(directory: Path) -> Outcome:
    """Load the outcome that was saved in `directory`."""
    paths = sorted(directory.glob("*.csv"), key=lambda path: (path.stem not in _MAIN_TABLES, path.stem))
    try:
        manifest = json.loads((directory / MANIFEST_FILE).read_text("utf-8"))
        manifest |= manifest.pop("outcome", {})
        tables = {path.stem: _read_table(path) for path in paths}
    except ValueError as error:
        raise InputError(f"{directory} is damaged ({error}). Restore it, or run it again.") from None
    zones = gpd.read_file(directory / ZONE_FILE) if (directory / ZONE_FILE).exists() else None
    report: Any = None  # _SavedOutcome overrides every member that reads the report
    return _SavedOutcome(tables, report, zones, _directory=directory, _manifest=manifest)
