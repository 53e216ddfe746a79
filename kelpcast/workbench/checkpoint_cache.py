"""A memory-bounded cache of a scenario's replicate checkpoints and baseline results."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kelpcast.execution.ensemble import CheckpointStore, Fork, record_outputs, run_ensemble
from kelpcast.execution.executors import Executor
from kelpcast.scenario.loader import RawScenario
from kelpcast.scenario.preparation import PreparedScenario
from spatial.checkpoint import Branch, Branches, Checkpoint, TraceFunction, get_trace
from spatial.random_streams import RandomStreams
from spatial.recorders import Record

_PER_CELL_KEYS = "maps", "first_barrens_year"


class ReplicateRun(NamedTuple):
    """The output of one replicate. `trace` has one array per year if there is a trace function."""

    record: Record
    trace: list[np.ndarray]

    @property
    def without_maps(self) -> ReplicateRun:
        return self._replace(
            record={name: values for name, values in self.record.items() if name not in _PER_CELL_KEYS}
        )

    @property
    def size_bytes(self) -> int:
        return sum(values.nbytes for values in self.record.values())


def _record_with_trace(fork: Fork) -> ReplicateRun:
    record, trace = record_outputs(fork), get_trace(fork.run)
    return ReplicateRun(record, trace.values if trace else [])


@dataclass(eq=False)
class CheckpointCache(CheckpointStore):
    """The in-memory checkpoints and baseline runs of one prepared scenario, by replicate index.

    Attributes:
        checkpoint_year: Checkpoints hold the state at the start of this year.
        trace_function: Extracts an array from each simulated year. Traces do not count towards `size_bytes`.
        capacity_bytes: The limit on `size_bytes`, above which checkpoints are evicted.
        baseline_runs: The runs of the unchanged scenario, without their maps.
    """

    raw_scenario: RawScenario
    study: PreparedScenario
    checkpoint_year: int
    trace_function: TraceFunction | None = None
    capacity_bytes: float = np.inf
    checkpoints: dict[int, Checkpoint] = field(default_factory=dict)
    baseline_runs: dict[int, ReplicateRun] = field(default_factory=dict)
    size_bytes: int = 0

    def __post_init__(self) -> None:
        self.save_year = self.checkpoint_year - 1

    def find(self, replicate: int) -> Checkpoint | None:
        return self.checkpoints.get(replicate)

    def save(self, checkpoint: Checkpoint) -> None:
        """Store `checkpoint` if it fits within `capacity_bytes`."""
        replicate, size_bytes = checkpoint.streams.replicate, self.size_bytes + checkpoint.size_bytes
        if replicate not in self.checkpoints and size_bytes <= self.capacity_bytes:
            self.checkpoints[replicate], self.size_bytes = checkpoint, size_bytes

    @property
    def baseline_branch(self) -> Branch:
        """The branch that leaves the scenario unchanged."""
        return Branch(self.study.model, self.study.model.years.stop)

    def run_branch(
        self, branch: Branch, replicates: range, executor: Executor, label: str = ""
    ) -> Generator[ReplicateRun]:
        """Run `replicates` under `branch`, resuming from checkpoints if it starts in or after `checkpoint_year`."""
        if branch.first_year >= self.checkpoint_year > branch.model.years[0]:
            # A snapshot, so that the result does not depend on whether the checkpoint is already stored.
            branch = branch._replace(first_year=self.checkpoint_year, fork_method="snapshot")
            branches, store = Branches(self.study.model, [branch]), self
        else:
            branches, store = Branches.from_model(branch.model), None
        streams = [RandomStreams(self.study.scenario.ensemble.seed, replicate) for replicate in replicates]
        for (run,) in run_ensemble(branches, streams, _record_with_trace, executor, label, store, self.trace_function):
            yield run

    def run_baseline(self, replicates: range, executor: Executor, label: str = "") -> list[ReplicateRun]:
        """Return the baseline runs without maps, running any that are missing.

        Baseline runs are small, so checkpoints are evicted to make space for them.
        """
        missing = range(len(self.baseline_runs), replicates.stop)
        for replicate, run in zip(
            missing, self.run_branch(self.baseline_branch, missing, executor, label), strict=True
        ):
            self.baseline_runs[replicate] = run.without_maps
            self.size_bytes += self.baseline_runs[replicate].size_bytes
            self.shrink_to(self.capacity_bytes)
        return [self.baseline_runs[replicate] for replicate in replicates]

    def shrink_to(self, capacity_bytes: float) -> None:
        """Set the capacity, and evict the newest checkpoints until the cache fits."""
        self.capacity_bytes = capacity_bytes
        while self.checkpoints and self.size_bytes > capacity_bytes:
            self.size_bytes -= self.checkpoints.popitem()[1].size_bytes
