"""Builders of simulated inputs a few pixels wide, in the real formats."""

import warnings

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyhdf.SD import SD, SDC

from spatial_core.ingest.reading import read_granule

TILE_METRES = 1111950.519767
CELL_METRES = TILE_METRES / 1200


@pytest.fixture(autouse=True)
def _quiet_about_missing_quality():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*has no quality field")
        yield


@pytest.fixture
def write_l2p(tmp_path):
    """SST is given packed: 273.15 K + `scale` each. So are `dtime` (0.25 s) and `bias` (0.01 K)."""

    def write(
        sst, lon, lat, *, name="swath.nc", start="2020-03-01T12:00", scale=0.01, fill=-32768,
        quality=5, dtime=0, bias=0, sd=-50,
    ):  # fmt: skip
        shape = np.shape(sst)
        with netCDF4.Dataset(tmp_path / name, "w") as file:
            file.setncatts({"sensor": "VIIRS", "platform": "N20"})
            for dimension, size in zip(("time", "nj", "ni"), (1, *shape), strict=True):
                file.createDimension(dimension, size)

            def add(key, values, dtype, missing, dimensions=("time", "nj", "ni"), **attributes):
                variable = file.createVariable(key, dtype, dimensions, fill_value=missing)
                variable.setncatts(attributes)
                variable.set_auto_maskandscale(False)
                variable[:] = np.broadcast_to(values, variable.shape)

            seconds = (np.datetime64(start, "s") - np.datetime64("1981-01-01")).astype(int)
            add("time", seconds, "i4", None, ("time",), units="seconds since 1981-01-01 00:00:00")
            add("lon", lon, "f4", -999, ("nj", "ni"))
            add("lat", lat, "f4", -999, ("nj", "ni"))
            add(
                "sea_surface_temperature", sst, "i2", fill, units="kelvin",
                scale_factor=np.float32(scale), add_offset=np.float32(273.15),
                valid_min=np.int16(-1000), valid_max=np.int16(10000),
            )  # fmt: skip
            add("sst_dtime", dtime, "i2", -32768, scale_factor=0.25)
            add("sses_bias", bias, "i1", -128, scale_factor=0.01)
            add("sses_standard_deviation", sd, "i1", -128, scale_factor=0.01, add_offset=1.0)
            if quality is not None:
                add("quality_level", quality, "i1", -1)
        return tmp_path / name

    return write


def _structure(shape, h, v, column):
    left, top = (h - 18) * TILE_METRES + column * CELL_METRES, (9 - v) * TILE_METRES
    right, bottom = left + shape[1] * CELL_METRES, top - shape[0] * CELL_METRES
    return (
        f"GROUP=GRID_1\n\tXDim={shape[1]}\n\tYDim={shape[0]}\n"
        f"\tUpperLeftPointMtrs=({left:f},{top:f})\n\tLowerRightMtrs=({right:f},{bottom:f})\n"
        "\tProjection=GCTP_SNSOID\n\tProjParams=(6371007.181000,0,0,0)\nEND_GROUP=GRID_1\n"
    )


@pytest.fixture
def write_mod11(tmp_path):
    """The top of tile (h, v) from `column` on. LST is packed at 0.02 K; nights are 20 K colder."""

    def write(lst, qc=0, *, name="tile.hdf", product="MOD11A1", h=18, v=4, column=0, view_time=105):
        lst = np.array(lst)
        file = SD(str(tmp_path / name), SDC.WRITE | SDC.CREATE)
        inventory = "".join(
            f'OBJECT = {key}\n NUM_VAL = 1\n VALUE = "{value}"\nEND_OBJECT = {key}\n'
            for key, value in (("SHORTNAME", product), ("RANGEBEGINNINGDATE", "2020-03-01"))
        )
        setattr(file, "CoreMetadata.0", inventory)
        setattr(file, "StructMetadata.0", _structure(lst.shape, h, v, column))

        def add(key, values, wide=False, **attributes):
            dataset = file.create(key, SDC.UINT16 if wide else SDC.UINT8, lst.shape)
            dataset[:] = np.broadcast_to(values, lst.shape).astype("u2" if wide else "u1")
            for attribute, value in attributes.items():
                setattr(dataset, attribute, value)
            dataset.endaccess()

        packing = {"scale_factor": "0.02", "valid_range": [7500, 65535], "units": "K"}
        for period, values in (("Day", lst), ("Night", np.maximum(lst - 1000, 0))):
            add(f"LST_{period}_1km", values, wide=True, **packing)
            add(f"QC_{period}", qc, scale_factor="n/a")
            add(f"{period}_view_time", view_time, scale_factor=0.1, valid_range=[0, 240])
        add("Emis_31", 245, scale_factor=0.002, add_offset=0.49)
        add("Day_view_angl", 0, scale_factor=1.0, add_offset=-65.0)
        file.end()
        return tmp_path / name

    return write


@pytest.fixture
def write_vnp21(tmp_path):
    def write(lst, qc=0xC000, *, product="VNP21A1D"):
        lst, path = np.array(lst, "u2"), tmp_path / f"{product}.h5"
        with h5py.File(path, "w") as file:
            file.attrs["ShortName"] = np.bytes_(product)
            file.attrs["RangeBeginningDate"] = np.bytes_("2020-03-01")
            file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(_structure(lst.shape, 18, 4, 0))
            fields = file.create_group("HDFEOS/GRIDS/VIIRS_Grid_Daily_1km_LST21/Data Fields")
            fields["LST_1KM"] = lst
            fields["LST_1KM"].attrs.update(scale_factor=[0.02], _Fillvalue=[0], units=b"K")
            fields["QC"] = np.broadcast_to(qc, lst.shape).astype("u2")
            fields["QC"].attrs["_Fillvalue"] = b"n/a"
        return path

    return write


@pytest.fixture
def cube():
    """A DataArray of one or more days from 1 March 2020, on lon/lat or on a plane."""

    def build(values, x, y, *, name="lst", units="K", plane=False):
        values = np.array(values, float, ndmin=3)
        days = pd.date_range("2020-03-01", periods=len(values))
        across, along = ("x", "y") if plane else ("lon", "lat")
        coordinates = {"time": days, along: np.asarray(y), across: np.asarray(x)}
        return xr.DataArray(values, coordinates, list(coordinates), name, {"units": units})

    return build


@pytest.fixture
def gridded(cube):
    """Like `cube`, but read as a granule."""
    return lambda *arguments, **options: read_granule(cube(*arguments, **options))


@pytest.fixture
def write_geotiff(tmp_path):
    def write(values, left, top, step, *, crs="EPSG:4326", nodata=None, name="raster.tif"):
        values = np.asarray(values)
        with rasterio.open(
            tmp_path / name, "w", driver="GTiff", height=values.shape[0], width=values.shape[1],
            count=1, dtype=values.dtype, crs=crs, nodata=nodata,
            transform=rasterio.Affine(step, 0, left, 0, -step, top),
        ) as file:  # fmt: skip
            file.write(values, 1)
        return tmp_path / name

    return write
