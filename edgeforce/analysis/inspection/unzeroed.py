"""Detects a gauge that clearly has not been zeroed."""

from collections.abc import Iterator

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.problem import expected_signals, linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig

_FEWEST_SAMPLES = 64  # of a gauge, to judge it by
_SIGNIFICANCE = 3.0
"""Standard deviations: a load that keeps to its prior stands beyond them 0.3 % of the time."""
_SHAPE_ERROR = 0.05  # of a nominal model's static strains, with the gauges' own factors
_TEMPERATURE_RANGE = 30.0  # K that a structure may be from the reference temperature


class SteadyReadings:
    """The mean and the variation of each sensor, for telling a gauge that has not been zeroed."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._offsets = np.array([sensor.offset for sensor in rig.sensors])
        self._counts = np.zeros(len(rig.sensors))
        self._sums = np.zeros(len(rig.sensors))
        self._squares = np.zeros(len(rig.sensors))

    def add(self, rows: Array) -> Array:
        """`rows` begin with the sensors, as recorded. They are passed on."""
        # One row for each sensor, because NumPy sums along a long contiguous axis much faster.
        readings = np.subtract(rows[:, : len(self._offsets)].T, self._offsets[:, None], order="C")
        is_present = np.abs(readings) < LARGEST_READING
        readings[~is_present] = 0.0
        self._counts += np.count_nonzero(is_present, axis=1)
        self._sums += readings.sum(axis=1)
        self._squares += np.einsum("ij,ij->i", readings, readings)
        return rows

    def warnings(self) -> Iterator[str]:
        """One, if gauges stand far beyond both their own variation and what the rig's forces would give."""
        rig, counts = self._rig, self._counts
        means = self._sums / np.maximum(counts, 1)
        squares = self._squares / np.maximum(counts, 1)
        variations = np.sqrt(np.maximum(squares - means**2, 0.0))
        suspects = [
            at
            for at, sensor in enumerate(rig.sensors)
            if rig.sees_steady_load(sensor)
            and counts[at] >= _FEWEST_SAMPLES
            and not (sensor.temperature and sensor.per_kelvin is None)
            and abs(means[at]) > _SIGNIFICANCE * variations[at]
        ]
        if suspects and not all(force.has_prior for force in rig.forces) and self._agree_on_a_load(means):
            return
        allowed = self._allowed() if suspects else np.empty(0)
        found = [
            f"{rig.sensors[at].name!r} reads a steady {means[at] * rig.sensors[at].scale:.4g} {rig.sensors[at].unit}"
            for at in suspects
            if abs(means[at] * rig.sensors[at].scale) > allowed[at]
        ]
        if found:
            yield (
                f"gauge {', '.join(found)}, which looks like a large steady load. If there is no such load, "
                "the gauge is not zeroed: remove all load, and run `edgeforce zero`"
            )

    def _agree_on_a_load(self, means: Array) -> bool:
        """Whether redundant gauges all show one steady load. Their offsets would do that only by chance."""
        from edgeforce.analysis.identification.response import response_of  # most runs never need it

        rig, response = self._rig, response_of(self._rig)
        gauges = np.array([rig.sees_steady_load(sensor) for sensor in rig.sensors]) & (self._counts > 0)
        steady = (means * [sensor.recorded_to_si for sensor in rig.sensors])[gauges]
        slowest = np.array([1e-6 * response.omega.min()])
        pattern = response.at(slowest, response.unchanged()).transfer[0].real[gauges]
        loads, _, rank, _ = np.linalg.lstsq(pattern, steady, 1e-3)
        residual = np.linalg.norm(steady - pattern @ loads)
        return bool(rank < len(steady) and residual < _SHAPE_ERROR * np.linalg.norm(steady))

    def _allowed(self) -> Array:
        """The steady response that the rig itself expects, in each sensor's unit. Hits leave none."""
        rig = self._rig
        signals = np.array([sensor.noise or 0.0 for sensor in rig.sensors])
        if all(force.has_prior for force in rig.forces) and any(f.kind != "impact" for f in rig.forces):
            sensors = [each.model_copy(update={"noise": each.noise or 1.0}) for each in rig.sensors]
            problem = linear_problem(rig.model_copy(update={"sensors": sensors}))
            signals += expected_signals(rig, problem) / [sensor.to_si for sensor in rig.sensors]
        heat = np.array([abs(sensor.per_kelvin or 0.0) for sensor in rig.sensors])
        return _SIGNIFICANCE * signals + _TEMPERATURE_RANGE * heat
