"""Property tests: a table or layer in any supported format gives the same result or a specific error."""

import csv
import io
import shutil
import tempfile
from datetime import date
from pathlib import Path

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
import toy
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer
from rasterio.transform import Affine

from habitats.crs import parse_crs
from habitats.errors import InputError, ValidationMessages
from habitats.io.raster import open_raster
from habitats.io.vector import MapFile, read_features, reproject
from kelpcast.io.tables import TableFile
from kelpcast.io.value_parsers import parse_degrees
from kelpcast.scenario.readers.area_tables import read_catches
from kelpcast.scenario.readers.temperatures import read_temperatures

DETERMINISTIC = settings(derandomize=True, database=None, deadline=None, max_examples=60)
sampled_from, BOOLEANS = st.sampled_from, st.booleans()
CONTAINERS = sampled_from(["csv", "semicolons", "tabs", "utf-16", "xlsx", "ods", "zip"])
DIRECTORY_NAMES = sampled_from(["plain", "a!b;c", "données ü"])


def write_table(rows, container, directory):
    directory.mkdir(exist_ok=True)
    if container == "xlsx":
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        workbook.save(path := directory / "t.xlsx")
    elif container == "ods":
        pd.DataFrame(rows).to_excel(path := directory / "t.ods", header=False, index=False)
    else:
        if container == "semicolons":
            rows = [[str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row] for row in rows]
        separator = {"semicolons": ";", "tabs": "\t"}.get(container, ",")
        csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
        (path := directory / "t.csv").write_bytes(text.getvalue().encode(container if "utf" in container else "utf-8"))
    if container == "zip":
        return Path(shutil.make_archive(str(directory.with_name("packed")), "zip", directory))
    return path


def read_or_reject(read, path, expected_settings):
    """Return `read()`, or None after an InputError that names the file and one of `expected_settings`."""
    try:
        with ValidationMessages().capture_messages():
            return read()
    except InputError as error:
        assert path.name in str(error) and any(setting in str(error) for setting in expected_settings), error
        return None


@DETERMINISTIC
@given(
    tonnes=st.lists(st.integers(1, 4000), min_size=4, max_size=4),
    layout=sampled_from(["tidy", "merged", "by area", "by year", "sectors", "months"]),
    unit=sampled_from(["", "header", "row", "title", "column"]),
    has_total=BOOLEANS,
    has_footnote=BOOLEANS,
    container=CONTAINERS,
    directory=DIRECTORY_NAMES,
)
def test_read_catches_is_invariant_to_layout_unit_and_format(
    tonnes, layout, unit, has_total, has_footnote, container, directory
):
    keys = [(year, area) for year in (2020, 2021) for area in ("North", "2")]
    expected = dict(zip(keys, np.divide(tonnes, 4).tolist(), strict=True))
    cell_values = {key: value * (1000 if unit else 1) for key, value in expected.items()}
    if layout == "by area":
        rows = [["Year", "North", "Area 2"], *([y, cell_values[y, "North"], cell_values[y, "2"]] for y in (2020, 2021))]
    elif layout == "by year":
        rows = [
            ["Area", "2020/21", "2021/22"],
            *([a, cell_values[2020, a], cell_values[2021, a]] for a in ("North", "2")),
        ]
    elif layout in ("sectors", "months"):
        header, parts = ("Sector", ("Commercial", "Recreational")) if layout == "sectors" else ("Month", ("Jan", "Feb"))
        rows = [["Year", "Area", header, "Catch"], *([*k, p, v / 2] for k, v in cell_values.items() for p in parts)]
    else:
        rows = [
            ["Year", "Area", "Catch"],
            *(["" if layout == "merged" and a == "2" else y, a, v] for (y, a), v in cell_values.items()),
        ]
    width, value_column_count = len(rows[0]), 2 if layout.startswith("by") else 1
    if has_total:
        sums = [sum(row[i] for row in rows[1:]) for i in range(width - value_column_count, width)]
        rows.append(["Total", *[""] * (width - value_column_count - 1), *sums])
    if unit == "header":
        rows[0][-value_column_count:] = [f"{header} (kg)" for header in rows[0][-value_column_count:]]
    elif unit == "row":
        rows.insert(1, [""] * (width - value_column_count) + ["kg"] * value_column_count)
    elif unit == "column":
        rows = [[*row, "kg" if index else "Unit"] for index, row in enumerate(rows)]
    elif unit == "title":
        rows = [["Landings in kilograms"], [], *rows]
    rows += [[], ["Source: logbooks", "revised"]] if has_footnote else []
    with tempfile.TemporaryDirectory() as root:
        path = write_table(rows, container, Path(root, directory))
        actual = read_or_reject(lambda: read_catches(TableFile(path), ["North", "2"]), path, ["decimal"])
    if actual is not None:
        assert {(row.year, *row.areas): row.total_t for row in actual} == pytest.approx(expected)


