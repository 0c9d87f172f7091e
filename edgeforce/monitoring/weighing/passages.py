"""Cuts the gauges' readings into passages: the times from one empty beam to the next.

The readings are smoothed over two periods of the lowest mode, which takes its ringing away. A passage begins when a
gauge leaves its zero, and ends when all are still and back near it. The zero follows the empty beam, so offsets and
drift do not matter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.structures.influence import Crossing

LONGEST_SECONDS = 90.0
"""Of a passage: a goods train of 1500 m at 60 km/h."""
_WORKING_RATE = 200.0  # Hz; faster readings are averaged down to between this and twice this
_LIGHTEST = 3e3  # N at the worst place: half an axle of a small car
_NOISE_FACTOR = 7.0  # on the smoothed noise: under one false passage a year
_SHORTEST_SMOOTHING = 0.2  # s: a stiff beam's two periods would be too short to average the noise
_TICKS = 8  # decisions within one smoothing window; the smoothed signal changes little between them
# Of the smoothing window's weight: with more of it missing, the smoothed value is unknown.
_LEAST_WINDOW = 0.8
_STILL = 0.02  # of the passage's peak: a smaller change is no movement
_NEAR_ZERO = 0.05  # of the passage's peak: a smaller reading counts as an empty beam
_NEW_ZERO_SECONDS = 2.0  # after so long without movement, the zero has moved or a vehicle is parked
_ZERO_SECONDS = 2.0  # the time constant with which the zero follows the empty beam
_SLOW = 10.0  # m/s: a slower vehicle with axles further apart than the span is cut in two
_LONGEST_BRIDGED = 0.03  # s: a gauge with a longer gap is left out of that passage


class _State(Fields):
    """A reading is the mean of a few samples. `readings`, `began`, `ended` and `earliest` count readings."""

    samples: int
    """How many samples the unfinished reading has."""
    flags: int
    """The union of those samples' status flags."""
    readings: int
    """How many have been written to the ring."""
    is_loaded: int
    """1 during a passage."""
    has_zero: int
    """1 if the gauges' zeros come from an empty beam."""
    began: int
    ended: int
    """0 until a passage ends. The caller then takes the passage, and sets this to 0 again."""
    earliest: int
    """The next passage cannot begin before this."""
    peak: float
    """The passage's largest distance from zero, in thresholds."""
    still_ticks: int
    """Ticks since the last movement."""


class _Gauge(Fields):
    """One row for each gauge, in the unit of its recorded values."""

    total: float
    """The sum of the samples of the unfinished reading."""
    threshold: float
    """The smallest change that counts as a load."""
    zero: float
    resting: float
    """The smoothed reading at the last movement."""


_state_at = viewer(_State)
_gauge_at = viewer(_Gauge)


class Lengths(NamedTuple):
    averaged: int
    """Samples in a reading."""
    tick: int
    """Readings from one decision to the next."""
    still: int
    """Ticks in which movement is looked for."""
    new_zero: int
    """Ticks without movement, after which the present readings become the zero."""
    longest: int
    """Readings in the longest passage."""
    following: float
    """The share of the way that the zero moves in a tick."""


@inner
def _smooth(ring: Array, held: int, window: Array, smoothed: Array) -> None:
    """Write each gauge's weighted mean of the latest readings. `held` readings have been written to `ring`."""
    for gauge in range(smoothed.size):
        total = weight = 0.0
        for back in range(window.size):
            value = ring[(held - 1 - back) % ring.shape[0], gauge]
            if not np.isnan(value):
                total, weight = total + window[back] * value, weight + window[back]
        smoothed[gauge] = total / weight if weight > _LEAST_WINDOW else np.nan


@inner
def _activity(state: _State, gauges: Array, history: Array, now: Array) -> tuple[float, float, bool]:
    """The largest distance from zero, the largest movement, and whether any gauge has a value.

        distance = max of |now - zero| / threshold         over the gauges
        movement = max of |now - earlier| / threshold      over the gauges and the `history`

    A gauge that has a gap loses its zero, and takes a new one when the beam is empty.
    """
    distance, movement, has_value = 0.0, 0.0, False
    for index in range(now.size):
        gauge, value = _gauge_at(gauges[index], 0), now[index]
        if np.isnan(value) or np.isnan(gauge.zero):
            gauge.zero = np.nan if state.is_loaded else value
        if np.isnan(value):
            continue
        has_value = True
        if not np.isnan(gauge.zero):
            distance = max(distance, abs(value - gauge.zero) / gauge.threshold)
        for earlier in history[:, index]:
            if not np.isnan(earlier):
                movement = max(movement, abs(value - earlier) / gauge.threshold)
    return distance, movement, has_value


