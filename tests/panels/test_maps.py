"""Maps that are fitted in panels, against simulated truths and against fits in one piece."""

import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatial_core
from spatial_core import InputError
from spatial_core.simulation import write_l2p
from tests.engines.simulated_fields import cloudy_days, matern_field
from tests.panels.conftest import BRIEF, on_plane

pytestmark = pytest.mark.filterwarnings("ignore::spatial_core.SpatialCoreWarning")

# Four panels in a row. The third has no pixel in its core or its halo.
SHAPE, SIZE = (48, 256), 64
CLEAR, SMALL_GAP, CLOUDY = np.s_[:, :40], np.s_[15:35, 50:78], np.s_[:, 128:192]


def simulate(seed):
    rng = np.random.default_rng(seed)
    truth = matern_field(SHAPE, 8, rng, True) + 2 * matern_field(SHAPE, 60, rng, True)
    seen = truth + rng.normal(0, 0.3, SHAPE)
    seen[:, 96:224] = seen[SMALL_GAP] = np.nan
    return truth, seen


def errors_in_sds(dataset, truth):
    return ((dataset.posterior_mean - truth) / dataset.posterior_sd).to_numpy().squeeze()


def panels_of(dataset):
    day, *_ = json.loads(dataset.provenance)["days"].values()
    return day["settings"]["panels"]


@pytest.fixture(scope="module")
def both():
    seen, options = on_plane(simulate(1)[1]), BRIEF | {"draws": 96}
    return [spatial_core.fill(seen, panel_size=n, **options).squeeze() for n in (None, SIZE)]


def test_panels_agree_with_one_fit(both):
    whole, panels = both
    assert (panels_of(panels)["count"], panels_of(panels)["fitted"]) == (4, 3)
    xr.testing.assert_equal(whole.n_obs, panels.n_obs)
    shift = (panels.posterior_mean - whole.posterior_mean) / whole.posterior_sd
    ratio = panels.posterior_sd / whole.posterior_sd
    for part, most_shift in ((CLEAR, 0.15), (SMALL_GAP, 0.2), (CLOUDY, 0.35)):
        assert np.sqrt(np.mean(shift[part] ** 2)) < most_shift
        assert ratio[part].median() == pytest.approx(1, abs=0.15)
    assert panels.noise_sd.median() == pytest.approx(float(whole.noise_sd.median()), rel=0.3)


def test_no_seam_shows_where_panels_meet(both):
    for name in ("posterior_mean", "posterior_sd"):
        steps = np.abs(both[1][name].diff("x", 2)).mean("y").to_numpy()
        assert steps[112:208].max() < 0.05 * both[1].posterior_sd[CLOUDY].mean()


def test_draws_have_the_maps_sd_and_are_coherent_across_panels(both):
    panels = both[1]
    ratio = panels.posterior_draws.std("draw") / panels.posterior_sd
    for columns in (np.s_[:40], np.s_[56:72], np.s_[100:125], np.s_[150:170]):
        assert ratio[15:35, columns].median() == pytest.approx(1, abs=0.15)
    sds = [each.posterior_draws[..., 90:230].mean(["y", "x"]).std() for each in both]
    assert sds[1] / sds[0] == pytest.approx(1, abs=0.3)
    # Blocks alone would make neighbouring cells of a draw far too alike.
    rough = [each.posterior_draws[..., 140:180].diff("x").std() for each in both]
    assert rough[1] / rough[0] == pytest.approx(1, abs=0.35)


@pytest.mark.slow
def test_intervals_hold_the_truth_near_pixels_and_in_a_cloudy_panel(fill):
    fields = map(simulate, range(1, 9))
    z = np.array([errors_in_sds(fill(on_plane(s), panel_size=SIZE), truth) for truth, s in fields])
    for part in (CLEAR, SMALL_GAP, CLOUDY):
        assert 0.7 < np.sqrt(np.mean(z[(..., *part)] ** 2)) < 1.3


def test_a_cloudy_panel_shows_the_detail_of_rasters(fill, tmp_path):
    truth, seen = simulate(1)
    rng = np.random.default_rng(1)
    rasters = {name: rng.normal(size=SHAPE) for name in ("height", "value")}
    rasters["cover"] = rng.integers(1, 3, SHAPE)
    for name, values in rasters.items():
        on_plane(values, name).to_netcdf(tmp_path / f"{name}.nc")
    detail = 3 * rasters["height"] + 4 * (rasters["cover"] == 2) + rasters["value"]
    found = fill(
        on_plane(seen + detail),
        panel_size=SIZE,
        covariates={"height": tmp_path / "height.nc"},
        categories={"cover": tmp_path / "cover.nc"},
        background=tmp_path / "value.nc",
    ).squeeze()
    error = (found.posterior_mean - truth - detail)[:, 145:175]
    assert error.diff("x").std() < 0.25 * np.diff(detail).std()
    assert np.abs(errors_in_sds(found, truth + detail)).max() < 6


