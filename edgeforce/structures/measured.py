"""The model that `edgeforce calibrate` fitted, as the estimators take it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.imported import Measured, MeasuredModel
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import Factors, factors_of
from edgeforce.structures.discrete_form import DiscreteModel

RESONANT = 0.2
"""A term with a higher damping ratio is no mode of the structure. It only helps the fit."""
_MOST_DAMPING = 0.9
"""The highest damping ratio after a correction. At 1 a mode would no longer have a complex pole."""
_HALF_REACH_DAMPING = 0.1
"""The damping ratio at which a term gets half of the model error that a lightly damped mode gets."""
_DRIFT = 10.0
"""The size of a sensor's drift at the lower edge of the band, as a multiple of the model error."""


@dataclass(frozen=True)
class MeasuredModes:
    """Each mode is `x[k+1] = pole x[k] + loading f[k]` in complex numbers, and adds the real part of `shapes x[k]`
    to the sensors. Holds, delays and AC coupling are all part of what was measured."""

    omega: Array
    ratio: Array
    shapes: Complex
    """(outputs, modes): the sensors, and then the virtual channels."""
    loading: Complex
    """(modes, forces)."""
    feedthrough: Array

    @property
    def exponents(self) -> Complex:
        return self.omega * (-self.ratio + 1j * np.sqrt(1 - self.ratio**2))

    def corrected(self, rig: Rig, factors: Factors) -> "MeasuredModes":
        """Only the resonances move. With its mass unchanged, a mode's residue follows a power of its frequency.

        The residue of a displacement is proportional to 1 / omega. Each derivative in time multiplies it by omega.
        A force, torque or pressure is a stiffness times a displacement, which multiplies it by omega^2.
        """
        resonant = self.ratio < RESONANT
        frequencies = np.where(resonant, factors.frequencies, 1.0)
        powers = np.array(
            [[KINDS[each.kind].order - 1 + 2 * KINDS[each.kind].is_load] for each in rig.outputs]
        )
        return MeasuredModes(
            self.omega * frequencies,
            np.where(resonant, np.minimum(self.ratio * factors.damping, _MOST_DAMPING), self.ratio),
            self.shapes * factors.shapes * factors.gains[:, None] * frequencies**powers,
            self.loading * factors.participation,
            self.feedthrough * factors.gains[:, None],
        )


def _model_of(rig: Rig) -> MeasuredModel:
    assert isinstance(rig.structure, Measured)
    if rig.structure.model is None:
        raise InputError(
            '[structure] kind = "measured" has no model yet; fit one with '
            "`edgeforce calibrate RIG RECORDING... --band LOW HIGH -o NEW_RIG`"
        )
    return rig.structure.model


def measured_modes(rig: Rig) -> MeasuredModes:
    """Uncorrected, for the rig's forces and outputs in the rig's order."""
    model = _model_of(rig)
    forces = [
        model.forces.index(str(name)) for force in rig.forces for name in force.candidates or [force.name]
    ]
    share = (len(rig.forces) / len(forces)) ** 0.5  # a hit is at one of its candidates
    sensors = [model.sensors.index(sensor.name) for sensor in rig.outputs]
    return MeasuredModes(
        omega=2 * np.pi * np.array([mode.frequency for mode in model.modes]),
        ratio=np.array([mode.damping for mode in model.modes]),
        shapes=(np.array([mode.shape for mode in model.modes]) @ [1, 1j])[:, sensors].T,
        loading=(np.array([mode.participation for mode in model.modes]) @ [1, 1j])[:, forces] * share,
        feedthrough=np.array(model.feedthrough)[np.ix_(sensors, forces)] * share,
    )


def measured_model(rig: Rig, shift: float = 1.0) -> DiscreteModel:
    """The model in real numbers, with the resonances at `shift` times their frequencies."""
    model, modes = _model_of(rig), measured_modes(rig)
    modes = modes.corrected(rig, factors_of(rig, modes.omega, shift))
    omega, ratio, d = modes.omega, modes.ratio, modes.feedthrough
    poles = np.exp(modes.exponents / model.sample_rate)
    participation = np.stack([modes.loading.real, modes.loading.imag], axis=2)
    a = scipy.linalg.block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p in poles))
    b = participation.transpose(0, 2, 1).reshape(len(a), -1)
    c = np.stack([modes.shapes.real, -modes.shapes.imag], axis=2).reshape(-1, len(a))
    # Model error is a load on each mode. The well-damped ones are not modes of the structure but terms of a
    # series, often large and cancelling, so it reaches them less.
    reach = np.sum(participation**2, axis=2) / (1 + (ratio[:, None] / _HALF_REACH_DAMPING) ** 4)
    disturbance = np.eye(len(a)) * np.sqrt(model.sample_rate / 2)
    matrices = DiscreteModel(a, b, c, d, disturbance, np.repeat(omega, 2), np.repeat(reach, 2, axis=0))
    return _with_drift(rig, model, matrices)


def _with_drift(rig: Rig, model: MeasuredModel, matrices: DiscreteModel) -> DiscreteModel:
    """Let the bias of each accelerometer and velocity sensor wander, as a model error below the band.

    Their true response falls to nothing there and the fitted one is a guess, so a changed offset would
    otherwise be read as a large steady force.
    """
    a, b, c, d = matrices.a, matrices.b, matrices.c, matrices.d
    disturbance, omega, reach = matrices.disturbance, matrices.disturbance_omega, matrices.disturbance_reach
    drifting = [at for at, sensor in enumerate(rig.sensors) if not KINDS[sensor.kind].sees_steady_load]
    edge = 2 * np.pi * max(model.band[0], model.band[1] / 1000)
    step, added = edge / model.sample_rate, len(drifting) + len(drifting) % 2
    below = [
        c @ np.linalg.solve(np.exp(1j * step * share) * np.eye(len(a)) - a, b) + d for share in (0.5, 0.7, 1)
    ]
    states = np.eye(added)[:, : len(drifting)]
    return DiscreteModel(
        scipy.linalg.block_diag(a, np.exp(-step / 1000) * np.eye(added)),
        np.pad(b, ((0, added), (0, 0))),
        np.hstack([c, np.eye(len(c))[:, drifting] @ states.T]),
        d,
        scipy.linalg.block_diag(disturbance, states * _DRIFT * edge / np.sqrt(model.sample_rate)),
        np.append(omega, [edge] * len(drifting)),
        np.vstack([reach, np.abs(below).min(axis=0)[drifting] ** 2]),
    )
