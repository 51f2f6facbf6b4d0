"""`spatial_core.fill`: observations in, a gap-free dataset out, with no recipe and no server."""

import atexit
import datetime
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import pandas as pd
import xarray as xr

from spatial_core.api.fit import fit_product
from spatial_core.api.given_rasters import RasterLike
from spatial_core.api.request import FillRequest
from spatial_core.api.work_folder import WorkFolder
from spatial_core.engines.registry import has_panels, joins_days
from spatial_core.location import Location
from spatial_core.products.archive.opening import of_day, with_diagnostics
from spatial_core.products.archive.publishing import publish
from spatial_core.products.archive.shards import open_whole
from spatial_core.products.dataset.assembly import Product

if TYPE_CHECKING:
    from pyproj import CRS

FillInput: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series

_MOST_BYTES_LOADED = 2**27


def fill(
    inputs: FillInput | Iterable[FillInput],
    *,
    out: str | os.PathLike[str] | None = None,
    variable: str | None = None,
    date: str | datetime.date | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    bbox: Sequence[float] | None = None,
    resolution: float | None = None,
    crs: "str | int | CRS | None" = None,
    grid: RasterLike | None = None,
    output_units: str | None = None,
    mask: Any = None,
    covariates: Mapping[str, RasterLike] | None = None,
    categories: Mapping[str, RasterLike] | None = None,
    ice: RasterLike | None = None,
    bounds: str = "physical",
    background: RasterLike | None = None,
    units: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    minimum: str | None = None,
    maximum: str | None = None,
    reference: str | None = None,
    time_of_day: str = "any",
    uncertainty: Mapping[str, Any] | None = None,
    breaks: str | Path | pd.DataFrame | None = None,
    bad_overpasses: str = "set-aside",
    implausible: str = "set-aside",
    engine: str | None = None,
    likelihood: str = "gaussian",
    errors: str = "gaussian",
    transform: str = "none",
    rounding: str = "auto",
    effort: str = "standard",
    seed: int | None = None,
    draws: int = 0,
    model: Mapping[str, Any] | None = None,
    panel_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    worker_wait: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate a field and its uncertainty in every cell, for each day in the input.

    From files:

        ds = spatial_core.fill("granules/*.nc", bbox=(-65, 38, -60, 41), out="sst.zarr")

    From a table:

        import numpy as np
        import pandas as pd
        import spatial_core

        lon, lat, noise = np.random.default_rng(0).uniform(size=(3, 300))
        table = pd.DataFrame({"lon": lon, "lat": lat, "depth": np.sin(6 * lon) + lat + noise / 5})
        ds = spatial_core.fill(table, date="2025-06-01", resolution=0.05, workers=0)
        predictive_sd = np.hypot(ds.posterior_sd, ds.noise_sd)

    Args:
        inputs: Files, folders or globs; URLs of Zarr stores or GeoTIFFs; a DataArray or Dataset
            with NaN in its gaps; or a DataFrame with the columns `lon` and `lat`, or `x` and `y`,
            beside its values. Of a lazy cube, only the region and days that are needed are read.
        out: Also write the product here as Zarr, with its diagnostics and a PNG beside it.
        variable: What to read. By default the daytime LST, the SST or `chlor_a`.
        date: Map only this UTC day, as YYYY-MM-DD. The days around it still inform it.
        start: The first day to map. Earlier days still inform it.
        end: The last day to map.
        bbox: West, south, east and north, in degrees.
        resolution: Cell size in degrees. By default the input's own cells or pixel spacing.
        crs: The output's CRS.
        grid: A source or a raster whose grid to keep. By default the main input's.
        output_units: "K" or "degC". By default the main input's.
        mask: The cells to estimate: "land", "sea", "none", or a raster that is non-zero there.
            "sea+seen" adds to the sea each cell that has a pixel. Polygons, in a vector file, a
            GeoDataFrame or a geometry, give the cells that they touch, and the default region.
        covariates: Rasters of numbers for the trend, by name, static or with dates. A raster, here
            and elsewhere, is a path, a URL or a DataArray.
        categories: Rasters of classes for the trend, by name.
        ice: Rasters of sea-ice concentration by date, under which SST is held near freezing; or
            "none". By default the ice that the granules report.
        bounds: "physical" keeps the map within its quantity's range, and "none" does not.
        background: A first guess, such as an L4 analysis, a climatology or a reanalysis. It is
            subtracted from the pixels and added back to the map.
        units: The units of the values, in place of what the inputs say.
        missing: The numbers or words that mark a gap, in place of the usual ones.
        columns: A table's columns for "lon", "lat", "x", "y", "time", "error" or "station".
        date_order: "dmy", "mdy" or "ymd", for such dates as 03/04/2024.
        decimal: "point" or "comma", for such numbers as 1,234.
        encoding: The encoding of a text table, such as "cp1250".
        minimum: With `maximum`, the variables of stations' daily extremes, from which the daily
            mean and range are mapped.
        maximum: See `minimum`.
        reference: The source that the map stands for. By default the finest, at sea one with
            night passes, and then that with the most pixels.
        time_of_day: "night" or "day" keeps only those pixels. "any" keeps both, as separate groups
            of a temperature's pixels, and "pooled" keeps both as one.
        uncertainty: The SDs of the "independent", "correlated" and "systematic" errors, and the
            "range" of the second in km: for every satellite, or by source.
        breaks: A table of `station` and `date`, from which that station has an unknown step.
        bad_overpasses: "set-aside" leaves out granules of garbage, and names them; "keep" does not.
        implausible: "set-aside" leaves out or refuses values that are impossible for their
            quantity, or wildly unlike the other inputs'; "keep" only warns.
        engine: "multiscale", "spacetime", "mra", "local", "shrinkage" or "diurnal". By default
            the first for one day and the second for several.
        likelihood: "gaussian", or "probit" to map the probability of a 1 from values of 0 and 1.
        errors: "gaussian", or "robust" to find outliers such as cloud leaks and leave them out.
        transform: "none", "log", "sqrt" or "poq", for a skewed field. Maps keep the input's units.
        rounding: "auto" allows for values that are stored in coarse steps; "ignore" does not.
        effort: "quick", "standard" or "thorough".
        seed: Fixed by default. A seed gives the same bits on any number of workers.
        draws: How many joint posterior draws to add, for error bars on such things as area means.
        model: The engine's own settings.
        panel_size: Fit in panels of about this many cells a side. By default a grid of over three
            million cells is fitted in panels of 320, and any other in one piece.
        workers: Local worker processes; 0 computes in the calling thread. By default every core
            is used, through threads where the engine can.
        scheduler: The address of a Dask scheduler to use instead.
        client: A Dask client to use instead.
        worker_wait: The minutes to wait for that cluster's workers, as in a queue. By default 10.
        progress: Whether to show progress. By default only on a terminal.

    Returns:
        `posterior_mean`, `posterior_sd`, `noise_sd`, `n_obs` and `mask`, on (time, lat, lon) or
        (time, y, x), in the input's units. With `draws`, also `posterior_draws`; with a transform,
        robust errors, extremes or ice, the further maps that those make. A large result is read
        lazily: from `out`, or else from a temporary folder that lasts until Python ends.

    Raises:
        InputError: The input or a setting cannot be used. Nothing has been written.

    Warns:
        SpatialCoreWarning: The fit has not converged, or something was done to the input.
    """
    product = run_fill(FillRequest(**locals()))
    dataset = product.dataset if product.draws is None else product.dataset.assign(product.draws)
    return with_diagnostics(dataset, partial(of_day, product.diagnostics))


def run_fill(request: FillRequest, record: Mapping[str, Any] | None = None) -> Product:
    """Read, fit and, if asked, write a product. `record` is added to its provenance."""
    options, store, started = request.options(), request.destination(), time.perf_counter()
    with WorkFolder(store) as folder:
        plan, set_aside = request.plan(
            joins_days(options.engine), folder, has_panels(options.engine)
        )
        timings = {"ingest": time.perf_counter() - started}
        record = {"set_aside": set_aside, **(record or {})}
        with request.open_workers() as workers, request.progress_display() as report:
            product = fit_product(
                plan,
                options,
                workers,
                report,
                timings=timings,
                record=record,
                folder=lambda: folder.place,
            )
        if store is not None:
            publish(product, store)
        return product if product.staged is None else _outlasting(product, store, folder)


def _outlasting(staged: Product, store: Location | None, folder: WorkFolder) -> Product:
    """Return a product of panels that can still be read once the work folder has gone."""
    product = staged if store is None else open_whole(store, staged.draws is not None)
    datasets = [product.dataset, product.diagnostics, *filter(None, [product.draws])]
    if sum(each.nbytes for each in datasets) <= _MOST_BYTES_LOADED:
        for dataset in datasets:
            dataset.load(scheduler="threads")
            dataset.encoding = {}
            for variable in dataset.variables.values():
                variable.encoding = {}
    elif store is None:
        for entry in set(folder.place.children()) - {cast(Location, staged.staged).name}:
            (folder.place / entry).remove()
        atexit.register(folder.pop_all().close)
    return product
