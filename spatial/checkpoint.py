"""Exact snapshots of a replicate, and forks of models that share a history."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from management_areas.schedule import Rules
from spatial.model import SpatialModel
from spatial.random_streams import ParameterValues, RandomStreams
from spatial.recorders import ActiveRun, OutputRecorder, run_until
from spatial.simulation import Simulation
from spatial.subdivision import inherit_parcel_values

Snapshot = dict[str, np.ndarray]
TraceFunction = Callable[[Simulation], np.ndarray]


@dataclass(frozen=True)
class Trace:
    """An observer that appends the result of `function` to `values` after each recorded year."""

    function: TraceFunction
    values: list[np.ndarray]

    def __call__(self, simulation: Simulation) -> None:
        self.values.append(self.function(simulation))

    def copy(self) -> Trace:
        return Trace(self.function, list(self.values))


def get_trace(run: ActiveRun) -> Trace | None:
    """Return a copy of the trace of `run` so far, or None if it has none."""
    return observer.copy() if isinstance(observer := run.recorder.observer, Trace) else None


def attach_trace(run: ActiveRun, trace: Trace | None) -> ActiveRun:
    """Make `run` continue a copy of `trace`, and return `run`."""
    run.recorder.observer = trace.copy() if trace else None
    return run


def create_snapshot(run: ActiveRun) -> Snapshot:
    """Capture the state of `run`. Non-array values are stored as JSON, so that loading needs no pickle."""
    state = run.simulation.get_state() | run.recorder.get_state()
    arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
    return arrays | {"others": np.array(json.dumps({name: state[name] for name in state.keys() - arrays}))}


def restore_snapshot(
    model: SpatialModel,
    streams: RandomStreams,
    snapshot: Snapshot,
    values: ParameterValues | None = None,
    parent: np.ndarray | None = None,
) -> ActiveRun:
    """Rebuild a run from `snapshot`. If parcels were subdivided since, `parent` maps each to its original."""
    state = snapshot | json.loads(snapshot["others"].item())
    simulation = Simulation(
        model, streams.condition_on_fit(model) if values else streams, values, skip_initial_lobsters=True
    )
    simulation.restore(state, slice(None) if parent is None else parent)
    recorder = OutputRecorder(simulation)
    recorder.restore(state)
    return ActiveRun(simulation, recorder)


class Branch(NamedTuple):
    """A model that shares a base model's history before `first_year`.

    Attributes:
        parent: The base model's index of each parcel, if parcels are subdivided.
        last_year: The last year to simulate, if it is not the model's.
        fork_method: "copy" keeps the base model's equilibrium and recorder, and takes only rules and recruitment
            from `model`. "snapshot" rebuilds them under `model`, which is slower. "auto" copies if only rules differ.
    """

    model: SpatialModel
    first_year: int
    parent: np.ndarray | None = None
    last_year: int | None = None
    fork_method: Literal["auto", "copy", "snapshot"] = "auto"


class Checkpoint(NamedTuple):
    """The minimal state from which a replicate can resume, under the same or different rules."""

    streams: RandomStreams
    values: ParameterValues
    snapshot: Snapshot
    trace: Trace | None

    @classmethod
    def from_run(cls, run: ActiveRun, streams: RandomStreams) -> Self:
        return cls(streams, run.simulation.values, create_snapshot(run), get_trace(run))

    @property
    def size_bytes(self) -> int:
        """The size of the state, which excludes `trace`."""
        return sum(np.asarray(array).nbytes for array in (*self.values.values(), *self.snapshot.values()))

    def resume_branch(self, branch: Branch) -> ActiveRun:
        """Resume the replicate under the model of `branch`."""
        values = self.values if branch.parent is None else inherit_parcel_values(self.values, branch.parent)
        run = restore_snapshot(branch.model, self.streams, self.snapshot, values, branch.parent)
        return attach_trace(run, self.trace)


class Branches(NamedTuple):
    """A base model and the branches that fork from its history.

    If `baseline_year` is set, each stored record also has the fishable biomass in that year under the base model's
    rules. No branch may fork before that year.
    """

    model: SpatialModel
    branches: Sequence[Branch]
    baseline_year: int | None = None

    @classmethod
    def from_model(cls, model: SpatialModel) -> Self:
        """Create the single branch that runs `model` unchanged."""
        return cls(model, [Branch(model, model.years[0])])

    @classmethod
    def from_options(cls, model: SpatialModel, first_year: int, options: Iterable[Rules]) -> Self:
        """Create one branch for each set of rules in `options`, all forking at `first_year`."""
        branches = [Branch(replace(model, rules=rules), first_year) for rules in options]
        return cls(model, branches, first_year)

    def iter_forks(self, streams: RandomStreams, shared_run: ActiveRun) -> Iterator[tuple[int, ActiveRun]]:
        """Yield each branch's index and its run at the fork year. Shared years are simulated only once."""
        ordered = sorted(enumerate(self.branches), key=lambda item: item[1].first_year)
        for index, branch in ordered:
            run_until(*shared_run, min(branch.first_year, self.model.years.stop) - 1)
            can_continue = branch.model is self.model and index == ordered[-1][0]  # no later branch needs the history
            yield index, shared_run if can_continue else self._fork_branch(branch, streams, shared_run)

    def _fork_branch(self, branch: Branch, streams: RandomStreams, shared_run: ActiveRun) -> ActiveRun:
        model = branch.model
        has_base_recruitment = model.mainland is self.model.mainland and model.lobsters is self.model.lobsters
        differs_only_in_rules = has_base_recruitment and branch.parent is None
        if branch.fork_method == "snapshot" or (branch.fork_method == "auto" and not differs_only_in_rules):
            return Checkpoint.from_run(shared_run, streams).resume_branch(branch)
        simulation = shared_run.simulation.fork(model.rules, None if has_base_recruitment else model)
        return attach_trace(ActiveRun(simulation, shared_run.recorder.fork()), get_trace(shared_run))
