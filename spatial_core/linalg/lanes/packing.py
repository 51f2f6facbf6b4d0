"""Moving values between whole arrays, flat lists without the empty lanes, and arrays in lanes."""

import numpy as np

from spatial_core.linalg.simd import empty_rows, kernel, zero_rows


def in_lanes(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return array[index] with the index's lanes as the last axis, and zeros where it is −1."""
    out = empty_rows(len(index), *array.shape[1:], dtype=array.dtype, lanes=index.shape[1])
    if out.size:
        source = np.ascontiguousarray(array).reshape(len(array), -1)
        _transpose(source, index, out.reshape(len(index), -1, index.shape[1]))
    return out


def interpolated(table: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Σₖ weights[i, k] table[rows[i, k]] by i, column of the table and lane."""
    out = zero_rows(len(rows), table.shape[1], rows.shape[-1])
    _interpolate(np.ascontiguousarray(table), rows, weights, out)
    return out


def unpacked(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return the array in lanes that has these values where `present`, and zeros elsewhere."""
    out = empty_rows(len(present), lanes=present.shape[1])
    _unpack(np.append(values, 0.0), present.reshape(-1), out.reshape(-1))
    return out


def packed(array: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return each column's values where `present`, from an array by row, column and lane."""
    array = array.reshape(len(present), -1, present.shape[1])
    out = np.empty((array.shape[1], np.count_nonzero(present) + 1))
    _pack(array, present, out)
    return out[:, :-1]


def taken(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return array[index], for an index that is known to be within bounds."""
    out = np.empty(index.size)
    _take(array, index, out)
    return out


@kernel
def put(array: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    for i in range(index.size):
        array[np.uint32(index[i])] = values[i]


@kernel
def _take(array: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    for i in range(index.size):
        out[i] = array[np.uint32(index[i])]


@kernel
def _unpack(values: np.ndarray, present: np.ndarray, out: np.ndarray) -> None:
    at = np.uint64(0)
    for i in range(present.size):
        value = values[at]
        out[i] = value if present[i] else 0.0
        at += np.uint64(present[i])


@kernel
def _pack(array: np.ndarray, present: np.ndarray, out: np.ndarray) -> None:
    for column in range(len(out)):
        at = np.uint64(0)
        for i in range(len(present)):
            for lane in range(present.shape[1]):
                out[column, at] = array[i, column, lane]
                at += np.uint64(present[i, lane])


@kernel
def _transpose(source: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(index)):
        for lane in range(index.shape[1]):
            for k in range(source.shape[1]):
                out[i, k, lane] = source[np.uint32(index[i, lane]), k] if index[i, lane] >= 0 else 0


@kernel
def _interpolate(table: np.ndarray, rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            for lane in range(rows.shape[2]):
                row, weight = np.uint32(rows[i, k, lane]), weights[i, k, lane]
                for column in range(table.shape[1]):
                    out[i, column, lane] += weight * table[row, column]
