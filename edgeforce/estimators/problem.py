"""A rig as a well-scaled linear estimation problem, from which every linear method takes its defaults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.estimators.priors import Prior, force_prior, spectral_density
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import open_loop_covariance, steady_covariance
from edgeforce.rig.channels import Force
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import DiscreteModel, discrete_model

_FLOOR_PER_MODEL_ERROR = 0.02  # the default `noise_floor` divided by `model_error` (chosen by trial)
_LARGEST_SIGNAL_TO_NOISE = 1e6  # beyond it the covariance update would lose all its digits
_DRIFTING_VARIANCE = 100.0  # of a force divided by its rms: an error of ten times the rms
_COASTING_IN_NOISES = (
    _LARGEST_SIGNAL_TO_NOISE / 3
)  # prior of a free body's motion: as wide as the digits allow
_SHAKEN_PERIODS = 100  # of the lowest mode, for `Problem.start`: this bounds the motion of an undamped mode
_SLOWEST_MODE = 1e-7  # radians per sample; this bounds that time
_SMALLEST_STATE = 1e-12  # times the largest state, so that one which nothing excites can still be scaled
_LARGEST_MODEL_ERROR = 1.0  # that a fit may find: as large as the effect of the forces
_LARGEST_UNCHECKED_MODEL_ERROR = 0.03  # the same, where no redundant sensor can confirm it (chosen by trial)


class GainRule(Protocol):
    """The gain that a method prescribes, in place of Kalman's while every sensor is present."""

    def gain(self, problem: "Problem", kalman_gain: Array, precision: Array) -> Array:
        """(states, sensors): from the innovation to the filtered state."""

    def steady_covariance(self, problem: "Problem") -> Array | None:
        """The true covariance of the predicted state in the long run; None if it grows for ever."""


@dataclass(frozen=True)
class Problem:
    """`x[k+1] = transition x[k] + w`, `y[k] = observation x[k] + v`, with `v` of unit covariance.

    The structure's states come first, each scaled to about unit size. Two states follow for each force, of
    which the first is the force divided by its `rms`. A load of unknown place has further pairs after those.
    """

    transition: Array
    noise: Array
    """Covariance of `w`: the model error and the forces' priors."""
    start: Array
    """Covariance of a structure that its forces have been shaking for a long time."""
    observation: Array
    outputs: Array
    """Rows that give the forces in N, then the virtual channels in their units."""
    sensor_factors: Array
    """`y = (recorded - sensor_offsets) * sensor_factors`."""
    sensor_offsets: Array
    structure_states: int
    """The number of states before the forces'. It includes any lines of the forces and biases of the sensors."""
    state_sizes: Array
    """Each of the structure's states is that of the `DiscreteModel` divided by this."""
    rule: GainRule | None = None
    bias_states: range = range(0)
    """The states that are sensors' biases; each has unit variance at the start."""
    coasting: Array | None = None
    """(first states, motions): how far a free structure may have moved as a whole, and how fast it may be moving."""

    @cached_property
    def moving_start(self) -> Array:
        """`start`, plus any rigid-body motion: a free structure needs no load to keep moving."""
        if self.coasting is None:
            return self.start
        motions = np.pad(self.coasting, ((0, len(self.start) - len(self.coasting)), (0, 0)))
        return self.start + motions @ motions.T

    @property
    def force_states(self) -> slice:
        return slice(self.structure_states, None, 2)

    @cached_property
    def settled(self) -> Array:
        """The predicted covariance that Kalman's filter tends to with every sensor present."""
        return steady_covariance(self.transition, self.observation, self.noise)

    @property
    def expected_readings(self) -> Array:
        """(sensors,): the rms that each should read under the priors, divided by its noise."""
        return np.sqrt(np.abs(np.sum(self.observation @ self.start * self.observation, axis=1)))


