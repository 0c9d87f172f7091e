"""A thermometer's readings, each held until the next."""

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

PLAUSIBLE_CELSIUS = (-120.0, 1000.0)
"""Beyond them lie an open thermocouple, and loggers' marks for no reading, such as -127 and -9999."""
_SHORTEST_HOLD = 60.0  # seconds; the temperature of a structure changes little in this time
_LONGEST_HOLD = 6 * 3600.0  # seconds; by then the time of day has changed the temperature
_INTERVALS = 3  # for which a reading is held, so that two in a row may be lost
_FIRST_INTERVAL = 1200.0  # seconds, assumed until a second reading comes; the first is so held for an hour


def plausible(celsius: Array) -> NDArray[np.bool_]:
    return (celsius > PLAUSIBLE_CELSIUS[0]) & (celsius < PLAUSIBLE_CELSIUS[1])


def patience(interval: Array | float | None) -> Array:
    """Seconds for which a reading stands, given the `interval` since the one before; None for the first."""
    interval = _FIRST_INTERVAL if interval is None else interval
    return np.clip(_INTERVALS * interval, _SHORTEST_HOLD, _LONGEST_HOLD)


class HeldReadings:
    """Times are seconds, and rise from call to call. Only the readings that are still to be asked for are kept."""

    def __init__(self, as_logged: bool = False) -> None:
        """With `as_logged` the values have been held before, and a NaN among them is kept."""
        self._as_logged = as_logged
        self._times = np.array([-np.inf])
        self._values = np.array([np.nan])
        self._expiries = np.array([-np.inf])

    def add(self, times: Array, celsius: Array) -> None:
        """A value that is NaN, or not plausible, is no reading."""
        good = plausible(celsius) | self._as_logged
        times = times[good]
        stands = patience(np.diff(times, prepend=self._times[-1]))
        if self._times[-1] == -np.inf:
            stands[:1] = patience(None)
        self._times = np.append(self._times, times)
        self._values = np.append(self._values, celsius[good])
        self._expiries = np.append(self._expiries, times + stands)

    def at(self, times: Array) -> Array:
        """NaN before the first reading, and once the latest is too old."""
        # The slack keeps round-off from delaying a reading that falls on a sample.
        latest = np.searchsorted(self._times, times + 1e-7, side="right") - 1
        held = np.where(times <= self._expiries[latest], self._values[latest], np.nan)
        needed = slice(latest[-1] if len(latest) else 0, None)
        self._times, self._values, self._expiries = (
            self._times[needed],
            self._values[needed],
            self._expiries[needed],
        )
        return held
