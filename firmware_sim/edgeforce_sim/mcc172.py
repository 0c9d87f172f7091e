"""An MCC 172 behind the calls of the daqhats library, for this process or, by `hat_client`, another."""

import json
import math
import socket
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from edgeforce_sim.converter import CONVERTER_FAULTS, Acquisition, Input
from edgeforce_sim.device import SERIAL_NUMBER, Emulator, Setup
from edgeforce_sim.hat_client import BOARD_CALLS, Daqhats, HatError
from edgeforce_sim.tcp import Listener

_SYNC_SECONDS = 0.02  # the emulated clock needs this long to synchronise, so that the driver has to wait
_LARGEST_TRANSFER = 1363  # samples that fit the SPI buffer


class Board:
    """Has the signatures of `daqhats.mcc172`. One object is one program's handle on the board."""

    def __init__(self, device: "Mcc172Emulator") -> None:
        self._device = device
        self._sensitivity = [1000.0, 1000.0]
        self._rate, self._synchronized_at = 51200.0, 0.0
        self._scan: Acquisition | None = None
        self._scanned: list[int] = []
        self._running = self._overran = False

    def serial(self) -> str:
        self._check()
        return SERIAL_NUMBER

    def iepe_config_write(self, channel: int, mode: int) -> None:
        self._check(idle=True)
        if mode and not self._device.iepe[channel]:
            self._device.powered_at[channel] = self._device.now()
        self._device.iepe[channel] = bool(mode)

    def a_in_sensitivity_write(self, channel: int, value: float) -> None:
        self._check(idle=True)
        self._sensitivity[channel] = value

    def a_in_clock_config_write(self, clock_source: int, sample_rate_per_channel: float) -> None:
        self._check(idle=True)
        self._rate = 51200 / min(max(int(51200 / sample_rate_per_channel + 0.5), 1), 256)
        self._synchronized_at = self._device.now() + _SYNC_SECONDS

    def a_in_clock_config_read(self) -> SimpleNamespace:
        self._check()
        synchronized = self._device.now() >= self._synchronized_at
        rate = float(int(self._rate))  # the library divides integers
        return SimpleNamespace(clock_source=0, sample_rate_per_channel=rate, synchronized=synchronized)

    def a_in_scan_start(self, channel_mask: int, samples_per_channel: int, options: int) -> None:
        if not 1 <= channel_mask <= 3 or not options & Daqhats.OptionFlags.CONTINUOUS:
            raise ValueError("the emulator scans channel mask 1 to 3, continuously")
        self._check(idle=True)
        device, rate = self._device, self._rate
        self._scanned = [channel for channel in (0, 1) if channel_mask >> channel & 1]
        inputs = [
            Input(
                device.column_of(channel),
                5.0,
                0.78,
                device.powered_at[channel] if device.iepe[channel] else -math.inf,
            )
            for channel in self._scanned
        ]
        # The library empties the board when a tenth of a second's worth of one channel has gathered.
        burst = min(int(rate / 10), _LARGEST_TRANSFER) // len(inputs)
        least = 1000 if rate <= 1024 else 10_000 if rate <= 10_240 else 100_000
        self._scan = Acquisition(
            device, inputs, rate, 39 / rate + 4.5e-6, max(least, samples_per_channel), burst
        )
        self._running, self._overran = True, False

    def a_in_scan_read_numpy(self, samples_per_channel: int, timeout: float) -> SimpleNamespace:
        if self._scan is None:
            raise HatError(self._device.address, "Scan not active.")
        self._check()
        if self._running and self._scan.overran():
            self._running, self._overran = False, True
        wanted = self._scan.available() if samples_per_channel < 0 else samples_per_channel
        volts = self._scan.read(wanted if self._running else 0, timeout)
        return SimpleNamespace(
            running=self._running,
            hardware_overrun=False,
            buffer_overrun=self._overran,
            triggered=True,
            timeout=self._running and len(volts) < wanted,
            data=(volts * 1000 / np.take(self._sensitivity, self._scanned)).ravel(),
        )

    def a_in_scan_stop(self) -> None:
        self._running = False

    def a_in_scan_cleanup(self) -> None:
        scan, self._scan = self._scan, None
        if scan is not None:
            self._device.release()

    def _check(self, idle: bool = False) -> None:
        device = self._device
        if device.schedule.during("close", device.now()):
            raise HatError(device.address, "Incorrect response.")
        # The library knows only of the scans of its own process.
        if idle and (self._scan or device.schedule.during("busy", device.now())):
            raise HatError(device.address, "A scan is already active.")


class Mcc172Emulator(Emulator):
    """Its signal is each sensor's output in volts."""

    FAULTS = CONVERTER_FAULTS

    def __init__(self, setup: Setup, wiring: Mapping[int, bool], address: int = 0, port: int = 0) -> None:
        """`wiring` gives, in the signal's order, each sensor's channel and whether it needs IEPE current."""
        super().__init__(setup)
        self.address, self.port = address, port
        self.iepe = [False, False]
        self.powered_at = [-math.inf, -math.inf]
        self._wiring = wiring
        self._listener: Listener | None = None

    def library(self) -> Daqhats:
        """What a driver in this process uses in place of `import daqhats`."""
        return Daqhats(self.address, lambda: Board(self))

    def column_of(self, channel: int) -> int | None:
        if channel not in self._wiring or (self._wiring[channel] and not self.iepe[channel]):
            return None
        return list(self._wiring).index(channel)

    def start(self) -> None:
        self._listener = Listener("127.0.0.1", self.port, self._serve)
        self.port = self._listener.port

    def stop(self) -> None:
        super().stop()
        if self._listener:
            self._listener.close()

    def _serve(self, client: socket.socket) -> None:
        board = Board(self)
        try:
            with client.makefile("rb") as requests:
                while request := requests.readline(1024):
                    client.sendall(_answer(board, request))
        finally:
            board.a_in_scan_cleanup()  # as when a program that uses the real library ends


def _answer(board: Board, request: bytes) -> bytes:
    """A line of JSON, then the bytes of any samples."""
    reply: dict[str, Any]
    samples = b""
    try:
        name, *arguments = json.loads(request)
        if name not in BOARD_CALLS:
            raise ValueError(f"no call {name!r}")
        result = getattr(board, name)(*arguments)
        if isinstance(result, SimpleNamespace):
            result = vars(result)
            if "data" in result:
                samples = result["data"].tobytes()
                result["data"] = len(samples)
        reply = {"result": result}
    except (HatError, ValueError, TypeError, IndexError) as error:
        reply = {"error": str(error)}
    return json.dumps(reply).encode() + b"\n" + samples
