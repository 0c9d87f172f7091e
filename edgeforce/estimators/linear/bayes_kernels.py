"""The state and the kernels of the method "bayes". See `bayes.py`.

The constants marked "empirical" were chosen by trial, and have no derivation.
"""

from typing import NamedTuple

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.status import Status
from edgeforce.numerics import linalg
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.fields import Fields, viewer

WINDOW = 32  # samples that are smoothed together between two updates of the levels
SHORTEST_MEMORY = 2.0  # windows
_MEMORY_GROWTH = 8.0  # the memory is at most the run's age divided by this: early windows had poor levels
_LARGEST_RATIO = 8.0  # of found to expected in one window, so that an impact is not learnt as noise
_LOWEST_LEVEL = 1e-3  # a noise may be 30 times smaller than the rig says (empirical)
_LOWEST_FORCE_LEVEL = 1e-2  # a force may be 10 times smaller, and is followed when it returns (empirical)
_HIGHEST_LEVEL = 1e6  # 1000 times the rig's standard deviation; this keeps the arithmetic precise
_JUMP_NIS = 16.0  # a NIS above this, plus _JUMP_NIS_PER_SENSOR for each sensor, is a jump of a force
_JUMP_NIS_PER_SENSOR = 3.0  # the usual NIS is 1 for each sensor, so chance rarely reaches the sum
_BIAS_SAMPLES = 1024  # the time constant of the mean of a sensor's standardised innovations
_LARGEST_BIAS = 0.14  # six standard deviations of that mean, for white innovations
_BIAS_CLIP = 4.0  # standard deviations, so that one hit does not count as a bias
_MISFIT = int(Status.MISFIT)  # kernels take plain integers

# The rows of `Scratch.vectors`.
_FILTERED = 0  # the state after the update
_ADJOINT = 1  # the smoother's `r`
_FOUND = 2  # for each level, the sum of the window's squared scores
_EXPECTED = 3  # the expected value of that sum
_SCRATCH = 4
_ZERO = 5
VECTORS = 6  # their number


class Progress(Fields):
    position: int  # samples into the window
    windows: int  # since the start
    flags: int  # the status that the last window gives to each row


class Level(Fields):
    value: float
    # The inverse-gamma posterior, without the rig's value.
    sum_of_squares: float
    observations: float  # their effective number


class Residual(Fields):
    """Of one sensor in one sample."""

    weighted: float  # the innovation divided by its variance
    precision: float  # one divided by that variance; 0 for a missing reading


_progress_at = viewer(Progress)
level_at = viewer(Level)
_residual_at = viewer(Residual)


class Model(NamedTuple):
    transition: linalg.Sparse
    backward: linalg.Sparse
    """The transition, transposed."""
    noise: linalg.Sparse
    level_of_state: Array
    """The index of the level that scales each state's process noise."""
    observation: Array
    outputs: Array
    sensor_offsets: Array
    sensor_factors: Array
    memory: float
    """In windows."""
    most_model_error: float
    """The level of the model error stays below this times the largest level of a force."""


class State(NamedTuple):
    mean: Array
    covariance: Array
    """Both of the predicted state."""
    levels: Array
    """Each row is a `Level`."""
    biases: Array
    """(sensors,): the running mean of the standardised innovations."""
    gains: Array
    """A row for each sample of the window, and within it for each sensor."""
    residuals: Array
    """The same rows; each is a `Residual`."""
    progress: Array
    """A `Progress`."""


class Scratch(NamedTuple):
    updated: Array
    """The covariance after the update."""
    spare: Array
    vectors: Array


