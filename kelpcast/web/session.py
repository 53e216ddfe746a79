"""The server's state: the baseline, and the progress of the most recently requested options."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event, RLock
from typing import NamedTuple

import numpy as np
import xarray as xr

from habitats.errors import InputError, format_option
from kelpcast.execution.executors import Executor
from kelpcast.forecast.dataset import build_series_dataset
from kelpcast.planning.options import Plan, prepare_plan
from kelpcast.scenario.cache_key import digest_input_files
from kelpcast.scenario.loader import RawScenario
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.web.options import (
    BaselineCatches,
    Option,
    OptionScenario,
    OptionStore,
    ScenarioBuilder,
    SettingError,
    compute_harvests_t,
)
from kelpcast.workbench.checkpoint_cache import ReplicateRun
from kelpcast.workbench.queries import QueryRunner
from kelpcast.workbench.scenario_cache import ScenarioCache
from spatial import state_rows
from spatial.simulation import Simulation

TRACED_LAYERS = {
    "barrens_cover": state_rows.BARRENS_PCT,
    "urchin_density": state_rows.EMERGENT_PER_M2,
    "large_lobster_density": state_rows.LARGE_PER_HA,
}
_CACHE_CAPACITY_BYTES, _MAX_TRACED_BYTES = 0.7e9, 2e9
_MAX_RUNNING, _MAX_FINISHED = 3, 20
_BATCH_SIZE = 24  # replicates: small enough that a new query never waits long for the lock


def _trace_layers(simulation: Simulation) -> np.ndarray:
    return np.array([simulation.get_row(row) for row in TRACED_LAYERS.values()], np.float16)


def stack_replicate_series(study: PreparedScenario, runs: list[ReplicateRun]) -> xr.Dataset:
    """Build a dataset of every series in `runs`, except those by zone."""
    names = runs[0].record.keys() - {"zones"}
    return build_series_dataset(study, {name: np.array([run.record[name] for run in runs], "f4") for name in names})


class ComparisonArm(NamedTuple):
    """The completed replicates of an option or of its baseline.

    `checkpoint_study` is the scenario that simulated the years before the checkpoint. Its parcels
    may not yet have been split by the option's zones.
    """

    study: PreparedScenario
    checkpoint_study: PreparedScenario
    runs: list[ReplicateRun]

    def get_traced_layers(self, year: int) -> tuple[np.ndarray, PreparedScenario]:
        """Return the layers in `year`, with shape (replicate, layer, parcel), and the study that owns the parcels."""
        values = np.array([run.trace[year - self.study.model.years[0]] for run in self.runs])
        is_current_study = values.shape[2] == len(self.study.model.reef_m2)
        return values.astype(np.float32), self.study if is_current_study else self.checkpoint_study


@dataclass(frozen=True, eq=False)
class OptionRun:
    """An option with its scenario and the runner of its replicates."""

    option: Option
    option_scenario: OptionScenario
    runner: QueryRunner

    def run_paired(self, count: int) -> tuple[ComparisonArm, ComparisonArm]:
        """Run `count` replicates, and return the baseline's and the option's arms on common random numbers."""
        count = min(count, self.runner.replicate_count)
        self.runner.run_to(count)
        study, cache, _, baseline = self.runner.query
        baseline_arm = ComparisonArm(baseline.study, baseline.study, self.runner.run_baseline(count))
        return baseline_arm, ComparisonArm(study, cache.study, self.runner.runs[:count])

    def compute_next_count(self, count: int) -> int:
        """Return the replicate count of the answer after `count`, which is at least the number already run."""
        target_count = min(count + _BATCH_SIZE, 3 * count) if count else self.runner.first_batch_size
        return min(max(target_count, len(self.runner.runs)), self.runner.replicate_count)


class OptionResult(NamedTuple):
    """The complete results of an option, with a description of each of its changes."""

    study: PreparedScenario
    results: xr.Dataset
    descriptions: list[str]


class Session:
    """The state of one explorer. Callers must hold `lock`. `source` identifies the scenario's saved options."""

    def __init__(self, raw_scenario: RawScenario, source: str, executor: Executor) -> None:
        self.lock, self.is_warm, self.is_closed = RLock(), Event(), Event()
        self._executor, self._scenario_cache = (
            executor,
            ScenarioCache(raw_scenario, _CACHE_CAPACITY_BYTES, _trace_layers),
        )
        self.study = study = self._scenario_cache.main.study
        all_areas = tuple(range(len(study.model.rules.area_names)))
        self.plan = replace(prepare_plan(study), study=study, areas=all_areas)
        self.replicate_count = study.scenario.ensemble.replicates
        bytes_per_replicate = 2 * len(TRACED_LAYERS) * len(study.model.reef_m2) * len(study.model.years)
        if self.replicate_count > (max_replicates := int(_MAX_TRACED_BYTES / bytes_per_replicate)):
            raise InputError(
                "The coast is too large to hold every year's maps. Raise habitat.cell_size_m"
                + (f", or give {format_option('replicates', max_replicates)}" if max_replicates >= 8 else "")
                + "."
            )
        self.option_store = OptionStore(source, study.geography.parcels.grid.crs)
        self._running, self._finished = dict[str, OptionRun](), dict[str, OptionResult]()
        self._validated_keys = dict[str, None]()

    @property
    def warmed_count(self) -> int:
        """The number of baseline replicates that have been run."""
        return len(self._scenario_cache.main.baseline_runs)

    def warm_up(self) -> None:
        """Run the baseline replicates in batches, until all are complete or the session is closed."""
        while self.warmed_count < self.replicate_count and not self.is_closed.is_set():
            target_count = min(self.warmed_count + 2 * self._executor.count, self.replicate_count)
            self._scenario_cache.main.run_baseline(range(target_count), self._executor)
        self.is_warm.set()

    @cached_property
    def baseline_catches(self) -> BaselineCatches:
        """The baseline's mean catches and harvests in the plan's first year."""
        runs, year = list(self._scenario_cache.main.baseline_runs.values()), self.plan.first_year
        names = list(self.study.model.rules.area_names)
        means = stack_replicate_series(self.study, runs).sel(year=year, area=names).mean("replicate")
        recreational_t = means["recreational_catch_t"].values
        commercial_t = np.maximum(means["catch_t"].values - recreational_t, 0)
        by_area = (
            {name: round(float(tonnes), 1) for name, tonnes in zip(names, catches_t, strict=True)}
            for catches_t in (commercial_t, recreational_t)
        )
        return BaselineCatches(next(by_area), next(by_area), compute_harvests_t(self.plan, year))

    @cached_property
    def _scenario_builder(self) -> ScenarioBuilder:
        return ScenarioBuilder(
            self._scenario_cache.main.raw_scenario, self.plan, self.baseline_catches, self.option_store.save_geometry
        )

    def build_plan(self, study: PreparedScenario, areas: tuple[int, ...] | None = None) -> Plan:
        """Return the session's plan for `study` and the area indices `areas` (by default, all)."""
        return replace(self.plan, study=study, areas=areas or self.plan.areas)

    def _get_cache_key(self, option: Option) -> str:
        """Include the input files' content, so that an edited file never gives an earlier answer."""
        return option.model_dump_json() + digest_input_files(self.study.scenario)

    def get_option_run(self, web_option: Option) -> OptionRun:
        """Return the cached run of `web_option`, or create it. An invalid option raises `SettingError`."""
        key = self._get_cache_key(web_option)
        if (option_run := self._running.pop(key, None)) is None:
            option_scenario = self._scenario_builder.build_scenario(web_option)
            try:
                query, count = self._scenario_cache.build_scenario_query(option_scenario.raw_scenario)
            except InputError as error:
                raise SettingError(
                    dict(_attribute_to_setting(problem, option_scenario) for problem in error.problems)
                ) from None
            option_run = OptionRun(web_option, option_scenario, QueryRunner(query, count, self._executor, self.lock))
        _insert_bounded(self._running, key, option_run, _MAX_RUNNING)
        return option_run

    def validate_option(self, web_option: Option) -> None:
        """Raise `SettingError` if `web_option` is invalid."""
        if (key := self._get_cache_key(web_option)) not in self._validated_keys:
            self.get_option_run(web_option)
            _insert_bounded(self._validated_keys, key, None, _MAX_FINISHED)

    def run_batch(self, web_option: Option) -> OptionResult | None:
        """Run one batch of replicates, and return the result if it is complete, or else None."""
        if self._get_cache_key(web_option) not in self._finished:
            runner = self.get_option_run(web_option).runner
            runner.run_to(min(len(runner.runs) + _BATCH_SIZE, runner.replicate_count))
            if len(runner.runs) < runner.replicate_count:
                return None
        return self.run_to_completion(web_option)

    def run_to_completion(self, web_option: Option) -> OptionResult:
        """Run any remaining replicates of `web_option`, and return its result."""
        key = self._get_cache_key(web_option)
        if (result := self._finished.pop(key, None)) is None:
            option_run = self.get_option_run(web_option)
            runner = option_run.runner
            runner.run_to(runner.replicate_count)
            result = OptionResult(
                runner.query.study,
                runner.summarise_by_cell(runner.replicate_count),
                option_run.option_scenario.descriptions,
            )
        _insert_bounded(self._finished, key, result, _MAX_FINISHED)
        return result


def _insert_bounded[T](cache: dict[str, T], key: str, value: T, max_size: int) -> None:
    """Insert `value`, and evict the oldest entries beyond `max_size`."""
    cache[key] = value
    while len(cache) > max_size:
        del cache[next(iter(cache))]


def _attribute_to_setting(problem: str, option_scenario: OptionScenario) -> tuple[str, str]:
    """Return the form setting that caused a scenario error, and the message without its scenario key."""
    problem = problem.removeprefix("changes: ")
    if "is not below max_size_mm" in problem:
        return "max_size_mm", "The largest size must be above the smallest."
    for key, setting in option_scenario.setting_by_key.items():
        if key in problem:
            return setting, re.sub(rf"^{re.escape(key)}(: |\.)", "", problem)
    return next((setting for setting in ("future", "hypothesis") if problem.startswith(setting)), ""), problem
