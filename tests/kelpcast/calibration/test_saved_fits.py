"""Stored fits in later commands: round trips, staleness checks, and protection from overwriting."""

from copy import deepcopy
from pathlib import Path

import pandas as pd
import pytest
import toy

import kelpcast
from kelpcast.scenario.preparation import inspect_scenario

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
NAMES = "+2C", "#1", "=1+1"


@pytest.fixture
def fitted():
    total = {"year": 2027, "measure": "urchins_per_m2", "value": 0.1, "sd": 0.05}
    scenario = toy.build_scenario(
        time={"end": 2029},
        hypotheses=[{"name": name, "description": name} for name in NAMES],
        calibration={"fit": {"mainland_supply": [0.1, 3]}, "totals": [total], "draws": 10, "most_runs": 100},
        ensemble={"replicates": 3},
    )
    kelpcast.calibrate(scenario, out="fit")
    return scenario | {"fitted": {"draws": "fit/fitted_draws.csv"}}


def get_errors(scenario):
    return inspect_scenario(scenario).messages.errors


def test_special_character_names_round_trip_and_stale_inputs_are_reported(fitted):
    assert list(pd.read_csv("fit/evidence.csv"))[-3:] == ["'+2C", "#1", "'=1+1"]
    later = {"reserves": [{"file": "zone.geojson", "from": 2028}], "time": {"start": 2025, "end": 2040}}
    finer = {"habitat": fitted["habitat"] | {"cell_size_m": 100}}
    assert not get_errors(fitted) and not get_errors(fitted | later | finer)
    edited = deepcopy(fitted)
    edited["hypotheses"][1]["parameters"] = {"predation_share": 30}
    assert "parameters.predation_share changed" in get_errors(edited)[0]
    assert "time.start" in get_errors(fitted | {"time": {"start": 2020, "end": 2029}})[0]
    assert "reserves" in get_errors(fitted | {"reserves": [{"file": "zone.geojson", "from": 2026}]})[0]
    toy.write_vector("reef.gpkg", toy.build_box(0, 0, 200, 6000))
    assert "habitat.reef" in get_errors(fitted)[0]


def test_overwrite_preserves_input_files_and_user_edits(fitted):
    draws = Path("fit/fitted_draws.csv").read_bytes()
    Path("fit/totals.csv").write_text("typed in")
    with pytest.warns(UserWarning, match="'fitted_draws.csv', 'totals.csv' in fit were read"):
        kelpcast.run(fitted, out="fit", overwrite=True)
    assert Path("fit/fitted_draws.csv").read_bytes() == draws and not Path("fit/evidence.csv").exists()
    Path("fit/areas.csv").write_text("with my notes")
    with pytest.warns(UserWarning, match="'areas.csv' .* moved to"):
        kelpcast.run(fitted, out="fit", overwrite=True)
    assert Path("fit/kept/areas.csv").read_text() == "with my notes"
    assert Path("fit/totals.csv").read_text() == "typed in" and len(pd.read_csv("fit/areas.csv")) == 15
