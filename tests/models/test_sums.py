import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spatial_core.geometry.grid import Grid
from spatial_core.geometry.lattice import RasterLattice
from spatial_core.geometry.meshing import Domain, fine_mesh
from spatial_core.models.sums import merged, relative_errors, sum_by_triangle

LATTICE = RasterLattice.on(Grid(np.arange(6.0), np.arange(5.0), None), 3, 2)


@given(st.integers(0, 1000), st.integers(1, 199))
def test_sums_of_any_two_batches_give_the_pixels_own_squares(seed, split):
    rng = np.random.default_rng(seed)
    x, y, weight = rng.uniform(0, 5, 200), rng.uniform(0, 4, 200), rng.uniform(0.5, 2, 200)
    value = rng.normal(290, 3, 200)
    first, second = (
        sum_by_triangle(LATTICE, x[part], y[part], value[part], weight[part])
        for part in (slice(split), slice(split, None))
    )
    sums = merged([first, second]).centred(280.0)
    mesh = fine_mesh(Domain(LATTICE, np.ones((5, 6), bool), False), sums.triangle, 0)
    field = rng.normal(10, 1, mesh.size)
    _, squares = sums.residuals(field[mesh.elements.triangles[mesh.find(sums.triangle)]])
    residuals = value - 280 - mesh.interpolation(LATTICE.points(x, y)) @ field
    assert squares.sum() == pytest.approx(weight @ residuals**2)
    assert sums.count.sum() == 200


def test_stated_errors_become_bounded_relative_ones():
    relative, typical = relative_errors(np.array([0.0, 0.5, 0.5, 0.5, 1.0, np.nan, 99.0]))
    assert typical == 0.5
    assert relative.tolist() == [0.25, 1, 1, 1, 2, 1, 4]
