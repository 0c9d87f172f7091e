"""Devices that push a byte stream of numbered records: the interrogators and a serial sender."""

import errno
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from edgeforce_drivers.base import READ_TIMEOUT, Block, Driver, StreamError, StreamInfo
from edgeforce_drivers.counting import Numbered

logger = logging.getLogger(__name__)

CAPTURE_BYTES = 16_000_000  # a capture stops here, so that it cannot fill the disk
Record = TypeVar("Record")


class Link(Protocol):
    def receive(self, timeout: float) -> bytes:
        """The next bytes; none after about `timeout` seconds. `StreamError` once the far end is gone."""

    def close(self) -> None: ...


class Parser(ABC, Generic[Record]):
    """Cuts a stream into records, however it is split. It holds at most one unfinished record."""

    def __init__(self) -> None:
        self.buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Record]:
        """Yield the records that `data` completes; `StreamError` where the stream makes no sense."""
        self.buffer += data
        while size := self._next_size():
            if len(self.buffer) < size:
                return
            packet = bytes(self.buffer[:size])
            del self.buffer[:size]
            record = self._decode(packet)
            if record is not None:
                yield record

    @abstractmethod
    def _next_size(self) -> int:
        """Bytes in the packet that starts the buffer; 0 if it is too soon to tell."""

    @abstractmethod
    def _decode(self, packet: bytes) -> Record | None:
        """None for a packet that is not a sample."""


class Capture:
    """Keeps the first bytes of a stream in a new file, to settle what a real device sends."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._written = 0

    def write(self, data: bytes) -> None:
        if self._path is None or not data or self._written >= CAPTURE_BYTES:
            return
        try:
            with self._path.open("ab" if self._written else "xb") as file:
                self._written += file.write(data)
        except OSError as error:
            failed, self._path = self._path, None
            # A service may write only in its working folder, and not beside its rig file.
            here = Path.cwd() / failed.name
            if error.errno in (errno.EROFS, errno.EACCES) and failed.absolute() != here:
                logger.warning("cannot write in %s, so the capture goes to %s", failed.parent, here)
                self._path = here
                self.write(data)
            else:
                remedy = (
                    "name a new file" if error.errno == errno.EEXIST else "name a folder that can be written"
                )
                logger.warning("not capturing to %s: %s; %s", failed, error.strerror, remedy)


class PushedDriver(Driver, Generic[Record]):
    """Gathers records into blocks, which end at every gap."""

    _parser: Parser[Record]

    def __init__(self, capture: Path | None) -> None:
        self._capture = Capture(capture)
        self._link: Link | None = None
        self._pending: deque[Numbered[Record]] = deque()
        self._block = 1

    @abstractmethod
    def _start(self) -> StreamInfo:
        """Set `_link` and `_parser`, and start the stream."""

    @abstractmethod
    def _number(self, record: Record, arrived: float) -> Sequence[Numbered[Record]]:
        """The records whose counts since `open` this one settles: usually itself alone."""

    @abstractmethod
    def _values(self, records: Sequence[Record]) -> NDArray[np.float64]:
        """(records, channels)."""

    def open(self) -> StreamInfo:
        self.close()
        info = self._start()
        self._block = info.block
        return info

    def read(self) -> Block | None:
        pending = self._pending
        deadline = time.perf_counter() + READ_TIMEOUT
        while len(pending) < self._block and (left := deadline - time.perf_counter()) > 0:
            records, arrived = self._receive(left)
            for record in records:
                pending.extend(self._number(record, arrived))
        if not pending:
            return None
        run = [pending.popleft()]
        while pending and pending[0].number == run[-1].number + 1:
            run.append(pending.popleft())
        return Block(self._values([item.record for item in run]), run[0].number, run[-1].arrived)

    def close(self) -> None:
        link, self._link = self._link, None
        self._pending.clear()
        if link is not None:
            with suppress(Exception):
                link.close()

    def _receive(self, timeout: float) -> tuple[Iterator[Record], float]:
        if self._link is None:
            raise StreamError("the device is not open")
        data = self._link.receive(timeout)
        arrived = time.perf_counter()
        self._capture.write(data)
        return self._parser.feed(data), arrived

    def _listen(self, count: int, timeout: float) -> list[Record]:
        """At least `count` records, or what comes within `timeout` seconds. They are not delivered."""
        records: list[Record] = []
        deadline = time.perf_counter() + timeout
        while len(records) < count and (left := deadline - time.perf_counter()) > 0:
            records.extend(self._receive(left)[0])
        return records
