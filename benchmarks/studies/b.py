"""Teymouri and others: four unit masses, a force on the fourth, accelerometers on the second and fourth, 1 % noise.

The force is white for 60 s, or a 10 ms pulse in a 10 s record, and constant within each 1 ms step. The paper's
figure of the chain is not in its text: ours has one wall. SciPy integrates the truth in physical coordinates.
`bayes` starts from a noise ten times too large and an `rms` three times too small; the others get the true ones.
"""

import numpy as np
import scipy.signal

from benchmarks.studies.runner import Figure
from benchmarks.support import rigs
from edgeforce.analysis.check.prediction import predict
from edgeforce.analysis.error import relative_error
from edgeforce.estimators.problem import linear_problem
from edgeforce.rig.loading import parse_rig

RATE = 1000


def simulate(force, seed):
    """The rig with the true levels, and the readings, for `force` `(samples, 1)`."""
    links = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1) - np.diag([0, 0, 0, 1])
    a, b = np.block([[np.zeros((4, 4)), np.eye(4)], [-1000 * links, -links]]), np.eye(8)[:, 7:]
    times = np.arange(len(force)) / RATE
    clean = scipy.signal.lsim((a, b, a[[5, 7]], b[[5, 7]]), force, times, interp=False)[1]
    noise = 0.01 * clean.std(axis=0)
    tables = rigs.sensors(("acceleration", 2), ("acceleration", 4))
    document = {
        "sample_rate": RATE,
        "structure": {"kind": "chain", "masses": [1.0] * 4, "springs": [1000.0] * 4, "dampers": [1.0] * 4},
        "force": [{"name": "p", "at": 4, "rms": float(force.std()), "prior": "white", "hold": "zero"}],
        "sensor": [table | {"noise": float(level)} for table, level in zip(tables, noise, strict=True)],
        "estimator": {"start": "rest"},
    }
    return parse_rig(document), np.random.default_rng([seed, 1]).normal(clean, noise)


def errors(force, seed):
    """Percent, over the whole record, by method."""
    rig, readings = simulate(force, seed)
    misled = rigs.changed(
        rig,
        force={"rms": rig.forces[0].rms / 3},
        sensor=[
            sensor.model_dump(exclude_unset=True) | {"noise": 10 * sensor.noise} for sensor in rig.sensors
        ],
        estimator={"method": "bayes"},
    )
    exact = {"model_error": 0.0}
    cases = {
        "`bayes`": misled,
        "`akf`": rig,
        "`akf`, 0.5 s delay": rigs.changed(rig, estimator={"delay": 0.5}),
        "`dkf`": rigs.changed(rig, estimator={"method": "dkf"}),
        "`gdf`": rigs.changed(rig, estimator={"method": "gdf"} | exact),
        "textbook AKF": rigs.textbook(rig, bandwidth=RATE / 4),
    }
    return {
        name: relative_error(rigs.estimate(case, readings).forces, force).item()
        for name, case in cases.items()
    }


def white_force(seed):
    return 10 * np.random.default_rng(seed).standard_normal((60 * RATE, 1))


def run(seed):
    pulse = np.zeros((10 * RATE, 1))
    pulse[RATE : RATE + 10] = 5.0
    paper = {"`bayes`": "no drift", "`dkf`": "large", "`gdf`": "drifts", "textbook AKF": "drifts"}
    exact = rigs.changed(simulate(white_force(seed), seed)[0], estimator={"model_error": 0.0})
    least = predict(exact, linear_problem(exact), 0).exact.item()
    return [Figure("least mean error of any filter without delay, white force [%]", least)] + [
        Figure(f"{name}, error with {load} [%]", error, paper.get(name, "-"))
        for load, force in (("a white force", white_force(seed)), ("a pulse", pulse))
        for name, error in errors(force, seed).items()
    ]
