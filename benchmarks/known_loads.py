"""An unknown force beside a measured shaker that is five times as strong.

Run with `python -m benchmarks.known_loads`. The truth is a cantilever's textbook modes, stepped finely.
"""

import numpy as np

import edgeforce
from benchmarks.support.truths import FINER, ring, shaking
from edgeforce.rig.schema import Rig

LENGTH, WIDTH, HEIGHT, MODULUS, DENSITY = 0.8, 0.04, 0.008, 210e9, 7850.0
RATE, DAMPING, EDGE = 2000.0, 0.015, 80.0
UNKNOWN, SHAKER = 2.0, 10.0  # N, rms
CELL_NOISE = 0.02  # N
ROOTS = np.array([1.875104, 4.694091, 7.854757, 10.995541, 14.137168, 17.278760, 20.420352])
SENSORS = [("acceleration", 0.32), ("acceleration", 0.8), ("strain", 0.04)]
NOISES = {"acceleration": 0.3, "strain": 1.5}
SEEDS = range(200, 208)


def cantilever(known=True, sensors=SENSORS, **tables):
    units = {"acceleration": "m/s^2", "strain": "microstrain"}
    beam = {
        "length": LENGTH,
        "width": WIDTH,
        "thickness": HEIGHT,
        "youngs_modulus": MODULUS,
        "density": DENSITY,
    }
    shaker = {"name": "shaker", "at": 0.4, "rms": SHAKER, "bandwidth": 50.0, "measured": "cell"}
    return Rig.model_validate(
        {
            "sample_rate": RATE,
            "structure": {"kind": "beam", "supports": ["clamped", "free"], "damping": {"ratio": DAMPING}}
            | beam,
            "force": [
                {"name": "f", "at": 0.56, "rms": UNKNOWN, "bandwidth": 50.0},
                shaker | ({"known": True, "noise": CELL_NOISE} if known else {}),
            ],
            "sensor": [
                {"name": f"s{number}", "kind": kind, "at": at, "unit": units[kind], "noise": NOISES[kind]}
                for number, (kind, at) in enumerate(sensors)
            ],
            "estimator": {"delay": 0.03},
        }
        | tables
    )


def _shapes(at):
    """Each mode's displacement and curvature there, with a mean square of one along the beam."""
    x, ratio = ROOTS * at / LENGTH, (np.cosh(ROOTS) + np.cos(ROOTS)) / (np.sinh(ROOTS) + np.sin(ROOTS))
    growing, waving = np.cosh(x) - ratio * np.sinh(x), np.cos(x) - ratio * np.sin(x)
    return growing - waving, (growing + waving) * (ROOTS / LENGTH) ** 2


def record(rig, random, seconds, mass=1.0, stiffness=1.0, gains=1.0):
    """The columns by name, with the load cell's; and the unknown force."""
    count, step = round(seconds * RATE) * FINER, 1 / (RATE * FINER)
    forces = np.transpose([size * shaking(random, count, EDGE, 1 / step) for size in (UNKNOWN, SHAKER)])
    rigidity, line_mass = stiffness * MODULUS * WIDTH * HEIGHT**3 / 12, mass * DENSITY * WIDTH * HEIGHT
    omega = (ROOTS / LENGTH) ** 2 * np.sqrt(rigidity / line_mass)
    drive = forces @ [_shapes(force.at)[0] for force in rig.forces] / (line_mass * LENGTH)
    moved, accelerated = (each[::FINER] for each in ring(omega, DAMPING, drive, step))
    forces, ringing, clean = forces[::FINER], moved - drive[::FINER] / omega**2, []
    for sensor in rig.sensors:
        shape, bending = _shapes(sensor.at)
        curvature = ringing @ bending + forces @ [max(f.at - sensor.at, 0.0) for f in rig.forces] / rigidity
        clean.append(accelerated @ shape if sensor.kind == "acceleration" else -1e6 * HEIGHT / 2 * curvature)
    noises = [sensor.noise for sensor in rig.sensors] * random.standard_normal((len(forces), len(clean)))
    columns = dict(zip((s.name for s in rig.sensors), (np.transpose(clean) * gains + noises).T, strict=True))
    return columns | {"cell": forces[:, 1] + CELL_NOISE * random.standard_normal(len(forces))}, forces[:, 0]


def scored(rig, columns, force, method=None):
    """The unknown force's error in percent, the share of it within two standard deviations, and of flagged rows."""
    estimator = edgeforce.make_estimator(rig, method)
    result, late = estimator.process(columns), estimator.delay
    errors = result.forces[late:, 0] - force[: len(force) - late]
    covered = np.mean(np.abs(errors) < 2 * result.force_std[late:, 0])
    return 100 * errors.std() / force.std(), covered, np.mean(result.status[late:] != 0)


def main():
    rows = {}
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        gains, light = random.uniform(0.99, 1.01, len(SENSORS)), random.choice([0.9, 1.1])
        cases = {
            "exact model": {},
            "stiffness 3 % off, tuned": {"stiffness": random.choice([0.97, 1.03]), "gains": gains},
            "mass and stiffness 10 % off, tuned": {"mass": light, "stiffness": light, "gains": gains},
        }
        for name, truth in cases.items():
            first, later = (record(cantilever(), random, seconds, **truth) for seconds in (10, 5))
            for known in (False, True):
                rig = edgeforce.tune(cantilever(known), first[0]) if truth else cantilever(known)
                rows.setdefault(f"{name}, {'known' if known else 'estimated'}", []).append(
                    scored(rig, *later)
                )
    for name, scores in rows.items():
        errors, covered, flagged = np.transpose(scores)
        print(
            f"{name}: median {np.median(errors):.1f} %, worst {errors.max():.1f} %, "
            f"at worst {100 * covered.min():.0f} % in the band and {100 * flagged.max():.0f} % flagged"
        )


if __name__ == "__main__":
    main()
