"""Fatigue, the summary and the report.

python -m benchmarks.monitoring rainflow|weld|girder|month [--keep FOLDER]
"""

import argparse
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import rainflow
from scipy.signal import lfilter

import edgeforce
from benchmarks.support.commands import COMMAND, ambient_bridge
from benchmarks.support.records import MONDAY, header_of, monitor_of, write_log
from benchmarks.support.truths import girder_under_traffic
from benchmarks.timing import print_table, seconds_per_item
from edgeforce.monitoring.cycles import CycleTally
from edgeforce.monitoring.rainflow import Rainflow
from edgeforce.outputs.summary_store import SummaryStore
from edgeforce.rig.loading import parse_rig
from edgeforce.rig.sn_curves import sn_curve
from edgeforce.simulation.simulator import Simulator

RATE, HOUR = 200.0, 720_000


def speed() -> None:
    noise = 20 * np.random.default_rng(0).normal(size=500_000)
    records = {
        "white noise": noise,
        "a ringing mode, 20 samples a cycle": lfilter([0.2], [1, -1.88, 0.98], noise),
    }
    rows = []
    for name, values in records.items():
        listed = values.tolist()  # the package is fastest on a list
        ours, theirs = seconds_per_item(
            (lambda values=values: Rainflow(sn_curve("DNV:D")).push(values, CycleTally()), len(values)),
            (lambda listed=listed: rainflow.count_cycles(listed), len(values)),
        )
        rows.append((name, 1e9 * ours, 1e9 * theirs, theirs / ours))
    print_table(
        "Rainflow, ns a sample; ours with damage and histogram", ("record", "ours", "package", "ratio"), rows
    )


def true_damage(stress) -> float:
    """By the package, and category 71 written out."""
    size, count = np.transpose(rainflow.count_cycles(stress.tolist()))
    knee = 71 * 0.4 ** (1 / 3)
    each = np.where(size >= knee, (size / 71) ** 3 / 2e6, (size / knee) ** 5 / 5e6)
    return float(np.sum(count * each * (size >= knee * 0.05**0.2)))


def traffic(seed: int, stiffness: float):
    """Five minutes on the bridge example, whose true girder is `stiffness` times the model."""
    document = ambient_bridge()
    girder = document["structure"] | {"youngs_modulus": stiffness * document["structure"]["youngs_modulus"]}
    simulation = document["simulation"] | {"seed": seed, "mesh_factor": 2}
    return Simulator(parse_rig(document | {"structure": girder, "simulation": simulation})).take(
        round(300 * RATE)
    )


def weld() -> None:
    drawn, rows = parse_rig(ambient_bridge()), []
    for stiffness in (1.0, 0.97, 1.03):
        records = [traffic(seed, stiffness) for seed in (1, 2, 3)]
        rigs = {"as drawn": drawn}
        if stiffness != 1:
            rigs |= {
                "[tracking]": parse_rig(ambient_bridge(tracking={})),
                "tuned on other traffic": edgeforce.tune(drawn, traffic(9, stiffness).readings),
            }
        for name, rig in rigs.items():
            found = [edgeforce.report(truth.readings, rig)["fatigue"][0]["damage"] for truth in records]
            # A stiffer section moves and strains as a stiffer material does, but its stress has the stated modulus.
            for cause, modulus in (("modulus", 1.0), ("section", 1 / stiffness))[: 1 + (stiffness != 1)]:
                true = [true_damage(modulus * truth.virtuals[:, 0]) for truth in records]
                errors = (f"{100 * (own / right - 1):+.1f}" for own, right in zip(found, true, strict=True))
                rows.append((f"{stiffness:g}", cause, name, *errors))
    headings = ("true stiffness / model's", "through its", "rig", "seed 1", "seed 2", "seed 3")
    print_table("Error of the weld's damage in 5 minutes of traffic, %", headings, rows)


def girder() -> None:
    """The truth here shares no code with the product, and its lorries are heavier than the rig expects."""
    drawn, rows = parse_rig(ambient_bridge()), []
    for stiffness in (1.0, 0.97, 1.03):
        for seed in (11, 12, 13):
            readings, stress = girder_under_traffic(drawn, seed, 300, stiffness)
            (count,), true = edgeforce.report(readings, drawn)["fatigue"], true_damage(stress)
            ratios = (count[key] / true for key in ("damage", "damage_low", "damage_high"))
            rows.append((f"{stiffness:g}", str(seed), *ratios, count["flagged_share"]))
    headings = ("true section / model's", "seed", "damage", "low", "high", "flagged share")
    print_table("The weld's damage in 5 minutes on an independent girder, over the true one", headings, rows)


