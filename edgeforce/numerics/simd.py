"""Explicit SIMD for the filters' small matrix products.

Left to itself, the compiler vectorises for long loops and runs short ones a value at a time, and BLAS costs
more to call than a small product takes. Here rows are padded to whole vectors, which LLVM maps to whatever
the processor has (AVX-512, AVX2, NEON). The order of each sum is fixed, so results repeat bit for bit.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner

LANES = 8
NUDGE = 1e-150
"""Added in each step. A state that decays without input would become a subnormal number, which is slow."""
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def padded_length(count: int) -> int:
    return -(-count // LANES) * LANES


def padded_zeros(rows: int, columns: int) -> Array:
    """Zeros whose rows are whole vectors and start on cache lines, with a spare vector after the last."""
    size = rows * padded_length(columns)
    memory = np.zeros(size + 2 * LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + size].reshape(rows, padded_length(columns))


def padded(matrix: Array) -> Array:
    copy = padded_zeros(*matrix.shape)
    copy[:, : matrix.shape[1]] = matrix
    return copy


def in_panels(matrix: Array) -> Array:
    """A padded copy of the same shape, stored in the order in which `combine_panels` reads it."""
    whole, packed = padded(matrix), padded_zeros(*matrix.shape)
    wide = whole.shape[1] // (4 * LANES) * 4 * LANES
    edges = [*range(4 * LANES, wide, 4 * LANES), *range(wide, whole.shape[1], LANES)]
    packed.ravel()[:] = np.concatenate([panel.ravel() for panel in np.hsplit(whole, edges)])
    return packed


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="edgeforce_lanes")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_vector = _VectorType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector at a flat offset of a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _vector), emit


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * LANES)

    return _vector(types.float64), emit


@intrinsic
def swap_pairs(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], [lane ^ 1 for lane in range(LANES)])

    return _vector(_vector), emit


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments)

    return _vector(_vector, _vector), emit


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, base: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, shape, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(fused, arguments)

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, in pairs."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, distance = arguments[0], LANES // 2
        while distance:
            sums = builder.fadd(sums, _shuffle(builder, sums, [lane ^ distance for lane in range(LANES)]))
            distance //= 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(_vector), emit


@inner
def dot_rows(matrix: Array, rows: int, vector: Array, out: Array) -> None:
    """`out[:rows] = matrix[:rows] @ vector`, for a padded matrix. It suits a few long rows."""
    width = matrix.shape[1]
    for row in range(0, rows - 1, 2):  # two at a time, so that each load of the vector serves twice
        upper = lower = spread(0.0)
        for at in range(0, width, LANES):
            values = load(vector, at)
            upper = multiply_add(load(matrix, row * width + at), values, upper)
            lower = multiply_add(load(matrix, (row + 1) * width + at), values, lower)
        out[np.uintp(row)] = total(upper)
        out[np.uintp(row + 1)] = total(lower)
    if rows % 2:
        last = spread(0.0)
        for at in range(0, width, LANES):
            last = multiply_add(load(matrix, (rows - 1) * width + at), load(vector, at), last)
        out[np.uintp(rows - 1)] = total(last)


@inner
def _combine(
    matrix: Array, panels: bool, rows: int, weights: Array, base: Array, shift: int, out: Array
) -> None:
    width = matrix.shape[1]
    column = 0
    while column < width:
        first = second = third = fourth = spread(0.0)
        at = column * rows if panels else column
        if column + 4 * LANES <= width:
            stride = 4 * LANES if panels else width
            for row in range(rows):
                weight = spread(weights[row])
                first = multiply_add(weight, load(matrix, at), first)
                second = multiply_add(weight, load(matrix, at + LANES), second)
                third = multiply_add(weight, load(matrix, at + 2 * LANES), third)
                fourth = multiply_add(weight, load(matrix, at + 3 * LANES), fourth)
                at += stride
            store(out, column, add(first, load(base, column + shift)))
            store(out, column + LANES, add(second, load(base, column + shift + LANES)))
            store(out, column + 2 * LANES, add(third, load(base, column + shift + 2 * LANES)))
            store(out, column + 3 * LANES, add(fourth, load(base, column + shift + 3 * LANES)))
            column += 4 * LANES
        else:
            stride = LANES if panels else width
            # Four partial sums, so that no multiply-add waits for the one before it.
            for row in range(0, rows - 3, 4):
                first = multiply_add(spread(weights[np.uintp(row)]), load(matrix, at), first)
                second = multiply_add(spread(weights[np.uintp(row + 1)]), load(matrix, at + stride), second)
                third = multiply_add(spread(weights[np.uintp(row + 2)]), load(matrix, at + 2 * stride), third)
                fourth = multiply_add(
                    spread(weights[np.uintp(row + 3)]), load(matrix, at + 3 * stride), fourth
                )
                at += 4 * stride
            for row in range(rows & ~3, rows):
                first = multiply_add(spread(weights[np.uintp(row)]), load(matrix, at), first)
                at += stride
            store(out, column, add(add(first, second), add(add(third, fourth), load(base, column + shift))))
            column += LANES


@inner
def combine_rows(matrix: Array, rows: int, weights: Array, base: Array, shift: int, out: Array) -> None:
    """`out[:w] = base[shift : shift + w] + weights[:rows] @ matrix[:rows]`, for a padded matrix `w` wide.

    `out` may be `base`, or a row of `matrix`; it may not be `weights`.
    """
    _combine(matrix, False, rows, weights, base, shift, out)


@inner
def combine_panels(matrix: Array, weights: Array, base: Array, shift: int, out: Array) -> None:
    """The same for every row of a matrix from `in_panels`, which a large one streams from the cache faster."""
    _combine(matrix, True, matrix.shape[0], weights, base, shift, out)
