"""The public class `Workbench`, which answers what-if queries from cached checkpoints."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from threading import RLock
from typing import Any, cast

import xarray as xr

from habitats.errors import InputError, ValidationMessages, format_option
from kelpcast.api.calls import (
    ApiCall,
    DataSource,
    FilePath,
    ScenarioArgument,
    emit_messages,
    require_integer,
    require_positive,
)
from kelpcast.execution.cost_estimate import require_capacity
from kelpcast.execution.executors import Executor
from kelpcast.options import document_arguments
from kelpcast.scenario.loader import read_raw_scenario
from kelpcast.scenario.schema.studies import MAX_REPLICATES
from kelpcast.workbench.queries import Answer, QueryRunner, Question
from kelpcast.workbench.scenario_cache import ScenarioCache

_CHANGES_HELP = (
    "Scenario keys, dotted or in sections. Entries, such as reserves and TACs, join the scenario's "
    "own; give each the year that it begins `from`. Any other value replaces the scenario's."
)


class Workbench:
    """A coast held ready, to answer one what-if after another.

    It runs the scenario once, as the baseline, and keeps each replicate as it stood when
    `planning.from` began. A change from then on runs only the years that follow.
    """

    @document_arguments("", memory_gb="The most to spend on keeping replicates' pasts.")
    def __init__(
        self,
        scenario: ScenarioArgument = None,
        *,
        replicates: int | None = None,
        seed: int | None = None,
        zones: DataSource | None = None,
        zone_field: str | None = None,
        fitted: FilePath | None = None,
        future: str | None = None,
        hypothesis: str | None = None,
        counterfactual: bool = False,
        workers: int | None = None,
        memory_gb: float = 0.7,
        progress: bool = False,
    ) -> None:
        """Set the coast up, and run its baseline."""
        call, memory_limit_bytes = ApiCall(locals()), 1e9 * require_positive("memory_gb", memory_gb, 1e4)
        self._scenario_cache, self._lock = ScenarioCache(call.read_scenario(scenario), memory_limit_bytes), RLock()
        self._call, self._memory_limit_bytes = call, memory_limit_bytes
        self._path = Path(scenario).absolute() if isinstance(scenario, str | PathLike) else None
        self._raw_scenario = read_raw_scenario(self._path).config if self._path else None
        baseline = self._scenario_cache.main
        require_capacity(baseline.study, None)
        replicate_count = baseline.study.scenario.ensemble.replicates
        with call.open_executor(baseline.study.messages) as executor:
            self._executor = Executor(executor.count)
            baseline.run_baseline(range(replicate_count), executor, "Baseline")
            if len(baseline.checkpoints) < replicate_count and baseline.checkpoint_year > baseline.study.model.years[0]:
                baseline.study.messages.warnings.append(
                    f"The coast is too large to hold whole, so the workbench keeps the past of "
                    f"{len(baseline.checkpoints)} of its {replicate_count} replicates, and runs the others from the "
                    f"start. Raise {format_option('memory_gb')} to keep more."
                )

    def _reload_edited_scenario(self) -> None:
        if self._path and (raw_scenario := read_raw_scenario(self._path).config) != self._raw_scenario:
            self._scenario_cache = ScenarioCache(self._call.read_scenario(self._path), self._memory_limit_bytes)
            self._raw_scenario = raw_scenario

    def __repr__(self) -> str:
        return f"<Workbench of {self._scenario_cache.main.study.summary_line}>"

    @document_arguments(
        "Iterate over it for answers from a few replicates, then more, then all. Each has "
        "`replicates`, `is_final`, `differences`, `zone_differences` and `results`. Its `cancel()` "
        "stops it, and its `result()` is the final answer.",
        changes=_CHANGES_HELP,
    )
    def ask(self, changes: Mapping[str, Any], replicates: int | None = None) -> Question:
        """Pose a what-if whose answer can be had as it firms up."""
        if not isinstance(changes, Mapping):
            raise InputError(f"changes = {changes!r}: give a dictionary of scenario keys.")
        if replicates is not None:
            replicates = require_integer("replicates", replicates)
            require_positive("replicates", replicates, MAX_REPLICATES)
        with self._lock:
            self._reload_edited_scenario()
            query, replicate_count = self._scenario_cache.build_query(changes, replicates)
        require_capacity(query.study, None)
        baseline_warnings = self._scenario_cache.main.study.messages.warnings
        emit_messages(
            ValidationMessages(
                warnings=[warning for warning in query.study.messages.warnings if warning not in baseline_warnings]
            )
        )
        return Question(QueryRunner(query, replicate_count, self._executor, self._lock))

    @document_arguments("What `run` would give for the scenario with those changes.", changes=_CHANGES_HELP)
    def what_if(self, changes: Mapping[str, Any], replicates: int | None = None) -> xr.Dataset:
        """Forecast the coast with some changes to its scenario."""
        return cast(Answer, self.ask(changes, replicates).result()).results
