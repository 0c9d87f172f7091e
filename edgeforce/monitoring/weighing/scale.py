"""From a passage to an event for each of its vehicles."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edgeforce.estimators.passage_spectrum import PassageSpectrum
from edgeforce.estimators.status import Status, status_words
from edgeforce.monitoring.weighing.axles import Axles
from edgeforce.monitoring.weighing.passages import Passage, PassageFinder
from edgeforce.monitoring.weighing.search import LARGEST_MISFIT, Explanation, explanation_of
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.recordings.stored.summary_file import Record
from edgeforce.rig.schema import Rig
from edgeforce.structures.influence import Crossing, crossing_of

MISFIT, MULTIPLE, PARTIAL, UNWEIGHED = "misfit", "multiple", "partial", "unweighed"
"""A vehicle's own flags; docs/reference/report-json.md says what each means."""
_CARRIED_FLAGS = Status.ISOLATED | Status.CHANGED
"""The estimator's findings that also bear on a weight."""

_LONGEST_SPACING = 10.0  # m: a semi-trailer's is shorter, and the gap between two moving vehicles is longer
_LONGEST_LORRY = 19.0  # m from the first axle to the last
_MOST_LORRY_AXLES = 7  # more are probably two vehicles
_LONGER_THAN_REFERENCE = 1.25  # a margin on the reference vehicle's longest spacing, for trains
_CLOSEST_VEHICLES = 3.0  # m between the axles of two vehicles in one lane
_FAINT = 1 / 3  # a vehicle within three standard deviations of zero weight may be an error of the lines
_CLOSE_AXLES = 2.0  # m: the axles of a tandem or a tridem are closer than this
# The relative error of a weight for each unit of misfit.
_HIDDEN_IF_MEASURED = 0.5  # the misfit of measured lines is scatter, which partly cancels
# That of a nominal model is a wrong support or section, which mostly looks like weight.
_HIDDEN_IF_MODELLED = 2.0
_NEIGHBOUR_STD = 0.015  # of the weight of the other vehicles on the beam: the fit may swap some between them
_FLAGGED_STD = 0.3  # of all the weight on the beam, for a vehicle flagged as misfit or multiple


class Scale:
    """Weighs passages. It keeps nothing between them, so any thread may use it."""

    def __init__(self, rig: Rig, crossing: Crossing | None = None) -> None:
        force = rig.forces[0]
        self.name, self.crossing = force.name, crossing or crossing_of(rig)
        spacings = force.reference.spacings if force.reference else []
        self._longest_spacing = max(_LONGEST_SPACING, _LONGER_THAN_REFERENCE * max(spacings, default=0.0))
        self._is_road = sum(spacings) <= _LONGEST_LORRY and len(spacings) < _MOST_LORRY_AXLES
        """A reference that is no lorry is a train, and a train may have any length."""

    @property
    def definition(self) -> tuple[object, ...]:
        """Two scales with the same one give the same events."""
        crossing = self.crossing
        lines = [
            (e.first, e.step, e.uncertainty, e.values.tobytes())
            for e in (crossing.from_left, crossing.from_right)
        ]
        return (
            self.name,
            self._longest_spacing,
            self._is_road,
            [gauge.name for gauge in crossing.gauges],
            lines,
        )

    def finder(self, rate: float) -> PassageFinder:
        return PassageFinder(self.crossing, rate, self._longest_spacing)

    def explanation(self, passage: Passage) -> Explanation | None:
        """None if too few gauges work, or no weight explains their readings."""
        crossing = self.crossing.of_gauges(passage.is_working)
        if not crossing.tells_speed:
            return None
        spectrum = PassageSpectrum(passage.readings, passage.rate)
        return explanation_of(crossing, spectrum, self._longest_spacing)

    def weigh(self, passage: Passage, time: float) -> list[Record]:
        """Its vehicles, in the order of their times. `time` is that of the passage's first reading."""
        found = self.explanation(passage) if passage.is_whole else None
        if not found:
            return [self.unweighed(passage, time)]
        bodies = [
            self._vehicle(found, vehicle, passage, time) for vehicle in range(len(found.fit.axles.speeds))
        ]
        return [
            Record("event", _with_neighbours(body, bodies))
            for body in sorted(bodies, key=lambda body: body["time"])
        ]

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
        """The event of one vehicle. The variance of its gross weight G has three parts:

            var G = (u G)² + 1'C1 + (h misfit)² G T

        u is the relative uncertainty of the lines' scale, C the covariance of the vehicle's axle loads, h one of the
        `_HIDDEN` factors, and T the weight of all vehicles in the passage.
        """
        axles, length = found.fit.axles, self.crossing.length
        own, speed = axles.vehicle_of == vehicle, float(axles.speeds[vehicle])
        times, loads, lines = axles.times[own], axles.loads[own], self.crossing.lines(speed)
        gross, spacings = float(loads.sum()), np.diff(times) * abs(speed)
        is_too_long = len(loads) > _MOST_LORRY_AXLES or spacings.sum() > _LONGEST_LORRY
        flags = [MISFIT] * (found.misfit > LARGEST_MISFIT or _is_smeared(spacings))
        flags += [MULTIPLE] * bool((self._is_road and is_too_long) or _is_entangled(axles, vehicle))
        variance = (lines.uncertainty * gross) ** 2 + own @ found.fit.covariance @ own
        hidden = _HIDDEN_IF_MEASURED if self.crossing.is_measured else _HIDDEN_IF_MODELLED
        variance += (hidden * found.misfit) ** 2 * gross * axles.loads.sum()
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


