"""What `gdf`, `mvu` and `dkf` share: a gain that is prescribed by the method, and is not Kalman's.

Like Kalman's it does not depend on the data, so they run on the held and constant gains of `akf`. The
covariance that they carry is the true one for their gain, so the error bands and the guard stay right.
While a sensor is missing a method's conditions may fail, and the gain is then Kalman's.
"""

from typing import NamedTuple

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.linear.akf_kernels import INNOVATION, MASK, STATE
from edgeforce.estimators.misfit import split_innovation
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.status import Status
from edgeforce.numerics import linalg
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.simd import padded, padded_zeros
from edgeforce.rig.schema import Rig

_LONGEST_SETTLING = 64  # samples at the start that may be flagged as settling; this bounds the trial run

# The rows of `_Scratch.vectors`.
_FILTERED = 0  # the state after the update
_ERRORS = 1  # each sensor's innovation, after the updates with the sensors before it
_VARIANCES = 2  # of those innovations
_WEIGHTS = 3  # one for each sensor
_SCRATCH = 4
_ZERO = 5
_VECTORS = 6  # their number


class _Model(NamedTuple):
    transition: linalg.Sparse
    noise: Array
    observation: Array
    outputs: Array
    sensor_offsets: Array
    sensor_factors: Array
    fixed_gain: Array
    """(sensors, states), or no rows for the unbiased gain."""


class _Scratch(NamedTuple):
    updated: Array
    """The covariance after the update."""
    gains: Array
    """(sensors, states): Kalman's gains, for the sensors taken one at a time."""
    state_errors: Array
    """(forces, states): the error that a unit step of each force leaves in the state after Kalman's update."""
    signatures: Array
    """(sensors, forces): what that step adds to each sensor's innovation."""
    vectors: Array


def feedthrough_rank(problem: Problem) -> int:
    """How many independent forces, each of the size of its `rms`, show above the noise within one sample."""
    return int(np.sum(np.linalg.svd(problem.observation[:, problem.force_states], compute_uv=False) >= 1.0))


def require_feedthrough(rig: Rig, problem: Problem) -> None:
    """Refuse forces that do not show above the noise, each with a different pattern, within one sample."""
    if feedthrough_rank(problem) < len(rig.forces):
        weakest = np.linalg.svd(problem.observation[:, problem.force_states])[2][-1]
        force = rig.forces[int(np.argmax(np.abs(weakest)))]
        raise InputError(
            f'method "{rig.estimator.method}" must see each force within one sample, but in that time '
            f"{force.name!r} stays below the noise of every sensor; put an accelerometer where that force acts, "
            'or use method = "akf" with a delay'
        )


class GainRuleFilter(AugmentedKalman):
    def __init__(self, rig: Rig, problem: Problem, fixed_gain: Array | None = None) -> None:
        """`problem` has a `rule`. Without `fixed_gain` `(states, sensors)`, that is the unbiased gain."""
        states, sensors = len(problem.transition), len(rig.sensors)
        self._rule_model = _Model(
            linalg.sparse(problem.transition),
            padded(problem.noise),
            padded(problem.observation),
            padded(problem.outputs),
            problem.sensor_offsets.astype(float),
            problem.sensor_factors.copy(),
            padded_zeros(0, states) if fixed_gain is None else padded(fixed_gain.T),
        )
        self._covariance = padded_zeros(states, states)
        self._rule_scratch = _Scratch(
            padded_zeros(states, states),
            padded_zeros(sensors, states),
            padded_zeros(len(rig.forces), states),
            padded_zeros(sensors, len(rig.forces)),
            padded_zeros(_VECTORS, max(states, sensors)),
        )
        settings = rig.estimator.model_copy(update={"delay": 0.0})
        self._settling = 0
        super().__init__(rig.model_copy(update={"estimator": settings}), problem)
        # Without a prior, the first rows' error bands are too wide to use, whatever the sensors read.
        useless = self.process(np.tile(problem.sensor_offsets, (_LONGEST_SETTLING, 1))).status != 0
        self._settling = int(np.argmin(useless))
        self.reset()

    @property
    def problem(self) -> Problem:
        """As the method sees it, with its rule and any dummy sensors."""
        return self._problem

    def _as_estimated(self, rig: Rig, problem: Problem) -> Problem:
        return problem

    def _run_recursion(self, samples: Array, table: Array) -> int:
        stored = self._joint[:, : self._states]
        self._covariance[:, : self._states] = stored
        done = _run(
            self._rule_model, self._covariance, self._work, self._rule_scratch, self._guard, samples, table
        )
        stored[:] = self._covariance[:, : self._states]
        if self._stage.since_start and not self._stage.age:
            age = self._stage.length - self._left
            early = table[: min(done, max(0, self._settling - age)), -1]  # the status of those first rows
            early[:] = early.astype(int) & ~int(Status.MISFIT) | int(Status.SETTLING)
        return done


