"""How far an estimate is from a measured force."""

import numpy as np

from edgeforce.numerics.arrays import Array


class ErrorTally:
    """Sums over blocks, in fixed memory. Samples that either side lacks are left out."""

    def __init__(self, forces: int) -> None:
        self._count, self._error, self._truth, self._covered = np.zeros((4, forces))

    def add(self, estimate: Array, std: Array, truth: Array) -> None:
        """All three are `(samples, forces)`, N."""
        error = estimate - truth
        known = np.isfinite(error)
        self._count += known.sum(axis=0)
        self._error += np.sum(error**2, axis=0, where=known)
        self._truth += np.sum(truth**2, axis=0, where=known)
        self._covered += np.sum(np.abs(error) <= 2 * std, axis=0)

    def figures(self, force: int) -> dict[str, float] | None:
        """Relative error and the share within two standard deviations, in percent; None with nothing to compare."""
        if not self._truth[force]:
            return None
        return {
            "error_percent": float(100 * np.sqrt(self._error[force] / self._truth[force])),
            "within_two_std_percent": float(100 * self._covered[force] / self._count[force]),
        }


def relative_error(estimate: Array, truth: Array) -> Array:
    """`100 norm(estimate - truth) / norm(truth)` for each column."""
    return 100 * np.linalg.norm(estimate - truth, axis=0) / np.linalg.norm(truth, axis=0)
