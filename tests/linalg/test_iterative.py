import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.linalg import conjugate_gradients as module
from spatial_core.linalg.conjugate_gradients import ConjugateGradients
from spatial_core.linalg.matvec import add_product, add_transposed
from spatial_core.linalg.precision_roots import Root, submatrix

seeds = st.integers(0, 2**32 - 1)


def sparse(rng, rows, columns):
    return sp.csr_matrix(rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.2))


def precision(rng, size=40):
    root = sparse(rng, size, size)
    return (root.T @ root + 0.1 * sp.identity(size)).tocsr()


@given(seeds, st.sampled_from([1, 8, 11]), st.sampled_from(["f4", "f8"]))
def test_products_in_place_are_scipys(seed, width, dtype):
    rng = np.random.default_rng(seed)
    matrix, weights = sparse(rng, 9, 14), rng.random(9)
    x, y = (rng.normal(size=(size, width)).astype(dtype) for size in (14, 9))
    forward, back = y.copy(), x.copy()
    add_product(matrix, x, forward, weights)
    add_transposed(matrix, y, back, weights)
    dense = weights[:, None] * matrix.toarray()
    np.testing.assert_allclose(forward, y + dense @ x, atol=1e-5)
    np.testing.assert_allclose(back, x + dense.T @ y, atol=1e-5)


@given(seeds)
def test_a_submatrix_is_the_slice(seed):
    rng = np.random.default_rng(seed)
    matrix, rows, columns = (
        sparse(rng, 9, 14),
        rng.permutation(9)[:5],
        np.unique(rng.integers(0, 14, 6)),
    )
    assert (submatrix(matrix, rows, columns) != matrix[rows][:, columns]).nnz == 0


@given(seeds)
def test_a_root_is_its_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    shared = (sparse(rng, 6, 6) + 6 * sp.identity(6)).tocsr()
    blocks = [
        {0: shared},
        {0: sparse(rng, 6, 6), 1: shared},
        {0: sparse(rng, 6, 6), 2: shared.T.tocsr()},
    ]
    root = Root(blocks, rng.uniform(0.5, 2, (3, 6)))
    dense = (
        root.weights.reshape(-1, 1)
        * sp.bmat([[row.get(k) for k in range(3)] for row in blocks]).toarray()
    )
    x = rng.normal(size=(3, 6, 2))
    for method, matrix in (
        (root.times, dense),
        (root.transposed_times, dense.T),
        (root.solve, np.linalg.inv(dense)),
        (root.solve_transposed, np.linalg.inv(dense.T)),
    ):
        np.testing.assert_allclose(method(x).reshape(18, 2), matrix @ x.reshape(18, 2), atol=1e-9)
    np.testing.assert_allclose(root.matrix().toarray(), dense)
    assert root.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


@given(seeds)
def test_a_roots_blocks_are_multiples_of_its_fewest_shapes(seed):
    rng = np.random.default_rng(seed)
    first, second = ((sparse(rng, 6, 6) + sp.identity(6)).tocsr() for _ in range(2))
    nearly = first.copy()
    nearly.data[0] += 1e-6
    root = Root.of([{0: first}, {0: -0.3 * first, 1: second}, {1: 0 * first, 2: nearly}])
    assert len(root.shapes) == 3
    assert [len(terms) for terms in root.terms] == [1, 2, 1]
    for row, terms in zip(root.blocks, root.terms, strict=True):
        for layer, shape, multiple in terms:
            assert abs(multiple * root.shapes[shape] - row[layer]).max() < 1e-12


def solved(matrix, b, most_iterations, threads=0):
    def times(x, out):
        out[:] = matrix @ x

    def by_diagonal(residual, out):
        out[:] = residual / matrix.diagonal()[:, None]

    solver = ConjugateGradients(len(b), InProcessWorkers(threads).spread)
    return solver.solve(times, by_diagonal, b.copy(), 1e-8, most_iterations)


@given(seeds)
def test_conjugate_gradients_solve_each_column_even_one_of_zeros(seed):
    rng = np.random.default_rng(seed)
    matrix, b = precision(rng), rng.normal(size=(40, 8)) * [1, 1e3, 0, 1e-3, 1, 1, 1, 1]
    x, outcome = solved(matrix, b, 200)
    exact = np.linalg.solve(matrix.toarray(), b)
    assert outcome.converged
    # The solution is held in single precision.
    assert (np.abs(x - exact) <= 2e-6 * np.abs(exact).max(axis=0)).all()


def test_conjugate_gradients_own_up_to_an_unfinished_solve():
    rng = np.random.default_rng(0)
    _, outcome = solved(precision(rng), rng.normal(size=(40, 8)), 3)
    assert (outcome.iterations, outcome.converged) == (3, False)
    assert outcome.error > 0.01


def test_conjugate_gradients_give_the_same_bits_on_threads(monkeypatch):
    monkeypatch.setattr(module, "_PIECE_ROWS", 7)
    rng = np.random.default_rng(0)
    matrix, b = precision(rng), rng.normal(size=(40, 8))
    np.testing.assert_array_equal(solved(matrix, b, 200)[0], solved(matrix, b, 200, 3)[0])
