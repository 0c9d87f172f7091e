"""What every method's kernel checks on each sample: glitches, misfit, divergence, status.

A kernel calls `is_suspect` before it changes its state, and `close_row` after it has written a row. When
either is true it returns at once, and `Estimator` deals with the rare event in Python.
"""

import math

import numpy as np

from edgeforce.estimators.result import Layout
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner

# The guard is one flat array, so that passing and saving it is cheap.
EVENT, GATE, GATE_OPEN, EXTRA_FLAGS, RECENT, SUSTAINED, SUSTAINED_WEIGHT, MISFITTING, HEAD, FORCES = range(10)
DUMMIES, SIZE, STD_COLUMN, NIS_COLUMN, LASTING_FLAGS = range(10, 15)
_PER_RMS = 15  # one for each force; the ring that delays the status follows them
NO_EVENT, SUSPECT, DIVERGED = 0.0, 1.0, 2.0

LARGEST_READING = 1e30
"""Anything larger, like NaN, is a missing value."""
_RECENT_WEIGHT = 1 / 32
_MISFIT_ON, _MISFIT_OFF = 3.0, 2.0
_SHAKEN = 10.0  # recent innovations above this leave the error band meaningless
_SURPRISE = int(Status.SURPRISE)
_IMPACT_CAP = 25.0  # so that one hard hit does not read as a lasting misfit
# The rest are multiples of a force's rms. A drift fits the sensors perfectly, so only these can show it.
_OVERSIZE, _OVERSIZE_CAP = 5.0, 10.0
_USELESS_STD, _DIVERGED_STD = 1.2, 1e3
_DIVERGED_RATIO = 1e6
_MISSING, _BLIND, _MISFIT = int(Status.MISSING), int(Status.BLIND), int(Status.MISFIT)


def new_guard(layout: Layout, gate: float, force_rms: Array, delay: int, sample_rate: float) -> Array:
    guard = np.concatenate([np.zeros(_PER_RMS), 1 / force_rms, np.full(delay + 1, Status.SETTLING)])
    guard[[GATE, FORCES, RECENT, SUSTAINED]] = gate or math.inf, len(force_rms), 1.0, 1.0
    guard[[STD_COLUMN, NIS_COLUMN]] = layout.values, layout.width - 2
    guard[SUSTAINED_WEIGHT] = 1 / max(200.0, 0.5 * sample_rate)
    return guard


def distrust(guard: Array) -> None:
    """After a restart: flag the rows that the delay still holds back, and a misfit until the sensors show none."""
    guard[_PER_RMS + int(guard[FORCES]) :] = Status.RESTARTED | Status.SETTLING
    guard[SUSTAINED] = 2 * _MISFIT_ON


def threshold(guard: Array, present: int) -> float:
    """The innovation that `present` sensors exceed by chance as rarely as one exceeds the gate.

    It rises with the recent innovations, so a poor model or a ringing impact is not tried sample by sample.
    """
    gate = guard[GATE]
    return max(1.0, guard[RECENT]) * (present + gate * (math.sqrt(2.0 * present) + gate))


_threshold = inner(threshold)


@inner
def is_suspect(guard: Array, nis: float, present: int) -> bool:
    """`nis` is the sample's `e' S^-1 e` over the `present` sensors."""
    if nis > guard[GATE] * guard[GATE] and not guard[GATE_OPEN] and nis > _threshold(guard, present):
        guard[EVENT] = SUSPECT
        return True
    return False


@inner
def close_row(guard: Array, table: Array, row: int, nis: float, present: int, sensors: int) -> bool:
    """Write the row's last two columns. True if the filter has diverged."""
    flags = int(guard[EXTRA_FLAGS])
    level = np.nan
    if present < sensors:
        flags |= _MISSING if present else _MISSING | _BLIND
    if present:
        level = nis / (present - guard[DUMMIES])
        guard[RECENT] += _RECENT_WEIGHT * (level + 1e-30 - guard[RECENT])
        guard[SUSTAINED] += guard[SUSTAINED_WEIGHT] * (min(level, _IMPACT_CAP) + 1e-30 - guard[SUSTAINED])
        guard[MISFITTING] = guard[SUSTAINED] > (_MISFIT_OFF if guard[MISFITTING] else _MISFIT_ON)
    shaken = guard[RECENT] > _SHAKEN
    if guard[MISFITTING]:
        flags |= _MISFIT
    elif shaken:
        flags |= _SURPRISE
    forces = int(guard[FORCES])
    ring, head = _PER_RMS + forces, int(guard[HEAD])
    guard[np.uintp(ring + head)] = flags
    head = head + 1 if ring + head + 1 < guard.size else 0
    guard[HEAD] = head
    sound = abs(nis) < math.inf
    largest = widest = 0.0
    for force in range(forces):
        per_rms = guard[np.uintp(_PER_RMS + force)]
        size = abs(table[row, force]) * per_rms
        std = table[row, np.uintp(int(guard[STD_COLUMN]) + force)] * per_rms
        sound &= (size < _DIVERGED_RATIO) & (std < _DIVERGED_STD)
        largest, widest = max(largest, size), max(widest, std)
    guard[SIZE] += guard[SUSTAINED_WEIGHT] * (min(largest, _OVERSIZE_CAP) ** 2 + 1e-30 - guard[SIZE])
    status = guard[np.uintp(ring + head)]
    if shaken and not int(status) & _MISFIT:
        status = int(status) | _SURPRISE  # the look-ahead carries the jump back into this row
    if guard[SIZE] > _OVERSIZE**2 or widest > _USELESS_STD:
        status = int(status) | _MISFIT
    table[row, np.uintp(guard[NIS_COLUMN])] = level
    table[row, np.uintp(guard[NIS_COLUMN] + 1)] = int(status) | int(guard[LASTING_FLAGS])
    if not sound:
        guard[EVENT] = DIVERGED
    return not sound
