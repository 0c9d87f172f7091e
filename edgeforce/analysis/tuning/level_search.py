"""The maximum-likelihood search for the noise and force priors."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import NDArray

from edgeforce.analysis.levels import PriorLevels, signals_under, with_levels
from edgeforce.analysis.tuning.likelihood import Likelihood, StateSpaceTerms, likelihood
from edgeforce.estimators.priors import force_prior, spectral_density
from edgeforce.estimators.problem import (
    expected_signals,
    largest_learnt_model_error,
    linear_problem,
    loudest_of_kind,
)
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import DiscreteModel

# The search starts from the best of three guesses.
_FIRST_BANDWIDTHS = (0.2, 0.03, 0.004)  # of the sample rate: a fast, a middling and a slow force
_FIRST_LINK_ERROR = 0.1  # of the largest force
_DIFFUSE = 100.0  # the variance of a segment's first state, divided by what the reference levels expect
_ROUNDS = 3  # of matching each rms to the estimated force, and fitting the rest again
_SETTLED_RMS = 0.15  # a logarithm: a smaller change of every rms ends those rounds
_EVALUATIONS = 60  # of the likelihood in one descent; it limits the work
_SLOPE_STEP = 1e-4  # of a bandwidth's logarithm, for its central difference
_FAILED_COST = 1e6
"""For levels at which the filter fails: far above any real cost, but finite for the optimiser."""


class _Bound(NamedTuple):
    """One side of the box that is searched."""

    rms: float  # times the first guess
    bandwidth: float  # of the sample rate
    model_error: float
    floor: float
    noise: float  # times the sensor's signal


_LOWEST = _Bound(rms=1e-4, bandwidth=1e-5, model_error=1e-4, floor=1e-6, noise=1e-4)
# While the forces' sizes are free, a large model error or noise floor could replace them.
_HIGHEST_AT_FIRST = _Bound(rms=1e4, bandwidth=0.5, model_error=1.0, floor=0.002, noise=2.0)
_HIGHEST = _HIGHEST_AT_FIRST._replace(model_error=100.0, floor=0.1)


def most_likely(rig: Rig, model: DiscreteModel, segments: Array, stated: PriorLevels) -> PriorLevels:
    """Fit every level that `stated` leaves NaN to `(samples, segments, sensors)` in SI units."""
    free = np.isnan(stated.values)
    signal = np.sqrt(np.mean(segments**2, axis=(0, 1)))
    starts = [_first_guess(rig, model, stated, signal, share) for share in _FIRST_BANDWIDTHS]
    lowest, highest_at_first, highest = (
        _levels_at(bound, rig, starts[1], signal) for bound in (_LOWEST, _HIGHEST_AT_FIRST, _HIGHEST)
    )
    costs = [_Objective(rig, model, start, segments)(start)[0] for start in starts]
    levels = starts[int(np.argmin(costs))]
    objective = _Objective(rig, model, levels, segments)
    levels = _descend(objective, levels, free, lowest, highest_at_first)
    # The likelihood fixes mostly the upper part of a force's spectrum, which a large slow force can match as
    # well as a small quick one. So each rms is now held to the size of the force that the fit itself finds.
    fits_rms = np.isnan(stated.rms)
    fits_bandwidth = np.isnan(stated.bandwidth)
    free[: len(fits_rms)] = False
    for _ in range(_ROUNDS):
        found = np.minimum(
            objective.force_sizes(levels) / levels.rms, _largest_load_factor(rig, model, levels, signal)
        )
        change = np.where(fits_rms, found, 1.0)
        levels.rms[:] *= change
        levels.bandwidth[fits_bandwidth] *= change[fits_bandwidth] ** (-2 / 3)  # keeps the upper part
        objective = _Objective(rig, model, levels, segments)
        levels = _descend(objective, levels, free, lowest, highest)
        if np.abs(np.log(change)).max() < _SETTLED_RMS:
            break
    return levels


def _largest_load_factor(rig: Rig, model: DiscreteModel, levels: PriorLevels, signal: Array) -> float:
    """The factor on an ambient load at which its prior would strain the gauges as much as the recording does.

    Large loads that cancel at the gauges can explain any error of the model, so the fit's own loads may be far more.
    """
    gauges = [rig.sees_steady_load(sensor) for sensor in rig.sensors]
    if not (any(gauges) and all(force.is_ambient for force in rig.forces)):
        return np.inf
    return float(np.max((loudest_of_kind(rig, signal) / signals_under(rig, model, levels))[gauges]))


def _descend(
    objective: "_Objective", start: PriorLevels, free: NDArray[np.bool_], low: PriorLevels, high: PriorLevels
) -> PriorLevels:
    def at(logs: Array) -> PriorLevels:
        values = start.values.copy()
        values[free] = np.exp(logs)
        return start.like(values)

    def cost(logs: Array) -> tuple[float, Array]:
        value, gradient = objective(at(logs))
        return value, gradient[free]

    if not free.any():
        return start
    options = {"maxfun": _EVALUATIONS, "ftol": 1e-7, "gtol": 5e-5, "maxcor": 30, "maxls": 8}
    bounds = np.log(np.column_stack([low.values, high.values])[free])
    first = np.log(start.values[free])
    return at(
        scipy.optimize.minimize(cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )


def _first_guess(
    rig: Rig, model: DiscreteModel, stated: PriorLevels, signal: Array, share: float
) -> PriorLevels:
    """Forces of one size, which would give signals as large as those recorded."""
    guess = stated.filled(
        rms=1.0,
        bandwidth=share * rig.sample_rate,
        model_error=min(0.1, largest_learnt_model_error(rig)),
        floor=0.001,
        noise=0.03 * signal,
    )
    unit = guess.like(guess.values)
    unit.rms[:] = 1.0
    ratios = loudest_of_kind(rig, signal) / signals_under(rig, model, unit)
    guess.rms[np.isnan(stated.rms)] = np.clip(np.median(ratios), 1e-20, 1e20)
    guess.link_error[np.isnan(stated.link_error)] = _FIRST_LINK_ERROR * guess.rms.max()
    return guess


def _levels_at(bound: _Bound, rig: Rig, guess: PriorLevels, signal: Array) -> PriorLevels:
    model_error = bound.model_error
    largest = largest_learnt_model_error(rig)
    if largest < _HIGHEST_AT_FIRST.model_error:
        # With no redundant sensor the data cannot show the model error, so it is fixed.
        model_error = largest
    levels = guess.like(np.nan).filled(
        bound.rms * guess.rms,
        bound.bandwidth * rig.sample_rate,
        model_error,
        bound.floor,
        bound.noise * signal,
    )
    levels.link_error[:] = bound.rms * guess.link_error
    return levels


class _Objective:
    """The cost for each sample, and its gradient with respect to the logarithms of the levels.

    The `reference` levels scale the problem, and give the signals that the noise floor is a share of.
    """

    def __init__(self, rig: Rig, model: DiscreteModel, reference: PriorLevels, segments: Array) -> None:
        self._rig = rig = with_levels(rig, reference)
        self._problem = problem = linear_problem(rig, model)
        self._model = model
        self._reference = reference
        self._owners = list(model.input_owners)
        self._disturbance = model.disturbance / problem.state_sizes[:, None]
        self._per_si = problem.sensor_factors / np.array([s.recorded_to_si for s in rig.sensors])
        self._loudest = loudest_of_kind(rig, expected_signals(rig, problem)) * self._per_si
        self._segments = segments * self._per_si
        # So that costs compare whatever the reference.
        self._in_signals = -float(np.sum(np.log(np.mean(self._segments**2, axis=(0, 1))))) / 2

    def _force_terms(self, index: int, rms: float, bandwidth: float) -> tuple[Array, Array, Array]:
        """The transition and noise of an input's prior, and the variance that it gives each disturbance."""
        owner = self._owners[index]
        force = self._rig.forces[owner].model_copy(update={"rms": rms, "bandwidth": bandwidth})
        interval = 1 / self._rig.sample_rate
        prior = force_prior(force, interval)
        density = spectral_density(force, self._model.disturbance_omega, interval)
        noise = prior.noise * (rms / self._reference.rms[owner]) ** 2
        return prior.transition, noise, self._model.disturbance_reach[:, index] * density

    def _likelihood(self, levels: PriorLevels) -> Likelihood:
        problem = self._problem
        first = self._problem.structure_states
        sizes = levels.rms[self._owners]
        bandwidths = levels.bandwidth[self._owners]
        transitions, noises, reaches = zip(
            *map(self._force_terms, range(len(sizes)), sizes, bandwidths), strict=True
        )
        transition = problem.transition.copy()
        transition[first:, first:] = scipy.linalg.block_diag(*transitions)
        intensity = levels.model_error**2 * sum(reaches)
        intensity[len(intensity) - levels.links :] = levels.link_error**2
        model_noise = self._disturbance * intensity @ self._disturbance.T
        terms = StateSpaceTerms(
            transition,
            scipy.linalg.block_diag(model_noise, *noises),
            (levels.noise * self._per_si) ** 2 + (levels.floor * self._loudest) ** 2,
            np.concatenate(
                [np.full(first, _DIFFUSE), np.repeat(sizes / self._reference.rms[self._owners], 2) ** 2]
            ),
        )
        with np.errstate(all="ignore"):
            return likelihood(terms, problem.observation, self._segments, problem.force_states)

    def force_sizes(self, levels: PriorLevels) -> Array:
        """The rms of each force, in N, that the recording shows under these levels."""
        squares = np.bincount(self._owners, self._likelihood(levels).mean_square) / np.bincount(self._owners)
        return np.sqrt(squares) * self._reference.rms

    def __call__(self, levels: PriorLevels) -> tuple[float, Array]:
        try:
            found = self._likelihood(levels)
        except np.linalg.LinAlgError:
            found = None
        if found is None or not np.isfinite(found.cost):
            return _FAILED_COST, np.zeros_like(levels.values)
        # The chain rule, from the gradient with respect to the state-space terms.
        by, first = found.gradient, self._problem.structure_states
        gradient = levels.like(0.0)
        by_reach = np.sum(self._disturbance * (by.noise[:first, :first] @ self._disturbance), axis=0)
        for index, owner in enumerate(self._owners):
            rms, bandwidth = levels.rms[owner], levels.bandwidth[owner]
            block = slice(first + 2 * index, first + 2 * index + 2)
            weights = by.transition[block, block], by.noise[block, block], levels.model_error**2 * by_reach
            lower, central, upper = (
                list(map(np.vdot, weights, self._force_terms(index, rms, bandwidth * np.exp(step))))
                for step in (-_SLOPE_STEP, 0.0, _SLOPE_STEP)
            )
            _, by_force_noise, by_disturbance = central
            at_first = (rms / self._reference.rms[owner]) ** 2 * by.first_variance[block].sum()
            gradient.rms[owner] += 2 * (by_force_noise + by_disturbance + at_first)
            gradient.bandwidth[owner] += (sum(upper) - sum(lower)) / (2 * _SLOPE_STEP)
            gradient.model_error[:] += 2 * by_disturbance
        gradient.link_error[:] = 2 * by_reach[len(by_reach) - levels.links :] * levels.link_error**2
        gradient.floor[:] = 2 * by.sensor_variance @ (levels.floor * self._loudest) ** 2
        gradient.noise[:] = 2 * by.sensor_variance * (levels.noise * self._per_si) ** 2
        samples = self._segments[:, :, 0].size
        return found.cost / samples + self._in_signals, gradient.values / samples
