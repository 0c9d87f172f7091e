"""Virtual channels that a temporary sensor has taught.

Such a channel is a filter on the sensors' recent readings `x`, in place of the model's estimate:

    y[k] = constant + sum over sensors s and lags j of taps[s, j] x[k - j, s]

A negative lag looks ahead, within the rig's delay. There is one filter for all the sensors, and one for each sensor
that may be missing. Where none of them has all its readings, the model's estimate is kept, with a wider band.
One missing sample does this for the whole length of the filter, so those rows are flagged as missing too.
The variance of a value is

    quiet_std^2 + relative_error^2 (y[k]^2 + running mean of y^2) / 2
"""

import logging
import math
from collections.abc import Sequence

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.result import STATUS_COLUMN, Layout
from edgeforce.estimators.scale_priors import SENSOR_FACTOR
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.rig.channels import Sensor, Virtual
from edgeforce.rig.fitted import TaughtChannelFit
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import place_text

log = logging.getLogger(__name__)

RECENT_WEIGHT = 1 / 64
"""The weight of the newest sample in the running mean square that the error band follows."""
_NO_SENSOR = -1  # in place of a sensor's index
_MISSING = int(Status.MISSING)  # kernels take plain integers
_TINY = 1e-100  # keeps a decaying mean clear of subnormal numbers, on which processors are slow


class _Filter(Fields):
    """What belongs to one filter, besides its taps. Values are in the channel's unit."""

    constant: float
    quiet_std: float  # the error with no load
    relative_error: float  # the error under load
    without: int  # the sensor that it does not need, or _NO_SENSOR


class _State(Fields):
    newest: int  # where the history holds the newest reading
    filled: int  # readings since the start, up to the length of the history
    mean_square: float  # of the channel, recently


_filter_at = viewer(_Filter)
_state_at = viewer(_State)


def spread_over_lags(lags: Sequence[int]) -> Array:
    """`(every lag from the first to the last, lags)`: interpolates taps linearly between the listed lags."""
    every = np.arange(lags[0], lags[-1] + 1)
    return np.array([np.interp(every, lags, unit) for unit in np.eye(len(lags))]).T


def sensor_text(sensor: Sensor) -> str:
    """The name, kind and place of a sensor. A filter is valid only while these stay the same."""
    return f"{sensor.name}: {sensor.kind} {place_text(sensor)}".strip()


def lesson_of(rig: Rig, virtual: Virtual) -> TaughtChannelFit | None:
    """None for a channel that was not taught, or has been moved since."""
    lesson = rig.taught.channels.get(virtual.name) if rig.taught else None
    return lesson if lesson and lesson.place == place_text(virtual) else None


@lean_kernel
def _run(
    readings: Array,
    taps: Array,
    filters: Array,
    model_error: float,
    history: Array,
    unbroken: Array,
    memory: Array,
    values: Array,
    stds: Array,
    status: Array,
) -> None:
    """Replace the model's `values` and `stds` by the taught ones. Flag in `status` where a gap prevents that.

    `taps` is `(filters, sensors, length)`, oldest reading first. Each row of `filters` is a `_Filter`.
    `history` is a ring that holds each reading twice, so that every window lies in one piece.
    `unbroken` counts each sensor's readings since its last missing one. `memory` is a `_State`.
    """
    state, sensors, length = _state_at(memory, 0), taps.shape[1], taps.shape[2]
    span = history.shape[1] // 2
    for row in range(readings.shape[0]):
        newest = state.newest = (state.newest + 1) % span
        state.filled = min(state.filled + 1, span)
        gaps, sensor_with_gap = 0, _NO_SENSOR
        has_reading = is_taught = False
        for sensor in range(sensors):
            is_read = abs(readings[row, sensor]) < LARGEST_READING
            has_reading |= is_read
            reading = readings[row, sensor] if is_read else 0.0
            history[sensor, newest] = history[sensor, newest + span] = reading
            unbroken[sensor] = min(unbroken[sensor] + 1, span) if is_read else 0.0
            if unbroken[sensor] < span:
                gaps += 1
                sensor_with_gap = sensor
        value, variance, relative_error = values[row], stds[row] ** 2, model_error
        for index in range(filters.shape[0]):
            taught = _filter_at(filters[index], 0)
            if gaps < 2 and taught.without == sensor_with_gap:
                is_taught = True
                value, variance, relative_error = taught.constant, taught.quiet_std**2, taught.relative_error
                for sensor in range(sensors):
                    for lag in range(length):
                        value += taps[index, sensor, lag] * history[sensor, newest + 1 + lag]
        # The start and the end of a record are no gaps. `finish` pushes samples that have no reading at all.
        if not is_taught and has_reading and state.filled == span:
            status[row] = int(status[row]) | _MISSING
        if abs(value) < LARGEST_READING:
            state.mean_square += RECENT_WEIGHT * (value * value + _TINY - state.mean_square)
        values[row] = value
        stds[row] = math.sqrt(variance + relative_error**2 * (value * value + state.mean_square) / 2)


