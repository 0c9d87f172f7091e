"""A log folder's summary: statistics, fatigue and events in one SQLite file.

docs/reference/stored-data.md specifies it.
"""

import json
import math
import sqlite3
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.stored.dating import EARLIEST_DATE, Dating
from edgeforce.recordings.stored.summary_shapes import is_usable, is_well_formed

SUMMARY_NAME = "summary.sqlite"
SUMMARY_FORMAT = 1  # the version that is written as SQLite's user_version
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
CHECKSUMS_SCHEMA = "CREATE TABLE IF NOT EXISTS checksums (id INTEGER PRIMARY KEY, crc32 INTEGER NOT NULL)"
"""A table of its own, so that a summary without it is still of the same format."""
Kind = Literal["statistics", "event"]
TIME_KEYS = ("time", "start", "first", "end")
_MOST_UNREACHABLE = 20_000  # consecutive rows: more than a damaged page hides, unless it is near the root
_STATE_TYPES: dict[str, Any] = {
    "series": str,
    "sequences": dict,
    "start": float | int,
    "deleted": dict,
    "fatigue": list,
    "ledger": dict,
    "unfinished": list,
    "rig": str,
    "has_statistics": bool,
}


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
    # One wrong bit is damage, and harmless. So no later format may be numbered 3, 5, 9 or the like.
    if version > SUMMARY_FORMAT and (version ^ SUMMARY_FORMAT).bit_count() > 1:
        raise InputError(f"{path} was written by a later release of edgeforce; upgrade to use it")
    return SUMMARY_FORMAT if database.execute("SELECT 1 FROM sqlite_master").fetchone() else 0


def compact_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def record_checksum(kind: str, sequence: int, body: bytes) -> int:
    return zlib.crc32(body, zlib.crc32(f"{kind} {sequence} ".encode()))


def _parsed(text: bytes | None) -> Any:
    """None if it is not JSON."""
    try:
        return json.loads((text or b"").decode())
    except ValueError:
        return None


@dataclass(frozen=True)
class Row:
    id: int
    sequence: int
    record: Record | None
    """None if it is damaged."""


def rows_of(database: sqlite3.Connection, clause: str, *values: Any) -> Iterator[Row]:
    """The rows of `records` that an SQL `clause` chooses, each held against its checksum."""
    has_checksums = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'checksums'").fetchone()
    checksum = "(SELECT crc32 FROM checksums WHERE checksums.id = records.id)" if has_checksums else "NULL"
    columns = (
        f"id, CAST(kind AS BLOB), CAST(sequence AS INTEGER), CAST(body AS BLOB), CAST({checksum} AS INTEGER)"
    )
    for number, name, sequence, text, expected in database.execute(
        f"SELECT {columns} FROM records {clause}", values
    ):
        kind, body = (name or b"").decode(errors="replace"), _parsed(text)
        if expected is None:
            is_whole = is_well_formed(kind, body) and sequence is not None
        else:
            is_whole = body is not None and expected == record_checksum(kind, sequence, text)
        yield Row(number, sequence, Record(cast(Kind, kind), body, id=number) if is_whole else None)


