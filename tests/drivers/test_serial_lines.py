import errno
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from edgeforce_drivers.base import DeviceBusyError, DeviceMissingError, StreamError
from edgeforce_drivers.pushed import Capture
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
        with pytest.raises(StreamError, match="disconnected"):
            take(reader, 5000)
        reopen(reader)
        assert_on_time(take(reader, 10))
    assert_on_time(taken)
    assert np.isnan(taken.values).sum() == 2


def test_a_second_reader_is_not_blamed_on_the_cable(tmp_path, monkeypatch):
    with sender(tmp_path) as device, driver(device.link) as reader:
        reader.open()
        # This is what the port gives when another reader has taken the bytes first.
        monkeypatch.setattr("serial.serialposix.os", SimpleNamespace(**vars(os) | {"read": lambda *_: b""}))
        with pytest.raises(DeviceBusyError, match="another program is reading"):
            take(reader, 5000)


def test_a_capture_that_cannot_go_beside_the_rig_goes_to_the_working_folder(tmp_path, monkeypatch, caplog):
    def read_only_etc(path, mode, real=Path.open):
        if path.parent.name == "etc":
            raise OSError(errno.EROFS, "Read-only file system")
        return real(path, mode)

    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", read_only_etc)
        capture = Capture(tmp_path / "etc" / "raw.bin")
        capture.write(b"12")
        capture.write(b"34")
    assert (tmp_path / "raw.bin").read_bytes() == b"1234" and str(tmp_path / "raw.bin") in caplog.text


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
