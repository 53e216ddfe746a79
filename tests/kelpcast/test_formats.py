"""Regression tests of tracks, CF times, archives and tables. They also apply the fix that each message suggests."""

import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kelpcast
from habitats.errors import ValidationMessages
from kelpcast.assessment.tag_growth import read_tags
from kelpcast.io.tracks import TrackFile
from kelpcast.scenario.preparation import inspect_scenario
from kelpcast.scenario.readers.surveys import read_transects
from kelpcast.scenario.schema import SurveyFile
from kelpcast.scenario.schema.lobsters import TagFile
from local_dynamics.species import LOBSTER
from management_areas.rule_types import Predators

CASES = Path(__file__).parent / "cases"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def temporary_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy_case(case, name="scenario.toml"):
    shutil.copytree(CASES / case, ".", dirs_exist_ok=True)
    return tomllib.loads(Path(name).read_text("utf-8"))


def join_messages(messages):
    return " ".join(messages.errors + messages.warnings + messages.read_log)


def read_track_links(raw_config, file, **settings):
    tracks = raw_config["larvae"]["tracks"]
    tracks = (tracks if isinstance(tracks, dict) else {}) | {"file": file} | settings
    inspection = inspect_scenario(raw_config | {"larvae": {"tracks": tracks}})
    routes = inspection.study and inspection.study.model.urchin_routes
    return routes and {0: routes.settlement_fraction} | routes.by_year, join_messages(inspection.messages)


@pytest.mark.parametrize(
    ("case", "file", "expected_message"),
    [
        ("opendrift-status", "tracks.nc", "'died' as lost"),
        ("ichthyop-mortality", "tracks.nc", "dead_cold"),
        ("exit-codes", "tracks.csv", "exitcode 'dead' as lost"),
        ("late-release", "tracks.nc", "50.0% of those"),
        ("time-units", "tracks.nc", "62.5% of those"),
        ("time-units", "months.nc", "360_day"),
        ("calendar", "tracks.nc", "2024 to 2025"),
        ("calendar", "year-one.nc", "2024 to 2025"),
        ("ragged", "tracks.nc", "62.5% of those"),
        ("ids-restart", "tracks.csv", "afresh in 3 runs"),
        ("row-id", "tracks.csv", "40 of 40 tracks"),
    ],
)
def test_track_links_match_reference(case, file, expected_message):
    raw_config = copy_case(f"tracks-{case}")
    actual, message_text = read_track_links(raw_config, file)
    np.testing.assert_equal(actual, read_track_links(raw_config, f"clean{Path(file).suffix}")[0])
    assert actual and expected_message in message_text


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_tracks_span_batches_with_any_separator_and_blank_row(separator, monkeypatch):
    raw_config = copy_case("tracks-row-id")
    expected, lines = read_track_links(raw_config, "clean.csv")[0], Path("clean.csv").read_text().splitlines()
    lines.insert(3, ",,,")
    Path("saved.csv").write_text("\n".join(lines).replace(",", separator))
    monkeypatch.setattr("kelpcast.io.tracks._POSITION_BATCH_SIZE", 10)
    assert expected
    np.testing.assert_equal(read_track_links(raw_config, "saved.csv")[0], expected)
    assert pd.concat(TrackFile(Path("saved.csv")).iter_batches())["particle"].nunique() == 40


@pytest.mark.parametrize(
    ("case", "file", "expected_message", "suggested_settings"),
    [
        ("time-in-days", "tracks.csv", 'set time_units = "days"', {"time_units": "days"}),
        ("deleted-early", "tracks.nc", "30 track(s) end far sooner", {"settling_days": 25}),
    ],
)
def test_suggested_track_setting_gives_reference_links(case, file, expected_message, suggested_settings):
    raw_config = copy_case(f"tracks-{case}")
    assert expected_message in read_track_links(raw_config, file)[1]
    expected = read_track_links(
        raw_config, f"clean{Path(file).suffix}", **suggested_settings if "settling_days" in suggested_settings else {}
    )
    np.testing.assert_equal(read_track_links(raw_config, file, **suggested_settings)[0], expected[0])
    assert expected[0]


