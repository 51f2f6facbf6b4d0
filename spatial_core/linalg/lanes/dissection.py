"""The order in which a pattern's unknowns are eliminated, and the dense fronts that this makes."""

from typing import NamedTuple

import numpy as np

from spatial_core.linalg.simd import kernel

# A part this small is eliminated as one dense block.
_LEAF = 10


class Fronts(NamedTuple):
    """A tree of dense fronts, children first. Each eliminates its leading `width` rows.

    A front's rows are `rows[starts[f] : starts[f + 1]]`. Each of them is eliminated by the front
    itself or by an ancestor, so one dense matrix on the path to the root holds all that is pending.
    """

    parent: np.ndarray  # −1 for the root.
    width: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    in_parent: np.ndarray  # Like `rows`: each row's place in the parent's front.
    on_path: np.ndarray  # Like `rows`: how many unknowns on the path are eliminated after it.
    panel: np.ndarray  # Where its columns of L start, with the total last.
    # The matrix's entries that each front takes in: their numbers, and their row and column there.
    entry_starts: np.ndarray
    entries: np.ndarray
    entry_places: np.ndarray
    path: int  # The most unknowns on any path, rounded up to be odd, which spreads cache lines.
    tallest: int


def dissect(indptr: np.ndarray, indices: np.ndarray, coordinates: np.ndarray) -> Fronts:
    """Order a symmetric pattern by nested dissection, and work out its fronts.

    The pattern has both triangles and the diagonal; columns beyond its rows are ignored. Cuts run
    across the columns of `coordinates`, whole numbers for each unknown. Any will give a right
    factor, and those in which neighbours are close give a small one.
    """
    indptr, indices = np.asarray(indptr, np.int32), np.asarray(indices, np.int32)
    along = np.array((coordinates - coordinates.min(axis=0)).T, np.int32, order="C")
    size, histogram = indptr.size - 1, np.empty(2 * along.max() + 1, np.int32)
    order, (firsts, parents) = np.arange(size, dtype=np.int32), np.empty((2, 2 * size), np.int32)
    reach, spare = np.empty_like(along), np.empty((2 * size + 2, 3), np.int32)
    _find_reach(indptr, indices, along, reach)
    count = _split(along, reach, order, firsts, parents, histogram, spare, order.copy())
    # Parents were found first, and later parts before earlier ones.
    firsts = np.append(firsts[:count][::-1], np.int32(size))
    parent = np.where(parents[:count] < 0, -1, count - 1 - parents[:count])[::-1].astype(np.int32)
    rank = np.empty_like(order)
    rank[order] = np.arange(size)
    starts, entry_starts = np.zeros((2, count + 1), np.int32)
    entries = np.empty((indices.size + size) // 2, np.int32)
    entry_places = np.empty((entries.size, 2), np.int32)
    children = np.argsort(parent, kind="stable").astype(np.int32)
    child_starts = np.searchsorted(parent[children], np.arange(count + 1)).astype(np.int32)
    capacity = 16 * size
    while True:
        ranks, in_parent = np.zeros((2, capacity), np.int32)
        tree, pattern = (firsts, parent, children, child_starts), (indptr, indices, order, rank)
        found = starts, ranks, in_parent, entry_starts, entries, entry_places
        if _find_rows(tree, pattern, found, np.full((2, size), -1, np.int32)):
            break
        capacity *= 4
    width, height = np.diff(firsts), np.diff(starts).astype(np.int64)
    later, widths = [0] * count, width.tolist()
    for front, above in reversed(list(enumerate(parent[:-1].tolist()))):
        later[front] = later[above] + widths[above]
    on_path = np.repeat(later + firsts[1:], width) - np.arange(size) - 1
    panel = np.cumsum(np.append(0, width * height - width * (width - 1) // 2))
    used, taken = starts[-1], entry_starts[-1]
    return Fronts(
        parent,
        width,
        starts,
        order[ranks[:used]],
        in_parent[:used].astype(np.uint16),
        on_path[ranks[:used]].astype(np.uint16),
        panel,
        entry_starts,
        entries[:taken].copy(),
        entry_places[:taken].astype(np.uint16),
        int(on_path.max() + 1) | 1,
        int(height.max()),
    )


@kernel
def _find_reach(
    indptr: np.ndarray, indices: np.ndarray, along: np.ndarray, reach: np.ndarray
) -> None:
    """Find the highest of each coordinate among each unknown's neighbours."""
    size = indptr.size - 1
    for axis in range(len(along)):
        for i in range(size):
            highest = along[axis, i]
            for at in range(indptr[i], indptr[i + 1]):
                if indices[at] < size:
                    highest = max(highest, along[axis, indices[at]])
            reach[axis, i] = highest


@kernel
def _split(
    along: np.ndarray,
    reach: np.ndarray,
    order: np.ndarray,
    firsts: np.ndarray,
    parents: np.ndarray,
    histogram: np.ndarray,
    pending: np.ndarray,
    copy: np.ndarray,
) -> int:
    """Put each part's two halves before their separator, and return the number of fronts."""
    pending[0, 0], pending[0, 1], pending[0, 2] = 0, order.size, -1
    waiting, count = 1, 0
    while waiting:
        waiting -= 1
        start, end = pending[waiting, 0], pending[waiting, 1]
        firsts[count], parents[count] = start, pending[waiting, 2]
        best, best_axis, best_cut, lows, highs = np.inf, 0, 0, 0, 0
        for axis in range(len(along) if end - start > _LEAF else 0):
            least, most = histogram.size, 0
            for at in range(start, end):
                twice = along[axis, order[at]] + reach[axis, order[at]]
                least, most = min(least, twice), max(most, twice)
            for twice in range(least, most + 1):
                histogram[twice] = 0
            for at in range(start, end):
                histogram[along[axis, order[at]] + reach[axis, order[at]]] += 1
            passed = histogram[least]
            while 2 * passed < end - start:
                least += 1
                passed += histogram[least]
            for cut in range(least // 2 - 1, least // 2 + 1):
                low, high = 0, 0
                for at in range(start, end):
                    low += reach[axis, order[at]] <= cut
                    high += along[axis, order[at]] > cut
                if low and high and (end - start - low - high + 1) / (low * high) < best:
                    best = (end - start - low - high + 1) / (low * high)
                    best_axis, best_cut, lows, highs = axis, cut, low, high
        if lows:
            for at in range(start, end):
                copy[at] = order[at]
            low, high, between = start, start + lows, start + lows + highs
            firsts[count] = between
            pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = low, high, count
            waiting += 1
            pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = high, between, count
            waiting += 1
            for at in range(start, end):
                if reach[best_axis, copy[at]] <= best_cut:
                    order[low], low = copy[at], low + 1
                elif along[best_axis, copy[at]] > best_cut:
                    order[high], high = copy[at], high + 1
                else:
                    order[between], between = copy[at], between + 1
        count += 1
    return count


@kernel
def _find_rows(
    tree: tuple[np.ndarray, ...],
    pattern: tuple[np.ndarray, ...],
    found: tuple[np.ndarray, ...],
    marks: np.ndarray,
) -> bool:
    """Fill in each front's sorted rows and its entries, or return False if the rows do not fit."""
    firsts, parent, children, child_starts = tree
    indptr, indices, order, rank = pattern
    starts, ranks, in_parent, entry_starts, entries, entry_places = found
    end, taken = 0, 0
    for front in range(firsts.size - 1):
        first, last, start = firsts[front], firsts[front + 1], end
        if end + order.size - first > ranks.size:
            return False
        # Mark the rows, and then find them among the ancestors, which is quicker than a sort.
        for j in range(first, last):
            for at in range(indptr[order[j]], indptr[order[j] + 1]):
                if indices[at] < order.size and rank[indices[at]] >= j:
                    marks[0, rank[indices[at]]] = front
        for at in range(child_starts[front], child_starts[front + 1]):
            for row in range(starts[children[at]], starts[children[at] + 1]):
                marks[0, ranks[row]] = front
        above = front
        while above >= 0:
            for i in range(firsts[above], firsts[above + 1]):
                if marks[0, i] == front:
                    ranks[end], marks[1, i] = i, end - start
                    end += 1
            above = parent[above]
        starts[front + 1] = end
        for at in range(child_starts[front], child_starts[front + 1]):
            for row in range(starts[children[at]], starts[children[at] + 1]):
                in_parent[row] = marks[1, ranks[row]]
        for j in range(first, last):
            for at in range(indptr[order[j]], indptr[order[j] + 1]):
                if indices[at] < order.size and rank[indices[at]] >= j:
                    entries[taken] = at
                    entry_places[taken, 0] = marks[1, rank[indices[at]]]
                    entry_places[taken, 1] = j - first
                    taken += 1
        entry_starts[front + 1] = taken
    return True
