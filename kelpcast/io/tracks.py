"""Particle trajectories and statuses from NetCDF, Zarr, Parquet or CSV files.

Reading of particle trajectories from NetCDF, Zarr, Parquet or CSV.

OpenDrift, Ichthyop and Parcels 3 write one row for each particle. Parcels 4, CF ragged arrays and most tables have one
row for each position. All are read in batches, to bound memory use.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
lazy from pyarrow.parquet import ParquetFile

from habitats.errors import InputError, emit_warning, format_item_list, log_read_detail
from habitats.io.netcdf import TimeEncoding, is_netcdf, open_dataset
from habitats.io.text import normalise_header, normalise_label

DRIFTING, STOPPED, SETTLED, LOST, UNRELEASED = range(5)
STATUS_HEADERS = "status", "mortality", "exitcode", "fate", "state", "alive", "dead", "settled"
_STATUS_PATTERNS = {
    UNRELEASED: r"(not|un).*(released|seeded)|waiting",
    DRIFTING: r"|active|alive|moving|drifting|swimming|ok|(not|un)settled",
    LOST: r".*(dead|died|death|kill|eaten|starv|mortal|outside|outof|left|missing|nodata|lost).*",
    SETTLED: r".*(settle|recruit).*",
}
# Default meanings of status codes, for a file that declares none.
# The exit codes are the Connectivity Modeling System's.
_CMS_EXIT_MEANINGS = "moving", "left the model", "too close to land", "dead", "settled", "no data"
_DEFAULT_CODE_MEANINGS = {
    "exitcode": {str(-code): meaning for code, meaning in enumerate(_CMS_EXIT_MEANINGS)},
    "mortality": {"0": "alive"} | {str(code): "dead" for code in range(1, 10)},
    "alive": {"1": "alive", "true": "alive", "0": "dead", "false": "dead"},
    "dead": {"0": "alive", "false": "alive", "1": "dead", "true": "dead"},
    "settled": {"0": "moving", "false": "moving", "1": "settled", "true": "settled"},
}
_STATUS_DESCRIPTIONS = {
    DRIFTING: "drifting",
    STOPPED: "able to settle",
    SETTLED: "settled",
    LOST: "lost",
    UNRELEASED: "not yet released",
}


class StatusDecoder:
    """Maps a tracker's status codes to DRIFTING, STOPPED, SETTLED, LOST or UNRELEASED.

    Args:
        lost_statuses: Status names or codes that the user declares unable to settle.
    """

    def __init__(self, lost_statuses: Sequence[str] = ()) -> None:
        self._lost_statuses = lost_statuses
        self._decoded: dict[tuple[str, str, str], int] = {}  # keyed by (header, code, meaning)

    def decode_statuses(self, header: str, attributes: Mapping[Any, Any], values: np.ndarray) -> np.ndarray:
        """Return the status constant for each of `values`, in the same shape. A missing value is DRIFTING."""
        meanings = _DEFAULT_CODE_MEANINGS.get(normalise_header(header), {"0": "active"}) | _read_declared_meanings(
            attributes
        )
        code_indices, codes = pd.factorize(values.ravel())
        statuses = []
        for code in map(normalise_label, np.asarray(codes).tolist()):
            meaning = meanings.get(code.lower(), code)
            status = next(
                (
                    state
                    for state, pattern in _STATUS_PATTERNS.items()
                    if re.fullmatch(pattern, normalise_header(meaning))
                ),
                STOPPED,
            )
            statuses.append(LOST if {code, meaning} & {*self._lost_statuses} else status)
            self._decoded[header, code, meaning] = statuses[-1]
        return np.array([*statuses, DRIFTING], np.int8)[code_indices].reshape(values.shape)

    def report_statuses(self, file_name: str) -> None:
        """Report how each status was decoded, and raise InputError if one of `lost_statuses` never occurred."""
        observed_statuses = sorted({text for _, *texts in self._decoded for text in texts})
        if unused := [text for text in self._lost_statuses if text not in observed_statuses]:
            raise InputError(
                f"lost: {file_name} has no status {format_item_list(unused)}. It has "
                f"{format_item_list(observed_statuses)}."
            )
        summary = "; ".join(
            f"{header} {meaning!r} as {_STATUS_DESCRIPTIONS[status]}"
            for (header, _, meaning), status in self._decoded.items()
        )
        if unrecognised := [meaning for (*_, meaning), status in self._decoded.items() if status == STOPPED]:
            emit_warning(f'{file_name} takes {summary}. If one cannot settle, set lost = ["{unrecognised[0]}"].')
        elif summary:
            log_read_detail(f"{file_name} takes {summary}.")


def _read_declared_meanings(attributes: Mapping[Any, Any]) -> dict[str, str]:
    """Return the meaning of each code, from CF flag attributes or Ichthyop's attribute for each mortality cause."""
    if "flag_meanings" in attributes and "flag_values" in attributes:
        codes = re.findall(r"-?[\d.]+", str(np.ravel(attributes["flag_values"]).tolist()))
        return dict(zip(map(normalise_label, codes), str(attributes["flag_meanings"]).split(), strict=False))
    causes = {str(code): str(name) for name, code in attributes.items() if "unit" not in name}
    return {
        code: name if code == "0" else f"lost: {name}"
        for code, name in causes.items()
        if code.isdecimal() and causes.get("0") == "alive"
    }


