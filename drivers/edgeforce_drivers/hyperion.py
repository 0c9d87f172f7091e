"""Luna / Micron Optics HYPERION (si155, si255): commands on one port, peaks pushed on the next."""

import struct
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from edgeforce_drivers.base import DeviceBusyError, SettingError, StreamError
from edgeforce_drivers.gratings import Scan
from edgeforce_drivers.interrogator import MAX_PACKET, Interrogator, printable
from edgeforce_drivers.pushed import Parser
from edgeforce_drivers.tcp import TcpLink

# A request's options or a response's status, a byte to pass over, and the lengths of two parts.
_ENVELOPE = struct.Struct("<BxHI")
# Header length, serial number, seconds, nanoseconds, peaks on 16 channels.
_HEADER = struct.Struct("<H6xQII16H")


def _response_size(envelope: bytes | bytearray) -> int:
    _, message, content = _ENVELOPE.unpack_from(envelope)
    if message + content > MAX_PACKET:
        raise StreamError("a packet is far too long: the stream is corrupt, or not a HYPERION's")
    return _ENVELOPE.size + message + content


class HyperionParser(Parser[Scan]):
    """The stream has no sync word or checksum, so lengths that do not add up end it."""

    def _next_size(self) -> int:
        return _response_size(self.buffer) if len(self.buffer) >= _ENVELOPE.size else 0

    def _decode(self, packet: bytes) -> Scan:
        status, message, _ = _ENVELOPE.unpack_from(packet)
        if status:
            raise StreamError(f"the HYPERION's stream reports failure {status}, or is corrupt")
        content = packet[_ENVELOPE.size + message :]
        if len(content) >= _HEADER.size:
            start, serial, seconds, nanoseconds, *counts = _HEADER.unpack_from(content)
            if start >= _HEADER.size and len(content) == start + 8 * sum(counts):
                wavelengths = np.frombuffer(content[start:], "<f8")
                return Scan(serial, seconds + 1e-9 * nanoseconds, tuple(counts), wavelengths)
        raise StreamError("a packet from the HYPERION does not match its header: the stream is corrupt")


class Hyperion(Interrogator):
    _speed: float

    def _connect(self) -> dict[str, str | float]:
        settings = self.settings
        with closing(TcpLink(settings.host, settings.port)) as commands:
            if not _ask_number(commands, "#IsReady"):
                raise DeviceBusyError("the HYPERION is not ready; wait until it has warmed up")
            details: dict[str, str | float] = {
                "instrument": printable(_ask(commands, "#GetInstrumentName")),
                "serial number": printable(_ask(commands, "#GetSerialNumber")),
                "firmware": printable(_ask(commands, "#GetFirmwareVersion")),
            }
            channels = _ask_number(commands, "#GetDutChannelCount")
            highest = self._array.gratings[-1].channel
            if highest > channels:
                raise SettingError(f"this HYPERION has no channel {highest}; use 1 to {channels}")
            self._speed = self._set_speed(commands)
            _ask(commands, "#SetPeakDataStreamingDivider", str(settings.divider))
            _ask(commands, "#EnablePeakDataStreaming")
        self._link = TcpLink(settings.host, settings.port + 1)
        self._parser = HyperionParser()
        return details

    def _set_speed(self, commands: TcpLink) -> int:
        wanted = self.settings.scan_rate
        speed = _ask_number(commands, "#GetLaserScanSpeed")
        if wanted is not None and wanted != speed:
            reply = _ask(commands, "#GetAvailableLaserScanSpeeds")
            speeds = np.frombuffer(reply, "<i4", len(reply) // 4).tolist()
            if wanted not in speeds:
                raise SettingError(f"this HYPERION cannot scan at rate = {wanted:g}; use one of {speeds}")
            _ask(commands, "#SetLaserScanSpeed", str(round(wanted)))
            speed = _ask_number(commands, "#GetLaserScanSpeed")
        if not 0 < speed <= 1_000_000:
            raise StreamError(f"the HYPERION reports {speed} scans a second; restart it")
        return speed

    def _scan_rate(self, scans: Sequence[Scan], step: int) -> float:
        return self._speed


def _ask(link: TcpLink, command: str, argument: str = "") -> bytes:
    link.send(_ENVELOPE.pack(0, len(command), len(argument)) + (command + argument).encode())
    envelope = link.receive_exactly(_ENVELOPE.size)
    body = link.receive_exactly(_response_size(envelope) - _ENVELOPE.size)
    status, message, _ = _ENVELOPE.unpack(envelope)
    if status:
        refusal = SettingError if argument else StreamError
        raise refusal(f"the HYPERION refuses {command} {argument}".strip() + f": {printable(body[:message])}")
    return body[message:]


def _ask_number(link: TcpLink, command: str) -> int:
    return int.from_bytes(_ask(link, command)[:4], "little")
