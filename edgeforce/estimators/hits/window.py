"""One window of readings, explained as free ringing, sensors' offsets, and a hit at one of the candidates.

    y = free x0 + H[place] f + noise

`x0` is the structure's state and the offsets at the first sample. It is unknown, so all that `free` can explain is
projected out. The force `f` has the prior `N(0, L L')`: smooth, and scaled by an envelope in time. Each candidate is
scored by its evidence, which is the likelihood of `y` with `f` integrated out.

The envelope is first the same all through the window. It is then narrowed to where the force is, which is what tells
neighbouring places apart. The constants marked "empirical" were chosen by trial, and have no derivation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from edgeforce.numerics.arrays import Array
from edgeforce.structures.discrete import DiscreteModel

# The search.
_PASSES = 3  # each chooses a place, then narrows the envelope and weighs the sensors again (empirical)
_SHORTLIST = 48  # of listed candidates, only so many stay after the first pass; this bounds the time
_BEST_KEPT = 3  # along a beam, the last pass tries every place near so many of the best

# The force's prior.
_SMOOTHNESS = 1.0  # samples: its correlation length
_NARROWINGS = 4  # of the envelope, in each pass (empirical)
_ENVELOPE_CUT = 0.03  # fraction of its peak, below which a narrowed envelope is zero (empirical)
_WIDENING = 7  # samples across which it is averaged after a pass, so that a force can grow back (empirical)
_ACTING = 1e-3  # fraction of its peak: samples before and after the part above this are left out of the fit
_LEAST_ENVELOPE = 1e-4  # inside that part, so that the prior can be factorised

# The errors.
_WEAKEST_RINGING = 1e-4  # singular value, divided by the largest: weaker free motions are not fitted
_CHANCE_MISFIT = 3  # standard deviations of the chi-square that count as chance, and not as model error
_INDEPENDENT_MISFITS = 8  # model error does not average out: a window has so many independent values of it
_RIVAL = 0.02  # probability above which another place's force widens the error band


@dataclass(frozen=True)
class Fit:
    place: int
    """The index of the best candidate."""
    probabilities: Array
    """(candidates,), adding up to 1."""
    force: Array
    """(samples in which it may act,), N."""
    std: Array
    """Of `force`."""
    unexplained: float
    """The chi-square of the residuals, minus its degrees of freedom."""
    without_hit: float
    """The same with no hit."""
    with_glitch: float
    """The same with one wrong reading in place of a hit."""
    start: Array
    """The structure's state and the sensors' offsets at the window's first sample."""


class _NormalEquations(NamedTuple):
    """For one place, with the free ringing projected out of `H` and `y`."""

    acting: slice
    """The samples of the force that are fitted."""
    gram: Array
    """H' H"""
    projection: Array
    """H' y"""


class _Solution(NamedTuple):
    cost: float
    """Minus twice the log evidence."""
    force: Array
    variance: Array
    """Of `force`; zeros unless it was asked for."""
    chi_square: float
    """Of the residuals."""


