"""Lets a filter find each accelerometer's bias, and what it can of the gauges' drift.

No structure accelerates for ever, so a steady reading is the sensor's own. A filter that cannot say so explains
it by a growing force: a bias no larger than the noise can treble the estimate.
Nor do two parts of a structure move apart for ever, so a steady difference between two speeds is the sensors' own too.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from edgeforce.estimators.problem import Problem, with_further_states
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Sensor
from edgeforce.rig.imported import Measured
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.rings import rings_of

_FIRST_DOUBT = 0.1  # of the expected signal
_FIRST_DRIFT = 10.0  # hours' worth, that may have come before the start
_SPEED_MISMATCH = 0.01  # of a steady speed: two analogue sensors' factors differ by about this
_STEADY_ERROR = 0.1  # noises
_FOLLOWING_SAMPLES = 500  # how long a change of the bias takes to follow
_RING_AT_FIRST = 500e-6  # a ring's common strain: a dead weight, or 40 K on steel
_RING_IN_A_MINUTE = 12e-6  # its change: 1 K, as when the sun comes out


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
        if KINDS[sensor.kind].zero_wanders
        and (sensor.drift or (source and source.is_hardware if wanted is None else wanted))
    ]


def _differences_of_speed(rig: Rig, problem: Problem) -> tuple[Array, float]:
    """`(sensors, patterns)`, in noises: the steady speeds that no rigid-body motion gives; and their size."""
    speeds = np.flatnonzero([rig.sees_steady_speed(sensor) for sensor in rig.sensors])
    if problem.coasting is None or not len(speeds) or rig.estimator.find_zeros is False:
        return np.zeros((len(problem.observation), 0)), 1.0
    rigid = problem.observation[speeds, : len(problem.coasting)] @ problem.coasting
    patterns = np.eye(len(problem.observation))[:, speeds] @ scipy.linalg.null_space(rigid.T, 1e-6)
    return patterns, max(1.0, _SPEED_MISMATCH * float(np.abs(rigid).max()))


def _common_strains(rig: Rig, problem: Problem) -> Array:
    """`(sensors, rings)`, in noises: a unit strain of each whole ring."""
    rings, count = rings_of(rig)[0], len(rig.sensors)
    per_unit = problem.sensor_factors[:count] / [sensor.recorded_to_si for sensor in rig.sensors]
    return np.pad(rings * per_unit[:, None], ((0, len(problem.observation) - count), (0, 0)))


def with_bias_states(rig: Rig, problem: Problem) -> Problem:
    """`problem` with a wandering state for each such accelerometer, difference of speed and ring's common strain, and
    for each pattern of the gauges' drift that no load could give. They follow the structure's own states."""
    sensors, patterns = sensors_with_unknown_bias(rig), drift_of(rig, problem)[0]
    return _with_states(rig, problem, sensors, patterns)


def with_speed_states(rig: Rig, problem: Problem) -> Problem:
    """With only those for the differences of speed and the rings, which every method needs."""
    return _with_states(rig, problem, [], np.zeros((len(problem.observation), 0)))


def _with_states(rig: Rig, problem: Problem, sensors: list[int], patterns: Array) -> Problem:
    differences, mismatch = _differences_of_speed(rig, problem)
    biases = np.hstack([np.eye(len(differences))[:, sensors], differences])
    rings = _common_strains(rig, problem)
    count = biases.shape[1] + patterns.shape[1] + rings.shape[1]
    if not count:
        return problem
    added, first = count + count % 2, problem.structure_states  # states come in pairs
    doubt = np.maximum(1.0, _FIRST_DOUBT * problem.expected_readings[sensors])
    doubt = np.append(doubt, [mismatch] * differences.shape[1])
    seen = np.zeros((len(problem.observation), added))
    seen[:, :count] = np.hstack([biases * doubt, _FIRST_DRIFT * patterns, _RING_AT_FIRST * rings])
    steps = np.append(
        (doubt * _FOLLOWING_SAMPLES) ** -2.0,
        [1 / (_FIRST_DRIFT**2 * 3600 * rig.sample_rate)] * patterns.shape[1]
        + [(_RING_IN_A_MINUTE / _RING_AT_FIRST) ** 2 / (60 * rig.sample_rate)] * rings.shape[1],
    )
    problem, own = with_further_states(problem, added), range(first, first + count)
    problem.transition[own, own] = problem.start[own, own] = 1.0
    problem.noise[own, own], problem.observation[:, first : first + added] = steps, seen
    return replace(problem, bias_states=own)


def drift_of(rig: Rig, problem: Problem) -> tuple[Array, Array]:
    """Splits an hour's drift of the sensors that see a steady load. Returns `(sensors, patterns)` in their noises, of
    what no steady load could give; and the standard deviation that the rest gives each output."""
    drift = np.zeros(len(problem.observation))
    drift[: len(rig.sensors)] = [(s.drift or 0.0) / abs(s.scale) * is_static(rig, s) for s in rig.sensors]
    if not drift.any():
        return np.zeros((len(drift), 0)), np.zeros(len(problem.outputs))
    drift *= np.abs(problem.sensor_factors)
    sensed, outputs = steady_response(rig, problem)
    # A gauge that does not drift holds the load, as far as its own error allows.
    weight = 1 / np.hypot(drift, _STEADY_ERROR)
    to_load = np.linalg.pinv(sensed * weight[:, None], 1e-3) * weight
    directions, sizes, _ = np.linalg.svd((np.eye(len(drift)) - sensed @ to_load) * drift)
    matters = sizes > 1e-3 * drift.max()
    return directions[:, matters] * sizes[matters], np.linalg.norm(outputs @ to_load * drift, axis=1)


def steady_response(rig: Rig, problem: Problem) -> tuple[Array, Array]:
    """Of the sensors and of the outputs, to a steady load of each input's `rms`."""
    own, inputs = slice(problem.structure_states), problem.force_states
    rows = np.vstack([problem.observation, problem.outputs])
    held = np.linalg.lstsq(np.eye(own.stop) - problem.transition[own, own], problem.transition[own, inputs])[
        0
    ]
    sensed, outputs = np.split(rows[:, own] @ held + rows[:, inputs], [len(problem.observation)])
    sensed[: len(rig.sensors)][[not is_static(rig, sensor) for sensor in rig.sensors]] = 0.0
    return sensed, outputs


def is_static(rig: Rig, sensor: Sensor) -> bool:
    """Whether it sees a steady load."""
    return rig.sees_steady_load(sensor)
