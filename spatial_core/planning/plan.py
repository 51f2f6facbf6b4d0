"""From granules and the user's options to the problem of each day."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from spatial_core.errors import NoObservations, folded_warnings, warn
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.positions import parse_crs
from spatial_core.ingest.granule.quantities import convertible, leading_input
from spatial_core.ingest.granule.record import Bounds, Granule, Quantity
from spatial_core.ingest.shapes.polygons import Polygons
from spatial_core.ingest.store.observations import StoredGranule
from spatial_core.planning.background import plan_background
from spatial_core.planning.bad_overpasses.screening import (
    DAYS_OF_EVIDENCE,
    BadOverpasses,
    EarlierMap,
    Evidence,
    screen_overpasses,
)
from spatial_core.planning.batches import ChunkBatch
from spatial_core.planning.covariates import plan_covariates
from spatial_core.planning.default_masks import settle_mask
from spatial_core.planning.grid_choice import GridRequest, grid_settings, plan_grid
from spatial_core.planning.ice.cover import plan_ice
from spatial_core.planning.masks import choose_mask
from spatial_core.planning.outline import (
    Panelling,
    PanelRequest,
    as_handles,
    outline_of,
    panel_size,
)
from spatial_core.planning.output_units import choose_units
from spatial_core.planning.physical_ranges import physical_range
from spatial_core.planning.plausibility.guard import Implausible, Record, guard_inputs
from spatial_core.planning.rasters.daily import DailyRaster, Frame
from spatial_core.planning.selection import (
    Each,
    PlanInput,
    Span,
    inputs_beyond_reach,
    names_of,
    require_kept_pixels,
    select_inputs,
)
from spatial_core.planning.sightings import find_sightings, why_no_pixel
from spatial_core.planning.sources.footprints import with_footprints
from spatial_core.planning.sources.groups import Standing, form_groups, tells_day_from_night
from spatial_core.planning.sources.named_sensors import doubt_mixed_sensors
from spatial_core.planning.sources.time_of_day import (
    KeptTimes,
    granules_at,
    sightings_at,
    timed_inputs,
)
from spatial_core.planning.sources.traits import (
    StatedTraits,
    describe_traits,
    traits_of,
)
from spatial_core.planning.undated import check_undated
from spatial_core.planning.unseen_parts import find_unseen_parts
from spatial_core.problem import Covariate, Period, PhysicalRange, Problem, SeaIce, Traits

_INPUT_KEYS = ("name", "sha256", "reader", "source", "n_valid", "n_kept", "dropped")
_DAILY_MEAN = "daily mean temperature"  # The variable that minima and maxima are fitted as.
# From day to day, land warms and cools about one for one with a reanalysis's temperature.
_LAND_SLOPE = (1.0, 0.3)


@dataclass(frozen=True, eq=False)
class Plan:
    """The grid, mask, covariates and batches of pixels from which each day's problem is built."""

    grid: Grid
    mask: np.ndarray
    variable: str
    units: str
    quantity: Quantity
    inputs: list[dict[str, Any]]  # JSON-ready, like `settings`.
    settings: dict[str, Any]
    barrier: bool
    rasters: Mapping[str, DailyRaster]  # The covariates and categories, by name.
    batches: Mapping[datetime.date, Sequence[ChunkBatch]]
    references: Sequence[str]  # The reference, then the other groups in order of their claim.
    wanted: tuple[datetime.date, ...]  # The days to map.
    traits: Mapping[str, Traits]
    ice: Mapping[datetime.date, SeaIce]
    physical_range: PhysicalRange | None
    background: DailyRaster | None
    set_aside: Sequence[Mapping[str, str]] = ()  # The granules' days that hold garbage.
    doubts: Sequence[str] = ()  # On those that may, and are used.
    # With this, the grid, mask, rasters and ice above are only an outline, on coarser cells.
    panelling: Panelling | None = None

    @property
    def days(self) -> tuple[datetime.date, ...]:
        """The days with an observation inside the mask."""
        return tuple(sorted(self.batches))

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        """Those of the first day to map."""
        return self._covariates_on(self.wanted[0])

    def _covariates_on(self, day: datetime.date) -> tuple[Covariate, ...]:
        found = {name: raster.by_day[day] for name, raster in self.rasters.items()}
        temperatures = [
            name
            for name, raster in self.rasters.items()
            if found[name].dated and convertible(raster.settings.get("units", ""), "K")
        ]
        if self.quantity == "lst" and self.background is None and len(temperatures) == 1:
            found[temperatures[0]] = replace(found[temperatures[0]], expected_slope=_LAND_SLOPE)
        return tuple(found.values())

    def problem(self, day: datetime.date) -> Problem:
        batches = self.batches.get(day, [])
        return Problem(
            self.grid,
            self.mask,
            batches,
            self.barrier,
            self._covariates_on(day),
            [batch.source for batch in batches],
            self.references,
            [batch.overpass for batch in batches],
            self.traits,
            background=self.background.by_day[day] if self.background else None,
        )

    def period(self) -> Period:
        days = sorted({*self.days, *self.wanted})
        problems = {day: self.problem(day) for day in days}
        return Period(problems, self.wanted, ice=self.ice, physical_range=self.physical_range)


