"""From a column of times to a rate, and to each row's place on an even grid.

Times in files are rounded, sometimes to many intervals. So the rows at which the time changes are
compared with the number of rows between them, and the excess is judged against what rounding explains.
"""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array

log = logging.getLogger(__name__)
Indices = NDArray[np.int64]

LONGEST_GAP = 1_000_000
"""Samples. All gaps together may exceed this only by ten times the rows read."""
TOO_LONG = f"and gaps of over {LONGEST_GAP} samples are not filled; correct the time, or split the file there"
_JITTER = 0.1  # of an interval
_DRIFT = 1e-3  # as a share, by which the times may run fast or slow and still count as even
_DRIFT_WINDOW = 10_000  # samples over which that drift is added up
_NO_TIMES = "state the rate with --rate, or delete the time column"


class UnevenTimes(Exception):
    """The rows do not lie on an even grid."""


def round_rate(rate: float, tolerance: float) -> float:
    """The rate within the relative `tolerance` that takes the fewest digits, as a rate or an interval."""
    for digits in range(12):
        for candidate in (float(f"{rate:.{digits}e}"), 1 / float(f"{1 / rate:.{digits}e}")):
            if abs(candidate / rate - 1) <= tolerance + 1e-12:
                return candidate
    return rate


def rate_of_interval(interval: float) -> float:
    """The rate behind an interval that a header gives to six or seven digits, or in single precision."""
    for digits, tolerance in ((5, 0.5e-5), (6, 0.5e-6)):
        if float(f"{interval:.{digits}e}") == interval:
            return round_rate(1 / interval, tolerance)
    return round_rate(1 / interval, 1e-7 if float(np.float32(interval)) == interval else 0.0)


def rate_of_fixed_point(text: str, interval: float) -> tuple[float, float]:
    """The likeliest rate behind an interval that is written as `text`, such as 0.000156, and its tolerance."""
    decimals = re.fullmatch(r"\d*[.,](\d{5,})", text)
    half = 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.0
    if not 1e-5 * interval < half < interval:
        return rate_of_interval(interval), 0.0
    rate = 1 / interval
    usual = [
        float(f"{rate:.0e}"),
        1 / float(f"{interval:.0e}"),
        float(f"{rate:.1e}"),
        2.0 ** round(np.log2(rate)),
    ]
    usual += [
        clock / max(1, round(clock / rate)) for clock in (102_400, 100_000)
    ]  # of delta-sigma converters
    fitting = (each for each in usual if abs(1 / each - interval) <= 1.001 * half)
    return next(fitting, round_rate(rate, half / interval)), 2 * half / interval


def _resolution(times: Array) -> Array:
    """The last decimal place in use at each time; a format of so many digits coarsens with each decade."""
    decades = np.floor(np.log10(np.maximum(np.abs(times), 1e-12)))
    resolution = np.zeros(len(times))
    for decade in np.unique(decades):
        inside = decades == decade
        # A few values can be round by chance, so they are judged with all the rest.
        values = times[inside] if inside.sum() >= 20 else times
        for place in 10.0 ** -np.arange(13):
            if place < 20 * np.spacing(np.abs(values).max()):
                break
            if 0 < np.ptp(values) < place / 2:
                continue
            if all(np.abs(v / place - np.rint(v / place)).max() < 0.06 for v in (values[-50:], values)):
                resolution[inside] = place
                break
    return resolution


@dataclass(frozen=True)
class Timing:
    rate: float
    tolerance: float
    uneven: bool = False


