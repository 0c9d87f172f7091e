"""Helpers for testing a driver against its emulator, in one process."""

import os
import socket
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np
import pytest

from edgeforce.rig.loading import parse_rig
from edgeforce.runtime.devices import make_driver
from edgeforce_drivers.base import DeviceError

needs_terminals = pytest.mark.skipif(os.name != "posix", reason="needs pseudo-terminals")


def constant(*values):
    return lambda times: np.tile(values, (len(times), 1))


def wired_rig(source, *sensors, load_cells=(), structure=None):
    """A one-mass rig with these tables. A sensor is a strain in microstrain unless it says otherwise."""
    return parse_rig(
        {
            "sample_rate": 1000.0,
            "structure": structure or {"kind": "chain", "masses": [1.0], "springs": [1000.0]},
            "force": [{"name": "push", "at": 1}],
            "sensor": [
                {"name": f"s{number}", "kind": "strain", "unit": "microstrain", "at": 1} | sensor
                for number, sensor in enumerate(sensors, 1)
            ],
            "load_cell": list(load_cells),
            "source": [{"name": "device"} | source],
        }
    )


def driver_for(source, *sensors, **tables):
    """The driver that `run` would use, to be closed by a `with` block."""
    rig = wired_rig(source, *sensors, **tables)
    rig.sources[0].check_wiring(rig.wired_to(rig.sources[0]))
    return closing(make_driver(rig, rig.sources[0]))


@dataclass
class Taken:
    counts: np.ndarray
    values: np.ndarray
    arrivals: list
    """For each block, its last count and when it arrived."""


def take(driver, samples):
    """Read until the count passes `samples`."""
    counts, values, arrivals = [], [], []
    deadline = time.perf_counter() + 20
    while not counts or counts[-1][-1] < samples - 1:
        assert time.perf_counter() < deadline, "the driver delivers too little"
        if block := driver.read():
            counts.append(block.first + np.arange(len(block.values)))
            values.append(block.values.copy())
            arrivals.append((counts[-1][-1], block.arrived))
    return Taken(np.concatenate(counts), np.concatenate(values), arrivals)


def reopen(driver):
    """Close, then try until the device is back."""
    deadline = time.perf_counter() + 20
    while True:
        driver.close()
        try:
            return driver.open()
        except DeviceError:
            assert time.perf_counter() < deadline
            time.sleep(0.05)


def eventually(condition):
    deadline = time.perf_counter() + 10
    while not condition() and time.perf_counter() < deadline:
        time.sleep(0.01)
    return condition()


@contextmanager
def silent_port():
    """A loopback port of our own that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]
