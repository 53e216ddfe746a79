"""A real Dask scheduler and two worker processes, all started here on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import toy
import xarray as xr
from distributed import Client

import kelpcast
from kelpcast.execution import executors
from kelpcast.execution.replicates import DiskReplicateStore

pytestmark = pytest.mark.usefixtures("toy_coast", "skip_rendering")
RULES = '[fishery]\nproductivity = "triton"\n[[fishery.tac]]\ntonnes = 9\n[parameters]\nlocal_supply = 0.5\n'


@contextmanager
def open_dask_cluster(working_directory):
    """Yield a function that starts Dask processes in `working_directory`, which lacks the scenario's files."""
    processes = []

    def start(role, path=toy.ROOT):
        role_arguments = ("--port", "0") if role == "scheduler" else ("--nthreads", "1", "--no-nanny")
        command = (sys.executable, "-m", f"distributed.cli.dask_{role}", *role_arguments, "--scheduler-file", "at.json")
        loopback_arguments = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        options = {
            "cwd": working_directory,
            "env": os.environ | {"PYTHONPATH": str(path)},
            "stderr": subprocess.DEVNULL,
        }
        processes.append(subprocess.Popen([*command, *loopback_arguments], **options))
        with Client(scheduler_file=working_directory / "at.json", timeout=60, set_as_default=False) as client:
            if len(processes) > 1:
                client.wait_for_workers(len(processes) - 1, 60)
            return client.scheduler.address, processes[1:]

    try:
        yield start
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with open_dask_cluster(tmp_path_factory.mktemp("cluster")) as start:
        yield [start(role) for role in ("scheduler", "worker", "worker")][-1]


@pytest.mark.parametrize("broken_role", ["scheduler", "worker"])
def test_cluster_reports_missing_workers_and_missing_kelpcast(cli, toy_coast, monkeypatch, broken_role):
    shadow_directory = toy_coast / "hiding"
    shadow_directory.mkdir()
    (shadow_directory / "kelpcast.py").write_text("raise ImportError")
    monkeypatch.setattr("kelpcast.execution.executors._WORKER_TIMEOUT_S", 0.7)
    monkeypatch.setattr("kelpcast.execution.executors._REMINDER_INTERVAL_S", 0.2)
    with open_dask_cluster(toy_coast) as start:
        address = start("scheduler", shadow_directory if broken_role == "scheduler" else toy.ROOT)[0]
        arguments = "run", toy.write_scenario(), "--scheduler", address
        if broken_role == "worker":
            assert cli(*arguments).err.count("has no workers. Waiting") > 1
            start("worker", shadow_directory)
        result = cli(*arguments)
    assert result.code == 2 and f"{broken_role} has no kelpcast" in result.err and result.err.count("\n") == 1


def test_task_fails_on_worker_with_other_version():
    with pytest.raises(ImportError, match=r"and not 0\.0\.1"):
        executors._run_task(max, executors._Opaque(1), executors._Opaque(2), "0.0.1")


@pytest.mark.system
def test_cluster_plan_and_calibrate_equal_local_results(cli, cluster, monkeypatch):
    monkeypatch.setattr("kelpcast.planning.pareto.search._TRIAL_REPLICATES", 2)
    fit = """
[calibration]
most_runs = 3000
draws = 20
fit = { mainland_supply = [0.1, 3] }
totals = [{ year = 2026, measure = "urchins_per_m2", value = 0.8, sd = 0.1 }]
"""
    scenario = toy.write_scenario(RULES + fit)
    kelpcast.run(scenario, out="past", save_history=2027)
    for command, name in (
        (["plan", "--tac", "0,5", "--from", 2029, "--start-from", "past"], "plan.csv"),
        (["plan", "--search", "--from", 2029, "--replicates", 2], "plan.csv"),
        (["calibrate"], "fitted_draws.csv"),
    ):
        for out, extra_arguments in ("local", []), ("remote", ["--scheduler", cluster[0]]):
            assert cli(*command, scenario, "--out", out, "--overwrite", *extra_arguments).code == 0
        assert Path("local", name).read_bytes() == Path("remote", name).read_bytes()


@pytest.mark.system
def test_cluster_results_equal_local_results_after_worker_is_killed(cluster, monkeypatch):
    (address, workers), save = cluster, DiskReplicateStore.save
    local = kelpcast.run(toy.write_scenario(RULES + toy.TWO_HYPOTHESES), replicates=30)

    def save_then_kill(self, index, record):
        save(self, index, record)
        if index == 8:
            workers[0].kill()

    monkeypatch.setattr(DiskReplicateStore, "save", save_then_kill)
    xr.testing.assert_identical(kelpcast.run("scenario.toml", replicates=30, scheduler=address), local)
    assert workers[0].wait(60) != 0 and workers[1].poll() is None


def test_unreachable_scheduler_error_names_address(cli):
    with socket.socket() as bound_socket:  # bound, so that no other process can listen on the port
        bound_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{bound_socket.getsockname()[1]}"
        result = cli("run", toy.write_scenario(), "--scheduler", address)
    assert result.code == 2 and address in result.err and not Path("forecast").exists()
