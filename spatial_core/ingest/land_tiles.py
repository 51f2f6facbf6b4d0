"""What the daily MODIS and VIIRS land tiles share: the sinusoidal grid, view times, basic QC."""

import re
from collections.abc import Mapping

import numpy as np
from pyproj import CRS

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.assembly import assemble, require_readable_size
from spatial_core.ingest.packing import Layer
from spatial_core.ingest.record import Description, Granule, Observations

CLOUDY = 2  # In QC bits 0-1. Lower values are retrieved; 3 is sea or otherwise not produced.


def bit_pair(qc: np.ndarray, first_bit: int) -> np.ndarray:
    return (qc >> first_bit) & 3


def sinusoidal_grid(name: str, structure: str) -> Grid:
    """Cell centres from the outer corners in HDF-EOS's `StructMetadata.0`."""

    def entry(key: str) -> list[float]:
        found = re.search(rf"^\s*{key}=\(?([-+.,\deE ]+)", structure, re.MULTILINE)
        if found is None or "SNSOID" not in structure:
            raise InputError(
                f"{name} does not describe a sinusoidal grid in StructMetadata.0. Use the tile as "
                "the archive supplies it, or convert it to CF netCDF."
            )
        return [float(number) for number in found[1].split(",")]

    columns, rows = int(entry("XDim")[0]), int(entry("YDim")[0])
    require_readable_size(name, columns * rows)
    (left, top), (right, bottom) = entry("UpperLeftPointMtrs"), entry("LowerRightMtrs")
    return Grid(
        x=left + (np.arange(columns) + 0.5) * (right - left) / columns,
        y=top + (np.arange(rows) + 0.5) * (bottom - top) / rows,
        crs=CRS.from_proj4(f"+proj=sinu +R={entry('ProjParams')[0]} +units=m"),
    )


def tile_granule(
    description: Description,
    date: str,
    *,
    measured: Layer,
    view_time: Layer | None,
    qc: np.ndarray,
    rejected: Mapping[str, np.ndarray],
    error: np.ndarray,
) -> Granule:
    """The granule of one tile, from arrays that all have the tile's shape."""
    grid = description.grid
    if grid is None or not grid.shape == measured.raw.shape == qc.shape:
        raise ValueError("its arrays do not match the grid that it declares")
    valid = measured.valid()
    rows, columns = np.nonzero(valid)
    x, y = grid.x[columns], grid.y[rows]
    seconds = np.zeros(x.size)
    if view_time is not None:
        # View times are local solar hours, and a tile spans one UTC day.
        hours = view_time.decoded(valid) - grid.to_lonlat(x, y)[0] / 15
        seconds = np.rint(np.nan_to_num(hours) * 3600) % 86400
    midnight = np.datetime64(date, "s")
    time = midnight + seconds.astype("timedelta64[s]")
    if description.quantity != "lst":
        error = np.full(grid.shape, np.nan)
    return assemble(
        description,
        Observations(x, y, time, measured.decoded(valid), error[valid]),
        {reason: failed[valid] for reason, failed in rejected.items()},
        stated_times=np.array([midnight]),
        domain=bit_pair(qc, 0) <= CLOUDY,
    )
