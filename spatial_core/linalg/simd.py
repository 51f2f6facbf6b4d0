"""Rows of eight numbers as vector registers, with arithmetic on them in Numba.

The eight are eight vectors that one matrix multiplies, or one entry of eight matrices. Numba
unrolls a loop this short into scalar code, which is several times slower. On an array with one
axis, a row is one number, so the same kernel also serves a single matrix.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

LANES = 8
# The decorator for kernels, which allocate nothing and so need no reference counts.
_LEAN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
kernel = njit(cache=True, nogil=True, error_model="numpy", **_LEAN)
# For their parts that Python never calls, which then compile as one with the kernel.
part_of_kernel = njit(inline="always")
# Python's `int` leaves a narrow or unsigned index as it is in Numba, and a zero as a literal.
int64: Callable[[Any], int] = np.int64  # type: ignore[assignment]
_CACHE_LINE = 64

# Callers leave out the first argument, which Numba's annotations do not know.
_intrinsic: Callable[[Any], Any] = intrinsic


def empty_rows(*shape: int, dtype: DTypeLike = float, lanes: int = LANES) -> np.ndarray:
    """Return an array of shape (*shape, lanes) in which no row straddles two cache lines."""
    size = math.prod(shape) * lanes * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(*shape, lanes)


def zero_rows(*shape: int) -> np.ndarray:
    """Return zeros that are aligned like `empty_rows`, with the lanes as the last of `shape`."""
    out = empty_rows(*shape[:-1], lanes=shape[-1])
    out.fill(0)
    return out


def as_rows(array: np.ndarray) -> np.ndarray:
    """Return the kernels' view of an array whose last axis has `LANES` lanes, or just one."""
    return np.ascontiguousarray(array).reshape(-1 if array.shape[-1] == 1 else (-1, LANES))


class _Row(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Row({dtype})")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        element = manager.lookup(row.dtype).get_value_type()
        super().__init__(manager, row, ir.VectorType(element, LANES))


def _row_of(array: Any, dtype: Any = None) -> Any:
    return (dtype or array.dtype) if array.ndim == 1 else _Row(dtype or array.dtype)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, context.get_value_type(_row_of(array)).as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], index, types.intp)])


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Return a number or a row as another kind. A number is repeated to fill a row."""
    if not isinstance(wanted, _Row):
        return context.cast(builder, value, kind, wanted)
    vector = context.get_value_type(wanted)
    if isinstance(kind, _Row):
        resize = builder.fpext if kind.dtype.bitwidth < wanted.dtype.bitwidth else builder.fptrunc
        return value if kind == wanted else resize(value, vector)
    empty, number = ir.Constant(vector, None), context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


def _loading(array: Any, index: Any, wanted: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row = builder.load(_address(context, builder, signature, arguments), align=4)
        return _converted(context, builder, row, _row_of(array), wanted)

    return (wanted(array, index), generate) if array.layout == "C" else None


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Load a row of a contiguous array, whose axes but the last are counted as one."""
    return _loading(array, index, _row_of(array))


@_intrinsic
def load_double(typing: Any, array: Any, index: Any) -> Any:
    """Load a row in double precision, whatever the array's."""
    return _loading(array, index, _row_of(array, types.float64))


@_intrinsic
def store(typing: Any, array: Any, index: Any, row: Any) -> Any:
    """Store a row, or a number in all its lanes, in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = _converted(context, builder, arguments[2], row, _row_of(array))
        builder.store(value, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, row), generate) if array.layout == "C" else None


@_intrinsic
def add_to(typing: Any, array: Any, index: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        value = _converted(context, builder, arguments[2], row, _row_of(array))
        total = builder.fadd(builder.load(address, align=4), value, flags=["contract"])
        builder.store(total, address, align=4)
        return context.get_dummy_value()

    return (types.none(array, index, row), generate) if array.layout == "C" else None


@_intrinsic
def zeros(typing: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _row_of(like)(like), generate


@_intrinsic
def plus(typing: Any, row: Any, multiple: Any, other: Any) -> Any:
    """Return row + multiple * other, in the precision of `row`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = _converted(context, builder, arguments[1], multiple, row)
        product = builder.fmul(factor, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return row(row, multiple, other), generate


def _elementwise(name: str) -> Any:
    """Return the function that applies this LLVM intrinsic to a number or a row."""

    @_intrinsic
    def function(typing: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, is_row = arguments[0].type, isinstance(row, _Row)
            suffix = f"v{LANES}f{row.dtype.bitwidth}" if is_row else f"f{row.bitwidth}"
            declared = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(kind, [kind]), f"llvm.{name}.{suffix}"
            )
            return builder.call(declared, arguments)

        return row(row), generate

    return function


sqrt, magnitude = _elementwise("sqrt"), _elementwise("fabs")


def _define(operation: Any, instruction: str) -> None:
    """Give rows an operator. Its result has the kind of the first row among its operands."""

    @type_callable(operation)
    def result(context: Any) -> Any:
        def of(first: Any, second: Any) -> Any:
            rows = [kind for kind in (first, second) if isinstance(kind, _Row)]
            return rows[0] if rows else None

        return of

    @lower_builtin(operation, _Row, _Row)
    @lower_builtin(operation, _Row, types.Number)
    @lower_builtin(operation, types.Number, _Row)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (
            _converted(context, builder, value, kind, signature.return_type)
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=["contract"])


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), "f" + _name.removeprefix("true"))
