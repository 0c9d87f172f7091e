"""LabVIEW measurement files: a text table under headers, which may come again before each segment."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.text import TextRecording
from edgeforce.recordings.formats.text_layout import Layout
from edgeforce.recordings.headings import clean_unit, readable
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.stamps import StampReader
from edgeforce.recordings.timing.time_axis import rate_of_fixed_point
from edgeforce.tables.text_cells import NumberStyle, is_number, number_style
from edgeforce.tables.text_source import TextSource

_DATA_ROW = re.compile(r"[\t,;]|[-+]?(?:[\d.]|NaN|Inf)")


def open_lvm(path: Path, request: Request) -> Recording:
    return LvmRecording(TextSource(path), request)


def _unescape(text: str) -> str:
    return re.sub(r"\\([0-9A-F]{2})", lambda match: chr(int(match[1], 16)), text)


def _names_row(path: Path, head: Sequence[str]) -> int:
    """It begins with X_Value, unless there is no X column; then it is only known by following the header."""
    ends = [at for at, line in enumerate(head[:200]) if line.startswith("***End_of_Header")][:2]
    found = next((at for at, line in enumerate(head[:2000]) if line.startswith("X_Value")), None)
    if found is None and len(ends) == 2:
        found = next((at for at in range(ends[1] + 1, len(head)) if head[at].strip(" \t,;")), None)
    if found is None:
        raise InputError(f"{path} is cut off before its row of channel names; copy the file again")
    return found


class _Header:
    """The lines above the first segment's samples. Its Date and Time come after the file's, and replace them."""

    def __init__(self, source: TextSource) -> None:
        head = source.head()
        self._source, names_at = source, _names_row(source.path, head)
        self.separator = separator = next((mark for mark in head[names_at] if mark in "\t,;"), "\t")
        rows = (line.split(separator) for line in head[:names_at])
        self.rows = {cells[0]: cells for cells in rows}
        self.names_row, self._first_row = head[names_at], names_at + 1
        names = self.names_row.rstrip(separator + " ").split(separator)
        if names[0] != "X_Value" and all(map(is_number, names[1:])):
            names, self._first_row = ["", *(f"column {n}" for n in range(1, len(names)))], names_at
        self._names = ["X_Value", *(names[1:-1] if names[-1].startswith("Comment") else names[1:])]
        self._has_x = not next(
            (line for line in head[self._first_row :] if line.strip()), separator
        ).startswith(separator)
        if self.entry("X_Dimension") not in ("", "Time"):
            raise InputError(
                f"{source.path} is against {self.entry('X_Dimension')}, not time; give a time record"
            )
        mark = self.entry("Decimal_Separator")
        self._numbers = (
            NumberStyle(mark) if mark in (".", ",") else number_style([self.entry("Delta_X")], ";")
        )

    def entry(self, key: str, column: int = 1) -> str:
        return "".join(self.rows.get(key, [])[column : column + 1]).strip()

    def layouts(self) -> list[Layout]:
        """One for each rate, the longest first. A channel with no samples or no interval goes with that one."""
        columns = [at for at, name in enumerate(self._names) if name != "X_Value"]
        lengths = {
            at: np.nan_to_num(self._numbers.parse(self.entry("Samples", at)), nan=1.0) for at in columns
        }
        groups: dict[float, list[int]] = {}
        for at in sorted(columns, key=lambda at: -lengths[at]):
            interval = self._numbers.parse(self.entry("Delta_X", at))
            known = 1e-9 < interval < 1e9 and lengths[at]
            groups.setdefault(interval if known else next(iter(groups), 0.0), []).append(at)
        layouts = [self._layout(interval, group) for interval, group in groups.items()]
        for layout in layouts[1:]:
            layout.is_ragged = True
        return layouts or [self._layout(0.0, [])]

    def _layout(self, interval: float, columns: list[int]) -> Layout:
        layout = Layout(self.separator, self._first_row, len(self._names), {}, self._numbers)
        for at in sorted(columns):
            name = readable(_unescape(self._names[at]), self._source.legacy)
            layout.channels[at] = Channel(name, clean_unit(self.entry("Y_Unit_Label", at)))
        first = min(columns, default=1)
        layout.first_time = float(np.nan_to_num(self._numbers.parse(self.entry("X0", first))))
        # A single X column holds the times of the first channel.
        layout.time_column = first - 1 if self._has_x and self._names[first - 1] == "X_Value" else None
        if interval:
            written = self.entry("Delta_X", columns[0])
            layout.stated_rate, layout.rate_tolerance = rate_of_fixed_point(written, interval)
            inexact = abs(layout.stated_rate * interval - 1) > 1e-9 or layout.rate_tolerance > 0.015
            if layout.rate_tolerance and inexact and not layout.is_timed:
                layout.remarks.append(
                    f"its Delta_X = {written} is rounded, so the rate is "
                    f"uncertain by {50 * layout.rate_tolerance:.2g} %; "
                    f"it is taken as {layout.stated_rate:.7g} Hz, unless the rig or --rate gives another within that"
                )
        with suppress(ValueError):
            stamps = StampReader()
            stamps.seconds([" ".join(self.entry(key, first) or self.entry(key) for key in ("Date", "Time"))])
            layout.start_time = stamps.start_time
        return layout


class LvmRecording(TextRecording):
    def __init__(self, source: TextSource, request: Request) -> None:
        try:
            header = _Header(source)
            layouts = header.layouts()
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{source.path}, in its header: {error}") from None
        self._names_row, self._interval_row = header.names_row, header.rows.get("Delta_X")
        self._rows_seen = 0
        super().__init__(source, layouts, request)

    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        self._rows_seen = 0
        return super().blocks(columns)

    def prepare(self, lines: Sequence[str]) -> Sequence[str]:
        separator, width = self._layout.separator, self._layout.width
        rows = []
        for line in lines:
            if _DATA_ROW.match(line) and line.strip() not in ("", separator) and line != self._names_row:
                self._rows_seen += 1
                if line.count(separator) >= width:  # a comment
                    line = separator.join(line.split(separator)[:width])
                rows.append(line)
            else:
                self._check_segment(line)
                rows.append("")
        return rows

    def _check_segment(self, line: str) -> None:
        """Later segments must carry on the first: the same channels, and with no times, the same clock."""
        cells = line.split(self._layout.separator)
        if cells[0] == "X_Value" and line.strip() != self._names_row.strip():
            raise InputError(f"{self.path} changes its channels part way; save each run in its own file")
        if self._layout.time_column is not None:
            return
        if cells[0] == "Delta_X" and self._interval_row and cells[1:2] != self._interval_row[1:2]:
            raise InputError(f"{self.path} changes its rate part way; save each run in its own file")
        if cells[0] == "X0" and len(cells) > 1 and self.rate and not self._layout.is_ragged:
            with suppress(ValueError):
                elapsed = (self._layout.numbers.parse(cells[1]) - self.first_time) * self.rate
                if abs(elapsed - self._rows_seen) > 0.5 + 1e-5 * self._rows_seen:
                    self._parser.say(
                        "segments",
                        f"its segments are joined end to end, though the one after sample {self._rows_seen} "
                        "does not say that it follows on; save an X column to keep any pauses",
                    )
