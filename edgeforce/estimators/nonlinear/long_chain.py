"""The methods "ekf" and "srckf" for a long chain, whose copies are stepped in linear time.

The covariance is formed and factorised at each use, which costs a fraction of updating a factor by reflections.

With `L L'` the covariance, the model maps the columns of `L` to `images`. Cubature adds columns `curved`, from the
model's curvature. The mapped covariance is `images images' + curved curved'`. For the measurement update, with `S S'`
the innovation's covariance and `X` the covariance of the readings with the state:

    G = S^-1 X
    mean       += G' S^-1 innovation
    covariance -= G' G

The outputs that the delay holds back are updated in the same way.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.nonlinear.chain_kernels import COPIES, closes, suspects
from edgeforce.estimators.nonlinear.chain_model import ChainModel
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig

_NUDGE = 1e-4  # standard deviations: the step of a finite difference, small but far above rounding
_JITTER = 1e-10  # fraction added to a covariance's diagonal, so that rounding cannot make it indefinite
_SEARCHES = 8  # Gauss-Newton steps for the shocks, at most; this bounds the time for a sample
_LONGEST_STRIDE = 1.0  # standard deviations of a shock in one step, since the slopes hold only nearby
_FOUND = 0.05  # standard deviations of a shock: a shorter step ends the search


class _Image(NamedTuple):
    """A mean and a covariance factor after a map."""

    mean: Array
    images: Array
    """Of the factor's columns."""
    curved: Array
    """Further columns, from the map's curvature."""


