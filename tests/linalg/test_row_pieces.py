from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.linalg import row_pieces


@given(st.integers(1, 90), st.integers(0, 99))
def test_products_are_the_dense_ones_with_the_same_bits_on_any_threads(rows, seed):
    rng = np.random.default_rng(seed)
    a, b = (sp.random(*shape, 0.3, "csr", rng=rng) for shape in ((rows, 7), (7, 5)))
    x, y = rng.standard_normal(7), rng.standard_normal(rows)

    def products(threads):
        workers = InProcessWorkers(threads)
        with patch.object(row_pieces, "_FEWEST_ROWS", 4):
            pieces = row_pieces.RowPieces.of(a, workers.spread)
        assert len(pieces.pieces) > 1 or rows < 8
        inner = pieces.inner(pieces.product(b)).toarray()
        return pieces.times(x), pieces.transposed_times(y), inner

    dense = a.toarray()
    expected = dense @ x, dense.T @ y, dense.T @ dense @ b.toarray()
    for alone, shared, wanted in zip(products(0), products(3), expected, strict=True):
        np.testing.assert_allclose(alone, wanted, atol=1e-12)
        np.testing.assert_array_equal(alone, shared)
