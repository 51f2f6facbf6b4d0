import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from spatial_core.linalg import backend, cholesky
from spatial_core.linalg.lanes.dissection import dissect
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.simd import LANES


class Precisions:
    """Eight second-order precisions on one lattice of triangles, with its vertices shuffled."""

    def __init__(self, rows, columns, seed, holes=0.0):
        self.rng = rng = np.random.default_rng(seed)
        places = rng.permutation(np.mgrid[:rows, :columns].reshape(2, -1).T)
        places = places[: max(round((1 - holes) * len(places)), 1)]
        self.coordinates = np.column_stack([places, places.sum(axis=1)])
        apart = np.abs(self.coordinates[:, None] - self.coordinates).max(axis=2)
        self.pattern, self.size = sp.csr_matrix(apart <= 2), len(places)
        roots = 6.5 * np.eye(self.size) - rng.random((LANES, *apart.shape)) * (apart == 1)
        self.dense = roots.mT @ roots
        self.values = self.dense[:, apart <= 2].T
        self.fronts = dissect(self.pattern.indptr, self.pattern.indices, self.coordinates)

    def on_pattern(self, half):
        """Return the symmetric matrices of which `half` has one of each two mirrored entries."""
        matrices = np.zeros(self.dense.shape)
        matrices[:, self.pattern.toarray()] = half.T
        return matrices + matrices.mT * (1 - np.eye(self.size))


@given(
    st.integers(1, 18),
    st.integers(1, 18),
    st.integers(0, 1000),
    st.sampled_from([0, 0.3, 0.8]),
    st.integers(1, 9),
)
def test_lanes_agree_with_dense_algebra(rows, columns, seed, holes, count):
    case = Precisions(rows, columns, seed, holes)
    active = case.rng.random((case.size, LANES)) < np.linspace(0, 1.5, LANES)
    both = active.T[:, :, None] & active.T[:, None, :]
    dense = np.where(both, case.dense, np.eye(case.size))
    factor, inverse = LaneFactor(case.fronts, case.values, active), np.linalg.inv(dense)
    b = case.rng.normal(size=(case.size, count, LANES))
    expected = np.einsum("lij,jcl->icl", inverse, b)
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(dense)[1], atol=1e-9)
    np.testing.assert_allclose(factor.solve(b), expected, atol=1e-11)
    np.testing.assert_allclose((factor.whiten(b) ** 2).sum(axis=0), (b * expected).sum(axis=0))
    selected = inverse * case.pattern.toarray()
    np.testing.assert_allclose(case.on_pattern(factor.inverse()), selected, atol=1e-12)


def test_unit_noise_maps_to_the_inverse_of_each_precision():
    case = Precisions(9, 11, 1)
    identities = np.repeat(np.eye(case.size)[..., None], LANES, axis=2)
    roots = LaneFactor(case.fronts, case.values).unwhiten(identities).transpose(2, 0, 1)
    np.testing.assert_allclose(roots @ roots.mT, np.linalg.inv(case.dense), atol=1e-12)


def test_coordinates_that_say_nothing_still_give_the_right_factor():
    case = Precisions(9, 11, 2)
    scrambled = case.rng.integers(0, 5, (case.size, 2))
    factor = LaneFactor(dissect(case.pattern.indptr, case.pattern.indices, scrambled), case.values)
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(case.dense)[1])


@pytest.mark.skipif(not backend.cholmod(), reason="scikit-sparse is not installed")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-5)])
def test_lanes_agree_with_cholmod(dtype, tolerance):
    case = Precisions(30, 32, 3)
    factor = LaneFactor(case.fronts, case.values, dtype=dtype)
    b = case.rng.normal(size=(case.size, LANES))
    solved, variances = factor.solve(b), np.einsum("lii->li", case.on_pattern(factor.inverse()))
    for lane, dense in enumerate(case.dense):
        other = cholesky.factorise(sp.csc_matrix(np.tril(dense)))
        assert factor.log_determinant[lane] == pytest.approx(other.log_determinant, rel=1e-12)
        np.testing.assert_allclose(solved[:, lane], other.solve(b[:, lane]), atol=tolerance)
        expected = other.variances(sp.identity(case.size, format="csr"))
        np.testing.assert_allclose(variances[lane], expected, rtol=tolerance)


def test_an_indefinite_matrix_spoils_its_own_lane_alone():
    case = Precisions(12, 12, 4)
    b, spoilt = np.ones((case.size, LANES)), case.values * np.where(np.arange(LANES) == 2, -1, 1)
    sound, mixed = LaneFactor(case.fronts, case.values), LaneFactor(case.fronts, spoilt)
    assert np.flatnonzero(np.isnan(mixed.log_determinant)).tolist() == [2]
    np.testing.assert_array_equal(np.delete(mixed.solve(b), 2, 1), np.delete(sound.solve(b), 2, 1))
