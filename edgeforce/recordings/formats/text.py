"""Streaming a text table: CSV and its relatives."""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.text_layout import Layout, sniff_layout
from edgeforce.recordings.formats.text_rows import RowParser
from edgeforce.recordings.headings import matches
from edgeforce.recordings.recording import Recording, Request
from edgeforce.recordings.timing.stamps import StampReader
from edgeforce.recordings.timing.time_axis import Timing
from edgeforce.recordings.timing.timed_rows import TimedRows, TimeScale, evenly, time_scale, timing_of
from edgeforce.tables.text_source import TextSource

log = logging.getLogger(__name__)

_ROWS_FOR_RATE = 20_000  # from whose times the rate is fitted
_BATCHES_FOR_RATE = 8  # of about 1 MB each; bounds the time that a wide file takes to open


def open_text(path: Path, request: Request) -> Recording:
    return recording_of_text(TextSource(path), request)


def recording_of_text(source: TextSource, request: Request) -> Recording:
    return TextRecording(source, sniff_layout(source.path, source.head(), source.legacy, request), request)


def _line_of(numbers: Sequence[int]) -> Callable[[int], str]:
    return lambda row: f"line {numbers[row]}"


class TextRecording(Recording):
    def __init__(self, source: TextSource, layouts: Sequence[Layout], request: Request) -> None:
        """There is a layout for each set of columns with times of its own. One is read."""

        def found_in(layout: Layout) -> set[str]:
            return {name for name in request.wanted if matches(list(layout.channels.values()), name)}

        layout = max(layouts, key=lambda each: len(found_in(each)))
        self.path, self._source, self._layout = source.path, source, layout
        self._others = [each for each in layouts if each is not layout]
        self.channels = list(layout.channels.values())
        if not self.channels:
            raise InputError(f"{self.path} has no column of numbers besides its time; check its separators")
        for remark in layout.remarks:
            log.warning("%s: %s", self.path, remark)
        left_out = [
            name
            for other in self._others
            for name in (
                found_in(other) if request.wanted else (each.name for each in other.channels.values())
            )
        ]
        if left_out:
            log.warning(
                "%s: left out, because they are at another rate: %s; name them with --channel",
                self.path,
                ", ".join(left_out[:8]),
            )
        self.rate, self.first_time, self.start_time = layout.stated_rate, layout.first_time, layout.start_time
        self.rate_tolerance = layout.rate_tolerance
        self._parser, self._scale = RowParser(source, layout), TimeScale()
        self._timing: Timing | None = None
        self._study_times(request)

    def at_another_rate(self, names: Sequence[str]) -> Recording | None:
        for layout in self._others:
            if any(matches(list(layout.channels.values()), name) for name in names):
                other = copy.copy(self)
                TextRecording.__init__(other, self._source, [layout], Request(names))
                return other
        return None

    def _study_times(self, request: Request) -> None:
        layout, head = self._layout, list[TimedRows]()
        for rows in self._rows([] if layout.is_timed else [0]):
            head.append(rows)
            if sum(len(each.values) for each in head) >= _ROWS_FOR_RATE or len(head) == _BATCHES_FOR_RATE:
                break
        if not head:
            raise InputError(f"{self.path} has a header but no samples; give a file that holds data")
        if not layout.is_timed:
            return
        times = np.concatenate([rows.times for rows in head])
        starts = np.cumsum([0, *(len(rows.times) for rows in head)])
        counts = [rows.counted for rows in head if rows.counted is not None]

        def where(row: int) -> str:
            batch = int(np.searchsorted(starts, row, side="right")) - 1
            return head[batch].where(row - int(starts[batch]))

        if not layout.stamp_columns:
            self._scale = time_scale(self.path, times, layout.time_factor, self.rate or request.expected_rate)
            self.start_time = self.start_time or self._scale.start_time
        self.first_time = 0.0 if layout.stamp_columns else float(times[0]) * self._scale.factor
        whole = TimedRows(
            times, self._scale.seconds(times), where, np.concatenate(counts) if counts else None
        )
        try:
            self._timing = timing_of(self.path, whole, self.rate, request.expected_rate)
        except InputError as error:
            if request.rate is None:
                raise
            log.warning("%s; the rows are taken to be at %g Hz", str(error).partition("; ")[0], request.rate)
            self._layout = replace(layout, time_column=None, stamp_columns=())
            self.rate = request.rate
        if self._timing:
            self.rate, self.rate_tolerance = self._timing.rate, self._timing.tolerance

    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        batches = self._rows(columns)
        for block in (
            evenly(self.path, self._timing, batches) if self._timing else (b.values for b in batches)
        ):
            self.progress = self._source.progress
            yield block
        self.progress = 1.0

    def prepare(self, lines: Sequence[str]) -> Sequence[str]:
        """For formats that are nearly tables: make them so, line for line. An empty line is skipped."""
        return lines

    def _rows(self, columns: Sequence[int]) -> Iterator[TimedRows]:
        layout = self._layout
        positions = list(layout.channels)
        wanted = [positions[column] for column in columns]
        wanted += [at for at in (layout.counter_column, layout.time_column) if at is not None]
        stamps, passed, count = StampReader(), 0, np.nan
        for lines, last in self._source.batches():
            skipped = min(len(lines), max(0, layout.first_row - passed))
            first, passed = passed + skipped + 1 - self._source.lines_added, passed + len(lines)
            lines = self.prepare(lines[skipped:] if skipped else lines)
            if last:
                lines = list(lines)
                self._parser.check_end(lines, first)
            if not lines:
                continue
            values, numbers, texts = self._parser.parse(lines, first, wanted)
            if layout.is_ragged:
                filled = np.flatnonzero(~np.isnan(values).all(axis=1))
                values = values[: filled[-1] + 1 if len(filled) else 0]
            if not len(values):
                continue
            rows = TimedRows(values[:, : len(columns)], np.empty(0), _line_of(numbers))
            if layout.stamp_columns:
                rows.times = self._stamp_times(stamps, texts, rows)
            elif layout.time_column is not None:
                rows.times = self._scale.seconds(self._filled(values[:, -1], rows))
            if layout.counter_column is not None:
                steps = np.diff(values[:, len(columns)], prepend=count)
                rows.counted = np.where(steps >= 1, np.minimum(steps, 1e12), 1).astype(np.int64)
                count = values[-1, len(columns)]
            yield rows

    def _stamp_times(self, reader: StampReader, stamps: list[str], rows: TimedRows) -> Array:
        present = [at for at, stamp in enumerate(stamps) if stamp.strip()]
        times = np.full(len(stamps), np.nan)
        try:
            times[present] = reader.seconds([stamps[at] for at in present])
        except ValueError as error:
            at, cause = error.args
            raise InputError(
                f"{self.path}, {rows.where(present[at])}: {cause}; write stamps as 2024-01-31 12:00:00.125"
            ) from None
        self.start_time = self.start_time or reader.start_time
        return self._filled(times, rows)

    def _filled(self, times: Array, rows: TimedRows) -> Array:
        """Give a row with no time the time between its neighbours', which the grid then checks."""
        absent = np.isnan(times)
        if not absent.any():
            return times
        known = np.flatnonzero(~absent)
        at = np.flatnonzero(absent)
        if len(known) < 3 or len(at) > len(known):
            raise InputError(f"{self.path}, {rows.where(at[0])}: the time is missing; fill it in")
        step = np.median(np.diff(times[known]) / np.diff(known))
        beyond = at - np.clip(at, known[0], known[-1])
        times = times.copy()
        times[at] = np.interp(at, known, times[known]) + beyond * step
        self._parser.say(
            "time", f"{rows.where(at[0])} has no time; such rows are placed between their neighbours"
        )
        return times
