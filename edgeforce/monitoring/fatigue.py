"""One `[[fatigue]]` table: the damage that each interval adds."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from edgeforce.analysis.inspection.sensor_watch import CLIPPED, States
from edgeforce.errors import InputError
from edgeforce.monitoring.channels import DISAGREEMENT, Monitored, column_of
from edgeforce.monitoring.counts import TIMES, added_totals
from edgeforce.monitoring.cycles import CycleTally
from edgeforce.monitoring.rainflow import Rainflow
from edgeforce.numerics.arrays import Array
from edgeforce.rig.monitoring import FatigueSettings
from edgeforce.rig.sn_curves import sn_curve
from edgeforce.rig.units import find_unit


class Fatigue:
    """Counts one channel, interval by interval.

    The residue counts as half cycles. An interval gets the cycles that it closed, plus the change in the residue's
    half cycles. So the intervals add up to the count of the whole record.
    """

    def __init__(self, settings: FatigueSettings, channels: Sequence[Monitored], rate: float) -> None:
        table, curve = f"[[fatigue]] {settings.name!r}", sn_curve(settings.curve)
        self.column = column_of(settings.channel, channels, table)
        unit, factor = channels[self.column].unit, settings.factor or 1.0
        known = find_unit(unit)
        if curve.is_in_megapascals and known and known.quantity == "stress":
            factor *= known.to_si / 1e6
        elif curve.is_in_megapascals and settings.factor is None:
            raise InputError(
                f"{table}: curve {settings.curve!r} is in MPa, and {settings.channel!r} in {unit or 'no unit'}; "
                f'use a virtual channel of kind "stress", or give `factor` in MPa per {unit or "unit"}'
            )
        self.definition: dict[str, Any] = {
            "name": settings.name,
            "channel": settings.channel,
            "unit": unit,
            "curve": curve.title,
            "factor": settings.factor or 1.0,
            "gate": settings.gate,
            "slope": curve.slope,
            "reference_range": curve.range / factor,
            "reference_cycles": curve.cycles,
            "place": channels[self.column].place,
            "used": settings.used,
        }
        self.new_counter = partial(Rainflow, curve, factor, settings.gate)
        """Makes a counter that is like this one's."""
        self._rainflow = self.new_counter()
        self._closed, self._residue_before = CycleTally(), self._residue_now()
        self._total = added_totals()
        self._channel, self._rate = channels[self.column], rate
        self._samples = np.zeros(len(TIMES), int)

    def _residue_now(self) -> CycleTally:
        return self._rainflow.count(self._rainflow.residue(), CycleTally())

    def values_in(self, known: Array) -> Array:
        """From `(samples, channels)` to the `(samples,)` that it counts."""
        return known[:, self.column].copy()

    def push(self, rows: Array, values: Array, states: States) -> None:
        """`values` is `(samples,)`, NaN where the channel has none. `states` are the sensors' in those `rows`."""
        channel = self._channel
        is_clipped = (states[:, channel.sensor_columns] & CLIPPED).any(axis=1)
        flags = rows[:, -1].astype(int) & channel.flagged_under
        is_flagged = is_clipped | (flags > 0)
        is_seen = ~np.isnan(values) & ~(is_clipped & channel.is_measured)
        is_disputed = is_seen & (flags & int(DISAGREEMENT) > 0)
        self._samples += [np.count_nonzero(each) for each in (is_seen, ~is_seen, is_clipped, is_disputed)]
        self._rainflow.push(values, self._closed, channel.std_of(values, rows), is_flagged.astype(float))

    def entry(self) -> dict[str, Any]:
        """For the record of the interval so far."""
        added = self._residue_now()
        added.add(self._residue_before, -1)
        added.add(self._closed)
        figures = added.plain() | dict(zip(TIMES, (self._samples / self._rate).tolist(), strict=True))
        return self.definition | figures | {"total": added_totals(self._total, figures)}

    def end_interval(self) -> dict[str, Any]:
        entry = self.entry()
        self._closed, self._residue_before, self._total = CycleTally(), self._residue_now(), entry["total"]
        self._samples[:] = 0
        return entry

    def save(self) -> dict[str, Any]:
        """As if the interval ended here."""
        return {"definition": self.definition, "total": self.entry()["total"], **self._rainflow.save()}

    def restore(self, saved: Mapping[str, Any], is_first: bool) -> None:
        """Continue an earlier run's count. Its residue is continued only before the first sample (`is_first`)."""
        self._total = added_totals(self._total, saved["total"])
        if is_first:
            self._rainflow.restore(dict(saved))
            self._residue_before = self._residue_now()
