"""Tells the user that kernels are being compiled, which can take minutes on a small computer."""

import logging
import time
from collections.abc import Callable
from typing import Any

from numba.core import event

log = logging.getLogger(__name__)

_REMINDER_SECONDS = 15.0  # often enough to show that the command has not hung


def on_compile(callback: Callable[[], None]) -> None:
    """Call `callback` whenever one of our functions is not in the cache, just before it is compiled."""

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("edgeforce"):
                callback()

        def on_end(self, _: Any) -> None:
            """Nothing is reported at the end."""

    event.register("numba:compile", Listener())


class _Notice:
    def __init__(self) -> None:
        self._last_shown: float | None = None

    def show(self) -> None:
        now = time.monotonic()
        if self._last_shown is None:
            log.info(
                "Compiling the numerical code for this computer. This is done once, and takes from seconds "
                "to a few minutes. Later runs reuse the result."
            )
        elif now - self._last_shown >= _REMINDER_SECONDS:
            log.info("Compiling more of the numerical code. Please wait.")
        else:
            return
        self._last_shown = now


def log_compiling() -> None:
    """From now on, log a message when compiling starts, and a reminder while it goes on."""
    on_compile(_Notice().show)
