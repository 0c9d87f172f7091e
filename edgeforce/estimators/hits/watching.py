"""The kernel that runs on every sample: it follows the free ringing, and notices when something breaks it."""

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import kernel

TAKEN, TRIGGER, USUAL, THRESHOLD, BEFORE, AFTER, DELAY = range(7)
_MEMORY = 128  # samples over which the usual innovation is averaged


@kernel
def watch(
    samples: Array,
    table: Array,
    matrices: tuple[Array, Array, Array, Array, Array],
    scaling: Array,
    quiet_row: Array,
    state: Array,
    counts: Array,
    readings: Array,
    rows: Array,
) -> int:
    """Take samples until a hit's window is full, or other sensors are present than `scaling[2]` says.

    `scaling` holds the offsets and factors too. `readings` and `rows` are rings, by sample number.
    """
    transition, observation, gain, whitening, virtuals = matrices
    sensors, ring = samples.shape[1], rows.shape[0]
    innovation, predicted, present = np.zeros(sensors), np.zeros(state.size), scaling[2].sum()
    for index in range(samples.shape[0]):
        for sensor in range(sensors):
            if (abs(samples[index, sensor]) < LARGEST_READING) != (scaling[2, sensor] > 0):
                return index
        now = int(counts[TAKEN])
        slot, level = now % ring, 0.0
        for sensor in range(sensors):
            readings[slot, sensor], innovation[sensor] = np.nan, 0.0
            if scaling[2, sensor]:
                readings[slot, sensor] = (samples[index, sensor] - scaling[0, sensor]) * scaling[1, sensor]
                innovation[sensor] = readings[slot, sensor] - _dot(observation[sensor], state)
        for sensor in range(sensors):
            level += _dot(whitening[sensor], innovation) ** 2 / max(present, 1.0)
        for at in range(state.size):
            state[at] += _dot(gain[at], innovation)
        rows[slot] = quiet_row
        rows[slot, -2] = level
        for virtual in range(virtuals.shape[0]):
            rows[slot, 1 + virtual] = _dot(virtuals[virtual], state)
        for at in range(state.size):
            predicted[at] = _dot(transition[at], state) + 1e-100  # never subnormal
        state[:] = predicted

        # The usual level lags, so that a hit which rises slowly does not raise its own threshold.
        counts[USUAL] += (rows[(now - int(counts[BEFORE])) % ring, -2] - counts[USUAL]) / _MEMORY + 1e-100
        if counts[TRIGGER] < 0 and level * present > counts[THRESHOLD] * max(1.0, counts[USUAL]):
            counts[TRIGGER] = now
        table[index] = rows[(now - int(counts[DELAY])) % ring]
        counts[TAKEN] = now + 1
        if counts[TRIGGER] >= 0 and now + 1 >= counts[TRIGGER] + counts[AFTER]:
            return index + 1
    return samples.shape[0]


@kernel
def _dot(row: Array, vector: Array) -> float:
    total = 0.0
    for at in range(vector.size):
        total += row[at] * vector[at]
    return total
