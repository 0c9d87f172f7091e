"""The whole live pipeline, through the real command, on Linux.

    python -m benchmarks.pipeline latency [--seconds 600] [--viewers N] [--priority P]
    python -m benchmarks.pipeline soak [--samples 100000000]

Sixteen channels at 25.6 kS/s from a simulated beam, with the log on and 1000 serial messages a second read from a
pseudo-terminal. The simulation runs inside the measured process, and is part of its cost. The soak adds tracking,
statistics, fatigue, events and MQTT, and needs mosquitto.
"""

import argparse
import os
import select
import tempfile
import threading
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.support import rigs
from benchmarks.support.commands import columns_of, edgeforce, started, summary_of, write_rig
from benchmarks.support.servers import Mosquitto
from edgeforce.analysis.error import relative_error
from edgeforce.outputs.serial.receiver import Receiver
from edgeforce.rig.loading import parse_rig, rig_document

RATE = 25_600.0


def sixteen_channels(port: str, speed: float, tables: dict) -> dict:
    places = [(kind, 0.03 * n) for n, kind in enumerate(["strain", "acceleration"] * 8, 1)]
    document = {
        "sample_rate": RATE,
        "structure": rigs.BEAM | {"elements": 8},
        "force": [{"name": "tip", "at": 0.48, "rms": 1.0, "bandwidth": 1000.0, "measured": "load cell"}],
        "sensor": rigs.sensors(*places),
        "estimator": {"delay": 32 / RATE},
    }
    return rig_document(rigs.with_noise(parse_rig(document), 0.01, 25_600)) | {
        "source": [{"name": "beam", "kind": "simulated", "speed": speed}],
        "serial": {"port": port, "baud": 921_600, "format": "binary", "rate": 1000.0, "peaks": True},
        **tables,
    }


def usage(pid: int) -> tuple[float, float, float]:
    """The time, the process's CPU seconds, and its resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    cpu = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return time.monotonic(), cpu, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def keep_viewing(url: str, done: threading.Event) -> None:
    while not done.wait(0.2):
        with suppress(OSError), urllib.request.urlopen(url + "plots.json", timeout=5) as reply:
            reply.read()


def measure(
    folder: Path, seconds: float, speed: float, tables: dict, viewers: int = 0, watch=lambda: None
) -> dict:
    """Run, while this process sleeps in steps of 10 ms to see how late the machine wakes it."""
    far_end, near_end = os.openpty()
    write_rig(folder, sixteen_channels(os.ttyname(near_end), speed, tables))
    receiver, readings, lateness, done = Receiver(), [], [], threading.Event()
    options = ("--seconds", seconds, "--summary", "summary.json", *(("--view", 0) if viewers else ()))
    with started("run", "rig.toml", *options, cwd=folder) as run:
        run.until(lambda: select.select([far_end], [], [], 0)[0])
        for _ in range(viewers):
            url = run.said.split("Live view at ")[1].split()[0]
            threading.Thread(target=keep_viewing, args=(url, done), daemon=True).start()
        while run.process.poll() is None:
            due = time.perf_counter() + 0.01
            time.sleep(0.01)
            lateness.append(time.perf_counter() - due)
            while select.select([far_end], [], [], 0)[0]:
                for _ in receiver.feed(os.read(far_end, 65536)):
                    pass
            if len(lateness) % 100 == 0 and (reading := usage(run.process.pid))[2]:
                readings.append(reading)
                watch()
        done.set()
        run.ends()
    summary, (times, cpu, memory) = summary_of(folder), np.transpose(readings[1:-1])
    print(
        f"{summary['samples']} samples, {summary['lost_samples']} lost; flagged: {summary['flagged_samples']}"
    )
    print(f"log: {summary['outputs']['log']['lost_samples']} samples lost")
    print(f"serial: {receiver.messages} messages received, {receiver.lost} lost")
    print(f"force error {summary['errors']['tip']['error_percent']:.2f} %")
    print(f"{(cpu[-1] - cpu[0]) / (times[-1] - times[0]):.1%} of one core")
    tenths = ", ".join(f"{part.max():.1f}" for part in np.array_split(memory, min(10, len(memory))))
    print(f"resident MB in each tenth of the run: {tenths}")
    return summary | {
        "wake_ms": 1000 * np.percentile(lateness, [50, 99, 100]),
        "elapsed": times[-1] - times[0],
    }


def latency(folder: Path, seconds: float, viewers: int, priority: int | None) -> None:
    realtime = {"budget": 0.001} | ({"priority": priority} if priority else {})
    summary = measure(folder, seconds, 1.0, {"log": {"max_megabytes": 500.0}, "realtime": realtime}, viewers)
    print(
        "arrival to result, ms: p50 {p50:.2f}, p99 {p99:.2f}, max {max:.1f}".format(**summary["latency_ms"])
    )
    print(f"{summary['deadline_misses']} of {seconds * 100:.0f} blocks took over 1 ms")
    print(
        "this machine wakes a sleeper late by, ms: p50 {:.2f}, p99 {:.2f}, max {:.1f}".format(
            *summary["wake_ms"]
        )
    )


def soak(folder: Path, samples: int) -> None:
    first = folder / "first.tdms"

    def keep_an_early_file() -> None:
        for path in () if first.exists() else (folder / "logs").glob("edgeforce-00000002-*"):
            first.hardlink_to(path)

    log = {"max_megabytes": 1000.0, "rotate_megabytes": 100.0, "summary_megabytes": 100.0}
    monitors = {
        "tracking": {},
        "statistics": {"interval": 10.0},
        "fatigue": [{"name": "life", "channel": "tip", "curve": {"slope": 3, "range": 10.0}}],
        "event": [{"name": "high", "channel": "tip", "above": 4.0}],
    }
    with Mosquitto(folder) as broker:
        mqtt = {"host": "127.0.0.1", "port": broker.port, "topic": "soak"}
        write_rig(
            folder, sixteen_channels("absent", 100.0, monitors)
        )  # compiling takes memory once, in a first run
        edgeforce("run", "rig.toml", "--seconds", 20, "--out", "first-run", cwd=folder)
        summary = measure(
            folder, samples / RATE, 100.0, {"log": log, "mqtt": mqtt, **monitors}, watch=keep_an_early_file
        )
    print(f"events: {summary['event_counts']}; samples not monitored: {summary['unmonitored_samples']}")
    print(f"summary: {summary['outputs']['summary']}\nmqtt: {summary['outputs']['mqtt']}")
    print(f"{summary['seconds'] / summary['elapsed']:.1f} times faster than real time")
    for when, path in (("early", first), ("at the end", sorted((folder / "logs").glob("*.tdms"))[-2])):
        columns = columns_of(path)
        estimate, truth = columns["tip"], columns["load cell"]
        print(
            f"{when}: error {relative_error(estimate, truth):.3f} %, mean error {np.mean(estimate - truth):+.1e} N"
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.pipeline", description=__doc__)
    parser.add_argument("which", choices=["latency", "soak"])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--samples", type=int, default=100_000_000)
    parser.add_argument("--viewers", type=int, default=0, help="serve the live view to this many")
    parser.add_argument("--priority", type=int, help="real-time priority, where that is permitted")
    arguments = parser.parse_args()
    if arguments.seconds < 10 or arguments.samples < 10_000_000:
        parser.error("too short to measure: give at least 10 seconds, or 10000000 samples")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.which == "latency":
            latency(Path(folder), arguments.seconds, arguments.viewers, arguments.priority)
        else:
            soak(Path(folder), arguments.samples)


if __name__ == "__main__":
    main()
