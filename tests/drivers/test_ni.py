"""The NI driver, through the real nidaqmx client and gRPC."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import nidaqmx
import numpy as np
import pytest
from nidaqmx.stream_readers import AnalogMultiChannelReader

from edgeforce_drivers import discovery, ni_grpc
from edgeforce_drivers.base import (
    DeviceBusyError,
    DeviceMissingError,
    DriverMissingError,
    SettingError,
    StreamError,
)
from edgeforce_sim.device import Setup
from edgeforce_sim.faults import Fault
from edgeforce_sim.ni import NiEmulator, NiQuirks
from edgeforce_sim.ni_chassis import Terminal
from tests.bench import constant, driver_for, reopen, silent_port, take

RATE = 51200 / 31
VOLTS = [Terminal("Mod1/ai0", "voltage"), Terminal("Mod1/ai1", "voltage")]
PROBES = [
    {"kind": "displacement", "unit": "mm", "channel": terminal.name, "sensitivity": "0.1 V/mm"}
    for terminal in VOLTS
]


def clockface(times):
    """The probes read plus and minus the time in seconds."""
    return np.column_stack([0.1 * times, -0.1 * times])


def chassis(*faults, **quirks):
    return NiEmulator(Setup(clockface, faults), VOLTS, quirks=NiQuirks(**quirks))


def driver(port, sensors=PROBES, load_cells=(), **keys):
    return driver_for(
        {"kind": "ni", "host": "127.0.0.1", "port": port} | keys, *sensors, load_cells=load_cells
    )


def test_every_kind_of_input_arrives_in_its_own_unit():
    terminals = [Terminal(f"Mod1/ai{n}", kind) for n, kind in enumerate(["iepe", "iepe", "voltage", "iepe"])]
    terminals += [Terminal(f"Mod2/ai{n}", "bridge") for n in range(3)]
    # Half bridge II: Vr = -GF * strain / 2. Quarter bridge: Vr = -GF * strain / 4.
    signal = constant(0.2, 0.04, 1.5, 0.45, -2.1 * 300e-6 / 2, 2.0 * 100e-6 / 4, 0.0005)
    dc = {"coupling": "dc"}
    sensors = [
        {"channel": "Mod2/ai0", "bridge": "half-2", "gauge_factor": 2.1},
        {"channel": "Mod1/ai0", "kind": "acceleration", "unit": "m/s^2", "sensitivity": "100 mV/g"} | dc,
        {
            "channel": "Mod1/ai1",
            "kind": "velocity",
            "unit": "m/s",
            "sensitivity": "4 mV/(mm/s)",
            "excitation": 0.002,
        }
        | dc,
        {
            "channel": "Mod1/ai2",
            "kind": "acceleration",
            "unit": "g",
            "sensitivity": "0.5 V/g",
            "excitation": 0.0,
        },
        {"channel": "Mod2/ai1", "bridge": "quarter-1", "unit": "strain"},
    ]
    cells = [
        {"name": "hammer", "channel": "Mod1/ai3", "unit": "kN", "sensitivity": "2.25 mV/N"} | dc,
        {"name": "cell", "channel": "Mod2/ai2", "sensitivity": "2 mV/V at 1 kN"},
    ]
    with NiEmulator(Setup(signal), terminals) as device, driver(device.port, sensors, cells) as reader:
        info = reader.open()
        values = take(reader, 1).values[0]
    np.testing.assert_allclose(values, [300, 2 * 9.80665, 0.01, 3, -100e-6, 0.2, 250], rtol=1e-4)
    np.testing.assert_allclose(info.limits[1], [-50 * 9.80665, 50 * 9.80665], rtol=0.003)
    assert not device.tasks


def test_forces_torques_pressures_and_rotations_arrive_in_their_own_units():
    iepe = {"excitation": 0.002, "coupling": "dc"}
    # The circuit, what its terminals carry in V or V/V, the sensor, and what that must read.
    cases = [
        ("iepe", 0.45, {"kind": "force", "unit": "kN", "sensitivity": "2.25 mV/N", "coupling": "dc"}, 0.2),
        ("iepe", 0.5, {"kind": "pressure", "unit": "kPa", "sensitivity": "100 mV/psi"} | iepe, 34.4738),
        ("iepe", 0.3, {"kind": "torque", "unit": "N m", "sensitivity": "10 mV/(N m)"} | iepe, 30),
        ("voltage", 3.0, {"kind": "speed", "unit": "rad/s", "sensitivity": "2 mV/rpm"}, 50 * np.pi),
        ("bridge", 0.001, {"kind": "force", "unit": "N", "sensitivity": "2 mV/V at 5 kN"}, 2500),
        ("bridge", 0.0005, {"kind": "torque", "unit": "kN m", "sensitivity": "2 mV/V at 200 N m"}, 0.05),
        ("bridge", 0.003, {"kind": "pressure", "unit": "MPa", "sensitivity": "3 mV/V at 10 bar"}, 1.0),
    ]
    terminals = [Terminal(f"Mod{1 + n // 4}/ai{n % 4}", case[0]) for n, case in enumerate(cases)]
    _, signals, sensors, expected = zip(*cases, strict=True)
    sensors = [sensor | {"channel": own.name} for sensor, own in zip(sensors, terminals, strict=True)]
    with NiEmulator(Setup(constant(*signals)), terminals) as device:
        source = {"kind": "ni", "host": "127.0.0.1", "port": device.port}
        with driver_for(source, *sensors, structure={"kind": "measured"}) as reader:
            reader.open()
            np.testing.assert_allclose(take(reader, 1).values[0], expected, rtol=1e-4)


@pytest.mark.parametrize("delay_units", ["seconds", "samples", None])
def test_the_real_rate_and_filter_delay_are_reported(delay_units):
    with chassis(delay_units=delay_units) as device, driver(device.port) as reader:
        info = reader.open()
    assert (info.rate, info.block) == (pytest.approx(1651.613), 17)
    assert info.delay == pytest.approx(0.024227, abs=1e-6)


def test_a_timed_out_read_loses_and_shifts_nothing(monkeypatch):
    real_read = AnalogMultiChannelReader.read_many_sample

    def read(self, data, *arguments):
        assert data.flags.c_contiguous  # gRPC would forgive what the local driver does not
        return real_read(self, data, *arguments)

    monkeypatch.setattr(AnalogMultiChannelReader, "read_many_sample", read)
    with (
        chassis(Fault("stall", 0.107, 1.2), Fault("drift", value=500.0)) as device,
        driver(device.port) as reader,
    ):
        device.wait_until(0.05)
        info = reader.open()
        taken = take(reader, 300)
    assert {count % 17 for count, _ in taken.arrivals} != {16}, "no read was short"
    np.testing.assert_array_equal(taken.counts, np.arange(len(taken.counts)))
    np.testing.assert_allclose(
        taken.values[:, 0], taken.values[0, 0] + taken.counts / (RATE * 1.0005), atol=2e-5
    )
    np.testing.assert_allclose(taken.values[:, 1], -taken.values[:, 0], atol=2e-5)
    count, arrived = taken.arrivals[0]
    assert arrived - device.setup.epoch - info.delay > taken.values[count, 0] - 2e-5


@pytest.mark.parametrize(
    ("fault", "quirks", "error"),
    [
        ("overflow", {}, StreamError),
        ("close", {}, DeviceMissingError),
        ("close", {"unplug_code": -12345}, StreamError),
    ],
)
def test_a_failed_task_is_cleared_and_a_new_one_works(fault, quirks, error):
    with chassis(Fault(fault, 0.1, 0.2), **quirks) as device, driver(device.port) as reader:
        reader.open()
        with pytest.raises(error):
            take(reader, 5000)
        reader.close()
        assert not device.tasks
        reopen(reader)
        assert take(reader, 20).counts[0] == 0


def test_a_frozen_server_does_not_hang_the_driver(monkeypatch):
    monkeypatch.setattr(ni_grpc, "_READ_DEADLINE", 0.7)
    with chassis(Fault("stall", 0.1, 60.0), stall_hangs=True) as device, driver(device.port) as reader:
        reader.open()
        with pytest.raises(DeviceMissingError, match="deadline"):
            take(reader, 5000)


def test_a_task_in_use_is_respected_and_an_abandoned_one_is_cleared():
    with chassis() as device, driver(device.port) as first, driver(device.port) as second:
        first.open()
        with driver(device.port, PROBES[:1]) as other, pytest.raises(DeviceBusyError, match="-50103"):
            other.open()
        with ThreadPoolExecutor() as pool:
            reading = pool.submit(take, first, 2500)
            with pytest.raises(DeviceBusyError, match="another edgeforce"):
                second.open()
            second.close()
            assert reading.result().counts[-1] >= 2499
        second.open()
        assert (take(second, 1).counts[0], device.in_use) == (0, 1)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"channel": "Mod9/ai0"}, DeviceMissingError, "edgeforce devices"),
        ({"excitation": 0.004}, SettingError, "you can select 0.002"),
        ({"range": 100.0}, SettingError, "range"),
    ],
)
def test_a_refused_channel_is_explained_and_leaves_no_task(change, error, words):
    with (
        chassis() as device,
        driver(device.port, [PROBES[0] | change]) as reader,
        pytest.raises(error, match=words),
    ):
        reader.open()
    assert not device.tasks


def test_clipping_reaches_the_limits():
    with chassis(Fault("clip", 0.0, 9.0, channel=1)) as device, driver(device.port) as reader:
        device.wait_until(0.05)
        (low, high), _ = reader.open().limits
        values = take(reader, 50).values[20:]
    assert (values[:, 1] <= low).all()
    assert (abs(values[:, 0]) < high).all()


def test_a_server_without_daqmx_and_a_rate_too_high_are_not_tried_again():
    with (
        chassis(has_daqmx=False) as device,
        driver(device.port) as reader,
        pytest.raises(DriverMissingError, match="finds no NI-DAQmx"),
    ):
        reader.open()
    with (
        chassis() as device,
        driver(device.port, rate=1e5) as reader,
        pytest.raises(SettingError, match="-200081"),
    ):
        reader.open()


def test_an_unknown_filter_delay_is_refused_where_it_would_misalign(caplog):
    def opened(*models):
        terminals = [Terminal(f"Mod{n}/ai0", "voltage", model=model) for n, model in enumerate(models)]
        probes = [PROBES[0] | {"channel": terminal.name} for terminal in terminals]
        with (
            NiEmulator(Setup(clockface), terminals, quirks=NiQuirks(delay_units=None)) as device,
            driver(device.port, probes) as reader,
        ):
            return reader.open()

    assert opened("NI 9215", "USB-6363").delay == 0 and not caplog.text
    assert opened("NI 9232").delay == 0 and "filter_delay" in caplog.text
    with pytest.raises(SettingError, match=r"9232.*cannot be aligned"):
        opened("NI 9215", "NI 9232")


def test_reads_that_cost_more_than_a_block_do_not_fall_behind(monkeypatch):
    real_read = AnalogMultiChannelReader.read_many_sample
    monkeypatch.setattr(
        AnalogMultiChannelReader, "read_many_sample", lambda *a: time.sleep(0.05) or real_read(*a)
    )
    with chassis() as device, driver(device.port) as reader:
        reader.open()
        assert len(take(reader, 1000).arrivals) < 15  # blocks of 17 would take 59


@pytest.mark.parametrize("trip", [0.012, 0.03])
def test_on_a_slow_computer_some_reads_still_tell_the_devices_time(monkeypatch, trip):
    """On a simulated clock, for a minute. The task began 20 ms before its start returned."""
    with chassis() as device, driver(device.port) as reader:
        reader.open()
        clock, lateness = SimpleNamespace(now=time.perf_counter()), []
        began, taken = reader._began - 0.02, 0

        def slow_read(_, raw, wanted, timeout):
            clock.now = max(clock.now + trip, began + (taken + wanted) / RATE)
            return wanted

        monkeypatch.setattr(AnalogMultiChannelReader, "read_many_sample", slow_read)
        monkeypatch.setattr("edgeforce_drivers.ni.time", SimpleNamespace(perf_counter=lambda: clock.now))
        while taken < 60 * RATE:
            block = reader.read()
            taken += len(block.values)
            lateness.append(block.arrived - began - taken / RATE)
    assert min(lateness[-100:]) < 1e-4 and max(lateness[-100:]) < 0.05


def test_an_overrun_restarts_the_same_task():
    with chassis(Fault("overflow", 0.1)) as device, driver(device.port) as reader:
        reader.open()
        (task,) = device.tasks.values()
        with pytest.raises(StreamError, match="overflowed"):
            take(reader, 50_000)
        reader.open()
        assert take(reader, 1).counts[0] == 0 and next(iter(device.tasks.values())) is task


def test_no_server():
    with silent_port() as port, driver(port) as reader, pytest.raises(DeviceMissingError, match="gRPC"):
        reader.open()


def test_no_driver(monkeypatch):
    def absent(*_):
        raise nidaqmx.errors.DaqNotFoundError("Could not find an installation of NI-DAQmx.")

    monkeypatch.setattr(nidaqmx.utils, "_select_interpreter", absent)
    with driver_for({"kind": "ni"}, *PROBES) as reader, pytest.raises(DriverMissingError, match="install"):
        reader.open()
    assert "not installed" in discovery.survey()[0].missing


def test_devices_are_listed():
    with chassis() as device, closing(ni_grpc.connect("127.0.0.1", device.port)) as channel:
        (found,) = discovery.ni_devices(nidaqmx.system.System.remote(nidaqmx.GrpcSessionOptions(channel, "")))
    assert (found.name, found.description) == (
        "Mod1",
        "NI 9234 (EMULATED), simulated, inputs Mod1/ai0 to Mod1/ai1",
    )