DATE_FORMATTERS = {
    "iso": lambda d: [d.isoformat()],
    "time too": lambda d: [f"{d}T09:30:00Z"],
    "day first": lambda d: [f"{d:%d/%m/%Y}"],
    "month first": lambda d: [f"{d:%m/%d/%Y}"],
    "short year": lambda d: [f"{d:%d-%b-%y}"],
    "month name": lambda d: [f"{d:%B %Y}"],
    "serial": lambda d: [(d - date(1899, 12, 30)).days],
    "yyyymm": lambda d: [int(f"{d:%Y%m}")],
    "yyyymmdd": lambda d: [int(f"{d:%Y%m%d}")],
    "apart": lambda d: [d.year, d.month, d.day, "09:30"],
    "apart, named": lambda d: [d.year, f"{d:%b}", d.day, "09:30"],
}


@DETERMINISTIC
@given(
    days=st.lists(st.dates(date(1950, 1, 1), date(2035, 12, 31)), max_size=8),
    style=sampled_from(list(DATE_FORMATTERS)),
    unit=sampled_from(["", "degree_C", "°F", "K"]),
    defect=sampled_from(["", "filler", "flag", "deep"]),
    container=CONTAINERS,
)
def test_read_temperatures_is_invariant_to_date_style_unit_and_format(days, style, unit, defect, container):
    def convert_celsius(celsius):
        return {"°F": celsius * 1.8 + 32, "K": celsius + 273.15}.get(unit, celsius)

    samples = {day: 11 + day.year % 7 / 4 if day.month in (8, 9) else 17.5 for day in [date(2001, 8, 5), *days]}
    date_headers = ["Year", "Month", "Day", "Time"] if "apart" in style else ["Date"]
    rows = [[*date_headers, f"Temp ({unit})" if unit else "Temp", "Depth", "TEMP_QC"]]
    rows += [[*DATE_FORMATTERS[style](day), round(convert_celsius(c), 2), 2, 1] for day, c in samples.items()]
    invalid_cells = {
        "filler": [-99.0, 2, 1],
        "flag": [convert_celsius(20.5), 2, 4],
        "deep": [convert_celsius(9.5), 50, 1],
    }
    rows += [[*DATE_FORMATTERS[style](date(2001, 9, 9)), *invalid_cells[defect]]] if defect else []
    with tempfile.TemporaryDirectory() as root:
        path = write_table(rows, container, Path(root, "in"))
        actual = read_or_reject(lambda: read_temperatures(TableFile(path)), path, ["day_first", "decimal"])
    if actual is not None:
        assert actual == pytest.approx({d.year: c for d, c in samples.items() if d.month in (8, 9)}, abs=0.01)


@DETERMINISTIC
@given(st.floats(0, 89.9), sampled_from(["{d}°{m:.4f}'S", "-{d} {m:.4f}", "S{d}:{w}:{s:.2f}", "{d}° {w}′ {s:.2f}″ S"]))
def test_parse_degrees_reads_minutes_and_seconds(south, style):
    degrees, minutes = divmod(round(south * 3600, 0) / 60, 60)
    text = style.format(d=int(degrees), m=minutes, w=int(minutes + 1e-9), s=abs(round(minutes * 60) % 60))
    assert parse_degrees(text, "NS") == pytest.approx(-south, abs=2e-4)


