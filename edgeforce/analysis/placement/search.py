"""Moving one sensor at a time until nothing improves: first by the rough score, then by the exact one."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from edgeforce.analysis.placement.candidates import Candidates, GaugeRing
from edgeforce.analysis.placement.scoring import Layout, Scorer
from edgeforce.errors import InputError

_LOSS_WEIGHT = 0.2
"""Halving the error after the worst loss of a sensor is worth 15 % more error with all of them."""
_GAIN_ERROR_NOISE = 0.03
"""A gain that is 1 % off does about as much harm as this share of white noise, most of which is out of band."""
_GAIN_ERROR_WEIGHT = 0.5  # of the error with that noise, in the cost
_STARTS = 3  # layouts from the rough score: one greedy, and the others from random places
_ROUGH_PASSES = 2  # over all the sensors
_EXACT_PASSES = 6  # over all the sensors, at most
# The places that are scored exactly when one sensor is moved:
_PROMISING = 4  # the best by the rough score
_NEARBY = (0, 1, 2, 4, 8, 16)  # the ranks of others, by their likeness to the present place
_ANYWHERE = 4  # random ones
# The exact scores allowed are `_WORK / (states^3 + _OVERHEAD)`: a count, so that the result is repeatable.
_WORK = 7e8
_OVERHEAD = 45**3  # Python's part of one score costs as much as a model of 45 states
_NO_ROOM = "there is no room for so many sensors; widen the regions, or lower `spacing` or `sensors`"


class Search:
    def __init__(self, candidates: Candidates, scorer: Scorer) -> None:
        self._candidates = candidates
        self._scorer = scorer
        self._random = np.random.default_rng(0)
        self._crowded = cache(candidates.crowded_by)
        self._error = cache(scorer.error)
        self._allowance = _WORK / (scorer.rows.shape[1] ** 3 + _OVERHEAD)

    def error(self, layout: Layout) -> float:
        return self._error(tuple(sorted(layout)))

    def without_each(self, layout: Layout) -> list[float]:
        return [self.error(_without(layout, lost)) for lost in range(len(layout))]

    def _cost(self, layout: Layout, to_beat: float = np.inf) -> float:
        """A weighted sum of the logarithms of three errors: as it is, with gain errors, and after the worst loss.

        It stops early, with a lower bound, once that reaches `to_beat`.
        """
        whole = np.log(self.error(layout))
        cost = (1 + _LOSS_WEIGHT + _GAIN_ERROR_WEIGHT) * whole  # no less, so a poor layout is soon given up
        if cost < to_beat:
            intact = whole + _GAIN_ERROR_WEIGHT * np.log(
                self._error(tuple(sorted(layout)), _GAIN_ERROR_NOISE)
            )
            cost = intact + _LOSS_WEIGHT * whole
        for lost in range(len(layout)):
            if cost >= to_beat:
                break
            cost = max(cost, intact + _LOSS_WEIGHT * np.log(self.error(_without(layout, lost))))
        return float(cost)

    def _open_to(self, sensor: int, others: Layout) -> NDArray[np.int64]:
        allowed = self._candidates.allowed[sensor].copy()
        if self.can_move(sensor):
            for _, place in others:
                allowed &= ~self._crowded(place)
        return np.flatnonzero(allowed)

    def can_move(self, sensor: int) -> bool:
        return self._candidates.allowed[sensor].sum() > 1

    def _promising(self, sensor: int, others: Layout, among: NDArray[np.int64], count: int) -> list[int]:
        """The best few, of which no two are neighbours."""
        gains = self._scorer.variance_removed(others, sensor, among)
        best = list[int]()
        while len(best) < count and gains.max() > -np.inf:
            best.append(int(among[gains.argmax()]))
            gains[self._crowded(best[-1])[among] | (among == best[-1])] = -np.inf
        return best

    def best(self, start: Layout) -> Layout:
        """A place for each of the sensors in `start`, which is itself tried if the limits allow it."""
        sensors = [sensor for sensor, _ in start]
        rough = [self._rough(sensors, at_random=trial > 0) for trial in range(_STARTS)]
        starts = [layout for layout in rough if layout]
        if all(
            at in self._open_to(sensor, _without(start, index)) for index, (sensor, at) in enumerate(start)
        ):
            starts.append(start)
        if not starts:
            raise InputError(_NO_ROOM)
        self._allowance += self._error.cache_info().misses
        starts = [self._with_rings_moved(layout) for layout in starts]
        polished = min(map(self._polished, sorted(starts, key=self._cost)), key=self._cost)
        return self._with_rings_moved(polished)

    def _with_rings_moved(self, layout: Layout) -> Layout:
        for ring in self._candidates.rings:
            layout = self._with_ring_moved(layout, ring)
        return layout

    def _with_ring_moved(self, layout: Layout, ring: GaugeRing) -> Layout:
        """To the best cross-section that has room for it."""
        taken = [place for sensor, place in layout if sensor not in ring.sensors]
        trials = [
            [(sensor, moved.get(sensor, place)) for sensor, place in layout]
            for places in ring.places
            if places == ring.sensors or not any(self._crowded(other)[places].any() for other in taken)
            for moved in [dict(zip(ring.sensors, places, strict=True))]
        ]
        if not trials:
            raise InputError(_NO_ROOM)
        return min(sorted(trials, key=self.error)[:_PROMISING], key=self._cost)

    def _rough(self, sensors: list[int], at_random: bool) -> Layout | None:
        placed: dict[int, tuple[int, int]] = {}
        order = sorted(range(len(sensors)), key=lambda index: self._candidates.allowed[sensors[index]].sum())
        for turn in range(_ROUGH_PASSES):
            for index in order:
                others = [pair for other, pair in placed.items() if other != index]
                among = self._open_to(sensors[index], others)
                if not len(among):
                    return None
                if at_random and not turn:
                    among = self._random.choice(among, 1)
                placed[index] = sensors[index], self._promising(sensors[index], others, among, 1)[0]
        return [placed[index] for index in range(len(sensors))]

    def _polished(self, layout: Layout) -> Layout:
        cost, idle = self._cost(layout), 0
        for index in list(range(len(layout))) * _EXACT_PASSES:
            if idle >= 2 * len(layout) or self._error.cache_info().misses > self._allowance:
                break
            idle += 1
            for place in self._trials(layout, index):
                trial = [*layout[:index], (layout[index][0], place), *layout[index + 1 :]]
                trial_cost = self._cost(trial, cost)
                if trial_cost < cost - 1e-3:
                    layout, cost, idle = trial, trial_cost, 0
        return layout

    def _trials(self, layout: Layout, index: int) -> list[int]:
        (sensor, here) = layout[index]
        others = _without(layout, index)
        among = self._open_to(sensor, others)
        if len(among) < 2:
            return []
        trials = self._promising(sensor, others, among, _PROMISING)
        if others:  # and places that would stand in for the sensor that is missed most
            missed = int(np.argmax(np.delete(self.without_each(layout), index)))
            trials += self._promising(sensor, _without(others, missed), among, _PROMISING // 2)
        rows = self._scorer.rows
        alike = among[np.argsort(np.linalg.norm(rows[among] - rows[here], axis=1))][1:]
        trials += [int(alike[rank]) for rank in _NEARBY if rank < len(alike)]
        return trials + self._random.choice(among, _ANYWHERE).tolist()

    def with_one_fewer(self, layout: Layout) -> Layout | None:
        """Without the sensor that is missed least, of those that need not stay."""
        errors = np.where([self.can_move(sensor) for sensor, _ in layout], self.without_each(layout), np.inf)
        return _without(layout, int(errors.argmin())) if errors.min() < np.inf and len(layout) > 1 else None

    def with_one_more(self, layout: Layout) -> Layout | None:
        """With a copy of whichever sensor helps most."""
        kinds = {
            self._candidates.allowed[sensor].tobytes()[len(self._candidates.allowed) :]: sensor
            for sensor, _ in layout
            if self.can_move(sensor)
        }
        trials: list[Layout] = []
        for sensor in kinds.values():
            among = self._open_to(sensor, layout)
            if len(among):
                places = self._promising(sensor, layout, among, _PROMISING)
                trials += [[*layout, (sensor, place)] for place in places]
        return min(trials, key=self.error, default=None)


def _without(layout: Layout, index: int) -> Layout:
    return [*layout[:index], *layout[index + 1 :]]
