"""Fine scales far from all data, against the exact posterior on the whole meshes."""

import numpy as np
import pytest
import scipy.sparse as sp

from spatial_core.engines.multiscale.far_field import near_data
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.geometry.grid import Grid
from spatial_core.linalg.cholesky import factorise
from spatial_core.models.spde import Spde
from spatial_core.problem import Covariate

SCALES = [(0.6, 60), (0.5, 20), (0.7, 8)]
LAYOUT = {"fine_scales": 2, "scale_ratio": 2, "tile_vertices": 300}
FIXED = {
    "sd_priors": {k: (sd, sd) for k, (sd, _) in enumerate(SCALES)},
    "range_priors": {k: (reach, reach) for k, (_, reach) in enumerate(SCALES)},
    "noise_prior": (0.3, 0.3),
    "anisotropy": False,
    "sweeps": 600,
    "sweeps_per_update": 600,
}


@pytest.fixture(scope="module")
def strip(make_case):
    """A strip with pixels at both ends, and 170 cells between them."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 15, (2, 300))
    x[::2] += 184
    grid, height = Grid(np.arange(200.0), np.arange(16.0), None), rng.normal(size=(16, 200))
    value = np.sin(x / 2) + rng.normal(0, 0.3, x.size)
    return make_case(grid, x, y, value, covariates=[Covariate("height", height)])


@pytest.fixture(scope="module")
def estimate(strip):
    return strip.fit(draws=300, **LAYOUT, **FIXED)


@pytest.fixture(scope="module")
def exact(strip):
    """The posterior mean and covariance along the middle row of cells."""
    model = strip.model(**LAYOUT)
    seen = strip.to_pixels(model)
    places = np.vstack([seen, model.to_cells[8 * 200 : 9 * 200].toarray()])
    columns = [model.lift(term.column, 0) for term in model.polynomial]
    design = places @ np.column_stack(columns + [term.column for term in model.covariates])
    prior = design / model.trend_precision @ design.T
    for k, values in enumerate(SCALES):
        spde, own = Spde(model.meshes[k].elements), model.restrict(places.T, k, model.finest)
        precision = spde.precision(np.broadcast_to([*np.log(values), 0, 0], (len(own), 4)))
        prior += own.T @ factorise(sp.tril(spde.stencil.wide(precision), format="csc")).solve(own)
    n = len(seen)
    gain = np.linalg.solve(prior[:n, :n] + 0.09 * np.eye(n), prior[:n, n:]).T
    mean = gain @ (strip.value - strip.value.mean()) + strip.value.mean()
    return mean, prior[n:, n:] - gain @ prior[:n, n:]


def test_both_fine_scales_are_cut_back_to_the_data(estimate):
    middle, finest = (
        s["vertices_near_data"] / s["vertices"] for s in estimate.settings["scales"][1:]
    )
    assert finest < 0.6 < middle < 0.97


def test_the_map_is_that_of_the_whole_meshes(estimate, exact):
    mean, sd = exact[0], np.sqrt(np.diag(exact[1]))
    assert np.abs((estimate.mean[8] - mean) / sd).max() < 0.15
    np.testing.assert_allclose(estimate.sd[8], sd, rtol=0.06)
    np.testing.assert_allclose(estimate.noise_sd, 0.3)
    np.testing.assert_allclose(estimate.diagnostics.sd_2, 0.7)


def test_draws_keep_the_texture_that_the_chain_leaves_out(estimate, exact):
    draws, steps = estimate.draws[:, 8], np.diff(np.eye(200)[::4], axis=0)
    np.testing.assert_allclose(draws.std(axis=0), estimate.sd[8], rtol=0.2)
    expected = np.sqrt(np.diag(steps @ exact[1] @ steps.T))
    np.testing.assert_allclose((draws @ steps.T).std(axis=0), expected, rtol=0.2)


def test_a_long_stated_range_keeps_the_whole_mesh(strip):
    model = strip.model(**LAYOUT)
    assert near_data(model, MultiscaleSettings(range_priors={2: (5, 60)})) is model