_TIME_UNITS = "seconds", "minutes", "hours", "days"
_COLUMN_ALIASES = {
    "longitude": ("lon", "longitude", "x"),
    "latitude": ("lat", "latitude", "y"),
    "time": ("time", "t", "date", "datetime", *(f"time{unit}" for unit in _TIME_UNITS)),
    "particle": ("particleid", "trajectory", "trajectoryid", "particle", "pid", "track", "id"),
    "age": ("age", *(f"age{unit}" for unit in _TIME_UNITS)),
}
# Particle IDs may restart for each value of these columns.
_RUN_COLUMNS = "run", "runid", "simulation", "cohort", "release", "releaseid", "releasedate", "releaseyear"
_IGNORED_COLUMNS = ("", "unnamed0", "id", "index", "obs", "z", "depth", "temperature", "salinity", "distance")
_POSITION_BATCH_SIZE = 2_000_000
_UNIX_EPOCH_DAYS = TimeEncoding(1, "1970-01-01", "proleptic_gregorian")

Columns = dict[str, tuple[np.ndarray, Any]]  # (values, attributes) by column name


def _find_column(names: Iterable[Any], quantity: str, file_name: str) -> str:
    """Return the one of `names` that holds `quantity`. Only "age" is optional, and gives "" if absent."""
    by_key = {normalise_header(name): name for name in names}
    for name in _COLUMN_ALIASES[quantity]:
        if name in by_key:
            return by_key[name]
    if quantity == "age":
        return ""
    raise InputError(f"{file_name} has no {quantity} among {format_item_list(by_key.values(), 12)}. Add or rename it.")