@lean_kernel
def _remove_bias(
    observation: Array,
    gains: Array,
    covariance: Array,
    state_errors: Array,
    signatures: Array,
    vectors: Array,
) -> None:
    """Turn Kalman's update into Gillijns and De Moor's, in which nothing is assumed of the forces.

    Kalman's update leaves the error `V s` in the state, and `G s` in the innovations `e`, where `s` is the unknown
    step of the forces. `V` is `state_errors` and `G` is `signatures`. Weighted least squares gives

        s = (G' W G)^-1 G' W e             W is one divided by each innovation's variance
        state      += V s
        covariance += V (G' W G)^-1 V'

    The forces are taken one at a time, by Gram-Schmidt, so that no matrix has to be inverted.
    """
    sensors, forces, states = observation.shape[0], state_errors.shape[0], covariance.shape[0]
    for force in range(forces):
        error = state_errors[force]
        for index in range(states):
            error[index] = index == states - 2 * (forces - force)
        for sensor in range(sensors):
            signatures[sensor, force] = seen = linalg.dot(observation[sensor], error, states)
            for index in range(states):
                error[index] -= gains[sensor, index] * seen
    for force in range(forces):
        information = step = 0.0
        for sensor in range(sensors):
            weight = vectors[_WEIGHTS, sensor] = signatures[sensor, force] / vectors[_VARIANCES, sensor]
            information += weight * signatures[sensor, force]
            step += weight * vectors[_ERRORS, sensor]
        for index in range(states):
            vectors[_FILTERED, index] += state_errors[force, index] * step / information
        linalg.add_outer(covariance, 1.0 / information, state_errors[force], state_errors[force])
        for later in range(force + 1, forces):
            share = 0.0
            for sensor in range(sensors):
                share += vectors[_WEIGHTS, sensor] * signatures[sensor, later] / information
            for sensor in range(sensors):
                signatures[sensor, later] -= share * signatures[sensor, force]
            for index in range(states):
                state_errors[later, index] -= share * state_errors[force, index]


@lean_kernel
def _impose_gain(
    observation: Array, gains: Array, covariance: Array, fixed_gain: Array, vectors: Array
) -> None:
    """Turn Kalman's update into that of `fixed_gain`.

    Kalman's error is independent of the innovations. So with `d` the difference of the two gains for one sensor's
    innovation `e`, whose variance is `v`:

        state      += d e
        covariance += v d d'
    """
    sensors, states = observation.shape[0], covariance.shape[0]
    weights, excess = vectors[_WEIGHTS], vectors[_SCRATCH]
    for sensor in range(sensors):
        for other in range(sensors):
            later = linalg.dot(observation[other], gains[sensor], states) if other > sensor else 0.0
            weights[other] = 1.0 if other == sensor else later
        linalg.combine(fixed_gain, sensors, weights, vectors[_ZERO], excess)
        for index in range(states):
            excess[index] -= gains[sensor, index]
            vectors[_FILTERED, index] += excess[index] * vectors[_ERRORS, sensor]
        linalg.add_outer(covariance, vectors[_VARIANCES, sensor], excess, excess)


@lean_kernel
def _run(
    model: _Model,
    covariance: Array,
    work: Array,
    scratch: _Scratch,
    guard_state: Array,
    samples: Array,
    table: Array,
) -> int:
    """The covariance recursion. Stops before a sample whose missing sensors differ from the work's MASK."""
    transition, noise, observation, outputs, offsets, factors, fixed_gain = model
    updated, gains, state_errors, signatures, vectors = scratch
    state, innovation, mask = work[STATE], work[INNOVATION], work[MASK]
    sensors, states = samples.shape[1], covariance.shape[0]
    filtered, zero = vectors[_FILTERED], vectors[_ZERO]
    for row in range(samples.shape[0]):
        linalg.copy(covariance, updated)
        for index in range(states):
            filtered[index] = state[index]
        present, nis = 0, 0.0
        for sensor in range(sensors):
            usable = abs(samples[row, sensor]) < LARGEST_READING
            if usable != mask[sensor]:
                return row
            innovation[sensor] = 0.0
            if usable:
                reading = (samples[row, sensor] - offsets[sensor]) * factors[sensor]
                seen = observation[sensor]
                innovation[sensor] = reading - linalg.dot(seen, state, states)
                error, variance = linalg.absorb(updated, filtered, seen, reading, 1.0, zero, gains[sensor])
                vectors[_ERRORS, sensor], vectors[_VARIANCES, sensor] = error, variance
                present, nis = present + 1, nis + error * error / variance
        if is_suspect(guard_state, nis, present):
            return row
        if present == sensors and fixed_gain.shape[0]:
            _impose_gain(observation, gains, updated, fixed_gain, vectors)
        elif present == sensors:
            _remove_bias(observation, gains, updated, state_errors, signatures, vectors)
        linalg.report(outputs, filtered, updated, zero, vectors[_SCRATCH], table[row])
        split_innovation(guard_state, innovation, sensors, table[row], 0)
        linalg.apply(transition, filtered, state)
        linalg.transform(transition, updated, covariance)
        for first in range(states):
            for second in range(states):
                covariance[first, second] += noise[first, second]
        if close_row(guard_state, table, row, nis, present, sensors):
            return row + 1
    return samples.shape[0]