def month_header():
    tables = {
        "statistics": {"interval": 600.0},
        "fatigue": [{"name": "weld life", "channel": "weld", "curve": "EN1993:71"}],
        "event": [{"name": "heavy lorry", "channel": "weld", "above": 42.0}],
    }
    estimates = [("weld", "MPa"), ("weld_std", "MPa"), ("frequency_shift", "%"), ("frequency_shift_std", "%")]
    return header_of(tables, RATE, [f"sensor {n}" for n in range(1, 7)], estimates, ["deck"])


def hours_of_traffic(days: int):
    """Five simulated minutes over and over, scaled for each hour of the week. Weather and frequency are made up."""
    truth = Simulator(parse_rig(ambient_bridge())).take(HOUR // 12)
    random, rows = np.random.default_rng(1), np.zeros((HOUR, 12))
    rows[:, :6] = np.tile(truth.readings[:, np.arange(6) % truth.readings.shape[1]], (12, 1))
    rows[:, 8], rows[:, 10] = 0.2, 0.05
    stress = np.tile(truth.virtuals[:, 0], 12) + 0.2 * random.normal(size=HOUR)
    weights = np.linspace(0, 1, HOUR)
    for hour in range(24 * days):
        busy = (0.8 - 0.25 * np.cos(2 * np.pi * hour / 24)) * (0.75 if hour // 24 % 7 > 4 else 1)
        rows[:, 7] = stress * np.interp(weights, np.linspace(0, 1, 60), busy * random.lognormal(0, 0.1, 60))
        rows[:, 6] = 8 + 5 * np.sin(2 * np.pi * (hour - 9 + weights) / 24) + 4 * np.sin(hour / 70)
        rows[:, 9] = -0.02 * (rows[:, 6] - 20) + 0.015 * random.normal()
        if not 200 <= hour < 207:  # a power cut
            yield hour, rows


def write_month(folder: Path, days: int) -> None:
    """The whole summary. Of the logs, which would take 45 GB, one hour is whole and the others keep a second."""
    header = month_header()
    monitor, store = monitor_of(header), SummaryStore(folder / "summary.sqlite", 1e9)
    for hour, rows in hours_of_traffic(days):
        monitor.set_clock(MONDAY + 3600 * hour)
        monitor.push(rows)
        store.save(monitor.records, [], monitor.save(), rig=header.rig_text, has_statistics=True)
        monitor.records.clear()
        write_log(folder, header, hour + 1, hour * HOUR, rows if hour == 24 * days - 12 else rows[:200])
    store.close()


def timed(*arguments) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak megabytes of the command. A fresh process starts it, lest it inherit our peak."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3)"
    )
    began = time.perf_counter()
    said = subprocess.check_output([sys.executable, "-c", measure, *COMMAND, *map(str, arguments)])
    return time.perf_counter() - began, *map(float, said.split())


def month(folder: Path) -> None:
    rows = []
    for days in (1, 30):
        logs = folder / f"bridge-{days}-days"
        if not logs.exists():
            logs.mkdir()
            write_month(logs, days)
        start = 3600 * (24 * days - 12)
        timed("report", logs, "-o", folder / "report.json")  # compiles
        rows.append((f"report, {days} days", *timed("report", logs, "-o", folder / "report.html")))
        rows.append(
            (
                f"export an hour of {days} days",
                *timed("export", logs, "-o", folder / "hour.csv", "--from", start, "--to", start + 3600),
            )
        )
    print_table("The command, with its start-up", ("", "s", "CPU s", "MB"), rows)
    with closing(sqlite3.connect(logs / "summary.sqlite")) as database:
        events, waveforms = database.execute(
            "SELECT count(*), sum(length(samples)) FROM waveforms"
        ).fetchone()
    size = (logs / "summary.sqlite").stat().st_size
    print(
        f"\nThe month's summary: {(size - waveforms) / 1e6:.1f} MB, and {waveforms / 1e6:.1f} MB in {events} waveforms"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.monitoring", description=__doc__)
    parser.add_argument("which", choices=["rainflow", "weld", "girder", "month"])
    parser.add_argument("--keep", type=Path, help="a folder in which the month and its report stay")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        {
            "rainflow": speed,
            "weld": weld,
            "girder": girder,
            "month": lambda: month(arguments.keep or Path(folder)),
        }[arguments.which]()


if __name__ == "__main__":
    main()
