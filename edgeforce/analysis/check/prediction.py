"""The error to expect of each force, against the look-ahead."""

from dataclasses import dataclass, replace

import numpy as np

from edgeforce.estimators.fitted_errors import fitted_errors
from edgeforce.estimators.linear.akf import longest_delay
from edgeforce.estimators.linear.gains import Gains, steady_gains
from edgeforce.estimators.linear.lines import with_line_states
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.registry import with_bands_for_method
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import open_loop_covariance
from edgeforce.rig.schema import Rig

_HORIZON = 2048  # samples: the longest delay that is considered, unless the rig's own is longer
_LONG_RUN = 2.0**24  # samples, after which the error's covariance counts as steady
_NEAR_BEST = 1.1  # times the least error: the recommended delay must come within this,
_NEGLIGIBLE = 0.2  # plus so many percentage points


@dataclass(frozen=True)
class Prediction:
    """`(delays, results)`: errors in percent of each result's rms after 0, 1, 2... samples of look-ahead, for
    forces that follow their priors. `result_names` says which they are."""

    exact: Array
    """If the model is exact."""
    allowing: Array
    """If the model errs as `model_error` and `noise_floor` allow. The estimator's error bands are these."""

    @property
    def recommended(self) -> int:
        """The fewest samples that bring every force near its least error."""
        return int(np.argmax(np.all(self.allowing <= _NEAR_BEST * self.allowing[-1] + _NEGLIGIBLE, axis=1)))


def result_names(rig: Rig, virtuals: bool = False) -> list[str]:
    """The forces of known place; then, if asked or under an ambient load, the virtual channels."""
    names = [force.name for force in rig.forces if force.is_located]
    return names + [virtual.name for virtual in rig.virtuals if virtuals or rig.has_virtual_bands]


def result_rows(rig: Rig, problem: Problem, virtuals: bool) -> Array:
    """The rows that give each of `result_names`, divided by its expected rms."""
    forces = np.eye(len(problem.transition))[problem.force_states][: len(rig.forces)]
    responses = problem.outputs[len(rig.forces) :][: len(rig.virtuals) * (virtuals or rig.has_virtual_bands)]
    sizes = np.sqrt(np.abs(np.sum(responses @ problem.start * responses, axis=1, keepdims=True)))
    return np.vstack([forces[[force.is_located for force in rig.forces]], responses / (sizes + 1e-100)])


def useful_delay(rig: Rig, problem: Problem) -> int:
    """As many samples of look-ahead as are worth considering."""
    return min(max(rig.delay_samples, _HORIZON), longest_delay(problem))


def predict(rig: Rig, problem: Problem, longest: int, virtuals: bool = False) -> Prediction:
    """For the problem's own gain rule, or else Kalman's with up to `longest` samples of look-ahead."""
    if rig.estimator.method == "akf":
        problem = with_line_states(rig, problem)
    results = result_rows(rig, problem, virtuals)
    sizes = _sizes(rig, problem)
    gains = steady_gains(problem, longest, results)
    problem = replace(problem, outputs=results)
    if not np.isfinite(gains.variance).all():
        return Prediction(gains.variance, gains.variance)
    if rig.fit and rig.fit.channels:  # measured on the real structure, so there is no exact model to speak of
        errors = 100 * _fitted_band(rig, gains.variance, result_names(rig, virtuals), sizes)
        return Prediction(errors, errors)
    own_noise = np.ones(len(problem.observation))  # dummy sensors follow the rig's own
    own_noise[: len(rig.sensors)] = [(s.noise or 0.0) / s.scale for s in rig.sensors]
    own_noise[: len(rig.sensors)] *= problem.sensor_factors[: len(rig.sensors)]
    return Prediction(
        100 * np.sqrt(_without_model_error(problem, gains, own_noise**2)), 100 * np.sqrt(gains.variance)
    )


def _sizes(rig: Rig, problem: Problem) -> dict[str, float]:
    """The rms that each force and virtual channel should have, in its unit."""
    sizes = np.sqrt(np.abs(np.sum(problem.outputs @ problem.start * problem.outputs, axis=1))) + 1e-100
    return dict(zip((channel.name for channel in rig.estimated), sizes.tolist(), strict=False))


def _fitted_band(rig: Rig, variance: Array, names: list[str], sizes: dict[str, float]) -> Array:
    """The error band as a share: the errors that the fit found, and what another delay adds to `variance`."""
    by_name = fitted_errors(with_bands_for_method(rig))
    channels = [by_name[name] for name in names]
    inflation = np.array([channel.band for channel in channels])
    fitted_std = np.array(
        [channel.filter_std / sizes[name] for channel, name in zip(channels, names, strict=True)]
    )
    uncertainty = np.array([channel.doubt for channel in channels])
    expected = np.array([channel.expected for channel in channels])
    from_delay = np.maximum(inflation**2 * variance - fitted_std**2, 0.0)
    return np.asarray(np.sqrt(from_delay + uncertainty**2 + expected**2))


def _without_model_error(problem: Problem, gains: Gains, sensor_variance: Array) -> Array:
    """The true variances that `gains` give when only the forces and the sensors' own noise disturb them.

    With the closed loop `L = A - K C`, the state's error has the covariance `P = L P L' + Q + K R K'`. Each tap `T`
    of the smoother then adds `T S T' - 2 T C X'` to an output's variance. `S` is the innovation's covariance, and `X`
    is the covariance of the output's error with the state's.
    """
    observation = problem.observation
    states = problem.structure_states
    noise = problem.noise.copy()
    noise[:states, :states] = 0.0
    loop = problem.transition - gains.predictor @ observation
    fed = gains.predictor * sensor_variance
    covariance = open_loop_covariance(loop, noise + fed @ gains.predictor.T, 0 * noise, _LONG_RUN)
    seen = observation @ covariance
    innovation_covariance = seen @ observation.T + np.diag(sensor_variance)
    onward = fed.T - seen @ loop.T
    cross = problem.outputs @ covariance
    variance = np.sum(cross * problem.outputs, axis=1)
    variances = []
    for taps in gains.taps:
        variance = variance + np.sum(
            taps * (taps @ innovation_covariance - 2 * cross @ observation.T), axis=1
        )
        variances.append(variance)
        cross = cross @ loop.T + taps @ onward + 1e-100  # clear of subnormal numbers
    return np.maximum(variances, 0.0)
