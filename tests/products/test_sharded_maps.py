"""Maps in shards are drawn, exported and checked by chunk, to the same result as whole ones."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import dask
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS
from spatial_core.flows.days.outcomes import describe_product
from spatial_core.flows.days.record import earlier_maps
from zarr.codecs import ZstdCodec

from spatial_core import InputError, open_product
from spatial_core.disk_space import DiskFull
from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.products.archive import checksums, writing
from spatial_core.products.archive.opening import InStore
from spatial_core.products.archive.quicklook import draw_quicklook, thumbnail
from spatial_core.products.archive.reading import open_store
from spatial_core.products.archive.revisions import DamagedProduct, ReplacedProduct
from spatial_core.products.dataset.assembly import Product
from spatial_core.products.exports import geotiff
from spatial_core.products.exports.exporting import export
from spatial_core.products.report.day import read_day
from tests.file_size_limit import files_limited_to

# Longitudes from 0 to 360, and wider than a chunk, a GeoTIFF's tile and a thumbnail.
GLOBE = Grid(0.15 + 0.3 * np.arange(1200), 0.15 + 0.3 * np.arange(40), CRS.from_epsg(4326))
SHARD = "posterior_mean/c/0/0/0"


def write_sharded(product, folder, checksum=True):
    plain = writing.encoding_of
    layout = {"chunks": (1, 16, 256), "shards": (1, 32, 512)}
    layout["compressors"] = ZstdCodec(checksum=checksum)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            writing,
            "encoding_of",
            lambda name, own: plain(name, own) | (layout if own.shape[1:] == GLOBE.shape else {}),
        )
        writing.write_store(product, folder)
    checksums.write_checksums(folder)
    return Location.parse(folder)


@pytest.fixture
def product(make_product):
    made = make_product(GLOBE, settings={"covariates": {}})
    mean = made.dataset.posterior_mean
    return replace(
        made, dataset=made.dataset.assign(posterior_mean=mean.copy(data=280 + mean % 17))
    )


@pytest.fixture
def store(product, tmp_path):
    return write_sharded(product, tmp_path / "local/products/sst/2024-06-01.zarr")


@pytest.fixture
def no_client():
    def refuse(*args, **kwargs):
        raise AssertionError("work went to the caller's scheduler")

    with dask.config.set(scheduler=refuse):
        yield


@pytest.fixture
def cog_on_disk(monkeypatch):
    monkeypatch.setattr(geotiff, "_MOST_CELLS_IN_MEMORY", 0)


def copied(store, root):
    for key in store.files():
        (root / "a.zarr" / key).write((store / key).read())
    return root / "a.zarr"


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def test_a_damaged_shard_is_named_when_one_chunk_is_read(store, root):
    store = copied(store, root)
    mean, whole = open_store(store).posterior_mean, (store / SHARD).read()
    assert np.isfinite(mean[0, 1, 1].values)
    in_chunk, in_index = flipped(whole, 40), flipped(whole, len(whole) - 10)
    for content in (in_chunk, in_index, whole[:-1], whole[1:], whole[:9], b"", bytes(len(whole))):
        (store / SHARD).write(content)
        with pytest.raises(DamagedProduct, match=f"{SHARD} is altered"):
            mean[0, 1, 1].load()
    (store / SHARD).remove()
    with pytest.raises(DamagedProduct, match=f"{SHARD} is missing"):
        mean[0, 1, 1].load()


def test_a_sound_chunk_is_read_without_the_rest_of_its_shard(product, store):
    (store / SHARD).write(flipped((store / SHARD).read(), 40))
    cell = open_store(store).posterior_mean[0, 20, 300]
    assert cell.values == product.dataset.posterior_mean[0, 20, 300]


def test_a_chunk_with_no_checksum_is_judged_by_its_shard_s(product, tmp_path):
    store = write_sharded(product, tmp_path / "a.zarr", checksum=False)
    cell = open_store(store).posterior_mean[0, 20, 300]
    assert np.isfinite(cell.values)
    (store / SHARD).write(flipped((store / SHARD).read(), 40))
    with pytest.raises(DamagedProduct, match="altered"):
        cell.load()


def test_damage_is_named_without_the_list_of_checksums(store):
    (store / checksums.GROUP).remove()
    (store / SHARD).write((store / SHARD).read()[:-1])
    with pytest.raises(DamagedProduct, match=SHARD):
        open_store(store).posterior_mean[0, 1, 1].load()


def test_a_sound_chunk_of_another_revision_is_refused(make_product, store):
    mean = open_store(store).posterior_mean
    mean[0, 1, 1].load()
    store.remove()
    write_sharded(make_product(GLOBE), Path(store.path))
    with pytest.raises(ReplacedProduct):
        mean[0, 1, 1].load()


def test_a_cube_keeps_the_inner_chunks(make_product, product, store, tmp_path):
    later = make_product(GLOBE, days=[date(2024, 6, 2)])
    write_sharded(later, tmp_path / "local/products/sst/2024-06-02.zarr")
    mean = open_product(tmp_path / "local", "sst").posterior_mean
    assert mean.data.chunksize == (1, 16, 256)
    assert_array_equal(mean[:1], product.dataset.posterior_mean)


def test_checksums_are_compared_a_few_bytes_at_a_time(store, monkeypatch):
    (store / SHARD).write(flipped((store / SHARD).read(), 40))
    sizes, read_all, batches = store.file_sizes(), Location.read_all, []

    def noting(self, names):
        batches.append([sizes.get(name, 0) for name in names])
        return read_all(self, names)

    monkeypatch.setattr(checksums, "_BYTES_AT_ONCE", 2000)
    monkeypatch.setattr(Location, "read_all", noting)
    assert checksums.faults(store) == [f"{SHARD} is altered"]
    assert all(len(batch) == 1 or sum(batch) <= 2000 for batch in batches)


@pytest.mark.usefixtures("no_client")
def test_pictures_and_words_are_those_of_the_maps_in_memory(product, store, tmp_path):
    lazy = Product(open_store(store), open_store(store, "diagnostics"))
    for name, each in (("lazy.png", lazy), ("whole.png", product)):
        draw_quicklook(each, tmp_path / name)
    assert (tmp_path / "lazy.png").read_bytes() == (tmp_path / "whole.png").read_bytes()
    north_first = lazy.dataset.isel(time=0, lat=slice(None, None, -1))
    assert thumbnail(north_first) == thumbnail(product.dataset.isel(time=0))
    assert describe_product(store, lazy.dataset) == describe_product(store, product.dataset)
    day = read_day(InStore(store))
    assert day.cells == 40 * 1200 - 1
    assert_allclose(day.dots[:2, 0], [GLOBE.x[3], GLOBE.y[1]])


@pytest.mark.usefixtures("no_client")
def test_exports_hold_the_maps(product, store, tmp_path):
    mean = product.dataset.posterior_mean
    for name, engine in (("a.nc", "netcdf4"), ("a.zarr", "zarr")):
        export(store, tmp_path / name)
        assert_array_equal(xr.load_dataset(tmp_path / name, engine=engine).posterior_mean, mean)
    export(store, tmp_path / "l4.nc", kind="ghrsst")
    found = xr.load_dataset(tmp_path / "l4.nc")
    assert_allclose(found.lon, GLOBE.x - 180, atol=1e-9)
    assert_allclose(found.analysed_sst, np.roll(mean, 600, axis=2), atol=0.006)


@pytest.mark.usefixtures("no_client")
def test_a_cog_built_on_disk_is_like_one_built_in_memory(request, store, tmp_path):
    export(store, tmp_path / "memory.tif")
    request.getfixturevalue("cog_on_disk")
    export(store, tmp_path / "disk.tif")
    with (
        rasterio.open(tmp_path / "memory.tif") as first,
        rasterio.open(tmp_path / "disk.tif") as it,
    ):
        assert_array_equal(it.read(), first.read())
        for name in ("descriptions", "units", "transform", "crs", "block_shapes"):
            assert getattr(it, name) == getattr(first, name)
        assert it.overviews(1) == first.overviews(1) == [2, 4]
        assert it.tags(ns="IMAGE_STRUCTURE") == first.tags(ns="IMAGE_STRUCTURE")
        assert it.tags()["provenance"] == first.tags()["provenance"]
        with rasterio.open(tmp_path / "disk.tif", overview_level=1) as coarsest:
            assert_array_equal(coarsest.read(), it.read()[:, ::4, ::4])


@pytest.mark.usefixtures("cog_on_disk")
def test_a_cog_that_does_not_fit_on_disk_replaces_nothing(store, tmp_path):
    export(store, out := tmp_path / "out/a.tif")
    earlier = out.read_bytes()
    for size in range(100, len(earlier), len(earlier) // 12):
        with pytest.raises(DiskFull, match=str(out)), files_limited_to(size):
            export(store, out, overwrite=True)
        assert list(out.parent.iterdir()) == [out] and out.read_bytes() == earlier


@pytest.mark.usefixtures("cog_on_disk")
@pytest.mark.parametrize("lost", ["its end", "a tile", "an overview"])
def test_a_cog_that_gdal_spoils_in_silence_is_not_kept(store, tmp_path, monkeypatch, lost):
    copy = rasterio.shutil.copy

    def spoiling(draft, path, **options):
        if lost != "its end":
            with rasterio.open(f"{draft}{'.ovr' * (lost == 'an overview')}", "r+") as file:
                file.write(np.full((5, 4, 4), np.nan, "f4"), window=((0, 4), (0, 4)))
        copy(draft, path, **options)
        if lost == "its end":
            path.write_bytes(path.read_bytes()[:-50])

    monkeypatch.setattr(rasterio.shutil, "copy", spoiling)
    with pytest.raises(OSError, match=r"read back|Read failed"):
        export(store, tmp_path / "out/a.tif")
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.usefixtures("cog_on_disk")
@pytest.mark.parametrize("kind", ["netcdf", "ghrsst", "cog"])
def test_a_damaged_shard_is_not_exported(store, tmp_path, kind):
    (store / SHARD).write((store / SHARD).read()[:-1])
    with pytest.raises(InputError, match="damaged"):
        export(store, tmp_path / "out/a", kind=kind)
    assert not [path for path in (tmp_path / "out").rglob("*") if path.is_file()]


@pytest.mark.usefixtures("no_client")
def test_a_large_earlier_map_gives_its_best_observed_patches(product, tmp_path, monkeypatch):
    product.dataset.n_obs[:] = 0
    product.dataset.n_obs[0, 8:16, 8:1000] = 1
    product.dataset.n_obs[0, 1, 1] = 1
    store = write_sharded(product, tmp_path / "a.zarr")
    assert earlier_maps._read_cells(store).value.size == 8 * 992 + 1
    limits = {"_MOST_CELLS_READ_WHOLE": 0, "CHUNK_SIDE": 32, "_PATCH_SIDE": 8, "_MOST_PATCHES": 10}
    for name, value in limits.items():
        monkeypatch.setattr(earlier_maps, name, value)
    cells = earlier_maps._read_cells(store)
    assert cells.value.size == 10 * 64 and np.ptp(cells.x[:64]) == pytest.approx(7 * 0.3)
    assert np.ptp(cells.x) > 150
    mean = product.dataset.posterior_mean.to_numpy().ravel()
    assert_array_equal(cells.value, mean[GLOBE.cell(cells.x, cells.y)])
