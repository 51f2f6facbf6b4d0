"""The stages of a day. On the driver each is a Prefect task, and on a worker a plain call."""

import datetime
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from spatial_core.cluster.workers import Workers
from spatial_core.disk_space import DiskFull
from spatial_core.errors import HeldBack, InputError, NoObservations, Unavailable
from spatial_core.location import Location
from spatial_core.planning.plan import Plan
from spatial_core.products.archive.stac import publish_day
from spatial_core.products.dataset.assembly import Product
from spatial_core.progress import progress_display
from spatial_core.redaction import redact

from .day import ProductDay
from .discovery import Discovery, SourceListing
from .intake import DayGranules, Intake


@contextmanager
def without_secrets() -> Iterator[None]:
    """Redact an error that quotes a secret, since Prefect sends it and its causes to the server."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and redact(str(cause)) == str(cause):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        kinds = (NoObservations, InputError, Unavailable, HeldBack, DiskFull)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        raise kind(redact(str(error))) from None


def discover(discovery: Discovery, day: datetime.date | None) -> list[SourceListing]:
    with without_secrets():
        return discovery.listings(day)


def ingest(intake: Intake, listings: list[SourceListing], day: datetime.date | None) -> DayGranules:
    with without_secrets(), progress_display() as report:
        return intake.ingest(listings, day, partial(report, f"{day or ''} reading".strip()))


def validate(day: ProductDay, plan: Plan, workers: Workers) -> dict[str, Any]:
    with without_secrets(), progress_display() as report:
        return day.validate(plan, workers, report)


def fit(
    day: ProductDay,
    plan: Plan,
    workers: Workers,
    timings: dict[str, float],
    validation: dict[str, Any] | None,
) -> Product:
    with without_secrets(), progress_display() as report:
        return day.fit(plan, workers, report, timings, validation)


def publish(day: ProductDay, product: Product) -> Location:
    with without_secrets():
        store = publish_day(product, day.root, day.recipe.name, day.date)
        day.checkpoints.discard()
        if product.staged is not None:
            day.folder().remove()
        return store


class Steps(NamedTuple):
    """The functions above, or others that wrap them."""

    discover: Callable[..., list[SourceListing]] = discover
    ingest: Callable[..., DayGranules] = ingest
    validate: Callable[..., dict[str, Any]] = validate
    fit: Callable[..., Product] = fit
    publish: Callable[..., Location] = publish
    # Called while an error that is neither the input's nor a server's is being handled.
    log_failure: Callable[[datetime.date], object] = str