class TaughtChannel:
    """Overwrites one virtual channel, and its standard deviation, in the rows of a result."""

    def __init__(self, rig: Rig, number: int, lesson: TaughtChannelFit, layout: Layout, delay: int) -> None:
        virtual, names = rig.virtuals[number], [sensor_text(sensor) for sensor in rig.sensors]
        if not set(lesson.sensors) <= set(names) or not math.isclose(lesson.sample_rate, rig.sample_rate):
            raise InputError(
                f"the sensors or the sample_rate have changed since {virtual.name!r} was taught; run "
                "`edgeforce tune` on a recording with its temporary sensor, or delete [taught]"
            )
        self._sensors = np.array([names.index(name) for name in lesson.sensors])
        used = [rig.sensors[index] for index in self._sensors]
        self._offsets = np.array([sensor.offset for sensor in used])
        self._to_si = np.array([sensor.recorded_to_si for sensor in used])
        to_every_lag = spread_over_lags(lesson.lags)[::-1] / virtual.to_si
        self._taps = np.array([np.array(stored.taps) @ to_every_lag.T for stored in lesson.filters])
        self._filters = np.zeros((len(lesson.filters), length_of(_Filter)))
        for row, stored in zip(self._filters, lesson.filters, strict=True):
            taught = _filter_at(row, 0)
            taught.constant = stored.constant / virtual.to_si
            taught.quiet_std = stored.quiet_std / virtual.to_si
            taught.relative_error = math.hypot(stored.share, SENSOR_FACTOR)
            taught.without = _NO_SENSOR if stored.without is None else stored.without
        self._model_error = lesson.model_share
        self._columns = layout.forces + number, layout.values + layout.forces + number, STATUS_COLUMN
        history = np.zeros((len(used), 2 * (delay + lesson.lags[-1] + 1)))
        self.arrays = history, np.zeros(len(used)), np.zeros(length_of(_State))
        """All that carries over from one sample to the next. Zeros are a fresh start."""
        self.apply(np.empty((0, len(names))), np.empty((0, layout.width)))  # compiles now

    def apply(self, samples: Array, table: Array) -> None:
        readings = np.ascontiguousarray((samples[:, self._sensors] - self._offsets) * self._to_si)
        values, stds, status = columns = [table[:, column].copy() for column in self._columns]
        _run(readings, self._taps, self._filters, self._model_error, *self.arrays, values, stds, status)
        for place, column in zip(self._columns, columns, strict=True):
            table[:, place] = column


def taught_channels(rig: Rig, layout: Layout, delay: int) -> list[TaughtChannel]:
    """For an estimator whose results lag by `delay` samples."""
    channels = []
    for number, virtual in enumerate(rig.virtuals):
        lesson = lesson_of(rig, virtual)
        if lesson and -lesson.lags[0] <= delay:
            channels.append(TaughtChannel(rig, number, lesson, layout, delay))
        elif rig.taught and virtual.name in rig.taught.channels:
            log.warning(
                "%r was taught %s, so it is now estimated from the model; run `edgeforce tune` again",
                *(virtual.name, "with a longer delay" if lesson else "at another place"),
            )
    return channels