def test_unknown_status_is_reported_and_can_be_marked_lost():
    raw_config = copy_case("tracks-opendrift-status")
    with xr.open_dataset("tracks.nc", decode_times=False) as data:
        data["status"].attrs["flag_meanings"] = "active stranded retired"
        data.to_netcdf("retired.nc")
        data["time"].attrs["units"] = "months since 2020-08-01"
        data.to_netcdf("months.nc")
    assert 'set lost = ["retired"]' in read_track_links(raw_config, "retired.nc")[1]
    np.testing.assert_equal(
        read_track_links(raw_config, "retired.nc", lost=["retired"])[0], read_track_links(raw_config, "clean.nc")[0]
    )
    assert "has no status 'eaten'" in read_track_links(raw_config, "retired.nc", lost=["eaten"])[1]
    assert "'months' is no fixed span" in read_track_links(raw_config, "months.nc")[1]


def test_backward_tracks_and_unlabelled_concatenated_runs_are_rejected():
    assert "run backward in time" in read_track_links(copy_case("tracks-backward"), "tracks.nc")[1]
    raw_config, single_run = copy_case("tracks-row-id"), pd.read_csv("clean.csv")
    two_runs = pd.concat([single_run.assign(run=1), single_run.assign(run=2, lat=single_run["lat"] + 1e-4)])
    two_runs.drop(columns="run").to_csv("joined.csv", index=False)
    two_runs.to_csv("marked.csv", index=False)
    assert "in a column 'run'" in read_track_links(raw_config, "joined.csv")[1]
    assert "80 of 80 tracks" in read_track_links(raw_config, "marked.csv")[1]


def test_indexed_ragged_array_matches_contiguous_one():
    raw_config = copy_case("tracks-ragged")
    with xr.open_dataset("tracks.nc", decode_times=False) as data:
        index = np.repeat(range(data.sizes["trajectory"]), data["rowSize"].values)
        data = data.drop_vars("rowSize").assign(of=("obs", index, {"instance_dimension": "trajectory"}))
        data.isel(obs=np.argsort(data["time"].values, kind="stable")).to_netcdf("indexed.nc")
    np.testing.assert_equal(read_track_links(raw_config, "indexed.nc")[0], read_track_links(raw_config, "clean.nc")[0])


@pytest.mark.parametrize(
    ("case", "expected_message"),
    [
        ("temperature-end-stamped", "winters of 2007 to 2030, 11.80 to 11.80"),
        ("temperature-calendar-type", "winters of 2005 to 2033, 11.80 to 11.80"),
        ("catch-season-and-year", "'season' and 'year' disagree, in 3 row(s), and 'year' is taken"),
        ("start-barrens-patches", "about 13% of the reef, and cells of 500 m average that to"),
        ("start-barrens-scores", 'columns = { urchins_per_m2 = "..." }'),
        ("species-extremes", "classes = 6 makes each 14 mm wide"),
    ],
)
def test_inspect_reports_how_input_was_interpreted(case, expected_message):
    assert expected_message in join_messages(inspect_scenario(copy_case(case)).messages)


def test_recruit_size_in_cm_warns_and_fine_cells_do_not():
    messages = inspect_scenario(copy_case("species-extremes", "recruit-in-cm.toml")).messages
    assert "recruit_mm = 4 is far from the first class" in join_messages(messages)
    messages = inspect_scenario(copy_case("start-barrens-patches", "clean.toml")).messages
    assert "average that" not in join_messages(messages)


def read_last_densities(section):
    with (messages := ValidationMessages()).collect_errors_for_key("surveys"):
        rows = read_transects(SurveyFile.model_validate(section, context={"directory": Path()}))
        sums = rows.groupby(["year", "longitude"])[["count", "area_m2"]].sum()
        return (sums["count"] / sums["area_m2"])[-2:], join_messages(messages)
    return None, join_messages(messages)


