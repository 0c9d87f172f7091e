"""The summary's records as a queue for the broker. A mark in the same file says how far they were delivered."""

import json
import time
from collections import deque
from pathlib import Path

from edgeforce.outputs.summary_store import connect, put_state
from edgeforce.recordings.summary_file import Record, state_of

# A broker acknowledges a message before it has saved it. Unless it was left in good order, the latest are sent again.
_UNSURE_SECONDS, _UNSURE_MESSAGES = 20.0, 200


class Spool:
    def __init__(self, path: Path) -> None:
        self._path, self._identity = path, path.stat().st_ino
        self._database = connect(path)
        self.series: str = state_of(self._database, "series", "")
        self._mark = self._saved = state_of(self._database, "mqtt", {"id": 0, "statistics": 0, "event": 0})
        self._read = self._mark["id"]
        self._unsure: deque[tuple[float, dict[str, int]]] = deque()

    @property
    def is_replaced(self) -> bool:
        return not self._path.exists() or self._path.stat().st_ino != self._identity

    @property
    def waiting(self) -> int:
        written = state_of(self._database, "sequences", {})
        return sum(count - self._mark[kind] for kind, count in written.items())

    def take(self, limit: int) -> list[tuple[int, Record]]:
        """The next records, each with its sequence."""
        query = "SELECT id, kind, sequence, body FROM records WHERE id > ? ORDER BY id LIMIT ?"
        rows = self._database.execute(query, (self._read, limit)).fetchall()
        self._read = rows[-1][0] if rows else self._read
        return [
            (sequence, Record(kind, json.loads(body), id=number)) for number, kind, sequence, body in rows
        ]

    def delivered(self, sequence: int, record: Record) -> int:
        """Returns how many before it the summary's cap had deleted."""
        lost = sequence - self._mark[record.kind] - 1
        self._mark = self._mark | {"id": record.id, record.kind: sequence}
        self._unsure.append((time.monotonic(), self._mark))
        return int(lost)

    def save(self, is_sure: bool = False) -> None:
        """The next connection starts from the mark that was saved."""
        mark, settled = self._saved, time.monotonic() - _UNSURE_SECONDS * (not is_sure)
        while self._unsure and (self._unsure[0][0] <= settled or len(self._unsure) > _UNSURE_MESSAGES):
            mark = self._unsure.popleft()[1]
        if mark != self._saved:
            with self._database as database:
                put_state(database, mqtt=mark)
            self._saved = mark

    def close(self) -> None:
        self._database.close()
