import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from spatial_core.linalg import backend, cholesky


@pytest.fixture(params=["cholmod", "superlu"], autouse=True, scope="module")
def library(request):
    if request.param == "cholmod" and not backend.cholmod():
        pytest.skip("scikit-sparse is not installed")
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "superlu":
            patch.setattr(cholesky, "cholmod", lambda: None)
        yield


def random_precision(rows, columns, seed):
    """A second-order lattice precision in shuffled order, with some stored zeros."""
    rng = np.random.default_rng(seed)
    links = sp.kronsum(sp.eye(rows, k=1), sp.eye(columns, k=1)).tocsr()
    links.data *= rng.random(links.nnz)
    root = 4.5 * sp.eye(rows * columns) - links - links.T
    order = rng.permutation(rows * columns)
    lower = sp.tril((root @ root).tocsr()[order][:, order], format="csc")
    lower.data[(lower.data > 0) & (lower.data < 0.2)] = 0
    return lower, (lower + sp.tril(lower, -1).T).toarray()


@given(st.integers(1, 14), st.integers(1, 14), st.integers(0, 1000))
def test_factor_agrees_with_dense_algebra(rows, columns, seed):
    lower, dense = random_precision(rows, columns, seed)
    factor, inverse = cholesky.factorise(lower), np.linalg.inv(dense)
    b = np.arange(len(dense), dtype=float)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(factor.solve(b), inverse @ b, atol=1e-10)
    pairs = lower.tocoo()
    identity = sp.eye(len(dense), format="csr")
    weights = 0.3 * identity[pairs.row] + 0.7 * identity[pairs.col]
    expected = (weights @ inverse * weights.toarray()).sum(axis=1)
    np.testing.assert_allclose(factor.variances(weights), expected)
    assert np.sum(factor.whiten(b) ** 2) == pytest.approx(b @ inverse @ b)


def test_unit_noise_maps_to_the_inverse_of_the_precision():
    lower, dense = random_precision(6, 5, 1)
    factor = cholesky.factorise(lower)
    root = factor.unwhiten(np.eye(30))
    assert not np.array_equal(factor.order, np.arange(30))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(dense), atol=1e-12)


def test_refactorising_leaves_the_first_factor_whole():
    lower, _ = random_precision(8, 8, 2)
    first = cholesky.factorise(lower)
    before = first.solve(np.ones(64))
    np.testing.assert_allclose(first.refactorise(2 * lower).solve(np.ones(64)), before / 2)
    np.testing.assert_array_equal(first.solve(np.ones(64)), before)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.factorise(sp.csc_matrix(np.array([[1.0, 0], [2, 1]])))
