"""Text files and workbooks, read as tables with typed columns.

Typed access to a table's columns as numbers, labels, dates and positions.

The `layouts` module locates the table within its file.
"""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
lazy from python_calamine import CalamineError, CalamineWorkbook

from habitats import crs as habitats_crs
from habitats.errors import InputError, emit_warning, find_name, format_item_list, log_read_detail
from habitats.io import text as io_text
from habitats.io.file_access import list_datasets, record_input_paths
from habitats.io.text import normalise_header, normalise_label, read_text
from kelpcast.io import value_parsers

Rows = list[list[Any]]

_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MAX_CELL_COUNT = 20_000_000
_NON_EMPTY_CELL_XML = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')


def iter_candidate_sheets(path: Path, sheet: str | None) -> Iterator[tuple[str, str, Rows]]:
    """Yield each candidate parse of the file as (sheet name, separator, rows).

    A workbook gives one for each sheet, or for `sheet` alone. A text file gives one for each delimiter.
    """
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file. Check the path.")
    record_input_paths(path)
    dataset_paths = [path] if _is_workbook(path) else list_datasets(path)
    if len(dataset_paths) != 1:
        raise InputError(f"{path.name} holds {len(dataset_paths)} files. Unpack it, and name the table.")
    if _is_workbook(dataset_paths[0]):
        sheets = _read_sheets(dataset_paths[0], path.name, sheet)
        yield from ((name, "", rows) for name, rows in sheets.items())
        return
    if sheet:
        raise InputError(f"sheet has no effect, as {path.name} is not a workbook. Remove it.")
    text = read_text(dataset_paths[0])
    if "\0" in text[:2000].strip("\0"):
        raise InputError(f"{path.name} is not a table. Give CSV, xlsx, xls or ods.")
    for separator in ",;\t| ":
        lines = io.StringIO(text if separator != " " else re.sub(r"(?m)^ +| +$", "", text))
        try:
            yield "", separator, list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path.name} is not a table ({error}). Save it as CSV.") from None


def _is_workbook(path: Path) -> bool:
    """Detect a workbook by content, because exports often have a suffix that does not match their format."""
    with path.open("rb") as stream:
        if not stream.read(4).startswith(_WORKBOOK_SIGNATURES):
            return False
    if path.suffix.lower() in _WORKBOOK_SUFFIXES or not zipfile.is_zipfile(path):
        return True
    with zipfile.ZipFile(path) as archive:
        return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


def _read_sheets(path: Path, file_name: str, requested_sheet: str | None) -> dict[str, Rows]:
    try:
        _check_sheet_extent(path, file_name)
        with path.open("rb") as stream:
            workbook = CalamineWorkbook.from_filelike(stream)
        sheet_names = (
            [find_name(requested_sheet, workbook.sheet_names, f"{file_name} has no sheet")]
            if requested_sheet
            else workbook.sheet_names
        )
        return {sheet_name: _read_unmerged_rows(workbook.get_sheet_by_name(sheet_name)) for sheet_name in sheet_names}
    except CalamineError, OSError, zipfile.BadZipFile:
        raise InputError(f"{file_name} cannot be read as a workbook. Save it as xlsx or CSV.") from None


def _check_sheet_extent(path: Path, file_name: str) -> None:
    """Reject an xlsx sheet too large to load, as it is loaded densely up to its last non-empty cell.

    Cells that have formatting but no value are ignored.
    """
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        for member in (
            member_name for member_name in archive.namelist() if re.match(r"xl/worksheets/[^/]+\.xml", member_name)
        ):
            cells = _NON_EMPTY_CELL_XML.findall(archive.read(member))
            last_column = max(
                (letters for letters, _ in cells), key=lambda letters: (len(letters), letters), default=b"A"
            )
            last_row = max((int(digits) for _, digits in cells), default=1)
            column_count = sum((letter - 64) * 26**power for power, letter in enumerate(last_column[::-1]))
            if last_row * column_count > _MAX_CELL_COUNT:
                raise InputError(
                    f"{file_name} has values out to column {last_column.decode()} and row {last_row:,}; the limit "
                    f"is {_MAX_CELL_COUNT:,} cells. Delete the stray ones, or save the table as CSV."
                )


def _read_unmerged_rows(sheet: Any) -> Rows:
    """Return the rows, with each vertically merged label copied down. Numbers are not, as they would count twice."""
    rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    for (top, first_column), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(rows) and first_column < len(rows[top]):
            value = rows[top][first_column]
            if not isinstance(value, int | float):
                for row in rows[top + 1 : bottom + 1]:
                    row[first_column] = value
    return rows


