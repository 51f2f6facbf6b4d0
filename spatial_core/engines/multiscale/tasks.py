"""What runs on a worker for a batch: drawing tiles, updating parameter nodes, scoring patches."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.batch_data import (
    BatchData,
    BatchModel,
    BatchState,
)
from spatial_core.engines.multiscale.conditional import FACTOR_TYPE, BlockConditional
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.lanes.packing import packed, unpacked
from spatial_core.linalg.lanes.sparse import coupling, gram, quadratic_forms
from spatial_core.linalg.optimise import LONGEST_STEP, shortened
from spatial_core.models.priors import Prior

Stream = tuple[int, ...]


@dataclass(frozen=True)
class NodeProposals:
    """The tuning of a node's proposals: probes for the gradient's traces, and a stride limit."""

    # The traces' error only shifts a proposal: with 8, by about a quarter of the posterior SD.
    probes: int = 8
    # Above 1 a node overshoots its mode, which offsets the pull of its neighbours.
    longest_stride: float = 1.0


PLAIN_PROPOSALS = NodeProposals()


class _TileFactors(NamedTuple):
    version: Hashable
    factor: LaneFactor
    coupling: sp.coo_matrix  # The precision from the halo's vertices to the inner ones.
    wide_pattern: tuple[np.ndarray, np.ndarray]


class TileDraws(NamedTuple):
    draw: np.ndarray
    mean: np.ndarray | None
    variance: np.ndarray | None


def draw_tiles(
    data: BatchData,
    state: BatchState,
    version: tuple[Hashable, Hashable],
    stream: Stream,
    moments: int,
    keep: bool,
) -> TileDraws:
    """Draw the tiles' fields, with their first `moments` conditional moments.

    `version` names the kind of update and the parameters' state.
    """
    kind, parameters = version
    if kind not in data.factors or data.factors[kind].version != parameters:
        data.factors.pop(kind, None)
        data.factors[kind] = _factorise_tiles(data, state, parameters)
    _, factor, to_inner, wide_pattern = data.factors[kind] if keep else data.factors.pop(kind)
    white = factor.whiten(unpacked(state.linear - to_inner @ state.halo, data.active))
    noisy = white + _noise(data, np.random.default_rng(stream))
    if not moments:
        return TileDraws(packed(factor.unwhiten(noisy), data.active)[0], None, None)
    both, variance = factor.unwhiten(np.stack([noisy, white], axis=1)), None
    if moments > 1:
        variance = quadratic_forms(wide_pattern, factor.inverse(), data.cells())
    draw, mean = packed(both, data.active)
    return TileDraws(draw, mean, variance)


def drop_factors(data: BatchData) -> None:
    data.factors.clear()


def _factorise_tiles(data: BatchData, state: BatchState, version: Hashable) -> _TileFactors:
    model = BatchModel(data, state)
    parameters = model.parameters()
    precision = gram(model.stencil, model.spde.root(parameters))
    model.likelihood(parameters).add_matrix(precision)
    factor = LaneFactor(model.fronts, precision, model.active, FACTOR_TYPE)
    _require_sound(factor.log_determinant)
    to_inner = coupling(model.stencil, precision, data.active, data.in_halo)
    return _TileFactors(version, factor, to_inner, model.stencil.wide_pattern)


def score_patches(
    data: BatchData,
    state: BatchState,
    lanes: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    stream: Stream,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the likelihood's gradient and curvature in these lanes, at `values` all over each."""
    by_lane = np.tile(values[0], (data.active.shape[1], 1))
    by_lane[lanes] = values
    parameters = np.tile(by_lane.T, (data.template.size, 1, 1))
    probes = _probes(data, PLAIN_PROPOSALS.probes, np.random.default_rng(stream))
    conditional = BatchModel(data, state).conditional(parameters)
    gradient, curvature = conditional.score(np.ones(data.in_halo.shape), free, probes)
    _require_sound(gradient[lanes])
    return gradient[lanes], curvature[lanes]


def _noise(data: BatchData, rng: np.random.Generator) -> np.ndarray:
    return unpacked(rng.standard_normal(np.count_nonzero(data.active)), data.active)


def _probes(data: BatchData, count: int, rng: np.random.Generator) -> np.ndarray:
    (inner, lanes), active = data.active.shape, data.active[:, None].view(np.int8)
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-inner * count * lanes // 8)), np.uint8))
    return (
        2 * bits[: inner * count * lanes].view(np.int8).reshape(inner, count, lanes) - 1
    ) * active


def _require_sound(results: np.ndarray) -> None:
    if not np.isfinite(results).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")


