"""Offsets in the diagnostics, when the days differ in their sources."""

import warnings
from datetime import date

import numpy as np
import pytest
import xarray as xr

import spatial_core
from spatial_core.location import Location
from spatial_core.products.archive.publishing import publish
from spatial_core.products.archive.stac import publish_day

DAYS = [date(2024, 6, day) for day in (1, 2, 3, 4)]
OFFSETS = {DAYS[1]: {"B": 1}, DAYS[2]: {}, DAYS[3]: {"A (day)": 2, "B": 3}}
pytestmark = pytest.mark.usefixtures("one_quicklook")


def test_a_source_keeps_its_place_on_every_day(make_product, tmp_path):
    publish(make_product(days=DAYS, offsets=OFFSETS), Location.parse(tmp_path / "a.zarr"))
    stored = xr.open_zarr(tmp_path / "a.zarr", group="diagnostics")
    assert stored.offset_mean.dims == ("time", "offset_source", "lat", "lon")
    assert stored.offset_name.values.tolist() == [["B", "A (day)"]] * 4
    expected = [[np.nan, np.nan], [1, np.nan], [np.nan, np.nan], [3, 2]]
    np.testing.assert_array_equal(stored.offset_mean[..., 2, 2], expected)


def test_nights_with_other_sources_make_one_cube(make_product, tmp_path):
    for day in DAYS:
        publish_day(make_product(days=[day], offsets=OFFSETS), Location.parse(tmp_path), "sst", day)
    assert spatial_core.open_product(tmp_path, "sst").posterior_mean[:, 2, 2].count() == 4


def test_a_day_with_a_lone_source_has_no_biases(tmp_path):
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 12)
    coordinates = {"time": np.array(DAYS[:2], "M8[ns]"), "lat": axis, "lon": axis}
    first, second = (
        xr.DataArray(axis + rng.normal(0, 0.1, (2, 12, 12)), coordinates)
        .to_dataset(name="simulated")
        .assign_attrs(platform=platform)
        for platform in "AB"
    )
    inputs, out = [first, second.isel(time=[1])], tmp_path / "a.zarr"
    with warnings.catch_warnings(action="ignore", category=spatial_core.SpatialCoreWarning):
        spatial_core.fill(inputs, out=out, engine="multiscale", model={"sweeps": 12}, workers=0)
    stored = xr.open_zarr(out, group="diagnostics")
    assert stored.source_name.values.tolist() == [["", ""], ["A", "B"]]
    assert stored.source_noise_sd.notnull().values.tolist() == [[False, False], [True, True]]
