"""What a worker holds for a batch of blocks, and what it is sent for each task."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.conditional import BlockConditional
from spatial_core.engines.multiscale.likelihood import (
    LOG_NOISE,
    GaussianLikelihood,
    PixelLikelihood,
    RowPlaces,
)
from spatial_core.geometry.batches import TURNS, Template
from spatial_core.linalg.lanes.dissection import Fronts, dissect
from spatial_core.linalg.lanes.packing import interpolated, unpacked
from spatial_core.linalg.simd import kernel
from spatial_core.linalg.stencil import Stencil
from spatial_core.models.spde import LaneSpde
from spatial_core.models.sums import SourceErrors, SourceSums

_Value = TypeVar("_Value")


class Deferred(Generic[_Value]):
    """A part of the driver's arrays that is copied out only when it is used, or sent to a worker.

    Workers that share the driver's memory then keep no copy of their own, unless told to.
    """

    def __init__(self, make: Callable[[], _Value] | None, keep: bool = False) -> None:
        self._make, self._keep = make, keep
        self._value: Any = None

    def __call__(self) -> _Value:
        if self._value is not None or self._make is None:
            return self._value
        value = self._make()
        self._value = value if self._keep else None
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (None,), {"_value": self()}


class Pattern(NamedTuple):
    stencil: Stencil
    fronts: Fronts


_patterns: "WeakKeyDictionary[Template, Pattern]" = WeakKeyDictionary()


def pattern_of(template: Template, keep: bool = False) -> Pattern:
    """Return a template's sparsity patterns and order of elimination."""
    if (pattern := _patterns.get(template)) is None:
        stencil = Stencil(template.triangles, template.size, len(template.steps))
        pattern = Pattern(stencil, dissect(*stencil.wide_pattern, template.steps))
        if keep:
            _patterns[template] = pattern
    return pattern


class BatchArrays(NamedTuple):
    """A batch's share of the mesh and the pixels, on its template and in lanes."""

    shapes: np.ndarray
    boundary: np.ndarray
    nodes: np.ndarray  # The three nodes round each vertex,
    tents: np.ndarray  # and their weights there.
    sums: SourceSums | None  # At the finest scale. Its triangles count the template's lanes too.
    turns: np.ndarray  # As in `Batch`.


class BatchState(NamedTuple):
    """The part of the chain's state that a batch reads. Flat arrays leave out empty lanes."""

    halo: np.ndarray
    nodes: np.ndarray  # The parameters at all the scale's nodes.
    linear: np.ndarray  # The likelihood's b at the inner vertices.
    matrix: np.ndarray | None  # The entries of its M, except at the finest scale.
    errors: SourceErrors | None  # At the finest scale.
    # For updates of parameters there: what each row sees at its corners, beside the finest field.
    coarser: Deferred[np.ndarray] | None


@dataclass(eq=False)
class BatchData:
    """A batch's fixed data and cached factors, which stay on its worker."""

    template: Template
    keeps_pattern: bool
    active: np.ndarray
    in_halo: np.ndarray
    arrays: Deferred[BatchArrays]
    in_matrix: np.ndarray | None  # Which lanes have each entry of a middle scale's M.
    # From a finest tile's vertices, counted with their lanes, to the cells within the tiles.
    cells: Deferred[sp.csr_matrix]
    factors: dict[Hashable, Any] = field(default_factory=dict)


class BatchModel:
    """A batch's fields and likelihood in one state of the chain, for any values of parameters."""

    def __init__(self, data: BatchData, state: BatchState) -> None:
        self._data, self._state, self._arrays = data, state, data.arrays()
        self.stencil, self.fronts = pattern_of(data.template, data.keeps_pattern)
        shapes, boundary, _, _, self.sums, _ = self._arrays
        self.spde = LaneSpde(self.stencil, data.template.triangles, shapes, boundary)
        self.active = data.active.astype(np.float32)
        self._halo = unpacked(state.halo, data.in_halo)
        if self.sums is not None and state.coarser is not None:
            linear, square = self.sums.rows.residuals(state.coarser())
            self.sums = replace(
                self.sums, rows=replace(self.sums.rows, linear=linear, square=square)
            )

    def parameters(self) -> np.ndarray:
        """Return the parameters by vertex, parameter and lane."""
        return interpolated(self._state.nodes, self._arrays.nodes, self._arrays.tents)

    def tent(self, nodes: np.ndarray) -> np.ndarray:
        """Return the weight at each vertex of each lane's own node."""
        return np.sum(self._arrays.tents * (self._arrays.nodes == nodes), axis=1)

    @cached_property
    def row_places(self) -> RowPlaces:
        assert self.sums is not None
        rows, turns = self.sums.rows.triangle, self._arrays.turns
        corners, slots = np.empty((rows.size, 3), np.int32), np.empty((rows.size, 9), np.int32)
        _place_rows(self.spde.triangles, self.stencil.slots, turns, TURNS, rows, corners, slots)
        return RowPlaces(corners, slots, np.arange(rows.size), turns.shape[1])

    def likelihood(self, parameters: np.ndarray) -> PixelLikelihood | GaussianLikelihood:
        data, state = self._data, self._state
        if self.sums is not None and state.errors is not None:
            noise = parameters[:, LOG_NOISE]
            return PixelLikelihood(self.stencil, self.row_places, self.sums, state.errors, noise)
        assert state.matrix is not None and data.in_matrix is not None
        matrix, linear = unpacked(state.matrix, data.in_matrix), unpacked(state.linear, data.active)
        return GaussianLikelihood(self.stencil, matrix, linear, self._halo)

    def conditional(self, parameters: np.ndarray, marginal: bool = True) -> BlockConditional:
        likelihood = self.likelihood(parameters)
        return BlockConditional(
            self.spde, self.fronts, self.active, parameters, likelihood, self._halo, marginal
        )


@kernel
def _place_rows(
    triangles: np.ndarray,
    slots: np.ndarray,
    turns: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    own_corners: np.ndarray,
    own_slots: np.ndarray,
) -> None:
    lanes = turns.shape[1]
    for row in range(rows.size):
        t, lane = rows[row] // lanes, rows[row] % lanes
        turn = turns[t, lane]
        for i in range(3):
            own_corners[row, i] = triangles[t, table[turn, i]] * lanes + lane
            for j in range(3):
                own_slots[row, 3 * i + j] = (
                    slots[t, 3 * table[turn, i] + table[turn, j]] * lanes + lane
                )
