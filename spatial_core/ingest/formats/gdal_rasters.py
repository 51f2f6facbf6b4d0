"""GeoTIFF and the other rasters that GDAL reads, each band as an array."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from spatial_core.errors import InputError, warn
from spatial_core.ingest.contents import Array, Contents
from spatial_core.ingest.file_names import date_in
from spatial_core.ingest.formats.containers import RASTER_DRIVERS, TIFF_MARKS, first_bytes
from spatial_core.ingest.limits import require_axis_length, require_readable_size
from spatial_core.ingest.packing import PACKING_KEYS, Layer

_TAGS = ("units", "long_name", "standard_name", "valid_range", "valid_min", "valid_max")
_DIMS = ("y", "x")


def open_gdal_raster(path: Path, closing: ExitStack) -> Contents:
    import rasterio
    from rasterio.enums import ColorInterp
    from rasterio.errors import NotGeoreferencedWarning

    is_tiff = first_bytes(path, 4) in TIFF_MARKS
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        driver = "GTiff" if is_tiff else RASTER_DRIVERS[path.suffix.lower()]
        file = closing.enter_context(rasterio.open(path.absolute(), driver=driver))
    require_readable_size(path.name, file.width * file.height, path.stat().st_size)
    require_axis_length(path.name, "a side", max(file.shape))
    indexes = [n for n in file.indexes if file.colorinterp[n - 1] != ColorInterp.alpha]
    described = [file.descriptions[n - 1] or "" for n in indexes]
    named = all(described) and len(set(described) - set(_DIMS)) == len(described)
    names = described if named else [f"band_{n}" for n in indexes]
    bands = [_band(file, n, name, path.name) for n, name in zip(indexes, names, strict=True)]
    dates = [date_in(description) for description in described]
    if all(dates) and len(set(dates)) == len(dates):
        bands = _along_time(bands, np.array(dates, "datetime64[s]"), path.name)
    arrays = {array.name: array for array in (*bands, *_coordinates(file, path.name))}
    attributes = {key.removeprefix("NC_GLOBAL#"): item for key, item in file.tags().items()}
    attributes["crs"] = file.crs.to_wkt() if file.crs else ""
    return Contents(path.name, "raster", arrays, attributes)


def _band(file: Any, index: int, name: str, source: str) -> Array:
    from rasterio.enums import MaskFlags
    from rasterio.windows import Window

    tags = {key.lower(): item for key, item in (file.tags() | file.tags(index)).items()}
    attributes: dict[str, Any] = {key: tags[key] for key in _TAGS if key in tags}
    if units := file.units[index - 1]:
        attributes["units"] = units
    fill = file.nodatavals[index - 1]
    if (fill := tags.get("_fillvalue") if fill is None else fill) is not None:
        attributes["_FillValue"] = fill
    masked = MaskFlags.per_dataset in file.mask_flag_enums[index - 1]

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        part = Window.from_slices(*window)
        values = file.read(index, window=part)
        return np.where(file.read_masks(index, window=part), values, np.nan) if masked else values

    dtype = np.dtype(file.dtypes[index - 1])
    tagged = {key: tags[key] for key in PACKING_KEYS if key in tags}
    packing = Layer(np.empty(0), tagged)
    if (file.scales[index - 1], file.offsets[index - 1]) != (1, 0):
        attributes |= {
            "scale_factor": file.scales[index - 1],
            "add_offset": file.offsets[index - 1],
        }
    elif (packing.scale, packing.offset) == (1, 0) or dtype.kind != "f" or _is_whole(file, index):
        attributes |= tagged
    else:
        warn(f"{source} holds fractions, so its scale_factor tag is taken as already applied.")
        attributes = {key: item for key, item in attributes.items() if "valid" not in key}
    return Array(name, _DIMS, file.shape, dtype, attributes, fetch, file.block_shapes[index - 1])


def _is_whole(file: Any, index: int) -> bool:
    shape = min(file.height, 1000), min(file.width, 1000)
    sample = file.read(index, out_shape=shape, masked=True).compressed()
    return not (sample[np.isfinite(sample)] % 1).any()


def _along_time(bands: list[Array], dates: np.ndarray, source: str) -> list[Array]:
    first = bands[0]
    if any(str(band.attributes) != str(first.attributes) for band in bands):
        raise InputError(
            f"{source} has a band for each date, and their scales, units or labels differ. Save "
            "each date by itself."
        )

    def fetch(window: tuple[slice, ...]) -> np.ndarray:
        return np.stack([band.fetch(window[1:]) for band in bands[window[0]]])

    shape, chunks = (len(bands), *first.shape), (1, *(first.chunks or (1, 1)))
    cube = Array("value", ("time", *_DIMS), shape, first.dtype, first.attributes, fetch, chunks)
    return [cube, Array.of("time", ("time",), dates)]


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
