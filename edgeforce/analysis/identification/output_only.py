"""The data term when no load is measured.

The ratios between sensors (see `parity`) give the shapes and the antiresonances, but say little of the resonances.
These come from the load's spectrum, which is smooth but for its lines. So a peak in the spectrum that a model needs is
the model's error. For the logarithm `L` of that spectrum in each band, and a free smooth curve `c`:

    d = (exp(L - c) - (L - c) - 1) / v        cost = sum over bands of d C / (C + d)

`d` is Whittle's likelihood of a periodogram, and the cost is Geman and McClure's loss on it. A band costs at
most `C`, so a machine's line does not attract a resonance. The variance `v` is that of a mean of so many
periodogram values, times a scatter that is fitted in each octave: less than one for a sweep or a hit, and more for a
load that repeats.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import uniform_filter1d
from scipy.special import exprel

from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.parity import ERROR_BANDWIDTH, LoadInversion, Parity, parity_of
from edgeforce.analysis.identification.response import Linearised, Response
from edgeforce.analysis.identification.spectra import Bands
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.structures.correction import Factors

LINE_HEIGHT = 30.0
"""Times the spectrum around it, for a line. Chance gives a periodogram that less than once in 10^12 values."""
_KNOTS_AN_OCTAVE = 3  # a resonance is some twenty times narrower than this
_BEND_STD = 0.5  # the standard deviation of the curve's second difference
_LINE_COST = 8.0  # `C`: about one band in a hundred is a line, of any height within some 130 dB
_PEAK_COST = 25.0  # the same for a load whose power is not in lines: there a line is very unlikely
_DIP_COST = 4.0  # the same for a dip, such as a shaker's at a resonance
_HIGHEST_LINE = 50.0  # keeps the exponential finite
_ROUGHNESS = 0.1  # no real load is smoother than this, in its logarithm
_LEAST_SCATTER = 0.1  # of a periodogram's variance: it limits the weight of a very smooth spectrum
_MEDIAN_SQUARE = 0.455  # the median of a squared standard normal variable
_LEAST_SIGNAL = 3.0  # times the noise, for a band to show the load
_SHARED_LINE_COST = 8.0  # the most that a band costs: two loads may share a machine's line
_AVERAGED_BANDS = 15  # bands, over which a load's usual power is taken


def data_term(response: Response, bands: Bands, shift: float) -> "KnownPlaces | EachSensor":
    """For the bands with a signal. `shift` is roughly the factor on the model's frequencies."""
    if len(response.owners) == len(response.rig.forces) <= len(response.rig.sensors):
        return KnownPlaces(response, bands)
    return EachSensor(response, bands, parity_of(response, bands, shift, len(bands)))


