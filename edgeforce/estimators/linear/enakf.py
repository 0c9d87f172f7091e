"""The ensemble augmented Kalman filter of Nguyen and others, with an ensemble smoother for `delay`.

Each member is a column: its state `x`, and in `pending` its outputs over the last `delay + 1` samples. The sensors
are taken one at a time. With a sensor's row `c` and reading `y`, and covariances taken across the members:

    gain = cov(x, c x) / (var(c x) + 1)
    x   += gain (y + v - c x)              v is unit noise, drawn for each member

The same regression corrects the pending outputs. Random numbers are stretches of one seeded pool, taken at
pseudo-random places. That costs far less than drawing them, and the generator's whole state is one integer.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation, innovation_of
from edgeforce.estimators.guard import LARGEST_READING, close_row, is_suspect
from edgeforce.estimators.linear.sensor_bias import with_bias_states
from edgeforce.estimators.problem import Problem, first_covariance, linear_problem
from edgeforce.estimators.status import Status
from edgeforce.numerics import linalg
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.numerics.simd import LANES, load, multiply_add, padded, padded_zeros, spread, store
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_MAX_VALUES = 4_000_000  # in the ensemble: 32 MB, and milliseconds for each sample
_AMPLE_MEMBERS = 6  # for each state and sensor; with fewer, the variance collapses in what no sensor sees
_CHANCE_COUPLING = 10  # divided by the members: a generous bound on a squared chance correlation
_SMALLEST_POOL = 1 << 16  # random numbers: enough that two stretches rarely overlap
_POOL_PER_MEMBER = 64  # the same, for a very large ensemble
_LEHMER_MULTIPLIER = 48271  # of the "minimal standard" generator, which picks the places in the pool
_LEHMER_MODULUS = 2**31 - 1  # of the same

# The rows of `_Scratch.vectors`.
_ZERO = 0
_ONES = 1  # 1 for each member, and 0 in the padding
_SUMS = 2  # the partial sums of an inner product
_VECTORS = 3  # their number


class _Counters(Fields):
    generator: int  # the state of the random generator
    newest: int  # the row of `pending` that takes the next sample's first output


_counters_at = viewer(_Counters)


class _Model(NamedTuple):
    advance: linalg.Sparse
    """From the filtered ensemble, with rows of noise below it, to the next ensemble."""
    views: Array
    """From the state to the sensors, and then to the outputs."""
    sensor_offsets: Array
    sensor_factors: Array
    pool: Array
    """Standard normal numbers."""
    members: int


class _State(NamedTuple):
    ensemble: Array
    """(states, members), predicted."""
    pending: Array
    """((delay + 1) outputs, members): a ring."""
    counters: Array
    """A `_Counters`."""


class _Scratch(NamedTuple):
    updated: Array
    """The filtered ensemble, and below it the process noise."""
    corrections: Array
    """Two rows for each present sensor: the `deviations` and `errors` that `_correct` takes."""
    vectors: Array


class EnsembleKalman(Estimator):
    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        self._problem = problem = with_bias_states(rig, problem or linear_problem(rig))
        super().__init__(rig, rig.delay_samples, problem.sensor_factors)
        (outputs, states), sensors, members = problem.outputs.shape, self._sensors, rig.estimator.members
        self._chance_coupling = _CHANCE_COUPLING / members
        waiting = (self.delay + 1) * outputs
        ample = _AMPLE_MEMBERS * (states + sensors)
        if members <= states + sensors:
            raise InputError(
                f"[estimator]: members = {members} is too few for {states} states and {sensors} sensors; "
                f"raise members to {ample} or more, or keep fewer modes"
            )
        if members * (states + sensors + waiting) > _MAX_VALUES:
            raise InputError(
                f"[estimator]: {members} members of {states} states with a delay of {self.delay} samples are too "
                'many; lower members or delay, or use method = "akf"'
            )
        if members < ample and all(KINDS[sensor.kind].order == 2 for sensor in rig.sensors):
            log.warning(
                "with accelerometers alone, %d members can drift far outside their error band; raise members to %d "
                'or more, or use method = "akf"; until then every row is flagged as a misfit',
                *(members, ample),
            )
            self._flag_every_row(Status.MISFIT)
        random = np.random.default_rng(rig.estimator.seed)
        pool = random.standard_normal(max(_SMALLEST_POOL, _POOL_PER_MEMBER * members))
        root = _root(first_covariance(rig, problem))
        first = root @ random.standard_normal((root.shape[1], members))
        self._first = padded(first - first.mean(axis=1, keepdims=True))
        self._unseen = np.tile(problem.outputs @ self._first, (self.delay + 1, 1))
        root = _root(problem.noise)
        self._model = _Model(
            linalg.sparse(np.hstack([problem.transition, root])),
            padded(np.vstack([problem.observation, problem.outputs])),
            problem.sensor_offsets.astype(float),
            problem.sensor_factors.copy(),
            pool / pool.std(),
            members,
        )
        self._ensemble, self._pending = padded_zeros(states, members), padded_zeros(waiting, members)
        self._counters = np.zeros(length_of(_Counters))
        vectors = padded_zeros(_VECTORS, members)
        vectors[_ONES, :members] = 1.0
        self._scratch = _Scratch(
            padded_zeros(states + root.shape[1], members),
            padded_zeros(2 * sensors, members),
            vectors,
        )
        self._sample_seen = np.zeros(sensors)
        self.reset()

    def _start(self) -> None:
        self._ensemble[:], self._pending[:] = self._first, self._unseen
        counters = _counters_at(self._counters, 0)
        counters.generator, counters.newest = 1, 0

    def _advance(self, samples: Array, table: Array) -> int:
        done = _run(self._model, self._arrays(), self._scratch, self._guard, samples, table)
        if done < len(samples):
            self._sample_seen[:] = samples[done]
        return done

    def _arrays(self) -> _State:
        return _State(self._ensemble, self._pending, self._counters)

    def _suspect_innovation(self) -> Innovation:
        ensemble = self._ensemble[:, : self._model.members]
        return innovation_of(self._problem, self._sample_seen, ensemble.mean(axis=1), np.cov(ensemble))


def _root(covariance: Array) -> Array:
    """`R (states, rank)` with `R R' = covariance`, by pivoted Cholesky, which keeps a sparse covariance sparse."""
    size = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance / np.outer(size, size), 1e-12, lower=True)
    return np.tril(factor)[np.argsort(order), :rank] * size[:, None]


@lean_kernel
def _inner_product(left: Array, right: Array, sums: Array) -> float:
    total = spread(0.0)
    for at in range(0, left.size, LANES):
        total = multiply_add(load(left, at), load(right, at), total)
    store(sums, 0, total)
    return ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]))


@lean_kernel
def _centre(values: Array, members: int, vectors: Array) -> float:
    """Subtract the members' mean from `values`, clear its padding, and return the mean."""
    ones = vectors[_ONES]
    mean = _inner_product(values, ones, vectors[_SUMS]) / members
    for at in range(0, values.size, LANES):
        store(values, at, multiply_add(spread(-mean), load(ones, at), load(values, at)))
    for index in range(members, values.size):
        values[index] = 0.0
    return mean