def require_levels(rig: Rig) -> None:
    """Refuse a rig that does not say how large its forces and its noise are."""
    remedy = "give it, or fit it to a recording with `edgeforce tune RIG RECORDING -o NEW_RIG`"
    for force in rig.forces:
        if not force.has_prior:
            key = (
                f"rms (its expected size, {force.unit})"
                if force.rms is None
                else "bandwidth (its expected content, Hz)"
            )
            raise InputError(f"[[force]] {force.name!r} has no {key}; {remedy}")
    for sensor in rig.sensors:
        if sensor.noise is None:
            raise InputError(f"[[sensor]] {sensor.name!r} has no noise (its standard deviation); {remedy}")


def linear_problem(rig: Rig, model: DiscreteModel | None = None) -> Problem:
    """Join the structure to its forces' priors. `model` saves building the rig's discrete model."""
    require_levels(rig)
    model = model or discrete_model(rig)
    interval, sensors, states = 1 / rig.sample_rate, len(rig.sensors), len(model.a)
    inputs = [rig.forces[owner] for owner in model.input_owners]
    to_force = np.kron(np.diag([force.rms or 0.0 for force in inputs]), [1.0, 0.0])
    intensity = disturbance_intensity(model, rig.forces, rig.estimator.model_error, interval)
    if model.links:
        intensity[-model.links :] = np.square(rig.estimator.link_error or 0.0)
    model_noise = model.disturbance * intensity @ model.disturbance.T

    def joined(priors: list[Prior]) -> tuple[Array, Array]:
        transition = scipy.linalg.block_diag(model.a, *(prior.transition for prior in priors))
        transition[:states, states:] = model.b @ to_force
        return transition, scipy.linalg.block_diag(model_noise, *(prior.noise for prior in priors))

    # The covariance of the state after the forces have acted for a long time.
    bounded = [force_prior(force, interval, bounded=True) for force in inputs]
    at_rest = scipy.linalg.block_diag(np.zeros((states, states)), *(prior.start for prior in bounded))
    slowest = max(model.disturbance_omega.min(), model.lowest_elastic, _SLOWEST_MODE / interval)
    steps = _SHAKEN_PERIODS * 2 * np.pi / (slowest * interval)
    start = open_loop_covariance(*joined(bounded), at_rest, steps=steps)
    transition, noise = joined([force_prior(force, interval) for force in inputs])

    responses = np.hstack([model.c, model.d @ to_force])
    expected = np.sqrt(np.abs(np.sum(responses @ start * responses, axis=1)))
    sensor_noise = _sensor_noise(rig, expected[:sensors])
    virtual_units = np.array([virtual.to_si for virtual in rig.virtuals]).reshape(-1, 1)
    outputs = np.vstack(
        [np.pad(to_force[: len(rig.forces)], ((0, 0), (states, 0))), responses[sensors:] / virtual_units]
    )

    # Scale each pair of states by the larger of its two standard deviations.
    size = np.sqrt(np.abs(np.diag(start)))
    size = np.repeat(np.maximum(size[0::2], size[1::2]), 2)
    size[:states] = np.maximum(size[:states], _SMALLEST_STATE * size[:states].max() + 1e-100)
    observation = responses[:sensors] * size / sensor_noise[:, None]
    return Problem(
        transition=transition * size / size[:, None],
        noise=noise / np.outer(size, size),
        start=start / np.outer(size, size),
        observation=observation,
        outputs=outputs * size,
        sensor_factors=np.array([sensor.recorded_to_si for sensor in rig.sensors]) / sensor_noise,
        sensor_offsets=np.array([sensor.offset for sensor in rig.sensors]),
        structure_states=states,
        state_sizes=size[:states],
        coasting=_coasting(model, size, observation),
    )


def _coasting(model: DiscreteModel, size: Array, observation: Array) -> Array | None:
    """`Problem.coasting`. Each motion is as large as the precision of the arithmetic allows."""
    if model.coasting is None or not model.coasting.size:
        return None
    states = len(model.coasting)
    motions = model.coasting / size[:states, None]
    return motions * _COASTING_IN_NOISES / np.linalg.norm(observation[:, :states] @ motions, axis=0)


