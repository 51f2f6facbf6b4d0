"""Take a run's days through the tasks in turn. One day's failure does not stop the others."""

import datetime
import time
import traceback
from collections.abc import Sequence
from contextlib import ExitStack
from functools import lru_cache, partial
from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from spatial_core.cluster.allocator import keep_freed_memory
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.stopwatch import stage
from spatial_core.cluster.workers import Workers
from spatial_core.disk_space import DiskFull
from spatial_core.errors import HeldBack, InputError, NoObservations, Unavailable, warn
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.ingest.store.observations import Damaged
from spatial_core.location import Location
from spatial_core.planning.plan import Plan
from spatial_core.products.archive.publishing import check_destination, check_writable
from spatial_core.products.archive.reading import read_provenance
from spatial_core.products.archive.retention import clear_old_files
from spatial_core.products.archive.root import (
    held_store,
    product_store,
    published_store,
    published_stores,
)
from spatial_core.products.archive.stac import discard_held, list_day, unlist_day
from spatial_core.products.dataset.assembly import Product
from spatial_core.redaction import redact

from ..days.day import ProductDay
from ..days.discovery import Discovery
from ..days.exclusions import Exclusions, without_withdrawn
from ..days.expiry import expire_observations
from ..days.guards import counting_crashes, sole_run, time_limit
from ..days.holdings import Holdings
from ..days.input_report import describe_absences, describe_changes
from ..days.intake import DayGranules, Intake
from ..days.late_revisit import revisit
from ..days.outcomes import DayOutcome, describe_hold, describe_outcome, quality_remarks
from ..days.window import gather_neighbours, most_days_gathered
from ..recipes.schema import Recipe
from ..terminal import print_result
from . import tasks
from .artifacts import artifact_key, run_summary

_MOST_DAYS_READ_IN_FULL = 10  # A longer run does not download large products to check them.


