"""Whole fits with default priors, on simulated fields."""

import json
import re

import numpy as np
import pytest
from pyproj import CRS
from scipy.ndimage import gaussian_filter

from spatial_core.cluster.memory import Memory
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines.multiscale.chain import Chain
from spatial_core.engines.multiscale.memory import share_of_factors_kept
from spatial_core.engines.multiscale.priors import broad_priors, source_priors
from spatial_core.engines.multiscale.scale import FineScale
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.multiscale.start import start_at_mode
from spatial_core.engines.multiscale.state import ChainState
from spatial_core.engines.registry import check_options
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid, unit_vectors
from spatial_core.linalg.optimise import LONGEST_STEP
from spatial_core.problem import Covariate, FitOptions
from tests.engines.simulated_fields import matern_field


def plane(rows, columns):
    grid = Grid(np.arange(float(columns)), np.arange(float(rows)), None)
    return grid, *np.meshgrid(grid.x, grid.y)


@pytest.mark.slow
def test_planted_nonstationarity_is_recovered_with_honest_intervals(make_case):
    rng = np.random.default_rng(0)
    grid, x, y = plane(64, 160)
    east = np.clip((x - 60) / 40, 0, 1)
    calm, rough = 0.6 * matern_field(x.shape, 16, rng), 2 * matern_field(x.shape, 5, rng)
    truth = 15 + 0.02 * x + (1 - east) * calm + east * rough
    noise = 0.15 * 4 ** (y / 63)
    seen = matern_field(x.shape, 8, rng) < 0.6
    value = truth + noise * rng.normal(size=x.shape)
    estimate = make_case(grid, x[seen], y[seen], value[seen]).fit(node_spacing=32)

    def typical(values, where):
        return np.exp(np.log(np.asarray(values)[where]).mean())

    maps, west, east = estimate.diagnostics, x < 50, x > 110
    assert typical(maps.sd_1, west) == pytest.approx(0.6, rel=0.3)
    assert typical(maps.sd_1, east) == pytest.approx(2, rel=0.2)
    assert typical(maps.range_1, west) > 1.3 * typical(maps.range_1, east)
    for band in (west & (y < 16), west & (y > 48)):
        assert typical(estimate.noise_sd, band) == pytest.approx(typical(noise, band), rel=0.2)
    inside = np.abs(truth - estimate.mean) < 1.96 * estimate.sd
    assert 0.9 < inside[west & ~seen].mean() < 0.99
    assert 0.9 < inside[east & ~seen].mean() < 0.99
    assert estimate.convergence.converged
    np.testing.assert_array_equal(estimate.n_obs, seen)


def test_planted_covariate_effects_are_recovered(make_case):
    rng = np.random.default_rng(1)
    grid, x, y = plane(40, 40)
    height, cover = rng.normal(500, 100, x.shape), rng.choice([3.0, 3.0, 7.0], x.shape)
    truth = matern_field(x.shape, 10, rng) - 0.0065 * height + 2 * (cover == 7)
    seen = (rng.random(x.shape) < 0.8) & (np.hypot(x - 20, y - 20) > 6)
    height[0, :3], cover[20, 20] = np.nan, 9
    covariates = [
        Covariate("height", height),
        Covariate("cover", cover, categorical=True),
        Covariate("flat", np.ones(x.shape)),
        Covariate("feet", (height / 0.3048).astype("f4").astype(float)),
        Covariate("eastward", 3.0 * x + 1),
        Covariate("water", 1.0 * (cover == 7), categorical=True),
        Covariate("cloud", 1.0 * ~seen),
    ]
    value = truth[seen] + rng.normal(0, 0.1, seen.sum())
    estimate = make_case(grid, x[seen], y[seen], value, covariates=covariates).fit(effort="quick")
    maps = estimate.diagnostics
    for term, planted in {"height": -0.0065, "cover: 7 against 3": 2}.items():
        found = maps.sel(term=term)
        assert found.coefficient_mean == pytest.approx(planted, rel=0.05)
        assert abs(found.coefficient_mean - planted) < 3 * found.coefficient_sd < 0.2 * abs(planted)
        assert found.coefficient_lower < found.coefficient_mean < found.coefficient_upper
    notes = " ".join(estimate.notes)
    assert "lacks 3 cells" in notes
    assert "'flat' is the same everywhere" in notes
    assert "'cover' has no observation in class 9" in notes
    assert "'feet' is aliased with 'height'" in notes
    assert "'eastward' is aliased with 'position'" in notes
    assert "'water: 1 against 0' is aliased with 'cover: 7 against 3'" in notes
    assert "'cloud' is constant where there are observations" in notes
    assert estimate.sd[20, 20] > 1.2 * estimate.sd[20, 21]


