"""Overlapping tiles of the fine mesh, and rounds over them all on the workers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatial_core.cluster.workers import ResidentCall, Workers
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.solving.least_squares import LeastSquares
from spatial_core.engines.spacetime.solving.tile_algebra import TileAlgebra, narrowed
from spatial_core.geometry.blocks import grown, members_by_label
from spatial_core.geometry.tiling import partition
from spatial_core.linalg.precision_roots import Root, Term, submatrix
from spatial_core.linalg.simd import LANES, add_to, empty_rows, kernel, load, store

_OVERLAP = 4  # Rings of vertices.
# The vectors sent to each worker in one round. Dask holds several copies of a message.
_ROUND_BYTES = 12e6
_FEWEST_AT_ONCE = 4  # Tiles for each worker, so that none waits long for the others.
# Days whose correlation is below this are solved apart in a tile.
_WEAK_LINK = 1e-3


@dataclass(frozen=True, eq=False)
class Tile:
    vertices: np.ndarray
    region: np.ndarray  # The vertices and one more ring, whose rows of a root reach the vertices.
    blend: np.ndarray  # Each vertex's weight. Over all tiles, the weights sum to 1.
    cells: np.ndarray  # The mask's cells that this tile answers for.


def overlapping_tiles(window: Window) -> list[Tile]:
    mesh, to_cells = window.meshes["fine"], window.to_cells
    owner, total, found = np.empty(mesh.size, int), np.zeros(mesh.size), []
    for number, own in enumerate(partition(mesh, window.model.settings.tile_vertices)):
        owner[own], rings = number, [own]
        for _ in range(_OVERLAP + 1):
            rings.append(grown(mesh, rings[-1], 1))
        depth = np.mean([np.isin(rings[-2], ring) for ring in rings[:-1]], axis=0)
        blend = np.sin(np.pi / 2 * depth) ** 2
        total[rings[-2]] += blend
        found.append((rings[-2], rings[-1], blend))
    cells = members_by_label(owner[to_cells.indices[to_cells.indptr[:-1]]], len(found))
    return [
        Tile(vertices, region, blend / total[vertices], own)
        for (vertices, region, blend), own in zip(found, cells, strict=True)
    ]


class TileRounds:
    """One system's tiles, resident on the workers. The system must have a fine field."""

    def __init__(
        self, window: Window, tiles: list[Tile], problem: LeastSquares, workers: Workers
    ) -> None:
        self._window, self._tiles, self._problem, self._workers = window, tiles, problem, workers
        self._layered, *lasting = problem.fine.values()
        root, loading = self._layered.root, self._layered.loading
        by_day = workers.spread(problem.system.data_precision, range(len(loading)))
        data: list[Any] = [sum(by_day[t] for t in np.flatnonzero(days)) for days in loading.T]
        self._shapes, self._weights, terms = root.shapes, list(root.weights), root.terms
        self._links, self._link_multiples = _links_of(root)
        if lasting:
            self._weights += [lasting[0].root.weights[0], self._weights_of_mean_day(data)]
            pivots = len(data), len(data) + 1
            persistent = [Term(pivot, len(self._shapes), 1.0) for pivot in pivots]
            terms = [*terms, persistent, [Term(pivots[1], 0, 1.0)]]
            self._shapes = [*self._shapes, *lasting[0].root.shapes]
            data.append(sum(data))
        self._shares = np.zeros((len(self._shapes), len(terms), len(terms)))
        for row, own in enumerate(terms):
            for term in own:
                self._shares[term.shape, row, term.layer] = term.multiple**2
        self._data = sp.vstack(data, "csr")

    def precondition(self, residual: np.ndarray, out: np.ndarray) -> None:
        """Add the blended sum of the tiles' approximate solves to `out`.

        Each tile gets the whole residual, as in the restricted additive Schwarz method.
        That is not symmetric, but tapering it too can triple the iterations where ranges are long.
        """
        layers, sums = self._problem.fine_part(residual), self._problem.fine_part(out)
        every = np.arange(len(layers))

        def arguments(tile: Tile) -> tuple[np.ndarray]:
            return (_gathered(layers, every, tile.vertices),)

        def add(solved: list[tuple[Tile, np.ndarray]], some: np.ndarray) -> None:
            for tile, own in solved:
                _scatter_add(sums, some, tile.vertices, tile.blend, own)

        for solved in self._rounds(TileAlgebra.precondition, arguments, len(layers)):
            self._workers.spread(partial(add, solved), np.array_split(every, min(len(layers), 4)))

    def conditional_shifts(self, days: list[int], products: np.ndarray) -> np.ndarray:
        """Gather the tiles' conditional shifts, given JᵀJ x, into the shape (day, cell, column)."""
        layers, products = self._layers_of(days), self._problem.fine_part(products)
        shifts = empty_rows(len(days), self._window.to_cells.shape[0], dtype=np.float32)
        every = np.arange(len(days))

        def arguments(tile: Tile) -> tuple[list[int], np.ndarray]:
            return layers, _gathered(products, np.array(layers), tile.vertices)

        def place(found: tuple[Tile, np.ndarray]) -> None:
            tile, own = found
            _scatter_add(shifts, every, tile.cells, np.ones(tile.cells.size), own)

        shifts.fill(0)
        for found in self._rounds(TileAlgebra.conditional_shifts, arguments, len(days)):
            self._workers.spread(place, found)
        return shifts

    def conditional_variances(self, days: list[int]) -> np.ndarray:
        layers = self._layers_of(days)
        variances = np.empty((len(days), self._window.to_cells.shape[0]))
        for found in self._rounds(
            TileAlgebra.conditional_variances, lambda _: (layers,), len(days)
        ):
            for tile, own in found:
                variances[:, tile.cells] = own
        return variances

    def _rounds(
        self,
        function: Callable[..., np.ndarray],
        arguments: Callable[[Tile], tuple[Any, ...]],
        layers: int,
    ) -> Iterator[list[tuple[Tile, np.ndarray]]]:
        """Yield the tiles with their results, in rounds that each send so many layers of some."""
        tiles = self._tiles
        each = 4 * LANES * layers * np.mean([tile.vertices.size for tile in tiles])
        at_once = max(int(_ROUND_BYTES / each), _FEWEST_AT_ONCE) * max(self._workers.count, 1)
        for start in range(0, len(tiles), at_once):
            some = tiles[start : start + at_once]
            jobs = [
                ResidentCall(("tile", k), tile.vertices.size, partial(self._resident, tile), own)
                for k, (tile, own) in enumerate(
                    zip(some, self._workers.spread(arguments, some), strict=True), start
                )
            ]
            found = self._workers.run(function, jobs)
            del jobs
            yield list(zip(some, found, strict=True))

    def _resident(self, tile: Tile) -> TileAlgebra:
        mesh, vertices = self._window.meshes["fine"], tile.vertices
        shapes = [submatrix(shape, tile.region, vertices) for shape in self._shapes]
        rows = np.add.outer(np.arange(0, self._data.shape[0], mesh.size), vertices).ravel()
        return TileAlgebra(
            mesh.steps(vertices),
            narrowed(sp.vstack(shapes, "csr", np.float32)),
            np.array([weights[tile.region] ** 2 for weights in self._weights], np.float32),
            self._shares,
            self._links,
            self._link_multiples,
            narrowed(submatrix(self._data, rows, vertices)),
            submatrix(self._window.to_cells, tile.cells, vertices),
        )

    def _layers_of(self, days: list[int]) -> list[int]:
        return self._layered.loading[days].argmax(axis=1).tolist()

    def _weights_of_mean_day(self, data: list[sp.csr_matrix]) -> np.ndarray:
        """Return the row weights of the daily field's mean over the days that saw each place.

        The mean of n days is n times as stiff as one, or less if they are correlated.
        """
        root, adjacency = self._layered.root, self._window.meshes["fine"].adjacency
        first = root.blocks[0][0]
        # What each layer is worth in independent days, given the one before.
        shares = np.array(
            [(sum(block[0, 0] for block in row.values()) / first[0, 0]) ** 2 for row in root.blocks]
        )
        stiffness, least = 0.0, (root.weights**2).min(axis=0)
        for share, weights, own in zip(shares, root.weights, data, strict=True):
            seen = adjacency @ (own.diagonal() > 0).astype(float) / np.diff(adjacency.indptr)
            stiffness += share * seen * weights**2
        return np.sqrt(np.maximum(stiffness + max(1 - shares.min(), 0) * least, least))


