"""Learns a virtual channel from a temporary sensor: see `estimators.taught`.

The taps come from ridge regression. The recording is cut into a few parts with equal shares of the signal, and each
part is predicted from the others. Those held-out errors choose the filter's length and its ridge, and give its band.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.signal import lfilter, oaconvolve

from edgeforce.analysis.tuning import excerpt
from edgeforce.analysis.tuning.observations import as_recorded, cleaned_responses
from edgeforce.errors import InputError
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.registry import build_estimator
from edgeforce.estimators.taught import RECENT_WEIGHT, lesson_of, sensor_text, spread_over_lags
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.channels import Virtual
from edgeforce.rig.fitted import FITTED_FORMAT
from edgeforce.rig.rewrite import Whole
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import place_text

_LAGS = np.unique(np.round(1.5 ** np.arange(16))).astype(
    int
)  # samples: dense near the present, and up to 438
_WINDOW = 1 << 14  # samples in each window of a long recording: far more than the longest lag
_WINDOWS = 8  # that are kept; it limits the memory
_PARTS = 4  # folds of the cross-validation
_FEWEST_ROWS = 512  # for the regression: several for each tap of a short filter
_MOST_SENSORS = 8  # of many, those that tell most
_RIDGES = 10.0 ** np.arange(-7.0, -1.0)  # as shares of each input's variance
_AS_GOOD = 1.05  # times the least held-out mean square: the shortest such filter generalises best
_INSIDE = 0.954  # of a normal variable lies within two standard deviations
_OTHER_LOADS = 1.5  # on the band: a recording's parts are more alike than its load and a later one
_USELESS = 0.7  # of the temporary sensor's variation is left: more than half of its variance
_UNZEROED = 3.0  # times a sensor's variation, for a constant that no sensor explains to be its own zero
_LEAST_CORRELATION = 0.5  # correlation with the model's estimate; even a poor model follows the same load
_OTHER_SIZE = 5.0  # times the model's estimate, or its inverse: more than a hot spot's concentration
_WRONG_UNIT = 100.0  # times smaller than the model's estimate: units differ by a thousand or more


@dataclass
class Teaching:
    changes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def teach(rig: Rig, recordings: Iterable[Iterable[Array]]) -> Teaching:
    """From recordings as blocks of a fitted rig's inputs. A channel whose sensor they lack stays as it was."""
    channels = [virtual for virtual in rig.virtuals if virtual.measured]
    if not channels:
        return Teaching()
    excerpts = (excerpt.sample_of(blocks, _WINDOW, _WINDOWS) for blocks in recordings)
    inputs = np.vstack(
        [np.pad(each, ((0, 8), (0, 0)), constant_values=np.nan) for each in excerpts if each.size]
    )
    inputs[~(np.abs(inputs) < LARGEST_READING)] = np.nan
    edges = np.cumsum([len(rig.sensors), len(rig.forces), len(channels)])
    sensors, _, measured, thermometers = np.split(inputs, edges, axis=1)
    responses = cleaned_responses(rig, np.hstack([sensors, thermometers]))
    earlier = {virtual.name: lesson_of(rig, virtual) for virtual in rig.virtuals}
    lessons = {name: lesson.model_dump(exclude_none=True) for name, lesson in earlier.items() if lesson}
    teaching = Teaching()
    for virtual, column in zip(channels, excerpt.without_glitches(measured).T, strict=True):
        if np.isnan(column).all():
            stays = (
                "keeps the filter that it was taught earlier"
                if virtual.name in lessons
                else "comes from the model"
            )
            teaching.notes.append(f"The recording has no {virtual.measured!r}, so {virtual.name!r} {stays}.")
            continue
        lessons[virtual.name], notes = _lesson(rig, virtual, responses, column * virtual.to_si)
        teaching.notes += notes
        teaching.changes["taught"] = Whole(format=FITTED_FORMAT, channels=lessons)
    return teaching


