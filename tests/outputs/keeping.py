"""A node with no threads and no real time: the real monitor and keeper, fed by hand."""

import contextlib
import sqlite3
from collections import deque
from types import SimpleNamespace

import numpy as np
import rainflow

from benchmarks.support.records import MONDAY, header_of, monitor_of
from edgeforce.outputs.keeper import DISK_ERRORS, Keeper
from edgeforce.runtime.live_monitor import LiveMonitor

RATE = 100.0
LIFE = {"name": "life", "channel": "weld", "curve": {"slope": 3, "range": 1.0, "cycles": 1}}
DIP = {"name": "dip", "channel": "weld", "below": -20.0, "hold": 0.02, "before": 0.2, "after": 0.05}


def header_with(sensors=("gauge",), **tables):
    return header_of(
        {"statistics": {"interval": 1.0}, "fatigue": [LIFE], "event": [DIP]} | tables, RATE, sensors
    )


def passage(seed, samples=100):
    """Rows with one event. They begin and end at the greatest value, so the damage of several adds up."""
    random = np.random.default_rng(seed)
    stress = random.uniform(-9, 9, samples)
    stress[[0, -1]], stress[samples // 3] = 10.0, random.uniform(-60, -25)
    return np.column_stack([random.normal(size=samples), stress, np.zeros(samples)])


def damage_of(*passages):
    """By the `rainflow` package, in one count."""
    stress = np.concatenate([[], *(rows[:, 1] for rows in passages)])
    return sum(count * size**3 for size, count in rainflow.count_cycles(stress))


class Node:
    def __init__(self, folder, began=MONDAY, cap=1e9, **tables):
        self.header, self.began, self.position = header_with(**tables), began, 0
        rig = SimpleNamespace(sample_rate=RATE, statistics=True, events=[])
        stream = SimpleNamespace(
            rig=rig,
            monitor=lambda: monitor_of(self.header),
            width=len(self.header.inputs) + 2,
            isolations=deque(),
        )
        self.monitor = LiveMonitor(stream, lambda index: self.began + index / RATE)
        self.keeper = Keeper(folder, cap, self.monitor, self.header.rig_text)
        self.checkpoint()

    def feed(self, rows):
        self.monitor.take(self.position, rows)
        self.position += len(rows)

    def checkpoint(self, is_last=False):
        """Whether the summary took it."""
        with contextlib.suppress(*DISK_ERRORS):
            self.keeper.checkpoint(is_last)
            return True
        return False

    def kill(self):
        self.keeper.close()

    def stop(self):
        self.monitor.end()
        is_stored = self.checkpoint(is_last=True)
        self.kill()
        return is_stored


def run(folder, passages, **keys):
    node = Node(folder, **keys)
    for rows in passages:
        node.feed(rows)
        assert node.checkpoint()
    assert node.stop()
    return node


def sql(folder, statement, *values):
    with contextlib.closing(sqlite3.connect(folder / "summary.sqlite")) as database, database:
        return database.execute(statement, values).fetchall()


def flip(path, bit):
    content = bytearray(path.read_bytes())
    content[bit // 8] ^= 1 << bit % 8
    path.write_bytes(content)
