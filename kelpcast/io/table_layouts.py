"""Detection of a table among a file's rows, and conversion between wide and long layouts.

Every input table passes through `read_table`. It separates captions, unit rows and footnotes from the data,
converts other layouts to one row per record, and reports each column that it does not read.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from habitats.errors import (
    InputError,
    TableRegion,
    ValidationMessages,
    emit_warning,
    find_name,
    format_item_list,
    log_read_detail,
    record_region,
)
from habitats.io import text as io_text
from habitats.io.text import HeaderMatcher, normalise_header, normalise_label
from kelpcast.io import value_parsers
from kelpcast.io.row_keys import TOTAL_LABEL_PATTERN, RowKeys
from kelpcast.io.tables import YEAR_HEADERS, Rows, Table, TableFile, is_blank, iter_candidate_sheets


@dataclass(frozen=True)
class WideLayout:
    """A wide layout, in which column headers are the values of a key such as the year.

    Attributes:
        key_column: Name of the long-form column that receives the parsed headers.
        parse_header: Returns the key value for a header, or None if the header is not part of the layout.
        value_column: Name of the long-form column that receives the cells.
    """

    key_column: str
    parse_header: Callable[[str], str | None]
    value_column: str

    def find_value_columns(self, header: Sequence[Any], header_matcher: HeaderMatcher) -> dict[int, tuple[str, str]]:
        """Return the key value and unit ("" if none) of each column of the layout, by column index."""
        value_columns = {}
        for index, header_text in enumerate(map(normalise_label, header)):
            for text, unit in [(header_text, ""), *io_text.split_header_unit(header_text)] if header_text else ():
                if (name := self.parse_header(text)) and not header_matcher.match_header(header_text):
                    value_columns[index] = name, unit
                    break
        return value_columns


def build_year_layout(value_column: str) -> WideLayout:
    """Build the layout of a table that has one column of `value_column` for each year."""
    return WideLayout(
        "year",
        lambda header: header if value_parsers.can_parse(value_parsers.parse_year, header) else None,
        value_column,
    )


def melt_table(table: Table, header_matcher: HeaderMatcher, layout: WideLayout) -> Table:
    """Melt `table` to one row for each non-blank cell of the layout's columns, dropping any column of totals."""
    value_columns = layout.find_value_columns(table.header, header_matcher)
    replaced_indices = {table.columns.get(name) for name in (layout.key_column, layout.value_column, "unit")}
    id_indices = [
        index
        for index, header in enumerate(table.header)
        if index not in value_columns and index not in replaced_indices and not TOTAL_LABEL_PATTERN.fullmatch(header)
    ]
    row_units = table.read_texts("unit") if "unit" in table else [""] * len(table.rows)
    rows, lines = [], []
    for row, line, row_unit in zip(table.rows, table.line_numbers, row_units, strict=True):
        for index, (name, unit) in value_columns.items():
            if not is_blank(row[index]):
                unit = unit or table.header_units.get(index) or row_unit
                rows.append([*(row[i] for i in id_indices), name, row[index], unit])
                lines.append(line)
    if not rows:
        raise InputError(f"{table.name} has no values under its header. Add them.")
    columns = {name: id_indices.index(index) for name, index in table.columns.items() if index in id_indices}
    new_columns = [layout.key_column, layout.value_column, "unit"]
    log_read_detail(
        f"{table.name} has a column for each {layout.key_column}: "
        f"{format_item_list(name for name, _ in value_columns.values())}."
    )
    return replace(
        table,
        header=[*(table.header[index] for index in id_indices), layout.key_column, "value", "unit"],
        columns=columns | {name: len(id_indices) + offset for offset, name in enumerate(new_columns)},
        rows=rows,
        line_numbers=lines,
        header_units={
            id_indices.index(index): unit for index, unit in table.header_units.items() if index in id_indices
        },
    )


