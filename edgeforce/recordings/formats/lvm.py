"""LabVIEW measurement files: a text table under headers, which may come again before each segment."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.text import TextRecording
from edgeforce.recordings.formats.text_layout import Layout
from edgeforce.recordings.headings import clean_unit, readable
from edgeforce.recordings.recording import Channel
from edgeforce.recordings.stamps import StampReader
from edgeforce.recordings.time_axis import rate_of_interval
from edgeforce.tables.text_cells import NumberStyle, number_style
from edgeforce.tables.text_source import TextSource

_DATA_ROW = re.compile(r"[\t,;]|[-+]?(?:[\d.]|NaN|Inf)")


def is_lvm(head: Sequence[str]) -> bool:
    return head[0].startswith("LabVIEW Measurement")


def _unescape(text: str) -> str:
    return re.sub(r"\\([0-9A-F]{2})", lambda match: chr(int(match[1], 16)), text)


class LvmRecording(TextRecording):
    def __init__(self, source: TextSource, head: Sequence[str]) -> None:
        self.path = source.path
        names_at = next((at for at, line in enumerate(head) if line.startswith("X_Value")), None)
        if names_at is None:
            raise InputError(f"{self.path} is cut off before its row of channel names; copy the file again")
        separator = head[names_at][len("X_Value") :][:1] or "\t"
        # The segment's Date and Time come after the file's, and so replace them.
        header = {cells[0]: cells for line in head[:names_at] if (cells := line.split(separator))}
        names = head[names_at].rstrip(separator + " ").split(separator)
        names = names[:-1] if names[-1].startswith("Comment") else names
        layout = Layout(separator, names_at + 1, len(names), {})

        def entry(key: str, column: int = 1) -> str:
            return "".join(header.get(key, [])[column : column + 1]).strip()

        if entry("X_Dimension") not in ("", "Time"):
            raise InputError(f"{self.path} is against {entry('X_Dimension')}, not time; give a time record")
        mark = entry("Decimal_Separator")
        layout.numbers = NumberStyle(mark) if mark in (".", ",") else number_style([entry("Delta_X")], ";")
        columns = [at for at, name in enumerate(names) if name != "X_Value"]
        filled = [at for at in columns if entry("Samples", at) != "0"] or columns
        try:
            intervals = {at: layout.numbers.parse(entry("Delta_X", at)) for at in filled}
            start = layout.numbers.parse(entry("X0") or "0")
        except ValueError as error:
            raise InputError(f"{self.path}, in its header: {error}") from None
        stated = {interval for interval in intervals.values() if interval > 0}
        if len(stated) > 1:
            raise InputError(f"{self.path} holds channels at different rates; save each rate in its own file")
        for at in columns:
            name = readable(_unescape(names[at]), source.legacy)
            layout.channels[at] = Channel(name, clean_unit(entry("Y_Unit_Label", at)))
        layout.stated_rate = rate_of_interval(stated.pop()) if stated else None
        layout.first_time = start
        first_row = next((line for line in head[names_at + 1 :] if line.strip()), separator)
        layout.time_column = None if first_row.startswith(separator) else 0
        with suppress(ValueError):
            stamps = StampReader()
            stamps.seconds([f"{entry('Date')} {entry('Time')}"])
            layout.start_time = stamps.start_time
        self._names_row, self._interval_row = head[names_at], header.get("Delta_X")
        self._first_start, self._rows_seen = start, 0
        super().__init__(source, layout)

    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        self._rows_seen = 0
        return super().blocks(columns)

    def prepare(self, lines: list[str]) -> list[str]:
        separator, width = self._layout.separator, self._layout.width
        rows = []
        for line in lines:
            if _DATA_ROW.match(line) and line.strip():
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
        if cells[0] == "X0" and len(cells) > 1 and self.rate:
            with suppress(ValueError):
                elapsed = (self._layout.numbers.parse(cells[1]) - self._first_start) * self.rate
                if abs(elapsed - self._rows_seen) > 0.5 + 1e-5 * self._rows_seen:
                    self._say(
                        "segments",
                        f"its segments are joined end to end, though the one after sample {self._rows_seen} "
                        "does not say that it follows on; save an X column to keep any pauses",
                    )
