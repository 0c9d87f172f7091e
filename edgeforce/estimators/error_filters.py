"""The part of the error band that follows the load, in size and in frequency.

`tune` writes, for each channel, a few second-order filters on the estimated forces. With `s` the Laplace variable
divided by the filter's angular frequency, each is

    gain s^order / (s^2 + 2 damping s + 1)

and the variance is the sum of their squared outputs. Half of each square is taken as it is, and half as its mean over
about a period, so that the band neither lags a hit nor closes at a zero crossing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner
from edgeforce.numerics.simd import LANES, add, load, multiply_add, spread, store
from edgeforce.rig.fitted import Promise
from edgeforce.rig.schema import Rig

_SLOWEST_MEAN, _QUICKEST_MEAN = 1 / 256, 1 / 16  # weights of the newest sample
_NUDGE = 1e-100  # keeps a filter with no input clear of subnormal numbers
# A bank is `LANES` filters on one force for one channel. These are the offsets of its parts, a vector each.
_B0, _B1, _B2, _A1, _A2, _WEIGHT, _KEPT, _FIRST, _SECOND, _MEAN, _SQUARES, _ROUTE = range(
    0, 12 * LANES, LANES
)
BANK_SIZE = 12 * LANES


class ErrorFilter(NamedTuple):
    frequency: float
    """Hz. With 0 it passes everything."""
    damping: float
    order: float
    """0 for a low-pass, 1 for a band-pass, 2 for a high-pass."""
    gain: float


def _coefficients(own: ErrorFilter, rate: float) -> tuple[Array, Array]:
    """By the bilinear transform, exact at the filter's frequency."""
    if not own.frequency:
        return np.array([own.gain, 0.0, 0.0]), np.array([1.0, 0.0, 0.0])
    warp = math.tan(math.pi * min(own.frequency / rate, 0.49))
    powers = np.array([[warp**2, 2 * warp**2, warp**2], [warp, 0.0, -warp], [1.0, -2.0, 1.0]])
    below = np.array([1.0, 2 * own.damping, 1.0]) @ powers
    return own.gain * powers[round(own.order)] / below[0], below / below[0]


def power_gain(own: ErrorFilter, hertz: Array, rate: float) -> Array:
    if not own.frequency:
        return np.full(len(hertz), own.gain**2)
    squares = (np.tan(np.pi * hertz / rate) / math.tan(math.pi * min(own.frequency / rate, 0.49))) ** 2
    return own.gain**2 * squares**own.order / ((1 - squares) ** 2 + 4 * own.damping**2 * squares)


def banks_of(rig: Rig, promises: Sequence[Promise]) -> Array:
    """`(banks, BANK_SIZE)`, from the promise of each force and virtual channel."""
    banks = [
        _bank(rows[first : first + LANES], force, channel, rig.sample_rate)
        for channel, promise in enumerate(promises)
        for force, rows in enumerate(promise.filters.get(each.name, []) for each in rig.forces)
        for first in range(0, len(rows), LANES)
    ]
    return np.reshape(banks, (-1, BANK_SIZE))


def _bank(rows: Sequence[Sequence[float]], force: int, channel: int, rate: float) -> Array:
    bank = np.zeros((BANK_SIZE // LANES, LANES))
    for lane, row in enumerate(rows):
        own = ErrorFilter(*row)
        above, below = _coefficients(own, rate)
        weight = min(max(own.frequency / rate, _SLOWEST_MEAN), _QUICKEST_MEAN)
        bank[: _KEPT // LANES + 1, lane] = *above, *-below[1:], weight, 1 - weight
    bank[_ROUTE // LANES, :2] = force, channel
    return bank


@inner
def route(memory: Array, at: int) -> tuple[int, int]:
    """The force and the channel of the bank that starts at `at`."""
    return int(memory[np.uintp(at + _ROUTE)]), int(memory[np.uintp(at + _ROUTE + 1)])


@inner
def step_bank(memory: Array, at: int, force: float) -> float:
    """Feed one sample to the bank that starts at `at`, and return its variance."""
    given, nudge = spread(force), spread(_NUDGE)
    out = multiply_add(load(memory, at + _B0), given, load(memory, at + _FIRST))
    first = multiply_add(load(memory, at + _B1), given, load(memory, at + _SECOND))
    store(memory, at + _FIRST, multiply_add(load(memory, at + _A1), out, first))
    second = multiply_add(load(memory, at + _B2), given, nudge)
    store(memory, at + _SECOND, multiply_add(load(memory, at + _A2), out, second))
    square = multiply_add(out, out, nudge)
    kept = multiply_add(load(memory, at + _KEPT), load(memory, at + _MEAN), nudge)
    mean = multiply_add(load(memory, at + _WEIGHT), square, kept)
    store(memory, at + _MEAN, mean)
    store(memory, at + _SQUARES, add(square, mean))
    total = 0.0
    for lane in range(LANES):
        total += memory[np.uintp(at + _SQUARES + lane)]
    return total / 2
