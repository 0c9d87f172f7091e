"""One of edgeforce's logs, or a folder of them joined in order, as a recording."""

import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel, Recording
from edgeforce.recordings.stored.log_file import LogFile, open_log_file
from edgeforce.recordings.stored.log_format import ESTIMATES, HEALTH, LOG_NAME, SENSORS

log = logging.getLogger(__name__)

_LONGEST_FILL = 100_000
"""Rows of NaN that show a gap. The time axis jumps over the rest of a longer one."""


def is_log(path: Path) -> bool:
    if path.is_dir():
        return any(LOG_NAME.fullmatch(file.name) or is_log(file) for file in _tdms_files(path))
    return path.is_file() and open_log_file(path) is not None


def _tdms_files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("*.tdms") if file.is_file() and not file.name.startswith("."))


def _in_order(folder: Path, paths: Sequence[Path]) -> list[LogFile]:
    """Run by run, by the files' numbers: the wall clock may have stepped."""
    files = []
    for path in paths:
        file = open_log_file(path)
        if file:
            files.append(file)
        elif LOG_NAME.fullmatch(path.name):
            log.warning("%s is cut off before its first sample, and is left out", path)
    live = sorted(
        (f for f in files if "run" in f.properties), key=lambda file: file.properties["file_number"]
    )
    if not live and len(files) != 1:
        raise InputError(f"{folder} holds no whole log of a live run; name one file")
    runs: dict[str, list[LogFile]] = {}
    for file in live:
        runs.setdefault(file.properties["run"], []).append(file)
    return [file for run in runs.values() for file in run] or files


class LogRecording(Recording):
    """The estimates, then the sensors and load cells, then the status. A channel that a run lacks is NaN."""

    format = "edgeforce log (TDMS)"

    def __init__(self, path: Path, only: Sequence[Path] = ()) -> None:
        """`only` chooses among a folder's files."""
        self.path = path
        self._files = (
            _in_order(path, only or _tdms_files(path))
            if path.is_dir()
            else [file for file in [open_log_file(path)] if file]
        )
        first = self._files[0]
        self.rate = self._rate = float(first.properties["sample_rate"])
        for file in self._files:
            if file.properties["sample_rate"] != self.rate:
                raise InputError(
                    f"{path} holds runs at {self.rate:g} Hz and, from {file.path.name}, at "
                    f"{file.properties['sample_rate']:g} Hz; move one kind to another folder"
                )
        known = dict.fromkeys(key for file in self._files for key in file.channels)
        self._keys = sorted(known, key=lambda key: (ESTIMATES, SENSORS, HEALTH).index(key[0]))
        self.channels = [self._named(group, channel) for group, channel in self._keys]
        self.start_time = first.start_time
        self.first_time = first.properties.get(
            "first_time", first.properties.get("first_sample", 0) / self.rate
        )
        measured = {
            force: self._named(SENSORS, Channel(cell)).name
            for file in self._files
            for force, cell in json.loads(file.properties["measured"]).items()
        }
        latest = open_log_file(self._files[-1].path, with_rig=True) or first
        self.log_properties = first.properties | {
            "measured": measured,
            "rig": latest.properties.get("rig", ""),
            "first_rig": (open_log_file(first.path, with_rig=True) or first).properties.get("rig", ""),
        }
        self.jumps = self._jumps = list[tuple[float, float]]()

    def _named(self, group: str, channel: Channel) -> Channel:
        """An estimate keeps its name; anything else that shares it is told apart by its group."""
        shared = any(other.name == channel.name and other_group != group for other_group, other in self._keys)
        full = f"{group}/{channel.name}"
        return Channel(full if shared and group != ESTIMATES else channel.name, channel.unit, (full,))

    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        return (block for _, block in self.timed_blocks(columns))

    def timed_blocks(self, columns: Sequence[int]) -> Iterator[tuple[float, Array]]:
        """Each block with the seconds from the first sample to its own, by the date that its file gives."""
        self._jumps.clear()
        sizes = np.cumsum([0, *(file.path.stat().st_size for file in self._files)])
        previous, previous_rows, total, ended = None, 0, 0, 0.0
        for file, size_before in zip(self._files, sizes, strict=False):
            present = [
                (at, file.channels.index(self._keys[c]))
                for at, c in enumerate(columns)
                if self._keys[c] in file.channels
            ]
            targets, origins = ([pair[side] for pair in present] for side in (0, 1))
            rows, repeated = 0, 0
            began = (
                (file.start_time - self.start_time).total_seconds()
                if file.start_time and self.start_time
                else 0.0
            )
            for segment in file.segments():
                if previous and not rows:
                    gap = self._gap(previous, previous_rows, file)
                    repeated, shown = max(0, -gap), min(max(0, gap), _LONGEST_FILL)
                    if gap > shown:
                        self._jumps.append(((total + shown - 1.5) / self._rate, (gap - shown) / self._rate))
                    for done in range(0, shown, 8192):
                        yield (
                            ended + done / self._rate,
                            np.full((min(8192, shown - done), len(columns)), np.nan),
                        )
                    total += shown
                fresh = segment[max(0, repeated - rows) :]
                block = np.full((len(fresh), len(columns)), np.nan)
                block[:, targets] = fresh[:, origins]
                rows, total = rows + len(segment), total + len(block)
                self.progress = min(1.0, (size_before + rows * segment.shape[1] * 8) / sizes[-1])
                if len(block):
                    ended = began + rows / self._rate
                    yield began + (rows - len(block)) / self._rate, block
            if rows > repeated:
                previous, previous_rows = file, rows
        if not total:
            raise InputError(f"{self.path} is cut off before its first sample; give another log")
        self.progress = 1.0

    def _gap(self, before: LogFile, rows: int, after: LogFile) -> int:
        """Samples between two files; negative where a copy repeats them."""
        if after.properties["run"] == before.properties["run"]:
            gap = after.properties["first_sample"] - before.properties["first_sample"] - rows
        else:
            assert after.start_time and before.start_time
            gap = round((after.start_time - before.start_time).total_seconds() * self._rate) - rows
            if gap < 1:
                log.warning(
                    "the clock went back before %s, so the gap there is shown as one sample", after.path.name
                )
                return 1
        if gap > 0:
            log.warning("there is a gap of %.6g s before %s", gap / self._rate, after.path.name)
        return int(gap)
