"""Regression tests of table layouts and scenario values, with variants of each."""

import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import kelpcast
from habitats.errors import InputError, ValidationMessages
from kelpcast.assessment.observations import AssessmentScope, read_series
from kelpcast.assessment.size_composition import read_sizes
from kelpcast.io.tables import TableFile
from kelpcast.scenario.loader import read_raw_scenario
from kelpcast.scenario.preparation import prepare_scenario
from kelpcast.scenario.readers.area_tables import read_catches
from kelpcast.scenario.readers.surveys import read_transects
from kelpcast.scenario.readers.temperatures import read_temperatures
from kelpcast.scenario.schema import SurveyFile

CASES = Path(__file__).parent / "cases"
YEARS = range(2005, 2017)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def temporary_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def resolve_table_path(name_or_text):
    """Return the path of a fixture, or write multi-line text to a file and return its path."""
    if "\n" not in name_or_text:
        return CASES / name_or_text
    Path("table.csv").write_text(name_or_text, "utf-8")
    return Path("table.csv").absolute()


def capture_messages(reader):
    """Return the result of `reader`, and its warnings and notes as one string."""
    with (messages := ValidationMessages()).capture_messages():
        return reader(messages), " ".join(messages.warnings + messages.notes)


def read_case_series(source, areas=("all",), **settings):
    source = TableFile(resolve_table_path(source), **settings)
    table, message_text = capture_messages(
        lambda messages: read_series(source, AssessmentScope(YEARS, areas), messages)
    )
    return table.sort_values(["measure", "areas", "year"], ignore_index=True), message_text


def read_case_sizes(source, **settings):
    source = TableFile(resolve_table_path(source), **settings)
    return capture_messages(lambda _: read_sizes(source, AssessmentScope(YEARS, ("all",)), 110, 200))


def read_case_densities(source, **settings):
    section = SurveyFile.model_validate({"file": resolve_table_path(source)} | settings, context={"directory": Path()})
    rows, message_text = capture_messages(lambda _: read_transects(section))
    sums = rows.groupby(["year", "longitude"])[["count", "area_m2"]].sum()
    return (sums["count"] / sums["area_m2"]).tolist(), message_text


def get_reference_name(name):
    return f"{Path(name).parent}/clean.csv"


@pytest.mark.parametrize(
    "name",
    [
        "series-cv-titles/series.csv",
        "series-fleet-rows/series.csv",
        "series-index-column/series.csv",
        "series-merged-and-totals/series.csv",
        "series-merged-and-totals/total-rows.csv",
        "series-merged-and-totals/zone.csv",
        "series-units/kg-caption.csv",
        "series-units/kg-column.csv",
        "series-units/pounds-caption.csv",
    ],
)
def test_series_matches_reference(name):
    areas = ("1", "2") if "totals" in name else ("all",)
    (actual, _), (expected, _) = read_case_series(name, areas), read_case_series(get_reference_name(name), areas)
    columns = ["measure", "series", "year", "areas", "value", "cv"]
    pd.testing.assert_frame_equal(actual[columns], expected[columns], rtol=0.006)  # three significant digits


def test_cv_is_read_from_header_variants_and_percentages():
    for name in "cpue-cv.csv", "rate-pct.csv":
        actual, _ = read_case_series(f"series-cv-titles/{name}")
        np.testing.assert_allclose(actual.query("measure == 'catch_rate'")["cv"], 0.05)
    assert read_case_series("year,catch,catch cv\n2005,5,2%\n")[0]["cv"].tolist() == pytest.approx([0.02])
    assert "put (%) in its title" in read_case_series("year,catch,catch cv\n2005,5,2\n")[1]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("series-index-column/spliced.csv", {"logbook", "survey"}),
        ("series-fleet-rows/two-indices.csv", {"pots", "survey"}),
    ],
)
def test_catch_rates_from_two_sources_form_two_series(name, labels):
    actual, message_text = read_case_series(name)
    assert set(actual.query("measure == 'catch_rate'")["series"]) == labels and "2 series" in message_text
    assert actual.query("measure == 'catch_t'")["value"].tolist()[::11] == [6.44, 4.67]