class TimeGrid:
    """Gives each row its sample index, batch after batch. Uneven time is `UnevenTimes`."""

    def __init__(self, path: Path, rate: float, tolerance: float = 0.0, quiet: bool = False) -> None:
        self._path, self._rate, self._tolerance, self._quiet = path, rate, tolerance, quiet
        self._edge: tuple[float, int] | None = None  # the latest change of time, and the count there
        self._first_time = 0.0
        self._count = -1
        self._rows = self._inserted = 0
        self._drift = self._drift_span = 0.0
        self._said: set[str] = set()

    def place(self, times: Array, where: Callable[[int], str], counted: Indices | None = None) -> Indices:
        """`where` names a row for messages. `counted` is each row's step by the file's own sample counter."""
        if counted is None and self._carries_on(times):
            first, self._count = self._count + self._inserted + 1, self._count + len(times)
            self._edge, self._rows = (float(times[-1]), self._count), self._rows + len(times)
            return np.arange(first, first + len(times))
        counts = self._count + np.cumsum(np.ones(len(times), np.int64) if counted is None else counted)
        if self._edge is None:
            self._first_time = float(times[0])
            self._edge = (self._first_time, int(counts[0]))
        rows = np.flatnonzero(np.diff(times, prepend=self._edge[0]))
        stamps = np.concatenate([[self._edge[0]], times[rows]])
        steps = np.diff(counts[rows], prepend=self._edge[1])
        gaps = np.zeros(len(times), np.int64)
        if len(rows):
            gaps[rows] = self._gaps(stamps, steps, counted is not None)
            self._edge = (float(stamps[-1]), int(counts[rows[-1]]))
        tick = max(1.0, _resolution(stamps).max() * self._rate)
        if counts[-1] - self._edge[1] >= tick * 1.02 + (tick > 1):
            raise UnevenTimes
        indices = counts + self._inserted + np.cumsum(gaps)
        self._check_size(indices, where)
        self._count, self._inserted = int(counts[-1]), self._inserted + int(gaps.sum())
        self._rows += len(times)
        return indices

    def _carries_on(self, times: Array) -> bool:
        """The usual case, which is quick to see: a long batch, with every row at its place after the last."""
        if self._edge is None or self._edge[1] != self._count or len(times) < 1000:
            return False
        late = (times - self._edge[0]) * self._rate - np.arange(1.0, len(times) + 1)
        return bool(late.max() < _JITTER / 2 and late.min() > -_JITTER / 2)

    def _gaps(self, stamps: Array, steps: Indices, counted: bool) -> Indices:
        excess = np.minimum(np.diff(stamps) * self._rate - steps, 1e15)
        resolution = _resolution(stamps)
        tick = np.maximum(resolution[1:], resolution[:-1]) * self._rate  # in samples
        coarse = tick > 1.001
        ticks_a_sample = 1 / np.maximum(tick, 1e-9)
        exact = np.abs(ticks_a_sample - np.rint(ticks_a_sample)) < 1e-3
        rounding = np.where(coarse, 1 + 0.02 * tick, np.where(exact & (tick > 0.4), 0.0, tick))
        # The first stamp, and a power of ten where the format coarsens, stand for only part of a tick.
        powers = np.log10(np.maximum(np.abs(stamps[:-1]), 1e-12))
        partial = coarse & ((stamps[:-1] == self._first_time) | (powers == np.rint(powers)))
        excess[partial & (excess > 0) & (excess < tick + 1)] = 0.0
        gaps = np.where(excess > np.maximum(0.5, rounding + 0.05), np.rint(excess), 0.0)
        left = excess - gaps
        repeats = (steps > 1) & (left < -rounding - _JITTER)
        # After a long pause the clock need not return to its old grid.
        left[gaps > 3] = 0.0
        drift, span = self._drift + np.cumsum(left), self._drift_span + np.cumsum(steps)
        allowed = 1 + 2 * rounding.max() + (_DRIFT + self._tolerance) * span
        if (repeats | (np.abs(left) > rounding + _JITTER) | (np.abs(drift) > allowed)).any():
            raise UnevenTimes
        self._drift, self._drift_span = (drift[-1], span[-1]) if span[-1] < _DRIFT_WINDOW else (0.0, 0.0)
        if (tick > 2).any() and not counted:
            self._say("its times are coarser than its samples, so a gap is placed only roughly, or missed")
        # Rows resume part way through a tick: what that tick lacks belongs to the gap before it.
        for at in np.flatnonzero(coarse[1:] & (gaps[:-1] >= tick[:-1]) & (gaps[1:] < tick[1:])):
            gaps[at], gaps[at + 1] = gaps[at] + gaps[at + 1], 0
        return gaps.astype(np.int64)

    def _check_size(self, indices: Indices, where: Callable[[int], str]) -> None:
        jumps = np.diff(indices, prepend=self._count + self._inserted) - 1
        rows = self._rows + np.arange(len(indices))
        too_long = (jumps > LONGEST_GAP) | (indices - rows > LONGEST_GAP + 10 * rows)
        if too_long.any():
            at = int(too_long.argmax())
            raise InputError(
                f"{self._path}, {where(at)}: the time jumps by {jumps[at] / self._rate:.6g} s, {TOO_LONG}"
            )
        if jumps.any() and "gap" not in self._said:
            at = int(np.flatnonzero(jumps)[0])
            lost = f"{jumps[at]} samples are" if jumps[at] > 1 else "1 sample is"
            self._say(
                f"{lost} missing before {where(at)}; every gap is kept as a gap",
                "gap",
            )

    def _say(self, message: str, topic: str = "") -> None:
        if not self._quiet and (topic or message) not in self._said:
            log.warning("%s: %s", self._path, message)
        self._said.add(topic or message)


