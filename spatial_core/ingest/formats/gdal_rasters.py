"""Opening GeoTIFF and the other rasters that GDAL reads, with each layer as an array."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spatial_core.errors import InputError, warn
from spatial_core.ingest.formats.band_labels import band_labels
from spatial_core.ingest.formats.band_stacks import stacked
from spatial_core.ingest.formats.containers import RASTER_DRIVERS, TIFF_MARKS, first_bytes
from spatial_core.ingest.granule.contents import Array, Contents
from spatial_core.ingest.granule.limits import require_axis_length, require_readable_size
from spatial_core.ingest.granule.packing import PACKING_KEYS, RANGE_KEYS

_TAGS = {
    key.lower(): key
    for key in (
        "units", "long_name", "standard_name", "_FillValue", "missing_value", "_Unsigned",
        *RANGE_KEYS, *PACKING_KEYS,
    )
}  # fmt: skip
_DIMS = ("y", "x")


def open_gdal_raster(path: Path, closing: ExitStack) -> Contents:
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    is_tiff = first_bytes(path, 4) in TIFF_MARKS
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        driver = "GTiff" if is_tiff else RASTER_DRIVERS[path.suffix.lower()]
        file = closing.enter_context(rasterio.open(path.absolute(), driver=driver))
    require_readable_size(path.name, file.width * file.height, path.stat().st_size)
    return contents_of_raster(file, path.name)


def contents_of_raster(file: Any, name: str) -> Contents:
    from rasterio.enums import ColorInterp, MaskFlags

    require_axis_length(name, "a side", max(file.shape))
    # Each of the file's properties visits every band, so each is read only once.
    described = [text or "" for text in file.descriptions]
    # GDAL labels the last of any four bands of bytes as alpha, so a description outranks that.
    alphas = [
        colour == ColorInterp.alpha and text.lower() in ("", "alpha")
        for colour, text in zip(file.colorinterp, described, strict=True)
    ]
    flags = {flag for own in file.mask_flag_enums for flag in own}
    masked = MaskFlags.per_dataset in flags and (MaskFlags.alpha not in flags or any(alphas))
    read = partial(_read, file, masked)
    stated = list(zip(file.units, file.nodatavals, file.scales, file.offsets, strict=True))
    indexes = [index for index, is_alpha in enumerate(alphas, 1) if not is_alpha]
    shared, tags = _tags(file, 0), [_tags(file, index) for index in indexes]
    dtypes, chunks, bands = file.dtypes, file.block_shapes, []
    for index, own in zip(indexes, tags, strict=True):
        attributes = _attributes(shared, own, *stated[index - 1])
        dtype, fetch = np.dtype(dtypes[index - 1]), partial(read, index)
        bands.append(
            Array(f"band_{index}", _DIMS, file.shape, dtype, attributes, fetch, chunks[index - 1])
        )
    described = [described[index - 1] for index in indexes]
    if all(described) and len(set(described) - set(_DIMS)) == len(bands):
        bands = [replace(band, name=own) for band, own in zip(bands, described, strict=True)]
    bands, dating = stacked(
        name,
        bands,
        band_labels(name, described, tags, shared),
        lambda places, window: read([indexes[place] for place in places], window),
    )
    arrays = {array.name: array for array in (*bands, *_coordinates(file, name))}
    attributes = {key.removeprefix("NC_GLOBAL#"): item for key, item in shared.items()} | dating
    attributes["crs"] = file.crs.to_wkt() if file.crs else ""
    return Contents(name, "raster", arrays, attributes)


def _tags(file: Any, band: int) -> dict[str, str]:
    """Return the tags of a band, or of the file for band 0."""
    tags = file.tags(band)
    # GDAL cuts a key such as Earth Engine's system:time_start at its colon.
    key, _, item = tags.get("system", "").partition("=")
    return tags | {f"system:{key}": item} if item else tags


def _attributes(
    shared: dict[str, str],
    own: dict[str, str],
    units: str | None,
    fill: float | None,
    scale: float,
    offset: float,
) -> dict[str, Any]:
    """Return a band's CF attributes. Its properties outrank its tags, and those the file's tags."""
    prefix = f"{own.get('NETCDF_VARNAME', '')}#"
    inherited = {key.removeprefix(prefix): shared[key] for key in shared if key.startswith(prefix)}
    attributes: dict[str, Any] = {
        _TAGS[key.lower()]: item
        for key, item in (shared | inherited | own).items()
        if key.lower() in _TAGS
    }
    # GDAL labels GRIB's temperatures [C] even where it has left them in kelvin.
    if units := units or own.get("GRIB_UNIT", "").replace("[C]", "").strip("[]"):
        attributes["units"] = units
    if fill is not None:
        attributes["_FillValue"] = fill
    if (scale, offset) != (1, 0):
        attributes |= {"scale_factor": scale, "add_offset": offset}
    return attributes


def _read(file: Any, masked: bool, index: int | list[int], window: tuple[slice, ...]) -> np.ndarray:
    from rasterio.windows import Window

    part = Window.from_slices(*window)
    values = file.read(index, window=part)
    return np.where(file.read_masks(index, window=part), values, np.nan) if masked else values


def _coordinates(file: Any, name: str) -> list[Array]:
    transform = file.transform
    if transform.is_identity and (file.gcps[0] or file.rpcs):
        raise InputError(
            f"{name} is placed by control points. Warp it to a grid, for example with gdalwarp."
        )
    if transform.is_identity:
        warn(f"{name} is not georeferenced, so its cell numbers serve as coordinates.")
    columns, rows = np.arange(file.width) + 0.5, np.arange(file.height) + 0.5
    if not (transform.b or transform.d):
        return [
            Array.of("x", ("x",), transform.c + columns * transform.a),
            Array.of("y", ("y",), transform.f + rows * transform.e),
        ]

    def rotated(axis: int) -> Callable[[tuple[slice, ...]], np.ndarray]:
        return lambda part: (transform * np.meshgrid(columns[part[1]], rows[part[0]]))[axis]

    attributes = {"affine": tuple(transform)[:6]}
    return [
        Array(key, _DIMS, file.shape, np.dtype(float), attributes, rotated(axis))
        for axis, key in enumerate(("x", "y"))
    ]
