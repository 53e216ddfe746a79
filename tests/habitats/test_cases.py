"""Small input files in realistic formats, each with its expected result."""

import json
from pathlib import Path

import pytest

import kelpcast
from kelpcast.io.tables import TableFile
from kelpcast.scenario.preparation import inspect_scenario
from kelpcast.scenario.readers.surveys import read_transects
from kelpcast.scenario.readers.tables import read_links

CASES = Path(__file__).parent / "cases"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# A table's last catch holds to the end of the run.
EXPECTED_WINTER, EXPECTED_CATCH, GAP_WARNING = (
    {"winters_c": {2017: 12.3}},
    {"tac_t": {2020: 5, 2021: 5}},
    "no usable value on 25%",
)
EXPECTED_DEPTH = {"mean_depth_m": 20}
# The values that `check` must read, and a fragment expected in its errors or warnings.
EXPECTED_BY_CASE = {
    "area-field-is-size": ({}, "set name_field"),
    "boundary-degrees-minutes": ({"reserves_ha": [128.9]}, ""),
    "boundary-eastings": ({"reserves_ha": [100]}, ""),
    "boundary-with-360-longitudes": ({"reef_ha": 89.5}, ""),
    "catch-area-without-reef": (EXPECTED_CATCH, ""),
    "catch-by-sector-rows": ({"tac_t": {2020: 2.5}}, ""),
    "catch-in-kg": (EXPECTED_CATCH, ""),
    "catch-kg-header": (EXPECTED_CATCH, ""),
    "catch-merged-years": (EXPECTED_CATCH, ""),
    "catch-total-row": (EXPECTED_CATCH, ""),
    "catch-wide": (EXPECTED_CATCH, ""),
    "contours-with-one-polygon": (EXPECTED_DEPTH, ""),
    "date-and-time-columns": (EXPECTED_WINTER, ""),
    "date-yyyymm": ({"winters_c": dict.fromkeys(range(2001, 2013), 12.3)}, ""),
    "depth-9999-filler": (EXPECTED_DEPTH, GAP_WARNING),
    "depth-alpha-ignored": (EXPECTED_DEPTH, GAP_WARNING),
    "depth-in-feet": ({"mean_depth_m": 15}, ""),
    "depth-soundings": (EXPECTED_DEPTH, ""),
    "depth-zero-filler": (EXPECTED_DEPTH, GAP_WARNING),
    "erddap-csv": (EXPECTED_WINTER, ""),
    "excel-serial-date": (EXPECTED_WINTER, ""),
    "fine-reef-raster": ({"reef_ha": 10_000}, ""),
    "geoparquet": ({"reef_ha": 200}, ""),
    "links-blank-corner": ({}, "put from or to in its corner cell"),
    "links-source-sink": ({}, ""),
    "netcdf-curvilinear": (EXPECTED_DEPTH, ""),
    "netcdf-float32-coordinates": (EXPECTED_DEPTH, ""),
    "netcdf-uneven-latitude": (EXPECTED_DEPTH, ""),
    "old-datum-agd66": ({"reserves_ha": [40, 40]}, ""),
    "percent-ignored-on-polygons": ({}, "units and field are for a raster"),
    "places-geopackage": ({}, ""),
    "raster-read-as-vector": ({"mean_depth_m": 19.75}, ""),
    "reef-mask-255": ({"reef_ha": 180}, ""),
    "reserve-across-180": ({"reserves_ha": [179]}, ""),
    "reserve-closed-path": ({"reserves_ha": [50]}, "closed line"),
    "reserve-path-dropped": ({"reserves_ha": [150]}, "closed line"),
    "sand-counted-as-reef": ({"reef_ha": 50}, "not 'Sand'"),
    "shapefile-wrong-cpg-crash": ({"areas_ha": {"Récherche": 100, "Baie Fleurieu": 100}}, ""),
    "sst-netcdf": ({"winters_c": dict.fromkeys((2017, 2018, 2019), 12.5)}, ""),
    "survey-degrees-minutes": ({}, ""),
    "survey-nrmn-export": ({}, ""),
    "survey-species-rows": ({}, ""),
    "survey-unread-transect-area": ({}, ""),
    "temperature-anomalies": ({}, "12 °C from mean_c"),
    "temperature-bad-flags": (EXPECTED_WINTER, "left out as bad"),
    "temperature-blank-depth": (EXPECTED_WINTER, ""),
    "temperature-sites-averaged": ({}, "several sites"),
    "two-digit-year": (EXPECTED_WINTER, ""),
    "xlsx-far-empty-cell": ({"tac_t": dict.fromkeys(range(2025, 2031), 1)}, ""),
    "zipped-geotiff": ({"mean_depth_m": 19.75}, ""),
}
REJECTED_CASES = {"area-field-is-size", "links-blank-corner", "percent-ignored-on-polygons"}


@pytest.mark.parametrize("case", sorted(path.name for path in CASES.iterdir()))
def test_check_reads_expected_values_and_reports_expected_message(case):
    try:
        result = kelpcast.check(CASES / case)
    except kelpcast.InputError as error:
        result = error.check
    expected_values, expected_message = EXPECTED_BY_CASE[case]
    assert bool(result.errors) == (case in REJECTED_CASES), result.errors
    for name, value in expected_values.items():
        assert getattr(result, name) == pytest.approx(value, rel=0.005)
    messages = [line for line in result.errors + result.warnings if "TAC" not in line]
    assert expected_message in "\n".join(messages) if expected_message else messages == []


@pytest.mark.parametrize(
    ("case", "per_m2", "area_m2"),
    [
        ("degrees-minutes", 0.2, 50),
        ("nrmn-export", 0.1, 100),
        ("species-rows", 0.1, 100),
        ("unread-transect-area", 0.2, 250),
    ],
)
def test_read_transects_returns_expected_area_count_and_position(case, per_m2, area_m2):
    rows = read_transects(inspect_scenario(CASES / f"survey-{case}").scenario.calibration.surveys)
    assert rows["area_m2"].sum() == area_m2 and rows["count"].sum() == pytest.approx(per_m2 * area_m2)
    assert list(rows.loc[0, ["longitude", "latitude"]]) == pytest.approx([148.332, -41.9], abs=5e-4)


def test_source_sink_links_and_geopackage_places_are_read():
    links = {link[1:3]: link[3] for link in read_links(TableFile(CASES / "links-source-sink/links.csv"))}
    assert (links["1", "2"], links["2", "1"]) == (0.3, 0.05)
    assert len(inspect_scenario(CASES / "places-geopackage").basemap.places) == 1


def test_check_prints_json_for_valid_and_invalid_scenarios(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli("check", CASES / "links-blank-corner", "--json")
    report = json.loads(result.out)
    assert result.code == 2 and report["reef_ha"] == pytest.approx(200) and len(report["errors"]) == 1
    assert json.loads(cli("check", "missing.toml", "--json").out)["errors"]
    assert json.loads(cli("check", CASES / "catch-wide", "--json").out)["tac_t"]["2021"] == 5
    assert not list(tmp_path.iterdir())
