"""Time and memory of `check` on a result of 200 000 nodes and 50 modes: `python -m benchmarks.large_mesh`.

The file has CalculiX's layout and size, with made-up shapes. It needs 2 GB of disk.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.support import commands

SIDES, MODES = (200, 50, 20), 50


def lines(values):
    form = " -1%10d" + "%12.5E" * values.shape[1] + "\n"
    return "".join(form % (node, *row) for node, row in enumerate(values.tolist(), 1)) + " -3\n"


def write_result(path):
    points = np.indices(SIDES).reshape(3, -1).T * 1e-3
    corners = np.arange(len(points)).reshape(SIDES)[:-1, :-1, :-1].reshape(-1, 1) + 1
    corners = corners + np.array([0, 1000, 1020, 20, 1, 1001, 1021, 21])
    shapes = [np.sin(np.outer(points[:, 0], [5, 20, 40, 9, 30, 70]) * (1 + kind)) for kind in range(5)]
    blocks = [(lines(shape[:, :3]), lines(shape)) for shape in shapes]
    with path.open("w") as file:
        file.write(f"    1C\n    2C{len(points):30}{1:38}\n{lines(points)}    3C{len(corners):30}{1:38}\n")
        form = " -1%10d    1    0    1\n -2" + "%10d" * 8 + "\n"
        file.write("".join(form % (number, *own) for number, own in enumerate(corners.tolist(), 1)) + " -3\n")
        for mode in range(MODES):
            heading = (
                f"  100CL  101{100.0 * (mode + 1):12.5f}{len(points):12}{2:22}{mode + 1:5}MODAL      1\n"
            )
            for name, block in zip(("DISP", "TOSTRAIN"), blocks[mode % 5], strict=True):
                file.write(f"{heading} -4  {name}\n{block}")
        file.write(" 9999\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # Apart, since a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_result, args=[folder / "large.frd"])
        writer.start()
        writer.join()
        place = {"at": [0.15, 0.02, 0.019], "direction": [1, 0, 0]}
        document = {
            "sample_rate": 2000.0,
            "structure": {"kind": "modes", "file": "large.frd", "damping": {"ratio": 0.02}},
            "force": [{"name": "f", "rms": 10.0, "bandwidth": 100.0} | place],
            "sensor": [{"name": "g", "kind": "strain", "unit": "microstrain", "noise": 0.1} | place],
        }
        command = [sys.executable, "-m", "edgeforce", "check", commands.write_rig(folder, document)]
        began = time.process_time()
        with (folder / "large.frd").open("rb") as stream:
            sum(1 for _ in stream)
        reading = time.process_time() - began
        print(
            f"{(folder / 'large.frd').stat().st_size / 1e9:.2f} GB; Python counts its lines in {reading:.1f} s"
        )
        for start in ("first", "second"):
            process = subprocess.Popen(
                command, stdout=subprocess.DEVNULL, env=os.environ | {"EDGEFORCE_CACHE": scratch}
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
            assert status == 0
            print(f"{start} start: {seconds:.1f} s ({seconds / reading:.1f} times that), {megabytes:.0f} MB")
