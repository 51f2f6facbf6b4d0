"""One tile's algebra on a worker: its days' factors, and approximate solves over all the days."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from spatial_core.linalg.backend import timed
from spatial_core.linalg.lanes.dissection import Fronts, dissect
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.matvec import add_product, zero_rows
from spatial_core.linalg.panels import Panels, backward, forward, thinned
from spatial_core.linalg.simd import LANES, add_to, empty_rows, kernel, load, plus, store, zeros

# Entries of a factor below this share of their row's pivot are dropped, as is most fill where data
# are dense. That costs no iteration, and moves an SD by about a thousandth.
_NEGLIGIBLE = 1e-3
_ANALYSES_KEPT = 36  # Of under a megabyte each.
# A CSR matrix's starts of rows, its columns in 16 bits, and its values.
Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(eq=False)
class TileAlgebra:
    """One tile's fine fields over all the days, with everything outside the tile held at zero.

    It factorises a pivot for each layer, which is its diagonal block of the precision. With a
    persistent field of precision P beneath the layers, two more pivots follow: P + D, where D is
    all the readings' precision, and P + M, where M is that of the layers' mean over the days.

    Vectors are in single precision, by layer, and have a spare row as `Panels` need.
    """

    coordinates: np.ndarray
    shapes: Sparse  # The roots' blocks are multiples of these, which lie one below another.
    weights: np.ndarray  # The squared weights of each row of blocks.
    shares: np.ndarray  # The squared multiples, by shape, row of blocks and pivot.
    # By layer: its row's shapes on it and on the layer before, and the product of their multiples.
    links: np.ndarray
    link_multiples: np.ndarray
    data: Sparse  # The readings' precision on each layer, one below another.
    cells: sp.csr_matrix  # From the vertices to the cells that this tile answers for.
    _pivots: Panels | None = None

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve approximately for a residual that is by layer, with the persistent field last."""
        z = empty_rows(*residual.shape[:2], dtype=np.float32)
        z[:] = residual
        spare = zero_rows(2, max(z.shape[1], self.weights.shape[1]), dtype=np.float32)
        priors = self.shapes, self.weights, self.links, self.link_multiples
        timed(_sweep)(self._factors(), *priors, self.data, z, spare)
        return z

    def conditional_shifts(self, layers: list[int], products: np.ndarray) -> np.ndarray:
        """Return, at the cells, a draw x less its mean given all but that layer of the tile.

        `products` are those layers of JᵀJ x.
        """
        shifts = zero_rows(len(layers), self.cells.shape[0], dtype=np.float32)
        x, pivots = empty_rows(products.shape[1], dtype=np.float32), self._factors()
        for t, own, shift in zip(layers, products, shifts, strict=True):
            x[:] = own
            timed(_solve)(pivots, t, x)
            add_product(self.cells, x[:-1], shift)
        return shifts

    def conditional_variances(self, layers: list[int]) -> np.ndarray:
        """Return the variances at the cells, given all but that layer of the tile."""
        self._pivots, variances = self._factorise(layers)
        return np.array([variances[t] for t in layers])

    def _factors(self) -> Panels:
        if self._pivots is None:
            self._pivots = self._factorise([])[0]
        return self._pivots

    def _factorise(self, layers: list[int]) -> tuple[Panels, dict[int, np.ndarray]]:
        """Return the pivots' factors, and the variances that they give on these layers."""
        size, count = len(self.coordinates), self.shares.shape[2]
        starts, columns, entries = self.shapes
        ends = starts[: self.weights.shape[1] + 1]
        parts = ends, columns[: ends[-1]], self.coordinates - self.coordinates[0]
        pattern, fronts = _analysed(size, *(part.astype(np.int32).tobytes() for part in parts))
        forms = _quadratic_forms(self.cells, pattern) if layers else None
        transposed = sp.csr_matrix((entries, columns, starts), (starts.size - 1, size)).T.tocsr()
        matrices = self.shapes, (transposed.indptr, transposed.indices, transposed.data), self.data
        values, places = empty_rows(pattern.nnz), np.empty(size, np.int32)
        found: list[Panels] = []
        variances: dict[int, np.ndarray] = {}
        for first in range(0, count, LANES):
            # Spare lanes repeat the last pivot.
            lanes = np.minimum(first + np.arange(LANES), count - 1)
            weights = (self.weights.T @ self.shares[:, :, lanes]).reshape(-1, LANES)
            _assemble(*matrices, weights, lanes, pattern.indptr, pattern.indices, places, values)
            factor = LaneFactor(fronts, values, dtype=np.float32)
            found.append(thinned(factor, min(count - first, LANES), _NEGLIGIBLE))
            if forms is not None and np.isin(lanes, layers).any():
                variances |= zip(lanes.tolist(), (forms @ factor.inverse()).T, strict=True)
        return Panels.joined(found), variances


@lru_cache(maxsize=_ANALYSES_KEPT)
def _analysed(size: int, *parts: bytes) -> tuple[sp.csr_matrix, Fronts]:
    """Return the pattern of a tile's pivots and its fronts, given its root's and its coordinates.

    Tiles away from the edges are congruent, and each comes again with the next system.
    """
    indptr, indices, coordinates = (np.frombuffer(part, np.int32) for part in parts)
    root = sp.csr_matrix((np.ones(indices.size, bool), indices, indptr), (indptr.size - 1, size))
    pattern = root.T.tocsr() @ root
    return pattern, dissect(pattern.indptr, pattern.indices, coordinates.reshape(size, -1))


