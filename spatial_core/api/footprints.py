"""The cells that a source's pixel covers, and a map's mean over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from spatial_core.engines.layers.offsets.footprints import averaged_sources, width_in_cells
from spatial_core.geometry.grid import EARTH_RADIUS_KM, Grid
from spatial_core.planning.plan import Plan
from spatial_core.problem import Footprint, Problem

_HALF_POWER_WIDTH = np.sqrt(8 * np.log(2))  # Of a Gaussian beam, in SDs.


@dataclass(frozen=True, eq=False)
class CellFootprint:
    """A footprint measured in cells. Its width is given for each row, since meridians converge."""

    widths: np.ndarray
    height: float
    is_beam: bool
    mask: np.ndarray
    wraps: bool

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average a map over the part inside the mask of the footprint about each cell."""
        sums = np.stack([np.where(self.mask, values, 0), self.mask]).astype(float)
        tall = self._weights(self.height, sums.shape[1])
        sums = ndimage.correlate1d(sums, tall, axis=1, mode="constant")
        along = partial(ndimage.correlate1d, mode="wrap" if self.wraps else "constant")
        for row, width in enumerate(self.widths):
            sums[:, row] = along(sums[:, row], self._weights(width, sums.shape[2]))
        return sums[0] / np.where(self.mask, sums[1], np.nan)

    def _weights(self, size: float, cells: int) -> np.ndarray:
        reach = int(min(1.5 * size + 1, cells // 2 if self.wraps else cells))
        lag = np.abs(np.arange(-reach, reach + 1))
        if self.is_beam:
            return np.exp(-((_HALF_POWER_WIDTH * lag / size) ** 2) / 2)
        return np.clip((size + 1) / 2 - lag, 0, 1)


def wide_footprints(plan: Plan) -> dict[str, CellFootprint]:
    """Return the footprints of the sources whose pixels a fit takes as means over an area."""
    present = {batch.source for batches in plan.batches.values() for batch in batches}
    return footprints_among(plan.problem(plan.wanted[0]), [*plan.references[:1], *present])


def footprints_among(problem: Problem, sources: Sequence[str]) -> dict[str, CellFootprint]:
    """Return the wide footprints among these sources', in the cells of a problem's grid."""
    grid, mask, footprints = problem.grid, problem.mask, {}
    for source in averaged_sources({name: width_in_cells(problem, name) for name in sources}):
        if given := problem.traits_of(source).footprint:
            widths, height = _in_cells(given, grid, mask)
            is_beam = given.shape == "beam"
            footprints[source] = CellFootprint(widths, height, is_beam, mask, grid.wraps)
    return footprints


def cell_sides(grid: Grid, mask: np.ndarray) -> tuple[float, float]:
    """Return the width and height of a typical cell in the mask, in `grid.positions`' units."""
    rows, columns = np.nonzero(mask)
    some = slice(None, None, rows.size // 1000 + 1)
    x, y = grid.x[columns[some]], grid.y[rows[some]]
    here = grid.positions(x, y)
    width, height = (
        np.nanmedian(np.linalg.norm(grid.positions(x + dx / 4, y + dy / 4) - here, axis=-1))
        for dx, dy in ((grid.dx, 0), (0, grid.dy))
    )
    return 4 * float(width), 4 * float(height)


def _in_cells(footprint: Footprint, grid: Grid, mask: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the footprint's width in each row of the grid, and its height."""
    width, height = np.full(grid.y.size, float(footprint.width)), footprint.height
    km_a_degree = np.radians(EARTH_RADIUS_KM)
    if footprint.units == "km" and grid.is_geographic:
        width, height = width / (km_a_degree * np.cos(np.radians(grid.y))), height / km_a_degree
    if footprint.units == "grid" or grid.is_geographic or grid.crs is None:
        return np.abs(width / grid.dx), abs(height / grid.dy)
    if footprint.units == "degrees":
        rows, columns = np.nonzero(mask)
        _, latitude = grid.to_lonlat(grid.x[columns[rows.size // 2]], grid.y[rows[rows.size // 2]])
        width, height = width * km_a_degree * np.cos(np.radians(latitude)), height * km_a_degree
    across, along = cell_sides(grid, mask)
    return width / across, height / along
