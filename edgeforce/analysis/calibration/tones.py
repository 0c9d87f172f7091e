"""A drive of steady tones shows the structure only at those tones, so only they are data.

Between them lies only leakage. A fit would explain that, and the tones' distortion, by undamped modes on the tones.
"""

import numpy as np
import scipy.fft

from edgeforce.numerics.arrays import Array, Complex

_STANDS_OUT = 100.0  # times the power on either side; a Hann window's first side lobe is 1400 times down
_FAINTEST = 1e-4  # of the strongest tone's power
_TONAL = 0.9  # of the forces' power
_FEWEST = 12  # tones in the band; fewer are too few data for a fit


def at_tones(pieces: Array, forces: int, band: tuple[float, float]) -> tuple[Array, Complex, Array] | None:
    """The tones' frequencies, the spectra `(pieces, tones, channels)` there, and the power `(tones, channels)` beside
    them. None unless the forces are tones. Above and below these, frequencies go on at their usual spacing.

    `pieces` is `(pieces, samples, channels)`, with the forces last. Frequencies are in cycles a sample.
    """
    length = pieces.shape[1]
    window = 1 - np.cos(2 * np.pi * np.arange(length) / length)
    spectra = scipy.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * window[:, None], axis=1)
    levels = np.mean(np.abs(spectra) ** 2, axis=0)
    power = np.sum(levels[:, -forces:] / (levels[:, -forces:].sum(axis=0) + 1e-300), axis=1)
    bins = np.arange(3, len(power) - 3)
    sides = np.maximum(*(np.minimum(power[bins + 2 * way], power[bins + 3 * way]) for way in (-1, 1)))
    is_peak = (power[bins] > power[bins - 1]) & (power[bins] >= power[bins + 1])
    tones = bins[is_peak & (power[bins] > np.maximum(_STANDS_OUT * sides, _FAINTEST * power.max()))]
    in_band = (tones >= band[0] * length) & (tones <= band[1] * length)
    if in_band.sum() < _FEWEST or power[tones[:, None] + [-1, 0, 1]].sum() < _TONAL * power.sum():
        return None
    lower, central, upper = (np.sqrt(power[tones + step]) for step in (-1, 0, 1))
    exact = tones + 2 * (upper - lower) / (lower + 2 * central + upper)  # Grandke's interpolation, 1983
    spacing = max(int(np.median(np.diff(tones))), 1)
    below = np.arange(tones[0], 2, -spacing)[:0:-1]
    above = np.arange(tones[-1], len(power) - 3, spacing)[1:]
    chosen = np.concatenate([below, tones, above])
    beside = np.min([levels[chosen + step] for step in (-3, -2, 2, 3)], axis=0)
    return np.concatenate([below, exact, above]) / length, spectra[:, chosen], beside
