"""Extraction of the sheets, rows and columns that were read from a table file."""

import csv
from collections.abc import Sequence
from io import BytesIO, StringIO
from itertools import pairwise
from pathlib import Path

lazy from xlsxwriter import Workbook

from habitats.errors import TableRegion
from habitats.io.file_access import FIXED_TIMESTAMP
from habitats.io.text import normalise_label
from kelpcast.io.table_layouts import CandidateSheet, transpose_short_tables
from kelpcast.io.tables import Rows, iter_candidate_sheets


def extract_regions(path: Path, regions: Sequence[TableRegion]) -> tuple[str, bytes]:
    """Return the name and content of a file that gives the same tables as `path` under the same settings.

    A text file that was read in full is returned unchanged. A workbook becomes xlsx, with values only.
    """
    sheets = {}
    for sheet in dict.fromkeys(region.sheet for region in regions):
        sheet_regions = [region for region in regions if region.sheet == sheet]
        separator = sheet_regions[0].separator
        candidate = next(
            CandidateSheet(*sheet_fields)
            for sheet_fields in iter_candidate_sheets(path, sheet or None)
            if sheet_fields[1] == separator
        )
        if sheet_regions[0].is_transposed:
            candidate = next(transpose_short_tables([candidate]))
        sheets[sheet] = _select_cells(candidate.rows, sheet_regions)
    if not separator:
        return path.with_suffix(".xlsx").name, _serialize_workbook(sheets)
    if _count_values(sheets[""]) >= _count_values(candidate.rows) and not any(
        region.filter_columns for region in regions
    ):
        return path.name, path.read_bytes()
    text = StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(sheets[""])
    return path.name, text.getvalue().encode("utf-8-sig")


def _count_values(rows: Rows) -> int:
    return sum(bool(normalise_label(cell)) for row in rows for cell in row)


def _select_cells(rows: Rows, regions: Sequence[TableRegion]) -> Rows:
    """Select the cells in `regions`. Unread rows become empty, so that messages give the original row numbers."""
    width = max(map(len, rows))
    padded_rows = [[*row, *[""] * (width - len(row))] for row in rows]
    for region in regions:
        # An empty cell of a filter column inherits from the row above, which may be left out.
        for above, row in pairwise(padded_rows[min(region.rows) :]):
            for column in region.filter_columns:
                row[column] = row[column] if normalise_label(row[column]) else above[column]
    columns = sorted({column for region in regions for column in region.columns})
    selected = {index: rows[index] for region in regions for index in region.caption_rows}
    selected |= {
        index: [padded_rows[index][column] for column in columns] for region in regions for index in region.rows
    }
    return [selected.get(index, []) for index in range(max(selected) + 1)]


def _serialize_workbook(sheets: dict[str, Rows]) -> bytes:
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    content = BytesIO()
    with Workbook(content, options | {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as workbook:
        workbook.set_properties({"created": FIXED_TIMESTAMP})
        for name, rows in sheets.items():
            worksheet = workbook.add_worksheet(name[:31])  # the longest name that xlsx allows
            for index, row in enumerate(rows):
                worksheet.write_row(index, 0, row)
    return content.getvalue()
