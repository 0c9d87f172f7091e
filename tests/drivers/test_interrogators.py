"""Both interrogators over TCP. The first grating's strain, in microstrain, is the time in milliseconds / 10."""

import socket
from contextlib import closing

import numpy as np
import pytest

from edgeforce_drivers import hyperion
from edgeforce_drivers.base import DeviceMissingError, SettingError, StreamError
from edgeforce_drivers.tcp import TcpLink
from edgeforce_sim.device import Setup
from edgeforce_sim.faults import Fault
from edgeforce_sim.hyperion import HyperionEmulator, HyperionQuirks
from edgeforce_sim.sm130 import Sm130Emulator, Sm130Quirks
from tests.bench import driver_for, eventually, reopen, silent_port, take

EMULATORS = {"sm130": Sm130Emulator, "hyperion": HyperionEmulator}
SENSORS = [
    {"channel": 1, "wavelength": 1550.0},
    {"channel": 1, "wavelength": 1530.0},
    {"channel": 3, "wavelength": 1550.0},
]
both = pytest.mark.parametrize("kind", EMULATORS)


def wavelengths(times):
    microstrain = np.column_stack([100 * times, np.full_like(times, -200), np.full_like(times, 50)])
    return [1550, 1530, 1550] * (1 + 0.78e-6 * microstrain)


def emulator(kind, *faults, **options):
    return EMULATORS[kind](Setup(wavelengths, faults), [1, 1, 3], **options)


def driver(kind, port, sensors=SENSORS, **keys):
    return driver_for({"kind": kind, "host": "127.0.0.1", "port": port} | keys, *sensors)


def assert_on_time(taken, rate):
    """Every sample is the one that its count says, and in its own column."""
    assert np.ptp(taken.values[:, 0] / 100 - taken.counts / rate) < 2e-5
    assert np.nanmax(abs(taken.values[:, 1:] - [-200, 50])) < 1e-3


def test_averaging_left_on_by_another_program_is_turned_off():
    def alternating(times):
        return wavelengths(np.rint(1000 * times) % 2)

    with Sm130Emulator(Setup(alternating), [1, 1, 3]) as device, driver("sm130", device.port) as reader:
        device.averages = 2
        reader.open()
        assert np.ptp(take(reader, 20).values[:, 0]) == pytest.approx(100, abs=0.01)


def test_a_hyperion_streams_unasked_and_answers_the_vendors_queries():
    with emulator("hyperion") as device, closing(TcpLink("127.0.0.1", device.port)) as commands:
        with closing(TcpLink("127.0.0.1", device.port + 1)) as peaks:
            assert peaks.receive(10.0)
        queries = ("FPGAVersion", "MaximumPeakCountPerDutChannel", "InstrumentUtcDateTime", "NtpEnabled")
        assert [len(hyperion._ask(commands, f"#Get{query}")) for query in queries] == [3, 4, 12, 4]


@both
def test_counts_hold_through_faults_that_leave_the_link_up(kind):
    faults = [
        Fault("split", 0.0, 2.0),
        Fault("step", 0.1, value=-3600.0),
        Fault("wrap", 0.7),
        Fault("drop", 0.75, 0.05),
        Fault("vanish", 0.85, 0.05, channel=1),
        Fault("step", 0.9, value=1.5),
        Fault("overflow", 0.95, 0.1),
        Fault("stall", 1.1, 0.1),
    ]
    with emulator(kind, *faults) as device:
        with driver(kind, device.port) as reader:
            info = reader.open()
            taken = take(reader, 1200)
        assert eventually(lambda: device.in_use == 0)
    assert (info.rate, info.block, info.details["serial number"]) == (1000, 10, "EMULATED")
    assert_on_time(taken, 1000)
    jumps = np.diff(taken.counts) - 1
    assert (taken.counts[0], *jumps[jumps > 0]) == (0, 50, 50)
    assert np.isnan(taken.values).sum(axis=0).tolist() == [0, 50, 0]
    # No block claims to have arrived before its last sample was taken.
    start = device.setup.epoch + taken.values[0, 0] / 100
    assert min(arrived - start - count / 1000 for count, arrived in taken.arrivals) > -2e-5


