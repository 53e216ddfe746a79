"""Estimation of larval connectivity from particle trajectories."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from habitats.crs import to_geocentric_km
from habitats.errors import InputError, emit_warning, log_read_detail
from habitats.parcels import Parcels
from kelpcast.io import tracks as io_tracks
from kelpcast.io.tracks import TrackFile
from kelpcast.scenario import schema
from spatial.dispersal import AnnualZoneConnectivity, assign_node_indices

_MIN_RUN_GAP_DAYS = 180
_MAX_BACKWARD_STEP_FRACTION = 0.95
_MAX_DUPLICATE_ROW_FRACTION = 0.01
_MIN_DURATION_FRACTION = 0.25  # of the 90th percentile of track duration
_POSITION_COLUMNS = ["longitude", "latitude"]
_MAX_STATIONARY_DAYS, _AGE_TOLERANCE_DAYS = 3, 1e-6


class _EndpointAccumulator:
    """Accumulates each particle's "first" or "last" row over batches of rows."""

    def __init__(self, keep: str) -> None:
        self._keep, self._rows = keep, None

    def add(self, rows: pd.DataFrame) -> None:
        combined = rows if self._rows is None or self._rows.empty else pd.concat([self._rows, rows])
        self._rows = combined.sort_values("day", kind="stable").drop_duplicates("particle", keep=self._keep)

    @property
    def rows(self) -> pd.DataFrame:
        assert self._rows is not None
        return self._rows.set_index("particle")


def _select_released_positions(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["fate"] != io_tracks.UNRELEASED].dropna(subset=_POSITION_COLUMNS)


