"""Each channel's power spectrum, by Welch's method in fixed memory, and the noise under it."""

import numpy as np
import scipy.signal
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from edgeforce.numerics.arrays import Array

_FEWEST_SEGMENTS = 8  # side by side; with fewer, chance makes peaks
_SHORTEST_SEGMENT = 16  # samples; a shorter one is no wider than the window's main lobe
_KAISER_BETA = 11.0  # side lobes of -80 dB, so that a strong mode does not hide the noise
_FLAT_SHARE = 0.8  # of half the rate; above it a recorder's anti-alias filter takes the noise away
_BANDS = 12  # at most, among which the quietest is sought
_ALIKE = 1.5  # bands within this factor of the quietest hold only noise too


def segment_length(samples: int, longest: int) -> int:
    """A power of two that suits a record of so many samples."""
    fitting = 2 ** int(np.log2(max(1, samples // _FEWEST_SEGMENTS)))
    return max(_SHORTEST_SEGMENT, min(longest, fitting))


class Spectrum:
    """Segments overlap by half. One with a missing value is left out, for that channel alone."""

    def __init__(self, channels: int, length: int, rate: float) -> None:
        self.rate = rate
        self.hertz = np.fft.rfftfreq(length, 1 / rate)
        self._window = scipy.signal.get_window(("kaiser", _KAISER_BETA), length)
        self._waiting: Array = np.empty((0, channels))
        self._squares = np.zeros((channels, len(self.hertz)))
        self._fourth_powers = np.zeros_like(self._squares)
        self.segments = np.zeros(channels)

    def add(self, samples: Array) -> None:
        """`(samples, channels)`."""
        self._waiting = np.vstack([self._waiting, samples])
        length = len(self._window)
        if len(self._waiting) < length:
            return
        segments = sliding_window_view(self._waiting, length, axis=0)[:: length // 2]
        self._waiting = self._waiting[len(segments) * (length // 2) :]
        means = segments @ self._window / self._window.sum()
        is_whole = np.isfinite(means)
        centred = np.where(is_whole[..., None], segments - means[..., None], 0.0)
        squares = np.abs(np.fft.rfft(centred * self._window)) ** 2
        self._squares += squares.sum(axis=0)
        self._fourth_powers += (squares**2).sum(axis=0)
        self.segments += is_whole.sum(axis=0)

    @property
    def density(self) -> Array:
        """`(channels, lines)`: one-sided, in units squared for each Hz. NaN with no whole segment."""
        scale = 2 / (self.rate * np.sum(self._window**2))
        return scale * self._squares / np.where(self.segments, self.segments, np.nan)[:, None]

    @property
    def kurtosis(self) -> Array:
        """`(channels, lines)`: mean |X|⁴ over (mean |X|²)². It is 2 for random motion, and 1 for a steady tone."""
        return self.segments[:, None] * self._fourth_powers / np.maximum(self._squares**2, 1e-300)

    def noise(self, channel: int, own_rate: float | None = None) -> float:
        """The standard deviation of white noise that is as strong as the quietest part of the spectrum.

        `own_rate` is the channel's rate before it was resampled. A line's median is below its mean by a known
        factor, since the mean of n segments has a gamma distribution of shape n.
        """
        edge = min(self.rate, own_rate or self.rate) / 2
        segments = self.segments[channel]
        lines = self.density[channel, self.hertz <= _FLAT_SHARE * edge][2:]
        if not segments or not len(lines):
            return float("nan")
        bands = np.array_split(lines, int(np.clip(len(lines) * segments // 400, 1, min(_BANDS, len(lines)))))
        levels = np.array([np.median(band) for band in bands])
        quiet = np.concatenate([bands[at] for at in np.flatnonzero(levels <= _ALIKE * levels.min())])
        return float(np.sqrt(edge * np.median(quiet) * segments / scipy.special.gammaincinv(segments, 0.5)))
