"""TDMS files from LabVIEW, DAQmx, FlexLogger and DIAdem, streamed through npTDMS."""

import copy
import logging
import math
import re
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.log import log_manager

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.tdms_timing import Run, runs_in, with_gaps
from edgeforce.recordings.headings import clean_unit, matches, parse_heading, states_unit, time_factor
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.time_axis import rate_of_interval
from edgeforce.recordings.traces import Reader, Trace, TraceRecording

log = logging.getLogger(__name__)

_SCALES = {
    *[
        "Polynomial",
        "Linear",
        "RTD",
        "Strain",
        "Table",
        "Thermistor",
        "Thermocouple",
        "Add",
        "Subtract",
        "AdvancedAPI",
    ]
}
"""Those that npTDMS applies. With any other it gives the raw values."""
_PIECE_BYTES = 1 << 22  # a large segment is read in pieces of this size, to bound the memory
_INTERLEAVED = 1 << 5  # a bit of a segment's table of contents: the channels alternate
_DAQMX = 1 << 7  # another: the segment holds raw DAQmx data


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """npTDMS meets damage with whatever exception comes, and with warnings that we word ourselves."""
    level = log_manager.log_level
    log_manager.set_level(logging.ERROR)
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        if "ExtendedFloat" in str(error):
            raise InputError(
                f"{path} holds numbers in extended precision (EXT), which are not read; save them as DBL"
            ) from error
        raise InputError(
            f"{path} cannot be read as a TDMS file: {error}; if it is damaged, copy it again, or else export it as CSV"
        ) from error
    finally:
        log_manager.set_level(level)


def open_tdms(path: Path, request: Request) -> Recording:
    stream = path.open("rb")  # given a path, npTDMS would trust an index file that may be stale
    try:
        if stream.read(4) != b"TDSm":
            raise InputError(f"{path} is only the index of a TDMS file; give the .tdms file itself")
        stream.seek(0)
        with _reading(path):
            file = TdmsFile.open(stream)
            segments = file._reader._segments
            if not segments:
                raise InputError(f"{path} is cut off before its first sample; copy it again")
            cut_off = segments[-1].segment_incomplete or segments[-1].next_segment_pos < path.stat().st_size
            segments[:] = [piece for segment in segments for piece in _pieces(segment)]
            runs = runs_in(stream)
            found = [each for group in file.groups() for each in _traces(path, file, group, runs)]
            traces = _usable(path, found, request)
        recording = TraceRecording(path, traces, request)
    except BaseException:
        stream.close()
        raise
    recording.cut_off = cut_off
    weakref.finalize(recording, stream.close)
    return recording


