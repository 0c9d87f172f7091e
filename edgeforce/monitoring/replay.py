"""Passes a recording's rows through a monitor, as the live run did."""

from collections.abc import Iterable, Iterator

import numpy as np

from edgeforce.monitoring.monitor import Monitor
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.recordings.stored.log_format import CLOCK_STEP
from edgeforce.recordings.stored.summary_file import Record

_SAME_CLOCK = 0.05  # s: a smaller difference between a block's time and the monitor's clock is ignored
_PIECE = 4096  # rows pushed at once, so that few records wait in memory


def replay(monitor: Monitor, blocks: Iterable[tuple[float, Array]]) -> Iterator[Record]:
    """Each block comes with the time of its first row. Rows with no status are a gap in the log."""
    is_broken = True
    for time, block in blocks:
        for first, stop in true_runs(~np.isnan(block[:, -1])).tolist():
            now = time + first / monitor.rate
            error = abs(now - monitor.time_of(monitor.position))
            if is_broken or first or error > CLOCK_STEP:
                monitor.interrupt()
                monitor.set_clock(now)
            elif error > _SAME_CLOCK:
                monitor.set_clock(now)
            for start in range(first, stop, _PIECE):
                monitor.push(block[start : min(stop, start + _PIECE)])
                yield from _taken(monitor)
            is_broken = False
        is_broken = bool(np.isnan(block[-1, -1]))
    monitor.interrupt()
    yield from _taken(monitor)


def _taken(monitor: Monitor) -> list[Record]:
    records, monitor.records, monitor.alarm_changes = monitor.records, [], []
    return records
