"""Pixels reduced to one point for each cell, day and source, for the engines with no fine mesh.

These engines fit one noise SD, so the points' weights carry the ratios of the sources' noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spatial_core.cluster.memory import GIB, Demand, Memory
from spatial_core.cluster.workers import Workers
from spatial_core.engines.shared.pixels import (
    in_order_of_reference,
    judge_pixels,
    noise_floor_share,
    note_wild_value,
    usable_pixels,
)
from spatial_core.engines.shared.sources import FitSources, list_sources
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.models.sums import relative_errors
from spatial_core.problem import PixelBatch, Problem
from spatial_core.sources import SourceRecords

_FEWEST_PAIRS = 50
# A pair is two shared cells of a row, at most this many cells apart.
_PAIR_CELLS = 4
_LARGEST_RATIO = 10.0
# Bytes for each point and each mapped cell, in all processes together.
_POINT_BYTES = 1500
_FEWEST_TRIPLES = 30
_LARGEST_FLOOR_FACTOR = 100.0
_NO_BARRIER = (
    "This engine has no barrier, so water informs water across narrow land. "
    "The engines multiscale and spacetime have one."
)


@dataclass(frozen=True, eq=False)
class CellMeans:
    """The weighted mean of the pixels in each cell, day and source, sorted by day, source and cell.

    Pixels that share a cell count as repeated measurements at their mean position.
    """

    cell: np.ndarray  # A flat index into the grid.
    day: np.ndarray  # The index of its day among those given.
    source: np.ndarray
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    weight: np.ndarray  # A typical pixel of the reference has 1.
    count: np.ndarray
    scatter: np.ndarray  # Σ w (pixel − value)²

    def take(self, rows: np.ndarray) -> "CellMeans":
        return CellMeans(**{name: column[rows] for name, column in vars(self).items()})

    @property
    def size(self) -> int:
        return self.cell.size


@dataclass(frozen=True, eq=False)
class ScaledPoints:
    """Cell means less `centre` and their source's expected bias, and divided by `scale`."""

    points: CellMeans
    centre: float
    scale: float
    n_obs: np.ndarray  # Shape (day, y, x).
    sources: FitSources
    relative_noise: np.ndarray  # Each source's noise SD over the reference's.
    # The reference's least scaled noise SD that leaves no source below its independent errors.
    independent_noise: float
    notes: list[str]

    @property
    def least_noise(self) -> float:
        return max(float(self.sources.least_noise[0] / self.scale), self.independent_noise)


class _BatchSums(NamedTuple):
    sums: pd.DataFrame  # By cell, or for binary data by cell and value.
    centre: float
    typical_error: float | None
    notes: list[str]


class _DaySources(NamedTuple):
    sources: list[str]
    least_noise: np.ndarray


def gather_points(
    problems: Sequence[Problem], known: SourceRecords, workers: Workers, binary: bool = False
) -> ScaledPoints:
    """Reduce the days' pixels to standardised cell means, given the `known` sources' records.

    `binary` values must be 0 or 1. They stay unscaled and unweighted, and a cell's zeros and ones
    make separate points.
    """
    first, parts, workers = problems[0], [], workers.in_threads()
    memory, cells, held = workers.memory(), int(first.mask.sum()), 0
    task = partial(_reduce, first.grid, np.packbits(first.mask), binary)
    labels = [
        (day, source) for day, problem in enumerate(problems) for source in problem.sources_by_batch
    ]
    _require_memory(memory, cells, held)
    batches = workers.map(task, [batch for problem in problems for batch in problem.batches])
    for label, batch in zip(labels, batches, strict=True):
        if batch is not None:
            parts.append((*label, batch))
            held += len(batch.sums)
            _require_memory(memory, cells, held)
    if not parts:
        judge_pixels(np.zeros(first.mask.shape), first.mask, 0.0, 0.0)

    names = in_order_of_reference({source for _, source, _ in parts}, first.references)
    points, relative_noise = _merge(parts, names, first.grid)
    if not binary:
        points, relative_noise = _reweighted(points, relative_noise)
    centre = float(np.average(points.value, weights=points.weight))
    squares = points.weight @ (points.value - centre) ** 2 + points.scatter.sum()
    scale = float(np.sqrt(squares / points.weight.sum()))
    n_obs = np.zeros((len(problems), first.mask.size), np.int32)
    np.add.at(n_obs, (points.day, points.cell), points.count)
    n_obs = n_obs.reshape(-1, *first.mask.shape)
    centre, scale = (0.0, 1.0) if binary else (centre, scale)
    notes = judge_pixels(n_obs.sum(axis=0), first.mask, centre, scale)
    notes += next((batch.notes for *_, batch in parts if batch.notes), [])
    if first.barrier and not first.mask.all():
        notes.append(_NO_BARRIER)
    sources = list_sources(
        _sources_by_day(parts, first), first.references, known, scale, with_biases=True
    )
    floors = sources.least_noise * [first.traits_of(name).errors_are_independent for name in names]
    if floors[1:].any():
        points, relative_noise = _raised_to_floors(points, relative_noise, floors)
    independent = float(np.max(floors / relative_noise) / scale)
    if not binary:
        value = (points.value - centre - sources.bias_mean[points.source]) / scale
        points = replace(points, value=value, scatter=points.scatter / scale**2)
    notes += sources.notes
    return ScaledPoints(points, centre, scale, n_obs, sources, relative_noise, independent, notes)