class WindowModel:
    """`model` has an input for each candidate. Its first outputs are the sensors, whose `noise` is in SI units."""

    def __init__(
        self, model: DiscreteModel, noise: Array, lengths: tuple[int, int, int], stride: int
    ) -> None:
        """`lengths` are the samples before a force may act, while it may, and after. Only every `stride`-th
        candidate is tried at first."""
        (before, acting, after), self._stride = lengths, stride
        free = [model.c[: len(noise)] / noise[:, None]]
        for _ in range(before + acting + after - 1):
            free.append(free[-1] @ model.a)
        pulses = np.concatenate(
            [model.d[None, : len(noise)] / noise[:, None], np.array(free[: acting + after - 1]) @ model.b]
        )
        padded = np.pad(pulses.transpose(2, 0, 1), ((0, 0), (before + acting - 1, 0), (0, 0)))
        # (candidates, window, sensors, acting): a view, in which nothing is repeated.
        self._responses = sliding_window_view(padded, acting, axis=1)[..., ::-1]
        self._free = np.concatenate([free, np.tile(np.eye(len(noise)), (len(free), 1, 1))], axis=2)
        gaps = np.abs(np.subtract.outer(*[np.arange(acting)] * 2)) / _SMOOTHNESS
        self._smooth = (1 + gaps) * np.exp(-gaps)  # the Matern 3/2 correlation

    def fit(self, readings: Array, weights: Array) -> Fit:
        """Both are `(window, sensors)`; a missing reading has no weight."""
        envelope: Array = np.ones(len(self._smooth))
        tried = np.arange(0, len(self._responses), 2 * self._stride if self._stride > 1 else 1)
        for number in range(_PASSES):
            scan = _Scan(self._responses, self._free, self._smooth, readings, weights)
            tried, costs = self._search(scan, envelope, tried, number)
            place = int(tried[costs.argmin()])
            envelope, solution = scan.narrowed(place, envelope)
            force = solution.force
            if number == 0:  # only this pass has the stated weights, by which the fit is judged
                stated, stated_chi_square = scan, solution.chi_square
            # The model may suit one sensor less than the others: an accelerometer feels modes that it lacks.
            squares = np.sum(scan.residuals(place, force).reshape(weights.shape) ** 2, axis=0)
            mean_squares = squares / np.maximum(np.sum(weights > 0, axis=0), 1)
            weights = weights / np.sqrt(np.maximum(mean_squares, 1.0))
            envelope = np.maximum(envelope, np.convolve(envelope, np.ones(_WIDENING) / _WIDENING, "same"))

        # Model error makes the differences of cost less significant than they would be with noise alone.
        freedom = scan.freedom
        misfit = max(stated_chi_square - freedom - _CHANCE_MISFIT * np.sqrt(2 * freedom), 0.0)
        inflation = 1 + freedom * misfit / (misfit + freedom) / _INDEPENDENT_MISFITS
        probabilities = np.zeros(len(self._responses))
        probabilities[tried] = np.exp((costs.min() - costs) / (2 * inflation))
        probabilities /= probabilities.sum()
        # The force's variance has three parts: from the noise, from the unknown place, and from model error.
        rivals = np.flatnonzero(probabilities > _RIVAL).tolist()
        by_place = sum(
            probabilities[rival] * (scan.solved(rival, envelope).force - force) ** 2 for rival in rivals
        )
        by_model = force**2 * misfit / (stated.energy + 1e-300)
        return Fit(
            place=place,
            probabilities=probabilities,
            force=force,
            std=np.sqrt(solution.variance + by_place + by_model),
            unexplained=stated_chi_square - freedom,
            without_hit=stated.energy - freedom,
            with_glitch=stated.energy - freedom - stated.worst_reading(),
            start=scan.start(place, force),
        )

    def _search(
        self, scan: "_Scan", envelope: Array, ranked: np.ndarray, number: int
    ) -> tuple[np.ndarray, Array]:
        """The candidates that were tried, the best first, and their costs. Each pass looks more closely."""
        count, stride = len(self._responses), self._stride
        if number > 0:
            ranked = ranked[:_SHORTLIST] if stride == 1 else np.arange(0, count, stride)
        costs = {place: scan.solved(place, envelope).cost for place in ranked.tolist()}
        if number == _PASSES - 1:
            for centre in sorted(costs, key=costs.__getitem__)[:_BEST_KEPT]:
                for place in range(max(centre - stride + 1, 0), min(centre + stride, count)):
                    if place not in costs:
                        costs[place] = scan.solved(place, envelope).cost
        return np.array(sorted(costs, key=costs.__getitem__)), np.sort(list(costs.values()))


