"""A structure's frequency response under a trial correction, and how each factor moves it.

With `s = i omega`, a physical model gives, from input `f` to output `y`:

    H[y, f] = gain[y] s^order[y] (sum over modes j of shape[y, j] participation[j, f] / (w_j^2 + 2 z_j w_j s + s^2)
              + residual[y, f])

The outputs are the sensors, and then the virtual channels.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.imported import Measured
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.assembly import DERIVATIVE_ORDER
from edgeforce.structures.building import modal_model
from edgeforce.structures.correction import Factors, factors_of
from edgeforce.structures.measured import RESONANT, measured_modes
from edgeforce.structures.modal import ModalModel

_HIGHEST_MODE = 1.5  # times the sample rate; the rest follow the force statically
_RIGID_FREQUENCY = 1e-7
"""A factor on a rigid-body mode's nominal frequency: no spring, but no division by zero."""


@dataclass(frozen=True)
class Linearised:
    """`transfer = reading * (shapes @ motion) + constants`. A measured mode is two terms, itself and its conjugate."""

    transfer: Complex
    """(bins, outputs, inputs), SI."""
    reading: Complex
    """(bins, outputs): what each makes of a displacement."""
    shapes: Complex | Array
    """(outputs, terms), uncorrected."""
    loading: Complex | Array
    """(terms, inputs), uncorrected."""
    sensed: Complex
    """(bins, outputs, terms): the response to a load on each term."""
    motion: Complex
    """(bins, terms, inputs)."""
    by_frequency: Complex
    """(bins, terms): the transfer changes by `sensed * this * motion` with the logarithm of a mode's frequency."""
    by_damping: Complex
    """The same, with the logarithm of a mode's damping ratio."""
    static: Complex
    """(bins, outputs, inputs): what falls as the whole structure's stiffness rises, other than by the poles."""
    frequency: float = 1.0
    """The factor on all frequencies."""


class Response(ABC):
    """Of the rig's nominal model: any `[correction]` in the rig is left aside."""

    omega: Array
    """(modes,), rad/s."""
    ratio: Array
    """(modes,): damping ratios."""
    is_elastic: np.ndarray
    """(modes,): those that a correction may move."""
    owners: np.ndarray
    """(inputs,): the force whose spectrum each has."""
    rig: Rig

    def unchanged(self, shift: float = 1.0) -> Factors:
        """The factors of the nominal model, with all natural frequencies multiplied by `shift`."""
        return factors_of(self.rig, self.omega, shift)

    @abstractmethod
    def at(self, omega: Array, factors: Factors, virtuals: bool = False) -> Linearised:
        """At these angular frequencies, for the sensors; with `virtuals`, for the virtual channels too."""


def response_of(rig: Rig) -> Response:
    nominal = rig.model_copy(update={"correction": None})
    if isinstance(rig.structure, Measured):
        return _MeasuredModelResponse(nominal)
    return _PhysicalResponse(nominal, modal_model(nominal))


def modal_response(rig: Rig, modal: ModalModel) -> Response:
    """Of an uncorrected model with the rig's outputs, and any inputs."""
    return _PhysicalResponse(rig.model_copy(update={"correction": None}), modal)


