"""A fit is rejected if and only if an input that it depends on has changed."""

import json
import shutil
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import toy

import kelpcast
from kelpcast.assessment.revisions import digest_assessment
from kelpcast.fit_checks import prepare_verified
from kelpcast.observations.ledger import build_ledger
from kelpcast.observations.loader import read_observations
from kelpcast.scenario import loader
from kelpcast.scenario.digest import digest_content
from kelpcast.scenario.fit_inputs import digest_urchin_inputs
from kelpcast.scenario.lobsters import build_lobster_draws_table
from kelpcast.scenario.migrations import FORMAT_1_FIT_UNTIL
from kelpcast.scenario.preparation import find_changed_inputs, prepare_scenario
from spatial.lobster_history import LobsterHistory

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]

LAST_YEAR = 2020
RESERVES = [{"file": "zone.gpkg", "from": 2012}, {"areas": ["2"], "from": 2014, "to": 2015}]
TACS = [{"tonnes": 3}, {"file": "catch.csv"}]
TOTALS = [
    {"name": name, "year": year, "measure": "urchins_per_m2", "value": 0.4, "sd": 0.1}
    for name, year in (("First", 2015), ("Last", LAST_YEAR))
]
TABLES = {
    "catch.csv": "year,tonnes\n2016,2.5\n2017,2\n",
    "harvest.csv": "year,area,tonnes\n2016,1,0.2\n2017,1,0.3\n",
    "winters.csv": "year,temperature_c\n2012,12.1\n2013,12.4\n",
    "series.csv": "year,catch_t,catch_rate\n2018,3,1\n2019,3,0.9\n2020,3,0.8\n",
    "totals.csv": "year,area,urchins_per_m2\n2016,1,0.2\n2016,2,0.3\n",
}
BASE_SCENARIO = {
    "time": {"start": 2010, "end": 2026},
    "habitat": {"reef": "reef.gpkg", "cell_size_m": 3000},
    "areas": {"file": "areas.gpkg", "name_field": "area"},
    "ensemble": {"replicates": 2},
    "initial": {"urchins_per_m2": 0.3},
    "reserves": RESERVES,
    "fishery": {"tac": TACS},
}


def override_keys(scenario, changes):
    return loader.read_raw_scenario(scenario).override_keys(changes).config


def edit_file(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new) if old else Path(name).read_text() + new)


@pytest.fixture(autouse=True)
def input_files(toy_coast):
    toy.write_vector("zone.gpkg", toy.build_box(-50, -50, 900, 1000))
    toy.write_vector("other_reef.gpkg", toy.build_box(0, 0, 200, 6000))
    toy.write_vector(
        "other_areas.gpkg", toy.build_box(-50, -50, 900, 2000), toy.build_box(-50, 2000, 900, 6050), area=["1", "2"]
    )
    for name, text in TABLES.items():
        Path(name).write_text(text)


@pytest.fixture
def urchin_scenario():
    scenario = override_keys(
        deepcopy(BASE_SCENARIO),
        {
            "fishery.conditioning": [{"catch_tonnes": 3, "fishing_mortality": 0.6}],
            "culling": [{"file": "harvest.csv", "held_years": 2}],
            "temperature": {"file": "winters.csv", "mean_c": 12, "sd_c": 0.3},
            "calibration": {
                "fit": {"mainland_supply": [0.1, 5]},
                "totals": [*TOTALS, {"file": "totals.csv", "cv": 0.2}],
            },
            "futures": [
                {"name": "early", "mainland_surge": 1, "mainland_surge_from": 2012},
                {"name": "late", "culling_ends": 2022},
            ],
        },
    )
    study = prepare_scenario(scenario, calibrating=True)
    columns = digest_urchin_inputs(study.scenario, study.model, LAST_YEAR).to_columns()
    columns |= build_ledger(read_observations(study)[0].fitted, study.geography.parcels)
    draws = {"mainland_supply": [1.0, 2.0], "history_until": LAST_YEAR, FORMAT_1_FIT_UNTIL: 0}
    pd.DataFrame(draws | columns).to_csv("draws.csv", index=False)
    return scenario | {"fitted": {"draws": "draws.csv"}}


@pytest.fixture
def lobster_scenario():
    scenario = override_keys(
        deepcopy(BASE_SCENARIO), {"assessment": {"observations": "series.csv", "mortality": [0.05, 0.3]}}
    )
    yearly = np.full((2, LAST_YEAR - 2009, 2), 0.4)
    biology = {"lobster_mortality": np.array([0.1, 0.12])}
    table = build_lobster_draws_table(
        LobsterHistory(2010, np.full((2, 2), 0.4), yearly, yearly, biology=biology), ("1", "2")
    )
    table.to_csv("lobsters.csv", index=False)
    scenario["lobsters"] = {"fitted": "lobsters.csv"}
    study = prepare_scenario(scenario)
    columns = digest_assessment(study.scenario, study.model.rules, LAST_YEAR).to_columns()
    pd.concat([table, pd.DataFrame(columns, table.index)], axis=1).to_csv("lobsters.csv", index=False)
    return scenario


