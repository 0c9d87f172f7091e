"""Starts the live view's server, and passes it the results."""

import contextlib
import ipaddress
import logging
import pickle
import subprocess
import sys
import threading
import time
from typing import IO, Any

from edgeforce.errors import InputError
from edgeforce.outputs.optional import OptionalOutput, OutputError
from edgeforce.outputs.view.scope import Scope, Trace
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.stream import EstimateStream

log = logging.getLogger(__name__)

MAX_PLOTS = 24  # of estimates; more would slow the browser
_MAX_SENSORS = 64  # the same limit for the sensors' plots, which are simpler
_INTERVAL = 0.1  # s between blocks for the server: twice as often as the page asks


def parse_address(text: str) -> tuple[str, int]:
    """From "PORT" or "ADDRESS:PORT"."""
    host, _, port = text.rpartition(":")
    try:
        address = ipaddress.ip_address("127.0.0.1" if host in ("", "localhost") else host.strip("[]"))
        if not 0 <= int(port) <= 65535:
            raise ValueError
    except ValueError:
        raise InputError(
            f"--view {text} is not a port or an address; give a port such as 8080, "
            "or one of this computer's IP addresses and a port, such as 0.0.0.0:8080 for all addresses"
        ) from None
    return str(address), int(port)


def traces_of(stream: EstimateStream) -> list[Trace]:
    stds = {column.channel.name: column.index for column in stream.columns if column.role == "std"}
    return [
        Trace(
            column.channel.name,
            column.channel.unit or "",
            column.role == "force",
            column.index,
            stds.get(f"{column.channel.name}_std"),
            stream.measured_columns.get(column.channel.name),
        )
        for column in stream.columns
        if column.role != "std"
    ]


def sensor_traces(stream: EstimateStream) -> list[Trace]:
    return [
        Trace(sensor.name, sensor.unit, False, column, offset=sensor.offset, scale=sensor.scale)
        for column, sensor in enumerate(stream.rig.sensors)
    ]


class ViewOutput(OptionalOutput):
    name, title = "view", "the live view"

    def __init__(self, address: str, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._host, self._port = parse_address(address)

    @property
    def _url(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"http://{host}:{self._port}/"

    def serve(self, reader: Reader) -> None:
        if reader.ring.closed:
            return
        command = [sys.executable, "-P", "-m", "edgeforce.outputs.view.server"]
        pipe = subprocess.PIPE
        server = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        # A frozen server blocks whoever talks to it, so that has a thread which the run does not wait for.
        ending: list[str] = []
        feeder = threading.Thread(
            target=lambda: ending.append(self._feed(server, reader)), name="view feeder", daemon=True
        )
        feeder.start()
        try:
            while feeder.is_alive() and not reader.ring.closed:
                feeder.join(_INTERVAL)
        finally:
            server.kill()
            server.wait()
        if not reader.ring.closed:
            raise OutputError(ending[0] if ending else "the thread that feeds its server has ended")

    def _feed(self, server: "subprocess.Popen[bytes]", reader: Reader) -> str:
        """Returns why it has ended."""
        stream = self._pipeline.stream
        limit = max(1, 100_000 // stream.width)
        shown = {
            "estimates": (traces_of(stream), MAX_PLOTS),
            "sensors": (sensor_traces(stream), _MAX_SENSORS),
        }
        scopes = {
            name: (Scope(traces[:most], stream.rig.sample_rate, stream.width), len(traces[most:]))
            for name, (traces, most) in shown.items()
        }
        assert server.stdin and server.stdout
        with contextlib.suppress(OSError), server.stdin as pipe, server.stdout as replies:
            _send(pipe, (self._host, self._port, scopes))
            reply = replies.readline().decode(errors="replace").strip()
            if not reply.isdecimal():
                return f"{self._url}: {reply or 'its server did not start'}; free that port, or change --view"
            self._port = int(reply)
            self.working()
            log.info("Live view at %s", self._url)
            while not reader.ring.closed:
                _send(pipe, (*reader.take(limit), self._pipeline.health()))
                if reader.waiting < limit:
                    time.sleep(_INTERVAL)
                    reader.ring.wait_for_lull()
        return "its server has stopped"

    def health(self) -> dict[str, Any]:
        return super().health() | {"url": self._url}


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, protocol=5)
    pipe.flush()
