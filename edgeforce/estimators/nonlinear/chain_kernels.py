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

COPIES = 32  # that are stepped together: four vectors, so that no operation waits for the one before it

# The rows of `links`, in SI units. The first four have a value for each link, and the others for each mass.
SPRING = 0
DAMPER = 1
CUBIC_SPRING = 2
CUBIC_DAMPER = 3
MASS = 4
DRAG = 5  # a damper to the ground: the part of Rayleigh damping that follows the mass
LINK_ROWS = 6  # their number

# The planes of `work`. Each is `(masses + 2, COPIES)`.
_X = 0  # displacements
_V = 1  # velocities
_STAGE = 2  # the stage's velocities, which are the unknowns
_LOAD = 3  # external forces
_TENSION = 4  # in its first row: the last link's force, times the stage's length
_SLOPE = 5  # in its first row: the derivative of that with respect to the link's rate
_RATIO = 6  # the elimination's factor on the next mass's step
_STEP = 7  # Newton's step
WORK_ROWS = 8  # their number

_GAMMA = 1 - math.sqrt(0.5)  # a stage's length, as a fraction of the substep; this value gives second order
_MOST_ITERATIONS = 60  # far from its root, Newton's method on a cubic gains only a third each time


@lean_kernel
def _solve_stage(links: Array, work: Array, stage_time: float, tolerance: float) -> None:
    """Solve `m (V - v) = stage_time (load - links' forces at x + stage_time V)` for the velocities `V`.

    Row 0 of each array is the first wall and the last row the second; link `j` joins rows `j` and `j + 1`.
    For a link with the stretch `s` and the rate `r`:

        tension = stage_time ((k + k3 s^2) s + (c + c3 r^2) r)
        slope   = stage_time (stage_time (k + 3 k3 s^2) + c + 3 c3 r^2)

    Newton's step `d` solves a tridiagonal system, with `dragged = m + stage_time drag`:

        (dragged + slope[j-1] + slope[j]) d[j] - slope[j-1] d[j-1] - slope[j] d[j+1]
            = m v - dragged V + stage_time load + tension[j] - tension[j-1]

    The first loop is the forward elimination of the Thomas algorithm, and the second its back substitution.
    """
    masses, length = work.shape[1] - 2, work.shape[1] * COPIES
    # Where each plane starts in `work`.
    x, v, stage, external = _X * length, _V * length, _STAGE * length, _LOAD * length
    ratio, step = _RATIO * length, _STEP * length
    stage_times, zero, one = spread(stage_time), spread(0.0), spread(1.0)
    for _ in range(_MOST_ITERATIONS):
        for j in range(masses + 1):
            k, c = spread(stage_time * links[SPRING, j]), spread(stage_time * links[DAMPER, j])
            k3, c3 = spread(stage_time * links[CUBIC_SPRING, j]), spread(stage_time * links[CUBIC_DAMPER, j])
            mass = links[MASS, j - 1]
            inertia, dragged = spread(mass), spread(mass + stage_time * links[DRAG, j - 1])
            for at in range(j * COPIES, (j + 1) * COPIES, LANES):
                velocity = load(work, stage + at)
                rate = subtract(load(work, stage + at + COPIES), velocity)
                stretch = multiply_add(
                    stage_times, rate, subtract(load(work, x + at + COPIES), load(work, x + at))
                )
                by_stretch = multiply(k3, multiply(stretch, stretch))
                by_rate = multiply(c3, multiply(rate, rate))
                tension = multiply_add(add(k, by_stretch), stretch, multiply(add(c, by_rate), rate))
                slope = multiply_add(
                    stage_times,
                    multiply_add(spread(3.0), by_stretch, k),
                    multiply_add(spread(3.0), by_rate, c),
                )
                if j:  # eliminate this mass, which lies between the last link and this one
                    left = load(work, _SLOPE * length + at % COPIES)
                    last = load(work, _TENSION * length + at % COPIES)
                    not_eliminated = subtract(one, load(work, ratio + at - COPIES))
                    inverse = divide(one, multiply_add(left, not_eliminated, add(dragged, slope)))
                    residual = multiply_add(stage_times, load(work, external + at), subtract(tension, last))
                    residual = subtract(
                        multiply_add(inertia, load(work, v + at), residual), multiply(dragged, velocity)
                    )
                    store(work, ratio + at, multiply(slope, inverse))
                    residual = multiply_add(left, load(work, step + at - COPIES), residual)
                    store(work, step + at, multiply(residual, inverse))
                store(work, _SLOPE * length + at % COPIES, slope)
                store(work, _TENSION * length + at % COPIES, tension)
        squares = zero
        for at in range((masses + 1) * COPIES - LANES, COPIES - LANES, -LANES):
            change = multiply_add(
                load(work, ratio + at), load(work, step + at + COPIES), load(work, step + at)
            )
            store(work, step + at, change)
            store(work, stage + at, add(load(work, stage + at), change))
            squares = multiply_add(change, change, squares)
        store(work, _TENSION * length, squares)
        unsettled = False
        for lane in range(LANES):
            unsettled |= work[_TENSION, 0, lane] > tolerance**2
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
    masses, stage_time = loads.shape[0], _GAMMA * interval / substeps
    x, v, stage, external = work[_X], work[_V], work[_STAGE], work[_LOAD]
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
                            at_start, at_end = forces[0, force, base + n], forces[1, force, base + n]
                            now = (1 - share) * at_start + share * at_end
                            external[i + 1, n] = loads[i, force] * now + (
                                0.0 if is_first else external[i + 1, n]
                            )
                        is_first = False
            _solve_stage(links, work, stage_time, tolerance)
            # The first stage's slope is carried on to where the second starts; the second ends the substep.
            reach = 1.0 if count % 2 else (1 - _GAMMA) / _GAMMA
            for i in range(1, masses + 1):
                for n in range(COPIES):
                    x[i, n] += reach * stage_time * stage[i, n]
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
            tension = (k + k3 * stretch * stretch) * stretch + (c + c3 * rate * rate) * rate
            accelerations[left, n] += to_left * tension
            accelerations[right, n] -= to_right * tension


@lean_kernel
def suspects(guard: Array, nis: float, present: int) -> bool:
    """`is_suspect`, for a caller in Python."""
    return is_suspect(guard, nis, present)


@lean_kernel
def closes(guard: Array, table: Array, row: int, nis: float, present: int, sensors: int) -> bool:
    """`close_row`, for a caller in Python."""
    return close_row(guard, table, row, nis, present, sensors)