@settings(DETERMINISTIC, max_examples=30)
@given(
    suffix=sampled_from([".gpkg", ".shp", ".geojson", ".fgb", ".parquet", ".sqlite", ".gml"]),
    crs=sampled_from([7855, 28355, 4283, 4326, 3577]),
    as_line=BOOLEANS,
    is_zipped=BOOLEANS,
    directory=DIRECTORY_NAMES,
)
def test_read_features_is_invariant_to_format_and_crs(suffix, crs, as_line, is_zipped, directory):
    expected = toy.build_box(0, 0, 300, 900)
    frame = toy.build_frame(
        shapely.LineString(expected.exterior.coords) if as_line else expected, name=["Récherche"]
    ).to_crs(crs)
    with tempfile.TemporaryDirectory() as root:
        (staging_directory := Path(root, "made")).mkdir()
        path = staging_directory / f"zone{suffix}"
        frame.to_parquet(path) if suffix == ".parquet" else frame.to_file(path)
        path = staging_directory.rename(Path(root, directory)) / path.name
        if is_zipped:
            path = Path(shutil.make_archive(str(path.parent), "zip", path.parent))
        with ValidationMessages().capture_messages():
            features = reproject(read_features(MapFile(path)), parse_crs(toy.CRS))
    assert list(features["name"]) == ["Récherche"]
    assert shapely.hausdorff_distance(features.geometry[0], expected) < 2


@settings(DETERMINISTIC, max_examples=40)
@given(
    centre_lon=sampled_from([148.3, 180.0, -176.5]),
    layout=sampled_from(["tif", "swapped tif", "even", "uneven", "transposed", "curvilinear"]),
    to_360=BOOLEANS,
    is_float32=BOOLEANS,
    northward=BOOLEANS,
)
def test_raster_sampling_is_invariant_to_grid_layout(centre_lon, layout, to_360, is_float32, northward):
    """Each cell holds a unique value, so a sample identifies the cell that was read."""
    lon, lat = centre_lon + 0.002 * np.arange(-20, 21), -42 + 0.002 * np.arange(-20, 21)
    if layout == "uneven":
        lat = -42 + 0.04 * np.sinh(np.linspace(-2, 2, 81)) / np.sinh(2)
    lat = lat[:: 1 if northward else -1]
    grid_lon, grid_lat = np.meshgrid(lon, lat)
    if layout == "curvilinear":
        grid_lon, grid_lat = grid_lon + 0.3 * (grid_lat + 42), grid_lat - 0.3 * (grid_lon - centre_lon)
    sample_lon, sample_lat = grid_lon[15:25:3, 12:28:5].ravel(), grid_lat[15:25:3, 12:28:5].ravel()
    values = np.arange(grid_lon.size, dtype="float32").reshape(grid_lon.shape)

    def wrap_longitude(degrees):
        return (degrees % 360 if to_360 else (degrees + 180) % 360 - 180).astype("f4" if is_float32 else "f8")

    with tempfile.TemporaryDirectory() as root:
        if "tif" in layout:
            step = lat[1] - lat[0]
            affine_rows = ((0.002, 0, float(lon[0] % 360 if to_360 else lon[0]) - 0.001), (0, step, lat[0] - step / 2))
            transform = Affine(*np.ravel(affine_rows[:: -1 if "swapped" in layout else 1]))
            path = toy.write_raster(f"{root}/g.tif", values, crs="EPSG:4326", transform=transform)
        else:
            dims = ("j", "i")
            axes = (dims, grid_lon, dims, grid_lat) if layout == "curvilinear" else ("i", lon, "j", lat)
            dataset = xr.Dataset(
                {
                    "h": (dims, values),
                    "nav_lon": (axes[0], wrap_longitude(axes[1])),
                    "nav_lat": (axes[2], axes[3].astype("f4" if is_float32 else "f8")),
                }
            )
            dataset.transpose(*dims[:: -1 if layout == "transposed" else 1]).to_netcdf(path := f"{root}/g.nc")
        utm_crs = parse_crs(f"EPSG:{32701 + int((centre_lon + 180) % 360 // 6)}")
        x, y = Transformer.from_crs(4326, utm_crs, always_xy=True).transform(sample_lon, sample_lat)
        with open_raster(MapFile(Path(path), swap_axes="swapped" in layout)) as raster:
            np.testing.assert_array_equal(raster.sample(x, y, utm_crs), values[15:25:3, 12:28:5].ravel())


def test_reproject_warns_of_datum_without_known_shift():
    frame = gpd.GeoDataFrame(geometry=[shapely.box(148.3, -42, 148.4, -41.9)], crs="+proj=longlat +ellps=clrk66")
    with pytest.warns(UserWarning, match="hundreds of metres"):
        reproject(frame, parse_crs(toy.CRS))
