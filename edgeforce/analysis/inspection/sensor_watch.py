"""Finds readings that are missing, stuck or clipped: a live sensor always shows its noise.

It goes by the readings alone, which a log keeps, so a live run, a replay and a recount all find the same.

A value that repeats n times is held if p ** n is below `_FALSE_ALARM`. The chance p of one repeat is the larger of
the share of repeats that the sensor has shown, and q / (q + 2 d): q is its smallest step, and d its recent mean step.
A smooth peak of a coarse sensor arrives in steps of q, and so is never taken for held; a clipped peak arrives steeply.
A held value at the edge of the recent readings is a limit of the sensor's range, and is known at once from then on.

A live source knows its limits. It gives NaN for the first clipped sample and the limit for the rest, and so a reading
that follows a gap and is the most extreme yet is taken for a limit at once.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel

MISSING, HELD, STUCK, AT_LIMIT, CLIPPED = 1, 2, 4, 8, 16
"""Bits of a sensor's state. `STUCK` is half a second of one value, however likely a repeat is. `CLIPPED` is a limit
that the signal rose to, so that the truth lies beyond it; one that was jumped to is a fault of the wiring."""

_FALSE_ALARM = 1e-9  # for each sample
_LEAST_REPEATS = 2  # a device may send one frame twice
_MOSTLY_STILL = 0.5  # a sensor with a larger share of repeats shows too little noise to be judged early
_SHARE_SAMPLES = 1024  # over which the share of repeats is averaged
_STEP_SAMPLES = 8  # over which the step is averaged; no more repeats of one value count in the share
_EDGE_SECONDS = 10.0  # in which the edges forget a peak, so that a spike does not hide later limits
_LARGEST_STEP = 0.5  # of the recent span: a signal with six samples to a cycle takes no larger one
_LARGEST_STEP_OVER_GAP = 2.0  # of the recent span; resampling widens a gap by 20 samples
_LONGEST_CLIP_SECONDS = 4.0  # a vehicle or a gust has passed by then, and the sensor is taken for lost
_SAME = 1e-13  # resampling leaves such rounding errors on a constant
_STUCK_FLAG, _CLIPPED_FLAG = int(Status.STUCK), int(Status.CLIPPED)
_NEAR_AN_EDGE = 0.25  # of the span: a gap that begins there, with the flag, is a peak beyond that edge

# What is remembered of each sensor.
_LAST, _REPEATS, _GAP, _UNBROKEN, _SAMPLES, _SHARE, _STEP, _QUANTUM = range(8)
_LOW, _HIGH, _LOWEST, _HIGHEST, _IS_EDGE, _IS_REACHED, _IS_MARKED, _STATE, _IS_CLIPPED_GAP = range(8, 17)
_LOWER_LIMIT, _UPPER_LIMIT = range(17, 19)

States = NDArray[np.uint8]


class _Durations(NamedTuple):
    """In samples."""

    stuck: int
    clip: int
    edge: int


@inner
def _begin_value(memory: Array, value: float, is_flagged: bool, forgetting: float) -> None:
    """The sensor has left its last value, or has come back from a gap."""
    last, span = memory[_LAST], max(memory[_HIGH] - memory[_LOW], 0.0)
    step, is_record = abs(value - last), value >= memory[_HIGHEST] or value <= memory[_LOWEST]
    if step > _SAME * abs(value):
        if memory[_IS_REACHED] or not int(memory[_STATE]) & AT_LIMIT:
            memory[_LOW] = min(last, memory[_LOW] + forgetting * span)
            memory[_HIGH] = max(last, memory[_HIGH] - forgetting * span)
        memory[_QUANTUM] = min(memory[_QUANTUM], step)
        memory[_STEP] += (step - memory[_STEP]) / _STEP_SAMPLES
        largest = _LARGEST_STEP_OVER_GAP if memory[_GAP] else _LARGEST_STEP
        memory[_IS_REACHED] = step <= largest * (memory[_HIGH] - memory[_LOW])
        is_edge = value >= memory[_HIGH] or value <= memory[_LOW]
        memory[_IS_EDGE] = is_edge and (bool(memory[_IS_REACHED]) or is_record)
    memory[_IS_MARKED] = False
    if memory[_GAP] and is_record:
        is_known = value == memory[_HIGHEST] or value == memory[_LOWEST]
        # A sensor that is slower than the rest has a gap after every reading.
        is_likely = (is_known or memory[_UNBROKEN] > 1) and memory[_SHARE] < _MOSTLY_STILL
        memory[_IS_MARKED] = is_flagged or (is_likely and memory[_QUANTUM] < np.inf)
    memory[_LOWEST], memory[_HIGHEST] = min(memory[_LOWEST], value), max(memory[_HIGHEST], value)


@inner
def _is_held(memory: Array) -> bool:
    if memory[_REPEATS] < _LEAST_REPEATS or memory[_SHARE] >= _MOSTLY_STILL:
        return False
    chance = max(memory[_SHARE], 1 / (1 + 2 * memory[_STEP] / memory[_QUANTUM]))
    return bool(memory[_REPEATS] * math.log(chance) < math.log(_FALSE_ALARM))


@inner
def _state_of_gap(memory: Array, is_flagged: bool, lengths: _Durations) -> int:
    memory[_GAP] += 1
    memory[_REPEATS] = 0
    is_same_clip = memory[_GAP] == 1 or memory[_IS_CLIPPED_GAP]
    memory[_IS_CLIPPED_GAP] = is_flagged and is_same_clip and memory[_GAP] <= lengths.clip
    return MISSING | CLIPPED if memory[_IS_CLIPPED_GAP] else MISSING


@inner
def _state_of_value(memory: Array, value: float, is_flagged: bool, lengths: _Durations) -> int:
    is_repeat = not memory[_GAP] and abs(value - memory[_LAST]) <= _SAME * abs(value)
    if not is_repeat:
        _begin_value(memory, value, is_flagged, 1 / lengths.edge)
    memory[_REPEATS] = memory[_REPEATS] + 1 if is_repeat else 0
    memory[_UNBROKEN] = 1 if memory[_GAP] else memory[_UNBROKEN] + 1
    memory[_LAST], memory[_GAP] = value, 0
    if memory[_REPEATS] <= _STEP_SAMPLES and not memory[_IS_EDGE]:
        memory[_SAMPLES] = min(memory[_SAMPLES] + 1, _SHARE_SAMPLES)
        memory[_SHARE] += (is_repeat - memory[_SHARE]) / memory[_SAMPLES]
    is_held = _is_held(memory)
    for limit, extreme in ((_LOWER_LIMIT, _LOWEST), (_UPPER_LIMIT, _HIGHEST)):
        if value == memory[extreme] and (is_held or value == memory[limit]):
            memory[limit], is_held = value, True
    state = HELD * is_held | STUCK * (memory[_REPEATS] >= lengths.stuck)
    if memory[_IS_MARKED] or (is_held and memory[_IS_EDGE]):
        state |= AT_LIMIT
        if memory[_IS_REACHED] and (is_held or is_flagged) and memory[_REPEATS] < lengths.clip:
            state |= CLIPPED
    memory[_STATE] = state
    return state


@inner
def _state_of(memory: Array, value: float, is_flagged: bool, lengths: _Durations) -> int:
    if abs(value) < np.inf:
        return _state_of_value(memory, value, is_flagged, lengths)
    return _state_of_gap(memory, is_flagged, lengths)


@lean_kernel
def _leave_out(readings: Array, rows: Array, memories: Array, lengths: _Durations, states: States) -> None:
    flags = rows[rows.shape[0] - readings.shape[0] :, -1]
    for row in range(readings.shape[0]):
        status, working = int(flags[row]), 0
        is_flagged = status & _CLIPPED_FLAG > 0
        for sensor in range(readings.shape[1]):
            states[sensor] = state = _state_of(memories[sensor], readings[row, sensor], is_flagged, lengths)
            working += not state
            status |= _STUCK_FLAG if state & STUCK else 0
            status |= _CLIPPED_FLAG if state & AT_LIMIT and state & HELD else 0
        flags[row] = status
        for sensor in range(readings.shape[1]):
            if states[sensor] & AT_LIMIT or (states[sensor] and working):
                readings[row, sensor] = np.nan


@lean_kernel
def _review(rows: Array, memories: Array, lengths: _Durations, states: States, readings: Array) -> None:
    for row in range(rows.shape[0]):
        status = int(rows[row, -1])
        for sensor in range(memories.shape[0]):
            memory, value = memories[sensor], rows[row, sensor]
            state = _state_of(memory, value, status & _CLIPPED_FLAG > 0, lengths)
            # Made-up rows may be free of noise, and nothing flagged them.
            states[row, sensor] = state = state if status & _STUCK_FLAG else state & ~STUCK
            if state == MISSING | CLIPPED and memory[_GAP] == 1:
                near = _NEAR_AN_EDGE * (memory[_HIGHEST] - memory[_LOWEST])
                if memory[_LAST] >= memory[_HIGHEST] - near:
                    value = memory[_HIGHEST]
                elif memory[_LAST] <= memory[_LOWEST] + near:
                    value = memory[_LOWEST]
            elif state and not state & CLIPPED:
                value = np.nan
            readings[row, sensor] = value


class SensorWatch:
    """Follows the first `sensors` columns of a stream, in fixed memory. Use one of its two methods throughout."""

    def __init__(self, sensors: int, rate: float) -> None:
        self._lengths = _Durations(
            stuck=max(100, round(0.5 * rate)),
            clip=max(100, round(_LONGEST_CLIP_SECONDS * rate)),
            edge=max(1000, round(_EDGE_SECONDS * rate)),
        )
        self._memories = np.zeros((sensors, _UPPER_LIMIT + 1))
        self._memories[:, [_LAST, _LOWER_LIMIT, _UPPER_LIMIT]] = np.nan
        self._memories[:, [_QUANTUM, _LOW, _LOWEST]] = np.inf
        self._memories[:, [_HIGH, _HIGHEST]] = -np.inf
        self._memories[:, [_SAMPLES, _SHARE]] = 2, _MOSTLY_STILL  # as if one of two readings had repeated
        self.states: States = np.zeros(sensors, np.uint8)
        """Of the latest readings that `leave_out` was given."""

    def leave_out(self, readings: Array, rows: Array) -> None:
        """For an estimator: make a reading NaN if it is a limit, or is stuck while another sensor works.

        `readings` is `(samples, sensors)`. Their flags are added to the status of the last of `rows`.
        """
        _leave_out(readings, rows, self._memories, self._lengths, self.states)

    def review(self, rows: Array) -> tuple[States, Array]:
        """For the monitors: from finished rows to each sensor's state, and the reading that counts or NaN.

        Both are `(samples, sensors)`. A clipped peak counts up to its limit.
        """
        shape = len(rows), len(self._memories)
        states, readings = np.empty(shape, np.uint8), np.empty(shape)
        _review(rows, self._memories, self._lengths, states, readings)
        return states, readings
