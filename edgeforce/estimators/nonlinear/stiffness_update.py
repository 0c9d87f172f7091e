"""Keeps a steady load unseen while the estimate of a stiffness moves.

Accelerometers cannot tell rest from a steady load with its steady deflection. That deflection depends on the
stiffness, so each correction of a stiffness would make the two look different, and the filter would grow sure of
a load that is not there. Here the state's error is carried over to the new stiffness: the same load, and the
deflection that it now gives.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.linalg import dot


class Springs(NamedTuple):
    """The terms of the stiffness parameters."""

    logarithm: NDArray[np.intp]
    """(springs,): the state that holds each one's parameter."""
    values: Array
    """(2, springs): the initial stiffness, and the one to which `yielding` belongs (at first the linear part's)."""
    reads: Array
    """(2, springs, states): each spring's stretch, and its rate."""
    yielding: Array
    """(2, springs, states): the state that a unit load across a spring holds, and that a unit rate of load does."""


def no_springs() -> Springs:
    return Springs(np.zeros(0, np.intp), np.zeros((2, 0)), np.zeros((2, 0, 0)), np.zeros((2, 0, 0)))


@lean_kernel
def _relax(rows: Array, count: int, share: float, reads: Array, yielding: Array, last: int) -> None:
    """The row `last` is changed last, since it may be `yielding` itself."""
    for turn in range(count):
        row = rows[(last + 1 + turn) % count]
        load = share * dot(row, reads, reads.size)
        for state in range(reads.size):
            row[state] -= load * yielding[state]


@lean_kernel
def update_stiffness(springs: Springs, mean: Array, factor: Array) -> None:
    """Sherman and Morrison's formula, spring by spring."""
    logarithm, values, reads, yielding = springs
    count, states = reads.shape[1:]
    for spring in range(count):
        rise = values[0, spring] * math.exp(mean[logarithm[spring]]) - values[1, spring]
        values[1, spring] += rise
        share = rise / (1.0 + rise * dot(reads[0, spring], yielding[0, spring], states))
        for order in range(2):
            _relax(factor, states, share, reads[order, spring], yielding[order, spring], 0)
            _relax(yielding[order], count, share, reads[order, spring], yielding[order, spring], spring)