def test_a_raster_may_miss_a_whole_panel(fill, tmp_path):
    truth, seen = simulate(2)
    on_plane(np.where(np.arange(256) < 20, truth, np.nan), "part").to_netcdf(tmp_path / "part.nc")
    found = fill(on_plane(seen), panel_size=SIZE, covariates={"part": tmp_path / "part.nc"})
    assert np.isfinite(found.posterior_mean).all()


@pytest.mark.parametrize("transform", ["log", "poq"])
def test_a_skewed_field_stays_positive_and_keeps_its_quantiles(fill, transform):
    truth, seen = (np.exp(each / 2) for each in simulate(3))
    found = fill(on_plane(seen), panel_size=SIZE, transform=transform, draws=3).squeeze()
    assert (found.posterior_q025 > 0).all() and (found.posterior_draws > 0).all()
    held = (found.posterior_q025 < truth) & (truth < found.posterior_q975)
    assert held[CLEAR].mean() > 0.9 and held[CLOUDY].mean() > 0.75


def test_outliers_reach_neither_the_panels_nor_the_overview(fill):
    seen = simulate(4)[1]
    leaks = np.isfinite(seen) & (np.random.default_rng(4).random(SHAPE) < 0.04)
    clean, found = (
        fill(on_plane(each), panel_size=SIZE, errors="robust").squeeze()
        for each in (seen, seen - 40 * leaks)
    )
    assert (found.outlier_probability.to_numpy()[leaks] > 0.5).all()
    assert np.abs(found.posterior_mean - clean.posterior_mean)[CLOUDY].mean() < 0.7


def test_days_are_joined_in_panels(fill):
    truth, seen = cloudy_days((40, 100), 4, seed=0)
    seen[2, :, 20:] = np.nan
    days = np.arange("2024-06-01", "2024-06-05", dtype="M8[D]").astype("M8[ns]")
    cube = xr.concat(map(on_plane, seen), xr.DataArray(days, dims="time"))
    found = fill(cube, panel_size=50, date=None, draws=2)
    assert json.loads(found.provenance)["engine"] == "spacetime"
    assert 0.7 < np.sqrt(np.mean(errors_in_sds(found, truth)[np.isnan(seen)] ** 2)) < 1.3
    # Only the other days can have shown this detail.
    error = (found.posterior_mean - truth)[2, :, 70:]
    assert error.diff("x").std() < 0.5 * np.diff(truth[2]).std()


def test_a_thin_barrier_holds_in_the_overview(fill, tmp_path):
    rng = np.random.default_rng(5)
    lon, lat = -40 + 0.02 * np.arange(256), 30 + 0.02 * np.arange(48)
    north = np.arange(48)[:, None] > 21
    truth = 15 + 8 * north + 0.3 * matern_field(SHAPE, 15, rng)
    seen = truth + rng.normal(0, 0.05, SHAPE)
    seen[:21, 60:150] = np.nan  # Only the southern sea is cloudy.
    sea = xr.DataArray(np.ones(SHAPE), {"lat": lat, "lon": lon}, name="mask")
    sea[21] = 0
    sea.to_netcdf(tmp_path / "sea.nc")
    pixels = sea.copy(data=seen).rename("sst").assign_attrs(units="degC")
    found = fill(pixels, mask=tmp_path / "sea.nc", panel_size=SIZE).squeeze()
    assert np.abs(found.posterior_mean - truth)[:21, 60:150].max() < 2.5


def test_a_panel_that_only_another_sensor_sees_has_the_references_level(fill, tmp_path):
    rng = np.random.default_rng(6)
    lon, lat = np.meshgrid(-40 + 0.05 * (np.arange(256) + 0.5), 30 + 0.05 * (np.arange(48) + 0.5))
    truth = 290 + 0.5 * matern_field(SHAPE, 30, rng)
    for name, bias, columns in (("A", 0, np.s_[:90]), ("B", 3, np.s_[20:])):
        own = (each[:, columns] for each in (lon, lat, truth + bias + rng.normal(0, 0.15, SHAPE)))
        quality = np.full(SHAPE, 5)[:, columns]
        write_l2p(tmp_path / f"{name}.nc", datetime(2024, 6, 1, 3), *own, quality, name)
    found = fill(
        tmp_path / "*.nc",
        bbox=(-40, 30, -27.2, 32.4),
        resolution=0.05,
        reference="RADIOMETER-A",
        panel_size=SIZE,
        out=tmp_path / "out" / "sst.zarr",
    ).squeeze()
    assert np.abs(found.posterior_mean - truth)[:, 128:].mean() < 0.3
    assert found.posterior_sd[:, 170:].mean() > found.posterior_sd[:, 30:80].mean()
    assert np.sqrt(np.mean(errors_in_sds(found, truth)[:, 128:] ** 2)) < 1.5
    offset = xr.open_zarr(tmp_path / "out" / "sst.zarr", group="diagnostics").offset_mean
    np.testing.assert_allclose(offset, 3, atol=0.6)


