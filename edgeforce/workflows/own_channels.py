"""A recording's own channels as the monitors' rows, with no estimate beside them."""

from collections.abc import Iterator

import numpy as np

from edgeforce.analysis.inspection.sensor_watch import SensorWatch
from edgeforce.errors import InputError
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.headings import matches
from edgeforce.recordings.recording import Channel
from edgeforce.recordings.timing.span import Span, timed_blocks
from edgeforce.rig.tables_alone import TablesAlone
from edgeforce.workflows.read import Data, selection_of


class OwnChannels:
    """Those that the tables name, or all if they name none. Each counts as a sensor, in the file's unit."""

    def __init__(self, data: Data, tables: TablesAlone, span: Span) -> None:
        named = [table.channel for table in tables.fatigue] + [table.channel for table in tables.events]
        names = list(dict.fromkeys(named))
        self.source, self._columns = source, columns = selection_of(data, names, tables.sample_rate, span)
        if source.cut_off:
            raise InputError(
                f"{source.path} is cut off; copy it again, or recover its samples with `edgeforce export`"
            )
        if source.rate is None:
            raise InputError(
                f"{source.path} gives no times; put its rate at the top of the rig, as sample_rate = HZ"
            )
        self.rate: float = source.rate
        self.channels = [self._called(name) for name in names or [source.channels[at].name for at in columns]]
        self.document = {"sensor": [{"name": channel.name} for channel in self.channels]}
        """As much of a rig as the monitors and the report need."""

    def _called(self, name: str) -> Channel:
        found = list(matches(self.source.channels, name).values())
        if len(found) > 1:
            raise InputError(f"{self.source.path} has several columns for {name!r}; rename all but one")
        return Channel(name, found[0].unit)

    def timed_rows(self) -> Iterator[tuple[float, Array]]:
        """Blocks that end in a column of status, each with the seconds from the first sample to its own."""
        watch = SensorWatch(len(self.channels), self.rate)
        for time, block in timed_blocks(self.source, self._columns):
            rows = np.column_stack([block, float(Status.MISSING) * np.isnan(block).any(axis=1)])
            watch.leave_out(np.array(block, order="C"), rows)  # for the flags that it adds
            yield time, rows
