"""The square-root filter with a fixed-lag smoother on which "srckf", "srckf-rls" and "ekf" run."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation
from edgeforce.estimators.nonlinear import square_root_kernels as kernels
from edgeforce.estimators.nonlinear.feedback_kernels import FeedbackMap, feedback_map
from edgeforce.estimators.nonlinear.problem import NonlinearProblem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.fields import length_of
from edgeforce.numerics.simd import padded_length, padded_zeros
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce

MAX_STATES = 256  # the time for a sample grows with the cube of their number
_MAX_SMOOTHER_VALUES = 1_000_000  # in the columns of the pending outputs; each sample works through them all


@dataclass(frozen=True)
class Variant:
    """What sets the methods apart. The defaults give the cubature filter."""

    tangents: int = 0
    """The first this many states go through the model by its Jacobian, and the rest by cubature."""
    faded: int = 0
    """The first this many states are found by least squares that keep the fraction `fading` of their memory."""
    fading: float = 1.0
    extra_variance: Array | float = 0.0
    """Of each output's error, beyond what the filter believes."""
    innovation_scale: float = 1.0
    """The factor that brings the mean NIS to 1 for each sensor."""


class SquareRootFilter(Estimator):
    def __init__(
        self, rig: Rig, problem: NonlinearProblem, variant: Variant, restoring: Sequence[RestoringForce] = ()
    ) -> None:
        linear, parameters = problem.linear, len(problem.initial)
        super().__init__(rig, rig.delay_samples, linear.sensor_factors, parameters)
        self._problem, self._restoring = problem, tuple(restoring)  # the kernels hold their laws by address
        outputs, self._states = linear.outputs.shape
        states, forces, pending = self._states, len(rig.forces), (self.delay + 1) * outputs
        require_few_states(rig, problem)
        if pending * (3 * states + self._sensors) > _MAX_SMOOTHER_VALUES:
            raise InputError(
                f"a delay of {self.delay} samples is too much for {states} states and {outputs} outputs; "
                "shorten delay, or use fewer modes or virtual channels"
            )
        self._observe = observation_map(problem)
        self._step, shocks = step_map(problem, forces)
        self._inputs_of_step = inputs = states + shocks.shape[1]
        noise = scipy.linalg.block_diag(
            triangular_factor(
                (linear.noise - shocks @ shocks.T)[: states - parameters, : states - parameters]
            ),
            np.diag(np.sqrt(np.diag(linear.noise)[states - parameters :])),
        )
        self._settings = kernels.Settings(
            sensor_offsets=linear.sensor_offsets.astype(float),
            sensor_factors=linear.sensor_factors.copy(),
            noise=np.ascontiguousarray(noise),
            initial=problem.initial,
            widest=np.diag(linear.start)[states - parameters :].copy(),
            extra_variance=np.zeros(outputs) + variant.extra_variance,
            springs=copy.deepcopy(problem.springs),
            slots=self.delay + 1,
            pending_at=inputs,
            tangents=variant.tangents,
            faded=variant.faded,
            growth=float(variant.fading**-0.5),
            innovation_scale=float(variant.innovation_scale),
        )
        self._stated_noise = noise.copy()
        self._first_factor = triangular_factor(linear.start)
        columns = inputs + pending
        self._state = kernels.State(
            factor=padded_zeros(inputs, columns),
            mean=padded_zeros(1, columns)[0],
            independent_variance=padded_zeros(1, columns)[0],
            totals=np.zeros(length_of(kernels.Totals)),
        )
        self._totals = kernels.totals_at(self._state.totals, 0)
        work = padded_zeros(2 * inputs + max(states, self._sensors), padded_length(self._sensors) + columns)
        innovation, correction, reflector = padded_zeros(3, max(work.shape))
        self._scratch = kernels.Scratch(work, innovation, correction, reflector)
        self._arguments = self._observe, self._step, self._settings, tuple(self._state), tuple(self._scratch)
        self.reset()

    @property
    def log_likelihood(self) -> float:
        """Of the samples since the start, as recorded, without a term that depends only on their number."""
        return self._totals.deviance / -2

    def _start(self) -> None:
        states, inputs = self._states, self._inputs_of_step
        for array in self._state:
            array[...] = 0.0
        self._state.factor[:states, :states] = self._first_factor
        self._widen_priors(1.0)
        for changing, first in zip(self._settings.springs, self._problem.springs, strict=True):
            changing[...] = first
        # The first `delay` rows lie before the start, and have the prior variance.
        unseen = np.sum((self._problem.linear.outputs @ self._first_factor.T) ** 2, axis=1)
        waiting = self._state.independent_variance[inputs + len(unseen) :]
        waiting[: self.delay * len(unseen)] = np.tile(unseen, self.delay)

    def _widen_priors(self, by: float) -> None:
        """From now on, expect forces this many times their `rms`."""
        shocks = range(self._states, self._inputs_of_step)
        priors = slice(self._problem.linear.structure_states, self._states - len(self._problem.initial))
        self._state.factor[shocks, shocks] = by
        self._settings.noise[priors] = by * self._stated_noise[priors]

    def _advance(self, samples: Array, table: Array) -> int:
        return kernels.run(*self._arguments, self._guard, samples, table)

    def _arrays(self) -> Sequence[Array]:
        springs = self._settings.springs
        return *self._state, self._settings.noise, springs.current, springs.compliance

    def _suspect_innovation(self) -> Innovation:
        linear, sensors = self._problem.linear, self._sensors
        innovation = self._scratch.innovation[:sensors].copy()
        inverse = np.linalg.inv(self._scratch.work[:sensors, :sensors])
        signature = linear.observation[:, linear.force_states] * (innovation != 0)[:, None]
        return Innovation(innovation, self._settings.innovation_scale * inverse @ inverse.T, signature)


