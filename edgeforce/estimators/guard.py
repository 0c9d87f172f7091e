"""What every method's kernel checks on each sample: glitches, misfit, divergence, the error band, the status.

A kernel calls `is_suspect` before it changes its state, and `close_row` after it has written a row. When
either is true it returns at once, and `Estimator` deals with the rare event in Python. A kernel that knows
the directions in which a load shows calls `split_innovation` between the two.
"""

import math
from collections.abc import Sequence

import numpy as np

from edgeforce.estimators.error_filters import BANK_SIZE, banks_of, route, step_bank
from edgeforce.estimators.false_alarms import mean_square_limit
from edgeforce.estimators.promises import promises_of
from edgeforce.estimators.result import Layout
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner
from edgeforce.rig.fitted import Fit
from edgeforce.rig.schema import Rig

# The guard is one flat array, so that passing and saving it is cheap. First what is set from outside the kernel...
LASTING_FLAGS, AUDIT_ABOVE, SEEN_DOUBT, GAIN_DOUBT = CONTROLS = range(4)
# ...then what the kernel keeps: for rare events, of the whole innovation, of its unexplained part, and of the load...
EVENT, GATE_OPEN, EXTRA_FLAGS, HEAD, AGE = range(4, 9)
RECENT, SUSTAINED = range(9, 11)
RECENT_UNEXPLAINED, UNEXPLAINED, MISFITTING = range(11, 14)
EXPLAINED, RECENT_EXPLAINED, NEWEST_SIZE, SIZE, PEAK_SIZE = range(14, 19)
# ...then what is fixed, or changes with the gains...
GATE, SUSTAINED_WEIGHT, PER_USUAL_NIS, USUAL_NIS, DUMMIES, HOUR, IS_PLAIN, PER_CREST, LEARNS_LOAD = range(
    19, 28
)
FORCES, OUTPUTS, STD_COLUMN, NIS_COLUMN, DIRECTIONS_AT, RING, DIRECTIONS, LEAK, BANKS_AT = range(28, 37)
# ...then these for each force and virtual channel, the load's directions, the error filters,
# and last the ring that delays the status.
_CHANNELS = 37
PER_RMS, BAND, DOUBT, SCALE_DOUBT, DRIFT, IS_IMPACT, BETWEEN_HITS, MEAN_SQUARE, IN_CONTACT, DUTY = range(10)
SLOW_WEIGHT, SLOW_PART, FILTER_VARIANCE, QUIET_VARIANCE, FOLLOWED = range(10, 15)
_STRIDE = 15
NO_EVENT, SUSPECT, DIVERGED, AUDIT = 0.0, 1.0, 2.0, 3.0
STOP_ALWAYS = -1.0
"""As GATE_OPEN: the kernel stops before the sample, so that its innovation can be read."""

LARGEST_READING = 1e30
"""Anything larger, like NaN, is a missing value."""
_RECENT_WEIGHT = 1 / 32
_CORRELATED = 16  # samples: a model's error rings, so only one in so many counts as independent
_LARGEST_UNEXPLAINED = 12.0  # of one sample, so that one hard hit does not read as a lasting misfit
_LARGEST_NIS = 25.0  # the same, for the band
# Multiples of the rig's usual NIS, which chance stays below. Above them the band grows.
_WIDEN_SUSTAINED = 1.3
_WIDEN_RECENT = 2.5
_OVERLOAD = 4.0  # a load's mean square over its prior, which chance stays below
_UNFITTED_ERROR = (
    0.02  # of an overload, where no fit has measured the model's error: about the best that fits find
)
_STEADY_CREST = 9.0  # a random load's squared peak, over its mean square
_IMPACT_CREST = 2.0  # a half sine's
# Multiples of a force's rms. A drift or a wrong unit may fit the sensors perfectly, so only these can show it.
_DRIFTED = 5.0  # of the slow part, where no spare sensor can confirm a steady load
_IMPOSSIBLE = 100.0  # no overload is so large, and a wrong prefix of a unit is larger
_USELESS_STD = 1.2
_DIVERGED_STD = 1e3
_DIVERGED_RATIO = 1e6
_SLOW_PERIODS = 5  # of a force's bandwidth: its mean over so many is its slow part
_CONTACT_BEGINS, _CONTACT_LASTS = 1e-3, 0.95  # chances, for each sample
_DUTY_WEIGHT, _SPARSE_DUTY, _STEADY_DUTY = 1 / 256, 0.3, 0.45
_LEAST_LOAD = 0.015  # of a hit's rms; what a hit leaves ringing is less
_MISSING, _BLIND, _MISFIT, _SURPRISE, _OUTLIER = map(
    int, (Status.MISSING, Status.BLIND, Status.MISFIT, Status.SURPRISE, Status.OUTLIER)
)


