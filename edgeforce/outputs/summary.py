"""Keeps a live run's statistics, fatigue and events in the log folder, synced twice a second."""

import contextlib
import logging
import sqlite3
import threading
from typing import Any

from edgeforce.outputs.log_folder import LogFolder
from edgeforce.outputs.optional import OptionalOutput, OutputError
from edgeforce.outputs.summary_store import SummaryStore, set_aside_if_damaged
from edgeforce.recordings.summary_file import SUMMARY_NAME
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader

log = logging.getLogger(__name__)

_SYNC_SECONDS = 0.5


class SummaryOutput(OptionalOutput):
    """A rig with no monitoring tables gets a summary only if a built-in event occurs."""

    name, title = "summary", "the log's summary"

    def __init__(self, folder: LogFolder, pipeline: Pipeline) -> None:
        self._folder, self._monitor, self._rig_text = (
            folder,
            pipeline.monitor,
            pipeline.stream.header.rig_text,
        )
        self.path = folder.directory / SUMMARY_NAME
        self._cap = pipeline.rig.log.summary_megabytes * 1e6
        self._store: SummaryStore | None = None
        self._is_restored = False
        self._records = self._deleted_waveforms = self._deleted_records = 0
        self.closed = threading.Event()
        if self._monitor.keeps_statistics:
            # Before the first sample, so that the fatigue's residue carries on. `serve` reports a failure.
            with contextlib.suppress(OSError, OutputError, sqlite3.Error):
                self._open()

    def _open(self) -> SummaryStore:
        self._folder.claim()
        try:
            self._store = SummaryStore(self.path, self._cap)
        except sqlite3.Error as error:
            if not set_aside_if_damaged(self.path, error):
                raise
            self._store = SummaryStore(self.path, self._cap)
        if not self._is_restored:
            self._is_restored = True
            self._monitor.restore(self._store.fatigue)
            self._warn_of_new_counts([count["definition"] for count in self._store.fatigue])
        return self._store

    def _warn_of_new_counts(self, saved: list[dict[str, Any]]) -> None:
        for definition in (count["definition"] for count in self._monitor.checkpoint().fatigue):
            if definition not in saved and any(old["name"] == definition["name"] for old in saved):
                log.warning(
                    "[[fatigue]] %r has changed, so its damage is counted afresh; the earlier count is kept",
                    definition["name"],
                )

    def has_ended(self, reader: Reader) -> bool:
        return self._monitor.finished.is_set()

    def run(self, reader: Reader) -> None:
        try:
            super().run(reader)
        finally:
            self.closed.set()

    def serve(self, reader: Reader) -> None:
        state = {"rig": self._rig_text} | ({"has_statistics": True} if self._monitor.keeps_statistics else {})
        try:
            while True:
                if not self._monitor.finished.is_set():
                    self._monitor.should_store.wait(_SYNC_SECONDS)
                is_last = self._monitor.finished.is_set()
                reader.ring.wait_for_lull()
                if self._store or self._monitor.keeps_statistics or self._monitor.has_events:
                    self._save(self._store or self._open(), state)
                    state = {}
                if is_last:
                    return
        except sqlite3.Error as error:
            self._close()
            set_aside_if_damaged(self.path, error)
            raise OutputError(f"{self.path}: {error}") from error
        finally:
            self._close()

    def _save(self, store: SummaryStore, state: dict[str, Any]) -> None:
        checkpoint = self._monitor.checkpoint()
        store.save(checkpoint.records, checkpoint.unfinished, checkpoint.fatigue, **state)
        self._monitor.stored(checkpoint)
        self._records += len(checkpoint.records)
        self.working()
        waveforms, records = store.trim() if checkpoint.records else (0, 0)
        if (waveforms and not self._deleted_waveforms) or (records and not self._deleted_records):
            log.warning(
                "the summary has reached [log] summary_megabytes, so its oldest %s are being deleted",
                "records" if records else "waveforms",
            )
        self._deleted_waveforms += waveforms
        self._deleted_records += records

    def _close(self) -> None:
        store, self._store = self._store, None
        if store:
            store.close()

    def health(self) -> dict[str, Any]:
        return super().health() | {
            "directory": str(self._folder.directory),
            "records": self._records,
            "lost_records": self._monitor.lost_records,
            "lost_waveforms": self._monitor.lost_waveforms,
            "deleted_records": self._deleted_records,
            "deleted_waveforms": self._deleted_waveforms,
        }
