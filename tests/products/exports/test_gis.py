"""What real GDALs make of a product and its exports: rasterio's own, and the system's."""

import json
import shutil
import subprocess
from datetime import date

import numpy as np
import pytest
import rasterio
import xarray as xr
from pyproj import CRS

import spatial_core
from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.products.archive.publishing import publish

GRIDS = {
    "south up": Grid(10.05 + 0.1 * np.arange(7), 50.05 + 0.1 * np.arange(5), CRS.from_epsg(4326)),
    "sinusoidal": Grid(
        7e5 + 500 + 1e3 * np.arange(7),
        5e6 - 500 - 1e3 * np.arange(5),
        CRS("+proj=sinu +R=6371007.181"),
    ),
}


@pytest.fixture(params=GRIDS)
def store(request, make_product, tmp_path, one_quicklook):
    grid, days = GRIDS[request.param], [date(2024, 6, 1), date(2024, 6, 2)]
    publish(product := make_product(grid, days), Location.parse(tmp_path / "sst.zarr"))
    return tmp_path / "sst.zarr", grid, product.dataset.posterior_mean[1].to_numpy()


def gdal(program, *arguments):
    if shutil.which(program) is None:
        pytest.skip(f"{program} is not installed; `make test` installs it")
    return subprocess.run(
        [program, *map(str, arguments)], capture_output=True, text=True, check=True
    ).stdout


def assert_gdal_places(name, band, grid, values, folder):
    """Reproject it to fine cells of longitude and latitude, and look a point up there."""
    described = json.loads(gdal("gdalinfo", "-json", name))
    assert CRS(described["coordinateSystem"]["wkt"]).equals(grid.crs, ignore_axis_order=True)
    gdal("gdalwarp", "-overwrite", "-t_srs", "EPSG:4326", "-ts", 200, 200, name, folder / "w.tif")
    place = grid.to_lonlat(grid.x[4] + 0.4 * grid.dx, grid.y[1] + 0.4 * grid.dy)
    with rasterio.open(folder / "w.tif") as file:
        assert next(file.sample([place], band)) == values[1, 4]


def test_rasterios_gdal_reads_the_older_zarr_with_a_band_a_day(store, tmp_path):
    path, grid, values = store
    for overwrite in (False, True):
        (out,) = spatial_core.export(
            path, tmp_path / "gis.zarr", format="zarr2", overwrite=overwrite
        )
    with rasterio.open(f'ZARR:"{out}":/posterior_mean') as file:
        assert CRS(file.crs.to_wkt()).equals(grid.crs, ignore_axis_order=True)
        assert file.count == 2 and file.transform.e < 0 and np.isnan(file.nodata)
        places = zip(*(axis.ravel() for axis in np.meshgrid(grid.x, grid.y)), strict=True)
        np.testing.assert_array_equal(np.ravel(list(file.sample(places, 2))), values.ravel())
    (again,) = spatial_core.export(out, tmp_path / "again.nc")
    assert xr.load_dataset(again).posterior_mean.sum() == xr.open_zarr(path).posterior_mean.sum()


def test_the_systems_gdal_places_each_export(store, tmp_path):
    path, grid, values = store
    (older,) = spatial_core.export(path, tmp_path / "gis.zarr", format="zarr2")
    (netcdf,) = spatial_core.export(path, tmp_path / "gis.nc")
    (tiff,) = spatial_core.export(path, tmp_path / "gis.tif", date="2024-06-02")
    for name, band in (
        (f'ZARR:"{older}":/posterior_mean:1', 1),
        (f'NETCDF:"{netcdf}":posterior_mean', 2),
        (tiff, 1),
    ):
        assert_gdal_places(name, band, grid, values, tmp_path)


def test_the_product_states_its_crs_as_text_which_a_new_gdal_reads(store, tmp_path):
    path, grid, values = store
    dataset = xr.open_zarr(path)
    assert CRS(dataset.posterior_sd.attrs["proj:wkt2"]) == grid.crs
    dataset.to_netcdf(tmp_path / "copy.nc")
    version = gdal("gdalinfo", "--version").split()[1]
    if tuple(map(int, version.split(".")[:2])) >= (3, 13):
        assert_gdal_places(f'ZARR:"{path}":/posterior_mean', 2, grid, values, tmp_path)
