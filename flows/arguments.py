"""Command-line forms that typer does not parse."""

from collections.abc import Sequence
from typing import Any

from spatial_core.errors import InputError


def spread_inputs(arguments: Sequence[str]) -> list[str]:
    """Turn `--input a b`, which a shell glob produces, into `--input a --input b`."""
    spread: list[str] = []
    in_paths = False
    for argument in arguments:
        if argument.startswith("-"):
            in_paths = argument.partition("=")[0] == "--input"
        elif in_paths and spread[-1] != "--input":
            spread.append("--input")
        spread.append(argument)
    return spread


def named_files(pairs: Sequence[str], option: str) -> dict[str, str]:
    return _split(pairs, option, "NAME=FILE")


def reading_options(column: Sequence[str] | None, **options: Any) -> dict[str, Any]:
    """`fill`'s keywords for what a file leaves open."""
    columns = {
        role.lower(): name for role, name in _split(column or [], "--column", "ROLE=NAME").items()
    }
    return options | {"columns": columns, "missing": options["missing"] or None}


def model_settings(pairs: Sequence[str]) -> dict[str, Any]:
    """Values are read as in a recipe, so `2`, `true` and `[0.1, 5]` are not text."""
    from .documents import Document

    return {
        key: Document.parse(text, f"--model {key}").content
        for key, text in _split(pairs, "--model", "KEY=VALUE").items()
    }


def uncertainties(pairs: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in _split(pairs, "--uncertainty", "[SOURCE.]KEY=VALUE").items():
        source, _, key = name.rpartition(".")
        (found.setdefault(source, {}) if source else found)[key.lower()] = value
    return found


def _split(pairs: Sequence[str], option: str, form: str) -> dict[str, str]:
    found = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise InputError(f"{option} {pair}: write it as {option} {form}.")
        if name in found:
            raise InputError(f"{option} {name} is given twice. Keep only one.")
        found[name] = value
    return found
