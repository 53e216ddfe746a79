"""A forecast's offline report.html, with its map data, charts and zone curves."""

import base64
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from habitats import crs
from habitats.grid import Grid, bin_points
from kelpcast.reporting import charts
from kelpcast.reporting.charts import Panel
from kelpcast.reporting.html import Chapter, build_chapter_contexts, write_template
from maps import figures
from maps.basemap import Basemap
from maps.cell_grid import compute_cell_centres_m, read_results_grid
from maps.variables import (
    DIFFERENCES,
    MAPS,
    PRIORITY,
    SIGN_AGREEMENT,
    STATIC_MAPS,
    describe_prediction_interval,
    format_area_title,
)

SPARKLINE_WIDTH, SPARKLINE_HEIGHT = 200, 50
_MAX_SPARKLINE_POINTS = 40


class Sparkline(NamedTuple):
    """An SVG sparkline: the points of its interval polygon and mean line, its limit line and its y maximum."""

    band: str
    mean: str
    limit_y: float
    top_pct: float


def build_zone_sparklines(views: Mapping[str, xr.Dataset]) -> dict[tuple[str, str], Sparkline]:
    """Build the barrens sparklines on a shared scale, by (view name, zone name)."""
    views = {name: view for name, view in views.items() if "zone" in view.dims}
    name, sparklines = "zone_barrens_cover_pct", {}
    for title, view in views.items():
        limit_pct = view["zone_barrens_risk"].attrs["barrens_limit_pct"]
        max_pct = max(limit_pct, *(float(other_view[f"{name}_p95"].max()) for other_view in views.values()))
        top_pct, year_count = min(10 * np.ceil(max_pct / 10), 100), view.sizes["year"]
        year_indices = np.linspace(0, year_count - 1, np.clip(year_count, 2, _MAX_SPARKLINE_POINTS)).round().astype(int)
        x = (
            (SPARKLINE_WIDTH * year_indices / (year_count - 1) if year_count > 1 else np.array([0, SPARKLINE_WIDTH]))
            .round()
            .tolist()
        )
        mean, low, high = (
            (SPARKLINE_HEIGHT * (1 - view[f"{name}_{tag}"].values[year_indices].T / top_pct)).tolist()
            for tag in ("mean", "p05", "p95")
        )
        for zone, mean_y, low_y, high_y in zip(view["zone"].values, mean, low, high, strict=True):
            band = _format_svg_points(x + x[::-1], low_y + high_y[::-1])
            sparklines[title, zone] = Sparkline(
                band, _format_svg_points(x, mean_y), SPARKLINE_HEIGHT * (1 - limit_pct / top_pct), top_pct
            )
    return sparklines


def _format_svg_points(x: list[float], y: list[float]) -> str:
    return " ".join(f"{a:.0f},{b:.1f}" for a, b in zip(x, y, strict=True))


_MAX_BINS, _MAX_VERTICES = 60_000, 100_000
_LAYERS = (
    PRIORITY
    | {name: MAPS[name] for name in sorted(MAPS, key=lambda n: n != "barrens_cover")}
    | DIFFERENCES
    | SIGN_AGREEMENT
    | {"local_evidence": STATIC_MAPS["local_evidence"]}
)
_NODATA_CODE = 65535


