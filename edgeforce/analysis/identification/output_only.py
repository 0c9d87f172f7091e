"""The data term when no load is measured.

The ratios between sensors (see `parity`) give the shapes and the antiresonances, but say little of the resonances.
These come from the load's spectrum, which is smooth but for its lines. So a peak in the spectrum that a model needs is
the model's error. For the logarithm `L` of that spectrum in each band, and a free smooth curve `c`:

    d = (L - c)^2 / (2 v)        cost = sum over bands of d C / (C + d)

This is Geman and McClure's loss. A band costs at most `C`, so a machine's line does not pull a resonance towards
itself. The variance `v` is that of a mean of so many periodogram values, times a scatter that is fitted in each
octave: less than one for a sweep or a hit, and more for a load that repeats.
"""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import digamma, polygamma

from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.parity import ALIKE_OVER, Inverse, Parity, parity_of
from edgeforce.analysis.identification.response import Linearised, Response
from edgeforce.analysis.identification.spectra import Bands
from edgeforce.numerics.arrays import Array
from edgeforce.structures.correction import Factors

_KNOTS_AN_OCTAVE = 3  # a resonance is some twenty times narrower than this
_BEND = 0.5  # the standard deviation of the curve's second difference
_LINE = 8.0  # `C`: about one band in a hundred is a line, of any height within some 130 dB
_ROUGHNESS = 0.1  # no real load is smoother than this, in its logarithm
_LEAST_SCATTER = 0.1
_LEAST_SIGNAL = 3.0  # times the noise, for a band to show the load


def data_term(response: Response, bands: Bands, shift: float) -> "KnownPlaces | EachSensor":
    """For the bands with a signal. `shift` is roughly the factor on the model's frequencies."""
    if len(response.owners) == len(response.rig.forces) <= len(response.rig.sensors):
        return KnownPlaces(response, bands)
    return EachSensor(response, bands, parity_of(response, bands, shift, len(bands)))


class SmoothSpectra:
    """Several logarithmic spectra `(bands, spectra)`, each against a curve of its own."""

    def __init__(self, bands: Bands) -> None:
        self._count, place = bands.count[:, None], np.log2(bands.omega / bands.omega[0])
        knots = np.linspace(0, max(place[-1], 1.0), int(np.ceil(max(place[-1], 1.0) * _KNOTS_AN_OCTAVE)) + 1)
        self._hats = np.array([np.interp(place, knots, unit) for unit in np.eye(len(knots))]).T
        padded = knots[1] * np.arange(-3, len(knots) + 3)
        self._splines = BSpline.design_matrix(place, padded, 3, extrapolate=True).toarray()
        bends = np.diff(np.eye(len(knots) + 2), 2, axis=0) / _BEND
        self._stiffness = bends.T @ bends + 1e-9 * np.eye(len(knots) + 2)
        self._nearby = np.abs(place - knots[:, None]) <= 0.5
        self._is_smooth = bands.is_smooth
        self._chance = polygamma(1, self._count)
        self._rough = _ROUGHNESS**2 * np.maximum(ALIKE_OVER / bands.width, 1.0)[:, None]
        self._precision, self._bias = 1 / self._chance, digamma(self._count) - np.log(self._count)

    def weigh(self, signal: Array, levels: Array | None = None) -> None:
        """`signal` is each value's power divided by its noise's. With `levels`, their scatter is fitted too."""
        is_seen = (signal > _LEAST_SIGNAL) & self._is_smooth[:, None]
        noisy = (1 + 2 * signal) / (self._count * np.maximum(signal, _LEAST_SIGNAL) ** 2)
        scatter = np.ones(signal.shape)
        if levels is not None:
            self._precision = np.where(self._precision > 0, self._precision, 1 / self._chance) * is_seen
            squares = self.fitted(levels)[0] ** 2 / self._chance
            for column, (own, seen) in enumerate(zip(squares.T, is_seen.T, strict=True)):
                scatter[:, column] = np.exp(
                    self._hats @ [_log_scatter(own[near & seen]) for near in self._nearby]
                )
        self._bias = (digamma(self._count) - np.log(self._count)) * np.minimum(scatter, 1.0)
        self._precision = is_seen / (scatter * self._chance + self._rough + noisy)

    def fitted(self, levels: Array) -> tuple[Array, Array, float]:
        """Each value's distance from its curve; its weight; and the cost."""
        values, hats = (levels - self._bias).T, self._splines
        precision = weights = np.broadcast_to(self._precision, levels.shape).T
        for gentle in (True, True, False, False):  # first with a loss that cannot lose the curve
            normal = (hats.T * weights[:, None]) @ hats + self._stiffness
            curves = np.linalg.solve(normal, ((weights * values) @ hats)[:, :, None])[:, :, 0]
            left = values - curves @ hats.T
            halves = precision * left**2 / 2
            weights = precision / (np.sqrt(1 + 2 * halves) if gentle else (1 + halves / _LINE) ** 2)
        cost = np.sum(halves / (1 + halves / _LINE)) + np.sum(curves @ self._stiffness * curves) / 2
        return left.T, weights.T, float(cost)

    def normal_equations(self, levels: Array, slopes: Array) -> tuple[Array, Array]:
        """For `slopes` `(bands, spectra, entries)`, with the curves eliminated."""
        left, weights, _ = self.fitted(levels)
        gradient, information = np.zeros(slopes.shape[2]), np.zeros((slopes.shape[2], slopes.shape[2]))
        for own, weight, slope in zip(left.T, weights.T, slopes.swapaxes(0, 1), strict=True):
            hats = self._splines.T * weight
            shared = hats @ slope
            gradient += (weight * own) @ slope
            information += slope.T * weight @ slope
            information -= shared.T @ np.linalg.solve(hats @ self._splines + self._stiffness, shared)
        return gradient, information


