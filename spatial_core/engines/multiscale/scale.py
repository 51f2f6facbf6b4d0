"""One fine scale as the driver sees it: its blocks in batches, and rounds of work on them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatial_core.cluster.workers import ResidentCall, Workers
from spatial_core.engines.multiscale.batch_data import (
    BatchArrays,
    BatchData,
    BatchState,
    Deferred,
    pattern_of,
)
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.moments import TileCells
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.multiscale.tasks import drop_factors
from spatial_core.geometry.batches import Batch, Template, batched
from spatial_core.geometry.blocks import Block, colour, footprint
from spatial_core.geometry.meshing import tent_basis
from spatial_core.geometry.tiling import shifted_tilings
from spatial_core.linalg.lanes.packing import in_lanes, taken
from spatial_core.linalg.simd import LANES
from spatial_core.models.spde import Spde
from spatial_core.models.sums import SourceErrors, SourceSums

# A middle scale is a small part of the work, so it can afford larger tiles, which mix better.
_MIDDLE_TILE_ENLARGEMENT = 4
# Fewer blocks than this are quicker one at a time than in a batch with empty lanes.
_FEWEST_IN_LANES = 3
# Below this many vertices, batches keep their copies of the mesh and the pixels.
_SMALL_MESH = 300_000


@dataclass(eq=False)
class Curvature:
    """A likelihood's M over a scale's vertices, which caches the entries of each batch."""

    matrix: sp.csr_matrix
    by_batch: dict[Batch, np.ndarray] = field(default_factory=dict)
    on_wide_pattern: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class ScaleState:
    """A scale's field and nodes, which updates change in place, with their likelihood."""

    field: np.ndarray
    nodes: np.ndarray
    linear: np.ndarray | None  # The likelihood's b, unless the pixels themselves are needed.
    curvature: Curvature | None = None  # Except at the finest scale, which has the next two.
    offset: np.ndarray | None = None  # The sum of the trend and the other fields.
    errors: SourceErrors | None = None


