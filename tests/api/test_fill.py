"""The Python interface, with the real engine on small simulated fields."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy.special import ndtr

import spatial_core
from spatial_core import InputError, SpatialCoreWarning
from spatial_core.simulation import Sea

QUICK = {"workers": 0, "effort": "quick"}

pytestmark = pytest.mark.filterwarnings("ignore::spatial_core.SpatialCoreWarning")


@pytest.fixture(scope="module")
def truth():
    lon, lat = -62 + 0.03 * np.arange(36), 39 - 0.03 * np.arange(30)
    sea = Sea.around(-61.5, 38.5, np.random.default_rng(1))
    values = sea.temperature_kelvin(*np.meshgrid(lon, lat)) - 273.15
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="t", attrs={"units": "degC"})


@pytest.fixture(scope="module")
def cloudy(truth):
    rng = np.random.default_rng(2)
    values = truth.values + rng.normal(0, 0.1, truth.shape)
    values[10:18, 12:22] = np.nan
    values[rng.random(truth.shape) < 0.3] = np.nan
    return truth.copy(data=values)


def test_the_public_names():
    functions = [
        "derive",
        "export",
        "fill",
        "matchup",
        "open_product",
        "plot",
        "report",
        "series",
        "validate",
    ]
    assert spatial_core.__all__ == ["InputError", "SpatialCoreWarning", "__version__", *functions]
    assert all(callable(getattr(spatial_core, name)) for name in functions)


def test_the_command_line_loads_no_heavy_library():
    script = "import sys, spatial_core.flows.cli.commands; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "typer" in loaded.stdout.split()
    assert not {"numpy", "xarray", "prefect", "pydantic"} & set(loaded.stdout.split())


def test_a_grid_is_filled_on_its_own_cells(truth, cloudy, tmp_path):
    ds = spatial_core.fill(cloudy, date="2024-06-01", out=tmp_path / "t.zarr", **QUICK)
    xr.testing.assert_equal(ds, xr.open_zarr(tmp_path / "t.zarr"))
    assert (tmp_path / "t.png").is_file()
    day = ds.sel(time="2024-06-01")
    np.testing.assert_allclose(day.lat, truth.lat)
    assert day.posterior_mean.units == "degC"
    np.testing.assert_array_equal(day.n_obs, cloudy.notnull())

    error = day.posterior_mean.values - truth.values
    assert np.sqrt(np.mean(error**2)) < 0.12
    assert np.mean(np.abs(error) < 1.96 * day.posterior_sd.values) > 0.85
    assert day.posterior_sd[14, 17] > 1.5 * day.posterior_sd.median()
    diagnostics = xr.open_zarr(tmp_path / "t.zarr", group="diagnostics")
    assert diagnostics.field_ess.min() > 0
    assert diagnostics.field_rhat.notnull().all()


@pytest.mark.parametrize(
    ("options", "engine"),
    [({}, "spacetime"), ({"engine": "multiscale", "model": {"sweeps": 12}}, "multiscale")],
)
def test_points_of_two_days_give_two_steps(cloudy, options, engine):
    points = cloudy.to_dataframe("value").dropna().reset_index()
    later = points.assign(time=pd.Timestamp("2024-06-02T10:00"), value=points.value + 3)
    frame = pd.concat([points.assign(time=pd.Timestamp("2024-06-01T10:00")), later])
    ds = spatial_core.fill(frame, resolution=0.05, **options, **QUICK)
    assert json.loads(ds.provenance)["engine"] == engine
    assert ds.time.dt.day.values.tolist() == [1, 2]
    assert float(ds.posterior_mean.diff("time").mean()) == pytest.approx(3, abs=0.05)


@pytest.fixture(scope="module")
def week(truth, cloudy):
    """1, 2, 4 and 5 June: the second has the large gap, and the last is all cloud."""
    rng = np.random.default_rng(4)
    clear = [truth + rng.normal(0, 0.1, truth.shape) + shift for shift in (0.2, -0.1)]
    days = pd.Index(pd.to_datetime([f"2024-06-0{day}" for day in (1, 2, 4, 5)]), name="time")
    return xr.concat([clear[0], cloudy, clear[1], cloudy * np.nan], days).assign_attrs(truth.attrs)


def test_a_date_is_mapped_with_the_help_of_the_other_days(truth, week):
    def error_in_gap(**options):
        ds = spatial_core.fill(week, date="2024-06-02", **options, **QUICK)
        assert ds.sizes["time"] == 1
        return float(np.abs(ds.posterior_mean.values[0] - truth.values)[10:18, 12:22].mean())

    assert error_in_gap() < 0.7 * error_in_gap(engine="multiscale")


def test_a_cloudy_day_and_a_missing_one_get_wider_maps(week):
    with pytest.warns(SpatialCoreWarning, match="mapped from the others: 2024-06-05"):
        ds = spatial_core.fill(week, **QUICK)
    assert ds.time.dt.day.values.tolist() == [1, 2, 4, 5]
    missing = spatial_core.fill(week, date="2024-06-03", **QUICK)
    for day in (ds.isel(time=-1), missing):
        assert (day["mask"] == 2).all()
        assert day.posterior_sd.min() > 1.5 * ds.posterior_sd[0].median()
    with pytest.raises(InputError, match="no pixel on 2024-06-06"):
        spatial_core.fill(week, date="2024-06-06", **QUICK)


@pytest.mark.parametrize("engine", ["multiscale", "spacetime"])
def test_draws_are_stored_apart_and_match_the_map_that_they_leave_alone(week, tmp_path, engine):
    options = {"date": "2024-06-02", "engine": engine, **QUICK}
    ds = spatial_core.fill(week, draws=48, out=tmp_path / "t.zarr", **options)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "t.zarr"), spatial_core.fill(week, **options))
    draws = xr.open_zarr(tmp_path / "t.zarr", group="draws").posterior_draws
    xr.testing.assert_equal(draws, ds.posterior_draws)
    assert draws.sizes == {"time": 1, "draw": 48, "lat": 30, "lon": 36}
    z = ((draws - ds.posterior_mean) / ds.posterior_sd).load()
    assert abs(z.mean()) < 0.1
    assert z.std() == pytest.approx(1, abs=0.1)
    # Independent cells would give the mean of these 80 an SD of 0.11.
    assert z.isel(lat=slice(10, 18), lon=slice(12, 22)).mean(["lat", "lon"]).std() > 0.25


@pytest.mark.parametrize("with_covariate", [False, True])
def test_an_island_is_missing_and_the_sea_is_whole(cloudy, tmp_path, with_covariate):
    sea = xr.ones_like(cloudy, int).drop_attrs()
    sea[20:26, 5:12] = 0
    sea.to_netcdf(tmp_path / "sea.nc")
    (sea * np.sin(9 * sea.lon)).rename("depth").to_netcdf(tmp_path / "depth.nc")
    covariates = {"depth": tmp_path / "depth.nc"} if with_covariate else None
    ds = spatial_core.fill(
        cloudy, mask=tmp_path / "sea.nc", covariates=covariates, model={"sweeps": 12}, **QUICK
    )
    for name in ("posterior_mean", "posterior_sd", "noise_sd"):
        np.testing.assert_array_equal(ds[name][0].notnull(), sea)
    assert not ds.n_obs.values[0][sea.values == 0].any()


def test_zeros_and_ones_give_a_probability_with_its_sd(truth):
    rng = np.random.default_rng(0)
    chance = ndtr(2 * (truth - truth.mean()) / truth.std()).values
    seen = np.where(rng.random(truth.shape) < 0.7, rng.random(truth.shape) < chance, np.nan)
    ds = spatial_core.fill(truth.copy(data=seen), likelihood="probit", **QUICK).isel(time=0)
    assert (json.loads(ds.provenance)["engine"], ds.posterior_mean.units) == ("shrinkage", "1")
    mean, sd = ds.posterior_mean.values, ds.posterior_sd.values
    assert np.abs(mean - chance).mean() < 0.08
    assert np.mean(np.abs(mean - chance) < 2 * sd + 0.001) > 0.85
    np.testing.assert_allclose(sd**2 + ds.noise_sd**2, mean * (1 - mean), atol=1e-5)


def test_the_users_client_gives_the_same_bits_and_stays_open(cloudy):
    options = {"effort": "quick", "model": {"sweeps": 12}}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, set_as_default=False, **loopback) as client:
        ds = spatial_core.fill(cloudy, client=client, **options)
        assert client.submit(abs, -1).result() == 1
    xr.testing.assert_equal(ds, spatial_core.fill(cloudy, workers=0, **options))


def test_poor_convergence_is_said_and_recorded(cloudy):
    with pytest.warns(SpatialCoreWarning, match="2024-06-01: The map has NOT converged"):
        ds = spatial_core.fill(cloudy, date="2024-06-01", model={"sweeps": 12}, **QUICK)
    convergence = json.loads(ds.provenance)["convergence"]
    assert convergence == {"converged": False, "unconverged_days": ["2024-06-01"]}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"date": "01/06/2024"}, "YYYY-MM-DD"),
        ({"bbox": (1, 2, 3)}, "four numbers"),
        ({"seed": 1.5}, "whole number"),
        ({"engine": "kriging"}, "multiscale"),
        ({"model": {"sweps": 20}}, "sweeps"),
        ({"model": {"seasonal": 0}}, "belongs to the engine spacetime, not multiscale"),
        ({"model": {"advection": True}}, "needs the setting dynamics to be heat"),
        ({"model": {"priors": {"daily_fine_correlation": [0, 1]}}}, "between -1 and 1"),
        ({"draws": 1001}, "from 0 to 1000"),
        ({"engine": "mra", "draws": 5}, "mra cannot honour the option draws"),
        ({"engine": "local", "likelihood": "probit"}, "likelihood probit. Remove it, or use shr"),
        ({"engine": "local", "model": {"knots": 8}}, "belongs to the engine mra, not local"),
        ({"engine": "local", "model": {"smoothing": "much"}}, "give auto, none, or a number"),
        ({"engine": "mra", "model": {"priors": {"time_range": [1, 5]}}}, "needs several days"),
        ({"model": {"shrinkage": "normal"}}, "belongs to the engine shrinkage, not multiscale"),
        ({"engine": "shrinkage", "model": {"resolutions": 9}}, "less than a quarter of a cell"),
        ({"likelihood": "probit"}, "needs values of 0 and 1"),
        ({"likelihood": "poisson"}, "Choose from: gaussian, probit"),
    ],
)
def test_bad_settings_are_refused(cloudy, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        spatial_core.fill(cloudy, out=tmp_path / "t.zarr", **QUICK, **options)
    assert not list(tmp_path.iterdir())
