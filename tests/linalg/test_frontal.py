"""The multifrontal factor of JᵀJ against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from spatial_core.linalg.frontal import FrontalFactor, analyse_rows


def assert_is_dense_factor(matrix, sites, rng):
    factor = FrontalFactor(analyse_rows(matrix, sites), matrix.data)
    precision, b = (matrix.T @ matrix).toarray(), rng.normal(size=(matrix.shape[1], 3))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])
    np.testing.assert_allclose(precision @ factor.solve(b), b, atol=1e-9)
    white = factor.whiten(b)
    np.testing.assert_allclose(white.T @ white, b.T @ np.linalg.solve(precision, b), atol=1e-9)


@settings(deadline=None, max_examples=40)
@given(st.integers(1, 150), st.integers(1, 6), st.integers(0, 200), st.integers(0, 2**32 - 1))
def test_any_pattern_gives_the_dense_factor(size, per_site, extra_rows, seed):
    rng = np.random.default_rng(seed)
    extra = sp.random(extra_rows, size, min(2 / size, 1), "csr", random_state=rng)
    matrix = sp.vstack([sp.diags(rng.uniform(0.5, 2, size)), extra[extra.getnnz(1) > 0]], "csr")
    assert_is_dense_factor(matrix, rng.permutation(size) // per_site, rng)


def test_layers_on_a_grid_give_the_dense_factor_from_many_fronts():
    rng, line = np.random.default_rng(0), sp.diags([-1.0, 2.2, -1.0], [-1, 0, 1], (18, 18))
    steps = sp.diags([-0.5, 1.0], [-1, 0], (4, 4))
    matrix = sp.kron(steps, sp.kronsum(line, line), "csr")
    matrix.eliminate_zeros()
    matrix.data *= rng.uniform(0.9, 1.1, matrix.nnz)
    sites = np.tile(np.arange(18**2), 4)
    assert analyse_rows(matrix, sites).firsts.size > 10
    assert_is_dense_factor(matrix, sites, rng)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(value):
    tree = analyse_rows(sp.identity(3, format="csr"), np.arange(3))
    with pytest.raises(np.linalg.LinAlgError):
        FrontalFactor(tree, np.array([1.0, value, 1.0]))


def test_values_of_another_pattern_are_refused():
    with pytest.raises(ValueError, match="2 values on 3 entries"):
        FrontalFactor(analyse_rows(sp.identity(3, format="csr"), np.arange(3)), np.ones(2))
