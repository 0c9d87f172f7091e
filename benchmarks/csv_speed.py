"""CSV to CSV, beside `numpy.loadtxt` merely reading the same file: `python -m benchmarks.csv_speed`.

CPU time in one process, so without start-up; the median of five rounds.
"""

import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.support.commands import example, write_rig
from edgeforce import load_rig
from edgeforce.simulation.simulator import Simulator
from edgeforce.workflows.estimate import Estimation
from edgeforce.workflows.export import export


def _cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def measure(folder: Path, name: str, form: str, rows: int = 1_500_000) -> None:
    rig, data, out = load_rig(write_rig(folder, example(name))), folder / "in.csv", folder / "out.csv"
    readings = np.resize(Simulator(rig).take(50_000).readings, (rows, len(rig.sensors)))
    header = ",".join(["time", *(sensor.name for sensor in rig.sensors)])
    forms = ["%.10g"] + [form] * len(rig.sensors)
    np.savetxt(
        data, np.c_[np.arange(rows) / rig.sample_rate, readings], forms, ",", header=header, comments=""
    )
    works = (
        lambda: np.loadtxt(data, delimiter=",", skiprows=1),
        lambda: Estimation(rig, data).write(out, False, lambda _: None),
        lambda: export(data, out, [], None),
    )
    seconds = np.array([[_cpu_seconds(work) for work in works] for _ in range(6)])[1:]
    estimating, exporting = np.median(seconds[:, 1:] / seconds[:, :1], axis=0)
    print(
        f"{name} | {len(rig.sensors)} | {form} | {np.median(seconds[:, 0]):.2f} | {estimating:.2f} | {exporting:.2f}"
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the repeated record has a jump at each joint
    print("rig | sensors | numbers | loadtxt, s | estimate / loadtxt | export / loadtxt")
    for case in (("beam", "%.10g"), ("beam", "%.6g"), ("truss", "%.10g")):
        with tempfile.TemporaryDirectory() as scratch:
            measure(Path(scratch), *case)
