"""NI-DAQmx: continuous, hardware-timed input, on this computer or through NI's gRPC device server."""

import logging
import math
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from edgeforce_drivers.base import (
    BLOCK_SECONDS,
    READ_TIMEOUT,
    Block,
    DeviceBusyError,
    DeviceError,
    DeviceMissingError,
    Driver,
    DriverMissingError,
    SettingError,
    StreamError,
    StreamInfo,
    block_size,
    clipping_limits,
)
from edgeforce_drivers.ni_channels import NiChannel, ThermometerChannel

logger = logging.getLogger(__name__)
Value = TypeVar("Value")

_BUFFER_SECONDS = 8.0
_TIMED_OUT = -200284
_OVERFLOW = (-200279, -200361, -200010)
_BUSY = (-50103, -200022, -200089)
_ABSENT = (
    -200220,
    -200170,
    -200045,
    -200324,
    -201003,
    -201390,
    -88705,
    -88708,
    -88709,
    -88710,
    -50405,
    -50808,
)
_REFUSED = (-200077, -200452, -200197, -200431)
# Filter delay as samples plus seconds, for modules that may not report their own.
_KNOWN_DELAYS = {"9234": (40 + 5 / 512, 2.6e-6), "9237": (40 + 5 / 512, 4.5e-6)}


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


@contextmanager
def explained(server: tuple[str, int] | None = None) -> Iterator[None]:
    """Turn nidaqmx's errors into ours."""
    from nidaqmx import errors

    try:
        yield
    except (errors.DaqNotFoundError, errors.DaqNotSupportedError) as error:
        raise DriverMissingError(
            "the NI-DAQmx driver is not installed; install it from ni.com (Windows or x86-64 Linux), "
            "or give the source the host of a PC that runs NI's gRPC device server"
        ) from error
    except errors.RpcError as error:
        host, port = server or ("", 0)
        raise DeviceMissingError(
            f"no NI gRPC device server answers at {host}:{port} ({error.rpc_code.name.lower()}); "
            "start it, and let it listen on that address"
        ) from error
    except errors.Error as error:
        raise _classify(getattr(error, "error_code", 0), str(error)) from error


def _classify(code: int, text: str) -> DeviceError:
    said = f"NI error {code}: {' '.join(text.split('Task Name:')[0].split('Status Code:')[0].split())[:400]}"
    if code in _OVERFLOW:
        return StreamError(
            f"the NI buffer overflowed (error {code}); lower the rate, or this computer's load"
        )
    if code in _BUSY:
        return DeviceBusyError(
            f"the NI device is busy; stop the program or test panel that holds it ({said})"
        )
    if code in _ABSENT:
        return DeviceMissingError(
            f"the NI device is not there; check its cable, and its name with `edgeforce devices` ({said})"
        )
    if code in _REFUSED:
        return SettingError(
            f"the NI device refuses a setting; check rate, range, excitation and coupling ({said})"
        )
    return StreamError(said)


def optional(ask: Callable[[], Value]) -> Value | None:
    """A property that not every device has."""
    from nidaqmx import errors

    try:
        return ask()
    except errors.DaqError:
        return None


class NiDaq(Driver):
    def __init__(self, settings: NiSettings) -> None:
        self.settings = settings
        self._gains = np.array([channel.gain for channel in settings.channels])
        self._task: Any = None
        self._connection: Any = None
        self._reader: Any = None
        self._count = 0

    def open(self) -> StreamInfo:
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
            self._raw = np.zeros((len(added), block))
            self._values = np.zeros((block, len(added)))
            self._reader = AnalogMultiChannelReader(task.in_stream)
            self._reader.verify_array_shape = False  # it costs a driver call for each read
            self._count = 0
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
            delays.append(_delay_of(handle, product, rate))
        known = [delay or 0.0 for delay in delays] or [0.0]
        if (max(known) - min(known)) * rate > 0.5:
            raise SettingError(
                f"these NI modules' filters delay by {min(known) * 1e3:.3g} to {max(known) * 1e3:.3g} ms, "
                "which would shift their channels apart; give each kind of module its own source"
            )
        if None in delays:
            logger.warning(
                "the NI device does not report a filter delay, so 0 is assumed; "
                "set the source's filter_delay from its data sheet (0 if it has no such filter)"
            )
        return float(np.mean(known))

    def read(self) -> Block | None:
        from nidaqmx.errors import DaqReadError

        channels, block = self._raw.shape
        with explained(self.settings.server):
            try:
                count = self._reader.read_many_sample(self._raw, block, READ_TIMEOUT)
            except DaqReadError as error:
                if error.error_code != _TIMED_OUT:
                    raise
                count = error.samps_per_chan_read
        arrived = time.perf_counter()
        if not count:
            return None
        # A short read is packed at the front of the array, not left in its rows.
        packed = self._raw.ravel()[: channels * count].reshape(channels, count)
        values = np.multiply(packed.T, self._gains, out=self._values[:count])
        self._count += count
        return Block(values, self._count - count, arrived)

    def close(self) -> None:
        task, connection = self._task, self._connection
        self._task = self._connection = None
        releases = ([task.stop, task.close] if task else []) + ([connection.close] if connection else [])
        for release in releases:
            with suppress(Exception):
                release()


def _delay_of(handle: Any, product: str, rate: float) -> float | None:
    reported = optional(lambda: (handle.ai_filter_delay, handle.ai_filter_delay_units.name))
    if reported and reported[1] in ("SECONDS", "SAMPLE_CLOCK_PERIODS"):
        return float(reported[0] if reported[1] == "SECONDS" else reported[0] / rate)
    for model, (samples, seconds) in _KNOWN_DELAYS.items():
        if model in product:
            return samples / rate + seconds
    return None


def _limits(channel: NiChannel, handle: Any) -> tuple[float, float]:
    """DAQmx widens the range that was asked for to one that the device has."""
    low, high = optional(lambda: (handle.ai_min, handle.ai_max)) or (-channel.span, channel.span)
    return clipping_limits(low * channel.gain, high * channel.gain)
