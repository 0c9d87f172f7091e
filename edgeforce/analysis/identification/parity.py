"""How far the sensors disagree with each other through a model, whatever the loads do.

In each band the readings `z` must be a mixture of the columns of the transfer `H`. With weights `W` of one over each
sensor's expected error, the rest is the parity residual:

    f = (W H)^+ W z        r = W (z - H f)        cost = sum over bands of a (n + 2) log(1 + |r|^2 / (n + 2))

That is Student's t with `n` complex degrees of freedom, so a few bad bands cost little. The loads' spectrum is no part
of it, which makes a sine its best data. Errors of a model are alike in neighbouring bands, so each counts only for the
share `a` of an independent observation.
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
_NEIGHBOURHOOD = 31  # bands, over which a sensor's usual share of the motion is taken
_AT_A_NODE = 0.1  # of its usual power: a sensor at an antiresonance is not trusted beyond that
_BLUR = 2.0  # bins by which the taper may misplace a band's power
_FEW_SHAPES = 0.04  # what a load of unknown place may leave outside its main shapes, for a band to be used
_FEWEST_AT_RESONANCES = 8


@dataclass(frozen=True)
class LoadInversion:
    """The loads that best explain each band."""

    transfer: Complex
    """(bands, sensors, loads), weighted."""
    inverse: Complex
    """(bands, loads, sensors)."""
    loads: Complex
    """(bands, loads, columns)."""
    left: Complex
    """(bands, sensors, columns): the weighted residual."""


@dataclass(frozen=True)
class Mixtures:
    """The few loads that stand for the many inputs of a load of unknown place."""

    inputs: Complex
    """(bands, inputs, loads)."""
    rest: Array
    """(bands,): the share of the motion that they leave out."""
    shift: float
    """The factor on the frequencies of the model that they are from."""


class Parity:
    """The data term for the ratios between sensors."""

    def __init__(self, response: Response, bands: Bands, mixtures: Mixtures | None = None) -> None:
        self.response, self.bands, self.mixtures = response, bands, mixtures
        self._loads = loads = mixtures.inputs.shape[2] if mixtures else len(response.owners)
        self._base_cost = 0.0
        power, sensors = bands.power, bands.power.shape[1]
        usual = np.exp(uniform_filter1d(np.log(power + 1e-300), _NEIGHBOURHOOD, axis=0, mode="nearest"))
        scale = power + _AT_A_NODE * usual * np.mean(power / usual, axis=1, keepdims=True)
        blur = _BLUR * 2 * np.pi / (bands.omega * bands.seconds)
        self.floor = np.sqrt(ERROR_FLOOR**2 + blur**2 + ((2 * mixtures.rest) ** 2 if mixtures else 0.0))
        modelled = self.floor[:, None] ** 2 * scale

        # The leading eigenvectors hold the signal, with most of the noise averaged out.
        root = np.sqrt(modelled + bands.noise)
        signal = (bands.cross - bands.noise[:, :, None] * np.eye(sensors)) / (
            root[:, :, None] * root[:, None]
        )
        sizes, vectors = np.linalg.eigh(signal)
        self.readings: Complex = (
            root[:, :, None] * vectors[:, :, -loads:] * np.sqrt(sizes[:, None, -loads:].clip(0))
        )
        self._columns = columns = np.minimum(loads, np.ceil(bands.count))
        self.weights = (modelled / columns[:, None] + bands.noise / bands.count[:, None]) ** -0.5
        self._freedom = max(sensors - loads, 0) * columns
        self._worth = np.minimum(bands.width / ERROR_BANDWIDTH, 1.0)
        self._model_share = np.mean(modelled / columns[:, None] * self.weights**2, axis=1)

    @property
    def has_spare(self) -> bool:
        return bool(self._freedom.any())

    def scaled(self, factors: Complex | Array, order: np.ndarray | None = None) -> "Parity":
        """With the sensors' readings taken in this order, and multiplied by `(bands, sensors)` or `(sensors,)`."""
        other, chosen = copy(self), slice(None) if order is None else order
        other.readings = self.readings[:, chosen] * np.atleast_2d(factors)[:, :, None]
        other.weights = self.weights[:, chosen] / np.abs(factors)
        return other

    def distrusting(self, sensor: int, error: float) -> "Parity":
        """With one sensor's readings taken to be wrong by this share. Its wider density costs likelihood."""
        other, widening = copy(self), np.hypot(1.0, error * np.sqrt(self._model_share) / self.floor)
        other.weights = self.weights.copy()
        other.weights[:, sensor] /= widening
        other._base_cost = float(np.sum(self._worth * self._columns * 2 * np.log(widening)))
        return other

    def through(self, response: Response) -> "Parity":
        """The same readings, against another model."""
        other = copy(self)
        other.response = response
        if self.mixtures:
            transfer = response.at(self.bands.omega, response.unchanged(self.mixtures.shift)).transfer
            other.mixtures = replace(self.mixtures, inputs=main_mixtures(transfer, self._loads)[0])
        return other

    def transfer(self, factors: Factors) -> Complex:
        """`(bands, sensors, loads)`."""
        return self._mixed(self.response.at(self.bands.omega, factors).transfer)

    def _mixed(self, transfer: Complex) -> Complex:
        return transfer @ self.mixtures.inputs if self.mixtures else transfer

    def mixed_like(self, transfer: Complex) -> Complex:
        """From another model's inputs to as many loads as here. Further sensors may follow these."""
        own = transfer[:, : self.weights.shape[1]]
        return transfer @ main_mixtures(own, self._loads)[0] if self.mixtures else transfer

    def inverted(self, transfer: Complex, sensors: np.ndarray | None = None) -> LoadInversion:
        """`transfer` is `(bands, sensors, loads)`. Only the chosen `sensors` count."""
        weights = self.weights if sensors is None else self.weights * sensors
        weighted, readings = transfer * weights[:, :, None], self.readings * weights[:, :, None]
        adjoint = weighted.conj().swapaxes(1, 2)
        normal = adjoint @ weighted
        size = np.einsum("kff->kf", normal).real
        if size.shape[1] == 1:
            inverse = adjoint / (size[:, :, None] + 1e-300)
        else:
            inverse = np.linalg.solve(
                normal + (1e-10 * size + 1e-300)[:, None] * np.eye(size.shape[1]), adjoint
            )
        loads = inverse @ readings
        return LoadInversion(weighted, inverse, loads, readings - weighted @ loads)

    def _squares(self, inverse: LoadInversion) -> Array:
        return np.sum(inverse.left.real**2 + inverse.left.imag**2, axis=(1, 2))

    def cost_of(self, inverse: LoadInversion) -> float:
        shape = self._freedom + 2
        return self._base_cost + float(np.sum(self._worth * shape * np.log1p(self._squares(inverse) / shape)))

    def disagreement(self, factors: Factors) -> float:
        """The unexplained share of a typical amplitude, beyond the noise; at least `ERROR_FLOOR`."""
        excess = self._squares(self.model(factors)[1]) / np.maximum(self._freedom, 1) - (
            1 - self._model_share
        )
        squares = self.floor**2 * excess.clip(0) / self._model_share + ERROR_FLOOR**2
        weights = self._worth * self._model_share * (ERROR_FLOOR / self.floor) ** 2
        return float(np.exp(np.average(np.log(squares), weights=weights) / 2))

    def model(self, factors: Factors) -> tuple[Linearised, LoadInversion]:
        model = self.response.at(self.bands.omega, factors)
        return model, self.inverted(self._mixed(model.transfer))

    def cost(self, factors: Factors) -> float:
        return self.cost_of(self.model(factors)[1])

    def slopes(self, parameters: Parameters, model: Linearised, inverse: LoadInversion) -> Complex:
        """`(bands, sensors, columns, seen entries)`: of the weighted readings that the model predicts."""
        after = self.mixtures.inputs @ inverse.loads if self.mixtures else inverse.loads
        return parameters.slopes(model, self.weights[:, :, None] * np.eye(self.weights.shape[1]), after)

    def normal_equations(self, inverse: LoadInversion, slopes: Complex) -> tuple[Array, Array]:
        """Only the part of a change that no other load could give counts (Kaufman's variable projection)."""
        flat = slopes.reshape(*slopes.shape[:2], -1)
        trust = np.sqrt(2 * self._worth / (1 + self._squares(inverse) / (self._freedom + 2)))[:, None, None]
        beyond = ((flat - inverse.transfer @ (inverse.inverse @ flat)) * trust).reshape(-1, slopes.shape[3])
        rows, left = np.concatenate([beyond.real, beyond.imag]), (inverse.left * trust).ravel()
        return -np.append(left.real, left.imag) @ rows, rows.T @ rows

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        model, inverse = self.model(factors)
        return self.normal_equations(inverse, self.slopes(parameters, model, inverse))

    def ratios(self, transfer: Complex, suspects: np.ndarray) -> tuple[Array, Complex]:
        """Angular frequencies, and at each what a suspect reads divided by what the other sensors say it should."""
        expected = (transfer @ self.inverted(transfer, ~suspects).loads)[:, suspects]
        power = np.sum(np.abs(expected) ** 2, axis=2)
        telling = self.bands.is_loud[:, suspects] & (power > 0)
        shared = np.sum(self.readings[:, suspects] * expected.conj(), axis=2)
        return np.broadcast_to(self.bands.omega[:, None], telling.shape)[telling], shared[telling] / power[
            telling
        ]


