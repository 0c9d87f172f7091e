"""WAV files, as sound cards and many vibration recorders write them."""

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import wavfile

from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.traces import Reader, Trace, TraceRecording
from edgeforce.tables.parser_guard import guarded_parsing

log = logging.getLogger(__name__)


def open_wav(path: Path, request: Request) -> Recording:
    with (
        guarded_parsing(path, "a WAV file"),
        warnings.catch_warnings(record=True, action="always") as remarks,
    ):
        rate, samples = wavfile.read(path)
    table = samples[:, None] if samples.ndim == 1 else samples
    log.warning(
        "%s: a WAV file has no units, and is read as shares of full scale; a sensor's `scale` converts them",
        path,
    )
    traces = [
        Trace(Channel(f"column {number}"), len(column), _reader(column), float(rate) or None)
        for number, column in enumerate(table.T, 1)
    ]
    recording = TraceRecording(path, traces, request)
    recording.cut_off = any("EOF" in str(remark.message) for remark in remarks or ())
    return recording


def _reader(column: Any) -> Reader:
    full_scale = 1.0 if column.dtype.kind == "f" else 2.0 ** (8 * column.dtype.itemsize - 1)
    zero = full_scale if column.dtype.kind == "u" else 0.0
    return lambda start, stop: (column[start:stop].astype(np.float64) - zero) / full_scale
