"""Telling a sensor's glitch from the start of a real impact.

One sample cannot tell them apart, so both readings are followed for a few samples. After a glitch the
sensors return to the prediction; after an impact they do not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array

TRIAL_SAMPLES = 8


@dataclass(frozen=True)
class Innovation:
    """A suspect sample, in any consistent scaling of the sensors."""

    innovation: Array
    """(sensors,); zero where missing."""
    precision: Array
    """(sensors, sensors): the inverse of the innovation's covariance."""
    force_signature: Array
    """(sensors, forces): how a jump of each force shows in the same sample."""

    def glitch(self, threshold: float) -> Array:
        """The innovation to take from the fewest sensors so that the rest is below `threshold`."""
        culprits: list[int] = []
        removed = np.zeros_like(self.innovation)
        while len(culprits) < len(removed):
            rest = self.innovation - removed
            weighted = self.precision @ rest
            if culprits and rest @ weighted <= threshold:
                break
            blame = weighted**2 / np.maximum(np.diag(self.precision), 1e-300)
            blame[culprits] = -1.0
            culprits.append(int(np.argmax(blame)))
            removed = self._explained_by(np.eye(len(removed))[:, culprits])
        return removed

    def could_be_force(self, threshold: float) -> bool:
        rest = self.innovation - self._explained_by(self.force_signature)
        return bool(rest @ self.precision @ rest <= threshold)

    def _explained_by(self, directions: Array) -> Array:
        weighted = directions.T @ self.precision
        return directions @ np.linalg.lstsq(weighted @ directions, weighted @ self.innovation)[0]


def innovation_of(
    problem: Problem, sample: Array, state: Array, covariance: Array, noise: Array | float = 1.0
) -> Innovation:
    """From a recorded sample, and the predicted state and covariance that it surprised."""
    present = np.abs(sample) < LARGEST_READING
    observation = problem.observation * present[:, None]
    reading = np.where(present, sample - problem.sensor_offsets, 0.0) * problem.sensor_factors
    precision = np.linalg.inv(observation @ covariance @ observation.T + noise * np.eye(len(sample)))
    return Innovation(reading - observation @ state, precision, observation[:, problem.force_states])


@dataclass
class Trial:
    """The filter's saved state under each reading, and how surprising each has found the samples since."""

    as_real: Any
    as_glitch: Any
    limit: float
    """An innovation per sensor above this, under the glitch reading, shows that the jump was real."""
    samples: int = 0
    real_cost: float = 0.0
    glitch_cost: float = 0.0

    def is_real(self, real_level: float, glitch_level: float) -> bool:
        """Weigh one more sample, by its innovation per sensor under each reading."""
        self.samples += 1
        if np.isnan(glitch_level):
            return False
        self.real_cost += np.nan_to_num(real_level, nan=np.inf)
        self.glitch_cost += glitch_level
        return glitch_level > self.limit or self.real_cost < self.glitch_cost
