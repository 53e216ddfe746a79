"""The basemap that is drawn around the reef: land, areas, zones and place names."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np
import shapely

from habitats.grid import Grid

_MAX_BINS_PER_AXIS = 130
REPORTED_ZONES_KEY = "reported_zones"  # key of the zones that are reported on but carry no rule
ZONE_COLOURS = ("#0033cc", "#7a3db8", "#00703c", "#8c510a")


class ZoneLayer(NamedTuple):
    """The zone geometries of one zone type, by zone name."""

    title: str
    shapes: dict[str, shapely.Geometry]


@dataclass(frozen=True, eq=False)
class Basemap:
    """Context layers for a map, with all coordinates in the CRS of `grid`.

    Attributes:
        land: Land polygons, with shape (polygon_count,).
        areas: Management area geometries, by name.
        zones: One layer per zone type.
        places: The (x, y) position of each place name.
        zoom_bounds_m: (west, south, east, north) to display instead of the full extent.
    """

    grid: Grid
    land: np.ndarray
    areas: dict[str, shapely.Geometry]
    zones: dict[str, ZoneLayer]
    places: dict[str, tuple[float, float]]
    zoom_bounds_m: tuple[float, float, float, float] | None = None

    def with_zone(self, zone_type: str, name: str, shape: shapely.Geometry, replace_existing: bool = False) -> Basemap:
        """Return a copy with the zone added. `replace_existing` drops the other zones of `zone_type`."""
        shapes = ({} if replace_existing else self.zones[zone_type].shapes) | {name: shape}
        return replace(self, zones=self.zones | {zone_type: self.zones[zone_type]._replace(shapes=shapes)})

    @property
    def outline_layers(self) -> list[tuple[ZoneLayer, str]]:
        """Each non-empty zone layer with its colour, without culling zones that equal a reported zone."""
        layers = dict(self.zones)
        if REPORTED_ZONES_KEY in layers and (culling := layers.get("culling")):
            reported_shapes = layers[REPORTED_ZONES_KEY].shapes
            distinct_shapes = {
                name: shape for name, shape in culling.shapes.items() if shape != reported_shapes.get(name)
            }
            layers["culling"] = culling._replace(shapes=distinct_shapes)
        coloured = zip(layers.values(), cycle(ZONE_COLOURS))
        return [(zones, colour) for zones, colour in coloured if zones.shapes]

    @property
    def view_bounds_m(self) -> tuple[float, float, float, float]:
        """The (west, south, east, north) map bounds: the grid, padded to limit the aspect ratio."""
        if self.zoom_bounds_m:
            return self.zoom_bounds_m
        west, south, east, north = self.grid.get_bounds()
        longest_m = max(east - west, north - south)
        pad_x = max(0.06 * longest_m, (0.45 * longest_m - (east - west)) / 2)
        pad_y = max(0.03 * longest_m, (0.4 * longest_m - (north - south)) / 2)
        return west - pad_x, south - pad_y, east + pad_x + 0.04 * longest_m, north + pad_y

    @property
    def is_wide(self) -> bool:
        """Whether the view is over 1.25 times as wide as it is high."""
        west, south, east, north = self.view_bounds_m
        return east - west > 1.25 * (north - south)

    @property
    def bin_size_m(self) -> float:
        """The side of the square display bins: a multiple of the cell size that is large enough to be visible."""
        grid = self.grid
        cell_count = max(grid.rows, grid.cols)
        if self.zoom_bounds_m:
            west, south, east, north = self.zoom_bounds_m
            cell_count = min(cell_count, int(max(east - west, north - south) / grid.cell_size_m))
        return grid.cell_size_m * float(np.ceil(cell_count / _MAX_BINS_PER_AXIS))

    @cached_property
    def simplified_land(self) -> np.ndarray:
        """The land polygons, simplified to the resolution of a figure."""
        _, south, _, north = self.view_bounds_m
        return shapely.simplify(self.land, (north - south) / 3000)

    @cached_property
    def area_edges(self) -> shapely.Geometry:
        """The boundaries that areas share, excluding the parts on land."""
        shapes = list(self.areas.values())
        shared_edges = [
            shape.boundary.intersection(other_shape.buffer(self.grid.cell_size_m / 10))
            for index, shape in enumerate(shapes)
            for other_shape in shapes[:index]
        ]
        edges = shapely.union_all(shared_edges)
        shapely.prepare(edges)
        return edges.difference(shapely.union_all(self.land[shapely.intersects(edges, self.land)]))
