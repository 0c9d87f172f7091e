"""The chain of Nguyen and others: cubic springs and dampers, and a 250 kN sine at 400 rad/s on its free end.

The truth has the cubic terms; the estimators have only the linear ones. The paper gives no sensors or noise:
we put an accelerometer on every mass, with a noise of 1 % of the loaded mass's signal. The dampers carry
most of the force, so the process noise must be ample: a prior of 20 times the amplitude, with model_error = 1.
"""

import time
from functools import cache

import numpy as np

import edgeforce
from benchmarks.support import rigs
from edgeforce.monitoring.harmonics import HarmonicTracker
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.methods import HarmonicsSettings
from edgeforce.simulation.simulator import Simulator

RATE, AMPLITUDE, FREQUENCY = 256.0, 2.5e5, 400 / (2 * np.pi)


def _links(masses, first, last):
    return [0.0, *np.linspace(first, last, masses).tolist()]


def cubic_terms(masses):
    return {"cubic_springs": _links(masses, 6e7, 2e8), "cubic_dampers": _links(masses, 250, 1000)}


def simulate(masses, seconds, seed, noise_share=0.01):
    """The estimators' rig, and the readings."""
    rig, clean = _noiseless(masses, seconds)
    noise = noise_share * float(clean[:, 0].std())
    return rigs.changed(rig, sensor={"noise": noise}), np.random.default_rng(seed).normal(clean, noise)


@cache
def _noiseless(masses, seconds):
    linear = {
        "kind": "chain",
        "masses": np.linspace(10, 100, masses).tolist(),
        "springs": _links(masses, 3e5, 1e6),
        "dampers": _links(masses, 2.5, 10),
    }
    load = {"force": "f", "shape": "sine", "amplitude": AMPLITUDE, "frequency": FREQUENCY, "phase": 30.0}
    document = {
        "sample_rate": RATE,
        "structure": linear,
        "force": [
            {"name": "f", "at": 1, "rms": 20 * AMPLITUDE, "bandwidth": FREQUENCY, "prior": "random-walk"}
        ],
        "sensor": rigs.sensors(*(("acceleration", at + 1) for at in range(masses))),
        "estimator": {"model_error": 1.0, "noise_floor": 0.0, "start": "rest"},
    }
    rig, cubic = parse_rig(document), cubic_terms(masses)
    true = rigs.changed(rig, structure=cubic, simulation={"load": [load]})
    return rig, Simulator(true, as_recorded=False).take(round(seconds * RATE)).readings


def measure(rig, readings, **settings):
    """Percent errors of amplitude and frequency, as the mean size over every 512-point window that has a result;
    and the CPU seconds that building the estimator, estimating and tracking took."""
    rig, before = rigs.changed(rig, estimator=settings), time.process_time()
    forces = edgeforce.make_estimator(rig).process(readings).forces
    tracked = HarmonicTracker(HarmonicsSettings(), RATE, 1).push(forces)[:, 0, :2]
    seconds = time.process_time() - before
    return *(100 * np.nanmean(np.abs(tracked / [AMPLITUDE, FREQUENCY] - 1), axis=0)), seconds
