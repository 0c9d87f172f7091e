"""How far an estimate is from a measured force."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel


@lean_kernel
def _tally(estimate: Array, std: Array, truth: Array, sums: Array) -> None:
    for row in range(estimate.shape[0]):
        for force in range(estimate.shape[1]):
            error = abs(estimate[row, force] - truth[row, force])
            if error < np.inf:
                sums[0, force] += 1
                sums[1, force] += error**2
                sums[2, force] += truth[row, force] ** 2
                sums[3, force] += error <= 2 * std[row, force]


class ErrorTally:
    """Sums over blocks, in fixed memory. Samples that either side lacks are left out."""

    def __init__(self, forces: int) -> None:
        self._sums = np.zeros((4, forces))
        self._count, self._error, self._truth, self._covered = self._sums
        if forces:
            self.add(*np.empty((3, 0, forces)))  # compiles now

    def add(self, estimate: Array, std: Array, truth: Array) -> None:
        """All three are `(samples, forces)`, N."""
        # One layout of array, so that there is only one kernel to compile.
        _tally(
            np.ascontiguousarray(estimate), np.ascontiguousarray(std), np.ascontiguousarray(truth), self._sums
        )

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
