"""Corrects the sources' clock offsets while they run, by what the structure's vibration says of it.

Arrival times cannot show how long a link takes at its quickest, and half a millisecond between an accelerometer
and a strain gauge can cost more than ten points of force error.
"""

import logging
from collections.abc import Sequence

import numpy as np

from edgeforce.analysis.clock_offsets import ClockOffsetFit
from edgeforce.rig.schema import Rig
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.ring import Ring

log = logging.getLogger(__name__)

MAX_CLOCK_OFFSET = 0.003
"""Seconds. More is more likely a wrong model than a slow link."""


class ClockOffsetTracker:
    def __init__(self, rig: Rig, sources: Sequence[Acquisition], results: Ring) -> None:
        groups = {
            source: [index for index, sensor in enumerate(rig.sensors) if rig.source_of(sensor) is settings]
            for source in sources
            for settings in [source.connection.settings]
        }
        self._sources = [source for source, group in groups.items() if group]
        self._fit = ClockOffsetFit(rig, [groups[source] for source in self._sources], MAX_CLOCK_OFFSET)
        self._rate, self._look_ahead, self._results = rig.sample_rate, rig.delay_samples, results
        self._usable_from = self._reconnects = 0
        self._warned: set[str] = set()

    def update(self) -> None:
        """Call a few times a second, from outside the estimator's thread."""
        start = self._results.written - self._fit.window
        if start < self._usable_from or len(self._sources) < 2:
            return
        reconnects = sum(source.reconnects for source in self._sources)
        if reconnects != self._reconnects:
            self._reconnects = reconnects
            self._fit.forget()
        late = self._fit.offsets(self._results.read(start, self._fit.window)[1])
        self._usable_from = start + self._fit.window // 2
        for source, offset in zip(self._sources, late.tolist(), strict=True):
            aligner = source.aligner
            wanted = aligner.clock_offset + offset
            change = float(np.clip(wanted, -MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET)) - aligner.clock_offset
            aligner.clock_offset += change
            if abs(change) > 3e-5:  # samples that are on their way still have the old timing
                waiting = source.ring.written - (source.consumed or 0) + self._look_ahead
                newest = self._results.written + waiting + aligner.settling(change) * self._rate
                self._usable_from = max(self._usable_from, round(newest))
            if abs(wanted) > MAX_CLOCK_OFFSET and source.name not in self._warned:
                self._warned.add(source.name)
                log.warning(
                    "source %r seems more than %g ms %s than %r; check the model, and set its time_offset",
                    *(
                        source.name,
                        1000 * MAX_CLOCK_OFFSET,
                        "later" if wanted > 0 else "earlier",
                        self._sources[0].name,
                    ),
                )
