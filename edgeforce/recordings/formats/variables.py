"""Time histories among a file's named arrays. A vector is a channel, and so is each column of a matrix."""

import re
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.settings import Settings, leaf_of
from edgeforce.recordings.headings import matches, states_unit, time_factor
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.time_axis import round_rate
from edgeforce.recordings.timing.timed_rows import looks_like_time
from edgeforce.recordings.traces import Reader, Trace, TraceRecording, in_memory

_TIME_AXIS = re.compile(r"t(ime)? ?(domain|axis|vec|vector|base|out|s)")
_FREQUENCY_AXIS = re.compile(r"freq\w*( (domain|axis|vector))?")
_MAX_CHANNELS = 5000  # a wider array is probably not a table of channels
_PLACES_TRIED = 32  # along a time vector, to see whether it is even
_FEWEST_SAMPLES = 16
"""A shorter vector that has no times is taken for settings."""


def recording_of_variables(path: Path, variables: Mapping[str, Any], request: Request) -> Recording:
    """A value is a `str`, or has `shape`, `dtype` and slices."""
    settings = Settings(path, variables, request)
    signals: list[tuple[str, Trace]] = []
    tables: list[tuple[str, Channel, Any]] = []
    axes: dict[str, Trace] = {}
    spectra: set[int] = set()
    for name, array in variables.items():
        if (
            not isinstance(array, str)
            and hasattr(array, "dtype")
            and not hasattr(array, "nnz")
            and array.size > 1
        ):
            channel = settings.channel(name)
            if (
                array.dtype.kind == "c"
                or _FREQUENCY_AXIS.fullmatch(leaf_of(name))
                or settings.is_spectrum(name)
            ):
                spectra.add(max(array.shape))
            elif axis := _time_axis(name, channel, array):
                axes[name] = axis
            elif array.dtype.kind in "fiu":
                tables.append((name, channel, array))
    lengths = {axis.length for axis in axes.values()}
    for name, channel, array in tables:
        columns = list(_columns(channel, array, lengths))
        if not columns:
            settings.say(
                f"{name!r} is left out: its shape is {array.shape}, and only tables of up to {_MAX_CHANNELS} "
                "channels are read"
            )
        signals += [(name, trace) for trace in columns]
    if not axes and (first := _first_column_of_times(signals, settings, request)):
        settings.say(f"{first[1].channel.name!r} rises evenly, and is taken as time")
        signals.remove(first)
        axes[first[0]] = first[1]
    traces = [_timed(path, name, trace, axes, settings) for name, trace in signals]
    kept = _histories(traces, spectra, request)
    if not kept:
        what = "spectra" if spectra else "settings" if traces else "no arrays of numbers"
        raise InputError(f"{path} holds {what}, and no samples against time; give a time record")
    left_out = [trace.channel.name for trace in traces if trace not in kept]
    if left_out:
        settings.say(
            f"left out, as they seem not to be time histories: {', '.join(left_out[:8])}; --channel takes one"
        )
    recording = TraceRecording(path, kept, request)
    settings.report_units(list(recording.channels))
    if recording.rate is None:
        settings.report_unused()
    return recording


def _columns(channel: Channel, array: Any, lengths: Container[int] = ()) -> Iterator[Trace]:
    """Time runs along the side that has one of the `lengths` of the file's times, or else along the longer."""
    long_sides = [axis for axis, size in enumerate(array.shape) if size > 1]
    along = max(long_sides, key=lambda axis: (array.shape[axis] in lengths, array.shape[axis]))
    count = array.size // array.shape[along]
    if len(long_sides) > 2 or count > _MAX_CHANNELS:
        return

    def reader(column: int) -> Reader:
        def read(start: int, stop: int) -> Array:
            index = [column if axis in long_sides else 0 for axis in range(len(array.shape))]
            return array[(*index[:along], slice(start, stop), *index[along + 1 :])]

        return read

    for column in range(count):
        name, *aliases = (f"{name} {column + 1}" if count > 1 else name for name in channel.names)
        yield Trace(
            Channel(name, channel.unit, tuple(aliases)), array.shape[along], reader(column), time_factor=None
        )


