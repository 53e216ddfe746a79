"""Map figures of forecasts and scenarios, and the elements that all figures share."""

import textwrap
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from io import BytesIO
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from shapely import Geometry
from shapely.plotting import patch_from_polygon

from habitats import crs
from habitats.grid import bin_points
from habitats.parcels import Parcels
from maps import hypothesis_split
from maps.basemap import Basemap
from maps.cell_grid import compute_cell_centres_m
from maps.glyphs import capture_glyph_warnings
from maps.variables import (
    BLUES,
    DIFFERENCES,
    MAPS,
    PRIORITY,
    SERIES,
    SIGN_AGREEMENT,
    SURVEY_VALUE,
    Variable,
    format_area_title,
    get_observed_series,
)

# Okabe and Ito's colours and two darker ones, which stay distinct under colour blindness.
LINE_COLOURS = ("#0072b2", "#e69f00", "#cc79a7", "#009e73", "#56b4e9", "#d55e00", "#8a7f00", "#882255")
FOREGROUND_COLOUR, RESERVE_COLOUR, CULLING_COLOUR = "#222222", "#0033cc", "#7a3db8"
_SEA_COLOUR, _LAND_COLOUR, _SHORE_COLOUR = "#f7fbfd", "#e4e1da", "#b5b0a5"
_LABEL_OFFSETS = (-1, 0), (1, 0), (-1, 1), (-1, -1), (1, 1), (1, -1), (0, 1), (0, -1)
_FOOTNOTE_SIZE_PT, _CHARACTER_WIDTH_EM = 9, 0.56  # slightly above the mean character width
_MAX_AREA_LABELS = 12
_HALO = [withStroke(linewidth=2.5, foreground="white")]


def escape_mathtext(text: object) -> str:
    """Escape dollar signs, which matplotlib would parse as mathtext delimiters."""
    return str(text).replace("$", r"\$")


class _NotebookFigure(Figure):
    """A figure that a notebook can display without pyplot having been initialised."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        save_png(self, image)
        return image.getvalue()


def create_figure(width_in: float, height_in: float, title: str = "") -> Figure:
    """Create a figure with constrained layout and an optional left-aligned title."""
    figure = _NotebookFigure((width_in, height_in), layout="constrained")
    if title:
        figure.suptitle(escape_mathtext(title), x=0.01, ha="left", fontsize=14, fontweight="bold")
    return figure


def add_footnote(figure: Figure, footnote: str) -> Figure:
    """Add `footnote`, wrapped to the figure's width, and return `figure`."""
    if footnote:
        # matplotlib's own wrapping measures every part-line anew, each time the figure is laid out.
        line_length = int(0.98 * 72 * figure.get_figwidth() / (_FOOTNOTE_SIZE_PT * _CHARACTER_WIDTH_EM))
        wrapped_text = textwrap.fill(footnote, line_length)
        figure.supxlabel(escape_mathtext(wrapped_text), x=0.01, ha="left", fontsize=_FOOTNOTE_SIZE_PT, color="#444444")
    return figure


def _render_figure(figure: Figure, target: Path | BytesIO, dpi: float, **options: Any) -> None:
    """Run the layout engine and save `figure`, avoiding the extra draw that `savefig` needs for layout."""
    engine, original_dpi = figure.get_layout_engine(), figure.dpi
    try:
        figure.dpi = dpi
        with capture_glyph_warnings():
            if engine:
                engine.execute(figure)
            figure.set_layout_engine(None)
            figure.savefig(target, dpi=dpi, **options)
    finally:
        figure.dpi = original_dpi
        figure.set_layout_engine(engine)


def save_png(figure: Figure, path: Path | BytesIO) -> None:
    """Save `figure` as a PNG."""
    _render_figure(figure, path, 110, format="png", metadata={"Software": "kelpcast"})


def to_data_uri(figure: Figure, image_format: str = "svg") -> str:
    """Encode `figure` as a base64 data URI, for embedding in HTML."""
    image = BytesIO()
    with rc_context({"svg.hashsalt": "kelpcast"}):  # makes SVG ids reproducible
        _render_figure(
            figure, image, 160, format=image_format, metadata={"Date": None} if image_format == "svg" else {}
        )
    return f"data:image/{image_format.replace('svg', 'svg+xml')};base64,{b64encode(image.getvalue()).decode()}"


