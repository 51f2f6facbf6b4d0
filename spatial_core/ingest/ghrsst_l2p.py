"""GHRSST Level-2P swaths of sea surface temperature: VIIRS, MODIS, AMSR2 and others."""

import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.ingest.assembly import assemble, folder_name, require_readable_size
from spatial_core.ingest.netcdf import decode_times, layer_of
from spatial_core.ingest.packing import Layer, text
from spatial_core.ingest.places import LONLAT, swath_spacing
from spatial_core.ingest.quantities import canonical_units, choose_variable
from spatial_core.ingest.record import Description, Granule, Observations
from spatial_core.ingest.screens import Screen, warn_unscreened

SST = "sea_surface_temperature"


def recognises(dataset: xr.Dataset) -> bool:
    return (
        {SST, "lon", "lat", "time"} <= set(dataset.variables)
        and dataset["lat"].ndim == 2
        and dataset["time"].size == 1
    )


def read(
    dataset: xr.Dataset, name: str, sha256: str, variable: str | None, screen: Screen
) -> Granule:
    swath = dataset["lat"].dims
    fields = [
        str(key)
        for key, array in dataset.data_vars.items()
        if set(array.dims) - {"time"} == set(swath) and key not in ("lon", "lat")
    ]
    variable = choose_variable(name, variable, fields)
    require_readable_size(name, dataset[variable].size)

    def layer(key: str) -> Layer:
        stored = layer_of(dataset[key].transpose(..., *swath))
        return Layer(stored.raw.reshape(dataset["lat"].shape), stored.attributes)

    measured = layer(variable)
    valid = measured.valid()

    def optional(key: str) -> np.ndarray:
        if key not in dataset:
            return np.full(np.count_nonzero(valid), np.nan, np.float32)
        return layer(key).decoded(valid).astype(np.float32)

    reference = decode_times(name, dataset["time"]).ravel()
    if np.isnat(reference[0]):
        raise InputError(f"{name} has no reference time, so its day is unknown. Download it again.")
    seconds = np.floor(np.nan_to_num(optional("sst_dtime"))).astype("timedelta64[s]")
    lon, lat = (layer(key).decoded().astype(np.float32) for key in ("lon", "lat"))

    rejected, applied = {}, {}
    if "quality_level" in dataset:
        rejected["quality_level"] = poor_quality(layer("quality_level").raw[valid], screen)
        applied = screen.subset("min_quality_level")
    else:
        warn_unscreened(name)
    is_sst = variable == SST
    if is_sst and "sses_bias" in dataset:
        applied |= screen.subset("subtract_bias")

    value = measured.decoded(valid)
    error = optional("sses_standard_deviation") if is_sst else np.full(value.size, np.nan)
    return assemble(
        Description(
            name=name,
            sha256=sha256,
            reader="ghrsst_l2p",
            source=source_of(dataset, "ghrsst"),
            variable=variable,
            units=canonical_units(text(measured.attributes.get("units"))),
            quantity="sst" if is_sst else "other",
            crs=LONLAT,
            spacing=swath_spacing(lon, lat),
            screen=applied,
        ),
        Observations(lon[valid], lat[valid], reference[0] + seconds, value, error),
        rejected,
        stated_times=reference,
        bias=optional("sses_bias") if applied.get("subtract_bias") else None,
    )


def poor_quality(level: np.ndarray, screen: Screen) -> np.ndarray:
    # Fills lie on either side of the scale, depending on the producer's integer type.
    return ~((level >= screen.min_quality_level) & (level <= 5))


def source_of(dataset: xr.Dataset, default: str) -> str:
    sensor = text(dataset.attrs.get("sensor", dataset.attrs.get("instrument")))
    return folder_name(f"{sensor} {text(dataset.attrs.get('platform'))}".strip() or default)
