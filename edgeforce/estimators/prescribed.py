"""What `gdf`, `mvu` and `dkf` share: a gain that is prescribed by the method, and is not Kalman's.

Like Kalman's it does not depend on the data, so they run on the held and constant gains of `akf`. The
covariance that they carry is the true one for their gain, which keeps the error bands and the guard honest.
While a sensor is missing a method's conditions may fail, and the gain is then Kalman's.
"""

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators import akf_kernels, guard, rows
from edgeforce.estimators.akf import AugmentedKalman, _Stage
from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.lanes import padded, padded_zeros
from edgeforce.rig.schema import Rig

_FILTERED, _ZERO, _SCRATCH, _ERRORS, _VARIANCES, _WEIGHTS = _VECTORS = range(6)
_LONGEST_SETTLING = 64  # samples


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


class PrescribedGain(AugmentedKalman):
    def __init__(self, rig: Rig, problem: Problem, fixed_gain: Array | None = None) -> None:
        """`problem` has a `rule`. Without `fixed_gain` `(states, sensors)`, that is the unbiased gain."""
        states, sensors = len(problem.transition), len(rig.sensors)
        self._model = (
            rows.sparse(problem.transition),
            padded(problem.noise),
            padded(problem.observation),
            padded(problem.outputs),
            np.array([problem.sensor_offsets, problem.sensor_factors]),
            padded_zeros(0, states) if fixed_gain is None else padded(fixed_gain.T),
        )
        self._covariance = padded_zeros(states, states)
        self._scratch = (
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

    def _advance(self, samples: Array, table: Array) -> int:
        if self._stage.held:
            return super()._advance(samples, table)
        samples, work, stored = samples[: self._left], self._work, self._joint[:, : self._states]
        carried = work[akf_kernels.STATE], work[akf_kernels.INNOVATION], work[akf_kernels.MASK]
        self._covariance[:, : self._states] = stored
        done = _run(*self._model, self._covariance, *carried, *self._scratch, self._guard, samples, table)
        stored[:] = self._covariance[:, : self._states]
        if self._stage.since_start and not self._stage.age:
            early = table[: min(done, max(0, self._settling - self._stage.length + self._left)), -1]
            early[:] = early.astype(int) & ~int(Status.MISFIT) | int(Status.SETTLING)
        self._left -= done
        if not self._left and self._guard[guard.EVENT] != guard.DIVERGED:
            self._review()
        elif done < len(samples) and self._guard[guard.EVENT] == guard.NO_EVENT:
            work[akf_kernels.MASK, : self._sensors] = np.abs(samples[done]) < LARGEST_READING
            self._enter(_Stage(self._exact_samples))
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
            shown[sensor, force] = seen = rows.dot(observation[sensor], pull, states)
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
        rows.add_outer(covariance, 1.0 / information, pulls[force], pulls[force])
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
            later = rows.dot(observation[other], gains[sensor], states) if other > sensor else 0.0
            weights[other] = 1.0 if other == sensor else later
        rows.combine(fixed_gain, sensors, weights, vectors[_ZERO], excess)
        for index in range(states):
            excess[index] -= gains[sensor, index]
            vectors[_FILTERED, index] += excess[index] * vectors[_ERRORS, sensor]
        rows.add_outer(covariance, vectors[_VARIANCES, sensor], excess, excess)


@lean_kernel
def _run(
    transition: rows.Sparse,
    noise: Array,
    observation: Array,
    outputs: Array,
    scaling: Array,
    fixed_gain: Array,
    covariance: Array,
    state: Array,
    innovation: Array,
    mask: Array,
    updated: Array,
    gains: Array,
    pulls: Array,
    shown: Array,
    vectors: Array,
    watch: Array,
    samples: Array,
    table: Array,
) -> int:
    """The covariance recursion. Stops before a sample whose missing sensors differ from `mask`."""
    sensors, states = samples.shape[1], covariance.shape[0]
    filtered, zero = vectors[_FILTERED], vectors[_ZERO]
    for row in range(samples.shape[0]):
        rows.copy(covariance, updated)
        for index in range(states):
            filtered[index] = state[index]
        present, surprise = 0, 0.0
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
                innovation[sensor] = reading - rows.dot(seen, state, states)
                error, variance = rows.absorb(updated, filtered, seen, reading, 1.0, zero, gains[sensor])
                vectors[_ERRORS, sensor], vectors[_VARIANCES, sensor] = error, variance
                present, surprise = present + 1, surprise + error * error / variance
        if is_suspect(watch, surprise, present):
            return row
        if present == sensors and fixed_gain.shape[0]:
            _impose_gain(observation, gains, updated, fixed_gain, vectors)
        elif present == sensors:
            _remove_bias(observation, gains, updated, pulls, shown, vectors)
        rows.report(outputs, filtered, updated, zero, vectors[_SCRATCH], table[row])
        rows.apply(transition, filtered, state)
        rows.transform(transition, updated, covariance)
        for first in range(states):
            for second in range(states):
                covariance[first, second] += noise[first, second]
        if close_row(watch, table, row, surprise, present, sensors):
            return row + 1
    return samples.shape[0]
