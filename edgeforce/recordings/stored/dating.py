"""Finds the parts of a summary that were written under a wrong clock, and where they belong."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from edgeforce.recordings.stored.log_format import CLOCK_STEP

EARLIEST_DATE = 946_684_800.0
"""The start of 2000. A computer that has lost its time starts in 1970 or 1980."""
_FAR = 86_400.0  # seconds; a clock that is off by less, as by a time zone, hardly changes a report's period


@dataclass
class _Stretch:
    """Intervals that were written one after another, with no far jump between them."""

    first: float
    end: float
    seconds: float
    last_id: float
    shift: float = 0.0


class Dating:
    """Records are written in the order of time, so dates that break this order are wrong.

    Of the stretches since 2000, the rising sequence that holds the most monitored time is believed. Each other
    stretch is moved to just after the one written before it, or else to just before the first that is believed.
    """

    def __init__(self, intervals: Iterable[tuple[int | None, float, float]]) -> None:
        """Each interval's row, first time and end, in the order of writing. An unfinished one has no row."""
        stretches: list[_Stretch] = []
        self.steps_back = 0
        """Of the clock, within a stretch."""
        before = -math.inf
        for number, first, end in intervals:
            if abs(first - before) > _FAR:
                stretches.append(_Stretch(first, end, 0.0, 0))
            elif first < before - CLOCK_STEP:
                self.steps_back += 1
            last, before = stretches[-1], end
            last.first, last.end = min(last.first, first), max(last.end, end)
            last.seconds += end - first
            last.last_id = math.inf if number is None else number
        believed = _believed(stretches)
        if believed:
            _move_the_others(stretches, believed)
        self._stretches = stretches
        self.moved_seconds = sum(stretch.seconds for stretch in stretches if stretch.shift)
        self.start = stretches[0].first + stretches[0].shift if stretches else None

    def shift(self, number: int | None, time: float) -> float:
        """Seconds to add to the times of the record in row `number`, which is dated `time`."""
        if not self.moved_seconds:
            return 0.0
        holding = [s for s in self._stretches if s.first - CLOCK_STEP <= time <= s.end + CLOCK_STEP]
        later = [s for s in holding if number is not None and s.last_id >= number]
        return later[0].shift if later else holding[-1].shift if holding else 0.0


def _believed(stretches: list[_Stretch]) -> set[int]:
    best: dict[
        int, tuple[float, int | None]
    ] = {}  # of a sequence that ends here: its seconds, and the one before
    for at, stretch in enumerate(stretches):
        if stretch.first >= EARLIEST_DATE:
            earlier = [other for other in best if stretches[other].end <= stretch.first + _FAR]
            previous = max(earlier, key=lambda other: best[other][0], default=None)
            best[at] = stretch.seconds + (0.0 if previous is None else best[previous][0]), previous
    believed, last = set(), max(best, key=lambda at: (best[at][0], at), default=None)
    while last is not None:
        believed.add(last)
        last = best[last][1]
    return believed


def _move_the_others(stretches: list[_Stretch], believed: set[int]) -> None:
    anchor = min(believed)
    for at in reversed(range(anchor)):
        stretches[at].shift = stretches[at + 1].first + stretches[at + 1].shift - stretches[at].end
    for at in range(anchor + 1, len(stretches)):
        if at not in believed:
            stretches[at].shift = stretches[at - 1].end + stretches[at - 1].shift - stretches[at].first