def _time_axis(name: str, channel: Channel, array: Any) -> Trace | None:
    """Its `read` gives the times, and its `time_factor` their unit."""
    heading = Channel(leaf_of(name), channel.unit)
    factor, is_dates = time_factor(heading), array.dtype.kind in "Mm"
    is_named = array.dtype.kind in "fiu" and (factor or _TIME_AXIS.fullmatch(heading.name))
    if array.size != max(array.shape) or not (is_named or is_dates):
        return None
    (axis,) = _columns(channel, array)
    if is_dates:
        dates: Any = np.ravel(array)
        return replace(axis, read=in_memory((dates - dates[0]) / np.timedelta64(1, "s")), time_factor=1.0)
    if name.rpartition(".")[2] == "T" and (np.diff(axis.read(0, 1000).astype(float)) <= 0).any():
        return None  # a temperature
    if array.dtype == np.float32:
        axis = replace(axis, read=_evened(axis))
    return replace(axis, time_factor=factor if states_unit(heading) and factor == factor else None)


def _first_column_of_times(
    signals: list[tuple[str, Trace]], settings: Settings, request: Request
) -> tuple[str, Trace] | None:
    if not signals:
        return None
    name, first = max(signals, key=lambda pair: pair[1].length)
    if sum(other == name for other, _ in signals) < 2 or any(
        matches([first.channel], n) for n in request.wanted
    ):
        return None
    numbers = first.read(0, 1000).astype(float)
    return (
        (name, first) if looks_like_time(numbers, settings.rate_of(name) or request.expected_rate) else None
    )


def _timed(path: Path, name: str, trace: Trace, axes: Mapping[str, Trace], settings: Settings) -> Trace:
    fitting = {axis_name: axis for axis_name, axis in axes.items() if axis.length == trace.length}
    parent = name.rpartition(".")[0]
    found = [axis for key, axis in fitting.items() if key.rpartition(".")[0] == parent] or list(
        fitting.values()
    )
    if not found:
        return replace(trace, rate=settings.rate_of(name))
    first = found[0].read(0, 1000)
    if not all(np.array_equal(axis.read(0, 1000), first, equal_nan=True) for axis in found):
        raise InputError(f"{path} has two different time vectors for {name!r}; save only one")
    # Equal axes are one, so that their channels are read together.
    axis = next(
        each for each in fitting.values() if np.array_equal(each.read(0, 1000), first, equal_nan=True)
    )
    try:
        rate = settings.rate_of(name)
    except InputError:
        rate = None
    return replace(trace, times=axis.read, time_factor=axis.time_factor, rate=rate)


def _histories(traces: list[Trace], spectra: set[int], request: Request) -> list[Trace]:
    """Analysers save spectra and settings beside a record. Only times, or the commonest length, mark a history."""
    asked = [trace for trace in traces if any(matches([trace.channel], name) for name in request.wanted)]
    lengths: Counter[int] = Counter()
    for trace in traces:
        is_small = trace.length < _FEWEST_SAMPLES and (bool(spectra) or trace.rate is None)
        if trace in asked or not (is_small or trace.length in spectra):
            lengths[trace.length] += trace.length + 10**12 * (trace in asked)
    if any(trace.times for trace in traces):
        return [trace for trace in traces if trace.times or trace in asked]
    main = [trace for trace in traces for length, _ in lengths.most_common(1) if trace.length == length]
    # Another rate of its own marks one too.
    return main and [t for t in traces if t in main or (t.rate and t.rate != main[0].rate)]


def _evened(axis: Trace) -> Reader:
    """Single precision blurs a long time vector; where it is even to that precision, it is made exactly so."""
    ends = np.append(axis.read(0, 1), axis.read(axis.length - 1, axis.length))
    first, span, slack = (
        float(ends[0]),
        float(ends[1]) - float(ends[0]),
        float(np.spacing(np.abs(ends).max())),
    )
    if not 0 < span < np.inf:
        return axis.read
    rate = round_rate((axis.length - 1) / span, 2 * slack / span)

    def read(start: int, stop: int) -> Array:
        times = axis.read(start, stop).astype(float)
        even = first + (start + np.arange(len(times))) / rate
        return even if np.all(np.abs(even - times) <= 4 * slack) else times

    places = np.linspace(0, axis.length - 1, _PLACES_TRIED).astype(int).tolist()
    is_even = all(abs(float(axis.read(at, at + 1)[0]) - first - at / rate) <= 4 * slack for at in places)
    return read if is_even else axis.read
