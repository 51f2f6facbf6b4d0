"""`spatial_core.fill`: observations in, a gap-free dataset out, with no recipe and no server."""

import datetime
import os
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
import xarray as xr

from spatial_core.cluster.connect import open_workers
from spatial_core.engines.interface import DEFAULT_SEED, FitOptions, Progress
from spatial_core.engines.registry import check_options, joins_days, with_implied_engine
from spatial_core.errors import Crashed, InputError, warn
from spatial_core.ingest.inputs import expand_inputs
from spatial_core.ingest.planning import plan
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.record import Bounds, Granule
from spatial_core.ingest.request import Hints
from spatial_core.ingest.source_options import SourceOptions
from spatial_core.location import Location
from spatial_core.pipeline import fit_product, parse_date
from spatial_core.products.publishing import check_destination, publish
from spatial_core.progress import progress_display

if TYPE_CHECKING:
    from pyproj import CRS

Input: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series

# Days on either side of `date` that inform it, and those that a very large file keeps.
_REACH, _LARGE_REACH = 15, 2


def fill(
    inputs: Input | Iterable[Input],
    *,
    out: str | os.PathLike[str] | None = None,
    variable: str | None = None,
    date: str | datetime.date | None = None,
    bbox: Sequence[float] | None = None,
    resolution: float | None = None,
    crs: "str | int | CRS | None" = None,
    mask: str | Path | None = None,
    covariates: Mapping[str, str | Path] | None = None,
    categories: Mapping[str, str | Path] | None = None,
    units: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    minimum: str | None = None,
    maximum: str | None = None,
    reference: str | None = None,
    uncertainty: Mapping[str, Any] | None = None,
    breaks: str | Path | pd.DataFrame | None = None,
    engine: str | None = None,
    likelihood: str = "gaussian",
    errors: str = "gaussian",
    transform: str = "none",
    effort: str = "standard",
    seed: int | None = None,
    draws: int = 0,
    model: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate a field and its uncertainty in every cell, for each day in the input.

        ds = spatial_core.fill("granules/*.nc", bbox=(-65, 38, -60, 41), out="sst.zarr")
        predictive_sd = numpy.hypot(ds.posterior_sd, ds.noise_sd)

    Args:
        inputs: Files, folders or globs; a DataArray or Dataset with NaN in its gaps; or a
            DataFrame with the columns `lon` and `lat`, or `x` and `y`, beside its values.
        out: Also write the product here as Zarr, with its diagnostics and a PNG beside it.
        variable: What to read. By default the daytime LST, the SST or `chlor_a`.
        date: Map only this UTC day, as YYYY-MM-DD. The days around it still inform it.
        bbox: West, south, east and north, in degrees.
        resolution: Cell size in degrees. By default the input's own cells or pixel spacing.
        crs: The output's CRS.
        mask: The cells to estimate: "land", "sea", "none", or a raster that is non-zero there.
        covariates: Rasters of numbers for the trend, by name.
        categories: Rasters of classes for the trend, by name.
        units: Those of the values, in place of what the inputs say.
        missing: The numbers or words that mark a gap, in place of the usual ones.
        columns: A table's columns for "lon", "lat", "x", "y", "time", "error" or "station".
        date_order: "dmy", "mdy" or "ymd", for such dates as 03/04/2024.
        decimal: "point" or "comma", for such numbers as 1,234.
        encoding: A text table's, such as "cp1250".
        minimum: With `maximum`, the variables of stations' daily extremes, from which the daily
            mean and range are mapped.
        maximum: See `minimum`.
        reference: The source whose bias is zero. By default that with the most pixels.
        uncertainty: The SDs of the "independent", "correlated" and "systematic" errors, and the
            "range" of the second in km: for every satellite, or by source.
        breaks: A table of `station` and `date`, from which that station has an unknown step.
        engine: "multiscale", "spacetime", "mra", "local", "shrinkage" or "diurnal". By default
            the first for one day and the second for several.
        likelihood: "gaussian", or "probit" to map the probability of a 1 from values of 0 and 1.
        errors: "gaussian", or "robust" to find outliers such as cloud leaks and leave them out.
        transform: "none", "log", "sqrt" or "poq", for a skewed field. Maps keep the input's units.
        effort: "quick", "standard" or "thorough".
        seed: Fixed by default. A seed gives the same bits on any number of workers.
        draws: How many joint posterior draws to add, for error bars on such things as area means.
        model: The engine's own settings.
        workers: Local worker processes, by default one a core; 0 computes in this process.
        scheduler: The address of a Dask scheduler to use instead.
        client: A Dask client to use instead.
        progress: Whether to show progress. By default only on a terminal.

    Returns:
        `posterior_mean`, `posterior_sd`, `noise_sd`, `n_obs` and `mask`, on (time, lat, lon) or
        (time, y, x), in the input's units. With `draws`, also `posterior_draws`; with a transform,
        robust errors or extremes, the further maps that those make.

    Raises:
        InputError: The input or a setting cannot be used. Nothing has been written.

    Warns:
        SpatialCoreWarning: The fit has not converged, or something was done to the input.
    """
    day, box = parse_date(date), _box(bbox)
    hints = Hints.given(
        units=units,
        missing=missing,
        columns=None if columns is None else dict(columns),
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    about = SourceOptions.given(variable, (minimum, maximum), uncertainty, breaks, reference, hints)
    choices = {"effort": effort, "likelihood": likelihood, "errors": errors, "transform": transform}
    options = _fit_options(engine, seed, draws, model=model or {}, needs=about.needs, **choices)
    joined = joins_days(options.engine)
    apart = [
        *([breaks] if isinstance(breaks, str | Path) else []),
        *(covariates or {}).values(),
        *(categories or {}).values(),
        *([] if mask in (None, "land", "sea", "none") else [str(mask)]),
    ]
    region = None if box is None or crs is not None else _around(box, resolution)
    store = None if out is None else Location.parse(out)
    if store is not None:
        check_destination(store)
    shown = sys.stderr.isatty() if progress is None else progress

    started = time.perf_counter()
    with progress_display(shown) as report:
        request = {
            "hints": hints,
            "region": region,
            "day": day,
            "days_around": _LARGE_REACH * joined,
        }
        given, read = _listed(inputs), {}
        for measures, name in about.variables.items():
            own, set_aside = _read(given, name, apart, report, **request)
            suffix = "" if measures == "value" else f"/{measures}"
            read[measures] = [replace(each, source=each.source + suffix) for each in own]
        granules = [granule for own in read.values() for granule in own]
        planned = plan(
            granules,
            date=day,
            bbox=box,
            resolution=resolution,
            crs=None if crs is None else str(crs),
            mask=mask,
            covariates=covariates,
            categories=categories,
            references=about.references(granules),
            stated=about.stated(read),
            reach=(_REACH, _REACH) if joined else None,
        )
    timings = {"ingest": time.perf_counter() - started}
    record = {"set_aside": set_aside}
    with open_workers(workers, scheduler, client) as pool, progress_display(shown) as report:
        product = fit_product(planned, options, pool, report, timings=timings, record=record)
    if store is not None:
        publish(product, store)
    return product.dataset if product.draws is None else product.dataset.assign(product.draws)


def _fit_options(engine: str | None, seed: object, draws: object, **others: Any) -> FitOptions:
    seed = DEFAULT_SEED if seed is None else seed
    if not isinstance(seed, Integral):
        raise InputError(f"The seed is {seed!r}. Give a whole number.")
    if not isinstance(draws, Integral) or isinstance(draws, bool):
        raise InputError(f"draws is {draws!r}. Give a whole number.")
    options = with_implied_engine(FitOptions(engine, seed=int(seed), draws=int(draws), **others))
    check_options(options)
    return options


def _box(bbox: Sequence[float] | None) -> Bounds | None:
    if bbox is None:
        return None
    try:
        west, south, east, north = map(float, bbox)
    except (TypeError, ValueError):
        raise InputError(
            f"bbox is {bbox!r}. Give four numbers: west, south, east, north."
        ) from None
    return west, south, east, north


def _around(box: Bounds, resolution: float | None) -> Bounds:
    """A box that holds every cell of a grid that covers this one."""
    west, south, east, north = box
    margin = 1 + 2 * (resolution or 0)
    return west - margin, south - margin, east + 360 * (east < west) + margin, north + margin


def _listed(inputs: Input | Iterable[Input]) -> list[Any]:
    single = isinstance(
        inputs, str | xr.DataArray | xr.Dataset | xr.DataTree | pd.DataFrame | pd.Series
    )
    return list(inputs) if isinstance(inputs, Iterable) and not single else [inputs]


def _read(
    given: list[Any],
    variable: str | None,
    apart: Iterable[str | Path],
    report: Progress,
    **request: Any,
) -> tuple[list[Granule], list[dict[str, str]]]:
    """The granules, and the files that were set aside since their library crashed on them."""
    paths = [os.fspath(item) for item in given if isinstance(item, str | os.PathLike)]
    sources = [item for item in given if not isinstance(item, str | os.PathLike)]
    if paths or not sources:
        sources += expand_inputs(paths, variable, apart=apart)
    granules, crashes = [], {}
    for index, source in enumerate(sources):
        report("reading", index / len(sources))
        try:
            granules.append(read_granule(source, variable, **request))
        except Crashed as error:
            crashes[source] = error
    for crash in crashes.values():
        if not granules:
            raise crash
        warn(f"{crash} It is set aside.")
    return granules, [
        {"name": path.name, "reason": str(crash).replace(str(path), path.name)}
        for path, crash in crashes.items()
    ]
