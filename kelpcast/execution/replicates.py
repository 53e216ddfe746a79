"""Storage of finished replicates, and simulation of those that are missing."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from pathlib import Path
from typing import Self

import numpy as np

from kelpcast.execution.ensemble import record_outputs, run_ensemble
from kelpcast.execution.executors import Executor
from kelpcast.execution.history_store import History
from kelpcast.io.array_store import is_intact, open_atomically, read_arrays, write_arrays
from spatial.area_series import list_zone_measures
from spatial.checkpoint import Branch, Branches
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams
from spatial.recorders import Record, list_map_layers

_MAX_BLOCK_VALUES = 4_000_000


def _split_record(record: Record) -> tuple[np.ndarray, Record]:
    """Return the record's cell and zone values as one flat float32 array, and its remaining series."""
    series = dict(record)
    spatial_arrays = [series.pop("first_barrens_year"), series.pop("maps")]
    spatial_arrays += [series.pop("zones").swapaxes(0, 1)] if "zones" in series else []
    return np.concatenate([array.ravel() for array in spatial_arrays], dtype="<f4"), series


class ReplicateStore(ABC):
    """A store of `count` replicates, from which results are computed."""

    def __init__(self, count: int) -> None:
        self.count = count

    @abstractmethod
    def find_missing(self) -> list[int]: ...

    @abstractmethod
    def save(self, index: int, record: Record) -> None: ...

    @abstractmethod
    def _read_replicate_series(self, index: int) -> Record: ...

    @abstractmethod
    def _read_replicate_values(self, index: int, start: int, size: int) -> np.ndarray: ...

    def select_first(self, count: int) -> Self:
        """Return a view of the first `count` replicates."""
        view = copy(self)
        view.count = count
        return view

    def read_series(self) -> Record:
        """Return everything but the cell and zone values, with replicate as the first axis."""
        stacked: Record = {}
        for index in range(self.count):
            for name, values in self._read_replicate_series(index).items():
                if name not in stacked:
                    stacked[name] = np.empty((self.count, *values.shape), np.float32)
                stacked[name][index] = values
        return stacked

    def iter_cell_blocks(self, first_layer: int, layer_count: int, cell_count: int) -> Iterator[np.ndarray]:
        """Yield the concatenated layers in blocks of shape (value_count, replicate_count).

        Layer 0 is the first year of barrens. The maps follow by year, then in the order of `map_layers`.
        """
        first_offset, end_offset = first_layer * cell_count, (first_layer + layer_count) * cell_count
        block_size = max(_MAX_BLOCK_VALUES // self.count, 1)
        for start in range(first_offset, end_offset, block_size):
            yield np.ascontiguousarray(self._read_values(start, min(block_size, end_offset - start)).T)

    def read_map(self, model: SpatialModel, year: int, layer: str) -> np.ndarray:
        """Return `layer` in `year`, with shape (replicate_count, cell_count)."""
        layers, cell_count = list_map_layers(model), model.cell_count
        layer_index = 1 + model.map_years.index(year) * len(layers) + layers.index(layer)
        return self._read_values(layer_index * cell_count, cell_count)

    def read_zone_series(self, model: SpatialModel, measure: str) -> np.ndarray:
        """Return `measure`, with shape (replicate_count, year_count, zone_count)."""
        assert model.zones is not None
        zone_offset = model.cell_count * (1 + len(model.map_years) * len(list_map_layers(model)))
        size = len(model.years) * len(model.zones.names)
        start = zone_offset + list_zone_measures(model.rules).index(measure) * size
        return self._read_values(start, size).reshape(self.count, len(model.years), -1)

    def _read_values(self, start: int, size: int) -> np.ndarray:
        values = np.empty((self.count, size), np.float32)
        for index in range(self.count):
            values[index] = self._read_replicate_values(index, start, size)
        return values


class DiskReplicateStore(ReplicateStore):
    """A directory with two files per replicate, so that memory use is constant and a run can resume."""

    def __init__(self, directory: Path, count: int) -> None:
        super().__init__(count)
        self._directory = directory
        directory.mkdir(parents=True, exist_ok=True)

    def find_missing(self) -> list[int]:
        return [index for index in range(self.count) if not self._is_intact(index)]

    def _is_intact(self, index: int) -> bool:
        series_path, values_path = self._get_path(index, "npz"), self._get_path(index, "f32")
        if not (is_intact(series_path) and values_path.is_file()):
            return False
        return zlib.crc32(values_path.read_bytes()) == int(read_arrays(series_path)["values_crc32"])

    def save(self, index: int, record: Record) -> None:
        values, series = _split_record(record)
        with open_atomically(self._get_path(index, "f32")) as stream:
            stream.write(values.data)
        # As the fields of one array, because each array in the file is slow to open.
        fields = np.dtype([(name, "<f4", array.shape) for name, array in series.items()])
        arrays = {"series": np.array(tuple(series.values()), fields), "values_crc32": zlib.crc32(values.data)}
        write_arrays(self._get_path(index, "npz"), arrays)

    def _read_replicate_series(self, index: int) -> Record:
        series = read_arrays(self._get_path(index, "npz"))["series"]
        return {name: series[name] for name in series.dtype.names or ()}

    def _read_replicate_values(self, index: int, start: int, size: int) -> np.ndarray:
        return np.fromfile(self._get_path(index, "f32"), "<f4", size, offset=4 * start)

    def _get_path(self, index: int, suffix: str) -> Path:
        return self._directory / f"{index:06d}.{suffix}"


class MemoryReplicateStore(ReplicateStore):
    """A store that holds its replicates in memory."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._records_by_index: dict[int, tuple[np.ndarray, Record]] = {}

    def find_missing(self) -> list[int]:
        return [index for index in range(self.count) if index not in self._records_by_index]

    def save(self, index: int, record: Record) -> None:
        self._records_by_index[index] = _split_record(record)

    def _read_replicate_series(self, index: int) -> Record:
        return self._records_by_index[index][1]

    def _read_replicate_values(self, index: int, start: int, size: int) -> np.ndarray:
        return self._records_by_index[index][0][start : start + size]


def run_missing_replicates(
    stores: Sequence[ReplicateStore],
    subject: SpatialModel | Branches,
    replicate_streams: Sequence[RandomStreams],
    executor: Executor,
    label: str = "Replicates",
    history: History | None = None,
    work_directory: Path | None = None,
) -> None:
    """Simulate the replicates that `stores` lack. `history` requires `work_directory`, for its checkpoints.

    A model takes one store, and branches take one each.
    """
    branches = subject if isinstance(subject, Branches) else Branches.from_model(subject)
    if (year := branches.baseline_year) is not None:
        branches = branches._replace(branches=[Branch(branches.model, year, last_year=year), *branches.branches])
    checkpoints = history.open_store(work_directory) if history and work_directory else None
    incomplete = {index for store in stores for index in store.find_missing()}
    if checkpoints:
        incomplete |= {
            index for index, streams in enumerate(replicate_streams) if checkpoints.is_unsaved(streams.replicate)
        }
    missing = sorted(incomplete)
    missing_streams = [replicate_streams[index] for index in missing]
    results = run_ensemble(branches, missing_streams, record_outputs, executor, label, checkpoints)
    for index, records in zip(missing, results, strict=True):
        baseline = {} if year is None else {"usual_fishable_kg_per_ha": records.pop(0)["fishable_kg_per_ha"][-1]}
        for store, record in zip(stores, records, strict=True):
            store.save(index, record | baseline)
