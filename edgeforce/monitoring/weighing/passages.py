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
from edgeforce.structures.influence import Crossing

LONGEST_SECONDS = 90.0
"""Of a passage: a goods train of 1500 m at 60 km/h."""
_WORKING_RATE = 200.0  # Hz; faster readings are averaged down to between this and twice this
_LIGHTEST = 3e3  # N at the worst place: half an axle of a small car
_NOISE_FACTOR = 7.0  # on the smoothed noise: under one false passage a year
_SHORTEST_SMOOTHING = 0.2  # seconds
_TICKS = 8  # decisions in the length of the smoothing
_STILL = 0.02  # of the passage's peak: less change than this is no movement
_NEAR_ZERO = 0.05  # of the passage's peak
_NEW_ZERO_SECONDS = 2.0  # after so long a stillness, the zero has moved or a vehicle is parked
_ZERO_SECONDS = 2.0  # in which the zero follows the empty beam
_SLOW = 10.0  # m/s: a slower vehicle with axles further apart than the span is cut in two
_LONGEST_BRIDGED = 0.03  # seconds: a gauge with a longer gap is left out of that passage

_TAKEN, _FLAGS, _HELD, _IS_LOADED, _BEGAN, _PEAK, _STILL_TICKS, _HAS_ZERO, _EARLIEST, _ENDED = range(10)
_SUM, _LEAST, _ZERO, _RESTING = range(4)


class Lengths(NamedTuple):
    averaged: int
    """Samples in a reading."""
    tick: int
    """Readings from one decision to the next."""
    still: int
    new_zero: int
    """Both in ticks."""
    longest: int
    """In readings."""
    following: float
    """The share of the way that the zero moves in a tick."""


@inner
def _smooth(ring: Array, held: int, window: Array, smoothed: Array) -> None:
    for gauge in range(smoothed.size):
        total = weight = 0.0
        for back in range(window.size):
            value = ring[(held - 1 - back) % ring.shape[0], gauge]
            if not np.isnan(value):
                total, weight = total + window[back] * value, weight + window[back]
        smoothed[gauge] = total / weight if weight > 0.8 else np.nan


@inner
def _decide(state: Array, gauges: Array, history: Array, now: Array, lengths: Lengths) -> None:
    """One tick. `history` holds the latest smoothed readings, and `now` is the last of them."""
    held, away, moved, is_seen = state[_HELD], 0.0, 0.0, False
    for gauge in range(now.size):
        if np.isnan(now[gauge]) or np.isnan(gauges[_ZERO, gauge]):
            gauges[_ZERO, gauge] = np.nan if state[_IS_LOADED] else now[gauge]
        if not np.isnan(now[gauge]):
            is_seen = True
            if not np.isnan(gauges[_ZERO, gauge]):
                away = max(away, abs(now[gauge] - gauges[_ZERO, gauge]) / gauges[_LEAST, gauge])
            for earlier in history[:, gauge]:
                if not np.isnan(earlier):
                    moved = max(moved, abs(now[gauge] - earlier) / gauges[_LEAST, gauge])
    if not state[_IS_LOADED] and away > 1:
        state[_IS_LOADED], state[_PEAK], state[_STILL_TICKS] = True, 0.0, 0
        state[_BEGAN] = max(state[_EARLIEST], held - 2 * _TICKS * lengths.tick)
    if not state[_IS_LOADED]:
        state[_STILL_TICKS] = state[_STILL_TICKS] + 1 if is_seen else 0
        state[_HAS_ZERO] = state[_STILL_TICKS] > lengths.still or (is_seen and state[_HAS_ZERO] > 0)
        for gauge in range(now.size):
            gauges[_ZERO, gauge] += lengths.following * (now[gauge] - gauges[_ZERO, gauge])
        return
    state[_PEAK] = max(state[_PEAK], away)
    is_still = moved < max(1.0, _STILL * state[_PEAK]) and held > state[_BEGAN] + 3 * _TICKS * lengths.tick
    state[_STILL_TICKS] = state[_STILL_TICKS] + 1 if is_still else 0
    for gauge in range(now.size):  # a slow, light vehicle is still at each tick, but not for long
        if abs(now[gauge] - gauges[_RESTING, gauge]) > gauges[_LEAST, gauge]:
            state[_STILL_TICKS] = 0
    for gauge in range(now.size if not state[_STILL_TICKS] else 0):
        gauges[_RESTING, gauge] = now[gauge]
    is_back = away < max(1.0, _NEAR_ZERO * state[_PEAK]) or not state[_HAS_ZERO]
    if is_still and (is_back or state[_STILL_TICKS] > lengths.new_zero):
        # The next vehicle may be entering by now, so the passage ends in the middle of the stillness.
        state[_ENDED] = held - lengths.still // 2 * lengths.tick
        state[_EARLIEST] = state[_ENDED] - _TICKS * lengths.tick
        state[_IS_LOADED], state[_HAS_ZERO] = False, True
        for gauge in range(now.size):
            gauges[_ZERO, gauge] = now[gauge]
    elif held - state[_BEGAN] >= lengths.longest:
        state[_ENDED], state[_HAS_ZERO] = held, False


