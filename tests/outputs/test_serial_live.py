"""The serial output of real runs, on pseudo-terminals."""

import os
import time
from contextlib import suppress

import numpy as np
import pytest

from benchmarks.support.commands import columns_of, example, refusal, started, summary_of, write_rig
from edgeforce.outputs.serial.receiver import Receiver
from tests.bench import needs_terminals

pytestmark = needs_terminals
RUN = ("run", "rig.toml", "--summary", "summary.json")


class Cable:
    """A pseudo-terminal under a name that stays, like one in /dev/serial/by-id."""

    def __init__(self, link):
        self.link, self.receiver, self.messages = link, Receiver(), []
        self.plug()

    def plug(self):
        self.far_end, self._near_end = os.openpty()
        os.set_blocking(self.far_end, False)
        self.link.symlink_to(os.ttyname(self._near_end))

    def unplug(self):
        self.link.unlink()
        os.close(self.far_end)
        os.close(self._near_end)

    def drain(self):
        data = b""
        with suppress(BlockingIOError):
            while True:
                data += os.read(self.far_end, 65536)
        self.messages += self.receiver.feed(data)
        return data

    def has(self, count):
        self.drain()
        return len(self.messages) >= count


@pytest.fixture
def cable(tmp_path):
    plugged = Cable(tmp_path / "port")
    yield plugged
    plugged.unplug()


@pytest.mark.parametrize("form", ["text", "binary"])
def test_listen_receives_what_the_log_holds(tmp_path, cable, form):
    other = Cable(tmp_path / "other")
    rig = example(serial={"port": str(cable.link), "baud": 921600, "format": form}, sample_rate=500.0)
    rig["virtual"][0]["name"] = '=cmd|"x", *$'
    write_rig(tmp_path, rig)
    with started("listen", other.link, "-o", "heard.csv", cwd=tmp_path) as listener:
        listener.until_it_says("Listening")
        with started(*RUN, "--seconds", 1, cwd=tmp_path) as run:
            run.until(lambda: os.write(other.far_end, cable.drain()) >= 0 and len(cable.messages) == 500)
            run.ends()
        time.sleep(0.5)
        listener.stop()
    other.unplug()
    assert f"500 {form} messages, 0 lost, 0 damaged" in listener.said
    assert (
        (tmp_path / "heard.csv")
        .read_text()
        .startswith('time [s],tip [N],tip_std [N],"\'=cmd|""x"", *$ [mm]",status')
    )
    heard = np.loadtxt(tmp_path / "heard.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(heard[:, 1], columns_of(tmp_path / "logs")["tip"], rtol=1e-5)


def cpu_seconds(process):
    with open(f"/proc/{process.pid}/stat") as stat:  # noqa: PTH123
        return sum(map(int, stat.read().split()[13:15])) / os.sysconf("SC_CLK_TCK")


@pytest.mark.skipif(not os.access("/proc/self/stat", os.R_OK), reason="needs Linux")
def test_an_unread_unplugged_and_replugged_port_costs_only_messages(tmp_path, cable):
    write_rig(tmp_path, example(serial={"port": str(cable.link), "baud": 921600, "rate": 1000.0}))
    with started(*RUN, cwd=tmp_path) as run:
        run.until(lambda: cable.has(10))
        run.until_it_says("accepts no more bytes")
        for _ in ("unread", "unplugged"):
            before = cpu_seconds(run.process)
            time.sleep(1)
            assert cpu_seconds(run.process) - before < 0.7  # a spinning thread would take the whole second
            if cable.link.exists():
                cable.unplug()
        cable.plug()
        heard = len(cable.messages)
        run.until(lambda: cable.has(heard + 200))
        run.until_it_says("works again")
        run.stop()
    summary = summary_of(tmp_path)
    serial = summary["outputs"]["serial"]
    assert summary["lost_samples"] == 0 and cable.receiver.lost >= serial["dropped_messages"] > 1000
    assert serial["messages"] + serial["dropped_messages"] == summary["samples"] // 2


FULL_DISK = """
import errno, os, pathlib
from edgeforce.recordings.stored.log_format import LogEncoder
emit = LogEncoder._emit
def unless_full(encoder, objects):
    if pathlib.Path("full").exists():
        encoder._file.write(b"TDSm half a segment")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    emit(encoder, objects)
LogEncoder._emit = unless_full
"""


def test_with_the_disk_full_serial_goes_on_and_logging_resumes(tmp_path, cable):
    write_rig(tmp_path, example(serial={"port": str(cable.link), "rate": 100.0, "peaks": True}))
    with started(*RUN, cwd=tmp_path, before=FULL_DISK) as run:
        run.until(lambda: cable.has(100))
        (tmp_path / "full").touch()
        run.until(lambda: cable.has(250) and "No space left" in run.said)
        (tmp_path / "full").unlink()
        run.until(lambda: cable.has(0) and "logging has resumed" in run.said)
        run.stop()
    summary, tip = summary_of(tmp_path), columns_of(tmp_path / "logs")["tip"]
    assert cable.receiver.lost == summary["lost_samples"] == 0 and len(tip) == summary["samples"]
    assert np.isnan(tip).sum() == summary["outputs"]["log"]["lost_samples"] > 0


def test_a_rate_that_the_baud_cannot_carry_is_refused(tmp_path, cable):
    message = refusal("run", write_rig(tmp_path, example(serial={"port": str(cable.link), "baud": 9600})))
    assert (
        "2000 messages a second" in message and "9600 baud" in message and "rate = 12.32 or less" in message
    )


def test_listen_says_why_it_has_nothing(tmp_path, cable):
    assert "no such port" in refusal("listen", tmp_path / "absent")
    (tmp_path / "kept.csv").write_text("earlier work")
    with started("listen", cable.link, "--seconds", 1, "-o", "kept.csv", cwd=tmp_path) as listener:
        listener.until_it_says("Listening")
        os.write(cable.far_end, b"\xf3\x80\n\0" * 20)
        listener.ends(status=1)
    assert "--baud" in listener.said and (tmp_path / "kept.csv").read_text() == "earlier work"
