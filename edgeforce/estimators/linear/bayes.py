"""A filter that learns its noise covariances online, after Teymouri, Sedehi, Katafygiotis and Papadimitriou.

As in their paper, the force has a zero-mean prior of unknown variance, which removes drift, and each noise has
a conjugate posterior that the residuals update. Their recursion updates force and state apart, and counts a
residual as if it were the noise itself; it collapses or diverges unless its starting values suit the structure.
Here force and state are updated together, and each variance is scaled by the ratio of the squared smoothed
residuals to what the filter expected of them. That ratio is 1 exactly where the likelihood is greatest.

The levels that it learns, as multiples of the rig's variances, are each sensor's noise, the model error, and
each force's prior.
"""

from typing import NamedTuple

import numpy as np

from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation, innovation_of
from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.guard_state import settings_of
from edgeforce.estimators.problem import Problem, first_covariance, largest_learnt_model_error, linear_problem
from edgeforce.estimators.status import Status
from edgeforce.numerics import linalg
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.simd import padded, padded_zeros
from edgeforce.rig.schema import Rig

_WINDOW = 32  # samples that are smoothed together between two updates of the levels
_DEFAULT_MEMORY = 20_000  # samples
_LARGEST_RATIO = 8.0  # in one window, so that an impact is not learnt as noise
_JUMP = 16.0
_BIAS_SAMPLES, _LARGEST_BIAS = 1024, 0.14  # six standard deviations of such a mean of white innovations
_MISFIT = int(Status.MISFIT)
_LOWEST_LEVEL, _LOWEST_FORCE_LEVEL, _HIGHEST_LEVEL = 1e-3, 1e-2, 1e6
_STATE, _LEVEL, _SCATTER, _WEIGHT, _BIAS, _CLOCK = _CARRIED = range(6)
_FILTERED, _ZERO, _SCRATCH, _ADJOINT, _FOUND, _EXPECTED = _VECTORS = range(6)


class _Model(NamedTuple):
    transition: linalg.Sparse
    backward: linalg.Sparse
    noise: linalg.Sparse
    level_of_state: Array
    observation: Array
    outputs: Array
    scaling: Array
    """The sensors' offsets, then their factors."""
    memory: float
    """In windows."""
    most_error: float


class _State(NamedTuple):
    covariance: Array
    carried: Array
    gains: Array
    residuals: Array
    """For each sensor and sample of the window: the innovation over its variance, and one over that variance."""


class _Scratch(NamedTuple):
    updated: Array
    spare: Array
    vectors: Array


