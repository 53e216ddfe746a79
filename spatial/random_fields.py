"""Gaussian random fields over the reef, unconditional or conditioned on fitted values at knots.

A field has standard normal marginals, and its correlation at distance d is exp(-(d / length)²).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from habitats.crs import to_geocentric_km
from local_dynamics.jit import compile_cached

# Persistent spatial variation in urchin recruitment. Each key is the parameter that holds a field's SD, and each
# value is that field's correlation length as a multiple of `correlation_length_m`.
PATCHINESS_LENGTH_FACTORS = {"urchin_patchiness": 1, "bay_patchiness": 5, "regional_patchiness": 25}

_FOURIER_FEATURE_COUNT = 200
_CYCLE_GRID = np.linspace(0, 0.5, 200)
_COSINE_COEFFICIENTS = tuple(np.polyfit(_CYCLE_GRID**2, np.cos(2 * np.pi * _CYCLE_GRID), 6).astype(np.float32))
_CUTOFF_LENGTHS = 3.5  # correlation lengths, beyond which the correlation is under 1e-5
_NUGGET_VARIANCE = 1e-4  # stops nearby knots from amplifying rounding errors


class GeocentricPoints(NamedTuple):
    """Geocentric points, stored as offsets from their centroid so that faster single precision suffices."""

    centroid_m: np.ndarray
    offset_m: np.ndarray

    @classmethod
    def from_lon_lat(cls, longitude: np.ndarray, latitude: np.ndarray) -> GeocentricPoints:
        points_m = 1000 * to_geocentric_km(longitude, latitude)
        middle_m = points_m.mean(axis=0)
        return cls(middle_m, (points_m - middle_m).astype(np.float32))

    @property
    def points_m(self) -> np.ndarray:
        return self.centroid_m + self.offset_m


def sample_gaussian_field(rng: np.random.Generator, length_m: float, *point_sets: GeocentricPoints) -> list[np.ndarray]:
    """Sample one random field, and evaluate it at each of `point_sets`.

    The field is a sum of random Fourier features (Rahimi and Recht 2007) in geocentric coordinates, so its values do
    not depend on the grid.
    """
    wave_vectors = rng.normal(0, np.sqrt(2) / length_m, (3, _FOURIER_FEATURE_COUNT))
    phase, fields = rng.uniform(0, 2 * np.pi, _FOURIER_FEATURE_COUNT), []
    for points in point_sets:
        centroid_phase = (phase + points.centroid_m @ wave_vectors) % (2 * np.pi)
        cycles = (np.vstack([wave_vectors, centroid_phase]) / (2 * np.pi)).astype(np.float32)
        fields.append(_sum_cosines(points.offset_m, cycles) * np.sqrt(2 / _FOURIER_FEATURE_COUNT))
    return fields


@compile_cached(fastmath={"contract", "reassoc", "nsz"})
def _sum_cosines(points: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Sum the waves at each point. A polynomial, which vectorises, approximates `cos` to about 1e-6."""
    sums, (c6, c5, c4, c3, c2, c1, c0) = np.empty(len(points)), _COSINE_COEFFICIENTS
    frequency_x, frequency_y, frequency_z, phase = cycles[0], cycles[1], cycles[2], cycles[3]
    for point in range(len(points)):
        x, y, z, total = points[point, 0], points[point, 1], points[point, 2], np.float32(0)
        for wave in range(len(phase)):
            angle = x * frequency_x[wave] + y * frequency_y[wave] + z * frequency_z[wave] + phase[wave]
            reduced_angle = angle - np.floor(angle + np.float32(0.5))
            squared = reduced_angle * reduced_angle
            total += (
                ((((c6 * squared + c5) * squared + c4) * squared + c3) * squared + c2) * squared + c1
            ) * squared + c0
        sums[point] = total
    return sums


