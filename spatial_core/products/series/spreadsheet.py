"""A table as CSV in which names stay text when a spreadsheet opens it."""

import csv
import io
import re
from pathlib import Path

import pandas as pd

from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive.publishing import check_writable

# A spreadsheet takes these for the start of a formula, even in quotes or after a space.
_FORMULA = re.compile(r"[\s\0-\x1f]*[=+\-@＝＋－＠]|[\t\r\n]")


def as_csv(rows: pd.DataFrame) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(rows.columns)
    cells = zip(*(_cells(rows[column]) for column in rows.columns), strict=True)
    text.writelines(",".join(row) + "\n" for row in cells)
    return text.getvalue()


def _cells(column: pd.Series) -> list[str]:
    if column.dtype.kind == "M":
        return list(column.dt.strftime("%Y-%m-%d"))
    if column.dtype.kind == "f":
        return ["" if value != value else f"{value:.7g}" for value in column]
    return [_as_text(cell) if isinstance(cell, str) else str(cell) for cell in column]


def _as_text(cell: str) -> str:
    guarded = f"'{cell}" if _FORMULA.match(cell) else cell
    return '"{}"'.format(guarded.replace('"', '""'))


def check_csv_target(path: Path, first_columns: str, overwrite: bool) -> None:
    """Refuse to replace anything but an earlier table of this kind, such as the user's points."""
    if path.is_dir() or path.suffix.lower() != ".csv":
        raise InputError(f"{path} is not the name of a CSV file. Give one that ends in .csv.")
    check_writable(Location.parse(path.parent))
    if path.exists() and not overwrite:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if not file.read(len(first_columns)) == first_columns:
                raise InputError(
                    f"{path} exists and holds something else, so it was left alone. Choose another "
                    "--out, or add --overwrite."
                )


def write_csv(rows: pd.DataFrame, path: Path) -> None:
    text = as_csv(rows)
    # Without the mark, Excel takes the file to be in the system's own encoding.
    Location.parse(path).write(text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"))
