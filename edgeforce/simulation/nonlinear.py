"""The true response of a structure that is nonlinear or changes, in its physical coordinates."""

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam
from edgeforce.rig.schema import Rig
from edgeforce.simulation import implicit
from edgeforce.simulation.changes import Changes
from edgeforce.structures.assembly import DERIVATIVE_ORDER, Assembly
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.building import assemble
from edgeforce.structures.modal import modal_damping, natural_modes
from edgeforce.structures.ports import Ports, outputs_of, ports_of
from edgeforce.structures.terms import Terms

_SLOWEST_CONVERGENCE = 0.01
"""The largest fraction of the error that a Newton iteration may leave because its matrix is cut to a band."""
_MOST_AXIAL_DAMPING = 0.01
"""The damping ratio that `beta K` may give a beam's lowest axial mode. See `_viscous_part`."""


class NonlinearPlant:
    """Starts from rest. `rig` has the true structure."""

    def __init__(self, rig: Rig, interval: float, substeps: int, ac_coupled: bool) -> None:
        self._substeps, self._step = substeps, interval / substeps
        assembly, factor = assemble(rig.structure), rig.simulation.stiffness_factor
        terms = Terms(assembly)
        terms.add_nonlinearities(rig.structure, factor)
        self._terms = implicit.banded_terms(terms)
        self._changes = Changes(rig, assembly, self._step)
        size, damping = len(assembly.mass), _damping_matrix(rig, assembly)
        matrices = np.array([assembly.mass, damping, assembly.stiffness * factor])
        width = max(self._terms.rows.shape[1], _band_width(matrices, self._changes.parts, self._step))
        self._bands = np.array([implicit.banded(matrix, width) for matrix in (*matrices, damping)])
        self._parts = np.array(
            [implicit.banded(matrix, width) for part in self._changes.parts for matrix in part]
        ).reshape(-1, 3, size, width)
        far = _outside_band(damping, width)
        self._far_damping = far if far.any() else np.zeros((0, size))
        self._motion = implicit.at_rest(size)
        ports = ports_of(rig, assembly)
        self._loads = np.ascontiguousarray(ports.loads.T)
        self._inverse_mass_loads: Array | None = np.linalg.lstsq(assembly.mass, self._loads.T)[0]
        self._rows, self._feedthrough = _outputs(rig, terms, ports)
        self._corners = [2 * np.pi * rig.highpass_of(sensor) * ac_coupled for sensor in rig.sensors]
        self._coupling_memory = np.zeros((len(rig.sensors), 1))

    def respond(self, forces: Array) -> Array:
        """From `(samples * substeps + 1, forces)` in N, the outputs `(samples, outputs)` at each sample's start."""
        if self._inverse_mass_loads is not None:
            # Only the first call: the structure is at rest, but the first force already accelerates it.
            self._motion.a[:] = self._inverse_mass_loads @ forces[0]
            self._inverse_mass_loads = None
        motion, rows = np.empty((len(forces) - 1, self._rows.shape[1])), self._rows
        model = self._terms, self._bands, self._far_damping, self._parts, self._motion
        loads, growth = forces @ self._loads, self._changes.take(len(motion))
        if not implicit.integrate(*model, loads, growth, self._step, motion):
            raise InputError(
                "the simulated structure has run away, as a softening spring does past its peak; "
                "lower the load in [simulation], or weaken the negative cubic stiffness"
            )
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
        return total + stated.rayleigh[0] * assembly.mass + _viscous_part(rig, assembly, stated.rayleigh[1])
    omega, shapes = natural_modes(assembly)
    momenta = assembly.mass @ shapes
    return total + momenta * modal_damping(omega, stated) @ momenta.T


def _viscous_part(rig: Rig, assembly: Assembly, beta: float) -> Array:
    """Rayleigh's `beta K`. A bending beam's ends draw together without straining it, and heavy damping of that
    motion would give a tension that is not there, so the axial modes get at most 1 %."""
    beam, viscous = rig.structure, beta * assembly.stiffness
    if isinstance(beam, Beam) and beam.large_deflection and isinstance(assembly, BeamAssembly):
        lowest_axial = np.pi / 2 * np.sqrt(beam.youngs_modulus / beam.density) / beam.length
        viscous -= max(beta - 2 * _MOST_AXIAL_DAMPING / lowest_axial, 0.0) * assembly.axial_stiffness()
    return viscous


def _outputs(rig: Rig, terms: Terms, ports: Ports) -> tuple[Array, Array]:
    """The sensors and virtual channels, from a row of the integrator's history and from the forces."""
    factor, (outputs, size) = rig.simulation.stiffness_factor, ports.rows.shape
    rows = np.zeros((outputs, 3, size))
    rows[np.arange(outputs), [DERIVATIVE_ORDER[kind] for kind in ports.quantities]] = ports.rows
    stretching = np.array([terms.stretching(*output) for output in outputs_of(rig)])
    motion = rows.reshape(outputs, -1)
    feedthrough = ports.local / factor + ports.carried
    return np.hstack([motion, stretching / factor]) if stretching.any() else motion, feedthrough


def _outside_band(matrix: Array, width: int) -> Array:
    return np.triu(matrix, width) + np.tril(matrix, -width)


def _band_width(matrices: Array, parts: Array, step: float) -> int:
    """Wide enough for mass and stiffness. A damping ratio fills its matrix, but Newton's method can do without
    the weak far entries."""
    mass, damping, stiffness = matrices
    rows, columns = np.nonzero(np.abs(mass) + np.abs(stiffness) + np.abs(parts).sum(axis=(0, 1)))
    width, short = int(np.max(columns - rows)) + 1, implicit.GAMMA * step
    while True:
        far = short * _outside_band(damping, width)
        if not far.any():
            return width
        newton = mass + short * (damping + short * stiffness) - far
        if np.abs(np.linalg.eigvals(np.linalg.solve(newton, far))).max() < _SLOWEST_CONVERGENCE:
            return width
        width = min(2 * width, len(mass))
