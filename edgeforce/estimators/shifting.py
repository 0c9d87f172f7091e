"""The linear problem with all natural frequencies shifted, and the test of whether a load can show such a shift."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import shiftable_model

_LEAST_SENSITIVITY = 3.0  # below it, the load excites no resonance (chosen by trial)
_SHARP_SENSITIVITY = 25.0  # above it, the load lies on a resonance of the model (chosen by trial)
_LEAST_KURTOSIS = 1.9  # between one sine (1.5) and two (2.25)
_LEAST_KURTOSIS_ALONE = 2.4  # without a redundant sensor: above two sines
_RINGING = 3  # a pole's frequency divided by its decay rate: a damping ratio below about 0.3
_SUSPENDED = 2e-3  # a mode below this fraction of the next one's frequency is a rigid-body motion


def ringing_modes(problem: Problem) -> tuple[Array, Array]:
    """The lightly damped elastic modes, lowest first.

    Returns the complex logarithms of their poles, whose imaginary parts are the frequencies in radians per sample;
    and their `(sensors, modes)` shapes, divided by each sensor's noise.
    """
    structure = slice(problem.structure_states)
    poles, vectors = np.linalg.eig(problem.transition[structure, structure])
    log_poles = np.log(poles + 1e-300j)
    modes = np.flatnonzero(log_poles.imag > _RINGING * np.abs(log_poles.real))
    modes = modes[np.argsort(log_poles.imag[modes])]
    gaps = np.flatnonzero(log_poles.imag[modes[:-1]] < _SUSPENDED * log_poles.imag[modes[1:]])
    if len(gaps):
        modes = modes[gaps[-1] + 1 :]
    return log_poles[modes], problem.observation[:, structure] @ vectors[:, modes]


def tells_frequencies(sensitivity: float, kurtosis: float, has_redundant_sensor: bool) -> bool:
    """Whether the response to a force is safe evidence about the structure's frequencies.

    `sensitivity` is the relative change of the estimated force divided by the relative change of the frequencies.
    `kurtosis` is that of the force: 1.5 for a steady sine, 2.25 for two, and 3 for noise.

    A filter would move a resonance towards a sine, so a sine is refused. The exception needs a redundant sensor:
    that can show that the apparent sine is a resonance which the model has at the wrong frequency.
    """
    if kurtosis > (_LEAST_KURTOSIS if has_redundant_sensor else _LEAST_KURTOSIS_ALONE):
        return sensitivity > _LEAST_SENSITIVITY
    return has_redundant_sensor and sensitivity > _SHARP_SENSITIVITY


class ShiftedProblems:
    """`problem` at any shift. All have the same states, scaling and noise, so a filter can pass between them."""

    def __init__(self, rig: Rig, problem: Problem) -> None:
        self._rig, self.unshifted = rig, problem

    @cached_property
    def _model_at(self) -> Any:
        return shiftable_model(self._rig)

    def at(self, shift: float) -> Problem:
        """A `shift` of 0.01 raises the frequencies by 1 %."""
        rig, problem = self._rig, self.unshifted
        if not shift:
            return problem
        model, sensors = self._model_at(1 + shift), len(rig.sensors)
        structure, inputs = slice(len(model.a)), problem.force_states
        size = problem.state_sizes[structure]
        rms = np.array([rig.forces[owner].rms for owner in model.input_owners])
        transition = problem.transition.copy()
        transition[structure, structure] = model.a * size / size[:, None]
        transition[structure, inputs] = model.b * rms / size[:, None]
        observation, outputs = problem.observation.copy(), problem.outputs.copy()
        per_si = problem.sensor_factors / [sensor.recorded_to_si for sensor in rig.sensors]
        # A stiffer material has more stress for its strain.
        modulus = (1 + shift) ** 2 if rig.tracking and rig.tracking.cause == "modulus" else 1.0
        per_unit = np.array([(modulus if v.kind == "stress" else 1.0) / v.to_si for v in rig.virtuals])
        for rows, part, scale in (
            (observation, slice(sensors), per_si),
            (outputs[len(rig.forces) :], slice(sensors, None), per_unit),
        ):
            rows[:, structure] = model.c[part] * size * scale[:, None]
            rows[:, inputs] = model.d[part] * rms * scale[:, None]
        return replace(problem, transition=transition, observation=observation, outputs=outputs)
