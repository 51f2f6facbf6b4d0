"""Minima and maxima through `fill`: planted truth, real stations, short records and refusals."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtr
from scipy.stats import gamma

from spatial_core import fill
from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.models.matern import whittle_correlation

pytestmark = pytest.mark.filterwarnings("ignore::spatial_core.errors.SpatialCoreWarning")

AXIS, STATIONS = np.arange(10) + 0.5, 40


def mapped(table, **options):
    where = {"bbox": (0, 0, 10, 10), "resolution": 1, "minimum": "low", "maximum": "high"}
    return fill(table, workers=0, **where | options)


@pytest.fixture(scope="module")
def simulated():
    """A table, and by day and cell the true mean and range, and what new stations would read."""
    rng, days = np.random.default_rng(0), pd.date_range("2021-01-01", periods=365)[::3]
    cells = np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2)
    places = np.vstack([rng.uniform(0, 10, (STATIONS, 2)), cells])
    root = np.linalg.cholesky(whittle_correlation(cdist(places, places), 7.0))
    wave = np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25)[:, None]

    def field(rows):
        return rng.normal(size=(rows, len(places))) @ root.T

    def local(rows):
        return rng.normal(size=(rows, len(places)))

    def g(v):
        return gamma.ppf(ndtr(v), 6) / gamma.median(6)

    mean = 20 - places[:, 1] + field(1) - wave * (8 + field(1) / 2) + (3 + wave) * field(len(days))
    u, v = 2.3 - 0.2 * wave + 0.15 * field(1), 0.95 * field(len(days))
    read_mean = mean + 0.6 * local(1) + 0.5 * local(len(days))
    read_range = np.exp(u + 0.05 * local(1)) * g(v + 0.3 * local(len(days)))
    table = pd.DataFrame(
        {
            "time": days.repeat(STATIONS),
            "lon": np.tile(places[:STATIONS, 0], len(days)),
            "lat": np.tile(places[:STATIONS, 1], len(days)),
        }
    )
    for name, half in (("low", -0.5), ("high", 0.5)):
        values = (read_mean + half * read_range + 0.2 * local(len(days)))[:, :STATIONS].ravel()
        table[name] = np.where(rng.random(values.size) < 0.03, np.nan, values)
    truths = mean, np.exp(u) * g(v), read_mean, read_range
    return table, *(each[:, STATIONS:].reshape(-1, 10, 10) for each in truths)


def covered(truth, mean, sd):
    return float((np.abs(truth - mean) < 1.96 * sd).mean())


@pytest.mark.parametrize("family", ["poq", "gamma"])
def test_planted_fields_are_recovered_with_calibrated_intervals(simulated, family):
    table, mean, spread, read_mean, read_range = simulated
    ds = mapped(table, model={"range_distribution": family}, effort="quick")
    assert json.loads(ds.provenance)["convergence"]["converged"]
    assert 0.92 < covered(mean, ds.posterior_mean, ds.posterior_sd) < 0.98
    assert 0.92 < covered(spread, ds.range_mean, ds.range_sd) < 0.98
    assert 0.92 < ((ds.range_q025 < spread) & (spread < ds.range_q975)).mean() < 0.98
    assert (
        0.92 < covered(read_mean, ds.posterior_mean, np.hypot(ds.posterior_sd, ds.noise_sd)) < 0.98
    )
    assert (
        0.92 < covered(read_range, ds.range_mean, np.hypot(ds.range_sd, ds.range_noise_sd)) < 0.98
    )
    assert 0.45 < (spread < ds.range_median).mean() < 0.55
    assert (ds.range_mean - spread).std() < 0.5 * spread.std()
    assert (ds.range_q025 > 0).all()


@pytest.mark.parametrize("days", [1, 2, 8])
def test_a_short_record_still_predicts_new_stations(simulated, days):
    table, _, _, read_mean, read_range = simulated
    ds = mapped(table[: days * STATIONS])
    assert (
        covered(read_mean[:days], ds.posterior_mean, np.hypot(ds.posterior_sd, ds.noise_sd)) > 0.85
    )
    assert (
        covered(read_range[:days], ds.range_mean, np.hypot(ds.range_sd, ds.range_noise_sd)) > 0.85
    )
    assert (ds.range_mean - read_range[:days]).std() < read_range[:days].std()


def test_a_lone_value_counts_and_a_reversed_pair_does_not(simulated):
    table = simulated[0][: 10 * STATIONS].copy()
    row = table.dropna().index[-1]
    place = {"time": table.time[row], "lon": table.lon[row], "lat": table.lat[row]}

    def with_pair(low, high):
        table.loc[row, ["low", "high"]] = low, high
        return mapped(table).sel(place, method="nearest")

    high = table.high[row] + 5
    absent, lone = with_pair(np.nan, np.nan), with_pair(np.nan, high)
    with pytest.warns(SpatialCoreWarning, match="the minimum exceeds the maximum"):
        reversed_pair = with_pair(high, 0)
    assert lone.n_obs == absent.n_obs + 1 == reversed_pair.n_obs + 1
    assert lone.posterior_mean > absent.posterior_mean + 0.2
    assert lone.range_mean > absent.range_mean + 0.2
    assert float(reversed_pair.range_mean) == pytest.approx(float(absent.range_mean), rel=1e-4)


def test_a_day_with_no_readings_gets_the_climate_and_a_wide_sd(simulated):
    table = simulated[0][: 12 * STATIONS]
    seen, unseen = (mapped(table, date=day) for day in ("2021-01-16", "2021-01-17"))
    assert unseen.n_obs.sum() == 0
    assert unseen.posterior_sd.mean() > 2 * seen.posterior_sd.mean()
    with pytest.raises(InputError, match="at least 7"):
        mapped(table[: 2 * STATIONS], date="2021-01-02")


def test_a_covariate_is_recovered(simulated, tmp_path):
    table = simulated[0][: 10 * STATIONS].copy()
    height = np.random.default_rng(1).uniform(0, 2, (10, 10))
    xr.DataArray(height, {"lat": AXIS, "lon": AXIS}, name="height").to_netcdf(tmp_path / "h.nc")
    table[["low", "high"]] -= 6.5 * height[table.lat.astype(int), table.lon.astype(int), None]
    ds = mapped(table, covariates={"height": tmp_path / "h.nc"})
    found = json.loads(ds.provenance)["days"]["2021-01-01"]["coefficients"]["height"]
    assert found["mean"] == pytest.approx(-6.5, abs=3 * found["sd"])
    assert found["sd"] < 0.5


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t, {"minimum": "high", "maximum": "low"}, "swapped"),
        (lambda t: t, {"engine": "mra"}, "mra cannot honour minima and maxima"),
        (lambda t: t, {"uncertainty": {"systematic": 1}}, "maxima together with systematic"),
        (lambda t: t, {"draws": 5}, "maxima together with the option draws"),
        (
            lambda t: t,
            {"minimum": None, "maximum": None, "variable": "low", "engine": "diurnal"},
            "is neither",
        ),
        (lambda t: t[t.index % STATIONS < 4], {}, "at least 5"),
        (lambda t: t.assign(high=t.low + 8), {}, "hardly varies"),
        (lambda t: t.assign(lon=t.lon + t.index / 1e4), {}, "over 500 stations"),
    ],
)
def test_refusals(simulated, change, options, message):
    with pytest.raises(InputError, match=message):
        mapped(change(simulated[0][: 15 * STATIONS]), **options)


def test_withheld_real_stations_are_predicted_better_than_by_inverse_distances(data_dir):
    table = pd.read_csv(data_dir / "tables" / "noaa_tmin_tmax.csv.gz", parse_dates=["date"])
    table = table[table.date < "1990-02-01"].dropna().query("tmax_f >= tmin_f")
    table = table.assign(mean=(table.tmin_f + table.tmax_f) / 2, range=table.tmax_f - table.tmin_f)
    out = table.station.isin(table.station.unique()[::4])
    kept, withheld = table[~out], table[out]
    ds = mapped(kept, minimum="tmin_f", maximum="tmax_f", bbox=(-101, 31, -79, 47), resolution=0.5)
    at = withheld.to_xarray()
    found = ds.interp(time=at.date, lon=at.lon, lat=at.lat)
    for name, mean, sd in (
        ("mean", found.posterior_mean, np.hypot(found.posterior_sd, found.noise_sd)),
        ("range", found.range_mean, np.hypot(found.range_sd, found.range_noise_sd)),
    ):
        weights = cdist(*(np.c_[0.78 * t.lon, t.lat] for t in (withheld, kept))) ** -3
        weights *= withheld.date.to_numpy()[:, None] == kept.date.to_numpy()
        weighted = weights @ kept[name] / weights.sum(axis=1)
        assert np.mean((mean - at[name]) ** 2) < np.mean((weighted - at[name]) ** 2)
        assert 0.90 < covered(at[name], mean, sd) < 0.98
    assert (ds.range_q025 > 0).all()
