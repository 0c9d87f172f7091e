"""Decides which vehicles and axles explain a passage.

For a trial speed, loads on a fine grid are fitted, and neighbours are merged into axles. Each axle must then pass a
likelihood-ratio test. A further speed is kept if it explains much of what was left.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from edgeforce.estimators.passage_spectrum import PassageSpectrum
from edgeforce.monitoring.weighing.axles import AxleFit, AxleFitter, Axles
from edgeforce.numerics.arrays import Array
from edgeforce.structures.influence import Crossing

LARGEST_MISFIT = 0.1
"""Beyond this share of the slow signal, the vehicles that were found do not explain the passage."""
_CLOSEST_AXLES = 0.8  # m: a lorry's wheel is wider than this
_LIGHTEST_AXLE = 0.1  # of its vehicle's heaviest: an empty trailer behind a loaded tractor
_LIGHTEST_VEHICLE = 0.02  # of the passage's heaviest: a car beside a full lorry
_AXLE_EVIDENCE = 14.0  # chi² of a weight and a place, at a false-alarm rate of 1 in 1000
_USUAL_SHARE = 0.6  # of its vehicle's mean: most axles carry more
_LIGHTNESS = 40.0  # further chi² for each factor of e below that
_SPEED_EVIDENCE = 30.0  # chi² of a speed and a time, searched for everywhere, at 1 in 1000
_VEHICLE_EVIDENCE = _SPEED_EVIDENCE + 2 * _AXLE_EVIDENCE  # a vehicle has a speed and at least two axles
_MUCH_LESS_LEFT = 0.5  # wrong lines and bounce leave much, and a false vehicle explains less than half of it
_LESS_LEFT = 0.85  # where the fit has failed, and several vehicles may be missing
_CLEAR_EVIDENCE = 3.0  # times an axle's penalty: with so much, its removal is not tried
_UNCERTAIN_VEHICLE = 0.4  # of the heaviest: a lighter one may be a part of it
# The limits below bound the computing time, so that the weighing keeps up with any traffic.
_TRIED_SPEEDS = 3  # the highest peaks of the evidence, for each new vehicle
_TRIED_REMOVALS = 2  # the axles with the least evidence, in each round of pruning
_WORK = 3e6  # for each stage of a search, as `AxleFitter.work` counts: enough for three vehicles
_WORK_A_SECOND = 1e5  # added for each second of the passage
_GRID_LOADS = 20  # that the grid fit may use
_GRID_LOADS_A_SECOND = 8  # added for each second of the passage
_MOST_GRID_LOADS = 400  # however long the passage is


@dataclass(frozen=True)
class Explanation:
    fit: AxleFit
    misfit: float
    """As `PassageSpectrum.misfit`."""


def explanation_of(
    crossing: Crossing, spectrum: PassageSpectrum, longest_spacing: float
) -> Explanation | None:
    """None if no weight explains anything. Axles further apart than `longest_spacing` m are two vehicles'."""
    found = _Search(crossing, spectrum, longest_spacing, spectrum.first_weights()).explanation()
    if found and found.misfit < LARGEST_MISFIT / 2:
        return found
    # The first weights rely on the ratios between the lines, which mislead where the lines are poor.
    other = _Search(crossing, spectrum, longest_spacing, spectrum.plain_weights()).explanation()
    return min(filter(None, (found, other)), key=lambda each: each.misfit, default=None)


