"""Bring one day after another up to date. One day's failure does not stop the others."""

import datetime
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial

from spatial_core.cluster.stopwatch import stage
from spatial_core.cluster.workers import Workers
from spatial_core.disk_space import DiskFull
from spatial_core.errors import HeldBack, InputError, NoObservations, Unavailable
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.ingest.store.observations import Damaged
from spatial_core.location import Location
from spatial_core.planning.plan import Plan
from spatial_core.products.archive.publishing import check_destination
from spatial_core.products.archive.root import held_store, product_store, published_store
from spatial_core.products.archive.stac import discard_held, list_day, unlist_day
from spatial_core.products.dataset.assembly import Product

from ..recipes.schema import Recipe
from .day import ProductDay
from .discovery import Discovery
from .exclusions import Exclusions, without_withdrawn
from .guards import counting_crashes, sole_run, time_limit
from .holdings import Holdings
from .intake import DayGranules, Intake
from .outcomes import DayOutcome, describe_hold
from .record.view import Record
from .steps import Steps, without_secrets
from .window import gather_neighbours, most_days_gathered


class DayMaker:
    """Makes a recipe's days in one process. `workers` is called only when there is work for them.

    With `workers_are_chosen`, the user asked for a cluster, which then ingests even a few granules.
    In a run that `is_long_run`, large products are not downloaded to be checked. One that
    `needs_access` makes no day with a failed search or download.
    """

    def __init__(
        self,
        recipe: Recipe,
        root: Location,
        discovery: Discovery,
        login: Credentials,
        workers: Callable[[], Workers],
        steps: Steps,
        *,
        workers_are_chosen: bool = False,
        is_long_run: bool = False,
        needs_access: bool = False,
    ) -> None:
        self.recipe, self.record, self.discovery = recipe, Record(root, recipe.name), discovery
        self.login, self.workers, self._steps = login, workers, steps
        self._intake = Intake(recipe, root, login, workers, workers_are_chosen)
        self.read_holdings = partial(Holdings, recipe, root, self._intake.header)
        self.exclusions = Exclusions(recipe, root, self.read_holdings)
        self.is_long_run, self._needs_access = is_long_run, needs_access
        # Windows overlap, and a day's granules are looked for once.
        self.granules_of = lru_cache(most_days_gathered(recipe.window))(self.gather)

    @stage("reading and planning")
    def gather(self, date: datetime.date | None) -> DayGranules:
        listings = self._steps.discover(self.discovery, date)
        return without_withdrawn(self._steps.ingest(self._intake, listings, date))

    def is_current(self, date: datetime.date, newest: datetime.date, record: Record) -> bool:
        with suppress(Exception):  # Making the day will report it.
            return self._day(date, newest, record, False).is_current
        return False

    def make(
        self,
        date: datetime.date,
        newest: datetime.date,
        record: Record | None = None,
        takes_undated: bool = False,
    ) -> DayOutcome:
        """Bring a day up to date, with no window reaching past `newest`.

        A failure goes into its outcome. Only what would fail every day is raised.
        """
        day, name, record = None, self.recipe.name, record or self.record
        try:
            with (
                without_secrets(),
                time_limit(self.recipe.operation.timeout_hours, f"{name} for {date}"),
                sole_run(record.home, name, date),
                counting_crashes(record.home, name, date),
            ):
                started = time.perf_counter()
                if self._intake.end_recall():  # What the last day found lost, this must see too.
                    self.granules_of.cache_clear()
                day = self._day(date, newest, record, takes_undated)
                given = (each for _, each in day.inputs)
                if not day.is_current and self._intake.recall(given, date):
                    self.granules_of.cache_clear()  # Its expired granules are read again.
                    day = self._day(date, newest, record, takes_undated)
                return self._bring_up_to_date(day, started)
        except DiskFull:  # Every other day would be fitted in vain.
            raise
        except Exception as error:
            if not isinstance(error, InputError | Unavailable):
                self._steps.log_failure(date)
            # Its frames would hold the day's arrays until the run ends.
            traceback.clear_frames(error.__traceback__)
            empty, inputs = isinstance(error, NoObservations), day.input_report if day else {}
            return DayOutcome(date, "no data" if empty else "failed", None, error, inputs)
        finally:
            self.exclusions.forget(date)

    def _day(
        self, date: datetime.date, newest: datetime.date, record: Record, takes_undated: bool
    ) -> ProductDay:
        recipe, granules = self.recipe, self.granules_of(date)
        around = gather_neighbours(recipe.window, date, newest, self.granules_of)
        exclusions = None if record.is_spinning_up else self.exclusions
        recipe = recipe.for_spin_up() if record.is_spinning_up else recipe
        tools = self.discovery, exclusions, self.is_long_run
        return ProductDay(recipe, record, date, granules, takes_undated, around, *tools)

    def _bring_up_to_date(self, day: ProductDay, started: float) -> DayOutcome:
        root, name, date = day.root, self.recipe.name, day.date
        if store := day.up_to_date_store():
            list_day(store, root, name, date)
            discard_held(root, name, date)
            return DayOutcome(date, "up to date", store, input_report=day.input_report)
        store = day.up_to_date_held_store()
        fitted = store is None
        if store is None:
            if self._needs_access and (failure := day.access_failure):
                raise Unavailable(str(failure))
            check_destination(product_store(root, name, date))
            store = self._steps.publish(day, self._fit(day, started))
        if store != held_store(root, name, date):
            return DayOutcome(date, "made", store, input_report=day.input_report, was_fitted=True)
        fails = self.recipe.thresholds is not None and self.recipe.thresholds.action == "fail"
        error = HeldBack(describe_hold(store)) if fails else None
        return DayOutcome(date, "held back", store, error, day.input_report, was_fitted=fitted)

    def _fit(self, day: ProductDay, started: float) -> Product:
        plan, workers, validation = self._plan(day), self.workers(), None
        timings = {"ingest": time.perf_counter() - started}
        if day.recipe.validation is not None:
            validation = self._steps.validate(day, plan, workers)
            timings["validate"] = time.perf_counter() - started - timings["ingest"]
        return self._steps.fit(day, plan, workers, timings, validation)

    @stage("reading and planning")
    def _plan(self, day: ProductDay) -> Plan:
        try:
            return day.plan(lambda function, items: self.workers().map(function, items))
        except Damaged as damage:
            self._intake.store.disown(damage)
            self.granules_of.cache_clear()
            raise
        except NoObservations as lack:
            if store := published_store(day.root, self.recipe.name, day.date):
                raise NoObservations(
                    f"{lack} The earlier {store} stays; to withdraw it, delete it and run again."
                ) from None
            unlist_day(day.root, self.recipe.name, day.date)
            raise
