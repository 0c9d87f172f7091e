"""A loopback TCP server with a thread for each client."""

import os
import socket
import threading
from collections.abc import Callable
from contextlib import suppress

from edgeforce_sim.device import loopback


class Listener:
    def __init__(self, host: str, port: int, serve: Callable[[socket.socket], None]) -> None:
        """Port 0 takes a free one. `serve` ends a client by returning, or by any `OSError`."""
        address = loopback(host)
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        try:
            self._socket = socket.create_server((address, port), family=family)
        except OSError as error:
            raise OSError(error.errno, f"port {port}: {os.strerror(error.errno or 0)}") from error
        self._socket.settimeout(0.05)
        self.port: int = self._socket.getsockname()[1]
        self._serve = serve
        self._clients: set[socket.socket] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._socket.close()
        for client in list(self._clients):
            hang_up(client)

    def _accept(self) -> None:
        while not self._closing.is_set():
            with suppress(OSError):
                client = self._socket.accept()[0]
                self._clients.add(client)
                threading.Thread(target=self._attend, args=(client,), daemon=True).start()

    def _attend(self, client: socket.socket) -> None:
        with client, suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._serve(client)
        self._clients.discard(client)


def hang_up(client: socket.socket) -> None:
    with suppress(OSError):
        client.shutdown(socket.SHUT_RDWR)
