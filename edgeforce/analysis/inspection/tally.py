"""Each channel's range and level, and how much of it is missing, clipped or stuck, in fixed memory."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.special

from edgeforce.analysis.inspection.sensor_watch import AT_LIMIT, STUCK, SensorWatch
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array

_FALSE_ALARM = 1e-3  # for each end of a channel's range
_SINE_SHARE = 2**-0.5  # the most that the top level of a coarse sine has of the samples at its top two
_AT_REST = 1.0  # standard deviations: an extreme nearer to the mean may be where a one-sided load rests
_UNLOADED = 0.1  # standard deviations: it is, if it is also so near to zero
_SAME = 1e-12  # of the value; resampling leaves such errors on a constant


class Tally:
    """Of `(samples, channels)` at their own rate: resampling would round off a clipped peak."""

    def __init__(self, channels: int, rate: float) -> None:
        self._watch = SensorWatch(channels, rate)
        self.samples = 0
        self.present, self._stuck, self._origin, self._sum, self._squares = np.zeros((5, channels))
        # For the highest values and the negated lowest: the extreme and the next level, and the samples at each.
        self._levels = np.full((channels, 2, 2), -np.inf)
        self._counts = np.zeros((channels, 2, 2))
        self._held = np.full((channels, 2), np.nan)
        """The most extreme values that the watch has taken for limits."""

    def add(self, samples: Array) -> None:
        samples = np.where(np.abs(samples) < LARGEST_READING, samples, np.nan)
        states, _ = self._watch.review(np.column_stack([samples, np.full(len(samples), float(Status.STUCK))]))
        self.samples += len(samples)
        self._stuck += np.count_nonzero(states & STUCK, axis=0)
        for channel, (column, state) in enumerate(zip(samples.T, states.T, strict=True)):
            values = column[~np.isnan(column)]
            if not len(values):
                continue
            if not self.present[channel]:
                self._origin[channel] = values[0]  # keeps the digits of a small signal on a large offset
            shifted = values - self._origin[channel]
            self.present[channel] += len(values)
            self._sum[channel] += shifted.sum()
            self._squares[channel] += shifted @ shifted
            held = column[1:][(state[1:] & AT_LIMIT > 0) & (column[1:] == column[:-1])]
            for side, sign in enumerate((1.0, -1.0)):
                self._count_extremes(channel, side, sign * values)
                self._held[channel, side] = np.fmax.reduce(sign * held, initial=self._held[channel, side])

    def _count_extremes(self, channel: int, side: int, values: Array) -> None:
        levels = self._levels[channel, side]
        counts = self._counts[channel, side]
        values = values[values >= levels[1]]
        candidates = np.append(values, levels)
        top = candidates.max()
        new = top, candidates[candidates < top].max(initial=-np.inf)
        counts[:] = [np.count_nonzero(values == level) + counts[levels == level].sum() for level in new]
        levels[:] = new

    def _per_value(self, sums: Array) -> Array:
        return sums / np.where(self.present, self.present, np.nan)

    @property
    def mean(self) -> Array:
        """Like the others, `(channels,)`, and NaN for a channel with no values."""
        return self._origin + self._per_value(self._sum)

    @property
    def std(self) -> Array:
        return np.sqrt(np.maximum(self._per_value(self._squares) - self._per_value(self._sum) ** 2, 0.0))

    @property
    def highest(self) -> Array:
        return np.where(self.present, self._levels[:, 0, 0], np.nan)

    @property
    def lowest(self) -> Array:
        return np.where(self.present, -self._levels[:, 1, 0], np.nan)

    @property
    def is_dead(self) -> np.ndarray:
        return ~(self.highest - self.lowest > _SAME * np.abs(self.mean))

    def _at_limits(self) -> Array:
        """`(channels, 2)`: the samples at each end of the range, if that end is a limit.

        It is one if the watch saw a value held there. A fast signal touches a limit for one sample at a time,
        which no watch can tell at that moment. Afterwards it shows as more samples than any smooth peak piles up.
        """
        extremes = self._levels[..., 0]
        (at_end, beside) = np.moveaxis(self._counts, -1, 0)
        is_piled = scipy.special.betainc(np.maximum(at_end, 1), beside + 1, _SINE_SHARE) < _FALSE_ALARM
        is_far = extremes - np.outer(self.mean, [1, -1]) > _AT_REST * self.std[:, None]
        is_far |= np.abs(extremes) > _UNLOADED * self.std[:, None]
        has_noise = (at_end + beside).sum(axis=1) < self.present  # a switch has two levels, and no peak
        return at_end * ((is_piled | (self._held == extremes)) & is_far & has_noise[:, None])

    @property
    def clipped(self) -> Array:
        """Samples."""
        return self._at_limits().sum(axis=1)

    def faults(self, channel: int) -> Iterator[str]:
        """What makes a channel unfit for a fit. Each is the rest of a sentence that begins with its name."""
        if not self.present[channel]:
            yield "is dead: it has no values; check its wiring"
        elif self.is_dead[channel]:
            yield f"is dead: it reads {self.mean[channel]:.6g} throughout; check its wiring"
        else:
            at_limits = self._at_limits()[channel]
            count = at_limits.sum()
            if count:
                ends = np.array([self.highest[channel], self.lowest[channel]])[at_limits > 0]
                yield (
                    f"looks clipped: {count:.0f} samples ({100 * count / self.samples:.2g} %) are at its limit of "
                    f"{' or '.join(f'{end:.6g}' for end in ends)}; "
                    "use a larger input range, or a smaller load"
                )
            if self._stuck[channel] > count:
                share = 100 * self._stuck[channel] / self.samples
                yield f"is stuck at one value for more than {share:.2g} % of the time; check its wiring"


def faults_in(blocks: Iterable[Array], names: Sequence[str], rate: float) -> list[str]:
    """A sentence for each clipped, dead or stuck channel. `names` are those of the blocks' first columns."""
    tally = Tally(len(names), rate)
    for block in blocks:
        tally.add(block[:, : len(names)])
    faults = (f"{name!r} {fault}" for channel, name in enumerate(names) for fault in tally.faults(channel))
    return list(faults) if tally.samples else []
