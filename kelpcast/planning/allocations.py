"""Candidate allocations of a culling budget, and the scenario entries that adopt one."""

from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from kelpcast.planning.options import Plan
from kelpcast.planning.selection import argmax_lexicographic
from kelpcast.scenario.rules import Option
from kelpcast.scenario.schema import DIVER_DEPTH_M
from kelpcast.scenario.schema import Culling as CullingEntry
from management_areas.rule_types import Culling, CullMeasure


class Allocation(NamedTuple):
    """An allocation of the budget. `teams` are the rules that `option` adds, by the `team` column of `zones`."""

    option: Option
    teams: dict[int, Culling]
    zones: gpd.GeoDataFrame


def get_current_pattern(plan: Plan, measure: CullMeasure) -> list[Culling]:
    """Return the scenario's culls by `measure` inside the planned areas, in the first planned year that has any."""
    model = plan.study.model
    for year in range(plan.first_year, plan.year + 1):
        pattern = []
        for cull in model.rules.get_culls(year):
            zone = cull.zone[np.isin(model.rules.area[cull.zone], plan.areas)]
            if cull.measure == measure and cull.amount and len(zone):
                fraction = plan.compute_reef_ha(zone) / plan.compute_reef_ha(cull.zone)
                pattern.append(replace(cull, zone=zone, amount=cull.amount * fraction))
        if pattern:
            return pattern
    return []


def scale_pattern(pattern: list[Culling], total: float) -> dict[int, Culling]:
    """Return undated teams that share `total` in the proportions of `pattern`."""
    scale = total / sum(cull.amount for cull in pattern)
    return {
        team: Culling(
            name=f"planned {team}",
            zone=cull.zone,
            measure=cull.measure,
            amount=scale * cull.amount,
            min_size_mm=cull.min_size_mm,
            max_size_mm=cull.max_size_mm,
            is_effort_uniform=cull.is_effort_uniform,
        )
        for team, cull in enumerate(pattern, 1)
    }


def get_outline(cull: Culling, plan: Plan) -> shapely.Geometry:
    """Return the polygon of one of the scenario's culls, limited to the areas that its zone reaches."""
    geography, entry_key = plan.study.geography, cull.entry_key
    areas = np.unique(geography.areas.area[cull.zone])
    area_outline = shapely.union_all([geography.areas.shapes[area] for area in areas])
    table_key = f"{entry_key} {cull.name.removeprefix(f'{cull.programme}: ')}"
    outline = geography.zone_shapes.get(table_key, geography.zone_shapes.get(entry_key))
    if outline is None:
        return area_outline
    is_within_areas = np.isin(geography.areas.area[geography.parcels.is_inside(outline)], areas).all()
    return outline if is_within_areas else outline & area_outline


def select_allocation(candidates: list[Allocation], table: pd.DataFrame) -> Allocation:
    """Return the candidate with least barrens in plan.csv. Ties go to value, then catch, then list order."""
    rows = table.set_index("option").loc[[candidate.option.name for candidate in candidates]]
    criteria = -rows["barrens_cover_pct"], rows["npv_million_aud"], rows["catch_t"]
    return candidates[int(argmax_lexicographic(np.ones(len(rows), bool), *criteria))]


def build_entries(allocation: Allocation, plan: Plan, zone_file: str) -> list[dict[str, Any]]:
    """Return the [[culling]] entries that put the allocation's teams in a scenario."""
    entries, depth_m = [], plan.study.geography.depth_m
    for team, cull in allocation.teams.items():
        entry: dict[str, Any] = {"name": cull.name, "file": zone_file, "class_field": "team", "classes": [team]}
        entry |= {cull.measure: float(f"{cull.amount:.6g}"), "from": plan.first_year}
        if cull.min_size_mm:
            entry["min_size_mm"] = cull.min_size_mm
        if cull.max_size_mm < CullingEntry.model_fields["max_size_mm"].default:
            entry["max_size_mm"] = cull.max_size_mm
        if cull.is_effort_uniform:
            entry["spread"] = "even"
        if depth_m is not None:
            is_in_zone_areas = np.isin(plan.study.model.rules.area, plan.study.model.rules.area[cull.zone])
            outline = allocation.zones[allocation.zones["team"] == team].union_all()
            outlined_m = depth_m[plan.study.geography.parcels.is_inside(outline) & is_in_zone_areas]
            max_depth_m = float(depth_m[cull.zone].max())
            if ((outlined_m <= max_depth_m) != (outlined_m <= DIVER_DEPTH_M)).any():
                entry["max_depth_m"] = max_depth_m
        entries.append(entry)
    return entries
