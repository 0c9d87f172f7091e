"""Many copies of a chain stepped at once, in time proportional to its length.

The two-stage, L-stable SDIRK rule copes with stiff cubic dampers. Each stage is solved by Newton's method, whose
matrix is tridiagonal. The copies lie side by side, so that every inner loop is a vector operation.
"""

import math

import numpy as np

from edgeforce.estimators.guard import close_row, is_suspect
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.simd import LANES, add, load, multiply_add, spread, store
from edgeforce.numerics.simd_arithmetic import divide, multiply, subtract

SPRING, DAMPER, CUBIC_SPRING, CUBIC_DAMPER, MASS, DRAG = LINK_ROWS = range(6)
COPIES = 32
_X, _V, _STAGE, _LOAD, _PULL, _SLOPE, _RATIO, _STEP = WORK_ROWS = range(8)
_GAMMA = 1 - math.sqrt(0.5)
_MOST_ITERATIONS = 60  # far from its root, Newton's method on a cubic gains only a third each time


@lean_kernel
def _solve_stage(links: Array, work: Array, short: float, tolerance: float) -> None:
    """For the velocities `_STAGE`, from `m (V - v) = short (load - links' forces at x + short V)`.

    Row 0 of each array is the first wall and the last row the second; link `j` joins rows `j` and `j + 1`.
    """
    masses, length = work.shape[1] - 2, work.shape[1] * COPIES
    x, v, stage, push = _X * length, _V * length, _STAGE * length, _LOAD * length
    ratio, step, shorts, zero, one = _RATIO * length, _STEP * length, spread(short), spread(0.0), spread(1.0)
    for _ in range(_MOST_ITERATIONS):
        for j in range(masses + 1):
            k, c = spread(short * links[SPRING, j]), spread(short * links[DAMPER, j])
            k3, c3 = spread(short * links[CUBIC_SPRING, j]), spread(short * links[CUBIC_DAMPER, j])
            mass = links[MASS, j - 1]
            inertia, dragged = spread(mass), spread(mass + short * links[DRAG, j - 1])
            for at in range(j * COPIES, (j + 1) * COPIES, LANES):
                velocity = load(work, stage + at)
                rate = subtract(load(work, stage + at + COPIES), velocity)
                stretch = multiply_add(
                    shorts, rate, subtract(load(work, x + at + COPIES), load(work, x + at))
                )
                by_stretch, by_rate = (
                    multiply(k3, multiply(stretch, stretch)),
                    multiply(c3, multiply(rate, rate)),
                )
                pull = multiply_add(add(k, by_stretch), stretch, multiply(add(c, by_rate), rate))
                slope = multiply_add(
                    shorts, multiply_add(spread(3.0), by_stretch, k), multiply_add(spread(3.0), by_rate, c)
                )
                if j:  # eliminate this mass, which lies between the last link and this one
                    left, last = (
                        load(work, _SLOPE * length + at % COPIES),
                        load(work, _PULL * length + at % COPIES),
                    )
                    inverse = divide(
                        one,
                        multiply_add(
                            left, subtract(one, load(work, ratio + at - COPIES)), add(dragged, slope)
                        ),
                    )
                    misfit = multiply_add(shorts, load(work, push + at), subtract(pull, last))
                    misfit = subtract(
                        multiply_add(inertia, load(work, v + at), misfit), multiply(dragged, velocity)
                    )
                    store(work, ratio + at, multiply(slope, inverse))
                    store(
                        work,
                        step + at,
                        multiply(multiply_add(left, load(work, step + at - COPIES), misfit), inverse),
                    )
                store(work, _SLOPE * length + at % COPIES, slope)
                store(work, _PULL * length + at % COPIES, pull)
        squares = zero
        for at in range((masses + 1) * COPIES - LANES, COPIES - LANES, -LANES):
            change = multiply_add(
                load(work, ratio + at), load(work, step + at + COPIES), load(work, step + at)
            )
            store(work, step + at, change)
            store(work, stage + at, add(load(work, stage + at), change))
            squares = multiply_add(change, change, squares)
        store(work, _PULL * length, squares)
        unsettled = False
        for lane in range(LANES):
            unsettled |= work[_PULL, 0, lane] > tolerance**2
        if not unsettled:
            return


