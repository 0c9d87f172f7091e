"""The directions of the innovation in which a load shows. No load explains the other directions."""

from typing import NamedTuple

import numpy as np

from edgeforce.estimators.linear.gains import Gains
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import doubled

_DOUBLINGS = 9  # a load's trace in the innovations is followed for 512 samples


class LoadDirections(NamedTuple):
    rows: Array
    """(directions, sensors): each gives a part of the innovation, with unit variance under the priors."""
    leak: float
    """The variance that a load adds in each other direction, divided by what it adds in each of these."""


def load_directions(problem: Problem, gains: Gains, forces: int) -> LoadDirections:
    """At least one for each of the `forces`; a load of unknown place may take more.

    With the closed loop `F = A - K C` and the loads' process noise `Q`, the loads cause the part
    `S_load = C (sum of F^k Q F'^k) C'` of the innovation's covariance `S`. In the directions `S_load v = m S v`, a
    load of `n` times its prior gives the variance `1 + (n^2 - 1) m`. Those of large `m` are returned.
    """
    present = gains.present > 0
    observation = problem.observation * gains.present[:, None]
    loop: Array = problem.transition - gains.predictor @ observation
    of_load = np.arange(len(loop)) >= problem.structure_states
    of_load |= problem.noise[:, of_load].any(axis=1)  # a force's lines lie among the structure's states
    caused: Array = problem.noise * np.outer(of_load, of_load)
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            loop, caused = doubled(loop, caused)
        strengths, axes = np.linalg.eigh(gains.precision)
        whiten = (axes * np.sqrt(strengths.clip(0))).T * gains.present
        seen = whiten @ observation @ caused @ observation.T @ whiten.T
    if not (present.any() and np.isfinite(seen).all() and seen.any()):
        return LoadDirections(np.zeros((0, len(present))), 0.0)
    shares, directions = np.linalg.eigh(seen)
    shares, directions = shares[::-1][: present.sum()].clip(0), directions[:, ::-1]
    inputs = len(problem.transition[problem.force_states])
    count = min(int(np.clip(np.sum(shares > shares[0] / 2), forces, inputs)), len(shares))
    leak = shares[count:].mean() / shares[:count].mean() if count < len(shares) else 0.0
    return LoadDirections(directions[:, :count].T @ whiten, float(leak))
