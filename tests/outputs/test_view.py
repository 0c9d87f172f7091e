import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support.commands import example, started, summary_of, write_rig
from edgeforce.errors import InputError
from edgeforce.outputs.view.output import parse_address
from edgeforce.outputs.view.scope import SPANS, Scope, Trace
from edgeforce.outputs.view.server import MAX_CONNECTIONS
from tests.browser import CHROMIUM, browse

HOSTILE = "<img src=x onerror=alert(1)>"


def scope_of(force, cuts=()):
    scope = Scope([Trace("tip", "N", True, 0, 1)], 25600.0, 3)
    rows, first = np.column_stack([force, np.full(len(force), 0.5), np.zeros(len(force))]), 0
    for block in filter(len, np.split(rows, sorted(cuts))):
        scope.add(first, block)
        first += len(block)
    return scope


@given(st.integers(0, 19_999), st.lists(st.integers(0, 19_999), max_size=5), st.sampled_from(SPANS))
def test_a_one_sample_peak_survives_the_thinning(at, cuts, span):
    picture = scope_of(-7.0 * (np.arange(20_000) == at), cuts).picture(span)
    (plot,) = picture["plots"]
    point = plot["value"][0].index(-7.0)
    assert len(picture["time"]) <= 600 and plot["band"][0][point] == -8.0
    assert -1e-6 <= at / 25600 - picture["time"][point] < span / 590


def test_the_spectrum_gives_a_tones_amplitude():
    spectrum = scope_of(3 * np.sin(2 * np.pi * 500 * np.arange(9000) / 25600)).picture(1)["spectrum"]
    amplitude = spectrum["forces"][0]["amplitude"]
    assert spectrum["frequency"][np.argmax(amplitude)] == 500 and max(amplitude) == pytest.approx(3, rel=1e-3)


def test_addresses():
    assert parse_address("8080") == ("127.0.0.1", 8080) and parse_address("[::1]:80") == ("::1", 80)
    for text in ("", "http", "70000", "my pc:80"):
        with pytest.raises(InputError, match="such as 8080"):
            parse_address(text)


def fetch(port, path, method="GET", headers=None):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
        connection.request(method, path, headers=headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read()


def health(port):
    with suppress(OSError, ValueError):
        return json.loads(fetch(port, "/health.json")[1])
    return {"seconds": 0}


def viewed(run):
    port = int(run.until(lambda: re.search(r"view at http://127\.0\.0\.1:(\d+)/", run.said))[1])
    run.until(lambda: health(port)["seconds"] > 0.5)
    return port


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder, rig = tmp_path_factory.mktemp("view"), example()
    rig["sensor"][0]["name"] = rig["virtual"][0]["name"] = rig["source"][0]["name"] = HOSTILE
    with started("run", write_rig(folder, rig), "--view", 0, cwd=folder) as run:
        yield run, viewed(run), folder


def test_it_serves_health_and_nothing_else(live):
    _, port, _ = live
    assert health(port)["sensors"]["root"] == "ok" and "p99" in health(port)["latency_ms"]
    assert fetch(port, "/health.json", "POST")[0] == 405
    assert fetch(port, "/../server.py")[0] == 404 and fetch(port, "/plots.json?span=7")[0] == 400
    assert fetch(port, "/", headers={"Host": "other.example"})[0] == 403


def test_a_busy_port_is_tried_again_while_the_logging_runs(tmp_path):
    write_rig(tmp_path, example())
    with (
        socket.create_server(("127.0.0.1", 0)) as holder,
        started("run", "rig.toml", "--view", holder.getsockname()[1], cwd=tmp_path) as run,
    ):
        run.until(lambda: "in use" in run.said and any((tmp_path / "logs").glob("*.tdms")))
        holder.close()
        run.until_it_says("Live view at")
        assert health(viewed(run))["outputs"]["view"]["state"] == "ok"
        run.stop()
    assert run.said.count("in use") == 1


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_page_draws_and_keeps_names_as_text(live, tmp_path):
    page = browse(live[1], tmp_path, "--dump-dom")
    assert page.count("<canvas") == 3 and "tip [N]" in page and "highest" in page and "no contact" not in page
    assert "<img" not in page and page.count("&lt;img src=x") == 3


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_each_sensor_has_a_trace_of_its_own(live, tmp_path):
    _, port, _ = live
    plots = json.loads(fetch(port, "/plots.json?of=sensors")[1])["plots"]
    assert [plot["name"] for plot in plots] == list(health(port)["sensors"])
    page = browse(port, tmp_path, "--dump-dom", path="/#sensors")
    assert page.count("<canvas") == len(plots) and "root [microstrain]" in page and "<img" not in page


def test_a_sensor_is_drawn_after_its_offset_and_scale():
    trace = Trace("root", "microstrain", False, 1, offset=100.0, scale=-2.0)
    assert trace.curves(np.array([[0.0, 103.0, 0.0]]))["value"][0].tolist() == [-6.0]


def test_viewers_that_never_read_are_dropped_and_cost_no_samples(live):
    run, port, _ = live
    with ExitStack() as stack:
        viewers = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            for _ in range(MAX_CONNECTIONS + 30)
        ]
        for viewer in viewers[-20:]:
            viewer.sendall(b"GET /plots.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
        viewers[0].settimeout(30)
        with suppress(ConnectionResetError):
            assert viewers[0].recv(1) == b""
        before = health(port)["seconds"]
        assert run.until(lambda: health(port)["seconds"] > before + 0.5) and health(port)["lost_samples"] == 0


@pytest.mark.skipif(not shutil.which("pgrep") or not Path("/proc").is_dir(), reason="needs Linux")
def test_a_dead_server_is_restarted_and_a_frozen_one_holds_nothing_up(tmp_path):
    write_rig(tmp_path, example())
    with started("run", "rig.toml", "--view", 0, "--summary", "summary.json", cwd=tmp_path) as run:

        def server():
            return int(subprocess.check_output(["pgrep", "-P", str(run.process.pid)]))

        port = viewed(run)
        os.kill(server(), signal.SIGKILL)
        run.until_it_says("its server has stopped")
        run.until(lambda: health(port)["seconds"])
        os.kill(frozen := server(), signal.SIGSTOP)
        with suppress(subprocess.TimeoutExpired):
            run.process.wait(1.5)  # long enough to fill the pipe
        run.stop()
    assert summary_of(tmp_path)["lost_samples"] == 0 and not Path(f"/proc/{frozen}").exists()