def pivot_table(table: Table, header_matcher: HeaderMatcher) -> Table:
    """Pivot the `measure` and `value` columns of `table` to one column for each measure."""
    table = table.forward_fill("measure")
    pivoted_indices = {table.columns.get(name) for name in ("measure", "value", "unit")}
    id_indices = [index for index in range(len(table.header)) if index not in pivoted_indices]
    row_units = table.read_texts("unit") if "unit" in table else [""] * len(table.rows)
    measures = table.read_labels("measure")
    measure_names = list(dict.fromkeys(measures))
    rows: list[list[Any]] = []
    lines: list[int] = []
    last_row_by_key: dict[tuple[str, ...], int] = {}
    for row, line, measure, value, unit in zip(
        table.rows, table.line_numbers, measures, table.get_cells("value"), row_units, strict=True
    ):
        row_key = tuple(normalise_label(row[index]) for index in id_indices)
        column_index = len(id_indices) + measure_names.index(measure)
        if row_key not in last_row_by_key or rows[last_row_by_key[row_key]][column_index] != "":
            last_row_by_key[row_key] = len(rows)
            rows.append([*(row[index] for index in id_indices), *[""] * len(measure_names)])
            lines.append(line)
        rows[last_row_by_key[row_key]][column_index] = (
            f"{normalise_label(value)} {unit}" if io_text.is_unit(unit) else value
        )
    header = [*(table.header[index] for index in id_indices), *measure_names]
    log_read_detail(f"{table.name} has a row for each of {format_item_list(measure_names)}.")
    columns, header_units = header_matcher.resolve_columns(header)
    return replace(table, header=header, columns=columns, rows=rows, line_numbers=lines, header_units=header_units)


RequiredColumns = Sequence[Sequence[str]]
_FOOTNOTE_PATTERN = re.compile(r"(?i)[*†‡¹²³]|\(?[a-z]\)\s|(notes?|sources?|data source|nb)\b")
_REMARK_HEADER_PATTERN = r"notes?|comments?|remarks?|basis|[fo]?id|objectid|geom(etry)?"
_CONSTANT_HEADER_PATTERN = r"source|reference|stock"  # ignored only if every row has the same value
_VALUE_COLUMNS = ("value", "unit", "count", "tonnes", "measured")
_TIME_COLUMNS = ("year", "date", "month")
_MAX_HEADER_SEARCH_ROWS, _MAX_TRANSPOSED_ROWS = 500, 40


class CandidateSheet(NamedTuple):
    """The rows of one sheet, or of a text file split by one candidate separator."""

    sheet: str
    separator: str
    rows: Rows


class MissingColumnError(InputError):
    """No row of the file is a header with all the required columns."""

    pass


def read_table(
    source: TableFile,
    accepted_headers: Mapping[str, Sequence[str]],
    required: RequiredColumns,
    ignored_pattern: str = "",
    wide_layouts: Sequence[WideLayout] = (),
) -> Table:
    """Find the header row of `source`, and read the table below it.

    Args:
        source: The file and its reading options.
        accepted_headers: The spellings of each column, most likely first. If `measure` and `value` are accepted,
            a table that has both is pivoted to one column per measure.
        required: Groups of column names. The header is the first row with a column from each group.
        ignored_pattern: Regular expression for normalised headers that can be left unread without a warning.
        wide_layouts: Layouts to try if the table is not in long form.
    """
    for setting, column in ("units", "unit"), ("crs", "longitude"):
        if getattr(source, setting) and column not in accepted_headers:
            raise InputError(f"{setting} has no effect on {source.path.name}. Remove it.")
    if "longitude" in accepted_headers:
        accepted_headers = {"datum": ("geodetic datum", "crs", "epsg", "srid"), **accepted_headers}
    header_matcher = HeaderMatcher(accepted_headers, source.columns, source.path.name)
    candidates = [CandidateSheet(*candidate) for candidate in iter_candidate_sheets(source.path, source.sheet)]
    transposed = transpose_short_tables(candidates)
    attempts = [(candidates, None), *((candidates, layout) for layout in wide_layouts), (transposed, None)]
    for attempt_candidates, layout in attempts:
        tables_by_sheet: dict[str, Table] = {}
        for candidate in attempt_candidates:
            header_index = (
                None
                if candidate.sheet in tables_by_sheet
                else _find_header_row(candidate, header_matcher, required, layout)
            )
            if header_index is not None:
                raw_table = _parse_table(source, candidate, header_index, header_matcher)
                tables_by_sheet[candidate.sheet] = table = _reshape_table(
                    raw_table, header_matcher, layout, wide_layouts
                )
                unread_headers = [] if ignored_pattern == ".*" else _list_unread_headers(table)
                record_region(
                    _locate_region(raw_table, candidate, header_index, unread_headers, attempt_candidates is transposed)
                )
        if len(tables_by_sheet) > 1:
            raise InputError(
                f'{source.path.name} has tables on {format_item_list(tables_by_sheet)}. Set sheet = "...".'
            )
        if tables_by_sheet:
            [(sheet, table)] = tables_by_sheet.items()
            report_column_usage(table, sheet, ignored_pattern)
            return table
    raise MissingColumnError(_describe_missing_columns(source.path.name, candidates, header_matcher, required))


