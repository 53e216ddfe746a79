"""The search's decision variables and constraints, and the rules that a candidate represents."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from habitats.errors import InputError, format_option
from kelpcast.planning.options import Plan
from kelpcast.scenario.geography import Geography
from kelpcast.scenario.schema import DIVER_DEPTH_M
from management_areas.precedence import select_active_rules
from management_areas.rule_types import UNBOUNDED_YEAR, Culling, Reserve, SizeLimit, Tac
from management_areas.schedule import Rules
from spatial.initial_state import StockEquilibrium
from spatial.random_streams import compute_central_values


def _find_area_parcels(geography: Geography, area: int, for_divers: bool) -> np.ndarray:
    is_selected = geography.areas.area == area
    if for_divers and geography.depth_m is not None:
        is_selected &= geography.depth_m <= DIVER_DEPTH_M
    return np.flatnonzero(is_selected)


@dataclass(frozen=True, eq=False)
class ReefAxis:
    """An area's reef, projected on its first principal axis.

    Attributes:
        for_divers: Whether it covers the reef within diving depth, rather than the open reef.
        axes: Unit vectors along and across the principal axis, with shape (2, 2).
        along_m: The sorted positions of the parcels, with one end point added on each side.
        cumulative_fraction: The fraction of the reef up to each of `along_m`.
    """

    area: int
    for_divers: bool
    axes: np.ndarray
    along_m: np.ndarray
    cumulative_fraction: np.ndarray

    @classmethod
    def from_geography(cls, geography: Geography, area: int, for_divers: bool, is_open: np.ndarray) -> ReefAxis | None:
        """Project an area's reef, or return None if it has none. A new reserve can use only open reef."""
        parcels = _find_area_parcels(geography, area, for_divers)
        if not for_divers:
            parcels = parcels[is_open[parcels]]
        if not len(parcels):
            return None
        xy_m, reef_m2 = geography.parcels.xy_m[parcels], geography.parcels.reef_m2[parcels]
        centred = xy_m - xy_m.mean(axis=0)
        axes = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
        along_m = xy_m @ axes[0]
        order = np.argsort(along_m)
        cumulative_fraction = (np.cumsum(reef_m2[order]) - reef_m2[order] / 2) / reef_m2.sum()
        half_cell_m = geography.parcels.grid.cell_size_m / 2
        ends_m = along_m.min() - half_cell_m, along_m.max() + half_cell_m
        return cls(
            area, for_divers, axes, np.r_[ends_m[0], along_m[order], ends_m[1]], np.r_[0, cumulative_fraction, 1]
        )

    def select_segment(self, fraction: float, position: float) -> ReefSegment:
        """Return the segment with `fraction` of the reef. `position` runs from 0 at one end to 1 at the other."""
        start = position * (1 - fraction)
        low_m, high_m = np.interp([start, start + fraction], self.cumulative_fraction, self.along_m)
        return ReefSegment(self, low_m, high_m)


@dataclass(frozen=True)
class ReefSegment:
    """The reef between two positions on a `ReefAxis`."""

    reef_axis: ReefAxis
    low_m: float
    high_m: float

    @property
    def has_reef(self) -> bool:
        along_m = self.reef_axis.along_m[1:-1]
        return bool(((self.low_m <= along_m) & (along_m <= self.high_m)).any())

    def find_parcels(self, geography: Geography) -> np.ndarray:
        """Return the indices of the parcels inside the segment."""
        parcels = _find_area_parcels(geography, self.reef_axis.area, self.reef_axis.for_divers)
        along_m = geography.parcels.xy_m[parcels] @ self.reef_axis.axes[0]
        return parcels[(self.low_m <= along_m) & (along_m <= self.high_m)]

    def build_polygon(self, geography: Geography) -> shapely.Geometry:
        """Return a strip wide enough for all the segment's reef, clipped to its area."""
        axes, margin_m = self.reef_axis.axes, 2 * geography.parcels.grid.cell_size_m
        along_m, across_m = axes @ geography.parcels.xy_m[geography.areas.area == self.reef_axis.area].T
        across_m = across_m[(self.low_m - margin_m < along_m) & (along_m < self.high_m + margin_m)]
        box = shapely.box(self.low_m, across_m.min() - margin_m, self.high_m, across_m.max() + margin_m)
        strip = shapely.transform(box, lambda corners: corners @ axes)
        outline = geography.areas.shapes[self.reef_axis.area]
        return strip if outline is None else strip.intersection(outline).buffer(0)