def _lesson(rig: Rig, virtual: Virtual, responses: Array, truth: Array) -> tuple[dict[str, Any], list[str]]:
    modelled, delay = _modelled(rig, virtual, responses)
    used = _informative_sensors(responses, truth)
    longest = _LAGS[len(truth) // (8 * _PARTS) >= _LAGS]
    lags = np.concatenate([-longest[longest <= delay][::-1], [0], longest])
    regression = _Regression(virtual, responses[:, used], truth, lags)
    reach, ridge = regression.best_setting()
    whole = regression.fitted(reach, ridge)
    target = regression.target
    error = float(np.sqrt(np.mean((whole.held_out - target) ** 2)))
    if not error < _USELESS * target.std():
        raise InputError(
            f"the sensors explain little of {virtual.measured!r}, so it cannot teach {virtual.name!r}; check that "
            "this sensor works and uses the same clock as the others, record while the load acts, or remove `measured`"
        )
    zero = whole.constant * (abs(whole.constant) > _UNZEROED * target.std())
    removable = range(len(used)) if len(used) > 1 else ()
    filters = [whole, *(regression.fitted(reach, ridge, without) for without in removable)]
    size = np.sqrt(np.mean((target - zero) ** 2))
    missed = (modelled - truth + zero)[regression.rows]
    model_error = float(np.sqrt(np.nanmean(missed**2)) / size)
    notes = [
        f"Channel {virtual.name!r} is taught by {virtual.measured!r}. Its error is {100 * error / size:.2g} % on "
        f"data left out of the fit. The model alone has an error of {100 * model_error:.3g} %."
    ]
    notes += _plausibility_warnings(virtual, target, modelled[regression.rows])
    if zero or abs(whole.constant) > _UNZEROED * error:
        notes.append(
            f"{virtual.measured!r} reads {whole.constant / virtual.to_si:.4g} {virtual.unit} when the other "
            "sensors read zero. "
            + (
                "This value is treated as its zero offset, and is removed."
                if zero
                else "This value stays in the channel. If it is a zero offset, correct the column and tune again."
            )
        )
    lesson = {
        "place": place_text(virtual),
        "sample_rate": rig.sample_rate,
        "sensors": [sensor_text(rig.sensors[index]) for index in used],
        "lags": lags[_listed(lags, reach)].tolist(),
        "zero": significant(zero, 7),
        "model_share": significant(min(model_error, 100.0)),
        "filters": [each.table(target, zero) for each in filters],
    }
    return lesson, notes


def _plausibility_warnings(virtual: Virtual, measured: Array, modelled: Array) -> list[str]:
    """A filter learns a wrong sign, unit or clock as well as a right one. Only the model can reveal that."""
    is_known = np.isfinite(modelled)
    measured, modelled = measured[is_known], modelled[is_known]
    if not is_known.any() or not np.ptp(modelled) or not np.ptp(measured):
        return []
    size = measured.std() / modelled.std()
    correlation = np.corrcoef(measured, modelled)[0, 1]
    sized = f"{virtual.measured!r} varies {size:.3g} times as much as the model predicts for {virtual.name!r}"
    if size < 1 / _WRONG_UNIT:
        raise InputError(f"{sized}; give its column in {virtual.unit}, and check the channel's `at`")
    warnings = []
    if not 1 / _OTHER_SIZE < size < _OTHER_SIZE:
        warnings.append(f"{sized}; check that its column is in {virtual.unit}.")
    if correlation < -_LEAST_CORRELATION:
        warnings.append(
            f"{virtual.measured!r} has the opposite sign to the model's {virtual.name!r}, and the taught channel "
            "will copy that sign; check the sensor's wiring and clock, and the channel's `face`."
        )
    elif correlation < _LEAST_CORRELATION:
        warnings.append(
            f"{virtual.measured!r} correlates poorly with the model's {virtual.name!r}; "
            "check its column and its clock."
        )
    return warnings


def _listed(lags: np.ndarray, reach: int) -> np.ndarray:
    """The lags within `reach`, and the next on each side, at which the taps have fallen to zero."""
    return np.convolve(np.abs(lags) <= reach, np.ones(3))[1:-1] > 0


def _modelled(rig: Rig, virtual: Virtual, responses: Array) -> tuple[Array, int]:
    """The model's own estimate in SI units, and the samples by which the rig's method looks ahead."""
    free_of_heat = [s.model_copy(update={"temperature": None, "per_kelvin": None}) for s in rig.sensors]
    estimator = build_estimator(rig.model_copy(update={"taught": None, "sensors": free_of_heat}))
    parts = estimator.process(as_recorded(rig, responses)), estimator.finish()
    column = np.concatenate([part.virtuals[:, rig.virtuals.index(virtual)] for part in parts])
    return column[estimator.delay :] * virtual.to_si, estimator.delay


def _informative_sensors(responses: Array, truth: Array) -> list[int]:
    """Those that work while the temporary sensor does. Of many, each in turn that explains most of what is left."""
    is_taught = np.isfinite(truth)
    present = np.isfinite(responses[is_taught])
    centred = np.where(present, responses[is_taught], 0.0)
    centred = (centred - centred.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
    remaining = np.flatnonzero(
        (2 * present.sum(axis=0) > present.sum(axis=0).max()) & centred.any(axis=0)
    ).tolist()
    chosen: list[int] = []
    while remaining and len(chosen) < _MOST_SENSORS:
        units = centred[:, remaining] / (np.linalg.norm(centred[:, remaining], axis=0) + 1e-300)
        best = int(np.argmax(np.abs(truth[is_taught] @ units)))
        centred -= np.outer(units[:, best], units[:, best] @ centred)
        chosen.append(remaining.pop(best))
    return sorted(chosen)


@dataclass(frozen=True)
class _TaughtFilter:
    without: int | None
    taps: Array
    """(sensors, lags)."""
    constant: float
    held_out: Array
    """(rows,): each as the other parts predict it."""

    def table(self, target: Array, zero: float) -> dict[str, Any]:
        quiet_std, share = band_of(self.held_out - zero, self.held_out - target)
        return ({} if self.without is None else {"without": self.without}) | {
            "constant": significant(self.constant - zero, 7),
            "quiet_std": significant(quiet_std),
            "share": significant(min(_OTHER_LOADS * share, 100.0)),
            "taps": [[significant(tap, 7) for tap in each] for each in self.taps],
        }


def band_of(values: Array, errors: Array) -> tuple[float, float]:
    """The standard deviation with no load, and that as a share of the values' recent size.

    Their ratio is the likeliest. Their size is such that the band holds the errors as often as it should.
    """
    sizes = (values**2 + lfilter([RECENT_WEIGHT], [1, RECENT_WEIGHT - 1], values**2)) / 2

    def cost(floor: float) -> float:
        return float(np.log(np.mean(errors**2 / (sizes + floor)) + 1e-300) + np.mean(np.log(sizes + floor)))

    # A load that hardly varies cannot show that its errors grow with it; no more than half is taken to stay.
    floor = min((sizes.mean() * np.geomspace(1e-6, 1, 25)).tolist(), key=cost)
    share = float(np.quantile(np.abs(errors) / np.sqrt(sizes + floor), _INSIDE)) / 2
    return share * floor**0.5, share


class _Regression:
    """The normal equations of each part, for every sensor at every lag, and last a constant."""

    def __init__(self, virtual: Virtual, readings: Array, truth: Array, lags: np.ndarray) -> None:
        self._lags = lags
        self._sensors = readings.shape[1]
        interpolation = spread_over_lags(lags.tolist())
        count = len(truth)
        lacking = np.convolve(np.isnan(readings).any(axis=1), np.ones(len(interpolation)))[-lags[0] :][:count]
        is_whole = (lacking == 0) & np.isfinite(truth)
        self.rows = lags[-1] + np.flatnonzero(is_whole[lags[-1] : count + lags[0]])
        self.target: Array = truth[self.rows]
        if len(self.rows) < _FEWEST_ROWS or not self._sensors or not np.ptp(self.target):
            raise InputError(
                f"{virtual.measured!r} has too few changing values at the same time as the sensors, so it cannot "
                f"teach {virtual.name!r}; give a longer recording with no gaps, or remove `measured`"
            )
        filtered = [
            oaconvolve(np.nan_to_num(each)[:, None], interpolation, axes=0)[self.rows - lags[0]]
            for each in readings.T
        ]
        inputs = np.hstack(filtered)
        self._means = inputs.mean(axis=0)
        self._sizes = inputs.std(axis=0) + 1e-300
        self._inputs = np.column_stack([(inputs - self._means) / self._sizes, np.ones(len(inputs))])
        self._centred = self.target - self.target.mean()
        signal = np.cumsum((self.target - np.median(self.target)) ** 2)
        cuts = np.searchsorted(signal, signal[-1] * np.arange(1, _PARTS) / _PARTS).tolist()
        self._parts = [slice(*ends) for ends in itertools.pairwise([0, *cuts, len(signal)])]
        self._normals = np.array([self._inputs[part].T @ self._inputs[part] for part in self._parts])
        self._right_sides = np.array([self._centred[part] @ self._inputs[part] for part in self._parts])

    def _weights(self, reach: int, ridge: float, without: int | None) -> Array:
        """`(parts + 1, inputs)`: fitted without each part in turn, and then to all."""
        chosen = np.outer(np.arange(self._sensors) != without, np.abs(self._lags) <= reach)
        kept = np.append(np.flatnonzero(chosen), chosen.size)
        normals, right_sides = (
            by_part.sum(axis=0) - np.concatenate([by_part, 0 * by_part[:1]])
            for by_part in (self._normals[:, kept[:, None], kept], self._right_sides[:, kept])
        )
        weights = np.zeros((_PARTS + 1, chosen.size + 1))
        penalty = ridge * len(self.rows) * np.eye(len(kept))
        weights[:, kept] = np.linalg.solve(normals + penalty, right_sides[:, :, None])[:, :, 0]
        return weights

    def best_setting(self) -> tuple[int, float]:
        """The longest lag, and the ridge."""
        squares = {}
        for reach, ridge in itertools.product(self._lags[self._lags >= 0].tolist(), _RIDGES[::-1].tolist()):
            weights = self._weights(reach, ridge, None)[:-1]
            squares[reach, ridge] = self._centred @ self._centred + sum(
                taps @ normal @ taps - 2 * taps @ right_side
                for taps, normal, right_side in zip(weights, self._normals, self._right_sides, strict=True)
            )
        least = min(squares.values())
        return next(
            setting for setting, square in squares.items() if square <= least + (_AS_GOOD - 1) * abs(least)
        )

    def fitted(self, reach: int, ridge: float, without: int | None = None) -> _TaughtFilter:
        *apart, weights = self._weights(reach, ridge, without)
        held_out = np.concatenate(
            [self._inputs[part] @ each for part, each in zip(self._parts, apart, strict=True)]
        )
        taps = weights[:-1] / self._sizes
        mean = float(self.target.mean())
        listed = taps.reshape(self._sensors, -1)[:, _listed(self._lags, reach)]
        return _TaughtFilter(without, listed, mean + weights[-1] - taps @ self._means, held_out + mean)
