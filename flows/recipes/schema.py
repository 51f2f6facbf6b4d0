"""The keys of a recipe: what a product is made from, when, and how."""

import re
import unicodedata
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from spatial_core.api.holdout import LARGEST_SHARE
from spatial_core.engines.registry import default_engine, has_panels, with_implied_engine
from spatial_core.ingest.discovery.cmr import Collection
from spatial_core.ingest.discovery.service import InService
from spatial_core.ingest.granule.quantities import canonical_units
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.granule.record import DayOrNight
from spatial_core.ingest.granule.screens import Screen
from spatial_core.ingest.shapes.features import is_vector
from spatial_core.ingest.shapes.polygons import Polygons, read_polygons
from spatial_core.ingest.tables.stations import read_breaks
from spatial_core.planning.bad_overpasses.screening import BadOverpasses
from spatial_core.planning.outline import PanelRequest
from spatial_core.planning.plausibility.guard import Implausible
from spatial_core.planning.sources.footprints import StatedFootprint
from spatial_core.planning.sources.time_of_day import KeptTimes
from spatial_core.planning.sources.traits import StatedTraits, Uncertainty
from spatial_core.problem import (
    DEFAULT_SEED,
    Bounding,
    Effort,
    Errors,
    FitOptions,
    Likelihood,
    Measures,
    Rounding,
    Transform,
)
from spatial_core.validation.holdouts import Pattern
from spatial_core.validation.thresholds import Thresholds

RECIPE_VERSION = 1

_RESERVED_ATTRIBUTES = (
    r"(Conventions|format_version|provenance|analysis_stage|quality_status)$"
    r"|geospatial_|time_coverage_"
)


def _known_version(version: int) -> int:
    if version > RECIPE_VERSION:
        raise ValueError(f"this spatial-core reads recipes up to {RECIPE_VERSION}. Upgrade it.")
    return version


def _folder_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise ValueError("it names a folder: use letters, digits, dots, dashes and underscores.")
    return name


def _box(edges: list[float]) -> list[float]:
    if len(edges) != 4 or edges[1] >= edges[3]:
        raise ValueError("give [west, south, east, north], with south below north.")
    return edges


def _settable_attributes(attributes: dict[str, str]) -> dict[str, str]:
    for name in attributes:
        if re.match(_RESERVED_ATTRIBUTES, name):
            raise ValueError(f"{name} is written by spatial-core. Remove it.")
    return attributes


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | dict) else value


def _footprint(given: Any) -> Any:
    """Spell out a footprint that is given as a round beam's width, or as `none`."""
    if given == "none":
        return {"width": 0}
    if isinstance(given, str | list):
        raise ValueError("give none, a width in km, or keys such as {width: 35, height: 62}.")
    return {"width": given} if isinstance(given, int | float) else given


def _cron(expression: str) -> str:
    if not re.fullmatch(r"@\w+|([\w*/,#-]+ +){4,5}[\w*/,#-]+", expression.strip()):
        raise ValueError('give minute, hour, day, month and weekday, such as "30 6 * * *".')
    return expression


def _time_zone(name: str) -> str:
    if name.upper() == "UTC":
        return "UTC"
    if name not in available_timezones():
        raise ValueError("give an IANA time zone, such as UTC or Europe/Madrid.")
    return name


def _units(typed: str) -> str:
    return canonical_units(unicodedata.normalize("NFKC", typed))


def _tiles(tiles: list[str]) -> list[str]:
    tiles = [tile.lower() for tile in tiles]
    if not all(re.fullmatch(r"h\d\dv\d\d", tile) for tile in tiles):
        raise ValueError("give tiles such as h08v05.")
    return tiles


Version = Annotated[int, Field(ge=1), AfterValidator(_known_version)]
Text = Annotated[str, Field(min_length=1)]
Texts = Annotated[list[Text], BeforeValidator(_as_list)]
Box = Annotated[list[float], AfterValidator(_box)]
Crs = Annotated[Text, AfterValidator(lambda crs: f"EPSG:{crs}" if crs.isdecimal() else crs)]


