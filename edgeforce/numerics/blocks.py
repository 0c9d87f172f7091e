"""A transition matrix as 2 by 2 blocks on its diagonal, plus a few dense columns.

Each mode is one block, and only the forces' states reach outside their blocks. So a step costs time in proportion to
the number of states, and not to its square.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner
from edgeforce.numerics.simd import LANES, NUDGE, load, multiply_add, spread, store, swap_pairs


class Blocks(NamedTuple):
    diagonal: Array
    """(states,)."""
    beside: Array
    """(states,): each row's other entry in its block."""
    coupled: NDArray[np.intp]
    """The columns that reach outside the blocks."""
    coupling: Array
    """(coupled, states): those columns, without their entries in the blocks."""


def split_blocks(transition: Array, coupled: NDArray[np.intp] | None = None) -> Blocks:
    """`coupled` fixes the dense columns, so that several transitions share one layout."""
    rows = np.arange(len(transition))
    partners = np.minimum(rows ^ 1, rows[-1])  # an odd last state is alone in its block
    outside = transition.copy()
    outside[rows, rows] = 0.0
    beside = outside[rows, partners]
    outside[rows, partners] = 0.0
    if coupled is None:
        coupled = np.flatnonzero(outside.any(axis=0))
    return Blocks(transition[rows, rows], beside, coupled, outside[:, coupled].T)


@inner
def step_blocks(diagonal: Array, beside: Array, state: Array, states: int, out: Array) -> None:
    """`out = blocks @ state`, on padded arrays. `out` may be `state`."""
    for at in range(0, states, LANES):
        pairs = load(state, at)
        own = multiply_add(load(diagonal, at), pairs, spread(NUDGE))
        store(out, at, multiply_add(load(beside, at), swap_pairs(pairs), own))
