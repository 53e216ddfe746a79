import numpy as np
import pytest
import shapely
import toy
from pyproj import CRS

from habitats import land_mask
from habitats.grid import Grid
from habitats.land_mask import Land
from habitats.parcels import build_parcels


def build_test_parcels(polygons, cell_size_m=250):
    polygons = np.array(polygons)
    grid = Grid.from_bounds(shapely.total_bounds(polygons), CRS(toy.CRS), cell_size_m)
    return build_parcels(grid, polygons)


@pytest.mark.parametrize("cell_size_m", [37, 250, 5000])
def test_build_parcels_matches_exact_cell_intersections(cell_size_m):
    rng = np.random.default_rng(cell_size_m)
    lines = shapely.linestrings(rng.uniform(0, 2000, (6, 4, 2)) + (toy.X0, toy.Y0))
    strips = shapely.buffer(lines, rng.uniform(5, 200, 6))
    parcels, union = build_test_parcels(strips, cell_size_m), shapely.union_all(strips)
    assert parcels.reef_m2.sum() == pytest.approx(union.area, rel=1e-6)
    expected_m2 = shapely.area(shapely.intersection(parcels.grid.build_cell_polygons(parcels.cell), union))
    np.testing.assert_allclose(parcels.reef_m2, expected_m2, atol=1e-3)


def test_split_by_preserves_area_of_zone_smaller_than_cell():
    zone = toy.build_box(50, 50, 150, 100)
    parcels = build_test_parcels([toy.build_box(0, 0, 500, 500)]).split_by(zone)
    assert parcels.reef_m2[parcels.is_inside(zone)].sum() == pytest.approx(5000)
    assert parcels.reef_m2.sum() == pytest.approx(250_000)


def test_split_parcels_splits_cell_at_isthmus_but_not_at_islet():
    parcels = build_test_parcels([toy.build_box(0, 0, 100, 250), toy.build_box(150, 0, 250, 250)])
    for land, expected_count in (toy.build_box(100, -500, 150, 750), 2), (toy.build_box(100, 50, 150, 100), 1):
        assert len(Land.from_polygons(np.array([land]), parcels.grid).split_parcels(parcels)) == expected_count


def test_water_distance_detours_around_peninsula():
    grid = build_test_parcels([toy.build_box(0, 0, 250, 250)]).grid
    land = Land.from_polygons(np.array([toy.build_box(-90_000, -500, 12_000, 500)]), grid)
    points_m = np.array([[0, -5500], [0, 5500], [0, 25_500]]) + (toy.X0, toy.Y0)
    distance_m = land_mask.compute_water_distances_m(points_m, points_m, land)
    assert 27_000 <= distance_m[0, 1] < 27_000 * 1.15  # 13 km out, 1 km across, 13 km back
    assert distance_m[1, 2] == pytest.approx(20_000, rel=0.05)
