"""A microcontroller that prints one line of numbers for each sample."""

import errno
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mode

import numpy as np
from numpy.typing import NDArray

from edgeforce_drivers.base import (
    BLOCK_SECONDS,
    DeviceBusyError,
    DeviceError,
    DeviceMissingError,
    SettingError,
    StreamError,
    StreamInfo,
    block_size,
)
from edgeforce_drivers.counting import Numbered, SampleCounter
from edgeforce_drivers.pushed import Parser, PushedDriver

Line = tuple[float, ...]
"""A line's numbers; empty if it is garbled."""

MAX_LINE = 4096  # bytes: far more than a line of numbers, so a longer line means a wrong baud rate
_SEPARATOR = re.compile(rb"\s*[,;]\s*|\s+")
_BOOT_SECONDS = 4.0  # many boards restart when their port is opened


@dataclass(frozen=True)
class SerialSettings:
    port: str
    baud: int
    rate: float
    fields: Sequence[int]
    """Each channel's place in the line, from 0."""
    counter: int | None = None
    """Place of a sample counter."""
    counter_wrap: int = 2**16
    limits: tuple[tuple[float, float] | None, ...] = ()
    capture: Path | None = None
    block_seconds: float = BLOCK_SECONDS


class LineParser(Parser[Line]):
    def _next_size(self) -> int:
        size = self.buffer.find(b"\n", 0, MAX_LINE) + 1
        if not size and len(self.buffer) >= MAX_LINE:
            raise StreamError(f"no line ends in {MAX_LINE} bytes; check the baud rate, and end lines with LF")
        return size

    def _decode(self, packet: bytes) -> Line | None:
        text = packet.strip().rstrip(b",;").rstrip()
        if not text or text.startswith(b"#"):
            return None
        try:
            numbers = [float(field) for field in _SEPARATOR.split(text)]
        except ValueError:
            return ()
        return tuple(number if math.isfinite(number) else math.nan for number in numbers)


class _SerialLink:
    def __init__(self, port: str, baud: int) -> None:
        import serial

        try:
            self._port = serial.Serial(port, baud, timeout=0.1, exclusive=True)
        except (ValueError, OverflowError) as error:
            raise SettingError(f"{port} refuses baud = {baud}; use a standard rate") from error
        except Exception as error:  # termios.error is not an OSError
            raise _explain(port, error) from error

    def receive(self, timeout: float) -> bytes:
        try:
            return bytes(self._port.read(max(1, self._port.in_waiting)))
        except OSError as error:
            # A read also comes up empty when another reader was quicker, but then the port still answers.
            if "multiple access" in str(error) and self._answers():
                raise DeviceBusyError(
                    f"another program is reading {self._port.port} too; close it, such as a serial monitor"
                ) from error
            raise StreamError(f"{self._port.port} is disconnected; check its cable") from error

    def _answers(self) -> bool:
        try:
            return self._port.in_waiting >= 0 and Path(self._port.port).exists()
        except OSError:
            return False

    def close(self) -> None:
        self._port.close()


def _explain(port: str, error: Exception) -> DeviceError:
    code = getattr(error, "errno", None)
    # Windows gives no number, and calls a port that is in use "denied".
    if code in (errno.EAGAIN, errno.EBUSY) or (code is None and "PermissionError" in str(error)):
        return DeviceBusyError(f"another program is using {port}; close it, such as a serial monitor")
    if code == errno.EACCES:
        return DeviceError(f"no permission to open {port}; add this user to the port's group (dialout)")
    return DeviceMissingError(
        f"{port} is not a serial port on this computer; `edgeforce devices` lists the ports"
    )


class SerialLines(PushedDriver[Line]):
    """A line with the wrong number of fields is never used, as its columns may have shifted."""

    _counter: SampleCounter[Line]

    def __init__(self, settings: SerialSettings) -> None:
        super().__init__(settings.capture)
        self.settings = settings
        self._width = 0
        self._lines = 0

    def _start(self) -> StreamInfo:
        settings = self.settings
        self._link = _SerialLink(settings.port, settings.baud)
        self._parser = LineParser()
        widths = self._first_widths()
        needed = 1 + max(*settings.fields, settings.counter or 0)
        if mode(widths) < needed or self._width not in (0, mode(widths)):
            raise StreamError(
                f"lines from {settings.port} have {mode(widths)} numbers, not {self._width or needed}; "
                "check the sender, and each sensor's channel"
            )
        self._width, self._lines = mode(widths), 0
        self._counter = SampleCounter(settings.rate, settings.counter_wrap)
        return StreamInfo(
            settings.rate,
            0.0,
            block_size(settings.rate, settings.block_seconds),
            settings.limits,
            {"port": settings.port},
        )

    def _first_widths(self) -> list[int]:
        period = 1 / self.settings.rate
        lines = self._listen(1, _BOOT_SECONDS + period)[1:]  # the first may have lost its start
        lines += self._listen(20, 0.5)
        if sum(map(bool, lines)) < 3:
            lines += self._listen(20 if period <= 0.5 else 1, 2.0 + period)
        widths = [len(line) for line in lines if line]
        if not widths:
            raise StreamError(
                f"{self.settings.port} sends no lines of numbers; "
                f"check that the sender is running, at baud = {self.settings.baud}"
            )
        return widths

    def _number(self, record: Line, arrived: float) -> Sequence[Numbered[Line]]:
        place = self.settings.counter
        if place is None:
            self._lines += 1
            return [Numbered(self._lines - 1, arrived, record)]
        if len(record) != self._width or not record[place].is_integer():
            return ()
        return self._counter.count(int(record[place]), arrived, record)

    def _values(self, records: Sequence[Line]) -> NDArray[np.float64]:
        missing = (math.nan,) * self._width
        lines = np.array([line if len(line) == self._width else missing for line in records])
        return lines[:, list(self.settings.fields)]
