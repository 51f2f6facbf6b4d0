import numpy as np
import pytest
import scipy.sparse as sp
from pyproj import CRS
from scipy.special import eval_legendre, k1

from spatial_core.geometry.grid import EARTH_RADIUS_KM, Grid
from spatial_core.geometry.lattice import IcosahedralLattice, RasterLattice
from spatial_core.geometry.meshing import Domain, coarsen, fine_mesh
from spatial_core.linalg.cholesky import factorise
from spatial_core.models.spde import Spde

GLOBE = Grid(np.arange(-179.0, 180, 2), np.arange(-89.0, 90, 2), CRS(4326))
SINUSOIDAL = CRS("+proj=sinu +R=6371007.181")


def mesh_on(grid, mask=None, barrier=False, lattice=None):
    lattice = lattice or RasterLattice.on(grid, grid.x.size / 2, grid.y.size / 2)
    domain = Domain(lattice, np.ones(grid.shape, bool) if mask is None else mask, barrier)
    return domain, fine_mesh(domain, np.zeros(0, int), 0)


def factor_of(mesh, sd, reach, stretch=0.0, shear=0.0):
    spde = Spde(mesh.elements)
    parameters = np.tile([np.log(sd), np.log(reach), stretch, shear], (mesh.size, 1))
    return factorise(sp.tril(spde.stencil.wide(spde.precision(parameters)), format="csc"))


def covariances(mesh, factor, x, y):
    """Between the vertex nearest (x, y) and every vertex, with the offsets to them."""
    positions = mesh.lattice.positions(mesh.vertices)
    place = mesh.lattice.grid.positions(np.array(x), np.array(y))
    vertex = np.argmin(np.linalg.norm(positions - place, axis=1))
    return factor.solve(1.0 * (np.arange(mesh.size) == vertex)), positions - positions[vertex]


def matern(distance, sd, reach):
    scaled = np.maximum(np.sqrt(8) * distance / reach, 1e-9)
    return sd**2 * scaled * k1(scaled)


@pytest.mark.parametrize(
    ("grid", "reach"),
    [
        (Grid(np.arange(121.0), np.arange(121.0), None), 20),
        (Grid(-1.05e7 + 926.6 * np.arange(241), 4e6 - 926.6 * np.arange(121), SINUSOIDAL), 20),
        (Grid(178 + 0.04 * np.arange(121), 59 + 0.02 * np.arange(121), CRS(4326)), 50),
        (Grid(1e3 * np.arange(-60, 61), 1e3 * np.arange(-60, 61), CRS(3413)), 20),
    ],
    ids=["plane", "sheared sinusoidal", "60N on the antimeridian", "polar stereographic"],
)
def test_covariance_is_matern_in_true_distance(grid, reach):
    _, mesh = mesh_on(grid)
    found, offsets = covariances(mesh, factor_of(mesh, 2, reach), grid.x.mean(), grid.y.mean())
    np.testing.assert_allclose(found, matern(np.linalg.norm(offsets, axis=1), 2, reach), atol=0.08)


def test_anisotropy_stretches_the_covariance_as_its_matrix_says():
    _, mesh = mesh_on(Grid(np.arange(141.0), np.arange(141.0), None))
    found, offsets = covariances(mesh, factor_of(mesh, 1, 22, 0.3, -0.4), 70, 70)
    r = np.sqrt(1.25)
    metric = np.linalg.inv([[r + 0.3, -0.4], [-0.4, r - 0.3]])
    distance = np.sqrt(np.einsum("ni,ij,nj->n", offsets[:, :2], metric, offsets[:, :2]))
    np.testing.assert_allclose(found, matern(distance, 1, 22), atol=0.02)


@pytest.mark.parametrize("place", [(0, 90), (180, 0), (33, -47)])
def test_covariance_on_the_sphere(place):
    _, mesh = mesh_on(GLOBE, lattice=IcosahedralLattice(GLOBE, 48))
    assert mesh.size == 10 * 48**2 + 2
    assert not mesh.elements.boundary.any()
    found, offsets = covariances(mesh, factor_of(mesh, 1, 2500), *place)
    chord = np.linalg.norm(offsets[::20], axis=1)
    degree, kappa = np.arange(600)[:, None], np.sqrt(8) * EARTH_RADIUS_KM / 2500
    power = kappa**2 * (2 * degree + 1) / (kappa**2 + degree * (degree + 1)) ** 2
    cosine = 1 - 0.5 * (chord / EARTH_RADIUS_KM) ** 2
    np.testing.assert_allclose(
        found[::20], (power * eval_legendre(degree, cosine)).sum(0), atol=0.02
    )
    np.testing.assert_allclose(found, matern(np.linalg.norm(offsets, axis=1), 1, 2500), atol=0.04)


def test_the_variance_is_not_doubled_at_a_coast():
    grid = Grid(np.arange(100.0), np.arange(100.0), None)
    domain, mesh = mesh_on(grid, np.tile(grid.x < 70, (100, 1)), barrier=True)
    variance = factor_of(mesh, 1, 15).variances(mesh.interpolation(domain.cells))
    np.testing.assert_allclose(variance.reshape(100, 70)[50], 1, atol=0.15)


@pytest.mark.parametrize("barrier", [True, False])
def test_land_one_cell_wide_parts_two_seas_at_every_scale(barrier):
    grid = Grid(np.arange(60.0), np.arange(40.0), None)
    domain, fine = mesh_on(grid, np.tile(grid.x != 27, (40, 1)), barrier)
    coarse, refinement = coarsen(domain, fine, 6, margin=0)
    shores = fine.interpolation(fine.lattice.points(np.array([26.0, 28.0]), np.array([20.0, 20.0])))
    for mesh, weights in ((fine, shores), (coarse, shores @ refinement)):
        west, east = weights.toarray()
        covariance = west @ factor_of(mesh, 1, 30).solve(east)
        assert covariance == 0 if barrier else covariance > 0.5


def test_the_determinant_from_the_narrow_operator_is_exact():
    _, mesh = mesh_on(Grid(np.arange(9.0), np.arange(7.0), None))
    spde = Spde(mesh.elements)
    parameters = np.random.default_rng(0).normal([0, 1.5, 0, 0], 0.3, (mesh.size, 4))
    dense = spde.stencil.wide(spde.precision(parameters)).toarray()
    np.testing.assert_allclose(dense, dense.T, atol=1e-12)
    assert spde.log_determinant(parameters) == pytest.approx(np.linalg.slogdet(dense)[1])
