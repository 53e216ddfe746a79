from datetime import date, datetime

import openpyxl
import pytest
import xlwt

from habitats.errors import InputError
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import TableFile

REFERENCE_CSV = "year,area,tonnes\n2016,Baie é,1200.5\n2017,2,7\n"
HEADERS = {"year": ["season"], "area": [], "tonnes": ["catch t"], "date": []}


def read_catch_table(tmp_path, content, required="year", **settings):
    path = tmp_path / "catch.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(TableFile(path, **settings), HEADERS, [[required], ["tonnes"]])


def read_columns(table):
    return (table.read_years("year").tolist(), table.read_labels("area"), table.read_numbers("tonnes", 0, 1e4).tolist())


EXPECTED = [2016, 2017], ["Baie é", "2"], [1200.5, 7]


@pytest.mark.parametrize(
    "content",
    [
        *(REFERENCE_CSV.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        REFERENCE_CSV.replace("\n", "\r\n"),
        REFERENCE_CSV.replace("\n", "\r"),
        REFERENCE_CSV.replace(",", "\t"),
        REFERENCE_CSV.replace(",", ", "),
        REFERENCE_CSV.replace(",", ";").replace(".", ","),
        "sep=;\n" + REFERENCE_CSV.replace(",", ";").replace("1200.5", "1.200,5"),
        REFERENCE_CSV.replace("1200.5", '"1,200.5"'),
        REFERENCE_CSV.replace("1200.5", "1 200.5"),
        REFERENCE_CSV.replace("1200.5", "1.2005E+03"),
        REFERENCE_CSV.replace(",2,", ",2.0,"),
        REFERENCE_CSV.replace("2016", "2016/17").replace("2017,", "2017-2018,"),
        "Catch, by area\n\n" + REFERENCE_CSV.replace("\n", "\n,,\n\n"),
        REFERENCE_CSV + "#checked\n# 2018,2,9\n## from logbooks, revised\n",
        REFERENCE_CSV.replace("year,area,tonnes", " SEASON , Area ,Catch (t)"),
    ],
)
def test_encoding_and_separator_variants_match_reference(tmp_path, content):
    assert read_columns(read_catch_table(tmp_path, content)) == EXPECTED


def test_xlsx_table_is_found_below_title_and_among_sheets(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me"])
    sheet = workbook.create_sheet("Catch")
    for row in (["Catch"], [], ["Year", "Area", "Tonnes"], [2016, "Baie é", 1200.5], ["2017/18", 2.0, "7"]):
        sheet.append(row)
    workbook.save(path := tmp_path / "catch.xlsx")
    assert read_columns(read_table(TableFile(path), HEADERS, [["year"]])) == EXPECTED
    workbook.copy_worksheet(sheet)
    workbook.save(path)
    with pytest.raises(InputError, match=r"catch\.xlsx.*sheet ="):
        read_table(TableFile(path), HEADERS, [["year"]])
    assert read_columns(read_table(TableFile(path, sheet="catch"), HEADERS, [["year"]])) == EXPECTED


def test_xls_matches_reference(tmp_path):
    sheet = (workbook := xlwt.Workbook()).add_sheet("Catch")
    for row_index, row in enumerate([["Year", "Area", "Tonnes"], [2016, "Baie é", 1200.5], [2017, 2, 7]]):
        for column_index, value in enumerate(row):
            sheet.write(row_index, column_index, value)
    workbook.save(path := tmp_path / "catch.xls")
    assert read_columns(read_table(TableFile(path), HEADERS, [["year"]])) == EXPECTED


def test_workbook_with_distant_cell_is_rejected(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active["A1"], workbook.active["XFD1048576"] = "year", 1
    workbook.save(path := tmp_path / "catch.xlsx")
    with pytest.raises(InputError, match="column XFD"):
        read_table(TableFile(path), HEADERS, [["year"]])


def test_ambiguous_thousands_separator_requires_decimal(tmp_path):
    text = "year;tonnes\n2016;1,200\n"
    with pytest.raises(InputError, match=r"'1,200'.*decimal ="):
        read_catch_table(tmp_path, text).read_numbers("tonnes", 0, 1e4)
    assert read_catch_table(tmp_path, text).read_numbers("tonnes", 0, 100) == [1.2]
    assert read_catch_table(tmp_path, text, decimal=",").read_numbers("tonnes", 0, 1e4) == [1.2]
    assert read_catch_table(tmp_path, text, decimal=".").read_numbers("tonnes", 0, 1e4) == [1200]


@pytest.mark.parametrize(
    "spelling",
    ["2016-08-31", "31/08/2016", "8/31/2016", "31.8.2016", "31 Aug 2016", "20160831", datetime(2016, 8, 31, 9)],
)
def test_read_dates_accepts_common_formats(tmp_path, spelling):
    assert read_catch_table(tmp_path, f"date,tonnes\n{spelling},1\n", "date").read_dates("date") == [date(2016, 8, 31)]


def test_ambiguous_date_requires_day_first(tmp_path):
    text = "date,tonnes\n01/08/2016,1\n"
    with pytest.raises(InputError, match="day_first"):
        read_catch_table(tmp_path, text, "date").read_dates("date")
    assert read_catch_table(tmp_path, text, "date", day_first=True).read_dates("date") == [date(2016, 8, 1)]


def test_read_numbers_reports_row_of_each_invalid_cell(tmp_path):
    with pytest.raises(InputError) as error_info:
        read_catch_table(tmp_path, "year,tonnes\n2016,lots\n\n2017,-1\n2018,\n2019,nan\n").read_numbers("tonnes", 0, 9)
    assert [problem.split(":")[0] for problem in error_info.value.problems] == [
        f"catch.csv, row {row}" for row in (2, 4, 5, 6)
    ]


def test_unquoted_decimal_comma_is_rejected(tmp_path):
    with pytest.raises(InputError, match="row 2 has more cells"):
        read_catch_table(tmp_path, "year,tonnes\n2016,12,5\n")


@pytest.mark.parametrize("first", ["#DIV/0!", "#N/A", "####", "#12"])
def test_ambiguous_comment_row_is_rejected(tmp_path, first):
    with pytest.raises(InputError, match=f"row 3 starts with '{first}'"):
        read_catch_table(tmp_path, f"site,year,tonnes\nA,2016,1\n{first},2017,2\n")