class LearningKalman(Estimator):
    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        self._problem = problem = problem or linear_problem(rig)
        super().__init__(rig, 0, problem.sensor_factors)
        states, sensors, first = len(problem.transition), self._sensors, problem.structure_states
        self._levels = sensors + 1 + len(rig.forces)
        memory = rig.estimator.memory * rig.sample_rate if rig.estimator.memory else _DEFAULT_MEMORY
        self._first = first_covariance(rig, problem)
        level_of_state = sensors + np.maximum(0, (np.arange(states) - first) // 2 + 1)
        self._model = _Model(
            linalg.sparse(problem.transition),
            linalg.sparse(problem.transition.T),
            linalg.sparse(problem.noise),
            level_of_state,
            padded(problem.observation),
            padded(problem.outputs),
            np.array([problem.sensor_offsets, problem.sensor_factors]),
            max(2.0, memory / _WINDOW),
            max(1.0, largest_learnt_model_error(rig) / (rig.estimator.model_error or 1.0)) ** 2,
        )
        self._covariance = padded_zeros(states, states)
        self._carried = padded_zeros(len(_CARRIED), max(states, self._levels))
        self._gains = padded_zeros(_WINDOW * sensors, states)
        self._residuals = np.zeros((_WINDOW * sensors, 2))
        vectors = padded_zeros(len(_VECTORS), max(states, self._levels))
        self._scratch = _Scratch(padded_zeros(states, states), padded_zeros(states, states), vectors)
        self._sample_seen = np.zeros(sensors)
        settings_of(self._new_guard).learns_load = True  # its innovations allow for a large load already
        self.reset()

    @property
    def levels(self) -> Array:
        """Standard deviations as multiples of the rig's: each sensor's noise, the model error, each force."""
        return np.sqrt(self._carried[_LEVEL, : self._levels])

    def _start(self) -> None:
        self._covariance[:, : len(self._first)] = self._first
        self._carried[:] = 0.0
        self._carried[_LEVEL] = 1.0

    def _advance(self, samples: Array, table: Array) -> int:
        done = _run(self._model, self._arrays(), self._scratch, self._guard, samples, table)
        if done < len(samples):
            self._sample_seen[:] = samples[done]
        return done

    def _arrays(self) -> _State:
        return _State(self._covariance, self._carried, self._gains, self._residuals)

    def _suspect_innovation(self) -> Innovation:
        states, noise = len(self._first), self._carried[_LEVEL, : self._sensors]
        state, covariance = self._carried[_STATE, :states], self._covariance[:, :states]
        return innovation_of(self._problem, self._sample_seen, state, covariance, noise)


@lean_kernel
def _smooth_window(model: _Model, memory: _State, spares: _Scratch) -> None:
    """Durbin and Koopman's disturbance smoother. For each level, sum the squared scores in FOUND and their
    expected values in EXPECTED."""
    _, backward, noise, level_of_state, observation = model[:5]
    gains, residuals = memory.gains, memory.residuals
    information, spare, vectors = spares
    sensors, states = observation.shape[0], information.shape[0]
    adjoint, scratch, found, expected = (
        vectors[_ADJOINT],
        vectors[_SCRATCH],
        vectors[_FOUND],
        vectors[_EXPECTED],
    )
    for index in range(adjoint.size):
        adjoint[index] = found[index] = expected[index] = 0.0
    for index in range(states):
        for other in range(states):
            information[index, other] = 0.0
    for slot in range(gains.shape[0] - 1, -1, -1):
        sensor = slot % sensors
        if residuals[slot, 1]:
            gain, seen = gains[slot], observation[sensor]
            score = residuals[slot, 0] - linalg.dot(gain, adjoint, states)
            linalg.combine(information, states, gain, vectors[_ZERO], scratch)
            variance = residuals[slot, 1] + linalg.dot(gain, scratch, states)
            found[sensor] += score * score
            expected[sensor] += variance
            for index in range(states):
                adjoint[index] += seen[index] * score
                scratch[index] -= 0.5 * variance * seen[index]
            linalg.add_outer(information, -1.0, seen, scratch)
            linalg.add_outer(information, -1.0, scratch, seen)
        if not sensor:
            starts, columns, values = noise
            for index in range(states):
                for entry in range(starts[index], starts[index + 1]):
                    found[level_of_state[index]] += values[entry] * adjoint[index] * adjoint[columns[entry]]
                    expected[level_of_state[index]] += values[entry] * information[index, columns[entry]]
                scratch[index] = adjoint[index]
            linalg.apply(backward, scratch, adjoint)
            linalg.copy(information, spare)
            linalg.transform(backward, spare, information)


@lean_kernel
def _learn(
    carried: Array, vectors: Array, sensors: int, levels: int, memory: float, most_error: float
) -> None:
    """Update each level's inverse-gamma posterior, in which the rig's own value counts as one observation.

    The level of the model error stays below `most_error` times that of the forces.
    """
    carried[_CLOCK, 1] += 1.0
    kept = 1.0 - 1.0 / min(
        memory, 2.0 + carried[_CLOCK, 1] / 8.0
    )  # early windows had poor levels: forget them
    for index in range(levels):
        level, expected = carried[_LEVEL, index], max(vectors[_EXPECTED, index], 0.0)
        if expected:  # a missing sensor keeps what was learnt of it
            found = min(vectors[_FOUND, index], _LARGEST_RATIO * expected)
            carried[_SCATTER, index] = kept * carried[_SCATTER, index] + level * level * found
            carried[_WEIGHT, index] = kept * carried[_WEIGHT, index] + level * expected
            level = (1.0 + carried[_SCATTER, index]) / (1.0 + carried[_WEIGHT, index])
            lowest = _LOWEST_FORCE_LEVEL if index > sensors else _LOWEST_LEVEL
            carried[_LEVEL, index] = min(max(level, lowest), _HIGHEST_LEVEL)
    largest = 0.0
    for index in range(sensors + 1, levels):
        largest = max(largest, carried[_LEVEL, index])
    carried[_LEVEL, sensors] = min(carried[_LEVEL, sensors], most_error * largest)


@lean_kernel
def _is_biased(carried: Array, residuals: Array, sensors: int) -> bool:
    """Whether a sensor's innovations lean one way. Learnt levels keep their size right whatever is wrong, and
    a wandering zero under a low learnt noise becomes a large slow force."""
    bias, largest = carried[_BIAS], 0.0
    for slot in range(residuals.shape[0]):
        sensor = slot % sensors
        standard = residuals[slot, 0] / np.sqrt(residuals[slot, 1]) if residuals[slot, 1] else 0.0
        bias[sensor] += (min(max(standard, -4.0), 4.0) + 1e-30 - bias[sensor]) / _BIAS_SAMPLES
        largest = max(largest, abs(bias[sensor]))
    return largest > _LARGEST_BIAS


@lean_kernel
def _update(model: _Model, memory: _State, scratch: _Scratch, sample: Array) -> tuple[int, float]:
    """Filter one sample into `updated` and FILTERED. Returns how many sensors it had, and `e' S^-1 e`."""
    observation, scaling = model.observation, model.scaling
    covariance, carried, gains, residuals = memory
    updated, _, vectors = scratch
    linalg.copy(covariance, updated)
    linalg.copy(carried[_STATE], vectors[_FILTERED])
    present, nis = 0, 0.0
    for sensor in range(sample.size):
        slot = int(carried[_CLOCK, 0]) * sample.size + sensor
        residuals[slot, 1] = 0.0
        if abs(sample[sensor]) < LARGEST_READING:
            reading, noise = (
                (sample[sensor] - scaling[0, sensor]) * scaling[1, sensor],
                carried[_LEVEL, sensor],
            )
            error, variance = linalg.absorb(
                updated, vectors[_FILTERED], observation[sensor], reading, noise, vectors[_ZERO], gains[slot]
            )
            residuals[slot, 0], residuals[slot, 1] = error / variance, 1.0 / variance
            present, nis = present + 1, nis + error * error / variance
    return present, nis


@lean_kernel
def _run(
    model: _Model, memory: _State, scratch: _Scratch, guard_state: Array, samples: Array, table: Array
) -> int:
    transition, _, noise, level_of_state, _, outputs = model[:6]
    covariance, carried, _, residuals = memory
    updated, _, vectors = scratch
    sensors, states = samples.shape[1], covariance.shape[0]
    state, level, filtered, zero = carried[_STATE], carried[_LEVEL], vectors[_FILTERED], vectors[_ZERO]
    starts, columns, values = noise
    for row in range(samples.shape[0]):
        present, nis = _update(model, memory, scratch, samples[row])
        if is_suspect(guard_state, nis, present):
            return row
        if nis > _JUMP + 3.0 * present:
            # A window is too slow for an impact: the force's variance takes the size of this jump at once.
            for index in range(states - 2, -1, -2):
                if level_of_state[index] > sensors:
                    covariance[index, index] += (filtered[index] - state[index]) ** 2
            _update(model, memory, scratch, samples[row])
        linalg.report(outputs, filtered, updated, zero, vectors[_SCRATCH], table[row])
        linalg.apply(transition, filtered, state)
        linalg.transform(transition, updated, covariance)
        for index in range(states):
            scale = level[level_of_state[index]]
            if not present:
                scale = max(scale, 1.0)  # unwatched, a force may do all that the rig says
            for entry in range(starts[index], starts[index + 1]):
                covariance[index, columns[entry]] += scale * values[entry]
        carried[_CLOCK, 0] = (carried[_CLOCK, 0] + 1.0) % _WINDOW
        if not carried[_CLOCK, 0]:
            _smooth_window(model, memory, scratch)
            _learn(carried, vectors, sensors, level_of_state[states - 1] + 1, model.memory, model.most_error)
            carried[_CLOCK, 2] = _MISFIT * _is_biased(carried, residuals, sensors)
        if close_row(guard_state, table, row, nis, present, sensors):
            return row + 1
        table[row, -1] = int(table[row, -1]) | int(carried[_CLOCK, 2])
    return samples.shape[0]
