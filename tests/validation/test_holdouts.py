import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from spatial_core.validation.holdouts import withhold
from tests.engines.simulated_fields import matern_field

MASK = np.ones((60, 80), bool)


def clear(seed, cloudy=0.3):
    field = matern_field(MASK.shape, 12, np.random.default_rng(seed))
    return field > np.quantile(field, cloudy)


@given(
    st.sampled_from(["clouds", "boxes", "pixels"]),
    st.floats(0.02, 0.5),
    st.floats(0, 0.98),
    st.integers(0, 99),
    st.integers(0, 2),
)
def test_about_the_share_of_the_observed_cells_is_withheld(pattern, share, cloudy, seed, others):
    observed = clear(seed, cloudy)
    days = [clear(seed + 1 + n) for n in range(others)]
    _, cells = withhold(pattern, share, observed, MASK, days, np.random.default_rng(seed))
    assert not (cells & ~observed).any()
    assert share / 2 <= cells.sum() / observed.sum() <= 1.5 * share


def test_clouds_are_another_days_if_there_is_one_then_shifted_then_boxes():
    rng, today, other = np.random.default_rng(0), clear(0), clear(1, 0.2)
    pattern, cells = withhold("clouds", 0.2, today, MASK, [clear(2, 0.9), other], rng)
    assert pattern == "other-day"
    assert np.array_equal(cells, today & ~other)
    assert withhold("clouds", 0.2, today, MASK, [today], rng)[0] == "shifted"
    assert withhold("clouds", 0.2, MASK, MASK, [], rng)[0] == "boxes"


@pytest.mark.parametrize("pattern", ["other-day", "shifted"])
def test_clouds_that_are_not_there_are_not_made_up(pattern):
    assert withhold(pattern, 0.2, MASK, MASK, [MASK], np.random.default_rng(0)) is None


def test_only_random_pixels_lie_beside_what_is_left():
    def depth(pattern):
        _, cells = withhold(pattern, 0.2, clear(0), MASK, [], np.random.default_rng(0))
        return ndimage.distance_transform_edt(cells | ~clear(0))[cells].mean()

    assert 1.5 * depth("pixels") < min(depth("boxes"), depth("shifted"))
