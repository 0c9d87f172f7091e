"""One sample of the square-root filter. No covariance is ever formed.

A factor `F` stands for the covariance `F' F`. Its rows are whole vectors: the states' upper triangle, then the
outputs that the delay still holds back. What of those outputs' error no state shares is kept as a variance.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.nonlinear.feedback_kernels import FeedbackMap, carry
from edgeforce.estimators.nonlinear.stiffness_update import Springs, update_stiffness
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.linalg import dot
from edgeforce.numerics.simd import LANES, add, load, multiply_add, spread, store
from edgeforce.structures.terms import WIDEST_LOG

MEAN, OWN_VARIANCE, TALLY = MEMORY_ROWS = range(3)
HEAD, DEVIANCE, POWER = range(3)
INNOVATION, CORRECTION, REFLECTOR = SCRATCH_ROWS = range(3)
_NUDGE = 1e-150  # keeps what decays clear of subnormal numbers, on which processors crawl


class Settings(NamedTuple):
    sensor_offsets: Array
    sensor_factors: Array
    noise: Array
    """The triangular factor of the process noise."""
    initial: Array
    """Of the parameters, whose logarithms are the last states and the last outputs."""
    widest: Array
    """For each parameter, the variance of its logarithm beyond which it stops drifting."""
    extra_variance: Array
    """For each output, the error that the factor knows nothing of."""
    springs: Springs
    slots: int
    """The delay plus one."""
    pending_at: int
    tangents: int
    """This many rows of the factor go by the Jacobian; the rest by cubature."""
    faded: int
    """This many rows of the factor grow by `growth` at each sample."""
    growth: float
    innovation_scale: float


@lean_kernel
def triangularise(
    work: Array, top: int, left: int, count: int, dense: int, rows: int, reflector: Array
) -> None:
    """Householder's reflections of the rows from `top` to `rows`, which clear `count` columns from `left` below
    their diagonal. Rows from `dense` on must be an upper triangle in those columns already."""
    width = work.shape[1]
    for k in range(count):
        pivot, column, end = top + k, np.uintp(left + k), min(rows, dense + k + 1)
        squares = 0.0
        for row in range(np.uintp(pivot), np.uintp(end)):
            reflector[row] = work[row, column]
            squares += reflector[row] * reflector[row]
        diagonal = -math.copysign(math.sqrt(squares), reflector[pivot])
        if not squares < 1e-280:
            scale = spread(1.0 / (diagonal * reflector[pivot] - squares))
            reflector[pivot] -= diagonal
            for at in range((left + k) & -LANES, width, LANES):
                first = second = third = fourth = spread(0.0)
                whole = end - (end - pivot) % 4
                for row in range(pivot, whole, 4):
                    cell, index = row * width + at, np.uintp(row)
                    first = multiply_add(spread(reflector[index]), load(work, cell), first)
                    second = multiply_add(
                        spread(reflector[index + np.uintp(1)]), load(work, cell + width), second
                    )
                    third = multiply_add(
                        spread(reflector[index + np.uintp(2)]), load(work, cell + 2 * width), third
                    )
                    fourth = multiply_add(
                        spread(reflector[index + np.uintp(3)]), load(work, cell + 3 * width), fourth
                    )
                for row in range(whole, end):
                    first = multiply_add(
                        spread(reflector[np.uintp(row)]), load(work, row * width + at), first
                    )
                first = multiply_add(scale, add(add(first, second), add(third, fourth)), spread(0.0))
                for row in range(pivot, end):
                    cell = row * width + at
                    store(work, cell, multiply_add(spread(reflector[np.uintp(row)]), first, load(work, cell)))
        for row in range(np.uintp(pivot), np.uintp(end)):
            work[row, column] = 0.0
        work[pivot, column] = diagonal


@lean_kernel
def _move(source: Array, target: Array, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


@lean_kernel
def _store_factor(
    work: Array, top: int, rows: int, left: int, states: int, factor: Array, own_variance: Array
) -> None:
    """Take the new factor from `work`. The rows below it belong to the waiting outputs alone."""
    width = factor.shape[1]
    for row in range(states):
        _move(work[top + row, left:], factor[row], width)
    for row in range(top + states, rows):
        rest = work[row, left:]
        for at in range(0, width, LANES):
            store(own_variance, at, multiply_add(load(rest, at), load(rest, at), load(own_variance, at)))


@inner
def _measurement_update(
    observe: FeedbackMap,
    settings: Settings,
    factor: Array,
    memory: Array,
    work: Array,
    scratch: Array,
    sample: Array,
) -> tuple[int, int, float, float, float]:
    """The measurement update, up to the point where the sample can be judged. Changes no lasting state.

    Leaves the innovations' factor and the gain in the first rows of `work`. Returns the rows in use, the
    sensors present, the normalised innovation, the logarithm of the determinant of its covariance, and the sum
    of the scaled readings' squares.
    """
    sensors, states, outputs = sample.size, settings.noise.shape[0], settings.extra_variance.size
    left = work.shape[1] - factor.shape[1]
    slot = left + settings.pending_at + int(memory[TALLY, HEAD]) * outputs
    dense, points = carry(observe, memory[MEAN], factor, settings.tangents), observe.points
    work[: dense + sensors] = 0.0
    for row in range(dense):
        if row < states:
            _move(factor[row], work[row, left:], factor.shape[1])
        _move(points[1 + row], work[row], sensors)
        _move(points[1 + row, sensors:], work[row, slot:], outputs)
    present, innovation, volume, power, correction = 0, 0.0, 0.0, 0.0, scratch[CORRECTION]
    _move(memory[MEAN], correction[left:], factor.shape[1])
    _move(points[0, sensors:], correction[slot:], outputs)
    for sensor in range(sensors):
        work[dense + sensor, sensor], error = 1.0, 0.0
        if abs(sample[sensor]) < LARGEST_READING:
            present += 1
            error = (sample[sensor] - settings.sensor_offsets[sensor]) * settings.sensor_factors[sensor]
            power += error * error
            error -= points[0, sensor]
            volume -= 2.0 * math.log(abs(settings.sensor_factors[sensor]))
        else:
            work[:dense, sensor] = 0.0
        scratch[INNOVATION, sensor], correction[sensor] = error, -error
    triangularise(work, 0, 0, sensors, dense, dense + sensors, scratch[REFLECTOR])
    for sensor in range(sensors):
        # One step of forward substitution, which also moves the mean by this sensor's share.
        whitened = -correction[sensor] / work[sensor, sensor]
        for at in range(0, work.shape[1], LANES):
            store(
                correction, at, multiply_add(spread(whitened), load(work[sensor], at), load(correction, at))
            )
        innovation += whitened * whitened
        volume += 2.0 * math.log(abs(work[sensor, sensor]))
    return dense + sensors, present, innovation * settings.innovation_scale, volume, power


@inner
def _variance(factor: Array, rows: int, column: int) -> float:
    total = 0.0
    for row in range(rows):
        total += factor[row, column] ** 2
    return total


@inner
def _report(settings: Settings, factor: Array, memory: Array, row: Array) -> None:
    """Write the oldest waiting outputs, and free their slot for the next sample."""
    outputs, states = settings.extra_variance.size, settings.noise.shape[0]
    head = (int(memory[TALLY, HEAD]) + 1) % settings.slots
    memory[TALLY, HEAD] = head
    for output in range(outputs):
        column, parameter = (
            settings.pending_at + head * outputs + output,
            output - outputs + settings.initial.size,
        )
        value = memory[MEAN, column]
        std = math.sqrt(
            _variance(factor, states, column) + memory[OWN_VARIANCE, column] + settings.extra_variance[output]
        )
        if parameter >= 0:
            value = settings.initial[parameter] * math.exp(min(max(value, -WIDEST_LOG), WIDEST_LOG))
            std *= value
        row[output], row[outputs + output] = value, std
        memory[OWN_VARIANCE, column] = 0.0
        factor[:, column] = 0.0


@inner
def _predict(
    step: FeedbackMap, settings: Settings, factor: Array, memory: Array, work: Array, scratch: Array
) -> None:
    states, pending_at, parameters = settings.noise.shape[0], settings.pending_at, settings.initial.size
    left = work.shape[1] - factor.shape[1]
    for state in range(states - parameters, states):
        memory[MEAN, state] = min(max(memory[MEAN, state], -WIDEST_LOG), WIDEST_LOG)
    update_stiffness(settings.springs, memory[MEAN], factor)
    dense = carry(step, memory[MEAN], factor, settings.tangents)
    work[: dense + states] = 0.0
    for row in range(dense):
        _move(step.points[1 + row], work[row, left:], states)
    for state in range(states):
        memory[MEAN, state] = step.points[0, state] + _NUDGE
        _move(factor[state, pending_at:], work[state, left + pending_at :], factor.shape[1] - pending_at)
        parameter = state - states + parameters
        if parameter < 0 or _variance(factor, states, state) < settings.widest[parameter]:
            _move(settings.noise[state], work[dense + state, left:], states)
    triangularise(work, 0, left, states, dense, dense + states, scratch[REFLECTOR])
    _store_factor(work, 0, dense + states, left, states, factor, memory[OWN_VARIANCE])
    for row in range(settings.faded):
        # Fading stops once the force is as uncertain as its prior, which has unit variance.
        growth = max(
            1.0, min(settings.growth, 1.0 / math.sqrt(dot(factor[row], factor[row], settings.faded)))
        )
        for state in range(states):
            factor[row, state] *= growth
        # The growth is new noise, of which the waiting outputs share nothing.
        for column in range(pending_at, factor.shape[1]):
            memory[OWN_VARIANCE, column] += factor[row, column] ** 2 * (1.0 - growth**-2)
            factor[row, column] /= growth


@lean_kernel
def run(
    observe: FeedbackMap,
    step: FeedbackMap,
    settings: Settings,
    factor: Array,
    memory: Array,
    work: Array,
    scratch: Array,
    guard: Array,
    samples: Array,
    table: Array,
) -> int:
    """Between samples, `factor` and `memory` hold the prediction for the next one."""
    sensors, states, left = samples.shape[1], settings.noise.shape[0], work.shape[1] - factor.shape[1]
    for index in range(samples.shape[0]):
        rows, present, innovation, volume, power = _measurement_update(
            observe, settings, factor, memory, work, scratch, samples[index]
        )
        if is_suspect(guard, innovation, present):
            return index
        memory[TALLY, DEVIANCE] += innovation + volume
        memory[TALLY, POWER] += power
        _move(scratch[CORRECTION, left:], memory[MEAN], factor.shape[1])
        triangularise(work, sensors, left, states, rows, rows, scratch[REFLECTOR])
        _store_factor(work, sensors, rows, left, states, factor, memory[OWN_VARIANCE])
        _report(settings, factor, memory, table[index])
        if close_row(guard, table, index, innovation, present, sensors):
            return index + 1
        _predict(step, settings, factor, memory, work, scratch)
    return samples.shape[0]
