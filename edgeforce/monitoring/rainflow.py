"""Streaming rainflow counting after ASTM E1049, with Miner's sum, in fixed memory."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.monitoring.counts import CYCLE_SUMS
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.rig.sn_curves import SnCurve

RANGE_BINS, MEAN_BINS = 64, 32
MAX_REVERSALS = 8192
"""The longest residue. Only a ring-down with no noise reaches it, and one of its middle cycles is then closed."""
_PEAK_STD, _TROUGH_STD, _IS_FLAGGED = 3, 4, 5  # of a cycle
_DEPTH, _DIRECTION, _EXTREME = range(3)  # of the state; the extreme's standard deviation and flag follow it
_STANDARD_DEVIATIONS = 1.96  # hold 95 %
_TINY = 1e-300
_NARROWEST_BIN = 2.0**-60
_PIECE = 2048
_UNKNOWN, _UNFLAGGED = np.full(_PIECE, np.nan), np.zeros(_PIECE)


class _Curve(NamedTuple):
    """An `SnCurve` in the channel's unit, as the kernels need it."""

    slope: float
    per_range: float
    per_cycles: float
    knee_range: float
    second_slope: float
    per_second_range: float
    per_knee: float
    cutoff_range: float


@inner
def _power(base: float, exponent: float) -> float:
    square = base * base
    if exponent == 3.0:
        return square * base
    return square * square * base if exponent == 5.0 else base**exponent


@inner
def _widen(counts: Array, fixed_edge: int) -> None:
    """Join neighbouring rows, in place, towards the edge that stands for zero."""
    for step in range(counts.shape[0]):
        row = fixed_edge + step if fixed_edge + step < counts.shape[0] else counts.shape[0] - 1 - step
        target = fixed_edge + (row - fixed_edge) // 2
        for column in range(counts.shape[1] if target != row else 0):
            counts[target, column] += counts[row, column]
            counts[row, column] = 0.0


