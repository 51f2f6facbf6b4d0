"""Resuming from a checkpoint, and starting from an earlier day."""

import numpy as np
import pytest

from spatial_core.engines.multiscale import sampling
from spatial_core.geometry.grid import Grid
from spatial_core.problem import Continuity
from tests.engines.saved_steps import EveryStep

MODEL = {"effort": "quick", "sweeps": 12, "sweeps_per_update": 6, "chains": 2, "tile_vertices": 200}


@pytest.fixture(scope="module", autouse=True)
def middle_scale():
    """So small a grid cannot tell a fine range of 7 from one of 20, so add a scale at either."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_RANGE_FOR_MIDDLE_SCALE", 3)
        yield


@pytest.fixture(scope="module")
def case(make_case):
    """Two sources of a smooth field."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 23, (2, 900))
    source = rng.choice(["a", "b"], x.size)
    value = np.sin(x / 5) + np.cos(y / 6) + 0.3 * (source == "b") + rng.normal(0, 0.01, x.size)
    return make_case(Grid(np.arange(24.0), np.arange(24.0), None), x, y, value, source=source)


@pytest.fixture(scope="module")
def whole(case):
    checkpoints = EveryStep()
    return case.fit(continuity=Continuity(checkpoints=checkpoints), **MODEL), checkpoints.states


@pytest.mark.parametrize("step", [0, 1, 5, 7, 13, 14, 22, -1])
def test_a_fit_resumes_to_the_same_bits(case, whole, step):
    reference, states = whole
    assert reference.settings["fine_scales"] == 2
    checkpoints = EveryStep(states[step])
    resumed = case.fit(continuity=Continuity(checkpoints=checkpoints), **MODEL)
    assert len(checkpoints.states) == len(states[step:])
    for name in ("mean", "sd", "noise_sd"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(reference, name))
    assert resumed.diagnostics.identical(reference.diagnostics)
    assert (resumed.convergence, resumed.parameters) == (
        reference.convergence,
        reference.parameters,
    )


def test_a_fit_starts_from_the_earlier_days_parameters_and_scales(case, whole, monkeypatch):
    earlier, starts, real = whole[0], [], sampling.start_at_mode

    def watched(chain, broad, steps):
        starts.append((chain.state.nodes[2][0].copy(), chain.state.errors.bias.copy(), steps))
        return real(chain, broad, steps)

    monkeypatch.setattr(sampling, "start_at_mode", watched)
    later = case.fit(continuity=Continuity(earlier.parameters), **MODEL | {"chains": 1})
    ((nodes, bias, steps),) = starts
    np.testing.assert_allclose(nodes[2:4], earlier.parameters["scales"][2][2:4])
    assert (bias[1], steps) == (0, 3)  # What is known of the offset is subtracted beforehand.
    assert later.sources["b"].bias == pytest.approx(earlier.sources["b"].bias, abs=0.01)
    assert np.abs(later.mean - earlier.mean).mean() < earlier.sd.mean()


def test_a_checkpoint_of_the_first_release_is_not_resumed(case, whole):
    reference, states = whole
    old = {name: np.zeros(3) for name in states[7] if name != sampling.CHECKPOINT_MARK}
    again = case.fit(continuity=Continuity(checkpoints=EveryStep(old)), **MODEL)
    np.testing.assert_array_equal(again.mean, reference.mean)
