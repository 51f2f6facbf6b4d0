"""Restating the cubes that stackstac and odc-stac make in the terms of the CF conventions."""

import numpy as np
import xarray as xr

from spatial_core.errors import warn

_KEPT = ("time", "band", "y", "x")


def is_from_stackstac(cube: xr.DataArray | xr.Dataset) -> bool:
    """Know it by its attributes or, since xarray drops those, by the coordinates that it adds."""
    is_marked = {"spec", "transform"} <= set(cube.attrs) or {"epsg", "id"} <= set(cube.coords)
    return is_marked and {"x", "y"} <= set(cube.indexes)


def unstacked(cube: xr.DataArray | xr.Dataset, variable: str | None) -> xr.Dataset:
    """Give each band its own variable, on cell centres. By default stackstac gives corners."""
    crs = cube.attrs.get("crs") or (f"EPSG:{int(cube.epsg)}" if "epsg" in cube.coords else "")
    plain = cube.drop_vars([name for name in cube.coords if name not in _KEPT])
    plain = plain.assign_coords(_centres(cube))
    if isinstance(plain, xr.Dataset):
        return plain.drop_attrs(deep=False).assign_attrs(crs=str(crs))
    assert isinstance(cube, xr.DataArray)
    plain, described = plain.drop_attrs(), _band_descriptions(cube)
    if "band" not in plain.coords:
        is_named = plain.name is not None and not str(plain.name).startswith("stackstac-")
        name = str(plain.name) if is_named else variable or "value"
        return xr.Dataset({name: plain.assign_attrs(described[0])}, attrs={"crs": str(crs)})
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


def _centres(cube: xr.DataArray | xr.Dataset) -> dict[str, np.ndarray]:
    """Move the axes by half a cell if they are those of corners, though they may be coarsened."""
    axes = {name: cube[name].to_numpy().astype(float) for name in "xy"}
    if min(own.size for own in axes.values()) < 2:
        return axes
    steps = {name: own[1] - own[0] for name, own in axes.items()}
    # Unless it is told otherwise, stackstac puts the cells' edges on multiples of their size.
    stated = cube.attrs.get("transform")
    dx, _, left, _, dy = (steps["x"], 0, 0, 0, steps["y"]) if stated is None else stated[:5]
    first = (axes["x"][0] - left) / dx - (abs(steps["x"] / dx) - 1) / 2
    are_corners, are_centres = (abs((own + 0.5) % 1 - 0.5) < 0.01 for own in (first, first - 0.5))
    if not (are_corners or are_centres):
        warn(
            "The cube from stackstac is taken to have its cells' centres as coordinates. If it has "
            'their corners, as it does by default, stack it again with xy_coords="center".'
        )
    if not are_corners:
        return axes
    return {"x": axes["x"] + abs(dx) / 2, "y": axes["y"] - abs(dy) / 2}


def with_fill_value(variable: xr.Variable) -> dict:
    """Take odc-stac's `nodata` for the fill, of counts that are as it loaded them.

    Arithmetic keeps that attribute, which would then delete real zeros, but drops the encoding.
    """
    mark = variable.attrs.get("nodata")
    is_as_loaded = variable.dtype.kind in "iu" and "grid_mapping" in variable.encoding
    is_number = isinstance(mark, int | float | np.number)
    return ({"_FillValue": mark} if is_as_loaded and is_number else {}) | variable.attrs
