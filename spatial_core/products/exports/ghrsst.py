"""One day of SST with the variables of a GHRSST Level-4 file."""

import json
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.problem import ICE_EDGE, ICE_FRACTION
from spatial_core.products.archive.writing import CHUNK_SIDE
from spatial_core.products.exports.ordering import sorted_along

_WATER, _LAND, _SEA_ICE, _NO_FLAG = 1, 2, 8, -128
_ZERO_CELSIUS, _STEP_KELVIN, _MOST_STEPS = 273.15, 0.01, 32767


def write(dataset: xr.Dataset, path: Path) -> None:
    mean = dataset.posterior_mean
    is_sst = mean.attrs.get("standard_name") == "sea_surface_temperature"
    if not is_sst or mean.attrs.get("units") not in ("K", "degC") or "lat" not in dataset.dims:
        raise InputError(
            "The ghrsst format is for SST in kelvin or Celsius on a longitude-latitude grid. "
            "Export this product as netcdf."
        )
    day = sorted_along(sorted_along(_within_180(dataset.reset_coords(drop=True)), "lat"), "lon")
    day = day.chunk({"lat": CHUNK_SIDE, "lon": CHUNK_SIDE})
    celsius = day.posterior_mean.data - (_ZERO_CELSIUS if mean.units == "K" else 0)
    # Only a sea mask says that the other cells are land.
    settings = json.loads(day.attrs.get("provenance", "{}")).get("settings", {})
    outside = _LAND if settings.get("mask", {}).get("kind") == "sea" else _NO_FLAG
    flags = np.where(np.isfinite(celsius), _WATER, outside)
    fraction = day[ICE_FRACTION].data if ICE_FRACTION in day else np.full_like(celsius, np.nan)
    flags = np.where(fraction >= ICE_EDGE, flags | _SEA_ICE, flags).astype(np.int8)
    percent = np.where(np.isnan(fraction), _NO_FLAG, np.rint(100 * fraction)).astype(np.int8)

    dims, no_flag = mean.dims, {"_FillValue": np.int8(_NO_FLAG)}
    ice = {
        "long_name": "sea ice area fraction",
        "standard_name": "sea_ice_area_fraction",
        "units": "1",
        "scale_factor": np.float32(0.01),
        "add_offset": np.float32(0),
        "comment": f"Missing where no input reported it. The mask flags {ICE_EDGE:g} or more.",
        "coverage_content_type": "auxiliaryInformation",
    }
    mask = {
        "long_name": "sea/land field composite mask",
        "standard_name": "status_flag",
        "flag_masks": np.array([1, 2, 4, 8, 16], np.int8),
        "flag_meanings": "water land optional_lake_surface sea_ice optional_river_surface",
        "coverage_content_type": "referenceInformation",
    }
    variables = {
        "analysed_sst": _packed(mean, celsius, _ZERO_CELSIUS, "analysed sea surface temperature"),
        "analysis_error": _packed(
            day.posterior_sd,
            day.posterior_sd.data,
            0,
            "estimated error standard deviation of analysed_sst",
        ),
        "sea_ice_fraction": (dims, percent, ice | no_flag),
        "mask": (dims, flags, mask | no_flag),
    }
    noon = day.time.to_numpy() + np.timedelta64(12, "h")
    time = ("time", noon, day.time.attrs | {"long_name": "reference time of sst field"})
    axes = {"time": time, "lat": day.lat.variable, "lon": day.lon.variable}
    extra = {"processing_level": "L4", "gds_version_id": "2.0", "cdm_data_type": "grid"}
    layout = {"zlib": True, "chunksizes": celsius.chunksize}
    encoding: dict[str, dict[str, Any]] = {name: dict(layout) for name in variables}
    encoding |= {axis: {"_FillValue": None} for axis in ("lat", "lon")}
    encoding["time"] = {"units": "seconds since 1981-01-01", "calendar": "standard", "dtype": "i4"}
    # One chunk at a time, so that no thread is still writing when a value is refused.
    with dask.config.set(scheduler="synchronous"):
        xr.Dataset(variables, axes, day.attrs | extra).to_netcdf(
            path, format="NETCDF4_CLASSIC", engine="netcdf4", encoding=encoding
        )


def _within_180(day: xr.Dataset) -> xr.Dataset:
    """Wrap longitudes into -180 to 180, unless that would cut a regional map in two."""
    lon = day.lon.to_numpy()
    wrapped = np.where(lon >= 180, lon - 360, lon)
    if np.allclose(np.diff(np.sort(wrapped)), abs(lon[1] - lon[0]), rtol=0.1):
        return day.assign_coords(lon=day.lon.copy(data=wrapped))
    return day


def _in_steps(values: np.ndarray, variable: str) -> np.ndarray:
    if (np.abs(values) > _MOST_STEPS * _STEP_KELVIN).any():
        raise InputError(f"{variable} has values that no SST can have. Check the input's units.")
    return np.nan_to_num(np.rint(values / _STEP_KELVIN), nan=-_MOST_STEPS - 1).astype(np.int16)


def _packed(like: xr.DataArray, values: da.Array, offset: float, long_name: str) -> xr.Variable:
    steps = values.map_blocks(_in_steps, variable=like.name, dtype=np.int16)
    kept = ("standard_name", "units_metadata", "comment", "coverage_content_type")
    attributes = {key: like.attrs[key] for key in kept} | {
        "long_name": long_name,
        "units": "kelvin",
        "scale_factor": np.float32(_STEP_KELVIN),
        "add_offset": np.float32(offset),
        "_FillValue": np.int16(-_MOST_STEPS - 1),
    }
    return xr.Variable(like.dims, steps, attributes)
