"""A problem whose structure has all its frequencies shifted, and when such a shift can be told."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import shiftable_model

_LEAST_SENSITIVITY, _SHARP_SENSITIVITY = 3.0, 25.0
_LEAST_KURTOSIS, _LEAST_KURTOSIS_ALONE = 1.9, 2.4
_SUSPENDED = 2e-3  # a mode so far below the next is a rigid-body motion


def ringing_modes(problem: Problem) -> tuple[Array, Array]:
    """The logarithms of the elastic modes' poles, lowest first; and their `(sensors, modes)` shapes, in noises."""
    own = slice(problem.structure_states)
    poles, vectors = np.linalg.eig(problem.transition[own, own])
    turns = np.log(poles + 1e-300j)
    modes = np.flatnonzero(turns.imag > 3 * np.abs(turns.real))
    modes = modes[np.argsort(turns.imag[modes])]
    gaps = np.flatnonzero(turns.imag[modes[:-1]] < _SUSPENDED * turns.imag[modes[1:]])
    modes = modes[gaps[-1] + 1 :] if len(gaps) else modes
    return turns[modes], problem.observation[:, own] @ vectors[:, modes]


def tells_frequencies(sensitivity: float, kurtosis: float, has_spare: bool) -> bool:
    """Whether a force says anything safe of the structure's frequencies.

    `sensitivity` is how many times more than the frequencies its estimate changes: if little, no resonance is
    excited. A steady sine has a `kurtosis` of 1.5, two have 2.25, and noise has 3. A filter would move a resonance
    towards a sine, unless a spare sensor shows that what looks like one is a resonance that the model has misplaced.
    """
    if kurtosis > (_LEAST_KURTOSIS if has_spare else _LEAST_KURTOSIS_ALONE):
        return sensitivity > _LEAST_SENSITIVITY
    return has_spare and sensitivity > _SHARP_SENSITIVITY


class ShiftedProblems:
    """All have the states, the scaling and the noise of `problem`, so that a filter can pass from one to another."""

    def __init__(self, rig: Rig, problem: Problem) -> None:
        self._rig, self.unshifted = rig, problem

    @cached_property
    def _model_at(self) -> Any:
        return shiftable_model(self._rig)

    def at(self, shift: float) -> Problem:
        """`shift` is a share: 0.01 raises the frequencies by one percent."""
        rig, problem = self._rig, self.unshifted
        if not shift:
            return problem
        model, sensors = self._model_at(1 + shift), len(rig.sensors)
        own, inputs = slice(len(model.a)), problem.force_states
        size, rms = (
            problem.state_sizes[own],
            np.array([rig.forces[owner].rms for owner in model.input_owners]),
        )
        transition, observation, outputs = (
            problem.transition.copy(),
            problem.observation.copy(),
            problem.outputs.copy(),
        )
        transition[own, own], transition[own, inputs] = (
            model.a * size / size[:, None],
            model.b * rms / size[:, None],
        )
        per_si = problem.sensor_factors / [sensor.recorded_to_si for sensor in rig.sensors]
        # A stiffer material has more stress for its strain.
        modulus = (1 + shift) ** 2 if rig.tracking and rig.tracking.cause == "modulus" else 1.0
        per_unit = np.array([(modulus if v.kind == "stress" else 1.0) / v.to_si for v in rig.virtuals])
        for rows, part, scale in (
            (observation, slice(sensors), per_si),
            (outputs[len(rig.forces) :], slice(sensors, None), per_unit),
        ):
            rows[:, own], rows[:, inputs] = (
                model.c[part] * size * scale[:, None],
                model.d[part] * rms * scale[:, None],
            )
        return replace(problem, transition=transition, observation=observation, outputs=outputs)
