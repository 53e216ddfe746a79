"""Executors that run replicates in local threads or on a Dask cluster."""

import itertools
import math
import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from habitats.errors import InputError, format_option
from kelpcast.version import __version__

MAX_WORKERS = 1024
_CGROUP_ROOT, _PROCESS_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def count_available_cores() -> int:
    """Return the number of cores in this process's CPU affinity, capped by its cgroup CPU quota."""
    return math.ceil(min([os.process_cpu_count() or 1, *_read_cpu_quotas()]))


def _read_cpu_quotas() -> Iterator[float]:
    """Yield the CPU quota, in cores, of this process's cgroup and each ancestor, for cgroup v1 and v2."""
    try:
        cgroup_paths = [line.split(":", 2)[2] for line in _PROCESS_CGROUPS.read_text().splitlines()]
    except OSError, IndexError:
        cgroup_paths = ["/"]
    for group in {ancestor for name in cgroup_paths for ancestor in (Path(name), *Path(name).parents)}:
        relative_path = group.as_posix().lstrip("/")
        for quota_files in (
            [_CGROUP_ROOT / relative_path / "cpu.max"],
            [_CGROUP_ROOT / "cpu" / relative_path / f"cpu.cfs_{part}_us" for part in ("quota", "period")],
        ):
            with suppress(OSError, ValueError):  # no such group, or "max"
                quota, period = map(float, " ".join(path.read_text() for path in quota_files).split())
                if quota > 0:
                    yield quota / period


@dataclass(frozen=True)
class Executor:
    """An executor that runs tasks in a pool of `worker_count` local threads."""

    count: int
    progress: bool = False

    @classmethod
    def create_local(cls, count: int | None = None, progress: bool = False) -> Executor:
        """Return a thread executor, which by default uses all available cores."""
        if count is not None and not 1 <= count <= MAX_WORKERS:
            raise InputError(f"workers = {count}: must be from 1 to {MAX_WORKERS}.")
        return cls(count or count_available_cores(), progress)

    def map[Result](
        self, function: Callable[[Any, Any], Result], shared: Any, items: Iterable[Any], label: str = ""
    ) -> Iterator[Result]:
        """Yield `function(shared, item)` for each item, in order, with a bounded number of pending results."""
        items = list(items)
        with self.open_progress_bar(label, len(items)) as advance:
            for result in self._iter_results(function, shared, items):
                yield result
                advance()

    def _iter_results(self, function: Callable[[Any, Any], Any], shared: Any, items: list[Any]) -> Iterator[Any]:
        pool = ThreadPoolExecutor(self.count)
        try:
            yield from _submit_in_order(lambda item: pool.submit(function, shared, item), items, lambda: self.count)
        finally:
            pool.shutdown(cancel_futures=True)

    @contextmanager
    def open_progress_bar(self, label: str, total: int) -> Iterator[Callable[[], None]]:
        """Show a progress bar of `total` steps, and yield the function that advances it."""
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        is_hidden = not (self.progress and label and total)
        if not is_hidden and os.environ.get("KELPCAST_PROGRESS") == "lines":  # machine-readable progress
            completed_counts = itertools.count()

            def print_progress() -> None:
                print(f"progress: {label} {next(completed_counts)}/{total}", file=sys.stderr, flush=True)

            print_progress()
            yield print_progress
            return
        with Progress(*columns, console=Console(stderr=True), disable=is_hidden) as bar:
            task = bar.add_task(label, total=total)
            yield lambda: bar.advance(task)


def _submit_in_order(
    submit: Callable[[Any], Future[Any]],
    items: list[Any],
    get_concurrency: Callable[[], int],
    get_result: Callable[[Any], Any] = Future.result,
) -> Iterator[Any]:
    """Yield results in submission order. `get_concurrency` is polled, because a cluster can grow."""
    pending: deque[Future[Any]] = deque()
    for item in items:
        pending.append(submit(item))
        if len(pending) > 2 * get_concurrency():
            yield get_result(pending.popleft())
    while pending:
        yield get_result(pending.popleft())


_CONNECT_TIMEOUT_S = 5
_WORKER_TIMEOUT_S = 600  # a batch queue can be slow to start one
_REMINDER_INTERVAL_S = 15
# Source text for remote evaluation. A function would be sent as bytecode, which is specific to a Python version.
_VERSION_EXPRESSION = "__import__('kelpcast').__version__"