class _Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _omit_blanks(cls, given: Any) -> Any:
        """Drop keys that have no value, as a section has when all its lines are commented out."""
        if not isinstance(given, dict):
            return given
        return {k: v for k, v in given.items() if v is not None or k not in cls.model_fields}


class Source(_Section, InService):
    """Which granules to read, and which of their pixels to keep."""

    accepts: Texts = ["*"]
    variable: Text | None = None
    screen: Screen = Screen()
    hints: Hints = Hints()
    inputs: Texts = []
    cmr: Annotated[list[Collection], BeforeValidator(_as_list)] = []
    exclude: Texts = []
    measures: Measures = "value"
    uncertainty: Uncertainty = Uncertainty()
    breaks: Text | None = None
    footprint: Annotated[StatedFootprint | None, BeforeValidator(_footprint)] = None

    @property
    def stated(self) -> StatedTraits:
        breaks = () if self.breaks is None else read_breaks(self.breaks, self.hints)
        return StatedTraits(self.measures, self.uncertainty, breaks, self.footprint)

    def matches(self, granule_source: str) -> bool:
        return any(fnmatchcase(granule_source.upper(), name.upper()) for name in self.accepts)

    def excludes(self, file_name: str) -> bool:
        return any(fnmatchcase(file_name, pattern) for pattern in self.exclude)


class SourceFile(Source):
    version: Version
    title: Text | None = None
    reader: Text | None = None  # The reader under which the manual lists a shipped source.


class SourceEntry(Source):
    """A source in a recipe: the keys given here override those of the one that it uses."""

    use: Text | None = None
    name: Text = ""


SourceItem = Annotated[SourceEntry, BeforeValidator(lambda s: {"use": s} if type(s) is str else s)]


class GridSection(_Section):
    bbox: Box | None = None
    resolution: float | None = Field(default=None, gt=0, le=90)
    crs: Crs | None = None
    mask: Text | None = None
    like: Text | None = None


class SearchSection(_Section):
    """Where CMR is asked to look, and with whose login granules are fetched."""

    bbox: Box | None = None
    tiles: Annotated[Texts, AfterValidator(_tiles)] = []
    secret: Text | None = None


class ScheduleSection(_Section):
    cron: Annotated[str, AfterValidator(_cron)] = "0 6 * * *"
    timezone: Annotated[str, AfterValidator(_time_zone)] = "UTC"
    latency_hours: float = Field(default=4, ge=0, le=24 * 366)
    revisit_days: int = Field(default=3, ge=0, le=366)
    catch_up_days: int = Field(default=30, ge=0, le=3660)
    late_revisit_days: int = Field(default=90, ge=0, le=3660)


class OperationSection(_Section):
    no_data: Literal["skip", "fail"] = "skip"
    retention_days: float = Field(default=7, ge=0, le=36_600)
    observation_days: float | None = Field(default=None, ge=0, le=36_600)
    crop: bool = True
    timeout_hours: float = Field(default=20, gt=0, le=10_000)
    checkpoint_seconds: float = Field(default=60, ge=0)
    stretch: Literal["month", "quarter", "year", "none"] = "quarter"
    spin_up_days: int | None = Field(default=None, ge=1, le=366)


class FitSection(_Section):
    engine: Annotated[Text, AfterValidator(lambda name: name.lower())] | None = None
    likelihood: Likelihood = "gaussian"
    errors: Errors = "gaussian"
    transform: Transform = "none"
    bounds: Bounding = "physical"
    rounding: Rounding = "auto"
    effort: Effort = "standard"
    seed: int = DEFAULT_SEED
    draws: int = 0
    panel_size: int | None = None
    model: dict[str, Any] = {}


