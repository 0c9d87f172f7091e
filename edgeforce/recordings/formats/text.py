"""Streaming a text table: CSV and its relatives."""

import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.text_layout import Layout
from edgeforce.recordings.recording import Recording
from edgeforce.recordings.stamps import StampReader
from edgeforce.recordings.time_axis import Indices, TimeGrid, fit_timing, with_gaps
from edgeforce.tables.text_cells import WHITESPACE, is_comment, is_missing, is_number, split_cells
from edgeforce.tables.text_source import TextSource

log = logging.getLogger(__name__)

_ROWS_FOR_RATE = 20_000
_BATCHES_FOR_RATE = 8


@dataclass
class _Rows:
    values: Array
    lines: Sequence[int]
    """Each row's line number, from 1."""
    times: Array | None = None
    counted: Indices | None = None

    def where(self, row: int) -> str:
        return f"line {self.lines[row]}"


class TextRecording(Recording):
    def __init__(self, source: TextSource, layout: Layout) -> None:
        self.path, self._source, self._layout = source.path, source, layout
        self._said: set[str] = set()
        self._timed = layout.time_column is not None or bool(layout.stamp_columns)
        self.channels = list(layout.channels.values())
        if not self.channels:
            raise InputError(f"{self.path} has no column of numbers besides its time; check its separators")
        self.rate, self.first_time, self.start_time = layout.stated_rate, layout.first_time, layout.start_time
        self._study_times()

    def _study_times(self) -> None:
        head: list[_Rows] = []
        for rows in self._rows([] if self._timed else [0]):
            head.append(rows)
            if sum(len(each.lines) for each in head) >= _ROWS_FOR_RATE or len(head) == _BATCHES_FOR_RATE:
                break
        if not head:
            raise InputError(f"{self.path} has a header but no samples; give a file that holds data")
        if not self._timed:
            return
        times = np.concatenate([rows.times for rows in head if rows.times is not None])
        counts = [rows.counted for rows in head if rows.counted is not None]
        whole = _Rows(times, [line for rows in head for line in rows.lines])
        timing = fit_timing(
            self.path, times, whole.where, np.concatenate(counts) if counts else None, self.rate
        )
        if timing:
            self.rate, self.rate_tolerance = timing.rate, timing.tolerance
        self.first_time = 0.0 if self._layout.stamp_columns else float(times[0])

    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        grid = TimeGrid(self.path, self.rate, self.rate_tolerance) if self.rate else None
        given = 0
        for rows in self._rows(columns):
            self.progress = self._source.progress
            if grid is None or rows.times is None:
                yield rows.values
                continue
            indices = grid.place(rows.times, rows.where, rows.counted)
            yield from with_gaps(rows.values, indices, given)
            given = int(indices[-1]) + 1
        self.progress = 1.0

    def prepare(self, lines: list[str]) -> list[str]:
        """For formats that are nearly tables: make them so, line for line. An empty line is skipped."""
        return lines

    def _rows(self, columns: Sequence[int]) -> Iterator[_Rows]:
        layout = self._layout
        positions = list(layout.channels)
        wanted = [positions[column] for column in columns]
        wanted += [at for at in (layout.counter_column, layout.time_column) if at is not None]
        stamps, passed, count = StampReader(), 0, np.nan
        for lines, last in self._source.batches():
            skipped = min(len(lines), max(0, layout.first_row - passed))
            first, passed = passed + skipped + 1, passed + len(lines)
            lines = self.prepare(lines[skipped:])
            if last:
                self._check_end(lines, first)
            if not lines:
                continue
            values, numbers, texts = self._parse(lines, first, wanted)
            if not len(values):
                continue
            rows = _Rows(values[:, : len(columns)], numbers)
            if layout.stamp_columns:
                rows.times = self._stamp_times(stamps, texts, rows)
            elif layout.time_column is not None:
                rows.times = self._filled(values[:, -1], rows) * layout.time_factor
            if layout.counter_column is not None:
                steps = np.diff(values[:, len(columns)], prepend=count)
                rows.counted = np.where(steps >= 1, np.minimum(steps, 1e12), 1).astype(np.int64)
                count = values[-1, len(columns)]
            yield rows

    def _parse(
        self, lines: list[str], first: int, wanted: list[int]
    ) -> tuple[Array, Sequence[int], list[str]]:
        """The numbers in the `wanted` cells, each row's line number, and each row's stamp."""
        layout = self._layout
        values = self._parse_plain(lines, wanted)
        if values is not None:
            stamps = []
            if layout.stamp_columns:
                separator = None if layout.separator == WHITESPACE else layout.separator
                rows = (line.split(separator, max(layout.stamp_columns) + 1) for line in lines)
                stamps = [" ".join([row[at].strip('" ') for at in layout.stamp_columns]) for row in rows]
            numbers: Sequence[int] = range(first, first + len(lines))
        elif len(lines) > 500:  # so that one odd line does not slow a whole batch
            step = len(lines) // 8 + 1
            parts = [
                self._parse(lines[at : at + step], first + at, wanted) for at in range(0, len(lines), step)
            ]
            values = np.concatenate([part[0] for part in parts])
            numbers = [number for part in parts for number in part[1]]
            stamps = [stamp for part in parts for stamp in part[2]]
        else:
            values, numbers, stamps = self._parse_by_cell(lines, first, wanted)
        values[np.isinf(values)] = np.nan
        return values, numbers, stamps

    def _parse_plain(self, lines: list[str], wanted: list[int]) -> Array | None:
        """NumPy's parser, for lines that are all complete rows of plain numbers; otherwise None."""
        layout = self._layout
        text = "\n".join(lines)
        if layout.separator == WHITESPACE:
            if any(len(line.split()) != layout.width for line in lines):
                return None
        elif {line.count(layout.separator) for line in lines} != {layout.width - 1}:
            return None
        if layout.numbers.decimal == ",":
            if layout.separator == "," or ("." in text and not layout.stamp_columns):
                return None
            if "." in text and text.count(".") != len(lines) * self._dots_in_stamp(lines[0]):
                return None
            lines = text.replace(",", ".").split("\n")
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.loadtxt(
                    lines,
                    delimiter=None if layout.separator == WHITESPACE else layout.separator,
                    usecols=wanted or [next(iter(layout.channels))],
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                )
        except ValueError:
            return None
        return values[:, : len(wanted)] if len(values) == len(lines) else None

    def _dots_in_stamp(self, line: str) -> int:
        cells = split_cells(line, self._layout.separator)
        return sum(cells[at].count(".") for at in self._layout.stamp_columns if at < len(cells))

    def _parse_by_cell(
        self, lines: list[str], first: int, wanted: list[int]
    ) -> tuple[Array, list[int], list[str]]:
        layout = self._layout
        width = max(layout.width, max(layout.channels) + 1)
        values, numbers, stamps = [], [], []
        for number, line in enumerate(lines, first):
            cells = split_cells(line, layout.separator)
            if self._is_no_sample(line, cells, number):
                continue
            if any(cells[width:]):
                raise InputError(
                    f"{self.path}, line {number}: {len(cells)} cells where the other rows have {layout.width}; "
                    "correct or delete the line"
                )
            if len(cells) < layout.width and len(cells) <= max(layout.channels):
                if layout.separator == WHITESPACE:
                    raise InputError(f"{self.path}, line {number}: a cell is missing; write nan in its place")
                self._say("short", f"line {number} is short; cells that a row lacks are taken as missing")
            cells += [""] * (width - len(cells))
            try:
                values.append([layout.numbers.parse(cells[at]) for at in wanted])
            except ValueError as error:
                raise InputError(f"{self.path}, line {number}: {error}") from None
            numbers.append(number)
            if layout.stamp_columns:
                stamps.append(" ".join(cells[at] for at in layout.stamp_columns))
        return np.array(values).reshape(len(numbers), len(wanted)), numbers, stamps

    def _is_no_sample(self, line: str, cells: list[str], number: int) -> bool:
        text = line.strip().lstrip("\ufeff")
        if not any(cells):
            if not self._timed and not line and self._layout.width == 1:
                self._say("blank", f"line {number} is blank and is skipped; write nan for a missing sample")
            # With no time column to tell, a row of empty cells is a missing sample.
            return self._timed or not (len(cells) > 1 or text)
        if text in self._layout.header_lines or is_comment(text):
            return True
        if self._timed and not any(map(is_number, cells)) and not re.search(r"\d:\d\d", cells[0]):
            self._say("text", f"line {number} holds no numbers; such lines are skipped")
            return True
        return False

    def _check_end(self, lines: list[str], first: int) -> None:
        """Drop empty rows from the end of `lines`, and refuse a last row that was cut off."""
        layout = self._layout
        complete = self._source.ends_with_newline
        while lines and not lines[-1].strip(' \t"' + layout.separator):
            lines.pop()
            complete = True
        if not lines:
            return
        *before, cells = (split_cells(line, layout.separator) for line in lines[-200:])
        if not re.match(r'["\s]*[-+.,]?\d', lines[-1]) and not is_missing(cells[0]):
            return
        above = [row[len(cells) - 1] for row in before if len(row) == len(cells)]
        cut = len(cells) < layout.width and len(cells) <= max(layout.channels) and not (complete and above)
        if not complete and len(above) > 2 and all(map(is_number, above)):
            decimals = {len(re.sub(r"^[^.,]*", "", cell)) for cell in above}
            cut |= len(above) > 20 and len(re.sub(r"^[^.,]*", "", cells[-1])) < min(decimals)
            cut |= not is_number(cells[-1]) and cells[-1].casefold() != "nan"
        if cut:
            raise InputError(
                f"{self.path} is cut off: its last row, line {first + len(lines) - 1}, is incomplete; "
                "copy the file again, or delete that line (or if it is whole, end it with a line break)"
            )

    def _stamp_times(self, reader: StampReader, stamps: list[str], rows: _Rows) -> Array:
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

    def _filled(self, times: Array, rows: _Rows) -> Array:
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
        self._say("time", f"{rows.where(at[0])} has no time; such rows are placed between their neighbours")
        return times

    def _say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("%s: %s", self.path, message)
