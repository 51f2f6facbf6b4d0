"""Reading what a page shows of one day, thinned to the size at which it is drawn."""

import datetime
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.products.archive.opening import OpenedProduct, WithDerived
from spatial_core.products.archive.quicklook import thinned
from spatial_core.products.archive.writing import CHUNK_SIDE
from spatial_core.products.dataset.schema import (
    OBSERVATION_MEAN,
    OBSERVED,
    OUTSIDE,
)
from spatial_core.products.report.trust import Trust, judge_day
from spatial_core.products.report.wording import printable, shown_units

# What Zarr and its codecs raise on a store that is damaged.
READ_ERRORS = (OSError, ValueError, KeyError, RuntimeError)

_LONGEST_SIDE = 640
# Within these limits observed cells are drawn as dots, since as cells they could vanish.
_MOST_DOTS, _DENSEST_DOTS, _FEWEST_CELLS_FOR_DOTS = 5000, 0.05, 100
_CELLS_AT_ONCE, _BLOCK_COLUMNS = 2**24, 4 * CHUNK_SIDE


@dataclass(frozen=True, eq=False)
class ReportedDay:
    name: str
    place: str  # Where the product is kept.
    date: datetime.date
    grid: Grid  # At full size, unlike `maps`.
    maps: xr.Dataset  # Thinned, with both axes increasing, as `diagnostics` is.
    diagnostics: xr.Dataset
    dots: np.ndarray | None  # The x, y and value of observed cells, (3, n), if they are few.
    provenance: dict[str, Any]
    cells: int  # The number of cells in the domain.
    observed_shares: dict[datetime.date, float]  # The share of the domain observed each day.

    @property
    def record(self) -> dict[str, Any]:
        return self.provenance["days"][str(self.date)]

    def trust_on(self, date: datetime.date) -> Trust:
        """Return the verdict on any day of the product."""
        return judge_day(self.provenance, date, self.observed_shares[date])

    @property
    def engine(self) -> str:
        return self.provenance["engine"]

    @property
    def settings(self) -> dict[str, Any]:
        return self.provenance["settings"]

    @property
    def parameters(self) -> dict[str, Any]:
        return self.record.get("parameters", {})

    @property
    def is_probability(self) -> bool:
        return self.settings.get("likelihood") == "probit"

    @property
    def units(self) -> str:
        return shown_units(str(self.maps.posterior_mean.attrs.get("units", "")))

    @property
    def fitted_scale(self) -> str | None:
        """The name of the transformed scale that the model was fitted on, if there is one."""
        transform = self.settings.get("transform", "none")
        return "probit" if self.is_probability else None if transform == "none" else transform

    @property
    def fitted_units(self) -> str:
        """The units of the fitted SDs, coefficients and biases."""
        return f"{self.fitted_scale} units" if self.fitted_scale else self.units

    @property
    def length_units(self) -> str:
        return "grid units" if self.grid.crs is None else "km"


def read_day(
    product: OpenedProduct, date: datetime.date | None = None, derived: WithDerived | None = None
) -> ReportedDay:
    """Read one day of a product: the given date, or else the last."""
    try:
        # Use threads, so that the work is not sent to a caller's Dask client.
        with dask.config.set(scheduler="threads"):
            return _read(product, date, derived)
    except InputError:
        raise
    except READ_ERRORS as error:
        raise InputError(
            f"{product} could not be read ({type(error).__name__}: {printable(str(error))}). "
            "Check it with spatial-core verify, and make it again if it is damaged."
        ) from error


def _read(
    product: OpenedProduct, date: datetime.date | None, derived: WithDerived | None
) -> ReportedDay:
    dates = product.dates
    date = date or dates[-1]
    if date not in dates:
        raise InputError(
            f"{product} has no map of {date}. Give a --date among its days, which run from "
            f"{dates[0]} to {dates[-1]}."
        )
    maps = (derived(product, [date]) if derived else product.maps([date])).isel(time=0)
    (arrays,), diagnostics = product.arrays([date]), product.diagnostics(date)
    if not set(map(str, dates)) <= set(arrays.provenance.get("days", ())):
        raise InputError(
            f"{product} lacks the provenance that a report is made from, as a cube of a root's "
            "days does. Give the root, or a dataset from `fill` with its attributes."
        )
    grid, dims, index = arrays.grid, maps["mask"].dims, arrays.step
    observed, inside = count_cells(arrays.open("mask"))
    sparse = observed[index] <= min(_MOST_DOTS, _DENSEST_DOTS * maps["mask"].size)
    as_dots = sparse and max(grid.shape) >= _FEWEST_CELLS_FOR_DOTS
    return ReportedDay(
        product.name,
        str(product),
        date,
        grid,
        thinned(maps, dims, _LONGEST_SIDE).load(),
        thinned(diagnostics, dims, _LONGEST_SIDE).load(),
        _dots(maps["mask"], diagnostics.get(OBSERVATION_MEAN), grid) if as_dots else None,
        dict(arrays.provenance),
        int(inside[index]),
        dict(zip(dates, (observed / inside.clip(1)).tolist(), strict=True)),
    )


def _blocks(rows: int, columns: int) -> Iterator[tuple[slice, slice]]:
    """Cut a map into blocks of a few whole chunks."""
    for top, left in itertools.product(
        range(0, rows, CHUNK_SIDE), range(0, columns, _BLOCK_COLUMNS)
    ):
        yield slice(top, top + CHUNK_SIDE), slice(left, left + _BLOCK_COLUMNS)


def _dots(mask: xr.DataArray, values: xr.DataArray | None, grid: Grid) -> np.ndarray:
    dots = [np.empty((3, 0))]
    for block in _blocks(*grid.shape):
        rows, columns = cells = np.nonzero(mask[block].to_numpy() == OBSERVED)
        if rows.size:
            shown = np.ones(rows.size) if values is None else values[block].to_numpy()[cells]
            dots.append(np.stack([grid.x[block[1]][columns], grid.y[block[0]][rows], shown]))
    return np.hstack(dots)


def count_cells(mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """Count each day's observed cells and its cells in the domain, from a lazy array of flags."""
    days, rows, columns = mask.shape
    observed, inside = np.zeros((2, days), int)
    days_at_once = max(_CELLS_AT_ONCE // (rows * columns), 1)
    for day in range(0, days, days_at_once):
        batch = slice(day, day + days_at_once)
        for block in _blocks(rows, columns):
            flags = np.asarray(mask[batch, *block])
            observed[batch] += [np.count_nonzero(each == OBSERVED) for each in flags]
            inside[batch] += [np.count_nonzero(each != OUTSIDE) for each in flags]
    return observed, inside
