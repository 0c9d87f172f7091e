"""The gauges' spectra over one passage of vehicles, and the weights with which to fit influence lines to them.

Influence lines are static, and so whatever vibrates is noise to them: the beam's modes, and the vehicles on their
springs. That noise is strong, but each part of it has its own band of frequency and its own pattern among the gauges.
With C(f) its covariance between the gauges, a fit minimises

    chi² = sum over f of (Y(f) - model(f))' C(f)⁻¹ (Y(f) - model(f))

and so uses the frequencies and patterns that are free of vibration. C(f) is estimated from the passage itself, so it
needs no model of the dynamics. The constants marked "empirical" were chosen by trial, and have no derivation.
"""

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

Spectra = NDArray[np.complex128]

_HIGHEST = 40.0  # Hz: two waves between a tandem's axles at motorway speed
_BELOW_NYQUIST = 0.45  # times the sample rate: the highest frequency that an anti-alias filter passes
_PADDING = 1.15  # times the passage's length, so that the ends of the lines do not wrap round
_LINE_ERROR = 0.01  # fraction of a gauge's signal: no influence line matches better
_FIRST_LINE_FACTOR = 3.0  # times _LINE_ERROR, until a fit has shown how well the lines match (empirical)
_SLOW = 1.0  # Hz: below this, a signal is the vehicles' weight alone
_SLOWEST_BOUNCE = 1.5  # Hz, of a vehicle's body on its springs
_FASTEST_BOUNCE = 5.0  # Hz, of the same
_FIRST_VIBRATION = 0.5  # fraction of the signal above _SLOWEST_BOUNCE, until a fit has shown it (empirical)
_HIDDEN_BOUNCE = 0.3  # fraction of the bounce that a fit can hide in a false axle (empirical)
_COHERENCE = 5.0  # times a vibration's variance: one swing fills neighbouring frequencies alike (empirical)
_NOISE_ALONE = 3.0  # times the noise's variance: the most that noise alone gives in so short an average
_AVERAGED = 0.2  # fraction of a frequency, on each side, across which the covariance is averaged
_LEAST_BINS = 2  # on each side, for the lowest frequencies
_FAINTEST_NOISE = 1e-4  # fraction of the largest reading, so that data without noise have finite weights


class PassageSpectrum:
    """The spectrum Y(f) of one passage, and estimates of C(f) in the form of weights for `whitened`."""

    def __init__(self, readings: Array, rate: float) -> None:
        """`readings` is `(samples, gauges)`, and begins and ends at zero."""
        size = 2 * round(_PADDING * len(readings) / 2)
        frequencies = np.fft.rfftfreq(size, 1 / rate)
        self.frequencies = frequencies[frequencies <= min(_HIGHEST, _BELOW_NYQUIST * rate)]
        self.values: Spectra = np.fft.rfft(readings, size, axis=0)[: len(self.frequencies)] / rate
        """`(frequencies, gauges)`."""
        self.seconds, self.period = len(readings) / rate, size / rate
        # White noise has third differences of sqrt(20) times its size, and a median size of 0.6745.
        noise = np.median(np.abs(np.diff(readings, 3, axis=0)), axis=0) / (0.6745 * 20**0.5)
        noise = np.maximum(noise, _FAINTEST_NOISE * np.abs(readings).max(axis=0))
        self._noise = noise * np.sqrt(len(readings) / 2) / rate  # of a real or an imaginary part
        self._line_error = self._local_covariance(_LINE_ERROR * self.values, 1) * np.eye(len(noise))
        self._fast = self.values / (1 + (_SLOWEST_BOUNCE / np.maximum(self.frequencies, 1e-3)) ** 4)[:, None]
        self._body = self._local_covariance(
            self._fast / (1 + (self.frequencies / _FASTEST_BOUNCE) ** 4)[:, None]
        )
        self.slow_weights = 1 / np.hypot(1, (self.frequencies / _SLOW) ** 4)[:, None] / self._noise
        """`(frequencies, gauges)`: they keep only what is slower than any vibration."""

    def _local_covariance(self, spectra: Spectra, least_bins: int = _LEAST_BINS) -> Array:
        """`(frequencies, gauges, gauges)`, in units of the noise: the mean over neighbouring frequencies."""
        scaled, bins = spectra / self._noise, np.arange(len(spectra))
        products = (scaled[:, :, None] * scaled[:, None, :].conj()).real / 2
        reach = np.maximum(least_bins, (_AVERAGED * bins).astype(int))
        low, high = np.maximum(bins - reach, 0), np.minimum(bins + reach + 1, len(bins))
        # Summed from the top, so that the strong low frequencies do not round the others away.
        above = np.concatenate([np.cumsum(products[::-1], axis=0)[::-1], 0 * products[:1]])
        return (above[low] - above[high]) / (high - low)[:, None, None]

    def _weights(self, covariance: Array) -> Array:
        """`W` with `W W' = C⁻¹`. No pattern counts as quieter than the noise."""
        variances, patterns = np.linalg.eigh(covariance)
        return patterns / np.sqrt(np.maximum(variances, 1.0))[:, None, :] / self._noise[:, None]

    def first_weights(self) -> Array:
        """`(frequencies, gauges, gauges)` for `whitened`, before there is a fit."""
        vibration = self._local_covariance(_FIRST_VIBRATION * self._fast)
        return self._weights(vibration + _FIRST_LINE_FACTOR**2 * self._line_error)

    def plain_weights(self) -> Array:
        """As `first_weights`, but with independent gauges: for lines whose ratios are not yet known."""
        vibration = self._local_covariance(_FIRST_VIBRATION * self._fast) * np.eye(len(self._noise))
        return self._weights(vibration + _FIRST_LINE_FACTOR**2 * self._line_error)

    def weights_after(self, model: Spectra) -> Array:
        """As `first_weights`, from the residual of a fit."""
        variances, patterns = np.linalg.eigh(self._local_covariance(self.values - model))
        variances += (_COHERENCE - 1) * np.maximum(variances - _NOISE_ALONE, 0.0)
        residual = patterns * variances[:, None, :] @ patterns.swapaxes(1, 2)
        return self._weights(residual + _HIDDEN_BOUNCE**2 * self._body + self._line_error)

    def misfit(self, model: Spectra) -> float:
        """A fit's relative rms residual in the slow part of the signal. Vibration and noise do not count."""
        slow = self.slow_weights**2
        residual = np.sum(slow * (np.abs(self.values - model) ** 2 - 2 * self._noise**2))
        return float(np.sqrt(max(residual, 0.0) / np.sum(slow * np.abs(self.values) ** 2)))


def joined(one: Array, other: Array) -> Array:
    """Weights whose chi² is the mean of the chi² of `one` and of `other`."""
    return np.linalg.cholesky((one @ one.swapaxes(1, 2) + other @ other.swapaxes(1, 2)) / 2)


def whitened(spectra: Spectra, weights: Array) -> Spectra:
    """`(..., frequencies, gauges)`, mixed so that the noise of each real and imaginary part is 1."""
    rows = np.reshape(spectra, (-1, *weights.shape[:2])).swapaxes(0, 1)
    return (rows @ weights).swapaxes(0, 1).reshape(spectra.shape)


def flattened(spectra: Spectra) -> Array:
    """The real and imaginary parts of the last two axes, in a row."""
    return np.ascontiguousarray(spectra).view(float).reshape(*spectra.shape[:-2], -1)
