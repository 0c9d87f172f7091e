"""A few seconds of the rig's inputs from its sources, with no estimator."""

import threading
import time
from functools import partial

import numpy as np

from edgeforce.errors import RunError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.runtime.acquisition import Acquisition, shared_origin
from edgeforce.runtime.merge import Merger
from edgeforce.runtime.sources import connect_sources
from edgeforce.runtime.warm_up import warm_up_sources
from edgeforce.runtime.workers import Workers

_RETRY_SECONDS = 3.0  # for which a source that fails is tried again
_LONGEST_START = 60.0  # IEPE sensors take long to settle
_LONGEST_STOP = 15.0  # seconds for the sources to close, as in a live run
_PAUSE = 0.02  # seconds between looks for new samples: two usual blocks


def listen(rig: Rig, samples: int) -> tuple[Array, list[float | None]]:
    """A block of inputs, shorter if a replay ends; and each sensor's rate at its source."""
    connections, stop, delivered = connect_sources(rig), threading.Event(), threading.Event()
    warm_up_sources(rig, connections)
    origin = shared_origin(connections)
    sources = [Acquisition(rig, connection, origin, delivered) for connection in connections]
    merger, workers = Merger(rig, sources), Workers(stop)
    threads = [workers.start(f"source {source.name!r}", partial(source.run, stop)) for source in sources]
    blocks = [merger.take(0).values.copy()]
    try:
        _await(sources, stop)
        merger.begin()
        while samples and not stop.wait(_PAUSE):
            ended = [source for source in sources if source.state == "ended"]
            count = min(samples, merger.available(time.perf_counter()))
            if count:
                blocks.append(merger.take(count).values.copy())
                samples -= count
            elif any(source.ring.written <= merger.position for source in ended):
                break
    finally:
        stop.set()
        workers.join(threads, _LONGEST_STOP)
    workers.raise_failure()
    rates = {
        column: source.aligner.info.rate for source in sources for _, column, _ in source.connection.routes
    }
    return np.concatenate(blocks), [rates.get(column) for column in range(len(rig.sensors))]


def _await(sources: list[Acquisition], stop: threading.Event) -> None:
    """Unlike a run, this needs every source."""
    started = time.perf_counter()
    while not stop.wait(_PAUSE):
        absent = [source for source in sources if source.state not in ("streaming", "ended")]
        if not absent:
            return
        patience = _RETRY_SECONDS if any(source.state == "down" for source in absent) else _LONGEST_START
        if time.perf_counter() - started > patience:
            raise RunError("; ".join(f"source {s.name!r}: {s.problem or 'it sends nothing'}" for s in absent))
