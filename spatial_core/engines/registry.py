"""The engines by name."""

from difflib import get_close_matches
from typing import get_args

from pydantic import ValidationError

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import (
    Continuity,
    Effort,
    Estimate,
    FitOptions,
    Problem,
    Progress,
)
from spatial_core.engines.multiscale.settings import Settings
from spatial_core.errors import InputError

ENGINES = ("multiscale",)


def check_options(options: FitOptions) -> None:
    """Refuse options that no fit could use, before any work is done."""
    _settings(options)


def fit(
    problem: Problem,
    options: FitOptions,
    workers: Workers,
    progress: Progress | None = None,
    continuity: Continuity | None = None,
) -> Estimate:
    from spatial_core.engines.multiscale import engine

    settings = _settings(options)
    report = progress or (lambda stage, done: None)
    return engine.fit(problem, options, settings, workers, report, continuity or Continuity())


def _settings(options: FitOptions) -> Settings:
    for kind, choice, known in (
        ("engine", options.engine, ENGINES),
        ("effort", options.effort, get_args(Effort)),
    ):
        if choice not in known:
            raise InputError(f"There is no {kind} '{choice}'. Choose from: {', '.join(known)}.")
    if not 0 <= options.seed < 2**32:
        raise InputError(f"The seed is {options.seed}. Give a whole number from 0 to {2**32 - 1}.")
    try:
        return Settings.model_validate(dict(options.model))
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        if first["type"] == "extra_forbidden":
            nearest = get_close_matches(key, Settings.model_fields, 1, 0)[0]
            raise InputError(
                f"There is no model setting '{key}'. Did you mean '{nearest}'?"
            ) from None
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(
            f"The model setting '{key}' is not valid: {cause}. Correct or remove it."
        ) from None