class TrackFile:
    """A particle tracker's output file.

    Attributes:
        time_encoding: How times were decoded. It is valid once a batch has been read.
        time_unit_note: A message for the user if the time unit had to be assumed, otherwise "".
    """

    def __init__(self, path: Path, time_units: str | None = None, lost_statuses: Sequence[str] = ()) -> None:
        self.path = path
        self.name = path.name
        self._time_units = time_units
        self.status_decoder = StatusDecoder(lost_statuses)
        self.time_encoding = _UNIX_EPOCH_DAYS
        self.time_unit_note = ""

    def iter_batches(self) -> Iterator[pd.DataFrame]:
        """Yield batches of positions, with one row for each particle and time.

        The columns are particle, day, longitude, latitude and fate, and age and year if available. Age is in days, or
        is negated if its unit is unknown. A position may be NaN.
        """
        is_array_format = self.path.is_dir() or is_netcdf(self.path)
        try:
            for particle_ids, columns in self._iter_array_batches() if is_array_format else self._iter_table_batches():
                yield self._build_batch(particle_ids, columns)
        except InputError:
            raise
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{self.name} cannot be read as particle tracks ({error}). Give a tracker's "
                "NetCDF, Zarr or Parquet output, or a CSV of particle, time, longitude and "
                "latitude."
            ) from None

    def _build_batch(self, particle_ids: np.ndarray, columns: Columns) -> pd.DataFrame:
        batch: dict[str, Any] = {"particle": particle_ids, "fate": DRIFTING}
        for quantity, max_degrees in ("longitude", 360), ("latitude", 90):
            degrees = columns[_find_column(columns, quantity, self.name)][0].astype(float)
            batch[quantity] = np.where(abs(degrees) < 1e19, degrees, np.nan)
            if (abs(batch[quantity]) > max_degrees).any():
                raise InputError(f"{self.name} has positions that are not degrees. Convert them.")
        header = _find_column(columns, "time", self.name)
        batch["day"] = self._convert_to_days(header, *columns[header])
        if header := _find_column(columns, "age", self.name):
            encoding = self._infer_time_encoding(header, *columns[header])
            batch["age"] = _to_numeric_times(columns[header][0]) * (encoding.step_days if encoding else -1)
        for header, (values, attributes) in columns.items():
            if normalise_header(header) in STATUS_HEADERS:
                batch["fate"] = np.maximum(
                    batch["fate"], self.status_decoder.decode_statuses(header, attributes, values)
                )
            elif normalise_header(header) in ("year", "releaseyear") and not self.time_encoding.origin:
                batch["year"] = values
        return pd.DataFrame(batch).dropna(subset="day")

    def _infer_time_encoding(
        self, header: str, values: np.ndarray, attributes: Mapping[Any, Any]
    ) -> TimeEncoding | None:
        if values.dtype.kind in "Mm":
            return _UNIX_EPOCH_DAYS if values.dtype.kind == "M" else TimeEncoding(1)
        header_attributes = [{"units": unit} for unit in _TIME_UNITS if normalise_header(header).endswith(unit)]
        declared_attributes = attributes if attributes.get("units") or attributes.get("unit") else None
        return next(
            (
                TimeEncoding.from_attributes(candidate, self.name)
                for candidate in [declared_attributes, *header_attributes]
                if candidate
            ),
            None,
        )

    def _convert_to_days(self, header: str, times: np.ndarray, attributes: Mapping[Any, Any]) -> np.ndarray:
        if times.dtype.kind in "OU":
            times = pd.to_datetime(times, format="ISO8601", utc=True).tz_localize(None).to_numpy()
        if self._time_units and times.dtype.kind in "Mm":
            raise InputError(f"time_units has no effect, as {self.name} has dates. Remove it.")
        time_attributes = {**attributes, "units": self._time_units} if self._time_units else attributes
        encoding = self._infer_time_encoding(header, times, time_attributes)
        if encoding is None:
            encoding = TimeEncoding.from_attributes({"units": "seconds"}, self.name)
            self.time_unit_note = (
                'Its times have no unit, and are taken as seconds. If they are not, set time_units = "days" or "hours".'
            )
            log_read_detail(f"{self.name}: {self.time_unit_note}")
        self.time_encoding = encoding
        return _to_numeric_times(times) * encoding.step_days

    def _iter_array_batches(self) -> Iterator[tuple[np.ndarray, Columns]]:
        path = self.path
        open_options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
        source = (
            xr.open_dataset(path, engine="zarr", consolidated=False, **open_options)
            if path.is_dir()
            else open_dataset(path, **open_options)
        )
        with source as dataset:
            by_name = {str(name): variable for name, variable in dataset.variables.items()}
            by_any_name = {variable.attrs.get("standard_name", ""): variable for variable in by_name.values()} | by_name
            headers = [_find_column(by_any_name, quantity, self.name) for quantity in ("time", "longitude", "latitude")]
            time, lon, lat = (by_any_name[header] for header in headers)
            if lon.dims != lat.dims or lon.ndim > 2 or not set(time.dims) <= set(lon.dims):
                raise ValueError("its positions are not by particle and time")
            headers += [
                name for name in by_name if normalise_header(name) in (*STATUS_HEADERS, *_COLUMN_ALIASES["age"])
            ]
            variables = {header: by_any_name[header] for header in headers}
            yield from (
                _iter_ragged_batches(dataset, variables, self.name)
                if lon.ndim == 1
                else _iter_rectangular_batches(variables)
            )

    def _iter_table_batches(self) -> Iterator[tuple[np.ndarray, Columns]]:
        attributes: dict[str, dict[str, str]] = {}
        if self.path.suffix.lower() == ".parquet":
            parquet_file = ParquetFile(self.path)
            for field in parquet_file.schema_arrow:
                metadata = (field.metadata or {}).items()
                attributes[field.name] = {name.decode(): value.decode() for name, value in metadata}
            frames = (batch.to_pandas() for batch in parquet_file.iter_batches(_POSITION_BATCH_SIZE))
        else:
            header_line = ",".join(pd.read_csv(self.path, nrows=0, encoding="utf-8-sig").columns)
            csv_options: dict[str, Any] = {"sep": max(",;\t", key=header_line.count), "encoding": "utf-8-sig"}
            frames = pd.read_csv(self.path, chunksize=_POSITION_BATCH_SIZE, **csv_options)
        for frame in (batch.dropna(how="all") for batch in frames):
            columns = {header: (series.to_numpy(), attributes.get(header, {})) for header, series in frame.items()}
            headers = {quantity: _find_column(frame, quantity, self.name) for quantity in _COLUMN_ALIASES}
            self._convert_to_days(headers["time"], columns[headers["time"]][0][:1], columns[headers["time"]][1])
            run_columns = list(_RUN_COLUMNS)
            if not self.time_encoding.origin:
                run_columns.append("year")
            if "exitcode" in frame:
                run_columns.append("location")
            id_columns = [headers["particle"], *(header for header in frame if normalise_header(header) in run_columns)]
            unread_columns = frame.columns.difference([*headers.values(), *id_columns])
            expected_columns = (*STATUS_HEADERS, *_IGNORED_COLUMNS)
            unread_columns = [header for header in unread_columns if normalise_header(header) not in expected_columns]
            if unread_columns:
                emit_warning(
                    f"{self.name}: these columns are not read: {format_item_list(unread_columns)}. If one tells runs "
                    "apart, name it 'run'; if it says which particles died, name it 'status'."
                )
            # One blank row turns a batch's integer IDs into floats, which would hash to different particles.
            id_frame = frame[id_columns].convert_dtypes()
            yield pd.util.hash_pandas_object(id_frame, index=False).to_numpy(), columns


