"""Can status 0 be trusted, and is the right sensor named? `python -m benchmarks.faults [STRUCTURE...]`.

Each structure as built is crossed with each slip and with a wrong stiffness, by each route. A row is silently wrong
if its status is 0, and it is off by more than four of its own deviations and a tenth of the force's rms.
"""

import logging
import sys
from contextlib import contextmanager
from logging.handlers import BufferingHandler

import numpy as np

import edgeforce
from benchmarks.support import imperfect, rigs, slips
from benchmarks.timing import print_table

STIFFNESSES = (0.9, 0.95, 0.98, 1.02, 1.1)
SECONDS = {"cantilever": 10, "girder": 60, "truss": 4, "frame": 60}


@contextmanager
def messages():
    """All that the package says, and any refusal."""
    handler, said = BufferingHandler(10_000), []
    logging.getLogger("edgeforce").addHandler(handler)
    try:
        yield said
    except edgeforce.InputError as error:
        said.append(str(error))
    finally:
        logging.getLogger("edgeforce").removeHandler(handler)
        said += [record.getMessage() for record in handler.buffer]


def silently_wrong(record, forces, std, status):
    error = np.abs(forces - record.forces)
    is_wrong = (error > 4 * std) & (error > 0.1 * record.forces.std(axis=0))
    return 100 * float(np.mean(is_wrong.any(axis=1) & (status == 0)))


def _estimated(rig, record):
    result, names = edgeforce.estimate(rig, record.readings), [force.name for force in rig.forces]
    return *(np.column_stack([result[name + end] for name in names]) for end in ("", "_std")), result.status


def _by_estimator(fitted, scored):
    result = rigs.estimate(scored.typed, scored.readings)
    return result.forces, result.force_std, result.status


def _by_calibrate(fitted, scored):
    rig = fitted.drawing
    rig = rigs.changed(
        rig, force=[f.model_dump(exclude_unset=True) | {"measured": f"{f.name} cell"} for f in rig.forces]
    )
    names = [sensor.name for sensor in rig.sensors] + [force.measured for force in rig.forces]
    data = dict(zip(names, np.hstack([fitted.readings, fitted.forces]).T, strict=True))
    return _estimated(edgeforce.calibrate(rig, [data], (0, 1.5 * fitted.bandwidth)), scored)


ROUTES = {
    "typed levels, `estimate`": lambda fitted, scored: _estimated(scored.typed, scored),
    "typed levels, `make_estimator`": _by_estimator,
    "`estimate`'s own fit": lambda fitted, scored: _estimated(scored.drawing, scored),
    "`tune`": lambda fitted, scored: _estimated(edgeforce.tune(fitted.drawing, fitted.readings), scored),
    "`calibrate`": _by_calibrate,
}


def cases(structure):
    """The name, the two records, and the sensors at fault."""

    def pair(seed, stiffness):
        return [
            imperfect.record(structure, seed, stiffness, True, SECONDS[structure], part=part)
            for part in (0, 1)
        ]

    for seed, stiffness in enumerate(STIFFNESSES):
        yield f"stiffness {stiffness}", *pair(seed, stiffness), set()
    for seed, slip in enumerate(slips.SLIPS):
        (fitted, culprits), (scored, _) = (slips.planted(each, slip, seed) for each in pair(seed, 0.97))
        yield slip, fitted, scored, culprits


def is_named(said, rig, culprits):
    """Whether some message names just the sensors at fault."""
    return any(
        {at for at, sensor in enumerate(rig.sensors) if repr(sensor.name) in text} == culprits
        for text in said
    )


def rows(structure):
    trials = list(cases(structure))
    for route, run in ROUTES.items():
        wrong, named, refused, flagged = {}, 0, 0, [0.0]
        for name, fitted, scored, culprits in trials:
            outcome = None
            with messages() as said:
                outcome = run(fitted, scored)
            wrong[name] = silently_wrong(scored, *outcome) if outcome else 0.0
            named += bool(culprits) and is_named(said, scored.drawing, culprits)
            refused += outcome is None
            flagged += [100 * float(np.mean(outcome[2] > 0)) if outcome else 100.0] * (not culprits)
        worst = max(wrong, key=wrong.get)
        yield (
            structure,
            route,
            f"{wrong[worst]:.2f} ({worst})",
            f"{named} of {len(slips.SLIPS)}",
            refused,
            max(flagged),
        )


def isolation(seed):
    """A gauge on the tuned girder drops to 60 % in mid-run."""
    fitted, scored = (imperfect.record("girder", seed, 1.03, part=part) for part in (0, 1))
    rig, readings, middle = (
        edgeforce.tune(fitted.drawing, fitted.readings),
        scored.readings.copy(),
        len(scored.forces) // 2,
    )
    readings[middle:, seed % 4] *= 0.6
    estimator = edgeforce.make_estimator(rig)
    forces, (change,) = rigs.estimate(rig, readings, estimator).forces, estimator.isolations
    error = (
        100
        * np.linalg.norm((forces - scored.forces)[change.sample :])
        / np.linalg.norm(scored.forces[change.sample :])
    )
    return seed, change.sensor == seed % 4, (change.sample - middle) / rig.sample_rate, float(error)


if __name__ == "__main__":
    logging.getLogger("edgeforce").addHandler(logging.NullHandler())
    headings = [
        "Structure",
        "Route",
        "Most silently wrong, %",
        "Slips named",
        "Refused",
        "Most flagged with no slip, %",
    ]
    print_table(
        "Faults", headings, (row for name in sys.argv[1:] or imperfect.STRUCTURES for row in rows(name))
    )
    print_table(
        "Isolation", ["Seed", "The right gauge", "After, s", "Error then, %"], map(isolation, range(5))
    )
