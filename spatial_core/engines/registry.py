"""The engines by name, the options that each honours, and a fit by one within its layers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from difflib import get_close_matches
from functools import partial
from importlib import import_module
from itertools import combinations
from typing import Any, NamedTuple, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from spatial_core.cluster.allocator import return_freed_memory
from spatial_core.cluster.stopwatch import stage
from spatial_core.cluster.workers import Workers
from spatial_core.engines.diurnal.settings import DiurnalSettings
from spatial_core.engines.layers.background.layer import with_background
from spatial_core.engines.layers.offsets.layer import fit_with_offsets
from spatial_core.engines.layers.physical.layer import with_physical_limits
from spatial_core.engines.layers.robust.layer import with_robust_errors
from spatial_core.engines.layers.rounding.layer import with_rounding
from spatial_core.engines.layers.stand_ins import with_stand_ins
from spatial_core.engines.layers.systematic import with_systematic_errors
from spatial_core.engines.layers.transforms.layer import with_transform
from spatial_core.engines.local.settings import LocalSettings
from spatial_core.engines.mra.settings import MraSettings
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.shared.dated import CovariateKind, hold_still
from spatial_core.engines.shared.tracking import part_of
from spatial_core.engines.shrinkage.settings import ShrinkageSettings
from spatial_core.engines.spacetime.settings import SpacetimeSettings
from spatial_core.errors import InputError, prefixing, warn
from spatial_core.linalg.backend import FALLBACK_ADVICE, one_thread
from spatial_core.problem import (
    Bounding,
    Continuity,
    Effort,
    Errors,
    Estimate,
    Fit,
    FitOptions,
    Likelihood,
    Need,
    Period,
    Progress,
    Rounding,
    Transform,
)

MOST_DRAWS = 1000
LEAST_PANEL_SIZE = 32


class _Engine(NamedTuple):
    settings: type[BaseModel]
    honours: frozenset[str]  # The options that it supports, as `_requested` names them.
    joins_days: bool = False  # Whether its `fit` takes a `Period` in place of a `Problem`.
    follows: tuple[CovariateKind, ...] = ()  # If so, the kinds that may differ from day to day.
    leans_on_cholmod: bool = False  # Whether it is much slower without.


_DRAWS, _PROBIT, _ROBUST = "the option draws", "the likelihood probit", "robust errors"
_TRANSFORM, _PANELS = "a transform", "the option panel_size"
_ENGINES = {
    "multiscale": _Engine(MultiscaleSettings, frozenset({_DRAWS, _TRANSFORM, _ROBUST, _PANELS})),
    "spacetime": _Engine(
        SpacetimeSettings,
        frozenset({_DRAWS, _TRANSFORM, _ROBUST, _PANELS, "correlated errors", "station breaks"}),
        joins_days=True,
        follows=("covariate",),
    ),
    "mra": _Engine(MraSettings, frozenset({_TRANSFORM}), joins_days=True, follows=("covariate",)),
    "local": _Engine(LocalSettings, frozenset({_TRANSFORM})),
    "shrinkage": _Engine(
        ShrinkageSettings, frozenset({_DRAWS, _TRANSFORM, _PROBIT}), leans_on_cholmod=True
    ),
    "diurnal": _Engine(DiurnalSettings, frozenset({"minima and maxima"}), joins_days=True),
}


def default_engine(several_days: bool) -> str:
    return "spacetime" if several_days else "multiscale"


def with_implied_engine(options: FitOptions) -> FitOptions:
    """If no engine is named and only one can honour some option that is set, name that one."""
    only = [able[0] for able in map(_engines_honouring, _requested(options)) if len(able) == 1]
    return replace(options, engine=options.engine or next(iter(only), None))


def setting_names(engine: str) -> set[str]:
    return set(_ENGINES[engine].settings.model_fields if engine in _ENGINES else ())


def honours(engine: str, need: Need) -> bool:
    return need in _ENGINES[engine].honours


def _requested(options: FitOptions) -> list[str]:
    asked = {
        _PROBIT: options.likelihood == "probit",
        _ROBUST: options.errors == "robust",
        _TRANSFORM: options.transform != "none",
        _DRAWS: options.draws > 0,
        _PANELS: options.panel_size is not None,
    }
    return [*sorted(options.needs), *(option for option, given in asked.items() if given)]


def _engines_honouring(option: str) -> list[str]:
    return [name for name, each in _ENGINES.items() if option in each.honours]


def has_panels(engine: str | None) -> bool:
    """Return whether the engine can fit a grid in panels. Both of the default ones can."""
    return engine not in _ENGINES or _PANELS in _ENGINES[engine].honours


def bytes_per_vertex(engine: str, days: int) -> tuple[float, float]:
    """Forecast the least memory on the driver and on the workers, if the engine `has_panels`."""
    return import_module(f"spatial_core.engines.{engine}.memory").bytes_per_vertex(days)


def joins_days(engine: str | None) -> bool:
    """Return whether the engine may use other days in a day's map."""
    return engine not in _ENGINES or _ENGINES[engine].joins_days


