"""Khodabandelloo, Melvin and Jo: four forces on a truss, from accelerometers, from gauges, and from both.

The sensors' places, the 5 % too stiff model and the 2 % noise are the paper's. The bays and the loads' sizes were
in its figures, and are ours. Like the paper's filter, `akf` has no look-ahead here; `tune` sets its levels.
Errors are over the four forces together, below and above 5 Hz. The paper's Table 2 says only yes or no.
"""

import numpy as np

import edgeforce
from benchmarks.studies.runner import Figure
from benchmarks.support import rigs
from edgeforce.simulation.simulator import Simulator

SAMPLES, SPLIT = 8 * 4096, 5.0
LOADS = [
    *(
        {"force": name, "shape": "random", "amplitude": 100.0, "frequency": 400.0}
        for name in ("f4", "f8", "f12")
    ),
    {
        "force": "f6",
        "shape": "impulse",
        "amplitude": 1000.0,
        "frequency": 1.0,
        "start": 0.5,
        "duration": 0.004,
    },
    {"force": "f8", "shape": "sine", "amplitude": 500.0, "frequency": 0.25},
    {"force": "f12", "shape": "ramp", "amplitude": 500.0, "duration": 8.0},
]
VERTICAL = [f"{node}y" for node in (2, 4, 5, 6, 7, 8, 9, 12, 14, 15)]
LAYOUTS = {
    "accelerometers": ([*VERTICAL, "4x", "5x", "8x", "9x"], [], ("no", "no")),
    "gauges": ([], [4, 5, 9, 12, 13, 16, 21, 24, 26], ("yes", "no")),
    "both": (["4y", "6y", "8y", "12y", "6x"], [5, 9, 13, 26], ("yes", "yes")),
}


def band_errors(seed, layout, samples=SAMPLES, delay=0.0, levels_only=False, **simulation):
    """Percent, below and above the split."""
    accelerometers, gauges, _ = LAYOUTS[layout]
    places = [("acceleration", at) for at in accelerometers] + [("strain", at) for at in gauges]
    rig = rigs.truss(seed, (4, 6, 8, 12), places, LOADS, samples)
    rig = rigs.changed(rig, estimator={"delay": delay}, simulation=simulation)
    truth = Simulator(rig).take(samples)
    forces = rigs.estimate(
        edgeforce.tune(rig, truth.readings, levels_only=levels_only), truth.readings
    ).forces
    # Mirrored, so that the ramp's end does not leak into the upper band.
    error, true = (
        np.fft.rfft(np.vstack([x, x[::-1]]), axis=0) for x in (forces - truth.forces, truth.forces)
    )
    low = np.fft.rfftfreq(2 * samples, 1 / rig.sample_rate) < SPLIT
    return [100 * np.linalg.norm(error[band]) / np.linalg.norm(true[band]) for band in (low, ~low)]


def run(seed):
    figures = [
        Figure(f"{layout}, error {band} {SPLIT:g} Hz [%]", error, paper)
        for layout, (_, _, papers) in LAYOUTS.items()
        for band, error, paper in zip(("below", "above"), band_errors(seed, layout), papers, strict=True)
    ]
    above = f"both, error above {SPLIT:g} Hz"
    return [
        *figures,
        Figure(f"{above} with a delay of 8 ms [%]", band_errors(seed, "both", delay=0.008)[1]),
        Figure(f"{above} with an exact model [%]", band_errors(seed, "both", stiffness_factor=1.0)[1]),
    ]
