"""Resampling masks and covariates, from one raster or many tiles, onto the output grid.

Each output cell looks its value up through `Grid.index`, the path that the pixels take. So the
antimeridian, longitudes from 0 to 360 and grids with no CRS need no cases of their own.
"""

import datetime
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from spatial_core.digests import digest, file_sha256
from spatial_core.errors import InputError, concerning, warn
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.formats.archives import unpacked
from spatial_core.ingest.formats.containers import container_of
from spatial_core.ingest.formats.isolation import isolated
from spatial_core.ingest.formats.opening import open_contents
from spatial_core.ingest.granule.contents import Contents
from spatial_core.ingest.granule.positions import centre_blocks, convert
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.inputs import expand_inputs
from spatial_core.planning.rasters.raster import Raster

RasterKind = Literal["numbers", "classes", "mask", "outline"]
_LEAST_COVER = {"mask": 0.5 - 1e-6, "outline": 1e-6}  # Of a cell that is inside.
Item = TypeVar("Item")

_MAX_SAMPLES = 10  # Along each side of an output cell.
_MAX_WINDOW_CELLS = 1 << 23
_COARSE = 0.5  # A grid's cell spans less of a raster's than this, if the raster is far coarser.
_SNAP = 1e-2  # In raster cells. A point nearer than this to a cell's centre is taken to be on it.


class Mosaic:
    """Joins the parts that several files give of one raster.

    In each cell only the files of the lowest rank count. They give their weighted mean or, with
    `votes`, the value with the greatest weight.
    """

    def __init__(self, shape: tuple[int, int], votes: bool) -> None:
        self.values, self.weights = np.full(shape, np.nan), np.zeros(shape, np.float32)
        self._ranks, self._votes = np.full(shape, np.iinfo(np.int32).max, np.int32), votes

    def add(self, rows: slice, part: np.ndarray, weight: np.ndarray, rank: int) -> None:
        values, weights, ranks = self.values[rows], self.weights[rows], self._ranks[rows]
        taken, tied = (weight > 0) & (rank < ranks), (weight > 0) & (rank == ranks)
        if self._votes:
            taken |= tied & (weight > weights)
        else:
            weights[tied] += weight[tied]
            values[tied] += (part[tied] - values[tied]) * weight[tied] / weights[tied]
        values[taken], weights[taken], ranks[taken] = part[taken], weight[taken], rank


@dataclass(frozen=True, eq=False)
class Resampled:
    values: np.ndarray
    settings: dict[str, Any]  # What was read and how, JSON-ready.


def rasters_sha256(given: str | Path, label: str) -> str:
    return joint_sha256(expand_inputs([given], label))


def joint_sha256(paths: Sequence[Path]) -> str:
    digests = [file_sha256(path) for path in paths]
    return digests[0] if len(digests) == 1 else digest(digests)


def resample(
    given: str | Path,
    label: str,
    grid: Grid,
    kind: RasterKind,
    day: datetime.date | None = None,
    smooth: bool = False,
    hashed: bool = True,
) -> Resampled:
    """Resample a raster, or a folder or pattern of tiles, to `grid`; NaN in holes and outside.

    A finer raster gives each cell's mean or commonest class; any other is interpolated bilinearly
    or gives its nearest class. A mask has the classes 0 and 1, and so has its outline.
    """
    mosaic, files = Mosaic(grid.shape, votes=kind == "classes"), {}
    paths = expand_inputs([given], label)
    for path in paths:
        arguments = partial(Raster.of, label=label, day=day), label, grid, kind, smooth
        for rows, part, weight, described in from_raster(path, strips, *arguments):
            mosaic.add(rows, part, weight, _date_rank(described.get("date"), day))
            files[path] = described
    if len(variables := {each["variable"] for each in files.values()}) > 1:
        raise InputError(
            f"{given} holds several variables. In place of {label}, call it one of: "
            f"{', '.join(sorted(variables))}; or name only the files of one."
        )
    settings = min(files.values(), key=lambda each: _date_rank(each.get("date"), day))
    if len(dates := {each.get("date") for each in files.values()}) > 1:
        warn(
            f"{given} holds {len(dates)} dates; {settings.get('date')} is used wherever it has "
            "a value."
        )
    values = mosaic.values
    if kind in _LEAST_COVER:  # A hole is a vote for "outside".
        values = 1.0 * (np.nan_to_num(values) * np.minimum(mosaic.weights, 1) >= _LEAST_COVER[kind])
    named = {"name": Path(given).name, "sha256": joint_sha256(paths) if hashed else None}
    return Resampled(values, named | settings)


