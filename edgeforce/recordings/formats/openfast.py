"""OpenFAST's time series: `.out` as text, and `.outb`, which is streamed."""

import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.text import recording_of_text
from edgeforce.recordings.headings import clean_unit
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.time_axis import rate_of_interval
from edgeforce.recordings.traces import Reader, Trace, TraceRecording
from edgeforce.tables.parser_guard import guarded_parsing
from edgeforce.tables.text_source import TextSource

# The format number at the start of a binary file. Format 2 is packed, with no times.
_WITH_TIME = 1  # packed, with a time for each row
_UNPACKED = 3  # 64-bit floats
_WITH_NAME_LENGTH = 4  # packed, and states the length of its names
_USUAL_NAME_LENGTH = 10  # letters, in the other formats
_MOST_CHANNELS = 100_000  # a larger count means a damaged heading
_WINDOW_BYTES = 1 << 24  # read at once; bounds the memory


def _unit(text: str) -> str | None:
    return clean_unit(re.sub("[·\ufffd]", "-", text))


class _Output(TextSource):
    """Gives the table with tabs, line for line. The description and the closing line are left blank."""

    def batches(self) -> Iterator[tuple[Sequence[str], bool]]:
        for number, (lines, last) in enumerate(super().batches()):
            rows = ["" if "output file was closed" in line else "\t".join(line.split()) for line in lines]
            if not number:
                at = next(at for at, row in enumerate(rows) if re.match(r"(?i)\(s(ec)?\)", row))
                names, units = rows[at - 1].split("\t"), re.findall(r"\(\S*\)|\(.*?\)|\S+", lines[at])
                if len(names) != len(units):
                    raise InputError(
                        f"{self.path} has {len(names)} names and {len(units)} units; correct them"
                    )
                channels = (Channel(name, _unit(unit)) for name, unit in zip(names, units, strict=True))
                rows[: at + 1] = [""] * at + ["\t".join(channel.heading for channel in channels)]
            yield rows, last


def open_out(path: Path, request: Request) -> Recording:
    return recording_of_text(_Output(path), request)


def open_outb(path: Path, request: Request) -> Recording:
    """All is little-endian. A packed value is (stored - offset) / slope, and so is a packed time."""
    size = path.stat().st_size
    with guarded_parsing(path, "an OpenFAST binary file", largest=None), path.open("rb") as stream:
        (form,) = struct.unpack("<h", _take(stream, 2, size))
        letters = _USUAL_NAME_LENGTH
        if form == _WITH_NAME_LENGTH:
            (letters,) = struct.unpack("<H", _take(stream, 2, size))
        width, length, *timing = struct.unpack("<IIdd", _take(stream, 24, size))
        if not (0 < width <= _MOST_CHANNELS and letters):
            raise ValueError(f"its heading states {width} channels, with names of {letters} letters")
        slopes, offsets = np.ones(width), np.zeros(width)
        if form != _UNPACKED:
            slopes, offsets = (
                np.frombuffer(_take(stream, 8 * width, size), "<f4").astype(float).reshape(2, -1)
            )
        interval = timing[0] if form == _WITH_TIME else timing[1]
        if not (np.isfinite([*timing, *offsets]).all() and np.all(np.abs(slopes) > 0) and interval > 1e-9):
            raise ValueError("its heading has a scale or a time step that is zero or not a number")
        _take(stream, struct.unpack("<I", _take(stream, 4, size))[0], size)  # the description
        texts = [_take(stream, letters, size).decode("latin-1").strip(" \0") for _ in range(2 * width + 2)]
        start, times = stream.tell(), None
    if form == _WITH_TIME:
        times, start = _reader(_Table(path, start, "<i4", 1), 0, *timing), start + 4 * length
    table = _Table(path, start, "<f8" if form == _UNPACKED else "<i2", width)
    if start + length * table.row_bytes > size:
        raise InputError(f"{path} is cut off: it lacks some of its {length} rows; copy it again")
    rate, first_time = (None, 0.0) if times else (rate_of_interval(interval), timing[0])
    channels = map(Channel, texts[1 : width + 1], map(_unit, texts[width + 2 :]))
    traces = [
        Trace(channel, length, _reader(table, at, slopes[at], offsets[at]), rate, first_time, times=times)
        for at, channel in enumerate(channels)
    ]
    return TraceRecording(path, traces, request)


def _take(stream: BinaryIO, count: int, size: int) -> bytes:
    if stream.tell() + count > size:
        raise EOFError("it ends within its heading")
    return stream.read(count)


class _Table:
    """Rows on the disk. The latest are kept, since each channel asks for the same ones in turn."""

    def __init__(self, path: Path, start: int, dtype: str, width: int) -> None:
        self._path, self._start, self._dtype, self._width = path, start, dtype, width
        self.row_bytes = width * np.dtype(dtype).itemsize
        self._latest: tuple[tuple[int, int], Any] = (0, 0), None

    def column(self, column: int, start: int, stop: int) -> Array:
        step = max(1, _WINDOW_BYTES // self.row_bytes)
        parts = [
            self._rows(at, min(at + step, stop))[:, column].astype(float) for at in range(start, stop, step)
        ]
        return np.concatenate([np.empty(0), *parts])

    def _rows(self, start: int, stop: int) -> Any:
        if self._latest[0] != (start, stop):
            count, offset = (stop - start) * self._width, self._start + start * self.row_bytes
            values = np.fromfile(self._path, self._dtype, count, offset=offset)
            self._latest = (start, stop), values.reshape(-1, self._width)
        return self._latest[1]


def _reader(table: _Table, column: int, slope: float, offset: float) -> Reader:
    return lambda start, stop: (table.column(column, start, stop) - offset) / slope