@lean_kernel
def _smooth_window(model: Model, state: State, scratch: Scratch) -> None:
    """Durbin and Koopman's disturbance smoother, which fills the rows `_FOUND` and `_EXPECTED`.

    It runs backwards, with the adjoint `r` and its covariance `N` starting from zero. For a sensor with the row `c`,
    the gain `k`, and an innovation `e` of variance `v`:

        u = e / v - k' r           the score of the sensor's noise:  found += u^2
        D = 1 / v + k' N k         the score's variance:             expected += D
        r = r + c u
        N = N - c k' N - N k c' + D c c'

    Between two samples, with `Q` the part of the process noise that belongs to one level:

        found += r' Q r            expected += trace(Q N)
        r = A' r                   N = A' N A
    """
    information, spare, vectors = scratch
    sensors, states = model.observation.shape[0], information.shape[0]
    adjoint, product = vectors[_ADJOINT], vectors[_SCRATCH]
    found, expected = vectors[_FOUND], vectors[_EXPECTED]
    for index in range(adjoint.size):
        adjoint[index] = found[index] = expected[index] = 0.0
    for index in range(states):
        for other in range(states):
            information[index, other] = 0.0
    for slot in range(state.gains.shape[0] - 1, -1, -1):
        sensor, residual = slot % sensors, _residual_at(state.residuals[slot], 0)
        if residual.precision:
            gain, seen = state.gains[slot], model.observation[sensor]
            score = residual.weighted - linalg.dot(gain, adjoint, states)
            linalg.combine(information, states, gain, vectors[_ZERO], product)
            variance = residual.precision + linalg.dot(gain, product, states)
            found[sensor] += score * score
            expected[sensor] += variance
            for index in range(states):
                adjoint[index] += seen[index] * score
                product[index] -= 0.5 * variance * seen[index]
            linalg.add_outer(information, -1.0, seen, product)
            linalg.add_outer(information, -1.0, product, seen)
        if sensor == 0:
            starts, columns, values = model.noise
            for index in range(states):
                level = model.level_of_state[index]
                for entry in range(starts[index], starts[index + 1]):
                    found[level] += values[entry] * adjoint[index] * adjoint[columns[entry]]
                    expected[level] += values[entry] * information[index, columns[entry]]
                product[index] = adjoint[index]
            linalg.apply(model.backward, product, adjoint)
            linalg.copy(information, spare)
            linalg.transform(model.backward, spare, information)


@lean_kernel
def _learn(model: Model, levels: Array, vectors: Array, windows: int) -> None:
    """Update each level's inverse-gamma posterior, in which the rig's value counts as one observation.

    sum_of_squares = kept sum_of_squares + value^2 found
    observations   = kept observations + value expected
    value          = (1 + sum_of_squares) / (1 + observations)
    """
    sensors = model.observation.shape[0]
    kept = 1.0 - 1.0 / min(model.memory, SHORTEST_MEMORY + windows / _MEMORY_GROWTH)
    largest_force = 0.0
    for index in range(levels.shape[0]):
        level, is_force = level_at(levels[index], 0), index > sensors
        expected = max(vectors[_EXPECTED, index], 0.0)
        if expected:  # a missing sensor keeps its level
            found = min(vectors[_FOUND, index], _LARGEST_RATIO * expected)
            level.sum_of_squares = kept * level.sum_of_squares + level.value * level.value * found
            level.observations = kept * level.observations + level.value * expected
            value = (1.0 + level.sum_of_squares) / (1.0 + level.observations)
            level.value = min(max(value, _LOWEST_FORCE_LEVEL if is_force else _LOWEST_LEVEL), _HIGHEST_LEVEL)
        if is_force:
            largest_force = max(largest_force, level.value)
    model_error = level_at(levels[sensors], 0)
    model_error.value = min(model_error.value, model.most_model_error * largest_force)


@lean_kernel
def _is_biased(biases: Array, residuals: Array) -> bool:
    """Update `biases` with a window, and say whether a sensor's innovations have a mean far from zero.

    The NIS cannot show this: the learnt levels keep it near 1 whatever is wrong. And where the learnt noise is low,
    a drifting zero becomes a large slow force.
    """
    largest = 0.0
    for slot in range(residuals.shape[0]):
        sensor, residual = slot % biases.size, _residual_at(residuals[slot], 0)
        standardised = residual.weighted / np.sqrt(residual.precision) if residual.precision else 0.0
        clipped = min(max(standardised, -_BIAS_CLIP), _BIAS_CLIP)
        biases[sensor] += (clipped + 1e-30 - biases[sensor]) / _BIAS_SAMPLES  # never subnormal
        largest = max(largest, abs(biases[sensor]))
    return largest > _LARGEST_BIAS


