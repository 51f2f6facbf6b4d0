"""The Prefect flows that turn a recipe's granules into daily products."""

import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from prefect import flow
from prefect.runtime import flow_run
from pydantic import SecretStr

from spatial_core.errors import HeldBack, InputError, warn
from spatial_core.location import Location
from spatial_core.products.archive.root import published_stores

from ..days.guards import crashing_days_last
from ..days.outcomes import DayOutcome
from ..days.schedule import days_between, days_to_check, is_incomplete, newest_day
from ..days.steps import without_secrets
from ..recipes.loading import load_recipe, recipe_address
from ..terminal import plain_warnings
from .runner import Placement, RecipeRunner

_EMPTY_DAYS_TO_FAIL = 3  # This many days in a row with no granule fail a run.


@flow(name="spatial-core-daily", persist_result=False)
def daily_products(
    recipe: str,
    root: str | SecretStr,
    date: datetime.date | None = None,
    inputs: list[str | SecretStr] | None = None,
    workers: int | None = None,
    scheduler: str | SecretStr | None = None,
    worker_wait: float | None = None,
) -> list[DayOutcome]:
    """Make the product of `date`, of each day in the input, or else of the newest day due."""
    with _open_runner(recipe, root, workers, scheduler, worker_wait, inputs) as runner:
        newest = newest_day(runner.recipe.schedule, flow_run.scheduled_start_time)
        if date is not None:
            days = [date]
        elif runner.discovery.needs_a_day:
            days = [newest]
        else:
            days = runner.days_in_input()
            newest = days[-1]
        outcomes = runner.make(days, max(newest, *days), takes_undated=date is not None)
        _raise_failures(outcomes, empty_fails=not any(outcome.store for outcome in outcomes))
        return outcomes


@flow(name="spatial-core-backfill", persist_result=False)
def backfill_products(
    recipe: str,
    root: str | SecretStr,
    start: datetime.date,
    end: datetime.date,
    workers: int | None = None,
    scheduler: str | SecretStr | None = None,
    worker_wait: float | None = None,
) -> list[DayOutcome]:
    """Make every day from `start` to `end` that is missing or out of date."""
    with _open_runner(recipe, root, workers, scheduler, worker_wait) as runner:
        newest = newest_day(runner.recipe.schedule, flow_run.scheduled_start_time)
        outcomes = runner.backfill(days_between(start, end), max(newest, end))
        _raise_failures(outcomes, empty_fails=runner.recipe.operation.no_data == "fail")
        _require_granules(outcomes)
        return outcomes


@flow(name="spatial-core-nightly", persist_result=False)
def nightly_products(
    recipe: str,
    root: str,
    date: datetime.date | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    worker_wait: float | None = None,
) -> list[DayOutcome]:
    """Make the newest day due, which `date` overrides; redo changed days and fill missed ones."""
    with _open_runner(recipe, root, workers, scheduler, worker_wait) as runner:
        loaded = runner.recipe
        newest = date or newest_day(loaded.schedule, flow_run.scheduled_start_time)
        published = published_stores(runner.root, loaded.name)
        after = loaded.window.after if loaded.window else 0
        days = days_to_check(
            loaded.schedule, newest, published, lambda day: is_incomplete(published[day]), after
        )
        days = sorted({*days, *runner.older_days_due(newest, days)})
        outcomes = runner.make(crashing_days_last(runner.root, loaded.name, days), newest)
        # An empty or held day fails one night, not each one that looks at it again.
        judged = [o for o in outcomes if o.day == newest or o.status == "failed" or o.was_fitted]
        _raise_failures(judged, loaded.operation.no_data == "fail", reported=len(outcomes) > 1)
        _require_granules(sorted(outcomes, key=lambda each: each.day)[-_EMPTY_DAYS_TO_FAIL:])
        return outcomes


@contextmanager
def _open_runner(
    recipe: str,
    root: str | SecretStr,
    workers: int | None,
    scheduler: str | SecretStr | None,
    worker_wait: float | None,
    inputs: Sequence[str | SecretStr] | None = None,
) -> Iterator[RecipeRunner]:
    with plain_warnings(), without_secrets():
        address = None if scheduler is None else _revealed(scheduler)
        home, files = Location.parse(_revealed(root)), list(map(_revealed, inputs or []))
        loaded = load_recipe(recipe)
        where = Placement(workers, address, worker_wait)
        with RecipeRunner(loaded, home, files, where, recipe_address(recipe)) as runner:
            yield runner


def _raise_failures(outcomes: list[DayOutcome], empty_fails: bool, reported: bool = False) -> None:
    """Fail the run if a day failed. A lone day's error is shown here, unless already `reported`."""
    failed = [each for each in outcomes if each.error and each.status != "no data"]
    failed += [each for each in outcomes if each.status == "no data" and empty_fails]
    if len(outcomes) == 1 and not reported and (error := outcomes[0].error):
        if failed:
            raise error
        warn(f"No product for {outcomes[0].day}: {error}")
    elif failed:
        bad_input = all(isinstance(each.error, InputError) for each in failed)
        days = ", ".join(str(each.day) for each in failed[:10])
        days += " and more" if failed[10:] else ""
        held = all(isinstance(each.error, HeldBack) for each in failed)
        kind = InputError if bad_input else HeldBack if held else RuntimeError
        raise kind(f"There is no new product for {days}. {failed[0].error}") from failed[0].error


def _require_granules(outcomes: Sequence[DayOutcome]) -> None:
    """Fail if days on end have no granule, which means a wrong or dead source and not clouds."""
    sources = [source for each in outcomes for source in each.input_report.get("sources", [])]
    has_data = any(each.store for each in outcomes) or any(each["granules"] for each in sources)
    if len(outcomes) >= _EMPTY_DAYS_TO_FAIL and not has_data:
        raise InputError(
            f"No source has a usable granule from {outcomes[0].day} to {outcomes[-1].day}. Check "
            f"the recipe's sources and latency. {outcomes[-1].error}"
        )


def _revealed(text: str | SecretStr) -> str:
    return text.get_secret_value() if isinstance(text, SecretStr) else text
