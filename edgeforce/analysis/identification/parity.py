"""The parity residual: the part of the sensors' readings that no load can explain through a model.

In each frequency band, the readings `z` must be a combination of the columns of the transfer matrix `H`. The weights
`W` are diagonal, and each is 1 / (that sensor's expected error). With the pseudo-inverse `^+`:

    f = (W H)^+ W z                      the loads that best explain the band
    r = W (z - H f)                      the parity residual
    cost = sum over bands of a (n + 2) log(1 + |r|^2 / (n + 2))

The cost is minus the log-likelihood of Student's t, so a few bad bands cost little. `n` is the number of complex
degrees of freedom of `r`. The loads' spectrum does not enter the cost, so even a single sine is useful data. A model's
errors are alike in neighbouring bands, so each band counts only as the share `a` of an independent observation.

With several loads, `z` has several columns: the leading eigenvectors of the band's cross spectrum.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.response import Linearised, Response
from edgeforce.analysis.identification.spectra import Bands
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.structures.correction import Factors

ERROR_FLOOR = 0.01
"""The share of a sensor's amplitude that no linear model explains: its phase, its cross sensitivity, its mounting."""
ERROR_BANDWIDTH = 0.05
"""The share of the frequency over which a model's error stays the same: a few widths of a resonance."""
_NEIGHBOURHOOD = 31  # bands, over which a sensor's usual power is averaged: wider than an antiresonance
_ANTIRESONANCE_POWER = 0.1
"""Of a sensor's usual power: its expected error does not shrink below this in a dip."""
_LEAKAGE_BINS = 2.0  # bins by which the taper may misplace a band's power
_MOST_OMITTED = 0.04  # of the motion: what the main mixtures of an unlocated load may omit in a usable band
_FEWEST_USABLE_BANDS = 8  # with fewer, the sensors are not compared
_RIDGE = 1e-10  # of the diagonal of the loads' normal matrix: keeps it invertible where two loads look alike


@dataclass(frozen=True)
class LoadInversion:
    """The loads that best explain each band, and what they leave unexplained."""

    transfer: Complex
    """(bands, sensors, loads): `W H`."""
    inverse: Complex
    """(bands, loads, sensors): `(W H)^+`."""
    loads: Complex
    """(bands, loads, columns): `f`."""
    residual: Complex
    """(bands, sensors, columns): `r`."""

    @property
    def squared_residual(self) -> Array:
        """(bands,): `|r|^2`."""
        return np.sum(self.residual.real**2 + self.residual.imag**2, axis=(1, 2))


@dataclass(frozen=True)
class LoadMixtures:
    """The few loads that replace the many inputs of a load of unknown position."""

    inputs: Complex
    """(bands, inputs, loads)."""
    omitted_share: Array
    """(bands,): the share of the motion that these loads cannot give."""
    shift: float
    """The factor on the frequencies of the model that the mixtures come from."""