def main_mixtures(transfer: Complex, count: int) -> tuple[Complex, Array]:
    """The mixtures of the inputs that move the sensors most, `(bands, inputs, count)`.

    And in each band, the share of a typical sensor's amplitude that these leave out: little, at a resonance.
    """
    alike = transfer / (np.linalg.norm(transfer, axis=2, keepdims=True) + 1e-300)
    _, sizes, mixtures = np.linalg.svd(alike, full_matrices=False)
    rest = np.sum(sizes[:, count:] ** 2, axis=1) / (transfer.shape[1] - count)
    return mixtures[:, :count].conj().swapaxes(1, 2), np.sqrt(rest)


def parity_of(response: Response, bands: Bands, shift: float, most: int) -> Parity | None:
    """Over at most so many of the bands in which a sensor is redundant; None if there are too few.

    A load of unknown place leaves no sensor redundant, except at the resonances. There it moves the sensors in a few
    shapes, wherever it acts. `shift` is the factor on the model's frequencies that says where those are.
    """
    sensors, inputs = len(response.rig.sensors), len(response.owners)
    if sensors > inputs:
        loud = bands.with_signal(inputs + 1)
        return Parity(response, loud.thinned(most)) if len(loud) >= _FEWEST_AT_RESONANCES else None
    loud = bands.with_signal(max(2, sensors - 1))
    if inputs == len(response.rig.forces) or not len(loud):
        return None
    transfer = response.at(loud.omega, response.unchanged(shift)).transfer
    for count in range(1, max(2, sensors - 1)):
        mixtures, rest = main_mixtures(transfer, count)
        if np.sum(chosen := rest < _FEW_SHAPES) >= _FEWEST_AT_RESONANCES:
            return Parity(response, loud[chosen], Mixtures(mixtures[chosen], rest[chosen], shift))
    return None
