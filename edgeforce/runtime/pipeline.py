"""A live run: a thread for each source, one for the estimator, and one for each output."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from edgeforce.errors import RunError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.status import Status, status_words
from edgeforce.rig.schema import Rig
from edgeforce.runtime.acquisition import Acquisition, shared_origin
from edgeforce.runtime.clock_offsets import ClockOffsetTracker
from edgeforce.runtime.handover import Handover
from edgeforce.runtime.health import HealthWatch
from edgeforce.runtime.host import Notifier, favour_this_thread, low_latency
from edgeforce.runtime.latency import LatencyHistogram
from edgeforce.runtime.live_monitor import LiveMonitor
from edgeforce.runtime.merge import Batch, Merger
from edgeforce.runtime.ring import Reader, Ring
from edgeforce.runtime.sources import Connection, measured_channels
from edgeforce.runtime.stream import EstimateStream
from edgeforce.runtime.wall_clock import RowClock
from edgeforce.runtime.warm_up import warm_up
from edgeforce.runtime.workers import Workers

log = logging.getLogger(__name__)

SUMMARY_FORMAT = 1  # the version of the JSON that `health` gives
_RESULT_SECONDS = 8.0  # how long an output may stall and lose nothing
_LEAST_RESULT_ROWS = 65_536  # eight of the largest batches
_LARGEST_BATCH = 8192  # samples; bounds the memory of one batch
_BATCH_SECONDS = 0.1  # so that results keep coming, and the watchdog is fed, while a backlog is worked off
_RETRY_AT_START = 3.0  # seconds of trying, before a run in which no source works is given up
_LONGEST_START = 30.0  # seconds to wait for a source that is still connecting
_LONGEST_STOP = 15.0  # seconds for each of two groups of threads; the service's TimeoutStopSec is 45
_TICK = 0.2  # seconds between updates of the status
_ALIGNING = 5.0  # seconds in which the sources' offsets are fitted, and the misfit from before dies away


class Output(Protocol):
    name: str

    def run(self, reader: Reader) -> None:
        """Consume rows until the reader has finished. Faults of the disk or the port are handled inside."""

    def health(self) -> dict[str, Any]: ...


class Pipeline:
    def __init__(self, rig: Rig, estimator: Estimator, connections: list[Connection]) -> None:
        self.rig = rig
        warm_up(rig, estimator, connections)
        self.stream = EstimateStream(rig, estimator, measured_channels(rig, connections))
        self.results = Ring(
            max(_LEAST_RESULT_ROWS, round(_RESULT_SECONDS * rig.sample_rate)), self.stream.width
        )
        self.stop = threading.Event()
        """Set it, from any thread, to drain and close."""
        self._look_ahead = estimator.delay / rig.sample_rate
        self._handover = Handover(self._work, lambda ended: self._merger.excuse(ended))
        self._limit: int | None = None
        self._max_backlog = rig.realtime.max_backlog
        self._longest_batch = max(1, min(_LARGEST_BATCH, round(_BATCH_SECONDS * rig.sample_rate)))
        origin = shared_origin(connections)
        self._sources = [Acquisition(rig, connection, origin, self._handover) for connection in connections]
        self._merger = Merger(rig, self._sources)
        self._latency = LatencyHistogram(rig.realtime.budget)
        self._watch = HealthWatch(self.stream, self.results)
        fits_offsets = origin is not None and rig.realtime.fit_offsets
        self._clock_offsets = ClockOffsetTracker(rig, self._sources, self.results) if fits_offsets else None
        self.stream.is_aligning = fits_offsets
        self._notifier = Notifier()
        self._outputs: Sequence[Output] = ()
        self._lost = self._taken = 0
        self._busy = 0.0
        self._newest = (0, time.perf_counter())
        self.clock = RowClock(rig.sample_rate)
        self._is_real_time = all(connection.speed in (None, 1) for connection in connections)
        if self._is_real_time:
            self.results.longest_rest = _RESULT_SECONDS / 8  # a reader then looks before a quarter is full
        self.monitor = LiveMonitor(self.stream, self.wall_time_of)

    def run(self, outputs: Sequence[Output], seconds: float | None, tick: Callable[[], str]) -> None:
        """Run until `stop`, the end of a replay, or `seconds` of samples. `tick` gives a line of status."""
        self._outputs, compared = outputs, 0
        workers = Workers(self.stop)
        with low_latency():
            sinks = [
                workers.start(output.name, partial(output.run, Reader(self.results))) for output in outputs
            ]
            sinks.append(workers.start("monitor", partial(self.monitor.run, Reader(self.results))))
            sources = [workers.start(f"source {s.name!r}", partial(self._acquire, s)) for s in self._sources]
            self._limit = None if seconds is None else max(1, round(seconds * self.rig.sample_rate))
            estimating = workers.start("estimator", partial(self._estimate, sources))
            try:
                while not self.stop.wait(_TICK):
                    self.results.wait_for_lull()
                    if self._clock_offsets:
                        self._clock_offsets.update()
                        self.stream.is_aligning = self.results.written < _ALIGNING * self.rig.sample_rate
                    if self._is_real_time and self.clock.is_set and self._newest[0] > compared:
                        compared = self._newest[0]
                        self.clock.compare(self._wall_origin(), self.results.written)
                    self._watch.update()
                    self._notifier.send("STATUS", tick())
            finally:
                self.stop.set()
                self._notifier.send("STOPPING")
                workers.join([*sources, estimating], _LONGEST_STOP)
                self._watch.update()
                self.results.close()
                workers.join(sinks, _LONGEST_STOP)
        workers.raise_failure()

    def _acquire(self, source: Acquisition) -> None:
        favour_this_thread(self.rig.realtime, warn=False)
        source.run(self.stop)

    def _estimate(self, source_threads: list[threading.Thread]) -> None:
        favour_this_thread(self.rig.realtime, warn=True)
        if not self._await_sources():
            return
        self._merger.begin()
        self._notifier.send("READY")
        while not self.stop.is_set():
            with self._handover.turn():
                self._notifier.alive()
                ended = [source for source in self._sources if source.state == "ended"]
                if self._work():
                    continue
                if self._taken == self._limit or any(s.ring.written <= self._merger.position for s in ended):
                    self.stop.set()
            self._handover.rest(allow_direct=len(self._sources) == 1 and self._is_real_time)
        for thread in source_threads:
            thread.join(1.0)
        with self._handover.turn():
            while self._work():
                pass
            self.results.write(self.stream.finish())

    def _await_sources(self) -> bool:
        """Wait until each source has delivered or failed. False if the run was stopped first."""
        started = time.perf_counter()
        while not self.stop.wait(0.002):
            waited, states = time.perf_counter() - started, {source.state for source in self._sources}
            working = bool(states & {"streaming", "ended"})
            if waited > _LONGEST_START or (
                "connecting" not in states and (working or waited > _RETRY_AT_START)
            ):
                absent = [
                    (s.name, s.problem or "it sends nothing") for s in self._sources if s.first_index is None
                ]
                if not working:
                    raise RunError("; ".join(f"source {name!r}: {problem}" for name, problem in absent))
                for name, problem in absent:
                    log.warning("starting without source %r, which will be tried again: %s", name, problem)
                return True
        return False

    def _work(self) -> bool:
        """Estimate one batch. False if there was none."""
        started = time.perf_counter()
        backlog = self._merger.available(started)
        if self._limit is not None:
            backlog = min(backlog, self._limit - self._taken)
        if not backlog:
            return False
        batch = self._take(backlog if backlog < self._longest_batch else self._longest_batch)
        values, flags, arrived, lost = batch
        oldest, newest = arrived.item(0), arrived.item(-1)
        if started - oldest > self._max_backlog and backlog > self._max_backlog * self.rig.sample_rate / 2:
            self._skip(batch, backlog - len(values))
            now = time.perf_counter()
        else:
            self._lost += lost
            self.results.write(self.stream.push(values, flags))
            now = time.perf_counter()
            arrivals = (oldest,) if oldest == newest else np.unique(arrived).tolist()  # one for each block
            for moment in arrivals:
                if moment:
                    self._latency.add(now - moment)
        self._newest = self._taken, newest
        self._busy += now - started
        return True

    def _take(self, count: int) -> Batch:
        self._taken += count
        return self._merger.take(count)

    def _skip(self, batch: Batch, more: int) -> None:
        self._latency.misses += 1
        while True:
            self.results.write(self.stream.skip(batch.values, batch.flags))
            if not more:
                return
            batch = self._take(min(more, _LARGEST_BATCH))
            more -= len(batch.values)
            self._notifier.alive()

    def wall_time_of(self, index: int) -> float:
        """Seconds since 1970 at which a row's instant was. A replay at another speed keeps its own pace."""
        if not self.clock.is_set:
            self.clock.start(self._wall_origin())
        return self.clock.time_of(index)

    def _wall_origin(self) -> float:
        """When row 0 was, by the newest block and the wall clock as it now stands."""
        (newest, arrived), delays = self._newest, self._source_delays()
        age = time.perf_counter() - float(arrived) + delays["device_filter"] + delays["resampling"]
        return time.time() - age - (newest - 1) / self.rig.sample_rate

    def _source_delays(self) -> dict[str, float]:
        return max((source.delays() for source in self._sources), key=lambda parts: sum(parts.values()))

    def health(self) -> dict[str, Any]:
        """The run so far, as plain data: the summary, the status line, the log and the live view all show this."""
        computing, counts = self._latency.milliseconds(), self.stream.flag_counts
        parts = self._source_delays() | {"look_ahead": self._look_ahead}
        fixed = {name: round(1000 * seconds, 4) for name, seconds in parts.items()}
        seconds = self.results.written / self.rig.sample_rate
        monitored, outputs = self.monitor.health(), {output.name: output.health() for output in self._outputs}
        cautions = [
            caution for part in (monitored, *outputs.values()) for caution in part.get("cautions", ())
        ]
        return {
            "format": SUMMARY_FORMAT,
            "method": self.rig.estimator.method,
            "samples": self.results.written,
            "seconds": seconds,
            "lost_samples": self._lost + counts[Status.SKIPPED],
            "skipped_samples": counts[Status.SKIPPED],
            "budget_ms": 1000 * self.rig.realtime.budget,
            "deadline_misses": self._latency.misses,
            "latency_ms": computing,
            "delay_parts_ms": fixed,
            "total_delay_ms": {
                name: round(sum(fixed.values()) + value, 4) for name, value in computing.items()
            },
            "estimator_load": round(self._busy / seconds, 4) if seconds else 0.0,
            "flagged_samples": {status_words(flag)[0]: count for flag, count in counts.items() if count},
            "errors": self.stream.errors(),
            **self._watch.now,
            "force_units": self._watch.units,
            **monitored,
            "cautions": cautions + self.clock.cautions(),
            "sources": {source.name: source.health() for source in self._sources},
            "outputs": outputs,
        }
