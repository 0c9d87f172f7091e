"""From anonymous peaks to the strain of named gratings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_CHANNEL_SPACING = 10_000.0  # nm; lays the channels end to end on one axis


class Scan(NamedTuple):
    """One sweep of the laser."""

    serial: int
    stamp: float
    """Seconds on the instrument's calendar clock, which may step."""
    counts: tuple[int, ...]
    """Peaks on each channel."""
    wavelengths: NDArray[np.float64]
    """nm, channel after channel."""


@dataclass(frozen=True, order=True)
class Grating:
    channel: int
    """From 1."""
    wavelength: float
    """nm, unstrained."""
    window: float
    """nm either side in which its peak is looked for. Windows must not overlap."""

    def __str__(self) -> str:
        return f"{self.wavelength:g} nm on channel {self.channel}"


@dataclass(frozen=True)
class FbgSensor:
    grating: Grating
    photoelastic: float = 0.22
    per_strain: float = 1.0
    """Output for unit strain: 1e6 gives microstrain."""
    free: Grating | None = None
    """An unstrained grating at the same temperature."""
    thermal_ratio: float = 1.0
    """This grating's relative shift per kelvin over that of the free one."""
    at_rest: float = 0.0
    """Output at the grating's own wavelength: for a thermometer, the temperature there."""


class GratingArray:
    """The gratings on one interrogator."""

    def __init__(self, sensors: Sequence[FbgSensor]) -> None:
        self.gratings = sorted({s.grating for s in sensors} | {s.free for s in sensors if s.free})
        self.zero = np.array([grating.wavelength for grating in self.gratings])
        """nm at which each grating reads no strain."""
        centres = self.zero + _CHANNEL_SPACING * np.array([grating.channel for grating in self.gratings])
        windows = np.array([grating.window for grating in self.gratings])
        self._lows, self._highs = centres - windows, centres + windows
        self._own = [self.gratings.index(s.grating) for s in sensors]
        self._free = [self.gratings.index(s.free or s.grating) for s in sensors]
        self._thermal = np.array([s.thermal_ratio if s.free else 0.0 for s in sensors])
        self._at_rest = np.array([s.at_rest for s in sensors])
        self._gain = np.array([s.per_strain / (1 - s.photoelastic) for s in sensors])

    def match(self, scans: Sequence[Scan]) -> NDArray[np.float64]:
        """(scans, gratings) in nm. NaN where a window holds no peak, or several: either could be the one."""
        counts = np.array([scan.counts for scan in scans])
        peaks = np.concatenate([scan.wavelengths for scan in scans])
        rows, channels = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        sane = (peaks > 0) & (peaks < _CHANNEL_SPACING)
        places = np.where(sane, peaks, 0.0) + _CHANNEL_SPACING * (channels + 1)
        columns = np.searchsorted(self._lows, places, side="right") - 1
        inside = sane & (columns >= 0) & (places < self._highs[columns])
        cells = (rows * len(self.gratings) + columns)[inside]
        found = np.full(len(scans) * len(self.gratings), np.nan)
        found[cells] = peaks[inside]
        found[np.bincount(cells, minlength=found.size) > 1] = np.nan
        return found.reshape(len(scans), -1)

    def strain(self, scans: Sequence[Scan]) -> NDArray[np.float64]:
        """(scans, sensors), each in its own unit."""
        shift = self.match(scans) / self.zero - 1
        return (shift[:, self._own] - self._thermal * shift[:, self._free]) * self._gain + self._at_rest

    def tare(self, scans: Sequence[Scan]) -> None:
        """Take the mean wavelengths as zero. A grating that is absent has no zero, and reads NaN."""
        found = self.match(scans)
        with np.errstate(invalid="ignore"):
            self.zero = np.nansum(found, axis=0) / np.isfinite(found).sum(axis=0)
