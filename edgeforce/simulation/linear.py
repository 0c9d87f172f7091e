"""The true response of a linear structure, mode by complex mode in closed form on a fine grid."""

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import kernel

_WORST_CONDITION = 1e7
"""Of the eigenvectors. A worse basis means that a mode is critically damped, and would lose half of the digits."""
_SERIES_BELOW = 1e-3
"""Of |z| in `LinearPlant`. Below this, exp(z) - 1 - z loses digits, and three terms of its series are better."""


@kernel
def _accumulate(
    decay: NDArray[np.complex128], state: NDArray[np.complex128], history: NDArray[np.complex128]
) -> None:
    """Replace each sample's drive in `history` by the state before it."""
    for row in range(history.shape[0]):
        for mode in range(history.shape[1]):
            before = state[mode]
            state[mode] = decay[mode] * before + history[row, mode] + 1e-150  # never subnormal
            history[row, mode] = before


class LinearPlant:
    """`x' = a x + b f`, `y = c x + d f` from rest, with `substeps` straight pieces of force in each sample.

    In the eigenvectors of `a`, each mode is `q' = pole q + g`. With a substep h and z = pole h, the exact step is

        q[k+1] = exp(z) q[k] + h (at_start g[k] + at_end g[k+1])
        at_end = (exp(z) - 1 - z) / z^2,    at_start = (exp(z) - 1) / z - at_end

    The substeps of one sample are added up in advance, so that a sample needs one product and one recursion.
    """

    def __init__(self, a: Array, b: Array, c: Array, d: Array, interval: float, substeps: int) -> None:
        poles, vectors = np.linalg.eig(a)
        if np.linalg.cond(vectors) > _WORST_CONDITION:
            # Exactly critical damping has too few eigenvectors; a part in 1e9 more gives them back.
            poles, vectors = np.linalg.eig(a + 1e-9 * np.diag(np.diag(a)))
        upper = poles.imag >= 0  # the other half are their conjugates
        inputs = np.linalg.solve(vectors, b)[upper]
        self._outputs = ((c @ vectors) * np.where(poles.imag > 0, 2, 1))[:, upper].T.astype(complex)
        self._feedthrough, self._substeps = d.T, substeps
        turn = poles[upper].astype(complex) * interval / substeps
        small = np.abs(turn) < _SERIES_BELOW
        at_end = np.where(small, 1 / 2 + turn / 6 + turn**2 / 24, (np.expm1(turn) - turn) / turn**2)
        at_start = np.expm1(turn) / turn - at_end
        carried = np.exp(np.outer(np.arange(substeps)[::-1], turn)) * interval / substeps
        weights = np.pad(carried * at_start, ((0, 1), (0, 0))) + np.pad(carried * at_end, ((1, 0), (0, 0)))
        self._drive = np.ascontiguousarray(weights[:, None, :] * inputs.T).reshape(-1, len(turn))
        self._decay = np.exp(turn * substeps)
        self._state = np.zeros(len(turn), dtype=complex)

    def respond(self, forces: Array) -> Array:
        """From `(samples * substeps + 1, forces)` in N, the outputs `(samples, outputs)` at each sample's start."""
        count = (len(forces) - 1) // self._substeps
        windows = np.hstack([forces[:-1].reshape(count, -1), forces[self._substeps :: self._substeps]])
        history = (windows @ self._drive.view(np.float64)).view(np.complex128)
        _accumulate(self._decay, self._state, history)
        return (history @ self._outputs).real + forces[: -1 : self._substeps] @ self._feedthrough