def _date_rank(date: str | None, day: datetime.date | None) -> int:
    """Rank a date by its distance from `day`, with every earlier date before any later one."""
    if date is None:
        return 0
    age = ((day or datetime.date.max) - datetime.date.fromisoformat(date)).days
    return age if age >= 0 else datetime.date.max.toordinal() - age


def from_raster(
    path: Path, produce: Callable[..., Iterator[Item]], *arguments: Any
) -> Iterator[Item]:
    """Yield what `produce` makes of a raster file's contents, in a process that may crash."""
    with concerning(path.name), unpacked(path) as plain:
        if container_of(plain) in ("text", "parquet"):
            raise InputError(f"{path} is not a raster. Give GeoTIFF, netCDF, HDF or Zarr.")
        yield from isolated(path, _from_contents, path, plain, produce, *arguments)


def _from_contents(
    path: Path, plain: Path, produce: Callable[..., Iterator[Any]], *arguments: Any
) -> Iterator[Any]:
    with open_contents(path, plain, Hints()) as contents:
        yield from produce(contents, *arguments)


def strips(
    contents: Contents,
    opened: Callable[[Contents], Raster],
    label: str,
    grid: Grid,
    kind: RasterKind,
    smooth: bool = False,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, dict[str, str]]]:
    """Yield strips of the grid's rows, with their values and weights and how they were read.

    With `smooth`, far coarser numbers are interpolated without kinks at their own cells.
    """
    raster, name = opened(contents), contents.name
    if raster.holds_classes and kind == "numbers":
        warn(f"{name} holds classes, yet is used as numbers. You may want --category.")
    if raster.crs is None and grid.crs is not None:
        warn(f"{name} has no CRS, so it is taken to be in that of the output grid.")
    spans = _spans(raster, grid)
    counts = [1 if span < 1.5 else min(_MAX_SAMPLES, math.ceil(span - 0.1)) for span in spans]
    dx, dy = np.meshgrid(*map(_sample_offsets, counts))
    methods = ("bilinear", "mean") if kind == "numbers" else ("nearest", "commonest")
    cubic = smooth and kind == "numbers" and dx.size == 1 and min(spans) < _COARSE
    described = raster.described | {"resampling": "bicubic" if cubic else methods[dx.size > 1]}
    for rows, x, y in centre_blocks(grid, (1 << 20) // (2 if cubic else dx.size)):
        places = x[..., None] + dx.ravel() * grid.dx, y[..., None] + dy.ravel() * grid.dy
        column, row = _locate(raster, grid, *places)
        values, weights = _cell_values(raster, column, row, kind)
        if cubic:
            values = _bicubic(raster, column[..., 0], row[..., 0], values)
        if kind == "classes" and (values[np.isfinite(values)] % 1).any():
            raise InputError(
                f"{contents.path} holds fractions, so it cannot give the classes of {label}. Give "
                "whole numbers, or use --covariate."
            )
        yield rows, values, weights, described


def _cell_values(
    raster: Raster, column: np.ndarray, row: np.ndarray, kind: RasterKind
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce each cell's samples (the last axis) to a value, and the share that supports it."""
    if kind == "numbers" and column.shape[-1] == 1:
        values = _bilinear(raster, column[..., 0], row[..., 0])
        return values, 1.0 * np.isfinite(values)
    samples = _look_up(raster, np.floor(column + 0.5), np.floor(row + 0.5))
    if kind == "classes":
        values = _commonest(samples)
        return values, (samples == values[..., None]).mean(axis=-1)
    if kind in _LEAST_COVER:
        samples = np.abs(np.sign(samples))
    return _mean(samples, np.ones(samples.shape)), np.isfinite(samples).mean(axis=-1)


def _sample_offsets(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count - 0.5


def _locate(
    source: Raster, grid: Grid, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        indices = source.index(*convert(x, y, grid.crs, source.crs))
        column, row = (np.where(np.abs(i - np.rint(i)) < _SNAP, np.rint(i), i) for i in indices)
    return column, row


def _spans(source: Raster, grid: Grid) -> list[float]:
    """Return how many raster cells a typical output cell spans, in x and in y."""
    x, y = np.meshgrid(grid.x[:: grid.x.size // 9 + 1], grid.y[:: grid.y.size // 9 + 1])
    column, row = _locate(source, grid, x, y)
    typical = []
    for dx, dy in ((grid.dx, 0.0), (0.0, grid.dy)):
        next_column, next_row = _locate(source, grid, x + dx, y + dy)
        spans = np.hypot(next_column - column, next_row - row)
        known = spans[np.isfinite(spans)]
        typical.append(float(np.median(known)) if known.size else 1.0)
    return typical


def _look_up(raster: Raster, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return a raster's values at whole indices, reading strips of bounded size."""
    rows, columns = raster.shape
    if raster.columns_round_the_globe:
        column = column % raster.columns_round_the_globe
    inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
    values = np.full(column.shape, np.nan)
    if not inside.any():
        return values
    column, row = column[inside].astype(int), row[inside].astype(int)
    left, right, end = int(column.min()), int(column.max()) + 1, int(row.max()) + 1
    height = max(1, _MAX_WINDOW_CELLS // (right - left))
    found = np.empty(row.size)
    for top in range(int(row.min()), end, height):
        strip = (row >= top) & (row < top + height)
        if strip.any():
            window = raster.read(slice(top, min(top + height, end)), slice(left, right))
            found[strip] = window[row[strip] - top, column[strip] - left]
    values[inside] = np.where(np.isfinite(found), found, np.nan)
    return values


def _bilinear(raster: Raster, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    columns = np.floor(column)[..., None] + np.array([0, 1, 0, 1])
    rows = np.floor(row)[..., None] + np.array([0, 0, 1, 1])
    with np.errstate(invalid="ignore"):
        weights = (1 - np.abs(columns - column[..., None])) * (1 - np.abs(rows - row[..., None]))
    corners = _look_up(raster, columns, rows)
    # A cell is a hole when its nearest raster cell is, so holes neither grow nor shrink.
    nearest = np.take_along_axis(corners, weights.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return np.where(np.isnan(nearest), np.nan, _mean(corners, weights))


def _bicubic(raster: Raster, column: np.ndarray, row: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Interpolate within the range of the 16 nearest values, or keep `linear` beside a hole."""
    around = np.arange(-1, 3)
    left, top = np.floor(column), np.floor(row)
    places = left[..., None, None] + around, top[..., None, None] + around[:, None]
    near = _look_up(raster, *np.broadcast_arrays(*places))
    with np.errstate(invalid="ignore"):
        cubic = _catmull_rom(_catmull_rom(near, (column - left)[..., None]), row - top)
    low, high = (end.reduce(near, axis=(-2, -1)) for end in (np.fmin, np.fmax))
    return np.where(np.isnan(cubic), linear, cubic.clip(low, high))


def _catmull_rom(four: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Interpolate between the middle two of four values. A missing outer one adds no curvature."""
    first, second = np.moveaxis(np.nan_to_num(np.diff(four, 2)), -1, 0)
    line = four[..., 1] + share * (four[..., 2] - four[..., 1])
    return line - share * (1 - share) / 2 * (first + share * (second - first))


def _mean(samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weights = np.where(np.isnan(samples), 0, weights)
    with np.errstate(invalid="ignore"):
        return (np.nan_to_num(samples) * weights).sum(axis=-1) / weights.sum(axis=-1)


def _commonest(samples: np.ndarray) -> np.ndarray:
    """Return the mode along the last axis, ignoring NaN. A tie goes to the greater class."""
    ordered = np.sort(samples, axis=-1)[..., ::-1]
    votes = [(ordered == ordered[..., [k]]).sum(axis=-1) for k in range(ordered.shape[-1])]
    return np.take_along_axis(ordered, np.argmax(votes, axis=0)[..., None], axis=-1)[..., 0]
