"""One day as a Cloud-Optimised GeoTIFF, with a band for each variable.

GDAL does not always report a write that a full disk cut short. So a small file is built in memory,
and a large one is built on disk by windows and then read back.
"""

import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.products.dataset.schema import DERIVED, EXTRAS, GRID_MAPPING, VARIABLES
from spatial_core.products.exports.ordering import sorted_along

_MOST_CELLS_IN_MEMORY = 2**22
_TILE_SIDE, _WINDOW_ROWS, _WINDOW_COLUMNS = 512, 2048, 1024
_CACHE_BYTES, _PROBE_BYTES = 2**26, 2**20
# Counts and flags share the file, and must not be averaged in its overviews.
_COG_OPTIONS = {"compress": "deflate", "predictor": "yes", "overview_resampling": "nearest"}
_DRAFT = "draft.tif"
_DRAFT_OPTIONS = {"compress": "deflate", "zlevel": 1, "predictor": 3, "interleave": "pixel"}

_Window = tuple[tuple[int, int], tuple[int, int]]  # The start and stop of its rows and columns.


def write(dataset: xr.Dataset, path: Path) -> None:
    """Write the file. `path` must lie in a scratch folder, since drafts may be left beside it."""
    import rasterio

    if GRID_MAPPING not in dataset.coords:
        raise InputError("The product has no CRS, which a GeoTIFF needs. Export it as netcdf.")
    y, x = dataset["mask"].dims[1:]
    day = dataset[[name for name in (*VARIABLES, *EXTRAS, *DERIVED) if name in dataset]].squeeze(
        "time"
    )
    day = sorted_along(sorted_along(day, x), y, ascending=False)
    (left, dx), (top, dy) = (_edge_and_step(day[axis].to_numpy()) for axis in (x, y))
    profile = {
        "width": day.sizes[x],
        "height": day.sizes[y],
        "count": len(day.data_vars),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": day[GRID_MAPPING].attrs["crs_wkt"],
        "transform": rasterio.Affine(dx, 0, left, 0, dy, top),
    }
    if day["mask"].size > _MOST_CELLS_IN_MEMORY:
        _write_on_disk(day, profile, path)
        return
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="COG", **profile, **_COG_OPTIONS) as file:
            for band, array in enumerate(day.data_vars.values(), 1):
                file.write(array.to_numpy().astype(np.float32), band)
            _label(file, day)
        path.write_bytes(memory.getbuffer())


def _write_on_disk(day: xr.Dataset, profile: dict[str, Any], path: Path) -> None:
    import rasterio
    import rasterio.shutil

    draft = path.with_name(_DRAFT)
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_DISABLE_READDIR_ON_OPEN="FALSE"):
            written = _write_drafts(day, profile, draft)
            rasterio.shutil.copy(draft, path, driver="COG", bigtiff="if_safer", **_COG_OPTIONS)
            if _checksums(path) != written:
                raise OSError("the GeoTIFF did not read back as it was written")
    except InputError:
        raise
    except Exception:
        _probe_for_room(path)
        raise


def _write_drafts(day: xr.Dataset, profile: dict[str, Any], draft: Path) -> list[int]:
    """Write a tiled GeoTIFF and its overviews, and return the CRC of each one's cells.

    GDAL takes `X.ovr` as the overview of `X`. Its own `build_overviews` crashes on a full disk.
    """
    import rasterio

    checksums = [_write_draft(draft, day, profile, partial(_bands, day))]
    while max(profile["height"], profile["width"]) > _TILE_SIDE:
        profile = profile | {side: -(-profile[side] // 2) for side in ("height", "width")}
        with rasterio.open(draft) as finer:
            draft = draft.with_name(f"{draft.name}.ovr")
            checksums.append(_write_draft(draft, day, profile, partial(_halved, finer)))
    return checksums


def _write_draft(
    path: Path, day: xr.Dataset, profile: dict[str, Any], read: Callable[[_Window], np.ndarray]
) -> int:
    import rasterio

    tiles = {"tiled": True, "blockxsize": _TILE_SIDE, "blockysize": _TILE_SIDE, "bigtiff": "yes"}
    checksum = 0
    with rasterio.open(path, "w", driver="GTiff", **profile, **tiles, **_DRAFT_OPTIONS) as file:
        _label(file, day)
        for window in _windows(file.shape):
            file.write(bands := read(window), window=window)
            checksum = zlib.crc32(bands.data, checksum)
    return checksum


def _bands(day: xr.Dataset, window: _Window) -> np.ndarray:
    cells = {dim: slice(*ends) for dim, ends in zip(day["mask"].dims, window, strict=True)}
    bands = np.array(list(day.isel(cells).compute().data_vars.values()), np.float32)
    bands[np.isnan(bands)] = np.nan  # GDAL need not keep a NaN's other bits.
    return bands


def _halved(finer: Any, window: _Window) -> np.ndarray:
    """Return a window of the next overview: every other cell of every other row."""
    (top, bottom), (left, right) = window
    columns = 2 * left, min(2 * right, finer.width)
    strips = (
        finer.read(window=((row, min(row + _TILE_SIDE, finer.height)), columns))
        for row in range(2 * top, min(2 * bottom, finer.height), _TILE_SIDE)
    )
    return np.concatenate([strip[:, ::2, ::2].copy() for strip in strips], axis=1)


def _checksums(path: Path) -> list[int]:
    """Return the CRC of a file's cells, and of each of its overviews'."""
    import rasterio

    with rasterio.open(path) as file:
        levels = [{}, *({"overview_level": k} for k in range(len(file.overviews(1))))]
    checksums = [0] * len(levels)
    for k, level in enumerate(levels):
        with rasterio.open(path, **level) as file:
            for window in _windows(file.shape):
                checksums[k] = zlib.crc32(file.read(window=window).data, checksums[k])
    return checksums


def _probe_for_room(path: Path) -> None:
    """Raise the system's own error if a file a little larger than the drafts does not fit."""
    with path.open("wb") as probe:
        for draft in path.parent.glob(f"{_DRAFT}*"):
            with draft.open("rb") as source:
                shutil.copyfileobj(source, probe)
        probe.write(os.urandom(_PROBE_BYTES))


def _windows(shape: tuple[int, ...]) -> Iterator[_Window]:
    rows, columns = shape
    for top in range(0, rows, _WINDOW_ROWS):
        for left in range(0, columns, _WINDOW_COLUMNS):
            yield (top, min(top + _WINDOW_ROWS, rows)), (left, min(left + _WINDOW_COLUMNS, columns))


def _label(file: Any, day: xr.Dataset) -> None:
    for band, (name, array) in enumerate(day.data_vars.items(), 1):
        file.set_band_description(band, name)
        file.set_band_unit(band, array.attrs.get("units", ""))
    file.update_tags(**day.attrs)


def _edge_and_step(centres: np.ndarray) -> tuple[float, float]:
    step = float(centres[-1] - centres[0]) / (centres.size - 1)
    return float(centres[0]) - step / 2, step