@inner
def _update(model: Model, state: State, scratch: Scratch, sample: Array) -> tuple[int, float]:
    """Filter one sample into `updated` and `_FILTERED`. Returns how many sensors it had, and the NIS."""
    updated, filtered, zero = scratch.updated, scratch.vectors[_FILTERED], scratch.vectors[_ZERO]
    linalg.copy(state.covariance, updated)
    linalg.copy(state.mean, filtered)
    present, nis = 0, 0.0
    for sensor in range(sample.size):
        slot = _progress_at(state.progress, 0).position * sample.size + sensor
        residual = _residual_at(state.residuals[slot], 0)
        residual.precision = 0.0
        if abs(sample[sensor]) < LARGEST_READING:
            reading = (sample[sensor] - model.sensor_offsets[sensor]) * model.sensor_factors[sensor]
            noise = level_at(state.levels[sensor], 0).value
            error, variance = linalg.absorb(
                updated, filtered, model.observation[sensor], reading, noise, zero, state.gains[slot]
            )
            residual.weighted, residual.precision = error / variance, 1.0 / variance
            present += 1
            nis += error * error / variance
    return present, nis


@inner
def _predict(model: Model, state: State, scratch: Scratch, is_blind: bool) -> None:
    """The time update, with each state's process noise scaled by its level."""
    linalg.apply(model.transition, scratch.vectors[_FILTERED], state.mean)
    linalg.transform(model.transition, scratch.updated, state.covariance)
    starts, columns, values = model.noise
    for index in range(state.covariance.shape[0]):
        scale = level_at(state.levels[model.level_of_state[index]], 0).value
        if is_blind:
            scale = max(scale, 1.0)  # with no sensor, a force may do all that the rig allows
        for entry in range(starts[index], starts[index + 1]):
            state.covariance[index, columns[entry]] += scale * values[entry]


@lean_kernel
def run(
    plain_model: tuple,
    plain_state: tuple,
    plain_scratch: tuple,
    guard_state: Array,
    samples: Array,
    table: Array,
) -> int:
    model, state, scratch = Model(*plain_model), State(*plain_state), Scratch(*plain_scratch)
    progress, vectors = _progress_at(state.progress, 0), scratch.vectors
    sensors, states, filtered = samples.shape[1], state.covariance.shape[0], vectors[_FILTERED]
    for row in range(samples.shape[0]):
        present, nis = _update(model, state, scratch, samples[row])
        if is_suspect(guard_state, nis, present):
            return row
        if nis > _JUMP_NIS + _JUMP_NIS_PER_SENSOR * present:
            # A window is too slow for an impact: the force's variance takes the size of this jump at once.
            for index in range(states - 2, -1, -2):
                if model.level_of_state[index] > sensors:
                    state.covariance[index, index] += (filtered[index] - state.mean[index]) ** 2
            _update(model, state, scratch, samples[row])
        linalg.report(model.outputs, filtered, scratch.updated, vectors[_ZERO], vectors[_SCRATCH], table[row])
        _predict(model, state, scratch, present == 0)
        progress.position = (progress.position + 1) % WINDOW
        if progress.position == 0:
            progress.windows += 1
            _smooth_window(model, state, scratch)
            _learn(model, state.levels, vectors, progress.windows)
            progress.flags = _MISFIT if _is_biased(state.biases, state.residuals) else 0
        if close_row(guard_state, table, row, nis, present, sensors):
            return row + 1
        table[row, -1] = int(table[row, -1]) | progress.flags
    return samples.shape[0]
