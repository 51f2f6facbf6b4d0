"""Whole fits by `mra`, `local` and `shrinkage`, on simulated fields with planted effects."""

from datetime import date, timedelta

import numpy as np
import pytest
from pyproj import CRS

from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines.local import regions
from spatial_core.engines.mra import engine as mra
from spatial_core.engines.mra import pilot
from spatial_core.engines.registry import fit
from spatial_core.geometry.grid import Grid
from spatial_core.problem import Continuity, Covariate, FitOptions, Period
from tests.engines.saved_steps import EveryStep
from tests.engines.simulated_fields import matern_field

ENGINES = ["mra", "local", "shrinkage"]
GRID = Grid(np.arange(48.0), np.arange(40.0), None)
X, Y = np.meshgrid(GRID.x, GRID.y)
GAP = np.hypot(X - 30, Y - 20) < 8


def seen_where(make_case, values, seen, **problem):
    return make_case(GRID, X[seen], Y[seen], values[seen], **problem)


@pytest.fixture(scope="module")
def planted(make_case):
    """A field with a covariate and a class, seen by two sources: one is biased and noisier."""
    rng = np.random.default_rng(0)
    height, forest = rng.normal(300, 50, GRID.shape), rng.random(GRID.shape) < 0.3
    truth = 290 + 2 * matern_field(GRID.shape, 25, rng) - 0.01 * height + 0.8 * forest
    seen = np.concatenate([np.flatnonzero(~GAP & (rng.random(GAP.shape) < 0.5)) for _ in "ab"])
    source = np.where(np.arange(seen.size) > np.argmin(np.diff(seen)), "b", "a")
    value = truth.flat[seen] + rng.normal(0.5 * (source == "b"), np.where(source == "b", 0.6, 0.3))
    covariates = [Covariate("height", height), Covariate("cover", 1.0 * forest, categorical=True)]
    case = make_case(GRID, X.flat[seen], Y.flat[seen], value, source=source, covariates=covariates)
    return case, truth


@pytest.fixture(scope="module")
def fits(planted):
    return {engine: planted[0].fit(engine=engine, effort="quick") for engine in ENGINES}


@pytest.mark.parametrize("engine", ENGINES)
def test_the_field_its_effects_and_a_bias_are_recovered(planted, fits, engine):
    found = fits[engine]
    error = found.mean - planted[1]
    assert np.sqrt(np.mean(error[~GAP] ** 2)) < 0.3
    assert 0.85 < np.mean(np.abs(error) < 1.96 * found.sd) < 0.995
    assert found.sd[20, 30] > 2 * np.median(found.sd)
    assert np.median(found.noise_sd) == pytest.approx(0.3, rel=0.25)
    *_, cover, height = found.diagnostics.coefficient_mean.sortby("term").values
    assert (cover, height) == pytest.approx((0.8, -0.01), rel=0.1)
    assert found.parameters["sources"]["b"]["bias"] == pytest.approx(0.5, abs=0.08)
    assert found.parameters["sources"]["b"]["noise_sd"] == pytest.approx(0.6, rel=0.25)
    assert found.convergence.converged


