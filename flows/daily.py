"""The Prefect flow that turns a recipe's granules into daily products.

Its tasks are whole stages. Tile updates are plain Dask futures, which Prefect never sees.
"""

import datetime
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from prefect import flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from pydantic import SecretStr

from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.workers import Workers
from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.ingest.planning import Plan
from spatial_core.ingest.store import StoredGranule
from spatial_core.pipeline import fit_product
from spatial_core.products import publishing
from spatial_core.products.assembly import Product
from spatial_core.products.location import Location, product_store
from spatial_core.progress import progress_display
from spatial_core.redaction import redact

from . import stages
from .recipes import Recipe, load_recipe


@contextmanager
def _without_secrets() -> Iterator[None]:
    """Prefect sends a failure and its causes to the server, and they may quote the root's URL."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and redact(str(cause)) == str(cause):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        kind = InputError if isinstance(error, InputError) else RuntimeError
        raise kind(redact(str(error))) from None


@task(cache_policy=NO_CACHE, persist_result=False)
def ingest(recipe: Recipe, inputs: list[str] | None, root: Location) -> list[StoredGranule]:
    with _without_secrets():
        return stages.store_granules(recipe, inputs, root)


@task(cache_policy=NO_CACHE, persist_result=False)
def fit(recipe: Recipe, plan: Plan, workers: Workers, ingest_seconds: float) -> Product:
    with _without_secrets(), progress_display() as report:
        return fit_product(
            plan,
            recipe.fit.options,
            workers,
            report,
            attributes=recipe.product_attributes,
            timings={"ingest": ingest_seconds},
            recipe={"name": recipe.name, "version": recipe.version},
        )


@task(cache_policy=NO_CACHE, persist_result=False)
def publish(product: Product, store: Location) -> None:
    with _without_secrets():
        publishing.publish(product, store)
    get_run_logger().info("Published %s", store)


@flow(name="spatial-core-daily", persist_result=False)
def daily_products(
    recipe: str,
    root: str | SecretStr,
    date: datetime.date | None = None,
    inputs: list[str] | None = None,
    workers: int | None = None,
    scheduler: str | SecretStr | None = None,
) -> list[stages.Outcome]:
    """Make the product of `date`, or of each day in the input, unless it is up to date."""
    with _without_secrets(), ExitStack() as stack:
        loaded, home = load_recipe(recipe), Location.parse(_revealed(root))
        started = time.perf_counter()
        granules = ingest(loaded, inputs, home)
        ingest_seconds = time.perf_counter() - started

        pool = None
        outcomes, refusals = [], {}
        for day in [date] if date else stages.days_covered(granules):
            try:
                plan = stages.plan_day(loaded, granules, day)
            except InputError as refusal:
                refusals[day] = refusal
                continue
            store = product_store(home, loaded.name, plan.days[0])
            publishing.check_destination(store)
            due = not stages.is_up_to_date(store, loaded, plan)
            if due:
                if pool is None:
                    address = None if scheduler is None else _revealed(scheduler)
                    pool = stack.enter_context(open_workers(workers, address))
                try:
                    product = fit(loaded, plan, pool, ingest_seconds)
                except InputError as refusal:
                    refusals[day] = refusal
                    continue
                publish(product, store)
            outcomes.append(stages.Outcome(store, made=due))

        if not outcomes:
            raise next(iter(refusals.values()))
    for day, reason in refusals.items():
        message = redact(f"No product for {day}: {reason}")
        get_run_logger().warning(message)
        warnings.warn(message, SpatialCoreWarning, stacklevel=1)
    return outcomes


def _revealed(text: str | SecretStr) -> str:
    return text.get_secret_value() if isinstance(text, SecretStr) else text
