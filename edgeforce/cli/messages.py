"""Warnings, errors and the status line on standard error, fit for a terminal or for the journal."""

import contextlib
import io
import logging
import os
import shutil
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator

# A fault that repeats must not fill the journal: only so many messages of one kind pass in each window.
_BURST = 5
_WINDOW_SECONDS = 60.0
_JOURNAL_PRIORITY = {logging.ERROR: "<3>", logging.WARNING: "<4>", logging.INFO: "<6>"}


class RateLimit(logging.Filter):
    """Lets five messages of a kind through each minute, and says how many it held back."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[tuple[object, object], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        subject = record.args[0] if isinstance(record.args, tuple) and record.args else None
        kind = (record.msg, subject if isinstance(subject, str) else None)
        now = time.monotonic()
        since, count = self._kinds.pop(kind, (now, 0))
        if now - since >= _WINDOW_SECONDS:
            if count > _BURST:
                record.msg, record.args = (
                    f"{record.getMessage()} ({count - _BURST} more like it were not shown)",
                    (),
                )
            since, count = now, 0
        self._kinds[kind] = since, count + 1
        if len(self._kinds) > 1000:
            del self._kinds[next(iter(self._kinds))]
        return count < _BURST


class _Console(logging.Handler):
    """Writes each message as one line. During a live run only the main thread writes: a stalled terminal
    or journal then holds up no worker."""

    def __init__(self) -> None:
        super().__init__()
        self.deferred = False
        self._waiting: deque[str] = deque(maxlen=200)
        self._status_width = 0

    def emit(self, record: logging.LogRecord) -> None:
        label = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        journal = "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty()
        priority = _JOURNAL_PRIORITY.get(record.levelno, "") if journal else ""
        self._waiting.append(priority + label + printable(record.getMessage()))
        if not self.deferred:
            self.show()

    def show(self, status: str = "") -> None:
        """Write what waits, then `status` on a line that the next call replaces."""
        text = "\r" + " " * self._status_width + "\r" if self._status_width else ""
        while self._waiting:
            text += self._waiting.popleft() + "\n"
        status = status[: shutil.get_terminal_size().columns - 1]
        self._status_width = len(status)
        with contextlib.suppress(OSError):  # a closed terminal must not end a run
            print(text + status, end="", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """A name from a file must not be able to steer the terminal or forge a line."""
    return "".join(character if character.isprintable() else " " for character in text)


_console = _Console()
_console.addFilter(RateLimit())


def show_warnings() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows pipe cannot encode every name
    logging.getLogger().addHandler(_console)
    logging.getLogger("edgeforce").setLevel(logging.INFO)


def show_error(text: str) -> None:
    logging.getLogger("edgeforce").error("%s", text)


def show_status(line: str) -> None:
    assert threading.current_thread() is threading.main_thread()
    _console.show(line)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Hold messages back until the next `show_status`."""
    _console.deferred = True
    try:
        yield
    finally:
        _console.deferred = False
        _console.show()
