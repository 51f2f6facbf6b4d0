"""The engines by name."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from difflib import get_close_matches
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import (
    Continuity,
    Effort,
    Estimate,
    FitOptions,
    Period,
    Progress,
)
from spatial_core.engines.multiscale.settings import Settings as MultiscaleSettings
from spatial_core.engines.spacetime.settings import Settings as SpacetimeSettings
from spatial_core.errors import InputError, prefixing, warn
from spatial_core.linalg.backend import FALLBACK_ADVICE, one_thread

MOST_DRAWS = 1000


class _Engine(NamedTuple):
    settings: type[BaseModel]
    module: str  # Imported late, since its compiled code is slow to load.
    joins_days: bool  # Whether its `fit` takes a `Period` in place of a `Problem`.


_ENGINES = {
    "multiscale": _Engine(MultiscaleSettings, "spatial_core.engines.multiscale.engine", False),
    "spacetime": _Engine(SpacetimeSettings, "spatial_core.engines.spacetime.engine", True),
}


def default_engine(several_days: bool) -> str:
    return "spacetime" if several_days else "multiscale"


def joins_days(engine: str | None) -> bool:
    """Whether a day's map may use other days."""
    return engine not in _ENGINES or _ENGINES[engine].joins_days


def check_options(options: FitOptions) -> None:
    """Refuse options that no fit could use, before any work is done."""
    for kind, choice, known in (
        ("engine", options.engine or default_engine(False), _ENGINES),
        ("effort", options.effort, get_args(Effort)),
    ):
        if choice not in known:
            raise InputError(f"There is no {kind} '{choice}'. Choose from: {', '.join(known)}.")
    if not 0 <= options.seed < 2**32:
        raise InputError(f"The seed is {options.seed}. Give a whole number from 0 to {2**32 - 1}.")
    if not 0 <= options.draws <= MOST_DRAWS:
        raise InputError(f"draws is {options.draws}. Give a whole number from 0 to {MOST_DRAWS}.")

    def unknown_keys(engine: str) -> int:
        return len(options.model.keys() - _ENGINES[engine].settings.model_fields)

    _settings(options.engine or min(map(default_engine, (False, True)), key=unknown_keys), options)


def fit(
    period: Period,
    options: FitOptions,
    workers: Workers,
    progress: Progress | None = None,
    continuity: Continuity | None = None,
) -> dict[date, Estimate]:
    """Map each of the wanted days."""
    name = options.engine or default_engine(len(period.problems) > 1)
    settings, report = _settings(name, options), progress or (lambda stage, done: None)
    run = partial(import_module(_ENGINES[name].module).fit, options=options, settings=settings)
    run = partial(run, workers=workers, continuity=continuity or Continuity())
    if workers.backends() != {"cholmod"}:
        warn(FALLBACK_ADVICE)
    if _ENGINES[name].joins_days:
        days = sorted(period.problems)
        span = f"{days[0]} to {days[-1]}" if days[1:] else days[0]
        with _working(workers), prefixing(f"{span}: "):
            return run(period, progress=report)
    estimates = {}
    for done, day in enumerate(period.wanted):
        own = partial(_report_day, report, day, done, len(period.wanted))
        with _working(workers), prefixing(f"{day}: "):
            estimates[day] = _shuffled(run(period.problems[day], progress=own), day)
    return estimates


@contextmanager
def _working(workers: Workers) -> Iterator[None]:
    try:
        with one_thread():
            yield
    finally:
        workers.release()


def _report_day(
    report: Progress, day: date, done: int, count: int, stage: str, share: float
) -> None:
    report(f"{day} {stage}", (done + share) / count)


def _shuffled(estimate: Estimate, day: date) -> Estimate:
    """Days that are fitted apart use the same random numbers, which would tie their draws."""
    if estimate.draws is None:
        return estimate
    return replace(
        estimate, draws=np.random.default_rng(day.toordinal()).permutation(estimate.draws)
    )


def _settings(engine: str, options: FitOptions) -> Any:
    kind = _ENGINES[engine].settings
    try:
        return kind.model_validate(dict(options.model))
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"] if part != "[key]")
        if first["type"] != "extra_forbidden":
            cause = first["msg"].removeprefix("Value error, ")
            raise InputError(
                f"The model setting '{key}' is not valid: {cause}. Correct or remove it."
            ) from None
        owners = [name for name, other in _ENGINES.items() if key in other.settings.model_fields]
        if owners:
            raise InputError(
                f"The model setting '{key}' belongs to the engine {owners[0]}, not {engine}. "
                f"Choose that engine, or remove it."
            ) from None
        kinds = [kind] if options.engine else [each.settings for each in _ENGINES.values()]
        nearest = get_close_matches(key, [k for each in kinds for k in each.model_fields], 1, 0)[0]
        raise InputError(f"There is no model setting '{key}'. Did you mean '{nearest}'?") from None
