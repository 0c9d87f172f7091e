"""A stand-in for the daqhats module, and its way to an emulated board in another process."""

import json
import socket
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

BOARD_CALLS = (
    "serial",
    "iepe_config_write",
    "a_in_sensitivity_write",
    "a_in_clock_config_write",
    "a_in_clock_config_read",
    "a_in_scan_start",
    "a_in_scan_read_numpy",
    "a_in_scan_stop",
    "a_in_scan_cleanup",
)


class HatError(Exception):
    def __init__(self, address: int, value: str) -> None:
        super().__init__(value)
        self.address, self.value = address, value


class Daqhats:
    """The part of the module that a continuous scan needs, with one board."""

    class HatIDs(IntEnum):
        ANY = 0
        MCC_172 = 0x0145

    class OptionFlags(IntEnum):
        DEFAULT = 0
        CONTINUOUS = 0x10

    class SourceType(IntEnum):
        LOCAL = 0

    def __init__(self, address: int, open_board: Callable[[], Any]) -> None:
        self._address, self._open_board = address, open_board

    def hat_list(self, filter_by_id: int = 0) -> list[SimpleNamespace]:
        hat = SimpleNamespace(address=self._address, id=0x0145, version=1, product_name="MCC 172 emulator")
        return [hat] if filter_by_id in (0, hat.id) else []

    def mcc172(self, address: int = 0) -> Any:
        if address != self._address:
            raise HatError(address, "Board not responding.")
        return self._open_board()


class _RemoteBoard:
    def __init__(self, address: int, port: int) -> None:
        self._address = address
        self._socket = socket.socket()
        self._replies = self._socket.makefile("rb")
        self._socket.settimeout(2.0)
        try:
            self._socket.connect(("127.0.0.1", port))
        except OSError as error:
            raise HatError(address, f"no emulator on port {port}; start `edgeforce emulate`") from error
        for name in BOARD_CALLS:
            setattr(self, name, partial(_call, address, self._socket, self._replies, name))

    def __del__(self) -> None:
        # The real class has no `close` either.
        self._replies.close()
        self._socket.close()


def _call(address: int, link: socket.socket, replies: Any, *request: object) -> Any:
    link.sendall(json.dumps(request).encode() + b"\n")
    line = replies.readline(4096)
    reply = json.loads(line) if line else {"error": "the emulator has stopped"}
    if "error" in reply:
        raise HatError(address, reply["error"])
    result = reply["result"]
    if not isinstance(result, dict):
        return result
    if "data" in result:
        result["data"] = np.frombuffer(replies.read(result["data"]))
    return SimpleNamespace(**result)


def remote_daqhats(address: int, port: int) -> Daqhats:
    """The stand-in, for the board that an `Mcc172Emulator` serves on this computer's `port`."""
    return Daqhats(address, partial(_RemoteBoard, address, port))