def narrowed(matrix: sp.csr_matrix) -> Sparse:
    if matrix.shape[1] > np.iinfo(np.uint16).max:
        raise ValueError("too many vertices for 16-bit columns")
    return matrix.indptr, matrix.indices.astype(np.uint16), matrix.data


def _quadratic_forms(rows: sp.csr_matrix, pattern: sp.csr_matrix) -> sp.csr_matrix:
    """Return the matrix from a `LaneFactor`'s inverse on the pattern to each row's variance."""
    counts = np.diff(rows.indptr)
    each = np.repeat(counts, counts)
    first = np.repeat(np.arange(rows.nnz), each)
    second = np.repeat(np.repeat(rows.indptr[:-1], counts) + each - np.cumsum(each), each)
    second += np.arange(first.size)
    numbered = sp.csr_matrix((np.arange(pattern.nnz), pattern.indices, pattern.indptr))
    entries = np.ravel(numbered[rows.indices[first], rows.indices[second]]) if first.size else first
    values = rows.data[first] * rows.data[second] * np.where(first == second, 1, 2)
    starts = np.append(0, np.cumsum(counts**2))
    return sp.csr_matrix((values, entries, starts), (rows.shape[0], pattern.nnz))


@kernel
def _assemble(
    shapes: Sparse,
    transposed: Sparse,
    data: Sparse,
    weights: np.ndarray,
    lanes: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill a pattern with Sᵀ diag(weights) S in each lane, plus the data of that lane's pivot."""
    size = places.size
    for i in range(size):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            places[np.uint32(indices[at])] = at
            store(out, at, 0.0)
        for left in range(np.uint64(transposed[0][i]), np.uint64(transposed[0][i + 1])):
            row = np.uint32(transposed[1][left])
            scaled = load(weights, row) * transposed[2][left]
            for at in range(np.uint64(shapes[0][row]), np.uint64(shapes[0][row + 1])):
                add_to(out, places[shapes[1][at]], scaled * shapes[2][at])
        for lane in range(LANES):
            own = lanes[lane] * size + i
            if own < data[0].size - 1:
                for at in range(np.uint64(data[0][own]), np.uint64(data[0][own + 1])):
                    out[places[data[1][at]], lane] += data[2][at]


@kernel
def _sweep(
    pivots: Panels,
    shapes: Sparse,
    weights: np.ndarray,
    links: np.ndarray,
    multiples: np.ndarray,
    data: Sparse,
    z: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Sweep the layers forward and back in time, and between the two solve the persistent field.

    Its Schur complement is about that under one field as stiff as the layers' mean, observed with
    all their precision. With G = (P + D)⁻¹, the inverse of that is about G + G D (P + M)⁻¹ D G.
    """
    days, size = len(links), z.shape[1] - 1
    has_persistent, lasting, first, second = len(z) > days, z[len(z) - 1], spare[0], spare[1]
    for t in range(days):
        if multiples[t]:
            _add_link(shapes, links[t, 1], links[t, 0], weights[t], -multiples[t], z[t - 1], z[t])
        _solve(pivots, t, z[t])
        if has_persistent:
            _add_data(data, t, size, -1.0, z[t], lasting)
    if has_persistent:
        for i in range(size + 1):
            store(first, i, load(lasting, i))
            store(second, i, 0.0)
        _solve(pivots, days, first)
        _add_data(data, days, size, 1.0, first, second)
        _solve(pivots, days + 1, second)
        _add_data(data, days, size, 1.0, second, lasting)
        _solve(pivots, days, lasting)
    for t in range(days - 1, -1, -1):
        for i in range(size + 1):
            store(first, i, 0.0)
        later = t + 1
        if later < days and multiples[later]:
            source, target, share = links[later, 0], links[later, 1], -multiples[later]
            _add_link(shapes, source, target, weights[later], share, z[later], first)
        if has_persistent:
            _add_data(data, t, size, -1.0, lasting, first)
        _solve(pivots, t, first)
        for i in range(size):
            add_to(z[t], i, load(first, i))


@kernel
def _solve(pivots: Panels, number: int, x: np.ndarray) -> None:
    forward(pivots, number, x)
    backward(pivots, number, x)


@kernel
def _add_link(
    shapes: Sparse,
    source: int,
    target: int,
    weights: np.ndarray,
    multiple: float,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add multiple · Tᵀ diag(weights) S x to `out`, for the shapes S and T with these numbers."""
    indptr, indices, values = shapes
    inward, outward = indptr[source * weights.size :], indptr[target * weights.size :]
    for i in range(weights.size):
        row = zeros(x)
        for at in range(np.uint64(inward[i]), np.uint64(inward[i + 1])):
            row = plus(row, values[at], load(x, indices[at]))
        row *= multiple * weights[i]
        for at in range(np.uint64(outward[i]), np.uint64(outward[i + 1])):
            add_to(out, indices[at], row * values[at])


@kernel
def _add_data(
    data: Sparse, layer: int, size: int, sign: float, x: np.ndarray, out: np.ndarray
) -> None:
    indptr, indices, values = data[0][layer * size :], data[1], data[2]
    for i in range(size):
        row = load(out, i)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            row = plus(row, sign * values[at], load(x, indices[at]))
        store(out, i, row)
