"""The likelihood of a sample of the model, with its slope and curvature in the parameters.

A sample is small enough to factorise whole, so its fields can be integrated out. The slope needs
traces, which a few simulated data sets give (Monte Carlo REML). The curvature is the average
information of Gilmour, Thompson and Cullis (1995).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.spacetime.fields import VARYING_BY_DAY, field_builders, system_of
from spatial_core.engines.spacetime.model import SpacetimeModel
from spatial_core.engines.spacetime.parameters import Values
from spatial_core.engines.spacetime.system import SPACES, Field, System
from spatial_core.linalg.frontal import FrontalFactor, analyse_rows
from spatial_core.linalg.matvec import add_product, add_transposed
from spatial_core.linalg.simd import LANES

_DIFFERENCE_STEP = 1e-5


class LikelihoodTerms(NamedTuple):
    log_likelihood: float
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(eq=False)
class PatchModel:
    """A sample of the model, which stays on a worker with the pattern of its matrix."""

    model: SpacetimeModel
    stream: tuple[int, ...]
    _layout: "_Layout | None" = None

    def layout(self, system: System) -> "_Layout":
        # A sum of sparse matrices drops the entries that happen to cancel.
        if self._layout is None or not self._layout.fits(system):
            self._layout = _Layout(system)
        return self._layout


def likelihood_terms(
    sample: PatchModel, values: Values, free: list[str], is_far: bool = False
) -> LikelihoodTerms:
    """Return a sample's log likelihood, with its slope and curvature in the `free` parameters.

    Far from the mode, the average information makes a step in a log SD too long downward and too
    short upward, and its expectation does the opposite. With `is_far`, the curvature lies midway.
    """
    point = _Point(sample.model, values)
    system = point.system
    layout = sample.layout(system)
    matrix, weights = layout.matrix(system), np.concatenate(system.weights)
    factor = FrontalFactor(layout.tree, matrix.data)

    # The first column holds the data, and the others simulate them.
    sizes = [own.size for field in system.fields.values() for own in field.root.weights]
    misfits = np.concatenate(
        [
            np.random.default_rng([*sample.stream, block]).standard_normal((size, LANES))
            for block, size in enumerate(sizes + [own.size for own in system.weights])
        ]
    )
    misfits[: system.size, 0], misfits[system.size :, 0] = 0, layout.departures * weights
    right_side = np.zeros((system.size, LANES))
    add_transposed(matrix, misfits, right_side)
    add_product(matrix, -factor.solve(right_side), misfits)

    within = layout.within_square * weights**2
    total = sum(field.root.log_determinant for field in system.fields.values())
    total += (1 + layout.within_count) @ np.log(weights)
    total -= (misfits[:, 0] @ misfits[:, 0] + within.sum() + factor.log_determinant) / 2

    own = {str(day.day) for day in sample.model.days}
    acting = [i for i, name in enumerate(free) if name.partition("@")[2] in ("", *own)]
    probe = np.sqrt(np.pad([0.5, 0.5] if is_far else [1.0, 0.0], (0, LANES - 2)))
    derivatives = _Derivatives(point, layout, misfits, within, probe, [free[i] for i in acting])
    slope, curvature = np.zeros(len(free)), np.zeros((len(free),) * 2)
    slope[acting] = derivatives.slope
    curvature[np.ix_(acting, acting)] = derivatives.information(matrix, factor)
    return LikelihoodTerms(float(total), slope, curvature)


class _Watched(Mapping[str, float]):
    """Parameters' values that note which of them are read."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> float:
        self.read.add(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class _Point:
    """The system at some values of the parameters, and at values a small step away."""

    def __init__(self, model: SpacetimeModel, values: Values) -> None:
        self._model, self._values, self._builders = model, values, field_builders(model, values)
        self._watched = {name: _Watched(values) for name in self._builders}
        self._fields = {name: build(self._watched[name]) for name, build in self._builders.items()}
        self._multipliers = {
            name: np.array([[values.get(f"{name}@{day.day}", 0.0)] for day in model.days])
            for name in VARYING_BY_DAY
        }
        self.system = system_of(model, self._fields, values, self._multipliers)

    def stepped(self, parameter: str) -> System:
        """Return a system with only the fields that depend on the parameter, a step further on."""
        values = {**self._values, parameter: self._values[parameter] + _DIFFERENCE_STEP}
        fields = {
            name: build(values)
            for name, build in self._builders.items()
            if parameter in self._watched[name].read
        }
        return system_of(self._model, fields, values, self._multipliers)

    def scaled(self, kind: str) -> System:
        """Return the system with a step in every day's multiplier of one kind."""
        multipliers = {**self._multipliers, kind: self._multipliers[kind] + _DIFFERENCE_STEP}
        return system_of(self._model, self._fields, self._values, multipliers)


class _Layout:
    """J as one sparse matrix, with the priors' rows above the readings', and its fronts."""

    def __init__(self, system: System) -> None:
        days, blocks = system.days, list(_prior_blocks(system))
        self._sizes = [block.nnz for *_, block in blocks]
        self._readings = sp.vstack([_response(system, t) for t in range(len(days))], "csr")
        rows = [row + np.repeat(np.arange(b.shape[0]), np.diff(b.indptr)) for row, _, b in blocks]
        by_row = np.concatenate(rows)
        self._order = np.argsort(by_row, kind="stable")
        columns = np.concatenate([column + block.indices for _, column, block in blocks])
        self._indices = np.append(columns[self._order], self._readings.indices).astype(np.int32)
        self._counts = np.append(np.bincount(by_row), np.diff(self._readings.indptr))
        self._indptr = np.append(0, np.cumsum(self._counts)).astype(np.int32)
        self.tree = analyse_rows(self.matrix(system), _sites(system))

        means = [
            np.zeros(field.root.shape) if field.mean is None else field.mean
            for field in system.fields.values()
        ]
        expected = self._readings @ np.concatenate(means, axis=None)
        self.departures = np.concatenate([day.values for day in days]) - expected
        self.within_square = np.concatenate([day.within_square for day in days]).astype(float)
        self.within_count = np.concatenate([day.within_count for day in days]).astype(float)

    def fits(self, system: System) -> bool:
        return self._sizes == [block.nnz for *_, block in _prior_blocks(system)]

    def matrix(self, system: System) -> sp.csr_matrix:
        priors = np.concatenate([block.data for *_, block in _prior_blocks(system)])
        values = np.append(priors[self._order], self._readings.data)
        values *= np.repeat(_row_weights(system), self._counts)
        return sp.csr_matrix(
            (values, self._indices, self._indptr), (self._counts.size, system.size)
        )


class _Derivatives:
    """The likelihood's slope and curvature, from finite differences of the system.

    With ε = Jx − z and N = (∂J)J⁻¹, the slope is E[εᵀNε] − εᵀNε. The information is half the Gram
    matrix of the (N + Nᵀ)ε, less what J's columns span. It is taken at the `probe`'s mixture of the
    columns of ε, which are the misfits of the data and of simulated data.
    """

    def __init__(
        self,
        point: _Point,
        layout: _Layout,
        misfits: np.ndarray,
        within: np.ndarray,
        probe: np.ndarray,
        parameters: list[str],
    ) -> None:
        self._system = system = point.system
        self._misfits, self._probe, self._counts = misfits, probe, layout.within_count
        # How much larger each row's squared misfit is for the data than for simulated data.
        simulated = np.einsum("ik,ik->i", misfits[:, 1:], misfits[:, 1:]) / (LANES - 1)
        self._excess = misfits[:, 0] ** 2 - simulated
        self._excess[system.size :] += within - layout.within_count
        self._changes = np.zeros((len(misfits), len(parameters)))  # (N + Nᵀ)ε for the probe.
        self._log_weights = np.zeros((within.size, len(parameters)))  # Of the readings' rows.
        self.slope = np.zeros(len(parameters))
        weights, layers = _row_weights(system), _row_layers(system)
        days = {str(day.day): t for t, day in enumerate(system.days)}
        kinds = {name.partition("@")[0] for name in parameters if "@" in name}
        scalings = {kind: _log_slope(weights, _row_weights(point.scaled(kind))) for kind in kinds}
        stepped: dict[str, dict[int, Field]] = {name: {} for name in system.fields}
        for column, parameter in enumerate(parameters):
            kind, _, day = parameter.partition("@")
            if day:
                rows = np.flatnonzero((layers == days[day]) & (scalings[kind] != 0))
                self._add_scaling(column, rows, scalings[kind][rows])
                continue
            other = point.stepped(parameter)
            change = _log_slope(weights[system.size :], np.concatenate(other.weights))
            rows = np.flatnonzero(change)
            self._add_scaling(column, system.size + rows, change[rows])
            for name, field in other.fields.items():
                stepped[name][column] = field
        for name in filter(stepped.get, stepped):
            self._add_field(name, stepped[name])

    def information(self, matrix: sp.csr_matrix, factor: FrontalFactor) -> np.ndarray:
        spanned = factor.whiten(matrix.T @ self._changes)
        within = self._log_weights.T @ (self._counts[:, None] * self._log_weights)
        return (self._changes.T @ self._changes + 4 * within - spanned.T @ spanned) / 2

    def _add_scaling(self, column: int, rows: np.ndarray, change: np.ndarray) -> None:
        """Add the part of a parameter that only changes these rows' log weights: N is diagonal."""
        self.slope[column] -= change @ self._excess[rows]
        self._changes[rows, column] += 2 * change * (self._misfits[rows] @ self._probe)
        is_reading = rows >= self._system.size
        self._log_weights[rows[is_reading] - self._system.size, column] = change[is_reading]

    def _add_field(self, name: str, stepped: Mapping[int, Field]) -> None:
        """Add the parts of the parameters in these columns that act through one field's root."""
        root, span = self._system.fields[name].root, self._system.spans[name]
        misfit = self._misfits[span].reshape(*root.shape, LANES)
        fitted = root.solve(misfit)
        image, back = root.times(fitted), root.transposed_times(misfit) @ self._probe
        forward, transposed = np.empty((2, *root.shape, len(stepped)))
        for k, (column, field) in enumerate(stepped.items()):
            change = field.root.times(fitted)
            change -= image
            forms = np.einsum("lpk,lpk->k", misfit, change) / _DIFFERENCE_STEP
            self.slope[column] += forms[1:].mean() - forms[0]
            forward[..., k] = change @ self._probe
            transposed[..., k] = field.root.transposed_times(misfit) @ self._probe - back
        forward += root.solve_transposed(transposed)
        self._changes[span, list(stepped)] += forward.reshape(-1, len(stepped)) / _DIFFERENCE_STEP


def _log_slope(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.log(after / before) / _DIFFERENCE_STEP


def _prior_blocks(system: System) -> Iterator[tuple[int, int, sp.csr_matrix]]:
    """Yield each block of the priors' roots, after its first row and column in J."""
    for name, field in system.fields.items():
        start, places = system.spans[name].start, field.root.shape[1]
        for layer, row in enumerate(field.root.blocks):
            for other, block in row.items():
                yield start + layer * places, start + other * places, block


def _row_weights(system: System) -> np.ndarray:
    priors = [field.root.weights for field in system.fields.values()]
    return np.concatenate([*priors, *system.weights], axis=None)


def _row_layers(system: System) -> np.ndarray:
    """Return each row's layer in its field, or its day's number if it is a reading."""
    priors = [np.indices(field.root.shape)[0] for field in system.fields.values()]
    readings = [np.full(own.size, t) for t, own in enumerate(system.weights)]
    return np.concatenate([*priors, *readings], axis=None)


def _response(system: System, t: int) -> sp.csr_matrix:
    """Return the response of one day's readings to all the unknowns."""
    model, day = system.model, system.days[t]
    count, parts = day.values.size, []
    by_space = {
        "fine": day.design,
        "coarse": day.design @ model.lift,
        "effects": day.effects,
        "terms": sp.csr_matrix(day.design @ model.columns_on(day.day)),
        "sources": sp.csr_matrix(
            (day.level, day.source, np.arange(count + 1)), (count, len(model.sources.names))
        ),
    }
    for field in system.fields.values():
        own, nothing = by_space[field.space], sp.csr_matrix((count, field.root.shape[1]))
        parts += [
            share * own if share and own is not None else nothing for share in field.loading[t]
        ]
    return sp.hstack(parts, "csr")


def _sites(system: System) -> np.ndarray:
    """Number each unknown by its place, which it shares with all the layers on its space."""
    sites = [
        len(SPACES) * np.indices(field.root.shape)[1] + SPACES.index(field.space)
        for field in system.fields.values()
    ]
    return np.unique(np.concatenate(sites, axis=None), return_inverse=True)[1]
