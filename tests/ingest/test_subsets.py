"""Lazy and remote cubes, of which only what a fit needs is read."""

import datetime
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pystac
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import spatial_core
from spatial_core import InputError
from spatial_core.api import fill as filling
from spatial_core.errors import Unavailable
from spatial_core.location import Location

BOX = (12.0, 43.0, 13.73, 44.73)  # 3% of the cube.


class Planned(Exception):
    pass


@pytest.fixture
def plan_of(monkeypatch):
    """Run `fill` as far as its plan, and return that with its pixels by day."""

    def stop(plan, *_, **__):
        pixels = {day: [each.on_grid() for each in own] for day, own in plan.batches.items()}
        raise Planned(
            plan,
            {day: np.sort(np.concatenate([p.value for p in own])) for day, own in pixels.items()},
        )

    def run(*inputs, **options):
        with pytest.raises(Planned) as stopped:
            spatial_core.fill(*inputs, **{"workers": 0, "mask": "none", **options})
        return stopped.value.args

    monkeypatch.setattr(filling, "fit_product", stop)
    return run


def assert_same(found, expected):
    (plan, pixels), (other, others) = found, expected
    np.testing.assert_allclose(plan.grid.x, other.grid.x)
    np.testing.assert_allclose(plan.grid.y, other.grid.y)
    assert plan.wanted == other.wanted and pixels.keys() == others.keys()
    for day, own in pixels.items():
        np.testing.assert_allclose(own, others[day], atol=1e-4)


def cube(days=2, lon=None, lat=None):
    lon = 10.025 + 0.05 * np.arange(200) if lon is None else lon
    lat = 49.975 - 0.05 * np.arange(200) if lat is None else lat
    rng, cells = (
        np.random.default_rng(0),
        {"time": pd.date_range("2024-06-01", periods=days), "lat": lat, "lon": lon},
    )
    values = (
        290 + np.sin(lon) + np.cos(lat)[:, None] + rng.normal(0, 0.1, (days, lat.size, lon.size))
    ).astype("f4")
    values[rng.random(values.shape) < 0.3] = np.nan
    return xr.DataArray(values, cells, name="temperature", attrs={"units": "K"})


def counting(array, chunks, read):
    def note(block, block_id=None):
        read.append(block_id)
        return block

    lazy = array.chunk(chunks).data
    return array.copy(data=lazy.map_blocks(note, meta=lazy._meta))


