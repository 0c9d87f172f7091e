"""`python -m benchmarks.random_rigs [TABLE...] [--first SEED] [--rigs COUNT]`.

Seeds below 1000 chose the constants, so the tables begin at 1000.
"""

import argparse
import logging
import re
from collections import Counter

import numpy as np

import edgeforce
from benchmarks.random_rigs.cases import draw
from benchmarks.random_rigs.scoring import calibrated, trial, tuned
from benchmarks.random_rigs.structures import STRUCTURES
from benchmarks.support import slips
from benchmarks.timing import print_table
from edgeforce.analysis.tuning.tuner import diagnosis_of

HEADINGS = ["Rigs", "Count", "Refused", "Error: median", "9 in 10", "Worst", "Under 80 % in the band"]
HEADINGS += ["Band / error", "Over 1 % silently wrong", "Over 1 % flagged", "Seconds"]
CHANGES = {
    "a bearing of 1 EI/L": {"bearing": 1.0},
    "a twelfth of the span 25 % softer": {"soft_stretch": 0.25},
    "a point mass of 3 %": {"mass": 0.03},
    "a point mass of 9 %": {"mass": 0.09},
}


def trials(cases, fit=tuned):
    """For each case its load, the forces' score, the virtual channel's and the seconds; None if it is refused."""
    found = []
    for case in cases:
        try:
            found.append((case.load, *trial(case, fit)))
        except edgeforce.InputError:
            found.append(None)
    return found


def row(title, found, which=1):
    scores = [each[which] for each in found if each]
    error, inside, width, silent, flagged = np.transpose([list(vars(score).values()) for score in scores])
    counts = [int(np.sum(is_bad)) for is_bad in (inside < 80, silent > 1, flagged > 1)]
    errors, seconds = np.quantile(error, [0.5, 0.9, 1]), np.median([each[3] for each in found if each])
    return title, len(found), found.count(None), *errors, counts[0], np.median(width), *counts[1:], seconds


def beams(seeds):
    found = trials(draw("beam", seed) for seed in seeds)
    yield row("Beams, one force", found)
    yield row("Their virtual strain", found, 2)
    for load in dict.fromkeys(each[0] for each in found if each):
        yield row(f"Of them, {load}", [each for each in found if each and each[0] == load])


def others(seeds):
    for structure in STRUCTURES:
        if structure != "beam":
            yield row(
                f"{structure}, one force", trials(draw(structure, seed) for seed in seeds[: len(seeds) // 5])
            )
    for forces in (2, 3):
        kinds = list(STRUCTURES)
        cases = (draw(kinds[seed % len(kinds)], seed, forces) for seed in seeds[: len(seeds) // 5])
        yield row(f"All kinds, {forces} forces", trials(cases))


def changed(seeds):
    for title, keys in CHANGES.items():
        yield row(
            f"Beams with {title}", trials(draw("beam", seed, **keys) for seed in seeds[: len(seeds) // 5])
        )


def with_a_load_cell(seeds):
    yield row(
        "Beams, after `calibrate`",
        trials((draw("beam", seed) for seed in seeds[: len(seeds) // 5]), calibrated),
    )


def faults(seeds):
    counts = {slip: Counter() for slip in slips.SLIPS}
    for seed in seeds[: len(seeds) // 3]:
        record = draw("beam", seed).fitted
        for slip, count in counts.items():
            try:
                spoilt, culprits = slips.planted(record, slip, seed)
            except edgeforce.InputError:  # misplaced off the beam
                continue
            text = diagnosis_of(spoilt.drawing, [spoilt.readings]) or ""
            named = {int(number) - 1 for number in re.findall(r"'s(\d+)'", text)}
            count[
                "alone"
                if named == culprits
                else "among"
                if culprits <= named
                else "wrong"
                if named
                else "none"
            ] += 1
    return [
        (slip, *(count[key] for key in ("alone", "among", "wrong", "none"))) for slip, count in counts.items()
    ]


TABLES = {
    "beams": beams,
    "others": others,
    "changed": changed,
    "calibrate": with_a_load_cell,
    "faults": faults,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--rigs", type=int, default=90)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in arguments.tables or TABLES:
        rows = TABLES[name](range(arguments.first, arguments.first + arguments.rigs))
        named = ["Fault", "Named alone", "Among others", "Another sensor named", "No sensor named"]
        print_table(name, named if name == "faults" else HEADINGS, rows)
