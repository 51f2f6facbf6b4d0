"""The order in which a backfill's days are made, and where."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta

from spatial_core.errors import warn

from ..days.maker import DayMaker
from ..days.outcomes import DayOutcome
from ..days.record.reference import find_recorded
from ..days.record.view import Record, Stretch
from ..days.schedule import days_between
from ..terminal import print_remark
from .legs import CannotStandAlone, Leg, LegReport, make_leg, spin_up
from .stretches import cut

# A lost worker's leg is run again, and a longer one looks less often for the same granules.
_LEG_DAYS = 7
_MOST_RESCUES = 3


class Backfill:
    """One range of days.

    `report` is given outcomes as they come, and the days that are still to be fitted.
    """

    def __init__(
        self,
        maker: DayMaker,
        days: Sequence[date],
        newest: date,
        report: Callable[[Sequence[DayOutcome], Sequence[date]], None],
    ) -> None:
        self._maker, self._days, self._newest, self._report = maker, days, newest, report
        self._outcomes: dict[date, DayOutcome] = {}
        self._open: list[Record] = []  # The unfinished stretches that stand alone so far.
        self._rescues = 0  # The days in a row that the driver could make and a worker could not.

    def run(self) -> list[DayOutcome]:
        """Make the first product, then the stretches side by side, then those that had to wait."""
        maker, days = self._maker, self._days
        anchor = next((day for day in days if self._anchors(self._make_here(day))), days[-1])
        if len(stretches := cut(days[0], days[-1], anchor, maker.recipe)) > 1:
            self._open = [replace(maker.record, stretch=each) for each in stretches]
            if (processes := maker.workers().in_processes()) is not None:
                print_remark(f"Making {len(stretches)} stretches of days side by side.")
                processes.follow(make_leg, [self._leg(each) for each in self._open], self._take)
        while self._open:
            self._advance_here(self._open[0])
        for day in days:
            if day not in self._outcomes:
                self._make_here(day)
        return [self._outcomes[day] for day in days]

    def _anchors(self, outcome: DayOutcome) -> bool:
        """Tell whether a day's product settles what every stretch will stand for."""
        day, maker, end = outcome.day, self._maker, self._days[-1]
        if not self._is_published(outcome) or len(cut(self._days[0], end, day, maker.recipe)) < 2:
            return self._is_published(outcome)
        so_far = replace(maker.record, stretch=Stretch(day, day, 0, day, end))
        return find_recorded(maker.recipe, so_far, day + timedelta(1)).sensor is not None

    def _leg(self, record: Record) -> Leg:
        maker = self._maker
        leg = Leg(maker.recipe, record, self._left(record)[:_LEG_DAYS], self._newest, maker.login)
        return replace(leg, listed=leg.list_granules(maker.discovery))

    def _take(self, leg: Leg, report: LegReport | None) -> Leg | None:
        """Note what a worker made, and return its stretch's next leg if a worker should go on."""
        report = report or LegReport(obstacle="They die, perhaps for lack of memory.")
        for warning in report.warnings:
            warnings.warn(warning, stacklevel=1)
        for outcome in report.outcomes:  # The driver's maker knows only of the days that it made.
            self._maker.exclusions.forget(outcome.day)
        self._note(report.outcomes)
        if not report.stands_alone or not self._left(leg.record):
            self._close(leg.record)
        elif self._rescues == _MOST_RESCUES:
            return None
        elif report.obstacle is None:
            self._rescues = 0
        # What stopped a worker may be the fault of the day or of a server, and not its own.
        elif _is_faultless(self._advance_here(leg.record)):
            self._rescues = 1 if report.outcomes else self._rescues + 1
            if self._rescues == _MOST_RESCUES:
                warn(f"The workers cannot make whole days, so these go in turn. {report.obstacle}")
                return None
        return self._leg(leg.record) if leg.record in self._open else None

    def _advance_here(self, record: Record) -> DayOutcome | None:
        """Make a stretch's next day on the driver, unless the stretch has to wait."""
        day, *later = self._left(record)
        try:
            for _ in spin_up(self._maker, record, day, self._newest):
                pass
        except CannotStandAlone:
            self._close(record)
            return None
        outcome = self._make_here(day, record)
        if not later:
            self._close(record)
        return outcome

    def _make_here(self, day: date, record: Record | None = None) -> DayOutcome:
        outcome = self._maker.make(day, self._newest, record)
        self._note([outcome])
        return outcome

    def _note(self, outcomes: Sequence[DayOutcome]) -> None:
        self._outcomes |= {outcome.day: outcome for outcome in outcomes}
        pending = [day for day in self._days if day not in self._outcomes]
        unbegun = [own.stretch for own in self._open if own.stretch and self._is_unbegun(own)]
        self._report(outcomes, [*pending, *(day for each in unbegun for day in each.spin_up)])

    def _is_unbegun(self, record: Record) -> bool:
        outcomes = filter(None, map(self._outcomes.get, self._days_of(record)))
        return not any(map(self._is_published, outcomes))

    def _close(self, record: Record) -> None:
        self._open.remove(record)
        record.spin_up.home.remove()

    def _left(self, record: Record) -> list[date]:
        return [day for day in self._days_of(record) if day not in self._outcomes]

    @staticmethod
    def _days_of(record: Record) -> list[date]:
        assert record.stretch is not None
        return days_between(record.stretch.first, record.stretch.last)

    @staticmethod
    def _is_published(outcome: DayOutcome) -> bool:
        return outcome.status in ("made", "up to date")


def _is_faultless(outcome: DayOutcome | None) -> bool:
    if outcome is None or outcome.status == "failed":
        return False
    inputs = outcome.input_report
    return not inputs.get("set_aside") and not any(s["faults"] for s in inputs.get("sources", []))