class Parity:
    """The data term (see `solve.DataTerm`) for the ratios between sensors."""

    def __init__(self, response: Response, bands: Bands, mixtures: LoadMixtures | None = None) -> None:
        self.response = response
        self.bands = bands
        self.mixtures = mixtures
        self._loads = mixtures.inputs.shape[2] if mixtures else len(response.owners)
        self._base_cost = 0.0

        leakage = _LEAKAGE_BINS * 2 * np.pi / (bands.omega * bands.seconds)
        omitted = (2 * mixtures.omitted_share) ** 2 if mixtures else 0.0
        self._relative_error = np.sqrt(ERROR_FLOOR**2 + leakage**2 + omitted)
        """(bands,): the error to expect of a correct model, as a share of a sensor's amplitude."""
        model_variance = self._relative_error[:, None] ** 2 * _power_with_dips_filled(bands)
        self.readings = _principal_readings(bands, model_variance, self._loads)
        """(bands, sensors, columns): `z`."""
        self._columns = np.minimum(self._loads, np.ceil(bands.count))
        """(bands,): the columns of `z` that hold data."""
        column_variance = model_variance / self._columns[:, None]
        self.weights = (column_variance + bands.noise / bands.count[:, None]) ** -0.5
        """(bands, sensors): the diagonal of `W`."""
        self._freedom = max(bands.power.shape[1] - self._loads, 0) * self._columns
        """(bands,): `n`."""
        self._independence = np.minimum(bands.width / ERROR_BANDWIDTH, 1.0)
        """(bands,): `a`."""
        self._model_share = np.mean(column_variance * self.weights**2, axis=1)
        """(bands,): the share of the expected error's variance that comes from the model, and not from noise."""

    @property
    def has_redundancy(self) -> bool:
        """Whether there are more sensors than loads. Otherwise the residual is always zero."""
        return bool(self._freedom.any())

    def scaled(self, factors: Complex | Array, order: np.ndarray | None = None) -> "Parity":
        """A copy with the sensors in this `order`, multiplied by `factors` `(bands, sensors)` or `(sensors,)`."""
        chosen = slice(None) if order is None else order
        other = copy(self)
        other.readings = self.readings[:, chosen] * np.atleast_2d(factors)[:, :, None]
        other.weights = self.weights[:, chosen] / np.abs(factors)
        return other

    def with_unreliable_sensor(self, sensor: int, error: float) -> "Parity":
        """A copy in which one sensor may be wrong by the share `error`.

        A wider probability density is also lower, which adds a constant to the cost.
        """
        widening = np.hypot(1.0, error * np.sqrt(self._model_share) / self._relative_error)
        other = copy(self)
        other.weights = self.weights.copy()
        other.weights[:, sensor] /= widening
        other._base_cost = float(np.sum(self._independence * self._columns * 2 * np.log(widening)))
        return other

    def with_response(self, response: Response) -> "Parity":
        """A copy that compares the same readings with another model."""
        other = copy(self)
        other.response = response
        if self.mixtures:
            transfer = response.at(self.bands.omega, response.unchanged(self.mixtures.shift)).transfer
            other.mixtures = replace(self.mixtures, inputs=main_mixtures(transfer, self._loads)[0])
        return other

    def transfer(self, factors: Factors) -> Complex:
        """`H` `(bands, sensors, loads)`, of the model with these corrections."""
        return self._mixed(self.response.at(self.bands.omega, factors).transfer)

    def _mixed(self, transfer: Complex) -> Complex:
        return transfer @ self.mixtures.inputs if self.mixtures else transfer

    def mixed_like(self, transfer: Complex) -> Complex:
        """Another model's `transfer`, reduced to as many loads as here. Its first rows are this model's sensors."""
        if not self.mixtures:
            return transfer
        to_sensors = transfer[:, : self.weights.shape[1]]
        return transfer @ main_mixtures(to_sensors, self._loads)[0]

    def inverted(self, transfer: Complex, sensors: np.ndarray | None = None) -> LoadInversion:
        """Solve for the loads through `transfer` `(bands, sensors, loads)`. `sensors` masks the sensors to use."""
        weights = self.weights if sensors is None else self.weights * sensors
        weighted = transfer * weights[:, :, None]
        readings = self.readings * weights[:, :, None]
        adjoint = weighted.conj().swapaxes(1, 2)
        normal = adjoint @ weighted
        diagonal = np.einsum("kff->kf", normal).real
        if diagonal.shape[1] == 1:
            inverse = adjoint / (diagonal[:, :, None] + 1e-300)
        else:
            ridge = (_RIDGE * diagonal + 1e-300)[:, None] * np.eye(diagonal.shape[1])
            inverse = np.linalg.solve(normal + ridge, adjoint)
        loads = inverse @ readings
        return LoadInversion(weighted, inverse, loads, readings - weighted @ loads)

    def model(self, factors: Factors) -> tuple[Linearised, LoadInversion]:
        """The model with these corrections, and the loads that it needs."""
        model = self.response.at(self.bands.omega, factors)
        return model, self.inverted(self._mixed(model.transfer))

    def cost_of(self, inversion: LoadInversion) -> float:
        shape = self._freedom + 2
        costs = self._independence * shape * np.log1p(inversion.squared_residual / shape)
        return self._base_cost + float(np.sum(costs))

    def cost_through(self, transfer: Complex, sensors: np.ndarray | None = None) -> float:
        """The cost of a given `H`. `sensors` masks the sensors to use."""
        return self.cost_of(self.inverted(transfer, sensors))

    def cost(self, factors: Factors) -> float:
        return self.cost_of(self.model(factors)[1])

    def relative_residual(self, factors: Factors) -> float:
        """The parity residual beyond the noise, as a share of a typical sensor's amplitude.

        It is a geometric mean over the bands, and is at least `ERROR_FLOOR`.
        """
        per_freedom = self.model(factors)[1].squared_residual / np.maximum(self._freedom, 1)
        beyond_noise = per_freedom - (1 - self._model_share)
        squares = self._relative_error**2 * beyond_noise.clip(0) / self._model_share + ERROR_FLOOR**2
        weights = self._independence * self._model_share * (ERROR_FLOOR / self._relative_error) ** 2
        return float(np.exp(np.average(np.log(squares), weights=weights) / 2))

    def slopes(self, parameters: Parameters, model: Linearised, inversion: LoadInversion) -> Complex:
        """`W dH f` `(bands, sensors, columns, sensor entries)`: the derivatives of the predicted readings."""
        return parameters.slopes(model, self._weight_matrices(), self._inputs(inversion)).dense()

    def _weight_matrices(self) -> Array:
        return self.weights[:, :, None] * np.eye(self.weights.shape[1])

    def _inputs(self, inversion: LoadInversion) -> Complex:
        """(bands, inputs, columns): the loads, as inputs of the model."""
        return self.mixtures.inputs @ inversion.loads if self.mixtures else inversion.loads

    def normal_equations(
        self, parameters: Parameters, model: Linearised, inversion: LoadInversion
    ) -> tuple[Array, Array]:
        """The cost's gradient `-Re(J' r)` and its Gauss-Newton information `Re(J' J)`, summed over the bands.

        Only the part of a change that no other load could give counts (Kaufman's variable projection):

            J = (1 - W H (W H)^+) W dH f

        Student's t multiplies both `J` and `r` of a band by `sqrt(2 a / (1 + |r|^2 / (n + 2)))`.
        """
        robust = np.sqrt(2 * self._independence / (1 + inversion.squared_residual / (self._freedom + 2)))
        weights = robust[:, None, None] * self._weight_matrices()
        projected = weights - inversion.transfer @ (inversion.inverse @ weights)
        slopes = parameters.slopes(model, projected, self._inputs(inversion))
        return slopes.normal_equations(-robust[:, None, None] * inversion.residual)

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        return self.normal_equations(parameters, *self.model(factors))

    def ratios(self, transfer: Complex, suspects: np.ndarray) -> tuple[Array, Complex]:
        """What the sensors in the mask `suspects` read, divided by what the other sensors predict for them.

        Returns the angular frequencies and the ratios, with one value for each suspect in each band above its noise.
        """
        predicted = (transfer @ self.inverted(transfer, ~suspects).loads)[:, suspects]
        power = np.sum(np.abs(predicted) ** 2, axis=2)
        is_usable = self.bands.is_above_noise[:, suspects] & (power > 0)
        cross = np.sum(self.readings[:, suspects] * predicted.conj(), axis=2)
        omega = np.broadcast_to(self.bands.omega[:, None], is_usable.shape)
        return omega[is_usable], cross[is_usable] / power[is_usable]


