"""Simulated AppEEARS subsets."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.ingest.inputs import expand_inputs
from spatial_core.ingest.reading import read_granule


@pytest.fixture
def write_layer(write_geotiff):
    def write(layer, values, product="MOD11A1.061", when="doy2020061", left=10):
        tags = {"scale_factor": "0.02", "units": "Kelvin"} if "LST" in layer else {}
        name, fill = f"{product}_{layer}_{when}_aid0001.tif", 0 if tags else -999
        return write_geotiff(
            np.array(values, "i4"), left, 50, 0.01, nodata=fill, name=name, tags=tags
        )

    return write


@pytest.mark.parametrize("when", ["doy2020061", "doy2020061000000", "20200301T000000"])
def test_the_quality_layer_of_the_same_day_is_found(write_layer, when):
    path = write_layer("LST_Day_1km", [[15000, 15050], [0, 0]], when=when)
    write_layer("QC_Day", [[0, 0b10000001], [2, -999]], when=when)
    write_layer("QC_Day", [[3, 3], [3, 3]], when="doy2020062")
    write_layer("QC_Night", [[3, 3], [3, 3]], when=when)
    granule = read_granule(path)
    assert (granule.source, granule.days) == ("MOD11A1", (datetime.date(2020, 3, 1),))
    assert_allclose(granule.observations.value, [300])
    assert_array_equal(granule.domain, [[1, 1], [1, 0]])


def test_the_product_decides_what_the_bits_mean(write_layer):
    path = write_layer("LST_1KM", [[15000, 15050], [0, 0]], "VNP21A1D.002")
    write_layer("QC", [[0, 0xC000], [2, 3]], "VNP21A1D.002")
    assert_allclose(read_granule(path).observations.value, [301])


def test_a_quality_layer_that_is_absent_or_elsewhere(write_layer):
    path = write_layer("LST_Day_1km", np.full((2, 2), 15000))
    with pytest.warns(SpatialCoreWarning, match="no quality field"):
        read_granule(path)
    write_layer("QC_Day", np.zeros((2, 2)), left=11)
    with pytest.raises(InputError, match=r"QC_Day.* does not have the cells"):
        read_granule(path)


def test_a_folder_gives_one_layer_of_each_granule(write_layer, tmp_path):
    layers = ("LST_Day_1km", "LST_Night_1km", "QC_Day", "Day_view_time")
    day, night, *_ = paths = [write_layer(layer, np.ones((2, 2))) for layer in layers]
    assert expand_inputs([tmp_path]) == expand_inputs(paths) == [day]
    assert expand_inputs([tmp_path], "LST_Night_1km") == [night]


def test_layers_from_another_converter_are_told_apart(write_geotiff, tmp_path):
    for layer, values in {"LST_Day_1km": 300.5, "LST_Night_1km": 280.5, "QC_Day": [0, 129]}.items():
        write_geotiff(np.full((2, 2), values), 0, 2, 1, name=f"MOD11A1.A2020061.{layer}.tif")
    (granule,) = map(read_granule, expand_inputs([tmp_path]))
    assert (granule.period, granule.mean_valid, granule.n_kept) == ("day", 300.5, 2)
