"""The monitor's part in weighing: from its rows to passages."""

from collections.abc import Callable, Sequence

import numpy as np

from edgeforce.analysis.inspection.sensor_watch import STUCK, States
from edgeforce.errors import InputError
from edgeforce.estimators.status import Status
from edgeforce.monitoring.channels import LARGEST_VALUE, Monitored
from edgeforce.monitoring.weighing.passages import Passage
from edgeforce.monitoring.weighing.scale import Scale
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.stored.summary_file import Record


class VehicleWatcher:
    def __init__(
        self, scale: Scale, channels: Sequence[Monitored], rate: float, time_of: Callable[[float], float]
    ) -> None:
        self.scale, self._finder, self._time_of = scale, scale.finder(rate), time_of
        sensors = [c.name.removeprefix("sensors/") for c in channels if c.role == "sensor"]
        absent = [gauge.name for gauge in scale.crossing.gauges if gauge.name not in sensors]
        if absent:
            raise InputError(
                f"the recording has no gauge {absent[0]!r} to weigh with; use the rig that recorded it"
            )
        self._columns = [sensors.index(gauge.name) for gauge in scale.crossing.gauges]
        self.hand_over: Callable[[Passage, float], None] | None = None
        """If set, it is given each passage and its time, and the weighing is left to it."""

    def push(self, rows: Array, states: States, first: int, origin: int) -> list[tuple[int, Record]]:
        """The vehicles, each with the sample that ended its passage. The rows are unbroken since `origin`."""
        readings, status = rows[:, self._columns], rows[:, -1]
        # A coarse gauge on an empty beam looks stuck. One that stays so under a vehicle is left out later.
        is_healthy = (states[:, self._columns] | STUCK == STUCK) & (np.abs(readings) < LARGEST_VALUE)
        is_healthy[status.astype(int) & Status.OUTLIER > 0] = False
        passages = self._finder.push(np.where(is_healthy, readings, np.nan), status)
        return [(first + row, record) for row, found in passages for record in self._weighed(found, origin)]

    def cut_short(self, origin: int) -> list[Record]:
        passage = self._finder.finish()
        return self._weighed(passage, origin) if passage else []

    def _weighed(self, passage: Passage, origin: int) -> list[Record]:
        time = self._time_of(origin + passage.first)
        if self.hand_over:
            self.hand_over(passage, time)
            return []
        return self.scale.weigh(passage, time)
