"""Choosing the lattice, and how many scales lie on it, from the grid and the mask."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spatial_core.engines.interface import Problem
from spatial_core.engines.multiscale.settings import Settings
from spatial_core.errors import InputError
from spatial_core.geometry.grid import EARTH_RADIUS_KM
from spatial_core.geometry.lattice import IcosahedralLattice, Lattice, RasterLattice

# The coarse field is factorised whole on the driver; past this size a scale is added instead.
_MOST_COARSE_VERTICES = 25_000
_POLAR_LATITUDE = 87.0


@dataclass(frozen=True, eq=False)
class Layout:
    lattice: Lattice
    ratios: tuple[int, ...]  # Of each scale's spacing to the next one's, coarsest first.
    vertices: float  # A forecast of the finest mesh's size.
    node_spacing: int

    def with_middle_scale(self, settings: Settings) -> "Layout | None":
        """The same meshes with one more just above the finest, if one fits there."""
        *coarser, last = self.ratios
        for inner in (3, 2):
            if last > inner and last % inner == 0:
                # Data smooth enough to need this also pin the parameters down in a smaller area.
                spacing = settings.node_spacing or 3 * self.node_spacing // 4
                return replace(self, ratios=(*coarser, last // inner, inner), node_spacing=spacing)
        return None


def choose_layout(problem: Problem, settings: Settings) -> Layout:
    grid, by_row = problem.grid, problem.mask.sum(axis=1)
    cells = int(by_row.sum())
    if not cells:
        raise InputError("The mask leaves no cell to estimate. Check the mask and the region.")
    if settings.mesh == "lattice" or (settings.mesh == "auto" and not _needs_sphere(problem)):
        row = np.searchsorted(np.cumsum(by_row), cells / 2)
        columns = np.flatnonzero(problem.mask[row])
        lattice = RasterLattice.on(grid, columns[columns.size // 2], float(row))
        vertices = float(cells * lattice.vertices_per_cell)
        return Layout(
            lattice, _ratios(vertices, settings), vertices, _node_spacing(vertices, settings)
        )

    if grid.crs is None:
        raise InputError("An icosahedral mesh needs a grid with a CRS. Give one, or drop `mesh`.")
    radians_or_metres = abs(grid.dy) * grid.crs.axis_info[0].unit_conversion_factor
    cell_km = radians_or_metres * (EARTH_RADIUS_KM if grid.is_geographic else 1e-3)
    widths = np.cos(np.radians(grid.y)) if grid.is_geographic else np.ones(grid.y.size)
    vertices = max(float(by_row @ widths) * abs(grid.dx / grid.dy), 1)
    ratios, wanted = _ratios(vertices, settings), IcosahedralLattice.frequency_for(cell_km)
    # Every scale must nest. Parameter nodes that nest too need the fewest colours.
    step, spacing = math.prod(ratios), _node_spacing(vertices, settings)
    both = math.lcm(step, max(round(wanted / spacing), 1))
    step = both if both * math.ceil(wanted / both) < 1.06 * wanted else step
    frequency = step * math.ceil(wanted / step)
    vertices *= (frequency / wanted) ** 2
    return Layout(IcosahedralLattice(grid, frequency), ratios, vertices, spacing)


def _node_spacing(vertices: float, settings: Settings) -> int:
    """About 200 nodes, each with enough pixels to learn from and a footprint cheap to factorise."""
    return settings.node_spacing or int(np.clip(math.sqrt(vertices / 200), 32, 48))


def _ratios(vertices: float, settings: Settings) -> tuple[int, ...]:
    scales = settings.fine_scales
    if scales and scales > 1:
        even = int(np.clip(round((vertices / 1000) ** (0.5 / scales)), 2, 9))
        ratio = settings.scale_ratio or even
        if ratio**scales > 2 * math.sqrt(vertices):
            raise InputError(
                f"With {scales} fine scales at a ratio of {ratio}, one coarse triangle would be "
                "larger than the whole region. Lower fine_scales or scale_ratio."
            )
        return (ratio,) * scales
    # These three can be split in two, should the data call for a middle scale.
    ratios = [settings.scale_ratio or (4 if vertices < 3000 else 6 if vertices < 15_000 else 9)]
    while scales is None and vertices / math.prod(ratios) ** 2 > _MOST_COARSE_VERTICES:
        ratios.insert(0, settings.scale_ratio or 4)
    return tuple(ratios)


def _needs_sphere(problem: Problem) -> bool:
    """Whether the grid's own lattice would be cut at a meridian or pinched at a pole."""
    grid = problem.grid
    if grid.crs is None:
        return False
    if grid.is_geographic:
        latitudes = np.abs(grid.y[problem.mask.any(axis=1)])
        return grid.wraps or latitudes.max() + abs(grid.dy) > _POLAR_LATITUDE
    width_km = abs(grid.dx) * grid.x.size * grid.crs.axis_info[0].unit_conversion_factor / 1000
    return width_km > 1.5 * np.pi * EARTH_RADIUS_KM
