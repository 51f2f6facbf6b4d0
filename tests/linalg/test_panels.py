"""Factors in panels against dense algebra: a tile's thinned lanes, and one dissected matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.linalg import dissected
from spatial_core.linalg.dissected import DissectedFactor
from spatial_core.linalg.lanes.dissection import dissect
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.panels import Panels, backward, forward, thinned
from spatial_core.linalg.simd import LANES

seeds = st.integers(0, 2**32 - 1)


def on_a_grid(rng, *shape):
    """Return a random precision between neighbours' neighbours, and the unknowns' coordinates."""
    places = np.indices(shape).reshape(len(shape), -1).T
    near = np.abs(places[:, None] - places).sum(axis=2) <= 1
    root = near * rng.normal(size=near.shape)
    return sp.csr_matrix(root.T @ root + 0.1 * np.eye(len(near))), places


def padded(b):
    return np.pad(b, ((0, 1), (0, 0))).astype(np.float32)


@given(seeds, st.integers(1, 12), st.integers(1, 12), st.integers(1, LANES))
def test_thinned_lanes_solve_to_three_digits(seed, height, width, lanes):
    rng = np.random.default_rng(seed)
    matrix, places = on_a_grid(rng, height, width)
    diagonal = matrix.indices == np.repeat(np.arange(len(places)), np.diff(matrix.indptr))
    shifts = 10.0 ** np.arange(LANES) - 1
    values = matrix.data[:, None] + np.outer(diagonal, shifts)
    factor = LaneFactor(dissect(matrix.indptr, matrix.indices, places), values, dtype=np.float32)
    panels = Panels.joined([thinned(factor, 1, 0.1), thinned(factor, lanes, 1e-5)])
    b = rng.normal(size=(len(places), LANES))
    for lane in range(lanes):
        exact, x = np.linalg.solve(matrix + shifts[lane] * np.eye(len(b)), b), padded(b)
        forward(panels, 1 + lane, x)
        backward(panels, 1 + lane, x)
        assert np.abs(x - padded(exact)).max() < 1e-3 * np.abs(exact).max()


def test_thinning_drops_most_of_a_factor_whose_diagonal_is_strong():
    matrix, places = on_a_grid(np.random.default_rng(0), 20, 20)
    matrix.setdiag(1e3)
    values = np.repeat(matrix.data[:, None], LANES, axis=1)
    factor = LaneFactor(dissect(matrix.indptr, matrix.indices, places), values, dtype=np.float32)
    whole, thin = (Panels.joined([thinned(factor, 1, share)]).rows.size for share in (0.0, 1e-4))
    assert whole == Panels.room_for(factor.fronts).rows.size > 2 * thin


@pytest.fixture
def small_pieces(monkeypatch):
    """Give a small matrix several bands, subtrees and stacked fronts."""
    monkeypatch.setattr(dissected, "_BAND", 12)
    monkeypatch.setattr(dissected, "_SUBTREE_OPERATIONS", 3e4)
    monkeypatch.setattr(dissected, "_SUBTREES_AT_ONCE", 3)
    monkeypatch.setattr(dissected, "_SHARED_ROWS", 100)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("shape", [(1,), (3, 2), (40,), (17, 19), (7, 8, 6)], ids=str)
def test_a_dissected_factor_solves_and_draws_with_the_same_bits_on_threads(shape):
    rng = np.random.default_rng(0)
    matrix, places = on_a_grid(rng, *shape)
    size, found = len(places), []
    covariance, units = np.linalg.inv(matrix.toarray()), np.eye(size, -(-size // LANES) * LANES)
    for threads in (0, 3):
        factor = DissectedFactor(matrix, places, InProcessWorkers(threads).spread)
        for method in (factor.solve, factor.unwhiten):
            parts = [
                padded(part).astype(float) for part in np.hsplit(units, units.shape[1] // LANES)
            ]
            for part in parts:
                method(part)
            found.append(np.hstack(parts)[:size, :size])
    np.testing.assert_array_equal(found[:2], found[2:])
    np.testing.assert_allclose(found[0], covariance, atol=1e-5)
    np.testing.assert_allclose(found[1] @ found[1].T, covariance, atol=1e-5)


def test_a_factor_of_separate_waters_solves_each():
    rng = np.random.default_rng(0)
    (first, places), (second, _) = (on_a_grid(rng, 9, 10) for _ in range(2))
    matrix, right = sp.block_diag([first, second], "csr"), rng.normal(size=(180, LANES))
    factor = DissectedFactor(matrix, np.vstack([places, places + 50]), InProcessWorkers().spread)
    factor.solve(x := padded(right).astype(float))
    np.testing.assert_allclose(x[:180], np.linalg.solve(matrix.toarray(), right), atol=1e-4)


@pytest.mark.parametrize("diagonal", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(diagonal):
    matrix, places = on_a_grid(np.random.default_rng(0), 6, 7)
    matrix[20, 20] = diagonal
    with pytest.raises(np.linalg.LinAlgError):
        DissectedFactor(matrix, places, InProcessWorkers().spread)
    values = np.repeat(matrix.data[:, None], LANES, axis=1)
    factor = LaneFactor(dissect(matrix.indptr, matrix.indices, places), values, dtype=np.float32)
    with pytest.raises(np.linalg.LinAlgError):
        thinned(factor, 2, 0.0)