def _encode_base64(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _quantise(values: np.ndarray) -> dict[str, Any]:
    """Quantise `values` to 16 bits, such that value = low + step * code."""
    finite = values[np.isfinite(values)]
    low, span = (float(finite.min()), float(np.ptp(finite))) if len(finite) else (0.0, 0.0)
    step = span / (_NODATA_CODE - 1) or 1.0
    codes = np.nan_to_num(np.round((values - low) / step), nan=_NODATA_CODE)
    return {"low": low, "step": step, "codes": _encode_base64(codes, "<u2")}


def encode_maps(view: xr.Dataset, basemap: Basemap, max_values: float = np.inf) -> dict[str, Any]:
    """Encode the maps of `view` for the viewer, doubling the bin size until they fit within `max_values`."""
    grid, names = basemap.grid, [name for name in _LAYERS if name in view]
    x, y = crs.transform(*compute_cell_centres_m(view), read_results_grid(view).crs, grid.crs)
    max_bins = min(_MAX_BINS, max_values / (len(names) * view.sizes["map_year"] + 6))
    bin_size_m = read_results_grid(view).cell_size_m
    while True:
        bin_coordinates, bin_index = bin_points(np.column_stack([x - grid.west_m, grid.north_m - y]), bin_size_m)
        if len(bin_coordinates) <= max(max_bins, 4):
            break
        bin_size_m *= 2
    reef_ha = view["reef_area"].values.astype(float)

    def compute_bin_means(values: np.ndarray) -> np.ndarray:
        valid_ha = np.bincount(bin_index, reef_ha * np.isfinite(values))
        return np.bincount(bin_index, reef_ha * np.nan_to_num(values)) / np.where(valid_ha, valid_ha, np.nan)

    return {
        "side": bin_size_m,
        "steps": _encode_base64(bin_coordinates, "<i4"),
        "reefHa": _encode_base64(np.bincount(bin_index, reef_ha), "<f4"),
        "layers": {
            name: _quantise(np.array([compute_bin_means(values) for values in np.atleast_2d(view[name].values)]))
            for name in names
        },
    }


def _to_local_coordinates(xy_m: Any, grid: Grid) -> list[Any]:
    """Convert coordinates to integer metres east and south of the grid's north-west corner."""
    return ((np.asarray(xy_m) - (grid.west_m, grid.north_m)) * (1, -1)).round().astype(int).tolist()


def _encode_lines(shapes: Any, grid: Grid) -> list[Any]:
    parts, tolerance_m = figures.extract_lines(shapes), grid.cell_size_m / 25
    while shapely.get_num_coordinates(parts).sum() > _MAX_VERTICES:
        tolerance_m *= 2
        parts = shapely.simplify(parts[shapely.length(parts) > 8 * tolerance_m], tolerance_m)
    return [_to_local_coordinates(shapely.get_coordinates(part), grid) for part in parts]


def encode_zones(basemap: Basemap, grid: Grid) -> dict[str, list[Any]]:
    """Encode the zone outlines and reserve labels on `grid`, which may belong to another scenario."""

    def reproject_points(xy_m: np.ndarray) -> np.ndarray:
        return np.column_stack(crs.transform(xy_m[:, 0], xy_m[:, 1], basemap.grid.crs, grid.crs))

    def reproject_shapes(shapes: dict[str, shapely.Geometry]) -> list[shapely.Geometry]:
        return [shapely.transform(shape, reproject_points) for shape in shapes.values()]

    reserves = basemap.zones["reserves"].shapes
    centroids = [_to_local_coordinates(shape.centroid.coords[0], grid) for shape in reproject_shapes(reserves)]
    return {
        "zones": [
            [f"{zones.title}s", colour, _encode_lines(reproject_shapes(zones.shapes), grid)]
            for zones, colour in basemap.outline_layers
        ],
        "reserveNames": [[name, *position] for name, position in zip(reserves, centroids, strict=True)],
    }


def encode_basemap(basemap: Basemap, maps: xr.Dataset) -> dict[str, Any]:
    """Encode the extent, land, labels and layer styles for the viewer."""
    grid, (west, south, east, north) = basemap.grid, basemap.view_bounds_m
    labels = figures.compute_area_label_positions(basemap, *compute_cell_centres_m(maps))
    return {
        "extent": _to_local_coordinates([(west, north), (east, south)], grid),
        "land": _encode_lines(basemap.land, grid),
        "areaEdges": _encode_lines([basemap.area_edges], grid),
        "areas": [
            [format_area_title(name), *_to_local_coordinates(position, grid)] for name, position in labels.items()
        ],
        "places": [[name, *_to_local_coordinates(position, grid)] for name, position in basemap.places.items()],
        "layers": [[name, variable.title, variable.breaks, variable.colours] for name, variable in _LAYERS.items()],
    }


_MAX_MAP_VALUES = 3_000_000  # keeps the page under 15 MB for any grid
_MAX_HOVMOLLER_DIAGRAMS, _MAX_ZONE_ROWS = 12, 2000


@dataclass(frozen=True, eq=False)
class OptionCard:
    """A selectable option in the report. `difference` and `maps` compare it with `reference_name`."""

    name: str
    catch_t: float
    barrens_pct: tuple[float, ...]  # the mean, then the 5th and 95th percentiles
    passes: bool
    verdict: str
    rules: list[str]
    difference: str
    reference_name: str
    maps: xr.Dataset | None

    @property
    def maps_name(self) -> str:
        return f"{self.name} less {self.reference_name}"


@dataclass(frozen=True, eq=False)
class Report:
    """The content of a forecast's report.html.

    Attributes:
        views: The results by reef cell that the reader can map, by name.
        basemap_by_view: The basemap of each view that has its own reserves or culling zones.
    """

    title: str
    findings: list[str]
    views: dict[str, xr.Dataset]
    basemap: Basemap
    table_title: str
    table: pd.DataFrame
    curves: list[Panel]
    trade_off: Panel
    assumptions: list[str]
    warnings: list[str]
    parameters: pd.DataFrame
    choices: list[OptionCard] = field(default_factory=list)
    basemap_by_view: dict[str, Basemap] = field(default_factory=dict)
    by_hypothesis: pd.DataFrame | None = None
    decision: pd.DataFrame | None = None  # with two levels of columns
    by_zone: pd.DataFrame | None = None  # in `year`
    year: int = 0
    picture: Figure | None = None
    opening_chapters: list[Chapter] = field(default_factory=list)
    limit_pct: float = 0  # the barrens limit that options are judged against
    allowed_pct: float = 100  # the maximum acceptable risk
    aim: str = ""  # a description of all the limits


def write_report(path: Path, report: Report) -> None:
    """Write `report` as one offline HTML page."""
    first_view = next(iter(report.views.values()))
    series_views = [(name, view) for name, view in report.views.items() if "band_latitude" in view.dims]
    write_template(
        path,
        "report.html",
        title=report.title,
        report=report,
        chapters=build_chapter_contexts(report.opening_chapters),
        stand_in="; ".join(sorted({view.attrs["stand_in"] for _, view in series_views} - {""})),
        barrens_measure=" or ".join(sorted({view.attrs["barrens_measure"] for _, view in series_views})),
        source=first_view.attrs["source"],
        replicates=first_view.sizes["replicate"],
        spread=describe_prediction_interval(first_view.sizes["replicate"]),
        seed=first_view.attrs["seed"],
        curves=[(panel.title, figures.to_data_uri(charts.draw_single_panel(panel))) for panel in report.curves],
        trade_off=figures.to_data_uri(charts.draw_single_panel(report.trade_off)),
        strips={
            name: figures.to_data_uri(figures.draw_hovmoller(view, report.basemap), "png")
            for name, view in series_views[:_MAX_HOVMOLLER_DIAGRAMS]
        },
        zone_rows=_build_zone_rows(report),
        zone_box=(SPARKLINE_WIDTH, SPARKLINE_HEIGHT),
        years=first_view["year"].values[[0, -1]],
        picture=report.picture and figures.to_data_uri(report.picture, "png"),
        data=_build_map_data(report),
        scale=_compute_scale_ticks(report),
    )


def _build_zone_rows(report: Report) -> list[tuple[Iterable[Any], Sparkline]]:
    """Return the cell values and the sparkline of each row of the zone table."""
    if (table := report.by_zone) is None:
        return []
    sparklines, first_view_name = build_zone_sparklines(report.views), next(iter(report.views))
    rows = table.head(_MAX_ZONE_ROWS).to_dict("records")
    return [(row.values(), sparklines[row.get("Option", first_view_name), row["Zone"]]) for row in rows]


def _compute_scale_ticks(report: Report) -> list[float]:
    """Return the axis ticks of the option bars, from zero to beyond every bar and the limit."""
    max_pct = max([report.limit_pct, 1, *(max(choice.barrens_pct) for choice in report.choices)])
    return list(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, 1.02 * max_pct))


def _build_map_data(report: Report) -> dict[str, Any]:
    basemap, first_view = report.basemap, next(iter(report.views.values()))
    views = report.views | {choice.maps_name: choice.maps for choice in report.choices if choice.maps is not None}
    basemap_by_view = report.basemap_by_view | {
        choice.maps_name: report.basemap_by_view.get(choice.name, basemap) for choice in report.choices
    }
    return encode_basemap(basemap, first_view) | {
        "years": first_view["map_year"].values.tolist(),
        "views": [
            {"name": name}
            | encode_maps(view, basemap, _MAX_MAP_VALUES / len(views))
            | encode_zones(basemap_by_view.get(name, basemap), basemap.grid)
            for name, view in views.items()
        ],
    }
