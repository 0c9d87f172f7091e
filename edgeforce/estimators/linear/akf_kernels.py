"""The two loops of the augmented Kalman filter: constant gains, and the full covariance recursion.

The transition is kept as its 2 by 2 blocks (DIAGONAL, BESIDE) plus the few dense columns (COUPLED) through
which forces act. The smoother keeps the outputs of the last `lag + 1` samples in PENDING, oldest first, and
shifts them along as each innovation improves them.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING, STD_COLUMN, close_row, is_suspect, split_innovation
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.simd import (
    LANES,
    add,
    combine_panels,
    combine_rows,
    load,
    multiply_add,
    spread,
    store,
    swap_pairs,
)

# Rows of `constants`, of `work`, and the entries of the SIZES row.
DIAGONAL, BESIDE, COUPLED, FACTOR, OFFSET, SIZES, STD = CONSTANT_ROWS = range(7)
STATE, PENDING, VARIANCE, INNOVATION, MASK, PIVOTS, ZERO, SCRATCH, WEIGHTS = WORK_ROWS = range(9)
COUPLED_COUNT, PENDING_COUNT, OUTPUT_COUNT = range(3)
# Keeps a state that decays without input clear of subnormal numbers, on which processors crawl.
_NUDGE = 1e-150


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


@inner
def step_blocks(constants: Array, state: Array, states: int, out: Array) -> None:
    for at in range(0, states, LANES):
        pairs = load(state, at)
        own = multiply_add(load(constants[DIAGONAL], at), pairs, spread(_NUDGE))
        store(out, at, multiply_add(load(constants[BESIDE], at), swap_pairs(pairs), own))


@lean_kernel
def run_steady(model: SteadyModel, work: Array, guard: Array, samples: Array, table: Array) -> int:
    """Constant gains. Stops before a sample whose missing sensors differ from MASK."""
    observe, drive, taps, constants = model
    states, sensors, outputs = observe.shape[0], samples.shape[1], int(constants[SIZES, OUTPUT_COUNT])
    coupled, pending_count = int(constants[SIZES, COUPLED_COUNT]), int(constants[SIZES, PENDING_COUNT])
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
        step_blocks(constants, state, states, state)
        for at in range(0, states, LANES):
            store(state, at, add(load(driven, at), load(state, at)))
        for output in range(outputs):
            pending[np.uintp(pending_count + output)] = predicted[np.uintp(sensors + output)]
        combine_panels(taps, innovation, pending, outputs, pending)
        for output in range(outputs):
            table[row, output] = pending[output]
            table[row, np.uintp(int(guard[STD_COLUMN]) + output)] = constants[STD, output]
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
    coupled = int(constants[SIZES, COUPLED_COUNT])
    for column in range(coupled):
        source = matrix[int(constants[COUPLED, column])]
        for at in range(0, width, LANES):
            store(saved[column], at, load(source, at))
    for first in range(0, matrix.shape[0], 2):
        upper, lower = matrix[first], matrix[first + 1]
        for at in range(0, width, LANES):
            above, below, nudge = load(upper, at), load(lower, at), spread(_NUDGE)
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

    `joint` holds the state's covariance with [state, PENDING]. Like `run_steady`, it stops before a sample whose
    missing sensors differ from MASK.
    """
    observe, rows, coupling, noise, constants = model
    seen, eliminated = spare
    states, sensors, outputs = observe.shape[0], samples.shape[1], int(constants[SIZES, OUTPUT_COUNT])
    coupled, pending_count = int(constants[SIZES, COUPLED_COUNT]), int(constants[SIZES, PENDING_COUNT])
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
            table[row, int(guard[STD_COLUMN]) + output] = math.sqrt(max(variance[output], 0.0))

        # The last load of a row runs into the next, or into spare memory; nothing reads what it brings.
        for at in range(0, newest, LANES):
            store(variance, at, load(variance, at + outputs))
            for index in range(states):
                store(joint[index], pending_at + at, load(joint[index], pending_at + at + outputs))
        _predict_covariance(constants, coupling, noise, joint, seen)
        for column in range(coupled):
            weights[column] = state[int(constants[COUPLED, column])]
        step_blocks(constants, state, states, state)
        _combine(coupling, coupled, weights, state, 0, state)
        if close_row(guard, table, row, nis, present, sensors):
            return row + 1
    return samples.shape[0]
