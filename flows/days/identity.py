"""What decides a day's product, as digests by which a stored one is known to be current."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from spatial_core.digests import digest
from spatial_core.ingest.cf.variables import plain_name
from spatial_core.ingest.granule.quantities import leading_input
from spatial_core.ingest.granule.record import DayOrNight
from spatial_core.ingest.shapes.polygons import Polygons
from spatial_core.planning.ice.charts import IceChart
from spatial_core.planning.ice.cover import NO_ICE
from spatial_core.planning.rasters.resampling import rasters_sha256
from spatial_core.planning.sources.traits import StatedTraits

from ..recipes.schema import Recipe
from .exclusions import Cleansing, Exclusions
from .intake import IngestedGranule
from .rasters import WindowRasters
from .record.reference import RecordedReference, find_recorded
from .record.view import Record
from .window import NeighbourDays


@dataclass(frozen=True, eq=False)
class DayIdentity:
    """The settings and the window's granules of one day, with their sources' labels."""

    recipe: Recipe
    record: Record
    date: datetime.date
    inputs: list[tuple[str, IngestedGranule]]
    neighbours: NeighbourDays
    exclusions: Exclusions | None

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides the product. Granules count by content, not by name."""
        return self._fingerprint_with({})

    def _fingerprint_with(self, recorded: Mapping[str, str]) -> str:
        contents = sorted(
            digest(label, read.sha256, read.variable, read.screen, read.units, read.pixels_sha256)
            for label, read in ((label, each.granule) for label, each in self.inputs)
        )
        # A break that is listed later changes only the days that it reaches.
        last = max(self.neighbours.granules, default=self.date)
        stated = {
            label: [
                each.uncertainty.model_dump(),
                [str(b) for b in each.breaks if b.day <= max(last, self.date)],
            ]
            for label, each in self.stated.items()
        }
        fit, attributes = self.recipe.fit, self.recipe.product_attributes
        checks = self.recipe.model_dump(include={"validation", "thresholds"}, exclude_none=True)
        settings = self.model_with(recorded), fit.effort, fit.seed, fit.draws, self.window_record
        # What a recipe leaves unsaid is left out, so that the first release's days stay current.
        keys = {"time_of_day", "bad_overpasses", "implausible"}
        chosen = self.recipe.model_dump(include=keys, exclude_defaults=True)
        chosen |= {
            label: s.footprint.model_dump() for label, s in self.stated.items() if s.footprint
        }
        chosen |= fit.model_dump(
            include={"rounding", "bounds", "panel_size"}, exclude_defaults=True
        )
        chosen |= {"ice": ice} if (ice := self._ice_contents()) else {}
        chosen |= self.rasters.slices(recorded)
        return digest(*settings, attributes, contents, stated, checks | chosen)

    def _ice_contents(self) -> object:
        """Return digests of the ice that the day uses: its chart's slices, or its granules' own."""
        if (given := self.recipe.ice) is None:
            return sorted(filter(None, (each.granule.ice_sha256 for _, each in self.inputs)))
        return None if given == NO_ICE else IceChart(given, [self.date]).contents(self.date)

    @cached_property
    def rasters(self) -> WindowRasters:
        granules, window = [each.granule for _, each in self.inputs], self.recipe.window
        before, after = (window.before, window.after) if window else (0, 0)
        days = {d for g in granules for d in g.days if -before <= (d - self.date).days <= after}
        variable = leading_input(granules).variable if granules else "background"
        return WindowRasters(self.recipe, sorted({self.date, *days}), variable)

    def matches(self, provenance: Mapping[str, Any]) -> bool:
        stored, recorded = provenance.get("fingerprint"), self.rasters.recorded(provenance)
        has_same_inputs = stored == self.fingerprint or (
            stored == self._fingerprint_with(recorded) and self.rasters.are_as_recorded(recorded)
        )
        return has_same_inputs and self.cleansing.is_done_in(provenance)

    @cached_property
    def cleansing(self) -> Cleansing:
        if self.exclusions is None:
            return Cleansing()
        return self.exclusions.cleansing(self.date, self.model_digest, self.record)

    @cached_property
    def stated(self) -> dict[str, StatedTraits]:
        by_source = {source.name: source.stated for source in self.recipe.sources}
        return {label: by_source[ingested.source.name] for label, ingested in self.inputs}

    @cached_property
    def recorded(self) -> RecordedReference:
        return find_recorded(self.recipe, self.record, self.date)

    @property
    def asked_time(self) -> DayOrNight | None:
        """The recipe's time of day, unless its record stands for that one without being asked."""
        stated = self.recipe.stated_time
        return stated if stated and stated != self.recorded.apparent_time else None

    @property
    def window_record(self) -> dict[str, Any]:
        """The provenance's entry for the window, if there is one."""
        window = self.recipe.window
        return {"window": window.model_dump() | {"stage": self.neighbours.stage}} if window else {}

    @cached_property
    def model_digest(self) -> str:
        """A digest of the settings under which one day's parameters mean the same as another's."""
        return self.model_with({})

    def model_with(self, recorded: Mapping[str, str]) -> str:
        recipe = self.recipe
        grid = recipe.grid.model_dump(exclude_defaults=True)
        if isinstance(mask := recipe.mask, Polygons):
            grid["mask"] = mask.sha256
        for key in ("mask", "like"):
            if key in grid and Path(grid[key]).is_absolute():
                grid[key] = rasters_sha256(grid[key], "mask")
        if recipe.output_units:  # Parameters and carried fields are in those units.
            grid["output_units"] = recipe.output_units
        rasters = self.rasters.identities(recorded)
        sources: list[Any] = [(each.name, each.variable, each.measures) for each in recipe.sources]
        turned_to_day = recipe.stated_time == "day" and self.asked_time is not None
        if recipe.reference_sensor or turned_to_day:  # The map means something else.
            sensor = recipe.reference_sensor and plain_name(recipe.reference_sensor)
            sources.append((sensor, turned_to_day))
        fit = recipe.options
        return digest(
            grid, rasters, sources, fit.engine, fit.likelihood, fit.errors, fit.transform, fit.model
        )
