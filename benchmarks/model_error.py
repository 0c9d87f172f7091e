"""What `tune` and `[tracking]` make of a wrong model: `python -m benchmarks.model_error [CASE...]`.

Nothing is typed but the drawing, the delay and the sensors' noise. Each rig is tuned on one record and scored on
another of the same structure, over five seeds. "Typed" has the forces' true rms and bandwidth instead of `tune`.
"""

import logging
import sys
import time
from dataclasses import replace

import numpy as np

import edgeforce
from benchmarks.support import imperfect, rigs
from benchmarks.timing import print_table, seconds_per_item
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

SEEDS = range(5)


def dip(seconds):
    return 1 - 0.08 * np.sin(np.pi * seconds / 120) ** 2


def tracked(record, seed):
    return replace(record, drawing=rigs.changed(record.drawing, tracking={}))


def warmed(record, seed):
    """By 8 K. Each gauge has its own bias and sensitivity; the thermometer gives tenths, once a second."""
    random, rig, count = np.random.default_rng([seed, 9]), record.drawing, len(record.readings)
    celsius = 12 + 4 * (1 - np.cos(np.pi * np.arange(count) / count))
    is_gauge = np.array([sensor.kind == "strain" for sensor in rig.sensors])
    zeros, slopes = random.normal([[0.0], [9.0]], [[50.0], [0.5]], (2, len(is_gauge))) * is_gauge
    read = np.round(celsius, 1)[np.arange(count) // round(rig.sample_rate) * round(rig.sample_rate)]
    tables = [
        s.model_dump(exclude_unset=True) | {"temperature": "deck" if g else None}
        for s, g in zip(rig.sensors, is_gauge, strict=True)
    ]
    readings = np.column_stack([record.readings + zeros + np.outer(celsius - 20, slopes), read])
    return replace(record, drawing=rigs.changed(rig, sensor=tables), readings=readings)


CASES = {
    "cantilever, 5 % soft": ("cantilever", {"stiffness": 0.95}, None),
    "cantilever as built": ("cantilever", {"as_built": True}, None),
    "truss, 5 % stiff": ("truss", {"stiffness": 1 / 1.05, "noise": 0.02}, None),
    "girder, 3 % stiff": ("girder", {"stiffness": 1.03}, None),
    "frame as built, 10 % soft": ("frame", {"stiffness": 0.9, "as_built": True}, None),
    "cantilever, dipping 8 %, tracked": ("cantilever", {"stiffness": dip, "seconds": 120}, tracked),
    "girder, 8 K of warming": ("girder", {"seconds": 600}, warmed),
    "cantilever, exact, 6 elements": ("cantilever", {"elements": 6}, None),
    "cantilever, exact, 12 elements": ("cantilever", {"elements": 12}, None),
    "cantilever, exact, default mesh": ("cantilever", {}, None),
}


def trial(case, seed):
    """The worst force's error typed and tuned, `check`'s figure over the true one, and the shares in percent within
    two deviations and flagged; and the CPU seconds of `tune`."""
    structure, keys, change = CASES[case]
    plain = [imperfect.record(structure, seed, part=part, **keys) for part in (0, 1)]
    fitted, scored = (change(record, seed) if change else record for record in plain)
    began = time.process_time()
    rig = edgeforce.tune(fitted.drawing, fitted.readings)
    seconds, result = time.process_time() - began, edgeforce.estimate(rig, scored.readings)
    errors, names = scored.error(result), [force.name for force in rig.forces]
    typed = scored.error(edgeforce.estimate(plain[1].typed, scored.readings[:, : len(rig.sensors)]))
    ratio = np.array(list(edgeforce.check(rig).predicted["error_percent"].values())) / errors
    inside = np.mean(
        [np.abs(result[n] - f) < 2 * result[f"{n}_std"] for n, f in zip(names, scored.forces.T, strict=True)]
    )
    return (
        typed.max(),
        errors.max(),
        ratio[np.argmax(np.abs(np.log(ratio)))],
        100 * inside,
        100 * np.mean(result.status > 0),
        seconds,
    )


def row(case):
    typed, tuned, ratio, inside, flagged, seconds = np.transpose([trial(case, seed) for seed in SEEDS])
    figures = np.median(typed), np.median(tuned), tuned.max()
    worst = inside.min(), flagged.max(), seconds.max()
    return case, *figures, int(np.sum(tuned > typed)), f"{ratio.min():.2f} to {ratio.max():.2f}", *worst


def large_rig():
    """100 masses, 3 % softer than drawn, with 16 sensors: the seconds of `tune`, and the error typed and tuned."""
    chain = {"kind": "chain", "masses": [1.0] * 100, "springs": [1e4] * 100, "damping": {"ratio": 0.01}}
    places = zip(
        ["acceleration", "displacement"] * 8,
        np.linspace(100, 5, 16).round().astype(int).tolist(),
        strict=True,
    )
    force = {"name": "f", "at": 100, "rms": 5.0, "bandwidth": 20.0}
    document = {"sample_rate": 200.0, "structure": chain, "force": [force], "sensor": rigs.sensors(*places)}
    rig = rigs.with_noise(
        parse_rig(document | {"estimator": {"delay": 0.16}, "simulation": {"stiffness_factor": 0.97}}), 0.01
    )
    fitted, scored = (Simulator(rigs.changed(rig, simulation={"seed": seed})).take(60_000) for seed in (0, 1))
    began = time.process_time()
    tuned = edgeforce.tune(rig, fitted.readings)
    seconds = time.process_time() - began
    return seconds, *(
        float(relative_error(edgeforce.estimate(r, scored.readings)["f"], scored.forces[:, 0]))
        for r in (rig, tuned)
    )


def tracking_cost(structure):
    record = imperfect.record(structure, 0)
    filters = [
        edgeforce.make_estimator(rig) for rig in (record.typed, rigs.changed(record.typed, tracking={}))
    ]
    jobs = [(lambda each=each: each.process(record.readings), len(record.readings)) for each in filters]
    plain, following = seconds_per_item(*jobs)
    return structure, following / plain


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    chosen = [case for case in CASES if not sys.argv[1:] or any(word in case for word in sys.argv[1:])]
    headings = ["Case", "Typed", "Tuned", "Worst", "Seeds worse than typed", "`check` / true"]
    print_table(
        "Force error, %", [*headings, "Least within 2 std", "Most flagged", "Most seconds"], map(row, chosen)
    )
    if not sys.argv[1:] or "large" in sys.argv:
        print_table("100 modes and 16 sensors", ["Seconds", "Typed", "Tuned"], [large_rig()])
    print_table("Cost of `[tracking]`", ["Structure", "Over `akf`"], map(tracking_cost, imperfect.STRUCTURES))
