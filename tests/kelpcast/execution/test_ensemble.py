import pickle
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import toy

import kelpcast
from kelpcast.execution.ensemble import record_outputs, run_ensemble
from kelpcast.execution.executors import Executor
from kelpcast.execution.history_store import CacheCheckpointStore, DiskCheckpointStore
from kelpcast.workbench.checkpoint_cache import CheckpointCache
from management_areas.rule_types import Tac
from spatial.checkpoint import Branch, Branches
from spatial.recorders import run_replicate
from spatial.simulation import Simulation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class PicklingExecutor(Executor):
    """An executor that pickles each task and result, as a cluster does."""

    def _iter_results(self, function, shared, items):
        for item in items:
            task_function, *arguments = pickle.loads(pickle.dumps((function, shared, item)))
            yield pickle.loads(pickle.dumps(task_function(*arguments)))


@pytest.fixture
def study(toy_coast):
    scenario = toy.build_scenario(time={"end": 2030}, habitat={"cell_size_m": 1000}, ensemble={"replicates": 2})
    return kelpcast.Workbench(scenario, workers=1)._scenario_cache.main.study


@pytest.fixture
def year_counts(study, monkeypatch):
    counts, run_year = Counter(), Simulation.run_year
    monkeypatch.setattr(Simulation, "run_year", lambda self: counts.update([self.year]) or run_year(self))
    return counts


def build_tac_branch(model, first_year):
    tac_rules = replace(model.rules, all_rules=(Tac(areas=(0, 1), total_t=0.5),))
    return Branch(replace(model, rules=model.rules.override_from_year(tac_rules, first_year)), first_year)


def assert_equal_to_independent_runs(results, branches, replicate_streams):
    for records, streams in zip(results, replicate_streams, strict=True):
        for record, branch in zip(records, branches.branches, strict=True):
            np.testing.assert_equal(record, run_replicate(branch.model, streams))


def get_barrens(simulation):
    return simulation.barrens


def test_branches_share_history_and_equal_independent_runs(study, year_counts):
    model, streams = study.model, study.build_random_streams()
    branches = Branches(model, [build_tac_branch(model, 2029), Branch(model, 2031), build_tac_branch(model, 2027)])
    results = list(run_ensemble(branches, streams, record_outputs, PicklingExecutor(1)))
    assert year_counts == {2025: 2, 2026: 2, 2027: 4, 2028: 4, 2029: 6, 2030: 6}
    assert_equal_to_independent_runs(results, branches, streams)


@pytest.mark.parametrize("back_end", ["disk", "cache", "memory"])
def test_second_ensemble_resumes_from_store(study, year_counts, monkeypatch, back_end):
    monkeypatch.setenv("KELPCAST_CACHE", str(Path("cache").absolute()))
    store = {
        "disk": DiskCheckpointStore(Path("history"), Path("history"), 2027),
        "cache": CacheCheckpointStore("scenario", 2027),
        "memory": CheckpointCache(None, study, 2028),
    }[back_end]
    branches, streams = Branches(study.model, [build_tac_branch(study.model, 2028)]), study.build_random_streams()
    for expected_first_year in 2025, 2028:
        year_counts.clear()
        results = list(run_ensemble(branches, streams, record_outputs, PicklingExecutor(1), checkpoints=store))
        assert min(year_counts) == expected_first_year
        assert_equal_to_independent_runs(results, branches, streams)


def test_trace_includes_years_before_checkpoint(study):
    cache, branch = CheckpointCache(None, study, 2028, get_barrens), build_tac_branch(study.model, 2029)
    simulation = Simulation(branch.model, study.build_random_streams()[0])
    expected = [simulation.run_year() and simulation.barrens for _ in study.model.years]
    for _ in range(3):  # saves the checkpoint, then resumes from it twice
        (run,) = cache.run_branch(branch, range(1), Executor(1))
        np.testing.assert_equal(run.trace, expected)
