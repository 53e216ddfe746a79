"""Overlays of polygons and sample points on the reef. They split no parcels, so they do not affect a simulation."""

import numpy as np
import shapely
from scipy.sparse import csr_array

from habitats.parcels import Parcels

_OVERLAP_TOLERANCE = 1e-6  # fraction of a parcel's area, for edges that should coincide
_MIN_POINT_SPACING_M = 5.0
_TARGET_POINT_COUNT = 400_000
_MAX_POINT_COUNT = 3_000_000
_MIN_POINTS_PER_PARCEL = 16
_MAX_CANDIDATES_PER_PARCEL = 20_000
_CANDIDATE_BATCH_SIZE = 1_000_000
# Increments of the R2 low-discrepancy sequence (Roberts 2018): inverse powers of the plastic number.
# The sequence is aperiodic, so it does not alias with a striped or chequered map.
_R2_INCREMENTS = 1.324717957244746 ** -np.array([1, 2])


def compute_overlap_fractions(parcels: Parcels, shapes: np.ndarray) -> csr_array:
    """Return the fraction of each parcel's reef inside each of `shapes`, with shape (shape_count, parcel_count)."""
    shapely.prepare(shapes)
    shape_indices, parcel_indices = shapely.STRtree(parcels.shape).query(shapes, "intersects")
    fractions, parcel_shapes = np.ones(len(shape_indices)), parcels.shape[parcel_indices]
    is_partial = ~shapely.covers(shapes[shape_indices], parcel_shapes)
    intersections = shapely.intersection(shapes[shape_indices[is_partial]], parcel_shapes[is_partial])
    fractions[is_partial] = shapely.area(intersections) / shapely.area(parcel_shapes[is_partial])
    fractions[fractions > 1 - _OVERLAP_TOLERANCE] = 1
    is_overlap = fractions > _OVERLAP_TOLERANCE
    return csr_array(
        (fractions[is_overlap], (shape_indices[is_overlap], parcel_indices[is_overlap])), (len(shapes), len(parcels))
    )


def sample_reef_points(parcels: Parcels) -> tuple[np.ndarray, np.ndarray]:
    """Sample points evenly over each parcel, by quasi-random rejection sampling in its bounding box.

    Returns:
        Each point's parcel index, and its position in metres with shape (point_count, 2). Every parcel has at least one
            point.
    """
    area_m2, bounds_m = shapely.area(parcels.shape), shapely.bounds(parcels.shape)
    sides_m = bounds_m[:, 2:] - bounds_m[:, :2]
    area_per_point_m2 = max(_MIN_POINT_SPACING_M**2, area_m2.sum() / _TARGET_POINT_COUNT)
    target_counts = np.maximum(
        area_m2 / area_per_point_m2, min(_MIN_POINTS_PER_PARCEL, _MAX_POINT_COUNT / len(parcels))
    )
    candidate_counts = np.minimum(
        np.ceil(target_counts * sides_m.prod(axis=1) / area_m2), _MAX_CANDIDATES_PER_PARCEL
    ).astype(int)
    offsets, batches = candidate_counts.cumsum() - candidate_counts, []
    batch_ends = 1 + np.flatnonzero(np.diff(offsets // _CANDIDATE_BATCH_SIZE))
    for batch in np.split(np.arange(len(parcels)), batch_ends):
        parcel_indices = np.repeat(batch, candidate_counts[batch])
        unit_points = np.outer(offsets[batch[0]] + np.arange(len(parcel_indices)), _R2_INCREMENTS) % 1
        xy_m = bounds_m[parcel_indices, :2] + unit_points * sides_m[parcel_indices]
        is_inside = shapely.intersects_xy(parcels.shape[parcel_indices], xy_m)
        batches.append((parcel_indices[is_inside], xy_m[is_inside]))
    parcel_indices, xy_m = map(np.concatenate, zip(*batches, strict=True))
    unsampled = np.setdiff1d(np.arange(len(parcels)), parcel_indices)
    return np.r_[parcel_indices, unsampled], np.vstack([xy_m, parcels.xy_m[unsampled]])