class WindowSection(_Section):
    """How many days on either side inform a day's map."""

    before: int = Field(default=3, ge=0, le=31)
    after: int = Field(default=0, ge=0, le=31)


class ValidationSection(_Section):
    """How each day is fitted a second time, without some of its pixels, to score it."""

    holdout: Pattern = "clouds"
    share: float = Field(default=0.1, gt=0, le=LARGEST_SHARE)
    effort: Effort | None = None


class Recipe(_Section):
    version: Version
    name: Annotated[str, AfterValidator(_folder_name)] = ""
    title: Text | None = None
    sources: Annotated[list[SourceItem], Field(min_length=1), BeforeValidator(_as_list)]
    reference: Text | None = None
    time_of_day: KeptTimes = "any"
    bad_overpasses: BadOverpasses = "set-aside"
    implausible: Implausible = "set-aside"
    output_units: Annotated[Text, AfterValidator(_units)] | None = None
    search: SearchSection = SearchSection()
    grid: GridSection = GridSection()
    covariates: dict[str, Text] = {}
    categories: dict[str, Text] = {}
    ice: Text | None = None
    background: Text | None = None
    fit: FitSection = FitSection()
    window: WindowSection | None = None
    validation: ValidationSection | None = None
    thresholds: Thresholds | None = None
    schedule: ScheduleSection = ScheduleSection()
    operation: OperationSection = OperationSection()
    attributes: Annotated[dict[str, str], AfterValidator(_settable_attributes)] = {}

    @property
    def search_bbox(self) -> list[float] | None:
        return self.search.bbox or self.region

    @property
    def mask(self) -> str | Polygons | None:
        """`grid.mask` as a plan takes it."""
        return read_polygons(self.grid.mask) if is_vector(self.grid.mask) else self.grid.mask

    @property
    def region(self) -> list[float] | None:
        """The box to map: `grid.bbox`, or else that of the mask's polygons."""
        mask = self.mask if self.grid.bbox is None else None
        if not (isinstance(mask, Polygons) and mask.is_on_globe):
            return self.grid.bbox
        west, south, east, north = map(float, mask.box())
        return [west, south, east - 360 * (east > 180), north]

    @property
    def grid_like(self) -> str | None:
        """`grid.like` as a plan takes it, in which a lone source is known by its sensors alone."""
        like, lone = self.grid.like, self.sources[0].name if len(self.sources) == 1 else None
        return None if like is None or like == lone else like.removeprefix(f"{lone}/")

    @property
    def options(self) -> FitOptions:
        needs = frozenset(need for source in self.sources for need in source.stated.needs)
        options = with_implied_engine(FitOptions(**dict(self.fit), needs=needs))
        return replace(options, engine=options.engine or default_engine(self.window is not None))

    @property
    def panels(self) -> PanelRequest | None:
        return PanelRequest(self.fit.panel_size) if has_panels(self.options.engine) else None

    @property
    def reference_sensor(self) -> str | None:
        """The sensor, if `reference` names one as SOURCE/SENSOR."""
        return (self.reference or "").removeprefix(self.sources[0].name).removeprefix("/") or None

    @property
    def stated_time(self) -> DayOrNight | None:
        """The time of day that the product stands for, if the recipe says."""
        if self.time_of_day in ("night", "day"):
            return self.time_of_day
        return self.sources[0].screen.kept_time

    def for_spin_up(self) -> "Recipe":
        """Return the recipe of days that are fitted only for what they hand on."""
        fit = self.fit.model_copy(update={"effort": "quick", "draws": 0})
        return self.model_copy(update={"fit": fit, "validation": None, "thresholds": None})

    def label(self, source: SourceEntry, sensor: str) -> str:
        """Name one sensor of one source, which gets its own bias and noise."""
        return sensor if len(self.sources) == 1 else f"{source.name}/{sensor}"

    @property
    def product_attributes(self) -> dict[str, str]:
        return self.attributes | ({"title": self.title} if self.title else {})
