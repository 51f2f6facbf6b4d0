"""Step 2: each parameter's modes, smoothed across regions by a Matérn field on a coarse mesh."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from spatial_core.engines.local.regions import Regions
from spatial_core.engines.shared.lattice_choice import MeshKind, choose_lattice, needs_sphere
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.meshing import Domain, fine_mesh
from spatial_core.linalg.cholesky import Factor, analyse
from spatial_core.models.spde import FIELD_PARAMETERS, Spde
from spatial_core.problem import Problem

_FEWEST_VERTICES, _MOST_VERTICES, _VERTICES_PER_REGION = 900, 30_000, 2
_MARGIN = 4
# The paper's logs of the smoother's precision, for modes scaled to unit SD. Higher is smoother.
LEVELS = (-7.5, -5.0, -2.5, 0.0, 2.5, 5.0)
# The prior precision of the constant about which the modes vary.
_CONSTANT_PRECISION = 1e-4


class SmoothedField(NamedTuple):
    """The normal posterior of fields at the vertices, followed by any coefficients."""

    mean: np.ndarray
    factor: Factor
    log_evidence: float


@dataclass(frozen=True, eq=False)
class SmoothingMesh:
    """A coarse mesh, with interpolation from it to the regions' centres and the mask's cells."""

    spde: Spde
    to_centres: sp.csr_matrix
    to_cells: sp.csr_matrix
    spacing: float

    def field_precision(self, sd: np.ndarray | float, reach: float) -> tuple[sp.csr_matrix, float]:
        """Return a Matérn precision and its log determinant. `sd` may vary by vertex."""
        at_vertices = np.zeros((self.spde.mass.size, FIELD_PARAMETERS))
        at_vertices[:, 0], at_vertices[:, 1] = np.log(sd), np.log(reach)
        matrix = self.spde.stencil.wide(self.spde.precision(at_vertices))
        return matrix, self.spde.log_determinant(at_vertices)


def smooth(
    prior: sp.spmatrix, rows: sp.csr_matrix, values: np.ndarray, precisions: np.ndarray
) -> SmoothedField:
    """Condition unknowns with precision `prior` on `values`, which measure `rows` times them.

    The caller must add half the prior's log determinant to the log evidence.
    """
    weighted = sp.diags(precisions) @ rows
    lower = sp.tril(prior + rows.T @ weighted, format="csc")
    factor, linear = analyse(lower)(lower), weighted.T @ values
    mean = factor.solve(linear)
    misfit = precisions @ values**2 - linear @ mean
    log_evidence = (np.log(precisions).sum() - factor.log_determinant - misfit) / 2
    return SmoothedField(mean, factor, float(log_evidence))


def build_mesh(
    problem: Problem, regions: Regions, x: np.ndarray, y: np.ndarray, cell_size: float
) -> SmoothingMesh:
    """Build a mesh to suit the regions, whose centres are (x, y) in the grid's coordinates."""
    grid, cells = problem.grid, np.count_nonzero(problem.mask)
    wanted = np.median(regions.radius) * np.sqrt(2 * np.pi / _VERTICES_PER_REGION) / cell_size
    least, most = np.sqrt(cells / np.array([_MOST_VERTICES, _FEWEST_VERTICES]))
    stride = max(round(float(np.clip(wanted, least, most))), 1)
    picks = [np.arange(max(-(-size // stride), 2)) * stride for size in grid.shape]
    coarse = Grid(*grid.coordinates(picks[1], picks[0]), grid.crs)
    near = ndimage.maximum_filter(problem.mask, stride + 1)
    mask = near[np.ix_(*(np.minimum(p, n - 1) for p, n in zip(picks, grid.shape, strict=True)))]
    mask &= np.isfinite(coarse.positions(*np.meshgrid(coarse.x, coarse.y))).all(axis=-1)
    if not mask.any():
        coarse, mask = grid, problem.mask
    kind: MeshKind = "icosahedral" if needs_sphere(problem.grid, problem.mask) else "lattice"
    lattice = choose_lattice(replace(problem, grid=coarse, mask=mask), kind, lambda *_: 1).lattice
    at_centres = lattice.points(x, y)
    at_cells = lattice.points(*grid.coordinates(*np.nonzero(problem.mask)[::-1]))
    needed = np.unique(np.concatenate([lattice.locate(p, 1) for p in (at_centres, at_cells)]))
    mesh = fine_mesh(Domain(lattice, mask, barrier=False), needed, _MARGIN)
    return SmoothingMesh(
        Spde(mesh.elements),
        mesh.interpolation(at_centres),
        mesh.interpolation(at_cells),
        mesh.spacing,
    )


class RegionPosteriors(NamedTuple):
    """A normal posterior of the parameters for each region."""

    mean: np.ndarray
    covariance: np.ndarray
    at_vertices: np.ndarray | None = None  # The mean on the mesh, if it has been smoothed.


def smooth_modes(
    prior: sp.spmatrix, rows: sp.csr_matrix, modes: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of `rows` times the unknowns, and their own mean."""
    smoothed = smooth(prior, rows, modes, sds**-2)
    return rows @ smoothed.mean, smoothed.factor.variances(rows), smoothed.mean


def smooth_posteriors(
    own: RegionPosteriors, mesh: SmoothingMesh, level: float, extent: float
) -> RegionPosteriors:
    """Smooth each parameter's modes by precision, with a field whose range is half the domain."""
    count, sds = len(own.mean), np.sqrt(np.diagonal(own.covariance, axis1=1, axis2=2))
    field, _ = mesh.field_precision(np.exp(-level / 2), max(extent / 2, 2 * mesh.spacing))
    prior = sp.block_diag([field, [[_CONSTANT_PRECISION]]])
    rows = sp.hstack([mesh.to_centres, np.ones((count, 1))], format="csr")
    centre, spread = own.mean.mean(axis=0), np.maximum(own.mean.std(axis=0), sds.min(axis=0))
    found = [
        smooth_modes(prior, rows, modes, sd)
        for modes, sd in zip(((own.mean - centre) / spread).T, (sds / spread).T, strict=True)
    ]
    mean, variance, unknowns = (np.column_stack(part) for part in zip(*found, strict=True))
    # Each region keeps its own correlations, without which quadrature would leave the ridge.
    shrinking = np.sqrt(variance) * spread / sds
    covariance = own.covariance * shrinking[:, :, None] * shrinking[:, None, :]
    at_vertices = centre + spread * (unknowns[:-1] + unknowns[-1])
    return RegionPosteriors(centre + spread * mean, covariance, at_vertices)
