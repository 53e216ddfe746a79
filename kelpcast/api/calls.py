"""Argument validation and message reporting that the public functions share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from habitats import grid
from habitats.errors import InputError, ValidationMessages, format_option
from habitats.io.file_access import clear_input_paths, record_input_paths
from kelpcast.execution.executors import Executor, count_available_cores, open_executor
from kelpcast.execution.history_store import History, open_history
from kelpcast.execution.output_directory import Destination
from kelpcast.fit_checks import verify_observations
from kelpcast.messages import LISTENER
from kelpcast.scenario.loader import (
    ARGUMENT_KEYS,
    RawScenario,
    ScenarioSource,
    read_raw_scenario,
    save_objects_as_files,
)
from kelpcast.scenario.posterior_file import find_fit_files, find_updated_lobster_fit
from kelpcast.scenario.preparation import PreparedScenario, prepare_scenario
from kelpcast.scenario.variants import prepare_draft

FilePath = str | PathLike[str]
ScenarioArgument = FilePath | Mapping[str, Any] | None
type DataSource = FilePath | pd.DataFrame | xr.DataArray  # a GeoDataFrame too
_MAX_CLIPPING_THREADS = 4
_FILE_ARGUMENTS = ("surveys", "observations", "sizes", "tags", "zones")


def emit_messages(messages: ValidationMessages) -> None:
    """Send the notes and warnings in `messages` to the current listener."""
    for note in messages.notes:
        LISTENER.get().report_note(note)
    for warning in messages.warnings:
        LISTENER.get().warn(warning)


class ApiCall:
    """One call of a public function, which passes its `locals()`.

    An option that several functions share is acted on here alone. Each function still spells out
    its keywords, so that `help()` and an editor can show them.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._arguments = dict(arguments)
        clear_input_paths()
        zone_arguments = (arguments.get(name) for name in ("zone", "cull_zone", "reserve"))
        record_input_paths(*(Path(value) for value in zone_arguments if isinstance(value, str | PathLike)))
        worker_count = arguments.get("workers")  # an invalid value is rejected when the executor is opened
        core_count = min(count_available_cores(), _MAX_CLIPPING_THREADS)
        grid.CLIPPING_THREAD_COUNT.set(
            min(worker_count, core_count) if isinstance(worker_count, int) and worker_count > 0 else core_count
        )

    @property
    def destination(self) -> Destination:
        return Destination(self._arguments["out"], self._arguments.get("resume"), self._arguments["overwrite"])

    def read_scenario(self, scenario: ScenarioSource, **overrides: Any) -> RawScenario:
        """Read `scenario`, and override its keys with the corresponding arguments and then with `overrides`."""
        values = {name: self._arguments.get(name) for name in ARGUMENT_KEYS}
        values |= {name: to_absolute_path(name, values[name]) for name in _FILE_ARGUMENTS}
        if values["fitted"] is not None:
            values["fitted"] = find_fit_files(Path(str(to_absolute_path("fitted", values["fitted"]))))
        raw_scenario, values = read_raw_scenario(scenario), values | overrides
        if values["fitted"] and (lobsters := find_updated_lobster_fit(Path(self._arguments["fitted"]))):
            raw_scenario = raw_scenario.override_keys({"lobsters.fitted": lobsters})
            values["fitted"] = values["fitted"] if Path(values["fitted"]["draws"]).exists() else None
        if values["zones"] or values["zone_field"]:
            raw_scenario = raw_scenario.detach_reporting_zones(values["zones"] is not None)
        if self._arguments.get("counterfactual"):
            raw_scenario = raw_scenario.override_keys({"counterfactual": True})
        return raw_scenario.apply_arguments(**values)

    def prepare_study(self, raw_scenario: RawScenario) -> PreparedScenario:
        """Prepare the scenario, at low fidelity if `quick` is set, and verify its fits."""
        study = verify_observations(
            prepare_draft(raw_scenario) if self._arguments["quick"] else prepare_scenario(raw_scenario)
        )
        if (first_year := self._arguments.get("from_")) is not None:
            study.require_plannable(require_integer("from_", first_year))
        return study

    def open_history(self, study: PreparedScenario, last_shared_year: int) -> History:
        """Open the history that the `start_from` and `save_history` arguments specify."""
        directory, year = self._arguments["start_from"], self._arguments["save_history"]
        if year is not None:
            year = require_integer("save_history", year)
            if self._arguments["out"] is None:
                raise InputError("save_history needs a directory to save it in. Give out.")
        return open_history(study, None if directory is None else Path(directory), year, last_shared_year)

    @contextmanager
    def open_executor(self, *message_sets: ValidationMessages) -> Iterator[Executor]:
        """Yield the call's executor. Messages are emitted before the work, and any new warnings after it."""
        worker_count, scheduler = self._arguments["workers"], self._arguments.get("scheduler")
        worker_count = None if worker_count is None else require_integer("workers", worker_count)
        with open_executor(worker_count, scheduler, self._arguments["progress"]) as executor:
            warning_counts = [(messages, len(messages.warnings)) for messages in message_sets]
            for messages, _ in warning_counts:
                emit_messages(messages)
            yield executor
        for messages, emitted_count in warning_counts:
            emit_messages(ValidationMessages(warnings=messages.warnings[emitted_count:]))


def parse_list[Item](keyword: str, value: Any, parse: Callable[[Any], Item]) -> list[Item]:
    """Parse each item of the list argument `keyword`. A single value counts as a list of one."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    try:
        return [parse(item) for item in (value if is_list else [] if value is None else [value])]
    except TypeError, ValueError:
        raise InputError(f"{format_option(keyword, value)} cannot be read. Give numbers.") from None


def require_integer(keyword: str, value: Any) -> int:
    """Return `value` as an int, or raise InputError if it is not an integer."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{format_option(keyword, repr(value))}: must be a whole number.")
    return int(value)


def require_positive(keyword: str, value: Any, maximum: float) -> float:
    """Return `value` as a float, or raise InputError unless 0 < `value` <= `maximum`."""
    if not isinstance(value, Real) or not 0 < float(value) <= maximum:
        raise InputError(f"{format_option(keyword, value)}: must be above 0 and at most {maximum:g}.")
    return float(value)


def require_choice[Item](keyword: str, value: Item, choices: Iterable[Item]) -> Item:
    """Return `value`, or raise InputError if it is not in `choices`."""
    if value not in (choices := list(choices)):
        raise InputError(f"{format_option(keyword, repr(value))}: choose from {choices}.")
    return value


def to_absolute_path(keyword: str, path: DataSource | None) -> str | None:
    """Resolve a path argument against the working directory, and not against the scenario's directory."""
    file = save_objects_as_files(path, keyword)
    if not isinstance(file, str | PathLike | None):
        raise InputError(f"{format_option(keyword)} must be the name of a file.")
    return None if file is None else str(Path(file).absolute())
