"""Writing evenly spaced samples as CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel, Jumps, with_jumps

FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first."""
_CELLS_AT_ONCE = 100_000
_WORTH_COMPILING = 150_000
"""Cells. The text is the same either way."""


class CsvWriter:
    """One header row, then `time [s]` and ten significant digits of each channel. A missing value is `nan`."""

    def __init__(
        self, path: Path, channels: Sequence[Channel], rate: float, first_time: float = 0.0, jumps: Jumps = ()
    ) -> None:
        self._rate = rate
        self._first_time = first_time
        self._jumps = jumps
        self.rows = 0
        # Fifteen digits hide binary round-off, but are too few for seconds since 1970.
        time_format = "%.15g" if abs(first_time) < 1e8 else "%r"
        self._row_format = time_format + ",%.10g" * len(channels) + "\n"
        self._file = Path(path).open("w", encoding="utf-8", newline="")  # noqa: SIM115
        headings = [channel.heading for channel in channels]
        csv.writer(self._file, lineterminator="\n").writerow(
            ["time [s]", *("'" + text if text.startswith(FORMULA_MARKS) else text for text in headings)]
        )

    def write(self, block: Array) -> None:
        """Append `(samples, channels)`."""
        step = max(1, _CELLS_AT_ONCE // (block.shape[1] + 1))
        for start in range(0, len(block), step):
            part = block[start : start + step]
            times = self._first_time + with_jumps(
                (self.rows + np.arange(len(part))) / self._rate, self._jumps
            )
            self._write_rows(np.column_stack([times, part]))
            self.rows += len(part)

    def _write_rows(self, table: Array) -> None:
        if (
            self._row_format.startswith("%.15g")
            and (self.rows + len(table)) * table.shape[1] > _WORTH_COMPILING
        ):
            from edgeforce.numerics.decimals import write_table

            if text := write_table(table, [15] + [10] * (table.shape[1] - 1)):
                self._file.flush()
                self._file.buffer.write(text)
                return
        self._file.write(self._row_format * len(table) % tuple(table.ravel().tolist()))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
