"""Terminal output of messages, tables and results."""

import json as json_text
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal

lazy import pandas as pd
lazy from rich import box
lazy from rich.console import Console
lazy from rich.table import Table

from kelpcast.cli.options import parse_list_options
from kelpcast.messages import Listener
lazy from kelpcast.execution.directory_lock import reserve_default_directory
lazy from kelpcast.reporting.analysis import Analysis, build_json_summary, run_and_publish

_COLUMN_GAP = 2
_PIPED_WIDTH = 170
_TEXT_WIDTHS = range(90, 15, -1)  # long cells wrap at the widest of these that fits


def print_table(title: str, table: pd.DataFrame, max_table_width: int = _PIPED_WIDTH) -> None:
    """Print `table` with text left-aligned and numbers right-aligned. Columns that do not fit follow below."""

    def format_cell(cell: object) -> str:
        return f"{cell:z,.7g}".replace("nan", "-") if isinstance(cell, float) else str(cell)

    console = Console(markup=False, emoji=False, highlight=False)
    console.width = min(console.width, max_table_width) if sys.stdout.isatty() else max_table_width
    cells = table.map(format_cell).rename(columns=str)
    is_text = {name: bool(cells[name].str.match("[a-zA-Z]").any()) for name in cells}
    is_text[cells.columns[0]] = True
    print(title)
    for column_widths in _group_columns(_choose_column_widths(cells, console.width), is_text, console.width):
        rich_table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for name, width_limit in column_widths.items():
            alignment: Literal["left", "right"] = "left" if is_text[name] else "right"
            rich_table.add_column(name, justify=alignment, overflow="fold", max_width=width_limit)
        for row in cells[list(column_widths)].itertuples(index=False):
            rich_table.add_row(*row)
        console.print(rich_table)


def _is_within_width(widths: dict[str, int], available_width: int) -> bool:
    return sum(widths.values()) + _COLUMN_GAP * len(widths) <= available_width


def _choose_column_widths(cells: pd.DataFrame, available_width: int) -> dict[str, int]:
    """Return the first column widths that fit, wrapping headers before long cells."""
    cell_widths = {name: int(cells[name].str.len().max()) for name in cells}
    word_widths = {name: max(map(len, " ".join([name, *cells[name]]).split())) for name in cells}
    candidates = [
        {name: max(cell_widths[name], word_widths[name], min(len(name), width_limit)) for name in cells}
        for width_limit in (available_width, 20, 14, 10)
    ]
    candidates += [
        {name: max(word_widths[name], min(cell_widths[name], width_limit)) for name in cells}
        for width_limit in _TEXT_WIDTHS
    ]
    return next((widths for widths in candidates if _is_within_width(widths, available_width)), candidates[-1])


def _group_columns(widths: dict[str, int], is_text: dict[str, bool], available_width: int) -> list[dict[str, int]]:
    """Split the columns into groups that fit, each of which repeats the leading text columns."""
    label_widths = {name: widths[name] for name in takewhile(is_text.__getitem__, widths)}
    groups = [dict(label_widths)]
    for name in list(widths)[len(label_widths) :]:
        if groups[-1] != label_widths and not _is_within_width(groups[-1] | {name: widths[name]}, available_width):
            groups.append(dict(label_widths))
        groups[-1][name] = widths[name]
    return groups


class TerminalListener(Listener):
    """A listener that prints outlines to stdout, and notes and warnings to stderr."""

    def report_outline(self, outline: str) -> None:
        print(outline, flush=True)

    def report_note(self, text: str) -> None:
        print(f"note: {text}", file=sys.stderr)

    def warn(self, text: str) -> None:
        print(f"warning: {text}", file=sys.stderr)


def run_resumable_command[Result](
    stem: str, function: Callable[..., Result], *arguments: Any, **options: Any
) -> tuple[Result, Path]:
    """Call `function` with progress bars, and return its result and output directory.

    If it is interrupted, print how to resume. `stem` is the name of the default output directory.
    """
    with _choose_output_directory(stem, options) as out:
        try:
            return function(*arguments, **parse_list_options(options) | {"out": out}, progress=True), out
        except KeyboardInterrupt, OSError:
            hint = "run the same command with --resume"
            print(f"\nStopped. Any finished work is kept in {out}: {hint}.", file=sys.stderr)
            raise


def _choose_output_directory(stem: str, options: dict[str, Any]) -> AbstractContextManager[Path]:
    if options["out"]:
        return nullcontext(options["out"])
    return reserve_default_directory(stem, options.get("resume", False), options["overwrite"])


def run_analysis_command(
    name: str, function: Callable[..., Analysis], *arguments: Any, json: bool, **options: Any
) -> Analysis:
    """Call the public `function` and print its analysis. With `json`, write files only if `out` is set."""
    with nullcontext(options["out"]) if json else _choose_output_directory(f"kelpcast-{name}", options) as out:
        analysis = function(*arguments, **options | {"out": out})
        print_analysis(analysis, json)
    if out is not None:
        print(f"Files are in {out.resolve()}", file=sys.stderr if json else sys.stdout)
    return analysis


def publish_and_print(name: str, analyse: Callable[[], Analysis], options: dict[str, Any]) -> Analysis:
    """Run, write and print an analysis that has no public function."""
    output_options = {key: options[key] for key in ("out", "overwrite")}
    return run_analysis_command(name, run_and_publish, name, analyse, json=options["json"], **output_options)


def print_analysis(analysis: Analysis, json: bool = False) -> None:
    """Print `analysis` as text or as JSON."""
    if json:
        print(json_text.dumps(build_json_summary(analysis), indent=2))
        return
    if analysis.shown is None:
        print(analysis.title)
    else:
        print_table(analysis.title, analysis.shown)
    print(*analysis.findings, analysis.method, sep="\n")
