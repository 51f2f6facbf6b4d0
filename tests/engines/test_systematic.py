import numpy as np
import pytest

from spatial_core.engines.systematic import level_error

SDS = {"a": 0.3, "b": 0.2, "c": 0.5}


def records(biases, bias_sd=0.0):
    return {
        name: {"reference": name == "a", "bias": bias, "bias_sd": bias_sd * (name != "a")}
        for name, bias in zip(SDS, biases, strict=True)
    }


def test_the_levels_error_is_calibrated_over_simulated_sensors():
    rng, z = np.random.default_rng(0), []
    for errors in rng.normal(0, list(SDS.values()), (2000, 3)):
        measured = errors - errors[0] + rng.normal(0, [0, 0.1, 0.1])
        mean, sd = level_error(records(measured, 0.1), SDS)
        z.append((errors[0] - mean) / sd)
    assert (np.mean(z), np.std(z)) == pytest.approx((0, 1), abs=0.06)
    assert sd < 0.2


def test_one_source_keeps_its_whole_error_and_a_buoy_as_reference_has_none():
    assert level_error(records([0, 1, 2]), {"a": 0.3}) == pytest.approx((0, 0.3))
    assert level_error(records([0, 1, 2]), {"b": 0.2, "c": 0.5}) == (0, 0)
