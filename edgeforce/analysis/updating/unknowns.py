"""The factors that a fit may move, as one vector with a Gaussian prior on each entry."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.ndimage import uniform_filter1d

from edgeforce.analysis.updating.response import Linearised, Response
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.structures.correction import Factors

PRIORS = {
    "frequency": 0.05,
    "damping": 0.5,
    "mode_frequencies": 0.015,
    "mode_damping": 0.5,
    "gains": 0.02,
    "gauges": 0.05,
    "shapes": 0.03,
    "participation": 0.02,
}
"""Standard deviations: of the logarithm of each factor, but of the factor itself for the last two.

"gauges" is a gain that all strain sensors share. A soft support or an added mass lowers the frequencies as a softer
material does, but does not raise the strain."""
_HEAVY_TAILED, _FREEDOM = ("mode_frequencies", "shapes", "participation"), 3.0  # Student's t
_NEAR_A_NODE = 0.7  # of the mode's largest reading: below it, a shape is as unsure as if it were this large
_WIDEST = 6.0  # standard deviations


class Unknowns:
    """The groups in `free` may move, and of the groups that run over modes only the entries of `modes`."""

    def __init__(
        self, response: Response, free: Collection[str], modes: np.ndarray, seconds: float, shift: float = 0.0
    ) -> None:
        """`seconds` is the length of a segment: the damping of a mode that rings for longer is hardly known.
        `shift` is roughly how far off the frequencies are, as a share."""
        self.response, self.modes = response, modes
        rig, drawn = response.rig, response.at(np.ones(1), response.unchanged())
        count, self._forces = len(response.omega), len(rig.forces)
        kinds = np.array([sensor.kind for sensor in rig.sensors])
        shapes, loading = np.abs(drawn.shapes[:, modes]), np.abs(drawn.loading[modes, : self._forces])
        self._is_gauge = kinds == "strain"
        # Errors mix each mode with its neighbours, whose strains go roughly with their frequencies.
        growth = response.omega ** self._is_gauge[:, None]
        alike = np.abs(drawn.shapes[:, :count]) / growth
        alike = np.array([alike[kinds == kind].max(axis=0) for kind in kinds])
        largest = (np.sqrt(uniform_filter1d(alike**2, 3, axis=1).clip(0)) * growth)[:, modes]
        rings = (response.ratio * response.omega * seconds)[modes] ** 2
        resolved = rings / (rings + 25) + 1e-6
        order = np.minimum(
            np.cumsum(response.is_elastic)[modes] / 2, 2.0
        )  # a model is best in its lowest modes
        scales = {
            "frequency": np.ones(1),
            "damping": np.ones(1) * resolved.max(initial=1e-6),
            "mode_frequencies": np.ones(len(modes)),
            "mode_damping": resolved,
            "gains": np.ones(len(kinds)),
            "gauges": np.ones(1) * (0.05 + abs(shift) / 0.025),
            "shapes": _widening(shapes, largest) * order * np.where(self._is_gauge, 1.0, 0.5)[:, None],
            "participation": _widening(loading, loading.max(axis=1, keepdims=True)) * order[:, None] / 2,
        }
        self.groups: dict[str, slice] = {}
        spreads = [np.zeros(0)]
        for name in (name for name in PRIORS if name in free):
            first = sum(map(len, spreads))
            spreads.append(PRIORS[name] * scales[name].ravel())
            self.groups[name] = slice(first, first + len(spreads[-1]))
        self.spread = np.concatenate(spreads)
        self._terms = np.arange(len(drawn.loading)).reshape(-1, count)
        self._is_heavy = np.zeros(len(self.spread), bool)
        for name in set(_HEAVY_TAILED) & set(self.groups):
            self._is_heavy[self.groups[name]] = True

    def bounded(self, values: Array) -> Array:
        widest = _WIDEST * self.spread * np.where(self._is_heavy, 4.0, 1.0)
        return np.clip(values, -widest, widest)

    def prior(self, values: Array, shrink: Array) -> tuple[float, Array]:
        """Minus the log-density with each spread times `shrink`, and the precision of the Gaussian that touches it."""
        precision = (shrink * self.spread) ** -2.0
        squares = precision * values**2
        cost = np.where(self._is_heavy, (_FREEDOM + 1) * np.log1p(squares / _FREEDOM), squares)
        return float(cost.sum() / 2), precision * np.where(
            self._is_heavy, (_FREEDOM + 1) / (_FREEDOM + squares), 1.0
        )

    def factors(self, values: Array) -> Factors:
        plain, modes = self.response.unchanged(), self.modes

        def of(name: str, size: int) -> Array:
            return values[self.groups[name]] if name in self.groups else np.zeros(size)

        frequency, elastic = float(np.exp(of("frequency", 1)[0])), self.response.is_elastic
        frequencies, damping = frequency**elastic, np.exp(of("damping", 1)[0]) ** elastic
        frequencies[modes] *= np.exp(of("mode_frequencies", len(modes)))
        damping[modes] *= np.exp(of("mode_damping", len(modes)))
        sensors, forces = len(plain.gains), self._forces
        plain.shapes[:, modes] += of("shapes", sensors * len(modes)).reshape(sensors, -1)
        plain.participation[modes, :forces] += of("participation", len(modes) * forces).reshape(-1, forces)
        gains = np.exp(of("gains", sensors) + of("gauges", 1) * self._is_gauge)
        return replace(plain, frequency=frequency, frequencies=frequencies, damping=damping, gains=gains)

    def slopes(self, model: Linearised, before: Complex, after: Complex) -> Complex:
        """`(bins, rows, columns, unknowns)`: `before @ (the transfer's derivative) @ after`, bin by bin."""
        bins, rows, columns = len(before), before.shape[1], after.shape[2]
        sensed, motion = before @ model.sensed, (model.motion @ after).swapaxes(1, 2)
        own, elastic = self._terms[:, self.modes], self._terms[:, self.response.is_elastic].ravel()

        def by_poles(slope: Complex, each: bool) -> Complex:
            if each:
                return _summed(
                    sensed[:, :, None, t] * (slope[:, None, t] * motion[:, :, t])[:, None] for t in own
                )
            return (sensed[:, :, elastic] * slope[:, None, elastic]) @ motion[:, :, elastic].swapaxes(1, 2)

        def by_shapes() -> Complex:
            moved = _summed(model.shapes[:, t] * motion[:, :, None, t] for t in own)
            return (before * model.reading[:, None])[:, :, None, :, None] * moved[:, None]

        def by_participation() -> Complex:
            forces = self._forces
            pushed = _summed(sensed[:, :, t, None] * model.loading[t, :forces] for t in own)
            return pushed[:, :, None] * after[:, :forces].swapaxes(1, 2)[:, None, :, None]

        makers = {
            "frequency": lambda: by_poles(model.by_frequency, False) - 2 * before @ model.static @ after,
            "damping": lambda: by_poles(model.by_damping, False),
            "mode_frequencies": lambda: by_poles(model.by_frequency, True),
            "mode_damping": lambda: by_poles(model.by_damping, True),
            "gains": lambda: before[:, :, None] * (model.transfer @ after).swapaxes(1, 2)[:, None],
            "gauges": lambda: (before * self._is_gauge) @ model.transfer @ after,
            "shapes": by_shapes,
            "participation": by_participation,
        }
        slopes = np.empty((bins, rows, columns, len(self.spread)), complex)
        for name, place in self.groups.items():
            slopes[..., place] = np.reshape(makers[name](), (bins, rows, columns, -1))
        return slopes


def _widening(sizes: Array, largest: Array) -> Array:
    return np.minimum(np.hypot(1.0, _NEAR_A_NODE * largest / (sizes + 1e-300)), 1000.0)


def _summed(terms: Iterable[Complex]) -> Complex:
    return reduce(np.add, terms)