def _pieces(segment: Any) -> Iterator[Any]:
    """A large segment as several small ones.

    npTDMS loads a whole chunk to give any part of it, and a file saved in one call is one chunk.
    """
    size = segment.next_segment_pos - segment.data_position
    objects = [each for each in segment.ordered_objects if each.has_data] if size > 2 * _PIECE_BYTES else []
    if not objects or segment.final_chunk_lengths_override or not segment.num_chunks:
        yield segment
        return
    if segment.toc_mask & (_INTERLEAVED | _DAQMX):
        if segment.toc_mask & _DAQMX and any(len(o.daqmx_metadata.raw_data_widths) > 1 for o in objects):
            yield segment
            return
        rows = objects[0].number_values * segment.num_chunks
        runs = [(objects, rows, size)]
    elif size > 2 * _PIECE_BYTES * segment.num_chunks:
        runs = [([each], each.number_values, each.data_size) for each in objects] * segment.num_chunks
    else:
        yield segment
        return
    position = segment.data_position
    for members, rows, run_bytes in runs:
        is_text = not segment.toc_mask & _DAQMX and members[0].data_type.size is None
        step = max(1, rows if is_text else _PIECE_BYTES * rows // max(1, run_bytes))
        for start in range(0, rows, step):
            count = min(step, rows - start)
            piece = copy.copy(segment)
            piece.ordered_objects = [copy.copy(member) for member in members]
            for member in piece.ordered_objects:
                member.data_size = member.data_size * count // member.number_values
                member.number_values = count
            piece.object_index = {member.path: at for at, member in enumerate(members)}
            piece.data_position, piece.num_chunks = position + run_bytes * start // rows, 1
            piece.chunk_size_cached = piece.data_objects_cached = None
            yield piece
        position += run_bytes


def _reader(path: Path, channel: Any, factor: float = 1.0) -> Reader:
    origin = channel.read_data(0, 1)[0] if channel.dtype.kind == "M" else None

    def read(start: int, stop: int) -> Array:
        with _reading(path):
            values = channel.read_data(start, stop - start)
        if origin is not None:
            return (values - origin) / np.timedelta64(1, "s")
        return values if factor == 1 else values * factor

    return read


def _number(value: object) -> float:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else 0.0


def _clock(stamp: object) -> datetime | None:
    moment = stamp.astype("datetime64[us]").item() if isinstance(stamp, np.datetime64) else None
    # LabVIEW writes its epoch, 1904, for a time that is relative.
    return moment.replace(tzinfo=UTC) if isinstance(moment, datetime) and moment.year > 1905 else None


def _unknown_scale(*owners: Mapping[str, Any]) -> str | None:
    """Of the first of the properties of a channel, its group and its file that gives a scale."""
    for properties in owners:
        kinds = [kind for key, kind in properties.items() if re.fullmatch(r"NI_Scale\[\d+\]_Scale_Type", key)]
        if (
            kinds
            and properties.get("NI_Scaling_Status") != "scaled"
            and properties.get("NI_Number_Of_Scales") != 0
        ):
            return next((str(kind) for kind in kinds if kind not in _SCALES), None)
    return None


def _usable(path: Path, found: list[tuple[Trace, str | None, list[Run]]], request: Request) -> list[Trace]:
    """A channel that cannot be read rightly is refused if it is wanted or alone, and is otherwise left out."""
    traces, faults, said = [], [], set[str]()
    for trace, scale, runs in found:
        try:
            if scale:
                raise InputError(
                    f"{path}: {trace.channel.name!r} holds raw values with a scale of type {scale!r}, which cannot "
                    "be applied; save it with its values scaled"
                )
            changed = next((run for run in runs if run.rescaled), None)
            if changed:
                raise InputError(
                    f"{path}: the {changed.rescaled} of {trace.channel.name!r} changes after {changed.first} "
                    "samples; save each scale and unit in its own file"
                )
            is_timed_by_runs = len(runs) > 1 and trace.rate and not trace.times
            traces.append(with_gaps(path, trace, runs, said) if is_timed_by_runs else trace)
        except InputError as error:
            if any(matches([trace.channel], name) for name in request.wanted):
                raise
            faults.append(error)
    if faults and not traces:
        raise faults[0]
    for fault in faults:
        log.warning("%s. It is left out", fault)
    return traces


def _traces(
    path: Path, file: Any, group: Any, runs_by_path: Mapping[str, list[Run]]
) -> Iterator[tuple[Trace, str | None, list[Run]]]:
    """Each channel as it is stored, with the type of a scale that cannot be applied, and its runs."""
    signals, times, time_length, first_stamp = [], None, 0, None
    unit_of_times: float | None = 1.0
    for channel in group.channels():
        if not len(channel) or channel.dtype.kind not in "fiubM":
            continue
        heading = parse_heading(channel.name)
        unit = channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription")
        aliases = (f"{group.name}/{heading.name}", channel.name)
        named = Channel(heading.name, clean_unit(str(unit or "")) or heading.unit, aliases)
        factor = 1.0 if channel.dtype.kind == "M" else time_factor(named)
        # A channel called T whose values fall, or that has a rate of its own, is a temperature.
        is_signal = (
            named.name == "T"
            and not named.unit
            and (
                "wf_increment" in channel.properties or bool((np.diff(channel.read_data(0, 1000)) <= 0).any())
            )
        )
        if factor is None or math.isnan(factor) or (is_signal and channel.dtype.kind != "M"):
            signals.append((channel, named))
        elif times is None:
            times, time_length = _reader(path, channel, factor), len(channel)
            unit_of_times = 1.0 if channel.dtype.kind == "M" or states_unit(named) else None
            first_stamp = _clock(channel.read_data(0, 1)[0])
    for channel, named in signals:
        properties = {**file.properties, **group.properties, **channel.properties}
        runs = [run for run in runs_by_path.get(channel.path, ()) if run.first < len(channel)]
        if len(runs) > 1:
            properties |= {key: value for key, value in asdict(runs[0]).items() if value is not None}
        if time_factor(Channel(str(properties.get("wf_xname") or "time"))) is None:
            continue  # a spectrum
        interval = _number(properties.get("wf_increment"))
        interval *= time_factor(Channel("time", str(properties.get("wf_xunit_string") or "s"))) or 1.0
        timed = len(channel) == time_length
        trace = Trace(
            named,
            len(channel),
            _reader(path, channel),
            rate_of_interval(interval) if 1e-9 <= interval <= 1e6 else None,
            _number(properties.get("wf_start_offset")),
            (first_stamp if timed else None) or _clock(properties.get("wf_start_time")),
            times if timed else None,
            unit_of_times,
        )
        yield trace, _unknown_scale(channel.properties, group.properties, file.properties), runs