@pytest.mark.slow
def test_dask_workers_give_the_same_bits(planted, fits):
    with open_workers(2) as workers:
        for engine, alone in fits.items():
            shared = planted[0].fit(workers, engine=engine, effort="quick")
            np.testing.assert_array_equal(shared.mean, alone.mean)
            np.testing.assert_array_equal(shared.sd, alone.sd)
            assert shared.diagnostics.identical(alone.diagnostics)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_globe_has_no_seam_at_the_date_line(make_case, engine):
    grid = Grid(np.arange(-175.0, 180, 10), np.arange(-85.0, 90, 10), CRS.from_epsg(4326))
    lon, lat = np.meshgrid(grid.x, grid.y)
    truth = 10 * np.cos(np.radians(lat)) ** 2 * np.sin(np.radians(2 * lon + 40))
    value, seen = truth + np.random.default_rng(0).normal(0, 0.1, lon.shape), lon < 160
    found = make_case(grid, lon[seen], lat[seen], value[seen]).fit(engine=engine, effort="quick")
    assert np.abs(found.mean - truth)[:, -1].max() < 1.2
    assert found.sd[9, -1] == pytest.approx(found.sd[9, -2], rel=0.4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_handful_of_pixels_gives_a_whole_map(make_case, engine):
    rng = np.random.default_rng(0)
    case = make_case(Grid(np.arange(9.0), np.arange(7.0), None), *rng.uniform(0, 6, (3, 12)))
    found = case.fit(engine=engine, effort="quick")
    assert np.isfinite(found.mean).all()
    assert (found.sd > 0).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_sea_ice_of_one_value_is_mapped_and_land_is_said_to_be_no_barrier(make_case, engine):
    sea = (X < 30) & (Y < 20)
    values = np.maximum(matern_field(GRID.shape, 10, np.random.default_rng(0)) + X / 2 - 9, -1.8)
    case = seen_where(make_case, values, sea & ((X + Y) % 5 > 0), mask=sea, barrier=True)
    found = case.fit(engine=engine, effort="quick")
    assert np.abs(found.mean[:20, :5] + 1.8).max() < 0.2
    assert "no barrier" in " ".join(found.notes)


def test_shrinkage_stays_near_the_values_of_a_ships_track(make_case):
    along = np.linspace(0, 1, 600)
    value = np.sin(40 * along) + np.sin(13 * along) + np.random.default_rng(0).normal(0, 0.05, 600)
    case = make_case(GRID, 46 * along, 10 + 15 * along + np.sin(9 * along), value)
    assert "far outside" not in " ".join(case.fit(engine="shrinkage", sweeps=60).notes)


def test_a_map_far_outside_its_observations_is_warned_of(make_case):
    rng = np.random.default_rng(0)
    height = np.where(GAP, 100, rng.random(GAP.shape))
    values, seen = height + rng.normal(0, 0.05, GAP.shape), ~GAP & (rng.random(GAP.shape) < 0.2)
    case = seen_where(make_case, values, seen, covariates=[Covariate("height", height)])
    assert f"In {GAP.sum()} cells the map lies far" in " ".join(case.fit(engine="local").notes)


def test_a_day_with_no_cloud_has_a_small_probability(make_case):
    grid = Grid(np.arange(12.0), np.arange(10.0), None)
    case = make_case(grid, X[:10, :12].ravel(), Y[:10, :12].ravel(), np.zeros(120))
    found = case.fit(engine="shrinkage", likelihood="probit", sweeps=300)
    assert 0 < found.mean.min() < found.mean.max() < 0.1
    assert found.sd.min() > 0


def test_too_rough_a_field_leaves_the_noise_as_it_is(make_case, monkeypatch):
    monkeypatch.setattr(pilot, "_compare", lambda trial: [trial(0.5), trial(1.5)])
    values = np.sin(X / 3) * np.cos(Y / 4) + np.random.default_rng(0).normal(0, 0.05, X.shape)
    found = seen_where(make_case, values, X < 20).fit(engine="mra", effort="quick")
    assert found.settings["smoothness"] == 0.5
    assert np.median(found.noise_sd) == pytest.approx(0.05, rel=0.4)


def test_a_field_of_two_scales_does_not_take_in_the_noise(make_case):
    rng, shape = np.random.default_rng(0), (110, 110)
    grid, (y, x) = Grid(np.arange(110.0), np.arange(110.0), None), np.indices(shape)
    truth = 3 * matern_field(shape, 150, rng) + matern_field(shape, 8, rng)
    seen, values = matern_field(shape, 30, rng) > -0.25, truth + rng.normal(0, 0.2, shape)
    found = make_case(grid, x[seen], y[seen], values[seen]).fit(engine="mra", effort="quick")
    assert found.settings["smoothness"] == 0.5
    assert np.median(found.noise_sd) == pytest.approx(0.2, rel=0.35)
    assert np.mean((np.abs(found.mean - truth) < 1.96 * found.sd)[seen]) > 0.8


def roughness(values):
    return max(np.abs(np.diff(values, 2, axis=axis)).max() for axis in range(values.ndim))


def test_shifted_partitions_lessen_the_breaks_in_a_gap(make_case):
    rng = np.random.default_rng(1)
    values = matern_field(GRID.shape, 30, rng) + rng.normal(0, 0.05, GRID.shape)
    case = seen_where(make_case, values, abs(X - 24) > 9)
    known = {"sd": [1, 1], "range": [20, 20], "noise_sd": [0.1, 0.1]}
    model = {"engine": "mra", "knots": 4, "leaf_points": 80, "smoothness": 1.5, "priors": known}
    exact = case.fit(splits=(0, 0, 0), partitions=1, **model).mean
    one, many = (case.fit(partitions=count, **model).mean - exact for count in (1, 16))
    assert roughness(many) < roughness(one) / 2


def test_mra_borrows_from_other_days_and_across_its_blocks(make_case, monkeypatch):
    rng, first = np.random.default_rng(2), date(2024, 6, 1)
    lasting, corner = matern_field(GRID.shape, 8, rng), (X > 18) & (X < 42) & (abs(Y - 20) < 12)
    problems = {}
    for day in range(3):
        values = lasting + day + rng.normal(0, 0.1, GRID.shape)
        seen = corner & ~(GAP & (day == 1))
        problems[first + timedelta(day)] = seen_where(make_case, values, seen, mask=corner).problem
    options = FitOptions("mra", "quick", model={"smoothness": 1.5, "importance_draws": 8})
    period = Period(problems, list(problems)[1:])
    whole = fit(period, options, InProcessWorkers())
    monkeypatch.setattr(mra, "_BLOCK_DAYS", 1)
    for found in (whole, fit(period, options, InProcessWorkers())):
        assert list(found) == period.wanted
        assert np.abs(found[period.wanted[0]].mean - lasting - 1)[GAP].mean() < 0.2


def test_local_maps_have_no_steps_and_give_way_to_the_trend(make_case, monkeypatch):
    rng = np.random.default_rng(3)
    truth = 0.1 * X + np.sin(X / 5) * np.cos(Y / 6)
    x, y = rng.uniform(0, [[23], [39]], (2, 900))
    value = 0.1 * x + np.sin(x / 5) * np.cos(y / 6) + rng.normal(0, 0.05, 900)
    fine = Grid(GRID.x, np.arange(0, 40, 0.125), None)
    found = make_case(fine, x, y, value).fit(engine="local", effort="quick")
    monkeypatch.setattr(regions, "_NEIGHBOURS", 1)
    unblended = make_case(fine, x, y, value).fit(engine="local", effort="quick")
    assert roughness(found.mean[:, 25]) < roughness(unblended.mean[:, 25]) / 4
    share = found.diagnostics.local_share.values
    assert share[:, :20].min() > 0.8
    assert not share[:, -5:].any()
    assert np.mean(np.abs(found.mean[::8] - truth) < 2 * found.sd[::8]) > 0.9


@pytest.fixture(scope="module")
def rough_in_the_east(make_case):
    rng = np.random.default_rng(4)
    values = matern_field(GRID.shape, 6, rng) * np.interp(X, [16, 32], [0.05, 1])
    return seen_where(make_case, values + np.sin(Y / 9) + rng.normal(0, 0.1, X.shape), X >= 0)


def test_smoothed_parameter_maps_follow_the_field_and_predict_better(rough_in_the_east):
    found = rough_in_the_east.fit(engine="local", effort="quick", region_points=32)
    local_sd = found.diagnostics.local_sd.values
    assert np.median(local_sd[:, 36:]) > 3 * np.median(local_sd[:, :12])
    assert found.convergence.figures["log_cpo"] > found.convergence.figures["log_cpo_unsmoothed"]
    by_mode = rough_in_the_east.fit(engine="local", region_points=32, refit="mode")
    assert 0 < np.abs(by_mode.mean - found.mean).mean() < 0.2 * found.sd.mean()


def test_the_resolution_map_shows_where_detail_is_and_a_fit_resumes(rough_in_the_east):
    model, saved = {"engine": "shrinkage", "sweeps": 60, "draws": 200}, EveryStep()
    found = rough_in_the_east.fit(continuity=Continuity(checkpoints=saved), **model)
    resolution = found.diagnostics.resolution.values
    assert resolution[:, 36:].mean() > resolution[:, :12].mean() + 0.5
    assert np.median(found.draws.std(axis=0) / found.sd) == pytest.approx(1, abs=0.1)
    later = EveryStep(saved.states[1])
    resumed = rough_in_the_east.fit(continuity=Continuity(checkpoints=later), **model)
    assert len(later.states) == len(saved.states) - 2
    np.testing.assert_array_equal(resumed.draws, found.draws)