def check_options(options: FitOptions) -> None:
    """Refuse options that no fit could use, before any work is done."""
    for kind, choice, known in (
        ("engine", options.engine or default_engine(False), _ENGINES),
        ("effort", options.effort, get_args(Effort)),
        ("likelihood", options.likelihood, get_args(Likelihood)),
        ("error model", options.errors, get_args(Errors)),
        ("transform", options.transform, get_args(Transform)),
        ("kind of bounds", options.bounds, get_args(Bounding)),
        ("treatment of rounding", options.rounding, get_args(Rounding)),
    ):
        if choice not in known:
            raise InputError(f"There is no {kind} '{choice}'. Choose from: {', '.join(known)}.")
    if not 0 <= options.seed < 2**32:
        raise InputError(f"The seed is {options.seed}. Give a whole number from 0 to {2**32 - 1}.")
    if not 0 <= options.draws <= MOST_DRAWS:
        raise InputError(f"draws is {options.draws}. Give a whole number from 0 to {MOST_DRAWS}.")
    if options.panel_size is not None and options.panel_size < LEAST_PANEL_SIZE:
        raise InputError(
            f"The panel size is {options.panel_size}. Give at least {LEAST_PANEL_SIZE} cells."
        )
    if options.engine is not None:
        _require_honoured(options.engine, options)

    def unknown_keys(engine: str) -> int:
        return len(options.model.keys() - _ENGINES[engine].settings.model_fields)

    _settings(options.engine or min(map(default_engine, (False, True)), key=unknown_keys), options)


def _require_honoured(engine: str, options: FitOptions) -> None:
    # The engine may be one that an option implied, and that the user has never heard of.
    for one, other in combinations(_requested(options), 2):
        if not set(_engines_honouring(one)) & set(_engines_honouring(other)):
            raise InputError(
                f"No engine can honour {one} together with {other}. Remove one of them."
            )
    for option in _requested(options):
        if engine not in (able := _engines_honouring(option)):
            remedy = f"Remove it, or use {' or '.join(able)}."
            raise InputError(f"The engine {engine} cannot honour {option}. {remedy}")
    if options.likelihood == "probit" and options.transform != "none":
        raise InputError("The likelihood probit cannot honour a transform. Remove one of them.")


def fit(
    period: Period,
    options: FitOptions,
    workers: Workers,
    progress: Progress | None = None,
    continuity: Continuity | None = None,
) -> dict[date, Estimate]:
    """Estimate each of the period's wanted days, with the engine and layers that `options` name."""
    name = options.engine or default_engine(len(period.problems) > 1)
    options = replace(options, engine=name)
    run: Fit = partial(_fit_engine, name, options, workers)
    settings = dict(_settings(name, options))
    workers = workers.in_threads()  # The layers' tasks are NumPy's work on batches of pixels.
    # Minima and maxima are not two sensors, and probit's values are not on the field's scale.
    compares = options.likelihood != "probit" and not honours(name, "minima and maxima")
    if compares and settings.get("offset_fields", True) and settings.get("sensor_effects", True):
        has_mesh = "offset_fields" in settings
        run = partial(fit_with_offsets, run, has_mesh, _ENGINES[name].joins_days, workers)
    for layer in (
        with_robust_errors,
        with_systematic_errors,
        with_background,
        with_stand_ins,
        with_transform,
        with_rounding,
    ):
        run = layer(run, options, workers)
    run = with_physical_limits(run, options, workers)  # Outermost: it needs the product's units.
    return run(period, progress or (lambda name, done: None), continuity or Continuity())


@stage("fit")
def _fit_engine(
    name: str,
    options: FitOptions,
    workers: Workers,
    period: Period,
    report: Progress,
    continuity: Continuity,
) -> dict[date, Estimate]:
    settings = _settings(name, options)
    # Imported late, since compiled code is slow to load.
    module = import_module(f"spatial_core.engines.{name}.engine")
    run = partial(
        module.fit, options=options, settings=settings, workers=workers, continuity=continuity
    )
    if _ENGINES[name].leans_on_cholmod and workers.backends() != {"cholmod"}:
        warn(FALLBACK_ADVICE)
    if _ENGINES[name].joins_days:
        days = sorted(period.problems)
        span = f"{days[0]} to {days[-1]}" if days[1:] else days[0]
        if len(period.wanted) == 1:
            report = part_of(report, 0, 1, f"{period.wanted[0]} ")
        with _fit_session(workers), prefixing(f"{span}: "):
            return run(hold_still(period, name, _ENGINES[name].follows), progress=report)
    estimates, count = {}, len(period.wanted)
    for done, day in enumerate(period.wanted):
        own = part_of(report, done / count, (done + 1) / count, f"{day} ")
        with _fit_session(workers), prefixing(f"{day}: "):
            estimates[day] = _shuffled(run(period.problems[day], progress=own), day)
    return estimates


@contextmanager
def _fit_session(workers: Workers) -> Iterator[None]:
    try:
        with one_thread():
            yield
    finally:
        workers.release()
        return_freed_memory()


def _shuffled(estimate: Estimate, day: date) -> Estimate:
    """Reorder a day's draws, since days fitted apart share random numbers that would tie them."""
    if estimate.draws is None:
        return estimate
    rng = np.random.default_rng(day.toordinal())
    return replace(estimate, draws=rng.permutation(estimate.draws))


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