def new_guard(rig: Rig, layout: Layout, delay: int) -> Array:
    fit, forces = rig.fit or Fit(), len(rig.forces)
    promises = list(promises_of(rig).values())
    banks = banks_of(rig, promises)
    directions_at = _CHANNELS + _STRIDE * len(promises)
    banks_at = directions_at + len(rig.sensors) ** 2
    guard = np.concatenate([np.zeros(banks_at), banks.ravel(), np.full(delay + 1, Status.SETTLING)])
    guard[[GATE, AUDIT_ABOVE, RECENT, SUSTAINED]] = rig.estimator.outlier_gate or math.inf, math.inf, 1.0, 1.0
    guard[[UNEXPLAINED, RECENT_UNEXPLAINED]] = 0.5
    guard[SUSTAINED_WEIGHT] = 1 / max(200.0, 0.5 * rig.sample_rate)
    guard[[USUAL_NIS, PER_USUAL_NIS]] = fit.nis, 1 / fit.nis
    guard[[FORCES, OUTPUTS, STD_COLUMN, NIS_COLUMN]] = forces, len(promises), layout.values, layout.width - 2
    guard[[DIRECTIONS_AT, BANKS_AT, RING]] = directions_at, banks_at, banks_at + banks.size
    guard[[HOUR, LASTING_FLAGS]] = 3600 * rig.sample_rate, _MISFIT * (fit.verdict == "poor")
    own = channels(guard)
    own[:, [BAND, DOUBT, BETWEEN_HITS]] = [(each.band, each.doubt, each.between_hits) for each in promises]
    own[:, [FILTER_VARIANCE, QUIET_VARIANCE]] = np.square(
        [(each.filter_std, each.quiet_std) for each in promises]
    )
    own[:forces, PER_RMS] = [1 / (force.rms or 1.0) for force in rig.forces]
    own[:forces, SCALE_DOUBT] = fit.scale_doubt
    own[:forces, IS_IMPACT] = [force.kind == "impact" and force.is_located for force in rig.forces]
    guard[PER_CREST] = 1 / (_IMPACT_CREST if own[:, IS_IMPACT].any() else _STEADY_CREST)
    if sum(map(rig.sees_steady_load, rig.sensors)) <= forces:
        periods = np.array([force.bandwidth or rig.sample_rate for force in rig.forces]) / rig.sample_rate
        own[:forces, SLOW_WEIGHT] = np.minimum(periods / _SLOW_PERIODS, guard[SUSTAINED_WEIGHT])
    has_drift = any(sensor.drift for sensor in rig.sensors)
    guard[IS_PLAIN] = not (rig.fit or own[:, IS_IMPACT].any() or has_drift)
    return guard


def set_hidden_errors(guard: Array, drift: Array, scales: Sequence[float]) -> None:
    """Each output's error from an hour of sensor drift, and each virtual channel's as a share of its value."""
    own = channels(guard)
    own[:, DRIFT], own[int(guard[FORCES]) :, SCALE_DOUBT] = drift, scales
    guard[IS_PLAIN] *= not scales


def set_load_directions(guard: Array, rows: Array, leak: float) -> None:
    """See `load_directions`. With none, the whole innovation counts as unexplained."""
    at = int(guard[DIRECTIONS_AT])
    guard[at : at + rows.size], guard[DIRECTIONS], guard[LEAK] = rows.ravel(), len(rows), leak


def channels(guard: Array) -> Array:
    """A view `(forces and virtual channels, their entries)`."""
    return guard[_CHANNELS : int(guard[DIRECTIONS_AT])].reshape(-1, _STRIDE)


def distrust(guard: Array) -> None:
    """After a restart: flag the rows that the delay still holds back, and a misfit until the sensors show none."""
    guard[int(guard[RING]) :] = Status.RESTARTED | Status.SETTLING
    guard[[SUSTAINED, UNEXPLAINED, MISFITTING]] = 6.0, 3.0, True


def threshold(guard: Array, present: int) -> float:
    """The NIS that `present` sensors exceed by chance as rarely as one exceeds the gate.

    It rises with the recent innovations, so a poor model or a ringing impact is not tried sample by sample.
    """
    gate = guard[GATE]
    return (
        max(1.0, guard[RECENT]) / guard[PER_USUAL_NIS] * (present + gate * (math.sqrt(2.0 * present) + gate))
    )


_threshold = inner(threshold)
_mean_square_limit = inner(mean_square_limit)


@inner
def per_rms(guard: Array, force: int) -> float:
    return guard[np.uintp(_CHANNELS + _STRIDE * force + PER_RMS)]


