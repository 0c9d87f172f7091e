"""A recording as the sensors' cross spectra, in narrow frequency bands."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.ndimage import grey_dilation, uniform_filter1d
from scipy.signal import fftconvolve
from scipy.special import gammainccinv

from edgeforce.analysis.identification.response import Response
from edgeforce.numerics.arrays import Array, Complex, true_runs
from edgeforce.rig.schema import Rig

FEWEST_BANDS = 5
"""With fewer above the noise, a recording says nothing of the model."""
_TAPERED_SHARE = 0.3  # of a segment; a full taper would hide the hits near its ends
_SHORTEST = 256  # samples in a segment; fewer cannot resolve a resonance
_LONGEST = 1 << 18  # samples in a segment; it limits the memory
_FIRST_BIN = 4  # lower ones hold the segment's mean and trend
_HIGHEST_SHARE = 0.4  # of the sample rate; above it are the converter's filter and its aliases
_MAIN_LOBE = 8  # bins; the taper passes a line's power this far before it falls steeply
_LEAKAGE_MARGIN = 2.0  # times the envelope of the side lobes, since two lines may add up
_EDGE_FALL = np.log(50)  # a fall of power by this logarithm is the edge of the load's spectrum,
_EDGE_WIDTH = 1.25  # if it comes within this ratio of frequency: more than 50 dB an octave
_BLURRING_DAMPING = 0.05  # a damping ratio at which a model's usual error of frequency no longer matters
_NARROWEST = 0.004  # of a band's frequency: half the width of a resonance with 0.4 % of damping
_WIDEST = 0.015  # of a band's frequency: however large the damping, antiresonances need narrow bands
_MOST_BANDS = 800  # it limits the work of a fit
_MOST_VALUES = 4e6  # in all the cross spectra; it limits the memory
_FALSE_ALARM = 1e-3  # how often a band of noise alone counts as signal


@dataclass(frozen=True)
class Bands:
    """In SI units, scaled so that white noise has its variance at every frequency."""

    omega: Array
    """(bands,), rad/s: the centre of each band's power, so that a sine's band lies on the sine."""
    width: Array
    """(bands,): as a share of `omega`."""
    count: Array
    """(bands,): the number of independent Fourier coefficients in each."""
    cross: Complex
    """(bands, sensors, sensors): their mean outer product."""
    noise: Array
    """(bands, sensors): white noise, and what leaks in from louder frequencies."""
    is_smooth: np.ndarray
    """(bands,): all but those that are only the taper's spread of a line, or where the load's spectrum ends."""
    seconds: float
    """The length of a segment."""

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, chosen: Any) -> "Bands":
        arrays = [field.name for field in fields(self) if field.name != "seconds"]
        return replace(self, **{name: getattr(self, name)[chosen] for name in arrays})

    @property
    def power(self) -> Array:
        """(bands, sensors)."""
        return np.einsum("kss->ks", self.cross).real

    @property
    def is_above_noise(self) -> np.ndarray:
        """(bands, sensors): where noise alone would hardly give so much power."""
        return self.power > self.noise * (1 + gammainccinv(self.count, _FALSE_ALARM) / self.count)[:, None]

    def with_signal(self, sensors: int = 1) -> "Bands":
        """Those in which so many sensors stand above their noise."""
        return self[self.is_above_noise.sum(axis=1) >= sensors]

    def thinned(self, most: int) -> "Bands":
        """At most `most` evenly spaced bands. Each is made wider, since it represents its neighbours too."""
        step = math.ceil(len(self) / most)
        return replace(self, width=self.width * step)[::step] if step > 1 else self


@dataclass(frozen=True)
class _SegmentSpectrum:
    frequency: Array
    """(bins,), in cycles a sample."""
    values: Complex
    """(bins, sensors): the Fourier coefficients."""
    leaked: Array
    """(bins, sensors): the power that leaks into each from distant bins."""
    floor: Array
    """(sensors,): the power in the quietest part of the spectrum."""


def bands_of(response: Response, samples: Array) -> Bands | None:
    """From `(samples, sensors)` in SI units with NaN in the gaps; None if no run is long enough.

    A band is about as wide as half of the sharpest resonance, so that the response hardly changes within it.
    """
    rig = response.rig
    segments = _segments(samples)
    if not segments:
        return None
    spectra = [_transformed(segment) for segment in segments]
    white = _white_noise(response.rig, spectra)
    length = max(map(len, segments))
    sharpest = response.ratio[response.is_elastic].min(initial=_WIDEST)
    width = max(float(np.clip(sharpest, _NARROWEST, _WIDEST)), np.log(length / 200) / _MOST_BANDS)

    # The bins of all segments, by rising frequency.
    frequency = np.concatenate([spectrum.frequency for spectrum in spectra])
    order = np.argsort(frequency, kind="stable")
    frequency = frequency[order]
    value = np.concatenate([spectrum.values for spectrum in spectra])[order]
    leaked = np.concatenate([spectrum.leaked for spectrum in spectra])[order]
    by_segment = [np.sum(np.abs(spectrum.values) ** 2 / white, axis=1) for spectrum in spectra]
    signal_to_noise = np.concatenate(by_segment)[order] + 1e-300
    line_leakage = np.concatenate([_line_leakage(power) for power in by_segment])[order]

    # One bin to a band at first, and a fixed share of the frequency once that is more.
    bins = frequency * length
    number = np.floor(np.where(bins * width < 1, bins, (1 + np.log(bins * width)) / width) + 0.5)
    starts = np.flatnonzero(np.diff(number, prepend=-1))
    step = int(np.ceil(len(starts) * len(white) ** 2 / _MOST_VALUES))
    parts = [slice(*ends) for ends in zip(starts, [*starts[1:], len(bins)], strict=True)][::step]

    centres = np.array([np.average(frequency[part], weights=signal_to_noise[part]) for part in parts])
    sizes = np.array([part.stop - part.start for part in parts], float)
    bands = Bands(
        omega=2 * np.pi * rig.sample_rate * centres,
        width=step * np.maximum(width, 1 / (centres * length)),
        count=np.maximum(sizes * (1 - _TAPERED_SHARE / 2), 1.0),
        cross=np.array([value[part].T @ value[part].conj() / len(value[part]) for part in parts]),
        noise=white + np.array([leaked[part].mean(axis=0) for part in parts]),
        is_smooth=np.array(
            [signal_to_noise[part].sum() > _LEAKAGE_MARGIN * line_leakage[part].sum() for part in parts]
        ),
        seconds=length / rig.sample_rate,
    )
    return replace(bands, is_smooth=bands.is_smooth & ~_at_spectrum_edge(response, bands))


def _segments(samples: Array) -> list[Array]:
    """The long stretches without a gap, cut to at most `_LONGEST` samples."""
    runs = true_runs(np.isfinite(samples).all(axis=1))
    shortest = max(_SHORTEST, min(np.diff(runs).max(initial=0), _LONGEST) // 4)
    return [
        segment
        for first, end in runs[np.diff(runs)[:, 0] >= shortest]
        for segment in np.array_split(samples[first:end], math.ceil((end - first) / _LONGEST))
    ]


def _white_noise(rig: Rig, spectra: list[_SegmentSpectrum]) -> Array:
    """(sensors,): the variance, from the spectra's floors and the rig's `noise`."""
    stated = np.array([(sensor.noise or np.nan) * sensor.to_si for sensor in rig.sensors]) ** 2
    floor = np.median([spectrum.floor for spectrum in spectra], axis=0)
    # A broad force may cover the noise everywhere; but a sensor in the wrong unit does not have its stated noise.
    return np.where(stated > 1e-4 * floor, np.fmin(floor, 2 * stated), floor) + 1e-200


def _at_spectrum_edge(response: Response, bands: Bands) -> np.ndarray:
    """Where a sweep or a multisine ends. Such an edge looks like a resonance's flank, but has only one side."""
    blurred = response.unchanged()
    blurred.damping[:] = np.maximum(_BLURRING_DAMPING / (response.ratio + 1e-9), 1.0)
    gain = np.sum(np.abs(response.at(bands.omega, blurred).transfer) ** 2, axis=2) + 1e-300
    level = np.median(np.log(np.maximum(bands.power, bands.noise) / gain), axis=1)
    below, above = (np.searchsorted(bands.omega, bands.omega * _EDGE_WIDTH**side) for side in (-1, 1))
    steps = [
        np.median(level[low : at + 1]) - np.median(level[at : max(high, at + 1)])
        for at, (low, high) in enumerate(zip(below, above, strict=True))
    ]
    return np.abs(steps) > _EDGE_FALL


