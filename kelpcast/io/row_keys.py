"""Key columns, which identify a table's rows: handling of merged cells, total rows and duplicate keys."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail
from habitats.io.text import normalise_label
from kelpcast.io.tables import Table

TOTAL_LABEL_PATTERN = re.compile(r"(?i)((grand|sub)[ -]?)?totals?\b.*|\d[\d/-]* totals?|sum|mean|average|overall")
_ALL_LABEL_PATTERN = re.compile(r"(?i)all( (areas|sectors|sexes|sizes|fleets))?|both( sexes)?|statewide|combined")
# Columns that partition a catch into additive components, with their alternative headers.
CATCH_COMPONENT_HEADERS = {
    "sector": ("fishery",),
    "fleet": ("vessel", "port"),
    "gear": ("gear type", "method"),
    "sex": ("gender",),
}
_MAX_LABEL_COLUMNS = 4  # later columns may hold free-text remarks
_TOTAL_TOLERANCE = 0.02  # relative, as components are often rounded to two significant figures


class TotalRows(NamedTuple):
    """The total rows of a table. Both arrays have shape (row_count,).

    Attributes:
        component_sums: For a row that aggregates other rows of the table, their sum. Otherwise NaN.
        is_sum: Whether the row's value equals that sum, within rounding.
    """

    component_sums: np.ndarray
    is_sum: np.ndarray

    @property
    def is_mismatched(self) -> np.ndarray:
        """Whether each row is a total that differs from the sum of its components."""
        return np.isfinite(self.component_sums) & ~self.is_sum


class RowKeys:
    """The key columns of a table. Each attribute is a DataFrame with shape (row_count, key_count).

    Attributes:
        labels: Those of `columns` that the table has, with merged cells forward-filled.
        is_total_label: Whether each cell is a label such as "Total" or "Mean".
        is_wildcard: Whether each cell represents every value of its column: "Total", "all" or empty.
    """

    def __init__(self, table: Table, columns: Sequence[str]) -> None:
        self._table = table
        self._raw_labels = pd.DataFrame(
            {name: table.read_texts(name) for name in columns if name in table}, range(len(table.rows)), dtype=object
        )
        self.is_total_label = self._match_labels(TOTAL_LABEL_PATTERN)
        is_aggregate = self.is_total_label | self._match_labels(_ALL_LABEL_PATTERN)
        self.labels = self._fill_merged_labels(is_aggregate)
        self.is_wildcard = is_aggregate | (self.labels == "")

    @property
    def table(self) -> Table:
        """The table, with the merged cells of its key columns forward-filled."""
        rows = [list(row) for row in self._table.rows]
        for name, labels in self.labels.items():
            cells = self._table.get_cells(name)  # a date or a number keeps its type
            cell_by_label = dict(zip(self._raw_labels[name], cells, strict=True))
            for row in np.flatnonzero(labels != self._raw_labels[name]):
                rows[row][self._table.columns[name]] = cell_by_label[labels[row]]
        return replace(self._table, rows=rows)

    def join_labels(self, columns: Iterable[str]) -> list[str]:
        """Return each row's non-empty labels in `columns`, joined by commas."""
        selected_labels = self.labels[[name for name in columns if name in self.labels]]
        return [", ".join(filter(None, row)) for row in selected_labels.to_numpy()]

    def _match_labels(self, pattern: re.Pattern[str]) -> pd.DataFrame:
        matching = [text for text in set(self._raw_labels.values.flat) if pattern.fullmatch(text)]
        return self._raw_labels.isin(matching)

    def _fill_merged_labels(self, is_aggregate: pd.DataFrame) -> pd.DataFrame:
        """Forward-fill empty labels in columns that appear merged, unless that would duplicate the previous row."""
        raw_labels = self._raw_labels
        is_empty = raw_labels == ""
        is_specific = ~is_empty & ~is_aggregate
        run_start_counts = (is_specific & is_empty.shift(-1, fill_value=False)).sum()
        is_merged = 2 * run_start_counts >= is_specific.sum()
        is_merged[is_merged.index.isin(["year", "date"])] = True
        previous_labels = raw_labels.where(is_specific).ffill().fillna("")
        # After the word Total, the rest of a row's labels are left empty and are not merged.
        filled = raw_labels.mask(is_empty & is_merged & ~is_aggregate.cummax(axis=1), previous_labels)
        is_duplicate = (filled == filled.shift()).all(axis=1)
        for name in raw_labels.columns.difference(["year", "date"]):
            filled[name] = filled[name].mask(is_duplicate, raw_labels[name])
        for name in raw_labels.columns[(filled != raw_labels).any()]:
            header = self._table.header[self._table.columns[name]]
            log_read_detail(f"{self._table.name}: an empty {header!r} takes the one above it.")
        return filled

    def find_total_rows(self, values: np.ndarray) -> TotalRows:
        """Find the rows that total other rows. `values` has shape (row_count,), and its NaNs are ignored."""
        component_sums = np.full(len(values), np.nan)
        is_sum = np.zeros(len(values), bool)
        has_value = np.isfinite(values)
        # A final row with no year may total either the preceding year or the entire table, so test both.
        for wildcards in self.is_wildcard, self.is_wildcard | (self._raw_labels == ""):
            wildcard_mask = wildcards.to_numpy(bool)
            is_candidate = has_value & ~is_sum & self.is_wildcard.any(axis=1).to_numpy()
            for pattern in sorted(np.unique(wildcard_mask[is_candidate], axis=0), key=np.sum):
                is_total = is_candidate & (wildcard_mask == pattern).all(axis=1)
                base_wildcard_mask = self.is_wildcard.to_numpy(bool)
                is_component = has_value & ~is_sum & ~is_total & (base_wildcard_mask <= pattern).all(axis=1)
                is_component &= (base_wildcard_mask < pattern).any(axis=1)
                groups = [self.labels[name] for name in self.labels.columns[~pattern]]
                by_group = pd.Series(values).where(is_component).groupby(groups or 0 * is_component)
                group_sums = by_group.transform("sum", min_count=1).to_numpy()
                is_sum |= is_total & np.isclose(values, group_sums, rtol=_TOTAL_TOLERANCE)
                component_sums = np.where(
                    is_total & (is_sum | (wildcards is self.is_wildcard)), group_sums, component_sums
                )
        if is_sum.any():
            log_read_detail(f"{self._table.name}: {is_sum.sum()} row(s) that add up others are left out.")
        return TotalRows(component_sums, is_sum)

    def describe_mismatches(self, values: np.ndarray, totals: TotalRows) -> dict[int, str]:
        """Return a message, by row index, for each total that differs from the sum of its components."""
        rows = np.flatnonzero(totals.is_mismatched).tolist()
        return {row: self._describe_mismatch(row, values[row], totals) for row in rows}

    def _describe_mismatch(self, row: int, value: float, totals: TotalRows) -> str:
        summed_columns = " and ".join(f"{name}s" for name in self.is_wildcard.columns[self.is_wildcard.iloc[row]])
        location = self._table.describe_row(row)
        return f"{location}: {value:g} is not the sum of its {summed_columns}, {totals.component_sums[row]:g}"

    def require_labels(self, column: str, row_mask: np.ndarray) -> None:
        """Raise InputError if `column` is empty in any row that `row_mask` selects."""
        if column not in self.labels:
            return
        is_empty = row_mask & (self.labels[column] == "")
        if is_empty.any():
            raise InputError(f"{self._table.describe_row(int(is_empty.argmax()))}: its {column} is empty. Fill it in.")


