"""One simulated structure that several devices sample, each by its own clock."""

import math
import threading

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.simulation.simulator import Simulator, recorded_noise

_OVERSAMPLING = 4
"""The response is computed at this multiple of the rig's rate, so that cubic interpolation is accurate."""
_HISTORY_SECONDS = 12.0
"""How long the response is kept. A device may ask for times that are about ten seconds behind the others."""
_BLOCK = 256
"""Points that are computed at a time."""


class ContinuousResponse:
    """Maps times `(n,)` in seconds to `(n, sensors + forces)`: readings with noise, then true forces in N.

    Readings are DC-coupled. Any thread may call. Time runs forward overall: before 0 the structure is at rest,
    and what is more than about ten seconds behind the latest time asked for is NaN.
    """

    def __init__(self, rig: Rig) -> None:
        self._simulator = Simulator(rig, _OVERSAMPLING, as_recorded=False)
        self._rate = rig.sample_rate * _OVERSAMPLING
        self._noise = np.concatenate([recorded_noise(rig), np.zeros(len(rig.forces))])
        self._history = np.zeros((math.ceil(_HISTORY_SECONDS * self._rate) + 4 * _BLOCK, len(self._noise)))
        self._made = 0
        self._random = np.random.default_rng([rig.simulation.seed, 1])
        self._lock = threading.Lock()
        self._make_until(1)  # compiles now, and not while a device waits

    def __call__(self, times: Array) -> Array:
        position = np.maximum(np.asarray(times, dtype=float) * self._rate, 0.0)
        before = position.astype(np.int64)
        weights = _cubic_weights((position - before)[:, None])
        points = np.maximum(before[:, None] + np.arange(-1, 3), 0)
        with self._lock:
            self._make_until(int(points.max(initial=0)) + 1)
            values = np.einsum("np,npc->nc", weights, self._history[points % len(self._history)])
            values[points[:, 0] < self._made - len(self._history)] = np.nan
            return values + self._noise * self._random.standard_normal(values.shape)

    def _make_until(self, count: int) -> None:
        while self._made < count:
            truth = self._simulator.take(_BLOCK)
            rows = (self._made + np.arange(_BLOCK)) % len(self._history)
            self._history[rows] = np.hstack([truth.readings, truth.forces])
            self._made += _BLOCK


def _cubic_weights(s: Array) -> Array:
    """`(n, 4)`: Lagrange's weights on the points at -1, 0, 1 and 2, for the positions `s (n, 1)` from 0 to 1."""
    weights = [-s * (s - 1) * (s - 2), 3 * (s * s - 1) * (s - 2), -3 * s * (s + 1) * (s - 2), s * (s * s - 1)]
    return np.hstack(weights) / 6
