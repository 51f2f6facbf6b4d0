"""The Prefect tasks, each a whole stage of a day. Prefect never sees a fit's Dask futures."""

from functools import partial

from prefect import task
from prefect.blocks.system import Secret
from prefect.cache_policies import NO_CACHE

from spatial_core.errors import InputError
from spatial_core.ingest.discovery.earthdata import Credentials

from ..days import steps

_task = partial(task, cache_policy=NO_CACHE, persist_result=False)

discover = _task(steps.discover, task_run_name="discover {day}")
ingest = _task(steps.ingest, task_run_name="ingest {day}")
validate = _task(steps.validate, task_run_name="validate {day.date}")
fit = _task(steps.fit, task_run_name="fit {day.date}")
publish = _task(steps.publish, task_run_name="publish {day.date}")


def earthdata_credentials(secret: str | None) -> Credentials:
    if secret is None:
        return Credentials.find()
    try:
        block = Secret.load(secret)
    except ValueError:
        raise InputError(
            f"The Prefect server has no Secret block named {secret}. Create it there and set "
            "PREFECT_API_URL, or remove `search.secret` from the recipe."
        ) from None
    return Credentials.parse(block.get(), secret)  # type: ignore[union-attr]
