"""Where a region's knots go."""

from dataclasses import dataclass, field

import numpy as np

from spatial_core.engines.mra.places import COLUMN, DAY, ROW
from spatial_core.engines.mra.settings import Placement
from spatial_core.geometry.grid import Grid

_GOLDEN = (np.sqrt(5) - 1) / 2
# The prism lies this share of the region's side within it, and its knots are jittered by this much.
_INSET, _JITTER = 0.05, 0.01


@dataclass(frozen=True, eq=False)
class KnotPlacer:
    """A box is its first and last (column, row, day). Knots are rows of (x, y, z, day)."""

    grid: Grid
    mask: np.ndarray
    placement: Placement
    gaps: np.ndarray  # The (column, row, day) of the cells to predict that have no pixel.
    rng: np.random.Generator
    taken: set[int] = field(default_factory=set)

    def place(
        self, count: int, box: np.ndarray, axis: int, last: int, gaps: np.ndarray
    ) -> np.ndarray:
        """For a box that holds these `gaps`, and is split after the index `last` of `axis`."""
        if self.placement == "predictions":
            index = self._at_predictions(count, box, gaps)
        elif self.placement == "random":
            index = self.rng.uniform(box[0] - 0.5, box[1] + 0.5, (count, 3))
        else:
            index = self._on_boundary(count, box, axis, last)
        position = self.grid.positions(*self.grid.coordinates(index[:, COLUMN], index[:, ROW]))
        knots = np.column_stack([position, np.round(index[:, DAY])])
        return knots[np.isfinite(knots).all(axis=1)]

    def _at_predictions(self, count: int, box: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The paper's: at unused places to predict, and the rest on the edges of a prism."""
        drawn = self.rng.permutation(gaps)[: count + len(self.taken)].tolist()
        chosen = [gap for gap in drawn if gap not in self.taken][:count]
        self.taken.update(chosen)
        return np.concatenate([self.gaps[chosen], self._on_prism(count - len(chosen), box)])

    def _on_prism(self, count: int, box: np.ndarray) -> np.ndarray:
        """The corners first."""
        axes = 3 if box[1, DAY] > box[0, DAY] else 2
        shares = (np.arange(count)[:, None] >> np.arange(3) & 1).astype(float)
        on_edges = np.arange(2**axes, count)
        shares[on_edges, self.rng.integers(0, axes, on_edges.size)] = self.rng.random(on_edges.size)
        shares = _INSET + (1 - 2 * _INSET) * shares + self.rng.uniform(-1, 1, (count, 3)) * _JITTER
        return box[0] + shares * (box[1] - box[0])

    def _on_boundary(self, count: int, box: np.ndarray, axis: int, last: int) -> np.ndarray:
        """Evenly along the split, where they screen each half from the other best."""
        faces = [box.copy()]
        faces[0][:, axis] = last
        if axis == COLUMN and self.grid.wraps and np.ptp(box[:, COLUMN]) + 1 == self.grid.x.size:
            faces.append(box.copy())
            faces[1][:, COLUMN] = 0
        cells = np.concatenate([self._cells_in(face) for face in faces])
        cells = cells if len(cells) else self._cells_in(box)
        days = np.arange(faces[0][0, DAY], faces[0][1, DAY] + 1)
        if len(cells) * days.size <= count:
            return np.column_stack([np.repeat(cells, days.size, axis=0), np.tile(days, len(cells))])
        along, across = (np.arange(count) + 0.5) / count, np.arange(count) * _GOLDEN % 1
        if axis == DAY:  # A whole map: even in rows, and scattered within them.
            along = (np.arange(count) + across) / count
        chosen = cells[(along * len(cells)).astype(int)], days[(across * days.size).astype(int)]
        return np.unique(np.column_stack(chosen), axis=0)

    def _cells_in(self, box: np.ndarray) -> np.ndarray:
        (left, top, _), (right, bottom, _) = box
        return np.argwhere(self.mask[top : bottom + 1, left : right + 1])[:, ::-1] + [left, top]
