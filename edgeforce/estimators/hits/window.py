"""One window of readings, explained as free ringing, sensors' offsets, and a hit at one of the candidates.

Each candidate is scored by the evidence for a force there. The force's prior is first the same all through the
window, and is then drawn in to where the force is, which is what tells neighbouring places apart.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from edgeforce.numerics.arrays import Array
from edgeforce.structures.discrete import DiscreteModel

_TURNS, _NARROWINGS = 3, 4
_SHORTLIST, _BEST_KEPT = 48, 3
_SMOOTHNESS = 1.0  # samples over which the force is taken to be alike
_INDEPENDENT_MISFITS = 8
"""Model error is not noise that averages out: a window's misfit counts as so many independent values."""


@dataclass(frozen=True)
class Fit:
    place: int
    chances: Array
    """(candidates,), adding up to 1."""
    force: Array
    std: Array
    """(samples in which it may act,), N."""
    unexplained: float
    """The squared residuals, in noises, less their number..."""
    without_hit: float
    with_glitch: float
    """...and the same with no hit, and with one wrong reading instead."""
    start: Array
    """The structure's state and the sensors' offsets at the window's first sample."""


class WindowModel:
    """`model` has an input for each candidate. Its first `sensors` outputs are read in their noises."""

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
        self._smooth = (1 + gaps) * np.exp(-gaps)

    def fit(self, readings: Array, weights: Array) -> Fit:
        """Both are `(window, sensors)`; a missing reading has no weight."""
        envelope: Array = np.ones(len(self._smooth))
        tried = np.arange(0, len(self._responses), 2 * self._stride if self._stride > 1 else 1)
        for turn in range(_TURNS):
            scan = _Scan(self._responses, self._free, self._smooth, readings, weights)
            tried, costs = self._search(scan, envelope, tried, turn)
            place = int(tried[costs.argmin()])
            envelope, force, variance, residual = scan.narrowed(place, envelope)
            if not turn:
                first = scan, residual
            # The model may suit one sensor less than the others: an accelerometer feels modes that it lacks.
            squares = np.sum(scan.residuals(place, force).reshape(weights.shape) ** 2, axis=0)
            weights = weights / np.sqrt(np.maximum(squares / np.maximum(np.sum(weights > 0, axis=0), 1), 1.0))
            envelope = np.maximum(envelope, np.convolve(envelope, np.ones(7) / 7, "same"))
        freedom, (stated, stated_residual) = scan.freedom, first
        misfit = max(stated_residual - freedom - 3 * np.sqrt(2 * freedom), 0.0)
        doubt = 1 + freedom * misfit / (misfit + freedom) / _INDEPENDENT_MISFITS
        chances = np.zeros(len(self._responses))
        chances[tried] = np.exp((costs.min() - costs) / (2 * doubt))
        chances /= chances.sum()
        rivals = np.flatnonzero(chances > 0.02).tolist()
        by_place = sum(chances[rival] * (scan.solved(rival, envelope)[1] - force) ** 2 for rival in rivals)
        by_model = force**2 * misfit / (stated.energy + 1e-300)
        return Fit(
            place=place,
            chances=chances,
            force=force,
            std=np.sqrt(variance + by_place + by_model),
            unexplained=stated_residual - freedom,
            without_hit=stated.energy - freedom,
            with_glitch=stated.energy - freedom - stated.worst_reading(),
            start=scan.start(place, force),
        )

    def _search(
        self, scan: "_Scan", envelope: Array, ranked: np.ndarray, turn: int
    ) -> tuple[np.ndarray, Array]:
        """The candidates that were tried, the best first, and their costs. Each turn looks more closely."""
        count, stride, closely = len(self._responses), self._stride, turn == _TURNS - 1
        if turn:
            ranked = ranked[:_SHORTLIST] if stride == 1 else np.arange(0, count, stride)
        costs = {place: scan.solved(place, envelope)[0] for place in ranked.tolist()}
        for centre in sorted(costs, key=costs.__getitem__)[: _BEST_KEPT * closely]:
            for place in range(max(centre - stride + 1, 0), min(centre + stride, count)):
                if place not in costs:
                    costs[place] = scan.solved(place, envelope)[0]
        return np.array(sorted(costs, key=costs.__getitem__)), np.sort(list(costs.values()))


