"""NI's gRPC device server, with a chassis behind it, for the real nidaqmx client to drive."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2
from nidaqmx.utils import unflatten_channel_string

from edgeforce_sim.converter import CONVERTER_FAULTS, Acquisition
from edgeforce_sim.device import SERIAL_NUMBER, Emulator, Setup, loopback
from edgeforce_sim.ni_chassis import INVALID_VALUE, NOT_SUPPORTED, DaqmxError, Task, Terminal, bridge_output

Reply = dict[str, Any] | None

# Values of NI-DAQmx's enumerations.
_AC = 10045
_DC = 10050
_CONTINUOUS = 10123
_INTERNAL = 10200
_BY_CHANNEL = 0
_SECONDS = 10364
_SAMPLE_PERIODS = 10286
_MILLIVOLTS_PER_G = 12509
_PT_3851 = 10071
_COLD_JUNCTION = 31.0  # degrees Celsius, in a warm cabinet
_PER_G = {10186: 1.0, 12470: 9.80665, 12471: 9.80665 / 0.0254}  # one g in each unit: g, m/s², in/s²
_NEWTONS = {15875: 1.0, 15876: 4.4482216152605, 15877: 9.80665, 15891: 1.0, 15892: 4.4482216152605}


@dataclass(frozen=True)
class NiQuirks:
    """What is not known of the real modules and server."""

    delay_units: str | None = "seconds"
    """How the filter delay is reported: "seconds", "samples", or None for not at all."""
    unplug_code: int = -88709
    stall_hangs: bool = False
    """A stall freezes the server, where otherwise reads time out."""
    has_daqmx: bool = True
    """False for a server on a computer without NI's driver."""


class NiEmulator(Emulator):
    FAULTS = CONVERTER_FAULTS

    def __init__(
        self,
        setup: Setup,
        terminals: Sequence[Terminal],
        host: str = "127.0.0.1",
        port: int = 0,
        quirks: NiQuirks | None = None,
    ) -> None:
        super().__init__(setup)
        self.terminals, self.host, self.port, self.quirks = terminals, host, port, quirks or NiQuirks()
        self.tasks: dict[str, Task] = {}
        """As on the real server, a task outlives a client that does not clear it."""
        self._server: grpc.Server | None = None

    def start(self) -> None:
        address = loopback(self.host)
        server = grpc.server(ThreadPoolExecutor(8), options=[("grpc.so_reuseport", 0)])
        service = _Service(self)
        handlers = {
            name: _handler(name, getattr(service, name), self.quirks)
            for name in dir(service)
            if name[0].isupper()
        }
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler("nidaqmx_grpc.NiDAQmx", handlers)]
        )
        try:
            self.port = server.add_insecure_port(
                f"[{address}]:{self.port}" if ":" in address else f"{address}:{self.port}"
            )
        except RuntimeError as error:
            raise OSError(0, f"port {self.port}: Address already in use") from error
        server.start()
        self._server = server

    def stop(self) -> None:
        super().stop()
        if self._server:
            self._server.stop(None).wait()


def _handler(name: str, method: Callable[[Any], Reply], quirks: NiQuirks) -> Any:
    request_type, response_type = (getattr(nidaqmx_pb2, name + part) for part in ("Request", "Response"))

    def handle(request: Any, context: Any) -> Any:
        if not quirks.has_daqmx:
            context.abort(grpc.StatusCode.NOT_FOUND, "The library could not be loaded: nicaiu.dll")
        try:
            return response_type(**(method(request) or {}))
        except DaqmxError as error:
            read = [("ni-samps-per-chan-read", "0")] if name == "ReadAnalogF64" else []
            context.set_trailing_metadata([("ni-error", str(error.code)), *read])
            context.abort(grpc.StatusCode.UNKNOWN, str(error))

    return grpc.unary_unary_rpc_method_handler(
        handle, request_type.FromString, response_type.SerializeToString
    )


def _attribute(request: Any, values: dict[int, Any], field: str = "value") -> Reply:
    if values.get(request.attribute_raw) is None:
        raise DaqmxError(NOT_SUPPORTED, "Specified property is not supported by the device.")
    return {field: values[request.attribute_raw]}


