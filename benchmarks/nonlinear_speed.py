"""The nonlinear methods beside filterpy: `python -m benchmarks.nonlinear_speed`.

filterpy gets the very same model as compiled functions, which is far quicker than a model written in NumPy.
"""

from collections.abc import Iterator

import numpy as np
from filterpy.kalman import CubatureKalmanFilter, ExtendedKalmanFilter
from threadpoolctl import threadpool_limits

import edgeforce
from benchmarks.studies import d1
from benchmarks.support import nonlinear_rigs, rigs
from benchmarks.timing import print_table, seconds_per_item
from edgeforce.analysis.error import relative_error
from edgeforce.estimators.nonlinear.feedback_kernels import _feed_back, carry
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.linalg import combine
from edgeforce.simulation.simulator import Simulator

SAMPLES, PEER_SAMPLES = 1000, 40


@lean_kernel
def _evaluate(feedback, inputs, values):
    feedback.points[0] = 0.0
    combine(feedback.response, inputs, values, feedback.points[0], feedback.points[0])
    _feed_back(feedback, 0, 0)


class Model:
    """One of an estimator's maps, as the function and the Jacobian that filterpy asks for."""

    def __init__(self, feedback, states: int, results: int) -> None:
        self.feedback, self.states, self.results = feedback, states, results
        self.inputs = len(feedback.points) // 2
        self.values, self.identity = np.zeros(self.inputs), np.eye(self.inputs)

    def __call__(self, state, _=None):
        self.values[: self.states] = state.ravel()
        _evaluate(self.feedback, self.inputs, self.values)
        return self.feedback.points[0, : self.results].copy()

    def jacobian(self, state):
        """Also leaves the function's value in `self.value`."""
        self.values[: self.states] = state.ravel()
        carry(self.feedback, self.values, self.identity, self.inputs)
        self.value = self.feedback.points[0, : self.results].copy()
        return self.feedback.points[1 : 1 + self.states, : self.results].T.copy()


def _peer(rig, readings):
    """filterpy's filter of the same kind, taking over from ours once that has settled."""
    is_extended = rig.estimator.method == "ekf"
    ours = edgeforce.make_estimator(rig, "ekf" if is_extended else "srckf")
    ours.process(readings[:-PEER_SAMPLES])
    linear, states, sensors = ours._problem.linear, ours._states, len(rig.sensors)
    step, observe = Model(ours._step, states, states), Model(ours._observe, states, sensors)
    peer = (
        ExtendedKalmanFilter(states, sensors)
        if is_extended
        else CubatureKalmanFilter(states, sensors, 1.0, observe, step)
    )
    jitter, factor = 1e-9 * np.eye(states), ours._state.factor[:states, :states]
    peer.Q, rows = (
        linear.noise + jitter,
        list(readings[-PEER_SAMPLES:, :, None] * linear.sensor_factors[:, None]),
    )

    def work() -> None:
        peer.x, peer.P = ours._state.mean[:states, None].copy(), factor.T @ factor + jitter
        for row in rows:
            if is_extended:
                peer.update(row, observe.jacobian, lambda _: observe.value[:, None])
                peer.F = step.jacobian(peer.x)
                peer.predict()
                peer.x = step.value[:, None]
            else:
                peer.predict()
                peer.update(row)

    return work, PEER_SAMPLES


def _cases() -> Iterator[tuple[str, object]]:
    sprung = rigs.changed(nonlinear_rigs.sprung_cantilever(), structure={"elements": 8, "modes": 14})
    for method in ("srckf", "srckf-rls"):
        yield "cantilever with a cubic spring", rigs.changed(sprung, estimator={"method": method})
        yield "large-deflection beam, all 15 modes", rigs.changed(d1.beam(), estimator={"method": method})
    yield "five masses, four parameters", nonlinear_rigs.five_masses()


def _rows() -> Iterator[list]:
    for name, rig in _cases():
        readings, estimator = Simulator(rig).take(SAMPLES).readings, edgeforce.make_estimator(rig)

        def work(estimator=estimator, readings=readings) -> None:
            estimator.reset()
            estimator.process(readings)

        ours, theirs = seconds_per_item((work, SAMPLES), _peer(rig, readings))
        real_time = 1 / (ours * rig.sample_rate)
        yield [
            rig.estimator.method,
            name,
            estimator._states,
            1e6 * ours,
            real_time,
            1e6 * theirs,
            theirs / ours,
        ]


def report() -> None:
    headings = [
        "Method",
        "Model",
        "States",
        "µs a sample",
        "× real time at 1 kHz",
        "filterpy, µs",
        "× filterpy",
    ]
    print_table("The nonlinear methods, beside filterpy's cubature or extended filter", headings, _rows())


def _endurance_rows() -> Iterator[list]:
    """One record of 10 000 samples is played 100 times, with a jump at each joint."""
    five = rigs.changed(nonlinear_rigs.five_masses(kind="strain"), simulation={"change": []})
    for rig in (
        *(nonlinear_rigs.sprung_cantilever(method=method) for method in ("srckf", "srckf-rls")),
        five,
    ):
        truth, estimator = Simulator(rig).take(10_000), edgeforce.make_estimator(rig)
        errors, unsound, pivot = [], 0, np.inf
        for _ in range(100):
            result, factor = (
                estimator.process(truth.readings),
                estimator._state.factor[: estimator._states, : estimator._states],
            )
            errors.append(relative_error(result.forces[5000:], truth.forces[5000:])[0])
            unsound += int(np.sum(~np.isfinite(result._table).all(axis=1)))
            is_valid = np.isfinite(factor).all() and not np.tril(factor, -1).any()
            pivot = min(pivot, np.abs(np.diag(factor)).min() if is_valid else 0.0)
        yield [rig.estimator.method, unsound, float(pivot), float(errors[0]), float(errors[-1])]


def report_endurance() -> None:
    headings = ["Method", "Rows not finite", "Least pivot of the factor", "First error, %", "Last error, %"]
    print_table("The nonlinear methods over a million samples", headings, _endurance_rows())


if __name__ == "__main__":
    with threadpool_limits(1):
        report()
        report_endurance()
