"""Sea ice from granules and charts, and physical ranges from names."""

from datetime import date
from math import inf

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import CRS, Transformer

from spatial_core import InputError
from spatial_core.errors import SpatialCoreWarning
from spatial_core.ingest.formats.opening import open_contents
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.store.observations import Damaged, ObservationStore
from spatial_core.planning.ice import charts
from spatial_core.planning.physical_ranges import physical_range
from spatial_core.planning.plan import plan

DAY = date(2020, 3, 1)
LON, LAT = np.meshgrid(np.arange(20) / 10 + 0.05, np.arange(10) / 10 + 72.05)
BOX = {"bbox": (0, 72, 2, 73), "resolution": 0.1, "mask": "none"}
WEST = LON < 1
OBPG_FLAGS = {"flag_masks": [2, 4], "flag_meanings": "SEAICE CLDICE"}


@pytest.fixture
def swath(write_l2p):
    """SST lies only in the east. Each layer is its values and its attributes."""

    def write(name="a.nc", start="2020-03-01T12:00", lon=LON, lat=LAT, **layers):
        path = write_l2p(np.where(WEST, -32768, 100 * LON), lon, lat, name=name, start=start)
        with netCDF4.Dataset(path, "a") as file:
            for key, (values, attributes) in layers.items():
                dtype = "i2" if "flags" in key else "f4"
                fill = attributes.pop("_FillValue", None)
                layer = file.createVariable(key, dtype, ("time", "nj", "ni"), fill_value=fill)
                layer.setncatts(attributes)
                layer[0] = values
        return read_granule(path)

    return write


def fraction(planned, day=DAY):
    return planned.ice[day].fraction[np.argsort(planned.grid.y)]


@pytest.mark.parametrize(
    ("layer", "expected"),
    [
        ({"sea_ice_fraction": (0.6 * WEST, {"units": "1"})}, 0.6),
        ({"sea_ice_fraction": (60 * WEST, {"units": "percent"})}, 0.6),
        ({"l2p_flags": (4 * WEST + 512, {})}, 1),
        ({"l2_flags": (np.where(WEST, 2, 4), OBPG_FLAGS)}, 1),
    ],
)
def test_a_granules_ice_is_read_where_it_has_no_sst_and_is_stored(swath, tmp_path, layer, expected):
    granule = swath(**layer)
    stored = ObservationStore(str(tmp_path / "store")).write(granule)
    for each in (granule, stored):
        planned = plan([each], **BOX)
        np.testing.assert_allclose(fraction(planned), expected * WEST, atol=1e-6)
        assert planned.ice[DAY].freezing == pytest.approx(271.35)
    assert plan([granule], **BOX | {"resolution": 0.02}).ice[DAY].fraction.mean() == pytest.approx(
        expected / 2
    )
    assert not plan([granule], ice="none", **BOX).ice
    next((tmp_path / "store").rglob("ice_percent/c/0")).unlink()
    with pytest.raises(Damaged):
        plan([stored], **BOX)


def test_fills_and_land_are_no_ice(swath):
    flags = np.where(LAT < 72.5, -1, 6) * WEST
    assert swath(l2p_flags=(flags, {"_FillValue": -1})).ice is None


def test_a_day_without_a_report_takes_a_recent_one(swath):
    granules = [swath(sea_ice_fraction=(1.0 * WEST, {}))]
    granules += [swath(f"{day}.nc", f"2020-03-0{day}T12:00") for day in (3, 9)]
    assert sorted(plan(granules, **BOX).ice) == [DAY, date(2020, 3, 3)]


def test_brackish_water_freezes_warmer(swath):
    granule = swath(lon=LON + 20, lat=LAT - 10, sea_ice_fraction=(1.0 * WEST, {}))
    assert plan([granule], bbox=(20, 62, 22, 63), resolution=0.1).ice[DAY].freezing.min() > 272.9


def polar_chart(path, whole, attributes, dtype, days=2):
    """Ice of 80%, and 10% less each day, north of 75°N; a pole hole; an island at the edge."""
    axis = np.arange(-2e6, 2e6, 25e3)
    lon, lat = Transformer.from_crs(3413, 4326, always_xy=True).transform(*np.meshgrid(axis, axis))
    values = np.array([whole * (0.8 - 0.1 * day) * (lat > 75) for day in range(days)])
    values[:, lat > 87] = 251 if whole < 1000 else 2510
    values[:, (abs(lon) < 1) & (abs(lat - 73) < 0.2)] = 254 if whole < 1000 else 2540
    stored = (np.rint(values) if whole > 1 else values).astype(dtype)
    xr.Dataset(
        {
            "conc": (("time", "y", "x"), stored, attributes | {"grid_mapping": "crs"}),
            "crs": ((), 0, CRS(3413).to_cf()),
        },
        {"time": pd.date_range(DAY, periods=days), "x": axis, "y": axis},
    ).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("whole", "attributes", "dtype"),
    [
        (100, {"scale_factor": 0.01, "flag_values": np.uint8([251, 254])}, "u1"),
        (250, {"scale_factor": 0.004}, "u1"),
        (100, {"units": "%"}, "f4"),
        (1, {}, "f4"),
        (1000, {}, "u2"),
    ],
)
def test_a_polar_chart_gives_each_day_its_ice_across_flags_and_the_pole_hole(
    swath, tmp_path, whole, attributes, dtype
):
    chart = polar_chart(tmp_path / "ice.nc", whole, attributes, dtype)
    granules = [swath(), swath("b.nc", "2020-03-02T12:00")]
    planned = plan(granules, ice=chart, bbox=(-2, 72, 2, 90), resolution=0.25, mask="none")
    latitude = np.sort(planned.grid.y)
    for day, cover in ((DAY, 0.8), (date(2020, 3, 2), 0.7)):
        np.testing.assert_allclose(fraction(planned, day)[latitude > 75.5], cover, atol=1e-6)
        assert (fraction(planned, day)[latitude < 74.5] == 0).all()


