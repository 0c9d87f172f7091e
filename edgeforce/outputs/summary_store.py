"""Writes a log folder's summary. Each checkpoint is one transaction, so a power cut leaves it whole."""

import contextlib
import logging
import secrets
import sqlite3
import time
import uuid
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from edgeforce.monitoring.digest import size_of
from edgeforce.recordings.stored.summary_file import (
    CHECKSUMS_SCHEMA,
    SCHEMA,
    SUMMARY_FORMAT,
    Kind,
    Record,
    State,
    compact_json,
    format_of,
    last_interval,
    last_row,
    record_checksum,
    rows_after,
    rows_of,
)

log = logging.getLogger(__name__)

_PASSING_FAULTS = ("BUSY", "LOCKED", "FULL", "IOERR", "CANTOPEN", "NOMEM", "PERM", "READONLY", "PROTOCOL")
"""SQLite's errors that blame the disk or another program. Any other means that the file is damaged."""
_LOCK_SECONDS = 0.2  # to wait for another writer; records wait in memory for longer
_LARGEST_KEPT = 12  # events of each name whose waveforms go last: as many as a report can draw
_PAGE_BYTES = 1024  # a checkpoint changes a few bytes in each of a dozen pages, and writes them whole
_JOURNAL_BYTES = 500_000  # at which the journal is merged into the file
_FILE_ENDINGS = ("", "-wal", "-shm")
_KINDS: tuple[Kind, ...] = ("statistics", "event")


def connect(path: Path, mode: str = "rw") -> sqlite3.Connection:
    """The threads that use it take turns."""
    address = f"{path.resolve().as_uri()}?mode={mode}"
    return sqlite3.connect(address, _LOCK_SECONDS, uri=True, check_same_thread=False)


def put_state(database: sqlite3.Connection, texts: Mapping[str, str]) -> None:
    """A value that has not changed costs the disk nothing."""
    database.executemany(
        "INSERT INTO state VALUES (?, ?) "
        "ON CONFLICT (key) DO UPDATE SET value = excluded.value WHERE value IS NOT excluded.value",
        texts.items(),
    )


def is_damage(error: Exception) -> bool:
    name = getattr(error, "sqlite_errorname", None)
    if name is None:  # SQLite's message may quote a damaged name, which Python then cannot decode
        return isinstance(error, UnicodeDecodeError)
    return name.split("_")[1] not in _PASSING_FAULTS


