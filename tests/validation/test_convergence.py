import numpy as np
import pytest
from scipy.signal import lfilter

from spatial_core.validation.convergence import Mixing, monitored_cells


def test_effective_sample_size_of_an_autoregression():
    draws = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(1, 2000, 40)), axis=1)
    summary = Mixing.of(draws).summary()
    assert summary["ess_median"] == pytest.approx(2000 * 0.4 / 1.6, rel=0.1)
    assert summary["rhat_95th_percentile"] < 1.02


def test_one_drifting_or_stuck_chain_has_a_high_rhat():
    drifting = np.random.default_rng(0).normal(size=200) + np.linspace(0, 4, 200)
    mixing = Mixing.of(np.stack([drifting, np.ones(200)], axis=1)[None])
    assert (mixing.rhat > 1.3).all()
    assert (mixing.ess < 10).all()


def test_deep_cells_come_from_the_far_fifth_of_the_gaps():
    n_obs = np.zeros((20, 110), int)
    n_obs[:, :10] = 1
    cells, deep, _ = monitored_cells(np.ones(n_obs.shape, bool), n_obs)
    assert (cells[deep] % 110 >= 90).all()
    assert (cells[~deep] % 110 < 10).any()
