"""A clock that runs as much slower as the computer is busy, for processes that must keep time with each other.

An emulator that is starved is a device that delivers late, which is another test than the one that was meant.
"""

import socket
import threading
import time
from types import SimpleNamespace


def contention() -> float:
    """How many times longer work takes just now than on a core of its own."""
    started, used = time.perf_counter(), time.thread_time()
    while time.thread_time() - used < 0.1:
        pass
    return (time.perf_counter() - started) / (time.thread_time() - used)


def prelude() -> str:
    """Python that slows a process's clock. Processes that run the same text share their calendar."""
    factor = min(12.0, max(1.0, 1.5 * (contention() - 0.4)))
    return f"from {__name__} import slow_down; slow_down({factor!r}, {time.time()!r})"


def slow_down(factor: float, calendar: float) -> None:
    from grpc import _channel

    from edgeforce_drivers import ni_grpc

    def longer(seconds):
        return seconds and seconds * factor

    counter, now, sleep = time.perf_counter, time.time, time.sleep
    wait, settimeout = threading.Condition.wait, socket.socket.settimeout
    _channel.time = SimpleNamespace(**vars(time))  # gRPC's core compares its deadlines with the true calendar
    time.perf_counter = lambda: counter() / factor
    time.time = lambda: calendar + (now() - calendar) / factor
    time.sleep = lambda seconds: sleep(longer(seconds))
    threading.Condition.wait = lambda self, timeout=None: wait(self, longer(timeout))
    socket.socket.settimeout = lambda self, timeout: settimeout(self, longer(timeout))
    ni_grpc._READ_DEADLINE, ni_grpc._DEADLINE = longer(ni_grpc._READ_DEADLINE), longer(ni_grpc._DEADLINE)
