"""What the sensors read that no load explains: offsets, the apparent strain of heat, and drift.

A steady load and the gauges' biases look alike in the one pattern that the load gives. Redundant gauges show the
rest of the biases, and that in turn says how large the hidden part is likely to be.
"""

import logging
from typing import Any

import numpy as np
import scipy.linalg

from edgeforce.analysis.inspection.slow_means import SlowMeans
from edgeforce.errors import InputError
from edgeforce.estimators.linear.sensor_bias import is_static
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.channels import REFERENCE_CELSIUS
from edgeforce.rig.schema import Rig
from edgeforce.structures.rings import rings_of

log = logging.getLogger(__name__)

_PARTS = 32  # of the recording, whose means are the data here
_FEWEST_PARTS = 8  # for fitting an offset or a slope
_FEWEST_PARTS_FOR_DRIFT = 16  # for telling a drift from scatter
_LEAST_WARMING = 0.15  # K, standard deviation: a steady change of about 0.5 K
_SHAPE_ERROR = 0.03  # of a static response: the usual error of a nominal model
_SIGNIFICANT = 5.0  # standard errors, for a mean to count as an offset
_HARMFUL_DRIFT = 0.03  # of a sensor's signal: less is within the model's own error


class Biases:
    """Values are in SI units until they are returned as keys."""

    def __init__(self, rig: Rig, slow: SlowMeans, pattern: Array) -> None:
        """`pattern` is `(sensors, inputs)`: the response to a steady load."""
        self._rig = rig
        self._slow = slow
        count = len(rig.sensors)
        self._to_si = np.array([sensor.recorded_to_si for sensor in rig.sensors])
        means, variances = slow.table(_PARTS)
        is_whole = np.isfinite(means).mean(axis=0) > 0.5 if len(means) else np.zeros(means.shape[1], bool)
        self._known = is_whole[:count]
        rows = np.isfinite(means[:, is_whole]).all(axis=1)
        self._means = np.nan_to_num(means[rows, :count]) * self._to_si
        self._variances = np.nan_to_num(variances[rows, :count]) * self._to_si**2
        self._warmth = means[rows, count:] - REFERENCE_CELSIUS
        self._static = np.array([is_static(rig, sensor) for sensor in rig.sensors]) & self._known
        self._pattern = pattern
        self._offsets = np.array([sensor.offset for sensor in rig.sensors]) * self._to_si
        self._per_kelvin = np.array([(sensor.per_kelvin or 0.0) * sensor.to_si for sensor in rig.sensors])
        self._heat = np.zeros_like(self._means)
        for index, sensor in enumerate(rig.sensors):
            if sensor.temperature and self._known[index]:
                self._heat[:, index] = self._warmth[:, rig.thermometer_names.index(sensor.temperature)]
        self._signal = np.sqrt(self._variances.mean(axis=0)) + 1e-100 if rows.any() else np.ones(count)
        self.false_load_std: Array = np.zeros(pattern.shape[1])
        """(inputs,), in their units: the false slow load that the fitted biases may leave."""

    @property
    def _residuals(self) -> Array:
        """(parts, sensors): the means without the known biases, and without each ring's common strain,
        which the estimator follows by itself."""
        residuals = self._means - self._offsets - self._per_kelvin * self._heat
        rings, weights = rings_of(self._rig, self._known)
        return residuals - residuals @ weights.T @ rings.T

    def fit(self) -> list[dict[str, Any]]:
        """For each sensor, the `offset` and `per_kelvin` that it leaves out and needs."""
        sensors = self._rig.sensors
        keys: list[dict[str, Any]] = [{} for _ in sensors]
        lacks_offset = np.array(["offset" not in sensor.model_fields_set for sensor in sensors])
        is_heated = np.array([bool(sensor.temperature) for sensor in sensors])
        lacks_slope = is_heated & np.array([sensor.per_kelvin is None for sensor in sensors])
        if len(self._means) < _FEWEST_PARTS:
            if np.any(lacks_slope | (is_heated & lacks_offset)):
                raise InputError("the recording is too short to fit per_kelvin and offset; give a longer one")
            return keys
        if lacks_slope.any() or np.any(is_heated & lacks_offset):
            self._require_warming(lacks_slope, is_heated)
        if lacks_slope.any():
            self._fit_slopes(lacks_slope)
        fitted = self._fit_offsets(lacks_offset & self._known, is_heated)
        for index, sensor in enumerate(sensors):
            if lacks_slope[index]:
                keys[index]["per_kelvin"] = significant(self._per_kelvin[index] / sensor.to_si, 5)
            if fitted[index]:
                keys[index]["offset"] = significant(self._offsets[index] / self._to_si[index], 7)
        return keys

    def _require_warming(self, lacks_slope: np.ndarray, is_heated: np.ndarray) -> None:
        for index in np.flatnonzero(is_heated):
            sensor, heat = self._rig.sensors[index], self._heat[:, index]
            if not (self._known[index] and np.isfinite(heat).all()):
                raise InputError(
                    f"{sensor.name!r} or its temperature {sensor.temperature!r} is mostly missing; "
                    "check both channels, and record again"
                )
            if lacks_slope[index] and heat.std() < _LEAST_WARMING:
                raise InputError(
                    f"{sensor.temperature!r} changes by only {np.ptp(heat):.2g} K in the recording, too little to fit "
                    f"per_kelvin of {sensor.name!r}; record while the temperature changes by 1 K or more, "
                    "or give per_kelvin"
                )

    @property
    def _weights(self) -> Array:
        """Quiet parts count most: a load that comes and goes, as traffic does, is then no part of the zero."""
        chosen = self._static if self._static.any() else self._known
        power = np.mean(self._variances[:, chosen] / self._signal[chosen] ** 2, axis=1)
        weights = 1 / (power + 1e-3) if power.max() > 10 * power.min() else np.ones(len(power))
        return weights / weights.sum()

    def _fit_slopes(self, chosen: np.ndarray) -> None:
        weights = self._weights
        heat, residuals = (values - weights @ values for values in (self._heat, self._residuals))
        power = weights @ heat**2 + 1e-300
        slopes = weights @ (heat * residuals) / power
        errors = np.sqrt(weights**2 @ (heat * (residuals - slopes * heat)) ** 2) / power
        found, load_std = self._separated(slopes, errors, chosen, alike=True)
        self._per_kelvin += np.where(chosen, found, 0.0)
        self.false_load_std = load_std * float(np.sqrt(power.max()))

    def _fit_offsets(self, chosen: np.ndarray, is_heated: np.ndarray) -> np.ndarray:
        residuals, weights = self._residuals, self._weights
        taper = np.blackman(len(residuals) + 2)[
            1:-1
        ]  # keeps the vibration out of a mean that should be nothing
        means = np.where(self._static, weights @ residuals, taper @ residuals / taper.sum())
        errors = np.sqrt(weights**2 @ (residuals - means) ** 2) + 1e-100
        is_clear = np.abs(means) > _SIGNIFICANT * errors * np.where(self._static, 1.0, 0.3)
        noise = np.array([(sensor.noise or 0.0) * sensor.to_si for sensor in self._rig.sensors])
        is_clear &= np.abs(means) > 0.2 * np.where(noise, noise, 0.01 * self._signal)
        is_clear &= [not self._rig.sees_steady_speed(sensor) for sensor in self._rig.sensors]
        fitted = chosen & (is_heated | (is_clear & ~self._static))
        gauges = chosen & self._static
        heated_gauges = gauges & is_heated
        if heated_gauges.any():
            found, load_std = self._separated(means, errors, heated_gauges, alike=True)
            means = np.where(heated_gauges, found, means)
            self.false_load_std = np.hypot(self.false_load_std, load_std)
        elif gauges.any() and self._disagree(means, errors, noise):
            found, self.false_load_std = self._separated(means, errors, gauges, alike=False)
            means = np.where(gauges, found, means)
            fitted = fitted | gauges
        self._offsets += np.where(fitted, means, 0.0)
        return fitted

    def _projector(self, chosen: np.ndarray) -> Array:
        """Removes all that a steady load could give from readings that are divided by their rms."""
        pattern = self._pattern[chosen] / self._signal[chosen, None]
        return np.eye(len(pattern)) - pattern @ np.linalg.pinv(pattern, 1e-3)

    def _disagree(self, means: Array, errors: Array, noise: Array) -> bool:
        """Whether the gauges' means are beyond what a steady load and the model's errors could give."""
        chosen = self._static
        means, errors, noise = (values[chosen] / self._signal[chosen] for values in (means, errors, noise))
        model_error = 3 * _SHAPE_ERROR * (np.linalg.norm(means) + np.linalg.norm(errors))
        allowed = model_error + 0.3 * np.linalg.norm(noise)
        return bool(np.linalg.norm(self._projector(chosen) @ means) > allowed)

    def _separated(
        self, values: Array, errors: Array, chosen: np.ndarray, alike: bool
    ) -> tuple[Array, Array]:
        """`values` without the steady load that is likely to be in them, and that load's standard deviation.

        The biases of the `chosen` gauges scatter about zero, or if `alike` about a common value. Others have none.
        So the static gauges read `y = U f + b`. `U` is an orthonormal basis of what steady loads give, and the biases
        `b` have the covariance `B`, whose size comes from the part of `y` outside `U`. If `f` has the variance `s`:

            covariance = (U' B^-1 U + 1 / s)^-1        f = covariance U' B^-1 y
        """
        static = self._static
        if not np.any(chosen & static):
            return values, 0 * self.false_load_std
        scale = float(self._signal[static].mean())
        observed = values[static] / scale
        is_biased = chosen[static] * 1.0
        loads = scipy.linalg.orth(self._pattern[static], 1e-3)
        explained = np.column_stack([loads, is_biased]) if alike else loads
        null_space = scipy.linalg.null_space(explained.T, 1e-6)
        standard_error = float(np.linalg.norm(errors[static])) / scale
        to_load = np.linalg.pinv(self._pattern[static], 1e-3) @ loads * scale
        if not null_space.shape[1]:
            return values, standard_error * np.linalg.norm(to_load, axis=1)
        scatter = float(np.mean((null_space.T @ observed) ** 2)) * (1 + 3 / null_space.shape[1])
        common = (
            alike * 1e4 * np.outer(is_biased, is_biased) * (observed @ observed + 1e-12)
        )  # practically unlimited
        bias_covariance = np.diag(scatter * is_biased + (_SHAPE_ERROR * standard_error) ** 2 + 1e-12) + common
        precision = loads.T @ np.linalg.solve(bias_covariance, loads)
        weighted_readings = loads.T @ np.linalg.solve(bias_covariance, observed)
        # A load that is over three standard deviations from zero widens its own prior.
        unregularised = np.linalg.solve(precision, weighted_readings)
        load_variance = (
            standard_error**2
            + np.maximum(unregularised**2 - 9 * np.diag(np.linalg.inv(precision)), 0.0)
            + 1e-12
        )
        covariance = np.linalg.inv(precision + np.diag(1 / load_variance))
        separated = values.copy()
        separated[static] -= loads @ covariance @ weighted_readings * scale
        return separated, np.sqrt(np.diag(to_load @ covariance @ to_load.T))

    def drifting(self) -> tuple[str, list[dict[str, Any]]] | None:
        """Gauges that wander apart, and for each sensor the `drift` that would allow for it."""
        static, sensors = self._static, self._rig.sensors
        if (
            len(self._means) < _FEWEST_PARTS_FOR_DRIFT
            or static.sum() < 2
            or any(s.drift for s in sensors if is_static(self._rig, s))
        ):
            return None
        wander = (self._residuals - self._residuals.mean(axis=0)) / self._signal

        def unexplained(chosen: np.ndarray) -> Array:
            return wander[:, chosen] @ self._projector(chosen)

        residuals = unexplained(static)
        size = np.linalg.norm(residuals.std(axis=0))
        rough = np.linalg.norm(np.diff(residuals, axis=0).std(axis=0))
        allowed = _HARMFUL_DRIFT + 2 * _SHAPE_ERROR * np.linalg.norm(wander[:, static].std(axis=0))
        if size < allowed or size < 1.5 * rough:
            return None
        others = {
            index: static & (np.arange(len(static)) != index) for index in np.flatnonzero(static).tolist()
        }
        alone = [
            index
            for index, rest in others.items()
            if np.linalg.norm(unexplained(rest).std(axis=0)) < 0.3 * size
        ]
        # Where any one of them would do, it is the one that moves: a load would have to cancel another's drift.
        moved = np.ptp(wander, axis=0)
        alone = [index for index in alone if moved[index] > 0.3 * moved[alone].max()]
        drifting = alone or list(others)
        hours = self._slow.samples / self._rig.sample_rate / 3600
        keys: list[dict[str, Any]] = [{} for _ in sensors]
        for index in drifting:
            amount = moved[index] * self._signal[index] / sensors[index].to_si
            keys[index]["drift"] = significant(amount / min(hours, hours**0.5) + 1e-20, 2)
        names = tuple(sensors[index].name for index in drifting)
        who = (
            f"sensor {names[0]!r} is drifting"
            if len(names) == 1
            else f"sensors {', '.join(map(repr, names))} drift apart"
        )
        lines = ", ".join(f"drift = {keys[index]['drift']:g}" for index in drifting)
        text = (
            f"{who}; if temperature is the cause, set `temperature` to the name of a thermometer; "
            f"otherwise check the mounting, and set {lines}"
        )
        return text, keys
