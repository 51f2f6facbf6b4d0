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


def conjugate_gradients(
    operator: Operator,
    preconditioner: Operator,
    residual: np.ndarray,
    tolerance: float,
    most_iterations: int,
    spread: Spread,
    tick: Callable[[float], None] = lambda share: None,
) -> tuple[np.ndarray, SolveOutcome]:
    """Solve A x = b for each column b of `residual`, overwriting it. `tick` gets the share done."""
    size = len(residual)
    pieces = [slice(start, start + _PIECE_ROWS) for start in range(0, size, _PIECE_ROWS)]

    def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        totals = np.empty((len(pieces), 1, LANES))
        spread(lambda k: _dot(first[pieces[k]], second[pieces[k]], totals[k]), range(len(pieces)))
        return totals.sum(axis=0)

    def each_piece(
        function: Callable[..., None], multiple: np.ndarray, *arrays: np.ndarray
    ) -> None:
        spread(lambda piece: function(multiple, *(array[piece] for array in arrays)), pieces)

    x, image = zero_rows(size, dtype=np.float32), empty_rows(size)
    direction, smoothed = (empty_rows(size, dtype=np.float32) for _ in range(2))
    preconditioner(residual, direction)
    energy = dots(direction, residual)
    first = error = _error(energy, size)
    iterations = 0
    while error > tolerance and iterations < most_iterations:
        operator(direction, image)
        curvature = dots(direction, image)
        step = _ratios(energy, curvature)
        each_piece(_advance, step, x, direction, residual, image)
        preconditioner(residual, smoothed)
        energy = dots(smoothed, residual)
        # Conjugating explicitly tolerates a preconditioner that is rounded or not quite symmetric.
        each_piece(_turn, -_ratios(dots(smoothed, image), curvature), direction, smoothed)
        # A long step shows that the preconditioner underrates what is left, and a very short one
        # that it points aside.
        factor = np.maximum(
            np.maximum(step, 1), _ratios(np.full_like(step, _SHORT_STEP), abs(step))
        )
        error, iterations = _error(energy * factor, size), iterations + 1
        tick(
            float(np.clip(np.log(first / max(error, tolerance)) / np.log(first / tolerance), 0, 1))
        )
    return x, SolveOutcome(iterations, error, error <= tolerance)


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
