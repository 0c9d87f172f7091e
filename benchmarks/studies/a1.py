"""Nguyen and others, experiment 1: `mvu` and a 512-point Blackman-Harris FFT on the 100-mass chain, for 500 s.

On accelerometers alone the force drifts until the filter is restarted, so dummy displacements hold it.
"""

from benchmarks.studies.hardening_chain import AMPLITUDE, measure, simulate
from benchmarks.studies.runner import Figure
from benchmarks.support import rigs


def run(seed, seconds=500):
    rig, readings = simulate(100, seconds, seed)
    mvu = {"method": "mvu", "dummy_displacements": True}
    measure(rig, readings[:2048], **mvu)  # compiles
    amplitude, frequency, taken = measure(rig, readings, **mvu)
    ordinary = rigs.changed(rig, force={"rms": AMPLITUDE / 2**0.5, "prior": "smooth"})
    ordinary = rigs.changed(ordinary, estimator={"model_error": 0.01, "noise_floor": None})
    head = readings[:5120]
    return [
        Figure("`mvu`, amplitude error [%]", amplitude, 3.64),
        Figure("`mvu`, frequency error [%]", frequency, 0.25),
        Figure("`mvu`, times faster than real time", seconds / taken, 1.25),
        Figure(
            "`mvu`, amplitude error with levels from `tune` [%]",
            measure(rigs.tuned(ordinary, head), head, **mvu)[0],
        ),
        Figure(
            "`mvu`, amplitude error with the default `model_error` [%]", measure(ordinary, head, **mvu)[0]
        ),
    ]
