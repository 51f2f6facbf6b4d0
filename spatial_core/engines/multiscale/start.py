"""Bringing a chain to the posterior's mode, and settling the default priors on the way.

Each tile with data is a patch with constant parameters. Newton steps on the patches alternate
with sweeps, and a random-effects model pools the patches. Its centre and spread become the nodes'
prior, so that a region with no data borrows the texture of those that have some.
"""

from collections.abc import Iterator

import numpy as np

from spatial_core.engines.multiscale.chain import Chain, RandomStream
from spatial_core.engines.multiscale.likelihood import LOG_NOISE
from spatial_core.engines.multiscale.priors import ScalePrior
from spatial_core.engines.multiscale.state import ChainState, HeldFixed
from spatial_core.engines.multiscale.tasks import score_patches
from spatial_core.geometry.batches import Batch
from spatial_core.linalg.optimise import bounded_newton_step, shortened
from spatial_core.models.priors import Prior

# Before any evidence, patches differ by about this much, with the weight of this many patches.
_USUAL_SPREAD, _USUAL_SPREAD_WEIGHT = 0.3, 2.0
_NO_SPREAD = 1e-4
_FEWEST_PATCH_PIXELS = 10
# The random-walk scale that is best for a Gaussian in two dimensions.
_WALK_SCALE = 1.7


def start_at_mode(chain: Chain, broad: list[ScalePrior], steps: int) -> Iterator[None]:
    """Take Newton steps on all the parameters, with sweeps between, and yield after each."""
    state, spread = chain.state, chain.state.workers.spread
    patches = [_Patches(state, k, broad[k]) for k in state.scales if broad[k].prior.free.size]
    chain.sweep()
    for step in range(steps):
        chain.sweep()
        if chain.sources.log_scale.free.size:
            _step_noise_scales(chain)
        for scale in patches:
            chain.priors[scale.k] = scale.step(chain)
        if chain.priors[0].free.size:
            # Until the fine field holds the detail, the pixels would force it on the coarse one.
            for held in chain.interweaving if step else chain.interweaving[1:]:
                conditional = state.coarse_conditional(held)
                state.coarse, root = conditional.newton(state.coarse, chain.priors[0], spread)
                chain.coarse_proposals[held] = _WALK_SCALE * root
        yield


def _step_noise_scales(chain: Chain) -> None:
    state, before, shift = chain.state, chain.state.total(), chain.state.errors.shift
    chain.sweep()
    nodes = state.nodes[state.model.finest][:, LOG_NOISE]
    state.errors = chain.noise.scales_towards_mode(
        (before, state.total()), shift, nodes, state.errors, chain.sources.log_scale
    )
    state.nodes_changed()


class _Patches:
    """One scale's tiles that have data, each with parameters that are constant over it."""

    def __init__(self, state: ChainState, k: int, broad: ScalePrior) -> None:
        self.k, self._state, self._broad = k, state, broad
        self._scale = state.scales[k]
        model, sums = state.model, state.model.observed.sums.rows
        fine = model.meshes[-1]
        at_vertices = np.bincount(fine.elements.triangles[sums.triangle, 0], sums.count, fine.size)
        pixels = model.restrict(at_vertices, k, model.finest)
        batches = [batch for colour in self._scale.tilings[0] for batch in colour]
        counts = [
            np.where(batch.active, pixels[batch.vertices[: len(batch.active)]], 0).sum(axis=0)
            for batch in batches
        ]
        enough = min(_FEWEST_PATCH_PIXELS, max(each.max() for each in counts))
        # Each batch's lanes that are patches, and their numbers among the patches.
        self._lanes: dict[Batch, tuple[np.ndarray, np.ndarray]] = {}
        patches = 0
        for batch, each in zip(batches, counts, strict=True):
            if (lanes := np.flatnonzero(each[: len(batch.blocks)] >= enough)).size:
                self._lanes[batch] = lanes, patches + np.arange(lanes.size)
                patches += lanes.size
        self._without_data = state.nodes[k][0].copy()  # A chain starts with all its nodes alike.
        self._values = np.tile(self._without_data, (patches, 1))

    def step(self, chain: Chain) -> Prior:
        """Move the patches and the nodes, and return the nodes' prior."""
        state, scale, free = self._state, self._scale, self._broad.prior.free
        held = HeldFixed.OTHER_SCALES if self.k == state.model.finest else HeldFixed.NEXT_TOTAL
        current = state.scale_state(self.k, held, for_tiles=False)

        def arguments(batch: Batch) -> tuple[object, ...]:
            lanes, patches = self._lanes[batch]
            stream = chain.stream(RandomStream.PATCH, held, self.k, batch.blocks[0])
            return lanes, self._values[patches], free, stream

        scale.drop_factors()
        scored = scale.run(score_patches, list(self._lanes), current, arguments)
        gradients, curvatures = map(np.concatenate, zip(*(each for _, each in scored), strict=True))
        prior, modes = _pool(self._broad, self._values[:, free], gradients, curvatures)
        self._values[:, free] += shortened(modes - self._values[:, free])
        # An early centre can be absurd, so places with no data approach it at the patches' pace.
        self._without_data += shortened(prior.mean - self._without_data)

        at_vertices = np.tile(self._without_data, (scale.mesh.size, 1))
        for batch, (lanes, patches) in self._lanes.items():
            places, own = np.nonzero(batch.active[:, lanes])
            at_vertices[batch.vertices[places, lanes[own]]] = self._values[patches[own]]
        totals = scale.basis.T @ np.ones((scale.mesh.size, 1))
        state.nodes[self.k][:, free] = scale.basis.T @ at_vertices[:, free] / totals
        state.nodes_changed()
        return prior


def _pool(
    broad: ScalePrior, values: np.ndarray, gradients: np.ndarray, curvatures: np.ndarray
) -> tuple[Prior, np.ndarray]:
    """Fit patch ~ N(centre, spread²) by EM; return the nodes' prior and the patches' modes."""
    prior, free = broad.prior, broad.prior.free
    stated = broad.stated[free]
    chosen = np.flatnonzero(~stated)
    linear = gradients + np.einsum("pij,pj->pi", curvatures, values)
    centre, spread = prior.mean[free], np.where(stated, prior.sd[free], _USUAL_SPREAD)
    for _ in range(30):
        precision = spread**-2
        covariances = np.linalg.inv(curvatures + np.diag(precision))
        shrink = precision[:, None] * covariances
        information = (shrink @ curvatures).sum(axis=0) + prior.precision
        gradient = np.einsum("pij,pj->i", shrink, linear) + prior.precision @ prior.mean[free]
        gradient -= information @ centre
        room = (broad.highest[free] - centre)[chosen]
        curvature = information[np.ix_(chosen, chosen)]
        centre[chosen] += bounded_newton_step(gradient[chosen], curvature, None, room)
        modes = np.einsum("pij,pj->pi", covariances, linear + precision * centre)
        scatter = ((modes - centre) ** 2 + np.einsum("pii->pi", covariances)).sum(axis=0)
        scatter += _USUAL_SPREAD_WEIGHT * _USUAL_SPREAD**2
        spread[chosen] = np.sqrt(scatter / (len(values) + _USUAL_SPREAD_WEIGHT))[chosen]
        spread[chosen] = np.maximum(np.minimum(spread, broad.widest[free]), _NO_SPREAD)[chosen]
    mean, sd = prior.mean.copy(), prior.sd.copy()
    mean[free] = centre
    sd[free[chosen]] = np.minimum(spread, broad.widest[free])[chosen]
    return Prior(mean, sd), modes
