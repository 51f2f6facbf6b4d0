"""Run one recipe on its schedule, until stopped."""

import asyncio
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast
from uuid import UUID

from spatial_core.digests import digest
from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive.root import work_folder
from spatial_core.redaction import redact

from ..days.discovery import Discovery
from ..days.input_report import mission_news
from ..recipes.loading import recipe_address
from ..recipes.schema import Recipe
from ..terminal import print_remark, print_result
from .launch import check_run
from .server import scheduling_server

if TYPE_CHECKING:
    from prefect.runner import Runner

_RESTART_SECONDS = 60


def serve_recipe(
    recipe: str,
    root: str,
    workers: int | None,
    scheduler: str | None,
    port: int,
    now: bool,
    worker_wait: float | None = None,
) -> None:
    loaded, home = check_run(recipe, root, workers, scheduler, worker_wait), Location.parse(root)
    for url in filter(None, (root, scheduler)):
        if redact(url) != url:
            raise InputError(
                f"{url} holds credentials or a query, which Prefect's server would keep and show. "
                "Give them through the environment or fsspec's configuration."
            )
    if news := mission_news(loaded):
        print_remark(f"Note: {' '.join(news)} A record needs another sensor to go on.")
    parameters = {
        "recipe": recipe_address(recipe),
        "root": home.url,
        "workers": workers,
        "scheduler": scheduler,
        "worker_wait": worker_wait,
    }
    has_served = False
    while True:
        try:
            with _prefect_runner(loaded, home, parameters, port, now) as runner:
                has_served = True
                asyncio.run(runner.start())
            return
        except Exception as error:
            # Prefect's runner gives up after a few minutes without its server.
            if not has_served:
                raise
            print_remark(f"Serving stopped ({error}). It starts again in {_RESTART_SECONDS} s.")
            time.sleep(_RESTART_SECONDS)


@contextmanager
def _prefect_runner(
    loaded: Recipe, home: Location, parameters: dict[str, Any], port: int, now: bool
) -> Iterator["Runner"]:
    folder = Path(work_folder(home, "prefect", loaded.name).path) if home.is_local else None
    with scheduling_server(port, folder) as ui_url:
        from prefect import get_client
        from prefect.runner import Runner
        from prefect.schedules import Cron
        from prefect.types.entrypoint import EntrypointType

        from .flows import nightly_products
        from .tasks import earthdata_credentials

        if Discovery(loaded).uses_cmr:
            earthdata_credentials(loaded.search.secret)
        cron, zone = loaded.schedule.cron, loaded.schedule.timezone
        try:
            schedule = Cron(cron, timezone=zone)
        except ValueError:
            raise InputError(
                f"{loaded.name}: schedule.cron '{cron}' is not valid. Correct it."
            ) from None
        # One at a time, so that a long night and the next do not share the memory.
        runner = Runner(name=loaded.name, limit=1)
        # Prefect builds the deployment's entry point from this, so give it the stable path.
        nightly_products.__module__ = "spatial_core.flows.daily"
        deployment = runner.add_flow(
            nightly_products,
            # One recipe may be served into two roots.
            name=re.sub(r"[^\w-]", "-", f"{loaded.name}-{digest(home.url)[:6]}"),
            schedule=schedule,
            paused=False,
            parameters=parameters,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        if now:
            with get_client(sync_client=True) as client:
                client.create_flow_run_from_deployment(cast(UUID, deployment))
        print_result(f"Serving {loaded.name} at '{cron}' ({zone}). Runs and logs: {ui_url}")
        yield runner
