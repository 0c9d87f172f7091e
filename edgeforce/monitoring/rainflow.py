"""Rainflow counting after ASTM E1049, on a stream of samples, in fixed memory.

Each block of samples passes through three kernels:

1. `_find_reversals` finds the peaks and troughs. An extreme is a reversal once the signal has gone back by more
   than the gate. The latest extreme waits for the next block.
2. `_gather` gives each reversal its value, standard deviation and flag.
3. `_close_cycles` takes out the closed cycles. The reversals that remain are the residue.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeforce.monitoring.cycles import CYCLE_COLUMNS, CycleTally, DamageCurve, cycle_at
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.rig.sn_curves import SnCurve

MAX_REVERSALS = 8192
"""The longest residue. Only a ring-down with no noise reaches it, and one of its middle cycles is then closed."""
_BLOCK = 2048  # samples in one call of the kernels; this bounds the work arrays
_EARLIER_BLOCK = -1  # in place of a row: the extreme that waits from an earlier block
_UNKNOWN_STD = np.full(_BLOCK, np.nan)
_UNFLAGGED = np.zeros(_BLOCK)


class _Reversal(Fields):
    """One row of a table of peaks and troughs."""

    value: float
    std: float
    is_flagged: float


class _State(Fields):
    depth: int
    """The number of reversals in the residue."""
    direction: float
    """1 while the signal rises, -1 while it falls, and 0 until it has first moved by more than the gate."""


_reversal_at = viewer(_Reversal)
_state_at = viewer(_State)
_REVERSAL_COLUMNS = length_of(_Reversal)


@inner
def _copy(source: Array, target: Array) -> None:
    """Copy one reversal. Slice assignment would need to allocate."""
    old, new = _reversal_at(source, 0), _reversal_at(target, 0)
    new.value, new.std, new.is_flagged = old.value, old.std, old.is_flagged


@inner
def _value(reversals: Array, row: int) -> float:
    return _reversal_at(reversals[row], 0).value


@lean_kernel
def _find_reversals(
    values: Array, gate: float, extreme: float, memory: Array, rows: NDArray[np.int64]
) -> int:
    """Write the rows of the reversals that are now certain, and return how many there are. NaN is skipped.

    `extreme` is the value that waits from earlier blocks, or NaN. The row of the new one follows the reversals.
    """
    state = _state_at(memory, 0)
    direction, extreme_row, found = state.direction, _EARLIER_BLOCK, 0
    for row in range(values.size):
        value = values[row]
        if np.isnan(value):
            continue
        if direction == 0:
            if np.isnan(extreme):
                extreme, extreme_row = value, row
            elif abs(value - extreme) > gate:
                rows[found] = extreme_row
                found += 1
                direction = 1.0 if value > extreme else -1.0
                extreme, extreme_row = value, row
            continue
        # This part has no branches, because the processor cannot predict them in a noisy signal.
        advance = (value - extreme) * direction
        has_turned = advance < -gate
        rows[found] = extreme_row
        found += has_turned
        is_new_extreme = has_turned | (advance >= 0)  # so a plateau gets the flag of its last sample
        extreme = value if is_new_extreme else extreme
        extreme_row = row if is_new_extreme else extreme_row
        direction = -direction if has_turned else direction
    state.direction = direction
    rows[found] = extreme_row
    return found


@lean_kernel
def _gather(
    values: Array, std: Array, is_flagged: Array, rows: NDArray[np.int64], extreme: Array, reversals: Array
) -> None:
    """Write a `_Reversal` for each of `rows`. The last one becomes the new `extreme`."""
    for index in range(rows.size):
        row = rows[index]
        if row < 0:  # _EARLIER_BLOCK
            _copy(extreme, reversals[index])
        else:
            reversal = _reversal_at(reversals[index], 0)
            reversal.value, reversal.std, reversal.is_flagged = values[row], std[row], is_flagged[row]
    _copy(reversals[rows.size - 1], extreme)


@inner
def _write_cycle(target: Array, residue: Array, first: int, count: float) -> None:
    """Write the `Cycle` between the reversals `first` and `first + 1`."""
    is_rising = int(_value(residue, first + 1) > _value(residue, first))
    peak = _reversal_at(residue[first + is_rising], 0)
    trough = _reversal_at(residue[first + 1 - is_rising], 0)
    cycle = cycle_at(target, 0)
    cycle.range, cycle.mean = peak.value - trough.value, (peak.value + trough.value) / 2
    cycle.count = count
    cycle.peak_std, cycle.trough_std = peak.std, trough.std
    cycle.is_flagged = max(peak.is_flagged, trough.is_flagged)


@lean_kernel
def _close_cycles(reversals: Array, residue: Array, memory: Array, cycles: Array) -> int:
    """Add the reversals to the residue, write the cycles that they close, and return how many there are.

    This is the three-point rule. The residue ends with the reversals a and b, and c is the new one:

        X = |c - b|        Y = |b - a|

    While X >= Y, the range Y is counted. It is a whole cycle, and a and b are removed. But if a is the first
    reversal of the residue, Y is a half cycle, and only a is removed.
    """
    state = _state_at(memory, 0)
    depth, closed = state.depth, 0
    for index in range(reversals.shape[0]):
        newest = _value(reversals, index)
        while depth >= 2:
            last = _value(residue, depth - 1)
            if not abs(newest - last) >= abs(last - _value(residue, depth - 2)):
                break
            if depth == 2:
                _write_cycle(cycles[closed], residue, 0, 0.5)
                _copy(residue[1], residue[0])
                depth = 1
            else:
                _write_cycle(cycles[closed], residue, depth - 2, 1.0)
                depth -= 2
            closed += 1
        if depth == residue.shape[0]:  # full: see MAX_REVERSALS
            _write_cycle(cycles[closed], residue, depth // 2, 1.0)
            closed += 1
            for row in range(depth // 2, depth - 2):
                _copy(residue[row + 2], residue[row])
            depth -= 2
        _copy(reversals[index], residue[depth])
        depth += 1
    state.depth = depth
    return closed


@lean_kernel
def _write_half_cycles(residue: Array, cycles: Array) -> None:
    for first in range(residue.shape[0] - 1):
        _write_cycle(cycles[first], residue, first, 0.5)


class Rainflow:
    """Counts one channel. The result does not depend on how the samples are divided into blocks."""

    def __init__(self, curve: SnCurve, factor: float = 1.0, gate: float = 0.0) -> None:
        """`factor` converts a range from the channel's unit to the curve's. Ranges up to `gate` are ignored."""
        self._curve = DamageCurve.of(curve, factor)
        self._gate = float(gate)
        self._memory = np.zeros(length_of(_State))
        self._state = _state_at(self._memory, 0)
        self._residue = np.empty((MAX_REVERSALS, _REVERSAL_COLUMNS))
        # The latest extreme, which is not yet a reversal.
        self._extreme_memory = np.zeros(_REVERSAL_COLUMNS)
        self._extreme = _reversal_at(self._extreme_memory, 0)
        self._extreme.value = self._extreme.std = math.nan
        # Work arrays for one block.
        self._rows = np.empty(_BLOCK + 1, np.int64)
        self._reversals = np.empty((_BLOCK + 1, _REVERSAL_COLUMNS))
        self._cycles = np.empty((MAX_REVERSALS + _BLOCK, CYCLE_COLUMNS))

    def closed_by(self, values: Array, std: Array = _UNKNOWN_STD, is_flagged: Array = _UNFLAGGED) -> Array:
        """The cycles that the first 2048 samples close, a `Cycle` in each row. The next call overwrites them."""
        values = np.ascontiguousarray(values[:_BLOCK])
        found = _find_reversals(values, self._gate, self._extreme.value, self._memory, self._rows)
        _gather(values, std, is_flagged, self._rows[: found + 1], self._extreme_memory, self._reversals)
        closed = _close_cycles(self._reversals[:found], self._residue, self._memory, self._cycles)
        return self._cycles[:closed]

    def residue(self) -> Array:
        """The cycles that would be counted if the record ended here, a `Cycle` in each row."""
        memory, residue = self._memory.copy(), self._residue[: self._state.depth + 1].copy()
        closed = 0
        if self._state.direction != 0:  # the latest extreme is then the last reversal
            closed = _close_cycles(self._extreme_memory[None], residue, memory, self._cycles)
        depth = _state_at(memory, 0).depth
        _write_half_cycles(residue[:depth], self._cycles[closed:])
        return self._cycles[: closed + max(depth - 1, 0)].copy()

    def push(self, values: Array, tally: CycleTally, *quality: Array) -> None:
        """Add to `tally` the cycles that these samples close. `quality` is `std` and `is_flagged`, if known."""
        for start in range(0, len(values), _BLOCK):
            cycles = self.closed_by(values[start:], *(part[start:] for part in quality))
            tally.add_cycles(cycles, self._curve)

    def count(self, cycles: Array, tally: CycleTally) -> CycleTally:
        """Add these cycles to `tally`, and return it."""
        tally.add_cycles(np.ascontiguousarray(cycles), self._curve)
        return tally

    def save(self) -> dict[str, Any]:
        """For JSON. `std` and `flagged` list the reversals first, and then the extreme."""
        points = np.vstack([self._residue[: self._state.depth], self._extreme_memory])
        values, std, flagged = ([x if math.isfinite(x) else None for x in part] for part in points.T.tolist())
        return {
            "reversals": values[:-1],
            "extreme": values[-1],
            "direction": self._state.direction,
            "std": std,
            "flagged": flagged,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """An earlier release saved no `std` or `flagged`."""
        values = [*saved["reversals"], saved["extreme"]]
        parts = values, saved.get("std", [None] * len(values)), saved.get("flagged", [0.0] * len(values))
        points = np.array(parts, dtype=float).T
        depth = len(points) - 1
        self._residue[:depth], self._extreme_memory[:] = points[:-1], points[-1]
        self._state.depth, self._state.direction = depth, float(saved["direction"])