@inner
def is_suspect(guard: Array, nis: float, present: int) -> bool:
    """`nis` is the sample's `e' S^-1 e` over the `present` sensors."""
    is_beyond = nis > guard[GATE] * guard[GATE] and not guard[GATE_OPEN] and nis > _threshold(guard, present)
    if is_beyond or guard[GATE_OPEN] == STOP_ALWAYS:
        guard[EVENT] = SUSPECT
        return True
    return False


@inner
def split_innovation(guard: Array, innovation: Array, sensors: int, newest: Array, first: int) -> None:
    """Note the part of the NIS that some load explains, and the forces now, which are `newest[first:]`."""
    at, explained, size = int(guard[DIRECTIONS_AT]), 0.0, 0.0
    for direction in range(int(guard[DIRECTIONS])):
        part = 0.0
        for sensor in range(sensors):
            part += guard[np.uintp(at + direction * sensors + sensor)] * innovation[sensor]
        explained += part * part
    for force in range(int(guard[FORCES])):
        size = max(size, abs(newest[np.uintp(first + force)]) * per_rms(guard, force))
    guard[EXPLAINED], guard[NEWEST_SIZE] = explained, size


@inner
def _load(guard: Array) -> float:
    """The largest force's mean square over its prior, and at least 1. A peak raises it at once."""
    return max(guard[SIZE], guard[PEAK_SIZE])


@inner
def _widen(guard: Array, table: Array, row: int, inflation: float) -> None:
    """Turn the filter's own standard deviations into the error band; and hold an impact at zero between hits."""
    weight, hours = max(guard[SUSTAINED_WEIGHT], 1 / guard[AGE]), 1 + guard[AGE] / guard[HOUR]
    # The unexplained part is a half where all is as usual.
    misfit = max(
        2 / _WIDEN_SUSTAINED * guard[UNEXPLAINED], 2 / _WIDEN_RECENT * guard[RECENT_UNEXPLAINED], 1.0
    )
    overload = _load(guard) - _OVERLOAD
    lively = max(inflation, guard[RECENT_EXPLAINED] * guard[PER_USUAL_NIS] * (1 / _WIDEN_RECENT))
    for bank in range(int(guard[BANKS_AT]), int(guard[RING]), BANK_SIZE):
        force, output = route(guard, bank)
        guard[np.uintp(_CHANNELS + _STRIDE * output + FOLLOWED)] += step_bank(guard, bank, table[row, force])
    for output in range(int(guard[OUTPUTS])):
        at, column = _CHANNELS + _STRIDE * output, int(guard[STD_COLUMN]) + output
        value, std = table[row, output], table[row, column] * guard[at + BAND]
        last = guard[at + MEAN_SQUARE] or value * value  # a plain rig keeps none until it is needed
        guard[at + MEAN_SQUARE] = last + weight * (value * value + 1e-100 - last)
        is_force = output < guard[FORCES]
        doubt = misfit * guard[at + DOUBT] ** 2 + guard[SEEN_DOUBT] ** 2 * is_force
        # What a missing sensor or a shorter delay adds to the filter's own variance is kept.
        variance = max(std * std - guard[at + FILTER_VARIANCE], 0.0) + guard[at + QUIET_VARIANCE]
        variance = (lively if is_force else inflation) * variance + doubt * guard[at + MEAN_SQUARE]
        variance += misfit * guard[at + FOLLOWED]
        guard[at + FOLLOWED] = 0.0
        variance += hours * guard[at + DRIFT] ** 2
        if is_force and overload > 0 and not (guard[at + DOUBT] or guard[at + FILTER_VARIANCE]):
            variance += misfit * overload * (_UNFITTED_ERROR / guard[at + PER_RMS]) ** 2
        scale = guard[at + SCALE_DOUBT] ** 2 + guard[GAIN_DOUBT] ** 2
        table[row, column] = math.sqrt(variance + scale * value * value)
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
def _exceeds(mean: float, freedom: int, weight: float) -> bool:
    """Whether a running mean of `weight` is beyond chance. It spans `2 / weight` samples."""
    return mean > 1 and mean > _mean_square_limit(max(freedom, 1) * 2 / (weight * _CORRELATED))