class _Search:
    def __init__(
        self, crossing: Crossing, spectrum: PassageSpectrum, longest_spacing: float, weights: Array
    ) -> None:
        self._crossing, self._spectrum, self._longest_spacing = crossing, spectrum, longest_spacing
        self._first = AxleFitter(crossing, spectrum, weights)
        self._most = min(_MOST_GRID_LOADS, round(_GRID_LOADS + _GRID_LOADS_A_SECOND * spectrum.seconds))
        self._most_work = _WORK + _WORK_A_SECOND * spectrum.seconds

    def explanation(self) -> Explanation | None:
        best = self._with_another_speed(None)
        if not best:
            return None
        while self._first.work < self._most_work:
            more = self._with_another_speed(best.axles)
            if not more or not self._is_better(more, best):
                break
            best = more
        best = self._with_speeds_found_again(best)
        # What the fit leaves shows how much the passage vibrates, and so sharpens the next fit.
        best = self._searched_again(self._after(best), best.axles)
        best = self._pruned(self._after(best), best.axles)
        return Explanation(replace(best, axles=self._first.rescaled(best.axles)), self._misfit(best))

    def _after(self, fit: AxleFit) -> AxleFitter:
        weights = self._spectrum.weights_after(self._first.response(self._first.rescaled(fit.axles)))
        return AxleFitter(self._crossing, self._spectrum, weights)

    def _misfit(self, fit: AxleFit) -> float:
        return self._spectrum.misfit(self._first.response(self._first.rescaled(fit.axles)))

    def _is_better(self, more: AxleFit, fewer: AxleFit) -> bool:
        if _cost(more) > _cost(fewer) - _VEHICLE_EVIDENCE:
            return False
        misfit = self._misfit(fewer)
        share = _LESS_LEFT if misfit > LARGEST_MISFIT else _MUCH_LESS_LEFT
        return self._misfit(more) < share * misfit or more.chi_square < _MUCH_LESS_LEFT * fewer.chi_square

    def _with_another_speed(self, known: Axles | None) -> AxleFit | None:
        fitter, speeds = self._first, known.speeds if known else np.empty(0)
        trials = [
            fitter.on_grid(np.append(speeds, speed), self._most)
            for speed in fitter.likely_speeds(known, _TRIED_SPEEDS)
        ]
        axles, chi_square = min(trials, key=lambda trial: trial[1])
        if not len(axles):
            return None
        if not known:
            return self._pruned(fitter, axles)
        if chi_square > fitter.on_grid(speeds, self._most)[1] - _VEHICLE_EVIDENCE:
            return None
        # The earlier speeds were biased by the vehicle that was missing.
        return self._searched_again(fitter, self._settled(fitter, axles).axles)

    def _with_speeds_found_again(self, best: AxleFit) -> AxleFit:
        """An early speed may be a blend of two vehicles'. So each is sought again, in what the others leave."""
        for speed in best.axles.speeds if len(best.axles.speeds) > 1 else ():
            others = best.axles.only(best.axles.vehicle_of != np.argmin(np.abs(best.axles.speeds - speed)))
            if len(others) and self._first.work < 2 * self._most_work:
                trial = self._with_another_speed(others)
                best = trial if trial and _cost(trial) < _cost(best) else best
        return best

    def _searched_again(self, fitter: AxleFitter, axles: Axles) -> AxleFit:
        """The better of these axles, and a fresh start from the grid at their speeds."""
        kept = self._pruned(fitter, axles)
        fresh = fitter.on_grid(kept.axles.speeds, self._most)[0]
        return min(kept, self._pruned(fitter, fresh), key=_cost) if len(fresh) else kept

    def _tidied(self, axles: Axles) -> Axles:
        """With close axles merged, vehicles parted at wide gaps, and whatever is too light left out."""
        while len(axles) > 1 and axles.spacings.min() < _CLOSEST_AXLES:
            axles = _merged(axles, int(np.argmin(axles.spacings)))
        if not len(axles):
            return axles
        for _ in range(2):  # a light axle may have joined two vehicles
            starts = np.append(True, axles.spacings > self._longest_spacing)
            axles = replace(
                axles, vehicle_of=np.cumsum(starts) - 1, speeds=axles.speeds[axles.vehicle_of[starts]]
            )
            heaviest = np.maximum.reduceat(axles.loads, np.flatnonzero(starts))[axles.vehicle_of]
            gross = np.bincount(axles.vehicle_of, axles.loads)[axles.vehicle_of]
            axles = axles.only(
                (axles.loads >= _LIGHTEST_AXLE * heaviest) & (gross >= _LIGHTEST_VEHICLE * gross.max())
            )
        return axles

    def _settled(self, fitter: AxleFitter, axles: Axles) -> AxleFit:
        axles = self._tidied(axles)
        while True:
            fit = fitter.refined(axles)
            axles = self._tidied(fit.axles)
            if len(axles) == len(fit.axles) and len(axles.speeds) == len(fit.axles.speeds):
                return fit

    def _pruned(self, fitter: AxleFitter, axles: Axles) -> AxleFit:
        """Fitted, and without the vehicles and axles that the readings do not support."""
        fit = self._settled(fitter, axles)
        while fitter.work < self._most_work * (2 if fitter is self._first else 0.5):
            trials = (self._settled(fitter, fewer) for fewer in _simpler(fit))
            simpler = next((trial for trial in trials if _cost(trial) < _cost(fit)), None)
            if not simpler:
                break
            fit = simpler
        return fit


def _simpler(fit: AxleFit) -> Iterator[Axles]:
    """The axles without the lightest vehicle, and without each of those that have the least evidence."""
    axles = fit.axles
    if len(axles.speeds) > 1:
        gross = np.bincount(axles.vehicle_of, axles.loads)
        if gross.min() < _UNCERTAIN_VEHICLE * gross.max():
            yield axles.only(axles.vehicle_of != np.argmin(gross))
    if len(axles) > 1:
        evidence = axles.loads**2 / np.diagonal(fit.covariance) / _penalties(axles)
        for at in np.argsort(evidence)[:_TRIED_REMOVALS]:
            if evidence[at] < _CLEAR_EVIDENCE:
                yield _without(axles, at)


def _cost(fit: AxleFit) -> float:
    """chi², plus a complexity penalty for each axle and each vehicle. The search minimises this."""
    return float(fit.chi_square + _penalties(fit.axles).sum() + _SPEED_EVIDENCE * len(fit.axles.speeds))


def _penalties(axles: Axles) -> Array:
    """The chi² that each axle must explain. A vehicle's axles are built to carry alike, so a light one is unlikely."""
    mean = (np.bincount(axles.vehicle_of, axles.loads) / np.bincount(axles.vehicle_of))[axles.vehicle_of]
    return _AXLE_EVIDENCE + _LIGHTNESS * np.maximum(np.log(_USUAL_SHARE * mean / axles.loads), 0.0)


def _merged(axles: Axles, at: int) -> Axles:
    """With that axle and the next as one, at their centre of gravity."""
    times, loads, pair = axles.times.copy(), axles.loads.copy(), slice(at, at + 2)
    times[at], loads[at] = np.average(times[pair], weights=loads[pair]), loads[pair].sum()
    return replace(axles, times=times, loads=loads).only(np.arange(len(axles)) != at + 1)


def _without(axles: Axles, at: int) -> Axles:
    """Its weight goes to its nearer neighbour, if it has one."""
    before, after = np.pad(axles.spacings, 1, constant_values=np.inf)[at : at + 2]
    if min(before, after) == np.inf:
        return axles.only(np.arange(len(axles)) != at)
    return _merged(axles, at - 1 if before < after else at)
