from dataclasses import replace

import numba
import numpy as np
import pytest
import shapely
import toy
from pyproj import CRS

from habitats.grid import Grid
from habitats.land_mask import Land
from habitats.parcels import build_parcels
from local_dynamics.kernel import add_to_row, allocate_aligned_zeros
from local_dynamics.parameters import get_point_estimates
from local_dynamics.reef_batch import Reefs
from local_dynamics.species import LOBSTER, URCHIN, Species
from spatial.movement import MovementOperator, apply_movement, find_neighbours, store_source_biomass


def build_movement_matrix(reef, cell_size_m, land=(), mean_m=150):
    grid = Grid.from_bounds(shapely.total_bounds(reef), CRS(toy.CRS), cell_size_m)
    barrier = Land.from_polygons(np.array(land), grid)
    parcels = barrier.split_parcels(build_parcels(grid, np.array(reef)))
    return parcels, find_neighbours(parcels, barrier, mean_m).get_movement_matrix(mean_m)


@numba.njit
def move_lobsters(blocks, lobster_row, operator, net_immigration):
    for block_index in range(len(blocks)):
        store_source_biomass(blocks[block_index], block_index, lobster_row, operator)
    for block_index in range(len(blocks)):
        add_to_row(
            net_immigration, block_index, apply_movement(blocks[block_index], block_index, lobster_row, operator)
        )


@pytest.mark.parametrize("class_count", [6, 31, 32, 70])
def test_movement_conserves_biomass_and_keeps_uniform_density(class_count):
    rng = np.random.default_rng(0)
    discs = shapely.buffer(shapely.points(rng.uniform(0, 2500, (40, 2)) + (toy.X0, toy.Y0)), rng.uniform(5, 250, 40))
    parcels, matrix = build_movement_matrix(discs, 250)
    species = Species(URCHIN, replace(LOBSTER, classes=class_count))
    reefs = Reefs(len(parcels), get_point_estimates(), species=species)
    before = rng.exponential(size=(class_count, len(parcels)))
    before[0] = 7
    reefs.lobsters = before
    net_immigration = allocate_aligned_zeros(len(reefs.batch.blocks))
    for _ in range(20):
        move_lobsters(
            reefs.batch.blocks,
            reefs.batch.lobster_row,
            MovementOperator.from_matrix(matrix, class_count),
            net_immigration,
        )
    net_immigration = net_immigration.ravel()[: len(parcels)]
    after = reefs.lobsters
    np.testing.assert_allclose(after @ parcels.reef_m2, before @ parcels.reef_m2, rtol=1e-5)
    np.testing.assert_allclose(net_immigration, (after - before).sum(axis=0), atol=1e-3)
    assert after.min() >= 0 and np.cov(after[-1], aweights=parcels.reef_m2) < before[-1].var() / 2
    np.testing.assert_allclose(after[0], 7, rtol=1e-5)


@pytest.mark.parametrize("cell_size_m", [50, 250, 500])
def test_movement_does_not_cross_land_narrower_than_cell(cell_size_m):
    reef = [toy.build_box(-400, 0, 110, 1000), toy.build_box(130, 0, 600, 1000)]
    for land, crosses in ([toy.build_box(110, -3000, 130, 4000)], False), ([], True):
        parcels, matrix = build_movement_matrix(reef, cell_size_m, land)
        west = parcels.xy_m[:, 0] < toy.X0 + 120
        assert (matrix @ west)[~west].any() == crosses


@pytest.mark.parametrize("cell_size_m", [50, 125, 500])
def test_movement_flux_matches_analytic_value_at_any_cell_size(cell_size_m):
    parcels, matrix = build_movement_matrix([toy.build_box(0, 0, 3000, 3000)], cell_size_m)
    x, y = (parcels.xy_m - (toy.X0, toy.Y0)).T
    arrived_m2 = ((matrix @ (x < 1500)) * parcels.reef_m2)[(x > 1500) & (abs(y - 1500) < 500)].sum()
    assert arrived_m2 / 1000 == pytest.approx(150 / np.pi, rel=0.005)  # mean of max(dx, 0)
