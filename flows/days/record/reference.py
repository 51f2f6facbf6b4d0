"""What a recipe's products stand for, which stays the same from night to night."""

import datetime
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj import CRS

from spatial_core.errors import InputError, warn
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.cf.variables import match_name, plain_name
from spatial_core.ingest.store.observations import Damaged, ObservationStore
from spatial_core.location import Location
from spatial_core.planning.batches import Light
from spatial_core.planning.sources.groups import Standing
from spatial_core.planning.sources.stored_light import count_lights, has_nights, only_by_day
from spatial_core.problem import TimeOfDay
from spatial_core.products.archive.reading import read_provenance
from spatial_core.sources import read_sources

from ...recipes.schema import Recipe
from .view import Record

_MOST_PRODUCTS_SEARCHED = 64
# Nights may be overcast for some days, but hardly for this many while the days are clear.
_MOST_PRODUCTS_COUNTED = 16


@dataclass(frozen=True)
class RecordedReference:
    """What a record's products stand for, apart from what a recipe has asked of them."""

    sensor: str | None = None
    time_of_day: TimeOfDay | None = None
    stored_lights: Counter[Light] | None = None  # As in `Standing`.

    @property
    def apparent_time(self) -> TimeOfDay | None:
        """The time of day that it names, or the day if it stored pixels of no other."""
        return "day" if only_by_day(self.stored_lights or Counter()) else self.time_of_day


@dataclass(frozen=True)
class _Product:
    """A product that stands for a sensor of the recipe's reference source."""

    sensor: str
    label: str
    time_of_day: TimeOfDay | None  # None if it is of the first release.
    provenance: Mapping[str, Any]

    @property
    def was_asked(self) -> bool:
        """Whether a recipe asked for its time of day, which then lasts only as long as it asks."""
        return bool(self.provenance["recipe"].get("time_of_day"))


def find_standing(
    recipe: Recipe,
    record: Record,
    date: datetime.date,
    sensors: Sequence[str],
    recorded: RecordedReference,
) -> Standing:
    """Return what the recipe names, else what its record stands for, else tonight's candidates.

    `sensors` are those of the recipe's reference source that have granules in the window.
    """
    source, sensor = recipe.sources[0], recorded.sensor
    if recipe.reference_sensor:
        sensor = _named_sensor(recipe, record, date, [*sensors, *filter(None, [sensor])])
    labels = [recipe.label(source, each) for each in ([sensor] if sensor else sensors)]
    time = recipe.stated_time or recorded.time_of_day
    return Standing(labels or [source.name], time, recorded.stored_lights)


def _named_sensor(
    recipe: Recipe, record: Record, date: datetime.date, sensors: Sequence[str]
) -> str | None:
    """Match the recipe's sensor, up to case and separators, among these and the record's.

    Return None if its source has yet to give any granule.
    """
    source, named, seen = recipe.sources[0].name, recipe.reference_sensor or "", set(sensors)
    if found := match_name(named, seen):
        return found
    for _, provenance in _nearest_provenances(record, date):
        for each in provenance.get("sources", []):
            seen.update(each["sensors"] if each["name"] == source else ())
    if found := match_name(named, seen):
        return found
    subject = f"The recipe's reference, {recipe.reference},"
    if not seen:
        warn(f"{subject} cannot be checked yet, since {source} has given no granule.")
        return None
    alike = [each for each in seen if plain_name(each) == plain_name(named)]
    choices = ", ".join(f"{source}/{each}" for each in sorted(alike or seen))
    if alike:
        raise InputError(f"{subject} matches several sensors. Write exactly one of: {choices}.")
    raise InputError(
        f"{subject} matches no sensor of {date}'s window or of the record. Choose from: {choices}; "
        "or begin with a day on which it has a granule."
    )


def find_recorded(recipe: Recipe, record: Record, date: datetime.date) -> RecordedReference:
    """Read the reference of the nearest product.

    One of the first release names no time of day. That of a later product of the same sensor holds
    for it, and until there is one, the pixels that were stored are counted by day and by night.
    """
    products = _products(recipe, record, date)
    if (nearest := next(products, None)) is None:
        return RecordedReference()
    if nearest.time_of_day is not None or recipe.time_of_day == "pooled":
        return RecordedReference(nearest.sensor, None if nearest.was_asked else nearest.time_of_day)
    untimed = [nearest]
    for product in (each for each in products if each.sensor == nearest.sensor):
        if product.time_of_day is None:
            untimed.append(product)
        elif not product.was_asked:
            return RecordedReference(nearest.sensor, product.time_of_day)
    return RecordedReference(nearest.sensor, None, _stored_lights(record.root, untimed))


def _stored_lights(root: Location, products: Sequence[_Product]) -> Counter[Light]:
    """Count the reference's pixels in the nearest products, as far as the first that has nights."""
    store, counts = ObservationStore(str(root / "observations")), Counter[Light]()
    counted: set[str] = set()
    for product in products[:_MOST_PRODUCTS_COUNTED]:
        inputs = (each for each in product.provenance["inputs"] if each["source"] == product.label)
        keys = {each["observations"] for each in inputs} - counted
        counted |= keys
        with suppress(Damaged):
            granules = [store.open(key) for key in sorted(keys) if store.holds(key)]
            counts += count_lights(granules, _grid_of(product.provenance["settings"]["grid"]))
        if has_nights(counts):
            break
    return counts


def _grid_of(stated: Mapping[str, Any]) -> Grid:
    axes = zip(stated["first_centre"], stated["step"], reversed(stated["shape"]), strict=True)
    x, y = (first + step * np.arange(size) for first, step, size in axes)
    return Grid(x, y, stated["crs"] and CRS(stated["crs"]))


def _nearest_provenances(
    record: Record, date: datetime.date
) -> Iterator[tuple[datetime.date, Mapping[str, Any]]]:
    """Yield the products' provenances from the day before `date` backwards, then onwards."""
    stores = record.stores()
    nearest = sorted(stores, key=lambda day: (day >= date, abs(day - date)))
    for day in nearest[:_MOST_PRODUCTS_SEARCHED]:
        yield day, read_provenance(stores[day])


def _products(recipe: Recipe, record: Record, date: datetime.date) -> Iterator[_Product]:
    for day, provenance in _nearest_provenances(record, date):
        names = [each["name"] for each in provenance.get("sources", [])]
        for label, time in _references_of(provenance, day):
            source, _, sensor = label.rpartition("/")
            if not source and len(names) == 1:  # A lone source's labels are its sensors' names.
                source = names[0]
            if source == recipe.sources[0].name and sensor not in ("", source):
                yield _Product(sensor, label, time, provenance)


def _references_of(provenance: Mapping[str, Any], day: datetime.date) -> list[tuple[str, Any]]:
    """Read a product's reference, with its time of day.

    Those of the first release state it only among the parameters, where any source that has stood
    in for it unmeasured is marked as one too.
    """
    if stated := provenance.get("settings", {}).get("reference"):
        return [(stated["source"], stated["time_of_day"])]
    parameters = provenance.get("days", {}).get(str(day), {}).get("parameters", {})
    records = read_sources(parameters.get("sources", {}))
    return [(name, None) for name, own in records.items() if own.reference]
