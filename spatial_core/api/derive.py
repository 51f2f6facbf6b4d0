"""`spatial_core.derive`: a product with its anomaly and the size of its gradient."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from spatial_core.api.arguments import parse_span
from spatial_core.api.given_rasters import RasterLike, as_file
from spatial_core.api.work_folder import WorkFolder
from spatial_core.errors import InputError, warn
from spatial_core.ingest.granule.conversion import Level
from spatial_core.ingest.subsets import Subset
from spatial_core.planning.background import first_guess
from spatial_core.planning.rasters.daily import Frame
from spatial_core.products.archive.opening import (
    OpenedProduct,
    ProductLike,
    grid_of,
    open_any,
    with_diagnostics,
)
from spatial_core.products.archive.writing import CHUNK_SIDE, DRAWS_IN_A_CHUNK
from spatial_core.products.dataset.gradient import gradient_maps
from spatial_core.products.dataset.schema import POSTERIOR_DRAWS, derived_attributes

_DAYS_OF_A_SEASON = 31  # How far from its own date one map of a climatology may serve.


@dataclass(frozen=True, eq=False)
class Derived:
    """The maps that are asked for beside a product's own."""

    climatology: RasterLike | None = None
    gradient: bool = False

    def __bool__(self) -> bool:
        return self.climatology is not None or self.gradient

    def __call__(self, product: OpenedProduct, days: Sequence[datetime.date]) -> xr.Dataset:
        """Return the product's maps of these days, with the derived ones as lazy arrays."""
        maps = product.maps(days)
        mean, grid, found = maps.posterior_mean, grid_of(maps), {}
        if self.gradient:
            draws = product.draws(days, "the gradient's SD")
            if draws.sizes["draw"] < 2:
                raise InputError(
                    f"{product} has one draw, which shows no spread. Give --draws 100."
                )
            sides = dict.fromkeys(mean.dims[1:], CHUNK_SIDE)
            draws = (
                draws if draws.chunks else draws.chunk(time=1, draw=DRAWS_IN_A_CHUNK).chunk(sides)
            )
            found["gradient"], found["gradient_sd"] = gradient_maps(draws, grid)
        if self.climatology is not None:
            found["anomaly"] = da.asarray(mean.data) - _normals(self.climatology, maps, days)
        described = derived_attributes(mean.attrs, "km" if grid.crs else "")
        return maps.assign({key: (mean.dims, own, described[key]) for key, own in found.items()})


def derive(
    product: ProductLike,
    *,
    climatology: RasterLike | None = None,
    gradient: bool = False,
    date: str | datetime.date | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    name: str | None = None,
) -> xr.Dataset:
    """Return a product's maps with its anomaly, or the size of its gradient, or both.

        maps = spatial_core.derive("archive", climatology="normals.nc", gradient=True)

    Args:
        product: A `.zarr` product, a root, a netCDF or Zarr export, or a dataset from `fill`.
        climatology: One map, or maps by month, by day of the year or by date, on any grid: a file,
            `NAME=FILE` for one of its variables, or a DataArray. It adds `anomaly`, whose SD is
            `posterior_sd`.
        gradient: Add `gradient` and `gradient_sd`, per km. The product must have joint draws.
        date: Only this day, as YYYY-MM-DD.
        start: The first day.
        end: The last day.
        name: Which of a root's products.

    Returns:
        The maps with any draws, which are lazy unless the product was in memory. `plot`, `series`
        and `export` take them, and so does `report` unless they are several days of a root.

    Raises:
        InputError: Nothing is asked for, the product lacks draws, or the climatology is unusable.
    """
    if not (wanted := Derived(climatology, gradient)):
        raise InputError("Nothing is asked for. Give a climatology, or gradient=True.")
    opened = open_any(product, name)
    days = opened.between(*parse_span(date, start, end))
    maps = wanted(opened, days)
    if maps.posterior_mean.chunks is None:
        maps = maps.load(scheduler="threads")
    if (draws := opened.kept_draws(days)) is not None:
        maps = maps.assign({POSTERIOR_DRAWS: draws.variable})
    return with_diagnostics(maps, opened.diagnostics)


def _normals(given: RasterLike, maps: xr.Dataset, days: Sequence[datetime.date]) -> da.Array:
    """Return the climatology on each day's cells, in the product's units."""
    mean, grid = maps.posterior_mean, grid_of(maps)
    last = mean[-1].compute(scheduler="threads").to_numpy()
    inside = np.isfinite(last)
    level = Level("the map", float(last[inside].mean()), str(mean.attrs.get("units", "")))
    with WorkFolder() as folder:
        subset = Subset(grid=grid, days=(days[0], days[-1]), of_raster=True)
        file = as_file(given, "climatology", subset, folder.for_rasters)
        raster = first_guess(
            file, "climatology", "climatology", level, Frame(grid, inside, days, days)
        )
    if holes := raster.settings["holes"]:
        warn(f"The climatology lacks {holes:,} of the map's cells, where the anomaly is empty.")
    _warn_of_other_season(given, raster.settings, days)
    # Days often share a map, and a long record's maps lie in a temporary file.
    maps_by_id = {id(own.values): own.values for own in raster.by_day.values()}
    lazy = {key: da.from_array(own, CHUNK_SIDE, name=False) for key, own in maps_by_id.items()}
    return da.stack([lazy[id(raster.by_day[day].values)] for day in days]).astype(np.float32)


def _warn_of_other_season(
    given: RasterLike, settings: Mapping[str, Any], days: Sequence[datetime.date]
) -> None:
    """Warn if the climatology is one map, and says that it is of another time of year."""
    scalars = {k: own.item() for k, own in getattr(given, "coords", {}).items() if not own.ndim}
    stated = scalars.get("dayofyear") or (
        30.4 * scalars["month"] - 15 if isinstance(scalars.get("month"), int) else 0
    )
    if "date" in settings:
        stated = datetime.date.fromisoformat(settings["date"]).timetuple().tm_yday
    away = max(abs((day.timetuple().tm_yday - stated + 182) % 365 - 182) for day in days)
    if stated and away > _DAYS_OF_A_SEASON:
        warn(
            f"The climatology is one map, of a time of year up to {away:.0f} days from the "
            "product's. Give all its months or days."
        )
