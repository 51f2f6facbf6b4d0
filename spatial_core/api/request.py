"""What `fill` and `validate` are asked for, and the reading and planning that they share."""

import datetime
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from pathlib import Path
from typing import Any, get_args

import dask
import pandas as pd
import xarray as xr

from spatial_core.api.arguments import parse_span
from spatial_core.api.given_rasters import as_file
from spatial_core.api.needs import DAYS_AROUND, LARGE_DAYS_AROUND, Needs
from spatial_core.api.work_folder import WorkFolder
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.stopwatch import stage
from spatial_core.cluster.workers import Workers
from spatial_core.engines.registry import check_options, setting_names, with_implied_engine
from spatial_core.errors import Crashed, InputError, folded_warnings, warn_of
from spatial_core.ingest.formats.remote import expand_url, is_path, is_url
from spatial_core.ingest.granule.file_names import date_of_folder
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.granule.record import Bounds, Granule
from spatial_core.ingest.inputs import expand_inputs
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.shapes.features import is_vector
from spatial_core.ingest.shapes.polygons import Polygons, read_polygons
from spatial_core.ingest.subsets import Subset
from spatial_core.location import Location
from spatial_core.planning.background import split_variable
from spatial_core.planning.bad_overpasses.screening import BadOverpasses
from spatial_core.planning.ice.cover import NO_ICE
from spatial_core.planning.outline import PanelRequest
from spatial_core.planning.plan import Plan, plan
from spatial_core.planning.plausibility.guard import Implausible
from spatial_core.planning.rasters.series import any_day
from spatial_core.planning.sources.named_sensors import by_named_sensor
from spatial_core.planning.sources.options import SourceOptions
from spatial_core.planning.sources.time_of_day import KeptTimes
from spatial_core.problem import (
    DEFAULT_SEED,
    Bounding,
    Effort,
    Errors,
    FitOptions,
    Likelihood,
    Progress,
    Rounding,
    Transform,
)
from spatial_core.products.archive.publishing import check_destination
from spatial_core.progress import progress_display


