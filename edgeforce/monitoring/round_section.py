"""A `[[fatigue]]` table with `angles`: one count at each angle round a cross-section.

Plane sections stay plane, so the stress at the point (y, z) of a section is `a y + b z + c`. The channels at that
section give a, b and c by least squares. On a beam, two channels are enough, with c = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgeforce.errors import InputError
from edgeforce.monitoring.channels import Monitored, column_of
from edgeforce.monitoring.fatigue import Fatigue
from edgeforce.numerics.arrays import Array
from edgeforce.rig.monitoring import FatigueSettings

# The condition number of two channels about 6 degrees apart; errors grow by this factor.
_WORST_CONDITION = 20.0
_NO_WEIGHT = 1e-9  # a smaller weight is rounding error, and losing that channel must not stop the count


@dataclass(frozen=True)
class _WeightedSum(Monitored):
    """A weighted sum of channels."""

    parts: tuple[tuple[float, Monitored], ...] = ()

    def std_of(self, values: Array, rows: Array) -> Array:
        """The parts' errors have common causes, so their variances are averaged, and do not cancel."""
        weights = np.abs([weight for weight, _ in self.parts])
        variance = sum(
            share * part.std_of(values, rows) ** 2
            for share, (_, part) in zip(weights, self.parts, strict=True)
        )
        return np.sqrt(variance / weights.sum() * max(1.0, weights @ weights))


class _AtAngle(Fatigue):
    def __init__(
        self,
        table: FatigueSettings,
        channels: Sequence[Monitored],
        rate: float,
        angle: float,
        weights: dict[int, float],
    ) -> None:
        self._weights = weights = {column: own for column, own in weights.items() if abs(own) > _NO_WEIGHT}
        column = column_of(table.channel, channels, "[[fatigue]]")
        named = channels[column]
        mixed = _WeightedSum(**vars(named), parts=tuple((own, channels[at]) for at, own in weights.items()))
        sensor_columns = tuple(sorted({sensor for at in weights for sensor in channels[at].sensor_columns}))
        mixed = replace(
            mixed, place=f"{named.place}, counted at {angle:g} degrees", sensor_columns=sensor_columns
        )
        super().__init__(table, [*channels[:column], mixed, *channels[column + 1 :]], rate)
        self.definition |= {"name": f"{table.name} at {angle:g}°", "table": table.name, "angle": angle}

    def values_in(self, known: Array) -> Array:
        # Term by term, since a matrix product may round differently for each size of block.
        return sum((own * known[:, column] for column, own in self._weights.items()), np.zeros(len(known)))


def counts_of(table: FatigueSettings, channels: Sequence[Monitored], rate: float) -> list[Fatigue]:
    """The one count of a plain table; or one at each of its angles, and at each corner of the section."""
    if table.angles is None:
        return [Fatigue(table, channels, rate)]
    title = f"[[fatigue]] {table.name!r}"
    station = channels[column_of(table.channel, channels, title)].station
    if station is None:
        raise InputError(
            f"{title}: angles needs a strain or a stress on a frame, or on a beam that bends both ways, "
            f"and {table.channel!r} is neither; name another channel, or remove angles"
        )
    stations = {
        at: c.station for at, c in enumerate(channels) if c.station and c.station.section == station.section
    }
    even = np.arange(table.angles) * 360 / table.angles
    angles = sorted({round(angle, 1) for angle in (*even.tolist(), *station.corners)})
    wanted = np.array([(*station.fibre(angle), 1.0) for angle in angles])
    size = np.abs(wanted).max(axis=0) + 1e-300
    known = np.array([(*station.fibre(own.angle), 1.0) for own in stations.values()]) / size
    for terms in (3,) if station.has_axial_stress else (3, 2):
        if len(known) >= terms and np.linalg.cond(known[:, :terms]) < _WORST_CONDITION:
            weights = (wanted / size)[:, :terms] @ np.linalg.pinv(known[:, :terms])
            return [
                _AtAngle(table, channels, rate, angle, dict(zip(stations, own.tolist(), strict=True)))
                for angle, own in zip(angles, weights, strict=True)
            ]
    needed = "three different faces" if station.has_axial_stress else "two angles about 90 degrees apart"
    raise InputError(
        f"{title}: angles needs channels at {needed}; "
        f"add them with the same `kind`, `unit` and `at` as {table.channel!r}"
    )