def test_coastwide_sector_catch_is_allocated_to_areas():
    actual, message_text = read_case_series("series-recreational-coastwide/series.csv", ("1", "2"))
    last = actual.query("measure == 'catch_t' and year == 2016")
    assert last["value"].sum() == pytest.approx(9.37, abs=0.02) and len(last) == 2
    assert "sectors are given for different areas" in message_text
    with pytest.raises(InputError, match="sectors are given for different areas"):
        read_case_series("year,area,commercial,recreational\n2005,1,5,\n2005,all,,2\n", ("1", "2"))


@pytest.mark.parametrize(
    "text",
    [
        "year,1,2,Total\n2005,1,2,3\n2006,3,4,7\n",
        "Catch (t)\narea,2005,2006\n1,1,3\n2,2,4\nTotal,3,7\n",
        "area,year,catch\n1,2005,1\n,2006,3\n2,2005,2\n,2006,4\n",
        "year,area,catch\n2005,Area 1,1\n,Area 2,2\n,Total,3\n2006,Area 1,3\n,Area 2,4\n,Total,7\n,Grand total,10\n",
        "year,area,sex,catch\n2005,1,M,0.5\n,,F,0.5\n,2,M,1\n,,F,1\n2006,1,M,1\n,,F,2\n,2,M,3\n,,F,1\n",
        "year,season,area,catch\n2005,1,1,0.5\n2005,2,1,0.5\n2005,1,2,2\n2006,1,1,3\n2006,2,2,4\n",
        "year,area,catch ('000 kg)\n2005,1,1\n2005,2,2\n2006,1,3\n2006,2,4\n",
        "year,area,catch\n,,kg\n2005,1,1000\n2005,2,2000\n2006,1,3000\n2006,2,4000\n",
        "Catch (t) and CPUE (kg/potlift)\nyear,area,catch\n2005,1,1\n2005,2,2\n2006,1,3\n2006,2,4\n",
        "index,year,area,catch\n0,2005,1,1\n1,2005,2,2\n2,2006,1,3\n3,2006,2,4\n",
        "year,2005,2005,2006,2006\narea,1,2,1,2\ncatch,1,2,3,4\n",
    ],
)
def test_catch_layouts_agree_for_assessment_and_tac(text):
    assert read_case_series(text, ("1", "2"))[0]["value"].tolist() == pytest.approx([1, 3, 2, 4])
    rows, _ = capture_messages(lambda _: read_catches(TableFile(resolve_table_path(text)), ("1", "2")))
    rows.sort(key=lambda row: (row.areas, row.year))
    assert [row.total_t for row in rows] == pytest.approx([1, 3, 2, 4])


@pytest.mark.parametrize(
    "text",
    [
        "year,measure,value\n2005,Catch (kg),5000\n2005,CPUE,0.6\n2006,Catch (kg),4000\n2006,CPUE,0.7\n",
        "measure,2005,2006\ncatch,5,4\ncpue,0.6,0.7\n",
        "Year,2005,2006\nCatch,5,4\nCPUE (kg/potlift),0.6,0.7\n",
    ],
)
def test_measures_in_rows_are_pivoted(text):
    actual, message_text = read_case_series(text)
    assert actual["value"].tolist() == pytest.approx([0.6, 0.7, 5, 4]) and "not read" not in message_text


def test_merged_workbook_cells_are_filled():
    sheet = (workbook := openpyxl.Workbook()).active
    for row in ["Year", "Area", "Sector", "Catch"], [2005, 1, "com", 2], [None, None, "rec", 1]:
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    sheet.merge_cells("B2:B3")
    workbook.save(path := Path("book.xlsx").absolute())
    assert read_case_series(str(path), ("1", "2"))[0]["value"].tolist() == [3]


def test_columns_and_where_settings_select_data():
    text = "yr,agency,landed,B\n2005,a,5,1\n2005,b,6,2\n"
    settings = {"columns": {"catch_t": "landed", "cpue": "B"}}
    with pytest.raises(InputError, match=r"differ in 'agency'.*columns = .*where = ") as error_info:
        read_case_series(text, **settings)
    assert "Keep one" not in str(error_info.value)
    actual, message_text = read_case_series(text, **settings, where={"agency": ["b"]})
    assert actual["value"].tolist() == [2, 6] and "not read" not in message_text
    with pytest.raises(InputError, match="has no column 'C'"):
        read_case_series(text, columns={"catch_t": "C"})