def test_a_chart_that_is_late_stale_or_no_ice_is_reported(swath, tmp_path):
    chart = polar_chart(tmp_path / "ice.nc", 100, {}, "u1", days=1)
    with pytest.warns(SpatialCoreWarning, match="up to 2 days away"):
        late = plan([swath("b.nc", "2020-03-03T12:00")], ice=chart, **BOX)
    assert late.settings["ice"]["days_lacking"] == ["2020-03-03"]
    with pytest.raises(InputError, match=r"ice\.nc has no ice within 7 days of 2020-04-01"):
        plan([swath("c.nc", "2020-04-01T12:00")], ice=chart, **BOX)
    with pytest.raises(InputError, match="in K, which is no ice concentration"):
        plan([swath()], ice=polar_chart(tmp_path / "t.nc", 100, {"units": "K"}, "f4"), **BOX)


@pytest.mark.filterwarnings("error::spatial_core.errors.SpatialCoreWarning")
@pytest.mark.parametrize("read_whole", [True, False])
def test_an_analysis_with_blank_ice_over_open_water_reports_no_ice(
    swath, tmp_path, monkeypatch, read_whole
):
    if not read_whole:
        monkeypatch.setattr(charts, "_MOST_READ_WHOLE", 0)
        monkeypatch.setattr(charts, "from_raster", in_this_process)
    lon, lat = np.arange(-5, 5, 0.5), np.arange(70, 90, 0.5)
    north = np.broadcast_to(lat[None, :, None], (1, lat.size, lon.size))
    ice = np.where((north > 80) & (north < 87), 0.9, np.nan)
    dims, chart = ("time", "lat", "lon"), tmp_path / "l4.nc"
    xr.Dataset(
        {"analysed_sst": (dims, 272 + 0 * north, {"units": "K"}), "sea_ice_fraction": (dims, ice)},
        {"time": pd.date_range(DAY, periods=1), "lat": lat, "lon": lon},
    ).to_netcdf(chart)
    assert (fraction(plan([swath()], ice=chart, **BOX)) == 0).all()
    polar = fraction(plan([swath()], ice=chart, bbox=(0, 72, 2, 89), resolution=1, mask="none"))
    np.testing.assert_allclose(polar[9 : None if read_whole else 14], 0.9, atol=1e-6)


def in_this_process(path, produce, *arguments):
    with open_contents(path, path, Hints()) as contents:
        yield from produce(contents, *arguments)


def named(variable, **attributes):
    coordinates = {"lat": [0.0, 1.0], "lon": [0.0, 1.0]}
    return read_granule(xr.DataArray(np.eye(2), coordinates, name=variable, attrs=attributes))


def test_ice_is_refused_for_another_quantity():
    with pytest.raises(InputError, match="ice informs only a sea surface temperature"):
        plan([named("chlor_a")], date=DAY, ice="ice.nc", mask="none")


CHLOROPHYLL = "mass_concentration_of_chlorophyll_a_in_sea_water"


@pytest.mark.parametrize(
    ("variable", "attributes", "expected"),
    [
        ("sst", {"units": "degC"}, (-2, inf)),
        ("sst", {"units": "Fahrenheit"}, (28.4, inf)),
        ("t", {"units": "K", "standard_name": "sea_water_temperature"}, (271.15, inf)),
        ("sst_anomaly", {"units": "degC", "standard_name": "sea_surface_temperature"}, None),
        ("lst", {"units": "degC"}, None),
        ("chlor_a", {}, (0, inf)),
        ("c", {"standard_name": CHLOROPHYLL}, (0, inf)),
        ("log10_chl", {"standard_name": CHLOROPHYLL}, None),
        ("chlor_a", {"units": "log10(mg m-3)"}, None),
        ("cover", {"standard_name": "cloud_area_fraction", "units": "%"}, (0, 100)),
        ("v", {"standard_name": "normalized_difference_vegetation_index"}, (-1, 1)),
    ],
)
def test_a_range_is_known_from_names_and_units(variable, attributes, expected):
    granule = named(variable, **attributes)
    found = physical_range(granule, granule.units)
    assert (found and (found.lower, found.upper)) == (expected and pytest.approx(expected))


def test_a_real_microwave_swath_flags_the_antarctic_pack(data_dir):
    ice = read_granule(next((data_dir / "granules/ghrsst_l2p").glob("SS_AMSR2*"))).ice
    assert (
        np.count_nonzero(ice.percent) == 48623 and np.quantile(ice.y[ice.percent > 0], 0.99) < -55
    )
