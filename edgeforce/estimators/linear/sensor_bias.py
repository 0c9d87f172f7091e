"""Lets a filter find each accelerometer's bias, and what it can of the gauges' drift.

No structure accelerates for ever, so a steady acceleration is an error of the sensor. A filter without a state for it
explains it by a growing force: a bias no larger than the noise can make the estimate three times too large.
Two parts of a structure cannot move apart for ever either, so a steady difference of two speeds is also an error.

Each such error is a random walk `b`, scaled to unit variance at the start:

    b[k+1] = b[k] + w[k]
    y[k]   = ... + pattern b[k]        the pattern says how much of it each sensor reads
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

_BIAS_PRIOR = 0.1  # standard deviation of a bias at the start, as a fraction of the expected signal
_FIRST_DRIFT = 10.0  # times an hour's drift: what may have built up before the start
_SPEED_MISMATCH = 0.01  # fraction of a steady speed: two analogue sensors' factors differ by about this
_STEADY_ERROR = 0.1  # times its noise: the steady error of a gauge that does not drift
_FOLLOWING_SAMPLES = 500  # the time constant with which the filter follows a change of a bias
_RING_AT_FIRST = 500e-6  # a ring's common strain: a dead weight, or 40 K on steel
_RING_IN_A_MINUTE = 12e-6  # its change: 1 K, as when the sun comes out
_NEGLIGIBLE = 1e-3  # times the largest: a weaker pattern of load or of drift is left out


def sensors_with_unknown_bias(rig: Rig) -> list[int]:
    """By default the accelerometers on instruments, since nobody has corrected their readings.

    A measured model has such states already, and a random-walk force cannot be told from a bias.
    """
    if isinstance(rig.structure, Measured) or any(force.prior == "random-walk" for force in rig.forces):
        return []
    unknown = []
    for index, sensor in enumerate(rig.sensors):
        is_wanted = rig.estimator.find_zeros
        if is_wanted is None:
            source = rig.source_of(sensor)
            is_wanted = bool(source and source.is_hardware)
        if KINDS[sensor.kind].zero_wanders and (sensor.drift or is_wanted):
            unknown.append(index)
    return unknown


def _differences_of_speed(rig: Rig, problem: Problem) -> tuple[Array, float]:
    """`(sensors, patterns)`, divided by the noise: steady speeds that no rigid-body motion gives; and their size."""
    speeds = np.flatnonzero([rig.sees_steady_speed(sensor) for sensor in rig.sensors])
    if problem.coasting is None or not len(speeds) or rig.estimator.find_zeros is False:
        return np.zeros((len(problem.observation), 0)), 1.0
    rigid = problem.observation[speeds, : len(problem.coasting)] @ problem.coasting
    patterns = np.eye(len(problem.observation))[:, speeds] @ scipy.linalg.null_space(rigid.T, 1e-6)
    return patterns, max(1.0, _SPEED_MISMATCH * float(np.abs(rigid).max()))


def _common_strains(rig: Rig, problem: Problem) -> Array:
    """`(sensors, rings)`, divided by the noise: a unit strain of each whole ring."""
    rings, count = rings_of(rig)[0], len(rig.sensors)
    per_unit = problem.sensor_factors[:count] / [sensor.recorded_to_si for sensor in rig.sensors]
    return np.pad(rings * per_unit[:, None], ((0, len(problem.observation) - count), (0, 0)))


def with_bias_states(rig: Rig, problem: Problem) -> Problem:
    """`problem` with a random-walk state, after the structure's, for each of these:

    - an accelerometer with an unknown bias;
    - a steady difference between speeds;
    - a pattern of the gauges' drift that no load could give;
    - the common strain of a ring of gauges.
    """
    sensors, patterns = sensors_with_unknown_bias(rig), drift_of(rig, problem)[0]
    return _with_states(rig, problem, sensors, patterns)


def with_speed_states(rig: Rig, problem: Problem) -> Problem:
    """As `with_bias_states`, but only for the differences of speed and the rings, which every method needs."""
    return _with_states(rig, problem, [], np.zeros((len(problem.observation), 0)))


def _with_states(rig: Rig, problem: Problem, sensors: list[int], patterns: Array) -> Problem:
    differences, mismatch = _differences_of_speed(rig, problem)
    biases = np.hstack([np.eye(len(differences))[:, sensors], differences])
    rings = _common_strains(rig, problem)
    count = biases.shape[1] + patterns.shape[1] + rings.shape[1]
    if not count:
        return problem
    added, first = count + count % 2, problem.structure_states  # states come in pairs
    bias_std = np.maximum(1.0, _BIAS_PRIOR * problem.expected_readings[sensors])
    bias_std = np.append(bias_std, [mismatch] * differences.shape[1])
    seen = np.zeros((len(problem.observation), added))
    seen[:, :count] = np.hstack([biases * bias_std, _FIRST_DRIFT * patterns, _RING_AT_FIRST * rings])
    # The variance of each state's step in one sample.
    bias_steps = (bias_std * _FOLLOWING_SAMPLES) ** -2.0
    drift_step = 1 / (_FIRST_DRIFT**2 * 3600 * rig.sample_rate)
    ring_step = (_RING_IN_A_MINUTE / _RING_AT_FIRST) ** 2 / (60 * rig.sample_rate)
    steps = np.append(bias_steps, [drift_step] * patterns.shape[1] + [ring_step] * rings.shape[1])

    problem, states = with_further_states(problem, added), range(first, first + count)
    problem.transition[states, states] = problem.start[states, states] = 1.0
    problem.noise[states, states] = steps
    problem.observation[:, first : first + added] = seen
    return replace(problem, bias_states=states)


def drift_of(rig: Rig, problem: Problem) -> tuple[Array, Array]:
    """Splits an hour's drift of the sensors that see a steady load into two parts.

    Returns the `(sensors, patterns)` that no steady load could give, divided by the noise; the filter can find those.
    The rest looks like a load. For that it returns the standard deviation of the error in each output.
    """
    drift = np.zeros(len(problem.observation))
    drift[: len(rig.sensors)] = [(s.drift or 0.0) / abs(s.scale) * is_static(rig, s) for s in rig.sensors]
    if not drift.any():
        return np.zeros((len(drift), 0)), np.zeros(len(problem.outputs))
    drift *= np.abs(problem.sensor_factors)
    sensed, outputs = steady_response(rig, problem)
    # A gauge that does not drift fixes the load, to within its steady error.
    weight = 1 / np.hypot(drift, _STEADY_ERROR)
    to_load = np.linalg.pinv(sensed * weight[:, None], _NEGLIGIBLE) * weight
    directions, sizes, _ = np.linalg.svd((np.eye(len(drift)) - sensed @ to_load) * drift)
    matters = sizes > _NEGLIGIBLE * drift.max()
    return directions[:, matters] * sizes[matters], np.linalg.norm(outputs @ to_load * drift, axis=1)


def steady_response(rig: Rig, problem: Problem) -> tuple[Array, Array]:
    """Of the sensors and of the outputs, to a steady load of each input's `rms`."""
    structure, inputs = slice(problem.structure_states), problem.force_states
    rows = np.vstack([problem.observation, problem.outputs])
    # The steady state solves x = A x + B f.
    system = np.eye(problem.structure_states) - problem.transition[structure, structure]
    steady = np.linalg.lstsq(system, problem.transition[structure, inputs])[0]
    sensed, outputs = np.split(rows[:, structure] @ steady + rows[:, inputs], [len(problem.observation)])
    sensed[: len(rig.sensors)][[not is_static(rig, sensor) for sensor in rig.sensors]] = 0.0
    return sensed, outputs


def is_static(rig: Rig, sensor: Sensor) -> bool:
    """Whether it sees a steady load."""
    return rig.sees_steady_load(sensor)
