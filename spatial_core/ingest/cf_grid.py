"""CF netCDF files and xarray objects: grids, or points where there are no even axes."""

import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.ingest.assembly import assemble, content_sha256, require_readable_size
from spatial_core.ingest.cf_axes import Placement, find_coordinate, mappable_variables, place
from spatial_core.ingest.cf_quality import assess, is_quality_layer
from spatial_core.ingest.ghrsst_l2p import source_of
from spatial_core.ingest.netcdf import decode_times, layer_of
from spatial_core.ingest.packing import RANGE_KEYS, Layer, has_stale_range, text
from spatial_core.ingest.places import point_spacing
from spatial_core.ingest.quantities import (
    canonical_units,
    choose_variable,
    period_of,
    quantity_of,
)
from spatial_core.ingest.record import UNDATED, Description, Granule, Observations
from spatial_core.ingest.screens import Screen


def read_array(array: xr.DataArray, variable: str | None, screen: Screen) -> Granule:
    own_name = str(array.name if array.name is not None else variable or "value")
    name = f"DataArray {own_name!r}"
    if has_stale_range(array.to_numpy(), array.attrs, array.encoding):
        _warn(f"{name}: its valid range is in packed units that no longer apply, and is ignored.")
        array = array.copy(deep=False)
        array.attrs = {key: item for key, item in array.attrs.items() if key not in RANGE_KEYS}
    dataset = array.drop_vars(own_name, errors="ignore").to_dataset(name=own_name)
    granule = read(dataset, name, "", variable, screen, reader="xarray")
    label = f"{own_name} {granule.units} {granule.crs} {array.shape} {granule.days}"
    return replace(granule, sha256=content_sha256(label, *vars(granule.observations).values()))


def read(
    dataset: xr.Dataset,
    name: str,
    sha256: str,
    variable: str | None,
    screen: Screen,
    reader: str = "cf_grid",
) -> Granule:
    variable = select_variable(dataset, name, variable)
    require_readable_size(name, dataset[variable].size)
    placement = place(dataset, variable, name)
    time = _times(dataset, variable, name)
    stated_times = np.array([], "datetime64[s]") if time is None else np.unique(time)
    if time is None:
        time = xr.DataArray(UNDATED)
    dimensions = _ordered_dimensions(dataset[variable], name, time, placement)

    def layer(key: str) -> Layer:
        stored = layer_of(dataset[key])
        order = dataset[key].get_axis_num(dimensions)
        return Layer(stored.raw.transpose(order), stored.attributes)

    measured = layer(variable)
    valid = measured.valid()

    def at_valid(coordinate: xr.DataArray) -> np.ndarray:
        spread = coordinate.variable.set_dims(dict(zip(dimensions, valid.shape, strict=True)))
        return spread.to_numpy()[valid]

    x, y = at_valid(placement.x), at_valid(placement.y)
    quality = assess(dataset, variable, name, screen, valid, layer)
    error = np.full(x.size, np.nan, np.float32) if quality.error is None else quality.error
    grid, crs = placement.grid, placement.crs
    domain = None
    if quality.domain is not None and grid is not None:
        domain = np.logical_or.reduce(quality.domain.reshape(-1, *grid.shape))
    if grid is None and placement.x.dims != placement.y.dims and x.size > 1:
        _warn(f"{name}: the axes are not evenly spaced, so its cells are treated as points.")

    labels = {key: text(item) for key, item in dataset[variable].attrs.items()}
    quantity = quantity_of(variable, labels.get("standard_name", ""), labels.get("long_name", ""))
    return assemble(
        Description(
            name=name,
            sha256=sha256,
            reader=reader,
            source=source_of(dataset, reader),
            variable=variable,
            units=canonical_units(labels.get("units", "")),
            quantity=quantity,
            crs=crs,
            grid=grid,
            spacing=None if grid else point_spacing(x, y, crs is not None and crs.is_geographic),
            period=period_of(variable) if quantity == "lst" else None,
            screen=quality.applied,
        ),
        Observations(x, y, at_valid(time).astype("datetime64[s]"), measured.decoded(valid), error),
        quality.rejected,
        stated_times=stated_times,
        bias=quality.bias,
        domain=domain,
    )


def select_variable(dataset: xr.Dataset, name: str, variable: str | None) -> str:
    offered = mappable_variables(dataset)
    if not offered:
        raise InputError(
            f"{name} has no numeric variable with longitude and latitude, or x and y, beside it; "
            "files that keep them in groups, such as OBPG Level 2, are not supported. Give a "
            "GHRSST L2P granule, a daily land tile or a CF grid."
        )
    if variable is None:
        offered = [key for key in offered if not is_quality_layer(key)] or offered
    return choose_variable(name, variable, offered)


def _ordered_dimensions(
    array: xr.DataArray, name: str, time: xr.DataArray, placement: Placement
) -> list[Hashable]:
    """The variable's dimensions, ending in those of y and x."""
    spatial = list(dict.fromkeys([*placement.y.dims, *placement.x.dims]))
    others = [dimension for dimension in array.dims if dimension not in spatial]
    for dimension in others:
        if array.sizes[dimension] != 1 and dimension not in time.dims:
            raise InputError(
                f"{name}: {array.name} varies along {dimension}, which is neither a place nor a "
                f"date. Select one {dimension}, or give that dimension dates."
            )
    return others + spatial


def _times(dataset: xr.Dataset, variable: str, name: str) -> xr.DataArray | None:
    coordinate = find_coordinate(dataset, variable, "time")
    if coordinate is None and "time" in dataset.variables and dataset["time"].size == 1:
        coordinate = dataset["time"].squeeze()
    if coordinate is not None:
        times = decode_times(name, coordinate).reshape(coordinate.shape)
        return xr.DataArray(times, dims=coordinate.dims)

    start, end = (
        pd.to_datetime(text(dataset.attrs.get(f"time_coverage_{key}")), utc=True, errors="coerce")
        for key in ("start", "end")
    )
    if pd.isna(start):
        return None
    if not pd.isna(end) and end - start > pd.Timedelta(days=2):
        _warn(f"{name} covers {start:%Y-%m-%d} to {end:%Y-%m-%d} and is dated by its first day.")
    elif not pd.isna(end):
        start += (end - start) / 2  # A day's coverage often starts on the evening before.
    return xr.DataArray(np.datetime64(start.tz_localize(None), "s"))


def _warn(message: str) -> None:
    warnings.warn(message, SpatialCoreWarning, stacklevel=2)
