"""The dense product that does most of a factorisation's work, with its sums kept in registers."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spatial_core.linalg.simd import LANES

BLOCK = 4
# Rows of B times their depth that stay in a core's own cache while A passes by.
_CACHED = 6000
Places = list[tuple[int, int]]

_intrinsic: Callable[[Any], Any] = intrinsic


@_intrinsic
def subtract_product(
    typing: Any, c: Any, in_c: Any, a: Any, in_a: Any, b: Any, in_b: Any, shape: Any
) -> Any:
    """Subtract A Bᵀ from C, where `shape` is C's height and width, the depth, and a band.

    Each matrix is an array of rows with a view: its first entry, and the steps along its two axes.
    C's view may end in an array that renumbers both axes, and then starts at an entry of that.
    Entries further right of the diagonal than the band may be skipped. C is in double precision.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _ProductWriter(context, builder, signature, arguments).write()
        return context.get_dummy_value()

    return types.none(c, in_c, a, in_a, b, in_b, shape), generate


class _ProductWriter:
    """Writes the LLVM instructions of `subtract_product`, which Numba is slow to compile."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._builder, self._row_size = builder, 1 if signature.args[0].ndim == 1 else LANES
        self._height, self._width, self._depth, self._band = cgutils.unpack_tuple(
            builder, arguments[6]
        )
        self._i = self._j = self._depth.type(0)  # The first row and column of the present block.
        self._is_wide = "+avx512f" in context.codegen().magic_tuple()[2]
        self._places = None
        if len(signature.args[1]) > 3:
            places = builder.extract_value(arguments[1], 3)
            self._places = context.make_array(signature.args[1][3])(context, builder, places).data
        self._c, self._a, self._b = (
            (
                context.make_array(signature.args[n])(context, builder, arguments[n]).data,
                *cgutils.unpack_tuple(builder, arguments[n + 1], 3),
            )
            for n in (0, 2, 4)
        )

    def write(self) -> None:
        builder, number = self._builder, self._depth.type

        def least(first: Any, second: Any) -> Any:
            return builder.select(builder.icmp_signed("<", first, second), first, second)

        def in_blocks(start: Any, end: Any) -> Iterator[tuple[Any, int]]:
            """Write a loop over whole blocks and then one over what is left, yielding in each."""
            whole = builder.add(start, builder.and_(builder.sub(end, start), number(-BLOCK)))
            whole = builder.select(builder.icmp_signed("<", whole, start), start, whole)
            for low, high, size in ((start, whole, BLOCK), (whole, end, 1)):
                with cgutils.for_range_slice(builder, low, high, number(size)) as (at, _):
                    yield at, size

        columns = builder.sdiv(number(_CACHED), builder.add(self._depth, number(1)))
        columns = builder.and_(builder.add(columns, number(BLOCK)), number(-BLOCK))
        with cgutils.for_range_slice(builder, number(0), self._width, columns) as (left, _):
            right = least(self._width, builder.add(left, columns))
            for i, height in in_blocks(number(0), self._height):
                reach = builder.add(i, builder.add(self._band, number(height)))
                for j, width in in_blocks(left, least(right, reach)):
                    self._i, self._j = i, j
                    self._block(height, width)

    def _block(self, height: int, width: int) -> None:
        # Without AVX-512 a row takes two of only 16 registers, so a block is done in parts.
        lanes, columns = (LANES, width) if self._is_wide else (LANES // 2, min(width, 2))
        for left in range(0, width, columns):
            places = list(product(range(height), range(left, left + columns)))
            if self._row_size == 1:
                self._subtract_in_one_lane(places, lanes)
            else:
                for first in range(0, LANES, lanes):
                    self._subtract(places, first, lanes)

    def _subtract(self, places: Places, first: int, lanes: int, start: Any = None) -> None:
        """Subtract the terms from `start` on, in some of the lanes."""
        targets = [self._target(m, n, first, lanes) for m, n in places]
        sums = [self._read(target) for target in targets]
        sums = self._less_terms(sums, places, first, lanes, (start, self._depth, 1))
        for target, total in zip(targets, sums, strict=True):
            self._builder.store(total, target, align=4)

    def _subtract_in_one_lane(self, places: Places, size: int) -> None:
        """Subtract a single matrix's terms, `size` at a time if they lie side by side."""
        builder, number = self._builder, self._depth.type
        steps = builder.mul(self._a[3], self._b[3])
        whole = builder.and_(self._depth, number(-size))
        whole = builder.select(builder.icmp_signed("==", steps, number(1)), whole, number(0))
        with builder.if_then(builder.icmp_signed(">", whole, number(0))):
            double = ir.DoubleType()
            vector = ir.VectorType(double, size)
            reduce = cgutils.get_or_insert_function(
                builder.module,
                ir.FunctionType(double, [double, vector]),
                f"llvm.vector.reduce.fadd.v{size}f64",
            )
            sums = self._less_terms(
                [vector(None)] * len(places), places, 0, size, (None, whole, size)
            )
            for (m, n), total in zip(places, sums, strict=True):
                target = builder.bitcast(self._target(m, n, 0, 1), double.as_pointer())
                less = builder.call(reduce, [builder.load(target), total], fastmath=["reassoc"])
                builder.store(less, target)
        self._subtract(places, 0, 1, whole)

    def _less_terms(
        self, sums: list[Any], places: Places, first: int, size: int, span: tuple[Any, Any, int]
    ) -> list[Any]:
        builder, number = self._builder, self._depth.type
        slots = [cgutils.alloca_once_value(builder, total) for total in sums]
        start, end, step = number(0) if span[0] is None else span[0], span[1], number(span[2])
        with cgutils.for_range_slice(builder, start, end, step) as (k, _):
            of_a, of_b = (
                {
                    n: self._read(self._address(view, row, n, k, first, size))
                    for n in sorted(set(own))
                }
                for view, row, own in zip(
                    (self._a, self._b), (self._i, self._j), zip(*places, strict=True), strict=True
                )
            )
            for (m, n), slot in zip(places, slots, strict=True):
                term = builder.fmul(of_a[m], of_b[n], flags=["contract"])
                builder.store(builder.fsub(builder.load(slot), term, flags=["contract"]), slot)
        return [builder.load(slot) for slot in slots]

    def _target(self, m: int, n: int, first: int, size: int) -> Any:
        builder, (data, start, down, across) = self._builder, self._c
        row, column = builder.add(self._i, start.type(m)), builder.add(self._j, start.type(n))
        if self._places is not None:
            row, column = (
                builder.zext(
                    builder.load(builder.gep(self._places, [builder.add(start, k)])), k.type
                )
                for k in (row, column)
            )
            start = start.type(0)
        return self._address((data, start, down, across), row, 0, column, first, size)

    def _address(self, view: Any, row: Any, more: int, column: Any, first: int, size: int) -> Any:
        builder, (data, start, down, across) = self._builder, view
        at = builder.add(start, builder.mul(builder.add(row, row.type(more)), down))
        at = builder.add(at, builder.mul(column, across))
        at = builder.add(builder.mul(at, at.type(self._row_size)), at.type(first))
        part = ir.VectorType(data.type.pointee, size)
        return builder.bitcast(builder.gep(data, [at]), part.as_pointer())

    def _read(self, address: Any) -> Any:
        value = self._builder.load(address, align=4)
        double = ir.VectorType(ir.DoubleType(), value.type.count)
        return value if value.type == double else self._builder.fpext(value, double)
