"""The share done, from planned and unplanned work."""

import numpy as np
import pytest

from spatial_core.engines.spacetime.forecast import Forecast
from tests.engines.simulated_fields import cloudy_days


def test_the_share_is_that_of_the_work_when_the_plan_changes():
    shares = []
    forecast = Forecast(lambda stage, share: shares.append(share))
    forecast.plan({"search": 2, "solve": 6})
    for _ in range(4):  # Twice the steps that were planned.
        forecast.begin("search", "searching", 1)(1.0)
    assert shares[1::2] == pytest.approx([1 / 8, 2 / 8, 3 / 9, 4 / 10])
    forecast.plan({"solve": 4})
    forecast.begin("solve", "solving", 4)(0.5)
    assert shares[-1] == pytest.approx(6 / 8)
    assert shares == sorted(shares)


def test_the_share_done_rises_by_small_steps_to_one(make_days):
    reports = []
    days = make_days.from_maps(cloudy_days((16, 16), 9, 0)[1])
    days.fit(progress=lambda stage, share: reports.append((stage, share)), block_days=4)
    stages, shares = zip(*reports, strict=True)
    rises = np.diff([0, *shares])
    assert rises.min() >= 0 and rises.max() < 0.15 and shares[-1] == 1
    starts = [share for stage, share in reports if stage == "meshing"]
    assert len(starts) == 4 and np.diff([*starts, 1]) == pytest.approx(0.25, abs=0.12)
    assert stages[-1] == "done"