@pytest.mark.parametrize(
    ("kind", "options", "keys", "rate"),
    [
        ("sm130", {"quirks": Sm130Quirks(token="after", divider_skips=True)}, {"divider": 4}, 250),
        ("sm130", {"quirks": Sm130Quirks(token="after-first", needs_request=True)}, {"divider": 2}, 500),
        ("sm130", {"scan_rate": 750.0, "quirks": Sm130Quirks(padding=" ")}, {"rate": 750.0}, 750),
        ("hyperion", {}, {"rate": 5000.0, "divider": 4}, 1250),
        ("hyperion", {"quirks": HyperionQuirks(True, False, True)}, {"divider": 5}, 200),
    ],
)
def test_unconfirmed_behaviours_are_accepted_either_way(kind, options, keys, rate):
    with emulator(kind, **options) as device, driver(kind, device.port, **keys) as reader:
        assert reader.open().rate == rate
        taken = take(reader, 20)
    assert_on_time(taken, rate)
    assert (np.diff(taken.counts) == 1).all()


@pytest.mark.parametrize(("kind", "fault"), [("sm130", "close"), ("hyperion", "corrupt")])
def test_a_broken_stream_is_an_error_and_the_tare_survives_reopening(kind, fault, tmp_path):
    capture = tmp_path / "stream.bin"
    with (
        emulator(kind, Fault(fault, 1.5, 0.1)) as device,
        driver(kind, device.port, tare=True, capture=str(capture)) as reader,
    ):
        before = reader.open()
        with pytest.raises(StreamError):
            take(reader, 3000)
        after = reopen(reader)
        taken = take(reader, 10)
    assert before.details == after.details
    assert after.details["tare of 1530 nm on channel 1"] == pytest.approx(1530 * (1 - 0.78 * 200e-6))
    assert taken.counts[0] == 0
    assert taken.values[0, 0] > 90  # a second or more has passed since the middle of the tare
    np.testing.assert_allclose(taken.values[:, 1:], 0, atol=1e-3)
    assert capture.stat().st_size > 1500 * 80


def test_a_quiet_stream_reads_as_none():
    with emulator("hyperion", Fault("stall", 0.6, 5.0)) as device, driver("hyperion", device.port) as reader:
        reader.open()
        assert any(reader.read() is None for _ in range(100))


def test_absent_gratings_are_named_with_the_peaks_that_are_there(caplog, tmp_path):
    absent = {"channel": 2, "wavelength": 1550.0}
    precious = tmp_path / "precious"
    precious.write_text("kept")
    with emulator("sm130") as device:
        with (
            driver("sm130", device.port, [absent]) as reader,
            pytest.raises(DeviceMissingError, match=r"1529\.76"),
        ):
            reader.open()
        with driver("sm130", device.port, [absent, SENSORS[1]], capture=str(precious)) as reader:
            reader.open()
            np.testing.assert_allclose(take(reader, 1).values[0], [np.nan, -200], atol=1e-3)
    assert "1550 nm on channel 2" in caplog.text
    assert precious.read_text() == "kept"


def test_impossible_settings_are_refused():
    with emulator("hyperion", quirks=HyperionQuirks(channel_count=1)) as device:
        with driver("hyperion", device.port) as reader, pytest.raises(SettingError, match="no channel 3"):
            reader.open()
        with (
            driver("hyperion", device.port, SENSORS[:1], rate=2000.0) as reader,
            pytest.raises(SettingError, match="5000"),
        ):
            reader.open()
    with (
        emulator("sm130") as device,
        driver("sm130", device.port, rate=2000.0) as reader,
        pytest.raises(StreamError, match="about 1000"),
    ):
        reader.open()


@both
def test_nothing_there(kind):
    with (
        silent_port() as port,
        driver(kind, port) as reader,
        pytest.raises(DeviceMissingError, match=str(port)),
    ):
        reader.open()


def test_a_server_that_never_replies_does_not_hang_the_driver(monkeypatch):
    monkeypatch.setattr("edgeforce_drivers.tcp.TIMEOUT", 0.3)
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        driver("sm130", mute.getsockname()[1]) as reader,
        pytest.raises(StreamError, match="does not reply"),
    ):
        reader.open()
