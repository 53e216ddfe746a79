"""Batching: concatenated copies of a model, so that one simulation evaluates many parameter sets.

A fit runs a small model many thousands of times. A single run would fill few of the kernel's SIMD lanes, and setup
would dominate its time. The copies share no reef, larvae or quota.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from local_dynamics.species import GROWTH_PARAMETERS
from management_areas.rule_types import Conditioning, Culling, Rule, Tac, Translocation, ZonedRule
from spatial.model import SpatialModel
from spatial.random_streams import ParameterValues

# A simulation has one value of each of these, so copies cannot differ in them.
BATCH_INVARIANT_PARAMETERS = {
    *GROWTH_PARAMETERS,
    *("handling_offset_mm", "maturity_mm", "correlation_length_m", "reef_area_scale"),
    *("larval_spread_km", "larval_drift_km", "larval_drift_bearing_deg"),
    *("lobster_local_share", "lobster_larval_spread_km", "lobster_movement_m"),
    *("effort_lean", "max_fishing_mortality", "max_cull_rate", "diver_half_density"),
    "lobster_gradient_bearing_deg",
}


def tile_model(model: SpatialModel, batch_size: int) -> SpatialModel:
    """Concatenate `batch_size` copies of `model`, each with separate areas.

    The settings are not tiled. Pass the result of `flatten_batch_values` to the simulation instead.
    """
    parcel_count, area_count = len(model.reef_m2), len(model.rules.area_names)

    def tile_array(values: Any) -> Any:
        return None if values is None else np.tile(values, batch_size)

    def tile_indices(indices: np.ndarray, count: int) -> np.ndarray:
        return np.concatenate([indices + copy_index * count for copy_index in range(batch_size)])

    rules = replace(
        model.rules,
        area_names=model.rules.area_names * batch_size,
        area=tile_indices(model.rules.area, area_count),
        all_rules=tuple(
            tiled_rule
            for rule in model.rules.all_rules
            for tiled_rule in _tile_rule(rule, batch_size, parcel_count, area_count)
        ),
    )
    temperature = model.temperature
    parcel_fields = "reef_m2", "cell", "longitude", "latitude", "depth_fit", "exposure"
    return replace(
        model,
        **{name: tile_array(getattr(model, name)) for name in parcel_fields},
        rules=rules,
        neighbours=model.neighbours.tile(batch_size),
        temperature=temperature and replace(temperature, cell=tile_array(temperature.cell)),
        lobsters=model.lobsters and model.lobsters.tile_areas(batch_size),
        batch_size=batch_size,
    )


def _tile_rule(rule: Rule, batch_size: int, parcel_count: int, area_count: int) -> list[Rule]:
    """Return one rule that spans all the copies, or one per copy if the rule allocates a total among parcels."""
    if isinstance(rule, Tac | Conditioning):
        return [
            replace(
                rule,
                key=_format_copy_name(rule.key, index),
                areas=tuple(area + index * area_count for area in rule.areas),
            )
            for index in range(batch_size)
        ]
    if isinstance(rule, Culling):
        return [
            replace(rule, name=_format_copy_name(rule.name, index), zone=rule.zone + index * parcel_count)
            for index in range(batch_size)
        ]
    if not isinstance(rule, ZonedRule):
        return [rule]
    changes: dict[str, Any] = {
        name: np.tile(value, batch_size) for name, value in vars(rule).items() if isinstance(value, np.ndarray)
    }
    changes["zone"] += np.repeat(np.arange(batch_size) * parcel_count, len(rule.zone))
    if isinstance(rule, Translocation):
        return [replace(rule, **changes, number=rule.number * batch_size)]
    return [replace(rule, **changes)]


def _format_copy_name(name: str, copy_index: int) -> str:
    return f"{name}, copy {copy_index}" if copy_index else name


def flatten_batch_values(values: ParameterValues, model: SpatialModel) -> ParameterValues:
    """Flatten each value that broadcasts to (copy, parcel) to a per-parcel array. Scalars are unchanged."""
    shape = model.batch_size, len(model.reef_m2) // model.batch_size
    return {name: np.broadcast_to(value, shape).ravel() if np.ndim(value) else value for name, value in values.items()}
