"""The location of an observation, in terms that do not depend on how the reef is cut into parcels."""

from typing import NamedTuple

import numpy as np
import shapely

from habitats import crs
from habitats.parcels import Parcels


class Footprint(NamedTuple):
    """The centroid, root-mean-square radius and area of what was observed. The default is no location."""

    longitude: float = 0
    latitude: float = 0
    radius_m: float = 0
    area_m2: float = 0

    @classmethod
    def from_points(cls, xy_m: np.ndarray, area_m2: np.ndarray, parcels: Parcels) -> Footprint:
        """Summarise patches of `area_m2` centred on `xy_m`, which is in the CRS of `parcels`."""
        centroid_m = np.average(xy_m, axis=0, weights=area_m2)
        variance_m2 = np.average(((xy_m - centroid_m) ** 2).sum(axis=1) + area_m2 / 6, weights=area_m2)
        lon_lat = crs.transform(centroid_m[:1], centroid_m[1:], parcels.grid.crs, crs.LON_LAT)
        return cls(float(lon_lat[0][0]), float(lon_lat[1][0]), float(variance_m2**0.5), float(area_m2.sum()))

    @classmethod
    def from_parcels(
        cls, parcels: Parcels, indices: np.ndarray, area_m2: np.ndarray, outline: shapely.Geometry | None = None
    ) -> Footprint:
        """Summarise `area_m2` of reef in each parcel of `indices`, lying inside any `outline`."""
        shapes = parcels.shape[indices]
        if outline is not None:
            is_partial = ~np.isclose(area_m2, parcels.reef_m2[indices])
            shapes[is_partial] = shapely.intersection(shapes[is_partial], outline)
        has_reef = ~shapely.is_empty(shapes)
        return cls.from_points(shapely.get_coordinates(shapely.centroid(shapes[has_reef])), area_m2[has_reef], parcels)

    def measure_distance_m(self, other: Footprint) -> float:
        points_km = crs.to_geocentric_km(*np.array([self[:2], other[:2]], float).T)
        return 1000 * float(np.linalg.norm(points_km[0] - points_km[1]))
