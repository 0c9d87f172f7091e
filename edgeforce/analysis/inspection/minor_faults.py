"""What spoils a channel without making it useless: gaps, spikes, drift, coarse steps, and being another's copy."""

from collections.abc import Iterator, Sequence

import numpy as np

from edgeforce.analysis.inspection.slow_means import SlowMeans
from edgeforce.analysis.inspection.spikes import REACH, spikes_in
from edgeforce.analysis.inspection.tally import Tally
from edgeforce.numerics.arrays import Array, true_runs

_SPIKE = 3.0  # times the largest neighbouring step; white noise does that less than once in 10^8 samples
_LONGEST_FILLED = 4  # samples in a gap that a straight line bridges
_MOST_LEVELS = 512  # a channel with more is not coarse
_ROUNDING = 0.01  # of a channel's rms: as much error as a good model has
_PARTS = 16  # of the record, whose means show drift
_STRAIGHT = 0.9  # the share of their variance that a line explains; independent means give it once in 10^7
_SAME_NOISE = 0.01  # of a channel's noise power, that is left beside a multiple of its copy
_COPIED = 1e-4  # of the power of its steps, likewise; a channel of white noise is all noise
_MOST_COMPARED = 256  # channels in the search for copies, whose work goes with the square


class MinorFaults:
    def __init__(self, channels: int, rate: float) -> None:
        self._rate = rate
        self._samples = 0
        self._recent: Array = np.empty((0, channels))
        self._gaps, self._spikes, self._first_spike = np.zeros((3, channels), int)
        self._levels: list[Array] = [np.empty(0)] * channels
        self._slow = SlowMeans(channels)
        self._step_products = np.zeros((min(channels, _MOST_COMPARED),) * 2)
        self._steps = 0

    def repaired(self, samples: Array) -> Array:
        """Note the samples' faults, and give them with spikes and short gaps bridged by straight lines."""
        joined = np.vstack([self._recent, samples])
        held = len(self._recent)
        self._recent = joined[-2 * REACH :]
        repaired = samples.copy()
        for channel, (values, column) in enumerate(zip(joined.T, repaired.T, strict=True)):
            spikes = spikes_in(values, _SPIKE) - held
            if len(spikes) and not self._spikes[channel]:
                self._first_spike[channel] = self._samples + spikes[0]
            self._spikes[channel] += len(spikes)
            is_missing = np.isnan(column)
            continues_gap = bool(held and np.isnan(values[held - 1 : held + 1]).all())
            self._gaps[channel] += len(true_runs(is_missing)) - continues_gap
            if len(self._levels[channel]) <= _MOST_LEVELS:
                levels = np.union1d(self._levels[channel], column[~is_missing])
                self._levels[channel] = levels[: _MOST_LEVELS + 1]
            column[spikes[spikes >= 0]] = np.nan
            _bridge(column)
        self._slow.add(repaired)
        steps = np.diff(samples[:, :_MOST_COMPARED], axis=0)
        is_present = np.isfinite(steps)
        steps = np.nan_to_num(steps[is_present[:, 2 * is_present.sum(axis=0) > len(steps)].all(axis=1)])
        self._step_products += steps.T @ steps
        self._steps = self._steps + len(steps)
        self._samples = self._samples + len(samples)
        return repaired

    def faults(self, tally: Tally, noises: Array, names: Sequence[str]) -> Iterator[tuple[int, str]]:
        """A channel, and the rest of a sentence that begins with its name."""
        means, variances = self._slow.table(_PARTS)
        for channel in np.flatnonzero(~tally.is_dead).tolist():
            gaps = self._gaps[channel]
            if gaps:
                share = 100 * (1 - tally.present[channel] / tally.samples)
                yield channel, f"has {_counted(gaps, 'gap')}: {share:.2g} % of its samples are missing"
            spikes = self._spikes[channel]
            if spikes:
                first = self._first_spike[channel] / self._rate
                yield (
                    channel,
                    f"has {_counted(spikes, 'spike')} of one sample, from {first:.6g} s on; check its cable",
                )
            change = _drift(means[:, channel], variances[:, channel])
            if change:
                yield (
                    channel,
                    f"drifts by {change:.3g} over the record; if the load was steady, check for heat or creep",
                )
            step = self._step(channel, tally)
            if step / np.sqrt(12) > _ROUNDING * tally.std[channel]:
                yield (
                    channel,
                    (
                        f"has coarse steps of {step:.3g}, while its standard deviation is {tally.std[channel]:.3g}; "
                        "use a smaller input range, or save more digits"
                    ),
                )
            original = self._original(channel, noises[channel])
            if original is not None:
                yield channel, f"is a copy of {names[original]!r}, even in its noise; check the wiring"

    def _step(self, channel: int, tally: Tally) -> float:
        """The converter's step, if the channel's few values lie on its grid; else 0."""
        levels = self._levels[channel]
        if not 2 <= len(levels) <= min(_MOST_LEVELS, tally.present[channel] / 4):
            return 0.0
        steps = np.diff(levels)
        multiples = steps / steps.min()
        return float(steps.min()) if np.median(np.abs(multiples - np.rint(multiples))) < 0.05 else 0.0

    def _original(self, channel: int, noise: float) -> int | None:
        """An earlier channel of which this one is a multiple. Two sensors never share their noise."""
        if not 0 < channel < len(self._step_products) or self._steps < REACH:
            return None
        powers = np.diag(self._step_products)
        residual = powers[channel] - self._step_products[channel, :channel] ** 2 / (powers[:channel] + 1e-300)
        allowed = min(_SAME_NOISE * 2 * noise**2 * self._steps, _COPIED * powers[channel])
        return int(np.argmax(residual < allowed)) if residual.min() < allowed else None


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (int(count) != 1)}"


def _bridge(values: Array) -> None:
    is_missing = np.isnan(values)
    if is_missing.any() and not is_missing.all():
        lengths = np.diff(true_runs(is_missing))[:, 0]
        places = np.flatnonzero(is_missing)[np.repeat(lengths <= _LONGEST_FILLED, lengths)]
        values[places] = np.interp(places, np.flatnonzero(~is_missing), values[~is_missing])


def _drift(means: Array, variances: Array) -> float:
    """The change over the record, if the parts' means follow a line and move by more than the signal's rms."""
    parts = np.flatnonzero(np.isfinite(means))
    if len(parts) < _PARTS // 2:
        return 0.0
    places = parts - parts.mean()
    levels = means[parts] - means[parts].mean()
    slope = places @ levels / (places @ places)
    is_straight = slope * (places @ levels) > _STRAIGHT * (levels @ levels)
    change = float(slope * len(means))
    return change if is_straight and change**2 > variances[parts].mean() else 0.0
