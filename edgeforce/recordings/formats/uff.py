"""Time histories in universal files: datasets 58 and 58b."""

from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.headings import TIME_UNITS, clean_unit, fold
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.time_axis import rate_of_interval
from edgeforce.recordings.traces import Reader, Trace, TraceRecording, in_memory
from edgeforce.tables.universal import DIRECTIONS, read_datasets

_TIME_RESPONSE, _GENERAL, _TIME_AXIS = 1, 0, 17


def open_uff(path: Path, request: Request) -> Recording:
    traces = []
    axes: dict[bytes, Reader] = {}
    for number, dataset in enumerate(read_datasets(path, 58), 1):
        kind, axis = dataset["func_type"], dataset["abscissa_spec_data_type"]
        is_time = kind == _TIME_RESPONSE or (kind == _GENERAL and axis in (0, _TIME_AXIS))
        if not is_time or np.iscomplexobj(dataset["data"]):
            continue
        values = np.asarray(dataset["data"], float)
        if len(values) < dataset["num_pts"]:
            raise InputError(f"{path} is cut off: function {number} lacks samples; copy the file again")
        values = values[: dataset["num_pts"]]  # some programs pad the last line with zeros
        seconds = TIME_UNITS.get(fold(dataset["abscissa_axis_units_lab"]), 1.0)
        channel, read = _channel(dataset, number), in_memory(values)
        if dataset["abscissa_spacing"]:
            interval = dataset["abscissa_inc"] * seconds
            rate = rate_of_interval(interval) if 1e-9 <= interval <= 1e6 else None
            traces.append(Trace(channel, len(values), read, rate, dataset["abscissa_min"] * seconds))
        else:
            times = np.asarray(dataset["x"], float) * seconds
            shared = axes.setdefault(times.tobytes(), in_memory(times))
            traces.append(Trace(channel, len(values), read, times=shared))
    return TraceRecording(path, traces, request)


def _channel(dataset: dict[str, Any], number: int) -> Channel:
    """Programs put the name in different fields, so each of them serves."""
    node, direction = dataset["rsp_node"], dataset["rsp_dir"]
    point = (
        f"{node}{'-' * (direction < 0)}{DIRECTIONS[abs(direction) - 1]}"
        if node and 0 < abs(direction) < 7
        else ""
    )
    unit = clean_unit(dataset["ordinate_axis_units_lab"])
    title, _, ending = dataset["id1"].rpartition(" : ")
    title = title if clean_unit(ending) == unit else dataset["id1"]
    texts = (title, dataset["rsp_ent_name"], point, dataset["ordinate_axis_lab"])
    names = [text.strip() for text in texts if fold(text) not in ("", "none")] or [f"function {number}"]
    return Channel(names[0], unit, (f"{names[0]} {point or number}", *names[1:]))