@folded_warnings()
def plan(
    granules: Sequence[Granule | StoredGranule],
    *,
    date: datetime.date | None = None,
    span: Span | None = None,
    bbox: Bounds | None = None,
    resolution: float | None = None,
    crs: str | None = None,
    mask: str | Path | Polygons | None = None,
    covariates: Mapping[str, str | Path] | None = None,
    categories: Mapping[str, str | Path] | None = None,
    ice: str | Path | None = None,
    background: str | Path | None = None,
    references: Sequence[str] = (),
    standing: Standing | None = None,
    time_of_day: KeptTimes = "any",
    stated: Mapping[str, StatedTraits] | None = None,
    units: str = "",
    reach: tuple[int, int] | None = None,
    beyond_input: bool = False,
    may_be_empty: bool = False,
    bad_overpasses: BadOverpasses = "set-aside",
    earlier_maps: Mapping[datetime.date, EarlierMap] | None = None,
    implausible: Implausible = "set-aside",
    output_units: str | None = None,
    grid_like: str | Path | None = None,
    published_grid: Mapping[str, Any] | None = None,
    panels: PanelRequest | None = None,
) -> Plan:
    """Settle the grid, mask, units and covariates. The order of `granules` has no effect.

    The days to map are `date`, or those in `span`, or else all. A `mask` of polygons gives the
    region if no `bbox` does.

    `stated` holds what the user says of each source. The map stands for the first of `references`,
    or in a record for its `standing`; with neither, a reference is chosen. `time_of_day` says which
    pixels to keep. Implausible values and overpasses of garbage are set aside, on the evidence of
    the other granules and of `earlier_maps`.

    `output_units` and `grid_like` are the user's choice of units, and of a source or file whose
    grid to keep. `units` and `published_grid` are those of a record's other days. With
    `panels`, a large grid is planned only in outline.

    Three options serve engines that join days:

    - `reach`: how many days before and after those to map lend them pixels. With any reach, even
      (0, 0), days with no kept pixel are mapped too.
    - `beyond_input`: `date` may precede or follow all the input's days within reach.
    - `may_be_empty`: there need be no kept pixel at all, if a grid can be chosen without one.
    """
    output_crs = None if crs is None else parse_crs(crs)
    stated = stated or {}
    extremes = {source for source, each in stated.items() if each.measures != "value"}
    granules = [replace(g, variable=_DAILY_MEAN) if g.source in extremes else g for g in granules]
    granules = granules_at(time_of_day, granules)
    inputs = select_inputs(granules, date, output_crs, reach or (0, 0), beyond_input, span)
    # Without pixels, only a box or the inputs' own cells can give a grid.
    polygons = mask if isinstance(mask, Polygons) else None
    may_be_empty &= bool((bbox or polygons) and resolution) or all(e.grid for e in inputs)
    if not may_be_empty:
        require_kept_pixels(inputs)
    # A few stations do not name the product.
    first = leading_input([entry.granule for entry in sorted(inputs, key=lambda e: e.is_table)])
    units = choose_units(inputs, first.units, output_units, units)
    in_record = standing is not None
    asked = GridRequest(
        bbox, resolution, output_crs, grid_like, in_record, published_grid, polygons
    )
    grid = whole = plan_grid(inputs, asked)
    each: Each = map
    if (size := panel_size(whole, panels)) and panels is not None:
        inputs, grid, each = as_handles(inputs, panels), outline_of(whole), panels.each
    first_day = date or max(
        min(min(entry.days) for entry in inputs), span[0] if span else datetime.date.min
    )
    choice = choose_mask(inputs, grid, mask, first_day, grid is not whole)
    judged = np.ones(grid.shape, bool) if choice.may_widen else choice.cells
    record = Record(earlier_maps or {}, references) if in_record else None
    screened = guard_inputs(inputs, grid, judged, units, implausible, record, may_be_empty, each)
    merged = check_undated(screened.used, grid)
    merged += doubt_mixed_sensors([entry.granule for entry in screened.used])
    footprints = {source: each.footprint for source, each in stated.items()}
    if bad_overpasses == "set-aside":
        beyond = inputs_beyond_reach(granules, date, output_crs, reach or (0, 0), DAYS_OF_EVIDENCE)
        evidence = Evidence(beyond, earlier_maps or {})
        screened = screened.then(
            screen_overpasses(
                screened.inputs, evidence, footprints, grid, judged, units, may_be_empty, each
            )
        )
    inputs = list(screened.inputs)
    choice = settle_mask(choice, inputs, grid, in_record, each)
    traits = with_footprints(traits_of(inputs, stated), inputs, footprints, whole)
    timed = timed_inputs(inputs) if tells_day_from_night(inputs, traits, time_of_day) else set()
    cells = choice.cells
    # An outline's samples can miss a thin part of the mask, whose pixels must not be lost.
    near = cells if grid is whole else ndimage.maximum_filter(cells, 3)
    seen, on_grid = find_sightings(inputs, timed, grid, near, units, stated, each)
    if not seen and not may_be_empty:
        limit = "--bbox" if bbox else "--grid" if grid_like else "--date"
        raise why_no_pixel(inputs, grid, choice, on_grid, screened.set_aside, limit)
    seen = sightings_at(time_of_day, seen, inputs, may_be_empty)
    groups = form_groups(inputs, timed, seen, traits, grid, time_of_day, references, standing)
    traits, batches = groups.traits, groups.batches
    wanted = _days_to_map(inputs, sorted(batches), reach is not None)
    frame = Frame(grid, cells, wanted, sorted({*batches, *wanted}))
    rasters = plan_covariates(covariates or {}, categories or {}, frame)
    headers = [entry.granule for entry in inputs]
    guess = None if background is None else plan_background(background, headers, units, frame)
    for raster in filter(None, (*rasters.values(), guess)):
        batches = {day: own for day, own in batches.items() if day in raster.by_day}
    barrier = first.quantity == "sst" or choice.kind == "sea"
    unseen = find_unseen_parts(grid, cells, batches, barrier, reach is not None)
    ice_by_day, ice_settings = plan_ice(inputs, ice, frame, units)
    panelling = None
    if size:
        with_ice = [e for e in inputs if e.granule.ice_sha256 or e.granule.name == first.name]
        given = covariates or {}, categories or {}, background, ice, with_ice or inputs[:1]
        at_sea = "lake" not in ice_settings.get("ice", {}).get("waters", {})
        panelling = Panelling(
            whole, size, choice.rule(inputs, first_day), *given, at_sea
        ).anchored()
    return Plan(
        grid=grid,
        mask=cells,
        variable=first.variable,
        units=units,
        quantity=first.quantity,
        inputs=[
            {key: getattr(entry.granule, key) for key in _INPUT_KEYS} for entry in screened.used
        ],
        settings={
            "date": None if date is None else date.isoformat(),
            **({"start": str(wanted[0]), "end": str(wanted[-1])} if span else {}),
            "bbox": None if bbox is None else [float(edge) for edge in bbox],
            "resolution": None if resolution is None else float(resolution),
            "grid": grid_settings(whole),
            "mask": choice.settings()
            | {"cells": int(cells.sum()), "barrier": barrier}
            | ({"unseen": unseen} if unseen else {}),
            "covariates": {name: raster.settings for name, raster in rasters.items()},
            **({"background": guess.settings} if guess else {}),
            "screens": _screen_settings(inputs),
            "time_of_day": time_of_day,
            "bad_overpasses": bad_overpasses,
            "implausible": implausible,
            "reference": groups.reference,
            "sources": {source: describe_traits(each) for source, each in traits.items()},
            **ice_settings,
        },
        barrier=barrier,
        rasters=rasters,
        background=guess,
        batches=batches,
        references=groups.references,
        wanted=wanted,
        ice=ice_by_day,
        physical_range=physical_range(first, units),
        traits=traits,
        set_aside=screened.set_aside,
        doubts=[*screened.doubts, *merged],
        panelling=panelling,
    )