@lean_kernel
def _scan(
    rows: Array, ring: Array, window: Array, history: Array, gauges: Array, state: Array, lengths: Lengths
) -> int:
    """Takes rows until a passage ends, and returns how many. The last column of `rows` and `ring` is flags."""
    for row in range(rows.shape[0]):
        for gauge in range(gauges.shape[1]):
            gauges[_SUM, gauge] += rows[row, gauge]
        state[_FLAGS] = int(state[_FLAGS]) | int(rows[row, -1])
        state[_TAKEN] += 1
        if state[_TAKEN] < lengths.averaged:
            continue
        held = int(state[_HELD]) + 1
        at = (held - 1) % ring.shape[0]
        for gauge in range(gauges.shape[1]):
            ring[at, gauge], gauges[_SUM, gauge] = gauges[_SUM, gauge] / lengths.averaged, 0.0
        ring[at, -1] = state[_FLAGS]
        state[_HELD], state[_TAKEN], state[_FLAGS] = held, 0, 0
        if held % lengths.tick == 0 and held >= window.size:
            now = history[held // lengths.tick % history.shape[0]]
            _smooth(ring, held, window, now)
            _decide(state, gauges, history, now, lengths)
            if state[_ENDED]:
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
        self._gauges, self._state = np.empty((_RESTING + 1, count)), np.empty(_ENDED + 1)
        noise = np.array([(gauge.noise or 0.0) / abs(gauge.scale) for gauge in crossing.gauges])
        self._gauges[_LEAST] = np.maximum(
            _LIGHTEST * np.minimum(crossing.from_left.heights, crossing.from_right.heights),
            _NOISE_FACTOR * noise * np.linalg.norm(self._window) / averaged**0.5,
        )
        self._begin()

    def _begin(self) -> None:
        self._history[:] = self._gauges[_ZERO] = self._gauges[_RESTING] = np.nan
        self._state[:] = self._gauges[_SUM] = 0.0

    def push(self, readings: Array, status: Array) -> list[tuple[int, Passage]]:
        """From `(samples, gauges)` as recorded, to the passages that end, each with the row that ended it."""
        rows, state, taken, found = np.column_stack([readings, status]), self._state, 0, []
        while taken < len(rows):
            taken += _scan(
                rows[taken:], self._ring, self._window, self._history, self._gauges, state, self._lengths
            )
            if state[_ENDED]:
                passage = self._passage(int(state[_ENDED]), is_cut=bool(state[_IS_LOADED]))
                found += [(taken - 1, passage)] if passage else []
                state[_BEGAN], state[_ENDED] = state[_ENDED], 0
        return found

    def finish(self) -> Passage | None:
        """The rows end here. Returns the passage that was under way, and starts afresh."""
        passage = self._passage(int(self._state[_HELD]), is_cut=True) if self._state[_IS_LOADED] else None
        self._begin()
        return passage

    def _passage(self, end: int, is_cut: bool) -> Passage | None:
        """None if it holds no load: the zero has only stepped, or a glitch has passed."""
        began, window = int(self._state[_BEGAN]), self._window
        if end - began < 2 * len(window):
            return None
        held = self._ring.take(np.arange(began, end), axis=0, mode="wrap")
        readings, is_working = _bridged(held[:, :-1], math.ceil(_LONGEST_BRIDGED * self._rate))
        first = (began + 0.5) * self._lengths.averaged - 0.5
        status = int(np.bitwise_or.reduce(held[:, -1].astype(int)))
        if not is_working.any():
            return Passage(first, self._rate, readings, is_working, False, status)
        least = self._gauges[_LEAST, is_working]
        before, after = window @ readings[: len(window)], window @ readings[-len(window) :]
        peak = np.max(np.abs(readings - before) / least)
        is_whole = np.max(np.abs(after - before) / least) < max(2.0, 2 * _NEAR_ZERO * peak)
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
