"""Adds a force's `lines` to its prior: a machine's tones, which the filter can then follow through noise and lag.

Each line is an oscillator `l` of unit variance that white noise drives. With the smooth prior `b` for the rest,

    force / rms = b + sum of sqrt(share) l

The force's own state stays that total, so the structure's equations do not change.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from edgeforce.estimators.problem import Problem, with_further_states
from edgeforce.numerics.riccati import open_loop_covariance
from edgeforce.rig.schema import Rig

_LONG_RUN = 2.0**20  # samples


def with_line_states(rig: Rig, problem: Problem) -> Problem:
    lines = [(index, line) for index, force in enumerate(rig.forces) for line in force.lines or ()]
    if not lines:
        return problem
    first, problem = problem.structure_states, with_further_states(problem, 2 * len(lines))
    transition, noise, to_total = problem.transition.copy(), problem.noise.copy(), np.eye(len(problem.noise))
    for index, force in enumerate(rig.forces):
        own = slice(problem.structure_states + 2 * index, problem.structure_states + 2 * index + 2)
        noise[own, own] *= 1 - sum(line.share for line in force.lines or ())
    for number, (index, line) in enumerate(lines):
        own, turn = (
            slice(first + 2 * number, first + 2 * number + 2),
            2 * np.pi * line.frequency / rig.sample_rate,
        )
        step = scipy.linalg.expm(turn * np.array([[0.0, 1.0], [-1.0, -2 * line.width]]))
        transition[own, own], noise[own, own] = step, np.eye(2) - step @ step.T
        to_total[problem.structure_states + 2 * index, own.start] = line.share**0.5
    loads, to_parts = slice(first, None), np.linalg.inv(to_total)
    transition[loads] = (to_total @ transition @ to_parts)[loads]
    noise = to_total @ noise @ to_total.T
    return replace(
        problem,
        transition=transition,
        noise=noise,
        start=open_loop_covariance(transition, noise, 0 * noise, _LONG_RUN),
    )
