"""Vehicles that cross a beam."""

import math
from collections.abc import Sequence

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import beam_place
from edgeforce.rig.simulation import Load
from edgeforce.rig.structures import Place

_DIFFERENT_VEHICLES = 1009
"""The vehicles repeat after this many, so that the memory is fixed."""
_SLOWEST = 0.8
"""The lowest speed of a vehicle, as a multiple of the load's `speed`."""
_FASTEST = 1.2
"""The highest speed, likewise."""


class Traffic:
    """`frequency` vehicles a second, weighing from a third of `amplitude` to all of it, at about `speed`.

    They go from left to right. With `shares` there is one vehicle, of all that weight, which goes back and forth.
    An axle is shared between the three nearest of the evenly spaced places, so that it passes them smoothly.
    The weights are a quadratic B-spline: 3/4 - d^2 for the nearest place and (3/2 - d)^2 / 2 for the other two,
    where d is the axle's distance from the place, in spacings.
    """

    def __init__(self, load: Load, places: Sequence[Place], seed: np.random.SeedSequence) -> None:
        self._load, self._axles = load, np.array(load.axles or [0.0])
        self._metres = np.array([beam_place(place)[0] for place in places])
        self._spacing = float(np.ptp(self._metres)) / max(len(places) - 1, 1) or 1.0
        draws = np.random.default_rng(seed).uniform(
            [0.0, 1 / 3, _SLOWEST], [0.5, 1.0, _FASTEST], (_DIFFERENT_VEHICLES, 3)
        )
        # For each vehicle: how late it enters, in intervals; its part of `amplitude`; and its multiple of `speed`.
        self._lateness, self._weights, self._paces = draws.T
        shares = np.array(load.shares or [1.0] * len(self._axles))
        self._shares = shares / shares.sum()
        if load.shares:
            self._lateness[:], self._weights[:] = 0.0, 1.0

    def __call__(self, times: Array) -> Array:
        """`(times, places)`, N."""
        load, forces = self._load, np.zeros((len(times), len(self._metres)))
        rate, speed, entry = load.frequency or 0.0, load.speed or 0.0, self._metres[0] - 1.5 * self._spacing
        crossing = (np.ptp(self._metres) + 3 * self._spacing + self._axles.max()) / (_SLOWEST * speed)
        first = max(0, math.floor((times[0] - load.start - crossing) * rate - 0.5))
        last = math.floor(min(times[-1] - load.start, load.duration or math.inf) * rate)
        for vehicle in range(first, last + 1):
            drawn = vehicle % _DIFFERENT_VEHICLES
            lateness, weight, pace = self._lateness[drawn], self._weights[drawn], self._paces[drawn]
            front = entry + pace * speed * (times - load.start - (vehicle + lateness) / rate)
            way = forces[:, ::-1] if load.shares and vehicle % 2 else forces
            for behind, carried in zip(self._axles, self._shares, strict=True):
                along = (front - behind - self._metres[0]) / self._spacing
                for step in (-1, 0, 1):
                    place = np.round(along).astype(int) + step
                    rows = np.flatnonzero((place >= 0) & (place < len(self._metres)))
                    off = np.abs(along[rows] - place[rows])
                    share = 0.75 - off**2 if step == 0 else (1.5 - off) ** 2 / 2
                    way[rows, place[rows]] += load.amplitude * weight * carried * share
        return forces
