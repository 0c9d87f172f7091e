"""Lets a command that runs until it is told to stop finish its work in order."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def stop_signals() -> Iterator[list[int]]:
    """Yield a list that Ctrl-C, SIGTERM and a closed terminal add to.

    A list and not an event, because a handler may not take the lock that setting an event needs.
    """
    caught: list[int] = []
    with ExitStack() as stack:
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            under_nohup = name == "SIGHUP" and number and signal.getsignal(number) == signal.SIG_IGN
            if number and not under_nohup:
                before = signal.signal(number, lambda received, _: caught.append(received))
                stack.callback(signal.signal, number, before)
        yield caught
