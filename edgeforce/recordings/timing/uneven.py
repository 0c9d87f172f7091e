"""Rows with uneven times, as from a phone or a microcontroller, put on an even grid."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.timing.time_axis import LONGEST_GAP, TOO_LONG, round_rate, with_gaps

log = logging.getLogger(__name__)

_CONTEXT = 32  # rows either side, beyond which a cubic spline feels nothing
_CLOSEST = 0.25  # of an interval; a row closer to the one before would turn noise into a steep slope
_GAP = 2.5  # intervals
_CELLS_A_BLOCK = 500_000  # bounds the memory, to 4 MB a block


def _pause(steps: Array) -> float:
    """Seconds beyond which a step between stamps of arrival is a loss, and not a late delivery."""
    return max(0.25, 3 * float(np.quantile(steps[steps > 0], 0.9))) if steps.any() else np.inf


def _are_arrivals(steps: Array) -> bool:
    """Stamps that come in bunches tell when a computer received the samples, and not when they were taken."""
    interval = steps[steps <= _pause(steps)].mean()
    return bool((steps < _CLOSEST * interval).sum() > 2 + 0.2 * len(steps))


def mean_rate(times: Array) -> float:
    """The rate that uneven `times` aim at. They must change."""
    steps = np.diff(times)
    if _are_arrivals(steps):
        pause = _pause(steps)
        return round_rate(
            1 / steps[steps <= pause].mean(), min(0.05, steps[steps <= pause].max() / np.ptp(times))
        )
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    regular = np.abs(steps / usual - 1) < 0.02
    chosen = regular if regular.mean() > 0.8 else steps < _GAP * usual
    return round_rate(1 / steps[chosen].mean(), 0.002)


class UnevenGrid:
    """Sample `count` of the grid is at the time `start`. Rows are interpolated by a cubic spline."""

    def __init__(self, path: Path, rate: float, start: float, count: int, before: Array) -> None:
        """`before` is the rows that came last, on the grid."""
        self._path, self._rate, self._start, self._given = path, rate, start, 0
        self._first_count = count
        self._values = before[-_CONTEXT:]
        self._places = np.arange(-len(self._values), 0.0)  # in samples from `start`
        self._latest = -1.0 if len(before) else 0.0
        self._arrivals: bool | None = None
        self._rows = 0

    def push(self, times: Array, values: Array, where: Callable[[int], str]) -> Iterator[Array]:
        places = (times - self._start) * self._rate
        steps = np.diff(places, prepend=self._latest)
        self._latest = float(places[-1])
        self._rows += len(times)
        if steps.max() > LONGEST_GAP or places[-1] > LONGEST_GAP + 10 * (self._rows + self._first_count):
            at = int(steps.argmax())
            raise InputError(
                f"{self._path}, {where(at)}: the time jumps by {steps[at] / self._rate:.6g} s, {TOO_LONG}"
            )
        if self._arrivals is None:
            self._arrivals = len(steps) > 2 and _are_arrivals(steps[1:] / self._rate)
            self._describe(steps[1:] if len(steps) > 1 else steps, where)
        if self._arrivals:
            lost = np.where(steps / self._rate > _pause(steps / self._rate), np.rint(steps) - 1, 0)
            indices = self._given + np.arange(len(steps)) + np.cumsum(np.maximum(lost, 0).astype(np.int64))
            yield from with_gaps(values, indices, self._given)
            self._given = int(indices[-1]) + 1
            return
        self._check_rate(steps, where)
        kept = steps >= _CLOSEST
        kept[0] |= not len(self._places)
        self._places = np.append(self._places, places[kept])
        self._values = np.vstack([self._values, values[kept]])
        if len(self._places) > 2 * _CONTEXT:
            yield from self._until(self._places[-_CONTEXT])
            self._places, self._values = self._places[-2 * _CONTEXT :], self._values[-2 * _CONTEXT :]

    def finish(self) -> Iterator[Array]:
        if not self._arrivals and len(self._places):
            yield from self._until(self._places[-1] + 0.1)

    def _check_rate(self, steps: Array, where: Callable[[int], str]) -> None:
        """Interpolation has no filter against aliasing, and cannot make up for a slower rate."""
        windows = steps[: len(steps) // 100 * 100].reshape(-1, 100)
        means = np.minimum(windows, _GAP).mean(axis=1)
        changed = (means < 0.6) | (means > 1.8)
        if changed.any():
            at = int(changed.argmax())
            raise InputError(
                f"{self._path}, near {where(100 * at)}: the rate changes from {self._rate:.4g} Hz to about "
                f"{self._rate / max(1e-9, windows[at].mean()):.3g} Hz; split the file there"
            )

    def _describe(self, steps: Array, where: Callable[[int], str]) -> None:
        ms = 1000 * steps / self._rate
        log.warning(
            "%s: its times are uneven, with steps of %.4g to %.4g ms (standard deviation %.2g ms) from %s on; "
            "%s %.7g Hz",
            *(self._path, ms.min(), ms.max(), ms.std(), where(0)),
            "they come in bunches, so the rows are taken as evenly spaced at"
            if self._arrivals
            else "it is resampled by them to",
            self._rate,
        )

    def _until(self, place: float) -> Iterator[Array]:
        from scipy.interpolate import make_interp_spline

        places, missing = self._places, np.isnan(self._values)
        filled = np.where(missing, 0.0, self._values)
        for column in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
            known = ~missing[:, column]
            filled[:, column] = np.interp(places, places[known], filled[known, column])
        curve = make_interp_spline(places, filled, k=min(3, len(places) - 1), check_finite=False)
        steps, step = np.append(np.diff(places), 0.0), max(1, _CELLS_A_BLOCK // filled.shape[1])
        while self._given <= place:
            grid = np.arange(self._given, min(self._given + step, int(place) + 1))
            self._given += len(grid)
            before = np.maximum(np.searchsorted(places, grid, side="right") - 1, 0)
            nearest = np.minimum(before + (grid - places[before] > steps[before] / 2), len(places) - 1)
            in_gap = (steps[before] > _GAP) & (np.abs(grid - places[nearest]) > 0.1)
            yield np.where(missing[nearest] | in_gap[:, None], np.nan, curve(grid))
