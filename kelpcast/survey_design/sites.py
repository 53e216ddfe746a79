"""Candidate sites for a survey."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from habitats import crs as habitats_crs
from habitats.errors import InputError, format_item_list, format_option
from habitats.grid import bin_points
from kelpcast.io.table_layouts import read_table
from kelpcast.io.tables import POSITION_HEADERS, REQUIRED_POSITION_COLUMNS, TableFile
from kelpcast.observations.surveys import SAME_SITE_M, find_nearest_reef, read_surveys
from kelpcast.scenario.posterior_file import read_sites
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.schema import DIVER_DEPTH_M

NEW, REVISIT = "new", "revisit"
_DEFAULT_SIDE_M = 1000.0
_MAX_CANDIDATES = 2500
_CANDIDATES_PER_SITE = 3
_MAX_REEF_DISTANCE_M = 2000.0
_CONTROL_GAP_M = 500.0  # the assumed distance of lobster spillover from a reserve


@dataclass(frozen=True, eq=False)
class Candidates:
    """The sites that a design may select, at most one per square.

    Attributes:
        table: Columns longitude, latitude, parcel, kind and required.
        square: The index of each parcel's square.
        side_m: The side length of a square.
    """

    table: pd.DataFrame
    square: np.ndarray
    side_m: float
    is_allowed: np.ndarray  # by parcel


def find_diveable_parcels(study: PreparedScenario) -> np.ndarray:
    """Return a mask of the parcels within diving depth, which is all of them without a depth map."""
    depth_m = study.geography.depth_m
    return np.ones(len(study.model.reef_m2), bool) if depth_m is None else depth_m <= DIVER_DEPTH_M


def create_sites(study: PreparedScenario, parcel_indices: np.ndarray) -> pd.DataFrame:
    """Create a new site on the reef of each parcel in `parcel_indices`."""
    parcels = study.geography.parcels
    x, y = shapely.get_coordinates(shapely.point_on_surface(parcels.shape[parcel_indices])).T
    lon, lat = habitats_crs.transform(x, y, parcels.grid.crs, habitats_crs.LON_LAT)
    return pd.DataFrame({"longitude": lon, "latitude": lat, "parcel": parcel_indices, "kind": NEW})


def _match_to_reef(study: PreparedScenario, lon_lat: np.ndarray, kind: str) -> pd.DataFrame:
    parcel, distance_m = find_nearest_reef(study, lon_lat)
    columns = {"longitude": lon_lat[:, 0], "latitude": lon_lat[:, 1], "parcel": parcel}
    return pd.DataFrame(columns).assign(kind=kind, is_near=distance_m <= _MAX_REEF_DISTANCE_M)


def _read_existing_positions(study: PreparedScenario) -> np.ndarray:
    scenario = study.hypothesis_studies[0].scenario
    if scenario.fitted and scenario.fitted.sites:
        sites = read_sites(scenario.fitted.sites.source, scenario.hypothesis)
        return sites[["longitude", "latitude"]].to_numpy()
    if scenario.calibration.surveys:
        return read_surveys(scenario.calibration.surveys, study, study.messages).lon_lat
    return np.empty((0, 2))


def _read_required_sites(study: PreparedScenario, path: Path) -> pd.DataFrame:
    with study.messages.capture_messages():
        table = read_table(TableFile(path), POSITION_HEADERS, REQUIRED_POSITION_COLUMNS, ".*")
        sites = _match_to_reef(study, np.column_stack(table.read_lon_lat()), NEW)
    distant_rows = np.array(table.line_numbers)[~sites["is_near"]]
    if len(distant_rows):
        raise InputError(
            f"{format_option('sites')}: {table.name}, row(s) {format_item_list(distant_rows.tolist())} are over "
            f"{_MAX_REEF_DISTANCE_M:g} m from any reef. Correct or remove them."
        )
    return sites.drop_duplicates(["longitude", "latitude"]).assign(required=True)


def _merge_required_sites(study: PreparedScenario, existing: pd.DataFrame, required: pd.DataFrame) -> pd.DataFrame:
    """Merge `required` into `existing`. A required site at an existing site's position is that site."""
    if existing.empty:
        return required
    crs = study.geography.parcels.grid.crs
    existing_m, required_m = (
        np.column_stack(habitats_crs.transform(sites.longitude, sites.latitude, habitats_crs.LON_LAT, crs))
        for sites in (existing, required)
    )
    match_index = KDTree(existing_m).query(required_m, distance_upper_bound=2 * SAME_SITE_M)[1]
    return pd.concat(
        [existing.assign(required=np.isin(range(len(existing)), match_index)), required[match_index == len(existing)]]
    )


