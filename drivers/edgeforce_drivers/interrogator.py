"""What the FBG interrogators share: counting scans, matching peaks and the tare."""

import logging
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import mode

import numpy as np
from numpy.typing import NDArray

from edgeforce_drivers.base import BLOCK_SECONDS, DeviceMissingError, StreamError, StreamInfo, block_size
from edgeforce_drivers.counting import Numbered, SampleCounter
from edgeforce_drivers.gratings import FbgSensor, GratingArray, Scan
from edgeforce_drivers.pushed import PushedDriver

logger = logging.getLogger(__name__)

TARE_SECONDS = 1.0  # of scans, averaged to give the wavelength at zero strain
MAX_PACKET = 65_536
"""Bytes; room for thousands of peaks. A longer packet is taken for corruption."""
_MODULUS = 2**32  # also right for a 64-bit counter, as only differences are used


@dataclass(frozen=True)
class InterrogatorSettings:
    host: str
    port: int
    sensors: Sequence[FbgSensor]
    scan_rate: float | None = None
    """Hz, before the divider; None takes the instrument as it is."""
    divider: int = 1
    tare: bool = False
    capture: Path | None = None
    block_seconds: float = BLOCK_SECONDS


class Interrogator(PushedDriver[Scan]):
    _counter: SampleCounter[Scan]

    def __init__(self, settings: InterrogatorSettings) -> None:
        super().__init__(settings.capture)
        self.settings = settings
        self._array = GratingArray(settings.sensors)
        self._commissioned = False

    @abstractmethod
    def _connect(self) -> dict[str, str | float]:
        """Set `_link` and `_parser`, and start the stream. Returns facts for the log."""

    @abstractmethod
    def _scan_rate(self, scans: Sequence[Scan], step: int) -> float:
        """The nominal rate before the divider, given the first scans and their counter's step."""

    def _start(self) -> StreamInfo:
        details = self._connect()
        scans = self._listen(3, 3.0)
        if len(scans) < 3:
            raise StreamError(
                f"the interrogator at {self.settings.host} sends no scans; "
                "check that it is not waiting for a trigger, and that the divider leaves at least 2 scans per second"
            )
        scans += self._listen(200, 0.2)
        # Under a divider the counter may rise by 1 or by the divider.
        step = max(1, mode((b.serial - a.serial) % _MODULUS for a, b in pairwise(scans)))
        rate = self._scan_rate(scans, step) / self.settings.divider
        if not self._commissioned:
            self._commission(scans, rate)
        if self.settings.tare:
            for grating, zero in zip(self._array.gratings, self._array.zero, strict=True):
                details[f"tare of {grating}"] = float(zero) if math.isfinite(zero) else "no peak"
        self._counter = SampleCounter(rate, _MODULUS, step)
        return StreamInfo(rate, block=block_size(rate, self.settings.block_seconds), details=details)

    def _commission(self, scans: list[Scan], rate: float) -> None:
        """Look for the gratings and take the tare, once: at a reconnection the structure may be loaded."""
        if self.settings.tare:
            scans = scans + self._listen(round(TARE_SECONDS * rate) - len(scans), 2 * TARE_SECONDS)
        seen = np.isfinite(self._array.match(scans)).any(axis=0)
        if not seen.all():
            absent = ", ".join(str(self._array.gratings[index]) for index in np.flatnonzero(~seen))
            message = (
                f"no single peak near {absent}; the interrogator sees {_describe(scans[-1])}. "
                "Check the fibre, and the sensor's channel, wavelength and window"
            )
            if not seen.any():
                raise DeviceMissingError(message)
            logger.warning("%s%s", message, ", then restart to tare it" if self.settings.tare else "")
        if self.settings.tare:
            self._array.tare(scans)
        self._commissioned = True

    def _number(self, record: Scan, arrived: float) -> Sequence[Numbered[Scan]]:
        return self._counter.count(record.serial, arrived, record)

    def _values(self, records: Sequence[Scan]) -> NDArray[np.float64]:
        return self._array.strain(records)


def printable(reply: bytes) -> str:
    """An instrument's words, safe to show."""
    return "".join(chr(byte) if 32 <= byte < 127 else " " for byte in reply[:200]).strip()


def _describe(scan: Scan) -> str:
    by_channel = np.split(scan.wavelengths, np.cumsum(scan.counts)[:-1])
    found = [
        f"{', '.join(f'{peak:.2f}' for peak in peaks[:20])} nm on channel {channel}"
        for channel, peaks in enumerate(by_channel, 1)
        if peaks.size
    ]
    return " and ".join(found) or "no peaks"