def style_axes(axes: Axes, title: str = "", x_label: str = "", y_label: str = "") -> None:
    """Apply the shared chart style, title and axis labels to `axes`."""
    axes.set_title(escape_mathtext(title), loc="left", y=1, fontsize=11)  # an explicit y skips automatic positioning
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e6e6e6")
    axes.set_axisbelow(True)


def draw_prediction_interval(axes: Axes, x: np.ndarray, replicates: np.ndarray, colour: str, label: str) -> None:
    """Plot the mean and 90% prediction interval of `replicates`, with shape (replicate_count, len(x))."""
    low, high = np.percentile(replicates, [5, 95], axis=0)
    axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
    marker = "o" if len(x) == 1 else ""
    axes.plot(x, replicates.mean(axis=0), color=colour, label=escape_mathtext(label), linewidth=1.8, marker=marker)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def draw_basemap(axes: Axes, basemap: Basemap, title: str = "") -> None:
    """Draw the sea, land, area boundaries and a scale bar."""
    west, south, east, north = basemap.view_bounds_m
    axes.set(xlim=(west, east), ylim=(south, north), aspect="equal", xticks=[], yticks=[])
    axes.set_facecolor(_SEA_COLOUR)
    axes.set_title(escape_mathtext(title), y=1, fontsize=12, fontweight="bold")
    axes.spines[:].set_color(_SHORE_COLOUR)
    land = PatchCollection(
        map(patch_from_polygon, basemap.simplified_land), facecolor=_LAND_COLOUR, edgecolor=_SHORE_COLOUR, linewidth=0.4
    )
    axes.add_collection(land, autolim=False)
    draw_outlines(axes, [basemap.area_edges], "#666666", "--")
    bar_m = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, east - west)[1]
    bar_right_m, bar_y_m = east - 0.05 * (east - west), south + 0.015 * (north - south)
    axes.plot([bar_right_m - bar_m, bar_right_m], [bar_y_m, bar_y_m], color=FOREGROUND_COLOUR, linewidth=2)
    axes.annotate(
        f"{bar_m / 1000:g} km",
        (bar_right_m - bar_m / 2, bar_y_m),
        (0, 3),
        textcoords="offset points",
        ha="center",
        fontsize=8,
    )


def extract_lines(shapes: Iterable[shapely.Geometry]) -> np.ndarray:
    """Return the lines and polygon boundaries in `shapes` as single lines of non-zero length."""
    edges = np.array([shape.boundary if shape.area else shape for shape in shapes], object)
    parts = shapely.get_parts(shapely.get_parts(edges))
    return parts[shapely.length(parts) > 0]


def draw_outlines(axes: Axes, shapes: Iterable[shapely.Geometry], colour: str, line_style: str = "-") -> None:
    """Draw the lines and polygon boundaries in `shapes`."""
    lines = [shapely.get_coordinates(part) for part in extract_lines(shapes)]
    collection = LineCollection(lines, colors=colour, linestyles=line_style, linewidths=0.9, zorder=5)
    axes.add_collection(collection, autolim=False)


def draw_place_labels(axes: Axes, basemap: Basemap, x_m: np.ndarray, y_m: np.ndarray) -> None:
    """Label each place greedily, on the side that overlaps no other label and covers the fewest reef points.

    `x_m` and `y_m` are the reef coordinates, each with shape (point_count,).
    """
    west, south, east, north = basemap.view_bounds_m
    line_height_m = max(north - south, 0.6 * (east - west)) / 60
    occupied_boxes: list[shapely.Geometry] = []
    for name, (x, y) in basemap.places.items():
        if not (west < x < east and south < y < north):
            continue
        costs, boxes, half_width_m = {}, {}, 0.3 * line_height_m * len(name)
        for x_offset, y_offset in _LABEL_OFFSETS:
            centre = (
                x + x_offset * (half_width_m + line_height_m / 3),
                y + y_offset * line_height_m * (0.8 - 0.3 * abs(x_offset)),
            )
            corners = np.array(centre) + [[-half_width_m, -line_height_m / 2], [half_width_m, line_height_m / 2]]
            boxes[x_offset, y_offset] = box = shapely.box(*corners.ravel())
            is_obstructed = box.intersects(occupied_boxes).any() if occupied_boxes else False
            is_obstructed |= corners[0, 0] < west or corners[1, 0] > east
            costs[x_offset, y_offset] = (
                is_obstructed,
                shapely.contains_xy(box.buffer(line_height_m / 4), x_m, y_m).sum(),
            )
        x_offset, y_offset = min(costs, key=costs.__getitem__)
        occupied_boxes.append(boxes[x_offset, y_offset])
        style: dict[str, Any] = {"fontsize": 8, "path_effects": _HALO, "zorder": 6}
        style |= {"ha": ("center", "left", "right")[x_offset], "va": ("center", "bottom", "top")[y_offset]}
        axes.annotate(escape_mathtext(name), (x, y), (3 * x_offset, 2 * y_offset), textcoords="offset points", **style)
        axes.plot(x, y, ".", color=FOREGROUND_COLOUR, markersize=4, zorder=6)


