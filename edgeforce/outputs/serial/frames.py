"""The frames on the serial line, in both formats. docs/reference/serial-format.md specifies them."""

import struct
from binascii import crc_hqx
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import quote, unquote

from cobs import cobs

VERSION = 1  # of the frames' layout; every frame carries it
SEQUENCE_WRAP = 1 << 16  # the sequence number is a uint16
LONGEST_FRAME = 16_384  # bytes: a receiver discards anything longer, which bounds its buffer


@dataclass(frozen=True)
class Data:
    sequence: int
    sample: int
    """Index, since the run began, of the instant that the values describe."""
    status: int
    values: Sequence[float]


@dataclass(frozen=True)
class Announcement:
    """Describes one of a data frame's values."""

    number: int
    """From 1 to `count`."""
    count: int
    sample_rate: float
    message_rate: float
    name: str
    unit: str


@dataclass(frozen=True)
class AlarmFrame:
    is_on: bool
    sample: int
    """Where the event began, or where its alarm went off."""
    value: float
    name: str


Frame = Data | Announcement | AlarmFrame


class LaterVersionError(ValueError):
    """A valid frame of a version that this release does not know."""


class Format(Protocol):
    end: bytes
    """Ends every frame, and occurs nowhere else."""

    def encode(self, frame: Frame) -> bytes: ...

    def decode(self, raw: bytes) -> Frame:
        """`raw` is without its `end`. Raises `ValueError` if it is damaged."""


def _crc(payload: bytes) -> int:
    return crc_hqx(payload, 0xFFFF)


class TextFormat:
    end = b"\n"

    def encode(self, frame: Frame) -> bytes:
        if isinstance(frame, Data):
            values = ",%.6g" * len(frame.values) % tuple(frame.values)
            body = f"D{VERSION},{frame.sequence},{frame.sample},{frame.status}{values}"
        elif isinstance(frame, AlarmFrame):
            body = f"A{VERSION},{frame.is_on:d},{frame.sample},{frame.value:.6g},{quote(frame.name, safe=' /^()')}"
        else:
            name, unit = (quote(text, safe=" /^()") for text in (frame.name, frame.unit))
            rates = f"{frame.sample_rate:.12g},{frame.message_rate:.12g}"
            body = f"C{VERSION},{frame.number},{frame.count},{rates},{name},{unit}"
        payload = body.encode("ascii")
        return b"$%b*%04X\r\n" % (payload, _crc(payload))

    def decode(self, raw: bytes) -> Frame:
        payload, _, checksum = raw.rpartition(b"$")[2].rpartition(b"*")
        if not payload or checksum.rstrip(b"\r") != b"%04X" % _crc(payload):
            raise ValueError("wrong checksum")
        kind, *fields = payload.decode("ascii").split(",")
        if kind == f"D{VERSION}":
            sequence, sample, status, *values = fields
            return Data(int(sequence), int(sample), int(status), [float(value) for value in values])
        if kind == f"C{VERSION}":
            number, count, sample_rate, message_rate, name, unit = fields
            rates = float(sample_rate), float(message_rate)
            return Announcement(int(number), int(count), *rates, unquote(name), unquote(unit))
        if kind == f"A{VERSION}":
            state, sample, value, name = fields
            return AlarmFrame(state == "1", int(sample), float(value), unquote(name))
        raise LaterVersionError(kind)


class BinaryFormat:
    end = b"\0"
    _DATA = struct.Struct("<BcHQH")
    _ANNOUNCEMENT = struct.Struct("<BcHHdd")
    _ALARM = struct.Struct("<BcHQf")

    def encode(self, frame: Frame) -> bytes:
        if isinstance(frame, Data):
            payload = self._DATA.pack(VERSION, b"D", frame.sequence, frame.sample, frame.status)
            payload += struct.pack(f"<{len(frame.values)}f", *frame.values)
        elif isinstance(frame, AlarmFrame):
            payload = self._ALARM.pack(VERSION, b"A", frame.is_on, frame.sample, frame.value)
            payload += f"{frame.name}\0".encode()
        else:
            rates = frame.sample_rate, frame.message_rate
            payload = self._ANNOUNCEMENT.pack(VERSION, b"C", frame.number, frame.count, *rates)
            payload += f"{frame.name}\0{frame.unit}\0".encode()
        return bytes(cobs.encode(payload + _crc(payload).to_bytes(2, "little"))) + self.end

    def decode(self, raw: bytes) -> Frame:
        try:
            whole = cobs.decode(raw)
            payload = whole[:-2]
            if len(payload) < self._DATA.size or whole[-2:] != _crc(payload).to_bytes(2, "little"):
                raise ValueError("wrong checksum")
            if payload[:2] == bytes([VERSION, *b"D"]):
                values = [value for (value,) in struct.iter_unpack("<f", payload[self._DATA.size :])]
                _, _, sequence, sample, status = self._DATA.unpack_from(payload)
                return Data(sequence, sample, status, values)
            if payload[:2] == bytes([VERSION, *b"C"]):
                _, _, number, count, sample_rate, message_rate = self._ANNOUNCEMENT.unpack_from(payload)
                name, unit, _ = payload[self._ANNOUNCEMENT.size :].decode().split("\0")
                return Announcement(number, count, sample_rate, message_rate, name, unit)
            if payload[:2] == bytes([VERSION, *b"A"]):
                _, _, state, sample, value = self._ALARM.unpack_from(payload)
                return AlarmFrame(bool(state), sample, value, payload[self._ALARM.size : -1].decode())
        except (cobs.DecodeError, struct.error) as error:
            raise ValueError(str(error)) from error
        raise LaterVersionError(payload[:2])


FORMATS: dict[str, Format] = {"text": TextFormat(), "binary": BinaryFormat()}


def longest_data_frame(form: Format, values: int) -> int:
    """Bytes, after 10^13 samples and with every value at its longest."""
    return len(form.encode(Data(SEQUENCE_WRAP - 1, 10**13 - 1, 9999, [-1.23456e-10] * values)))
