"""Nonlinear and changing rigs that tests and benchmarks share."""

import numpy as np

from benchmarks.support import rigs
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig

GAUGES = [0.01 + 0.0915 * number for number in range(6)]
PLATE_STRIP = {
    "kind": "beam",
    "length": 1.0,
    "width": 0.1,
    "thickness": 0.01,
    "youngs_modulus": 7.2e10,
    "density": 2700.0,
    "elements": 5,
    "supports": ["clamped", "clamped"],
    "damping": {"ratio": 0.01},
    "large_deflection": True,
}


def sine(force, amplitude, frequency, shape="sine"):
    return {"force": force, "shape": shape, "amplitude": amplitude, "frequency": frequency}


def sprung_cantilever(seed=0, sample_rate=1000.0, mesh_factor=1, **estimator):
    """Song, Zhang and Liang's cantilever: a cubic spring and a two-tone force at the tip, six gauges, 0.5 % noise."""
    document = {
        "sample_rate": sample_rate,
        "structure": rigs.BEAM | {"elements": 6, "spring": [{"at": 0.48, "stiffness": 50.0, "cubic": 1.5e6}]},
        "force": [{"name": "tip", "at": 0.48, "rms": 2.0, "bandwidth": 10.0}],
        "sensor": rigs.sensors(*(("strain", at) for at in GAUGES)),
        "estimator": estimator,
        "simulation": {
            "seed": seed,
            "mesh_factor": mesh_factor,
            "load": [sine("tip", 2.5, 3.0), sine("tip", 1.0, 7.0)],
        },
    }
    return rigs.with_noise(parse_rig(document), 0.005, round(2 * sample_rate))


def five_masses(seed=0, noise=0.01, kind="acceleration", sample_rate=1000.0, **estimator):
    """Li, Jiang and Mohamed's chain: k4 falls from 200 to 120 N/m while two forces act."""
    document = {
        "sample_rate": sample_rate,
        "structure": {
            "kind": "chain",
            "masses": [1.0] * 5,
            "springs": [200.0] * 6,
            "damping": {"rayleigh": [0.05, 0.02]},
        },
        "force": [
            {"name": "f1", "at": 1, "rms": 1.6, "bandwidth": 3.0},
            {"name": "f2", "at": 2, "rms": 0.7, "bandwidth": 3.0},
        ],
        "sensor": rigs.sensors(*((kind, at) for at in range(1, 6))),
        "parameter": [
            {"name": f"k{at}", "kind": "stiffness", "at": at, "initial": initial}
            for at, initial in enumerate([120.0, 220.0, 160.0, 180.0], 3)
        ],
        "estimator": {"method": "ekf"} | estimator,
        "simulation": {
            "seed": seed,
            "load": [sine("f1", 1.0, 2.5), sine("f1", 2.0, 1.0), sine("f2", 1.0, 3.0)],
            "change": [{"parameter": "k4", "to": 120.0, "start": 1.5, "duration": 2.0}],
        },
    }
    return rigs.with_noise(parse_rig(document), noise, round(5 * sample_rate))


def detrended_error(estimate, truth):
    """The relative error of each column in percent, once the error's own offset and trend are taken out."""
    line = np.vander(np.linspace(-1, 1, len(truth)), 2)
    return relative_error(estimate - line @ np.linalg.lstsq(line, estimate - truth)[0], truth)
