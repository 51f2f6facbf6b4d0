"""Swaths and land tiles, with values worked out by hand."""

import datetime
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.screens import Screen

LON, LAT = [[-30.0, -29.9]], [[10.0], [10.1]]


def test_l2p_is_unpacked_screened_and_corrected(write_l2p):
    path = write_l2p(
        [[1000, 2000, 3000], [-32768, -1001, 500]],
        [[-30.0, -29.9, -29.8]],
        LAT,
        quality=[[5, 4, 5], [5, 5, -1]],
        bias=[[20, 0, -128], [0, 0, 0]],
        sd=[[-50, 0, -100], [0, 0, 0]],
    )
    granule = read_granule(path)
    assert (granule.n_valid, granule.dropped) == (4, {"quality_level": 2})
    assert granule.mean_valid == pytest.approx(273.15 + (10 + 20 + 30 + 5) / 4)
    assert_allclose(granule.observations.value, [283.15 - 0.2, 303.15])
    assert_allclose(granule.observations.error, [0.5, np.nan])  # An SD of zero is no SD.
    assert (granule.source, granule.units, granule.quantity) == ("VIIRS-N20", "K", "sst")

    loose = read_granule(path, screen=Screen(min_quality_level=4, subtract_bias=False))
    assert_allclose(loose.observations.value, [283.15, 293.15, 303.15])


def test_l2p_rows_fall_on_their_own_utc_days(write_l2p):
    path = write_l2p(np.ones((2, 2)), LON, LAT, start="2020-03-01T23:58", dtime=[[0], [960]])
    granule = read_granule(path)
    expected = np.array(["2020-03-01T23:58", "2020-03-02T00:02"], "datetime64[s]").repeat(2)
    assert_array_equal(granule.observations.time, expected)
    assert granule.days == (datetime.date(2020, 3, 1), datetime.date(2020, 3, 2))


def test_l2p_pixels_without_a_position_are_counted(write_l2p):
    granule = read_granule(write_l2p(np.ones((2, 2)), [[-999, -999], [179.9, -179.9]], LAT))
    assert granule.dropped == {"no_position": 2}
    assert granule.bounds == pytest.approx((179.9, 10.1, -179.9, 10.1))


def test_l2p_without_quality_keeps_all_and_warns(write_l2p):
    with pytest.warns(SpatialCoreWarning, match=r"swath\.nc has no quality field"):
        assert read_granule(write_l2p(np.ones((2, 2)), LON, LAT, quality=None)).n_kept == 4


def test_mod11_screen_and_domain(write_mod11):
    path = write_mod11(
        [[15000, 15050, 15100], [0, 0, 7499]], qc=[[0, 0b01000001, 0b10000001], [2, 3, 0]]
    )
    granule = read_granule(path)
    assert (granule.variable, granule.n_valid, granule.mean_valid) == ("LST_Day_1km", 3, 301)
    assert granule.dropped == {"lst_error": 1}
    assert_allclose(granule.observations.value, [300, 301])
    assert_allclose(granule.observations.error, [1, 2])
    assert_array_equal(granule.domain, [[1, 1, 1], [1, 0, 1]])
    assert read_granule(path, screen=Screen(max_lst_error_kelvin=None)).n_kept == 3
    assert read_granule(path, screen=Screen(max_mandatory_qa=0)).dropped == {"mandatory_qa": 2}


@pytest.mark.parametrize(
    ("variable", "value"), [("LST_Night_1km", 280), ("Emis_31", 0.98), ("Day_view_angl", -65)]
)
def test_mod11_multiplies_and_then_adds(write_mod11, variable, value):
    path = write_mod11(np.full((2, 2), 15000), product="MYD11A1")
    assert_allclose(read_granule(path, variable).observations.value, value)


def test_a_tile_is_one_day_whatever_its_view_time(write_mod11):
    # 10:30 solar time at 170° E is 23:10 UTC, which would otherwise fall on the day before.
    granule = read_granule(write_mod11(np.full((2, 2), 15000), h=35, v=9))
    assert granule.days == (datetime.date(2020, 3, 1),)
    assert granule.time_start.startswith("2020-03-01T23:09")


def test_hdf4_without_its_library_names_what_to_install(write_mod11, monkeypatch):
    path = write_mod11(np.full((2, 2), 15000))
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    with pytest.raises(InputError, match="pip install pyhdf"):
        read_granule(path)


@pytest.mark.parametrize(
    ("product", "period"), [("VNP21A1D", "day"), ("VJ121A1N", "night"), ("VJ221A1D", "day")]
)
def test_vnp21_and_its_twins(write_vnp21, product, period):
    path = write_vnp21(
        [[15000, 15050, 15100], [15150, 0, 0]],
        qc=[[0xC000, 0x8001, 0x4000], [0xC021, 50, 7]],
        product=product,
    )
    granule = read_granule(path)
    assert (granule.source, granule.period, granule.mean_valid) == (product, period, 301.5)
    assert granule.dropped == {"cloud": 1, "lst_accuracy": 1}
    assert_allclose(granule.observations.value, [300, 301])
    assert_allclose(granule.observations.error, [1, 1.5])
    assert_array_equal(granule.domain, [[1, 1, 1], [1, 1, 0]])
    assert read_granule(path, screen=Screen(clear_only=False, min_accuracy_class=1)).n_kept == 4


def test_other_products_in_the_same_containers_are_refused(write_mod11, write_vnp21):
    lst = np.full((2, 2), 15000)
    with pytest.raises(InputError, match="MOD11A2, which is not supported"):
        read_granule(write_mod11(lst, product="MOD11A2"))
    with pytest.raises(InputError, match="VNP21A2, which is not supported"):
        read_granule(write_vnp21(lst, product="VNP21A2"))


def test_unknown_variable_lists_the_choices(write_mod11):
    with pytest.raises(InputError, match=r"tile\.hdf has no variable 'sst'.*LST_Night_1km"):
        read_granule(write_mod11(np.full((2, 2), 15000)), "sst")


@pytest.mark.parametrize(
    "settings", [{"min_quality": 4}, {"min_quality_level": "4"}, {"min_quality_level": 6}]
)
def test_screen_is_strict(settings):
    with pytest.raises(ValidationError):
        Screen(**settings)
