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
        warnings.filterwarnings("ignore", message=".*claims kelvin")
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
def write_hdf4(tmp_path):
    """`fields` are arrays with their attributes; by default they are the top of tile h18v04."""

    def write(fields, product, structure=None, name=None, **inventory):
        path = tmp_path / (name or f"{product}.hdf")
        file = SD(str(path), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
        inventory |= {"SHORTNAME": product, "RANGEBEGINNINGDATE": "2020-03-01"}
        entry = 'OBJECT = {0}\n NUM_VAL = 1\n VALUE = "{1}"\nEND_OBJECT = {0}\n'
        setattr(file, "CoreMetadata.0", "".join(entry.format(*item) for item in inventory.items()))
        shape = next(iter(fields.values()))[0].shape
        setattr(
            file,
            "StructMetadata.0",
            _structure(shape, 18, 4, 0) if structure is None else structure + " ",
        )
        for key, (values, attributes) in fields.items():
            dataset = file.create(key, getattr(SDC, values.dtype.name.upper()), values.shape)
            dataset[:] = values
            for attribute, value in attributes.items():
                setattr(dataset, attribute, value)
            dataset.endaccess()
        file.end()
        return path

    return write


@pytest.fixture
def write_obpg(tmp_path):
    """A Level-2 swath. SST is given packed at 0.005 °C."""

    def write(fields, lon, lat, *, days=61, columns=None, name="obpg.nc"):
        lines, pixels = np.shape(next(iter(fields.values())))
        with netCDF4.Dataset(tmp_path / name, "w") as file:
            file.setncatts({"instrument": "MODIS", "platform": "Aqua"})
            sizes = {
                "number_of_lines": lines,
                "pixels_per_line": pixels,
                "pixel_control_points": np.shape(lon)[1],
            }
            line, pixel, point = (file.createDimension(*item).name for item in sizes.items())

            def add(key, dtype, dimensions, values, missing=None, **attributes):
                variable = file.createVariable(key, dtype, dimensions, fill_value=missing)
                variable.setncatts(attributes)
                variable.set_auto_maskandscale(False)
                variable[:] = np.broadcast_to(values, variable.shape)

            for key, values in {"year": 2020, "day": days, "msec": 3_600_000}.items():
                add(f"scan_line_attributes/{key}", "i4", (line,), values)
            add("navigation_data/longitude", "f4", (line, point), lon)
            add("navigation_data/latitude", "f4", (line, point), lat)
            add("navigation_data/cntl_pt_cols", "i4", (point,), columns or np.arange(pixels) + 1)
            for key, values in fields.items():
                dtype = {"sst": "i2", "qual_sst": "i1", "l2_flags": "i4"}.get(key, "f4")
                packing = {"missing": -32767, "scale_factor": 0.005, "units": "degree_C"}
                add(
                    f"geophysical_data/{key}",
                    dtype,
                    (line, pixel),
                    values,
                    **(packing if key == "sst" else {}),
                )
        return tmp_path / name

    return write


@pytest.fixture
def write_mod11(write_hdf4):
    """The top of tile (h, v) from `column` on. LST is packed at 0.02 K; nights are 20 K colder."""

    def write(
        lst, qc=0, *, name="tile.hdf", product="MOD11A1", h=18, v=4, column=0, view_time=105,
        last_day="2020-03-01",
    ):  # fmt: skip
        lst, fields = np.array(lst), {}

        def add(key, values, dtype="u1", **attributes):
            fields[key] = np.broadcast_to(values, lst.shape).astype(dtype), attributes

        packing = {"scale_factor": "0.02", "valid_range": [7500, 65535], "units": "K"}
        for period, values in (("Day", lst), ("Night", np.maximum(lst - 1000, 0))):
            add(f"LST_{period}_1km", values, "u2", **packing)
            add(f"QC_{period}", qc, scale_factor="n/a")
            add(f"{period}_view_time", view_time, scale_factor=0.1, valid_range=[0, 240])
        add("Emis_31", 245, scale_factor=0.002, add_offset=0.49)
        add("Day_view_angl", 0, scale_factor=1.0, add_offset=-65.0)
        structure = _structure(lst.shape, h, v, column)
        return write_hdf4(fields, product, structure, name, RANGEENDINGDATE=last_day)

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
    def write(
        values, left, top, step, *, crs="EPSG:4326", nodata=None, name="raster.tif", tags=None,
        descriptions=None, turn=0,
    ):  # fmt: skip
        bands = np.array(values, ndmin=3)
        transform = rasterio.Affine(step, 0, left, 0, -step, top) @ rasterio.Affine.rotation(turn)
        with rasterio.open(
            tmp_path / name, "w", driver="GTiff", height=bands.shape[1], width=bands.shape[2],
            count=len(bands), dtype=bands.dtype, crs=crs, nodata=nodata, transform=transform,
        ) as file:  # fmt: skip
            file.write(bands)
            file.update_tags(**tags or {})
            file.descriptions = descriptions or file.descriptions
        return tmp_path / name

    return write