def drop_total_rows(table: Table) -> Table:
    """Drop rows labelled as totals or means. Use this for a table whose values are not additive."""
    is_total = [
        any(TOTAL_LABEL_PATTERN.fullmatch(normalise_label(cell)) for cell in row[:_MAX_LABEL_COLUMNS])
        for row in table.rows
    ]
    if any(is_total) and not all(is_total):
        log_read_detail(f"{table.name}: {sum(is_total)} row(s) that sum up others are left out.")
        return table.filter_rows(~np.array(is_total))
    return table


def warn_of_pooled_rows(table: Table, groups: list[pd.Series]) -> None:
    """Warn if an unread text column varies within any of the `groups` of rows that are to be pooled.

    This suits tables with many columns, whose unread numeric columns can be ignored.
    """
    for header in filter(None, table.unmatched_headers):
        texts = pd.Series(table.read_texts(table.header.index(header)))
        is_label = texts.str.contains(r"^[^\W\d]").any() and header not in table.source.where
        if is_label and texts.groupby(groups).nunique().max() > 1:
            emit_warning(
                f"{table.name}: rows that differ in {header!r} are pooled. To take some alone, set "
                f'where = {{ "{header}" = "..." }}.'
            )


def require_unique_rows(
    table: Table, keys: Sequence[Hashable], key_description: str, component_column: str | None = None
) -> None:
    """Raise InputError at the first row whose key duplicates that of an earlier row.

    Args:
        keys: One key for each row of `table`.
        key_description: What the key consists of, for the error message.
        component_column: A column over which rows would be summed, if the table supports one.
    """
    first_row_by_key: dict[Hashable, int] = {}
    for row, row_key in enumerate(keys):
        earlier_row = first_row_by_key.setdefault(row_key, row)
        if earlier_row == row:
            continue
        earlier_line = table.line_numbers[earlier_row]
        message = f"{table.describe_row(row)} repeats an earlier row's {key_description} (row {earlier_line})"
        cell_pairs = {
            header: [normalise_label(table.rows[row_index][index]) for row_index in (earlier_row, row)]
            for index, header in enumerate(table.header)
            if header and index not in table.columns.values()
        }
        if differing_headers := [header for header, pair in cell_pairs.items() if pair[0] != pair[1]]:
            header = differing_headers[0]
            summing_hint = (
                f'add them up with columns = {{ {component_column} = "{header}" }}, or ' if component_column else ""
            )
            raise InputError(
                f"{message}, and they differ in {format_item_list(differing_headers)}. Beside the file, "
                f"{summing_hint}choose "
                f'rows with where = {{ "{header}" = "{cell_pairs[header][0]}" }}.'
            )
        summing_hint = f"components of one total, distinguish them in a column {component_column!r}"
        hint = summing_hint if component_column else "two measurements, give their mean"
        raise InputError(f"{message}. If they are {hint}. If one is an error, correct it.")
