"""The model's fixed structure: how many scales there are, and each one's mesh and trend."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.offsets import DayOffsets, place_offsets
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.shared.lattice_choice import choose_lattice
from spatial_core.engines.shared.triangle_sums import ReducedDay
from spatial_core.errors import InputError
from spatial_core.geometry.blocks import rings_from
from spatial_core.geometry.lattice import Lattice
from spatial_core.geometry.mesh import Mesh
from spatial_core.geometry.meshing import (
    FINE_MARGIN_CELLS,
    Domain,
    coarsen,
    coarsest_margin,
    fine_mesh,
    without_creases,
)
from spatial_core.models.trend import Sites, Term, covariate_terms, polynomial_terms
from spatial_core.problem import Problem

_LEAST_ROUNDED_RATIO = 3  # A middle scale this much coarser than the finest is smoothed.
# The coarse field is factorised whole on the driver; past this size a scale is added instead.
_MOST_COARSE_VERTICES = 25_000
# In rings of vertices from the data: where `held_share` starts to fall, and where it reaches zero.
# It falls over about a fine range, as the data's hold on a fine field does.
_HELD_RINGS, _FREE_RINGS = 5, 21


@dataclass(frozen=True, eq=False)
class ScaleLayout:
    """The number and spacing of the scales, chosen before any mesh is built."""

    lattice: Lattice
    ratios: tuple[int, ...]  # Each scale's spacing over the next one's, coarsest first.
    vertices: float  # A forecast of the finest mesh's size.
    node_spacing: int

    def with_middle_scale(self, settings: MultiscaleSettings) -> "ScaleLayout | None":
        """Return this layout with one more scale just above the finest, if one fits there."""
        *coarser, last = self.ratios
        for inner in (3, 2):
            if last > inner and last % inner == 0:
                # Data smooth enough to need this also pin the parameters down in a smaller area.
                spacing = settings.node_spacing or 3 * self.node_spacing // 4
                return replace(self, ratios=(*coarser, last // inner, inner), node_spacing=spacing)
        return None


def choose_layout(problem: Problem, settings: MultiscaleSettings) -> ScaleLayout:
    def nesting(vertices: float, wanted: float) -> int:
        """Return a step at which all scales nest, and the parameter nodes too if that is cheap."""
        step = math.prod(_ratios(vertices, settings))
        # Nodes that nest need the fewest colours.
        both = math.lcm(step, max(round(wanted / _node_spacing(vertices, settings)), 1))
        return both if both * math.ceil(wanted / both) < 1.06 * wanted else step

    lattice, least, vertices = choose_lattice(problem, settings.mesh, nesting)
    return ScaleLayout(lattice, _ratios(least, settings), vertices, _node_spacing(least, settings))


def _node_spacing(vertices: float, settings: MultiscaleSettings) -> int:
    """Space about 200 nodes, each with enough pixels and a footprint that is cheap to factorise."""
    return settings.node_spacing or int(np.clip(math.sqrt(vertices / 200), 32, 48))


def _ratios(vertices: float, settings: MultiscaleSettings) -> tuple[int, ...]:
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
    # Each of these three ratios can be split in two, should the data call for a middle scale.
    ratios = [settings.scale_ratio or (4 if vertices < 3000 else 6 if vertices < 15_000 else 9)]
    while scales is None and vertices / math.prod(ratios) ** 2 > _MOST_COARSE_VERTICES:
        ratios.insert(0, settings.scale_ratio or 4)
    return tuple(ratios)


class NearData(NamedTuple):
    """The vertices of a scale's whole mesh that the chain keeps, and its field's weight at each."""

    vertices: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Nested meshes, one for each scale, with the trend's terms and the day's pixels.

    Scale 0 is the coarsest. Each scale acts through its values at the next one's vertices.
    """

    meshes: list[Mesh]
    refinements: list[sp.csr_matrix]  # Entry k takes scale k's vertices to scale k + 1's.
    to_cells: sp.csr_matrix  # From the finest vertices to the mask's cells.
    observed: ReducedDay  # Its triangles are numbered in the finest mesh.
    offsets: DayOffsets
    polynomial: list[Term]  # At the coarsest vertices.
    covariates: list[Term]  # At the finest vertices.
    node_spacing: int
    notes: list[str]
    steepness: float | None = None  # As in `Whole`.
    # If the fine meshes were cut back to the data: the model before that, and each scale's part.
    uncut: "Hierarchy | None" = None
    near: list[NearData] = field(default_factory=list)

    @property
    def whole(self) -> "Hierarchy":
        """The model on meshes that cover all the cells."""
        return self.uncut or self

    @property
    def finest(self) -> int:
        return len(self.meshes) - 1

    @property
    def terms(self) -> list[Term]:
        return self.polynomial + self.covariates

    @cached_property
    def trend_precision(self) -> np.ndarray:
        """The coefficients' weak prior precisions, which make nearly aliased columns harmless."""
        return (self.observed.sd * np.array([term.prior_sd for term in self.terms])) ** -2

    def lift(self, values: np.ndarray, start: int, end: int | None = None) -> np.ndarray:
        """Interpolate from scale `start`'s vertices to those of `end`, by default the finest."""
        for refinement in self.refinements[start:end]:
            values = refinement @ values
        return values

    def offset(self, fields: list[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
        """Return the sum of the trend and all fields but the finest, at the finest vertices."""
        polynomial, covariates = self.designs
        total = fields[0] + polynomial @ coefficients[: polynomial.shape[1]]
        for refinement, own in zip(self.refinements, fields[1 : self.finest], strict=False):
            total = refinement @ total + own
        total = self.refinements[-1] @ total
        if covariates.size:
            total += covariates @ coefficients[polynomial.shape[1] :]
        return total

    def offset_in_cells(
        self, offset: np.ndarray, fields: list[np.ndarray], coefficients: np.ndarray
    ) -> np.ndarray:
        """Return these fields' `offset` in all the cells, which may reach far beyond its mesh."""
        if self.uncut is not None:
            fields = [self.extended(k, own) for k, own in enumerate(fields[: self.finest])]
            offset = self.uncut.offset(fields, coefficients)
        return self.whole.to_cells @ offset

    def coarse_in_cells(self, values: np.ndarray) -> np.ndarray:
        """Return in all the cells a coarse field, which the trend's coefficients follow."""
        whole, (coarse, coefficients) = self.whole, np.split(values, [self.meshes[0].size])
        fields = [coarse, *(np.zeros(mesh.size) for mesh in whole.meshes[1:-1])]
        return whole.to_cells @ whole.offset(fields, coefficients)

    @cached_property
    def designs(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the polynomial, and those of the covariates."""
        columns = np.array([term.column for term in self.covariates])
        polynomial = np.column_stack([term.column for term in self.polynomial])
        return polynomial, columns.reshape(-1, self.meshes[-1].size).T

    def rings_from_data(self, k: int, most: int) -> np.ndarray:
        """Return how far each of scale k's vertices is from any that a pixel sees, up to `most`."""
        fine = self.meshes[-1]
        seen = np.zeros(fine.size)
        seen[fine.elements.triangles[self.observed.sums.rows.triangle]] = 1
        return rings_from(self.meshes[k], np.flatnonzero(self.restrict(seen, k, self.finest)), most)

    @cached_property
    def held_share(self) -> dict[int, np.ndarray]:
        """By fine scale, the share of a coarser move that its field takes back in interweaving.

        It is 1 wherever pixels see the field, so they notice nothing. Deep in a gap it is 0, since
        holding the total there would only slow the move.
        """
        shares = {}
        for k in range(1, self.finest + 1):
            rings, neighbours = self.rings_from_data(k, _FREE_RINGS), self.meshes[k].adjacency
            depth = np.maximum(rings - _HELD_RINGS, 0) / (_FREE_RINGS - _HELD_RINGS)
            freed, counts = np.sin(np.pi / 2 * depth) ** 2, np.diff(neighbours.indptr)
            for _ in range(_HELD_RINGS - 1):  # A fine field's prior resists creases.
                freed = neighbours @ freed / counts
            shares[k] = 1 - freed
        return shares

    def extended(self, k: int, values: np.ndarray, far: float = 0.0) -> np.ndarray:
        """Return values at scale k's vertices on its whole mesh, fading to `far` away from data."""
        if self.uncut is None or not k:
            return values
        (vertices, weights), out = self.near[k], np.full(self.uncut.meshes[k].size, far)
        out[vertices] += weights * (values - far)
        return out

    def in_cells(self, k: int, values: np.ndarray) -> np.ndarray:
        """Interpolate values on scale k's whole mesh to the mask's cells."""
        return self.whole.to_cells @ self.whole.lift(values, k)

    def restrict(self, values: np.ndarray, start: int, end: int) -> np.ndarray:
        """Apply the transpose of `lift`, from scale `end` back to scale `start`."""
        for refinement in reversed(self.refinements[start:end]):
            values = refinement.T @ values
        return values


def build_hierarchy(
    problem: Problem, layout: ScaleLayout, observed: ReducedDay, fine: Mesh | None = None
) -> Hierarchy:
    """Build the model. The `fine` mesh of another layout for the same pixels saves time."""
    domain = Domain(layout.lattice, problem.mask, problem.barrier)
    rows = observed.sums.rows
    fine = fine or fine_mesh(domain, rows.triangle, FINE_MARGIN_CELLS)
    meshes, refinements = [fine], []
    for scale, ratio in reversed(list(enumerate(layout.ratios))):
        margin = 0 if scale else coarsest_margin(meshes[0], ratio)
        mesh, refinement = coarsen(domain, meshes[0], ratio, margin)
        # Creases would look like fine detail, so a creased middle scale is fitted too weak.
        if scale and meshes[0] is fine and ratio >= _LEAST_ROUNDED_RATIO:
            refinement = without_creases(fine, refinement)
        meshes.insert(0, mesh)
        refinements.append(refinement)

    covariates = covariate_terms(Sites.of(fine), problem.mask, observed.n_obs > 0, problem.rasters)
    sums = replace(observed.sums, rows=replace(rows, triangle=fine.find(rows.triangle)))
    to_cells = fine.interpolation(domain.cells)
    offsets, sums = place_offsets(problem, replace(observed, sums=sums), domain, fine, to_cells)
    return Hierarchy(
        meshes,
        refinements[::-1],
        to_cells,
        replace(observed, sums=sums),
        offsets,
        polynomial_terms(meshes[0]),
        covariates.terms,
        layout.node_spacing,
        covariates.notes,
        problem.whole and problem.whole.steepness,
    )
