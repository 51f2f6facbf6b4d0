"""Choosing the lattice on which an engine's meshes lie, from the grid and the mask."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from spatial_core.errors import InputError
from spatial_core.geometry.grid import EARTH_RADIUS_KM, Grid
from spatial_core.geometry.lattice import IcosahedralLattice, Lattice, RasterLattice
from spatial_core.problem import Problem, Whole

MeshKind = Literal["auto", "lattice", "icosahedral"]

_POLAR_LATITUDE = 87.0


class LatticeChoice(NamedTuple):
    lattice: Lattice
    least_vertices: float  # The size of finest mesh to space the scales for, before any rounding.
    vertices: float  # A forecast of its size, with the sphere's frequency rounded up.


def choose_lattice(
    problem: Problem, kind: MeshKind, nesting: Callable[[float, float], int]
) -> LatticeChoice:
    """Choose the grid's own lattice or an icosahedral one, and forecast the finest mesh's size.

    On a sphere the frequency is rounded up to a multiple of `nesting(vertices, frequency)`, so that
    the coarser meshes nest in the finest.
    """
    grid, by_row = problem.grid, problem.mask.sum(axis=1)
    cells = int(by_row.sum())
    if not cells:
        raise InputError("The mask leaves no cell to estimate. Check the mask and the region.")
    whole = problem.whole or Whole(0, needs_sphere(grid, problem.mask))
    if kind == "lattice" or (kind == "auto" and not whole.needs_sphere):
        row = np.searchsorted(np.cumsum(by_row), cells / 2)
        columns = np.flatnonzero(problem.mask[row])
        lattice = RasterLattice.on(grid, columns[columns.size // 2], float(row))
        vertices = float(cells * lattice.vertices_per_cell)
        return LatticeChoice(lattice, whole.vertices or vertices, vertices)

    if grid.crs is None:
        raise InputError("An icosahedral mesh needs a grid with a CRS. Give one, or drop `mesh`.")
    radians_or_metres = abs(grid.dy) * grid.crs.axis_info[0].unit_conversion_factor
    cell_km = radians_or_metres * (EARTH_RADIUS_KM if grid.is_geographic else 1e-3)
    widths = np.cos(np.radians(grid.y)) if grid.is_geographic else np.ones(grid.y.size)
    vertices = max(float(by_row @ widths) * abs(grid.dx / grid.dy), 1)
    wanted = IcosahedralLattice.frequency_for(cell_km)
    step = nesting(whole.vertices or vertices, wanted)
    frequency = step * math.ceil(wanted / step)
    forecast = vertices * (frequency / wanted) ** 2
    return LatticeChoice(IcosahedralLattice(grid, frequency), whole.vertices or vertices, forecast)


def mesh_kind(lattice: Lattice) -> MeshKind:
    """Return the value of the setting `mesh` that describes this lattice."""
    return "icosahedral" if isinstance(lattice, IcosahedralLattice) else "lattice"


def needs_sphere(grid: Grid, mask: np.ndarray) -> bool:
    """Return whether the grid's own lattice would be cut at a meridian or pinched at a pole."""
    if grid.crs is None:
        return False
    if grid.is_geographic:
        latitudes = np.abs(grid.y[mask.any(axis=1)])
        return grid.wraps or latitudes.max() + abs(grid.dy) > _POLAR_LATITUDE
    width_km = abs(grid.dx) * grid.x.size * grid.crs.axis_info[0].unit_conversion_factor / 1000
    return width_km > 1.5 * np.pi * EARTH_RADIUS_KM
