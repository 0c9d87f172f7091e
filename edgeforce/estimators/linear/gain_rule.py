"""What `gdf`, `mvu` and `dkf` share: a gain that is prescribed by the method, and is not Kalman's.

Like Kalman's it does not depend on the data, so they run on the held and constant gains of `akf`. The
covariance that they carry is the true one for their gain, which keeps the error bands and the guard honest.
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

_FILTERED, _ZERO, _SCRATCH, _ERRORS, _VARIANCES, _WEIGHTS = _VECTORS = range(6)
_LONGEST_SETTLING = 64  # samples


class _Model(NamedTuple):
    transition: linalg.Sparse
    noise: Array
    observation: Array
    outputs: Array
    scaling: Array
    """The sensors' offsets, then their factors."""
    fixed_gain: Array
    """(sensors, states), or no rows for the unbiased gain."""


class _Scratch(NamedTuple):
    updated: Array
    gains: Array
    pulls: Array
    shown: Array
    vectors: Array


def feedthrough_rank(problem: Problem) -> int:
    """How many independent forces, each of the size of its `rms`, show above the noise within one sample."""
    return int(np.sum(np.linalg.svd(problem.observation[:, problem.force_states], compute_uv=False) >= 1.0))


def require_feedthrough(rig: Rig, problem: Problem) -> None:
    """Refuse forces that do not show above the noise, each in its own way, within the sample they act in."""
    if feedthrough_rank(problem) < len(rig.forces):
        weakest = np.linalg.svd(problem.observation[:, problem.force_states])[2][-1]
        force = rig.forces[int(np.argmax(np.abs(weakest)))]
        raise InputError(
            f'method "{rig.estimator.method}" must see each force within one sample, and no sensor sees '
            f"{force.name!r} above its noise that soon; put an accelerometer where that force acts, "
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
            np.array([problem.sensor_offsets, problem.sensor_factors]),
            padded_zeros(0, states) if fixed_gain is None else padded(fixed_gain.T),
        )
        self._covariance = padded_zeros(states, states)
        self._rule_scratch = _Scratch(
            padded_zeros(states, states),
            padded_zeros(sensors, states),
            padded_zeros(len(rig.forces), states),
            padded_zeros(sensors, len(rig.forces)),
            padded_zeros(len(_VECTORS), max(states, sensors)),
        )
        settings = rig.estimator.model_copy(update={"delay": 0.0})
        self._settling = 0
        super().__init__(rig.model_copy(update={"estimator": settings}), problem)
        # With no prior to lean on, the first rows' error bands are useless whatever the sensors read.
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
            early = table[: min(done, max(0, self._settling - self._stage.length + self._left)), -1]
            early[:] = early.astype(int) & ~int(Status.MISFIT) | int(Status.SETTLING)
        return done


@lean_kernel
def _remove_bias(
    observation: Array, gains: Array, covariance: Array, pulls: Array, shown: Array, vectors: Array
) -> None:
    """Turn Kalman's update into Gillijns and De Moor's, in which nothing is assumed of the forces.

    `pulls` becomes the error that a unit step of each force leaves in the state, and `shown` what that step adds
    to each sensor's innovation. The steps are then fitted to the innovations by Gram-Schmidt.
    """
    sensors, forces, states = observation.shape[0], pulls.shape[0], covariance.shape[0]
    for force in range(forces):
        pull = pulls[force]
        for index in range(states):
            pull[index] = index == states - 2 * (forces - force)
        for sensor in range(sensors):
            shown[sensor, force] = seen = linalg.dot(observation[sensor], pull, states)
            for index in range(states):
                pull[index] -= gains[sensor, index] * seen
    for force in range(forces):
        information = step = 0.0
        for sensor in range(sensors):
            weight = vectors[_WEIGHTS, sensor] = shown[sensor, force] / vectors[_VARIANCES, sensor]
            information += weight * shown[sensor, force]
            step += weight * vectors[_ERRORS, sensor]
        for index in range(states):
            vectors[_FILTERED, index] += pulls[force, index] * step / information
        linalg.add_outer(covariance, 1.0 / information, pulls[force], pulls[force])
        for later in range(force + 1, forces):
            share = 0.0
            for sensor in range(sensors):
                share += vectors[_WEIGHTS, sensor] * shown[sensor, later] / information
            for sensor in range(sensors):
                shown[sensor, later] -= share * shown[sensor, force]
            for index in range(states):
                pulls[later, index] -= share * pulls[force, index]


@lean_kernel
def _impose_gain(
    observation: Array, gains: Array, covariance: Array, fixed_gain: Array, vectors: Array
) -> None:
    """Turn Kalman's update into that of `fixed_gain`. The difference between them is pure error."""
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
    transition, noise, observation, outputs, scaling, fixed_gain = model
    updated, gains, pulls, shown, vectors = scratch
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
                reading, seen = (
                    (samples[row, sensor] - scaling[0, sensor]) * scaling[1, sensor],
                    observation[sensor],
                )
                innovation[sensor] = reading - linalg.dot(seen, state, states)
                error, variance = linalg.absorb(updated, filtered, seen, reading, 1.0, zero, gains[sensor])
                vectors[_ERRORS, sensor], vectors[_VARIANCES, sensor] = error, variance
                present, nis = present + 1, nis + error * error / variance
        if is_suspect(guard_state, nis, present):
            return row
        if present == sensors and fixed_gain.shape[0]:
            _impose_gain(observation, gains, updated, fixed_gain, vectors)
        elif present == sensors:
            _remove_bias(observation, gains, updated, pulls, shown, vectors)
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