@pytest.mark.parametrize(
    ("grid", "mesh"),
    [
        (Grid(np.arange(2.5, 360, 5), np.arange(87.5, -90, -5), CRS(4326)), "icosahedral"),
        (Grid(np.arange(-177.5, 180, 5), np.arange(61, 90, 2.0), CRS(4326)), "icosahedral"),
        (Grid(np.arange(150.0, 210, 2), np.arange(-30.0, 30, 2), CRS(4326)), "lattice"),
    ],
    ids=["globe", "polar cap", "antimeridian"],
)
def test_gaps_on_a_pole_and_the_antimeridian_are_bridged(make_case, grid, mesh):
    def field(lon, lat):
        return 10 * unit_vectors(lon, lat) @ [1, 2, 0.5]

    rng = np.random.default_rng(2)
    lon, lat = rng.uniform(-180, 180, 20_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 20_000)))
    clear = (np.abs(lon) < 174) & (np.abs(lat) < 83)
    lon, lat = lon[clear], lat[clear]
    value = field(lon, lat) + rng.normal(0, 0.1, lon.size)
    estimate = make_case(grid, lon, lat, value).fit(effort="quick")
    assert estimate.settings["mesh"] == mesh
    misses = np.abs(estimate.mean - field(*np.meshgrid(grid.x, grid.y)))
    assert misses.max() < 1
    assert np.mean(misses < 2 * estimate.sd) > 0.9


@pytest.mark.slow
def test_water_does_not_inform_water_across_land(make_case):
    grid, x, y = plane(30, 61)
    mask = np.abs(x - 30) > 1
    seen = mask & ((x < 30) | (x > 38))
    value = np.where(x < 30, 20.0, 26.0) + np.random.default_rng(3).normal(0, 0.05, x.shape)
    shore = {}
    for barrier in (True, False):
        case = make_case(grid, x[seen], y[seen], value[seen], mask=mask, barrier=barrier)
        estimate = case.fit(effort="quick")
        np.testing.assert_array_equal(
            np.isfinite(estimate.mean + estimate.sd + estimate.noise_sd), mask
        )
        shore[barrier] = estimate.mean[:, 32].mean()
    assert shore[True] > 25.3
    assert shore[False] < 24


def test_coincident_pixels_and_a_zero_error_give_a_finite_map_and_a_warning(make_case):
    place, error = np.full(12, 5.0), np.tile([0, 0.5], 6)
    estimate = make_case(plane(12, 12)[0], place, place, np.arange(12.0), error).fit(effort="quick")
    assert np.isfinite(estimate.mean).all()
    assert (estimate.sd > 0).all()
    assert "Only 1 cells are observed" in estimate.notes[0]
    json.dumps([estimate.settings, estimate.convergence.record()], allow_nan=False)


@pytest.mark.parametrize(
    ("value", "model", "message"),
    [
        (np.arange(3.0), {}, "needs at least 10"),
        (np.full(12, 290.1), {}, "Every observation is 290.1"),
        (np.arange(12.0), {"fine_scales": 12}, "larger than the whole region"),
        (np.arange(12.0), {"sd_priors": {3: (1, 2)}}, "prior is given for scale 3"),
    ],
)
def test_what_cannot_be_fitted_is_refused(make_case, value, model, message):
    place = np.arange(float(value.size))
    with pytest.raises(InputError, match=message):
        make_case(plane(12, 12)[0], place, place, value).fit(**model)


