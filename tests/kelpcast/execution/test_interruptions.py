import errno
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import toy
import xarray as xr

import kelpcast
from kelpcast.execution import replicates
from kelpcast.scenario.preparation import prepare_scenario
from spatial.random_streams import RandomStreams
from spatial.recorders import run_replicate

pytestmark = pytest.mark.usefixtures("toy_coast", "skip_rendering")
MANAGED_SCENARIO_TEXT = """
[fishery]
productivity = "triton"
[[fishery.tac]]
tonnes = 9
[[culling]]
file = "zone.geojson"
diver_hours = 50
[parameters]
local_supply = 0.5
lobster_movement_m = [50, 300]
"""


def assert_same_results(first_directory, second_directory):
    with (
        kelpcast.open_results(first_directory) as first_results,
        kelpcast.open_results(second_directory) as second_results,
    ):
        xr.testing.assert_identical(first_results, second_results)
    for name in "areas.csv", "maps/barrens_cover_2034.tif":
        assert Path(first_directory, name).read_bytes() == Path(second_directory, name).read_bytes()


def test_results_depend_on_seed_but_not_worker_count(cli):
    for out, workers, seed in ("a", 1, 5), ("b", 2, 5), ("c", 2, 6):
        assert (
            cli(
                "run", toy.write_scenario(MANAGED_SCENARIO_TEXT), "--out", out, "--workers", workers, "--seed", seed
            ).code
            == 0
        )
    assert_same_results("a", "b")
    assert Path("a/areas.csv").read_bytes() != Path("c/areas.csv").read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("signal_name", "exit_code"), [("SIGINT", 130), ("SIGKILL", -9)])
@pytest.mark.system
def test_resume_after_signal_equals_uninterrupted_run(cli, signal_name, exit_code):
    arguments = "run", toy.write_scenario(MANAGED_SCENARIO_TEXT), "--replicates", 80, "--workers", 1, "--out"
    process = toy.start_command(
        *arguments, "cut", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    while process.poll() is None and not Path("cut/.unfinished/replicates/000003.npz").exists():
        time.sleep(0.002)
    process.send_signal(getattr(signal, signal_name))
    assert "Traceback" not in process.communicate()[1] and process.returncode == exit_code
    assert [path.name for path in Path("cut").iterdir()] == [".unfinished"]
    assert "--resume" in cli(*arguments, "cut").err
    assert cli(*arguments, "cut", "--resume").code == cli(*arguments, "whole").code == 0
    assert_same_results("cut", "whole")
    assert not Path("cut/.unfinished").exists()


def inject_disk_full_error(monkeypatch, target, name, failing_call):
    original, calls = getattr(target, name), []

    def call_or_fail(*arguments, **options):
        calls.append(None)
        if len(calls) == failing_call:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(*arguments, **options)

    monkeypatch.setattr(target, name, call_or_fail)


@pytest.mark.parametrize(
    ("target", "name", "failing_call"), [(np, "savez", 3), (Path, "write_bytes", 5), (Path, "replace", 20)]
)
def test_resume_after_full_disk_equals_uninterrupted_run(cli, monkeypatch, target, name, failing_call):
    inject_disk_full_error(monkeypatch, target, name, failing_call)
    result = cli("run", toy.write_scenario())
    assert result.code == 1 and "No space" in result.err and "--resume" in result.err
    assert not Path("forecast/manifest.json").exists()
    assert cli("run", "scenario.toml", "--resume").code == cli("run", "scenario.toml").code == 0
    assert_same_results("forecast", "forecast-2")


def test_resume_rejects_changed_inputs(cli, monkeypatch):
    inject_disk_full_error(monkeypatch, np, "savez", 3)
    cli("run", toy.write_scenario())
    assert "ensemble.seed" in cli("run", "scenario.toml", "--resume", "--seed", 9).err
    toy.write_vector("reef.gpkg", toy.build_box(0, 0, 200, 6000))
    result = cli("run", "scenario.toml", "--resume")
    assert result.code == 2 and "reef.gpkg" in result.err


def test_run_replaces_files_only_with_overwrite(cli):
    Path("out/maps").mkdir(parents=True)
    Path("out/maps/mine.tif").write_text("mine")
    Path("out/areas.csv").write_text("mine")
    arguments = "run", toy.write_scenario(), "--out", "out"
    assert "areas.csv" in cli(*arguments).err and Path("out/areas.csv").read_text() == "mine"
    Path("out/areas.csv").unlink()
    assert cli(*arguments, "--resume").code == 0
    original_bytes = Path("out/areas.csv").read_bytes()
    assert "--overwrite" in cli(*arguments, "--seed", 2).err and Path("out/areas.csv").read_bytes() == original_bytes
    assert cli(*arguments, "--seed", 2, "--overwrite", "--map-years", 2034).code == 0
    assert Path("out/areas.csv").read_bytes() != original_bytes and not Path("out/maps/catch_2030.tif").exists()
    assert Path("out/maps/mine.tif").read_text() == "mine"


def test_run_is_rejected_up_front_if_disk_space_is_insufficient(cli, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 10_000}))
    result = cli("run", toy.write_scenario(), "--out", "out")
    assert result.code == 2 and "GB of disk" in result.err and not Path("out").exists()


def test_percentiles_are_exact_when_read_in_blocks(monkeypatch):
    monkeypatch.setattr(replicates, "_MAX_BLOCK_VALUES", 9 * 17)
    scenario = toy.build_scenario(ensemble={"replicates": 9}, initial={"urchins_per_m2": 0.9})
    model, results = prepare_scenario(scenario).model, kelpcast.run(scenario)
    cover = np.array([run_replicate(model, RandomStreams(1, index))["maps"][-1, 0] for index in range(9)])
    final_maps = results.isel(map_year=-1)
    np.testing.assert_allclose(
        final_maps["barrens_cover_p95"].values.ravel(), np.percentile(cover, 95, axis=0), rtol=1e-6
    )
    np.testing.assert_allclose(final_maps["barrens_probability"].values.ravel(), (cover > 90).mean(axis=0), rtol=1e-6)


FORMAT_1_DIRECTORY = Path(__file__).parents[1] / "saved" / "format_1"


def test_open_results_reads_format_1():
    with kelpcast.open_results(FORMAT_1_DIRECTORY / "result") as saved:
        table = np.genfromtxt(FORMAT_1_DIRECTORY / "result" / "areas.csv", delimiter=",", names=True)
        np.testing.assert_allclose(saved["catch_t"].mean("replicate").values.ravel(), table["catch_t"], rtol=1e-5)
        assert float(saved["reef_area"].sum()) == pytest.approx(table["reef_ha"][2], rel=1e-5)
        assert list(saved["area"].values) == ["1", "2", "all"]


def test_format_1_scenario_reproduces_saved_result(monkeypatch):
    # That release cut the reef by its zone of 2027 from the first year, which changed the years before it.
    monkeypatch.setattr("kelpcast.scenario.geography.get_last_initial_year", lambda *_: 2027)
    with kelpcast.open_results(FORMAT_1_DIRECTORY / "result") as saved:
        rerun = kelpcast.run(FORMAT_1_DIRECTORY / "scenario.toml")
        xr.testing.assert_allclose(rerun[list(saved.data_vars)], saved, rtol=1e-3, atol=1e-3)
