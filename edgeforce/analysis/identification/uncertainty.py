"""From the posterior to the error band of every force and virtual channel.

The settled estimator is a linear filter `G` from the sensors. If the real structure has the transfer `H` to the
sensors and `T` to the channels (for a force, one), then a load `f` and noise `n` leave the error

    e = (G H - T) f + G n

The mean square of `G H - T` over the posterior is a function of frequency. A few filters with that power gain, fed
with the estimated load, give the first term's variance as it is now: in size, and in frequency.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.ndimage import uniform_filter1d

from edgeforce.analysis.identification.error_terms import fitted_filters
from edgeforce.analysis.identification.output_only import KnownPlaces
from edgeforce.analysis.identification.parity import ERROR_FLOOR
from edgeforce.analysis.identification.response import Response
from edgeforce.analysis.identification.solve import Posterior
from edgeforce.analysis.identification.spectra import Bands
from edgeforce.estimators.error_filters import ErrorFilter, power_gain
from edgeforce.estimators.linear.akf import as_estimated
from edgeforce.estimators.linear.gains import Gains, steady_gains
from edgeforce.estimators.priors import spectral_density
from edgeforce.estimators.problem import Problem, linear_problem
from edgeforce.estimators.registry import is_tracked
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.numerics.simd import LANES
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import Factors, factors_of, place_text

_DRAWS = 40  # structures from the posterior: they give a standard deviation to about a tenth
_TAIL_INFLATION = 1.5
"""Laplace's Gaussian touches the heavy-tailed posterior at its peak, and is this much too narrow."""
_POINTS = 1400  # frequencies in equal ratios, 0.6 % apart, so that they resolve a resonance
_LOWEST = 1e-4  # cycles a sample: the first of those frequencies
_PASSED = 0.25  # of a load's power: where the filter passes less, its estimate says little of the load
_SHOWN = 3.0  # times the noise, for the recording to show the load
_MOST_SOURCES = 3  # forces that feed one channel's band
_FAST_PART = 0.7  # the quantile of the load's slope, above which it represents what is too fast to see
_OTHER_SPEEDS = 0.4  # the logarithm of how far a load may move in frequency
_TRACKED_DAMPING = 0.04  # a tracked resonance moves, so its filter must be broad
_UNCHECKED_ERROR = 0.1  # of a response, where no sensor checks the model: usual for a frame's moments (JCSS)
_UNSENSED_SHARE = 0.25
"""Of the variance from an ambient load: a part may act where the sensors do not feel it."""


@dataclass(frozen=True)
class Evidence:
    """What a fit knows of the real structure and its load."""

    posterior: Posterior
    bands: Bands | None
    steady_loads: Array
    """(forces,): the mean of each."""
    sensor_errors: Mapping[str, float]
    """Further shares by which sensors may be wrong."""
    discrepancy: float = 0.0
    """The share of the response that the fit leaves unexplained; 0 if nothing could check the model."""


@dataclass(frozen=True)
class _ErrorSpectra:
    fixed: Array
    """(frequencies, channels, inputs): the squared error for a unit load, on the likeliest structure."""
    uncertain: Array
    """The variance that the posterior adds to that."""
    passed: Array
    """(frequencies, forces): the share of each force's power that its estimate has."""
    quiet: Array
    """(channels,): the variance from the sensors' noise."""
    filter_variance: Array
    """(channels,): the filter's own variance."""
    estimated: Array
    """(channels,): the variance of each estimate."""


