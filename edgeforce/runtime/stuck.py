"""Finds sensors whose value has stopped changing: a live sensor always shows its noise."""

import numpy as np

from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.rig.schema import Rig

_STUCK = int(Status.STUCK)


@lean_kernel
def _scan(readings: Array, rows: Array, last: Array, still_for: Array, limit: int) -> None:
    flags = rows[rows.shape[0] - readings.shape[0] :, -1]
    for row in range(readings.shape[0]):
        stuck = working = 0
        for sensor in range(readings.shape[1]):
            value = readings[row, sensor]
            # Resampling leaves rounding errors on a constant.
            same = abs(value - last[sensor]) <= 1e-13 * abs(value)
            still_for[sensor] = still_for[sensor] + 1 if same else 0
            last[sensor] = value
            stuck += still_for[sensor] >= limit
            working += still_for[sensor] < limit and value == value
        if stuck:
            flags[row] = int(flags[row]) | _STUCK
            for sensor in range(readings.shape[1] if working else 0):
                if still_for[sensor] >= limit:
                    readings[row, sensor] = np.nan


class StuckSensors:
    """A sensor is stuck after half a second, and at least 100 samples, of one value."""

    def __init__(self, rig: Rig) -> None:
        self._limit = max(100, round(0.5 * rig.sample_rate))
        self._last = np.full(len(rig.sensors), np.nan)
        self._still_for = np.zeros(len(rig.sensors))

    @property
    def stuck(self) -> list[bool]:
        return (self._still_for >= self._limit).tolist()

    def leave_out(self, readings: Array, rows: Array) -> None:
        """Make a stuck sensor's readings NaN if another still works, and flag them in the last of `rows`."""
        _scan(readings, rows, self._last, self._still_for, self._limit)
