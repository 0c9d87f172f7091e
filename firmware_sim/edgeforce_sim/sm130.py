"""An sm130 interrogator, at its x30 wire protocol."""

import socket
import struct
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgeforce_sim.device import SERIAL_NUMBER, Array, Setup
from edgeforce_sim.pusher import Frame, Interrogator
from edgeforce_sim.tcp import Listener, hang_up


@dataclass(frozen=True)
class Sm130Quirks:
    """Where published clients disagree about the real instrument."""

    token: Literal["inside", "after", "after-first"] = "inside"
    """Whether the stated length counts the token that closes a streamed dataset."""
    needs_request: bool = False
    """The stream begins only after a `#GET_DATA`."""
    divider_skips: bool = False
    padding: Literal["0", " "] = "0"
    granularity: int = 1_000_000
    error_code: int = 0


class Sm130Emulator(Interrogator):
    def __init__(
        self,
        setup: Setup,
        channels: Sequence[int],
        host: str = "127.0.0.1",
        port: int = 0,
        scan_rate: float = 1000.0,
        quirks: Sm130Quirks | None = None,
    ) -> None:
        self.quirks = quirks or Sm130Quirks()
        super().__init__(setup, channels, scan_rate, self.quirks.divider_skips)
        self.host, self.port = host, port
        self.averages = 1
        """Scans in a running mean. It stays as the last program left it."""
        self._listener: Listener | None = None

    def sense(self, times: Array, filter_delay: float = 0.0) -> Array:
        scan = super().sense
        return np.mean([scan(times - age / self.scan_rate) for age in range(self.averages)], axis=0)

    def start(self) -> None:
        self._listener = Listener(self.host, self.port, lambda client: _Session(self, client).run())
        self.port = self._listener.port

    def stop(self) -> None:
        super().stop()
        if self._listener:
            self._listener.close()

    def framed(self, payload: bytes) -> bytes:
        return str(len(payload)).rjust(10, self.quirks.padding).encode() + payload

    def dataset(self, frame: Frame) -> bytes:
        counts, wavelengths = self.peaks(frame, 4)
        granularity = self.quirks.granularity
        header = bytearray(88)
        struct.pack_into("<4H", header, 16, *counts)
        struct.pack_into("<3I", header, 28, frame.counter % 2**32, int(frame.fraction * 1e6), frame.seconds)
        struct.pack_into("<BBBH", header, 47, self.quirks.error_code, 100, 1, 88)
        struct.pack_into("<H", header, 68, self.divider)
        struct.pack_into("<I", header, 72, granularity)
        struct.pack_into("<2I", header, 80, 1510 * granularity, 1590 * granularity)
        return bytes(header) + b"".join(struct.pack("<I", round(nm * granularity)) for nm in wavelengths)


class _Session:
    def __init__(self, device: Sm130Emulator, client: socket.socket) -> None:
        self._device, self._client = device, client
        self._interleave = 1
        self._enabled = False
        self._streamer: threading.Thread | None = None
        self._datasets = 0

    def run(self) -> None:
        if self._device.is_down():
            return
        try:
            with self._client.makefile("rb") as requests:
                while request := requests.readline(1024):
                    self._obey(request.decode("ascii", "replace").split())
        finally:
            hang_up(self._client)
            self._end_stream()

    def _obey(self, words: list[str]) -> None:
        device = self._device
        match words:
            case ["#SET_STREAMING_DATA", "1"]:
                self._reply(b"Streaming data enabled.\n")
                self._enabled = True
                if not device.quirks.needs_request:
                    self._begin_stream()
            case ["#SET_STREAMING_DATA", "0"]:
                self._end_stream()
                self._reply(b"Streaming data disabled.\nZZZZZZZZ")
            case ["#GET_DATA"] if self._enabled:
                self._begin_stream()
            case ["#GET_DATA" | "#GET_UNBUFFERED_DATA"]:
                self._reply(device.dataset(device.latest()))
            case ["#SET_DATA_RATE_DIVIDER", n] if n.isdigit() and 0 < int(n) < 2**16:
                device.divider = int(n)
                self._reply(f"Data rate divider set to {n}\n".encode())
            case ["#SET_DATA_INTERLEAVE", n] if n.isdigit() and 0 < int(n) < 2**16:
                self._interleave = int(n)
                self._reply(f"Data interleave set to {n}".encode())
            case ["#SET_NUM_AVERAGES", n] if n.isdigit() and 0 < int(n) <= 100:
                device.averages = int(n)
                self._reply(f"Setting number of averages to {n}\n".encode())
            case _:
                answers = {
                    "#IDN?": "sm130 emulator",
                    "#GET_SN": SERIAL_NUMBER,
                    "#FLUSH_BUFFER": "Buffer flushed.\n",
                    "#GET_BUFFER_COUNT": 0,
                    "#GET_NUM_DUT_CHANNELS": 4,
                    "#GET_DATA_RATE_DIVIDER": device.divider,
                    "#GET_DATA_INTERLEAVE": self._interleave,
                    "#GET_STREAMING_DATA": int(self._enabled),
                }
                self._reply(str(answers.get(" ".join(words), "!Invalid command or argument\n")).encode())

    def _reply(self, payload: bytes) -> None:
        self._client.sendall(self._device.framed(payload))

    def _begin_stream(self) -> None:
        if self._streamer is None:
            self._datasets = 0
            self._streamer = threading.Thread(target=self._stream, daemon=True)
            self._streamer.start()

    def _end_stream(self) -> None:
        self._enabled = False
        if self._streamer:
            self._streamer.join()
            self._streamer = None

    def _stream(self) -> None:
        with suppress(OSError):
            self._device.stream(self._encode, self._client.sendall, lambda: self._enabled, self._interleave)
            return
        hang_up(self._client)

    def _encode(self, frame: Frame) -> bytes:
        device = self._device
        self._datasets += 1
        if device.quirks.token == "after" or (device.quirks.token == "after-first" and self._datasets == 1):
            return device.framed(device.dataset(frame)) + b"X" * 8
        return device.framed(device.dataset(frame) + b"X" * 8)
