"""Making the next days of one stretch, on a worker or on the driver."""

import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from datetime import date, timedelta

from spatial_core.cluster.workers import Workers
from spatial_core.disk_space import DiskFull
from spatial_core.errors import SpatialCoreWarning
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.products.archive.reading import read_provenance
from spatial_core.redaction import redact

from ..days.day import SAW_REFERENCE
from ..days.discovery import Discovery
from ..days.maker import DayMaker
from ..days.outcomes import DayOutcome
from ..days.record.earlier_maps import OLDEST_MAP
from ..days.record.view import Record
from ..days.steps import Steps
from ..recipes.schema import Recipe, WindowSection

_FEWEST_REFERENCE_DAYS = 3


class CannotStandAlone(Exception):
    """A stretch has no sound spin-up, and must carry on from the days before it."""


@dataclass(frozen=True)
class Leg:
    """A few days of a stretch, with all that a worker needs to make them."""

    recipe: Recipe
    record: Record
    days: Sequence[date]
    newest: date
    login: Credentials
    listed: frozenset[str] = frozenset()  # The granules that the driver finds for it.

    def list_granules(self, discovery: Discovery) -> frozenset[str]:
        """Name the granules of its days, of any spin-up before them, and of all their windows."""
        stretch, window = self.record.stretch, self.recipe.window or WindowSection(before=0)
        # Any leg may spin up, until a day of the stretch has a product.
        spun = stretch.spin_up if stretch and not _has_begun(self.record, self.days[0]) else []
        first = min([*spun, *self.days]) - timedelta(window.before)
        last = min(self.days[-1] + timedelta(window.after), self.newest)
        return frozenset(
            c.name for each in discovery.listings(first, last) for c in each.candidates
        )


@dataclass
class LegReport:
    """What a worker made of a leg. It stops at the first day that it cannot make."""

    outcomes: list[DayOutcome] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)
    obstacle: str | None = None
    stands_alone: bool = True


def _has_begun(record: Record, day: date) -> bool:
    """Tell whether the record's stretch has a product before `day`."""
    stretch = record.stretch
    return stretch is not None and any(each >= stretch.first for each in record.before(day))


def spin_up(maker: DayMaker, record: Record, day: date, newest: date) -> Iterator[DayOutcome]:
    """Fit the days before a stretch, if `day` is due and has none of the stretch to start from.

    Yield each one's outcome. Raise `CannotStandAlone` if one fails, or if they see too little of
    the reference to put the stretch on the record's level.
    """
    if (stretch := record.stretch) is None or not stretch.spin_up:
        return
    before, has_begun = record.before(day), _has_begun(record, day)
    # Its first days judge overpasses by maps from before it, which only a spin-up can give.
    lacks_maps = day - OLDEST_MAP < stretch.first and before.keys().isdisjoint(stretch.spin_up)
    if (has_begun and not lacks_maps) or maker.is_current(day, newest, record):
        return
    if has_begun:
        raise CannotStandAlone
    seen = 0
    for earlier in stretch.spin_up:
        # These are not the user's maps, and their inputs are reported with the stretch before.
        with warnings.catch_warnings(action="ignore", category=SpatialCoreWarning):
            outcome = maker.make(earlier, newest, record.spin_up)
        seen += bool(outcome.store and read_provenance(outcome.store).get(SAW_REFERENCE))
        yield outcome
        if outcome.status == "failed":
            raise CannotStandAlone
    if seen < min(_FEWEST_REFERENCE_DAYS, stretch.spin_up_days):
        raise CannotStandAlone


def make_leg(leg: Leg, workers: Workers) -> LegReport:
    """Make a leg's days in this process, from the search to the publication."""
    report = LegReport()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpatialCoreWarning)
        try:
            report.obstacle = _make_days(leg, workers, report.outcomes)
        except CannotStandAlone:
            report.stands_alone = False
        except (CancelledError, DiskFull):
            raise
        except Exception as error:
            report.obstacle = redact(str(error))
    report.warnings = [w.message for w in caught if isinstance(w.message, SpatialCoreWarning)]
    return report


def _make_days(leg: Leg, workers: Workers, outcomes: list[DayOutcome]) -> str | None:
    record, discovery = leg.record, Discovery(leg.recipe)
    # Else it would publish maps that lack a source, or publish them where nobody looks.
    if record.stretch is None or record.stretch.anchor not in record.stores():
        return f"They do not see the products in {record.root}."
    if unseen := leg.listed - leg.list_granules(discovery):
        return f"They do not find {min(unseen)}."
    tools = discovery, leg.login, lambda: workers, Steps()
    maker = DayMaker(leg.recipe, record.root, *tools, is_long_run=True, needs_access=True)
    for day in leg.days:
        for earlier in spin_up(maker, record, day, leg.newest):
            workers.check()
            if earlier.status == "failed":
                return str(earlier.error)
        workers.check()
        if (outcome := maker.make(day, leg.newest, record)).status == "failed":
            return str(outcome.error)
        outcomes.append(outcome)
    return None
