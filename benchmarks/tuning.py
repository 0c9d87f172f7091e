"""What `tune` reaches without the truth, and how long it takes: `python -m benchmarks.tuning`."""

import logging
import time

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.support import rigs
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator

SAMPLES, SEEDS = 16384, 3
LAYOUTS = [(0.24, 0.04, 0.2), (0.16, 0.04, 0.2), (0.2, 0.03, 0.15), (0.12, 0.04, 0.24), (0.08, 0.04, 0.12)]
"""Metres from the root of the 0.48 m cantilever: the accelerometer, then the two gauges."""


def error_of(rig, truth):
    return relative_error(rigs.estimate(rig, truth.readings).forces, truth.forces)


def best_textbook_error(rig, truth, evaluations=120):
    """Of the textbook filter whose force steps and process noise are searched for the least true error."""
    rig = rigs.textbook(rig)
    tables = rig_document(rig)["force"]

    def error(logs):
        *steps, model_error = np.exp(np.clip(logs, -8, 3)).tolist()
        forces = [
            table | {"bandwidth": step * table["bandwidth"]}
            for table, step in zip(tables, steps, strict=True)
        ]
        trial = rigs.changed(rig, force=forces, estimator={"model_error": model_error, "noise_floor": 0.0})
        return np.nan_to_num(error_of(trial, truth), nan=1e9)

    start = np.append(np.zeros(len(tables)), -1.0)
    options = {"maxfev": evaluations, "initial_simplex": start + np.eye(len(start) + 1, len(start))}
    found = scipy.optimize.minimize(
        lambda logs: error(logs).sum(), start, method="Nelder-Mead", options=options
    )
    return error(found.x)


def long_chain(seed, sensors):
    places = [("acceleration" if n % 2 == 0 else "strain", 1 + n * (100 // sensors)) for n in range(sensors)]
    document = {
        "sample_rate": 500.0,
        "structure": {
            "kind": "chain",
            "masses": [1.0] * 100,
            "springs": [1e5] * 100,
            "damping": {"ratio": 0.01},
        },
        "force": [{"name": "f", "at": 1, "rms": 10.0, "bandwidth": 30.0}],
        "sensor": rigs.sensors(*places),
        "estimator": {"delay": 0.064},
        "simulation": {"seed": seed},
    }
    return rigs.with_noise(parse_rig(document), 0.01)


def compare(rig, textbook=True, noise_known=True):
    truth = Simulator(rig).take(SAMPLES)
    before = time.process_time()
    tuned = rigs.tuned(rig if noise_known else rigs.changed(rig, sensor={"noise": None}), truth.readings)
    seconds = time.process_time() - before
    errors = [error_of(case, truth) for case in (rig, tuned, rigs.changed(tuned, estimator={"delay": 0.0}))]
    other = best_textbook_error(rig, truth) if textbook else np.nan * errors[0]
    return np.array([*errors, other, np.full_like(other, seconds)])


def main():
    logging.disable(logging.WARNING)
    cases = {"Truss, model 5 % too stiff": lambda seed: compare(rigs.three_force_truss(seed))}
    for layout in LAYOUTS:
        name = "Cantilever, accelerometer at {} m, gauges at {} and {} m".format(*layout)
        cases[name] = lambda seed, layout=layout: compare(rigs.cantilever(seed, layout))
    cases["100 masses, 10 sensors"] = lambda seed: compare(long_chain(seed, 10), False)
    cases["100 masses, 100 sensors of unknown noise"] = lambda seed: compare(
        long_chain(seed, 100), False, False
    )
    print(
        "| Rig | True `rms` and `bandwidth` typed in | `tune` | `tune`, no delay | Textbook AKF | Seconds |"
    )
    print("|---" * 6 + "|")
    for name, case in cases.items():
        *errors, seconds = np.median([case(seed) for seed in range(SEEDS)], axis=0)
        cells = [
            ", ".join(f"{value:.1f}" for value in row).replace("nan", "-") for row in (*errors, seconds[:1])
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
