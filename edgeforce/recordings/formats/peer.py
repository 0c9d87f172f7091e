"""Ground motions from PEER's databases: AT2, VT2 and DT2. Each holds one channel, several values to a line."""

import logging
import re
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.time_axis import rate_of_interval
from edgeforce.recordings.traces import Trace, TraceRecording, in_memory
from edgeforce.rig.units import find_unit
from edgeforce.tables import fortran
from edgeforce.tables.parser_guard import guarded_parsing
from edgeforce.tables.text_source import TextSource

log = logging.getLogger(__name__)

_INTERVAL = r"(\d*\.?\d+(?:E[-+]?\d+)?)"
_SIZES = re.compile(
    rf"NPTS *= *(\d+)[ ,]*DT *= *{_INTERVAL}|^ *(\d+) +{_INTERVAL} +NPTS *, *DT", re.IGNORECASE
)  # the second form is the older database's
_QUANTITY = re.compile(r"(ACCELERATION|VELOCITY|DISPLACEMENT) TIME \w+ IN UNITS OF ([\w/^*]+)", re.IGNORECASE)


def open_peer(path: Path, request: Request) -> Recording:
    with guarded_parsing(path, "a PEER ground motion"):
        source = TextSource(path)
        lines = source.all_lines()
        at, sizes = next((at, found) for at, line in enumerate(lines) if (found := _SIZES.search(line)))
        count, interval = int(sizes[1] or sizes[3]), float(sizes[2] or sizes[4])
        if not 1e-9 <= interval <= 1e6:
            raise ValueError(f"its DT, {interval:g} s, is not a plausible time step")
        if not source.ends_with_newline and _ends_within_a_number(lines[at + 1 :]):
            raise EOFError("it ends within a number")
        values = fortran.numbers("\n".join(line for line in lines[at + 1 :] if "***" not in line))
    if len(values) < count:
        raise InputError(f"{path} is cut off: it has {len(values)} of its {count} values; copy it again")
    if np.any(values[count:]):  # zeros only fill the last line
        raise InputError(f"{path} has {len(values)} values, and its heading says {count}; correct its NPTS")
    channel = Channel("column 1")
    stated = _QUANTITY.search(" ".join(lines[:at]))
    if stated:
        text = stated[2].lower()
        unit = find_unit(text)
        channel = Channel(stated[1].lower(), unit.name if unit else text, ("column 1",))
    else:
        log.warning("%s: its heading names no quantity and no unit", path)
    trace = Trace(channel, count, in_memory(values), rate_of_interval(interval))
    return TraceRecording(path, [trace], request)


def _ends_within_a_number(lines: list[str]) -> bool:
    """Whether the last number is a beginning of the form that those before it share. It may lack its exponent."""
    endings = re.findall(r"\.\d*(?:[ED][-+]?\d*)?", " ".join(lines[-3:]), re.IGNORECASE)
    earlier = {len(ending) for ending in endings[:-1]}
    return len(earlier) == 1 and len(endings) > 2 and len(endings[-1]) < min(earlier)