_MAX_TAC_MULTIPLE = 1.6  # of an area's maximum sustainable catch
# Fractions of an area's reef.
_MAX_CLOSED_FRACTION = 0.6
_MIN_CLOSED_FRACTION = 0.02
_MIN_CULLED_FRACTION = 0.05
_MIN_HOURS_FRACTION = 0.05  # of the largest allocation to any area


@dataclass(frozen=True)
class DecisionVariables:
    """The decision variables to search, besides each area's TAC, which is always searched.

    The field names are keys in a saved plan's manifest.

    Attributes:
        min_sizes_mm: The allowed minimum legal sizes.
        max_sizes_mm: The allowed maximum legal sizes.
        reserve_share: The maximum fraction of the planned reef in new reserves.
        diver_hours: The yearly culling budget.
        raise_in: The year in which an initially reduced TAC rises.
    """

    min_sizes_mm: Sequence[float] = ()
    max_sizes_mm: Sequence[float] = ()
    reserve_share: float = 0
    diver_hours: float = 0
    raise_in: int | None = None


@dataclass(frozen=True)
class SearchConstraints:
    """The constraints of a search, besides the stock floor.

    The field names are keys in a saved plan's manifest.

    Attributes:
        barrens_pct: The limit on barrens cover, if there is one.
        least_share: The minimum fraction of the total TAC for each area.
    """

    barrens_pct: float | None = None
    least_share: float = 0


