"""Rigs and runs that tests and benchmarks share."""

import numpy as np

import edgeforce
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator

UNITS = {"acceleration": "m/s^2", "velocity": "m/s", "displacement": "m", "strain": "microstrain"}
BEAM = {
    "kind": "beam",
    "length": 0.48,
    "width": 0.03,
    "thickness": 0.003,
    "youngs_modulus": 6.89e10,
    "density": 2690.0,
    "elements": 12,
    "supports": ["clamped", "free"],
    "damping": {"ratio": 0.01},
}


def sensors(*places, noise=1.0):
    """Sensor tables named s1, s2, ... from (kind, at) pairs."""
    return [
        {"name": f"s{number}", "kind": kind, "at": at, "unit": UNITS[kind], "noise": noise}
        for number, (kind, at) in enumerate(places, 1)
    ]


def changed(rig, **tables):
    """`rig` with tables replaced; a dict is merged into the table, or into each of an array of tables."""
    document = rig_document(rig)
    for key, value in tables.items():
        old = document.get(key, {})
        if isinstance(value, dict):
            value = [item | value for item in old] if isinstance(old, list) else old | value
        document[key] = value
    return parse_rig(document)


def with_noise(rig, share, samples=8000):
    """`rig` with each sensor's noise set to a share of its own signal."""
    signal = Simulator(rig, as_recorded=False).take(samples).readings.std(axis=0)
    tables = rig_document(rig)["sensor"]
    return changed(
        rig, sensor=[table | {"noise": share * float(rms)} for table, rms in zip(tables, signal, strict=True)]
    )


def cantilever(seed=0, **estimator):
    """A 150 Hz random tip force; one accelerometer and two gauges on the inner half, at 1 % noise.

    The truth has a finer mesh.
    """
    document = {
        "sample_rate": 2000.0,
        "structure": BEAM,
        "force": [{"name": "tip", "at": 0.48, "rms": 1.0, "bandwidth": 150.0}],
        "sensor": sensors(("acceleration", 0.2), ("strain", 0.03), ("strain", 0.15)),
        "estimator": {"delay": 0.016} | estimator,
        "simulation": {"seed": seed, "mesh_factor": 3},
    }
    return with_noise(parse_rig(document), 0.01)


def chain(seed=0, **estimator):
    """Four masses with dampers that couple the modes, a random force, mixed sensors and a virtual channel."""
    document = {
        "sample_rate": 200.0,
        "structure": {
            "kind": "chain",
            "masses": [1.0, 1.2, 0.9, 1.1],
            "springs": [1000.0, 900.0, 1100.0, 800.0],
            "dampers": [2.0, 0.5, 1.0, 0.5],
        },
        "force": [{"name": "push", "at": 2, "rms": 5.0, "bandwidth": 5.0}],
        "sensor": sensors(("acceleration", 2), ("acceleration", 4), ("displacement", 1)),
        "virtual": [{"name": "top", "kind": "displacement", "at": 4, "unit": "mm"}],
        "estimator": estimator,
        "simulation": {"seed": seed},
    }
    return with_noise(parse_rig(document), 0.01)


def estimate(rig, readings, estimator=None):
    """A result with one row for each sample, the delay taken out."""
    estimator = estimator or edgeforce.make_estimator(rig)
    body, tail = estimator.process(readings), estimator.finish()
    return type(body)(np.vstack([body._table, tail._table])[estimator.delay :], body._layout)


def has_recovered(rig, truth, result, by=2000):
    """Whether, from sample `by` on, `result` is about as good as if nothing had disturbed the readings."""
    disturbed, calm = (
        relative_error(run.forces[by:], truth.forces[by:]) for run in (result, estimate(rig, truth.readings))
    )
    return bool(np.all(disturbed < 1.1 * calm))
