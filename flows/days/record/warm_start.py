"""What a day's fit takes from the products before it."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from spatial_core.engines.layers.transforms.poq import POQ_KEY
from spatial_core.errors import warn
from spatial_core.location import Location
from spatial_core.products.archive.carried import has_fields, is_later, read_carried
from spatial_core.products.archive.checksums import content_id
from spatial_core.products.archive.reading import (
    METADATA_FAULT,
    first_fault,
    read_attributes,
    read_provenance,
)
from spatial_core.products.dataset.schema import CARRIED

from .damage import warn_of_passing_over
from .view import Record

_OLDEST_START = datetime.timedelta(days=30)
_MOST_PRODUCTS_SEARCHED = 64
_OFFSET_KEYS = "sources", POQ_KEY  # The sources' records, and the scale that they are on.
_CARRIED_ONLY = "carried_only"

_Stores = Sequence[tuple[datetime.date, Location]]


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An earlier day's parameters to start from, and the slow fields to carry on."""

    started_from: str | None = None  # The day that the parameters were fitted to.
    parameters: dict[str, Any] = field(default_factory=dict)
    engine: str | None = None  # The engine that fitted them.
    carrier: Location | None = None  # The product whose slow fields and offsets are carried on.
    has_fields: bool = False  # Whether it has slow fields, from which a cloudy day can be mapped.
    last_observed: str | None = None  # The day of the newest pixels in those fields.
    passed_over: Sequence[Mapping[str, str]] = ()  # The damaged products' dates and faults.

    @property
    def identity(self) -> list[Any]:
        return [self.parameters, self.carrier and content_id(self.carrier)]

    def carried(self) -> xr.Dataset | None:
        """Read what the carrier hands on. That of panels stays lazy and packed."""
        return None if self.carrier is None else read_carried(self.carrier)

    def offsets_only(self) -> "WarmStart":
        """Return what holds the record's level, which outlasts a long gap and suits any engine."""
        several = len(self.parameters.get("sources", {})) > 1
        kept = {key: own for key, own in self.parameters.items() if several and key in _OFFSET_KEYS}
        return replace(self, started_from=None, parameters=kept, engine=None)

    def account(self, date: datetime.date, observed: Sequence[datetime.date]) -> dict[str, Any]:
        """Return the provenance's entries for a day whose window has pixels on `observed`."""
        entries: dict[str, Any] = {"started_from": self.started_from}
        if self.passed_over:
            entries["passed_over"] = list(self.passed_over)
        if self.last_observed and not observed:
            age = date - datetime.date.fromisoformat(self.last_observed)
            entries[_CARRIED_ONLY] = {"last_observed": self.last_observed, "age_days": age.days}
        return entries


def describe_age(provenance: Mapping[str, Any]) -> str | None:
    """Say how old the pixels are behind a map that was made only from carried fields."""
    if (age := provenance.get(_CARRIED_ONLY)) is None:
        return None
    days = f"{age['age_days']} day{'s' * (age['age_days'] != 1)}"
    return (
        f"Its map is made only from carried fields, whose last pixels are {days} old "
        f"({age['last_observed']})."
    )


def find_warm_start(
    record: Record,
    model: str,
    date: datetime.date,
    first: datetime.date | None,
    units: str = "",
) -> WarmStart:
    """Find the latest whole products before `date` that were made with the same `model` digest.

    If there is a window, which starts on `first`, the carried fields must end before that day.
    Products in other `units` are passed over.
    """
    stores = list(record.before(date).items())[::-1][:_MOST_PRODUCTS_SEARCHED]
    found, passed_over = None, []
    for index, (day, store) in enumerate(stores):
        provenance = read_provenance(store)
        if provenance and provenance.get("recipe", {}).get("model") != model:
            continue
        if has_other_units(store, units):
            continue
        parameters = provenance.get("days", {}).get(str(day), {}).get("parameters")
        if found is None and parameters is not None:
            found = WarmStart(str(day), parameters, provenance["engine"])
            found = found if day >= date - _OLDEST_START else found.offsets_only()
        carried = read_attributes(store / CARRIED)
        if fault := METADATA_FAULT if parameters is None else _carried_fault(store, carried):
            warn_of_passing_over(store, fault)
            passed_over.append({"date": str(day), "fault": fault})
            continue
        # After a window is widened, the latest products carry days that now lie inside it.
        if found and carried.get("through", str(date)) < str(first or date):
            found = replace(found, carrier=store, has_fields=has_fields(carried))
            if found.has_fields:
                last = _last_observed(stores[index:], model, carried["through"])
                found = replace(found, last_observed=last)
            break
        if first is None:
            break
    return replace(found or WarmStart(), passed_over=passed_over)


def record_units(record: Record, date: datetime.date) -> str:
    """Return the units of the other published days, which a new sensor must not change."""
    for day, store in reversed(record.stores().items()):
        if day != date and (attributes := read_attributes(store / "posterior_mean")):
            return str(attributes.get("units", ""))
    return ""


def has_other_units(store: Location, units: str) -> bool:
    """Return whether a product that can be read is not in these units, if any are given."""
    attributes = read_attributes(store / "posterior_mean") if units else {}
    return bool(attributes) and attributes.get("units") != units


def warn_of_new_units(record: Record, date: datetime.date, units: str) -> None:
    """Warn on the day on which a record's units change."""
    earlier = list(record.before(date).values())
    if earlier and has_other_units(earlier[-1], units):
        warn(
            f"The map of {date} has the units '{units}' and {earlier[-1]} does not, so nothing is "
            "carried on from it, and they make no cube. `backfill` the earlier days. If an earlier "
            f"release misread their files, first delete observations/_ledger/{record.name}."
        )


def _carried_fault(store: Location, attributes: Mapping[str, Any]) -> str | None:
    # A later version is no damage to pass over: reading it is refused.
    return None if is_later(attributes) else first_fault(store, CARRIED)


def _last_observed(stores: _Stores, model: str, through: str) -> str:
    """Trace carried fields back from the first of `stores` to the last day that had pixels.

    They end on `through`, which may be an empty day.
    """
    for day, store in stores:
        provenance = read_provenance(store)
        if provenance.get("recipe", {}).get("model") != model:
            continue
        if age := provenance.get(_CARRIED_ONLY):
            return min(str(age["last_observed"]), through)
        settings = provenance["days"].get(str(day), {}).get("settings", {})
        if used := [each for each in settings.get("days_used", []) if each <= through]:
            return str(max(used))
        through = min(settings.get("carried_through") or through, through)
    return through
