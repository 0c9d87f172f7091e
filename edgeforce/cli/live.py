"""A live run at a terminal or under systemd: the status line, and signals."""

import logging
import sys
import time

from edgeforce.cli import messages, screen
from edgeforce.cli.stopping import stop_signals
from edgeforce.workflows.run import LiveRun

log = logging.getLogger(__name__)

_JOURNAL_STATUS_SECONDS = 600.0  # between status lines without a terminal, so that the journal stays small


def attend(live: LiveRun, seconds: float | None) -> None:
    """Run, and show the status. SIGTERM and Ctrl-C finish the waiting samples and close the log."""
    next_line = time.monotonic() + 2.0

    def tick() -> str:
        nonlocal next_line
        if caught:
            live.pipeline.stop.set()
        health = live.pipeline.health()
        line = screen.status_line(health)
        if health["samples"] and not sys.stderr.isatty() and time.monotonic() >= next_line:
            next_line = time.monotonic() + _JOURNAL_STATUS_SECONDS
            log.info("%s", line)
            for caution in health["cautions"]:
                log.warning("%s", caution)
        messages.show_status(line if sys.stderr.isatty() else "")
        return line

    with stop_signals() as caught, messages.deferred():
        live.run(seconds, tick)
