"""What the sensors and the estimates are doing now, in words, with a warning when that turns bad."""

import logging
import math
from typing import Any

import numpy as np

from edgeforce.analysis.inspection.sensor_watch import AT_LIMIT, STUCK
from edgeforce.analysis.inspection.unzeroed import SteadyReadings
from edgeforce.estimators.status import Status, status_words
from edgeforce.numerics.arrays import Array
from edgeforce.runtime.ring import Ring
from edgeforce.runtime.stream import EstimateStream

log = logging.getLogger(__name__)

MEANINGS = {
    Status.MISSING: "a sensor had no value, so the error band is wider",
    Status.BLIND: "no sensor had a value, so the force is unknown",
    Status.SETTLING: "the method was still settling",
    Status.OUTLIER: "a spike in a sensor was left out",
    Status.SURPRISE: "a jump was far beyond the force's rms and bandwidth, so the error band is too narrow there",
    Status.MISFIT: "the sensors disagree with the rig; check units, positions, scales, rms and noise",
    Status.RESTARTED: "the filter diverged and was started again",
    Status.CLIPPED: "a sensor was at the end of its range",
    Status.STUCK: "a sensor's value had stopped changing",
    Status.SKIPPED: "the machine fell behind and samples were not estimated",
    Status.CHANGED: "the structure's frequencies moved more, or faster, than the weather can explain; inspect it",
    Status.ISOLATED: "a sensor disagreed with the others, and was left out",
}
_SENSOR_STATES = {
    Status.STUCK: "stuck",
    Status.MISSING: "missing",
    Status.CLIPPED: "missing",
    Status.ISOLATED: "isolated",
}
_FIRST_SECONDS = 0.5  # of a run, by which the gauges' zeros are judged
_FIRST_SAMPLES = 100  # at the least
_ROUTINE = Status.SETTLING | Status.SURPRISE  # too common to warn of
_WINDOW_SECONDS = 0.25  # of rows to look at; a little more than the time between two looks
_LARGEST_WINDOW = 1024  # rows; keeps a look short at a high rate


class HealthWatch:
    """Looks at the latest rows a few times a second, from outside the estimator's thread."""

    def __init__(self, stream: EstimateStream, results: Ring) -> None:
        self._stream, self._results = stream, results
        self._window = int(np.clip(_WINDOW_SECONDS * stream.rig.sample_rate, 1, _LARGEST_WINDOW))
        self._counts = dict(stream.flag_counts)
        self._raised = Status(0)
        self._has_judged_zeros = False
        self._channels = stream.monitored()
        self.now: dict[str, Any] = {"status": [], "sensors": {}, "forces_now": {}}
        forces = [column for column in stream.columns if column.role == "force"]
        # Under an ambient load alone, the virtual channels are the result.
        self._shown = forces or [column for column in stream.columns if column.role == "virtual"]
        self.units = {column.channel.name: column.channel.unit for column in self._shown}

    def _judge_zeros(self) -> None:
        rig, written = self._stream.rig, self._results.written
        count = max(_FIRST_SAMPLES, round(_FIRST_SECONDS * rig.sample_rate))
        if written >= count and not self._has_judged_zeros:
            self._has_judged_zeros, steady = True, SteadyReadings(rig)
            steady.add(self._results.read(written - count, count)[1])
            for warning in steady.warnings():
                log.warning("%s", warning)

    def update(self) -> None:
        self._judge_zeros()
        counts = self._stream.flag_counts
        _, rows = self._results.read(max(0, self._results.written - self._window), self._window)
        if not len(rows):
            return
        raised = Status(
            sum(flag for flag, count in counts.items() if count > self._counts[flag]) | int(rows[-1, -1])
        )
        is_missing = np.isnan(rows[:, : len(self._stream.rig.sensors)])
        states = self._stream.sensor_watch.states.tolist()
        sensors = self._sensor_words(is_missing, states)
        if raised:
            self._warn(raised & ~self._raised & ~_ROUTINE, sensors)
        self._counts, self._raised = counts, raised
        self.now = {
            "status": status_words(raised),
            "sensors": sensors,
            "forces_now": self._forces_now(rows[-1], is_missing[-1] | np.array(states, bool)),
        }

    def _sensor_words(self, is_missing: np.ndarray, states: list[int]) -> dict[str, str]:
        """For each sensor: "ok", "isolated", "missing" or "stuck"."""
        words, isolated = {}, self._stream.estimator.isolated
        for at, sensor in enumerate(self._stream.rig.sensors):
            if states[at] & STUCK:
                words[sensor.name] = "stuck"
            elif states[at] & AT_LIMIT or is_missing[:, at].any():
                words[sensor.name] = "missing"
            else:
                words[sensor.name] = "isolated" if at in isolated else "ok"
        return words

    def _warn(self, new_flags: Status, sensors: dict[str, str]) -> None:
        seconds = self._results.written / self._stream.rig.sample_rate
        for flag in new_flags:
            names = ", ".join(name for name, word in sensors.items() if word == _SENSOR_STATES.get(flag))
            which = f" ({names})" if names else ""
            log.warning("%s near %.1f s: %s%s", status_words(flag)[0], seconds, MEANINGS[flag], which)

    def _forces_now(self, row: Array, is_out: np.ndarray) -> dict[str, float | None]:
        """None for a value that is unknown, or that no working sensor sees."""
        forces: dict[str, float | None] = {}
        for column in self._shown:
            value = float(row[column.index])
            is_blind = self._channels[column.index].is_blind(int(row[-1]), is_out)
            forces[column.channel.name] = value if math.isfinite(value) and not is_blind else None
        return forces
