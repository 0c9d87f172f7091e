"""Samples that a program holds, as a recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, float_array
from edgeforce.recordings.headings import parse_heading, states_unit, time_factor
from edgeforce.recordings.recording import Channel, Recording, Request
from edgeforce.recordings.traces import Trace, TraceRecording, in_memory

IN_MEMORY = Path("the data")


def recording_in_memory(
    data: Any, order: Sequence[str] | None, wanted: Sequence[str], rate: float | None
) -> Recording:
    """A DataFrame, dict or record array is read by name, as a file's headings are; an array has columns in `order`.

    A time column, or an index of times, gives the rate. With neither, rows are at `rate`.
    With no `order`, an array's columns go by their numbers.
    """
    columns = _named_columns(data) or _ordered_columns(data, order)
    times = _index_seconds(getattr(data, "index", None))
    unit: float | None = 1.0
    signals: list[tuple[Channel, Array]] = []
    for key, column in columns.items():
        channel = parse_heading(key)
        if channel.name not in wanted and (factor := time_factor(channel)):
            times = _seconds(column, factor)
            unit = (
                1.0
                if states_unit(channel) or np.asarray(getattr(column, "values", column)).dtype.kind in "Mm"
                else None
            )
            continue
        try:
            signals.append((channel, float_array(column)))
        except (TypeError, ValueError) as error:
            if channel.name in wanted:
                raise InputError(f"column {key!r} must hold numbers: {error}") from error
    shapes = {values.shape for _, values in signals} | ({times.shape} if times is not None else set())
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise InputError(f"the data's columns have the shapes {sorted(shapes)}; give each one value a sample")
    clock = None if times is None else in_memory(times)
    traces = [
        Trace(channel, len(values), in_memory(values), None if clock else rate, times=clock, time_factor=unit)
        for channel, values in signals
    ]
    return TraceRecording(IN_MEMORY, traces, Request(wanted, rig_rate=rate))


def _named_columns(data: Any) -> dict[str, Any]:
    keys = (
        list(data.keys())
        if hasattr(data, "keys")
        else getattr(getattr(data, "dtype", 0), "names", None) or []
    )
    if len(set(keys)) < len(keys):
        raise InputError("the data have two columns of one name; rename one")
    return {str(key): data[key] for key in keys} if any(isinstance(key, str) for key in keys) else {}


def _ordered_columns(data: Any, order: Sequence[str] | None) -> dict[str, Any]:
    try:
        table = float_array(data)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the data are a {type(data).__name__}; give a path, a DataFrame, a dict, or an array of numbers"
        ) from error
    table = table[:, None] if table.ndim == 1 else table
    if order is None:
        if table.ndim != 2 or table.shape[1] > len(table):
            raise InputError(f"the data's shape is {table.shape}; give (samples, channels)")
        order = [f"column {number + 1}" for number in range(table.shape[1])]
    if table.ndim != 2 or table.shape[1] != len(order):
        raise InputError(
            f"the data's shape is {table.shape}; give (samples, {len(order)}), with columns {', '.join(order)}"
        )
    return dict(zip(order, table.T, strict=True))


def _index_seconds(index: Any) -> Array | None:
    if getattr(getattr(index, "dtype", None), "kind", "") in ("M", "m"):
        return _seconds(index, 1.0)
    name = getattr(index, "name", None)
    factor = isinstance(name, str) and time_factor(parse_heading(name))
    return _seconds(index, factor) if factor else None


def _seconds(column: Any, factor: float) -> Array:
    values = np.asanyarray(getattr(column, "values", column))
    if values.dtype.kind in "Mm":
        return np.asarray((values - values[:1]) / np.timedelta64(1, "s"))
    try:
        return float_array(values) * (1.0 if np.isnan(factor) else factor)
    except (TypeError, ValueError) as error:
        raise InputError(f"the data's times must be numbers or dates: {error}") from error