def compute_area_label_positions(basemap: Basemap, x_m: np.ndarray, y_m: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return a label position at the eastern edge of each area's reef, or none if there are too many areas.

    `x_m` and `y_m` are the reef coordinates, each with shape (point_count,).
    """
    if len(basemap.areas) > _MAX_AREA_LABELS:
        return {}
    positions = {}
    for name, shape in basemap.areas.items():
        is_inside = shapely.intersects_xy(shape, x_m, y_m)
        if is_inside.any():
            positions[name] = x_m[is_inside].max(), (y_m[is_inside].min() + y_m[is_inside].max()) / 2
    return positions


def draw_area_labels(axes: Axes, basemap: Basemap, x_m: np.ndarray, y_m: np.ndarray) -> None:
    """Label each area at the eastern edge of its reef."""
    style: dict[str, Any] = {"fontsize": 9, "fontstyle": "italic", "path_effects": _HALO, "zorder": 6}
    for name, position in compute_area_label_positions(basemap, x_m, y_m).items():
        axes.annotate(escape_mathtext(format_area_title(name)), position, (8, 0), textcoords="offset points", **style)


def draw_reef(
    axes: Axes,
    basemap: Basemap,
    xy_m: Sequence[np.ndarray] | np.ndarray,
    values: np.ndarray,
    reef_area: np.ndarray,
    breaks: Sequence[float],
    colours: Sequence[str],
) -> PolyCollection:
    """Draw square bins, each coloured by the area-weighted mean of the `values` inside it.

    Args:
        xy_m: Reef coordinates, with shape (2, point_count).
        values: The values to colour, with shape (point_count,).
        reef_area: Weights in any area unit, with shape (point_count,).
        breaks: The boundaries between the classes of `colours`.
    """
    bin_size_m, origin = basemap.bin_size_m, np.array([basemap.grid.west_m, basemap.grid.north_m])
    bin_coordinates, bin_index = bin_points(np.transpose(xy_m) - origin, bin_size_m)
    means = np.bincount(bin_index, values * reef_area) / np.bincount(bin_index, reef_area)
    corners = origin + bin_size_m * (bin_coordinates[:, None] + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]))
    norm = BoundaryNorm(breaks, len(colours), extend="both")
    bins = PolyCollection(corners, array=means, cmap=ListedColormap(colours), norm=norm, zorder=4)
    bins.set(edgecolor="face", linewidth=0.2)
    axes.add_collection(bins, autolim=False)
    return bins


def add_colourbar(figure: Figure, mappable: ScalarMappable, axes: Sequence[Axes], label: str) -> None:
    """Add a horizontal colour bar below `axes`."""
    options: dict[str, Any] = {"location": "bottom", "shrink": 0.6, "aspect": 35, "pad": 0.01, "format": "%g"}
    figure.colorbar(mappable, ax=list(axes), label=label, extendrect=True, extendfrac="auto", **options)


_MIN_VISIBLE_SHORTFALL = 0.02  # fraction of the maximum catch
_PLOTTED_SERIES = ("barrens_cover_pct", "urchins_millions", "legal_pct_of_unfished", "catch_t")
_MAX_AREA_CURVES = 7
_HIGHLIGHT_COLOUR = "#d55e00"
_ALONGSHORE_TOLERANCE_M, _MAX_CROSS_SHORE_DISTANCE_M = 3000, 25_000


def _compute_map_width_in(basemap: Basemap, height_in: float) -> float:
    west, south, east, north = basemap.view_bounds_m
    return height_in * (east - west) / (north - south)


def draw_forecast(results: xr.Dataset, basemap: Basemap) -> Figure:
    """Draw barrens cover in up to three map years, beside the time series by area or hypothesis."""
    years, width_in = results["map_year"].values, _compute_map_width_in(basemap, 7.4)
    panel_count = min(len(years), 3 if width_in < 5 or width_in > 16 else 2)
    years = years[np.linspace(len(years) - 1, 0, panel_count).round().astype(int)[::-1]]
    maps_width_in = min(width_in / panel_count + 0.4 if basemap.is_wide else width_in * panel_count, 12)
    height_in = 9.0 if basemap.is_wide else max(1.6 + 7.4 * maps_width_in / (width_in * panel_count), 7)
    figure = create_figure(maps_width_in + 5, height_in, f"{results.attrs['title']}: forecast of urchin barrens")
    map_subfigure, series_subfigure = figure.subfigures(1, 2, squeeze=False, width_ratios=[maps_width_in, 5])[0]
    variable, xy_m = MAPS["barrens_cover"], compute_cell_centres_m(results)
    map_axes = map_subfigure.subplots(
        *((panel_count, 1) if basemap.is_wide else (1, panel_count)), squeeze=False
    ).ravel()
    for axes, year in zip(map_axes, years, strict=True):
        draw_basemap(axes, basemap, str(year))
        cover = results["barrens_cover"].sel(map_year=year).values
        reef_ha = results["reef_area"].values
        bins = draw_reef(axes, basemap, xy_m, cover, reef_ha, variable.breaks, variable.colours)
        draw_outlines(axes, basemap.zones["reserves"].shapes.values(), RESERVE_COLOUR)
    draw_place_labels(map_axes[0], basemap, *xy_m)
    if panel_count > 1 or not basemap.places:
        draw_area_labels(map_axes[-1], basemap, *xy_m)
    proxy_note = f" ({results.attrs['stand_in']})" if results.attrs["stand_in"] else ""
    add_colourbar(map_subfigure, bins, map_axes, f"Mean barrens cover, % of reef{proxy_note}")

    *areas, total_area = results["area"].values
    plotted_areas = areas if 1 < len(areas) <= _MAX_AREA_CURVES else []
    lines = [(format_area_title(area), results.sel(area=area)) for area in plotted_areas]
    if hypotheses := hypothesis_split.split_competing_hypotheses(
        results
    ):  # the larger uncertainty, so it replaces the areas
        lines = [(subset.name, subset.results.sel(area=total_area)) for subset in hypotheses]
    for axes, name in zip(series_subfigure.subplots(len(_PLOTTED_SERIES), sharex=True), _PLOTTED_SERIES, strict=True):
        # These lines have no intervals, which would overlap. Lobster series barely differ between hypotheses.
        for (label, subset), colour in zip(lines, LINE_COLOURS, strict=False):
            if not hypotheses or name in _PLOTTED_SERIES[:2]:
                mean = subset[name].mean("replicate")
                axes.plot(mean["year"], mean, color=colour, label=escape_mathtext(label))
        series = results[name].sel(area=total_area).values
        draw_prediction_interval(axes, results["year"].values, series, FOREGROUND_COLOUR, format_area_title(total_area))
        _draw_observations(axes, results, name)
        style_axes(axes, SERIES[name].title)
        axes.set_ylim(bottom=0)
        axes.margins(x=0)
        if name == _PLOTTED_SERIES[0]:
            series_subfigure.legend(
                *axes.get_legend_handles_labels(),
                loc="outside lower center",
                ncols=2 if hypotheses else 3,
                frameon=False,
                fontsize=8,
            )
    reserve_note = " Blue outlines are reserves." if basemap.zones["reserves"].shapes else ""
    shortfall_t = results["shortfall_t"].sel(area=total_area).fillna(0).quantile(0.95, "replicate")
    has_shortfall = bool((shortfall_t > _MIN_VISIBLE_SHORTFALL * results["catch_t"].max()).any())
    return add_footnote(
        figure,
        f"Barrens are {results.attrs['barrens_measure']}. "
        f"Reef is drawn in {basemap.bin_size_m / 1000:g} km squares, each the mean of the "
        f"reef inside it.{reserve_note} Curves are means of {results.sizes['replicate']} replicates, "
        "with bands from the 5th to the 95th percentile for the whole map."
        f"{' Coloured lines are the hypotheses.' if hypotheses else ''}"
        f"{' Rings are surveys of the dashed region.' if 'region' in results.dims else ''}"
        f"{' The dotted line ends the fitted years.' if results.attrs['hindcast_until'] else ''}"
        f"{' The catch dips where boats cannot or will not fill a TAC.' if has_shortfall else ''}"
        f"{_describe_counterfactual(results)}",
    )


def _describe_counterfactual(results: xr.Dataset) -> str:
    label = results.attrs.get("counterfactual")
    return f" This is a {label}." if label else ""


def _draw_observations(axes: Axes, results: xr.Dataset, name: str) -> None:
    """Draw the first surveyed region's series and observations, and mark the end of the hindcast."""
    if f"region_{name}" in results:
        curve = results[f"region_{name}"].isel(region=0).mean("replicate")
        region, colour = str(curve["region"].item()), CULLING_COLOUR
        axes.plot(curve["year"], curve, "--", color=colour, linewidth=1, label=escape_mathtext(region))
        axes.plot(*get_observed_series(results.attrs, region, name), "o", color=colour, markerfacecolor="none")
    if (year := results.attrs["hindcast_until"]) in results["year"]:
        axes.axvline(year, color=FOREGROUND_COLOUR, linestyle=":", linewidth=1)


def _draw_ranking(
    results: xr.Dataset, name: str, variable: Variable, basemap: Basemap, title: str, footnote: str
) -> tuple[Figure, Axes]:
    """Draw a map of the cells in which the variable `name` is finite."""
    width_in = np.clip(_compute_map_width_in(basemap, 8.5), 6.5, 14)
    figure = create_figure(width_in, min(10, 2 + width_in / _compute_map_width_in(basemap, 1)), title)
    axes, ranked = figure.subplots(), results.isel(cell=np.isfinite(results[name].values))
    xy_m, values, reef_ha = compute_cell_centres_m(ranked), ranked[name].values, ranked["reef_area"].values
    draw_basemap(axes, basemap)
    bins = draw_reef(axes, basemap, xy_m, values, reef_ha, variable.breaks, variable.colours)
    draw_place_labels(axes, basemap, *xy_m)
    add_colourbar(figure, bins, [axes], variable.title)
    proxy_note = f" Drawn on a {results.attrs['stand_in']}." if results.attrs["stand_in"] else ""
    return add_footnote(figure, footnote + proxy_note + _describe_counterfactual(results)), axes


def draw_priority(results: xr.Dataset, basemap: Basemap) -> Figure:
    """Draw the kelp saved per diver hour or tonne, with the priority zones outlined."""
    footnote = "Orange rings mark the priority zones."
    name = next(name for name in PRIORITY if name in results)
    figure, axes = _draw_ranking(results, name, PRIORITY[name], basemap, "Where to cull", footnote)
    rings = [zone.buffer(basemap.bin_size_m / 2) for zone in basemap.zones["culling"].shapes.values()]
    draw_outlines(axes, rings, _HIGHLIGHT_COLOUR)
    return figure


def draw_difference(title: str, maps: xr.Dataset, basemap: Basemap, zones: Mapping[str, Geometry]) -> Figure:
    """Draw the last year's difference in barrens and its sign agreement, zoomed to any new `zones`."""
    year, xy_m = int(maps["map_year"][-1]), np.array(compute_cell_centres_m(maps))
    west, south, east, north = basemap.view_bounds_m
    if zones:
        zones_west, zones_south, zones_east, zones_north = shapely.total_bounds(list(zones.values()))
        half_extent_m = max(zones_east - zones_west, zones_north - zones_south, 6 * basemap.grid.cell_size_m)
        if 2 * half_extent_m < max(east - west, north - south):
            x_m, y_m = (zones_west + zones_east) / 2, (zones_south + zones_north) / 2
            west, south, east, north = (
                x_m - half_extent_m,
                y_m - half_extent_m,
                x_m + half_extent_m,
                y_m + half_extent_m,
            )
    basemap = replace(basemap, zoom_bounds_m=(west, south, east, north))
    subplot_shape = (1, 2) if not basemap.is_wide else (2, 1)
    height_in = (
        5.5 / _compute_map_width_in(basemap, 1) if not basemap.is_wide else 20 / _compute_map_width_in(basemap, 1)
    )
    figure = create_figure(11, min(height_in, 9) + 2, f"{title[0].upper()}{title[1:]}, in {year}")
    variables = {"barrens_cover_difference": DIFFERENCES["barrens_cover_difference"]} | SIGN_AGREEMENT
    for axes, (name, variable) in zip(figure.subplots(*subplot_shape), variables.items(), strict=True):
        values, reef_ha = maps[name].values[-1], maps["reef_area"].values
        is_finite = np.isfinite(values)
        draw_basemap(axes, basemap)
        bins = draw_reef(
            axes, basemap, xy_m[:, is_finite], values[is_finite], reef_ha[is_finite], variable.breaks, variable.colours
        )
        draw_outlines(axes, zones.values(), _HIGHLIGHT_COLOUR)
        add_colourbar(figure, bins, [axes], "\n".join(textwrap.wrap(variable.title, 45)))
    proxy_note = f" Drawn on a {maps.attrs['stand_in']}." if maps.attrs["stand_in"] else ""
    zone_note = f"Orange marks {', '.join([*zones][:6])}." if zones else ""
    return add_footnote(figure, zone_note + proxy_note + _describe_counterfactual(maps))


def draw_survey_value(results: xr.Dataset, basemap: Basemap, sites_m: ArrayLike) -> Figure:
    """Draw the value of surveying each cell, and mark `sites_m`, with shape (site_count, 2)."""
    footnote = "Orange rings mark the chosen sites."
    figure, axes = _draw_ranking(results, "survey_value", SURVEY_VALUE, basemap, "Where to survey", footnote)
    x_m, y_m = np.asarray(sites_m).T
    axes.plot(x_m, y_m, "o", color=_HIGHLIGHT_COLOUR, markerfacecolor="none", markersize=8, zorder=7)
    return figure


def draw_hovmoller(results: xr.Dataset, basemap: Basemap) -> Figure:
    """Draw a Hovmöller diagram of mean barrens cover, by year and latitude (longitude for a wide map)."""
    figure, variable = create_figure(5.4, 4.6), MAPS["barrens_cover"]
    is_wide = "band_longitude" in results.dims
    name = "longitude_barrens_cover_pct" if is_wide else "band_barrens_cover_pct"
    axes, cover = figure.subplots(), results[name].mean("replicate").T
    years, band_degrees = cover["year"].values, cover[cover.dims[0]].values
    half_step = (band_degrees[-1] - band_degrees[0]) / (len(band_degrees) - 1) / 2 if len(band_degrees) > 1 else -0.005
    image = axes.imshow(
        cover.values,
        ListedColormap(variable.colours),
        BoundaryNorm(variable.breaks, len(variable.colours), extend="both"),
        aspect="auto",
        interpolation="nearest",
        extent=(years[0] - 0.5, years[-1] + 0.5, band_degrees[-1] + half_step, band_degrees[0] - half_step),
    )
    axes.set_ylabel("Longitude, west at the top" if is_wide else "Latitude")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(useOffset=False)
    label_positions: list[float] = []
    (reef_x, reef_y), reef_ha = compute_cell_centres_m(results), results["reef_area"].values
    for place_name, (x, y) in basemap.places.items():
        # A town up an estuary would seem to be beside the open coast's reef.
        alongshore_m, cross_shore_m = (reef_x - x, reef_y - y) if is_wide else (reef_y - y, reef_x - x)
        is_nearest = abs(alongshore_m) <= abs(alongshore_m).min() + _ALONGSHORE_TOLERANCE_M
        if np.average(abs(cross_shore_m[is_nearest]), weights=reef_ha[is_nearest]) > _MAX_CROSS_SHORE_DISTANCE_M:
            continue
        lon, lat = crs.transform(x, y, basemap.grid.crs, crs.LON_LAT)
        position = float(crs.wrap_longitude(lon, band_degrees[0]) if is_wide else lat)
        is_clear = all(abs(position - other) > np.ptp(band_degrees) / 28 for other in label_positions)
        if band_degrees.min() - 2 * abs(half_step) <= position <= band_degrees.max() + 2 * abs(half_step) and is_clear:
            label_positions.append(position)
            transform = axes.get_yaxis_transform()
            axes.text(1.01, position, escape_mathtext(place_name), transform=transform, va="center", size=8)
    add_colourbar(figure, image, [axes], variable.title)
    return figure


def draw_preview(
    parcels: Parcels,
    area: np.ndarray,
    depth_m: np.ndarray | None,
    basemap: Basemap,
    proxy_label: str,
    larvae: dict[str, np.ndarray],
) -> Figure:
    """Draw the parsed inputs: the reef with its areas and zones, and any depth and larval connectivity.

    Args:
        area: The area index of each parcel, with shape (parcel_count,).
        depth_m: The mean depth of each parcel, with shape (parcel_count,).
        proxy_label: The label of a proxy reef map, or an empty string.
        larvae: Values relative to the coastwide mean, with shape (parcel_count,), by panel title.
    """
    extra_layers: dict[str, tuple[np.ndarray, tuple[float, ...], str]] = (
        {"Depth": (depth_m, (5, 10, 15, 25, 35), "Mean depth of reef (m)")} if depth_m is not None else {}
    )
    extra_layers |= {
        name: (values, (0.25, 0.5, 0.8, 1.25, 2), "Times the coast's mean") for name, values in larvae.items()
    }
    panel_count, xy_m, width_in = 1 + len(extra_layers), parcels.xy_m.T, _compute_map_width_in(basemap, 7.4)
    subplot_shape = (panel_count, 1) if basemap.is_wide else (1, panel_count)
    size_in = (
        (11, 1.2 + panel_count * (0.9 + 7.4 * 11 / width_in))
        if basemap.is_wide
        else (np.clip(width_in * panel_count, 7, 18), 9)
    )
    title = f"{parcels.reef_m2.sum() / 1e4:,.0f} ha of reef{f' ({proxy_label})' if proxy_label else ''}"
    figure = create_figure(size_in[0], size_in[1], title)
    axes = figure.subplots(*subplot_shape, squeeze=False).ravel()
    draw_basemap(axes[0], basemap, "Areas and zones")
    draw_place_labels(axes[0], basemap, *xy_m)
    legend_handles = []
    for area_index, (name, colour) in enumerate(zip(basemap.areas or ["all"], cycle(LINE_COLOURS))):
        is_in_area = area == area_index
        values = np.zeros(is_in_area.sum())
        draw_reef(axes[0], basemap, xy_m[:, is_in_area], values, values + 1, [1, 2], [colour] * 3)
        legend_handles.append(
            Line2D([], [], color=colour, marker="s", linestyle="", label=escape_mathtext(format_area_title(name)))
        )
    legend_handles = legend_handles[:_MAX_AREA_CURVES]
    for zones, colour in basemap.outline_layers:
        draw_outlines(axes[0], zones.shapes.values(), colour)
        legend_handles.append(Line2D([], [], color=colour, label=f"{zones.title}s"))
    axes[0].legend(handles=legend_handles, loc="best", fontsize=9)
    for layer_axes, (name, (values, breaks, label)) in zip(axes[1:], extra_layers.items(), strict=True):
        draw_basemap(layer_axes, basemap, name)
        bins = draw_reef(layer_axes, basemap, xy_m, values, parcels.reef_m2, breaks, BLUES)
        add_colourbar(figure, bins, [layer_axes], label)
    lon, lat = parcels.lon_lat
    return add_footnote(
        figure,
        f"Longitude {lon.min():.2f} to {lon.max():.2f}, latitude {lat.min():.2f} to "
        f"{lat.max():.2f}. {parcels.grid.cell_size_m:g} m cells in {parcels.grid.crs.name}, drawn "
        f"in {basemap.bin_size_m / 1000:g} km squares.",
    )
