"""Subdivision of a model's parcels along a new zone.

`parent` holds each new parcel's original index. A piece inherits its parent's attributes, and so has the same
history.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, triu

from habitats.parcels import Parcels
from habitats.zonal_statistics import compute_overlap_fractions
from spatial.model import ReportedZones, SpatialModel
from spatial.movement import Neighbours, Origins, compute_bounds_m

_PARCEL_FIELDS = "cell", "longitude", "latitude", "depth_fit", "exposure"


def inherit_parcel_values(values: Mapping[str, Any], parent: np.ndarray) -> dict[str, Any]:
    """Index each per-parcel array in `values` by `parent`. Fitted fields are by knot, and are unchanged."""
    return {
        name: value[parent]
        if isinstance(value, np.ndarray) and value.ndim and not name.startswith("field of ")
        else value
        for name, value in values.items()
    }


def subdivide_model(model: SpatialModel, parcels: Parcels, parent: np.ndarray, zone_shapes: np.ndarray) -> SpatialModel:
    """Return `model` on the subdivided `parcels`. The caller must replace its rules.

    `zone_shapes` are the shapes of the model's reporting zones.
    """

    def reindex_field(component: Any, name: str) -> Any:
        has_field = component is not None and getattr(component, name) is not None
        return replace(component, **{name: getattr(component, name)[parent]}) if has_field else component

    return replace(
        model,
        **{name: getattr(model, name)[parent] for name in _PARCEL_FIELDS},
        reef_m2=parcels.reef_m2,
        neighbours=_subdivide_neighbours(model.neighbours, parcels, parent),
        urchin_routes=reindex_field(model.urchin_routes, "node"),
        lobster_routes=reindex_field(model.lobster_routes, "node"),
        temperature=reindex_field(model.temperature, "cell"),
        settings=inherit_parcel_values(model.settings, parent),
        regions={name: np.flatnonzero(np.isin(parent, region)) for name, region in model.regions.items()},
        zones=model.zones and _subdivide_zones(model.zones, zone_shapes, parcels, parent),
        hypotheses=tuple(
            replace(hypothesis, settings=inherit_parcel_values(hypothesis.settings, parent))
            for hypothesis in model.hypotheses
        ),
    )


def _find_split_parcels(parent: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(parent)[parent] > 1)


def _subdivide_neighbours(original: Neighbours, parcels: Parcels, parent: np.ndarray) -> Neighbours:
    """Link each piece to its siblings and to every piece of its parent's neighbours."""
    original_count, pieces = len(original.reef_m2), _find_split_parcels(parent)
    adjacency = csr_array((np.ones(len(original.pairs)), original.pairs.T), (original_count, original_count))
    parent_matrix = csr_array((np.ones(len(parent)), (np.arange(len(parent)), parent)))
    piece_adjacency = triu(parent_matrix @ (adjacency + adjacency.T + eye_array(original_count)) @ parent_matrix.T, 1)
    pairs = np.column_stack(piece_adjacency.coords).astype(np.int32)
    origins = original.origins or Origins(np.arange(original_count), original.bounds_m)
    bounds_m = original.bounds_m[parent]
    bounds_m[pieces] = compute_bounds_m(parcels.shape[pieces])
    return Neighbours(pairs, bounds_m, parcels.reef_m2, Origins(origins.parcel[parent], origins.bounds_m[parent]))


def _subdivide_zones(zones: ReportedZones, shapes: np.ndarray, parcels: Parcels, parent: np.ndarray) -> ReportedZones:
    pieces, inherited_fractions = _find_split_parcels(parent), zones.overlap_fractions[:, parent].tocoo()
    piece_fractions, is_whole = (
        compute_overlap_fractions(parcels.take(pieces), shapes).tocoo(),
        ~np.isin(inherited_fractions.col, pieces),
    )
    coordinates = (
        np.r_[inherited_fractions.row[is_whole], piece_fractions.row],
        np.r_[inherited_fractions.col[is_whole], pieces[piece_fractions.col]],
    )
    overlap_fractions = csr_array(
        (np.r_[inherited_fractions.data[is_whole], piece_fractions.data], coordinates), inherited_fractions.shape
    )
    return zones._replace(overlap_fractions=overlap_fractions)
