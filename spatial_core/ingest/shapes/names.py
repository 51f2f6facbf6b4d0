"""Choosing the column that names each polygon or point."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_core.errors import InputError, warn
from spatial_core.ingest.cf.variables import match_name, plain_name
from spatial_core.ingest.tables.stations import station_column

# In order of preference.
_NAMING = ("label", r"(\w+_)?name(_\w+)?", r"(\w+_)?(id|code)")


class NoSuchColumn(InputError):
    """The column that was to name the places is absent."""


def names_in(
    attributes: pd.DataFrame, source: str, label: str | None, among: np.ndarray | None = None
) -> list[str]:
    """Return each row's name, or "" if it has none.

    Unless `label` names the column, it is one that tells all rows apart, or those flagged `among`.
    """
    columns = {str(key): attributes.iloc[:, n] for n, key in enumerate(attributes.columns)}
    if label is not None:
        if (key := match_name(label, columns)) is None:
            remedy = f"Give one of: {', '.join(columns)}" if columns else "Leave out --label"
            raise NoSuchColumn(f"{source} has no column {label!r}. {remedy}.")
        return _as_names(columns[key])
    keys = [key for form in _NAMING for key in columns if re.fullmatch(form, plain_name(key))]
    usual = [*filter(None, [match_name("name", columns), station_column(columns)]), *keys]
    texts = [key for key, own in columns.items() if own.dtype.kind == "O"]
    rows = slice(None) if among is None else among
    for key in (*usual, *texts):
        names = _as_names(columns[key][rows])
        if (
            all(names)
            and len(set(names)) == len(names)
            and (key in usual or not _are_numbers(names))
        ):
            return _as_names(columns[key])
    return _as_names(columns[usual[0]]) if usual else [""] * len(attributes)


def _are_numbers(names: list[str]) -> bool:
    """Tell a text table's column of measurements from one of names."""
    return all(re.fullmatch(r"[-+\d.,eE]+", name) for name in names)


def _as_names(column: pd.Series) -> list[str]:
    def text(cell: object) -> str:
        is_whole = isinstance(cell, float) and cell.is_integer()
        return f"{cell:.0f}" if is_whole else str(cell).strip()

    return ["" if gone else text(cell) for cell, gone in zip(column, column.isna(), strict=True)]


def made_distinct(names: Sequence[str], source: str) -> list[str]:
    """Number the second and later uses of a name, so that no two places are taken for one."""
    seen, taken, distinct = Counter[str](), set(names), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    if repeated := [name for name, count in seen.items() if count > 1]:
        warn(
            f"{source} has several places called {repeated[0]!r}, which are numbered. Name them by "
            "another column with --label, or dissolve them into one."
        )
    return distinct
