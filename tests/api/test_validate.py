"""What is withheld, and how it is scored, with an engine whose answer is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from spatial_core.flows.cli.results import describe_validation

from spatial_core.api.holdout import Holdout, validate
from spatial_core.api.withholding import split_plan
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines import registry
from spatial_core.errors import NoObservations
from spatial_core.geometry.steepness import steepness
from spatial_core.ingest.reading import read_granule
from spatial_core.planning.plan import plan
from spatial_core.planning.sources.traits import StatedTraits
from spatial_core.problem import Break, Estimate, FitOptions, Footprint, OffsetMaps, Traits
from spatial_core.validation.convergence import Verdict
from spatial_core.validation.thresholds import Thresholds
from tests.engines.simulated_fields import cloudy_days

TRUTH, SEEN = cloudy_days((50, 60), 2, 0)
DAYS = pd.date_range("2024-06-01", periods=2)
LAND_COVER = 1.4 * np.sign(np.outer(np.sin(np.arange(50) / 7.6 + 0.1), np.ones(60)))
pytestmark = pytest.mark.filterwarnings("ignore:.*no quality field")


def granule(values, source):
    axes = {"time": DAYS, "lat": 40 + 0.01 * np.arange(50), "lon": 0.01 * np.arange(60)}
    return replace(read_granule(xr.DataArray(values, axes, name="t"), None), source=source)


def noisy(offset, sd, seed):
    return TRUTH + np.random.default_rng(seed).normal(offset, sd, TRUTH.shape) + 0 * SEEN


def scores_of_the_truth(monkeypatch, planned, noise_sd, sources, extras=None, offsets=None):
    def fit(period, *others):
        flat = np.ones(planned.mask.shape)
        return {
            day: Estimate(
                *(TRUTH[day.day - 1], 0 * flat, noise_sd * flat, flat, xr.Dataset()),
                *(Verdict(True, "", ""), {}, {}, ""),
                parameters={"sources": sources},
                noise_source=next(iter(sources), ""),
                extras={name: value * flat for name, value in (extras or {}).items()},
                offsets=offsets or {},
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
    assert [(own["source"], own["rmse"]) for own in row["sources"]] == [
        ("A", pytest.approx(0.1, rel=0.08)),
        ("B", pytest.approx(0.4, rel=0.08)),
    ]
    assert sum(own["n"] for own in row["sources"]) == row["n"]
    assert row["reference"]["passed"]


def test_errors_at_fronts_show_in_the_steepest_band(monkeypatch):
    steep = np.array([steepness(day) for day in TRUTH])
    noise = np.where(steep > np.quantile(steep, 0.9), 1.5, 0.3)
    planned = plan([granule(noisy(0, noise, 1), "a")])
    overall = scores_of_the_truth(monkeypatch, planned, 0.3, {})
    flat, middle, steepest = overall["steepness"]
    assert (
        flat["n"] + middle["n"] + steepest["n"]
        == overall["n"]
        == pytest.approx(10 * steepest["n"], abs=10)
    )
    assert steepest["coverage"] < 0.6 < overall["coverage"]
    found = [flat[key] for key in ("coverage_50", "coverage", "coverage_99")]
    assert found == pytest.approx([0.5, 0.95, 0.99], abs=0.06)


def test_a_source_is_predicted_by_its_offsets_maps_in_place_of_its_bias(monkeypatch):
    offset = np.tile(np.linspace(0, 6, 60), (50, 1))
    granules = [granule(noisy(0, 0.1, 1), "A"), granule(offset + noisy(0, 0.5, 2), "B (day)")]
    planned = plan(granules, mask="none", references=["A"])
    planned = replace(planned, traits={"B (day)": Traits(time_of_day="day")})
    sources = {"A": {"reference": True, "noise_sd": 0.1}, "B (day)": {"bias": 3, "noise_sd": 0.3}}
    maps = {"B (day)": OffsetMaps(offset, np.full(offset.shape, 0.4))}
    _, own = scores_of_the_truth(monkeypatch, planned, 0.1, sources, offsets=maps)["sources"]
    assert own["time_of_day"] == "day"
    assert (own["rmse"], own["coverage"]) == pytest.approx((0.5, 0.95), abs=0.025)


@pytest.mark.parametrize(
    "footprint", [Footprint(6, 9), Footprint(0.05, 0.07, "box", "degrees")], ids=["beam", "box"]
)
def test_a_wide_pixel_is_predicted_by_the_maps_mean_over_its_footprint(monkeypatch, footprint):
    lat, lon = (each.ravel() for each in 0.01 * np.mgrid[:50, :60])
    north, east = lat[:, None] - lat, lon[:, None] - lon
    if footprint.shape == "beam":
        east = east * np.cos(np.radians(40 + lat[:, None]))
        weights = 0.5 ** ((111.2 * east / 3) ** 2 + (111.2 * north / 4.5) ** 2)
    else:
        weights = 1.0 * (np.abs(east) < 0.025) * (np.abs(north) < 0.035)
    means = (TRUTH.reshape(2, -1) @ weights.T / weights.sum(axis=1)).reshape(TRUTH.shape)
    granules = [granule(noisy(0, 0.1, 1), "A"), granule(noisy(0, 0.03, 2) - TRUTH + means, "B")]
    planned = plan(granules, mask="none", references=["A"])
    sources = {"A": {"reference": True, "noise_sd": 0.5}, "B": {"noise_sd": 0.03}}

    def scores(**footprints):
        traits = {name: Traits(footprint=each) for name, each in footprints.items()}
        row = scores_of_the_truth(monkeypatch, replace(planned, traits=traits), 0.1, sources)
        return row["sources"][1]

    own = scores(B=footprint)
    assert own["rmse"] == pytest.approx(0.03, rel=0.08)
    assert own["coverage"] == pytest.approx(0.95, abs=0.025)
    assert scores(A=footprint, B=footprint)["rmse"] == scores()["rmse"] > 0.5


def test_the_reference_loses_more_cells_in_which_other_sources_remain():
    eastern = np.where(np.arange(60) >= 30, SEEN, np.nan)
    whole = plan([granule(SEEN, "A"), granule(eastern, "B")], mask="none")
    split, usual = (split_plan(whole, "clouds", 0.2, 0, name) for name in ("A", None))
    assert split.withheld.cell.equals(usual.withheld.cell)
    for day in whole.days:
        left, before = (
            {b.source: set(whole.grid.cell(b().x, b().y)) for b in each.plan.batches[day]}
            for each in (split, usual)
        )
        own = split.reference[split.reference.day == day]
        kept, lost = (set(own.cell[own["set"] == name]) for name in ("kept", "others-remain"))
        assert (left["A"], left["B"], before["A"] - kept) == (kept, before["B"], lost)
        assert len(lost) == pytest.approx(len(left["B"]) / 4, rel=0.1)
        assert min(cell % 60 for cell in lost) >= 29


def blended(period, weight, noise_sd):
    """Stand in for an engine with constant offsets, which gives B this `weight` where A sees."""
    for day in period.wanted:
        problem, truth, seen = period.problems[day], TRUTH[day.day - 1], {}
        for source, batch in zip(problem.batch_sources, problem.batches, strict=True):
            seen[source] = np.zeros(truth.shape, bool)
            seen[source].flat[problem.grid.cell(batch().x, batch().y)] = True
        share = np.where(seen["A"], weight, 1.0) * seen["B"]
        maps = truth + share * LAND_COVER, np.full(truth.shape, 0.1), noise_sd + 0 * truth, share
        yield day, Estimate(*maps, xr.Dataset(), Verdict(True, "", ""), {}, {}, "")


@pytest.mark.parametrize(("weight", "noise_sd", "passes"), [(1, 1.5, False), (0, 0.1, True)])
def test_a_map_pulled_towards_another_source_fails(monkeypatch, weight, noise_sd, passes):
    granules = [granule(noisy(0, 0.1, 1), "A"), granule(noisy(0, 0.1, 2) + LAND_COVER, "B")]
    monkeypatch.setattr(registry, "fit", lambda p, *_: dict(blended(p, weight, noise_sd)))
    planned, holdout = plan(granules, mask="none", references=["A"]), Holdout("clouds", 0.2)
    found = validate(planned, [FitOptions()], holdout, InProcessWorkers(), print)
    fit = found["rows"][0]["reference"]
    kept, others_remain, gaps = fit["rows"]
    assert kept["coverage"] > 0.94 and gaps["coverage"] > 0.94  # Single pixels hide the fault.
    assert (kept["passed"], others_remain["passed"], fit["passed"]) == (passes, False, False)
    assert describe_validation(found).splitlines()[-1].startswith("FAILED (spacetime)")
    (failure,) = Thresholds(min_observed=0).judge(True, 1, found)["failures"]
    assert failure.startswith("The map does not follow its reference, A.")
    assert Thresholds(follows_reference=False).judge(True, 1, found)["status"] == "passed"


def test_extremes_are_scored_against_the_mean_and_half_the_range(monkeypatch):
    granules = [granule(noisy(-4, 0.5, 1), "minimum"), granule(noisy(4, 0.5, 2), "maximum")]
    planned = plan(
        granules, mask="none", stated={g.source: StatedTraits(g.source) for g in granules}
    )
    extras = {"range_mean": 8, "range_sd": 0, "range_noise_sd": 0.8}
    row = scores_of_the_truth(monkeypatch, planned, 0.3, {}, extras)
    assert (row["rmse"], row["coverage"]) == pytest.approx((0.5, 0.95), abs=0.025)


def test_the_baseline_allows_for_a_bias_between_sources():
    def misses(bias):
        granules = [granule(noisy(0, 0.1, 1), "A"), granule(noisy(bias, 0.1, 2), "B")]
        withheld = split_plan(plan(granules, mask="none"), "clouds", 0.2, 0).withheld
        return withheld.nearest_mean - withheld.value, withheld.nearest_sd

    np.testing.assert_allclose(misses(2), misses(0), atol=1e-3)


def small(noise_sd, source, days, factor=1.0, pattern=0.0):
    rows, columns = np.mgrid[:16, :16]
    noise = np.random.default_rng(ord(source)).normal(0, noise_sd, (days, 16, 16))
    values = factor * (10 + np.sin(columns / 4) + np.cos(rows / 5) + noise) + pattern
    axes = {"time": DAYS[:days], "lat": 40 + 0.01 * np.arange(16), "lon": 0.01 * np.arange(16)}
    return replace(read_granule(xr.DataArray(values, axes, name="t"), None), source=source)


def overall(planned, **options):
    engines, holdout = [FitOptions(effort="quick", **options)], Holdout("pixels", 0.3)
    return validate(planned, engines, holdout, InProcessWorkers(), print)["rows"][0]


@pytest.mark.parametrize("engine", ["spacetime", "mra"])
def test_a_day_without_its_reference_is_scored_with_its_own_noise(engine):
    granules, day = [small(0.05, "A", 1), small(0.5, "B", 2)], DAYS[1].date()
    planned = plan(granules, mask="none", date=day, reach=(1, 0), references=["A", "B"])
    assert overall(planned, engine=engine)["coverage"] > 0.87


def test_the_references_correlated_errors_are_not_charged_to_another_source():
    waves = 0.8 * np.outer(np.cos(np.arange(16) / 1.5), np.sin(np.arange(16) / 1.5 + 1))
    granules = [small(0.05, "A", 1, pattern=waves), small(0.2, "B", 1)]
    planned = plan(granules, mask="none", references=["A", "B"])
    traits = {"A": Traits(correlated_sd=0.4, correlated_range=4.0)}
    row = overall(replace(planned, traits=traits), engine="spacetime")
    assert row["coverage"] > 0.87 and row["crps"] < 0.7 * row["rmse"]


def test_a_transform_keeps_each_sources_bias_and_leaves_out_what_they_share():
    granules = [small(0.1, "A", 1), small(0.1, "B", 1, factor=1.2)]
    planned = plan(granules, mask="none", references=["A", "B"])
    traits = {"A": Traits(systematic_sd=0.5)}
    row = overall(replace(planned, traits=traits), engine="local", transform="log")
    assert row["n"] == 2 * round(0.3 * 256)
    assert row["rmse"] < 0.14 and row["crps"] < 0.08 and row["coverage"] > 0.87


def test_readings_after_a_break_are_withheld_but_not_scored():
    places = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["lon", "lat"])
    table = pd.concat(places.assign(station=range(60), date=day, t=places.lon) for day in DAYS)
    whole = plan([replace(read_granule(table, "t"), source="A")], mask="none", resolution=0.01)
    stations = whole.batches[DAYS[0].date()][0]().station

    def scored(broken):
        breaks = tuple(Break(station, "", DAYS[1].date()) for station in broken)
        split = split_plan(replace(whole, traits={"A": Traits(breaks=breaks)}), "pixels", 0.3, 0)
        return split.withheld.groupby("day").size().tolist()

    assert scored([]) == [18, 18]
    assert scored(stations) == [18]


def test_sources_that_differ_by_a_constant_follow_their_reference():
    granules = [granule(noisy(0, 0.2, 1), "A"), granule(noisy(3, 0.3, 2), "B")]
    planned = plan(granules, mask="none", references=["A"], date=DAYS[0].date())
    rows = overall(planned, engine="multiscale", model={"sweeps": 12})["reference"]["rows"]
    assert [row["passed"] for row in rows] == [True, True, None]
    assert min(row["patch_coverage"] for row in rows) > 0.9
