"""What every method's kernel checks on each sample: glitches, misfit, divergence, the error band, the status.

A kernel calls `is_suspect` before it changes its state, and `close_row` after it has written a row. When
either is true it returns at once, and `Estimator` deals with the rare event in Python.
"""

import math

import numpy as np

from edgeforce.estimators.result import Layout
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner
from edgeforce.rig.fitted import Fit, Promise
from edgeforce.rig.schema import Rig

# The guard is one flat array, so that passing and saving it is cheap. First what is set from outside the kernel...
LASTING_FLAGS, AUDIT_ABOVE, SEEN_DOUBT = CONTROLS = range(3)
# ...then what the kernel keeps, and what is fixed...
EVENT, GATE_OPEN, EXTRA_FLAGS, RECENT, SUSTAINED, MISFITTING, HEAD, SIZE, AGE = range(3, 12)
GATE, SUSTAINED_WEIGHT, PER_USUAL_NIS, DUMMIES, HOUR, IS_PLAIN = range(12, 18)
FORCES, OUTPUTS, STD_COLUMN, NIS_COLUMN, RING = range(18, 23)
# ...then these for each force and virtual channel, and last the ring that delays the status.
_CHANNELS = 23
PER_RMS, BAND, DOUBT, SCALE_DOUBT, DRIFT, IS_IMPACT, BETWEEN_HITS, MEAN_SQUARE, IN_CONTACT, DUTY = range(10)
_STRIDE = 10
NO_EVENT, SUSPECT, DIVERGED, AUDIT = 0.0, 1.0, 2.0, 3.0

LARGEST_READING = 1e30
"""Anything larger, like NaN, is a missing value."""
_RECENT_WEIGHT = 1 / 32
# Multiples of the rig's usual NIS.
_MISFIT_ON, _MISFIT_OFF = 3.0, 2.0
_WIDEN_SUSTAINED, _WIDEN_RECENT = 1.3, 2.5  # chance stays below these
_SHAKEN = 10.0  # recent innovations above this leave the error band meaningless
_IMPACT_CAP = 25.0  # so that one hard hit does not read as a lasting misfit
# Multiples of a force's rms. A drift fits the sensors perfectly, so only these can show it.
_OVERSIZE, _OVERSIZE_CAP = 5.0, 10.0
_USELESS_STD, _DIVERGED_STD = 1.2, 1e3
_DIVERGED_RATIO = 1e6
_CONTACT_BEGINS, _CONTACT_LASTS = 1e-3, 0.95  # chances, for each sample
_DUTY_WEIGHT, _SPARSE_DUTY, _STEADY_DUTY = 1 / 256, 0.3, 0.45
_LEAST_LOAD = 0.015  # of a hit's rms; what a hit leaves ringing is less
_MISSING, _BLIND, _MISFIT, _SURPRISE = map(
    int, (Status.MISSING, Status.BLIND, Status.MISFIT, Status.SURPRISE)
)


def new_guard(rig: Rig, layout: Layout, delay: int) -> Array:
    fit, forces = rig.fit or Fit(), len(rig.forces)
    promises = [
        fit.channels.get(name, Promise())
        for name in [f.name for f in rig.forces] + [v.name for v in rig.virtuals]
    ]
    ring = _CHANNELS + _STRIDE * len(promises)
    guard = np.append(np.zeros(ring), np.full(delay + 1, Status.SETTLING))
    guard[[GATE, AUDIT_ABOVE, RECENT, SUSTAINED]] = rig.estimator.outlier_gate or math.inf, math.inf, 1.0, 1.0
    guard[[SUSTAINED_WEIGHT, PER_USUAL_NIS]] = 1 / max(200.0, 0.5 * rig.sample_rate), 1 / fit.nis
    guard[[FORCES, OUTPUTS, STD_COLUMN, NIS_COLUMN]] = forces, len(promises), layout.values, layout.width - 2
    guard[[RING, HOUR, LASTING_FLAGS]] = ring, 3600 * rig.sample_rate, _MISFIT * (fit.verdict == "poor")
    own = channels(guard)
    own[:, [BAND, DOUBT, BETWEEN_HITS]] = [(each.band, each.doubt, each.between_hits) for each in promises]
    own[:forces, PER_RMS], own[:forces, SCALE_DOUBT] = (
        [1 / (f.rms or 1.0) for f in rig.forces],
        fit.scale_doubt,
    )
    own[:forces, IS_IMPACT] = [force.kind == "impact" and force.is_located for force in rig.forces]
    guard[IS_PLAIN] = not (rig.fit or own[:, IS_IMPACT].any() or any(sensor.drift for sensor in rig.sensors))
    return guard


def channels(guard: Array) -> Array:
    """A view `(forces and virtual channels, their entries)`."""
    return guard[_CHANNELS : int(guard[RING])].reshape(-1, _STRIDE)


def distrust(guard: Array) -> None:
    """After a restart: flag the rows that the delay still holds back, and a misfit until the sensors show none."""
    guard[int(guard[RING]) :] = Status.RESTARTED | Status.SETTLING
    guard[SUSTAINED] = 2 * _MISFIT_ON


def threshold(guard: Array, present: int) -> float:
    """The NIS that `present` sensors exceed by chance as rarely as one exceeds the gate.

    It rises with the recent innovations, so a poor model or a ringing impact is not tried sample by sample.
    """
    gate = guard[GATE]
    return (
        max(1.0, guard[RECENT]) / guard[PER_USUAL_NIS] * (present + gate * (math.sqrt(2.0 * present) + gate))
    )


_threshold = inner(threshold)


@inner
def per_rms(guard: Array, force: int) -> float:
    return guard[np.uintp(_CHANNELS + _STRIDE * force + PER_RMS)]


