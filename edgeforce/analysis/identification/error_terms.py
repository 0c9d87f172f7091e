"""A few second-order filters, whose squared outputs add up to the error that a load of any spectrum causes."""

import numpy as np
from scipy.optimize import nnls
from scipy.signal import find_peaks

from edgeforce.estimators.error_filters import ErrorFilter, power_gain
from edgeforce.numerics.arrays import Array

_BROAD = 0.7  # the damping ratio of a filter with no peak
_PEAK_DAMPINGS = (0.007, 0.015, 0.04, 0.12)
"""Damping ratios that are tried at each peak, two to three times apart."""
_MOST_PEAKS = 8  # about as many as there can be filters
_ROUNDS = 4  # of reweighting, before any filter is dropped


def fitted_filters(
    hertz: Array, wanted: Array, weights: Array, rate: float, count: int, least_damping: float
) -> list[ErrorFilter]:
    """At most `count` filters whose power gains add up to about `wanted`, where `weights` are not zero.

    They minimise the sum of `weights (wanted / sum + log sum)`, which is minus the log-likelihood of Gaussian errors.
    So too narrow a band costs more than too wide a one. Each round is a non-negative least-squares step.
    """
    used = weights > 0
    hertz, weights = hertz[used], weights[used]
    wanted = wanted[used] + 1e-12 * wanted.max() + 1e-300
    highest = min(hertz[-1], 0.45 * rate)
    peaks, found = find_peaks(np.log(wanted), prominence=0.5)
    peaks = peaks[np.argsort(-found["prominences"] - np.log(wanted[peaks]))[:_MOST_PEAKS]]
    shapes = [
        (min(f, highest), z) for f in hertz[peaks].tolist() for z in _PEAK_DAMPINGS if z >= least_damping
    ]
    shapes += [(highest / 2**octave, _BROAD) for octave in range(8)]
    trials = [ErrorFilter(0.0, _BROAD, 2, 1.0)]
    trials += [
        ErrorFilter(frequency, damping, order, 1.0) for frequency, damping in shapes for order in range(3)
    ]
    basis = np.transpose([power_gain(trial, hertz, rate) for trial in trials])

    def solved(chosen: np.ndarray, total: Array) -> tuple[Array, Array]:
        scale = np.sqrt(weights) / total
        rows = basis[:, chosen] * scale[:, None]
        sizes = np.linalg.norm(rows, axis=0) + 1e-300
        powers = nnls(rows / sizes, wanted * scale, maxiter=50 * len(chosen))[0] / sizes
        return powers, np.sqrt(total * (basis[:, chosen] @ powers + 0.01 * wanted))

    chosen, total = np.arange(len(trials)), wanted
    for _ in range(_ROUNDS):
        powers, total = solved(chosen, total)
    while True:  # drop the filter whose loss costs least, until few enough are left
        chosen, powers = chosen[powers > 0], powers[powers > 0]
        if len(chosen) <= count:
            break
        parts = basis[:, chosen] * powers
        rest = parts.sum(axis=1, keepdims=True) - parts + 0.01 * wanted[:, None]
        chosen = np.delete(chosen, np.argmin(weights @ (wanted[:, None] / rest + np.log(rest))))
        for _ in range(2):
            powers, total = solved(chosen, total)
    return [
        trials[at]._replace(gain=power**0.5)
        for at, power in zip(chosen.tolist(), powers.tolist(), strict=True)
    ]
