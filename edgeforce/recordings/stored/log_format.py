"""The layout of edgeforce's TDMS files, and writing one.

The first segment declares every channel and holds no samples. Each later segment holds the same rows of every
channel, and a checksum of them: after a power cut a file can end in zeros that would pass for data.
"""

import io
import json
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import BinaryIO

import numpy as np
from nptdms import ChannelObject, GroupObject, RootObject, TdmsWriter
from nptdms.types import Uint32

from edgeforce import __version__
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel

LOG_FORMAT = 1  # the version that is written into each log
FORMAT_PROPERTY = "edgeforce_log_format"
CHECKSUM_PROPERTY = "segment_crc32"
SENSORS, ESTIMATES, HEALTH = "sensors", "estimates", "health"
STATUS = Channel("status")
LOG_NAME = re.compile(r"edgeforce-(\d{8,})-\d{8}T\d{6}Z\.tdms")
"""A live log's file name. Its number gives the order; the clock may have stepped."""
CLOCK_STEP = 2.0
"""Seconds. A larger change of the wall clock begins a new file, and a new interval of statistics."""


@dataclass(frozen=True)
class LogHeader:
    """What the files of one run share. A row is the inputs, then the estimates, then the status."""

    rate: float
    inputs: Sequence[Channel]
    estimates: Sequence[Channel]
    measured: Mapping[str, str]
    """For each force with a load cell, the input that holds it."""
    rig_text: str


class LogEncoder:
    """Writes one file. Each segment goes out in a single write."""

    def __init__(
        self, file: BinaryIO, header: LogHeader, start: datetime | None, properties: Mapping[str, object]
    ) -> None:
        self._file, self._buffer = file, io.BytesIO()
        self._writer = TdmsWriter(self._buffer)
        self._channels = [(SENSORS, channel) for channel in header.inputs]
        self._channels += [*((ESTIMATES, channel) for channel in header.estimates), (HEALTH, STATUS)]
        self.size = 0
        """Bytes in whole segments."""
        root = {
            FORMAT_PROPERTY: LOG_FORMAT,
            "edgeforce_version": __version__,
            "sample_rate": header.rate,
            "measured": json.dumps(dict(header.measured)),
            "rig": header.rig_text,
            **properties,
        }
        waveform = {"wf_increment": 1 / header.rate, "wf_start_offset": properties.get("first_time", 0.0)}
        # NI's importer for Excel is reported to misread a file of several segments that lacks `wf_samples`.
        waveform |= {"wf_samples": 1, "wf_xname": "Time", "wf_xunit_string": "s"}
        if start is not None:
            utc = start.astimezone(UTC) if start.tzinfo else start
            root["start_time"] = waveform["wf_start_time"] = np.datetime64(utc.replace(tzinfo=None), "us")
        declared = [
            ChannelObject(group, channel.name, column, waveform | {"unit_string": channel.unit or ""})
            for (group, channel), column in zip(
                self._channels, _columns(np.empty((0, len(self._channels)))), strict=True
            )
        ]
        self._emit(
            [RootObject(root), *(GroupObject(group) for group in (SENSORS, ESTIMATES, HEALTH)), *declared]
        )

    def append(self, rows: Array) -> None:
        columns, checksum = _columns(rows), 0
        for column in columns:
            checksum = zlib.crc32(column.data, checksum)
        data = [
            ChannelObject(group, channel.name, column)
            for (group, channel), column in zip(self._channels, columns, strict=True)
        ]
        self._emit([GroupObject(HEALTH, {CHECKSUM_PROPERTY: Uint32(checksum)}), *data])

    def annotate(self, properties: Mapping[str, object]) -> None:
        """Add or replace properties of the file."""
        self._emit([RootObject(dict(properties))])

    def _emit(self, objects: list[object]) -> None:
        self._buffer.seek(0)
        self._writer.write_segment(objects)
        size, sent = self._buffer.tell(), 0
        with self._buffer.getbuffer() as segment:
            while sent < size:
                with segment[sent:size] as rest:
                    sent += self._file.write(rest)
        self.size += size


def _columns(rows: Array) -> list[np.ndarray]:
    return [*np.ascontiguousarray(rows[:, :-1].T, dtype="<f8"), rows[:, -1].astype("<u2")]
