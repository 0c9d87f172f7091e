"""Streaming band-limited resampling, at a ratio that may drift while it runs."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import kernel

HALF_WIDTH = 20
"""Samples of the slower rate that the default filter looks ahead: flat to 0.39 of it, 80 dB down at 0.52."""
MAX_RATIO = 60_000.0  # input samples for each output sample; the filter's history grows with it
_MIN_RATIO = 1e-3  # a smaller ratio almost surely comes from a wrong time unit
_TABLE_STEPS = 512  # entries of the filter's table for each sample; weights between them are interpolated
_KAISER_BETA = 7.9  # the window's shape for a stop band 80 dB down
# Positions are fixed-point integers, so that the output cannot depend on how the input is blocked.
_FRACTION_BITS = 36
_ONE = 1 << _FRACTION_BITS
_CHUNK = 4096  # input samples that are taken at once


@kernel
def _interpolate(
    history: Array, position: int, step: int, reach: int, table: Array, table_step: float, out: Array
) -> None:
    """out[k] = sum(w(n - p) history[n]) / sum(w(n - p)), over the n within `reach` of p = position + k step.

    The filter w is read from `table`. Dividing by the sum of the weights keeps a constant input constant.
    """
    for row in range(out.shape[0]):
        centre = position >> _FRACTION_BITS
        fraction = (position & (_ONE - 1)) / _ONE
        total = 0.0
        for channel in range(out.shape[1]):
            out[row, channel] = 0.0
        for tap in range(1 - reach, reach + 1):
            place = abs(tap - fraction) * table_step
            entry = int(place)
            if entry + 1 < table.size:
                weight = table[entry] + (place - entry) * (table[entry + 1] - table[entry])
                total += weight
                for channel in range(out.shape[1]):
                    out[row, channel] += weight * history[centre + tap, channel]
        for channel in range(out.shape[1]):
            out[row, channel] /= total
        position += step


def check_ratio(ratio: float) -> None:
    """Raise `InputError` unless this many input samples for each output sample can be resampled."""
    if not _MIN_RATIO <= ratio <= MAX_RATIO:
        raise InputError(
            f"cannot resample by a factor of {1 / ratio:.3g}: the limits are 1/{MAX_RATIO:.0f} and "
            f"{1 / _MIN_RATIO:.0f}; check the data's time unit and the rig's sample_rate"
        )


class Resampler:
    """A Kaiser-windowed sinc with no phase shift. A NaN spoils every output within its reach.

    `ratio` is input samples per output sample. The first output lies at input position `start`.
    `cutoff` is the -6 dB point, as a share of the slower rate.
    """

    def __init__(
        self,
        channels: int,
        ratio: float,
        start: float = 0.0,
        half_width: int = HALF_WIDTH,
        cutoff: float = 0.45,
    ) -> None:
        check_ratio(ratio)
        stretch = max(1.0, ratio)
        self.reach = math.ceil(half_width * stretch)
        """Input samples of look-ahead."""
        self.ratio = ratio
        """May be steered by a fraction of a percent between pushes, to follow a clock."""
        offsets = np.arange(half_width * _TABLE_STEPS + 1) / _TABLE_STEPS
        self._table = np.sinc(2 * cutoff * offsets) * np.i0(
            _KAISER_BETA * np.sqrt(1 - (offsets / half_width) ** 2)
        )
        self._table_step = _TABLE_STEPS / stretch
        self._history = np.zeros((4 * self.reach + 2 * _CHUNK, channels))
        self._filled = self.reach  # room for the reflection before the first sample
        self._origin = -self.reach  # input count of the history's first row
        self._position = round((self.reach + start) * _ONE)
        self._reflected = False

    @property
    def position(self) -> float:
        """Where the next output lies, in input samples since the first."""
        return self._origin + self._position / _ONE

    def push(self, block: Array) -> Array:
        """Take `(samples, channels)`; return the outputs that are now complete."""
        if len(block) > _CHUNK:
            return np.concatenate([self.push(block[at : at + _CHUNK]) for at in range(0, len(block), _CHUNK)])
        if self._filled + len(block) > len(self._history):
            self._forget()
        self._history[self._filled : self._filled + len(block)] = block
        self._filled += len(block)
        if not self._reflected:
            if self._filled <= 2 * self.reach:
                return np.empty((0, self._history.shape[1]))
            self._history[: self.reach] = self._reflection(self._history[self.reach : self._filled])[::-1]
            self._reflected = True
        return self._emit((self._filled - self.reach) * _ONE - 1)

    def finish(self) -> Array:
        """The remaining outputs, up to the last input sample."""
        self._forget()
        real = self._history[0 if self._reflected else self.reach : self._filled]
        if not len(real):
            return real.copy()
        if not self._reflected:
            self._history[: self.reach] = self._reflection(real)[::-1]
        self._history[self._filled : self._filled + self.reach] = self._reflection(real[::-1])
        return self._emit((self._filled - 1) * _ONE + _ONE // 1000)

    def _reflection(self, inward: Array) -> Array:
        """Continue a record past the edge `inward[0]` with its value and slope unbroken."""
        return 2 * inward[0] - inward[np.minimum(np.arange(1, self.reach + 1), len(inward) - 1)]

    def _forget(self) -> None:
        spent = min((self._position >> _FRACTION_BITS) - self.reach, self._filled - self.reach - 1)
        if spent > 0 and self._reflected:
            self._history[: self._filled - spent] = self._history[spent : self._filled]
            self._filled -= spent
            self._origin += spent
            self._position -= spent * _ONE

    def _emit(self, last_position: int) -> Array:
        step = round(self.ratio * _ONE)
        out = np.empty((max(0, (last_position - self._position) // step + 1), self._history.shape[1]))
        _interpolate(self._history, self._position, step, self.reach, self._table, self._table_step, out)
        self._position += len(out) * step
        return out


def resample(blocks: Iterable[Array], rate_in: float, rate_out: float) -> Iterator[Array]:
    """Resample a whole record, block by block. The first output is at the instant of the first input."""
    resampler = None
    piece = max(1, int(16 * _CHUNK * rate_in / rate_out))  # bounds the memory of a steep upsampling
    for block in blocks:
        resampler = resampler or Resampler(block.shape[1], rate_in / rate_out)
        for at in range(0, len(block), piece):
            if len(out := resampler.push(block[at : at + piece])):
                yield out
    if resampler and len(out := resampler.finish()):
        yield out
