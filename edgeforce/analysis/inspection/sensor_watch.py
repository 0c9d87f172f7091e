"""Finds readings that are missing, stuck or clipped: a live sensor always shows its noise.

The check uses only the readings, which a log keeps. So a live run, a replay and a recount give the same result.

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
from edgeforce.numerics.fields import Fields, length_of, viewer

# The bits of a sensor's state.
MISSING = 1
HELD = 2  # the value has repeated more often than chance allows
STUCK = 4  # one value for half a second, however likely a repeat is
AT_LIMIT = 8  # the value is a limit of the sensor's range
CLIPPED = (
    16  # the signal rose to that limit, so the true value lies beyond it; a jump to it is a wiring fault
)

_FALSE_ALARM = 1e-9  # for each sample
_LEAST_REPEATS = 2  # a device may send one frame twice
_MOSTLY_STILL = 0.5  # a sensor with a larger share of repeats shows too little noise to be judged early
_SHARE_SAMPLES = 1024  # over which the share of repeats is averaged
# No effect on any decision; a share that decays to a denormal float doubles the CPU time.
_LEAST_SHARE = 1e-100
_STEP_SAMPLES = 8  # over which the step is averaged; no more repeats of one value count in the share
_EDGE_SECONDS = 10.0  # in which the edges forget a peak, so that a spike does not hide later limits
_LARGEST_STEP = 0.5  # of the recent span: a signal with six samples to a cycle takes no larger one
_LARGEST_STEP_OVER_GAP = 2.0  # of the recent span; resampling widens a gap by 20 samples
_LONGEST_CLIP_SECONDS = 4.0  # a vehicle or a gust has passed by then, and the sensor is taken for lost
_SAME = 1e-13  # resampling leaves such rounding errors on a constant
_STUCK_FLAG = int(Status.STUCK)
_CLIPPED_FLAG = int(Status.CLIPPED)
_NEAR_AN_EDGE = 0.25  # of the span: a gap that begins there, with the flag, is a peak beyond that edge


States = NDArray[np.uint8]


class _Durations(NamedTuple):
    """In samples."""

    stuck: int
    clip: int
    edge: int


class _SensorHistory(Fields):
    """What is remembered of one sensor. Values are in the sensor's recorded unit."""

    last: float  # the latest value that was present
    repeats: int  # of that value, in a row
    gap: int  # missing samples since that value
    unbroken: int  # samples since the last gap
    share_samples: int  # samples in the average `repeat_share`
    repeat_share: float  # the share of samples that repeat the one before
    mean_step: float  # d: the recent mean step between different values
    smallest_step: float  # q: the converter's resolution, as far as it is known
    recent_low: float  # the edges of the recent readings, which slowly move inwards
    recent_high: float
    lowest: float  # the extremes since the start
    highest: float
    lower_limit: float  # the limits of the sensor's range; NaN until one is found
    upper_limit: float
    is_edge: int  # whether `last` is at or beyond a recent edge
    is_reached: int  # whether the signal came to `last` in a plausible step, and not in a jump
    is_marked_limit: int  # whether a gap before `last` marks it as a limit
    is_clipped_gap: int  # whether the present gap is a clipped peak
    state: int  # the state bits of `last`


_history_at = viewer(_SensorHistory)


@inner
def _begin_value(history: _SensorHistory, value: float, is_flagged: bool, forgetting: float) -> None:
    """The sensor has left its last value, or has come back from a gap."""
    last = history.last
    span = max(history.recent_high - history.recent_low, 0.0)
    step = abs(value - last)
    is_extreme = value >= history.highest or value <= history.lowest
    if step > _SAME * abs(value):
        if history.is_reached or not history.state & AT_LIMIT:
            history.recent_low = min(last, history.recent_low + forgetting * span)
            history.recent_high = max(last, history.recent_high - forgetting * span)
        history.smallest_step = min(history.smallest_step, step)
        history.mean_step += (step - history.mean_step) / _STEP_SAMPLES
        largest = _LARGEST_STEP_OVER_GAP if history.gap else _LARGEST_STEP
        history.is_reached = bool(step <= largest * (history.recent_high - history.recent_low))
        is_edge = value >= history.recent_high or value <= history.recent_low
        history.is_edge = bool(is_edge and (bool(history.is_reached) or is_extreme))
    history.is_marked_limit = False
    if history.gap and is_extreme:
        is_known = value == history.highest or value == history.lowest
        # A sensor that is slower than the rest has a gap after every reading.
        is_likely = (is_known or history.unbroken > 1) and history.repeat_share < _MOSTLY_STILL
        history.is_marked_limit = bool(is_flagged or (is_likely and history.smallest_step < np.inf))
    history.lowest = min(history.lowest, value)
    history.highest = max(history.highest, value)


