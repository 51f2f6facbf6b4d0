"""The sampler against dense calculations of the same model."""

import numpy as np
import pytest
from pyproj import CRS
from scipy.stats import multivariate_normal

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines.multiscale.batch_data import BatchModel
from spatial_core.engines.multiscale.chain import Chain
from spatial_core.engines.multiscale.priors import source_priors
from spatial_core.engines.multiscale.scale import FineScale
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.multiscale.state import ChainState, HeldFixed
from spatial_core.engines.multiscale.tasks import PLAIN_PROPOSALS, NodeProposals
from spatial_core.geometry.grid import Grid
from spatial_core.models.priors import Prior
from spatial_core.problem import Covariate


def cloudy(make_case, size, pixels, stated_error=np.nan, **problem):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(-0.5, size - 0.5, (2, pixels))
    clear = np.hypot(x - 0.6 * size, y - 0.5 * size) > 0.25 * size
    x, y = x[clear], y[clear]
    value = 20 + np.sin(x / 2) + np.cos(y / 4 + x / 7) + rng.normal(0, 0.3, x.size)
    grid = Grid(np.arange(float(size)), np.arange(float(size)), None)
    return make_case(grid, x, y, value, np.full(x.size, stated_error), **problem)


def fixed(scales):
    """Settings that fix each scale's (SD, range) and the noise."""
    return {
        "sd_priors": {k: (sd, sd) for k, (sd, _) in enumerate(scales)},
        "range_priors": {k: (reach, reach) for k, (_, reach) in enumerate(scales)},
        "noise_prior": (0.3, 0.3),
        "anisotropy": False,
        "sweeps": 2400,
        "sweeps_per_update": 2400,
    }


def assert_dense_moments(case, layout, scales, estimate):
    model = case.model(**layout)
    prior = case.trend_covariance(model)
    for k, values in enumerate(scales):
        prior += case.scale_covariance(model, k, [*np.log(values), 0, 0])
    seen, cells = case.to_pixels(model), model.to_cells.toarray()
    gain = np.linalg.solve(seen @ prior @ seen.T + 0.09 * np.eye(len(seen)), seen @ prior).T
    mean = cells @ gain @ (case.value - case.value.mean()) + case.value.mean()
    sd = np.sqrt(np.diag(cells @ (prior - gain @ seen @ prior) @ cells.T))
    misses = (estimate.mean.ravel() - mean) / sd
    assert np.sqrt(np.mean(misses**2)) < 0.03
    assert np.abs(misses).max() < 0.15
    np.testing.assert_allclose(estimate.sd.ravel(), sd, rtol=0.06)
    np.testing.assert_allclose(estimate.noise_sd, 0.3)


def test_moments_between_the_vertices_of_a_sphere_match_the_dense_posterior(make_case):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-150, 150, 900), rng.uniform(-70, 90, 900)
    globe = Grid(np.arange(-175.0, 180, 10), np.arange(-85.0, 90, 10), CRS(4326))
    case = make_case(globe, lon, lat, np.cos(lat / 30) + rng.normal(0, 0.3, 900))
    layout, scales = (
        {"fine_scales": 1, "scale_ratio": 2, "tile_vertices": 100},
        [(1, 9000), (0.5, 3000)],
    )
    assert_dense_moments(case, layout, scales, case.fit(**layout, **fixed(scales)))


@pytest.mark.parametrize(
    ("scales", "ratio", "interweave"),
    [
        ([(1.5, 25), (0.7, 5)], 2, True),
        pytest.param([(1.5, 25), (0.7, 5)], 2, False, marks=pytest.mark.slow),
        pytest.param([(1.5, 30), (1, 10), (0.5, 3)], 3, True, marks=pytest.mark.slow),
    ],
    ids=["K=1", "K=1 without interweaving", "K=2"],
)
def test_field_moments_match_the_dense_posterior(make_case, scales, ratio, interweave):
    rng = np.random.default_rng(2)
    covariates = [
        Covariate("height", rng.normal(size=(24, 24))),
        Covariate("cover", rng.integers(0, 3, (24, 24)).astype(float), categorical=True),
    ]
    case = cloudy(make_case, 24, 300, covariates=covariates)
    layout = {
        "fine_scales": len(scales) - 1,
        "scale_ratio": ratio,
        "tile_vertices": 150 if len(scales) == 2 else 20,
    }
    estimate = case.fit(**layout, **fixed(scales), interweave=interweave)
    assert min(min(scale["tiles"]) for scale in estimate.settings["scales"][1:]) > 1

    assert_dense_moments(case, layout, scales, estimate)


