"""What rainflow cycles add up to: Miner's sum with its interval, and a histogram of ranges and means."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from edgeforce.monitoring.counts import CYCLE_SUMS
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.rig.sn_curves import SnCurve

# The shape of the histogram. It is part of the stored format.
RANGE_BINS = 64
MEAN_BINS = 32
_FIRST_BIN_WIDTH = 2.0**-60  # smaller than any real range; the bins then double until the cycles fit
_COVERAGE_FACTOR = 1.96  # standard deviations on each side of a 95 % interval
_TINY = 1e-300  # prevents 0 / 0


class Cycle(Fields):
    """One row of a table of cycles. Values are in the channel's unit."""

    range: float
    mean: float
    count: float
    """1 for a whole cycle, 0.5 for a half cycle."""
    peak_std: float
    trough_std: float
    """The standard deviations of the two reversals. NaN if they are not known."""
    is_flagged: float
    """1 if either reversal is a flagged sample, otherwise 0."""


class _Sums(Fields):
    """The fields of `CycleTally.sums`, in the order of `CYCLE_SUMS`."""

    damage: float
    cycles: float
    power_sum: float
    flagged_damage: float
    banded_damage: float
    lower_damage: float
    upper_damage: float


cycle_at = viewer(Cycle)
_sums_at = viewer(_Sums)
CYCLE_COLUMNS = length_of(Cycle)


class DamageCurve(NamedTuple):
    """An `SnCurve` in the channel's unit. A `per_` field is a reciprocal, so that the kernels need not divide."""

    slope: float
    per_range: float
    per_cycles: float
    knee_range: float
    second_slope: float
    per_second_range: float
    per_knee: float
    cutoff_range: float

    @classmethod
    def of(cls, curve: SnCurve, factor: float) -> "DamageCurve":
        """`factor` converts a range from the channel's unit to the curve's."""
        return cls(
            slope=float(curve.slope),
            per_range=factor / curve.range,
            per_cycles=1 / curve.cycles,
            knee_range=curve.knee_range / factor,
            second_slope=float(curve.second_slope),
            per_second_range=factor / curve.second_range,
            per_knee=1 / curve.knee,
            cutoff_range=curve.cutoff_range / factor,
        )


@inner
def _power(base: float, exponent: float) -> float:
    """Most S-N curves have the slopes 3 and 5, for which multiplying is much faster than `**`."""
    square = base * base
    if exponent == 3.0:
        return square * base
    if exponent == 5.0:
        return square * square * base
    return base**exponent


@inner
def _damage(size: float, curve: DamageCurve) -> float:
    """The damage 1 / N(r) of one cycle with the range r = `size`.

    N(r) = cycles (range / r)^slope                 at or above the knee
    N(r) = knee (second_range / r)^second_slope     below the knee
    N(r) = infinity                                 below the cut-off
    """
    if size < curve.cutoff_range:
        return 0.0
    if size >= curve.knee_range:
        return _power(size * curve.per_range, curve.slope) * curve.per_cycles
    return _power(size * curve.per_second_range, curve.second_slope) * curve.per_knee


@inner
def _range_std(peak: float, trough: float, peak_std: float, trough_std: float) -> float:
    """The standard deviation of the range x1 - x2, from the standard deviations s1 and s2 of its reversals.

    The error of a value x has two parts. A gain error g x, as from a gauge factor or a modulus, is common to both
    reversals. Noise n is independent between them:

        s² = n² + g² x²
        g² = (s1² - s2²) / (x1² - x2²)
        var(x1 - x2) = s1² + s2² - 2 g² x1 x2 = 2 n² + g² (x1 - x2)²

    So a large mean does not make the range uncertain. g² is limited to between 0 and the smaller of s² / x².
    """
    peak_square, trough_square = peak * peak, trough * trough
    peak_variance, trough_variance = peak_std * peak_std, trough_std * trough_std
    # If x1² = x2², this is infinite or NaN, and the limit below replaces it.
    gain_square = np.divide(peak_variance - trough_variance, peak_square - trough_square)
    if not (gain_square * peak_square <= peak_variance and gain_square * trough_square <= trough_variance):
        gain_square = min(peak_variance / (peak_square + _TINY), trough_variance / (trough_square + _TINY))
    return np.sqrt(abs(peak_variance + trough_variance - 2 * max(gain_square, 0.0) * peak * trough))


