"""An implicit integrator for `mass u'' + damping u' + stiffness u + restoring(u, u') = load`.

It is Alexander's three-stage diagonally implicit Runge-Kutta method: third order, and L-stable, so modes and
dampers far too quick for the step die out instead of ringing. Newton's method solves each stage on a banded
symmetric matrix, kept as `band[i, k] = matrix[i, i + k]`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.structures.laws import apply_laws
from edgeforce.structures.terms import MOST_PARTNERS, PARTNERS, Laws, Terms

MASS, DAMPING, STIFFNESS, TANGENT = BANDS = range(4)
U, V, A, U_KNOWN, V_KNOWN, RESIDUAL, FIRST_V, FIRST_A, SECOND_V, SECOND_A, U_START, V_START = ROWS = range(12)
GAMMA = 0.435866521508459
_TIMES = (GAMMA, (1 + GAMMA) / 2, 1.0)
_FROM_FIRST = (0.0, (1 - GAMMA) / 2, -(6 * GAMMA**2 - 16 * GAMMA + 1) / 4)
_FROM_SECOND = (0.0, 0.0, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4)
_TOLERANCE = 1e-7
_MAX_ITERATIONS = 200  # far from its root, Newton's method on a cubic gains only a third each time


def banded(matrix: Array, width: int) -> Array:
    """The `width` diagonals on and above the main one."""
    return np.column_stack([np.pad(np.diag(matrix, k), (0, min(k, len(matrix)))) for k in range(width)])


class BandedTerms(NamedTuple):
    """Each term's row is `rows[term]` from the coordinate `first[term]` on, which partners share."""

    laws: Laws
    first: NDArray[np.uintp]
    rows: Array
    reads_velocity: NDArray[np.bool_]
    readings: Array
    forces: Array
    slopes: Array


def banded_terms(terms: Terms) -> BandedTerms:
    members, count, size = terms.members, len(terms), len(terms.assembly.mass)
    touched = [np.flatnonzero(sum(np.abs(members[other].row) for other in term.partners)) for term in members]
    touched = [places if len(places) else np.zeros(1, int) for places in touched]  # on a support
    width = max((places[-1] - places[0] + 1 for places in touched), default=1)
    first = np.array([min(places[0], size - width) for places in touched], dtype=np.uintp)
    rows = np.array([term.row[at:][:width] for term, at in zip(members, first, strict=True)])
    reads_velocity = np.array([term.reads[1] > 0 for term in members], dtype=bool)
    scratch = np.zeros(count), np.zeros(count), np.zeros((count, MOST_PARTNERS))
    return BandedTerms(terms.laws(), first, rows.reshape(count, width), reads_velocity, *scratch)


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
    for far in range(far_damping.shape[0]):
        for i in range(size):
            work[RESIDUAL, i] -= far_damping[far, i] * work[V, far]


@inner
def _restoring(terms: BandedTerms, work: Array, step: float, band: Array) -> None:
    """Take the terms' forces from RESIDUAL, and add their derivative by the acceleration to `band`."""
    count, width = terms.rows.shape
    for term in range(count):
        motion, reading = V if terms.reads_velocity[term] else U, 0.0
        first = terms.first[term]
        for k in range(np.uintp(width)):
            reading += terms.rows[term, k] * work[motion, first + k]
        terms.readings[term] = reading
    apply_laws(terms.laws, terms.readings, terms.forces, terms.slopes)
    for term in range(count):
        first = terms.first[term]
        for k in range(np.uintp(width)):
            work[RESIDUAL, first + k] -= terms.rows[term, k] * terms.forces[term]
        for slot in range(MOST_PARTNERS):
            if terms.slopes[term, slot] == 0.0:
                continue
            partner = np.uintp(terms.laws[0][term, PARTNERS + slot])
            slope = terms.slopes[term, slot] * (step if terms.reads_velocity[partner] else step * step)
            for k in range(np.uintp(width)):
                for j in range(k, np.uintp(width)):
                    band[first + k, j - k] += slope * terms.rows[term, k] * terms.rows[partner, j]


@lean_kernel
def integrate(
    terms: BandedTerms,
    bands: Array,
    far_damping: Array,
    parts: Array,
    work: Array,
    loads: Array,
    growth: Array,
    step: float,
    history: Array,
) -> bool:
    """Cross `loads (steps + 1, coordinates)`, writing `[u, v, a]` before each step to a row of `history`, and
    then as many of the terms' forces as fit.

    `far_damping` is the part of the damping matrix outside the band, or has no rows. Before each step, `bands`
    gains `growth[step] @ parts`. False if a stage has no solution.
    """
    size, short = work.shape[1], GAMMA * step
    for row in range(loads.shape[0] - 1):
        for i in range(size):
            history[row, i] = work[U_START, i] = work[U, i]
            history[row, size + i] = work[V_START, i] = work[V, i]
            history[row, 2 * size + i] = work[A, i]
        for term in range(history.shape[1] - 3 * size):
            history[row, 3 * size + term] = terms.forces[term]
        for part in range(parts.shape[0]):
            if growth[row, part] != 0.0:
                for matrix in range(TANGENT):
                    for i in range(size):
                        for k in range(bands.shape[2]):
                            bands[matrix, i, k] += growth[row, part] * parts[part, matrix, i, k]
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
                _restoring(terms, work, short, bands[TANGENT])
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
