"""Diver surveys: reading transects, snapping them to the reef, and grouping them into visits."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Self

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from habitats import crs as habitats_crs
from habitats.errors import InputError, ValidationMessages
from kelpcast.observations.base import Observable, ParcelTerms
from kelpcast.scenario import schema
from kelpcast.scenario.initial_state import RESERVE_EDGE_M
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.readers.surveys import TASMANIAN_URCHINS, SurveyTaxon, get_survey_taxon, read_transects
from management_areas.rule_types import Reserve
from spatial.simulation import Simulation

SITE_RADIUS_M = 250.0  # a site represents the reef within this radius, as shorelines differ by 140 m
_MAX_INLAND_M = 300.0
SAME_SITE_M = 50.0
_MAX_LISTED_RANGES = 6
NEVER_CLOSED_YEAR = 9999


@dataclass(frozen=True, eq=False)
class Surveys(Observable):
    """The visits of one survey programme.

    Attributes:
        visits: A row for each site and year, with columns site, year, area_m2 and count.
        xy_m: Each site's nearest point on the reef, with shape (site, 2).
        weights: Averages parcels to sites, with shape (site, parcel).
        excluded_rows: The input rows that were not used, each with its reason.
        closure_year: The first year of any reserve over each site's reef.
    """

    visits: pd.DataFrame
    xy_m: np.ndarray
    weights: csr_array
    excluded_rows: pd.DataFrame
    lon_lat: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # as in the input file
    counted: SurveyTaxon = TASMANIAN_URCHINS
    programme: str = ""
    closure_year: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def name(self) -> str:
        return f"{self.counted.group} ({self.programme})" if self.programme else self.counted.group

    @cached_property
    def years(self) -> np.ndarray:
        return self.visits["year"].to_numpy()

    @cached_property
    def sites(self) -> np.ndarray:
        return self.visits["site"].to_numpy()

    def compute_parcel_terms(self, simulation: Simulation) -> ParcelTerms:
        """Return each parcel's true density per m².

        For kelp it is the fraction of reef that is not barrens, which the survey's catchability converts to
        plants.
        """
        if self.counted.group == "lobsters":
            return ParcelTerms(simulation.detectable_lobsters_per_ha / 1e4)
        if self.counted.group == "kelp":
            return ParcelTerms(np.maximum(1 - simulation.barrens, 0))
        return ParcelTerms(simulation.urchins_per_m2)

    def predict_year(self, simulation: Simulation, year: int) -> np.ndarray:
        return self.compute_parcel_terms(simulation).sum_over_parcels(self.weights)[:, self.sites[self.years == year]]

    def merge_parcels(self, merge_matrix: csr_array) -> Self:
        return replace(self, weights=self.weights @ merge_matrix)

    def to_observed_log(self, per_m2: np.ndarray) -> np.ndarray:
        """Return ln(`per_m2` + floor), which is finite for a count of zero."""
        return np.log(per_m2 + self.counted.floor_per_m2)

    def to_model_log(self, per_m2: np.ndarray) -> np.ndarray:
        """Return ln(`per_m2` + background density) for modelled densities."""
        return np.log(per_m2 + self.counted.background_per_m2)

    @property
    def per_m2(self) -> np.ndarray:
        return (self.visits["count"] / self.visits["area_m2"]).to_numpy()

    def select_period(self, first_year: int, last_year: int) -> Surveys:
        """Return the visits from `first_year` to `last_year` inclusive."""
        visits = self.visits[self.visits["year"].between(first_year, last_year)]
        return replace(self, visits=visits.reset_index(drop=True))

    def append_all_sites(self, year: int) -> Surveys:
        """Append a visit without a count to every site in `year`, so that the model is predicted there."""
        extra_visits = pd.DataFrame({"site": np.arange(len(self.xy_m)), "year": year})
        return replace(self, visits=pd.concat([self.visits, extra_visits], ignore_index=True))


def read_surveys(section: schema.SurveyFile, study: PreparedScenario, messages: ValidationMessages) -> Surveys:
    """Read the transects of `section`, and warn of rows that are on land, off the map or outside the run."""
    with messages.capture_messages():
        rows = read_transects(section, study.model.species)
    parcels, years = study.geography.parcels, study.model.years
    xy_m = np.column_stack(
        habitats_crs.transform(rows["longitude"], rows["latitude"], habitats_crs.LON_LAT, parcels.grid.crs)
    )
    positions_m, position_index = np.unique(np.nan_to_num(xy_m, nan=0, posinf=0, neginf=0), axis=0, return_inverse=True)
    points = shapely.points(positions_m)
    closure_year = _compute_closure_years(study)
    # A reserve that begins after the last survey has no bearing on what its sites represent.
    last_year = int(rows["year"].max())
    nearest, distance_m = _find_nearest_parcels(study, points, last_year)
    is_inland = shapely.area(study.geography.land.clip_to_water(shapely.buffer(points, _MAX_INLAND_M))) < 1
    reasons = {
        f"on land, over {_MAX_INLAND_M:g} m from the shore": is_inland[position_index],
        f"off the map, over {section.max_distance_m:g} m from reef": distance_m[position_index]
        > section.max_distance_m,
        f"outside the run, {years[0]} to {years[-1]}": ~rows["year"].isin(years).to_numpy(),
    }
    rows["reason"] = np.select(list(reasons.values()), list(reasons), "")
    excluded_rows = rows[rows["reason"] != ""][["row", "year", "longitude", "latitude", "reason"]]
    warnings = [
        f"{section.source.path.name}: {len(group):,} row(s) left out as {reason}: "
        f"rows {_format_row_ranges(group['row'])}."
        for reason, group in excluded_rows.groupby("reason")
    ]
    if len(excluded_rows) == len(rows):
        raise InputError(*warnings, "No survey is left. Check longitude, latitude and year.")
    messages.warnings += warnings

    is_included = (rows["reason"] == "").to_numpy()
    on_reef_m = shapely.get_coordinates(shapely.shortest_line(parcels.shape[nearest], points))[::2]
    included_positions = np.unique(position_index[is_included])
    representative = np.arange(len(positions_m))  # positions a few metres apart are one site
    for index, neighbours in zip(
        included_positions,
        KDTree(positions_m[included_positions]).query_ball_point(positions_m[included_positions], SAME_SITE_M),
        strict=True,
    ):
        representative[index] = representative[included_positions[min(neighbours)]]
    sites, site = np.unique(representative[position_index[is_included]], return_inverse=True)
    visits = rows[is_included].assign(site=site).groupby(["site", "year"], as_index=False)[["area_m2", "count"]].sum()
    weights = _build_site_weights(study, on_reef_m[sites], nearest[sites], _compute_closure_years(study, last_year))
    lon_lat = rows[["longitude", "latitude"]].groupby(position_index).first().to_numpy()[sites]
    counted, programme = get_survey_taxon(section, study.model.species), getattr(section, "programme", None) or ""
    return Surveys(
        visits, on_reef_m[sites], weights, excluded_rows, lon_lat, counted, programme, closure_year[nearest[sites]]
    )


def _get_reserves(study: PreparedScenario, last_year: int) -> list[Reserve]:
    return [reserve for reserve in study.model.rules.select_by_type(Reserve) if reserve.first_year <= last_year]


def _compute_closure_years(study: PreparedScenario, last_year: int = NEVER_CLOSED_YEAR) -> np.ndarray:
    closure_year = np.full(len(study.model.reef_m2), NEVER_CLOSED_YEAR)
    for reserve in _get_reserves(study, last_year):
        closure_year[reserve.zone] = np.minimum(closure_year[reserve.zone], reserve.first_year)
    return closure_year


def _find_nearest_parcels(study: PreparedScenario, points: np.ndarray, last_year: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's nearest parcel with the same closure year up to `last_year`, and its distance in m."""
    shapes = study.geography.parcels.shape

    def query_nearest_parcel(parcels: np.ndarray, query_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tree = shapely.STRtree(shapes[parcels])
        (_, tree_indices), separation_m = tree.query_nearest(query_points, return_distance=True, all_matches=False)
        return parcels[tree_indices], separation_m

    nearest, distance_m = query_nearest_parcel(np.arange(len(shapes)), points)
    closure_year, site_closure_year = _compute_closure_years(study, last_year), np.full(len(points), NEVER_CLOSED_YEAR)
    for reserve in _get_reserves(study, last_year):
        outline = study.geography.zone_shapes.get(reserve.key)
        is_inside = (
            np.isin(nearest, reserve.zone) if outline is None else shapely.dwithin(outline, points, RESERVE_EDGE_M)
        )
        site_closure_year[is_inside] = np.minimum(site_closure_year[is_inside], reserve.first_year)
    for year in np.intersect1d(site_closure_year, closure_year):
        is_match = site_closure_year == year
        nearest[is_match], distance_m[is_match] = query_nearest_parcel(
            np.flatnonzero(closure_year == year), points[is_match]
        )
    return nearest, distance_m


def _project_points(study: PreparedScenario, lon_lat: np.ndarray) -> np.ndarray:
    crs = study.geography.parcels.grid.crs
    return shapely.points(*habitats_crs.transform(lon_lat[:, 0], lon_lat[:, 1], habitats_crs.LON_LAT, crs))


def find_nearest_reef(study: PreparedScenario, lon_lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest parcel to each row of `lon_lat`, and its distance in m."""
    return _find_nearest_parcels(study, _project_points(study, lon_lat), NEVER_CLOSED_YEAR)


def build_planned_surveys(study: PreparedScenario, lon_lat: np.ndarray, years: list[int], area_m2: float) -> Surveys:
    """Return a visit to every site in each of `years`, ordered by year, with counts of zero."""
    parcel, parcels = find_nearest_reef(study, lon_lat)[0], study.geography.parcels
    lines = shapely.shortest_line(parcels.shape[parcel], _project_points(study, lon_lat))
    xy_m, section = shapely.get_coordinates(lines)[::2], study.scenario.calibration.surveys
    visits = pd.MultiIndex.from_product([years, range(len(parcel))], names=["year", "site"])
    return Surveys(
        visits.to_frame(index=False).assign(area_m2=area_m2, count=0.0),
        xy_m,
        _build_site_weights(study, xy_m, parcel, _compute_closure_years(study)),
        pd.DataFrame(),
        lon_lat,
        get_survey_taxon(section or schema.SurveyFile(), study.model.species),
    )


def _build_site_weights(
    study: PreparedScenario, xy_m: np.ndarray, nearest: np.ndarray, stratum: np.ndarray
) -> csr_array:
    """Return (site, parcel) area weights over the nearby reef in the same `stratum` as each site's nearest parcel."""
    parcels = study.geography.parcels
    centres_m = study.geography.inherit_values(
        study.geography.base.parcels.xy_m
    )  # unaffected by zones that start later
    tree = KDTree(centres_m)
    neighbours = tree.query_ball_point(xy_m, SITE_RADIUS_M)
    coincident = tree.query_ball_point(centres_m[nearest], 1e-6)  # split by an initial map or a later zone
    candidates = [
        np.union1d(np.array(nearby, int), same_centre)
        for nearby, same_centre in zip(neighbours, coincident, strict=True)
    ]
    members = [indices[stratum[indices] == stratum[index]] for indices, index in zip(candidates, nearest, strict=True)]
    fractions = [parcels.reef_m2[indices] / parcels.reef_m2[indices].sum() for indices in members]
    row_starts = np.cumsum([0, *map(len, members)])
    return csr_array((np.concatenate(fractions), np.concatenate(members), row_starts), (len(xy_m), len(parcels)))


def _format_row_ranges(rows: pd.Series) -> str:
    runs = [[row for _, row in run] for _, run in groupby(enumerate(rows), lambda pair: pair[1] - pair[0])]
    text = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MAX_LISTED_RANGES])
    return text + (" and more, all listed in surveys_left_out.csv" if len(runs) > _MAX_LISTED_RANGES else "")
