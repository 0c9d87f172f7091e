"""The two loops of the augmented Kalman filter: constant gains, and the full covariance recursion.

The transition is kept as its 2 by 2 blocks plus a few dense columns: see `numerics.blocks`. The fixed-lag
smoother keeps the outputs of the last `lag + 1` samples in PENDING, oldest first.
It shifts them along as each innovation improves them.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.guard_state import settings_of
from edgeforce.estimators.misfit import split_innovation
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.blocks import step_blocks
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.fields import Fields, viewer
from edgeforce.numerics.simd import (
    LANES,
    NUDGE,
    add,
    combine_panels,
    combine_rows,
    load,
    multiply_add,
    spread,
    store,
)

# The vectors are rows of two arrays, because each array that is passed to a kernel costs about as much as a
# small model's whole step. These are the rows of `constants`:
DIAGONAL = 0  # (states,): the transition's diagonal
BESIDE = 1  # (states,): each row's other entry in its block
COUPLED = 2  # (coupled,): the indices of the dense columns
FACTOR = 3  # (sensors,): from the recorded unit to standard deviations of the noise
OFFSET = 4  # (sensors,): in the recorded unit
SIZES = 5  # see `Sizes`
STD = 6  # (outputs,): of the error, with constant gains
CONSTANT_ROWS = 7

# And these are the rows of `work`:
STATE = 0  # (states,): predicted for the next sample
PENDING = 1  # ((lag + 1) outputs,): the outputs that the smoother is still improving
VARIANCE = 2  # the same shape: their error variances, in the covariance recursion
INNOVATION = 3  # (sensors,); `run_steady` puts the coupled states after it
MASK = 4  # (sensors,): 1 for a sensor that the gains expect, 0 for a missing one
PIVOTS = 5  # (sensors,): see `_decorrelate`
ZERO = 6  # always zero
SCRATCH = 7  # this and the next carry nothing from one sample to the next
WEIGHTS = 8
WORK_ROWS = 9


class Sizes(Fields):
    """They are floats, because the frequency tracker interpolates the whole of `constants`."""

    coupled: float
    pending: float
    outputs: float


sizes_of = viewer(Sizes)


class SteadyModel(NamedTuple):
    """The three matrices are in panels."""

    observe: Array
    """From the state to [sensors, outputs]."""
    drive: Array
    """From [innovation, coupled states] to [next state, precision times innovation]."""
    taps: Array
    """From the innovation to PENDING."""
    constants: Array


class CovarianceModel(NamedTuple):
    observe: Array
    rows: Array
    """`observe` transposed."""
    coupling: Array
    """The transition's COUPLED columns, as rows."""
    noise: Array
    constants: Array


class Scratch(NamedTuple):
    seen: Array
    eliminated: Array


@lean_kernel
def run_steady(
    observe: Array,
    drive: Array,
    taps: Array,
    constants: Array,
    work: Array,
    guard: Array,
    samples: Array,
    table: Array,
) -> int:
    """Constant gains. Returns how many samples it took; it stops before one whose missing sensors differ from MASK.

        e[k]    = y[k] - C x[k]                 NIS = e' precision e
        x[k+1]  = A x[k] + K e[k]
        z[k]    = outputs x[k]
        z[k-j] += taps[j] e[k]                  for j = 0 to lag; then z[k-lag] is the row

    The first four arguments are a `SteadyModel`. They come apart because numba takes a microsecond to check the
    type of a named tuple, which would be most of `Estimator.step`.
    """
    sizes = sizes_of(constants[SIZES])
    coupled, pending_count, outputs = int(sizes.coupled), int(sizes.pending), int(sizes.outputs)
    states, sensors, std_column = observe.shape[0], samples.shape[1], settings_of(guard).std_column
    weighted_at = (states + LANES - 1) // LANES * LANES
    state, pending, innovation = work[STATE], work[PENDING], work[INNOVATION]
    predicted, driven, zero = work[WEIGHTS], work[SCRATCH], work[ZERO]
    for row in range(samples.shape[0]):
        combine_panels(observe, state, zero, 0, predicted)
        present = 0
        for sensor in range(sensors):
            reading = samples[row, sensor]
            usable = abs(reading) < LARGEST_READING
            if usable != work[MASK, sensor]:
                return row
            error = (reading - constants[OFFSET, sensor]) * constants[FACTOR, sensor] - predicted[sensor]
            innovation[sensor] = error if usable else 0.0
            present += usable
        for column in range(coupled):
            innovation[np.uintp(sensors + column)] = state[np.uintp(constants[COUPLED, column])]
        combine_panels(drive, innovation, zero, 0, driven)
        nis = 0.0
        for sensor in range(sensors):
            nis += innovation[sensor] * driven[np.uintp(weighted_at + sensor)]
        if is_suspect(guard, nis, present):
            return row
        split_innovation(guard, innovation, sensors, predicted, sensors)
        step_blocks(constants[DIAGONAL], constants[BESIDE], state, states, state)
        for at in range(0, states, LANES):
            store(state, at, add(load(driven, at), load(state, at)))
        for output in range(outputs):
            pending[np.uintp(pending_count + output)] = predicted[np.uintp(sensors + output)]
        combine_panels(taps, innovation, pending, outputs, pending)
        for output in range(outputs):
            table[row, output] = pending[output]
            table[row, np.uintp(std_column + output)] = constants[STD, output]
        if close_row(guard, table, row, nis, present, sensors):
            return row + 1
    return samples.shape[0]