def rows_after(database: sqlite3.Connection, number: int) -> Iterator[Row]:
    """In the order of writing. It uses no index, and feels its way past a page that is damaged."""
    (highest,) = database.execute("SELECT CAST(max(seq) AS INTEGER) FROM sqlite_sequence").fetchone()
    highest = highest or math.inf
    setbacks = 0
    while setbacks < _MOST_UNREACHABLE and number < highest:
        before = number
        try:
            # After a setback one row at a time, since the error of a row also loses the one before it.
            for row in rows_of(database, "WHERE id > ? ORDER BY id LIMIT ?", number, 1 if setbacks else -1):
                # A damaged page can show rows that were never written, with any number.
                if number < row.id <= highest and (row.record or row.id == number + 1 or not number):
                    number = row.id
                    yield row
        except sqlite3.DatabaseError as error:
            if not getattr(error, "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
                raise
            if setbacks:
                number += 1
                yield Row(number, 0, None)
            setbacks += 1
        else:
            if number > before:
                setbacks = 0
            elif highest == math.inf:
                return
            else:  # a damaged page can also look like the end of the table
                number, setbacks = number + 1, setbacks + 1


def last_row(database: sqlite3.Connection, kind: Kind) -> Row | None:
    """The latest of that kind that is whole."""
    rows = rows_of(database, "WHERE +kind = ? ORDER BY id DESC", kind)
    return next((row for row in rows if row.record), None)


def state_of(database: sqlite3.Connection, key: str, default: Any = None) -> Any:
    """One value, unchecked."""
    row = database.execute("SELECT CAST(value AS BLOB) FROM state WHERE key = ?", (key,)).fetchone()
    value = _parsed(row[0]) if row else None
    return default if value is None else value


@dataclass
class State:
    """The table `state`, without the values that are damaged."""

    values: dict[str, Any]
    damaged: set[str]
    checked: set[str]
    """The keys whose checksum is there and right. The first release wrote none."""

    @classmethod
    def read(cls, database: sqlite3.Connection) -> "State":
        texts = dict(database.execute("SELECT CAST(key AS BLOB), CAST(value AS BLOB) FROM state"))
        checksums = _parsed(texts.get(b"checksums"))
        checksums = checksums if isinstance(checksums, dict) else {}
        state = cls({}, set(), set())
        for key, expected_type in _STATE_TYPES.items():
            text = texts.get(key.encode())
            value = _parsed(text)
            if key in checksums and text is not None and checksums[key] == zlib.crc32(text):
                state.values[key] = value
                state.checked.add(key)
            elif key not in checksums and isinstance(value, expected_type) and is_usable(key, value):
                state.values[key] = value
            elif key in checksums or text is not None:
                state.damaged.add(key)
        return state

    @property
    def unfinished(self) -> list[Record]:
        return [Record(**record) for record in self.values.get("unfinished", [])]


def last_interval(database: sqlite3.Connection, state: State) -> Record | None:
    """The latest that is whole, though it be unfinished."""
    unfinished = [record for record in state.unfinished if record.kind == "statistics"]
    if unfinished:
        return unfinished[-1]
    row = last_row(database, "statistics")
    return row.record if row else None


class Summary:
    """A reader, which sees the file as it was at one moment while a run goes on writing."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self.state = State.read(database)
        self.rig_text: str = self.state.values.get("rig", "")
        self.has_statistics: bool = self.state.values.get(
            "has_statistics", "has_statistics" in self.state.damaged
        )

    def all_records(self) -> Iterator[Record | None]:
        """In the order of writing, with the clock's own dates. None stands for each that is damaged."""
        yield from (row.record for row in rows_after(self._database, 0))
        yield from self.state.unfinished

    @cached_property
    def dating(self) -> Dating:
        """The columns, which have no checksum, are only asked whether anything is out of order."""
        with suppress(sqlite3.DatabaseError, TypeError):
            columns = self._database.execute("SELECT id, first, last FROM records WHERE +kind = 'statistics'")
            unfinished = [
                (None, *record.span) for record in self.state.unfinished if record.kind == "statistics"
            ]
            dating = Dating(chain(columns, unfinished))
            if not (dating.moved_seconds or dating.steps_back):
                return dating
        intervals = (record for record in self.all_records() if record and record.kind == "statistics")
        return Dating((record.id, *record.span) for record in intervals)

    @cached_property
    def start(self) -> float | None:
        """The time of the first sample that it ever held, unless the clock was wrong then."""
        stored = self.state.values.get("start")
        latest = self.last_interval
        if stored is not None and (not latest or EARLIEST_DATE <= stored <= latest.span[1]):
            return float(stored)
        return self.dating.start if self.dating.start is not None else stored

    @cached_property
    def last_interval(self) -> Record | None:
        try:
            return last_interval(self._database, self.state)
        except sqlite3.DatabaseError:
            return next(iter(deque(self.records("statistics"), maxlen=1)), None)

    def dated_records(self) -> Iterator[Record | None]:
        """As `all_records`, with those of a wrong clock moved beside their neighbours."""
        for record in self.all_records():
            if record and (shift := self.dating.shift(record.id, record.span[0])):
                times = {key: record.body[key] + shift for key in TIME_KEYS if key in record.body}
                yield Record(record.kind, record.body | times, id=record.id)
            else:
                yield record

    def records(self, kind: Kind) -> Iterator[Record]:
        """Those that are whole, in the order of writing."""
        return (record for record in self.all_records() if record and record.kind == kind)

    def waveform(self, record: Record) -> Waveform | None:
        """None if it has none, or if that is deleted or damaged."""
        try:
            row = self._database.execute(
                "SELECT layout, samples FROM waveforms WHERE id = ?", (record.id,)
            ).fetchone()
            return row and Waveform.unpacked(*row)
        except (sqlite3.DatabaseError, zlib.error, ValueError, TypeError, KeyError):
            return None


def summary_path(path: Path) -> Path | None:
    """The summary in a log folder, or `path` if it is one."""
    found = path / SUMMARY_NAME if path.is_dir() else path
    return found if found.suffix == ".sqlite" and found.is_file() else None


def _connect_to_read(path: Path) -> sqlite3.Connection:
    address = f"{path.resolve().as_uri()}?mode=ro"
    # With no journal beside it nobody is writing; reading it so makes no files, and needs no right to.
    is_at_rest = not path.with_name(f"{path.name}-wal").exists()
    return sqlite3.connect(address + "&immutable=1" * is_at_rest, uri=True, isolation_level=None)


class DamagedSummaryError(InputError):
    """It cannot be read at all."""


@contextmanager
def open_summary(path: Path) -> Iterator[Summary | None]:
    """Of a log folder; None if it has none."""
    file = summary_path(path)
    if file is None:
        yield None
        return
    database = None
    try:
        database = _connect_to_read(file)
        database.execute("BEGIN")
        yield Summary(database) if format_of(database, file) else None
    except (sqlite3.Error, UnicodeDecodeError) as error:  # SQLite's message may quote a damaged name
        raise DamagedSummaryError(
            f"cannot read {file}: {error}; copy it again, or move it away to use the logs alone"
        ) from error
    finally:
        if database:
            database.close()