def _list_unread_headers(table: Table) -> list[str]:
    """List the unmatched headers, except those of columns that give years or seasons or mark a row as a total."""
    return [
        header_text
        for header_text in table.unmatched_headers
        if normalise_header(header_text) not in map(normalise_header, YEAR_HEADERS)
        and not any(
            TOTAL_LABEL_PATTERN.fullmatch(normalise_label(cell))
            for cell in table.get_cells(table.header.index(header_text))
        )
    ]


def _locate_region(
    table: Table, candidate: CandidateSheet, header_index: int, unread_headers: list[str], is_transposed: bool
) -> TableRegion:
    """Locate the cells of `candidate` that were read. `table` must not yet be filtered or reshaped."""
    header = [normalise_label(cell) for cell in candidate.rows[header_index]]
    filter_keys = set(map(normalise_header, table.source.where))
    filter_columns = [
        index
        for index, header_text in enumerate(header)
        if header_text and normalise_header(header_text) in filter_keys
    ]
    columns = [index for index, header_text in enumerate(header) if header_text and header_text not in unread_headers]
    rows = [
        header_index,
        *(
            [header_index + 1]
            if _is_unit_row([normalise_label(cell) for cell in candidate.rows[header_index + 1]])
            else []
        ),
    ]
    with ValidationMessages().capture_messages():  # discard duplicate notes
        rows += [line - 1 for line in apply_row_filters(table).line_numbers]
    texts = {
        index: " ".join(filter(None, map(normalise_label, candidate.rows[index])))
        for index in (*range(header_index), *range(max(table.line_numbers), len(candidate.rows)))
    }
    caption_rows = [index for index, text in texts.items() if text and text in table.caption]
    return TableRegion(
        table.source,
        candidate.sheet,
        candidate.separator,
        is_transposed,
        rows,
        sorted({*columns, *filter_columns}),
        filter_columns,
        caption_rows,
    )


def transpose_short_tables(candidates: list[CandidateSheet]) -> Iterator[CandidateSheet]:
    """Yield the transpose of each short candidate, with its caption rows left at the top."""
    for candidate in candidates:
        rows = [row for row in candidate.rows if sum(bool(normalise_label(cell)) for cell in row) > 1]
        if len(candidate.rows) <= _MAX_TRANSPOSED_ROWS:
            caption_rows = [row for row in candidate.rows if row not in rows]
            yield candidate._replace(rows=caption_rows + [*map(list, zip_longest(*rows, fillvalue=""))])


def _find_header_row(
    candidate: CandidateSheet, header_matcher: HeaderMatcher, required: RequiredColumns, layout: WideLayout | None
) -> int | None:
    for header_index, row in enumerate(candidate.rows[:_MAX_HEADER_SEARCH_ROWS]):
        names = header_matcher.find_column_names(row)
        value_columns = (
            layout.find_value_columns(row, header_matcher) if layout and layout.key_column not in names else {}
        )
        # A row that has just one year, with another above or below it, is no header.
        adjacent_rows = [
            *candidate.rows[max(header_index - 1, 0) : header_index],
            *candidate.rows[header_index + 1 : header_index + 2],
        ]
        if layout and len(value_columns) == 1:
            value_columns = (
                {}
                if any(
                    layout.find_value_columns(adjacent_row, header_matcher).keys() == value_columns.keys()
                    for adjacent_row in adjacent_rows
                )
                else value_columns
            )
        if layout and value_columns:
            names |= {layout.key_column, layout.value_column}
        if all(names & set(group) for group in required) and names >= set(header_matcher.overrides):
            return header_index
    return None


