"""A constant-gain filter and smoother over one window of samples, whose first state is unknown.

With the transition `A`, the observation `C`, the predictor's gain `K`, the innovation's precision `W` and the predicted
covariance `P`, it is the Bryson-Frazier smoother:

    e[k] = y[k] - C x[k]                x[k+1] = A x[k] + K e[k]                       forwards
    l[k] = A' l[k+1] + C' (W e[k] - K' l[k+1])                                         backwards, from l = 0
    smoothed x[k] = x[k] + P l[k]

The adjoint `l[0]` is the gradient of the log-likelihood by the first state. So one run from zero gives the most likely
first state, and a second run starts from it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.blocks import split_blocks, step_blocks
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.riccati import doubled, steady_covariance
from edgeforce.numerics.simd import combine_rows, dot_rows, padded, padded_zeros

# Of the first state, relative to steady shaking by the priors: so wide that the data decide.
_FIRST_VARIANCE = 100.0
_AMPLE_LOOK_AHEAD = 256  # samples, for `force_std`: the shortest window that is searched for a fault


class _Model(NamedTuple):
    """The transition is its 2 by 2 blocks, plus a few dense columns through which the forces act."""

    blocks: Array
    """(4, states): the diagonal and the entries beside it, of the blocks and then of their transposes."""
    coupled: NDArray[np.intp]
    """The states whose columns are dense."""
    drive: Array
    """(sensors + coupled, states): the columns of `K`, and then the dense columns."""
    observation: Array
    precision: Array
    force_states: NDArray[np.intp]
    force_covariance: Array
    """(forces, states): the forces' rows of `P`."""


@dataclass(frozen=True)
class WindowFit:
    innovations: Array
    """(samples, sensors); zero where missing."""
    weighted: Array
    """The same times their precision."""
    forces: Array
    """(samples, forces), smoothed, each divided by its prior rms."""

    @property
    def nis(self) -> Array:
        """(samples,), summed over the sensors."""
        return np.einsum("ks,ks->k", self.innovations, self.weighted)


class WindowFilter:
    def __init__(self, problem: Problem, present: np.ndarray, forces: int) -> None:
        """It uses only the `present` sensors."""
        transition = problem.transition
        observation = problem.observation * present[:, None]
        covariance = (
            problem.settled if present.all() else steady_covariance(transition, observation, problem.noise)
        )
        self.precision = np.linalg.inv(observation @ covariance @ observation.T + np.eye(len(present)))
        self.precision *= np.outer(present, present)
        gain = transition @ covariance @ observation.T @ self.precision
        force_states = np.arange(len(transition))[problem.force_states][:forces].copy()
        parts, transposed = split_blocks(transition), split_blocks(transition.T)
        self._model = _Model(
            blocks=padded(np.array([parts.diagonal, parts.beside, transposed.diagonal, transposed.beside])),
            coupled=parts.coupled,
            drive=padded(np.vstack([gain.T, parts.coupling])),
            observation=padded(observation),
            precision=padded(self.precision),
            force_states=force_states,
            force_covariance=padded(covariance[force_states]),
        )
        closed_loop = transition - gain @ observation
        self._doublings = [(closed_loop.T, observation.T @ self.precision @ observation)]
        self._first_covariance: dict[int, Array] = {}
        self._scratch = padded_zeros(5, max(len(transition), len(self._model.drive)))
        cross = covariance[force_states]
        gained = np.sum(cross @ self._information(_AMPLE_LOOK_AHEAD) * cross, axis=1)
        self.force_std = np.sqrt(np.maximum(np.diag(covariance)[force_states] - gained, 0.0))
        """(forces,), each divided by its prior rms, with ample look-ahead."""

    def _information(self, length: int) -> Array:
        """What a window tells of its first state: the sum of `(A - K C)'^k C' W C (A - K C)^k`."""
        while 1 << (len(self._doublings) - 1) < length:
            self._doublings.append(doubled(*self._doublings[-1]))
        return self._doublings[length.bit_length() - 1][1]

    def __call__(self, readings: Array) -> WindowFit:
        """`readings` are `(a power of 2, sensors)` in the problem's scaling, with NaN where missing."""
        length = len(readings)
        if length not in self._first_covariance:
            strengths, directions = np.linalg.eigh(self._information(length))
            self._first_covariance[length] = (
                directions / (strengths.clip(0) + 1 / _FIRST_VARIANCE) @ directions.T
            )
        first_covariance = self._first_covariance[length]
        states = len(first_covariance)
        fit = WindowFit(
            np.empty_like(readings), np.empty_like(readings), np.empty((length, len(self.force_std)))
        )
        state, adjoint = self._scratch[:2]
        state[:] = 0.0
        _smooth(self._model, self._scratch, readings, fit.innovations, fit.weighted, fit.forces)
        state[:states] = first_covariance @ adjoint[:states]
        _smooth(self._model, self._scratch, readings, fit.innovations, fit.weighted, fit.forces)
        return fit


@lean_kernel
def _smooth(
    model: _Model, scratch: Array, readings: Array, innovations: Array, weighted: Array, forces: Array
) -> None:
    """One run from the first state in `scratch[0]`. It leaves the adjoint `l[0]` in `scratch[1]`."""
    blocks, coupled, drive, observation, precision, force_states, force_covariance = model
    state, adjoint, inputs, products, zero = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    samples, sensors = readings.shape
    for row in range(samples):
        dot_rows(observation, sensors, state, products)
        for sensor in range(sensors):
            is_used = not np.isnan(readings[row, sensor]) and precision[sensor, sensor] != 0
            inputs[sensor] = readings[row, sensor] - products[sensor] if is_used else 0.0
            innovations[row, sensor] = inputs[sensor]
        for column in range(coupled.size):
            inputs[sensors + column] = state[coupled[column]]
        for force in range(force_states.size):
            forces[row, force] = state[force_states[force]]
        combine_rows(precision, sensors, inputs, zero, 0, products)
        for sensor in range(sensors):
            weighted[row, sensor] = products[sensor]
        step_blocks(blocks[0], blocks[1], state, blocks.shape[1], state)
        combine_rows(drive, drive.shape[0], inputs, state, 0, state)

    for index in range(adjoint.size):
        adjoint[index] = 0.0
    for row in range(samples - 1, -1, -1):
        dot_rows(drive, drive.shape[0], adjoint, products)
        for sensor in range(sensors):
            is_read = not np.isnan(readings[row, sensor])
            inputs[sensor] = weighted[row, sensor] - products[sensor] if is_read else 0.0
        step_blocks(blocks[2], blocks[3], adjoint, blocks.shape[1], adjoint)
        combine_rows(observation, sensors, inputs, adjoint, 0, adjoint)
        for column in range(coupled.size):
            adjoint[coupled[column]] += products[sensors + column]
        dot_rows(force_covariance, force_states.size, adjoint, products)
        for force in range(force_states.size):
            forces[row, force] += products[force]
