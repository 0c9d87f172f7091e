"""A constant-gain filter and smoother over one window of samples, whose first state is unknown."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeforce.estimators.problem import Problem
from edgeforce.numerics import linalg
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.riccati import doubled, steady_covariance
from edgeforce.numerics.simd import padded, padded_zeros

_DIFFUSE = (
    100.0  # the first state's variance, over that of a structure that its forces have long been shaking
)


class _Model(NamedTuple):
    transition: linalg.Sparse
    backward: linalg.Sparse
    observe: Array
    """(states, sensors + forces)."""
    observation: Array
    gain: Array
    """(sensors, states), of the predictor."""
    precision: Array
    cross: Array
    """(forces, states): the covariance of the forces with the predicted state."""


@dataclass(frozen=True)
class WindowFit:
    innovations: Array
    """(samples, sensors); zero where missing."""
    weighted: Array
    """The same times their precision."""
    forces: Array
    """(samples, forces), smoothed, each over its `rms`."""

    @property
    def nis(self) -> Array:
        """(samples,), summed over the sensors."""
        return np.einsum("ks,ks->k", self.innovations, self.weighted)


class WindowFilter:
    def __init__(self, problem: Problem, present: np.ndarray, forces: int) -> None:
        """It uses only the `present` sensors."""
        observation, transition = problem.observation * present[:, None], problem.transition
        covariance = (
            problem.settled if present.all() else steady_covariance(transition, observation, problem.noise)
        )
        self.precision = np.linalg.inv(observation @ covariance @ observation.T + np.eye(len(present)))
        self.precision *= np.outer(present, present)
        gain = transition @ covariance @ observation.T @ self.precision
        picks = np.eye(len(transition))[problem.force_states][:forces]
        self._model = _Model(
            linalg.sparse(transition),
            linalg.sparse(transition.T),
            *map(
                padded,
                (np.vstack([observation, picks]).T, observation, gain.T, self.precision, picks @ covariance),
            ),
        )
        loop = transition - gain @ observation
        self._ladder: list[tuple[Array, Array]] = [(loop.T, observation.T @ self.precision @ observation)]
        self._first_covariance: dict[int, Array] = {}
        self._scratch = padded_zeros(5, max(len(transition), len(present) + forces))
        cross, variance = picks @ covariance, np.diag(picks @ covariance @ picks.T)
        self.force_std = np.sqrt(
            np.maximum(variance - np.sum(cross @ self._information(256) * cross, axis=1), 0.0)
        )
        """(forces,), over their `rms`, with ample look-ahead."""

    def _information(self, length: int) -> Array:
        """What a window tells of its first state."""
        while 1 << (len(self._ladder) - 1) < length:
            self._ladder.append(doubled(*self._ladder[-1]))
        return self._ladder[length.bit_length() - 1][1]

    def __call__(self, readings: Array) -> WindowFit:
        """`readings` are `(a power of 2, sensors)` in the problem's scaling, with NaN where missing."""
        length, states = len(readings), len(self._ladder[0][0])
        if length not in self._first_covariance:
            strengths, directions = np.linalg.eigh(self._information(length))
            self._first_covariance[length] = directions / (strengths.clip(0) + 1 / _DIFFUSE) @ directions.T
        fit = WindowFit(
            np.empty_like(readings), np.empty_like(readings), np.empty((length, len(self.force_std)))
        )
        state, adjoint = self._scratch[:2]
        state[:] = 0.0
        _smooth(self._model, self._scratch, readings, fit.innovations, fit.weighted, fit.forces)
        state[:states] = self._first_covariance[length] @ adjoint[:states]
        _smooth(self._model, self._scratch, readings, fit.innovations, fit.weighted, fit.forces)
        return fit


@lean_kernel
def _smooth(
    model: _Model, scratch: Array, readings: Array, errors: Array, weighted: Array, forces: Array
) -> None:
    """From the first state in `scratch[0]`. Leaves the log-likelihood's slope in that state in `scratch[1]`."""
    transition, backward, observe, observation, gain, precision, cross = model
    state, adjoint, moved, seen, zero = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    states, sensors = observe.shape[0], readings.shape[1]
    for row in range(readings.shape[0]):
        linalg.combine(observe, states, state, zero, seen)
        for sensor in range(sensors):
            error = readings[row, sensor] - seen[sensor]
            errors[row, sensor] = error if error == error and precision[sensor, sensor] else 0.0
        for force in range(forces.shape[1]):
            forces[row, force] = seen[sensors + force]
        linalg.combine(precision, sensors, errors[row], zero, seen)
        for sensor in range(sensors):
            weighted[row, sensor] = seen[sensor]
        linalg.apply(transition, state, moved)
        linalg.combine(gain, sensors, errors[row], moved, state)
    for index in range(adjoint.size):
        adjoint[index] = 0.0
    for row in range(readings.shape[0] - 1, -1, -1):
        for sensor in range(sensors):
            is_read = readings[row, sensor] == readings[row, sensor]
            seen[sensor] = (
                weighted[row, sensor] - linalg.dot(gain[sensor], adjoint, states) if is_read else 0.0
            )
        linalg.apply(backward, adjoint, moved)
        linalg.combine(observation, sensors, seen, moved, adjoint)
        for force in range(forces.shape[1]):
            forces[row, force] += linalg.dot(cross[force], adjoint, states)
