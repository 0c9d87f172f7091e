"""The model that `edgeforce calibrate` fitted, as the estimators take it."""

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured, MeasuredModel
from edgeforce.rig.schema import Rig

Fields = tuple[Array, Array, Array, Array, Array, Array, Array]
_DRIFT = 10.0  # at the band's lower edge, times the model error


def measured_matrices(rig: Rig, structure: Measured) -> Fields:
    """The fields of a `DiscreteModel`, for the rig's forces and sensors in the rig's order.

    Each mode is `x[k+1] = pole x[k] + participation f[k]` in complex numbers, and adds the real part of
    `shape x[k]` to the sensors. Holds, delays and AC coupling are all part of what was measured.
    """
    model = structure.model
    if model is None:
        raise InputError(
            '[structure] kind = "measured" has no model yet; fit one with '
            "`edgeforce calibrate RIG RECORDING... --band LOW HIGH -o NEW_RIG`"
        )
    forces = [
        model.forces.index(str(name)) for force in rig.forces for name in force.candidates or [force.name]
    ]
    share = (len(rig.forces) / len(forces)) ** 0.5  # a hit is at one of its candidates
    sensors = [model.sensors.index(sensor.name) for sensor in rig.sensors]
    omega = 2 * np.pi * np.array([mode.frequency for mode in model.modes])
    ratio = np.array([mode.damping for mode in model.modes])
    poles = np.exp(omega * (-ratio + 1j * np.sqrt(1 - ratio**2)) / model.sample_rate)
    participation = np.array([mode.participation for mode in model.modes])[:, forces] * share
    shapes = np.array([mode.shape for mode in model.modes])[:, sensors] * [1.0, -1.0]
    a = scipy.linalg.block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p in poles))
    b = participation.transpose(0, 2, 1).reshape(len(a), -1)
    c = shapes.transpose(1, 0, 2).reshape(-1, len(a))
    d = np.array(model.feedthrough)[np.ix_(sensors, forces)] * share
    # Model error is a load on each mode. The well-damped ones are not modes of the structure but terms of a
    # series, often large and cancelling, so it reaches them less.
    reach = np.sum(participation**2, axis=2) / (1 + (ratio[:, None] / 0.1) ** 4)
    disturbance = np.eye(len(a)) * np.sqrt(model.sample_rate / 2)
    return _with_drift(
        rig, model, (a, b, c, d, disturbance, np.repeat(omega, 2), np.repeat(reach, 2, axis=0))
    )


def _with_drift(rig: Rig, model: MeasuredModel, fields: Fields) -> Fields:
    """Let the zero of each accelerometer and velocity sensor wander, as a model error below the band.

    Their true response falls to nothing there and the fitted one is a guess, so a changed offset would
    otherwise be read as a large steady force.
    """
    a, b, c, d, disturbance, omega, reach = fields
    drifting = [at for at, sensor in enumerate(rig.sensors) if sensor.kind in ("acceleration", "velocity")]
    edge = 2 * np.pi * max(model.band[0], model.band[1] / 1000)
    step, added = edge / model.sample_rate, len(drifting) + len(drifting) % 2
    below = [
        c @ np.linalg.solve(np.exp(1j * step * share) * np.eye(len(a)) - a, b) + d for share in (0.5, 0.7, 1)
    ]
    states = np.eye(added)[:, : len(drifting)]
    return (
        scipy.linalg.block_diag(a, np.exp(-step / 1000) * np.eye(added)),
        np.pad(b, ((0, added), (0, 0))),
        np.hstack([c, np.eye(len(c))[:, drifting] @ states.T]),
        d,
        scipy.linalg.block_diag(disturbance, states * _DRIFT * edge / np.sqrt(model.sample_rate)),
        np.append(omega, [edge] * len(drifting)),
        np.vstack([reach, np.abs(below).min(axis=0)[drifting] ** 2]),
    )
