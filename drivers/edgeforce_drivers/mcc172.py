"""The MCC 172, a two-channel IEPE HAT for the Raspberry Pi, through the daqhats library."""

import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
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
    OverrunError,
    StreamError,
    StreamInfo,
    clipping_limits,
    iepe_settling,
)

_RANGE = 5.0  # V
_BUFFER_SECONDS = 5  # of samples: a pause of this computer up to this long loses nothing
_SYNC_SECONDS = 3.0  # the longest wait for the board's clock to synchronise
_CLOCK = 51_200  # Hz, before its divisor
_AC_CORNER = 0.78  # Hz
_LARGEST_TRANSFER = 1363  # samples, of all channels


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
        settling: float | None = None,
        stack: str = "local",
    ) -> None:
        """`settling` is seconds to allow after IEPE power comes on. `stack` tells emulated boards from real ones."""
        powered = any(channel.iepe for channel in channels)
        self._settling = powered * iepe_settling(_AC_CORNER) if settling is None else settling
        self._claim_name = f"\0edgeforce-mcc172-{stack}-{address}"
        self._claim: socket.socket | None = None
        self._overran = False
        self._address, self._channels, self._rate, self._library = address, channels, rate, library
        scanned = sorted(channel.number for channel in channels)
        self._order = [scanned.index(channel.number) for channel in channels]
        self._board: Any = None
        self._info, self._settled_at = StreamInfo(rate), 0.0
        self._count = 0

    def open(self) -> StreamInfo:
        with self._explained():
            if self._overran:
                self._board.a_in_scan_stop()
                self._board.a_in_scan_cleanup()
            else:
                self.close()
                self._set_up()
            self._count, self._overran = 0, False
            mask = sum(1 << channel.number for channel in self._channels)
            buffer = round(_BUFFER_SECONDS * self._info.rate)
            self._board.a_in_scan_start(mask, buffer, self._library().OptionFlags.CONTINUOUS)
        return replace(self._info, settling=max(0.0, self._settled_at - time.perf_counter()))

    def _set_up(self) -> None:
        daqhats = self._library()
        present = [hat.address for hat in daqhats.hat_list(daqhats.HatIDs.MCC_172)]
        if self._address not in present:
            raise DeviceMissingError(
                f"no MCC 172 has address {self._address} (found: {present or 'none'}); "
                "check its jumpers, and run daqhats_read_eeproms after changing the stack"
            )
        self._claim_board()
        board = daqhats.mcc172(self._address)
        details = {"instrument": "MCC 172", "serial number": board.serial()}
        board.a_in_clock_config_write(daqhats.SourceType.LOCAL, self._rate)
        self._board = board
        for channel in self._channels:
            board.iepe_config_write(channel.number, int(channel.iepe))
            board.a_in_sensitivity_write(channel.number, 1000 * channel.volts_per_unit)
        self._settled_at = time.perf_counter() + self._settling
        rate = self._true_rate()
        # The library fetches a tenth of a second's worth of one channel at a time, whatever is asked of it.
        burst = min(int(rate / 10), _LARGEST_TRANSFER) // len(self._channels)
        spans = [_RANGE / channel.volts_per_unit for channel in self._channels]
        limits = tuple(clipping_limits(-span, span) for span in spans)
        self._info = StreamInfo(rate, 39 / rate + 4.5e-6, burst, limits, details)

    def _claim_board(self) -> None:
        """daqhats would let a second process take over a running scan. The name is freed however this one ends."""
        if sys.platform == "linux":
            self._claim = socket.socket(socket.AF_UNIX)
            try:
                self._claim.bind(self._claim_name)
            except OSError as error:
                raise DeviceBusyError(
                    f"MCC 172 {self._address} is busy: another edgeforce is reading it; stop that one"
                ) from error

    def _true_rate(self) -> float:
        deadline = time.perf_counter() + _SYNC_SECONDS
        while not (clock := self._board.a_in_clock_config_read()).synchronized:
            if time.perf_counter() > deadline:
                raise StreamError("the MCC 172's clock does not settle; check that the board is seated")
            time.sleep(0.005)
        # The rate that is read back has lost its fraction, and below 226 Hz that can fit two divisors.
        rates = [_CLOCK / divisor for divisor in range(1, 257)]
        fitting = [rate for rate in rates if -0.01 < rate - clock.sample_rate_per_channel < 1]
        return min(fitting or rates, key=lambda rate: abs(1 / rate - 1 / self._rate))

    def read(self) -> Block | None:
        # Only a burst's last sample arrives on time, and the clock is tracked from it. So a block ends there.
        with self._explained():
            results = [self._board.a_in_scan_read_numpy(*ask) for ask in ((1, READ_TIMEOUT), (-1, 0.0))]
        arrived = time.perf_counter()
        if any(result.hardware_overrun or result.buffer_overrun for result in results):
            self._overran = True
            raise OverrunError(
                "the MCC 172 overran its buffer; lower the source's rate, or the load on this computer"
            )
        if not results[-1].running:
            raise StreamError("the MCC 172 stopped scanning")
        data = np.concatenate([np.ravel(result.data) for result in results])
        values = data.reshape(-1, len(self._channels))[:, self._order]
        self._count += len(values)
        return Block(values, self._count - len(values), arrived) if len(values) else None

    def close(self) -> None:
        board, self._board, self._overran = self._board, None, False
        if board is not None:
            self._release(board)
        if self._claim is not None:
            self._claim.close()

    def _release(self, board: Any) -> None:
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
