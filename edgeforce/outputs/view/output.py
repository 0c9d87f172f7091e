"""Starts the live view's server, and passes it the results."""

import contextlib
import ipaddress
import logging
import pickle
import subprocess
import sys
import threading
import time
from typing import Any

from edgeforce.errors import InputError
from edgeforce.outputs.view.scope import Scope, Trace
from edgeforce.runtime.pipeline import Pipeline
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.stream import EstimateStream

log = logging.getLogger(__name__)

MAX_PLOTS = 24
_INTERVAL = 0.1
_RESTART_SECONDS = 2.0


def parse_address(text: str) -> tuple[str, int]:
    """From "PORT" or "ADDRESS:PORT"."""
    host, _, port = text.rpartition(":")
    try:
        address = ipaddress.ip_address("127.0.0.1" if host in ("", "localhost") else host.strip("[]"))
        if not 0 <= int(port) <= 65535:
            raise ValueError
    except ValueError:
        raise InputError(
            f"--view {text} is not a place to listen; give a port such as 8080, "
            "or one of this computer's IP addresses and a port, such as 0.0.0.0:8080 for them all"
        ) from None
    return str(address), int(port)


def traces_of(stream: EstimateStream) -> list[Trace]:
    stds = {column.channel.name: column.index for column in stream.columns if column.role == "std"}
    return [
        Trace(
            name := column.channel.name,
            column.channel.unit or "",
            column.role == "force",
            column.index,
            stds.get(f"{name}_std"),
            stream.measured_columns.get(name),
        )
        for column in stream.columns
        if column.role != "std"
    ]


class ViewOutput:
    name = "view"

    def __init__(self, address: str, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._host, self._port = parse_address(address)
        self._problem = self._start()
        if self._problem:
            raise InputError(f"--view {address}: {self._problem}; choose another port or address")
        host = f"[{self._host}]" if ":" in self._host else self._host
        self._url = f"http://{host}:{self._port}/"
        log.info("Live view at %s", self._url)

    def _start(self) -> str:
        """What went wrong, if anything."""
        stream, pipe = self._pipeline.stream, subprocess.PIPE
        traces = traces_of(stream)
        command = [sys.executable, "-P", "-m", "edgeforce.outputs.view.server"]
        self._server = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        scope = Scope(traces[:MAX_PLOTS], stream.rig.sample_rate, stream.width)
        self._send((self._host, self._port, scope, len(traces[MAX_PLOTS:])))
        assert self._server.stdout
        with self._server.stdout as replies:
            reply = replies.readline().decode(errors="replace").strip()
        if not reply.isdecimal():
            self._stop()
            return reply or "its server did not start"
        self._port = int(reply)
        return ""

    def _send(self, message: object) -> bool:
        assert self._server.stdin
        try:
            pickle.dump(message, self._server.stdin, protocol=5)
            self._server.stdin.flush()
        except (OSError, ValueError):
            return False
        return True

    def _stop(self) -> None:
        self._server.kill()
        self._server.wait()
        assert self._server.stdin
        with contextlib.suppress(OSError):
            self._server.stdin.close()

    def run(self, reader: Reader) -> None:
        # A frozen server blocks the write to it, so the writing has a thread that the run does not wait for.
        feeder = threading.Thread(target=self._feed, args=(reader,), name="view feeder", daemon=True)
        feeder.start()
        try:
            while not reader.ring.closed:
                feeder.join(_INTERVAL)
                if not (feeder.is_alive() or reader.ring.closed):
                    raise RuntimeError("the thread that feeds the server has ended")
        finally:
            self._stop()

    def _feed(self, reader: Reader) -> None:
        limit = max(1, 100_000 // self._pipeline.stream.width)
        while not reader.ring.closed:
            if reader.waiting < limit:
                time.sleep(_INTERVAL)
                reader.ring.wait_for_lull()
            if not self._send((*reader.take(limit), self._pipeline.health())) and not reader.ring.closed:
                if not self._problem:
                    log.warning("the live view has stopped, and will be started again; estimation goes on")
                self._problem = "its server has stopped"
                self._stop()
                time.sleep(_RESTART_SECONDS)
                if not reader.ring.closed:
                    with contextlib.suppress(OSError):
                        self._problem = self._start()

    def health(self) -> dict[str, Any]:
        return {"state": "down" if self._problem else "ok", "problem": self._problem, "url": self._url}