def _usual_interval(spans: Array, steps: Indices, resolution: Array) -> float:
    """The mean interval over the steps that hold no gap."""
    typical = float(np.quantile(spans / steps, 0.5, method="lower"))
    slack = np.minimum(resolution, 1.3 * typical)
    # With times rounded to about one interval, a rare double step is a gap and a frequent one is rounding.
    doubled = np.abs(spans / typical - 2) < 0.01
    if (steps == 1).all() and (doubled.mean() < 0.1 or doubled.sum() < 5):
        slack = np.minimum(slack, 0.5 * typical)
    regular = np.abs(spans - steps * typical) <= 0.6 * typical + 0.6 * slack
    return float(spans[regular].sum() / steps[regular].sum())


def fit_timing(
    path: Path,
    times: Array,
    where: Callable[[int], str],
    counted: Indices | None = None,
    stated_rate: float | None = None,
) -> Timing | None:
    """The rate of a file's first rows; None if one row, or one stamp, is all there is to go by."""
    edges = np.flatnonzero(np.diff(times, prepend=np.nan))
    if len(edges) > 2 and edges[1] > 1:
        edges = edges[1:]  # the first stamp may cover only part of a tick
    if len(edges) < 2:
        if len(times) > 1 and not stated_rate:
            raise InputError(f"{path}: the time never changes; save it with more digits, {_NO_TIMES}")
        return Timing(stated_rate, 0.0) if stated_rate else None
    counts = np.arange(len(times)) if counted is None else np.cumsum(counted)
    spans, resolution = np.diff(times[edges]), _resolution(times[edges])
    interval = _usual_interval(spans, np.diff(counts[edges]), resolution[1:])
    if not 1e-9 <= interval <= 1e6:
        raise InputError(
            f"{path}: a time step of {interval:g} s is not plausible; check the time column, or {_NO_TIMES}"
        )
    indices = TimeGrid(path, 1 / interval, 0.01, quiet=True).place(times, where, counted)[edges]
    # Each run between gaps has its own offset, so that a pause of no whole number of samples does no harm.
    run = np.cumsum(np.diff(indices - counts[edges], prepend=0) != 0)
    run = np.unique(run, return_inverse=True)[1]
    x, y = (v - (np.bincount(run, v) / np.bincount(run))[run] for v in (indices, times[edges] - times[0]))
    interval = float(x @ y / (x @ x))
    tolerance = float(np.ptp(y - interval * x) / (interval * np.ptp(x)))
    rate = round_rate(1 / interval, tolerance)
    if stated_rate:
        unseen = min(resolution.max(), interval) / (interval * np.ptp(x)) if len(edges) < 1000 else 0.0
        if abs(stated_rate / rate - 1) <= tolerance + min(unseen, 0.05) + 1e-4:
            return Timing(stated_rate, tolerance)
        log.warning(
            "%s: its header says %.7g Hz but its times say %.7g Hz; the times are used",
            path,
            stated_rate,
            rate,
        )
    return Timing(rate, tolerance)


def with_gaps(values: Array, indices: Indices, start: int) -> Iterator[Array]:
    """Yield samples `start` to `indices[-1]`: `values` at their indices and NaN between, in bounded blocks."""
    stop = int(indices[-1]) + 1
    if stop - start == len(values):
        yield values
        return
    step = max(1, 500_000 // max(1, values.shape[1]))
    for first in range(start, stop, step):
        block = np.full((min(step, stop - first), values.shape[1]), np.nan)
        low, high = np.searchsorted(indices, [first, first + step])
        block[indices[low:high] - first] = values[low:high]
        yield block