def assert_rejected(scenario, name, command):
    with pytest.raises(kelpcast.InputError) as caught:
        prepare_verified(scenario)
    assert name in str(caught.value)
    assert f"`kelpcast {command}`" in str(caught.value)


SHARED_CHANGES = [
    ("habitat.reef", {"habitat.reef": "other_reef.gpkg"}),
    ("areas", {"areas.file": "other_areas.gpkg"}),
    ("reserves", {"reserves": RESERVES[:1]}),
    ("fishery.tac in 2010 to 2020", {"fishery.tac": [{"tonnes": 2}, TACS[1]]}),
    ("time.start", {"time.start": 2011}),
    ("fishery.min_size_mm", {"fishery.min_size_mm": 120}),
]
SHARED_NON_CHANGES = [
    {"habitat.cell_size_m": 1000, "time.end": 2030, "ensemble.seed": 9},
    {"reserves": [{"name": "Renamed", **RESERVES[1]}, RESERVES[0] | {"file": "moved.gpkg"}]},
    {"reserves": [*RESERVES, {"areas": ["1"], "from": 2021}], "fishery.tac": [{"tonnes": 0, "from": 2021}, *TACS]},
    {"parameters.holling": "III", "parameters.reef_area_scale": 1, "species.lobster.large_mm": 140},
    {"fishery.displace_effort": True},
    {"calibration": {}, "assessment": {}},
]


def test_urchin_fit_is_rejected_after_each_change(urchin_scenario):
    for name, changes in [
        *SHARED_CHANGES,
        ("future = 'early'", {"future": "early"}),
        ("parameters.mainland_supply", {"parameters.mainland_supply": 1}),
        ("calibration.totals[2]", {"calibration.totals": [TOTALS[0], TOTALS[1] | {"value": 2}]}),
        ("calibration.totals[2]", {"calibration.totals": TOTALS[:1]}),
    ]:
        assert_rejected(override_keys(urchin_scenario, changes), name, "calibrate")


def test_lobster_fit_is_rejected_after_each_change(lobster_scenario):
    for name, changes in [
        *SHARED_CHANGES,
        ("parameters.lobster_mortality", {"parameters.lobster_mortality": 0.2}),
        ("assessment.mortality", {"assessment.mortality": [0.1, 0.2]}),
    ]:
        assert_rejected(override_keys(lobster_scenario, changes), name, "assess")


def test_fits_are_accepted_when_no_input_has_changed(urchin_scenario, lobster_scenario):
    shutil.copyfile("zone.gpkg", "moved.gpkg")
    for changes in SHARED_NON_CHANGES:
        for scenario in urchin_scenario, lobster_scenario:
            assert not prepare_verified(override_keys(scenario, changes | {"counterfactual": True})).changed_inputs
    prepare_verified(override_keys(urchin_scenario, {"future": "late"}))
    prepare_verified(override_keys(lobster_scenario, {"initial.urchins_per_m2": 2, "parameters.grazing": 5}))


def test_appended_years_are_accepted_and_revised_years_are_rejected(urchin_scenario, lobster_scenario):
    rows = "2018,1.5", "2018,1,0.5", "2014,12.9", "2021,3,0.7", "2022,1,0.5"
    for name, row in zip(TABLES, rows, strict=True):
        edit_file(name, "", row + "\n")
    prepare_verified(urchin_scenario)
    prepare_verified(lobster_scenario)
    for file, old, new, name in [
        ("catch.csv", "2017,2", "2017,1", "fishery.tac in 2017"),
        ("harvest.csv", "0.3", "0.4", "culling in 2017"),
        ("winters.csv", "12.4", "12.5", "temperature.file in 2013"),
        ("totals.csv", "0.3", "0.6", "urchins_per_m2 of totals in 2016"),
        ("totals.csv", "2016,2,0.3\n", "", "urchins_per_m2 in 2016"),
        ("series.csv", "0.9", "0.5", "assessment.observations for 2019"),
    ]:
        original = Path(file).read_text()
        edit_file(file, old, new)
        if "assess" in name:
            assert_rejected(lobster_scenario, name, "assess")
        else:
            assert_rejected(urchin_scenario, name, "calibrate")
        Path(file).write_text(original)


def test_catch_digest_accepts_appended_row_and_detects_revised_last_row(urchin_scenario):
    scenario = override_keys(urchin_scenario, {"fishery.tac": [{"file": "catch.csv"}]})

    def digest_inputs():
        study = prepare_scenario(scenario, verify_fits=False)
        return digest_urchin_inputs(study.scenario, study.model, LAST_YEAR)

    stored = digest_inputs()
    edit_file("catch.csv", "", "2018,1.5\n")
    assert stored.find_changes(digest_inputs()) == []
    edit_file("catch.csv", "2017,2", "2017,1")
    assert stored.find_changes(digest_inputs()) == ["fishery.tac in 2017"]


def test_digest_content_ignores_file_names_line_endings_and_rounding_error():
    Path("a.csv").write_bytes(b"x\n1\n")
    Path("b.csv").write_bytes(b"x\r\n1\r\n")
    assert digest_content([Path("a.csv"), 0.1 + 0.2, 2]) == digest_content([Path("b.csv"), 0.3, 2.0])
    assert digest_content(Path("a.csv")) != digest_content(Path("catch.csv"))