@lean_kernel
def _draw(pool: Array, generator: int, members: int, out: Array, vectors: Array) -> int:
    """Fill `out` with centred normal numbers; returns the generator's next state."""
    generator = generator * _LEHMER_MULTIPLIER % _LEHMER_MODULUS
    first = generator % (pool.size - out.size)
    for at in range(0, out.size, LANES):
        store(out, at, load(pool, first + at))
    _centre(out, members, vectors)
    return generator


@lean_kernel
def _correct(ensemble: Array, count: int, deviations: Array, errors: Array, vectors: Array) -> None:
    """Regress the first `count` rows on one sensor's scaled `deviations`, and move each member by its error."""
    for index in range(count):
        row = ensemble[index]
        gain = spread(_inner_product(row, deviations, vectors[_SUMS]))
        for at in range(0, row.size, LANES):
            store(row, at, multiply_add(gain, load(errors, at), load(row, at)))


@lean_kernel
def _run(
    model: _Model, state: _State, scratch: _Scratch, guard_state: Array, samples: Array, table: Array
) -> int:
    advance, views, offsets, factors, pool, members = model
    ensemble, pending, counters = state.ensemble, state.pending, _counters_at(state.counters, 0)
    updated, corrections, vectors = scratch
    sensors, states, width = samples.shape[1], ensemble.shape[0], ensemble.shape[1]
    outputs, zero = views.shape[0] - sensors, vectors[_ZERO]
    for row in range(samples.shape[0]):
        linalg.copy(ensemble, updated)
        generator = counters.generator
        present, nis, lost = 0, 0.0, 0.0
        for sensor in range(sensors):
            if not abs(samples[row, sensor]) < LARGEST_READING:
                continue
            deviations, errors = corrections[2 * present], corrections[2 * present + 1]
            linalg.combine(updated, states, views[sensor], zero, deviations)
            reading = (samples[row, sensor] - offsets[sensor]) * factors[sensor]
            error = reading - _centre(deviations, members, vectors)
            variance = 1.0 + _inner_product(deviations, deviations, vectors[_SUMS]) / (members - 1)
            generator = _draw(pool, generator, members, errors, vectors)
            weight = 1.0 / (variance * (members - 1))
            for member in range(members):
                errors[member] += error - deviations[member]
                deviations[member] *= weight
            _correct(updated, states, deviations, errors, vectors)
            lost += 1.0 - 1.0 / variance
            present, nis = present + 1, nis + error * error / variance
        if is_suspect(guard_state, nis, present):
            return row
        if pending.shape[0] > outputs:  # there is a delay
            for taken in range(present):
                _correct(
                    pending, pending.shape[0], corrections[2 * taken], corrections[2 * taken + 1], vectors
                )

        # Store the newest outputs, and report the mean and the standard deviation of the oldest.
        newest = counters.newest
        oldest = (newest + outputs) % pending.shape[0]
        for output in range(outputs):
            linalg.combine(updated, states, views[sensors + output], zero, pending[newest + output])
            deviations = corrections[0]  # free by now
            for at in range(0, width, LANES):
                store(deviations, at, load(pending[oldest + output], at))
            table[row, output] = _centre(deviations, members, vectors)
            squares = _inner_product(deviations, deviations, vectors[_SUMS])
            table[row, outputs + output] = math.sqrt(squares / (members - 1))

        # Inflation: in each update, chance correlations take this much variance from every state, seen or not.
        growth = math.sqrt(1.0 + lost / members)
        for index in range(states):
            mean = _centre(updated[index], members, vectors)
            for member in range(members):
                updated[index, member] = mean + growth * updated[index, member]
        for index in range(states, updated.shape[0]):
            generator = _draw(pool, generator, members, updated[index], vectors)
        linalg.multiply(advance, updated, ensemble)
        counters.generator, counters.newest = generator, oldest
        if close_row(guard_state, table, row, nis, present, sensors):
            return row + 1
    return samples.shape[0]
