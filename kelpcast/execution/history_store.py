"""Checkpoints of every replicate's state in one year, so that later runs need not simulate the earlier years."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from llvmlite import binding

from habitats.errors import InputError, format_item_list, format_option
from habitats.io.file_access import record_input_paths
from kelpcast.execution.ensemble import CheckpointStore
from kelpcast.io import cache
from kelpcast.io.array_store import is_intact, read_arrays, write_arrays
from kelpcast.scenario.preparation import MAX_CACHED_PARCELS, PreparedScenario
from kelpcast.version import __version__
from local_dynamics.growth import GrowthCurve
from local_dynamics.jit import compute_source_digest
from management_areas.rule_types import RULE_TYPES
from spatial.checkpoint import Checkpoint, create_snapshot, restore_snapshot
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams
from spatial.recorders import ActiveRun, run_until, start_run

HISTORY_DIRECTORY_NAME, _INDEX_FILE = "history", "history.json"
_VERSION_KEY = "the version of kelpcast"
_MIN_CACHED_PARCEL_YEARS = 20_000  # parcel-years; a shorter history is as quick to run again


@dataclass(frozen=True)
class CheckpointFile:
    """One replicate's checkpoint file. It is read lazily, and is pickled as its bytes for a cluster."""

    source: Path | bytes

    def restore_run(self, model: SpatialModel, streams: RandomStreams) -> ActiveRun:
        return restore_snapshot(model, streams, read_arrays(self.source))

    def __reduce__(self) -> tuple[type[CheckpointFile], tuple[bytes]]:
        return CheckpointFile, (self.source.read_bytes() if isinstance(self.source, Path) else self.source,)


@dataclass
class DiskCheckpointStore(CheckpointStore):
    """A file per replicate, read from `source_directory` and saved in `output_directory`."""

    source_directory: Path | None
    output_directory: Path
    save_year: int | None = None

    def find(self, replicate: int) -> CheckpointFile | None:
        path = self.source_directory and _get_checkpoint_path(self.source_directory, replicate)
        return CheckpointFile(path) if path and is_intact(path) else None

    def save(self, checkpoint: Checkpoint) -> None:
        self.output_directory.mkdir(exist_ok=True)
        write_arrays(_get_checkpoint_path(self.output_directory, checkpoint.streams.replicate), checkpoint.snapshot)

    def is_unsaved(self, replicate: int) -> bool:
        return self.save_year is not None and not is_intact(_get_checkpoint_path(self.output_directory, replicate))


@dataclass(frozen=True)
class CacheCheckpointStore(CheckpointStore):
    """The years up to `year` that every option of a plan shares, stored in the user's cache.

    Each worker reads and writes the cache of its own host, so the store is its own checkpoint reference.
    """

    fingerprint: str
    year: int

    def find(self, replicate: int) -> Self:
        return self

    def restore_run(self, model: SpatialModel, streams: RandomStreams) -> ActiveRun:
        """Return a replicate at the end of `year`, from the cache if possible."""
        processor = binding.get_host_cpu_name()  # floating-point rounding depends on the CPU
        key = cache.compute_key(self, model.map_years, streams, processor)
        if snapshot := cache.read_entry(key):
            return restore_snapshot(model, streams, snapshot)
        replicate_state = start_run(model, streams)
        run_until(*replicate_state, self.year)
        cache.write_entry(key, create_snapshot(replicate_state))
        return replicate_state


