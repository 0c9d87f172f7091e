"""The times and scales that a TDMS file's segments state. npTDMS keeps only the last, and joins the samples."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nptdms.reader import TdmsReader

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.traces import Trace

log = logging.getLogger(__name__)

_KEYS = ("wf_start_time", "wf_start_offset", "wf_increment")
_SCALING = ("NI_Scale[", "unit_string")  # how the names of such properties begin
_ROUNDING = 2e-6  # s; a stamp is read to a microsecond
_BEYOND_JITTER = 3.0  # times the jitter; a segment that is later than this follows a gap
_LONGEST_GAP = 10**6  # samples, as in a text table


@dataclass(frozen=True, slots=True)
class Run:
    """What holds for a channel from its sample `first` on."""

    first: int
    wf_start_time: Any = None
    wf_start_offset: Any = None
    wf_increment: Any = None
    rescaled: str | None = None
    """A property of its scale or its unit that has changed since the samples before."""


class _Timings(TdmsReader):
    def __init__(self, stream: BinaryIO) -> None:
        super().__init__(stream)
        self.runs: dict[str, list[Run]] = defaultdict(list)
        self._scalings: dict[tuple[str, str], str] = {}

    def _read_segment_metadata(self, *arguments: Any) -> Any:
        segment, properties = super()._read_segment_metadata(*arguments)
        for name, pairs in (properties or {}).items():
            stated = {key: _plain(value) for key, value in pairs if key in _KEYS}
            if stated:
                runs, known = self.runs[name], self.object_metadata.get(name)
                last = runs[-1] if runs else Run(0)
                new = replace(last, **stated)
                first = known.num_values if known else 0
                # What is stated for the first time holds from the start.
                is_change = any(getattr(last, key) not in (None, value) for key, value in stated.items())
                if is_change and first > last.first:
                    runs.append(replace(new, first=first))
                else:
                    runs[-1:] = [new]
            self._note_scaling(name, pairs)
        return segment, properties

    def _note_scaling(self, name: str, pairs: list[tuple[str, Any]]) -> None:
        known, runs = self.object_metadata.get(name), self.runs[name]
        for key, value in pairs:
            if key.startswith(_SCALING):
                if self._scalings.get((name, key), str(value)) != str(value) and known and known.num_values:
                    runs[:] = runs or [Run(0)]
                    runs.append(replace(runs[-1], first=known.num_values, rescaled=key))
                self._scalings[name, key] = str(value)


def _plain(value: Any) -> Any:
    return value.as_datetime64() if hasattr(value, "as_datetime64") else value


def runs_in(stream: BinaryIO) -> dict[str, list[Run]]:
    """By each channel's path."""
    stream.seek(0)
    timings = _Timings(stream)
    timings.read_metadata()
    return timings.runs


def with_gaps(path: Path, trace: Trace, runs: list[Run], said: set[str]) -> Trace:
    """`trace` with each run at its own time. `said` holds the warnings that were given of other channels."""
    assert trace.rate
    if any(not math.isclose(run.wf_increment or 0, runs[0].wf_increment or 0, rel_tol=1e-6) for run in runs):
        steps = " to ".join(list(dict.fromkeys(f"{run.wf_increment or 0:g}" for run in runs))[:2])
        raise InputError(
            f"{path}: the rate of {trace.channel.name!r} changes, as its wf_increment goes from {steps}; "
            "save each rate in its own file"
        )
    firsts = np.array([run.first for run in runs])
    lengths = np.diff(firsts)
    late = np.diff([_seconds(run, runs[0]) for run in runs]) * trace.rate - lengths
    if np.any(late < -lengths):
        raise InputError(f"{path}: the time of {trace.channel.name!r} goes backwards; split the file there")
    # A computer's stamps fall early as well as late. Only a gap is late by more than that.
    rounding, jitter = 0.5 + _ROUNDING * trace.rate, max(0.0, -late.min())
    gaps = np.where(late > rounding + _BEYOND_JITTER * jitter, np.rint(late), 0.0)
    if gaps.max() > _LONGEST_GAP:
        raise InputError(
            f"{path} holds runs of {trace.channel.name!r} that are {gaps.max() / trace.rate:.6g} s apart; "
            "save each in its own file"
        )
    remarks = [f"its segments have {np.count_nonzero(gaps)} gaps between them, whose samples are missing"]
    remarks *= bool(gaps.any())
    if jitter > rounding:
        remarks.append(
            f"its segments' times jitter by {jitter / trace.rate:.2g} s, and they are joined across that"
        )
    for remark in sorted(set(remarks) - said):
        said.add(remark)
        log.warning("%s: %s", path, remark)
    shifts, ends = np.append(0, np.cumsum(gaps)).astype(int), np.append(firsts[1:], trace.length)

    def read(start: int, stop: int) -> Array:
        places = np.arange(start, stop)
        run = np.searchsorted(firsts + shifts, places, side="right") - 1
        stored = places - shifts[run]
        is_held, values = stored < ends[run], np.full(len(places), np.nan)
        if is_held.any():
            values[is_held] = trace.read(int(stored[is_held][0]), int(stored[is_held][-1]) + 1)
        return values

    return replace(trace, length=trace.length + int(shifts[-1]), read=read) if gaps.any() else trace


def _seconds(run: Run, origin: Run) -> float:
    is_dated = all(isinstance(each.wf_start_time, np.datetime64) for each in (run, origin))
    clock = (run.wf_start_time - origin.wf_start_time) / np.timedelta64(1, "s") if is_dated else 0.0
    return float(clock + (run.wf_start_offset or 0.0))
