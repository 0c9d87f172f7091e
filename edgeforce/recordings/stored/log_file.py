"""Reading one of edgeforce's TDMS files, whole or damaged, a segment at a time."""

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel
from edgeforce.recordings.stored.log_format import CHECKSUM_PROPERTY, FORMAT_PROPERTY, LOG_FORMAT, STATUS

log = logging.getLogger(__name__)

_LEAD_IN = struct.Struct("<4sIIQQ")  # tag, contents, version, bytes that follow, of which metadata
_LARGEST_SEGMENT = 1 << 27  # bytes; far more than a log writes, so a larger length means damage


@dataclass(frozen=True)
class LogFile:
    path: Path
    properties: dict[str, Any]
    channels: tuple[tuple[str, Channel], ...]
    """Group and channel, in the order of a row."""
    data_start: int

    @property
    def start_time(self) -> datetime | None:
        stamp = self.properties.get("start_time")
        return None if stamp is None else stamp.astype("datetime64[us]").item().replace(tzinfo=UTC)

    def segments(self) -> Iterator[Array]:
        """Yield `(samples, channels)`. A damaged end is left out; damaged rows before it become NaN."""
        values, damaged = len(self.channels) - 1, 0
        with self.path.open("rb") as file:
            intact_until = file.seek(self.data_start)
            while (lengths := _lengths(file.read(_LEAD_IN.size))) is not None:
                metadata, data = (file.read(length) for length in lengths)
                rows, odd = divmod(len(data), 8 * values + 2)
                if odd or (len(metadata), len(data)) != lengths:
                    break
                if rows and zlib.crc32(data) != _checksum(metadata):
                    damaged += rows
                    continue
                intact_until = file.tell()
                if damaged and rows:
                    log.warning("%s: %d damaged samples are shown as a gap", self.path, damaged)
                    yield np.full((damaged, values + 1), np.nan)
                    damaged = 0
                if rows:
                    columns = np.frombuffer(data, "<f8", rows * values).reshape(values, rows)
                    yield np.vstack([columns, np.frombuffer(data, "<u2", rows, 8 * rows * values)]).T
            if damaged or (file.seek(0, io.SEEK_END) - intact_until):
                log.warning(
                    "%s is cut off or damaged after byte %d of %d, as by a power cut; what comes before is whole",
                    *(self.path, intact_until, file.seek(0, io.SEEK_END)),
                )


def open_log_file(path: Path, with_rig: bool = False) -> LogFile | None:
    """None unless the file starts with a whole header of edgeforce's. The rig can be large, and is left out."""
    with path.open("rb") as file:
        lead_in = file.read(_LEAD_IN.size)
        lengths = _lengths(lead_in)
        metadata = file.read(lengths[0]) if lengths and not lengths[1] else b""
    if FORMAT_PROPERTY.encode() not in metadata:
        return None
    try:
        header = TdmsFile.read_metadata(io.BytesIO(lead_in + metadata))
    except (ValueError, KeyError, EOFError, struct.error):
        return None
    channels = tuple(
        (group.name, Channel(channel.name, channel.properties.get("unit_string") or None))
        for group in header.groups()
        for channel in group.channels()
    )
    if header.properties.get(FORMAT_PROPERTY, 0) > LOG_FORMAT:
        raise InputError(f"{path} was written by a later release of edgeforce; upgrade to read it")
    if not channels or channels[-1][1] != STATUS:
        return None  # another program has rewritten it, and it is now plain TDMS
    properties = {key: value for key, value in header.properties.items() if with_rig or key != "rig"}
    return LogFile(path, properties, channels, len(lead_in) + len(metadata))


def _lengths(lead_in: bytes) -> tuple[int, int] | None:
    """Bytes of metadata and of data in the segment that starts so; None if no segment does."""
    if len(lead_in) < _LEAD_IN.size:
        return None
    tag, _, _, following, metadata = _LEAD_IN.unpack(lead_in)
    return (
        (metadata, following - metadata)
        if tag == b"TDSm" and 0 < metadata <= following < _LARGEST_SEGMENT
        else None
    )


def _checksum(metadata: bytes) -> int:
    # The property's name is followed by its type and its value, four bytes each.
    after_name = metadata.partition(CHECKSUM_PROPERTY.encode())[2]
    return int.from_bytes(after_name[4:8], "little") if after_name else -1
