"""Adds a force's `lines` to its prior: a machine's tones, which the filter then follows with less noise and lag.

Each line is an oscillator `l` of unit variance that white noise drives. With the smooth prior `b` for the rest,

    force / rms = b + sum of sqrt(share) l

The force's state remains that total, so the structure's equations do not change.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from edgeforce.estimators.problem import Problem, with_further_states
from edgeforce.numerics.riccati import open_loop_covariance
from edgeforce.rig.schema import Rig

_LONG_RUN = 2.0**20  # samples over which the stationary covariance builds up: far longer than any line rings


def with_line_states(rig: Rig, problem: Problem) -> Problem:
    """`problem` with two more states for each line."""
    lines = [(index, line) for index, force in enumerate(rig.forces) for line in force.lines or ()]
    if not lines:
        return problem
    first_line = problem.structure_states
    problem = with_further_states(problem, 2 * len(lines))
    first_force = problem.structure_states

    # First in states where the smooth part and the lines are apart, and so independent.
    transition, noise = problem.transition.copy(), problem.noise.copy()
    to_total = np.eye(len(noise))
    for index, force in enumerate(rig.forces):
        pair = slice(first_force + 2 * index, first_force + 2 * index + 2)
        noise[pair, pair] *= 1 - sum(line.share for line in force.lines or ())
    for number, (index, line) in enumerate(lines):
        pair = slice(first_line + 2 * number, first_line + 2 * number + 2)
        radians_per_sample = 2 * np.pi * line.frequency / rig.sample_rate
        step = scipy.linalg.expm(radians_per_sample * np.array([[0.0, 1.0], [-1.0, -2 * line.width]]))
        transition[pair, pair] = step
        noise[pair, pair] = np.eye(2) - step @ step.T  # keeps the covariance at the identity
        to_total[first_force + 2 * index, pair.start] = line.share**0.5

    # Then change to states where each force's state is the total.
    loads = slice(first_line, None)
    transition[loads] = (to_total @ transition @ np.linalg.inv(to_total))[loads]
    noise = to_total @ noise @ to_total.T
    return replace(
        problem,
        transition=transition,
        noise=noise,
        start=open_loop_covariance(transition, noise, 0 * noise, _LONG_RUN),
    )
