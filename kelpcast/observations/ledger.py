"""The ledger of a fit: which observations it used, identified by measure, year and location.

Each entry is a column of the fitted draws. Its header holds the identity and a checksum of the
values, and its value is the number of such observations. Source names and row order play no part.
"""

import json
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from habitats.parcels import Parcels
from kelpcast.observations.base import Observation, ObservationModel
from kelpcast.observations.footprints import Footprint
from kelpcast.scenario.digest import PROVENANCE_PREFIX
from spatial.random_streams import HISTORY_UNTIL_KEY, LAST_SURVEY_YEAR_KEY

FULL_FIT_YEAR = f"{PROVENANCE_PREFIX}the full fit"
_ENTRY_HEADER = re.compile(rf"{PROVENANCE_PREFIX}(.+) at (\S+) (\S+) radius (\S+) area (\S+) checksum (\d+) in (\d+)")
_NAMED_HEADER = re.compile(rf"{PROVENANCE_PREFIX}(.+) in (\d+)")
_CHECKSUM_MODULUS = 10**7  # a fitted file keeps seven digits


class Status(StrEnum):
    NEW = "new"
    USED = "used"
    REVISED = "revised"  # the fit used other values
    LATE = "late"  # the fit covers its year, and did not use it


class _Entry(NamedTuple):
    measure: str
    year: int
    footprint: Footprint
    checksum: int

    @classmethod
    def from_observation(cls, observation: Observation) -> _Entry:
        return cls(observation.measure, observation.year, observation.footprint, _compute_checksum(observation.values))

    @property
    def header(self) -> str:
        longitude, latitude, radius_m, area_m2 = self.footprint
        location = f"{longitude:.6f} {latitude:.6f} radius {radius_m:.0f} area {area_m2:.0f}"
        return f"{PROVENANCE_PREFIX}{self.measure} at {location} checksum {self.checksum} in {self.year}"


def _compute_checksum(values: Iterable[float]) -> int:
    return zlib.crc32(json.dumps([f"{value:.5g}" for value in values]).encode()) % _CHECKSUM_MODULUS


def count_entries(observations: Iterable[Observation]) -> dict[str, float]:
    """Return the ledger columns that record `observations`."""
    return dict(Counter(_Entry.from_observation(observation).header for observation in observations))


def build_ledger(evidence: Iterable[ObservationModel], parcels: Parcels) -> dict[str, float]:
    """Return the ledger columns of a fit to `evidence`."""
    return count_entries(observation for source in evidence for observation in source.list_observations(parcels))


def get_full_fit_year(draw: Mapping[str, Any]) -> int:
    """Return the last year of the full fit, before any update, or 0 if there was none."""
    return int(draw.get(FULL_FIT_YEAR, max(draw.get(name, 0) for name in (HISTORY_UNTIL_KEY, LAST_SURVEY_YEAR_KEY))))


class Ledger:
    """The ledger in one `draw` of a fit, compared with a scenario's `evidence`.

    Fits by earlier releases have *named* entries: one checksum for each source name and year.
    """

    def __init__(self, draw: Mapping[str, Any], evidence: Sequence[ObservationModel], parcels: Parcels) -> None:
        self.full_fit_year = get_full_fit_year(draw)
        self.observations = {source: source.list_observations(parcels) for source in evidence if source.title}
        self._unmatched: dict[tuple[str, int], list[_Entry]] = defaultdict(list)
        self._named: dict[tuple[str, int], int] = {}
        for header, value in draw.items():
            if match := _ENTRY_HEADER.fullmatch(header):
                measure, *location, checksum, year = match.groups()
                entry = _Entry(measure, int(year), Footprint(*map(float, location)), int(checksum))
                self._unmatched[measure, entry.year] += [entry] * int(value)
            elif match := _NAMED_HEADER.fullmatch(header):
                self._named[match[1], int(match[2])] = int(value)
        self._has_full_fit = any(year <= self.full_fit_year for _, year in (*self._unmatched, *self._named))
        self._named_checksums = self._compute_named_checksums()
        self._used = self._match_entries()

    def _compute_named_checksums(self) -> dict[tuple[str, int], int]:
        values: dict[tuple[str, int], list[float]] = defaultdict(list)
        for source, observations in self.observations.items():
            for year in {observation.year for observation in observations}:
                values[source.title, year].extend(source.get_legacy_ledger_values(year))
        return {key: _compute_checksum(sorted(year_values)) for key, year_values in values.items()}

    def _match_entries(self) -> set[Observation]:
        """Return the observations that have an entry, and remove those entries from `_unmatched`."""
        used, entries = set(), {key: list(group) for key, group in self._unmatched.items()}
        for observation in (observation for group in self.observations.values() for observation in group):
            key, checksum = (observation.measure, observation.year), _compute_checksum(observation.values)
            matches = [
                entry
                for entry in entries.get(key, ())
                if entry.checksum == checksum and observation.is_at(entry.footprint)
            ]
            unmatched = [entry for entry in matches if entry in self._unmatched[key]]
            if unmatched:
                self._unmatched[key].remove(unmatched[0])
            # A surplus match is a copy, unless it has no location to identify it by.
            if unmatched or (matches and observation.footprint.area_m2):
                used.add(observation)
        return used

    def _get_named_status(self, title: str, year: int) -> Status | None:
        checksum = self._named_checksums[title, year]
        if self._named.get((title, year)) == checksum:
            return Status.USED
        orphans = [key for key, value in self._named.items() if value != self._named_checksums.get(key)]
        if any(key[1] == year and self._named[key] == checksum for key in orphans):
            # It is renamed, or another location with equal values. That matters if it could be assimilated.
            return Status.USED if year <= self.full_fit_year else Status.REVISED
        return Status.REVISED if (title, year) in self._named else None

    def get_status(self, source: ObservationModel, observation: Observation, last_year: int | None = None) -> Status:
        """Classify one of `observations`. It can be new only after `last_year`, by default the full fit's."""
        year = observation.year
        if observation in self._used:
            return Status.USED
        if status := self._get_named_status(source.title, year):
            return status
        for entry in self._unmatched[observation.measure, year]:
            if observation.is_near(entry.footprint):
                # A raster's reef inside a zone varies a little with the cell size of the full fit.
                is_same = year <= self.full_fit_year and entry.checksum == _compute_checksum(observation.values)
                return Status.USED if is_same and observation.footprint.area_m2 else Status.REVISED
        if year > (self.full_fit_year if last_year is None else last_year):
            return Status.NEW
        # A full fit that kept no ledger is assumed to have used every observation of its years.
        return Status.LATE if self._has_full_fit or year > self.full_fit_year else Status.USED
