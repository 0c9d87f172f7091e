"""The Fourier coefficients of a recording that a fit looks at."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d, median_filter, uniform_filter1d

from edgeforce.numerics.arrays import Array, Complex, true_runs

_TAPERED = 0.3
_LONGEST, _SHORTEST = 1 << 18, 256
_FIRST_BIN, _HIGHEST_SHARE = 4, 0.4
_TONE = 60.0  # times the spectrum around it; chance gives that once in 1e18 bins
_NEAR_A_MODE = 0.2


@dataclass(frozen=True)
class Periodogram:
    """In SI units, scaled so that white noise has its variance at every frequency. Sorted by frequency."""

    omega: Array
    """(bins,), rad/s."""
    values: Complex
    """(bins, sensors)."""
    power: Array
    """(bins, sensors): the mean of `|values|^2` around each bin."""
    seconds: Array
    """(bins,): the length of the segment that each is from."""
    number: NDArray[np.intp]
    """(bins,): its place in that segment's transform."""

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, chosen: Any) -> "Periodogram":
        return Periodogram(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def of_sensors(self, sensors: Any) -> "Periodogram":
        return replace(self, values=self.values[:, sensors], power=self.power[:, sensors])

    @property
    def leakage(self) -> Array:
        """(bins,): the share by which the taper blurs the ratio of two sensors."""
        return 8 / (self.omega * self.seconds)

    def thinned(self, count: int, modes: Array) -> "Periodogram":
        """About `count` bins, most densely around these angular frequencies and at the low end."""
        if len(self) <= count:
            return self
        weight = np.ones(len(self))
        for mode in modes:
            weight += 20 / (1 + ((self.omega - mode) / (0.03 * mode)) ** 2)
        weight /= self.omega + 0.02 * self.omega[-1]
        share = weight * count / weight.sum()
        for _ in range(8):
            share = np.minimum(share * count / share.sum(), 1.0)
        return self[np.diff(np.floor(np.cumsum(share)), prepend=0.0) > 0]


@dataclass(frozen=True)
class Spectra:
    everything: Periodogram
    usable: NDArray[np.bool_]
    """Bins that are clear of steady sines."""
    noise: Array
    """(sensors,): the variance of white noise that the lowest part of each spectrum allows."""
    tones: list[float]
    """Hz."""

    def with_signal(self, sensors: int = 1, ratio: float = 10.0) -> Periodogram:
        """The usable bins at which so many sensors stand above their noise."""
        loud = np.sum(self.everything.power > ratio * self.noise, axis=1) >= sensors
        return self.everything[self.usable & loud]


def spectra_of(
    samples: Array, rate: float, modes: Array, decay: Array, stated_noise: Array
) -> Spectra | None:
    """From `(samples, sensors)` in SI with NaN in the gaps; None if no run is long enough.

    The modes' angular frequencies and decay rates tell their peaks from steady sines. `stated_noise` is each
    sensor's standard deviation, or NaN.
    """
    runs = true_runs(np.isfinite(samples).all(axis=1))
    shortest = max(_SHORTEST, min(np.diff(runs).max(initial=0), _LONGEST) // 4)
    parts, clear, floors = [], [], []
    tones: list[float] = []
    for first, end in runs[np.diff(runs)[:, 0] >= shortest]:
        for segment in np.array_split(samples[first:end], -((first - end) // _LONGEST)):
            part = _transformed(segment, rate)
            broad = uniform_filter1d(np.abs(part.values) ** 2, max(16, len(part) // 40), axis=0)
            floors.append(np.quantile(broad, 0.05, axis=0))
            found, is_clear = _tones(part, modes, decay)
            in_band = (part.number >= _FIRST_BIN) & (part.omega < 2 * np.pi * _HIGHEST_SHARE * rate)
            parts.append(part[in_band])
            clear.append(is_clear[in_band])
            tones = max(tones, found, key=len)
    if not parts:
        return None
    joined = Periodogram(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Periodogram)))
    order, floor = np.argsort(joined.omega, kind="stable"), np.median(floors, axis=0)
    # A broad force may cover the noise everywhere; but a sensor in the wrong unit has not its stated noise.
    noise = np.where(stated_noise**2 > 1e-4 * floor, np.fmin(floor, 2 * stated_noise**2), floor)
    return Spectra(joined[order], np.concatenate(clear)[order], noise + 1e-200, tones)


def _transformed(segment: Array, rate: float) -> Periodogram:
    length = len(segment)
    edge = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / (_TAPERED * length / 2)
    taper = np.sin(np.pi / 2 * np.minimum(edge, 1.0)) ** 2
    centred = segment - taper @ segment / taper.sum()
    values = np.fft.rfft(centred * taper[:, None], axis=0) / np.linalg.norm(taper)
    number = np.arange(len(values))
    power, squares = np.empty(values.shape), np.abs(values) ** 2
    for low in (
        1 << power for power in range(len(values).bit_length())
    ):  # each octave has a width of its own
        octave, reach = slice(low - (low == 1), 2 * low), max(4, low // 64)
        around = slice(max(0, low - 1 - reach), 2 * low + reach)
        # A running sum would lose a quiet bin's digits beside a peak.
        kernel = np.hanning(2 * reach + 3)[1:-1] / (reach + 1)
        power[octave] = convolve1d(squares[around], kernel, axis=0)[octave.start - around.start :][
            : len(power[octave])
        ]
    return Periodogram(
        2 * np.pi * rate * number / length, values, power, np.full(len(values), length / rate), number
    )


def _tones(part: Periodogram, modes: Array, decay: Array) -> tuple[list[float], NDArray[np.bool_]]:
    """The frequencies of steady sines, and the bins that the taper's side lobes of none reach."""
    squares = np.abs(part.values) ** 2
    height = np.max(squares / (median_filter(squares, (13, 1), mode="mirror") + 1e-300), axis=1)
    loudness = np.sum(squares / (squares.max(axis=0) + 1e-300), axis=1)
    is_peak = np.r_[False, (loudness[1:-1] > loudness[:-2]) & (loudness[1:-1] >= loudness[2:]), False]
    # A mode that rings for much of the segment is as narrow as a sine.
    narrow = modes[decay * part.seconds[0] < 8]
    background = median_filter(squares[::4], (51, 1), mode="mirror")
    found, clear = [], np.ones(len(part), bool)
    for peak in np.flatnonzero(is_peak & (height > _TONE) & (part.number >= _FIRST_BIN)):
        if not np.any(np.abs(part.omega[peak] - narrow) < _NEAR_A_MODE * narrow):
            distance = np.abs(part.number - peak) + 1e-9
            lobes = 1 / (distance * np.maximum(1.0, (_TAPERED * distance) ** 2 - 1)) ** 2
            clear &= (lobes * np.max(squares[peak] / (background[peak // 4] + 1e-300)) < 1) & (distance > 4)
            found.append(float(part.omega[peak] / (2 * np.pi)))
    return found, clear
