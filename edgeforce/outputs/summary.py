"""Keeps a live run's statistics, fatigue and events in the log folder, at a pace that the disk can bear."""

import contextlib
import logging
import threading
from typing import Any

from edgeforce.outputs.keeper import DISK_ERRORS, Keeper
from edgeforce.outputs.log_folder import LogFolder
from edgeforce.outputs.optional import OptionalOutput, OutputError
from edgeforce.rig.monitoring import StatisticsSettings
from edgeforce.rig.schema import Rig
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader

log = logging.getLogger(__name__)

_SYNC_SECONDS = 0.5  # as the logs
_SPARING_SECONDS = 30.0  # with no logs: each checkpoint writes whole pages, which wear an SD card out


def _pause_of(rig: Rig) -> float:
    """Seconds between two checkpoints. A rig that asks for short intervals gets each in time."""
    interval = (rig.statistics or StatisticsSettings()).interval
    return _SYNC_SECONDS if rig.log.keep == "all" else max(_SYNC_SECONDS, min(_SPARING_SECONDS, interval))


class SummaryOutput(OptionalOutput):
    """A rig with no monitoring tables gets a summary only if a built-in event occurs."""

    name, title = "summary", "the log's summary"

    def __init__(self, folder: LogFolder, pipeline: Pipeline) -> None:
        self._folder, self._monitor, self._clock = folder, pipeline.monitor, pipeline.clock
        self._keeper = Keeper(
            folder.directory,
            pipeline.rig.log.summary_bytes,
            self._monitor,
            pipeline.stream.header.rig_text,
            has_history=self._monitor.keeps_statistics and folder.has_counted_fatigue(),
        )
        self.path = self._keeper.path
        self._between_checkpoints = _pause_of(pipeline.rig)
        self._is_wanted = self._monitor.keeps_statistics
        self._said: set[str] = set()
        self.closed = threading.Event()
        if self._is_wanted:
            with contextlib.suppress(OutputError):  # `serve` reports it
                self._checkpoint(is_last=False)

    def has_ended(self, reader: Reader) -> bool:
        return self._monitor.finished.is_set()

    def run(self, reader: Reader) -> None:
        try:
            super().run(reader)
        finally:
            self._keeper.close()
            self.closed.set()

    def serve(self, reader: Reader) -> None:
        while True:
            # Until something is stored a report has nothing to show; after a fault the pause has been made.
            is_urgent = self.problem or not self._keeper.has_samples
            if not self._monitor.finished.is_set():
                self._monitor.should_store.wait(_SYNC_SECONDS if is_urgent else self._between_checkpoints)
            is_last = self._monitor.finished.is_set()
            reader.ring.wait_for_lull()
            self._is_wanted = self._is_wanted or self._monitor.has_events
            if self._is_wanted:
                self._checkpoint(is_last)
                self.working()
            if is_last:
                return

    def _checkpoint(self, is_last: bool) -> None:
        keeper = self._keeper
        keeper.clock_steps, keeper.are_totals_kept = self._clock.steps, False
        try:
            self._folder.claim()
            if self._monitor.keeps_statistics:
                keeper.deleted_logs += self._folder.make_room()
            keeper.checkpoint(is_last)
        except DISK_ERRORS as error:
            raise OutputError(f"{self.path}: {getattr(error, 'strerror', None) or error}") from error
        finally:
            self._tell_the_journal()

    def _tell_the_journal(self) -> None:
        """Each thing once, though the numbers in it change."""
        news = self._keeper.cautions() + [
            f"The summary has reached [log] summary_megabytes, so its oldest {what} are being deleted."
            for what, count in self._keeper.deleted.items()
            if count
        ]
        for sentence in news:
            words = "".join(filter(str.isalpha, sentence))
            if words not in self._said:
                self._said.add(words)
                log.warning("%s", sentence)

    @property
    def loss_at_stop(self) -> str:
        """Once the run has ended: what it could not store, if anything."""
        waiting = self._monitor.waiting_records
        if not (waiting and self.closed.is_set()):
            return ""
        totals = "are kept" if self._keeper.are_totals_kept else "since the fault began are lost too"
        return (
            f"The run ended while the summary could not be written ({self.problem}). "
            f"{waiting} of its records are lost; the fatigue totals {totals}."
        )

    def health(self) -> dict[str, Any]:
        ledger, deleted, cautions = self._keeper.ledger, self._keeper.deleted, self._keeper.cautions()
        loss = self.loss_at_stop
        if loss:
            cautions.append(loss)
        elif self.problem:
            cautions.append(f"The summary cannot be written, so its records wait in memory: {self.problem}.")
        return super().health() | {
            "directory": str(self._folder.directory),
            "records": self._keeper.stored,
            "lost_records": ledger.lost_records + self._unstored(),
            "lost_waveforms": ledger.lost_waveforms,
            "deleted_records": deleted["records"],
            "deleted_waveforms": deleted["waveforms"],
            "cautions": cautions,
        }

    def _unstored(self) -> int:
        """At the end, beyond those that the keeper has counted: it is not asked while the folder is away."""
        return max(0, self._monitor.waiting_records - self._keeper.unstored) if self.loss_at_stop else 0