class RecipeRunner(ExitStack):
    """Makes a recipe's days for one flow run, and closes its workers at the end.

    `address` is the recipe's path or name, for the commands that messages suggest.
    """

    def __init__(
        self,
        recipe: Recipe,
        root: Location,
        inputs: Sequence[str] | None,
        workers: int | None,
        scheduler: str | None,
        address: str = "RECIPE",
    ) -> None:
        super().__init__()
        check_writable(root)  # A Prefect deployment starts with none of the command's checks.
        self.recipe, self.root, self._address = recipe, root, address
        self.discovery = Discovery(recipe, inputs)
        uses_cmr = self.discovery.uses_cmr
        login = tasks.earthdata_credentials(recipe.search.secret) if uses_cmr else Credentials()
        self._intake = Intake(recipe, root, login)
        self._read_holdings = partial(Holdings, recipe, root, self._intake.header)
        self._exclusions = Exclusions(recipe, root, self._read_holdings)
        self._worker_count, self._scheduler = workers, scheduler
        self._pool: Workers | None = None
        self._is_long = False
        # Windows overlap, and a day's granules are looked for once.
        self._granules_of = lru_cache(most_days_gathered(recipe.window))(self._gather)

    def days_in_input(self) -> list[datetime.date]:
        self._check_cluster()
        return self._gather(None).days_covered()

    def older_days_due(
        self, newest: datetime.date, due: Sequence[datetime.date]
    ) -> list[datetime.date]:
        """List the published days that hold an excluded granule, or lack a replaced or late one."""
        recipe, schedule = self.recipe, self.recipe.schedule
        reach = max(schedule.late_revisit_days, schedule.catch_up_days, schedule.revisit_days)
        spoiled = self._exclusions.spoiled_days(newest - datetime.timedelta(reach))
        days = [day for day in spoiled if day <= newest]
        self._check_cluster()
        try:
            with time_limit(recipe.operation.timeout_hours, f"the late revisit of {recipe.name}"):
                tools = self.discovery, self._granules_of, self._read_holdings
                days += revisit(recipe, self.root, newest, {*due, *days}, *tools)
        except Exception as error:  # It must not cost the night its newest day.
            self._warn([f"Older days could not be checked for replaced granules: {error}"])
        return days

    def make(
        self, days: Sequence[datetime.date], newest: datetime.date, takes_undated: bool = False
    ) -> list[DayOutcome]:
        """Bring each day up to date, with no window reaching past `newest`.

        A day's failure goes into its outcome. Only what would fail every day is raised.
        """
        self._check_cluster()
        # First, so that a full disk can recover.
        clear_old_files(self.root, self.recipe.name, self.recipe.operation.retention_days)
        expire_observations(self.recipe, self.root, newest, days)
        outcomes, self._is_long = [], len(days) > _MOST_DAYS_READ_IN_FULL
        for number, date in enumerate(days, 1):
            outcome = self._outcome(date, newest, takes_undated)
            outcomes.append(outcome)
            self._exclusions.forget(date)
            self._report(outcome, alone=len(days) == 1)
            expire_observations(self.recipe, self.root, newest, days[number:])
        if advice := self._exclusions.advice(self._address, self.discovery.has_given_files):
            self._warn([advice])
        summary = run_summary(self.recipe.name, outcomes)
        create_markdown_artifact(summary, artifact_key(self.recipe.name))
        return outcomes

    def _outcome(
        self, date: datetime.date, newest: datetime.date, takes_undated: bool
    ) -> DayOutcome:
        day, name = None, self.recipe.name
        try:
            with (
                tasks.without_secrets(),
                time_limit(self.recipe.operation.timeout_hours, f"{name} for {date}"),
                sole_run(self.root, name, date),
                counting_crashes(self.root, name, date),
            ):
                started = time.perf_counter()
                if self._intake.end_recall():  # What the last day found lost, this must see too.
                    self._granules_of.cache_clear()
                day = self._day(date, newest, takes_undated)
                given = (each for _, each in day.inputs)
                if not day.is_current and self._intake.recall(given, date):
                    self._granules_of.cache_clear()  # Its expired granules are read again.
                    day = self._day(date, newest, takes_undated)
                return self._bring_up_to_date(day, started)
        except DiskFull:  # Every other day would be fitted in vain.
            raise
        except Exception as error:
            if not isinstance(error, InputError | Unavailable):
                get_run_logger().exception("%s failed", date)
            # Its frames would hold the day's arrays until the run ends.
            traceback.clear_frames(error.__traceback__)
            empty, inputs = isinstance(error, NoObservations), day.input_report if day else {}
            return DayOutcome(date, "no data" if empty else "failed", None, error, inputs)

    def _day(self, date: datetime.date, newest: datetime.date, takes_undated: bool) -> ProductDay:
        recipe, granules = self.recipe, self._granules_of(date)
        around = gather_neighbours(recipe.window, date, newest, self._granules_of)
        tools = self.discovery, self._exclusions, self._is_long
        return ProductDay(recipe, self.root, date, granules, takes_undated, around, *tools)

    def _bring_up_to_date(self, day: ProductDay, started: float) -> DayOutcome:
        root, name, date = self.root, self.recipe.name, day.date
        if store := day.up_to_date_store():
            list_day(store, root, name, date)
            discard_held(root, name, date)
            return DayOutcome(date, "up to date", store, input_report=day.input_report)
        store = day.up_to_date_held_store()
        fitted = store is None
        if store is None:
            check_destination(product_store(root, name, date))
            store = tasks.publish(day, self._fit(day, started))
        if store != held_store(root, name, date):
            return DayOutcome(date, "made", store, input_report=day.input_report, was_fitted=True)
        fails = self.recipe.thresholds is not None and self.recipe.thresholds.action == "fail"
        error = HeldBack(describe_hold(store)) if fails else None
        return DayOutcome(date, "held back", store, error, day.input_report, was_fitted=fitted)

    def _fit(self, day: ProductDay, started: float) -> Product:
        plan, workers, validation = self._plan(day), self._workers(), None
        timings = {"ingest": time.perf_counter() - started}
        if self.recipe.validation is not None:
            validation = tasks.validate(day, plan, workers)
            timings["validate"] = time.perf_counter() - started - timings["ingest"]
        return tasks.fit(day, plan, workers, timings, validation)

    @stage("reading and planning")
    def _plan(self, day: ProductDay) -> Plan:
        try:
            return day.plan()
        except Damaged as damage:
            self._intake.store.disown(damage)
            self._granules_of.cache_clear()
            raise
        except NoObservations as lack:
            if store := published_store(self.root, self.recipe.name, day.date):
                raise NoObservations(
                    f"{lack} The earlier {store} stays; to withdraw it, delete it and run again."
                ) from None
            unlist_day(self.root, self.recipe.name, day.date)
            raise

    @stage("reading and planning")
    def _gather(self, date: datetime.date | None) -> DayGranules:
        listings = tasks.discover(self.discovery, date)
        return without_withdrawn(tasks.ingest(self._intake, listings, date))

    def _check_cluster(self) -> None:
        """Check a user's cluster before hours go into downloads."""
        if self._scheduler is not None:
            self._workers().check()

    def _workers(self) -> Workers:
        if self._pool is None:
            keep_freed_memory()  # A deployment's process is not set up by the command.
            self._pool = self.enter_context(open_workers(self._worker_count, self._scheduler))
        return self._pool

    def _report(self, outcome: DayOutcome, alone: bool) -> None:
        inputs = outcome.input_report
        remarks = [f"Set aside: {each['reason']}" for each in inputs.get("set_aside", [])]
        remarks += [fault for each in inputs.get("sources", []) for fault in each["faults"]]
        if outcome.store is not None:
            # A night looks again at each incomplete day, and has said before what it lacks.
            if alone or outcome.was_fitted:
                remarks += describe_absences(self.recipe, outcome.day, inputs)
            if outcome.was_fitted:
                remarks += describe_changes(
                    self.recipe, inputs, self._provenance_before(outcome.day)
                )
            remarks += [] if outcome.error and alone else quality_remarks(outcome)
            description = describe_outcome(outcome)
            print_result(description)
            get_run_logger().info("%s", redact(description))
        else:
            remarks = [remark for remark in remarks if str(outcome.error) not in remark]
            if not alone:  # The flow itself reports a lone day's error.
                remarks.append(f"No product for {outcome.day}: {outcome.error}")
        self._warn(remarks)

    def _provenance_before(self, date: datetime.date) -> dict[str, Any]:
        stores = published_stores(self.root, self.recipe.name)
        earlier = [store for day, store in stores.items() if day < date]
        return read_provenance(earlier[-1]) if earlier else {}

    def _warn(self, remarks: Sequence[str]) -> None:
        for remark in map(redact, remarks):
            get_run_logger().warning("%s", remark)
            warn(remark)
