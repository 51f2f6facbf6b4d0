"""The engines by name."""

from collections.abc import Callable, Iterator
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
    Likelihood,
    Period,
    Progress,
)
from spatial_core.engines.local.settings import Settings as LocalSettings
from spatial_core.engines.mra.settings import Settings as MraSettings
from spatial_core.engines.multiscale.settings import Settings as MultiscaleSettings
from spatial_core.engines.shrinkage.settings import Settings as ShrinkageSettings
from spatial_core.engines.spacetime.settings import Settings as SpacetimeSettings
from spatial_core.errors import InputError, prefixing, warn
from spatial_core.linalg.backend import FALLBACK_ADVICE, one_thread

MOST_DRAWS = 1000


class _Engine(NamedTuple):
    settings: type[BaseModel]
    joins_days: bool = False  # Whether its `fit` takes a `Period` in place of a `Problem`.
    gives_draws: bool = True
    likelihoods: tuple[Likelihood, ...] = ("gaussian",)


_ENGINES = {
    "multiscale": _Engine(MultiscaleSettings),
    "spacetime": _Engine(SpacetimeSettings, joins_days=True),
    "mra": _Engine(MraSettings, joins_days=True, gives_draws=False),
    "local": _Engine(LocalSettings, gives_draws=False),
    "shrinkage": _Engine(ShrinkageSettings, likelihoods=("gaussian", "probit")),
}


def default_engine(several_days: bool) -> str:
    return "spacetime" if several_days else "multiscale"


def implied_engine(engine: str | None, likelihood: str) -> str | None:
    """The one that is named, or else the only one that has this likelihood."""
    able = [name for name, each in _ENGINES.items() if likelihood in each.likelihoods]
    return engine or (able[0] if len(able) == 1 else None)


def joins_days(engine: str | None) -> bool:
    """Whether a day's map may use other days."""
    return engine not in _ENGINES or _ENGINES[engine].joins_days


def check_options(options: FitOptions) -> None:
    """Refuse options that no fit could use, before any work is done."""
    for kind, choice, known in (
        ("engine", options.engine or default_engine(False), _ENGINES),
        ("effort", options.effort, get_args(Effort)),
        ("likelihood", options.likelihood, get_args(Likelihood)),
    ):
        if choice not in known:
            raise InputError(f"There is no {kind} '{choice}'. Choose from: {', '.join(known)}.")
    if not 0 <= options.seed < 2**32:
        raise InputError(f"The seed is {options.seed}. Give a whole number from 0 to {2**32 - 1}.")
    if not 0 <= options.draws <= MOST_DRAWS:
        raise InputError(f"draws is {options.draws}. Give a whole number from 0 to {MOST_DRAWS}.")
    if options.engine is not None:
        likelihood = options.likelihood
        _require(
            options.engine, f"the likelihood {likelihood}", lambda e: likelihood in e.likelihoods
        )
        _require(options.engine, "the option draws", lambda e: e.gives_draws or not options.draws)

    def unknown_keys(engine: str) -> int:
        return len(options.model.keys() - _ENGINES[engine].settings.model_fields)

    _settings(options.engine or min(map(default_engine, (False, True)), key=unknown_keys), options)


def _require(engine: str, option: str, is_able: Callable[[_Engine], bool]) -> None:
    if not is_able(_ENGINES[engine]):
        able = " or ".join(name for name, each in _ENGINES.items() if is_able(each))
        raise InputError(f"The engine {engine} cannot honour {option}. Remove it, or use {able}.")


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
    # Imported late, since compiled code is slow to load.
    module = import_module(f"spatial_core.engines.{name}.engine")
    run = partial(module.fit, options=options, settings=settings)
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
                f"The model setting '{key}' belongs to the engine {' or '.join(owners)}, "
                f"not {engine}. Choose that engine, or remove it."
            ) from None
        engines = [engine] if options.engine else map(default_engine, (False, True))
        kinds = [_ENGINES[name].settings for name in engines]
        nearest = get_close_matches(key, [k for each in kinds for k in each.model_fields], 1, 0)[0]
        raise InputError(f"There is no model setting '{key}'. Did you mean '{nearest}'?") from None