def _days_to_map(
    inputs: Sequence[PlanInput], seen: list[datetime.date], cloudy_too: bool
) -> tuple[datetime.date, ...]:
    if (date := inputs[0].date) is not None:
        return (date,)
    days = {day for entry in inputs for day in entry.days if entry.reaches(day)}
    if (span := inputs[0].span) is not None:
        between = [min(days) + datetime.timedelta(n) for n in range((max(days) - min(days)).days)]
        # A daily record's absent days are mapped too, but not those between composites.
        days |= set(between) if cloudy_too and 2 * len(days) >= len(between) else set()
        days, seen = (
            {d for d in days if span[0] <= d <= span[1]},
            [d for d in seen if span[0] <= d <= span[1]],
        )
        if not (days if cloudy_too else seen):
            raise NoObservations(
                f"{names_of(inputs)}: there is no kept pixel in the area between --start and "
                "--end. Choose other days."
            )
    empty = sorted(days - set(seen))
    if empty:
        listed = ", ".join(map(str, empty[:10])) + (" and more" if len(empty) > 10 else "")
        if cloudy_too:
            warn(f"Days with no kept pixel in the area are mapped from the others: {listed}.")
        else:
            warn(f"No map is made for days with no kept pixel in the area: {listed}.")
    return tuple(sorted(seen + empty if cloudy_too else seen))


def _screen_settings(inputs: Sequence[PlanInput]) -> list[dict[str, Any]]:
    screens: list[dict[str, Any]] = []
    for entry in inputs:
        screen = {"source": entry.granule.source, **entry.granule.screen}
        if screen not in screens:
            screens.append(screen)
    return screens
