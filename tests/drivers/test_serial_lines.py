import numpy as np
import pytest

from edgeforce_drivers.base import DeviceBusyError, DeviceMissingError, StreamError
from edgeforce_sim.device import Setup
from edgeforce_sim.faults import Fault
from edgeforce_sim.serial_sender import SerialEmulator
from tests.bench import driver_for, eventually, needs_terminals, reopen, take

pytestmark = needs_terminals


def sender(tmp_path, *faults, **options):
    def numbers(times):
        return np.column_stack([0 * times, times, -times])

    return SerialEmulator(Setup(numbers, faults), tmp_path / "port", 500.0, **options)


def driver(port, *sensors, **keys):
    sensors = sensors or ({"channel": 3}, {"channel": 2, "range": 99.0})
    return driver_for({"kind": "serial", "port": str(port), "rate": 500.0} | keys, *sensors)


def assert_on_time(taken):
    lag = taken.values[:, 1] - taken.counts / 500
    assert np.nanmax(lag) - np.nanmin(lag) < 1e-5
    np.testing.assert_array_equal(taken.values[:, 0], -taken.values[:, 1])


def test_a_counter_shows_every_lost_line(tmp_path):
    faults = [Fault("split", 0, 9), Fault("wrap", 0.4), Fault("corrupt", 0.45), Fault("drop", 0.5, 0.1)]
    with sender(tmp_path, *faults, counter=0) as device:
        with driver(device.link, counter=1) as reader:
            assert reader.open().limits == (None, (-99, 99))
            taken = take(reader, 350)
        assert eventually(lambda: device.in_use == 0)
    assert_on_time(taken)
    jumps = np.diff(taken.counts) - 1
    assert jumps[jumps > 0].tolist() == [1, 50]
    assert not device.link.is_symlink()


def test_without_a_counter_a_garbled_line_keeps_its_place_and_a_replug_recovers(tmp_path):
    faults = [Fault("corrupt", 0.4), Fault("close", 1.0, 0.1)]
    with sender(tmp_path, *faults, separator=" ") as device, driver(device.link) as reader:
        reader.open()
        taken = take(reader, 250)
        with pytest.raises(StreamError, match="gone"):
            take(reader, 5000)
        reopen(reader)
        assert_on_time(take(reader, 10))
    assert_on_time(taken)
    assert np.isnan(taken.values).sum() == 2


def test_failures_to_open_are_told_apart(tmp_path):
    with sender(tmp_path) as device:
        with (
            driver(device.link, {"channel": 4}) as reader,
            pytest.raises(StreamError, match="3 numbers, not 4"),
        ):
            reader.open()
        with driver(device.link) as owner, driver(device.link) as other:
            owner.open()
            with pytest.raises(DeviceBusyError):
                other.open()
    (tmp_path / "file").touch()
    for name in ("absent", "file"):
        with driver(tmp_path / name) as reader, pytest.raises(DeviceMissingError):
            reader.open()
