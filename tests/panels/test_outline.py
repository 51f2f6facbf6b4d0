"""Grids so large that they are planned in outline, here by lowering what counts as large."""

import json

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import spatial_core
from spatial_core import SpatialCoreWarning
from spatial_core.api import fill as filling
from spatial_core.location import Location
from spatial_core.panels import writing
from spatial_core.planning import outline
from spatial_core.products.archive import shards
from spatial_core.products.archive import writing as stores
from tests.engines.simulated_fields import matern_field
from tests.panels.conftest import BRIEF

pytestmark = pytest.mark.filterwarnings("ignore::spatial_core.SpatialCoreWarning")

SHAPE, SHORT = (41, 97), {"model": {"sweeps": 24}, "panel_size": 50}


@pytest.fixture
def sea(tmp_path):
    """Cloudy SST off Cape Hatteras, and a mask with a channel one cell wide."""
    rng = np.random.default_rng(0)
    values = 20 + matern_field(SHAPE, 20, rng) + rng.normal(0, 0.2, SHAPE)
    values[matern_field(SHAPE, 15, rng) > 0.5] = np.nan
    axes = {"lat": 36 - 0.03 * np.arange(41), "lon": 283.5 + 0.03 * np.arange(97)}
    pixels = xr.DataArray(values, axes, name="sst", attrs={"units": "degC"})
    channel = (np.arange(97) > 50) | (np.arange(41) == 17)[:, None]
    xr.DataArray(1 * channel, axes, name="mask").to_netcdf(tmp_path / "mask.nc")
    return pixels


@pytest.mark.parametrize("mask", [None, "mask.nc"])
def test_an_outline_loses_no_cell_and_no_pixel(fill, sea, mask, tmp_path, monkeypatch):
    options = SHORT | {"mask": mask and tmp_path / mask}
    exact = fill(sea, **options)
    monkeypatch.setattr(outline, "MOST_CELLS_UNCUT", 1000)
    monkeypatch.setattr(outline, "_MOST_OUTLINE_CELLS", 300)
    found = fill(sea, **options)
    xr.testing.assert_equal(found[["mask", "n_obs"]], exact[["mask", "n_obs"]])
    cells = json.loads(found.provenance)["settings"]["mask"]["cells"]
    assert cells == (found["mask"] > 0).sum() < sea.size
    assert np.abs(found.posterior_mean - exact.posterior_mean).mean() < 0.05


def test_shards_hold_the_same_maps_and_a_large_result_is_lazy(fill, sea, tmp_path, monkeypatch):
    whole = fill(sea, draws=9, **SHORT)
    for module in (shards, stores, writing):
        monkeypatch.setattr(module, "CHUNK_SIDE", 8)
    monkeypatch.setattr(filling, "_MOST_BYTES_LOADED", 0)
    for out in (None, tmp_path / "sst.zarr"):
        found = fill(sea, draws=9, out=out, **SHORT)
        assert found.posterior_mean.chunks and not whole.posterior_mean.chunks
        xr.testing.assert_equal(found.load(), whole)
    plain = xr.open_zarr(tmp_path / "sst.zarr")
    assert plain.posterior_mean.encoding["shards"] == (1, 16, 32)
    xr.testing.assert_equal(plain, whole.drop_vars("posterior_draws"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mask.nc", "sst.png", "sst.zarr"]


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_cluster_gives_the_same_bits_even_without_shared_storage(
    fill, sea, is_shared, monkeypatch
):
    alone = fill(sea, **SHORT)
    if not is_shared:
        read = Location.read
        monkeypatch.setattr(Location, "read", lambda at: None if "reach" in at.name else read(at))
    where = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
    with Client(n_workers=2, threads_per_worker=1, **where) as client, pytest.warns() as said:
        found = spatial_core.fill(sea, client=client, **BRIEF | SHORT | {"workers": None})
    xr.testing.assert_equal(found, alone)
    remarks = [str(each.message) for each in said if each.category is SpatialCoreWarning]
    assert any("cannot see" in remark for remark in remarks) != is_shared
