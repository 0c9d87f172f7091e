"""Time histories among the variables of a MATLAB file."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.headings import fold, matches, time_factor
from edgeforce.recordings.recording import Channel, Recording
from edgeforce.recordings.time_axis import rate_of_interval, round_rate
from edgeforce.recordings.traces import Trace, TraceRecording, in_memory
from edgeforce.tables.matlab import read_variables

_RATE = re.compile(r"fs|sr|rate|.*sampl\w* ?(rate|freq\w*).*")
_INTERVAL = re.compile(r"dt|ts|delta ?t|tinterval|.*sampl\w* ?(interval|period|time)")
_TIME_AXIS = re.compile(r"t(ime)? ?(domain|axis|vec|vector|base|out|s)")
_FREQUENCY_AXIS = re.compile(r"freq\w*( (domain|axis|vector))?")
_MAX_CHANNELS = 1024


def open_mat(path: Path, wanted: Sequence[str]) -> Recording:
    """A vector is a channel, and so is each column of a matrix along its longer side."""
    signals: dict[str, Any] = {}
    stated: set[float] = set()
    axes: dict[int, Any] = {}
    spectra = set()
    for name, value in read_variables(path).items():
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiu" or not value.size:
            continue
        value, leaf = value.squeeze(), fold(name.rpartition(".")[2])
        if value.ndim == 0 and 1e-9 <= value <= 1e9:
            if _RATE.fullmatch(leaf):
                stated.add(round_rate(float(value), 1e-7 * (value.dtype == np.float32)))
            elif _INTERVAL.fullmatch(leaf):
                stated.add(rate_of_interval(float(value)))
        elif value.ndim == 1 and ((factor := time_factor(Channel(leaf))) or _TIME_AXIS.fullmatch(leaf)):
            times = _seconds(value) * (factor or 1.0)
            if not np.array_equal(axes.setdefault(len(value), times), times, equal_nan=True):
                raise InputError(f"{path} has two different time vectors of one length; save only one")
        elif value.ndim == 1 and _FREQUENCY_AXIS.fullmatch(leaf):
            spectra.add(len(value))
        elif value.ndim == 1:
            signals[name] = value
        elif value.ndim == 2 and min(value.shape) <= _MAX_CHANNELS:
            columns = value if len(value) < value.shape[1] else value.T
            signals |= {f"{name} {number}": column for number, column in enumerate(columns, 1)}
    if len({f"{rate:.5g}" for rate in stated}) > 1 and not axes:
        raise InputError(f"{path} states several rates, {sorted(stated)} Hz; save only the one that applies")
    rate = max(stated) if len({f"{rate:.5g}" for rate in stated}) == 1 else None
    channels = {name: Channel(name, aliases=(name.rpartition(".")[2],)) for name in signals}
    # Analysers save spectra and correlations beside the record: only a time vector's length, or else the
    # length that the rig asks for or that most data has, marks time histories.
    weights: Counter[int] = Counter()
    for name, values in signals.items():
        if len(values) in axes or len(values) not in spectra:
            asked = any(matches([channels[name]], each) for each in wanted)
            weights[len(values)] += len(values) + 10**12 * asked
    lengths = [length for length in weights if length in axes] or [n for n, _ in weights.most_common(1)]
    times_by_length = {length: in_memory(times) for length, times in axes.items()}
    traces = [
        Trace(channels[name], len(values), in_memory(values), rate, times=times_by_length.get(len(values)))
        for name, values in signals.items()
        if len(values) in lengths
    ]
    return TraceRecording(path, traces, wanted)


def _seconds(times: Any) -> Any:
    """Single precision blurs a long time vector; one that is even to that precision is made exactly so."""
    if times.dtype == np.float32 and len(times) > 1 and times[-1] > times[0]:
        slack = float(np.spacing(np.abs(times).max()))
        span = float(times[-1]) - float(times[0])
        even = float(times[0]) + np.arange(len(times)) / round_rate((len(times) - 1) / span, 2 * slack / span)
        if np.abs(even - times).max() <= 4 * slack:
            return even
    return times.astype(float)