def _describe_missing_columns(
    file_name: str, candidates: list[CandidateSheet], header_matcher: HeaderMatcher, required: RequiredColumns
) -> str:
    def score_header_row(row: list[str]) -> tuple[int, int]:
        names = header_matcher.find_column_names(row)
        text_cell_count = sum(bool(re.search(r"[^\W\d]", cell)) for cell in row)
        return sum(bool(names & set(group)) for group in required) * (text_cell_count > 1), text_cell_count

    rows = [
        [normalise_label(cell) for cell in row]
        for candidate in candidates
        for row in candidate.rows[:_MAX_HEADER_SEARCH_ROWS]
    ]
    header = [header_text for header_text in max(rows, key=score_header_row, default=[]) if header_text]
    names = header_matcher.find_column_names(header)
    if missing_overrides := header_matcher.overrides.keys() - names:
        name = next(iter(missing_overrides))
        return (
            f"columns: {file_name} has no column {header_matcher.overrides[name]!r}. It has "
            f"{format_item_list(header, 20)}."
        )
    missing_groups = [group for group in required if not names & set(group)]
    missing_text = ", and none for ".join(" or ".join(map(repr, group[:3])) for group in missing_groups)
    if len(missing_groups) == len(required) and not names:
        return (
            f"{file_name} has no header row: there is no column for {missing_text}. Add one, or say which "
            f'holds what, as in columns = {{ {missing_groups[0][0]} = "..." }}.'
        )
    unmatched_headers = [header_text for header_text in header if not header_matcher.match_header(header_text)]
    suggested_header = next(
        (
            header_text
            for header_text in unmatched_headers
            if header_matcher.is_similar_header(header_text, missing_groups[0][0])
        ),
        "...",
    )
    return (
        f"{file_name} has no column for {missing_text}. Add it, or say which holds it, as in columns = "
        f'{{ {missing_groups[0][0]} = "{suggested_header}" }}'
        + (f". Not yet read: {format_item_list(unmatched_headers)}." if unmatched_headers else ".")
    )


def _reshape_table(
    table: Table, header_matcher: HeaderMatcher, layout: WideLayout | None, wide_layouts: Sequence[WideLayout]
) -> Table:
    table = apply_row_filters(table)
    for wide_layout in () if layout else wide_layouts:  # a Total column may have matched as the value column
        has_total = wide_layout.value_column in table and TOTAL_LABEL_PATTERN.fullmatch(
            table.header[table.columns[wide_layout.value_column]]
        )
        if (
            has_total
            and wide_layout.key_column not in table
            and wide_layout.find_value_columns(table.header, header_matcher)
        ):
            layout = wide_layout
    if layout:
        table = melt_table(_fill_merged_cells(table), header_matcher, layout)
    return pivot_table(_fill_merged_cells(table), header_matcher) if "measure" in table and "value" in table else table


def _fill_merged_cells(table: Table) -> Table:
    """Forward-fill the key columns. This must precede reshaping, which changes the row order."""
    return RowKeys(table, [name for name in table.columns if name not in _VALUE_COLUMNS]).table


def apply_row_filters(table: Table) -> Table:
    """Return the rows of `table` that match its source's `where` filters."""
    for header_text, requested_values in table.source.where.items():
        index = table.header.index(find_name(header_text, table.header, f"{table.name} has no column"))
        table = table.forward_fill(index)
        texts = table.read_texts(index)
        matched_values = [
            find_name(text, set(texts), f"{table.name} has no {header_text}") for text in requested_values
        ]
        log_read_detail(
            f"{table.name}: only the rows whose {header_text!r} is {format_item_list(matched_values)} are read."
        )
        table = table.filter_rows(np.isin(texts, matched_values))
    return table


def report_column_usage(table: Table, sheet: str, ignored_pattern: str) -> None:
    """Report the columns that were read, and warn of unread ones that do not match `ignored_pattern`."""
    if ignored_pattern == ".*":  # the headers of such a table are data
        return
    column_summary = ", ".join(
        name
        if normalise_header(table.header[index]) == normalise_header(name)
        else f"{table.header[index]!r} as {name}"
        for name, index in table.columns.items()
    )
    location = f"{table.name}, sheet {sheet!r}" if sheet else table.name
    log_read_detail(f"{location}: {len(table.rows):,} row(s) of {column_summary}.")
    filter_headers = set(map(normalise_header, table.source.where))
    ignored_headers, unexpected_headers = [], []
    for index, header_text in enumerate(table.header):
        if index in table.columns.values() or normalise_header(header_text) in filter_headers:
            continue
        values = {normalise_label(cell) for cell in table.get_cells(index) if not is_blank(cell)}
        pattern = f"{ignored_pattern or _REMARK_HEADER_PATTERN}|{_REMARK_HEADER_PATTERN}"
        if len(values) == 1:
            pattern += f"|{_CONSTANT_HEADER_PATTERN}"
        if header_text and re.fullmatch(pattern, normalise_header(header_text)):
            if len(values) > 1:
                ignored_headers.append(header_text)
        elif values:
            unexpected_headers.append(header_text or f"column {index + 1}")
    if ignored_headers:
        log_read_detail(
            f"{table.name}: {format_item_list(ignored_headers, 20)} are taken for remarks, and are not read."
        )
    if unexpected_headers:
        emit_warning(
            f"{table.name}: these columns are not read: {format_item_list(unexpected_headers)}. If one changes what "
            "the rows mean, say what it holds with columns, or choose rows with where."
        )


