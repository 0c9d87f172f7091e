"""Li, Jiang and Mohamed's five masses under two forces, where k4 falls from 200 to 120 N/m.

Each mass has an accelerometer. The paper gives no sample rate; we show 1 and 10 kHz, since the drift depends on it.
The last case is ours: gauges on the first five links instead.
"""

from benchmarks.studies.tracking import tracking_figures
from tests.nonlinear_rigs import five_masses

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
