"""Simulated thermometers, and what their temperature adds to the sensors' readings."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import REFERENCE_CELSIUS
from edgeforce.rig.schema import Rig


class Heating:
    def __init__(self, rig: Rig) -> None:
        names = rig.thermometer_names
        courses = [rig.thermometer(name).simulation for name in names]
        self._mean, self._swing, self._period = (
            np.array([[each.mean, each.swing, each.period] for each in courses]).reshape(-1, 3).T
        )
        self._per_kelvin = np.zeros((len(names), len(rig.sensors) + len(rig.forces)))
        for column, sensor in enumerate(rig.sensors):
            if sensor.temperature:
                self._per_kelvin[names.index(sensor.temperature), column] = (
                    sensor.per_kelvin or 0.0
                ) / sensor.scale

    def applied(self, times: Array, rows: Array) -> Array:
        """From `(n, sensors + forces)` at `times` in seconds to `(n, sensors + forces + thermometers)`."""
        if not self._mean.size:
            return rows
        celsius = self._mean + self._swing * np.sin(2 * np.pi * times[:, None] / self._period)
        return np.hstack([rows + (celsius - REFERENCE_CELSIUS) @ self._per_kelvin, celsius])