class SmallModel:
    """A chain on a few hundred vertices, and the exact likelihood of its parameters."""

    def __init__(self, make_case, halo=0, fine_scales=1, stated_error=np.nan):
        self.case = cloudy(make_case, 10, 90, stated_error)
        layout = {"scale_ratio": 2, "fine_scales": fine_scales, "node_spacing": 6}
        settings = MultiscaleSettings(**layout, footprint_halo=halo)
        self.model = model = self.case.model(**layout)
        self.scales = {
            k: FineScale(model, k, settings, InProcessWorkers()) for k in range(1, fine_scales + 1)
        }
        self.seen = self.case.to_pixels(model)
        self.trend = self.case.trend_covariance(model)

    def chain(self, priors, proposals=PLAIN_PROPOSALS):
        nodes = {k: np.tile(priors[k].mean, (s.basis.shape[1], 1)) for k, s in self.scales.items()}
        sources = source_priors(self.model, MultiscaleSettings())
        state = ChainState(self.model, self.scales, priors[0].mean, nodes, sources.centre)
        return Chain(state, priors, sources, 0, 0, MultiscaleSettings(), proposals)

    def log_likelihood(self, coarse, nodes):
        model, sums = self.model, self.model.observed.sums.rows
        prior = self.trend + self.case.scale_covariance(model, 0, [*coarse, 0, 0])
        for k, scale in self.scales.items():
            parameters = scale.basis @ nodes[k]
            prior = prior + self.case.scale_covariance(model, k, parameters[:, :4])
        fine = model.meshes[-1]
        keys = fine.lattice.locate(fine.lattice.points(self.case.x, self.case.y), 1)
        noise = np.exp(2 * parameters[fine.elements.triangles[fine.find(keys)], 4].mean(axis=1))
        covariance = self.seen @ prior @ self.seen.T + np.diag(noise)
        return multivariate_normal.logpdf(self.case.value - sums.centre, cov=covariance)


@pytest.mark.parametrize("stated_error", [np.nan, 2.0], ids=["no noise floor", "noise floor"])
def test_a_blocks_gradient_is_that_of_its_marginal_likelihood(make_case, stated_error):
    small = SmallModel(make_case, stated_error=stated_error)
    priors = [
        Prior(np.log([1, 12]), np.zeros(2)),
        Prior(np.array([0, 1.5, 0.2, -0.1, -1]), np.zeros(5)),
    ]
    chain, scale = small.chain(priors), small.scales[1]
    chain.sweep()
    current = chain.state.scale_state(1, HeldFixed.OTHER_SCALES, for_tiles=False)

    def check(data, state):
        model, (inner, lanes) = BatchModel(data, state), data.active.shape
        parameters = model.parameters()
        tent = np.outer(np.linspace(0, 1, len(parameters)), np.ones(lanes))
        exact_probes = np.sqrt(inner) * np.eye(inner)[..., None] * data.active[:, None]
        score = model.conditional(parameters).score(tent, np.arange(5), exact_probes)

        def moved(move):
            return model.conditional(parameters + tent[:, None] * move[:, None]).log_marginal()

        up, down = ([moved(move) for move in step * np.eye(5)] for step in (1e-4, -1e-4))
        return *score, (np.array(up) - down).T / 2e-4

    batches = [batch for colour in scale.footprints for batch in colour]
    for batch, (gradient, curvature, differences) in scale.run(
        check, batches, current, lambda _: ()
    ):
        np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-3)
        if batch is max(batches, key=lambda each: each.active.sum(axis=0).max()):
            assert (np.linalg.eigvalsh(curvature[0]) > 0).all()


