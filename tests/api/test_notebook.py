"""Polygons and xarray objects as options, and what a notebook does with the dataset it gets."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import spatial_core
from spatial_core import InputError
from tests.engines.simulated_fields import cloudy_days

pytestmark = pytest.mark.filterwarnings("ignore::spatial_core.SpatialCoreWarning")
QUICK = {"effort": "quick", "workers": 0}
CELLS = {"lat": 45.01 + 0.02 * np.arange(24), "lon": 5.01 + 0.02 * np.arange(24)}
BASIN = shapely.Polygon([(5.09, 45.05), (5.41, 45.11), (5.33, 45.39), (5.13, 45.31)])


@pytest.fixture(scope="module")
def pixels():
    _, seen = cloudy_days((24, 24), 3, seed=0)
    cells = {"time": pd.date_range("2024-06-01", periods=3), **CELLS}
    return xr.DataArray(seen, cells, name="lst", attrs={"units": "K"})


@pytest.fixture(scope="module")
def filled(pixels):
    return spatial_core.fill(
        pixels, mask=gpd.GeoSeries([BASIN], crs=4326).to_crs(2154), draws=20, **QUICK
    )


def test_a_polygon_gives_the_region_and_the_cells(filled):
    assert (
        filled.lon.min(),
        filled.lon.max(),
        filled.lat.min(),
        filled.lat.max(),
    ) == pytest.approx((5.09, 5.41, 45.05, 45.39))
    x, y = np.meshgrid(filled.lon, filled.lat)
    overlap = (
        shapely.area(
            shapely.intersection(shapely.box(x - 0.01, y - 0.01, x + 0.01, y + 0.01), BASIN)
        )
        / 4e-4
    )
    inside = filled["mask"][0].to_numpy() > 0
    assert inside[overlap > 0.01].all() and not inside[overlap == 0].any()
    rows = spatial_core.series(filled, BASIN, every="week")
    assert (
        rows.days.tolist() == [2, 1]
        and (rows.covered > 0.99).all()
        and (rows.sd < rows.sd_at_most).all()
    )


def test_polygons_that_miss_the_input_are_refused(pixels):
    for options in ({}, {"bbox": (5, 45, 5.4, 45.4)}):
        with pytest.raises(InputError, match="no polygon of the mask reaches"):
            spatial_core.fill(pixels, mask=shapely.box(45, 5, 46, 6), **options)


def test_panels_cut_the_same_mask_from_polygons(pixels, filled):
    wide = {
        "resolution": 0.005,
        "mask": BASIN,
        "date": "2024-06-01",
        "engine": "multiscale",
        "model": {"sweeps": 12},
    }
    found = spatial_core.fill(pixels, panel_size=48, **wide, **QUICK)
    x, y = np.meshgrid(found.lon, found.lat)
    inside = found["mask"][0].to_numpy() > 0
    assert inside[shapely.contains_xy(BASIN, x, y)].all()
    assert not inside[~shapely.contains_xy(BASIN.buffer(0.004), x, y)].any()


def test_data_arrays_serve_as_their_files_do(pixels, tmp_path):
    rng, coarse = (
        np.random.default_rng(0),
        {"lat": np.arange(40, 50, 0.1), "lon": np.arange(0, 10, 0.1)},
    )
    height = xr.DataArray(rng.normal(size=(100, 100)), coarse, attrs={"source": object()})
    days = pd.date_range("2022-01-01", "2024-12-31")
    guess = (
        17 + height / 9 + xr.DataArray(np.sin(np.arange(days.size)), {"time": days})
    ).assign_attrs(units="degC")
    rasters = {
        "mask": pixels.lon + 0 * pixels.lat < 5.4,
        "background": guess.transpose("time", ...),
        "height": height,
        "cover": (height > 0).astype("i1"),
    }
    for name, raster in rasters.items():
        raster.drop_attrs(deep=False).assign_attrs(
            {"units": "degC"} if name == "background" else {}
        ).rename(name).to_netcdf(tmp_path / f"{name}.nc")

    def fill(mask, background, height, cover):
        given = {"covariates": {"height": height}, "categories": {"cover": cover}}
        return spatial_core.fill(pixels, mask=mask, background=background, **given, **QUICK)

    from_files = fill(*(tmp_path / f"{name}.nc" for name in rasters))
    found = fill(**rasters | {"background": rasters["background"].chunk(time=50)})
    xr.testing.assert_allclose(found, from_files, atol=1e-3)
    with pytest.raises(InputError, match=r"height is a ndarray.*DataArray"):
        spatial_core.fill(pixels, covariates={"height": height.to_numpy()})
    with pytest.raises(InputError, match=r"^'height' has no value"):
        spatial_core.fill(pixels, covariates={"height": height.assign_coords(lon=height.lon + 100)})


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_dataset_is_reported_and_drawn_however_it_was_kept(filled, tmp_path):
    page = spatial_core.report(
        filled, tmp_path / "a.html", area={"<b>basin": BASIN}, gradient=True
    ).read_text()
    for words in (
        "Time series",
        "&lt;b&gt;basin",
        "95% interval",
        "Size of the gradient",
        "Observations (K)",
    ):
        assert words in page
    assert spatial_core.plot(filled, tmp_path / "a.png")._repr_png_().startswith(b"\x89PNG")
    filled.to_netcdf(tmp_path / "mine.nc")
    filled.to_zarr(tmp_path / "mine.zarr")
    part = filled.isel(time=1, lon=slice(2, 12))
    for kept in (
        tmp_path / "mine.nc",
        tmp_path / "mine.zarr",
        xr.open_dataset(tmp_path / "mine.nc"),
        part,
    ):
        page = spatial_core.report(kept, tmp_path / "a.html").read_text()
        assert "Posterior" not in page[:50] and ("whole map" in page) == (kept is not part)
        assert len(spatial_core.plot(kept, date="2024-06-02").axes) == 5
    with pytest.raises(InputError, match="not a spatial-core product"):
        spatial_core.report(filled[["noise_sd"]], tmp_path / "a.html")


@pytest.mark.parametrize("engine", ["multiscale", "mra", "local", "shrinkage"])
def test_every_engines_dataset_is_reported_without_its_diagnostics(pixels, engine, tmp_path):
    model = {"multiscale": {"sweeps": 12}, "shrinkage": {"sweeps": 20}}.get(engine)
    dataset = spatial_core.fill(pixels[0], engine=engine, model=model, **QUICK).drop_encoding()
    assert "Observed cells" in spatial_core.report(dataset, tmp_path / "a.html").read_text()


def test_validate_returns_the_commands_rows(pixels, tmp_path):
    scores = spatial_core.validate(
        pixels, holdout="boxes", start="2024-06-02", out=tmp_path / "a.zarr", **QUICK
    )
    overall = scores[scores.stratum == "all"].set_index("engine")
    assert overall.crps["spacetime"] < overall.crps.iloc[-1]
    assert scores.attrs["days"] == ["2024-06-02", "2024-06-03"]
    assert "validation" in xr.open_zarr(tmp_path / "a.zarr").provenance
    with pytest.raises(TypeError, match="bbx"):
        spatial_core.validate(pixels, bbx=(0, 0, 1, 1))
