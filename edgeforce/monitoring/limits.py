"""An alarm limit with hysteresis, a confirmation time and a hold time, as a state machine.

    QUIET       -> CONFIRMING   at a sample beyond the limit
    CONFIRMING  -> ALARM        after more than `confirm` samples beyond the limit
    CONFIRMING  -> QUIET        at a sample that is back inside
    ALARM       -> QUIET        after more than `hold` samples in a row that are back inside

A sample is "back inside" if it is inside the limit by at least the hysteresis. Any other value is "outside".
"""

from typing import NamedTuple

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.fields import Fields, viewer

QUIET = 0
CONFIRMING = 1
ALARM = 2


class Limits(NamedTuple):
    above: float
    below: float
    hysteresis: float
    """These three are in the signal's unit."""
    confirm: int
    hold: int
    """These two are in samples."""


class Excursion(Fields):
    """The latest time that the signal went beyond its limit. All zeros is the state before the first."""

    phase: int
    """QUIET, CONFIRMING or ALARM."""
    start: int
    last_outside: int
    peak_at: int
    """These three are sample indices."""
    samples_beyond: int
    samples_inside: int
    """Since `last_outside`."""
    peak: float
    peak_excess: float
    """How far the peak is beyond the limit."""
    running_sum: float
    running_flags: int
    """The sum of the values and the union of the status flags, from `start` to the latest sample."""
    total: float
    flags: int
    """The same up to `last_outside`, so without the hold time. The event reports these."""


excursion_at = viewer(Excursion)


@lean_kernel
def scan(values: Array, status: Array, first: int, limits: Limits, memory: Array) -> int:
    """Take samples until the alarm comes on or goes off, and return how many were taken.

    `first` is the index of the first sample, and `memory` holds an `Excursion`.
    NaN is an unknown value: it does not start, confirm or end an event.
    """
    state = excursion_at(memory, 0)
    for row in range(values.size):
        value = values[row]
        if state.phase == QUIET:
            if not (value > limits.above or value < limits.below):
                continue
            memory[:] = 0.0
            state.phase, state.start = CONFIRMING, first + row
        state.running_flags |= int(status[row])
        if np.isnan(value):
            continue
        state.running_sum += value
        if value > limits.above - limits.hysteresis or value < limits.below + limits.hysteresis:
            state.last_outside, state.samples_inside = first + row, 0
            state.total, state.flags = state.running_sum, state.running_flags
            excess = max(value - limits.above, limits.below - value)
            if excess > state.peak_excess:
                state.peak_excess, state.peak, state.peak_at = excess, value, first + row
            if excess > 0:
                state.samples_beyond += 1
            if state.phase == CONFIRMING and state.samples_beyond > limits.confirm:
                state.phase = ALARM
                return row + 1
        elif state.phase == CONFIRMING:
            state.phase = QUIET
        else:
            state.samples_inside += 1
            if state.samples_inside > limits.hold:
                state.phase = QUIET
                return row + 1
    return values.size
