"""Which of a result's static steps carries a force's load. The files do not say, but the deflections show it."""

from dataclasses import dataclass

import numpy as np

from edgeforce.numerics.arrays import Array

# Misfits between a step's deflection and that of the force, relative and in the norm of strain energy.
_EXACT = 0.01
"""The same load. A mix of many steps must match this well, because a mix can imitate much."""
_ALIKE = 0.05
"""Good enough to take a single step without trying any mix."""
_SIMILAR = 0.15
"""The worst that is accepted. A moment is seldom applied to the mesh just as it is here."""
_ROUND = 0.02
"""A load within this fraction of a number with one digit, such as 100 or 5000, is taken to be that number."""


@dataclass(frozen=True)
class StaticMatch:
    weights: Array
    """(steps,): the mix of steps that is a unit load."""
    modal_part: Array
    """(modes,): how much of each mode that mix contains."""


def match_steps(steps: Array, wanted: Array, omega: Array) -> StaticMatch | None:
    """From the modal coordinates `(modes, steps)` of the steps' deflections, and those of a unit load's.

    Tries each step; then each less the one before, since a load stays on unless it is taken off; then any mix.
    """
    each = np.eye(steps.shape[1])
    simple = [mix[:, None] for mix in (*each, *np.diff(each, axis=0))]
    energies = np.abs(omega[:, None] * steps)
    # With hardly more modes in play than steps, some mix would match any load.
    in_play = np.any(energies > _EXACT * energies.max(axis=0), axis=1).sum()
    mixed = [each] if in_play >= len(each) + 3 else []
    for mixes, limit in ((simple, _ALIKE), (mixed, _EXACT), (simple, _SIMILAR)):
        trials = [_fitted(steps, wanted, omega, mix) for mix in mixes]
        misfit, weights = min(trials, key=lambda trial: trial[0], default=(np.inf, each[:0]))
        if misfit < limit:
            load = 1 / np.abs(weights).max()
            rounded = float(f"{load:.1g}")
            if mixes is simple and abs(load / rounded - 1) < _ROUND and misfit < _EXACT:
                return StaticMatch(weights * load / rounded, wanted)
            # Less sure of the load, so take from the steps only what lies beyond the modes.
            return StaticMatch(weights, steps @ weights)
    return None


def _fitted(steps: Array, wanted: Array, omega: Array, mix: Array) -> tuple[float, Array]:
    """Compared by strain energy, in which the lowest mode does not drown the others."""
    weights = mix @ np.linalg.lstsq(omega[:, None] * steps @ mix, omega * wanted)[0]
    size = np.linalg.norm(omega * wanted)
    return float(np.linalg.norm(omega * (steps @ weights - wanted)) / size) if size else np.inf, weights
