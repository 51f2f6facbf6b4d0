"""Restating the cubes that stackstac and odc-stac make in the terms of the CF conventions."""

import numpy as np
import xarray as xr

_KEPT = ("time", "band", "y", "x")


def is_from_stackstac(array: xr.DataArray) -> bool:
    return "spec" in array.attrs or (str(array.name).startswith("stackstac-") and "x" in array.dims)


def unstacked(array: xr.DataArray, variable: str | None) -> xr.Dataset:
    """Give each band its own variable, on cell centres. By default stackstac gives corners."""
    crs = array.attrs.get("crs") or (f"EPSG:{int(array.epsg)}" if "epsg" in array.coords else "")
    described = _band_descriptions(array)
    axes = {name: _centres(array, name) for name in "xy"}
    plain = array.drop_vars([name for name in array.coords if name not in _KEPT]).drop_attrs()
    plain = plain.assign_coords(axes)
    if "band" not in plain.coords:
        return plain.to_dataset(name=variable or "value").assign_attrs(crs=str(crs))
    bands = plain if "band" in plain.dims else plain.expand_dims("band")
    layers = {
        str(name): bands.isel(band=n, drop=True).assign_attrs(described[n])
        for n, name in enumerate(bands.band.to_numpy())
    }
    return xr.Dataset(layers, attrs={"crs": str(crs)})


def _band_descriptions(array: xr.DataArray) -> list[dict[str, str]]:
    """Return each band's units, where its assets state them."""
    count = array.sizes.get("band", 1)
    stated = array.coords.get("raster:bands")
    entries = [None] * count if stated is None else np.broadcast_to(stated.to_numpy(), count)
    firsts = [own[0] if isinstance(own, list | tuple) and own else own for own in entries]
    units = [own.get("unit") if isinstance(own, dict) else None for own in firsts]
    units = [own or array.attrs.get("units") for own in units]
    return [{"units": own} if own else {} for own in units]


def _centres(array: xr.DataArray, axis: str) -> np.ndarray:
    values = array[axis].to_numpy().astype(float)
    if (transform := array.attrs.get("transform")) is None:
        return values
    edge, step = (transform[2], transform[0]) if axis == "x" else (transform[5], transform[4])
    on_edges = np.abs(((values - edge) / step + 0.5) % 1 - 0.5).max() < 0.01
    return values + step / 2 if on_edges else values


def with_fill_value(attributes: dict) -> dict:
    """Take odc-stac's `nodata` for the fill, unless there is one already."""
    mark = attributes.get("nodata")
    is_number = isinstance(mark, int | float | np.number) and not isinstance(mark, bool)
    return {"_FillValue": mark} | attributes if is_number else attributes
