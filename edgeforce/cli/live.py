"""Puts a live run together, for `run` and `demo`."""

import logging
import sys
import time
from pathlib import Path

from edgeforce.analysis.headroom import measure_headroom, refuse_overload
from edgeforce.cli import messages, report
from edgeforce.cli.preparing import prepare
from edgeforce.cli.stopping import stop_signals
from edgeforce.outputs.log import LogOutput
from edgeforce.rig.schema import Rig
from edgeforce.runtime.pipeline import Output, Pipeline
from edgeforce.runtime.sources import connect_sources

log = logging.getLogger(__name__)

_JOURNAL_STATUS_SECONDS = 600.0


class LiveRun:
    """Constructing it makes every check and warms every kernel; no device has been touched by then."""

    def __init__(self, rig: Rig, directory: Path, view: str | None) -> None:
        rig, estimator = prepare(rig)
        connections = connect_sources(rig)
        headroom = measure_headroom(rig, estimator)
        refuse_overload(rig, headroom)
        if headroom.load_when_changing > 1:
            log.warning("while a sensor keeps dropping out, this machine will fall behind and skip samples")
        if (computing := headroom.load * rig.realtime.block) > rig.realtime.budget:
            log.warning("a block takes %.1f ms here, more than the [realtime] budget", 1000 * computing)
        self.pipeline = Pipeline(rig, estimator, connections)
        self._outputs: list[Output] = []
        if rig.serial:
            from edgeforce.outputs.serial.output import SerialOutput

            self._outputs.append(SerialOutput(rig.serial, self.pipeline.stream))
        self.log = LogOutput(rig.log, directory, self.pipeline)
        self._outputs.append(self.log)
        if view is not None:
            from edgeforce.outputs.view.output import ViewOutput

            self._outputs.append(ViewOutput(view, self.pipeline))
        self._next_line = time.monotonic() + 2.0

    def run(self, seconds: float | None) -> None:
        """SIGTERM and Ctrl-C drain and close."""
        with stop_signals() as caught, messages.deferred():

            def tick() -> str:
                if caught:
                    self.pipeline.stop.set()
                return self._show_status()

            self.pipeline.run(self._outputs, seconds, tick)

    def _show_status(self) -> str:
        health = self.pipeline.health()
        line = report.status_line(health)
        if health["samples"] and not sys.stderr.isatty() and time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _JOURNAL_STATUS_SECONDS
            log.info("%s", line)
        messages.show_status(line if sys.stderr.isatty() else "")
        return line