@inner
def _judge_fit(guard: Array, nis: float, present: int, size: float) -> int:
    """The flag that the unexplained part of the innovation calls for. `size` is the load's square over its prior's.

    With `d` spare directions, that part is compared with `d` times the variance

        usual * (1 + max(size, 1)) + leak * explained.

    The first term is the noise, the second a model error that equals the noise at the expected load and grows with
    the load, and the third what a lively load leaves outside its own directions.
    """
    weight, directions = guard[SUSTAINED_WEIGHT], int(guard[DIRECTIONS])
    guard[SIZE] += max(weight, 1 / (guard[AGE] + 1)) * (min(size, 4 * _IMPOSSIBLE**2) + 1e-30 - guard[SIZE])
    guard[PEAK_SIZE] = max(guard[PEAK_SIZE] * (1 - weight), size * guard[PER_CREST], 1.0)
    if present:
        spare, unexplained = present - int(guard[DUMMIES]) - directions, 0.0
        explained = min(guard[EXPLAINED], nis) / max(directions, 1)
        guard[RECENT_EXPLAINED] += _RECENT_WEIGHT * (explained + 1e-30 - guard[RECENT_EXPLAINED])
        if spare > 0:
            usual = (
                spare + (guard[USUAL_NIS] - 1) * present
            )  # all that is usual beyond the noise may lie here
            leaked = spare * guard[LEAK] * max(explained, guard[RECENT_EXPLAINED])
            load = 1.0 if guard[LEARNS_LOAD] else _load(guard)
            allowed = usual * (1 + load) + leaked
            unexplained = (nis - explained * directions) / allowed
        guard[RECENT_UNEXPLAINED] += _RECENT_WEIGHT * (unexplained + 1e-30 - guard[RECENT_UNEXPLAINED])
        guard[UNEXPLAINED] += weight * (min(unexplained, _LARGEST_UNEXPLAINED) + 1e-30 - guard[UNEXPLAINED])
        if guard[MISFITTING]:
            guard[MISFITTING] = guard[UNEXPLAINED] > 1
        else:
            guard[MISFITTING] = _exceeds(guard[UNEXPLAINED], spare, weight)
    is_shaken = _exceeds(guard[RECENT_UNEXPLAINED], present - directions, _RECENT_WEIGHT)
    return _MISFIT * int(guard[MISFITTING]) | _SURPRISE * is_shaken


@inner
def close_row(guard: Array, table: Array, row: int, nis: float, present: int, sensors: int) -> bool:
    """Finish the row: its bands and its last two columns. True if the filter has diverged, or needs an audit."""
    flags = int(guard[EXTRA_FLAGS])
    level = np.nan
    if present < sensors and not flags & _OUTLIER:
        flags |= _MISSING if present else _MISSING | _BLIND
    if present:
        level = nis / (present - guard[DUMMIES])
        relative = level * guard[PER_USUAL_NIS]
        guard[RECENT] += _RECENT_WEIGHT * (relative + 1e-30 - guard[RECENT])
        guard[SUSTAINED] += guard[SUSTAINED_WEIGHT] * (min(relative, _LARGEST_NIS) + 1e-30 - guard[SUSTAINED])
    sound = abs(nis) < math.inf
    largest, widest, slowest = guard[NEWEST_SIZE], 0.0, 0.0
    for force in range(int(guard[FORCES])):
        at = np.uintp(_CHANNELS + _STRIDE * force + SLOW_PART)
        size = table[row, force] * per_rms(guard, force)
        std = table[row, np.uintp(int(guard[STD_COLUMN]) + force)] * per_rms(guard, force)
        sound &= (abs(size) < _DIVERGED_RATIO) & (std < _DIVERGED_STD)
        guard[at] += guard[np.uintp(_CHANNELS + _STRIDE * force + SLOW_WEIGHT)] * (size + 1e-30 - guard[at])
        largest, widest, slowest = max(largest, abs(size)), max(widest, std), max(slowest, abs(guard[at]))
    verdict = _judge_fit(guard, nis, present, largest * largest)
    ring, head = int(guard[RING]), int(guard[HEAD])
    guard[np.uintp(ring + head)] = flags | (_MISFIT if verdict & _MISFIT else verdict)
    head = head + 1 if ring + head + 1 < guard.size else 0
    guard[HEAD] = head
    guard[AGE] += 1
    inflation = max(guard[SUSTAINED] * (1 / _WIDEN_SUSTAINED), guard[RECENT] * (1 / _WIDEN_RECENT), 1.0)
    if inflation > 1 or _load(guard) > _OVERLOAD or guard[SEEN_DOUBT] or not guard[IS_PLAIN]:
        _widen(guard, table, row, inflation)
    status = int(guard[np.uintp(ring + head)]) | int(guard[LASTING_FLAGS])
    if not status & _MISFIT:
        status |= verdict & _SURPRISE  # the look-ahead carries the jump back into this row
    if slowest > _DRIFTED or guard[SIZE] > _IMPOSSIBLE**2 or widest > _USELESS_STD:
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
