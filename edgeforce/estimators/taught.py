"""Virtual channels that a temporary sensor has taught.

Such a channel is a filter on the sensors' recent readings `x`, in place of the model's estimate:

    y[k] = constant + sum over sensors s and lags j of taps[s, j] x[k - j, s]

A negative lag looks ahead, within the rig's delay. There is one filter for all the sensors, and one for each sensor
that may be missing. Where none of them has all its readings, the model's estimate stands, with a wider band.
"""

import logging
import math
from collections.abc import Sequence

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.result import Layout
from edgeforce.estimators.scale_priors import SENSOR_FACTOR
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import kernel
from edgeforce.rig.channels import Sensor, Virtual
from edgeforce.rig.fitted import Lesson
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import place_text

log = logging.getLogger(__name__)

RECENT_WEIGHT = 1 / 64
"""Of the newest sample, in the mean square that the band follows."""
_CONSTANT, _QUIET, _SHARE, _WITHOUT = range(4)
_HEAD, _MEAN_SQUARE, _SOUND_FOR = range(3)


def spread_over_lags(lags: Sequence[int]) -> Array:
    """`(every lag from the first to the last, lags)`: taps run straight from one listed lag to the next."""
    every = np.arange(lags[0], lags[-1] + 1)
    return np.array([np.interp(every, lags, unit) for unit in np.eye(len(lags))]).T


def sensor_text(sensor: Sensor) -> str:
    """What a filter's taps hold for."""
    return f"{sensor.name}: {sensor.kind} {place_text(sensor)}".strip()


def lesson_of(rig: Rig, virtual: Virtual) -> Lesson | None:
    """None for a channel that was not taught, or has been moved since."""
    lesson = rig.taught.channels.get(virtual.name) if rig.taught else None
    return lesson if lesson and lesson.place == place_text(virtual) else None


@kernel
def _run(
    readings: Array,
    taps: Array,
    filters: Array,
    model_share: float,
    history: Array,
    state: Array,
    values: Array,
    stds: Array,
) -> None:
    """`taps` is `(filters, sensors, length)`, from the oldest reading on. `history` holds each reading twice, so
    that every window lies in one piece. `values` and `stds` come in as the model's."""
    sensors, length = taps.shape[1], taps.shape[2]
    span = history.shape[1] // 2
    for row in range(readings.shape[0]):
        head = (int(state[_HEAD]) + 1) % span
        state[_HEAD], lacking, last = head, 0, -1
        for sensor in range(sensors):
            is_read = abs(readings[row, sensor]) < LARGEST_READING
            history[sensor, head] = history[sensor, head + span] = readings[row, sensor] if is_read else 0.0
            state[_SOUND_FOR + sensor] = min(state[_SOUND_FOR + sensor] + 1, span) if is_read else 0.0
            if state[_SOUND_FOR + sensor] < span:
                lacking, last = lacking + 1, sensor
        value, variance, share = values[row], stds[row] ** 2, model_share
        for index in range(filters.shape[0] if lacking < 2 else 0):
            if filters[index, _WITHOUT] == last:
                value, variance = filters[index, _CONSTANT], filters[index, _QUIET] ** 2
                share = filters[index, _SHARE]
                for sensor in range(sensors):
                    for lag in range(length):
                        value += taps[index, sensor, lag] * history[sensor, head + 1 + lag]
        if abs(value) < LARGEST_READING:
            state[_MEAN_SQUARE] += RECENT_WEIGHT * (value * value + 1e-100 - state[_MEAN_SQUARE])
        values[row] = value
        stds[row] = math.sqrt(variance + share**2 * (value * value + state[_MEAN_SQUARE]) / 2)


class TaughtChannel:
    """Overwrites one virtual channel, and its standard deviation, in the rows of a result."""

    def __init__(self, rig: Rig, number: int, lesson: Lesson, layout: Layout, delay: int) -> None:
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
        spread = spread_over_lags(lesson.lags)[::-1] / virtual.to_si
        self._taps = np.array([np.array(own.taps) @ spread.T for own in lesson.filters])
        self._filters = np.array(
            [
                [
                    own.constant / virtual.to_si,
                    own.quiet_std / virtual.to_si,
                    math.hypot(own.share, SENSOR_FACTOR),
                    -1 if own.without is None else own.without,
                ]
                for own in lesson.filters
            ]
        )
        self._model_share = lesson.model_share
        self._columns = layout.forces + number, layout.values + layout.forces + number
        self._history = np.zeros((len(used), 2 * (delay + lesson.lags[-1] + 1)))
        self._state = np.zeros(_SOUND_FOR + len(used))
        self.arrays = self._history, self._state
        """All that carries over from one sample to the next. Zeros are a fresh start."""
        self.apply(np.empty((0, len(names))), np.empty((0, layout.width)))  # compiles now

    def apply(self, samples: Array, table: Array) -> None:
        readings = np.ascontiguousarray((samples[:, self._sensors] - self._offsets) * self._to_si)
        values, stds = (table[:, column].copy() for column in self._columns)
        _run(readings, self._taps, self._filters, self._model_share, *self.arrays, values, stds)
        table[:, self._columns[0]], table[:, self._columns[1]] = values, stds


def taught_channels(rig: Rig, layout: Layout, delay: int) -> list[TaughtChannel]:
    """For an estimator whose results lag by `delay` samples."""
    channels = []
    for number, virtual in enumerate(rig.virtuals):
        lesson = lesson_of(rig, virtual)
        if lesson and -lesson.lags[0] <= delay:
            channels.append(TaughtChannel(rig, number, lesson, layout, delay))
        elif rig.taught and virtual.name in rig.taught.channels:
            log.warning(
                "%r was taught %s, so it comes from the model; run `edgeforce tune` again",
                *(virtual.name, "with a longer delay" if lesson else "at another place"),
            )
    return channels