@pytest.mark.parametrize(
    ("case", "file", "per_m2"),
    [
        ("archive-where-dropped", "surveys.zip", 0.22),
        ("archive-columns-dropped", "surveys.zip", 0.44),
        ("archive-stray-quote", "surveys.zip", 0.22),
        ("archive-event-type", "surveys.zip", 0.22),
        *(("archive-meta-xml", f"{n}.zip", 0.055) for n in ("surveys", "no-header", "coreid", "other-names")),
        ("survey-datum", "surveys.csv", 0.22),
        ("survey-not-detected", "surveys.csv", 0.22),
    ],
)
def test_darwin_core_gives_expected_densities_and_positions(case, file, per_m2):
    section = copy_case(case)["calibration"]["surveys"]
    actual, _ = read_last_densities((section if isinstance(section, dict) else {}) | {"file": file})
    np.testing.assert_allclose(actual, [per_m2, per_m2 * 0.205 / 0.22])
    np.testing.assert_allclose(actual.index.levels[1], [148.323, 148.328], atol=5e-5)


def test_stray_quote_without_meta_xml_is_rejected():
    copy_case("archive-stray-quote")
    zipfile.ZipFile("surveys.zip").extractall("plain", ["event.txt", "occurrence.txt"])
    assert "opens a quotation" in read_last_densities({"file": "plain/occurrence.txt"})[1]


@pytest.mark.parametrize(
    ("case", "file", "settings", "expected_message"),
    [
        ("months-title", "tags.csv", {}, "converted from months"),
        ("months-title", "days.csv", {}, "converted from days"),
        ("sex-codes", "tags.csv", {"male": "1"}, "'2' is taken as female, and '9' as not sexed"),
        ("sex-codes", "tags.csv", {"male": "1", "female": "2"}, "120 tag returns"),
        ("fillers-and-totals", "tags.csv", {}, "6 return(s) that lack a size"),
        ("fillers-and-totals", "total-row.csv", {}, "sum up others"),
    ],
)
def test_tag_returns_match_reference(case, file, settings, expected_message):
    copy_case(f"tags-{case}")
    with (messages := ValidationMessages()).capture_messages():
        actual, expected = (
            read_tags(TagFile.model_validate({"file": file_name} | settings, context={"directory": Path()}), LOBSTER)
            for file_name in (file, "clean.csv")
        )
    pd.testing.assert_frame_equal(actual, expected, atol=1 / 365)
    assert expected_message in join_messages(messages)


@pytest.mark.parametrize("file", ["fish.csv", "by-year.csv"])
def test_suggested_settings_select_predator_from_multispecies_table(file):
    raw_config, table = copy_case("predators-advised-column"), {"file": file}
    for expected_message, suggested_settings in (
        ('columns = { per_m2 = "mean_density" }', {"columns": {"per_m2": "mean_density"}}),
        ('where = { "species" = "..." }', {"where": {"species": "WRAS"}}),
    ):
        raw_config["predators"][0]["table"] = table
        assert expected_message in inspect_scenario(raw_config).messages.errors[0]
        table |= suggested_settings
    np.testing.assert_allclose(
        inspect_scenario(raw_config).study.model.rules.select_by_type(Predators)[0].per_m2, 0.004
    )


def test_predator_total_row_is_not_read_as_site():
    rules = inspect_scenario(copy_case("predators-total-row")).study.model.rules
    np.testing.assert_allclose(rules.select_by_type(Predators)[0].per_m2, 0.01)


@pytest.mark.parametrize("file", ["links.csv", "by-time.csv"])
def test_edge_list_matches_reference(file):
    raw_config = copy_case("links-edge-list")
    actual, expected = (
        inspect_scenario(
            raw_config | {"larvae": {"connectivity": file_name}}
        ).study.model.urchin_routes.settlement_fraction
        for file_name in (file, "clean.csv")
    )
    np.testing.assert_allclose(actual, expected)


def test_check_validates_calibration_only_files():
    with pytest.raises(kelpcast.InputError, match=r"(?s)lobsters\.csv.*(-141.*few|few.*-141)"):
        kelpcast.check(copy_case("check-more-surveys"))