def require_few_states(rig: Rig, problem: NonlinearProblem) -> None:
    states = len(problem.pushes)
    if states > MAX_STATES:
        raise InputError(
            f'method "{rig.estimator.method}" would have {states} states, and its limit is {MAX_STATES}; '
            "set modes in [structure] to keep the lowest"
        )


def triangular_factor(covariance: Array) -> Array:
    """Upper triangular `F` with `F' F = covariance`, which may be singular."""
    size = np.sqrt(np.maximum(np.diag(covariance), 1e-30 * np.diag(covariance).max() + 1e-200))
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    return np.linalg.qr(np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T, mode="r") * size


def observation_map(problem: NonlinearProblem) -> FeedbackMap:
    """From the state to the scaled sensors, and then the outputs."""
    linear, (stages, terms, columns) = problem.linear, problem.readings.shape
    states, first_force = len(linear.transition), columns - stages * terms
    results = np.hstack([np.vstack([linear.observation, linear.outputs]), problem.feedthrough])
    readings = problem.readings[:1, :, [*range(states), *range(first_force, first_force + terms)]]
    return feedback_map(results, readings, problem.laws, problem.weights)


def step_map(problem: NonlinearProblem, forces: int) -> tuple[FeedbackMap, Array]:
    """From the state, and then the shocks, to the next state; and the process noise that each shock stands for.

    The next sample's force acts on the terms already, so its unpredicted part cannot simply be added afterwards.
    That part of each force is a shock: a further input of unit variance.
    """
    linear, states = problem.linear, len(problem.pushes)
    if not problem.weights.size:
        no_shocks = np.zeros((states, 0))
        return feedback_map(linear.transition, problem.readings, problem.laws, problem.weights), no_shocks
    to_force = linear.outputs[:forces]
    variance = np.diag(to_force @ linear.noise @ to_force.T)
    shocks = (linear.noise @ to_force.T)[:, variance > 0] / np.sqrt(variance[variance > 0])
    moved = np.hstack([linear.transition, shocks])
    from_state, from_next, from_terms = np.split(problem.readings, [states, states + forces], axis=2)
    from_inputs = from_next @ to_force @ moved
    from_inputs[:, :, :states] += from_state
    readings = np.concatenate([from_inputs, from_terms], axis=2)
    return feedback_map(np.hstack([moved, problem.pushes]), readings, problem.laws, problem.weights), shocks