def test_a_panel_that_cannot_compare_its_sensors_takes_their_offset_from_the_whole(fill, tmp_path):
    rng = np.random.default_rng(6)
    lon, lat = np.meshgrid(-40 + 0.05 * (np.arange(256) + 0.5), 30 + 0.05 * (np.arange(48) + 0.5))
    truth, (row, column) = 290 + 2 * matern_field(SHAPE, 12, rng), np.indices(SHAPE)
    # In the east each sensor sees its own shore, and only in the west do they overlap.
    for name, bias, clear in (("A", 0, row < 6), ("B", 1, row > 30)):
        sst, quality = truth + bias + rng.normal(0, 0.15, SHAPE), 1 + 4 * (clear | (column < 90))
        write_l2p(tmp_path / f"{name}.nc", datetime(2024, 6, 1, 3), lon, lat, sst, quality, name)
    box = {"bbox": (-40, 30, -27.2, 32.4), "resolution": 0.05, "reference": "RADIOMETER-A"}
    found = fill(tmp_path / "*.nc", panel_size=SIZE, **box).squeeze()
    assert abs((found.posterior_mean - truth)[34:, 170:].mean()) < 0.15
    assert found.posterior_sd[34:, 170:].mean() < 0.3


def test_a_slope_within_blocks_is_not_taken_for_an_offset(fill, tmp_path):
    rng = np.random.default_rng(6)
    lon, lat = np.meshgrid(-40 + 0.05 * (np.arange(256) + 0.5), 30 + 0.05 * (np.arange(48) + 0.5))
    truth, (row, column) = 290 + 3 * matern_field(SHAPE, 30, rng), np.indices(SHAPE)
    # The sensors agree, and share only one row in eight, where their stripes meet.
    for name, clear in (
        ("A", (row % 16 <= 9) & (row % 16 >= 1) & (column < 128)),
        ("B", (row % 16 >= 9) | (row % 16 <= 1)),
    ):
        sst = truth + rng.normal(0, 0.15, SHAPE)
        write_l2p(
            tmp_path / f"{name}.nc", datetime(2024, 6, 1, 3), lon, lat, sst, 1 + 4 * clear, name
        )
    box = {"bbox": (-40, 30, -27.2, 32.4), "resolution": 0.05, "reference": "RADIOMETER-A"}
    whole, found = (
        json.loads(fill(tmp_path / "*.nc", panel_size=size, **box).provenance)["days"]["2024-06-01"]
        for size in (None, SIZE)
    )
    wanted, sizes = (
        each["parameters"]["sources"]["RADIOMETER-B"]["offset"] for each in (whole, found)
    )
    for name in ("lasting_sd", "overpass_sd", "range"):
        assert sizes[name] == pytest.approx(wanted[name], rel=0.1)


def test_the_globe_is_whole_across_the_antimeridian_and_at_the_poles(fill):
    lon, lat = np.meshgrid(np.arange(-179, 180, 2.0), np.arange(-89, 90, 2.0))
    x, y = (np.cos(np.radians(lat)) * f(np.radians(lon)) for f in (np.cos, np.sin))
    truth = 5 * np.sin(3 * x) + 4 * np.cos(4 * y + 1) + 3 * np.sin(np.radians(lat))
    seen = truth + np.random.default_rng(7).normal(0, 0.2, lon.shape)
    seen[((np.abs(lon) > 150) & (np.abs(lat) < 30)) | (np.abs(lat) > 70)] = np.nan
    pixels = xr.DataArray(seen, {"lat": lat[:, 0], "lon": lon[0]}, name="value")
    found = fill(pixels, panel_size=45).squeeze().sortby(["lat", "lon"])
    assert np.sqrt(np.mean(errors_in_sds(found, truth) ** 2)) < 1.5
    for name in ("posterior_mean", "posterior_sd"):
        values = found[name].to_numpy()
        steps = np.abs(values - np.roll(values, 1, axis=1)).mean(axis=0)
        assert steps[0] < 1.5 * steps[[-2, -1, 1, 2]].mean() + 1e-3
        assert np.ptp(values[[0, -1]], axis=1).max() < 1


