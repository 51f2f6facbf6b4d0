"""One Markov chain: the sweep, the parameter updates and their adaptation."""

import itertools
from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import cached_property

import numpy as np

from spatial_core.engines.multiscale.likelihood import LOG_NOISE
from spatial_core.engines.multiscale.moments import Moments
from spatial_core.engines.multiscale.noise import NoiseUpdate
from spatial_core.engines.multiscale.offset_update import OffsetUpdate
from spatial_core.engines.multiscale.priors import SourcePriors
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.multiscale.state import ChainState, HeldFixed
from spatial_core.engines.multiscale.tasks import (
    PLAIN_PROPOSALS,
    NodeProposals,
    Stream,
    TileDraws,
    draw_tiles,
    update_nodes,
)
from spatial_core.geometry.batches import Batch
from spatial_core.linalg.lanes.packing import put
from spatial_core.models.priors import Prior
from spatial_core.models.sums import SourceErrors

_COARSE_ACCEPTANCE = 0.35
_NODE_ACCEPTANCE = 0.55


class RandomStream(IntEnum):
    """The kinds of update, numbered so that each has random streams of its own."""

    COARSE = 0
    TILE = 1
    NODE = 2
    NOISE = 3
    COVARIATES = 4
    PATCH = 5
    OFFSETS = 6
    AREA_MEANS = 7
    FAR_FIELD = 8


