"""A limit with hysteresis and a hold time, as a machine of states that stops at each change."""

from typing import NamedTuple

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel

# The state is one flat array. Places are sample indices.
PHASE, START, LAST_OUTSIDE, INSIDE_FOR, BEYOND_FOR, PEAK, PEAK_AT, EXCESS = range(8)
SUM, SUM_OUTSIDE, FLAGS, FLAGS_OUTSIDE = range(8, 12)
QUIET, CONFIRMING, ALARM = 0.0, 1.0, 2.0


class Limits(NamedTuple):
    above: float
    below: float
    hysteresis: float
    confirm: int
    hold: int
    """Samples."""


def new_state() -> Array:
    return np.zeros(FLAGS_OUTSIDE + 1)


@lean_kernel
def scan(values: Array, status: Array, first: int, limits: Limits, state: Array) -> int:
    """Take samples until the alarm comes on or goes off, and return how many were taken.

    NaN is unknown: it neither starts an event, nor confirms one, nor ends one. Only samples beyond the limit itself
    confirm, and only one that is back inside the hysteresis cancels.
    """
    for row in range(values.size):
        value = values[row]
        excess = max(value - limits.above, limits.below - value)
        if state[PHASE] == QUIET:
            if not (value > limits.above or value < limits.below):
                continue
            state[:] = 0.0
            state[PHASE], state[START] = CONFIRMING, first + row
        state[FLAGS] = int(state[FLAGS]) | int(status[row])
        if value == value:
            state[SUM] += value
        if value > limits.above - limits.hysteresis or value < limits.below + limits.hysteresis:
            state[LAST_OUTSIDE], state[INSIDE_FOR] = first + row, 0.0
            state[SUM_OUTSIDE], state[FLAGS_OUTSIDE] = state[SUM], state[FLAGS]
            if excess > state[EXCESS]:
                state[EXCESS], state[PEAK], state[PEAK_AT] = excess, value, first + row
            state[BEYOND_FOR] += excess > 0
            if state[PHASE] == CONFIRMING and state[BEYOND_FOR] > limits.confirm:
                state[PHASE] = ALARM
                return row + 1
        elif np.isnan(value):
            continue
        elif state[PHASE] == CONFIRMING:
            state[PHASE] = QUIET
        else:
            state[INSIDE_FOR] += 1
            if state[INSIDE_FOR] > limits.hold:
                state[PHASE] = QUIET
                return row + 1
    return values.size
