"""Files whose channels each have their own length and rate: choosing a set of them, and reading it."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.headings import matches
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.time_axis import Timing
from edgeforce.recordings.timing.timed_rows import TimedRows, TimeScale, evenly, time_scale, timing_of

log = logging.getLogger(__name__)

_CELLS_A_BLOCK = 500_000  # bounds the memory, to 4 MB a block
_SAMPLES_FOR_RATE = 100_000  # from whose times the rate is fitted
Reader = Callable[[int, int], Array]
"""Samples `start` up to `stop` of one channel; fewer if it ends first."""


@dataclass(frozen=True, eq=False)
class Trace:
    channel: Channel
    length: int
    read: Reader
    rate: float | None = None
    first_time: float = 0.0
    start_time: datetime | None = None
    times: Reader | None = None
    """The time at each sample, if the file holds it; it outranks `rate`."""
    time_factor: float | None = 1.0
    """Seconds to a unit of `times`; None if the file does not say."""


def in_memory(values: Array) -> Reader:
    return lambda start, stop: values[start:stop]


def _sample(start: int) -> Callable[[int], str]:
    return lambda row: f"sample {start + row + 1}"


def _times(path: Path, read: Reader, start: int, stop: int) -> Array:
    times = np.asarray(read(start, stop), float)
    if len(times) < stop - start or not np.isfinite(times).all():
        raise InputError(f"{path}: some samples from number {start + 1} on have no time; fill the times in")
    return times


class TraceRecording(Recording):
    """The traces at one rate: that of most `wanted` names, or else the one with the most data."""

    def __init__(self, path: Path, traces: Sequence[Trace], request: Request) -> None:
        self.path, wanted = path, request.wanted
        groups: dict[object, list[Trace]] = {}
        for trace in traces:
            if trace.length:
                key = trace.times or (f"{trace.rate:.6g}" if trace.rate else trace.length)
                groups.setdefault(key, []).append(trace)
        if not groups:
            raise InputError(f"{path} holds no samples against time; give a time record")

        def found_in(group: list[Trace]) -> set[str]:
            return {name for name in wanted if matches([trace.channel for trace in group], name)}

        chosen = max(groups.values(), key=lambda g: (len(found_in(g)), sum(trace.length for trace in g)))
        others = [trace for group in groups.values() if group is not chosen for trace in group]
        self._others = others
        first = chosen[0]
        self._times, self.rate = first.times, first.rate
        self.first_time, self.start_time = first.first_time, first.start_time
        self._traces = chosen
        self._shifts = self._align()
        self._length = max(t.length + shift for t, shift in zip(chosen, self._shifts, strict=True))
        counts = Counter(trace.channel.name for trace in chosen)
        self.channels = [
            replace(each, name=each.aliases[0], aliases=each.names)
            if counts[each.name] > 1 and each.aliases
            else each
            for each in (trace.channel for trace in chosen)
        ]
        self._timing: Timing | None = None
        self._scale = TimeScale()
        if self._times:
            times = _times(path, self._times, 0, min(self._length, _SAMPLES_FOR_RATE))
            self._scale = time_scale(path, times, first.time_factor, self.rate or request.expected_rate)
            head = TimedRows(times, self._scale.seconds(times), _sample(0))
            timing = timing_of(path, head, self.rate, request.expected_rate)
            if timing:
                self.rate, self.rate_tolerance, self._timing = timing.rate, timing.tolerance, timing
            self.first_time = float(times[0]) * self._scale.factor
        left_out = sorted(found_in(others) - found_in(chosen)) if wanted else [t.channel.name for t in others]
        if left_out:
            shown = ", ".join(left_out[:8]) + (", ..." if len(left_out) > 8 else "")
            remedy = "channels are read at one rate at a time" if wanted else "name them with --channel"
            log.warning("%s: left out, because they are at another rate: %s; %s", path, shown, remedy)

    def at_another_rate(self, names: Sequence[str]) -> Recording | None:
        channels = [trace.channel for trace in self._others]
        found = next(filter(None, (matches(channels, name) for name in names)), None)
        return (
            TraceRecording(self.path, [self._others[at] for at in found], Request(names)) if found else None
        )

    def _align(self) -> list[int]:
        """Samples by which each trace starts after the earliest."""
        if self._times or not self.rate:
            return [0] * len(self._traces)
        clock = self._traces[0].start_time
        starts = [
            trace.first_time
            + ((trace.start_time - clock).total_seconds() if clock and trace.start_time else 0)
            for trace in self._traces
        ]
        earliest = int(np.argmin(starts))
        self.first_time = self._traces[earliest].first_time
        self.start_time = self._traces[earliest].start_time
        shifts = [(start - starts[earliest]) * self.rate for start in starts]
        if not all(
            math.isfinite(shift) and shift < 10**6 + self._traces[earliest].length for shift in shifts
        ):
            raise InputError(f"{self.path} holds runs made at different times; save each in its own file")
        if max(shifts) > 0.5:
            log.warning("%s: its channels start at different times, and are aligned by them", self.path)
        return [round(shift) for shift in shifts]

    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        if self._timing and self._times:
            return evenly(self.path, self._timing, self._timed(columns, self._times))
        return (block for _, block in self._rows(columns))

    def _timed(self, columns: Sequence[int], times: Reader) -> Iterator[TimedRows]:
        for start, block in self._rows(columns):
            seconds = self._scale.seconds(_times(self.path, times, start, start + len(block)))
            yield TimedRows(block, seconds, _sample(start))

    def _rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Array]]:
        step = max(256, _CELLS_A_BLOCK // max(4, len(columns)))
        length = max((self._traces[c].length + self._shifts[c] for c in columns), default=self._length)
        for start in range(0, length, step):
            stop = min(start + step, length)
            block = np.full((stop - start, len(columns)), np.nan)
            for place, column in enumerate(columns):
                trace, shift = self._traces[column], self._shifts[column]
                low, high = max(0, start - shift), min(trace.length, stop - shift)
                if low < high:
                    values = trace.read(low, high)
                    block[low + shift - start :][: len(values), place] = values
            block[np.isinf(block)] = np.nan
            self.progress = stop / length
            yield start, block
