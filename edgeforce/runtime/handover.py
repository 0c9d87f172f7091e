"""Which thread estimates a block. Waking another costs more than a small rig's whole estimate."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUICK_BATCH = 0.02  # seconds; two usual blocks, which any device can buffer
_PAUSE_AFTER_SLOW = 5.0  # seconds for which the estimator's thread then does the work
_DIRECT_REST = 0.1  # seconds between looks for a silent source, while the source's thread does the work
_USUAL_REST = 0.05  # the same otherwise


class Handover:
    """Where it is allowed, a source's thread estimates the block that it has just read.

    After one slow batch it leaves that to the estimator's thread for a while, so that its device is read in time.
    """

    def __init__(self, work: Callable[[], bool], on_slow: Callable[[float], None]) -> None:
        """`work` estimates one batch, and is False if there was none. `on_slow` is told when a slow one ended."""
        self._work, self._on_slow = work, on_slow
        self._woken, self._turn = threading.Event(), threading.Lock()
        self._is_allowed, self._direct_from = False, 0.0
        self._failure: BaseException | None = None

    def set(self) -> None:
        """A source has delivered, or ended."""
        now = time.perf_counter()
        if now < self._direct_from or not self._turn.acquire(False):
            self._woken.set()
            return
        try:
            if not (self._is_allowed and self._work()):
                self._woken.set()
                return
            ended = time.perf_counter()
            if ended - now > _QUICK_BATCH:
                self._direct_from = ended + _PAUSE_AFTER_SLOW
                self._on_slow(ended)
        except BaseException as error:
            self._failure, self._direct_from = error, math.inf
            self._woken.set()
        finally:
            self._turn.release()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """For the estimator's thread. It raises what the work raised in a source's."""
        self._woken.clear()
        with self._turn:
            self._is_allowed = False
            if self._failure:
                raise self._failure
            yield

    def rest(self, allow_direct: bool) -> None:
        """Until a source needs the estimator's thread, or it is time to look for one that has fallen silent."""
        self._is_allowed = allow_direct
        self._woken.wait(_DIRECT_REST if allow_direct else _USUAL_REST)