def _require_memory(memory: Memory, cells: int, points: int) -> None:
    memory.require(
        Demand(_POINT_BYTES * (cells + points), fixed=GIB),
        f"These {cells:,} cells and their pixels",
        "Use a coarser resolution, a smaller region or fewer days.",
    )


def _reduce(
    grid: Grid, packed_mask: np.ndarray, binary: bool, batch: PixelBatch
) -> _BatchSums | None:
    pixels, cell = usable_pixels(grid, packed_mask, batch)
    if not cell.size:
        return None
    if binary and (others := pixels.value[~np.isin(pixels.value, (0, 1))]).size:
        raise InputError(
            f"The likelihood probit needs values of 0 and 1, and {others[0]:g} is neither. "
            "Recode the values, or use the likelihood gaussian."
        )
    relative, typical = (np.ones(cell.size), None) if binary else relative_errors(pixels.error)
    centre = 0.0 if binary else float(np.mean(pixels.value, dtype=float))
    weight, value = relative**-2, pixels.value.astype(float) - centre
    column, row = grid.index(pixels.x, pixels.y)
    table = {"cell": cell, "kind": binary & (value > 0), "count": 1, "variance": 1 / weight}
    weighted = {"weight": 1, "column": column, "row": row, "value": value, "square": value**2}
    table |= {name: weight * values for name, values in weighted.items()}
    sums = pd.DataFrame(table).groupby(["cell", "kind"], as_index=False).sum()
    return _BatchSums(sums, centre, typical, note_wild_value(pixels.value))


def _merge(
    parts: list[tuple[int, str, _BatchSums]], names: list[str], grid: Grid
) -> tuple[CellMeans, np.ndarray]:
    """Return the batches' joint cell means, and each source's noise SD over the reference's."""
    centre, tables = parts[0][2].centre, []
    ratios, _ = relative_errors(np.array([batch.typical_error or np.nan for *_, batch in parts]))
    for (day, source, batch), ratio in zip(parts, ratios, strict=True):
        sums, shift = batch.sums.assign(day=day, source=names.index(source)), batch.centre - centre
        sums["square"] += shift * (2 * sums.value + shift * sums.weight)
        sums["value"] += shift * sums.weight
        sums[["weight", "column", "row", "value", "square"]] /= ratio**2
        sums["variance"] *= ratio**2
        tables.append(sums)
    table = pd.concat(tables).groupby(["day", "source", "cell", "kind"], as_index=False).sum()
    total = {name: column.to_numpy() for name, column in table.items()}
    source, weight, count = total["source"], total["weight"], total["count"]
    variances = np.bincount(source, total["variance"]) / np.bincount(source, count)
    mean = total["value"] / weight
    scatter = np.maximum(total["square"] - weight * mean**2, 0) * (count > 1)
    x, y = grid.coordinates(total["column"] / weight, total["row"] / weight)
    weight, scatter = weight * variances[0], scatter * variances[0]
    points = CellMeans(
        total["cell"], total["day"], source, x, y, mean + centre, weight, count, scatter
    )
    return points, np.sqrt(variances / variances[0])


