"""Keeps a steady load unseen while the estimate of a stiffness moves.

Accelerometers cannot tell rest from a steady load with its steady deflection. That deflection depends on the
stiffness, so each correction of a stiffness would make the two look different, and the filter would become certain
of a load that is not there. Here the state's error is carried over to the new stiffness: the same load, and the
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
    initial: Array
    """(springs,): each one's stiffness where its parameter's state is 0."""
    current: Array
    """(springs,): the stiffness to which `compliance` belongs; at first that of the linear part."""
    reads: Array
    """(2, springs, states): from the state to each spring's stretch, and to its rate."""
    compliance: Array
    """(2, springs, states): the steady state under a unit load across a spring, and under a unit rate of load."""


def no_springs() -> Springs:
    return Springs(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros((2, 0, 0)), np.zeros((2, 0, 0)))


@lean_kernel
def _relax(rows: Array, count: int, share: float, reads: Array, compliance: Array, last: int) -> None:
    """`row -= share (row . reads) compliance`. The row `last` comes last, since it may be `compliance`."""
    for turn in range(count):
        row = rows[(last + 1 + turn) % count]
        load = share * dot(row, reads, reads.size)
        for state in range(reads.size):
            row[state] -= load * compliance[state]


@lean_kernel
def update_stiffness(springs: Springs, mean: Array, factor: Array) -> None:
    """Sherman and Morrison's formula, spring by spring.

    When a spring with the stretch `r' x` and the compliance `u` becomes stiffer by `d`, the steady state `x` under
    the same load becomes

        x - u (r' x) d / (1 + d r' u)

    That is applied to each row of the factor, and to each spring's compliance.
    """
    logarithm, initial, current, reads, compliance = springs
    count, states = reads.shape[1:]
    for spring in range(count):
        rise = initial[spring] * math.exp(mean[logarithm[spring]]) - current[spring]
        current[spring] += rise
        share = rise / (1.0 + rise * dot(reads[0, spring], compliance[0, spring], states))
        for order in range(2):
            _relax(factor, states, share, reads[order, spring], compliance[order, spring], 0)
            _relax(compliance[order], count, share, reads[order, spring], compliance[order, spring], spring)
