"""From rows that carry their own times to evenly spaced samples: the times' unit, the rate, and the grid."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.timing.time_axis import (
    Indices,
    TimeGrid,
    Timing,
    UnevenTimes,
    fit_timing,
    with_gaps,
)
from edgeforce.recordings.timing.uneven import UnevenGrid, mean_rate

log = logging.getLogger(__name__)

_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_UNIX_SECONDS = (9.4e8, 4.2e9)  # the years 2000 to 2100
_DAY_NUMBERS = ((36_526, 73_051), (730_486, 767_011))  # the same years, in spreadsheets and in MATLAB


@dataclass
class TimedRows:
    values: Array
    times: Array
    where: Callable[[int], str]
    """Names a row for messages."""
    counted: Indices | None = None
    """Each row's step by the file's own sample counter."""


@dataclass(frozen=True)
class TimeScale:
    """Seconds are `(number - origin) * factor`. The origin keeps the digits of a large number."""

    factor: float = 1.0
    origin: float = 0.0
    start_time: datetime | None = None

    def seconds(self, numbers: Array) -> Array:
        return (numbers - self.origin) * self.factor


def time_scale(path: Path, numbers: Array, factor: float | None, expected_rate: float | None) -> TimeScale:
    """How to read the first `numbers` of a time column. `factor` is None where no unit is stated."""
    first, step = float(numbers[0]), float(np.ptp(numbers)) / max(1, len(numbers) - 1)
    for unit in _UNITS if factor is None else [factor]:
        if _UNIX_SECONDS[0] < first * unit < _UNIX_SECONDS[1]:
            if factor is None and unit != 1:
                log.warning("%s: its times have no unit, and are taken as %s since 1970", path, _UNITS[unit])
            return TimeScale(unit, first * (unit != 1), datetime.fromtimestamp(first * unit, UTC))
    if factor is not None or not 0 < step < math.inf:
        return TimeScale(factor or 1.0)
    if step < 1e-5 and any(low < first < high for low, high in _DAY_NUMBERS):
        log.warning("%s: its times have no unit, and are taken as the numbers of days", path)
        return TimeScale(86_400.0, first)
    for unit in list(_UNITS)[1:]:
        if expected_rate and 0.1 < step * unit * expected_rate < 10:
            log.warning(
                "%s: its times have no unit, and are taken as %s, to suit %g Hz",
                path,
                _UNITS[unit],
                expected_rate,
            )
            return TimeScale(unit)
    if step >= 1:
        log.warning(
            '%s: its times have no unit, and are taken as seconds; if not, head them "time [ms]", or give --rate',
            path,
        )
    return TimeScale()


def looks_like_time(numbers: Array, expected_rate: float | None) -> bool:
    """Whether an unnamed first column is time. Whole numbers may be a counter, unless they suit a known rate."""
    numbers = numbers if np.isnan(numbers).mean() > 0.1 else numbers[~np.isnan(numbers)]
    steps = np.diff(numbers)
    if len(steps) < 4 or not (steps > 0).all() or np.mean(np.abs(steps / np.median(steps) - 1) < 0.3) < 0.9:
        return False
    if (numbers != np.rint(numbers)).any() or numbers[0] > _UNIX_SECONDS[0]:
        return True
    return any(abs(np.median(steps) * unit * (expected_rate or 0) - 1) < 0.05 for unit in (1e-3, 1e-6))


def _refuse_backward(path: Path, rows: TimedRows, latest: float) -> None:
    backward = np.diff(rows.times, prepend=latest) < 0
    if backward.any():
        at = int(backward.argmax())
        raise InputError(
            f"{path}, {rows.where(at)}: the time goes backwards (from {rows.times[at - 1] if at else latest:.12g} s "
            f"to {rows.times[at]:.12g} s); sort the rows, or split the file there"
        )
    huge = np.abs(rows.times) > 1e30
    if huge.any():
        raise InputError(
            f"{path}, {rows.where(int(huge.argmax()))}: this number is too large for a time; correct it"
        )


def timing_of(path: Path, head: TimedRows, stated: float | None, expected: float | None) -> Timing | None:
    """The rate of a file's first rows. `stated` is what its header says, and `expected` what the user does."""
    _refuse_backward(path, head, -math.inf)
    try:
        return fit_timing(path, head.times, head.where, head.counted, stated)
    except UnevenTimes:
        rate = mean_rate(head.times)
    near = (each for each in (expected, stated) if each and abs(each / rate - 1) < 0.05)
    return Timing(next(near, rate), 0.0, uneven=True)


def evenly(path: Path, timing: Timing, batches: Iterable[TimedRows]) -> Iterator[Array]:
    """Rows keep their values while they lie on the grid; from the first batch that does not, they are resampled."""
    grid, uneven = TimeGrid(path, timing.rate, timing.tolerance), None
    given, latest = 0, -math.inf
    before: Array = np.empty((0, 0))
    for rows in batches:
        _refuse_backward(path, rows, latest)
        if uneven is None:
            try:
                if timing.uneven:
                    raise UnevenTimes
                indices = grid.place(rows.times, rows.where, rows.counted)
            except UnevenTimes:
                start = latest + 1 / timing.rate if given else float(rows.times[0])
                uneven = UnevenGrid(path, timing.rate, start, given, before if given else rows.values[:0])
            else:
                for before in with_gaps(rows.values, indices, given):
                    yield before
                given = int(indices[-1]) + 1
        if uneven:
            yield from uneven.push(rows.times, rows.values, rows.where)
        latest = float(rows.times[-1])
    if uneven:
        yield from uneven.finish()
