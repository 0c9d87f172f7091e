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

_NARROWINGS = 6
_BEST_KEPT = 3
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
    start_without_hit: Array


class WindowModel:
    """`model` has an input for each candidate. Its first `sensors` outputs are read in their noises."""

    def __init__(self, model: DiscreteModel, noise: Array, before: int, acting: int, stride: int) -> None:
        """A force may act in the last `acting` samples. Only every `stride`-th candidate is tried at first."""
        self.model, self._noise, self._before, self._stride = model, noise, before, stride
        free = [model.c[: len(noise)] / noise[:, None]]
        for _ in range(before + acting - 1):
            free.append(free[-1] @ model.a)
        pulses = np.concatenate(
            [model.d[None, : len(noise)] / noise[:, None], np.array(free[: acting - 1]) @ model.b]
        )
        padded = np.pad(pulses.transpose(2, 0, 1), ((0, 0), (before + acting - 1, 0), (0, 0)))
        # (candidates, window, sensors, acting): a view, in which nothing is repeated.
        self._responses = sliding_window_view(padded, acting, axis=1)[..., ::-1]
        self._free = np.concatenate([free, np.tile(np.eye(len(noise)), (len(free), 1, 1))], axis=2)
        gaps = np.abs(np.subtract.outer(*[np.arange(acting)] * 2)) / _SMOOTHNESS
        self._smooth = (1 + gaps) * np.exp(-gaps)

    def fit(self, readings: Array, weights: Array) -> Fit:
        """Both are `(window, sensors)`; a missing reading has no weight."""
        free = (self._free * weights[..., None]).reshape(weights.size, -1)
        sizes = np.linalg.norm(free, axis=0) + 1e-300
        basis, strengths, mixes = np.linalg.svd(free / sizes, full_matrices=False)
        seen = strengths > 1e-4 * strengths[0]
        basis, to_start = basis[:, seen], mixes[seen].T / strengths[seen] / sizes[:, None]
        data = (np.nan_to_num(readings) * weights).ravel()
        left, freedom = data - basis @ (basis.T @ data), max(int(np.sum(weights > 0) - seen.sum()), 1)
        scan = _Scan(self._responses, weights, basis, left, self._smooth, freedom)

        tried = np.arange(0, len(self._responses), self._stride)
        envelope: Array = np.ones(len(self._smooth))
        for _ in range(2):
            tried, costs = self._search(scan, envelope, tried[tried % self._stride == 0])
            place = int(tried[costs.argmin()])
            envelope, force, variance, residual = scan.narrowed(place, envelope)
        misfit = max(residual - freedom, 0.0)
        doubt = 1 + max(misfit - 3 * np.sqrt(2 * freedom), 0.0) / _INDEPENDENT_MISFITS
        chances = np.zeros(len(self._responses))
        chances[tried] = np.exp((costs.min() - costs) * max(1.0, residual / freedom) / (2 * doubt))
        chances /= chances.sum()
        rivals = np.flatnonzero(chances > 0.02).tolist()
        by_place = sum(chances[rival] * (scan.solved(rival, envelope)[1] - force) ** 2 for rival in rivals)
        by_model = force**2 * misfit / (left @ left + 1e-300)
        forced = scan.response(place, slice(None)) @ force
        return Fit(
            place=place,
            chances=chances,
            force=force,
            std=np.sqrt(variance + by_place + by_model),
            unexplained=residual - freedom,
            without_hit=float(left @ left - freedom),
            with_glitch=float(
                left @ left - freedom - np.max(left**2 / (1 + 1e-9 - np.sum(basis**2, axis=1)))
            ),
            start=to_start @ (basis.T @ (data - forced)),
            start_without_hit=to_start @ (basis.T @ data),
        )

    def _search(self, scan: "_Scan", envelope: Array, coarse: np.ndarray) -> tuple[np.ndarray, Array]:
        """The candidates that were tried and their costs: these, and all those around the best of them."""
        costs = {int(place): scan.solved(place, envelope)[0] for place in coarse}
        is_narrowed = envelope.min() < 1
        for centre in sorted(costs, key=costs.__getitem__)[: _BEST_KEPT * is_narrowed]:
            for place in range(
                max(centre - self._stride + 1, 0), min(centre + self._stride, len(self._responses))
            ):
                if place not in costs:
                    costs[place] = scan.solved(place, envelope)[0]
        return np.array(list(costs)), np.array(list(costs.values()))


@dataclass
class _Scan:
    responses: Array
    weights: Array
    basis: Array
    left: Array
    """The readings, less all that free ringing can explain."""
    smooth: Array
    freedom: int

    def response(self, place: int, acting: slice) -> Array:
        return (self.responses[place, :, :, acting] * self.weights[..., None]).reshape(len(self.left), -1)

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
        shape, energy = np.maximum(envelope[acting], 1e-4), self.left @ self.left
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
