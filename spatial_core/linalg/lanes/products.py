"""The dense product that does most of a factorisation's work, with its sums kept in registers."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from spatial_core.linalg.simd import LANES

BLOCK = 4
# Where a matrix lies in an array of rows: its first entry, and the steps along its two axes.
View = tuple[int, int, int]

_intrinsic: Callable[[Any], Any] = intrinsic


def _block_product(height: int, width: int) -> Any:
    """Return the function that subtracts A Bᵀ from a block of C, at row i and column j."""

    @_intrinsic
    def subtract(
        typing: Any, c: Any, in_c: Any, a: Any, in_a: Any, b: Any, in_b: Any, place: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # Without AVX-512 a row takes two of only 16 registers, so a block is done in parts.
            is_wide = "+avx512f" in context.codegen().magic_tuple()[2]
            lanes, columns = (LANES, width) if is_wide else (LANES // 2, min(width, 2))
            i, j, depth = cgutils.unpack_tuple(builder, arguments[6])
            vector = ir.VectorType(ir.DoubleType(), lanes)

            def address(which: int, first: Any, offset: int, second: Any, lane: int) -> Any:
                kind = signature.args[which]
                data = context.make_array(kind)(context, builder, arguments[which]).data
                start, down, across = cgutils.unpack_tuple(builder, arguments[which + 1])
                row = builder.mul(builder.add(first, first.type(offset)), down)
                row = builder.add(builder.add(start, row), builder.mul(second, across))
                number = builder.add(builder.mul(row, row.type(LANES)), row.type(lane))
                part = ir.VectorType(data.type.pointee, lanes)
                return builder.bitcast(builder.gep(data, [number]), part.as_pointer())

            def read(pointer: Any) -> Any:
                value = builder.load(pointer, align=4)
                return value if value.type == vector else builder.fpext(value, vector)

            for lane, left in product(range(0, LANES, lanes), range(0, width, columns)):
                places = list(product(range(height), range(left, left + columns)))
                targets = [address(0, i, m, builder.add(j, j.type(n)), lane) for m, n in places]
                sums = [cgutils.alloca_once_value(builder, read(each)) for each in targets]
                with cgutils.for_range(builder, depth) as loop:
                    of_a = [read(address(2, i, m, loop.index, lane)) for m in range(height)]
                    of_b = [read(address(4, j, left + n, loop.index, lane)) for n in range(columns)]
                    for (m, n), total in zip(places, sums, strict=True):
                        term = builder.fmul(of_a[m], of_b[n - left], flags=["contract"])
                        less = builder.fsub(builder.load(total), term, flags=["contract"])
                        builder.store(less, total)
                for target, total in zip(targets, sums, strict=True):
                    builder.store(builder.load(total), target, align=4)
            return context.get_dummy_value()

        return types.none(c, in_c, a, in_a, b, in_b, place), generate

    return subtract


_square, _column, _row, _entry = (
    _block_product(*shape) for shape in ((BLOCK, BLOCK), (BLOCK, 1), (1, BLOCK), (1, 1))
)


@njit(cache=True, nogil=True, _nrt=False)
def subtract_product(
    c: np.ndarray,
    in_c: View,
    a: np.ndarray,
    in_a: View,
    b: np.ndarray,
    in_b: View,
    shape: tuple[int, int, int, int],
) -> None:
    """Subtract A Bᵀ from C, where `shape` is C's height and width, the depth, and a band.

    Entries further right of the diagonal than the band may be skipped. C is in double precision.
    """
    height, width, depth, band = shape
    i = 0
    while i < height:
        is_tall = i + BLOCK <= height
        end, j = min(width, i + band + (BLOCK if is_tall else 1)), 0
        while j + BLOCK <= end:
            if is_tall:
                _square(c, in_c, a, in_a, b, in_b, (i, j, depth))
            else:
                _row(c, in_c, a, in_a, b, in_b, (i, j, depth))
            j += BLOCK
        while j < end:
            if is_tall:
                _column(c, in_c, a, in_a, b, in_b, (i, j, depth))
            else:
                _entry(c, in_c, a, in_a, b, in_b, (i, j, depth))
            j += 1
        i += BLOCK if is_tall else 1
