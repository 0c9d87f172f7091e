"""A device's thermometers. They bypass the timeline, so that a slow one delays nothing."""

import logging
import math

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.holding import patience, plausible
from edgeforce.rig.thermometers import Thermometer

log = logging.getLogger(__name__)

_AVERAGING_SECONDS = 0.5  # of samples that make one reading


class LiveThermometer:
    """One thread adds samples, and another asks. A reading is the mean of about half a second's samples."""

    def __init__(self, table: Thermometer, column: int) -> None:
        self.name, self._conversion = table.name, table.to_celsius
        self.column = column
        """Its place in a block of inputs."""
        self._reading = (math.nan, -math.inf, -math.inf)  # degrees Celsius, when taken, when too old
        self._sum, self._count = 0.0, 0
        self._warned = False

    def add(self, samples: Array, arrived: float) -> None:
        celsius = samples * self._conversion[0] + self._conversion[1]
        good = celsius[plausible(celsius)]
        self._sum, self._count = self._sum + float(good.sum()), self._count + len(good)
        _, taken, expiry = self._reading
        if self._count and arrived - taken >= _AVERAGING_SECONDS:
            stands = patience(arrived - taken if math.isfinite(taken) else None)
            self._reading = (self._sum / self._count, arrived, arrived + float(stands))
            self._sum, self._count, self._warned = 0.0, 0, False
        elif arrived > expiry and not self._warned and not math.isnan(celsius[-1]):
            self._warned = True
            log.warning(
                "thermometer %r reads %.4g °C, and is left out; check its wires", self.name, celsius[-1]
            )

    def celsius(self, now: float) -> float:
        """NaN before the first reading, and once the latest is too old."""
        value, _, expiry = self._reading
        return value if now <= expiry else math.nan
