"""Lets a filter find each accelerometer's bias.

No structure accelerates for ever, so a steady reading is the sensor's own. A filter that cannot say so explains
it by a growing force: a bias no larger than the noise can treble the estimate.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig

_FIRST_DOUBT = 0.1  # of the expected signal
_FOLLOWING_SAMPLES = 500  # how long a change of the bias takes to follow


def sensors_with_unknown_bias(rig: Rig) -> list[int]:
    """By default the accelerometers on instruments, whose readings nobody has had the chance to correct.

    A measured model has such states already, and a random-walk force leaves nothing to tell a bias by.
    """
    if isinstance(rig.structure, Measured) or any(force.prior == "random-walk" for force in rig.forces):
        return []
    wanted = rig.estimator.find_zeros
    return [
        index
        for index, sensor in enumerate(rig.sensors)
        for source in [rig.source_of(sensor)]
        if sensor.kind == "acceleration" and (source and source.is_hardware if wanted is None else wanted)
    ]


def with_bias_states(rig: Rig, problem: Problem) -> Problem:
    """`problem` with a wandering state for each such accelerometer, after the structure's own."""
    if not (sensors := sensors_with_unknown_bias(rig)):
        return problem
    added, first = len(sensors) + len(sensors) % 2, problem.structure_states  # states come in pairs
    order = np.argsort(np.append(np.arange(len(problem.transition)), [first - 0.5] * added), kind="stable")
    doubt = np.maximum(1.0, _FIRST_DOUBT * problem.expected_readings[sensors])
    seen = np.zeros((len(problem.observation), added))
    seen[sensors, range(len(sensors))] = doubt

    def extended(matrix: Array, diagonal: Array) -> Array:
        corner = np.diag(np.pad(diagonal, (0, added - len(sensors))))
        return np.asarray(scipy.linalg.block_diag(matrix, corner))[np.ix_(order, order)]

    return replace(
        problem,
        transition=extended(problem.transition, np.ones(len(sensors))),
        noise=extended(problem.noise, (doubt * _FOLLOWING_SAMPLES) ** -2.0),
        start=extended(problem.start, np.ones(len(sensors))),
        observation=np.hstack([problem.observation, seen])[:, order],
        outputs=np.pad(problem.outputs, ((0, 0), (0, added)))[:, order],
        structure_states=first + added,
        bias_states=range(first, first + len(sensors)),
        state_sizes=np.pad(problem.state_sizes, (0, added), constant_values=1.0),
    )
