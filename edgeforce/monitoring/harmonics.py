"""Follows the strongest sinusoid in each force, with a sliding Blackman-Harris FFT."""

from collections.abc import Sequence

import numpy as np
from numpy_ringbuffer import RingBuffer

from edgeforce.errors import InputError
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel
from edgeforce.rig.methods import HARMONIC_COLUMNS, HARMONIC_EDGE_BINS, HarmonicsSettings
from edgeforce.rig.schema import Rig

_BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)  # the 4-term window, with side lobes at -92 dB
_PADDING = 2  # the FFT is this many windows long; a finer grid makes the interpolated peak more accurate
_TREND_TERMS = 3  # a parabola: a static load, a drift, and its curvature
# Bins: a sinusoid at the edge of the band may have its nearest grid point outside.
_BAND_MARGIN = 0.5 / _PADDING
_TINY = 1e-300  # prevents log(0) and 0 / 0
# The order of the results, as in HARMONIC_COLUMNS.
_FREQUENCY = 1
_PHASE = 2


class HarmonicTracker:
    """Each result comes from the latest whole window, and does not depend on how samples are blocked."""

    def __init__(self, settings: HarmonicsSettings, rate: float, forces: int) -> None:
        self._rate, self._forces = rate, forces
        self._length, self._interval = settings.samples(rate)
        self._times = np.arange(self._length) - (self._length - 1) / 2
        turn = 2 * np.pi * (np.arange(self._length) + 0.5) / self._length
        window = np.cos(np.outer(turn, range(4))) @ _BLACKMAN_HARRIS
        self._window = window / window.sum()
        self._trends = np.vander(self._times / self._length, _TREND_TERMS)
        weighted = self._trends.T * window
        self._fit_trend = np.linalg.solve(weighted @ self._trends, weighted)
        bins = np.arange(1, _PADDING * self._length // 2) / _PADDING
        low, high = np.multiply(settings.band or [0.0, rate], self._length / rate)
        edge = HARMONIC_EDGE_BINS
        self._searched = (bins >= max(low - _BAND_MARGIN, edge)) & (
            bins <= min(high + _BAND_MARGIN, self._length / 2 - edge)
        )
        self.reset()

    def reset(self) -> None:
        self._history = RingBuffer(self._length, dtype=(np.float64, self._forces))
        self._due = self._length
        self._found = np.full((self._forces, 3), np.nan)

    def push(self, forces: Array) -> Array:
        """From `(samples, forces)` in N to `(samples, forces, 3)`: amplitude in N, frequency in Hz, and phase in
        degrees at that sample, so that the sinusoid is `amplitude sin(phase)`. NaN until a window has no NaN.
        """
        tracked = np.empty((len(forces), self._forces, 3))
        start = 0
        while start < len(forces):
            piece = forces[start : start + self._due]
            self._history.extend(piece)
            self._write(tracked[start : start + len(piece)], self._interval - self._due + 1)
            start, self._due = start + len(piece), self._due - len(piece)
            if not self._due:
                window = np.asarray(self._history)
                self._found[:] = [self._strongest(window[:, force]) for force in range(self._forces)]
                self._due = self._interval
                self._write(tracked[start - 1 : start], 0)
        return tracked

    def _write(self, rows: Array, age: int) -> None:
        """`age` is the number of samples from the end of the last window to the first of `rows`."""
        rows[:] = self._found
        turned = np.outer(np.arange(age, age + len(rows)), self._found[:, _FREQUENCY] * (360 / self._rate))
        rows[:, :, _PHASE] = (self._found[:, _PHASE] + turned + 180) % 360 - 180

    def _strongest(self, force: Array) -> tuple[float, float, float]:
        """The amplitude, the frequency and the phase at the last sample, of the highest peak in one window.

        With the window w (sum 1), the detrended force x, and the sample times t counted from the window's centre:

            X(f)  = sum of w x exp(-2 pi i f t)
            shift = (c - a) / (2 (2 b - a - c))

        Here a, b and c are log |X| at the three grid points around the peak, and `shift` is the vertex of the parabola
        through them, in grid steps. At the frequency f of that vertex, the sinusoid A sin(2 pi f t + p) gives

            2 i X(f) = A exp(i p)
        """
        # A static load or a drift can be far larger than the sinusoid, and leak past any window.
        weighted = (force - self._trends @ (self._fit_trend @ force)) * self._window
        size = np.abs(np.fft.rfft(weighted, _PADDING * self._length))
        heights = np.where(
            self._searched & (size[1:-1] > size[:-2]) & (size[1:-1] >= size[2:]), size[1:-1], 0
        )
        peak = int(np.argmax(heights))
        if not heights[peak]:
            return np.nan, np.nan, np.nan
        # The window's main lobe is close to a Gaussian, whose logarithm is a parabola.
        below, top, above = np.log(size[peak : peak + 3] + _TINY)
        shift = (above - below) / (2 * (2 * top - below - above) + _TINY)
        cycles = (peak + 1 + shift) / (_PADDING * self._length)  # per sample
        phasor = 2j * weighted @ np.exp(-2j * np.pi * cycles * self._times)
        return abs(phasor), cycles * self._rate, np.angle(phasor, deg=True) + 360 * cycles * self._times[-1]


class HarmonicChannels:
    """Each force's amplitude, frequency and phase, as derived channels."""

    def __init__(self, rig: Rig, settings: HarmonicsSettings) -> None:
        forces = [force for force in rig.forces if not force.is_ambient]
        self.channels: Sequence[Channel] = [
            Channel(force.name + ending, force.unit if unit == "N" else unit)
            for force in forces
            for ending, unit in HARMONIC_COLUMNS.items()
        ]
        self._tracker = HarmonicTracker(settings, rig.sample_rate, len(forces))

    def derive(self, forces: Array, status: Array) -> Array:
        guessed = status[:, None].astype(np.uint16) & int(Status.BLIND)
        return self._tracker.push(np.where(guessed, np.nan, forces)).reshape(len(forces), len(self.channels))

    def reset(self) -> None:
        self._tracker.reset()


def harmonic_channels(rig: Rig) -> HarmonicChannels | None:
    if rig.harmonics and all(force.is_ambient for force in rig.forces):
        raise InputError("[harmonics] follows forces, and an ambient load has no column; remove the table")
    return HarmonicChannels(rig, rig.harmonics) if rig.harmonics else None
