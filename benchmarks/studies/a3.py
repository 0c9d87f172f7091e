"""Nguyen and others' 100-mass chain again, for 5 s at 0.1 % noise, with no level set by hand."""

from benchmarks.studies.hardening_chain import AMPLITUDE, measure, simulate
from benchmarks.studies.runner import Figure
from benchmarks.support import rigs


def run(seed):
    rig, readings = simulate(100, 5, seed, noise_share=0.001)
    rig = rigs.changed(
        rig,
        force={"rms": AMPLITUDE / 2**0.5, "prior": "smooth"},
        estimator={"model_error": 0.01, "noise_floor": None},
    )
    tuned = rigs.tuned(rig, readings)
    return [
        Figure(
            f"`{method}`, amplitude error after `tune` [%]", measure(tuned, readings, method=method)[0], 3.64
        )
        for method in ("mvu", "gdf", "akf", "dkf", "enakf")
    ]
