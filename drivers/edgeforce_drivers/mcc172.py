"""The MCC 172, a two-channel IEPE HAT for the Raspberry Pi, through the daqhats library."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce_drivers.base import (
    READ_TIMEOUT,
    Block,
    DeviceBusyError,
    DeviceError,
    DeviceMissingError,
    Driver,
    DriverMissingError,
    StreamError,
    StreamInfo,
    block_size,
    clipping_limits,
)

_RANGE = 5.0  # V
_BUFFER_SECONDS = 5
_SYNC_SECONDS = 3.0


@dataclass(frozen=True)
class HatChannel:
    number: int
    """0 or 1, as printed on the board."""
    volts_per_unit: float
    iepe: bool = True


def load_daqhats() -> Any:
    """The daqhats module; `DriverMissingError` unless both its parts are installed."""
    try:
        import daqhats
    except ImportError as error:
        raise DriverMissingError(
            "the daqhats package is not installed; on a Raspberry Pi, run: pip install daqhats"
        ) from error
    from ctypes import cdll

    try:
        cdll.LoadLibrary("libdaqhats.so.1")
    except OSError as error:
        # Without it daqhats lists no boards, which would pass for a missing HAT.
        raise DriverMissingError(
            "the daqhats C library is not installed; "
            "on a Raspberry Pi, run install.sh from github.com/mccdaq/daqhats"
        ) from error
    return daqhats


class Mcc172(Driver):
    def __init__(
        self,
        address: int,
        channels: Sequence[HatChannel],
        rate: float,
        library: Callable[[], Any] = load_daqhats,
    ) -> None:
        self._address, self._channels, self._rate, self._library = address, channels, rate, library
        scanned = sorted(channel.number for channel in channels)
        self._order = [scanned.index(channel.number) for channel in channels]
        self._board: Any = None
        self._block = 1
        self._count = 0

    def open(self) -> StreamInfo:
        self.close()
        with self._explained():
            daqhats = self._library()
            present = [hat.address for hat in daqhats.hat_list(daqhats.HatIDs.MCC_172)]
            if self._address not in present:
                raise DeviceMissingError(
                    f"no MCC 172 has address {self._address} (found: {present or 'none'}); "
                    "check its jumpers, and run daqhats_read_eeproms after changing the stack"
                )
            board = daqhats.mcc172(self._address)
            details = {"instrument": "MCC 172", "serial number": board.serial()}
            # This fails while another program scans, before there is anything of ours to stop.
            board.a_in_clock_config_write(daqhats.SourceType.LOCAL, self._rate)
            self._board = board
            for channel in self._channels:
                board.iepe_config_write(channel.number, int(channel.iepe))
                board.a_in_sensitivity_write(channel.number, 1000 * channel.volts_per_unit)
            rate = self._settled_rate()
            mask = sum(1 << channel.number for channel in self._channels)
            board.a_in_scan_start(mask, round(_BUFFER_SECONDS * rate), daqhats.OptionFlags.CONTINUOUS)
        self._block, self._count = block_size(rate, 0.01), 0
        spans = [_RANGE / channel.volts_per_unit for channel in self._channels]
        limits = tuple(clipping_limits(-span, span) for span in spans)
        return StreamInfo(rate, 39 / rate + 4.5e-6, self._block, limits, details)

    def _settled_rate(self) -> float:
        deadline = time.perf_counter() + _SYNC_SECONDS
        while not (clock := self._board.a_in_clock_config_read()).synchronized:
            if time.perf_counter() > deadline:
                raise StreamError("the MCC 172's clock does not settle; check that the board is seated")
            time.sleep(0.005)
        return float(clock.sample_rate_per_channel)

    def read(self) -> Block | None:
        with self._explained():
            result = self._board.a_in_scan_read_numpy(self._block, READ_TIMEOUT)
        arrived = time.perf_counter()
        if result.hardware_overrun or result.buffer_overrun:
            raise StreamError("the MCC 172 overran; lower the source's rate, or the load on this computer")
        if not result.running:
            raise StreamError("the MCC 172 stopped scanning")
        values = np.reshape(result.data, (-1, len(self._channels)))[:, self._order]
        self._count += len(values)
        return Block(values, self._count - len(values), arrived) if len(values) else None

    def close(self) -> None:
        board, self._board = self._board, None
        if board is None:
            return
        for release in (board.a_in_scan_stop, board.a_in_scan_cleanup):
            with suppress(Exception):
                release()
        for channel in self._channels:
            with suppress(Exception):
                board.iepe_config_write(channel.number, 0)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except DeviceError:
            raise
        except Exception as error:  # daqhats raises plain exceptions too
            if "active" in str(error) and "not active" not in str(error):
                raise DeviceBusyError(f"MCC 172 {self._address} is scanning for another program") from error
            raise StreamError(f"MCC 172 {self._address} failed: {error}") from error