@inner
def _is_held(history: _SensorHistory) -> bool:
    if history.repeats < _LEAST_REPEATS or history.repeat_share >= _MOSTLY_STILL:
        return False
    chance = max(history.repeat_share, 1 / (1 + 2 * history.mean_step / history.smallest_step))
    return bool(history.repeats * math.log(chance) < math.log(_FALSE_ALARM))


@inner
def _state_of_gap(history: _SensorHistory, is_flagged: bool, lengths: _Durations) -> int:
    history.gap += 1
    history.repeats = 0
    is_same_clip = history.gap == 1 or bool(history.is_clipped_gap)
    history.is_clipped_gap = is_flagged and is_same_clip and history.gap <= lengths.clip
    return MISSING | CLIPPED if history.is_clipped_gap else MISSING


@inner
def _state_of_value(history: _SensorHistory, value: float, is_flagged: bool, lengths: _Durations) -> int:
    is_repeat = not history.gap and abs(value - history.last) <= _SAME * abs(value)
    if not is_repeat:
        _begin_value(history, value, is_flagged, 1 / lengths.edge)
    history.repeats = history.repeats + 1 if is_repeat else 0
    history.unbroken = 1 if history.gap else history.unbroken + 1
    history.last = value
    history.gap = 0
    if history.repeats <= _STEP_SAMPLES and not history.is_edge:
        history.share_samples = min(history.share_samples + 1, _SHARE_SAMPLES)
        share = history.repeat_share + (is_repeat - history.repeat_share) / history.share_samples
        history.repeat_share = max(share, _LEAST_SHARE)
    is_held = _is_held(history)
    if value == history.lowest and (is_held or value == history.lower_limit):
        history.lower_limit = value
        is_held = True
    if value == history.highest and (is_held or value == history.upper_limit):
        history.upper_limit = value
        is_held = True
    state = HELD * is_held | STUCK * (history.repeats >= lengths.stuck)
    if history.is_marked_limit or (is_held and history.is_edge):
        state |= AT_LIMIT
        if history.is_reached and (is_held or is_flagged) and history.repeats < lengths.clip:
            state |= CLIPPED
    history.state = state
    return state


@inner
def _state_of(history: _SensorHistory, value: float, is_flagged: bool, lengths: _Durations) -> int:
    if abs(value) < np.inf:
        return _state_of_value(history, value, is_flagged, lengths)
    return _state_of_gap(history, is_flagged, lengths)


@lean_kernel
def _leave_out(
    readings: Array, rows: Array, memories: Array, durations: tuple[int, ...], states: States
) -> None:
    """`durations` is a plain tuple, because numba takes microseconds to recognise a named one at each call."""
    lengths = _Durations(*durations)
    flags = rows[rows.shape[0] - readings.shape[0] :, -1]
    for row in range(readings.shape[0]):
        status, working = int(flags[row]), 0
        is_flagged = status & _CLIPPED_FLAG > 0
        for sensor in range(readings.shape[1]):
            state = _state_of(_history_at(memories[sensor], 0), readings[row, sensor], is_flagged, lengths)
            states[sensor] = state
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
            history = _history_at(memories[sensor], 0)
            value = rows[row, sensor]
            state = _state_of(history, value, status & _CLIPPED_FLAG > 0, lengths)
            if not status & _STUCK_FLAG:  # synthetic rows may be free of noise, and nothing flagged them
                state &= ~STUCK
            states[row, sensor] = state
            if state == MISSING | CLIPPED and history.gap == 1:
                near = _NEAR_AN_EDGE * (history.highest - history.lowest)
                if history.last >= history.highest - near:
                    value = history.highest
                elif history.last <= history.lowest + near:
                    value = history.lowest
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
        self._plain_lengths = tuple(self._lengths)
        self._memories = np.zeros((sensors, length_of(_SensorHistory)))
        for memory in self._memories:
            history = _history_at(memory, 0)
            history.last = history.lower_limit = history.upper_limit = np.nan
            history.smallest_step = history.recent_low = history.lowest = np.inf
            history.recent_high = history.highest = -np.inf
            history.share_samples = 2  # as if one of two readings had repeated
            history.repeat_share = _MOSTLY_STILL
        self.states: States = np.zeros(sensors, np.uint8)
        """Of the latest readings that `leave_out` was given."""

    def leave_out(self, readings: Array, rows: Array) -> None:
        """For an estimator: make a reading NaN if it is a limit, or is stuck while another sensor works.

        `readings` is `(samples, sensors)`. Their flags are added to the status of the last of `rows`.
        """
        _leave_out(readings, rows, self._memories, self._plain_lengths, self.states)

    def review(self, rows: Array) -> tuple[States, Array]:
        """For the monitors: from finished rows to each sensor's state, and the reading that counts or NaN.

        Both are `(samples, sensors)`. A clipped peak counts up to its limit.
        """
        shape = len(rows), len(self._memories)
        states, readings = np.empty(shape, np.uint8), np.empty(shape)
        _review(rows, self._memories, self._lengths, states, readings)
        return states, readings
