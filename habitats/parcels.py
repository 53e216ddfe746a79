"""Parcels: the reef in one cell, split where land or a management boundary runs through it.

The model runs once per parcel, so each is wholly inside or outside every area, reserve and zone,
and none joins the two sides of an isthmus. Most cells hold exactly one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from habitats import crs
from habitats.grid import Grid, dissolve_by_key, extract_polygonal_parts

# Smaller pieces are slivers, caused by rounding error where two boundaries should coincide.
SLIVER_AREA_M2 = 0.01


@dataclass(frozen=True)
class Parcels:
    """The reef parcels of a grid, as parallel arrays with shape (parcel_count,).

    Attributes:
        cell: Flat index of each parcel's grid cell.
        shape: The reef polygon or, for a raster source, the water over which `reef_m2` is spread.
        reef_m2: Reef area.
    """

    grid: Grid
    cell: np.ndarray
    shape: np.ndarray
    reef_m2: np.ndarray

    def __len__(self) -> int:
        return len(self.cell)

    @cached_property
    def xy_m(self) -> np.ndarray:
        """A representative point inside each parcel, with shape (parcel_count, 2)."""
        return shapely.get_coordinates(shapely.point_on_surface(self.shape))

    @cached_property
    def lon_lat(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of `xy_m`, in WGS 84 degrees."""
        x, y = self.xy_m.T
        return crs.transform(x, y, self.grid.crs, crs.LON_LAT)

    def take(self, selection: np.ndarray) -> Parcels:
        """Return the parcels in `selection`, a Boolean mask or an array of indices."""
        return Parcels(self.grid, self.cell[selection], self.shape[selection], self.reef_m2[selection])

    def is_inside(self, zone: shapely.Geometry) -> np.ndarray:
        """Return whether each parcel lies in `zone`. The parcels must already have been split by `zone`."""
        shapely.prepare(zone)
        return shapely.intersects_xy(zone, self.xy_m)

    def split_by(self, zone: shapely.Geometry) -> Parcels:
        """Split each parcel that the boundary of `zone` crosses."""
        return self.split_with_parents(zone)[0]

    def split_with_parents(self, zone: shapely.Geometry) -> tuple[Parcels, np.ndarray]:
        """Split as `split_by` does, and also return the index of each new parcel's parent."""
        boundary = zone.boundary
        shapely.prepare(boundary)
        crossed_indices = np.flatnonzero(shapely.intersects(boundary, self.shape))
        shapes = self.shape[crossed_indices]
        pieces = np.concatenate([shapely.intersection(shapes, zone), shapely.difference(shapes, zone)])
        return self._subdivide_with_parents(np.tile(crossed_indices, 2), extract_polygonal_parts(pieces))

    def subdivide(self, parent_indices: np.ndarray, pieces: np.ndarray) -> Parcels:
        """Replace the parcels at `parent_indices` by `pieces`, allocating reef area in proportion to piece area."""
        return self._subdivide_with_parents(parent_indices, pieces)[0]

    def _subdivide_with_parents(self, parent_indices: np.ndarray, pieces: np.ndarray) -> tuple[Parcels, np.ndarray]:
        piece_m2 = shapely.area(pieces)
        is_retained = piece_m2 > SLIVER_AREA_M2
        parent_indices, pieces, piece_m2 = parent_indices[is_retained], pieces[is_retained], piece_m2[is_retained]
        area_fractions = piece_m2 / np.bincount(parent_indices, piece_m2)[parent_indices]
        unsplit = np.setdiff1d(np.arange(len(self)), parent_indices)
        all_parent_indices = np.concatenate([unsplit, parent_indices])
        order = np.argsort(all_parent_indices, kind="stable")
        subdivided = Parcels(
            self.grid,
            np.concatenate([self.cell[unsplit], self.cell[parent_indices]]),
            np.concatenate([self.shape[unsplit], pieces]),
            np.concatenate([self.reef_m2[unsplit], self.reef_m2[parent_indices] * area_fractions]),
        ).take(order)
        if "xy_m" in vars(self):  # expensive, so reuse the cached points of the unsplit parcels
            piece_xy_m = shapely.get_coordinates(shapely.point_on_surface(pieces))
            vars(subdivided)["xy_m"] = np.vstack([self.xy_m[unsplit], piece_xy_m])[order]
        return subdivided, all_parent_indices[order]

    def crop_grid(self) -> Parcels:
        """Return the same parcels on the smallest grid, of at least 2 by 2 cells, that contains them."""
        grid = self.grid
        row, col = np.divmod(self.cell, grid.cols)
        cropped_grid = replace(
            grid,
            west_m=grid.west_m + int(col.min()) * grid.cell_size_m,
            north_m=grid.north_m - int(row.min()) * grid.cell_size_m,
            # GDAL cannot georeference a NetCDF grid that is one cell wide.
            rows=max(int(np.ptp(row)) + 1, 2),
            cols=max(int(np.ptp(col)) + 1, 2),
        )
        return replace(self, grid=cropped_grid, cell=(row - row.min()) * cropped_grid.cols + col - col.min())


def build_parcels(grid: Grid, polygons: np.ndarray) -> Parcels:
    """Build one parcel for each cell that `polygons` overlap, with the exact reef area in that cell."""
    cell, shape = dissolve_by_key(*grid.clip_polygons(polygons))
    parcels = Parcels(grid, cell, shape, shapely.area(shape))
    return parcels.take(parcels.reef_m2 > SLIVER_AREA_M2)