def _links_of(root: Root) -> tuple[np.ndarray, np.ndarray]:
    """Return how each layer follows the one before, as `TileAlgebra` takes it."""
    links, multiples = np.zeros((root.shape[0], 2), int), np.zeros(root.shape[0])
    for t, terms in enumerate(root.terms):
        if len(terms) == 2:
            earlier, own = sorted(terms)
            links[t] = own.shape, earlier.shape
            is_weak = own.shape == earlier.shape and abs(earlier.multiple) < _WEAK_LINK
            multiples[t] = 0 if is_weak else own.multiple * earlier.multiple
    return links, multiples


def _gathered(whole: np.ndarray, layers: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    own = empty_rows(layers.size, vertices.size + 1, dtype=np.float32)
    _gather(whole, layers, vertices, own)
    return own


@kernel
def _gather(whole: np.ndarray, layers: np.ndarray, vertices: np.ndarray, own: np.ndarray) -> None:
    for k in range(layers.size):
        for i in range(vertices.size):
            row = load(whole, layers[k] * whole.shape[1] + vertices[i])
            store(own, k * own.shape[1] + i, row)
        store(own, k * own.shape[1] + vertices.size, 0.0)


@kernel
def _scatter_add(
    whole: np.ndarray, layers: np.ndarray, vertices: np.ndarray, blend: np.ndarray, own: np.ndarray
) -> None:
    for k in range(layers.size):
        for i in range(vertices.size):
            row = load(own, layers[k] * own.shape[1] + i) * blend[i]
            add_to(whole, layers[k] * whole.shape[1] + vertices[i], row)