def set_aside(path: Path) -> None:
    """Make way for a new summary. What is left of this one is kept."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    kept = path.with_name(f"{path.stem}-damaged-{stamp}-{secrets.token_hex(2)}{path.suffix}")
    for ending in _FILE_ENDINGS:
        with contextlib.suppress(FileNotFoundError):
            part = path.with_name(path.name + ending)
            if part.stat().st_size and ending != "-shm":
                part.rename(kept.with_name(kept.name + ending))
                log.warning("what is left of %s is kept as %s", part, kept.name + ending)
            else:
                part.unlink()


def _create(path: Path) -> None:
    """Under another name at first, so that an empty summary is always one that was emptied."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.unlink(missing_ok=True)
        with contextlib.closing(connect(draft, "rwc")) as database:
            database.executescript(
                f"PRAGMA page_size = {_PAGE_BYTES}; PRAGMA journal_mode = OFF; {SCHEMA} {CHECKSUMS_SCHEMA};"
            )
            with database:
                put_state(database, {"series": compact_json(uuid.uuid4().hex)})
        set_aside(path)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class SummaryStore:
    """After any error, close it and open another: only the file knows what was stored."""

    def __init__(self, path: Path, cap_bytes: float, backup: Mapping[str, Any] | None = None) -> None:
        """Opens or makes it. `backup` is the second copy of the state, which stands in for damaged values."""
        self.path, self._cap = path, cap_bytes
        self.was_emptied = path.exists() and not path.stat().st_size
        if self.was_emptied or not path.exists():
            _create(path)
        self._identity = path.stat().st_ino
        self._largest: dict[str, list[tuple[float, int]]] | None = None
        self._database = database = connect(path)
        try:
            if not format_of(database, path):
                database.executescript(SCHEMA)
            if database.execute("PRAGMA user_version").fetchone()[0] != SUMMARY_FORMAT:
                database.execute(f"PRAGMA user_version = {SUMMARY_FORMAT}")
            pages = _JOURNAL_BYTES // database.execute("PRAGMA page_size").fetchone()[0]
            database.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = {pages};"
                f"PRAGMA journal_size_limit = 1000000; {CHECKSUMS_SCHEMA};"
            )
            next(rows_after(database, 0), None)  # what a report could not read must not be written on
            self.found = State.read(database)
            """As the file had it."""
            self.rows: int = database.execute("SELECT count(*) FROM records").fetchone()[0]
            """The records that it had."""
            self.was_emptied |= not (self.rows or self.found.values or self.found.damaged)
            self.state = self._completed(self.found, backup or {})
            """As it is now."""
        except BaseException:
            database.close()
            raise

    def _completed(self, found: State, backup: Mapping[str, Any]) -> dict[str, Any]:
        state = dict(found.values)
        if "series" in backup and not self.was_emptied:
            state.setdefault("series", backup["series"])
        state.setdefault("series", uuid.uuid4().hex)
        is_same_series = backup.get("series") == state["series"]
        for key in ("deleted", "start") if is_same_series else ("deleted",):
            if key in backup:
                state.setdefault(key, backup[key])
        if "sequences" not in found.checked:
            known = state.get("sequences") or (backup["sequences"] if is_same_series else {})
            rows = {kind: last_row(self._database, kind) for kind in _KINDS}
            state["sequences"] = {
                kind: max(known.get(kind, 0), row.sequence if row else 0) for kind, row in rows.items()
            }
        absent = max(0, sum(state["sequences"].values()) - self.rows)  # the first release did not count them
        state.setdefault("deleted", {"records": absent, "waveforms": 0})
        return state

    @property
    def last_interval(self) -> Record | None:
        return last_interval(self._database, self.found)

    @property
    def is_gone(self) -> bool:
        """Whether the file has been deleted, emptied or replaced, which SQLite would not notice."""
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return True
        return status.st_ino != self._identity or not status.st_size

    def save(
        self, records: list[Record], unfinished: list[Record], fatigue: list[dict[str, Any]], **state: Any
    ) -> None:
        """Add `records`. The other arguments replace what was saved before."""
        if (records or unfinished) and "start" not in self.state:
            self.state["start"] = min(record.span[0] for record in records + unfinished)
        waiting = [{"kind": record.kind, "body": record.body} for record in unfinished]
        with self._database:
            self._append(records)
            self._write_state(unfinished=waiting, fatigue=fatigue, **state)

    def _write_state(self, **changes: Any) -> None:
        self.state |= changes
        texts = {key: compact_json(value) for key, value in self.state.items()}
        checksums = {key: zlib.crc32(text.encode()) for key, text in texts.items()}
        put_state(self._database, texts | {"checksums": compact_json(checksums)})

    def _append(self, records: Iterable[Record]) -> None:
        database, sequences = self._database, dict(self.state["sequences"])
        for record in records:
            sequences[record.kind] += 1
            sequence, body = sequences[record.kind], compact_json(record.body)
            row = record.kind, sequence, *record.span, body
            number = database.execute("INSERT INTO records VALUES (NULL, ?, ?, ?, ?, ?)", row).lastrowid
            checksum = record_checksum(record.kind, sequence, body.encode())
            database.execute("INSERT OR REPLACE INTO checksums VALUES (?, ?)", (number, checksum))
            if record.waveform:
                database.execute(
                    "INSERT OR REPLACE INTO waveforms VALUES (?, ?, ?)", (number, *record.waveform.packed())
                )
                self._rank(number or 0, record)
        self.state["sequences"] = sequences

    def _rank(self, number: int, event: Record) -> None:
        if self._largest is not None and "peak" in event.body:
            name = event.body["name"]
            ranked = sorted([*self._largest[name], (size_of(event.body), number)], reverse=True)
            self._largest[name] = ranked[:_LARGEST_KEPT]

    def _spared(self) -> list[int]:
        """The largest event of each name, then the second largest, while their waveforms fit in half the cap."""
        if self._largest is None:
            self._largest = defaultdict(list)
            for row in rows_of(self._database, "WHERE id IN (SELECT id FROM waveforms)"):
                if row.record:
                    self._rank(row.id, row.record)
        spared, room = [], self._cap / 2
        for _, (_, number) in sorted(item for kind in self._largest.values() for item in enumerate(kind)):
            row = self._database.execute(
                "SELECT length(samples) FROM waveforms WHERE id = ?", (number,)
            ).fetchone()
            if row and row[0] <= room:
                room -= row[0]
                spared.append(number)
        return spared

    def _used_bytes(self) -> int:
        pages, free, size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def _delete_oldest(self, table: str, spared: list[int]) -> bool:
        query = f"SELECT id FROM {table} WHERE id NOT IN ({','.join(map(str, spared))}) ORDER BY id LIMIT 1"
        oldest = self._database.execute(query).fetchone()
        if oldest:
            for each in (table, "checksums") if table == "records" else (table,):
                self._database.execute(f"DELETE FROM {each} WHERE id = ?", oldest)
        return bool(oldest)

    def trim(self) -> tuple[int, int]:
        """Delete the oldest waveforms, and then the oldest records, until the rest fit. Returns how many.

        The largest events stay, with their waveforms. So does the latest interval, of which a report is made.
        """
        if self._used_bytes() <= self._cap:
            return 0, 0
        deleted = Counter[str]()
        with self._database:
            latest = last_row(self._database, "statistics")
            spared = self._spared() + ([latest.id] if latest else [])
            for table in ("waveforms", "records"):
                while self._used_bytes() > self._cap and self._delete_oldest(table, spared):
                    deleted[table] += 1
            self._write_state(
                deleted={key: count + deleted[key] for key, count in self.state["deleted"].items()}
            )
        return deleted["waveforms"], deleted["records"]

    def close(self) -> None:
        # Freed pages are used again, so the file need only shrink here, for a cap that was lowered.
        with contextlib.suppress(sqlite3.Error, UnicodeDecodeError, OSError):
            if not self.is_gone:
                self._database.executescript("PRAGMA incremental_vacuum")
        with contextlib.suppress(sqlite3.Error):
            self._database.close()
