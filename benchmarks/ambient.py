"""Strain where there is no gauge, under loads of unknown place, beside static least squares.

    python -m benchmarks.ambient [--seeds N] [FOLDER]

FOLDER holds `turbine/` and `railway/`: see benchmarks/support/outside.py. Every rig is tuned on one record, and
scored on another.
"""

import argparse
import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import edgeforce
from benchmarks.random_rigs import ambient
from benchmarks.support import outside
from edgeforce.structures.building import assemble
from edgeforce.structures.modal import natural_modes

UNDER_A_TRAIN = 50.0
"""Microstrain."""
_FIRST_SEED = 10  # the method was developed on lower ones


@dataclass(frozen=True)
class Score:
    """In percent, but for the damage, which is the estimate's divided by the truth's on a slope of 3."""

    error: float
    damage: float
    inside: float
    std: float
    flagged: float


def damage(values):
    """By the four-point rainflow rule, with the residue as half cycles."""
    values = values[np.append(True, np.diff(values) != 0)]
    turns, stack, total = np.diff(values), [], 0.0
    for peak in values[np.r_[True, turns[1:] * turns[:-1] < 0, True]].tolist():
        stack.append(peak)
        while len(stack) > 3 and abs(stack[-2] - stack[-3]) <= min(
            abs(stack[-1] - stack[-2]), abs(stack[-3] - stack[-4])
        ):
            total += abs(stack[-2] - stack[-3]) ** 3
            del stack[-3:-1]
    return total + np.sum(np.abs(np.diff(stack)) ** 3) / 2


def _error(found, truth, rows):
    return 100 * float(np.linalg.norm((found - truth)[rows]) / np.linalg.norm(truth[rows]))


def score(rig, columns, truth, above=0.0):
    """Of the channel "spot", over the rows in which the truth is above `above`. Only the sensors are given to it."""
    result = edgeforce.estimate(rig, {sensor.name: columns[sensor.name] for sensor in rig.sensors})
    found, std, truth = result["spot"], result["spot_std"], columns[truth]
    rows = np.abs(truth) > above
    return Score(
        _error(found, truth, rows),
        damage(found) / damage(truth),
        100 * float(np.mean((np.abs(found - truth) <= 2 * std)[rows])),
        _error(truth + std, truth, rows),
        100 * float(np.mean(result.status > 0)),
    )


def static_least_squares(rig, columns):
    """The gauges' readings, fitted at each sample by a force and a moment at a free top, or else by the first modes."""
    beam, gauges = assemble(rig.structure), [sensor for sensor in rig.sensors if sensor.kind == "strain"]
    if rig.structure.supports[1] == "free":
        loads = [beam.motion(f"{rig.structure.length:.9f}{way}") for way in "yr"]
        shapes = np.linalg.solve(beam.stiffness, np.transpose(loads))
    else:
        shapes = natural_modes(beam, len(gauges))[1]
    strains = np.array([beam.strain(each.place) for each in (*gauges, rig.virtuals[0])]) @ shapes
    return strains[-1] @ np.linalg.pinv(strains[:-1]) @ [columns[gauge.name] for gauge in gauges]


def _print_row(title, rig, columns, truth, above=0.0):
    own, plain, real = score(rig, columns, truth, above), static_least_squares(rig, columns), columns[truth]
    print(
        f"| {title} | {own.error:.1f} | {own.damage:.2f} | {own.inside:.0f} | {own.std:.0f} | {own.flagged:.0f} "
        f"| {_error(plain, real, np.abs(real) > above):.1f} | {damage(plain) / damage(real):.2f} |",
        flush=True,
    )


def _outside(folder):
    first, second = outside.halves(outside.columns_of(folder / "turbine", "wind7"))
    for title, axis, gauges, wanted in (
        ("foot, fore and aft", "x", (33, 50, 77), 0),
        ("foot, side to side", "y", (33, 50, 77), 0),
        ("77 m, fore and aft", "x", (7, 24, 50), 77),
    ):
        for fitted, scored in ((first, second), (second, first)):
            rig = edgeforce.tune(outside.turbine(axis, gauges, wanted), fitted)
            _print_row(f"Turbine, {title}", rig, scored, f"g{axis}{wanted}")
    passenger = ("train3", "train4", "train5")
    for title, drawn in (
        ("as a simple span", outside.railway()),
        ("as three spans", outside.railway(3)),
        ("taught", outside.railway(measured="mid")),
    ):
        for left_out in passenger:
            others = [train for train in passenger if train != left_out]
            rig = edgeforce.tune(drawn, outside.columns_of(folder / "railway", *others))
            for train in (left_out, "train7")[: 1 + (left_out == passenger[-1])]:
                columns = outside.columns_of(folder / "railway", train)
                _print_row(f"Railway {title}, {train}", rig, columns, "mid", UNDER_A_TRAIN)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    logging.getLogger("edgeforce").setLevel(logging.ERROR)
    print(
        "| Case | Error | Damage | In the band | Std | Flagged | Static: error | Damage |\n"
        + "|---" * 8
        + "|"
    )
    if arguments.folder:
        _outside(arguments.folder)
    for draw in (ambient.tower, ambient.bridge):
        for seed in range(_FIRST_SEED, _FIRST_SEED + arguments.seeds):
            site = draw(seed)
            rig = edgeforce.tune(site.rig, site.fitted)
            off = 100 * (lowest_frequency(rig) / site.lowest - 1)
            title = f"{draw.__name__} {seed}, {site.load}: {rig.fit.verdict}, first mode {off:+.1f} %"
            _print_row(title, rig, site.scored, "truth")


def lowest_frequency(rig):
    """Hz, as corrected."""
    drawn, found = natural_modes(assemble(rig.structure), 1)[0][0] / (2 * np.pi), rig.correction
    return drawn * found.frequency * found.mode_frequencies[0] if found else drawn


if __name__ == "__main__":
    main()
