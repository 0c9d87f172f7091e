"""A serial port that may be absent, unplugged or unread, and is opened again when it returns."""

import contextlib
import errno
import os
import time

import serial

_RETRY_SECONDS = 1.0  # between attempts to open a lost port
_WRITE_TIMEOUT = 0.5  # s, so that a stalled port cannot block the output's thread
_WRITES_DIRECTLY = os.name == "posix"
_REMEDIES = {
    errno.ENOENT: "there is no such port; plug it in, or see `edgeforce devices`",
    errno.EACCES: "no permission to open it; add the user to the group dialout",
    errno.EAGAIN: "another program is using it; stop that program",
    errno.EBUSY: "another program is using it; stop that program",
}


class Port:
    def __init__(self, name: str, baud: int) -> None:
        self.name, self._baud = name, baud
        self._line: serial.Serial | None = None
        self._retry_at = 0.0
        self.problem = ""

    @property
    def is_open(self) -> bool:
        return self._line is not None

    def reopen(self) -> bool:
        """Try to open a closed port, at most once a second. True if this call opened it."""
        if self._line is not None or time.monotonic() < self._retry_at:
            return False
        try:
            self._line = serial.Serial(
                self.name, self._baud, timeout=0.05, write_timeout=_WRITE_TIMEOUT, exclusive=True
            )
        except Exception as error:  # pyserial lets termios.error through, which is no OSError
            self._lost(_REMEDIES.get(getattr(error, "errno", 0), f"{error}; check the port and the baud"))
            return False
        self.problem = ""
        return True

    def write(self, data: bytes) -> int:
        """The number of bytes that the port took. With no room, pyserial's own write would spin on POSIX.

        Raises `TimeoutError` if it took an unknown part of them, as a stalled port does on Windows.
        """
        if self._line is None:
            return 0
        try:
            if _WRITES_DIRECTLY:
                return os.write(self._line.fileno(), data)
            # No more than a healthy line sends in half the timeout, at ten bits a byte.
            return int(self._line.write(data[: int(self._baud / 10 * _WRITE_TIMEOUT / 2)]))
        except BlockingIOError:
            return 0
        except serial.SerialTimeoutException as error:
            raise TimeoutError from error
        except OSError:
            self._lost("it was unplugged")
            return 0

    def read(self) -> bytes:
        """What arrives within 50 ms."""
        if self._line is not None:
            try:
                return bytes(self._line.read(max(1, self._line.in_waiting)))
            except OSError:
                self._lost("it was unplugged")
        time.sleep(0.05)
        return b""

    def _lost(self, problem: str) -> None:
        self.close()
        self.problem, self._retry_at = problem, time.monotonic() + _RETRY_SECONDS

    def close(self) -> None:
        line, self._line = self._line, None
        if line is not None:
            with contextlib.suppress(OSError):
                line.close()