@contextmanager
def serving(folder, status=200):
    """A web server with ranges, which notes each request and the bytes that it sent."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self, body=True):
            file = Path(self.translate_path(self.path))
            if status != 200 or not file.is_file():
                return self.send_error(404 if status == 200 else status)
            content, span = file.read_bytes(), self.headers.get("Range", "").removeprefix("bytes=")
            first, last = map(int, span.split("-")) if span else (0, len(content) - 1)
            part = content[first : last + 1]
            self.send_response(206 if span else 200)
            self.send_header("Content-Length", str(len(part)))
            self.send_header(
                "Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(content)}"
            )
            self.end_headers()
            asked.append((self.path, len(part) * body))
            self.wfile.write(part if body else b"")

        def do_HEAD(self):
            self.do_GET(body=False)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


@pytest.mark.parametrize(
    "region",
    [
        {"bbox": BOX},
        {"mask": shapely.box(*BOX)},
        {"bbox": BOX, "crs": 3035},
        {"bbox": BOX, "resolution": 0.1},
    ],
)
def test_a_small_box_reads_few_chunks_once_and_loses_no_pixel(plan_of, region):
    whole, read = cube(), []
    assert_same(
        plan_of(counting(whole, {"time": 1, "lat": 10, "lon": 10}, read), **region),
        plan_of(whole, **region),
    )
    assert len(read) == len(set(read)) <= 0.1 * 800


@pytest.mark.parametrize(
    "lon", [np.arange(0.5, 360), np.arange(-179.5, 180), np.arange(180.0, -180, -1)]
)
@pytest.mark.parametrize("bbox", [(-6, 0, 5, 9), (172, 0, -174, 9), (-70, 0, -60, 9)])
def test_a_box_across_a_global_cubes_seam_is_cut_out_whole(plan_of, lon, bbox):
    whole, read = cube(1, lon, np.arange(-30.5, 30)), []
    assert_same(plan_of(counting(whole, {"lon": 10}, read), bbox=bbox), plan_of(whole, bbox=bbox))
    assert len(set(read)) <= 4


def test_ten_global_years_give_one_date_in_one_degree(plan_of):
    days, read = pd.date_range("2015-01-01", "2024-12-31"), []
    cells = {
        "time": days,
        "lat": np.arange(-89.975, 90, 0.05),
        "lon": np.arange(-179.975, 180, 0.05),
    }

    def simulated(block_id=None):
        read.append(block_id)
        return np.random.default_rng(block_id).normal(290, 0.3, (13, 900, 900)).astype("f4")

    chunks = da.core.normalize_chunks((13, 900, 900), (3653, 3600, 7200))
    lazy = da.map_blocks(simulated, chunks=chunks, meta=np.empty((0, 0, 0), "f4"))
    plan, pixels = plan_of(
        xr.DataArray(lazy, cells, name="t"), date="2020-06-15", bbox=(-30, 20, -29, 21)
    )
    assert plan.wanted == (datetime.date(2020, 6, 15),) and plan.grid.shape == (20, 20)
    assert len(pixels) == 31 and len(read) <= 4


def test_start_and_end_choose_days_that_others_still_inform(plan_of):
    whole, read = cube(60, 10 + 0.1 * np.arange(8), 40 + 0.1 * np.arange(8)).drop_isel(time=31), []
    days = {"start": "2024-07-01", "end": datetime.date(2024, 7, 3)}
    plan, pixels = found = plan_of(counting(whole, {"time": 1}, read), **days)
    assert_same(found, plan_of(whole, **days))
    assert [day.day for day in plan.wanted] == [1, 2, 3] and len(read) == 34
    assert (str(min(pixels)), str(max(pixels))) == ("2024-06-16", "2024-07-18")
    assert len(plan_of(whole, start="2024-07-29")[0].wanted) == 2
    assert len(plan_of(whole, end="2024-06-03", engine="multiscale")[1]) == 3
    for options, message in (
        ({"start": "2025-01-01"}, "between --start and --end.*59 days from 2024-06-01"),
        ({"date": "2023-01-01"}, "no pixel on 2023-01-01.*59 days from 2024-06-01"),
        ({"start": "2024-06-02", "end": "2024-06-01"}, "before --start"),
        ({"start": "2024-06-02", "date": "2024-06-03"}, "either --date"),
        ({"bbox": (100, 0, 101, 1)}, "bbox"),
    ):
        with pytest.raises(InputError, match=message):
            spatial_core.fill(whole.chunk(), **options)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_is_read_in_part_wherever_it_lies(plan_of, version, tmp_path, bucket):
    whole, store = cube(1), tmp_path / "cube.zarr"
    whole.chunk(lat=20, lon=20).to_zarr(store, zarr_format=version)
    expected = plan_of(whole, bbox=BOX)
    with serving(tmp_path) as (address, asked):
        assert_same(found := plan_of(f"{address}/cube.zarr?sig=SECRET", bbox=BOX), expected)
    chunks = [
        path for path, size in asked if "/temperature/" in path and path.split("?")[0][-1].isdigit()
    ]
    assert 0 < len(chunks) <= 10 and all(path.endswith("?sig=SECRET") for path in chunks)
    assert found[0].inputs[0]["name"] == "cube.zarr" and "SECRET" not in str(found[0].inputs)
    # With the other chunks gone or spoilt, neither reading nor hashing can have touched them.
    for file in (store / "temperature").rglob("*"):
        if (
            file.name[-1].isdigit()
            and file.is_file()
            and not any(str(file).endswith(c.split("?")[0]) for c in chunks)
        ):
            file.write_bytes(b"spoilt")
    assert plan_of(store, bbox=BOX)[0].inputs[0]["sha256"] == found[0].inputs[0]["sha256"]
    remote = Location.parse(f"{bucket}/cube.zarr")
    remote.fs.put(str(store), remote.path, recursive=True)
    assert_same(plan_of(remote.url, bbox=BOX), expected)


def test_a_cog_is_read_in_part_and_dated_by_its_name(plan_of, tmp_path, bucket):
    whole = cube(1, 10.005 + 0.01 * np.arange(1000), 49.995 - 0.01 * np.arange(1000))
    day = whole[0].drop_vars("time").rename(lon="x", lat="y").rio.write_crs(4326)
    day.rio.to_raster(
        file := tmp_path / "t_2024-06-01.tif", driver="COG", blocksize=128, overviews="NONE"
    )
    expected = plan_of(whole, bbox=BOX)
    with serving(tmp_path) as (address, asked):
        assert_same(plan_of(f"{address}/{file.name}?sig=SECRET", bbox=BOX), expected)
        with_height, _ = plan_of(whole, bbox=BOX, covariates={"height": f"{address}/{file.name}"})
    assert sum(size for _, size in asked) < 2 * 0.2 * file.stat().st_size
    np.testing.assert_allclose(
        with_height.covariates[0].values,
        whole[0].sel(lon=with_height.grid.x, lat=with_height.grid.y),
    )
    (Location.parse(bucket) / file.name).write(file.read_bytes())
    assert_same(plan_of(f"{bucket}/*.tif", bbox=BOX), expected)


@pytest.mark.parametrize(
    ("name", "status", "error", "message"),
    [
        ("absent.zarr", 200, InputError, "is not there"),
        ("a.nc", 200, InputError, "neither a Zarr store nor a GeoTIFF.*Download"),
        ("a.tif", 403, InputError, "refused by its server"),
        ("a.zarr", 503, Unavailable, "could not be fetched"),
    ],
)
def test_a_bad_url_is_named_without_its_secret(name, status, error, message, tmp_path):
    (tmp_path / "a.nc").write_bytes(b"CDF\x01....")
    with serving(tmp_path, status) as (address, _), pytest.raises(error, match=message) as refusal:
        spatial_core.fill(f"{address}/{name}?sig=SECRET")
    assert name in str(refusal.value) and "SECRET" not in str(refusal.value)


@pytest.fixture
def stac_items(tmp_path):
    """Two days of counts in UTM, and their values as a plain cube."""
    cells = {"y": 5e6 - 500 - 1e3 * np.arange(60), "x": 4e5 + 500 + 1e3 * np.arange(80)}
    whole = cube(2, cells["x"], cells["y"]).rename(lon="x", lat="y").rio.write_crs(32632)
    counts = (whole / 0.02).round().fillna(0).astype("u2").drop_attrs(deep=False)
    band = {
        "nodata": 0,
        "data_type": "uint16",
        "scale": np.float64(0.02),
        "offset": np.float64(0),
        "unit": "K",
    }
    items = []
    for day in counts:
        path = tmp_path / f"{len(items)}.tif"
        day.rio.write_nodata(0).rio.to_raster(path, driver="COG")
        placed = {
            "proj:epsg": 32632,
            "proj:shape": list(day.shape),
            "proj:transform": list(day.rio.transform())[:6],
        }
        box, when = day.rio.transform_bounds(4326), pd.Timestamp(day.time.item(), tz="UTC")
        outline = shapely.box(*box).__geo_interface__
        described = placed | {
            "platform": "simulated",
            "instruments": ["a", "b"],
            "created": "2025-01-01T00:00:00Z",
        }
        extensions = [
            f"https://stac-extensions.github.io/{n}/v1.1.0/schema.json"
            for n in ("projection", "raster")
        ]
        items.append(
            item := pystac.Item(
                path.stem, outline, list(box), when, described, stac_extensions=extensions
            )
        )
        for name in ("lst", "emissivity"):
            extra = {"raster:bands": [band]}
            item.add_asset(
                name,
                pystac.Asset(
                    str(path), media_type=pystac.MediaType.COG, roles=["data"], extra_fields=extra
                ),
            )
    return items, (0.02 * counts.where(counts > 0)).assign_attrs(units="K")


@pytest.mark.filterwarnings("ignore")
def test_cubes_from_stackstac_and_odc_stac_are_placed_and_read_rightly(
    plan_of, stac_items, monkeypatch
):
    import odc.stac
    import stackstac

    # It passes an argument that pandas 3 has dropped.
    parse = pd.to_datetime
    monkeypatch.setattr(pd, "to_datetime", lambda *a, infer_datetime_format=0, **k: parse(*a, **k))
    (items, whole), box = stac_items, (8.0, 44.75, 8.3, 44.95)
    expected = plan_of(whole, bbox=box)
    for corner in ("topleft", "center"):
        stack = stackstac.stack(
            [item.to_dict() for item in items],
            epsg=32632,
            xy_coords=corner,
            fill_value=np.float64("nan"),
            chunksize=32,
        )
        assert_same(found := plan_of(stack, bbox=box), expected)
        for part in (stack.sel(band="lst"), stack.to_dataset("band"), stack.to_dataset("band").lst):
            assert_same(plan_of(part, bbox=box), expected)
        coarse = (plan_of(own.coarsen(x=2, y=2).mean(), bbox=box) for own in (stack, whole))
        assert_same(*coarse)
    assert (found[0].variable, found[0].units) == ("lst", "K")
    loaded = odc.stac.load(items, chunks={"x": 32, "y": 32})
    plan, pixels = plan_of(loaded.lst.where(loaded.lst > 0) * 0.02, bbox=box)
    assert_same((plan, pixels), expected)
    # Unscaled, as odc-stac leaves them. Its `nodata` still marks the gaps.
    counts = loaded.emissivity.assign_attrs(units="1")
    plan, pixels = plan_of(counts, bbox=box)
    assert_same((plan, {day: 0.02 * own for day, own in pixels.items()}), expected)
    # That attribute outlives a comparison, whose zeros are values.
    _, flags = plan_of((loaded.lst > 14500).where(loaded.lst > 0), bbox=box, likelihood="probit")
    assert [own.size for own in flags.values()] == [own.size for own in pixels.values()]
