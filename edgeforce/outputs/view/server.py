"""The live view's process. It reads results from standard input, and ends when that closes.

Viewers poll, and all get the same prepared answer, so nothing is queued for any of them.
"""

import asyncio
import contextlib
import ipaddress
import json
import os
import pickle
import signal
import socket
import sys
import threading
import time
from dataclasses import dataclass
from importlib import resources
from typing import Any

from aiohttp import web

from edgeforce.monitoring.wording import damage_text, life_text
from edgeforce.outputs.view.metrics import CONTENT_TYPE, metrics_text
from edgeforce.outputs.view.scope import SPANS, Scope

MAX_CONNECTIONS = 100  # beyond this, the oldest is closed, which bounds the memory
_FRESH_SECONDS = 0.15  # a reply is reused for this long, so more viewers cost little more
_FILES = {
    "/": ("index.html", "text/html"),
    "/view.js": ("view.js", "text/javascript"),
    "/view.css": ("view.css", "text/css"),
    "/uplot.js": ("uplot/uPlot.iife.min.js", "text/javascript"),
    "/uplot.css": ("uplot/uPlot.min.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@dataclass
class _Site:
    scopes: dict[str, tuple[Scope, int]]
    """By what each shows; with the number of channels that it omits."""
    loopback_only: bool

    def __post_init__(self) -> None:
        self._lock = threading.Lock()
        self._health: dict[str, Any] | None = None
        self._heard = time.monotonic()
        self._prepared: dict[tuple[str, int], tuple[float, bytes]] = {}
        static = resources.files(__package__) / "static"
        self._files = {route: ((static / name).read_bytes(), kind) for route, (name, kind) in _FILES.items()}

    def follow(self) -> None:
        """Take in what the run sends, until it ends."""
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                first, rows, health = pickle.load(sys.stdin.buffer)
                with self._lock:
                    for scope, _ in self.scopes.values() if len(rows) else ():
                        scope.add(first, rows)
                    self._health, self._heard = health, time.monotonic()

    async def answer(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
        # Or a web page could reach a loopback server through a name of its own.
        if self.loopback_only and not _is_loopback(request.url.host or ""):
            raise web.HTTPForbidden(text="Ask for this page at localhost or 127.0.0.1.")
        if request.path in self._files:
            body, kind = self._files[request.path]
        elif request.path not in ("/health.json", "/metrics", "/plots.json"):
            raise web.HTTPNotFound
        elif self._health is None or time.monotonic() - self._heard > 5:
            raise web.HTTPServiceUnavailable(text="The run is starting, or has stopped reporting.")
        elif request.path == "/metrics":
            return web.Response(
                body=metrics_text(self._health).encode(), headers=_HEADERS | {"Content-Type": CONTENT_TYPE}
            )
        elif request.path == "/health.json":
            body, kind = json.dumps(self._health).encode(), "application/json"
        else:
            body = self._plots(request.query.get("of", "estimates"), request.query.get("span", "10"))
            kind = "application/json"
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)

    def _plots(self, shown: str, span_text: str) -> bytes:
        span = next((span for span in SPANS if str(span) == span_text), None)
        if span is None:
            raise web.HTTPBadRequest(text=f"span is one of {SPANS}")
        if shown not in self.scopes:
            raise web.HTTPBadRequest(text=f"of is one of {tuple(self.scopes)}")
        scope, omitted = self.scopes[shown]
        stale_at, body = self._prepared.get((shown, span), (0.0, b""))
        started = time.monotonic()
        if started >= stale_at:
            with self._lock:
                picture = scope.picture(span) | {"health": self._health, "omitted": omitted}
                counts = (self._health or {}).get("fatigue", ())
            picture["fatigue"] = [
                {"damage": damage_text(count), "life": life_text(count)} for count in counts
            ]
            body = json.dumps(picture, separators=(",", ":")).encode()
            # A large rig on a small computer is redrawn less often.
            self._prepared[shown, span] = (
                started + max(_FRESH_SECONDS, 10 * (time.monotonic() - started)),
                body,
            )
        return body


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def _serve(site: _Site, listener: socket.socket) -> None:
    server = web.Server(site.answer, access_log=None, keepalive_timeout=15)
    await asyncio.get_running_loop().create_server(server, sock=listener)
    follower = threading.Thread(target=site.follow, daemon=True)
    follower.start()
    while follower.is_alive():
        await asyncio.sleep(0.1)
        for oldest in server.connections[:-MAX_CONNECTIONS]:
            if oldest.transport:
                oldest.transport.abort()


def main() -> None:
    """Reply on standard output with the port, or with why there is none."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the run, which then closes the pipe
    if hasattr(os, "nice"):
        os.nice(10)  # any lower, and on a busy computer a scrape of the health would time out
    host, port, scopes = pickle.load(sys.stdin.buffer)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        print(os.strerror(error.errno or 0), flush=True)
        return
    print(listener.getsockname()[1], flush=True)
    asyncio.run(_serve(_Site(scopes, _is_loopback(host)), listener))


if __name__ == "__main__":
    main()
