"""Streaming rainflow counting after ASTM E1049, with Miner's sum, in fixed memory."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.rig.sn_curves import SnCurve

RANGE_BINS, MEAN_BINS = 64, 32
MAX_REVERSALS = 8192
"""The longest residue. Only a ring-down with no noise reaches it, and one of its middle cycles is then closed."""
DAMAGE, CYCLES, POWER_SUM = range(3)
_DEPTH, _EXTREME, _DIRECTION = range(3)
_NARROWEST_BIN = 2.0**-60
_PIECE = 2048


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
    """`cycles` is `(cycles, 3)`: range, mean and count. The bins double in width until all fit."""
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


@lean_kernel
def _sum_damage(cycles: Array, curve: _Curve, sums: Array) -> None:
    damage, total, powers = sums[DAMAGE], sums[CYCLES], sums[POWER_SUM]
    for index in range(cycles.shape[0]):
        size, count = cycles[index, 0], cycles[index, 2]
        power = _power(size * curve.per_range, curve.slope)
        total += count
        powers += count * power
        if size >= curve.knee_range and size >= curve.cutoff_range:
            damage += count * power * curve.per_cycles
        elif size >= curve.cutoff_range:
            damage += count * _power(size * curve.per_second_range, curve.second_slope) * curve.per_knee
    sums[DAMAGE], sums[CYCLES], sums[POWER_SUM] = damage, total, powers


@lean_kernel
def _find_reversals(values: Array, gate: float, state: Array, reversals: Array) -> int:
    """Write the turning points that are now certain, and return how many. NaN is passed over."""
    extreme, direction, found = state[_EXTREME], state[_DIRECTION], 0
    for value in values:
        if value != value:
            continue
        if direction == 0:
            if extreme != extreme:
                extreme = value
            elif abs(value - extreme) > gate:
                reversals[found], found = extreme, found + 1
                extreme, direction = value, 1.0 if value > extreme else -1.0
            continue
        # Without branches, which noise would make unpredictable.
        advance = (value - extreme) * direction
        turned = advance < -gate
        reversals[found] = extreme
        found += turned
        extreme = value if turned | (advance > 0) else extreme
        direction = -direction if turned else direction
    state[_EXTREME], state[_DIRECTION] = extreme, direction
    return found


@inner
def _note(cycles: Array, at: int, first: float, second: float, count: float) -> int:
    cycles[at, 0], cycles[at, 1], cycles[at, 2] = abs(first - second), (first + second) / 2, count
    return at + 1


@lean_kernel
def _close_cycles(reversals: Array, stack: Array, state: Array, cycles: Array) -> int:
    """Push the reversals on the residue, write the cycles that they close, and return how many."""
    depth, closed = int(state[_DEPTH]), 0
    for newest in reversals:
        while depth >= 2 and abs(newest - stack[depth - 1]) >= abs(stack[depth - 1] - stack[depth - 2]):
            if depth == 2:  # it holds the starting point, so it is half a cycle
                closed = _note(cycles, closed, stack[0], stack[1], 0.5)
                stack[0], depth = stack[1], 1
            else:
                closed = _note(cycles, closed, stack[depth - 2], stack[depth - 1], 1.0)
                depth -= 2
        if depth == stack.size:
            closed = _note(cycles, closed, stack[depth // 2], stack[depth // 2 + 1], 1.0)
            for at in range(depth // 2, depth - 2):
                stack[at] = stack[at + 2]
            depth -= 2
        stack[depth] = newest
        depth += 1
    state[_DEPTH] = depth
    return closed


@dataclass
class CycleTally:
    """What a set of cycles adds up to. Bins are a power of two wide, so that any two tallies add exactly."""

    sums: Array = field(default_factory=lambda: np.zeros(3))
    """Miner's sum; the cycles; and the sum of (range / the curve's range) ** slope."""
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
        return dict(zip(("damage", "cycles", "power_sum"), self.sums.tolist(), strict=True)) | {
            "histogram": histogram
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "CycleTally":
        histogram = plain["histogram"]
        tally = cls(np.array([plain["damage"], plain["cycles"], plain["power_sum"]], dtype=float))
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
        self._state = np.array([0.0, np.nan, 0.0])
        self._stack, self._reversals = np.empty(MAX_REVERSALS), np.empty(_PIECE + 1)
        self._cycles = np.empty((MAX_REVERSALS + _PIECE, 3))

    def closed_by(self, values: Array) -> Array:
        """From at most 2048 samples to `(cycles, 3)`: range, mean and count. The next call overwrites them."""
        found = _find_reversals(
            np.ascontiguousarray(values[:_PIECE]), self._gate, self._state, self._reversals
        )
        return self._cycles[: _close_cycles(self._reversals[:found], self._stack, self._state, self._cycles)]

    def residue(self) -> Array:
        """The cycles that would be counted if the record ended here, as `closed_by` gives them."""
        state, stack = self._state.copy(), self._stack.copy()
        last = state[_EXTREME : _EXTREME + bool(state[_DIRECTION])].copy()
        closed = self._cycles[: _close_cycles(last, stack, state, self._cycles)]
        left = stack[: int(state[_DEPTH])]
        return np.vstack(
            [closed, np.column_stack([abs(np.diff(left)), (left[1:] + left[:-1]) / 2, 0.5 + 0 * left[1:]])]
        )

    def push(self, values: Array, tally: CycleTally) -> None:
        """Add to `tally` the cycles that these samples close."""
        for start in range(0, len(values), _PIECE):
            self.count(self.closed_by(values[start:]), tally)

    def count(self, cycles: Array, tally: CycleTally) -> CycleTally:
        _sum_damage(cycles, self._curve, tally.sums)
        _bin(cycles, tally.counts, tally.widths)
        return tally

    def save(self) -> dict[str, Any]:
        depth, extreme, direction = self._state.tolist()
        last = None if np.isnan(extreme) else extreme
        return {"reversals": self._stack[: int(depth)].tolist(), "extreme": last, "direction": direction}

    def restore(self, saved: dict[str, Any]) -> None:
        self._stack[: len(saved["reversals"])] = saved["reversals"]
        extreme = np.nan if saved["extreme"] is None else saved["extreme"]
        self._state[:] = len(saved["reversals"]), extreme, saved["direction"]
