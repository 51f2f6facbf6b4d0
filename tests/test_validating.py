"""What is withheld, and how it is scored, with an engine whose answer is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines import registry
from spatial_core.engines.interface import Estimate, FitOptions
from spatial_core.errors import NoObservations
from spatial_core.ingest.planning import plan
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.traits import Stated
from spatial_core.validating import Holdout, validate
from spatial_core.withholding import split_plan
from tests.engines.simulated_fields import cloudy_days

TRUTH, SEEN = cloudy_days((50, 60), 2, 0)
DAYS = pd.date_range("2024-06-01", periods=2)
pytestmark = pytest.mark.filterwarnings("ignore:.*no quality field")


def granule(values, source):
    axes = {"time": DAYS, "lat": 40 + 0.01 * np.arange(50), "lon": 0.01 * np.arange(60)}
    return replace(read_granule(xr.DataArray(values, axes, name="t"), None), source=source)


def noisy(offset, sd, seed):
    return TRUTH + np.random.default_rng(seed).normal(offset, sd, TRUTH.shape) + 0 * SEEN


def scores_of_the_truth(monkeypatch, planned, noise_sd, sources, extras=None):
    def fit(period, *others):
        flat = np.ones(planned.mask.shape)
        return {
            day: Estimate(
                *(TRUTH[day.day - 1], 0 * flat, noise_sd * flat, flat, xr.Dataset()),
                *({"converged": True}, {}, {}, ""),
                parameters={"sources": sources},
                extras={name: value * flat for name, value in (extras or {}).items()},
            )
            for day in period.wanted
        }

    monkeypatch.setattr(registry, "fit", fit)
    found = validate(planned, [FitOptions()], Holdout("clouds", 0.3), InProcessWorkers(), print)
    return found["rows"][0]


def test_no_withheld_pixel_reaches_the_engine_and_no_other_is_lost():
    whole = plan([granule(SEEN, "A"), granule(SEEN + 1, "B")], mask="none")
    split = split_plan(whole, "clouds", 0.2, 0)
    for day, seen in zip(whole.days, SEEN, strict=True):
        withheld = split.withheld[split.withheld.day == day]
        left = [batch() for batch in split.plan.problem(day).batches]
        cells = np.concatenate([whole.grid.cell(each.x, each.y) for each in left])
        assert not np.isin(cells, withheld.cell).any()
        assert cells.size + len(withheld) == 2 * np.isfinite(seen).sum()
        own = withheld[withheld.source == "A"]
        np.testing.assert_allclose(own.value, seen.flat[own.cell], atol=1e-4)
        assert own.distance.min() == pytest.approx(1.112 * np.cos(np.radians(40.3)), rel=0.01)


def test_a_date_withholds_from_that_day_alone():
    whole = plan([granule(SEEN, "A")], mask="none", date=DAYS[1].date(), reach=(1, 1))
    split = split_plan(whole, "other-day", 0.2, 0)
    assert set(split.withheld.day) == {DAYS[1].date()}
    assert split.plan.batches[DAYS[0].date()] == whole.batches[DAYS[0].date()]


def test_too_few_cells_are_refused():
    few = np.where(np.arange(SEEN.size).reshape(SEEN.shape) % 200, np.nan, TRUTH)
    with pytest.raises(NoObservations, match="30 observed cells"):
        split_plan(plan([granule(few, "A")], mask="none"), "clouds", 0.2, 0)


def test_each_source_is_scored_with_its_own_bias_and_noise(monkeypatch):
    planned = plan([granule(noisy(0, 0.1, 1), "A"), granule(noisy(2, 0.4, 2), "B")], mask="none")
    sources = {
        "A": {"reference": True, "present": True, "bias": 0, "noise_sd": 0.1},
        "B": {"reference": False, "present": True, "bias": 2, "noise_sd": 0.4},
    }
    row = scores_of_the_truth(monkeypatch, planned, 0.1, sources)
    assert row["rmse"] == pytest.approx(np.sqrt(0.17 / 2), rel=0.06)
    assert row["coverage"] == pytest.approx(0.95, abs=0.015)
    assert np.array(row["pit"]) / row["n"] == pytest.approx(np.full(10, 0.1), abs=0.025)


def test_extremes_are_scored_against_the_mean_and_half_the_range(monkeypatch):
    granules = [granule(noisy(-4, 0.5, 1), "minimum"), granule(noisy(4, 0.5, 2), "maximum")]
    planned = plan(granules, mask="none", stated={g.source: Stated(g.source) for g in granules})
    extras = {"range_mean": 8, "range_sd": 0, "range_noise_sd": 0.8}
    row = scores_of_the_truth(monkeypatch, planned, 0.3, {}, extras)
    assert (row["rmse"], row["coverage"]) == pytest.approx((0.5, 0.95), abs=0.025)
