"""The live log: TDMS files that are synced twice a second, rotated, capped and never overwritten."""

import contextlib
import errno
import json
import logging
import os
import time
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

from edgeforce.numerics.arrays import Array
from edgeforce.outputs.log_folder import LogFolder
from edgeforce.recordings.stored.log_format import CLOCK_STEP, LogEncoder
from edgeforce.rig.operation import LogSettings
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader

log = logging.getLogger(__name__)

_SYNC_SECONDS = 0.5  # between writes to the disk: about what a power cut can lose
_HEALTH_SECONDS = 10.0  # between copies of the run's health in the log
_RETRY_SECONDS = 1.0  # after a failed write, so that a full disk is not tried constantly
_SEGMENT_BYTES = 1_000_000  # the largest TDMS segment, which bounds the memory of one write
_ROOM_TO_RESUME = 200_000  # or a full disk would fill with stubs of files


class LogOutput:
    name = "log"

    def __init__(self, settings: LogSettings, folder: LogFolder, pipeline: Pipeline) -> None:
        self._pipeline, self._folder, self._directory = pipeline, folder, folder.directory
        self._cap = None if settings.max_megabytes is None else round(settings.max_megabytes * 1e6)
        # Under a cap, files are small enough that deleting one leaves most of the history.
        self._file_bytes = round(min(settings.rotate_megabytes * 1e6, (self._cap or float("inf")) / 4))
        self._file_rows = max(1, round(settings.rotate_seconds * pipeline.rig.sample_rate))
        self._row_bytes = 8 * pipeline.stream.width
        self._is_shared = pipeline.monitor.keeps_statistics
        self._run = uuid.uuid4().hex
        self._open: tuple[Path, BinaryIO, LogEncoder] | None = None
        self._first = self._next = self._written = self._files = 0
        self._health_due = self._retry_at = self._start_time = 0.0
        self._problem = self._cause = ""
        self._reader: Reader | None = None
        self._dropped = 0
        self.latest: Path | None = None
        """The file that was started last."""

    def run(self, reader: Reader) -> None:
        self._reader = reader
        limit = max(1, min(_SEGMENT_BYTES, self._file_bytes // 4) // self._row_bytes)
        due = time.monotonic()
        try:
            while not reader.finished:
                due = max(due + _SYNC_SECONDS, time.monotonic())
                reader.rest_until(due)
                due = min(due, time.monotonic())
                until = reader.ring.written
                while reader.position < until:
                    self._store(*reader.take(limit), sync=reader.position >= until)
        finally:
            with contextlib.suppress(OSError):
                self._close(complete=True)

    def _store(self, first: int, rows: Array, sync: bool) -> None:
        if time.monotonic() < self._retry_at:
            self._dropped += len(rows)
            return
        try:
            if self._open and self._is_shared:
                self._require_room(0)
            while len(rows):
                encoder = self._encoder_for(first, len(rows))
                part = rows[: self._first + self._file_rows - first]
                encoder.append(part)
                first, rows = first + len(part), rows[len(part) :]
                self._next, self._written = first, self._written + len(part)
            if sync:
                self._sync()
        except OSError as error:
            self._dropped += len(rows)
            self._failed(error)
        else:
            if self._problem:
                log.warning("logging has resumed; %d samples in all are missing from the log", self._dropped)
                self._problem = ""

    def _require_room(self, size: int) -> None:
        if self._folder.room_for_logs(self._is_shared) < size:
            reason = "; the rest is kept for the summary" * self._is_shared
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC) + reason)

    def _encoder_for(self, first: int, count: int) -> LogEncoder:
        """A file's rows are consecutive, so a gap starts a new file, as do a full one and a step of the clock."""
        if self._open:
            encoder = self._open[2]
            full = (
                encoder.size + count * self._row_bytes > self._file_bytes
                or first - self._first >= self._file_rows
            )
            expected = self._start_time + (first - self._first) / self._pipeline.rig.sample_rate
            clock_stepped = abs(self._pipeline.wall_time_of(first) - expected) > CLOCK_STEP
            if first == self._next and not (full or clock_stepped):
                return encoder
            if first != self._next:
                log.warning("the disk is too slow: %d samples are missing from the log", first - self._next)
            self._close(complete=True)
        self._folder.claim()
        if self._cap is not None:
            self._folder.trim(self._cap - self._file_bytes)
        if self._problem or self._is_shared:
            self._require_room(_ROOM_TO_RESUME * bool(self._problem) + count * self._row_bytes)
        self._start_time = self._pipeline.wall_time_of(first)
        start = datetime.fromtimestamp(self._start_time, UTC)
        path, number, file = self._folder.create(start)
        sources = {name: source["details"] for name, source in self._pipeline.health()["sources"].items()}
        properties = {
            "run": self._run,
            "file_number": number,
            "first_sample": first,
            "sources": json.dumps(sources),
        }
        try:
            encoder = LogEncoder(file, self._pipeline.stream.header, start, properties)
        except OSError:
            file.close()
            path.unlink()
            raise
        self._open, self.latest = (path, file, encoder), path
        self._first = self._next = first
        self._files += 1
        return encoder

    def _sync(self, with_health: bool = False) -> None:
        assert self._open
        path, file, encoder = self._open
        if with_health or time.monotonic() >= self._health_due:
            self._health_due = time.monotonic() + _HEALTH_SECONDS
            encoder.annotate({"health": json.dumps(self._pipeline.health())})
        os.fsync(file.fileno())
        if not os.fstat(file.fileno()).st_nlink and not path.exists():
            gone = self._next - self._first
            self._written, self._dropped = self._written - gone, self._dropped + gone
            raise OSError(errno.ENOENT, f"{path.name} was deleted while it was being written")

    def _close(self, complete: bool) -> None:
        if not self._open:
            return
        path, file, encoder = self._open
        if complete:
            self._sync(with_health=True)
        self._open = self._folder.writing = None
        with file:
            file.truncate(encoder.size)  # drops half a segment that a full disk left
        if self._next == self._first:
            path.unlink(missing_ok=True)
            self._files -= 1

    def _failed(self, error: OSError) -> None:
        if not self._problem:
            log.warning(
                "cannot write the log, and will keep trying; estimation continues: %s", error.strerror
            )
        self._problem, self._retry_at = str(error.strerror), time.monotonic() + _RETRY_SECONDS
        self._cause = self._problem
        with contextlib.suppress(OSError):
            self._close(complete=False)

    def health(self) -> dict[str, Any]:
        lost = self._dropped + (self._reader.lost if self._reader else 0)
        caution = (
            f"{lost} samples of this run are missing from the logs: {self._cause or 'the disk is too slow'}."
        )
        return {
            "state": "failing" if self._problem else "ok",
            "problem": self._problem,
            "directory": str(self._directory),
            "files": self._files,
            "samples": self._written,
            "lost_samples": lost,
            "cautions": [caution] * bool(lost),
        }