def build_candidates(
    study: PreparedScenario, site_count: int, zone: np.ndarray | None, required_path: Path | None
) -> Candidates:
    """List the existing sites, any required sites, and the largest diveable parcel in each square."""
    parcels, is_allowed = study.geography.parcels, find_diveable_parcels(study)
    is_inside = np.ones(len(parcels), bool) if zone is None else np.isin(range(len(parcels)), zone)
    is_allowed = is_allowed & is_inside
    if not is_allowed.any():
        raise InputError(
            f"No reef to survey is within {DIVER_DEPTH_M:g} m of the surface. Check habitat.depth, "
            f"and any {format_option('zone')}."
        )

    def count_squares(side_m: float) -> int:
        return len(bin_points(parcels.xy_m[is_allowed], side_m)[0])

    side_m = max(_DEFAULT_SIDE_M, parcels.grid.cell_size_m)
    while count_squares(side_m) < _CANDIDATES_PER_SITE * site_count and side_m / 2 >= parcels.grid.cell_size_m:
        side_m /= 2
    while count_squares(side_m) > _MAX_CANDIDATES:
        side_m *= 2
    square = bin_points(parcels.xy_m, side_m)[1]
    largest_first = np.flatnonzero(is_allowed)[np.argsort(-parcels.reef_m2[is_allowed], kind="stable")]
    new_sites = create_sites(study, largest_first[np.unique(square[largest_first], return_index=True)[1]])
    fixed_sites = _match_to_reef(study, _read_existing_positions(study), REVISIT).assign(required=False)
    fixed_sites = fixed_sites[fixed_sites["is_near"] & is_inside[fixed_sites["parcel"]]]
    if required_path:
        fixed_sites = _merge_required_sites(study, fixed_sites, _read_required_sites(study, required_path))
    table = pd.concat([fixed_sites.drop(columns="is_near"), new_sites.assign(required=False)], ignore_index=True)
    return Candidates(table, square, side_m, is_allowed)


def select_evenly_spaced(xy_m: np.ndarray, site_count: int) -> np.ndarray:
    """Select indices into `xy_m` (point, 2) at evenly spaced ranks along its first principal axis."""
    centred = xy_m - xy_m.mean(axis=0)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
    site_count = min(site_count, len(order))
    return order[((np.arange(site_count) + 0.5) * len(order) / site_count).astype(int)]


def select_experiment_sites(study: PreparedScenario, zone: np.ndarray, pair_count: int) -> pd.DataFrame:
    """Select sites spread through a new reserve, and an equal number of controls on the nearest fished reef."""
    parcels, rules = study.geography.parcels, study.model.rules
    is_diveable = find_diveable_parcels(study)
    inside = zone[is_diveable[zone]]
    is_beyond_spillover = KDTree(parcels.xy_m[zone]).query(parcels.xy_m)[0] > _CONTROL_GAP_M
    fished = np.flatnonzero(is_diveable & is_beyond_spillover & rules.is_open(study.model.years[-1]))
    if not (len(inside) and len(fished)):
        raise InputError(
            f"{format_option('reserve')} needs reef within {DIVER_DEPTH_M:g} m both inside it and on "
            "fished ground beyond it. Move it."
        )
    inside = inside[select_evenly_spaced(parcels.xy_m[inside], pair_count)]
    nearest_fished = fished[np.argsort(KDTree(parcels.xy_m[inside]).query(parcels.xy_m[fished])[0])]
    nearest_fished = nearest_fished[: _CANDIDATES_PER_SITE * len(inside)]
    controls = nearest_fished[select_evenly_spaced(parcels.xy_m[nearest_fished], len(inside))]
    return pd.concat(
        [create_sites(study, inside).assign(kind="reserve"), create_sites(study, controls).assign(kind="control")],
        ignore_index=True,
    )
