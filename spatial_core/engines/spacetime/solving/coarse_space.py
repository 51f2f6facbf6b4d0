"""A system restricted to smooth fine fields, and solved exactly."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.spacetime.solving.least_squares import LeastSquares
from spatial_core.geometry.mesh import Mesh
from spatial_core.linalg.dissected import DissectedFactor
from spatial_core.linalg.matvec import add_product, add_transposed, zero_rows
from spatial_core.linalg.precision_roots import Root, weighted

# On a sliver of a mesh, two functions of a coarse basis may be the same.
_RIDGE = 1e-7
_BANDS, _PIECE_ROWS = 8, 100_000
_LOCAL_STEPS = 6  # An unknown whose neighbours lie within so many coarse steps has a place.

# A part SᵀG S of a precision, as S and G S.
_Part = tuple[sp.csr_matrix, sp.csr_matrix]


class CoarseSpace:
    """The fine fields that are combinations of the model's coarse basis, and all other unknowns.

    With Z the basis in each fine layer and the identity elsewhere, it factorises ZᵀJᵀJZ.
    Coefficients have the factor's spare row. They need double precision: in single, rounding at
    the scale of the data swamps the directions in which one field stands in for another.
    """

    def __init__(self, problem: LeastSquares, mesh: Mesh) -> None:
        self._problem, self._basis = problem, problem.system.model.coarse_basis
        self._fine_size = problem.layers * self._basis.shape[1]
        self.size = self._fine_size + problem.other_root.shape[1]
        precision = self.precision()
        self._factor = DissectedFactor(precision, self._places(mesh, precision), problem.spread)

    def solve(self, b: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
        """Return the coefficients of the solution's part in this space. `less` is overwritten."""
        if less is not None:
            pieces = [slice(at, at + _PIECE_ROWS) for at in range(0, len(b), _PIECE_ROWS)]
            whole, b = b, less
            self._problem.spread(lambda own: np.subtract(whole[own], b[own], out=b[own]), pieces)
        restricted = zero_rows(self.size + 1)
        restricted[self._fine_size : -1] = b[self._problem.fine_size :]
        self._by_layer(add_transposed, self._problem.fine_part(b), self._fine_part(restricted))
        self._factor.solve(restricted)
        return restricted

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return coefficients with the covariance (ZᵀJᵀJZ)⁻¹."""
        coefficients = zero_rows(self.size + 1)
        coefficients[:-1] = rng.standard_normal(coefficients[:-1].shape)
        self._factor.unwhiten(coefficients)
        return coefficients

    def add_expanded(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Add Z times the coefficients to x, in place, and return x."""
        coefficients = coefficients.astype(np.float32)
        x[self._problem.fine_size :] += coefficients[self._fine_size : -1]
        self._by_layer(add_product, self._fine_part(coefficients), self._problem.fine_part(x))
        return x

    def precision(self) -> sp.csr_matrix:
        """Return ZᵀJᵀJZ, exactly symmetric."""
        problem, first = self._problem, 0
        others = self._placed(problem.other_root)
        tasks: list[Callable[[], _Part]] = [lambda: (others, others)]
        for field in problem.fine.values():
            own = problem.spread(lambda shape: shape @ self._basis, field.root.shapes)
            rows = range(field.root.shape[0])
            tasks += [partial(self._prior, field.root, own, first, row) for row in rows]
            first += len(rows)
        days = problem.system.days
        tasks += [partial(self._readings, t) for t, day in enumerate(days) if day.values.size]
        left, right = zip(*problem.spread(lambda task: task(), tasks), strict=True)
        left, right = sp.vstack(left, "csr").T.tocsr(), sp.vstack(right, "csr")
        right.data /= 2
        cuts = np.searchsorted(left.indptr, np.arange(_BANDS) * left.nnz // _BANDS).tolist()
        bands = map(slice, cuts, [*cuts[1:], self.size])
        half = sp.vstack(problem.spread(lambda band: left[band] @ right, bands), "csr")
        return half + half.T.tocsr()

    def _prior(self, root: Root, smooth: list[sp.csr_matrix], first: int, row: int) -> _Part:
        """Return the part of one row of a fine root, whose layers are numbered from `first`."""
        terms, size = root.terms[row], self._basis.shape[1]
        used = sorted({term.shape for term in terms})
        multiples = np.zeros((len(used), self._problem.layers))
        for term in terms:
            multiples[used.index(term.shape), first + term.layer] = term.multiple
        selection = sp.kron(sp.csr_matrix(multiples), sp.identity(size), "csr")
        selection.resize(len(used) * size, self.size)
        rows = smooth[used[0]] if len(used) == 1 else sp.hstack([smooth[k] for k in used], "csr")
        gram = weighted(rows, root.weights[row] ** 2).T.tocsr() @ rows
        return selection, (gram + sp.diags(_RIDGE * gram.diagonal())) @ selection

    def _readings(self, t: int) -> _Part:
        """Return the part of one day's readings."""
        problem, model, size = self._problem, self._problem.system.model, self._basis.shape[1]
        day, weights = problem.system.days[t], problem.system.weights[t]
        design, coarse = weighted(day.design, weights), model.coarse.size
        layers = np.bincount(problem.layers_of[t], minlength=problem.layers)[None].astype(float)
        fine = sp.kron(sp.csr_matrix(layers), sp.identity(size), "csr")
        fine.resize(size, self.size)
        # The basis begins with the lift's columns that are not empty.
        lifted, smooth = model.lifted, self._placed(problem.smooth_sums[t])
        both = smooth[lifted]
        both.resize(size, self.size)
        sparse, selections = design @ self._basis, [fine + both]
        if (shared := problem.shared_errors[t]) is not None:
            used = np.unique(shared.indices)
            sparse = sp.hstack([sparse, weighted(shared[:, used], weights)], "csr")
            selections.append(self._placed(sp.identity(shared.shape[1], format="csr")[used]))
        dense, transposed = design @ model.columns_on(day.day), sparse.T.tocsr()
        across = sp.csr_matrix(transposed @ dense)
        gram = sp.vstack(
            [
                sp.hstack([transposed @ sparse, across], "csr"),
                sp.hstack([across.T.tocsr(), sp.csr_matrix(dense.T @ dense)], "csr"),
            ],
            "csr",
        )
        selection = sp.vstack([*selections, smooth[coarse:]], "csr")
        return selection, gram @ selection

    def _placed(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """Return a matrix on the unknowns that are not fine as one on all the coefficients."""
        entries = matrix.data, matrix.indices + self._fine_size, matrix.indptr
        return sp.csr_matrix(entries, (matrix.shape[0], self.size))

    def _places(self, mesh: Mesh, precision: sp.csr_matrix) -> np.ndarray:
        """Return each coefficient's first day and its coordinates, for a dissection."""
        system, steps = self._problem.system, mesh.across_cuts()
        steps = steps - steps.min(axis=0)
        parts = []
        for field in system.fields.values():
            layers, size = field.root.shape
            size = self._basis.shape[1] if field.space == "fine" else size
            places = np.full((layers, size, 1 + steps.shape[1]), -1, np.int32)
            own = {"fine": steps[system.model.lifted], "coarse": steps}.get(field.space, steps[:0])
            places[:, : len(own), 0] = (field.loading != 0).argmax(axis=0)[:, None]
            places[:, : len(own), 1:] = own
            parts.append(places.reshape(layers * size, -1))
        return _placed_by_neighbours(np.concatenate(parts), precision)

    def _fine_part(self, coefficients: np.ndarray) -> np.ndarray:
        shape = self._problem.layers, self._basis.shape[1], coefficients.shape[1]
        return coefficients[: self._fine_size].reshape(shape)

    def _by_layer(self, add: Callable[..., None], source: np.ndarray, out: np.ndarray) -> None:
        self._problem.spread(lambda k: add(self._basis, source[k], out[k]), range(len(out)))


def _placed_by_neighbours(places: np.ndarray, graph: sp.csr_matrix) -> np.ndarray:
    """Fill in the rows of −1, in place: amid close neighbours, or else at the least of theirs.

    A dissection puts an unknown in the separator only if a cut passes above it.
    """
    while (lost := np.flatnonzero(places[:, 0] < 0)).size:
        rows = graph[lost]
        known = places[rows.indices, 0] >= 0
        starts = np.append(0, np.cumsum(known))[rows.indptr]
        if not (reached := np.diff(starts) > 0).any():
            break
        around = places[rows.indices[known]]
        low, high = (f.reduceat(around, starts[:-1][reached]) for f in (np.minimum, np.maximum))
        is_local = (high - low <= _LOCAL_STEPS) & (np.arange(places.shape[1]) > 0)
        places[lost[reached]] = np.where(is_local, (low + high) // 2, low)
    return np.maximum(places, 0)
