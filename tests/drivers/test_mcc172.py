import sys
from contextlib import closing

import numpy as np
import pytest

from edgeforce_drivers import discovery
from edgeforce_drivers.base import (
    DeviceBusyError,
    DeviceMissingError,
    DriverMissingError,
    OverrunError,
    StreamError,
)
from edgeforce_drivers.mcc172 import HatChannel, Mcc172
from edgeforce_sim.device import Setup
from edgeforce_sim.faults import Fault
from edgeforce_sim.mcc172 import Mcc172Emulator
from tests.bench import driver_for, reopen, take

SENSORS = [
    {"kind": "acceleration", "unit": "m/s^2", "channel": 1, "sensitivity": "100 mV/g"},
    {"kind": "acceleration", "unit": "g", "channel": 0, "sensitivity": "500 mV/g", "excitation": 0.0},
]


def board(*faults):
    def volts(times):
        return np.outer(np.sin(2 * np.pi * 200 * times), [1.0, 0.25])

    return Mcc172Emulator(Setup(volts, faults, iepe_bias=0.0), {0: False, 1: True})


def driver(device, **keys):
    return driver_for({"kind": "mcc172", "emulator_port": device.port} | keys, *SENSORS)


def test_channels_arrive_in_the_rigs_order_and_units_through_a_stall():
    with board(Fault("stall", 0.2, 0.7)) as device:
        with driver(device, rate=1000.0) as reader:
            info = reader.open()
            assert device.iepe == [False, True]
            taken = take(reader, 400)
        assert (device.in_use, device.iepe) == (0, [False, False])
    assert (info.rate, info.delay) == pytest.approx((1003.92, 0.038852), rel=1e-5)
    np.testing.assert_array_equal(taken.counts, np.arange(len(taken.counts)))
    phases = 2 * np.pi * 200 * taken.counts[100:] / info.rate
    fit, residuals, *_ = np.linalg.lstsq(
        np.column_stack([np.sin(phases), np.cos(phases)]), taken.values[100:]
    )
    np.testing.assert_allclose(np.hypot(*fit), [2.5 * 9.80665, 2.0], rtol=1e-3)
    assert residuals[1] < 0.01
    assert info.limits[1] == pytest.approx((-10, 10), rel=0.003)


@pytest.mark.parametrize("fault", ["overflow", "close"])
def test_a_failed_scan_is_cleaned_up_and_restarted(fault):
    with board(Fault(fault, 0.1, 0.2)) as device, driver(device) as reader:
        reader.open()
        with pytest.raises(StreamError):
            take(reader, 50_000)
        reopen(reader)
        assert (take(reader, 1).counts[0], device.in_use) == (0, 1)


@pytest.mark.parametrize("divisor", [1, 51, 240, 255, 256])
def test_the_rate_keeps_the_fraction_that_the_library_drops(divisor):
    with board() as device, driver(device, rate=51200 / divisor) as reader:
        assert reader.open().rate == 51200 / divisor


@pytest.mark.parametrize(("sensors", "burst"), [(SENSORS, 512), (SENSORS[:1], 1024)])
def test_blocks_end_where_the_librarys_bursts_do(sensors, burst):
    with board() as device, driver_for({"kind": "mcc172", "emulator_port": device.port}, *sensors) as reader:
        assert reader.open().block == burst
        assert {(last + 1) % burst for last, _ in take(reader, 4000).arrivals} == {0}


def test_an_overrun_keeps_the_sensors_powered():
    with board(Fault("overflow", 0.1)) as device, driver(device, settling=0.05) as reader:
        reader.open()
        powered_at = list(device.powered_at)
        with pytest.raises(OverrunError):
            take(reader, 50_000)
        assert reader.open().settling == 0 and take(reader, 1).counts[0] == 0
        assert device.powered_at == powered_at


def test_a_busy_board_is_left_to_its_owner():
    with board() as device, driver(device) as owner:
        owner.open()
        with driver(device) as other, pytest.raises(DeviceBusyError):
            other.open()
        assert (device.in_use, device.iepe[1]) == (1, True)


def test_no_board_at_the_address():
    library = board().library
    assert [found.name for found in discovery.hats(library)] == ["address 0"]
    with (
        closing(Mcc172(3, [HatChannel(0, 0.1)], 1000, library)) as reader,
        pytest.raises(DeviceMissingError, match="address 3"),
    ):
        reader.open()


def test_no_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "daqhats", None)
    with (
        driver_for({"kind": "mcc172"}, *SENSORS) as reader,
        pytest.raises(DriverMissingError, match="pip install"),
    ):
        reader.open()
