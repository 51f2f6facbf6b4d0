"""Finding inputs, bad files, and DataFrames."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spatial_core.errors import InputError
from spatial_core.ingest.reading import expand_inputs, read_granule


def test_folders_and_patterns(write_mod11, tmp_path):
    tile = write_mod11(np.full((2, 2), 15000))
    folder = tmp_path / "année [2020]"
    (folder / "day 1").mkdir(parents=True)
    unlabelled = shutil.copy(tile, folder / "day 1" / "download")
    (folder / "failed.nc").touch()
    (folder / "tile.hdf.xml").write_text("<metadata/>")
    assert expand_inputs([folder]) == [unlabelled, folder / "failed.nc"]
    assert expand_inputs([f"{tmp_path}/*.hdf", tile]) == [tile]
    assert read_granule(unlabelled).reader == "mod11"


def test_inputs_that_name_nothing(tmp_path):
    with pytest.raises(InputError, match="matches no file"):
        expand_inputs([tmp_path / "*.nc"])
    with pytest.raises(InputError, match="holds no netCDF or HDF file"):
        expand_inputs([tmp_path])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"<html>Please log in</html>", "is not a netCDF or HDF file"),
        (b"\x89HDF\r\n\x1a\n" + bytes(50), "is truncated"),
        (b"\x0e\x03\x13\x01", "is truncated"),
        (b"CDF\x01\0\0", "is truncated"),
    ],
)
def test_bad_files_are_named_with_the_cause(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "bad.nc").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.nc {cause}"):
        read_granule(tmp_path / "bad.nc")


def test_a_small_file_that_declares_a_huge_array(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("x", 100_000)
        file.createDimension("y", 100_000)
        file.createVariable("lst", "f4", ("y", "x"), zlib=True)
    with pytest.raises(InputError, match="10,000,000,000 pixels"):
        read_granule(tmp_path / "huge.nc")


def test_frame_of_points():
    frame = pd.DataFrame(
        {
            "Longitude": [1.0, 2.0, np.nan, 4.0, 5.0],
            "Latitude": 50.0,
            "time": ["2020-03-01T23:30-02:00", "2020-03-01", "2020-03-01", None, "2020-03-01"],
            "sst": [10, 11, 12, 13, np.nan],
            "error": 0.5,
            "ship": "Endurance",
        }
    )
    frame.attrs["units"] = "Celsius"
    granule = read_granule(frame)
    assert (granule.variable, granule.units, granule.quantity) == ("sst", "degC", "sst")
    assert granule.dropped == {"no_position": 1, "no_time": 1}
    assert_array_equal(granule.observations.value, [10, 11])
    assert_array_equal(granule.observations.error, [0.5, 0.5])
    assert granule.time_end == "2020-03-02T01:30:00Z"


def test_frame_with_positions_in_its_index(cube):
    granule = read_granule(cube([[1, 2], [3, 4]], [0, 5], [0, 5], plane=True).to_dataframe())
    assert (granule.crs, granule.spacing, granule.mean_valid) == (None, 5, 2.5)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"value": [1]}, "no positions"),
        ({"x": [0], "y": [0], "a": [1], "b": [2]}, "several variables"),
        ({"x": [0], "y": [0], "value": ["warm"]}, "not numeric"),
        ({"x": [0], "y": [0], "value": [1], "date": ["03/04/2024"]}, "pandas.to_datetime"),
        ({"x": [0], "y": [0], "value": [1], "year": [2024], "day": [3]}, "dates in parts"),
    ],
)
def test_frames_that_are_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        read_granule(pd.DataFrame(columns))
