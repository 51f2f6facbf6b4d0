"""One flow run's days: its workers, its housekeeping, and what it reports."""

import datetime
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from spatial_core.cluster.allocator import keep_freed_memory
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.machine import default_worker_count, memory_bytes
from spatial_core.cluster.memory import Memory
from spatial_core.cluster.workers import Workers
from spatial_core.errors import warn
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.location import Location
from spatial_core.products.archive.publishing import check_writable
from spatial_core.products.archive.reading import read_provenance
from spatial_core.products.archive.retention import clear_old_files
from spatial_core.redaction import redact

from ..backfill.schedule import Backfill
from ..days.discovery import Discovery
from ..days.expiry import expire_observations
from ..days.forecast import refuse_if_too_large
from ..days.guards import time_limit
from ..days.input_report import describe_absences, describe_changes
from ..days.late_revisit import revisit
from ..days.maker import DayMaker
from ..days.outcomes import DayOutcome, describe_outcome, quality_remarks
from ..days.steps import Steps
from ..recipes.schema import Recipe
from ..terminal import print_remark, print_result
from . import tasks
from .artifacts import artifact_key, run_summary

_MOST_DAYS_READ_IN_FULL = 10  # A longer run does not download large products to check them.


class Placement(NamedTuple):
    """The options that say where a run's granules and fits are worked on."""

    workers: int | None
    scheduler: str | None
    worker_wait: float | None

    @property
    def is_cluster(self) -> bool:
        """Whether the user asked for Dask workers."""
        return bool(self.workers) or self.scheduler is not None


class RecipeRunner(ExitStack):
    """Makes a recipe's days for one flow run, and closes its workers at the end.

    `address` is the recipe's path or name, for the commands that messages suggest.
    """

    def __init__(
        self,
        recipe: Recipe,
        root: Location,
        inputs: Sequence[str] | None,
        placement: Placement,
        address: str = "RECIPE",
    ) -> None:
        super().__init__()
        check_writable(root)  # A Prefect deployment starts with none of the command's checks.
        self.recipe, self.root, self._address = recipe, root, address
        self.discovery = Discovery(recipe, inputs)
        uses_cmr = self.discovery.uses_cmr
        login = tasks.earthdata_credentials(recipe.search.secret) if uses_cmr else Credentials()
        steps = tasks.discover, tasks.ingest, tasks.validate, tasks.fit, tasks.publish, _log_failure
        tools = self.discovery, login, self._workers, Steps(*steps)
        self._maker = DayMaker(recipe, root, *tools, workers_are_chosen=placement.is_cluster)
        self._placement = placement
        self._pool: Workers | None = None

    def days_in_input(self) -> list[datetime.date]:
        self._check_cluster()
        return self._maker.gather(None).days_covered()

    def older_days_due(
        self, newest: datetime.date, due: Sequence[datetime.date]
    ) -> list[datetime.date]:
        """List the published days that hold an excluded granule, or lack a replaced or late one."""
        recipe, schedule = self.recipe, self.recipe.schedule
        reach = max(schedule.late_revisit_days, schedule.catch_up_days, schedule.revisit_days)
        spoiled = self._maker.exclusions.spoiled_days(newest - datetime.timedelta(reach))
        days = [day for day in spoiled if day <= newest]
        self._check_cluster()
        try:
            with time_limit(recipe.operation.timeout_hours, f"the late revisit of {recipe.name}"):
                tools = self.discovery, self._maker.granules_of, self._maker.read_holdings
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
        self._begin(days, newest)
        outcomes = []
        for number, date in enumerate(days, 1):
            outcomes.append(self._maker.make(date, newest, takes_undated=takes_undated))
            self._follow_up(newest, len(days) == 1, outcomes[-1:], days[number:])
        return self._end(outcomes)

    def backfill(self, days: Sequence[datetime.date], newest: datetime.date) -> list[DayOutcome]:
        """Do the same for a whole range, in stretches that are made side by side."""
        self._begin(days, newest)
        report = partial(self._follow_up, newest, len(days) == 1)
        return self._end(Backfill(self._maker, days, newest, report).run())

    def _begin(self, days: Sequence[datetime.date], newest: datetime.date) -> None:
        self._check_cluster()
        # First, so that a full disk can recover.
        clear_old_files(self.root, self.recipe.name, self.recipe.operation.retention_days)
        expire_observations(self.recipe, self.root, newest, days)
        self._maker.is_long_run = len(days) > _MOST_DAYS_READ_IN_FULL

    def _follow_up(
        self,
        newest: datetime.date,
        alone: bool,
        outcomes: Sequence[DayOutcome],
        pending: Sequence[datetime.date],
    ) -> None:
        for outcome in outcomes:
            self._report(outcome, alone)
        expire_observations(self.recipe, self.root, newest, pending)

    def _end(self, outcomes: list[DayOutcome]) -> list[DayOutcome]:
        if advice := self._maker.exclusions.advice(self._address, self.discovery.has_given_files):
            self._warn([advice])
        summary = run_summary(self.recipe.name, outcomes)
        create_markdown_artifact(summary, artifact_key(self.recipe.name))
        return outcomes

    def _check_cluster(self) -> None:
        """Check a user's cluster, and that the grid fits, before hours go into downloads."""
        count = self._placement.workers
        memory = Memory(memory_bytes(), default_worker_count() if count is None else count)
        if self._placement.scheduler is not None:
            self._workers().check()
            memory = self._workers().memory()
        refuse_if_too_large(self.recipe, memory, self.discovery.uses_cmr)

    def _workers(self) -> Workers:
        if self._pool is None:
            keep_freed_memory()  # A deployment's process is not set up by the command.
            count, scheduler, wait = self._placement
            self._pool = self.enter_context(open_workers(count, scheduler, None, wait, _announce))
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
        earlier = list(self._maker.record.before(date).values())
        return read_provenance(earlier[-1]) if earlier else {}

    def _warn(self, remarks: Sequence[str]) -> None:
        for remark in map(redact, remarks):
            get_run_logger().warning("%s", remark)
            warn(remark)


def _log_failure(date: datetime.date) -> None:
    get_run_logger().exception("%s failed", date)


def _announce(remark: str) -> None:
    get_run_logger().info("%s", remark)
    print_remark(remark)