class LongChainFilter(Estimator):
    """Between samples it holds the last filtered state, since the next reading may move where it is linearised."""

    def __init__(self, rig: Rig, linear: Problem | None = None) -> None:
        self._model = model = ChainModel(rig)
        super().__init__(rig, rig.delay_samples, model.linear.sensor_factors)
        self._by_slopes = rig.estimator.method == "ekf"
        states, outputs = len(model.start), self._layout.values
        self._mean, self._covariance = np.zeros(states), np.zeros((states, states))
        self._pending_mean = np.zeros((self.delay + 1) * outputs)
        """Of the outputs that the delay holds back, oldest first."""
        self._pending_variance = np.zeros_like(self._pending_mean)
        self._shared = np.zeros((states, len(self._pending_mean)))
        """The covariance of the state with those outputs."""
        self._has_begun = np.zeros(1)
        """1 after the first sample. An array, so that it is saved and restored with the rest."""
        self.reset()

    def _start(self) -> None:
        for array in self._arrays():
            array[:] = 0.0
        self._covariance[:] = self._model.start
        images = self._through(self._model.observe, self._mean, _factor(self._covariance)).images
        prior_variance = np.sum(images**2, axis=1)[self._sensors :]
        self._pending_variance[:] = np.tile(prior_variance, self.delay + 1)

    def _arrays(self) -> Sequence[Array]:
        pending = self._pending_mean, self._pending_variance, self._shared
        return self._mean, self._covariance, *pending, self._has_begun

    def _suspect_innovation(self) -> Innovation:
        error, root, present = self._suspect
        inverse, linear = np.linalg.inv(root), self._model.linear
        return Innovation(
            error, inverse.T @ inverse, linear.observation[:, linear.force_states] * present[:, None]
        )

    def _through(self, model: Callable[[Array], Array], centre: Array, factor: Array) -> _Image:
        """Map a mean and a factor: by finite differences for "ekf", and by cubature for "srckf"."""
        count = factor.shape[1]
        if self._by_slopes:
            # Each block of copies gets its own centre, which has taken the same iterations as they.
            blocks = math.ceil(count / (COPIES - 1))
            offsets = np.zeros((len(centre), blocks * (COPIES - 1)))
            offsets[:, :count] = _NUDGE * factor
            points = np.empty((len(centre), blocks, COPIES))
            points[:, :, 0], points[:, :, 1:] = 0.0, offsets.reshape(len(centre), blocks, -1)
            points += centre[:, None, None]
            images = model(points.reshape(len(centre), -1)).reshape(-1, blocks, COPIES)
            slopes = (images[:, :, 1:] - images[:, :, :1]).reshape(len(images), -1)[:, :count] / _NUDGE
            return _Image(images[:, 0, 0], slopes, slopes[:, :0])
        radius = math.sqrt(count)
        points = np.zeros((len(centre), math.ceil((2 * count + 1) / COPIES) * COPIES))
        points[:, 1 : count + 1] = radius * factor
        np.negative(points[:, 1 : count + 1], out=points[:, count + 1 : 2 * count + 1])
        points += centre[:, None]
        images = model(points)
        plus, minus = images[:, 1 : count + 1], images[:, count + 1 : 2 * count + 1]
        curved, slopes = plus + minus, plus - minus
        twice_mean = curved.mean(axis=1)
        curved -= twice_mean[:, None]
        curved *= 0.5 / radius
        slopes *= 0.5 / radius
        return _Image(twice_mean / 2, slopes, curved)

    def _likeliest_shocks(self, reading: Array, present: Array) -> Array:
        """The shocks that minimise `|reading - expected|^2 + |shocks|^2`, by the Gauss-Newton method.

        A force may change so much in one sample that the slopes at its prediction are useless.
        """
        model, count = self._model, self._model.shocks.shape[1]
        shocks = np.zeros(count)

        def readings(trials: Array) -> Array:
            return model.observe(model.step(np.repeat(self._mean[:, None], trials.shape[1], axis=1), trials))

        for _ in range(_SEARCHES):
            expected, slopes, _ = self._through(readings, shocks, np.eye(count))
            slopes = slopes[: self._sensors] * present[:, None]
            gradient = slopes.T @ (reading - expected[: self._sensors]) - shocks
            stride = np.linalg.solve(slopes.T @ slopes + np.eye(count), gradient)
            size = np.linalg.norm(stride)
            shocks += stride / max(1.0, size / _LONGEST_STRIDE)
            if not size > _FOUND:
                break
        return shocks

    def _predicted(self, reading: Array, present: Array) -> tuple[Array, Array, Array, Array]:
        """The predicted mean, covariance and `_shared`, and the state about which to linearise."""
        model, (states, count) = self._model, self._model.shocks.shape
        if not self._has_begun[0]:
            return self._mean, self._covariance, self._shared, self._mean
        shocks = self._likeliest_shocks(reading, present) if self._by_slopes else np.zeros(count)
        factor = np.eye(states + count)
        factor[:states, :states] = root = _factor(self._covariance)
        centre, images, curved = self._through(
            lambda points: model.step(points[:states], points[states:]), np.append(self._mean, shocks), factor
        )
        covariance = _squared(images, curved)
        covariance += model.noise
        shared = images[:, :states] @ _solved(root, self._shared) if self.delay else self._shared
        return centre - images[:, states:] @ shocks, covariance, shared, centre

    def _advance(self, samples: Array, table: Array) -> int:
        with np.errstate(all="ignore"):  # a divergence shows in the row
            for index, sample in enumerate(samples):
                present = np.abs(sample) < LARGEST_READING
                nis = self._take_sample(
                    np.where(present, sample - self._model.linear.sensor_offsets, 0.0), present
                )
                if nis is None:
                    return index
                outputs = self._layout.values
                table[index, :outputs] = self._pending_mean[:outputs]
                table[index, outputs:-2] = np.sqrt(np.maximum(self._pending_variance[:outputs], 0.0))
                if closes(self._guard, table, index, nis, int(present.sum()), self._sensors):
                    return index + 1
        return len(samples)

    def _take_sample(self, recorded: Array, present: Array) -> float | None:
        """Returns the NIS; or None, with nothing changed, for a sample that the guard suspects."""
        reading, sensors, outputs = recorded * self._sensor_factors, self._sensors, self._layout.values
        mean, covariance, shared, centre = self._predicted(reading, present)
        root = _factor(covariance)
        expected, images, curved = self._through(self._model.observe, centre, root)
        if self._by_slopes:
            expected = expected + images @ _solved(root, (mean - centre)[:, None])[:, 0]
        absent = np.flatnonzero(present == 0)
        images[absent] = curved[absent] = 0.0
        joint = _squared(images, curved)
        innovation_root = _factor(joint[:sensors, :sensors] + np.eye(sensors))
        error = (reading - expected[:sensors]) * present
        whitened = _solved(innovation_root, error[:, None])[:, 0]
        nis = float(whitened @ whitened)
        if suspects(self._guard, nis, int(present.sum())):
            self._suspect = error, innovation_root, present
            return None
        with_state = blas.dtrmm(1.0, root.T, images.T, trans_a=True).T
        earlier = (
            images[:sensors] @ _solved(root, shared[:, outputs:]) if self.delay else np.zeros((sensors, 0))
        )
        state_gain = _solved(innovation_root, with_state[:sensors])
        output_gain = _solved(innovation_root, np.hstack([earlier, joint[:sensors, sensors:]]))
        # Drop the oldest outputs, add this sample's, and update them all.
        self._pending_mean[:] = np.concatenate([self._pending_mean[outputs:], expected[sensors:]])
        self._pending_variance[:] = np.concatenate(
            [self._pending_variance[outputs:], np.diag(joint)[sensors:]]
        )
        self._pending_mean += whitened @ output_gain
        self._pending_variance -= np.sum(output_gain**2, axis=0)
        shared = np.hstack([shared[:, outputs:], with_state[sensors:].T])
        self._shared[:] = shared - state_gain.T @ output_gain
        self._mean[:] = mean + whitened @ state_gain
        self._covariance[:] = covariance - state_gain.T @ state_gain
        self._has_begun[0] = 1.0
        return nis


def _squared(images: Array, curved: Array) -> Array:
    total = images @ images.T
    if curved.size:
        total += curved @ curved.T
    return total


def _factor(covariance: Array) -> Array:
    """Lower triangular; NaN if the filter has diverged."""
    for jitter in _JITTER * np.array([1.0, 1e3, 1e6]):
        lifted = covariance.copy()
        lifted.flat[:: len(lifted) + 1] = np.abs(np.diag(covariance)) * (1 + jitter) + 1e-60
        upper, failed = lapack.dpotrf(lifted.T, overwrite_a=True)
        if not failed:
            return upper.T
    return np.full_like(covariance, np.nan)


def _solved(lower: Array, right: Array) -> Array:
    """`lower^-1 right`. It is solved as transposes, which BLAS takes without a copy."""
    return blas.dtrsm(1.0, lower.T, right.T, side=1).T if right.size else right
