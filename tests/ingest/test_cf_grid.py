"""CF netCDF files and DataArrays."""

import datetime

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.ingest.packing import Layer
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.screens import Screen

VALUES = [[1, 2, 3], [4, np.nan, 6]]
LON, LAT = [10.0, 10.5, 11.0], [45.5, 45.0]
TRIPLES = {(10, 45.5, 1), (10.5, 45.5, 2), (11, 45.5, 3), (10, 45, 4), (11, 45, 6)}


def triples(granule):
    pixels = granule.observations
    return set(zip(pixels.x.tolist(), pixels.y.tolist(), pixels.value.tolist(), strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        content.to_netcdf(tmp_path / "grid", engine="netcdf4", **options)
        return tmp_path / "grid"

    return save


@pytest.mark.parametrize("container", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize(
    "rearrange",
    [
        lambda array: array,
        lambda array: array.transpose("lon", "time", "lat"),
        lambda array: array.isel(lat=[1, 0], lon=[2, 1, 0]),
        lambda array: array.isel(time=0),
        lambda array: array.expand_dims(depth=[0.0], axis=1),
        lambda array: array.rename(lon="Longitude", lat="Latitude"),
    ],
)
def test_layout_does_not_move_the_values(cube, saved, rearrange, container):
    array = rearrange(cube(VALUES, LON, LAT))
    for source in (array, saved(array, format=container)):
        granule = read_granule(source)
        assert triples(granule) == TRIPLES
        assert (granule.grid.shape, granule.days) == ((2, 3), (datetime.date(2020, 3, 1),))


def test_valid_range_is_packed_in_the_file_and_after_xarray_unpacks_it(cube, saved):
    array = cube([[270, 280, 290], [300, np.nan, 310]], LON, LAT)
    array.attrs["valid_range"] = np.array([800, 1200], "i2")
    array.encoding = {"dtype": "i2", "scale_factor": 0.1, "add_offset": 200, "_FillValue": -1}
    path = saved(array)
    opened = xr.load_dataarray(path)
    for source in (path, opened):
        assert_allclose(read_granule(source).observations.value, [280, 290, 300, 310])
    with pytest.warns(SpatialCoreWarning, match="no longer apply"):
        assert read_granule(opened.drop_encoding()).n_valid == 5


@pytest.mark.parametrize(
    ("raw", "attributes", "expected"),
    [
        (np.array([1, -999.9], "f4"), {"missing_value": -999.9}, [1, np.nan]),
        (np.array([1, 9.969209968386869e36], "f4"), {}, [1, np.nan]),
        (np.array([-56, -1], "i1"), {"_Unsigned": "true", "_FillValue": -1}, [200, np.nan]),
        (np.array([50, 0], "u2"), {"scale_factor": "0.02", "_Fillvalue": b"0"}, [1, np.nan]),
        # Float limits: in physical units, and then packed ones whose type was changed.
        (np.array([50, 90], "i2"), {"scale_factor": 0.1, "valid_max": 6.0}, [5, np.nan]),
        (
            np.array([0, -2000], "i2"),
            {"scale_factor": 0.01, "valid_range": [-1e3, 1e4]},
            [0, np.nan],
        ),
    ],
)
def test_packing(raw, attributes, expected):
    assert_allclose(Layer(raw, attributes).decoded(), expected)


@given(st.lists(st.integers(-32768, 32767), min_size=1), st.integers(-32768, 32767))
def test_limits_are_inclusive_and_compared_before_scaling(raw, limit):
    attributes = {"scale_factor": np.float32(0.005), "valid_min": np.int16(limit), "_FillValue": 7}
    raw = [*raw, limit]
    valid = Layer(np.array(raw, "i2"), attributes).valid()
    assert valid.tolist() == [number >= limit and number != 7 for number in raw]


def test_float32_axes_across_the_antimeridian_are_one_grid(cube):
    lon = ((179.5 + 0.01 * np.arange(100) + 180) % 360 - 180).astype("f4")
    grid = read_granule(cube(np.ones((2, 100)), lon, LAT)).grid
    assert (grid.x[0], grid.x[-1]) == pytest.approx((179.5, 180.49))


def test_uneven_axes_become_points(cube):
    with pytest.warns(SpatialCoreWarning, match="not evenly spaced"):
        granule = read_granule(cube(VALUES, [10, 10.5, 12], LAT))
    assert granule.grid is None
    assert (12, 45, 6) in triples(granule)


def test_projected_axes_in_kilometres(cube, saved):
    array = cube(VALUES, [500, 501, 502], [5001, 5000], plane=True)
    assert read_granule(array).crs is None
    array = array.assign_coords(albers=((), 0, CRS.from_epsg(32632).to_cf()))
    array.attrs["grid_mapping"] = "albers"
    array.x.attrs["units"] = array.y.attrs["units"] = "km"
    granule = read_granule(saved(array))
    assert granule.crs.to_epsg() == 32632
    assert_array_equal(granule.grid.x, [500_000, 501_000, 502_000])
    assert granule.bounds[0] == pytest.approx(9)
    with pytest.warns(SpatialCoreWarning, match="lacks the grid mapping"):
        read_granule(array.drop_vars("albers"))


def test_julian_labels_are_ordinary_dates(cube, saved):
    calendar = {"units": "days since 2000-01-01", "calendar": "julian"}
    array = cube([VALUES, VALUES], LON, LAT).assign_coords(time=("time", [5844, 5846], calendar))
    path = saved(array)
    for source in (path, xr.load_dataarray(path)):
        assert read_granule(source).days == (datetime.date(2016, 1, 1), datetime.date(2016, 1, 3))


def test_ghrsst_level_3_gets_the_ghrsst_screen(cube, saved):
    dataset = cube(VALUES, LON, LAT, name="sea_surface_temperature").to_dataset()
    dataset["quality_level"] = cube([[5, 5, 2], [2, 0, 2]], LON, LAT).astype("i1")
    dataset["sses_bias"] = cube(np.full((2, 3), 0.25), LON, LAT)
    assert_allclose(read_granule(saved(dataset)).observations.value, [0.75, 1.75])


def test_an_unknown_quality_layer_is_refused(cube, saved):
    dataset = cube(VALUES, LON, LAT, name="LST_1KM").to_dataset()
    dataset["QC"] = cube(np.zeros((2, 3)), LON, LAT).astype("i2")
    with pytest.raises(InputError, match="quality layer, QC"):
        read_granule(saved(dataset))
    assert read_granule(saved(dataset), screen=Screen(ignore_unknown_quality=True)).n_kept == 5


def test_several_variables_need_a_choice(cube, saved):
    path = saved(xr.Dataset({"a": cube(VALUES, LON, LAT), "b": 2 * cube(VALUES, LON, LAT)}))
    with pytest.raises(InputError, match="--variable to one of: a, b"):
        read_granule(path)
    assert read_granule(path, "b").mean_valid == 6.4


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda array: array.expand_dims(depth=[0, 5]), "varies along depth"),
        (lambda array: array.assign_coords(time=[3]), "cannot be read as dates"),
        (lambda array: array.assign_coords(lat=[4e6, 5e6]), "not latitude"),
        (lambda array: array.rename(lon="a", lat="b"), "longitude and latitude, or x and y"),
    ],
)
def test_what_cannot_be_placed_is_refused(cube, spoil, cause):
    with pytest.raises(InputError, match=cause):
        read_granule(spoil(cube(VALUES, LON, LAT)))


@pytest.mark.parametrize("lost_bytes", [4, 60])
def test_truncated_netcdf3_is_not_read_as_zeros(cube, saved, lost_bytes):
    path = saved(cube(VALUES, LON, LAT), format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-lost_bytes])
    with pytest.raises(InputError, match="truncated"):
        read_granule(path)
