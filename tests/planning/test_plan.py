"""The output grid, days and units."""

import datetime
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.ingest.reading import read_granule
from spatial_core.planning.plan import plan

DAY, NEXT_DAY = datetime.date(2020, 3, 1), datetime.date(2020, 3, 2)
ONES, GAPS = np.ones((2, 2)), np.full((2, 2), np.nan)
WARM = np.full((2, 2), 15000)


def points(lon, lat):
    return read_granule(pd.DataFrame({"lon": lon, "lat": lat, "value": 1.0, "date": DAY}))


def column(planned, name, day=DAY):
    return np.concatenate([getattr(batch(), name) for batch in planned.problem(day).batches])


def test_gridded_input_keeps_its_cells_and_directions(gridded):
    planned = plan([gridded(np.ones((2, 3)), [12, 11, 10], [46, 45])])
    assert_array_equal(planned.grid.x, [12, 11, 10])
    assert_array_equal(planned.grid.y, [46, 45])
    assert planned.mask.all()
    assert not planned.problem(DAY).barrier
    assert json.loads(json.dumps(planned.settings))["grid"]["crs"] == "EPSG:4326"


@pytest.mark.parametrize(
    ("lon", "bbox", "expected"),
    [
        (np.arange(0, 360, 10), (-15, 0, 15, 9), [-10, 0, 10]),
        (np.arange(0, 360, 10), (-35, 0, -15, 9), [330, 340]),
        (np.arange(170, -190, -10), (165, 0, -165, 9), [190, 180, 170]),
        (np.arange(0, 370, 10), (-180, 0, 180, 9), np.arange(0, 360, 10)),
    ],
)
def test_bbox_crops_a_global_grid_across_its_seam(gridded, lon, bbox, expected):
    planned = plan([gridded(np.ones((3, lon.size)), lon, [10, 5, 0])], bbox=bbox)
    assert_array_equal(planned.grid.x, expected)
    assert_array_equal(planned.grid.y, [5, 0])
    assert set(column(planned, "x")) == set(expected)


def test_bbox_crops_a_tile_to_its_own_cells(write_mod11):
    granule = read_granule(write_mod11(np.full((6, 6), 15000), v=9))  # 1/120° cells from 0°, 0°.
    planned = plan([granule], bbox=(1 / 120, -3 / 120, 4 / 120, 0))
    assert_array_equal(planned.grid.x, granule.grid.x[1:4])
    assert_array_equal(planned.grid.y, granule.grid.y[:3])


def test_adjacent_tiles_of_two_sensors_are_joined(write_mod11, write_vnp21):
    west = read_granule(write_mod11(WARM, h=17, column=1198))
    planned = plan([read_granule(write_vnp21(WARM)), west])
    assert_allclose(planned.grid.x, 926.625433 * np.array([-1.5, -0.5, 0.5, 1.5]), atol=1e-2)
    assert sorted(planned.grid.cell(column(planned, "x"), column(planned, "y"))) == list(range(8))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([178.5, 179.5], [-179.5, -178.5], [178.5, 179.5, 180.5, 181.5]),
        ([-135, -45], [45, 135], [-135, -45, 45, 135]),
    ],
)
def test_lonlat_grids_are_joined_the_short_way(gridded, first, second, expected):
    granules = [gridded(ONES, first, [0, 1]), gridded(ONES, second, [0, 1])]
    for leader in (0, 1):
        ranked = [replace(granule, sha256=f"{n != leader}") for n, granule in enumerate(granules)]
        assert_array_equal(plan(ranked).grid.x, expected)


def test_grids_on_different_lattices_get_a_new_one(gridded):
    planned = plan([gridded(ONES, [0.5, 1.5], [0.5, 1.5]), gridded(ONES, [1.1, 1.6], [0.1, 0.6])])
    assert (planned.grid.dx, column(planned, "value").size) == (0.5, 8)


@pytest.mark.parametrize(("south", "dx"), [(10, 0.1), (70, 0.2)])
def test_a_swath_gets_a_grid_at_about_its_spacing(write_l2p, south, dx):
    lon, lat = -5 + 0.095 * np.arange(8)[None], south + 0.095 * np.arange(6)[:, None]
    planned = plan([read_granule(write_l2p(np.ones((6, 8)), lon, lat))], mask="none")
    assert (planned.grid.dx, planned.grid.dy) == pytest.approx((dx, 0.1))
    assert column(planned, "value").size == 48
    assert planned.problem(DAY).barrier


@pytest.mark.parametrize("bbox", [None, (170, -5, -170, 5)])
def test_pixels_across_the_antimeridian_are_neighbours(bbox):
    planned = plan([points([179.9, -179.9], [0.1, 0.1])], bbox=bbox, resolution=0.5)
    assert_allclose(sorted(column(planned, "x")), [179.9, 180.1])
    assert planned.grid.x.size == (40 if bbox else 2)


@pytest.mark.parametrize(
    ("bbox", "resolution", "shape"),
    [
        ((-180, -90, 180, 90), 1, (180, 360)),
        ((0, -90, 360, 90), 0.7, (257, 514)),
        ((-180, 80, 180, 90), 3, (4, 120)),
    ],
)
def test_global_and_polar_boxes(bbox, resolution, shape):
    planned = plan([points([0, 180], [90, 85])], bbox=bbox, resolution=resolution)
    assert (planned.grid.shape, planned.grid.wraps) == (shape, True)
    assert planned.grid.y[-1] + planned.grid.dy / 2 == pytest.approx(90)
    assert column(planned, "x").size == 2