def _log_scatter(squares: Array) -> float:
    """From the median, which is 0.455 for a normal variable. A few values leave it near one."""
    if not len(squares):
        return 0.0
    return float(
        np.log(max(float(np.median(squares)) / 0.455, _LEAST_SCATTER)) * len(squares) / (len(squares) + 8)
    )


class KnownPlaces:
    """Loads at known places: the sensors' ratios, and the spectrum of each load that explains them."""

    def __init__(self, response: Response, bands: Bands) -> None:
        self.bands, self.parity, self._smooth = bands, Parity(response, bands), SmoothSpectra(bands)

    def load_spectra(self, inverse: Inverse) -> tuple[Array, Array]:
        """`(bands, loads)`: each load's power, and that of the noise in it."""
        bands, gains = self.parity.bands, np.abs(inverse.inverse) ** 2
        noise = (gains @ (bands.noise * self.parity.weights**2)[:, :, None])[:, :, 0]
        # A load that is small beside another is lost in the error of that one.
        leaked = gains.sum(axis=2) * (gains.shape[1] > 1)
        return np.sum(np.abs(inverse.loads) ** 2, axis=2) + 1e-300, noise + leaked + 1e-300

    def loads(self, factors: Factors) -> tuple[Array, Array]:
        """The first load's spectrum `(bands,)`, and the `(bands, sensors)` that its smooth curve would give."""
        model, inverse = self.parity.model(factors)
        power = self.load_spectra(inverse)[0]
        smooth = power / np.exp(self._smooth.fitted(np.log(power))[0])
        return power[:, 0], (np.abs(model.transfer) ** 2 @ smooth[:, :, None])[:, :, 0]

    def cost(self, factors: Factors) -> float:
        inverse = self.parity.model(factors)[1]
        return self.parity.cost_of(inverse) + self._smooth.fitted(np.log(self.load_spectra(inverse)[0]))[2]

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        model, inverse = self.parity.model(factors)
        power, noise = self.load_spectra(inverse)
        self._smooth.weigh(power / noise, np.log(power))
        slopes = self.parity.slopes(parameters, model, inverse)
        # A stronger response needs a weaker load: d(log |f|^2) = -2 Re(f' H^+ dH f) / |f|^2.
        pull = inverse.inverse[:, :, :, None] * (inverse.loads.conj() / power[:, :, None])[:, :, None]
        by_level = (
            -2 * (pull.reshape(*power.shape, -1) @ slopes.reshape(len(power), -1, slopes.shape[3])).real
        )
        gradient, information = self._smooth.normal_equations(np.log(power), by_level)
        if not self.parity.has_spare:
            return gradient, information
        ratios = self.parity.normal_equations(inverse, slopes)
        return gradient + ratios[0], information + ratios[1]


class EachSensor:
    """Each sensor may have a smooth load of its own. So neither its gain and sign nor the load's place matter."""

    def __init__(self, response: Response, bands: Bands, parity: Parity | None = None) -> None:
        self._response, self.bands, self.parity = response, bands, parity
        self._smooth, self._signal = SmoothSpectra(bands), bands.power / bands.noise - 1
        self._smooth.weigh(self._signal)
        # All sensors see the same load, so their chance peaks are no independent evidence.
        self._worth = 1 / bands.power.shape[1]

    def _levels(self, factors: Factors) -> tuple[Array, Array, Linearised]:
        poles = self._response.unchanged(factors.frequency)
        poles.frequencies[:], poles.damping[:] = factors.frequencies, factors.damping
        model = self._response.at(self.bands.omega, poles)
        reach = np.sum(np.abs(model.transfer) ** 2, axis=2) + 1e-300
        return np.log(np.maximum(self._signal, 1.0) * self.bands.noise / reach), reach, model

    def loads(self, factors: Factors) -> tuple[Array, Array]:
        """As for `KnownPlaces`."""
        levels, reach, _ = self._levels(factors)
        return np.exp(levels.mean(axis=1)), reach * np.exp(levels - self._smooth.fitted(levels)[0])

    def cost(self, factors: Factors) -> float:
        own = self._worth * self._smooth.fitted(self._levels(factors)[0])[2]
        return own + (self.parity.cost(factors) if self.parity else 0.0)

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        levels, reach, model = self._levels(factors)
        self._smooth.weigh(self._signal, levels)
        slopes = -parameters.power_slopes(model) / reach[:, :, None]
        gradient, information = (self._worth * part for part in self._smooth.normal_equations(levels, slopes))
        if not self.parity:
            return gradient, information
        ratios = self.parity.linearised(parameters, factors)
        return gradient + ratios[0], information + ratios[1]
