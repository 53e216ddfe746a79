"""Spatial aggregation of a model to a coarser grid, without rereading its maps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from habitats.crs import wrap_longitude
from management_areas.rule_types import ZonedRule
from management_areas.schedule import Rules
from spatial.dispersal import DispersalNodes, ZoneConnectivity
from spatial.initial_state import MAPPED_STATE_SETTINGS, find_unique_combinations
from spatial.model import Setting, SpatialModel
from spatial.movement import Neighbours


def label_equivalent_parcels(rules: Rules, *labels: np.ndarray) -> np.ndarray:
    """Return a group index per parcel, equal for parcels with the same area, zones and `labels`."""
    parcel_count, zones = len(rules.area), [rule.zone for rule in rules.select_by_type(ZonedRule)]
    zone_masks = [
        np.bincount(zone, minlength=parcel_count) > 0 for zone in {zone.tobytes(): zone for zone in zones}.values()
    ]
    return find_unique_combinations(parcel_count, rules.area, *labels, *zone_masks)[1]


def find_aggregation_groups(model: SpatialModel, coarse_cell_index: np.ndarray) -> np.ndarray:
    """Return the index of the aggregated parcel that contains each parcel."""
    nodes = [routes.node for routes in (model.urchin_routes, model.lobster_routes) if routes is not None]
    initial_states = [model.settings[name] for name in MAPPED_STATE_SETTINGS if name in model.settings]
    return label_equivalent_parcels(model.rules, coarse_cell_index, *nodes, *map(np.asarray, initial_states))


def aggregate_model(model: SpatialModel, coarse_cell_index: np.ndarray) -> SpatialModel:
    """Merge the parcels of each coarse cell that share an area, larval nodes, a mapped initial state and rules.

    The reef area of every management area, node and zone is conserved. Other values become area-weighted means.
    """
    group = find_aggregation_groups(model, coarse_cell_index)
    first_parcel, reef_m2 = np.unique(group, return_index=True)[1], np.bincount(group, model.reef_m2)

    def average_by_group(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values * model.reef_m2) / reef_m2

    def average_settings(settings: Mapping[str, Setting]) -> dict[str, Setting]:
        return {
            name: average_by_group(setting) if isinstance(setting, np.ndarray) and setting.ndim else setting
            for name, setting in settings.items()
        }

    def reindex_routes(original: DispersalNodes | ZoneConnectivity | None) -> Any:
        return original and replace(original, node=original.node[first_parcel])

    temperature = model.temperature
    return replace(
        model,
        rules=model.rules.aggregate_parcels(group, model.reef_m2),
        reef_m2=reef_m2,
        cell=np.unique(coarse_cell_index[first_parcel], return_inverse=True)[1],
        longitude=average_by_group(wrap_longitude(model.longitude, model.longitude[0])),
        latitude=average_by_group(model.latitude),
        depth_fit=average_by_group(model.depth_fit),
        exposure=average_by_group(model.exposure),
        neighbours=_aggregate_neighbours(model.neighbours, group, reef_m2),
        urchin_routes=reindex_routes(model.urchin_routes),
        lobster_routes=reindex_routes(model.lobster_routes),
        temperature=temperature
        if temperature is None or temperature.cell is None
        else replace(temperature, cell=temperature.cell[first_parcel]),
        settings=average_settings(model.settings),
        regions={},
        zones=None,
        hypotheses=tuple(
            replace(original, settings=average_settings(original.settings)) for original in model.hypotheses
        ),
    )


def _aggregate_neighbours(fine: Neighbours, group: np.ndarray, reef_m2: np.ndarray) -> Neighbours:
    group_count = len(reef_m2)
    low_m, high_m = np.full((group_count, 2), np.inf), np.full((group_count, 2), -np.inf)
    np.minimum.at(low_m, group, fine.bounds_m[:, :2])
    np.maximum.at(high_m, group, fine.bounds_m[:, 2:])
    lower_group, upper_group = np.sort(group.astype(np.int32)[fine.pairs], axis=1).T
    pair_keys = np.unique(
        lower_group[lower_group != upper_group].astype(np.int64) * group_count + upper_group[lower_group != upper_group]
    )
    return Neighbours(np.column_stack(np.divmod(pair_keys, group_count)), np.hstack([low_m, high_m]), reef_m2)
