"""Sources with no device: a simulation or a recording, delivered at the pace of the clock."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce_drivers.base import READ_TIMEOUT, Block, Driver, StreamInfo

_LARGEST_BLOCK = 8192  # samples; bounds the memory of a fast replay
_SIMULATED_AT_ONCE = 256  # samples; few enough not to hold up a block


class PacedDriver(Driver):
    """Cuts `chunks`, which are at `rate`, into blocks and hands each over when its last sample is due."""

    def __init__(self, chunks: Iterator[Array], rate: float, block_seconds: float, speed: float) -> None:
        self._chunks, self._rate, self._speed = chunks, rate, speed
        self._size = int(np.clip(round(block_seconds * rate * max(speed, 1.0)), 1, _LARGEST_BLOCK))
        self._made = next(chunks)  # whatever is slow or wrong at the start shows before the run
        self._used = 0  # rows of `_made`
        self._count, self._started = 0, 0.0

    def open(self) -> StreamInfo:
        self._started = time.perf_counter()
        return StreamInfo(self._rate, block=self._size)

    def read(self) -> Block | None:
        due = self._started + (self._count + self._size) / (self._rate * self._speed)
        if self._used + self._size > len(self._made):
            # Make the block halfway through its period, when the estimator is done with the one before.
            period = self._size / (self._rate * self._speed)
            if not _sleep_until(due - period / 2):
                return None
            self._make_more()
        if not _sleep_until(due):
            return None
        first, values = self._count, self._made[self._used : self._used + self._size]
        self._used += self._size
        self._count += len(values)
        # A device's block would have come when it was due, so waking late counts as latency.
        return Block(values, first, due if self._speed <= 1 else time.perf_counter())

    def _make_more(self) -> None:
        self._made, self._used = self._made[self._used :], 0
        for chunk in self._chunks:
            self._made = np.concatenate([self._made, chunk])
            if len(self._made) >= self._size:
                break
        if not len(self._made):
            raise EOFError

    def close(self) -> None:
        """There is nothing to release."""


def _sleep_until(moment: float) -> bool:
    """False if the moment is further off than a read may wait."""
    left = moment - time.perf_counter()
    if left > 0:
        time.sleep(left if left < READ_TIMEOUT else READ_TIMEOUT)
    return left <= READ_TIMEOUT


Chunks = Callable[[Sequence[int]], Iterator[Array]]
"""From the wanted columns of [sensors, measurements of `rig.compared`, thermometers] to a stream of them."""


def simulated(rig: Rig) -> tuple[Chunks, list[bool]]:
    """The rig's simulation, and which channels it gives a truth for: those with a `measured` name."""
    from edgeforce.simulation.simulator import Simulator
    from edgeforce.simulation.temperature import Heating

    simulator, heating = Simulator(rig), Heating(rig)
    temporary = [index for index, virtual in enumerate(rig.virtuals) if virtual.measured]
    after_forces = [len(rig.sensors) + len(rig.forces)] * len(temporary)

    def chunks(columns: Sequence[int]) -> Iterator[Array]:
        for first in itertools.count(0, _SIMULATED_AT_ONCE):
            truth = simulator.take(_SIMULATED_AT_ONCE)
            times = (first + np.arange(_SIMULATED_AT_ONCE)) / rig.sample_rate
            rows = heating.applied(times, np.hstack([truth.readings, truth.forces]))
            yield np.insert(rows, after_forces, truth.virtuals[:, temporary], axis=1)[:, columns]

    return chunks, [channel.measured is not None for channel in rig.compared]


def replayed(
    rig: Rig, file: Path, sensors: Sequence[int], thermometers: Sequence[str]
) -> tuple[Chunks, list[bool]]:
    """A recording that holds these of the rig's sensors and thermometers, and which channels it has measured."""
    from edgeforce.recordings.feeding.feed import RigFeed

    own = rig.model_copy(update={"sensors": [rig.sensors[index] for index in sensors]})
    feed = RigFeed(own, file, thermometers=thermometers)
    first_thermometer = len(rig.sensors) + len(rig.compared)
    held = [*sensors, *range(len(rig.sensors), first_thermometer)]
    held += [first_thermometer + rig.thermometer_names.index(name) for name in thermometers]

    def chunks(columns: Sequence[int]) -> Iterator[Array]:
        places = [held.index(column) for column in columns]
        return (block[:, places] for block in feed.blocks())

    return chunks, list(feed.has_measured)
