"""The one false-alarm rate of the package's decisions, and the limits that follow from it."""

import math
from statistics import NormalDist

FALSE_ALARM_RATE = 1e-6
"""The chance that one test of healthy data fails. A window of a second then raises a flag once in some twelve days."""
NORMAL_LIMIT = -NormalDist().inv_cdf(FALSE_ALARM_RATE)
"""Standard deviations, on one side."""


def mean_square_limit(freedom: float) -> float:
    """What the mean of `freedom` squared standard normal values exceeds at the false-alarm rate.

    This is the chi-square quantile over its degrees of freedom, in Wilson and Hilferty's form, which a kernel can
    compute. It is at most 5 % too high from 8 degrees of freedom on, and 15 % for one.
    """
    variance = 2 / (9 * freedom)
    return (1 - variance + NORMAL_LIMIT * math.sqrt(variance)) ** 3
