"""Single values that stand far out from all around them."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from edgeforce.numerics.arrays import Array

_NEIGHBOURS = 16  # steps on each side
REACH = _NEIGHBOURS + 1
"""Samples that are needed on each side of a spike."""


def spikes_in(values: Array, ratio: float) -> NDArray[np.intp]:
    """Where the steps to and from a value are both over `ratio` times the largest of the neighbouring steps."""
    steps = np.abs(np.diff(values))
    count = len(steps) - 2 * _NEIGHBOURS - 1
    if count < 1:
        return np.empty(0, np.intp)
    # Beside a gap nothing is known, and nothing counts as a spike.
    largest = maximum_filter1d(np.where(np.isnan(steps), np.inf, steps), _NEIGHBOURS)[_NEIGHBOURS // 2 :]
    around = np.maximum(largest[:count], largest[_NEIGHBOURS + 2 :][:count])
    jump = np.minimum(steps[_NEIGHBOURS:][:count], steps[_NEIGHBOURS + 1 :][:count])
    # A coarse converter's last bit may flicker in a flat signal.
    return np.flatnonzero((jump > ratio * around) & (around > 0)) + _NEIGHBOURS + 1
