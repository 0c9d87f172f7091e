"""Hands a live run's results to a program's function."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from edgeforce.recordings.stored.log_format import STATUS
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader
from edgeforce.workflows.signals import Signals

_LONGEST_BLOCK = 1.0  # seconds; older rows are lost, so that a slow function still sees the present


class CallbackOutput:
    name = "callback"

    def __init__(self, function: Callable[[Signals], object], pipeline: Pipeline) -> None:
        self._function, self._pipeline = function, pipeline
        self._blocks = self._lost = 0
        self.error: Exception | None = None

    def run(self, reader: Reader) -> None:
        header = self._pipeline.stream.header
        channels, start = [*header.inputs, *header.estimates, STATUS], None
        limit = max(8192, round(_LONGEST_BLOCK * header.rate))
        while not reader.finished and not self.error:
            reader.ring.wait(reader.position, 0.1)
            expected = reader.position
            reader.position += max(0, reader.waiting - limit)
            first, rows = reader.take(limit)
            self._lost += first - expected
            if len(rows):
                start = start or datetime.fromtimestamp(self._pipeline.wall_time_of(0), UTC)
                time = (first + np.arange(len(rows))) / header.rate
                self._call(Signals(channels, rows, time, header.rate, start))

    def _call(self, block: Signals) -> None:
        self._blocks += 1
        try:
            self._function(block)
        except Exception as error:
            self.error = error
            self._pipeline.stop.set()

    def health(self) -> dict[str, Any]:
        state = "failed" if self.error else "running"
        return {
            "state": state,
            "problem": str(self.error or ""),
            "blocks": self._blocks,
            "lost_samples": self._lost,
        }
