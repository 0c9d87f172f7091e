"""Which poles are modes of the structure, which are a machine's tones, and which only shape the load's spectrum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter1d

from edgeforce.analysis.inspection.period import period_of
from edgeforce.analysis.inspection.rates import CLEAN_SHARE, FACTOR, AtRate
from edgeforce.analysis.inspection.spectrum import Spectrum
from edgeforce.analysis.inspection.subspace import Pole
from edgeforce.analysis.inspection.tally import Tally
from edgeforce.numerics.arrays import Array

_MOST_DAMPING = 0.1  # structures have less, and the corner of a load's spectrum has more
_HIGHEST_SHARE = 0.95  # of half the recording's rate
_FEWEST_CYCLES = 20  # of a mode within the record; a slower one is not sought
_SAME_MODE = 0.02  # of the frequency: poles so close, from two rates, are one
_SAME_SHAPE = 0.9  # the usual limit of the modal assurance criterion
_LAGS_A_PERIOD = 8  # past and future then span a quarter of it, and cannot tell that the load repeats
_FEWEST_HARMONICS = 8  # below a mode, so that such a span holds two of its cycles
_LEAST_DECAY = 0.1  # in one period; a pole with less is one of the load's lines
_BLUR = 0.5  # of the spacing of those lines: a Gaussian so wide leaves a ripple of 1.4 %
_WINDOW_LINES = 2.0  # half the width of a tone's peak, at about half its height
_FLANK = 4.0  # half-widths from a peak, where a lone mode has fallen to a seventeenth
_PROMINENCE = 2.0  # of a peak over both its flanks: the half-power points that define a resonance
_CLIFF = 30.0  # between the two sides of a peak; a resonance is about even, and a load's band ends far more steeply
_OVERSHOOT = 5.0  # a sweep that turns round lifts the end of its band by less
_WANDERING = 10.0  # by which the fine spectrum of one wandering tone varies
_VERY_STEADY = 1.15  # kurtosis of a tone whose size varies by a fifth
_STEADY = 1.3  # kurtosis. Of 15 random segments, under 1 % stay below it
_FEWEST_SEGMENTS = 15  # for that limit to hold
_MAINS = (50.0, 60.0)  # Hz
_MAINS_WANDER = 0.004  # of its frequency; an induction motor turns slower by more
_HUM_LINES = 4  # on each side, that hold all of a tone
_HUM_PROMINENCE = 6.0  # over the spectrum around it; the kurtosis of a weaker line is the noise's


@dataclass(frozen=True)
class Resonances:
    modes: list[Pole]
    tones: list[float]
    """Hz."""


def find_resonances(rates: Sequence[AtRate], tally: Tally) -> Resonances:
    """`rates` run from the recording's own down.

    A periodic load has a spectrum of steady lines, which pass for tones. Over a time much shorter than its period
    it is like a random load, so the modes are then sought again with few lags.
    """
    modes, tones = _search(rates, tally)
    period = _load_period(rates)
    if period:
        hidden, _ = _search(rates, tally, period)
        hertz = np.array([mode.frequency for mode in hidden])
        modes = _without_doubles(hidden + [m for m in modes if m.frequency * period < _FEWEST_HARMONICS])
        tones = [tone for tone in tones if np.all(np.abs(tone / hertz - 1) > _SAME_MODE)]
    # A tone that wanders takes several poles to describe.
    tones = [tone for at, tone in enumerate(sorted(tones)) if not at or tone > 1.01 * sorted(tones)[at - 1]]
    return Resonances(sorted(modes, key=lambda mode: mode.frequency), tones)


def _load_period(rates: Sequence[AtRate]) -> float | None:
    """In seconds, from the highest rate at which the record repeats itself."""
    for level in rates:
        samples = period_of(level.latest) if level.products.rows else None
        if samples:
            return samples / level.rate
    return None


def _search(
    rates: Sequence[AtRate], tally: Tally, period: float | None = None
) -> tuple[list[Pole], list[float]]:
    """Modes and tones. A pole is taken from the lowest rate that shows it.

    Clipping makes harmonics of the modes, so a channel with such a fault is used only if all have one.
    """
    seconds, sizes = tally.samples / rates[0].rate, tally.std
    is_healthy = np.array([not any(tally.faults(channel)) for channel in range(len(sizes))])
    modes: list[Pole] = []
    tones: list[float] = []
    for level in reversed(rates):
        top = level.rate / 2 * (_HIGHEST_SHARE if level is rates[0] else CLEAN_SHARE)
        bottom = _FEWEST_CYCLES / seconds if level is rates[-1] else CLEAN_SHARE * level.rate / 2 / FACTOR**2
        used = np.flatnonzero(is_healthy[level.channels] | ~is_healthy[level.channels].any())
        known = np.array([*tones, *(mode.frequency for mode in modes)])
        for pole, is_tone in _peaks(level, used, (bottom, top), seconds, period):
            if np.any(np.abs(pole.frequency / known - 1) < _SAME_MODE):
                continue
            if is_tone:
                tones.append(pole.frequency)
            else:
                shape = np.zeros(len(sizes), complex)
                channels = level.channels[used]
                shape[channels] = pole.shape / np.fmax(sizes[channels], 1e-100)
                modes.append(replace(pole, shape=shape))
    return _without_doubles(modes), tones


def _without_doubles(poles: Sequence[Pole]) -> list[Pole]:
    """A peak that is not quite a resonance's takes several poles of one shape. The sharpest is kept."""
    kept: list[Pole] = []
    for pole in sorted(poles, key=lambda each: each.damping):
        if not any(_are_one(pole, other) for other in kept):
            kept.append(pole)
    return kept


