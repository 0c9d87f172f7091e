"""From a passage to an event for each of its vehicles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeforce.estimators.passage_spectrum import PassageSpectrum
from edgeforce.estimators.status import Status, status_words
from edgeforce.monitoring.weighing.axles import Axles
from edgeforce.monitoring.weighing.passages import Passage, PassageFinder
from edgeforce.monitoring.weighing.search import LARGEST_MISFIT, AxleSearch, Explanation
from edgeforce.numerics.rounding import significant
from edgeforce.recordings.summary_file import Record
from edgeforce.rig.schema import Rig
from edgeforce.structures.influence import Crossing, crossing_of

MISFIT, MULTIPLE, PARTIAL, UNWEIGHED = "misfit", "multiple", "partial", "unweighed"
"""A vehicle's own flags; docs/weighing.md says what each means."""
_CARRIED_FLAGS = Status.ISOLATED | Status.CHANGED
"""The estimator's findings that also bear on a weight."""

_LONGEST_SPACING = 10.0  # m: a semi-trailer's is shorter, and the gap between two moving vehicles is longer
_LONGEST_LORRY = 19.0  # m from the first axle to the last
_MOST_LORRY_AXLES = 7
_LONGER_THAN_REFERENCE = 1.25
_SAME_SPEED = 0.15  # vehicles side by side, and this alike in speed, may have swapped axles
_FLAGGED_DOUBT = 0.3  # of the weight


class Scale:
    """Weighs passages. It keeps nothing between them, so any thread may use it."""

    def __init__(self, rig: Rig, crossing: Crossing | None = None) -> None:
        force = rig.forces[0]
        self.name, self.crossing = force.name, crossing or crossing_of(rig)
        spacings = force.reference.spacings if force.reference else []
        self._longest_spacing = max(_LONGEST_SPACING, _LONGER_THAN_REFERENCE * max(spacings, default=0.0))
        self._is_road = sum(spacings) <= _LONGEST_LORRY and len(spacings) < _MOST_LORRY_AXLES
        """A reference that is no lorry is a train, and a train may have any length."""

    def finder(self, rate: float) -> PassageFinder:
        return PassageFinder(self.crossing, rate, self._longest_spacing)

    def explanation(self, passage: Passage) -> Explanation | None:
        """None if too few gauges work, or no weight explains their readings."""
        crossing = self.crossing.of_gauges(passage.is_working)
        if not crossing.tells_speed:
            return None
        spectrum = PassageSpectrum(passage.readings, passage.rate)
        return AxleSearch(crossing, spectrum, self._longest_spacing).explanation()

    def weigh(self, passage: Passage, time: float) -> list[Record]:
        """Its vehicles, in the order of their times. `time` is that of the passage's first reading."""
        found = self.explanation(passage) if passage.is_whole else None
        if not found:
            return [self.unweighed(passage, time)]
        bodies = [self._vehicle(found, vehicle, passage, time) for vehicle in range(len(found.fit.axles.speeds))]
        return [Record("event", body) for body in sorted(bodies, key=lambda body: body["time"])]

    def unweighed(self, passage: Passage, time: float) -> Record:
        """Something crossed, and there are no figures for it."""
        body = self._body(passage, time + passage.seconds / 2, time, passage.seconds, [UNWEIGHED])
        blank: dict[str, Any] = dict.fromkeys(("peak", "speed", "gross", "gross_std"))
        return Record("event", body | blank | {"axles": [], "spacings": []})

    def _body(
        self, passage: Passage, time: float, start: float, duration: float, flags: Sequence[str]
    ) -> dict[str, Any]:
        flags = [*flags, *[PARTIAL] * (not passage.is_whole), *status_words(passage.status & _CARRIED_FLAGS)]
        times = {"time": time, "start": start, "duration": significant(duration, 4)}
        return {"name": self.name, **times, "flags": flags, "unit": "N"}

    def _vehicle(self, found: Explanation, vehicle: int, passage: Passage, time: float) -> dict[str, Any]:
        axles, length = found.fit.axles, self.crossing.length
        own, speed = axles.owners == vehicle, float(axles.speeds[vehicle])
        times, loads, lines = axles.times[own], axles.loads[own], self.crossing.lines(speed)
        gross, spacings = float(loads.sum()), np.diff(times) * abs(speed)
        is_too_long = len(loads) > _MOST_LORRY_AXLES or spacings.sum() > _LONGEST_LORRY
        flags = [MISFIT] * (found.misfit > LARGEST_MISFIT)
        flags += [MULTIPLE] * bool((self._is_road and is_too_long) or _is_entangled(axles, vehicle))
        doubt = math.hypot(lines.doubt, _FLAGGED_DOUBT if flags else 0.0)
        variance = (doubt * gross) ** 2 + own @ found.fit.covariance @ own
        variance += (found.misfit / 2 * axles.loads.sum()) ** 2
        middle = time + (length / 2 - lines.centre) / speed
        start, duration = middle + times[0] - length / 2 / abs(speed), np.ptp(times) + length / abs(speed)
        centre = middle + np.average(times, weights=loads)
        return self._body(passage, float(centre), float(start), float(duration), flags) | {
            "peak": significant(gross, 5),
            "speed": significant(speed, 4),
            "gross": significant(gross, 5),
            "gross_std": significant(math.sqrt(variance), 3),
            "axles": [significant(load, 5) for load in loads.tolist()],
            "spacings": [round(spacing, 3) for spacing in spacings.tolist()],
        }


def _is_entangled(axles: Axles, vehicle: int) -> bool:
    """Whether another vehicle is beside it at about its speed, or it has a lone axle, which no vehicle has."""
    own, speed = axles.times[axles.owners == vehicle], axles.speeds[vehicle]
    alike = np.flatnonzero(np.abs(axles.speeds / speed - 1) < _SAME_SPEED)
    others = (axles.times[axles.owners == other] for other in alike if other != vehicle)
    return (len(own) == 1 and len(axles) > 1) or any(t[0] < own[-1] and own[0] < t[-1] for t in others)
