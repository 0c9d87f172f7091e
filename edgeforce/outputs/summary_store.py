"""Writes a log folder's summary. Each checkpoint is one transaction, so a power cut leaves it whole."""

import contextlib
import json
import logging
import sqlite3
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from edgeforce.recordings.summary_file import SCHEMA, Record, format_of, state_of

log = logging.getLogger(__name__)

_DAMAGED = ("SQLITE_CORRUPT", "SQLITE_NOTADB")


def connect(path: Path) -> sqlite3.Connection:
    """To a summary that exists. The threads that use it take turns."""
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw", uri=True, check_same_thread=False)


def put_state(database: sqlite3.Connection, **values: Any) -> None:
    rows = [(key, _json(value)) for key, value in values.items()]
    database.executemany("INSERT OR REPLACE INTO state VALUES (?, ?)", rows)


def _json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def set_aside_if_damaged(path: Path, error: sqlite3.Error) -> bool:
    if not getattr(error, "sqlite_errorname", "").startswith(_DAMAGED):
        return False
    kept = path.with_name(
        f"{path.stem}-damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}{path.suffix}"
    )
    for ending in ("", "-wal", "-shm"):
        with contextlib.suppress(FileNotFoundError):
            path.with_name(path.name + ending).rename(kept.with_name(kept.name + ending))
    log.warning("%s is damaged (%s); it is kept as %s, and a new one is begun", path, error, kept.name)
    return True


class SummaryStore:
    def __init__(self, path: Path, cap_bytes: float) -> None:
        """Opens or makes it. What the last run left unfinished becomes ordinary records."""
        self.path, self._cap = path, cap_bytes
        self._database = database = sqlite3.connect(path, check_same_thread=False)
        try:
            if not format_of(database, path):
                database.executescript(SCHEMA)
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 128;"
                "PRAGMA journal_size_limit = 1000000;"
            )
            with database:
                self._append(Record(**record) for record in state_of(database, "unfinished", []))
                put_state(database, unfinished=[], series=state_of(database, "series", uuid.uuid4().hex))
            self.fatigue: list[dict[str, Any]] = state_of(database, "fatigue", [])
            """The counts as they were saved, those of tables that the rig no longer has too."""
        except BaseException:
            database.close()
            raise

    def save(
        self, records: list[Record], unfinished: list[Record], fatigue: list[dict[str, Any]], **state: Any
    ) -> None:
        if not self.path.exists():
            raise FileNotFoundError(0, f"{self.path.name} was deleted while it was being written")
        definitions = [count["definition"] for count in fatigue]
        counts = fatigue + [count for count in self.fatigue if count["definition"] not in definitions]
        with self._database as database:
            self._append(records)
            if (records or unfinished) and state_of(database, "start") is None:
                put_state(database, start=min(record.span[0] for record in records + unfinished))
            waiting = [{"kind": record.kind, "body": record.body} for record in unfinished]
            put_state(database, unfinished=waiting, fatigue=counts, **state)

    def _append(self, records: Iterable[Record]) -> None:
        database = self._database
        sequences = state_of(database, "sequences", {"statistics": 0, "event": 0})
        for record in records:
            sequences[record.kind] += 1
            row = record.kind, sequences[record.kind], *record.span, _json(record.body)
            number = database.execute("INSERT INTO records VALUES (NULL, ?, ?, ?, ?, ?)", row).lastrowid
            if record.waveform:
                database.execute(
                    "INSERT INTO waveforms VALUES (?, ?, ?)", (number, *record.waveform.packed())
                )
        put_state(database, sequences=sequences)

    def _used_bytes(self) -> int:
        pages, free, size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def trim(self) -> tuple[int, int]:
        """Delete the oldest waveforms, and then the oldest records, until the rest fit. Returns how many."""
        waveforms = records = 0
        oldest = "DELETE FROM {0} WHERE id = (SELECT min(id) FROM {0})"
        with self._database as database:
            while self._used_bytes() > self._cap:
                if database.execute(oldest.format("waveforms")).rowcount:
                    waveforms += 1
                elif database.execute(oldest.format("records")).rowcount:
                    records += 1
                else:
                    break
        database.executescript("PRAGMA incremental_vacuum")
        return waveforms, records

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._database.close()
