"""Memory and time of `edgeforce estimate` against a recording's size: `python -m benchmarks.large_files`.

It needs 2 GB of temporary space, which it frees, and a POSIX system to measure a child's peak memory.
"""

import argparse
import io
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nptdms import ChannelObject, TdmsFile, TdmsWriter

from benchmarks.support import rigs
from benchmarks.support.commands import COMMAND, write_rig
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

RATE = 2000
RIG = {
    "sample_rate": float(RATE),
    "structure": rigs.BEAM,
    "force": [{"name": "tip", "at": 0.48, "rms": 1.0, "bandwidth": 150.0}],
    "sensor": rigs.sensors(*((kind, 0.05 * n) for n, kind in enumerate(["strain", "acceleration"] * 4, 1))),
    "estimator": {"delay": 0.016},
}
NAMES = [sensor["name"] for sensor in RIG["sensor"]]


def write_csv(path, block, size):
    text = io.StringIO()
    np.savetxt(text, np.column_stack([np.arange(len(block)) / RATE, block]), ["%07.4f"] + ["%.8g"] * 8, ",")
    rows = text.getvalue().splitlines(keepends=True)
    with path.open("w") as file:
        file.write(",".join(["time", *NAMES]) + "\n")
        for hundreds in range(-(-size // text.tell())):  # the block lasts 100 s
            file.write(str(hundreds).join(["", *rows]))


def write_tdms(path, block, size):
    properties = {"wf_increment": 1 / RATE}
    channels = [ChannelObject("data", n, c.copy(), properties) for n, c in zip(NAMES, block.T, strict=True)]
    with TdmsWriter(path) as writer:
        for _ in range(-(-size // block.nbytes)):
            writer.write_segment(channels)


def parse_only(path):
    """The peer: the parser underneath, with nothing estimated or written."""
    began = time.process_time()
    if path.suffix == ".csv":
        with path.open() as file:
            file.readline()
            while lines := file.readlines(1 << 20):
                np.loadtxt(lines, delimiter=",")
    else:
        with TdmsFile.open(path) as file:
            for _ in file.data_chunks():
                pass
    return time.process_time() - began


def estimate(rig, recording, output):
    """CPU seconds and peak megabytes. A small go-between starts it, or it would inherit this process's peak."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    command = [
        sys.executable,
        "-c",
        measure,
        *COMMAND,
        "estimate",
        *map(os.fspath, (rig, recording, "-o", output)),
    ]
    seconds, peak = map(float, subprocess.check_output(command).split())
    output.unlink()
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main(largest, folder):
    rig, block = write_rig(folder, RIG), Simulator(parse_rig(RIG)).take(100 * RATE).readings
    write_tdms(folder / "warm.tdms", block, 1)
    estimate(rig, folder / "warm.tdms", folder / "out.csv")  # compiles the kernels
    print("| File | Size, MB | Peak memory, MB | CPU, s | s per GB | Parsing alone, s |\n" + "|---" * 6 + "|")
    for path, write in ((folder / "big.csv", write_csv), (folder / "big.tdms", write_tdms)):
        for size in (largest // 4, largest):
            write(path, block, size)
            megabytes = path.stat().st_size / 1e6
            seconds, peak = estimate(rig, path, folder / "out.csv")
            figures = f"{megabytes:.0f} | {peak:.0f} | {seconds:.1f} | {1000 * seconds / megabytes:.0f}"
            print(f"| {path.suffix[1:].upper()} | {figures} | {parse_only(path):.1f} |", flush=True)
            path.unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000)
    with TemporaryDirectory() as scratch:
        main(parser.parse_args().megabytes * 10**6, Path(scratch))
