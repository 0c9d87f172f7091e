"""What nidaqmx's errors mean to a user, and whether another try can help."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from edgeforce_drivers.base import (
    DeviceBusyError,
    DeviceError,
    DeviceMissingError,
    DriverMissingError,
    OverrunError,
    SettingError,
    StreamError,
)

Value = TypeVar("Value")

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
_REFUSED = (-200077, -200452, -200197, -200431, -200081, -200332, -201426, -200106)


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
        if error.rpc_code.name == "NOT_FOUND":
            raise DriverMissingError(
                f"the gRPC device server at {host}:{port} runs, but finds no NI-DAQmx; "
                "install the driver on that computer, and restart the server"
            ) from error
        raise DeviceMissingError(
            f"no NI gRPC device server answers at {host}:{port} ({error.rpc_code.name.lower()}); "
            "start it, and let it listen on that address"
        ) from error
    except errors.Error as error:
        raise _classify(getattr(error, "error_code", 0), str(error)) from error


def _classify(code: int, text: str) -> DeviceError:
    said = f"NI error {code}: {' '.join(text.split('Task Name:')[0].split('Status Code:')[0].split())[:400]}"
    if code in _OVERFLOW:
        return OverrunError(
            f"the NI buffer overflowed (error {code}); lower the rate, or this computer's load"
        )
    if code in _BUSY:
        return DeviceBusyError(
            f"the NI device is busy; stop the program or test panel that holds it ({said})"
        )
    if code in _ABSENT:
        return DeviceMissingError(
            f"the NI device was not found; check its cable, and its name with `edgeforce devices` ({said})"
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