@inner
def is_suspect(guard: Array, nis: float, present: int) -> bool:
    """`nis` is the sample's `e' S^-1 e` over the `present` sensors."""
    if nis > guard[GATE] * guard[GATE] and not guard[GATE_OPEN] and nis > _threshold(guard, present):
        guard[EVENT] = SUSPECT
        return True
    return False


@inner
def _widen(guard: Array, table: Array, row: int, misfit: float) -> None:
    """Turn the filter's own standard deviations into the error band; and hold an impact at zero between hits."""
    weight, hours = max(guard[SUSTAINED_WEIGHT], 1 / guard[AGE]), 1 + guard[AGE] / guard[HOUR]
    for output in range(int(guard[OUTPUTS])):
        at, column = _CHANNELS + _STRIDE * output, int(guard[STD_COLUMN]) + output
        value, std = table[row, output], table[row, column] * guard[at + BAND]
        last = guard[at + MEAN_SQUARE] or value * value  # a plain rig keeps none until it is needed
        guard[at + MEAN_SQUARE] = last + weight * (value * value + 1e-100 - last)
        doubt = misfit * guard[at + DOUBT] ** 2 + guard[SEEN_DOUBT] ** 2 * (output < guard[FORCES])
        variance = misfit * std * std + doubt * guard[at + MEAN_SQUARE] + hours * guard[at + DRIFT] ** 2
        table[row, column] = math.sqrt(variance + (guard[at + SCALE_DOUBT] * value) ** 2)
        if guard[at + IS_IMPACT]:
            # Two hidden states: no force, so that the estimate is all error; or one of the size of its rms.
            wider = variance + guard[at + PER_RMS] ** -2
            chance = _CONTACT_BEGINS + guard[at + IN_CONTACT] * (_CONTACT_LASTS - _CONTACT_BEGINS)
            against = math.sqrt(wider / variance) * math.exp(value * value / 2 * (1 / wider - 1 / variance))
            guard[at + IN_CONTACT] = chance / (chance + (1 - chance) * against)
            # A rig that was calibrated with a hammer may later carry a load that is never zero.
            is_load = value * value > max(4 * variance, (_LEAST_LOAD / guard[at + PER_RMS]) ** 2)
            guard[at + DUTY] += _DUTY_WEIGHT * (is_load + 1e-30 - guard[at + DUTY])
            sparse = min(max((_STEADY_DUTY - guard[at + DUTY]) / (_STEADY_DUTY - _SPARSE_DUTY), 0.0), 1.0)
            held = sparse * (1 - guard[at + IN_CONTACT]) * (1 - guard[at + BETWEEN_HITS])
            table[row, output] = value * (1 - held)


@inner
def close_row(guard: Array, table: Array, row: int, nis: float, present: int, sensors: int) -> bool:
    """Finish the row: its bands and its last two columns. True if the filter has diverged, or needs an audit."""
    flags = int(guard[EXTRA_FLAGS])
    level = np.nan
    if present < sensors:
        flags |= _MISSING if present else _MISSING | _BLIND
    if present:
        level = nis / (present - guard[DUMMIES])
        relative = level * guard[PER_USUAL_NIS]
        guard[RECENT] += _RECENT_WEIGHT * (relative + 1e-30 - guard[RECENT])
        guard[SUSTAINED] += guard[SUSTAINED_WEIGHT] * (min(relative, _IMPACT_CAP) + 1e-30 - guard[SUSTAINED])
        guard[MISFITTING] = guard[SUSTAINED] > (_MISFIT_OFF if guard[MISFITTING] else _MISFIT_ON)
    shaken = guard[RECENT] > _SHAKEN
    if guard[MISFITTING]:
        flags |= _MISFIT
    elif shaken:
        flags |= _SURPRISE
    ring, head = int(guard[RING]), int(guard[HEAD])
    guard[np.uintp(ring + head)] = flags
    head = head + 1 if ring + head + 1 < guard.size else 0
    guard[HEAD] = head
    sound = abs(nis) < math.inf
    largest = widest = 0.0
    for force in range(int(guard[FORCES])):
        size = abs(table[row, force]) * per_rms(guard, force)
        std = table[row, np.uintp(int(guard[STD_COLUMN]) + force)] * per_rms(guard, force)
        sound &= (size < _DIVERGED_RATIO) & (std < _DIVERGED_STD)
        largest, widest = max(largest, size), max(widest, std)
    guard[SIZE] += guard[SUSTAINED_WEIGHT] * (min(largest, _OVERSIZE_CAP) ** 2 + 1e-30 - guard[SIZE])
    guard[AGE] += 1
    misfit = max(guard[SUSTAINED] * (1 / _WIDEN_SUSTAINED), guard[RECENT] * (1 / _WIDEN_RECENT), 1.0)
    if misfit > 1 or guard[SEEN_DOUBT] or not guard[IS_PLAIN]:
        _widen(guard, table, row, misfit)
    status = int(guard[np.uintp(ring + head)]) | int(guard[LASTING_FLAGS])
    if shaken and not status & _MISFIT:
        status |= _SURPRISE  # the look-ahead carries the jump back into this row
    if guard[SIZE] > _OVERSIZE**2 or widest > _USELESS_STD:
        status |= _MISFIT
    table[row, np.uintp(guard[NIS_COLUMN])] = level
    table[row, np.uintp(guard[NIS_COLUMN] + 1)] = status
    if not sound:
        guard[EVENT] = DIVERGED
    elif guard[SUSTAINED] > guard[AUDIT_ABOVE] and not guard[GATE_OPEN]:
        guard[EVENT] = AUDIT
    else:
        return False
    return True