@pytest.fixture(scope="module")
def half_cloudy(make_case):
    grid, x, y = plane(30, 30)
    seen = x < 15
    return make_case(
        grid, x[seen], y[seen], matern_field(x.shape, 10, np.random.default_rng(4))[seen]
    )


def test_an_undeclared_fill_value_is_pointed_out(make_case, half_cloudy):
    value = np.append(-9999, half_cloudy.value[1:])
    case = make_case(half_cloudy.problem.grid, half_cloudy.x, half_cloudy.y, value)
    assert "-9999 lies far from all others" in case.fit(effort="quick", sweeps=12).notes[0]


def test_a_stationary_fit_has_one_value_for_each_parameter(half_cloudy):
    model = {"sweeps": 12, "node_spacing": 10, "range_priors": {1: (3, 30)}}
    for stationary in (True, False):
        estimate = half_cloudy.fit(effort="quick", stationary=stationary, **model)
        for values in (estimate.noise_sd, estimate.diagnostics.range_1.values):
            assert (np.ptp(values) < 1e-9) == stationary


def test_a_coarse_only_fit_leaves_the_detail_to_the_noise(half_cloudy):
    whole, coarse = (half_cloudy.fit(effort="quick", coarse_only=only) for only in (False, True))
    assert coarse.noise_sd.mean() > 2 * whole.noise_sd.mean()
    assert coarse.diagnostics.sd_1.max() < 1e-3


def test_smooth_data_get_a_middle_scale_and_rough_data_do_not(make_case):
    rng = np.random.default_rng(6)
    grid, x, y = plane(60, 60)
    rough = matern_field(x.shape, 6, rng)
    for field, scales in ((rough, 1), (gaussian_filter(rough, 3), 2)):
        case = make_case(grid, x.ravel(), y.ravel(), field.ravel())
        assert case.fit(effort="quick", sweeps=12).settings["fine_scales"] == scales


def test_noise_is_at_least_a_fifth_of_the_stated_error_unless_a_prior_says_otherwise(
    make_case, half_cloudy
):
    smooth = np.sin(half_cloudy.x / 4) + np.cos(half_cloudy.y / 5)
    stated = np.full(smooth.size, 0.5)
    case = make_case(half_cloudy.problem.grid, half_cloudy.x, half_cloudy.y, smooth, stated)
    floored = case.fit(effort="quick", sweeps=12)
    assert floored.settings["least_noise_sd"] == pytest.approx(0.1)
    assert 0.1 <= floored.noise_sd.min() <= floored.noise_sd.max() < 0.11
    assert case.fit(effort="quick", sweeps=12, noise_prior=(0.005, 0.05)).noise_sd.max() < 0.05


def test_places_without_data_start_no_faster_than_the_patches_move(make_case):
    rng = np.random.default_rng(7)
    x, y = rng.uniform(0, 30, (2, 200_000))
    value = x + 0.1 * np.sin(x) * np.cos(y) + rng.normal(0, 0.01, x.size)
    settings = MultiscaleSettings(fine_scales=1, tile_vertices=200, node_spacing=8)
    model = make_case(plane(30, 70)[0], x, y, value).model(**settings.model_dump())
    broad, scale = broad_priors(model, settings), FineScale(model, 1, settings, InProcessWorkers())
    priors = [each.prior for each in broad]
    nodes = {1: np.tile(priors[1].mean, (scale.basis.shape[1], 1))}
    sources = source_priors(model, settings)
    state = ChainState(model, {1: scale}, priors[0].mean, nodes, sources.centre)
    chain = Chain(state, priors.copy(), sources, 0, 0, settings)
    next(start_at_mode(chain, broad, 1))
    assert np.abs(chain.priors[1].mean - priors[1].mean).max() > 2 * LONGEST_STEP
    assert np.abs(nodes[1] - priors[1].mean).max() < LONGEST_STEP + 1e-9


