"""The products that a day may build on, and where its own is published."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

from spatial_core.location import Location
from spatial_core.products.archive.root import published_stores, work_folder


@dataclass(frozen=True)
class Stretch:
    """Days of a backfill that are made in turn, while other stretches are made beside them."""

    first: date
    last: date
    spin_up_days: int
    # The backfill's first product, which settles the units, the grid and the reference.
    anchor: date
    end: date  # The backfill's last day.
    tag: str = ""  # Tells its spin-up from one that a stopped run left, and that is spoiled.

    @property
    def spin_up(self) -> list[date]:
        """The days before it that are fitted only to give it something to start from."""
        days = (self.first - timedelta(back) for back in range(self.spin_up_days, 0, -1))
        return [day for day in days if day > self.anchor]


@dataclass(frozen=True)
class Record:
    """A recipe's products under a root, as they look from within a stretch if there is one."""

    root: Location
    name: str
    stretch: Stretch | None = None
    is_spinning_up: bool = False

    @property
    def spin_up(self) -> "Record":
        return replace(self, is_spinning_up=True)

    @property
    def home(self) -> Location:
        """The root under which new products go. A spin-up has one of its own."""
        if self.stretch is None or not self.is_spinning_up:
            return self.root
        return (
            work_folder(self.root, "spin-up", self.name)
            / f"{self.stretch.first}-{self.stretch.tag}"
        )

    def hides(self, day: date) -> bool:
        """Tell whether a day is another stretch's, whose product may or may not be there yet."""
        own = self.stretch
        return own is not None and own.anchor < day <= own.end and not own.first <= day <= own.last

    def stores(self) -> dict[date, Location]:
        """Find each day's store, in date order."""
        published = published_stores(self.root, self.name)
        stores = {day: store for day, store in published.items() if not self.hides(day)}
        if self.stretch is not None:
            spun = published_stores(self.spin_up.home, self.name)
            stores |= {day: spun[day] for day in self.stretch.spin_up if day in spun}
        return dict(sorted(stores.items()))

    def before(self, day: date) -> dict[date, Location]:
        return {each: store for each, store in self.stores().items() if each < day}

    def account(self, started_from: str | None) -> dict[str, list[str]]:
        """Return the provenance's entry for a day that started from a spin-up."""
        days = list(map(str, self.stretch.spin_up)) if self.stretch else []
        return {"spin_up": [days[0], days[-1]]} if started_from in days else {}