class _Scan:
    """The window under one set of weights, with all that free ringing can explain taken out."""

    def __init__(self, responses: Array, free: Array, smooth: Array, readings: Array, weights: Array) -> None:
        self.responses, self.smooth, self.weights = responses, smooth, weights
        self._scratch = np.empty(responses[0].size)
        free = (free * weights[..., None]).reshape(weights.size, -1)
        sizes = np.linalg.norm(free, axis=0) + 1e-300
        basis, strengths, mixes = np.linalg.svd(free / sizes, full_matrices=False)
        seen = strengths > _WEAKEST_RINGING * strengths[0]
        self.basis, self._to_start = basis[:, seen], mixes[seen].T / strengths[seen] / sizes[:, None]
        self._data = (np.nan_to_num(readings) * weights).ravel()
        self.left = self._data - self.basis @ (self.basis.T @ self._data)
        """The weighted readings, minus the free ringing that fits them best."""
        self.energy = float(self.left @ self.left)
        self.freedom = max(int(np.sum(weights > 0) - seen.sum()), 1)

    def worst_reading(self) -> float:
        """The most of `energy` that dropping one reading would remove."""
        return float(np.max(self.left**2 / (1 + 1e-9 - np.sum(self.basis**2, axis=1))))

    def residuals(self, place: int, force: Array) -> Array:
        forced = self.response(place, slice(None)) @ force
        return self.left - forced + self.basis @ (self.basis.T @ forced)

    def start(self, place: int, force: Array) -> Array:
        """The `x0` that goes with this hit."""
        return self._to_start @ (self.basis.T @ (self._data - self.response(place, slice(None)) @ force))

    def response(self, place: int, acting: slice) -> Array:
        """The weighted `H`, `(readings, samples of force)`. It is valid until the next call."""
        unweighted = self.responses[place, :, :, acting]
        weighted = np.multiply(
            unweighted,
            self.weights[..., None],
            out=self._scratch[: unweighted.size].reshape(unweighted.shape),
        )
        return weighted.reshape(len(self.left), -1)

    def _normal_equations(self, place: int, envelope: Array) -> _NormalEquations:
        inside = np.flatnonzero(envelope > _ACTING * envelope.max())
        acting = slice(inside[0], inside[-1] + 1)
        response = self.response(place, acting)
        ringing = self.basis.T @ response
        return _NormalEquations(acting, response.T @ response - ringing.T @ ringing, response.T @ self.left)

    def solved(self, place: int, envelope: Array) -> _Solution:
        """The best force at this place, without its variance."""
        return self._solve(self._normal_equations(place, envelope), envelope, with_variance=False)

    def _solve(self, equations: _NormalEquations, envelope: Array, with_variance: bool) -> _Solution:
        """The posterior of the force, and the evidence. With the Cholesky factor `F F' = I + L' H' H L`:

            h = F^-1 L' H' y
            force = L F'^-1 h                   its covariance is L (F F')^-1 L'
            cost = (y' y - h' h) / s + freedom log s + 2 log det F

        `s` is the variance of the noise: as large as the residuals show, and no smaller than is stated.
        """
        acting, gram, projection = equations
        shape, energy = np.maximum(envelope[acting], _LEAST_ENVELOPE), self.energy
        prior = self.smooth[acting, acting] * np.outer(shape, shape)
        # The prior is scaled so that it could account for all of the readings, wherever the force acts.
        root = np.linalg.cholesky(prior) * np.sqrt(energy / (np.sum(gram * prior) + 1e-300))
        inner = root.T @ gram @ root
        inner.flat[:: len(inner) + 1] += 1 + 1e-12 * np.trace(
            inner
        )  # the identity, and a margin for rounding
        factor = np.linalg.cholesky(inner)
        half = scipy.linalg.solve_triangular(factor, root.T @ projection, lower=True, check_finite=False)
        force, variance = np.zeros((2, len(envelope)))
        force[acting] = root @ scipy.linalg.solve_triangular(factor.T, half, check_finite=False)
        if with_variance:
            variance[acting] = np.sum(scipy.linalg.solve_triangular(factor, root.T, lower=True) ** 2, axis=0)
        unexplained = energy - half @ half
        noise = max(1.0, unexplained / self.freedom)
        cost = unexplained / noise + self.freedom * np.log(noise) + 2 * np.log(np.diag(factor)).sum()
        chi_square = energy - 2 * force[acting] @ projection + force[acting] @ gram @ force[acting]
        return _Solution(float(cost), force, variance, float(chi_square))

    def narrowed(self, place: int, envelope: Array) -> tuple[Array, _Solution]:
        """Fit the force and take its size as the next envelope, several times. Returns the last of each."""
        equations = self._normal_equations(place, envelope)
        for _ in range(_NARROWINGS):
            solution = self._solve(equations, envelope, with_variance=True)
            envelope = np.sqrt(np.convolve(solution.force**2, np.ones(3), "same") + 1e-300)
            envelope /= envelope.max()
            envelope[envelope < _ENVELOPE_CUT] = 0.0
        return envelope, solution
