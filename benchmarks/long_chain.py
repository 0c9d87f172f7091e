"""`ekf` and `srckf` on study A's 100 masses, cubic terms and all: `python -m benchmarks.long_chain`."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import edgeforce
from benchmarks.studies.hardening_chain import AMPLITUDE, RATE, cubic_terms, simulate
from benchmarks.support import rigs
from edgeforce.estimators.nonlinear.ekf import ExtendedKalman
from edgeforce.estimators.nonlinear.srckf import CubatureKalman

SECONDS, SEEDS = 10, range(3)


def share_of_real_time(estimator, readings):
    estimator.process(readings[:2])
    estimator.reset()
    began = time.process_time()
    result = estimator.process(readings)
    return (time.process_time() - began) * RATE / len(readings), result


def main():
    true = AMPLITUDE * np.sin(400 * np.arange(SECONDS * RATE) / RATE + np.pi / 6)
    for method, general in (("ekf", ExtendedKalman), ("srckf", CubatureKalman)):
        figures = []
        for seed in SEEDS:
            rig, readings = simulate(100, SECONDS, seed)
            rig = rigs.changed(
                rig,
                structure=cubic_terms(100),
                force={"rms": AMPLITUDE / 2**0.5, "prior": "smooth"},
                estimator={"method": method, "model_error": 0.01, "noise_floor": None},
            )
            share, result = share_of_real_time(edgeforce.make_estimator(rig), readings)
            error = result.forces[:, 0] - true
            restarts = np.count_nonzero(result.status & edgeforce.Status.RESTARTED)
            outside = np.mean(np.abs(error) > 2 * result.force_std[:, 0])
            figures.append([share, 100 * np.sqrt(np.mean(error**2)) / true.std(), restarts, outside])
        share, error, restarts, outside = np.max(figures, axis=0)
        print(
            f"{method}, worst of {len(SEEDS)} seeds: {share:.0%} of a core, error {error:.1f} %, "
            f"{restarts:.0f} restarts, {outside:.0%} of rows beyond 2 std; the general form takes "
            f"{share_of_real_time(general(rig), readings[:16])[0] / share:.0f} times as long"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
