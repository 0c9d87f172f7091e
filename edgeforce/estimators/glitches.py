"""Telling a sensor's glitch from the start of a real impact.

One sample cannot tell them apart, so both hypotheses are followed for a few samples. After a glitch the
sensors return to the prediction; after an impact they do not. A spike of several samples does not return either,
but the other sensors then fail to move as they would if it were real.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce.estimators.false_alarms import mean_square_limit
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array

TRIAL_SAMPLES = 8
"""For how long both hypotheses are followed: the other sensors answer a real jump within a few samples."""
LONGEST_SPIKE = 100
"""Samples. A sensor that stays away for longer has stepped or failed, which is for the fault detector to judge."""
LONGEST_BURST = 0.1
"""Seconds, of a spike on all sensors. A longer one may be a vehicle, met in mid-span where a record is spliced."""
_JUMP_VARIANCES = np.logspace(0, 16, 33)  # that are tried, relative to the innovation's own


@dataclass(frozen=True)
class Innovation:
    """A suspect sample, in any consistent scaling of the sensors."""

    innovation: Array
    """(sensors,); zero where missing."""
    precision: Array
    """(sensors, sensors): the inverse of the innovation's covariance."""
    force_signature: Array
    """(sensors, forces): how a jump of each force shows in the same sample."""

    @property
    def nis(self) -> float:
        return float(self.innovation @ self.precision @ self.innovation)

    def suspects(self, threshold: float) -> list[int]:
        """The fewest sensors without which the NIS is below `threshold`."""
        suspects: list[int] = []
        rest = self.innovation
        while len(suspects) < len(rest) and not (suspects and rest @ self.precision @ rest <= threshold):
            blame = (self.precision @ rest) ** 2 / np.maximum(np.diag(self.precision), 1e-300)
            blame[suspects] = -1.0
            suspects.append(int(np.argmax(blame)))
            rest = self.innovation - self.explained_by_sensors(suspects)
        return suspects

    def explained_by_sensors(self, sensors: list[int]) -> Array:
        """(sensors,): how far these are from what the others predict."""
        return self._explained_by(np.eye(len(self.innovation))[:, sensors])

    def without(self, sensors: list[int]) -> float:
        """The NIS of the other sensors."""
        rest = self.innovation - self.explained_by_sensors(sensors)
        return float(rest @ self.precision @ rest)

    def could_be_force(self, threshold: float, suspects: list[int]) -> bool:
        """Whether a jump of the forces fits, and is not far less likely than a glitch of the `suspects`.

        A load of unknown place fits any sample. But it would have to be a strange one to move one gauge alone.
        """
        rest = self.innovation - self._explained_by(self.force_signature)
        if not rest @ self.precision @ rest <= threshold:
            return False
        as_glitch = self._deviance(np.eye(len(rest))[:, suspects])
        return self._deviance(self.force_signature) - as_glitch <= mean_square_limit(1)

    def is_no_force(self, threshold: float, suspects: list[int]) -> bool:
        """Whether a force would show at once, as it does in an accelerometer, and this is not how."""
        visibility = np.sum(self.force_signature * (self.precision @ self.force_signature), axis=0)
        return bool(visibility.min() > threshold) and not self.could_be_force(threshold, suspects)

    def _deviance(self, directions: Array) -> float:
        """Twice the negative log-likelihood, if the covariance is `S + v D D'` with the likeliest variance `v`.

        With `D' S^-1 D = U diag(s) U'` and `g = U' D' S^-1 e`, that is, up to a constant,

            nis + min over v of sum(log(1 + v s) - v g^2 / (1 + v s))
        """
        strengths, axes = np.linalg.eigh(directions.T @ self.precision @ directions)
        gradients = axes.T @ directions.T @ self.precision @ self.innovation
        variances = _JUMP_VARIANCES[:, None] / (strengths.max() + 1e-300)
        growth = 1 + variances * strengths.clip(0)
        return self.nis + float(np.min(np.sum(np.log(growth) - variances * gradients**2 / growth, axis=1)))

    def _explained_by(self, directions: Array) -> Array:
        weighted = directions.T @ self.precision
        normal, gradient = weighted @ directions, weighted @ self.innovation
        if not np.isfinite(normal).all():  # the filter is diverging
            return np.full_like(self.innovation, np.nan)
        return directions @ np.linalg.lstsq(normal, gradient)[0]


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
class GlitchTrial:
    """The filter's saved state under each hypothesis, and how surprising each has found the samples since."""

    as_real: Any
    as_glitch: Any
    suspects: list[int]
    """The sensors that have glitched, if it is a glitch."""
    threshold: float
    """Of the NIS, before the jump."""
    present: int
    began_as_no_force: bool
    """The first sample was not what a jump of the forces would give."""
    jump: float
    """The largest NIS so far."""
    samples: int = 0
    real_cost: float = 0.0
    """The sum of the NIS for each sensor, if the jump was real."""
    glitch_cost: float = 0.0
    is_spike: bool = False
    """The suspects stay away, and the others have shown that no load is the cause."""
    longest: int = LONGEST_SPIKE
    """Samples for which they may be set aside."""

    def weigh_others(self, real_nis: float, glitch_nis: float) -> None:
        """Weigh a sample in which only the suspects are off, by the NIS of the others under each hypothesis."""
        self.real_cost += max(np.nan_to_num(real_nis, nan=np.inf), 0.0) / self.present
        self.glitch_cost += glitch_nis / self.present
        self.is_spike = bool((self.real_cost - self.glitch_cost) * self.present > self.threshold)

    def is_real(self, real_level: float, glitch_level: float) -> bool:
        """Weigh any other sample, by its innovation per sensor under each hypothesis."""
        if np.isnan(glitch_level):
            return False
        self.real_cost += np.nan_to_num(real_level, nan=np.inf)
        self.glitch_cost += glitch_level
        return glitch_level > self.threshold / self.present or self.real_cost < self.glitch_cost
