"""The ensemble runner: each replicate simulates its shared history once, then forks and records every branch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, Protocol

from kelpcast.execution.executors import Executor
from spatial.checkpoint import Branch, Branches, Checkpoint, Trace, TraceFunction, attach_trace
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams
from spatial.recorders import ActiveRun, Record, run_replicate, run_until, start_run


class Fork(NamedTuple):
    """One replicate under `branch`. `run` has simulated only years that precede `branch.first_year`."""

    branch: Branch
    streams: RandomStreams
    run: ActiveRun


# Advances a fork and returns its result. It runs in a worker, so it must be picklable.
type Recorder[Result] = Callable[[Fork], Result]


def record_outputs(fork: Fork) -> Record:
    """Run `fork` to the last year of its branch, and return the standard outputs."""
    branch, streams, run = fork
    if branch.last_year is None:
        return run_replicate(branch.model, streams, run)
    run_until(*run, branch.last_year)
    return run.recorder.build_record(branch.model.rules)


class CheckpointReference(Protocol):
    """A picklable reference to a checkpoint, which the worker that runs the replicate loads."""

    def restore_run(self, model: SpatialModel, streams: RandomStreams) -> ActiveRun: ...


class CheckpointStore(ABC):
    """Checkpoints of the shared history, by replicate. Its methods run in the calling thread, never in a worker.

    Attributes:
        save_year: The year at whose end replicates are checkpointed for `save`, or None if they are not.
    """

    save_year: int | None = None

    @abstractmethod
    def find(self, replicate: int) -> Checkpoint | CheckpointReference | None:
        """Return the checkpoint that `replicate` resumes from, or None if it must start from the first year."""

    def save(self, checkpoint: Checkpoint) -> None:
        """Store `checkpoint`. A store that sets `save_year` must override this."""
        raise NotImplementedError

    def is_unsaved(self, replicate: int) -> bool:
        """Return whether `replicate` must run for the sake of its checkpoint, even if its results are stored."""
        return False


class _Task(NamedTuple):
    streams: RandomStreams
    start: Checkpoint | CheckpointReference | None
    save_year: int | None


def run_ensemble[Result](
    branches: Branches,
    replicate_streams: Sequence[RandomStreams],
    recorder: Recorder[Result],
    executor: Executor,
    label: str = "",
    checkpoints: CheckpointStore | None = None,
    trace_function: TraceFunction | None = None,
) -> Generator[list[Result]]:
    """Yield each replicate's results, in branch order. Closing the generator cancels the pending replicates.

    Args:
        branches: The base model, and the branches that fork from its history.
        replicate_streams: The random streams of each replicate, which are common to its branches.
        recorder: The function that advances each fork and returns its result.
        executor: The executor, which runs one task per replicate.
        label: The label of the progress bar, which is hidden if it is empty.
        checkpoints: The store that the shared history is resumed from and saved to.
        trace_function: A function of each recorded year. Its values are in `get_trace(fork.run)`, and only
            in-memory checkpoints retain those of earlier years.
    """
    tasks = [
        _Task(streams, checkpoints.find(streams.replicate), checkpoints.save_year)
        if checkpoints
        else _Task(streams, None, None)
        for streams in replicate_streams
    ]
    for results, checkpoint in executor.map(_run_task, (branches, recorder, trace_function), tasks, label):
        if checkpoints and checkpoint:
            checkpoints.save(checkpoint)
        yield results


def _run_task[Result](
    shared: tuple[Branches, Recorder[Result], TraceFunction | None], task: _Task
) -> tuple[list[Result], Checkpoint | None]:
    (branches, recorder, trace_function), (streams, start, save_year) = shared, task
    if isinstance(start, Checkpoint):  # already in memory, so no run of the base model is needed to fork from
        return [recorder(Fork(branch, streams, start.resume_branch(branch))) for branch in branches.branches], None
    shared_run = start.restore_run(branches.model, streams) if start else start_run(branches.model, streams)
    attach_trace(shared_run, Trace(trace_function, []) if trace_function else None)
    checkpoint = None
    if save_year is not None:
        run_until(*shared_run, save_year)
        checkpoint = Checkpoint.from_run(shared_run, streams)
    results = {
        index: recorder(Fork(branches.branches[index], streams, run))
        for index, run in branches.iter_forks(streams, shared_run)
    }
    return [results[index] for index in sorted(results)], checkpoint
