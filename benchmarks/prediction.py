"""The error that `check` predicts, beside the simulated one: `python -m benchmarks.prediction`."""

import numpy as np

from benchmarks.choosing import accelerometers
from benchmarks.support import rigs
from edgeforce.analysis.check.prediction import predict
from edgeforce.estimators.problem import linear_problem
from edgeforce.simulation.simulator import Simulator

SAMPLES = 30000


def simulated_error(rig, truth):
    """Percent of the stated `rms`, without the start and the end."""
    error = (rigs.estimate(rig, truth.readings).forces - truth.forces)[2000:-200]
    return 100 * np.sqrt(np.mean(error**2)) / rig.forces[0].rms


def main():
    away = rigs.changed(rigs.chain(delay=0.1), sensor=rigs.sensors(("displacement", 4)))
    cases = {
        "Four masses, mixed sensors, no delay": rigs.chain(),
        "The same, 0.1 s delay": rigs.chain(delay=0.1),
        "Four masses, accelerometers only": rigs.changed(accelerometers(0), force={"bandwidth": 5.0}),
        "Four masses, one displacement away from the force": rigs.with_noise(away, 0.01),
        "Cantilever with modes above half the sample rate": rigs.cantilever(),
    }
    print("| Rig | Predicted | Force as its prior | Force cut off steeply |\n|---|---|---|---|")
    for name, rig in cases.items():
        predicted = predict(rig, linear_problem(rig), rig.delay_samples).exact[-1, 0]
        truths = rigs.smooth_truth(rig, SAMPLES), Simulator(rig).take(SAMPLES)
        errors = [predicted, *(simulated_error(rig, truth) for truth in truths)]
        print(f"| {name} | {' | '.join(f'{error:.1f}' for error in errors)} |", flush=True)


if __name__ == "__main__":
    main()