@lean_kernel
def step_copies(
    links: Array,
    loads: Array,
    motion: Array,
    forces: Array,
    work: Array,
    interval: float,
    substeps: int,
    tolerance: float,
) -> None:
    """Take `motion`, `(2 masses, copies)` of displacements and then velocities, through one sample in place.

    `forces` is `(2, forces, copies)`, at the sample's start and end; `loads` is `(masses, forces)`.
    The copies of a block of `COPIES` take the same iterations, so their differences are smooth.
    """
    masses, short = loads.shape[0], _GAMMA * interval / substeps
    x, v, stage, push = work[_X], work[_V], work[_STAGE], work[_LOAD]
    for first in range(0, motion.shape[1], COPIES):
        base = np.uintp(first)
        for i in range(masses):
            for n in range(np.uintp(COPIES)):
                x[i + 1, n] = motion[i, base + n]
                v[i + 1, n] = stage[i + 1, n] = motion[masses + i, base + n]
        for count in range(2 * substeps):
            share = (count // 2 + (1.0 if count % 2 else _GAMMA)) / substeps
            for i in range(masses):
                is_first = True
                for force in range(loads.shape[1]):
                    if loads[i, force]:
                        for n in range(np.uintp(COPIES)):
                            now = (1 - share) * forces[0, force, base + n] + share * forces[
                                1, force, base + n
                            ]
                            push[i + 1, n] = loads[i, force] * now + (0.0 if is_first else push[i + 1, n])
                        is_first = False
            _solve_stage(links, work, short, tolerance)
            # The first stage's slope is carried on to where the second starts; the second ends the substep.
            reach = 1.0 if count % 2 else (1 - _GAMMA) / _GAMMA
            for i in range(1, masses + 1):
                for n in range(COPIES):
                    x[i, n] += reach * short * stage[i, n]
                    v[i, n] += reach * (stage[i, n] - v[i, n]) + 1e-150  # never subnormal
                    stage[i, n] = v[i, n]
        for i in range(masses):
            for n in range(np.uintp(COPIES)):
                motion[i, base + n], motion[masses + i, base + n] = x[i + 1, n], v[i + 1, n]


@lean_kernel
def accelerate(links: Array, loads: Array, motion: Array, forces: Array, accelerations: Array) -> None:
    """Set `(masses, copies)` from `motion` and the forces `(forces, copies)`."""
    masses, copies = accelerations.shape
    for i in range(masses):
        for n in range(copies):
            accelerations[i, n] = -links[DRAG, i] / links[MASS, i] * motion[masses + i, n]
        for force in range(loads.shape[1]):
            if loads[i, force]:
                for n in range(copies):
                    accelerations[i, n] += loads[i, force] / links[MASS, i] * forces[force, n]
    for j in range(masses + 1):
        k, c, k3, c3 = links[SPRING, j], links[DAMPER, j], links[CUBIC_SPRING, j], links[CUBIC_DAMPER, j]
        left, right = max(j - 1, 0), min(j, masses - 1)
        has_left, has_right = 1.0 * (j > 0), 1.0 * (j < masses)  # a wall neither moves nor yields
        to_left, to_right = has_left / links[MASS, left], has_right / links[MASS, right]
        for n in range(copies):
            stretch = has_right * motion[right, n] - has_left * motion[left, n]
            rate = has_right * motion[masses + right, n] - has_left * motion[masses + left, n]
            pull = (k + k3 * stretch * stretch) * stretch + (c + c3 * rate * rate) * rate
            accelerations[left, n] += to_left * pull
            accelerations[right, n] -= to_right * pull


@lean_kernel
def suspects(guard: Array, nis: float, present: int) -> bool:
    return is_suspect(guard, nis, present)


@lean_kernel
def closes(guard: Array, table: Array, row: int, nis: float, present: int, sensors: int) -> bool:
    return close_row(guard, table, row, nis, present, sensors)
