"""An implicit integrator for `mass u'' + damping u' + stiffness u + restoring(u, u') = load`.

It is Alexander's three-stage diagonally implicit Runge-Kutta method: third order, and L-stable, so modes and
dampers far too quick for the step die out instead of ringing. Newton's method solves each stage on a banded
symmetric matrix, kept as `band[i, k] = matrix[i, i + k]`.

With the step h, stage i finds the acceleration a_i that satisfies the equation of motion at the time t + c_i h, where

    v_i = v + h (sum over j < i of A_ij a_j) + GAMMA h a_i
    u_i = u + h (sum over j < i of A_ij v_j) + GAMMA h v_i

The third stage is the new state. Newton's matrix is mass + GAMMA h damping + (GAMMA h)^2 stiffness, where the
damping and the stiffness include the slopes of the restoring forces.

R. Alexander, "Diagonally implicit Runge-Kutta methods for stiff O.D.E.'s", SIAM J. Numer. Anal. 14 (1977).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.structures.laws import apply_laws
from edgeforce.structures.terms import MOST_PARTNERS, PARTNERS, Laws, Terms

# The matrices in `bands`.
MASS = 0
DAMPING = 1
STIFFNESS = 2
TANGENT = 3  # Newton's matrix, and then its factors

GAMMA = 0.435866521508459
"""The root of x^3 - 3 x^2 + 3 x / 2 - 1 / 6 that makes the method L-stable."""
_TIMES = (GAMMA, (1 + GAMMA) / 2, 1.0)
"""c_i of each stage."""
_FROM_FIRST = (0.0, (1 - GAMMA) / 2, -(6 * GAMMA**2 - 16 * GAMMA + 1) / 4)
"""A_i1 of each stage."""
_FROM_SECOND = (0.0, 0.0, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4)
"""A_i2 of each stage."""
_TOLERANCE = 1e-7
"""Newton's method stops when the acceleration changes by less than this fraction: far below any sensor's noise."""
_MAX_ITERATIONS = 200
"""Far from its root, Newton's method on a cubic gains only a third each time."""


class Motion(NamedTuple):
    """The integrator's state and its working memory. The last axis of each array is the coordinates."""

    u: Array
    """The displacement."""
    v: Array
    """The velocity."""
    a: Array
    """The acceleration."""
    start_u: Array
    """The displacement at the start of the step."""
    start_v: Array
    known_u: Array
    """The part of a stage's displacement that comes from the start and from the earlier stages."""
    known_v: Array
    stage_v: Array
    """(2, coordinates): the velocity in the first two stages."""
    stage_a: Array
    residual: Array
    """The force that is out of balance; after `_solve`, the correction to the acceleration."""


def at_rest(size: int) -> Motion:
    return Motion._make(np.zeros((2, size) if name.startswith("stage") else size) for name in Motion._fields)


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
    """Solve `band x = values` by the factorisation L D L'. `values` becomes x, and `band` the factors."""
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
def _linear_part(bands: Array, far_damping: Array, motion: Motion, step: float) -> None:
    """Take the linear forces at the present acceleration from the residual, and start TANGENT with their derivative."""
    size, width = bands.shape[1], bands.shape[2]
    for i in range(size):
        motion.v[i] = motion.known_v[i] + step * motion.a[i]
        motion.u[i] = motion.known_u[i] + step * motion.v[i]
    for k in range(width):
        for i in range(size - k):
            j = np.uintp(i + k)
            m, c, s = bands[MASS, i, k], bands[DAMPING, i, k], bands[STIFFNESS, i, k]
            bands[TANGENT, i, k] = m + step * (c + step * s)
            motion.residual[i] -= m * motion.a[j] + c * motion.v[j] + s * motion.u[j]
            if k:
                motion.residual[j] -= m * motion.a[i] + c * motion.v[i] + s * motion.u[i]
    for far in range(far_damping.shape[0]):
        for i in range(size):
            motion.residual[i] -= far_damping[far, i] * motion.v[far]


@inner
def _restoring(terms: BandedTerms, motion: Motion, step: float, band: Array) -> None:
    """Take the terms' forces from the residual, and add their derivative by the acceleration to `band`."""
    count, width = terms.rows.shape
    for term in range(count):
        reading, first = 0.0, terms.first[term]
        for k in range(np.uintp(width)):
            value = motion.v[first + k] if terms.reads_velocity[term] else motion.u[first + k]
            reading += terms.rows[term, k] * value
        terms.readings[term] = reading
    apply_laws(terms.laws, terms.readings, terms.forces, terms.slopes)
    for term in range(count):
        first = terms.first[term]
        for k in range(np.uintp(width)):
            motion.residual[first + k] -= terms.rows[term, k] * terms.forces[term]
        for slot in range(MOST_PARTNERS):
            if terms.slopes[term, slot] == 0.0:
                continue
            partner = np.uintp(terms.laws.wiring[term, PARTNERS + slot])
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
    motion: Motion,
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
    size, short = motion.u.shape[0], GAMMA * step
    for row in range(loads.shape[0] - 1):
        for i in range(size):
            history[row, i] = motion.start_u[i] = motion.u[i]
            history[row, size + i] = motion.start_v[i] = motion.v[i]
            history[row, 2 * size + i] = motion.a[i]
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
                motion.known_u[i] = (
                    motion.start_u[i] + first * motion.stage_v[0, i] + second * motion.stage_v[1, i]
                )
                motion.known_v[i] = (
                    motion.start_v[i] + first * motion.stage_a[0, i] + second * motion.stage_a[1, i]
                )
            solved = False
            for _ in range(_MAX_ITERATIONS):
                for i in range(size):
                    motion.residual[i] = loads[row, i] + time * (loads[row + 1, i] - loads[row, i])
                _linear_part(bands, far_damping, motion, short)
                _restoring(terms, motion, short, bands[TANGENT])
                _solve(bands[TANGENT], motion.residual)
                change = scale = 0.0
                for i in range(size):
                    motion.a[i] += motion.residual[i]
                    change += bands[MASS, i, 0] * motion.residual[i] ** 2
                    # The last term is for a structure at rest under load, whose acceleration is all rounding.
                    scale += bands[MASS, i, 0] * (motion.a[i] ** 2 + (1e-6 * motion.u[i] / short**2) ** 2)
                if change <= _TOLERANCE**2 * scale + 1e-200 < np.inf:
                    solved = True
                    break
            for i in range(size):
                solved &= bands[TANGENT, i, 0] > 0.0  # a root beyond a negative pivot is not a motion
            if not solved:
                return False
            for i in range(size):
                motion.v[i] = motion.known_v[i] + short * motion.a[i]
                motion.u[i] = motion.known_u[i] + short * motion.v[i]
                if stage < 2:
                    motion.stage_v[stage, i], motion.stage_a[stage, i] = motion.v[i], motion.a[i]
    return True
