"""The temperature at which the water in each cell freezes, which its salt decides."""

import numpy as np

from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.positions import centre_blocks
from spatial_core.planning.masks import cells_touching

_OCEAN_CELSIUS, _FRESH_CELSIUS = -1.8, 0.0
# Waters that freeze and hold little salt: their freezing point, then west, south, east and north.
_LESS_SALTY = (
    ("Baltic Sea", -0.4, (12.0, 53.5, 30.5, 61.0)),
    ("Gulf of Bothnia", -0.2, (16.5, 61.0, 26.0, 66.0)),
    ("Black Sea and Sea of Azov", -0.7, (27.5, 41.0, 42.0, 47.5)),
    ("Caspian Sea", -0.4, (46.0, 36.0, 55.0, 47.5)),
    ("Great Lakes", _FRESH_CELSIUS, (-92.5, 41.0, -75.5, 49.5)),
    ("Lakes Ladoga and Onega", _FRESH_CELSIUS, (29.5, 60.2, 36.5, 63.0)),
    ("Lake Baikal", _FRESH_CELSIUS, (103.0, 51.0, 110.5, 56.0)),
    ("Great Bear, Great Slave and Winnipeg lakes", _FRESH_CELSIUS, (-126.0, 50.0, -96.0, 66.5)),
)
_LEAST_SHARE_AT_SEA = 0.05  # A map with less of it on the coastline's sea is of a lake.


def freezing_celsius(
    grid: Grid, mask: np.ndarray, at_sea: bool | None = None
) -> tuple[np.ndarray, dict[str, float]]:
    """Return a map of freezing points, and those of the waters in it by name.

    A part of a map is told whether the whole is `at_sea`.
    """
    if grid.crs is None:
        return np.full(grid.shape, _OCEAN_CELSIUS), {"ocean": _OCEAN_CELSIUS}
    if at_sea is None:
        at_sea = bool(cells_touching(grid, "sea")[mask].mean() >= _LEAST_SHARE_AT_SEA)
    waters = [("ocean", _OCEAN_CELSIUS) if at_sea else ("lake", _FRESH_CELSIUS)]
    waters += [(name, celsius) for name, celsius, _ in _LESS_SALTY]
    which = np.zeros(grid.shape, np.uint8)
    for rows, x, y in centre_blocks(grid):
        with np.errstate(invalid="ignore"):
            lon, lat = grid.to_lonlat(x, y)
        lon = (lon + 180) % 360 - 180
        for number, (*_, (west, south, east, north)) in enumerate(_LESS_SALTY, 1):
            which[rows][(lon >= west) & (lon <= east) & (lat >= south) & (lat <= north)] = number
    points = np.array([celsius for _, celsius in waters], np.float32)
    return points[which], dict(waters[number] for number in np.unique(which[mask]))
