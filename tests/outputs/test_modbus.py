"""Against mbpoll and promtool, on loopback and pseudo-terminals."""

import os
import re
import select
import shutil
import socket
import struct
import subprocess
import threading
import time
import tty
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest

import edgeforce
from benchmarks.support.commands import columns_of, example, started, write_rig
from benchmarks.support.servers import free_port, listens, wait_for
from edgeforce import Status
from edgeforce.outputs.modbus.output import ModbusOutput
from edgeforce.outputs.modbus.registers import STALE, RegisterMap, Registers
from edgeforce.outputs.modbus.server import MAX_CLIENTS
from edgeforce.outputs.serial.receiver import Receiver
from edgeforce.rig.loading import parse_rig
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.sources import connect_sources
from tests.bench import needs_terminals
from tests.browser import CHROMIUM, browse
from tests.outputs.test_view import fetch, health, viewed

needs_mbpoll = pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
AWKWARD = 'a "b" \\ <i>'
EVENTS = [
    {"name": "knock", "channel": "tip", "above": 3.5},
    {"name": AWKWARD, "channel": "tip", "above": -1e6},
]


def mbpoll(*options, to="127.0.0.1", write=()):
    done = subprocess.run(
        ["mbpoll", "-0", "-1", *map(str, options), to, *write], capture_output=True, text=True
    )
    return [
        float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.MULTILINE)
    ] or done.stderr


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """A run with every local output on."""
    folder, port = tmp_path_factory.mktemp("plant"), free_port()
    fatigue = [{"name": AWKWARD, "channel": "tip", "curve": {"slope": 3, "range": 10.0}}]
    rig = example(
        modbus={"port": port, "peak_window": 0.5},
        event=EVENTS,
        fatigue=fatigue,
        realtime={"max_backlog": 30.0},
    )
    with started("run", write_rig(folder, rig), "--view", 0, cwd=folder) as run:
        view = viewed(run)
        run.until(lambda: listens(port) and health(view).get("events"))
        yield folder, port, view, run


@needs_mbpoll
def test_mbpoll_reads_what_the_log_holds_and_can_write_nothing(live):
    folder, port, _, _ = live
    words = np.array(mbpoll("-p", port, "-t", 3, "-r", 0, "-c", 24), dtype=">u2")
    sample = int(words[4:6].view(">u4")[0])
    log = wait_for(lambda: len((found := columns_of(folder / "logs"))["tip"]) > sample and found)
    tip, std, peak, travel = words[16:].view(">f4")
    assert [tip, std, travel] == [np.float32(log[name][sample]) for name in ("tip", "tip_std", "tip travel")]
    assert np.abs(log["tip"][sample - 999 : sample + 1]).max() <= abs(peak) * (1 + 1e-6)
    assert peak in log["tip"][sample - 1049 : sample + 1].astype(np.float32)
    assert words[0] == 1 and words[2] == log["status"][sample] and words[10] & 0b1011 == 0b1000
    assert mbpoll("-p", port, "-t", "4:float", "-B", "-r", 18) == pytest.approx([std], rel=1e-3)
    assert wait_for(lambda: mbpoll("-p", port, "-t", 3, "-r", 1) != [words[1]])
    assert "Illegal function" in mbpoll("-p", port, "-t", 4, "-r", 0, write=["7"])
    assert "Illegal data address" in mbpoll("-p", port, "-t", 3, "-r", 25, "-c", 2)


def test_clients_are_bounded_and_the_one_that_polls_stays(live):
    def poll(client):
        client.sendall(struct.pack(">HHHBBHH", 9, 0, 6, 1, 4, 0, 1))
        return client.recv(100)[-2:]

    with ExitStack() as stack:
        clients = []
        for _ in range(MAX_CLIENTS + 5):
            clients.append(stack.enter_context(socket.create_connection(("127.0.0.1", live[1]), 30)))
            assert poll(clients[-1]) == poll(clients[0]) == b"\0\1"
        assert [client.recv(1) for client in clients[1:6]] == [b""] * 5


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_promtool_accepts_the_metrics(live):
    text = fetch(live[2], "/metrics")[1]
    done = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert (
        b'edgeforce_alarm{name="a \\"b\\" \\\\ <i>"} 1.0' in text
        and b"edgeforce_fatigue_damage_ratio{" in text
    )


def test_an_alarm_shows_in_the_health_and_the_journal(live):
    assert AWKWARD in [alarm["name"] for alarm in health(live[2])["alarms"]]
    live[3].until_it_says("warning: alarm 'knock' is on near 0.50 s")


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_view_shows_alarms_events_and_damage(live, tmp_path):
    page = browse(live[2], tmp_path, "--dump-dom", path="/#86400")
    assert (
        'ALARM a "b" \\ &lt;i&gt;' in page
        and "<td>knock</td>" in page
        and "damage " in page
        and "<i>" not in page
    )


