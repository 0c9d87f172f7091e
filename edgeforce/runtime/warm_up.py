"""A short dry run before a live one, so that no event of the live run has to wait for the compiler.

numba compiles a kernel, or loads it from the cache, when it is first called. It does so again for each new memory
layout of the arguments, and the layout of a slice can depend on whether it has one row or several. So made-up
samples go through a throwaway copy of the rig's whole chain, in blocks of both kinds, with faults among them.

A new kernel needs nothing here if these samples reach it. Otherwise its owner must call it once when it is
constructed. tests/runtime/test_warm_up.py counts what is still compiled later.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from edgeforce.estimators.base import Estimator
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import REFERENCE_CELSIUS
from edgeforce.rig.schema import Rig
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.merge import Merger
from edgeforce.runtime.sources import Connection, measured_channels
from edgeforce.runtime.stream import EstimateStream
from edgeforce_drivers.base import Block, Driver, StreamInfo

_BLOCK = 64  # samples; more than the resampler looks ahead
_HEALTHY_BLOCKS = 3  # enough for the first window of the fault detection
_SPIKE = 1e4  # standard deviations of the noise; far outside the innovation gate


def warm_up(rig: Rig, estimator: Estimator, connections: Sequence[Connection]) -> None:
    """Call every kernel that a live run of the rig can call. No device is touched, and `estimator` is left reset."""
    warm_up_sources(rig, connections)
    stream = EstimateStream(rig, estimator, measured_channels(rig, connections))
    monitor = stream.monitor()
    for block in _blocks_with_faults(rig):
        monitor.push(stream.push(block, np.zeros(len(block))))
    monitor.push(stream.finish())
    monitor.push(stream.skip(block, np.zeros(len(block))))
    monitor.unfinished()
    monitor.restore(monitor.save())
    monitor.interrupt()
    estimator.reset()


def warm_up_sources(rig: Rig, connections: Sequence[Connection]) -> None:
    """The part before the estimator."""
    _acquire(rig, connections, rig.sample_rate)
    if rig.serial or any(connection.speed is None for connection in connections):
        _acquire(rig, connections, 2 * rig.sample_rate)  # only a device or the serial output resamples


def _blocks_with_faults(rig: Rig) -> Iterator[Array]:
    """The inputs of an `EstimateStream` on a structure at rest: healthy, then a spike, then missing values."""
    others = [0.0] * len(rig.compared) + [REFERENCE_CELSIUS] * len(rig.thermometer_names)
    at_rest = np.array([sensor.offset for sensor in rig.sensors] + others)
    noise = np.zeros(len(at_rest))
    noise[: len(rig.sensors)] = [(sensor.noise or 0.0) / abs(sensor.scale) for sensor in rig.sensors]
    random = np.random.default_rng(0)

    def healthy(samples: int) -> Array:
        return at_rest + noise * random.standard_normal((samples, len(noise)))

    yield healthy(rig.delay_samples + _HEALTHY_BLOCKS * _BLOCK)
    for samples in (1, _BLOCK):
        for fault in (0.0, _SPIKE * noise[0], np.nan):
            block = healthy(samples)
            block[0, 0] += fault
            yield block
    yield np.full((_BLOCK, len(noise)), np.nan)


def _acquire(rig: Rig, connections: Sequence[Connection], rate: float) -> None:
    """Put the samples of made-up devices at this rate on the timeline, and merge them."""
    sources = []
    for connection in connections:
        if connection.channels:
            made_up = replace(connection, driver=_MadeUpDevice(rate, connection.channels), thermometers=())
            source = Acquisition(rig, made_up, None, threading.Event())
            source.run(threading.Event())
            sources.append(source)
    merger = Merger(rig, sources)
    for samples in (1, _BLOCK):
        merger.take(samples)


class _MadeUpDevice(Driver):
    """Delivers a few blocks of zeros at once, and ends."""

    def __init__(self, rate: float, channels: int) -> None:
        self._rate, self._channels = rate, channels
        self._sizes = [_BLOCK, _BLOCK, _BLOCK, 1, 1]
        self._count = 0

    def open(self) -> StreamInfo:
        return StreamInfo(self._rate, limits=((-1.0, 1.0),) * self._channels)

    def read(self) -> Block:
        if not self._sizes:
            raise EOFError
        values = np.zeros((self._sizes.pop(0), self._channels))
        self._count += len(values)
        return Block(values, self._count - len(values), time.perf_counter())

    def close(self) -> None:
        """There is nothing to release."""
