"""Micron Optics / Luna sm130, by the x30 protocol."""

import logging
import struct
from collections.abc import Sequence

import numpy as np

from edgeforce_drivers.base import SettingError, StreamError
from edgeforce_drivers.gratings import Scan
from edgeforce_drivers.interrogator import MAX_PACKET, Interrogator, printable
from edgeforce_drivers.pushed import Parser
from edgeforce_drivers.tcp import TcpLink

logger = logging.getLogger(__name__)

_PREFIX = 10  # bytes: each packet begins with its length in decimal digits
# Peaks on four channels, serial number, microseconds, seconds, error code, counts per nm.
_HEADER = struct.Struct("<16x4H4xIII7xB24xI12x")
_MORE, _END = b"XXXXXXXX", b"ZZZZZZZZ"
_REFUSED = b"!Invalid"
_AWAITING_TRIGGER = 9  # the instrument's error code for this state
_USUAL_RATES = (10.0, 50.0, 100.0, 200.0, 250.0, 500.0, 1000.0, 2000.0)  # scans per second
_RATE_TOLERANCE = 0.04  # a measured rate within this fraction of a usual one is taken as that one


def _payload_size(prefix: bytes) -> int:
    if not prefix.strip().isdigit() or int(prefix) > MAX_PACKET:
        raise StreamError(f"{prefix!r} is not a packet length: the stream is corrupt, or not an sm130's")
    return int(prefix)


class Sm130Parser(Parser[Scan]):
    """The token that closes a dataset may be inside its stated length, or follow it."""

    def __init__(self) -> None:
        super().__init__()
        self._reported_errors = {0}

    def _next_size(self) -> int:
        if self.buffer.startswith((_MORE, _END)):
            return len(_MORE)
        if len(self.buffer) < _PREFIX:
            return 0
        return _PREFIX + _payload_size(bytes(self.buffer[:_PREFIX]))

    def _decode(self, packet: bytes) -> Scan | None:
        if packet.endswith(_END):
            raise StreamError("the sm130 ended its stream; another program may have stopped it")
        payload = packet[_PREFIX:]
        if len(payload) >= _HEADER.size:
            return self._dataset(payload)
        if _REFUSED in payload:
            raise SettingError("the sm130 refuses to stream; check that its firmware has streaming")
        if not all(32 <= byte < 127 or byte in b"\r\n\0" for byte in payload):
            raise StreamError("a packet from the sm130 is too short: the stream is corrupt")
        return None

    def _dataset(self, payload: bytes) -> Scan:
        *counts, serial, microseconds, seconds, error, granularity = _HEADER.unpack_from(payload)
        size = _HEADER.size + 4 * sum(counts)
        if len(payload) < size or payload[size:] not in (b"", _MORE) or granularity == 0:
            raise StreamError("a packet from the sm130 does not match its header: the stream is corrupt")
        wavelengths = np.frombuffer(payload, "<u4", sum(counts), _HEADER.size) / granularity
        if error not in self._reported_errors:
            self._reported_errors.add(error)
            logger.warning("the sm130 reports error code %d; look it up in the instrument's manual", error)
        if error == _AWAITING_TRIGGER:
            wavelengths[:] = np.nan
        return Scan(serial, seconds + 1e-6 * microseconds, tuple(counts), wavelengths)


class Sm130(Interrogator):
    def _connect(self) -> dict[str, str | float]:
        self._link = link = TcpLink(self.settings.host, self.settings.port)
        self._parser = Sm130Parser()
        details: dict[str, str | float] = {
            "instrument": printable(_ask(link, "#IDN?")),
            "serial number": printable(_ask(link, "#GET_SN")),
        }
        if _REFUSED in _ask(link, f"#SET_DATA_RATE_DIVIDER {self.settings.divider}"):
            raise SettingError(f"the sm130 refuses divider = {self.settings.divider}; try a smaller one")
        _ask(link, "#SET_DATA_INTERLEAVE 1")
        # Averaging that another program left on would smooth and delay the strain.
        if _REFUSED in _ask(link, "#SET_NUM_AVERAGES 1"):
            logger.warning("the sm130 refuses to turn averaging off; check in ENLIGHT that it is off")
        _ask(link, "#FLUSH_BUFFER")
        link.send(b"#SET_STREAMING_DATA 1\n")
        if not self._listen(1, 0.6):
            link.send(b"#GET_DATA\n")  # some firmware streams only after a first request
        return details

    def _scan_rate(self, scans: Sequence[Scan], step: int) -> float:
        """No command tells the rate, so the timestamps say which of the usual ones it is."""
        # A span of several scans evens out jitter, and the median passes over a step of the clock.
        span = max(1, len(scans) // 4)
        periods = [
            (late.stamp - early.stamp) * step / max(1, (late.serial - early.serial) % 2**32)
            for early, late in zip(scans, scans[span:], strict=False)
        ]
        period, stated = float(np.median(periods)), self.settings.scan_rate
        if period <= 0:
            if stated is None:
                raise SettingError("the sm130's timestamps do not advance; state the source's rate")
            return stated
        measured = self.settings.divider / period
        for rate in (stated,) if stated else _USUAL_RATES:
            if abs(measured / rate - 1) < _RATE_TOLERANCE:
                return rate
        # Not a `SettingError`: at a reconnection, one bad measurement must not end a long run.
        raise StreamError(
            f"the sm130 scans about {measured:.4g} times a second; state its exact rate as the source's rate"
        )


def _ask(link: TcpLink, command: str) -> bytes:
    link.send(f"{command}\n".encode())
    return link.receive_exactly(_payload_size(link.receive_exactly(_PREFIX)))
