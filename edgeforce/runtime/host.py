"""What a live run asks of the operating system: scheduling, and systemd's notifications."""

import contextlib
import gc
import logging
import os
import socket
import sys
import time
from collections.abc import Iterator
from functools import cache

from threadpoolctl import threadpool_limits

from edgeforce.numerics.compile_notice import on_compile
from edgeforce.rig.operation import RealtimeSettings

log = logging.getLogger(__name__)

_LONGEST_COMPILE_SECONDS = 600  # for one kernel; far more than the largest should need on a Raspberry Pi


@contextlib.contextmanager
def low_latency() -> Iterator[None]:
    """Keep the interpreter from holding up the estimator's thread for milliseconds at a time."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    gc.freeze()  # a collection would otherwise walk all that the compiler has loaded
    try:
        with threadpool_limits(1):
            yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


def favour_this_thread(settings: RealtimeSettings, warn: bool) -> None:
    """Apply `priority` and `cpus` to the calling thread, where that is permitted."""
    try:
        if settings.cpus:
            os.sched_setaffinity(0, settings.cpus)
    except (OSError, AttributeError):
        if warn:
            log.warning(
                "cannot pin to cpus = %s; that needs Linux, and CPUs that this process may use", settings.cpus
            )
    try:
        if settings.priority:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(settings.priority))
    except (OSError, AttributeError):
        if warn:
            log.warning(
                "real-time priority %d is not permitted; that needs Linux, and LimitRTPRIO or `ulimit -r` as high",
                settings.priority,
            )


class Notifier:
    """Tells systemd how the service is. Without `NOTIFY_SOCKET` it does nothing; it never blocks or raises."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "") if hasattr(socket, "AF_UNIX") else ""
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        watched = microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(
            os.getpid()
        )
        self._ping_interval = int(microseconds) / 4e6 if watched else None
        self._next_ping = 0.0

    def send(self, key: str, value: str = "1") -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(f"{key}={' '.join(value.splitlines())}".encode(), self._address)

    def alive(self) -> None:
        """Feed the watchdog, if it is due. Only the processing loop calls this."""
        if self._ping_interval is not None and time.monotonic() >= self._next_ping:
            self._next_ping = time.monotonic() + self._ping_interval
            self.send("WATCHDOG")


@cache
def notify_of_compiling() -> None:
    """From now on, show compiling in `systemctl status`, and ask systemd for more time at each kernel."""
    notifier = Notifier()

    def notify() -> None:
        notifier.send("STATUS", "Compiling the numerical code for this computer")
        notifier.send("EXTEND_TIMEOUT_USEC", str(_LONGEST_COMPILE_SECONDS * 10**6))

    on_compile(notify)