def test_error_names_only_the_missing_column():
    text = "year,longitude,latitude,spiny\n2015,148.3,-41.9,10\n"
    with pytest.raises(InputError, match=r"no column for 'urchins_per_m2'.*spiny") as error_info:
        read_case_densities(text)
    assert "longitude" not in str(error_info.value)
    assert read_case_densities(text, columns={"count": "spiny"})[0] == [0.2]


@pytest.mark.parametrize("title", ["source", "index", "vessel class"])
def test_unread_varying_column_is_reported(title):
    text = f"year,tonnes,{title}\n2005,5,7\n2006,4,9\n"
    assert repr(title) in capture_messages(lambda _: read_catches(TableFile(resolve_table_path(text)), ("all",)))[1]


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("sizes-by-sex/sizes.csv", 1e-9),
        ("sizes-by-sex/columns.csv", 1e-9),
        ("sizes-empty-small-classes/sizes.csv", 1e-9),
        ("sizes-in-cm/sizes.csv", 1e-9),
        ("sizes-plus-group/ranges.csv", 1e-9),
        ("sizes-small-sample/sizes.csv", 1e-9),
        ("sizes-small-sample/empty-year.csv", 1e-9),
        ("sizes-wide/sizes.csv", 1e-9),
        ("sizes-wide/years-across.csv", 1e-9),
        # Each file's counts are rounded apart, by up to one lobster in 400 for each class.
        ("sizes-2mm-classes/sizes.csv", 0.004),
        ("sizes-2mm-classes/four-mm.csv", 0.004),
        ("sizes-2mm-classes/six-mm.csv", 0.004),
    ],
)
def test_size_composition_matches_reference(name, tolerance):
    (actual, message_text), (expected, _) = read_case_sizes(name), read_case_sizes(get_reference_name(name))
    assert [(sample.year, sample.first_class) for sample in actual] == [(2010, 9), (2016, 9)]
    for sample, expected_sample in zip(actual, expected, strict=True):
        np.testing.assert_allclose(sample.proportions, expected_sample.proportions, atol=tolerance)
    assert ("too few to use" in message_text) == ("small-sample" in name)


@pytest.mark.parametrize(("name", "expected_message"), [("sizes.csv", "heaped"), ("marked.csv", "")])
def test_plus_group_includes_all_larger_classes(name, expected_message):
    (actual, message_text), (expected, _) = (
        read_case_sizes(f"sizes-plus-group/{name}"),
        read_case_sizes("sizes-plus-group/clean.csv"),
    )
    np.testing.assert_allclose(actual[1].proportions, [*expected[1].proportions[:7], expected[1].proportions[7:].sum()])
    assert expected_message in message_text


@pytest.mark.parametrize(
    "rows",
    [
        "year,size,count\n2010,112.5,40\n2010,117.5,30\n2010,122.5,20\n2010,127.5,10\n",
        "year,size,count\n2010,112,40\n2010,117,30\n2010,122,20\n2010,127,10\n",
        "year,size,count\n2010,110 to 115,40\n,115 to 120,30\n,120 to 125,20\n,125 to 130,10\n,Total,100\n",
        "Sizes in cm\nyear,size,count\n2010,11.0-11.4,40\n2010,11.5-11.9,30\n2010,12.0-12.4,20\n2010,12.5-12.9,10\n",
        "year,size,count\n2010,<110,0\n2010,110,40\n2010,115,30\n2010,120,20\n2010,>125,10\n",
        "year,sex,L110,L115,L120,L125,Total\n2010,M,20,15,10,5,50\n,F,20,15,10,5,50\n,Total,40,30,20,10,100\n",
        "year,size,males,females,total\n2010,110,30,10,40\n2010,115,30,,30\n2010,120,5,15,20\n2010,125,5,5,10\n",
        "year,size,proportion,n\n2010,110,0.4,100\n2010,115,0.3,100\n2010,120,0.2,100\n2010,125,0.1,100\n",
        "year,length\n" + "".join(f"2010,{mm}\n" * n for mm, n in ((111, 40), (118, 30), (120, 20), (127, 10))),
    ],
)
def test_size_class_notations_agree(rows):
    (sample,), _ = read_case_sizes(rows)
    assert (sample.first_class, sample.effective_count) == (9, pytest.approx(100))
    np.testing.assert_allclose(sample.proportions[:4], [0.4, 0.3, 0.2, 0.1])