class Trajectories:
    """The endpoints of the particle trajectories in a file.

    Attributes:
        starts: Each particle's first row, with the days on which it was `released` and `lost`.
        ends: Each particle's last row.
    """

    def __init__(self, file: TrackFile) -> None:
        self._file, self._run_start_days = file, np.empty(0)
        days = self._scan_endpoints()
        run_start_days = days[1:][np.diff(days) > _MIN_RUN_GAP_DAYS]
        run_indices = [
            np.searchsorted(run_start_days, endpoints["day"], "right") for endpoints in (self.starts, self.ends)
        ]
        has_tracks = min(map(len, np.split(days, np.searchsorted(days, run_start_days)))) > 1
        if has_tracks and (run_indices[0] != run_indices[1]).any():
            log_read_detail(f"{file.name}: its particles are numbered afresh in {len(run_start_days) + 1} runs.")
            self._run_start_days = run_start_days
            self._scan_endpoints()
        file.status_decoder.report_statuses(file.name)
        duration_days = self.ends["day"] - self.starts["day"]
        if not duration_days.any():
            raise InputError(
                f"every track in {file.name} has one position. Name the column that numbers the particles 'particle'."
            )
        if duration_days.max() < 1 and file.time_unit_note:
            emit_warning(f"no track in {file.name} lasts a day. {file.time_unit_note}")

    def _iter_batches(self) -> Iterator[pd.DataFrame]:
        for batch in self._file.iter_batches():
            if len(self._run_start_days):
                ids = batch[["particle"]].assign(run=np.searchsorted(self._run_start_days, batch["day"], "right"))
                batch["particle"] = pd.util.hash_pandas_object(ids, index=False)
            yield batch

    def _scan_endpoints(self) -> np.ndarray:
        """Set `starts` and `ends` in one pass over the file, and return the integer days that have a position."""
        first, last, lost, first_nonzero_age, last_zero_age = map(
            _EndpointAccumulator, ("first", "last", "first", "first", "last")
        )
        days = []
        for batch in self._iter_batches():
            positions = _select_released_positions(batch)
            self._validate_time_order(positions)
            days.append(np.floor(positions["day"]).unique())
            first.add(positions)
            last.add(positions)
            lost.add(batch[batch["fate"] == io_tracks.LOST])
            age = positions.get("age", np.nan * positions["day"])
            first_nonzero_age.add(positions[abs(age) > 0])
            last_zero_age.add(positions[age == 0])
        if not days or (starts := first.rows).empty:
            raise InputError(f"{self._file.name} has no positions. Give the tracker's output.")
        starts = starts.assign(released=starts["day"], lost=lost.rows["day"]).fillna({"lost": np.inf})
        aged_rows = first_nonzero_age.rows
        if len(aged_rows):  # a particle can wait at its release position with age 0
            release_day = (aged_rows["day"] - aged_rows["age"]).where(aged_rows["age"] > 0, last_zero_age.rows["day"])
            starts = starts.loc[aged_rows.index].assign(released=release_day.fillna(starts["day"]))
        self.starts, self.ends = starts, last.rows.loc[starts.index]
        return np.unique(np.concatenate(days))

    def _validate_time_order(self, rows: pd.DataFrame) -> None:
        steps = rows.groupby("particle")["day"].diff().dropna()
        if (steps < 0).sum() > _MAX_BACKWARD_STEP_FRACTION * max((steps != 0).sum(), 1):
            raise InputError(
                f"the tracks in {self._file.name} run backward in time, so they cannot show what "
                "share of a reef's larvae settles. Track particles forward from the reef. If the "
                "rows are only sorted latest first, sort them by time."
            )
        distinct = rows.drop_duplicates(["particle", "day", "longitude", "latitude"])
        if distinct.duplicated(["particle", "day"]).sum() > _MAX_DUPLICATE_ROW_FRACTION * len(distinct):
            raise InputError(
                f"{self._file.name} has particles in two places at once. If runs were joined, tell "
                "them apart in a column 'run'. If dates lack their time of day, add it."
            )

    def find_final_positions(self) -> pd.DataFrame:
        """Return the last row of each particle that is not lost, or only of those marked as settled if any are."""
        ends, duration_days = self.ends, self.ends["day"] - self.starts["released"]
        ends = ends[np.isinf(self.starts["lost"])]
        if (is_settled := ends["fate"] == io_tracks.SETTLED).any():
            return ends[is_settled]
        typical_days = duration_days.quantile(0.9)
        is_short = duration_days[ends.index] < _MIN_DURATION_FRACTION * typical_days
        if truncated_count := (is_short & (ends["fate"] == io_tracks.DRIFTING)).sum():
            emit_warning(
                f"{self._file.name}: {truncated_count:,} track(s) end far sooner than the usual {typical_days:.3g} "
                "days, and settle where they end. If they were deleted, set settling_days."
            )
        return ends

    def find_first_settlements(
        self, settling_days: Iterable[float], is_near: Callable[[pd.DataFrame], np.ndarray]
    ) -> pd.DataFrame:
        """Return each particle's first position near reef at an age within `settling_days`."""
        min_age, max_age, *_ = *settling_days, np.inf
        settlements, max_observed_age, stationary_particles = _EndpointAccumulator("first"), 0.0, set()
        for batch in map(_select_released_positions, self._iter_batches()):
            batch = batch[batch["particle"].isin(self.starts.index)]
            start = self.starts.loc[batch["particle"]].set_axis(batch.index)
            age = batch["day"] - start["released"]
            max_observed_age = age.to_numpy().max(initial=max_observed_age)
            is_stationary = (batch[_POSITION_COLUMNS] == start[_POSITION_COLUMNS]).all(axis=1) & (
                age > _MAX_STATIONARY_DAYS
            )
            stationary_particles |= set(batch["particle"][is_stationary & (batch["fate"] == io_tracks.DRIFTING)])
            is_competent = age.between(min_age - _AGE_TOLERANCE_DAYS, max_age + _AGE_TOLERANCE_DAYS)
            batch = batch[is_competent & (batch["day"] < start["lost"])]
            settlements.add(batch[is_near(batch)])
        if max_observed_age < min_age - _AGE_TOLERANCE_DAYS:
            hint = "Lower settling_days, or track the particles for longer."
            raise InputError(
                f"no track in {self._file.name} lasts {min_age:g} days: the longest is "
                f"{max_observed_age:.3g}. {(max_observed_age < 1 and self._file.time_unit_note) or hint}"
            )
        has_moved = (self.ends[_POSITION_COLUMNS] != self.starts[_POSITION_COLUMNS]).any(axis=1)
        if stationary_particles := stationary_particles & set(self.starts.index[has_moved]):
            emit_warning(
                f"{self._file.name}: {len(stationary_particles):,} particle(s) stay at their first position for "
                "days, and age meanwhile. If they are released later, give the file their 'age'."
            )
        return settlements.rows


_MIN_TRACKS_PER_NODE = 20
_MAX_UNSAMPLED_FRACTION = 0.05  # of the reef area, in nodes that release no particle


