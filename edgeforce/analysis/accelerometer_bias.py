"""Notices an accelerometer with a bias, which a filter that trusts it reads as a growing force."""

import numpy as np

from edgeforce.estimators.linear.sensor_bias import sensors_with_unknown_bias
from edgeforce.estimators.registry import method_of
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig

_SAMPLES = 32_768  # at the start of a record; it limits the memory
_PARTS = 8  # whose means give the standard error
_SHORTEST_PART = 32  # samples; a shorter taper would not keep the vibration out
_SIGNIFICANCE = 6.0  # standard errors; chance gives that once in 2000 records


class AccelerometerBias:
    """Looks at the start of a record."""

    def __init__(self, rig: Rig) -> None:
        found = sensors_with_unknown_bias(rig) if method_of(rig).finds_bias else []
        trusted = not found and not isinstance(rig.structure, Measured)
        self._sensors = {at: s for at, s in enumerate(rig.sensors) if KINDS[s.kind].zero_wanders and trusted}
        self._readings = np.empty((0, len(self._sensors)))

    def add(self, rows: Array) -> None:
        """`rows` begin with the sensors, as recorded."""
        room = _SAMPLES - len(self._readings)
        if room:
            self._readings = np.vstack([self._readings, rows[:room, list(self._sensors)]])

    def offsets(self) -> dict[str, float]:
        """For each accelerometer whose mean is clearly not its `offset`, that mean."""
        length, found = len(self._readings) // _PARTS, {}
        for sensor, column in zip(self._sensors.values(), self._readings.T, strict=True):
            if length >= _SHORTEST_PART:
                # The taper keeps the vibration, which may be a thousand times larger, out of the means.
                taper = np.blackman(length)
                means = column[: length * _PARTS].reshape(_PARTS, length) @ taper / taper.sum()
                standard_error = max(
                    means.std(ddof=1) / _PARTS**0.5, 0.01 * (sensor.noise or 0.0) / abs(sensor.scale)
                )
                if abs(means.mean() - sensor.offset) > _SIGNIFICANCE * standard_error:
                    found[sensor.name] = float(means.mean())
        return found
