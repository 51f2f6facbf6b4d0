import numpy as np
import pytest

from spatial_core.engines.multiscale.moments import Moments, TileCells
from spatial_core.geometry.batches import batched
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.lattice import RasterLattice
from spatial_core.geometry.meshing import Domain, fine_mesh
from spatial_core.geometry.tiling import shifted_tilings


@pytest.mark.parametrize("known", [0, 1])
def test_noise_shared_by_a_whole_gap_leaves_no_trace_of_the_tiles_and_none_if_it_is_known(known):
    grid = Grid(np.arange(60.0), np.arange(60.0), None)
    domain = Domain(RasterLattice.on(grid, 0, 0), np.ones(grid.shape, bool), False)
    mesh = fine_mesh(domain, np.zeros(0, int), 0)
    tilings, to_cells = shifted_tilings(mesh, 400), mesh.interpolation(domain.cells)
    cells = [
        TileCells.of(each.weight, [batched(mesh, [0], [tile], 1) for tile in each.tiles], to_cells)
        for each in tilings
    ]
    moments = Moments(cells, to_cells, 1)
    levels, zero = np.random.default_rng(0).normal(2, 5, 30), np.zeros(mesh.size)
    for sweep, level in enumerate(levels):
        moments.add(sweep % 3, np.full(3600, level), zero, zero)
        moments.coarse_deviations += known * (level - 2)
    mean, variance = moments.mean_and_variance(lambda coarse: np.full(3600, coarse))
    np.testing.assert_allclose(mean, 2 if known else levels.mean())
    np.testing.assert_allclose(variance, levels.var())
