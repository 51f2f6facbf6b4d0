"""The root J of a precision JᵀJ over layers, such as days, each depending on earlier ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from spatial_core.linalg.matvec import add_product, add_transposed

# A block that is this small a multiple of another changes no digit that is kept.
_NEGLIGIBLE = 1e-7
# A shape is not scaled up by more, so that it may be kept in single precision.
_LARGEST_MULTIPLE = 1e3


class Term(NamedTuple):
    """A block of a root, as a multiple of one of its `shapes`."""

    layer: int
    shape: int
    multiple: float


@dataclass(frozen=True, eq=False)
class Root:
    """A block lower-triangular J, whose row l is diag(weights[l]) Σₖ blocks[l][k] xₖ for k ≤ l.

    Layers may share blocks. Vectors have the shape (layer, place, column).
    """

    blocks: list[dict[int, sp.csr_matrix]]
    weights: np.ndarray

    @classmethod
    def of(cls, blocks: list[dict[int, sp.csr_matrix]]) -> "Root":
        return cls(blocks, np.ones((len(blocks), blocks[0][0].shape[0])))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of layers, and of unknowns in each."""
        return len(self.blocks), self.blocks[0][0].shape[1]

    def scaled(self, log_multipliers: np.ndarray) -> "Root":
        """Return the root with each row's innovation SD multiplied by exp(log_multipliers)."""
        return replace(self, weights=self.weights * np.exp(-log_multipliers))

    @property
    def shapes(self) -> list[sp.csr_matrix]:
        """The fewest blocks of which all are multiples, from the first block on."""
        return self._factored[0]

    @property
    def terms(self) -> list[list[Term]]:
        """Each row's blocks in terms of the `shapes`, but for negligible ones."""
        return self._factored[1]

    def times(self, x: np.ndarray) -> np.ndarray:
        out = np.zeros(x.shape)
        for row, weights, own in zip(self.blocks, self.weights, out, strict=True):
            for layer, block in row.items():
                add_product(block, x[layer], own, weights)
        return out

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        out = np.zeros(values.shape)
        for row, weights, own in zip(self.blocks, self.weights, values, strict=True):
            for layer, block in row.items():
                add_transposed(block, own, out[layer], weights)
        return out

    def matrix(self) -> sp.csr_matrix:
        layers, size = self.shape
        parts = [
            (block.data, block.indices + k * size, np.diff(block.indptr), layer)
            for layer, row in enumerate(self.blocks)
            for k, block in row.items()
        ]
        rows = [np.repeat(layer * size + np.arange(size), counts) for *_, counts, layer in parts]
        values, columns = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        whole = sp.csr_matrix((values, (np.concatenate(rows), columns)), (layers * size,) * 2)
        return weighted(whole, self.weights.ravel())

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Multiply by J⁻¹, which turns unit noise into a draw."""
        x = values / self.weights[..., None]
        for layer, row in enumerate(self.blocks):
            earlier = sum(block @ x[k] for k, block in row.items() if k < layer)
            x[layer] = self._pivots[layer].solve(x[layer] - earlier)
        return x

    def solve_transposed(self, values: np.ndarray) -> np.ndarray:
        x = values.copy()
        for layer in reversed(range(len(x))):
            x[layer] = self._pivots[layer].solve(x[layer], "T")
            for k, block in self.blocks[layer].items():
                if k < layer:
                    x[k] -= block.T @ x[layer]
        return x / self.weights[..., None]

    @property
    def log_determinant(self) -> float:
        """The log determinant of J, which is half that of the precision."""
        pivots = sum(np.log(np.abs(lu.U.diagonal())).sum() for lu in self._pivots)
        return float(pivots + np.log(self.weights).sum())

    @cached_property
    def _factored(self) -> tuple[list[sp.csr_matrix], list[list[Term]]]:
        shapes: list[sp.csr_matrix] = []
        found: dict[int, tuple[int, float]] = {}
        for block in (block for row in self.blocks for block in row.values()):
            for k, shape in enumerate(shapes):
                if id(block) not in found and (multiple := _multiple(block, shape)) is not None:
                    found[id(block)] = k, multiple
            if id(block) not in found:
                found[id(block)] = len(shapes), 1.0
                shapes.append(block)
        terms = [[Term(k, *found[id(block)]) for k, block in row.items()] for row in self.blocks]
        return shapes, [[term for term in row if abs(term.multiple) > _NEGLIGIBLE] for row in terms]

    @cached_property
    def _pivots(self) -> list[SuperLU]:
        diagonal = [row[layer] for layer, row in enumerate(self.blocks)]
        distinct = {id(block): block for block in diagonal}
        factors = {
            key: splu(block.tocsc(), "MMD_AT_PLUS_A", 0.1) for key, block in distinct.items()
        }
        return [factors[id(block)] for block in diagonal]


def _multiple(block: sp.csr_matrix, shape: sp.csr_matrix) -> float | None:
    """Return the number by which the shape gives the block, if there is one."""
    if not all(np.array_equal(getattr(block, a), getattr(shape, a)) for a in ("indptr", "indices")):
        return None
    square, product = shape.data @ shape.data, shape.data @ block.data
    if not abs(product) < _LARGEST_MULTIPLE * square:
        return None
    left = block.data - product / square * shape.data
    return float(product / square) if left @ left <= 1e-24 * (block.data @ block.data) else None


def submatrix(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    """Slice out rows and sorted columns, without SciPy's cost for each column that is left out."""
    part, first = matrix[rows], columns[0]
    number = np.full(columns[-1] - first + 3, -1, np.int32)
    number[columns - first + 1] = np.arange(columns.size)
    indices = number[np.clip(part.indices - first + 1, 0, number.size - 1)]
    kept = indices >= 0
    starts = np.append(0, np.cumsum(kept))[part.indptr].astype(np.int32)
    return sp.csr_matrix((part.data[kept], indices[kept], starts), (len(rows), columns.size))


def weighted(matrix: sp.csr_matrix, weights: np.ndarray) -> sp.csr_matrix:
    """Return diag(weights) · matrix."""
    return with_values(matrix, matrix.data * np.repeat(weights, np.diff(matrix.indptr)))


def with_values(matrix: sp.csr_matrix, values: np.ndarray) -> sp.csr_matrix:
    """Return other values on a matrix's pattern, which is shared unless SciPy might reorder it."""
    pattern = [matrix.indices, matrix.indptr]
    pattern = pattern if matrix.has_canonical_format else [part.copy() for part in pattern]
    return sp.csr_matrix((values, *pattern), matrix.shape)
