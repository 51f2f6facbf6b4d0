"""Covariances in space and time, against their formulas."""

import numpy as np
import pytest
from scipy.integrate import quad

from spatial_core.geometry.grid import Grid
from spatial_core.geometry.lattice import RasterLattice
from spatial_core.geometry.meshing import Domain, fine_mesh
from spatial_core.models.dynamics import autoregressive, heat, matern
from spatial_core.models.spde import Spde

GRID = Grid(np.arange(71.0), np.arange(71.0), None)
MESH = fine_mesh(
    Domain(RasterLattice.on(GRID, 35, 35), np.ones(GRID.shape, bool), False), np.zeros(0, int), 0
)
PLACES = MESH.lattice.positions(MESH.vertices)[:, :2] - 35
MIDDLE = np.argmin(np.linalg.norm(PLACES, axis=1))
SPDE, RANGE = Spde(MESH.elements), 14
PARAMETERS = np.array([np.log(2), np.log(RANGE), 0, 0])


def covariances(root, layer):
    """Of every day and vertex with the middle vertex on one day."""
    unit = np.zeros((*root.shape, 1))
    unit[layer, MIDDLE] = 1
    return root.solve(root.solve_transposed(unit))[..., 0]


@pytest.mark.parametrize("correlation", [0.7, -0.4])
def test_ar1_is_separable_over_irregular_steps(correlation):
    days = np.array([0.0, 1, 4, 6])
    found = covariances(autoregressive(matern(SPDE, PARAMETERS), days, correlation), 1)
    assert found[1, MIDDLE] == pytest.approx(4, rel=0.05)
    np.testing.assert_allclose(
        found, np.outer(correlation ** np.abs(days - 1), found[1]), atol=1e-9
    )


def test_heat_has_the_covariance_of_its_spectrum_in_which_small_patterns_fade_faster():
    phi, gain = 0.6, 1 / np.sqrt(1 - 0.6**2)
    found = covariances(heat(SPDE, PARAMETERS, np.arange(12.0), phi, (0, 0)), 9)

    def at_lag(lag):
        """Over u = (ω / κ)², each pattern is AR(1)."""
        return (
            4
            * quad(
                lambda u: (phi * gain / (gain + u)) ** lag / ((gain + u) ** 2 - (phi * gain) ** 2),
                0,
                np.inf,
            )[0]
        )

    np.testing.assert_allclose(found[9:, MIDDLE], [at_lag(lag) for lag in range(3)], rtol=0.05)
    correlation = found[10] / found[9]
    far = np.argmin(np.linalg.norm(PLACES - [RANGE, 0], axis=1))
    assert correlation[MIDDLE] < 0.6 * correlation[far]


@pytest.mark.parametrize("velocity", [(2.0, 0.0), (-1.0, 2.0)])
def test_advection_carries_the_covariance_downstream(velocity):
    found = covariances(heat(SPDE, PARAMETERS, np.array([0.0, 2]), 0.99, velocity), 0)
    centre = found[1] @ PLACES / found[1].sum()
    np.testing.assert_allclose(centre, 2 * 0.99**2 * np.array(velocity), atol=0.3)
