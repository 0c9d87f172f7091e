"""A TCP connection on which every wait has a timeout."""

import socket
import time

from edgeforce_drivers.base import DeviceMissingError, StreamError

TIMEOUT = 2.0  # s for a connection or a reply; an instrument on a local network needs far less


class TcpLink:
    def __init__(self, host: str, port: int) -> None:
        self.address = f"{host}:{port}"
        try:
            self._socket = socket.create_connection((host, port), TIMEOUT)
        except (OSError, UnicodeError) as error:
            raise DeviceMissingError(
                f"nothing answers at {self.address} ({error}); "
                "check the instrument's power and cable, and the source's host and port"
            ) from error

    def send(self, data: bytes) -> None:
        try:
            self._socket.settimeout(TIMEOUT)
            self._socket.sendall(data)
        except OSError as error:
            raise self._broken(error) from error

    def receive(self, timeout: float, most: int = 65536) -> bytes:
        try:
            self._socket.settimeout(timeout)
            data = self._socket.recv(most)
        except TimeoutError:
            return b""
        except OSError as error:
            raise self._broken(error) from error
        if not data:
            raise StreamError(f"the instrument at {self.address} closed the connection")
        return data

    def receive_exactly(self, size: int) -> bytes:
        data = b""
        deadline = time.perf_counter() + TIMEOUT
        while len(data) < size:
            left = deadline - time.perf_counter()
            if left <= 0:
                raise StreamError(
                    f"{self.address} does not reply to commands; check the source's kind and port"
                )
            data += self.receive(left, size - len(data))
        return data

    def close(self) -> None:
        self._socket.close()

    def _broken(self, error: OSError) -> StreamError:
        return StreamError(f"the connection to {self.address} broke ({error})")
