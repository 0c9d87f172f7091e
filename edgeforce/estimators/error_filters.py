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
from edgeforce.numerics.simd import LANES, add, load, multiply_add, spread, store, total
from edgeforce.rig.fitted import ChannelError
from edgeforce.rig.schema import Rig

_SLOWEST_MEAN = 1 / 256  # the least weight of the newest sample, so that the band closes again after a hit
_QUICKEST_MEAN = 1 / 16  # the largest, so that the mean is one of enough samples to be steady
_HIGHEST_FREQUENCY = 0.49  # of the sample rate: the bilinear transform has a pole at one half
_NUDGE = 1e-100  # keeps a filter with no input clear of subnormal numbers
# A bank is `LANES` filters on one force for one channel. These are the offsets of its parts, a vector each.
_B0 = 0 * LANES  # the numerator's coefficients
_B1 = 1 * LANES
_B2 = 2 * LANES
_A1 = 3 * LANES  # the denominator's, with the opposite sign
_A2 = 4 * LANES
_WEIGHT = 5 * LANES  # of the newest square in the mean
_KEPT = 6 * LANES  # 1 - weight
_FIRST = 7 * LANES  # the filter's two states
_SECOND = 8 * LANES
_MEAN = 9 * LANES  # of the squared output
_ROUTE = 10 * LANES  # the index of the force, and that of the channel
BANK_SIZE = 11 * LANES


class ErrorFilter(NamedTuple):
    frequency: float
    """Hz. With 0 it passes everything."""
    damping: float
    order: float
    """0 for a low-pass, 1 for a band-pass, 2 for a high-pass."""
    gain: float


def _warp(section: ErrorFilter, rate: float) -> float:
    return math.tan(math.pi * min(section.frequency / rate, _HIGHEST_FREQUENCY))


def _coefficients(section: ErrorFilter, rate: float) -> tuple[Array, Array]:
    """By the bilinear transform, exact at the filter's frequency."""
    if not section.frequency:
        return np.array([section.gain, 0.0, 0.0]), np.array([1.0, 0.0, 0.0])
    warp = _warp(section, rate)
    powers = np.array([[warp**2, 2 * warp**2, warp**2], [warp, 0.0, -warp], [1.0, -2.0, 1.0]])
    denominator = np.array([1.0, 2 * section.damping, 1.0]) @ powers
    return section.gain * powers[round(section.order)] / denominator[0], denominator / denominator[0]


def power_gain(section: ErrorFilter, hertz: Array, rate: float) -> Array:
    if not section.frequency:
        return np.full(len(hertz), section.gain**2)
    squares = (np.tan(np.pi * hertz / rate) / _warp(section, rate)) ** 2
    return section.gain**2 * squares**section.order / ((1 - squares) ** 2 + 4 * section.damping**2 * squares)


def banks_of(rig: Rig, errors: Sequence[ChannelError]) -> Array:
    """`(banks, BANK_SIZE)`, from the fitted error of each force and virtual channel."""
    banks = [
        _bank(rows[first : first + LANES], force, channel, rig.sample_rate)
        for channel, error in enumerate(errors)
        for force, rows in enumerate(error.filters.get(each.name, []) for each in rig.forces)
        for first in range(0, len(rows), LANES)
    ]
    return np.reshape(banks, (-1, BANK_SIZE))


def _bank(rows: Sequence[Sequence[float]], force: int, channel: int, rate: float) -> Array:
    bank = np.zeros((BANK_SIZE // LANES, LANES))
    for lane, row in enumerate(rows):
        section = ErrorFilter(*row)
        numerator, denominator = _coefficients(section, rate)
        weight = min(max(section.frequency / rate, _SLOWEST_MEAN), _QUICKEST_MEAN)
        bank[: _KEPT // LANES + 1, lane] = *numerator, *-denominator[1:], weight, 1 - weight
    bank[_ROUTE // LANES, :2] = force, channel
    return bank


@inner
def route(memory: Array, at: int) -> tuple[int, int]:
    """The force and the channel of the bank that starts at `at`."""
    return int(memory[np.uintp(at + _ROUTE)]), int(memory[np.uintp(at + _ROUTE + 1)])


@inner
def step_bank(memory: Array, at: int, force: float) -> float:
    """Feed one sample to the bank that starts at `at`, and return its variance.

    Each filter is in the transposed direct form II:

        out = b0 force + first,    first = b1 force + a1 out + second,    second = b2 force + a2 out
    """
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
    return total(add(square, mean)) / 2
