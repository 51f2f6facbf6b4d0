"""Intervals of area means from real fits, against the simulated truth."""

import pandas as pd
import pytest

from benchmarks.area_means import checked_series


@pytest.mark.slow
@pytest.mark.parametrize("days", [1, 7], ids=["multiscale", "spacetime"])
def test_the_intervals_of_area_means_cover(days):
    # One field's coverage strays by 0.025, as its polygons share their errors.
    rows = pd.concat(checked_series(48, days, seed, draws=48, workers=0) for seed in range(10))
    assert 0.92 <= rows.held.mean() <= 0.98
    # Taken as independent, the cells of the larger polygons would give under a tenth of this.
    assert (rows.sd / rows.sd_at_most)[rows.radius == 10].median() > 0.2
