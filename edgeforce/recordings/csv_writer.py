"""Writing evenly spaced samples as CSV."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.recordings.csv_text import csv_lines, rounded
from edgeforce.recordings.recording import Channel, Jumps, with_jumps

FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first."""
_CELLS_AT_ONCE = 50_000  # few enough to stay in the processor's cache
_DIGITS = 10  # more than a 24-bit converter resolves
_TIME_DIGITS = 15  # hides binary round-off
_LARGEST_ROUNDED_TIME = 1e8  # seconds; later times count from 1970, and need all their digits


class CsvWriter:
    """One header row, then `time [s]` and ten significant digits of each channel. A missing value is `nan`."""

    def __init__(
        self, path: Path, channels: Sequence[Channel], rate: float, first_time: float = 0.0, jumps: Jumps = ()
    ) -> None:
        self._rate = rate
        self._first_time = first_time
        self._jumps = jumps
        self.rows = 0
        header = io.StringIO()
        headings = [channel.heading for channel in channels]
        csv.writer(header, lineterminator="\n").writerow(
            ["time [s]", *("'" + text if text.startswith(FORMULA_MARKS) else text for text in headings)]
        )
        self._file = Path(path).open("wb")  # noqa: SIM115
        self._file.write(header.getvalue().encode())

    def write(self, block: Array) -> None:
        """Append `(samples, channels)`."""
        step = max(1, _CELLS_AT_ONCE // (block.shape[1] + 1))
        for start in range(0, len(block), step):
            part = block[start : start + step]
            times = self._first_time + with_jumps(
                (self.rows + np.arange(len(part))) / self._rate, self._jumps
            )
            if abs(self._first_time) < _LARGEST_ROUNDED_TIME:
                times = rounded(times, _TIME_DIGITS)
            channels = rounded(np.ascontiguousarray(part.T, float), _DIGITS)
            self._file.write(csv_lines(np.column_stack([times, *channels])))
            self.rows += len(part)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