class Chain:
    """The updates of one `ChainState`, with their step sizes and random streams."""

    def __init__(
        self,
        state: ChainState,
        priors: list[Prior],
        sources: SourcePriors,
        seed: int,
        number: int,
        settings: MultiscaleSettings,
        proposals: NodeProposals = PLAIN_PROPOSALS,
    ) -> None:
        self.state, self.priors, self.sources = state, priors, sources
        interweave = settings.interweave and not settings.coarse_only
        self.interweaving = list(HeldFixed) if interweave else [HeldFixed.OTHER_SCALES]
        self.adapting = True
        # Roots of the covariances of the coarse parameters' random-walk proposals.
        self.coarse_proposals = {held: 0.1 * np.eye(priors[0].free.size) for held in HeldFixed}
        self.node_acceptance: list[float] = []
        self._seed, self._number, self._proposals = seed, number, proposals
        self.sweeps = self.updates = 0
        self.strides = {k: np.ones(len(nodes)) for k, nodes in state.nodes.items()}

    def apply_fixed_values(self) -> None:
        """Set each node parameter whose prior SD is zero to its prior mean."""
        for k, nodes in self.state.nodes.items():
            mean, fixed = self.priors[k].mean, self.priors[k].sd == 0
            if (nodes[:, fixed] != mean[fixed]).any():
                nodes[:, fixed] = mean[fixed]
                self.state.nodes_changed()

    def sweep(self, walks: int = 0, moments: Moments | None = None) -> None:
        """Redraw every field once, with so many Metropolis steps of the coarse parameters."""
        state, finest, offsets = self.state, self.state.model.finest, self.state.model.offsets
        state.prepare(self.interweaving)
        if self.sources.bias.free.size or offsets.fields is not None or offsets.area_means:
            self._offset_update(state, self._rng(RandomStream.OFFSETS))
        if offsets.area_means:
            rng = self._rng(RandomStream.AREA_MEANS)
            shift = offsets.redraw_area_means(state.offsets, state.total(), rng)
            state.errors = state.errors._replace(shift=shift)
        deviation = self._draw_coarse(HeldFixed.OTHER_SCALES, walks)
        if moments is not None:
            moments.coarse_deviations += deviation
        for k in range(1, finest):
            self._draw_tiles(k, HeldFixed.OTHER_SCALES)
        add_to_moments = self._draw_tiles(finest, HeldFixed.OTHER_SCALES, moments)
        with state.workers.beside(add_to_moments):
            if HeldFixed.NEXT_TOTAL in self.interweaving:
                if finest > 1 and state.model.covariates:
                    state.redraw_covariates(self._rng(RandomStream.COVARIATES))
                for k in range(finest - 1, 0, -1):
                    self._draw_tiles(k, HeldFixed.NEXT_TOTAL)
                self._draw_coarse(HeldFixed.NEXT_TOTAL, walks)
        self.sweeps += 1

    def update_parameters(self, climb: bool = False) -> None:
        """Update every fine scale's nodes with their footprints, then the noise given the field.

        A sweep must come between one call and the next, since it renews the random streams.
        """
        state, finest = self.state, self.state.model.finest
        for k in range(1, finest + 1):
            if self.priors[k].free.size:
                state.scales[k].drop_factors()
                turn = self.interweaving[self.updates % len(self.interweaving)]
                self._update_nodes(k, turn if k < finest else HeldFixed.OTHER_SCALES, climb)
                state.nodes_changed()
        prior, nodes = self.priors[finest], state.nodes[finest]
        rng, scales = self._rng(RandomStream.NOISE), self.sources.log_scale
        if LOG_NOISE in prior.free:
            each = prior.mean[LOG_NOISE], prior.sd[LOG_NOISE]
            nodes[:, LOG_NOISE] = self.noise.nodes(
                state.total(), nodes[:, LOG_NOISE], state.errors, each, rng
            )
            state.nodes_changed()
        if scales.free.size:
            state.errors = self.noise.scales(
                state.total(), nodes[:, LOG_NOISE], state.errors, scales, rng
            )
            state.nodes_changed()
        self.updates += 1

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the chain as plain arrays, from which `restore` goes on with the same bits."""
        state = self.state
        arrays = {
            "counters": np.array([self.sweeps, self.updates]),
            "coarse": state.coarse.values,
            "coefficients": state.coefficients,
            "errors": np.array(state.errors[:3]),
            "shift": state.errors.shift,
            "offsets": state.offsets,
            "proposals": np.array([self.coarse_proposals[held] for held in HeldFixed]),
        }
        for k, prior in enumerate(self.priors):
            arrays |= {
                f"field_{k}": state.fields[k],
                f"prior_{k}": np.array([prior.mean, prior.sd]),
            }
            if k:
                arrays |= {f"nodes_{k}": state.nodes[k], f"strides_{k}": self.strides[k]}
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        state = self.state
        self.sweeps, self.updates = arrays["counters"].tolist()
        self.coarse_proposals = dict(zip(HeldFixed, arrays["proposals"].copy(), strict=True))
        self.priors = [Prior(*arrays[f"prior_{k}"]) for k in range(len(self.priors))]
        state.set_coarse(arrays["coarse"])
        state.coefficients = arrays["coefficients"].copy()
        state.errors = SourceErrors(*arrays["errors"])._replace(shift=arrays["shift"].copy())
        state.offsets = arrays["offsets"].copy()
        state.fields = [arrays[f"field_{k}"].copy() for k in range(len(state.fields))]
        for k in state.scales:
            state.nodes[k] = arrays[f"nodes_{k}"].copy()
            self.strides[k] = arrays[f"strides_{k}"].copy()
        state.nodes_changed()

    def _draw_coarse(self, held: HeldFixed, walks: int) -> np.ndarray:
        """Redraw the coarse field and the trend, and return their deviations from their mean."""
        state, rng = self.state, self._rng(RandomStream.COARSE, held)
        conditional = state.coarse_conditional(held)
        for _ in range(walks if self.priors[0].free.size else 0):
            root = self.coarse_proposals[held]
            state.coarse, acceptance = conditional.metropolis(
                state.coarse, self.priors[0], root, rng
            )
            if self.adapting:
                root *= np.exp(0.2 * (acceptance - _COARSE_ACCEPTANCE))
        field, trend = conditional.draw(state.coarse, rng)
        state.move_coarse(held, field.sum(axis=1), trend.sum(axis=1))
        return np.concatenate([field[:, 1], trend[:, 1]])

    def _draw_tiles(
        self, k: int, held: HeldFixed, moments: Moments | None = None
    ) -> Callable[[], None]:
        """Redraw scale k. Return the task of adding it to any `moments`, which may be run later."""
        scale, version = self.state.scales[k], self.state.version
        turn = self.sweeps % len(scale.tilings)
        colours, current = scale.tilings[turn], self.state.scale_state(k, held)
        wanted = 0 if moments is None else 1 + moments.needs_variance(turn)
        positions = {batch: n for n, batch in enumerate(itertools.chain(*colours))}
        means = np.empty(scale.mesh.size)

        def arguments(batch: Batch) -> tuple[object, ...]:
            stream = self.stream(RandomStream.TILE, held, k, batch.blocks[0])
            return (held, version), stream, wanted, scale.keeps_factors(positions[batch])

        def take(done: tuple[Batch, TileDraws]) -> None:
            batch, result = done
            put(current.field, batch.inner, result.draw)
            if moments is not None:
                put(means, batch.inner, result.mean)
                if result.variance is not None:
                    moments.set_variance(turn, batch, result.variance)

        for group in colours:
            scale.workers.spread(take, scale.run(draw_tiles, group, current, arguments))
        self.state.set_field(k, held, current.field)
        # Later updates replace the fields' arrays, but change the coefficients in place.
        fields, coefficients = list(self.state.fields), self.state.coefficients.copy()

        def add_to_moments() -> None:
            if moments is not None and current.offset is not None:
                coarser = self.state.model.offset_in_cells(current.offset, fields, coefficients)
                moments.add(turn, coarser, means, current.field)

        return add_to_moments

    def _update_nodes(self, k: int, held: HeldFixed, climb: bool) -> None:
        scale, strides = self.state.scales[k], self.strides[k]
        current, probes = self.state.scale_state(k, held, for_tiles=False), self._proposals.probes

        def arguments(batch: Batch) -> tuple[object, ...]:
            stream = self.stream(RandomStream.NODE, held, k, batch.blocks[0])
            return batch.blocks, self.priors[k], strides[batch.blocks], probes, climb, stream

        for group in scale.footprints:
            for batch, result in scale.run(update_nodes, group, current, arguments):
                current.nodes[batch.blocks], current.field[batch.inner] = result[:2]
                if self.adapting:
                    changed = strides[batch.blocks] * np.exp(result.acceptance - _NODE_ACCEPTANCE)
                    longest = 1 if climb else self._proposals.longest_stride
                    strides[batch.blocks] = np.clip(changed, 0.02, longest)
                else:
                    self.node_acceptance += result.acceptance.tolist()
        self.state.set_field(k, held, current.field)

    @cached_property
    def _offset_update(self) -> OffsetUpdate:
        return OffsetUpdate(self.state.model, self.sources.bias, self.state.workers.spread)

    @cached_property
    def noise(self) -> NoiseUpdate:
        model = self.state.model
        scale = self.state.scales[model.finest]
        return NoiseUpdate(scale.mesh, scale.basis, model.observed.sums)

    def stream(self, step: RandomStream, held: int = 0, k: int = 0, block: int = 0) -> Stream:
        return self._seed, self._number, self.sweeps, int(step), int(held), k, block

    def _rng(self, step: RandomStream, held: int = 0) -> np.random.Generator:
        return np.random.default_rng(self.stream(step, held))
