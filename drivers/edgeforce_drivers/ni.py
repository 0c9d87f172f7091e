"""NI-DAQmx: continuous, hardware-timed input, on this computer or through NI's gRPC device server."""

import math
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeforce_drivers.base import (
    BLOCK_SECONDS,
    READ_TIMEOUT,
    Block,
    DeviceBusyError,
    Driver,
    OverrunError,
    StreamInfo,
    block_size,
    clipping_limits,
)
from edgeforce_drivers.ni_channels import NiChannel, ThermometerChannel
from edgeforce_drivers.ni_delays import common_delay, delay_of
from edgeforce_drivers.ni_errors import explained, optional

_BUFFER_SECONDS = 8.0  # of samples: a pause of this computer up to this long loses nothing
_LONGEST_READ = 0.25  # s
_SLOWEST_CLOCK = 2e-4  # the fraction by which a device's clock may run slower than the computer's
_TIMED_OUT = -200284  # NI-DAQmx error code: the samples have not been acquired yet


@dataclass(frozen=True)
class NiSettings:
    channels: Sequence[NiChannel]
    rate: float
    """The rate to ask for; a device may give another."""
    server: tuple[str, int] | None = None
    """Host and port of a gRPC device server; None for the local driver."""
    filter_delay: float | None = None
    """Seconds; None asks the device."""
    block_seconds: float = BLOCK_SECONDS
    settling: float = 0.0
    """Seconds to allow after IEPE power comes on."""
    alone: bool = True
    """Whether it is the rig's only source of samples."""


class NiDaq(Driver):
    def __init__(self, settings: NiSettings) -> None:
        self.settings = settings
        self._gains = np.array([channel.gain for channel in settings.channels])
        self._task: Any = None
        self._connection: Any = None
        self._reader: Any = None
        self._count, self._overran = 0, False
        self._info, self._settled_at = StreamInfo(settings.rate), 0.0
        self._began = 0.0  # when the first sample was taken, by the promptest reads
        self._behind_at = -math.inf

    def open(self) -> StreamInfo:
        if self._overran:
            with explained(self.settings.server):
                self._task.stop()
                self._task.start()
        else:
            self._info = self._start_task()
            self._settled_at = time.perf_counter() + self.settings.settling
        self._count, self._overran = 0, False
        self._began = time.perf_counter()
        return replace(self._info, settling=max(0.0, self._settled_at - time.perf_counter()))

    def _start_task(self) -> StreamInfo:
        from nidaqmx.constants import AcquisitionType
        from nidaqmx.stream_readers import AnalogMultiChannelReader

        self.close()
        with explained(self.settings.server):
            self._task = task = self._new_task()
            added = [channel.add_to(task.ai_channels) for channel in self.settings.channels]
            task.timing.cfg_samp_clk_timing(self.settings.rate, sample_mode=AcquisitionType.CONTINUOUS)
            rate = float(task.timing.samp_clk_rate)
            block = block_size(rate, self.settings.block_seconds)
            task.in_stream.input_buf_size = block * 8 * math.ceil(_BUFFER_SECONDS * rate / block / 8)
            products = {device.name: device.product_type for device in optional(lambda: task.devices) or ()}
            delay = self.settings.filter_delay
            if delay is None:
                delay = self._filter_delay(added, products, rate)
            limits = tuple(map(_limits, self.settings.channels, added))
            self._values = np.zeros((max(block, round(_LONGEST_READ * rate)), len(added)))
            self._raw = np.zeros(self._values.size)
            self._reader = AnalogMultiChannelReader(task.in_stream)
            self._reader.verify_array_shape = False  # it costs a driver call for each read
            task.start()
        instrument = ", ".join(f"{name}: {product}" for name, product in products.items())
        return StreamInfo(rate, delay, block, limits, {"instrument": instrument})

    def _new_task(self) -> Any:
        import nidaqmx

        if self.settings.server is None:
            return nidaqmx.Task()
        from edgeforce_drivers.ni_grpc import connect

        # A server keeps a task when its client dies. The same name finds that task again, to clear it.
        wiring = ",".join(sorted(channel.physical for channel in self.settings.channels))
        name = f"edgeforce_{zlib.crc32(wiring.encode()):08x}"
        self._connection = connect(*self.settings.server)
        options = nidaqmx.GrpcSessionOptions(self._connection, name)
        task = nidaqmx.Task(name, grpc_options=options)
        if not task.number_of_channels:
            return task
        position = optional(lambda: task.in_stream.curr_read_pos)
        time.sleep(READ_TIMEOUT)
        if position != optional(lambda: task.in_stream.curr_read_pos):
            raise DeviceBusyError("the NI device is busy: another edgeforce is reading it; stop that one")
        task.close()
        return nidaqmx.Task(name, grpc_options=options)

    def _filter_delay(self, added: Sequence[Any], products: dict[str, str], rate: float) -> float:
        delays = []
        for channel, handle in zip(self.settings.channels, added, strict=True):
            if isinstance(channel, ThermometerChannel):
                continue
            device = channel.physical.strip("/").split("/")[0].casefold()
            product = next((kind for name, kind in products.items() if name.casefold() == device), "")
            delays.append((product, delay_of(handle, product, rate)))
        return common_delay(delays, rate, self.settings.alone)

    def read(self) -> Block | None:
        try:
            return self._read()
        except OverrunError:
            self._overran = True
            raise

    def _read(self) -> Block | None:
        from nidaqmx.errors import DaqReadError

        channels, wanted, rate = len(self._gains), self._info.block, self._info.rate
        # Each read has a fixed cost. On a busy computer short ones would fall ever further behind.
        now = time.perf_counter()
        waiting = int((now - self._began) * rate) - self._count
        if waiting > wanted:
            # Only a read that has to wait tells the device's time, so one that keeps falling behind asks further ahead.
            ahead = 2 * waiting if now - self._behind_at < _LONGEST_READ else wanted
            wanted, self._behind_at = min(waiting + ahead, len(self._values)), now
        raw = self._raw[: channels * wanted].reshape(channels, wanted)
        with explained(self.settings.server):
            try:
                count = self._reader.read_many_sample(raw, wanted, READ_TIMEOUT)
            except DaqReadError as error:
                if error.error_code != _TIMED_OUT:
                    raise
                count = error.samps_per_chan_read
        arrived = time.perf_counter()
        if not count:
            return None
        # A short read is packed at the front of the array, not left in its rows.
        packed = self._raw[: channels * count].reshape(channels, count)
        values = np.multiply(packed.T, self._gains, out=self._values[:count])
        self._count += count
        self._began = min(self._began + _SLOWEST_CLOCK * count / rate, arrived - self._count / rate)
        return Block(values, self._count - count, arrived)

    def close(self) -> None:
        task, connection = self._task, self._connection
        self._task = self._connection = None
        self._overran = False
        releases = ([task.stop, task.close] if task else []) + ([connection.close] if connection else [])
        for release in releases:
            with suppress(Exception):
                release()


def _limits(channel: NiChannel, handle: Any) -> tuple[float, float]:
    """DAQmx widens the range that was asked for to one that the device has."""
    low, high = optional(lambda: (handle.ai_min, handle.ai_max)) or (-channel.span, channel.span)
    return clipping_limits(low * channel.gain, high * channel.gain)
