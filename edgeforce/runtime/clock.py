"""Tracks a device's sample clock against the computer's, from when its samples arrive.

Samples can arrive late but never early, so the clock is the line that lies under all the arrivals and closest
to them. Unlike a least-squares fit it is unmoved by a busy computer.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise

Point = tuple[float, float]
"""Seconds by the device's clock, and the computer's time less that."""

_BUCKET = 0.5  # seconds; of each such stretch only the earliest arrival is kept
_BUCKETS = 120  # that are kept: one minute, in which a crystal's rate hardly wanders
_MAX_SKEW = 0.03  # a microcontroller on its RC oscillator
_SPAN_FOR_SKEW = 1.4  # seconds, about four buckets; fewer give no usable slope
_CRYSTAL_SKEW = 5e-5  # the usual tolerance of a crystal
_LEAST_SCATTER = 1e-5  # seconds; a computer times no arrival better
_EASING_SECONDS = 1.0  # the time constant with which a small revision of the clock takes effect
_LARGEST_EASED = 1e-3  # seconds; a larger revision takes effect at once
_EARLY_STEP = 0.02  # seconds; an arrival this far before the line shows that the line is wrong
_LATE_STEP = 0.005  # seconds; a steady lateness above this counts as lost samples
_LATE_BUCKETS = 10  # for which that lateness must last


class DeviceClock:
    def __init__(self, rate: float, skew: float = 0.0) -> None:
        self._rate = rate
        self.skew = skew
        """By how much the computer counts more than a second in one of the device's."""
        self._earliest: deque[Point] = deque(maxlen=_BUCKETS)
        self._bucket = -1
        self._expected_skew = skew
        self._easing: Point = (0.0, 0.0)
        self._anchor: Point = (0.0, 0.0)

    @property
    def span(self) -> float:
        """Seconds over which the clock has been watched."""
        return self._earliest[-1][0] - self._earliest[0][0] if self._earliest else 0.0

    def observe(self, count: int, arrived: float) -> None:
        """The sample with this count was in hand at this time of the computer's."""
        elapsed = count / self._rate
        told = self.time_of(count) if self.span else None
        self._learn((elapsed, arrived - elapsed))
        # A small revision is eased in, because a jump would misalign this source until its offset is fitted again.
        self._easing = (elapsed, 0.0)
        if told is not None:
            revision = told - self.time_of(count)
            if abs(revision) < _LARGEST_EASED:
                self._easing = (elapsed, revision)

    def _learn(self, point: Point) -> None:
        elapsed = point[0]
        if self._earliest and self._lateness(point) < -_EARLY_STEP:
            self._earliest.clear()  # the computer slept, or all so far came out of a backlog
        if not self._earliest or int(elapsed / _BUCKET) != self._bucket:
            self._refit()
            self._earliest.append(point)
            self._bucket = int(elapsed / _BUCKET)
        elif self._lateness(point) < self._lateness(self._earliest[-1]):
            self._earliest[-1] = point
        if len(self._earliest) == 1 or self._lateness(point) < 0:
            self._anchor = self._earliest[-1]

    def time_of(self, count: float) -> float:
        """The computer's time at which the sample with this count could have arrived at the earliest."""
        elapsed = count / self._rate
        easing = self._easing[1] * math.exp(min(0.0, self._easing[0] - elapsed) / _EASING_SECONDS)
        return elapsed + self._anchor[1] + self.skew * (elapsed - self._anchor[0]) + easing

    def _lateness(self, point: Point) -> float:
        """Seconds by which an arrival lies above the fitted line."""
        return point[1] - self._anchor[1] - self.skew * (point[0] - self._anchor[0])

    def _refit(self) -> None:
        recent = [self._lateness(point) for point in list(self._earliest)[-_LATE_BUCKETS:]]
        if len(self._earliest) > 2 * _LATE_BUCKETS and min(recent) > max(
            _LATE_STEP, 2 * (max(recent) - min(recent))
        ):
            # Late by the same amount for seconds: samples were lost and nothing counted them.
            self._earliest = deque(list(self._earliest)[-_LATE_BUCKETS:], maxlen=_BUCKETS)
        elif self.span >= _SPAN_FOR_SKEW:
            # Over a few seconds, a slope of a crystal's size is mostly the computer's unevenness.
            slope = _slope_under(self._earliest)
            heights = [late - slope * elapsed for elapsed, late in self._earliest]
            scatter = max(_LEAST_SCATTER, sum(heights) / len(heights) - min(heights))
            change, uncertainty = slope - self._expected_skew, 4 * scatter / self.span
            # The usual weight of a measurement against a prior, which is widened if the change is beyond chance.
            prior = max(_CRYSTAL_SKEW, abs(change) - 3 * uncertainty)
            weight = 1 / (1 + (uncertainty / prior) ** 2)
            self.skew = max(-_MAX_SKEW, min(_MAX_SKEW, self._expected_skew + weight * change))
        if self._earliest:
            self._anchor = min(self._earliest, key=self._lateness)


def _slope_under(points: Sequence[Point]) -> float:
    """The slope, halfway along, of the points' lower convex hull."""
    hull: list[Point] = []
    for point in points:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    middle = (hull[0][0] + hull[-1][0]) / 2
    return next(_slope(left, right) for left, right in pairwise(hull) if right[0] >= middle)


def _slope(left: Point, right: Point) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])