class NodeUpdates(NamedTuple):
    values: np.ndarray
    draw: np.ndarray
    acceptance: np.ndarray


class _NewtonProposal:
    """The Newton-Langevin proposal from one value of a node, given the likelihood's score there.

    The proposal N(θ + hF⁻¹g, h(2 − h)F⁻¹) leaves a Gaussian target unchanged for a stride h below
    2, and at h = 1 is an independent draw from it.
    """

    def __init__(
        self,
        values: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
        prior: Prior,
        h: float,
    ) -> None:
        information = curvature + prior.precision
        _require_sound(information + gradient)
        step = h * np.linalg.solve(information, gradient + prior.gradient(values))
        self._centre = values[prior.free] + shortened(step, max(LONGEST_STEP, prior.sd.max()))
        self._root = np.linalg.cholesky(information / (h * (2 - h))).T

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        return self._centre + np.linalg.solve(self._root, rng.standard_normal(self._centre.size))

    def log_proposal(self, free_values: np.ndarray) -> float:
        white = self._root @ (free_values - self._centre)
        return float(np.log(np.diag(self._root)).sum() - 0.5 * white @ white)


def update_nodes(
    data: BatchData,
    state: BatchState,
    nodes: list[int],
    prior: Prior,
    strides: np.ndarray,
    probe_count: int,
    climb: bool,
    stream: Stream,
) -> NodeUpdates:
    """Update each node's parameters with its footprint integrated out, and redraw the footprint.

    With `climb`, which is for warm-up alone, any move uphill is taken, and the score at the
    proposal is extrapolated.
    """
    rng, model = np.random.default_rng(stream), BatchModel(data, state)
    count, lanes = len(nodes), data.active.shape[1]
    padded = np.minimum(np.arange(lanes), count - 1)
    values, parameters = state.nodes[nodes], model.parameters()
    tent, noise = model.tent(np.array(nodes)[padded]), _noise(data, rng)
    # With no pixel the likelihood is flat, so the prior is the posterior.
    is_flat = np.zeros(count, bool)
    if model.sums is not None:
        is_flat = np.bincount(model.sums.rows.triangle % lanes, None, lanes)[:count] == 0
    proposed = np.where(is_flat[:, None], [prior.draw(rng) for _ in nodes], values)

    def conditional_at(moved: np.ndarray) -> BlockConditional:
        change = tent[:, None] * (moved - values)[padded].T
        return model.conditional(parameters + change, marginal=not is_flat.all())

    def log_posterior(conditional: BlockConditional, at: np.ndarray) -> np.ndarray:
        return conditional.log_marginal()[:count] + [prior.log_density(each) for each in at]

    def proposals(
        at: np.ndarray, gradients: np.ndarray, curvatures: np.ndarray
    ) -> dict[int, _NewtonProposal]:
        found = {}
        for i in np.flatnonzero(~is_flat).tolist():
            with suppress(np.linalg.LinAlgError):
                found[i] = _NewtonProposal(at[i], gradients[i], curvatures[i], prior, strides[i])
        return found

    acceptance, draw = is_flat.astype(float), np.zeros(noise.shape)
    with np.errstate(all="ignore"):  # A lane that fails is rejected.
        if not is_flat.all():
            probes, current = _probes(data, probe_count, rng), conditional_at(values)
            slopes, curvatures = current.score(tent, prior.free, probes)
            forward, before = proposals(values, slopes, curvatures), log_posterior(current, values)
            draw = current.draw(noise)
            del current  # Its factors are large.
            for i, proposal in forward.items():
                proposed[i, prior.free] = proposal.propose(rng)
        candidate = conditional_at(proposed)
        if not is_flat.all():
            gains = log_posterior(candidate, proposed) - before
            if climb:
                acceptance[gains > 0] = 1
                slopes -= np.einsum(
                    "lij,lj->li", curvatures, (proposed - values)[padded][:, prior.free]
                )
            else:
                slopes, curvatures = candidate.score(tent, prior.free, probes)
            backward = proposals(proposed, slopes, curvatures)
            for i in forward.keys() & backward.keys():
                gain = gains[i] + backward[i].log_proposal(values[i, prior.free])
                gain -= forward[i].log_proposal(proposed[i, prior.free])
                acceptance[i] = max(acceptance[i], np.nan_to_num(np.exp(np.minimum(gain, 0))))
        taken = rng.random(count) < acceptance
        draw = np.where(taken[padded], candidate.draw(noise), draw)[data.active]
    _require_sound(draw)
    return NodeUpdates(np.where(taken[:, None], proposed, values), draw, acceptance)
