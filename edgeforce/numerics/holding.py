"""A thermometer's readings, each held until the next."""

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

PLAUSIBLE_CELSIUS = (-120.0, 1000.0)
"""Beyond them lie an open thermocouple, and loggers' marks for no reading, such as -127 and -9999."""
_LEAST_PATIENCE, _MOST_PATIENCE = 60.0, 6 * 3600.0
_INTERVALS = 3
_FIRST_INTERVAL = 1200.0


def plausible(celsius: Array) -> NDArray[np.bool_]:
    return (celsius > PLAUSIBLE_CELSIUS[0]) & (celsius < PLAUSIBLE_CELSIUS[1])


def patience(interval: Array | float | None) -> Array:
    """Seconds for which a reading stands, given the `interval` since the one before; None for the first."""
    interval = _FIRST_INTERVAL if interval is None else interval
    return np.clip(_INTERVALS * interval, _LEAST_PATIENCE, _MOST_PATIENCE)


class HeldReadings:
    """Times are seconds, and rise from call to call. Only the readings that are still to be asked for are kept."""

    def __init__(self, as_logged: bool = False) -> None:
        """With `as_logged` the values have been held before, and a NaN among them is kept."""
        self._as_logged = as_logged
        self._readings = np.array([[-np.inf], [np.nan], [-np.inf]])  # time, value, expiry

    def add(self, times: Array, celsius: Array) -> None:
        """A value that is NaN, or not plausible, is no reading."""
        good = plausible(celsius) | self._as_logged
        times = times[good]
        stands = patience(np.diff(times, prepend=self._readings[0, -1]))
        if self._readings[0, -1] == -np.inf:
            stands[:1] = patience(None)
        self._readings = np.hstack([self._readings, [times, celsius[good], times + stands]])

    def at(self, times: Array) -> Array:
        """NaN before the first reading, and once the latest is too old."""
        # The slack keeps round-off from delaying a reading that falls on a sample.
        latest = np.searchsorted(self._readings[0], times + 1e-7, side="right") - 1
        _, values, expiry = self._readings[:, latest]
        self._readings = self._readings[:, latest[-1] if len(latest) else 0 :]
        return np.where(times <= expiry, values, np.nan)
