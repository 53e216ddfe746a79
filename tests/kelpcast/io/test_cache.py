"""The user cache avoids recomputation, and never changes a result or stops a run."""

import os
from pathlib import Path

import numpy as np
import pytest
import toy

import kelpcast
from habitats import grid
from kelpcast.io import cache
from kelpcast.scenario import preparation
from spatial.simulation import Simulation

pytestmark = [pytest.mark.usefixtures("toy_coast"), pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture
def work_log(monkeypatch):
    """Enable the cache, and log "map" for each geography build and the year for each simulated year."""
    monkeypatch.setenv("KELPCAST_CACHE", str(Path("cache").absolute()))
    monkeypatch.setattr(preparation, "_MIN_CACHED_DURATION_S", 0)
    monkeypatch.setattr("kelpcast.execution.history_store._MIN_CACHED_PARCEL_YEARS", 1)
    log, lay_out, run_year = [], preparation.build_geography, Simulation.run_year
    monkeypatch.setattr(preparation, "build_geography", lambda *args: log.append("map") or lay_out(*args))
    monkeypatch.setattr(Simulation, "run_year", lambda simulation: log.append(simulation.year) or run_year(simulation))
    return log


def run_plan(tac=3, **changes):
    scenario = toy.build_scenario(planning={"from": 2030}, time={"end": 2034}, **changes)
    return kelpcast.plan(scenario, tac=[tac], replicates=2).tables["plan_by_year"]


def run_plan_uncached(*arguments, **changes):
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("KELPCAST_CACHE", "off")
        return run_plan(*arguments, **changes)


def test_second_plan_reuses_geography_and_history_with_equal_result(work_log):
    expected = run_plan_uncached(5)
    assert not Path("cache").exists() and not Path("off").exists()
    run_plan()
    work_log.clear()
    assert run_plan(5).equals(expected) and "map" not in work_log and min(work_log) == 2030


def test_changed_file_parameter_seed_or_code_invalidates_cache(work_log, monkeypatch):
    depth = {"habitat": {"depth": toy.write_raster("deep.tif", np.full((120, 6), 20.0))}}
    first, original_stat = run_plan(**depth), Path("deep.tif").stat()
    toy.write_raster("deep.tif", np.full((120, 6), 4.0))
    os.utime("deep.tif", ns=(original_stat.st_atime_ns, original_stat.st_mtime_ns))  # as `cp -p` would
    assert run_plan(**depth).equals(run_plan_uncached(**depth)) and not run_plan(**depth).equals(first)
    for changes in {"parameters": {"grazing": 9}}, {"ensemble": {"seed": 2}}:
        assert run_plan(**changes).equals(run_plan_uncached(**changes))
    work_log.clear()
    monkeypatch.setattr(cache, "_hash_code_version", lambda: "a later release")
    run_plan(**depth)
    assert "map" in work_log and 2025 in work_log


def test_corrupt_or_unwritable_cache_is_a_miss(work_log, monkeypatch):
    expected = run_plan()
    entries = sorted(Path("cache").iterdir())
    assert len(entries) == 3
    entries[0].write_bytes(entries[1].read_bytes())
    entries[1].write_bytes(entries[1].read_bytes()[:-50])
    entries[2].write_bytes(entries[2].read_bytes()[:-99] + bytes(99))
    work_log.clear()
    assert run_plan().equals(expected) and "map" in work_log and work_log.count(2025) == 2
    monkeypatch.setenv("KELPCAST_CACHE", "reef.gpkg/cache")  # where not even root can write
    assert run_plan().equals(expected)


def test_eviction_removes_oldest_entry_and_preserves_other_files(work_log, monkeypatch):
    monkeypatch.setenv("KELPCAST_CACHE_GB", str(2500 / 1e9))
    cache.write_entry("a", bytes(1000))
    Path("cache/mine.txt").write_bytes(bytes(9000))
    cache.write_entry("b", bytes(1000))
    os.utime("cache/b.kept", (0, 0))
    cache.write_entry("c", bytes(1000))
    assert sorted(path.stem for path in Path("cache").iterdir()) == ["a", "c", "mine"]


def test_polygon_clipping_thread_count_is_limited_by_workers(monkeypatch):
    thread_counts, pool_class = set(), grid.ThreadPoolExecutor
    monkeypatch.setattr(grid, "ThreadPoolExecutor", lambda count: thread_counts.add(count) or pool_class(count))
    kelpcast.run(toy.build_scenario(time={"end": 2025}), workers=1)
    assert thread_counts == {1}