def validate_search_arguments(plan: Plan, variables: DecisionVariables, constraints: SearchConstraints) -> None:
    """Raise `InputError` if `variables` or `constraints` are invalid for `plan`."""
    errors, area_count = [], len(plan.areas)
    if constraints.least_share * area_count > 1:
        errors.append(
            f"{format_option('least_share', constraints.least_share)}: {area_count} areas cannot each have that "
            f"much of the TAC. Give at most {np.floor(100 / area_count) / 100:g}."
        )
    if variables.raise_in is not None and not plan.first_year < variables.raise_in <= plan.year:
        errors.append(
            f"{format_option('raise_in', variables.raise_in)}: must be from {plan.first_year + 1} to {plan.year}."
        )
    if max(variables.min_sizes_mm, default=0) >= min(variables.max_sizes_mm, default=np.inf):
        errors.append(f"Every {format_option('min_size')} must be below every {format_option('max_size')}.")
    if errors:
        raise InputError(*errors)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate combination of management measures.

    Attributes:
        tac_t: The TAC of each planned area.
        first_t: The TAC of each planned area before the year `raise_in`.
        sizes: The size limits in mm, by scenario key.
        reserves: The segments to close.
        culling: The segments to cull, each with its diver hours a year.
        features: All that determines each area's outcome, scaled to [0, 1], with shape (area, feature).
        is_shared: Whether the areas share one TAC of the same total.
    """

    tac_t: np.ndarray
    initial_tac_t: np.ndarray
    sizes: dict[str, Any]
    reserves: list[ReefSegment]
    culling: list[tuple[ReefSegment, float]]
    features: np.ndarray
    is_shared: bool = False


@dataclass(frozen=True, eq=False)
class DecisionSpace:
    """The encoding of candidates as points in the unit hypercube.

    A point has the `genes` of each area in order, then one coordinate for each size limit.
    """

    plan: Plan
    variables: DecisionVariables

    @cached_property
    def genes(self) -> list[str]:
        """The names of each area's coordinates."""
        variables = self.variables
        names = ["tac"]
        if variables.raise_in is not None:
            names.append("cut")
        if variables.reserve_share > 0:
            names += ["closed", "closed_at"]
        if variables.diver_hours > 0:
            names += ["hours", "culled", "culled_at"]
        return names

    @cached_property
    def _allowed_sizes(self) -> dict[str, list[float]]:
        sizes_by_key = {"min_size_mm": self.variables.min_sizes_mm, "max_size_mm": self.variables.max_sizes_mm}
        return {name: sorted(set(allowed)) for name, allowed in sizes_by_key.items() if allowed}

    @property
    def dimension_count(self) -> int:
        """The number of coordinates of a point."""
        return len(self.genes) * len(self.plan.areas) + len(self._allowed_sizes)

    @cached_property
    def reef_fractions(self) -> np.ndarray:
        """Each planned area's fraction of the planned reef."""
        model = self.plan.study.model
        reef_m2 = np.bincount(model.rules.area, model.reef_m2)[list(self.plan.areas)]
        return reef_m2 / reef_m2.sum()

    @cached_property
    def max_tac_t(self) -> np.ndarray:
        """The upper bound of each planned area's TAC."""
        model, year = self.plan.study.model, self.plan.first_year
        stock = StockEquilibrium(model, compute_central_values(model))
        return _MAX_TAC_MULTIPLE * np.array([stock.compute_max_catch_t(year, area) for area in self.plan.areas])

    @cached_property
    def tac_decimals(self) -> int:
        """The number of decimals to which a TAC is rounded."""
        return 2 - int(np.floor(np.log10(max(self.max_tac_t.sum(), 1e-3))))

    @cached_property
    def _reef_axes(self) -> list[list[ReefAxis | None]]:
        """Two lists by area: the axes of the open reef, and of the reef within diving depth."""
        geography, is_open = (self.plan.study.geography, self.plan.study.model.rules.is_open(self.plan.year))
        return [
            [ReefAxis.from_geography(geography, area, for_divers, is_open) for area in self.plan.areas]
            for for_divers in (False, True)
        ]

    def decode_point(self, point: np.ndarray) -> Candidate:
        """Decode a point of the unit hypercube, and scale its reserves and diver hours to their budgets."""
        area_count, variables = len(self.plan.areas), self.variables
        area_genes = point[: area_count * len(self.genes)].reshape(area_count, -1).T
        gene_values = dict(zip(self.genes, area_genes, strict=True))
        tac_t = np.round(gene_values["tac"] * self.max_tac_t, self.tac_decimals)
        first_t = np.round(tac_t * (1 - gene_values.get("cut", 0)), self.tac_decimals)
        reserves, culling = [], []
        if variables.reserve_share:
            closed = gene_values["closed"] * np.minimum(
                variables.reserve_share / self.reef_fractions, _MAX_CLOSED_FRACTION
            )
            closed *= (tac_t > 0) & [reef_axis is not None for reef_axis in self._reef_axes[0]]
            closed /= max(closed @ self.reef_fractions / variables.reserve_share, 1)
            gene_values["closed"] = closed * (closed >= _MIN_CLOSED_FRACTION) / _MAX_CLOSED_FRACTION
            closures = zip(self._reef_axes[0], closed, gene_values["closed_at"], strict=True)
            reserves = [
                axis.select_segment(fraction, position)
                for axis, fraction, position in closures
                if axis and fraction >= _MIN_CLOSED_FRACTION
            ]
            reserves = [segment for segment in reserves if segment.has_reef]
        if variables.diver_hours:
            hours_fraction = (gene_values["hours"] + 1e-9) * [reef_axis is not None for reef_axis in self._reef_axes[1]]
            hours_fraction *= hours_fraction >= _MIN_HOURS_FRACTION * hours_fraction.max()
            gene_values["hours"] = hours_fraction = hours_fraction / max(hours_fraction.sum(), 1e-12)
            culled = _MIN_CULLED_FRACTION + (1 - _MIN_CULLED_FRACTION) * gene_values["culled"]
            hours = np.floor(10 * hours_fraction * variables.diver_hours) / 10
            teams = zip(self._reef_axes[1], culled, gene_values["culled_at"], hours, strict=True)
            culling = [
                (axis.select_segment(fraction, position), float(team_hours))
                for axis, fraction, position, team_hours in teams
                if axis and team_hours
            ]
            culling = [team for team in culling if team[0].has_reef]
        sizes = {}
        for (name, allowed), value in zip(self._allowed_sizes.items(), point[area_genes.size :], strict=True):
            index = min(int(value * len(allowed)), len(allowed) - 1)
            sizes[name] = allowed[index]
            if len(allowed) > 1:
                gene_values[name] = np.full(area_count, index / (len(allowed) - 1))
        return Candidate(tac_t, first_t, sizes, reserves, culling, np.column_stack([*gene_values.values()]))

    def _build_tacs(self, candidate: Candidate) -> tuple[Tac, ...]:
        raised_tacs = {self.variables.raise_in: candidate.tac_t} if self.variables.raise_in else {}
        groups = [self.plan.areas] if candidate.is_shared else [(area,) for area in self.plan.areas]
        return tuple(
            Tac(areas=areas, total_t=round(float(group_t.sum()), 9), first_year=year)
            for year, tonnes in ({self.plan.first_year: candidate.initial_tac_t} | raised_tacs).items()
            for areas, group_t in zip(groups, np.split(tonnes, len(groups)), strict=True)
        )

    def build_rules(self, candidate: Candidate, geography: Geography) -> Rules:
        """Build a candidate's rules with zones of whole parcels, so that a trial need not split parcels again."""
        planned_parcels = np.flatnonzero(np.isin(geography.areas.area, self.plan.areas))
        closed = [segment.find_parcels(geography) for segment in candidate.reserves]
        culled = [(segment.find_parcels(geography), hours) for segment, hours in candidate.culling]
        size_limits = [SizeLimit(zone=planned_parcels, key="searched", **candidate.sizes)] if candidate.sizes else []
        reserves = [Reserve(zone=zone) for zone in closed if len(zone)]
        culling = [
            Culling(name=f"searched {index}", zone=zone, measure="diver_hours", amount=hours)
            for index, (zone, hours) in enumerate(culled)
            if len(zone)
        ]
        all_rules = *self._build_tacs(candidate), *size_limits, *reserves, *culling
        return Rules(geography.areas.names, geography.areas.area, all_rules)

    def build_entries(
        self, candidate: Candidate, zone_file: str
    ) -> tuple[dict[str, list[dict[str, Any]]], dict[str, Any]]:
        """Return a candidate's scenario entries, and the polygons of the layers that they name in `zone_file`."""
        area_names, geography = self.plan.study.model.rules.area_names, self.plan.study.geography
        start_entry, shapes = {"from": self.plan.first_year}, {}

        def add_zone(kind: str, segment: ReefSegment) -> dict[str, Any]:
            area = area_names[segment.reef_axis.area]
            shape = segment.build_polygon(geography)
            for reserve in select_active_rules(
                self.plan.study.model.rules.select_by_type(Reserve), self.plan.first_year
            ):
                if kind == "reserve" and reserve.last_year == UNBOUNDED_YEAR and reserve.key in geography.zone_shapes:
                    shape = shape.difference(geography.zone_shapes[reserve.key])
            layer = f"{kind}_{segment.reef_axis.area + 1}"
            shapes[layer] = shape
            return {"name": f"New {kind} in {area}", "file": zone_file, "layer": layer} | start_entry

        tacs = [
            {"areas": [area_names[area] for area in tac.areas], "tonnes": tac.total_t, "from": tac.first_year}
            for tac in self._build_tacs(candidate)
        ]
        return {
            "tac": tacs,
            "size_limits": [{"areas": self.plan.area_names} | candidate.sizes | start_entry] if candidate.sizes else [],
            "reserves": [add_zone("reserve", segment) for segment in candidate.reserves],
            "culling": [add_zone("culling", segment) | {"diver_hours": hours} for segment, hours in candidate.culling],
        }, shapes
