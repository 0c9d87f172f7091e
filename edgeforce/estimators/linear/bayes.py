"""A filter that learns its noise covariances online, after Teymouri, Sedehi, Katafygiotis and Papadimitriou.

As in their paper, the force has a zero-mean prior of unknown variance, which removes drift, and each noise has
a conjugate posterior that the residuals update. Their recursion updates force and state apart, and counts a
residual as if it were the noise itself; it collapses or diverges unless its starting values suit the structure.
Here force and state are updated together, and each variance is scaled by the ratio of the squared smoothed
residuals to what the filter expected of them. That ratio is 1 exactly where the likelihood is greatest.

A "level" is a learnt variance divided by the rig's. There is one for each sensor's noise, then one for the model
error, then one for each force's prior.
"""

import numpy as np

from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation, innovation_of
from edgeforce.estimators.guard_state import settings_of
from edgeforce.estimators.linear.bayes_kernels import (
    SHORTEST_MEMORY,
    VECTORS,
    WINDOW,
    Level,
    Model,
    Progress,
    Residual,
    Scratch,
    State,
    level_at,
    run,
)
from edgeforce.estimators.problem import Problem, first_covariance, largest_learnt_model_error, linear_problem
from edgeforce.numerics import linalg
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.fields import length_of
from edgeforce.numerics.simd import padded, padded_zeros
from edgeforce.rig.schema import Rig

_DEFAULT_MEMORY = 20_000  # samples across which a level is averaged: its scatter is then about 1 %


class LearningKalman(Estimator):
    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        self._problem = problem = problem or linear_problem(rig)
        super().__init__(rig, 0, problem.sensor_factors)
        states, sensors, first = len(problem.transition), self._sensors, problem.structure_states
        levels = sensors + 1 + len(rig.forces)
        memory = rig.estimator.memory * rig.sample_rate if rig.estimator.memory else _DEFAULT_MEMORY
        self._first = first_covariance(rig, problem)
        model = Model(
            transition=linalg.sparse(problem.transition),
            backward=linalg.sparse(problem.transition.T),
            noise=linalg.sparse(problem.noise),
            level_of_state=sensors + np.maximum(0, (np.arange(states) - first) // 2 + 1),
            observation=padded(problem.observation),
            outputs=padded(problem.outputs),
            sensor_offsets=problem.sensor_offsets.astype(float),
            sensor_factors=problem.sensor_factors.copy(),
            memory=max(SHORTEST_MEMORY, memory / WINDOW),
            most_model_error=max(1.0, largest_learnt_model_error(rig) / (rig.estimator.model_error or 1.0))
            ** 2,
        )
        self._state = State(
            mean=padded_zeros(1, states)[0],
            covariance=padded_zeros(states, states),
            levels=np.zeros((levels, length_of(Level))),
            biases=np.zeros(sensors),
            gains=padded_zeros(WINDOW * sensors, states),
            residuals=np.zeros((WINDOW * sensors, length_of(Residual))),
            progress=np.zeros(length_of(Progress)),
        )
        vectors = padded_zeros(VECTORS, max(states, levels))
        scratch = Scratch(padded_zeros(states, states), padded_zeros(states, states), vectors)
        self._arguments = (
            tuple(model),
            tuple(self._state),
            tuple(scratch),
        )  # plain tuples pass to a kernel faster
        self._sample_seen = np.zeros(sensors)
        settings_of(self._new_guard).learns_load = True  # its innovations allow for a large load already
        self.reset()

    @property
    def levels(self) -> Array:
        """Standard deviations as multiples of the rig's: each sensor's noise, the model error, each force."""
        return np.sqrt(self._level_values())

    def _level_values(self) -> Array:
        return np.array([level_at(row, 0).value for row in self._state.levels])

    def _start(self) -> None:
        for array in self._state:
            array[...] = 0.0
        self._state.covariance[:, : len(self._first)] = self._first
        for row in self._state.levels:
            level_at(row, 0).value = 1.0

    def _advance(self, samples: Array, table: Array) -> int:
        done = run(*self._arguments, self._guard, samples, table)
        if done < len(samples):
            self._sample_seen[:] = samples[done]
        return done

    def _arrays(self) -> State:
        return self._state

    def _suspect_innovation(self) -> Innovation:
        states, noise = len(self._first), self._level_values()[: self._sensors]
        state, covariance = self._state.mean[:states], self._state.covariance[:, :states]
        return innovation_of(self._problem, self._sample_seen, state, covariance, noise)
