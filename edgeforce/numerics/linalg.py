"""Small matrix steps that the time-varying filters share, on rows padded to whole vectors.

Each is compiled once and called, not inlined, which keeps the first run short. Sensors are taken one at a time:
their noises are independent, so no matrix has to be inverted.
"""

import math

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.simd import LANES, NUDGE, combine_rows, load, multiply_add, spread, store

Sparse = tuple[NDArray[np.intp], NDArray[np.intp], Array]
"""Where each row's entries start, their columns and their values."""


def sparse(matrix: Array) -> Sparse:
    rows, columns = np.nonzero(matrix)
    return np.searchsorted(rows, np.arange(len(matrix) + 1)), columns.copy(), matrix[rows, columns]


@lean_kernel
def combine(matrix: Array, rows: int, weights: Array, base: Array, out: Array) -> None:
    """`out = base + weights[:rows] @ matrix[:rows]`."""
    combine_rows(matrix, rows, weights, base, 0, out)


@lean_kernel
def dot(left: Array, right: Array, count: int) -> float:
    even = odd = 0.0
    for index in range(count // 2):
        even += left[np.uintp(2 * index)] * right[np.uintp(2 * index)]
        odd += left[np.uintp(2 * index + 1)] * right[np.uintp(2 * index + 1)]
    return even + odd + (left[count - 1] * right[count - 1] if count % 2 else 0.0)


@lean_kernel
def add_outer(matrix: Array, scale: float, column: Array, row: Array) -> None:
    """`matrix += scale * outer(column, row)`."""
    width = matrix.shape[1]
    for index in range(matrix.shape[0]):
        weight, first = spread(scale * column[index]), index * width
        for at in range(0, width, LANES):
            store(matrix, first + at, multiply_add(weight, load(row, at), load(matrix, first + at)))


@lean_kernel
def copy(source: Array, target: Array) -> None:
    for at in range(0, source.size, LANES):
        store(target, at, load(source, at))


@lean_kernel
def multiply(left: Sparse, right: Array, out: Array) -> None:
    """`out = left @ right`."""
    starts, columns, values = left
    width = out.shape[1]
    for row in range(starts.size - 1):
        for at in range(0, width, LANES):
            total = spread(NUDGE)
            for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                total = multiply_add(spread(values[entry]), load(right, columns[entry] * width + at), total)
            store(out, row * width + at, total)


@lean_kernel
def apply(left: Sparse, vector: Array, out: Array) -> None:
    """`out = left @ vector`."""
    starts, columns, values = left
    for row in range(starts.size - 1):
        total = NUDGE
        for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            total += values[entry] * vector[np.uintp(columns[entry])]
        out[row] = total


@lean_kernel
def transform(left: Sparse, source: Array, out: Array) -> None:
    """`out = left @ source @ left'` for a symmetric `source`, which is destroyed."""
    size = out.shape[0]
    multiply(left, source, out)
    for first in range(size):
        for second in range(size):
            source[first, second] = out[second, first]
    multiply(left, source, out)
    for first in range(size):
        for second in range(first):
            out[second, first] = out[first, second]


@lean_kernel
def absorb(
    covariance: Array, state: Array, row: Array, reading: float, noise: float, zero: Array, gain: Array
) -> tuple[float, float]:
    """Kalman's update for `reading = row @ state + v`. Sets `gain`; returns the innovation and its variance."""
    states = covariance.shape[0]
    combine(covariance, states, row, zero, gain)
    error, variance = reading - dot(row, state, states), noise + max(dot(row, gain, states), 0.0)
    add_outer(covariance, -1.0 / variance, gain, gain)
    for index in range(states):
        gain[index] /= variance
        state[index] += gain[index] * error
    return error, variance


@lean_kernel
def report(outputs: Array, state: Array, covariance: Array, zero: Array, scratch: Array, row: Array) -> None:
    """Write the outputs, and then their standard deviations, to a row of a result's table."""
    count, states = outputs.shape[0], covariance.shape[0]
    for output in range(count):
        combine(covariance, states, outputs[output], zero, scratch)
        row[output] = dot(outputs[output], state, states)
        row[count + output] = math.sqrt(max(dot(outputs[output], scratch, states), 0.0))