@lean_kernel
def _combine(matrix: Array, rows: int, weights: Array, base: Array, shift: int, out: Array) -> None:
    """One compiled copy for the many products of the covariance loop."""
    combine_rows(matrix, rows, weights, base, shift, out)


@inner
def _transform_rows(constants: Array, coupling: Array, matrix: Array, width: int, saved: Array) -> None:
    """`matrix[:, :width] = transition @ matrix[:, :width]`."""
    coupled = int(sizes_of(constants[SIZES]).coupled)
    for column in range(coupled):
        source = matrix[int(constants[COUPLED, column])]
        for at in range(0, width, LANES):
            store(saved[column], at, load(source, at))
    for first in range(0, matrix.shape[0], 2):
        upper, lower = matrix[first], matrix[first + 1]
        for at in range(0, width, LANES):
            above, below, nudge = load(upper, at), load(lower, at), spread(NUDGE)
            top = multiply_add(spread(constants[DIAGONAL, first]), above, nudge)
            top = multiply_add(spread(constants[BESIDE, first]), below, top)
            bottom = multiply_add(spread(constants[DIAGONAL, first + 1]), below, nudge)
            bottom = multiply_add(spread(constants[BESIDE, first + 1]), above, bottom)
            for column in range(coupled):
                acting = load(saved[column], at)
                top = multiply_add(spread(coupling[column, first]), acting, top)
                bottom = multiply_add(spread(coupling[column, first + 1]), acting, bottom)
            store(upper, at, top)
            store(lower, at, bottom)


@inner
def _decorrelate(observe: Array, seen: Array, eliminated: Array, sensors: int, work: Array) -> float:
    """Make each sensor independent of those before it, in `seen` and the innovation. Returns `e' S^-1 e`.

    This is the LDL' factorisation of S: `eliminated` gets D L', PIVOTS gets D, SCRATCH gets L^-1 e.
    """
    weights, remaining = work[WEIGHTS], work[SCRATCH]
    nis = 0.0
    for sensor in range(sensors):
        remaining[sensor] = work[INNOVATION, sensor]
        for earlier in range(sensor):
            weights[earlier] = -eliminated[earlier, sensor] / work[PIVOTS, earlier] * work[MASK, sensor]
            remaining[sensor] += weights[earlier] * remaining[earlier]
        _combine(seen, sensor, weights, seen[sensor], 0, seen[sensor])
        _combine(observe, observe.shape[0], seen[sensor], work[ZERO], 0, eliminated[sensor])
        work[PIVOTS, sensor] = 1.0 + max(eliminated[sensor, sensor], 0.0)
        nis += remaining[sensor] * remaining[sensor] / work[PIVOTS, sensor]
    return nis


@inner
def _predict_covariance(constants: Array, coupling: Array, noise: Array, joint: Array, saved: Array) -> None:
    """`P = A (A P)' + Q`, and `X = A X`."""
    states, padded_states = noise.shape
    _transform_rows(constants, coupling, joint, joint.shape[1], saved)
    for first in range(states):
        for second in range(first):
            joint[first, second], joint[second, first] = joint[second, first], joint[first, second]
    _transform_rows(constants, coupling, joint, padded_states, saved)
    for first in range(states):
        for at in range(0, padded_states, LANES):
            store(joint[first], at, add(load(joint[first], at), load(noise[first], at)))


