"""Time histories in universal files: datasets 58 and 58b."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.headings import TIME_UNITS, clean_unit, fold
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.timing.time_axis import rate_of_interval
from edgeforce.recordings.traces import Reader, Trace, TraceRecording, in_memory
from edgeforce.rig.units import find_unit, units_of
from edgeforce.tables.universal import DIRECTIONS, read_datasets

log = logging.getLogger(__name__)

_TIME_RESPONSE = 1  # a function type of dataset 58
_GENERAL = 0  # another: general or unknown
_TIME_AXIS = 17  # the data type of an abscissa that is time
_QUANTITIES = {
    2: ("stress", -2, 1),
    8: ("displacement", 1, 0),
    9: ("force", 0, 1),
    11: ("velocity", 1, 0),
    12: ("acceleration", 1, 0),
    13: ("force", 0, 1),
    15: ("stress", -2, 1),
}
"""By an ordinate's data type: its quantity along an axis, and the powers of length and of force in that."""


def open_uff(path: Path, request: Request) -> Recording:
    traces, systems = [], read_datasets(path, 164)
    axes: dict[bytes, Reader] = {}
    for number, dataset in enumerate(read_datasets(path, 58), 1):
        kind, axis = dataset["func_type"], dataset["abscissa_spec_data_type"]
        is_time = kind == _TIME_RESPONSE or (kind == _GENERAL and axis in (0, _TIME_AXIS))
        if not is_time or np.iscomplexobj(dataset["data"]):
            continue
        values = np.asarray(dataset["data"], float)
        if len(values) < dataset["num_pts"]:
            raise InputError(
                f"{path}: function {number} has {len(values)} of the {dataset['num_pts']} samples that its "
                "heading states; export it again"
            )
        seconds = TIME_UNITS.get(fold(dataset["abscissa_axis_units_lab"]), 1.0)
        channel, factor = _in_stated_units(path, _channel(dataset, number), dataset, systems)
        read = in_memory(values * factor)
        if dataset["abscissa_spacing"]:
            interval = dataset["abscissa_inc"] * seconds
            rate = rate_of_interval(interval) if 1e-9 <= interval <= 1e6 else None
            traces.append(Trace(channel, len(values), read, rate, dataset["abscissa_min"] * seconds))
        else:
            times = np.asarray(dataset["x"], float) * seconds
            shared = axes.setdefault(times.tobytes(), in_memory(times))
            traces.append(Trace(channel, len(values), read, times=shared))
    return TraceRecording(path, traces, request)


def _in_stated_units(
    path: Path, channel: Channel, dataset: dict[str, Any], systems: list[dict[str, Any]]
) -> tuple[Channel, float]:
    """A function with no label for its unit is in the units of dataset 164. Also the factor on its values."""
    if not systems:
        return channel, 1.0
    sizes = {(system["length"], system["force"]) for system in systems}  # the file's units in one SI unit
    (length, force), kind = min(sizes), _QUANTITIES.get(dataset["ordinate_spec_data_type"])
    if not kind or abs(dataset["rsp_dir"]) > 3 or len(sizes) > 1 or not (length > 0 and force > 0):
        if not channel.unit and sizes != {(1.0, 1.0)}:
            log.warning(
                "%s: its dataset 164 is not in SI units, and the unit of %r is not clear", path, channel.name
            )
        return channel, 1.0
    to_si, units = length ** -kind[1] * force ** -kind[2], units_of(kind[0])
    if channel.unit:
        labelled = find_unit(channel.unit)
        if labelled and not math.isclose(labelled.to_si, to_si, rel_tol=1e-4):
            log.warning(
                "%s: %r is labelled %s, and dataset 164 gives another unit; the label is used",
                *(path, channel.name, channel.unit),
            )
        return channel, 1.0
    same = next((unit for unit in units if math.isclose(unit.to_si, to_si, rel_tol=1e-4)), None)
    unit = same or next(unit for unit in units if unit.to_si == 1)
    return replace(channel, unit=unit.name), 1.0 if same else to_si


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
