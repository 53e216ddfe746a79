"""What-if queries, with answers that are refined as more replicates run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kelpcast.comparison.paired_differences import build_paired_table
from kelpcast.execution.cost_estimate import estimate_result_bytes
from kelpcast.execution.executors import Executor
from kelpcast.execution.replicates import DiskReplicateStore, MemoryReplicateStore
from kelpcast.forecast.dataset import summarise_replicates
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.variants import replace_replicate_count
from kelpcast.workbench.checkpoint_cache import CheckpointCache, ReplicateRun
from maps.cell_grid import to_gridded_dataset
from maps.variables import COMPARED_SERIES
from spatial.area_series import list_zone_measures
from spatial.checkpoint import Branch

_MIN_FIRST_BATCH_SIZE, _BATCH_GROWTH_FACTOR = 8, 2.5
_MAX_IN_MEMORY_BYTES = 300e6


class WhatIfQuery(NamedTuple):
    """A what-if query: `study` is run as `branch` from the checkpoints in `cache`, and compared with `baseline`."""

    study: PreparedScenario
    cache: CheckpointCache
    branch: Branch
    baseline: CheckpointCache


def build_compared_series(study: PreparedScenario, runs: Sequence[ReplicateRun]) -> xr.Dataset:
    """Build a dataset of the compared series, by area and by any zone."""
    model, records = study.model, [run.record for run in runs]
    areas = list(model.rules.area_names)
    if model.rules.has_areas:
        areas.append("all")
    coordinates, variables = {"year": list(model.years), "area": areas}, {}
    for name in COMPARED_SERIES:
        variables[name] = ("replicate", "year", "area"), np.array([record[name] for record in records])
        if model.zones:
            row, coordinates["zone"] = list_zone_measures(model.rules).index(name), list(model.zones.names)
            by_zone = np.array([record["zones"][:, row] for record in records])
            variables[f"zone_{name}"] = ("replicate", "year", "zone"), by_zone
    return xr.Dataset(variables, coordinates)


class QueryRunner:
    """The incremental execution of a query's `replicate_count` replicates. `runs` holds the completed ones."""

    def __init__(
        self, query: WhatIfQuery, count: int, executor: Executor, lock: AbstractContextManager[object]
    ) -> None:
        self.query, self.replicate_count, self.runs = query, count, list[ReplicateRun]()
        self._executor, self._lock = executor, lock
        is_large = estimate_result_bytes(replace_replicate_count(query.study, count))[0] > _MAX_IN_MEMORY_BYTES
        self._temporary_directory = TemporaryDirectory(prefix="kelpcast-") if is_large else None
        self._store = (
            DiskReplicateStore(Path(self._temporary_directory.name), count)
            if self._temporary_directory
            else MemoryReplicateStore(count)
        )

    def run_to(self, count: int, is_cancelled: Callable[[], bool] = bool) -> None:
        """Run replicates until `count` are complete or `is_cancelled` returns True."""
        with self._lock:
            replicates = range(len(self.runs), 0 if is_cancelled() else count)
            with closing(self.query.cache.run_branch(self.query.branch, replicates, self._executor)) as runs:
                for replicate, run in zip(replicates, runs, strict=True):
                    self._store.save(replicate, run.record)
                    self.runs.append(run.without_maps)
                    if is_cancelled():
                        break

    def run_baseline(self, count: int) -> list[ReplicateRun]:
        """Return the first `count` replicates of the baseline."""
        with self._lock:
            return self.query.baseline.run_baseline(range(count), self._executor)

    def summarise_by_cell(self, count: int) -> xr.Dataset:
        """Summarise the first `count` replicates, with maps by reef cell."""
        return summarise_replicates(replace_replicate_count(self.query.study, count), self._store.select_first(count))

    @property
    def first_batch_size(self) -> int:
        """The size of the first batch: at least one replicate per hypothesis, so that it is a stratified sample."""
        return min(max(_MIN_FIRST_BATCH_SIZE, len(self.query.study.model.hypotheses)), self.replicate_count)


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The result of a question's first `replicates` replicates. `is_final` is True once all have run."""

    replicates: int
    is_final: bool
    _work: QueryRunner

    def __repr__(self) -> str:
        label = f", {self.counterfactual}" if self.counterfactual else ""
        return f"<Answer from {self.replicates} replicates{', final' if self.is_final else ''}{label}>"

    @property
    def counterfactual(self) -> str:
        """The label of a what-if that alters the fitted past, with the changed inputs. Otherwise empty."""
        return self._work.query.study.counterfactual_label

    def _compute_paired_table(self, axis: str) -> pd.DataFrame:
        runner = self._work
        baseline_series = build_compared_series(runner.query.baseline.study, runner.run_baseline(self.replicates))
        option_series = build_compared_series(runner.query.study, runner.runs[: self.replicates])
        table = (
            build_paired_table(baseline_series, option_series, axis) if axis in option_series.dims else pd.DataFrame()
        )
        return table.assign(counterfactual=self.counterfactual) if self.counterfactual else table

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Paired differences from the baseline, by year, area and measure, as in compare.csv.

        `difference_low` and `difference_high` are the 95% interval of the sampling error.
        """
        return self._compute_paired_table("area")

    @cached_property
    def zone_differences(self) -> pd.DataFrame:
        """Paired differences for the scenario's zones, if it has any."""
        return self._compute_paired_table("zone")

    @cached_property
    def results(self) -> xr.Dataset:
        """The dataset that `run` returns for this number of replicates."""
        return to_gridded_dataset(self._work.summarise_by_cell(self.replicates))


class Question:
    """An iterable of increasingly precise answers. Replicates run lazily, as answers are requested."""

    def __init__(self, runner: QueryRunner) -> None:
        self._work, self._cancelled = runner, Event()

    def cancel(self) -> None:
        """Cancel the question, from any thread. It yields no more answers."""
        self._cancelled.set()

    def __iter__(self) -> Iterator[Answer]:
        count = max(self._work.first_batch_size, len(self._work.runs))
        while (answer := self._compute_answer(min(count, self._work.replicate_count))) is not None:
            yield answer
            if answer.is_final:
                return
            count = max(int(_BATCH_GROWTH_FACTOR * answer.replicates), len(self._work.runs))

    def result(self) -> Answer | None:
        """Return the final answer, or None if the question was cancelled."""
        return self._compute_answer(self._work.replicate_count)

    def _compute_answer(self, count: int) -> Answer | None:
        self._work.run_to(count, self._cancelled.is_set)
        if self._cancelled.is_set():
            return None
        return Answer(count, count == self._work.replicate_count, self._work)
