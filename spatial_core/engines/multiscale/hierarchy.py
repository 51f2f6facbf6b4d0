"""The model's fixed structure: a mesh for each scale, with its trend and its observations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import Problem
from spatial_core.engines.multiscale.settings import Settings
from spatial_core.engines.observed import Observed, reduce_pixels
from spatial_core.errors import InputError
from spatial_core.geometry.grid import EARTH_RADIUS_KM
from spatial_core.geometry.lattice import IcosahedralLattice, Lattice, RasterLattice
from spatial_core.geometry.mesh import Mesh
from spatial_core.geometry.meshing import Domain, coarsen, fine_mesh
from spatial_core.models.trend import Term, covariate_terms, polynomial_terms

# The coarse field is factorised whole on the driver; past this size a scale is added instead.
_MOST_COARSE_VERTICES = 30_000
_FINE_MARGIN_CELLS = 3
_POLAR_LATITUDE = 87.0


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Scale 0 is the coarsest. Each scale acts through its values at the next one's vertices."""

    meshes: list[Mesh]
    refinements: list[sp.csr_matrix]  # Entry k takes scale k's vertices to scale k + 1's.
    to_cells: sp.csr_matrix  # From the finest vertices to the mask's cells.
    observed: Observed  # Its triangles are numbered in the finest mesh.
    polynomial: list[Term]  # At the coarsest vertices.
    covariates: list[Term]  # At the finest vertices.
    notes: list[str]

    @property
    def finest(self) -> int:
        return len(self.meshes) - 1

    @property
    def terms(self) -> list[Term]:
        return self.polynomial + self.covariates

    @cached_property
    def trend_precision(self) -> np.ndarray:
        """Weak priors on the coefficients, which also make aliased columns harmless."""
        sds = [10.0 if term.name == "intercept" else 3.0 for term in self.terms]
        return (self.observed.sd * np.array(sds)) ** -2

    def lift(self, values: np.ndarray, start: int, end: int | None = None) -> np.ndarray:
        """Values at scale `start`'s vertices, interpolated to scale `end`'s (the finest)."""
        for refinement in self.refinements[start:end]:
            values = refinement @ values
        return values

    def restrict(self, values: np.ndarray, start: int, end: int) -> np.ndarray:
        """The transpose of `lift`: from scale `end` back to scale `start`."""
        for refinement in reversed(self.refinements[start:end]):
            values = refinement.T @ values
        return values

    def restrict_matrix(self, matrix: sp.csr_matrix, start: int, end: int) -> sp.csr_matrix:
        for refinement in reversed(self.refinements[start:end]):
            matrix = refinement.T.tocsr() @ matrix @ refinement
        return matrix


def build_hierarchy(problem: Problem, settings: Settings, workers: Workers) -> Hierarchy:
    lattice, ratio, scales = _choose_lattice(problem, settings)
    for scale in (*settings.sd_priors, *settings.range_priors):
        if scale > scales:
            raise InputError(
                f"A prior is given for scale {scale}, but the scales run from 0 to {scales}. "
                "Remove it, or set fine_scales."
            )
    observed = reduce_pixels(problem, lattice, workers)
    domain = Domain(lattice, problem.mask, problem.barrier)
    meshes = [fine_mesh(domain, observed.sums.triangle, _FINE_MARGIN_CELLS)]
    refinements: list[sp.csr_matrix] = []
    for scale in reversed(range(scales)):
        side = np.sqrt(meshes[0].size) / ratio
        margin = 0 if scale else int(np.clip(side / 8, 2, 10))
        mesh, refinement = coarsen(domain, meshes[0], ratio, margin)
        meshes.insert(0, mesh)
        refinements.insert(0, refinement)

    fine = meshes[-1]
    covariates, notes = [], []
    for given in problem.covariates:
        terms, said = covariate_terms(
            fine, problem.mask, given.name, given.values, given.categorical
        )
        covariates += terms
        notes += said
    sums = replace(observed.sums, triangle=fine.find(observed.sums.triangle))
    return Hierarchy(
        meshes,
        refinements,
        fine.interpolation(domain.cells),
        replace(observed, sums=sums),
        polynomial_terms(meshes[0]),
        covariates,
        notes,
    )


def _choose_lattice(problem: Problem, settings: Settings) -> tuple[Lattice, int, int]:
    """The lattice, the ratio of one scale's spacing to the next, and the number of fine scales."""
    grid = problem.grid
    row, column = np.nonzero(problem.mask)
    if not row.size:
        raise InputError("The mask leaves no cell to estimate. Check the mask and the region.")
    ratio, scales = _choose_scales(row.size, settings)
    if settings.mesh == "icosahedral" and grid.crs is None:
        raise InputError("An icosahedral mesh needs a grid with a CRS. Give one, or drop `mesh`.")
    if settings.mesh == "lattice" or (settings.mesh == "auto" and not _needs_sphere(problem)):
        middle = np.argmin(np.hypot(row - row.mean(), column - column.mean()))
        return RasterLattice.on(grid, column[middle], row[middle]), ratio, scales

    assert grid.crs is not None
    radians_or_metres = abs(grid.dy) * grid.crs.axis_info[0].unit_conversion_factor
    cell_km = radians_or_metres * (EARTH_RADIUS_KM if grid.is_geographic else 1e-3)
    frequency = IcosahedralLattice.frequency_for(cell_km)
    # Every scale must nest, and parameter nodes that nest too need the fewest colours.
    step = ratio**scales
    pieces = max(round(frequency / settings.node_spacing), 1)
    multiple = pieces * step if 4 * step <= settings.node_spacing else step
    return IcosahedralLattice(grid, multiple * int(np.ceil(frequency / multiple))), ratio, scales


def _choose_scales(cells: int, settings: Settings) -> tuple[int, int]:
    ratio = settings.scale_ratio or int(np.clip(round(np.sqrt(cells / 3000)), 3, 8))
    needed = np.log(cells / _MOST_COARSE_VERTICES) / np.log(ratio**2)
    scales = settings.fine_scales or max(int(np.ceil(needed)), 1)
    if settings.scale_ratio is None and scales > 1:
        ratio = int(np.clip(round((cells / 1000) ** (0.5 / scales)), 2, 8))
    return ratio, scales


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
