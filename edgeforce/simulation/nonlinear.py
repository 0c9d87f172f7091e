"""The true response of a banded structure with a restoring force of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.simulation import implicit
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.modal import modal_damping, natural_modes

_DERIVATIVE = {"displacement": 0, "strain": 0, "velocity": 1, "acceleration": 2}


class NonlinearPlant:
    """Starts from rest. `advance(terms, ...)` is a kernel that calls `implicit.integrate` with the structure's
    restoring force, whose tangent lies within `width` diagonals on and above the main one."""

    def __init__(
        self,
        rig: Rig,
        assembly: Assembly,
        advance: Callable[..., bool],
        terms: Any,
        width: int,
        interval: float,
        substeps: int,
        ac_coupled: bool,
    ) -> None:
        self._advance, self._terms, self._substeps, self._step = advance, terms, substeps, interval / substeps
        size, damping = len(assembly.mass), _damping_matrix(rig, assembly)
        if rig.structure.damping and (rig.structure.damping.ratio or 0.0) > 0.2:
            width = size  # too strong to leave out of Newton's matrix
        stiffness = assembly.stiffness * rig.simulation.stiffness_factor
        self._bands = np.array(
            [implicit.banded(m, width) for m in (assembly.mass, damping, stiffness, damping)]
        )
        far = np.triu(damping, width) + np.tril(damping, -width)
        self._far_damping = far if far.any() else np.zeros((0, size))
        self._work = np.zeros((len(implicit.ROWS), size))
        self._loads = np.array([assembly.motion(force.at) for force in rig.forces])
        self._inverse_mass_loads: Array | None = np.linalg.solve(assembly.mass, self._loads.T)
        outputs = [(str(s.kind), s.at) for s in rig.sensors] + [(str(v.kind), v.at) for v in rig.virtuals]
        self._rows = np.zeros((len(outputs), 3, size))
        self._feedthrough = np.zeros((len(outputs), len(rig.forces)))
        for index, (kind, at) in enumerate(outputs):
            self._rows[index, _DERIVATIVE[kind]] = assembly.row(kind, at)
            if not _DERIVATIVE[kind]:
                self._feedthrough[index] = [assembly.local_response(kind, at, f.at) for f in rig.forces]
        self._feedthrough /= rig.simulation.stiffness_factor
        self._corners = [2 * np.pi * rig.highpass_of(sensor) * ac_coupled for sensor in rig.sensors]
        self._coupling_memory = np.zeros((len(rig.sensors), 1))

    def respond(self, forces: Array) -> Array:
        """From `(samples * substeps + 1, forces)` in N, the outputs `(samples, outputs)` at each sample's start."""
        if self._inverse_mass_loads is not None:
            self._work[implicit.A], self._inverse_mass_loads = self._inverse_mass_loads @ forces[0], None
        history = np.empty((len(forces) - 1, *self._rows.shape[1:]))
        model = self._terms, self._bands, self._far_damping, self._work
        if not self._advance(*model, forces @ self._loads, self._step, history):
            raise InputError(
                "the simulated structure has run away, as a softening spring does past its peak; "
                "lower the load in [simulation], or weaken the negative cubic stiffness"
            )
        motion, rows = history.reshape(len(history), -1), self._rows.reshape(len(self._rows), -1)
        outputs = motion[:: self._substeps] @ rows.T + forces[: -1 : self._substeps] @ self._feedthrough.T
        for sensor in np.flatnonzero(self._corners):
            response = motion @ rows[sensor] + forces[:-1] @ self._feedthrough[sensor]
            outputs[:, sensor] = self._through_coupling(int(sensor), response)[:: self._substeps]
        return outputs

    def _through_coupling(self, sensor: int, response: Array) -> Array:
        import scipy.signal  # slow to import, and only AC coupling needs it

        half = self._corners[sensor] * self._step / 2
        coupled, self._coupling_memory[sensor] = scipy.signal.lfilter(
            [1.0, -1.0], [1 + half, half - 1], response, zi=self._coupling_memory[sensor]
        )
        return coupled


def _damping_matrix(rig: Rig, assembly: Assembly) -> Array:
    """The dampers, and the rig's `damping` on the modes of the linear part."""
    total = np.zeros_like(assembly.mass) if assembly.damping is None else assembly.damping
    stated = rig.structure.damping
    if stated is None:
        return total
    if stated.rayleigh is not None:
        return total + stated.rayleigh[0] * assembly.mass + stated.rayleigh[1] * assembly.stiffness
    omega, shapes = natural_modes(assembly)
    momenta = assembly.mass @ shapes
    return total + momenta * modal_damping(omega, stated) @ momenta.T
