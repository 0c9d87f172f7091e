"""The default method on a simulated cantilever, and the timeline of two sources."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.support import rigs
from benchmarks.support.clocks import misalignment
from benchmarks.support.commands import columns_of, edgeforce, example
from benchmarks.support.rehearsals import rehearse
from benchmarks.timing import figure, print_table
from edgeforce.analysis.error import relative_error
from edgeforce.simulation.simulator import Simulator

SEEDS = range(5)


def spread(values) -> str:
    return f"{figure(np.median(values))} ({figure(np.min(values))} to {figure(np.max(values))})"


def cantilever_rows() -> Iterator[list]:
    variants = {
        "`akf`, 16 ms of delay": lambda rig: rig,
        "`akf`, no delay": lambda rig: rigs.changed(rig, estimator={"delay": 0.0}),
        "textbook AKF, 16 ms of delay": lambda rig: rigs.changed(
            rigs.textbook(rig), estimator={"delay": 0.016}
        ),
        "textbook AKF, no delay": rigs.textbook,
    }
    for title, vary in variants.items():
        errors, covered = [], []
        for seed in SEEDS:
            rig = rigs.cantilever(seed)
            truth = Simulator(rig).take(10_000)
            result = rigs.estimate(vary(rig), truth.readings)
            errors.append(relative_error(result.forces, truth.forces))
            covered.append(100 * np.mean(np.abs(result.forces - truth.forces) <= 2 * result.force_std))
        yield [title, spread(errors), spread(covered)]


def clock_rows() -> Iterator[list]:
    for title, wander in (("steady", 0.0), ("wandering by 2 ppm", 2.0)):
        apart = [np.abs(misalignment(3600, seed, wander_ppm=wander)) for seed in SEEDS[:2]]
        yield [title, *(float(max(part[span].max() for part in apart)) for span in np.s_[:27_000, 27_000:])]


def live_rows() -> Iterator[list]:
    for fit, hidden in ((True, 0.0), (True, 0.002), (False, 0.0)):
        results = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as name:
                folder, faults = Path(name), ["daq:drift=20", "fbg:drift=-30", f"fbg:delay={hidden}"]
                run = rehearse(folder, example("ni-fbg", realtime={"fit_offsets": fit}), 12, *faults)
                edgeforce("estimate", "rig.toml", "truth.csv", "-o", "filed.csv", cwd=folder)
                filed = columns_of(folder / "filed.csv")["tip"]
            rows = run.rows(2, 11.9)
            same, lag = rows + round(run.began * run.rate), run.lag("tip acceleration", rows)
            live, offset = run.error("tip", "tip_true", rows, lag), abs(run.lag("root", rows) - lag)
            results.append([1000 * offset, live, relative_error(filed[same], run.truth["tip_true"][same])])
        yield [str(fit).lower(), f"{1000 * hidden:g} ms", *map(spread, np.transpose(results))]


if __name__ == "__main__":
    print_table("Cantilever", ["Estimator", "Error, %", "Within two std, %"], cantilever_rows())
    headings = ["Crystals", "Worst from 3 to 30 s, samples", "Worst after that"]
    print_table("An hour of two clocks, by arrival times alone", headings, clock_rows())
    headings = ["`fit_offsets`", "Hidden delay", "Offset left, ms", "Live error, %", "From a file, %"]
    print_table("NI and sm130 emulators", headings, live_rows())