@needs_terminals
@pytest.mark.parametrize("form", ["text", "binary"])
def test_an_alarm_goes_out_on_the_serial_line_between_unchanged_messages(tmp_path, form):
    far, near = os.openpty()
    serial = {"port": os.ttyname(near), "rate": 20.0, "format": form}
    edgeforce.run(
        parse_rig(example(serial=serial, event=EVENTS[:1], realtime={"max_backlog": 30.0})), 1, out=tmp_path
    )
    receiver, messages = Receiver(), []
    while select.select([far], [], [], 0.2)[0]:
        messages += receiver.feed(os.read(far, 65536))
    os.close(far), os.close(near)
    on, off = receiver.alarms
    assert (on.name, on.is_on, off.is_on) == ("knock", True, False) and 1000 < on.sample < 1010
    assert off.value == pytest.approx(columns_of(tmp_path)["tip"].max(), rel=1e-5)
    assert len(messages) == 20 and receiver.lost == 0 and not any(message.status for message in messages[9:])


def pipeline_with(**modbus):
    rig = parse_rig(example(modbus=modbus))
    return Pipeline(rig, edgeforce.make_estimator(rig), connect_sources(rig))


def test_stale_or_guessed_values_are_nan(monkeypatch):
    pipeline, now = pipeline_with(port=502, word_order="little"), [100.0]
    registers = Registers(RegisterMap(pipeline.rig, pipeline.stream.columns))
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def read():
        words = registers.read([])
        return words[1], words[2], np.array(words[16:], "<u2").view("<f4").tolist()

    assert read()[1] == STALE and np.isnan(read()[2]).all()
    registers.add(0, np.array([[0, 0, 0, 0, -7, 1, 2, 5, 0], [0, 0, 0, 0, 3, 1, 2, 5, 0.0]]))
    assert read() == (1, 0, [3, 1, -7, 2, 5])
    registers.add(2, np.array([[0, 0, 0, 0, 99, 1, 2, 5, float(Status.BLIND)]]))
    np.testing.assert_equal(read(), (2, Status.BLIND, [np.nan, np.nan, -7, np.nan, np.nan]))
    registers.add(2100, np.array([[0, 0, 0, 0, 4, 1, 2, 5, 0.0]]))
    assert read() == (3, 0, [4, 1, 4, 2, 5])
    now[0] += 1.1
    assert read()[:2] == (3, STALE) and np.isnan(read()[2]).all()


@contextmanager
def serving(pipeline):
    output = ModbusOutput(pipeline.rig.modbus, pipeline)
    thread = threading.Thread(target=output.run, args=(Reader(pipeline.results),), daemon=True)
    thread.start()
    try:
        yield output
    finally:
        pipeline.results.close()
        thread.join()


def test_a_busy_port_is_tried_again():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        with serving(pipeline_with(port=port)) as output:
            wait_for(lambda: "in use" in output.problem)
            holder.close()
            wait_for(lambda: not output.problem and listens(port))


@needs_mbpoll
@needs_terminals
def test_rtu_answers_its_own_unit_and_no_other():
    (one, ours), (other, theirs) = os.openpty(), os.openpty()
    tty.setraw(ours)
    pipeline = pipeline_with(port=os.ttyname(ours), unit=7, parity="none", word_order="little")

    def cable():
        with suppress(OSError):
            while not pipeline.results.closed:
                pipeline.results.write(np.array([[0, 0, 0, 0, 1.5, 0.25, 2, 5, 0]]))
                for end in select.select([one, other], [], [], 0.02)[0]:
                    os.write(one + other - end, os.read(end, 4096))

    with serving(pipeline) as output:
        (carrier := threading.Thread(target=cable, daemon=True)).start()
        wait_for(lambda: output.health()["clients"])
        options = "-m", "rtu", "-P", "none", "-t", "3:float", "-r", 16, "-c", 4
        assert "timed out" in mbpoll(*options, "-a", 8, "-o", 0.3, to=os.ttyname(theirs))
        assert wait_for(lambda: mbpoll(*options, "-a", 7, to=os.ttyname(theirs)) == [1.5, 0.25, 1.5, 2], 10)
    carrier.join()
    for end in (one, ours, other, theirs):
        os.close(end)


def test_check_gives_the_register_map():
    registers = edgeforce.check(parse_rig(example(modbus={"port": 5020}, event=EVENTS))).modbus_registers
    assert {"address": 20, "type": "float32", "holds": "tip [N]: peak over 1 s"} in registers
    assert {"address": 10, "type": "bit 2", "holds": "alarm: knock"} in registers
