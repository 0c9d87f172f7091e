"""A HYPERION interrogator: its command port, and its peak stream on the next port."""

import socket
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass

from edgeforce_sim.device import SERIAL_NUMBER, Setup
from edgeforce_sim.pusher import Frame, Interrogator
from edgeforce_sim.tcp import Listener


@dataclass(frozen=True)
class HyperionQuirks:
    """What differs between units, or is not known of the real instrument."""

    needs_enabling: bool = False
    divider_skips: bool = True
    old_header: bool = False
    """Bytes 2 and 3 are one version number, not a buffer level and a version."""
    channel_count: int = 16
    speeds: tuple[int, ...] = (10, 100, 1000, 5000)


def _response(content: bytes, message: bytes = b"", status: int = 0, options: int = 0) -> bytes:
    return struct.pack("<BBHI", status, options, len(message), len(content)) + message + content


class HyperionEmulator(Interrogator):
    def __init__(
        self,
        setup: Setup,
        channels: Sequence[int],
        host: str = "127.0.0.1",
        port: int = 0,
        quirks: HyperionQuirks | None = None,
    ) -> None:
        self.quirks = quirks or HyperionQuirks()
        super().__init__(setup, channels, 1000, self.quirks.divider_skips)
        self.host, self.port = host, port
        self._enabled = not self.quirks.needs_enabling
        self._listeners: list[Listener] = []

    def start(self) -> None:
        # A free port's neighbour may be taken.
        for tries_left in reversed(range(1 if self.port else 20)):
            commands = Listener(self.host, self.port, self._serve_commands)
            try:
                self._listeners = [commands, Listener(self.host, commands.port + 1, self._serve_peaks)]
            except (OSError, OverflowError):
                commands.close()
                if not tries_left:
                    raise
            else:
                self.port = commands.port
                return

    def stop(self) -> None:
        super().stop()
        for listener in self._listeners:
            listener.close()

    def peaks_content(self, frame: Frame) -> bytes:
        counts, wavelengths = self.peaks(frame, 16)
        version = struct.pack("<H", 1) if self.quirks.old_header else bytes([100, 2])
        stamp = struct.pack("<QII", frame.counter % 2**64, frame.seconds, int(frame.fraction * 1e9))
        peaks = struct.pack(f"<16H{len(wavelengths)}d", *counts, *wavelengths)
        return struct.pack("<H", 56) + version + bytes(4) + stamp + peaks

    def _serve_peaks(self, client: socket.socket) -> None:
        while not (self._enabled or self.stopping.is_set()):
            time.sleep(0.01)
        if not self.is_down():
            self.stream(
                lambda frame: _response(self.peaks_content(frame)), client.sendall, lambda: self._enabled
            )

    def _serve_commands(self, client: socket.socket) -> None:
        with client.makefile("rb") as requests:
            while len(header := requests.read(8)) == 8 and not self.is_down():
                options, _, command_size, argument_size = struct.unpack("<BBHI", header)
                if argument_size > 1024:
                    return
                command = requests.read(command_size).decode("ascii", "replace").lower()
                content = self._obey(command, requests.read(argument_size).decode("ascii", "replace"))
                message = b"Invalid command or argument" if content is None else b"OK"
                client.sendall(
                    _response(
                        b"" if options & 2 else content or b"",
                        b"" if options & 1 else message,
                        int(content is None),
                        options,
                    )
                )

    def _obey(self, command: str, argument: str) -> bytes | None:
        """The reply's content; None to refuse."""
        number = int(argument) if argument.isdigit() else 0
        speeds = self.quirks.speeds
        match command:
            case "#setlaserscanspeed" if number in speeds:
                self.scan_rate = number
            case "#setpeakdatastreamingdivider" if 0 < number < 2**32:
                self.divider = number
            case "#enablepeakdatastreaming" | "#disablepeakdatastreaming":
                self._enabled = command.startswith("#enable")
            case "#getpeaks":
                return self.peaks_content(self.latest())
            case _:
                return {
                    "#isready": b"\1",
                    "#getserialnumber": SERIAL_NUMBER.encode(),
                    "#getinstrumentname": b"HYPERION emulator",
                    "#getfirmwareversion": b"0.0.0",
                    "#getfpgaversion": b"0.0",
                    "#getmaximumpeakcountperdutchannel": struct.pack("<I", 160),
                    "#getinstrumentutcdatetime": struct.pack("<6H", *time.gmtime(self.latest().seconds)[:6]),
                    "#getntpenabled": struct.pack("<I", 0),
                    "#getptpenabled": struct.pack("<I", 0),
                    "#getdutchannelcount": struct.pack("<I", self.quirks.channel_count),
                    "#getavailablelaserscanspeeds": struct.pack(f"<{len(speeds)}i", *speeds),
                    "#getlaserscanspeed": struct.pack("<I", int(self.scan_rate)),
                    "#getpeakdatastreamingdivider": struct.pack("<I", self.divider),
                    "#getpeakdatastreamingstatus": struct.pack("<i", self._enabled),
                    "#getpeakdatastreamingavailablebuffer": struct.pack("<i", 100),
                }.get(command)
        return b""