class SmoothSpectra:
    """Several logarithmic spectra `(bands, spectra)`, each against a curve of its own."""

    def __init__(self, bands: Bands) -> None:
        self._count = bands.count[:, None]
        place = np.log2(bands.omega / bands.omega[0])  # octaves
        knots = np.linspace(0, max(place[-1], 1.0), int(np.ceil(max(place[-1], 1.0) * _KNOTS_AN_OCTAVE)) + 1)
        self._hats = np.array([np.interp(place, knots, unit) for unit in np.eye(len(knots))]).T
        padded = knots[1] * np.arange(-3, len(knots) + 3)
        self._splines = BSpline.design_matrix(place, padded, 3, extrapolate=True).toarray()
        bends = np.diff(np.eye(len(knots) + 2), 2, axis=0) / _BEND_STD
        self._stiffness = bends.T @ bends + 1e-9 * np.eye(len(knots) + 2)
        self._nearby = np.abs(place - knots[:, None]) <= 0.5
        self._is_smooth = bands.is_smooth
        self._rough = _ROUGHNESS**2 * np.maximum(ERROR_BANDWIDTH / bands.width, 1.0)[:, None]
        self._precision = self._count
        self._highest = np.array([[_LINE_COST]])

    def weigh(self, signal: Array, levels: Array | None = None) -> None:
        """`signal` is each value's power divided by its noise's. With `levels`, their scatter is fitted too."""
        is_seen = (signal > _LEAST_SIGNAL) & self._is_smooth[:, None]
        noisy = (1 + 2 * signal) / (self._count * np.maximum(signal, _LEAST_SIGNAL) ** 2)
        scatter = np.ones(signal.shape)
        if levels is not None:
            self._precision = np.where(self._precision > 0, self._precision, self._count) * is_seen
            residual = self.fitted(levels)[0]
            variances = self._count * np.exp(levels - levels.max(axis=0)) * is_seen
            squares = 2 * self._count * _deviance(residual)
            has_lines = (
                np.sum(variances * (residual > np.log(LINE_HEIGHT)), axis=0) > variances.sum(axis=0) / 2
            )
            self._highest = np.where(has_lines, _LINE_COST, _PEAK_COST)[:, None]
            for column, (values, seen) in enumerate(zip(squares.T, is_seen.T, strict=True)):
                octaves = [_log_scatter(values[near & seen]) for near in self._nearby]
                scatter[:, column] = np.exp(self._hats @ octaves)
        self._precision = is_seen / (scatter / self._count + self._rough + noisy)

    def fitted(self, levels: Array) -> tuple[Array, Array, float]:
        """Each value's distance from its curve, its weight, and the cost; by iteratively reweighted least squares."""
        values, splines = levels.T, self._splines
        precision = weights = np.broadcast_to(self._precision, levels.shape).T
        for is_first in (True, True, False, False, False):  # first with a loss that cannot lose the curve
            normal = (splines.T * weights[:, None]) @ splines + self._stiffness
            curves = np.linalg.solve(normal, ((weights * values) @ splines)[:, :, None])[:, :, 0]
            residual = np.minimum(values - curves @ splines.T, _HIGHEST_LINE)
            costs = precision * _deviance(residual)
            most = np.where(residual > 0, self._highest, _DIP_COST)
            if is_first:
                weights = precision / np.sqrt(1 + precision * residual**2)
            else:
                weights = precision * exprel(residual) / (1 + costs / most) ** 2
        cost = np.sum(costs / (1 + costs / most)) + np.sum(curves @ self._stiffness * curves) / 2
        return residual.T, weights.T, float(cost)

    def normal_equations(self, levels: Array, slopes: Array) -> tuple[Array, Array]:
        """The gradient and the information, for `slopes` `(bands, spectra, entries)`.

        The curves are eliminated by a Schur complement. With one spectrum's slopes `J`, weights `W`, splines `B` and
        the splines' stiffness `K`, the information is `J' W J - J' W B (B' W B + K)^-1 B' W J`.
        """
        residual, weights, _ = self.fitted(levels)
        gradient = np.zeros(slopes.shape[2])
        information = np.zeros((slopes.shape[2], slopes.shape[2]))
        for distance, weight, slope in zip(residual.T, weights.T, slopes.swapaxes(0, 1), strict=True):
            hats = self._splines.T * weight
            shared = hats @ slope
            gradient += (weight * distance) @ slope
            information += slope.T * weight @ slope
            information -= shared.T @ np.linalg.solve(hats @ self._splines + self._stiffness, shared)
        return gradient, information


def _deviance(residual: Array) -> Array:
    return np.expm1(residual) - residual


def _log_scatter(squares: Array) -> float:
    """The logarithm of the scatter, from the median. With few values it is shrunk towards zero."""
    if not len(squares):
        return 0.0
    scatter = max(float(np.median(squares)) / _MEDIAN_SQUARE, _LEAST_SCATTER)
    return float(np.log(scatter) * len(squares) / (len(squares) + 8))