def _parse_table(
    source: TableFile, candidate: CandidateSheet, header_index: int, header_matcher: HeaderMatcher
) -> Table:
    (_, separator, rows), file_name = candidate, source.path.name
    header = [normalise_label(cell) for cell in rows[header_index]]
    width = max(index for index, header_text in enumerate(header) if header_text) + 1
    body = {
        line: row
        for line, row in enumerate(rows[header_index + 1 :], header_index + 2)
        if any(cells := [normalise_label(cell) for cell in row])
        and cells != header
        and (source.is_exported or not _is_comment(cells, file_name, line))
    }
    for line, row in body.items() if separator and width > 2 else ():
        if any("\n" in cell and cell.partition("\n")[2].count(separator) >= width - 1 for cell in row):
            raise InputError(
                f'{file_name}, row {line} opens a quotation that takes in the rows after it. Remove the stray ".'
            )
    unit_row = {}
    if body and _is_unit_row(first_cells := [normalise_label(cell) for cell in body[min(body)]]):
        unit_row = {index: unit.strip("()[]") for index, unit in enumerate(first_cells[:width]) if unit}
        del body[min(body)]
    caption = [normalise_label(cell) for row in rows[:header_index] for cell in row]
    while body and _is_footnote(last_cells := [normalise_label(cell) for cell in body[max(body)]], width):
        log_read_detail(f"{file_name}, row {max(body)} is read as a footnote.")
        caption += last_cells
        del body[max(body)]
    for line, row in body.items():
        if separator and any(map(normalise_label, row[width:])):
            raise InputError(
                f"{file_name}, row {line} has more cells than the header. "
                f"Put quotes round any value that holds {separator!r}."
            )
    body = {line: [*row, *[""] * width][:width] for line, row in body.items()}
    header = header[:width]
    if _is_row_index_column(header[0], [row[0] for row in body.values()]):
        header, width = header[1:], width - 1
        body = {line: row[1:] for line, row in body.items()}
        unit_row = {index - 1: unit for index, unit in unit_row.items()}
    columns, header_units = header_matcher.resolve_columns(header)
    time_indices = [columns[name] for name in _TIME_COLUMNS if name in columns]
    for line in [
        line_number
        for line_number, row in body.items()
        if any(TOTAL_LABEL_PATTERN.fullmatch(normalise_label(row[i])) for i in time_indices)
    ]:
        log_read_detail(f"{file_name}, row {line} sums up other rows, and is left out.")
        del body[line]
    if not body:
        raise InputError(f"{file_name} has no rows under its header. Add them.")
    # A long preamble describes a whole data set, and names units that are not these columns'.
    caption_text = " ".join(filter(None, caption)) if header_index <= 8 else ""
    data_rows = list(body.values())
    return Table(source, header, columns, data_rows, list(body), separator, header_units | unit_row, caption_text)


def _is_row_index_column(header_text: str, cells: list[object]) -> bool:
    """Return whether a first column is a row index, as pandas and R write."""
    texts = list(map(normalise_label, cells))
    are_unique_integers = all(map(str.isdecimal, texts)) and len(set(texts)) == len(texts)
    if not are_unique_integers or not texts:
        return False
    is_in_order = texts in ([str(n + first) for n in range(len(texts))] for first in (0, 1))
    return normalise_header(header_text) in ("", "unnamed0") or (
        normalise_header(header_text) in ("index", "row") and is_in_order
    )


def _is_unit_row(cells: list[str]) -> bool:
    filled = [cell.strip("()[]") for cell in cells if cell]
    has_numbers = any(re.fullmatch(r"[-+\d.,/: ]*\d", cell) for cell in filled)
    return not has_numbers and any(map(io_text.is_unit, filled))


def _is_footnote(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    is_prose = len(re.findall(r"[^\W\d]{2,}", filled[0])) >= 2
    is_marked = _FOOTNOTE_PATTERN.match(filled[0]) and not any(re.fullmatch(r"\d*\.\d+", c) for c in filled)
    return width > 1 and bool(is_marked or (len(filled) == 1 and is_prose))


def _is_comment(cells: list[str], file_name: str, line: int) -> bool:
    """Return whether the row is a comment. Raise InputError if it could be data, such as #REF! or site #12."""
    if not cells[0].startswith("#"):
        return False
    if any(cells[1:]) and not re.match(r"#$|#+ ", cells[0]):
        raise InputError(
            f"{file_name}, row {line} starts with {cells[0]!r}, which could be a value or a "
            "comment. To keep the row, correct that cell or move its column to the right. To skip "
            "it, put a space after the #."
        )
    return True
