"""Keeps the tracked shift of the frequencies beside the logs, so that the next run starts from it."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.rig.fitted import TRACKING_COLUMN
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.stream import EstimateStream

STATE_FORMAT = 1  # the version of the file's layout
_FILE = "tracking.json"
_SAVE_SECONDS = 10.0  # between saves; the frequencies change far more slowly
_WORTH_SAVING = 0.02  # percent; an SD card is spared the rest


def _model_digest(rig: Rig) -> str:
    """A shift means nothing for another model."""
    tables = rig.model_dump_json(include={"structure", "correction"}, exclude_unset=True)
    return hashlib.sha256(tables.encode()).hexdigest()[:16]


def resumed(rig: Rig, directory: Path) -> Rig:
    """`rig` starting from the shift that was saved there. A damaged file only costs the few seconds of locking on."""
    if rig.tracking and rig.tracking.initial is None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads((directory / _FILE).read_text(encoding="utf-8"))
            if saved["format"] == STATE_FORMAT and saved["model"] == _model_digest(rig):
                return with_changes(rig, {"tracking": {"initial": float(saved["shift_percent"])}})
    return rig


class TrackingState:
    name = "tracking"

    def __init__(self, stream: EstimateStream, directory: Path) -> None:
        self._column = next(c.index for c in stream.columns if c.channel.name == TRACKING_COLUMN)
        self._path, self._model = directory / _FILE, _model_digest(stream.rig)
        self._latest = self._saved = self._std = float("nan")
        self._problem = ""

    def run(self, reader: Reader) -> None:
        due, ring = time.monotonic() + _SAVE_SECONDS, reader.ring
        while True:
            is_last = ring.closed
            for row in ring.read(max(0, ring.written - 1), 1)[1]:
                if row[self._column] == row[self._column]:
                    self._latest, self._std = row[self._column : self._column + 2].tolist()
            if is_last or time.monotonic() > due:
                self._save()
                due = time.monotonic() + _SAVE_SECONDS
            if is_last:
                return
            time.sleep(0.2)

    def _save(self) -> None:
        if self._latest != self._latest or abs(self._latest - self._saved) < _WORTH_SAVING:
            return
        state = {"format": STATE_FORMAT, "model": self._model, "shift_percent": round(self._latest, 3)}
        try:
            with replacing(self._path) as draft:
                draft.write_text(json.dumps(state) + "\n", encoding="utf-8")
            self._saved, self._problem = self._latest, ""
        except (OSError, InputError) as error:
            self._problem = str(error)

    def health(self) -> dict[str, Any]:
        is_known = self._latest == self._latest
        return {
            "state": "failing" if self._problem else "running",
            "problem": self._problem,
            "shift_percent": self._latest if is_known else None,
            "shift_std_percent": self._std if is_known else None,
        }
