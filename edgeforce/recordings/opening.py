"""The one reader that every command uses."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from edgeforce.errors import InputError, suggest
from edgeforce.recordings.formats.enlight import is_enlight, open_enlight
from edgeforce.recordings.formats.log import LogRecording, is_log
from edgeforce.recordings.formats.lvm import LvmRecording, is_lvm
from edgeforce.recordings.formats.text import TextRecording
from edgeforce.recordings.formats.text_layout import sniff_layout
from edgeforce.recordings.headings import matches
from edgeforce.recordings.recording import Recording
from edgeforce.tables.text_source import TextSource
from edgeforce.tables.universal import is_universal

log = logging.getLogger(__name__)


def open_recording(path: Path, wanted: Sequence[str] = ()) -> Recording:
    """Open a file, or a folder of edgeforce's logs. The format is told from the content, not the name.

    Where a file has channels at several rates, the rate with most of the `wanted` names is opened.
    """
    path = Path(path)
    try:
        return _open(path, wanted)
    except OSError as error:
        raise InputError(
            f"cannot read the recording {path}: {error.strerror or error}; check the path"
        ) from error


def _open(path: Path, wanted: Sequence[str]) -> Recording:
    path.stat()
    if is_log(path):
        return LogRecording(path)
    if not path.is_file():
        raise InputError(f"{path} is neither a file nor a folder of edgeforce logs; give a recording")
    with path.open("rb") as file:
        start = file.read(256)
    # Each binary format's library is imported only for a file that needs it.
    if start.startswith(b"TDS"):
        from edgeforce.recordings.formats.tdms import open_tdms

        return open_tdms(path, wanted)
    if start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in start):
        from edgeforce.recordings.formats.mat import open_mat

        return open_mat(path, wanted)
    if is_universal(start):
        from edgeforce.recordings.formats.uff import open_uff

        return open_uff(path, wanted)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save or unpack its table as CSV")
    source = TextSource(path)
    head = source.head()
    if is_lvm(head):
        return LvmRecording(source, head)
    if is_enlight(head):
        return open_enlight(source, head)
    return TextRecording(source, sniff_layout(path, head, source.legacy))


def open_selection(path: Path, names: Sequence[str], rate: float | None) -> tuple[Recording, list[int]]:
    """A recording and the columns of `names`, or all of them. `rate` serves a file that gives none."""
    recording = open_recording(path, names)
    if rate is not None:
        if not (math.isfinite(rate) and 1e-6 <= rate <= 1e9):
            raise InputError(f"--rate {rate:g} is not a rate; give the samples a second")
        if recording.rate and not math.isclose(rate, recording.rate, rel_tol=1e-4):
            raise InputError(f"{path} is at {recording.rate:.7g} Hz, not {rate:g} Hz; leave out --rate")
        recording.rate = recording.rate or rate
    if recording.cut_off:
        log.warning("%s is cut off; the samples before the cut are read", path)
    columns: list[int] = []
    for name in names:
        found = matches(recording.channels, name)
        if not found:
            remedy = suggest(name, (channel.name for channel in recording.channels))
            raise InputError(f"{path} has no channel {name!r}; {remedy}")
        columns += found
    return recording, columns or list(range(len(recording.channels)))