class SmoothShares(SmoothSpectra):
    """The share of each unknown load `u` that follows a known load `k`: `r = u k* / |k|^2`, in each band.

    For an independent load it is chance, with the variance `usual |u|^2 / (count |k|^2)`; and for one that follows the
    known load it is smooth. But where a model misplaces a resonance, the known load leaks into `u` just there. That
    shows in `r` in proportion to the error, and in the spectrum of `u` only as its square.

    Here `u = H0^+ (z - H k)`, with the inverse of the model `H0` that was last linearised. With the inverse of `H`
    itself, a model could lower the cost just by responding more strongly.
    """

    def __init__(self, bands: Bands, is_known: np.ndarray) -> None:
        super().__init__(bands)
        self._is_known = is_known
        self._held: LoadInversion | None = None

    def fitted(self, levels: Array) -> tuple[Array, Array, float]:
        """A share's error is normal and has either sign. As with a line in a spectrum, one band's cost is bounded."""
        values, splines = levels.T, self._splines
        precision = weights = self._precision.T
        for is_first in (True, True, False, False):
            normal = (splines.T * weights[:, None]) @ splines + self._stiffness
            curves = np.linalg.solve(normal, ((weights * values) @ splines)[:, :, None])[:, :, 0]
            residual = values - curves @ splines.T
            costs = precision * residual**2 / 2
            weights = precision / (
                np.sqrt(1 + 2 * costs) if is_first else (1 + costs / _SHARED_LINE_COST) ** 2
            )
        cost = np.sum(costs / (1 + costs / _SHARED_LINE_COST)) + np.sum(curves @ self._stiffness * curves) / 2
        return residual.T, weights.T, float(cost)

    def hold(self, inverse: LoadInversion, power: Array, noise: Array) -> Complex:
        """With each load's power and its noise's, `(bands, loads)`. Returns the loads, with the unknown ones zero."""
        self._held = inverse
        known = self._is_known
        self._unknown_of_pair, self._known_of_pair = unknown, paired = np.nonzero(np.outer(~known, known))
        usual = _usual(power + noise)
        scale = np.sqrt(usual[:, paired] / usual[:, unknown]) / power[:, paired]
        self._known_reference = inverse.loads[:, paired].conj() * scale[:, :, None]
        is_seen = (power > _LEAST_SIGNAL * noise) & self._is_smooth[:, None]
        self._precision = np.tile((2 * self._count * power / usual * is_seen)[:, paired], 2)
        return inverse.loads * known[:, None]

    def of(self, readings: Complex) -> Array:
        """`(bands, real and imaginary parts, ...)`, from weighted readings `(bands, sensors, columns, ...)`."""
        assert self._held
        to_unknown = self._held.inverse[:, self._unknown_of_pair]
        shares = np.einsum("kps,kpc,ksc...->kp...", to_unknown, self._known_reference, readings)
        return np.concatenate([shares.real, shares.imag], axis=1)

    def under(self, transfer: Complex) -> Array:
        """For another weighted `transfer` `(bands, sensors, loads)`."""
        assert self._held
        held, known = self._held, self._is_known
        return self.of(held.transfer @ held.loads - transfer[:, :, known] @ held.loads[:, known])

    def cost(self, transfer: Complex) -> float:
        return self.fitted(self.under(transfer))[2] if self._held else 0.0


def _usual(power: Array) -> Array:
    """`(bands, loads)`: each load's mean power in the bands nearby."""
    return np.asarray(uniform_filter1d(power, _AVERAGED_BANDS, axis=0, mode="nearest").clip(1e-300, None))


def _is_absent(power: Array) -> np.ndarray:
    """`(bands, loads)`: where a load pauses between its lines, and another load does not.

    There it seems to have whatever the model's error leaks into it from the other. That leak is smooth too, so it must
    not count: a fit would choose a wrong model just to make the leak stand out from the noise.
    """
    relative = power / _usual(power)
    return LINE_HEIGHT * relative < relative.max(axis=1, keepdims=True)