@given(
    st.lists(st.tuples(st.floats(-180, 360), st.floats(-90, 90)), min_size=1, max_size=20),
    st.sampled_from([0.7, 1, 2.5]),
)
@pytest.mark.filterwarnings("ignore:.*no quality field")
def test_the_default_extent_loses_no_point(places, resolution):
    planned = plan([points(*map(list, zip(*places, strict=True)))], resolution=resolution)
    assert column(planned, "x").size == len(places)
    assert planned.grid.x.size * planned.grid.dx < 360.001
    assert np.abs(planned.grid.y).max() < 90


def test_a_projected_output_crs():
    planned = plan([points([0, 90], [-90, -89])], crs="EPSG:3031", resolution=0.1)
    assert planned.grid.dx == pytest.approx(11119.5, abs=0.1)
    assert_allclose(sorted(column(planned, "x")), [0, 108_655], atol=1)


def test_crs_declares_that_of_a_plane(gridded):
    granule = gridded(ONES, [500_000, 501_000], [0, 1000], plane=True)
    assert plan([granule]).grid.crs is None
    declared = plan([granule], crs="EPSG:32632").grid
    assert (declared.crs.to_epsg(), declared.x.tolist()) == (32632, [500_000, 501_000])
    with pytest.raises(InputError, match="beyond ±90"):
        plan([granule], crs="EPSG:4326")
    with pytest.raises(InputError, match="Declare the CRS"):
        plan([granule], resolution=0.1)
    with pytest.raises(InputError, match="unlike the other inputs"):
        plan([granule, gridded(ONES, [0, 1], [0, 1])])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bbox": (0, 5, 1, 2)}, "not a box"),
        ({"bbox": (0, 0, 1, 95)}, "not a box"),
        ({"bbox": (0, 0, np.nan, 1)}, "not a box"),
        ({"bbox": (50, 50, 60, 60)}, "'lst'.*holds no pixel"),
        ({"bbox": (50, 50, 60, 60), "resolution": 1}, "'lst'.*inside the bbox"),
        ({"resolution": 0}, "out of range"),
        ({"resolution": 1e-9}, "limit is 3,000,000,000"),
        ({"crs": "flat earth"}, "not a known CRS"),
        ({"date": NEXT_DAY}, "'lst'.*no pixel on 2020-03-02.*covers 2020-03-01"),
    ],
)
def test_impossible_requests(gridded, options, cause):
    with pytest.raises(InputError, match=cause):
        plan([gridded(ONES, [0, 1], [0, 1])], **options)


def test_all_cloud_input(write_mod11, write_l2p):
    with pytest.raises(InputError, match=r"tile\.hdf.*all are cloudy"):
        plan([read_granule(write_mod11(0 * WARM, qc=2))])
    with pytest.raises(InputError, match=r"swath\.nc.*quality_level: 4"):
        plan([read_granule(write_l2p(ONES, [[0, 1]], [[0], [1]], quality=1))])


def test_a_granule_outside_the_box_is_listed_and_harmless():
    planned = plan([points([1], [1]), points([50], [1])], bbox=(0, 0, 2, 2), resolution=1)
    assert (len(planned.inputs), len(planned.problem(DAY).batches)) == (2, 1)


def test_days(gridded):
    granule = gridded([ONES, 2 * ONES, GAPS], [0, 1], [0, 1])
    with pytest.warns(SpatialCoreWarning, match="No map is made.*2020-03-03"):
        assert plan([granule]).days == (DAY, NEXT_DAY)
    one_day = plan([granule], date=NEXT_DAY)
    assert one_day.days == (NEXT_DAY,)
    assert_array_equal(column(one_day, "value", NEXT_DAY), 2)
    with pytest.raises(InputError, match="no valid pixel on 2020-03-03"):
        plan([granule], date=datetime.date(2020, 3, 3))


def test_undated_input_takes_the_date_given(cube):
    granule = read_granule(cube(ONES, [0, 1], [0, 1]).isel(time=0, drop=True))
    assert plan([granule], date=NEXT_DAY).days == (NEXT_DAY,)
    with pytest.warns(SpatialCoreWarning, match="no date"):
        assert plan([granule]).days == (datetime.date(1970, 1, 1),)


def test_kelvin_and_celsius_mix_in_either_order(gridded):
    kelvin = gridded(300 * ONES, [0, 1], [0, 1], units="kelvin")
    celsius = gridded(26.85 * ONES, [0, 1], [0, 1], units="degrees_C")
    forward, backward = plan([kelvin, celsius]), plan([celsius, kelvin])
    assert forward.units == backward.units
    assert_allclose(column(forward, "value"), {"K": 300, "degC": 26.85}[forward.units], atol=1e-4)
    assert_array_equal(column(forward, "value"), column(backward, "value"))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"units": "degF"}, "Only kelvin and Celsius"),
        ({"name": "sst"}, "different quantities"),
        ({"name": "LST_Night"}, "night-time"),
    ],
)
def test_clashes_are_refused(gridded, other, cause):
    granules = [
        gridded(ONES, [0, 1], [0, 1], **options) for options in ({"name": "LST_Day"}, other)
    ]
    with pytest.raises(InputError, match=cause):
        plan(granules)


def test_a_granule_given_twice_is_used_once(write_mod11):
    granule = read_granule(write_mod11(WARM))
    with pytest.warns(SpatialCoreWarning, match="used once"):
        planned = plan([granule, replace(granule, name="copy.hdf")])
    assert (len(planned.inputs), column(planned, "value").size) == (1, 4)