@lean_kernel
def _sum_damage(cycles: Array, curve: DamageCurve, memory: Array) -> None:
    """Add the cycles, with counts n, ranges r and standard deviations s, to the `_Sums` in `memory`.

        damage    = sum of n / N(r)                  (Palmgren-Miner rule)
        power_sum = sum of n (r / range)^slope       (for the damage-equivalent range)
        lower     = sum of n / N(r - e)              e = min(1.96 s, r)
        upper     = sum of n / N(r + e)

    All ranges move in the same direction for the interval, because a gain error does not average out.
    """
    sums = _sums_at(memory, 0)
    for row in range(cycles.shape[0]):
        cycle = cycle_at(cycles[row], 0)
        size, mean, count = cycle.range, cycle.mean, cycle.count
        sums.cycles += count
        sums.power_sum += count * _power(size * curve.per_range, curve.slope)
        if 2 * size < curve.cutoff_range:  # even r + e does no damage
            continue
        damage = count * _damage(size, curve)
        sums.damage += damage
        sums.flagged_damage += damage * cycle.is_flagged
        std = _range_std(mean + size / 2, mean - size / 2, cycle.peak_std, cycle.trough_std)
        if not np.isnan(std):
            # A ripple inside the error band has nearly the same error at both ends, so it cannot be a large cycle.
            error = min(_COVERAGE_FACTOR * std, size)
            sums.banded_damage += damage
            sums.lower_damage += count * _damage(size - error, curve)
            sums.upper_damage += count * _damage(size + error, curve)


@inner
def _double_bins(counts: Array, zero_edge: int) -> None:
    """Join pairs of neighbouring rows in place. The edge before the row `zero_edge` is zero, and stays there."""
    rows = counts.shape[0]
    for step in range(rows):
        # Go outwards from zero, first up and then down, so that no row is moved twice.
        row = zero_edge + step if zero_edge + step < rows else rows - 1 - step
        target = zero_edge + (row - zero_edge) // 2
        if target != row:
            for column in range(counts.shape[1]):
                counts[target, column] += counts[row, column]
                counts[row, column] = 0.0


@lean_kernel
def _bin(cycles: Array, counts: Array, widths: Array) -> None:
    """Add the cycles to the histogram `counts`. The bins double in width until every cycle fits."""
    per_range, per_mean = 1 / widths[0], 1 / widths[1]
    for row in range(cycles.shape[0]):
        cycle = cycle_at(cycles[row], 0)
        size, mean = cycle.range, cycle.mean
        while size * per_range >= RANGE_BINS:
            _double_bins(counts, 0)
            per_range /= 2
        while abs(mean) * per_mean >= MEAN_BINS // 2:
            _double_bins(counts.T, MEAN_BINS // 2)
            per_mean /= 2
        counts[int(size * per_range), int(np.floor(mean * per_mean)) + MEAN_BINS // 2] += cycle.count
    widths[0], widths[1] = 1 / per_range, 1 / per_mean


@dataclass
class CycleTally:
    """The sums and the histogram of a set of cycles. Bin widths are powers of two, so two tallies add exactly."""

    sums: Array = field(default_factory=lambda: np.zeros(len(CYCLE_SUMS)))
    """The values of `CYCLE_SUMS`. `_sum_damage` defines them."""
    counts: Array = field(default_factory=lambda: np.zeros((RANGE_BINS, MEAN_BINS)))
    """The ranges start at zero. The means have zero in the middle."""
    widths: Array = field(default_factory=lambda: np.full(2, _FIRST_BIN_WIDTH))
    """Of a range bin and of a mean bin."""

    @property
    def damage(self) -> float:
        return _sums_at(self.sums, 0).damage

    def add_cycles(self, cycles: Array, curve: DamageCurve) -> None:
        """`cycles` is C-contiguous, with a `Cycle` in each row."""
        _sum_damage(cycles, curve, self.sums)
        _bin(cycles, self.counts, self.widths)

    def cells(self) -> Array:
        """`(cells, 3)`: the range and mean at the centre of each bin that is not empty, and its count."""
        rows, columns = np.nonzero(self.counts)
        range_width, mean_width = self.widths
        ranges, means = (rows + 0.5) * range_width, (columns + 0.5 - MEAN_BINS // 2) * mean_width
        return np.column_stack([ranges, means, self.counts[rows, columns]])

    def add(self, other: "CycleTally", sign: int = 1) -> None:
        """Add another tally, or subtract it if `sign` is -1."""
        self.sums += sign * other.sums
        cells = other.cells() * (1, 1, sign)
        cycles = np.zeros((1 + len(cells), CYCLE_COLUMNS))
        # A cycle with a count of 0, in the other's last bin, makes these bins at least as wide as the other's.
        widest = cycle_at(cycles[0], 0)
        widest.range, widest.mean = other.widths * (RANGE_BINS - 0.5, MEAN_BINS // 2 - 0.5)
        cycles[1:, : cells.shape[1]] = cells
        _bin(cycles, self.counts, self.widths)

    def plain(self) -> dict[str, Any]:
        """For JSON. `bins` are indices into the flattened counts, and `halves` their numbers of half cycles."""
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
