"""Numbers that mark a gap although the file does not say so."""

from collections.abc import Sequence

import numpy as np

from spatial_core.ingest.packing import Layer

IN_ARRAYS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -32767.0, -32768.0)
IN_TABLES = (
    *IN_ARRAYS, -99.0, -99.9, -99.99, 99.9, 99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0,
)  # fmt: skip
_IN_PACKED = (-9999.0, -32767.0, -32768.0, 32767.0, 65535.0)
_HUGE = 1e19  # Model output marks gaps with 1e20, and GIS programs with the least float.


def marks_of_gaps(values: np.ndarray, usual: Sequence[float]) -> tuple[np.ndarray, list[float]]:
    """Where one of the usual marks stands apart from the values, and the marks that do not."""
    single = values.clip(-_HUGE, _HUGE).astype(np.float32)
    marks = np.array([*usual, -_HUGE, _HUGE], np.float32)
    suspect = np.isin(single, marks)
    if not suspect.any():
        return suspect, []
    others = single[~suspect & np.isfinite(single)]
    low, high = (others.min(), others.max()) if others.size else (0, 0)
    among = [
        mark
        for mark in np.unique(single[suspect])
        if (low < 0.8 * mark if mark < 0 else high > 0.5 * mark)
    ]
    return suspect & ~np.isin(single, among), [float(str(mark)) for mark in among]


def undeclared_gaps(layer: Layer) -> np.ndarray:
    gaps = marks_of_gaps(layer.unpacked(), IN_ARRAYS)[0]
    if layer.raw.dtype.kind in "iu":
        gaps |= marks_of_gaps(layer.raw.astype(np.float32), _IN_PACKED)[0]
    return gaps


def stated_gaps(values: np.ndarray, missing: Sequence[str]) -> np.ndarray:
    """Where the values equal a number that the user calls missing."""
    marks = []
    for word in missing:
        try:
            marks.append(float(word))
        except ValueError:
            continue
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(marks, np.float32))
