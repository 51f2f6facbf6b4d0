"""Anomalies and gradients of fields whose slopes are known."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from pyproj import CRS

import spatial_core
from spatial_core import InputError
from spatial_core.geometry.grid import EARTH_RADIUS_KM, Grid

KM_A_DEGREE = np.pi * EARTH_RADIUS_KM / 180
SINUSOIDAL = CRS("+proj=sinu +R=6371007.181")
GRIDS = {
    "lonlat": Grid(100 + 0.1 * np.arange(12), 60 - 0.1 * np.arange(10), CRS.from_epsg(4326)),
    "sheared": Grid(7e6 + 5e3 * np.arange(12), 6e6 - 5e3 * np.arange(10), SINUSOIDAL),
}


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("chunks", [None, 4])
def test_a_known_slope_is_found_per_km_on_any_grid(known, grid, chunks):
    dataset = known(draws=3, grid=grid).dataset
    lon, lat = grid.to_lonlat(*np.meshgrid(grid.x, grid.y))
    fields = np.multiply.outer([1, 2, 3], 4 * lon + 3 * lat)
    fields[:, 4, 5] = np.nan
    dataset["posterior_draws"][0] = fields
    dataset = (
        dataset
        if chunks is None
        else dataset.chunk(dict.fromkeys(dataset["mask"].dims[1:], chunks))
    )
    maps = spatial_core.derive(dataset, gradient=True).isel(time=0)
    unit = np.where(
        np.isnan(fields[0]), np.nan, np.hypot(4 / np.cos(np.radians(lat)), 3) / KM_A_DEGREE
    )
    np.testing.assert_allclose(maps.gradient, 2 * unit, rtol=0.01)
    np.testing.assert_allclose(maps.gradient_sd, unit, rtol=0.01)
    assert maps.gradient.units == "K km-1"


def test_the_slope_runs_on_round_the_globe(known):
    grid = Grid(15 + 30.0 * np.arange(12), np.arange(-4.5, 5), CRS.from_epsg(4326))
    dataset = known(draws=2, grid=grid).dataset
    dataset["posterior_draws"][:] = np.cos(np.radians(grid.x))
    slopes = spatial_core.derive(dataset, gradient=True).gradient[0, 0].to_numpy()
    np.testing.assert_allclose(slopes[:6], slopes[6:], rtol=1e-4)


def test_the_anomaly_is_against_the_days_normal_in_the_maps_units(known, tmp_path):
    dataset = known(days=13).dataset  # To 15 June, on which June's own map holds.
    cells = {
        "month": np.arange(1, 13),
        "lat": np.arange(50.0, 80, 2),
        "lon": np.arange(0.0, 360, 2),
    }
    normals = sum(
        xr.DataArray(own, {dim: own}, dim) * weight
        for (dim, own), weight in zip(cells.items(), (1, 0.1, 0), strict=True)
    )
    normals = normals.rename("sst").assign_attrs(units="degC")
    normals.to_netcdf(path := tmp_path / "normals.nc")
    months = xr.DataArray(6 - np.arange(12, -1, -1) / 31, dims="time")
    expected = dataset.posterior_mean - (273.15 + months + 0.1 * dataset.lat)
    for given in (normals, path):
        maps = spatial_core.derive(dataset, climatology=given)
        np.testing.assert_allclose(maps.anomaly, expected, atol=1e-3)
    assert len(spatial_core.plot(maps).axes) == 7
    rows = spatial_core.series(maps, points=(12.3, 67.6))
    np.testing.assert_allclose(rows.anomaly, expected.sel(lon=12.25, lat=67.5), atol=1e-3)
    with pytest.warns(spatial_core.SpatialCoreWarning, match="time of year up to 15. days"):
        spatial_core.derive(dataset, climatology=normals.sel(month=1))
    (file,) = spatial_core.export(
        dataset, tmp_path / "day.tif", date="2024-06-15", climatology=path
    )
    with rasterio.open(file) as tiff:
        np.testing.assert_allclose(
            tiff.read(tiff.descriptions.index("anomaly") + 1), expected[-1], atol=1e-3
        )


def test_a_gradient_without_draws_is_refused(known):
    with pytest.raises(InputError, match=r"lacks the joint draws.*--draws 100"):
        spatial_core.derive(known().dataset, gradient=True)
    with pytest.raises(InputError, match="Nothing is asked"):
        spatial_core.derive(known().dataset)