class _Scan:
    """The window under one set of weights, with all that free ringing can explain taken out."""

    def __init__(self, responses: Array, free: Array, smooth: Array, readings: Array, weights: Array) -> None:
        self.responses, self.smooth, self.weights = responses, smooth, weights
        self._scratch = np.empty(responses[0].size)
        free = (free * weights[..., None]).reshape(weights.size, -1)
        sizes = np.linalg.norm(free, axis=0) + 1e-300
        basis, strengths, mixes = np.linalg.svd(free / sizes, full_matrices=False)
        seen = strengths > 1e-4 * strengths[0]
        self.basis, self._to_start = basis[:, seen], mixes[seen].T / strengths[seen] / sizes[:, None]
        self._data = (np.nan_to_num(readings) * weights).ravel()
        self.left = self._data - self.basis @ (self.basis.T @ self._data)
        self.energy, self.freedom = (
            float(self.left @ self.left),
            max(int(np.sum(weights > 0) - seen.sum()), 1),
        )

    def worst_reading(self) -> float:
        """The most of `energy` that dropping one reading would remove."""
        return float(np.max(self.left**2 / (1 + 1e-9 - np.sum(self.basis**2, axis=1))))

    def residuals(self, place: int, force: Array) -> Array:
        forced = self.response(place, slice(None)) @ force
        return self.left - forced + self.basis @ (self.basis.T @ forced)

    def start(self, place: int, force: Array) -> Array:
        return self._to_start @ (self.basis.T @ (self._data - self.response(place, slice(None)) @ force))

    def response(self, place: int, acting: slice) -> Array:
        """`(readings, samples of force)`, valid until the next call."""
        own = self.responses[place, :, :, acting]
        weighted = np.multiply(own, self.weights[..., None], out=self._scratch[: own.size].reshape(own.shape))
        return weighted.reshape(len(self.left), -1)

    def _normal_equations(self, place: int, envelope: Array) -> tuple[slice, Array, Array]:
        first, *_, last = np.repeat(np.flatnonzero(envelope > 1e-3 * envelope.max()), 2)
        response = self.response(place, acting := slice(first, last + 1))
        ringing = self.basis.T @ response
        return acting, response.T @ response - ringing.T @ ringing, response.T @ self.left

    def solved(
        self, place: int, envelope: Array, known: tuple[slice, Array, Array] | None = None
    ) -> tuple[float, Array, Array, float]:
        """Minus twice the log evidence, the force, its variance if `known` is given, and the squared residuals."""
        acting, gram, pull = known or self._normal_equations(place, envelope)
        shape, energy = np.maximum(envelope[acting], 1e-4), self.energy
        prior = self.smooth[acting, acting] * np.outer(shape, shape)
        # Large enough to account for all of the readings, wherever it acts.
        root = np.linalg.cholesky(prior) * np.sqrt(energy / (np.sum(gram * prior) + 1e-300))
        inner = root.T @ gram @ root
        inner.flat[:: len(inner) + 1] += 1 + 1e-12 * np.trace(inner)
        factor = np.linalg.cholesky(inner)
        half = scipy.linalg.solve_triangular(factor, root.T @ pull, lower=True, check_finite=False)
        force, variance = np.zeros((2, len(envelope)))
        force[acting] = root @ scipy.linalg.solve_triangular(factor.T, half, check_finite=False)
        if known:
            variance[acting] = np.sum(scipy.linalg.solve_triangular(factor, root.T, lower=True) ** 2, axis=0)
        # The noise is taken to be as large as the residuals show, and no smaller than is stated.
        level = max(1.0, (energy - half @ half) / self.freedom)
        cost = (
            (energy - half @ half) / level + self.freedom * np.log(level) + 2 * np.log(np.diag(factor)).sum()
        )
        residual = energy - 2 * force[acting] @ pull + force[acting] @ gram @ force[acting]
        return float(cost), force, variance, float(residual)

    def narrowed(self, place: int, envelope: Array) -> tuple[Array, Array, Array, float]:
        """The envelope drawn in to the force at this place; then the force, its variance and the residuals."""
        known = self._normal_equations(place, envelope)
        for _ in range(_NARROWINGS):
            _, force, variance, residual = self.solved(place, envelope, known)
            envelope = np.sqrt(np.convolve(force**2, np.ones(3), "same") + 1e-300)
            envelope /= envelope.max()
            envelope[envelope < 0.03] = 0.0
        return envelope, force, variance, residual