def test_wide_and_uneven_size_classes_are_rebinned_without_gaps():
    (sample,), _ = read_case_sizes("year,size,count\n2010,110,30\n2010,115,25\n2010,120,30\n2010,130,15\n")
    assert (np.diff(sample.proportions[:7]) < 0).all() and sample.proportions[2:4].sum() == pytest.approx(0.3)


@pytest.mark.parametrize("case", ["area-column", "depth-zones", "darwin-core"])
def test_survey_cases_give_expected_densities(case):
    actual, message_text = read_case_densities(f"survey-{case}/surveys.csv")
    assert actual[2:] == pytest.approx([0.22, 0.205]) and "not read" not in message_text
    assert ("'area' is read as the m²" in message_text) == (case == "area-column")


@pytest.mark.parametrize("title", ["diver", "Observer", "side of reef"])
def test_any_distinguishing_column_separates_transects(title):
    text = resolve_table_path("survey-depth-zones/surveys.csv").read_text().replace("depth", title)
    assert read_case_densities(text)[0][2:] == pytest.approx([0.22, 0.205])


@pytest.mark.parametrize(
    "text",
    [
        "site,lon,lat,2015\nA,148.3,-41.9,8\nA,148.3,-41.9,12\n",
        "year,lon,lat,T1,T2,Total\n2015,148.3,-41.9,8,12,20\n",
        "year,site,lon,lat,transect,count\n2015,A,148.3,-41.9,1,8\n,,,,2,12\n,,,,Total,20\n",
        "Urchins per 100 m2\nyear,lon,lat,urchins\n2015,148.3,-41.9,20\n",
        "year,lon,lat,transect length,transect width,count\n2015,148.3,-41.9,50,2,20\n",
        "year,lon,lat,transect,sex,count\n2015,148.3,-41.9,1,M,4\n2015,148.3,-41.9,1,F,6\n",
        "year,lon,lat,transect,diver,species,count\n2015,148.3,-41.9,1,A,Centrostephanus,10\n2015,148.3,-41.9,1,B,Haliotis,6\n",
        "eventDate,decimalLongitude,decimalLatitude,organismQuantity,organismQuantityType\n2015-03-14/2015-03-15,148.3,-41.9,0.2,individuals per square metre\n",
    ],
)
def test_survey_layouts_agree(text):
    assert read_case_densities(text)[0] == pytest.approx([0.2])


@pytest.mark.parametrize("path_name", ["dwc/occurrence.txt", "dwc/event.txt", "dwc", "dwc.zip"])
def test_darwin_core_events_and_occurrences_are_joined(path_name):
    flat = pd.read_csv(resolve_table_path("survey-darwin-core/surveys.csv"))
    site_columns = ["eventDate", "decimalLongitude", "decimalLatitude"]
    flat["parentEventID"] = "visit" + flat.groupby(site_columns).ngroup().astype(str)
    visits = flat[["parentEventID", *site_columns]].drop_duplicates().set_axis(["eventID", *site_columns], axis=1)
    transects = flat[["eventID", "parentEventID", "sampleSizeValue", "sampleSizeUnit"]]
    occurrences = flat.query("individualCount > 0")[["eventID", "scientificName", "individualCount"]]
    Path("dwc").mkdir()
    pd.concat([visits, transects]).to_csv("dwc/event.txt", sep="\t", index=False)
    occurrences.to_csv("dwc/occurrence.txt", sep="\t", index=False)
    with zipfile.ZipFile("dwc.zip", "w") as archive:
        for path in Path("dwc").iterdir():
            archive.write(path, path.name)
    actual, _ = read_case_densities(str(Path(path_name).absolute()))
    assert actual == pytest.approx(read_case_densities("survey-darwin-core/clean.csv")[0])


