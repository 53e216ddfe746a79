"""A workbench, and the set-up cache, answer from the present content of each file."""

import os
from pathlib import Path

import pytest
import toy
import xarray as xr

import kelpcast
from kelpcast.scenario import loader
from kelpcast.scenario.cache_key import compute_scenario_cache_key

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]
SCENARIO = """
time = { start = 2025, end = 2028 }
habitat = { reef = "reef.geojson", cell_size_m = 3000 }
ensemble = { replicates = 2 }
initial = { urchins_per_m2 = 0.3 }
"""


def write_box(name, north_m):
    Path(name).unlink(missing_ok=True)
    toy.write_vector(name, toy.build_box(0, 0, 300, north_m))


@pytest.mark.parametrize("edited_file", ["zone.geojson", "reef.geojson", "scenario.toml"])
def test_what_if_equals_a_new_workbench_after_a_file_is_edited(edited_file):
    write_box("reef.geojson", 6000)
    write_box("zone.geojson", 1000)
    Path("scenario.toml").write_text(SCENARIO)
    changes = {"reserves": [{"file": "zone.geojson", "from": 2026}]}
    workbench = kelpcast.Workbench("scenario.toml", workers=1)
    before = workbench.what_if(changes)["legal_lobster_t"]
    if edited_file == "scenario.toml":
        Path(edited_file).write_text(SCENARIO + "fishery = { fishing_mortality = 0.2 }")
    else:
        write_box(edited_file, 4000)
    actual = workbench.ask(changes).result()
    expected = kelpcast.Workbench("scenario.toml", workers=1).ask(changes).result()
    assert not before.equals(actual.results["legal_lobster_t"])
    xr.testing.assert_equal(actual.results["legal_lobster_t"], expected.results["legal_lobster_t"])
    assert actual.differences.equals(expected.differences)


def test_fingerprint_follows_a_sidecar_edit_that_keeps_its_size_and_time(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("KELPCAST_CACHE", str(tmp_path_factory.mktemp("cache")))
    raw_scenario, keys = loader.read_raw_scenario(toy.build_scenario()), set()
    for content in "1", "2":
        Path("events.csv").write_text(content)
        os.utime("events.csv", ns=(0, 0))
        keys.add(compute_scenario_cache_key(loader.validate_raw_scenario(raw_scenario), raw_scenario.config, False))
    assert len(keys) == 2
