import numpy as np
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from spatial_core.validation.convergence import Mixing


def autoregressions(memory, shape, seed=0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=shape), axis=1)


@given(
    st.integers(1, 3), st.integers(4, 60), st.floats(-0.95, 1), st.booleans(), st.integers(0, 99)
)
def test_it_is_the_bulk_ess_of_arviz(chains, length, memory, has_ties, seed):
    draws = autoregressions(memory, (chains, length, 4, 5), seed)
    draws = np.round(3 * draws) if has_ties else draws
    draws[0, 1, 0, 0] = np.nan
    mixing = Mixing.of(draws)
    moving = ~np.isinf(mixing.rhat)
    expected = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")
    np.testing.assert_allclose(mixing.ess[moving], expected[moving], rtol=1e-9)


def test_an_autoregression_has_its_known_share_of_effective_draws():
    ess = Mixing.of(autoregressions(0.6, (2, 2000, 50))).ess
    np.testing.assert_allclose(np.median(ess), 4000 * (1 - 0.6) / (1 + 0.6), rtol=0.05)
