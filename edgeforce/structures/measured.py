"""The model that `edgeforce calibrate` fitted, as the estimators take it."""

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig


def measured_matrices(
    rig: Rig, structure: Measured
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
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
    forces = [model.forces.index(force.name) for force in rig.forces]
    sensors = [model.sensors.index(sensor.name) for sensor in rig.sensors]
    omega = 2 * np.pi * np.array([mode.frequency for mode in model.modes])
    ratio = np.array([mode.damping for mode in model.modes])
    poles = np.exp(omega * (-ratio + 1j * np.sqrt(1 - ratio**2)) / model.sample_rate)
    participation = np.array([mode.participation for mode in model.modes])[:, forces]
    shapes = np.array([mode.shape for mode in model.modes])[:, sensors] * [1.0, -1.0]
    a = scipy.linalg.block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p in poles))
    b = participation.transpose(0, 2, 1).reshape(len(a), -1)
    c = shapes.transpose(1, 0, 2).reshape(-1, len(a))
    d = np.array(model.feedthrough)[np.ix_(sensors, forces)]
    # Model error is a load on each mode. The well-damped ones are not modes of the structure but terms of a
    # series, often large and cancelling, so it reaches them less.
    reach = np.sum(participation**2, axis=2) / (1 + (ratio[:, None] / 0.1) ** 4)
    disturbance = np.eye(len(a)) * np.sqrt(model.sample_rate / 2)
    return a, b, c, d, disturbance, np.repeat(omega, 2), np.repeat(reach, 2, axis=0)
