"""Start a flow from the command line.

Prefect takes seconds to start, so each function first refuses what can be refused without it.
"""

from collections.abc import Sequence

from pydantic import SecretStr

from spatial_core.api.arguments import parse_date
from spatial_core.cluster.connect import check_where_to_run
from spatial_core.cluster.stopwatch import stage
from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive.publishing import check_writable
from spatial_core.redaction import redact

from ..days.discovery import Discovery
from ..days.outcomes import DayOutcome
from ..recipes.loading import load_recipe
from ..recipes.schema import Recipe
from .server import prefect_server

_MOST_DAYS = 36_600


def run_recipe(
    recipe: str,
    root: str,
    date: str | None = None,
    inputs: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    worker_wait: float | None = None,
    *,
    embedded: bool = False,
) -> list[DayOutcome]:
    day = parse_date(date)
    check_run(recipe, root, workers, scheduler, worker_wait, inputs or ())
    with stage("orchestration"), prefect_server(embedded):
        from .flows import daily_products

        files = [_hidden_if_secret(entry) for entry in inputs] if inputs else None
        address = scheduler and _hidden_if_secret(scheduler)
        home = _hidden_if_secret(root)
        return daily_products(recipe, home, day, files, workers, address, worker_wait)


def backfill_recipe(
    recipe: str,
    root: str,
    start: str,
    end: str,
    workers: int | None,
    scheduler: str | None,
    worker_wait: float | None = None,
) -> list[DayOutcome]:
    first, last = parse_date(start), parse_date(end)
    if first is None or last is None or not 0 <= (last - first).days < _MOST_DAYS:
        raise InputError(
            f"--start {start} and --end {end} make no range. Give the earlier day first, within "
            "100 years of the other."
        )
    check_run(recipe, root, workers, scheduler, worker_wait)
    with stage("orchestration"), prefect_server():
        from .flows import backfill_products

        address = scheduler and _hidden_if_secret(scheduler)
        home = _hidden_if_secret(root)
        return backfill_products(recipe, home, first, last, workers, address, worker_wait)


def check_run(
    recipe: str,
    root: str,
    workers: int | None,
    scheduler: str | None,
    worker_wait: float | None,
    inputs: Sequence[str] = (),
) -> Recipe:
    """Refuse a run that could not start, and return its recipe."""
    check_where_to_run(workers, scheduler, None, worker_wait)
    loaded = load_recipe(recipe)
    Discovery(loaded, inputs)
    check_writable(Location.parse(root))
    return loaded


def _hidden_if_secret(url: str) -> str | SecretStr:
    """Wrap a URL that holds credentials, since Prefect keeps and shows a flow's parameters."""
    return url if redact(url) == url else SecretStr(url)
