"""Li, Jiang and Mohamed's condensed six-element cantilever, whose fourth element loses 40 % of its mass.

An accelerometer is on each node. As in the paper, five elements are tracked, and four start at 60 % of their mass.
It gives no sample rate; we chose 10 kHz. (Its Euler steps would need more than that to be stable on this beam.)
"""

import numpy as np

from benchmarks.studies.cramer_rao import bound
from benchmarks.studies.runner import Figure
from benchmarks.studies.tracking import tracking_figures
from benchmarks.support import nonlinear_rigs, rigs
from edgeforce.rig.loading import parse_rig

PER_METRE = 2.77
PAPER = {0.01: (2.74, 3.61, 9.53), 0.05: (13.66, 17.51, 15.2)}


def cantilever(seed=0):
    material = {"youngs_modulus": 7.1e10, "density": 2770.0, "damping": {"rayleigh": [0.8, 0.004]}}
    mesh = {"elements": 6, "supports": ["clamped", "free"], "large_deflection": False, "lumped": True}
    document = {
        "sample_rate": 1e4,
        "structure": nonlinear_rigs.PLATE_STRIP | material | mesh,
        "force": [{"name": "f", "at": 1.0, "rms": 140.0, "bandwidth": 3.0}],
        "sensor": rigs.sensors(*(("acceleration", node / 6) for node in range(1, 7))),
        "parameter": [
            {"name": f"m{at}", "kind": "mass", "at": at, "initial": PER_METRE * (0.6 if at > 1 else 1.0)}
            for at in range(1, 6)
        ],
        "estimator": {"method": "ekf"},
        "simulation": {
            "seed": seed,
            "load": [nonlinear_rigs.sine("f", 200.0, 2.5)],
            "change": [{"parameter": "m4", "to": 0.6 * PER_METRE, "start": 1.5, "duration": 2.0}],
        },
    }
    return parse_rig(document)


def first_seconds_bound(seed=0):
    rig = rigs.with_noise(cantilever(seed), 0.01, 50_000)
    return bound(rig, 200.0 * np.sin(2 * np.pi * 2.5 * np.arange(10_000) / rig.sample_rate))


def run(seed):
    figures = []
    for noise, (force, early, late) in PAPER.items():
        checks = {1.0: (PER_METRE, early), 5.0: (PER_METRE * np.array([1, 1, 1, 0.6, 1]), late)}
        rig = rigs.with_noise(cantilever(seed), noise, 50_000)
        figures += tracking_figures(rig, f"{100 * noise:g} % noise", [force], checks)
    return figures + [
        Figure(f"1 % noise, Cramér-Rao bound of m{number} at 1 s [%]", least)
        for number, least in enumerate(first_seconds_bound(seed), 1)
    ]