def read_tracks(section: schema.Tracks, parcels: Parcels) -> AnnualZoneConnectivity:
    """Read particle tracks, and return the settlement fractions between nodes, overall and by release year."""
    file_name, node = section.file.name, assign_node_indices(parcels)
    node_count, reef_tree = node.max() + 1, KDTree(to_geocentric_km(*parcels.lon_lat))
    # A parcel is represented by one point, which can be half a cell's diagonal from its edge.
    settling_radius_km = (section.settling_distance_m + parcels.grid.cell_size_m / np.sqrt(2)) / 1000

    def find_nearest_nodes(rows: pd.DataFrame, within_km: float = settling_radius_km) -> np.ndarray:
        """Return the index of the nearest node to each row, or -1 if none is within `within_km`."""
        points_km = to_geocentric_km(rows["longitude"].to_numpy(float), rows["latitude"].to_numpy(float))
        return np.append(node, -1)[reef_tree.query(points_km, distance_upper_bound=within_km)[1]]

    source = TrackFile(section.file, section.time_units, section.lost or ())
    trajectories = Trajectories(source)
    starts = trajectories.starts.copy()
    starts["from"] = find_nearest_nodes(starts, max(settling_radius_km, 2.0))
    if not (starts["from"] >= 0).any():
        raise InputError(
            f"none of the {len(starts):,} tracks in {file_name} starts near the reef. Check that they "
            "are for this coast; `kelpcast check --release-points` gives places to start them."
        )
    if section.settling_days is None:
        ends = trajectories.find_final_positions()
    else:
        ends = trajectories.find_first_settlements(section.settling_days, lambda rows: find_nearest_nodes(rows) >= 0)
    tracks = starts[starts["from"] >= 0].copy()
    tracks["to"] = pd.Series(find_nearest_nodes(ends), ends.index).reindex(tracks.index, fill_value=-1)
    if not (tracks["to"] >= 0).any():
        raise InputError(
            f"no track in {file_name} settles within {section.settling_distance_m:g} m of the reef. "
            "Raise settling_distance_m, or set settling_days."
        )
    tracks["year"] = tracks.get("year", 0)
    if source.time_encoding.origin:
        tracks["year"] = source.time_encoding.decode_years_and_months(tracks["released"].to_numpy(), file_name)[0]
    log_read_detail(
        f"{file_name}: {len(tracks):,} of {len(starts):,} tracks start near the reef, and "
        f"{(tracks['to'] >= 0).mean():.1%} of those settle on it."
    )
    released, fractions = _compute_settlement_fractions(tracks, node_count)
    _warn_of_sparse_releases(file_name, released, np.bincount(node, parcels.reef_m2))
    by_year = {}
    for year, year_tracks in tracks.groupby("year") if tracks["year"].nunique() > 1 else ():
        year_released, year_fractions = _compute_settlement_fractions(year_tracks, node_count)
        by_year[int(year)] = np.where(year_released > 0, year_fractions, fractions)
    if by_year:
        log_read_detail(f"{file_name}: {min(by_year)} to {max(by_year)} have their own links; others take the mean.")
    return AnnualZoneConnectivity(node, fractions, by_year)


def _compute_settlement_fractions(tracks: pd.DataFrame, node_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the particle count released from each node, and the fractions that settle, indexed [to, from]."""
    origin, destination = tracks["from"].to_numpy(int), tracks["to"].to_numpy(int)
    released = np.bincount(origin, minlength=node_count)
    settled = np.bincount((destination * node_count + origin)[destination >= 0], minlength=node_count**2).reshape(
        node_count, node_count
    )
    return released, (settled / np.maximum(released, 1)).astype(np.float32)


def _warn_of_sparse_releases(file_name: str, released: np.ndarray, reef_m2: np.ndarray) -> None:
    if (unsampled_fraction := reef_m2[released == 0].sum() / reef_m2.sum()) > _MAX_UNSAMPLED_FRACTION:
        emit_warning(
            f"{file_name} starts no track from {unsampled_fraction:.0%} of the reef, which then supplies no larvae. "
            "Release particles from every point that `kelpcast check --release-points` gives."
        )
    if (median_count := np.median(released[released > 0])) < _MIN_TRACKS_PER_NODE:
        emit_warning(f"{file_name} has about {median_count:.0f} tracks from each stretch of reef, so links are rough.")
