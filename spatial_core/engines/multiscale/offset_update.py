"""The Gibbs update of the sources' offsets."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.coarse import CoarsePrior
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.projection import ProjectedLikelihood
from spatial_core.engines.multiscale.state import ChainState
from spatial_core.geometry.meshing import tent_basis
from spatial_core.linalg.cholesky import Factor, factorise
from spatial_core.linalg.matvec import Spread
from spatial_core.linalg.row_pieces import RowPieces
from spatial_core.models.area_means import vertex_weights
from spatial_core.models.priors import Prior

_BRIDGING_PASSES = 30
_LEAST_SHARE = 1e-3
# Under area means, shapes lie this many footprints and at least this many vertices apart, and
# there are at most so many.
_SHAPE_SPACING, _LEAST_SPACING, _MOST_SHAPES = 0.15, 4, 10_000
# Two sources with the same pixels have the same shapes, whose difference moves nothing.
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class _Products:
    """The terms of the draw that change only with the fine scales' parameters and the noise."""

    version: int
    among_slots: sp.csr_matrix  # The pixels' precision on the slots,
    slot_values: np.ndarray  # and their linear term.
    shape_priors: list[ProjectedLikelihood]  # By fine scale, its prior along its shapes.
    precision: sp.csr_matrix  # Of all that is drawn, without the coarse field's prior.


class OffsetUpdate:
    """An exact Gibbs draw of the offsets, together with all that can stand in for them.

    Given the field, an offset is pinned wherever its source alone has pixels. So the draw also
    moves the coarse field and the polynomial, and each fine scale along some shapes: the offsets'
    own basis functions, times the source's share of the pixels.

    Area means enter as they are, not by their values at the vertices, which would hold the field
    nearly still over a footprint. Those values must be drawn again before they are used.
    """

    def __init__(self, model: Hierarchy, constants: Prior, spread: Spread) -> None:
        offsets, fine, sums = model.offsets, model.meshes[-1], model.observed.sums
        roots = [sp.diags(1 / constants.sd[constants.free])]
        tents = sp.csr_matrix(np.ones((fine.size, 1)))
        if offsets.fields is not None:
            roots, tents = [*roots, offsets.fields.root], offsets.fields.lift
        root, count = sp.block_diag(roots, "csr"), offsets.response.shape[1]
        self._free = np.concatenate([constants.free, np.arange(constants.sd.size, count)])
        self._prior, self._response = root.T @ root, offsets.response[:, self._free]
        self._prior_mean = np.pad(constants.mean, (0, count - constants.sd.size))[self._free]

        weights = np.zeros((fine.size, constants.sd.size))
        corners = fine.elements.triangles[sums.rows.triangle]
        np.add.at(weights, (corners, sums.source[:, None]), sums.rows.gram.sum(axis=2))
        self._shapes = [_shapes(model, k, weights, tents) for k in range(1, model.finest + 1)]
        polynomial = sp.csr_matrix(np.column_stack([term.column for term in model.polynomial]))
        coarse = sp.identity(model.meshes[0].size, format="csr")
        sizes = [each.shape[1] for each in (coarse, polynomial, *self._shapes)]
        self._ends = np.cumsum([self._free.size, *sizes])
        # At the fine vertices the moves are `lifted @ _mixing`: the polynomial is a coarse field.
        lifted = sp.hstack(
            [model.lift(own, k) for k, own in enumerate([coarse, *self._shapes])], "csr"
        )
        on_coarse = sp.hstack([coarse, polynomial])
        self._mixing = sp.block_diag([on_coarse, sp.identity(sum(sizes[2:]))], "csr")
        self._lifted, self._pieces, self._spread = lifted, RowPieces.of(lifted, spread), spread
        self._trend_precision = model.trend_precision[: polynomial.shape[1]]
        # For each overpass of area means: its slots' response to all that is drawn, and its means.
        self._areas = []
        for means in offsets.area_means:
            moved = lifted[offsets.vertices[means.slots]] @ self._mixing
            at_slots = sp.hstack([self._response[means.slots], moved], "csr") / means.noise_sd
            self._areas.append((at_slots, means.weights @ at_slots, vertex_weights(means.weights)))
        self._of_areas = sum(
            sp.tril(exact.T @ exact - at_slots.T @ sp.diags(counts) @ at_slots)
            for at_slots, exact, counts in self._areas
        )
        self._products: _Products | None = None
        self._factor: tuple[CoarsePrior, Factor] | None = None

    def __call__(self, state: ChainState, rng: np.random.Generator) -> None:
        products, pixels, total = self._products_for(state), state.pixels(), state.total()
        shift, terms = state.errors.shift[:-1], self._trend_precision.size
        at_vertices = pixels.linear - pixels.matrix @ total - pixels.by_slot @ shift
        at_slots = products.slot_values - pixels.by_slot.T @ total - products.among_slots @ shift
        of_priors = [
            self._prior @ (state.offsets[self._free] - self._prior_mean),
            state.coarse.precision @ state.fields[0],
            self._trend_precision * state.coefficients[:terms],
            *(
                prior.field_rows(field)
                for prior, field in zip(products.shape_priors, state.fields[1:], strict=True)
            ),
        ]
        of_moves = self._mixing.T @ self._pieces.transposed_times(at_vertices)
        slope = np.concatenate([self._response.T @ at_slots, of_moves])
        offsets = state.model.offsets
        for means, (at_slots, exact, counts) in zip(offsets.area_means, self._areas, strict=True):
            field = total[offsets.vertices[means.slots]]
            misfit = means.values - means.weights @ (
                field + offsets.response[means.slots] @ state.offsets
            )
            slope += (
                exact.T @ misfit + at_slots.T @ (counts * (field + shift[means.slots]))
            ) / means.noise_sd
        factor = self._factor_for(products, state.coarse)
        white = factor.whiten(slope - np.concatenate(of_priors))
        step = factor.unwhiten(white + rng.standard_normal(white.size))

        of_offsets, coarse, polynomial, *along_shapes = np.split(step, self._ends[:-1])
        change = np.zeros(state.offsets.size)
        change[self._free] = of_offsets
        state.move_offsets(change)
        state.fields[0] = state.fields[0] + coarse
        state.coefficients[:terms] += polynomial
        for k, (shapes, own) in enumerate(zip(self._shapes, along_shapes, strict=True), 1):
            state.fields[k] = state.fields[k] + shapes @ own

    def _products_for(self, state: ChainState) -> _Products:
        if self._products is None or self._products.version != state.version:
            self._products = self._factor = None  # They are large.
            pixels, response, mixing = state.pixels(), self._response, self._mixing
            among_slots, slot_values = pixels.slot_terms()
            of_offsets = response.T @ (among_slots @ response)
            cross = mixing.T @ self._projected(pixels.by_slot, response)
            of_moves = mixing.T @ self._projected(pixels.matrix, self._lifted) @ mixing
            shape_priors = [
                ProjectedLikelihood.of_prior(
                    shapes, np.zeros((shapes.shape[0], 0)), state.fine_root(k), self._spread
                )
                for k, shapes in enumerate(self._shapes, 1)
            ]
            priors = [
                self._prior,
                sp.csr_matrix((state.fields[0].size,) * 2),
                sp.diags(self._trend_precision),
                *(each.curvature.matrix for each in shape_priors),
            ]
            precision = sp.bmat([[of_offsets, None], [cross, of_moves]]) + sp.block_diag(priors)
            ridge = _RIDGE * precision.diagonal() * (np.arange(self._ends[-1]) >= self._ends[2])
            precision = sp.tril(precision + sp.diags(ridge), format="csr") + self._of_areas
            self._products = _Products(
                state.version, among_slots, slot_values, shape_priors, precision
            )
        return self._products

    def _projected(self, matrix: sp.csr_matrix, basis: sp.csr_matrix) -> sp.csr_matrix:
        return self._pieces.inner(RowPieces.of(matrix, self._spread).product(basis))

    def _factor_for(self, products: _Products, coarse: CoarsePrior) -> Factor:
        if self._factor is None or self._factor[0] is not coarse:
            own, first = sp.tril(coarse.precision, format="coo"), self._ends[0]
            prior = sp.csr_matrix(
                (own.data, (own.row + first, own.col + first)), products.precision.shape
            )
            self._factor = None
            self._factor = coarse, factorise((products.precision + prior).tocsc())
        return self._factor[1]