def test_ice_holds_a_panel_at_freezing(fill, tmp_path):
    lon, lat = -5 + 0.1 * np.arange(256), 72 + 0.03 * np.arange(48)
    frame = xr.DataArray(simulate(8)[1] + 6, {"lat": lat, "lon": lon}, name="sst")
    ice = frame.copy(data=np.broadcast_to(1.0 * ((lon > 9) & (lon < 16)), SHAPE)).rename(
        "sea_ice_fraction"
    )
    ice.to_netcdf(tmp_path / "ice.nc")
    found = fill(
        frame.assign_attrs(units="degC"), ice=tmp_path / "ice.nc", panel_size=SIZE, draws=2
    )
    assert found.posterior_mean[..., 150:200].max() < -1.5
    assert found.posterior_draws.min() >= -2.5
    np.testing.assert_array_equal(found.sea_ice_fraction.squeeze(), ice)


def test_a_few_stations_are_mapped_by_the_overview_alone(fill):
    truth, _ = simulate(9)
    stations = np.random.default_rng(9).random(SHAPE) < 0.012
    found = fill(on_plane(np.where(stations, truth, np.nan)), panel_size=SIZE)
    assert panels_of(found)["fitted"] == 0
    assert 0.6 < np.sqrt(np.mean(errors_in_sds(found, truth)[~stations] ** 2)) < 1.6


def test_a_stations_break_is_kept_out_of_the_overview(fill):
    rng = np.random.default_rng(10)
    places = pd.DataFrame({"x": rng.uniform(0, 200, 60), "y": rng.uniform(0, 40, 60)})
    days = pd.date_range("2024-06-01", periods=6).strftime("%Y-%m-%d")
    table = pd.concat(places.assign(station=places.index.map("s{}".format), date=d) for d in days)
    moved = (table.station == "s7") & (table.date >= days[3])
    table["value"] = np.sin(table.x / 30) + rng.normal(0, 0.1, len(table)) + 6 * moved
    breaks = pd.DataFrame({"station": ["s7"], "date": [days[3]]})
    table = table.assign(lon=table.pop("x") / 20, lat=table.pop("y") / 20)
    box = {"bbox": (0, 0, 10, 2), "resolution": 0.05, "date": days[5]}
    found = fill(table, breaks=breaks, panel_size=SIZE, **box).squeeze()
    there = found.sel(lon=places.x[7] / 20, lat=places.y[7] / 20, method="nearest")
    assert panels_of(found)["fitted"] == 0
    assert there.posterior_mean == pytest.approx(np.sin(places.x[7] / 30), abs=0.5)


def test_a_panels_level_holds_when_its_sensors_take_turns(fill, tmp_path):
    rng, shape = np.random.default_rng(11), (32, 192)
    lon, lat = np.meshgrid(-40 + 0.05 * (np.arange(192) + 0.5), 30 + 0.05 * (np.arange(32) + 0.5))
    truth = 290 + 0.5 * matern_field(shape, 30, rng)
    for day, name, bias, last in (
        (1, "A", 0, 80),
        (2, "A", 0, 80),
        (1, "B", 2, 192),
        (2, "C", -2, 192),
    ):
        sst = truth + bias + rng.normal(0, 0.15, shape)
        own = (each[:, :last] for each in (lon, lat, sst, np.full(shape, 5)))
        write_l2p(tmp_path / f"{name}{day}.nc", datetime(2024, 6, day, 3), *own, name)
    box = {"bbox": (-40, 30, -30.4, 31.6), "resolution": 0.05, "reference": "RADIOMETER-A"}
    found = fill(tmp_path / "*.nc", panel_size=SIZE, date=None, engine="multiscale", **box)
    assert np.abs(found.posterior_mean - truth)[..., 160:].mean(["lat", "lon"]).max() < 0.4


def test_empty_land_is_no_task(fill, tmp_path):
    on_plane(np.broadcast_to(1 * (np.arange(256) < 60), SHAPE), "mask").to_netcdf(tmp_path / "m.nc")
    found = fill(on_plane(simulate(0)[1]), mask=tmp_path / "m.nc", panel_size=SIZE)
    assert panels_of(found)["count"] == 1
    assert np.isfinite(found.posterior_mean).sum() == 48 * 60


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"panel_size": 8}, "at least 32"),
        ({"panel_size": 2.5}, "whole number of cells"),
        ({"panel_size": 64, "engine": "mra"}, "mra cannot honour the option panel_size"),
    ],
)
def test_a_size_that_cannot_be_honoured_is_refused(fill, options, words):
    with pytest.raises(InputError, match=words):
        fill(on_plane(simulate(0)[1]), **options)
