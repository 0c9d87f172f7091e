"""The kernel that runs on every sample: it follows the free ringing, and notices when something disturbs it.

A constant-gain filter follows the modes and the sensors' offsets, with no force in its model:

    e = y - observation x          NIS = |whitening e|^2
    x = transition (x + gain e)

A NIS far above the usual one triggers a search for a hit, once the samples after it have arrived.
"""

from typing import NamedTuple

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import kernel
from edgeforce.numerics.fields import Fields, viewer

NO_TRIGGER = -1
# The last two columns of a result's table.
NIS_COLUMN = -2
STATUS_COLUMN = -1
_MEMORY = 128  # samples across which the usual NIS is averaged: about the length of a hit's window
_TINY = 1e-100  # keeps what decays clear of subnormal numbers, on which processors are slow


class Watch(Fields):
    taken: int  # samples since the start
    trigger: int  # the sample at which a hit may have begun, or NO_TRIGGER
    usual_nis: float  # running mean, for one sensor

    # These never change.
    threshold: float  # the NIS of all sensors together that triggers, while `usual_nis` is at most 1
    usual_lag: int  # samples by which `usual_nis` lags, so that a slow hit does not raise its own threshold
    after: int  # samples from the trigger to the end of the window
    delay: int  # samples by which the results lag


watch_at = viewer(Watch)


class RingingFilter(NamedTuple):
    """For one set of present sensors."""

    transition: Array
    observation: Array
    gain: Array
    whitening: Array
    virtuals: Array
    """From the state to the virtual channels."""
    sensor_offsets: Array
    sensor_factors: Array
    present: Array
    """(sensors,): 1 or 0."""
    quiet_row: Array
    """The row of the result while there is no hit."""


@kernel
def run(
    plain_filter: tuple,
    state: Array,
    memory: Array,
    readings: Array,
    rows: Array,
    samples: Array,
    table: Array,
) -> int:
    """Take samples until a hit's window is full, or the set of present sensors changes. Returns how many it took.

    `plain_filter` is a `RingingFilter` as a plain tuple, which passes to a kernel faster. `memory` is a `Watch`.
    `readings` and `rows` are rings, indexed by the sample's number. A row waits there for `delay` samples, so that
    a hit can still be written into it.
    """
    model, watch = RingingFilter(*plain_filter), watch_at(memory, 0)
    sensors, ring = samples.shape[1], rows.shape[0]
    innovation, predicted, present = np.zeros(sensors), np.zeros(state.size), model.present.sum()
    for index in range(samples.shape[0]):
        for sensor in range(sensors):
            if (abs(samples[index, sensor]) < LARGEST_READING) != (model.present[sensor] > 0):
                return index
        now = watch.taken
        slot, nis = now % ring, 0.0
        for sensor in range(sensors):
            readings[slot, sensor], innovation[sensor] = np.nan, 0.0
            if model.present[sensor]:
                reading = (samples[index, sensor] - model.sensor_offsets[sensor]) * model.sensor_factors[
                    sensor
                ]
                readings[slot, sensor] = reading
                innovation[sensor] = reading - _dot(model.observation[sensor], state)
        for sensor in range(sensors):
            nis += _dot(model.whitening[sensor], innovation) ** 2 / max(present, 1.0)
        for at in range(state.size):
            state[at] += _dot(model.gain[at], innovation)
        rows[slot] = model.quiet_row
        rows[slot, NIS_COLUMN] = nis
        for virtual in range(model.virtuals.shape[0]):
            rows[slot, 1 + virtual] = _dot(model.virtuals[virtual], state)  # after the one force
        for at in range(state.size):
            predicted[at] = _dot(model.transition[at], state) + _TINY
        state[:] = predicted

        earlier_nis = rows[(now - watch.usual_lag) % ring, NIS_COLUMN]
        watch.usual_nis += (earlier_nis - watch.usual_nis) / _MEMORY + _TINY
        if watch.trigger == NO_TRIGGER and nis * present > watch.threshold * max(1.0, watch.usual_nis):
            watch.trigger = now
        table[index] = rows[(now - watch.delay) % ring]
        watch.taken = now + 1
        if watch.trigger != NO_TRIGGER and watch.taken >= watch.trigger + watch.after:
            return index + 1
    return samples.shape[0]


@kernel
def _dot(row: Array, vector: Array) -> float:
    total = 0.0
    for at in range(vector.size):
        total += row[at] * vector[at]
    return total