def _shapes(model: Hierarchy, k: int, weights: np.ndarray, tents: sp.csr_matrix) -> sp.csr_matrix:
    """Return the shapes along which scale k moves, given the sources' weights at fine vertices."""
    mesh, fine, is_averaged = model.meshes[k], model.meshes[-1], model.observed.is_averaged
    own, basis, mass = (
        model.restrict(each, k, model.finest) for each in (weights, tents, np.ones(fine.size))
    )
    shares = _source_shares(mesh.adjacency, own)
    shares *= shares > _LEAST_SHARE
    basis = sp.diags(1 / np.maximum(mass, 1e-9)) @ basis
    parts = [sp.diags(share) @ basis for share in shares.T[model.offsets.has_offset & ~is_averaged]]
    if is_averaged.any():
        width = min(
            np.sqrt(each.weights.getnnz(axis=1).mean()) for each in model.offsets.area_means
        )
        spacing = max(_SHAPE_SPACING * width, _LEAST_SPACING, np.sqrt(fine.size / _MOST_SHAPES))
        parts.append(
            sp.diags(shares[:, is_averaged].sum(axis=1))
            @ tent_basis(mesh, max(spacing / mesh.stride, 1))
        )
    shapes = sp.hstack(parts, "csc")
    shapes.eliminate_zeros()
    return shapes[:, shapes.getnnz(axis=0) > 0].tocsr()


def _source_shares(adjacency: sp.csr_matrix, weights: np.ndarray) -> np.ndarray:
    """Return each source's share of the weight at each vertex, bridged smoothly across gaps."""
    total = weights.sum(axis=1)
    seen = total > 0
    shares = np.tile(weights.sum(axis=0) / total.sum(), (total.size, 1))
    shares[seen] = weights[seen] / total[seen, None]
    neighbours = adjacency[~seen].astype(float)
    for _ in range(_BRIDGING_PASSES):
        shares[~seen] = neighbours @ shares / neighbours.getnnz(axis=1)[:, None]
    return shares
