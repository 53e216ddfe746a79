"""Digests of inputs by content, independent of file names, schema defaults and the processor."""

import hashlib
import json
import re
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, fields, is_dataclass
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from habitats.errors import InputError
from kelpcast.scenario import loader
from kelpcast.scenario.stored_paths import compute_file_checksum

FIT_FORMAT = 2
FORMAT_COLUMN = "fit_format"
FORMAT_1_PREFIX = "checksum of "
PROVENANCE_PREFIX = "evidence of "
CHECKSUM_MODULUS = 10**7  # a fit file stores seven significant digits
_PREFIX = "digest of "
_OBSERVED = "observed "
_LAST_RECORD = " last record"
_YEARLY = re.compile(r"(.+) in (-?\d+)")
_DBF_DATE_END = 4  # a dBase file begins with a version byte and the date of writing
_TEXT_SUFFIXES = {".asc", ".cpg", ".csv", ".geojson", ".json", ".kml", ".prj", ".toml", ".tsv", ".txt"}

FitCommand = Literal["assess", "calibrate"]


class ChangedInput(NamedTuple):
    """An input that differs from the one a fit used, and the command that made the fit."""

    name: str
    command: FitCommand


def _digest_file(path: Path) -> str:
    """Ignore what changes when the same data are saved again: line endings, and the time of writing."""
    suffix = path.suffix.lower()
    if suffix in _TEXT_SUFFIXES:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    if suffix == ".dbf":
        return hashlib.sha256(path.read_bytes()[_DBF_DATE_END:]).hexdigest()
    if suffix == ".gpkg":
        with suppress(sqlite3.Error):  # the map reader reports a damaged file
            return _digest_geopackage(path)
    return compute_file_checksum(path)


def _digest_geopackage(path: Path) -> str:
    """Digest the CRS, column names and rows of each layer, and the layer names if there are several."""
    digest = hashlib.sha256()
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
        layers = database.execute(
            "SELECT table_name, organization, organization_coordsys_id, definition, min_x, min_y, max_x, max_y, "
            "data_type FROM gpkg_contents JOIN gpkg_spatial_ref_sys USING (srs_id) ORDER BY table_name"
        ).fetchall()
        for name, authority, code, definition, *extent, data_type in layers:
            rows = database.execute('SELECT * FROM "{}" ORDER BY 1'.format(name.replace('"', '""')))
            header = [
                name if len(layers) > 1 else None,
                code if authority == "EPSG" else definition,
                None if data_type == "features" else extent,
                [column[0] for column in rows.description],
            ]
            for value in chain(header, chain.from_iterable(rows)):
                digest.update(value if isinstance(value, bytes) else f"{value!r},".encode())
    return digest.hexdigest()


def _canonicalise(value: Any) -> Any:
    """Convert `value` to JSON types. Numbers keep nine significant digits, and None fields are omitted."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return f"{float(value):.0f}" if float(value).is_integer() else f"{float(value):.9g}"
    if isinstance(value, Path):
        return [_digest_file(path) for path in loader.iterate_input_files(value)]
    if isinstance(value, np.ndarray | np.generic):
        return _canonicalise(value.tolist())
    if isinstance(value, BaseModel):
        return _canonicalise(dict(value))
    if is_dataclass(value):
        return _canonicalise({item.name: getattr(value, item.name) for item in fields(value)})
    if isinstance(value, Mapping):
        return {str(key): _canonicalise(item) for key, item in value.items() if item is not None}
    return [_canonicalise(item) for item in value]


def digest_content(value: Any) -> str:
    """Return the SHA-256 of a value, a scenario section or a Path. Files count by content alone."""
    return hashlib.sha256(json.dumps(_canonicalise(value), sort_keys=True).encode()).hexdigest()


def compute_checksum(value: Any) -> int:
    """Return `digest_content`, shortened to fit in a column of a fit file."""
    return int(digest_content(value), 16) % CHECKSUM_MODULUS


def compute_unordered_checksum(items: Iterable[Any]) -> int:
    """Return a checksum of `items` that does not depend on their order."""
    return compute_checksum(sorted(map(digest_content, items)))


def is_digest_column(name: str) -> bool:
    """Return whether a fit file's column holds its format or a checksum of its inputs, in any format."""
    return name == FORMAT_COLUMN or name.startswith((_PREFIX, FORMAT_1_PREFIX))