def load_case(case, **changes):
    return read_raw_scenario(CASES / case / "scenario.toml").override_keys(changes)


def get_warning_text(scenario):
    return " ".join(kelpcast.check(scenario).warnings)


def simulate_final_barrens(scenario):
    return kelpcast.run(scenario)["barrens_cover_pct"].mean("replicate")[-1].values


def test_units_setting_applies_to_assessment_table():
    assert read_case_series("series-units/series.csv", units="kg")[0]["value"].iloc[-1] == pytest.approx(4.67)
    assert not kelpcast.check(load_case("series-units")).errors


@pytest.mark.parametrize(
    ("changes", "expected_message"),
    [
        ({}, r"mainland_latitude = 41 is about 9,\d00 km from the reef. Did you mean -41"),
        ({"temperature": {"mean_c": 12, "sd_c": 1, "latitude": 42}}, "temperature.latitude = 42 is"),
        ({"planning.barrens_limit_pct": 0.15}, "is a percentage.*give 15"),
        ({"initial.kelp_cover_pct": 0.8}, "is a percentage.*give 80"),
        ({"fishery.fishing_mortality": 30}, "If it is a percentage, give 0.36"),
        ({"larvae.mainland_rises_until": 2015}, "no effect: it needs parameters.mainland_rise"),
        ({"larvae.mainland_latitude": -43}, "mainland_decay has no effect"),
    ],
)
def test_check_warns_of_implausible_value(changes, expected_message):
    assert re.search(expected_message, get_warning_text(load_case("latitude-unsigned", **changes)))


def test_northern_reef_requires_and_uses_temperature_months():
    with pytest.raises(InputError, match=r"temperature\.months"):
        prepare_scenario(load_case("northern-winter"))
    result = kelpcast.check(load_case("northern-winter", **{"temperature.months": [2, 3]}))
    assert result.winters_c == pytest.approx(kelpcast.check(load_case("northern-winter/south")).winters_c)
    assert not result.warnings
    rows = "year,month,temp\n2006,12,11\n2007,1,12\n2007,2,20\n2007,12,9\n"
    assert read_temperatures(TableFile(resolve_table_path(rows)), months=[12, 1]) == {2006: 11.5, 2007: 9}


def test_mainland_supply_decays_along_bearing():
    assert "larvae.mainland_bearing_deg" in get_warning_text(load_case("east-west-decay"))
    eastward = load_case("east-west-decay", **{"larvae.mainland_bearing_deg": 90})
    assert "no effect" not in get_warning_text(eastward)
    by_area = [
        sorted(simulate_final_barrens(scenario)[:3])
        for scenario in (eastward, load_case("east-west-decay/north-south"))
    ]
    np.testing.assert_allclose(*by_area, atol=8)  # the two maps' areas differ in length


def test_plan_starts_after_last_observed_season():
    plan = kelpcast.plan(load_case("plan-rewrites-last-season"), tac=[0, 5])
    assert plan.tables["plan_by_year"]["year"].min() == 2025


def test_stock_floor_as_fraction_warns_before_search(monkeypatch):
    monkeypatch.setattr("kelpcast.planning.pareto.search.ParetoSearch.run_search", lambda *_: None)
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        kelpcast.plan(load_case("plan-floor-as-share"), search=True, stock_floor=0.3)
    assert any("For 30%, give 30" in str(warning.message) for warning in caught_warnings)


def test_npv_uses_discount_rate_and_horizon():
    def compute_npv_difference(**planning):
        zero_cost_settings = {"from": 2025, "cost_aud_per_kg": 0, "price_aud_per_kg": 100}
        plan = kelpcast.plan(load_case("plan-floor-as-share", planning=zero_cost_settings | planning), tac=[2, 0])
        return plan.table["npv_million_aud"][0] - plan.table["npv_million_aud"][1]

    assert compute_npv_difference(discount_rate=0, horizon_years=5) == pytest.approx(5 * 0.2, rel=1e-3)
    assert compute_npv_difference(discount_rate=0.1, horizon_years=2) == pytest.approx(0.2 + 0.2 / 1.1, rel=1e-3)
