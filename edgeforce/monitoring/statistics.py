"""The minimum, maximum, mean and rms of each channel in one interval, and how often each flag was raised."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edgeforce.estimators.status import Status, status_words
from edgeforce.monitoring.channels import Monitored
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer

FLAG_BITS = 16  # the status is a uint16


class _ChannelSums(Fields):
    """One row for each channel. NaN is not counted."""

    count: int
    minimum: float
    maximum: float
    total: float
    squares: float


_sums_at = viewer(_ChannelSums)


@lean_kernel
def _accumulate(values: Array, status: Array, table: Array, flags: Array) -> None:
    count_flags(status, flags)
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            value = values[row, column]
            if not np.isnan(value):
                sums = _sums_at(table[column], 0)
                sums.count += 1
                sums.minimum = min(sums.minimum, value)
                sums.maximum = max(sums.maximum, value)
                sums.total += value
                sums.squares += value * value


@inner
def count_flags(status: Array, counts: Array) -> None:
    """For each bit of the status, add to `counts` the number of samples in which it is set."""
    for flags in status:
        for bit in range(FLAG_BITS if flags else 0):
            counts[bit] += int(flags) >> bit & 1


def flag_counts(counts: Array) -> dict[Status, int]:
    return dict(zip(Status, map(int, counts.tolist()), strict=False))


class IntervalStatistics:
    def __init__(self, channels: Sequence[Monitored]) -> None:
        self._channels = channels
        self.clear()

    def clear(self) -> None:
        self.samples = 0
        self._table = np.zeros((len(self._channels), length_of(_ChannelSums)))
        self._sums = [_sums_at(row, 0) for row in self._table]
        for sums in self._sums:
            sums.minimum, sums.maximum = math.inf, -math.inf
        self._flags = np.zeros(FLAG_BITS)

    def push(self, values: Array, status: Array) -> None:
        """`values` is `(samples, channels)`, NaN where one does not count."""
        self.samples += len(values)
        _accumulate(values, status, self._table, self._flags)

    def figures(self) -> dict[str, Any]:
        counts = flag_counts(self._flags)
        return {
            "samples": self.samples,
            "flags": {status_words(flag)[0]: count for flag, count in counts.items() if count},
            "channels": {
                channel.name: _channel_figures(
                    sums.count, sums.minimum, sums.maximum, sums.total, sums.squares
                )
                | {"unit": channel.unit}
                for channel, sums in zip(self._channels, self._sums, strict=True)
            },
        }


def _channel_figures(
    count: float, minimum: float, maximum: float, total: float, squares: float
) -> dict[str, Any]:
    if not count:
        return {"min": None, "max": None, "mean": None, "rms": None, "samples": 0}
    return {
        "min": minimum,
        "max": maximum,
        "mean": total / count,
        "rms": math.sqrt(squares / count),
        "samples": int(count),
    }


def joined(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """The figures of two intervals as one. A channel whose unit has changed keeps only the second's."""
    channels = dict(first["channels"])
    for name, new in second["channels"].items():
        old = channels.get(name)
        if not old or not old["samples"] or old["unit"] != new["unit"]:
            channels[name] = new
        elif new["samples"]:
            channels[name] = new | _channel_figures(
                old["samples"] + new["samples"],
                min(old["min"], new["min"]),
                max(old["max"], new["max"]),
                old["mean"] * old["samples"] + new["mean"] * new["samples"],
                old["rms"] ** 2 * old["samples"] + new["rms"] ** 2 * new["samples"],
            )
    flags = {
        word: first["flags"].get(word, 0) + second["flags"].get(word, 0)
        for word in first["flags"] | second["flags"]
    }
    added = {key: first[key] + second[key] for key in ("samples", "seconds")}
    return {**first, **added, "end": second["end"], "flags": flags, "channels": channels}