@dataclass(frozen=True)
class History:
    """Where replicates start from, and when they are checkpointed.

    Attributes:
        start_from: The directory of checkpoints to start from.
        save_year: The year at whose end checkpoints are saved.
        cached: The cached years to start from if there is no checkpoint.
    """

    start_from: Path | None = None
    save_year: int | None = None
    cached: CacheCheckpointStore | None = None

    def open_store(self, work_directory: Path) -> CheckpointStore:
        """Return the checkpoint store, which saves under `work_directory` until `publish` is called."""
        return self.cached or DiskCheckpointStore(
            self.start_from, work_directory / HISTORY_DIRECTORY_NAME, self.save_year
        )

    def publish(self, study: PreparedScenario, work_directory: Path, staging_directory: Path) -> None:
        """Put the checkpoints and their index in `staging_directory`, if `save_year` is set."""
        if self.save_year is not None:
            index = {
                "year": self.save_year,
                "map_years": study.model.map_years,
                "past": _digest_history_inputs(study, self.save_year),
            }
            index["checksum"] = _compute_digest(index)
            (staging_directory / HISTORY_DIRECTORY_NAME).mkdir()
            for path in (work_directory / HISTORY_DIRECTORY_NAME).glob("*.npz"):
                try:  # linked and not moved, so that a run interrupted here can still resume
                    (staging_directory / HISTORY_DIRECTORY_NAME / path.name).hardlink_to(path)
                except OSError:
                    (staging_directory / HISTORY_DIRECTORY_NAME / path.name).write_bytes(path.read_bytes())
            (staging_directory / HISTORY_DIRECTORY_NAME / _INDEX_FILE).write_text(json.dumps(index, indent=2), "utf-8")


def _get_checkpoint_path(directory: Path, replicate: int) -> Path:
    return directory / f"{replicate:06d}.npz"


def open_history(
    study: PreparedScenario, start_from: Path | None, save_year: int | None, last_shared_year: int
) -> History:
    """Validate the history options. `last_shared_year` is the last year in which all options are identical."""
    first_year, history = study.model.years[0], History(None, save_year)
    if start_from is not None and (year := _validate_history(study, start_from, last_shared_year)):
        record_input_paths(start_from / HISTORY_DIRECTORY_NAME)
        first_year, history = year, History(start_from / HISTORY_DIRECTORY_NAME, save_year)
    if save_year is not None and not first_year <= save_year <= last_shared_year:
        raise InputError(
            f"{format_option('save_history', save_year)}: must be from {first_year} to {last_shared_year}."
        )
    is_shared = start_from is None and save_year is None and last_shared_year < study.model.years[-1]
    parcel_count, year_count = len(study.model.reef_m2), last_shared_year + 1 - first_year
    is_worth_caching = parcel_count <= MAX_CACHED_PARCELS and parcel_count * year_count >= _MIN_CACHED_PARCEL_YEARS
    if is_shared and is_worth_caching and study.cache_key:
        return History(cached=CacheCheckpointStore(study.cache_key, last_shared_year))
    return history


def _validate_history(study: PreparedScenario, directory: Path, last_shared_year: int) -> int | None:
    """Return the history's last year, or None if another version saved it and it must be rerun."""
    option_text, index_path = format_option("start_from", directory), directory / HISTORY_DIRECTORY_NAME / _INDEX_FILE
    if not index_path.is_file():
        raise InputError(f"{option_text} holds no saved history. Make one with {format_option('save_history')}.")
    try:
        index = json.loads(index_path.read_text("utf-8"))
        year, map_years, saved_digests = index["year"], index["map_years"], index["past"]
        is_current_version = saved_digests[_VERSION_KEY] == _compute_digest(_get_code_version())
        if is_current_version and index.pop("checksum") != _compute_digest(index):
            raise ValueError("checksum mismatch")
    except ValueError, KeyError, TypeError:
        raise InputError(f"{index_path} is damaged. Make a new history with {format_option('save_history')}.") from None
    if not is_current_version:
        study.messages.notes.append(
            f"{format_option('start_from', directory.resolve().name)} was saved by another version. The years "
            f"to {year} are run again. To save that time, make a new history with {format_option('save_history')}."
        )
        return None
    current_digests = _digest_history_inputs(study, year)
    mismatches = [
        f"{name} differs"
        for name in saved_digests | current_digests
        if saved_digests.get(name) != current_digests.get(name)
    ]
    if unmapped_years := [
        map_year for map_year in study.model.map_years if map_year <= year and map_year not in map_years
    ]:
        mismatches.append(f"it has no map of {format_item_list(unmapped_years)}")
    if year > last_shared_year:
        mismatches.append(f"this work parts from the past after {last_shared_year}")
    if mismatches:
        raise InputError(
            f"{option_text} runs to the end of {year}, and is not this scenario's past: "
            f"{'; '.join(mismatches[:6])}. Restore that, or leave it out."
        )
    return year


