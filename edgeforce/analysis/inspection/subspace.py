"""Poles from responses alone: stochastic subspace identification with canonical variate weighting (SSI-CVA).

With p the last i samples of all channels and f the next i, the state is the part of p that best predicts f:

    Rpp = Lp Lp',  Rff = Lf Lf',  Lf⁻¹ Rfp Lp⁻ᵀ = U S V',  x[k] = V' Lp⁻¹ p[k]

x has unit covariance, so least squares gives A = E[x[k+1] x[k]'], and a model of order n is its first n rows and
columns. S holds the canonical correlations, which tell how many states stand out from chance. See Larimore, 1990,
and Van Overschee and De Moor, "Subspace Identification for Linear Systems", 1996, chapter 3.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from edgeforce.numerics.arrays import Array

_PAST_VALUES = 160  # lags times channels; the work grows with its square
_FEWEST_LAGS = 4  # with fewer, no modes are sought
_MOST_LAGS = 60  # slower modes are found at a lower rate instead
_ROWS_A_VALUE = 12  # with fewer, chance correlations near 0.6 hide the true ones
_RIDGE = 1e-10  # of a channel's variance, for channels that copy each other or have no noise
_MOST_STATES = 60  # it limits the work of the eigenvalue problems
_ORDERS = 10  # are tried, from the number of significant states up
_STABLE_SHARE = 0.8  # of the orders
_SAME_FREQUENCY = 0.005  # a stabilisation diagram's usual limits are 1 %, and 5 to 30 % of the damping
_SAME_DAMPING = 0.3  # of the damping: the loose end of that range


@dataclass(frozen=True)
class Pole:
    frequency: float
    """Undamped, in Hz."""
    damping: float
    """As a ratio of critical."""
    shape: np.ndarray = field(compare=False)
    """Complex, `(channels,)`: the size of its part of each channel."""


class LaggedProducts:
    """The sums of products of the channels at every pair of lags, in fixed memory."""

    def __init__(self, channels: int, samples: int) -> None:
        """`samples` is how many there will be at the least."""
        self._channels = channels
        self.rows = 0
        self._lags = min(_MOST_LAGS, min(_PAST_VALUES, samples // _ROWS_A_VALUE) // channels)
        size = 2 * self._lags * channels
        self._products = np.zeros((size, size))
        self._sums = np.zeros(size)
        self._origin: Array | None = None

    def add(self, samples: Array) -> None:
        """An unbroken stretch, `(samples, channels)`. Rows that reach a missing value are left out."""
        is_missing = np.isnan(samples).any(axis=1)
        span = 2 * self._lags
        if self._lags < _FEWEST_LAGS or len(samples) < span or is_missing.all():
            return
        if self._origin is None:
            self._origin = samples[~is_missing].mean(axis=0)  # keeps the digits of a signal on a large offset
        is_whole = ~sliding_window_view(is_missing, span).any(axis=1)
        flat = (samples - self._origin).ravel()
        rows = sliding_window_view(flat, len(self._sums))[:: self._channels][is_whole]
        self._products += rows.T @ rows
        self._sums += rows.sum(axis=0)
        self.rows += len(rows)

    def stable_poles(self, rate: float, channels: np.ndarray, most_lags: int | None) -> list[Pole]:
        """Those that stay as the model's order grows. `channels` are the indices of the ones to use."""
        lags = self._lags if most_lags is None else min(self._lags, most_lags)
        if not self.rows or self.rows < _ROWS_A_VALUE * len(self._sums) // 4 or lags < _FEWEST_LAGS:
            return []
        transition, output, correlations = self._model(channels, lags)
        # The largest canonical correlation of two independent sets of m values, seen n times, nears 2 sqrt(m / n).
        significant = int(np.count_nonzero(correlations > 2 * np.sqrt(len(correlations) / self.rows)))
        if significant < 2:
            return []
        last = min(min(significant, _MOST_STATES) + 2 * _ORDERS, len(transition))
        orders = range(last, max(2, min(significant, last - _ORDERS)) - 1, -2)
        return _recurring([_poles(transition[:order, :order], output, rate) for order in orders])

    def _model(self, channels: np.ndarray, lags: int) -> tuple[Array, Array, Array]:
        """A, C = E[y[k] x[k]'], and the canonical correlations."""
        used = (self._channels * np.arange(2 * lags)[:, None] + channels).ravel()
        width = len(channels)
        means = self._sums[used] / self.rows
        covariance = self._products[np.ix_(used, used)] / self.rows - np.outer(means, means)
        variances = np.diag(covariance).reshape(-1, width).max(axis=0)
        scales = np.tile(np.sqrt(np.maximum(variances, 1e-200)), 2 * lags)
        covariance = covariance / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
        half = len(scales) // 2
        past = slice(half)
        future = slice(half, None)
        next_past = slice(width, half + width)
        from_past, from_future = (_whitening(covariance[part, part]) for part in (past, future))
        _, correlations, directions = scipy.linalg.svd(from_future @ covariance[future, past] @ from_past.T)
        to_state = directions @ from_past
        output = scales[:width, None] * covariance[half : half + width, past] @ to_state.T
        return to_state @ covariance[next_past, past] @ to_state.T, output, correlations


def _whitening(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray((axes / np.sqrt(np.maximum(variances, _RIDGE))).T)


def _poles(transition: Array, output: Array, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """In continuous time, one of each conjugate pair; and their shapes, `(poles, channels)`."""
    values, vectors = np.linalg.eig(transition)
    sizes = np.linalg.norm(np.linalg.pinv(vectors), axis=1)  # of each modal state, as x has unit covariance
    shapes = output[:, : len(values)] @ vectors * sizes
    is_upper = values.imag > 0
    return np.log(values[is_upper].astype(complex)) * rate, shapes.T[is_upper]


def _recurring(fits: list[tuple[np.ndarray, np.ndarray]]) -> list[Pole]:
    """The median of each pole that most models have. A pole belongs to one cluster at most."""
    found: list[Pole] = []
    models = [poles for poles, _ in fits]
    for seed, shape in zip(*fits[len(fits) // 2], strict=True):
        nearest = [(at, int(np.abs(poles - seed).argmin())) for at, poles in enumerate(models) if len(poles)]
        cluster = np.array([models[at][index] for at, index in nearest])
        if not len(cluster):
            break
        centre = complex(np.median(cluster.real), np.median(cluster.imag))
        is_same = np.abs(cluster.imag - centre.imag) <= _SAME_FREQUENCY * abs(centre)
        is_same &= np.abs(cluster.real - centre.real) <= _SAME_DAMPING * abs(centre.real) + 1e-3 * abs(centre)
        if is_same.sum() >= _STABLE_SHARE * len(models):
            found.append(Pole(abs(centre) / (2 * np.pi), -centre.real / abs(centre), shape))
            taken = {at: index for (at, index), same in zip(nearest, is_same, strict=True) if same}
            models = [
                np.delete(poles, taken[at]) if at in taken else poles for at, poles in enumerate(models)
            ]
    return found