@lean_kernel
def _bin(cycles: Array, counts: Array, widths: Array) -> None:
    """`cycles` begin with range, mean and count. The bins double in width until all fit."""
    per_range, per_mean = 1 / widths[0], 1 / widths[1]
    for index in range(cycles.shape[0]):
        size, mean = cycles[index, 0], cycles[index, 1]
        while size * per_range >= RANGE_BINS:
            _widen(counts, 0)
            per_range /= 2
        while abs(mean) * per_mean >= MEAN_BINS // 2:
            _widen(counts.T, MEAN_BINS // 2)
            per_mean /= 2
        counts[int(size * per_range), int(np.floor(mean * per_mean)) + MEAN_BINS // 2] += cycles[index, 2]
    widths[0], widths[1] = 1 / per_range, 1 / per_mean


@inner
def _damage(size: float, curve: _Curve) -> float:
    """Of one cycle of that range."""
    if size < curve.cutoff_range:
        return 0.0
    if size >= curve.knee_range:
        return _power(size * curve.per_range, curve.slope) * curve.per_cycles
    return _power(size * curve.per_second_range, curve.second_slope) * curve.per_knee


@inner
def _range_std(first: float, second: float, first_std: float, second_std: float) -> float:
    """The standard deviation of the range between two reversals x1 and x2, from theirs.

    A band has a part g x in proportion to the value, as from a gauge factor or a modulus, and a part n like noise:
    s ** 2 = n ** 2 + (g x) ** 2. The first is common to both reversals, and so errs by g (x1 - x2) however large the
    mean is. The second is independent. The two values of s give g, which is kept to what each allows.
    """
    squares, variances = (first * first, second * second), (first_std * first_std, second_std * second_std)
    gain = (variances[0] - variances[1]) / (squares[0] - squares[1])  # g ** 2
    if not (gain * squares[0] <= variances[0] and gain * squares[1] <= variances[1]):
        gain = min(variances[0] / (squares[0] + _TINY), variances[1] / (squares[1] + _TINY))
    return np.sqrt(abs(variances[0] + variances[1] - 2 * max(gain, 0.0) * first * second))


@lean_kernel
def _sum_damage(cycles: Array, curve: _Curve, sums: Array) -> None:
    """Every range is moved the same way for the interval, since an error of gain does not average out."""
    damage, total, powers, flagged, banded, lower, upper = (
        sums[0],
        sums[1],
        sums[2],
        sums[3],
        sums[4],
        sums[5],
        sums[6],
    )
    for index in range(cycles.shape[0]):
        size, mean, count = cycles[index, 0], cycles[index, 1], cycles[index, 2]
        total += count
        powers += count * _power(size * curve.per_range, curve.slope)
        if 2 * size < curve.cutoff_range:
            continue
        own = count * _damage(size, curve)
        damage += own
        flagged += own * cycles[index, _IS_FLAGGED]
        std = _range_std(
            mean + size / 2, mean - size / 2, cycles[index, _PEAK_STD], cycles[index, _TROUGH_STD]
        )
        if std == std:
            # A ripple within the band has nearly the same error at both ends, and cannot be a large cycle.
            error = min(_STANDARD_DEVIATIONS * std, size)
            banded += own
            lower += count * _damage(size - error, curve)
            upper += count * _damage(size + error, curve)
    sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6] = (
        damage,
        total,
        powers,
        flagged,
        banded,
        lower,
        upper,
    )


@lean_kernel
def _find_reversals(values: Array, gate: float, state: Array, places: NDArray[np.int64]) -> int:
    """Write where the turning points that are now certain lie, and return how many. NaN is passed over.

    The extreme that has not yet turned follows them. The place -1 is the extreme of the samples before.
    """
    extreme, direction, place, found = state[_EXTREME], state[_DIRECTION], -1, 0
    for row in range(values.size):
        value = values[row]
        if value != value:
            continue
        if direction == 0:
            if extreme != extreme:
                extreme, place = value, row
            elif abs(value - extreme) > gate:
                places[found], found = place, found + 1
                extreme, direction, place = value, 1.0 if value > extreme else -1.0, row
            continue
        # Without branches, which noise would make unpredictable.
        advance = (value - extreme) * direction
        turned = advance < -gate
        places[found] = place
        found += turned
        moves = turned | (advance >= 0)  # a plateau is flagged at its end
        extreme, place = value if moves else extreme, row if moves else place
        direction = -direction if turned else direction
    state[_DIRECTION], places[found] = direction, place
    return found


@lean_kernel
def _gather(
    values: Array, std: Array, is_flagged: Array, places: NDArray[np.int64], state: Array, points: Array
) -> None:
    """Write the value, standard deviation and flag of each place. The last becomes the extreme."""
    for at in range(places.size):
        row = places[at]
        if row < 0:
            points[at, 0], points[at, 1], points[at, 2] = (
                state[_EXTREME],
                state[_EXTREME + 1],
                state[_EXTREME + 2],
            )
        else:
            points[at, 0], points[at, 1], points[at, 2] = values[row], std[row], is_flagged[row]
    for part in range(3):
        state[_EXTREME + part] = points[places.size - 1, part]


@inner
def _note(cycles: Array, at: int, stack: Array, first: int, count: float) -> int:
    """The cycle between the reversal `first` of the stack and the next."""
    peak = first + (stack[first + 1, 0] > stack[first, 0])
    trough = 2 * first + 1 - peak
    cycles[at, 0], cycles[at, 1] = stack[peak, 0] - stack[trough, 0], (stack[peak, 0] + stack[trough, 0]) / 2
    cycles[at, 2], cycles[at, _IS_FLAGGED] = count, max(stack[peak, 2], stack[trough, 2])
    cycles[at, _PEAK_STD], cycles[at, _TROUGH_STD] = stack[peak, 1], stack[trough, 1]
    return at + 1


@inner
def _copy(source: Array, row: int, stack: Array, to: int) -> None:
    stack[to, 0], stack[to, 1], stack[to, 2] = source[row, 0], source[row, 1], source[row, 2]


@lean_kernel
def _close_cycles(reversals: Array, stack: Array, state: Array, cycles: Array) -> int:
    """Push the reversals on the residue, write the cycles that they close, and return how many."""
    depth, closed = int(state[_DEPTH]), 0
    for index in range(reversals.shape[0]):
        newest = reversals[index, 0]
        while depth >= 2 and abs(newest - stack[depth - 1, 0]) >= abs(
            stack[depth - 1, 0] - stack[depth - 2, 0]
        ):
            if depth == 2:  # it holds the starting point, so it is half a cycle
                closed = _note(cycles, closed, stack, 0, 0.5)
                _copy(stack, 1, stack, 0)
                depth = 1
            else:
                closed = _note(cycles, closed, stack, depth - 2, 1.0)
                depth -= 2
        if depth == stack.shape[0]:
            closed = _note(cycles, closed, stack, depth // 2, 1.0)
            for at in range(depth // 2, depth - 2):
                _copy(stack, at + 2, stack, at)
            depth -= 2
        _copy(reversals, index, stack, depth)
        depth += 1
    state[_DEPTH] = depth
    return closed


@lean_kernel
def _note_halves(stack: Array, cycles: Array) -> None:
    for first in range(stack.shape[0] - 1):
        _note(cycles, first, stack, first, 0.5)


@dataclass
class CycleTally:
    """What a set of cycles adds up to. Bins are a power of two wide, so that any two tallies add exactly."""

    sums: Array = field(default_factory=lambda: np.zeros(len(CYCLE_SUMS)))
    """Those of `CYCLE_SUMS`. `power_sum` is of (range / the curve's range) ** slope."""
    counts: Array = field(default_factory=lambda: np.zeros((RANGE_BINS, MEAN_BINS)))
    """Ranges start at zero, and means have zero in the middle."""
    widths: Array = field(default_factory=lambda: np.full(2, _NARROWEST_BIN))

    def cells(self) -> Array:
        """`(cells, 3)`: the range and mean at the centre of each bin that is not empty, and its count."""
        rows, columns = np.nonzero(self.counts)
        centres = (rows + 0.5) * self.widths[0], (columns + 0.5 - MEAN_BINS // 2) * self.widths[1]
        return np.column_stack([*centres, self.counts[rows, columns]])

    def add(self, other: "CycleTally", sign: int = 1) -> None:
        self.sums += sign * other.sums
        # A cycle with no count, in the last bin of the other, makes these bins at least as wide.
        reach = other.widths * (RANGE_BINS - 0.5, MEAN_BINS // 2 - 0.5)
        _bin(np.vstack([[*reach, 0.0], other.cells() * (1, 1, sign)]), self.counts, self.widths)

    def plain(self) -> dict[str, Any]:
        """For JSON. `bins` are places in the flattened counts, and `halves` their half cycles."""
        filled = np.flatnonzero(self.counts)
        halves = (2 * self.counts.ravel()[filled]).astype(int)
        histogram = {"widths": self.widths.tolist(), "bins": filled.tolist(), "halves": halves.tolist()}
        return dict(zip(CYCLE_SUMS, self.sums.tolist(), strict=True)) | {"histogram": histogram}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "CycleTally":
        histogram = plain["histogram"]
        tally = cls(np.array([plain.get(key, 0.0) for key in CYCLE_SUMS], dtype=float))
        tally.widths[:] = histogram["widths"]
        tally.counts.ravel()[np.array(histogram["bins"], dtype=int)] = np.divide(histogram["halves"], 2)
        return tally


class Rainflow:
    """Counts one channel. The result does not depend on how its samples are blocked."""

    def __init__(self, curve: SnCurve, factor: float = 1.0, gate: float = 0.0) -> None:
        """`factor` takes a range from the channel's unit to the curve's."""
        self._curve = _Curve(
            *(float(curve.slope), factor / curve.range, 1 / curve.cycles, curve.knee_range / factor),
            *(
                float(curve.second_slope),
                factor / curve.second_range,
                1 / curve.knee,
                curve.cutoff_range / factor,
            ),
        )
        self._gate = float(gate)
        self._state = np.array([0.0, 0.0, np.nan, np.nan, 0.0])
        self._stack, self._reversals = np.empty((MAX_REVERSALS, 3)), np.empty((_PIECE + 1, 3))
        self._places = np.empty(_PIECE + 1, np.int64)
        self._cycles = np.empty((MAX_REVERSALS + _PIECE, _IS_FLAGGED + 1))

    def closed_by(self, values: Array, std: Array = _UNKNOWN, is_flagged: Array = _UNFLAGGED) -> Array:
        """From at most 2048 samples to `(cycles, 6)`. The next call overwrites them.

        A cycle is its range, mean and count, the standard deviations of its peak and its trough, and 1 if either is
        flagged. A standard deviation that is not known is NaN.
        """
        values = np.ascontiguousarray(values[:_PIECE])
        found = _find_reversals(values, self._gate, self._state, self._places)
        _gather(values, std, is_flagged, self._places[: found + 1], self._state, self._reversals)
        return self._cycles[: _close_cycles(self._reversals[:found], self._stack, self._state, self._cycles)]

    def residue(self) -> Array:
        """The cycles that would be counted if the record ended here, as `closed_by` gives them."""
        state, stack = self._state.copy(), self._stack[: int(self._state[_DEPTH]) + 1].copy()
        last = state[None, _EXTREME:][: int(state[_DIRECTION] != 0)].copy()
        closed = _close_cycles(last, stack, state, self._cycles)
        depth = int(state[_DEPTH])
        _note_halves(stack[:depth], self._cycles[closed:])
        return self._cycles[: closed + max(depth - 1, 0)].copy()

    def push(self, values: Array, tally: CycleTally, *doubts: Array) -> None:
        """Add to `tally` the cycles that these samples close. `doubts` are `std` and `is_flagged`, of each sample."""
        for start in range(0, len(values), _PIECE):
            self.count(self.closed_by(values[start:], *(part[start:] for part in doubts)), tally)

    def count(self, cycles: Array, tally: CycleTally) -> CycleTally:
        _sum_damage(cycles, self._curve, tally.sums)
        _bin(cycles, tally.counts, tally.widths)
        return tally

    def save(self) -> dict[str, Any]:
        """`std` and `flagged` are of the reversals, and then of the extreme."""
        points = np.vstack([self._stack[: int(self._state[_DEPTH])], self._state[_EXTREME:]])
        values, std, flagged = ([x if math.isfinite(x) else None for x in part] for part in points.T.tolist())
        direction = float(self._state[_DIRECTION])
        return {
            "reversals": values[:-1],
            "extreme": values[-1],
            "direction": direction,
            "std": std,
            "flagged": flagged,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """An earlier release saved no `std` or `flagged`."""
        values = [*saved["reversals"], saved["extreme"]]
        parts = values, saved.get("std", [None] * len(values)), saved.get("flagged", [0.0] * len(values))
        points = np.array(parts, dtype=float).T
        self._stack[: len(points) - 1] = points[:-1]
        self._state[:] = len(points) - 1, saved["direction"], *points[-1]