@inner
def _follow_empty_beam(state: _State, gauges: Array, now: Array, has_value: bool, lengths: Lengths) -> None:
    state.still_ticks = state.still_ticks + 1 if has_value else 0
    state.has_zero = int(state.still_ticks > lengths.still or (has_value and state.has_zero > 0))
    for index in range(now.size):
        gauge = _gauge_at(gauges[index], 0)
        gauge.zero += lengths.following * (now[index] - gauge.zero)


@inner
def _count_still_ticks(state: _State, gauges: Array, now: Array, is_still: bool) -> None:
    """A slow, light vehicle looks still at each tick, so the total change since the last movement counts too."""
    state.still_ticks = state.still_ticks + 1 if is_still else 0
    for index in range(now.size):
        gauge = _gauge_at(gauges[index], 0)
        if abs(now[index] - gauge.resting) > gauge.threshold:
            state.still_ticks = 0
    if state.still_ticks == 0:
        for index in range(now.size):
            _gauge_at(gauges[index], 0).resting = now[index]


@inner
def _decide(state: _State, gauges: Array, history: Array, now: Array, lengths: Lengths) -> None:
    """One tick: begin, continue or end a passage. `now` is the latest of the smoothed readings in `history`."""
    window = _TICKS * lengths.tick  # readings
    distance, movement, has_value = _activity(state, gauges, history, now)
    if not state.is_loaded and distance > 1:
        state.is_loaded, state.peak, state.still_ticks = 1, 0.0, 0
        # The smoothing is late by up to one window, and the passage needs one window of empty beam before it.
        state.began = max(state.earliest, state.readings - 2 * window)
    if not state.is_loaded:
        _follow_empty_beam(state, gauges, now, has_value, lengths)
        return
    state.peak = max(state.peak, distance)
    is_still = movement < max(1.0, _STILL * state.peak) and state.readings > state.began + 3 * window
    _count_still_ticks(state, gauges, now, is_still)
    is_near_zero = distance < max(1.0, _NEAR_ZERO * state.peak) or not state.has_zero
    if is_still and (is_near_zero or state.still_ticks > lengths.new_zero):
        # The next vehicle may be entering by now, so the passage ends in the middle of the still time.
        state.ended = state.readings - lengths.still // 2 * lengths.tick
        state.earliest = state.ended - window
        state.is_loaded, state.has_zero = 0, 1
        for index in range(now.size):
            _gauge_at(gauges[index], 0).zero = now[index]
    elif state.readings - state.began >= lengths.longest:
        state.ended, state.has_zero = state.readings, 0


