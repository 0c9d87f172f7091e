"""One sample of the square-root filter. No covariance is ever formed.

A factor `F` stands for the covariance `F' F`. Its columns are the states, and then the outputs that the delay still
holds back ("pending"). The states' part is an upper triangle. The part of a pending output's error that is
independent of the states is kept apart, as a variance.

Both updates stack rows whose `rows' rows` is the wanted covariance, and make them triangular by reflections.
With `H` the linearised observation, `A` the linearised step, and `Q' Q` the process noise:

    measurement:   | F H'  F |   ->   | S  G  |        S' S is the innovation's covariance
                   |  I    0 |        | 0  F+ |        mean += G' S'^-1 innovation

    time:          | F+ A' |     ->   | F |
                   |   Q   |          | 0 |

Cubature adds further rows, for the curvature of the model. See `feedback_kernels.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.nonlinear.feedback_kernels import FeedbackMap, carry
from edgeforce.estimators.nonlinear.stiffness_update import Springs, update_stiffness
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.fields import Fields, viewer
from edgeforce.numerics.linalg import dot
from edgeforce.numerics.simd import LANES, add, load, multiply_add, spread, store
from edgeforce.structures.terms import WIDEST_LOG

_NUDGE = 1e-150  # keeps what decays clear of subnormal numbers, on which processors are slow
_NO_COLUMN = 1e-280  # a column with a smaller sum of squares is zero: a reflection would overflow


class Totals(Fields):
    newest_slot: int  # of the ring of pending outputs: the next sample's go here
    deviance: float  # minus twice the log-likelihood, since the start
    power: float  # the sum of the scaled readings' squares; "ekf" clears it after each window


totals_at = viewer(Totals)


class State(NamedTuple):
    """Between samples, the prediction for the next one."""

    factor: Array
    mean: Array
    independent_variance: Array
    """For each column of a pending output."""
    totals: Array
    """A `Totals`."""


class Scratch(NamedTuple):
    work: Array
    """The stacked rows. Its columns are the sensors, padded to whole vectors, and then those of the factor."""
    innovation: Array
    correction: Array
    """With the columns of `work`. After the measurement update it holds the filtered mean."""
    reflector: Array


class Settings(NamedTuple):
    sensor_offsets: Array
    sensor_factors: Array
    noise: Array
    """The triangular factor of the process noise."""
    initial: Array
    """The initial values of the parameters, whose logarithms are the last states and the last outputs."""
    widest: Array
    """For each parameter, the variance of its logarithm beyond which it stops drifting."""
    extra_variance: Array
    """For each output, the variance of the error that is not in the factor."""
    springs: Springs
    slots: int
    """The delay plus one."""
    pending_at: int
    """The first column of the pending outputs."""
    tangents: int
    """This many rows of the factor go by the Jacobian; the rest by cubature."""
    faded: int
    """This many rows of the factor grow by `growth` at each sample."""
    growth: float
    innovation_scale: float
    """The NIS is multiplied by this."""


@lean_kernel
def triangularise(
    work: Array, top: int, left: int, count: int, dense: int, rows: int, reflector: Array
) -> None:
    """Householder's reflections of the rows from `top` to `rows`, which clear `count` columns from `left` below
    their diagonal. Rows from `dense` on must be an upper triangle in those columns already.

    For a column `x`, from its diagonal down:

        d = -sign(x[0]) |x|                the new diagonal
        v = x, with v[0] = x[0] - d
        rows += v (v' rows) / (d x[0] - x' x)

    `v' rows` is summed in four parts, so that no multiply-add waits for the one before it.
    """
    width = work.shape[1]
    for k in range(count):
        pivot, column, end = top + k, np.uintp(left + k), min(rows, dense + k + 1)
        squares = 0.0
        for row in range(np.uintp(pivot), np.uintp(end)):
            reflector[row] = work[row, column]
            squares += reflector[row] * reflector[row]
        diagonal = -math.copysign(math.sqrt(squares), reflector[pivot])
        if not squares < _NO_COLUMN:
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
    work: Array, top: int, rows: int, left: int, states: int, factor: Array, independent: Array
) -> None:
    """Take the new factor from `work`. The rows below it belong to the pending outputs alone."""
    width = factor.shape[1]
    for row in range(states):
        _move(work[top + row, left:], factor[row], width)
    for row in range(top + states, rows):
        rest = work[row, left:]
        for at in range(0, width, LANES):
            store(independent, at, multiply_add(load(rest, at), load(rest, at), load(independent, at)))


@inner
def _measurement_update(
    observe: FeedbackMap, settings: Settings, state: State, scratch: Scratch, sample: Array
) -> tuple[int, int, float, float, float]:
    """The measurement update, up to the point where the sample can be judged. Changes no lasting state.

    Leaves the innovations' factor and the gain in the first rows of `work`. Returns the number of rows in use, the
    number of present sensors, the NIS, the log determinant of the innovation's covariance as recorded, and the sum
    of the scaled readings' squares.
    """
    sensors, states, outputs = sample.size, settings.noise.shape[0], settings.extra_variance.size
    factor, work, correction = state.factor, scratch.work, scratch.correction
    left = work.shape[1] - factor.shape[1]
    slot = left + settings.pending_at + totals_at(state.totals, 0).newest_slot * outputs
    dense, points = carry(observe, state.mean, factor, settings.tangents), observe.points
    work[: dense + sensors] = 0.0
    for row in range(dense):
        if row < states:
            _move(factor[row], work[row, left:], factor.shape[1])
        _move(points[1 + row], work[row], sensors)
        _move(points[1 + row, sensors:], work[row, slot:], outputs)
    present, nis, log_determinant, power = 0, 0.0, 0.0, 0.0
    _move(state.mean, correction[left:], factor.shape[1])
    _move(points[0, sensors:], correction[slot:], outputs)
    for sensor in range(sensors):
        work[dense + sensor, sensor], error = 1.0, 0.0
        if abs(sample[sensor]) < LARGEST_READING:
            present += 1
            error = (sample[sensor] - settings.sensor_offsets[sensor]) * settings.sensor_factors[sensor]
            power += error * error
            error -= points[0, sensor]
            log_determinant -= 2.0 * math.log(abs(settings.sensor_factors[sensor]))
        else:
            work[:dense, sensor] = 0.0
        scratch.innovation[sensor], correction[sensor] = error, -error
    triangularise(work, 0, 0, sensors, dense, dense + sensors, scratch.reflector)
    for sensor in range(sensors):
        # One step of forward substitution, which also moves the mean by this sensor's share.
        whitened = -correction[sensor] / work[sensor, sensor]
        for at in range(0, work.shape[1], LANES):
            store(
                correction, at, multiply_add(spread(whitened), load(work[sensor], at), load(correction, at))
            )
        nis += whitened * whitened
        log_determinant += 2.0 * math.log(abs(work[sensor, sensor]))
    return dense + sensors, present, nis * settings.innovation_scale, log_determinant, power


@inner
def _variance(factor: Array, rows: int, column: int) -> float:
    total = 0.0
    for row in range(rows):
        total += factor[row, column] ** 2
    return total


@inner
def _report(settings: Settings, state: State, row: Array) -> None:
    """Write the oldest pending outputs, and free their slot for the next sample."""
    outputs, states = settings.extra_variance.size, settings.noise.shape[0]
    factor, totals = state.factor, totals_at(state.totals, 0)
    totals.newest_slot = (totals.newest_slot + 1) % settings.slots
    for output in range(outputs):
        column = settings.pending_at + totals.newest_slot * outputs + output
        parameter = output - outputs + settings.initial.size  # negative for a force or a virtual channel
        value = state.mean[column]
        std = math.sqrt(
            _variance(factor, states, column)
            + state.independent_variance[column]
            + settings.extra_variance[output]
        )
        if parameter >= 0:
            value = settings.initial[parameter] * math.exp(min(max(value, -WIDEST_LOG), WIDEST_LOG))
            std *= value
        row[output], row[outputs + output] = value, std
        state.independent_variance[column] = 0.0
        factor[:, column] = 0.0


@inner
def _predict(step: FeedbackMap, settings: Settings, state: State, scratch: Scratch) -> None:
    """The time update."""
    factor, work = state.factor, scratch.work
    states, pending_at, parameters = settings.noise.shape[0], settings.pending_at, settings.initial.size
    left = work.shape[1] - factor.shape[1]
    for index in range(states - parameters, states):
        state.mean[index] = min(max(state.mean[index], -WIDEST_LOG), WIDEST_LOG)
    update_stiffness(settings.springs, state.mean, factor)
    dense = carry(step, state.mean, factor, settings.tangents)
    work[: dense + states] = 0.0
    for row in range(dense):
        _move(step.points[1 + row], work[row, left:], states)
    for index in range(states):
        state.mean[index] = step.points[0, index] + _NUDGE
        _move(factor[index, pending_at:], work[index, left + pending_at :], factor.shape[1] - pending_at)
        parameter = index - states + parameters
        if parameter < 0 or _variance(factor, states, index) < settings.widest[parameter]:
            _move(settings.noise[index], work[dense + index, left:], states)
    triangularise(work, 0, left, states, dense, dense + states, scratch.reflector)
    _store_factor(work, 0, dense + states, left, states, factor, state.independent_variance)
    for row in range(settings.faded):
        # Fading stops once the force is as uncertain as its prior, which has unit variance.
        growth = max(
            1.0, min(settings.growth, 1.0 / math.sqrt(dot(factor[row], factor[row], settings.faded)))
        )
        for index in range(states):
            factor[row, index] *= growth
        # The growth is new noise, of which the pending outputs share nothing.
        for column in range(pending_at, factor.shape[1]):
            state.independent_variance[column] += factor[row, column] ** 2 * (1.0 - growth**-2)
            factor[row, column] /= growth


@lean_kernel
def run(
    observe: FeedbackMap,
    step: FeedbackMap,
    settings: Settings,
    plain_state: tuple,
    plain_scratch: tuple,
    guard: Array,
    samples: Array,
    table: Array,
) -> int:
    """Returns how many samples it took. The `State` and the `Scratch` come as plain tuples, which pass faster."""
    state, scratch = State(*plain_state), Scratch(*plain_scratch)
    factor, work, totals = state.factor, scratch.work, totals_at(state.totals, 0)
    sensors, states, left = samples.shape[1], settings.noise.shape[0], work.shape[1] - factor.shape[1]
    for index in range(samples.shape[0]):
        rows, present, nis, log_determinant, power = _measurement_update(
            observe, settings, state, scratch, samples[index]
        )
        if is_suspect(guard, nis, present):
            return index
        totals.deviance += nis + log_determinant
        totals.power += power
        _move(scratch.correction[left:], state.mean, factor.shape[1])
        triangularise(work, sensors, left, states, rows, rows, scratch.reflector)
        _store_factor(work, sensors, rows, left, states, factor, state.independent_variance)
        _report(settings, state, table[index])
        if close_row(guard, table, index, nis, present, sensors):
            return index + 1
        _predict(step, settings, state, scratch)
    return samples.shape[0]