class ErrorModel:
    """For a rig that has its correction and its levels. Arrays run over `hertz`, whose first entry stands for zero."""

    def __init__(self, rig: Rig, evidence: Evidence, response: Response | None = None) -> None:
        """`response` takes the place of the posterior's own, once it is known where an ambient load acts."""
        self._cycles_per_sample = np.append(1e-3 * _LOWEST, np.geomspace(_LOWEST, 0.499, _POINTS))
        self.hertz = self._cycles_per_sample * rig.sample_rate
        self._widths = 2 * np.gradient(self._cycles_per_sample)
        posterior, omega = evidence.posterior, 2 * np.pi * self.hertz
        response = response or posterior.parameters.response
        self._sensors = len(rig.sensors)
        self._likeliest = response.at(omega, posterior.factors, virtuals=True).transfer

        def deviations(draws: list[Factors]) -> Complex:
            each = [response.at(omega, draw, virtuals=True).transfer - self._likeliest for draw in draws]
            return np.stack(each, axis=3) / len(draws) ** 0.5

        self._possible = _TAIL_INFLATION * deviations(posterior.draws(_DRAWS))
        self._likely = deviations(posterior.draws(_DRAWS // 2, likely=True))
        if any(force.is_ambient for force in rig.forces):  # the rig holds only a part of that fit
            self._likeliest = response.at(omega, factors_of(rig, response.omega), virtuals=True).transfer
        unexplained = max(evidence.discrepancy**2 - ERROR_FLOOR**2, 0.0)
        self._sensor_errors = np.array(
            [evidence.sensor_errors.get(s.name, 0.0) ** 2 + unexplained for s in rig.sensors]
        )
        self._unchecked = 0.0 if evidence.discrepancy else _UNCHECKED_ERROR
        self.is_located = all(force.is_located for force in rig.forces)
        prior = [spectral_density(rig.forces[owner], omega, 1 / rig.sample_rate) for owner in response.owners]
        self._noise, density = _spectra(rig, evidence, rig.sample_rate * np.transpose(prior), omega)
        self.loads: Array = density * self._widths[:, None]
        """(frequencies, inputs): the variance of each around each frequency."""
        self._steady = evidence.steady_loads**2 * self.is_located

    def _errors(self, rig: Rig, channels: int, deviations: Complex) -> _ErrorSpectra:
        """Of the first so many channels: the forces, and then the virtual ones."""
        problem = as_estimated(rig, linear_problem(rig))
        to_si = np.array([1.0] * len(rig.forces) + [virtual.to_si for virtual in rig.virtuals])
        problem = replace(problem, outputs=(problem.outputs * to_si[:, None])[:channels])
        gains = steady_gains(problem, rig.delay_samples)
        filter_ = _filter_response(rig, problem, gains, self._cycles_per_sample)
        forces = len(rig.forces)
        points, outputs, inputs = self._likeliest.shape
        # From the outputs to each channel's error: the filter on the sensors, less a virtual channel's own truth.
        to_error = np.zeros((points, channels, outputs), complex)
        to_error[:, :, : self._sensors] = filter_
        to_error[:, forces:, self._sensors :] = -np.eye(channels - forces, outputs - self._sensors)
        likeliest = to_error @ self._likeliest
        estimates = np.abs(filter_ @ self._likeliest[:, : self._sensors]) ** 2
        passed = np.abs(np.einsum("kff->kf", likeliest[:, :forces, :forces])) ** 2
        likeliest[:, :forces] -= np.eye(forces, inputs)
        sampled = (to_error @ deviations.reshape(points, outputs, -1)).reshape(points, channels, inputs, -1)
        uncertain = np.sum(sampled.real**2 + sampled.imag**2, axis=3)
        power = np.abs(filter_) ** 2
        uncertain += power * self._sensor_errors @ np.abs(self._likeliest[:, : self._sensors]) ** 2
        quiet = self._widths @ (power @ self._noise)
        estimated = quiet + np.einsum("kci,ki->c", estimates, self.loads)
        return _ErrorSpectra(np.abs(likeliest) ** 2, uncertain, passed, quiet, gains.variance[-1], estimated)

    def expected(self, rig: Rig) -> float:
        """The forces' rms error as a share, with these levels. Half of the load is as it was, and half is moved in
        frequency, as by a machine at another speed."""
        errors = self._errors(rig, len(rig.forces), self._likely)
        cells = int(_OTHER_SPEEDS * _POINTS / np.log(0.5 / _LOWEST))
        loads = (self.loads + uniform_filter1d(self.loads, 2 * cells + 1, axis=0).clip(0)) / 2
        variances = errors.quiet + np.einsum("kci,ki->c", errors.fixed + errors.uncertain, loads)
        return float(np.sqrt(np.mean(variances / (loads.sum(axis=0) + self._steady))))

    def bands(self, rig: Rig) -> dict[str, dict[str, Any]]:
        """The rig's `[fit.channels]`."""
        forces, loads = len(rig.forces), self.loads.copy()
        loads[0, :forces] += self._steady
        errors = self._errors(rig, forces + len(rig.virtuals), self._possible)
        likely = self._errors(rig, forces + len(rig.virtuals), self._likely)
        virtual_sizes = np.einsum("kci,ki->c", np.abs(self._likeliest[:, self._sensors :]) ** 2, loads)
        sizes = np.append(loads.sum(axis=0)[:forces], virtual_sizes) + 1e-300
        if not self.is_located:
            model_errors = np.einsum("kci,ki->c", errors.uncertain, loads) / sizes
            misplaced = np.einsum("kci,ki->c", errors.fixed, loads) + self._unchecked**2 * sizes
            return _ambient_bands(rig, errors, misplaced, model_errors)
        tables: dict[str, dict[str, Any]] = {}
        factors = self._band_factors(rig, likely)
        for index, channel in enumerate(rig.estimated):
            if index >= forces and _is_rigid_motion(rig, channel.kind):
                continue
            expected = likely.quiet[index] + np.sum((likely.fixed + likely.uncertain)[:, index] * loads)
            filters, steady = self._channel_filters(rig, errors, index, loads)
            band = factors[index] if index < forces else 1.0
            tables[channel.name] = ({"place": place_text(channel)} if index >= forces else {"band": band}) | {
                "expected": significant(min(np.sqrt(expected / sizes[index]), 100.0)),
                "filter_std": significant(band * np.sqrt(errors.filter_variance[index]), 4),
                "quiet_std": significant(np.sqrt(steady)),
                "filters": filters,
            }
        return tables

    def _channel_filters(
        self, rig: Rig, errors: _ErrorSpectra, channel: int, loads: Array
    ) -> tuple[dict[str, list[list[float]]], float]:
        """By force, the filters that follow a channel's error; and the variance that stays, whatever the load does."""
        error = (errors.fixed + errors.uncertain)[:, channel]
        caused = np.sum(error * loads, axis=0)
        sources = np.argsort(-caused)[:_MOST_SOURCES]
        steady = errors.quiet[channel] + np.delete(caused, sources).sum()
        filters = {}
        for force in sources.tolist():
            tracking, untracked = _error_filters(
                rig, self.hertz, error[:, force], errors.passed[:, force], loads[:, force]
            )
            filters[rig.forces[force].name] = [[significant(value, 4) for value in each] for each in tracking]
            steady += untracked
        return filters, steady

    def _band_factors(self, rig: Rig, fitted: _ErrorSpectra) -> list[float]:
        """For each force: the inflation factor on the filter's standard deviation.

        It is what a delay of zero adds to the real error, divided by what that adds to the filter's own figure.

        The levels are those of least error, and may describe a slower load than the real one. The filter then
        understates what a shorter delay costs.
        """
        forces = len(rig.forces)
        no_delay = rig.estimator.model_copy(update={"delay": 0.0})
        undelayed = self._errors(rig.model_copy(update={"estimator": no_delay}), forces, self._likely)
        before, after = (
            (each.quiet + np.einsum("kci,ki->c", each.fixed, self.loads))[:forces]
            for each in (fitted, undelayed)
        )
        added = np.maximum(undelayed.filter_variance - fitted.filter_variance[:forces], 0.0)
        ratios = after / (added + before + 1e-300)  # `before` is in both, so a useless look-ahead gives one
        return [significant(factor, 2) for factor in np.sqrt(np.clip(ratios, 1.0, 1e4)).tolist()]


def _is_rigid_motion(rig: Rig, kind: str) -> bool:
    """Whether such a channel is mostly a free structure's own motion, whose error follows its value."""
    return rig.structure.may_move_freely and KINDS[kind].order < 2 and not KINDS[kind].is_elastic


def _ambient_bands(
    rig: Rig, errors: _ErrorSpectra, misplaced: Array, model_errors: Array
) -> dict[str, dict[str, Any]]:
    """For each channel, `misplaced` is the variance from not knowing where a load of the usual size acts, and
    `model_errors` that from the model's error, as a share of the channel's mean square.

    The first grows with the load, so it follows the estimated load at once. That estimate is only the part which
    the lowest mode feels, and it passes through zero. So half as much again follows the channel's recent size.
    """
    load = next(index for index, force in enumerate(rig.forces) if not force.is_located)
    tables = {}
    for index, virtual in enumerate(rig.virtuals, len(rig.forces)):
        quiet = min(errors.quiet[index], errors.filter_variance[index])
        unplaced = max(errors.filter_variance[index] - quiet, misplaced[index])
        by_load, by_channel = unplaced * np.array([1.0, 0.5]) / (errors.estimated[[load, index]] + 1e-300)
        tables[virtual.name] = {
            "place": place_text(virtual),
            "doubt": significant(np.sqrt(np.clip(model_errors[index] + by_channel, 1e-8, 1.0)), 2),
            "filter_std": significant(np.sqrt(errors.filter_variance[index]), 4),
            "quiet_std": significant(np.sqrt(quiet + _UNSENSED_SHARE * unplaced)),
            "filters": {
                rig.forces[load].name: [
                    list(ErrorFilter(0.45 * rig.sample_rate, 0.7, 0, significant(np.sqrt(by_load))))
                ]
            },
        }
    return tables


def _filter_response(rig: Rig, problem: Problem, gains: Gains, cycles_per_sample: Array) -> Complex:
    """`(frequencies, channels, sensors)`, from readings in SI units, with the delay taken out.

    With `x = (z - A + K C)^-1 K y` and the innovation `e = y - C x`, it is `outputs x + sum of taps[j] z^j e`.
    """
    loop = problem.transition - gains.predictor @ problem.observation
    triangle, basis = scipy.linalg.schur(loop, output="complex")
    z = np.exp(2j * np.pi * cycles_per_sample)
    drive = basis.conj().T @ gains.predictor
    states = np.zeros((len(loop), len(z), drive.shape[1]), complex)
    for row in reversed(range(len(loop))):
        later = np.tensordot(triangle[row, row + 1 :], states[row + 1 :], 1)
        states[row] = (drive[row] + later) / (z - triangle[row, row])[:, None]
    seen, outputs = (
        np.tensordot(rows @ basis, states, 1).swapaxes(0, 1)
        for rows in (problem.observation, problem.outputs)
    )
    ahead = np.tensordot(z[:, None] ** np.arange(len(gains.taps)), gains.taps, 1)
    per_si = problem.sensor_factors / [sensor.recorded_to_si for sensor in rig.sensors]
    return np.asarray((outputs + ahead @ (np.eye(len(per_si)) - seen)) * per_si)


def _spectra(rig: Rig, evidence: Evidence, prior: Array, omega: Array) -> tuple[Array, Array]:
    """Each sensor's noise variance in SI units, and each load's spectrum `(frequencies, forces)`.

    Where the recording does not show a load, it follows its prior, but stays below what would have shown.
    """
    noise = np.array([(sensor.noise or 0.0) * sensor.to_si for sensor in rig.sensors]) ** 2
    bands = evidence.bands
    if bands is None or not all(force.is_located for force in rig.forces):
        return noise, prior
    data = KnownPlaces(evidence.posterior.parameters.response, bands)
    power, hidden = data.load_spectra(data.parity.model(evidence.posterior.factors)[1])
    nearest = np.searchsorted((bands.omega[1:] + bands.omega[:-1]) / 2, omega)
    power, hidden = power[nearest], hidden[nearest]
    falling = np.minimum(1.0, bands.omega[-1] / omega[:, None]) ** 4
    loads = np.where(power > _SHOWN * hidden, power, np.minimum(prior, hidden))
    return np.minimum(noise, bands.noise.min(axis=0)), falling * loads


def _error_filters(
    rig: Rig, hertz: Array, error: Array, passed: Array, load: Array
) -> tuple[list[ErrorFilter], float]:
    """Filters on one force's estimate for one channel's error, and the variance that they cannot follow."""
    # The estimate holds only the share `passed` of the load, so the gain is `error / passed`, regularised.
    wanted = error * passed / (passed**2 + _PASSED**2) * (1 + _PASSED**2)
    seen = passed * load
    rate = rig.sample_rate
    is_passed = passed > _PASSED
    if not is_passed.any() or not np.sum(wanted * seen) > 0:
        return [], float(error @ load)
    # Half for the load of the recording, and half for any other.
    weights = (1 / is_passed.sum() + wanted * seen / np.sum(wanted * seen)) * is_passed
    filters = fitted_filters(hertz, wanted, weights, rate, LANES - 1, _TRACKED_DAMPING * is_tracked(rig))
    gain = np.sum([power_gain(each, hertz, rate) for each in filters], axis=0)
    slopes = np.cumsum(seen * hertz**2)
    corner = int(np.searchsorted(slopes, _FAST_PART * slopes[-1]))
    slow, fast = (max(float(part.sum()), 0.0) for part in np.split(error * load - gain * seen, [corner]))
    top = ErrorFilter(min(float(hertz[corner]), 0.45 * rate), 0.7, 2, 1.0)
    top = top._replace(gain=float(np.sqrt(fast / (power_gain(top, hertz, rate) @ seen + 1e-300))))
    return [*filters, top] if fast else filters, slow