@pytest.mark.slow
def test_coarse_parameters_match_quadrature(make_case):
    small = SmallModel(make_case)
    priors = [
        Prior(np.log([1, 10]), np.array([0.7, 0.7])),
        Prior(np.array([-1.2, 1, 0, 0, -1.2]), np.zeros(5)),
    ]
    chain = small.chain(priors)
    points = priors[0].mean + np.mgrid[-2.5:2.5:21j, -2.5:2.5:21j].reshape(2, -1).T
    logs = [small.log_likelihood(p, chain.state.nodes) + priors[0].log_density(p) for p in points]
    weights = np.exp(logs - np.max(logs))
    mean = np.average(points, axis=0, weights=weights)
    sd = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    draws = []
    for sweep in range(2200):
        chain.adapting = sweep < 200
        chain.sweep(walks=1)
        draws.append(chain.state.coarse.values)
    assert (sd < 0.6).all()  # The data count for something.
    np.testing.assert_allclose((np.mean(draws[200:], axis=0) - mean) / sd, 0, atol=0.25)
    np.testing.assert_allclose(np.std(draws[200:], axis=0), sd, rtol=0.15)


NODE_PRIOR = Prior(np.array([-0.5, 1.5, 0, 0, -1.2]), np.array([0.3, 0.3, 0, 0, 0.2]))


@pytest.fixture(scope="module")
def exact_nodes(make_case):
    """Posterior mean and SD of every node, by importance sampling on the dense likelihood."""
    small, rng = SmallModel(make_case), np.random.default_rng(3)
    count, free = small.scales[1].basis.shape[1], NODE_PRIOR.free
    mean, sd = np.tile(NODE_PRIOR.mean, (count, 1)), np.tile(NODE_PRIOR.sd, (count, 1))
    for samples in (300, 1500):
        noise = rng.standard_normal((samples, count, 5))
        nodes = mean + np.maximum(sd, 0.9 * NODE_PRIOR.sd) * noise
        logs = 0.5 * (noise[..., free] ** 2).sum(axis=(1, 2)) + [
            small.log_likelihood(np.log([0.7, 15]), {1: each})
            + sum(map(NODE_PRIOR.log_density, each))
            for each in nodes
        ]
        weights = np.exp(logs - logs.max())
        mean = np.average(nodes, axis=0, weights=weights)
        sd = np.sqrt(np.average((nodes - mean) ** 2, axis=0, weights=weights))
    assert weights.sum() ** 2 / (weights**2).sum() > 150
    return mean[:, free], sd[:, free]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("halo", "proposals"),
    [(50, NodeProposals(longest_stride=1.35)), (0, PLAIN_PROPOSALS)],
    ids=["exact footprints, overrelaxed", "minimal footprints"],
)
def test_node_parameters_match_the_exact_posterior(make_case, exact_nodes, halo, proposals):
    small = SmallModel(make_case, halo)
    chain = small.chain([Prior(np.log([0.7, 15]), np.zeros(2)), NODE_PRIOR], proposals)
    draws = []
    for sweep in range(260):
        chain.adapting = sweep < 10
        chain.sweep()
        chain.update_parameters()
        draws.append(chain.state.nodes[1][:, NODE_PRIOR.free])
    mean, sd = exact_nodes
    error = np.sqrt(np.mean(((np.mean(draws[10:], axis=0) - mean) / sd) ** 2))
    prior_error = np.sqrt(np.mean(((NODE_PRIOR.mean[NODE_PRIOR.free] - mean) / sd) ** 2))
    spread = np.mean(np.std(draws[10:], axis=0) / sd)
    print(
        f"halo {halo}: means off by {error:.2f} SD (prior {prior_error:.2f}); SD ratio {spread:.2f}"
    )
    assert error < 0.15 < prior_error
    assert spread == pytest.approx(1, abs=0.07)
