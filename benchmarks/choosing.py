"""Each linear method's error on four rigs: `python -m benchmarks.choosing`."""

import logging

import numpy as np
from threadpoolctl import threadpool_limits

import edgeforce
from benchmarks.support import rigs
from benchmarks.tuning import error_of
from edgeforce.simulation.simulator import Simulator
from edgeforce.workflows.preparing import prepare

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


def main():
    logging.disable(logging.WARNING)
    print("| Method | Mixed | Accelerometers | Away | Noisy |")
    print("|---" * 5 + "|")
    for method in METHODS:
        cells = [
            error_cell(method, case) for case in (mixed, accelerometers, rigs.cantilever, noise_understated)
        ]
        print(f"| `{method}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
