"""Declarative chart specifications, and their rendering with matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
lazy from scipy.interpolate import make_interp_spline

from maps import figures

_MAX_LEGEND_ENTRIES = 12


@dataclass(frozen=True)
class Line:
    """One data series of a panel.

    Attributes:
        band: The lower and upper bounds of an interval around `y`.
        style: "-" or "--" for a line, "." for a scatter plot, "o" or "o-" for markers, "|" for markers
            with `band` as error bars, or "" for `band` alone.
    """

    label: str
    x: ArrayLike
    y: ArrayLike
    band: tuple[ArrayLike, ArrayLike] | None = None
    style: str = "-"
    observations: tuple[ArrayLike, ArrayLike] | None = None  # (x, y), drawn as open circles
    colour: str | None = None  # by default, the next colour in the cycle


class WaterfallStep(NamedTuple):
    """One row of a waterfall chart: a total if `start` is None. `margin` is the error bar around `end`."""

    label: str
    start: float | None
    end: float
    margin: float = 0


@dataclass(frozen=True)
class Panel:
    """The specification of one chart.

    Attributes:
        vertical_lines: The x position of each reference line, by label.
        horizontal_lines: The y position of each reference line, by label.
        bars: Bar lengths, by series label and then by category.
    """

    title: str
    x_label: str = ""
    y_label: str = ""
    lines: Sequence[Line] = ()
    vertical_lines: dict[str, float] = field(default_factory=dict)
    bars: dict[str, dict[str, float]] = field(default_factory=dict)
    y_ticks: np.ndarray | None = None  # spaced evenly, whatever their values
    from_zero: bool = False
    horizontal_lines: dict[str, float] = field(default_factory=dict)
    is_log: bool = False
    steps: Sequence[WaterfallStep] = ()


def draw_panels(title: str, panels: Sequence[Panel], footnote: str = "") -> Figure:
    """Draw `panels` as a grid of subplots in one figure."""
    column_count = 2 if len(panels) in (2, 4) else 4 if len(panels) == 8 else min(len(panels), 3)
    row_count = -(-len(panels) // column_count)
    figure = figures.create_figure(max(5.2 * column_count, 7.5), 4.1 * row_count + 0.9, title)
    for position, panel in enumerate(panels, 1):
        axes = figure.add_subplot(row_count, column_count, position)
        _draw_panel(axes, panel)
        if 1 < len(axes.get_legend_handles_labels()[0]) <= _MAX_LEGEND_ENTRIES:
            axes.legend(
                loc="upper center",
                bbox_to_anchor=(0.5, -0.17),
                ncols=_count_legend_columns(panel),
                fontsize=8,
                frameon=False,
            )
    return figures.add_footnote(figure, footnote)


def _count_legend_columns(panel: Panel) -> int:
    max_label_length = max((len(line.label) for line in panel.lines), default=0)
    return 4 if max_label_length <= 16 else 2 if max_label_length <= 40 else 1


def draw_single_panel(panel: Panel) -> Figure:
    """Draw `panel` as its own figure, with the legend below the axes."""
    column_count = _count_legend_columns(panel)
    legend_height_in = 0.1 + 0.19 * -(
        -(len(panel.lines) + len(panel.vertical_lines | panel.horizontal_lines)) // column_count
    )
    height_in = 3.2 + legend_height_in
    figure = figures.create_figure(5.4, height_in)
    # Margins are fixed, because automatic layout takes as long as drawing and a report has many panels.
    figure.set_layout_engine(None)
    bottom_in = legend_height_in + (0.5 if panel.x_label else 0.3)
    figure.subplots_adjust(0.13, bottom_in / height_in, 0.96, 1 - 0.35 / height_in)
    _draw_panel(figure.subplots(), panel)
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="lower center", ncols=column_count, fontsize=8, frameon=False)
    return figure


def _draw_panel(axes: Axes, panel: Panel) -> None:
    figures.style_axes(axes, panel.title, panel.x_label, panel.y_label)
    # Ticks that followed the panel's size could widen after the layout, and push a label out.
    axes.locator_params(nbins=6)
    _draw_lines(axes, panel)
    _draw_bars(axes, panel)
    if panel.steps:
        _draw_steps(axes, panel.steps)
    if panel.is_log:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    if panel.from_zero:
        axes.set_ylim(bottom=0)
    if (ticks := panel.y_ticks) is not None:
        positions = np.arange(len(ticks))
        scale = make_interp_spline(ticks, positions, k=1), make_interp_spline(positions, ticks, k=1)
        axes.set_yscale("function", functions=scale)
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    if not panel.x_label and panel.lines:  # years
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _draw_lines(axes: Axes, panel: Panel) -> None:
    markers = cycle("osD^v<>PX*")
    colours = cycle(figures.LINE_COLOURS)
    for line in panel.lines:
        label, colour = figures.escape_mathtext(line.label), line.colour or next(colours)
        if line.observations is not None:
            axes.plot(
                *line.observations,
                "o",
                color=colour,
                markerfacecolor="none",
                markersize=7 if np.size(line.observations[0]) < 20 else 4,
            )
        if line.style == "|" and line.band is not None:
            axes.vlines(line.x, *line.band, color=colour, alpha=0.6)
            axes.plot(line.x, line.y, next(markers), color=colour, label=label)
            if panel.x_label:
                axes.update_datalim([(0, 0)])  # so that similar catches are plotted close together
            continue
        if line.band is not None:
            alpha, band_label = (0.15, None) if line.style else (0.45, label)
            axes.fill_between(line.x, *line.band, color=colour, alpha=alpha, linewidth=0, label=band_label)
        if line.style:
            marker_size = np.clip(120 / np.sqrt(max(np.size(line.x), 1)), 3, 12)  # larger when points are few
            scatter_style = {"alpha": 0.45, "markersize": marker_size, "markeredgewidth": 0}
            line_options = scatter_style if line.style == "." else {}
            axes.plot(line.x, line.y, line.style, color=colour, label=label, **line_options)
    for (label, x), style in zip(panel.vertical_lines.items(), cycle(("--", ":", "-."))):
        axes.axvline(
            x, color=figures.FOREGROUND_COLOUR, linestyle=style, linewidth=1, label=figures.escape_mathtext(label)
        )
    for label, y in panel.horizontal_lines.items():
        axes.axhline(
            y, color=figures.FOREGROUND_COLOUR, linestyle="--", linewidth=1, label=figures.escape_mathtext(label)
        )


def _draw_bars(axes: Axes, panel: Panel) -> None:
    for index, (label, values) in enumerate(panel.bars.items()):
        height, positions = 0.8 / len(panel.bars), np.arange(len(values))
        colour = figures.LINE_COLOURS[index]
        axes.barh(positions + height * (index + 0.5) - 0.4, list(values.values()), height, color=colour, label=label)
        axes.set_yticks(positions, [figures.escape_mathtext(name) for name in values], fontsize=8)
        axes.set_ylim(len(values) - 0.5, -0.5)
        axes.grid(False)


def _draw_steps(axes: Axes, steps: Sequence[WaterfallStep]) -> None:
    for row, (_, start, end, margin) in enumerate(steps):
        if start is None:
            axes.plot(end, row, "D", color=figures.FOREGROUND_COLOUR)
        else:
            axes.barh(row, end - start, 0.6, start, color=figures.LINE_COLOURS[end > start])
            axes.errorbar(end, row, xerr=np.nan_to_num(margin), color=figures.FOREGROUND_COLOUR, linewidth=1)
        axes.plot([end, end], [row, min(row + 1, len(steps) - 1)], ":", color=figures.FOREGROUND_COLOUR, linewidth=1)
    labels = [
        f"{figures.escape_mathtext(label)}   {f'{end:.1f}' if start is None else f'{end - start:+z.1f}'}"
        for label, start, end, _ in steps
    ]
    axes.set_yticks(range(len(steps)), labels)
    axes.use_sticky_edges = False
    axes.set_ylim(len(steps) - 0.5, -0.5)
    axes.grid(False, axis="y")