def _compute_correlations(row_points: GeocentricPoints, column_points: GeocentricPoints, length_m: float) -> csr_array:
    trees = KDTree(row_points.points_m), KDTree(column_points.points_m)
    distances = trees[0].sparse_distance_matrix(trees[1], _CUTOFF_LENGTHS * length_m, output_type="ndarray")
    shape = len(row_points.offset_m), len(column_points.offset_m)
    return csr_array((np.exp(-((distances["v"] / length_m) ** 2)), (distances["i"], distances["j"])), shape)


@dataclass(frozen=True, eq=False)
class FieldKnots:
    """The knots at which a fit stores a field's values.

    Elsewhere the field is simulated conditionally on those values, so a fit applies to any cell size.
    """

    longitude: np.ndarray
    latitude: np.ndarray
    _kriging_cache: dict[tuple[float, ...], tuple[csr_array, np.ndarray]] = field(default_factory=dict, repr=False)

    @classmethod
    def select_from_points(
        cls, longitude: np.ndarray, latitude: np.ndarray, length_m: float, max_residual_variance: float
    ) -> FieldKnots:
        """Select knots by pivoted Cholesky factorisation, until no point's variance exceeds `max_residual_variance`."""
        longitude, latitude = longitude.round(5), latitude.round(5)  # the precision at which knots are stored
        points_m, variance = GeocentricPoints.from_lon_lat(longitude, latitude).points_m, np.ones(len(longitude))
        cholesky_rows, pivots = np.empty((len(variance), len(variance))), list[int]()
        while variance.max() > max_residual_variance:
            point, previous_rows = int(variance.argmax()), cholesky_rows[: len(pivots)]
            correlation = np.exp(-((points_m - points_m[point]) ** 2).sum(axis=1) / length_m**2)
            cholesky_rows[len(pivots)] = (correlation - previous_rows[:, point] @ previous_rows) / variance[
                point
            ] ** 0.5
            variance -= cholesky_rows[len(pivots)] ** 2
            pivots.append(point)
        return cls(longitude[sorted(pivots)], latitude[sorted(pivots)])

    def __len__(self) -> int:
        return len(self.longitude)

    @property
    def points(self) -> GeocentricPoints:
        return GeocentricPoints.from_lon_lat(self.longitude, self.latitude)

    def _compute_knot_covariance(self, length_m: float) -> np.ndarray:
        correlations = _compute_correlations(self.points, self.points, length_m).toarray()
        return correlations + _NUGGET_VARIANCE * np.eye(len(self))

    def compute_covariance_roots(self, points: GeocentricPoints, length_m: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that map one standard normal per knot to the field at the knots and at `points`.

        The symmetric square root is used, so that each normal acts mainly near its knot.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(self._compute_knot_covariance(length_m))
        inverse_root = (eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T
        point_factor = _compute_correlations(points, self.points, length_m) @ inverse_root
        return (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T, point_factor

    def _get_kriging_matrices(self, points: GeocentricPoints, length_m: float) -> tuple[csr_array, np.ndarray]:
        key = length_m, len(points.offset_m), *points.centroid_m
        if (matrices := self._kriging_cache.get(key)) is None:
            inverse = np.linalg.inv(self._compute_knot_covariance(length_m))
            matrices = _compute_correlations(points, self.points, length_m), inverse
            self._kriging_cache.clear()
            self._kriging_cache[key] = matrices
        return matrices

    def interpolate_values(self, values: np.ndarray, points: GeocentricPoints, length_m: float) -> np.ndarray:
        """Return the simple kriging mean at `points`, given `values` with knots as the last axis."""
        cross_correlation, inverse = self._get_kriging_matrices(points, length_m)
        # einsum avoids BLAS, whose threads would compete with the replicates' threads.
        return (cross_correlation @ np.einsum("ab,...b->a...", inverse, values)).T

    def sample_conditional_field(
        self, values: np.ndarray, rng: np.random.Generator, points: GeocentricPoints, length_m: float
    ) -> np.ndarray:
        """Sample the field at `points` conditional on `values` at the knots (conditioning by kriging)."""
        unconditional, unconditional_at_knots = sample_gaussian_field(rng, length_m, points, self.points)
        return unconditional + self.interpolate_values(values - unconditional_at_knots, points, length_m)