def _power_with_dips_filled(bands: Bands) -> Array:
    """(bands, sensors). At an antiresonance a model's error stays, although the sensor's own power vanishes."""
    power = bands.power
    usual = np.exp(uniform_filter1d(np.log(power + 1e-300), _NEIGHBOURHOOD, axis=0, mode="nearest"))
    return power + _ANTIRESONANCE_POWER * usual * np.mean(power / usual, axis=1, keepdims=True)


def _principal_readings(bands: Bands, model_variance: Array, loads: int) -> Complex:
    """`z` `(bands, sensors, loads)`, such that `z z'` is the cross spectrum without its noise.

    The leading eigenvectors hold the signal, with most of the noise averaged out.
    """
    std = np.sqrt(model_variance + bands.noise)
    signal = bands.cross - bands.noise[:, :, None] * np.eye(std.shape[1])
    powers, vectors = np.linalg.eigh(signal / (std[:, :, None] * std[:, None]))
    return np.asarray(std[:, :, None] * vectors[:, :, -loads:] * np.sqrt(powers[:, None, -loads:].clip(0)))


def main_mixtures(transfer: Complex, count: int) -> tuple[Complex, Array]:
    """The `count` mixtures of the inputs that move the sensors most, `(bands, inputs, count)`.

    Also returns, for each band, the share of a typical sensor's amplitude that they omit. It is small at a resonance.
    """
    normalised = transfer / (np.linalg.norm(transfer, axis=2, keepdims=True) + 1e-300)
    _, singular_values, mixtures = np.linalg.svd(normalised, full_matrices=False)
    omitted = np.sum(singular_values[:, count:] ** 2, axis=1) / (transfer.shape[1] - count)
    return mixtures[:, :count].conj().swapaxes(1, 2), np.sqrt(omitted)


def parity_of(response: Response, bands: Bands, shift: float, most: int) -> Parity | None:
    """The data term for the bands in which a sensor is redundant; None if there are too few of those.

    With loads at known positions, at most `most` bands are used. A load of unknown position leaves no sensor
    redundant, except at the resonances. There the sensors move in a few shapes, wherever the load acts. `shift` is the
    factor on the model's frequencies that locates those resonances.
    """
    sensors = len(response.rig.sensors)
    inputs = len(response.owners)
    if sensors > inputs:
        excited = bands.with_signal(inputs + 1)
        return Parity(response, excited.thinned(most)) if len(excited) >= _FEWEST_USABLE_BANDS else None
    excited = bands.with_signal(max(2, sensors - 1))
    if inputs == len(response.rig.forces) or not len(excited):
        return None
    transfer = response.at(excited.omega, response.unchanged(shift)).transfer
    for count in range(1, max(2, sensors - 1)):
        mixtures, omitted = main_mixtures(transfer, count)
        is_usable = omitted < _MOST_OMITTED
        if is_usable.sum() >= _FEWEST_USABLE_BANDS:
            return Parity(
                response, excited[is_usable], LoadMixtures(mixtures[is_usable], omitted[is_usable], shift)
            )
    return None
