import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import trapezoid
from scipy.special import j0

from spatial_core.engines.shared.lattice_choice import choose_lattice
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.meshing import Domain, fine_mesh
from spatial_core.linalg.cholesky import factorise
from spatial_core.models.spde import Spde, oscillating_precision, wavelength
from spatial_core.problem import Problem

SIDE, SD, REACH = 200, 1.5, 12.0


@pytest.fixture(scope="module")
def square():
    """The SPDE, and the matrix that takes its vertices to the cells."""
    grid = Grid(np.arange(float(SIDE)), np.arange(float(SIDE)), None)
    mask = np.ones(grid.shape, bool)
    domain = Domain(
        choose_lattice(Problem(grid, mask, []), "auto", lambda *_: 1).lattice, mask, False
    )
    mesh = fine_mesh(domain, np.zeros(0, int), 2)
    return Spde(mesh.elements), mesh.interpolation(domain.cells)


def covariance_with_the_centre(square, theta):
    spde, to_cells = square
    factor = factorise(
        sp.tril(spde.stencil.wide(oscillating_precision(spde, SD, REACH, theta)), format="csc")
    )
    centre = to_cells[SIDE * (SIDE + 1) // 2].toarray()[0]
    return (to_cells @ factor.solve(centre)).reshape(SIDE, SIDE)


@pytest.mark.parametrize("theta", [0.0, 0.5, 0.85])
def test_the_covariance_is_the_transform_of_the_spectrum(square, theta):
    omega, kappa = np.geomspace(1e-4, 30, 20_000), np.sqrt(8) / REACH
    spectrum = 1 / (kappa**4 + 2 * np.cos(np.pi * theta) * kappa**2 * omega**2 + omega**4)
    exact = trapezoid(j0(np.arange(50)[:, None] * omega) * spectrum * omega, omega)
    found = covariance_with_the_centre(square, theta)[SIDE // 2, SIDE // 2 :][:50]
    np.testing.assert_allclose(found, SD**2 * exact / exact[0], atol=0.04 * SD**2)
    assert (found.min() < -0.1 * SD**2) == (theta > 0.5)


def test_the_spectrum_peaks_at_the_stated_wavelength(square):
    along = np.abs(np.fft.rfft(covariance_with_the_centre(square, 0.85).sum(axis=0), 8000))
    assert 8000 / along.argmax() == pytest.approx(wavelength(REACH, 0.85), rel=0.02)
    assert np.isnan(wavelength(REACH, 0.3))