def with_further_states(problem: Problem, count: int) -> Problem:
    """`problem` with `count` states of zeros after the structure's. They count among `structure_states`."""
    at = [problem.structure_states] * count

    def square(matrix: Array) -> Array:
        return np.insert(np.insert(matrix, at, 0.0, axis=0), at, 0.0, axis=1)

    return replace(
        problem,
        transition=square(problem.transition),
        noise=square(problem.noise),
        start=square(problem.start),
        observation=np.insert(problem.observation, at, 0.0, axis=1),
        outputs=np.insert(problem.outputs, at, 0.0, axis=1),
        structure_states=problem.structure_states + count,
        state_sizes=np.pad(problem.state_sizes, (0, count), constant_values=1.0),
    )


def first_covariance(rig: Rig, problem: Problem) -> Array:
    """Of the state before the first sample. A structure at rest is known as well as a settled filter knows it."""
    if rig.estimator.start != "rest":
        return problem.moving_start
    return covariance_at_rest(problem) if drifts(problem, problem.settled) else problem.settled


def covariance_at_rest(problem: Problem) -> Array:
    """Of a structure that is known to be still, whose forces are about to act."""
    start = problem.start.copy()
    start[: problem.structure_states] = start[:, : problem.structure_states] = 0.0
    return start


def drifts(problem: Problem, long_run: Array) -> bool:
    """Whether a force's error in this covariance is far beyond its `rms`: the filter then never settles."""
    variances = np.diag(long_run)[problem.force_states]
    # A variance that has grown until rounding dominates may be negative or NaN.
    return not np.all((variances > 0) & (variances < _DRIFTING_VARIANCE))


def disturbance_intensity(
    model: DiscreteModel, forces: Sequence[Force], model_error: float, interval: float
) -> Array:
    """The variance of each of the model's disturbances."""
    density = np.array([spectral_density(force, model.disturbance_omega, interval) for force in forces]).T
    return model_error**2 * np.sum(model.disturbance_reach * density[:, model.input_owners], axis=1)


def _sensor_noise(rig: Rig, expected_signal: Array) -> Array:
    """Each sensor's noise in SI units, combined with a floor for model error.

    The floor follows the loudest sensor of the same kind: a gauge with a tiny signal, near a free end say,
    is not trusted beyond what the model can deliver.
    """
    floor = noise_floor(rig) * loudest_of_kind(rig, expected_signal)
    stated = np.array([(sensor.noise or 0.0) * sensor.to_si for sensor in rig.sensors])
    return np.maximum(np.hypot(stated, floor), expected_signal / _LARGEST_SIGNAL_TO_NOISE)


def largest_learnt_model_error(rig: Rig) -> float:
    """The limit on a `model_error` that is fitted to data.

    Without a limit, a fit can explain all the motion by model error, and none by the forces. The limit is much lower
    without a redundant sensor, or where a load may act anywhere: model error then looks exactly like a force.
    """
    has_redundant_sensor = len(rig.sensors) > len(rig.forces) and all(f.is_located for f in rig.forces)
    return _LARGEST_MODEL_ERROR if has_redundant_sensor else _LARGEST_UNCHECKED_MODEL_ERROR


def noise_floor(rig: Rig) -> float:
    """The least noise of a sensor, as a fraction of the largest signal among the sensors of its kind."""
    floor = rig.estimator.noise_floor
    return _FLOOR_PER_MODEL_ERROR * min(rig.estimator.model_error, 1.0) if floor is None else floor


def loudest_of_kind(rig: Rig, signals: Array) -> Array:
    """For each sensor, the largest of `signals` among the sensors of its kind."""
    kinds = np.array([sensor.kind for sensor in rig.sensors])
    return np.array([signals[kinds == kind].max() for kind in kinds])


def expected_signals(rig: Rig, problem: Problem) -> Array:
    """The rms, in SI units, that each sensor should read under the priors."""
    return (
        problem.expected_readings / problem.sensor_factors * [sensor.recorded_to_si for sensor in rig.sensors]
    )