@lean_kernel
def run_covariance(
    model: CovarianceModel,
    joint: Array,
    spare: Scratch,
    work: Array,
    guard: Array,
    samples: Array,
    table: Array,
) -> int:
    """The exact time-varying filter and smoother, for the start and for missing sensors.

    `joint` is `J = [P, X]`: the covariance of the state with itself, and with the outputs `z` in PENDING. With
    `S = C P C' + I`, each sample does

        [x, z] += (C J)' S^-1 e
        J      -= (C P)' S^-1 (C J)
        var(z) -= diag((C X)' S^-1 (C X))
        x = A x,    P = A P A' + Q,    X = A X

    `seen` holds `C J`. Like `run_steady`, it stops before a sample whose missing sensors differ from MASK.
    """
    observe, rows, coupling, noise, constants = model
    seen, eliminated = spare
    sizes = sizes_of(constants[SIZES])
    coupled, pending_count, outputs = int(sizes.coupled), int(sizes.pending), int(sizes.outputs)
    states, sensors, std_column = observe.shape[0], samples.shape[1], settings_of(guard).std_column
    pending_at, newest = noise.shape[1], pending_count - outputs
    state, pending, variance = work[STATE], work[PENDING], work[VARIANCE]
    weights, scratch, zero = work[WEIGHTS], work[SCRATCH], work[ZERO]
    for row in range(samples.shape[0]):
        # Open this sample's place among the pending outputs. Doing so twice, after a stop, is harmless.
        _combine(observe, states, state, zero, 0, scratch)
        for output in range(outputs):
            pending[pending_count + output] = scratch[sensors + output]
            _combine(joint, states, rows[sensors + output], zero, 0, seen[0])
            variance[newest + output] = 0.0
            for index in range(states):
                joint[index, pending_at + newest + output] = seen[0, index]
                variance[newest + output] += seen[0, index] * rows[sensors + output, index]

        present = 0
        for sensor in range(sensors):
            reading = samples[row, sensor]
            usable = abs(reading) < LARGEST_READING
            if usable != work[MASK, sensor]:
                return row
            error = (reading - constants[OFFSET, sensor]) * constants[FACTOR, sensor] - scratch[sensor]
            work[INNOVATION, sensor] = error if usable else 0.0
            _combine(joint, states if usable else 0, rows[sensor], zero, 0, seen[sensor])
            present += usable
        nis = _decorrelate(observe, seen, eliminated, sensors, work)
        if is_suspect(guard, nis, present):
            return row
        split_innovation(guard, work[INNOVATION], sensors, pending, pending_count)

        for sensor in range(sensors):
            weights[sensor] = scratch[sensor] / work[PIVOTS, sensor]
        _combine(seen, sensors, weights, zero, 0, scratch)
        for index in range(states):
            state[index] += scratch[index]
            for sensor in range(sensors):
                weights[sensor] = -seen[sensor, index] / work[PIVOTS, sensor]
            _combine(seen, sensors, weights, joint[index], 0, joint[index])
        for at in range(0, pending_count, LANES):
            store(pending, at, add(load(pending, at + outputs), load(scratch, pending_at + at)))
            for sensor in range(sensors):
                gained = load(seen[sensor], pending_at + at)
                scaled = multiply_add(gained, spread(-1.0 / work[PIVOTS, sensor]), spread(0.0))
                store(variance, at, multiply_add(scaled, gained, load(variance, at)))
        for output in range(outputs):
            table[row, output] = pending[output]
            table[row, std_column + output] = math.sqrt(max(variance[output], 0.0))

        # The last load of a row runs into the next, or into spare memory; nothing reads what it brings.
        for at in range(0, newest, LANES):
            store(variance, at, load(variance, at + outputs))
            for index in range(states):
                store(joint[index], pending_at + at, load(joint[index], pending_at + at + outputs))
        _predict_covariance(constants, coupling, noise, joint, seen)
        for column in range(coupled):
            weights[column] = state[int(constants[COUPLED, column])]
        step_blocks(constants[DIAGONAL], constants[BESIDE], state, states, state)
        _combine(coupling, coupled, weights, state, 0, state)
        if close_row(guard, table, row, nis, present, sensors):
            return row + 1
    return samples.shape[0]