YEAR_HEADERS = ("survey year", "fishing year", "quota year", "yr", "fishing season", "season")
DATE_HEADERS = {
    "year": YEAR_HEADERS,
    "month": ("mon", "mm", "year month"),
    "day": ("dd",),
    "day_of_year": ("doy", "julian day", "yday"),
    "date": ("sample date", "sample date local", "survey date", "event date", "datetime", "timestamp", "time"),
}
POSITION_HEADERS = {
    "longitude": ("lon", "long", "lng", "decimal longitude"),
    "latitude": ("lat", "decimal latitude"),
    "easting": ("eastings", "x"),
    "northing": ("northings", "y"),
}
REQUIRED_POSITION_COLUMNS = [["longitude", "easting"], ["latitude", "northing"]]
_MISSING_VALUE_TOKENS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "nd"}
_MAX_REPORTED_ROWS = 10


@dataclass(frozen=True)
class TableFile:
    """A table's path, and the scenario settings that resolve ambiguities in it.

    Attributes:
        columns: The header to read for each column name.
        where: A row filter: the values to retain, by header.
        is_exported: Whether a program wrote the file, so that it has no comments or merged cells.
    """

    path: Path
    sheet: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    units: str | None = None
    crs: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    is_exported: bool = False


def is_blank(cell: Any) -> bool:
    """Return whether `cell` is empty or holds a missing-value token such as "NA"."""
    return normalise_label(cell).casefold() in _MISSING_VALUE_TOKENS


