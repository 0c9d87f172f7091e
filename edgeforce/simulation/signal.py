"""One simulated structure that several devices sample, each by its own clock."""

import math
import threading

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.simulation.simulator import Simulator, recorded_noise

_OVERSAMPLING = 4
_HISTORY_SECONDS = 12.0


class ContinuousResponse:
    """Maps times `(n,)` in seconds to `(n, sensors + forces)`: readings with noise, then true forces in N.

    Readings are DC-coupled. Any thread may call. Time runs forward overall: before 0 the structure is at rest,
    and what is more than about ten seconds behind the latest time asked for is NaN.
    """

    def __init__(self, rig: Rig) -> None:
        self._simulator = Simulator(rig, _OVERSAMPLING, as_recorded=False)
        self._rate = rig.sample_rate * _OVERSAMPLING
        self._noise = np.concatenate([recorded_noise(rig), np.zeros(len(rig.forces))])
        self._history = np.zeros((math.ceil(_HISTORY_SECONDS * self._rate) + 1024, len(self._noise)))
        self._made = 0
        self._random = np.random.default_rng([rig.simulation.seed, 1])
        self._lock = threading.Lock()
        self._make_until(1)  # compiles now, and not while a device waits

    def __call__(self, times: Array) -> Array:
        position = np.maximum(np.asarray(times, dtype=float) * self._rate, 0.0)
        before = position.astype(np.int64)
        s = (position - before)[:, None]
        # Cubic Lagrange weights for the points at -1, 0, 1 and 2.
        weights = (
            np.hstack(
                [
                    -s * (s - 1) * (s - 2),
                    3 * (s * s - 1) * (s - 2),
                    -3 * s * (s + 1) * (s - 2),
                    s * (s * s - 1),
                ]
            )
            / 6
        )
        points = np.maximum(before[:, None] + np.arange(-1, 3), 0)
        with self._lock:
            self._make_until(int(points.max(initial=0)) + 1)
            values = np.einsum("np,npc->nc", weights, self._history[points % len(self._history)])
            values[points[:, 0] < self._made - len(self._history)] = np.nan
            return values + self._noise * self._random.standard_normal(values.shape)

    def _make_until(self, count: int) -> None:
        while self._made < count:
            truth = self._simulator.take(256)
            rows = (self._made + np.arange(256)) % len(self._history)
            self._history[rows] = np.hstack([truth.readings, truth.forces])
            self._made += 256