def _line_leakage(power: Array) -> Array:
    """For each bin, the most that a line in any bin nearby would put there."""
    apart = np.abs(np.arange(-_MAIN_LOBE, _MAIN_LOBE + 1))
    lobes = np.where(apart > 1, -2 * np.log(np.pi * np.maximum(apart - 0.5, 0.5)), -700.0)
    return np.exp(grey_dilation(np.log(power + 1e-300), structure=lobes))


def _transformed(segment: Array) -> _SegmentSpectrum:
    """The spectrum under a Tukey window."""
    length = len(segment)
    edge = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / (
        _TAPERED_SHARE * length / 2
    )
    taper = np.sin(np.pi / 2 * np.minimum(edge, 1.0)) ** 2
    centred = segment - taper @ segment / taper.sum()
    values = np.fft.rfft(centred * taper[:, None], axis=0) / np.linalg.norm(taper)
    squares, number = np.abs(values) ** 2, np.arange(len(values))
    # The envelope of a Tukey window's side lobes.
    apart = np.maximum(np.abs(np.arange(-len(values), len(values) + 1)), _MAIN_LOBE - 1)
    lobes = (apart >= _MAIN_LOBE) / (np.pi * apart * ((_TAPERED_SHARE * apart) ** 2 - 1)) ** 2
    leaked = np.abs(fftconvolve(squares, lobes[:, None], "same", axes=0))
    floor = np.quantile(uniform_filter1d(squares, max(16, len(values) // 40), axis=0), 0.05, axis=0)
    kept = (number >= _FIRST_BIN) & (number < _HIGHEST_SHARE * length)
    return _SegmentSpectrum(number[kept] / length, values[kept], leaked[kept], np.abs(floor))