@dataclass(frozen=True)
class Table:
    """The data rows under a header, with methods that parse and validate one column at a time.

    Attributes:
        columns: The index in `header` of each recognised column, by canonical name.
        line_numbers: Each row's line number in the file.
        separator: The field delimiter, or "" for a workbook.
        header_units: The units declared in the header, by column index.
        caption: The text above and below the table.
    """

    source: TableFile
    header: list[str]
    columns: dict[str, int]
    rows: Rows
    line_numbers: list[int]
    separator: str
    header_units: dict[int, str] = field(default_factory=dict)
    caption: str = ""

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    @property
    def name(self) -> str:
        return self.source.path.name

    @property
    def unmatched_headers(self) -> list[str]:
        """The headers that match no recognised column."""
        matched_indices = self.columns.values()
        return [header for index, header in enumerate(self.header) if index not in matched_indices]

    def describe_row(self, row: int) -> str:
        """Return the file name and line number of the row at index `row`, for messages."""
        return f"{self.name}, row {self.line_numbers[row]}"

    def filter_rows(self, row_mask: Sequence[bool] | np.ndarray) -> Table:
        """Return a table of the rows that `row_mask` selects."""
        row_indices = np.flatnonzero(row_mask)
        return replace(
            self, rows=[self.rows[i] for i in row_indices], line_numbers=[self.line_numbers[i] for i in row_indices]
        )

    def forward_fill(self, *columns: str | int) -> Table:
        """Return a table with the empty cells of `columns` forward-filled, to undo merged cells."""
        if self.source.is_exported:
            return self
        rows = [list(row) for row in self.rows]
        for index in (
            self._get_column_index(column) for column in columns if isinstance(column, int) or column in self
        ):
            for previous_row, row in pairwise(rows):
                if not normalise_label(row[index]) and normalise_label(previous_row[index]):
                    row[index] = previous_row[index]
                    log_read_detail(f"{self.name}: an empty {self.header[index]!r} takes the one above it.")
        return replace(self, rows=rows)

    def read_labels(self, column: str | int) -> list[str]:
        """Return the cells of `column` as text, raising InputError if any is empty."""
        return self.parse_column(column, _require_non_empty(_unescape_cell))

    def read_texts(self, column: str | int) -> list[str]:
        """Return the cells of `column` as text, with "" for an empty cell."""
        return self.parse_column(column, _unescape_cell)

    def read_numbers(
        self,
        column: str | int,
        low: float,
        high: float,
        blank_value: float | None = None,
        dimension: io_text.Dimension | None = None,
        uses_units_setting: bool = False,
    ) -> np.ndarray:
        """Parse `column` as numbers in [`low`, `high`], with shape (row_count,).

        Args:
            blank_value: The value of a blank cell, or None to make one an error. NaN also masks nodata values.
            dimension: If set, values are converted to its base unit before the range check.
            uses_units_setting: Whether the `units` setting, a unit column or the caption applies to this column.

        Raises:
            InputError: Cells are not numeric or are out of range. The error lists their rows.
        """
        index = self._get_column_index(column)
        cells, cell_units = self._split_units(index, dimension, uses_units_setting)
        is_converted = dimension and any(dimension.get_factor(unit) != 1 for unit in set(cell_units) - {""})
        raw_range = (-np.inf, np.inf) if is_converted else (low, high)
        values, row_errors = self._parse_numbers(cells, raw_range, blank_value is not None)
        if blank_value is not None and np.isnan(blank_value):
            values = self._mask_nodata(values, index)
        for unit in set(cell_units) - {""} if dimension else ():
            assert dimension is not None
            has_unit = np.equal(cell_units, unit)
            values[has_unit] = dimension.convert(values[has_unit], unit, f"{self.name}, {self.header[index]}")
            if dimension.get_factor(unit) != 1 or io_text.normalise_unit(unit) in dimension.offsets:
                log_read_detail(f"{self.name}: {self.header[index]!r} is converted from {unit}.")
        hint = "Check the value, or set units" if uses_units_setting else "Check the value and its unit"
        for row in np.flatnonzero((values < low) | (values > high)).tolist():
            row_errors[row] = f"is outside {low:g} to {high:g}. {hint}"
        self._raise_row_errors(index, row_errors)
        return values if blank_value is None else np.where(np.isnan(values), blank_value, values)

    def has_declared_unit(self, column: str, dimension: io_text.Dimension) -> bool:
        """Return whether the `units` setting, header, unit column or caption gives a unit of `dimension`."""
        candidate_units = [self.source.units or "", self.header_units.get(self.columns[column], "")]
        candidate_units += [
            *(self.read_texts("unit") if "unit" in self else ()),
            *dimension.find_units_in_text(self.caption),
        ]
        return any(map(dimension.get_factor, set(candidate_units)))

    def read_row_years(self) -> np.ndarray:
        """Return each row's year, from the year column if all its cells are years, otherwise from dates."""
        has_years = "year" in self and all(
            value_parsers.can_parse(value_parsers.parse_year, cell) for cell in self.get_cells("year")
        )
        return self.read_years() if has_years else self.read_years_and_months()[0]

    def read_years(self, column: str = "year") -> np.ndarray:
        """Parse `column` as years, and warn if another column disagrees with it."""
        years = np.array(self.parse_column(column, _require_non_empty(value_parsers.parse_year)))
        self._warn_of_conflicting_years(self.columns[column], years)
        return years

    def _warn_of_conflicting_years(self, year_index: int, years: np.ndarray) -> None:
        """Compare `years` with other year and date columns. A season's dates may be in the next year, so are exempt."""
        is_season = normalise_header(self.header[year_index]) != "year" or any(
            "/" in text for text in self.read_texts(year_index)
        )
        for index, header in enumerate(self.header):
            is_date = index == self.columns.get("date") and not is_season
            if index == year_index or not (
                is_date or normalise_header(header) in map(normalise_header, ("year", *YEAR_HEADERS))
            ):
                continue
            year_matches = [re.search(r"\b[12]\d{3}\b", text) for text in self.read_texts(index)]
            conflicting_rows = [row for row, match in enumerate(year_matches) if match and int(match[0]) != years[row]]
            if conflicting_rows:
                emit_warning(
                    f"{self.describe_row(conflicting_rows[0])}: {header!r} and {self.header[year_index]!r} "
                    "disagree, in "
                    f"{len(conflicting_rows)} row(s), and {self.header[year_index]!r} is taken. A season counts as "
                    f"its first year. To take {header!r}, remove the other column."
                )

    def read_dates(self, column: str) -> list[date]:
        """Parse `column` as dates, inferring one format for all its cells."""
        parse_date = value_parsers.build_date_parser(self.get_cells(column), self.source.day_first, self.name)
        return self.parse_column(column, _require_non_empty(parse_date))

    def read_years_and_months(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each row's year and month, from whichever date columns exist. Months are None if there are none."""
        for column in "date", "month", "year":
            cells = [cell for cell in self.get_cells(column) if normalise_label(cell)] if column in self else []
            is_partial_date = {"date": value_parsers.is_time_of_day, "month": _is_month, "year": _is_year}[column]
            if not all(map(is_partial_date, cells)) and (column != "year" or not any(map(is_partial_date, cells))):
                row_dates = self.read_dates(column)
                return np.array([row_date.year for row_date in row_dates]), np.array(
                    [row_date.month for row_date in row_dates]
                )
        if "year" not in self and "date" not in self:
            raise InputError(f"{self.name} has months but no years. Add a column 'year'.")
        years = self.read_years("year" if "year" in self else "date")
        if "month" in self:
            return years, np.array(self.parse_column("month", _require_non_empty(value_parsers.parse_month)))
        if "day_of_year" in self:
            pairs = zip(years.tolist(), self.read_numbers("day_of_year", 1, 367), strict=True)
            return years, np.array(
                [(date(year, 1, 1) + timedelta(day_of_year - 1)).month for year, day_of_year in pairs]
            )
        return years, None

    def drop_unlocated_rows(self) -> Table:
        """Drop, with a warning, the rows whose position cells are all blank, unless every row is like that."""
        position_columns = [self.get_cells(name) for name in POSITION_HEADERS if name in self]
        has_position = [not all(map(is_blank, row_cells)) for row_cells in zip(*position_columns, strict=True)]
        if all(has_position) or not any(has_position):
            return self
        dropped_lines = [
            line for line, is_located in zip(self.line_numbers, has_position, strict=True) if not is_located
        ]
        emit_warning(f"{self.name}, row(s) {format_item_list(dropped_lines)} have no position, and are left out.")
        return self.filter_rows(has_position)

    def read_lon_lat(self) -> tuple[np.ndarray, np.ndarray]:
        """Return WGS 84 longitudes and latitudes, from degrees or from eastings and northings in `source.crs`."""
        if "datum" in self and not self.source.crs:
            return self._read_lon_lat_by_datum()
        crs = habitats_crs.parse_crs(self.source.crs) if self.source.crs else habitats_crs.LON_LAT
        has_degrees = "longitude" in self and "latitude" in self
        has_metres = "easting" in self and "northing" in self
        if not (has_degrees or has_metres):
            raise InputError(f"{self.name} needs longitude and latitude, or easting and northing.")
        use_metres = has_metres and (not has_degrees or not crs.is_geographic)
        column_names = ("easting", "northing") if use_metres else ("longitude", "latitude")
        if not crs.is_geographic:
            x, y = (self.read_numbers(name, -1e8, 1e8) for name in column_names)
        elif use_metres and any(abs(self.read_numbers(name, -1e8, 1e8)).max() > 360 for name in column_names):
            raise InputError(
                f"{self.name} has eastings and northings. Set crs beside the file, as in "
                f'{{ file = "{self.name}", crs = "EPSG:7855" }}.'
            )
        else:
            x, y = (
                self._read_degrees(column_names[0], "EW", -180, 360),
                self._read_degrees(column_names[1], "NS", -90, 90),
            )
        return habitats_crs.transform(x, y, crs, habitats_crs.LON_LAT)

    def _read_lon_lat_by_datum(self) -> tuple[np.ndarray, np.ndarray]:
        datums = np.array(self.read_texts("datum"))
        lon_lat = np.empty((2, len(self.rows)))
        for datum in sorted(set(datums.tolist())):
            crs = habitats_crs.find_horizontal_crs(datum)
            if crs is None and not is_blank(datum):
                emit_warning(f"{self.name}: the datum {datum!r} is not known, so WGS84 is taken. Set crs.")
            elif crs:
                log_read_detail(f"{self.name}: positions are read in the datum {datum!r}.")
            datum_table = replace(self, source=replace(self.source, crs=crs or "EPSG:4326"))
            lon_lat[:, datums == datum] = datum_table.filter_rows(datums == datum).read_lon_lat()
        return lon_lat[0], lon_lat[1]

    def get_cells(self, column: str | int) -> list[Any]:
        """Return the unparsed cells of `column`, a canonical name or an index."""
        index = self._get_column_index(column)
        return [row[index] for row in self.rows]

    def parse_column[T](self, column: str | int, parse: Callable[[Any], T]) -> list[T]:
        """Apply `parse` to each cell of `column`, collecting its ValueErrors into one InputError."""
        values, row_errors = [], {}
        for row, cell in enumerate(self.get_cells(column)):
            try:
                values.append(parse(cell))
            except ValueError as error:
                row_errors[row] = str(error)
        self._raise_row_errors(self._get_column_index(column), row_errors)
        return values

    def _parse_numbers(
        self, cells: list[Any], value_range: tuple[float, float], may_be_blank: bool
    ) -> tuple[np.ndarray, dict[int, str]]:
        """Return the values before unit conversion, and an error message by row index for each invalid cell."""
        if self.source.decimal != "," and value_parsers.is_plain_numeric_column(cells):
            return np.array(cells, float), {}
        try:
            decimal = self.source.decimal or value_parsers.infer_decimal_mark(cells, *value_range, self.separator)
        except ValueError as error:
            raise InputError(
                f"{self.name}: in {error.args[0]!r} the mark could be a decimal or a thousands "
                'separator. Set decimal = "." or decimal = ",".'
            ) from None
        parse_cell = _require_non_empty(lambda cell: value_parsers.parse_number(cell, decimal))
        row_errors = {}
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = np.nan if may_be_blank and is_blank(cell) else parse_cell(cell)
            except ValueError as error:
                row_errors[row] = str(error)
        return values, row_errors

    def _get_column_index(self, column: str | int) -> int:
        return self.columns[column] if isinstance(column, str) else column

    def _raise_row_errors(self, index: int, row_errors: dict[int, str]) -> None:
        messages = [
            f"{self.describe_row(row)}: {self.header[index]} = {normalise_label(self.rows[row][index])!r} {reason}."
            for row, reason in sorted(row_errors.items())[:_MAX_REPORTED_ROWS]
        ]
        if len(row_errors) > _MAX_REPORTED_ROWS:
            messages.append(f"and {len(row_errors) - _MAX_REPORTED_ROWS} more rows like these.")
        if messages:
            raise InputError(*messages)

    def _read_degrees(self, column: str, hemispheres: str, low: float, high: float) -> np.ndarray:
        is_south_or_west = io_text.normalise_unit(self.header_units.get(self.columns[column], "")) in (
            "s",
            "degs",
            "w",
            "degw",
        )

        def parse(cell: Any) -> float:
            value = value_parsers.parse_degrees(cell, hemispheres)
            if not low <= value <= high:
                raise ValueError(f"is outside {low:g} to {high:g}. Correct it, or set crs")
            return -abs(value) if is_south_or_west else value

        return np.array(self.parse_column(column, _require_non_empty(parse)), float)

    def _mask_nodata(self, values: np.ndarray, index: int) -> np.ndarray:
        is_nodata = np.isin(values, io_text.NODATA_VALUES)
        if is_nodata.any():
            log_read_detail(f"{self.name}: {values[is_nodata][0]:g} in {self.header[index]!r} is read as missing.")
        return io_text.mask_nodata(values, self.name)

    def _split_units(
        self, index: int, dimension: io_text.Dimension | None, set_by_units: bool
    ) -> tuple[list[Any], list[str]]:
        """Return the cells with any unit suffix removed, and the unit that applies to each."""
        cells = self.get_cells(index)
        column_unit = self.header_units.get(index, "")
        if dimension is None:
            if column_unit and not io_text.is_unit(column_unit):
                emit_warning(f"{self.name}: {column_unit!r} in the header {self.header[index]!r} is not read.")
            return cells, [""] * len(cells)
        pairs = [io_text.split_cell_unit(cell, dimension) for cell in cells]
        row_units = self.read_texts("unit") if set_by_units and "unit" in self else [""] * len(cells)
        if set_by_units and self.source.units:
            column_unit, row_units = self.source.units, [""] * len(cells)
        elif dimension in (io_text.MASS, io_text.TEMPERATURE):  # so that 'tonnes' overrules a caption
            column_unit = column_unit or dimension.find_unit_in_header(self.header[index])
        if set_by_units and not column_unit and not all(row_units):
            column_unit = self._find_caption_unit(index, dimension)
        return [cell for cell, _ in pairs], [
            "" if is_blank(cell) else cell_unit or row_unit or column_unit
            for (cell, cell_unit), row_unit in zip(pairs, row_units, strict=True)
        ]

    def _find_caption_unit(self, index: int, dimension: io_text.Dimension) -> str:
        caption_units = dimension.find_units_in_text(self.caption)
        if len(caption_units) > 1:
            emit_warning(
                f"{self.name}: the text around the table names {format_item_list(caption_units)}, so none of them is "
                f"applied to {self.header[index]!r}. If one should be, set units."
            )
        return caption_units[0] if len(caption_units) == 1 else ""


def _unescape_cell(cell: Any) -> str:
    """Remove the leading apostrophe that stops a spreadsheet from evaluating a label as a formula."""
    text = normalise_label(cell)
    return re.sub(r"^'(?='*[=+\-@])", "", text) if text.startswith("'") else text


def _is_month(cell: Any) -> bool:
    return value_parsers.can_parse(value_parsers.parse_month, cell) or len(normalise_label(cell)) < 3


def _is_year(cell: Any) -> bool:
    return value_parsers.can_parse(value_parsers.parse_year, cell) or not re.search(
        r"\d.*\d.*\d.*\d.*\d", normalise_label(cell)
    )


def _require_non_empty[T](parse: Callable[[Any], T]) -> Callable[[Any], T]:
    def parse_non_empty(cell: Any) -> T:
        if not normalise_label(cell):
            raise ValueError("is empty. Fill it in (none found is 0), or remove a row that records nothing")
        return parse(cell)

    return parse_non_empty
