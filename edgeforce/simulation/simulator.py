"""A rig's true forces and its sensors' readings, streamed for ever in fixed memory."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam
from edgeforce.rig.frame import Frame
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.structures import Chain, Truss
from edgeforce.simulation.linear import LinearPlant
from edgeforce.simulation.loads import Loads
from edgeforce.structures.building import modal_model
from edgeforce.structures.correction import shifted

SUBSTEPS = 16
"""Straight pieces of force in each sample. The estimators assume one piece, so the truth is much smoother."""
_CHUNK = 256
"""Samples that are always computed together, so that the values do not depend on how many are taken at a time."""


class Plant(Protocol):
    def respond(self, forces: Array) -> Array:
        """Sensors, then virtual channels, in SI: see `LinearPlant.respond`."""


@dataclass(frozen=True)
class Truth:
    readings: Array
    """(samples, sensors), as a device would record them: with noise, in each sensor's unit."""
    forces: Array
    """(samples, forces), N."""
    virtuals: Array
    """(samples, virtual channels), each in its unit."""


class Simulator:
    """Starts from rest, with every mode of the structure and forces that vary between samples.

    `oversampling` multiplies the rig's sample rate. `as_recorded` adds the noise and the AC coupling.
    """

    def __init__(self, rig: Rig, oversampling: int = 1, as_recorded: bool = True) -> None:
        rate = rig.sample_rate * oversampling
        self._substeps = max(2, SUBSTEPS // oversampling)
        load_seed, noise_seed = np.random.SeedSequence(rig.simulation.seed).spawn(2)
        rig = true_rig(rig)
        self._loads = Loads(rig, rate * self._substeps, load_seed)
        loaded = rig.model_copy(update={"forces": self._loads.inputs})
        self._plant = _plant(loaded, 1 / rate, self._substeps, as_recorded)
        self._random = np.random.default_rng(noise_seed)
        self._sensors, self._forces = len(rig.sensors), len(rig.forces)
        self._from_si = np.array(
            [1 / s.recorded_to_si for s in rig.sensors] + [1 / v.to_si for v in rig.virtuals]
        )
        self._offsets = np.array([sensor.offset for sensor in rig.sensors])
        self._noise = recorded_noise(rig) * as_recorded
        self._last_force = self._loads.take(1)
        self._ready: Array = np.empty((0, len(self._from_si) + self._forces))

    def take(self, count: int) -> Truth:
        """The next `count` samples."""
        missing = count - len(self._ready)
        chunks = [self._next_chunk() for _ in range(0, missing, _CHUNK)]
        rows = np.concatenate([self._ready, *chunks]) if chunks else self._ready
        taken, self._ready = rows[:count], rows[count:]
        outputs = len(self._from_si)
        return Truth(taken[:, : self._sensors], taken[:, outputs:], taken[:, self._sensors : outputs])

    def _next_chunk(self) -> Array:
        forces = np.vstack([self._last_force, self._loads.take(_CHUNK * self._substeps)])
        self._last_force = forces[-1:]
        outputs = self._plant.respond(forces) * self._from_si
        noise = self._noise * self._random.standard_normal((_CHUNK, self._sensors))
        outputs[:, : self._sensors] += self._offsets + noise
        return np.hstack([outputs, forces[: -1 : self._substeps] @ self._loads.totals])


def recorded_noise(rig: Rig) -> Array:
    """The true noise of each sensor, as recorded."""
    return rig.simulation.noise_factor * np.array(
        [(sensor.noise or 0.0) / abs(sensor.scale) for sensor in rig.sensors]
    )


def true_rig(rig: Rig) -> Rig:
    """The rig with the structure that the simulation takes as real: every mode, and perhaps a finer mesh."""
    structure = rig.structure
    if isinstance(structure, Measured):
        raise InputError(
            'a "measured" structure cannot be simulated; use a source of kind "replay", or a device'
        )
    if isinstance(structure, Beam):
        structure = structure.refined(rig.simulation.mesh_factor)
    if isinstance(structure, Beam | Chain | Frame | Shaft | Truss):
        # Of a mesh that was made fine for the low modes' sake, the rest would only slow the simulation.
        most = structure.default_modes and max(2 * structure.default_modes, structure.modes or 0)
        structure = structure.model_copy(update={"modes": most})
    return rig.model_copy(update={"structure": structure, "correction": None})


def _plant(rig: Rig, interval: float, substeps: int, ac_coupled: bool) -> Plant:
    if rig.structure.is_nonlinear or rig.simulation.change:
        from edgeforce.simulation.nonlinear import NonlinearPlant  # most rigs never need its kernels

        return NonlinearPlant(rig, interval, substeps, ac_coupled)
    modal = modal_model(rig)
    factor = rig.simulation.stiffness_factor
    modal = replace(shifted(modal, factor**0.5), damping=modal.damping)
    a, b, c, d = modal.state_space()
    for index, sensor in enumerate(rig.sensors):
        corner = 2 * np.pi * rig.highpass_of(sensor)
        if ac_coupled and corner:
            # A further state s follows the output y, with s' = corner (y - s). The sensor then reads y - s.
            a, b, c = np.pad(a, (0, 1)), np.vstack([b, corner * d[index]]), np.pad(c, ((0, 0), (0, 1)))
            c[index, -1] = -1.0
            a[-1] = corner * c[index]
    return LinearPlant(a, b, c, d, interval, substeps)
