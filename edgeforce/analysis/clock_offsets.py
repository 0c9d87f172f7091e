"""Finds how much later one group of sensors is than another, from the structure's own vibration.

Redundant sensors must agree through the model whatever the force does, and a time offset spoils that. The offsets
that are wanted are those that make a Kalman filter's innovations smallest.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edgeforce.estimators.problem import Problem, linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.rig.schema import Rig

_SENSORS_PER_GROUP = 6  # that are used; it limits the work in a live run
_FIRST_STD = 1e-3  # s: the prior standard deviation of an offset, when a source connects
_WANDER = 5e-5  # s in a root second: how fast the tracking of a clock may go astray
_REACH = 16  # samples that a shift draws on, each side
_NUDGE = 0.05  # samples, for derivatives


class _Whitener:
    """Turns a stretch of these sensors into innovations, free of the unknown first state and of constants."""

    def __init__(self, problem: Problem, sensors: np.ndarray, length: int) -> None:
        transition = problem.transition
        observation = problem.observation[sensors]
        covariance = steady_covariance(transition, observation, problem.noise)
        innovation_covariance = observation @ covariance @ observation.T + np.eye(len(sensors))
        gain = transition @ np.linalg.solve(innovation_covariance, observation @ covariance).T
        variances, directions = np.linalg.eigh(innovation_covariance)
        scaling = (directions / np.sqrt(np.maximum(variances, 1.0))).T
        closed_loop = transition - gain @ observation
        from_state = [scaling @ observation]
        for _ in range(length - 1):
            from_state.append(from_state[-1] @ closed_loop)
        impulse = np.array([scaling, *(-response @ gain for response in from_state[:-1])])
        self._length = length
        self._response = np.fft.rfft(impulse, 2 * length, axis=0)
        unknowns = np.concatenate([np.array(from_state), np.cumsum(impulse, axis=0)], axis=2)
        basis, sizes, _ = np.linalg.svd(unknowns.reshape(length * len(sensors), -1), full_matrices=False)
        self._nuisance = basis[:, sizes > 1e-9 * sizes[0]]

    def __call__(self, signals: Array) -> Array:
        """From `(length, sensors, cases)` to `(length * sensors, cases)`."""
        spectra = self._response @ np.fft.rfft(signals, 2 * self._length, axis=0)
        innovations = np.fft.irfft(spectra, axis=0)[: self._length].reshape(-1, signals.shape[2])
        return innovations - self._nuisance @ (self._nuisance.T @ innovations)


class ClockOffsetFit:
    """`groups` lists the sensors that share a clock. The first group is the reference."""

    def __init__(self, rig: Rig, groups: Sequence[Sequence[int]], longest: float) -> None:
        """`longest` is the largest offset to look for, in seconds."""
        self._rate = rig.sample_rate
        self._problem = linear_problem(rig)
        self._length = int(np.clip(max(0.2 * self._rate, len(self._problem.transition)), 200, 1024))
        self._margin = _REACH + min(64, int(longest * self._rate) + 1)
        self.window = self._length + 2 * self._margin
        """Samples that `offsets` takes."""
        used = [group[:: -(-len(group) // _SENSORS_PER_GROUP)] for group in groups]
        self._sensors = np.concatenate(used)
        self._membership = np.repeat(np.eye(len(groups)), [len(group) for group in used], axis=0)
        self._whiteners: dict[bytes, _Whitener] = {}
        self._whitener(self._sensors)
        self.forget()

    def forget(self) -> None:
        """A source has reconnected, so its offset may be new."""
        self._covariance: Array = (_FIRST_STD * self._rate) ** 2 * np.eye(self._membership.shape[1] - 1)

    def offsets(self, readings: Array) -> Array:
        """From `(window, sensors)` as recorded, the seconds by which each group is late.

        The caller removes them before the next call. They are zero where the vibration tells nothing.
        """
        scaled = readings[:, self._sensors] * self._problem.sensor_factors[self._sensors]
        present = np.isfinite(scaled).all(axis=0) & (np.ptp(scaled, axis=0) > 0)
        groups = self._membership[present]
        late = np.zeros(self._membership.shape[1])
        self._covariance = self._covariance + _WANDER**2 * self._rate * self.window * np.eye(
            len(self._covariance)
        )
        if np.count_nonzero(groups.any(axis=0)) < 2:
            return late
        whiten = self._whitener(self._sensors[present])
        signals = scaled[:, present]
        signals = signals - signals.mean(axis=0)
        prior_precision = np.linalg.inv(self._covariance)
        room = self._margin - _REACH
        for _ in range(6):  # Gauss-Newton, in samples
            before, now, after = (self._advanced(signals, groups @ late + by) for by in (-_NUDGE, 0, _NUDGE))
            derivatives = (after - before) / (2 * _NUDGE), (after - 2 * now + before) / _NUDGE**2
            cases = [now[:, :, None], *(derivative[:, :, None] * groups[:, 1:] for derivative in derivatives)]
            innovations, slopes, second_derivatives = np.split(
                whiten(np.concatenate(cases, axis=2)), [1, len(late)], axis=1
            )
            misfit = max(1.0, float(np.mean(innovations**2)))
            # Shifting noise changes nothing, so for it the second derivative cancels the first.
            power = np.sum(slopes**2, axis=0)
            slopes = slopes * (power + np.sum(innovations * second_derivatives, axis=0) > 0.4 * power)
            curvature = slopes.T @ slopes / misfit + prior_precision
            step = np.linalg.solve(
                curvature, slopes.T @ innovations[:, 0] / misfit + prior_precision @ late[1:]
            )
            late[1:] = np.clip(late[1:] - step, -room, room)
            if np.abs(step).max() < 0.02:
                break
        self._covariance = np.linalg.inv(curvature)
        return late / self._rate

    def _advanced(self, signals: Array, samples: Array) -> Array:
        """The middle of each column, as it is this many samples later."""
        distance = np.arange(-self._margin, self._margin + 1) - samples[:, None]
        taper = np.cos(np.pi / 2 * np.clip(distance / _REACH, -1, 1)) ** 4
        weights = np.sinc(0.8 * distance) * taper
        weights /= weights.sum(axis=1, keepdims=True)
        return np.einsum("tsk,sk->ts", sliding_window_view(signals, weights.shape[1], axis=0), weights)

    def _whitener(self, sensors: np.ndarray) -> _Whitener:
        key = sensors.tobytes()
        if key not in self._whiteners:
            if len(self._whiteners) > 3:
                self._whiteners.popitem()
            self._whiteners[key] = _Whitener(self._problem, sensors, self._length)
        return self._whiteners[key]
