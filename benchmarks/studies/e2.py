"""Li, Jiang and Mohamed's five masses under two forces, where k4 falls from 200 to 120 N/m.

Each mass has an accelerometer. The paper gives no sample rate; we show 1 and 10 kHz, since the drift depends on it.
The last case is ours: gauges on the first five links instead.
"""

import numpy as np

from benchmarks.studies.tracking import tracking_figures
from benchmarks.support import rigs
from benchmarks.support.nonlinear_rigs import detrended_error, five_masses
from benchmarks.timing import print_table
from edgeforce.simulation.simulator import Simulator

CASES = {
    "1 % noise, 1 kHz": ({"noise": 0.01}, (2.64, 4.98), 0.6, 1.33),
    "1 % noise, 10 kHz": ({"noise": 0.01, "sample_rate": 1e4}, (2.64, 4.98), 0.6, 1.33),
    "5 % noise, 10 kHz": ({"noise": 0.05, "sample_rate": 1e4}, (10.24, 19.85), 6.4, 2.8),
    "strain, 1 % noise, 1 kHz, delay = 0.1": ({"kind": "strain", "delay": 0.1}, "--", "-", "-"),
}


def run(seed):
    figures = []
    for label, (settings, forces, early, late) in CASES.items():
        checks = {1.0: ([200.0] * 4, early), 5.0: ([200.0, 120.0, 200.0, 200.0], late)}
        figures += tracking_figures(five_masses(seed, **settings), label, forces, checks)
    return figures


def scatter(seeds=range(200, 240)):
    """The drift differs much between records, so this shows 1 % noise at 1 kHz over many."""
    rig, rows = five_masses(), []
    truths = [Simulator(rigs.changed(rig, simulation={"seed": seed})).take(5001) for seed in seeds]
    for delay in (0.0, 0.5):
        results = [rigs.estimate(rigs.changed(rig, estimator={"delay": delay}), t.readings) for t in truths]
        errors = np.array([detrended_error(r.forces, t.forces) for r, t in zip(results, truths, strict=True)])
        stiffness = max(abs(100 * result.parameters[-1, 1] / 120 - 100) for result in results)
        rows.append(
            [delay, stiffness, *np.median(errors, axis=0), 100 * np.mean((errors <= [4, 6]).all(axis=1))]
        )
    headings = [
        "Delay, s",
        "Worst k4 at 5 s, %",
        "f1 detrended, median %",
        "f2",
        "Records within 4 and 6 %, %",
    ]
    print_table(f"Five masses over {len(seeds)} records", headings, rows)


if __name__ == "__main__":
    scatter()
