"""The one reader that every command uses."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from edgeforce.errors import InputError, suggest
from edgeforce.recordings.formats.log import LogRecording, is_log
from edgeforce.recordings.formats.registry import open_file
from edgeforce.recordings.headings import matches
from edgeforce.recordings.recording import Recording, Request

log = logging.getLogger(__name__)


def open_recording(
    path: Path, wanted: Sequence[str] = (), rate: float | None = None, rig_rate: float | None = None
) -> Recording:
    """Open a file, or a folder of edgeforce's logs. The format is told from the content, not the name.

    Where a file has channels at several rates, the rate with most of the `wanted` names is opened.
    `rate` is what the user states, and `rig_rate` only chooses among the readings that the file allows.
    """
    path = Path(path)
    try:
        path.stat()
        if is_log(path):
            return LogRecording(path)
        if not path.is_file():
            raise InputError(f"{path} is neither a file nor a folder of edgeforce logs; give a recording")
        return open_file(path, Request(wanted, rate, rig_rate))
    except OSError as error:
        raise InputError(
            f"cannot read the recording {path}: {error.strerror or error}; check the path"
        ) from error


def open_selection(path: Path, names: Sequence[str], rate: float | None) -> tuple[Recording, list[int]]:
    """A recording and the columns of `names`, or all of them. `rate` serves a file that leaves its own open."""
    _check_rate(rate)
    recording = open_recording(path, names, rate)
    return recording, select(recording, names, rate)


def _check_rate(rate: float | None) -> None:
    if rate is not None and not (math.isfinite(rate) and 1e-6 <= rate <= 1e9):
        raise InputError(f"--rate {rate:g} is not a rate; give the samples a second")


def select(recording: Recording, names: Sequence[str], rate: float | None) -> list[int]:
    """The columns of `names`, or all of them. The recording is given the stated `rate`, if it allows it."""
    _check_rate(rate)
    path = recording.path
    if rate is not None:
        if recording.rate and not math.isclose(
            rate, recording.rate, rel_tol=max(1e-4, recording.rate_tolerance)
        ):
            raise InputError(f"{path} is at {recording.rate:.7g} Hz, not {rate:g} Hz; leave out --rate")
        recording.rate = rate
    if recording.cut_off:
        log.warning("%s is cut off; the samples before the cut are read", path)
    columns: list[int] = []
    for name in names:
        found = matches(recording.channels, name)
        if not found:
            remedy = suggest(name, (channel.name for channel in recording.channels))
            raise InputError(f"{path} has no channel {name!r}; {remedy}")
        columns += found
    return columns or list(range(len(recording.channels)))
