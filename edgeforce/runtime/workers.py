"""The run's threads. When one dies, the run ends with its error."""

import threading
import time
from collections.abc import Callable

from edgeforce.errors import InputError, RunError


class Workers:
    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self._failures: list[tuple[str, BaseException]] = []

    def start(self, name: str, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                self._failures.append((name, error))
                self._stop.set()

        # A daemon, so that a call that hangs in a vendor's library cannot keep the process alive.
        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        return thread

    def join(self, threads: list[threading.Thread], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for thread in threads:
            thread.join(max(0.0, deadline - time.monotonic()))
            if thread.is_alive():
                self._failures.append((thread.name, TimeoutError(f"it did not stop within {seconds:g} s")))

    def raise_failure(self) -> None:
        for name, error in self._failures:
            if isinstance(error, InputError | RunError):
                raise error
            raise RunError(f"the {name} thread died: {type(error).__name__}: {error}") from error