def scale_of(rig: Rig) -> Scale | None:
    return Scale(rig) if rig.weighs_vehicles else None


def _is_smeared(spacings: Array) -> bool:
    """Wrong lines or a wrong speed turn an axle into a row of close ones. Few vehicles have more than a tridem."""
    is_close = spacings < _CLOSE_AXLES
    return bool(np.any(is_close[:-2] & is_close[1:-1] & is_close[2:]))


def _is_entangled(axles: Axles, vehicle: int) -> bool:
    """Whether it is beside another that goes its way, so that they may have swapped axles; or is a stray axle."""
    own, speed = axles.times[axles.vehicle_of == vehicle], axles.speeds[vehicle]
    others = (
        axles.times[axles.vehicle_of == other]
        for other in np.flatnonzero(axles.speeds * speed > 0)
        if other != vehicle
    )
    margin = _CLOSEST_VEHICLES / abs(speed)
    is_beside = any(times[0] < own[-1] + margin and own[0] < times[-1] + margin for times in others)
    return is_beside or (len(own) == 1 and len(axles) > 1)


def _share_the_beam(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return bool(
        one["start"] < other["start"] + other["duration"] and other["start"] < one["start"] + one["duration"]
    )


def _with_neighbours(vehicle: dict[str, Any], passage: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The fit may swap weight between vehicles that share the beam. If one of them is unreliable, all are."""
    neighbours = [other for other in passage if other is not vehicle and _share_the_beam(vehicle, other)]
    flags = vehicle["flags"]
    is_faint = neighbours and any(
        each["gross_std"] > _FAINT * each["gross"] for each in (vehicle, *neighbours)
    )
    if MULTIPLE not in flags and (is_faint or any(MULTIPLE in other["flags"] for other in neighbours)):
        flags = [MULTIPLE, *flags]
    is_flagged = MULTIPLE in flags or MISFIT in flags
    others = sum(other["gross"] for other in neighbours)
    more = _FLAGGED_STD * (vehicle["gross"] + others) if is_flagged else _NEIGHBOUR_STD * others
    return vehicle | {"flags": flags, "gross_std": significant(math.hypot(vehicle["gross_std"], more), 3)}