@pytest.mark.usefixtures("skip_rendering")
def test_counterfactual_is_labelled_in_the_outputs(urchin_scenario):
    scenario = override_keys(urchin_scenario, {"habitat.reef": "other_reef.gpkg", "futures": []})
    results = kelpcast.run(scenario, counterfactual=True, out="out", workers=1)
    label = "counterfactual: changed habitat.reef"
    assert results.attrs["counterfactual"] == label
    for path in Path("out").rglob("*barrens*.tif"):
        with rasterio.open(path) as raster:
            assert raster.tags()["counterfactual"] == label
    for name in "report.html", "manifest.json", "catalog.json":
        assert label in next(Path("out").rglob(name)).read_text("utf-8")
    assert "(counterfactual)" in json.loads(Path("out/manifest.json").read_text("utf-8"))["name"]


def test_workbench_rejects_changed_input_unless_counterfactual(urchin_scenario):
    workbench, closure = kelpcast.Workbench(urchin_scenario, workers=1), {"areas": ["1"], "from": 2018}
    with pytest.raises(kelpcast.InputError, match="reserves changed after the urchin fit"):
        workbench.ask({"reserves": [closure]})
    answer = workbench.ask({"reserves": [closure], "counterfactual": True}).result()
    assert answer.counterfactual == answer.results.attrs["counterfactual"] == "counterfactual: changed reserves"
    assert not workbench.ask({"reserves": [closure | {"from": 2021}]}).result().counterfactual


def test_plan_begins_after_the_fitted_years(urchin_scenario, lobster_scenario):
    for scenario in urchin_scenario, lobster_scenario:
        assert prepare_scenario(scenario, {"planning.from": 2019}).first_planned_year == LAST_YEAR + 1
        assert prepare_scenario(scenario, {"planning.from": 2023}).first_planned_year == 2023
        with pytest.raises(kelpcast.InputError, match="fitted or recorded years, 2010 to 2020"):
            kelpcast.plan(scenario, tac=[0], from_=2019)
        study = prepare_scenario(scenario, {"planning.from": 2019, "counterfactual": True})
        assert (study.first_planned_year, study.counterfactual_label) == (
            2019,
            "counterfactual: changed planning.from = 2019",
        )
    edit_file("catch.csv", "", "2021,2\n2022,2\n")
    assert prepare_scenario(lobster_scenario, {"planning.from": 2021}).first_planned_year == 2023


def test_format_1_lobster_fit_is_verified_by_replay():
    """At equilibrium, the fit's fishing mortality takes the catch that a run under that mortality reports."""
    scenario = override_keys(
        deepcopy(BASE_SCENARIO), {"reserves": [], "fishery": {}, "lobsters": {"fitted": "lobsters.csv"}}
    )
    scenario |= {"initial": {"urchins_per_m2": 0}, "time": {"start": 2010, "end": LAST_YEAR}}
    yearly, biology = np.full((1, LAST_YEAR - 2009, 2), 0.4), {"lobster_mortality": np.array([0.1])}
    build_lobster_draws_table(LobsterHistory(2010, yearly[:, 0], yearly, yearly, biology=biology), ("1", "2")).to_csv(
        "lobsters.csv", index=False
    )
    catch_t = toy.compute_series_mean(kelpcast.run(scenario, workers=1), "catch_t", 2015)
    Path("series.csv").write_text(f"year,catch_t\n2015,{catch_t}\n")
    scenario["assessment"] = {"observations": "series.csv"}
    prepare_verified(scenario)
    prepare_verified(override_keys(scenario, {"fishery.tac": [{"tonnes": catch_t}]}))
    assert_rejected(override_keys(scenario, {"fishery.tac": [{"tonnes": catch_t / 2}]}), "fishery.tac", "assess")
    assert_rejected(override_keys(scenario, {"reserves": [{"areas": ["1"]}]}), "reserves", "assess")


def test_format_1_checksums_of_bundled_scenario_depend_only_on_content(tmp_path):
    directory = shutil.copytree(loader.BUNDLED_SCENARIO_PATH.parent, tmp_path / "bundled")
    edit_file(directory / "winters.csv", "", "2017,12.6,satellite\n")
    edit_file(directory / "catch.csv", "", "2022/23,90,43,recorded\n")
    raw_scenario = loader.read_raw_scenario(directory)
    changes = {
        "hypothesis": "level-weak",
        "habitat.cell_size_m": 8000,
        "reserves": raw_scenario.config["reserves"][::-1],
    }
    study = prepare_verified(raw_scenario.override_keys(changes | {"future": "harvest-ends"}))
    assert [record.format for record in study.fit_records] == [1, 1]
    habitat = study.scenario.habitat
    swapped = habitat.model_copy(update={"reef": habitat.reef.model_copy(update={"file": Path("other_reef.gpkg")})})
    stale = replace(study, scenario=study.scenario.model_copy(update={"habitat": swapped}))
    assert find_changed_inputs(stale) == [("habitat.reef", "calibrate")]
