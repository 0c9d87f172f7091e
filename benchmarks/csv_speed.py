"""CSV to CSV, beside `numpy.loadtxt` only reading the same file: `python -m benchmarks.csv_speed`.

All times are CPU time in one process, the best of several rounds that take turns. So a second core does not
count. Start-up (Python, the imports and the compiled kernels) does not count either, and is printed apart.
"""

import io
import logging
import os
import tempfile
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support.commands import edgeforce, example, write_rig
from benchmarks.timing import print_table, seconds_per_item
from edgeforce import load_rig
from edgeforce.recordings.csv_writer import CsvWriter
from edgeforce.simulation.simulator import Simulator
from edgeforce.workflows.estimate import Estimation

ROWS = 1_000_000
SAVETXT_ROWS = 50_000  # it is slow, so it writes only these, and its time is scaled up
CASES = (("beam", "%.10g"), ("beam", "%.6g"), ("truss", "%.10g"))
HEADINGS = [
    *("Rig", "Numbers", "Columns in", "Columns out", "loadtxt, s", "estimate"),
    *("Opening", "Reading", "Estimator", "Writing", "Other", "Floor", "loadtxt and savetxt"),
]


def write_recording(path: Path, rig, form: str, rows: int) -> None:
    readings = Simulator(rig).take(50_000).readings
    text = io.StringIO()
    np.savetxt(text, readings, form, ",")
    lines = text.getvalue().splitlines()
    with path.open("w") as file:
        print("time", *(sensor.name for sensor in rig.sensors), sep=",", file=file)
        file.writelines(f"{row / rig.sample_rate:.10g},{lines[row % len(lines)]}\n" for row in range(rows))


def measure(folder: Path, name: str, form: str) -> list:
    logging.disable(logging.WARNING)  # the repeated record has a jump at each joint
    threadpool_limits(1)
    rig, data = load_rig(write_rig(folder, example(name))), folder / "in.csv"
    write_recording(data, rig, form, ROWS)
    job = Estimation(rig, data)
    header, estimator = job.stream.header, job.stream.estimator
    rows = list(job.rows())
    readings = [piece[:, : len(rig.sensors)].copy() for piece in rows]
    results = [piece[:, len(header.inputs) : -1].copy() for piece in rows]
    for_savetxt = np.c_[np.arange(SAVETXT_ROWS) / rig.sample_rate, np.vstack(results)[:SAVETXT_ROWS]]
    out = folder / "out.csv"

    def whole():
        Estimation(rig, data).write(out, False, lambda _: None)

    def estimating():
        estimator.reset()
        for piece in readings:
            estimator.process(piece)

    def writing():
        with CsvWriter(out, header.estimates, rig.sample_rate) as writer:
            for piece in results:
                writer.write(piece)

    delete = lambda: out.unlink(missing_ok=True), 1
    loadtxt, total, _, opening, reading, estimation, written, _, savetxt, _ = seconds_per_item(
        (lambda: np.loadtxt(data, delimiter=",", skiprows=1), 1),
        (whole, 1),
        delete,  # timed apart, because writing over an old file costs extra
        (lambda: Estimation(rig, data), 1),
        (lambda: deque(job.feed.blocks(), maxlen=0), 1),
        (estimating, 1),
        (writing, 1),
        delete,
        (lambda: np.savetxt(out, for_savetxt, "%.10g", ","), SAVETXT_ROWS / ROWS),
        delete,
        rounds=4,
        clock=time.process_time,
    )
    floor = reading + estimation + written
    parts = total, opening, reading, estimation, written, total - opening - floor, floor, loadtxt + savetxt
    shape = name, form, len(rig.sensors) + 1, len(header.estimates) + 1
    return [*shape, loadtxt, *(f"{seconds / loadtxt:.2f}" for seconds in parts)]


def start_up_seconds(folder: Path) -> float:
    """The CPU time of the real command on a very short file."""
    write_recording(folder / "in.csv", load_rig(write_rig(folder, example())), "%.10g", 2000)
    seconds = []
    for _ in range(3):
        before = os.times()
        edgeforce("estimate", "rig.toml", "in.csv", "-o", "out.csv", cwd=folder)
        after = os.times()
        seconds.append(
            after.children_user + after.children_system - before.children_user - before.children_system
        )
    return min(seconds)


def main() -> None:
    # A new process for each case: after an earlier case in the same process, loadtxt took twice as long.
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        title = f"{ROWS} rows. From `estimate` on, each time is divided by that of loadtxt."
        print_table(title, HEADINGS, (pool.submit(measure, Path(name), *case).result() for case in CASES))
        print("\nOpening: finding the file's layout, checking the rig and computing the gains.")
        print("Other: watching for stuck, clipped and unzeroed sensors, and putting the rows together.")
        print("Floor: reading, the estimator and writing alone.")
        print(f"Start-up of the command, not counted above: {start_up_seconds(Path(name)):.2f} s")


if __name__ == "__main__":
    main()
