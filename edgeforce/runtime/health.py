"""What the sensors and the estimates are doing now, in words, with a warning when that turns bad."""

import logging
from typing import Any

import numpy as np

from edgeforce.analysis.inspection.sensor_watch import AT_LIMIT, STUCK
from edgeforce.analysis.inspection.unzeroed import SteadyReadings
from edgeforce.estimators.status import Status, status_words
from edgeforce.runtime.ring import Ring
from edgeforce.runtime.stream import EstimateStream

log = logging.getLogger(__name__)

MEANINGS = {
    Status.MISSING: "a sensor had no value, so the error band is wider",
    Status.BLIND: "no sensor had a value, so the force is unknown",
    Status.SETTLING: "the method was still settling",
    Status.OUTLIER: "a glitch was set aside",
    Status.SURPRISE: "a jump went far beyond the force's prior, so the error band is too narrow there",
    Status.MISFIT: "the sensors disagree with the rig; check units, places, scales, rms and noise",
    Status.RESTARTED: "the filter diverged and was started again",
    Status.CLIPPED: "a sensor was at the end of its range",
    Status.STUCK: "a sensor's value had stopped changing",
    Status.SKIPPED: "the machine fell behind and samples were not estimated",
    Status.CHANGED: "the structure's frequencies moved too far or too suddenly for weather; inspect it",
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
_ROUTINE = Status.SETTLING | Status.SURPRISE


class HealthWatch:
    """Looks at the latest rows a few times a second, from outside the estimator's thread."""

    def __init__(self, stream: EstimateStream, results: Ring) -> None:
        self._stream, self._results = stream, results
        self._window = int(np.clip(0.25 * stream.rig.sample_rate, 1, 1024))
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
        stream, counts = self._stream, dict(self._stream.flag_counts)
        _, rows = self._results.read(max(0, self._results.written - self._window), self._window)
        if not len(rows):
            return
        raised = Status(sum(flag for flag in Status if counts[flag] > self._counts[flag]) | int(rows[-1, -1]))
        absent = np.isnan(rows[:, : len(stream.rig.sensors)]).sum(axis=0)
        names = [sensor.name for sensor in stream.rig.sensors]
        sensors = dict.fromkeys(names, "ok") | {names[at]: "isolated" for at in stream.estimator.isolated}
        sensors |= {name: "missing" for name, missing in zip(names, absent, strict=True) if missing}
        states = stream.sensor_watch.states.tolist()
        for word, bits in (("missing", AT_LIMIT), ("stuck", STUCK)):
            sensors |= {name: word for name, state in zip(names, states, strict=True) if state & bits}
        for flag in raised & ~self._raised & ~_ROUTINE:
            blamed = ", ".join(name for name, found in sensors.items() if found == _SENSOR_STATES.get(flag))
            log.warning(
                "%s near %.1f s: %s%s",
                *(status_words(flag)[0], self._results.written / stream.rig.sample_rate, MEANINGS[flag]),
                f" ({blamed})" if blamed else "",
            )
        is_out = np.isnan(rows[-1, : len(names)]) | np.array(states, bool)
        forces = {
            column.channel.name: np.nan
            if self._channels[column.index].is_blind(int(rows[-1, -1]), is_out)
            else rows[-1, column.index]
            for column in self._shown
        }
        self._counts, self._raised = counts, raised
        self.now = {
            "status": status_words(raised),
            "sensors": sensors,
            "forces_now": {
                name: float(value) if np.isfinite(value) else None for name, value in forces.items()
            },
        }
