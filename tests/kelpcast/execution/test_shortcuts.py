"""Saved histories, low-fidelity runs, alternative futures and cgroup CPU quotas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
import xarray as xr

import kelpcast
from kelpcast.execution import executors
from spatial.simulation import Simulation

pytestmark = [pytest.mark.usefixtures("toy_coast", "skip_rendering"), pytest.mark.filterwarnings("ignore::UserWarning")]
MANAGED_SECTIONS = {
    "fishery": {
        "conditioning": [{"catch_tonnes": 8, "fishing_mortality": 1.3}],
        "tac": [{"tonnes": 4, "follow_index": {}, "from": 2027}],
    },
    "culling": [{"file": "zone.geojson", "tonnes": 2}],
    "parameters": {"local_supply": 1, "lobster_local_share": 0.3, "patch_m2_per_urchin": 0.6, "crowding_per_m2": 3},
}


@pytest.fixture
def saved_history(toy_coast):
    kelpcast.run(toy.build_scenario(**MANAGED_SECTIONS), out="past", save_history=2034)


@pytest.mark.usefixtures("saved_history")
def test_start_from_history_gives_identical_results_and_skips_saved_years(monkeypatch):
    extended_scenario = toy.build_scenario(
        **MANAGED_SECTIONS, reserves=[{"areas": [2], "from": 2035}], time={"end": 2050}
    )
    expected, plan = kelpcast.run(extended_scenario), kelpcast.plan(extended_scenario, tac=[0, 3], from_=2036)
    simulated_years, run_year = set(), Simulation.run_year
    monkeypatch.setattr(Simulation, "run_year", lambda self: simulated_years.add(self.year) or run_year(self))
    xr.testing.assert_identical(kelpcast.run(extended_scenario, start_from="past"), expected)
    resumed = kelpcast.plan(extended_scenario, tac=[0, 3], from_=2036, start_from="past")
    pd.testing.assert_frame_equal(resumed.table, plan.table, check_exact=True)
    assert min(simulated_years) == 2035


@pytest.mark.usefixtures("saved_history")
def test_start_from_rejects_mismatched_history_and_names_the_input():
    for changes, expected_message in [
        ({"ensemble": {"seed": 2}}, "ensemble.seed differs"),
        ({"reserves": [{"areas": [2], "from": 2034}]}, "reserves differs"),
        ({"initial": {"urchins_per_m2": 0.2}}, "initial_urchins_per_m2 differs"),
        ({"habitat": {"cell_size_m": 500}}, "the reef or how zones divide it differs"),
        ({"time": {"map_years": [2031]}}, "no map of 2031"),
    ]:
        with pytest.raises(kelpcast.InputError, match=expected_message):
            kelpcast.run(toy.build_scenario(**MANAGED_SECTIONS | changes), start_from="past")
    with pytest.raises(kelpcast.InputError, match="parts from the past after 2029"):
        kelpcast.plan(toy.build_scenario(**MANAGED_SECTIONS), tac=[1], from_=2030, start_from="past")


@pytest.mark.parametrize("command", ["run", "plan --tac 0,3", "cull --diver-hours 9", "compare scenario.toml"])
def test_quick_run_writes_tables_and_is_labelled_draft(cli, command):
    scenario = toy.write_scenario('[fishery]\nproductivity = "triton"\n')
    result = cli(*command.split(), scenario, "--quick", "--out", "out")
    assert result.code == 0 and "(draft)" in result.out and "This is a draft" in result.err
    assert "This is a draft" in json.loads(Path("out/manifest.json").read_text())["warnings"][0]
    assert list(Path("out").glob("*.csv")) and not Path("out/report.html").exists()


def test_quick_run_imports_no_plotting_libraries(monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    process = toy.start_command("run", toy.write_scenario(), "--quick", "--out", "out")
    imported_modules = {line.split("|")[-1].strip() for line in process.communicate()[1].splitlines()}
    assert process.returncode == 0 and "xarray" in imported_modules
    assert not imported_modules & {"matplotlib", "xlsxwriter", "scipy.interpolate"}


def test_future_option_equals_edited_scenario_and_is_reported_with_baseline(cli):
    text = (
        toy.SCENARIO_TEXT.replace("= 6", "= 20").replace("[areas]", "cell_size_m = 100\n[areas]")
        + '[[culling]]\nareas = ["all"]\nrate = 1\n'
    )
    futures = '[[futures]]\nname = "no-divers"\nculling_ends = 2025\n'
    result = cli("run", toy.write_scenario(futures, text), "--out", "out")
    future_results = kelpcast.run("scenario.toml", future="no-divers")
    edited_results = kelpcast.run(toy.write_scenario("to = 2025\n", text))
    np.testing.assert_array_equal(future_results["barrens_cover_pct"], edited_results["barrens_cover_pct"])
    assert (
        "if the urchin harvest and culling under way end" in result.out
        and "This is the future 'no-divers'" in future_results.attrs["assumptions"]
    )
    estimated_pct = pd.read_csv("out/futures.csv")["barrens_cover_pct"][0]
    baseline_pct = pd.read_csv("out/areas.csv")["barrens_cover_pct"].iloc[-1]
    assert estimated_pct - baseline_pct == pytest.approx(
        toy.compute_series_mean(future_results, "barrens_cover_pct") - baseline_pct, rel=0.3
    )
    assert "The scenario has none" in cli("run", "scenario.toml", "--future", "x").err


@pytest.mark.parametrize(
    ("files", "expected_cores"),
    [
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "250000 100000"}, 3),
        ({"job/cpu.max": "100000 100000", "job/step/cpu.max": "max 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_cgroup_quota_limits_available_cores(toy_coast, monkeypatch, files, expected_cores):
    for name, text in (files | {"own": "0::/job/step"}).items():
        (toy_coast / name).parent.mkdir(parents=True, exist_ok=True)
        (toy_coast / name).write_text(text + "\n")
    monkeypatch.setattr(executors, "_CGROUP_ROOT", toy_coast)
    monkeypatch.setattr(executors, "_PROCESS_CGROUPS", toy_coast / "own")
    monkeypatch.setattr("os.process_cpu_count", lambda: 16)
    assert executors.count_available_cores() == expected_cores