def _are_one(one: Pole, other: Pole) -> bool:
    """Whether their half-power bands overlap, and their shapes are alike."""
    reach = one.damping * one.frequency + other.damping * other.frequency
    sizes = np.linalg.norm(one.shape) * np.linalg.norm(other.shape)
    is_alike = abs(np.vdot(one.shape, other.shape)) ** 2 > _SAME_SHAPE * sizes**2
    return bool(is_alike and abs(one.frequency - other.frequency) < reach)


def _peaks(
    level: AtRate, used: np.ndarray, band: tuple[float, float], seconds: float, period: float | None
) -> Iterator[tuple[Pole, bool]]:
    """Each pole that is a peak in the `used` ones of the level's channels, and whether it is a tone."""
    lags, spacing = (int(period * level.rate / _LAGS_A_PERIOD), 1 / period) if period else (None, 0.0)
    for pole in level.products.stable_poles(level.rate, used, lags):
        is_in_band = max(band[0], _FEWEST_HARMONICS * spacing) < pole.frequency < band[1]
        if not (is_in_band and pole.damping < _MOST_DAMPING):
            continue
        prominences, slants = (each[level.channels[used]] for each in _peak_shapes(level.fine, pole, spacing))
        is_peak = prominences > _PROMINENCE
        if is_peak.any():
            if period:
                is_tone = 2 * np.pi * pole.frequency * pole.damping * period < _LEAST_DECAY
            else:
                is_tone = _is_tone(level, pole, int(used[prominences.argmax()]), seconds)
            is_above_cliff = (prominences > _OVERSHOOT) & (period is None)
            if is_tone or np.any(is_peak & ((slants < _CLIFF) | is_above_cliff)):
                yield pole, is_tone


def _peak_shapes(spectrum: Spectrum, pole: Pole, spacing: float) -> tuple[Array, Array]:
    """For each channel: the spectrum at the pole divided by its higher flank, and the ratio of the two sides beyond.

    The spectrum is smoothed over the `spacing`, in Hz, of a periodic load's lines.
    """
    line, half_width = np.array([1, pole.damping]) * pole.frequency / spectrum.hertz[1]
    half_width = float(np.hypot(half_width, max(_WINDOW_LINES, spacing / spectrum.hertz[1])))
    density = np.nan_to_num(spectrum.density)
    if spacing:
        density = gaussian_filter1d(density, _BLUR * spacing / spectrum.hertz[1], axis=1)
    density = convolve1d(density, np.ones(2 * int(half_width / 2) + 1), axis=1) + 1e-300
    at, reach = round(line), round(_FLANK * half_width)
    below = density[:, min(at, max(1, at - reach)) : at + 1][:, ::-1]
    above = density[:, at : at + reach + 1]
    flanks = [side.min(axis=1) for side in (below, above)]
    beyond = [np.median(side[:, side.shape[1] // 2 :], axis=1) for side in (below, above)]
    return density[:, at] / np.maximum(*flanks), np.maximum(*beyond) / np.minimum(*beyond)


def _is_tone(level: AtRate, pole: Pole, channel: int, seconds: float) -> bool:
    """A tone does not decay within the record, or keeps its size; a mode's size comes and goes with its load."""
    if 2 * np.pi * pole.frequency * pole.damping * seconds < 1:
        return True
    fine = level.fine
    coarse = level.coarse
    row = level.channels[channel]
    line, wide_line = (round(pole.frequency / spectrum.hertz[1]) for spectrum in (fine, coarse))
    if fine.segments[row] >= _FEWEST_SEGMENTS and fine.kurtosis[row, line] < _STEADY:
        return True
    # A wide line holds a tone that wanders, but it speaks only for the strongest peak in it.
    neighbours = fine.density[row, np.abs(fine.hertz - pole.frequency) < _WINDOW_LINES * coarse.hertz[1]]
    is_strongest = fine.density[row, line] > neighbours.max(initial=0.0) / _WANDERING
    return bool(is_strongest and coarse.kurtosis[channel, wide_line] < _VERY_STEADY)


def hum_in(rates: Sequence[AtRate]) -> Iterator[tuple[int, str]]:
    """Each channel with a steady, narrow line at a frequency of the mains; and the rest of a sentence about it."""
    for mains in _MAINS:
        showing = [level.fine for level in rates if mains < _HIGHEST_SHARE * level.rate / 2]
        spectrum = min(showing, key=lambda each: each.hertz[1], default=None)
        if spectrum is None:
            continue
        line = round(mains / spectrum.hertz[1])
        if line < 3 * _HUM_LINES:
            continue
        density = np.nan_to_num(spectrum.density)
        around = density[:, line - 3 * _HUM_LINES : line + 3 * _HUM_LINES + 1]
        floor = np.median(around, axis=1)
        peak = density[:, line - _HUM_LINES : line + _HUM_LINES + 1]
        sizes = np.sqrt(np.maximum((peak - floor[:, None]).sum(axis=1), 0) * spectrum.hertz[1])
        centres = peak @ (line - _HUM_LINES + np.arange(peak.shape[1])) / (peak.sum(axis=1) + 1e-300)
        is_hum = (density[:, line] > _HUM_PROMINENCE * floor) & (spectrum.kurtosis[:, line] < _STEADY)
        is_hum &= np.abs(centres * spectrum.hertz[1] - mains) < _MAINS_WANDER * mains + spectrum.hertz[1] / 4
        for channel in np.flatnonzero(is_hum).tolist():
            yield (
                channel,
                (
                    f"has mains hum of {sizes[channel]:.2g} rms at {mains:g} Hz; unless a machine runs at that speed, "
                    "check its shield and its earth"
                ),
            )
