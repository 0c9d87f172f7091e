"""A log folder's summary: statistics, fatigue and events in one SQLite file. docs/log-format.md specifies it."""

import json
import math
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from edgeforce.errors import InputError

SUMMARY_NAME = "summary.sqlite"
SUMMARY_FORMAT = 1
SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE records (
    id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, sequence INTEGER NOT NULL,
    first REAL NOT NULL, last REAL NOT NULL, body TEXT NOT NULL
);
CREATE INDEX records_by_time ON records (kind, last);
CREATE TABLE waveforms (id INTEGER PRIMARY KEY, layout TEXT NOT NULL, samples BLOB NOT NULL);
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version = {SUMMARY_FORMAT};
COMMIT;
"""
Kind = Literal["statistics", "event"]


@dataclass(frozen=True)
class Waveform:
    names: Sequence[str]
    rate: float
    peak_row: int
    rows: np.ndarray
    """`(samples, names)`, float32."""

    def packed(self) -> tuple[str, bytes]:
        layout = {"names": self.names, "rate": self.rate, "peak_row": self.peak_row}
        return json.dumps(layout), zlib.compress(self.rows.T.astype("<f4").tobytes(), 1)

    @classmethod
    def unpacked(cls, layout: str, samples: bytes) -> "Waveform":
        keys = json.loads(layout)
        return cls(
            **keys, rows=np.frombuffer(zlib.decompress(samples), "<f4").reshape(len(keys["names"]), -1).T
        )


@dataclass(frozen=True)
class Record:
    kind: Kind
    body: dict[str, Any]
    """Plain data. Times are in seconds since 1970."""
    waveform: Waveform | None = None
    id: int | None = None
    """Its row in a summary, by which its waveform is found."""

    @property
    def span(self) -> tuple[float, float]:
        keys = ("first", "end") if self.kind == "statistics" else ("time", "time")
        return self.body[keys[0]], self.body[keys[1]]


def format_of(database: sqlite3.Connection, path: Path) -> int:
    """0 for a file with no tables yet."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > SUMMARY_FORMAT:
        raise InputError(f"{path} was written by a later release of edgeforce; upgrade to use it")
    return int(version)


def state_of(database: sqlite3.Connection, key: str, default: Any = None) -> Any:
    row = database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
    return json.loads(row[0]) if row else default


class Summary:
    """A reader, which sees the file as it was at one moment while a run goes on writing."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self.start: float | None = state_of(database, "start")
        """The time of the first sample that it ever held."""
        self.rig_text: str = state_of(database, "rig", "")
        self.has_statistics: bool = state_of(database, "has_statistics", False)

    @property
    def end(self) -> float:
        """Of the latest interval."""
        (last,) = self._database.execute("SELECT max(last) FROM records WHERE kind = 'statistics'").fetchone()
        return max(
            (record.span[1] for record in self.records("statistics", (last or 0.0) - 1)), default=-math.inf
        )

    def records(self, kind: Kind, since: float = -math.inf, until: float = math.inf) -> Iterator[Record]:
        """In the order of writing: the events from `since` to `until`, or the intervals that overlap that time."""
        query = "SELECT id, body FROM records WHERE kind = ? AND last >= ? AND first < ? ORDER BY id"
        since += 1e-6 * (kind == "statistics")
        for number, body in self._database.execute(query, (kind, since, until)):
            yield Record(kind, json.loads(body), id=number)
        for unfinished in state_of(self._database, "unfinished", []):
            record = Record(**unfinished)
            if record.kind == kind and record.span[1] >= since and record.span[0] < until:
                yield record

    def waveform(self, record: Record) -> Waveform | None:
        row = self._database.execute(
            "SELECT layout, samples FROM waveforms WHERE id = ?", (record.id,)
        ).fetchone()
        return row and Waveform.unpacked(*row)


def summary_path(path: Path) -> Path | None:
    """The summary in a log folder, or `path` if it is one."""
    found = path / SUMMARY_NAME if path.is_dir() else path
    return found if found.suffix == ".sqlite" and found.is_file() else None


def _connect_to_read(path: Path) -> sqlite3.Connection:
    address = f"{path.resolve().as_uri()}?mode=ro"
    # With no journal beside it nobody is writing; reading it so makes no files, and needs no right to.
    is_at_rest = not path.with_name(f"{path.name}-wal").exists()
    return sqlite3.connect(address + "&immutable=1" * is_at_rest, uri=True, isolation_level=None)


@contextmanager
def open_summary(path: Path) -> Iterator[Summary | None]:
    """Of a log folder; None if it has none."""
    if (file := summary_path(path)) is None:
        yield None
        return
    database = None
    try:
        database = _connect_to_read(file)
        database.execute("BEGIN")
        yield Summary(database) if format_of(database, file) else None
    except (sqlite3.Error, zlib.error) as error:
        raise InputError(
            f"cannot read {file}: {error}; copy it again, or move it away to use the logs alone"
        ) from error
    finally:
        if database:
            database.close()
