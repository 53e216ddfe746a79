import pytest

from habitats.errors import ValidationMessages
from kelpcast.io.extracts import extract_regions
from kelpcast.io.table_layouts import build_year_layout, read_table
from kelpcast.io.tables import TableFile


def read_catches(path, where):
    with (messages := ValidationMessages()).capture_messages():
        headers = {"year": (), "tonnes": (), "area": ()}
        table = read_table(
            TableFile(path, where=where), headers, [["year"], ["tonnes"]], wide_layouts=[build_year_layout("tonnes")]
        )
        values = table.read_years().tolist(), table.read_numbers("tonnes", 0, 99).tolist(), table.caption
    return values, messages.table_regions


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ("year,tonnes\r\n2020,1\r\n2021,2", {}),
        ("Catch in tonnes\nskipper;year;tonnes\nSECRET;2020;1,5\n# SECRET\nSECRET;2021;2\n", {}),
        ("fleet,year,tonnes\nSECRET,2020,7\npots,2020,1\n,2021,2\n", {"fleet": ["pots"]}),
        ("area,skipper,2020,2021\n1,SECRET,1,2\n", {}),
    ],
)
def test_extract_regions_preserves_table_and_omits_unread_cells(tmp_path, text, where):
    (path := tmp_path / "catch.csv").write_bytes(text.encode())
    expected, regions = read_catches(path, where)
    content = extract_regions(path, regions)[1]
    assert b"SECRET" not in content and (content == text.encode()) == ("SECRET" not in text)
    path.write_bytes(content)
    assert read_catches(path, where)[0] == expected
