"""A microcontroller that prints lines of numbers, on a pseudo-terminal. Not for Windows."""

import os
import select
import sys
import threading
from contextlib import suppress
from pathlib import Path

from edgeforce_sim.device import Setup
from edgeforce_sim.pusher import Frame, Pusher


class SerialEmulator(Pusher):
    """Its signal is a line's numbers. `link` becomes a symbolic link to the terminal while it runs."""

    def __init__(
        self,
        setup: Setup,
        link: Path,
        rate: float,
        counter: int | None = None,
        counter_wrap: int = 2**16,
        separator: str = ",",
    ) -> None:
        """`counter` is the place, from 0, of the number that gives way to a sample counter."""
        super().__init__(setup)
        self.link = link
        self._rate, self._counter, self._wrap, self._separator = rate, counter, counter_wrap, separator
        self._master: int | None = None
        self._terminal = ""
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        if sys.platform == "win32":
            raise ValueError("Windows has no pseudo-terminals; emulate a serial source on Linux")
        # A link under a real port's name would pass emulated data off as real.
        if self.link.parent.resolve().is_relative_to("/dev"):
            raise ValueError(f"an emulator will not take the name {self.link}, which is for real devices")
        if (
            self.link.is_symlink()
            and not self.link.exists()
            and self.link.readlink().is_relative_to("/dev/pts")
        ):
            self.link.unlink()  # left by an emulator that was killed
        self._plug()
        self._thread.start()

    def stop(self) -> None:
        super().stop()
        if self._thread.is_alive():
            self._thread.join()
        self._unplug()

    def _plug(self) -> None:
        import tty

        self._master, slave = os.openpty()
        self._terminal = os.ttyname(slave)
        tty.setraw(slave)
        os.close(slave)
        os.set_blocking(self._master, False)
        try:
            self.link.symlink_to(self._terminal)
        except OSError as error:
            self._terminal = ""
            raise OSError(error.errno, f"{self.link}: {error.strerror}") from error

    def _unplug(self) -> None:
        with suppress(OSError):
            if self.link.readlink() == Path(self._terminal):
                self.link.unlink()
        master, self._master = self._master, None
        if master is not None:
            os.close(master)

    def _run(self) -> None:
        while not self.stopping.wait(0.01):
            if not self._has_reader():
                continue
            try:
                self.push(self._rate, self._encode, self._send, self._has_reader)
            except OSError:
                self.wait_until(self.now() + 0.02)  # lets the reader take the half line
                self._unplug()
                while self.is_down() and not self.stopping.wait(0.01):
                    pass
                self._plug()

    def _has_reader(self) -> bool:
        assert self._master is not None
        poll = select.poll()
        poll.register(self._master, select.POLLHUP)
        return not poll.poll(0)

    def _send(self, data: bytes) -> None:
        assert self._master is not None
        with suppress(OSError):  # like a UART, it sends whether or not anyone keeps up
            os.write(self._master, data)

    def _encode(self, frame: Frame) -> bytes:
        fields = [f"{value:.7g}" for value in frame.values.tolist()]
        if self._counter is not None:
            fields[self._counter] = str(frame.counter % self._wrap)
        return (self._separator.join(fields) + "\r\n").encode()
