"""A recording at its own rate, a quarter of it, a sixteenth and so on, so that slow modes are seen as well as fast."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.signal

from edgeforce.analysis.inspection.spectrum import Spectrum, segment_length
from edgeforce.analysis.inspection.subspace import LaggedProducts
from edgeforce.numerics.arrays import Array

FACTOR = 4
"""Between one rate and the next lower one."""
CLEAN_SHARE = 0.7
"""Of half a lower rate: below it, the filter lets no alias through."""
_TAPS = scipy.signal.firwin(18 * FACTOR + 1, 1 / FACTOR, window=("kaiser", 8.0))  # stops 80 dB
_FEWEST_SAMPLES = 256  # for a lower rate to be worth a look
_FINE_SEGMENT = 1024  # samples, for the spectrum that resolves the modes
_COARSE_SEGMENT = 64  # samples, for the spectrum whose lines hold a wandering tone
_MOST_CHANNELS = 32  # for the modes
_WINDOWS_A_DOUBLING = 8  # whose lagged products are taken, each time that the record's length doubles


class AtRate:
    """It takes windows of `window` samples, but for the last, and passes them on to the next lower rate."""

    def __init__(self, first: Array, rate: float, window: int, is_judged: np.ndarray) -> None:
        """`first` is the first window, which shows how long the record is and which channels work."""
        self.rate = rate
        self._window = window
        self._is_judged = is_judged
        self._windows = 0
        self.fine = Spectrum(first.shape[1], segment_length(len(first), _FINE_SEGMENT), rate)
        present = np.isfinite(first).sum(axis=0) * is_judged
        is_working = (present > 0.8 * present.max()) & (np.fmax.reduce(first) > np.fmin.reduce(first))
        self.channels = np.flatnonzero(is_working if is_working.any() else is_judged)[:_MOST_CHANNELS]
        """Those in which modes are sought."""
        self.coarse = Spectrum(len(self.channels), _COARSE_SEGMENT, rate)
        """Its lines are wide enough to hold a tone whose speed wanders."""
        self.products = LaggedProducts(max(1, len(self.channels)), len(first))
        self.latest = first[:0, self.channels]
        """A window of them."""
        self._unfiltered = self._waiting = first[:0]
        self._lower: AtRate | None = None

    def add(self, samples: Array) -> None:
        self.fine.add(samples)
        if len(self.channels):
            self.coarse.add(samples[:, self.channels])
            self.latest = np.vstack([self.latest, samples[:, self.channels]])[-self._window :]
            if self._windows % 2 ** max(0, (self._windows // _WINDOWS_A_DOUBLING).bit_length() - 1) == 0:
                self.products.add(samples[:, self.channels])
        self._windows += 1
        self._unfiltered = np.vstack([self._unfiltered, samples])
        count = max(0, (len(self._unfiltered) - len(_TAPS)) // FACTOR + 1)
        filtered = scipy.signal.upfirdn(_TAPS, self._unfiltered, down=FACTOR, axis=0)
        self._waiting = np.vstack([self._waiting, filtered[len(_TAPS) // FACTOR :][:count]])
        self._unfiltered = self._unfiltered[count * FACTOR :]
        if len(self._waiting) >= self._window:
            self._pass_on()

    def _pass_on(self) -> None:
        samples = self._waiting[: self._window]
        self._waiting = self._waiting[self._window :]
        self._lower = self._lower or AtRate(samples, self.rate / FACTOR, self._window, self._is_judged)
        self._lower.add(samples)

    def finish(self) -> Iterator["AtRate"]:
        """This rate and each lower one, with all their samples."""
        if len(self._waiting) >= (1 if self._lower else _FEWEST_SAMPLES):
            self._pass_on()
        yield self
        if self._lower:
            yield from self._lower.finish()


def joined_spectrum(rates: Sequence[AtRate]) -> tuple[Array, Array]:
    """Hz, and densities `(channels, lines)`. Each band comes from the rate that resolves it best."""
    hertz, densities, below = [], [], 0.0
    for level in reversed(rates):
        lines = level.fine.hertz
        top = level.rate / 2 * (1.0 if level is rates[0] else CLEAN_SHARE)
        if level is rates[0] or (lines[1] < rates[0].fine.hertz[1] and level.fine.segments.any()):
            is_own = (lines > max(below, lines[1])) & (lines < top)
            hertz.append(lines[is_own])
            densities.append(level.fine.density[:, is_own])
            below = top
    return np.concatenate(hertz), np.hstack(densities)
