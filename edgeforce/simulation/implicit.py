"""An implicit integrator for `mass u'' + damping u' + stiffness u + restoring(u, u') = load`.

It is Alexander's three-stage diagonally implicit Runge-Kutta method: third order, and L-stable, so modes and
dampers far too quick for the step die out instead of ringing. Newton's method solves each stage on a banded
symmetric matrix, kept as `band[i, k] = matrix[i, i + k]`.

A structure supplies an `inner` function `restoring(terms, u, v, du, dv, residual, band)`, which subtracts its
nonlinear forces from `residual` and adds `du` times their tangent stiffness and `dv` times their tangent damping
to `band`. Its own kernel passes that function to `integrate`; see `cubic_chain.py`.
"""

from typing import Any

import numba
import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner

MASS, DAMPING, STIFFNESS, TANGENT = BANDS = range(4)
U, V, A, U_KNOWN, V_KNOWN, RESIDUAL, FIRST_V, FIRST_A, SECOND_V, SECOND_A, U_START, V_START = ROWS = range(12)
_GAMMA = 0.435866521508459
_TIMES = (_GAMMA, (1 + _GAMMA) / 2, 1.0)
_FROM_FIRST = (0.0, (1 - _GAMMA) / 2, -(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4)
_FROM_SECOND = (0.0, 0.0, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4)
_TOLERANCE = 1e-7
_MAX_ITERATIONS = 200  # far from its root, Newton's method on a cubic gains only a third each time


def banded(matrix: Array, width: int) -> Array:
    """The `width` diagonals on and above the main one."""
    return np.column_stack([np.pad(np.diag(matrix, k), (0, min(k, len(matrix)))) for k in range(width)])


@inner
def _solve(band: Array, values: Array) -> None:
    """In place, by LDL'."""
    size, width = band.shape
    for i in range(size):
        inverse = 1.0 / band[i, 0]
        reach = min(width, size - i)
        for k in range(1, reach):
            factor, below = band[i, k] * inverse, np.uintp(i + k)
            for j in range(k, reach):
                band[below, np.uintp(j - k)] -= factor * band[i, j]
            values[below] -= factor * values[i]
            band[i, k] = factor
        values[i] *= inverse
    for i in range(size - 2, -1, -1):
        for k in range(1, min(width, size - i)):
            values[i] -= band[i, k] * values[np.uintp(i + k)]


@inner
def _linear_part(bands: Array, far_damping: Array, work: Array, step: float) -> None:
    """Take the linear forces at the acceleration in A from RESIDUAL, and start TANGENT with their derivative."""
    size, width = bands.shape[1], bands.shape[2]
    for i in range(size):
        work[V, i] = work[V_KNOWN, i] + step * work[A, i]
        work[U, i] = work[U_KNOWN, i] + step * work[V, i]
    for k in range(width):
        for i in range(size - k):
            j = np.uintp(i + k)
            m, c, s = bands[MASS, i, k], bands[DAMPING, i, k], bands[STIFFNESS, i, k]
            bands[TANGENT, i, k] = m + step * (c + step * s)
            work[RESIDUAL, i] -= m * work[A, j] + c * work[V, j] + s * work[U, j]
            if k:
                work[RESIDUAL, j] -= m * work[A, i] + c * work[V, i] + s * work[U, i]
    for j in range(far_damping.shape[0]):
        for i in range(size):
            work[RESIDUAL, i] -= far_damping[j, i] * work[V, j]


@numba.njit(inline="always")  # inlined as source, so that the caller can be cached despite `restoring`
def integrate(
    restoring: Any,
    terms: Any,
    bands: Array,
    far_damping: Array,
    work: Array,
    loads: Array,
    step: float,
    history: Array,
) -> bool:
    """Cross `loads (steps + 1, coordinates)`, writing `[u, v, a]` before each step to `history`.

    `far_damping` is the part of the damping matrix outside the band, or has no rows. False if a stage has no
    solution.
    """
    size, short = work.shape[1], _GAMMA * step
    for row in range(loads.shape[0] - 1):
        for i in range(size):
            history[row, 0, i] = work[U_START, i] = work[U, i]
            history[row, 1, i] = work[V_START, i] = work[V, i]
            history[row, 2, i] = work[A, i]
        for stage in range(3):
            first, second, time = step * _FROM_FIRST[stage], step * _FROM_SECOND[stage], _TIMES[stage]
            for i in range(size):
                work[U_KNOWN, i] = work[U_START, i] + first * work[FIRST_V, i] + second * work[SECOND_V, i]
                work[V_KNOWN, i] = work[V_START, i] + first * work[FIRST_A, i] + second * work[SECOND_A, i]
            solved = False
            for _ in range(_MAX_ITERATIONS):
                for i in range(size):
                    work[RESIDUAL, i] = loads[row, i] + time * (loads[row + 1, i] - loads[row, i])
                _linear_part(bands, far_damping, work, short)
                restoring(terms, work[U], work[V], short * short, short, work[RESIDUAL], bands[TANGENT])
                _solve(bands[TANGENT], work[RESIDUAL])
                change = scale = 0.0
                for i in range(size):
                    work[A, i] += work[RESIDUAL, i]
                    change += bands[MASS, i, 0] * work[RESIDUAL, i] ** 2
                    # The last term is for a structure at rest under load, whose acceleration is all rounding.
                    scale += bands[MASS, i, 0] * (work[A, i] ** 2 + (1e-6 * work[U, i] / short**2) ** 2)
                if change <= _TOLERANCE**2 * scale + 1e-200 < np.inf:
                    solved = True
                    break
            for i in range(size):
                solved &= bands[TANGENT, i, 0] > 0.0  # a root beyond a negative pivot is not a motion
            if not solved:
                return False
            for i in range(size):
                work[V, i] = work[V_KNOWN, i] + short * work[A, i]
                work[U, i] = work[U_KNOWN, i] + short * work[V, i]
                if stage < 2:
                    work[FIRST_V + 2 * stage, i], work[FIRST_A + 2 * stage, i] = work[V, i], work[A, i]
    return True