class FineScale:
    """Any scale but the coarsest, with its tilings, its parameter nodes and their footprints."""

    def __init__(
        self,
        model: Hierarchy,
        number: int,
        settings: MultiscaleSettings,
        workers: Workers,
        factors_kept: float = 1.0,
    ) -> None:
        self.number, self.mesh = number, model.meshes[number]
        self.sums = model.observed.sums if number == model.finest else None
        self.workers, self._factors_kept = workers, factors_kept
        self._halo, self._to_cells = settings.footprint_halo, model.to_cells
        self.basis = _three_in_each_row(tent_basis(self.mesh, model.node_spacing))
        self.spde = Spde(self.mesh.elements)
        self._keys: dict[Batch, tuple[int, int]] = {}
        self._entries: dict[Batch, np.ndarray] = {}
        self._sharing: Counter[Template] = Counter()
        enlargement = 1 if self.sums else _MIDDLE_TILE_ENLARGEMENT
        tilings = shifted_tilings(self.mesh, enlargement * settings.tile_vertices, workers.spread)
        self.tile_counts = [len(tiling.tiles) for tiling in tilings]
        # By tiling and colour.
        self.tilings = [self._in_batches(tiling.tiles, tiling.colours) for tiling in tilings]
        self.cells = [
            TileCells.of(tiling.weight, list(chain(*colours)), model.to_cells)
            for tiling, colours in zip(tilings, self.tilings, strict=True)
            if self.sums
        ]
        self._cells_of = {batch: own for each in self.cells for batch, own in each.by_batch.items()}

    @cached_property
    def footprints(self) -> list[list[Batch]]:
        """By colour, the blocks that are integrated out when their nodes are updated."""
        tents = self.basis.tocsc()
        tents.eliminate_zeros()
        supports = np.split(tents.indices, tents.indptr[1:-1])
        blocks = self.workers.spread(partial(footprint, self.mesh, halo=self._halo), supports)
        # Footprints with no pixel need far less work, if they share a batch with no others.
        rank = [self.sums is None or self._row_counts[each.triangles].any() for each in blocks]
        return self._in_batches(blocks, colour(blocks, self.mesh.size), rank)

    def drop_factors(self) -> None:
        """Free the tiles' factors, which new parameters make useless."""
        batches = [batch for colours in self.tilings for batch in chain(*colours)]
        self.workers.run(drop_factors, [self._call(batch, ()) for batch in batches])

    def keeps_factors(self, position: int) -> bool:
        """Return whether a batch's factors stay cached. Those that do are evenly spread."""
        return int((position + 1) * self._factors_kept) > int(position * self._factors_kept)

    def run(
        self,
        task: Callable[..., Any],
        batches: list[Batch],
        state: ScaleState,
        arguments: Callable[[Batch], tuple[Any, ...]],
    ) -> Iterator[tuple[Batch, Any]]:
        """Run `task(data, state, *arguments(batch))` on the workers for each batch."""
        if (curvature := state.curvature) is not None and curvature.on_wide_pattern is None:
            curvature.on_wide_pattern = self.spde.stencil.widen(curvature.matrix)
        states = self.workers.spread(lambda each: self._state(each, state), batches)
        calls = [
            self._call(batch, (own, *arguments(batch)))
            for batch, own in zip(batches, states, strict=True)
        ]
        return zip(batches, self.workers.run(task, calls), strict=True)

    def _call(self, batch: Batch, arguments: tuple[Any, ...]) -> ResidentCall:
        # One lane takes about a quarter of the time of eight.
        cost = batch.active.size + len(batch.active)
        return ResidentCall(self._keys[batch], cost, partial(self._data, batch), arguments)

    def _in_batches(
        self, blocks: list[Block], colours: list[list[int]], rank: list[Any] | None = None
    ) -> list[list[Batch]]:
        """Put each colour's blocks in batches of like size. The mesh alone decides which."""

        def batch_of(numbers: list[int]) -> Batch:
            lanes = LANES if len(numbers) > 1 else 1
            return batched(self.mesh, numbers, [blocks[n] for n in numbers], lanes)

        found = []
        for group in colours:
            order = sorted(group, key=lambda n: (bool(rank and rank[n]), blocks[n].size))[::-1]
            pieces = [order[start : start + LANES] for start in range(0, len(order), LANES)]
            if len(pieces[-1]) < _FEWEST_IN_LANES:
                pieces += [[number] for number in pieces.pop()]
            found.append(self.workers.spread(batch_of, pieces))
            for batch in found[-1]:
                self._keys[batch] = self.number, len(self._keys)
                self._sharing[batch.template] += 1
        return found

    def _state(self, batch: Batch, state: ScaleState) -> BatchState:
        halo, errors = taken(state.field, batch.halo), state.errors
        linear = np.zeros(0) if state.linear is None else taken(state.linear, batch.inner)
        matrix, coarser = None, None
        if (curvature := state.curvature) is not None:
            if batch not in curvature.by_batch:
                entries = self._entries_of(batch)
                assert curvature.on_wide_pattern is not None
                curvature.by_batch[batch] = curvature.on_wide_pattern[entries[entries >= 0]]
            matrix = curvature.by_batch[batch]
        elif errors is not None:
            if state.linear is None and state.offset is not None:
                coarser = Deferred(partial(self._coarser, batch, state.offset, errors.shift))
            errors = errors._replace(shift=errors.shift[-1:])
        return BatchState(halo, state.nodes, linear, matrix, errors, coarser)

    def _data(self, batch: Batch) -> BatchData:
        is_small = self.mesh.size < _SMALL_MESH
        return BatchData(
            batch.template,
            is_small or self._sharing[batch.template] > 2,
            batch.active,
            batch.in_halo,
            Deferred(partial(self._arrays, batch), keep=is_small),
            None if self.sums else self._entries_of(batch) >= 0,
            Deferred(partial(self._cells, batch) if batch in self._cells_of else None),
        )

    def _arrays(self, batch: Batch) -> BatchArrays:
        sums = None
        if self.sums is not None:
            places, rows = self._rows(batch)
            sums = SourceSums(self.sums.rows.take(rows, places), self.sums.source.take(rows))
        at_vertices = (
            self.mesh.elements.boundary,
            self.basis.indices.reshape(-1, 3),
            self.basis.data.reshape(-1, 3),
        )
        boundary, nodes, tents = (in_lanes(each, batch.vertices) for each in at_vertices)
        return BatchArrays(batch.shapes(self.mesh), boundary, nodes, tents, sums, batch.turns)

    def _coarser(self, batch: Batch, offset: np.ndarray, shift: np.ndarray) -> np.ndarray:
        assert self.sums is not None
        rows, triangles = self._rows(batch)[1], self.mesh.elements.triangles
        seen = taken(offset, triangles.take(self.sums.rows.triangle.take(rows), axis=0).ravel())
        if self.sums.slots is not None:
            seen += shift.take(self.sums.slots.take(rows, axis=0).ravel())
        return seen.reshape(-1, 3)

    def _cells(self, batch: Batch) -> sp.csr_matrix:
        weights, low = self._to_cells[self._cells_of[batch]], batch.inner.min()
        place = np.empty(batch.inner.max() - low + 1, np.int32)
        place[batch.inner - low] = np.flatnonzero(batch.active)
        entries = weights.data, place[weights.indices - low], weights.indptr
        return sp.csr_matrix(entries, (weights.shape[0], batch.active.size))

    def _rows(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the batch's rows of sums, after each one's flat index in `batch.triangles`."""
        (order, starts), triangles = self._rows_by_triangle, batch.triangles.ravel()
        counts = self._row_counts.take(triangles)
        places = np.flatnonzero(counts > 0)
        counts = counts[places]
        firsts = starts[triangles[places]] - (np.cumsum(counts) - counts)
        return np.repeat(places, counts), order[np.repeat(firsts, counts) + np.arange(counts.sum())]

    def _entries_of(self, batch: Batch) -> np.ndarray:
        """Return where each of a batch's wide entries is in the mesh's wide pattern, or −1."""
        if batch not in self._entries:
            indptr, indices = pattern_of(batch.template).stencil.wide_pattern
            rows = np.repeat(np.arange(indptr.size - 1), np.diff(indptr))
            used = batch.active[rows] & (batch.vertices[indices] >= 0)
            pairs = batch.vertices[rows][used], batch.vertices[indices][used]
            self._entries[batch] = np.full(used.shape, -1, np.int32)
            self._entries[batch][used] = self._entry_numbers[pairs] - 1
        return self._entries[batch]

    @cached_property
    def _entry_numbers(self) -> sp.csr_array:
        stencil = self.spde.stencil
        count = stencil.wide_pattern[1].size
        return sp.csr_array(stencil.wide(np.arange(1, count + 1, dtype=np.int32)))

    @cached_property
    def _row_counts(self) -> np.ndarray:
        """The number of rows of sums in each triangle, and then a zero for a missing triangle."""
        assert self.sums is not None
        return np.bincount(self.sums.rows.triangle, None, self.mesh.keys.size + 1).astype(np.int16)

    @cached_property
    def _rows_by_triangle(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.sums is not None
        order = np.argsort(self.sums.rows.triangle, kind="stable").astype(np.int32)
        return order, np.cumsum(self._row_counts, dtype=np.int32) - self._row_counts


def _three_in_each_row(basis: sp.csr_matrix) -> sp.csr_matrix:
    """Pad the rows with zeros at their first column, so that the entries also form a table."""
    used = np.arange(3) < np.diff(basis.indptr)[:, None]
    nodes = np.repeat(basis.indices[basis.indptr[:-1], None], 3, axis=1)
    weights = np.zeros(used.shape)
    nodes[used], weights[used] = basis.indices, basis.data
    return sp.csr_matrix(
        (weights.ravel(), nodes.ravel(), np.arange(0, used.size + 1, 3)), basis.shape
    )
