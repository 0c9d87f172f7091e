"""What one live block costs: the real command replays three sensors in blocks of 1 ms, with the log on. Linux.

    python -m benchmarks.live_block [--seconds 20]

Its peer is a bare Python loop that wakes as often, in a process of its own, during the same seconds.
All threads of the command count.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.support.commands import example, started, summary_of, write_rig
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator

ROUNDS = 5
BARE_LOOP = """
import sys, time
start, cpu, late = time.perf_counter(), time.process_time(), []
for block in range(1, int(sys.argv[1])):
    due = start + block / 1000
    time.sleep(max(0.0, due - time.perf_counter()))
    late.append(time.perf_counter() - due)
cpu = time.process_time() - cpu
late.sort()
print(1e6 * cpu / len(late), 1000 * late[len(late) // 2], 1000 * late[len(late) * 99 // 100])
"""


def cpu_seconds(pid: int) -> float:
    return (
        sum(int((task / "schedstat").read_text().split()[0]) for task in Path(f"/proc/{pid}/task").iterdir())
        / 1e9
    )


def measure(folder: Path, seconds: int) -> None:
    document = example(realtime={"block": 0.001})
    rig = parse_rig(document)
    readings = Simulator(rig).take(round((seconds + 10) * rig.sample_rate)).readings
    table = np.column_stack([np.arange(len(readings)) / rig.sample_rate, readings])
    headings = ",".join(["time [s]", *(sensor.name for sensor in rig.sensors)])
    np.savetxt(folder / "sensors.csv", table, "%.9g", ",", header=headings, comments="")
    del document["force"][0]["measured"]
    write_rig(folder, document | {"source": [{"name": "file", "kind": "replay", "file": "sensors.csv"}]})
    with started("run", "rig.toml", "--summary", "summary.json", cwd=folder) as run:
        run.until(lambda: any(folder.glob("logs/*.tdms")))
        rounds = []
        for _ in range(ROUNDS):
            began, used = time.perf_counter(), cpu_seconds(run.process.pid)
            said = subprocess.check_output([sys.executable, "-c", BARE_LOOP, str(1000 * seconds // ROUNDS)])
            ours = 1000 * (cpu_seconds(run.process.pid) - used) / (time.perf_counter() - began)
            bare, *lateness = map(float, said.split())
            print(f"CPU for a block: {ours:.0f} us; for the bare loop {bare:.0f} us; ratio {ours / bare:.2f}")
            rounds.append([ours / bare, *lateness])
        run.stop()
    ratio, *lateness = np.median(rounds, axis=0)
    latency = summary_of(folder)["latency_ms"]
    print(f"median ratio: {ratio:.2f}")
    print(f"from when a block is due to its result, ms: p50 {latency['p50']:.3f}, p99 {latency['p99']:.3f}")
    print("the bare loop wakes late by, ms: p50 {:.3f}, p99 {:.3f}".format(*lateness))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.live_block", description=__doc__)
    parser.add_argument("--seconds", type=int, default=20)
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), parser.parse_args().seconds)


if __name__ == "__main__":
    main()