class SmallMachine(InProcessWorkers):
    def __init__(self, memory):
        super().__init__()
        self.memory = lambda: Memory(memory, 0)


def test_a_fit_too_large_for_memory_names_a_resolution_that_fits(make_case):
    def share_kept(resolution):
        grid = Grid(np.arange(0, 40, resolution), np.arange(0, 40, resolution), CRS(4326))
        return share_of_factors_kept(grid.x.size**2, 1e5, grid, Memory(8 * 2**30, 2))

    with pytest.raises(InputError, match="Dask cluster whose workers have") as refusal:
        share_kept(0.01)
    assert 0 < share_kept(float(re.search(r"resolution of ([\d.]+)°", str(refusal.value))[1])) < 1
    assert share_kept(0.1) == 1
    grid, x, y = plane(300, 300)
    with pytest.raises(InputError, match="times as wide"):
        make_case(grid, x[0], y[0], x[0]).fit(SmallMachine(0.5e9))


def test_factors_dropped_for_want_of_memory_change_no_bit(half_cloudy):
    model = {"effort": "quick", "sweeps": 12, "tile_vertices": 100}
    tight = SmallMachine((300e6 + 900 * 3900) / 0.85)
    assert 0 < share_of_factors_kept(900, 1e5, half_cloudy.problem.grid, tight.memory()) < 1
    np.testing.assert_array_equal(half_cloudy.fit(tight, **model).sd, half_cloudy.fit(**model).sd)


def test_a_short_run_says_that_it_has_not_converged(half_cloudy):
    estimate = half_cloudy.fit(effort="quick", sweeps=12, chains=2)
    assert not estimate.convergence.converged
    assert "NOT converged" in estimate.convergence.summary
    assert estimate.diagnostics.sd_0.shape == (2, 12)


def test_any_number_of_scales_fits_with_free_parameters(make_case):
    rng = np.random.default_rng(5)
    grid, x, y = plane(50, 50)
    truth = 3 * matern_field(x.shape, 30, rng) + matern_field(x.shape, 5, rng)
    seen = matern_field(x.shape, 6, rng) < 0.6
    case = make_case(grid, x[seen], y[seen], truth[seen] + rng.normal(0, 0.2, seen.sum()))
    estimate = case.fit(effort="quick", fine_scales=3, node_spacing=16, tile_vertices=300)
    assert len(estimate.settings["scales"]) == 4
    assert 0.9 < np.mean((np.abs(truth - estimate.mean) < 1.96 * estimate.sd)[~seen]) < 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "kriging"}, "no engine 'kriging'"),
        ({"seed": -1}, "seed is -1"),
        ({"model": {"fine_scale": 2}}, "Did you mean 'fine_scales'"),
        ({"model": {"noise_prior": [2, 1]}}, "2.5% point first"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        check_options(FitOptions(**options))


@pytest.mark.parametrize("unit", [1e-24, 1e21])
def test_the_map_does_not_depend_on_the_size_of_its_unit(make_case, unit):
    grid, x, y = plane(24, 24)
    x, y = x[x < 14], y[x < 14]
    value = np.sin(x / 3) + np.random.default_rng(0).normal(0, 0.1, x.size)
    plain, scaled = (
        make_case(grid, x, y, size * value).fit(effort="quick", sweeps=12) for size in (1, unit)
    )
    np.testing.assert_allclose(scaled.sd / unit, plain.sd, rtol=0.02)


def test_scales_that_are_stuck_are_not_called_converged(make_case):
    rng = np.random.default_rng(0)
    grid, x, y = plane(48, 48)
    truth = matern_field(x.shape, 6, rng) + 2 * matern_field(x.shape, 40, rng)
    seen, value = np.hypot(x - 30, y - 20) > 7, truth + rng.normal(0, 0.03, x.shape)
    case = make_case(grid, x[seen], y[seen], value[seen])
    stuck, sound = (case.fit(sweeps=150, interweave=own).convergence for own in (False, True))
    assert stuck.figures["field"]["ess_median"] > 100
    assert not stuck.converged and "stuck near their start" in stuck.summary
    assert sound.converged
