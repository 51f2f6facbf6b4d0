"""Products with a system's J and its transpose, shared among the driver's threads.

Unknowns and rows of J x are in single precision, where rounding is harmless. Products with Jᵀ are
in double: the fields stand in for each other, so their solves rest on small differences.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.spacetime.system import READINGS, RowBlock, Space, System
from spatial_core.linalg.matvec import Spread, add_product, add_transposed, zero_rows
from spatial_core.linalg.precision_roots import Root, Term
from spatial_core.linalg.simd import (
    LANES,
    add_to,
    empty_rows,
    kernel,
    load,
    load_double,
    plus,
    store,
    zeros,
)

_PIECE_VERTICES = 10_000
_DOUBLE = np.zeros((1, LANES))


class LeastSquares:
    """A system's J, laid out for products. It keeps buffers, so it makes one product at a time.

    The unknowns are the fine fields' `layers`, and then the others, which are few enough for
    whole sparse matrices: a root of their precision, and each day's sums of them.
    """

    def __init__(self, system: System, spread: Spread) -> None:
        self.system, self.spread, model = system, spread, system.model
        self.fine = {name: f for name, f in system.fields.items() if f.space == "fine"}
        self.layers = sum(field.root.shape[0] for field in self.fine.values())
        self.fine_size = self.layers * model.fine.size
        others = [field for name, field in system.fields.items() if name not in self.fine]
        self.other_root = sp.block_diag([field.root.matrix() for field in others], "csr")
        self.smooth_sums = [
            sp.vstack([self.sums("coarse", t), self.sums("terms", t)], "csr")
            for t in range(len(system.days))
        ]
        self.shared_errors = [self._shared_errors(t) for t in range(len(system.days))]
        loadings = [np.zeros((len(system.days), 0)), *(f.loading for f in self.fine.values())]
        self.layers_of = [np.flatnonzero(day) for day in np.hstack(loadings)]
        self._terms = [np.ascontiguousarray(model.columns_on(day.day)) for day in system.days]
        self._everywhere = np.arange(model.fine.size, dtype=np.int32)
        self._seen = [
            self._everywhere[np.bincount(day.design.indices, minlength=model.fine.size) > 0]
            for day in system.days
        ]
        sizes = [system.weights_of(block).size for block in system.blocks]
        ends = pairwise(np.cumsum([0, *sizes]).tolist())
        self.spans = {block: slice(*own) for block, own in zip(system.blocks, ends, strict=True)}
        # Each prior has as many rows as unknowns.
        self._others = slice(self.fine_size, system.size)
        self._rows = empty_rows(sum(sizes), dtype=np.float32)
        self._scratch: list[np.ndarray] = []
        self._rows_of, self._columns_of = {}, {}
        for name, field in self.fine.items():
            terms = [(row, term) for row, own in enumerate(field.root.terms) for term in own]
            for k in range(field.root.shape[0]):
                in_row = [term for row, term in terms if row == k]
                in_column = [term._replace(layer=row) for row, term in terms if term.layer == k]
                self._rows_of[name, k] = _pairs(field.root, in_row)
                self._columns_of[name, k] = _pairs(field.root, in_column)

    def sums(self, space: Space, t: int) -> sp.csr_matrix:
        """Return the matrix from the unknowns that are not fine to one space's sum on day t."""
        system, places = self.system, self.system.places(space)
        firsts, shares = [], []
        for name, field in system.fields.items():
            for layer in np.flatnonzero(field.loading[t]) if field.space == space else ():
                firsts.append(system.spans[name].start - self.fine_size + layer * places)
                shares.append(field.loading[t, layer])
        columns = np.add.outer(np.arange(places), np.array(firsts, int)).ravel()
        entries = np.tile(np.array(shares, float), places), columns
        shape = places, system.size - self.fine_size
        return sp.csr_matrix((*entries, len(shares) * np.arange(places + 1)), shape)

    def fine_part(self, x: np.ndarray) -> np.ndarray:
        return x[: self.fine_size].reshape(self.layers, self.system.model.fine.size, LANES)

    def times(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write JᵀJ x into `out`."""
        self._multiply(x)
        self._transposed_into(out)

    def right_side(self, stream: tuple[int, ...], with_mean: bool, out: np.ndarray) -> None:
        """Write Jᵀz for random z of unit variance, so that the solution has covariance (JᵀJ)⁻¹.

        With `with_mean`, the first column holds the data instead, and gives the posterior mean.
        """
        self._rows.fill(0)
        self._add_targets(stream, with_mean, np.add)
        self._transposed_into(out)

    def misfits(self, x: np.ndarray, stream: tuple[int, ...]) -> np.ndarray:
        """Return J x − z for a `right_side` with the mean, until the next product overwrites it.

        In the random columns it is the misfit of simulated data.
        """
        self._multiply(x)
        self._add_targets(stream, True, np.subtract)
        return self._rows

    def _add_targets(self, stream: tuple[int, ...], with_mean: bool, add: np.ufunc) -> None:
        def draw(entry: tuple[int, tuple[RowBlock, slice]]) -> None:
            number, ((name, t), span) = entry
            rng, own = np.random.default_rng([*stream, number]), self._rows[span]
            data = self._data(t) if with_mean and name == READINGS else None
            for start in range(0, len(own), _PIECE_VERTICES):
                piece = slice(start, start + _PIECE_VERTICES)
                targets = rng.standard_normal(own[piece].shape)
                if with_mean:
                    targets[:, 0] = 0 if data is None else data[piece]
                add(own[piece], targets.astype(np.float32), out=own[piece])

        self.spread(draw, enumerate(self.spans.items()))

    def _transposed_into(self, out: np.ndarray) -> None:
        """Write Jᵀ times the rows' buffer into `out`."""
        rows = self._rows
        system, layers, others = self.system, self.fine_part(out), out[self._others]
        days, lift = range(len(system.days)), system.model.lift
        has_daily = "daily_fine" in self.fine
        by_day = layers if has_daily else empty_rows(len(days), lift.shape[0])

        def readings(t: int) -> np.ndarray:
            by_day[t].fill(0)
            own, smooth = rows[self.spans[READINGS, t]], zero_rows(self.smooth_sums[t].shape[0])
            add_transposed(system.days[t].design, own, by_day[t], system.weights[t])
            parts = lift.indptr, lift.indices, lift.data, self._terms[t]
            _add_smooth_transposed(self._seen[t], *parts, by_day[t], smooth)
            return smooth

        def persistent(start: int) -> None:
            _sum_layers(by_day, len(days), start, layers[-1, start : start + _PIECE_VERTICES])

        def other_unknowns() -> None:
            others.fill(0)
            add_transposed(self.other_root, rows[self._others], others)
            for t in days:
                add_transposed(self.smooth_sums[t], smooth[t], others)
                if (shared := self.shared_errors[t]) is not None:
                    add_transposed(shared, rows[self.spans[READINGS, t]], others, system.weights[t])

        def prior(name: str, layer: int) -> None:
            root, own = self.fine[name].root, system.view(out, name)[layer]
            for shape, others, multiples in self._columns_of[name, layer]:
                parts = shape.indptr, shape.indices, shape.data, root.weights
                _add_prior_transposed(*parts, others, multiples, system.view(rows, name), own)

        smooth = self.spread(readings, days)
        if "persistent" in self.fine:
            self.spread(persistent, range(0, lift.shape[0], _PIECE_VERTICES))
        self._run([other_unknowns, *(partial(prior, *block) for block in self._rows_of)])

    def on_vertices(self, t: int, x: np.ndarray, out: np.ndarray, seen: bool = False) -> None:
        """Write the sum of all the fields on day number t, at every vertex or those `seen`."""
        lift = self.system.model.lift
        smooth = zero_rows(self.smooth_sums[t].shape[0], dtype=np.float32)
        add_product(self.smooth_sums[t], x[self._others], smooth)
        parts = lift.indptr, lift.indices, lift.data, self._terms[t]
        vertices = self._seen[t] if seen else self._everywhere
        _sum_fields(vertices, *parts, smooth, self.layers_of[t] * lift.shape[0], x, out)

    def _multiply(self, x: np.ndarray) -> None:
        """Write J x into the rows' buffer."""
        system, out = self.system, self._rows

        def prior(name: str, layer: int) -> None:
            weights, own = self.fine[name].root.weights[layer], out[self.spans[name, layer]]
            for k, (shape, others, multiples) in enumerate(self._rows_of[name, layer]):
                parts = shape.indptr, shape.indices, shape.data, weights
                _add_prior(*parts, others, multiples, system.view(x, name), k > 0, own)

        def other_priors() -> None:
            out[self._others] = 0
            add_product(self.other_root, x[self._others], out[self._others])

        def readings(t: int) -> None:
            try:
                field = self._scratch.pop()
            except IndexError:
                field = empty_rows(system.model.fine.size, dtype=np.float32)
            own = out[self.spans[READINGS, t]]
            own.fill(0)
            self.on_vertices(t, x, field, seen=True)
            add_product(system.days[t].design, field, own, system.weights[t])
            if (shared := self.shared_errors[t]) is not None:
                add_product(shared, x[self._others], own, system.weights[t])
            self._scratch.append(field)

        tasks = [partial(prior, *block) for block in self._rows_of]
        tasks += [partial(readings, t) for t, day in enumerate(system.days) if day.values.size]
        self._run([other_priors, *tasks])

    def _run(self, tasks: list[Callable[[], None]]) -> None:
        self.spread(lambda task: task(), tasks)

    def _shared_errors(self, t: int) -> sp.csr_matrix | None:
        """Return the response of a day's readings to the sources' biases and the effects."""
        day, parts = self.system.days[t], []
        if "bias" in self.system.fields:
            entries = day.level, day.source, np.arange(day.values.size + 1)
            by_source = sp.csr_matrix(entries, (day.values.size, self.system.places("sources")))
            parts.append(by_source @ self.sums("sources", t))
        if day.effects is not None:
            parts.append(day.effects @ self.sums("effects", t))
        return sum(parts[1:], parts[0]) if parts else None

    def _data(self, t: int) -> np.ndarray:
        """Return a day's weighted readings, less what the prior means predict."""
        system, day, mean = self.system, self.system.days[t], self.system.prior_mean
        others, lift = mean[self._others], system.model.lift
        coarse, terms = np.split(self.smooth_sums[t] @ others, [lift.shape[1]])
        field = lift @ coarse + self._terms[t] @ terms
        field += mean[: self.fine_size].reshape(-1, field.size)[self.layers_of[t]].sum(axis=0)
        shared = self.shared_errors[t]
        expected = day.design @ field + (0 if shared is None else shared @ others)
        return system.weights[t] * (day.values - expected)


def _pairs(root: Root, terms: list[Term]) -> list[tuple[sp.csr_matrix, np.ndarray, np.ndarray]]:
    """Group the terms by shape, with two layers and two multiples for each pass over it."""
    found = []
    for shape in sorted({term.shape for term in terms}):
        first, *rest = (term for term in terms if term.shape == shape)
        (second,) = rest or [first._replace(multiple=0.0)]
        layers, _, multiples = map(np.array, zip(first, second, strict=True))
        found.append((root.shapes[shape], layers, multiples))
    return found


@kernel
def _add_prior(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    layers: np.ndarray,
    multiples: np.ndarray,
    x: np.ndarray,
    adding: bool,
    out: np.ndarray,
) -> None:
    """Multiply a combination of two layers of x by a shape and the weights."""
    first, second, a, b = x[layers[0]], x[layers[1]], multiples[0], multiples[1]
    for i in range(weights.size):
        one = other = zeros(_DOUBLE)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            one = plus(one, values[at], load_double(first, indices[at]))
            other = plus(other, values[at], load_double(second, indices[at]))
        row = (one * a + other * b) * weights[i]
        store(out, i, row + load(out, i) if adding else row)


@kernel
def _add_prior_transposed(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    layers: np.ndarray,
    multiples: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    first, second, a, b = layers[0], layers[1], multiples[0], multiples[1]
    for i in range(len(out)):
        row = load_double(rows, first * len(out) + i) * (a * weights[first, i])
        row += load_double(rows, second * len(out) + i) * (b * weights[second, i])
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            add_to(out, indices[at], row * values[at])


@kernel
def _sum_layers(layers: np.ndarray, count: int, start: int, out: np.ndarray) -> None:
    for i in range(len(out)):
        total = zeros(out)
        for k in range(count):
            total += load(layers, k * layers.shape[1] + start + i)
        store(out, i, total)


@kernel
def _sum_fields(
    vertices: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    lift: np.ndarray,
    columns: np.ndarray,
    smooth: np.ndarray,
    firsts: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up the coarse field and the terms in `smooth`, and the layers of x from `firsts`."""
    first_term = len(smooth) - columns.shape[1]
    for i in vertices:
        total = zeros(columns)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total = plus(total, lift[at], load_double(smooth, indices[at]))
        for k in range(columns.shape[1]):
            total = plus(total, columns[np.uint64(i), k], load_double(smooth, first_term + k))
        for k in range(firsts.size):
            total += load_double(x, firsts[k] + i)
        store(out, i, total)


@kernel
def _add_smooth_transposed(
    vertices: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    lift: np.ndarray,
    columns: np.ndarray,
    field: np.ndarray,
    smooth: np.ndarray,
) -> None:
    first_term = len(smooth) - columns.shape[1]
    for i in vertices:
        row = load(field, i)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            add_to(smooth, indices[at], row * lift[at])
        for k in range(columns.shape[1]):
            add_to(smooth, first_term + k, row * columns[np.uint64(i), k])
