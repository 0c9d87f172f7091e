"""End loads and inner loads of free chains and shafts, under a steady load at a steady speed, from mid-run.

Run with `python -m benchmarks.shafts`. Errors are in percent of the true rms, which is mostly the steady load.
"""

import tomllib

import numpy as np

import edgeforce
from benchmarks.support.free_bodies import driven
from edgeforce.examples import example_texts
from edgeforce.rig.schema import Rig
from edgeforce.simulation.simulator import Simulator

RPM = 30 / np.pi
SETTLING = 0.25  # s, left out of the errors
SEEDS = range(100, 108)


def example(**tables):
    document = tomllib.loads(example_texts()["shaft"])
    return Rig.model_validate(
        {k: v for k, v in document.items() if k not in ("source", "simulation")} | tables
    )


def random_shaft(random):
    """Three to six discs, with the example's sensors at its ends, and every other section as a virtual channel."""
    discs = int(random.integers(3, 7))
    document = tomllib.loads(example_texts()["shaft"])
    inertias, stiffnesses = random.uniform(0.1, 1.5, discs), random.uniform(2e4, 8e4, discs - 1)
    document["force"][1]["at"] = document["sensor"][1]["at"] = discs
    return example(
        structure=document["structure"]
        | {"inertias": inertias.tolist(), "stiffnesses": stiffnesses.tolist()},
        force=document["force"],
        sensor=document["sensor"],
        virtual=[{"name": f"t{at}", "kind": "torque", "at": at, "unit": "N m"} for at in range(2, discs)],
    )


def record(rig, random, seconds, rpm=1500.0, stiffness=1.0, gains=1.0):
    """The readings of a shaft's rig, and the truth of its forces and virtual channels."""
    shaft = rig.structure
    stiffnesses = np.array(shaft.stiffnesses) * stiffness
    motion = driven(random, shaft.inertias, stiffnesses, 0.015, rig.sample_rate, seconds, 300.0, rpm / RPM)
    by_kind = {
        "speed": motion.speeds,
        "torque": motion.carried,
        "angle": motion.twists,
        "angular-acceleration": motion.accelerations,
    }
    true = np.transpose([by_kind[each.kind][:, each.at - 1] / each.to_si for each in rig.outputs])
    readings, virtuals = np.hsplit(true, [len(rig.sensors)])
    readings = readings * gains + [s.noise for s in rig.sensors] * random.standard_normal(readings.shape)
    return readings, np.hstack([motion.loads, virtuals])


def scored(rig, readings, truth, method=None):
    """Each channel's error in percent, the share of values within two standard deviations, and of flagged rows."""
    estimator = edgeforce.make_estimator(rig, method)
    result, first = estimator.process(readings), round(SETTLING * rig.sample_rate)
    rows, truth = slice(first + estimator.delay, None), truth[first : len(truth) - estimator.delay]
    errors = np.hstack([result.forces, result.virtuals])[rows] - truth
    stds = np.hstack([result.force_std, result.virtual_std])[rows]
    percent = 100 * np.linalg.norm(errors, axis=0) / np.linalg.norm(truth, axis=0)
    return percent, np.mean(np.abs(errors) < 2 * stds), np.mean(result.status[rows] != 0)


def tuned(rig, readings):
    return edgeforce.tune(
        rig, {sensor.name: own for sensor, own in zip(rig.sensors, readings.T, strict=True)}
    )


def long_run(hours=2):
    """The example under the product's own simulator, which can run for hours."""
    rig = Rig.model_validate(tomllib.loads(example_texts()["shaft"]))
    simulator, estimator = Simulator(rig), edgeforce.make_estimator(rig)
    for minute in range(60 * hours):
        truth = simulator.take(round(60 * rig.sample_rate))
        result = estimator.process(truth.readings)
        if minute in (1, 60 * hours - 1):
            errors = result.forces[estimator.delay :] - truth.forces[: -estimator.delay]
            print(
                f"minute {minute}: {np.sqrt(np.mean(errors**2, axis=0)).round(2)} N m, flags {result.status.max()}"
            )


def main():
    rows = {"exact model": [], "wrong model": [], "wrong model, tuned": []}
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        rig = random_shaft(random)
        rows["exact model"].append(scored(rig, *record(rig, random, 10, random.uniform(300, 6000))))
        wrong = {
            "stiffness": random.uniform(0.95, 1.05)
            * random.uniform(0.98, 1.02, len(rig.structure.stiffnesses)),
            "gains": random.uniform(0.99, 1.01, len(rig.sensors)),
        }
        fitted = tuned(rig, record(rig, random, 20, **wrong)[0])
        later = record(rig, random, 10, random.uniform(300, 6000), **wrong)
        rows["wrong model"].append(scored(rig, *later))
        rows["wrong model, tuned"].append(scored(fitted, *later))
    for name, scores in rows.items():
        errors, covered, flagged = zip(*scores, strict=True)
        ends, sections = max(own[:2].max() for own in errors), max(own[2:].max() for own in errors)
        print(
            f"{name}, worst of {len(scores)}: ends {ends:.1f} %, sections {sections:.1f} %, "
            f"{100 * min(covered):.0f} % in the band, {100 * max(flagged):.0f} % flagged"
        )
    long_run()


if __name__ == "__main__":
    main()
