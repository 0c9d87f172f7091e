"""What every driver offers, and how it fails."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

READ_TIMEOUT = 0.5
"""Seconds that `Driver.read` waits."""
BLOCK_SECONDS = 0.01
"""Short for latency, yet within NI's advice of 100 reads a second."""


def block_size(rate: float, seconds: float) -> int:
    return math.ceil(rate * seconds - 1e-9) or 1


def iepe_settling(corner: float) -> float:
    """Seconds until the step to an IEPE sensor's bias, about 10 V, is 20 microvolts behind this AC corner."""
    return 13 / (2 * math.pi * corner)


def clipping_limits(low: float, high: float) -> tuple[float, float]:
    """Limits just inside a converter's range, whose last code and calibration fall a little short of it."""
    margin = 0.001 * (high - low)
    return low + margin, high - margin


class DeviceError(Exception):
    """The device cannot deliver now. The message names the cause and the remedy; reopening may help."""


class DriverMissingError(DeviceError):
    """The vendor's software is not installed. Retrying cannot help."""


class SettingError(DeviceError):
    """The device refuses a setting. Retrying cannot help."""


class DeviceMissingError(DeviceError):
    """Nothing answers under that name or address."""


class DeviceBusyError(DeviceError):
    """Another task or program holds the device."""


class StreamError(DeviceError):
    """An open stream broke: closed, overflowed, stalled or corrupt."""


class OverrunError(StreamError):
    """A buffer overran. Opening again without closing restarts the scan, and keeps the sensors powered."""


@dataclass(frozen=True)
class StreamInfo:
    """What an opened device really does."""

    rate: float
    """Samples a second by the device's own clock, after any coercion."""
    delay: float = 0.0
    """Seconds by which the device's filter makes a sample older than its count says."""
    block: int = 1
    """Samples in a usual read."""
    limits: tuple[tuple[float, float] | None, ...] = ()
    """For each channel, the values at or beyond which it is clipped. Empty where none is known."""
    details: Mapping[str, str | float] = field(default_factory=dict)
    """Facts to keep in the log, such as a serial number or a tare."""
    settling: float = 0.0
    """Seconds at the stream's start whose samples are of no use."""


@dataclass(frozen=True)
class Block:
    """Consecutive samples."""

    values: NDArray[np.floating]
    """(samples, channels), NaN where missing. The next read may overwrite it."""
    first: int
    """Count of the first sample since `open`, unwrapped. A jump forward means lost samples."""
    arrived: float
    """`time.perf_counter()` as soon as the last sample was in hand. Clocks are tracked from it."""


class Driver(ABC):
    """One instrument. Constructing it touches no hardware; one thread then opens, reads and closes it.

    After a `DeviceError` the caller closes the driver, and may open it again.
    """

    @abstractmethod
    def open(self) -> StreamInfo:
        """Connect, configure and start. Returns or raises within seconds, whatever the device does."""

    @abstractmethod
    def read(self) -> Block | None:
        """Wait for the next samples; None if about half a second passes without any.

        A source with an end, such as a file, raises `EOFError` there.
        """

    @abstractmethod
    def close(self) -> None:
        """Stop and release the device. Never raises, and is safe in any state."""