def get_fit_format(columns: Mapping[str, Any], file_name: str = "The fit") -> int:
    """Return the format version in a fit's `columns`. Raise InputError if it is newer than FIT_FORMAT."""
    fit_format = int(np.max(columns.get(FORMAT_COLUMN, 1)))
    if fit_format > FIT_FORMAT:
        raise InputError(f"{file_name} has format {fit_format}; expected at most {FIT_FORMAT}. Upgrade kelpcast.")
    return fit_format


def format_years(years: Iterable[int]) -> str:
    """Format the range of `years`, as in "2005" or "2005 to 2010"."""
    years = sorted(years)
    return str(years[0]) if len(years) == 1 else f"{years[0]} to {years[-1]}"


@dataclass
class YearlyDigest:
    """An input that gains years, such as a catch table.

    Attributes:
        values: A checksum for each fitted year that has the input.
        last_record: The last year that a table records, or 0 without a table.
        tolerance: The largest difference that is no change, where `values` are measurements.
    """

    values: dict[int, int] = field(default_factory=dict)
    last_record: int = 0
    tolerance: int = 0

    def find_changed_years(self, current: YearlyDigest) -> list[int]:
        """Return the years whose values differ in `current`, ignoring rows appended after `last_record`."""
        appended = range(self.last_record + 1, current.last_record + 1) if self.last_record else range(0)
        return [
            year
            for year in sorted(self.values.keys() | current.values.keys())
            if year not in appended
            and abs(self.values.get(year, -CHECKSUM_MODULUS) - current.values.get(year, -CHECKSUM_MODULUS))
            > current.tolerance
        ]


@dataclass
class InputDigest:
    """Checksums of the inputs of one fit.

    Attributes:
        settings: By scenario key. A key that either digest lacks is not compared.
        yearly: By scenario key.
        observations: By "source: item". They match by checksum, so renaming or adding one is no change.
    """

    settings: dict[str, int] = field(default_factory=dict)
    yearly: dict[str, YearlyDigest] = field(default_factory=dict)
    observations: dict[str, int] = field(default_factory=dict)

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> Self | None:
        """Parse the digest in a fit file's `columns`. Return None if there is none, as in format 1."""
        digest = cls()
        for header in (header for header in columns if header.startswith(_PREFIX)):
            name, value = header.removeprefix(_PREFIX), round(float(np.max(columns[header])))
            if name.startswith(_OBSERVED):
                digest.observations[name.removeprefix(_OBSERVED)] = value
            elif name.endswith(_LAST_RECORD):
                digest.yearly.setdefault(name.removesuffix(_LAST_RECORD), YearlyDigest()).last_record = value
            elif match := _YEARLY.fullmatch(name):
                digest.yearly.setdefault(match[1], YearlyDigest()).values[int(match[2])] = value
            else:
                digest.settings[name] = value
        return digest if digest.settings else None

    def to_columns(self, fit_format: int = FIT_FORMAT) -> dict[str, float]:
        """Return the digest and `fit_format` as columns of a fit file."""
        columns = self.settings | {_OBSERVED + name: value for name, value in self.observations.items()}
        for key, series in self.yearly.items():
            columns[key + _LAST_RECORD] = series.last_record
            columns |= {f"{key} in {year}": value for year, value in series.values.items()}
        return {FORMAT_COLUMN: fit_format} | {_PREFIX + name: value for name, value in columns.items()}

    def find_changes(self, current: InputDigest) -> list[str]:
        """Name each input of this digest that differs in `current`."""
        changes = [key for key, value in self.settings.items() if current.settings.get(key, value) != value]
        for key, series in self.yearly.items():
            if key in current.yearly and (years := series.find_changed_years(current.yearly[key])):
                changes.append(f"{key} in {format_years(years)}")
        return changes + self._find_missing_observations(current)

    def _find_missing_observations(self, current: InputDigest) -> list[str]:
        """Name the observations that `current` lacks.

        A source that `current` omits altogether is no change: using a fit does not need its observations.
        """
        sources = {name.partition(": ")[0] for name in current.observations}
        checksums = set(current.observations.values())
        return [
            name.partition(": ")[2]
            for name, value in self.observations.items()
            if name.partition(": ")[0] in sources and value not in checksums
        ]