class KnownPlaces:
    """Loads at known places: the sensors' ratios, and the spectrum of each load that explains them."""

    def __init__(self, response: Response, bands: Bands) -> None:
        self.bands = bands
        self.parity = Parity(response, bands)
        self._smooth = SmoothSpectra(bands)
        cells = [sensor.name for sensor in response.rig.sensors if sensor.reads_load]
        is_known = np.array([force.measured in cells for force in response.rig.forces])
        self._shares = SmoothShares(bands, is_known) if 0 < is_known.sum() < len(is_known) else None

    def load_spectra(self, inverse: LoadInversion) -> tuple[Array, Array]:
        """`(bands, loads)`: each load's power, and that of the noise in it."""
        bands = self.parity.bands
        gains = np.abs(inverse.inverse) ** 2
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
        cost = self.parity.cost_of(inverse) + self._smooth.fitted(np.log(self.load_spectra(inverse)[0]))[2]
        return cost + (self._shares.cost(inverse.transfer) if self._shares else 0.0)

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        model, inverse = self.parity.model(factors)
        power, noise = self.load_spectra(inverse)
        self._smooth.weigh(power / noise * ~_is_absent(power), np.log(power))
        slopes = self.parity.slopes(parameters, model, inverse)
        # A stronger response needs a weaker load: d(log |f|^2) = -2 Re(f' H^+ dH f) / |f|^2.
        sensitivity = inverse.inverse[:, :, :, None] * (inverse.loads.conj() / power[:, :, None])[:, :, None]
        by_level = (
            -2
            * (sensitivity.reshape(*power.shape, -1) @ slopes.reshape(len(power), -1, slopes.shape[3])).real
        )
        gradient, information = self._smooth.normal_equations(np.log(power), by_level)
        if self._shares:
            known = replace(inverse, loads=self._shares.hold(inverse, power, noise))
            by_share = -self._shares.of(self.parity.slopes(parameters, model, known))
            shares = self._shares.normal_equations(self._shares.under(inverse.transfer), by_share)
            gradient = gradient + shares[0]
            information = information + shares[1]
        if not self.parity.has_redundancy:
            # A shaker's force dips at each resonance. With no redundant sensor that would pass for damping, or for
            # one mode's shift. So the data move only the first entry: the factor on all frequencies.
            first = np.eye(1, len(gradient))[0]
            return gradient * first, information * np.outer(first, first)
        ratios = self.parity.normal_equations(parameters, model, inverse)
        return gradient + ratios[0], information + ratios[1]


class EachSensor:
    """Each sensor may have a smooth load of its own. So neither its gain and sign nor the load's place matter."""

    def __init__(self, response: Response, bands: Bands, parity: Parity | None = None) -> None:
        self._response = response
        self.bands = bands
        self.parity = parity
        self._smooth = SmoothSpectra(bands)
        self._signal = bands.power / bands.noise - 1
        self._smooth.weigh(self._signal)
        # All sensors see the same load, so their chance peaks are no independent evidence.
        self._independence = 1 / bands.power.shape[1]

    def _levels(self, factors: Factors) -> tuple[Array, Array, Linearised]:
        poles = self._response.unchanged(factors.frequency)
        poles.frequencies[:], poles.damping[:] = factors.frequencies, factors.damping
        model = self._response.at(self.bands.omega, poles)
        power_gain = np.sum(np.abs(model.transfer) ** 2, axis=2) + 1e-300
        return np.log(np.maximum(self._signal, 1.0) * self.bands.noise / power_gain), power_gain, model

    def loads(self, factors: Factors) -> tuple[Array, Array]:
        """As for `KnownPlaces`."""
        levels, power_gain, _ = self._levels(factors)
        return np.exp(levels.mean(axis=1)), power_gain * np.exp(levels - self._smooth.fitted(levels)[0])

    def cost(self, factors: Factors) -> float:
        smoothness = self._independence * self._smooth.fitted(self._levels(factors)[0])[2]
        return smoothness + (self.parity.cost(factors) if self.parity else 0.0)

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        levels, power_gain, model = self._levels(factors)
        self._smooth.weigh(self._signal, levels)
        slopes = -parameters.power_slopes(model) / power_gain[:, :, None]
        gradient, information = (
            self._independence * part for part in self._smooth.normal_equations(levels, slopes)
        )
        if not self.parity:
            return gradient, information
        ratios = self.parity.linearised(parameters, factors)
        return gradient + ratios[0], information + ratios[1]