@lean_kernel
def _scan(
    rows: Array, ring: Array, window: Array, history: Array, gauges: Array, memory: Array, lengths: Lengths
) -> int:
    """Take rows until a passage ends, and return how many. The last column of `rows` and `ring` is the status."""
    state = _state_at(memory, 0)
    for row in range(rows.shape[0]):
        for index in range(gauges.shape[0]):
            _gauge_at(gauges[index], 0).total += rows[row, index]
        state.flags |= int(rows[row, -1])
        state.samples += 1
        if state.samples < lengths.averaged:
            continue
        at = state.readings % ring.shape[0]
        for index in range(gauges.shape[0]):
            gauge = _gauge_at(gauges[index], 0)
            ring[at, index] = gauge.total / lengths.averaged
            gauge.total = 0.0
        ring[at, -1] = state.flags
        state.readings += 1
        state.samples, state.flags = 0, 0
        if state.readings % lengths.tick == 0 and state.readings >= window.size:
            now = history[state.readings // lengths.tick % history.shape[0]]
            _smooth(ring, state.readings, window, now)
            _decide(state, gauges, history, now, lengths)
            if state.ended:
                return row + 1
    return rows.shape[0]


@dataclass(frozen=True)
class Passage:
    first: float
    """The sample of the first reading, counted from the finder's start."""
    rate: float
    readings: Array
    """`(readings, working gauges)`, less their zeros, and faded in and out."""
    is_working: NDArray[np.bool_]
    """For each gauge."""
    is_whole: bool
    """Whether the beam was empty at both ends."""
    status: int
    """Every flag of its rows."""

    @property
    def seconds(self) -> float:
        return len(self.readings) / self.rate


class PassageFinder:
    """Works in fixed memory, and finds the same passages however the rows are blocked."""

    def __init__(self, crossing: Crossing, rate: float, longest_spacing: float) -> None:
        averaged = max(1, int(rate / _WORKING_RATE))
        self._rate = rate / averaged
        tick = math.ceil(max(2 * crossing.period, _SHORTEST_SMOOTHING) * self._rate / _TICKS)
        ticks = self._rate / tick  # in a second
        still = _TICKS // 2 + round(max(0.0, longest_spacing - crossing.length) / _SLOW * ticks)
        longest = max(round(LONGEST_SECONDS * self._rate), 8 * _TICKS * tick)
        following = min(1.0, 1 / (_ZERO_SECONDS * ticks))
        self._lengths = Lengths(averaged, tick, still, round(_NEW_ZERO_SECONDS * ticks), longest, following)
        window = np.sin(np.pi * (np.arange(_TICKS * tick) + 0.5) / (_TICKS * tick)) ** 2
        self._window = window / window.sum()
        count = len(crossing.gauges)
        self._ring = np.empty((longest + tick + 1, count + 1))
        self._history = np.empty((still + 1, count))
        self._gauges = np.empty((count, length_of(_Gauge)))
        self._memory = np.empty(length_of(_State))
        self._state = _state_at(self._memory, 0)
        noise = np.array([(gauge.noise or 0.0) / abs(gauge.scale) for gauge in crossing.gauges])
        self._thresholds = np.maximum(
            _LIGHTEST * np.minimum(crossing.from_left.heights, crossing.from_right.heights),
            _NOISE_FACTOR * noise * np.linalg.norm(self._window) / averaged**0.5,
        )
        self._begin()

    def _begin(self) -> None:
        self._history[:] = np.nan
        self._memory[:] = 0.0
        for row, threshold in zip(self._gauges, self._thresholds, strict=True):
            gauge = _gauge_at(row, 0)
            gauge.total, gauge.threshold = 0.0, threshold
            gauge.zero = gauge.resting = math.nan

    def push(self, readings: Array, status: Array) -> list[tuple[int, Passage]]:
        """From `(samples, gauges)` as recorded, to the passages that end, each with the row that ended it."""
        # In C order, so that every slice has the one layout that the kernel is compiled for.
        rows = np.ascontiguousarray(np.column_stack([readings, status]))
        state, taken, found = self._state, 0, []
        while taken < len(rows):
            taken += _scan(
                rows[taken:],
                self._ring,
                self._window,
                self._history,
                self._gauges,
                self._memory,
                self._lengths,
            )
            if state.ended:
                passage = self._passage(state.ended, is_cut=bool(state.is_loaded))
                found += [(taken - 1, passage)] if passage else []
                state.began, state.ended = state.ended, 0
        return found

    def finish(self) -> Passage | None:
        """The rows end here. Returns the passage that was under way, and starts again."""
        passage = self._passage(self._state.readings, is_cut=True) if self._state.is_loaded else None
        self._begin()
        return passage

    def _passage(self, end: int, is_cut: bool) -> Passage | None:
        """None if it holds no load: the zero has only stepped, or a glitch has passed."""
        began, window = self._state.began, self._window
        if end - began < 2 * len(window):
            return None
        held = self._ring.take(np.arange(began, end), axis=0, mode="wrap")
        readings, is_working = _bridged(held[:, :-1], math.ceil(_LONGEST_BRIDGED * self._rate))
        first = (began + 0.5) * self._lengths.averaged - 0.5
        status = int(np.bitwise_or.reduce(held[:, -1].astype(int)))
        if not is_working.any():
            return Passage(first, self._rate, readings, is_working, False, status)
        thresholds = self._thresholds[is_working]
        before, after = window @ readings[: len(window)], window @ readings[-len(window) :]
        peak = np.max(np.abs(readings - before) / thresholds)
        is_whole = np.max(np.abs(after - before) / thresholds) < max(2.0, 2 * _NEAR_ZERO * peak)
        if is_cut and end - began >= self._lengths.longest:
            is_whole = False
        if not is_whole and is_cut:
            after = before
        elif not is_whole and not began:
            before = after
        along = (np.arange(len(readings)) - len(window) / 2) / (len(readings) - len(window))
        readings = readings - before - np.outer(along, after - before)
        fade = np.cumsum(window)[:, None]
        readings[: len(window)] *= np.minimum(2 * fade, 1.0)
        readings[-len(window) :] *= np.minimum(2 * fade, 1.0)[::-1]
        return Passage(first, self._rate, readings, is_working, bool(is_whole), status)


def _bridged(readings: Array, longest: int) -> tuple[Array, NDArray[np.bool_]]:
    """The gauges that work, with their short gaps filled; and which they are."""
    index, is_working = np.arange(len(readings)), np.zeros(readings.shape[1], bool)
    for gauge, values in enumerate(readings.T):
        known = np.flatnonzero(~np.isnan(values))
        if np.diff(known, prepend=-1, append=len(values)).max() <= longest + 1 and np.ptp(values[known]):
            values[:], is_working[gauge] = np.interp(index, known, values[known]), True
    return readings[:, is_working], is_working
