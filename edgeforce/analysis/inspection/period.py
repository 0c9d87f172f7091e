"""Whether a record repeats itself, as under a multisine or evenly repeated hits."""

import numpy as np
from scipy.ndimage import median_filter

from edgeforce.numerics.arrays import Array

_FINER = 8  # a period need not be a whole number of samples
_UNREPEATED = 0.1  # of the power, at most: noise, and what is left of the start
_AS_GOOD = 3.0  # times the least difference, which a multiple of the period may have by chance
_LINE = 20.0  # times the power beside it; noise reaches that in under 1 of 10^4 lines
_FEWEST_LINES = 20  # fewer are a machine's harmonics, and a model has a pole for each


def period_of(samples: Array) -> float | None:
    """The shortest shift, in samples, that gives `(samples, channels)` again. It must do so for half their length.

    It is None too if the samples hold only a few tones.
    The difference at a shift s is sum (y[k+s] - y[k])² / sum (y[k+s]² + y[k]²), over the channels and the overlap.
    """
    count = len(samples)
    means = np.nansum(samples, axis=0) / np.maximum(np.isfinite(samples).sum(axis=0), 1)
    centred = np.nan_to_num(samples - means)
    centred /= centred.std(axis=0) + 1e-300
    power = (np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2).sum(axis=1)
    products = _FINER * np.fft.irfft(power, 2 * count * _FINER)[: count * _FINER // 2]
    shifts = np.arange(len(products)) / _FINER
    before = np.append(0, np.cumsum((centred**2).sum(axis=1)))
    early, late = (np.interp(at, np.arange(count + 1), before) for at in (count - shifts, shifts))
    difference = 1 - 2 * products / (early + before[-1] - late + 1e-300)
    is_dip = (difference[1:-1] < difference[:-2]) & (difference[1:-1] <= difference[2:])
    dips = 1 + np.flatnonzero(is_dip & (np.maximum.accumulate(difference)[1:-1] > 1))
    # Lightly damped ringing nearly repeats after one cycle, but not after many.
    if difference[dips[dips >= len(shifts) // 2]].min(initial=1.0) > _UNREPEATED:
        return None
    least = max(difference[dips].min(), 1e-3)  # the error of the interpolation
    period = float(shifts[dips[difference[dips] <= _AS_GOOD * least][0]])
    return period if _lines_in(centred, period) >= _FEWEST_LINES else None


def _lines_in(samples: Array, period: float) -> int:
    """How many harmonics stand above the spectrum half way to the next."""
    periods = 2 * int(len(samples) / period / 2)
    power = (np.abs(np.fft.rfft(samples[-round(periods * period) :], axis=0)) ** 2).sum(axis=1)
    between = power[periods + periods // 2 :: periods]
    between = np.maximum(between, median_filter(between, 9))  # one value alone may be small by chance
    return int(np.count_nonzero(power[periods::periods][: len(between)] > _LINE * between))
