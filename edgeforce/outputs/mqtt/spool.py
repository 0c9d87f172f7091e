"""The summary's records as a queue for the broker. A mark in the same file says how far they were delivered."""

import time
from collections import deque
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from edgeforce.outputs.summary_store import connect, put_state
from edgeforce.outputs.totals import sealed, unsealed
from edgeforce.recordings.stored.summary_file import Row, State, compact_json, rows_after, state_of

SETTLING_SECONDS = 20.0
"""A broker acknowledges a message before it has saved it. The shipped mosquitto.conf saves every 10 s."""
_SAVING_SECONDS = 60.0  # between two writes of the mark; a kill costs only duplicates
_NO_MARK: dict[str, Any] = {"id": 0, "statistics": 0, "event": 0, "lost": 0, "cause": ""}
_GONE = "a record was damaged, or was deleted by [log] summary_megabytes before it could be sent"


def _checked_mark(mark: Any) -> dict[str, Any]:
    """After a damaged one everything is sent again. The first release's has no checksum."""
    if isinstance(mark, dict) and mark.keys() == {"id", "statistics", "event"}:
        return _NO_MARK | mark
    return unsealed(mark) or _NO_MARK


class _Acknowledged(NamedTuple):
    """How far the broker had acknowledged the records at a `time.monotonic`."""

    time: float
    mark: dict[str, Any]


class Spool:
    """A record is delivered once the broker has acknowledged it, and is known to have lived long enough to save it.

    Until then, each new connection sends it again.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._identity = path, path.stat().st_ino
        self._database = connect(path)
        try:
            state = State.read(self._database).values
            self.series: str = state.get("series", "") if "sequences" in state else ""
            """Empty until the summary is ready."""
            self._mark = self._settled = self._saved = _checked_mark(state_of(self._database, "mqtt"))
        except BaseException:
            self._database.close()
            raise
        self._read = self._mark["id"]
        self._unsettled: deque[_Acknowledged] = deque()
        self._save_due = 0.0

    @property
    def is_replaced(self) -> bool:
        if not self._path.exists() or self._path.stat().st_ino != self._identity:
            return True
        return bool(state_of(self._database, "series") != self.series)

    def _behind(self, mark: dict[str, Any]) -> int:
        written = state_of(self._database, "sequences", {})
        return sum(max(0, written.get(kind, 0) - mark[kind]) for kind in ("statistics", "event"))

    @property
    def waiting(self) -> int:
        """Records that the broker has not acknowledged."""
        return self._behind(self._mark)

    @property
    def unconfirmed(self) -> int:
        """Records that it has acknowledged, but may not have saved."""
        return sum(self._mark[kind] - self._settled[kind] for kind in ("statistics", "event"))

    @property
    def lost(self) -> tuple[int, str]:
        """How many records can never be sent, in all runs; and why the latest cannot."""
        return self._mark["lost"], self._mark["cause"]

    def take(self, limit: int) -> list[Row]:
        """The next records that are whole. The gap in `sequence` counts the others."""
        if limit <= 0:
            return []
        rows = list(islice(rows_after(self._database, self._read), limit))
        self._read = rows[-1].id if rows else self._read
        return [row for row in rows if row.record]

    def give_back(self, row: Row) -> None:
        """The next `take` begins with this row."""
        self._read = row.id - 1

    def count_the_rest_as_lost(self) -> None:
        """When nothing is in flight. If no record is left to take, those that still seem to wait are gone."""
        with self._database as database:
            database.execute("BEGIN")
            if next(rows_after(database, self._read), None):
                return
            state = State.read(database).values
        written = state.get("sequences", {})
        gone = sum(max(0, count - self._mark[kind]) for kind, count in written.items())
        if gone:
            self._advance(written | {"id": self._read, "lost": self._mark["lost"] + gone, "cause": _GONE})

    def passed(self, row: Row, refusal: str = "") -> None:
        """The broker has acknowledged it; or it can never be sent, because of `refusal`."""
        assert row.record
        gone = max(0, row.sequence - self._mark[row.record.kind] - 1)
        cause = refusal or (_GONE if gone else self._mark["cause"])
        lost = self._mark["lost"] + gone + bool(refusal)
        self._advance({"id": row.id, row.record.kind: row.sequence, "lost": lost, "cause": cause})

    def _advance(self, changes: dict[str, Any]) -> None:
        self._mark, now = self._mark | changes, time.monotonic()
        # Keep one mark for each second, however long the backlog is.
        if self._unsettled and int(self._unsettled[-1].time) == int(now):
            self._unsettled.pop()
        self._unsettled.append(_Acknowledged(now, self._mark))

    @property
    def could_settle(self) -> bool:
        """Whether a sign of life from the broker now would confirm something."""
        return bool(self._unsettled) and self._unsettled[0].time <= time.monotonic() - SETTLING_SECONDS

    def settle(self, alive_at: float) -> None:
        """The broker has answered something that was sent at that `time.monotonic`, on this connection."""
        while self._unsettled and self._unsettled[0].time <= alive_at - SETTLING_SECONDS:
            self._settled = self._unsettled.popleft().mark

    def rewind(self) -> None:
        """The connection has ended."""
        self._mark, self._read = self._settled, self._settled["id"]
        self._unsettled.clear()

    def save(self, at_once: bool = False) -> None:
        """The next run starts from the mark that was saved."""
        if self._settled != self._saved and (at_once or time.monotonic() >= self._save_due):
            self._save_due = time.monotonic() + _SAVING_SECONDS
            with self._database as database:
                put_state(database, {"mqtt": compact_json(sealed(self._settled))})
            self._saved = self._settled

    def close(self) -> None:
        self._database.close()