class _PhysicalResponse(Response):
    """A model in continuous time, with real modes."""

    def __init__(self, rig: Rig, modal: ModalModel) -> None:
        kept = max(int(np.sum(modal.omega < 2 * np.pi * _HIGHEST_MODE * rig.sample_rate)), modal.rigid + 1)
        self.rig = rig
        self.omega = modal.omega[:kept]
        self._damping = modal.damping[:kept, :kept]
        self.ratio = np.diag(self._damping) / (2 * self.omega)
        self.is_elastic = np.arange(kept) >= modal.rigid
        self.owners = np.array(modal.input_owners)
        self._shapes = modal.output_shapes[:, :kept]
        self._loading = modal.participation[:kept]
        dropped = modal.output_shapes[:, kept:] / modal.omega[kept:] ** 2 @ modal.participation[kept:]
        self._static = modal.residual + dropped
        self._carried = modal.carried + np.zeros_like(dropped)
        self._order = np.array([DERIVATIVE_ORDER[quantity] for quantity in modal.quantities])
        self._is_load = np.array([KINDS[quantity].is_load for quantity in modal.quantities])
        corners = [rig.highpass_of(sensor) for sensor in rig.sensors] + [0.0] * len(rig.virtuals)
        self._corners = 2 * np.pi * np.array(corners)
        self._is_coupled = bool(np.any(self._damping - np.diag(np.diag(self._damping))))

    def at(self, omega: Array, factors: Factors, virtuals: bool = False) -> Linearised:
        rows = slice(None if virtuals else len(self.rig.sensors))
        forces = len(self.rig.forces)
        s: Complex = (1j * omega[:, None]).astype(complex)
        sensor_gain = factors.gains[rows] * s / (s + self._corners[rows])
        reading = sensor_gain * np.hstack([s**0, s, s * s])[:, self._order[rows]]
        reading *= factors.frequency ** (2 * self._is_load[rows])
        natural = self.omega * factors.frequencies
        root = np.sqrt(factors.frequencies * factors.damping)
        natural[~self.is_elastic] *= _RIGID_FREQUENCY
        damping = self._damping * np.outer(root, root)
        loading = self._loading.copy()
        shapes, loading[:, :forces] = factors.applied(self._shapes, self._loading[:, :forces])
        shapes = shapes[rows]
        residual = self._static[rows].copy()
        residual[:, :forces] += factors.residuals[rows]
        viscous = s * np.diag(damping)
        if self._is_coupled:
            sensed, motion = _through_complex_modes(s, natural, damping, shapes, loading)
        else:
            receptance = 1 / (natural**2 + viscous + s**2)
            sensed = shapes * receptance[:, None]
            motion = receptance[:, :, None] * loading
        static = reading[:, :, None] * (residual / factors.frequency**2)
        through = reading[:, :, None] * (shapes @ motion) + static
        transfer = through + sensor_gain[:, :, None] * self._carried[rows]
        static = static - through * self._is_load[rows, None]
        return Linearised(
            transfer=transfer,
            reading=reading,
            shapes=self._shapes[rows],
            loading=self._loading,
            sensed=reading[:, :, None] * sensed,
            motion=motion,
            by_frequency=-2 * natural**2 - viscous,
            by_damping=-viscous,
            static=static,
            frequency=factors.frequency,
        )


def _through_complex_modes(
    s: Complex, natural: Array, damping: Array, shapes: Array, loading: Array
) -> tuple[Complex, Complex]:
    """`shapes @ G` and `G @ loading` at each `s`, for the receptance `G` of modes that dampers couple.

    With the state `(W q, q')`, the system matrix is `[[0, W], [-W, -C]] = V diag(poles) V^-1`. Then
    `G = W^-1 V[:modes] diag(1 / (s - poles)) V^-1[:, modes:]`.
    """
    modes = len(natural)
    poles, vectors = np.linalg.eig(np.block([[0 * damping, np.diag(natural)], [-np.diag(natural), -damping]]))
    out = vectors[:modes] / natural[:, None]
    into = np.linalg.inv(vectors)[:, modes:]
    resolvent = 1 / (s - poles)
    sensed = ((shapes @ out) * resolvent[:, None]).reshape(-1, 2 * modes) @ into
    motion = ((into @ loading).T * resolvent[:, None]).reshape(-1, 2 * modes) @ out.T
    return sensed.reshape(len(s), -1, modes), motion.reshape(len(s), -1, modes).swapaxes(1, 2)


class _MeasuredModelResponse(Response):
    """A model in discrete time, with complex modes: `H = sum of shape loading / (z - pole) + feedthrough`."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self._modes = measured_modes(rig)
        self.omega = self._modes.omega
        self.ratio = self._modes.ratio
        self.is_elastic = self.ratio < RESONANT
        self.owners = np.minimum(np.arange(self._modes.loading.shape[1]), len(rig.forces) - 1)

    def at(self, omega: Array, factors: Factors, virtuals: bool = False) -> Linearised:
        def paired(values: Complex, axis: int = 0) -> Complex:
            return np.concatenate([values, values.conj()], axis)

        modes = self._modes.corrected(self.rig, factors)
        interval = 1 / self.rig.sample_rate
        exponents = paired(modes.exponents) * interval
        poles = np.exp(exponents)
        z = np.exp(1j * omega * interval)[:, None]
        rows = slice(None if virtuals else len(self.rig.sensors))
        shapes = paired(modes.shapes[rows], 1) / 2
        resolvent = 1 / (z - poles)
        by_ratio = exponents.real - 1j * exponents.real**2 / (exponents.imag + 1e-100)
        motion = resolvent[:, :, None] * paired(modes.loading)
        transfer = shapes @ motion + modes.feedthrough[rows]
        reading = np.broadcast_to(factors.gains[rows] + 0j, transfer.shape[:2])
        by_frequency, by_damping = (
            (np.ones_like(resolvent) * poles * part).astype(complex) for part in (exponents, by_ratio)
        )
        return Linearised(
            transfer=transfer,
            reading=reading,
            shapes=paired(self._modes.shapes[rows], 1) / 2,
            loading=paired(self._modes.loading),
            sensed=shapes * resolvent[:, None],
            motion=motion,
            by_frequency=by_frequency,
            by_damping=by_damping,
            static=0 * transfer,
        )