def _get_code_version() -> tuple[str, str]:
    return __version__, compute_source_digest("spatial.checkpoint")


def _digest_history_inputs(study: PreparedScenario, year: int) -> dict[str, str]:
    """Return a digest of each input that affects the years up to `year`, keyed by its user-facing name."""
    model, rules, lobster = study.model, study.model.rules, study.model.species.lobster
    inputs: dict[str, Any] = {
        _VERSION_KEY: _get_code_version(),
        "ensemble.seed": study.scenario.ensemble.seed,
        "time.start": model.years[0],
        "the reef or how zones divide it": (model.reef_m2, model.cell, model.longitude, model.latitude),
        "areas": (rules.area_names, rules.area),
        "habitat.depth": model.depth_fit,
        "habitat.exposure": model.exposure,
        "what links the reefs": (model.neighbours.pairs, model.urchin_routes, model.lobster_routes),
        "parameters.holling": model.holling,
        "parameters.lobster_growth": None if isinstance(lobster.growth, GrowthCurve) else lobster.growth_matrix,
        "species": model.species,
        "parameters.crowding_counts": model.crowds_on_emergent,
        "initial.surveys": model.starts_as_surveyed,
        "fitted": model.draws,
        "hypotheses": [
            (hypothesis.weight, hypothesis.holling, hypothesis.settings, hypothesis.draws)
            for hypothesis in model.hypotheses
        ],
        "calibration.totals": model.regions,
        "fishery.displace_effort": (rules.displace_effort, rules.undisplaced_until_year),
        **{f"parameters.{name}": setting for name, setting in model.settings.items()},
        **_get_recruitment_inputs(model, year),
    }
    if model.stock_indices is not None:
        inputs["the allocation of lobster stocks"] = True
    if model.zones:  # a history has the series of its own zones alone
        inputs["zones"] = model.zones.names, model.zones.overlap_fractions.indices, model.zones.overlap_fractions.data
    for kind in RULE_TYPES:
        inputs[kind.section] = [
            # Only a harvest rule is identified by its key, which shifts as entries are added.
            replace(
                rule,
                last_year=min(rule.last_year, year),
                entry_key="",
                key=rule.key if getattr(rule, "harvest_rule", None) else "",
            )
            for rule in rules.select_by_type(kind)
            if rule.first_year <= year
        ]
    return {name: _compute_digest(value) for name, value in inputs.items()}


def _compute_digest(value: Any) -> str:
    return hashlib.sha256(_to_bytes(value)).hexdigest()[:16]


def _get_recruitment_inputs(model: SpatialModel, year: int) -> dict[str, Any]:
    last_spawning_year = year - model.species.urchin.years_to_recruit
    temperature, lobsters, mainland = model.temperature, model.lobsters, model.mainland
    if temperature:
        temperature = replace(
            temperature,
            measured_c={
                measured_year: celsius
                for measured_year, celsius in temperature.measured_c.items()
                if measured_year <= last_spawning_year
            },
        )
    if lobsters and lobsters.last_fully_estimated_year >= year:
        lobsters = replace(lobsters.truncate_recruitment(year), future="long-term", recent_years=1)
    if mainland.rises_until >= last_spawning_year:
        mainland = replace(mainland, rises_until=last_spawning_year, max_extra_rise_years=0)
    surge = mainland.surge if mainland.surge and mainland.surge[0] < last_spawning_year else None
    return {"larvae": replace(mainland, surge=surge), "temperature": temperature, "lobsters": lobsters}


def _to_bytes(value: Any) -> bytes:
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        return b"(" + b",".join(map(_to_bytes, value)) + b")"
    if isinstance(value, np.ndarray | np.number | int | float):
        return np.asarray(value, float).tobytes()
    return repr(value).encode()