class _Service:
    """A method for each remote call, under the call's name."""

    def __init__(self, device: NiEmulator) -> None:
        self._device = device

    def _task(self, request: Any) -> Task:
        if request.task.name not in self._device.tasks:
            raise DaqmxError(-200088, "Task specified is invalid or does not exist.")
        return self._device.tasks[request.task.name]

    def _add(
        self, request: Any, scale: float, current: float | None, measures: str = "voltage", shift: float = 0.0
    ) -> None:
        device = self._device
        present = () if device.schedule.during("close", device.now()) else device.terminals
        for name in unflatten_channel_string(request.physical_channel):
            limit = max(request.max_val, -request.min_val)
            self._task(request).add(present, name, scale, limit, current, measures).shift = shift

    def _add_iepe(self, request: Any, per_volt: float) -> None:
        powered = request.current_excit_source_raw == _INTERNAL
        self._add(request, per_volt / request.sensitivity, request.current_excit_val if powered else 0.0)

    def CreateTask(self, request: Any) -> Reply:
        name = request.session_name or f"_unnamedTask<{id(request):x}>"
        new = name not in self._device.tasks
        self._device.tasks.setdefault(name, Task())
        return {"task": {"name": name}, "new_session_initialized": new}

    def CreateAIVoltageChan(self, request: Any) -> None:
        self._add(request, 1.0, 0.0)

    def CreateAIAccelChan(self, request: Any) -> None:
        self._add_iepe(
            request,
            _PER_G[request.units_raw] * (1000 if request.sensitivity_units_raw == _MILLIVOLTS_PER_G else 1),
        )

    def CreateAIForceIEPEChan(self, request: Any) -> None:
        self._add_iepe(request, 1000 * _NEWTONS[request.sensitivity_units_raw] / _NEWTONS[request.units_raw])

    def CreateAIBridgeChan(self, request: Any) -> None:
        self._add(request, 1000.0 if request.units_raw == 15897 else 1.0, None, "bridge")

    def CreateAIStrainGageChan(self, request: Any) -> None:
        output = request.gage_factor * bridge_output(request.strain_config_raw, request.poisson_ratio)
        self._add(request, 1 / output, None, "bridge")

    def CreateAIThrmcplChan(self, request: Any) -> None:
        measured = request.cjc_source_raw == _INTERNAL
        self._add(request, 1.0, None, "thermocouple", 0.0 if measured else request.cjc_val - _COLD_JUNCTION)

    def CreateAIRTDChan(self, request: Any) -> None:
        if request.current_excit_source_raw != _INTERNAL:
            raise DaqmxError(INVALID_VALUE, "Requested excitation source External; you can select Internal.")
        self._add(request, 1.0 if request.rtd_type_raw == _PT_3851 else 3851 / 3750, None, "rtd")

    def SetChanAttributeInt32(self, request: Any) -> None:
        channel = self._task(request).channel(request.channel)
        _attribute(request, {0x64: True} if channel.terminal.sensor != "bridge" else {})
        channel.ac = request.value_raw == _AC

    def GetChanAttributeInt32(self, request: Any) -> Reply:
        units = {"seconds": _SECONDS, "samples": _SAMPLE_PERIODS}.get(self._device.quirks.delay_units or "")
        coupling = _AC if self._task(request).channel(request.channel).ac else _DC
        return _attribute(request, {0x64: coupling, 0x3071: units}, "value_raw")

    def GetChanAttributeDouble(self, request: Any) -> Reply:
        task = self._task(request)
        channel = task.channel(request.channel)
        seconds = channel.terminal.filter_delay(task.rate)
        delay = {"seconds": seconds, "samples": seconds * task.rate}.get(
            self._device.quirks.delay_units or ""
        )
        span = channel.terminal.full_scale * abs(channel.scale)
        return _attribute(request, {0x2FED: delay, 0x17DD: span, 0x17DE: -span})

    def CfgSampClkTiming(self, request: Any) -> None:
        finite = None if request.sample_mode_raw == _CONTINUOUS else request.samps_per_chan
        self._task(request).set_timing(request.rate, finite, request.samps_per_chan)

    def GetTimingAttributeDouble(self, request: Any) -> Reply:
        return _attribute(request, {0x1344: self._task(request).rate})

    def SetBufferAttributeUInt32(self, request: Any) -> None:
        _attribute(request, {0x186C: True})
        self._task(request).buffer = request.value

    def GetSystemInfoAttributeUInt32(self, request: Any) -> Reply:
        return _attribute(request, {0x1272: 26, 0x1923: 8, 0x2F22: 0})

    def GetSystemInfoAttributeString(self, request: Any) -> Reply:
        return _attribute(
            request, {0x193B: ", ".join(sorted({each.device for each in self._device.terminals}))}
        )

    def GetDeviceAttributeString(self, request: Any) -> Reply:
        own = [each for each in self._device.terminals if each.device == request.device_name]
        if not own:
            raise DaqmxError(-200220, "Device identifier is invalid.")
        inputs = ", ".join(each.name for each in own)
        return _attribute(request, {0x631: f"{own[0].product} ({SERIAL_NUMBER})", 0x231E: inputs})

    def GetDeviceAttributeBool(self, request: Any) -> Reply:
        return _attribute(request, {0x22CA: True})

    def GetTaskAttributeString(self, request: Any) -> Reply:
        task = self._task(request)
        names = ", ".join(channel.terminal.name for channel in task.channels)
        return _attribute(
            request, {0x1276: request.task.name, 0x1273: names, 0x230E: ", ".join(task.devices)}
        )

    def GetTaskAttributeUInt32(self, request: Any) -> Reply:
        return _attribute(request, {0x2181: len(self._task(request).channels)})

    def GetReadAttributeUInt32(self, request: Any) -> Reply:
        task = self._task(request)
        return _attribute(request, {0x217B: len(task.channels), 0x1223: task.scan and task.scan.available()})

    def GetReadAttributeUInt64(self, request: Any) -> Reply:
        scan = self._task(request).scan
        return _attribute(
            request, {0x1221: scan and scan.position, 0x192A: scan and scan.position + scan.available()}
        )

    def StartTask(self, request: Any) -> None:
        device, task = self._device, self._task(request)
        held = {name for other in list(device.tasks.values()) if other.scan for name in other.devices}
        if held.intersection(task.devices) or device.schedule.during("busy", device.now()):
            raise DaqmxError(-50103, "The specified resource is reserved.")
        task.powered_at = task.powered_at or device.now()
        inputs = [channel.as_input(task.powered_at) for channel in task.channels]
        delay = task.channels[0].terminal.filter_delay(task.rate)
        task.scan = Acquisition(device, inputs, task.rate, delay, task.buffer)

    def StopTask(self, request: Any) -> None:
        task = self._task(request)
        scan, task.scan = task.scan, None
        if scan is not None:
            self._device.release()

    def ClearTask(self, request: Any) -> None:
        self.StopTask(request)
        del self._device.tasks[request.task.name]

    def ReadAnalogF64(self, request: Any) -> Reply:
        device, task = self._device, self._task(request)
        if device.quirks.stall_hangs and (stall := device.schedule.during("stall", device.now() + 0.05)):
            device.wait_until(stall[1])
        scan = task.scan
        if scan is None:
            raise DaqmxError(-200983, "The task is not running.")
        count = request.num_samps_per_chan if request.num_samps_per_chan >= 0 else scan.available()
        if task.finite_samples is not None and scan.position + count > task.finite_samples:
            raise DaqmxError(-200278, "Attempted to read a sample beyond the final sample acquired.")
        if count * len(task.channels) > request.array_size_in_samps:
            raise DaqmxError(-200229, "Buffer is too small to fit read data.")
        if scan.struck("close"):
            raise DaqmxError(device.quirks.unplug_code, "The device is no longer present in the system.")
        if scan.overran():
            raise DaqmxError(-200279, "The application is not able to keep up with the hardware acquisition.")
        values = scan.read(count, request.timeout) * [channel.scale for channel in task.channels]
        values += [channel.shift for channel in task.channels]
        # A short read is packed at the front of a full-size array.
        flat = np.zeros(request.array_size_in_samps)
        flat[: values.size] = (values.T if request.fill_mode_raw == _BY_CHANNEL else values).ravel()
        status = -200284 if len(values) < count else 0
        return {"read_array": flat.tolist(), "samps_per_chan_read": len(values), "status": status}
