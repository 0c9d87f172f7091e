"""Real processes, with faults planted in them."""

import os
import signal
import socket
import time
from contextlib import suppress

import numpy as np
import pytest

from benchmarks.support.commands import columns_of, example, refusal, started, summary_of, write_rig
from edgeforce import Status

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and sockets")
RUN = ("run", "rig.toml", "--summary", "summary.json")


def from_block(number, statement):
    """Python that runs `statement` before the estimator takes each block from this one on."""
    return f"""
import itertools, time
from edgeforce.runtime.stream import EstimateStream
push, calls = EstimateStream.push, itertools.count()
def faulty(*arguments):
    if next(calls) >= {number}:
        {statement}
    return push(*arguments)
EstimateStream.push = faulty
"""


class Systemd:
    def __init__(self, folder):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(str(folder / "notify"))
        self.socket.setblocking(False)
        self.env = {
            "NOTIFY_SOCKET": str(folder / "notify"),
            "WATCHDOG_USEC": "400000",
            "JOURNAL_STREAM": "1:1",
        }
        self._heard = []

    def heard(self, start):
        with suppress(BlockingIOError):
            while True:
                self._heard.append(self.socket.recv(4096).decode())
        return sum(message.startswith(start) for message in self._heard)


@pytest.fixture
def systemd(tmp_path_factory):
    manager = Systemd(tmp_path_factory.mktemp("s"))  # a socket's path must be short
    with manager.socket:
        yield manager


def test_a_start_that_compiles_says_so_and_asks_systemd_for_more_time(tmp_path, systemd):
    write_rig(tmp_path, example())
    with started(*RUN, cwd=tmp_path, env=systemd.env | {"NUMBA_CACHE_DIR": str(tmp_path / "empty")}) as run:
        run.until(
            lambda: systemd.heard("EXTEND_TIMEOUT_USEC=600000000") and systemd.heard("STATUS=Compiling")
        )
        run.until_it_says("<6>Compiling the numerical code")
        assert not systemd.heard("READY")


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_it_reports_to_systemd_and_drains_when_told_to_stop(tmp_path, systemd, stop):
    write_rig(tmp_path, example(realtime={"cpus": [4000]}))
    with started(*RUN, cwd=tmp_path, env=systemd.env) as run:
        run.until(lambda: systemd.heard("WATCHDOG=1") > 3 and systemd.heard("STATUS="))
        assert systemd.heard("READY=1") == 1
        run.process.send_signal(stop)
        run.until(lambda: systemd.heard("STOPPING=1"))
        run.ends()
    summary, log = summary_of(tmp_path), columns_of(tmp_path / "logs")
    assert len(log["tip"]) == summary["samples"] > 0 and np.isfinite(log["tip"]).all()
    assert 0 < summary["latency_ms"]["p50"] <= summary["latency_ms"]["p99"] <= summary["latency_ms"]["max"]
    assert summary["delay_parts_ms"] == {"device_filter": 0, "block": 10, "resampling": 0, "look_ahead": 16}
    assert "<4>warning: cannot pin" in run.said


def test_a_hung_estimator_starves_the_watchdog(tmp_path, systemd):
    write_rig(tmp_path, example())
    hang = from_block(20, "print('hung', flush=True); time.sleep(1000)")
    with started(*RUN, cwd=tmp_path, env=systemd.env, before=hang) as run:
        run.until(lambda: systemd.heard("READY") and "hung" in run.said)
        fed, lines = systemd.heard("WATCHDOG"), systemd.heard("STATUS")
        run.until(lambda: systemd.heard("STATUS") > lines + 4)
        assert systemd.heard("WATCHDOG") == fed > 0


@pytest.mark.parametrize(
    ("thread", "fault"),
    [
        ("estimator", from_block(30, "1 / 0")),
        ("log", "from edgeforce.outputs.log import LogOutput; LogOutput._sync = lambda *_, **__: 1 / 0"),
        ("source", "from edgeforce.runtime.paced import PacedDriver; PacedDriver.read = lambda _: 1 / 0"),
    ],
    ids=["estimator", "log", "source"],
)
def test_a_dead_thread_ends_the_process_with_a_failure(tmp_path, thread, fault):
    write_rig(tmp_path, example())
    with started(*RUN, cwd=tmp_path, before=fault) as run:
        run.ends(status=1)
    assert f"error: the {thread}" in run.said and "Traceback" not in run.said


def test_overload_skips_flags_and_bounds_the_latency(tmp_path):
    write_rig(tmp_path, example(realtime={"max_backlog": 0.25}))
    half_speed = from_block(20, "time.sleep(len(arguments[1]) / 1000)")
    with started(*RUN, "--seconds", 4, cwd=tmp_path, before=half_speed) as run:
        run.ends()
    summary, log = summary_of(tmp_path), columns_of(tmp_path / "logs")
    skipped = log["status"].astype(int) & Status.SKIPPED > 0
    assert summary["samples"] == len(skipped) == 8000
    assert summary["lost_samples"] == skipped.sum() > 1000 and summary["deadline_misses"] > 0
    assert (np.isnan(log["tip"]) == skipped).all() and np.isfinite(log["root"]).all()
    assert summary["latency_ms"]["max"] < 1500  # without skipping it would reach 4 s
    assert "fell behind" in run.said


def test_a_rig_beyond_this_machine_is_refused(tmp_path):
    rig = example(sample_rate=1e6, estimator={})
    rig["sensor"] = [rig["sensor"][1] | {"name": f"s{n}", "at": 0.002 * n} for n in range(200)]
    message = refusal("run", write_rig(tmp_path, rig))
    assert "cannot sustain" in message and "lower sample_rate" in message


def test_after_kill_9_all_but_the_last_second_opens(tmp_path, systemd):
    write_rig(tmp_path, example())
    with started(*RUN, cwd=tmp_path, env=systemd.env) as run:
        run.until(lambda: systemd.heard("READY"))
        ready = time.monotonic()
        time.sleep(2.5)
        lived = time.monotonic() - ready
        run.process.kill()
    log = columns_of(tmp_path / "logs")
    assert len(log["tip"]) > (lived - 1) * 2000 and np.isfinite(log["tip"]).all()
