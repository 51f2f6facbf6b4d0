"""Preconditioned conjugate gradients for eight right-hand sides at once.

Residuals need double precision, but the solution and the directions do not: whatever a direction
is rounded to, its image is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatial_core.linalg.matvec import Spread, zero_rows
from spatial_core.linalg.simd import (
    LANES,
    add_to,
    empty_rows,
    kernel,
    load,
    load_double,
    store,
    zeros,
)

# Writes its result for the first array into the second.
Operator = Callable[[np.ndarray, np.ndarray], None]

_PIECE_ROWS = 100_000
_SHORT_STEP = 0.25


class SolveOutcome(NamedTuple):
    """The outcome of an iterative solve, in its worst column."""

    iterations: int
    # An estimate of √(eᵀAe / n) for the error e. If A is a precision, that is in SDs.
    error: float
    converged: bool


class ConjugateGradients:
    """Solves of A x = b for `size` unknowns, with vectors that are kept since they may be large.

    After the `preconditioner`, a `deflation` may add to its result whatever makes that solve
    A z = r within a subspace. It gets r, z, and an array like r that it may overwrite.
    """

    def __init__(self, size: int, spread: Spread) -> None:
        self._spread = spread
        self._pieces = [slice(at, at + _PIECE_ROWS) for at in range(0, size, _PIECE_ROWS)]
        # Between solves, these three are free for other uses.
        self.image = empty_rows(size)
        self.direction, self.smoothed = (empty_rows(size, dtype=np.float32) for _ in range(2))

    def solve(
        self,
        operator: Operator,
        preconditioner: Operator,
        residual: np.ndarray,
        tolerance: float,
        most_iterations: int,
        deflation: Callable[[np.ndarray, np.ndarray, np.ndarray], None] = lambda *_: None,
        tick: Callable[[float], None] = lambda share: None,
    ) -> tuple[np.ndarray, SolveOutcome]:
        """Solve for each column b of `residual`, overwriting it. `tick` gets the share done."""
        image, direction, smoothed = self.image, self.direction, self.smoothed
        x = zero_rows(len(residual), dtype=np.float32)
        preconditioner(residual, direction)
        deflation(residual, direction, image)
        energy = self._dots(direction, residual)
        first = error = _error(energy, len(x))
        iterations = 0
        while error > tolerance and iterations < most_iterations:
            operator(direction, image)
            curvature = self._dots(direction, image)
            step = _ratios(energy, curvature)
            self._by_piece(_advance, step, x, direction, residual, image)
            preconditioner(residual, smoothed)
            # Conjugating explicitly tolerates a preconditioner that is not quite symmetric. The
            # deflation's part is conjugate already.
            kept = -_ratios(self._dots(smoothed, image), curvature)
            deflation(residual, smoothed, image)
            energy = self._dots(smoothed, residual)
            self._by_piece(_turn, kept, direction, smoothed)
            # A long step shows that the preconditioner underrates what is left, and a very short
            # one that it points aside.
            factor = np.maximum(step, _ratios(np.full_like(step, _SHORT_STEP), np.abs(step)))
            error, iterations = _error(energy * np.maximum(factor, 1), len(x)), iterations + 1
            done = np.log(first / max(error, tolerance)) / np.log(first / tolerance)
            tick(float(np.clip(done, 0, 1)))
        return x, SolveOutcome(iterations, error, error <= tolerance)

    def _dots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        pieces, totals = self._pieces, np.empty((len(self._pieces), 1, LANES))
        self._spread(
            lambda own: _dot(first[own[0]], second[own[0]], own[1]),
            zip(pieces, totals, strict=True),
        )
        return totals.sum(axis=0)

    def _by_piece(self, step: Callable[..., None], factor: np.ndarray, *arrays: np.ndarray) -> None:
        self._spread(lambda piece: step(factor, *(array[piece] for array in arrays)), self._pieces)


def _error(energy: np.ndarray, size: int) -> float:
    return float(np.sqrt(np.abs(energy).max() / size))


def _ratios(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Divide, giving zero for a column that is already solved exactly."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


@kernel
def _dot(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    total = zeros(out)
    for i in range(len(first)):
        total += load_double(first, i) * load_double(second, i)
    store(out, 0, total)


@kernel
def _advance(
    step: np.ndarray, x: np.ndarray, direction: np.ndarray, residual: np.ndarray, image: np.ndarray
) -> None:
    length = load(step, 0)
    for i in range(len(x)):
        add_to(x, i, length * load(direction, i))
        store(residual, i, load(residual, i) - length * load(image, i))


@kernel
def _turn(kept: np.ndarray, direction: np.ndarray, smoothed: np.ndarray) -> None:
    share = load(kept, 0)
    for i in range(len(direction)):
        store(direction, i, share * load(direction, i) + load(smoothed, i))