def noise_ratio(reference: CellMeans, other: CellMeans) -> float:
    """Estimate the ratio of two sources' noise SDs, beyond what their weights already imply.

    The ratio is the other's over the reference's, or 1 if the cells that they share show no clear
    difference. Both see the same change of the field between two nearby cells, and their biases
    cancel in it. So a source's change covaries with the difference of the two changes by its own
    noise alone.
    """
    keys = (each.day.astype(np.int64) << 40 | each.cell for each in (reference, other))
    shared, *rows = np.intersect1d(*keys, return_indices=True)
    first = np.flatnonzero(np.diff(shared) <= _PAIR_CELLS)[::2]
    if first.size < _FEWEST_PAIRS:
        return 1.0
    changes, expected = [], []
    for seen, own in zip((reference, other), rows, strict=True):
        pair = own[np.array([first, first + 1])]
        changes.append(np.subtract(*seen.value[pair]))
        expected.append(np.sum(1 / seen.weight[pair], axis=0))
    products = np.array(changes) * (changes[0] - changes[1]) * [[1], [-1]] / np.array(expected)
    error = np.std(products[1] - products[0]) / np.sqrt(first.size)
    if abs(np.mean(products[1] - products[0])) <= 2 * error:
        return 1.0
    # A variance too small to measure is taken to be as large as its own standard error.
    least = products.std(axis=1) / np.sqrt(first.size) + 1e-6 * error
    own, others = np.maximum(products.mean(axis=1), least)
    return float(np.clip(np.sqrt(others / own), 1 / _LARGEST_RATIO, _LARGEST_RATIO))


def _reweighted(points: CellMeans, relative_noise: np.ndarray) -> tuple[CellMeans, np.ndarray]:
    """Reweight the sources by the noise in shared cells, which stated errors seldom get right."""
    seen = [points.take(points.source == k) for k in range(relative_noise.size)]
    ratios = np.array([1.0, *(noise_ratio(seen[0], other) for other in seen[1:])])
    return _with_noise_factors(points, relative_noise, ratios)


def _raised_to_floors(
    points: CellMeans, relative_noise: np.ndarray, floors: np.ndarray
) -> tuple[CellMeans, np.ndarray]:
    """Raise the relative noise of each source whose floor exceeds a rough estimate of its noise.

    One noise SD is fitted for all sources, so a high floor would otherwise raise the others' too.
    """
    if (noise := _rough_noise(points)) is None:
        return points, relative_noise
    needed = floors / relative_noise
    noise = max(noise, needed[0], needed.max() / _LARGEST_FLOOR_FACTOR)
    return _with_noise_factors(points, relative_noise, np.maximum(needed / noise, 1))


def _rough_noise(points: CellMeans) -> float | None:
    """Estimate the noise SD at weight 1 from second differences along a source's adjacent cells."""
    adjacent = (
        (np.diff(points.cell) == 1) & (np.diff(points.source) == 0) & (np.diff(points.day) == 0)
    )
    triples = adjacent[:-1] & adjacent[1:]
    if triples.sum() < _FEWEST_TRIPLES:
        return None
    variance = np.convolve(1 / points.weight, [1, 4, 1], "valid")
    sizes = np.abs(np.diff(points.value, 2)) / np.sqrt(variance)
    return float(np.median(sizes[triples]) / ndtri(0.75))


def _with_noise_factors(
    points: CellMeans, relative_noise: np.ndarray, ratios: np.ndarray
) -> tuple[CellMeans, np.ndarray]:
    excess = ratios[points.source] ** 2
    points = replace(points, weight=points.weight / excess, scatter=points.scatter / excess)
    return points, relative_noise * ratios


def _sources_by_day(
    parts: list[tuple[int, str, _BatchSums]], problem: Problem
) -> list[_DaySources]:
    errors: dict[int, dict[str, float]] = {}
    for day, source, batch in parts:
        least = noise_floor_share(problem.traits_of(source)) * (batch.typical_error or 0.0)
        errors.setdefault(day, {}).setdefault(source, least)
    return [_DaySources(list(own), np.array(list(own.values()))) for own in errors.values()]