def _to_numeric_times(times: np.ndarray) -> np.ndarray:
    """Convert datetimes to days since 1970 and timedeltas to days. Other values keep their unit."""
    if times.dtype.kind == "M":
        times = times - np.datetime64("1970-01-01")
    return times / np.timedelta64(1, "D") if times.dtype.kind == "m" else times.astype(float)


def _iter_rectangular_batches(variables: dict[str, xr.Variable[Any, Any]]) -> Iterator[tuple[np.ndarray, Columns]]:
    """Yield flattened batches from arrays with a particle dimension and an observation dimension."""
    time, lon, lat, *_ = variables.values()
    observation_dim = time.dims[0] if time.ndim == 1 else lon.dims[normalise_header(lon.dims[0]) not in ("obs", "time")]
    (particle_dim,) = (dim for dim in lon.dims if dim != observation_dim)
    particles_per_batch = max(_POSITION_BATCH_SIZE // max(lon.sizes[observation_dim], 1), 1)
    for start in range(0, lon.sizes[particle_dim], particles_per_batch):
        selection = {particle_dim: slice(start, start + particles_per_batch)}
        columns = {}
        has_position = np.isfinite(lat.isel(selection).transpose(particle_dim, observation_dim).values)
        sizes = dict(zip((particle_dim, observation_dim), has_position.shape, strict=True))
        for header, variable in variables.items():
            values = variable.isel(selection, missing_dims="ignore").set_dims(sizes).values
            if observation_dim not in variable.dims:  # a per-particle value applies to the end of the trajectory
                is_last = has_position[:, ::-1].cumsum(axis=1)[:, ::-1] <= 1
                values = np.where(is_last, values, np.nan)
            columns[header] = values.ravel(), variable.attrs
        yield np.repeat(start + np.arange(sizes[particle_dim]), sizes[observation_dim]), columns


def _iter_ragged_batches(
    dataset: xr.Dataset, variables: dict[str, xr.Variable[Any, Any]], file_name: str
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Yield batches from CF contiguous or indexed ragged arrays, or from a flat list of positions."""
    _, lon, *_ = variables.values()
    (observation_dim,) = lon.dims
    all_variables = dataset.variables.values()
    count_variable = next(
        (variable for variable in all_variables if variable.attrs.get("sample_dimension") == observation_dim), None
    )
    index_variable = next((variable for variable in all_variables if "instance_dimension" in variable.attrs), None)
    if count_variable is None and index_variable is None:
        candidates = (name for name in dataset.variables if dataset[name].dims == (observation_dim,))
        index_variable = dataset[_find_column(candidates, "particle", file_name)].variable
    trajectory_ends = np.zeros(0) if count_variable is None else np.nan_to_num(count_variable.values).cumsum()
    for start in range(0, dataset.sizes[observation_dim], _POSITION_BATCH_SIZE):
        rows = np.arange(start, min(start + _POSITION_BATCH_SIZE, dataset.sizes[observation_dim]))
        selection = slice(start, rows[-1] + 1)
        particle_ids = (
            np.searchsorted(trajectory_ends, rows, "right")
            if index_variable is None
            else index_variable[selection].values
        )
        columns: Columns = {}
        for header, variable in variables.items():
            if variable.dims == (observation_dim,):
                columns[header] = variable[selection].values, variable.attrs
            else:  # a per-particle value applies to the end of the trajectory
                last_indices = len(particle_ids) - 1 - np.unique(particle_ids[::-1], return_index=True)[1]
                columns[header] = np.full(len(rows), np.nan), variable.attrs
                columns[header][0][last_indices] = variable.values[particle_ids[last_indices].astype(int)]
        yield particle_ids, columns
