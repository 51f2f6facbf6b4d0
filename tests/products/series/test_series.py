"""Series against posteriors whose means and covariances are known."""

import csv
import json
from contextlib import nullcontext
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from pyproj import CRS

import spatial_core
from spatial_core import InputError, SpatialCoreWarning
from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.products.archive.publishing import publish
from spatial_core.products.archive.root import product_store
from spatial_core.products.series import places

pytestmark = pytest.mark.filterwarnings("error::spatial_core.SpatialCoreWarning")
BOX = shapely.box(11.25, 61, 15, 68.5)  # It halves a column and a row.


def box_weights(grid):
    across = np.clip(np.minimum(grid.x + 0.25, 15) - np.maximum(grid.x - 0.25, 11.25), 0, None)
    along = np.clip(np.minimum(grid.y + 0.5, 68.5) - np.maximum(grid.y - 0.5, 61), 0, None)
    weights = np.outer(along * np.cos(np.radians(grid.y)), across).ravel()
    return weights / weights.sum()


@pytest.mark.parametrize("chunk_side", [1024, 4])
def test_an_area_has_the_weighted_mean_and_the_exact_sd(known, chunk_side, monkeypatch):
    monkeypatch.setattr(places, "CHUNK_SIDE", chunk_side)
    posterior = known(days=2, draws=1000)
    rows, weights = spatial_core.series(posterior.dataset, BOX), box_weights(posterior.grid)
    assert list(rows.columns[:6]) == ["name", "date", "mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(rows["mean"], posterior.mean @ weights, atol=2e-3)
    np.testing.assert_allclose(rows.sd, np.sqrt(weights @ posterior.space @ weights), rtol=0.05)
    np.testing.assert_allclose(rows.sd_at_most, weights @ posterior.sd, rtol=1e-3)
    np.testing.assert_allclose(rows.upper - rows["mean"], 1.96 * rows.sd, rtol=0.01)
    np.testing.assert_allclose(rows.observed, 0.2, atol=0.005)
    assert (rows.covered > 0.99).all() and set(rows.units) == {"K"}


@pytest.mark.parametrize("draws", [3, 8, 30])
def test_intervals_cover_however_few_the_draws(known, draws):
    posterior = known(days=1500, draws=0)
    posterior.time = np.eye(1500)
    maps = posterior.draw(draws + 1)
    drawn = maps[1:].swapaxes(0, 1).reshape(1500, draws, *posterior.grid.shape)
    dataset = posterior.dataset.assign(posterior_draws=(("time", "draw", "lat", "lon"), drawn))
    with pytest.warns(SpatialCoreWarning, match="only . draws") if draws < 20 else nullcontext():
        rows, truth = spatial_core.series(dataset, BOX), maps[0] @ box_weights(posterior.grid)
    assert 0.93 < np.mean((rows.lower < truth) & (truth < rows.upper)) < 0.975


def test_without_draws_an_area_has_no_sd_and_a_point_has_its_cells(known):
    posterior = known(days=2)
    with pytest.warns(SpatialCoreWarning, match=r"no joint draws.*--draws 100"):
        rows = spatial_core.series(posterior.dataset, {"sea": BOX}, {"buoy": (12.3, 67.6)})
    sea, buoy = rows[:2], rows[2:]
    assert sea[["sd", "lower", "upper"]].isna().all(axis=None) and sea["mean"].notna().all()
    cell = posterior.dataset.sel(lon=12.25, lat=67.5)
    np.testing.assert_allclose(buoy[["mean", "sd"]].T, [cell.posterior_mean, cell.posterior_sd])
    np.testing.assert_allclose(buoy["mean"] - buoy.lower, 1.96 * buoy.sd, rtol=1e-4)


def test_a_week_follows_from_days_that_were_drawn_together(known):
    posterior = known(days=9, draws=1000)
    rows = spatial_core.series(posterior.dataset, BOX, (12.3, 67.6), every="week")
    assert rows.days.tolist() == [7, 2] * 2 and str(rows.date[1].date()) == "2024-06-10"
    weights, in_time = box_weights(posterior.grid), np.sqrt(posterior.time[:7, :7].mean())
    expected = in_time * np.array([np.sqrt(weights @ posterior.space @ weights), 0.6])
    np.testing.assert_allclose(rows.sd[::2], expected, rtol=0.06)
    assert rows["mean"][0] == pytest.approx((posterior.mean[:7] @ weights).mean(), abs=2e-3)


def test_separate_fits_are_never_taken_as_independent(known):
    one, two = (
        spatial_core.series(known(6, 500, fits=n).dataset, BOX, every="month") for n in (1, 2)
    )
    assert one.sd[0] < two.sd[0] < 1.2 * one.sd[0]
    with pytest.warns(SpatialCoreWarning, match="more than 2 fits"):
        three = spatial_core.series(known(6, 50, fits=3).dataset, BOX, every="month")
    assert three.sd.isna().all() and three.sd_at_most[0] > two.sd[0]


def test_a_skewed_field_keeps_its_intervals_positive(known):
    dataset = known(draws=50).dataset
    dataset = dataset.assign({n: dataset[n] - 279.5 for n in ("posterior_mean", "posterior_draws")})
    dataset = dataset.assign(posterior_sd=10 * dataset.posterior_sd)
    dataset = dataset.assign(
        posterior_q025=dataset.posterior_mean / 9, posterior_q975=dataset.posterior_mean * 4
    )
    dataset.attrs["provenance"] = json.dumps({"settings": {"transform": "log"}})
    area, point = (row for _, row in spatial_core.series(dataset, BOX, (12.3, 67.6)).iterrows())
    assert 0 < area.lower < area["mean"] < area.upper and area["mean"] < 1.96 * area.sd
    assert (point.lower, point.upper) == pytest.approx((point["mean"] / 9, point["mean"] * 4))


def test_the_whole_map_is_weighted_by_area_on_a_projection(known):
    grid = Grid(1e5 * np.arange(12), 9e6 + 3e5 * np.arange(10), CRS.from_epsg(3857))
    posterior = known(grid=grid, draws=20)
    weights = np.repeat(np.cos(np.radians(grid.to_lonlat(0 * grid.y, grid.y)[1])) ** 2, 12)
    (mean,) = spatial_core.series(posterior.dataset)["mean"]
    assert mean == pytest.approx(np.average(posterior.mean[0], weights=weights), abs=0.01)


def test_places_off_the_map_are_named(known):
    dataset = known(draws=20).dataset
    dataset["posterior_mean"][:, :, :2] = np.nan
    with pytest.warns(
        SpatialCoreWarning, match=r"'far', 'ashore' left out.*longitude 10.25 to 15.75"
    ):
        rows = spatial_core.series(
            dataset, points={"far": (67, 12), "in": (12, 67), "ashore": (10.3, 65)}
        )
    assert rows["name"].tolist() == ["in"]
    with pytest.warns(SpatialCoreWarning, match=r"only a part of 'coast' \(50%\)"):
        spatial_core.series(dataset, {"coast": shapely.box(9, 62, 13, 64)})
    for given in ({"points": (67, 12)}, {"area": shapely.box(0, 0, 1, 1)}):
        with pytest.raises(InputError, match=r"outside the mapped cells.*swapped"):
            spatial_core.series(dataset, **given)


def test_names_stay_text_in_the_csv(known, tmp_path):
    names = ['=HYPERLINK("x")', "+1", "-2", "@SUM(A1)", "007", 'a,"b"\nc', "Ženeva", "$x^$"]
    points = pd.DataFrame({"name": names, "lon": 11 + 0.5 * np.arange(8), "lat": 65.2})
    out = tmp_path / "series.csv"
    for _ in range(2):  # An earlier series is replaced.
        spatial_core.series(known().dataset, points=points, out=out, plot=tmp_path / "series.png")
    with out.open(encoding="utf-8-sig", newline="") as file:
        written = [row["name"] for row in csv.DictReader(file)]
    assert written == [f"'{name}" for name in names[:4]] + names[4:]
    assert out.read_bytes().startswith(b"\xef\xbb\xbf") and b'"007",2024-06-03,' in out.read_bytes()
    assert len(spatial_core.plot(pd.read_csv(out)).axes) == 8
    points.to_csv(out)
    with pytest.raises(InputError, match="holds something else"):
        spatial_core.series(known().dataset, points=out, out=out)


def test_a_store_a_root_and_exports_give_the_same_series(
    make_product, root, tmp_path, one_quicklook
):
    rng, days = np.random.default_rng(0), [date(2024, 6, n) for n in (1, 2, 4)]

    def with_draws(product):
        mean = product.dataset.posterior_mean
        noise = xr.DataArray(rng.normal(0, 0.5, (20, 5, 7)), dims=("draw", "lat", "lon"))
        draws = (mean + noise).transpose("time", "draw", ...).astype("f4")
        return replace(product, draws=draws.to_dataset(name="posterior_draws"))

    nights = [with_draws(make_product(days=[day], level=280.0 + day.day)) for day in days]
    for day, night in zip(days, nights, strict=True):
        publish(night, product_store(root, "sst", day))
    area = shapely.box(10.12, 50.05, 10.6, 50.33)
    joined = xr.concat([night.dataset.assign(night.draws) for night in nights], "time")
    expected = spatial_core.series(joined, area)
    assert expected.sd.between(0.05, 0.3).all() and expected.date.dt.day.tolist() == [1, 2, 4]
    files = [
        *spatial_core.export(root.url, tmp_path / "all.nc", draws=True),
        *spatial_core.export(root.url, tmp_path / "all.zarr", draws=True),
        *spatial_core.export(joined, tmp_path / "old.zarr", draws=True, format="zarr2"),
    ]
    for product in (root.url, *files):
        pd.testing.assert_frame_equal(spatial_core.series(product, area), expected, rtol=1e-5)
    store = product_store(root, "sst", days[1])
    for rows in (
        spatial_core.series(store.url, area),
        spatial_core.series(root.url, area, start="2024-06-02", end=days[1]),
    ):
        pd.testing.assert_frame_equal(rows, expected[1:2].reset_index(drop=True), rtol=1e-5)
    with pytest.raises(InputError, match="cannot hold draws"):
        spatial_core.export(store.url, tmp_path / "day.tif", draws=True)


def test_a_damaged_day_is_an_error_and_not_a_gap(make_product, tmp_path, one_quicklook):
    publish(make_product(), Location.parse(store := tmp_path / "sst.zarr"))
    (store / "posterior_mean/c/0/0/0").unlink()
    with pytest.raises(InputError, match="damaged"):
        spatial_core.series(store, points=(10.3, 50.2))


def test_a_roots_cube_remembers_its_transform(make_product, tmp_path, one_quicklook):
    for day in (date(2024, 6, 1), date(2024, 6, 2)):
        night = make_product(days=[day], level=-7.8)
        provenance = json.loads(night.dataset.provenance)
        provenance["settings"]["transform"] = "log"
        night.dataset.attrs["provenance"] = json.dumps(provenance)
        publish(night, product_store(Location.parse(tmp_path), "chl", day))
    (file,) = spatial_core.export(tmp_path, tmp_path / "all.nc")
    for product in (tmp_path, file, spatial_core.open_product(tmp_path, "chl")):
        rows = spatial_core.series(product, points=(10.15, 50.35))
        assert (rows["mean"] < rows.sd).all() and (rows.lower > 0).all()


def test_a_plane_takes_places_in_its_own_coordinates(known, tmp_path):
    posterior = known(draws=20, grid=Grid(12.5 + 25 * np.arange(12), 4 + 8.0 * np.arange(10), None))
    (path := tmp_path / "all.geojson").write_text(shapely.to_geojson(shapely.box(0, 0, 300, 80)))
    assert spatial_core.series(posterior.dataset, path).cells[0] == 120
    moved = posterior.dataset.assign_coords(y=posterior.dataset.y + 5000)
    assert spatial_core.series(moved, points=(30, 5001))["mean"][0] == posterior.mean[0, 1]


def test_a_day_that_is_there_twice_is_refused(known):
    dataset = known(days=2).dataset
    with pytest.raises(InputError, match="2024-06-04 twice"):
        spatial_core.series(dataset.isel(time=[0, 1, 1]))
