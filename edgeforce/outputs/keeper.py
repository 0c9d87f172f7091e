"""Stores a monitor's checkpoints so that no fault of the disk counts anything twice, or loses it without a warning."""

import contextlib
import sqlite3
import time
import uuid
from dataclasses import asdict, replace
from pathlib import Path

from edgeforce.outputs.summary_store import SummaryStore, is_damage, set_aside
from edgeforce.outputs.totals import COPY_NAME, Ledger, Totals, matched, read_copy, recover, write_copy
from edgeforce.recordings.stored.summary_file import SUMMARY_NAME, Record
from edgeforce.runtime.live_monitor import Checkpoint, LiveMonitor

DISK_ERRORS = (OSError, sqlite3.Error, UnicodeDecodeError)
_COPIED_STATE = ("series", "sequences", "start", "deleted")


class Keeper:
    """Stores the checkpoints of one run. It has no thread and never sleeps.

    The fatigue totals are authoritative. Each checkpoint writes them in full, first to the summary and then to the
    copy. Either write may fail alone. The records only add detail. They wait in the monitor until they are stored.
    """

    def __init__(
        self,
        directory: Path,
        cap_bytes: float,
        monitor: LiveMonitor,
        rig_text: str,
        has_history: bool = False,
    ) -> None:
        """`has_history` says that other files show an earlier count, so that totals should be there."""
        self._directory, self._cap, self._monitor = directory, cap_bytes, monitor
        self.path = directory / SUMMARY_NAME
        self._rig_state = {"rig": rig_text} | ({"has_statistics": True} if monitor.keeps_statistics else {})
        self._run = uuid.uuid4().hex
        self._store: SummaryStore | None = None
        self._copy = read_copy(directory)
        """As the run found it."""
        self._backup = {key: self._copy[key] for key in _COPIED_STATE if self._copy and key in self._copy}
        self._has_history = has_history or self._copy is not None
        self._base: Totals | None = None
        """The totals from which this run continues. None until that is known."""
        self._has_opened = self._has_saved = False
        self._left_over: list[Record] = []
        self._generation = self._lost = 0
        self._faults: dict[str, float] = {}
        self._copy_problem = ""
        self.stored = 0
        """Records of this run that the summary has been given."""
        self.has_samples = False
        """Whether any of this run's are in the summary."""
        self.deleted_logs = self.clock_steps = 0
        """In this run; the caller counts them."""
        self.unstored = 0
        """Records that were still waiting when the run ended."""
        self.are_totals_kept = True
        """Whether the latest checkpoint's totals reached the disk."""

    def checkpoint(self, is_last: bool = False) -> None:
        """Raises one of `DISK_ERRORS` if the summary failed. Call it before the first sample, for the residue."""
        self.are_totals_kept, self.unstored = False, 0
        try:
            self._save()
        except DISK_ERRORS as error:
            self.close()
            self._save_the_totals_alone(is_last)
            if is_damage(error):
                self._set_aside()
            raise

    def _save(self) -> None:
        if self._store and self._store.is_gone:
            self.close()
        store = self._store or self._open()
        checkpoint = self._monitor.checkpoint()
        totals = self._totals(checkpoint)
        ledger = asdict(replace(totals.ledger, stored=self.stored + len(checkpoint.records)))
        records = self._left_over + checkpoint.records
        store.save(records, checkpoint.unfinished, totals.counts, ledger=ledger, **self._rig_state)
        self._has_saved, self._left_over, self.are_totals_kept = True, [], True
        self._count_as_stored(len(checkpoint.records))
        self.has_samples |= bool(checkpoint.records or checkpoint.unfinished)
        store.trim()
        self._backup = {key: store.state[key] for key in _COPIED_STATE if key in store.state}
        self._write_copy(totals)
        if self._copy_problem:  # a later run that cannot read the summary must not continue from old totals
            with contextlib.suppress(OSError):
                (self._directory / COPY_NAME).unlink()

    def _save_the_totals_alone(self, is_last: bool) -> None:
        # Only a summary that is there, and cannot be read, may hold totals that nothing else does.
        if self._base is None and (self._copy or not self.path.exists()):
            self._continue_from(recover(None, self._copy, None, time.time()), is_from_nothing=not self._copy)
        checkpoint = self._monitor.checkpoint()
        self.unstored = len(checkpoint.records) if is_last else 0
        if self._base is not None:
            self._write_copy(self._totals(checkpoint))

    def _count_as_stored(self, count: int) -> None:
        self._monitor.stored(count)
        self.stored += count

    def _set_aside(self) -> None:
        self._has_history, self._faults["summary"] = True, time.time()
        set_aside(self.path)

    def _open(self) -> SummaryStore:
        try:
            return self._adopt(SummaryStore(self.path, self._cap, self._backup))
        except DISK_ERRORS as error:
            self.close()
            if not is_damage(error):
                raise
        self._set_aside()
        return self._adopt(SummaryStore(self.path, self._cap, self._backup))

    def _adopt(self, store: SummaryStore) -> SummaryStore:
        """Learn from the file alone what has been stored: a save that seemed to fail may have succeeded."""
        self._store, now = store, time.time()
        is_another = self._backup.get("series", store.state["series"]) != store.state["series"]
        if store.was_emptied or is_another:
            self._has_history, self._faults["summary"] = True, now
        if store.found.damaged:
            self._faults["state"] = now
        if not self._has_opened:
            found = recover(store.found, self._copy, store.last_interval, now)
            if found.ledger.made is None:
                found.ledger.made = sum(store.state["sequences"].values()) + len(store.found.unfinished)
            self._continue_from(found, is_from_nothing=not (self._copy or found.counts or store.rows))
            self._has_opened = True
        ledger = Ledger.of(store.found.values.get("ledger", {}))
        if ledger.run == self._run:
            self._count_as_stored(max(0, ledger.stored - self.stored))
        # What this run left unfinished is still in its monitor. Only an earlier run's will never be finished.
        self._left_over = [] if self._has_saved or ledger.run == self._run else store.found.unfinished
        assert self._base
        known = store.rows + len(self._left_over) + store.state["deleted"]["records"]
        self._lost = max(0, (self._base.ledger.made or 0) + self.stored - known)
        return store

    def _continue_from(self, found: Totals, is_from_nothing: bool) -> None:
        """A run that began from the copy may find newer totals once the summary opens."""
        if is_from_nothing and self._has_history:
            self._faults["totals"] = time.time()
        if self._base is None or found.plain() != self._base.plain():
            self._monitor.restore(found.beyond(self._base or Totals()))
        self._base, self._lost = found, found.ledger.lost_records
        self._generation = max(self._generation, found.ledger.generation)

    def _totals(self, checkpoint: Checkpoint) -> Totals:
        assert self._base
        continued = matched(checkpoint.fatigue, self._base.counts)
        ended = [count for index, count in enumerate(self._base.counts) if index not in continued]
        made = self.stored + len(checkpoint.records) + len(checkpoint.unfinished) + checkpoint.lost_records
        self._generation += 1
        return Totals(
            checkpoint.fatigue + ended, replace(self.ledger, made=(self._base.ledger.made or 0) + made)
        )

    def _write_copy(self, totals: Totals) -> None:
        try:
            write_copy(self._directory, self._backup | totals.plain())
            self._copy_problem, self.are_totals_kept = "", True
        except OSError as error:
            self._copy_problem = str(error.strerror)

    @property
    def ledger(self) -> Ledger:
        """Of this run and all before it."""
        before = self._base.ledger if self._base else Ledger()
        return Ledger(
            generation=self._generation,
            run=self._run,
            stored=self.stored,
            lost_records=self._lost + self._monitor.lost_records + self.unstored,
            lost_waveforms=before.lost_waveforms + self._monitor.lost_waveforms,
            deleted_logs=before.deleted_logs + self.deleted_logs,
            clock_steps=before.clock_steps + self.clock_steps,
            faults=before.faults | self._faults,
        )

    @property
    def deleted(self) -> dict[str, int]:
        """The `records` and `waveforms` that the cap has ever deleted."""
        return dict(self._backup.get("deleted", {"records": 0, "waveforms": 0}))

    def cautions(self) -> list[str]:
        cautions = list(self.ledger.cautions())
        if self._base is None and self._monitor.keeps_statistics:
            cautions.append("The saved totals cannot be read yet, so the damage covers only this run.")
        if self._copy_problem:
            cautions.append(f"The second copy of the totals cannot be written: {self._copy_problem}.")
        return cautions

    def close(self) -> None:
        store, self._store = self._store, None
        if store:
            store.close()