@dataclass(frozen=True, eq=False)
class FillRequest:
    """The arguments of `spatial_core.fill`, which describes them."""

    inputs: Any
    out: str | os.PathLike[str] | None
    variable: str | None
    date: str | datetime.date | None
    bbox: Sequence[float] | None
    resolution: float | None
    crs: object
    mask: Any
    covariates: Mapping[str, Any] | None
    categories: Mapping[str, Any] | None
    ice: Any
    bounds: Bounding
    background: Any
    units: str | None
    missing: object
    columns: Mapping[str, str] | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    minimum: str | None
    maximum: str | None
    reference: str | None
    time_of_day: KeptTimes
    uncertainty: Mapping[str, Any] | None
    breaks: str | Path | pd.DataFrame | None
    likelihood: Likelihood
    errors: Errors
    transform: Transform
    effort: Effort
    seed: int | None
    draws: int
    model: Mapping[str, Any] | None
    workers: int | None
    scheduler: str | None
    progress: bool | None
    engine: str | None = None
    client: Any = None
    worker_wait: float | None = None
    rounding: Rounding = "auto"
    bad_overpasses: BadOverpasses = "set-aside"
    implausible: Implausible = "set-aside"
    output_units: str | None = None
    grid: Any = None
    start: str | datetime.date | None = None
    end: str | datetime.date | None = None
    panel_size: int | None = None

    def options(self) -> FitOptions:
        """Return the options of the fit, and refuse those that no fit could use."""
        seed = DEFAULT_SEED if self.seed is None else self.seed
        if not isinstance(seed, Integral):
            raise InputError(f"The seed is {seed!r}. Give a whole number.")
        if not isinstance(self.draws, Integral) or isinstance(self.draws, bool):
            raise InputError(f"draws is {self.draws!r}. Give a whole number.")
        if not isinstance(self.panel_size, Integral | None) or isinstance(self.panel_size, bool):
            raise InputError(f"panel_size is {self.panel_size!r}. Give a whole number of cells.")
        if self.time_of_day not in (times := get_args(KeptTimes)):
            raise InputError(
                f"The time of day is {self.time_of_day!r}. Choose from: {', '.join(times)}."
            )
        for name, choices in (("bad_overpasses", BadOverpasses), ("implausible", Implausible)):
            if (chosen := getattr(self, name)) not in get_args(choices):
                raise InputError(f"{name} is {chosen!r}. Give set-aside or keep.")
        if not isinstance(self.grid, str | os.PathLike | xr.DataArray | xr.Dataset | None):
            raise InputError("grid is neither text nor a raster. Name a source, or give a raster.")
        for name, rasters in (("covariates", self.covariates), ("categories", self.categories)):
            if not isinstance(rasters, Mapping | None):
                raise InputError(
                    f"{name} is a {type(rasters).__name__}. Give rasters by name, in a dict."
                )
        parse_span(self.date, self.start, self.end)
        given = FitOptions(
            self.engine,
            self.effort,
            int(seed),
            self.model or {},
            int(self.draws),
            self.likelihood,
            self.errors,
            self.transform,
            self._sources.needs,
            bounds=self.bounds,
            rounding=self.rounding,
            panel_size=None if self.panel_size is None else int(self.panel_size),
        )
        options = with_implied_engine(given)
        check_options(options)
        return options

    def for_engines(self, engines: Sequence[str]) -> list["FillRequest"]:
        """Return a request for each engine, with its own settings. Only the first has draws."""
        model, names = dict(self.model or {}), list(dict.fromkeys(engines))
        unknown = set(model).difference(*map(setting_names, names))
        requests: list[FillRequest] = []
        for name in names:
            # A setting that no engine knows is left in, to be refused by name.
            own = {key: model[key] for key in model if key in unknown | setting_names(name)}
            draws = 0 if requests else self.draws
            requests.append(replace(self, engine=name, model=own, draws=draws))
        return requests or [self]

    def destination(self) -> Location | None:
        store = None if self.out is None else Location.parse(self.out)
        if store is not None:
            check_destination(store)
        return store

    def open_workers(self) -> AbstractContextManager[Workers]:
        announce = partial(print, file=sys.stderr, flush=True) if self._shows_progress else None
        return open_workers(self.workers, self.scheduler, self.client, self.worker_wait, announce)

    def progress_display(self) -> AbstractContextManager[Progress]:
        return progress_display(self._shows_progress)

    @property
    def _shows_progress(self) -> bool:
        return sys.stderr.isatty() if self.progress is None else self.progress

    @stage("reading and planning")
    @folded_warnings()
    def plan(
        self, joins_days: bool, folder: WorkFolder, has_panels: bool
    ) -> tuple[Plan, list[dict[str, str]]]:
        """Read the inputs, and return their plan and the files that were set aside.

        With `joins_days`, the days around those to map are planned too, so that they can inform
        them. The plan may read from the `folder` for as long as it is used.
        """
        (first, last), sources = parse_span(self.date, self.start, self.end), self._sources
        day = first if first == last else None
        span = None if first == last else (first or datetime.date.min, last or datetime.date.max)
        mask = read_polygons(self.mask) if is_vector(self.mask) else self.mask
        with self._computing(), self.progress_display() as report:
            like = self.grid
            like = like if like is None else as_file(like, "grid", Subset(), folder.for_rasters)
            box = self._box()
            if box is None and isinstance(mask, Polygons) and mask.is_on_globe:
                box = mask.box()
            needs = Needs(box, self.resolution, self.crs, like, (first, last), joins_days)
            reading = {
                "hints": self._hints,
                "region": None if box is None or self.crs is not None else self._with_margin(box),
                "day": day,
                "days_around": LARGE_DAYS_AROUND * joins_days,
                "subset": needs.of_cube,
            }
            read = {}
            for measures, name in sources.variables.items():
                own, set_aside = self._read(name, report, reading)
                own = by_named_sensor(own, pooled=sources.named)
                suffix = "" if measures == "value" else f"/{measures}"
                read[measures] = [replace(each, source=each.source + suffix) for each in own]
            granules = [granule for own in read.values() for granule in own]
            saved = partial(as_file, subset=needs.of_raster(granules), folder=folder.for_rasters)
            planned = plan(
                granules,
                date=day,
                span=span,
                bbox=self._box(),
                resolution=self.resolution,
                crs=None if self.crs is None else str(self.crs),
                mask=mask if mask is None or isinstance(mask, Polygons) else saved(mask, "mask"),
                covariates={key: saved(own, key) for key, own in (self.covariates or {}).items()},
                categories={key: saved(own, key) for key, own in (self.categories or {}).items()},
                ice=None if self.ice is None else saved(self.ice, "ice"),
                background=None
                if self.background is None
                else saved(self.background, "background"),
                references=sources.references(granules),
                time_of_day=self.time_of_day,
                stated=sources.stated(read),
                reach=(DAYS_AROUND, DAYS_AROUND) if joins_days else None,
                bad_overpasses=self.bad_overpasses,
                implausible=self.implausible,
                output_units=None if self.output_units is None else str(self.output_units),
                grid_like=like,
                panels=PanelRequest(self.options().panel_size, folder.put_down)
                if has_panels
                else None,
            )
        return planned, set_aside

    def _computing(self) -> AbstractContextManager[object]:
        """Have lazy inputs computed by the user's client, though it may not be the default one."""
        return nullcontext() if self.client is None else dask.config.set(scheduler=self.client)

    @cached_property
    def _hints(self) -> Hints:
        return Hints.given(
            units=self.units,
            missing=self.missing,
            columns=None if self.columns is None else dict(self.columns),
            date_order=self.date_order,
            decimal=self.decimal,
            encoding=self.encoding,
        )

    @cached_property
    def _sources(self) -> SourceOptions:
        extremes = self.minimum, self.maximum
        return SourceOptions.given(
            self.variable, extremes, self.uncertainty, self.breaks, self.reference, self._hints
        )

    @cached_property
    def _items(self) -> list[Any]:
        inputs = self.inputs
        single = isinstance(
            inputs, str | xr.DataArray | xr.Dataset | xr.DataTree | pd.DataFrame | pd.Series
        )
        return list(inputs) if isinstance(inputs, Iterable) and not single else [inputs]

    def _box(self) -> Bounds | None:
        if self.bbox is None:
            return None
        try:
            west, south, east, north = map(float, self.bbox)
        except (TypeError, ValueError):
            raise InputError(
                f"bbox is {self.bbox!r}. Give four numbers: west, south, east, north."
            ) from None
        return west, south, east, north

    def _with_margin(self, box: Bounds) -> Bounds:
        """Widen a box so that it holds every cell of any grid that covers it."""
        west, south, east, north = box
        margin = 1 + 2 * (self.resolution or 0)
        return west - margin, south - margin, east + 360 * (east < west) + margin, north + margin

    def _auxiliary_files(self) -> list[str | Path]:
        """List the files that are not observations, though an input folder may hold them."""
        rasters = *(self.covariates or {}).values(), *(self.categories or {}).values(), self.ice
        background = split_variable(self.background)[1] if is_path(self.background) else None
        words = NO_ICE, "land", "sea", "sea+seen", "none"
        return [
            *([self.breaks] if isinstance(self.breaks, str | Path) else []),
            *([self.grid] if is_path(self.grid) and Path(self.grid).is_file() else []),
            *(
                any_day(own)
                for own in (*rasters, background, self.mask)
                if is_path(own) and own not in words
            ),
        ]

    def _read(
        self, variable: str | None, report: Progress, reading: Mapping[str, Any]
    ) -> tuple[list[Granule], list[dict[str, str]]]:
        """Read the granules, and list the files set aside because a library crashed on them."""
        items = [
            own for item in self._items for own in (expand_url(item) if is_url(item) else [item])
        ]
        paths = [os.fspath(item) for item in items if is_path(item)]
        sources = [item for item in items if not is_path(item)]
        if paths or not sources:
            sources += expand_inputs(paths, variable, apart=self._auxiliary_files())
        dates = [date_of_folder(each) if isinstance(each, Path) else None for each in sources]
        if reading["day"] not in (None, *dates):  # Then the folders may say when they were made.
            dates = [None] * len(sources)
        granules = []
        crashes: dict[Path, Crashed] = {}
        for index, source in enumerate(sources):
            report("reading", index / len(sources))
            try:
                granules.append(read_granule(source, variable, folder_date=dates[index], **reading))
            except Crashed as error:
                crashes[Path(source)] = error
        for path, crash in crashes.items():
            if not granules:
                raise crash
            warn_of(path.name, f"{crash} It is set aside.")
        return granules, [
            {"name": path.name, "reason": str(crash).replace(str(path), path.name)}
            for path, crash in crashes.items()
        ]
