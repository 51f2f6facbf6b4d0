"""A tall sparse matrix in pieces of rows, whose products are shared among threads."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from spatial_core.linalg.matvec import Spread

_FEWEST_ROWS, _MOST_PIECES = 40_000, 16


@dataclass(frozen=True, eq=False)
class RowPieces:
    """A matrix A whose number of rows alone decides the pieces, so that threads change no bit."""

    pieces: list[sp.csr_matrix]
    spread: Spread

    @classmethod
    def of(cls, matrix: sp.csr_matrix, spread: Spread) -> "RowPieces":
        """Cut a matrix up without copying its entries."""
        rows, pieces = matrix.shape[0], []
        count = int(np.clip(rows // _FEWEST_ROWS, 1, _MOST_PIECES))
        for start, end in pairwise(rows * number // count for number in range(count + 1)):
            indptr = matrix.indptr[start : end + 1]
            piece, own = sp.csr_matrix((end - start, matrix.shape[1])), slice(indptr[0], indptr[-1])
            piece.data, piece.indices = matrix.data[own], matrix.indices[own]
            piece.indptr = indptr - indptr[0]
            pieces.append(piece)
        return cls(pieces, spread)

    def times(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(self.spread(lambda piece: piece @ x, self.pieces))

    def transposed_times(self, x: np.ndarray) -> np.ndarray:
        """Return Aᵀx, for an A with few columns."""
        parts = np.split(x, np.cumsum([piece.shape[0] for piece in self.pieces[:-1]], dtype=int))
        pairs = zip(self._transposes, parts, strict=True)
        return reduce(np.add, self.spread(lambda pair: pair[0] @ pair[1], pairs))

    def product(self, matrix: sp.csr_matrix) -> "RowPieces":
        """Return A times a sparse matrix."""
        return RowPieces(self.spread(lambda piece: piece @ matrix, self.pieces), self.spread)

    def inner(self, other: "RowPieces") -> sp.csr_matrix:
        """Return AᵀB, for a B with as many rows."""
        pairs = zip(self._transposes, other.pieces, strict=True)
        return _total(self.spread(lambda pair: pair[0].tocsr() @ pair[1], pairs))

    @cached_property
    def _transposes(self) -> list[sp.csc_matrix]:
        # `.T` would copy the entries of a piece that is a view of a larger array.
        transposes = [sp.csc_matrix(piece.shape[::-1]) for piece in self.pieces]
        for own, piece in zip(transposes, self.pieces, strict=True):
            own.data, own.indices, own.indptr = piece.data, piece.indices, piece.indptr
        return transposes


def _total(parts: list[sp.csr_matrix]) -> sp.csr_matrix:
    half = len(parts) // 2
    return _total(parts[:half]) + _total(parts[half:]) if half else parts[0]