def _query_versions(run_remotely: Callable[..., Any]) -> set[str]:
    try:
        versions = run_remotely(eval, _VERSION_EXPRESSION, {})
    except ImportError:
        return {""}
    return set(versions.values()) if isinstance(versions, dict) else {versions}


def _check_versions(client: Any, address: str) -> None:
    versions_by_role = {
        "the scheduler": _query_versions(client.run_on_scheduler),
        "a worker": _query_versions(client.run),
    }
    for role, versions in versions_by_role.items():
        if mismatches := versions - {__version__}:
            version = next(iter(mismatches))
            raise InputError(
                f"{format_option('scheduler', address)}: {role} has "
                f"{f'kelpcast {version}' if version else 'no kelpcast'}. Install {__version__} on "
                "the scheduler and every worker."
            )


def _await_workers(client: Any, address: str, progress: bool) -> None:
    start_s, last_reminder_s = monotonic(), -inf
    while not client.nthreads():
        waited_s = monotonic() - start_s
        if waited_s > _WORKER_TIMEOUT_S:
            raise InputError(f"{format_option('scheduler', address)} has no workers. Start some with `dask worker`.")
        if waited_s - last_reminder_s >= _REMINDER_INTERVAL_S:
            last_reminder_s = waited_s
            text = (
                f"{address} has no workers. Waiting for `dask worker {address}`: {waited_s:.0f} of "
                f"{_WORKER_TIMEOUT_S} s."
            )
            if progress:
                print(text, file=sys.stderr, flush=True)
            else:
                warnings.warn(text, stacklevel=2)
        sleep(0.2)


@dataclass(frozen=True, eq=False)
class _Opaque:
    """A wrapper that prevents Dask from traversing `value` in search of tasks."""

    value: Any


def _pass_through(wrapper: _Opaque) -> _Opaque:
    return wrapper


def _run_task(function: Callable[[Any, Any], Any], shared: _Opaque, item: _Opaque, version: str) -> Any:
    if version != __version__:  # a worker may join after the cluster was checked
        raise ImportError(f"a worker has kelpcast {__version__}, and not {version}")
    return function(shared.value, item.value)


@dataclass(frozen=True)
class DaskExecutor(Executor):
    """An executor that runs tasks on the Dask cluster at `address`."""

    client: Any = None
    address: str = ""

    def _iter_results(self, function: Callable[[Any, Any], Any], shared: Any, items: list[Any]) -> Iterator[Any]:
        from distributed import KilledWorker

        # A task and not scattered data: the scheduler can then recompute it if its worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            inputs = self.client.submit(_pass_through, _Opaque(shared), pure=False)

        def submit_item(item: Any) -> Any:
            return self.client.submit(_run_task, function, inputs, _Opaque(item), __version__, pure=False)

        def wait_for_result(future: Any) -> Any:
            while True:
                with suppress(TimeoutError):
                    return future.result(_REMINDER_INTERVAL_S)
                _await_workers(self.client, self.address, self.progress)  # every worker may have disconnected

        try:
            yield from _submit_in_order(
                submit_item, items, lambda: max(sum(self.client.nthreads().values()), 1), wait_for_result
            )
        except (KilledWorker, CancelledError, ImportError, TypeError) as error:
            _check_versions(self.client, self.address)
            raise OSError(f"the cluster could not finish the work: {error}") from None


@contextmanager
def _connect_cluster(address: str, progress: bool) -> Iterator[DaskExecutor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            f'{format_option("scheduler")} needs Dask. From the source directory: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except OSError, ValueError:
        raise InputError(
            f"{format_option('scheduler', address)}: no Dask scheduler answered within {_CONNECT_TIMEOUT_S} s. "
            "Check the address, which is like tcp://host:8786, and that `dask scheduler` is "
            "running there."
        ) from None
    with client:
        _check_versions(client, address)  # before any wait, as the scheduler needs it too
        _await_workers(client, address, progress)
        _check_versions(client, address)
        yield DaskExecutor(sum(client.nthreads().values()), progress, client, address)


@contextmanager
def open_executor(count: int | None, scheduler: str | None, progress: bool) -> Iterator[Executor]:
    """Yield a local executor of `count` threads, or a Dask executor if a `scheduler` address is given."""
    if scheduler is None:
        yield Executor.create_local(count, progress)
    elif count is not None:
        raise InputError("workers has no effect with a scheduler, which uses all it has. Drop one.")
    else:
        with _connect_cluster(scheduler, progress) as cluster:
            yield cluster
