"""Each linear method's error on four rigs, and its cost per sample: `python -m benchmarks.choosing`."""

import logging
import time

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter, KalmanFilter
from threadpoolctl import threadpool_limits

import edgeforce
from benchmarks.tuning import error_of, long_chain
from edgeforce.cli.preparing import prepare
from edgeforce.estimators.problem import linear_problem
from edgeforce.simulation.simulator import Simulator
from tests import rigs

METHODS = ("akf", "bayes", "enakf", "gdf", "mvu", "dkf")
SAMPLES, SEEDS = 12000, 3


def mixed(seed):
    return rigs.chain(seed, delay=0.1)


def accelerometers(seed):
    places = rigs.sensors(("acceleration", 2), ("acceleration", 4))
    return rigs.with_noise(rigs.changed(mixed(seed), sensor=places, force={"bandwidth": 25.0}), 0.01)


def noise_understated(seed):
    return rigs.changed(mixed(seed), simulation={"noise_factor": 10.0})


def error_cell(method, case):
    errors = []
    for seed in range(SEEDS):
        rig = rigs.changed(case(seed), estimator={"method": method})
        try:
            prepare(rig)
        except edgeforce.InputError:
            return "refused"
        errors.append(error_of(rig, Simulator(rig).take(SAMPLES)))
    return "diverges" if np.isnan(errors).any() else f"{np.median(errors):.1f}"


def microseconds(run, readings):
    """For each sample, the best of three."""
    times = []
    for _ in range(3):
        before = time.process_time()
        run(readings)
        times.append(time.process_time() - before)
    return 1e6 * min(times) / len(readings)


def filterpy_run(rig, method):
    """Its Kalman filter, which does less than `bayes`, `gdf` or `dkf` would; or its ensemble filter."""
    problem = linear_problem(rig)
    sensors, states = problem.observation.shape
    if method == "enakf":
        views = (lambda x: problem.observation @ x), (lambda x, _: problem.transition @ x)
        peer = EnsembleKalmanFilter(
            np.zeros(states), problem.start, sensors, 1.0, rig.estimator.members, *views
        )
    else:
        peer = KalmanFilter(states, sensors)
        peer.F, peer.H, peer.P = problem.transition, problem.observation, problem.start
    peer.Q = problem.noise

    def run(readings):
        for reading in readings * problem.sensor_factors:
            peer.update(reading)
            peer.predict()

    return run


def cost_cell(method, rig):
    rig = rigs.changed(rig, estimator={"method": method, "delay": 0.0})
    estimator, simulator = edgeforce.make_estimator(rig), Simulator(rig)
    count = 500 if method in ("enakf", "bayes") else 20000
    blocks = iter([simulator.take(count).readings for _ in range(4)])
    readings = next(blocks)
    estimator.process(readings)  # past the start, where the gains still change
    ours = microseconds(lambda _: estimator.process(next(blocks)), readings)
    return f"{float(f'{ours:.2g}'):g} ({microseconds(filterpy_run(rig, method), readings[:20]) / ours:.0f})"


def main():
    logging.disable(logging.WARNING)
    large = rigs.changed(
        long_chain(0, 10),
        sensor=rigs.sensors(*(("strain", at) for at in range(1, 90, 10)), ("acceleration", 1)),
    )
    large = rigs.with_noise(large, 0.01)
    print("| Method | Mixed | Accelerometers | Away | Noisy | 4 DOF, 3 sensors | 100 DOF, 10 sensors |")
    print("|---" * 7 + "|")
    for method in METHODS:
        cells = [
            error_cell(method, case) for case in (mixed, accelerometers, rigs.cantilever, noise_understated)
        ]
        cells += [cost_cell(method, rig) for rig in (rigs.chain(), large)]
        print(f"| `{method}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
