"""Start the flow from the command line."""

from collections.abc import Sequence

from pydantic import SecretStr

from spatial_core.pipeline import parse_date
from spatial_core.products.location import Location
from spatial_core.products.publishing import check_writable
from spatial_core.redaction import redact

from .orchestration import prefect_server
from .recipes import load_recipe
from .stages import Outcome, find_files


def run_recipe(
    recipe: str,
    root: str,
    date: str | None = None,
    inputs: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    *,
    embedded: bool = False,
) -> list[Outcome]:
    # Prefect takes seconds to start, so first refuse what can be refused without it.
    day = parse_date(date)
    find_files(load_recipe(recipe), inputs)
    check_writable(Location.parse(root))
    with prefect_server(embedded):
        from .daily import daily_products

        return daily_products(
            recipe,
            _hidden_if_secret(root),
            day,
            list(inputs) if inputs else None,
            workers,
            None if scheduler is None else _hidden_if_secret(scheduler),
        )


def _hidden_if_secret(url: str) -> str | SecretStr:
    """Prefect's server keeps and shows a flow's parameters."""
    return url if redact(url) == url else SecretStr(url)
